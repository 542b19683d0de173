"""Secure means for Flower's Message API.

    app = ClientApp(mods=[veilsum.flower.SecureMean()])     # on the nodes
    result = veilsum.flower.start(FedAvg(), grid, arrays)   # on the server

Every node then replies with the cohort's mean. The Flower server is sent that mean, and no single
node's update, metrics or sample count. Like the nodes, it may still work out the sample counts.
"""

try:
    import flwr.serverapp.strategy  # noqa: F401
except ImportError as error:
    raise ImportError('veilsum.flower needs Flower: pip install "flwr>=1.42"') from error

from ._mod import SecureMean
from ._strategies import start

__all__ = ["SecureMean", "start"]
