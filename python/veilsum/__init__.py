"""Secure sums and means for federated learning, over servers that learn nothing and may fail.

client = veilsum.Client("federation.toml", "keys/client-1.key")
result = client.mean(model.state_dict(), round=f"run-7/{epoch}", weight=len(data))
model.load_state_dict(result.value)
"""

from ._client import Client, Result
from ._errors import (
    AlreadyJoinedError,
    CheckError,
    InputError,
    RoundError,
    RoundTimeoutError,
    RoundWarning,
    SetupError,
    VeilsumError,
)
from ._local import LocalFederation
from ._native import __version__

__all__ = [
    "AlreadyJoinedError",
    "CheckError",
    "Client",
    "InputError",
    "LocalFederation",
    "Result",
    "RoundError",
    "RoundTimeoutError",
    "RoundWarning",
    "SetupError",
    "VeilsumError",
    "__version__",
]
