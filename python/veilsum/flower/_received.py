"""The model that the Flower server sent, which a node's update is measured from."""

from dataclasses import dataclass

from flwr.app import Array, RecordDict

from .._errors import InputError
from ._strategies import INTEGERS_KEY, is_float


@dataclass(frozen=True)
class Received:
    """What the server sent, safe from an app that reuses the message for its reply."""

    models: dict[str, dict[str, Array]]
    #: The arrays that began as integers, if the server says so.
    integers: frozenset[str]
    #: Whether the round takes it as `since`.
    is_start: bool

    @classmethod
    def of(cls, content: RecordDict, is_start: bool) -> "Received":
        models = {
            title: {key: Array(a.dtype, a.shape, a.stype, a.data) for key, a in record.items()}
            for title, record in content.array_records.items()
        }
        lists = (record.get(INTEGERS_KEY) for record in content.config_records.values())
        integers = frozenset(str(k) for keys in lists if isinstance(keys, list) for k in keys)
        return cls(models, integers, is_start)

    def start_of(self, reply: RecordDict, title: str, key: str) -> Array:
        """What was sent in the place of one array of `reply`."""
        is_only = len(self.models) == len(reply.array_records) == 1
        sent = next(iter(self.models.values())) if is_only else self.models.get(title, {})
        if key not in sent or tuple(sent[key].shape) != tuple(
            reply.array_records[title][key].shape
        ):
            raise InputError(
                f"the reply's array {key!r} matches none that the server sent, so it has no "
                "update; reply with the trained arrays under the names and shapes they came with"
            )
        return sent[key]

    def is_counter(self, key: str, *arrays: Array) -> bool:
        """A counter would use up a norm, and after one round the server sends it as a float."""
        return key in self.integers or not all(map(is_float, arrays))
