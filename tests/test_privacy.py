"""Differential privacy in real rounds, and its accounting."""

import dataclasses
import json
import math
import re
import warnings

import numpy as np
import opendp.prelude as dp
import pandas as pd
import pytest

import train_private
import veilsum
from support.cluster import run, succeed

#: Enough that a measured width is within 1% but for odds of 1e-9.
VALUES = 200_000
PRIVATE = {"dp_clip": 2.0, "dp_noise": 1e-3}


def update(client, norm):
    values = np.random.default_rng(client).standard_normal(VALUES)
    return (values * norm / np.linalg.norm(values)).astype("f4")


def assert_gaussian(noise, width):
    scaled = noise / width
    assert scaled.std() == pytest.approx(1, rel=0.01) and abs(scaled.mean()) < 0.015
    assert np.mean(scaled**4) == pytest.approx(3, rel=0.05)
    # Noise that came again in a later block would show at that lag.
    lags = np.fft.irfft(np.abs(np.fft.rfft(scaled)) ** 2) / VALUES
    assert np.abs(lags[1:]).max() < 0.02


@pytest.fixture(scope="module")
def federation():
    with veilsum.LocalFederation(7, servers=1, colluding_clients=2) as federation:
        yield federation


@pytest.mark.parametrize("present", [7, 5])
def test_those_who_are_sure_to_be_honest_add_all_the_noise_that_is_claimed(
    federation, name, present
):
    def take_part(client, n):
        if n < present:
            grace = 60 if present == 7 else 0.1
            return client.sum(update(n, n + 0.5), round=name, min_clients=5, grace=grace, **PRIVATE)

    first, *others = federation.run(take_part, range(7))[:present]
    assert all(np.array_equal(first.value, other.value) for other in others)
    assert [result.clipped for result in (first, *others)] == [0, 0] + [VALUES] * (present - 2)
    assert (len(first.contributors), first.rho) == (present, pytest.approx(500_000))
    # Each adds a third of the variance, since 5 stay and 2 of them may collude.
    assert 1 <= first.noise_std / (2e-3 * math.sqrt(present / 3)) < 1.001
    clipped = sum(update(n, min(n + 0.5, 2)) for n in range(present))
    assert_gaussian(first.value - clipped, first.noise_std)


def test_every_round_has_fresh_noise(federation, name):
    def noise(round_):
        zeros = np.zeros(VALUES)
        return federation.run(lambda client: client.mean(zeros, round=round_, **PRIVATE))[0]

    first, second = noise(name), noise(f"{name}/again")
    assert_gaussian(first.value - second.value, math.sqrt(2) * first.noise_std)


def test_commands_add_noise_and_fetch_reports_it(cluster_of):
    cluster = cluster_of(clients=4, servers=1).serve()
    flags = ("--dp-clip", 2, "--dp-noise", 1e-3, "--min-clients", 3, "--grace", 0.1)
    jobs = [cluster.start(c, "mean", "r", update(c, 2 * c), *flags) for c in (1, 2, 3)]
    values = [job.value() for job in jobs]
    late = cluster.start(4, "fetch", "r")
    assert np.array_equal(late.value(), values[0])
    for result in (jobs[0].result, late.result):
        assert result["rho"] == pytest.approx(500_000)
        assert result["noise_std"] == pytest.approx(2e-3 * math.sqrt(3 / 2) / 3, rel=1e-3)
    assert_gaussian(values[0] - sum(update(c, 2) for c in (1, 2, 3)) / 3, late.result["noise_std"])


def test_a_client_with_less_noise_is_not_in_the_sum(cluster_of):
    cluster = cluster_of(clients=4, servers=1).serve()
    flags = ("--dp-clip", 1, "--min-clients", 3, "--grace", 0.1, "--dp-noise")
    jobs = [cluster.start(c, "sum", "r", np.ones(3), *flags, 1 + (c > 1)) for c in (1, 2, 3, 4)]
    assert "dp_noise" in jobs[0].failure()
    assert [job.summary()["dropped"] for job in jobs[1:]] == [["client-1"]] * 3


def test_the_demo_measures_its_noise():
    output = succeed("demo", "--dp-clip", 1, "--dp-noise", 0.5)
    found = re.search(r"It is (\S+) from .* noise is (\S+), and rho is 2\.", output)
    assert float(found[1]) == pytest.approx(float(found[2]), rel=0.05)
    assert float(found[2]) == pytest.approx(0.5 * math.sqrt(5 / 4), rel=0.01)


@pytest.mark.parametrize(
    ("value", "options", "words"),
    [
        ([1.0], {"dp_noise": None}, "give both"),
        ([1.0], {"dp_clip": None}, "give both"),
        ([1.0], {"dp_noise": 0}, "dp_noise must be"),
        ([1.0], {"dp_clip": math.inf}, "dp_clip must be"),
        ([1.0], {"dp_noise": 1e-9}, "under 1024 steps"),
        ([1.0], {"dp_noise": 1e9}, "does not fit the field"),
        ([1.0], {"weight": 1}, "no weight"),
        ([1.0], {"bound": 1}, "no bound or clip"),
        ([1.0], {"clip": True}, "no bound or clip"),
        ([1.0], {"min_clients": 4}, "min_clients of 5 or more"),
        ([math.nan], {}, "NaN"),
        ({"w": np.ones(2), "steps": np.array(3)}, {}, "steps.*exclude"),
        ({"w": np.ones(2), "seen": np.array([True])}, {}, "seen.*exclude"),
        (pd.DataFrame({"x": [1.0], "ward": ["a"]}), {}, "ward.*exclude"),
        ({"w": np.ones(2), "examples": 1200}, {}, "'examples' is an int.*exclude"),
        (np.ones(2), {"max_weight": 3}, "takes no weight or max_weight"),
        (np.ones(2), {"dp_noise": veilsum.privacy(epsilon=8)}, "not a Budget"),
        (np.ones(2), {"dp_clip": True}, "not a bool"),
        (np.ones(2), {"dp_clip": None, "clip": 1.0}, "goes in dp_clip"),
    ],
)
def test_a_call_that_would_be_less_private_than_it_claims_is_refused(
    federation, name, value, options, words
):
    with pytest.raises((veilsum.SetupError, veilsum.InputError), match=words):
        federation.clients[0].mean(value, round=name, timeout=5, **PRIVATE | options)


@pytest.mark.parametrize(
    ("flags", "words"), [(("--format", 1), "needs format 2"), (("--clients", 2), "cohort of 3")]
)
def test_so_is_a_federation_that_cannot_give_it(flags, words):
    done = run("demo", "--dp-clip", 1, "--dp-noise", 1, *flags)
    assert done.returncode == 1 and words in done.stderr, done.stderr


def test_a_histogram_as_the_manual_makes_it(federation, name):
    def take_part(client, n):
        counts = pd.Series(list("aab"[: 2 + n % 2])).value_counts()
        counts = counts.reindex(["a", "b", "c"], fill_value=0).astype(float)
        return client.sum(counts, round=name, dp_clip=3, dp_noise=0.001).value

    total = federation.run(take_part, range(7))[0]
    assert total.to_dict() == pytest.approx({"a": 14, "b": 3, "c": 0}, abs=0.05)


def test_excluded_integers_stay_at_home(federation, name):
    def take_part(client, n):
        value = {"w": np.full(2, 0.5), "steps": np.array(n)}
        return client.mean(value, round=name, exclude=["steps"], **PRIVATE).value

    for n, value in enumerate(federation.run(take_part, range(7))):
        assert value["steps"] == n and value["w"] == pytest.approx([0.5, 0.5], abs=0.01)


@pytest.mark.parametrize("noise", [0.5, 1, 5, 50])
@pytest.mark.parametrize(("rounds", "delta"), [(1, 1e-5), (100, 1e-5), (1000, 1e-9)])
def test_the_budget_agrees_with_opendp(noise, rounds, delta):
    dp.enable_features("contrib")
    space = dp.atom_domain(T=float, nan=False), dp.absolute_distance(T=float)
    every = dp.c.make_composition([dp.m.make_gaussian(*space, scale=float(noise))] * rounds)
    budget = veilsum.privacy(noise=noise, rounds=rounds, delta=delta)
    assert budget.rho == pytest.approx(every.map(1.0))
    assert budget.epsilon == pytest.approx(
        dp.c.make_zCDP_to_approxDP(every).map(1.0).epsilon(delta)
    )
    assert veilsum.privacy(epsilon=budget.epsilon, rounds=rounds, delta=delta) == budget
    # One patient can move a clipped input twice as far as its distance from zeros.
    assert budget.patient_rho == pytest.approx(every.map(2.0))
    assert budget.patient_epsilon == pytest.approx(
        dp.c.make_zCDP_to_approxDP(every).map(2.0).epsilon(delta)
    )


def test_a_patients_epsilon_is_larger_and_twice_the_noise_brings_it_back():
    budget = veilsum.privacy(epsilon=8, rounds=10)
    assert budget.patient_epsilon == pytest.approx(18.85, abs=0.005)
    doubled = veilsum.privacy(noise=2 * budget.noise, rounds=10)
    assert doubled.patient_epsilon == pytest.approx(budget.epsilon)


@pytest.mark.parametrize(
    ("noise", "remedy"), [(110_000, "use field m61 at every client"), (1e6, "lower dp_noise")]
)
def test_noise_that_grows_near_the_fields_limit_is_warned_of(name, noise, remedy):
    def excess(round_, **options):
        options |= {"round": round_, "dp_clip": 1, "dp_noise": noise}
        result = local.run(lambda client: client.sum(np.zeros(100_000, "f4"), **options))[0]
        return result.noise_std / (noise * math.sqrt(3 / 2))

    with veilsum.LocalFederation(3, servers=1) as local:
        with pytest.warns(veilsum.RoundWarning, match=remedy) as caught:
            found = excess(name, field=None if "m61" in remedy else "m61")
        assert found > 1.05 and f"the noise is {found:.2f} times" in str(caught[0].message)
        if "m61" in remedy:
            with warnings.catch_warnings(action="error"):
                assert 1 <= excess(f"{name}/wider", field="m61") < 1.05


def test_the_command_gives_what_the_function_does():
    for known in ("noise", "epsilon"):
        printed = succeed("privacy", f"--{known}", 5, "--rounds", 100, "--delta", 1e-6, "--json")
        budget = veilsum.privacy(**{known: 5}, rounds=100, delta=1e-6)
        assert json.loads(printed) == dataclasses.asdict(budget)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"noise": 1, "epsilon": 1},
        {"noise": 0},
        {"epsilon": math.nan},
        {"noise": 1, "rounds": 0},
        {"noise": 1, "rounds": 1.5},
        {"noise": 1, "delta": 1},
    ],
)
def test_a_budget_that_means_nothing_is_refused(settings):
    with pytest.raises(veilsum.SetupError):
        veilsum.privacy(**settings)


def test_the_example_learns_less_with_noise(tmp_path):
    runs = train_private.compare(clients=6, rounds=3)
    clear, *noisy = (each.accuracy_by_round[-1] for each in runs)
    assert clear > 0.7 > max(noisy) and [each.epsilon for each in runs] == [None, 8, 2]
    train_private.plot([runs], tmp_path / "plot.svg")
    assert "ε = 2" in (tmp_path / "plot.svg").read_text()
