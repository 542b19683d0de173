"""The client mod."""

import contextlib
import logging
import os
import traceback
from collections.abc import Iterator
from typing import Any

from flwr.app import ConfigRecord, Context, Error, Message, RecordDict
from flwr.clientapp.typing import ClientAppCallable
from flwr.common.constant import ErrorCode

from .._client import Client
from .._errors import RoundError, SetupError, VeilsumError
from ._received import Received
from ._replies import average, metrics_round
from ._strategies import START_KEY, refusal_for
from ._updates import average_updates

_log = logging.getLogger("veilsum.flower")

_SIMULATION = (
    "Flower's simulation runs a few nodes at a time and gives them no keys of their own, and a "
    "secure mean needs them all at once. Leave SecureMean out there, or run local SuperNodes"
)


class SecureMean:
    """Replaces a node's reply to train and evaluate messages with the cohort's weighted mean.

    With `dp_clip` and `dp_noise` it clips the node's update, not its model, and replies with the
    model that it was sent plus the noisy, unweighted mean of the updates. Metrics stay on the node.

    If anything fails, the reply is an error that carries none of the node's data. Without
    differential privacy the node also declines the round, so that the others need not wait.

    Args:
        federation: The federation file; by default the node config's `veilsum-federation`.
        key: This node's key file; by default the node config's `veilsum-key`.
        weighted_by_key: The metric that holds the node's weight, as in FedAvg.
        **options: Passed to `Client.mean`. Set `min_clients` if Flower samples nodes, and
            `dequantise` unless the federation file has it. `since=True` stands for the model that
            the server sent, and the patterns of `same` match the keys of the reply's arrays.
    """

    def __init__(
        self,
        federation: str | os.PathLike[str] | None = None,
        key: str | os.PathLike[str] | None = None,
        *,
        weighted_by_key: str = "num-examples",
        **options: Any,
    ) -> None:
        if "exclude" in options:
            raise SetupError(
                "SecureMean takes no exclude, since the Flower server would get those arrays "
                "unmasked; leave them out of the reply"
            )
        self._is_private = any(options.get(key) is not None for key in ("dp_clip", "dp_noise"))
        if not isinstance(options.get("since"), bool | None):
            raise SetupError("SecureMean takes since=True, for the model that the server sends")
        if self._is_private and options.get("same"):
            raise SetupError(
                "with differential privacy SecureMean takes no same, since a node's labels get no "
                "noise; integer arrays go back as the server sent them, so leave it out"
            )
        self._files = {"veilsum-federation": federation, "veilsum-key": key}
        self._weight_key = weighted_by_key
        self._has_start = bool(options.pop("since", None))
        self._options = options

    def __call__(self, message: Message, context: Context, call_next: ClientAppCallable) -> Message:
        if message.metadata.message_type.partition(".")[0] not in ("train", "evaluate"):
            return call_next(message, context)
        try:
            # Before training, which may change the message and would be wasted on a bad set-up.
            if refusal := _SIMULATION if _is_simulated() else refusal_for(message):
                _log.error("veilsum: %s", refusal)
                error = Error(ErrorCode.MOD_FAILED_PRECONDITION, f"veilsum refuses: {refusal}")
                return Message(error, reply_to=message)
            client, name = self._client(context), _round_name(message, context)
            with self._declining(client, name):
                return self._reply(client, name, message, context, call_next)
        except Exception as error:
            # The Flower server gets the type alone: an exception's text can quote the data.
            _log.error("veilsum: %s", error, exc_info=not isinstance(error, VeilsumError))
            return _withheld(message, type(error).__name__, ErrorCode.MOD_FAILED_PRECONDITION)

    def _reply(
        self,
        client: Client,
        name: str,
        message: Message,
        context: Context,
        call_next: ClientAppCallable,
    ) -> Message:
        needs_model = self._is_private or self._has_start or "max_norm" in self._options
        received = Received.of(message.content if needs_model else RecordDict(), self._has_start)
        reply = call_next(message, context)
        if reply.has_error():
            _log.error("veilsum: the app replied with an error: %s", reply.error.reason)
            self._decline(client, name)
            return _withheld(message, "an error reply", reply.error.code)
        how = average_updates if self._is_private else average
        mean = how(client, name, received, reply.content, self._weight_key, self._options)
        return Message(mean, reply_to=message)

    @contextlib.contextmanager
    def _declining(self, client: Client, name: str) -> Iterator[None]:
        """A node gets each message once, so after a failure of its own it will not come back."""
        try:
            yield
        except Exception as error:
            # An update over max_norm has declined already, with a better reason.
            if not isinstance(error, RoundError) and "has declined" not in str(error):
                self._decline(client, name)
            raise

    def _decline(self, client: Client, name: str) -> None:
        # Once the model's round is over, the others may be waiting in that of the metrics.
        for round in () if self._is_private else (name, metrics_round(name)):
            with contextlib.suppress(VeilsumError):
                client.decline(round, reason="its Flower app gave no usable reply")
                return

    def _client(self, context: Context) -> Client:
        paths = []
        for setting, given in self._files.items():
            path = given or context.node_config.get(setting)
            if not isinstance(path, str | os.PathLike):
                raise SetupError(f"set {setting} in this SuperNode's --node-config")
            paths.append(path)
        return Client(*paths)


def _is_simulated() -> bool:
    """Only the caller shows it: a real SuperNode may have the same node config."""
    callers = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
    return any(module.startswith("flwr.simulation.") for module in callers)


def _withheld(message: Message, cause: str, code: int) -> Message:
    reason = f"veilsum withheld this reply after {cause}; see the node's log"
    return Message(Error(code, reason), reply_to=message)


def _round_name(message: Message, context: Context) -> str:
    def setting(key: str) -> Any:
        records = message.content.config_records.values()
        return next((record[key] for record in records if key in record), None)

    number = (
        message.metadata.group_id if setting("server-round") is None else setting("server-round")
    )
    if number == "":
        raise SetupError("the strategy must send a 'server-round' config value or a group_id")
    series = f"flower/{context.run_id}/{message.metadata.message_type}"
    start = setting(START_KEY) or _count_restarts(context, series, str(number))
    return f"{series}/{number}/{start}" if start else f"{series}/{number}"


def _count_restarts(context: Context, series: str, number: str) -> int:
    """How often this node has seen the round numbers start again, as in a second `start`."""
    seen = context.state.config_records.get("veilsum", ConfigRecord())
    last, restarts = seen.get(f"{series}/last"), seen.get(f"{series}/restarts")
    count = restarts if isinstance(restarts, int) else 0
    if isinstance(last, str):
        are_counted = last.isdecimal() and number.isdecimal()
        count += int(number) <= int(last) if are_counted else number == last
    seen[f"{series}/last"], seen[f"{series}/restarts"] = number, count
    context.state["veilsum"] = seen
    return count
