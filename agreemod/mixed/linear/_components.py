"""The ingredients of an agreement index from a linear mixed model, and their uncertainty.

An index depends on the covariance parameters, and on contrasts and sums of squares of the fixed
effects. `MixedComponents` offers these to the interval methods in every form that they ask for:
with a normal-theory covariance for the delta method, without each subject for the robust interval,
refitted for the bootstraps, and as generalized pivots.
"""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
from scipy import special
from typing_extensions import override

from agreemod.data._errors import DataError
from agreemod.data._types import Array
from agreemod.inference._pivots import Strata, correlated_normals, squared_length_pivot
from agreemod.inference._sources import Deletions, Source
from agreemod.mixed.linear._fit import LinearEstimates, LinearFit


class MixedComponents(Source):
    """A fit's theta, with sums of squares and contrasts of its fixed effects.

    Parameters
    ----------
    fit : LinearFit
        It gives the components ``structure.names``.
    spread, centre : ndarray, optional
        They give ``var_method``, which is ``|spread @ beta|**2`` less what sampling error adds
        to it, and ``mean``, which is ``centre @ beta``.
    squares, contrasts : mapping, optional
        Further components like those two, by key.
    linked : float or callable
        For the pivots, the correlation between the first two mean squares.
    """

    def __init__(
        self,
        fit: LinearFit,
        spread: Array | None = None,
        centre: Array | None = None,
        *,
        squares: Mapping[str, Array] | None = None,
        contrasts: Mapping[str, Array] | None = None,
        linked: float | Callable[[], float] = 0.0,
    ) -> None:
        self.fit, self._linked, structure = fit, linked, fit.structure
        self._squares = {**({} if spread is None else {"var_method": spread}), **(squares or {})}
        self._contrasts = {**({} if centre is None else {"mean": centre}), **(contrasts or {})}
        self._n_variances = structure.errors.stop
        self.n_units, self.unit = structure.n_units, structure.unit
        self.simulation_cost = structure.n_rows * (fit.problem.exog.shape[1] + 1)
        point = {key: float(value[0]) for key, value in self.of(fit.estimates).items()}
        self.point = point | dict(zip(structure.names, fit.theta.tolist(), strict=True))

    @property
    @override
    @override
    def cost(self) -> int:  # type: ignore[override]
        return self.fit.problem.resample_cost

    def _linear(self, fits: LinearEstimates) -> dict[str, Array]:
        return {key: fits.values(row[None])[:, 0] for key, row in self._contrasts.items()}

    def of(self, fits: LinearEstimates) -> dict[str, Array]:
        """Return the components of a batch of fits."""
        structure = self.fit.structure
        first = structure.spans[len(structure.cluster_terms)].stop
        exact = (fits.theta[:, first : self._n_variances] == 0).all(1) & (first < self._n_variances)
        if structure.cluster_by is not None:
            exact &= fits.theta[:, 1] == 0
        # Without any error, what is left of an exact zero is rounding.
        rounding = np.where(exact, 1e-10 * fits.theta[:, :first].max(1, initial=0), 0)
        squares = {key: fits.squared_length(rows) for key, rows in self._squares.items()}
        return {
            **dict(zip(structure.names, fits.theta.T, strict=True)),
            **{key: np.where(value < rounding, 0, value) for key, value in squares.items()},
            **self._linear(fits),
        }

    @cached_property
    def _method(self) -> tuple[Array, Array]:
        return self.fit.contrast(self._squares["var_method"])

    @property
    def noise(self) -> float:
        """What sampling error adds, on average, to the squared differences of methods."""
        return float(np.trace(self._method[1]))

    @cached_property
    def noise_gradient(self) -> Array:
        """The derivative of `noise` with respect to theta."""
        return self.fit.variance_gradient(self._squares["var_method"])

    @cached_property
    @override
    @override
    def cov(self) -> Array:  # type: ignore[override]
        """The covariance of `point`, in its order."""
        fit, n, q = self.fit, len(self.fit.theta), len(self._squares)
        basis, cov = fit.estimates.basis, fit.estimates.cov_coef[0]
        by_theta, by_coef = np.eye(len(self.point), n), np.zeros((len(self.point), len(cov)))
        forms = np.zeros((q, *cov.shape))
        for j, rows in enumerate(self._squares.values()):
            reduced = rows @ basis
            by_theta[n + j] = -fit.variance_gradient(rows)
            by_coef[n + j] = 2 * fit.estimates.values(rows)[0] @ reduced
            forms[j] = reduced.T @ reduced @ cov
        for j, row in enumerate(self._contrasts.values(), n + q):
            by_coef[j] = row @ basis
        result = by_theta @ fit.cov_theta @ by_theta.T + by_coef @ cov @ by_coef.T
        result[n : n + q, n : n + q] += 2 * np.tensordot(forms, forms, ((1, 2), (2, 1)))
        return result

    @override
    def reweighted(self, weights: Array) -> dict[str, Array]:
        return self.of(self.fit.reweighted(weights))

    @override
    def simulated(self, rng: np.random.Generator, size: int) -> dict[str, Array]:
        return self.of(self.fit.simulated(rng, size))

    @override
    def leave_out(self) -> Deletions:
        fit, fits, n = self.fit, self.fit.left_out, self.n_units
        parts = dict(zip(fit.structure.names, fits.theta.T, strict=True))
        for key, rows in self._squares.items():
            values, cov = fit.contrast(rows)
            noise = np.trace(cov) + (fits.theta - fit.theta) @ fit.variance_gradient(rows)
            # Where the estimate was cut at zero, the deletions move around that zero.
            cut = self.point[key] - (values @ values - np.trace(cov))
            parts[key] = (fits.values(rows) ** 2).sum(1) - noise * n / (n - 1) + cut
        return Deletions(parts | self._linear(fits), units=np.arange(n))

    def _check_pivots(self) -> None:
        if reason := self.fit.structure.no_pivots:
            raise DataError(
                f"There are no generalized pivots or mean squares for a model with {reason}. "
                'Use inference="robust" or "bootstrap".'
            )

    def _strata(self, cov: Array) -> tuple[Strata, Array]:
        """Decorrelate the variances given any serial correlations; also return their slopes."""
        n = self._n_variances
        slope = cov[:n, n:] @ np.linalg.inv(cov[n:, n:])
        conditional = cov[:n, :n] - slope @ cov[n:, :n]
        return Strata.from_covariance(self.fit.theta[:n], conditional), slope

    @cached_property
    def strata(self) -> Strata:
        """The mean squares that the estimated variances imply."""
        self._check_pivots()
        n = self._n_variances
        return Strata.from_covariance(self.fit.theta[:n], self.fit.cov_theta[:n, :n])

    def method_limits(self, tail: float) -> tuple[float, float]:
        """Bound ``var_method`` on the scale of its root, where it is nearly normal."""
        (d, cov), gradient = self._method, self.noise_gradient
        squared = d @ d
        variance_along = d @ cov @ d / squared if squared > 0 else self.noise / len(d)
        root = np.sqrt(max(squared - (self.noise - variance_along), 0))
        n = len(gradient) if self.fit.structure.no_pivots else self._n_variances
        df = (
            2
            * self.noise**2
            / max(gradient[:n] @ self.fit.cov_theta[:n, :n] @ gradient[:n], 1e-300)
        )
        half_width = -special.stdtrit(max(df, 1), tail) * np.sqrt(variance_along)
        estimate = self.point["var_method"]
        return min(max(root - half_width, 0) ** 2, estimate), max(
            (root + half_width) ** 2, estimate
        )

    @override
    def pivots(
        self, rng: np.random.Generator, size: int, linked: float | None = None
    ) -> dict[str, Array]:
        """Draw generalized pivots. Single variances can be negative; their sums stay exact."""
        self._check_pivots()
        if linked is None:
            linked = self._linked() if callable(self._linked) else self._linked
        fit, n = self.fit, self._n_variances
        unconstrained, cov = fit.unconstrained()
        strata, slope = self._strata(cov)
        rho, se = fit.theta[n:], np.sqrt(np.diag(cov)[n:])
        draws = strata.moved_to(unconstrained[:n] - slope @ (unconstrained[n:] - rho)).draw(
            rng, size, linked
        )
        normal = correlated_normals(rng, cov[n:, n:] / se / se[:, None], size)
        rhos = np.tanh(np.arctanh(rho) + normal * se / (1 - rho**2))
        theta = np.column_stack([draws + (rhos - rho) @ slope.T, rhos])
        parts = dict(zip(fit.structure.names, theta.T, strict=True))
        rows_by_key = self._squares | {key: row[None] for key, row in self._contrasts.items()}
        if not rows_by_key:
            return parts
        values, cov = fit.contrast(np.vstack(list(rows_by_key.values())))
        errors, start = correlated_normals(rng, cov, size), 0
        for key, rows in rows_by_key.items():
            span, start = slice(start, start + len(rows)), start + len(rows)
            # The variance of a contrast is homogeneous in the variances, and linear if balanced.
            drawn = theta[:, :n] @ fit.variance_gradient(rows)[:n]
            at_fit = np.trace(cov[span, span])
            ratio = np.maximum(drawn, 0) / at_fit if at_fit > 0 else np.zeros(size)
            error = errors[:, span] * np.sqrt(ratio)[:, None]
            if key in self._squares:
                parts[key] = squared_length_pivot(values[span], error)
            else:
                parts[key] = values[span] - error[:, 0]
        return parts
