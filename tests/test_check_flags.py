"""`--same`, `--same-file`, `--since`, `--max-norm` and `decline` on the command line."""

import json
from pathlib import Path

import numpy as np
import pytest

from support.advice import flags_in, refusal, warning
from support.cluster import run, succeed

DEMO = ("demo", "--servers", 1)
PAIR = ("--cohort", "client-1,client-2")


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(file, **arrays):
    if file.endswith(".json"):
        Path(file).write_text(json.dumps(arrays))
    else:
        np.savez(file, **arrays)
    return Path(file)


def test_arrays_of_text_are_compared_by_value_and_come_back():
    names = np.array([["age", "größe"], ["", "bmi"]])
    saved("a.npz", names=names, w=[1.0])
    saved("b.npz", names=np.asfortranarray(names.astype(">U9")), w=[2.0])
    saved("c.npz", names=np.char.encode(names), w=[3.0])
    saved("d.json", names=names.tolist(), w=[4.0])
    succeed(*DEMO, "a.npz", "b.npz", "c.npz", "--out", "sum.npz")
    np.testing.assert_array_equal(np.load("sum.npz")["names"], names, strict=True)
    succeed(*DEMO, "b.npz", "d.json", "--same", "names", "--out", "sum.json")
    assert json.loads(Path("sum.json").read_bytes()) == {"names": names.tolist(), "w": [6]}

    said = refusal(*DEMO, "a.npz", saved("turned.npz", names=names.T, w=[1.0]))
    assert 'differ in the labels "names"' in said and "bmi" not in said
    succeed(*DEMO, "a.npz", "turned.npz", "--same", "n*", "--exclude", "names")
    assert "--exclude" in refusal("demo", "--format", 1, "a.npz", "a.npz")
    succeed("demo", "--format", 1, "a.npz", "a.npz", "--exclude", "names")


@pytest.mark.parametrize("file", ["a.npz", "a.json"])
def test_numbers_that_look_like_labels_get_flags_that_work(file):
    saved(file, **{"classes_": [0, 3], "it's/label2id": [1], "num_batches_tracked": 4})
    said = warning(*DEMO, file, file)
    assert "classes_" in said and "num_batches_tracked" not in said
    done = run(*DEMO, file, file, *flags_in(said), "--out", "sum.json")
    expected = {"classes_": [0, 3], "it's/label2id": [1], "num_batches_tracked": 8}
    assert not done.stderr and json.loads(Path("sum.json").read_text()) == expected


@pytest.mark.parametrize("labels", [["cat", "dog"], {"cat": 0, "dog": [1, None]}, "cat"])
def test_labels_in_json_are_sent_to_same(labels):
    saved("a.json", names=labels, w=1)
    assert "name it in --same" in refusal(*DEMO, "a.json", "a.json")
    succeed(*DEMO, "a.json", "a.json", "--same", "names", "--out", "sum.json")
    assert json.loads(Path("sum.json").read_text()) == {"names": labels, "w": 2}
    assert "no tensor to add" in refusal(*DEMO, "a.json", "a.json", "--same", "*")


def test_other_labels_are_named_and_can_be_corrected_and_fetch_needs_them(trio, name):
    good, odd = saved("a.npz", ids=[0, 1], w=[1.0]), saved("b.npz", ids=[0, 2], w=[1.0])

    def call(client, file, command="sum", *more):
        return trio.start(client, command, name, file, *more, "--same", "ids", suffix=".npz")

    jobs = [call(1, good), call(2, good)]
    assert "ids" in call(3, odd).failure()
    jobs.append(call(3, saved("c.npz", ids=np.array([0, 1], "u1"), w=[1.0])))
    assert [job.summary()["compared"] for job in jobs] == [["ids"]] * 3
    assert "--same needs --like" in call(1, None, "fetch").failure()
    assert "ids" in call(1, None, "fetch", "--like", odd).failure()
    fetched = call(1, None, "fetch", "--like", good).value()
    assert (fetched["ids"].tolist(), fetched["w"].tolist()) == ([0, 1], [3])


def test_labels_in_files_meet_those_of_a_python_client(trio, name):
    labels = {"names": ["a", "b"], "ids": {"a": 0, "b": 1}}
    np.savez("a.npz", w=[1.0], names=labels["names"], **{"ids.a": 0, "ids.b": 1})
    flags = ("--same", "ids", "--same", "names")
    jobs = [
        trio.start(1, "sum", name, Path("a.npz"), "--same", "ids", suffix=".npz"),
        trio.start(2, "sum", name, saved("b.json", w=[2], **labels), *flags, suffix=".json"),
    ]
    own = labels | {"w": np.array([3.0])}
    result = trio.client(3).sum(own, round=name, same=list(labels), timeout=20)
    assert result.value["w"].tolist() == [6] and all(job.summary() for job in jobs)


def test_a_same_file_is_matched_by_its_name_and_its_lines(trio, name, tmp_path):
    def call(client, text, encoding="utf-8"):
        (folder := tmp_path / f"{client}-{len(text)}").mkdir()
        (folder / "wards.txt").write_bytes(text.encode(encoding))
        return trio.start(client, "sum", name, np.ones(1), "--same-file", folder / "wards.txt")

    jobs = [call(1, "a\nb\n"), call(2, "a\r\nb\r\n", "utf-16")]
    assert "wards.txt" in call(3, "b\na").failure()
    assert [job.value().tolist() for job in [*jobs, call(3, "a\nb\n", "utf-8-sig")]] == [[3]] * 3


def test_since_gives_norms_and_a_frozen_tensor_back(trio, name):
    start = saved("start.npz", frozen=[0.1], w=[1.0, 1.0], note=np.array(["ignored"]))
    files = [saved(f"{n}.npz", frozen=[0.1], w=[1 + 3.0 * n, 1 + 4.0 * n]) for n in (1, 2)]
    flags = (*PAIR, "--since", start, "--max-norm", 11, "--weight")
    job = trio.start(2, "mean", name, files[1], *flags, 3, suffix=".npz")
    call = (*trio.credentials(1), "--round", name, "--out", "mean.npz")
    lines = succeed("mean", *call, files[0], *flags, 1).splitlines()
    shown = {line[:14].strip(): line[14:] for line in lines}
    figures = [float(shown[key]) for key in ("weight share", "update norm", "mean norm")]
    assert figures == [0.25, 5, 8.75]
    assert job.value()["frozen"].tolist() == [0.1] and job.result["update_norm"] == 10
    assert "since" in refusal("fetch", *call)
    succeed("fetch", *call, "--since", start)
    assert np.load("mean.npz")["w"] == pytest.approx([6.25, 8])

    assert "--since is for means" in refusal("sum", *call, files[0], "--since", start)
    assert "--since is for means" in refusal(*DEMO, *files, "--since", start)
    private = ("--dp-clip", 1, "--dp-noise", 1e-3)
    succeed(*DEMO, *files * 2, "--since", start, "--mean", *private, "--out", "private.npz")
    assert np.load("private.npz")["w"] == pytest.approx([1.6, 1.8], abs=0.02)


def test_a_decline_stops_the_others_with_its_reason(trio, name):
    waiting = trio.start(1, "sum", name, np.ones(1), *PAIR)
    trio.declared(name)
    succeed("decline", *trio.credentials(2), "--round", name, "--reason", "no data today")
    assert "client-2" in (said := waiting.failure()) and "no data today" in said


@pytest.mark.parametrize("private", [(), ("--dp-clip", 1, "--dp-noise", 1)], ids=["plain", "dp"])
def test_the_others_hear_of_a_refused_file_unless_the_round_is_private(trio, name, private):
    Path("nan.json").write_text("[NaN]")
    assert "NaN" in trio.start(2, "sum", name, Path("nan.json"), *PAIR, *private).failure()
    waiting = trio.start(1, "sum", name, np.ones(1), *PAIR, "--timeout", 1.5)
    assert ("refused" in waiting.failure()) == (not private), waiting.stderr
