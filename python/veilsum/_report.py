"""What a caller hears of a call while it runs, and what stops it."""

import logging
import threading
import warnings
from contextvars import ContextVar

from . import _handle
from ._errors import RoundError, RoundWarning
from ._progress import Bar

#: Set by `LocalFederation.run` to end a worker thread's round, which Ctrl-C does not reach.
abandoned: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)

_log = logging.getLogger("veilsum")


class Reporter:
    """The native module calls it while it waits. It ends the call by raising."""

    def __init__(self, client: str, round: str | int | None, stacklevel: int) -> None:
        """`stacklevel` leads to the user's code from the function that makes this."""
        self._title, self._stacklevel = f"{client}, round {round!r}", stacklevel
        self._bar, self._link = Bar(self._title), _handle.current.get()

    def __call__(
        self, news: list[tuple[str, bool]], progress: tuple[str, int, int] | None, has_ended: bool
    ) -> None:
        for message, is_alarm in news:
            if is_alarm:
                self.warn([message], depth=2)
            else:
                _log.warning("%s: %s", self._title, message)
        if progress is not None and self._link is not None:
            self._link.note_reading()
        if has_ended:
            return
        if self._link is not None:
            self._link.stop_if_cancelled()
        if (event := abandoned.get()) is not None and event.is_set():
            raise RoundError("the round was abandoned because another client of this run stopped")
        if progress is not None:
            self._bar.show(*progress)

    def __enter__(self) -> "Reporter":
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def warn(self, messages: list[str], depth: int = 1) -> None:
        if self._link is not None:
            return self._link.warnings.extend(messages)
        for message in messages:
            warnings.warn(message, RoundWarning, stacklevel=self._stacklevel + depth)

    def commit(self) -> None:
        """Ends the time in which the call can be cancelled."""
        if self._link is not None:
            self._link.commit()
