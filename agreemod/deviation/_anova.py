"""The one-way analysis of variance of differences, by unweighted means."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from agreemod.data._types import Array
from agreemod.inference._delta import normal_limits
from agreemod.inference._pivots import Strata


@dataclass(frozen=True)
class Anova:
    """Sufficient statistics of one study, or of a batch of them along a leading axis.

    A single difference has variance ``var_means + (share * within).sum(-1)``.

    Attributes
    ----------
    n : int
        The subjects.
    mean, var_means : float or ndarray
        The mean and the variance of the subjects' mean differences.
    within, df, share : ndarray, (..., sources)
        For each source of replicate error (paired differences, or each method's readings): its
        mean square, its degrees of freedom, and 1 - 1 / (harmonic mean number of replicates).
    """

    n: Any
    mean: Any
    var_means: Any
    within: Array
    df: Array
    share: Array

    @property
    def variance(self) -> Any:
        """The unbiased variance of a single difference."""
        return self.var_means + (self.share * self.within).sum(-1)

    @property
    def is_replicated(self) -> bool:
        """Whether any subject has replicates."""
        return bool(self.df.any())

    @property
    def se_mean(self) -> float:
        """The standard error of `mean`."""
        return float(np.sqrt(self.var_means / self.n))

    def se_sd(self, var_means: Any, df_means: Any, within: Array) -> Any:
        """Return the large-sample standard error of the SD, at these variances."""
        terms = self.share * within
        total = var_means + terms.sum(-1)
        scale = np.where(total > 0, total, 1)
        spread = ((terms / scale[..., None]) ** 2 / np.maximum(self.df, 1)).sum(-1)
        return np.sqrt(total * ((var_means / scale) ** 2 / df_means + spread) / 2)

    def mean_limits(self, tail: float) -> tuple[float, float]:
        """Return the t interval of the bias."""
        return normal_limits(self.mean, self.se_mean, tail, df=self.n - 1)

    def variance_limits(self, of_means: float, of_within: Array, tail: float) -> Array:
        """Bound a combination of the variances (MOVER); that of one alone is exact."""
        scale = self.variance or 1.0
        squares = np.append(self.var_means, self.within) / scale
        strata = Strata(squares, np.append(self.n - 1, self.df), 0 * squares, np.eye(len(squares)))
        return scale * np.maximum(strata.limits(np.append(of_means, of_within), tail), 0)

    def sd_limits(self, tail: float) -> Array:
        """Bound the SD of a single difference."""
        return np.sqrt(self.variance_limits(1.0, self.share, tail))

    def likelihood_estimates(self) -> tuple[Any, Any]:
        """Return the ML variances of paired differences between and within subjects.

        They are table 3 of Quiroz and Burdick (2009), pooled where the first would be negative.
        """
        within, df, inverse = self.within[..., 0], self.df[..., 0], 1 - self.share[..., 0]
        between = self.var_means * (self.n - 1) / self.n - inverse * within
        pooled = ((self.n - 1) * self.var_means / inverse + df * within) / (self.n + df)
        return np.maximum(between, 0), np.where(between < 0, pooled, within)


@dataclass(frozen=True)
class Subjects:
    """Each subject's mean difference, and its replicates' `counts` and `scatter` by source."""

    means: Array
    counts: Array
    scatter: Array

    def anova(self, weights: Array | None = None) -> Anova:
        """Reduce the study, or a batch with each subject counted ``weights[resample]`` times."""
        weights = np.ones(len(self.means)) if weights is None else weights
        n, origin = weights.sum(-1), np.median(self.means)
        centred = self.means - origin
        mean = weights @ centred / n
        squares = (weights * (centred - mean[..., None]) ** 2).sum(-1)
        df, share = weights @ (self.counts - 1), weights @ (1 - 1 / self.counts) / n[..., None]
        within = weights @ self.scatter / np.maximum(df, 1)
        return Anova(n, origin + mean, squares / (n - 1), within, df, share)

    def without_each(self) -> Anova:
        """Reduce the study without each subject in turn, from its totals."""
        whole, n = self.anova(), len(self.means)
        centred = self.means - whole.mean
        squares = less((n - 1) * whole.var_means, centred**2 * n / (n - 1))
        df, share = whole.df - (self.counts - 1), n * whole.share - (1 - 1 / self.counts)
        within = less(self.scatter.sum(0), self.scatter) / np.maximum(df, 1)
        mean = whole.mean - centred / (n - 1)
        return Anova(n - 1, mean, squares / (n - 2), within, df, share / (n - 1))


def less(total: Any, part: Array) -> Array:
    """Take a part from a sum of squares, leaving zero where only rounding error would be left."""
    left = total - part
    return left * (left > 1e-12 * total)


def by_subject(values: Array, subject: Array) -> tuple[Array, Array, Array]:
    """Return each subject's mean, count and sum of squared deviations."""
    counts, origin = np.bincount(subject), np.zeros(subject.max() + 1)
    # Measuring from a subject's own value keeps equal replicates exactly equal to their mean.
    origin[subject] = values
    offsets = values - origin[subject]
    means = np.bincount(subject, offsets) / counts
    return origin + means, counts, np.bincount(subject, (offsets - means[subject]) ** 2)
