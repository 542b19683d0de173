"""A task's rounds: taking part, taking one up again, and leaving."""

import concurrent.futures
import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

from .._errors import AlreadyJoinedError, DeclinedError, RoundError, RoundTimeoutError
from .._handle import Worker
from .._result import Result
from ._failures import Refusal, tell_site
from ._task import Task

T = TypeVar("T")

#: The label that holds the task's digest. Errors about it show this name.
_LABEL = "task from NVFlare's server"

#: Seconds between two looks at whether the job has been aborted.
_PAUSE = 0.1


class Rounds:
    """The round of a task's result, and the small one that its metrics may need."""

    def __init__(self, task: Task, is_aborted: Callable[[], bool]) -> None:
        self._task, self._client, self._is_aborted = task, task.site.client, is_aborted
        self._name = task.round

    def mean(self, kind: str, value: dict[str, Any], **options: Any) -> Result[dict[str, Any]]:
        # A mean of one site's weights and another's differences would be neither.
        value = value | {_LABEL: f"{kind} for {self._task.digest}"}
        options = self._task.site.options | options | {"same": [_LABEL]}
        try:
            result = self._run(
                lambda: self._client.mean(value, round=self._name, dequantise=True, **options)
            )
        except AlreadyJoinedError:
            # The task has come again. Its first result stands, and the label shows that it is one
            # for this very task. A new round would let the server subtract the two means.
            reading = {k: options[k] for k in ("grace", "timeout", "same", "since") if k in options}
            result = self._run(lambda: self._client.fetch(self._name, like=value, **reading))
        if set(result.kept) - {_LABEL}:
            raise Refusal("part of the result cannot be averaged; return only arrays and numbers")
        return result

    def begin_metrics(self) -> None:
        self._name = f"{self._task.round}/metrics"

    def decline(self, after: Exception | None = None) -> None:
        """NVFlare does not repeat a task that has failed, so the others need not wait."""
        # An update over max_norm has declined already, with a better reason.
        if isinstance(after, DeclinedError | RoundTimeoutError) or "has declined" in str(after):
            return
        with contextlib.suppress(Exception):
            self._run(lambda: self._client.decline(self._name, reason="its NVFlare task failed"))

    def _run(self, call: Callable[[], T]) -> T:
        """A worker can be stopped, and it keeps the call's warnings out of NVFlare's logs."""
        if self._is_aborted():
            raise RoundError("the job was aborted")
        worker = Worker(call)
        try:
            while not concurrent.futures.wait([worker.future], _PAUSE).done:
                if self._is_aborted():
                    raise RoundError("the job was aborted")
        finally:
            worker.stop()
            for warning in worker.warnings:
                tell_site(warning)
        outcome: T = worker.future.result()
        return outcome
