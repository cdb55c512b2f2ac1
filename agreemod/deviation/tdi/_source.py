"""A normal distribution of differences, fitted by maximum likelihood.

Its generalized pivots and parametric bootstrap are those of Quiroz and Burdick (2009). Both draw
the sufficient statistics, never the data.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from typing_extensions import override

from agreemod.data._types import Array
from agreemod.inference._delta import Components
from agreemod.inference._differences import DifferenceSource
from agreemod.inference._paired import DifferenceAnova, Differences
from agreemod.inference._parameters import Parameter
from agreemod.inference._sources import CHANCE_OF_SINGLES, Deletions

_PARAMETERS = (
    Parameter("bias", "Bias", units=1),
    Parameter.positive("sd", "SD of differences", 1),
    Parameter.variance("var_between", "Between-subject variance"),
    Parameter.variance("var_within", "Within-subject variance"),
)


class TDISource(DifferenceSource):
    """The bias and the SD of a difference and, with replicates, the parts of its variance.

    `sizes` counts the subjects by their number of pairs. `differences` is None for summary
    statistics.
    """

    def __init__(
        self, anova: DifferenceAnova, sizes: Mapping[int, int], differences: Differences | None
    ) -> None:
        self.anova, self.sizes, self.differences = anova, sizes, differences
        self.n_units, self.simulation_cost = int(anova.n), len(sizes)
        self.parameters = _PARAMETERS[: 4 if anova.is_replicated else 2]
        self.point = {key: float(value) for key, value in self._estimates(anova).items()}
        self.cov = self._covariance()
        self.chance = self.chance if anova.is_replicated else CHANCE_OF_SINGLES

    def _estimates(self, anova: DifferenceAnova) -> dict[str, Any]:
        between, within = anova.likelihood_estimates()
        values = (anova.mean, np.sqrt(between + within), between, within)
        return {p.key: value for p, value in zip(self.parameters, values, strict=False)}

    def _covariance(self) -> Array:
        anova, point = self.anova, self.point
        if not anova.is_replicated:
            return np.diag([anova.se_mean**2, point["sd"] ** 2 / (2 * anova.n)])
        share, within, twice = anova.share[0], point["var_within"], 2 * point["sd"] or 1.0
        var_means = point["var_between"] + (1 - share) * within
        # These are the derivatives of params in three independent statistics: the mean and the
        # two mean squares.
        slopes = np.array([[1, 0, 0], [0, 1 / twice, share / twice], [0, 1, share - 1], [0, 0, 1]])
        slopes *= [anova.se_mean, *np.sqrt(2 / np.r_[anova.n, anova.df]) * [var_means, within]]
        return slopes @ slopes.T

    @override
    def reweighted(self, weights: Array) -> Components:
        if self.differences is None:
            return super().reweighted(weights)
        return self._estimates(self.differences.subjects.anova(weights))

    @override
    def simulated(self, rng: np.random.Generator, size: int) -> Components:
        return self._estimates(simulate_anovas(self.anova, self.sizes, rng, size))

    @override
    def pivots(self, rng: np.random.Generator, size: int) -> Components:
        anova, abs_bias = self.anova.pivots(rng, size)
        within = anova.within[:, 0]
        between = np.maximum(anova.var_means - (1 - anova.share[0]) * within, 0)
        values = (anova.mean, np.sqrt(anova.variance), between, within)
        return {**dict(zip(self.point, values, strict=False)), "abs_bias": abs_bias}

    @override
    def leave_out(self) -> Deletions:
        if self.differences is None:
            return super().leave_out()
        anova = self.differences.subjects.without_each()
        parts = self._estimates(anova)
        if self.anova.is_replicated:
            # The variance is not cut off at zero, where the deletions would have no spread.
            inverse, within = 1 - anova.share[:, 0], anova.within[:, 0]
            parts["var_between"] = anova.var_means * (anova.n - 1) / anova.n - inverse * within
        return Deletions(parts, units=np.arange(self.n_units))


def fitted_normal(anova: DifferenceAnova) -> Array:
    """Return the ML mean and SD of a difference, and their large-sample standard errors."""
    between, within = anova.likelihood_estimates()
    var_means = between + (1 - anova.share[..., 0]) * within
    se_sd = anova.se_sd(var_means, anova.n, within[..., None])
    return np.array([anova.mean, np.sqrt(between + within), np.sqrt(var_means / anova.n), se_sd])


def simulate_anovas(
    anova: DifferenceAnova, sizes: Mapping[int, int], rng: np.random.Generator, size: int
) -> DifferenceAnova:
    """Draw a batch of analyses from the fitted model; `sizes` counts subjects by replicates."""
    between, within = anova.likelihood_estimates()
    replicates, subjects = np.array(list(sizes.items())).T
    variances = between + within / replicates
    errors = np.sqrt(variances / subjects) * rng.standard_normal((size, len(subjects)))
    error = errors @ subjects / anova.n
    # A gamma variate, unlike numpy's chi-square, may have no degrees of freedom.
    squares = rng.gamma((subjects - 1) / 2, 2, errors.shape) @ variances
    squares += (errors - error[:, None]) ** 2 @ subjects
    withins = within * rng.gamma(anova.df / 2, 2, (size, 1)) / np.maximum(anova.df, 1)
    mean, var_means = anova.mean + error, squares / (anova.n - 1)
    return replace(anova, mean=mean, var_means=var_means, within=withins)


def parametric_refits(
    anova: DifferenceAnova, sizes: Mapping[int, int], rng: np.random.Generator, size: int
) -> Array:
    """Simulate `fitted_normal` with a positive bias, so that the reference does not matter."""
    return fitted_normal(simulate_anovas(replace(anova, mean=abs(anova.mean)), sizes, rng, size))
