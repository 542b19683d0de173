"""A Flower server asks a node for its own arrays in every way that it can."""

import numpy as np
import pytest
from flwr.app import (
    Array,
    ArrayRecord,
    ConfigRecord,
    Context,
    Message,
    MetricRecord,
    RecordDict,
)
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import EvaluateIns, FitIns, GetParametersIns, GetPropertiesIns
from flwr.common import ndarrays_to_parameters as parameters
from flwr.compat.common import recorddict_compat as compat
from flwr.supercore.task_identity import TaskIdentity

import veilsum
from support.flower import NODES, START, Nodes, error_of, model
from veilsum.flower import SecureMean

OWN = np.float32([4711])

LEGACY = {
    "get_parameters": compat.getparametersins_to_recorddict(GetParametersIns({})),
    "get_properties": compat.getpropertiesins_to_recorddict(GetPropertiesIns({})),
    "train": compat.fitins_to_recorddict(FitIns(parameters([START]), {}), True),
    "evaluate": compat.evaluateins_to_recorddict(EvaluateIns(parameters([START]), {}), True),
}


@pytest.fixture(scope="module")
def federation():
    with veilsum.LocalFederation(len(NODES), servers=1) as federation:
        yield federation


@pytest.fixture
def mod(federation):
    folder = federation.folder
    return SecureMean(folder / "federation.toml", folder / "keys/client-1.key", timeout=1)


def ask(app, kind, content=None):
    TaskIdentity.task_id = TaskIdentity.run_id = TaskIdentity.node_id = 1
    message = Message(content or RecordDict(), 1, kind, group_id="1")
    return app(message, Context(1, 1, {}, RecordDict(), {}))


def legacy_app(mods, calls):
    class Legacy(NumPyClient):
        def get_parameters(self, config):
            return [OWN]

        def get_properties(self, config):
            return {"model": OWN.tobytes()}

        def fit(self, parameters, config):
            return [OWN], 1, {}

        def evaluate(self, parameters, config):
            return 4711.0, 1, {}

    def client_fn(context):
        calls.append(context)
        return Legacy().to_client()

    return ClientApp(client_fn, mods=mods)


@pytest.mark.parametrize("kind", LEGACY)
def test_a_legacy_message_is_refused_before_the_app_is_called(mod, kind):
    calls = []
    unprotected = legacy_app([], calls)
    assert ask(unprotected, kind, LEGACY[kind]).has_content()
    calls.clear()
    for app in (legacy_app([mod], calls), lambda m, c: mod(m, c, unprotected)):
        reply = ask(app, kind, LEGACY[kind])
        assert not reply.has_content() and not calls and "@app.train()" in reply.error.reason


def test_so_is_a_legacy_app_under_a_strategy_of_the_message_api(federation, mod):
    calls, grid = [], Nodes(federation, is_secure=False)
    grid.app = legacy_app([mod], calls)
    assert "NumPyClient" in error_of(grid) and not calls


def app_with_query(mods, content, action="default"):
    app = ClientApp(mods=mods)
    app.query(action)(lambda message, _: Message(content(), reply_to=message))
    return app


@pytest.mark.parametrize("kind", ["query", "query.model"])
def test_a_querys_arrays_pass_with_a_warning(mod, kind, caplog):
    def content():
        return RecordDict({"empty": ArrayRecord(), "own": model(OWN)})

    action = kind.partition(".")[2] or "default"
    reply = ask(app_with_query([mod], content, action), kind)
    assert reply.content["own"]["w"].numpy() == OWN and "gets them unmasked" in caplog.text


def test_the_text_of_a_querys_exception_is_withheld(mod):
    def content():
        raise ValueError(f"cannot use {OWN}")

    reason = ask(app_with_query([mod], content), "query").error.reason
    assert "ValueError" in reason and "4711" not in reason


def test_a_query_without_arrays_passes_and_needs_no_key():
    content = RecordDict({"m": MetricRecord({"gpus": 2}), "c": ConfigRecord({"site": "north"})})
    assert ask(app_with_query([SecureMean()], lambda: content), "query").content == content


def test_a_mod_on_the_train_function_alone_leaves_queries_to_the_app(mod):
    app = app_with_query([], lambda: RecordDict({"own": model(OWN)}))
    app.train(mods=[mod])(lambda message, _: Message(RecordDict(), reply_to=message))
    assert ask(app, "query").content["own"]["w"].numpy() == OWN
    assert "veilsum withheld" in ask(app, "train").error.reason


@pytest.mark.parametrize("dtype", ["U8", "S8", "V8", "M8[s]", "m8[s]", [("id", "i8")]], ids=str)
def test_an_array_that_has_no_mean_does_not_come_back_as_the_nodes_own(federation, dtype):
    def add_one(message, context, app):
        reply, own = app(message, context), np.array([4710 + context.node_id])
        reply.content["arrays"]["own"] = Array(own.astype(dtype))
        return reply

    error_of(Nodes(federation, inner=add_one, timeout=10))
