"""A progress bar for long calls, on a terminal or in a notebook."""

import logging
import sys
import threading
import time
import warnings
from typing import Any

#: What a call is doing, how much of that is done, and how much there is.
Progress = tuple[str, int, int]

#: Seconds for which a call shows nothing, so that quick rounds leave no trace.
_DELAY = 2.0
_FORMAT = "{desc} |{bar:20}| {n_fmt}/{total_fmt} {elapsed}"

#: One bar is drawn at a time, since a notebook cannot move its cursor between several.
_turn = threading.Lock()

_log = logging.getLogger("veilsum")


class Bar:
    """It is erased when it is closed."""

    def __init__(self) -> None:
        self._started, self._has_turn = time.monotonic(), False
        self._bar: Any = None

    def show(self, progress: Progress | None) -> None:
        if progress is None or time.monotonic() - self._started < _DELAY:
            return
        text, done, total = progress
        if not self._has_turn and _has_viewer() and _turn.acquire(blocking=False):
            self._has_turn = True
            with warnings.catch_warnings():
                # In a notebook with no widgets, tqdm says so and draws the bar as text.
                warnings.filterwarnings("ignore", "IProgress not found")
                from tqdm.auto import tqdm
            self._bar = tqdm(total=total, leave=False, miniters=0, bar_format=_FORMAT)
            _log.addFilter(self._make_way)
        if self._bar is not None and not self._bar.disable:
            if self._bar.desc != text:
                self._bar.set_description_str(text, refresh=False)
                self._bar.reset(total)
            self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            _log.removeFilter(self._make_way)
            self._bar.close()
        if self._has_turn:
            _turn.release()

    def _make_way(self, _: logging.LogRecord) -> bool:
        """Erases the bar before a line is logged. The next update draws it again."""
        self._bar.clear()
        return True


def _has_viewer() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    try:
        return hasattr(shell, "kernel") or sys.stderr.isatty()
    except (AttributeError, ValueError):  # There is no standard error, or it is closed.
        return False
