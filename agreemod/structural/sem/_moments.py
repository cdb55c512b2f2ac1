"""The sufficient statistics of a structural model, from readings or from a paper's summary."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from agreemod.data._errors import DataError, check_between, check_count, show
from agreemod.data._measurements import Measurements
from agreemod.data._types import Array
from agreemod.inference._grams import Sums, Weighted, inverse, regress, trace

# What identifies the model. With both methods replicated it has an "equation" error or is an
# exact "line". Otherwise it is a line with only "ref" or "test" replicated, or a known "ratio".
Form: TypeAlias = Literal["equation", "line", "ref", "test", "ratio"]
Names: TypeAlias = tuple[str, ...]
RANDOM = ("mean_ref", "mean_diff", "var_ref", "cross", "var_test", "within_ref", "within_test")


@dataclass(frozen=True)
class StructuralMoments:
    """Moments of the subjects' means, and the variances of replicates. Each can be an array.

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


def balanced(n: int, replicates: tuple[int, int], **statistics: Any) -> StructuralMoments:
    """Return the moments of a complete design, given those in `RANDOM`."""
    k_ref, k_test = replicates
    return StructuralMoments(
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


def from_published(
    means: tuple[Any, Any], cov: Any, within: tuple[Any, Any], n: int, replicates: tuple[int, int]
) -> StructuralMoments:
    """Check the summary statistics that a user took from a paper, and return their moments."""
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
        no_error = value is None or (np.ndim(value) == 0 and value == 0)
        variances[f"within_{side}"] = np.float64(
            0 if no_error else check_between(name, value, 0, np.inf)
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


_MOST_LEVELS = 100


def _indicators(data: Measurements, role: str) -> Array:
    factor = data.factors.get(role)
    if factor is None:
        return np.empty((data.nobs, 0))
    if len(factor) > _MOST_LEVELS:
        raise DataError(
            f"Column {show(factor.name)} has {len(factor):,} different values, too many for "
            f"{role}=. Check that it is the right column."
        )
    return np.eye(len(factor))[factor.codes]


class Reduction:
    """Reduces readings to moments, for any weighting of subjects who have both methods.

    The readings fall into two independent strata: replicates about their mean, and the subjects'
    means. Each is regressed on its own sequence and period effects, and loses their degrees of
    freedom.
    """

    def __init__(self, data: Measurements, reference: int) -> None:
        n, subject = len(data.subject), data.subject.codes
        periods, sequences = _indicators(data, "period"), np.zeros((n, 0))
        if "sequence" in data.factors:
            sequences = _indicators(data, "sequence")[np.unique(subject, return_index=True)[1]]
        self._counts = data.counts[:, [reference, 1 - reference]]
        self._centres, self._rounding, self._within, cells = [], [], [], []
        for code, counts in zip((reference, 1 - reference), self._counts.T, strict=True):
            rows = data.method.codes == code
            y, owner = data.y[rows], subject[rows]
            self._centres.append(y.mean())
            self._rounding.append((4 * np.finfo(float).eps * abs(y).max()) ** 2)
            columns = np.column_stack([periods[rows], y - y.mean()])
            means = np.column_stack([np.bincount(owner, c, n) / counts for c in columns.T])
            cells.append(means)
            self._within.append((owner, columns - means[owner]))
        ref, test = cells
        self.means = np.column_stack([ref[:, -1], test[:, -1]])
        self._between = np.column_stack(
            [np.ones(n), sequences, ref[:, :-1], test[:, :-1], self.means]
        )
        self._by_period = "period" in data.factors
        # Without the periods, giving each sequence equal weight cancels their effects.
        shifts = (
            (test - ref)[:, :-1] if self._by_period else sequences - 1 / (sequences.shape[1] or 1)
        )
        self._contrast = np.column_stack([np.ones(n), shifts, test[:, -1] - ref[:, -1]])
        self._periods = np.stack([ref[:, :-1], test[:, :-1]]) - 1 / (periods.shape[1] or 1)
        self.cost = data.nobs * self._between.shape[1]

    def _variance(self, side: int, residual: Array, total: Array, df: Array) -> Array:
        """Divide a sum of squares, calling it zero if it is only rounding error."""
        nonzero = (df > 0) & (residual > 1e-13 * total + df * self._rounding[side])
        return np.where(nonzero, residual / np.maximum(df, 1), 0)

    def _means(
        self, sums: Sums, grams: list[Array], within: list[Array], var_diff: Array
    ) -> tuple[Array, Array, Array]:
        """Estimate the mean difference and the period effects from within-subject contrasts.

        Returns the coefficients, the effective number of subjects, and where they are estimable.
        """
        # A difference of means has this precision beside a single reading's.
        precision = 1 / (1 / self._counts).sum(1).mean()
        paired = precision * sums.gram(self._contrast)
        gram = paired.copy()
        if self._by_period:
            gram[:, 1:, 1:] += grams[0] + grams[1]
        inverted = inverse(gram[:, :-1, :-1])
        first = inverted[:, 0]
        estimable = abs((first * gram[:, 0, :-1]).sum(1) - 1) < 1e-6

        def variance(vector: Array, part: Array) -> Array:
            return np.einsum("bi,bij,bj->b", vector, part[:, :-1, :-1], vector)

        share = precision * variance(first, paired)
        if self._by_period:
            extra = sum(w * variance(first[:, 1:], g) for w, g in zip(within, grams, strict=True))
            share = share + extra / np.where(var_diff > 0, var_diff, np.inf)
        coefficients = (inverted @ gram[:, :-1, -1:])[:, :, 0]
        return coefficients, 1 / np.where(estimable, share, np.nan), estimable

    def summed(self, sums: Sums) -> StructuralMoments:
        """Return the moments of each reweighting or deletion of the subjects."""
        n, gram = sums.total(np.ones(len(self.means))), sums.gram(self._between)
        residual, inverted, rank = regress(gram, 2)
        df, statistics, grams = n - rank, {}, []
        for side, name in enumerate(("ref", "test")):
            at, counts = side - 2, self._counts[:, side]
            statistics[f"var_{name}"] = self._variance(
                side, residual[:, at, at], gram[:, at, at], df
            )
            leverage = trace(inverted, sums.gram(self._between[:, :-2] / np.sqrt(counts)[:, None]))
            statistics[f"share_{name}"] = (sums.total(1 / counts) - leverage) / np.maximum(df, 1)
            owner, deviations = self._within[side]
            grams.append(sums.gram(deviations, owner))
            scatter, _, df_periods = regress(grams[-1], 1)
            statistics[f"df_{name}"] = df_within = sums.total(counts - 1) - df_periods
            total = grams[-1][:, -1, -1]
            statistics[f"within_{name}"] = self._variance(side, scatter[:, 0, 0], total, df_within)
        cross = residual[:, 0, 1] / np.maximum(df, 1)
        var_diff = statistics["var_ref"] + statistics["var_test"] - 2 * cross
        within = [statistics["within_ref"], statistics["within_test"]]
        effects, n_effective, estimable = self._means(sums, grams, within, var_diff)
        level = sums.total(self.means[:, 0])
        if self._by_period:
            periods = np.column_stack([sums.total(column) for column in self._periods[0].T])
            level = level - (periods * effects[:, 1:]).sum(1)
        offset = self._centres[1] - self._centres[0]
        return StructuralMoments(
            mean_ref=self._centres[0] + level / n,
            mean_diff=np.where(estimable, offset + effects[:, 0], np.nan),
            cross=cross,
            n_effective=n_effective,
            df=df,
            **statistics,
        )

    def moments(self) -> StructuralMoments:
        """Return the moments of the data as they are."""
        batch = self.summed(Weighted(np.ones((1, len(self.means)))))
        single: dict[str, Any] = {f.name: getattr(batch, f.name)[0] for f in fields(batch)}
        # Shifted, so that equal replicates give exactly zero.
        shares = 1 / self._counts - 1 / self._counts[0]
        return replace(StructuralMoments(**single), spread=np.cov(shares.T, ddof=0))
