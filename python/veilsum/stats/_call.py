"""One call of a study: its rows, its agreement with the other sites, and its guard."""

import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import pandas as pd

from .._client import Client
from .._errors import ExpiredError, InputError, RoundError, RoundTimeoutError
from ._columns import Column, read
from ._errors import FitError, GuardError, StudyWarning
from ._guard import Guard, ResultsGuard, SumsGuard
from ._patients import Patients, complete_rows, identities
from ._record import Record
from ._requests import Request, agree, logged
from ._rounds import Rounds
from ._settings import Settings

T = TypeVar("T")


class Call:
    """Making one sends nothing, so a site can correct its input while the others wait."""

    def __init__(
        self,
        client: Client,
        settings: Settings,
        record: Record,
        data: Any,
        names: Iterable[str] | None,
        required: Sequence[str] = (),
    ) -> None:
        """It takes the columns `names`, or all, and the rows that have all of `required`."""
        self._client, self._settings, self._record = client, settings, record
        if not isinstance(data, pd.DataFrame):
            raise InputError(
                f"a study takes a pandas DataFrame, not a {type(data).__name__}; a polars or Arrow "
                "table has `to_pandas()`"
            )
        data = data.set_axis([str(name) for name in data.columns], axis=1)
        self.names = list(dict.fromkeys(data.columns if names is None else names))
        if lacking := [name for name in self.names if name not in data.columns]:
            raise InputError(f"the DataFrame has no column {lacking[0]!r}; check its spelling")
        if twice := [name for name in self.names if (data.columns == name).sum() > 1]:
            raise InputError(f"the DataFrame has two columns named {twice[0]!r}; rename one")
        rows = identities(data.index)
        is_kept = data[list(required)].notna().all(axis=1).to_numpy(bool)
        if settings.columns:
            is_kept = is_kept & complete_rows(record, data, rows, settings.columns)
        self.frame: pd.DataFrame = data.loc[is_kept, self.names]
        self._rows = rows[is_kept]

    def column(self, name: str, as_labels: bool = False) -> Column:
        return read(name, self.frame[name], self._settings.levels.get(name), as_labels)

    def run(
        self, title: str, shown: str, arguments: dict[str, Any], work: Callable[[Guard], T]
    ) -> T:
        """`shown` is what messages put between the brackets of the call."""
        settings, record = self._settings, self._record
        levels = {name: settings.levels[name] for name in self.names if name in settings.levels}
        request = Request(settings, title, shown, arguments | {"levels": levels})
        patients = Patients(record, self.frame, self._rows)
        is_guarded = settings.guard == "sums"
        is_new = record.agreed(request.digest) is None
        changes = patients.changes() if is_guarded and is_new else {}
        number = None
        try:
            with logged(self._client, settings, request):
                number = agree(self._client, settings, record, request, patients.fingerprint())
                record.set_patients(changes)
                prefix = f"{settings.name}/{request.digest}/{number}"
                rounds = Rounds(self._client, settings, record, request.call, prefix)
                guard = SumsGuard(rounds, patients.places()) if is_guarded else ResultsGuard(rounds)
                result = work(guard)
        except RoundTimeoutError as error:
            # A study cannot do without a site, or choose a round's name.
            message = re.sub(r" To do without them[^.]*\.", "", str(error))
            advice = f"Every site must run it, in a study named {settings.name!r}"
            error.args = (f"{request.call}: {message} {advice}",)
            raise
        except (GuardError, FitError, RoundError) as error:
            is_expiry = isinstance(error, ExpiredError)
            # Every site has a refusal or an expiry, so all start afresh, perhaps with other data.
            if number is not None and (is_expiry or not isinstance(error, RoundError)):
                record.end(number)
            if is_expiry:
                error.args = (f"{request.call} was left unfinished for too long; run it again",)
            raise
        for message in guard.warnings:
            warnings.warn(f"{request.call}: {message}", StudyWarning, stacklevel=3)
        return result
