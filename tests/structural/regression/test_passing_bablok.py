import pickle
import tracemalloc
from fractions import Fraction
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import agreemod as am
from agreemod.structural.regression._passing_line import adjusted_pvalue


def pairs(n=40, digits=1, slope=1.1, noise=0.4, seed=0, low=5):
    rng = np.random.default_rng(seed)
    true = rng.uniform(low, low + 8, n)
    x, y = np.array([true, 0.3 + slope * true]) + rng.normal(0, noise, (2, n))
    return x.round(digits), y.round(digits)


def fit(x, y, **options):
    return am.PassingBablokModel.from_wide({"x": x, "y": y}, ["x", "y"], **options).fit()


def by_the_book(x, y, alpha=0.05):
    """Passing and Bablok's steps, in exact arithmetic on the decimals."""
    points = [(Fraction(str(a)), Fraction(str(b))) for a, b in zip(x, y, strict=True)]
    slopes = [
        (d - b) / (c - a) if c != a else np.sign(float(d - b)) * np.inf
        for (a, b), (c, d) in combinations(points, 2)
        if (a, b) != (c, d)
    ]
    slopes = sorted(s for s in slopes if s != -1)
    n, count, shift = len(x), len(slopes), sum(s < -1 for s in slopes)
    rank = round((count - stats.norm.isf(alpha / 2) * np.sqrt(n * (n - 1) * (2 * n + 5) / 18)) / 2)
    middle = (slopes[(count - 1) // 2 + shift] + slopes[count // 2 + shift]) / 2
    found = np.array([middle, slopes[rank - 1 + shift], slopes[count - rank + shift]], float)
    return np.array([[np.median(y - b * x) for b in found[[0, 2, 1]]], found])


def table(res, alpha=0.05):
    return res.to_frame(alpha)[["estimate", "lower", "upper"]].to_numpy()


@pytest.mark.parametrize("listed", [1000, 0])
@pytest.mark.parametrize("digits", [0, 1, 6])
@pytest.mark.parametrize("seed", range(3))
def test_matches_exact_arithmetic_with_and_without_listing(monkeypatch, listed, digits, seed):
    monkeypatch.setattr("agreemod.structural.regression._passing_slopes.MOST_LISTED", listed)
    x, y = pairs(45 + seed, digits, noise=0.8, seed=seed)
    assert table(fit(x, y), 0.1) == approx(by_the_book(x, y, 0.1), rel=1e-10, abs=1e-11)


@pytest.mark.parametrize(("digits", "slope"), [(0, 1), (1, 1.5), (9, 1e-4), (9, 1e4)])
def test_search_equals_listing_for_many_points(monkeypatch, digits, slope):
    x, y = pairs(1100, digits, 1)
    searched = table(fit(x, slope * y))
    monkeypatch.setattr("agreemod.structural.regression._passing_slopes.MOST_LISTED", 2000)
    assert searched == approx(table(fit(x, slope * y)), rel=1e-10)


def test_memory_does_not_grow_with_the_pairs():
    x, y = pairs(20_000, 6, noise=0.1)
    tracemalloc.start()
    res = fit(x, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40e6 and res.slope == approx(1.1, abs=0.003)


def test_identity_is_not_lost_to_rounding():
    x = np.random.default_rng(0).integers(100, 400, 60)
    y = x + np.tile([0, 0, 1, 0, -1], 12)
    res = fit(x * 0.1 + 0.7, (y + 7) / 10)
    assert table(res).tolist() == [[0, 0, 0], [1, 1, 1]]
    assert "no width" in " ".join(res.notes)


@pytest.mark.parametrize(("shift", "scale"), [(0, 88.4), (0, 1e-12), (0, 1e12), (1e9, 1)])
def test_order_and_units_do_not_matter(shift, scale):
    x, y = pairs()
    res, other = fit(x, y), fit(shift + scale * x[::-1], shift + scale * y[::-1])
    assert table(other)[1] == approx(table(res)[1], rel=1e-6)
    assert other.linearity_test().statistic == approx(res.linearity_test().statistic)


def test_swapping_the_methods_inverts_the_line():
    x, y = pairs(42, 6)
    res, other = fit(x, y), fit(x, y, reference="y")
    assert table(other)[1] == approx(1 / table(res)[1, [0, 2, 1]])
    assert other.intercept == approx(-res.intercept / res.slope)


def test_outliers_barely_move_the_line():
    x, y = pairs(100, 3, noise=0.05)
    y[:5] = 1e6
    assert fit(x, y).slope == approx(1.1, abs=0.01)


@pytest.mark.parametrize("listed", [1000, 0])
def test_a_resample_equals_refitting_its_copies(monkeypatch, listed):
    monkeypatch.setattr("agreemod.structural.regression._passing_slopes.MOST_LISTED", listed)
    x, y = pairs()
    picks = np.random.default_rng(1).integers(40, size=40)
    found = fit(x, y)._source.reweighted(np.bincount(picks, minlength=40)[None].astype(float))
    assert [*found["intercept"], *found["slope"]] == approx(by_the_book(x[picks], y[picks])[:, 0])


def test_standard_errors_and_bias_agree_with_the_bootstrap():
    res = fit(*pairs(200, 4))
    bias = res.bias_at([0, 9])
    assert list(bias["estimate"]) == approx(res.intercept + (res.slope - 1) * np.array([0, 9]))
    assert list(bias.loc[0, "lower":]) == approx(list(res.conf_int(inference="bootstrap").iloc[0]))
    rows = np.array([[1, 0], [1, 9]])
    assert list(bias["se"]) == approx(np.diag(rows @ res.cov_params().values @ rows.T) ** 0.5, 0.25)
    assert "extrapolated" in bias.attrs["notes"][0]
    assert list(res.bias_at(9, inference="bca").loc[9]) == approx(list(bias.loc[9]), abs=0.03)


def test_cusum_is_the_two_sample_kolmogorov_smirnov_statistic():
    x, y = pairs(60)
    res = fit(x, y)
    residuals, along = (y - res.intercept - res.slope * x).round(9), (y + x / res.slope).round(9)
    above, below = along[residuals > 0], along[residuals < 0]
    size = len(above) * len(below) / (len(above) + len(below))
    found = res.linearity_test()
    assert found.statistic == approx(stats.ks_2samp(above, below).statistic * np.sqrt(size))
    assert not found.reject
    plain = res.linearity_test(inference="kolmogorov")
    assert plain.pvalue == approx(stats.kstwobign.sf(found.statistic))


def test_adjusted_pvalue_follows_the_conditioned_bridge():
    rng, m, size = np.random.default_rng(0), 400, 10_000
    t, walk = np.arange(1, m + 1) / m, rng.normal(size=(size, m)).cumsum(1) / np.sqrt(m)
    bridge = walk - t * walk[:, -1:]
    # Signs and ranks have a squared correlation of 3/4.
    kendall = 3 * bridge.mean(1) + rng.normal(size=size) / 2
    # Siegmund's correction makes up for looking at m points only.
    peaks = abs(bridge - 1.5 * t * (1 - t) * kendall[:, None]).max(1) + 0.583 / np.sqrt(m)
    for level in (0.5, 0.1, 0.05):
        assert adjusted_pvalue(np.quantile(peaks, 1 - level)) == approx(level, rel=0.15)


def test_coarse_readings_get_the_unadjusted_test():
    found = fit(*pairs(60, 0, 1)).linearity_test()
    assert "Kolmogorov" in found.inference and "rounding" in found.notes[0]


def test_a_curve_is_found_and_noted():
    x, y = pairs(80, 3, noise=0.1)
    res = fit(x, y**2 / 10)
    assert res.linearity_test().reject and "not linear" in res.notes[-1]


def test_intercept_limits_near_zero():
    assert not fit(*pairs(100, 4, low=50)).conf_int().attrs["notes"]
    x, y = pairs(100, 4)
    assert "too short" in fit(x**4, x**4 + 300 * (y - 1.1 * x)).conf_int().attrs["notes"][0]
    found = fit(*pairs(100, 4, low=-4)).conf_int()
    assert found.iloc[0, 0] < 0.3 < found.iloc[0, 1] and "both sides" in found.attrs["notes"][0]


def test_tiny_and_perfect_samples():
    res = fit([1, 2, 4], [1.2, 2.1, 4.4])
    assert np.isinf(res.conf_int()).all().all() and "no standard errors" in " ".join(res.notes)
    assert res.model.fit(cov_type="robust").bse.isna().all()
    x = pairs()[0]
    res = fit(x, 0.7 * x + 0.1)
    assert list(res.params) == approx([0.1, 0.7]) and res.linearity_test().pvalue == 1
    assert "Every point is on the line" in res.notes[0]


def test_replicates_are_averaged_and_lone_readings_left_out():
    x, y = pairs()
    data = pd.DataFrame({"a": x - 0.1, "b": x + 0.1, "y": [np.nan, *y[1:]]})
    res = am.PassingBablokModel.from_wide(data, {"x": ["a", "b"], "y": "y"}).fit()
    assert table(res) == approx(by_the_book(x[1:], y[1:]))
    assert res.n_groups == 39 and "Left out 1 subject" in res.notes[1] and "mean" in res.notes[2]


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        ([1, 2, 3, 4], [4, 3, 2, 1], "rise together"),
        ([1, 2, 3, 4], [2, 2, 2, 2], "'y' gives every subject the same"),
        ([1, 2, 3, np.nan], [1, 2, np.nan, 4], "Too few subjects"),
        ([1] * 7 + [2], list(range(8)), "'x' has so many tied"),
        (list(range(8)), [1] * 7 + [2], "'y' has so many tied"),
    ],
)
def test_bad_data(x, y, message):
    with pytest.raises(am.DataError, match=message):
        fit(x, y)


def test_bad_options():
    x, y = pairs()
    with pytest.raises(am.DataError, match="reference 'z'"):
        fit(x, y, reference="z")
    with pytest.raises(am.DataError, match="compares 2 methods"):
        am.PassingBablokModel.from_wide({"x": x, "y": y, "z": y}, ["x", "y", "z"])
    with pytest.raises(am.DataError, match="no interval for a bias"):
        fit(x, y).bias_at(9, inference="rank")


def test_reports_and_pickles():
    x, y = pairs()
    res = pickle.loads(pickle.dumps(fit(x, y, reference="y")))
    assert "x = intercept + slope × y" in res.summary().as_text() and "cusum" in res.describe()
    ends, heights = res.plot().lines[0].get_data()
    assert heights == approx(res.intercept + res.slope * ends)
    assert np.median(res.plot("residuals").collections[0].get_offsets().data[:, 1]) == approx(0)
