"""The TDI and CP of a normal difference, and the exact test's power, against SciPy."""

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, optimize, special, stats

from agreemod.inference import _exact_deviation as exact
from agreemod.inference._deviation import (
    coverage,
    coverage_probit,
    log_deviation_se,
    total_deviation,
)
from agreemod.inference._differences import NormalMixtures


@pytest.mark.parametrize("p", [1e-6, 0.1, 0.5, 0.9, 0.999])
@pytest.mark.parametrize("size", [20, 500], ids=["solved", "tabulated"])
def test_tdi_is_the_noncentral_chi_square_quantile(p, size):
    shift = np.linspace(1e-3, 9, size)
    expected = 2 * np.sqrt(stats.ncx2.ppf(p, 1, shift**2))
    assert total_deviation(special.ndtri(p), -2 * shift, 2.0) == approx(expected, rel=1e-8)


@pytest.mark.parametrize("shift", [0, 0.3, 1000])
@pytest.mark.parametrize("z", [-5, 7.5, 60])
def test_tdi_and_cp_invert_each_other_in_the_far_tails(shift, z):
    assert coverage_probit(total_deviation(z, shift, 1.0), shift, 1.0) == approx(z, rel=1e-9)


def test_no_variation():
    assert total_deviation(1.28, np.array([-3.0, 0.0]), 0.0).tolist() == [3, 0]
    assert coverage(np.array([2.0, 3.0]), -3.0, 0.0).tolist() == [0, 1]


def test_standard_error_matches_numerical_slopes():
    def log_tdi(mean, sd):
        return np.log(total_deviation(1.3, mean, sd))

    slopes = np.array([log_tdi(0.7 + 1e-6, 2), log_tdi(0.7, 2 + 1e-6)]) - log_tdi(0.7, 2)
    found = log_deviation_se(total_deviation(1.3, 0.7, 2), 0.7, 2, 0.3, 0.2)
    assert found == approx(np.linalg.norm(slopes / 1e-6 * [0.3, 0.2]), rel=1e-5)


@pytest.mark.parametrize(("n", "c", "mean"), [(5, 0.95, 0.0), (30, 0.9, 0.4), (20, 0.4, 2.0)])
def test_power_is_proposition_1_as_printed(n, c, mean):
    def integrand(w):
        s = np.sqrt(w / n)
        t = optimize.brentq(
            lambda t: special.ndtr((2 - t) / s) - special.ndtr((-2 - t) / s) - c, 0, 50
        )
        inside = special.ndtr(np.sqrt(n) * (t - mean)) - special.ndtr(np.sqrt(n) * (-t - mean))
        return inside * stats.chi2.pdf(w, n - 1)

    expected = integrate.quad(integrand, 0, n * (2 / special.ndtri((1 + c) / 2)) ** 2)[0]
    found = exact.rejection(n, special.ndtri(c), np.array([2.0]), np.array([mean]))
    assert found[0] == approx(expected, abs=1e-7)


@pytest.mark.parametrize("n", [15, 200])
def test_one_tailed_critical_point_is_equation_11(n):
    expected = -stats.nct.ppf(0.05, n - 1, -np.sqrt(n) * 1.5) / np.sqrt(n - 1)
    assert exact.critical_point(n, 1.5, 0.05, False) == approx(expected, rel=1e-8)


@pytest.mark.parametrize(("n", "p"), [(3, 0.9), (3, 1e-4), (40, 0.2), (200, 0.95), (10**6, 0.9)])
def test_exact_size_is_alpha_over_the_whole_boundary(n, p):
    z, shift = special.ndtri(p), np.linspace(0, 8, 200)
    sizes = exact.rejection(
        n, exact.critical_point(n, z, 0.05, True), total_deviation(z, shift, 1.0), shift
    )
    assert sizes.max() == approx(0.05, abs=1e-5)


def test_limiting_sizes_of_the_approximation_are_the_published_ones():
    # Choudhary and Nagaraja (2007), section 2.3.
    n, probits = 10**8, special.ndtri([0.80, 0.85, 0.90, 0.95])
    sizes = [
        exact.extreme_rejection(n, exact.critical_point(n, z, 0.05, False), z) for z in probits
    ]
    assert sizes == approx([0.0502, 0.0508, 0.0523, 0.0541], abs=1e-4)


def test_ranked_tdi_of_mixtures():
    rng = np.random.default_rng(0)
    batch = NormalMixtures(
        rng.normal(0, 2, (300, 3)), rng.uniform(0.5, 2, (300, 3)), np.array([0.2, 0.3, 0.5])
    )
    each = [optimize.brentq(lambda x, i=i: batch.cp(x, i) - 0.9, 0, 30) for i in range(300)]
    assert batch.tdi(0.9, 15) == approx(sorted(each)[-15], rel=1e-9)
