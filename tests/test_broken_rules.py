"""One member breaks a rule. The others finish without it, or name as few parties as they can."""

import contextlib
import time

import numpy as np
import pytest

import veilsum
from support import rogue
from support.cluster import Cluster, eventually
from support.outcomes import TIMEOUT, Blame, assert_sum, await_notices, blame, numbers, vector
from support.proxy import holding

pytestmark = pytest.mark.usefixtures("side_by_side")

#: The member that breaks a rule, unless a test says otherwise.
M = 5
HONEST = [1, 2, 3, 4]
#: A grace that has to run out, and one for rounds in which every client must get in.
SHORT, LONG = 6, 60


@pytest.fixture(scope="module")
def four(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("four"), clients=5, servers=4) as cluster:
        yield cluster.serve()


@pytest.fixture(scope="module")
def one(tmp_path_factory):
    """A third of the work, for breaches in which the number of servers plays no part."""
    with Cluster(tmp_path_factory.mktemp("one"), clients=5, servers=1) as cluster:
        yield cluster.serve()


@pytest.fixture(scope="module")
def four_released(tmp_path_factory, released_2, four):
    """Servers that check less than today's, for today's clients."""
    with Cluster(tmp_path_factory.mktemp("released"), 5, 4, binary=released_2) as cluster:
        cluster.serve().binary = four.binary
        yield cluster


@pytest.fixture(scope="module")
def clusters(one, four):
    return {1: one, 4: four}


class Round(contextlib.ExitStack):
    """A round of five clients, in which `member` commits the breach."""

    def __init__(self, cluster, name, breach, min_clients=4, grace=SHORT, member=M):
        super().__init__()
        self.cluster, self.name, self.breach, self.member = cluster, name, breach, member
        self.min_clients, self.grace = min_clients, grace

    def input(self, client):
        floats = self.breach.needs_floats
        return vector(client, rogue.RANGED_LENGTH).astype("f4") if floats else vector(client)

    def start_rogue(self):
        own = (self.member, self.name, self.input(self.member), self.min_clients)
        self.rogue = self.enter_context(rogue.RogueClient(self.breach, self.cluster, *own))
        eventually(lambda: self.rogue.is_past("join"))

    def start(self, clients, file=None):
        command, *flags = ["mean", "--weight", 1] if self.breach.needs_floats else ["sum"]
        flags += ["--min-clients", self.min_clients, "--grace", self.grace, *TIMEOUT]
        start = self.cluster.start
        return [start(c, command, self.name, self.input(c), *flags, file=file) for c in clients]

    def run(self, clients=HONEST, step="join"):
        """Starts everyone. The rogue goes first in `step`, so its breach cannot come too late."""
        self.start_rogue()
        if step == "join":
            return self.start(clients)
        text = {"upload": "/shards/", "shares": '"kind":"shares"'}[step]
        return self.start(clients, holding(self.cluster, text, lambda: self.rogue.is_past(step)))

    def assert_result(self, jobs, contributors):
        """Every job has the result over these clients, and suspects no server."""
        if self.breach.needs_floats:
            mean = np.mean([self.input(client) for client in contributors], axis=0)
            assert all(np.allclose(job.value(), mean, rtol=0, atol=1e-3) for job in jobs)
        else:
            assert_sum(jobs, contributors)
        for job in jobs:
            assert numbers(job.result["contributors"]) == contributors, job.stderr
            assert not job.result["suspects"], job.stderr


def assert_warned(jobs):
    """A mere dropout gets no warning. Nor does a client that hears of the set before it checks."""
    assert any(f"client-{M}" in job.stderr for job in jobs), [job.stderr for job in jobs]


#: Breaches that every client can see, each with its step and the number of servers to try it on.
EVIDENT = [
    (rogue.NoJoin, "join", 4),
    (rogue.WrongJoinHash, "join", 1),
    (rogue.NoMainJoin, "upload", 1),
    (rogue.TwoJoins, "join", 4),
    (rogue.TwoUploadedNotices, "upload", 4),
    (rogue.SharesOutsideTheField, "join", 1),
    (rogue.ZeroMaskKey, "join", 1),
    (rogue.ShardAtOneServer, "upload", 4),
    (rogue.NoShards, "upload", 1),
    (rogue.ShortShards, "upload", 1),
]
#: The servers that lack the member's shard, or its join. A lone server could be hiding either.
LACKING = {rogue.ShardAtOneServer: [2, 3, 4], rogue.NoShards: [1], rogue.ShortShards: [1]}
LACKING |= {rogue.WrongJoinHash: [1], rogue.NoMainJoin: [1], rogue.ZeroMaskKey: [1]}


@pytest.mark.parametrize(("breach", "step", "servers"), EVIDENT)
def test_the_others_finish_without_a_member_whose_breach_shows(
    clusters, name, breach, step, servers
):
    with Round(clusters[servers], name, breach, grace=1) as round_:
        round_.assert_result(jobs := round_.run(step=step), HONEST)
    assert_warned(jobs)
    is_refused = breach in (rogue.ZeroMaskKey, rogue.ShortShards)
    assert set(round_.rogue.refusals) == ({400} if is_refused else set())


@pytest.mark.parametrize(
    ("breach", "step", "servers"), [each for each in EVIDENT if not each[0].needs_dropouts]
)
def test_a_round_that_needs_that_member_names_it(clusters, name, breach, step, servers):
    with Round(clusters[servers], name, breach, min_clients=5) as round_:
        for job in round_.run(step=step):
            assert blame(job) == Blame([M], LACKING.get(breach, [])), job.stderr


def test_python_errors_carry_the_names(one, name):
    with Round(one, name, rogue.NoShards, min_clients=5) as round_:
        jobs = round_.run(HONEST[1:])
        with pytest.raises(veilsum.RoundError) as caught:
            one.client(1).sum(vector(1), round=name, timeout=float(TIMEOUT[1]))
        error, servers = caught.value, [f"server-{server}" for server in one.ports]
        assert (list(error.clients), list(error.servers)) == ([f"client-{M}"], servers)
        assert error.any_member is False
        assert all(blame(job).clients == [M] for job in jobs)


def test_clients_refuse_a_mask_key_of_zeros_that_released_servers_take(four_released, name):
    with Round(four_released, name, rogue.ZeroMaskKey, grace=1) as round_:
        round_.assert_result(jobs := round_.run(), HONEST)
    assert_warned(jobs)
    assert not round_.rogue.refusals


@pytest.mark.parametrize(
    ("breach", "servers"),
    [(rogue.HugeBallot, 4), (rogue.LastBallot, 1), (rogue.HighBallotAtTwoServers, 4)],
)
def test_a_huge_ballot_holds_up_nobody(clusters, name, breach, servers):
    with Round(clusters[servers], name, breach, grace=0) as round_:
        round_.assert_result(round_.run(), HONEST)


def test_clients_follow_a_high_ballot_that_released_servers_grant(four_released, name):
    with Round(four_released, name, rogue.HighBallotAtTwoServers, grace=0) as round_:
        round_.assert_result(round_.run(), HONEST)


def start_victims_first(round_):
    victims = round_.run([1, 2])
    await_notices(round_.cluster, round_.name, "joined", [1, 2])
    # Their complaints take a moment, and must be there before a set can be proposed.
    time.sleep(2)
    return victims, round_.start([3, 4])


def assert_names_the_pair(job):
    named = blame(job)
    assert {M} < set(named.clients) <= {M, 1, 2} and not named.servers, job.stderr


def test_clients_that_cannot_open_their_boxes_get_their_sender_left_out(four, name):
    with Round(four, name, rogue.GarbledBoxes) as round_:
        victims, others = start_victims_first(round_)
        round_.assert_result(others + victims, HONEST)
    assert_warned(victims)
    http, feed = four.http(3), f"{four.declared(name)}/notices"

    def complaints(**query):
        notices = http.get(feed, params=query).json()["notices"]
        return {each["sender"]: each["body"] for each in notices if each["kind"] == "complaint"}

    # The body is the bitmap of client 5. Released clients could not read a feed that has one.
    assert complaints(complaints="true") == {"client-1": "EA==", "client-2": "EA=="}
    assert not complaints()


def test_third_parties_name_the_sender_of_such_boxes_with_those_who_complain(one, name):
    with Round(one, name, rogue.GarbledBoxes, min_clients=5) as round_:
        victims, others = start_victims_first(round_)
        for job in others:
            assert_names_the_pair(job)
        for job in victims:
            assert blame(job) == Blame([M], []), job.stderr


def test_such_boxes_from_the_last_to_join_end_in_a_sum_or_in_its_name(one, name):
    with Round(one, name, rogue.GarbledBoxes) as round_:
        jobs = round_.start(HONEST)
        await_notices(one, name, "joined", HONEST)
        round_.start_rogue()
        if jobs[0].process.wait() == 0:
            round_.assert_result(jobs, HONEST)
            return
        for job in jobs[2:]:
            assert_names_the_pair(job)
        for job in jobs[:2]:
            assert blame(job) == Blame([M], []), job.stderr


def test_a_complaint_alone_removes_nobody(one, name):
    with Round(one, name, rogue.FalseComplaint) as round_:
        round_.assert_result(round_.run(step="upload"), [*HONEST, M])
    assert not round_.rogue.refusals


@pytest.mark.parametrize("min_clients", [4, 5])
def test_contributions_that_differ_are_blamed_on_no_one_client(one, name, min_clients):
    with Round(one, name, rogue.TwoContributions, min_clients, LONG) as round_:
        for job in round_.run():
            assert blame(job) == Blame([], [], any_member=True), job.stderr


def test_a_client_with_a_contribution_of_its_own_fails_alone(one, name):
    with Round(one, name, rogue.OneOddContribution) as round_:
        victim, *others = round_.run()
        round_.assert_result(others, [2, 3, 4, M])
        assert blame(victim) == Blame([], [], any_member=True), victim.stderr


def test_a_secret_that_its_shares_do_not_give_is_blamed_on_its_owner_first(one, name):
    with Round(one, name, rogue.RandomShares) as round_:
        for job in round_.run():
            holders = blame(job).clients[1:]
            assert blame(job) == Blame([M, *holders], []), job.stderr
            assert len(holders) >= 3 and set(holders) <= set(HONEST)


@pytest.mark.parametrize(
    ("breach", "servers"), [(rogue.RevealsRandomShares, 1), (rogue.RevealsAShareOffByOne, 4)]
)
def test_four_honest_holders_make_up_for_one_with_false_shares(clusters, name, breach, servers):
    # Readers try the first holders in cohort order, so this one is always among them.
    with Round(clusters[servers], name, breach, grace=LONG, member=1) as round_:
        round_.assert_result(round_.run([2, 3, 4, 5], step="shares"), [1, 2, 3, 4, 5])


@pytest.mark.parametrize(
    ("breach", "min_clients"), [(rogue.ZeroShards, 5), (rogue.OtherSelfSeed, 4)]
)
def test_junk_on_which_all_servers_agree_is_blamed_on_no_server(four, name, breach, min_clients):
    with Round(four, name, breach, min_clients, LONG) as round_:
        for job in round_.run():
            assert blame(job) == Blame([], [], any_member=True), job.stderr


@pytest.mark.parametrize("breach", [rogue.ZeroShards, rogue.OtherSelfSeed])
def test_junk_at_a_lone_server_may_be_its_own_or_any_members(one, name, breach):
    with Round(one, name, breach, grace=LONG) as round_:
        for job in round_.run():
            assert blame(job) == Blame([], [1], any_member=True), job.stderr


def test_junk_at_one_of_four_servers_leaves_the_sum_right(four, name):
    with Round(four, name, rogue.ZeroShardAtOneServer, grace=LONG) as round_:
        assert_sum(jobs := round_.run(), [*HONEST, M])
    assert {suspect for job in jobs for suspect in job.result["suspects"]} == {"server-1"}


def test_servers_refuse_a_decision_that_names_an_absent_client(four, name):
    with Round(four, name, rogue.DecidesForTheOthers, 3, grace=0) as round_:
        round_.assert_result(round_.run([1, 2, 3]), [1, 2, 3])
    assert round_.rogue.refusals == [409] * 4


def test_where_released_servers_take_that_decision_its_signer_is_named(four_released, name):
    with Round(four_released, name, rogue.DecidesForTheOthers, 3, grace=0) as round_:
        for job in round_.run([1, 2, 3]):
            assert blame(job) == Blame([M], [], any_member=True), job.stderr


def test_proposers_pass_over_a_set_with_an_absent_client(four, name):
    with Round(four, name, rogue.ProposesTheOthers, 3, grace=0) as round_:
        round_.assert_result(round_.run([1, 2, 3]), [1, 2, 3])


def test_a_punctual_client_that_a_decision_omits_is_told_who_announced_it(four, name):
    with Round(four, name, rogue.OmitsTheFirstClient, min_clients=3, grace=LONG) as round_:
        round_.assert_result(jobs := round_.run([1, 2, 3]), [2, 3, M])
    lines = jobs[0].stderr.splitlines()
    assert any(f"client-{M}" in line and "announced" in line for line in lines), lines
