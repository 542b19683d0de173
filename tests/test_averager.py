"""What an Averager computes, tells and refuses. Other files have sites that fail."""

import copy
import io
import logging
import os
import subprocess
import sys

import pytest
import torch
from torch import nn

import veilsum
from support.activity import without_reminders
from support.cluster import ROOT
from support.sites import (
    WEIGHTS,
    Network,
    batch,
    bits,
    diloco,
    distance,
    fed_adam,
    plain_run,
    train,
)
from veilsum.torch import Averager

pytestmark = pytest.mark.filterwarnings("error::veilsum.RoundWarning")
SITES = range(3)


def run_all(three, name, steps=1, make=Network, **options):
    """Each site's model and averager, after steps like those of `plain_run`."""

    def take_part(client, site):
        averager = Averager(client, model := make(), run=name, timeout=60, **options)
        for step in averager.steps(steps):
            train(model, 10 * step + site)
            averager.step(weight=WEIGHTS[site])
        return model, averager

    return three.run(take_part, SITES)


def reloaded(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize("outer", [None, diloco, fed_adam])
def test_three_sites_match_plain_torch_and_have_the_same_bits(three, name, outer):
    models = [model for model, _ in run_all(three, name, 5, outer=outer, max_norm=5.0)]
    states = [model.state_dict() for model in models]
    assert bits(states[0]) == bits(states[1]) == bits(states[2])
    assert distance(states[0], plain_run(5, outer)) < 1e-6
    assert distance(states[0], plain_run(5, None if outer else diloco)) > 1e-2
    assert models[0].head.weight is models[0].embed.weight


def test_the_outer_optimiser_gives_the_same_bits_on_other_processors():
    script = """
import torch
from support.sites import diloco, fed_adam
from veilsum.torch._model import digest
from veilsum.torch._outer import Outer
import numpy as np
values = torch.from_numpy(np.random.default_rng(0).random((4, 10_001), np.float32))
for make in (diloco, fed_adam):
    outer = Outer(make, start := {"w": values[0].clone()}, ["w"])
    print([digest(outer.step(start, {"w": mean})) for mean in values[1:]])
"""
    path = os.pathsep.join([str(ROOT / "tests"), *sys.path])
    plainest = {"ATEN_CPU_CAPABILITY": "default", "MKL_CBWR": "COMPATIBLE", "PYTHONPATH": path}
    theirs = subprocess.check_output([sys.executable, "-c", script], env=os.environ | plainest)
    ours = []
    exec(script, {"print": ours.append})
    assert theirs.decode().splitlines() == list(map(str, ours))


@pytest.mark.parametrize("options", [{}, {"bits": 16}])
def test_a_bfloat16_model_takes_outer_steps_in_float32(three, name, options):
    sites = run_all(three, name, 2, lambda: Network().bfloat16(), outer=diloco, **options)
    states = [model.state_dict() for model, _ in sites]
    assert bits(states[0]) == bits(states[1]) == bits(states[2])
    assert distance(states[0], plain_run(2, diloco)) < 0.02
    momenta = sites[0][1].state_dict()["outer"]["state"].values()
    assert {each["momentum_buffer"].dtype for each in momenta} == {torch.float32}


def test_step_averages_metrics_without_counting_them_in_the_norm(three, name):
    given = [{"loss": 700.0 + site, "tiny": -1e-9 * site, "huge": 3e17 * site} for site in SITES]

    def take_part(client, site):
        averager = Averager(client, model := Network(), run=name, max_norm=1e-3, clip=True)
        train(model, site)
        metrics = given[site] | {"tensor": model.norm.weight.sum() * 0 + 2}
        return averager.step(WEIGHTS[site], metrics), averager.step().value, averager.completed

    (result, without, completed), *others = three.run(take_part, SITES)
    mean = {key: sum(WEIGHTS[s] * given[s][key] for s in SITES) / sum(WEIGHTS) for key in given[0]}
    assert result.value == pytest.approx(mean | {"tensor": 2}, rel=1e-15, abs=1e-12)
    assert [other[0].value for other in others] == [result.value] * 2
    assert 0 < result.mean_norm <= 1.1e-3 < result.update_norm
    assert (without, completed) == ({}, 2)


def test_each_step_logs_a_line_and_a_tenfold_jump_is_a_warning(three, name, caplog):
    def take_part(client):
        averager = Averager(client, model := nn.Linear(1, 1, bias=False).double(), run=name)
        nn.init.zeros_(model.weight)
        for _, size in zip(averager.steps(4), [1, 9, 0, 91], strict=True):
            model.weight.data += size
            averager.step()

    with caplog.at_level(logging.INFO, "veilsum"), pytest.warns(veilsum.RoundWarning) as warned:
        three.run(take_part)
    assert [line for line in without_reminders(caplog.messages) if line.startswith("client-2")] == [
        f"client-2, run {name!r}, step {step}: client-1, client-2, client-3 took part; "
        f"update norm {size}, mean norm {size}"
        for step, size in enumerate([1, 9, 0, 91])
    ]
    assert len(warned) == 3
    assert all(
        "step 3: the norm of the mean update has jumped from 9 to 91" in str(each.message)
        for each in warned
    )


def test_excluded_tensors_stay_local_and_out_of_the_state(three, name):
    sites = run_all(three, name, 2, outer=diloco, exclude="norm.*")
    first, second, _ = (bits(model.state_dict()) for model, _ in sites)
    assert {key for key in first if first[key] != second[key]} == {
        f"norm.{key}" for key in ("weight", "bias", "running_mean", "running_var")
    }
    files = [io.BytesIO() for _ in sites]
    for (_, averager), file in zip(sites, files, strict=True):
        torch.save(averager.state_dict(), file)
    assert len({file.getvalue() for file in files}) == 1
    assert list(sites[0][1].state_dict()["start"]) == ["embed.weight", "mix.bias", "mix.weight"]


def partly_frozen(seed=0):
    model = Network()
    model.embed.weight.requires_grad_(False).copy_(Network(seed).embed.weight.detach())
    return model


@pytest.mark.parametrize("trainable_only", [False, True])
def test_frozen_parameters_keep_their_bits(three, name, trainable_only):
    def decaying(parameters):
        return torch.optim.SGD(parameters, lr=1, weight_decay=0.1)

    options = {"outer": decaying, "trainable_only": trainable_only}
    (model, averager), (other, _), _ = run_all(three, name, 1, partly_frozen, **options)
    assert torch.equal(model.embed.weight, Network().embed.weight)
    assert bits(model.state_dict()) == bits(other.state_dict())
    assert ("embed.weight" in averager.state_dict()["start"]) != trainable_only
    if trainable_only:
        model.embed.weight.requires_grad_(True)
        with pytest.raises(veilsum.InputError, match="were frozen when the run began"):
            averager.step()


def test_sites_meet_however_they_have_wrapped_or_tied_the_model(three, name):
    def take_part(client, site):
        model = Network()
        if site == 1:
            model.mix = torch.compile(model.mix, backend="eager")
        if site == 2:
            model.head.weight = nn.Parameter(model.embed.weight.data)
        wrapped = torch.compile(nn.DataParallel(model), backend="eager") if site == 0 else model
        averager = Averager(client, wrapped, run=name, outer=diloco, timeout=60)
        model.head.weight.data += site
        averager.step()
        return model.head.weight - Network().head.weight

    for change in three.run(take_part, SITES):
        assert torch.allclose(change, torch.tensor(0.7 * 1.9), atol=1e-6)


@pytest.mark.parametrize(
    ("usual", "odd", "words"),
    [
        ({}, {"model": Network(1)}, "starting model.*set the same seed"),
        (
            {"model": partly_frozen(), "trainable_only": True},
            {"model": partly_frozen(1)},
            "frozen parameters.*set the same seed",
        ),
        (
            {"outer": diloco},
            {"outer": lambda p: torch.optim.SGD(p, lr=0.7)},
            "the same outer optimiser",
        ),
        (
            {"labels": {"classes": ["a", "b"]}},
            {"labels": {"classes": ["b", "a"]}},
            "the same classes",
        ),
        ({"model": partly_frozen(), "same": "*d.weight"}, {"model": partly_frozen(1)}, "d.weight"),
    ],
)
def test_the_first_step_names_a_site_that_differs_and_it_can_come_again(
    three, name, usual, odd, words
):
    def step(client, options):
        options = {"model": Network()} | copy.deepcopy(options)
        return Averager(client, run=name, timeout=60, **options).step().contributors

    def take_part(client, site):
        if site == 2:
            with pytest.raises(veilsum.RoundError, match=f"client-1.*client-2.*{words}"):
                step(client, usual | odd)
        return step(client, usual)

    assert list(map(len, three.run(take_part, SITES))) == [3, 3, 3]


@pytest.mark.parametrize("outer", [None, diloco])
@pytest.mark.parametrize("new_name", ["", "-again"])
def test_a_run_goes_on_from_any_sites_state(three, name, outer, new_name):
    [(model, averager), *_] = run_all(three, name, 2, outer=outer)
    state = averager.state_dict()
    train(model)

    def take_part(client, site):
        averager = Averager(client, model := Network(site + 1), run=name + new_name, outer=outer)
        averager.load_state_dict(reloaded(state))
        for step in averager.steps(4):
            train(model, 10 * step + site)
            averager.step(weight=WEIGHTS[site])
        return model.state_dict()

    assert distance(three.run(take_part, SITES)[1], plain_run(4, outer)) < 1e-6


def test_a_run_name_that_was_used_is_an_error_unless_the_site_rejoins(three, name, tmp_path):
    [(model, _), *_] = run_all(three, name, 2, outer=diloco)
    files = (three.folder / "federation.toml", three.folder / "keys/client-1.key")
    # The second has lost its state folder, so only the servers know of the name.
    for client in (three.clients[0], veilsum.Client(*files, tmp_path)):
        for use in (lambda a: next(a.steps(5)), lambda a: a.step(weight=1)):
            averager = Averager(client, fresh := Network(), run=name, outer=diloco)
            for _ in range(2):
                with pytest.raises(veilsum.SetupError, match=r"used the run name.*rejoin=True"):
                    use(averager)
            assert distance(fresh.state_dict(), Network().state_dict()) == 0
        assert list(Averager(client, fresh, run=name, outer=diloco, rejoin=True).steps(2)) == []
        assert bits(fresh.state_dict()) == bits(model.state_dict())


def test_a_refused_input_does_not_let_a_used_name_through(three, name, tmp_path):
    run_all(three, name)
    files = (three.folder / "federation.toml", three.folder / "keys/client-1.key", tmp_path)
    averager = Averager(veilsum.Client(*files), model := Network(), run=name)
    model.mix.bias.data /= 0
    with pytest.raises(veilsum.InputError):
        averager.step(weight=1)
    with pytest.raises(veilsum.SetupError, match="used the run name"):
        Averager(veilsum.Client(*files), Network(), run=name).skip()
    with pytest.raises(veilsum.SetupError, match="used the run name"):
        averager.skip()


def test_a_new_run_that_goes_back_to_an_earlier_state_is_warned(three, name):
    first = Averager(three.clients[0], Network(), run=name).state_dict()
    run_all(three, name)
    averager = Averager(three.clients[0], Network(), run=f"{name}-again")
    averager.load_state_dict(first)
    with pytest.warns(veilsum.RoundWarning, match="has gone on past the state.*reveal its update"):
        averager.catch_up()


def test_a_name_counts_as_used_after_one_step_outside_a_loop(three, name):
    three.run(lambda client: Averager(client, Network(), run=name).step())
    with pytest.raises(veilsum.SetupError, match="used the run name"):
        Averager(three.clients[0], Network(), run=name).step()


def test_timed_training_weights_by_samples_and_goes_on_through_the_loader(three, name):
    def take_part(client, site):
        averager, seen = Averager(client, Network(), run=name), []
        loader = [{"id": ["x"], "tokens": batch(0)[: site + size]} for size in (1, 2, 4)]
        for _ in averager.steps(2):
            for each in averager.timed(loader, seconds=600):
                if len(seen := [*seen, len(each["tokens"]) - site]) % 2 == 0:
                    break
            total = averager.step().total_weight
        once = list(averager.timed(iter("ab"), seconds=600, size=len))
        return seen, total, once, len(list(averager.timed(loader, seconds=0)))

    assert three.run(take_part, SITES) == [([1, 2, 4, 1], 5 + 7 + 9, ["a", "b"], 1)] * 3


def test_differential_privacy_takes_no_weight_and_no_metric(three, name):
    def take_part(client):
        model = Network()
        options = {"dp_clip": 1.0, "dp_noise": 0.1, "exclude": "norm.num_*", "outer": diloco}
        averager = Averager(client, model, run=name, **options)
        for tokens in averager.timed([batch(0)], seconds=0):
            model(tokens)
        with pytest.raises(veilsum.SetupError, match="metrics cannot share a round"):
            averager.step(metrics={"loss": 1.0})
        assert averager.step().noise_std > 0
        return bits(model.state_dict())

    first, *others = three.run(take_part)
    assert others == [first, first]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"client": None}, "takes a veilsum.Client"),
        ({"model": {}}, "takes a torch.nn.Module"),
        ({"model": nn.ReLU()}, "no tensor to average"),
        ({"model": nn.LazyLinear(2)}, "has no values yet"),
        ({"run": ""}, "never used before"),
        ({"weight": 3}, "pass it to step"),
        ({"since": {}}, "not an option"),
        ({"maxnorm": 1}, "maxnorm is not an option.*write max_norm"),
        ({"max_norm": "1"}, "takes one number"),
        ({"exclude": "head.*"}, "are tied"),
        ({"exclude": "bn.*"}, r"bn\.\*"),
        ({"labels": ["cat"]}, "takes a dict"),
        ({"outer": "sgd"}, "takes a function"),
        ({"outer": lambda _: diloco(Network().parameters())}, "that it is given"),
    ],
)
def test_a_mistake_is_refused_before_any_training(three, options, words):
    usual = {"client": three.clients[0], "model": Network(), "run": "run"}
    with pytest.raises(veilsum.VeilsumError, match=words):
        Averager(**usual | options)


def test_a_state_that_does_not_fit_changes_nothing(three, name):
    averager = Averager(three.clients[0], model := Network(), run=name, outer=diloco)

    def state(model, **options):
        return Averager(three.clients[0], model, run=name, **options).state_dict() | {"step": 3}

    for saved, words in [
        (model.state_dict(), "not the state_dict"),
        (state(Network(1), outer=diloco) | {"step": -1}, "not the state_dict"),
        (state(Network(1), outer=diloco) | {"format": 2}, "a later veilsum"),
        (state(Network(1).double(), outer=diloco), "differ in the tensors"),
        (state(Network(1), outer=fed_adam), "another outer optimiser"),
        (state(Network(1)), "another outer optimiser"),
    ]:
        with pytest.raises(veilsum.SetupError, match=words):
            averager.load_state_dict(saved)
    assert averager.completed == 0 and distance(model.state_dict(), Network().state_dict()) == 0


def test_mistakes_in_the_loop_are_refused(three, name):
    averager = Averager(three.clients[0], model := Network(), run=name)
    with pytest.raises(veilsum.SetupError, match="must call the averager's step"):
        list(averager.steps(2))
    with pytest.raises(veilsum.InputError, match="'loss' is NaN"):
        averager.step(metrics={"loss": float("nan")})
    model.extra = nn.Linear(1, 1)
    with pytest.raises(veilsum.InputError, match=r"gained or lost.*extra"):
        averager.step()


def test_importing_veilsum_loads_no_framework_and_a_missing_one_names_its_extra():
    script = """
import sys, veilsum
veilsum.Client
frameworks = {"torch": "torch", "huggingface": "transformers", "nvflare": "nvflare"}
assert not {"flwr", *frameworks.values()} & {*sys.modules}
sys.modules.update(dict.fromkeys(frameworks.values()))
for extra in frameworks:
    try:
        getattr(veilsum, extra)
    except ImportError as error:
        print(f"[{extra}]" in str(error))
"""
    assert subprocess.check_output([sys.executable, "-c", script]).split() == [b"True"] * 3
