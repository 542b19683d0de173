"""What is told of each step: one line in the log, and a warning if the mean's norm jumps."""

import logging
import warnings
from dataclasses import dataclass, field
from typing import Any

from .._errors import RoundWarning
from .._result import Result

#: More contributors than this are counted and not named.
_NAMED = 12
_JUMP = 10

log = logging.getLogger("veilsum.torch")


@dataclass
class History:
    """It is the same at all sites, so they can pass it on."""

    #: How many steps in a row each absent site has missed.
    missed: dict[str, int] = field(default_factory=dict)
    #: The latest norm of a mean update that was not zero.
    mean_norm: float | None = None

    def note(self, title: str, result: Result[Any]) -> None:
        self.missed = {name: self.missed.get(name, 0) + 1 for name in result.dropped}
        before, self.mean_norm = self.mean_norm, result.mean_norm or self.mean_norm
        names = sorted(result.contributors)
        present = ", ".join(names) if len(names) <= _NAMED else f"{len(names)} sites"
        parts = [
            f"{present} took part",
            *(f"{name} has missed {count} in a row" for name, count in sorted(self.missed.items())),
            f"update norm {_shown(result.update_norm)}, mean norm {_shown(result.mean_norm)}",
        ]
        # A warning shows even where logging has not been set up.
        log.log(logging.WARNING if self.missed else logging.INFO, "%s: %s", title, "; ".join(parts))
        if before and result.mean_norm and result.mean_norm >= _JUMP * before:
            warnings.warn(
                f"{title}: the norm of the mean update has jumped from {_shown(before)} to "
                f"{_shown(result.mean_norm)}. Some site's training may have diverged; have each "
                "look at its own update norm, and keep the checkpoint from before this step",
                RoundWarning,
                stacklevel=2,
            )


def _shown(norm: float | None) -> str:
    return "none" if norm is None else f"{norm:.3g}"
