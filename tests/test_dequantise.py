"""A member that keeps all it decodes, and the setting that stops it from solving for others."""

import itertools
import json
import logging
import math
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import torch

import veilsum
from support import grid_attack
from support.cluster import FORMAT_1, ROOT, run, succeed
from support.page_client import PageClient
from support.page_mean import FLOATS, WeightedMean
from support.primitives import chacha12, hkdf, words

DTYPES = ("float16", "bfloat16", "float32")
#: The attacker is given these, since the manual does not promise to keep them from the cohort.
WEIGHTS = (math.e / 4, 1 / math.pi)
GUESSED = 300


def means(cluster, name, values, weights=(1, 2, 3), **options):
    def call(number, value, weight):
        return cluster.client(number).mean(value, round=name, weight=weight, **options)

    with ThreadPoolExecutor(3) as pool:
        return list(pool.map(call, (1, 2, 3), values, weights))


def curious_member(cluster, name, victims, weights=WEIGHTS, field=None, **options):
    """Sends zeros beside two real clients. Returns its vector, and what it decodes."""
    zeros = {dtype: (dtype, [0.0] * len(tensor)) for dtype, tensor in victims[0].items()}
    own = WeightedMean(zeros, 1, 3, field, **options)
    options |= {"round": name, "field": field, "timeout": 120}
    with ThreadPoolExecutor() as pool:
        calls = [
            pool.submit(cluster.client(number).mean, tensors, weight=weight, **options)
            for number, tensors, weight in zip((1, 3), victims, weights, strict=True)
        ]
        member = PageClient(cluster.file, cluster.key(2), "client-2", 3)
        total, sums, exponents = member.weighted_sums(name, own)
    for dtype, mean in calls[0].result().value.items():
        decoded = torch.tensor([float(each / total) for each in sums[dtype]], dtype=torch.float64)
        assert (mean - decoded).abs().max() <= 2.0 ** -FLOATS[dtype][0]
    return sums, own.steps(exponents)


def random_tensors(seed, length, dtypes=DTYPES):
    values = np.random.default_rng(seed).uniform(-1, 1, (len(dtypes), length))
    rows = zip(dtypes, torch.from_numpy(values), strict=True)
    return {dtype: row.to(getattr(torch, dtype)) for dtype, row in rows}


# A ranged float32 tensor in m31 has a step too coarse for the attack, so it is tried in m61.
@pytest.mark.parametrize(
    ("length", "dtypes", "options"),
    [
        (GUESSED, DTYPES, {}),
        (8200, DTYPES[:2], {}),
        (5500, DTYPES, {"field": "m61"}),
        (GUESSED, DTYPES, {"bound": 1, "max_weight": 1}),
    ],
    ids=["short", "ranged", "ranged in m61", "bounded"],
)
@pytest.mark.parametrize("dequantise", [False, True], ids=["undefended", "dequantised"])
def test_only_dequantising_keeps_a_member_from_solving_for_the_other_two(
    trio, name, length, dtypes, options, dequantise
):
    victims = [random_tensors(seed, length, dtypes) for seed in (1, 2)]
    sums, steps = curious_member(trio, name, victims, dequantise=dequantise, **options)
    for dtype in dtypes:
        guesses = grid_attack.solve(sums[dtype][:GUESSED], WEIGHTS, dtype, steps[dtype][0])
        truth = torch.stack([victim[dtype][:GUESSED] for victim in victims], 1).double()
        share = (torch.tensor(guesses, dtype=torch.float64) == truth).double().mean().item()
        print(f"{dtype}: {share:.1%} found exactly")
        assert share < 0.02 if dequantise else share > 0.5, dtype


def test_an_input_still_shows_where_it_dominates_as_the_manual_says(trio, name):
    victims = [random_tensors(seed, 1000, ["bfloat16"]) for seed in (1, 2)]
    victims[1]["bfloat16"][:100] = 0
    sums, _ = curious_member(trio, name, victims, (1000, 1), dequantise=True)
    guesses = torch.tensor([float(each / 1000) for each in sums["bfloat16"]]).bfloat16()
    is_found = (guesses == victims[0]["bfloat16"]).double()
    print(f"{is_found[100:].mean():.1%} found exactly beside a light client")
    assert is_found[:100].mean() > 0.95 and is_found[100:].mean() > 0.6


@pytest.mark.parametrize(
    "vectors", json.loads((ROOT / "docs/test-vectors-dequantise.json").read_text())
)
def test_the_vectors(vectors):
    def generator(job):
        salt, seed = (bytes.fromhex(vectors[key]) for key in ("context", "journal_seed"))
        return chacha12(hkdf(salt, seed, b"veilsum/2 round secrets" + job))

    tensors = {name: (each["dtype"], each["values"]) for name, each in vectors["tensors"].items()}
    settings = (vectors[key] for key in ("weight", "clients", "field", "bound", "max_weight"))
    own = WeightedMean(tensors, *settings, dequantise=True, seed=generator(b"noise")[:32])
    assert own.vector(vectors["step_exponents"]) == list(map(int, vectors["vector"].split()))
    if own.bound:
        assert [own.details()["step_exponent"]] == vectors["step_exponents"]

    figures = own.figures.join(list(map(int, vectors["range_vector"].split())))
    factors = (1 + Fraction(word >> 12, 2**52) for word in words(generator(b"blur"), 8))
    ranged = (tensor for name, tensor in own.tensors.items() if name in own.ranged)
    for figure, least, (dtype, values) in zip(figures, own.ranges(), ranged, strict=True):
        (bits, normal), largest = FLOATS[dtype], max(map(abs, values))
        covered = own.weight * (largest + max(largest, 2.0**normal) * 2.0**-bits)
        assert least <= (unblurred := figure / next(factors))
        assert unblurred == pytest.approx(covered, rel=1e-14, abs=0)


def test_the_file_asks_for_it_in_every_weighted_mean_and_in_nothing_else(cluster_of):
    cluster = cluster_of(servers=1)
    plain = cluster.view()
    cluster.add_setting("dequantise = true").serve()
    for file, is_same in [(plain, False), (cluster.file, True)]:
        report = run("check", "--federation", file).stdout
        assert ("differs" not in report) == ("means are dequantised" in report) == is_same

    own = WeightedMean({"arr_0": ("float32", [0.5, 0.0])}, 2, 3, dequantise=True)
    jobs = [cluster.start(c, "mean", "w", np.float32([c, 0]), "--weight", 1) for c in (1, 3)]
    total, _, _ = PageClient(cluster.file, cluster.key(2), "client-2", 3).weighted_sums("w", own)
    for job in (*jobs, cluster.start(2, "fetch", "w")):
        assert np.abs(job.value() - [1.25, 0]).max() <= job.result["max_error"] < 1e-6
        assert job.result["total_weight"] == total == 4

    for command in ("sum", "mean"):
        data = np.float32([1e30, 1e-30])
        jobs = [cluster.start(c, command, command, data, "--dequantise") for c in (1, 2, 3)]
        assert all((job.value() == data * (3 if command == "sum" else 1)).all() for job in jobs)
        assert "dequantise" not in cluster.http(1).get(cluster.declared(command)).json()["details"]


def test_a_file_that_says_false_keeps_its_fingerprint_and_format_1_refuses_true(cluster_of):
    def heading(cluster):
        done = run("check", "--federation", cluster.file)
        return done.stdout.partition("\n")[0] or done.stderr

    cluster = cluster_of(servers=1)
    assert heading(cluster) == heading(cluster.add_setting("dequantise = false"))
    old = cluster_of(flags=FORMAT_1).add_setting("dequantise = true")
    assert "dequantise needs format 2" in heading(old)
    (misplaced := cluster_of()).file.write_text(misplaced.file.read_text() + "dequantise = true")
    assert "dequantise belongs at the top" in heading(misplaced)


def test_a_client_that_leaves_it_out_is_told_so_and_comes_again(trio, name):
    def start(client, *flags):
        return trio.start(client, "mean", name, np.array([client / 1]), "--weight", 1, *flags)

    jobs = [start(client, "--dequantise") for client in (1, 2)]
    assert "spec: details.dequantise is true in theirs but absent in yours. " in start(3).failure()
    assert all(job.value() == pytest.approx(2) for job in (start(3, "--dequantise"), *jobs))


def test_beyond_loopback_a_client_is_advised_of_it_once_and_so_is_check(cluster_of, caplog):
    cluster = cluster_of(clients=2, servers=1).serve()
    # Linux leads this address to the machine itself, but veilsum does not count it as loopback.
    remote = cluster.view(via={1: f"http://0.0.0.0:{cluster.ports[1]}"})
    remote.write_text(remote.read_text().replace("plain_http = false", "plain_http = true"))
    caplog.set_level(logging.WARNING, "veilsum")
    clients, rounds = [cluster.client(1, remote), cluster.client(2)], itertools.count()

    def warnings_after(value, **options):
        name = next(rounds)
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda client: client.mean(value, round=name, **options), clients))
        return [message for message in caplog.messages if "not dequantised" in message]

    assert not warnings_after(np.ones(1))
    assert not warnings_after(np.ones(1, int), weight=1)
    assert not warnings_after(np.ones(1), weight=1, dequantise=True)
    [advice] = warnings_after(np.ones(1), weight=1)
    assert advice.startswith("client-1") and warnings_after(np.ones(1), weight=1) == [advice]

    assert "not dequantised" not in run("check", "--federation", cluster.file).stderr
    assert "not dequantised" in (done := run("check", "--federation", remote)).stderr
    assert done.returncode == 0
    remote.write_text(f"dequantise = true\n{remote.read_text()}")
    assert "not dequantised" not in run("check", "--federation", remote).stderr


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{}, {"field": "m31"}, {"bound": 2000, "max_weight": 3}])
def test_counters_zeros_and_a_tables_text_come_back_exactly(trio, name, options):
    def value(k, ward="a"):
        table = pd.DataFrame({"ward": [ward, "b"], "dose": [0.1 * k, 0.0]})
        return {"table": table, "steps": np.array(1000), "epoch": 7, "off": np.zeros(2, "f2")}

    options = options | {"dequantise": True}
    result = means(trio, name, map(value, (1, 2, 3)), **options)[0]
    assert result.value["table"].dose.tolist() == [pytest.approx(1.4 / 6), 0]
    assert (result.value["steps"], repr(result.value["epoch"])) == (1000, "7")
    assert not result.value["off"].any()
    with pytest.raises(veilsum.InputError, match="tables differ"):
        means(trio, f"{name}/other", [value(1), value(2), value(3, "c")], **options)


def test_a_value_that_is_no_bool_is_refused(trio, name):
    with pytest.raises(veilsum.SetupError, match="True or False"):
        trio.client(1).mean(np.ones(1), round=name, weight=1, dequantise="no")


def test_the_manuals_sample_file_has_it_and_trials_do_not(tmp_path):
    assert "\ndequantise = true" in (ROOT / "docs/reference/federation-file.md").read_text()
    succeed("init", tmp_path)
    assert "dequantise" not in (tmp_path / "federation.toml").read_text()
