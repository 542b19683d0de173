"""The gate, which decides from sums of bits whether a cell may be summed.

A cell is a set of patients. It passes if no site has any of them, or if two sites have `min_cell`
each: whichever member subtracts its own part is then left with at least `min_cell`. The patients in
which it differs from each cell that the study has released must pass in the same way.
"""

import abc
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ._errors import GuardError
from ._rounds import Rounds, overtaken
from ._types import Floats, Ints, Mask

#: The most pairs of cells that one gate compares.
_MAX_PAIRS = 5_000_000
_COLUMN = "values"


@dataclass(frozen=True, eq=False)
class Cell:
    #: Words for a message, such as "a level of 'stage'".
    what: str
    #: The number of this site's patients in it.
    size: int
    #: A bit for each patient, or a hash of each one's value in a column. None is not compared.
    content: int | NDArray[np.uint32] | None = None
    #: What is summed over it. Only sums of one kind can be subtracted.
    kind: str = ""
    #: The cells over which a column is summed apart.
    within: Sequence["Cell"] = ()


@dataclass(frozen=True)
class Obstacle:
    cell: Cell
    #: What it differs from by too few patients, or None if it has too few itself.
    other: str | None = None
    #: Whether that other cell is one of an earlier call or step.
    is_earlier: bool = False

    def remedy(self, otherwise: str) -> str:
        """`otherwise` is for one that no earlier cell has a part in."""
        if not self.is_earlier:
            return otherwise
        if "an interval of" in f"{self.other}":
            return "Choose another cut-off. In a new study, call `describe` last"
        return (
            "Use the same rows, values and levels in both, for example by filling in missing "
            "values or leaving out an incomplete column. `Study(columns=…)` prevents this, but "
            "only from a study's first call"
        )


class Review:
    """What the gate has found of some cells. Those that are admitted count against the rest."""

    def __init__(
        self, cells: Sequence[Cell], support: Ints, is_empty: Mask, is_large: Mask
    ) -> None:
        self._at = {cell: at for at, cell in enumerate(cells)}
        self._support, self._is_empty, self._is_large = support, is_empty, is_large
        #: For each cell, the cells that it differs from by too few patients.
        self.conflicts: dict[Cell, list[Cell]] = {}
        #: For each cell, those that have the same patients at every site.
        self.twins: dict[Cell, list[Cell]] = {}
        self.released: set[Cell] = set()
        self.admitted: list[Cell] = []

    def is_empty(self, cell: Cell) -> bool:
        return bool(self._is_empty[self._at[cell]])

    def is_large(self, cell: Cell) -> bool:
        return bool(self._is_large[self._at[cell]])

    def support(self, cell: Cell) -> int:
        """A number that all sites know, and that is smaller for smaller cells."""
        return int(self._support[self._at[cell]])

    def obstacle(self, cells: Sequence[Cell]) -> Obstacle | None:
        """What stands in the way of summing all of `cells`."""
        for cell in cells:
            if not (self.is_empty(cell) or self.is_large(cell)):
                return Obstacle(cell)
        together = set(cells)
        for cell in cells:
            for other in self.conflicts.get(cell, ()):
                if other in self.released or other in together:
                    return Obstacle(cell, other.what, other not in self._at)
        return None

    def admit(self, cells: Sequence[Cell]) -> Obstacle | None:
        if (obstacle := self.obstacle(cells)) is None:
            for cell in cells:
                is_new = cell in self.twins and self.released.isdisjoint([cell, *self.twins[cell]])
                if is_new and not self.is_empty(cell):
                    self.admitted.append(cell)
                self.released.add(cell)
        return obstacle


class Guard(abc.ABC):
    #: Whether members must not see a small cell either.
    hides_sums: bool

    def __init__(self, rounds: Rounds) -> None:
        self.rounds, self.min_cell = rounds, rounds.settings.min_cell
        #: Warnings for the user, once the call has a result.
        self.warnings: list[str] = []

    def cell(self, what: str, rows: Mask, kind: str = "") -> Cell:
        """Patients who are counted, or whose values are summed."""
        return self.part(what, rows)

    def column(self, name: str, values: Floats, within: Sequence[Cell]) -> Cell:
        """Values that are summed. A sum of nearly the same ones would show those that differ."""
        return self.part(f"the values of {name!r}", ~np.isnan(values))

    def part(self, what: str, rows: Mask) -> Cell:
        """Patients on whom a sum rests, though nobody learns their number."""
        return Cell(what, int(np.count_nonzero(rows)))

    def refusal(self, obstacle: Obstacle, remedy: str) -> GuardError:
        cause, remedy = self.reason(obstacle), obstacle.remedy(remedy)
        return GuardError(f"{self.rounds.call} is refused, because {cause}. {remedy}")

    @abc.abstractmethod
    def review(self, cells: Sequence[Cell]) -> Review: ...

    @abc.abstractmethod
    def release(self, review: Review) -> None:
        """Records the admitted cells. Call it after `review`, before any other round."""

    @abc.abstractmethod
    def reason(self, obstacle: Obstacle) -> str:
        """A clause for a message."""


class ResultsGuard(Guard):
    """Members may see any pooled figure, so a cell is judged by its count."""

    hides_sums = False

    def review(self, cells: Sequence[Cell]) -> Review:
        sizes = np.array([cell.size for cell in cells], np.int64)
        sizes = self.rounds.sum("sizes of cells", patients=sizes)["patients"]
        return Review(cells, sizes, sizes == 0, sizes >= self.min_cell)

    def release(self, review: Review) -> None:
        pass

    def reason(self, obstacle: Obstacle) -> str:
        return f"there are fewer than {self.min_cell} patients in {obstacle.cell.what}"


class SumsGuard(Guard):
    hides_sums = True

    def __init__(self, rounds: Rounds, places: Ints) -> None:
        super().__init__(rounds)
        self._places, self._length = places, int(places.max(initial=-1)) + 1
        self._is_in_order = np.array_equal(places, np.arange(len(places)))
        self._released = [
            Cell(what, size, _content(content, kind), kind)
            for what, kind, size, content in rounds.record.released()
        ]
        self._compared = 0

    def cell(self, what: str, rows: Mask, kind: str = "") -> Cell:
        return Cell(what, int(np.count_nonzero(rows)), _packed(self._placed(rows)), kind)

    def column(self, name: str, values: Floats, within: Sequence[Cell]) -> Cell:
        rows = ~np.isnan(values)
        hashes = self._placed((pd.util.hash_array(values).astype(np.uint32) | 1) * rows)
        return Cell(f"the values of {name!r}", int(rows.sum()), hashes, _COLUMN, within)

    def review(self, cells: Sequence[Cell]) -> Review:
        new = [cell for cell in cells if cell.content is not None]
        if len(new) * (len(new) + len(self._released)) > _MAX_PAIRS:
            raise GuardError(
                f"{self.rounds.call} has {len(new)} cells, and the study has released "
                f"{len(self._released)}, which is too many to compare; use fewer columns or levels"
            )
        sizes = np.array([cell.size for cell in cells], np.int64)
        differs, differs_enough = self._differences(new)
        changes = self._changes(new)
        bits = self.rounds.sum(
            "gate",
            has_any=sizes > 0,
            has_enough=sizes >= self.min_cell,
            differs=differs,
            differs_enough=differs_enough,
            changes=changes > 0,
            changes_enough=changes >= self.min_cell,
        )
        any_, enough = bits["has_any"], bits["has_enough"]
        review = Review(cells, any_ + enough, any_ == 0, enough >= 2)
        # A call that is run again gets the bits of its first run, when the study had fewer cells.
        self._compared = bits["differs"].shape[1] - len(new)
        others = [*self._released[: self._compared], *new]
        review.released.update(self._released[: self._compared])
        for cell, some, ample in zip(new, bits["differs"], bits["differs_enough"], strict=True):
            review.twins[cell] = [others[at] for at in np.flatnonzero(some == 0)]
            review.conflicts[cell] = [others[at] for at in np.flatnonzero((some > 0) & (ample < 2))]
        columns = [cell for cell in others if cell.kind == _COLUMN]
        owners = [cell for cell in new for _ in cell.within]
        for row, at in np.argwhere((bits["changes"] > 0) & (bits["changes_enough"] < 2)).tolist():
            review.conflicts[owners[row]].append(columns[at])
        return review

    def release(self, review: Review) -> None:
        rounds = self.rounds
        if not review.admitted or rounds.round in rounds.record.releasing_rounds():
            return
        if self._compared != len(self._released):
            raise overtaken(rounds.call)
        new = [
            Cell(f"{c.what} in {rounds.call}", c.size, c.content, c.kind) for c in review.admitted
        ]
        rounds.record.release(
            (rounds.round, c.what, c.kind, c.size, _bytes(c.content)) for c in new
        )
        self._released += new

    def reason(self, obstacle: Obstacle) -> str:
        rule = f"two sites need {self.min_cell} each"
        if obstacle.other is None:
            return f"there are too few patients in {obstacle.cell.what} ({rule})"
        return (
            f"the patients in {obstacle.cell.what} differ too little from those in "
            f"{obstacle.other}, so the difference of two sums would show a few of them ({rule})"
        )

    def _differences(self, new: Sequence[Cell]) -> tuple[Mask, Mask]:
        """For each new cell and each cell, whether they differ here, and whether by enough."""
        others = [*self._released, *new]
        sizes = np.array([cell.size for cell in others], np.int64)
        own = sizes[len(self._released) :, None]
        kinds = pd.factorize(np.array([cell.kind for cell in others], object))[0]
        are_unlike = kinds[len(self._released) :, None] != kinds
        # Cells differ by at least as much as their sizes do, which settles most pairs.
        distances = np.where(are_unlike, self.min_cell, np.abs(own - sizes))
        for row, at in np.argwhere(distances < self.min_cell).tolist():
            distances[row, at] = _differing(new[row].content, others[at].content).bit_count()
        # With a small cell, the bit could show which other cells its few patients are in.
        is_small = (own > 0) & (own < self.min_cell)
        return distances > 0, (distances >= self.min_cell) & (~is_small | are_unlike)

    def _changes(self, new: Sequence[Cell]) -> Ints:
        """For each cell in which a new column is summed, how many values each column lacks.

        A capped column may differ from the raw one in many men, and in only one woman.
        """
        columns = [cell for cell in [*self._released, *new] if cell.kind == _COLUMN]
        counts = []
        for column in (cell for cell in new if cell.within):
            own = _differing(column.content, np.zeros(0, np.uint32))
            changed = [own & _differing(column.content, other.content) for other in columns]
            for cell in column.within:
                assert isinstance(cell.content, int)
                counts.append([(cell.content & each).bit_count() for each in changed])
        return np.array(counts, np.int64).reshape(len(counts), len(columns))

    def _placed(self, values: NDArray[Any]) -> NDArray[Any]:
        if self._is_in_order:
            return values
        placed = np.zeros(self._length, values.dtype)
        placed[self._places] = values
        return placed


def _differing(one: Any, other: Any) -> int:
    """A bit for each patient in whom two cells, or two columns, differ."""
    if isinstance(one, int):
        return int(one ^ other)
    short, long = sorted([one, other], key=len)
    return _packed(np.concatenate([short != long[: len(short)], long[len(short) :] > 0]))


def _packed(rows: Mask) -> int:
    return int.from_bytes(np.packbits(rows, bitorder="little").data, "little")


def _content(stored: bytes, kind: str) -> int | NDArray[np.uint32]:
    return np.frombuffer(stored, "<u4") if kind == _COLUMN else int.from_bytes(stored, "little")


def _bytes(content: Any) -> bytes:
    if isinstance(content, int):
        return content.to_bytes((content.bit_length() + 7) // 8, "little")
    return bytes(content.astype("<u4").tobytes())
