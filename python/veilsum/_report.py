"""What a caller hears of a call while it runs, and what stops it."""

import logging
import threading
import warnings
from contextvars import ContextVar

from . import _handle
from ._errors import RoundError, RoundWarning
from ._progress import Bar, Progress

#: Set by `LocalFederation.run` to end a worker thread's round, which Ctrl-C does not reach.
abandoned: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)

_log = logging.getLogger("veilsum")


class Reporter:
    """The native module calls it while it waits. It ends the call by raising."""

    def __init__(self, client: str, round: str | int | None, stacklevel: int) -> None:
        """`stacklevel` leads to the user's code from the function that makes this."""
        self._title, self._stacklevel = f"{client}, round {round!r}", stacklevel
        self._bar, self._worker = Bar(), _handle.current.get()

    def __call__(
        self, news: list[tuple[str, bool]], progress: Progress | None, has_ended: bool
    ) -> None:
        for message, is_alarm in news:
            if is_alarm:
                self.warn([message], depth=2)
            else:
                _log.warning("%s: %s", self._title, message)
        if progress is not None:
            progress = (f"{self._title}: {progress[0]}", *progress[1:])
        if self._worker is not None and progress is not None:
            self._worker.note(progress)
        if has_ended:
            return
        if (event := abandoned.get()) is not None and event.is_set():
            raise RoundError("the round was abandoned because another client of this run stopped")
        if self._worker is None:
            self._bar.show(progress)
        else:
            self._worker.raise_if_stopped()

    def __enter__(self) -> "Reporter":
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def warn(self, messages: list[str], depth: int = 1) -> None:
        if self._worker is not None:
            return self._worker.warnings.extend(messages)
        for message in messages:
            warnings.warn(message, RoundWarning, stacklevel=self._stacklevel + depth)
