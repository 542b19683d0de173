"""The run's state beside a `Trainer`'s checkpoints, and how the two are resumed together."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any

from transformers import TrainerState

from .._errors import RoundWarning, SetupError
from ..torch import _record
from ..torch._run import Run
from ._schedule import Schedule

NAME = "veilsum.pt"
#: The entry of a checkpoint's `trainer_state.json` that says which average its model came from.
_STAMP = "veilsum"


class StateFile:
    """It is saved after each average, so it is at least as far as any checkpoint of its run.

    A run never goes back from it unasked. A step that is repeated without some site would reveal
    that site's update.
    """

    def __init__(self, folder: str, state: TrainerState, every: int, has_outer: bool) -> None:
        self._path, self._has_outer = Path(folder, NAME), has_outer
        self._state: Any = state
        self.schedule = Schedule(every, state.max_steps)
        #: The names that the run has had, the latest last.
        self._runs: list[str] = []

    def save(self, run: Run) -> None:
        name, at = run.rounds.run, self.schedule.step_of(run.completed)
        runs = list(dict.fromkeys([*self._runs, name]))
        trainer = {"at": at, "runs": runs, "cohort": sorted(run.rounds.cohort)}
        self._path.parent.mkdir(parents=True, exist_ok=True)
        _record.save(run.state() | {"trainer": trainer}, self._path)
        stamp = {"run": name, "step": run.completed, "at": at, "start": run.start_sample()}
        self._state.stateful_callbacks[_STAMP] = stamp

    def resume(self, run: Run, rejoin: bool) -> bool:
        """Brings the run up to the latest state, and says whether that was this run's own."""
        saved, name, global_step = self._read(), run.rounds.run, self._state.global_step
        # A checkpoint from before any run holds a model that a run can start from.
        usual = {"run": None, "step": 0, "at": global_step, "start": None}
        stamp = self._state.stateful_callbacks.get(_STAMP, usual)
        runs = saved["trainer"]["runs"] if saved else []
        is_related = name in runs or stamp["run"] in runs
        if saved and (is_related if global_step else rejoin and saved["step"]):
            self._load(run, saved, stamp)
        elif saved and saved["step"] and name in runs:
            raise run.name_was_used()
        else:
            if saved and saved["step"]:
                self._warn_of_a_repeat(run, saved)
            saved = self._without_the_file(run, stamp) if global_step else None
        return saved is not None and saved["run"] == name

    def _load(self, run: Run, saved: dict[str, Any], stamp: dict[str, Any]) -> None:
        run.load(saved)
        at, global_step = saved["trainer"]["at"], self._state.global_step
        self._runs = saved["trainer"]["runs"]
        self.schedule = dataclasses.replace(self.schedule, averages=run.completed, at=at)
        if at > self.schedule.max_steps:
            raise SetupError(
                f"{self._path} is at optimiser step {at}, which is beyond max_steps; raise "
                "max_steps, or to begin afresh, use another output_dir and run name"
            )
        if at >= global_step:
            run.restore_start()
        elif (stamp["at"], stamp["start"]) != (at, run.start_sample()):
            raise SetupError(
                f"the checkpoint of step {global_step} does not go with {self._path}, so it may be "
                "from an earlier run; pass the path of one of this run as resume_from_checkpoint"
            )
        elif global_step >= self.schedule.step_of(run.completed + 1):
            raise SetupError(
                f"with this every and max_steps, the run would have averaged before step "
                f"{global_step}; keep the earlier ones, or resume from a checkpoint of step {at} "
                "or before"
            )

    def _without_the_file(self, run: Run, stamp: dict[str, Any]) -> dict[str, Any]:
        """A checkpoint that was saved at an average holds the shared model."""
        if stamp["at"] != self._state.global_step or (self._has_outer and stamp["step"]):
            raise SetupError(
                f"to resume from step {self._state.global_step}, this run needs its {self._path}; "
                "copy that from the output_dir that the checkpoint was saved in, or from another "
                "member"
            )
        name = stamp["run"] or ""
        trainer = {"at": stamp["at"], "runs": [name] if name else []}
        saved = run.state() | {"run": name, "step": stamp["step"], "trainer": trainer}
        self._load(run, saved, stamp)
        return saved

    def _warn_of_a_repeat(self, run: Run, saved: dict[str, Any]) -> None:
        if run.rounds.allows_dropouts or sorted(run.rounds.cohort) != saved["trainer"]["cohort"]:
            warnings.warn(
                f"this run replaces run {saved['run']!r} in {self._path}, and may have other "
                "sites. If it repeats that run's training, the two means will reveal the update "
                "of a site that is in only one. Have every site train with another seed, or go on "
                "from that run with resume_from_checkpoint or rejoin=True",
                RoundWarning,
                stacklevel=1,
            )

    def _read(self) -> dict[str, Any] | None:
        if not self._path.exists():
            return None
        try:
            saved: dict[str, Any] = _record.load(self._path)
        except Exception:  # torch has many errors for a damaged file.
            saved = {}
        match saved:
            case {
                "run": str(),
                "step": int(),
                "trainer": {"at": int(), "runs": list(runs), "cohort": list()},
            } if all(isinstance(each, str) for each in runs):
                return saved
        raise SetupError(f"{self._path} is damaged or cannot be read; copy another member's")
