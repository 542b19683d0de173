"""Secure means for NVFlare's FedAvg and FedOpt, with no change to training code.

    recipe.add_client_output_filter(veilsum.nvflare.SecureMean())

Every site then returns the cohort's mean. NVFlare's server is sent that mean, and no single site's
update, metrics or step count. Like the sites, it may still work out the step counts.
"""

try:
    import nvflare.apis.filter  # noqa: F401
except ImportError as error:
    raise ImportError('veilsum.nvflare needs NVFlare: pip install "nvflare>=2.9"') from error

from ._filter import SecureMean

# NVFlare writes this into a job's configuration, and sites put it on their lists of classes.
SecureMean.__module__ = __name__

__all__ = ["SecureMean"]
