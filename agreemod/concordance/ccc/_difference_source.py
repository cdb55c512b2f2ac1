"""The distribution of the difference between two readings that a fit implies."""

from functools import cached_property
from typing import Any

import numpy as np

from agreemod.data._types import Array
from agreemod.inference._delta import Components, stack
from agreemod.inference._deviation_bounds import Normals
from agreemod.inference._sources import CHANCE_OF_SINGLES, Source

_MOST_PATTERNS = 128


def contrast_keys(size: int) -> list[str]:
    """Name the components that hold the contrasts."""
    return [f"contrast {i}" for i in range(size)]


class Differences(Source):
    """The second method's reading minus the first's, on one subject at one time.

    It is normal at each covariate pattern, with mean ``loadings @ contrasts``. The loadings are
    orthonormal under the patterns' `weights`, so ``|contrasts|**2`` is the mean squared bias.

    Attributes
    ----------
    weights : (patterns,)
    loadings : (patterns, contrasts)
    rounding : float
        A bias below this is rounding error, if the differences do not vary.
    has_pivots : bool
    """

    weights: Array
    loadings: Array
    rounding = 0.0
    has_pivots = False
    chance = CHANCE_OF_SINGLES

    def variance(self, parts: Components) -> Any:
        """Return the variance about the patterns' biases, averaged over them."""
        raise NotImplementedError

    def variances(self, parts: Components, patterns: Array) -> Array:
        """Return the variance at some patterns, as (draws, patterns); one column if all agree."""
        return np.reshape(self.variance(parts), (-1, 1))

    @property
    def df(self) -> float:
        """The number of independent sets of differences, less one."""
        return self.n_units - 1.0

    def bias_df(self) -> float:
        """Return the degrees of freedom of the mean bias's standard error."""
        return self.df

    def contrasts(self, parts: Components) -> Array:
        """Return the contrasts, as (draws, contrasts)."""
        return np.atleast_2d(stack({k: parts[k] for k in contrast_keys(self.loadings.shape[1])}))

    def sized(self, parts: Components) -> Array:
        """Return the contrasts with the length that their squares need.

        The length of a pivot counts the noise twice, so pivots come with one that does not.
        """
        return self.contrasts(parts) * np.reshape(parts.get("stretch", 1.0), (-1, 1))

    @property
    def is_mixture(self) -> bool:
        """Whether the distribution depends on the covariates or the time."""
        return len(self.weights) > 1

    @cached_property
    def fitted(self) -> Normals:
        """The estimated distribution."""
        means = self.contrasts(self.point) @ self.loadings.T
        sds = np.sqrt(np.maximum(self.variances(self.point, np.arange(len(self.weights))), 0))
        if not sds.any():
            means[np.abs(means) < self.rounding] = 0
        return Normals(means, sds + 0 * means, self.weights)

    @cached_property
    def _codes(self) -> Array:
        """Give patterns of like bias and like spread one code, if they are many."""
        if len(self.weights) <= _MOST_PATTERNS:
            return np.arange(len(self.weights))
        axes = [x for x in (self.fitted.means[0], self.fitted.sds[0]) if np.ptp(x) > 0]
        size = int(_MOST_PATTERNS ** (1 / max(len(axes), 1)))
        grid, codes = np.linspace(0, 1, size // 2 + 1)[1:-1], np.zeros(len(self.weights), int)
        for x in axes:
            edges = np.sort([*np.quantile(x, grid), *(x.min() + np.ptp(x) * grid)])
            codes = codes * size + np.searchsorted(edges, x)
        return np.unique(codes, return_inverse=True)[1]

    @cached_property
    def _bins(self) -> tuple[Array, Array, Array, Array, Array]:
        """Each bin's weight, mean loading, scatter, typical pattern, and variance over that's."""
        weights, found = np.bincount(self._codes, self.weights), []
        variances = self.fitted.sds[0] ** 2
        for code, total in enumerate(weights):
            rows = np.flatnonzero(self._codes == code)
            loadings, shares = self.loadings[rows], self.weights[rows] / total
            centre, variance = shares @ loadings, shares @ variances[rows]
            typical = rows[abs(variances[rows] - variance).argmin()]
            ratio = variance / variances[typical] if variances[typical] else 1.0
            found.append(
                (centre, (loadings - centre).T * shares @ (loadings - centre), typical, ratio)
            )
        centres, scatters, patterns, ratios = map(np.array, zip(*found, strict=True))
        return weights, centres, scatters, patterns, ratios

    def normals(self, parts: Components) -> Normals:
        """Turn draws of the components into distributions."""
        weights, centres, scatters, patterns, ratios = self._bins
        values = self.sized(parts)
        variance = np.maximum(self.variances(parts, patterns), 0) * ratios
        # The spread of the biases within a bin joins its variance.
        spread = np.column_stack([(values @ scatter * values).sum(1) for scatter in scatters])
        return Normals(values @ centres.T, np.sqrt(variance + np.maximum(spread, 0)), weights)
