"""CSV and TSV files on the command line, alone and in a round with pandas or polars."""

import json
import re
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import veilsum
from support.advice import flags_in, refusal, warning
from support.clients import code, option
from support.cluster import run, succeed

DEMO = ("demo", "--servers", 1)
NORTH = "ward,cases,rate\nb,2,0.5\na,10,1\n"
SOUTH = "rate;ward;cases\n0,25;a;20\n2;b;2,5\n"
TOTAL = "ward,cases,rate\nb,4.5,2.5\na,30,1.25\n"
LABELS = [
    "z",
    "Zürich",
    "it's",
    'a "b"',
    "'\"",
    "back\\slash",
    "病棟",
    "\U0001f3e5",
    "\uffee",
    None,
]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def file(text, suffix=".csv"):
    (path := Path(uuid.uuid4().hex[:8] + suffix)).write_text(text, "utf-8")
    return path


def together(cluster, *inputs, command="sum", name=None, flags=(), **options):
    """Two clients' results or errors. A path goes to the command, and a DataFrame to Python."""
    name, cohort = name or uuid.uuid4().hex, ["client-1", "client-2"]

    def take_part(client, value):
        if isinstance(value, Path):
            own = flags(client) if callable(flags) else flags
            arguments = ["--round", name, "--cohort", ",".join(cohort), "--timeout", 60, *own]
            return run(command, *cluster.credentials(client), value, *arguments)
        try:
            call = getattr(cluster.client(client), command)
            return call(value, round=name, cohort=cohort, timeout=60, **options).value
        except veilsum.VeilsumError as error:
            return str(error)

    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(take_part, (1, 2), inputs))


def fetch(cluster, name, *flags):
    return ("fetch", *cluster.credentials(1), "--round", name, *flags)


def test_each_client_gets_the_sum_in_its_own_order_and_can_fetch_it(trio, name):
    north, south = together(trio, like := file(NORTH), file(SOUTH), name=name)
    assert north.stdout == TOTAL and "compared      ward" in north.stderr
    assert "added         cases, rate" in north.stderr
    assert south.stdout == "rate,ward,cases\n1.25,a,30\n2.5,b,4.5\n"

    succeed(*fetch(trio, name, "--like", like, "--out", "x.tsv"))
    assert Path("x.tsv").read_text() == TOTAL.replace(",", "\t")
    columns = {"ward": ["b", "a"], "cases": [4.5, 30], "rate": [2.5, 1.25]}
    value = json.loads(succeed(*fetch(trio, name, "--like", like, "--json")))["value"]
    assert list(value.items()) == list(columns.items())
    succeed(*fetch(trio, name, "--like", like, "--out", "x.npz"))
    assert {key: array.tolist() for key, array in np.load("x.npz").items()} == columns

    # The tensors keep the names that released versions give them.
    bare = json.loads(succeed(*fetch(trio, name)))
    assert len(bare.pop("ward (check of labels)")) == 128
    by_column = {key.partition(" (row labels ")[0]: column for key, column in bare.items()}
    assert by_column == {"cases": [30, 4.5], "rate": [1.25, 2.5]} != bare
    assert "--like" in refusal(*fetch(trio, name, "--out", "x.csv"))
    other = file(NORTH.replace("b,", "c,"))
    assert "other labels than" in refusal(*fetch(trio, name, "--like", other))
    assert "number of rows" in refusal(*fetch(trio, name, "--like", file(NORTH + "c,1,1\n")))


@pytest.mark.parametrize(
    ("command", "flags"),
    [
        ("sum", ()),
        ("sum", ("--bound", 0.25)),
        ("sum", ("--bound", 0.1, "--clip")),
        ("sum", ("--max-norm", 0.1, "--clip")),
        ("mean", ("--weight", "OWN")),
        ("mean", ("--weight", "OWN", "--dequantise", "--bits", 16)),
    ],
)
def test_other_labels_withhold_the_result_whatever_the_options(trio, name, command, flags):
    def own(client):
        return [3**client if flag == "OWN" else flag for flag in flags]

    ours, other = (file(f"ward,x\n{label},0.125\nb,0\n") for label in "ac")
    for done in together(trio, ours, ours, command=command, flags=own):
        assert done.stdout.startswith("ward,x\na,0."), done.stderr

    def to_file(client):
        return [*own(client), "--out", "out.csv"]

    for done in together(trio, ours, other, command=command, name=name, flags=to_file):
        assert done.returncode == 1 and not done.stdout and 'differ in ["ward"]' in done.stderr
    assert not Path("out.csv").exists()
    for like in ((), ("--like", ours)):
        assert "tables differ" in refusal(*fetch(trio, name, *like))


@pytest.mark.parametrize("options", [{}, {"same": ["year", "sité"]}, {"bound": 0.5}])
def test_a_file_meets_polars_whatever_its_labels(trio, options):
    years = [2024, 999] * 5 if "same" in options else ["y"] * 10
    table = pl.DataFrame({"w'\\": LABELS, "year": years, "sité": "x", "n": np.arange(10) / 32})
    table.reverse().write_csv(path := Path("table.csv"))
    flags = [part for same in options.get("same", ()) for part in ("--same", same)]
    flags += ["--bound", 0.5] if "bound" in options else []
    done, total = together(trio, path, table, flags=flags, **options)
    doubled = table.with_columns(pl.col("n") * 2)
    assert not isinstance(total, str) and total.equals(doubled), total
    assert pl.read_csv(done.stdout.encode()).equals(doubled.reverse())


def word_in_line_for(table):
    return ".cast({" if isinstance(table, pl.DataFrame) else "reset_index"


def cases():
    return pd.DataFrame({"ward": LABELS, "day": ["2024-01-02", "2024-01-01"] * 5, "n": range(10)})


@pytest.mark.parametrize(
    "make",
    [
        lambda table: table,
        lambda table: table.astype({"n": float}),
        lambda table: table.astype({"n": float}).sort_values(["day", "ward"]),
        lambda table: table.set_index("ward"),
        lambda table: table.set_index(["ward", "day"])["n"],
        lambda table: table.astype({"ward": "category", "day": "datetime64[ns]"}),
        lambda table: pl.from_pandas(table),
    ],
    ids=["int64", "unsorted", "index kept", "in the index", "series", "dates", "polars"],
)
def test_each_side_gives_a_line_that_makes_a_data_frame_meet_a_file(trio, make):
    cases().to_csv(path := Path("cases.csv"), index=False)
    table = make(cases())
    done, message = together(trio, path, table)
    assert done.returncode == 1 and isinstance(message, str)
    for said in (done.stderr, message):
        mended = eval(code(said, word_in_line_for(table)), {"table": table})
        met, total = together(trio, path, mended)
        assert not isinstance(total, str) and sum(total["n"]) == 90, total
        assert [line.rpartition(",")[2] for line in met.stdout.splitlines()[1:]] == [
            str(2 * n) for n in range(10)
        ]


@pytest.mark.filterwarnings("ignore:the numbers in")
def test_years_label_the_rows_once_same_names_them(trio):
    ours, theirs = file("year,n\n2024,1\n2023,10\n"), file("year,n\n2023,20\n2024,2\n")
    flags = flags_in(warning(*DEMO, ours, theirs))
    assert succeed(*DEMO, ours, theirs, *flags).endswith("year,n\n2024,3\n2023,30\n")

    for table in (pd.read_csv(ours, index_col="year"), pd.read_csv(ours), pl.read_csv(ours)):
        done, message = together(trio, theirs, table, flags=flags)
        for said in (done.stderr, message):
            mended = eval(code(said, word_in_line_for(table)), {"table": table})
            met, _ = together(trio, theirs, mended, flags=flags, **option(said, "same"))
            assert met.stdout == "year,n\n2023,30\n2024,3\n"


@pytest.mark.parametrize("dtype", [int, float])
def test_a_data_frame_that_names_the_years_too_gets_a_line_that_sorts_them(trio, dtype):
    path = file("ward,year,n\nb,2024,1\na,2023,10\n")
    table, options = pd.read_csv(path).astype({"n": dtype}), {"flags": ["--same", "year"]}
    _, message = together(trio, path, table, same=["year"], **options)
    mended = eval(code(message, "reset_index"), {"table": table})
    met, _ = together(trio, path, mended, same=["year"], **options)
    assert met.stdout == "ward,year,n\nb,2024,2\na,2023,20\n"


def test_the_manuals_line_makes_pandas_meet_a_file(trio):
    page = (Path(__file__).parents[1] / "docs/reference/files.md").read_text()
    table = eval(code(page.replace("```", ""), "sort_values"), {"table": pd.read_csv(file(NORTH))})
    _, total = together(trio, file(SOUTH), table)
    assert total["cases"].tolist() == [30, 4.5]


def test_demo_says_how_two_tables_differ_and_quotes_no_cell():
    north = file(NORTH)
    said = succeed(*DEMO, north, file(SOUTH))
    assert "the sum of 4 values" in said and said.endswith(TOTAL)
    for other, words in [
        (NORTH.replace("rate", "Rate"), f'only {north} has the column "rate"'),
        (NORTH.replace("b,", "secret,"), f"only {north} has the labels of its row 2, and only"),
        (NORTH + "secret,1,1\n", "has the labels of its row 4"),
        ("ward,cases,rate\nb,2,secret\na,1,secret\n", f'"rate" has numbers in {north} and text'),
    ]:
        said = refusal(*DEMO, north, file(other))
        assert words in said and "secret" not in said


def test_exclude_since_and_differential_privacy():
    noted = [file(f"ward,n,note\na,{n},{note}\nb,1,\n") for n, note in ((1, "ours"), (2, "x"))]
    said = succeed(*DEMO, *noted, "--mean", "--exclude", "note")
    assert said.endswith("ward,n,note\na,1.5,ours\nb,1,\n")

    north, south = file(NORTH), file(SOUTH)
    said = succeed(*DEMO, north, south, "--mean", "--since", south)
    assert said.endswith("ward,cases,rate\nb,2.25,1.25\na,15,0.625\n")
    other = file(NORTH.replace("b,", "c,"))
    assert "only --since has" in refusal(*DEMO, north, south, "--mean", "--since", other)

    private = (*DEMO, north, south, north, "--dp-clip", 30, "--dp-noise", 1)
    said = refusal(*private)
    assert "\nward,cases,rate\nb," in succeed(*private, *flags_in(said[said.rindex(" add") :]))


def test_whole_numbers_are_exact_or_said_not_to_be(trio):
    long = file("row,n\n" + "".join(f"r{n},{n * 1_000_003}\n" for n in range(17_000)))
    succeed(*DEMO, long, long, "--out", "sum.csv")
    assert pd.read_csv("sum.csv")["n"].tolist() == [n * 2_000_006 for n in range(17_000)]
    large = file(f"ward,n\na,{2**53 - 1}\n")
    assert 'row 2, column "n" is 2^53' in refusal(*DEMO, large, file("ward,n\na,2\n"))
    done, _ = together(trio, file(NORTH), file(NORTH), flags=("--bound", 1e25))
    assert "bound is so large" in done.stderr and not done.stdout
    done, _ = together(trio, file(NORTH), file(NORTH), flags=("--bound", 1e25, "--same", "ward"))
    assert "whole numbers in cases may be off" in done.stderr


def test_what_is_refused_before_the_round(trio):
    def refused(path, *flags):
        return refusal("sum", *trio.credentials(1), "--round", uuid.uuid4().hex, path, *flags)

    assert "only a table's result" in refused(file("[1]", ".json"), "--out", "x.csv")
    assert "cannot hold" in refused(file(NORTH), "--out", "x.safetensors")
    assert '"cases" is out of range in row 3' in refused(file(NORTH), "--bound", 5)
    with open("large.csv", "wb") as large:
        large.truncate(1 << 36)
    assert "32 MiB" in refused("large.csv")


def test_doubtful_tables_get_a_warning_and_printed_text_is_harmless():
    Path("old.csv").write_bytes("ward,n\nsüd,1\n".encode("cp1252"))
    assert "Windows-1252" in warning(*DEMO, "old.csv", "old.csv")
    assert "by position" in warning(*DEMO, *[file("x,y\n1,2\n3,4\n")] * 2)
    assert "--same stage" in warning(*DEMO, *[file("stage,n\n1,1\n2a,1\n2b,1\n")] * 2)
    said = succeed(*DEMO, *[file("ward,n\n\x1b=cmd\x1b[2J\x9b,1\n")] * 2)
    assert said.endswith("ward,n\n'=cmd [2J,2\n")


@pytest.mark.parametrize("suffix", ["parquet", "feather", "dta", "xlsx"])
@pytest.mark.parametrize("has_index", [False, True])
def test_the_line_for_another_format_gives_a_table(suffix, has_index):
    table = pd.DataFrame({"ward": ["NA", "süd"], "n": [1, 2], "rate": [0.5, 1.125]})
    table, path = table.set_index("ward") if has_index else table, f"it's here.{suffix}"
    flags = {"xlsx": {"index": has_index}, "dta": {"write_index": has_index}}.get(suffix, {})
    getattr(table, "to_" + {"xlsx": "excel", "dta": "stata"}.get(suffix, suffix))(path, **flags)
    exec(re.search(r"pandas\..*\)", refusal(*DEMO, path, path))[0], {"pandas": pd})
    assert succeed(*DEMO, *[f"{path}.csv"] * 2).endswith("ward,n,rate\nNA,2,1\nsüd,4,2.25\n")
