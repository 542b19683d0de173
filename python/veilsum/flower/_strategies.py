"""Which of Flower's strategies are right when every node replies with the same mean."""

import secrets
from typing import Any

from flwr.app import Array, ArrayRecord, ConfigRecord, Message
from flwr.serverapp import Grid
from flwr.serverapp import strategy as stock

from .._errors import SetupError

#: The config value that tells the rounds of one `start` from those of another.
START_KEY = "veilsum-start"
#: The config value that names the arrays which began as integers. FedAvg turns them into floats.
INTEGERS_KEY = "veilsum-integers"

#: These use the replies only through their weighted mean.
_RIGHT = {"FedAvg", "FedProx", "FedAvgM", "FedOpt", "FedAdam", "FedAdagrad", "FedYogi", "Strategy"}

_PRIVACY = (
    "its clipping and noise assume one update of equal weight from each node, so its guarantee "
    "would be lost. Use FedAvg, and give SecureMean dp_clip and dp_noise"
)
_ROBUSTNESS = (
    "it compares the nodes' updates, and a bad one would already be in the mean that they all "
    "send. Use it without SecureMean, or use FedAvg"
)
_TREES = "its arrays are the bytes of XGBoost trees, which have no mean. Use it without SecureMean"
_CAUSES = {
    "DifferentialPrivacy": _PRIVACY,
    "FedMedian": _ROBUSTNESS,
    "FedTrimmedAvg": _ROBUSTNESS,
    "Krum": _ROBUSTNESS,
    "MultiKrum": _ROBUSTNESS,
    "Bulyan": _ROBUSTNESS,
    "QFedAvg": "it weights each update by its node's own loss, which the mean hides. Use FedAvg",
    "FedXgb": _TREES,
}


def start(
    strategy: stock.Strategy, grid: Grid, initial_arrays: ArrayRecord, **options: Any
) -> stock.Result:
    """Calls `strategy.start` for nodes that run `SecureMean`, under round names of its own.

    Raises:
        SetupError: The strategy is, extends or wraps one of Flower's that needs single updates.
    """
    _check(strategy)
    mark: dict[str, Any] = {START_KEY: secrets.token_hex(8)}
    if integers := [key for key, array in initial_arrays.items() if not is_float(array)]:
        mark[INTEGERS_KEY] = integers
    for config in ("train_config", "evaluate_config"):
        options[config] = ConfigRecord(dict(options.get(config) or {}) | mark)
    return strategy.start(grid, initial_arrays, **options)


def is_float(array: Array) -> bool:
    return "float" in array.dtype or "complex" in array.dtype


def refusal_for(message: Message) -> str | None:
    """Why a node must not answer `message`, if that shows in the message itself."""
    if any("clipping_norm" in record for record in message.content.config_records.values()):
        return f"a config with clipping_norm is from a client-side DP wrapper, and {_PRIVACY}"
    for record in message.content.array_records.values():
        if list(record) == ["0"] and record["0"].dtype == "uint8" and len(record["0"].shape) == 1:
            head = record["0"].numpy()[:32].tobytes()
            if not head or (head.startswith(b"{") and b"learner" in head):
                return f"the strategy is for XGBoost: {_TREES}"
    return None


def _check(strategy: stock.Strategy) -> None:
    for ancestor in type(strategy).__mro__:
        name = ancestor.__name__
        if ancestor.__module__.startswith("flwr.") and name not in _RIGHT:
            causes = (cause for prefix, cause in _CAUSES.items() if name.startswith(prefix))
            cause = next(causes, "it is not known to use only the mean of the replies. Use FedAvg")
            raise SetupError(f"{name} cannot be used with SecureMean: {cause}")
    if isinstance(inner := getattr(strategy, "strategy", None), stock.Strategy):
        _check(inner)
