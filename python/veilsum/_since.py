"""The model that all clients began from."""

import contextlib
from typing import Any

from . import _sparse, _structure, _ties
from ._blocks import Borrowed
from ._errors import InputError
from ._leaves import Leaf
from ._libraries import is_torch
from ._structure import Structure
from ._tree import Tree

COPY_IT = "take `copy.deepcopy(model.state_dict())` before training, and pass that as since"


class Start:
    """The leaves of `since` that have the names of tensors that are sent."""

    def __init__(self, since: Any, structure: Structure) -> None:
        own = {leaf.name: leaf for leaf in structure.leaves}
        leaves = Tree(since, (), has_axis_names=structure.format > 1).leaves
        for leaf in leaves:
            # A table's rows must be put in the same order as the value's.
            leaf.is_excluded = leaf.name not in own or own[leaf.name].is_excluded
            leaf.is_compared = leaf.name in own and own[leaf.name].is_compared
        self._pairs = [(own[s.name], s) for s in leaves if s.is_sent() and own[s.name].is_sent()]
        _structure.check_sparse_size(start for _, start in self._pairs)
        #: The float tensors whose memory is the value's own.
        self.shared: list[Leaf] = []

    def has_sparse(self) -> bool:
        return any(_sparse.is_sparse(start.value) for _, start in self._pairs)

    def flatten_for(self, sent: list[Borrowed]) -> list[Borrowed]:
        """The tensors that go with the floats of `sent`."""
        floats = {name for name, dtype, *_ in sent if "float" in dtype}
        pairs = [(leaf, start) for leaf, start in self._pairs if leaf.tensor_name() in floats]
        self._refuse_alias(pairs)
        try:
            return [_structure.flatten(start) for _, start in pairs]
        except InputError as error:
            raise InputError(f"in since, {error}") from None

    def flatten_all(self) -> list[Borrowed]:
        """For a reader, which does not yet know which of them the round has as floats."""
        flats = []
        for _, start in self._pairs:
            with contextlib.suppress(InputError):
                flats.append(_structure.flatten(start))
        return flats

    def doubts(self) -> list[str]:
        """Frozen tensors may be shared on purpose, but these can be trained."""
        shared = set(self.shared)
        names = [
            leaf.name
            for leaf, start in self._pairs
            if leaf in shared and (_is_trainable(leaf) or _is_trainable(start))
        ]
        if not names:
            return []
        return [
            f"since shares the memory of {names[:5]} with the value, and they require gradients, "
            f"so any training of them is lost from the update; {COPY_IT}"
        ]

    def _refuse_alias(self, pairs: list[tuple[Leaf, Leaf]]) -> None:
        # A number beside the model, such as a loss, says nothing about the model.
        arrays = [(a, b) for a, b in pairs if 0 not in getattr(a.value, "shape", (0,))]
        arrays = [(a, b) for a, b in arrays if a.value.shape or _ties.address(a.value)]
        self.shared = [a for a, b in arrays if _is_shared(a.value, b.value)]
        if arrays and len(self.shared) == len(arrays):
            raise InputError(
                "since shares its memory with the value, so it has changed along with it and the "
                f"update would be zero; {COPY_IT}"
            )


def _is_shared(value: Any, start: Any) -> bool:
    return (address := _ties.address(value)) is not None and address == _ties.address(start)


def _is_trainable(leaf: Leaf) -> bool:
    return is_torch(leaf.value) and bool(leaf.value.requires_grad)
