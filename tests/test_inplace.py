"""Results that are written into the caller's own arrays."""

import tracemalloc

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import torch

import veilsum
from veilsum._blocks import BLOCK_VALUES, Blocks

pytestmark = pytest.mark.filterwarnings("error")


def model(seed):
    """Every kind of array that can be written to, and some leaves that cannot."""
    draw = np.random.default_rng(seed).standard_normal
    with torch.inference_mode():
        inferred = torch.from_numpy(draw(5)).clone()
    return {
        "parameter": torch.nn.Parameter(torch.from_numpy(draw((70, 300))).bfloat16()),
        "channels_last": torch.from_numpy(draw((9, 8, 10, 11), "f4")).to(
            memory_format=torch.channels_last
        ),
        "conjugate": torch.view_as_complex(torch.from_numpy(draw((5000, 2)))).conj(),
        "inferred": inferred,
        "counter": torch.tensor(seed * 2),
        "fortran": np.asfortranarray(draw((3, BLOCK_VALUES + 7), "f4")),
        "big_endian": draw(5000).astype(">f4"),
        "every_other": draw(20_001)[::-2],
        "scalar": np.array(seed / 4),
        "empty": np.zeros((2, 0)),
        "flags": np.array([True, False]),
        "kept": draw(3),
        "loss": seed / 2,
        "none": None,
    }


def as_array(leaf):
    if torch.is_tensor(leaf):
        leaf = leaf.detach().resolve_conj()
        return (leaf.float() if leaf.dtype == torch.bfloat16 else leaf).numpy()
    return np.asarray(leaf)


def test_every_kind_of_array_gets_what_a_call_without_it_returns(pair, name):
    own = model(1)
    before = {key: id(leaf) for key, leaf in own.items()}
    written, plain = pair.run(
        lambda client, x: client.mean(x, round=name, exclude="kept", inplace=x is own),
        [own, model(3)],
    )
    for key in own.keys() - {"kept", "loss", "none"}:
        assert id(written.value[key]) == before[key] == id(own[key])
        assert np.array_equal(as_array(own[key]), as_array(plain.value[key])), key
        mean = (as_array(model(1)[key]) * 1.0 + as_array(model(3)[key])) / 2
        assert np.allclose(as_array(own[key]), mean, rtol=2**-7, atol=1e-6), key
    assert (own["loss"], written.value["loss"]) == (0.5, 1.0)
    assert np.array_equal(own["kept"], model(1)["kept"]) and written.max_error == plain.max_error


@pytest.mark.parametrize("shape", [(), (5,), (3, 2 * BLOCK_VALUES + 1), (2, 3, 400, 1000)])
def test_blocks_cover_an_array_in_order(shape):
    positions = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    blocks = [(first, index, positions[index].ravel()) for first, index in Blocks(shape)]
    assert np.array_equal(np.concatenate([block for *_, block in blocks]), positions.ravel())
    for first, index, block in blocks:
        assert first == block[0] and block.size <= BLOCK_VALUES
        assert not shape or Blocks(shape).at(first) == Blocks(shape).at(block[-1]) == (first, index)


def test_a_large_result_waits_on_disk_and_no_array_is_copied_whole(
    pair, name, monkeypatch, tmp_path
):
    values = [np.full((3000, 3000), value, "f4").T for value in (1, 3)]
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "spool"))
    with pytest.raises(veilsum.SetupError, match=r"spool.*run the same call again"):
        pair.results("mean", values, round=name, bits=16, inplace=True)
    assert (values[0] == 1).all()
    (tmp_path / "spool").mkdir()
    tracemalloc.start()
    try:
        pair.results("mean", values, round=name, bits=16, inplace=True)
        assert tracemalloc.get_traced_memory()[1] < values[0].nbytes / 2
    finally:
        tracemalloc.stop()
    assert all(np.abs(value - 2).max() < 1e-3 for value in values)


@pytest.mark.parametrize("options", [{}, {"bits": 16}, {"weight": 2, "dequantise": True}])
@pytest.mark.parametrize("inplace", [False, True])
def test_tied_tensors_stay_tied(pair, options, inplace):
    def tied(seed):
        shared = torch.from_numpy(np.random.default_rng(seed).standard_normal((90, 200), "f4"))
        return {"embed": shared, "head": shared, "back": shared.T}

    models = [tied(1), tied(2)]
    result = pair.results("mean", models, inplace=inplace, **options)[0]
    expected = (tied(1)["embed"].double() + tied(2)["embed"]) / 2
    assert len({tensor.data_ptr() for tensor in result.value.values()}) == 1
    assert (result.value["head"] - expected).abs().max() <= result.max_error < 0.01
    assert (result.value["head"] is models[0]["head"]) == inplace


def test_a_twin_that_another_client_has_apart_comes_back_beside_the_first(pair, name):
    shared = np.ones(4)
    other = pair.clients[1].start_sum({"a": np.ones(4), "b": np.zeros(4)}, round=name)
    with pytest.warns(veilsum.RoundWarning, match="'a' and 'b' are tied here"):
        result = pair.clients[0].sum({"a": shared, "b": shared}, round=name, inplace=True)
    assert (shared == 2).all() and (result.value["b"] == other.result().value["b"]).all()


def test_nothing_is_written_unless_every_check_has_passed(pair, name):
    own = {"a": np.ones(3), "z": np.full(3, 100, np.int8)}
    other = pair.clients[1].start_sum({key: x.copy() for key, x in own.items()}, round=name)
    with pytest.raises(veilsum.InputError, match=r"'z' does not fit int8.*fetch"):
        pair.clients[0].sum(own, round=name, inplace=True)
    assert own["a"].tolist() == [1, 1, 1] and other.result().value["z"].tolist() == [200] * 3
    assert pair.clients[0].fetch(name).value["z"].tolist() == [200] * 3

    # The hash of a small starting model is compared in the sum itself.
    own = np.ones(3)
    other = pair.clients[1].start_mean(np.zeros(3), round=f"{name}-2", since=np.arange(3.0))
    with pytest.raises(veilsum.InputError, match="since"):
        pair.clients[0].mean(own, round=f"{name}-2", since=np.zeros(3), inplace=True)
    assert own.tolist() == [1, 1, 1]
    other.cancel()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: {"x": jnp.ones(2)}, "'x', which is a JAX array"),
        (lambda: np.broadcast_to(1.0, 3), "read-only"),
        (lambda: torch.ones(1).expand(3), "several places"),
        (lambda: pd.DataFrame({"x": [1.0]}), "table"),
        (lambda: {"x": 1.0}, "needs an array"),
    ],
)
def test_what_cannot_be_written_to_is_refused_before_the_round(pair, make, words):
    assert words in pair.refusal(make(), inplace=True)


@pytest.mark.parametrize("whole", [np.ones((4, 6)), torch.ones(4, 6)])
def test_arrays_that_overlap_are_refused_and_those_that_interleave_are_not(pair, name, whole):
    for exclude in (None, "part"):
        value = {"all": whole, "part": whole[1:3, 2:], "other": np.ones(2)}
        assert "share some of their memory" in pair.refusal(value, inplace=True, exclude=exclude)
    other = pair.clients[1].start_sum([whole[:, :3] * 1, whole[:, 3:] * 2], round=name)
    pair.clients[0].sum([whole[:, :3], whole[:, 3:]], round=name, inplace=True)
    assert whole.tolist() == [[2, 2, 2, 3, 3, 3]] * 4 and other.result()
