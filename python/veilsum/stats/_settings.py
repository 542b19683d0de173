"""A study's settings, checked against the floors that the site has set."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .. import _options
from .._errors import SetupError
from ._columns import to_label
from ._types import Label

_MIN_CELL, _GUARD = "VEILSUM_MIN_CELL", "VEILSUM_GUARD"
_GUARDS = ("sums", "results")


@dataclass(frozen=True)
class Settings:
    name: str
    min_cell: int
    guard: str
    #: Sorted, so that every site numbers them alike.
    sites: list[str]
    levels: dict[str, list[Label]]
    columns: list[str]
    timeout: float | None

    def fixed(self) -> dict[str, Any]:
        """Those that a study keeps for good. The guard's promise would not outlast a change."""
        return {"min_cell": self.min_cell, "guard": self.guard, "cohort": self.sites}


def checked_min_cell(given: Any) -> int:
    min_cell = _options.whole_number(given)
    if min_cell is None or isinstance(given, bool) or min_cell < 1:
        raise SetupError("min_cell takes a whole number of patients, 1 or more")
    floor = os.environ.get(_MIN_CELL, "").strip() or "1"
    if not (floor.isascii() and floor.isdigit() and len(floor) < 10):
        raise SetupError(f"{_MIN_CELL} must be a whole number, such as 5; correct it")
    if min_cell < int(floor):
        raise SetupError(
            f"this site has set {_MIN_CELL}={floor}, which a script cannot lower; have every site "
            f"pass min_cell={int(floor)} or more"
        )
    return min_cell


def checked_guard(guard: Any) -> str:
    if not isinstance(guard, str) or guard not in _GUARDS:
        raise SetupError('guard takes "sums" or "results"')
    floor = os.environ.get(_GUARD, "").strip().lower() or "results"
    if floor not in _GUARDS:
        raise SetupError(f"{_GUARD} must be sums or results; correct it")
    if floor == "sums" and guard != floor:
        raise SetupError(
            f"this site has set {_GUARD}=sums, which a script cannot lower; have every site pass "
            'guard="sums"'
        )
    return guard


def checked_sites(cohort: Any, roster: list[str], own: str) -> list[str]:
    sites = sorted(set(roster if cohort is None else names("cohort", cohort)))
    if own not in sites or not set(sites) <= set(roster):
        raise SetupError(f"cohort takes names from the federation file, with {own!r} among them")
    if len(sites) < 3:
        raise SetupError(
            "a study needs at least three sites, since each of two could subtract its own part of "
            "a sum and read the other's; add a site"
        )
    return sites


def checked_levels(given: Any) -> dict[str, list[Label]]:
    advice = 'levels takes each column\'s labels in order, as in {"stage": ["I", "II", "III"]}'
    if not isinstance(given, Mapping | None):
        raise SetupError(advice)
    codebook = {}
    for column, labels in (given or {}).items():
        listed = None if isinstance(labels, str | set | Mapping) else _options.items(labels)
        if not listed:
            raise SetupError(advice)
        codebook[str(column)] = [to_label(label) for label in listed]
        if len(set(codebook[str(column)])) < len(listed):
            raise SetupError(f"levels lists a label of {str(column)!r} twice; remove one")
    return codebook


def names(option: str, given: Any) -> list[str]:
    listed = [given] if isinstance(given, str) else _options.items(given)
    if listed is None or not all(isinstance(name, str) for name in listed):
        raise SetupError(f'{option} takes a list of names, such as ["a", "b"]')
    return [str(name) for name in listed]
