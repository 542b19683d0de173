"""The release that brought protocol 2, beside this build. scripts/build-released makes it."""

import itertools
import uuid

import numpy as np
import pytest

from support.assassin import Assassin
from support.cluster import BINARY, Cluster, succeed
from support.page_client import PageClient
from support.page_mean import WeightedMean


def normal(client, length, dtype):
    return (np.random.default_rng(client).standard_normal(length) / 10).astype(dtype)


#: A call for each way that numbers travel: its command, length, dtype and flags.
CALLS = {
    "integers": ("sum", 50, "i8", []),
    "short floats": ("mean", 500, "f4", ["--weight", 0.3]),
    "ranged floats": ("mean", 20_000, "f4", ["--weight", 0.3]),
    "ranged float16": ("sum", 20_000, "f2", []),
    "ranged float64": ("mean", 20_000, "f8", ["--weight", 1200]),
    "a bound": ("mean", 5000, "f4", ["--weight", 7, "--bound", 0.25, "--clip"]),
    "noise": ("mean", 20_000, "f4", ["--dp-clip", 1, "--dp-noise", 0.01]),
}


def start(cluster, client, name, call, *more, **options):
    command, length, dtype, flags = CALLS[call]
    data = normal(client, length, dtype) + (dtype == "i8") * np.arange(length, dtype=dtype)
    return cluster.start(client, command, name, data, *flags, *more, **options)


@pytest.fixture(scope="module")
def mixed(tmp_path_factory, released_2):
    """A federation that the release made, with two of its four servers upgraded."""
    with Cluster(tmp_path_factory.mktemp("mixed"), 4, 4, binary=released_2) as cluster:
        cluster.serve(only=[1, 3]).binary = BINARY
        yield cluster.serve(only=[2, 4])


@pytest.mark.parametrize("call", CALLS)
def test_the_two_builds_finish_one_round_together(mixed, released_2, name, call):
    builds = [released_2, BINARY] * 2
    jobs = [start(mixed, c, name, call, binary=build) for c, build in enumerate(builds, 1)]
    summaries = [job.summary() for job in jobs]
    jobs += [mixed.start(1, "fetch", name, binary=build) for build in builds[:2]]
    summaries += [job.summary() for job in jobs[4:]]
    assert len({job.out.read_bytes() for job in jobs}) == 1
    assert len({(each["max_error"], len(each["contributors"])) for each in summaries}) == 1


def test_so_they_do_with_a_dropout_and_each_takes_the_others_file(mixed, released_2):
    flags = ("--min-clients", 3, "--grace", 0.5)
    for number, builds in enumerate([[released_2, BINARY, BINARY], [BINARY, *[released_2] * 2]]):
        jobs = [
            mixed.start(client, "sum", number, np.full(20_000, client, "f4"), *flags, binary=build)
            for client, build in enumerate(builds, 1)
        ]
        assert all((job.value() == 6).all() for job in jobs)
        assert succeed("check", *mixed.credentials(1), binary=builds[0]).count("accepts") == 4


@pytest.mark.parametrize("call", CALLS)
def test_each_build_repeats_the_others_upload_byte_for_byte(trio, released_2, name, call):
    assassin, others = Assassin(trio), [start(trio, client, name, call) for client in (2, 3)]
    main = trio.declared(name, 2).rpartition("/")[2]
    rounds = [str(uuid.uuid5(uuid.UUID(main), "range"))] * ("ranged" in call) + [main]
    for round_, build in itertools.product(rounds, [released_2, BINARY, released_2]):
        own = {"file": assassin.view, "binary": build}
        assassin.kill(lambda own=own: start(trio, 1, name, call, **own).process, "/shards/", round_)
    last = start(trio, 1, name, call, file=assassin.view)
    assert len({job.value().tobytes() for job in (last, *others)}) == 1
    assert len(assassin.uploads) == len(rounds) and min(assassin.sendings.values()) >= 3
    assert all(len(bodies) == 1 for bodies in assassin.uploads.values())


def test_released_servers_carry_a_dequantised_mean_and_a_released_client_is_told(mixed, released_2):
    flags = ("--min-clients", 3, "--grace", 2)
    jobs = [start(mixed, c, "moved", "short floats", *flags, "--dequantise") for c in (1, 2, 3)]
    old = start(mixed, 4, "moved", "short floats", *flags, binary=released_2)
    assert "details.dequantise is true in theirs but absent in yours" in old.failure()
    plain = sum(normal(client, 500, "f4").astype("f8") for client in (1, 2, 3)) / 3
    assert all(np.abs(job.value() - plain).max() <= job.result["max_error"] < 1e-6 for job in jobs)


@pytest.mark.parametrize("is_released", [True, False], ids=["unnoticed", "noticed"])
def test_a_sum_that_wraps_under_the_false_ranges_of_a_member_that_has_left(
    cluster_of, released_2, is_released
):
    cluster, data = cluster_of(clients=5, servers=1).serve(), np.full(40_960, 1.2, "f4")
    own = WeightedMean({"arr_0": ("float32", [0.0] * len(data))}, 1, 5)
    cheat = PageClient(cluster.file, cluster.key(5), "client-5", 4)
    flags = ("--weight", 1, "--min-clients", 4, "--grace", 5)
    build = released_2 if is_released else BINARY
    jobs = [cluster.start(c, "mean", "r", data, *flags, binary=build) for c in (1, 2, 3, 4)]
    # Any three honest figures add up to more than this, so no total is below a client's own.
    cheat.weighted_sums("r", own, forge=lambda _: -3.5, leaves_early=True)
    for job in jobs:
        if is_released:
            assert np.abs(job.value() - data).max() > 1 and job.result["dropped"] == ["client-5"]
        else:
            assert "larger than the clients' ranges allow" in job.failure()
    if not is_released:
        assert "ranges allow" in cluster.start(5, "fetch", "r").failure()
