"""A client written from docs/protocol.md matches protocol 2's vectors and takes part in rounds."""

import json

import numpy as np
import pytest
import tomllib

from support.cluster import ROOT, name_id
from support.page_client import PageClient
from support.page_member import Member, fingerprint, hash_of, id_of
from support.page_numbers import Window, calibrate

unhex = bytes.fromhex


@pytest.mark.parametrize("vectors", json.loads((ROOT / "docs/test-vectors-2.json").read_text()))
def test_the_vectors(vectors):
    file, spec = tomllib.loads(vectors["federation_file"]), json.loads(vectors["spec"])
    secrets, own = vectors["clients"][1], vectors["client-2"]
    details, round_ = spec["details"], id_of(spec)
    assert spec["name"] == str(name_id(file["id"], vectors["round_name"]))
    assert vectors["round_id"] == str(round_)
    member = Member(file, unhex(secrets["key_seed"]), 1, round_, spec, details["block_length"])
    assert fingerprint(file) == spec["details"]["federation_file"]
    assert member.context.hex() == vectors["context"]
    notice = member.message("joined", 1, hash_of(unhex(secrets["join"])))
    assert member.signing_key.sign(notice).hex() == own["joined_signature"]

    exponents = [details["step_exponent"]] if "step_exponent" in details else []
    joins = {i: member.read_join(unhex(each["join"])) for i, each in enumerate(vectors["clients"])}
    assert member.read_excerpt(unhex(own["excerpt_of_client-1"])) == joins[0]
    member.admit(joins, exponents)
    keys = {"view": member.view, "pad_seed": member.pad, "check_key": member.check_key}
    assert {name: key.hex() for name, key in keys.items()} == vectors["keys"]
    if spec["min_clients"] < len(joins):
        assert member.sealed_shares(joins.keys() - {2}).hex() == own["shares_if_client-3_drops"]

    floats, integers = own["input"]["weights"], [own["input"].get("steps")]
    values = [] if "dp_clip" in details else Window(0, 64, spec).split(integers)
    if "dp_clip" in details:
        exponent, delta, sigma = calibrate(spec, len(floats), file["colluding_clients"])
        assert ([exponent], {"sensitivity": delta, "sigma": sigma}) == (
            exponents,
            vectors["privacy"],
        )
        factor = float(details["dp_clip"]) / np.linalg.norm(floats) / 2**exponent
        assert [round(x * factor) for x in floats] == own["rounded"]
        assert [spec["clients"][n] for n in sorted(member.neighbours(1))] == own["neighbours"]
        values += map(int.__add__, own["rounded"], own["noise"])
    elif exponents:
        values += [round(x * 2 ** -exponents[0]) for x in floats]
    else:
        values += Window(-160, 128, spec).split(floats)
    seeds = [secrets["mask_key"], secrets["self_seed"] or "", own["noise_seed"]]
    assert [shard.hex() for shard in member.shards(values, *map(unhex, seeds))] == own["shards"]


@pytest.mark.parametrize(
    ("servers", "flags", "min_clients"),
    [
        (1, (), 4),
        (1, ("--colluding-clients", 0), 4),
        (4, ("--colluding-clients", 1), 3),
        (4, ("--colluding-servers", 1, "--format", 2), 3),
    ],
)
def test_a_round_beside_veilsums_clients(cluster_of, servers, flags, min_clients):
    cluster = cluster_of(clients=4, servers=servers, flags=flags).serve()
    inputs = {client: np.arange(2000) ** 5 * (-3) ** client for client in range(1, min_clients + 1)}
    options = ("--min-clients", min_clients, "--grace", 1)
    jobs = [cluster.start(c, "sum", "r", inputs[c], *options) for c in inputs if c != 2]
    client = PageClient(cluster.file, cluster.key(2), "client-2", min_clients)
    total = sum(inputs.values()).tolist()
    assert client.sum("r", inputs[2].tolist()) == total
    assert all(job.value().tolist() == total for job in jobs)


def model(client):
    """Runs of many sizes, one of them zeros, and a tail."""
    sizes = np.resize(np.repeat([1, 0, 1e-30, 1e20], 1024), 17_000)
    return (np.random.default_rng(client).normal(size=17_000) * sizes).astype("f4")


@pytest.mark.parametrize(("servers", "min_clients"), [(1, 3), (4, 2)])
def test_a_pair_of_rounds_beside_veilsums_clients(cluster_of, servers, min_clients):
    cluster = cluster_of(servers=servers).serve()
    options = ("--min-clients", min_clients, "--grace", 60)
    jobs = [cluster.start(c, "mean", "r", model(c), "--weight", c / 7, *options) for c in (1, 3)]
    client = PageClient(cluster.file, cluster.key(2), "client-2", min_clients)
    mean = np.array(client.mean("r", model(2).tolist(), 2 / 7), "f8")
    plain = sum(client * model(client).astype("f8") for client in (1, 2, 3)) / 6
    assert np.allclose(mean[2048:3072], plain[2048:3072], rtol=0, atol=1e-37)
    for job in jobs:
        assert np.allclose(job.value(), mean, rtol=2**-23, atol=1e-45)


def test_a_member_whose_ranges_are_negative_gets_no_input_from_the_others(cluster_of):
    cluster = cluster_of(servers=1).serve()
    jobs = [cluster.start(c, "mean", "r", model(c), "--weight", 1) for c in (1, 3)]
    client = PageClient(cluster.file, cluster.key(2), "client-2", 3)
    assert client.mean("r", model(2).tolist(), 1, forge=lambda figure: -9 * figure) is None
    assert all("sent a false one" in job.failure() for job in jobs)
    report = cluster.http(1).get(f"{cluster.declared('r')}/report")
    assert report.json()["received"] == []
