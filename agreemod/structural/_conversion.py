"""How single readings scatter about a line, and so how far a converted one may be off."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from agreemod.data._types import Array
from agreemod.structural._points import Points

# The level at which the data overrule the shape of scatter that a model assumes.
_OVERRULED = 0.01
# Ratios of the constant to the proportional part of the SD, at the median level.
_MIXES = np.r_[0, np.geomspace(0.03, 10, 16), np.inf]


def _shape(levels: Array, floor: float) -> Array:
    """Return the SD at each level, up to a factor: level with `floor`, and proportional beyond."""
    return np.ones_like(levels) if np.isinf(floor) else np.hypot(floor, np.maximum(levels, 0))


def _deviance(sizes: Array, shape: Array) -> float:
    """Laplace's, for absolute residuals: outliers sway it less than the normal one."""
    return float(2 * (len(sizes) * np.log((sizes / shape).mean()) + np.log(shape).sum()))


@dataclass(frozen=True)
class Scatter:
    """The residuals about a line, each divided by the shape of the SD at its level.

    Attributes
    ----------
    floor : float
        The level at which the constant and the proportional part of the SD are equal: infinite
        for a constant SD, and 0 for a constant CV.
    sizes : ndarray
        The absolute residuals, sorted, as large as those of single readings would be.
    statistic, pvalue : float
        The evidence against the shape that the model assumes.
    overruled : bool
        Whether `floor` was therefore fitted.
    """

    floor: float
    sizes: Array
    statistic: float
    pvalue: float
    overruled: bool

    @classmethod
    def about(cls, points: Points, residuals: Array, slope: float, assumed: float) -> "Scatter":
        """Describe vertical `residuals`, keeping to the `assumed` floor if the data allow it."""
        # Against x alone, the errors of x would look like a trend.
        levels, sizes = points.x + residuals / (2 * slope) if slope else points.x, abs(residuals)
        floor, statistic, pvalue = assumed, np.nan, np.nan
        if (levels <= 0).any():
            levels = points.x
        if sizes.any() and np.median(levels) > 0 and (points.x >= 0).all():
            floors = _MIXES[int(levels.min() == 0) :] * np.median(levels)
            fits = [_deviance(sizes, _shape(levels, each)) for each in floors]
            gain = max(_deviance(sizes, _shape(levels, assumed)) - min(fits), 0)
            # Laplace's absolute residuals have a CV of 1; rescale for the CV that these have.
            scaled = sizes / _shape(levels, floors[np.argmin(fits)])
            statistic = gain / max(scaled.var(ddof=1) / scaled.mean() ** 2, np.pi / 2 - 1)
            pvalue = special.ndtr(-np.sqrt(statistic))
            floor = floors[np.argmin(fits)] if pvalue < _OVERRULED else assumed
        shape = _shape(levels, floor)
        sizes, lost = sizes / shape, points.averaged_out @ [slope**2, 1] / shape**2
        own = np.mean(sizes**2)
        sizes = sizes * np.sqrt(1 + lost.mean() / own) if own else np.sqrt(lost)
        return cls(floor, np.sort(sizes), statistic, pvalue, floor != assumed)

    @property
    def words(self) -> str:
        """Name the shape."""
        named = {0: "a constant CV", np.inf: "a constant SD"}
        return named.get(self.floor, "an SD with a constant and a proportional part")

    def reach(self, levels: Array, alpha: float, normal: bool) -> tuple[Array, str]:
        """Return the distance from the line that a new reading exceeds with chance `alpha`."""
        n = len(self.sizes)
        # The fitted line has drawn the residuals in by two degrees of freedom.
        sizes, rank = self.sizes * np.sqrt(n / (n - 2)), int(np.ceil((n + 1) * (1 - alpha) - 1e-9))
        size, name = -special.stdtrit(n - 2, alpha / 2) * np.sqrt(np.mean(sizes**2)), "Student's t"
        if not normal and rank <= n:
            size, name = sizes[rank - 1], "the residuals' own quantile"
        elif not normal:
            size, name = max(size, sizes[-1]), "Student's t or the largest residual"
        return size * _shape(levels, self.floor), f"{name}, with {self.words}"
