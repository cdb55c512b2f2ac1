"""A precision study from ICCModel(cluster=), against the nested ANOVA's closed forms and lme4."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import agreemod as am

SDS = ["sd_cluster", "sd_subject", "sem", "sd_total"]
CVS = ["cv_cluster", "cv_subject", "cv_error", "cv_total"]


def precision_study(days=20, lost=0.0, seed=1):
    rng = np.random.default_rng(seed)
    row = np.arange(4 * days)
    day, run = row // 4, row // 2
    lot, warmth = rng.integers(0, 2, 2 * days)[run], rng.normal(20, 2, 4 * days)
    y = 100 + rng.normal(0, 2, days)[day] + rng.normal(0, 1.5, 2 * days)[run]
    y += rng.normal(0, 1, 4 * days) + 0.2 * warmth + lot
    columns = {"day": day, "run": run, "lot": np.array(["a", "b"])[lot], "warmth": warmth, "y": y}
    return pd.DataFrame(columns)[rng.random(4 * days) >= lost]


def fit(data, formula="y ~ 1", **options):
    return am.ICCModel.from_formula(formula, data, groups="run", cluster="day").fit(**options)


def codes(res):
    return {note.code for note in res.notes}


def mean_squares(data):
    y = data.y.to_numpy().reshape(-1, 2, 2)
    days, runs = y.mean((1, 2)).var(ddof=1), y.mean(2).var(1, ddof=1).mean()
    return np.array([4 * days, 2 * runs, y.var(2, ddof=1).mean()])


def test_a_balanced_study_has_the_closed_forms():
    data = precision_study(seed=2)
    res, squares, df = fit(data), mean_squares(data), np.array([19, 20, 40])
    weights = np.array([[1, -1, 0], [0, 2, -2], [0, 0, 4], [1, 1, 2]]) / 4
    assert list(res.params[SDS]) == approx(np.sqrt(weights @ squares))
    assert list(res.params[CVS]) == approx(np.sqrt(weights @ squares) / data.y.mean())
    assert res.icc == approx(1 - squares[2] / (weights[3] @ squares))
    limits = res.conf_int(inference="satterthwaite")
    for key, terms in zip(SDS[2:], weights[2:] * squares, strict=True):
        nu = terms.sum() ** 2 / (terms**2 / df).sum()
        expected = np.sqrt(terms.sum() * nu / stats.chi2.ppf([0.975, 0.025], nu))
        assert list(limits.loc[key]) == approx(expected, rel=1e-5)
    cv, sd = limits.loc["cv_total"] * data.y.mean(), limits.loc["sd_total"]
    assert cv.lower < sd.lower and cv.upper > sd.upper and list(cv) == approx(list(sd), rel=1e-3)
    assert res.test(
        limits.upper["cv_total"], key="cv_total", alternative="smaller"
    ).pvalue == approx(0.025)


@pytest.mark.parametrize(
    ("formula", "variances", "beta", "llf"),
    [
        ("y ~ 1", [0.5193733, 5.0331194, 1.1656888], [103.9515], -120.081172),
        (
            "y ~ lot + warmth",
            [1.794007, 4.29836, 1.005965],
            [97.13062, 0.1946381, 0.3441516],
            -118.201165,
        ),
    ],
)
def test_an_unbalanced_study_matches_lme4(formula, variances, beta, llf):
    res = fit(precision_study(lost=0.2), formula)
    assert list(res.variances) == approx(variances, rel=1e-4)
    assert list(res.fe_params) == approx(beta, rel=1e-4) and res.llf == approx(llf)


def test_the_robust_and_bootstrap_intervals_take_whole_days():
    data = precision_study(seed=2)
    res = fit(data, cov_type="robust")
    logs = [np.log(mean_squares(data[data.day != day]) @ [1, 1, 2]) / 2 for day in range(20)]
    assert res.bse["sd_total"] == approx(
        res.params["sd_total"] * np.sqrt(19 * np.var(logs)), rel=1e-3
    )
    for inference in ("robust", "bootstrap", "bca", "gci"):
        frame = res.to_frame(inference=inference, n_resamples=200)
        assert ((frame.lower < frame.estimate) & (frame.estimate < frame.upper)).all()
        assert inference == "gci" or "clusters" in frame.attrs["inference"]


def test_a_pattern_moves_the_mean_of_the_cvs():
    data = precision_study()
    res = fit(data, "y ~ warmth + lot")
    there, mean = res.at(warmth=18).at(lot="b"), res.predict({"warmth": [18], "lot": ["b"]})[0]
    assert "no_raters" in codes(res) and list(there.params[SDS]) == list(res.params[SDS])
    assert there.params["cv_total"] == approx(res.params["sd_total"] / mean)


def test_units_logarithms_and_row_order():
    data = precision_study(lost=0.2)
    res = fit(data)
    scaled = pickle.loads(pickle.dumps(fit(data.assign(y=1e-6 * data.y).iloc[::-1])))
    assert scaled.to_frame().loc[CVS].to_numpy() == approx(
        res.to_frame().loc[CVS].to_numpy(), rel=1e-4
    )
    natural, common = (fit(data, f"np.{log}(y) ~ 1").params for log in ("log", "log10"))
    assert list(natural[CVS]) == approx(list(common[CVS]))
    assert natural["cv_total"] == approx(res.params["cv_total"], rel=0.01)
    centred = fit(data.assign(y=data.y - data.y.mean()))
    assert "cv_total" not in centred.params and "no_cv" in codes(centred)


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ lot + warmth"])
def test_runs_may_be_numbered_within_days(formula):
    whole = precision_study(lost=0.15)
    res = fit(whole.assign(run=whole.run % 2 + 1), formula)
    assert res.to_frame().to_numpy() == approx(fit(whole, formula).to_frame().to_numpy(), rel=1e-5)
    note = next(note for note in res.notes if note.code == "numbered_within_clusters")
    assert not note.caution and res.n_groups == whole.run.nunique()
    assert len(res.influence()) == 20


def test_wide_runs_numbered_within_dates():
    whole = precision_study()
    dates = pd.date_range("2024-01-01", periods=20).repeat(2)
    wide = pd.DataFrame({"day": dates, "run": [1, 2] * 20})
    wide[["a", "b"]] = whole.y.to_numpy().reshape(-1, 2)
    res = am.ICCModel.from_wide(wide, {"y": ["a", "b"]}, groups="run", cluster="day").fit()
    assert list(res.params) == approx(list(fit(whole).params))
    assert codes(res) == {"numbered_within_clusters"}


@pytest.mark.parametrize("rows", [[0, 1], [0, 2]])
def test_a_study_with_two_levels_is_told_its_call(rows):
    data = precision_study().assign(run=lambda d: d.run % 2).loc[lambda d: (d.index % 4).isin(rows)]
    with pytest.raises(am.DataError, match="Use groups='day', and leave out cluster="):
        fit(data)


def test_a_run_with_a_mistyped_day_is_refused():
    data = precision_study()
    data.loc[0, "day"] = 7
    with pytest.raises(am.DataError, match="more than one cluster"):
        fit(data)


def test_the_same_samples_on_every_day_are_not_taken_quietly_for_runs():
    data = precision_study()
    data = data.assign(run=data.run % 2, y=data.y + 10 * (data.run % 2))
    with pytest.warns(am.AgreementWarning, match="same label are alike.*'y ~ day'"):
        fit(data)
    assert not any(note.caution for note in fit(data.assign(shift=data.run), "y ~ C(shift)").notes)


def test_satterthwaites_interval_for_single_levels():
    data = precision_study(seed=2)
    res, squares, df = fit(data), mean_squares(data), np.array([19, 20, 40])
    limits = res.conf_int(inference="satterthwaite")
    for key, terms in zip(SDS, squares * [[0.25, -0.25, 0], [0, 0.5, -0.5]], strict=False):
        nu = terms.sum() ** 2 / (terms**2 / df).sum()
        expected = np.sqrt(terms.sum() * nu / stats.chi2.ppf([0.975, 0.025], nu))
        assert list(limits.loc[key]) == approx(expected, rel=1e-5)
        assert list(limits.loc[key.replace("sd", "cv")]) == approx(expected / data.y.mean(), 2e-3)
    assert limits.loc[SDS[2:]].equals(res.conf_int().loc[SDS[2:]])
    flat = fit(data.assign(y=data.y - data.groupby("day").y.transform("mean") + 100))
    limits = flat.conf_int(inference="satterthwaite")
    assert limits.loc["sd_cluster"].equals(flat.conf_int().loc["sd_cluster"])
    assert "between-day SD less than one degree" in limits.attrs["notes"][0]


def test_levels_that_add_nothing():
    data = precision_study()
    flat = data.assign(y=data.y - data.groupby("day").y.transform("mean") + 100)
    res = fit(flat)
    assert res.params["sd_cluster"] == 0 < res.conf_int().upper["sd_cluster"]
    assert np.isnan(res.bse["sd_cluster"]) and any("no standard error" in n for n in res.notes)
    assert any("between-day variance is estimated at zero" in note for note in res.notes)
    same = fit(data.assign(y=data.groupby("run").y.transform("mean")))
    assert same.icc == 1 and "perfect_agreement" in codes(same)
    assert same.conf_int().notna().all(axis=None)


def test_the_days_variance_can_be_tested():
    data = precision_study(seed=2)
    res, plain = fit(data), am.ICCModel.from_formula("y ~ 1", data, groups="run").fit("reml")
    assert res.lr_test(plain).pvalue == approx(stats.chi2.sf(2 * (res.llf - plain.llf), 1) / 2)


def test_replicates_in_columns():
    data = precision_study()
    wide = data.assign(place=data.index % 2).pivot(
        index=["day", "run"], columns="place", values="y"
    )
    res = am.ICCModel.from_wide(wide.reset_index(), {"assay": [0, 1]}, cluster="day").fit()
    assert list(res.params) == approx(list(fit(data).params))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"day": lambda d: d.day // 10}, {}, "at least 3"),
        ({"day": lambda d: d.run}, {}, "has one subject"),
        ({}, {"estimator": "anova"}, "Leave estimator= out"),
        ({}, {"engine": "stock"}, "clusters"),
    ],
)
def test_refusals(change, options, message):
    with pytest.raises(am.DataError, match=message):
        fit(precision_study().assign(**change), **options)
