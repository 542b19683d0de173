"""The ends of a structure: arrays, numbers and text."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from . import _arrays, _labels, _sparse, _subclasses
from ._arrays import Flat, WholeNumbers

#: The keys and positions that lead to a leaf.
Path = tuple[Hashable, ...]


@dataclass(eq=False)
class Leaf:
    path: Path
    value: Any
    name: str = ""
    is_excluded: bool = False
    #: Whether it is a label that clients compare, as `same` asks.
    is_compared: bool = False

    def is_sent(self) -> bool:
        return not (self.is_excluded or self.is_compared or self.value is None or self.is_text())

    def is_text(self) -> bool:
        return isinstance(self.value, str | bytes)

    def is_compared_by_default(self) -> bool:
        """Released versions refuse such a leaf, so comparing it changes no working call's spec."""
        return _labels.is_array_of_labels(self.value)

    def tensor_name(self) -> str:
        """Beside the name, it has whatever else clients must agree on."""
        return self.name + (_arrays.COMPLEX if _arrays.is_complex(self.value) else "")

    def flatten(self) -> Flat:
        return self.tensor_name(), *_arrays.flatten(self.name, self.numbers())[1:]

    def numbers(self) -> Any:
        """What is sent: a dense array, or plain numbers."""
        if _sparse.is_sparse(self.value):
            return _sparse.to_dense(self.value)
        _subclasses.check(self.name, self.value)
        return self.value

    def label(self) -> Any:
        """What is compared."""
        return self.value

    def rebuild(self, flat: Flat, whole: WholeNumbers) -> Any:
        if _sparse.is_sparse(self.value):
            return _sparse.from_dense(_arrays.rebuild(flat, self.value), self.value)
        # A lone number is an array of no dimensions, and stays a float.
        is_lone = not self.path and not isinstance(self.value, list | tuple)
        return _arrays.rebuild(flat, self.value, None if is_lone else whole)


@dataclass(eq=False)
class Branch:
    """A container, with all the leaves in it."""

    name: str
    value: Any
    leaves: list[Leaf]
