"""Whatever is passed to the Python package, it takes it or raises a VeilsumError."""

import contextlib
import contextvars
import decimal
import fractions
import inspect
import uuid

import numpy as np
import pytest
import torch

import veilsum
from support.clients import at_once, code
from veilsum import _client


class Broken(dict):
    def items(self):
        raise KeyError("secret 4711")


ODD = [
    None,
    True,
    -1,
    2.5,
    1e19,
    float("nan"),
    float("inf"),
    2**63,
    10**5000,
    1j,
    "",
    "3",
    "\ud800",
    "a\0b",
    b"a",
    [],
    [1],
    ["\ud800"],
    [[1], "a"],
    {1: 2},
    {"a"},
    np.ones(2),
    np.array([1, 2]),
    np.array(["a", "b"]),
    np.array(None),
    torch.ones(2),
    object(),
    Broken(a=1),
]


def keywords(function):
    return [name for name in inspect.signature(function).parameters if name != "self"]


def with_each_odd_value(function, key, /, **fine):
    for value in ODD:
        with contextlib.suppress(veilsum.VeilsumError):
            function(**fine | {key: value})


@pytest.mark.filterwarnings("ignore::veilsum.RoundWarning")
@pytest.mark.parametrize("operation", ["mean", "sum", "fetch"])
def test_every_argument_of_a_round(pair, operation):
    def call(**options):
        # The native module refuses a NaN last, so no call waits for the other client.
        value = {} if operation == "fetch" else {"value": np.array([np.nan])}
        fine = value | {"round": uuid.uuid4().hex, "timeout": 0}
        return getattr(pair.clients[0], operation)(**fine | options)

    def try_all():
        _client.is_retried.set(True)  # Posting each refusal would take most of the time.
        for key in keywords(getattr(veilsum.Client, operation)):
            with_each_odd_value(call, key)

    contextvars.copy_context().run(try_all)


def test_the_longest_waits_overflow_no_clock(pair):
    assert pair.sum(1.0, 2.0, grace=1e19, timeout=1e19) == 3


def test_every_other_argument(pair, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {
        "federation": pair.folder / "federation.toml",
        "key": pair.folder / "keys/client-1.key",
    }
    for key in keywords(veilsum.Client):
        with_each_odd_value(veilsum.Client, key, **files)
    for key in keywords(veilsum.Client.decline):
        with_each_odd_value(pair.clients[0].decline, key, round=uuid.uuid4().hex)
    for key in keywords(veilsum.privacy):
        with_each_odd_value(veilsum.privacy, key, **({} if key == "epsilon" else {"noise": 1}))
    with_each_odd_value(pair.run, "work")
    with_each_odd_value(lambda items: pair.run(lambda *_: None, items), "items")

    def start(**options):
        veilsum.LocalFederation(**options).close()

    for key in keywords(veilsum.LocalFederation):
        with_each_odd_value(start, key, clients=2, servers=1)


def test_odd_keys_and_containers_are_refused_without_their_content(pair):
    assert r"'a.\ud800' is not valid Unicode" in pair.refusal({"a": {"\ud800": 1.0}})
    assert "cannot be taken apart (ValueError)" in pair.refusal({10**5000: 1.0})
    assert "4711" not in pair.refusal({"a": Broken()})
    assert "'n' is a int that cannot be summed" in pair.refusal({"n": 10**400})


def test_a_result_that_does_not_fit_like_can_be_fetched_without_it(pair, name):
    pair.sum({"z (complex)": np.ones(3)}, {"z (complex)": np.ones(3)}, round=name)
    with pytest.raises(veilsum.InputError, match="fetch without `like`"):
        pair.clients[0].fetch(name, like={"z": np.ones(3, complex)})
    assert pair.clients[0].fetch(name).value["z (complex)"].tolist() == [2, 2, 2]


@at_once(np.array(3), np.float32(3), torch.tensor(3), decimal.Decimal(3), fractions.Fraction(3))
def test_a_number_of_any_library_is_a_number(pair, number):
    options = {"weight": number, "max_weight": number, "bound": number, "clip": np.True_}
    result = pair.results("mean", [np.array([9.0])] * 2, exclude=False, **options)[0]
    assert (result.value[0], result.total_weight) == pytest.approx((3, 6), rel=1e-3)


def test_an_array_as_weight_is_refused_and_the_remedy_weighs_each_row(pair):
    values, weights = [np.ones((2, 2)), np.full((2, 2), 5.0)], np.array([[[1], [3]], [[3], [1]]])
    advice = code(pair.refusal(values[0], "mean", weight=weights[0]))
    sums = pair.sum(
        *(eval(advice, {"value": v, "weight": w}) for v, w in zip(values, weights, strict=True))
    )
    assert (sums["total"] / sums["weight"]).tolist() == [[4, 4], [2, 2]]


def test_the_remedies_for_numbers_work(pair, three):
    assert "use numpy.int64" in pair.refusal({"n": 2**60})
    assert pair.sum(*[{"n": np.int64(2**60)}] * 2)["n"] == 2**61
    message = pair.refusal(1.0, error=veilsum.SetupError, dp_noise="1")
    options = eval(f"dict({message.partition('for example ')[2]})")
    assert three.results("sum", [1.0] * 3, **options)[0].rho > 0
