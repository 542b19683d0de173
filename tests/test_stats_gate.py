"""Which cells the guard lets through, withholds or refuses."""

import numpy as np
import pandas as pd
import pytest

import veilsum
from support.clients import Clients
from support.studies import Sites, dealt, patients
from veilsum.stats import GuardError, Study, StudyWarning

pytestmark = pytest.mark.filterwarnings("ignore::veilsum.stats.StudyWarning")

#: A patient of the second site.
VICTIM = 301


def test_one_set_of_complete_rows_lets_both_analyses_pass(three):
    frame = patients()
    frame.loc[VICTIM, "weight"] = np.nan
    sites = Sites(three, dealt(frame), columns=["weight"])
    with pytest.raises(veilsum.InputError, match="first make a call with the whole DataFrame"):
        sites.run(lambda study, df: study.counts(df.sex))
    for formula in ("score ~ age", "score ~ age + weight"):
        assert sites.run(lambda study, df: study.glm(formula, df)).nobs == 599  # noqa: B023
    assert sites.run(lambda study, df: study.counts(df.sex)).sum() == 599


def test_rows_that_differ_enough_overall_must_also_do_so_in_each_cell(three):
    frame = patients()
    frame.loc[[*frame.index[frame.sex == "M"][:40], frame.index[frame.sex == "F"][1]], "weight"] = (
        np.nan
    )
    sites = Sites(three, dealt(frame))
    sites.run(lambda study, df: study.glm("score ~ sex", df))
    sites.run(lambda study, df: study.glm("age ~ weight", df))
    with pytest.raises(GuardError, match="a level of 'sex' differ too little"):
        sites.run(lambda study, df: study.glm("score ~ sex + weight", df))


def test_a_column_that_differs_in_one_value_is_refused(three):
    frame = patients()
    sites = Sites(
        three, dealt(frame.assign(capped=frame.age.clip(upper=frame.age.nlargest(2).iloc[1])))
    )
    sites.run(lambda study, df: study.glm("score ~ age", df))
    with pytest.raises(GuardError, match="the values of 'capped' differ too little"):
        sites.run(lambda study, df: study.glm("score ~ capped", df))


def test_rows_that_were_numbered_anew_are_refused(three):
    sites = Sites(three, [frame.reset_index(drop=True) for frame in dealt(patients())])
    sites.run(lambda study, df: study.glm("score ~ age", df))
    with pytest.raises(veilsum.InputError, match="no `reset_index`"):
        sites.run(lambda s, df: s.glm("score ~ age", df[20:].reset_index(drop=True), label="later"))
    assert sites.run(lambda s, df: s.glm("score ~ age", df[20:][::-1], label="later")).nobs == 540


@pytest.mark.parametrize(
    ("died", "words"),
    [
        (lambda df: df.index == VICTIM, "the events"),
        (lambda df: df.index != VICTIM, "the censored rows"),
        (
            lambda df: (df.sex == "M") | (df.index == df.index[df.sex == "F"][0]),
            "'sex' and the events",
        ),
    ],
)
def test_few_events_are_refused(three, died, words):
    sites = Sites(three, dealt(patients().assign(died=died)))
    with pytest.raises(GuardError, match=words):
        sites.run(lambda study, df: study.cox("sex", df, duration="time", event="died"))


def test_a_new_export_or_another_index_is_refused_and_a_recoded_column_is_not(three):
    sites = Sites(three, [frame.reset_index(drop=True) for frame in dealt(patients())])
    sites.run(lambda study, df: study.table_one(df))
    new = patients(30, seed=1)
    for change in (
        lambda df: pd.concat([new, df], ignore_index=True),
        lambda df: df.set_index("age"),
    ):
        with pytest.raises(veilsum.InputError, match="which patients the calls share"):
            sites.run(lambda s, df: s.counts(change(df).sex, label="later"))  # noqa: B023
    sites.run(lambda study, df: study.counts(df.stage.replace("III", "II")))
    sites.run(lambda study, df: study.counts(df.died.where(df.time < 150, 0)))
    sites.run(lambda study, df: study.counts(df.age > 60))
    sites.run(lambda study, df: study.counts(df[df.sex == "M"].age > 68, label="men"))


def test_a_capped_column_must_differ_enough_in_each_group(three):
    frame = patients().assign(weight=lambda df: df.weight.where(df.sex == "M", df.weight / 2))
    frame.loc[frame.index[frame.sex == "F"][1], "weight"] = 143.7
    frame = frame.assign(weight_capped=frame.weight.clip(upper=85))
    gaps = frame.assign(
        weight_capped=frame.weight_capped.where((frame.sex == "F") | (frame.index > 90))
    )
    table = Sites(three, dealt(gaps)).run(lambda study, df: study.table_one(df, by="sex")).table
    assert np.isnan(table.loc["weight_capped"]["F"].iloc[0])
    table = Sites(three, dealt(frame)).run(lambda study, df: study.table_one(df, by="sex")).table
    assert table.loc["weight_capped"].notna().iloc[0].tolist() == [True, False, False, False]
    sites = Sites(three, dealt(frame))
    sites.run(lambda study, df: study.glm("score ~ weight + sex", df))
    with pytest.raises(GuardError, match="'weight_capped' differ too little"):
        sites.run(lambda study, df: study.glm("score ~ weight_capped + sex", df))


def test_rows_that_differ_enough_must_also_do_so_where_a_column_is_not_zero(three):
    frame = patients().assign(dose=lambda df: df.weight.where(df.index >= VICTIM, 0))
    frame.loc[[*range(30), VICTIM], "age"] = np.nan
    for first in (lambda s, df: s.glm("score ~ dose", df), lambda s, df: s.describe(df[["dose"]])):
        sites = Sites(three, dealt(frame))
        sites.run(first)
        for formula in (
            "score ~ dose + age",
            "score ~ scale(dose) + age",
            "score ~ I(dose / 9) + age",
        ):
            with pytest.raises(GuardError, match="nonzero values of 'dose' differ too little"):
                sites.run(lambda study, df: study.glm(formula, df))  # noqa: B023


def test_an_exposure_that_differs_in_one_value_is_refused(three):
    sites, options = Sites(three, dealt(frame := patients())), {"family": "poisson"}
    sites.run(lambda study, df: study.glm("died ~ age", df, exposure="time", **options))
    cap = frame.time.max() - 1
    with pytest.raises(GuardError, match=r"exposure\)' differ too little"):
        sites.run(
            lambda s, df: s.glm("died ~ age", df, exposure=df.time.clip(upper=cap), **options)
        )


def test_a_cox_term_that_varies_within_its_site_by_one_patient_is_refused():
    frame = patients(800).assign(treated=np.arange(800) % 4 // 2)
    frame.loc[VICTIM, "treated"] = 1
    with Clients(4, servers=1) as four, pytest.raises(GuardError, match="'treated' that differ"):
        sites = Sites(four, dealt(frame, 4))
        sites.run(lambda study, df: study.cox("treated", df, duration="time", event="died"))


def test_a_curve_that_the_gate_ends_or_refuses_says_where_and_why(three):
    frame = patients(240).assign(died=lambda df: df.died * (df.time < 200))
    frame.loc[frame.time.idxmax(), "died"] = 1
    sites, survival = Sites(three, dealt(frame)), {"duration": "time", "event": "died"}
    with pytest.raises(GuardError, match="too few patients in the events after 365 in the curve"):
        sites.run(lambda study, df: study.kaplan_meier(df, times=[365], **survival))
    with pytest.warns(StudyWarning, match="the curve ends at .* no median"):
        assert sites.run(lambda study, df: study.kaplan_meier(df, **survival)).median.isna().all()


def test_a_cox_model_needs_no_censored_patients_in_each_level(three):
    frame = patients()
    frame.loc[frame.index[frame.stage == "III"][1:], "died"] = 1
    frame.loc[frame.index[frame.stage == "III"][0], "died"] = 0
    sites = Sites(three, dealt(frame))
    assert sites.run(lambda s, df: s.cox("stage", df, duration="time", event="died")).converged
    with pytest.raises(GuardError, match=r"'stage' and 'died'.*Merge its rare levels"):
        sites.run(lambda study, df: study.glm("died ~ stage", df, family="binomial"))


@pytest.mark.parametrize("usual", [0, 50])
def test_a_column_that_varies_within_a_level_by_one_patient_is_refused(three, usual):
    frame = patients().assign(dose=lambda df: df.weight.where(df.stage != "I", usual))
    sites = Sites(three, dealt(frame))
    assert sites.run(lambda study, df: study.glm("score ~ dose + stage", df)).nobs == 600
    frame.loc[frame.index[frame.stage == "I"][1], "dose"] = 47.25
    with pytest.raises(GuardError, match="'dose' that differ from the commonest"):
        Sites(three, dealt(frame)).run(lambda study, df: study.glm("score ~ dose + stage", df))


def test_an_exposure_that_is_constant_but_for_one_patient_is_refused(three):
    frame = patients().assign(time=lambda df: np.where(df.index == VICTIM, 212, 365))
    options = {"family": "poisson", "exposure": "time"}
    with pytest.raises(GuardError, match="'time' that differ from the commonest"):
        Sites(three, dealt(frame)).run(lambda study, df: study.glm("died ~ age", df, **options))


def test_two_columns_may_be_equal_throughout_a_group(three):
    frame = patients()
    frame = frame.assign(
        births=frame.age * (frame.stage == "I"), losses=frame.weight * (frame.stage == "I")
    )
    fit = Sites(three, dealt(frame)).run(lambda s, df: s.glm("score ~ births + losses + stage", df))
    assert fit.nobs == 600


def test_a_cell_needs_enough_at_two_sites(three):
    def withheld(*sizes):
        frames = [pd.DataFrame({"x": ["a"] * 9 + ["b"] * 9 + ["c"] * size}) for size in sizes]
        counts = Sites(three, frames, levels={"x": ["a", "b", "c"]}).run(
            lambda s, df: s.counts(df.x)
        )
        return counts.isna().sum()

    cases = [(5, 5, 0), (5, 5, 1), (0, 0, 0), (50, 4, 4), (50, 0, 0), (0, 0, 1)]
    assert [withheld(*sizes) for sizes in cases] == [0, 0, 0, 2, 2, 2]


def restorable(table, known):
    """The small cells that follow from the released ones, and from `known` sums of cells."""
    equations = np.array([each.ravel() for each in known], float).reshape(-1, table.size)
    rank, cells = np.linalg.matrix_rank(equations), np.eye(table.size)
    small = np.flatnonzero((table > 0) & (table < 5))
    return [at for at in small if np.linalg.matrix_rank([*equations, cells[at]]) == rank]


@pytest.mark.parametrize("guard", ["sums", "results"])
def test_margins_restore_no_withheld_cell(three, guard):
    rng, released = np.random.default_rng(1), 0
    for _ in range(8):
        table = rng.choice([0, 1, 2, 30, 45, 60], (5, 3), p=[0.12, 0.05, 0.05, 0.26, 0.26, 0.26])
        table[rng.integers(5)] = rng.choice([[1, 0, 0], [1, 30, 30], [30, 30, 30]])
        frame = pd.DataFrame(
            np.repeat(np.argwhere(table >= 0), table.ravel(), axis=0), columns=["a", "b"]
        )
        sites = Sites(three, dealt(frame), guard=guard, levels={"a": range(5), "b": range(3)})
        calls = {
            "a": lambda study, df: study.counts(df.a),
            "b": lambda study, df: study.counts(df.b),
            "ab": lambda study, df: study.crosstab(df.a, df.b),
        }
        found = {name: sites.run(calls[name]) for name in rng.permutation(list(calls))}
        rows, columns = np.indices(table.shape)
        is_shown = found["ab"].table.notna().to_numpy()
        assert (found["ab"].table.to_numpy()[is_shown] == table[is_shown]).all()
        assert is_shown.all() == np.isfinite(found["ab"].pvalue)
        known = [
            rows >= 0,
            *((rows == a) & (columns == b) for a, b in np.argwhere(is_shown | (table == 0))),
        ]
        known += [rows == a for a in found["a"].dropna().index]
        known += [columns == b for b in found["b"].dropna().index]
        assert restorable(table, known) == []
        released += np.count_nonzero(is_shown & (table > 0))
    assert released > 25


def test_a_withheld_level_is_not_restored_by_a_later_or_an_earlier_model(three):
    frame = patients()
    frame.loc[VICTIM, "stage"] = "IV"
    sites = Sites(three, dealt(frame))
    counts = sites.run(lambda study, df: study.counts(df.stage))
    [cover] = [label for label in counts.index[counts.isna()] if label != "(other)"]
    model = lambda study, df: study.glm(f"score ~ I(stage == '{cover}')", df)  # noqa: E731
    with pytest.raises(GuardError, match=r"differ too little from those in .* in counts"):
        sites.run(model)

    sites = Sites(three, dealt(frame))
    sites.run(model)
    counts = sites.run(lambda study, df: study.counts(df.stage))
    assert counts.drop([cover, "(other)"]).isna().any()


def test_results_withholds_small_cells_where_no_site_has_five(three):
    frame = patients(24).assign(sex=["F", "M"] * 12, flag=[1] + [0] * 23)
    sites = Sites(three, dealt(frame), guard="results")
    table = sites.run(lambda study, df: study.table_one(df[["age", "flag", "sex"]], by="sex")).table
    assert table.loc["age"].iloc[0, 1] == pytest.approx(frame.age[::2].mean())
    assert table.loc["flag"].iloc[:4].isna().all(axis=None)
    assert sites.run(lambda study, df: study.describe(df)).flag.isna().all()
    with pytest.warns(StudyWarning, match="fewer than 5 patients in a level of 'flag'"):
        sites.run(lambda study, df: study.glm("age ~ flag", df))
    with pytest.raises(GuardError, match="a group of 'flag'"):
        sites.run(
            lambda study, df: study.kaplan_meier(df, duration="time", event="died", by="flag")
        )


def test_a_script_cannot_lower_the_sites_floors(three, monkeypatch):
    monkeypatch.setenv("VEILSUM_MIN_CELL", "10")
    monkeypatch.setenv("VEILSUM_GUARD", "sums")
    with pytest.raises(veilsum.SetupError, match="pass min_cell=10"):
        Study(three.clients[0], "a", min_cell=9)
    with pytest.raises(veilsum.SetupError, match='pass guard="sums"'):
        Study(three.clients[0], "a", min_cell=10, guard="results")
    sites = Sites(three, dealt(patients()), min_cell=10)
    assert sites.run(lambda study, df: study.counts(df.sex)).sum() == 600
    for variable in ("VEILSUM_GUARD", "VEILSUM_MIN_CELL"):
        monkeypatch.setenv(variable, "ten")
        with pytest.raises(veilsum.SetupError, match=f"{variable} must be"):
            Study(three.clients[0], "a", min_cell=10)
