"""Telling a column of numbers that was read as text from a column of labels."""

import re
from collections.abc import Sequence
from typing import Any

from ._libraries import is_missing

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
_FORMATTED = re.compile(r"[-+]?(\d{1,3}([, ']\d{3})+(\.\d+)?|\d+(\.\d+)? ?%)")
_BELOW = re.compile(r"(<=?|≤) ?\d+(\.\d+)?")
#: What publishers of statistics put in a cell that they withhold.
_WITHHELD = re.compile(r"\W*(|[cdsux]|n\W?[ad]|suppressed|redacted|masked|withheld)\W*")


def are_mostly_numbers(cells: Sequence[Any]) -> bool:
    """Plain numbers alone do not count: codes such as postcodes are made text on purpose."""
    texts = [str(cell).strip().lower() for cell in cells if not is_missing(cell)]
    others = [text for text in texts if not _NUMBER.fullmatch(text)]
    if not others:
        return False
    if len(set(texts)) == 1 and _BELOW.fullmatch(texts[0]):
        return True
    marks = [text for text in others if not _FORMATTED.fullmatch(text)]
    are_known = all(_BELOW.fullmatch(text) or _WITHHELD.fullmatch(text) for text in marks)
    return len(marks) < len(texts) and (are_known or 4 * len(marks) <= len(texts))
