"""The ICC's robust intervals, its regression, and many outcomes at once."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from statsmodels.formula.api import mixedlm, ols

import agreemod as am


def ratings(n=20, k=3, lost=0.0, bias=1.0, seed=0, noise="standard_normal"):
    rng = np.random.default_rng(seed)
    i, j = np.indices((n, k)).reshape(2, -1)
    age, x = rng.normal(size=n)[i], rng.normal(size=n * k)
    y = 2 * rng.normal(size=n)[i] + bias * rng.normal(size=k)[j] + getattr(rng, noise)(size=n * k)
    data = pd.DataFrame({"subject": i, "rater": j, "age": age, "x": x, "y": y})
    return data[rng.random(n * k) >= lost]


def fit(data, formula="y ~ rater", **options):
    return am.ICCModel.from_formula(formula, data, groups="subject").fit(**options)


def without_each(data, formula):
    fits = [fit(data[data.subject != s], formula) for s in data.subject.unique()]
    return pd.DataFrame([res.params for res in fits]), pd.DataFrame([r.fe_params for r in fits])


def jackknife_se(values):
    return np.sqrt(len(values) - 1) * values.std(ddof=0)


@pytest.mark.parametrize(("lost", "formula", "rel"), [(0, "age", 1e-6), (0.2, "age + x", 0.1)])
def test_robust_errors_are_those_of_refitting_without_each_subject(lost, formula, rel):
    data, formula = ratings(30, lost=lost), f"y ~ rater + {formula}"
    res, (params, effects) = fit(data, formula, cov_type="robust"), without_each(data, formula)
    rho, sem = res.params[["icc3", "sem_consistency"]]
    assert res.bse["icc3"] == approx(jackknife_se(np.arctanh(params.icc3)) * (1 - rho**2), rel=rel)
    expected = sem * jackknife_se(np.log(params.sem_consistency))
    assert res.bse["sem_consistency"] == approx(expected, rel=rel)
    assert list(res.bse_fe[1:]) == approx(list(jackknife_se(effects)[1:]), rel=rel)


def test_deleting_subjects_works_when_the_raters_are_absorbed():
    data = ratings(15, 60, 0.7)
    res, params = fit(data, cov_type="robust"), without_each(data, "y ~ rater")[0]
    expected = jackknife_se(np.arctanh(params.icc3)) * (1 - res.params["icc3"] ** 2)
    assert res.bse["icc3"] == approx(expected, rel=0.1)


@pytest.mark.parametrize("lost", [0, 0.2])
def test_with_many_subjects_the_raters_set_the_robust_interval(lost):
    res = fit(ratings(3000, 4, lost, bias=2))
    subject, rater, error = res.variances
    exact = subject / (subject + error + 3 * rater / stats.chi2.ppf([0.025, 0.975], 3))
    usual = res.conf_int().loc["icc2"]
    joined = [min(exact[0], usual.lower), max(exact[1], usual.upper)]
    assert list(res.conf_int(inference="robust").loc["icc2"]) == approx(joined, abs=0.001)
    assert res._estimates.method("robust").jackknifed(res._estimand, 0.025)[1] == approx(
        exact, abs=0.001
    )
    robust = fit(ratings(3000, 4, lost, bias=2), cov_type="robust")
    assert robust.bse["icc2"] == approx(res.bse["icc2"], rel=0.02)
    assert robust.bse_fe["Intercept"] == approx(res.bse_fe["Intercept"], rel=0.02)


@pytest.mark.parametrize("lost", [0, 0.2])
def test_with_many_subjects_fixed_raters_are_known(lost):
    res = fit(ratings(3000, 3, lost, bias=2))
    fixed, drawn = (res.conf_int(inference=i, n_resamples=400) for i in ("robust-fixed", "bca"))
    keys = ["icc2", "sem"]
    assert fixed.loc[keys].to_numpy() == approx(drawn.loc[keys].to_numpy(), rel=0.015)


def test_a_covariate_of_the_raters_keeps_their_uncertainty():
    data = ratings(60, 12).assign(senior=lambda d: d.rater % 2)
    usual, robust = (fit(data, "y ~ rater + senior", cov_type=c) for c in ("nonrobust", "robust"))
    assert robust.bse_fe["senior"] == approx(usual.bse_fe["senior"], rel=0.05)


def test_the_robust_interval_covers_with_new_raters_and_heavy_tails():
    hits = {"f": 0, "robust": 0}
    for seed in range(150):
        data = ratings(150, 3, bias=1.5, seed=seed, noise="laplace")
        res = am.ICCModel(data.y, groups=data.subject, method=data.rater).fit()
        for inference in hits:
            lower, upper = res.conf_int(inference=inference).loc["icc2"]
            hits[inference] += lower <= 4 / 8.25 <= upper
    assert hits["f"] < 130 and 138 <= hits["robust"] <= 148


def test_the_summary_says_why_the_robust_interval_is_wider():
    alike, apart = ratings(60, 2, bias=0), ratings(60, 2, bias=0.3)
    assert "robust 95%" not in fit(alike).describe()
    assert "2 raters say little" in fit(apart).describe()
    wild = alike.assign(y=alike.y + 14 * (alike.index == 4))
    lower = fit(wild).conf_int(inference="robust").loc["icc2", "lower"]
    text = fit(wild).describe()
    assert "some subjects influence" in text and f"{lower:.3f}" in text
    both = ratings(400, 2, bias=0.1)
    both = fit(both.assign(y=both.y + 12 * np.isin(both.index, [4, 9, 20, 31])))
    upper = both.conf_int(inference="robust-fixed").loc["icc2", "upper"]
    assert f"{upper:.3f} for these raters only" in both.describe()
    assert "robust 95%" not in fit(wild, cov_type="robust").describe()


def test_pairs_and_tests_follow_the_fit():
    data = ratings()
    res = fit(data, cov_type="robust", reml=False)
    pair = fit(data[data.rater < 2], cov_type="robust", reml=False).to_frame().loc["icc2"]
    assert list(res.pairwise().loc[(0, 1), pair.index]) == approx(list(pair))
    for key in ("icc2", "icc3k", "sem"):
        assert res.test(res.conf_int().loc[key, "lower"], key=key).pvalue == approx(0.025, abs=1e-6)
    with pytest.raises(am.DataError, match="only one"):
        res.test(key="icc1", form="icc3")


@pytest.mark.parametrize(("lost", "reml"), [(0, True), (0.2, True), (0.2, False)])
def test_the_one_way_regression_matches_statsmodels(lost, reml):
    data = ratings(lost=lost).sample(frac=1, random_state=0).assign(rater="any")
    data["band"] = pd.qcut(data.age, 3, labels=False).astype(str)
    res = fit(data, "y ~ rater + band", reml=reml)
    stock = mixedlm("y ~ band", data, groups="subject").fit(reml=reml, method="bfgs", gtol=1e-9)
    assert res.llf == approx(stock.llf)
    pd.testing.assert_series_equal(res.resid, stock.resid, atol=1e-5, check_names=False)
    assert list(res.predict(data[:3])) == approx(list(stock.predict(data[:3])), abs=1e-5)
    assert res.wald_test_terms().table.df_constraint.to_dict() == {"Intercept": 1, "band": 2}


def test_a_complete_table_predicts_as_the_mixed_model_does():
    data = ratings()
    res = fit(data, "y ~ rater + age")
    assert res.fittedvalues.to_numpy() == approx(res._fit.maximised.fitted())
    means = ols("y ~ age", data.groupby("subject").mean()).fit()
    assert res.t_test("age = 0").statistic.item() == approx(means.tvalues["age"])
    assert list(fit(data).predict({"rater": [0, 1]})) == approx([data.y.mean()] * 2)


def test_likelihood_ratios():
    data = ratings(lost=0.1)
    crossed, one_way = fit(data), fit(data, "y ~ 1")
    found = crossed.lr_test(one_way)
    assert found.pvalue == approx(stats.chi2.sf(2 * (crossed.llf - one_way.llf), 1) / 2)
    plain, adjusted = (fit(data, f, reml=False) for f in ("y ~ rater", "y ~ rater + age + x"))
    assert plain.lr_test(adjusted).pvalue == approx(
        stats.chi2.sf(2 * (adjusted.llf - plain.llf), 2)
    )
    with pytest.raises(am.DataError, match="reml=False"):
        crossed.lr_test(fit(data, "y ~ rater + age"))
    with pytest.raises(am.DataError, match="special case"):
        crossed.lr_test(crossed)


def test_a_simulated_study_has_the_fitted_variances():
    res = fit(ratings(400, 60, 0.8))
    assert list(fit(res.simulate(1)).variances) == approx(list(res.variances), rel=0.35)


def test_at_says_that_the_variances_are_shared():
    res = fit(ratings(), "y ~ rater + age")
    old = res.at(age=9)
    assert old.icc == res.icc and "whole sample" in old.describe()
    assert {"shared_variances", "extrapolation"} <= {note.code for note in old.notes}
    assert not res.notes
    with pytest.raises(am.DataError, match="'rater' is not one of"):
        res.at(rater=1)


def test_describe_reports_the_form_that_was_asked_for():
    res = fit(ratings())
    text = res.describe(key="icc3k")
    assert f"mean of 3 ratings, ICC(3,k), was {res.params['icc3k']:.3f}" in text
    assert "ICC(2,1), was" not in text and "=" not in text
    assert res.plot(units="degrees").get_ylabel() == "Rating (degrees)"


@pytest.mark.parametrize(
    ("formula", "key", "options"),
    [
        ("y ~ rater", None, {}),
        ("y ~ rater", "icc2k", {"inference": "robust"}),
        ("y ~ rater + age", "icc1", {"inference": "robust", "alpha": 0.1}),
        ("y ~ rater", "icc3k", {"alternative": "larger"}),
        ("y ~ rater", "icc2", {"alternative": "larger"}),
        ("y ~ 1", None, {}),
    ],
)
def test_each_of_many_outcomes_equals_its_own_fit(formula, key, options):
    rng, data = np.random.default_rng(0), ratings(25, 2).drop(columns="y")
    made = {
        f"f{i}": i % 4 * rng.normal(size=25)[data.subject]
        + i % 3 * data.rater
        + rng.standard_t(2, 50)
        for i in range(21)
    }
    made |= {"flat": np.ones(50), "exact": data.age.to_numpy()}
    data, spec = data.assign(**made), am.ICCModel.from_formula(formula, groups="subject")
    fits = spec.fit_each(data, outcomes=list(made))
    table = fits.to_frame(key=key, **options)
    assert len(fits._members.fits) < 8 and "constant" in table.reason["flat"]
    for name in list(made)[:21]:
        own = spec.fit_each(data, outcomes=[name]).to_frame(key=key, **options)
        columns = ["estimate", "se", "lower", "upper", "robust_lower", "robust_upper"]
        found, expected = (t.reindex(columns=columns).loc[name] for t in (table, own))
        assert list(found) == approx(list(expected), rel=1e-6, nan_ok=True), name
