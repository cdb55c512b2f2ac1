"""A fit to readings with detection limits, and the sources of uncertainty of its indices.

Maximum likelihood has no restricted form here, and understates the variances of a small study.
The estimates stay those of maximum likelihood. Their covariance and their pivots give back the
degrees of freedom that the fixed effects took, so without censoring they are those of REML.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, optimize
from typing_extensions import override

from agreemod.base._regression import Regression
from agreemod.concordance.ccc._pair_source import PairSource, contrast_keys
from agreemod.data._censoring import row_limits
from agreemod.data._design import triangle, values_in
from agreemod.data._errors import DataError, NotEstimableError, listing, show
from agreemod.data._measurements import Measurements
from agreemod.data._profile import Profile
from agreemod.data._types import Array
from agreemod.diagnostics._readings import additive
from agreemod.inference._delta import Components, stack
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._pivots import Strata, correlated_normals, squared_length_pivot
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._sources import CHANCE, Deletions, Source
from agreemod.mixed._likelihood_ratio import (
    boundary_weights,
    likelihood_ratio,
    recoding,
    same_grouping,
)
from agreemod.mixed.covariance._structure import MarginalCovariance, Structure
from agreemod.mixed.glmm._censored import (
    CensoredData,
    CensoredNormal,
    CensoredStructure,
    completed_readings,
)
from agreemod.mixed.glmm._data import ResponseBatch
from agreemod.mixed.glmm._fit import GLMMFitter
from agreemod.mixed.glmm._working import ExpectedInformation


def _least_error_sds(data: Measurements, pooled: bool) -> tuple[float, ...]:
    """Return the error SDs that count as zero.

    Without replicates, a method's error is often estimated at zero in good data. The search then
    stops at a hundredth of the scatter within subjects, where quadrature can still follow the step.
    """
    rounding = 1e-5 * float(data.y.std())
    if pooled:
        return (rounding,)
    exact = data.sides == 0
    residuals = additive(data.y[exact], data.subject.codes[exact], data.method.codes[exact])[1]
    unresolved = max(0.01 * float(residuals.std()), rounding)
    return tuple(rounding if most > 1 else unresolved for most in data.counts.max(0))


def _check_separation(data: Measurements, exog: Array) -> None:
    """Refuse separation: a coefficient that affects only censored readings can be infinite."""
    censored = data.sides != 0
    free = linalg.null_space(triangle(exog[~censored]), 1e-9)
    if not free.size:
        return
    moves = data.sides[censored, None] * exog[censored] @ free
    moves[abs(moves) < 1e-9] = 0
    limits = optimize.LinearConstraint(moves, 0, 1)
    solution = optimize.milp(-moves.sum(0), constraints=limits, bounds=(-np.inf, np.inf))
    if solution.success and solution.fun < -0.5:
        row = np.flatnonzero(censored)[(moves @ solution.x).argmax()]
        raise NotEstimableError(
            f"The readings in {show(data.response)} are all censored where "
            f"{values_in(data.frame, list(data.frame.columns), row)} and in every row like it, so "
            "a coefficient is infinite.",
            "Merge that level with another, or remove its term from the formula.",
        )


def check_estimable(data: Measurements) -> None:
    """Refuse readings that are too heavily censored to give a mean or an error variance."""
    exact, name = data.sides == 0, show(data.response)
    if (blank := np.bincount(data.method.codes, exact) == 0).any():
        raise NotEstimableError(
            f"Every reading in {name} by method {listing(data.method.labels[blank])} of column "
            f"{show(data.method.name)} is censored, so its mean cannot be estimated.",
            "Compare the other methods alone, or for agreement on detection use KappaModel.",
        )
    if np.count_nonzero(np.bincount(data.subject.codes, exact) > 1) < 2:
        raise NotEstimableError(
            f"Fewer than two subjects have two readings in {name} within the detection limits, so "
            "the error cannot be estimated.",
            "For agreement on detection, use KappaModel.",
        )
    _check_separation(data, np.linalg.qr(data.design.matrix)[0] * np.sqrt(data.nobs))


class CensoredFit(Source):
    """The maximum likelihood fit, as a source whose components are all its parameters.

    They are the coefficients of the orthogonal design, and then the variances in ``theta``.
    `structure` is that of the uncensored values.
    """

    def __init__(self, data: Measurements, structure: Structure) -> None:
        self.data, self.structure = data, structure
        subject, method = data.subject.codes, data.method.codes
        self.limits = row_limits(data.y, data.sides, method)
        self._rows_by_kind = rows = CensoredData(
            data.y, data.sides, self.limits, data.design.matrix, subject, method
        )
        errors = tuple(structure.names[structure.errors])
        family = CensoredNormal(errors, _least_error_sds(data, structure.pooled_error))
        glmm = CensoredStructure(family, interaction=len(structure.terms) > 1)
        if glmm.strata(rows)[1].min() < 1:
            raise NotEstimableError(
                f"The terms of {data.formula.text!r} leave no degrees of freedom for one of the "
                f"variances among {len(data.subject)} subjects.",
                "Remove some terms from the formula.",
            )
        self.glmm = fit = GLMMFitter(rows)(glmm)
        self.llf, self.aic, self.converged = fit.llf, fit.aic, fit.converged
        self.theta, self.width = fit.variances, rows.width
        self.n_units, self.cost = len(data.subject), fit.refit_cost
        keys = [*(f"coefficient {j}" for j in range(self.width)), *structure.names]
        self.point = dict(zip(keys, [*fit.coefficients, *self.theta], strict=True))
        self.cov = fit.cov

    def _refitted(self, batch: ResponseBatch) -> Components:
        refits = self.glmm.refit(batch)
        coefficients, roots = np.split(refits.theta, [self.width], axis=1)
        values = np.hstack([coefficients, roots**2])
        return self.by_name(np.where(refits.converged[:, None], values, np.nan))

    @override
    def reweighted(self, weights: Array) -> Components:
        rows = self._rows_by_kind
        return self._refitted(ResponseBatch.of(rows, weights=weights.T[np.argsort(rows.place)]))

    @override
    def simulated(self, rng: np.random.Generator, size: int) -> Components:
        # The family censors each draw that falls beyond its row's limits.
        return self._refitted(ResponseBatch.of(self.glmm.data, self.glmm.draw(rng, size)))

    @override
    def leave_out(self) -> Deletions:
        values = stack(self.point) - self.glmm.influence[self._rows_by_kind.place]
        return Deletions(self.by_name(values), units=np.arange(self.n_units))

    @cached_property
    def completed(self) -> Array:
        """The readings, with each censored one drawn from the model; always the same draws."""
        return completed_readings(self.glmm, np.random.default_rng(0))

    # Corrections for small samples.

    @cached_property
    def df_share_lost(self) -> Array:
        """For each variance, the share of its degrees of freedom that the fixed effects take."""
        structure = self.glmm.structure
        stratum = np.minimum(np.arange(len(self.theta)), structure.n_effects)
        sizes, df = (values[stratum] for values in structure.strata(self.glmm.data))
        # Censored readings say little about a variance, so the loss comes out of the others.
        share = 1 - df / sizes
        return np.minimum(share / (self.data.sides == 0).mean(), np.maximum(share, 0.5))

    @cached_property
    def strata(self) -> Strata:
        """The mean squares behind the variances, as REML would have them."""
        cov = self.cov[self.width :, self.width :]
        remaining, sums = 1 - self.df_share_lost, np.eye(len(self.theta))
        is_pair = len(self.data.method) == 2 and self.data.counts.max() == 1
        split = is_pair and not self.structure.pooled_error
        if split:
            # In single pairs the sum of the two errors is a mean square. Their difference is a
            # covariance, which is nearly normal.
            sums, remaining = np.array([[0, 1, -1], [1, 0, 0], [0, 1, 1]]), remaining[[1, 0, 2]]
        ml = Strata.from_covariance(sums @ self.theta, sums @ cov @ sums.T)
        df = ml.df * remaining
        if split:
            df[0] = 0
        return Strata(
            ml.mean_squares / remaining, df, ml.se / remaining**1.5, np.linalg.solve(sums, ml.mix)
        )

    @cached_property
    def _cov_slopes(self) -> Array:
        """The derivatives in theta of the coefficients' covariance, were nothing censored."""
        fit = self.glmm
        theta = np.maximum(self.theta, 1e-8 * self.theta.sum())
        steps = 1e-3 * np.diag(theta + 1e-3 * theta[1:].sum())
        at_fit, *moved = (
            ExpectedInformation(fit.data, fit.structure, fit.fitted, theta + step).coefficient_cov
            for step in (0, *steps)
        )
        return (np.array(moved) - at_fit) / np.diag(steps)[:, None, None]

    def variance_weights(self, rows: Array) -> Array:
        """Return g: under any theta, some contrasts' variance is ``theta @ g`` times the fit's."""
        slopes = np.maximum(np.einsum("ij,rjk,ik->r", rows, self._cov_slopes, rows), 0)
        at_fit = slopes @ self.theta
        return slopes / at_fit if at_fit > 0 else 0 * slopes

    def inflation(self, rows: Array) -> float:
        """Return the factor by which maximum likelihood understates some contrasts' variance."""
        return max(
            float(self.variance_weights(rows) @ self.strata.mix @ self.strata.mean_squares), 1.0
        )

    def satterthwaite(self, rows: Array) -> float:
        """Return the degrees of freedom of some contrasts' variance."""
        strata = self.strata
        weights = self.variance_weights(rows) @ strata.mix
        spread = max(((weights * strata.se) ** 2).sum(), 1e-300)
        return float(np.clip(2 * (weights @ strata.mean_squares) ** 2 / spread, 1, self.data.nobs))

    def errors_given(self, rows: Array, theta: Array, rng: np.random.Generator) -> Array:
        """Draw the errors of some contrasts that go with pivots `theta` of the variances.

        Censoring correlates the two: a larger variance puts the censored values further out.
        """
        p, se = self.width, np.sqrt(np.diag(self.cov)[self.width :])
        cross = rows @ self.cov[:p, p:] / se
        slopes = cross @ np.linalg.pinv(self.cov[p:, p:] / se / se[:, None], hermitian=True)
        conditional = rows @ self.cov[:p, :p] @ rows.T - slopes @ cross.T
        stretch = np.sqrt(np.maximum(theta @ self.variance_weights(rows), 0))[:, None]
        # A mean moves in proportion to an SD, and not to its square.
        drift = (theta - self.theta) / se @ slopes.T * 2 / (1 + stretch)
        return stretch * correlated_normals(rng, conditional, len(theta)) - drift


class CensoredRegression(Regression):
    """The fixed effects of the uncensored values."""

    def __init__(self, fit: CensoredFit) -> None:
        self._fit, self.converged, p = fit, fit.converged, fit.width
        params, cov = fit.glmm.reported
        self.beta, self.cov = params[:p], cov[:p, :p]

    @override
    def left_out(self) -> Array:
        fit = self._fit
        return stack(fit.deletions.parts)[:, : fit.width] @ fit.glmm.data.basis.T

    @override
    def fitted(self) -> Array:
        return self._fit.glmm.expected

    @override
    def draw(self, rng: np.random.Generator) -> Array:
        glmm = self._fit.glmm
        return glmm.data.restore(glmm.draw(rng, 1)[:, 0])


class CensoredComponents(Source):
    """A fit's variances, with sums of squares and contrasts of its fixed effects.

    Each of `squares` gives ``|rows @ beta|**2`` less what sampling error adds to it, and each of
    `contrasts` gives ``row @ beta``. All refits are those of the `fit`, so they are made once.
    """

    def __init__(
        self, fit: CensoredFit, squares: Mapping[str, Array], contrasts: Mapping[str, Array]
    ) -> None:
        self.fit, self.n_units, self.cost, basis = fit, fit.n_units, fit.cost, fit.glmm.data.basis
        self._squares = {key: rows @ basis for key, rows in squares.items()}
        self._contrasts = {key: row @ basis for key, row in contrasts.items()}
        estimates = self.of({key: np.array([value]) for key, value in fit.point.items()})
        self.point = {key: float(value[0]) for key, value in estimates.items()}
        self.cov = self._covariance()

    def _sampling_cov(self, rows: Array) -> Array:
        p = self.fit.width
        return rows @ self.fit.cov[:p, :p] @ rows.T

    def of(self, parameters: Components, bounded: bool = True) -> dict[str, Array]:
        """Return the components of a batch of fits."""
        fit = self.fit
        coefficients, theta = np.split(stack(parameters), [fit.width], axis=1)
        parts = dict(zip(fit.structure.names, theta.T, strict=True))
        for key, rows in self._squares.items():
            noise = np.trace(self._sampling_cov(rows)) * theta @ fit.variance_weights(rows)
            unbiased = ((coefficients @ rows.T) ** 2).sum(1) - noise
            parts[key] = np.maximum(unbiased, 0) if bounded else unbiased
        return parts | {key: coefficients @ row for key, row in self._contrasts.items()}

    def _covariance(self) -> Array:
        fit, p, n = self.fit, self.fit.width, len(self.fit.theta)
        slopes, second_order = np.zeros((len(self.point), p + n)), np.zeros(len(self.point))
        slopes[:n, p:] = np.diag((1 - fit.df_share_lost) ** -0.5)
        for j, rows in enumerate(self._squares.values(), n):
            slopes[j, :p] = 2 * np.sqrt(fit.inflation(rows)) * (rows @ fit.glmm.coefficients) @ rows
            slopes[j, p:] = -np.trace(self._sampling_cov(rows)) * fit.variance_weights(rows)
            second_order[j] = 2 * (self._sampling_cov(rows) ** 2).sum()
        for j, row in enumerate(self._contrasts.values(), n + len(self._squares)):
            slopes[j, :p] = np.sqrt(fit.inflation(row[None])) * row
        return slopes @ fit.cov @ slopes.T + np.diag(second_order)

    @override
    def reweighted(self, weights: Array) -> Components:
        return self.of(self.fit.reweighted(weights))

    @override
    def bootstrap_draws(self, options: MonteCarlo) -> Components:
        return self.of(self.fit.bootstrap_draws(options))

    @override
    def simulation_draws(self, options: MonteCarlo) -> Components:
        return self.of(self.fit.simulation_draws(options))

    @override
    def leave_out(self) -> Deletions:
        parts = self.of(self.fit.deletions.parts, bounded=False)
        for key in self._squares:
            # Where the estimate was cut at zero, the deletions move around that zero.
            parts[key] = parts[key] + self.point[key] - np.nanmean(parts[key])
        return Deletions(parts, units=np.arange(self.n_units))

    @override
    def pivots(self, rng: np.random.Generator, size: int) -> dict[str, Array]:
        fit, theta = self.fit, self.fit.strata.draw(rng, size)
        parts = dict(zip(fit.structure.names, theta.T, strict=True))
        coefficients = fit.glmm.coefficients
        for key, rows in self._squares.items():
            parts[key] = squared_length_pivot(
                rows @ coefficients, fit.errors_given(rows, theta, rng)
            )
        for key, row in self._contrasts.items():
            parts[key] = row @ coefficients - fit.errors_given(row[None], theta, rng)[:, 0]
        return parts


class CensoredDifferences(PairSource):
    """The differences of a pair's uncensored values, at a profile's patterns."""

    def __init__(
        self, fit: CensoredFit, profile: Profile, implied: MarginalCovariance, pair: tuple[int, int]
    ) -> None:
        self._fit, self._implied, self._pair = fit, implied, pair
        contrasts = self._use_patterns(
            profile.rows[pair[1]] - profile.rows[pair[0]], profile.weights
        )
        self._rows_by_contrast = contrasts @ fit.glmm.data.basis
        keys = contrast_keys(len(contrasts))
        super().__init__(CensoredComponents(fit, {}, dict(zip(keys, contrasts, strict=True))))
        if pair[0] != pair[1] and fit.data.nobs > len(profile.rows) * self.n_units:
            self.chance = CHANCE

    def _use_patterns(self, rows: Array, weights: Array) -> Array:
        """Set the weights and loadings of the distinct rows, and return the contrasts' rows."""
        rows, which = np.unique(rows[weights > 0], axis=0, return_inverse=True)
        self.weights = np.bincount(which.ravel(), weights[weights > 0])
        used, root = np.abs(rows).max(0) > 0, np.sqrt(self.weights)[:, None]
        used[0] |= not used.any()
        loadings, upper = np.linalg.qr(root * rows[:, used])
        self.loadings = loadings / root
        return upper @ np.eye(len(used))[used]

    @override
    def bias_df(self) -> float:
        mean = self.weights @ self.loadings @ self._rows_by_contrast
        return self._fit.satterthwaite(mean[None])

    @override
    def variance(self, parts: Components) -> Any:
        return self._implied.difference(parts, *self._pair)

    @override
    def pivots(self, rng: np.random.Generator, size: int) -> dict[str, Array]:
        fit, rows = self._fit, self._rows_by_contrast
        theta, estimate = fit.strata.draw(rng, size), rows @ fit.glmm.coefficients
        errors = fit.errors_given(rows, theta, rng)
        values = estimate - errors
        length = np.maximum(np.linalg.norm(values, axis=1), np.finfo(float).tiny)
        stretch = np.sqrt(squared_length_pivot(estimate, errors)) / length
        return dict(zip(self.point, [*theta.T, *values.T], strict=True)) | {"stretch": stretch}


def likelihood_ratio_test(first: CensoredFit, second: CensoredFit, alpha: float) -> HypothesisTest:
    """Test the smaller of two nested fits against the larger."""
    small, large = sorted((first, second), key=lambda fit: len(fit.point))
    inner, outer = small.data, large.data
    same = np.array_equal(inner.y, outer.y) and np.array_equal(inner.sides, outer.sides)
    if not (same and same_grouping(inner.subject.codes, outer.subject.codes)):
        raise DataError(
            "The two models must be fitted to the same rows, in the same order, with the same "
            f"readings, limits and subjects (they have {inner.nobs:,} and {outer.nobs:,} rows)."
        )
    df = len(large.point) - len(small.point)
    full, reduced = large.glmm.structure, small.glmm.structure
    nested = (
        full.interaction >= reduced.interaction
        and len(full.family.extras) >= len(reduced.family.extras)
        and (len(small.theta) == 2 or same_grouping(inner.method.codes, outer.method.codes))
        and recoding(outer.design.matrix, inner.design.matrix) is not None
    )
    if not (df and nested):
        raise DataError(
            "Neither model is a special case of the other. The larger must have all the "
            "smaller's fixed effects and options. Compare their aic instead."
        )
    # Only the interaction is on its boundary in the smaller model; equal errors are not.
    weights = boundary_weights(np.eye(full.n_effects - reduced.n_effects))
    return likelihood_ratio(large.llf - small.llf, df, weights, alpha)
