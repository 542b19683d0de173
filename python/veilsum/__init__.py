"""Secure sums and means for federated learning, over servers that learn nothing and may fail.

client = veilsum.Client("federation.toml", "keys/client-1.key")
result = client.mean(model.state_dict(), round=f"run-7/{epoch}", weight=len(data))
model.load_state_dict(result.value)
"""

from ._errors import (
    AlreadyJoinedError,
    CheckError,
    DeclinedError,
    InputError,
    RoundError,
    RoundTimeoutError,
    RoundWarning,
    SetupError,
    VeilsumError,
)
from ._native import __version__

# The `veilsum` command imports this package too. It starts several times sooner without these
# names and the modules behind them, NumPy and `typing` among them, so they load on first use.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from ._client import Client
    from ._handle import Handle
    from ._local import LocalFederation
    from ._privacy import Budget, privacy
    from ._result import Result
else:

    def __getattr__(name: str) -> object:
        if name in ("huggingface", "nvflare", "stats", "torch"):
            import importlib

            return importlib.import_module(f".{name}", __name__)
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from ._client import Client
        from ._handle import Handle
        from ._local import LocalFederation
        from ._privacy import Budget, privacy
        from ._result import Result

        globals().update(Client=Client, Result=Result, LocalFederation=LocalFederation)
        globals().update(Budget=Budget, Handle=Handle, privacy=privacy)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


__all__ = [
    "AlreadyJoinedError",
    "Budget",
    "CheckError",
    "Client",
    "DeclinedError",
    "Handle",
    "InputError",
    "LocalFederation",
    "Result",
    "RoundError",
    "RoundTimeoutError",
    "RoundWarning",
    "SetupError",
    "VeilsumError",
    "__version__",
    "privacy",
]
