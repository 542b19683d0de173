"""Adding the filter to a job, on the machine that builds it."""

from typing import Any

from nvflare.apis.filter import Filter
from nvflare.app_common.app_constant import AppConstants
from nvflare.job_config.defs import FilterType, JobTargetType

from .._errors import SetupError

_TASKS = [AppConstants.TASK_TRAIN, AppConstants.TASK_VALIDATION, AppConstants.TASK_SUBMIT_MODEL]

#: Where NVFlare's controllers keep the names of their tasks.
_TASK_ATTRIBUTES = (
    "task_name",
    "train_task_name",
    "_validation_task_name",
    "_submit_model_task_name",
)

#: NVFlare's own parts of a server that need more of the results than their weighted mean.
_NOT_MEANS = {"FedCEModelAggregator", "KMeansAssembler", "SVMAssembler"}


def add(secure_mean: Filter, job: Any, ctx: Any, keywords: dict[str, Any]) -> None:
    job.check_kwargs(args_to_check=keywords, args_expected={"filter_type": False, "tasks": False})
    if JobTargetType.get_target_type(ctx.target) != JobTargetType.CLIENT:
        raise SetupError("SecureMean runs at the sites; add it with `job.to_clients`")
    tasks = _TASKS if keywords.get("tasks") is None else keywords["tasks"]
    # NVFlare looks a filter up by the task's exact name, so under a pattern it would never run.
    if isinstance(tasks, str) or not tasks or any("*" in task for task in tasks):
        raise SetupError('SecureMean takes a list of exact task names, such as tasks=["train"]')
    _check_server(job, tasks)
    app = job._deploy_map[ctx.target].app_config
    for chain, others in (
        (FilterType.TASK_DATA, app.task_data_filters),
        (FilterType.TASK_RESULT, app.task_result_filters),
    ):
        # NVFlare refuses a set of tasks that overlaps another filter's without being equal to it.
        groups = [set(group) for group, _ in others if set(group) <= set(tasks)]
        groups += [{task} for task in sorted(set(tasks).difference(*groups))]
        for group in groups:
            job.add_filter(obj=secure_mean, filter_type=chain, tasks=sorted(group), ctx=ctx)
    # NVFlare would otherwise copy part of this package into the job, as the job's own code.
    job.set_app_packages(sorted({*job.job.app_packages, "veilsum"}))


def _check_server(job: Any, tasks: list[str]) -> None:
    """Catches what would go wrong without an error, as far as the job has its server's parts."""
    server = job._deploy_map.get("server")
    if server is None:
        return
    controllers = [workflow.controller for workflow in server.app_config.workflows]
    aggregators = [getattr(controller, "aggregator", None) for controller in controllers]
    for part in (*controllers, *aggregators, *server.app_config.components.values()):
        if names := _NOT_MEANS.intersection(kind.__name__ for kind in type(part).__mro__):
            raise SetupError(
                f"{min(names)} needs each site's own result, and all sites would return the same "
                "mean; use FedAvg or FedOpt, or run this job without SecureMean"
            )
        if getattr(part, "aggregation_weights", None):
            raise SetupError(
                "aggregation_weights would have no effect, since all sites return the same mean; "
                "leave them out, and have each site scale its NUM_STEPS_CURRENT_ROUND"
            )
    for controller in controllers:
        for attribute in _TASK_ATTRIBUTES:
            name = getattr(controller, attribute, None)
            if isinstance(name, str) and name and name not in tasks:
                raise SetupError(
                    f"the job has the task {name!r}, whose results would reach the server "
                    f"as they are; add SecureMean with tasks={[*tasks, name]}"
                )
