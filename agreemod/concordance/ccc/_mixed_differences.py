"""The difference between two readings under a fitted mixed model."""

from typing import Any

import numpy as np
from scipy import linalg

from agreemod.concordance.ccc._adapter import ImpliedCovariance, MixedComponents
from agreemod.concordance.ccc._difference_source import Differences, contrast_keys
from agreemod.data._profile import Profile
from agreemod.data._types import Array
from agreemod.inference._delta import Components
from agreemod.inference._pivots import correlated_normals, squared_length_pivot
from agreemod.mixed.linear._problem import Estimates, LinearFit


class MixedDifferences(Differences):
    """A pair's contrasts at the profile's patterns, with the model's covariance parameters."""

    def __init__(
        self, fit: LinearFit, profile: Profile, readings: ImpliedCovariance, first: int, second: int
    ) -> None:
        self._fit, self._readings, self._pair = fit, readings, (first, second)
        self._profile = profile
        # Sorting the patterns makes the draws independent of the order of the data's rows.
        rows = (profile.rows[second] - profile.rows[first])[profile.weights > 0]
        rows, which = np.unique(rows, axis=0, return_inverse=True)
        self.weights = np.bincount(which.ravel(), profile.weights[profile.weights > 0])
        used, root = np.abs(rows).max(0) > 0, np.sqrt(self.weights)[:, None]
        used[0] |= not used.any()
        loadings, upper = np.linalg.qr(root * rows[:, used])
        self.loadings, self._basis = loadings / root, np.zeros((len(upper), len(used)))
        self._basis[:, used] = upper
        self._values, self._cov = fit.contrast(self._basis)
        self.point = self._parts(fit.theta, self._values)
        self.cov = linalg.block_diag(fit.cov_theta, self._cov)
        self.n_units, self.cost = len(fit.structure.subject), fit.problem.resample_cost
        self.simulation_cost = len(fit.problem.y) * (len(fit.beta) + 1)
        self.rounding, self.has_pivots = 1e-10 * fit.problem.scale, True

    def _parts(self, theta: Array, values: Array) -> dict[str, Any]:
        keys = [*self._fit.structure.names, *contrast_keys(len(self._basis))]
        return dict(zip(keys, [*theta.T, *values.T], strict=True))

    def _of(self, fits: Estimates) -> Components:
        return self._parts(fits.theta, fits.contrast(self._basis)[0])

    def variance(self, parts: Components) -> Any:
        return self._readings.difference(parts, *self._pair)

    def reweighted(self, weights: Array) -> Components:
        return self._of(self._fit.reweighted(weights))

    def simulated(self, rng: np.random.Generator, size: int) -> Components:
        return self._of(self._fit.simulated(rng, size))

    def pivots(self, rng: np.random.Generator, size: int) -> Components:
        fit, profile = self._fit, self._profile
        names, n = fit.structure.names, fit.structure.errors.stop
        parts = MixedComponents(fit, profile.spread(), profile.means.mean(0)).pivots(rng, size)
        theta = np.column_stack([parts[name] for name in names])
        # Pivots centre on estimates that ignore the bounds at zero. Where holding a variance
        # there has raised this one, its bound must rise with it.
        free = self.variance(dict(zip(names, fit.unconstrained()[0], strict=True)))
        if (fit.theta == 0).any() and 0 < free < self.variance(self.point):
            theta[:, :n] *= self.variance(self.point) / free
        errors, noise = correlated_normals(rng, self._cov, size), np.trace(self._cov)
        if noise > 0:
            drawn = theta[:, :n] @ fit.variance_slopes(self._basis)[:n]
            errors *= np.sqrt(np.maximum(drawn, 0) / noise)[:, None]
        values = self._values - errors
        length = np.maximum(np.linalg.norm(values, axis=1), np.finfo(float).tiny)
        stretch = np.sqrt(squared_length_pivot(self._values, errors)) / length
        return self._parts(theta, values) | {"stretch": stretch}
