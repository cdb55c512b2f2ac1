"""The distribution of the difference between two readings that a CCC fit implies."""

from functools import cached_property
from typing import Any

import numpy as np
from typing_extensions import override

from agreemod.data._types import Array
from agreemod.inference._delta import Components, stack
from agreemod.inference._differences import DifferenceSource, NormalMixtures
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._sources import CHANCE_OF_SINGLES, Deletions, Derivations, Source

_MOST_PATTERNS = 128


def contrast_keys(size: int) -> list[str]:
    """Name the components that hold the contrasts."""
    return [f"contrast {i}" for i in range(size)]


class PairSource(DifferenceSource):
    """The second method's reading minus the first's, on one subject at one time.

    It is normal at each covariate pattern, with mean ``loadings @ contrasts``. The loadings are
    orthonormal under the patterns' `weights`, so ``|contrasts|**2`` is the mean squared bias.
    The estimator's `components` hold those contrasts and whatever gives the variance, and all
    refits are theirs. A subclass writes `variance` and `pivots`.

    Attributes
    ----------
    weights : (patterns,)
    loadings : (patterns, contrasts)
    rounding : float
        A bias below this is rounding error, if the differences do not vary.
    """

    weights: Array
    loadings: Array
    rounding = 0.0
    chance = CHANCE_OF_SINGLES

    def __init__(self, components: Source) -> None:
        self._components, self.point = components, components.point
        self.n_units, self.unit = components.n_units, components.unit

    @property
    @override
    def cov(self) -> Array:  # type: ignore[override]
        return self._components.cov

    @override
    def reweighted(self, weights: Array) -> Components:
        return self._components.reweighted(weights)

    @override
    def leave_out(self) -> Deletions:
        return self._components.deletions

    @cached_property
    @override
    def refitted_deletions(self) -> Deletions:
        return self._components.refitted_deletions

    @override
    def bootstrap_draws(self, options: MonteCarlo) -> Components:
        return self._components.bootstrap_draws(options)

    @override
    def simulation_draws(self, options: MonteCarlo) -> Components:
        return self._components.simulation_draws(options)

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

    def scaled_contrasts(self, parts: Components) -> Array:
        """Return the contrasts, rescaled so that their squares sum to the mean squared bias.

        The squared length of a pivot counts the noise twice, so pivots bring a factor, the
        component ``stretch``, that corrects it.
        """
        return self.contrasts(parts) * np.reshape(parts.get("stretch", 1.0), (-1, 1))

    @property
    def is_mixture(self) -> bool:
        """Whether the distribution depends on the covariates or the time."""
        return len(self.weights) > 1

    @cached_property
    @override
    def fitted(self) -> NormalMixtures:
        """The estimated distribution."""
        means = self.contrasts(self.point) @ self.loadings.T
        sds = np.sqrt(np.maximum(self.variances(self.point, np.arange(len(self.weights))), 0))
        if not sds.any():
            means[np.abs(means) < self.rounding] = 0
        return NormalMixtures(means, sds + 0 * means, self.weights)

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
        """Summarise each bin of patterns.

        That is its weight, the mean and the scatter of its loadings, its most typical pattern,
        and the ratio of its variance to that pattern's.
        """
        weights, bins = np.bincount(self._codes, self.weights), []
        variances = self.fitted.sds[0] ** 2
        for code, total in enumerate(weights):
            rows = np.flatnonzero(self._codes == code)
            loadings, shares = self.loadings[rows], self.weights[rows] / total
            centre, variance = shares @ loadings, shares @ variances[rows]
            typical = rows[abs(variances[rows] - variance).argmin()]
            ratio = variance / variances[typical] if variances[typical] else 1.0
            bins.append(
                (centre, (loadings - centre).T * shares @ (loadings - centre), typical, ratio)
            )
        centres, scatters, patterns, ratios = map(np.array, zip(*bins, strict=True))
        return weights, centres, scatters, patterns, ratios

    @override
    def distribution(self, parts: Components) -> NormalMixtures:
        """Turn draws of the components into distributions."""
        weights, centres, scatters, patterns, ratios = self._bins
        values = self.scaled_contrasts(parts)
        variance = np.maximum(self.variances(parts, patterns), 0) * ratios
        # The spread of the biases within a bin joins its variance.
        spread = np.column_stack([(values @ scatter * values).sum(1) for scatter in scatters])
        return NormalMixtures(
            values @ centres.T, np.sqrt(variance + np.maximum(spread, 0)), weights
        )

    def bias(self, parts: Components) -> Array:
        """Return the mean difference over all the patterns."""
        return self.contrasts(parts) @ (self.weights @ self.loadings)

    def sd(self, parts: Components) -> Array:
        """Return the SD of a difference, including the spread of the patterns' biases."""
        variance = np.maximum(np.atleast_1d(self.variance(parts)), 0)
        if not self.is_mixture:
            return np.sqrt(variance)
        # The mean of the loadings has length one, or less if a pattern's bias is fixed at zero.
        contrasts, mean = self.scaled_contrasts(parts), self.weights @ self.loadings
        return np.sqrt(variance + np.maximum((contrasts**2).sum(1) - (contrasts @ mean) ** 2, 0))

    def msd(self, parts: Components) -> Array:
        """Return the mean squared difference."""
        return np.maximum(self.variance(parts), 0) + (self.scaled_contrasts(parts) ** 2).sum(1)

    @property
    @override
    def derived(self) -> Derivations:
        return {**super().derived, "bias": self.bias, "sd": self.sd, "msd": self.msd}
