"""Fit a linear mixed model through its layout sums: once, or for a batch of resamples."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from agreemod.data._design import triangle
from agreemod.data._errors import ConvergenceWarning, DataError, listing, warn
from agreemod.data._types import Array
from agreemod.mixed.covariance._structure import Structure, serial_gaps
from agreemod.mixed.linear._layouts import Layouts
from agreemod.mixed.linear._likelihood import Derivatives, Likelihood
from agreemod.mixed.linear._scoring import maximise, unit_diagonal
from agreemod.mixed.linear._sums import Sums, accumulate, cost

# As a share of the residual variance. The likelihood has no maximum where errors are exactly
# zero, so they stop here, and are reported as zero.
ERROR_FLOOR = 1e-10
_MAX_CORRELATION = 0.999
# With fewer subjects than this, the likelihood can have several maxima: start from several points.
_FEW_SUBJECTS = 50
# But long series pin the maximum down, and each start costs as much as a fit.
_MOST_ENTRIES = 100_000
_SINGULAR = 1e-9
_TINY_ERROR = 1e-5
_SLICE = 8192


@dataclass(frozen=True)
class Estimates:
    """A batch of fits, in the data's units; NaN marks one that failed.

    The coefficients stay in an orthonormal basis, where a covariate's units and origin cost no
    precision. Use `contrast` to get at them.
    """

    theta: Array
    coef: Array
    cov_coef: Array
    basis: Array
    offset: Array

    def contrast(self, rows: Array) -> tuple[Array, Array]:
        """Return ``rows @ beta`` and its covariance, for each fit."""
        reduced = rows @ self.basis
        return rows @ self.offset + self.coef @ reduced.T, reduced @ self.cov_coef @ reduced.T

    def squared_length(self, rows: Array) -> Array:
        """Estimate ``|rows @ beta|**2`` without bias, but not below zero."""
        values, cov = self.contrast(rows)
        return np.maximum((values**2).sum(1) - np.einsum("bii->b", cov), 0)


class LinearMixed:
    """A response, a full-rank design and a covariance structure, reduced to layout sums."""

    def __init__(self, y: Array, exog: Array, structure: Structure) -> None:
        self.y, self.exog, self.structure = y, exog, structure
        self.layouts = Layouts(structure)
        n, p = exog.shape
        data = np.column_stack([exog, y])
        upper = triangle(data)
        if n <= p or abs(upper[p, p]) <= 1e-14 * np.linalg.norm(upper[:, p]):
            raise DataError(
                "The formula's terms explain the response exactly, so no variation between "
                "subjects is left. Remove a term, or check that none repeats the response."
            )
        # [X y] @ transform has orthonormal X, and for y the residuals with unit variance.
        self.scale = abs(upper[p, p]) / np.sqrt(n - p)
        upper[p, p] = self.scale
        self._transform = linalg.solve_triangular(upper, np.eye(p + 1))
        # In place and by slices: fresh memory is the main cost of a large study.
        for start in range(0, n, _SLICE):
            data[start : start + _SLICE] = data[start : start + _SLICE] @ self._transform
        self._values = self.layouts.reduce(data)
        self.sums = self._accumulate()
        names = structure.names
        self.units = np.array([1.0 if name == "ar1" else self.scale**2 for name in names])
        self.lower, self._upper = np.zeros(len(names)), np.full(len(names), np.inf)
        self.lower[structure.errors] = ERROR_FLOOR
        if structure.serial is not None:
            gaps = serial_gaps(structure.subject, *structure.serial)
            # Starts and bounds are correlations at a typical gap, which can be many steps.
            self._per_step = 1 / np.median(gaps) if len(gaps) else 1.0
            self.max_correlation = _MAX_CORRELATION**self._per_step
            # A negative correlation has no fractional powers.
            whole = (structure.serial[1] % 1 == 0).all()
            self.lower[-1], self._upper[-1] = -self.max_correlation * whole, self.max_correlation

    def _accumulate(self, weights: Array | None = None) -> list[Sums]:
        parts = zip(self.layouts.blocks, self._values, strict=True)
        return [accumulate(blocks, values[None], weights) for blocks, values in parts]

    @property
    def resample_cost(self) -> int:
        """The floats that one reweighted fit holds."""
        return sum(cost(blocks, len(self._transform)) for blocks in self.layouts.blocks)

    def likelihood(self, theta: Array, reml: bool) -> Likelihood:
        """Evaluate the likelihood at one theta, in the data's units."""
        scaled = np.maximum(theta / self.units, self.lower)
        return Likelihood(self.structure, self.sums, scaled[None], reml)

    def llf(self, likelihood: Likelihood, reml: bool) -> float:
        """Add the constants to a likelihood's value, as statsmodels, nlme and lme4 do."""
        n, p = self.exog.shape
        constant = (n - reml * p) * np.log(2 * np.pi * self.scale**2) + self.layouts.log_jacobian
        rescaling = reml * np.log(abs(np.diag(self._transform)[:p])).sum()
        return float(likelihood.value[0] - constant / 2 + rescaling)

    def estimates(self, theta: Array, likelihood: Likelihood) -> Estimates:
        """Bring a batch of fits back to the data's units."""
        basis, offset = (
            self._transform[:-1, :-1] * self.scale,
            -self._transform[:-1, -1] * self.scale,
        )
        theta = np.where((theta <= ERROR_FLOOR) & (self.lower == ERROR_FLOOR), 0, theta)
        return Estimates(theta * self.units, likelihood.coef, likelihood.cov_coef, basis, offset)

    def _starts(self, several: bool) -> Array:
        errors = self.structure.errors
        shares = np.ones((1, errors.stop))
        if several:
            eye = np.eye(errors.stop)
            shares = np.vstack([shares, eye + 0.01, 1.01 - eye, eye[0] + 1e-4])
            shares = np.unique(shares, axis=0)[::-1]
        starts = shares / (shares[:, : errors.start].sum(1) + shares[:, errors].mean(1))[:, None]
        if self.structure.serial is None:
            return starts
        typical = np.array([0.3, 0.9, -0.6 if self.lower[-1] else 0.05] if several else [0.3])
        rhos = np.sign(typical) * abs(typical) ** self._per_step
        return np.vstack([np.column_stack([starts, np.full(len(starts), rho)]) for rho in rhos])

    def _maximise(self, sums: list[Sums], start: Array, reml: bool) -> tuple[Array, Array]:
        structure, n = self.structure, len(self.y)
        # A matrix of cell means is as ill-conditioned as the errors are small.
        coupled = self.layouts.blocks[0].slots.shape[1] > 1

        def evaluate(theta: Array, rows: Array) -> Likelihood:
            some = sums if len(rows) == len(start) else [part.take(rows) for part in sums]
            return Likelihood(structure, some, theta, reml)

        def noise(theta: Array) -> Array:
            spread = theta[:, : structure.errors.stop].max(1) / theta[:, structure.errors].min(1)
            return n * (1e-13 + 1e-15 * spread * (1 if coupled else 0.1))

        return maximise(evaluate, start, self.lower, self._upper, noise)

    def _unidentified(self, sums: list[Sums], size: int) -> Array:
        """Return, for each fit, the mix of parameters that its design cannot estimate, or zeros."""
        theta = np.repeat(self._starts(False), size, axis=0)
        info = Likelihood(self.structure, sums, theta, True).derivatives().expected
        scaled, scale = unit_diagonal(info)
        blind: Any = scale**2 < _SINGULAR
        values, vectors = np.linalg.eigh(np.where(blind.any(1)[:, None, None], 0, scaled))
        tangled = (abs(vectors[..., 0]) > 1e-4) & (values[:, :1] < _SINGULAR)
        return np.where(blind.any(1)[:, None], blind, tangled)

    def check_identified(self) -> None:
        """Refuse a structure whose parameters the design cannot tell apart."""
        lost = [
            str(name)
            for name in np.array(self.structure.names)[self._unidentified(self.sums, 1)[0]]
        ]
        if len(lost) == 1:
            raise DataError(
                f"The design cannot estimate {listing(lost)}: the formula's terms leave no "
                "variation for it. Use fewer terms, or more subjects and readings."
            )
        if lost:
            raise DataError(
                f"The design cannot tell {listing(lost)} apart. Use a simpler covariance "
                "structure, or data with more readings of each subject."
            )

    def fit(self, reml: bool = True) -> "LinearFit":
        """Maximise the likelihood."""
        self.check_identified()
        entries = sum(blocks.patterns.size for blocks in self.layouts.blocks)
        several = len(self.structure.subject) < _FEW_SUBJECTS and entries < _MOST_ENTRIES
        if not reml:
            # Without error contrasts the full likelihood is unbounded, whatever peaks it also has.
            errorless = self._starts(False)[0]
            errorless[self.structure.errors] = 0
            self._check_errors_seen(errorless)
        theta, converged = self._maximise(self.sums, self._starts(several), reml)
        found = Likelihood(self.structure, self.sums, theta, reml)
        best = int((found.value + 1e-7 * converged).argmax())
        if theta[best, self.structure.errors].min() < _TINY_ERROR:
            self._check_errors_seen(theta[best])
            self._recondition(found.products[best], found.coef[best])
            theta, converged = self._maximise(self.sums, theta[[best]], reml)
            best = 0
        if not converged[best]:
            warn("The mixed model did not converge; do not rely on it.", ConvergenceWarning)
        return LinearFit(self, theta[best] * self.units, reml, bool(converged[best]))

    def _check_errors_seen(self, theta: Array) -> None:
        """Refuse errors that vanish only because the fixed effects use up all their contrasts."""
        errors, theta = self.structure.errors, theta.copy()
        theta[errors] = np.maximum(theta[errors], _TINY_ERROR)
        left, whole = (
            np.diag(Likelihood(self.structure, self.sums, theta[None], r).derivatives().expected[0])
            for r in (True, False)
        )
        if (left[errors] < _TINY_ERROR * whole[errors]).any():
            raise DataError(
                "The design cannot estimate the error variance: the formula's terms account for "
                "every difference within subjects. Use fewer terms, or more subjects and readings."
            )

    def _recondition(self, products: Array, coef: Array) -> None:
        """Change basis to suit tiny errors, which would otherwise drown the sums in rounding."""
        change = np.eye(len(products))
        change[:-1, :-1] = np.linalg.inv(np.linalg.cholesky(products[:-1, :-1])).T
        change[:-1, -1] = -coef
        self._transform = self._transform @ change
        self._values = [values @ change for values in self._values]
        self.sums = self._accumulate()

    def _refit(self, sums: list[Sums], start: Array, usable: Array, reml: bool) -> Estimates:
        """Fit the `usable` ones of a batch, from near the main fit."""
        size, p = len(usable), self.exog.shape[1]
        rows = np.flatnonzero(usable)
        theta, coef = np.full((size, len(start)), np.nan), np.full((size, p), np.nan)
        cov_coef = np.full((size, p, p), np.nan)
        sums = [part.take(rows) for part in sums]
        start = np.tile(np.maximum(start / self.units, self.lower), (len(rows), 1))
        found, converged = self._maximise(sums, start, reml)
        fits = self.estimates(found, Likelihood(self.structure, sums, found, reml))
        for whole, part in ((theta, fits.theta), (coef, fits.coef), (cov_coef, fits.cov_coef)):
            whole[rows[converged]] = part[converged]
        return Estimates(theta, coef, cov_coef, fits.basis, fits.offset)

    def reweighted(self, weights: Array, start: Array, reml: bool) -> Estimates:
        """Refit with each subject counted ``weights[resample, subject]`` times."""
        # The original sample goes last, so that the batch always has one fit that works.
        sums = self._accumulate(np.vstack([weights, np.ones(weights.shape[1])]))
        gram: Any = sum(part.inner(_identities(part))[:, 0, :-1, :-1] for part in sums)
        root = np.linalg.inv(np.linalg.cholesky(gram[-1]))
        usable = np.linalg.eigvalsh(root @ gram @ root.T)[:, 0] > _SINGULAR
        rows = np.flatnonzero(usable)
        usable[rows] = ~self._unidentified([part.take(rows) for part in sums], len(rows)).any(1)
        fits = self._refit(sums, start, usable, reml)
        return replace(
            fits, theta=fits.theta[:-1], coef=fits.coef[:-1], cov_coef=fits.cov_coef[:-1]
        )

    def with_responses(self, responses: Array, start: Array, reml: bool) -> Estimates:
        """Refit for each column of `responses`; only y's part of the sums changes."""
        size, transform = responses.shape[1], self._transform
        scaled = responses * transform[-1, -1] + (self.exog @ transform[:-1, -1])[:, None]
        sums = []
        parts = zip(self.layouts.blocks, self._values, self.layouts.reduce(scaled), strict=True)
        for blocks, values, drawn in parts:
            batch = np.repeat(values[None], size, axis=0)
            batch[..., -1] = np.moveaxis(drawn, -1, 0)
            sums.append(accumulate(blocks, batch))
        return self._refit(sums, start, np.ones(size, bool), reml)


def _identities(part: Sums) -> Array:
    shape = part.blocks.padding.shape
    return np.broadcast_to(np.eye(shape[-1]), (1, 1, *shape))


class LinearFit:
    """A mixed model at its estimates, with what inference needs from it.

    Attributes
    ----------
    theta, cov_theta : ndarray
        The parameters of ``structure.names``, and the inverse of their expected information.
    estimates : Estimates
        The same fit as a batch of one.
    """

    def __init__(self, problem: LinearMixed, theta: Array, reml: bool, converged: bool) -> None:
        self.problem, self.structure = problem, problem.structure
        self.reml, self.converged = reml, converged
        likelihood = problem.likelihood(theta, reml)
        self._slopes = likelihood.derivatives()
        self.estimates = problem.estimates(theta[None] / problem.units * (1 - 1e-15), likelihood)
        self.theta = np.where(self.estimates.theta[0] == 0, 0, theta)
        self.cov_theta = self._invert(self._slopes)
        self.llf = problem.llf(likelihood, reml)

    def _invert(self, slopes: Derivatives) -> Array:
        scaled, scale = unit_diagonal(slopes.expected)
        units = self.problem.units / scale[0]
        cov = np.linalg.inv((scaled[0] + scaled[0].T) / 2 + 1e-13 * np.eye(len(units)))
        return cov * units * units[:, None]

    @cached_property
    def beta(self) -> Array:
        """The fixed effects."""
        return self.contrast(np.eye(self.problem.exog.shape[1]))[0]

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting fixed effects and covariance parameters."""
        return -2 * self.llf + 2 * (len(self.beta) + len(self.theta))

    def contrast(self, rows: Array) -> tuple[Array, Array]:
        """Return ``rows @ beta`` and its covariance."""
        values, cov = self.estimates.contrast(rows)
        return values[0], cov[0]

    def variance_slopes(self, rows: Array) -> Array:
        """Differentiate the total variance of ``rows @ beta`` with respect to theta."""
        lifted = rows @ self.estimates.basis @ self.estimates.cov_coef[0]
        slopes = np.einsum("rij,ij->r", self._slopes.precision_slopes[0], lifted.T @ lifted)
        return slopes / self.problem.units

    def unconstrained(self) -> tuple[Array, Array]:
        """Take one REML scoring step without bounds; return it and its covariance.

        In a balanced design this gives the ANOVA estimates, negative or not.
        """
        slopes = (
            self._slopes if self.reml else self.problem.likelihood(self.theta, True).derivatives()
        )
        cov = self._invert(slopes)
        return self.theta + cov @ (slopes.score[0] / self.problem.units), cov

    def reweighted(self, weights: Array) -> Estimates:
        """Refit a batch of subject resamples."""
        return self.problem.reweighted(weights, self.theta, self.reml)

    def simulate(self, rng: np.random.Generator, size: int) -> Array:
        """Draw `size` responses from the fitted model, as (rows, size)."""
        return (self.problem.exog @ self.beta)[:, None] + self.structure.draw(self.theta, rng, size)

    def simulated(self, rng: np.random.Generator, size: int) -> Estimates:
        """Refit a batch of simulated responses."""
        return self.problem.with_responses(self.simulate(rng, size), self.theta, self.reml)
