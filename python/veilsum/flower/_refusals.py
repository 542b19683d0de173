"""The messages that a node does not answer, and the errors that it sends in place of a reply."""

import logging
import traceback

from flwr.app import Error, Message
from flwr.clientapp import ClientApp
from flwr.common.constant import ErrorCode, MessageTypeLegacy

_log = logging.getLogger("veilsum.flower")

#: How the reasons begin that this module writes. They carry none of a node's data.
OWN_REASON = ("veilsum refuses: ", "veilsum withheld ")

PRIVACY = (
    "its clipping and noise assume one update of equal weight from each node, so its guarantee "
    "would be lost. Use FedAvg, and give SecureMean dp_clip and dp_noise"
)
TREES = "its arrays are the bytes of XGBoost trees, which have no mean. Use it without SecureMean"
_SIMULATION = (
    "Flower's simulation runs a few nodes at a time and gives them no keys of their own, and a "
    "secure mean needs them all at once. Leave SecureMean out there, or run local SuperNodes"
)
_LEGACY = (
    "SecureMean does not serve Flower's legacy API, which has NumPyClient, client_fn and "
    "flwr.server.strategy. Move fit and evaluate to @app.train() and @app.evaluate() functions, "
    "and start a strategy of flwr.serverapp.strategy with veilsum.flower.start"
)


def category_of(message: Message) -> str:
    """The message's type without its action, so "train" for "train.warm_up"."""
    return message.metadata.message_type.partition(".")[0]


def is_averaged(message: Message) -> bool:
    return category_of(message) in ("train", "evaluate")


def refusal_for(message: Message) -> str | None:
    """Why a node must not pass `message` to its app, if there is a reason."""
    if _is_legacy(message):
        return _LEGACY
    if not is_averaged(message):
        return None
    if _is_simulated():
        return _SIMULATION
    if any("clipping_norm" in record for record in message.content.config_records.values()):
        return f"a config with clipping_norm is from a client-side DP wrapper, and {PRIVACY}"
    for record in message.content.array_records.values():
        if list(record) == ["0"] and record["0"].dtype == "uint8" and len(record["0"].shape) == 1:
            head = record["0"].numpy()[:32].tobytes()
            if not head or (head.startswith(b"{") and b"learner" in head):
                return f"the strategy is for XGBoost: {TREES}"
    return None


def refused(message: Message, refusal: str) -> Message:
    _log.error("veilsum: %s", refusal)
    error = Error(ErrorCode.MOD_FAILED_PRECONDITION, f"veilsum refuses: {refusal}")
    return Message(error, reply_to=message)


def withheld(message: Message, cause: str, code: int) -> Message:
    reason = f"veilsum withheld this reply after {cause}; see the node's log"
    return Message(Error(code, reason), reply_to=message)


def _is_legacy(message: Message) -> bool:
    types = (MessageTypeLegacy.GET_PARAMETERS, MessageTypeLegacy.GET_PROPERTIES)
    records = ("fitins.parameters", "evaluateins.parameters")
    if category_of(message) in types or any(title in message.content for title in records):
        return True
    # Under a strategy of the Message API, only the calling app shows that it has a client_fn.
    for frame, _ in traceback.walk_stack(None):
        if frame.f_code is ClientApp.__call__.__code__:
            return getattr(frame.f_locals["self"], "_call", None) is not None
    return False


def _is_simulated() -> bool:
    """Only the caller shows it: a real SuperNode may have the same node config."""
    callers = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
    return any(module.startswith("flwr.simulation.") for module in callers)
