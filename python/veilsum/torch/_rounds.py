"""The round of each step: its name, its options, and what its errors mean for a run."""

import contextlib
import dataclasses
import inspect
import math
import time
from collections.abc import Iterator, Mapping
from typing import Any

from .. import _labels, _options
from .._client import Client
from .._errors import (
    AlreadyJoinedError,
    ExpiredError,
    RoundTimeoutError,
    SetupError,
    VeilsumError,
)
from .._report import Reporter
from .._result import Result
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
                advice = "pass it to step" if key == "weight" else "leave it out"
                raise SetupError(f"{key} is not an option of a run; {advice}")
        defaults = {key: each.default for key, each in parameters.items()}
        settings = _options.settings(defaults | dict(options))
        self.client, self.run = client, run
        self._options = dict(options) | {"cohort": settings["cohort"]}
        self._grace: float = settings["grace"]
        self.allows_dropouts = settings["min_clients"] is not None
        self.is_private = settings["dp_clip"] is not None or settings["dp_noise"] is not None
        #: Without a range round, all integers share the limit of the floats.
        self.has_bound = settings["bound"] is not None or (
            settings["clip"] and settings["max_norm"] is None
        )
        self._labels: dict[str, str] = {}
        #: The advice for a site that cannot catch up.
        self.load_a_state = _LOAD_A_STATE

    def add_labels(self, labels: Mapping[str, Any]) -> None:
        if not isinstance(labels, Mapping):
            raise SetupError('labels takes a dict, such as {"classes": ["cat", "dog"]}')
        for name, value in labels.items():
            self._labels[f"{_LABEL}{name}"] = _labels.to_json(str(name), value)

    def title(self, step: int) -> str:
        return f"{self.client.name}, run {self.run!r}, step {step}"

    def mean(self, step: int, update: Update, compared: Tensors, start: Tensors) -> Result[Any]:
        """Writes the mean into the update's tensors."""
        labels = self._labels | {_LABEL + name: each for name, each in compared.items()}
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

    def fetch(self, step: int, start: Tensors) -> Result[Any]:
        options = {key: self._options[key] for key in _FOR_FETCH if key in self._options}
        with self._advising(step, is_fetch=True):
            result = self.client.fetch(self._name(step), since=start, **options)
        shapes = {name: tuple(getattr(each, "shape", ())) for name, each in result.value.items()}
        if any(shapes.get(name) != tuple(tensor.shape) for name, tensor in start.items()):
            raise SetupError(
                f"the others average other tensors in run {self.run!r}; give every site the same "
                "model and exclude"
            )
        return dataclasses.replace(result, update_norm=None)

    def decline(self, step: int, reason: str) -> None:
        self.client.decline(self._name(step), reason=reason)

    def compare(self, more: Mapping[str, str]) -> None:
        """A round of the labels alone, so that sites need not train to find that they differ."""
        name = f"{self.run}/settings"
        labels = self._labels | {_LABEL + key: value for key, value in more.items()}
        keys = (*_FOR_FETCH, "cohort", "min_clients")
        options = {key: self._options[key] for key in keys if key in self._options}
        # Every step compares the labels again, so a site that cannot take part here loses nothing.
        with contextlib.suppress(AlreadyJoinedError, ExpiredError), self._advising(0):
            self.client.sum({"sites": 1} | labels, round=name, same=list(labels), **options)

    def has_uploaded(self, step: int) -> bool:
        """Whether an unfinished call has uploaded in this step's round."""
        return self.client._native().has_uploaded(self._name(step), self._reporter(step))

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

    def _name(self, step: int) -> str:
        return f"{self.run}/{step}"

    def _standing(self, step: int) -> str:
        return self.client._native().standing(self._name(step), self._reporter(step))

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
        """The client's errors speak of rounds and `since`, which a run's caller does not choose."""
        try:
            yield
        except VeilsumError as error:
            error.args = (self._advised(error, step, is_fetch), *error.args[1:])
            raise

    def _advised(self, error: VeilsumError, step: int, is_fetch: bool) -> str:
        message = str(error).removesuffix(".")
        if isinstance(error, ExpiredError):
            return (
                f"step {step} of run {self.run!r} has expired at the servers, so this site cannot "
                f"catch up by itself; {self.load_a_state}. If no member has got further, or this "
                "is meant to be a new run, give every site a new run name"
            )
        has_other_start = any(
            words in message for words in ("starting model", "different models", "frozen param")
        )
        if is_fetch and not isinstance(error, RoundTimeoutError):
            message += (
                f". The others have taken step {step} of run {self.run!r} already. If this site is "
                f"new, or has another model than theirs, {self.load_a_state}"
            )
        elif has_other_start and step == 0:
            message += (
                ". All sites must start from one model: set the same seed before you build it, or "
                "have one site hand it to the rest"
            )
        elif has_other_start:
            message += f". The site whose model differs should {self.load_a_state}"
        if "round name" in message:
            message += (
                ". A new round name means a new run name at every site, and the new run can load "
                "the state of this one"
            )
        return message
