"""Arrays that are more than their values: tied, sparse, masked, or with units."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from jax.experimental import sparse as jax_sparse

import veilsum
from support.clients import at_once, code
from test_docs import blocks
from veilsum import _sparse

pytestmark = [
    pytest.mark.filterwarnings("error::veilsum.RoundWarning"),
    pytest.mark.filterwarnings("ignore:Sparse .* is in beta"),
]


def language_model(seed):
    model = torch.nn.ModuleDict(
        {"embed": torch.nn.Embedding(40, 32), "head": torch.nn.Linear(32, 40)}
    )
    model["embed"].weight.data.normal_(generator=torch.Generator().manual_seed(seed))
    model["head"].weight = model["embed"].weight
    return model.state_dict()


@pytest.mark.parametrize(
    "options", [{}, {"weight": 3, "dequantise": True}, {"dp_clip": 100, "dp_noise": 1e-4}]
)
def test_tied_tensors_stay_tied_and_equal_at_all_clients(three, name, options):
    states = [language_model(seed) for seed in (1, 2, 3)]
    first, second, _ = three.results("mean", states, round=name, **options)
    assert first.value["embed.weight"].data_ptr() == first.value["head.weight"].data_ptr()
    assert torch.equal(first.value["head.weight"], second.value["head.weight"])
    exact = sum(state["head.weight"].double() for state in states) / 3
    error = (first.value["head.weight"] - exact).abs().max()
    assert error <= first.max_error + 8 * (first.noise_std or 0)
    assert {*three.clients[0].fetch(name).value} == {*states[0]}


@at_once(np, torch)
def test_a_transposed_twin_stays_a_view_and_a_neighbour_stays_apart(pair, library):
    buffer = library.arange(48.0).reshape(2, 2, 3, 4)
    turned = library.moveaxis(buffer[0], 0, 2)
    value = {"a": buffer[0], "turned": turned, "next": buffer[1], "part": buffer[0, 0]}
    total = pair.sum(value, value)
    assert all(total[key].tolist() == (2 * value[key]).tolist() for key in value)
    total["a"][0, 0, 1] = -1
    assert (total["turned"][0, 1, 0], total["part"][0, 1]) == (-1, 2)


def test_tensors_that_only_one_client_ties_come_back_apart(pair):
    # The large tensor makes the round's max_error larger than the small ones.
    zeros, large = np.zeros(2), np.full(2000, 1e12, "f4")
    theirs = {"a": np.full(2, 1e-3), "b": np.full(2, 2e-3), "large": large}
    with pytest.warns(veilsum.RoundWarning, match="'a' and 'b' are tied here"):
        total = pair.sum({"a": zeros, "b": zeros, "large": large}, theirs)
    assert (total["a"][0], total["b"][0]) == pytest.approx((1e-3, 2e-3))


@pytest.mark.parametrize(
    "options", [{"weight": 1, "dequantise": True}, {"dp_clip": 1e4, "dp_noise": 1e-4}]
)
def test_neither_a_large_neighbour_nor_noise_hides_that_twins_differ(three, options):
    a, large = np.full(400, 66, "f4"), np.full(2, 1e8 if "weight" in options else 1, "f4")
    values = [{"a": a, "b": a if site == 0 else a + 2, "large": large} for site in range(3)]
    with pytest.warns(veilsum.RoundWarning, match="They come back apart"):
        results = three.results("mean", values, **options)
    assert np.array_equal(results[0].value["b"], results[1].value["b"])


def test_excluding_one_name_of_a_tied_tensor_is_refused(pair):
    ours, theirs = language_model(1), language_model(2)
    message = pair.refusal(ours, exclude="embed.*")
    twins = eval(message.partition("have every client add ")[2].partition(" to exclude")[0])
    assert twins == ["head.weight"]
    total = pair.sum(ours, theirs, exclude=["embed.*", *twins])
    assert total["head.weight"] is ours["head.weight"]
    assert "add ['head.weight'] to same" in pair.refusal(ours, same="embed")


OURS, THEIRS = np.diag([1.0, 2, 0, 0]), np.eye(4, k=2) * 5


@at_once("coo", "csr", "csc", "bsr", "dia", "dok", "lil")
def test_scipy_arrays_are_summed_dense_and_come_back_in_their_format(pair, kind):
    array, matrix = (getattr(scipy.sparse, f"{kind}_{suffix}") for suffix in ("array", "matrix"))
    values = [array(OURS), matrix(THEIRS)]
    for value, result in zip(values, pair.results("sum", values), strict=True):
        assert type(result.value) is type(value)
        assert result.value.toarray().tolist() == (OURS + THEIRS).tolist()


@at_once(
    {"sparse_dim": 1},
    {"layout": torch.sparse_coo},
    {"layout": torch.sparse_csr},
    {"layout": torch.sparse_bsc, "blocksize": (2, 1)},
)
def test_a_sparse_torch_tensor_meets_a_dense_one(pair, layout):
    ours = torch.tensor(OURS).to_sparse(**layout)
    total, expected = pair.sum(ours, THEIRS), torch.tensor(OURS + THEIRS).to_sparse(**layout)
    torch.testing.assert_close(total, expected, rtol=0, atol=0)


def test_an_embeddings_gradients_with_a_row_twice_and_with_one_value(pair):
    def gradient(*rows):
        table = torch.nn.Embedding(4, 1, sparse=True)
        table(torch.tensor(rows)).sum().backward()
        return table.weight.grad

    mean = pair.mean(gradient(1, 1, 3), gradient(3))
    assert mean.indices().tolist() == [[1, 3]] and mean.values().tolist() == [[1], [1]]


def test_sparse_jax_arrays_and_pandas_columns(pair):
    def value(dense):
        return {
            "jax": jax_sparse.BCOO.fromdense(jnp.asarray(dense, "f4")),
            "pandas": pd.Series(pd.arrays.SparseArray(dense[0], fill_value=0)),
        }

    total, expected = pair.sum(value(OURS), value(THEIRS)), value(OURS + THEIRS)
    assert total["jax"].todense().tolist() == expected["jax"].todense().tolist()
    pd.testing.assert_series_equal(total["pandas"], expected["pandas"])


def test_the_size_of_sparse_arrays_is_checked_before_they_are_made_dense(pair, monkeypatch):
    huge = scipy.sparse.coo_array(([1.0], ([5], [7])), shape=(10**9, 10**9))
    assert "only 268,435,456 values" in pair.refusal({"graph": huge})
    assert "only 268,435,456" in pair.refusal({"graph": huge, "w": OURS}, same="graph")
    assert pair.sum(*[{"graph": huge, "w": OURS}] * 2, exclude="graph")["graph"] is huge

    monkeypatch.setattr(_sparse, "MAX_VALUES", 2 * OURS.size - 1)
    for array in (scipy.sparse.csr_array(OURS), torch.tensor(OURS).to_sparse()):
        dense = eval(code(pair.refusal([array, array])))
        assert pair.sum(*[[array, dense]] * 2)[1].tolist() == (2 * OURS).tolist()


@at_once((np.nan, {}), (9.0, {"bound": 1}), (1e300, {}))
def test_no_error_shows_where_a_sparse_array_has_a_value(pair, number, options):
    array = scipy.sparse.coo_array(([number], ([47], [59])), shape=(60, 60))
    assert "[47, 59]" in pair.refusal({"graph": array.toarray()}, **options)
    message = pair.refusal({"graph": array}, **options)
    assert '"graph"' in message and "47" not in message and "index" not in message


class Weighed(np.ndarray):
    unit = "kg"


class Modular(np.ndarray):
    def __array_ufunc__(self, function, method, *inputs, **options):
        return getattr(function, method)(*map(np.asarray, inputs), **options) % 7


class Decibels(float):
    def __add__(self, other):
        return Decibels(10 * np.log10(10 ** (self / 10) + 10 ** (other / 10)))


class Lengths(torch.Tensor):
    units = "m"


@at_once(
    (np.ones(1).view(Weighed), "is a Weighed, whose units"),
    (np.ma.array(np.ones(1).view(Weighed)), "is a Weighed, whose units"),
    (torch.ones(1).as_subclass(Lengths), "is a Lengths, whose units"),
    (np.ones(1).view(Modular), "is a Modular, which has arithmetic"),
    ([Decibels(1)], "is a Decibels, which has arithmetic"),
)
def test_units_and_other_arithmetic_are_refused_by_name(pair, array, cause):
    message = pair.refusal({"dose": array})
    assert f"'dose' {cause}" in message
    plain = eval(code(message), {"numpy": np, "array": array})
    assert pair.sum(plain, plain).tolist() == [2]


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_harmless_subclasses_are_arrays(pair, tmp_path):
    np.save(tmp_path / "ones.npy", np.ones((1, 2)))
    value = {
        "memmap": np.load(tmp_path / "ones.npy", mmap_mode="r"),
        "recarray": np.ones((1, 2)).view(np.recarray),
        "matrix": np.matrix([[1.0, 1.0]]),
        "parameter": torch.nn.Parameter(torch.ones(1, 2)),
        "nothing masked": np.ma.masked_invalid([[1.0, 1.0]]),
    }
    assert [each.tolist() for each in pair.sum(value, value).values()] == [[[2, 2]]] * 5


def test_masked_values_are_refused_and_the_remedy_gives_their_mean(pair):
    arrays = [np.ma.masked_invalid(each) for each in ([1.0, np.nan, 4], [3.0, 5, np.nan])]
    advice = code(pair.refusal(arrays[0]))
    sums = pair.sum(*(eval(advice, {"numpy": np, "array": array}) for array in arrays))
    assert (sums["total"] / sums["count"]).tolist() == [2, 5, 4]


@pytest.mark.filterwarnings("ignore::UserWarning:torch", "ignore:.*quantize")
def test_the_remedies_for_other_torch_tensors_work(pair):
    for tensor in (
        torch.quantize_per_tensor(torch.ones(1), 0.5, 0, torch.qint8),
        torch.nested.nested_tensor([torch.ones(1)]),
    ):
        plain = eval(code(pair.refusal(tensor)))
        assert pair.sum(plain, plain)[0] == 2


def test_the_manuals_recipe_for_missing_values(pair):
    [recipe] = blocks("docs/reference/inputs.md", "python", "Missing values")

    def take_part(client, readings):
        exec(recipe, scope := {"np": np, "client": client, "readings": np.array(readings)})
        return scope["mean"].tolist()

    assert pair.run(take_part, [[1, np.nan, 4], [3, 5, np.nan]])[0] == [2, 5, 4]
