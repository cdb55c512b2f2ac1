"""The ingredients of an agreement index from a mixed model, and their uncertainty."""

from functools import cached_property

import numpy as np
from scipy import special

from agreemod.data._types import Array
from agreemod.inference._pivots import Strata, correlated_normals, squared_length_pivot
from agreemod.mixed.linear._problem import Estimates, LinearFit


class MixedComponents:
    """A fit's variances, with a sum of squares of fixed effects and a mean.

    Every method gives them as a dict with the keys of ``structure.names``, ``var_method``
    (``|spread @ beta|**2``) and ``mean`` (``centre @ beta``), so that one vectorised index
    serves the estimate, the delta method, the pivots and the bootstraps.
    """

    def __init__(self, fit: LinearFit, spread: Array, centre: Array) -> None:
        self.fit, self._spread, self._centre = fit, spread, centre[None]
        self._rows = np.vstack([spread, centre])
        self._values, self._cov_values = fit.contrast(self._rows)
        self._n_variances = fit.structure.errors.stop
        self.point = {key: float(value[0]) for key, value in self._named(fit.estimates).items()}
        self.point |= dict(zip(fit.structure.names, fit.theta.tolist(), strict=True))

    def _named(self, fits: Estimates) -> dict[str, Array]:
        exact = (fits.theta[:, 1 : self._n_variances] == 0).all(1)
        method = fits.squared_length(self._spread)
        return {
            **dict(zip(self.fit.structure.names, fits.theta.T, strict=True)),
            # Without any error, what is left of an exact zero is rounding.
            "var_method": np.where(exact & (method < 1e-10 * fits.theta[:, 0]), 0, method),
            "mean": fits.contrast(self._centre)[0][:, 0],
        }

    @property
    def noise(self) -> float:
        """What sampling error adds, on average, to the squared differences of methods."""
        return float(np.trace(self._cov_values[:-1, :-1]))

    @cached_property
    def noise_slopes(self) -> Array:
        """The derivative of `noise` with respect to theta."""
        return self.fit.variance_slopes(self._spread)

    @cached_property
    def cov(self) -> Array:
        """The covariance of `point`, in its order."""
        d, cov, n = self._values[:-1], self._cov_values, len(self.fit.theta)
        carry = np.vstack([np.eye(n), -self.noise_slopes, np.zeros(n)])
        result = carry @ self.fit.cov_theta @ carry.T
        with_mean = 2 * d @ cov[:-1, -1]
        quadratic = 4 * d @ cov[:-1, :-1] @ d + 2 * (cov[:-1, :-1] ** 2).sum()
        result[n:, n:] += [[quadratic, with_mean], [with_mean, cov[-1, -1]]]
        return result

    def reweighted(self, weights: Array) -> dict[str, Array]:
        """Refit a batch of subject resamples."""
        return self._named(self.fit.reweighted(weights))

    def simulated(self, rng: np.random.Generator, size: int) -> dict[str, Array]:
        """Refit a batch of data sets drawn from the model."""
        return self._named(self.fit.simulated(rng, size))

    def _strata(self, cov: Array) -> tuple[Strata, Array]:
        """Decorrelate the variances given any serial correlation; also return their slope on it."""
        n = self._n_variances
        slope = cov[:n, n:] / np.diag(cov)[n:]
        given = cov[:n, :n] - slope @ cov[n:, :n]
        return Strata.from_covariance(self.fit.theta[:n], given), slope

    @cached_property
    def strata(self) -> Strata:
        """The mean squares that the estimated variances imply."""
        n = self._n_variances
        return Strata.from_covariance(self.fit.theta[:n], self.fit.cov_theta[:n, :n])

    def method_limits(self, tail: float) -> tuple[float, float]:
        """Bound ``var_method`` on the scale of its root, where it is nearly normal."""
        d, cov = self._values[:-1], self._cov_values[:-1, :-1]
        squared = d @ d
        along = d @ cov @ d / squared if squared > 0 else self.noise / len(d)
        root = np.sqrt(max(squared - (self.noise - along), 0))
        weights = self.noise_slopes[: self._n_variances] @ self.strata.mix
        df = 2 * self.noise**2 / max(((weights * self.strata.se) ** 2).sum(), 1e-300)
        half = -special.stdtrit(max(df, 1), tail) * np.sqrt(along)
        estimate = self.point["var_method"]
        return min(max(root - half, 0) ** 2, estimate), max((root + half) ** 2, estimate)

    def pivots(self, rng: np.random.Generator, size: int, linked: float = 0.0) -> dict[str, Array]:
        """Draw generalized pivots. Single variances can be negative; their sums stay exact."""
        fit, n = self.fit, self._n_variances
        free, cov = fit.unconstrained()
        strata, slope = self._strata(cov)
        rho, se = fit.theta[n:], np.sqrt(np.diag(cov)[n:])
        draws = strata.moved_to(free[:n] - slope @ (free[n:] - rho)).draw(rng, size, linked)
        normal = rng.standard_normal((size, len(rho)))
        rhos = np.tanh(np.arctanh(rho) + normal * se / (1 - rho**2))
        theta = np.column_stack([draws + (rhos - rho) @ slope.T, rhos])
        errors = correlated_normals(rng, self._cov_values, size)
        for part, rows in ((slice(-1), self._spread), (slice(-1, None), self._centre)):
            # The variance of a contrast is homogeneous in the variances, and linear if balanced.
            slopes = fit.variance_slopes(rows)[:n]
            at_fit = np.trace(self._cov_values[part, part])
            ratio = np.maximum(theta[:, :n] @ slopes, 0) / at_fit if at_fit > 0 else np.zeros(size)
            errors[:, part] *= np.sqrt(ratio)[:, None]
        return {
            **dict(zip(fit.structure.names, theta.T, strict=True)),
            "var_method": squared_length_pivot(self._values[:-1], errors[:, :-1]),
            "mean": self._values[-1] - errors[:, -1],
        }
