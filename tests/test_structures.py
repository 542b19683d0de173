"""Values as people hold them: nested, in torch, JAX and pandas, and with parts kept out."""

import collections
import enum
import types

import flax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import torch
from flax import linen, nnx
from flax.training.train_state import TrainState
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.tensor import DTensor, Shard

import veilsum

Pair = collections.namedtuple("Pair", "left right")
Colour = enum.Enum("Colour", "RED")


@pytest.fixture(scope="module")
def federation():
    with veilsum.LocalFederation(clients=3, servers=1) as federation:
        yield federation


@pytest.fixture
def reduce(federation, name):
    """Every client's result, for the values that `make` gives for 1, 2 and 3."""

    def run(make, call="mean", **options):
        def work(client, value):
            return getattr(client, call)(value, round=name, timeout=60, **options)

        return federation.run(work, [make(k) for k in (1, 2, 3)])

    return run


@pytest.fixture
def refusal(federation):
    def message(value, **options):
        with pytest.raises(veilsum.InputError) as caught:
            federation.clients[0].mean(value, round="never sent", timeout=0, **options)
        return str(caught.value)

    return message


def full(x, dtype="f4"):
    return np.full(2, x, dtype)


@pytest.mark.parametrize(
    ("make", "names"),
    [
        (lambda k: {"a": {"b": [full(k), (full(-k), {})]}, "c": {}}, ["a.b.0", "a.b.1.0"]),
        (lambda k: [[full(k), full(k)], [full(k, "i2")]], ["arr_0.0", "arr_0.1", "arr_1.0"]),
        (lambda k: Pair(full(k), Pair(k / 2, [full(k)])), ["arr_0", "arr_1.left", "arr_1.right.0"]),
        (lambda k: Pair(k, 0.5), ["arr_0"]),
        (lambda k: {"rows": [[k, 2], (3, True)], "none": [], "n": 7}, ["n", "none", "rows"]),
        (lambda k: [[k, 2], [k / 2]], ["arr_0", "arr_1"]),
        (lambda k: {"x": [np.float32(k), np.int8(k), np.True_]}, ["x"]),
        (lambda k: {"shape": torch.Size([k, 4]), "z": [k * 1j, 2]}, ["shape", "z"]),
        (
            lambda k: {"a.b": full(k), "a": {"b": full(2 * k)}, 1: full(3 * k), "1": full(4 * k)},
            ["1", "1 [1]", "a.b", "a.b ['a', 'b']"],
        ),
        (
            lambda k: {("x", 1): full(k), Colour.RED: full(k), None: k, np.int64(5): k},
            ["('x', 1)", "5", "None", "RED"],
        ),
        (lambda k: collections.defaultdict(list, a=collections.UserDict(b=full(k))), ["a.b"]),
        (lambda k: {"w": full(k), "no": None, "text": ["a", {"b": b"c"}]}, ["w"]),
    ],
)
def test_any_nesting_comes_back_as_it_went_in(federation, reduce, name, make, names):
    assert repr(reduce(make)[0].value) == repr(make(2))
    assert sorted(federation.clients[0].fetch(name).value) == names
    assert repr(federation.clients[0].fetch(name, like=make(0)).value) == repr(make(2))


def test_the_order_of_keys_decides_nothing(reduce):
    def make(k):
        entries = [("a", {"b.c": full(k)}), ("a.b", {"c": full(10 * k)})]
        return types.MappingProxyType(dict(entries[:: (-1) ** k]))

    for result in reduce(make):
        assert (result.value["a"]["b.c"][0], result.value["a.b"]["c"][0]) == (2, 20)


@pytest.mark.parametrize("options", [{}, {"bound": 100, "max_weight": 1, "field": "m31"}])
def test_ints_and_bools_come_back_only_if_they_are_whole(federation, name, options):
    def work(client, k):
        value = {"same": 7, "on": True, "off": False, "half": k % 2, "some": k == 1, "float": 7.0}
        return client.mean(value, round=name, weight=k / 7, **options)

    result = federation.run(work, (1, 2, 3))[0]
    assert [type(each) for each in result.value.values()] == [int, bool, bool, float, float, float]
    exact = {"same": 7, "on": 1, "off": 0, "half": 2 / 3, "some": 1 / 6, "float": 7}
    assert result.value == pytest.approx(exact, abs=result.max_error + 1e-15)


def test_a_sum_of_bools_is_a_count(reduce):
    assert repr(reduce(lambda k: {"on": True, "n": [np.int8(100)]}, "sum")[0].value) == repr(
        {"on": 3, "n": [300]}
    )


def test_an_optimisers_state_loads_again(reduce):
    def stepped(k):
        weight = torch.nn.Parameter(torch.zeros(3))
        optimiser = torch.optim.AdamW([weight], lr=3e-4)
        weight.grad = torch.full((3,), k * 1e-4)
        optimiser.step()
        return optimiser

    result = reduce(lambda k: stepped(k).state_dict())[0]
    assert repr(result.value["param_groups"]) == repr(stepped(1).state_dict()["param_groups"])
    assert "param_groups.0.fused" in result.kept
    states = [stepped(k).state_dict()["state"][0] for k in (1, 2, 3)]
    plain = {key: sum(state[key] for state in states) / 3 for key in states[0]}
    torch.testing.assert_close(result.value["state"], {0: plain}, rtol=1e-6, atol=0)
    (optimiser := stepped(1)).load_state_dict(result.value)
    optimiser.step()


def test_flax_and_optax_trees(reduce):
    model, adam = linen.Dense(2), optax.adam(0.1)

    def make(k):
        params = {"kernel": jnp.full((3, 2), k, jnp.float32), "bias": jnp.full(2, k, jnp.bfloat16)}
        state = TrainState.create(apply_fn=model.apply, params=params, tx=adam)
        layer = nnx.State({"w": nnx.Param(jnp.full(2, k, jnp.float16))})
        return state.replace(step=5), flax.core.freeze({"inner": {"count": jnp.int32(k)}}), layer

    value, expected = reduce(make)[0].value, make(2)
    assert jax.tree.structure(value) == jax.tree.structure(expected)
    for got, wanted in zip(jax.tree.leaves(value), jax.tree.leaves(expected), strict=True):
        assert type(got) is type(wanted) and repr(got) == repr(wanted)
    assert value[0].apply_gradients(grads=value[0].params).step == 6


def test_a_sum_too_wide_for_jax_is_not_cut_short(reduce):
    assert reduce(lambda k: jnp.array([2**31 - 1]), "sum")[0].value.tolist() == [3 * (2**31 - 1)]


def test_complex_numbers_of_every_library(federation, reduce, name):
    def make(k):
        z = k * (1 + 2j)
        return {
            "numpy": np.full((2, 3), z, ">c16").T,
            "scalar": np.complex64(z),
            "torch": torch.full((2,), z).conj(),
            "none": torch.zeros(0, dtype=torch.complex128),
            "jax": jnp.array(z, jnp.complex64),
            "plain": z,
        }

    value = reduce(make)[0].value
    assert repr(value) == repr(make(2) | {"numpy": np.full((3, 2), 2 + 4j)})
    assert federation.clients[0].fetch(name).value["torch"].tolist() == [2 - 4j] * 2


def table(k):
    columns = {"cases": [k, 10 * k], "rate": [k / 2, 0.0], "region": ["north", "süd"]}
    return pd.DataFrame(columns, index=["b", "a"]).astype({"cases": "Int64"})


def test_tables_are_matched_by_label_in_any_order(reduce):
    def make(k):
        frame = table(k).iloc[:: (-1) ** k, :: (-1) ** (k // 2)].assign(site=f"site {k}")
        return {"frame": frame, "counts": frame.set_index(["region", frame.index])["rate"]}

    for k, result in enumerate(reduce(make, "sum", exclude="frame.site"), 1):
        expected = table(6).assign(site=f"site {k}").reindex_like(make(k)["frame"])
        pd.testing.assert_frame_equal(result.value["frame"], expected)
        assert result.value["counts"].index.equals(make(k)["counts"].index)
        assert result.value["counts"]["north", "b"] == 3
        assert sorted(result.kept) == ["frame.region", "frame.site"]


@pytest.mark.parametrize(
    "odd",
    [
        table(3).set_axis(["b", "c"]),
        table(3).set_axis(["rate", "cases", "region"], axis=1),
        table(3).rename(columns={"region": "town"}),
        table(3).drop(columns="region"),
    ],
)
def test_a_table_with_other_labels_is_never_added(reduce, odd):
    with pytest.raises(veilsum.RoundError, match=r"another spec.*labels"):
        reduce(lambda k: odd if k == 3 else table(k))


@pytest.mark.parametrize("options", [{}, {"bound": 1000}])
def test_columns_of_text_are_compared_where_no_server_sees_them(federation, name, options):
    def take_part(client, frame, weight):
        with pytest.raises(veilsum.InputError, match=r"differ in \['region'\]"):
            client.mean(frame, round=f"{name}/odd", weight=weight, **options)
        return client.mean(table(1), round=name, weight=weight, **options).value

    frames = [table(1), table(2), table(3).assign(region=["süd", "north"])]
    pd.testing.assert_frame_equal(federation.run(take_part, frames, [10_000, 7, 1])[0], table(1))
    with pytest.raises(veilsum.InputError, match="differ in"):
        federation.clients[0].fetch(f"{name}/odd")


def test_a_missing_text_is_the_same_in_every_dtype(reduce):
    def make(k):
        return pd.DataFrame({"t": pd.Series(["a", None], dtype=[object, "string", str][k - 1])})

    assert reduce(lambda k: make(k).assign(v=k))[0].value["v"].tolist() == [2, 2]


def test_a_reader_gets_numbered_rows_in_their_order(federation, reduce, name):
    reduce(lambda k: pd.DataFrame({"x": np.arange(12.0), "note": "a"})[:: (-1) ** k])
    [column] = federation.clients[0].fetch(name).value.values()
    assert column.tolist() == list(range(12))


def test_rows_with_one_label_are_added_only_in_one_order(reduce):
    with pytest.raises(veilsum.RoundError, match=r"other row labels.*reindex"):
        reduce(lambda k: pd.Series([1.0, 2.0, 3.0], list("aba" if k == 3 else "aab")))


def test_excluded_tensors_are_not_sent_and_come_back_untouched(federation, reduce, name):
    inputs = {
        k: {
            "mask": full(-np.inf),
            "net": {"bn1": {"mean": full(k)}, "w": full(k)},
            "frozen": torch.ones(100_000 * k).to(torch.float8_e4m3fn),
            "key": jax.random.key(k),
        }
        for k in (1, 2, 3)
    }
    exclude = ["mask", "*.bn?.*", "frozen", "key"]
    for k, result in enumerate(reduce(inputs.get, exclude=exclude), 1):
        assert result.kept == ["mask", "net.bn1.mean", "frozen", "key"]
        assert all(result.value[key] is inputs[k][key] for key in ("mask", "frozen", "key"))
        assert result.value["net"]["bn1"]["mean"][0] == k and result.value["net"]["w"][0] == 2
        assert result.bytes_sent < 1000
    fetch = federation.clients[0].fetch
    assert list(fetch(name).value) == ["net.w"]
    assert fetch(name, like=inputs[3], exclude=exclude).value["net"]["bn1"]["mean"][0] == 3
    with pytest.raises(veilsum.InputError, match="the round's exclude"):
        fetch(name, like=inputs[3])


class Tagged(torch.Tensor):
    pass


def test_a_subclass_that_holds_its_own_values_is_averaged(reduce):
    value = reduce(lambda k: torch.full((2,), 1.0 * k).as_subclass(Tagged))[0].value
    assert value.tolist() == [2, 2]


def test_a_dtensor_is_refused_by_name_and_the_remedy_works(reduce, refusal):
    torch.distributed.init_process_group(
        "fake", rank=0, world_size=1, store=torch.distributed.HashStore()
    )
    try:
        sharded = DTensor.from_local(torch.ones(2), DeviceMesh("cpu", [0]), [Shard(0)])
        assert "'fc.w' is a DTensor" in (message := refusal({"fc": {"w": sharded}}))
        assert "full_tensor()" in message
        whole = sharded.full_tensor()
        assert reduce(lambda k: whole, "sum")[0].value.tolist() == [3, 3]
    finally:
        torch.distributed.destroy_process_group()


def test_each_refusal_names_the_tensor_the_cause_and_a_remedy(refusal):
    (loop := []).append(loop)
    for value, words in [
        (full(np.nan), "NaN or infinity"),
        (torch.ones(1).to(torch.float8_e5m2), "float8_e5m2; floats of 8 bits"),
        (jnp.ones(1, jnp.float8_e4m3fn), "cast it to bfloat16"),
        (jax.random.key(0), "cannot be summed"),
        (jnp.ones(1, jnp.int4), "of int4"),
        (torch.nn.UninitializedParameter(), "no values yet"),
        (torch.device("cpu"), "is a device"),
        (2**60, "too large for float64"),
        (pd.Series([1, None], dtype="Int64"), "missing values"),
        (pd.Series([1, 2], dtype=object), "dtype object"),
    ]:
        message = refusal({"a": {"b": value}})
        assert "a.b" in message and words in message and "exclude" in message, message
    assert "contains itself" in refusal({"a": loop})
    assert "a key is a Tensor" in refusal({torch.tensor(4711): full(1)})
    assert "both be named" in refusal(pd.DataFrame([[1, 2]], columns=["a", "a"]))
    assert '"bn" matches no tensor' in refusal({"bn.w": full(1), "w": full(1)}, exclude=["bn"])


@pytest.mark.parametrize("wrapper", ["module", "_orig_mod"])
def test_a_wrappers_prefix_is_named(reduce, wrapper):
    def make(k):
        model = torch.nn.Linear(2, 1)
        return (torch.nn.ModuleDict({wrapper: model}) if k == 1 else model).state_dict()

    with pytest.raises(veilsum.RoundError, match=f"the prefix .*state_dict of model.{wrapper}"):
        reduce(make)
