"""The arguments of a study's calls, checked before anything is sent."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from .. import _options
from .._errors import InputError, SetupError, as_input_error
from ._columns import to_numbers
from ._types import Floats, Mask

_MAX_EDGES = 500


def one_of(option: str, given: Any, choices: Collection[str]) -> None:
    if not isinstance(given, str) or given not in choices:
        raise SetupError(f"{option} takes one of {list(choices)}")


def optional_name(option: str, given: Any) -> list[str]:
    return [] if given is None else [_options.text(option, given)]


def frame_of(*series: Any) -> tuple[pd.DataFrame, list[str]]:
    if not all(isinstance(each, pd.Series) for each in series):
        raise InputError('this call takes pandas Series, such as df["sex"]')
    if not all(each.index.equals(series[0].index) for each in series):
        raise InputError("the two Series have different rows; take both from one DataFrame")
    names = ["values" if each.name is None else str(each.name) for each in series]
    if len(set(names)) < len(names):
        names[1] += " (second)"
    columns = {name: each.array for name, each in zip(names, series, strict=True)}
    return pd.DataFrame(columns, series[0].index), names


def edges(option: str, given: Any, least: int) -> Floats:
    refusal = SetupError(
        f"{option} takes {least} to {_MAX_EDGES} numbers in rising order, as in [0, 50, 100]. "
        "The data cannot choose them, since its smallest and largest values are single patients'"
    )
    try:
        numbers = np.array(given, np.float64)
    except (TypeError, ValueError):
        raise refusal from None
    if numbers.ndim != 1 or not least <= len(numbers) <= _MAX_EDGES:
        raise refusal
    if np.isnan(numbers).any() or not (numbers[1:] > numbers[:-1]).all():
        raise refusal
    return numbers


def times(given: Any) -> Floats:
    numbers = edges("times", given, least=1)
    if numbers[0] < 0 or not 0 < numbers[-1] < np.inf:
        raise SetupError("times cannot be negative or infinite, and one must be above zero")
    return numbers


def follow_up(
    frame: pd.DataFrame, duration: str, event: str
) -> tuple[Floats, Mask, dict[str, bool]]:
    """The durations, the events, and whether those are coded 1/2."""
    durations, events = to_numbers(duration, frame[duration]), to_numbers(event, frame[event])
    if not (np.isin(events, (0, 1)).all() or is_one_and_two(events)):
        raise InputError(
            f"{event!r} must be 1 for an event and 0 for none; have every site make such a column, "
            f"as with `df[{event!r}] == 2`"
        )
    if (durations < 0).any():
        raise InputError(f"{duration!r} has a negative duration; correct or drop that row")
    return durations, events == 1, {event: is_one_and_two(events)}


def is_one_and_two(values: Floats) -> bool:
    return bool((values == 2).any() and np.isin(values, (1, 2)).all())


def with_columns(df: Any, **options: Any) -> tuple[Any, dict[str, str]]:
    """`df` with the options that are given as values, and the name of each option's column."""
    names = {}
    for option, given in options.items():
        if isinstance(given, str):
            names[option] = given
        elif given is not None and isinstance(df, pd.DataFrame):
            names[option] = f"({option})"
            if isinstance(given, pd.Series) and not df.index.isin(given.index).all():
                raise InputError(f"{option} lacks rows of the DataFrame; take it from the same one")
            with as_input_error(f"{option} does not fit the rows", "pass a column's name"):
                df = df.assign(**{names[option]: given})
    return df, names


def offsets(frame: pd.DataFrame, names: dict[str, str]) -> tuple[Floats, dict[str, Floats]]:
    """What is added to the linear predictor, and the columns that it comes from."""
    total, columns = np.zeros(len(frame)), {}
    for option, name in names.items():
        columns[name] = values = to_numbers(name, frame[name])
        if option == "exposure" and (values <= 0).any():
            raise InputError(f"the exposure {name!r} must be above zero; drop the rows with none")
        total += np.log(values) if option == "exposure" else values
    return total, columns
