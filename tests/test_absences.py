"""Refused and declined notices: the route, the journal, and released servers and clients."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import veilsum
from support.cluster import BINARY, assert_problem, eventually, name_id, run
from support.page_client import PageClient

DATA = np.arange(3.0)


def route(cluster, name):
    return f"/v1/names/{name_id(cluster.id, name)}/absences"


def notices(cluster, name):
    listed = cluster.http(1).get(route(cluster, name)).json()["notices"]
    return [(each["sender"], each["kind"], each["number"], each["reason"]) for each in listed]


def page_client(cluster, client):
    return PageClient(cluster.file, cluster.key(client), f"client-{client}", 3)


def test_a_refusal_is_logged_at_once_and_its_sender_corrects_itself(trio, name, caplog):
    with ThreadPoolExecutor(2) as pool:
        others = [pool.submit(trio.client(c).sum, DATA, round=name) for c in (1, 2)]
        with pytest.raises(veilsum.InputError, match="NaN"):
            trio.client(3).sum(DATA * np.nan, round=name)
        assert notices(trio, name) == [("client-3", "refused", 1, "")]
        eventually(lambda: caplog.text.count("client-3 has refused its own input") == 2)
        results = [trio.client(3).sum(DATA, round=name), *(other.result() for other in others)]
    assert all(np.array_equal(result.value, 3 * DATA) for result in results)


def test_a_timeout_names_a_refusal(trio, name):
    assert "NaN" in trio.start(3, "sum", name, DATA * np.nan).failure()
    with pytest.raises(veilsum.RoundTimeoutError, match="client-3 has refused its own input"):
        trio.client(1).sum(DATA, round=name, timeout=4)


def test_a_decline_from_the_client_from_the_specification_stops_the_others(trio, name):
    notice = page_client(trio, 3).absence(name, "declined", 1, "ethics board: néant")
    assert trio.http(3).post(route(trio, name), json=notice).status_code == 201
    assert 'client-3 ("ethics board: néant") declined' in trio.start(1, "sum", name, DATA).failure()
    # Ed25519 is deterministic, so veilsum's own notice has the same bytes.
    assert trio.client(3).decline(name, reason=notice["reason"]) is True
    assert trio.http(2).get(route(trio, name)).json()["notices"] == [notice]


def test_a_notice_creates_no_round_and_fetch_ignores_it(trio, name):
    done = run("decline", *trio.credentials(3), "--round", name, "--reason", "no data")
    assert done.returncode == 0 and notices(trio, name) == [("client-3", "declined", 1, "no data")]
    assert_problem(trio.http(1).get(route(trio, name).replace("absences", "declarations")), 404)
    assert "no such round" in trio.start(1, "fetch", name).failure()


def test_a_client_that_has_declined_can_fetch_before_the_others_come(trio, name):
    with ThreadPoolExecutor(3) as pool:
        assert trio.client(3).decline(name)
        with pytest.raises(veilsum.RoundTimeoutError):
            trio.client(3).fetch(name, timeout=0.3)
        fetch = pool.submit(trio.client(3).fetch, name, like=DATA)
        for client in (1, 2):
            pool.submit(trio.client(client).sum, DATA, round=name, min_clients=2, grace=900)
        assert np.array_equal(fetch.result().value, 2 * DATA)


def test_the_route_takes_only_the_callers_own_sound_notice(trio, name):
    http, sign = trio.http(3), page_client(trio, 3).absence
    for notice, status, words in [
        (page_client(trio, 2).absence(name, "declined", 1), 403, "only its own"),
        (sign("another name", "declined", 1), 400, "signature"),
        (sign(name, "refused", 1) | {"kind": "declined"}, 400, "signature"),
        (sign(name, "declined", 1) | {"number": 2}, 400, "signature"),
        (sign(name, "refused", 1, "NaN in w"), 400, "a refusal has none"),
        (sign(name, "declined", 1, "x" * 201), 400, "200 bytes"),
        (sign(name, "declined", 1, "\x1b[2J\0"), 400, "one line"),
    ]:
        assert_problem(http.post(route(trio, name), json=notice), status, words)
    assert notices(trio, name) == []
    with pytest.raises(veilsum.SetupError, match="one line of at most 200 bytes"):
        trio.client(3).decline(name, reason="two\nlines")

    with ThreadPoolExecutor(1) as pool:
        poll = pool.submit(trio.http(1).get, route(trio, name), params={"wait": 30})
        posts = (http.post(route(trio, name), json=sign(name, "refused", n)) for n in (2, 2, 1))
        assert [post.status_code for post in posts] == [201, 200, 200]
        assert [notice["number"] for notice in poll.result().json()["notices"]] == [2]


def test_notices_expire_as_rounds_do(lone):
    assert lone.serve("--retention", "3s").client(2).decline("r")
    eventually(lambda: notices(lone, "r") == [])


def test_a_finished_or_busy_journal_posts_nothing_and_is_untouched(lone, tmp_path):
    client = veilsum.Client(lone.serve().file, lone.key(1), tmp_path / "state")
    with ThreadPoolExecutor(1) as pool:
        call = pool.submit(client.sum, DATA, round="r")
        lone.declared("r")
        with pytest.raises(veilsum.RoundError, match="another call of this client"):
            client.decline("r")
        assert lone.client(2).sum(DATA, round="r") and call.result()
    [journal] = (tmp_path / "state" / lone.id).iterdir()
    finished = journal.read_bytes()
    with pytest.raises(veilsum.RoundError, match="the round has ended"):
        client.decline("r")
    for options in [{}, {"max_norm": 1}]:
        with pytest.raises(veilsum.InputError):
            client.sum(DATA * (9 if options else np.nan), round="r", **options)
    assert journal.read_bytes() == finished and notices(lone, "r") == []


def test_with_differential_privacy_no_refusal_is_posted(trio, name):
    for value in [DATA * np.nan, {"steps": 3, "w": DATA}]:
        with pytest.raises(veilsum.InputError):
            trio.client(1).sum(value, round=name, dp_clip=1, dp_noise=1)
    assert notices(trio, name) == []


def test_with_no_server_a_refusal_keeps_its_own_error(lone):
    with pytest.raises(veilsum.InputError, match="NaN"):
        lone.client(1).sum(DATA * np.nan, round="r")
    with pytest.raises(veilsum.InputError, match="L2 norm"):
        lone.client(1).sum(DATA, round="r", max_norm=1)


def test_a_released_server_carries_the_new_options_and_is_not_called_too_old(
    cluster_of, released_2, caplog
):
    cluster = cluster_of(servers=1, binary=released_2).serve()
    assert cluster.client(3).decline("r") is False
    assert "server-1 cannot pass on a decline" in caplog.text
    start = {"w": np.zeros(300, "f4")}
    options = {"round": "r", "since": start, "max_norm": 99, "same": "classes_"}

    def call(client):
        value = {"w": start["w"] + client, "classes_": np.arange(2)}
        return cluster.client(client).mean(value, min_clients=2, grace=1.5, **options)

    with ThreadPoolExecutor(2) as pool:
        assert all((result.value["w"] == 1.5).all() for result in pool.map(call, (1, 2)))
    assert "too old" not in caplog.text and "does not answer" not in caplog.text


def test_released_clients_finish_with_one_that_has_refused_and_declined(trio, released_2, name):
    assert "NaN" in trio.start(3, "sum", name, DATA * np.nan).failure()
    assert trio.client(3).decline(name)
    builds = {1: released_2, 2: released_2, 3: BINARY}
    jobs = [trio.start(c, "sum", name, DATA, binary=build) for c, build in builds.items()]
    assert all(np.array_equal(job.value(), 3 * DATA) for job in jobs)


def test_a_released_client_takes_up_a_journal_that_a_decline_has_numbered(trio, released_2, name):
    assert trio.client(3).decline(name)
    jobs = [trio.start(c, "sum", name, DATA, binary=released_2) for c in (1, 2, 3)]
    assert all(np.array_equal(job.value(), 3 * DATA) for job in jobs)
