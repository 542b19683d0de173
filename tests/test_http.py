"""The routes, as someone with curl and the OpenAPI file meets them."""

import re
import socket
import struct
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from support.cluster import ROOT, assert_problem, new_round

BINARY = {"Content-Type": "application/octet-stream"}
AS_JSON = {"Accept": "application/json"}


@pytest.fixture(scope="module")
def http(cluster):
    return cluster.http(1)


def test_the_four_calls(cluster, http):
    p = 2**61 - 1
    path = new_round(http, field="m61", shard_length=3, part_length=2)
    other = cluster.http(2)
    assert http.put(f"{path}/shards/client-1/1", json=[str(p - 1)]).status_code == 201
    assert (
        other.put(
            f"{path}/shards/client-2/1", content=struct.pack("<Q", 5), headers=BINARY
        ).status_code
        == 201
    )
    assert http.get(f"{path}/report").json() == {"server": "server-1", "received": []}
    assert http.put(f"{path}/shards/client-1/0", json=[1, "2"]).status_code == 201
    assert other.get(f"{path}/report").json()["received"] == ["client-1"]

    terms = [
        {"clients": ["client-2", "client-1"], "weight": str(p - 1)},
        {"clients": ["client-2"], "weight": 3},
    ]
    assert http.post(
        f"{path}/aggregates", json={"part": 1, "terms": terms}, headers=AS_JSON
    ).json() == ["11"]
    assert http.post(f"{path}/aggregates", json={"part": 1, "terms": terms}).content == struct.pack(
        "<Q", 11
    )
    assert_problem(
        http.post(f"{path}/aggregates", json={"part": 0, "terms": terms}), 409, "from client-2"
    )
    # A refusal must not be what the cache remembers.
    other.put(f"{path}/shards/client-2/0", json=[1, 1])
    assert http.post(
        f"{path}/aggregates", json={"part": 0, "terms": terms}, headers=AS_JSON
    ).json() == ["1", "0"]


def test_specs_and_shards_are_write_once(http):
    path, spec = (
        new_round(http),
        {"field": "m31", "clients": ["client-2", "client-1"], "shard_length": 2},
    )
    assert http.put(path, json=spec).status_code == 200
    assert_problem(
        http.put(path, json=spec | {"shard_length": 3}), 409, "shard_length is 2 in the round but 3"
    )
    part = f"{path}/shards/client-1/0"
    assert http.put(part, json=[1, 2]).status_code == 201
    assert http.put(part, content=struct.pack("<II", 1, 2), headers=BINARY).status_code == 200
    assert_problem(http.put(part, json=[1, 3]), 409, "other bytes")


def test_bad_requests_get_problem_documents(http):
    path = new_round(http)
    part, fresh = f"{path}/shards/client-1/0", path[:-12] + "0" * 12
    spec = {"field": "m31", "clients": ["client-1", "client-2"], "shard_length": 2}
    forged = {"kind": "joined", "sender": "client-2", "body": "", "signature": "AAAA"}

    def aggregate(clients, count=1):
        return http.post(
            f"{path}/aggregates",
            json={"part": 0, "terms": [{"clients": clients, "weight": 1}] * count},
        )

    for answer, status, words in [
        (http.put(part, json=[1]), 400, "must have 2 symbols"),
        (http.put(part, json=[1, 2**31 - 1]), 400, "below 2147483647"),
        (http.put(part, json=[1, -1]), 400, "add the modulus"),
        (http.put(part, json=[1, 2.5]), 400, "whole number"),
        (http.put(part, content=b"\xff" * 8, headers=BINARY), 400, "below 2147483647"),
        (http.put(part, content=b"[1, 234]"), 415, "Content-Type"),
        (http.put(f"{path}/shards/client-1/1", json=[1, 2]), 400, "from 0 to 0"),
        (http.put(f"{path}/shards/client-2/0", json=[1, 2]), 403, "own name"),
        (aggregate(["client-1", "client-1"]), 400, "twice"),
        (aggregate(["client-3"]), 400, "not in this round's cohort"),
        (aggregate(["client-1"], 1001), 400, "limit on terms"),
        (http.post(f"{path}/records", json={"records": [forged]}), 400, "signature"),
        (
            http.post(f"{path}/records", json={"records": [forged | {"kind": "shares"}]}),
            403,
            "only its sender",
        ),
        (http.get(f"{path}/notices?after=-1"), 400, "after"),
        (http.put(fresh, json=spec | {"clients": ["client-1", "nobody"]}), 400, "roster"),
        (http.put(fresh, json=spec | {"clients": ["client-1"] * 1001}), 400, "cohort limit"),
        (http.put(fresh, json=spec | {"min_clients": 1}), 400, "federation's 2"),
        (http.put(fresh, json=spec | {"shard_length": 2**63}), 400, "shard_length"),
        (http.put(fresh, json=spec | {"part_length": 0}), 400, "part_length"),
        (http.put(fresh, content=b"[" * 100_000), 400, "JSON depth"),
        (http.get(f"{fresh}/report"), 404, "PUT its spec"),
        (http.get("/v1/rounds/not-a-uuid"), 400, "UUID"),
        (http.get("/nowhere"), 404, "/docs"),
        (http.patch(path), 405, "Allow"),
    ]:
        assert_problem(answer, status, words)


def test_every_v1_route_wants_a_token_for_this_server(cluster, http):
    anonymous, misdirected = cluster.http(None), cluster.http(1, server=2, url=cluster.url(1))
    paths = yaml.safe_load(anonymous.get("/openapi.yaml").text)["paths"]
    guarded = [
        (method, path) for path, item in paths.items() for method in item if path.startswith("/v1")
    ]
    assert len(guarded) == 22
    for method, path in guarded:
        assert_problem(anonymous.request(method, re.sub("{.*?}", "0", path)), 401, "veilsum token")
        assert_problem(
            misdirected.request(method, re.sub("{.*?}", "0", path)), 401, "another server"
        )


@pytest.mark.parametrize(
    ("signed", "length", "status"), [(False, 1000, b"401"), (True, 2**20 + 1, b"413")]
)
def test_a_refusal_does_not_wait_for_the_body(cluster, http, signed, length, status):
    token = f"Authorization: {http.headers['Authorization']}\r\n" if signed else ""
    with socket.create_connection(("127.0.0.1", cluster.ports[1]), timeout=20) as link:
        link.sendall(f"PUT {new_round(http)} HTTP/1.1\r\nHost: x\r\n{token}".encode())
        link.sendall(f"Content-Length: {length}\r\n\r\n".encode())
        assert link.recv(4096).split()[1] == status


def test_the_docs_come_from_the_binary(cluster):
    http = cluster.http(None)
    assert http.get("/openapi.yaml").text == (ROOT / "openapi.yaml").read_text()
    page = http.get("/docs", follow_redirects=True)
    assets = re.findall(r'(?:src|href)="([^"]+)"', page.text)
    assert len(assets) > 3
    for asset in assets:
        assert "//" not in asset and http.get(page.url.join(asset)).is_success
    assert "../openapi.yaml" in http.get("/docs/swagger-initializer.js").text


def test_schemathesis_finds_no_answer_outside_the_spec(cluster_of):
    cluster = cluster_of().serve(only=[1])
    http = cluster.http(1)
    # The round of the document's examples, so that requests get past the 404.
    example = "/v1/rounds/7d444840-9dc0-11d1-b245-5ffdce74fad2"
    http.put(example, json={"field": "m31", "clients": ["client-1", "client-2"], "shard_length": 2})
    http.put(f"{example}/shards/client-1/0", json=[17, 42])
    # With a second client in it, a DELETE leaves the round in place.
    cluster.http(2).put(f"{example}/shards/client-2/0", json=[1, 2])
    (cluster.folder / "schemathesis.toml").write_text(
        f'[parameters]\n"path.round" = "{example[11:]}"\n"query.wait" = 0\n'
    )
    conformance = ["status_code", "content_type", "response_schema", "response_headers"]
    checks = ",".join(
        ["not_a_server_error", "ignored_auth", *(f"{c}_conformance" for c in conformance)]
    )
    command = [
        Path(sys.executable).parent / "schemathesis",
        "run",
        ROOT / "openapi.yaml",
        "--url",
        cluster.url(1),
    ]
    command += ["--header", f"Authorization: {http.headers['Authorization']}", "--checks", checks]
    command += ["--seed", "1", "--max-examples", "40"]
    done = subprocess.run(command, cwd=cluster.folder, capture_output=True, text=True)
    assert done.returncode == 0 and re.search(r"Tested: 25\b", done.stdout), done.stdout
