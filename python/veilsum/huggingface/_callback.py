"""The `Trainer`'s side of a run."""

import math
import warnings
from pathlib import Path
from typing import Any

from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from .. import _options
from .._client import Client
from .._errors import SetupError
from ..torch import _record
from ..torch._history import log
from ..torch._run import Run
from ..torch._site import Site
from . import _settings

_FILE = "veilsum.pt"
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

    def on_train_begin(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **parts: Any
    ) -> None:
        _settings.refuse_divergent(args, state)
        model, loader = parts["model"], parts.get("train_dataloader")
        processor = parts.get("processing_class")
        if processor is None:
            processor = getattr(getattr(loader, "collate_fn", None), "tokenizer", None)
        labels = _settings.labels(state, self._every, model, processor)
        labels |= self._options.get("labels") or {}
        self._site = Site(self._client, model, **self._options | {"labels": labels})
        self._file = Path(args.output_dir or "", _FILE)
        self._total = math.ceil(state.max_steps / self._every)
        self._site.lead(lambda run: self._begin(run, state.global_step))
        # The Trainer takes a step before it looks at whether any is left.
        self._move_on(state, parts["lr_scheduler"], last=state.max_steps - 1)

    def on_step_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **parts: Any
    ) -> None:
        if self._site.completed >= self._total:
            self._site.lead(Run.restore_start)
        elif state.global_step >= min((self._site.completed + 1) * self._every, state.max_steps):
            self._site.lead(self._average)
            if self._move_on(state, parts["lr_scheduler"], last=state.max_steps):
                # The Trainer has decided these already, for the step that it was at.
                control.should_training_stop |= state.global_step >= state.max_steps
                control.should_save |= args.save_strategy != "no"

    def on_train_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **parts: Any
    ) -> None:
        if self._site.completed < self._total:
            raise SetupError(
                f"training has stopped at step {state.global_step} of {state.max_steps}, so this "
                "site does not have the run's final model, and the others may be waiting for it. "
                "Remove whatever stopped it, and train again with resume_from_checkpoint"
            )

    def _begin(self, run: Run, global_step: int) -> None:
        run.rounds.load_a_state = (
            f"copy another member's {_FILE} into this site's output_dir, and train again with "
            "resume_from_checkpoint or rejoin=True"
        )
        if global_step or (self._options.get("rejoin") and self._file.exists()):
            self._resume(run, global_step)
        else:
            run.compare_start()
        # Saved before the first checkpoint, so that every checkpoint can be resumed from.
        run.begin()
        self._save(run)
        self._catch_up(run)

    def _resume(self, run: Run, global_step: int) -> None:
        """The file is saved before each checkpoint, so it is at least as far as any of them."""
        step, within = divmod(global_step, self._every)
        saved = self._read()
        is_own = saved.get("run") == run.rounds.run
        is_ahead = is_own and saved["step"] > step
        if is_ahead or saved.get("step") == step:
            run.load(saved)
            if is_ahead:
                run.restore_start()
        elif is_own:
            raise SetupError(
                f"the checkpoint of step {global_step} is ahead of {self._file}, so it may be from "
                "an earlier run; pass the path of one of this run as resume_from_checkpoint"
            )
        elif not within and self._options.get("outer") is None:
            # This checkpoint holds the shared model, and nothing else is needed.
            run.load(run.state() | {"step": step, "run": saved.get("run", run.rounds.run)})
        else:
            raise SetupError(
                f"to resume from step {global_step}, this run needs its {self._file}; copy that "
                "from the output_dir that the checkpoint was saved in, or from another member"
            )

    def _average(self, run: Run) -> None:
        run.step(self._weight, None)
        self._save(run)
        run.record.mark_used()
        self._catch_up(run)

    def _catch_up(self, run: Run) -> None:
        before = run.completed
        run.catch_up(self._total)
        if run.completed > before:
            self._save(run)
            run.record.mark_used()

    def _move_on(self, state: TrainerState, scheduler: Any, last: int) -> bool:
        """Skips the optimiser steps that the others have taken without this site, if any."""
        target = min(self._site.completed * self._every, last)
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

    def _read(self) -> dict[str, Any]:
        if not self._file.exists():
            return {}
        try:
            saved: dict[str, Any] = _record.load(self._file)
            if isinstance(saved["step"], int):
                return saved
        except Exception:  # torch has many errors for a damaged file.
            pass
        raise SetupError(f"{self._file} is damaged or cannot be read; copy another member's")

    def _save(self, run: Run) -> None:
        self._file.parent.mkdir(parents=True, exist_ok=True)
        _record.save(run.state(), self._file)
