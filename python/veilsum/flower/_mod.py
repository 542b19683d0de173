"""The client mod."""

import contextlib
import logging
import math
import os
import time
from collections.abc import Iterator
from typing import Any

from flwr.app import Context, Message, RecordDict
from flwr.clientapp.typing import ClientAppCallable
from flwr.common.constant import ErrorCode

from .._client import Client
from .._errors import RoundError, SetupError, VeilsumError
from ._names import round_name
from ._received import Received
from ._refusals import is_averaged, refusal_for, refused, withheld
from ._replies import average, metrics_round
from ._strategies import TIMEOUT_KEY, setting
from ._updates import average_updates

_log = logging.getLogger("veilsum.flower")

_OWN_ARRAYS = (
    "the reply to a query has arrays, and the Flower server gets them unmasked. If they are "
    "secret, return them from a train or evaluate function, which sends their mean"
)

#: Seconds for a round after training has used up the timeout. The server may still be listening.
_LEAST_TIMEOUT = 1
#: Seconds that stand for any longer timeout, which a round might refuse.
_LONGEST_TIMEOUT = 1e9


class SecureMean:
    """Replaces a node's reply to train and evaluate messages with the cohort's weighted mean.

    With `dp_clip` and `dp_noise` it clips the node's update, not its model, and replies with the
    model that it was sent plus the noisy, unweighted mean of the updates. Metrics stay on the node.

    If anything fails, the reply is an error that carries none of the node's data. Without
    differential privacy the node also declines the round, so that the others need not wait.

    It refuses a `NumPyClient` app. Replies to queries pass in the clear. The node config's
    `veilsum-state-dir` names the state folder, which must outlast the SuperNode, and
    `veilsum-history-dir` names the folder of its log.

    Args:
        federation: The federation file; by default the node config's `veilsum-federation`.
        key: This node's key file; by default the node config's `veilsum-key`.
        weighted_by_key: The metric that holds the node's weight, as in FedAvg.
        **options: Passed to `Client.mean`. Set `min_clients` if Flower samples nodes, and
            `dequantise` unless the federation file has it. `since=True` stands for the model that
            the server sent, and the patterns of `same` match the keys of the reply's arrays.
            Without a `timeout`, it takes the one given to `start`, or else that of `Client.mean`.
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
        try:
            # Before training, which may change the message and would be wasted on a bad set-up.
            if refusal := refusal_for(message):
                return refused(message, refusal)
            if not is_averaged(message):
                reply = call_next(message, context)
                # Released apps may send arrays here on purpose, so they are not withheld.
                if reply.has_content() and any(reply.content.array_records.values()):
                    _log.warning("veilsum: %s", _OWN_ARRAYS)
                return reply
            client = self._client(context)
            name = round_name(client, message, context)
            with self._declining(client, name):
                return self._reply(client, name, message, context, call_next)
        except Exception as error:
            # The Flower server gets the type alone: an exception's text can quote the data.
            _log.error("veilsum: %s", error, exc_info=not isinstance(error, VeilsumError))
            return withheld(message, type(error).__name__, ErrorCode.MOD_FAILED_PRECONDITION)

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
        deadline = _deadline(message)
        reply = call_next(message, context)
        if reply.has_error():
            _log.error("veilsum: the app replied with an error: %s", reply.error.reason)
            self._decline(client, name)
            return withheld(message, "an error reply", reply.error.code)
        how = average_updates if self._is_private else average
        options = self._options
        if deadline is not None:
            options = {"timeout": max(deadline - time.monotonic(), _LEAST_TIMEOUT)} | options
        mean = how(client, name, received, reply.content, self._weight_key, options)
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
        federation, key = (_path(context, name, given) for name, given in self._files.items())
        state, history = (
            _path(context, name) if name in context.node_config else None
            for name in ("veilsum-state-dir", "veilsum-history-dir")
        )
        return Client(federation, key, state, history_dir=history)


def _path(
    context: Context, key: str, given: str | os.PathLike[str] | None = None
) -> str | os.PathLike[str]:
    path = given or context.node_config.get(key)
    if not path or not isinstance(path, str | os.PathLike):
        raise SetupError(f"set {key} in this SuperNode's --node-config to a path")
    return path


def _deadline(message: Message) -> float | None:
    """When the server stops waiting for the reply, on the monotonic clock, if it has said so."""
    timeout = setting(message, TIMEOUT_KEY)
    is_usable = isinstance(timeout, float) and not math.isnan(timeout)
    return time.monotonic() + min(timeout, _LONGEST_TIMEOUT) if is_usable else None
