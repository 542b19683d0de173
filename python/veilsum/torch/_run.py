"""One site's part in a run: the shared model, and the steps that lead from it to the next."""

import dataclasses
import math
import time
import warnings
from collections.abc import Mapping
from typing import Any

from .. import _options
from .._errors import AlreadyJoinedError, InputError, RoundWarning, SetupError
from .._result import Result
from . import _metrics, _state
from ._history import History, log
from ._model import Model, digest
from ._outer import MakeOptimiser, Outer
from ._record import Record, Update
from ._rounds import Rounds

Step = Result[dict[str, float]]


class Run:
    def __init__(
        self, rounds: Rounds, model: Model, outer: MakeOptimiser | None, rejoin: bool
    ) -> None:
        self.rounds, self._model, self._make_outer = rounds, model, outer
        client = rounds.client
        self.record = Record(client._native().state_path("runs"), rounds.run, client.name)
        self.completed = 0
        #: How often the model has been overwritten, so that other ranks know when to follow.
        self.writes = 0
        self._history = History()
        self._take_start()
        self._has_begun = self._has_loaded = False
        #: Whether the caller has said that this run is under way, and is not a new one.
        self._is_resumed = rejoin
        #: The other run whose state was loaded, until `begin` has looked at it.
        self._earlier_run: str | None = None
        #: Whether a round that has this site's input already can be one of this run.
        self._may_have_sent = False
        #: The step that the client has declined by itself, for `max_norm`.
        self._declined_step: int | None = None
        #: Whether this site began its training later than the others.
        self._is_late = False
        #: How long its latest training took, if it began late and came too late.
        self._time_lost: float | None = None
        self._ready_at = time.monotonic()

    def refresh_start(self) -> None:
        """Takes in weights that were loaded into the model before the first step began."""
        if not (self._has_begun or self._has_loaded):
            self._take_start()

    def begin(self) -> None:
        """Refuses a name that was used before, and fixes the labels."""
        if self.record.is_used() and not (self._is_resumed or self._has_begun):
            raise self.name_was_used()
        if not self._has_begun:
            # A run that has sent an update and is not marked as used was cut short.
            self._may_have_sent |= self._is_resumed or self.record.has_sent()
            if self._outer:
                self.rounds.add_labels({"outer optimiser": self._outer.settings})
            if frozen := self._model.frozen():
                self.rounds.add_labels({"frozen parameters": digest(frozen)})
            self._has_begun = True
        earlier, self._earlier_run = self._earlier_run, None
        if earlier and self.rounds.has_gone_on(earlier, self.completed):
            warnings.warn(
                f"run {earlier!r} has gone on past the state that this run begins from. If the "
                "sites repeat their training and one is now missing, the two means will reveal its "
                "update. Load that run's latest state, or have every site train with another seed",
                RoundWarning,
                stacklevel=1,
            )

    def step(self, weight: float | None, metrics: Mapping[str, Any] | None) -> Step:
        self.begin()
        if metrics and (self.rounds.is_private or self.rounds.has_bound):
            raise SetupError(
                "metrics cannot share a round with differential privacy, a bound, or clip without "
                "max_norm. If they may be shown as they are, average them with Client.mean"
            )
        update = Update(self._model.averaged(), _metrics.encode(metrics), _options.weight(weight))
        training_time, was_late = time.monotonic() - self._ready_at, self._is_late
        if not self.rounds.has_uploaded(self.completed):
            self.record.keep(self.completed, update)
        elif (kept := self._take_up_kept()) is not None:
            update = kept
        result = self._send(update)
        if not (result.contributed or was_late):
            log.warning(
                "%s: this site was too slow. If it always is, raise the grace, or have it train "
                "for a fixed time or on less data in each step",
                self._title(),
            )
        self._time_lost = training_time if was_late and not result.contributed else None
        return self._advance(result, is_late=not result.contributed)

    def skip(self, reason: str) -> Step:
        self.begin()
        is_closed = self.rounds.is_closed(self.completed)
        if not (is_closed or self.rounds.allows_dropouts):
            raise SetupError(
                "this run needs every site in every step, so none can skip one. Have every site "
                "that has stopped go on from its checkpoint, or allow dropouts with min_clients"
            )
        # A second decline would stop the others again when they come back.
        if not is_closed and self._declined_step != self.completed:
            self.rounds.decline(self.completed, reason)
        return self._advance(self._fetch(), is_late=is_closed)

    def catch_up(self, limit: int | None) -> None:
        self.begin()
        last = math.inf if limit is None else limit
        self._take_closed_steps(last)
        time_lost, self._time_lost = self._time_lost, None
        # A site that always begins late always ends late, so it sits out a step to begin with the
        # others. If they take longer than its own training did, they may be waiting for it.
        if time_lost is not None and self.completed < last:
            log.info("%s: waiting to begin the next step with the others", self._title())
            if self.rounds.await_others(self.completed, patience=time_lost):
                self._advance(self._fetch(), is_late=False)
                self._take_closed_steps(last)
        self._ready_at = time.monotonic()

    def compare_start(self) -> None:
        """Checks the labels and the start before any training."""
        self.begin()
        if not self.rounds.is_closed(self.completed):
            self.rounds.compare(self.completed, {"starting model": digest(self._start)})

    def start_sample(self) -> str:
        """A quick hash of a few values of each tensor, which tells one start from another."""
        return digest({name: tensor.view(-1)[:256] for name, tensor in self._start.items()})

    def restore_start(self) -> None:
        self._model.load(self._start)
        self.writes += 1

    def state(self) -> dict[str, Any]:
        start = {name: tensor.clone() for name, tensor in self._start.items()}
        outer = self._outer.state() if self._outer else None
        return _state.pack(
            _state.State(self.rounds.run, self.completed, start, outer, self._history)
        )

    def load(self, packed: Any) -> None:
        """Changes nothing unless all of the state fits. The model stays as it is."""
        state = _state.unpack(packed, self._start)
        is_own = state.run == self.rounds.run
        if self._outer and state.outer:
            has_other_outer = not self._outer.fits(state.outer)
        else:
            has_other_outer = is_own and bool(self._outer or state.outer)
        if has_other_outer:
            raise SetupError(
                "the state was saved with another outer optimiser; pass the same outer as then, "
                "and freeze the same parameters"
            )
        if self._outer:
            self._outer.load(state.outer)
        for name, tensor in self._start.items():
            tensor.copy_(state.start[name])
        self.completed, self._history = state.step, state.history
        self._has_loaded, self._time_lost = True, None
        self._earlier_run = None if is_own else state.run
        self._is_resumed |= is_own
        self._may_have_sent |= is_own

    def name_was_used(self) -> SetupError:
        return SetupError(
            f"this site has used the run name {self.rounds.run!r} before. For a new run, give "
            "every site a new name. To go on with that run, resume from its checkpoint, or if "
            "there is none, pass rejoin=True"
        )

    def _take_start(self) -> None:
        self._start = self._model.copy()
        self._outer: Outer | None = None
        if self._make_outer is not None:
            self._outer = Outer(self._make_outer, self._start, self._model.trainable)

    def _take_closed_steps(self, last: float) -> None:
        while self.completed < last:
            if self.rounds.has_uploaded(self.completed):
                kept = self._take_up_kept()
                result = self._fetch() if kept is None else self._send(kept)
                self._advance(result, is_late=kept is None or not result.contributed)
            elif self.rounds.is_closed(self.completed):
                self._advance(self._fetch(), is_late=True)
            else:
                return

    def _take_up_kept(self) -> Update | None:
        """Puts the update that an earlier call had begun to upload back into the model."""
        kept = self.record.kept(self.completed)
        if kept is None or _state.differing(kept.tensors, self._start):
            return None
        log.info("%s: going on with the update that it had begun to upload", self._title())
        self._model.load(kept.tensors)
        self.writes += 1
        return dataclasses.replace(kept, tensors=self._model.averaged())

    def _send(self, update: Update) -> Result[Any]:
        """Leaves the mean in the model."""
        try:
            return self.rounds.mean(self.completed, update, self._model.compared(), self._start)
        except AlreadyJoinedError:
            pass
        except (InputError, SetupError) as error:
            self._declined_step = self.completed if "declined the round" in str(error) else None
            if self.rounds.has_uploaded(self.completed):
                self._may_have_sent = True
            else:
                self.record.forget(self.completed)
            if not self._may_have_sent:
                self.record.unmark_sent()
            raise
        except BaseException:
            # The kept update stays, since an interrupted call may have been tied to it just now.
            self._may_have_sent = True
            raise
        return self._fetch()

    def _fetch(self) -> Result[Any]:
        """Leaves the mean in the model."""
        result = self.rounds.fetch(self.completed, self._model.compared(), self._start)
        if result.contributed and not self._may_have_sent:
            # The state folder has been lost, but the servers remember the name.
            self.record.mark_used()
            self._has_begun = False
            raise self.name_was_used()
        self._model.load(result.value)
        return result

    def _advance(self, result: Result[Any], is_late: bool) -> Step:
        """Makes the next start from the mean, which is in the model."""
        tensors, title = self._model.averaged(), self._title()
        stepped = self._outer.step(self._start, tensors) if self._outer else {}
        for name, tensor in tensors.items():
            self._start[name].copy_(stepped.get(name, tensor))
            if name in stepped:
                tensor.copy_(self._start[name])
        self.record.forget(self.completed)
        self.completed, self.writes = self.completed + 1, self.writes + 1
        self._is_late, self._ready_at = is_late, time.monotonic()
        self._history.note(title, result)
        metrics = _metrics.decode(result.value)
        return dataclasses.replace(result, value=metrics, kept=[], rounded=[])

    def _title(self) -> str:
        return self.rounds.title(self.completed)
