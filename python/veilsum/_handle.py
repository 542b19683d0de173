"""Rounds that run in the background."""

import asyncio
import atexit
import concurrent.futures
import contextlib
import contextvars
import inspect
import logging
import math
import os
import threading
import time
import warnings
import weakref
from collections import deque
from collections.abc import Callable, Generator, Iterator
from typing import Any, Generic, ParamSpec, TypeVar

from ._errors import RoundWarning, SetupError
from ._progress import Bar, Progress
from ._result import Result

P = ParamSpec("P")
T = TypeVar("T")

#: Seconds between two looks at the progress, while a caller waits.
_PAUSE = 0.1

_log = logging.getLogger("veilsum")


class Handle(Generic[T]):
    """A round that is under way. `await handle` gives its result too."""

    def __init__(self, call: Callable[[], Result[T]]) -> None:
        self._worker = Worker(call)
        try:
            self._worker.await_reading()
            self._give_warnings(stacklevel=4)
        except BaseException:
            self.cancel()
            raise
        weakref.finalize(self, self._worker.disown)

    def result(self, timeout: float | None = None) -> Result[T]:
        """Waits for the round to end, and returns its result or raises its error.

        After `timeout` seconds it raises `concurrent.futures.TimeoutError`, and the round goes on.
        After `cancel` it raises `concurrent.futures.CancelledError`. Ctrl-C cancels the round.
        """
        end = time.monotonic() + (math.inf if timeout is None else timeout)
        with self._waiting() as show:
            while not self.done() and (left := end - time.monotonic()) > 0:
                concurrent.futures.wait([self._worker.future], min(left, _PAUSE))
                show()
        return self._collect()

    def done(self) -> bool:
        """Whether the round has a result or an error, or was cancelled."""
        return self._worker.future.done()

    def cancel(self) -> bool:
        """Leaves the round, as Ctrl-C does. The same call can take it up again.

        Returns False if the round has ended first. It then has its result or its error.
        """
        self._worker.stop()
        return self._worker.future.cancelled()

    def __await__(self) -> Generator[Any, None, Result[T]]:
        with self._waiting() as show:
            ending = asyncio.wrap_future(self._worker.future)
            # The error is raised below, so asyncio must not report it as never retrieved.
            ending.add_done_callback(lambda ended: ended.cancelled() or ended.exception())
            while not ending.done():
                yield from asyncio.wait([ending], timeout=_PAUSE).__await__()
                show()
        if ending.cancelled():
            raise asyncio.CancelledError
        return self._collect()

    @contextlib.contextmanager
    def _waiting(self) -> Iterator[Callable[[], None]]:
        """Progress shows only while a caller waits, so that it runs into no other output."""
        if self._worker.process != os.getpid() and not self.done():
            raise SetupError("this round runs in the process that started it; wait for it there")
        bar = Bar()
        try:
            yield lambda: bar.show(self._worker.progress)
        except (KeyboardInterrupt, asyncio.CancelledError):
            self.cancel()
            raise
        finally:
            bar.close()

    def _collect(self) -> Result[T]:
        self._worker.is_collected |= self.done()
        self._give_warnings(stacklevel=4)
        result: Result[T] = self._worker.future.result(timeout=0)
        return result

    def _give_warnings(self, stacklevel: int) -> None:
        while self._worker.warnings:
            warnings.warn(self._worker.warnings.popleft(), RoundWarning, stacklevel=stacklevel)


class Worker:
    """The thread of one call, and what that shares with its handle."""

    def __init__(self, call: Callable[[], Any]) -> None:
        self.future: concurrent.futures.Future[Any] = concurrent.futures.Future()
        self.process = os.getpid()
        #: They are given in the caller's thread, where the caller's filters apply.
        self.warnings: deque[str] = deque()
        #: It is None until the call has read its input. From then on the call notices a change.
        self.progress: Progress | None = None
        self.is_collected = False
        self._must_stop = False
        self._may_return = threading.Event()
        # The context has what lets `LocalFederation.run` end the round.
        work = contextvars.copy_context().run
        self._thread = threading.Thread(None, work, "veilsum", (self._work, call), daemon=True)
        _running.add(self)
        self._thread.start()

    def note(self, progress: Progress) -> None:
        self.progress = progress
        self._may_return.set()

    def await_reading(self) -> None:
        """Raises the error of a call that has refused its input."""
        self._may_return.wait()
        if self.progress is None:
            self.future.result()

    def stop(self) -> None:
        """Returns once the call has ended, and so has let go of its journal and its arrays."""
        self._must_stop = True
        self._thread.join()

    def raise_if_stopped(self) -> None:
        if self._must_stop:
            raise concurrent.futures.CancelledError

    def disown(self) -> None:
        """Nobody has its handle any more, so an error would otherwise go unseen."""

        def log(future: concurrent.futures.Future[Any]) -> None:
            if not (self.is_collected or future.cancelled()) and future.exception():
                _log.error(
                    "a round failed, and nobody asked for its result: %s", future.exception()
                )

        if self.process == os.getpid():
            self.future.add_done_callback(log)

    def _work(self, call: Callable[[], Any]) -> None:
        current.set(self)
        try:
            self.future.set_result(call())
        except concurrent.futures.CancelledError:
            self.future.cancel()
            self.future.set_running_or_notify_cancel()
        except BaseException as error:
            self.future.set_exception(error)
        finally:
            self._may_return.set()
            _running.discard(self)


#: The worker that this thread is, if it runs a call in the background.
current: contextvars.ContextVar[Worker | None] = contextvars.ContextVar("current", default=None)

_running: set[Worker] = set()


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
    for worker in list(_running):
        worker.stop()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_running.clear)
