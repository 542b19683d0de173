"""The routes that keep a reader's traffic linear in the cohort, as a program would call them."""

import base64

import numpy as np
import pytest

from support.cluster import Cluster, assert_problem, new_round
from support.page_member import M61
from support.primitives import words

NAMES = [f"client-{n}" for n in range(1, 6)]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A server after a round that the fifth client stayed away from, and that round's path."""
    with Cluster(tmp_path_factory.mktemp("excerpts"), 5, 1) as cluster:
        flags = ("--min-clients", 4, "--grace", 0.1)
        cluster.serve()
        jobs = [cluster.start(c, "sum", "r", np.array([c]), *flags) for c in (1, 2, 3, 4)]
        assert [job.value() for job in jobs] == [10] * 4
        yield cluster, cluster.declared("r")


def bodies(http, path, **lookup):
    records = http.post(f"{path}/records/lookup", json={"senders": NAMES} | lookup).json()
    return {each["sender"]: base64.b64decode(each["body"]) for each in records["records"]}


@pytest.mark.parametrize("reader", [1, 5])
def test_an_excerpt_has_the_callers_box_and_its_path(finished, reader):
    cluster, path = finished
    http = cluster.http(reader)
    joins = bodies(http, path, kind="join")
    excerpts = bodies(http, path, kind="join", own_box=True)
    assert list(excerpts) == NAMES[:4]
    for sender, excerpt in excerpts.items():
        assert excerpt[: -3 * 32] == joins[sender][:32] + joins[sender][160 * reader - 128 :][:160]


def test_a_share_sum_is_the_weighted_sum_of_the_records(finished):
    cluster, path = finished
    http, weights = cluster.http(1), {"client-2": M61 - 1, "client-4": 3}
    shares = bodies(http, path, kind="shares")
    terms = [{"sender": sender, "weight": str(weight)} for sender, weight in weights.items()]
    answer = http.post(f"{path}/records/share-sum", json={"terms": terms}).json()
    pairs = zip(words(shares["client-2"], 8), words(shares["client-4"], 8), strict=True)
    assert words(base64.b64decode(answer["sum"]), 8) == [(3 * b - a) % M61 for a, b in pairs]


def test_requests_that_make_no_sense_are_refused(finished):
    cluster, path = finished
    http = cluster.http(1)
    for terms, status, reason in [
        ([], 400, "1 to 5 members"),
        ([("client-1", 1)] * 6, 400, "1 to 5 members"),
        ([("nobody", 1)], 400, "members of the cohort"),
        ([("client-1", str(M61))], 400, ""),
        ([("client-1", 1), ("client-5", 1)], 409, "no shares from client-5"),
    ]:
        body = {"terms": [{"sender": sender, "weight": weight} for sender, weight in terms]}
        assert_problem(http.post(f"{path}/records/share-sum", json=body), status, reason)
    for where, kind, senders, reason in [
        (path, "shares", NAMES, "only for joins"),
        (new_round(http), "join", NAMES[:2], "protocol 2"),
        (path, "join", NAMES * 52, "up to 256"),
    ]:
        lookup = {"kind": kind, "senders": senders, "own_box": True}
        assert_problem(http.post(f"{where}/records/lookup", json=lookup), 400, reason)


def test_a_join_that_no_excerpt_could_be_cut_from_is_refused(finished):
    cluster, path = finished
    body, signature = (base64.b64encode(bytes(size)).decode() for size in (831, 64))
    join = {"kind": "join", "sender": "client-5", "body": body, "signature": signature}
    answer = cluster.http(5).post(f"{path}/records", json={"records": [join]})
    assert_problem(answer, 400, "a join in this round has 832 bytes")
