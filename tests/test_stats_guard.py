"""What a curious member can work out from a study's sums, with the gate and without it."""

import itertools
import sqlite3
import warnings
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest

import veilsum
from support.clients import Clients
from support.studies import Sites, dealt, patients
from veilsum.stats import GuardError, Study, StudyWarning
from veilsum.stats._rounds import Rounds

pytestmark = pytest.mark.filterwarnings("ignore::veilsum.stats.StudyWarning")

#: A patient of the second site. The first site is the curious one.
VICTIM = 301


@pytest.fixture
def curious(monkeypatch):
    """Gives each sum that the first site has decoded, less its own part, and the whole sums."""
    own, first_sum = {}, Rounds.first_sum

    def note(rounds, step, **parts):
        sums = first_sum(rounds, step, **parts)
        if rounds.client.name == "client-1":
            own.update({(rounds.round, name): np.asarray(part) for name, part in parts.items()})
        return sums

    def view(sites):
        rounds = defaultdict(dict)
        for _, round, step, name, value in sites.studies[0].disclosed().itertuples(index=False):
            rounds[round] |= {"step": step, name: value - own[round, name], f"all {name}": value}
        return list(rounds.values())

    monkeypatch.setattr(Rounds, "first_sum", note)
    return view


def attempt(sites, *analyses):
    """Runs what the guard allows, and returns its refusals."""
    refusals = []
    for analysis in analyses:
        try:
            sites.run(analysis)
        except GuardError as error:
            refusals.append(str(error))
    return refusals


def lone_patients(view):
    """The cells of one to four of the others' patients, among all counts that were decoded."""
    counts = [
        sums[name] for sums in view for name in ("events", "patients", "count") if name in sums
    ]
    return sum(np.count_nonzero((each > 0) & (each < 5)) for each in counts)


def event_times(view):
    """The times at which exactly one of the others' patients has had an event."""
    found = set()
    for buckets, sums in itertools.pairwise(view):
        if sums["step"] == "event times":
            holders = buckets["all holders"][buckets["all holders"] > 0]
            found.update(sums["all items"][holders == 1, :2].astype("u4").view("f8").ravel())
    return found


def rows_of_cross_products(view):
    """The records of the others' patients who are alone in a column of X'X."""
    found = []
    for totals, first in itertools.pairwise(view):
        if "design" in totals and "information" in first:
            size, means = len(first["gradient"]), totals["all design"] / totals["all count"]
            centred = np.zeros((size, size))
            centred[np.triu_indices(size)] = first["information"]
            shift = np.eye(size)
            shift[1:, 0] = means[1:]
            gram = shift @ (centred + np.triu(centred, 1).T) @ shift.T
            outcomes = (
                shift @ first["gradient"] + gram[0] * totals["all outcome"] / totals["all count"]
            )
            found += [
                [*gram[at], outcomes[at]] for at in range(size) if np.isclose(gram[at, at], 1)
            ]
    return found


def differences_of_totals(view):
    """What is left of two analyses' totals, where their rows differ by up to four patients."""
    samples = []
    for sums in view:
        if sums["step"] == "counts and totals":
            totals = np.concatenate([sums.get(name, []) for name in ("total", "design", "outcome")])
            samples += zip(np.broadcast_to(sums["count"], totals.shape), totals, strict=True)
    pairs = itertools.permutations(samples, 2)
    return [total - other for (count, total), (fewer, other) in pairs if 0 < count - fewer < 5]


def has(found, value):
    return bool(np.isclose(found, value, rtol=1e-9).any())


@pytest.mark.parametrize("guard", ["sums", "results"])
def test_sums_for_each_time_show_patients_only_without_the_gate(three, curious, guard):
    frame = patients().assign(time=lambda df: df.time + df.weight / 1000)
    sites = Sites(three, dealt(frame), guard=guard)
    survival = {"duration": "time", "event": "died"}
    assert not attempt(
        sites,
        lambda study, df: study.cox("age + sex", df, **survival),
        lambda study, df: study.kaplan_meier(df, by="sex", **survival),
        lambda study, df: study.kaplan_meier(df, times=range(1, 1200, 3), **survival),
    )
    view, others = curious(sites), pd.concat(sites.frames[1:])
    numbers = np.concatenate([np.ravel(v) for sums in view for k, v in sums.items() if k != "step"])
    assert not any(has(numbers, value) for value in [*others.age, *others.time])
    exposed = event_times(view) & set(others.time)
    if guard == "sums":
        assert not exposed and lone_patients(view) == 0
    else:
        assert exposed == set(others.time[others.died == 1]) and lone_patients(view) > 400


@pytest.mark.parametrize("guard", ["sums", "results"])
@pytest.mark.parametrize(
    "term", ["stage", "rare", "C(rare)", "I(1 - rare)", "I(rare + 1)", "a:b", "a * b", "dose"]
)
def test_a_level_of_one_patient_shows_that_record_only_without_the_gate(
    three, curious, guard, term
):
    frame, third = patients().assign(rare=0, dose=0.0), np.arange(600) // 3 % 3
    frame["a"], frame["b"] = (third == 0).astype(int), (third == 1).astype(int)
    frame.loc[VICTIM, ["stage", "rare", "dose", "a", "b"]] = "IV", 1, 1.0, 1, 1
    # The curious site has many doses, so the column does not look like a level.
    frame.loc[frame.index[::51], "dose"] = np.arange(12.0)
    sites = Sites(three, dealt(frame), guard=guard)
    refusals = attempt(sites, lambda study, df: study.glm(f"score ~ age + {term}", df))
    found = rows_of_cross_products(curious(sites))
    if guard == "sums":
        [message] = refusals
        assert not found and "information" not in sites.studies[0].disclosed().name.tolist()
        assert ("'a'" if "b" in term else term) in message and "client-" not in message
        assert "leave it out of the formula" in message
    elif "I(" not in term:
        assert has(found, frame.age[VICTIM]) and has(found, frame.score[VICTIM])


@pytest.mark.parametrize("guard", ["sums", "results"])
@pytest.mark.parametrize("order", [1, -1], ids=["all rows first", "complete rows first"])
def test_one_missing_value_shows_that_patient_only_without_the_gate(three, curious, guard, order):
    frame = patients()
    frame.loc[VICTIM, "weight"] = np.nan
    first, second = [
        lambda s, df, f=f: s.glm(f, df) for f in ("score ~ age", "score ~ age + weight")
    ][::order]
    sites = Sites(three, dealt(frame), guard=guard)
    attempt(sites, first)
    # The guard must outlast the process, so the second analysis has new objects.
    sites = Sites(three, sites.frames, sites.name, guard=guard)
    refusals = attempt(
        sites, second, lambda s, df: s.describe(df), lambda s, df: s.table_one(df, by="sex")
    )
    found = differences_of_totals(curious(sites))
    if guard == "sums":
        assert not found and lone_patients(curious(sites)) == 0
        assert "from those in the model's complete rows in glm('score ~ age" in refusals[0]
        assert "Study(columns=" in refusals[0] and "client-" not in refusals[0]
    else:
        assert has(found, frame.age[VICTIM]) and has(found, frame.score[VICTIM])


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
    sites.run(lambda study, df: study.counts(df.age > 60))
    sites.run(lambda study, df: study.counts(df[df.sex == "M"].age > 68, label="men"))


def test_a_capped_column_must_differ_enough_in_each_group(three):
    frame = patients().assign(weight=lambda df: df.weight.where(df.sex == "M", df.weight / 2))
    frame.loc[frame.index[frame.sex == "F"][1], "weight"] = 143.7
    frame = frame.assign(weight_capped=frame.weight.clip(upper=85))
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
        with pytest.raises(GuardError, match="nonzero values of 'dose' differ too little"):
            sites.run(lambda study, df: study.glm("score ~ dose + age", df))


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


def test_the_time_at_risk_does_not_show_a_lone_survivor(three, curious):
    frame = patients().assign(time=lambda df: df.time.clip(upper=365))
    frame.loc[frame.time == 365, "died"] = 0
    frame.loc[VICTIM, ["time", "died"]] = 402, 0
    sites = Sites(three, dealt(frame))
    sites.run(lambda s, df: s.kaplan_meier(df, duration="time", event="died", times=[180, 365]))
    view = curious(sites)
    [total] = [sums["total"] for sums in view if sums["step"] == "time at risk"]
    [exposures] = [sums["time_at_risk"] for sums in view if "time_at_risk" in sums]
    assert total - exposures.sum() > 5 * 37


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


def test_a_cell_needs_enough_at_two_sites(three):
    def withheld(*sizes):
        frames = [pd.DataFrame({"x": ["a"] * 9 + ["b"] * 9 + ["c"] * size}) for size in sizes]
        counts = Sites(three, frames, levels={"x": ["a", "b", "c"]}).run(
            lambda s, df: s.counts(df.x)
        )
        return counts.isna().sum()

    cases = [(5, 5, 0), (5, 5, 1), (0, 0, 0), (50, 4, 4), (50, 0, 0), (0, 0, 1)]
    assert [withheld(*sizes) for sizes in cases] == [0, 0, 0, 2, 2, 2]


@pytest.mark.parametrize("guard", ["sums", "results"])
def test_a_rare_label_leaves_its_site_only_without_the_gate(three, guard):
    frame = patients()
    frame.loc[[VICTIM, VICTIM + 1], "stage"] = "Creutzfeldt"
    sites = Sites(three, dealt(frame), guard=guard)
    with pytest.warns(StudyWarning, match="some counts are withheld"):
        counts = sites.run(lambda study, df: study.counts(df.stage))
    values = sites.studies[0].disclosed().value
    is_shown = any(b"Creutzfeldt" in value.astype("<u4").tobytes() for value in values)
    assert is_shown == (guard == "results")
    assert pd.isna(counts["Creutzfeldt" if is_shown else "(other)"]) and counts.isna().sum() == 2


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


def test_no_two_released_cells_differ_by_a_few_of_the_others_patients(three):
    rng, frame = np.random.default_rng(2), patients(420)
    for column, count in [("weight", 2), ("age", 25), ("stage", 3), ("score", 60)]:
        frame.loc[rng.choice(420, count, replace=False), column] = np.nan
    sites, survival = Sites(three, dealt(frame)), {"duration": "time", "event": "died"}
    refusals = attempt(
        sites,
        lambda study, df: study.table_one(df, by="sex"),
        lambda study, df: study.describe(df),
        lambda study, df: study.histogram(df.age, bins=range(20, 101, 5)),
        lambda study, df: study.kaplan_meier(df, by="sex", **survival),
        lambda study, df: study.crosstab(df.sex, df.stage),
        *(
            lambda s, df, x=x: s.cox(x, df, **survival)
            for x in ("sex", "score", "weight", "age + sex")
        ),
    )
    records = []
    for study in sites.studies:
        query = "SELECT content FROM released WHERE kind = '' ORDER BY rowid"
        records.append(
            [
                0,
                *(
                    int.from_bytes(c, "little")
                    for (c,) in sqlite3.connect(study._path).execute(query)
                ),
            ]
        )
    cells = list(zip(*records, strict=True))
    assert refusals and len(cells) > 60
    for one, other in itertools.combinations(cells, 2):
        sizes = [(a ^ b).bit_count() for a, b in zip(one, other, strict=True)]
        assert not any(0 < sum(sizes) - own < 5 for own in sizes)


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


def test_disclosed_lists_every_sum_that_was_decoded(three, monkeypatch):
    decoded, real = {}, veilsum.Client.sum

    def note(client, value, **options):
        result = real(client, value, **options)
        decoded[options["round"]] = sorted(np.concatenate(list(result.value.values()), dtype=float))
        return result

    monkeypatch.setattr(veilsum.Client, "sum", note)
    sites = Sites(three, dealt(patients()))
    assert sites.studies[0].disclosed().empty
    sites.run(lambda study, df: study.table_one(df, by="sex"))
    sites.run(lambda study, df: study.glm("died ~ age + stage", df, family="binomial"))
    listed = sites.studies[0].disclosed().groupby("round", sort=False).value
    assert {
        round: sorted(np.concatenate([v.ravel() for v in values])) for round, values in listed
    } == decoded


def test_a_script_cannot_lower_the_sites_floors(three, monkeypatch):
    monkeypatch.setenv("VEILSUM_MIN_CELL", "10")
    monkeypatch.setenv("VEILSUM_GUARD", "sums")
    with pytest.raises(veilsum.SetupError, match="pass min_cell=10"):
        Study(three.clients[0], "a", min_cell=9)
    with pytest.raises(veilsum.SetupError, match='pass guard="sums"'):
        Study(three.clients[0], "a", min_cell=10, guard="results")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert (
            Sites(three, dealt(patients()), min_cell=10).run(lambda s, df: s.counts(df.sex)).sum()
            == 600
        )
    for variable in ("VEILSUM_GUARD", "VEILSUM_MIN_CELL"):
        monkeypatch.setenv(variable, "ten")
        with pytest.raises(veilsum.SetupError, match=f"{variable} must be"):
            Study(three.clients[0], "a", min_cell=10)
