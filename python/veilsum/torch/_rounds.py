"""The round of each step: its name, its options, and how far the others have got with it."""

import contextlib
import difflib
import inspect
import json
import math
import time
from collections.abc import Iterator, Mapping
from typing import Any

import torch

from .. import _labels, _options
from .._client import Client
from .._errors import AlreadyJoinedError, ExpiredError, RoundError, SetupError, VeilsumError
from .._report import Reporter
from .._result import Result
from ._advice import advised
from ._model import Tensors
from ._record import Update

_SET_BY_THE_RUN = ("self", "value", "round", "since", "inplace", "weight")
_FOR_FETCH = ("grace", "timeout", "downlink", "same_file")
_LABEL = "label:"
_LOAD_A_STATE = "load another member's `state_dict()` with `load_state_dict`"


class Rounds:
    def __init__(self, client: Client | None, run: str, options: Mapping[str, Any]) -> None:
        if not isinstance(client, Client):
            raise SetupError(
                f"client takes a veilsum.Client, not a {type(client).__name__}. Of several ranks, "
                "the first must have it"
            )
        if not _options.text("run", run):
            raise SetupError('run takes a name that was never used before, such as "run-7"')
        if client._native().format < 2:
            raise SetupError("training needs format 2; move the federation to format 2")
        parameters = inspect.signature(Client.mean).parameters
        for key in options:
            if key in _SET_BY_THE_RUN or key not in parameters:
                known = {*parameters, "outer", "labels", "rejoin"} - {*_SET_BY_THE_RUN}
                alike = difflib.get_close_matches(key, known, n=1, cutoff=0.8)
                advice = f"write {alike[0]}" if alike else "leave it out"
                advice = "pass it to step" if key == "weight" else advice
                raise SetupError(f"{key} is not an option of a run; {advice}")
        defaults = {key: each.default for key, each in parameters.items()}
        settings = _options.settings(defaults | dict(options))
        self.client, self.run = client, run
        self._options = dict(options) | {"cohort": settings["cohort"]}
        self._grace: float = settings["grace"]
        self._named_min_clients: int | None = settings["min_clients"]
        self._max_norm: float | None = settings["max_norm"]
        self.is_private = settings["dp_clip"] is not None or settings["dp_noise"] is not None
        #: Without a range round, all integers share the limit of the floats.
        self.has_bound = settings["bound"] is not None or (
            settings["clip"] and settings["max_norm"] is None
        )
        self._labels: dict[str, str] = {}
        #: The advice for a site that cannot catch up.
        self.load_a_state = _LOAD_A_STATE

    @property
    def cohort(self) -> list[str]:
        """The sites of the next step. Unless they were named, they follow the roster."""
        return self._cohorts()[0]

    @property
    def allows_dropouts(self) -> bool:
        return self._min_clients(self.cohort) < len(self.cohort)

    def add_labels(self, labels: Mapping[str, Any]) -> None:
        if not isinstance(labels, Mapping):
            raise SetupError('labels takes a dict, such as {"classes": ["cat", "dog"]}')
        for name, value in labels.items():
            self._labels[f"{_LABEL}{name}"] = _labels.to_json(str(name), value)

    def title(self, step: int) -> str:
        return f"{self.client.name}, run {self.run!r}, step {step}"

    def mean(self, step: int, update: Update, compared: Tensors, start: Tensors) -> Result[Any]:
        """Writes the mean into the update's tensors."""
        labels = self._all_labels(compared)
        metrics = {name: tensor.clone() for name, tensor in update.metrics.items()}
        with self._advising(step):
            return self.client.mean(
                update.tensors | metrics | labels,
                round=self._name(step),
                weight=update.weight,
                since=start,
                same=list(labels),
                inplace=True,
                **self._options,
            )

    def fetch(self, step: int, compared: Tensors, start: Tensors) -> Result[Any]:
        """Holds the round to what this site would have asked of it as a contributor."""
        options = {key: self._options[key] for key in _FOR_FETCH if key in self._options}
        labels = self._all_labels(compared)
        with self._advising(step, is_fetch=True):
            name = self._name(step)
            result = self.client.fetch(name, since=start | labels, same=list(labels), **options)
            if fault := self._fault(result, start):
                raise RoundError(f"the round {name!r} {fault}; give every site the same options")
        return result

    def decline(self, step: int, reason: str) -> None:
        self.client.decline(self._name(step), reason=reason)

    def compare(self, step: int, more: Mapping[str, str]) -> None:
        """A round of the labels alone, so that sites need not train to find that they differ."""
        name = f"{self.run}/settings"
        labels = self._labels | {_LABEL + key: value for key, value in more.items()}
        keys = (*_FOR_FETCH, "cohort", "min_clients")
        options = {key: self._options[key] for key in keys if key in self._options}
        # Every step compares the labels again, so a site that cannot take part here loses nothing.
        with contextlib.suppress(AlreadyJoinedError, ExpiredError), self._advising(step):
            self.client.sum({"sites": 1} | labels, round=name, same=list(labels), **options)

    def has_uploaded(self, step: int) -> bool:
        """Whether an earlier call has begun to upload in this step's round."""
        return self.client._native().has_uploaded(self._name(step), self._reporter(step))

    def has_gone_on(self, other_run: str, step: int) -> bool:
        """Whether another run has taken this step, with any number of sites."""
        native, name = self.client._native(), f"{other_run}/{step}"
        return native.standing(name, 2, self._reporter(step)) == "closed"

    def is_closed(self, step: int) -> bool:
        """Whether the round has a sum already, or has expired."""
        return self._standing(step) == "closed"

    def await_others(self, step: int, patience: float) -> bool:
        """Waits until enough sites have joined to finish the round, and says whether they have."""
        end = time.monotonic() + patience
        while self._standing(step) == "open":
            if (left := end - time.monotonic()) <= 0:
                return False
            self._sleep(step, min(left, max(0.2, min(self._grace / 8, 5))))
        return True

    def await_last_call(self, step: int) -> None:
        """Returns when half of the others' grace is left for this site to join."""
        self.await_others(step, math.inf)
        if not self.is_closed(step):
            self._sleep(step, self._grace / 2)

    def _all_labels(self, compared: Tensors) -> dict[str, Any]:
        labels = self._labels | {_LABEL + name: each for name, each in compared.items()}
        # A fetch compares only the labels that it brings, so it would miss one that it lacks.
        return labels | {"the names of the labels": json.dumps(sorted(labels))}

    def _fault(self, result: Result[Any], start: Tensors) -> str | None:
        shapes = {name: getattr(each, "shape", None) for name, each in result.value.items()}
        if any(shapes.get(name) != tensor.shape for name, tensor in start.items()):
            return "has other tensors than this site averages"
        cohorts = [each for each in self._cohorts() if set(result.contributors) <= set(each)]
        if not cohorts:
            return "has a contributor from outside this site's cohort"
        if len(result.contributors) < min(map(self._min_clients, cohorts)):
            return "has fewer contributors than this site's min_clients"
        if (result.noise_std is not None) != self.is_private:
            return "differs from this site in its use of differential privacy"
        excess = (result.mean_norm or 0.0) - 1.25 * (self._max_norm or math.inf)
        if excess > 0 and excess > _half_last_places(start):
            return "has a larger mean than this site's max_norm allows"
        return None

    def _cohorts(self) -> list[list[str]]:
        """The cohorts that a step can have had, the latest first."""
        named: list[str] | None = self._options["cohort"]
        return [named] if named else self.client._native().rosters

    def _min_clients(self, cohort: list[str]) -> int:
        return max(self._named_min_clients or len(cohort), 0)

    def _name(self, step: int) -> str:
        return f"{self.run}/{step}"

    def _standing(self, step: int) -> str:
        native, least = self.client._native(), self._min_clients(self.cohort)
        return native.standing(self._name(step), least, self._reporter(step))

    def _reporter(self, step: int) -> Reporter:
        return Reporter(self.client.name, self._name(step), stacklevel=1)

    def _sleep(self, step: int, seconds: float) -> None:
        """Whatever would end a round ends this wait too."""
        end, reporter = time.monotonic() + seconds, self._reporter(step)
        while time.monotonic() < end:
            reporter([], None, False)
            time.sleep(0.02)

    @contextlib.contextmanager
    def _advising(self, step: int, is_fetch: bool = False) -> Iterator[None]:
        try:
            yield
        except VeilsumError as error:
            message = advised(error, self.run, step, is_fetch, self.load_a_state)
            error.args = (message, *error.args[1:])
            raise


def _half_last_places(start: Tensors) -> float:
    """A bound on the norm by which dequantising can move the start."""
    floats = [each for each in start.values() if each.is_floating_point() or each.is_complex()]
    wide = {False: torch.float64, True: torch.complex128}
    norms = (torch.linalg.vector_norm(each, dtype=wide[each.is_complex()]) for each in floats)
    pairs = zip(floats, norms, strict=True)
    return math.hypot(*(torch.finfo(each.dtype).eps / 2 * float(norm) for each, norm in pairs))
