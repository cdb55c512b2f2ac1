"""The layout likelihood against a plain dense one, on random unbalanced designs."""

import numpy as np
import pandas as pd
import patsy
import pytest
from pytest import approx

import agreemod as am
from tests import dense

STRUCTURES = {
    "intercept": ({}, {}),
    "interaction": ({"interaction": True}, {"replicates": 3}),
    "by_method": ({"error": "by_method", "interaction": True}, {"replicates": 3}),
    "visits": ({"time": "visit"}, {"times": 4, "replicates": 1}),
    "few_visits": ({"time": "visit"}, {"times": 2, "k": 4, "replicates": 1}),
    "replicated_visits": ({"time": "visit", "error": "by_method"}, {"times": 3, "k": 2}),
    "visits_alone": ({"time": "visit", "interaction": False}, {"times": 3, "replicates": 1}),
    "ar1": ({"time": "visit", "error": "ar1"}, {"times": 5, "k": 2, "replicates": 1}),
}
TERMS = "method * sex + age + room"


def fit(data, options, estimator="reml"):
    model = am.CCCModel.from_formula(f"y ~ {TERMS}", data, groups="subject", **options)
    return model.fit(estimator)


@pytest.mark.parametrize("estimator", ["reml", "ml"])
@pytest.mark.parametrize("name", STRUCTURES)
def test_matches_a_dense_fit(name, estimator):
    options, design = STRUCTURES[name]
    data = dense.study(len(name) + len(estimator), n=12, **design)
    res, exog = fit(data, options, estimator), np.asarray(patsy.dmatrix(TERMS, data))
    names, reml = res._fit.structure.names, estimator == "reml"
    values, best = dense.maximise(data, exog, names, reml)
    assert res.converged
    assert res.llf == approx(best, abs=1e-6)
    assert dict(res.params[names]) == approx(values, rel=2e-3, abs=1e-3)
    llf, beta, cov_beta = dense.loglike(data, exog, dict(res.params[names]), reml)
    assert res.llf == approx(llf, abs=1e-8)
    assert res.fe_params.to_numpy() == approx(beta, rel=1e-7)
    assert res.bse_fe.to_numpy() == approx(np.sqrt(np.diag(cov_beta)), rel=1e-7)
    if reml:
        expected = np.linalg.inv(dense.information(data, exog, dict(res.params[names])))
        assert res.cov_params().loc[names, names].to_numpy() == approx(expected, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("n", [15, 300])
@pytest.mark.parametrize("name", STRUCTURES)
def test_reweighting_equals_refitting_the_resample(name, n):
    options, design = STRUCTURES[name]
    data = dense.study(3, n=n, lost=0.25 if n < 100 else 0.01, **design)
    res = fit(data, options)
    ids = np.unique(data.subject)
    picks = np.random.default_rng(0).integers(len(ids), size=len(ids))
    groups = dict(list(data.groupby("subject")))
    resample = pd.concat([groups[ids[pick]].assign(subject=i) for i, pick in enumerate(picks)])
    weights = np.tile(np.bincount(picks, minlength=len(ids)), (60 if n > 100 else 2, 1))
    found = res._fit.reweighted(weights.astype(float)).theta[-1]
    assert found == approx(fit(resample, options)._fit.theta, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("n_resamples", [2, 60])
def test_slicing_the_rows_changes_nothing(n_resamples, monkeypatch):
    data = dense.study(3, n=300, lost=0.01)
    weights = np.random.default_rng(0).poisson(1.0, (n_resamples, 300)).astype(float)
    expected = fit(data, {})._fit.reweighted(weights).theta
    monkeypatch.setattr("agreemod.mixed.linear._problem._SLICE", 70)
    monkeypatch.setattr("agreemod.mixed.linear._sums._CACHED_ENTRIES", 1)
    assert fit(data, {})._fit.reweighted(weights).theta == approx(expected)


@pytest.mark.parametrize("name", STRUCTURES)
def test_swapping_the_response_equals_refitting(name):
    options, design = STRUCTURES[name]
    data = dense.study(4, n=20, **design)
    fitted = fit(data, options)._fit
    responses = fitted.simulate(np.random.default_rng(1), 3)
    found = fitted.problem.with_responses(responses, fitted.theta, True)
    again = fit(data.assign(y=responses[:, 2]), options)._fit
    assert found.theta[2] == approx(again.theta, rel=1e-5, abs=1e-7)
    assert found.contrast(np.eye(len(again.beta)))[0][2] == approx(again.beta, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("name", STRUCTURES)
def test_simulated_responses_have_the_fitted_covariance(name):
    options, design = STRUCTURES[name]
    data = dense.study(5, n=10, **design)
    fitted = fit(data, options)._fit
    theta = np.append(1 + np.arange(len(fitted.theta) - 1) / 2, 0.7)
    draws = fitted.structure.draw(theta, np.random.default_rng(0), 40_000)[:30]
    expected = dense.covariance(data[:30], dict(zip(fitted.structure.names, theta, strict=True)))
    assert np.cov(draws) == approx(expected, abs=0.03 * expected.max())


@pytest.mark.parametrize("sd_error", [1e-2, 1e-4])
@pytest.mark.parametrize("interaction", [False, True])
def test_tiny_errors_keep_their_precision(sd_error, interaction):
    data = dense.study(6, n=40, sds=(2, sd_error * interaction, 0, sd_error))
    res = fit(data, {"interaction": interaction})
    within = patsy.dmatrix(f"C(subject){' * method' * interaction} + {TERMS}", data)
    beta, _, rank, _ = np.linalg.lstsq(within, data.y, rcond=1e-10)
    mean_square = ((data.y - within @ beta) ** 2).sum() / (len(data) - rank)
    assert res.converged
    assert res.params["var_error"] == approx(mean_square, rel=0.05 if interaction else 1e-4)


@pytest.mark.parametrize("name", STRUCTURES)
def test_tiny_ragged_designs_have_the_dense_likelihood(name):
    """With so few rows, whole kinds of block go missing."""
    options, design = STRUCTURES[name]
    checked = 0
    for seed in range(25):
        data = dense.study(seed, n=4, lost=0.5, **design)
        try:
            model = am.CCCModel.from_formula("y ~ method", data, groups="subject", **options)
        except am.DataError:
            continue
        problem, names = model._problem(), model._structure.names
        theta = np.random.default_rng(seed).uniform(0.2, 0.9, len(names))
        expected = dense.loglike(data, problem.exog, dict(zip(names, theta, strict=True)))[0]
        assert problem.llf(problem.likelihood(theta, True), True) == approx(expected, abs=1e-9)
        checked += 1
    assert checked >= 15


@pytest.mark.parametrize("estimator", ["reml", "ml"])
def test_errors_that_the_fixed_effects_use_up_are_not_reported_as_zero(estimator):
    """Two differences within subjects, and two contrasts of methods."""
    data = {
        "subject": [0, 1, 1, 2, 2, 3],
        "method": [1, 0, 2, 0, 1, 1],
        "x": [-0.44, 0.72, 0.72, 0.65, 0.65, 0.4],
        "y": [-2.05, 2.45, 0.96, 1.53, -0.05, 0.23],
    }
    with pytest.raises(am.DataError, match="cannot estimate the error variance"):
        am.CCCModel.from_formula("y ~ method + x", data, groups="subject").fit(estimator)


def test_a_local_peak_of_an_unbounded_likelihood_is_not_reported():
    """The methods' effects use up both differences within subjects; the rest are seen once."""
    data = {
        "subject": [0, 0, 1, 1, *range(2, 62)],
        "method": [0, 1, 0, 2, *[0, 1, 2] * 20],
        "y": [2, -2, -2, 2, *np.random.default_rng(0).normal(size=60)],
    }
    with pytest.raises(am.DataError, match="cannot estimate the error variance"):
        am.CCCModel.from_formula("y ~ method", data, groups="subject").fit("ml")
