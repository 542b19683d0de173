"""Federated averaging of a PyTorch model.

averager = veilsum.torch.Averager(client, model, run="run-7", max_norm=5.0)
for step in averager.steps(100):
    train(model)
    averager.step(weight=len(data))
"""

try:
    import torch as _torch  # noqa: F401
except ModuleNotFoundError as _missing:
    raise ModuleNotFoundError(
        f'veilsum.torch needs {_missing.name}; install the extra with `pip install ".[torch]"` '
        "in a clone of veilsum",
        name=_missing.name,
    ) from None

from ._averager import Averager

__all__ = ["Averager"]
