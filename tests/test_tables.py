"""Tables whose labels mean other things at each client, in pandas, polars, Arrow and xarray."""

import datetime
import decimal
import io
import itertools
import subprocess
import sys
import uuid

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from pandas.testing import assert_frame_equal, assert_series_equal

import veilsum
from support.clients import at_once, code, option

pytestmark = pytest.mark.filterwarnings("error::veilsum.RoundWarning")

VISITS = pd.DataFrame({"vaccinated": [0, 0, 0, 1, 1, 1], "admitted": [0, 1, 1, 0, 0, 0]})
CROSSTAB = pd.crosstab(VISITS.vaccinated, VISITS.admitted)
COLUMNAR = [pl.DataFrame, pa.table, pa.record_batch]


def follow(advice, **names):
    return eval(advice, {"pandas": pd, "pyarrow": pa, **names})


def as_dict(table):
    return table.to_dict(as_series=False) if isinstance(table, pl.DataFrame) else table.to_pydict()


def test_tables_keep_the_tensor_names_that_released_clients_send(pair, name):
    one_name = CROSSTAB.rename_axis(columns=None)
    value = {"one": one_name, "levels": CROSSTAB.stack(), "text": VISITS.assign(ward="a")}
    pair.sum(value, value, round=name)
    assert sorted(pair.clients[0].fetch(name).value) == [
        "levels (row labels a2b418800059cdc8ba50e4f209a41469)",
        "one.0 (row labels f065691972cce33589e852564e9549c1)",
        "one.1 (row labels f065691972cce33589e852564e9549c1)",
        "text.admitted (row labels e083f3b03d701be6f61cb18d0e1beeb7)",
        "text.vaccinated (row labels e083f3b03d701be6f61cb18d0e1beeb7)",
    ]


def test_a_transposed_crosstab_is_not_added_by_position(pair):
    swapped = pd.crosstab(VISITS.admitted, VISITS.vaccinated)
    message = pair.failure(CROSSTAB, swapped)
    turned = follow(code(message, ".T"), table=swapped)
    assert_frame_equal(pair.sum(CROSSTAB, turned), 2 * CROSSTAB)

    renamed = CROSSTAB.rename_axis(columns="in hospital")
    advice = code(pair.failure(CROSSTAB, renamed), "rename_axis")
    total = pair.sum(*(follow(advice, table=each) for each in (CROSSTAB, renamed)))
    assert total.to_numpy().tolist() == [[2, 4], [6, 0]]


def test_format_1_warns_of_a_crosstab_that_could_be_transposed(pair_in_format_1):
    pair, advice = pair_in_format_1, code(pair_in_format_1.warning(CROSSTAB))
    stacked = follow(advice, table=CROSSTAB)
    assert_series_equal(pair.sum(stacked, stacked), 2 * stacked)
    assert "other row labels" in pair.failure(stacked, follow(advice, table=CROSSTAB.T))
    wide = CROSSTAB.set_axis(pd.Index([5, 6], name="admitted"), axis=1)
    assert_frame_equal(pair.sum(wide, wide.rename_axis(columns=None)), 2 * wide)


@at_once(
    pd.cut([5, 60], [0, 18, 99]),
    pd.interval_range(0.0, 1.0, 2),
    pd.period_range("2024-01", periods=2, freq="M"),
    pd.to_timedelta([1, 2], "D"),
)
def test_intervals_periods_and_durations_name_columns(pair, columns):
    table = pd.DataFrame([[1, 10]], columns=columns)
    assert_frame_equal(pair.sum(table, table.iloc[:, ::-1]), 2 * table)


@at_once(
    (pd.DataFrame, lambda table, column: table.assign(deaths=column)),
    (pl.DataFrame, lambda table, column: table.with_columns(deaths=column)),
    (pa.table, lambda table, column: table.set_column(0, "deaths", column)),
)
def test_a_suppressed_count_is_named_and_the_remedy_works(pair, make, replace):
    ours, whole = (make({"deaths": n, "cases": [30, 40]}) for n in (["4711", "<11"], [12, 13]))
    message = pair.warning(ours)
    assert "'deaths' looks like numbers" in message and "4711" not in message
    assert "'deaths' looks like" in pair.refusal(make({"deaths": ["<11"]}))
    tables = [replace(t, follow(code(message), column=t["deaths"])) for t in (ours, whole)]
    assert np.asarray(pair.sum(*tables)["deaths"]).tolist() == [4723, 13]


def test_a_suppressed_count_is_named_when_the_round_fails(pair, name):
    def take_part(client, value):
        with pytest.raises(veilsum.RoundError) as caught:
            client.sum(value, round=name, timeout=60)
        return str(caught.value)

    texts, cause = pd.DataFrame({"deaths": ["7", "*"], "cases": [30, 40]}), "looks like numbers"
    with pytest.warns(veilsum.RoundWarning):
        assert cause in pair.run(take_part, [texts, texts.assign(deaths=[7, 1])])[0]
        other = texts.assign(deaths=["8", "*"])
        assert cause in pair.failure(texts, other, error=veilsum.InputError)
    assert cause in pair.refusal(texts.assign(deaths=[7, "*"]))


@at_once(["<5", "5-9", "10+"], ["02134", "10001", "94110"], ["250", "V10", "E88"], list("cdx"))
def test_bands_and_codes_are_not_taken_for_counts(pair, labels):
    table = pd.DataFrame({"group": labels, "cases": [1, 2, 3]})
    assert pair.sum(table, table)["cases"].tolist() == [2, 4, 6]


def test_proportions_are_not_added_to_counts_unnoticed(pair):
    counts = VISITS.admitted.value_counts().astype(float)
    shares = VISITS.admitted.value_counts(normalize=True)
    advice = code(pair.warning(shares))
    assert "proportion" in pair.failure(*(follow(advice, table=t) for t in (counts, shares)))
    framed = follow(advice, table=shares)
    assert_frame_equal(pair.mean(framed, framed), framed)


def test_a_column_that_pandas_took_for_floats_at_one_client(pair):
    ours, theirs = (
        pd.read_csv(io.StringIO(f"ward,cases\na,1\nb,{cell}\n"), index_col=0) for cell in ("2", "")
    )
    theirs["cases"] = follow(code(pair.refusal(theirs)), column=theirs["cases"])
    advice = code(pair.failure(ours, theirs), "astype")
    tables = [t.assign(cases=follow(advice, column=t["cases"])) for t in (ours, theirs)]
    assert pair.sum(*tables)["cases"].tolist() == [2, 2]


DAYS = pd.date_range("2024-03-01", periods=2, tz="Europe/Oslo")


@at_once(
    *itertools.product(
        [
            (pd.Index([2023, 2024]), pd.Index([2023.0, 2024.0]), "float"),
            (DAYS, DAYS.tz_convert("America/Lima"), "tz_convert"),
        ],
        ["index", "columns", "level"],
    )
)
def test_equal_labels_of_another_dtype_or_zone_can_be_made_equal(pair, case, place):
    ours, theirs, word = case

    def table(labels):
        index = pd.MultiIndex.from_arrays([["a", "b"], labels]) if place == "level" else labels
        rows = pd.DataFrame({"cases": [1, 2]}, index)
        return rows.T if place == "columns" else rows

    advice = code(pair.failure(table(ours), table(theirs)), word)
    total = pair.sum(*(follow(advice, table=table(each)) for each in (ours, theirs)))
    assert total.to_numpy().ravel().tolist() == [2, 4]


def test_a_column_of_times_in_another_zone_can_be_made_equal(pair):
    tables = [pd.DataFrame({"day": DAYS.tz_convert(z), "n": [1, 2]}) for z in ("CET", "Asia/Dubai")]
    advice = code(pair.failure(*tables, error=veilsum.InputError))
    tables = [table.assign(day=follow(advice, column=table["day"])) for table in tables]
    assert pair.sum(*tables)["n"].tolist() == [2, 4]


@at_once(*COLUMNAR)
def test_polars_and_arrow_rows_are_matched_by_their_labels(pair, make):
    ours = make({"ward": ["b", None, "a"], "cases": np.int8([100, 2, 3]), "rate": [0.5, 0, 0]})
    theirs = make({"rate": [0.0, 1, 0], "cases": np.int8([30, 100, 20]), "ward": ["a", "b", None]})
    first, second = (result.value for result in pair.results("sum", [ours, theirs]))
    assert type(first) is type(ours)
    assert as_dict(first) == {"ward": ["b", None, "a"], "cases": [200, 22, 33], "rate": [1.5, 0, 0]}
    assert as_dict(second)["cases"] == [33, 200, 22]

    other = make({"ward": ["b", "c", "a"], "cases": np.int8([1, 2, 3]), "rate": [0.5, 0, 0]})
    assert "differ in ['ward']" in pair.failure(ours, other, error=veilsum.InputError)
    assert as_dict(pair.sum(ours, other, exclude="ward"))["cases"] == [101, 4, 6]


@at_once(*COLUMNAR)
def test_a_column_of_years_labels_the_rows_once_same_names_it(pair, make):
    ours, theirs = (make({"year": years, "n": [1, 10]}) for years in ([2023, 2024], [2024, 2023]))
    same = option(pair.warning(ours), "same")
    assert as_dict(pair.sum(ours, theirs, **same)) == {"year": [2023, 2024], "n": [11, 11]}
    assert "year" in pair.failure(ours, make({"year": [2022, 2023], "n": [1, 1]}), **same)


@at_once(*COLUMNAR)
def test_pandas_meets_polars_and_arrow_in_one_round(pair, make):
    name = uuid.uuid4().hex

    def take_part(client, value):
        with pytest.raises(veilsum.InputError) as caught:
            client.sum(value, round=name, timeout=60)
        return str(caught.value)

    days = [datetime.date(2024, 1, day) for day in (2, 1, 1)]
    content = {"ward": ["a", "a b", "a"], "day": days, "n": [1, 2, 3]}
    message = pair.run(take_part, [make(content), pd.DataFrame(content)])[0]
    in_order = follow(code(message), table=pd.DataFrame(content))
    assert as_dict(pair.sum(make(content), in_order))["n"] == [2, 4, 6]


@pytest.mark.parametrize("keys", [(True, False), (7, 2)], ids=["bool", "int"])
def test_the_key_of_a_table_of_counts_is_not_added_unnoticed(pair, keys):
    common, rare = keys
    sites = [
        pl.Series("k", v).value_counts(sort=True)
        for v in ([common] * 2 + [rare], [rare] * 3 + [common])
    ]
    total = pair.sum(*sites, **option(pair.warning(sites[0]), "same"))
    assert dict(total.iter_rows()) == {common: 3, rare: 4}
    assert "'year'" in pair.warning(pd.DataFrame({"year": [2020.0], "cases": [1]}))


def test_an_arrow_table_from_pandas_keeps_its_index(pair):
    table = pd.DataFrame({"n": [1, 2, 3]}, [7, 3, 5])
    assert_frame_equal(pair.sum(pa.table(table), table[::-1]).to_pandas(), 2 * table)
    wide = pd.crosstab(pd.Series(list("aab"), name="x"), pd.Series(list("abb"), name="y"))
    assert_frame_equal(pair.sum(pa.table(wide), wide).to_pandas(), 2 * wide)
    assert "other row labels" in pair.failure(pa.table(wide), pa.table(wide.T))


@at_once(pl.Series, pa.array, lambda cells: pa.chunked_array([cells]))
def test_a_lone_column_and_its_remedies(pair, make):
    total = pair.sum(make([1, 2]), pd.Series([10, 20]))
    assert type(total) is type(make([1])) and np.asarray(total).tolist() == [11, 22]
    for cells, expected in [([1, None], [2, 0]), ([np.nan], [0]), ([decimal.Decimal("0.5")], [1])]:
        column = follow(code(pair.refusal(make(cells))), column=make(cells))
        assert np.asarray(pair.sum(column, column)).tolist() == expected
    advice = code(pair.failure(make([1]), make([1.5])))
    assert np.asarray(pair.sum(*(follow(advice, column=make([n])) for n in (1, 1.5)))) == 2.5


def test_a_lazy_frame_and_a_column_of_lists_are_refused(pair):
    lazy = pl.LazyFrame({"n": [1]})
    table = follow(code(pair.refusal(lazy)), table=lazy)
    assert pair.sum(table, table)["n"].to_list() == [2]
    assert "'n' is a column of type List;" in pair.refusal(pl.DataFrame({"n": [[1]]}))


def test_a_polars_table_can_be_excluded_by_its_own_name(pair):
    value = {"log": pl.DataFrame({"n": [1]}), "w": np.ones(1)}
    result = pair.results("sum", [value, value], exclude="log")[0]
    assert result.value["log"] is value["log"] and result.kept == ["log"]


def rainfall():
    coordinates = {"city": ["b", "c", "a"], "day": pd.date_range("2024-01-01", periods=3)}
    values = np.arange(9.0).reshape(3, 3)
    return xr.DataArray(values, coordinates, ["city", "day"], "rain", {"units": "mm"})


def test_xarray_is_matched_by_dimension_and_coordinate(pair):
    ours, theirs = rainfall(), rainfall().T.isel(city=[2, 0, 1], day=[1, 2, 0])
    for own, result in zip((ours, theirs), pair.results("sum", [ours, theirs]), strict=True):
        xr.testing.assert_identical(result.value, own.copy(data=2 * own.data))

    def dataset(rain):
        return xr.Dataset({"rain": rain, "visits": 2, "land": rain.city.str.upper()})

    total = pair.sum(dataset(ours), dataset(theirs))
    xr.testing.assert_equal(total, dataset(2 * ours).assign(visits=4))


@at_once(
    rainfall().assign_coords(city=["b", "c", "d"]),
    rainfall().rename(city="town"),
    rainfall().assign_attrs(units="in"),
    rainfall().assign_coords(height=2),
)
def test_xarray_with_other_labels_is_never_added(pair, other):
    message = pair.failure(rainfall(), other)
    assert "other row labels" in message
    if "height" in other.coords:
        assert pair.sum(rainfall(), follow(code(message), array=other)).sum() == 72


def test_the_remedy_for_gaps_in_xarray_gives_the_mean_of_the_rest(pair):
    gaps = rainfall().where(rainfall() > 3)
    advice = code(pair.refusal(gaps))
    sums = pair.sum(follow(advice, array=gaps), follow(advice, array=rainfall()))
    xr.testing.assert_equal(sums["total"] / sums["count"], rainfall())


def test_no_table_library_is_needed_and_polars_needs_no_other():
    script = """
import sys
sys.modules.update(dict.fromkeys(["pandas", "pyarrow", "xarray", "scipy", "torch", "jax"]))
import veilsum
with veilsum.LocalFederation(2, servers=1) as federation:
    assert "polars" not in sys.modules
    import polars
    table = polars.DataFrame({"ward": ["a", None], "n": [1, 2]})
    print(federation.run(lambda client: client.sum(table, round="r"))[0].value["n"].to_list())
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[2, 4]\n"
