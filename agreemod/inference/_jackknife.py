"""The jackknife, with limits that allow for the skewness and the tails of the units' influence."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import special

from agreemod.data._types import Array
from agreemod.inference._parameters import IDENTITY, Parameter, Scale

# Moves below this share of the values are rounding error.
_ROUNDING = 1e-13


def _centred(values: Array, counts: Array) -> Array:
    """Return each deletion's influence: the mean of its column less itself, or 0 if it failed."""
    weights = counts * np.isfinite(values)
    values = np.where(weights > 0, values, 0)
    mean = (weights * values).sum(0) / np.maximum(weights.sum(0), 1)
    moves = np.where(weights > 0, mean - values, 0.0)
    return np.where(abs(moves).max(0) > _ROUNDING * abs(values).max(0), moves, 0.0)


class Jackknife:
    """The spread of some estimates over deletions, each on its own scale.

    Attributes
    ----------
    values : (deletions, parameters)
        The estimates without each unit.
    failed : (parameters,)
        The deletions that gave no estimate, and are left out.
    influence : (deletions, parameters)
        How far each unit raises each estimate, on its scale.
    se, skewness, df : (parameters,)
        The standard error on that scale, the skewness of the influence, and the degrees of
        freedom that its kurtosis leaves the standard error.
    """

    def __init__(
        self,
        parameters: Sequence[Parameter],
        estimate: Array,
        values: Array,
        counts: Array | None = None,
    ) -> None:
        self.estimate, self.values = estimate, values
        self._counts = counts = np.ones((len(values), 1)) if counts is None else counts[:, None]
        usable = np.isfinite(values)
        self.n = np.maximum((counts * usable).sum(0), 2)
        self.failed = (counts * ~usable).sum(0)
        self.influence = _centred(values, counts)
        plain = self._moments(self.influence)[0]
        self.scales = [p.scale.near(estimate[j], plain[j]) for j, p in enumerate(parameters)]
        for scale, columns in self._by_scale():
            with np.errstate(all="ignore"):
                moved = scale.forward(values[:, columns])
            lost = (np.isfinite(moved) != usable[:, columns]).any(0)
            for j in columns[lost]:
                self.scales[j] = IDENTITY
            if scale != IDENTITY and not lost.all():
                self.influence[:, columns[~lost]] = _centred(moved[:, ~lost], counts)
        self.se, self.skewness, kurtosis = self._moments(self.influence)
        # Satterthwaite's: a variance of n values has relative variance (k - (n-3)/(n-1)) / n.
        n = self.n
        self.df = np.minimum(n - 1, 2 * n / np.maximum(kurtosis - (n - 3) / (n - 1), 1e-9))

    def _by_scale(self) -> list[tuple[Scale, Array]]:
        """Group the parameters by scale, since a batch of outcomes has thousands on one."""
        columns: dict[Scale, list[int]] = {}
        for j, scale in enumerate(self.scales):
            columns.setdefault(scale, []).append(j)
        return [(scale, np.array(positions)) for scale, positions in columns.items()]

    def _moments(self, influence: Array) -> tuple[Array, Array, Array]:
        size = abs(influence).max(0)
        unit = influence / np.where(size > 0, size, 1)
        squares = self._counts * unit * unit
        second = squares.sum(0) / self.n
        safe = np.where(second > 0, second, 1)
        third, fourth = (squares * unit).sum(0), (squares * unit * unit).sum(0)
        se = size * np.sqrt((self.n - 1) * second)
        return se, third / self.n / safe**1.5, fourth / self.n / safe**2

    @cached_property
    def cov(self) -> Array:
        """The covariance of the estimates, in their own units."""
        slopes = [s.slope(value) for s, value in zip(self.scales, self.estimate, strict=True)]
        moves = self.influence * np.sqrt((self.n - 1) / self.n) / slopes
        undefined = np.isnan(self.estimate)
        return np.where(undefined | undefined[:, None], np.nan, (self._counts * moves).T @ moves)

    @property
    def acceleration(self) -> Array:
        """Efron's acceleration, for the BCa bootstrap."""
        return self._moments(_centred(self.values, self._counts))[1] / (6 * np.sqrt(self.n))

    def limits(self, tail: float) -> Array:
        """Return limits that each leave `tail` outside, as (parameters, 2)."""
        quantile, z = -special.stdtrit(self.df, tail), -special.ndtri(tail)
        # A sample that is short of its long tail understates the estimate and its error at once.
        # The Cornish-Fisher term of a t statistic (Johnson 1978) lengthens that side for it.
        skew = self.skewness * (2 * z**2 + 1) / (6 * np.sqrt(self.n))
        deviates = np.column_stack([np.minimum(skew, 0) - quantile, np.maximum(skew, 0) + quantile])
        limits = self.se[:, None] * deviates
        for scale, columns in self._by_scale():
            limits[columns] = scale.back(
                scale.forward(self.estimate[columns, None]) + limits[columns]
            )
        return limits
