"""Secure means for NVFlare's FedAvg and FedOpt, with no change to training code.

    recipe.add_client_output_filter(veilsum.nvflare.SecureMean())

Every site then returns the cohort's mean. NVFlare's server is sent that mean, and no single site's
update, metrics or step count. Like the sites, it may still work out the step counts.
"""

try:
    import nvflare as _nvflare  # noqa: F401
except ModuleNotFoundError as _missing:
    raise ModuleNotFoundError(
        f"veilsum.nvflare needs {_missing.name}; install the extra with "
        '`pip install ".[nvflare]"` in a clone of veilsum',
        name=_missing.name,
    ) from None

from ._filter import SecureMean

# NVFlare writes this into a job's configuration, and sites put it on their lists of classes.
SecureMean.__module__ = __name__

__all__ = ["SecureMean"]
