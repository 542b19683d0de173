"""A call's options, checked and given the types that the native module takes."""

import operator
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, SupportsFloat, SupportsIndex

import numpy as np

from ._errors import InputError, SetupError

_LIMITS = ("bound", "max_weight", "max_norm", "dp_clip", "dp_noise", "timeout")


def settings(options: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that do not come from the value. What a call lacks gets its default."""
    clip, dequantise = options.get("clip", False), options.get("dequantise", False)
    if not isinstance(clip, bool | np.bool_):
        raise SetupError(
            "clip takes True or False; the largest L2 norm goes in max_norm, or for differential "
            "privacy it goes in dp_clip"
        )
    if not isinstance(dequantise, bool):
        raise SetupError("dequantise takes True or False")
    if not isinstance(inplace := options.get("inplace", False), bool | np.bool_):
        raise SetupError("inplace takes True or False")
    if (bits := options.get("bits")) is not None and whole_number(bits) != 16:
        raise SetupError("bits can only be 16; leave it out for the usual precision")
    for key in ("dp_clip", "dp_noise"):
        value = options.get(key)
        if isinstance(value, bool) or not isinstance(value, SupportsFloat | None):
            raise SetupError(
                f"{key} takes a number, not a {type(value).__name__}: for example dp_clip=1.0, "
                "dp_noise=veilsum.privacy(epsilon=8, rounds=10).noise"
            )
    if isinstance(options.get("max_norm"), bool):
        raise SetupError("max_norm takes a number, not a bool")
    limits = {
        key: None if options.get(key) is None else number(key, options[key]) for key in _LIMITS
    }
    field = options.get("field")
    return limits | {
        "clip": bool(clip),
        "dequantise": dequantise,
        "bits": None if bits is None else 16,
        "inplace": bool(inplace),
        "field": None if field is None else text("field", field),
        "cohort": _cohort(options.get("cohort")),
        "min_clients": _min_clients(options.get("min_clients")),
        "grace": number("grace", options["grace"]),
        "downlink": text("downlink", options["downlink"]),
        "same_files": _files(options["same_file"]),
        "weight": weight(options.get("weight")),
    }


def site(history_dir: Any, require_history: Any, dp_budget: Any, dp_delta: Any) -> dict[str, Any]:
    """The settings that hold for all of a client's calls."""
    if not isinstance(require_history, bool | np.bool_):
        raise SetupError("require_history takes True or False")
    if isinstance(dp_budget, bool | np.bool_):
        raise SetupError("dp_budget takes an epsilon, such as 8, and not a bool")
    if dp_budget is None and dp_delta is not None:
        raise SetupError("dp_delta is the delta of dp_budget; give both, or leave it out")
    return {
        "history_dir": None if history_dir is None else path("history_dir", history_dir),
        "require_history": bool(require_history),
        "dp_budget": None if dp_budget is None else number("dp_budget", dp_budget),
        "dp_delta": None if dp_delta is None else number("dp_delta", dp_delta),
    }


def patterns(option: str, given: Any) -> list[str]:
    found = [given] if isinstance(given, str) else [] if _is_unset(given) else items(given)
    if found is None or not all(isinstance(each, str) and is_unicode(each) for each in found):
        raise SetupError(f'{option} takes patterns of names, such as ["*.bn?.*", "mask"]')
    return [str.__str__(each) for each in found]


def round_name(round: Any) -> str:
    try:
        name = str(round)
    except Exception:  # Python refuses to spell an int of thousands of digits.
        raise SetupError('round takes a name or a number, such as "run-7/3"') from None
    return text("round", name)


def text(option: str, value: Any) -> str:
    if not isinstance(value, str):
        raise SetupError(f"{option} takes text, not a {type(value).__name__}")
    if not is_unicode(value):
        raise SetupError(f"{option} is not valid Unicode; take the lone surrogate out of it")
    return value


def number(option: str, value: Any) -> float:
    if (converted := _float(value)) is None:
        kind = type(value).__name__
        raise SetupError(f"{option} takes one number that fits a float, and this {kind} is not one")
    return converted


def whole_number(value: Any) -> int | None:
    try:
        return operator.index(value)
    except Exception:  # Each array library has its own for an array of several values.
        return None


def path(option: str, value: Any) -> Path:
    try:
        absolute = Path(value).absolute()
        if b"\0" not in os.fsencode(absolute):
            return absolute
    except (TypeError, ValueError):
        pass
    except OSError:
        raise SetupError(f"the current folder is gone; give {option} as an absolute path") from None
    raise SetupError(f"{option} takes a path, and this {type(value).__name__} is not a valid one")


def items(value: Any) -> list[Any] | None:
    """What it iterates over, or None if it is not iterable."""
    try:
        iterator = iter(value)
    except TypeError:
        return None
    return list(iterator)


def is_unicode(name: str) -> bool:
    """A file name that is not UTF-8 gives Python text with lone surrogates, which Rust refuses."""
    return name.isascii() or not any("\ud800" <= character <= "\udfff" for character in name)


def _is_unset(value: Any) -> bool:
    """False counts, since `exclude=is_local and [...]` gives it."""
    return value is None or (isinstance(value, int) and not value)


def _float(value: Any) -> float | None:
    # `float` alone would also parse text.
    if not isinstance(value, SupportsFloat | SupportsIndex):
        return None
    try:
        return float(value)
    except Warning:
        raise
    except Exception:  # Each array library has its own for an array of several values.
        return None


def weight(given: Any) -> float | None:
    if (converted := _float(given)) is not None or given is None:
        return converted
    message = f"weight takes one number that fits a float, and this {type(given).__name__} is not"
    if hasattr(given, "__len__") and not isinstance(given, str | bytes):
        raise InputError(
            f"{message} one. For a weight for each row or class, have every client sum "
            '`{"total": value * weight, "weight": weight}` and divide the two'
        )
    raise InputError(f"{message} one; pass a number such as this client's count of samples")


def _cohort(cohort: Any) -> list[str] | None:
    if cohort is None:
        return None
    names = None if isinstance(cohort, str) else items(cohort)
    if names is None or not all(isinstance(name, str) and is_unicode(name) for name in names):
        raise SetupError('cohort takes a list of names, such as ["client-1", "client-2"]')
    return names


def _min_clients(given: Any) -> int | None:
    if given is None:
        return None
    if (count := whole_number(given)) is None or abs(count) >= 2**63:
        raise SetupError("min_clients takes a whole number, up to the size of the cohort")
    return count


def _files(given: Any) -> list[Path]:
    if _is_unset(given):
        return []
    several = None if isinstance(given, str | bytes | os.PathLike) else items(given)
    return [path("same_file", each) for each in ([given] if several is None else several)]
