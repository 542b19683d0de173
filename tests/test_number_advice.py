"""Each refusal of a number or a setting, and each remedy that it offers."""

import json

import numpy as np
import pytest
import safetensors.torch
import torch

import veilsum
from support.advice import refusal
from support.cluster import succeed

W = np.float32([3, 4])
PRIVATE = {"dp_clip": 9, "dp_noise": 1e-3}

#: A value, the options that fail with it, and each remedy's words and options.
CASES = {
    "NaN": ({"w": W, "mask": W * np.nan}, {}, {"name it in exclude": {"exclude": "mask"}}),
    "past a bound": (
        W,
        {"bound": 1},
        {"a larger bound": {"bound": 4}, "ask for clip": {"clip": True}},
    ),
    "a product past the limit": (
        W,
        {"bound": 4, "weight": 1e12},
        {"larger bound or max_weight": {"max_weight": 1e12}, "ask for clip": {"clip": True}},
    ),
    "past max_weight": (
        W,
        {"weight": 5, "max_weight": 2},
        {"a larger max_weight": {"max_weight": 5}},
    ),
    "no weight": (
        W,
        {"max_weight": 2},
        {"give it one": {"weight": 1}, "drop max_weight": {"max_weight": None}},
    ),
    "m31 with no bound": (
        W,
        {"field": "m31", "clip": True},
        {"needs bound": {"bound": 9}, "field m61": {"field": "m61"}},
    ),
    "past a bound, with max_norm": (
        W,
        {"bound": 1, "max_norm": 9, "clip": True},
        {"a larger bound": {"bound": 4}, "or none": {"bound": None}},
    ),
    "past max_norm": (W, {"max_norm": 1}, {"ask for clip": {"clip": True}}),
    "a tensor that since lacks": (
        {"w": W, "b": W + 1},
        {"since": {"w": W * 0}},
        {"in exclude": {"exclude": "b"}},
    ),
    "NaN in since": (
        {"w": W, "b": W + 1},
        {"since": {"w": W * 0, "b": W * np.nan}},
        {"in exclude": {"exclude": "b"}},
    ),
    "integers with noise": (
        {"w": W, "n": np.arange(2)},
        PRIVATE,
        {"name it in exclude": {"exclude": "n"}},
    ),
    "text with noise": (
        {"w": W, "ids": np.array(["a"])},
        PRIVATE,
        {"`same=['ids']`": {"same": ["ids"]}, "`exclude=['ids']`": {"exclude": ["ids"]}},
    ),
    "max_norm with noise": (W, PRIVATE | {"max_norm": 9}, {"leave it out": {"max_norm": None}}),
    "a bound with noise": (W, PRIVATE | {"bound": 9}, {"leave them out": {"bound": None}}),
    "a weight with noise": (W, PRIVATE | {"weight": 9}, {"Leave them out": {"weight": None}}),
    "too little noise": (
        W,
        PRIVATE | {"dp_noise": 1e-9},
        {"use field m61": {"field": "m61", "dp_noise": 1e-9}},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_every_option_that_a_refusal_suggests_gives_a_result(three, case):
    value, options, remedies = CASES[case]
    message = three.refusal(value, "mean", veilsum.VeilsumError, **options)
    for words, remedy in remedies.items():
        assert words in message
        assert three.results("mean", [value] * 3, **options | remedy)[0].contributed


def test_the_remedies_for_numbers_that_a_file_cannot_send(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    demo = ("demo", "--servers", 1)
    tensors = {"q": torch.ones(2).to(torch.float8_e4m3fn), "w": torch.ones(1)}
    safetensors.torch.save_file(tensors, "a.safetensors")
    assert "cast it to bfloat16" in refusal(*demo, "a.safetensors", "a.safetensors")
    safetensors.torch.save_file(tensors | {"q": tensors["q"].bfloat16()}, "a.safetensors")
    assert '"q": [2, 2]' in succeed(*demo, "a.safetensors", "a.safetensors")

    (tmp_path / "a.json").write_text(json.dumps([2**60 + 1]))
    assert "use a .npy file of int64" in refusal(*demo, "a.json", "a.json")
    np.save("a.npy", np.int64([2**60 + 1]))
    assert succeed(*demo, "a.npy", "a.npy").endswith(f"[{2**61 + 2}]\n")


def test_with_noise_the_command_compares_no_text_unasked(tmp_path):
    np.savez(file := tmp_path / "a.npz", w=W, ids=np.array(["a"]))
    demo = ("demo", "--servers", 1, "--dp-clip", 9, "--dp-noise", 1, file, file, file)
    said = refusal(*demo)
    for flag in ("--same", "--exclude"):
        assert flag in said and succeed(*demo, flag, "ids")
