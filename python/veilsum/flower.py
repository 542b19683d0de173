"""A client mod for Flower's Message API.

    app = ClientApp(mods=[veilsum.flower.SecureMean()])

Every node then replies with the cohort's mean, so the stock FedAvg works unchanged. The Flower
server sees that mean, and no single node's update, metrics or sample count.
"""

import logging
import os
from typing import Any

import numpy as np

try:
    from flwr.app import Array, ArrayRecord, Context, Error, Message, MetricRecord, RecordDict
    from flwr.clientapp.typing import ClientAppCallable
    from flwr.common.constant import ErrorCode
except ImportError as error:
    raise ImportError('veilsum.flower needs Flower: pip install "flwr>=1.42"') from error

from ._client import Client
from ._errors import InputError, SetupError, VeilsumError

__all__ = ["SecureMean"]

_log = logging.getLogger(__name__)


class SecureMean:
    """Replaces a node's reply to train and evaluate messages with the cohort's weighted mean.

    If anything fails, the reply is an error that carries none of the node's data.

    Args:
        federation: The federation file; by default the node config's `veilsum-federation`.
        key: This node's key file; by default the node config's `veilsum-key`.
        weighted_by_key: The metric that holds the node's weight, as in FedAvg.
        **options: Passed to `Client.mean`. Set `min_clients` if Flower samples nodes.
    """

    def __init__(
        self,
        federation: str | os.PathLike[str] | None = None,
        key: str | os.PathLike[str] | None = None,
        *,
        weighted_by_key: str = "num-examples",
        **options: Any,
    ) -> None:
        self._files = {"veilsum-federation": federation, "veilsum-key": key}
        self._weight_key = weighted_by_key
        self._options = options

    def __call__(self, message: Message, context: Context, call_next: ClientAppCallable) -> Message:
        if message.metadata.message_type.partition(".")[0] not in ("train", "evaluate"):
            return call_next(message, context)
        try:
            # Before training, which may change the message and would be wasted on a bad set-up.
            client, name = self._client(context), _round_name(message, context)
            reply = call_next(message, context)
            if reply.has_error():
                _log.error("veilsum: the app replied with an error: %s", reply.error.reason)
                return _withheld(message, "an error reply", reply.error.code)
            return Message(self._average(client, name, reply.content), reply_to=message)
        except Exception as error:
            # The Flower server gets the type alone: an exception's text can quote the data.
            _log.error("veilsum: %s", error, exc_info=not isinstance(error, VeilsumError))
            return _withheld(message, type(error).__name__, ErrorCode.MOD_FAILED_PRECONDITION)

    def _client(self, context: Context) -> Client:
        paths = []
        for setting, given in self._files.items():
            path = given or context.node_config.get(setting)
            if not isinstance(path, str | os.PathLike):
                raise SetupError(f"set {setting} in this SuperNode's --node-config")
            paths.append(path)
        return Client(*paths)

    def _average(self, client: Client, name: str, content: RecordDict) -> RecordDict:
        """Builds a new reply from the mean alone. Config records are not passed on."""
        arrays, metrics = content.array_records, content.metric_records
        weights = [
            record[self._weight_key] for record in metrics.values() if self._weight_key in record
        ]
        if len(weights) != 1 or isinstance(weights[0], list):
            raise InputError(f"the reply needs exactly one number under {self._weight_key!r}")

        tensors: dict[str, Any] = {}
        for title, record in arrays.items():
            tensors |= {_name(title, key): array.numpy() for key, array in record.items()}
        for title, values in metrics.items():
            tensors |= {_name(title, key): np.array(v, np.float64) for key, v in values.items()}
            # Its weighted mean would be Σw²/Σw, which says more than the total does.
            tensors[_name(title, self._weight_key)] = np.zeros(())
        mean = client.mean(tensors, round=name, weight=weights[0], **self._options).value

        reply = RecordDict()
        for title, record in arrays.items():
            reply[title] = ArrayRecord({key: Array(mean[_name(title, key)]) for key in record})
        for title, values in metrics.items():
            averaged = {key: mean[_name(title, key)].tolist() for key in values}
            # All nodes send the same mean, so equal weights leave it as it is.
            equal = {self._weight_key: 1} if self._weight_key in values else {}
            reply[title] = MetricRecord(averaged | equal)
        return reply


def _withheld(message: Message, cause: str, code: int) -> Message:
    reason = f"veilsum withheld this reply after {cause}; see the node's log"
    return Message(Error(code, reason), reply_to=message)


def _name(record: str, key: str) -> str:
    return f"{record.replace('/', '//')}/:{key}"


def _round_name(message: Message, context: Context) -> str:
    records = message.content.config_records.values()
    numbers = [record["server-round"] for record in records if "server-round" in record]
    number = numbers[0] if numbers else message.metadata.group_id
    if number == "":
        raise SetupError("the strategy must send a 'server-round' config value or a group_id")
    return f"flower/{context.run_id}/{message.metadata.message_type}/{number!s}"
