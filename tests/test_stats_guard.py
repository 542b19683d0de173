"""What a curious member can work out from a study's sums, with the gate and without it."""

import itertools
import sqlite3
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest

import veilsum
from support.studies import Sites, dealt, patients
from veilsum.stats import GuardError, StudyWarning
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


@pytest.mark.parametrize("guard", ["sums", "results"])
def test_a_rare_label_leaves_its_site_only_without_the_gate(three, guard):
    frame = patients()
    frame.loc[[VICTIM, VICTIM + 1], "stage"] = "Creutzfeldt"
    sites = Sites(three, dealt(frame), guard=guard)
    with pytest.warns(StudyWarning, match="some counts are withheld"):
        counts = sites.run(lambda study, df: study.counts(df.stage))
    values = sites.studies[0].disclosed().value
    is_shown = any(b"Creutzfeldt" in (value // 2).astype("<u4").tobytes() for value in values)
    assert is_shown == (guard == "results")
    assert pd.isna(counts["Creutzfeldt" if is_shown else "(other)"]) and counts.isna().sum() == 2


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


def test_an_interval_with_no_events_does_not_show_when_a_patient_was_censored(three, curious):
    frame = patients().assign(time=lambda df: (df.time + 30) * (df.index % 10 > 2))
    frame.loc[frame.time == 0, "died"] = 1
    frame.loc[VICTIM, ["time", "died"]] = 17, 0
    sites = Sites(three, dealt(frame))
    sites.run(lambda s, df: s.kaplan_meier(df, duration="time", event="died", times=[30, 365]))
    [sums] = [sums for sums in curious(sites) if "time_at_risk" in sums]
    assert sums["events"].min() >= 5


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
