"""The `Trainer`'s side of a run."""

import warnings
from typing import Any

from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from .. import _options
from .._client import Client, holds_no_data
from .._errors import SetupError
from ..torch._history import log
from ..torch._run import Run
from ..torch._site import Site
from . import _settings
from ._schedule import Schedule
from ._state_file import NAME, StateFile

_FOLLOW_A_METRIC = ("GreedyLR", "ReduceLROnPlateau")


class AveragingCallback(TrainerCallback):
    """Averages a `Trainer`'s trainable parameters with those of the other sites.

    It keeps the run's state in `veilsum.pt`, in the `Trainer`'s `output_dir`.

    Args:
        client: This site's client. Of several ranks only the first needs it; the rest pass None.
        run: A name that all sites give, and that was never used before.
        every: The optimiser steps between two averages. There is also one after the last step.
        weight: This site's weight, such as its sample count. All sites give one, or none.
        options: These go to `Averager`, such as `outer`, `max_norm` and `min_clients`.
    """

    def __init__(
        self,
        client: Client | None,
        *,
        run: str,
        every: int,
        weight: float | None = None,
        **options: Any,
    ) -> None:
        if (count := _options.whole_number(every)) is None or count < 1:
            raise SetupError("every takes a whole number of optimiser steps, one or more")
        self._client, self._every, self._weight = client, count, _options.weight(weight)
        self._options: dict[str, Any] = {"trainable_only": True, "run": run} | options

    def on_init_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **parts: Any
    ) -> None:
        # After a resume, the state lists the checkpoint's callbacks and not the Trainer's.
        _settings.refuse_divergent(args, state, parts.get("optimizer"))

    def on_train_begin(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **parts: Any
    ) -> None:
        _settings.refuse_divergent(args, state, parts.get("optimizer"))
        model, loader = parts["model"], parts.get("train_dataloader")
        processor = parts.get("processing_class")
        if processor is None:
            processor = getattr(getattr(loader, "collate_fn", None), "tokenizer", None)
        labels = _settings.labels(state, self._every, model, processor)
        options = dict(self._options)
        options["labels"] = labels | (options.get("labels") or {})
        self._site = Site(self._client, model, **options)
        has_outer = self._options.get("outer") is not None
        self._file = StateFile(args.output_dir or "", state, self._every, has_outer)
        self._schedule = self._site.lead(self._begin)
        # The Trainer takes a step before it looks at whether any is left.
        self._move_on(state, parts["lr_scheduler"], last=state.max_steps - 1)

    def on_step_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **parts: Any
    ) -> None:
        if self._site.completed >= self._schedule.total():
            self._site.lead(Run.restore_start)
        elif state.global_step >= self._schedule.step_of(self._site.completed + 1):
            self._site.lead(self._average)
            if self._move_on(state, parts["lr_scheduler"], last=state.max_steps):
                # The Trainer has decided these already, for the step that it was at.
                control.should_training_stop |= state.global_step >= state.max_steps
                control.should_save |= args.save_strategy != "no"

    def on_train_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **parts: Any
    ) -> None:
        if self._site.completed < self._schedule.total():
            raise SetupError(
                f"training has stopped at step {state.global_step} of {state.max_steps}, so this "
                "site does not have the run's final model, and the others may be waiting for it. "
                "Remove whatever stopped it, and train again with resume_from_checkpoint"
            )

    def _begin(self, run: Run) -> Schedule:
        run.rounds.load_a_state = (
            f"copy another member's {NAME} into this site's output_dir, and train again with "
            "resume_from_checkpoint or rejoin=True"
        )
        is_own = self._file.resume(run, bool(self._options.get("rejoin")))
        run.begin()
        if not is_own:
            # A run without noise is better refused by a budget now than after its first steps.
            token = holds_no_data.set(run.rounds.is_private)
            try:
                run.compare_start()
            finally:
                holds_no_data.reset(token)
        # Saved before the first checkpoint, so that every checkpoint can be resumed from.
        self._file.save(run)
        self._catch_up(run)
        return self._file.schedule

    def _average(self, run: Run) -> None:
        run.step(self._weight, None)
        self._file.save(run)
        run.record.mark_used()
        self._catch_up(run)

    def _catch_up(self, run: Run) -> None:
        before = run.completed
        run.catch_up(self._file.schedule.total())
        if run.completed > before:
            self._file.save(run)
            run.record.mark_used()

    def _move_on(self, state: TrainerState, scheduler: Any, last: int) -> bool:
        """Skips the optimiser steps that the others have taken without this site, if any."""
        target = min(self._schedule.step_of(self._site.completed), last)
        if target <= state.global_step:
            return False
        if self._site.ranks.is_first:
            log.warning(
                "skipping from optimiser step %d to %d, where the run is. The Trainer counts the "
                "skipped steps, so the next loss that it logs and its train_loss are too low",
                state.global_step,
                target,
            )
        # A schedule that goes by the step must skip too.
        if type(getattr(scheduler, "scheduler", scheduler)).__name__ not in _FOLLOW_A_METRIC:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", r".*`lr_scheduler\.step\(\)`")
                for _ in range(target - state.global_step):
                    scheduler.step()
        state.global_step = target
        return True
