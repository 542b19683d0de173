"""The run's state beside a `Trainer`'s checkpoints, and how the two are resumed together."""

from pathlib import Path
from typing import Any

from transformers import TrainerState

from .._errors import SetupError
from ..torch import _record
from ..torch._run import Run

NAME = "veilsum.pt"
#: The entry of a checkpoint's `trainer_state.json` that says which start its model came from.
_STAMP = "veilsum"


class StateFile:
    """It is saved after each average, so it is at least as far as any checkpoint of its run."""

    def __init__(self, folder: str, state: TrainerState, every: int, has_outer: bool) -> None:
        self._path, self._every, self._has_outer = Path(folder, NAME), every, has_outer
        self._state: Any = state

    def save(self, run: Run) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        _record.save(run.state(), self._path)
        stamp = {"run": run.rounds.run, "start": run.start_sample()}
        self._state.stateful_callbacks[_STAMP] = stamp

    def resume(self, run: Run, rejoin: bool) -> bool:
        """Brings the run up to the latest state, and says whether that was this run's own."""
        saved, name = self._read(), run.rounds.run
        if self._state.global_step:
            return self._resume_checkpoint(run, saved) == name
        if saved.get("run") != name or not saved["step"]:
            return False
        if not rejoin:
            raise run.name_was_used()
        run.load(saved)
        run.restore_start()
        return True

    def _resume_checkpoint(self, run: Run, saved: dict[str, Any]) -> str:
        """Returns the name of the run that the state is from."""
        global_step = self._state.global_step
        step, within = divmod(global_step, self._every)
        stamp = self._state.stateful_callbacks.get(_STAMP, {"run": "", "start": None})
        if saved.get("run") not in (run.rounds.run, stamp["run"]):
            if within or self._has_outer:
                raise SetupError(
                    f"to resume from step {global_step}, this run needs its {self._path}; copy "
                    "that from the output_dir that the checkpoint was saved in, or from another "
                    "member"
                )
            # This checkpoint holds the shared model, and nothing else is needed.
            saved = run.state() | {"step": step, "run": stamp["run"]}
        run.load(saved)
        is_in_step = saved["step"] == step and stamp["start"] in (None, run.start_sample())
        # A step that is repeated without some site would reveal its update, so no run goes back.
        if saved["step"] > step or (is_in_step and not within):
            run.restore_start()
        elif not is_in_step:
            raise SetupError(
                f"the checkpoint of step {global_step} does not go with {self._path}, so it may be "
                "from an earlier run; pass the path of one of this run as resume_from_checkpoint"
            )
        return str(saved["run"])

    def _read(self) -> dict[str, Any]:
        if not self._path.exists():
            return {}
        try:
            saved: dict[str, Any] = _record.load(self._path)
            if isinstance(saved["step"], int):
                return saved
        except Exception:  # torch has many errors for a damaged file.
            pass
        raise SetupError(f"{self._path} is damaged or cannot be read; copy another member's")
