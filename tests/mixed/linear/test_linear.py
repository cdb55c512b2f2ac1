"""The layout likelihood against a plain dense one, on random unbalanced designs."""

import numpy as np
import pandas as pd
import patsy
import pytest
from pytest import approx

import agreemod as am
from agreemod.mixed.linear import _intercept, _layouts, _rows, _series
from agreemod.mixed.linear._fit import LinearFit, LinearMixed
from tests import dense
from tests.mixed.linear.structures import (
    STRUCTURES,
    TERMS,
    VARIANCES,
    fit,
    inside,
    model,
    reported,
    study,
)


@pytest.fixture
def as_series(monkeypatch):
    """Return a switch that sends every design down the path of long series."""

    def switch():
        monkeypatch.setattr(_layouts, "_MOST_ENTRIES", 0)
        for name in ("_layouts", "_rows"):
            monkeypatch.setattr(f"agreemod.mixed.linear.{name}._MOST_COLUMNS", 0)

    return switch


@pytest.fixture
def one_start(monkeypatch):
    monkeypatch.setattr("agreemod.mixed.linear._fit._FEW_UNITS", 0)


def problem_of(data, options, terms=TERMS):
    built = model(data, options, terms)
    return LinearMixed(built._data.y, built._data.design.matrix, built._structure)


@pytest.mark.parametrize(
    ("name", "reml"), [*((name, True) for name in VARIANCES), ("visits", False), ("ar1", False)]
)
def test_reaches_the_maximum_of_a_dense_fit(name, reml):
    data = study(name, len(name) + reml, n=8)
    found, exog = fit(data, STRUCTURES[name][0], reml), np.asarray(patsy.dmatrix(TERMS, data))
    values, best = dense.maximise(data, exog, found.structure.names, reml)
    assert found.converged
    assert found.llf == approx(best, abs=1e-5)
    assert reported(found.structure, found.theta) == approx(values, rel=3e-3, abs=2e-3)


@pytest.mark.parametrize("name", STRUCTURES)
def test_the_likelihood_and_information_are_the_dense_ones(name):
    data = study(name, 1, n=12)
    problem = problem_of(data, STRUCTURES[name][0])
    structure = problem.structure
    theta = problem.unscaled(inside(structure, np.random.default_rng(0)))
    values = reported(structure, theta)
    for reml in (False, True):
        found = LinearFit(problem, theta, reml, True)
        llf, beta, cov_beta = dense.loglike(data, problem.exog, values, reml)
        assert found.llf == approx(llf, abs=1e-7)
        assert found.beta == approx(beta, rel=1e-7)
        assert found.contrast(np.eye(len(beta)))[1] == approx(cov_beta, rel=1e-6, abs=1e-10)
    slopes = np.array([list(reported(structure, row).values()) for row in np.eye(len(theta))])
    expected = slopes @ dense.information(data, problem.exog, values) @ slopes.T
    assert found.cov_theta @ expected == approx(np.eye(len(theta)), abs=2e-4)


@pytest.mark.parametrize(
    ("name", "reml"), [*((name, True) for name in STRUCTURES), ("errors", False), ("ar1", False)]
)
def test_the_score_and_curvature_are_the_likelihoods_derivatives(name, reml):
    problem = problem_of(study(name, 2, n=12), STRUCTURES[name][0])
    structure = problem.structure
    theta = inside(structure, np.random.default_rng(0))
    steps = 1e-6 * np.eye(len(theta))
    at, up, down = (
        [problem.evaluate(problem.unscaled(theta + row), reml) for row in rows]
        for rows in (0 * steps[:1], steps, -steps)
    )
    found, ends = at[0].derivatives(), list(zip(up, down, strict=True))
    assert found.score[0] == approx([(u.value - d.value)[0] / 2e-6 for u, d in ends], 1e-5, 1e-5)
    bent = np.array([(d.derivatives().score - u.derivatives().score)[0] / 2e-6 for u, d in ends])
    assert found.observed[0] == approx(bent, rel=1e-5, abs=1e-4)


@pytest.mark.parametrize("name", STRUCTURES)
@pytest.mark.usefixtures("one_start")
def test_the_path_of_long_series_gives_the_same_fit(name, as_series):
    data, options = study(name, 3, n=20), STRUCTURES[name][0]
    expected = fit(data, options)
    as_series()
    found = fit(data, options)
    problem = found.problem
    assert isinstance(problem.arrangement, _series.SeriesArrangement)
    assert found.converged and found.theta == approx(expected.theta, rel=1e-4, abs=1e-5)
    found = LinearFit(problem, expected.theta, True, True)
    assert found.llf == approx(expected.llf, abs=1e-7)
    assert found.cov_theta == approx(expected.cov_theta, rel=1e-5, abs=1e-7)
    assert found.left_out.theta == approx(expected.left_out.theta, rel=1e-5, abs=1e-6)
    assert found.left_out.coef == approx(expected.left_out.coef, abs=1e-6)
    weights = 1.0 + np.arange(found.structure.n_units)[None] % 3
    ours, theirs = (own.reweighted(weights).theta for own in (found, expected))
    assert ours == approx(theirs, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "n"), [*((name, 16) for name in STRUCTURES), ("intercept", 300), ("visits", 300)]
)
@pytest.mark.usefixtures("one_start")
def test_reweighting_equals_refitting_the_resample(name, n):
    options, data = STRUCTURES[name][0], study(name, 3, n=n, lost=0.25 if n < 100 else 0.01)
    found, unit = fit(data, options), "centre" if "cluster" in options else "subject"
    groups = [group for _, group in data.groupby(unit)]
    picks = np.append([0, 1, 2], np.random.default_rng(0).integers(len(groups), size=len(groups)))
    resample = pd.concat(
        groups[pick].assign(centre=i, subject=groups[pick].subject + 1000 * i)
        for i, pick in enumerate(picks)
    )
    weights = np.tile(np.bincount(picks, minlength=len(groups)), (60 if n > 100 else 2, 1))
    theta, again = found.reweighted(weights.astype(float)).theta[-1], fit(resample, options)
    expected = reported(again.structure, again.theta)
    assert reported(found.structure, theta) == approx(expected, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize(
    "name", ["errors", "errors_slopes", "errors_cluster", "errors_cluster_bias"]
)
def test_the_path_of_single_rows_gives_the_same_fit(name, reml, monkeypatch):
    data, options = study(name, 3, n=50), STRUCTURES[name][0]
    found = fit(data, options, reml)
    monkeypatch.setattr(_rows, "_MOST_COLUMNS", 0)
    expected, n = fit(data, options, reml), found.structure.n_units
    weights = 1.0 + np.arange(2 * n).reshape(2, n) % 3
    assert [isinstance(f.problem.arrangement, _rows.RowArrangement) for f in (found, expected)] == [
        True,
        False,
    ]
    assert found.llf == approx(expected.llf, abs=1e-8)
    for part in (
        lambda f: f.cov_theta,
        lambda f: f.left_out.theta,
        lambda f: f.left_out.coef,
        lambda f: f.reweighted(weights).theta,
        lambda f: f.simulated(np.random.default_rng(0), 2).theta,
    ):
        assert part(found) == approx(part(expected), rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("few_units", [2000, 100])
def test_the_quick_random_intercept_gives_the_same_fit(few_units, monkeypatch):
    monkeypatch.setattr("agreemod.mixed.linear._fit._MOST_EXACT_DELETIONS", few_units)
    data = dense.study(3, n=300)
    found = fit(data, {})
    monkeypatch.setattr(_intercept, "_SPARE_ROWS", np.inf)
    expected = fit(data, {})
    quick = [isinstance(own.problem.sums, _intercept.InterceptSums) for own in (found, expected)]
    assert quick == [True, False] and found.llf == approx(expected.llf, abs=1e-8)
    assert found.cov_theta == approx(expected.cov_theta)
    assert found.left_out.theta == approx(expected.left_out.theta, rel=1e-8)
    assert found.left_out.values(np.eye(8)) == approx(expected.left_out.values(np.eye(8)), abs=1e-8)


@pytest.mark.parametrize("n_resamples", [2, 60])
def test_slicing_the_rows_changes_nothing(n_resamples, monkeypatch):
    data = dense.study(3, n=300, lost=0.01)
    weights = np.random.default_rng(0).poisson(1.0, (n_resamples, 300)).astype(float)
    expected = fit(data, {}).reweighted(weights).theta
    monkeypatch.setattr("agreemod.mixed.linear._fit._SLICE", 70)
    monkeypatch.setattr("agreemod.mixed.linear._blocks._CACHED_ENTRIES", 1)
    assert fit(data, {}).reweighted(weights).theta == approx(expected)


@pytest.mark.parametrize("name", STRUCTURES)
@pytest.mark.usefixtures("one_start")
def test_swapping_the_response_equals_refitting(name):
    options, data = STRUCTURES[name][0], study(name, 4, n=30)
    fitted = fit(data, options)
    responses = fitted.simulate(np.random.default_rng(1), 3)
    found = fitted.problem.with_responses(responses, fitted.theta, True)
    again = fit(data.assign(y=responses[:, 2]), options)
    assert found.theta[2] == approx(again.theta, rel=1e-5, abs=1e-6)
    assert found.values(np.eye(len(again.beta)))[2] == approx(again.beta, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("name", STRUCTURES)
def test_simulated_responses_have_the_fitted_covariance(name):
    data = study(name, 5, n=6)
    structure, rng = model(data, STRUCTURES[name][0], "method")._structure, np.random.default_rng(0)
    theta = inside(structure, rng)
    expected = dense.covariance(data, reported(structure, theta))
    assert abs(np.cov(structure.draw(theta, rng, 20_000)) - expected).max() < 0.05 * expected.max()


@pytest.mark.parametrize("sd_error", [1e-2, 1e-4])
@pytest.mark.parametrize("interaction", [False, True])
def test_tiny_errors_keep_their_precision(sd_error, interaction):
    data = dense.study(6, n=40, sds=(2, sd_error * interaction, 0, sd_error))
    found = fit(data, {"interaction": interaction})
    within = patsy.dmatrix(f"C(subject){' * method' * interaction} + {TERMS}", data)
    beta, _, rank, _ = np.linalg.lstsq(within, data.y, rcond=1e-10)
    mean_square = ((data.y - within @ beta) ** 2).sum() / (len(data) - rank)
    assert found.converged
    assert found.theta[-1] == approx(mean_square, rel=0.05 if interaction else 1e-4)


@pytest.mark.parametrize("name", STRUCTURES)
def test_tiny_ragged_designs_have_the_dense_likelihood(name):
    """With so few rows, whole kinds of block go missing."""
    checked = 0
    for seed in range(5):
        data = study(name, seed, n=5, lost=0.55)
        try:
            problem = problem_of(data, STRUCTURES[name][0], "method")
        except am.DataError:
            continue
        theta = problem.unscaled(inside(problem.structure, np.random.default_rng(seed)))
        expected = dense.loglike(data, problem.exog, reported(problem.structure, theta))[0]
        assert problem.llf(problem.evaluate(theta, True), True) == approx(expected, abs=1e-7)
        checked += 1
    assert checked >= 3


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


@pytest.mark.parametrize("slice_entries", [1, 2_000_000])
@pytest.mark.usefixtures("one_start")
def test_blocks_taken_by_layout_give_the_same_fit(slice_entries, monkeypatch):
    data, options = study("ar1", 4, n=12), STRUCTURES["ar1"][0]
    weights, fits = 1.0 + np.arange(24).reshape(2, 12) % 3, []
    monkeypatch.setattr("agreemod.mixed.linear._blocks._pooling_pays", lambda blocks, width: False)
    monkeypatch.setattr("agreemod.mixed.linear._blocks._SLICE_ENTRIES", slice_entries)
    for entries_per_call in (0, np.inf):
        monkeypatch.setattr("agreemod.mixed.linear._blocks._ENTRIES_PER_CALL", entries_per_call)
        fitted = fit(data, options)
        fits.append([fitted.llf, *fitted.cov_theta.flat, *fitted.reweighted(weights).theta.flat])
    assert fits[0] == approx(fits[1], rel=1e-6, abs=1e-9)
