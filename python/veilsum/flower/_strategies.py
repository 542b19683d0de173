"""Starts those of Flower's strategies that are right when all nodes reply with one mean."""

import secrets
from typing import Any

from flwr.app import Array, ArrayRecord, ConfigRecord, Message
from flwr.serverapp import Grid
from flwr.serverapp import strategy as stock

from .. import _options
from .._errors import SetupError
from ._grid import WatchedGrid
from ._refusals import PRIVACY, TREES

#: The config value that tells the rounds of one `start` from those of another.
START_KEY = "veilsum-start"
#: The config value that names the arrays which began as integers. FedAvg turns them into floats.
INTEGERS_KEY = "veilsum-integers"
#: The config value that gives the seconds for which the server waits for the replies.
TIMEOUT_KEY = "veilsum-timeout"

#: The default of Flower's `Strategy.start`, in seconds.
_FLOWER_TIMEOUT = 3600

#: These use the replies only through their weighted mean.
_RIGHT = {"FedAvg", "FedProx", "FedAvgM", "FedOpt", "FedAdam", "FedAdagrad", "FedYogi", "Strategy"}

_ROBUSTNESS = (
    "it compares the nodes' updates, and a bad one would already be in the mean that they all "
    "send. Use it without SecureMean, or use FedAvg"
)
_CAUSES = {
    "DifferentialPrivacy": PRIVACY,
    "FedMedian": _ROBUSTNESS,
    "FedTrimmedAvg": _ROBUSTNESS,
    "Krum": _ROBUSTNESS,
    "MultiKrum": _ROBUSTNESS,
    "Bulyan": _ROBUSTNESS,
    "QFedAvg": "it weights each update by its node's own loss, which the mean hides. Use FedAvg",
    "FedXgb": TREES,
}


def start(
    strategy: stock.Strategy,
    grid: Grid,
    initial_arrays: ArrayRecord,
    *,
    nodes: int | None = None,
    **options: Any,
) -> stock.Result:
    """Calls `strategy.start` for nodes that run `SecureMean`, under round names of its own.

    Args:
        nodes: How many nodes must be connected before each round, usually the whole roster.
            Without it Flower samples as soon as two are there, and a late node costs a round.
        **options: Passed to `strategy.start`. A `timeout` also limits the wait for `nodes`, and
            holds at every node whose `SecureMean` has none of its own.

    Raises:
        SetupError: The strategy is, extends or wraps one of Flower's that needs single updates.
        RoundTimeoutError: Fewer than `nodes` connected in time for the first round.
        RoundError: Every training round failed, or every evaluation in a run without training.
    """
    _check(strategy)
    if nodes is not None and (isinstance(nodes, bool) or (_options.whole_number(nodes) or 0) < 1):
        raise SetupError("nodes takes the number of SuperNodes to wait for, such as nodes=3")
    mark: dict[str, Any] = {START_KEY: secrets.token_hex(8)}
    if (timeout := options.get("timeout")) is not None:
        mark[TIMEOUT_KEY] = _options.number("timeout", timeout)
    if integers := [key for key, array in initial_arrays.items() if not is_float(array)]:
        mark[INTEGERS_KEY] = integers
    for config in ("train_config", "evaluate_config"):
        options[config] = ConfigRecord(dict(options.get(config) or {}) | mark)
    watched = WatchedGrid(grid, nodes, options.get("timeout", _FLOWER_TIMEOUT))
    result = strategy.start(watched, initial_arrays, **options)
    watched.require_success()
    return result


def setting(message: Message, key: str) -> Any:
    """The config value that the server sent under `key`, or None."""
    records = message.content.config_records.values()
    return next((record[key] for record in records if key in record), None)


def is_float(array: Array) -> bool:
    return "float" in array.dtype or "complex" in array.dtype


def _check(strategy: stock.Strategy) -> None:
    for ancestor in type(strategy).__mro__:
        name = ancestor.__name__
        if ancestor.__module__.startswith("flwr.") and name not in _RIGHT:
            causes = (cause for prefix, cause in _CAUSES.items() if name.startswith(prefix))
            cause = next(causes, "it is not known to use only the mean of the replies. Use FedAvg")
            raise SetupError(f"{name} cannot be used with SecureMean: {cause}")
    if isinstance(inner := getattr(strategy, "strategy", None), stock.Strategy):
        _check(inner)
