"""Rounds that run in the background."""

import asyncio
import atexit
import contextlib
import contextvars
import inspect
import os
import threading
import warnings
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import CancelledError, Future
from typing import Any, Generic, ParamSpec, TypeVar

from ._errors import RoundWarning
from ._result import Result

P = ParamSpec("P")
T = TypeVar("T")


class Handle(Generic[T]):
    """A round that is under way. `await handle` gives its result too."""

    def __init__(self, call: Callable[[], Result[T]]) -> None:
        self._link = Link()
        # The context has what lets `LocalFederation.run` end the round.
        self._thread = threading.Thread(
            target=contextvars.copy_context().run,
            args=(self._work, call),
            name="veilsum round",
            daemon=True,
        )
        _running.add(self)
        self._thread.start()
        try:
            self._link.await_reading()
            self._give_warnings(stacklevel=4)
        except BaseException:
            self.cancel()
            raise

    def result(self, timeout: float | None = None) -> Result[T]:
        """Waits for the round to end, and returns its result or raises its error.

        After `timeout` seconds it raises `concurrent.futures.TimeoutError`, and the round goes on.
        After `cancel` it raises `concurrent.futures.CancelledError`.
        """
        try:
            result: Result[T] = self._link.future.result(timeout)
        finally:
            self._give_warnings(stacklevel=3)
        return result

    def done(self) -> bool:
        """Whether the round has a result or an error, or was cancelled."""
        return self._link.future.done()

    def cancel(self) -> bool:
        """Leaves the round, as Ctrl-C does. The same call can take it up again.

        Returns False if the round has already ended.
        """
        is_cancelled = self._link.future.cancel()
        if is_cancelled and self._thread.is_alive():
            self._thread.join()
        return is_cancelled

    def __await__(self) -> Generator[Any, None, Result[T]]:
        try:
            result: Result[T] = yield from asyncio.wrap_future(self._link.future).__await__()
        finally:
            self._give_warnings(stacklevel=3)
        return result

    def _give_warnings(self, stacklevel: int) -> None:
        while self._link.warnings:
            warnings.warn(self._link.warnings.popleft(), RoundWarning, stacklevel=stacklevel)

    def _work(self, call: Callable[[], Result[T]]) -> None:
        link = self._link
        current.set(link)
        try:
            link.future.set_result(call())
        except BaseException as error:
            with contextlib.suppress(CancelledError):
                link.commit()
                link.future.set_exception(error)
        finally:
            link.note_end()
            _running.discard(self)


class Link:
    """What a call in the background shares with its handle."""

    def __init__(self) -> None:
        #: It counts as pending until the round has ended, so that it can be cancelled.
        self.future: Future[Any] = Future()
        #: They are given in the caller's thread, where the caller's filters apply.
        self.warnings: deque[str] = deque()
        self._has_read = False
        self._may_return = threading.Event()

    def note_reading(self) -> None:
        """From now on the call notices a change to its input."""
        self._has_read = True
        self._may_return.set()

    def note_end(self) -> None:
        self._may_return.set()

    def await_reading(self) -> None:
        """Raises the error of a call that has refused its input."""
        self._may_return.wait()
        if not self._has_read:
            self.future.result()

    def stop_if_cancelled(self) -> None:
        if self.future.cancelled():
            raise CancelledError

    def commit(self) -> None:
        """After this the call can no longer be cancelled, and so may write its result."""
        self.stop_if_cancelled()
        if not (self.future.running() or self.future.set_running_or_notify_cancel()):
            raise CancelledError


#: The link of the call that this thread runs in the background, if it does.
current: contextvars.ContextVar[Link | None] = contextvars.ContextVar("current", default=None)

_running: set[Handle[Any]] = set()


def in_background(call: Callable[P, Result[T]]) -> Callable[P, Handle[T]]:
    """The method that starts `call`."""

    def start(*arguments: P.args, **options: P.kwargs) -> Handle[T]:
        return Handle(lambda: call(*arguments, **options))

    start.__name__ = f"start_{call.__name__}"
    start.__qualname__ = f"Client.{start.__name__}"
    start.__doc__ = f"""Starts `{call.__name__}`, with the same arguments, and returns its `Handle`.

        It returns once it has read and checked the input. That must then stay as it is until the
        round is done, or the round stops with an `InputError`; pass a copy to go on training.
        """
    signature = inspect.signature(call).replace(return_annotation=Handle[Any])
    vars(start)["__signature__"] = signature
    return start


@atexit.register
def _leave_all() -> None:
    """Threads must be out of the native module before Python ends."""
    for handle in list(_running):
        handle.cancel()
        handle._thread.join()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_running.clear)
