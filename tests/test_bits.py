"""Sixteen bits a value."""

import os
from fractions import Fraction

os.environ |= {"HF_HUB_DISABLE_TELEMETRY": "1", "HF_HUB_OFFLINE": "1"}

import numpy as np
import pytest
import torch
import transformers

import veilsum
from support.page_client import PageClient
from support.page_mean import WeightedMean


def values(seed, length=100_001):
    return np.random.default_rng(seed).standard_normal(length, np.float32)


def test_a_mean_takes_two_bytes_a_value_and_stays_within_its_error(three, name):
    def call(client, seed):
        tensors = {"w": values(seed), "bias": values(seed, 7), "steps": np.array([seed])}
        return client.mean(tensors | {"loss": 0.1}, round=name, weight=seed, bits=16)

    results = three.run(call, [1, 2, 3])
    plain = sum(seed * values(seed).astype("f8") for seed in (1, 2, 3)) / 6
    for result in (*results, three.clients[0].fetch(name)):
        assert np.array_equal(result.value["w"], results[0].value["w"])
        assert np.abs(result.value["w"] - plain).max() <= result.max_error < 1e-3
        assert result.value["steps"] == 2 and result.value["loss"] == 0.1
        assert 2 < result.bytes_received / plain.size < 2.1
    assert 2 < results[0].bytes_sent / plain.size < 2.1


def test_a_client_written_from_the_specification_takes_part(trio, name):
    def tensors(seed):
        return {"a": values(seed, 2049).astype("f2"), "b": values(seed, 3), "c": np.ones(2) * seed}

    options = {"round": name, "bits": 16}
    handles = [trio.client(c).start_mean(tensors(c), weight=c, **options) for c in (1, 3)]
    typed = {key: (array.dtype.name, array.tolist()) for key, array in tensors(2).items()}
    member = PageClient(trio.file, trio.key(2), "client-2", 3)
    total, sums, _ = member.weighted_sums(name, WeightedMean(typed, 2, 3, bits=16))
    for result in (handle.result() for handle in handles):
        for key, found in result.value.items():
            assert (
                found.tolist()
                == np.array([Fraction(x) / total for x in sums[key]], found.dtype).tolist()
            )
            plain = sum(c * tensors(c)[key].astype("f8") for c in (1, 2, 3)) / 6
            assert np.abs(found - plain).max() <= result.max_error < 0.01


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bound": 1}, "bound declares"),
        ({"clip": True}, "clip without max_norm"),
        ({"dp_clip": 1, "dp_noise": 1}, "dp_clip"),
        ({"field": "m61"}, "field is m61"),
        ({"bits": 8}, "can only be 16"),
    ],
)
def test_what_does_not_go_with_it_is_refused(three, options, words):
    assert words in three.refusal(values(0), error=veilsum.VeilsumError, **{"bits": 16} | options)


def test_format_1_and_other_widths_are_refused(pair_in_format_1, trio, name):
    message = pair_in_format_1.refusal(values(0), error=veilsum.SetupError, bits=16)
    assert "bits needs format 2" in message
    assert "can only be 16" in trio.start(1, "sum", name, values(0), "--bits", 8).failure()


def test_it_goes_with_a_norm_that_is_clipped_and_warns_of_sums_that_cancel(pair):
    clipped = pair.mean(values(1), values(1), bits=16, max_norm=1, clip=True)
    assert np.abs(clipped - values(1) / np.linalg.norm(values(1))).max() < 1e-5
    with pytest.warns(veilsum.RoundWarning, match='rounding of "arr_0" is over 1%'):
        pair.sum(values(1) + 1000, values(2) - 1000, bits=16)


def test_a_client_that_leaves_it_out_is_told_so_and_comes_again(trio, name):
    def start(client, *flags):
        return trio.start(client, "mean", name, values(client), "--weight", 1, *flags)

    jobs = [start(client, "--bits", 16) for client in (1, 2)]
    assert "spec: details.bits is 16 in theirs but absent in yours. " in start(3).failure()
    for job in (*jobs, start(3, "--bits", 16)):
        plain = (values(1) + values(2) + values(3)) / 3
        assert np.abs(job.value() - plain).max() < 1e-3 and job.result["bits"] == 16


def test_three_sites_average_the_updates_of_a_sharded_model_in_bfloat16(trio, name, tmp_path):
    torch.manual_seed(0)
    sizes = {"vocab_size": 500, "hidden_size": 64, "intermediate_size": 96, "num_hidden_layers": 2}
    base = transformers.LlamaForCausalLM(transformers.LlamaConfig(**sizes, num_attention_heads=2))
    base.bfloat16().save_pretrained(tmp_path / "base", max_shard_size="100KB")
    jobs, trained = [], []
    for site in (1, 2, 3):
        model = transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "base")
        for parameter in model.model.layers.parameters():
            parameter.data += torch.randn_like(parameter) * 2e-3
        model.save_pretrained(tmp_path / f"{site}", max_shard_size=f"{site}00KB")
        flags = ("--since", tmp_path / "base", "--bits", 16, "--weight", site)
        jobs.append(trio.start(site, "mean", name, tmp_path / f"{site}", *flags, suffix=""))
        trained.append(model.state_dict())
    for job in jobs:
        error = job.summary()["max_error"]
        found = transformers.AutoModelForCausalLM.from_pretrained(job.out).state_dict()
        for key, tensor in found.items():
            plain = sum(site * own[key].double() for site, own in enumerate(trained, 1)) / 6
            assert tensor.dtype == torch.bfloat16 and (tensor - plain).abs().max() <= error
            assert (tensor - plain).norm() < 3e-3 * plain.norm()
        assert torch.equal(found["lm_head.weight"], base.lm_head.weight)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("option", ["bits", "since"])
def test_an_optimisers_second_moments_get_a_warning(pair, option):
    def state():
        return {"state": {0: {"exp_avg": np.ones(2), "exp_avg_sq": np.ones(2)}}}

    message = pair.warning(state(), "mean", **{option: 16 if option == "bits" else state()})
    assert message.startswith("['state.0.exp_avg_sq'] look like an optimiser's second moments")
