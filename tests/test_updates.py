"""`since`, `max_norm` and declining, as the Python package offers them."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import veilsum
from support.clients import code
from veilsum import _client

pytestmark = pytest.mark.filterwarnings("error::veilsum.RoundWarning")

MODEL = torch.nn.Sequential(torch.nn.Linear(20, 20), torch.nn.BatchNorm1d(20))


def train(model, step):
    """Moves the 20 biases of the first layer, and leaves the rest frozen."""
    model[0].bias.data += step
    return model


def test_a_mean_of_updates_its_norms_and_its_readers(pair, name):
    start = copy.deepcopy(MODEL.state_dict())

    def take_part(client, step, weight):
        state = train(copy.deepcopy(MODEL), step).state_dict()
        since = dict(start) | {"note": object(), "1.num_batches_tracked": step}
        return client.mean(state, round=name, since=since, weight=weight, max_norm=30, timeout=60)

    result = pair.run(take_part, [1, 5], [3, 1])[0]
    torch.testing.assert_close(result.value["0.bias"], start["0.bias"] + 2)
    assert torch.equal(result.value["0.weight"], start["0.weight"])
    figures = (result.update_norm, result.mean_norm, result.weight_share)
    assert figures == pytest.approx((20**0.5, 2 * 20**0.5, 0.75), rel=1e-4)

    fetch = pair.clients[1].fetch
    torch.testing.assert_close(fetch(name, since=start).value, result.value, rtol=0, atol=0)
    floats = {key: x for key, x in start.items() if x.is_floating_point()} | {"note": object()}
    assert fetch(name, since=floats).value["0.bias"].tolist() == result.value["0.bias"].tolist()
    assert type(fetch(name, since=floats).value["0.bias"]) is np.ndarray
    assert torch.equal(
        fetch(name, like=start, since=floats).value["0.bias"], result.value["0.bias"]
    )

    plain = pair.results("sum", [1.0, 2.0])[0]
    assert (plain.update_norm, plain.mean_norm, plain.weight_share) == (None, None, None)


def test_since_is_matched_by_name_and_by_label(pair):
    start = pd.DataFrame({"rate": [1.0, 10.0]}, ["b", "a"])
    value = {"table": start + 1, "layer": {"w": [3.0, 4.0]}}
    mean = pair.mean(value, value, since={"layer.w": np.ones(2), "table": start[::-1]})
    pd.testing.assert_frame_equal(mean["table"], start + 1)
    assert mean["layer"]["w"] == pytest.approx([3, 4])
    assert "layer.w" in pair.refusal(value, "mean", since={"table": start})
    assert "in since, tensor 'w'" in pair.refusal({"w": 1.0}, "mean", since={"w": {1.0}})


@pytest.mark.parametrize("view", [lambda x: x, torch.Tensor.numpy])
def test_a_since_that_was_not_copied_is_refused_and_the_remedy_works(pair, view):
    model = copy.deepcopy(MODEL)
    alias = {key: view(x) for key, x in model.state_dict().items()} | {"loss": 0.0}
    message = pair.refusal(model.state_dict() | {"loss": 1.0}, "mean", since=alias)
    assert "the update would be zero" in message

    since = eval(code(message), {"copy": copy, "model": model})
    state = train(model, 1).state_dict()
    assert pair.results("mean", [state, state], since=since)[0].update_norm > 4


def test_frozen_tensors_may_be_shared_but_trained_ones_are_named(pair, name):
    def take_part(client, shared):
        model = copy.deepcopy(MODEL)
        since = copy.deepcopy(model.state_dict()) | {shared: model.state_dict()[shared]}
        state = train(model, int(client.name[-1])).state_dict()
        return client.mean(state, round=f"{name}/{shared}", since=since, timeout=60)

    assert pair.run(take_part, ["0.weight"] * 2)[0].mean_norm == pytest.approx(1.5 * 20**0.5)
    with pytest.raises(veilsum.RoundError, match=r"shares the memory of \['0.bias'\]"):
        pair.run(take_part, ["0.bias"] * 2)

    parameters = dict(copy.deepcopy(MODEL)[0].named_parameters())
    since = parameters | {"bias": torch.zeros(20)}
    assert "['weight'] with the value, and they" in pair.warning(parameters, "mean", since=since)
    parameters["weight"].requires_grad_(False)
    assert torch.equal(pair.mean(parameters, parameters, since=since)["weight"], since["weight"])


def test_max_norm_refuses_an_int_and_each_remedy_works(pair):
    value = {"w": np.ones(4), "epoch": 1}
    assert "'epoch' is an int" in pair.refusal(value, max_norm=3)
    for options in ({"exclude": "epoch"}, {"same": "epoch"}):
        assert pair.sum(value, value, max_norm=3, **options)["epoch"] == 1
    assert pair.sum(*[value | {"epoch": 1.0}] * 2, max_norm=3)["epoch"] == 2
    assert pair.sum(np.ones(4), np.ones(4), max_norm=1, clip=True) == pytest.approx(np.ones(4))


def test_a_client_that_declines_is_named_with_its_reason(pair, name):
    assert pair.clients[1].decline(name, reason="no data today") is True
    with pytest.raises(veilsum.DeclinedError) as caught:
        pair.clients[0].sum(1.0, round=name, timeout=60)
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.declined, str(error)) == ({"client-2": "no data today"}, str(caught.value))
    assert isinstance(error, veilsum.RoundError)

    pair.sum(1.0, 2.0, round=f"{name}/done")
    with pytest.raises(veilsum.RoundError, match="cannot decline"):
        pair.clients[1].decline(f"{name}/done")


@pytest.mark.parametrize("bad", [{1.0}, np.array([np.nan])], ids=["python", "native"])
def test_the_others_are_told_of_a_refused_input_unless_it_is_private_or_retried(three, name, bad):
    def is_told(client, case, options):
        _client.is_retried.set(case == "retried")
        options = options | {"round": f"{name}/{case}"}
        with pytest.raises(veilsum.InputError):
            client.sum(bad, **options)
        with pytest.raises(veilsum.RoundTimeoutError) as caught:
            next(c for c in three.clients if c is not client).sum(1.0, timeout=2, **options)
        return "refused" in str(caught.value)

    options = [{}, {}, {"dp_clip": 1, "dp_noise": 1}]
    assert three.run(is_told, ["plain", "retried", "private"], options) == [True, False, False]


def test_a_module_or_a_path_is_told_to_pass_tensors(pair):
    model = torch.nn.Linear(1, 1)
    assert "`model.state_dict()`" in pair.refusal(model)
    for since in (model, "base"):
        message = pair.refusal(model.state_dict(), "mean", since=since)
        start = eval(code(message, "deepcopy"), {"copy": copy, "model": model})
        assert pair.mean(*[model.state_dict()] * 2, since=start)["bias"] == model.bias
