"""A family written as one class gets the right fit and the right CCC from the shared code."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, special, stats
from statsmodels.stats.inter_rater import cohens_kappa

import agreemod as am
from agreemod.mixed.glmm._count_families import COUNT_FAMILIES, ZeroInflated
from agreemod.mixed.glmm._data import GLMMData, ResponseBatch
from agreemod.mixed.glmm._families import (
    ConditionalMoments,
    Family,
    IdentityLink,
    LogitLink,
    LogProbability,
    MethodPredictors,
)
from agreemod.mixed.glmm._fit import GLMMFitter
from agreemod.mixed.glmm._likelihood import GLMMStructure
from agreemod.mixed.glmm._working import ExpectedInformation

NODES = np.linspace(-7, 7, 141)
WEIGHTS = special.softmax(-(NODES**2) / 2)


class Bernoulli(Family):
    name, link = "Bernoulli", LogitLink()

    def log_probability(self, y, eta, extras, auxiliary):
        p = special.expit(eta)
        return LogProbability(y * eta - np.logaddexp(0, eta), y - p, -p * (1 - p))

    def moments(self, mean, extras, auxiliary):
        return ConditionalMoments(mean, mean * (1 - mean))

    def draw(self, rng, mean, extras, auxiliary):
        return rng.binomial(1, mean).astype(float)

    def start_predictor(self, y, auxiliary, subjects):
        return self.link((y + 0.5) / 2)


class Binomial(Family):
    """The reading is the proportion of positives."""

    name, link, auxiliary = "binomial", LogitLink(), ("trials",)

    def log_probability(self, y, eta, extras, auxiliary):
        [n], p = auxiliary, special.expit(eta)
        return LogProbability(n * (y * eta - np.logaddexp(0, eta)), n * (y - p), -n * p * (1 - p))

    def constant(self, y, auxiliary):
        return np.log(special.binom(auxiliary[0], auxiliary[0] * y))

    def moments(self, mean, extras, auxiliary):
        return ConditionalMoments(mean, mean * (1 - mean) / auxiliary[0])

    def draw(self, rng, mean, extras, auxiliary):
        return rng.binomial(auxiliary[0].astype(int), mean) / auxiliary[0]

    def start_predictor(self, y, auxiliary, subjects):
        return self.link((y * auxiliary[0] + 0.5) / (auxiliary[0] + 1))


class CensoredNormal(Family):
    """The side is -1 for a value below the reading, 1 for one above it, and otherwise 0."""

    name, link, extras, auxiliary = "censored normal", IdentityLink(), ("var_error",), ("side",)

    def log_probability(self, y, eta, extras, auxiliary):
        [side], sd = auxiliary, np.sqrt(extras[0])
        z, exact = (eta - y) / sd, side == 0
        density, tail = stats.norm.logpdf(z), special.log_ndtr(side * z)
        first = np.where(exact, -z, side * np.exp(np.minimum(density - tail, 50)))
        second = np.where(exact, -1, -first * (z + first))
        value, both = np.where(exact, density - np.log(sd), tail), first + z * second
        by_variance = [-(z * first + exact) / 2], [-both / (2 * sd)], [[z * both / 4]]
        return LogProbability(value, first / sd, second / sd**2, *by_variance)

    def moments(self, mean, extras, auxiliary):
        return ConditionalMoments(mean, extras[0] + np.zeros_like(mean))

    def draw(self, rng, mean, extras, auxiliary):
        return rng.normal(mean, np.sqrt(extras[0]))

    def start_predictor(self, y, auxiliary, subjects):
        return y


def design(n, replicates=1):
    subject, method, _ = np.indices((n, 2, replicates)).reshape(3, -1)
    return subject, method, np.column_stack([np.ones(len(method)), method])


def direct_maximum(log_probability, exog, n, start):
    """Maximise by BFGS a likelihood summed over a fixed grid; the variances enter by their logs."""

    def deviance(theta):
        eta = (exog @ theta[:2])[:, None] + np.exp(theta[2] / 2) * NODES
        logs = log_probability(eta, *np.exp(theta[3:])).reshape(n, -1, len(NODES)).sum(1)
        return -special.logsumexp(logs, axis=1, b=WEIGHTS).sum()

    best = optimize.minimize(deviance, start, method="BFGS")
    return [*best.x[:2], *np.exp(best.x[2:])], -best.fun


def ratings(n, seed=0):
    rng, (subject, method, _) = np.random.default_rng(seed), design(n)
    y = rng.binomial(1, special.expit(-0.5 + 0.6 * method + rng.normal(0, 2, n)[subject]))
    return pd.DataFrame({"subject": subject, "method": np.array(["a", "b"])[method], "y": y})


@pytest.fixture
def fit_bernoulli(monkeypatch):
    monkeypatch.setitem(COUNT_FAMILIES, "bernoulli", Bernoulli())
    options = {"groups": "subject", "family": "bernoulli"}
    return lambda data, formula="y ~ method": am.CountCCCModel.from_formula(
        formula, data, **options
    ).fit()


def test_bernoulli_estimates_and_ccc_equal_a_direct_quadrature(fit_bernoulli):
    data = ratings(150)
    res, y = fit_bernoulli(data), data.y.to_numpy()[:, None]
    params, llf = direct_maximum(
        lambda eta: special.log_expit((2 * y - 1) * eta), design(150)[2], 150, [0, 0, 1]
    )
    assert res.converged and res.llf == approx(llf, abs=1e-4)
    assert [*res.fe_params, res.params["var_subject"]] == approx(params, abs=2e-3)
    first, second = special.expit(np.cumsum(params[:2])[:, None] + np.sqrt(params[2]) * NODES)
    p, q, both = WEIGHTS @ first, WEIGHTS @ second, WEIGHTS @ (first * second)
    assert res.ccc == approx(2 * (both - p * q) / (p + q - 2 * p * q), abs=1e-4)
    assert res.params["mean"] == approx((p + q) / 2, abs=1e-4)
    assert res.predict().iloc[0] == approx(special.expit(params[0]), abs=1e-3)


def test_the_bernoulli_ccc_and_its_error_are_those_of_cohens_kappa(fit_bernoulli):
    data = ratings(3000)
    res = fit_bernoulli(data)
    kappa = cohens_kappa(pd.crosstab(*data.y.to_numpy().reshape(-1, 2).T).to_numpy())
    assert res.ccc == approx(kappa.kappa, abs=1e-4)
    assert res.bse["ccc"] == approx(kappa.std_kappa, rel=0.01)
    for inference in ("z", "robust", "gci"):
        limits = res.conf_int(inference=inference).loc["ccc"].tolist()
        assert limits == approx([kappa.kappa_low, kappa.kappa_upp], abs=0.004)


def test_a_bernoulli_fit_is_resampled_checked_and_summarised(fit_bernoulli):
    res = fit_bernoulli(ratings(200))
    usual = res.conf_int().loc["ccc"].tolist()
    for inference in ("bootstrap", "parametric-bootstrap"):
        limits = res.conf_int(inference=inference, n_resamples=199).loc["ccc"].tolist()
        assert limits == approx(usual, abs=0.05)
    assert set(res.simulate().y) == {0, 1}
    assert res.check_fit(n_resamples=99).pvalue.min() > 0.01
    assert "Subject variance (logit scale)" in str(res.summary())


def test_binomial_trials_follow_their_rows():
    rng, (subject, method, exog) = np.random.default_rng(1), design(60)
    trials = rng.integers(1, 40, 120)
    y = rng.binomial(trials, special.expit(exog @ [-1, 0.4] + rng.normal(0, 1, 60)[subject]))
    params, llf = direct_maximum(
        lambda eta: stats.binom.logpmf(y[:, None], trials[:, None], special.expit(eta)),
        exog,
        60,
        [-1, 0.4, 0],
    )
    shuffle = rng.permutation(120)
    *columns, n = (v[shuffle] for v in (y / trials, exog, np.zeros(120), subject, method, trials))
    fit = GLMMFitter(GLMMData(*columns, [n * 1.0]))(GLMMStructure(Binomial()))
    assert fit.converged and fit.llf == approx(llf, abs=1e-4)
    assert fit.reported[0] == approx(params, abs=1e-3)
    refits = fit.refit(ResponseBatch.of(fit.data, fit.draw(rng, 200)))
    assert refits.converged.all()
    assert refits.theta[:, :2].std(0) == approx(np.sqrt(np.diag(fit.cov)[:2]), rel=0.15)


def test_binomial_with_an_interaction_equals_a_sum_over_a_grid():
    rng, (subject, method, exog) = np.random.default_rng(2), design(25, 2)
    trials, effects = (
        rng.integers(5, 20, 100),
        rng.normal(0, 1, (25, 1)) + rng.normal(0, 0.7, (25, 2)),
    )
    y = rng.binomial(trials, special.expit(exog @ [-1, 0.4] + effects[subject, method]))
    data = GLMMData(y / trials, exog, np.zeros(100), subject, method, [trials * 1.0])
    fit = GLMMFitter(data)(GLMMStructure(Binomial(), interaction=True))
    beta, sds = fit.reported[0][:2], np.sqrt(fit.variances)
    p = special.expit(exog @ beta + (sds[0] * NODES[:, None] + sds[1] * NODES)[..., None])
    cells = stats.binom.pmf(y, trials, p).reshape(141, 141, 25, 2, 2).prod(-1)
    subjects = WEIGHTS @ np.tensordot(WEIGHTS, cells, (0, 1)).prod(-1)
    assert fit.converged and sds.all()
    assert fit.llf == approx(np.log(subjects).sum(), abs=1e-3)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_censored_normal_equals_a_direct_quadrature_in_any_unit(unit):
    rng, (subject, method, exog) = np.random.default_rng(3), design(60)
    values = exog @ [10, -0.4] + rng.normal(0, 1, 60)[subject] + rng.normal(0, 0.5, 120)
    y = np.clip(values, 9.2, 11.5)
    side = np.sign(values - y)

    def log_probability(eta, variance):
        z = (eta - y[:, None]) / np.sqrt(variance)
        density = stats.norm.logpdf(z) - np.log(variance) / 2
        return np.where(side[:, None] == 0, density, special.log_ndtr(side[:, None] * z))

    params, llf = direct_maximum(log_probability, exog, 60, [10, -0.4, 0, -1])
    data = GLMMData(y * unit, exog, np.zeros(120), subject, method, [side])
    fit = GLMMFitter(data)(GLMMStructure(CensoredNormal()))
    assert fit.converged
    assert fit.reported[0] / unit ** np.array([1, 1, 2, 2]) == approx(params, abs=1e-3)
    assert fit.llf + (side == 0).sum() * np.log(unit) == approx(llf, abs=1e-3)


def test_working_information_of_two_error_variances_equals_the_dense_traces():
    class ByMethod(CensoredNormal):
        extras, auxiliary = ("first", "second"), ("method",)

        def moments(self, mean, extras, auxiliary):
            return ConditionalMoments(mean, np.where(auxiliary[0], extras[1], extras[0]))

    subject, method, exog = design(4, 2)
    data = GLMMData(np.arange(16.0), exog, np.zeros(16), subject, method, [method % 2 * 1.0])
    rows, variances = data.whole, np.array([0.5, 0.2, 0.3, 0.9])
    slopes = [1.0 * (codes[:, None] == codes) for codes in (rows.codes, rows.cells.codes)]
    slopes += [np.diag(1.0 - rows.method), np.diag(1.0 * rows.method)]
    precision = np.linalg.inv(np.tensordot(variances, slopes, 1))
    traces = [[np.trace(precision @ a @ precision @ b) / 2 for a in slopes] for b in slopes]
    working = ExpectedInformation(data, GLMMStructure(ByMethod(), True), data.y, variances)
    assert working.variance_cov() == approx(np.linalg.inv(traces))


@pytest.mark.parametrize("name", COUNT_FAMILIES)
@pytest.mark.parametrize("n_methods", [1, 3])
def test_closed_form_moments_of_counts_equal_the_quadrature(name, n_methods):
    family, rng = ZeroInflated(COUNT_FAMILIES[name]), np.random.default_rng(4)
    deviations, extras = rng.normal(0, 0.4, (n_methods, 2, 3)), [0.3, 0.2][-len(family.extras) :]
    variances = np.array([0, 0.3, 0.8]), np.array([0.2, 0, 0.1])
    predictors = MethodPredictors(
        np.array([-1, 2, 5]), deviations, np.array([0.3, 0.7]), *variances
    )
    closed = family.marginal_moments(predictors, extras, ())
    numeric = Family.marginal_moments(family, predictors, extras, ())
    assert closed.mean == approx(numeric.mean)
    assert closed[1:4] * np.exp(closed.log_unit) == approx(
        np.array(numeric[1:4]), abs=1e-9, rel=1e-6
    )
