"""Files and arrays that are read piece by piece, and results that are never held whole."""

import json
import os
import signal
from collections import defaultdict

import numpy as np
import pytest
import torch
from safetensors.numpy import load_file, save_file

import veilsum
from parties import peak_memory
from support.activity import without_reminders
from support.cluster import eventually, run
from support.proxy import Message, holding, hooked

PAIR = ("--cohort", "client-1,client-2")
LENGTH = 1_000_000
FORGOTTEN = {"type": "urn:veilsum:problem:unknown-round", "title": "", "status": 404, "detail": ""}


def values(seed, length=LENGTH):
    return np.random.default_rng(seed).standard_normal(length, np.float32)


def asking_twice(cluster, change):
    """A server that has `change` made once it holds the first parts, and then asks for them again.

    Returns its federation file, and the contents that it has seen of each part.
    """
    seen = defaultdict(set)

    async def hook(request, forward):
        is_first = request.path not in seen
        if "/shards/" in request.path:
            seen[request.path].add(request.body)
        if request.path.endswith("/client-1/5") and is_first:
            change()
            body = json.dumps(FORGOTTEN).encode()
            return Message(b"HTTP/1.1 404 \r\ncontent-length: %d\r\n\r\n" % len(body), body)
        return await forward(request)

    return hooked(cluster, {1: hook}), seen


@pytest.mark.parametrize("changed", ["the input", "since"])
def test_a_file_that_changes_stops_the_call_before_a_second_content_is_sent(lone, changed):
    paths = {"the input": lone.folder / "x.npy", "since": lone.folder / "start.npy"}
    for seed, path in enumerate(paths.values()):
        np.save(path, values(seed))
    mapped = np.load(paths[changed], mmap_mode="r+")
    file, seen = asking_twice(lone.serve(), lambda: np.negative(mapped[:9], out=mapped[:9]))
    (lone.folder / "copy.npy").write_bytes(paths["since"].read_bytes())
    other = lone.start(2, "mean", "r", values(2), "--since", lone.folder / "copy.npy")
    call = (1, "mean", "r", paths["the input"], "--since", paths["since"])
    message = lone.start(*call, file=file).failure()
    assert f'tensor "arr_0" of {changed} changed during the call' in message
    assert "this client has already joined" in lone.start(*call, file=file).failure()

    mapped[:9] *= -1
    for job in (lone.start(*call, file=file), other):
        assert np.abs(job.value() - (values(0) + values(2)) / 2).max() < 1e-6
    assert len(seen) >= 8 and {len(contents) for contents in seen.values()} == {1}


@pytest.mark.parametrize("make", [np.asarray, torch.from_numpy, lambda x: x.reshape(1000, -1).T])
def test_an_array_that_changes_stops_the_call_before_a_second_content_is_sent(lone, make):
    data = values(0, 6 * LENGTH)
    file, seen = asking_twice(lone.serve(), lambda: np.negative(data[:9], out=data[:9]))
    other = lone.client(2).start_sum(make(np.ones_like(data)), round="r")
    with pytest.raises(veilsum.InputError, match="changed during the call"):
        lone.client(1, file).sum(make(data), round="r")
    data[:9] *= -1
    for result in (lone.client(1, file).sum(make(data), round="r"), other.result()):
        assert np.abs(np.asarray(result.value - make(data + 1))).max() < 1e-6
    assert len(seen) >= 8 and {len(contents) for contents in seen.values()} == {1}


def test_a_tensor_whose_memory_is_moved_during_the_call_is_read_where_it_is_then(pair, name):
    own = torch.from_numpy(values(0, 10 * LENGTH)).clone()
    handle = pair.clients[0].start_sum(own, round=name, bits=16)
    own.share_memory_()
    pair.clients[1].sum(own, round=name, bits=16)
    assert (handle.result().value - 2 * own).abs().max() < 0.01


@pytest.mark.parametrize("what", ["since", "excluded", "cut short", "replaced"])
def test_a_result_gets_nothing_that_has_changed_after_the_upload(lone, what):
    own, start, other = (lone.folder / f"{stem}.safetensors" for stem in ("own", "start", "other"))
    for seed, path in enumerate((own, start, other)):
        save_file({"a": values(seed, 50_000), "z": values(9, 50_000)}, path)
    bytes_before = {path: path.read_bytes() for path in (own, start)}
    is_changed = []

    async def hook(request, forward):
        answer = await forward(request)
        if len(answer.body) > 100_000 and not is_changed:
            is_changed.append(True)
            with (start if what == "since" else own).open("r+b") as file:
                if what == "cut short":
                    file.truncate(300_000)
                elif what == "replaced":
                    own.unlink()
                    own.write_bytes(other.read_bytes()[::-1])
                else:
                    os.pwrite(file.fileno(), b"1234", 1000 if what == "since" else 300_000)
        return answer

    flags, options = ("--exclude", "z", "--since"), {"suffix": ".safetensors"}
    (copy := lone.folder / "copy.safetensors").write_bytes(bytes_before[start])
    peer = lone.serve().start(2, "mean", "r", other, *flags, copy, **options)
    job = lone.start(1, "mean", "r", own, *flags, start, file=hooked(lone, {1: hook}), **options)
    peer.summary()
    if what != "replaced":
        assert "changed during the call" in job.failure()
        for path, content in bytes_before.items():
            path.write_bytes(content)
        job = lone.start(1, "mean", "r", own, *flags, start, **options)
    job.summary()
    assert job.out.read_bytes() == peer.out.read_bytes() and is_changed


@pytest.mark.parametrize("suffix", [".safetensors", ".npz"])
def test_a_sum_that_outgrows_its_dtype_late_in_a_tensor_is_written_whole(trio, name, suffix):
    tensors = {"a": np.ones(300_000, np.float16), "b": np.ones(400_000, np.int8), "c": values(0, 9)}
    tensors["a"][-1], tensors["b"][-1], tensors["empty"] = 60_000, 100, np.zeros((0, 3), "f4")
    save_file(tensors | {"kept": values(1, 70_000)}, path := trio.folder / f"{name}.safetensors")
    flags = (*PAIR, "--exclude", "kept")
    for job in [trio.start(c, "sum", name, path, *flags, suffix=suffix) for c in (1, 2)]:
        job.summary()
        found = (np.load if suffix == ".npz" else load_file)(job.out)
        assert (found["a"].dtype, found["b"].dtype) == (np.float32, np.int16)
        assert all(np.array_equal(found[key], 2 * x.astype("f8")) for key, x in tensors.items())
        assert np.array_equal(found["kept"], values(1, 70_000))


def test_an_output_has_the_bytes_and_the_mode_that_a_released_client_gives(trio, name, released_2):
    tensors = {"w": values(0, 70_000), "half": values(1, 999).astype("f2"), "n": np.arange(5)}
    path = trio.folder / f"{name}.safetensors"
    save_file(tensors | {"kept": np.ones(3, bool)}, path, {"b": "1", "a": "2", "format": "pt"})
    call = ("mean", name, path, *PAIR, "--exclude", "kept")
    new = trio.start(1, *call, suffix=".safetensors", umask=0o027)
    old = trio.start(2, *call, suffix=".safetensors", umask=0o027, binary=released_2)
    assert new.summary()["max_error"] == old.summary()["max_error"]
    assert new.out.read_bytes() == old.out.read_bytes()
    assert new.out.stat().st_mode == old.out.stat().st_mode == 0o100640


def test_a_client_that_is_killed_in_its_download_leaves_nothing_behind(lone, tmp_path):
    peer = lone.serve().start(2, "sum", "r", values(2))
    np.save(source := tmp_path / "x.npy", values(1))
    (folder := tmp_path / "results").mkdir()
    call = ["sum", source, "--round", "r", "--out", folder / "sum.npy"]
    file = holding(lone, '"part":5', lambda: False)
    client = lone.spawn(lone.binary, *call, *lone.credentials(1, file))
    files = f"/proc/{client.pid}/fd"
    eventually(lambda: any(str(folder) in os.readlink(f"{files}/{n}") for n in os.listdir(files)))
    client.send_signal(signal.SIGKILL)
    assert client.wait() and not list(folder.iterdir())
    assert run(*call, *lone.credentials(1)).returncode == 0
    assert np.array_equal(np.load(folder / "sum.npy"), peer.value())
    assert [path.name for path in folder.iterdir()] == ["sum.npy"]


def test_a_command_needs_less_memory_than_any_of_its_files(lone):
    np.save(path := lone.folder / "x.npy", values(0, 16 * LENGTH).astype("f8"))
    np.save(start := lone.folder / "start.npy", np.load(path) + 1)
    lone.serve()
    jobs = [lone.start(c, "mean", "r", path, "--since", start, "--bits", 16) for c in (1, 2)]
    assert 0 < peak_memory([job.process for job in jobs]) < 100 < path.stat().st_size / 2**20
    assert all(np.abs(job.value() - np.load(path)).max() < 1e-3 for job in jobs)


def experts(value, count):
    names = (
        f"model.layers.{n // 771}.mlp.experts.{n % 771 // 3}.w{n % 3}.weight" for n in range(count)
    )
    return {name: np.full(1 + len(name) % 2, value + at, "f4") for at, name in enumerate(names)}


def test_tensors_whose_names_pass_a_mebibyte_go_through_a_released_server(cluster_of, released_2):
    cluster = cluster_of(servers=1)
    cluster.binary, current = released_2, cluster.binary
    cluster.serve().binary = current
    save_file(experts(0, 30_000), path := cluster.folder / "moe.safetensors")
    job = cluster.start(1, "sum", "r", path, "--min-clients", 2, "--grace", 0, suffix=path.suffix)
    wrong = cluster.client(3).start_sum(experts(1, 29_999), round="r", min_clients=2)
    assert "model.layers.{}.mlp.experts.{}.w{}.weight" in next(
        without_reminders(job.process.stderr)
    )
    wrong.cancel()
    own = cluster.client(2).sum(experts(1, 30_000), round="r", min_clients=2, grace=0).value
    job.summary()
    fetched = cluster.start(3, "fetch", "r", suffix=path.suffix)
    fetched.summary()
    expected = {name: 2 * tensor - 1 for name, tensor in experts(1, 30_000).items()}
    for found in (own, load_file(job.out), load_file(fetched.out)):
        assert found.keys() == expected.keys()
        assert all(found[name].tobytes() == expected[name].tobytes() for name in expected)


def test_too_many_names_that_follow_no_pattern_are_refused(pair):
    letters = str.maketrans("0123456789", "ghijklmnop")
    tensors = {f"{n:040}".translate(letters): 1.0 for n in range(30_000)}
    assert "there are 30000 tensors, and their names" in pair.refusal(
        tensors, error=veilsum.SetupError
    )
