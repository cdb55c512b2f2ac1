"""The count likelihood against SciPy's distributions and numerical integration."""

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, stats

from agreemod.mixed.glmm import _likelihood as likelihood
from agreemod.mixed.glmm._families import FAMILIES, saturated
from agreemod.mixed.glmm._fit import fit_ml, fit_pql
from agreemod.mixed.glmm._likelihood import Batch, CountData, evaluate

every_family = pytest.mark.parametrize("name", FAMILIES)


def log_probability(name, y, mean, dispersion):
    if name == "poisson":
        return stats.poisson.logpmf(y, mean)
    size = (mean if name == "nb1" else 1) / dispersion
    return stats.nbinom.logpmf(y, size, size / (size + mean))


def rows(log_mean=1.5, sd=0.8, n=12, seed=0):
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(n), rng.integers(2, 5, n))
    exog = np.column_stack([np.ones(len(subject)), rng.normal(size=len(subject))])
    offset = rng.normal(0, 0.3, len(subject))
    mean = np.exp(exog @ [log_mean, 0.3] + offset + rng.normal(0, sd, n)[subject])
    return rng.poisson(rng.gamma(3, mean / 3)).astype(float), exog, offset, subject


@every_family
@pytest.mark.parametrize("dispersion", [0.01, 0.7, 40])
def test_log_probabilities(name, dispersion):
    y, mean = np.meshgrid([0.0, 1, 2, 11, 12, 13, 500], [0.01, 1, 12, 480])
    found = FAMILIES[name].terms(y, np.log(mean), np.array(dispersion, ndmin=2)).value
    assert found + saturated(y) == approx(log_probability(name, y, mean, dispersion), abs=1e-8)
    zero = np.exp(log_probability(name, 0, mean, dispersion))
    assert FAMILIES[name].zero_probability(mean, dispersion) == approx(zero)


@pytest.mark.parametrize("name", ["nb1", "nb2"])
def test_poisson_limit_keeps_its_digits_at_ten_million(name):
    y, eta = np.array([1e7 + 3000]), np.log([1e7])
    for dispersion in (0.0, 1e-20):
        found = FAMILIES[name].terms(y, eta, np.array([dispersion]))
        assert np.ravel(found[:3]) == approx(np.ravel(FAMILIES["poisson"].terms(y, eta, 0)[:3]))


@every_family
def test_draws_have_the_family_s_variance(name):
    drawn = FAMILIES[name].draw(np.random.default_rng(0), np.full(40_000, 6.0), 0.5)
    variance = {"poisson": 6, "nb1": 9, "nb2": 24}[name]
    assert [drawn.mean(), drawn.var()] == approx([6, variance], rel=0.04)


@every_family
@pytest.mark.parametrize(("log_mean", "sd"), [(1.5, 0.8), (-1.5, 3)])
def test_maximised_likelihood_equals_the_integral(name, log_mean, sd):
    y, exog, offset, subject = rows(log_mean, sd)
    fit = fit_ml(CountData(y, exog, offset, subject), FAMILIES[name])
    params, u = fit.reported[0], np.linspace(-8, 8, 2001)
    mean = np.exp((exog @ params[:2] + offset)[:, None] + np.sqrt(params[2]) * u)
    logs = log_probability(name if fit.dispersion else "poisson", y[:, None], mean, fit.dispersion)
    areas = [
        integrate.simpson(np.exp(logs[subject == i].sum(0)) * stats.norm.pdf(u), x=u)
        for i in range(12)
    ]
    assert fit.converged
    assert fit.llf == approx(np.log(areas).sum(), abs=1e-3)


@every_family
def test_score_and_hessian_are_the_derivatives(name):
    data, family = CountData(*rows()), FAMILIES[name]
    theta = np.array([-1.2, 0.4, 0.7, 0.5])[: 2 + family.n_variances]
    steps = 1e-5 * np.eye(len(theta))
    points = np.vstack([theta, theta + steps, theta - steps])
    weights = np.tile(np.arange(12.0)[:, None] % 3, len(points))
    llf, score, hessian = evaluate(Batch.of(data, weights=weights), family, points, 127)
    assert score[0] == approx(np.subtract(*np.split(llf[1:], 2)) / 2e-5, rel=1e-5)
    assert hessian[0] == approx(np.subtract(*np.split(score[1:], 2)) / 2e-5, rel=1e-5, abs=1e-5)


def test_blocks_do_not_change_the_fit(monkeypatch):
    whole = fit_ml(CountData(*rows()), FAMILIES["nb2"])
    monkeypatch.setattr(likelihood, "_BLOCK", 9)
    pieces = fit_ml(CountData(*rows()), FAMILIES["nb2"])
    assert len(pieces.data.blocks) > 3
    assert pieces.theta == approx(whole.theta, abs=1e-6)


@pytest.mark.parametrize("name", [*FAMILIES, "pql"])
def test_weights_equal_repeated_subjects(name):
    def fit(*columns):
        data = CountData(*columns)
        return fit_pql(data) if name == "pql" else fit_ml(data, FAMILIES[name])

    *columns, subject = rows(3)
    picks = [0, 0, 0, 2, 3, 3, 5, 7, 8, 8, 10, 11]
    kept = [np.flatnonzero(subject == i) for i in picks]
    renamed = np.repeat(np.arange(12), list(map(len, kept)))
    expected = fit(*(column[np.concatenate(kept)] for column in columns), renamed).reported[0]
    first = fit(*columns, subject)
    found = first.refit(Batch.of(first.data, weights=np.bincount(picks)[:, None] * 1.0)).theta[0]
    assert [*first.data.basis @ found[:2], *found[2:] ** 2] == approx(expected, rel=2e-3)


def test_the_higher_of_two_maxima_is_found():
    """These counts can be put down to subjects or, with a higher likelihood, to dispersion."""
    y, subject = np.array([1.0, 0, 0, 23]), np.array([0, 0, 1, 2])
    fit = fit_ml(CountData(y, np.ones((4, 1)), np.zeros(4), subject), FAMILIES["nb1"])
    best = max(log_probability("nb1", y, y.mean(), value).sum() for value in np.arange(1, 60, 0.1))
    assert fit.variances[0] == 0
    assert fit.llf == approx(best, abs=1e-5)
