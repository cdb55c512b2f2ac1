"""The jackknife's bounds on the TDI and the CP."""

import numpy as np
import pytest
from pytest import approx
from scipy import optimize, stats

from agreemod.inference._deviation_bounds import DrawnBounds, Normals, RobustBounds


def both_bounds(values):
    rng, n = np.random.default_rng(0), len(values)
    others = np.array([np.delete(values, i) for i in range(n)])
    fitted = Normals.single(values.mean(), values.std(ddof=1))
    deleted = Normals.single(others.mean(1), others.std(1, ddof=1))
    sds = fitted.sds[0] * np.sqrt((n - 1) / rng.chisquare(n - 1, 2000))
    model = DrawnBounds(fitted, Normals.single(rng.normal(values.mean(), sds / n**0.5), sds), "")
    return model, RobustBounds(fitted, deleted, model)


@pytest.mark.parametrize("p", [0.3, 0.9, 0.999])
def test_each_mixture_has_its_own_tdi(p):
    rng, weights = np.random.default_rng(1), np.array([0.6, 0.3, 0.1])
    means, sds = rng.normal(0, 5, (20, 3)), rng.lognormal(0, 1, (20, 3))
    means[3] = np.nan
    found = Normals(means, sds, weights).each_tdi(p)
    assert np.isnan(found[3])

    def excess(margin, row):
        cdf = stats.norm.cdf([[margin], [-margin]], means[row], sds[row]) @ weights
        return cdf[0] - cdf[1] - p

    rows = [row for row in range(20) if row != 3]
    assert found[rows] == approx([optimize.brentq(excess, 0, 1e3, (row,)) for row in rows])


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
        model.robust = lambda robust=robust: robust
        for found in (model.tdi(0.9, 0.05), model.cp(2, 0.05), model.test(0.9, 3, 0.05)):
            assert [note.code for note in found.notes] == codes
    assert f"{robust.tdi(0.9, 0.05).bound:.3f}" in model.tdi(0.9, 0.05).notes[0]


def test_no_bound_is_short_of_its_estimate():
    bounds = DrawnBounds(Normals.single(0, 2), Normals.single(np.zeros(99), np.ones(99)), "")
    for found in (bounds.tdi(0.9, 0.05), bounds.cp(2, 0.05)):
        assert found.bound == found.estimate and found.notes[0].code == "boundary_limit"
    assert not bounds.test(0.9, 2, 0.05).reject
