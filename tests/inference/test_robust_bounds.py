"""Bounds on the TDI and the CP from the general interval methods."""

import numpy as np
import pytest
from pytest import approx
from scipy import optimize, stats

from agreemod.inference._differences import DeviationInference, DifferenceSource, NormalMixtures
from agreemod.inference._intervals import BCa, Bootstrap, ParametricBootstrap, Pivots, Wald
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._robust import Robust


class Sample(DifferenceSource):
    """Independent differences."""

    def __init__(self, values):
        self.values, self.n_units = values, len(values)
        self.point = {"bias": values.mean(), "sd": values.std(ddof=1)}
        self.cov = np.diag([1, 0.5]) * self.point["sd"] ** 2 / len(values)

    def reweighted(self, weights):
        n = weights.sum(1)
        bias = weights @ self.values / n
        return {"bias": bias, "sd": np.sqrt((weights @ self.values**2 - n * bias**2) / (n - 1))}

    def simulated(self, rng, size):
        values = rng.normal(*self.point.values(), (size, self.n_units))
        return {"bias": values.mean(1), "sd": values.std(1, ddof=1)}

    def pivots(self, rng, size):
        n = self.n_units
        sd = self.point["sd"] * np.sqrt((n - 1) / rng.chisquare(n - 1, size))
        return {"bias": rng.normal(self.point["bias"], sd / n**0.5), "sd": sd}


def both_bounds(values):
    source, options = Sample(values), MonteCarlo(2000)
    return [DeviationInference(source, m, options) for m in (Pivots(), Robust(Pivots()))]


@pytest.mark.parametrize("p", [0.3, 0.9, 0.999])
def test_each_mixture_has_its_own_tdi(p):
    rng, weights = np.random.default_rng(1), np.array([0.6, 0.3, 0.1])
    means, sds = rng.normal(0, 5, (20, 3)), rng.lognormal(0, 1, (20, 3))
    means[3] = np.nan
    tdis = NormalMixtures(means, sds, weights).each_tdi(p)
    assert np.isnan(tdis[3])

    def excess(margin, row):
        cdf = stats.norm.cdf([[margin], [-margin]], means[row], sds[row]) @ weights
        return cdf[0] - cdf[1] - p

    rows = [row for row in range(20) if row != 3]
    assert tdis[rows] == approx([optimize.brentq(excess, 0, 1e3, (row,)) for row in rows])


@pytest.mark.parametrize("seed", range(4))
def test_the_bounds_and_the_test_agree(seed):
    model, robust = both_bounds(np.random.default_rng(seed).standard_t(2, 60) + seed)
    bound = robust.tdi(0.9, 0.05).bound
    assert bound > model.tdi(0.9, 0.05).bound
    assert robust.cp(bound, 0.05).bound == approx(0.9)
    assert robust.test(0.9, bound, 0.05).pvalue == approx(0.05)


def test_a_bound_names_the_robust_one_only_if_that_is_far_out():
    values = stats.norm.ppf(np.linspace(0.01, 0.99, 80))
    for outlier, codes in ((0, []), (12, ["robust_wider"])):
        model, robust = both_bounds(np.append(values, outlier))
        model.robust = robust.method
        for result in (model.tdi(0.9, 0.05), model.cp(2, 0.05), model.test(0.9, 3, 0.05)):
            assert [note.code for note in result.notes] == codes
    assert f"{robust.tdi(0.9, 0.05).bound:.3f}" in model.tdi(0.9, 0.05).notes[0]


def test_no_bound_is_short_of_its_estimate():
    source = Sample(2 * stats.norm.ppf(np.linspace(0.01, 0.99, 80)))
    source.pivots = lambda rng, size: {"bias": np.zeros(size), "sd": np.ones(size)}
    bounds = DeviationInference(source, Pivots(), MonteCarlo(99))
    for result in (bounds.tdi(0.9, 0.05), bounds.cp(2, 0.05)):
        assert result.bound == result.estimate and result.notes[0].code == "boundary_limit"
    assert not bounds.test(0.9, 2, 0.05).reject


@pytest.mark.parametrize("rng", [0, None])
@pytest.mark.parametrize(
    "method",
    [Wald(), Pivots(), Robust(Wald()), Bootstrap(), BCa(), ParametricBootstrap()],
    ids=lambda method: method.key,
)
def test_every_method_gives_one_verdict(method, rng):
    source = Sample(np.random.default_rng(5).normal(1, 2, 60))
    bounds = DeviationInference(source, method, MonteCarlo(999, rng))
    bound = bounds.tdi(0.9, 0.05).bound
    for margin, agrees in ((0.995 * bound, False), (1.005 * bound, True)):
        assert (bounds.cp(margin, 0.05).bound > 0.9) == agrees
        assert bounds.test(0.9, margin, 0.05).reject == agrees
