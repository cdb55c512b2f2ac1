"""A linear mixed model at its estimates, with what inference needs from it."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from agreemod.data._errors import counted
from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.mixed.linear._deletion import delete_each
from agreemod.mixed.linear._likelihood import Derivatives
from agreemod.mixed.linear._reduced import Estimates, Reduced
from agreemod.mixed.linear._scoring import unit_diagonal

_FEW_CLUSTERS = 10
# A log variance on its way to zero has no information. This much takes it as known.
_RIDGE = 1e-4


class LinearFit:
    """A mixed model at a given theta.

    Attributes
    ----------
    theta, cov_theta : ndarray
        The parameters of ``structure.names``, and the inverse of their expected information.
    estimates : Estimates
        The same fit as a batch of one.
    """

    def __init__(self, problem: Reduced, theta: Array, reml: bool, converged: bool) -> None:
        self.problem, self.structure = problem, problem.structure
        self.reml, self.converged = reml, converged
        self._likelihood = problem.likelihood(theta, reml)
        self._slopes = self._likelihood.derivatives()
        self.estimates = problem.estimates(problem.scaled(theta)[None], self._likelihood)
        self.theta = np.where(self.estimates.theta[0] == 0, 0, theta)
        self.cov_theta = self._invert(self._slopes)
        self.llf = problem.llf(self._likelihood, reml)

    def _information(self, slopes: Derivatives) -> Array:
        info = (slopes.expected[0] + slopes.expected[0].T) / 2
        if self.structure.residual.is_logarithmic:
            own = self.structure.spans[-1]
            values, vectors = np.linalg.eigh(info[own, own])
            info[own, own] += vectors * np.maximum(_RIDGE - values, 0) @ vectors.T
        return info

    def _invert(self, slopes: Derivatives) -> Array:
        scaled, scale = unit_diagonal(self._information(slopes)[None])
        units = self.problem.units / scale[0]
        return np.linalg.inv(scaled[0] + 1e-13 * np.eye(len(units))) * units * units[:, None]

    @cached_property
    def beta(self) -> Array:
        """The fixed effects."""
        return self.estimates.values(np.eye(self.problem.exog.shape[1]))[0]

    @property
    def cov_beta(self) -> Array:
        """The covariance of the fixed effects."""
        return self.contrast(np.eye(self.problem.exog.shape[1]))[1]

    def predict_effects(self) -> tuple[list[Array], Array]:
        """Return each term's predicted random effects, and the fitted values that include them."""
        from agreemod.mixed.linear._effects import predict_effects

        return predict_effects(self)

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting fixed effects and covariance parameters."""
        return -2 * self.llf + 2 * (len(self.beta) + len(self.theta))

    @cached_property
    def notes(self) -> list[Note]:
        """Note the boundaries other than a zero variance, and a small number of clusters."""
        structure, theta, info = self.structure, self.theta, self._slopes.expected[0]
        pieces = zip(structure.pieces, structure.spans, strict=True)
        notes = [note for piece, s in pieces for note in piece.notes(theta[s], info[s, s])]
        if structure.cluster is not None and structure.n_units < _FEW_CLUSTERS:
            finding = (
                f"With {counted(structure.n_units, 'cluster')}, the variance between clusters is "
                "poorly known, and so is whatever resamples or leaves out whole clusters."
            )
            remedy = "For agreement within a cluster, put the column in the formula instead."
            notes.append(Note("few_clusters", finding, remedy, caution=True))
        return notes

    def contrast(self, rows: Array) -> tuple[Array, Array]:
        """Return ``rows @ beta`` and its covariance."""
        values, cov = self.estimates.contrast(rows)
        return values[0], cov[0]

    def variance_slopes(self, rows: Array) -> Array:
        """Differentiate the total variance of ``rows @ beta`` with respect to theta."""
        lifted = rows @ self.estimates.basis @ self.estimates.cov_coef[0]
        slopes = np.einsum("rij,ij->r", self._slopes.precision_slopes[0], lifted.T @ lifted)
        return slopes / self.problem.units

    def satterthwaite(self, row: Array) -> float:
        """Return Satterthwaite's degrees of freedom for ``row @ beta``.

        As in SAS and lmerTest, they rest on the observed information, and an estimate on a
        boundary is held there.
        """
        problem, rows = self.problem, np.atleast_2d(row)
        chart = problem.region.chart(problem.scaled(self.theta)[None], self._slopes.score)
        slopes = self.variance_slopes(rows) * problem.units
        slopes = slopes if chart.jacobian is None else slopes @ chart.jacobian[0]
        free = np.flatnonzero(chart.free[0])
        for info in (self._slopes.observed, self._slopes.expected):
            scaled, scale = unit_diagonal(chart.information(info)[:, free[:, None], free])
            if not len(free) or np.linalg.eigvalsh(scaled[0])[0] > 1e-10:
                break
        slopes = slopes[free] / scale[0]
        spread = slopes @ np.linalg.pinv(scaled[0], 1e-12) @ slopes if len(free) else 0.0
        df = 2 * self.contrast(rows)[1][0, 0] ** 2 / spread if spread > 0 else np.inf
        # Only an error variance held at zero could claim more than the data have.
        return float(min(df, len(problem.y) - len(self.beta)))

    def unconstrained(self) -> tuple[Array, Array]:
        """Take one REML scoring step without bounds; return it and its covariance.

        In a balanced design this gives the ANOVA estimates, negative or not.
        """
        slopes = (
            self._slopes if self.reml else self.problem.likelihood(self.theta, True).derivatives()
        )
        cov = self._invert(slopes)
        return self.theta + cov @ (slopes.score[0] / self.problem.units), cov

    @property
    def _at_limit(self) -> bool:
        return any(note.code == "error_limit" for note in self.notes)

    def _observed(self) -> Array:
        """Return the observed information, completed by differences where it is not exact."""
        slopes, problem = self._slopes, self.problem
        observed = slopes.observed[0].copy()
        for r in () if slopes.exact else range(self.structure.errors.stop, len(self.theta)):
            step = 1e-3 * np.eye(len(observed))[r] / np.sqrt(slopes.expected[0, r, r])
            ends = [self.theta + sign * step * problem.units for sign in (-1, 1)]
            down, up = (problem.likelihood(end, self.reml).derivatives().score[0] for end in ends)
            observed[r] = observed[:, r] = (down - up) / (2 * step[r])
        return observed

    @cached_property
    def left_out(self) -> Estimates:
        """The estimates without each unit, which all keep this fit's `cov_coef`."""
        problem, expected = self.problem, self._information(self._slopes)
        # On a boundary the observed information is not that of any maximum.
        inside = problem.region.chart(problem.scaled(self.theta)[None], self._slopes.score).free
        observed = self._observed() if inside.all() and not self._at_limit else expected
        theta, coef = delete_each(self._likelihood, expected, observed)
        theta = self.theta + theta * self.problem.units
        return replace(self.estimates, theta=theta, coef=self.estimates.coef + coef)

    def reweighted(self, weights: Array) -> Estimates:
        """Refit a batch of resamples of the units."""
        return self.problem.reweighted(weights, self.theta, self.reml)

    def simulate(self, rng: np.random.Generator, size: int) -> Array:
        """Draw `size` responses from the fitted model, as (rows, size)."""
        return (self.problem.exog @ self.beta)[:, None] + self.structure.draw(self.theta, rng, size)

    def simulated(self, rng: np.random.Generator, size: int) -> Estimates:
        """Refit a batch of simulated responses."""
        return self.problem.with_responses(self.simulate(rng, size), self.theta, self.reml)
