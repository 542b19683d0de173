"""Which leaves of a value are sent, compared or kept, and the result in that value's structure."""

import contextlib
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from . import _arrays, _blocks, _inplace, _labels, _native, _sparse
from ._arrays import Flat, WholeNumbers
from ._blocks import Borrowed
from ._errors import InputError, as_input_error, refusal
from ._inplace import Waiting
from ._leaves import Branch, Leaf
from ._tables import LABEL_CHECK, Column, LabelCheck
from ._ties import Ties, Tolerance
from ._tree import Tree


class Structure:
    """A value whose leaves each have their part in a round."""

    def __init__(
        self,
        value: Any,
        exclude: Sequence[str],
        same: Sequence[str],
        bound: float | None,
        format: int,
    ) -> None:
        self.format = format
        self.tree = Tree(value, exclude, has_axis_names=format > 1)
        self.leaves = self.tree.leaves
        excluded = _native.excluded([leaf.name for leaf in self.leaves], list(exclude))
        for leaf in self.leaves:
            leaf.is_excluded = leaf.name in excluded
        #: The leaves that each pattern of `same` matches.
        self.patterns = {pattern: self._compare(pattern) for pattern in same}
        rest = [leaf for leaf in self.leaves if not (leaf.is_excluded or leaf.is_compared)]
        #: Arrays of text that no option names.
        self.unnamed_labels = [leaf for leaf in rest if leaf.is_compared_by_default()]
        for leaf in self.unnamed_labels:
            leaf.is_compared = True

        sent = [leaf for leaf in self.leaves if leaf.is_sent()]
        #: By tensor name.
        self.sent = {leaf.tensor_name(): leaf for leaf in sent}
        if len(self.sent) < len(sent):
            [(name, _)] = Counter(leaf.tensor_name() for leaf in sent).most_common(1)
            raise InputError(f"two tensors would both be named {name!r}; rename one")
        self.tables = list(dict.fromkeys(leaf.table for leaf in sent if isinstance(leaf, Column)))
        checks = filter(None, (table.check(bound) for table in self.tables))
        self.checks = {check.tensor_name(): check for check in checks}
        self.ties = Ties(self.leaves)

    def kept(self) -> list[str]:
        return [leaf.name for leaf in self.leaves if not leaf.is_sent()]

    def refuse_ints(self, reason: str) -> None:
        """A counter would use up the norm."""
        for leaf in self.sent.values():
            if leaf.path and isinstance(leaf.value, int):
                or_same = ", or in same if it is equal at all" if self.format > 1 else ""
                raise InputError(
                    f"{leaf.name!r} is an int or a bool, and {reason}; have every client name it "
                    f"in exclude{or_same}, or make it a float"
                )

    def refuse_text_columns(self) -> None:
        """Noise would fail their check."""
        if columns := [column for check in self.checks.values() for column in check.columns]:
            or_same = " or name them in same" if self.format > 1 else ""
            raise InputError(
                f"the columns {columns} hold text, which cannot be compared in secret under "
                f"differential privacy. If they are public, move them into the index{or_same}; or "
                "else name them in exclude"
            )

    def refuse_unnamed_labels(self) -> None:
        """Their hash gets no noise, so the user has to say that they are public."""
        if names := [leaf.name for leaf in self.unnamed_labels]:
            raise InputError(
                f"the arrays {names} hold labels, and under differential privacy the servers must "
                f"see no hash of the data. Pass `same={names}` if they are public, or else "
                f"`exclude={names}`"
            )

    def flatten(self) -> list[Borrowed]:
        check_sparse_size(self.sent.values())
        checks: list[Borrowed] = [check.flatten() for check in self.checks.values()]
        return checks + [flatten(leaf) for leaf in self.sent.values()]

    def labels(self, with_unnamed: bool) -> dict[str, dict[str, Flat | str]]:
        """The values that each pattern stands for, by name."""
        unnamed = self.unnamed_labels if with_unnamed else []
        if unnamed and self.format == 1:
            cause = "is an array of labels, and comparing those needs format 2"
            raise refusal(unnamed[0].name, cause, "move the federation to format 2")
        patterns = {leaf.name: [leaf] for leaf in unnamed} | self.patterns
        return {
            pattern: {each.name: _encode(each) for each in self.tree.group(leaves, _is_array)}
            for pattern, leaves in patterns.items()
        }

    def differing(self, tensors: list[Flat]) -> list[str]:
        """The tensors that only one of this structure and a result has."""
        return sorted({*self.sent, *self.checks} ^ {name for name, *_ in tensors})

    def rebuild(
        self, tensors: list[Flat], tolerance: Tolerance
    ) -> tuple[Any, float, list[tuple[str, str]]]:
        """The result, its error once ints and ties are restored, and the ties that were not."""
        if differing := self.differing(tensors):
            raise InputError(
                f"`like` and the round differ in the tensors {differing[:5]}; "
                "give the round's exclude and same, or leave `like` out"
            )
        whole = WholeNumbers(min(tolerance.error, 1e-3))
        results, flats = {leaf: leaf.value for leaf in self.leaves}, {}
        for flat in tensors:
            if leaf := self.sent.get(flat[0]):
                results[leaf], flats[leaf] = leaf.rebuild(flat, whole), flat
            else:
                self.checks[flat[0]].verify(flat)
        change, apart = self.ties.restore(results, flats, tolerance)
        return self.tree.build(results), tolerance.error + max(whole.largest_change, change), apart

    def write(
        self, tensors: list[Waiting], targets: dict[Leaf, str], tolerance: Tolerance
    ) -> tuple[Any, float, list[tuple[str, str]]]:
        """The same, with the result in the memory of `targets`, each of which has this dtype."""
        whole = WholeNumbers(min(tolerance.error, 1e-3))
        waiting = {self.sent[tensor[0]]: tensor for tensor in tensors}
        results = {leaf: leaf.value for leaf in self.leaves}
        for leaf, tensor in waiting.items():
            if leaf in targets:
                _inplace.check_fit(leaf, tensor, targets[leaf])
            else:
                results[leaf] = leaf.rebuild(_inplace.load(tensor), whole)
        firsts = self.ties.firsts(targets)
        _inplace.write({leaf: waiting[leaf] for leaf in targets if leaf not in firsts})
        change, apart = whole.largest_change, []
        for twin, first in firsts.items():
            if (gap := _inplace.gaps(twin, waiting[twin]).explained(tolerance)) is None:
                results[twin] = twin.rebuild(_inplace.load(waiting[twin]), whole)
                apart.append((first.name, twin.name))
            elif not tolerance.noise:
                change = max(change, gap)
        return self.tree.build(results), tolerance.error + change, apart

    def _compare(self, pattern: str) -> list[Leaf]:
        leaves = [leaf for leaf in self.leaves if not leaf.is_excluded]
        names = _native.compared([leaf.name for leaf in leaves], pattern)
        matches = [leaf for leaf in leaves if leaf.name in names]
        for leaf in matches:
            leaf.is_compared = True
        return matches


def flatten(leaf: Leaf) -> Borrowed:
    with _reading(leaf.name):
        if type(leaf) is Leaf and _blocks.is_scattered(leaf.value):
            array = _blocks.Scattered(leaf.name, leaf.numbers())
            return leaf.tensor_name(), array.dtype, array.shape, array
        return _blocks.borrow(leaf.flatten(), leaf.value)


def check_sparse_size(leaves: Iterable[Leaf]) -> None:
    _sparse.check_size({leaf.name: leaf.value for leaf in leaves if _sparse.is_sparse(leaf.value)})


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


def _is_array(branch: Branch) -> bool:
    """A list is compared as one value, so that it equals an array of the same labels."""
    has_no_table = all(type(leaf) is Leaf for leaf in branch.leaves)
    return isinstance(branch.value, list | tuple) and has_no_table


def _encode(label: Branch | Leaf) -> Flat | str:
    with _reading(label.name):
        return _labels.encode(label.name, label.label() if isinstance(label, Leaf) else label.value)


def _reading(name: str) -> contextlib.AbstractContextManager[None]:
    remedy = "pass a plain NumPy, torch or JAX array, or name it in exclude"
    return as_input_error(f"tensor {name!r} cannot be read", remedy)
