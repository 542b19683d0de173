"""Sites that run NVFlare's own client runner and privacy policy, and take tasks from a test."""

import copy
import json
import re
import uuid
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

from nvflare.apis.dxo import DXO, DataKind, MetaKey
from nvflare.apis.executor import Executor
from nvflare.apis.filter import FilterChainType, FilterContextKey
from nvflare.apis.fl_constant import FLContextKey, ReservedKey
from nvflare.apis.fl_context import FLContext
from nvflare.apis.workspace import Workspace
from nvflare.app_common.app_constant import AppConstants
from nvflare.private.fed.app.fl_conf import create_privacy_manager
from nvflare.private.fed.client.client_engine_executor_spec import TaskAssignment
from nvflare.private.fed.client.client_run_manager import ClientRunManager
from nvflare.private.fed.client.client_runner import ClientRunner, ClientRunnerConfig, TaskRouter
from nvflare.private.privacy_manager import PrivacyService

from support.cluster import ROOT


def manual(language):
    page = (ROOT / "docs/reference/nvflare.md").read_text()
    return re.findall(f"```{language}\n(.*?)```", page, re.DOTALL)


def set_up(local, federation, **settings):
    """Fills a site's `local` folder as the manual says. Sites have the names of the clients."""
    local.mkdir(parents=True)
    (local / "federation.toml").write_text((federation.folder / "federation.toml").read_text())
    (local / "keys").symlink_to(federation.folder / "keys")
    settings = json.loads(manual("json")[0]) | {"timeout": 60} | settings
    (local / "veilsum.json").write_text(json.dumps(settings))


def task(model, number=0, workflow="controller", **meta):
    data = DXO(DataKind.WEIGHTS, model, meta).to_shareable()
    data.set_header(AppConstants.CURRENT_ROUND, number)
    data.add_cookie(ReservedKey.WORKFLOW, workflow)
    return data


def result(data, steps=None, metrics=None, kind=DataKind.WEIGHTS, **meta):
    given = {MetaKey.NUM_STEPS_CURRENT_ROUND: steps, MetaKey.INITIAL_METRICS: metrics}
    return DXO(kind, data, meta | {k: v for k, v in given.items() if v is not None}).to_shareable()


class Trainer(Executor):
    def execute(self, task_name, shareable, fl_ctx, abort_signal):
        self.has_run = True
        return self.answer(shareable) if callable(self.answer) else self.answer


class Site:
    """`policy` holds the arguments of the policy's filter, and `filters` are the job's."""

    def __init__(self, root, name, job, policy, filters):
        self.local, self.job, self.trainer = root / "local", job, Trainer()
        for folder in ("startup", job):
            (root / folder).mkdir(exist_ok=True)
        (root / job / "meta.json").write_text("{}")
        if policy is not None:
            rules = json.loads(manual("json")[1])
            rules["scopes"][0]["task_data_filters"][0]["args"] = policy
            (self.local / "privacy.json").write_text(json.dumps(rules))
        workspace, router = Workspace(str(root), name), TaskRouter()
        router.add_executor(["*"], self.trainer)
        PrivacyService.initialize(create_privacy_manager(workspace, names_only=False))
        client = SimpleNamespace(client_args={}, client_name=name)
        self.engine = ClientRunManager(name, job, workspace, client, {}, [])
        incoming, outgoing = filters(), filters()
        for each in incoming:
            each.set_prop(FilterContextKey.CHAIN_TYPE, FilterChainType.TASK_DATA_CHAIN)
        config = ClientRunnerConfig(router, {"train/in": incoming}, {"train/out": outgoing})
        self.runner = ClientRunner({}, config, job, self.engine)
        with self.engine.new_context() as context:
            context.set_prop(FLContextKey.WORKSPACE_OBJECT, workspace)
            context.set_prop(ReservedKey.RUN_ABORT_SIGNAL, self.runner.run_abort_signal)

    def run(self, data, answer, name="train"):
        """What this site sends to the server. `answer` is its result, or a function of the task."""
        self.trainer.answer, self.trainer.has_run, server = answer, False, FLContext()
        server.set_prop(ReservedKey.RUN_NUM, self.job, private=False, sticky=False)
        with self.engine.new_context() as context:
            context.set_peer_context(server)
            assignment = TaskAssignment(name, uuid.uuid4().hex, copy.deepcopy(data))
            return self.runner._process_task(assignment, context)


class Sites(list):
    """One site for each client of a federation, in a job of their own unless `job` names one."""

    def __init__(self, folder, federation, job=None, filters=list, settings=(), **options):
        self.job, policy = job or str(uuid.uuid4()), options.get("policy", {})
        for client in federation.clients:
            root = folder / uuid.uuid4().hex
            set_up(root / "local", federation, **dict(settings))
            self.append(Site(root, client.name, self.job, policy, filters))

    def run(self, data, answers, name="train"):
        """Gives a task, or a list of one for each, to as many sites as there are answers."""
        tasks = data if isinstance(data, list) else [data] * len(answers)
        with ThreadPoolExecutor(len(self)) as pool:
            return list(pool.map(Site.run, self, tasks, answers, [name] * len(self)))
