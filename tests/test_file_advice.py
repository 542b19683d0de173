"""Files that are refused, and the line or flag that each refusal offers."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import safetensors.torch
import scipy.sparse
import torch
from safetensors.numpy import load_file, save_file

from support.advice import convert, refusal, warning
from support.cluster import succeed

DEMO = ("demo", "--servers", 1)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def twice(file, *flags):
    return (*DEMO, file, file, *flags)


@pytest.mark.parametrize(
    ("file", "key"),
    [("a.pt", "model"), ("a.ckpt", "state_dict"), ("a.pth.tar", "G"), ("a.bin", None)],
)
def test_the_line_for_pytorch_finds_the_weights_in_a_training_checkpoint(file, key):
    model = torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.Linear(2, 2))
    model[1].weight = model[0].weight
    optimizer = torch.optim.Adam(model.parameters())
    model(torch.ones(2)).sum().backward()
    optimizer.step()
    weights = model.state_dict()
    beside = {
        "epoch": 3,
        "loss": torch.tensor(0.5),
        "metrics": {"accuracy": torch.tensor(0.9)},
        "model_ema": {name: tensor * 0 for name, tensor in weights.items()},
        "optimizer": optimizer.state_dict(),
    }
    torch.save(beside | {key: weights} if key else weights, file)
    convert(refusal(*twice(file)))
    succeed(*twice("model.safetensors", "--mean", "--out", "mean.safetensors"))
    torch.testing.assert_close(safetensors.torch.load_file("mean.safetensors"), dict(weights))


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_a_sparse_matrix_is_told_how_to_become_dense(layout):
    scipy.sparse.save_npz("a.npz", scipy.sparse.csr_array([[0, 1.5], [2, 0]]).asformat(layout))
    said = refusal(*twice("a.npz"))
    assert "sparse matrix" in said and "--exclude" not in said
    assert refusal(*twice("a.npz", "--same", "format")) == said
    assert "sparse matrix" in warning(*twice("a.npz", "--exclude", "format"))
    convert(said)
    succeed(*twice("dense.npy", "--out", "sum.npy"))
    assert np.load("sum.npy").tolist() == [[0, 3], [4, 0]]


def test_the_lines_for_keras_and_for_any_arrays_work():
    convert(refusal(*twice("a.keras")), model=SimpleNamespace(get_weights=lambda: [np.ones(1)]))
    assert succeed(*twice("model.npz")).endswith("[2]\n")
    convert(refusal(*twice("a.mat")), arrays={"arr_0": np.ones(2)})
    assert succeed(*twice("data.npz")).endswith("[2, 2]\n")


@pytest.mark.parametrize(
    ("array", "words", "mend"),
    [
        (np.ones((1,) * 33), "more than 32 dimensions; reshape", np.ravel),
        (np.ones(1, "m8[25s]"), "dtype <m8[25s]; cast", lambda array: array.astype(int)),
        (np.ones(1, complex), "pairs of floats", lambda array: array.view(float)),
        (np.array(["a"], object), ".astype(str)", lambda array: array.astype(str)),
    ],
    ids=["dimensions", "duration", "complex", "objects"],
)
def test_a_valid_array_that_cannot_be_summed_can_be_excluded_compared_or_mended(array, words, mend):
    np.savez("a.npz", odd=array, w=np.ones(1))
    said = refusal(*twice("a.npz"))
    assert words in said and said.endswith("name it in --exclude\n")
    for flag in ("--exclude", "--same"):
        call = twice("a.npz", flag, "odd", "--out")
        assert "give --out the input's extension" in refusal(*call, "sum.json")
        succeed(*call, "sum.npz")
        kept = np.load("sum.npz", allow_pickle=True)["odd"]
        assert (kept.dtype, kept.tolist()) == (array.dtype, array.tolist())
    np.save("lone.npy", array)
    assert words in (said := refusal(*twice("lone.npy"))) and "--exclude" not in said
    np.savez("a.npz", odd=mend(array), w=np.ones(1))
    succeed(*twice("a.npz"))


def test_safetensors_names_the_limit_on_dimensions_too():
    save_file({"odd": np.ones((1,) * 33), "w": np.ones(1)}, "a.safetensors")
    assert "more than 32 dimensions" in refusal(*twice("a.safetensors"))
    succeed(*twice("a.safetensors", "--exclude", "odd", "--out", "sum.safetensors"))
    assert load_file("sum.safetensors")["odd"].ndim == 33


def test_an_output_that_cannot_hold_the_result_names_one_that_can():
    np.savez("reserved.npz", __metadata__=np.ones(1))
    np.savez("two.npz", np.ones(1), np.ones(1))
    safetensors.torch.save_file({"w": torch.ones(1, dtype=torch.bfloat16)}, "half.safetensors")
    for file, wrong, right in [
        ("reserved.npz", ".safetensors", ".npz"),
        ("two.npz", ".npy", ".npz"),
        ("half.safetensors", ".npz", ".safetensors"),
    ]:
        assert f"use {right}" in refusal(*twice(file, "--out", f"sum{wrong}"))
        assert not Path(f"sum{wrong}").exists()
        succeed(*twice(file, "--out", f"good{right}"))


def test_unnamed_arrays_keep_their_order_past_the_tenth(trio, name, tmp_path):
    arrays = [np.full(1, n) for n in range(12)]
    np.savez("a.npz", *arrays[:4], np.array(["x"]), *arrays[5:])
    names = [f"arr_{n}" for n in range(12)]
    succeed(*twice("a.npz", "--exclude", "arr_2", "--out", "sum.npz"))
    succeed(*twice("a.npz", "--out", "sum.json"))
    assert list(np.load("sum.npz")) == list(json.loads(Path("sum.json").read_text())) == names

    flags = ("--cohort", "client-1,client-2")
    other = trio.start(2, "sum", name, tmp_path / "a.npz", *flags, suffix=".npz")
    printed = succeed("sum", *trio.credentials(1), "--round", name, "a.npz", *flags, "--json")
    assert other.summary() and list(json.loads(printed)["value"]) == names
