"""The sufficient statistics of a structural model, and their sampling covariance."""

from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np

from agreemod.data._errors import DataError, check_between, check_count, show
from agreemod.data._types import Array

# What identifies the model. With both methods replicated it has an "equation" error or is an
# exact "line". Otherwise it is a line with only "ref" or "test" replicated, or a known "ratio".
Form: TypeAlias = Literal["equation", "line", "ref", "test", "ratio"]
Names: TypeAlias = tuple[str, ...]
RANDOM = ("mean_ref", "mean_diff", "var_ref", "cross", "var_test", "within_ref", "within_test")


@dataclass(frozen=True)
class Moments:
    """Moments of the subjects' means, and the variances of replicates. Any can be an array.

    Attributes
    ----------
    mean_ref, mean_diff, n_effective
        The means; each has the variance of an average of `n_effective` subjects.
    var_ref, cross, var_test, df
        The covariance matrix of the subjects' means, and its degrees of freedom.
    within_ref, within_test, df_ref, df_test
        The within-subject variances, with 0 degrees of freedom if there are no replicates.
        For a known ratio they are 1 and that ratio.
    share_ref, share_test
        The part of a within-subject variance that a subject's mean keeps: 1/k, on average.
    spread
        The covariance of the two 1/k over subjects; zero if the replicates are equal.
    """

    mean_ref: Any
    mean_diff: Any
    var_ref: Any
    cross: Any
    var_test: Any
    within_ref: Any
    within_test: Any
    n_effective: Any
    df: Any
    df_ref: Any
    df_test: Any
    share_ref: Any
    share_test: Any
    spread: Array = field(default_factory=lambda: np.zeros((2, 2)))

    @property
    def corr(self) -> Any:
        """The correlation of the subjects' observed means."""
        return self.cross / np.sqrt(self.var_ref) / np.sqrt(self.var_test)

    @property
    def unexplained(self) -> Any:
        """One minus the squared correlation."""
        return np.maximum(1 - self.corr**2, 0)

    @property
    def noise(self) -> tuple[Any, Any]:
        """The measurement error's part in the variance of each method's means."""
        return (
            self.share_ref * self.within_ref / self.var_ref,
            self.share_test * self.within_test / self.var_test,
        )

    @property
    def residual_df(self) -> float:
        """The degrees of freedom of the scatter about the line.

        Unequal replicates give the subjects unequal variances, and then Satterthwaite's
        approximation takes some away.
        """
        if not self.spread.any():
            return float(self.df - 1)
        within = np.array([self.within_ref / self.var_ref, self.within_test / self.var_test])
        scatter = max(2 * (1 - abs(self.corr)), sum(self.noise), 1e-150)
        return float((self.df - 1) / (1 + within @ self.spread @ within / scatter**2))

    def covariance(self) -> Array:
        """Return the large-sample covariance of the statistics in `RANDOM`."""
        r, c, t = self.var_ref, self.cross, self.var_test
        within = np.array([self.within_ref, self.within_test])
        uneven = self.spread * np.outer(within, within)
        df = np.array([self.df_ref, self.df_test])
        cov = np.zeros((7, 7))
        cov[:2, :2] = np.array([[r, c - r], [c - r, max(r + t - 2 * c, 0)]]) / self.n_effective
        wishart = [
            [2 * (r * r + uneven[0, 0]), 2 * r * c, 2 * c * c],
            [2 * r * c, r * t + c * c + uneven[0, 1], 2 * t * c],
            [2 * c * c, 2 * t * c, 2 * (t * t + uneven[1, 1])],
        ]
        cov[2:5, 2:5] = np.array(wishart) / self.df
        cov[5:, 5:] = np.diag(2 * within**2 / np.where(df > 0, df, np.inf))
        return cov


def balanced(n: int, replicates: tuple[int, int], **statistics: Any) -> Moments:
    """Return the moments of a complete design, given those in `RANDOM`."""
    k_ref, k_test = replicates
    return Moments(
        **statistics,
        n_effective=n,
        df=n - 1,
        df_ref=n * (k_ref - 1),
        df_test=n * (k_test - 1),
        share_ref=1 / k_ref,
        share_test=1 / k_test,
    )


def replicate_counts(n_replicates: Any) -> tuple[int, int]:
    """Read the user's `n_replicates`: one number, or the reference's and the test method's."""
    pair = [n_replicates] * 2 if np.ndim(n_replicates) == 0 else list(n_replicates)
    if len(pair) != 2:
        raise DataError(
            f"n_replicates must be a number or a pair (reference, test), not {show(n_replicates)}."
        )
    return check_count("n_replicates", pair[0]), check_count("n_replicates", pair[1])


def reported(
    means: tuple[Any, Any], cov: Any, within: tuple[Any, Any], n: int, replicates: tuple[int, int]
) -> Moments:
    """Check the figures that a user took from a paper."""
    mean_ref = check_between("mean_ref", means[0], -np.inf, np.inf)
    mean_test = check_between("mean_test", means[1], -np.inf, np.inf)
    try:
        matrix = np.array(cov, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape != (2, 2) or not np.isfinite(matrix).all() or (matrix.diagonal() <= 0).any():
        raise DataError(
            "cov must be the 2×2 covariance matrix of the subjects' means, reference first, "
            f"with positive variances, not {show(cov)}."
        )
    corr = matrix[[0, 1], [1, 0]] / np.sqrt(matrix.diagonal()).prod()
    if abs(corr[0] - corr[1]) > 1e-8 or abs(corr[0]) > 1 + 1e-12:
        raise DataError(
            "cov must be symmetric, with a correlation between -1 and 1, but it is "
            f"{matrix.tolist()}. Check it against its source."
        )
    variances = {}
    for side, value, k in zip(("ref", "test"), within, replicates, strict=True):
        name = f"var_within_{side}"
        if (value is None) != (k == 1):
            problem = "is missing" if value is None else "is given"
            raise DataError(
                f"{name} {problem}, but n_replicates for that method is {k}. Give a within-subject "
                "variance for each replicated method and no other; n_replicates can be a pair "
                "(reference, test)."
            )
        none = value is None or (np.ndim(value) == 0 and value == 0)
        variances[f"within_{side}"] = np.float64(
            0 if none else check_between(name, value, 0, np.inf)
        )
    return balanced(
        n,
        replicates,
        mean_ref=mean_ref,
        mean_diff=mean_test - mean_ref,
        var_ref=matrix[0, 0],
        cross=matrix[0, 1],
        var_test=matrix[1, 1],
        **variances,
    )
