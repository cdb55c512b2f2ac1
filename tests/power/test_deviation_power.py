"""Power and sample size of the TDI test and of limits of agreement."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import agreemod as am
from agreemod import power


@pytest.mark.parametrize(
    ("p0", "p1", "exact", "approximate"),
    [(0.80, 0.90, 55, 53), (0.80, 0.99, 9, 8), (0.85, 0.95, 36, 34), (0.95, 0.99, 46, 43)],
)
def test_choudhary_nagaraja_table_1(p0, p1, exact, approximate):
    assert power.tdi_sample_size(p0, p1) == exact
    assert power.tdi_sample_size(p0, p1, exact=False) == approximate
    below, reached = (
        power.tdi_power(n, p0, p1, exact=False) for n in (approximate - 1, approximate)
    )
    assert below < 0.8 <= reached


def test_tdi_power_is_the_least_over_the_bias():
    rng, n = np.random.default_rng(0), 20
    critical = stats.norm.cdf(
        stats.nct.isf(0.05, n - 1, np.sqrt(n) * stats.norm.ppf(0.8)) / np.sqrt(n - 1)
    )
    d, powers = rng.normal(size=(40_000, n)), []
    for bias in (0, 0.5, 1, 5):
        delta, sd = stats.foldnorm.ppf(0.93, bias), d.std(1)
        powers.append(
            (stats.foldnorm.cdf(delta / sd, abs(d.mean(1) + bias) / sd) > critical).mean()
        )
    assert power.tdi_power(n, 0.8, 0.93) == approx(min(powers), abs=0.008)


@pytest.mark.parametrize("inference", ["exact", "approximate"])
@pytest.mark.parametrize("bias", [0, -1])
def test_limits_power_matches_simulated_intervals(inference, bias):
    d = np.random.default_rng(0).normal(bias, 2, (40_000, 25))
    res = am.BlandAltmanModel.from_wide({"x": 0 * d[0], "y": d[0]}, ["x", "y"]).fit()
    factor = (res.conf_int(inference=inference).iloc[3, 1] - res.bias) / res.params["sd"]
    expected = (abs(d.mean(1)) + factor * d.std(1, ddof=1) < 6.5).mean()
    assert power.limits_power(25, 6.5, 2, bias=bias, inference=inference) == approx(
        expected, abs=0.008
    )


def test_limits_sample_size_is_the_smallest():
    n = power.limits_sample_size(10, 4, bias=1, power=0.9)
    assert power.limits_power(n - 1, 10, 4, bias=1) < 0.9 <= power.limits_power(n, 10, 4, bias=1)
    assert power.limits_sample_size(1000, 1) == 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: power.tdi_sample_size(0.9, 0.8), "must exceed p0"),
        (lambda: power.tdi_sample_size(90, 95), "p0 must be between"),
        (lambda: power.tdi_sample_size(0.8, 0.9, power=80), "power must be"),
        (lambda: power.tdi_power(2, 0.8, 0.9), "at least 3"),
        (lambda: power.tdi_power(3, 0.8, 0.9, alpha=1e-3, exact=False), "too few"),
        (lambda: power.limits_power(10, -1, 1), "margin"),
        (lambda: power.limits_sample_size(5, 2, bias=-2), "outer limit of agreement"),
        (lambda: power.limits_sample_size(1.960001, 1), "too close"),
    ],
)
def test_errors(call, message):
    with pytest.raises(am.DataError, match=message):
        call()
