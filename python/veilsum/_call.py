"""One call's arguments, made ready for the native module, and its result put back together."""

import contextlib
import os
import re
import tempfile
from collections.abc import Iterator
from typing import Any

from . import _doubts, _inplace, _mismatch, _options, _since, _sparse, _structure
from ._blocks import Borrowed
from ._errors import InputError, RoundError, SetupError, as_input_error
from ._leaves import Leaf
from ._libraries import is_a
from ._structure import Structure
from ._ties import Tolerance

#: A larger result waits in a temporary file until it is written in place.
_HELD_BYTES = 32 << 20


class Call:
    """Making one checks all that Python can check, and sends nothing."""

    def __init__(
        self, operation: str, value: Any, since: Any, options: dict[str, Any], format: int
    ) -> None:
        self._is_fetch = operation == "fetch"
        exclude, same = (_options.patterns(key, options[key]) for key in ("exclude", "same"))
        self.settings = _options.settings(options) | {"spool": None}
        self.tensors: list[Borrowed] = []
        #: The leaves that the result is written to, each with the dtype that it is sent in.
        self._targets: dict[Leaf, str] = {}
        #: Warnings to give before the round.
        self.doubts: list[str] = []
        self._has_like = value is not None
        if self._is_fetch and value is None:
            value = since
        self._has_value = value is not None
        if value is None and (exclude or same):
            option = "exclude" if exclude else "same"
            raise SetupError(f"{option} needs `like`, the value to take those tensors from")

        remedy = "pass arrays, tables and numbers, in dicts with text or numbers as keys"
        with as_input_error("the value cannot be taken apart", remedy):
            self._structure = Structure(value, exclude, same, self.settings["bound"], format)
            # Where `since` stands in for `like`, its leaves that are not sent are ignored.
            self.settings["same"] = self._structure.labels(with_unnamed=self._has_like)
            if not self._is_fetch:
                self._prepare_input()
        self._start: _since.Start | None = None
        self.settings["since"] = None
        if since is not None:
            with as_input_error("since cannot be taken apart", remedy):
                self._prepare_start(since)
        if not self._is_fetch and (since is not None or self.settings["bits"]):
            self.doubts += _doubts.of_second_moments(self._structure)

    @contextlib.contextmanager
    def explaining_errors(self) -> Iterator[None]:
        """Adds to the round's errors what only Python knows of the input."""
        try:
            yield
        except (InputError, RoundError) as error:
            error.args = (self._explained(str(error)), *error.args[1:])
            raise

    def finish(self, tensors: list[Any], summary: dict[str, Any]) -> tuple[Any, list[str]]:
        """The result's value and its warnings. It brings `summary` up to date."""
        structure, is_coarse = self._structure, summary.pop("bits", None) is not None
        if not self._has_like and (not self._has_value or structure.differing(tensors)):
            return _structure.as_arrays(tensors), []
        remedy = "get it as plain arrays, from fetch without `like`"
        with as_input_error("the result does not fit the value's types or shapes", remedy):
            tolerance = Tolerance(summary["max_error"], summary.get("noise_std") or 0.0, is_coarse)
            if self._targets:
                finished = structure.write(tensors, self._targets, tolerance)
            else:
                finished = structure.rebuild(tensors, tolerance)
        value, summary["max_error"], apart = finished
        summary["kept"] = structure.kept()
        return value, [
            f"{first!r} and {twin!r} are tied here, but their results differ, so another client "
            "has two tensors there. They come back apart; tie them at every client or at none"
            for first, twin in ([] if self._is_fetch else apart)
        ]

    def _prepare_input(self) -> None:
        structure = self._structure
        structure.ties.refuse_half_sent()
        if self.settings["dp_clip"] is not None or self.settings["dp_noise"] is not None:
            structure.refuse_ints("differential privacy adds noise to floats alone")
            structure.refuse_text_columns()
            structure.refuse_unnamed_labels()
        elif self.settings["max_norm"] is not None:
            structure.refuse_ints("a counter would count towards max_norm")
        if not structure.sent:
            if causes := _doubts.numbers_as_text(structure):
                raise InputError(f"there is no tensor to add up: {causes[0]}")
            if self.settings["same"]:
                raise InputError(
                    "there is no tensor to add up, only labels that are compared and what is "
                    "excluded; pass numbers beside them, or narrow the patterns of same and exclude"
                )
        self.tensors = structure.flatten()
        self.doubts += _doubts.about(structure) if structure.sent else []
        if self.settings["inplace"] and structure.sent:
            dtypes = {name: dtype for name, dtype, *_ in self.tensors}
            targets = _inplace.targets(structure.leaves, structure.ties)
            self._targets = {leaf: dtypes[leaf.tensor_name()] for leaf in targets}
            if sum(data.nbytes for *_, data in self.tensors) > _HELD_BYTES:
                self.settings["spool"] = tempfile.gettempdir()

    def _prepare_start(self, since: Any) -> None:
        if isinstance(since, str | os.PathLike) or is_a(since, "torch.nn", "Module"):
            raise InputError(
                f"since takes the starting model's tensors, not a {type(since).__name__}; "
                f"{_since.COPY_IT}"
            )
        self._start = start = _since.Start(since, self._structure)
        flats = start.flatten_all() if self._is_fetch else start.flatten_for(self.tensors)
        self.settings["since"] = flats
        self.doubts += start.doubts()

    def _explained(self, message: str) -> str:
        structure, start = self._structure, self._start
        has_sparse = any(_sparse.is_sparse(leaf.value) for leaf in structure.sent.values())
        if has_sparse or (start and start.has_sparse()):
            # Where a sparse array has a value is as secret as the value.
            message = re.sub(r" at index \[[\d, ]*\]", "", message)
        advice = _mismatch.advice(structure, message)
        if start and start.shared and re.search(r"\bsince\b", message):
            names = [leaf.name for leaf in start.shared[:5]]
            advice.append(
                f"Here since shares the memory of {names} with the value. If they were trained, "
                f"{_since.COPY_IT}"
            )
        return ". ".join([message.removesuffix("."), *advice]) if advice else message
