"""Labels beside numbers: the warnings about them, `same` and `same_file`."""

import collections
import dataclasses
import datetime
import json
import uuid

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
import xarray as xr
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import OneHotEncoder

import veilsum
from support.clients import at_once, option
from test_docs import blocks

pytestmark = pytest.mark.filterwarnings("error::veilsum.RoundWarning")

W = np.array([1.0, 2.0])


def fitted(features=("height", "pulse"), classes=(0, 1, 2)):
    rows = pd.DataFrame([[0.0, 1], [1, 0], [2, 2]], columns=list(features))
    model = LogisticRegression().fit(rows, list(classes))
    keys = ("coef_", "intercept_", "classes_", "feature_names_in_", "n_iter_")
    return {key: getattr(model, key) for key in keys}


def test_a_scikit_learn_model_is_averaged_once_its_classes_are_compared(pair):
    same = option(pair.warning(fitted()), "same")
    assert same == {"same": ["classes_"]}
    model = fitted()
    result = pair.results("sum", [model, fitted()], **same)[0]
    assert result.value["coef_"] == pytest.approx(2 * model["coef_"])
    assert result.kept == ["classes_", "feature_names_in_"]
    assert all(result.value[key] is model[key] for key in result.kept)

    assert "classes_" in pair.failure(model, fitted(classes=(0, 1, 5)), **same)
    swapped = pair.failure(model, fitted(features=("pulse", "height")), **same)
    assert "feature_names_in_" in swapped and "pulse" not in swapped


@at_once(
    ("genes", ["tp53", None, "egfr"], ["egfr", None, "tp53"]),
    ("id2label", {0: "tp53", 1: "egfr"}, {1: "tp53", 0: "egfr"}),
    ("odd[0]", [("tp53", b"x")], [("tp53", b"y")]),
    ("solver", "tp53", "egfr"),
    ("panel", pd.Series(["tp53", "egfr"]), pd.Series(["egfr", "tp53"])),
    ("class_to_idx", {"tp53": 0, "egfr": 1}, {"tp53": 1, "egfr": 0}),
    ("label2id", {"tp53": 0, "egfr": 1}, {"tp53": 1, "egfr": 0}),
    ("classes", torch.tensor([3, 5]), torch.tensor([3, 7])),
    ("classes_", np.array([0.0, 1.0]), np.array([1.0, 2.0])),
    ("genes", dict(zip("wxyz", [0, 1, 2, 3], strict=True)), {"w": 0}),
)
def test_labels_that_are_not_compared_get_a_warning_whose_options_work(pair, name, labels, others):
    ours, theirs = ({"head": {name: each, "w": W}} for each in (labels, others))
    message = pair.warning(ours)
    assert f"'head.{name}'" in message and "tp53" not in message
    same = option(message, "same")
    assert repr(pair.sum(ours, ours, **same)) == repr({"head": {name: labels, "w": 2 * W}})
    assert f"head.{name}" in pair.failure(ours, theirs, **same)
    kept = pair.sum(ours, theirs, **option(message, "exclude"))["head"][name]
    assert repr(kept) == repr(labels)


def test_a_call_with_a_warning_is_sent_as_before(pair, name):
    value = {"genes": ["a"], "classes_": np.array([1, 2])}
    with pytest.warns(veilsum.RoundWarning) as caught:
        pair.sum(value, {"genes": ["b"], "classes_": np.array([1, 2])}, round=name)
    assert {each.filename for each in caught} == {pair.results.__code__.co_filename}
    assert repr(pair.clients[0].fetch(name).value) == repr({"classes_": np.array([2, 4])})


def test_a_vocabulary_and_an_encoders_categories(pair):
    def site(text, colours):
        return {
            "vocabulary_": CountVectorizer().fit([text]).vocabulary_,
            "categories_": OneHotEncoder().fit([[colour, "x"] for colour in colours]).categories_,
            "w": W,
        }

    ours = site("one two", ["red", "blue"])
    same = option(pair.warning(ours), "same")
    assert same["same"] == ["vocabulary_"]
    assert pair.sum(ours, site("two one", ["blue", "red"]), **same)["w"].tolist() == [2, 4]
    assert "categories_" in pair.failure(ours, site("one two", ["red", "green"]), **same)


def test_counters_counts_and_buffers_get_no_warning(pair):
    model = torch.nn.ModuleDict({"labels": torch.nn.BatchNorm1d(2)})
    model.register_buffer("position_ids", torch.arange(4))
    value = {
        "model": model.state_dict(),
        "n_classes_": np.array([3]),
        "class_count_": np.array([4, 5]),
        "correct_labels": 17,
        "vocab": collections.Counter(a=0, b=1, c=2, d=3),
        "table": pd.DataFrame({"ward": ["a"], "cases": [1]}),
    }
    assert pair.sum(value, value)["correct_labels"] == 34


@at_once(
    np.array,
    lambda names: np.array(names, object),
    lambda names: np.array(names, "S"),
    lambda names: np.array(names, np.dtypes.StringDType()),
    pd.Index,
    pd.Categorical,
    lambda names: pd.array(names, "string"),
    pl.Series,
    pa.array,
    xr.DataArray,
)
def test_an_array_of_text_is_compared_as_if_same_named_it(pair, form):
    name = uuid.uuid4().hex
    array, plain = ({"genes": each, "w": W} for each in (form(["b", "a"]), ("b", "a")))

    def take_part(client, value, same):
        return client.sum(value, round=name, same=same, timeout=60).value

    assert pair.run(take_part, [array, plain], [None, "genes"])[0]["genes"] is array["genes"]
    assert "genes" in pair.failure(array, array | {"genes": form(["a", "b"])})


@dataclasses.dataclass
class Settings:
    rank: int
    targets: frozenset


NOON = datetime.datetime(2024, 5, 1, 12, tzinfo=datetime.timezone.utc)


@at_once(
    ([[1, 2], [3, 4]], torch.tensor([[1.0, 2], [3, 4]]), [1, 2, 3, 4]),
    ([np.int8([1]), np.int8([2])], np.array([[1], [2]]), [[2], [1]]),
    ([True, False], np.array([True, False]), [False, True]),
    ([0.1, None], np.array([0.1, np.nan]), [0.1, 0]),
    ([1, float("inf")], np.array([1, np.inf]), [1, -float("inf")]),
    (2**70, 2**70, 2**70 + 1),
    (range(3), pd.RangeIndex(3), range(1, 4)),
    (NOON, pd.Timestamp(NOON).tz_convert("Asia/Tokyo"), NOON.replace(hour=13)),
    (Settings(8, {"q", "v"}), Settings(8.0, {"v", "q"}), Settings(8, {"q"})),
    ("\udc80", "\udc80", "\udc81"),
    (pd.Series({"a": 0, "b": 1}), pd.Series({"a": 0, "b": 1}), pd.Series({"a": 0, "c": 1})),
)
def test_labels_are_compared_by_value(pair, ours, equal, other):
    ours, equal, other = ({"tag": each, "w": W} for each in (ours, equal, other))
    assert pair.sum(ours, equal, same="tag")["w"].tolist() == [2, 4]
    assert "tag" in pair.failure(ours, other, same="tag")


def test_a_leaf_that_is_excluded_is_not_compared(pair, name):
    ours, theirs = ({"config": {"rank": 8, "path": path}, "w": W} for path in "ab")
    options = {"same": "config", "exclude": "config.path"}
    assert pair.sum(ours, theirs, round=name, **options)["config"] == ours["config"]
    fetched = pair.clients[1].fetch(name, like=theirs, **options).value
    assert (fetched["config"], fetched["w"].tolist()) == (theirs["config"], [2, 4])


def test_what_same_cannot_do_is_refused(pair):
    value = {"w": W, "hook": print}
    assert "'hook' holds a builtin_function_or_method" in pair.refusal(value, same="hook")
    assert pair.sum(value, value, exclude="hook")["hook"] is print
    mixed = {"w": W, "sizes": np.array([1, 2], object)}
    assert "name it in same" in pair.refusal(mixed)
    assert pair.sum(mixed, mixed | {"sizes": [1, 2]}, same="sizes")["w"].tolist() == [2, 4]
    assert '"hoo" in same matches nothing' in pair.refusal(value, same="hoo")
    assert "no tensor to add up" in pair.refusal({"w": W}, same="w")
    with pytest.raises(veilsum.SetupError, match="same needs `like`"):
        pair.clients[0].fetch("any", same="w")


def test_files_are_compared_by_name_and_json_by_value(pair, name, tmp_path):
    def take_part(client, config, indent, round):
        (file := tmp_path / client.name / "config.json").parent.mkdir(exist_ok=True)
        file.write_text(json.dumps(config, indent=indent))
        same_file = file if indent else [str(file)]
        return client.sum(W, round=round, same_file=same_file, timeout=60).value.tolist()

    assert pair.run(take_part, [{"r": 8}] * 2, [None, 2], [name] * 2)[0] == [2, 4]
    with pytest.raises(veilsum.RoundError, match=r"config\.json"):
        pair.run(take_part, [{"r": 8}, {"r": 4}], [None, 2], [f"{name}/2"] * 2)


def test_format_1_compares_nothing_and_says_so(pair_in_format_1):
    pair, value = pair_in_format_1, {"genes": ["a"], "w": W}
    message = pair.warning(value)
    assert "`same=['genes']` needs format 2" in message
    assert pair.sum(value, value, **option(message, "exclude"))["w"].tolist() == [2, 4]
    assert "format 2" in pair.refusal(value, error=veilsum.VeilsumError, same="genes")
    value["genes"] = np.array(["a"])
    assert "'genes' is an array of labels" in pair.refusal(value)
    assert pair.sum(value, value, exclude="genes")["w"].tolist() == [2, 4]


def test_the_manuals_example(pair):
    [example] = blocks("docs/reference/checks.md", "python", "Labels")

    def take_part(client, model):
        exec(example, scope := {"client": client, "model": model})
        return scope["result"].value

    models = [LogisticRegression().fit([[0], [x]], [3, 7]) for x in (1, 2)]
    mean = pair.run(take_part, models)[0]
    assert mean["coef_"] == pytest.approx((models[0].coef_ + models[1].coef_) / 2)
    assert mean["classes_"].tolist() == [3, 7]
