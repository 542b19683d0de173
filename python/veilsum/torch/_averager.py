"""The training loop's side of a run."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import nn

from .. import _options
from .._client import Client
from .._errors import SetupError
from .._handle import Worker
from .._result import Result
from . import _batches, _state
from ._run import Run, Step
from ._site import Site

T = TypeVar("T")


class Averager:
    """Keeps a model the same at all sites, by averaging it in place after each site has trained.

    Each step is one round, whose update is the model less the result of the step before.

    Args:
        client: This site's client. Of several ranks only the first needs it; the rest pass None.
        model: The module, which may be compiled or wrapped in DDP. All sites start with the same.
        run: A name that all sites give, and that was never used before.
        outer: A function from parameters to an optimiser, whose gradient is the start less the
            mean. Buffers and frozen parameters take the mean itself.
        labels: Settings that must be equal at all sites, such as the names of the classes.
        trainable_only: Compare the frozen parameters once, and never send them.
        rejoin: Go on with a run that this site has begun, although it has no checkpoint.
        group: This site's ranks. The default is DDP's process group, or else the default group.
        options: These go to `Client.mean`. `exclude` and `same` match the model's own names.
    """

    def __init__(
        self,
        client: Client | None,
        model: nn.Module,
        *,
        run: str,
        outer: Callable[[list[nn.Parameter]], torch.optim.Optimizer] | None = None,
        labels: Mapping[str, Any] | None = None,
        trainable_only: bool = False,
        rejoin: bool = False,
        group: "dist.ProcessGroup | None" = None,
        **options: Any,
    ) -> None:
        self._site = Site(
            client,
            model,
            run=run,
            outer=outer,
            labels=labels,
            trainable_only=trainable_only,
            rejoin=rejoin,
            group=group,
            **options,
        )
        self._attempts = 0
        self._is_in_loop = False
        self._cursor: _batches.Cursor | None = None
        #: The samples that `timed` has given out, by the step that they were for.
        self._samples: dict[int, int] = {}

    @property
    def completed(self) -> int:
        """The number of steps that have ended, which is also the number of the next."""
        return self._site.completed

    def steps(self, count: int) -> Iterator[int]:
        """Yields the number of each step to train for, until the run has had `count` steps.

        It calls `catch_up` before each, so a site that is behind skips some numbers.
        """
        count = _count("count", count)
        self._site.lead(Run.refresh_start)
        while self.catch_up(count) < count:
            before = (self._attempts, step := self.completed)
            self._is_in_loop = True
            try:
                yield step
            finally:
                # Until here, a site may have been killed before it could save its first checkpoint.
                self._is_in_loop = False
                if self.completed > step:
                    self._mark_used()
            if before == (self._attempts, self.completed):
                raise SetupError("each pass of the loop must call the averager's step or skip")
        if self.completed:
            self._mark_used()

    def step(
        self, weight: float | None = None, metrics: Mapping[str, Any] | None = None
    ) -> Result[dict[str, float]]:
        """Averages the model with the others. The result's `value` holds the means of the metrics.

        After a timeout, the same call takes the round up again.

        Args:
            weight: This site's weight, such as its sample count. All sites give one, or none.
                After `timed`, the default is the number of samples that it has given out.
            metrics: Numbers to average with the same weights, under the same names at all sites.
        """
        samples = self._samples.get(self.completed)
        if samples is not None:
            samples = self._site.ranks.total(samples)

        def step(run: Run) -> Step:
            # Differential privacy takes no weights.
            is_counted = weight is None and not run.rounds.is_private
            return run.step(samples if is_counted else weight, metrics)

        return self._end_step(step)

    def skip(self, reason: str = "") -> Result[dict[str, float]]:
        """Declines this step in place of `step`, and takes the others' result.

        It needs dropouts to be allowed. Servers can read the `reason`.
        """
        return self._end_step(lambda run: run.skip(reason))

    def catch_up(self, count: int | None = None) -> int:
        """Takes the steps that ended without this site, up to `count`, and returns `completed`.

        A loop without `steps` should call it before it trains.
        """
        limit = None if count is None else _count("count", count)
        self._site.lead(lambda run: run.catch_up(limit))
        return self.completed

    def timed(
        self, batches: Iterable[T], seconds: float, size: Callable[[T], int] | None = None
    ) -> Iterator[T]:
        """Yields batches for `seconds`, and counts their samples as the weight of this step.

        It goes on where it last stopped, and begins `batches` again at their end. It stops early
        if the others have arrived and half of their grace has passed.

        Args:
            batches: A data loader, which must be the same object in each step.
            seconds: How long to train. There is always at least one batch.
            size: Gives the samples in a batch. The default is the length of its first tensor.
        """
        end = time.monotonic() + _options.number("seconds", seconds)
        if self._cursor is None or self._cursor.loader is not batches:
            self._cursor = _batches.Cursor(batches)
        cursor, run, step = self._cursor, self._site.run, self.completed
        self._samples = {step: self._samples.get(step, 0)}
        watch = None
        if run is not None and run.rounds.allows_dropouts:
            watch = Worker(lambda: run.rounds.await_last_call(step))
        try:
            is_due = False
            # DDP needs all ranks to stop after the same batch.
            while not self._site.ranks.total(is_due or not cursor.has_more()):
                batch = cursor.take()
                self._samples[step] += (size or _batches.samples_in)(batch)
                yield batch
                is_due = not time.monotonic() < end or (watch is not None and watch.future.done())
        finally:
            if watch is not None:
                watch.stop()

    def state_dict(self) -> dict[str, Any]:
        """A copy of the step, the shared model and the outer optimiser's state.

        It is the same at all sites, and holds no key and nothing that is this site's alone. Of
        several ranks, only the first has it.
        """
        if self._site.run is None:
            raise SetupError("only the first rank has the averager's state; save it there alone")
        return self._site.run.state()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Goes on from the `state_dict` of any site, and puts its shared model into the model.

        Under a new run name, the steps go on counting from the state's. Ranks other than the first
        need not call it, if the loop uses `steps` or `catch_up`.
        """
        site, self._samples = self._site, {}
        if site.run is not None:
            site.run.load(state)
            site.run.restore_start()
            site.completed = site.run.completed
        else:
            loaded = _state.unpack(state, site.model.averaged())
            site.model.load(loaded.start)
            site.completed = loaded.step

    def _end_step(self, work: Callable[[Run], Step]) -> Step:
        self._attempts += 1
        result = self._site.lead(work)
        if not self._is_in_loop:
            self._mark_used()
        return result

    def _mark_used(self) -> None:
        if self._site.run is not None:
            self._site.run.record.mark_used()


def _count(option: str, value: Any) -> int:
    if (count := _options.whole_number(value)) is None or count < 0:
        raise SetupError(f"{option} takes a whole number of steps, zero or more")
    return count
