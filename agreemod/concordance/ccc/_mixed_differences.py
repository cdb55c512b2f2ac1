"""The difference between two readings under a fitted mixed model."""

from dataclasses import replace
from typing import Any

import numpy as np

from agreemod.concordance.ccc._difference_source import Differences, contrast_keys
from agreemod.concordance.ccc._refits import Refits, SharedComponents
from agreemod.data._profile import Profile
from agreemod.data._types import Array
from agreemod.inference._delta import Components
from agreemod.inference._pivots import correlated_normals, squared_length_pivot
from agreemod.inference._sources import CHANCE
from agreemod.mixed.covariance._implied import Implied
from agreemod.mixed.linear._components import MixedComponents
from agreemod.mixed.linear._fit import LinearFit


def _some(profile: Profile, patterns: Array) -> Profile:
    """Keep some of a profile's patterns, with equal weights."""
    (k, m, _), grid = profile.rows.shape, profile.grid
    if grid is not None:
        grid = grid.iloc[(m * np.arange(k)[:, None] + patterns).ravel()].reset_index(drop=True)
    weights = np.full(len(patterns), 1 / len(patterns))
    return replace(profile, rows=profile.rows[:, patterns], weights=weights, grid=grid)


class MixedDifferences(SharedComponents, Differences):
    """A pair's contrasts at the profile's patterns, with the model's covariance parameters."""

    def __init__(
        self,
        fit: LinearFit,
        refits: Refits,
        profile: Profile,
        implied: Implied,
        pair: tuple[int, int],
    ) -> None:
        self._profile, self._implied, self._pair = profile, implied, pair
        self._chosen: dict[bytes, Implied] = {}
        seen = np.flatnonzero(profile.weights > 0)
        rows = (profile.rows[pair[1]] - profile.rows[pair[0]])[seen]
        theta = dict(zip(fit.structure.names, fit.theta, strict=True))
        spreads = implied.differences(theta, *pair)[seen] if implied.varies else np.zeros(len(seen))
        self._varies = np.ptp(spreads) > 1e-9 * spreads.max()
        # Sorting the patterns makes the draws independent of the order of the data's rows.
        kinds = np.column_stack([rows, spreads * self._varies])
        _, first, which = np.unique(kinds, axis=0, return_index=True, return_inverse=True)
        rows, self._patterns = rows[first], seen[first]
        self.weights = np.bincount(which.ravel(), profile.weights[seen])
        used, root = np.abs(rows).max(0) > 0, np.sqrt(self.weights)[:, None]
        used[0] |= not used.any()
        loadings, upper = np.linalg.qr(root * rows[:, used])
        self.loadings, self._basis = loadings / root, np.zeros((len(upper), len(used)))
        self._basis[:, used] = upper
        contrasts = dict(zip(contrast_keys(len(upper)), self._basis, strict=True))
        super().__init__(fit, refits, contrasts=contrasts)
        if pair[0] != pair[1] and fit.structure.n_rows > len(profile.rows) * self.n_units:
            self.chance = CHANCE
        self.rounding, self.has_pivots = 1e-10 * fit.problem.scale, not fit.structure.no_pivots

    @property
    def df(self) -> float:
        # A cluster's effect cancels in a difference.
        return len(self.fit.structure.subject) - 1.0

    def bias_df(self) -> float:
        return max(self.fit.satterthwaite(self.weights @ self.loadings @ self._basis), 1.0)

    def variance(self, parts: Components) -> Any:
        return self._implied.difference(parts, *self._pair)

    def variances(self, parts: Components, patterns: Array) -> Array:
        if not self._varies:
            return super().variances(parts, patterns)
        if (key := patterns.tobytes()) not in self._chosen:
            some = _some(self._profile, self._patterns[patterns])
            self._chosen[key] = Implied(self.fit.structure, some)
        return np.atleast_2d(self._chosen[key].differences(parts, *self._pair))

    def pivots(
        self, rng: np.random.Generator, size: int, linked: float | None = None
    ) -> dict[str, Array]:
        fit, profile = self.fit, self._profile
        names, n = fit.structure.names, fit.structure.errors.stop
        parts = MixedComponents(fit, profile.spread(), profile.means.mean(0)).pivots(rng, size)
        theta = fit.structure.theta(parts)
        # Pivots centre on estimates that ignore the bounds at zero. Where holding a variance
        # there has raised this one, its bound must rise with it.
        free = self.variance(dict(zip(names, fit.unconstrained()[0], strict=True)))
        if (fit.theta == 0).any() and 0 < free < self.variance(self.point):
            theta[:, :n] *= self.variance(self.point) / free
        estimate, cov = fit.contrast(self._basis)
        errors, noise = correlated_normals(rng, cov, size), np.trace(cov)
        if noise > 0:
            drawn = theta[:, :n] @ fit.variance_slopes(self._basis)[:n]
            errors *= np.sqrt(np.maximum(drawn, 0) / noise)[:, None]
        values = estimate - errors
        length = np.maximum(np.linalg.norm(values, axis=1), np.finfo(float).tiny)
        stretch = np.sqrt(squared_length_pivot(estimate, errors)) / length
        return dict(zip(self.point, [*theta.T, *values.T], strict=True)) | {"stretch": stretch}
