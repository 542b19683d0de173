"""Any nesting of containers, to named tensors and back into the same structure."""

import contextlib
import copy
import datetime
import enum
import sys
from collections import Counter, UserDict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from . import _arrays, _native
from ._arrays import Flat, WholeNumbers
from ._errors import InputError
from ._leaves import LABEL_CHECK, Column, LabelCheck, Leaf, Path, Table

#: Makes a container, or a leaf, from the results of all the leaves.
Builder = Callable[[dict[Leaf, Any]], Any]


class Structure:
    """A value, taken apart."""

    def __init__(self, value: Any, exclude: Sequence[str], bound: float | None) -> None:
        self._leaves: list[Leaf] = []
        try:
            self._build = self._split(value, ())
        except RecursionError:
            raise InputError("the value contains itself, or is nested too deeply") from None
        _give_names(self._leaves)
        excluded = _native.excluded([leaf.name for leaf in self._leaves], list(exclude))
        for leaf in self._leaves:
            leaf.is_excluded = leaf.name in excluded
        sent = [leaf for leaf in self._leaves if leaf.is_sent()]
        self._sent = {leaf.tensor_name(): leaf for leaf in sent}
        if len(self._sent) < len(sent):
            [(name, _)] = Counter(leaf.tensor_name() for leaf in sent).most_common(1)
            raise InputError(f"two tensors would both be named {name!r}; rename one")
        tables = dict.fromkeys(leaf.table for leaf in sent if isinstance(leaf, Column))
        checks = filter(None, (table.check(bound) for table in tables))
        self._checks = {check.tensor_name(): check for check in checks}

    def kept(self) -> list[str]:
        return [leaf.name for leaf in self._leaves if not leaf.is_sent()]

    def refuse_what_takes_no_noise(self) -> None:
        """A counter would use up the norm, and noise would fail the check of text columns."""
        for leaf in self._sent.values():
            if leaf.path and isinstance(leaf.value, int):
                raise InputError(
                    f"{leaf.name!r} is an int or a bool, and differential privacy adds noise to "
                    "floats alone; have every client name it in exclude, or make it a float"
                )
        if columns := [column for check in self._checks.values() for column in check.columns]:
            raise InputError(
                f"the columns {columns} hold text, which cannot be compared under differential "
                "privacy. Move them into the index if they are public, or name them in exclude"
            )

    def flatten(self) -> list[Flat]:
        checks = [check.flatten() for check in self._checks.values()]
        return checks + [leaf.flatten() for leaf in self._sent.values()]

    def rebuild(self, tensors: list[Flat], max_error: float) -> tuple[Any, float]:
        """The result in this structure, and its error once whole numbers are made ints."""
        if differing := sorted({*self._sent, *self._checks} ^ {name for name, *_ in tensors}):
            raise InputError(
                f"`like` and the round differ in the tensors {differing[:5]}; "
                "give the round's exclude, or leave it out"
            )
        whole = WholeNumbers(min(max_error, 1e-3))
        results = {leaf: leaf.value for leaf in self._leaves}
        for flat in tensors:
            if leaf := self._sent.get(flat[0]):
                results[leaf] = leaf.rebuild(flat, whole)
            else:
                self._checks[flat[0]].verify(flat)
        return self._build(results), max_error + whole.largest_change

    def _split(self, value: Any, path: Path) -> Builder:
        pandas = sys.modules.get("pandas")
        if pandas is not None and isinstance(value, pandas.DataFrame):
            table = Table(value)
            columns = [self._add(Column((*path, _key(k)), v, table)) for k, v in value.items()]
            return lambda results: _table_like(value, [column(results) for column in columns])
        if pandas is not None and isinstance(value, pandas.Series):
            return self._add(Column(path, value, Table(value)))
        if (container := _open(value, is_root=not path)) is None:
            return self._add(Leaf(path, value))
        entries, make = container
        children = [self._split(child, (*path, _key(key))) for key, child in entries]
        return lambda results: make([child(results) for child in children])

    def _add(self, leaf: Leaf) -> Builder:
        self._leaves.append(leaf)
        return lambda results: results[leaf]


def as_arrays(tensors: list[Flat]) -> dict[str, Any]:
    """For a reader that has no structure to put them in."""
    arrays, names = {}, {name for name, *_ in tensors}
    for flat in tensors:
        if flat[0].endswith(LABEL_CHECK):
            own = _arrays.to_numpy(flat, None, has_pairs=False)
            LabelCheck([flat[0].removesuffix(LABEL_CHECK)], own).verify(flat)
            continue
        bare = flat[0].removesuffix(_arrays.COMPLEX)
        has_pairs = bare not in names and flat[2][-1:] == [2] and "float" in flat[1]
        arrays[bare if has_pairs else flat[0]] = _arrays.to_numpy(flat, None, has_pairs)
    return arrays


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
    if _arrays.is_sparse_jax(value):
        return None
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
    raise InputError(
        f"a key is a {type(key).__name__}, which cannot name a tensor; use text or numbers as keys"
    )


def _give_names(leaves: list[Leaf]) -> None:
    """Joins each path with dots. Names that clash get their paths too, but for a top-level one."""
    plain = [".".join(map(str, leaf.path)) if leaf.path else "arr_0" for leaf in leaves]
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


def _table_like(like: Any, columns: list[Any]) -> Any:
    table = like.copy()
    for position, column in enumerate(columns):
        table.isetitem(position, column.array)
    return table
