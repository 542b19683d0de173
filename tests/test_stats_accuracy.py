"""A study's figures against those of statsmodels, lifelines and pandas on the pooled rows."""

import lifelines
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import statsmodels.api as sm
import statsmodels.formula.api as smf
from lifelines.datasets import load_rossi
from lifelines.statistics import multivariate_logrank_test

from support.studies import Sites, dealt, patients

pytestmark = pytest.mark.filterwarnings("error::veilsum.RoundWarning", "ignore:::lifelines")

SPECTOR = sm.datasets.spector.load_pandas().data
STAR98 = sm.datasets.star98.load_pandas().data
ROSSI = load_rossi()
FAMILIES = {"gaussian": "Gaussian", "binomial": "Binomial", "poisson": "Poisson"}
EXACT = {"guard": "results", "min_cell": 1}


def assert_close(actual, expected):
    np.testing.assert_allclose(np.asarray(actual, float), np.asarray(expected, float), rtol=1e-8)


def assert_same_fit(fit, expected):
    assert fit.converged and sorted(fit.params.index) == sorted(expected.params.index)
    order = expected.params.index
    for name in ("params", "bse", "pvalues"):
        assert_close(getattr(fit, name)[order], getattr(expected, name))
    assert_close(fit.conf_int().loc[order], expected.conf_int())
    assert_close(fit.cov_params().loc[order, order], expected.cov_params())
    assert_close([fit.llf, fit.nobs], [expected.llf, expected.nobs])


def pooled_glm(formula, frame, family, cov_type="nonrobust", **options):
    model = smf.glm(formula, frame, family=getattr(sm.families, FAMILIES[family])(), **options)
    # Its weights lag one step behind its estimates, so it starts again from those.
    start = model.fit(tol=1e-13, maxiter=200).params
    return model.fit(start, tol=1e-13, cov_type=cov_type)


def uneven(frame, column):
    """The first site has no row in which `column` is 1."""
    first = frame[frame[column] == 0].iloc[::4]
    return [first, *dealt(frame.drop(first.index), 2)]


STAR_TERMS = " + ".join(STAR98.columns[2:])


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
@pytest.mark.parametrize(
    ("formula", "frames", "family"),
    [
        ("GRADE ~ GPA + TUCE + PSI", uneven(SPECTOR, "GRADE"), "binomial"),
        ("TUCE ~ GPA * PSI + I(GPA ** 2)", uneven(SPECTOR, "PSI"), "gaussian"),
        (f"NABOVE + NBELOW ~ {STAR_TERMS}", dealt(STAR98), "binomial"),
        ("I(NABOVE / (NABOVE + NBELOW)) ~ LOWINC + PERASIAN", dealt(STAR98), "binomial"),
        ("NABOVE ~ LOWINC + np.log(PTRATIO)", dealt(STAR98), "poisson"),
        ("prio ~ 0 + C(fin) + standardize(age) + I(center(week) ** 2)", dealt(ROSSI), "poisson"),
        ("arrest ~ C(race, Sum) * age + C(mar, Treatment(1))", uneven(ROSSI, "mar"), "binomial"),
    ],
    ids=range(7),
)
def test_regressions_match_statsmodels(three, formula, frames, family, cov_type):
    sites = Sites(three, frames, **EXACT)
    fit = sites.run(lambda study, df: study.glm(formula, df, family=family, cov_type=cov_type))
    expected = pooled_glm(formula, pd.concat(frames), family, cov_type)
    if cov_type == "HC0":
        # statsmodels multiplies raw matrices here, which costs star98 half of its digits.
        model, (q, r) = expected.model, np.linalg.qr(expected.model.exog)
        refit = sm.GLM(model.data.orig_endog, q, model.family).fit(
            r @ expected.params, cov_type="HC0"
        )
        inverse, results = np.linalg.inv(r), expected._results
        results.cov_params_default = inverse @ refit.cov_params().to_numpy() @ inverse.T
        results._cache.clear()
    assert_same_fit(fit, expected)


@pytest.mark.parametrize("guard", ["sums", "results"])
def test_offsets_and_least_squares_with_t_and_hc1(three, guard):
    sites, formula = Sites(three, dealt(ROSSI), guard=guard), "arrest ~ fin + age"
    expected = pooled_glm(formula, ROSSI, "poisson", exposure=ROSSI.week, offset=ROSSI.prio / 9)
    fit = sites.run(
        lambda s, df: s.glm(formula, df, family="poisson", exposure="week", offset=df.prio / 9)
    )
    assert_same_fit(fit, expected)
    fit = sites.run(lambda s, df: s.glm("age ~ fin + prio", df, cov_type="HC1", use_t=True))
    assert_same_fit(fit, smf.ols("age ~ fin + prio", ROSSI).fit(cov_type="HC1", use_t=True))


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("score ~ scale(age) * sex + stage", "gaussian"),
        ("died ~ age + sex + C(stage, Treatment('II'))", "binomial"),
        ("died ~ bs(age, knots=[62], lower_bound=0, upper_bound=120, degree=1)", "poisson"),
    ],
)
def test_a_regression_that_passes_the_gate_is_as_accurate(three, formula, family):
    frame = patients()
    frame.loc[::7, "age"] = np.nan
    fit = Sites(three, dealt(frame)).run(lambda study, df: study.glm(formula, df, family=family))
    # patsy spells `scale` with its degrees of freedom, and numbers a spline's columns from 0.
    expected = pooled_glm(
        formula.replace("scale(age)", "standardize(age, ddof=1)"), frame.dropna(), family
    )
    assert_close(np.sort(fit.params), np.sort(expected.params))
    assert_close(np.sort(fit.bse), np.sort(expected.bse))
    assert_close([fit.llf, fit.nobs], [expected.llf, expected.nobs])


@pytest.mark.parametrize("guard", ["sums", "results"])
def test_longley_has_ten_of_its_certified_digits(three, guard):
    """The figures are those of NIST's Statistical Reference Datasets."""
    params = [-3482258.63459582, 15.0618722713733, -0.358191792925910e-1, -2.02022980381683]
    params += [-1.03322686717359, -0.511041056535807e-1, 1829.15146461355]
    errors = [890420.383607373, 84.9149257747669, 0.334910077722432e-1, 0.488399681651699]
    errors += [0.214274163161675, 0.226073200069370, 455.478499142212]
    sites = Sites(three, dealt(sm.datasets.longley.load_pandas().data), guard=guard, min_cell=4)
    fit = sites.run(lambda s, df: s.glm("TOTEMP ~ GNPDEFL + GNP + UNEMP + ARMED + POP + YEAR", df))
    np.testing.assert_allclose([fit.params, fit.bse], [params, errors], rtol=1e-10)


@pytest.mark.parametrize(
    ("frames", "terms", "settings"),
    [
        (uneven(ROSSI, "arrest"), "fin + age + race + wexp + mar + paro + prio", EXACT),
        (uneven(ROSSI, "mar"), "mar + age", EXACT),
        ([ROSSI[:0], *dealt(ROSSI, 2)], "fin + age", EXACT),
        (dealt(ROSSI), "fin + age + wexp + paro + prio", {}),
        (uneven(ROSSI, "arrest"), "fin + age", {}),
    ],
    ids=["no events", "no rows of a level", "no rows", "gate", "gate and no events"],
)
def test_cox_matches_statsmodels_and_lifelines(three, frames, terms, settings):
    sites = Sites(three, frames, **settings)
    fit = sites.run(lambda study, df: study.cox(terms, df, duration="week", event="arrest"))
    pooled = pd.concat([frame.assign(site=site) for site, frame in enumerate(frames)])
    columns = terms.split(" + ")
    model = sm.PHReg(pooled.week, pooled[columns], pooled.arrest, strata=pooled.site, ties="efron")
    expected = model.fit(tol=1e-13)
    assert list(fit.params.index) == columns and fit.nobs == 432 and fit.converged
    for name in ("params", "bse", "pvalues", "llf"):
        assert_close(getattr(fit, name), getattr(expected, name))
    assert_close(fit.conf_int(), expected.conf_int())
    assert_close(fit.summary().table["hazard ratio"], np.exp(expected.params))
    other = lifelines.CoxPHFitter().fit(pooled, "week", "arrest", strata="site", formula=terms)
    assert_close(fit.llf, other.log_likelihood_)


@pytest.mark.parametrize(
    ("frames", "duration", "event", "by"),
    [
        (uneven(ROSSI, "arrest"), "week", "arrest", "fin"),
        (
            dealt(patients(3000).assign(time=lambda df: df.time / 7 + df.weight)),
            "time",
            "died",
            "stage",
        ),
    ],
    ids=["rossi", "no ties"],
)
def test_exact_curves_match_lifelines(three, frames, duration, event, by):
    sites, pooled = Sites(three, frames, guard="results"), pd.concat(frames)
    curves = sites.run(lambda s, df: s.kaplan_meier(df, duration=duration, event=event, by=by))
    for group, rows in pooled.groupby(by):
        expected = lifelines.KaplanMeierFitter().fit(rows[duration], rows[event])
        curve = curves.table.loc[group]
        assert list(curve.index) == [0, *np.unique(rows[duration][rows[event] == 1])]
        assert_close(curve.survival, expected.predict(curve.index))
        assert_close(curve[["lower", "upper"]], expected.confidence_interval_.loc[curve.index])
        assert curves.median[group] == expected.median_survival_time_
    test = multivariate_logrank_test(pooled[duration], pooled[by], pooled[event])
    assert_close([curves.statistic, curves.pvalue], [test.test_statistic, test.p_value])

    times = [0, 10.5, 52, 100]
    chosen = sites.run(
        lambda s, df: s.kaplan_meier(df, duration=duration, event=event, times=times)
    )
    expected = lifelines.KaplanMeierFitter().fit(pooled[duration], pooled[event])
    assert_close(chosen.table.survival, expected.predict(times))
    assert chosen.is_exact and np.isnan(chosen.pvalue)


@pytest.mark.parametrize("unit", [1, 1 / 7, "year"])
def test_gated_curves_are_near_the_exact_ones_and_say_how_coarse(three, unit):
    pooled = patients(4500).assign(site=np.arange(4500) % 3)
    pooled["time"] = np.ceil(pooled.time / 365) if unit == "year" else pooled.time * unit
    sites = Sites(three, dealt(pooled))
    curves = sites.run(lambda s, df: s.kaplan_meier(df, duration="time", event="died", by="sex"))
    for group, rows in pooled.groupby("sex"):
        expected, curve = (
            lifelines.KaplanMeierFitter().fit(rows.time, rows.died),
            curves.table.loc[group],
        )
        assert len(curve) > (2 if unit == "year" else 8) and curve.index[-1] <= rows.time.max()
        np.testing.assert_allclose(curve.survival, expected.predict(curve.index), atol=0.01)
        limits = expected.confidence_interval_.reindex(curve.index, method="ffill")
        np.testing.assert_allclose(curve[["lower", "upper"]], limits, atol=0.01)
    test = sm.duration.survdiff(pooled.time, pooled.died, pooled.sex, strata=pooled.site)
    assert_close([curves.statistic, curves.pvalue], [test[0], scipy.stats.chi2.sf(test[0], 1)])
    assert not curves.is_exact and "The widest spans" in str(curves)


@pytest.mark.filterwarnings("ignore:.*some of the times are left out")
def test_gated_curves_keep_those_of_the_given_times_that_pass(three):
    times, sites = [13, 26, 26.5, 39, 52, 60], Sites(three, dealt(ROSSI))
    curves = sites.run(
        lambda s, df: s.kaplan_meier(df, duration="week", event="arrest", times=times)
    )
    assert list(curves.table.index) == [0, 13, 26, 39, 52]
    expected = lifelines.KaplanMeierFitter().fit(ROSSI.week, ROSSI.arrest)
    np.testing.assert_allclose(
        curves.table.survival, expected.predict(curves.table.index), atol=2e-3
    )


@pytest.mark.filterwarnings("ignore:.*some of the times are left out")
@pytest.mark.parametrize(
    ("early", "times"), [(0, None), (1, None), (0.3, None), (3, [365]), (0, [1, 365])]
)
def test_gated_curves_follow_a_hazard_that_is_high_at_the_start(three, early, times):
    frame = patients(1500)
    frame.loc[frame.index % 10 < 3, ["time", "died"]] = pd.Series(
        {"time": early, "died": 1}
    ).to_numpy()
    sites = Sites(three, dealt(frame))
    curves = sites.run(lambda s, df: s.kaplan_meier(df, duration="time", event="died", times=times))
    expected, curve = lifelines.KaplanMeierFitter().fit(frame.time, frame.died), curves.table
    np.testing.assert_allclose(curve.survival, expected.predict(curve.index), atol=0.015)
    assert curves.median["all"] == pytest.approx(expected.median_survival_time_, rel=0.1)
    assert times is None or list(curve.index) == [0, 365]


def doses():
    """Each site has three values, and they have five together."""
    frame = pd.DataFrame({"dose": np.repeat([10, 20, 40, 40, 40], 60)})
    return frame + (frame == 40).mul(frame.index % 3 * 10, axis=0)


def awkward():
    frame = patients().assign(near=lambda df: 1e9 + df.age, negative=lambda df: -1e-6 * df.weight)
    frame = frame.assign(constant=0.1, flag=frame.age > 60, ward=np.arange(600) % 9, none=np.nan)
    frame.loc[::5, "weight"] = np.nan
    return frame.astype({"ward": "Int64"})


@pytest.mark.parametrize("frame", [SPECTOR, STAR98, ROSSI, awkward()], ids=range(4))
def test_describe_matches_pandas(three, frame):
    table = Sites(three, dealt(frame), guard="results").run(lambda study, df: study.describe(df))
    expected = frame.describe().drop(["min", "max"]).astype(float)
    pd.testing.assert_frame_equal(table, expected, rtol=1e-8, atol=1e-15)


@pytest.mark.parametrize("frame", [ROSSI, awkward(), doses(), patients(30_000)], ids=range(4))
def test_gated_quartiles_lie_within_their_bounds(three, frame):
    table = Sites(three, dealt(frame)).run(lambda study, df: study.describe(df))
    expected = frame.describe().astype(float)
    pd.testing.assert_frame_equal(table[:3], expected[:3], rtol=1e-8, atol=1e-15)
    errors, bounds = (table[3:6] - expected[4:7]).abs(), table[6:].to_numpy()
    assert not (errors > bounds + 1e-15 * expected.loc["mean"].abs().to_numpy()).any(axis=None)
    if len(frame) > 1000:
        assert (bounds < 0.01 * expected.loc["std"].to_numpy()).all()


@pytest.mark.parametrize("settings", [EXACT, {}], ids=["results", "sums"])
def test_counts_match_pandas_numpy_and_scipy(three, settings):
    frame = patients().assign(ward=lambda df: (np.arange(600) % 10).clip(0, 3).astype(float))
    frame.loc[::7, "ward"] = np.nan
    frames = [frame[frame.stage != "I"][::3]]
    sites = Sites(three, [*frames, *dealt(frame.drop(frames[0].index), 2)], **settings)
    for column in ("stage", "ward"):
        counts = sites.run(lambda study, df: study.counts(df[column]))  # noqa: B023
        assert counts.to_dict() == frame[column].value_counts().to_dict()
    bins = [200, 300, 400, frame.time[frame.time > 600].min()]
    counts = sites.run(lambda study, df: study.histogram(df.time, bins=bins))
    assert counts.tolist() == np.histogram(frame.time, bins)[0].tolist()
    for other in ("stage", "died"):
        result = sites.run(lambda study, df: study.crosstab(df.sex, df[other]))  # noqa: B023
        expected = pd.crosstab(frame.sex, frame[other])
        pd.testing.assert_frame_equal(result.table, expected.astype("Int64"))
        assert_close(
            [result.statistic, result.pvalue, result.dof],
            scipy.stats.chi2_contingency(expected)[:3],
        )


@pytest.mark.parametrize("settings", [EXACT, {}], ids=["results", "sums"])
def test_table_one_matches_pandas(three, settings):
    frame = patients()
    frame.loc[::5, "weight"], frame.loc[1::7, "stage"] = np.nan, None
    result = Sites(three, dealt(frame), **settings).run(lambda s, df: s.table_one(df, by="sex"))
    table, groups = (
        result.table.sort_index(key=lambda level: level.map(str)),
        [frame, *dict(list(frame.groupby("sex"))).values()],
    )
    rows = dict(zip(table.index, table.to_numpy(), strict=True))
    assert list(table.columns) == ["overall", "F", "M", "smd"]
    assert_close(rows["n", "", "count"][:3], list(map(len, groups)))
    means, spreads = [g.weight.mean() for g in groups], [g.weight.std() for g in groups]
    smd = abs(means[1] - means[2]) / np.sqrt((spreads[1] ** 2 + spreads[2] ** 2) / 2)
    assert_close(rows["weight", "", "mean"], [*means, smd])
    assert_close(rows["weight", "", "sd"][:3], spreads)
    for column in ("weight", "stage"):
        assert_close(rows[column, "", "missing"][:3], [g[column].isna().sum() for g in groups])
    assert_close(rows["stage", "II", "count"][:3], [(g.stage == "II").sum() for g in groups])
    shares = [g.stage.value_counts(normalize=True).sort_index().to_numpy() for g in groups]
    assert_close(rows["stage", "II", "percent"][:3], [100 * each[1] for each in shares])
    a, b = shares[1][1:], shares[2][1:]
    covariance = (np.diag(a + b) - np.outer(a, a) - np.outer(b, b)) / 2
    assert_close(
        rows["stage", "I", "count"][3], np.sqrt((a - b) @ np.linalg.solve(covariance, a - b))
    )
    a, b = (g.died.mean() for g in groups[1:])
    assert_close(rows["died", 0, "count"][3], abs(a - b) / np.sqrt((a - a * a + b - b * b) / 2))
    assert f"{means[1]:.4g} ({spreads[1]:.3g})" in str(result)


def test_a_categoricals_order_and_a_codebook_set_the_reference(three):
    frame = patients().astype({"stage": pd.CategoricalDtype(["III", "IV", "I", "II"])})
    sites = Sites(three, dealt(frame), levels={"sex": ["X", "M", "F"]})
    fit = sites.run(lambda study, df: study.glm("score ~ stage + sex", df))
    frame["stage"] = frame.stage.cat.remove_unused_categories()
    frame["sex"] = pd.Categorical(frame.sex, ["M", "F"])
    assert_same_fit(fit, pooled_glm("score ~ stage + sex", frame, "gaussian"))
    counts = sites.run(lambda study, df: study.counts(df.sex))
    assert list(counts.items()) == [("X", 0), *frame.sex.value_counts(sort=False).items()]
