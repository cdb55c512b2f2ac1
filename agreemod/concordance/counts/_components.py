"""The ingredients of the count indices at one covariate pattern, and their uncertainty."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from agreemod.concordance.counts._indices import count_indices
from agreemod.data._profile import Profile
from agreemod.data._types import Array
from agreemod.inference._delta import Components, normal_limits, stack
from agreemod.inference._pivots import correlated_normals, squared_length_pivot
from agreemod.inference._sources import Deletions, Source
from agreemod.mixed.glmm._data import Batch
from agreemod.mixed.glmm._fit import CountFit
from agreemod.mixed.glmm._inflated import ZERO_ODDS

_CELLS = 1_000_000


def _odds_at(odds: float, se: float, n: int, levels: Array) -> Array:
    """Bound the odds of an extra zero among `n` counts.

    Wilson's limits would do if extra zeros could be told from others. The rest of the error is
    added to theirs on the scale of ``log(1 + odds)``, where it does not vanish at zero.
    """
    z, share, own = special.ndtri(levels), odds / (1 + odds), np.log1p(odds)
    shift = z**2 / (2 * n)
    wilson = (share + shift + z * np.sqrt((share * (1 - share) + shift / 2) / n)) / (1 + 2 * shift)
    rest = max((se / (1 + odds)) ** 2 - (odds + 1 / n) / n, 0)
    move = np.sign(z) * np.sqrt((np.log1p(-wilson) + own) ** 2 + z**2 * rest)
    return np.expm1(np.clip(own + move, 0, 30))


class CountComponents(Source):
    """A fit's method contrasts, average log mean and variances.

    The contrasts are scaled so that their squares sum to the method term, before it is
    corrected for their sampling error. `scored` gives the fit whose subjects' scores say how
    the estimates move without each: an estimator that has no scores borrows the likelihood's.
    """

    def __init__(
        self, fit: CountFit, profile: Profile, offset: float, scored: Callable[[], CountFit]
    ) -> None:
        self._scored, self.n_units, self.cost = scored, fit.data.n_subjects, fit.refit_cost
        self.fit, self.offset, self._shares = fit, offset, profile.weights
        basis, p = fit.data.basis, fit.data.width
        _, lengths, axes = np.linalg.svd(profile.spread() @ basis, full_matrices=False)
        used = lengths > 1e-9 * lengths[0]
        lengths, axes = lengths[used, None], axes[used]
        self._spread, self._centre = lengths * axes, profile.means.mean(0) @ basis
        self._deviations = (profile.rows - profile.rows.mean(0)) @ basis @ (axes / lengths).T
        self._contrasts = [f"contrast{j}" for j in range(len(axes))]
        self._variances = fit.structure.names

        r, unit = len(axes), np.eye(len(fit.theta))
        self._from_theta = rows = np.vstack(
            [np.vstack([self._spread, self._centre]) @ unit[:p], unit[p:]]
        )
        self._cov = rows @ fit.cov @ rows.T
        named = self._refitted(fit.theta[None], fit.cov[None, :p, :p])
        self.point = {key: float(value[0]) for key, value in named.items()}
        self._values = stack(self.point)[:-1]
        carry = np.vstack([np.eye(len(rows)), 2 * self._values * (np.arange(len(rows)) < r)])
        self.cov = carry @ self._cov @ carry.T
        self.cov[-1, -1] += 2 * (self._cov[:r, :r] ** 2).sum()

    def _parts(
        self, contrasts: Array, centre: Array, variances: Array, method: Array
    ) -> dict[str, Array]:
        return {
            **dict(zip(self._contrasts, contrasts.T, strict=True)),
            "log_mean": centre,
            **dict(zip(self._variances, variances.T, strict=True)),
            "var_method": method,
        }

    def _refitted(self, theta: Array, cov: Array) -> dict[str, Array]:
        coefficients, roots = np.split(theta, [self.fit.data.width], axis=1)
        contrasts = coefficients @ self._spread.T
        noise = (cov @ self._spread.T * self._spread.T).sum((1, 2))
        method = np.maximum((contrasts**2).sum(1) - noise, 0)
        return self._parts(contrasts, coefficients @ self._centre + self.offset, roots**2, method)

    def _moments(self, parts: Components) -> tuple[Any, Any, Any]:
        """Average the methods' relative means, their squares and their gaps over the patterns."""
        if not self._contrasts:
            return 1.0, 1.0, 0.0
        contrasts, found = stack({key: parts[key] for key in self._contrasts}), []
        pieces = 1 + len(contrasts) * self._deviations[..., 0].size // _CELLS
        for piece in np.array_split(contrasts, pieces):
            means = np.exp(np.clip(self._deviations @ piece.T, -300, 300))
            moments = (means.mean(0), (means**2).mean(0), means.var(0, ddof=1))
            found.append([self._shares @ moment for moment in moments])
        first, second, gap = np.concatenate(found, axis=1)
        return first, second, gap

    def indices(self, parts: Components) -> Components:
        """Compute ``params`` from vectors of components."""
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            return count_indices(parts, self.fit.family, self._moments(parts))

    def _fits(self, batch: Batch) -> Components:
        found = self.fit.refit(batch)
        parts = self._refitted(found.theta, found.cov)
        return {key: np.where(found.converged, values, np.nan) for key, values in parts.items()}

    def reweighted(self, weights: Array) -> Components:
        return self._fits(Batch.of(self.fit.data, weights=weights.T))

    def simulated(self, rng: np.random.Generator, size: int) -> Components:
        return self._fits(Batch.of(self.fit.data, self.fit.draw(rng, size)))

    def coefficients_left_out(self) -> Array:
        """Return the formula's coefficients without each subject."""
        data = self.fit.data
        return (self.fit.coefficients - self._scored().influence[:, : data.width]) @ data.basis.T

    def leave_out(self) -> Deletions:
        r, moves = len(self._contrasts), self._scored().influence
        values = self._values - moves @ self._from_theta.T
        gain = (values[:, :r] ** 2).sum(1) - self._values[:r] @ self._values[:r]
        method = self.point["var_method"] + gain
        parts = self._parts(values[:, :r], values[:, r], values[:, r + 1 :], method)
        return Deletions(parts, units=np.arange(self.n_units))

    def _variances_at(self, levels: Array) -> tuple[Array, Array]:
        """Return the variances' confidence limits at `levels`, and the factors behind them.

        Each estimate plus its noise acts as a mean square, whose size follows from its standard
        error. Maximum likelihood divides it by the stratum's size, not its degrees of freedom.
        """
        estimates, se = self.fit.variances, np.sqrt(np.diag(self._cov)[-len(self._variances) :])
        levels = np.broadcast_to(levels, (len(levels), len(se)))
        n = len(se) - (ZERO_ODDS in self._variances)
        sizes, df = (values[:n] for values in self.fit.structure.strata(self.fit.data))
        mean_squares = np.maximum(se[:n] * np.sqrt(sizes / 2), estimates[:n])
        factors = sizes / special.chdtri(df, levels[:, :n])
        limits = np.maximum(estimates[:n] + mean_squares * (factors - 1), 0)
        if n < len(se):
            odds = _odds_at(estimates[-1], se[-1], self.fit.data.nobs, levels[:, -1])
            limits = np.column_stack([limits, odds])
        return limits, factors

    def variance_limits(self, tail: float) -> dict[str, tuple[float, float]]:
        """Bound the variances by chi-square limits, and the method term by way of its root."""
        ends = self._variances_at(np.array([[tail], [1 - tail]]))[0].T
        limits = dict(zip(self._variances, ends, strict=True)) | {"var_method": np.zeros(2)}
        if r := len(self._contrasts):
            contrasts, cov = self._values[:r], self._cov[:r, :r]
            squared = contrasts @ contrasts
            along = contrasts @ cov @ contrasts / squared if squared > 0 else np.trace(cov) / r
            root = np.sqrt(max(squared + along - np.trace(cov), 0))
            limits["var_method"] = np.maximum(normal_limits(root, np.sqrt(along), tail), 0) ** 2
        return {
            key: (min(lower, self.point[key]), max(upper, self.point[key]))
            for key, (lower, upper) in limits.items()
        }

    def pivots(self, rng: np.random.Generator, size: int) -> Components:
        """Draw approximate generalized pivots."""
        r, se = len(self._contrasts), np.sqrt(np.diag(self._cov))
        normal = correlated_normals(rng, self._cov / se / se[:, None], size)
        variances, factors = self._variances_at(special.ndtr(normal[:, r + 1 :]))
        # The mean's error grows with the subjects' mean square, a contrast's with the next.
        centre = self._values[r] + se[r] * normal[:, r] * np.sqrt(factors[:, 0])
        errors = se[:r] * normal[:, :r] * np.sqrt(factors[:, 1:2].prod(1, keepdims=True))
        contrasts, method = self._values[:r] + errors, np.zeros(size)
        if r:
            method = squared_length_pivot(self._values[:r], -errors)
            contrasts *= np.sqrt(method / (contrasts**2).sum(1))[:, None]
        return self._parts(contrasts, centre, variances, method)
