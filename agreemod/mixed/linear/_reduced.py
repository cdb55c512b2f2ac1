"""A linear mixed model reduced to sums, and its refits for a batch of resamples."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy.linalg import lapack

from agreemod.data._design import triangle
from agreemod.data._errors import DataError
from agreemod.data._types import Array
from agreemod.mixed.covariance._errors import ERROR_FLOOR
from agreemod.mixed.covariance._structure import Structure
from agreemod.mixed.linear import _rows, _spans
from agreemod.mixed.linear._clusters import ClusterSums
from agreemod.mixed.linear._intercept import InterceptSums, quick_triangle
from agreemod.mixed.linear._layouts import LargeBlocks, Layouts
from agreemod.mixed.linear._likelihood import Likelihood
from agreemod.mixed.linear._moments import Arrangement, SubjectSums, Sums, UnitSums
from agreemod.mixed.linear._scoring import Region, maximise, unit_diagonal
from agreemod.mixed.linear._series import Series

_SINGULAR = 1e-9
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
        return self.values(rows), reduced @ self.cov_coef @ reduced.T

    def values(self, rows: Array) -> Array:
        """Return ``rows @ beta`` alone."""
        return rows @ self.offset + self.coef @ (rows @ self.basis).T

    def squared_length(self, rows: Array) -> Array:
        """Estimate ``|rows @ beta|**2`` without bias, but not below zero."""
        values, cov = self.contrast(rows)
        return np.maximum((values**2).sum(1) - np.einsum("bii->b", cov), 0)


def unidentified(information: Array) -> Array:
    """Return, for each fit, the mix of parameters that its design cannot estimate, or zeros."""
    scaled, scale = unit_diagonal(information)
    blind = scale**2 < _SINGULAR
    any_blind = np.asarray(blind.any(1, keepdims=True))
    values, vectors = np.linalg.eigh(np.where(any_blind[..., None], 0, scaled))
    tangled = (abs(vectors[..., 0]) > 1e-4) & (values[:, :1] < _SINGULAR)
    return np.where(any_blind, blind, tangled)


class Reduced:
    """A response, a full-rank design and a covariance structure, reduced to sums.

    The likelihood sees a response of unit variance. Its theta, times `units` and plus `shift`,
    is in the data's units.
    """

    def __init__(self, y: Array, exog: Array, structure: Structure) -> None:
        self.y, self.exog, self.structure = y, exog, structure
        (n, p), quick = exog.shape, quick_triangle(y, exog, structure)
        data = np.column_stack([exog, y]) if quick is None else None
        upper = triangle(data) if data is not None else np.asarray(quick)
        if n <= p or abs(upper[p, p]) <= 1e-14 * np.linalg.norm(upper[:, p]):
            raise DataError(
                "The formula's terms explain the response exactly, so no variation between "
                "subjects is left. Remove a term, or check that none repeats the response."
            )
        # [X y] @ transform has orthonormal X, and for y the residuals with unit variance.
        self.scale = abs(upper[p, p]) / np.sqrt(n - p)
        upper[p, p] = self.scale
        self._transform: Array = lapack.dtrtri(upper)[0]
        self.sums: Sums
        self._form: Arrangement | InterceptSums
        if data is None:
            self.sums = self._form = InterceptSums(
                y, exog, structure.subject.codes, self._transform
            )
        else:
            self._values = self._reduce(data)
            self.sums, self._form = self.unit_sums, self.layouts
        each = [(*p.rescaling(self.scale**2), *p.bounds(), p.reach) for p in structure.pieces]
        self.units, self.shift, lower, most, reach = map(np.concatenate, zip(*each, strict=True))
        self.region = Region(lower, most, structure.cones, reach)

    @cached_property
    def layouts(self) -> Arrangement:
        """The way in which the rows are reduced."""
        if _spans.suits(self.structure):
            return _spans.Spans(self.structure)
        if _rows.suits(self.structure):
            return _rows.Rows(self.structure)
        try:
            return Layouts(self.structure)
        except LargeBlocks:
            return Series(self.structure)

    def _reduce(self, data: Array) -> list[Array]:
        # In place and by slices: fresh memory is the main cost of a large study.
        for start in range(0, len(data), _SLICE):
            data[start : start + _SLICE] = data[start : start + _SLICE] @ self._transform
        return [values[None] for values in self.layouts.reduce(data)]

    @cached_property
    def _values(self) -> list[Array]:
        return self._reduce(np.column_stack([self.exog, self.y]))

    @cached_property
    def unit_sums(self) -> UnitSums:
        """Sums that keep the units apart; `sums` are these, or quicker ones."""
        return self._accumulate(self._values)

    def _accumulate(self, values: list[Array], weights: Array | None = None) -> UnitSums:
        if self.structure.cluster is None:
            return self.layouts.accumulate(values, weights)
        cluster = self.structure.unit_of_subject
        within = self.layouts.accumulate(values, None if weights is None else weights[:, cluster])
        weights = np.ones((1, self.structure.n_units)) if weights is None else weights
        # Rows, the one arrangement that cannot bear clusters, is never chosen with them.
        return ClusterSums(cast(SubjectSums, within), cluster, weights)

    @property
    def resample_cost(self) -> int:
        """The floats that one reweighted fit holds."""
        return self.layouts.cost(len(self._transform))

    def scaled(self, theta: Array) -> Array:
        """Bring theta from the data's units to the likelihood's."""
        scaled = (theta - self.shift) / self.units
        return np.where(scaled <= self.region.lower * (1 + 1e-14), self.region.lower, scaled)

    def unscaled(self, theta: Array) -> Array:
        """Undo `scaled`, with error variances at their floor as zero."""
        floored = (theta <= ERROR_FLOOR) & (self.region.lower == ERROR_FLOOR)
        return np.where(floored, 0, theta) * self.units + self.shift

    def likelihood(self, theta: Array, reml: bool) -> Likelihood:
        """Evaluate the likelihood at one theta, in the data's units."""
        return Likelihood(self.structure, self.sums, self.scaled(theta)[None], reml)

    def llf(self, likelihood: Likelihood, reml: bool) -> float:
        """Add the constants to a likelihood's value, as statsmodels, nlme and lme4 do."""
        n, p = self.exog.shape
        constant = (n - reml * p) * np.log(2 * np.pi * self.scale**2) + self._form.log_jacobian
        rescaling = reml * np.log(abs(np.diag(self._transform)[:p])).sum()
        return float(likelihood.value[0] - constant / 2 + rescaling)

    def estimates(self, theta: Array, likelihood: Likelihood) -> Estimates:
        """Bring a batch of fits back to the data's units."""
        basis, offset = self._transform[:-1, :-1], -self._transform[:-1, -1]
        coef, cov = likelihood.coef, likelihood.cov_coef
        return Estimates(self.unscaled(theta), coef, cov, basis * self.scale, offset * self.scale)

    def _maximise(
        self, sums: Sums, start: Array, reml: bool, first: Likelihood | None = None
    ) -> tuple[Array, Array]:
        """Maximise from each start; `first` is the likelihood there, if it is known."""
        structure, n, region = self.structure, len(self.y), self.region
        own, known = structure.spans[-1], [first] if first else []

        def evaluate(theta: Array, rows: Array) -> Likelihood:
            if known:
                return known.pop()
            some = sums if len(rows) == len(start) else sums.take(rows)
            return Likelihood(structure, some, theta, reml)

        def noise(theta: Array) -> Array:
            least = structure.residual.least(theta[:, own])
            spread = np.maximum(theta[:, : structure.errors.stop].max(1), least) / least
            return n * (1e-13 + 1e-15 * spread * self._form.rounding(theta[:, own]))

        return maximise(
            evaluate, start, region.lower, region.upper, noise, region.cones, region.reach, n
        )

    def _recondition(self, products: Array, coef: Array) -> None:
        """Change basis to suit tiny errors, which would otherwise drown the sums in rounding."""
        change = np.eye(len(products))
        change[:-1, :-1] = np.linalg.inv(np.linalg.cholesky(products[:-1, :-1])).T
        change[:-1, -1] = -coef
        self._values = [values @ change for values in self._values]
        self._transform = self._transform @ change
        self.sums = self.unit_sums = self._accumulate(self._values)
        self._form = self.layouts

    def _refit(self, sums: Sums, start: Array, usable: Array, reml: bool) -> Estimates:
        """Fit the `usable` ones of a batch, from near the main fit."""
        size, p = len(usable), self.exog.shape[1]
        rows = np.flatnonzero(usable)
        theta, coef = np.full((size, len(start)), np.nan), np.full((size, p), np.nan)
        cov_coef = np.full((size, p, p), np.nan)
        sums = sums.take(rows)
        found, converged = self._maximise(sums, np.tile(self.scaled(start), (len(rows), 1)), reml)
        fits = self.estimates(found, Likelihood(self.structure, sums, found, reml))
        for whole, part in ((theta, fits.theta), (coef, fits.coef), (cov_coef, fits.cov_coef)):
            whole[rows[converged]] = part[converged]
        return Estimates(theta, coef, cov_coef, fits.basis, fits.offset)

    def reweighted(self, weights: Array, start: Array, reml: bool) -> Estimates:
        """Refit with each unit counted ``weights[resample, unit]`` times."""
        # The original sample goes last, so that the batch always has one fit that works.
        sums = self._accumulate(self._values, np.vstack([weights, np.ones(weights.shape[1])]))
        gram = sums.gram()[:, :-1, :-1]
        root = np.linalg.inv(np.linalg.cholesky(gram[-1]))
        usable = np.linalg.eigvalsh(root @ gram @ root.T)[:, 0] > _SINGULAR
        rows = np.flatnonzero(usable)
        usual = np.repeat(self.structure.starts(False), len(rows), axis=0)
        slopes = Likelihood(self.structure, sums.take(rows), usual, True).derivatives()
        usable[rows] = ~unidentified(slopes.expected).any(1)
        fits = self._refit(sums, start, usable, reml)
        return replace(
            fits, theta=fits.theta[:-1], coef=fits.coef[:-1], cov_coef=fits.cov_coef[:-1]
        )

    def with_responses(self, responses: Array, start: Array, reml: bool) -> Estimates:
        """Refit for each column of `responses`; only y's part of the sums changes."""
        size, transform = responses.shape[1], self._transform
        scaled = responses * transform[-1, -1] + (self.exog @ transform[:-1, -1])[:, None]
        batches = [np.repeat(values, size, axis=0) for values in self._values]
        for batch, drawn in zip(batches, self.layouts.reduce(scaled), strict=True):
            batch[..., -1] = np.moveaxis(drawn, -1, 0)
        return self._refit(self._accumulate(batches), start, np.ones(size, bool), reml)
