"""A client written from docs/protocol.md matches protocol 2's vectors and takes part in rounds."""

import json

import numpy as np
import pytest
import tomllib

from support.cluster import ROOT
from support.page_client import Member, PageClient, digest, fingerprint

unhex = bytes.fromhex


@pytest.mark.parametrize("vectors", json.loads((ROOT / "docs/test-vectors-2.json").read_text()))
def test_the_vectors(vectors):
    file, spec = tomllib.loads(vectors["federation_file"]), json.loads(vectors["spec"])
    secrets, own = vectors["clients"][1], vectors["client-2"]
    member = Member(file, unhex(secrets["key_seed"]), 1, vectors["round_name"], spec)
    assert fingerprint(file) == spec["details"]["federation_file"]
    assert member.context.hex() == vectors["context"]
    notice = member.message("joined", 1, digest(unhex(secrets["join"])))
    assert member.signing_key.sign(notice).hex() == own["joined_signature"]

    member.admit({i: unhex(client["join"]) for i, client in enumerate(vectors["clients"])})
    keys = {"view": member.view, "pad_seed": member.pad, "check_key": member.check_key}
    assert {name: key.hex() for name, key in keys.items()} == vectors["keys"]
    assert member.sealed_shares({0, 1}).hex() == own["shares_if_client-3_drops"]

    scale = 2 ** -spec["details"]["step_exponent"]
    values = [own["input"]["steps"], *(round(x * scale) for x in own["input"]["weights"])]
    seeds = [secrets["mask_key"], secrets["self_seed"] or "", own["noise_seed"]]
    assert [shard.hex() for shard in member.shards(values, *map(unhex, seeds))] == own["shards"]


@pytest.mark.parametrize(
    ("servers", "flags", "min_clients"),
    [
        (1, (), 4),
        (4, ("--colluding-clients", 1), 3),
        (4, ("--colluding-servers", 1, "--format", 2), 3),
    ],
)
def test_a_round_beside_veilsums_clients(cluster_of, servers, flags, min_clients):
    cluster = cluster_of(clients=4, servers=servers, flags=flags, paper=False).serve()
    inputs = {client: np.arange(5000) * (-3) ** client for client in range(1, min_clients + 1)}
    options = ("--min-clients", min_clients, "--grace", 1)
    jobs = [cluster.start(c, "sum", "r", inputs[c], *options) for c in inputs if c != 2]
    client = PageClient(cluster.file, cluster.key(2), "client-2", "r", 5000, min_clients)
    total = sum(inputs.values()).tolist()
    assert client.sum(inputs[2].tolist()) == total
    assert all(job.value().tolist() == total for job in jobs)
