"""What a client's log records, and how it fares with kills, full disks and calls made at once."""

import copy
import csv
import io
import json
import os
import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from safetensors.numpy import save_file

import veilsum
from support.assassin import Assassin
from support.clients import Clients
from support.cluster import BINARY, run, succeed
from support.history import entries, events, lines, log_of
from support.proxy import Proxy
from support.studies import Sites, dealt, patients


def rows(*arguments):
    return json.loads(succeed("history", *arguments, "--json"))


def local_log(federation, client=1):
    [log] = federation.folder.glob(f"history/*/client-{client}/log.jsonl")
    return log


def log_a_call(client, round="r"):
    """Adds one entry. With noise, a call tells no server that it has refused its input."""
    with pytest.raises(veilsum.InputError):
        client.sum(object(), round=round, dp_clip=1, dp_noise=1)


def watched(cluster):
    """A federation file that leads through a proxy, and the requests that have passed it."""
    seen = []

    async def note(request, forward):
        seen.append(request.path)
        return await forward(request)

    return cluster.view(via={1: cluster.enter_context(Proxy(cluster.ports[1], note))}), seen


def test_every_kind_of_call_is_listed_with_its_end(lone, tmp_path):
    lone.serve().complete_round("first")
    client = lone.client(1)
    client.fetch("first")
    client.decline("second", reason="on holiday")
    for value in (np.array([np.nan]), object()):
        with pytest.raises(veilsum.InputError):
            client.mean(value, round="third")
    (unreadable := tmp_path / "bad.npy").write_text("not an array")
    lone.start(1, "sum", "fourth", unreadable).failure()
    with pytest.raises(veilsum.RoundTimeoutError):
        client.sum(1, round="fifth", timeout=0.5)

    listed = rows(*lone.credentials(1))
    assert [(row["action"], row["round"], row["outcome"]) for row in listed] == [
        ("sum", "first", "done"),
        ("fetch", "first", "done"),
        ("decline", "second", "done"),
        ("mean", "third", "rejected"),
        ("mean", "third", "rejected"),
        ("sum", "fourth", "rejected"),
        ("sum", "fifth", "timeout"),
    ]
    summed, fetched, declined, *_, late = listed
    assert summed["contributors"] == fetched["contributors"] == ["client-1", "client-2"]
    assert summed["result_hash"] == fetched["result_hash"] and summed["input_hash"]
    assert (declined["note"], late["suspects"]) == ("on holiday", ["client-2"])
    assert summed["roster"] in succeed("check", *lone.credentials(1))
    assert rows(log_of(lone, 1), "--round", "first", "--last", 1) == [fetched]
    table = succeed("history", *lone.credentials(1)).splitlines()
    assert table[1].split()[2:] == ["sum", "first", "done", "client-1,", "client-2"]
    assert "4 notices are genuine" in succeed("history", log_of(lone, 1), "--verify", "--notices")


def test_the_log_has_no_value_and_no_hash_that_a_guess_could_be_tested_against():
    with Clients(2, servers=1) as pair:
        for _ in range(2):
            pair.mean(np.float64([73519.25]), np.float64([73519.25]), weight=86243)
        assert "8.123e4" in pair.refusal(np.float32([81234]), max_norm=1)
        text = "".join(file.read_text() for file in pair.folder.glob("history/**/*.json*"))
        assert [n for n in ("73519.2", ":86243", ":172486", "8.123e4") if n in text] == []
        own, other = (rows(local_log(pair, client))[:2] for client in (1, 2))
    # All four inputs were equal, and so were both results.
    assert len({row["input_hash"] for row in own + other}) == 4
    assert [row["result_hash"] for row in own] == [row["result_hash"] for row in other]
    assert own[0]["result_hash"] != own[1]["result_hash"]


def test_members_get_one_result_hash_however_they_take_the_result(cluster_of):
    cluster = cluster_of(servers=3, clients=4).serve()
    data = np.random.default_rng(0).standard_normal(300_000, "f4")
    spooled = cluster.start(1, "mean", "r", data, "--min-clients", 3, "--grace", 0)
    papers = cluster.start(2, "mean", "r", data, "--min-clients", 3, "--downlink", "paper")
    cluster.client(3).mean(data, round="r", min_clients=3, inplace=True)
    assert np.array_equal(spooled.value(), papers.value())
    cluster.client(4).fetch("r")
    hashes = [events(log_of(cluster, client), "end")[0]["result"] for client in range(1, 5)]
    assert len(set(hashes)) == 1


def test_the_owner_can_show_which_file_was_the_input(lone, tmp_path):
    model = {"w": np.arange(20_000, dtype="f4"), "kept": np.ones(1, "f4")}
    save_file(model, sent := tmp_path / "sent.safetensors")
    save_file(
        model | {"w": model["w"] + (model["w"] == 19_999)}, other := tmp_path / "o.safetensors"
    )
    lone.serve()
    for round in "ab":
        flags = (sent, "--exclude", "kept")
        jobs = [lone.start(c, "sum", round, *flags, suffix=".safetensors") for c in (1, 2)]
        assert all(job.summary() for job in jobs)

    def claim(file, entry, *flags):
        return run("history", *flags, "--input", file, "--entry", entry, "--exclude=kept", "--json")

    opening = json.loads(claim(sent, 1, *lone.credentials(1)).stdout)["opening"]
    auditor = (log_of(lone, 1), "--opening", opening)
    assert claim(sent, 1, *auditor).returncode == 0
    assert "was not the input" in claim(other, 1, *auditor).stderr
    assert "was not the input" in claim(sent, 3, *auditor).stderr
    assert "was not the input" in claim(sent, 1, log_of(lone, 1), "--key", lone.key(2)).stderr


def test_a_kill_at_the_first_request_leaves_an_open_call(lone):
    assassin, data = Assassin(lone.serve()), np.arange(3)
    assassin.kill(lambda: lone.start(1, "sum", "r", data, file=assassin.view).process, "/v1/")
    assert [row["outcome"] for row in rows(log_of(lone, 1))] == ["open"]
    lone.complete_round("r")
    assert [row["outcome"] for row in rows(log_of(lone, 1))] == ["open", "done"]
    assert rows(log_of(lone, 1), "--verify")["open_calls"] == [1]


@pytest.mark.parametrize("whole_lines", [0, 2])
def test_a_torn_line_is_no_tampering_and_the_next_call_removes_it(lone, whole_lines):
    client, log = lone.client(1), log_of(lone, 1)
    for _ in range(3):
        log_a_call(client)
    *_, last = before = lines(log)
    for torn in (last[:4], last[:-30], "\0" * 100):
        log.write_text("".join(before[:whole_lines]) + torn)
        assert not whole_lines or rows(log, "--verify")["is_torn"]
        log_a_call(client)
        assert len(entries(log)) == whole_lines + 1
    log.write_text("".join(before).rstrip())
    log_a_call(client)
    assert len(entries(log)) == 4


def test_a_disk_that_fills_in_mid_entry_costs_only_that_entry(lone):
    log_a_call(lone.client(1))
    limit = f"--fsize={log_of(lone.serve(), 1).stat().st_size + 50}"
    script = f"trap '' XFSZ; exec prlimit {limit} \"$@\""
    decline = ["decline", *lone.credentials(1), "--round", "r"]
    done = run("-c", script, "-", BINARY, *decline, binary="bash")
    assert done.returncode == 0 and done.stderr.count("cannot write the history") == 1
    succeed(*decline)
    assert len(entries(log_of(lone, 1))) == 3


def test_threads_and_processes_share_one_chain(lone):
    client = lone.serve().client(1)

    def call(number):
        if number % 8:
            client.decline(number)
        else:
            succeed("decline", *lone.credentials(1), "--round", number)

    with ThreadPoolExecutor(16) as pool:
        list(pool.map(call, range(96)))
    ends = events(log_of(lone, 1), "end")
    assert sorted(int(end["round"]) for end in ends) == list(range(96))


def test_a_write_reads_only_the_end_of_the_log(lone):
    client, log = lone.client(1), log_of(lone, 1)
    log_a_call(client)
    [line] = lines(log)
    with log.open("r+") as file:
        # No process could read through a hole of this size within the test's time.
        file.seek(1 << 40)
        file.write(f"\n{line}")
    log_a_call(client)
    with log.open() as file:
        file.seek(1 << 40)
        assert [json.loads(each)["entry"]["number"] for each in file.read().split("\n")[1:-1]] == [
            1,
            2,
        ]
    log.unlink()


def test_a_large_layout_is_stored_once():
    model = {f"{n:x}-{'layer' * 8}": np.zeros(1, "f4") for n in range(2000)}
    with Clients(2, servers=1) as pair:
        for _ in range(2):
            pair.mean(model, model, since=copy.deepcopy(model))
        log = local_log(pair)
        assert max(map(len, lines(log))) < 2000
        keys, layout = sorted(log.parent.glob("parts/*"), key=lambda part: part.stat().st_size)
        assert "client-2" in keys.read_text() and layout.stat().st_size > 100_000
        assert rows(log, "--verify", "--notices")["notices"] == 4
        layout.write_text(layout.read_text().replace("layer", "Layer", 1))
        assert "of entry 1 was changed" in run("history", log, "--verify").stderr
        layout.unlink()
        assert rows(log, "--verify")["missing_parts"] == 1
        assert "is missing" in run("history", log, "--verify", "--notices").stderr


def test_a_log_that_cannot_be_written_is_one_warning(lone, tmp_path, caplog):
    (blocked := tmp_path / "a file").touch()
    lone.serve()
    for round in "ab":
        other = lone.start(2, "sum", round, np.array([2]))
        client = veilsum.Client(lone.file, lone.key(1), history_dir=blocked)
        assert client.sum(np.array([1]), round=round).value == other.value() == 3
    assert caplog.text.count("cannot write the history") == 1


def test_a_required_log_that_cannot_be_written_lets_nothing_out(lone, tmp_path, monkeypatch):
    (blocked := tmp_path / "a file").touch()
    view, seen = watched(lone.serve())
    given = veilsum.Client(view, lone.key(1), history_dir=blocked, require_history=True)
    flags = ("--history-dir", blocked, "--require-history")
    assert "requires it" in lone.start(1, "sum", "r", np.ones(1), *flags, file=view).failure()
    monkeypatch.setenv("VEILSUM_REQUIRE_HISTORY", "1")
    for client in (
        pickle.loads(pickle.dumps(given)),
        veilsum.Client(view, lone.key(1), history_dir=blocked),
    ):
        for call in (lambda round, c=client: c.sum(1, round=round), client.fetch, client.decline):
            with pytest.raises(veilsum.SetupError, match="This site requires it"):
                call("r")
        for value in (np.array([np.nan]), object()):
            with pytest.raises(veilsum.InputError):
                client.sum(value, round="r")
        monkeypatch.setenv("VEILSUM_REQUIRE_HISTORY", "perhaps")
        with pytest.raises(veilsum.SetupError, match="VEILSUM_REQUIRE_HISTORY must be"):
            lone.client(1)
    assert seen == []


def test_the_usual_folder_is_beside_the_state_folder(lone, tmp_path):
    (home := tmp_path / "home").mkdir()
    bare = {"HOME": str(home), "PATH": os.environ["PATH"]}
    succeed("demo", env=bare)
    assert list(home.iterdir()) == []
    decline = ["decline", *lone.serve().credentials(1), "--round", "r"]
    for flags, folder in [
        ((), home / ".local/state/veilsum-history"),
        (("--state-dir", f"{home}/own/"), home / "own-history"),
        (("--state-dir", "."), tmp_path / "home-history"),
    ]:
        succeed(*decline, *flags, env=bare, cwd=home)
        assert len(entries(folder / lone.id / "client-1/log.jsonl")) == 2
        assert "decline" in succeed("history", *flags, env=bare, cwd=home)
        assert folder.stat().st_mode & 0o077 == 0
        shutil.rmtree(folder)
    assert "there is no log in" in run("history", env=bare).stderr


def test_hostile_names_do_nothing_in_a_terminal_or_a_spreadsheet(lone):
    names = ["=cmd|' /C calc'!A0", " @SUM(1)", 'a";=1,\n+2', "\x1b[2J\x9b\u202eé", "-" * 5000]
    for name in names:
        with pytest.raises(veilsum.VeilsumError):
            lone.client(1).sum(object(), round=name)
    shown = [succeed("history", log_of(lone, 1), *f) for f in ((), ("--csv",), ("--json",))]
    assert not set("".join(shown)) & set("\x1b\x9b\u202e") and shown[0].count("\n") == 6
    assert [row["round"] for row in json.loads(shown[2])] == [name[:1024] for name in names]
    cells = [row["round"] for row in csv.DictReader(io.StringIO(shown[1]))]
    assert cells[:3] == [f"'{names[0]}", f"'{names[1]}", 'a";=1, +2'] and cells[4][:2] == "'-"
    assert list(pd.read_csv(io.StringIO(shown[1]))) == list(json.loads(shown[2])[0])


def test_a_studys_requests_are_logged_beside_their_rounds():
    with Clients(3, servers=1) as three:
        sites = Sites(three, dealt(patients(90)), "lung")
        sites.run(lambda study, df: study.histogram(df["age"], bins=[0, 62, 200]))
        with pytest.raises(veilsum.VeilsumError):
            sites.run(lambda study, df: study.glm("age ~ weight", df.head(1)))
        listed = rows(local_log(three))
    done, failed = (row for row in listed if row["action"] == "study")
    assert (done["outcome"], failed["outcome"]) == ("done", "failed")
    assert json.loads(done["note"])["bins"] == [0, 62, 200] and "age ~ weight" in failed["note"]
    assert any(row["round"].startswith(f"{done['round']}/") for row in listed)
