"""What a site keeps of a run, in its state folder."""

import contextlib
import hashlib
import json
import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from .._errors import RoundWarning
from ._model import Tensors


@dataclass
class Update:
    """A step's whole input. A site that has begun to upload can send no other in that round."""

    tensors: Tensors
    metrics: Tensors
    weight: float | None


class Record:
    """A folder with marks of how far the run has got here, and the update that is being sent."""

    def __init__(self, runs: Path | None, run: str, site: str) -> None:
        name = hashlib.sha256(json.dumps([run, site]).encode()).hexdigest()[:32]
        self._folder = runs and runs / name

    def has_sent(self) -> bool:
        """Whether this site has taken an update to any round of the run."""
        return self._has("sent")

    def is_used(self) -> bool:
        """Whether a step has ended here, and the caller has had its chance to save a checkpoint."""
        return self._has("used")

    def mark_used(self) -> None:
        if self._folder and not self.is_used():
            with _writing(self._folder):
                (self._folder / "used").touch()

    def unmark_sent(self) -> None:
        if self._folder:
            with contextlib.suppress(OSError):
                (self._folder / "sent").unlink()

    def keep(self, step: int, update: Update) -> None:
        self.forget(step)
        if self._folder:
            with _writing(self._folder):
                (self._folder / "sent").touch()
                save(vars(update), self._folder / f"{step}.pt")

    def kept(self, step: int) -> Update | None:
        """The journal checks it, so one that is damaged cannot be sent."""
        if self._folder:
            with contextlib.suppress(Exception):  # torch has many errors for a damaged file.
                return Update(**load(self._folder / f"{step}.pt"))
        return None

    def forget(self, step: int) -> None:
        """Removes the updates up to this step's. A site that has gone back may need a later one."""
        with contextlib.suppress(OSError):
            for file in self._folder.glob("*.pt*") if self._folder else ():
                if (number := file.name.partition(".")[0]).isdecimal() and int(number) <= step:
                    file.unlink()

    def _has(self, mark: str) -> bool:
        return self._folder is not None and os.path.exists(self._folder / mark)


def save(value: Any, path: Path) -> None:
    """Leaves the old file or the new one, whenever the process or the machine stops."""
    partial = path.with_name(f"{path.name}.partial")
    try:
        with open(partial, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            torch.save(value, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def load(path: Path) -> Any:
    return torch.load(path, map_location="cpu", weights_only=True)


@contextlib.contextmanager
def _writing(folder: Path) -> Iterator[None]:
    """A run can go on without its record, as a round can without its journal."""
    try:
        with contextlib.suppress(OSError):  # The write itself then gives the cause.
            for each in (*reversed(folder.parents), folder):
                if not each.is_dir():
                    each.mkdir(mode=0o700, exist_ok=True)
        yield
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or "the disk may be full"
        warnings.warn(
            f"cannot write to {folder} ({cause}). If this site is killed while it uploads, it "
            "cannot finish that step; make room, or give the Client another state_dir",
            RoundWarning,
            stacklevel=1,
        )
