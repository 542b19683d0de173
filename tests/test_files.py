"""Files as NumPy and safetensors write them, read back by the same libraries."""

import ctypes
import json
import os
import re
import struct

import numpy as np
import pytest
import safetensors.torch
import torch

from support.cluster import succeed

DTYPES = ["f2", "f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "?"]


def demo_mean(folder, out, *files):
    succeed("demo", "--mean", *files, "--out", folder / out)
    return folder / out


def test_npz_in_any_order_layout_and_byte_order(tmp_path):
    arrays = {dtype: (np.arange(24).reshape(2, 3, 4) % 7).astype(dtype) for dtype in DTYPES}
    arrays |= {"scalar": np.array(5), "empty": np.zeros((0, 3), "f4"), "größe/x.npy": np.ones(1)}
    twisted = {
        k: np.array(v, v.dtype.newbyteorder(">"), order="F") for k, v in reversed(arrays.items())
    }
    np.savez(tmp_path / "a.npz", **arrays)
    np.savez_compressed(tmp_path / "b.npz", **twisted)
    mean = np.load(demo_mean(tmp_path, "mean.npz", tmp_path / "a.npz", tmp_path / "b.npz"))
    assert set(mean) == set(arrays)
    for key, array in arrays.items():
        np.testing.assert_array_equal(mean[key], array, strict=True)


@pytest.mark.parametrize("version", [(2, 0), (3, 0)])
def test_later_npy_versions(tmp_path, version):
    with (path := tmp_path / "x.npy").open("wb") as file:
        np.lib.format.write_array(file, np.float32(1.5)[...], version)
    np.testing.assert_array_equal(
        np.load(demo_mean(tmp_path, "m.npy", path, path)), np.float32(1.5), strict=True
    )


def test_safetensors_with_bfloat16_and_a_counter(tmp_path):
    def model(scale):
        half = torch.tensor([0.5, -4.0], dtype=torch.bfloat16)
        return {"half": half * scale, "count": torch.tensor(10 * scale), "none": torch.zeros(0, 2)}

    for scale in (1, 3):
        safetensors.torch.save_file(
            model(scale), tmp_path / f"{scale}.safetensors", {"format": "pt"}
        )
    out = demo_mean(tmp_path, "mean.safetensors", *tmp_path.iterdir())
    torch.testing.assert_close(safetensors.torch.load_file(out), model(2), rtol=0, atol=0)


def test_json_integers_and_floats_mix(tmp_path):
    (tmp_path / "a.json").write_text('{"w": [[1, 2]], "b": 3}')
    (tmp_path / "b.json").write_text('{"b": 4,\r\n"w": [[1.5, 2e0]]}', encoding="utf-16")
    out = demo_mean(tmp_path, "mean.json", tmp_path / "a.json", tmp_path / "b.json")
    assert json.loads(out.read_text()) == {"w": [[1.25, 2]], "b": 3.5}


@pytest.mark.parametrize("name", ["x.safetensors", "x.safetensors.index.json", "x.npz"])
def test_no_file_is_replaced_while_it_is_open(tmp_path, name):
    """Windows refuses that. Linux allows it, but tells of it through inotify."""
    closed, opened, moved_to = 0x18, 0x20, 0x80
    np.save(source := tmp_path / "in.npy", np.ones(3))
    (folder := tmp_path / "out").mkdir()
    libc = ctypes.CDLL(None)
    with open(libc.inotify_init1(os.O_NONBLOCK), "rb", buffering=0) as queue:
        libc.inotify_add_watch(queue.fileno(), bytes(folder), closed | opened | moved_to)
        demo_mean(folder, name, source, source)
        events = queue.read()

    is_open, moves = {}, []
    while events:
        _, kind, _, length = struct.unpack_from("iIII", events)
        file, events = events[16 : 16 + length].rstrip(b"\0").decode(), events[16 + length :]
        if kind & moved_to:
            moves.append((file, is_open.get(file, False)))
        else:
            is_open[file] = bool(kind & opened)
    assert (name, False) in moves and not any(was_open for _, was_open in moves), moves


@pytest.mark.parametrize(
    ("flags", "loads"),
    [
        (["--colluding-servers", 2], r"\(2\.5\) .*\(5\.0\) .*\(8\.0\)"),
        ([], r"\(1\.2\) .*\(4\.0\) .*\(4\.0\)"),
    ],
)
def test_the_demo_draws_its_failure_table(flags, loads):
    text = succeed("demo", *flags)
    assert re.search(f"client-2 +● +· +● +● +● +● .*{loads}", text), text
    assert "5 of 5 clients got the same sum" in text


def test_plan_lists_every_valid_group_size(tmp_path):
    flags = ["--servers", 6, "--stragglers", 1, "--colluding-servers", 1, "--clients", 100]
    rows = [
        line.split()
        for line in succeed("plan", *flags, "--svg", tmp_path / "p.svg").splitlines()[3:]
    ]
    assert [(row[0], row[4], row[7], row[8]) for row in rows] == [
        ("1", "2.00", "1.33", "106.67"),
        ("2", "6.00", "1.33", "136.00"),
        ("3", "6.00", "1.33", "6.00"),
    ]
    assert "paper&apos;s bound" in (tmp_path / "p.svg").read_text()


def test_bench_takes_every_measure():
    measures = ["encode", "round", "disk", "server", "fsync", "request"]
    flags = ["--clients", 4, "--length", 1000, "--dropped", 1, "--dead-links", "--repeat", 1]
    assert set(
        json.loads(succeed("bench", "--measure", ",".join(measures), *flags, "--json"))
    ) == set(measures)
