"""Faults that pass cost no round, and those that stay are blamed on the right party."""

import asyncio
import os
import re
import signal
import threading
import time

import pytest

from support.cluster import Cluster, eventually
from support.outcomes import TIMEOUT, Blame, assert_sum, await_notices, blame, blame_in, vector
from support.proxy import Message, holding, hooked, never

pytestmark = pytest.mark.usefixtures("side_by_side")

#: Enough int64 values for SQLite to keep the round's shards in a file of their own.
LARGE = 400_000
PAIR = ("--cohort", "client-1,client-2")


@pytest.fixture(scope="module")
def four(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("four"), servers=4) as cluster:
        yield cluster.serve()


def start(cluster, client, name, *flags, length=9, **options):
    return cluster.start(client, "sum", name, vector(client, length), *TIMEOUT, *flags, **options)


@pytest.mark.parametrize(("notice", "held"), [("joined", "/v1/"), ("uploaded", "/shards/")])
def test_the_grace_pauses_while_the_only_server_is_down(cluster_of, notice, held):
    cluster, is_back, grace = cluster_of(servers=1).serve(), threading.Event(), 10
    flags, view = ("--min-clients", 2, "--grace", grace), holding(cluster, held, is_back.is_set)
    jobs = [start(cluster, 3, "r", *flags, file=view)]
    jobs += [start(cluster, client, "r", *flags) for client in (1, 2)]
    await_notices(cluster, "r", notice, [1, 2])
    cluster.kill(1)
    time.sleep(grace + 1)
    cluster.serve()
    # By now the others have tried the server again, and would have gone on if their grace was over.
    time.sleep(2.5)
    is_back.set()
    assert_sum(jobs, [1, 2, 3])


def flipped(answer):
    return Message(answer.head, bytes([answer.body[0] ^ 1]) + answer.body[1:])


@pytest.mark.parametrize("lies", [1, 1000], ids=["once", "always"])
def test_a_wrong_answer_while_the_only_other_holder_is_down(cluster_of, lies):
    cluster, wrong_answers = cluster_of(servers=3).serve(), []

    def link(server):
        """Whichever server is first asked for a sum is wrong, and the other is down for 8 s."""

        async def hook(request, forward):
            liar, since = wrong_answers[0] if wrong_answers else (server, None)
            if liar != server and time.monotonic() < since + 8:
                raise ConnectionResetError
            if liar == server and "/aggregates" in request.path and len(wrong_answers) < lies:
                wrong_answers.append((server, time.monotonic()))
                return flipped(await forward(request))
            return await forward(request)

        return hook

    views = {1: hooked(cluster, {1: link(1), 2: link(2)}), 2: cluster.view(dead=[3])}
    jobs = [start(cluster, client, "r", *PAIR, file=view) for client, view in views.items()]
    assert_sum(jobs, [1, 2])
    assert jobs[0].result["suspects"] == [f"server-{wrong_answers[0][0]}"]


def test_one_flipped_bit_from_a_lone_server(trio, name):
    spoilt = []

    async def flip_once(request, forward):
        answer = await forward(request)
        if "/aggregates" in request.path and not spoilt:
            spoilt.append(answer := flipped(answer))
        return answer

    view = hooked(trio, {1: flip_once})
    assert_sum([start(trio, 1, name, *PAIR, file=view), start(trio, 2, name, *PAIR)], [1, 2])
    assert spoilt


def test_a_lost_upload_is_sent_again_once_the_quorum_needs_it(four, name):
    lost, cut = [], []

    async def lose_one(request, forward):
        if "/shards/" in request.path and not lost:
            lost.append(request)
            await never()
        return await forward(request)

    async def die_at_the_upload(request, forward):
        if cut or "/shards/" in request.path:
            cut.append(request)
            raise ConnectionResetError
        return await forward(request)

    view = hooked(four, {1: lose_one, 2: die_at_the_upload})
    assert_sum([start(four, 1, name, *PAIR, file=view), start(four, 2, name, *PAIR)], [1, 2])
    assert lost and cut


class Rosters:
    """Four servers that each have their own copy of the federation file, and three clients."""

    def __init__(self, cluster_of):
        self.cluster = cluster = cluster_of(servers=4)
        self._files = {server: cluster.view() for server in cluster.ports}
        for server, file in self._files.items():
            cluster.launch(server, "--federation", file)
        for server in self._files:
            cluster.wait_ready(cluster.url(server))

    def remove(self, client, server):
        entry = rf'\[\[clients]]\nname = "client-{client}"\n.*\n'
        self._load(re.sub(entry, "", self.cluster.file.read_text()), client, server, 401)

    def restore(self, client, server):
        self._load(self.cluster.file.read_text(), client, server, 200)

    def _load(self, text, client, server, status):
        self._files[server].write_text(text)
        self.cluster.processes[server].send_signal(signal.SIGHUP)
        http = self.cluster.http(client, server)
        eventually(lambda: http.get("/v1/server").status_code == status)

    def start_refused(self, missing):
        """Starts client 1, which server 1 refuses until its roster has the `missing` client."""
        refused = threading.Event()

        async def watch(request, forward):
            answer = await forward(request)
            if request.head.startswith(b"PUT") and not answer.ok:
                refused.set()
            return answer

        self.remove(missing, server=1)
        job = start(self.cluster, 1, "r", file=hooked(self.cluster, {1: watch}))
        assert refused.wait(90)
        await_notices(self.cluster, "r", "joined", [1], server=2)
        self.restore(missing, server=1)
        return job


@pytest.mark.parametrize("missing", [1, 3], ids=["the caller", "another member"])
def test_a_server_whose_roster_is_repaired_is_asked_again(cluster_of, missing):
    rosters = Rosters(cluster_of)
    first = rosters.start_refused(missing)
    rosters.cluster.kill(2)
    assert_sum([first, *(start(rosters.cluster, client, "r") for client in (2, 3))], [1, 2, 3])


def test_refusals_by_two_servers_in_turn_do_not_add_up(cluster_of):
    rosters = Rosters(cluster_of)
    first = rosters.start_refused(missing=1)
    rosters.remove(1, server=2)
    assert_sum([first, *(start(rosters.cluster, client, "r") for client in (2, 3))], [1, 2, 3])


def test_two_servers_that_keep_refusing_end_the_round(cluster_of):
    rosters = Rosters(cluster_of)
    for server in (1, 2):
        rosters.remove(1, server)
    assert blame(start(rosters.cluster, 1, "r")) == Blame([], [1, 2])


def after_the_first_upload(cluster, damage, is_gone, length=9):
    """Starts two clients, and lets client 2 upload only after `damage` to client 1's shards."""
    is_damaged = threading.Event()
    view = holding(cluster, "/shards/", is_damaged.is_set)
    jobs = [start(cluster, c, "r", length=length, file=file) for c, file in [(1, None), (2, view)]]
    for server in cluster.ports:
        await_notices(cluster, "r", "uploaded", [1], server)
    if is_gone:
        jobs[0].process.kill()
    damage(cluster)
    is_damaged.set()
    return jobs


def delete_the_file(cluster):
    shard_file(cluster).unlink()


def halve_the_file(cluster):
    os.truncate(file := shard_file(cluster), file.stat().st_size // 2)


def shard_file(cluster):
    return cluster.folder / f"server-1.db-shards-{cluster.declared('r').rpartition('/')[2]}"


def lose_three_databases_in_turn(cluster):
    report = f"{cluster.declared('r')}/report"
    for server in (1, 2, 3):
        cluster.kill(server)
        for file in cluster.folder.glob(f"server-{server}.db*"):
            file.unlink()
        http = cluster.serve(only=[server]).http(2, server)
        # A client has put the round back before the next server fails.
        eventually(lambda http=http: http.get(report).is_success)


@pytest.mark.parametrize("damage", [delete_the_file, halve_the_file])
def test_a_damaged_shard_file_is_filled_again(cluster_of, damage):
    cluster = cluster_of(servers=1, clients=2).serve()
    assert_sum(after_the_first_upload(cluster, damage, False, LARGE), [1, 2], LARGE)


@pytest.mark.parametrize("damage", [delete_the_file, halve_the_file])
def test_a_damaged_shard_whose_client_is_gone_is_named_with_its_server(cluster_of, damage):
    cluster = cluster_of(servers=1, clients=2).serve()
    _, second = after_the_first_upload(cluster, damage, True, LARGE)
    assert blame(second) == Blame([1], [1])


def test_shards_are_sent_again_to_servers_that_lose_their_databases(cluster_of):
    cluster = cluster_of(servers=4, clients=2).serve()
    assert_sum(after_the_first_upload(cluster, lose_three_databases_in_turn, False), [1, 2])


def test_lost_shards_whose_client_is_gone_are_named_with_their_servers(cluster_of):
    cluster = cluster_of(servers=4, clients=2).serve()
    _, second = after_the_first_upload(cluster, lose_three_databases_in_turn, True)
    assert blame(second) == Blame([1], [1, 2, 3])


def test_a_server_whose_votes_are_not_awaited_is_not_called_silent(four, name):
    late_votes = []

    async def vote_against(request, forward):
        answer = await forward(request)
        if "/decisions/" not in request.path:
            return answer
        body = answer.body.replace(b'"granted":true', b'"granted":false')
        head = re.sub(rb"(?i)(content-length: )\d+", rb"\g<1>%d" % len(body), answer.head)
        return Message(head, body)

    async def vote_late(request, forward):
        if "/decisions/" in request.path:
            late_votes.append(request)
            await asyncio.sleep(0.3)
        return await forward(request)

    # Two votes against end each ballot before server 3 has answered, so the round must time out.
    view = hooked(four, {1: vote_against, 2: vote_against, 3: vote_late}, dead=[4])
    flags = ("--min-clients", 2, "--grace", 0, "--timeout", 10)
    for job in [four.start(c, "sum", name, vector(c), *flags, file=view) for c in (1, 2)]:
        message = job.failure()
        assert "did not answer: server-4" in message and "server-3" not in message, message
        assert 3 not in blame_in(job.stderr).servers
    assert late_votes
