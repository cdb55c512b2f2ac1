"""Bias and spread as straight lines in the magnitude (Bland and Altman 1999)."""

from dataclasses import dataclass

import numpy as np

from agreemod.data._errors import DataError
from agreemod.data._types import Array
from agreemod.deviation._differences import Differences

FEWEST_FOR_TREND = 5
# A normal variable's SD, over its mean absolute deviation.
_HALF_NORMAL = np.sqrt(np.pi / 2)


def _line(sums: Array) -> Array:
    """Solve for the level and the slope, from weighted sums of 1, x, x**2, y and x * y."""
    total, x, xx, y, xy = sums
    spread = xx - x**2 / total
    slope = (xy - x * y / total) / np.where(spread > 1e-12 * total, spread, np.nan)
    return np.array([(y - slope * x) / total, slope])


@dataclass(frozen=True)
class Trend:
    """Least-squares lines through the differences, and through their absolute residuals.

    Every subject has the same weight. The coefficients are the bias at `centre`, its slope, the
    SD at `centre` and its slope.
    """

    found: Differences
    centre: float
    unit: float
    x: Array

    @classmethod
    def of(cls, found: Differences) -> "Trend":
        """Centre and scale the magnitudes, or refuse those that cannot carry a line."""
        assert found.magnitude is not None
        means = found.average(found.magnitude)
        if len(means) < FEWEST_FOR_TREND:
            raise DataError(
                f"Too few pairs for trend=True: it needs {FEWEST_FOR_TREND} subjects, and there "
                f"are {len(means)}. Leave out trend."
            )
        ordered, unit = np.sort(means), float(np.ptp(found.magnitude))
        if min(np.ptp(ordered[1:]), np.ptp(ordered[:-1])) <= 1e-5 * unit:
            raise DataError(
                "trend=True needs subjects of different magnitudes, but all of them, or all but "
                "one, have the same mean reading. Check the data, or leave out trend."
            )
        centre = float(means.mean())
        return cls(found, centre, unit, (found.magnitude - centre) / unit)

    def _terms(self, weights: Array, y: Array) -> list[Array]:
        wx = weights * self.x
        return [weights, wx, wx * self.x, weights * y, wx * y]

    def _fit(self, weights: Array) -> tuple[Array, Array, Array]:
        """Return the coefficients in x, and the two responses; the bias is about its median."""
        y = self.found.values - np.median(self.found.values)
        bias = _line(np.array([term.sum(-1) for term in self._terms(weights, y)]))
        sizes = np.abs(y - bias[0][..., None] - bias[1][..., None] * self.x)
        sizes = _HALF_NORMAL * sizes * (sizes.max(-1, keepdims=True) > 100 * self.found.rounding)
        sd = _line(np.array([term.sum(-1) for term in self._terms(weights, sizes)]))
        return np.concatenate([bias, sd]).T, y, sizes

    @property
    def _units(self) -> Array:
        return np.array([1, self.unit, 1, self.unit])

    def coefficients(self, weights: Array | None = None) -> Array:
        """Fit the study, or a batch with each subject counted ``weights[resample]`` times."""
        found = self.found
        each = found.weights if weights is None else found.weights * weights[:, found.subject]
        return self._fit(each)[0] / self._units + [np.median(found.values), 0, 0, 0]

    def least_covariance(self, coef: Array) -> Array:
        """Return the covariance if every difference were normal and independent of the others."""
        design = np.column_stack([np.ones(len(self.x)), self.x])
        weighted = design.T * self.found.weights
        sds = np.maximum(design @ (coef * self._units)[2:], 0)
        root = np.linalg.solve(weighted @ design, weighted * sds) / self._units[:2, None]
        return np.kron(np.diag([1, _HALF_NORMAL**2 - 1]), root @ root.T)

    def without_each(self, *, moved: bool) -> Array:
        """Return how the coefficients change without each subject, in one step from the fit.

        The SD's line keeps the residuals, as HC3 does, unless they are `moved` with the bias.
        That matters only if the differences are skewed.
        """
        found = self.found
        coef, *responses = self._fit(found.weights)
        lines = []
        for y in responses:
            own = np.array([np.bincount(found.subject, t) for t in self._terms(found.weights, y)])
            lines.append(_line(own.sum(1, keepdims=True) - own))
        change = np.concatenate(lines).T - coef
        if moved:
            sign = np.sign(responses[0] - coef[0] - coef[1] * self.x) * (responses[1] > 0)
            slopes = [self._terms(found.weights, -_HALF_NORMAL * s) for s in (sign, sign * self.x)]
            change[:, 2:] += change[:, :2] @ [_line(np.sum(terms, axis=1)) for terms in slopes]
        return change / self._units

    def covariance(self) -> Array:
        """Return the jackknife's covariance of the coefficients, for fixed residuals."""
        change = self.without_each(moved=False)
        return np.cov(change.T) * (len(change) - 1) ** 2 / len(change)
