"""What a file holds beside the tensors that are summed, and the remedies for other files."""

import json
import os
import re

import numpy as np
import pytest
import safetensors.torch
import torch
from safetensors import safe_open
from safetensors.numpy import load_file, save_file

from support.cluster import run, succeed

INDEX = "model.safetensors.index.json"
FILES = {"a": "one.safetensors", "b": "two.safetensors", "mask": "two.safetensors"}
METADATA = {"format": "pt", "größe": 'a "b"\n'} | {f"key {n}": str(n) for n in range(8)}


def refusal(*arguments):
    done = run(*arguments)
    assert done.returncode != 0 and "panicked" not in done.stderr, done.stdout
    return done.stderr


def sharded(folder, k, weight_map=FILES, encoding="utf-8"):
    folder.mkdir()
    save_file({"a": np.full(3, 100, "i1")}, folder / FILES["a"], {"format": "pt"})
    second = {"b": np.full(2, k, "f4"), "mask": np.array([-np.inf, k], "f4")}
    save_file(second, folder / FILES["b"], METADATA)
    index = {"metadata": {"total_size": 19, "total_parameters": 7}, "weight_map": weight_map}
    (folder / INDEX).write_text(json.dumps(index, indent=2), encoding, newline="\r\n")
    return folder / INDEX


def test_metadata_and_excluded_tensors_stay_and_the_files_are_identical(cluster, name, tmp_path):
    def model(k):
        frozen = torch.arange(4.0).to(torch.float8_e4m3fn)
        return {"w": torch.full((2,), 1.0 * k), "mask": torch.tensor(-torch.inf), "fp8": frozen}

    for k in (1, 2, 3):
        safetensors.torch.save_file(model(k), tmp_path / f"{k}.safetensors", METADATA)
    first, flags = tmp_path / "1.safetensors", ("--exclude", "mask", "--exclude", "fp?")
    call = ("mean", *cluster.credentials(1), "--round", name, first)
    assert re.search('"fp8" has dtype F8_E4M3;.*bfloat16.*--exclude', refusal(*call))
    assert re.search(
        '"mask" has NaN or infinity.*exclude', refusal(*call, *flags[2:], "--out", first)
    )
    assert '"bn" matches no tensor' in refusal(*call, *flags, "--exclude", "bn")
    assert 'cannot hold the excluded tensor "fp8"' in refusal(*call, *flags)

    def start(k, command, *more):
        data = tmp_path / f"{k}.safetensors" if command == "mean" else None
        return cluster.start(k, command, name, data, *flags, *more, suffix=".safetensors")

    jobs = [start(k, "mean") for k in (1, 2, 3)]
    assert all(job.summary()["kept"] == ["mask", "fp8"] for job in jobs)
    jobs.append(start(1, "fetch", "--like", first))
    jobs[3].summary()
    assert len({job.out.read_bytes() for job in jobs}) == 1
    assert safe_open(jobs[0].out, "pt").metadata() == METADATA
    assert repr(sorted(safetensors.torch.load_file(jobs[0].out).items())) == repr(
        sorted(model(2).items())
    )


def test_a_sharded_checkpoint_goes_in_and_out_by_its_index(tmp_path):
    inputs = [sharded(tmp_path / "1", 1), sharded(tmp_path / "2", 2, encoding="utf-16")]
    # As in a download cache, where every file is a link to a blob.
    (inputs[1].parent / FILES["a"]).rename(tmp_path / "blob")
    (inputs[1].parent / FILES["a"]).symlink_to(tmp_path / "blob")
    (out := tmp_path / "out").mkdir()
    call = ("demo", *inputs, "--exclude", "mask", "--out")
    succeed(*call, out / INDEX)
    assert {path.name for path in out.iterdir()} == {INDEX, *FILES.values()}
    assert json.loads((out / INDEX).read_text()) == {
        "metadata": {"total_size": 22, "total_parameters": 7},
        "weight_map": FILES,
    }
    tensors = load_file(out / FILES["a"]) | load_file(out / FILES["b"])
    expected = {"a": [200] * 3, "b": [3, 3], "mask": [-np.inf, 1]}
    assert {key: value.tolist() for key, value in tensors.items()} == expected
    assert safe_open(out / FILES["b"], "np").metadata() == METADATA

    succeed(*call, whole := tmp_path / "whole.safetensors")
    assert len(load_file(whole)) == 3 and safe_open(whole, "np").metadata() == {"format": "pt"}
    succeed("demo", whole, whole, "--exclude", "mask", "--out", tmp_path / INDEX)
    assert load_file(tmp_path / "model-00001-of-00001.safetensors")["b"].tolist() == [6, 6]
    for beside in (f"new-{INDEX}", FILES["b"]):
        assert "would overwrite the input's" in refusal(*call, inputs[1].with_name(beside))
    assert 'excluded tensor "mask"' in refusal(*call, tmp_path / "out.json")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"a": "../good/one.safetensors"}, "only files beside it"),
        ({"a": "/etc/one.safetensors"}, "only files beside it"),
        ({"a": "..\\one.safetensors"}, "only files beside it"),
        ({"a": ".."}, "only files beside it"),
        ({"a": "pytorch_model-00001.bin"}, "not a .safetensors file"),
        ({"a": "pipe.safetensors"}, "not a .safetensors file"),
        ({"a": "absent.safetensors"}, "absent.safetensors: No such file"),
        ({"c": "one.safetensors"}, 'disagree on tensor "c"'),
        ({"b": "one.safetensors"}, 'disagree on tensor "b"'),
    ],
)
def test_an_index_names_only_what_is_beside_it(tmp_path, change, words):
    good, bad = sharded(tmp_path / "good", 1), sharded(tmp_path / "bad", 1, FILES | change)
    os.mkfifo(bad.with_name("pipe.safetensors"))
    assert words in refusal("demo", good, bad)


def test_an_npz_keeps_excluded_arrays_of_any_dtype(tmp_path):
    np.savez(path := tmp_path / "in.npz", w=np.ones(2), names=np.array(["a", "bc"]), z=[1j])
    succeed("demo", path, path, "--exclude", "[nz]*", "--out", out := tmp_path / "out.npz")
    assert {key: value.tolist() for key, value in np.load(out).items()} == {
        "w": [2, 2],
        "names": ["a", "bc"],
        "z": [1j],
    }


@pytest.mark.parametrize(
    "header",
    [
        "{'descr': '<i8', 'fortran_order': True, 'shape': (2L, 3L), }",
        "{u'descr': u'<i8', u'fortran_order': True, u'shape': (2L, 3L)}",
    ],
)
def test_an_npy_header_from_python_2(tmp_path, header):
    start = b"\x93NUMPY\x01\x00\x46\x00" + header.encode().ljust(69) + b"\n"
    (path := tmp_path / "old.npy").write_bytes(start + np.arange(6, dtype="<i8").tobytes())
    succeed("demo", path, path, "--out", tmp_path / "out.npy")
    assert np.load(tmp_path / "out.npy").tolist() == [[0, 4, 8], [2, 6, 10]]


def follow_advice(path, start):
    message = refusal("demo", path, path)
    exec(message[message.index(start) :], {"numpy": np, "torch": torch, "safetensors": safetensors})


def test_the_advice_converts_a_pytorch_file_with_tied_weights(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shared = torch.arange(6.0).reshape(2, 3)
    torch.save({"embed": shared, "head": shared, "turned": shared.T}, path := 'my "model".pt')
    follow_advice(path, "safetensors.torch")
    succeed("demo", "model.safetensors", "model.safetensors", "--out", "sum.safetensors")
    assert load_file("sum.safetensors")["turned"].tolist() == (2 * shared.T).tolist()


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("1,2.5\n3,4e0\n", "utf-8"),
        ("âge,blood pressure\r\n1,2.5\r\n3,4\r\n", "utf-8-sig"),
        ("1,2.5\n3,4\n", "utf-8-sig"),
        ('"a";"b"\n"1";"2.5"\n3;4\n', "utf-8"),
        ("a\tb\r\n1\t2.5\r\n3\t4\r\n", "utf-16"),
        ("1 2.5\n3 4\n", "utf-8"),
    ],
)
def test_the_advice_converts_a_table_with_or_without_a_header(
    tmp_path, monkeypatch, text, encoding
):
    monkeypatch.chdir(tmp_path)
    (path := tmp_path / "table.txt").write_bytes(text.encode(encoding))
    follow_advice(path, "numpy.save")
    assert np.load("data.npy").tolist() == [[1, 2.5], [3, 4]]


def test_only_a_user_of_m31_is_told_to_use_m61(cluster_of):
    cluster = cluster_of(
        servers=2, flags=["--format", 1, "--colluding-servers", 1, "--stragglers", 0]
    )
    large = np.array([2**62])
    small_field = ("--field", "m31", "--bound", 1e20)
    assert "Use field m61" in cluster.start(1, "sum", "r", large, *small_field).failure()
    message = cluster.start(1, "sum", "r", large).failure()
    assert "format 2" in message and "m61" not in message
