"""How a study's sites meet, run a call again, and are told of mistakes."""

import shutil
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import veilsum
from support.clients import Clients, code
from support.cluster import eventually
from support.studies import Sites, dealt, figures, patients
from veilsum.stats import FitError, GuardError, Study
from veilsum.stats._record import Record

FRAME = patients()
SURVIVAL = {"duration": "time", "event": "died"}


def regress(study, df):
    return study.glm("score ~ age + sex", df)


def count(study, df):
    return study.counts(df.sex)


def test_calls_that_are_run_again_need_no_other_site_and_no_server():
    calls = [
        lambda study, df: study.describe(df),
        lambda study, df: study.table_one(df, by="sex"),
        lambda study, df: study.cox("age + stage", df, **SURVIVAL),
        lambda study, df: study.kaplan_meier(df, by="sex", **SURVIVAL),
    ]
    with Clients(3, servers=1) as federation:
        sites = Sites(federation, dealt(FRAME))
        results = [figures(sites.run(call)) for call in calls]
        shutil.copytree(federation.folder, copy := federation.folder.with_suffix(".copy"))
    try:
        client = veilsum.Client(
            copy / "federation.toml", copy / "keys/client-2.key", copy / "state"
        )
        study = Study(client, sites.name, timeout=1)
        before = len(study.disclosed())
        shuffled = sites.frames[1].sample(frac=1, random_state=0).astype({"died": float})
        assert [figures(call(study, shuffled)) for call in calls[::-1]] == results[::-1]
        assert len(study.disclosed()) == before
    finally:
        shutil.rmtree(copy)


def test_changed_data_is_named_and_a_label_makes_another_analysis(three):
    sites = Sites(three, dealt(FRAME))
    sites.run(regress)
    changed = sites.frames[0].assign(age=lambda df: df.age.where(df.index != 0, 50))
    with pytest.raises(
        veilsum.InputError, match=r"the data changed since glm\('score ~ age \+ sex'\)"
    ):
        regress(sites.studies[0], changed)
    assert regress(sites.studies[0], sites.frames[0].assign(weight=0)).nobs == 600
    fit = sites.run(lambda s, df: s.glm("score ~ age + sex", df[df.stage == "I"], label="early"))
    assert fit.nobs == (FRAME.stage == "I").sum()


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (
            lambda s, df: s.glm("score ~ age", df),
            "formula is 'score ~ age', and here it is 'score ~ age + sex'",
        ),
        (lambda s, df: s.glm("score~age+sex", df, cov_type="HC0"), "cov_type is 'HC0'"),
        (count, "call is 'counts', and here it is 'glm'"),
        (
            lambda s, df: regress(Study(s._client, s._settings.name, min_cell=3), df),
            "min_cell is 3, and here it is 5",
        ),
        (
            lambda s, df: regress(Study(s._client, s._settings.name, guard="results"), df),
            "guard is 'results'",
        ),
        (
            lambda s, df: regress(
                Study(s._client, s._settings.name, levels={"sex": ["M", "F"]}), df
            ),
            "levels is {'sex': ['M', 'F']}",
        ),
    ],
    ids=range(6),
)
def test_sites_that_ask_different_things_are_told_how_and_can_go_on(three, other, words):
    sites = Sites(three, dealt(FRAME))
    first, _, third = errors = sites.outcomes([regress, regress, other])
    assert all(isinstance(error, veilsum.RoundError) for error in errors)
    assert f"At client-3, {words}" in str(first) and "At client-1, client-2, " in str(third)
    assert first.clients == ["client-3"]
    assert set(sites.studies[0].disclosed().step) == {"comparison of requests", "requests"}
    assert sites.run(regress).nobs == 600


def test_a_site_with_other_columns_is_told_which(three):
    frames = dealt(FRAME)
    sites = Sites(
        three, [frames[0].iloc[:, ::-1], frames[1], frames[2].rename(columns={"age": "Age\x1b"})]
    )
    error = sites.outcomes(lambda study, df: study.describe(df))[0]
    assert r"At client-3, columns also has ['Age\x1b'] and lacks ['age']." in str(error)


def test_a_site_that_asks_alone_times_out_and_the_study_goes_on(three):
    sites = Sites(three, dealt(FRAME))
    with pytest.raises(veilsum.RoundTimeoutError, match="Every site must run it") as caught:
        count(Study(three.clients[0], sites.name, timeout=3), sites.frames[0])
    assert caught.value.missing == ["client-2", "client-3"] and "min_clients" not in str(
        caught.value
    )
    assert sites.run(regress).nobs == 600


def test_a_site_that_is_interrupted_after_any_round_takes_the_call_up(three, monkeypatch):
    add_sum, seen = Record.add_sum, set()

    def fail_once(record, round, *rest):
        if sys._getframe(1).f_locals["self"].client.name == "client-2" and round not in seen:
            seen.add(round)
            raise KeyboardInterrupt
        add_sum(record, round, *rest)

    def persist(study, df):
        while True:
            try:
                return regress(study, df)
            except KeyboardInterrupt:
                pass

    expected = Sites(three, dealt(FRAME)).run(regress)
    monkeypatch.setattr(Record, "add_sum", fail_once)
    sites = Sites(three, dealt(FRAME))
    assert figures(sites.run(persist)) == figures(expected)
    assert len(seen) == sites.studies[1].disclosed()["round"].nunique() > 5
    monkeypatch.undo()
    assert sites.run(count).sum() == 600


def test_a_study_goes_on_after_a_round_that_one_site_missed_has_expired(cluster_of):
    cluster = cluster_of(servers=1).serve("--retention", "5s")
    federation = type("Federation", (), {"clients": [cluster.client(n) for n in (1, 2, 3)]})
    early = Sites(federation, dealt(FRAME), timeout=4)
    errors = early.outcomes([count, count, lambda *_: None])
    assert isinstance(errors[0], veilsum.RoundTimeoutError)

    def has_expired():
        time.sleep(0.5)
        try:
            federation.clients[2].fetch(f"{early.name}/requests/0/0", timeout=1)
        except veilsum.RoundError as error:
            return "expired" in str(error)

    eventually(has_expired)
    cluster.kill(1)
    cluster.serve()
    assert Sites(federation, early.frames, early.name).run(count).sum() == 600


def test_a_lost_record_and_changed_settings_are_refused(three):
    sites = Sites(three, dealt(FRAME))
    sites.run(count)
    assert sites.studies[0]._path.stat().st_mode & 0o077 == 0
    with pytest.raises(veilsum.SetupError, match="began with guard='sums'"):
        count(Study(three.clients[0], sites.name, guard="results"), sites.frames[0])
    sites.studies[0]._path.write_bytes(b"damaged" * 1000)
    with pytest.raises(veilsum.SetupError, match="cannot use the study's record"):
        count(sites.studies[0], sites.frames[0])
    sites.studies[0]._path.unlink()
    for _ in range(2):
        with pytest.raises(veilsum.SetupError, match="record of it is not in its state folder"):
            regress(sites.studies[0], sites.frames[0])


def test_a_study_takes_three_sites_or_more_and_may_leave_some_out(pair, pair_in_format_1):
    with pytest.raises(veilsum.SetupError, match="at least three sites"):
        Study(pair.clients[0], "a")
    with pytest.raises(veilsum.SetupError, match="format 2"):
        Study(pair_in_format_1.clients[0], "a")
    with Clients(4, servers=1) as federation:
        del federation.clients[1]
        cohort = [client.name for client in federation.clients]
        assert Sites(federation, dealt(FRAME), cohort=cohort).run(count).sum() == 600


def test_a_refused_call_can_be_made_again_with_corrected_data(three):
    sites = Sites(three, dealt(FRAME.assign(sex=FRAME.sex.where(FRAME.index != 1, "f"))))
    with pytest.raises(GuardError, match="a level of 'sex'"):
        sites.run(regress)
    assert sites.run(lambda s, df: regress(s, df.assign(sex=df.sex.str.upper()))).nobs == 600


ODD = FRAME.assign(
    twice=2 * FRAME.age + 1,
    constant=0.1,
    site=FRAME.index % 3,
    old=(FRAME.age > 62).astype(int),
    never=FRAME.died * (FRAME.stage != "II"),
    none=0,
    nothing=np.nan,
)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("score ~ age + sex + twice", {}, r"collinear: 'twice' is a combination of \['age'\]"),
        ("score ~ age + constant", {}, "collinear: 'constant'"),
        ("score ~ age + C(none)", {}, "all patients have one level of 'C.none.'"),
        ("old ~ age + sex", {"family": "binomial"}, r"separation: \['age'\]"),
        ("never ~ age + stage", {"family": "binomial"}, r"separation: \['stage\[T.II\]'\]"),
        ("never ~ age + stage", {"family": "poisson"}, r"separation: \['stage\[T.II\]'\]"),
        ("none ~ age", {"family": "binomial"}, "all patients have the same outcome"),
        ("score ~ nothing", {}, "no site has a row"),
        ("score ~ C(sex, Treatment('X'))", {}, "reference level"),
        ("age + stage", {"event": "never"}, r"separation: \['stage\[T.II\]'\]"),
        ("age + site", {"event": "died"}, "'site' does not vary within any site"),
        ("age", {"event": "none"}, "no events"),
    ],
)
def test_a_model_with_no_answer_is_named_as_such(three, formula, options, words):
    sites = Sites(three, dealt(ODD), guard="results")
    with pytest.raises(FitError, match=words):
        if "event" in options:
            sites.run(lambda study, df: study.cox(formula, df, duration="time", **options))
        else:
            sites.run(lambda study, df: study.glm(formula, df, **options))


@pytest.mark.parametrize(
    "call",
    [
        lambda study, df: study.cox("age", df, **SURVIVAL),
        lambda study, df: study.kaplan_meier(df, **SURVIVAL),
        lambda study, df: study.glm("died ~ scale(age)", df, family="binomial"),
    ],
    ids=range(3),
)
def test_an_event_coded_1_and_2_stops_also_the_site_that_has_only_1s(three, call):
    frames = [frame.assign(died=frame.died + 1) for frame in dealt(FRAME)]
    sites = Sites(three, [frames[0].assign(died=1), *frames[1:]])
    with pytest.raises(FitError, match="'died' is coded 1/2") as caught:
        sites.run(call)
    line = code(str(caught.value))
    assert sites.run(lambda study, df: call(study, df.assign(died=eval(line)))) is not None


def test_a_poisson_model_may_start_far_from_its_estimates(three):
    frame = FRAME.assign(years=1e9 * FRAME.weight)
    sites, options = Sites(three, dealt(frame)), {"family": "poisson", "exposure": "years"}
    fit = sites.run(lambda study, df: study.glm("died ~ 0 + sex", df, **options))
    totals = frame.groupby("sex")[["died", "years"]].sum()
    assert fit.params.tolist() == pytest.approx(np.log(totals.died / totals.years).tolist(), 1e-10)


def test_a_column_of_numbers_that_is_text_at_one_site_is_named(three):
    frame = FRAME.assign(ward=FRAME.index % 4)
    sites = Sites(three, [*dealt(frame)[:2], dealt(frame)[2].astype({"ward": str})])
    for call in (lambda s, df: s.describe(df), lambda s, df: s.glm("score ~ ward", df)):
        with pytest.raises(
            FitError, match="'ward' holds numbers at some sites and labels at others"
        ):
            sites.run(call)


def test_sites_agree_on_labels_whatever_their_dtypes(three):
    frames = [
        pd.DataFrame({"x": [1, 2] * 6, "y": ["Zürich", "$a_$\x1b"] * 6}),
        pd.DataFrame({"x": [1.0, 2.0] * 6, "y": pd.Categorical(["Zu\u0308rich", "$a_$\x1b"] * 6)}),
        pd.DataFrame(
            {"x": pd.array([1, 2] * 6, "Int8"), "y": pd.array(["Zürich", "$a_$\x1b"] * 6, "string")}
        ),
    ]
    table = Sites(three, frames).run(lambda study, df: study.crosstab(df.x, df.y)).table
    assert table.to_dict() == {r"$a_$\x1b": {1: 0, 2: 18}, "Zürich": {1: 18, 2: 0}}


@pytest.mark.parametrize("guard", ["sums", "results"])
def test_many_labels_are_found_despite_collisions(three, guard):
    frames = [
        pd.DataFrame({"x": np.repeat(np.arange(start, start + 150), 5)}) for start in (0, 0, 30)
    ]
    frames[0] = pd.concat([frames[0], frames[2][600:]], ignore_index=True)
    counts = Sites(three, frames, guard=guard).run(lambda study, df: study.counts(df.x))
    assert counts.to_dict() == pd.concat(frames).x.value_counts().to_dict()


SECRET = 123456.789


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda s, df: s.cox("age", df.assign(died=SECRET), **SURVIVAL), "must be 1 for an event"),
        (lambda s, df: s.cox("age", df.assign(time=-SECRET), **SURVIVAL), "negative duration"),
        (lambda s, df: s.cox("time ~ age", df, **SURVIVAL), 'of the form "age + sex"'),
        (lambda s, df: s.glm("age + sex", df), 'of the form "y ~ age + sex"'),
        (lambda s, df: s.glm("score ~ age +* (", df), "cannot be read"),
        (lambda s, df: s.glm("score ~ hight", df), "no column 'hight'"),
        (lambda s, df: s.glm("sex ~ age", df), "'sex' must hold numbers"),
        (lambda s, df: s.glm("score ~ np.log(age - 60)", df), "undefined for some rows"),
        (lambda s, df: s.glm("score ~ I(age - age.mean())", df), "cannot be pooled"),
        (lambda s, df: s.glm("score ~ I(age - np.mean(age))", df), "cannot be pooled"),
        (lambda s, df: s.glm("score ~ np.digitize(age, weight)", df), "cannot be pooled"),
        (lambda s, df: s.glm("score ~ poly(age, 2)", df), "cannot be pooled"),
        (lambda s, df: s.glm("score ~ lag(age)", df), "cannot be pooled"),
        (lambda s, df: s.glm("score ~ center(scale(age))", df), "cannot be pooled"),
        (lambda s, df: s.glm("score ~ I(__import__('os').getpid())", df), "cannot be pooled"),
        (lambda s, df: s.glm("score ~ bs(age, df=4)", df), "knots from each site's own data"),
        (lambda s, df: s.glm("score ~ age", df, family="gamma"), "family takes one of"),
        (lambda s, df: s.glm("score ~ age", df, family="poisson"), "cannot be negative"),
        (lambda s, df: s.describe(df.assign(age=np.inf)), "'age' has an infinite value"),
        (lambda s, df: s.describe(df.assign(age=1e-30)), "only values below 1e-15"),
        (lambda s, df: s.describe(df.to_numpy()), "takes a pandas DataFrame"),
        (
            lambda s, df: s.table_one(df.assign(id=df.age.map(lambda a: f"{SECRET}/{a}"))),
            "if it holds identifiers",
        ),
        (lambda s, df: s.counts(df.stage.replace("I", str(SECRET))), "its levels do not list"),
        (lambda s, df: s.histogram(df.age, bins=10), "as in [0, 50, 100]"),
        (lambda s, df: s.crosstab(df.sex, df.stage[1:]), "different rows"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_sites_own_mistake_is_named_before_anything_is_sent(three, name, call, words):
    study = Study(three.clients[0], name, timeout=0, levels={"stage": ["I", "II", "III"]})
    with pytest.raises((veilsum.InputError, veilsum.SetupError)) as caught:
        call(study, FRAME)
    assert words in str(caught.value) and "123456" not in str(caught.value)


def test_the_plot_shows_each_curve_and_keeps_labels_as_text(three, tmp_path):
    from matplotlib.figure import Figure

    sites = Sites(three, dealt(FRAME.replace({"F": r"$\frac$", "M": "<b>"})))
    curves = sites.run(lambda study, df: study.kaplan_meier(df, by="sex", **SURVIVAL))
    ax = curves.plot(Figure().subplots())
    ax.figure.savefig(tmp_path / "curves.png")
    assert list(ax.lines[1].get_ydata()) == list(curves.table.survival["<b>"])
    assert "stratified by site" in ax.get_legend().get_title().get_text()
    assert "&lt;b&gt;" in curves._repr_html_() and "<b>" not in curves._repr_html_()


def test_the_package_loads_the_extra_only_when_it_is_used():
    script = (
        "import sys, veilsum; veilsum.Client; assert not {'pandas', 'scipy'} & set(sys.modules);"
        "veilsum.stats.Study; assert 'matplotlib' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
    script = "import sys; sys.modules['formulaic'] = None; import veilsum.stats"
    assert (
        ".[stats]"
        in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    )
