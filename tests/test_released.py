"""The released binary beside this one. scripts/build-released makes it."""

import numpy as np
import pytest

from support.cluster import BINARY, run, succeed
from test_docs import bash, blocks


@pytest.fixture
def old(cluster_of, released):
    """A federation that the release made, on four of its servers."""
    flags = ["--colluding-servers", 1]
    return cluster_of(clients=4, servers=4, flags=flags, binary=released).serve()


def restart(cluster, servers, binary):
    cluster.binary = binary
    for server in servers:
        cluster.kill(server)
        cluster.serve(only=[server])


def sums(cluster, name, binaries, *flags):
    jobs = []
    for client, cluster.binary in enumerate(binaries, 1):
        jobs.append(cluster.start(client, "sum", name, np.array([client, 0.5]), *flags))
    return [job.value().tolist() for job in jobs]


def test_releases_mix_as_clients_and_servers_in_format_1(old, released):
    restart(old, [1, 3], BINARY)
    assert sums(old, "all", [released, BINARY] * 2) == [[10, 2]] * 4
    dropouts = ("--min-clients", 3, "--grace", 1)
    assert sums(old, "old first", [released, BINARY, BINARY], *dropouts) == [[6, 1.5]] * 3
    assert sums(old, "new first", [BINARY, released, released], *dropouts) == [[6, 1.5]] * 3
    for binary in (released, BINARY):
        assert succeed("check", *old.credentials(1), binary=binary).count("accepts client-1") == 4
        assert (
            succeed("fetch", *old.credentials(4), "--round", "new first", binary=binary)
            == "[6, 1.5]\n"
        )


def test_a_running_federation_moves_to_format_2(old, released):
    assert sums(old, "before", [released] * 4) == [[10, 2]] * 4
    restart(old, old.ports, BINARY)
    # As an editor may have saved it, with a byte-order mark right before the format.
    text = old.file.read_text()
    old.file.write_text(text[text.index("format = 1") :], "utf-8-sig", newline="\r\n")
    for _ in range(2):
        bash(blocks("docs/reference/format-1.md", "bash")[0], old.folder)
    restart(old, old.ports, BINARY)
    report = succeed("check", *old.credentials(1))
    assert "colluding_servers all" in report and "Format 2" in report

    assert sums(old, "after", [BINARY] * 3, "--min-clients", 3, "--grace", 1) == [[6, 1.5]] * 3
    earlier = old.credentials(1, old.folder / "federation.toml.format-1")
    assert succeed("fetch", *earlier, "--round", "before") == "[10, 2]\n"
    assert "is in format 1" in succeed("status", *old.credentials(1), "--round", "before")
    assert "new round name" in old.start(1, "sum", "before", np.array([1, 0.5])).failure()


def test_a_server_too_old_for_format_2_is_named_as_that(old):
    restart(old, [3, 4], BINARY)
    old.file.write_text(old.file.read_text().replace("format = 1", "format = 2"))
    too_old = "its veilsum is too old for format 2"
    assert run("check", "--federation", old.file).stdout.count(too_old) == 2
    message = old.start(1, "sum", "r", np.array([1])).failure()
    assert f"server-1, server-2 refused the round: {too_old}" in message

    restart(old, [2], BINARY)
    jobs = [old.start(client, "sum", "other", np.array([client])) for client in (1, 2, 3, 4)]
    assert [job.value() for job in jobs] == [10] * 4
    assert f"server-1 is out of this round: {too_old}" in jobs[0].stderr
