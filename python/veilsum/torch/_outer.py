"""The outer optimiser, which every site runs by itself on the same mean."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from .._errors import SetupError
from ._model import Tensors

MakeOptimiser = Callable[[list[nn.Parameter]], torch.optim.Optimizer]

_EXAMPLE = "outer=lambda p: torch.optim.SGD(p, lr=0.7, momentum=0.9, nesterov=True)"


class Outer:
    def __init__(self, make: MakeOptimiser, start: Tensors, names: Sequence[str]) -> None:
        if not callable(make):
            raise SetupError(f"outer takes a function that makes an optimiser, as in {_EXAMPLE}")
        if not names:
            raise SetupError("outer needs a parameter that requires gradients and is averaged")
        # Momentum in 16 bits would lose small steps. Wider tensors share the memory of `start`.
        self._parameters = {
            name: nn.Parameter(
                start[name].to(torch.promote_types(start[name].dtype, torch.float32))
            )
            for name in names
        }
        self._optimiser = make(list(self._parameters.values()))
        groups = getattr(self._optimiser, "param_groups", [])
        stepped = {id(parameter) for group in groups for parameter in group["params"]}
        if stepped != set(map(id, self._parameters.values())):
            raise SetupError(
                "outer must return an optimiser of all the parameters that it is given, and of no "
                f"others, as in {_EXAMPLE}"
            )
        #: What two sites must share to take the same steps. Unset options differ between releases.
        self.settings = {
            "optimiser": type(self._optimiser).__name__,
            "parameters": list(names),
            "groups": [
                {key: repr(value) for key, value in group.items() if key != "params" and value}
                for group in groups
            ],
        }

    def step(self, start: Tensors, mean: Tensors) -> Tensors:
        """The new values of the parameters. It may change `start`."""
        for name, parameter in self._parameters.items():
            parameter.data.copy_(start[name])
            parameter.grad = parameter.data - mean[name].to(parameter.data)
        with _SeparateRounding():
            self._optimiser.step()
        self._optimiser.zero_grad()
        return {name: parameter.data for name, parameter in self._parameters.items()}

    def state(self) -> dict[str, Any]:
        state = self._optimiser.state_dict()["state"]
        return copy.deepcopy({"settings": self.settings, "state": state})

    def fits(self, saved: dict[str, Any]) -> bool:
        return all(
            saved["settings"][key] == self.settings[key] for key in ("optimiser", "parameters")
        )

    def load(self, saved: dict[str, Any] | None) -> None:
        """The learning rate and the other settings stay those of the code."""
        state = copy.deepcopy(saved["state"]) if saved else {}
        self._optimiser.load_state_dict(self._optimiser.state_dict() | {"state": state})


class _SeparateRounding(TorchFunctionMode):
    """Splits fused operations into those that IEEE 754 defines to the last bit.

    Whether torch rounds a + b·c once or twice depends on the processor, and sites whose models
    differ in one bit cannot take another step together.
    """

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        name, options = getattr(func, "__name__", ""), kwargs or {}
        result = _separately(name.removesuffix("_"), args, options)
        if result is None:
            return func(*args, **options)
        return args[0].copy_(result) if name.endswith("_") else result


def _separately(name: str, args: Sequence[Any], options: dict[str, Any]) -> Any:
    match name, args, list(options):
        case "add", [a, b], ["alpha"]:
            return a + b * options["alpha"]
        case "sub", [a, b], ["alpha"]:
            return a - b * options["alpha"]
        case "addcmul", [a, b, c], [] | ["value"]:
            return a + b * options.get("value", 1) * c
        case "addcdiv", [a, b, c], [] | ["value"]:
            return a + b * options.get("value", 1) / c
        case "lerp", [a, b, weight], []:
            return a + (b - a) * weight
        case "sqrt", [a], []:
            # torch takes it from a vector library that does not always round correctly.
            return torch.as_tensor(np.sqrt(a.detach().numpy()))
    return None
