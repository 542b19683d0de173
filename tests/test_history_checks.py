"""An auditor's checks of a log, against a member or an intruder who changes it."""

import copy
import json
import shutil

import pytest

import veilsum
from support.cluster import ROOT, run, succeed
from support.history import Signer, entries, lines

#: Two members' folders as this release wrote them, with a head of the first.
STORED = ROOT / "tests/data/history"
FEDERATION = ("--federation", STORED / "federation.toml")
HEAD = ("--against", STORED / "head.json")
OWNER = Signer(STORED / "keys/client-1.key")


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(STORED, tmp_path / "copy")


@pytest.fixture
def log(folder):
    [log] = folder.glob("logs/*/client-1/log.jsonl")
    return log


@pytest.fixture
def intruder(tmp_path):
    succeed("keygen", "--name", "intruder", "--out", tmp_path / "intruder.key")
    return Signer(tmp_path / "intruder.key")


def verdict(log, content=None, *flags):
    if content is not None:
        log.write_text("".join(content))
    done = run("history", log, "--verify", "--json", *flags)
    found = json.loads(done.stdout)
    assert done.returncode == (0 if found["verified"] else 1)
    return found


def fault(log, content, *flags):
    found = verdict(log, content, *flags)
    assert not found["verified"]
    return found["entry"], found["error"]


def test_a_stored_history_passes_and_can_be_added_to(folder, log):
    found = verdict(log, None, *FEDERATION, *HEAD, "--notices")
    assert (found["entries"], found["notices"], found["notices_of_unlisted_keys"]) == (9, 9, 0)
    assert found["rho_spent"] == 0.02 and found["is_key_known"] and found["missing_parts"] == 0
    files = (folder / "federation.toml", folder / "keys/client-1.key")
    with pytest.raises(veilsum.InputError):
        veilsum.Client(*files, history_dir=folder / "logs").sum(object(), round="later")
    found = verdict(log, None, *FEDERATION, *HEAD)
    assert (found["entries"], found["rho_spent"]) == (10, 0.02)


@pytest.mark.parametrize("index", [0, 4, 8])
def test_a_changed_entry_is_named(log, index):
    sound = lines(log)
    for old, new in [('"time_ms":1', '"time_ms":2'), ('"event"', '"'), ('ure":"', 'ure":"AAAA')]:
        changed = [*sound[:index], sound[index].replace(old, new), *sound[index + 1 :]]
        entry, error = fault(log, changed)
        assert entry == index + 1 and "was changed" in error


@pytest.mark.parametrize("index", [0, 4, 7])
def test_a_removed_a_moved_and_a_repeated_entry_are_named(log, index):
    sound, number = lines(log), index + 1
    before, this, after = sound[:index], sound[index], sound[number:]
    assert fault(log, before + after)[1].startswith(f"entry {number} was removed")
    assert fault(log, [*before, *after, this])[1].startswith(f"entry {number} was moved")
    assert fault(log, [*before, this, this, *after])[0] == number + 1


def test_an_entry_from_another_version_of_the_log_breaks_the_chain(log):
    sound, other = lines(log), entries(log)
    other[2]["time_ms"] += 1
    assert fault(log, [*sound[:2], OWNER.chain(other)[2], *sound[3:]])[0] == 3


def test_only_a_kept_head_shows_a_cut_tail_or_the_owners_rewrite(log):
    sound, rewritten = lines(log), entries(log)
    rewritten[0]["event"]["call"]["round"] = rewritten[1]["event"]["end"]["round"] = "another"
    for content, number, words in [
        (sound[:6], 7, "tail was cut"),
        ([*sound[:8], sound[8][:-9]], 9, "tail was cut"),
        (OWNER.chain(rewritten), 9, "was rewritten"),
        (OWNER.chain(rewritten + rewritten[-1:] * 9), 9, "was rewritten"),
    ]:
        assert verdict(log, content, *FEDERATION)["verified"]
        entry, error = fault(log, content, *HEAD)
        assert entry == number and words in error
    assert fault(log, [], *HEAD)[0] == 1 and "no entries" in fault(log, [])[1]


def test_an_intruders_own_key_passes_no_check_against_the_members(folder, log, intruder):
    forged = intruder.chain(entries(log))
    assert not verdict(log, forged)["is_key_known"]
    for known in (FEDERATION, HEAD, ("--public-key", OWNER.public_key)):
        assert not verdict(log, forged, *known)["verified"]
    credentials = (*FEDERATION, "--key", folder / "keys/client-1.key")
    refused = run("history", log, *credentials, "--head")
    assert not refused.stdout and "no signed change of key" in refused.stderr


def test_a_lost_key_is_reported_as_a_break(folder, log, intruder, tmp_path):
    file = folder / "federation.toml"
    file.write_text(file.read_text().replace(OWNER.public_key, intruder.public_key))
    client = veilsum.Client(file, tmp_path / "intruder.key", history_dir=folder / "logs")
    with pytest.raises(veilsum.InputError):
        client.sum(object(), round="later")
    check = ("history", log, "--verify", "--federation", file)
    assert "a key was lost and replaced" in run(*check).stderr
    assert "a break at entry 10" in succeed(*check, "--public-key", OWNER.public_key, *HEAD)


def test_another_members_sound_log_does_not_pass_for_this_one(folder, log):
    shutil.copy(log.parent.parent / "client-2/log.jsonl", log)
    own = ("--history-dir", folder / "logs", *FEDERATION, "--key", folder / "keys/client-1.key")
    assert "it is the log of client-2" in run("history", *own, "--verify").stderr
    assert "it is the log of client-2" in fault(log, None, *HEAD)[1]


def test_a_head_is_signed_and_any_editor_may_save_it_and_the_log(folder, log):
    credentials = (*FEDERATION, "--key", folder / "keys/client-1.key")
    head, text = json.loads(succeed("history", log, *credentials, "--head")), log.read_text()
    expected, file = verdict(log, None, *HEAD, "--notices"), folder / "kept.json"
    for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le"):
        log.write_text(text, encoding, newline="\r\n")
        file.write_text(json.dumps(head, indent=2), encoding, newline="\r\n")
        assert verdict(log, None, "--against", file, "--notices") == expected
    file.write_text(json.dumps(head | {"entries": 8}))
    assert "it was changed" in run("history", log, "--verify", "--against", file).stderr


def test_the_owner_cannot_make_up_who_contributed_or_to_what(log):
    sound = entries(log)

    def refusal(change):
        change(*(forged := copy.deepcopy(sound))[:2])
        assert verdict(log, OWNER.chain(forged), *FEDERATION)["verified"]
        return fault(log, None, *FEDERATION, "--notices")

    def other_signer(_, end):
        signatures = end["event"]["end"]["contributors"]["signatures"]
        signatures["client-3"] = signatures["client-2"]

    def other_spec(call, _):
        call["event"]["call"]["terms"]["details"]["members"]["operation"] = "mean"

    def other_name(call, end):
        call["event"]["call"]["round"] = end["event"]["end"]["round"] = "another"

    assert "client-3 has not signed" in refusal(other_signer)[1]
    assert refusal(other_spec)[0] == 2
    assert "another name" in refusal(other_name)[1]


def test_two_logs_are_compared_on_the_rounds_that_they_share(log):
    compare = ("history", log, *FEDERATION, "--compare", log.parent.parent / "client-2")
    assert "the same spec, contributors and result in 2 rounds" in succeed(*compare)
    sound = entries(log)
    other_result, fewer = copy.deepcopy(sound), copy.deepcopy(sound)
    other_result[1]["event"]["end"]["result"] = "0" * 64
    del fewer[1]["event"]["end"]["contributors"]["signatures"]["client-3"]
    for forged, words in [
        (other_result, "different results"),
        (fewer, "different contributors"),
        (sound[:2], "whose own log has no such call"),
    ]:
        log.write_text("".join(OWNER.chain(forged)))
        done = run(*compare, "--json")
        [difference] = json.loads(done.stdout)["differences"]
        assert done.returncode == 1 and words in difference["difference"]


def test_one_key_cannot_stand_for_both_logs_of_a_comparison(log):
    other = log.parent.parent / "client-2/log.jsonl"
    other.write_text("".join(OWNER.chain(entries(other))))
    for second in (log, other):
        done = run("history", log, "--compare", second, "--public-key", OWNER.public_key)
        assert done.returncode == 1 and "has signed both logs" in done.stderr


def test_its_owner_cannot_add_entries_that_contradict_the_log(log):
    sound = entries(log)
    call, end = copy.deepcopy(sound[:2])
    call["rho_spent"] = end["rho_spent"] = sound[-1]["rho_spent"]
    end["event"]["end"]["call"] = len(sound) + 1
    assert verdict(log, OWNER.chain([*sound, call, end]), *FEDERATION, "--notices")["verified"]
    assert "privacy budget" in fault(log, OWNER.chain([*sound, call | {"rho_spent": 0}]))[1]
    call["event"]["call"]["round"] = "never ran"
    assert "another call" in fault(log, OWNER.chain([*sound, call, end]))[1]


def test_a_long_log_is_checked_to_its_end_and_odd_files_are_refused(log):
    sound = OWNER.chain(entries(log)[-1:] * 4500)
    assert verdict(log, sound)["entries"] == 4500
    assert fault(log, [*sound[:10], *sound[11:], sound[10]])[1].startswith("entry 11 was moved")
    changed = sound[4400].replace('"time_ms":1', '"time_ms":2')
    assert fault(log, [*sound[:4400], changed, *sound[4401:]])[0] == 4401
    assert fault(log, [sound[0], "x" * (2 << 20)])[0] == 2
    assert "later veilsum" in fault(log, [sound[0].replace('"format":1', '"format":2')])[1]
