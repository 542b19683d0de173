"""What caches, gateways, rate limiters and other people's JWT libraries really do."""

import base64
import contextlib
import json
import re
import socket
import sqlite3
import time
from email.utils import formatdate

import numpy as np
import pytest

from support.cluster import assert_problem, eventually, free_port, new_round, run
from support.primitives import long_term_keys
from support.proxy import Message, Proxy

PAIR = ("--cohort", "client-1,client-2")


def page(status, *headers):
    """An answer from a proxy itself."""
    lines = [f"HTTP/1.1 {status} No", *headers, "content-length: 0", "", ""]
    return Message("\r\n".join(lines).encode(), b"")


def sum_through(trio, name, url):
    """Client 1 reaches the server through `url`, and client 2 directly."""
    files = {1: trio.view(via={1: url}), 2: None}
    flags = (*PAIR, "--timeout", 60)
    jobs = [trio.start(c, "sum", name, np.arange(3), *flags, file=f) for c, f in files.items()]
    assert [job.value().tolist() for job in jobs] == [[0, 2, 4]] * 2
    return jobs[0].stderr


def test_no_answer_may_be_cached_and_a_busy_server_says_when_to_retry(lone):
    metrics = f"127.0.0.1:{free_port()}"
    lone.serve("--max-open-rounds", 1, "--metrics-listen", metrics)
    http = lone.http(1)
    path = new_round(http)
    routes = [path, f"{path}/notices", f"{path}/report", "/readyz", "/docs", "/docs/", "/none"]
    answers = [client.get(route) for route in routes for client in (http, lone.http(None))]
    answers += [http.patch(path), http.get(f"http://{metrics}/metrics")]
    answers.append(http.put(f"/v1/rounds/{'1' * 32}", json=http.get(path).json()))
    with contextlib.closing(sqlite3.connect(lone.folder / "server-1.db")) as database:
        database.execute("BEGIN IMMEDIATE")
        eventually(lambda: not http.get("/readyz").is_success)
        answers.append(http.get("/readyz"))
    assert {answer.status_code for answer in answers} == {200, 303, 401, 404, 405, 429, 503}
    for answer in answers:
        assert answer.headers.get("cache-control") == "no-store", answer.request
        wait = "1" if answer.status_code in (429, 503) else None
        assert answer.headers.get("retry-after") == wait, answer.request


def test_long_polls_end_before_envoys_default_timeout(trio, name):
    waits = []

    async def note(request, forward):
        waits.extend(map(int, re.findall(r"wait=(\d+)", request.path)))
        return await forward(request)

    with Proxy(trio.ports[1], note) as url:
        sum_through(trio, name, url)
    assert waits and max(waits) < 15


@pytest.mark.parametrize("form", ["seconds", "date"])
def test_a_client_sends_nothing_until_retry_after_has_passed(trio, name, form):
    times = []

    async def limit(request, forward):
        if not times and "/shards/" in request.path:
            times.append(time.monotonic())
            # This proxy's clock is decades behind.
            date, later = (formatdate(second, usegmt=True) for second in (10, 12))
            return page(429, f"date: {date}", f"retry-after: {later if form == 'date' else 2}")
        if times and request.head.startswith(b"PUT"):
            times.append(time.monotonic())
        return await forward(request)

    with Proxy(trio.ports[1], limit) as url:
        said = sum_through(trio, name, url)
    assert times[1] - times[0] >= 2 and "Retry-After pauses this link for 2 s" in said


@pytest.mark.parametrize("status", [301, 308])
def test_a_permanent_redirect_is_a_refusal_that_shows_its_target(trio, name, status):
    async def redirect(*_):
        return page(status, "location: https://me:secret@new.example/fl?token=secret")

    with Proxy(trio.ports[1], redirect) as url:
        view = trio.view(via={1: url})
        error = trio.start(1, "sum", name, np.ones(1), "--timeout", 60, file=view).failure()
        checked = run("check", "--federation", view)
    assert "refused" in error and checked.returncode == 1
    for said in (error, checked.stdout):
        assert f"HTTP {status} with a redirect to https://new.example/fl," in said
        assert "correct it in the federation file" in said and "secret" not in said


@pytest.mark.parametrize(
    ("is_refused", "status", "words"),
    [
        (lambda request: len(request.body) >= 1 << 20, 413, "client_max_body_size"),
        (lambda request: request.head.startswith(b"PUT"), 403, "a PUT of 1 MiB fails: HTTP 403"),
        (lambda request: request.head.startswith(b"POST"), 405, "a POST fails: HTTP 405"),
        (lambda request: "?" in request.path, 403, "a query string fails: HTTP 403"),
        (lambda request: False, None, "drops query strings"),
    ],
    ids=["large bodies", "PUT", "POST", "queries", "dropped queries"],
)
def test_check_finds_what_a_proxy_holds_back(trio, is_refused, status, words):
    async def hold_back(request, forward):
        if is_refused(request):
            return page(status)
        return await forward(Message(re.sub(rb"\?\S*", b"", request.head, count=1), request.body))

    with Proxy(trio.ports[1], hold_back) as url:
        done = run("check", *trio.credentials(1, trio.view(via={1: url})))
    assert done.returncode == 1 and words in done.stdout


def test_checks_trial_requests_are_all_refused_by_the_server(trio):
    answers = {}

    async def note(request, forward):
        answer = await forward(request)
        answers[request.head.split()[0]] = answer.ok
        return answer

    with Proxy(trio.ports[1], note) as url:
        assert run("check", *trio.credentials(1, trio.view(via={1: url}))).returncode == 0
    assert answers == {b"GET": False, b"PUT": False, b"POST": False}


def test_a_body_that_a_relay_cuts_is_sent_again(trio, name, released_2):
    cut = []

    async def cut_once(request, forward):
        if cut or "/shards/" not in request.path:
            return await forward(request)
        with socket.create_connection(("127.0.0.1", trio.ports[1]), 60) as link:
            link.sendall(request.head + request.body[:-1])
            link.shutdown(socket.SHUT_WR)
            cut.append(link.makefile("rb").read())
        return Message(cut[0], b"")

    with Proxy(trio.ports[1], cut_once) as url:
        view, data = trio.view(via={1: url}), np.arange(3)
        old = trio.start(1, "sum", name, data, *PAIR, file=view, binary=released_2)
        new = trio.start(2, "sum", name, data, *PAIR)
        assert old.value().tolist() == new.value().tolist() == [0, 2, 4]
    assert cut[0].startswith(b"HTTP/1.1 408") and b"broke off" in cut[0]


@pytest.fixture
def show(trio):
    """Shows the server a token with these changes, where None leaves a field out."""
    secret = trio.key(1).read_text().split("VEILSUM-SECRET-KEY-1-")[1].strip()
    key, _ = long_term_keys(base64.urlsafe_b64decode(secret + "=="))
    http = trio.http(None)

    def encode(data):
        return base64.urlsafe_b64encode(data).rstrip(b"=")

    def show(header=None, **changes):
        claims = {"sub": "client-1", "aud": f"veilsum:{trio.id}:server-1"}
        claims |= {"exp": int(time.time()) + 3500} | changes
        claims = {field: value for field, value in claims.items() if value is not None}
        parts = (header or {"alg": "EdDSA"}, claims)
        signed = b".".join(encode(json.dumps(part).encode()) for part in parts)
        token = (signed + b"." + encode(key.sign(signed))).decode()
        return http.get("/v1/server", headers={"Authorization": f"Bearer {token}"})

    return show


def test_a_token_may_have_any_standard_form_and_a_refusal_names_its_fault(trio, show):
    own, other, now = f"veilsum:{trio.id}:server-1", f"veilsum:{trio.id}:server-2", int(time.time())
    for changes in [
        {"aud": [own]},
        {"aud": ["https://gateway.example", own]},
        {"exp": now + 60.5},
        {"exp": now + 60.0},
        {"header": {"alg": "Ed25519", "typ": "JWT", "kid": "1"}},
    ]:
        assert show(**changes).status_code == 200, changes
    for changes, words in [
        ({"aud": [other]}, "for another server"),
        ({"aud": [own, other]}, "several servers"),
        ({"aud": [own, 1]}, "`aud` must be"),
        ({"exp": None}, "`exp` must be"),
        ({"exp": -1}, "has expired"),
        ({"exp": 1e300}, "lasts more than"),
        ({"sub": None}, "`sub` must be"),
        ({"sub": "client-2"}, "not signed by"),
        ({"header": {"alg": "none"}}, "`alg` must be"),
        ({"header": {"alg": "EdDSA", "crit": ["x"], "x": 1}}, "`crit` must be"),
    ]:
        assert_problem(show(**changes), 401, words)


def test_a_token_is_refused_before_its_nbf(show):
    assert_problem(show(nbf=int(time.time()) + 3000), 401, "not valid yet")
    assert_problem(show(nbf="now"), 401, "`nbf` must be")
    assert show(nbf=time.time() + 250).status_code == 200
