"""Each of these ends in a clear error and no output file."""

import numpy as np
import pytest

from support.cluster import eventually, name_id, run, succeed
from support.proxy import Message, Proxy, never

GOOD = np.zeros((2, 3), np.float32)


@pytest.mark.parametrize(
    ("data", "flags", "words"),
    [
        (np.array([[0, 0], [0, np.nan]]), [], '"arr_0" has NaN or infinity at index [1, 1]'),
        (np.array([0, 4e38]), [], "out of range at index [1]: floats must be below 2^128"),
        (np.array([2.5]), ["--field", "m31", "--bound", 2], "declare a larger bound"),
        (GOOD, ["--field", "m31", "--clip"], "field m31 needs bound"),
        (GOOD, ["--weight", -1], "weight must be a finite number, zero or more"),
        (GOOD, ["--max-weight", 100], "this client has no weight"),
        (GOOD, ["--min-clients", 1], "federation file's min_clients (2)"),
        (GOOD, ["--cohort", "client-1,nobody"], '"nobody", which is not in the federation file'),
        (GOOD, ["--cohort", "client-2,client-3"], "must include this client"),
        (np.zeros((2**40, 0)), [], f"{2**24} empty rows"),
        (np.array([1j]), [], "has dtype <c16"),
    ],
)
def test_a_bad_input_is_refused_before_anything_is_sent(cluster, name, data, flags, words):
    assert words in cluster.start(1, "mean", name, data, *flags).failure()
    assert "no such round" in cluster.start(1, "fetch", name).failure()


@pytest.mark.parametrize(
    ("data", "flags", "words"),
    [
        (np.array([0, 3e6]), [], "out of range at index [1]: |value| may be at most 1048576"),
        (GOOD, ["--field", "m31"], "field m31 needs bound"),
        (GOOD, ["--weight", 1, "--dequantise"], "dequantise needs format 2"),
    ],
)
def test_so_is_what_only_format_1_cannot_take(format_1, name, data, flags, words):
    assert words in format_1.start(1, "mean", name, data, *flags).failure()
    assert "no such round" in format_1.start(1, "fetch", name).failure()


def test_a_truncated_file(cluster, name, tmp_path):
    np.save(path := tmp_path / "cut.npy", np.zeros(1000))
    path.write_bytes(path.read_bytes()[:-8])
    assert "cut.npy: it is truncated" in cluster.start(1, "sum", name, path).failure()


def test_an_unusable_output_path_does_not_use_up_the_round(cluster, name, tmp_path):
    np.savez(path := tmp_path / "two.npz", a=GOOD, b=GOOD)
    for out, words in [
        ("absent/x.npz", "check the path"),
        ("x.npy", "holds one tensor"),
        ("x.pt", ".safetensors"),
    ]:
        done = run("sum", *cluster.credentials(1), "--round", name, path, "--out", tmp_path / out)
        assert done.returncode == 1 and words in done.stderr
    assert "no such round" in cluster.start(1, "fetch", name).failure()


def test_all_weights_zero(cluster, name):
    jobs = [cluster.start(client, "mean", name, GOOD, "--weight", 0) for client in (1, 2, 3)]
    assert all("weights add up to zero" in job.failure() for job in jobs)


@pytest.mark.parametrize(("fixture", "theirs"), [("cluster", "theirs"), ("format_1", "the round")])
def test_one_client_with_another_spec(request, name, fixture, theirs):
    cluster = request.getfixturevalue(fixture)
    waiting = [cluster.start(client, "mean", name, GOOD, "--timeout", 6) for client in (1, 2)]
    for server in cluster.ports:
        http, path = cluster.http(1, server), f"/v1/rounds/{name_id(cluster.id, name)}"
        if fixture == "cluster":
            path = cluster.declared(name, 1, server)
        eventually(lambda http=http, path=path: http.get(path).is_success)
    edited, foreign = cluster.view(), cluster.view()
    edited.write_text(edited.read_text().replace("stragglers = 1", "stragglers = 0"))
    foreign.write_text(foreign.read_text().replace(cluster.id, "another"))
    for data, flags, file, words in [
        (GOOD.T, [], None, f"arr_0.shape is [2,3] in {theirs} but [3,2] in yours"),
        (GOOD, ["--bound", 4], None, f'bound is absent in {theirs} but "4" in yours'),
        (GOOD, ["--weight", 4], None, f'"mean" in {theirs} but "weighted-mean"'),
        (GOOD, [], edited, "federation_file is"),
        (GOOD, [], foreign, "for another server or federation"),
    ]:
        assert words in cluster.start(3, "mean", name, data, *flags, file=file).failure()
    assert all("Missing clients: client-3." in job.failure() for job in waiting)


def test_a_timeout_after_the_upload_warns_against_a_retry_without_the_missing(cluster, name):
    async def hold_shards(request, forward):
        return await (never() if "/shards/" in request.path else forward(request))

    flags = ("--cohort", "client-1,client-2", "--timeout", 6)
    with Proxy(cluster.ports[1], hold_shards) as url:
        slow = cluster.start(2, "sum", name, GOOD, *flags, file=cluster.view([2], {1: url}))
        message = cluster.start(1, "sum", name, GOOD, *flags).failure()
        assert "Missing clients: client-2." in message and "Another attempt" not in message
        assert "Do not send the same inputs again" in message
        assert "while uploading" in slow.failure()


def test_a_reused_round_name(cluster, name):
    for job in [cluster.start(client, "sum", name, GOOD) for client in (1, 2, 3)]:
        job.summary()
    again = [cluster.start(client, "sum", name, GOOD) for client in (1, 2, 3)]
    assert all("the round name was used before" in job.failure() for job in again)


def test_a_command_that_fails_at_once_blames_no_healthy_server(cluster, name):
    for job in [cluster.start(client, "sum", name, GOOD) for client in (1, 2, 3)]:
        job.summary()
    # Each of these exits with calls still open, which race with its shutdown.
    for _ in range(15):
        for job in [cluster.start(client, "sum", name, GOOD) for client in (1, 2, 3)]:
            assert job.failure() == job.stderr.strip()


def test_one_dead_link_too_many(cluster, name):
    message = cluster.start(
        1, "sum", name, GOOD, "--timeout", 2, file=cluster.view([2, 5])
    ).failure()
    assert "did not answer: server-2 (Connection refused" in message and "server-5" in message
    assert "can do without 1 only" in message


def test_a_redirect_is_not_followed(cluster, name):
    followed = []

    async def note(request, forward):
        followed.append(request.path)
        return await forward(request)

    async def redirect(request, _):
        head = (
            f"HTTP/1.1 307 Moved\r\nlocation: {target}{request.path}\r\ncontent-length: 0\r\n\r\n"
        )
        return Message(head.encode(), b"")

    with Proxy(cluster.ports[2], note) as target, Proxy(cluster.ports[2], redirect) as url:
        view = cluster.view(dead=[1], via={2: url})
        assert (
            "HTTP 307" in cluster.start(1, "sum", name, GOOD, "--timeout", 2, file=view).failure()
        )
    assert not followed


def test_init_and_keygen_never_overwrite(cluster, tmp_path):
    entry = succeed("keygen", "--out", key := tmp_path / "north.key")
    assert entry.startswith('[[clients]]\nname = "north"\npublic_key = "veilsum-public-1-')
    before = key.read_bytes(), cluster.key(1).read_bytes()
    assert "never overwritten" in run("keygen", "--out", key).stderr
    assert "never overwritten" in run("init", cluster.folder).stderr
    assert before == (key.read_bytes(), cluster.key(1).read_bytes())
    impossible = run("init", tmp_path / "x", "--servers", 4, "--colluding-servers", 2)
    assert "nearest that works is servers 5" in impossible.stderr
    assert not (tmp_path / "x").exists()


def test_in_format_1_a_timeout_tells_another_spec_from_a_dead_server(format_1, name):
    spec = {"field": "m31", "clients": ["client-1", "client-2"], "shard_length": 2}
    format_1.http(2, server=6).put(f"/v1/rounds/{name_id(format_1.id, name)}", json=spec)
    message = format_1.start(1, "sum", name, GOOD, "--timeout", 4).failure()
    assert "other tensors or options" in message and "did not answer" not in message


def test_status_with_no_server_in_reach(cluster, name):
    done = run("status", *cluster.credentials(1, cluster.view(dead=range(1, 7))), "--round", name)
    assert "cannot reach server-1" in done.stderr and "veilsum check" in done.stderr
