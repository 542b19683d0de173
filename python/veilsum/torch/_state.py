"""The format of an averager's `state_dict`. `torch.load` reads it with `weights_only`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch

from .._errors import SetupError
from ._history import History
from ._model import Tensors

_FORMAT = 1


@dataclass
class State:
    run: str
    #: The number of steps that have ended.
    step: int
    start: Tensors
    outer: dict[str, Any] | None
    history: History


def pack(state: State) -> dict[str, Any]:
    history = {"missed": dict(state.history.missed), "mean_norm": state.history.mean_norm}
    return {"format": _FORMAT} | vars(state) | {"history": history}


def unpack(packed: Any, like: Tensors) -> State:
    """It may come from another member, so nothing in it is taken on trust."""
    match packed:
        case {"format": int(format)} if format > _FORMAT:
            raise SetupError("a later veilsum saved this state; upgrade")
        case {
            "format": 1,
            "run": str(run),
            "step": int(step),
            "start": dict(start),
            "outer": None | {"settings": {"optimiser": str(), "parameters": list()}, "state": {}},
            "history": {"missed": dict(missed), "mean_norm": None | float() as mean_norm},
        } if step >= 0 and all((type(k), type(n)) == (str, int) for k, n in missed.items()):
            if names := differing(start, like):
                raise SetupError(
                    f"the state and the model differ in the tensors {names[:5]}; build the model "
                    "as it was, with the same dtypes, exclude and frozen parameters"
                )
            return State(run, step, start, packed["outer"], History(dict(missed), mean_norm))
    raise SetupError(
        "this is not the state_dict() of an Averager; a model's own goes to the model's "
        "load_state_dict, before the averager is made"
    )


def differing(tensors: Mapping[Any, Any], like: Tensors) -> list[str]:
    """The names that only one has, or that have another dtype or shape."""

    def form(tensor: Any) -> tuple[torch.dtype, torch.Size] | None:
        return (tensor.dtype, tensor.shape) if isinstance(tensor, torch.Tensor) else None

    names = {*tensors, *like}
    return sorted(str(n) for n in names if n not in like or form(tensors.get(n)) != form(like[n]))
