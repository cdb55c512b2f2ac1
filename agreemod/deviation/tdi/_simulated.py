"""Generalized pivots and parametric bootstraps of the TDI (Quiroz and Burdick 2009).

Both draw the sufficient statistics, never the data.
"""

from collections.abc import Mapping

import numpy as np
from scipy import special

from agreemod.data._types import Array
from agreemod.deviation._anova import Anova
from agreemod.inference._deviation import (
    LEAST_PROBIT,
    MOST_PROBIT,
    coverage,
    coverage_probit,
    log_deviation_se,
    total_deviation,
)
from agreemod.inference._deviation_bounds import Bounds, Found, drawn_pvalue, extreme_rank, smallest
from agreemod.inference._exact_deviation import rising_root


def generalized_pivots(anova: Anova, rng: np.random.Generator, size: int) -> Array:
    """Draw |mean| and the SD of a difference: table 4, with its misprints corrected."""
    n, df, mean = anova.n, anova.df[0], abs(anova.mean)
    means = (n - 1) * anova.var_means / rng.chisquare(n - 1, size)
    variance = means + anova.share[0] * df * anova.within[0] / rng.chisquare(df, size)
    # The table needs a second chi-square and a second normal. A neighbouring draw's are
    # independent of this one's, and cost nothing.
    se, normal = np.sqrt(np.roll(means, 1) / n), rng.standard_normal(size)
    squared = mean**2 - 2 * np.roll(normal, 1) * se * np.abs(mean - normal * se)
    return np.sqrt([np.maximum(squared, 0), variance])


def fitted_normal(anova: Anova) -> Array:
    """Return the ML mean and SD of a difference, and their large-sample standard errors."""
    between, within = anova.likelihood_estimates()
    var_means = between + (1 - anova.share[..., 0]) * within
    se_sd = anova.se_sd(var_means, anova.n, within[..., None])
    return np.array([anova.mean, np.sqrt(between + within), np.sqrt(var_means / anova.n), se_sd])


def parametric_refits(
    anova: Anova, sizes: Mapping[int, int], rng: np.random.Generator, size: int
) -> Array:
    """Simulate `fitted_normal` from the fitted model; `sizes` counts subjects by replicates."""
    between, within = anova.likelihood_estimates()
    replicates, subjects = np.array(list(sizes.items())).T
    variances = between + within / replicates
    errors = np.sqrt(variances / subjects) * rng.standard_normal((size, len(subjects)))
    error = errors @ subjects / anova.n
    # A gamma variate, unlike numpy's chi-square, may have no degrees of freedom.
    squares = rng.gamma((subjects - 1) / 2, 2, errors.shape) @ variances
    squares += (errors - error[:, None]) ** 2 @ subjects
    withins = within * rng.gamma(anova.df / 2, 2, (size, 1)) / np.maximum(anova.df, 1)
    mean, var_means = abs(anova.mean) + error, squares / (anova.n - 1)
    return fitted_normal(Anova(anova.n, mean, var_means, withins, anova.df, anova.share))


class BootstrapBounds(Bounds):
    """The parametric bootstrap of log TDI: studentised, or basic as in their equation 16."""

    def __init__(self, fitted: Array, refits: Array, studentised: bool) -> None:
        self._fitted, self._refits, self._studentised = fitted, refits, studentised
        kind = "bootstrap-t" if studentised else "basic bootstrap"
        self.name = f"parametric {kind}, {refits.shape[1]:,} resamples"

    def _errors(self, z: float) -> tuple[float, Array]:
        """Return the TDI, and draws of the error of its logarithm."""
        tdi, drawn = total_deviation(z, *self._fitted[:2]), total_deviation(z, *self._refits[:2])
        errors = np.log(drawn / tdi)
        if self._studentised:
            errors *= log_deviation_se(tdi, *self._fitted) / log_deviation_se(drawn, *self._refits)
        return float(tdi), errors

    def _log_bound(self, z: float, alpha: float) -> tuple[float, float]:
        tdi, errors = self._errors(z)
        return tdi, np.log(tdi) - smallest(errors, extreme_rank(len(errors), alpha))

    def _tdi(self, p: float, alpha: float) -> Found:
        tdi, log_bound = self._log_bound(float(special.ndtri(p)), alpha)
        with np.errstate(over="ignore"):
            return tdi, np.exp(log_bound), []

    def _cp(self, delta: float, alpha: float) -> Found:
        # The bound is the share whose TDI bound is the margin; keep to where both are accurate.
        least = LEAST_PROBIT / 3

        def excess(z: float) -> float:
            if not least <= z <= MOST_PROBIT:
                return z
            return self._log_bound(z, alpha)[1] - np.log(delta)

        start = float(np.clip(coverage_probit(delta, *self._fitted[:2]), least, MOST_PROBIT))
        z = rising_root(excess, start, 0.25)
        return float(coverage(delta, *self._fitted[:2])), special.ndtr(z) * (z > least + 1e-6), []

    def _test(self, p: float, delta: float) -> tuple[float, float]:
        tdi, errors = self._errors(float(special.ndtri(p)))
        return float(coverage(delta, *self._fitted[:2])), drawn_pvalue(
            errors <= np.log(tdi / delta)
        )
