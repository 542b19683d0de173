"""Runs the manual's training loops. `test_huggingface.py` runs that of the callback."""

import copy
import os

import pytest
import torch

import veilsum
from support.sites import Network, batch, bits, distance
from test_docs import blocks
from veilsum.torch import Averager

GUIDE, REFERENCE = "docs/guides/training.md", "docs/reference/training.md"


def code(*titles):
    """With fewer steps and fewer seconds."""
    text = "".join(block for title in titles for block in blocks(GUIDE, "python", title))
    return text.replace("steps(100)", "steps(2)").replace("seconds=60", "seconds=0")


def run_at(federation, text, folder, seeds=None):
    """The variables that each site has after it has run `text`."""

    def take_part(client, seed):
        model = Network(seed)
        model.bn1 = model._modules.pop("norm")

        def train(model):
            model.mix.bias.data += torch.rand(24) / 10

        scope = {"os": os, "torch": torch, "veilsum": veilsum, "Averager": Averager}
        scope |= {"client": client, "model": model, "train": train, "data": [0]}
        scope |= {"loader": [batch(0)], "train_on": lambda _: train(model)}
        own = text.replace('"north"', '"client-1"').replace('"run-7.', f'"{folder}/{client.name}.')
        exec(own.replace('"start.pt"', f'"{folder}/{client.name}.start"'), scope)
        return scope

    sites = federation.run(take_part, seeds or [0] * len(federation.clients))
    first, *others = (bits(site["model"].state_dict()) for site in sites)
    assert others == [first] * len(others)
    return sites


@pytest.mark.parametrize(
    "titles",
    [["Add an outer optimiser", "Include a slow site"], ["Add differential privacy"]],
    ids=lambda titles: titles[0],
)
def test_the_guides_loops_leave_all_sites_with_one_model(titles, tmp_path):
    with veilsum.LocalFederation(clients=3, servers=1) as federation:
        site, *_ = run_at(federation, code(*titles), tmp_path)
    assert not torch.equal(site["model"].mix.bias, Network().mix.bias)


def test_the_guides_way_to_hand_a_model_to_the_rest(tmp_path):
    with veilsum.LocalFederation(clients=3, servers=1) as federation:
        *_, site = run_at(federation, code("Start from one model"), tmp_path, seeds=[0, 1, 2])
        with pytest.raises(AssertionError, match="no site is called"):
            text = code("Start from one model").replace('"north"', '"x"').replace("-7/", "-8/")
            run_at(federation, text, tmp_path)
    assert distance(site["model"].mix.state_dict(), Network(0).mix.state_dict()) < 1e-7


def test_the_guides_loop_goes_on_from_its_checkpoint(tmp_path):
    loop = code("Survive a restart")
    with veilsum.LocalFederation(clients=3, servers=1) as federation:
        run_at(federation, loop, tmp_path)
        site, *_ = run_at(federation, loop.replace("steps(2)", "steps(3)"), tmp_path, [1, 2, 3])
    assert site["step"] == 2 and site["averager"].completed == 3


def test_the_guides_remedy_for_a_site_that_diverges(tmp_path):
    diverge = "train(model)\nif client.name == 'client-8': model.mix.bias.data /= 0\n"
    text = code("Allow dropouts") + diverge + code("Carry on when a site diverges")
    with veilsum.LocalFederation(clients=8, servers=1) as federation:
        *_, site = run_at(federation, text, tmp_path)
    assert site["averager"].state_dict()["history"]["missed"] == {"client-8": 1}


@pytest.mark.parametrize("title", ["Without an averager", "With an optimiser's state"])
def test_the_loops_without_an_averager_leave_all_members_with_one_model(
    title, tmp_path, monkeypatch
):
    example = blocks(REFERENCE, "python", title)[0]
    monkeypatch.chdir(tmp_path)
    start = torch.nn.ModuleDict({"fc": torch.nn.Linear(2, 2), "bn1": torch.nn.BatchNorm1d(2)})

    def take_part(client):
        model = copy.deepcopy(start)
        optimiser = torch.optim.Adam(model.parameters())

        def train(model):
            torch.autograd.backward(model.bn1(model.fc(torch.rand(4, 2))).pow(3).sum())
            optimiser.step()

        if "train(model)" not in example:
            train(model)
        scope = {"torch": torch, "veilsum": veilsum, "client": client, "train": train}
        exec(example, scope | {"model": model, "optimiser": optimiser, "epoch": 1, "data": [0]})
        return model.fc.weight.tolist()

    with veilsum.LocalFederation(clients=3, servers=1) as federation:
        first, *others = federation.run(take_part)
    assert others == [first, first] and first != start.fc.weight.tolist()


def test_the_remedy_without_an_averager_for_members_that_diverge():
    [example] = blocks(REFERENCE, "python", "When a site diverges")

    def take_part(client, step):
        model = torch.nn.Linear(1, 1, bias=False)
        start, model.weight.data = {"weight": torch.zeros(1, 1)}, torch.full((1, 1), step)
        exec(
            example,
            {"veilsum": veilsum, "client": client, "epoch": 1, "model": model, "start": start},
        )
        return model.weight.item()

    with veilsum.LocalFederation(clients=9, servers=1) as federation:
        assert federation.run(take_part, [2.0] * 7 + [1e3, float("nan")]) == [2] * 9
