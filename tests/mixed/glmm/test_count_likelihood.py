"""The count likelihood against SciPy's distributions and numerical integration."""

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, stats

from agreemod.mixed.glmm import _likelihood as likelihood
from agreemod.mixed.glmm._count_families import COUNT_FAMILIES, ZeroInflated
from agreemod.mixed.glmm._data import GLMMData, ResponseBatch
from agreemod.mixed.glmm._fit import GLMMFitter, fit_pql
from agreemod.mixed.glmm._likelihood import GLMMStructure, evaluate
from agreemod.mixed.glmm._working import ExpectedInformation

every_family = pytest.mark.parametrize("name", COUNT_FAMILIES)
every_option = pytest.mark.parametrize(
    ("interaction", "inflated"), [(False, False), (True, False), (False, True), (True, True)]
)


def structure(name, interaction=False, inflated=False):
    return GLMMStructure(
        ZeroInflated(COUNT_FAMILIES[name]) if inflated else COUNT_FAMILIES[name], interaction
    )


def fit_ml(data, family):
    return GLMMFitter(data)(GLMMStructure(family))


def log_probability(name, y, mean, dispersion):
    if name == "poisson" or not dispersion:
        return stats.poisson.logpmf(y, mean)
    size = (mean if name == "nb1" else 1) / dispersion
    return stats.nbinom.logpmf(y, size, size / (size + mean))


def replicated(log_mean=1.5, sd=0.8, lost=0.2, n=12, seed=1):
    """Simulate two methods with up to four replicates, an interaction and extra zeros."""
    rng = np.random.default_rng(seed)
    i, j, _ = np.indices((n, 2, 4)).reshape(3, -1)[:, rng.random(8 * n) < 0.8]
    exog = np.column_stack([np.ones(len(i)), j + rng.normal(0, 0.3, len(i))])
    offset = rng.normal(0, 0.3, len(i))
    effects = rng.normal(0, sd, n)[i] + rng.normal(0, 0.6, (n, 2))[i, j]
    y = rng.poisson(rng.gamma(4, np.exp(exog @ [log_mean, 0.3] + offset + effects) / 4))
    return y * (rng.random(len(i)) >= lost) * 1.0, exog, offset, i, j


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
    found = (
        COUNT_FAMILIES[name]
        .log_probability(y, np.log(mean), [np.array(dispersion, ndmin=2)], ())
        .value
    )
    assert found + COUNT_FAMILIES[name].constant(y, ()) == approx(
        log_probability(name, y, mean, dispersion), abs=1e-8
    )
    zero = np.exp(log_probability(name, 0, mean, dispersion))
    assert COUNT_FAMILIES[name].zero_probability(mean, [dispersion], ()) == approx(zero)


@pytest.mark.parametrize("name", ["nb1", "nb2"])
def test_poisson_limit_keeps_its_digits_at_ten_million(name):
    y, eta = np.array([1e7 + 3000]), np.log([1e7])
    for dispersion in (0.0, 1e-20):
        found = COUNT_FAMILIES[name].log_probability(y, eta, [np.array([dispersion])], ())
        assert np.ravel(found[:3]) == approx(
            np.ravel(COUNT_FAMILIES["poisson"].log_probability(y, eta, [], ())[:3])
        )


@every_family
def test_draws_have_the_family_s_variance(name):
    drawn = COUNT_FAMILIES[name].draw(np.random.default_rng(0), np.full(40_000, 6.0), [0.5], ())
    variance = {"poisson": 6, "nb1": 9, "nb2": 24}[name]
    assert [drawn.mean(), drawn.var()] == approx([6, variance], rel=0.04)


@every_family
@pytest.mark.parametrize(("log_mean", "sd"), [(1.5, 0.8), (-1.5, 3)])
def test_maximised_likelihood_equals_the_integral(name, log_mean, sd):
    y, exog, offset, subject = rows(log_mean, sd)
    fit = fit_ml(GLMMData(y, exog, offset, subject), COUNT_FAMILIES[name])
    params, u = fit.reported[0], np.linspace(-8, 8, 2001)
    mean = np.exp((exog @ params[:2] + offset)[:, None] + np.sqrt(params[2]) * u)
    logs = log_probability(name, y[:, None], mean, sum(fit.extras))
    areas = [
        integrate.simpson(np.exp(logs[subject == i].sum(0)) * stats.norm.pdf(u), x=u)
        for i in range(12)
    ]
    assert fit.converged
    assert fit.llf == approx(np.log(areas).sum(), abs=1e-3)


@every_family
@pytest.mark.parametrize(("interaction", "inflated"), [(True, False), (False, True), (True, True)])
@pytest.mark.parametrize(("log_mean", "sd"), [(2.5, 0.6), (-0.5, 1.3)])
def test_richer_likelihoods_equal_sums_over_a_grid(name, interaction, inflated, log_mean, sd):
    y, exog, offset, subject, method = columns = replicated(log_mean, sd, 0.2 * inflated)
    model = structure(name, interaction, inflated)
    fit = GLMMFitter(GLMMData(*columns))(model)
    beta, own = fit.reported[0][:2], dict(zip(model.names, fit.variances, strict=True))
    u, v = np.linspace(-6, 6, 161), np.linspace(-6, 6, 81) if interaction else np.zeros(1)
    effects = np.sqrt(own["var_subject"]) * u[:, None] + np.sqrt(own.get("var_interaction", 0)) * v
    mean, counts = np.exp((exog @ beta + offset)[:, None, None] + effects), y[:, None, None]
    odds, chances = (
        own.get("zero_odds", 0),
        log_probability(name, counts, mean, own.get("dispersion")),
    )
    chances = (np.exp(chances) + odds * (counts == 0)) / (1 + odds)
    outer, inner = (stats.norm.pdf(x) / stats.norm.pdf(x).sum() for x in (u, v))
    areas = [
        np.prod([chances[(subject == i) & (method == j)].prod(0) @ inner for j in (0, 1)], 0)
        @ outer
        for i in range(12)
    ]
    assert fit.converged
    assert fit.llf == approx(np.log(areas).sum(), abs=1e-3)


@every_family
@pytest.mark.parametrize("interaction", [False, True])
def test_working_information_equals_the_dense_traces(name, interaction):
    data, model = GLMMData(*replicated()), structure(name, interaction)
    rows, mean, variances = data.whole, data.y + 1, np.array([0.5, 0.2, 0.3])[: len(model.names)]
    slopes = [1.0 * (codes[:, None] == codes) for codes in (rows.codes, rows.cells.codes)]
    slopes = (
        slopes[: model.n_effects]
        + {"poisson": [], "nb1": [np.diag(1 / mean)], "nb2": [np.eye(len(mean))]}[name]
    )
    precision = np.linalg.inv(np.diag(1 / mean) + np.tensordot(variances, slopes, 1))
    traces = [[np.trace(precision @ a @ precision @ b) / 2 for a in slopes] for b in slopes]
    found = ExpectedInformation(data, model, mean, variances)
    assert found.variance_cov() == approx(np.linalg.inv(traces))
    assert found.coefficient_cov == approx(np.linalg.inv(rows.exog.T @ precision @ rows.exog))


@every_family
@every_option
def test_score_and_hessian_are_the_derivatives(name, interaction, inflated):
    data, model = GLMMData(*replicated(n=4)), structure(name, interaction, inflated)
    theta = np.array([-1.2, 0.4, 0.7, 0.5, 0.6, 0.4])[: 2 + len(model.names)]
    steps = 1e-5 * np.eye(len(theta))
    points = np.vstack([theta, theta + steps, theta - steps])
    weights = np.tile(np.array([[1.0], [0], [2], [1]]), len(points))
    llf, score, hessian = evaluate(
        ResponseBatch.of(data, weights=weights), model, points, 21 if interaction else 127
    )
    assert score[0] == approx(np.subtract(*np.split(llf[1:], 2)) / 2e-5, rel=1e-5)
    assert hessian[0] == approx(np.subtract(*np.split(score[1:], 2)) / 2e-5, rel=1e-5, abs=1e-5)


def test_blocks_do_not_change_the_fit(monkeypatch):
    whole = fit_ml(GLMMData(*rows()), COUNT_FAMILIES["nb2"])
    monkeypatch.setattr(likelihood, "_BLOCK", 9)
    pieces = fit_ml(GLMMData(*rows()), COUNT_FAMILIES["nb2"])
    assert len(pieces.data.blocks(9)) > 3
    assert pieces.theta == approx(whole.theta, abs=1e-6)


@pytest.mark.parametrize("name", [*COUNT_FAMILIES, "pql"])
def test_weights_equal_repeated_subjects(name):
    def fit(*columns):
        data = GLMMData(*columns)
        return fit_pql(data) if name == "pql" else fit_ml(data, COUNT_FAMILIES[name])

    *columns, subject = rows(3)
    picks = [0, 0, 0, 2, 3, 3, 5, 7, 8, 8, 10, 11]
    kept = [np.flatnonzero(subject == i) for i in picks]
    renamed = np.repeat(np.arange(12), list(map(len, kept)))
    expected = fit(*(column[np.concatenate(kept)] for column in columns), renamed).reported[0]
    first = fit(*columns, subject)
    found = first.refit(
        ResponseBatch.of(first.data, weights=np.bincount(picks)[:, None] * 1.0)
    ).theta[0]
    assert [*first.data.basis @ found[:2], *found[2:] ** 2] == approx(expected, rel=2e-3)


def test_the_higher_of_two_maxima_is_found():
    """These counts can be put down to subjects or, with a higher likelihood, to dispersion."""
    y, subject = np.array([1.0, 0, 0, 23]), np.array([0, 0, 1, 2])
    fit = fit_ml(GLMMData(y, np.ones((4, 1)), np.zeros(4), subject), COUNT_FAMILIES["nb1"])
    best = max(log_probability("nb1", y, y.mean(), value).sum() for value in np.arange(1, 60, 0.1))
    assert fit.variances[0] == 0
    assert fit.llf == approx(best, abs=1e-5)
