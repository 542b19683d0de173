"""Setting up a federation and changing its roster, with real processes."""

import base64
import contextlib
import copy
import http.server
import json
import shutil
import threading
import uuid

import tomllib
import yaml

from support.cluster import ROOT, assert_problem, eventually, free_port, name_id, run
from support.consortium import Site, approve, summed

NAMES = ["north", "south", "east", "west"]


@contextlib.contextmanager
def false_server(answer):
    """Answers every GET with the JSON of `answer()`, and takes every POST."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def reply(self, body):
            self.rfile.read(int(self.headers.get("content-length", 0)))
            self.send_response(200)
            self.send_header("x-request-id", "1")
            self.send_header("content-length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def do_GET(self):
            self.reply(json.dumps(answer()).encode())

        def do_POST(self):
            self.reply(b"")

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_new_writes_safe_defaults_from_entries_however_they_were_saved(consortium_of):
    group = consortium_of()
    written = tomllib.loads(group.file.read_text())
    assert written["dequantise"] and written["format"] == 2 and "min_clients" not in written
    assert written["scheme"]["colluding_servers"] == "all"

    north, south, east = group.sites
    north.entry.write_bytes(north.entry.read_text().replace("\n", "\r\n").encode("utf-16"))
    south.entry.write_bytes(south.entry.read_text().encode("utf-8-sig"))
    pasted = "east=" + tomllib.loads(east.entry.read_text())["clients"][0]["public_key"]
    again = group.folder / "again.toml"
    new = ["federation", "new", "--server", group.url(1), "--id", group.id, "--out", again]
    assert "secret key" in (leak := run(*new, north.key, south.entry)).stderr and not again.exists()
    assert north.key.read_text().split()[-1] not in leak.stderr
    assert run(*new, pasted, south.entry, north.entry).returncode == 0
    assert again.read_text() == group.file.read_text()
    assert "already exists" in run(*new, south.entry, north.entry).stderr


def test_join_takes_no_other_file_and_a_stranger_gets_none(consortium_of):
    group = consortium_of().serve()
    north, fingerprint = group.sites[0], group.fingerprint()
    stranger, genuine = Site(group, "stranger"), group.file.read_text()
    assert "not on the server's roster" in stranger.join(fingerprint).stderr
    assert "another fingerprint" in north.join("0" * 32).stderr
    key = tomllib.loads(north.entry.read_text())["clients"][0]["public_key"]
    query = {"fingerprint": fingerprint, "key": key, "signature": "A" * 86}
    assert_problem(group.http(None).get("/federation", params=query), 401)

    sent = {"server": "server-1", "file": genuine + stranger.entry.read_text()}
    with false_server(lambda: sent) as url:
        assert "cannot be trusted" in north.join(fingerprint, url).stderr
        assert not north.file.exists() and not stranger.file.exists()
        # The fingerprint covers neither of these.
        lure = genuine.replace("[[servers]]", '[[servers]]\nca = "north.key"')
        sent = {"server": "other", "file": f"allow_plain_http = true\n{lure}"}
        assert north.join(fingerprint, url).returncode == 0
    assert north.file.read_text() == genuine


def test_approve_shows_the_colluders_and_needs_the_fingerprint(consortium_of):
    group = consortium_of([*NAMES, "central"], flags=["--min-clients", 4])
    north, *others = group.begin()
    sixth, before = Site(group, "coast"), group.fingerprint()
    fingerprint = north.propose("add", sixth.entry)
    shown = north.attempt("approve")
    assert shown.returncode == 1 and "add the member coast" in shown.stdout
    assert "2 colluding members before, and 1 colluding member after" in shown.stdout
    assert "fewer colluding members" in shown.stdout and "--min-clients 5" in shown.stdout
    assert "no proposal has that" in north.refusal("approve", "--fingerprint", "0" * 32)
    assert north.pending()["proposals"][0]["approved_by"] == []

    # Each copy is its owner's, with its own comments, line ends and way to the server.
    own = north.file.read_text().replace("127.0.0.1", "localhost").replace("id =", "# Ours\nid =")
    north.file.write_bytes(own.replace("\n", "\r\n").encode("utf-16"))
    approve(fingerprint, north, *others[:-1])
    assert group.fingerprint() == before and sixth.join(fingerprint).returncode == 1
    approve(fingerprint, others[-1])
    assert group.fingerprint() == fingerprint and sixth.join(fingerprint).returncode == 0
    summed([north, *others, sixth], "first")
    edited = north.file.read_bytes().decode()
    assert set(own.splitlines()) < set(edited.split("\r\n")) and "coast" in edited
    assert "coast" not in group.file.read_text()


def test_a_member_approves_one_change_until_another_rejects_it(consortium_of):
    group = consortium_of()
    north, south, east = group.begin()
    removal = north.propose("remove", "east")
    approve(removal, north)
    # A server that has lost the approval does not release it.
    group.kill(1)
    for path in group.folder.glob("server-1.db*"):
        path.unlink()
    group.serve()
    addition = east.propose("add", Site(group, "b").entry)
    assert "one change at a time" in north.refusal("approve", "--fingerprint", addition)
    assert "cannot take that back" in north.refusal("reject", "--fingerprint", removal)
    assert "keeps its name and key" in east.refusal("reject", "--fingerprint", removal)
    south.do("reject", "--fingerprint", removal)
    assert "has rejected" in south.refusal("approve", "--fingerprint", removal)
    approve(addition, north, south, east)
    assert group.fingerprint() == addition
    assert "over half" in north.refusal("remove", "south", "east")


def test_a_server_cannot_give_a_client_a_roster_that_it_has_not_approved(consortium_of):
    group = consortium_of()
    north, south, east = group.begin()
    fingerprint = south.propose("add", Site(group, "spy").entry)
    approve(fingerprint, south, east)
    state = group.http(north).get("/v1/roster").json()
    (proposal,) = state["proposals"]
    proposal["approvals"]["north"] = proposal["approvals"]["south"]
    assert group.http(south).post("/v1/roster/proposals", json=proposal).status_code == 200
    assert group.fingerprint() != fingerprint

    with false_server(lambda: state | {"fingerprint": fingerprint}) as url:
        north.file.write_text(text := north.file.read_text().replace(group.url(1), url))
        assert north.pending()["proposals"][0]["awaited"] == ["north"]
        assert north.file.read_text() == text


def test_an_approval_that_a_required_history_lacks_is_never_sent(consortium_of):
    group = consortium_of()
    north, south, _ = group.begin()
    fingerprint = south.propose("set", "--min-clients", 2)
    unwritable = ["--require-history", "--history-dir", group.file]
    assert "nothing was sent" in north.refusal("approve", "--fingerprint", fingerprint, *unwritable)
    assert north.pending()["proposals"][0]["approved_by"] == []


def test_a_copy_of_a_key_cannot_approve_for_its_owner(consortium_of):
    group = consortium_of()
    north, south, east = group.begin()
    thief = copy.copy(north)
    thief.file = shutil.copy(north.file, group.folder / "stolen.toml")
    fingerprint = south.propose("set", "--min-clients", 2)
    approve(fingerprint, thief, south)
    north.pending()
    approve(fingerprint, east)
    before = north.file.read_text()
    assert "may have been stolen" in north.start("sum", "first", 1).failure()
    assert north.file.read_text() == before
    # The same steps suit a member with two machines.
    approve(fingerprint, north)
    summed([north, south, east], "first")


def test_a_server_keeps_its_roster_until_its_file_is_edited(consortium_of):
    group = consortium_of(NAMES)
    north, south, east, west = group.begin()
    removed = group.http(west)
    approve(fingerprint := north.propose("remove", "west"), north, south, east)
    group.file.write_text(group.file.read_text() + "# Touched\n")
    group.kill(1)
    group.serve()
    assert group.fingerprint() == fingerprint
    assert_problem(removed.get("/v1/rounds"), 403, "removed")

    # An edit by hand releases north, although the operator's file lacks the last change.
    south.pending(), east.pending()
    approve(north.propose("set", "--min-clients", 2), north)
    for site in (north, south, east):
        site.file.write_text(site.file.read_text().replace("dequantise = true", ""))
    lines = north.file.read_text().splitlines(keepends=True)
    group.file.write_text("".join(line for line in lines if "last_change" not in line))
    eventually(lambda: group.fingerprint() != fingerprint)
    assert north.pending()["fingerprint"] == group.fingerprint()
    approve(again := north.propose("set", "--dequantise", "true"), north, south, east)
    assert group.fingerprint() == again


def test_members_bring_a_server_that_missed_a_change_up_to_date(consortium_of):
    group = consortium_of(servers=3)
    sites, newcomer = group.begin(), Site(group, "west")
    group.kill(3)
    approve(fingerprint := sites[0].propose("add", newcomer.entry), *sites)
    group.serve(only=[3])
    assert group.fingerprint(3) != fingerprint and newcomer.join(fingerprint).returncode == 0
    summed([*sites, newcomer], "first")
    assert group.fingerprint(3) == fingerprint


def test_replicas_share_the_roster(consortium_of, postgres):
    group = consortium_of()
    north, south, east = group.begin("--database", postgres)
    replica = f"http://127.0.0.1:{free_port()}"
    group.launch(1, "--database", postgres, "--listen", replica.removeprefix("http://"))
    group.wait_ready(replica)
    south.file.write_text(south.file.read_text().replace(group.url(1), replica))
    removed = group.http(east, url=replica)
    approve(fingerprint := north.propose("remove", "east"), south, north)
    eventually(lambda: group.fingerprint(url=replica) == fingerprint)
    assert_problem(removed.get("/v1/rounds"), 403, "removed")
    summed([north, south], "first")


def test_one_members_proposals_are_limited(consortium_of):
    north, south, _ = consortium_of().begin()
    first, *_ = [north.propose("set", "--min-clients", 2) for _ in range(4)]
    assert "4 open proposals" in north.refusal("set", "--min-clients", 2)
    south.do("reject", "--fingerprint", first)
    north.propose("set", "--min-clients", 2)


def test_an_observers_key_gets_nothing_of_a_round_on_any_route(consortium_of):
    group = consortium_of(observer="office", flags=["--min-clients", 2])
    sites = group.begin()
    summed(sites, "secret", "--min-clients", 2)
    member, observer = group.http(sites[0]), group.http(group.observer)
    name = name_id(group.id, "secret")
    declared = member.get(f"/v1/names/{name}/declarations").json()["notices"][0]["body"]
    path = f"/v1/rounds/{uuid.UUID(bytes=base64.b64decode(declared)[4:])}"
    secrets = [
        record[field]
        for kind in ("join", "shares", "uploaded")
        for record in member.post(
            f"{path}/records/lookup", json={"kind": kind, "senders": NAMES[:3]}
        ).json()["records"]
        for field in ("body", "signature")
    ]
    assert len(secrets) == 18

    values = {"round": path.split("/")[-1], "name": name, "decision": "joined"}
    open_to_it = set()
    for route, methods in yaml.safe_load((ROOT / "openapi.yaml").read_text())["paths"].items():
        for method in methods if route.startswith("/v1/") else ():
            target = route.format(**values, client="north", part=0)
            answer = observer.request(method, target, json={} if method != "get" else None)
            assert not any(secret in answer.text for secret in secrets)
            if "is an observer" not in answer.text:
                open_to_it.add(route)
            else:
                assert_problem(answer, 403)
    assert open_to_it == {"/v1/server", "/v1/activity", "/v1/roster", "/v1/roster/revocations"}
    assert "is an observer" in group.observer.start("fetch", "secret").failure()
    assert "is an observer" in group.observer.refusal("remove", "north")
    spec = {"field": "m31", "clients": ["north", "office"], "shard_length": 2}
    assert_problem(member.put(f"/v1/rounds/{uuid.uuid4()}", json=spec), 400, "not on this server")

    approve(fingerprint := sites[0].propose("remove", "east"), *sites[:2])
    assert group.observer.pending()["fingerprint"] == fingerprint


def test_a_released_server_is_named_as_too_old(consortium_of, released_2):
    group = consortium_of()
    group.binary = released_2
    group.file.write_text(group.file.read_text().replace("dequantise = true", ""))
    north = group.serve().sites[0]
    assert "too old" in north.join(group.fingerprint()).stderr
    shutil.copy(group.file, north.file)
    assert "too old" in north.refusal("remove", "east")
