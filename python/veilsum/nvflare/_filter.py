"""The client filter."""

import logging
from typing import Any, Literal

from nvflare.apis.filter import Filter, FilterChainType, FilterContextKey
from nvflare.apis.fl_constant import FilterKey, FLContextKey, ReturnCode
from nvflare.apis.fl_context import FLContext
from nvflare.apis.shareable import Shareable, make_reply

from .._errors import SetupError
from . import _job
from ._failures import Refusal, describe
from ._results import average
from ._rounds import Rounds
from ._site import Site
from ._task import Options, Task

_log = logging.getLogger("veilsum.nvflare")

#: A private property of a task's context, which NVFlare's server can neither read nor set.
_TASK_KEY = "veilsum.task"

_RETURN_CODES = [code for name, code in vars(ReturnCode).items() if name.isupper()]


class SecureMean(Filter):  # type: ignore[misc]
    """Replaces a site's weights or differences, and its metrics, with the cohort's weighted mean.

    It goes among both the task data filters and the task result filters of a site. Adding it to a
    recipe or a `FedJob` does both, by default for the tasks train, validate and submit_model.

    The federation file, the key and the cohort come from the site's own `local/veilsum.json`, since
    NVFlare's server supplies the job. If anything fails, the result is a bare error code.

    Args:
        since: Send whole weights as their update from the model that the server sent, which keeps
            frozen layers exact. False saves the memory of one copy of the model.
        max_norm: The largest L2 norm of a site's update. A site above it returns an error.
        clip: Scale an update down to `max_norm` instead.
        bits: With 16, an update takes two bytes a value and not four.
    """

    def __init__(
        self,
        *,
        since: bool = True,
        max_norm: float | None = None,
        clip: bool = False,
        bits: Literal[16] | None = None,
    ) -> None:
        super().__init__()
        self._options = Options.checked(since, max_norm, clip, bits)
        # NVFlare exports a job by reading the attributes that have the arguments' names.
        self._since, self._max_norm, self._clip, self._bits = self._options

    def process(self, shareable: Shareable, fl_ctx: FLContext) -> Shareable:
        """NVFlare calls this with each task as it comes in, and with each result as it goes out."""
        chain = self.get_prop(FilterContextKey.CHAIN_TYPE)
        direction = fl_ctx.get_prop(FLContextKey.FILTER_DIRECTION)
        is_task = (chain, direction) == (FilterChainType.TASK_DATA_CHAIN, FilterKey.IN)
        try:
            if is_task:
                self._receive(shareable, fl_ctx)
                return shareable
            return self._reply(shareable, fl_ctx)
        except Exception as error:
            cause = describe(error)
        if is_task:
            # Only an exception stops the task. Raised here, it does not carry the first one along.
            raise SetupError(f"veilsum refuses this task: {cause}")
        if _is_aborted(fl_ctx):
            return make_reply(ReturnCode.TASK_ABORTED)
        _log.error("veilsum withheld this result: %s", cause)
        return make_reply(ReturnCode.TASK_RESULT_FILTER_ERROR)

    def add_to_fed_job(self, job: Any, ctx: Any, **kwargs: Any) -> None:
        """NVFlare calls this when the filter is added to a job."""
        _job.add(self, job, ctx, kwargs)

    def _receive(self, data: Shareable, fl_ctx: FLContext) -> None:
        task = _task_of(fl_ctx)
        if task is None or task.has_result:
            task = Task(data, fl_ctx, Site.of(fl_ctx), self._options)
            fl_ctx.set_prop(_TASK_KEY, task, private=True, sticky=False)
        elif self._options not in (task.options, Options()):
            # The site's policy runs first. A job that could set max_norm could search for the norm.
            raise Refusal(
                f"the job's SecureMean has {self._options}, but this site's policy has "
                f"{task.options}; give the job's filter no arguments, or change the policy"
            )

    def _reply(self, result: Shareable, fl_ctx: FLContext) -> Shareable:
        task = _task_of(fl_ctx)
        if task is None:
            raise Refusal(
                "SecureMean did not see this task come in; list it under task_data_filters too"
            )
        if self._options not in (task.options, Options()):
            raise Refusal(
                f"SecureMean has {self._options} for results, but {task.options} for tasks; give "
                "its entry under task_data_filters the same arguments"
            )
        if task.has_result:
            # The site's policy and the job both have the filter.
            if result is task.reply:
                return result
            raise Refusal(
                "a filter between two of SecureMean has made a new result; take SecureMean out of "
                "the job, or put it first there"
            )
        task.has_result = True
        rounds = Rounds(task, lambda: _is_aborted(fl_ctx))
        try:
            code = result.get_return_code()
            if code == ReturnCode.OK:
                task.reply = average(result, task, rounds)
            else:
                rounds.decline()
                # An error may come with a text or a partial result, and its code may be any text.
                known = (known for known in _RETURN_CODES if known == code)
                task.reply = make_reply(next(known, ReturnCode.EXECUTION_EXCEPTION))
        except Exception as error:
            rounds.decline(after=error)
            raise
        finally:
            task.start = {}
        return task.reply


def _task_of(fl_ctx: FLContext) -> Task | None:
    task = fl_ctx.get_prop(_TASK_KEY)
    is_current = isinstance(task, Task) and task.id == fl_ctx.get_prop(FLContextKey.TASK_ID)
    return task if is_current else None


def _is_aborted(fl_ctx: FLContext) -> bool:
    signal = fl_ctx.get_run_abort_signal()
    return signal is not None and bool(signal.triggered)
