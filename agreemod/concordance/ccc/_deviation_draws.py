"""The distribution of the difference between two readings that a fitted mixed model implies."""

from functools import cached_property
from typing import Any

import numpy as np

from agreemod.data._types import Array
from agreemod.inference._delta import Components
from agreemod.inference._deviation_bounds import Normals
from agreemod.inference._pivots import correlated_normals, squared_length_pivot

_MOST_PATTERNS = 128


class ModelDifference:
    """The second method's reading minus the first's, on one subject at one time.

    It is normal at each covariate pattern, with mean ``loadings @ (rows @ beta)``. The loadings
    are orthonormal under the patterns' weights, so ``|rows @ beta|**2`` is the mean squared bias.
    """

    def __init__(self, res: Any, first: int, second: int) -> None:
        self._res, self._fit, self._pair = res, res._fit, (first, second)
        profile = res._profile
        # Sorting the patterns makes the draws independent of the order of the data's rows.
        rows = (profile.rows[second] - profile.rows[first])[profile.weights > 0]
        rows, which = np.unique(rows, axis=0, return_inverse=True)
        self._weights = np.bincount(which.ravel(), profile.weights[profile.weights > 0])
        used, root = np.abs(rows).max(0) > 0, np.sqrt(self._weights)[:, None]
        used[0] |= not used.any()
        loadings, upper = np.linalg.qr(root * rows[:, used])
        self._loadings, self._rows = loadings / root, np.zeros((len(upper), len(used)))
        self._rows[:, used] = upper
        self._values, self._cov = self._fit.contrast(self._rows)

    def _variance(self, parts: Components) -> Array:
        """Sum what the two readings do not share; a subject's and a time's effects cancel."""
        names = self._fit.structure.error_names
        errors = sum(parts[names[j if len(names) > 1 else 0]] for j in self._pair)
        distinct = self._pair[0] != self._pair[1]
        return np.maximum(errors + 2 * distinct * parts.get("var_subject_method", 0.0), 0)

    @property
    def is_mixture(self) -> bool:
        """Whether the bias depends on the covariates or the time."""
        return len(self._weights) > 1

    @property
    def fitted(self) -> Normals:
        """The estimated distribution."""
        means = (self._loadings @ self._values)[None]
        sd = np.sqrt(self._variance(self._res._source.point))
        if sd == 0:
            # Without any error, what is left of an exact zero is rounding.
            means[np.abs(means) < 1e-10 * self._fit.problem.scale] = 0
        return Normals(means, np.full_like(means, sd), self._weights)

    @cached_property
    def _bins(self) -> tuple[Array, Array, Array]:
        """Merge patterns of like bias; return each bin's weight, mean loading and scatter."""
        means, codes = self._loadings @ self._values, np.arange(len(self._weights))
        if len(means) > _MOST_PATTERNS:
            grid = np.linspace(0, 1, _MOST_PATTERNS // 2 + 1)[1:-1]
            edges = np.sort([*np.quantile(means, grid), *(means.min() + np.ptp(means) * grid)])
            codes = np.unique(np.searchsorted(edges, means), return_inverse=True)[1]
        weights, centres, scatters = np.bincount(codes, self._weights), [], []
        for code, total in enumerate(weights):
            loadings, shares = self._loadings[codes == code], self._weights[codes == code] / total
            centres.append(shares @ loadings)
            scatters.append((loadings - centres[-1]).T * shares @ (loadings - centres[-1]))
        return weights, np.array(centres), np.array(scatters)

    def normals(self, draws: Array) -> Normals:
        """Turn rows of (contrasts, variance) into distributions."""
        weights, centres, scatters = self._bins
        values, variance = draws[:, :-1], draws[:, -1:]
        # The spread of the biases within a bin joins its variance.
        spread = np.column_stack([(values @ scatter * values).sum(1) for scatter in scatters])
        return Normals(values @ centres.T, np.sqrt(variance + np.maximum(spread, 0)), weights)

    def pivots(self, rng: np.random.Generator, size: int) -> Array:
        """Draw generalized pivots of the contrasts and the variance."""
        parts = self._res._components.pivots(rng, size)
        errors, noise = correlated_normals(rng, self._cov, size), np.trace(self._cov)
        if noise > 0:
            names = self._fit.structure.names[: self._fit.structure.errors.stop]
            slopes = self._fit.variance_slopes(self._rows)
            drawn = sum(parts[name] * slope for name, slope in zip(names, slopes, strict=False))
            errors *= np.sqrt(np.maximum(drawn, 0) / noise)[:, None]
        # The length of estimate - error counts the noise twice, so it gives only the direction.
        values = self._values - errors
        length = np.maximum(np.linalg.norm(values, axis=1), np.finfo(float).tiny)
        values *= (np.sqrt(squared_length_pivot(self._values, errors)) / length)[:, None]
        return np.column_stack([values, self._variance(parts)])

    def reweighted(self, weights: Array) -> Array:
        """Refit the contrasts and the variance for a batch of subject resamples."""
        res = self._res
        if res.estimator in ("reml", "ml"):
            fits = self._fit.reweighted(weights)
            parts = dict(zip(self._fit.structure.names, fits.theta.T, strict=True))
            return np.column_stack([fits.contrast(self._rows)[0], self._variance(parts)])
        first, second = res.model._data.cell_means()[:, self._pair].T
        bias = weights @ (second - first) / weights.sum(1) / self._loadings[0, 0]
        return np.column_stack([bias, self._variance(res._source.reweighted(weights))])
