"""Any nesting of containers, to named leaves and back into the same structure."""

import contextlib
import copy
import datetime
import enum
import sys
from collections import Counter, UserDict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from . import _arrays, _columnar, _native, _sparse
from ._errors import InputError
from ._leaves import Branch, Leaf, Path
from ._libraries import is_a
from ._options import is_unicode
from ._pandas import PandasColumn, PandasTable
from ._xarray import LabelledArray

#: Makes a container, or a leaf, from the results of all the leaves.
Builder = Callable[[dict[Leaf, Any]], Any]


class Tree:
    """A value, taken apart."""

    def __init__(self, value: Any, exclude: Sequence[str], has_axis_names: bool) -> None:
        self.leaves: list[Leaf] = []
        #: Every container but the outermost. Each comes after those that it holds.
        self.branches: list[Branch] = []
        self._exclude, self._has_axis_names = exclude, has_axis_names
        try:
            self.build = self._split(value, ())
        except RecursionError:
            raise InputError("the value contains itself, or is nested too deeply") from None
        _give_names(self.leaves)

    def group(
        self, leaves: Iterable[Leaf], may_group: Callable[[Branch], bool] = lambda _: True
    ) -> list[Branch | Leaf]:
        """These leaves by name, with the largest containers of no others in place of theirs."""
        rest = set(leaves)
        names = Counter([b.name for b in self.branches] + [leaf.name for leaf in self.leaves])
        groups: list[Branch | Leaf] = []
        for branch in reversed(self.branches):
            if names[branch.name] == 1 and rest.issuperset(branch.leaves) and may_group(branch):
                groups.append(branch)
                rest.difference_update(branch.leaves)
        return sorted([*groups, *rest], key=lambda each: each.name)

    def _split(self, value: Any, path: Path) -> Builder:
        start = len(self.leaves)
        build = self._split_container(value, path)
        if build is None:
            return self._add(self._leaf(value, path))
        if path and len(self.leaves) > start:
            self.branches.append(Branch(_joined(path), value, self.leaves[start:]))
        return build

    def _split_container(self, value: Any, path: Path) -> Builder | None:
        make: Callable[[list[Any]], Any]
        if is_a(value, "pandas", "DataFrame"):
            frame = PandasTable(value, self._has_axis_names)
            columns = [PandasColumn((*path, _key(k)), v, frame) for k, v in value.items()]
            children, make = [self._add(column) for column in columns], frame.rebuild
        elif _columnar.is_table(value) and not self._is_excluded_whole(path):
            table = _columnar.take_apart(value, path, self._has_axis_names)
            children, make = [self._add(column) for column in table.columns], table.rebuild
        elif (container := _open(value, is_root=not path)) is not None:
            entries, make = container
            children = [self._split(child, (*path, _key(key))) for key, child in entries]
        else:
            return None
        return lambda results: make([child(results) for child in children])

    def _leaf(self, value: Any, path: Path) -> Leaf:
        if is_a(value, "pandas", "Series"):
            return PandasColumn(path, value, PandasTable(value, self._has_axis_names))
        if _columnar.is_column(value):
            return _columnar.take_apart(value, path, self._has_axis_names).columns[0]
        return (LabelledArray if is_a(value, "xarray", "DataArray") else Leaf)(path, value)

    def _is_excluded_whole(self, path: Path) -> bool:
        """Released versions take a polars or Arrow table for one leaf, which `exclude` can name."""
        for pattern in self._exclude if path else ():
            with contextlib.suppress(InputError):
                # With a single name, a match would be refused for leaving nothing to send.
                return bool(_native.excluded([_joined(path)] * 2, [pattern]))
        return False

    def _add(self, leaf: Leaf) -> Builder:
        self.leaves.append(leaf)
        return lambda results: results[leaf]


def _open(
    value: Any, is_root: bool
) -> tuple[list[tuple[Any, Any]], Callable[[list[Any]], Any]] | None:
    """A container's keys and children, and what puts new children in their place."""
    if isinstance(value, list | tuple):
        if _arrays.shape_of_numbers(value) is not None and (value or not is_root):
            return None
        # As in `numpy.savez`, so that they match a command-line client's file.
        numbered = [f"arr_{at}" if is_root else at for at in range(len(value))]
        keys = numbered if is_root else getattr(value, "_fields", numbered)
        return list(zip(keys, value, strict=True)), lambda new: _arrays.sequence_like(value, new)
    # SciPy's dok_array is a dict, and JAX would take its own sparse arrays apart.
    if _sparse.is_sparse(value):
        return None
    if is_a(value, "xarray", "Dataset"):
        return list(value.items()), lambda new: value.copy(
            data={key: array.data for key, array in zip(value, new, strict=True)}
        )
    trees = getattr(sys.modules.get("jax"), "tree_util", None)
    if (
        trees
        and value is not None
        and not isinstance(value, dict)
        and not trees.all_leaves([value])
    ):
        # A class that JAX can take apart, such as Flax's FrozenDict and TrainState.
        children, form = trees.tree_flatten_with_path(value, is_leaf=lambda node: node is not value)
        return [(_jax_key(keys[0]), child) for keys, child in children], form.unflatten
    if isinstance(value, Mapping):
        keys = list(value)
        return list(value.items()), lambda new: _mapping_like(
            value, dict(zip(keys, new, strict=True))
        )
    return None


def _jax_key(key: Any) -> Any:
    return next((getattr(key, part) for part in ("key", "name", "idx") if hasattr(key, part)), key)


def _key(key: Any) -> Hashable:
    """A key that every client spells alike. Another object's text could hold an input."""
    if isinstance(key, tuple):
        return tuple(map(_key, key))
    if isinstance(key, str):
        return str.__str__(key)
    if isinstance(key, enum.Enum):
        return key.name
    if isinstance(key, np.number | np.bool_):
        return _key(key.item())
    if key is None or isinstance(key, int | float | bytes):
        return key
    if isinstance(key, datetime.date):
        return key.isoformat()
    if is_a(key, "pandas", "Interval", "Period", "Timedelta") or isinstance(key, datetime.time):
        return str(key)
    raise InputError(
        f"a key is a {type(key).__name__}, which cannot name a tensor; use text or numbers as keys"
    )


def _joined(path: Path) -> str:
    name = ".".join(map(str, path)) if path else "arr_0"
    if not is_unicode(name):
        raise InputError(f"the name {name!a} is not valid Unicode; give it another key")
    return name


def _give_names(leaves: list[Leaf]) -> None:
    """Joins each path with dots. Names that clash get their paths too, but for a top-level one."""
    plain = [_joined(leaf.path) for leaf in leaves]
    uses = Counter(plain)
    for leaf, name in zip(leaves, plain, strict=True):
        is_clear = uses[name] == 1 or leaf.path == (name,)
        leaf.name = name if is_clear else f"{name} {list(leaf.path)}"


def _mapping_like(like: Mapping[Any, Any], values: dict[Any, Any]) -> Any:
    if isinstance(like, dict | UserDict):
        with contextlib.suppress(TypeError):
            # A copy keeps the class, and the `_metadata` that `load_state_dict` reads.
            result = copy.copy(like)
            for key, value in values.items():  # `Counter.update` would add.
                result[key] = value
            return result
    return values
