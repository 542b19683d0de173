"""Which tensors of a model are averaged, compared or left alone."""

import hashlib
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import torch
from torch import nn

from .. import _native, _ties
from .._errors import InputError, SetupError
from .._libraries import is_a, wraps_its_values

Tensors = dict[str, torch.Tensor]


class Model:
    """A module's tensors, under names that do not depend on how a site has wrapped it."""

    def __init__(
        self, module: nn.Module, exclude: Sequence[str], same: Sequence[str], trainable_only: bool
    ) -> None:
        if not isinstance(module, nn.Module):
            raise SetupError(f"model takes a torch.nn.Module, not a {type(module).__name__}")
        _refuse_shards(module)
        module = uncompiled(module)
        is_wrapped = isinstance(module, nn.parallel.DistributedDataParallel | nn.DataParallel)
        self._module = module.module if is_wrapped else module
        tensors = self._tensors()
        _refuse_empty(tensors)
        self._names = list(tensors)
        excluded = _native.excluded(self._names, list(exclude))
        rest = [name for name in self._names if name not in excluded]
        #: The tensors that `same` names.
        self._compared = sorted({name for each in same for name in _native.compared(rest, each)})
        self._frozen: list[str] = []
        self._averaged: list[str] = []
        #: The averaged tensors that are trained. The others are buffers, or frozen.
        self.trainable: list[str] = []
        for names in _tied(tensors):
            sent = [name for name in names if name not in excluded and name not in self._compared]
            if not sent:
                continue
            if len(sent) < len(names):
                raise InputError(
                    f"the tensors {names} are tied, so exclude and same must match all of them or "
                    "none"
                )
            is_trainable = any(tensors[name].requires_grad for name in names)
            is_frozen = not is_trainable and isinstance(tensors[names[0]], nn.Parameter)
            (self._frozen if trainable_only and is_frozen else self._averaged).append(names[0])
            self.trainable += names[:1] if is_trainable else []
        if not self._averaged:
            raise InputError("the model has no tensor to average; unfreeze some, or exclude fewer")

    def averaged(self) -> Tensors:
        """The model's own memory, with one name for each group of tied tensors."""
        tensors = self._unchanged_tensors()
        if thawed := [name for name in self._frozen if tensors[name].requires_grad]:
            raise InputError(
                f"{thawed[:5]} were frozen when the run began, so they are not averaged and must "
                "not be trained; freeze them again, or have every site begin a new run"
            )
        return {name: tensors[name].detach() for name in self._averaged}

    def compared(self) -> Tensors:
        tensors = self._unchanged_tensors()
        return {name: tensors[name].detach() for name in self._compared}

    def frozen(self) -> Tensors:
        """The parameters that `trainable_only` leaves out."""
        tensors = self._unchanged_tensors()
        return {name: tensors[name].detach() for name in self._frozen}

    def copy(self) -> Tensors:
        """On the CPU, which has memory to spare and does the same arithmetic at every site."""
        layout = torch.contiguous_format
        tensors = self.averaged().items()
        return {name: each.to("cpu", copy=True, memory_format=layout) for name, each in tensors}

    def load(self, values: Mapping[str, Any]) -> None:
        for name, tensor in self.averaged().items():
            tensor.copy_(torch.as_tensor(values[name]))

    def _unchanged_tensors(self) -> Tensors:
        tensors = self._tensors()
        if changed := sorted(tensors.keys() ^ self._names):
            raise InputError(
                f"the model has gained or lost {changed[:5]} since averaging was set up; finish "
                "building it first"
            )
        return tensors

    def _tensors(self) -> Tensors:
        """They are looked up each time, since moving a module or running it can replace buffers."""
        tensors = {}
        for prefix, part in self._module.named_modules(remove_duplicate=False):
            # `torch.compile` adds this level to the names.
            path = [level for level in prefix.split(".") if level not in ("", "_orig_mod")]
            for name, tensor in (*part._parameters.items(), *part._buffers.items()):
                if tensor is not None and name not in part._non_persistent_buffers_set:
                    tensors[".".join([*path, name])] = tensor
        return tensors


def uncompiled(module: nn.Module) -> Any:
    return module._modules.get("_orig_mod", module)


def digest(tensors: Tensors) -> str:
    """A hash of names, dtypes, shapes and values."""
    hashed = hashlib.sha256()
    for name in sorted(tensors):
        tensor = tensors[name]
        tensor = tensor.dequantize() if wraps_its_values(tensor) else tensor
        hashed.update(repr((name, str(tensor.dtype), tuple(tensor.shape))).encode())
        hashed.update(as_bytes(tensor.cpu()).numpy().data)
    return hashed.hexdigest()


def as_bytes(tensor: torch.Tensor) -> torch.Tensor:
    return tensor.contiguous().view(-1).view(torch.uint8)


def _tied(tensors: Tensors) -> list[list[str]]:
    """The names of each piece of memory. They are sorted, so that all sites send the same one."""
    groups: dict[Hashable, list[str]] = {}
    for name in sorted(tensors):
        groups.setdefault(_ties.placement(tensors[name]) or id(tensors[name]), []).append(name)
    return list(groups.values())


def _refuse_shards(module: nn.Module) -> None:
    """A rank of such a model has a part of each tensor, and would average that as the whole."""
    classes = {cls.__name__ for part in module.modules() for cls in type(part).__mro__}
    parameters = list(module.parameters())
    if classes & {"FullyShardedDataParallel", "FSDPModule"}:
        kind = "FSDP"
    elif any(is_a(each, "torch.distributed.tensor", "DTensor") for each in parameters):
        kind = "DTensor, as in FSDP and tensor parallelism"
    elif "DeepSpeedEngine" in classes or any(hasattr(each, "ds_id") for each in parameters):
        kind = "DeepSpeed"
    else:
        return
    raise SetupError(
        f"this model uses {kind}, which veilsum does not support. Use DDP, or gather the full "
        "state dict at one rank and pass that to Client.mean"
    )


def _refuse_empty(tensors: Tensors) -> None:
    for name, tensor in tensors.items():
        if nn.parameter.is_lazy(tensor) or tensor.is_meta:
            raise SetupError(
                f"tensor {name!r} has no values yet; load the model whole, or run one batch "
                "through its lazy modules, first"
            )
