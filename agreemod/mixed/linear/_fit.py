"""Fit a linear mixed model, and derive from the fit what inference needs.

`LinearMixed` makes the design orthonormal and scales the response, reduces the rows by the cheapest
arrangement that suits the covariance structure, checks that the parameters can be estimated, and
maximises the likelihood. It also refits batches of resamples. Models reach it through
`fit_mixed_model`.

`LinearFit` is the model at its estimates. It gives their covariance, contrasts with Satterthwaite's
degrees of freedom, the predicted random effects, and the estimates without each subject.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, count
from typing import cast

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from agreemod.data._clusters import FEW_CLUSTERS
from agreemod.data._design import triangle
from agreemod.data._errors import (
    ConvergenceWarning,
    DataError,
    NotEstimableError,
    counted,
    listing,
    warn,
)
from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.mixed.covariance._error_models import ERROR_FLOOR
from agreemod.mixed.covariance._structure import Structure
from agreemod.mixed.linear._clusters import ClusterSums
from agreemod.mixed.linear._intercept import (
    SMALLEST_ERROR,
    InterceptSums,
    TransformedRows,
    quick_triangle,
    suits_intercept,
)
from agreemod.mixed.linear._layouts import (
    BlocksTooLarge,
    LayoutArrangement,
    RegressionArrangement,
    suits_regressions,
)
from agreemod.mixed.linear._likelihood import (
    Arrangement,
    GaussianDerivatives,
    GaussianLikelihood,
    GaussianSums,
    SubjectSums,
    UnitSums,
)
from agreemod.mixed.linear._rows import RowArrangement, suits_rows
from agreemod.mixed.linear._scoring import (
    FeasibleRegion,
    LocalCoordinates,
    Objective,
    maximise,
    unit_diagonal,
)
from agreemod.mixed.linear._series import SeriesArrangement
from agreemod.mixed.linear._slopes import SlopeSums, suits_slopes

_SINGULAR = 1e-9
_SLICE = 8192
# With fewer units than this, the likelihood can have several maxima: start from several points.
_FEW_UNITS = 50
# Each start costs as much as a fit, and more readings pin the maximum down. So the starts share
# this many entries of covariance matrices, and a larger design has fewer of them.
_ENTRIES_OF_STARTS, _MOST_PARAMETERS = 300_000, 25
# These are the distances from a maximum at which the search starts again.
_RESTARTS = (0, 1e-3, 1e-2, 0.1, 1)
_SAME_MAXIMUM = 1e-4
# A search that needs more evaluations than this pays for an exact observed information.
_QUICK_EVALUATIONS = 12
_TINY_ERROR = 1e-5
# A log variance on its way to minus infinity has no information, nor has the correlation of a
# signal without variance, so they are given this much.
_RIDGE = 1e-4
# Among more units than this, one with little leverage takes only its average share.
_MOST_EXACT_DELETIONS, _SLIGHT_LEVERAGE = 2000, 0.02
_MOST_DELETION_ENTRIES = 20_000_000
_ESSENTIAL = 1e-7
# The observed information is kept above this share of the expected, because a flatter likelihood
# is far from quadratic.
_FLATTEST = 0.2


@dataclass(frozen=True)
class LinearEstimates:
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


class _Completed:
    """A likelihood whose observed information is exact, for a search that is slow without it.

    The variance and the correlation of a smooth signal lie on a narrow ridge, along which Newton's
    steps can overshoot without end unless they allow for the covariance's second derivatives.
    """

    def __init__(self, likelihood: GaussianLikelihood) -> None:
        self.value, self._likelihood = likelihood.value, likelihood

    def derivatives(self) -> GaussianDerivatives:
        """Differentiate with respect to theta."""
        return self._likelihood.complete(sides=(1,))


def unidentified(information: Array) -> Array:
    """Mark, for each fit, the parameters in a combination that its design cannot estimate."""
    scaled, scale = unit_diagonal(information)
    uninformed = scale**2 < _SINGULAR
    any_uninformed = np.asarray(uninformed.any(1, keepdims=True))
    values, vectors = np.linalg.eigh(np.where(any_uninformed[..., None], 0, scaled))
    confounded = (abs(vectors[..., 0]) > 1e-4) & (values[:, :1] < _SINGULAR)
    return np.where(any_uninformed, uninformed, confounded)


class LinearMixed:
    """A response, a full-rank design and a covariance structure, reduced to sums for fitting.

    The likelihood works on a response of unit variance. Its theta, times `theta_scale` and plus
    `theta_shift`, is in the data's units.
    """

    def __init__(self, y: Array, exog: Array, structure: Structure) -> None:
        self.y, self.exog, self.structure = y, exog, structure
        (n, p), has_slopes = exog.shape, suits_slopes(structure)
        has_fast_path = has_slopes or suits_intercept(structure)
        quick = quick_triangle(y, exog, structure) if has_fast_path else None
        data = np.column_stack([exog, y]) if quick is None else None
        upper = triangle(data) if data is not None else np.asarray(quick)
        if n <= p or abs(upper[p, p]) <= 1e-14 * np.linalg.norm(upper[:, p]):
            raise NotEstimableError(
                "The formula's terms explain the response exactly, so no variation between "
                "subjects is left.",
                "Remove a term, or check that none repeats the response.",
            )
        # [X y] @ transform has orthonormal X, and for y the residuals with unit variance.
        self.scale = abs(upper[p, p]) / np.sqrt(n - p)
        upper[p, p] = self.scale
        self._transform: Array = lapack.dtrtri(upper)[0]
        self.sums: GaussianSums
        self._fitting_arrangement: Arrangement | InterceptSums | SlopeSums
        if data is None:
            z = TransformedRows(y, exog, structure.subject.codes, self._transform)
            sums = SlopeSums(z, structure) if has_slopes else InterceptSums(z)
            self.sums = self._fitting_arrangement = sums
        else:
            self._values = self._reduce(data)
            self.sums, self._fitting_arrangement = self.unit_sums, self.arrangement
        by_component = [
            (*c.rescaling(self.scale**2), *c.bounds(), c.max_step) for c in structure.components
        ]
        self.theta_scale, self.theta_shift, lower_bound, upper_bound, max_step = map(
            np.concatenate, zip(*by_component, strict=True)
        )
        self.region = FeasibleRegion(lower_bound, upper_bound, structure.cones, max_step)

    def check_identified(self) -> GaussianLikelihood:
        """Refuse a structure whose parameters the design cannot tell apart.

        The check uses the restricted likelihood at the usual start, which is returned for reuse.
        """
        structure = self.structure
        at_start = GaussianLikelihood(structure, self.sums, structure.starts(False), True)
        unidentifiable = unidentified(at_start.derivatives().expected)[0]
        if not unidentifiable.any():
            return at_start
        keys: list[str] = []
        needs = []
        for component, span in zip(structure.components, structure.spans, strict=True):
            if unidentifiable[span].any():
                # Where theta is not what is reported, any of its parameters may be affected.
                reported = [parameter.key for parameter in component.parameters]
                if component.names == reported:
                    keys += compress(reported, unidentifiable[span])
                else:
                    keys += reported
                if component.needs:
                    needs.append(component.needs)
        if unidentifiable.sum() == 1:
            raise NotEstimableError(
                f"The design cannot estimate {listing(keys)}: the formula's terms leave no "
                "variation for it.",
                " ".join([*needs, "Use fewer terms, or more subjects and readings."]),
            )
        remedy = "Use a simpler covariance structure, or data with more readings of each subject."
        raise NotEstimableError(
            f"The design cannot tell {listing(keys)} apart.", " ".join([*needs, remedy])
        )

    def fit(self, reml: bool = True) -> "LinearFit":
        """Maximise the likelihood."""
        structure, at_start = self.structure, self.check_identified()
        error_span, n_starts = structure.error_span, self._affordable_starts()
        if not reml:
            # Without error contrasts the full likelihood is unbounded, whatever peaks it also has.
            self._check_error_estimable(structure.starts(False)[0], set_all=True)
        if n_starts > 1:
            theta, converged = self._maximise_from_several(n_starts, reml)
        else:
            first = at_start if reml else None
            theta, converged = self._maximise(self.sums, structure.starts(False), reml, first)
        best = self._highest(theta, converged, reml)
        if n_starts >= len(_RESTARTS) and structure.no_pivots:
            # A first step often jumps past a maximum to the boundary, so restart from just inside.
            offsets = np.outer(_RESTARTS, structure.starts(False)[0])
            offsets[:, error_span.start :] = 0
            theta, converged = self._maximise(self.sums, theta[best] + offsets, reml)
            best = self._highest(theta, converged, reml)
        smallest_error = structure.residual.smallest_variance(theta[best, error_span])
        is_subtracted = isinstance(self.sums, InterceptSums | SlopeSums)
        if smallest_error < (SMALLEST_ERROR if is_subtracted else _TINY_ERROR):
            # So small an error needs the general sums, in a basis that suits it.
            self.sums = self.unit_sums
            self._check_error_estimable(theta[best])
            likelihood = GaussianLikelihood(structure, self.sums, theta[[best]], reml)
            self._recondition(likelihood.products[0], likelihood.coef[0])
            theta, converged = self._maximise(self.sums, theta[[best]], reml)
            best = 0
        if not converged[best]:
            warn("The mixed model did not converge; do not rely on it.", ConvergenceWarning)
        return LinearFit(self, self.unscaled(theta[best]), reml, bool(converged[best]))

    def _affordable_starts(self) -> int:
        """Return from how many points the search can start."""
        if self.structure.n_units >= _FEW_UNITS or len(self.structure.names) > _MOST_PARAMETERS:
            return 1
        n_starts = max(int(_ENTRIES_OF_STARTS / self._fitting_arrangement.entries), 1)
        if len(self.structure.subject) < _FEW_UNITS:
            return n_starts
        # Only the clusters are few, and a few starts span the range of their variance.
        return min(n_starts, len(_RESTARTS))

    def _maximise_from_several(self, n_starts: int, reml: bool) -> tuple[Array, Array]:
        """Maximise from `n_starts` of the starts, and from all if those reach different maxima."""
        structure, starts = self.structure, self.structure.starts(True)
        if n_starts < len(starts):
            spread = np.linspace(0, len(starts) - 1, n_starts - 1).astype(int)
            some = np.vstack([structure.starts(False), starts[spread]])
            theta, converged = self._maximise(self.sums, some, reml)
            values = GaussianLikelihood(structure, self.sums, theta, reml).value
            if converged.all() and np.ptp(values) < _SAME_MAXIMUM:
                return theta, converged
            starts = np.vstack([starts, theta])
        return self._maximise(self.sums, starts, reml)

    def fit_at(self, theta: Array, reml: bool, converged: bool) -> "LinearFit":
        """Return the fit at another optimiser's estimates, which are in the data's units."""
        return LinearFit(self, theta, reml, converged)

    def _highest(self, theta: Array, converged: Array, reml: bool) -> int:
        """Return which theta has the highest likelihood; one that converged wins a tie."""
        if len(theta) == 1:
            return 0
        likelihood = GaussianLikelihood(self.structure, self.sums, theta, reml)
        return int(np.nanargmax(likelihood.value + 1e-7 * converged))

    def _check_error_estimable(self, theta: Array, *, set_all: bool = False) -> None:
        """Refuse errors that vanish only because the fixed effects use up all their contrasts."""
        structure, theta = self.structure, theta.copy()
        error_span = structure.error_span
        theta[error_span] = structure.residual.raise_variances(
            theta[error_span], _TINY_ERROR, set_all=set_all
        )
        errors = error_span if structure.residual.is_logarithmic else structure.errors

        def information(reml: bool) -> Array:
            likelihood = GaussianLikelihood(structure, self.sums, theta[None], reml)
            return np.diag(likelihood.derivatives().expected[0])[errors]

        if (information(reml=True) < _TINY_ERROR * information(reml=False)).any():
            raise NotEstimableError(
                "The design cannot estimate the error variance: the formula's terms account for "
                "every difference within subjects.",
                "Use fewer terms, or more subjects and readings.",
            )

    @cached_property
    def arrangement(self) -> Arrangement:
        """The way in which the rows are reduced."""
        if suits_regressions(self.structure):
            return RegressionArrangement(self.structure)
        if suits_rows(self.structure):
            return RowArrangement(self.structure)
        try:
            return LayoutArrangement(self.structure)
        except BlocksTooLarge:
            return SeriesArrangement(self.structure)

    def _reduce(self, data: Array) -> list[Array]:
        # This works in place and by slices, because fresh memory is a large study's main cost.
        for start in range(0, len(data), _SLICE):
            data[start : start + _SLICE] = data[start : start + _SLICE] @ self._transform
        return [values[None] for values in self.arrangement.reduce(data)]

    @cached_property
    def _values(self) -> list[Array]:
        return self._reduce(np.column_stack([self.exog, self.y]))

    @cached_property
    def unit_sums(self) -> UnitSums:
        """Sums that keep the units apart; `sums` are these, or quicker ones."""
        return self._accumulate(self._values)

    def _accumulate(self, values: list[Array], weights: Array | None = None) -> UnitSums:
        if self.structure.cluster is None:
            return self.arrangement.accumulate(values, weights)
        cluster = self.structure.unit_of_subject
        subject_weights = None if weights is None else weights[:, cluster]
        within = self.arrangement.accumulate(values, subject_weights)
        weights = np.ones((1, self.structure.n_units)) if weights is None else weights
        # Every arrangement that is chosen with clusters gives their totals.
        return ClusterSums(
            cast(SubjectSums, within), cluster, weights, self.structure.cluster_basis
        )

    @property
    def resample_cost(self) -> int:
        """The floats that one reweighted fit holds."""
        return self.arrangement.cost(len(self._transform))

    def scaled(self, theta: Array) -> Array:
        """Convert theta from the data's units to the likelihood's."""
        scaled = (theta - self.theta_shift) / self.theta_scale
        return np.where(scaled <= self.region.lower * (1 + 1e-14), self.region.lower, scaled)

    def unscaled(self, theta: Array) -> Array:
        """Undo `scaled`, with error variances at their floor as zero."""
        floored = (theta <= ERROR_FLOOR) & (self.region.lower == ERROR_FLOOR)
        return np.where(floored, 0, theta) * self.theta_scale + self.theta_shift

    def evaluate(self, theta: Array, reml: bool) -> GaussianLikelihood:
        """Evaluate the likelihood at one theta, in the data's units."""
        return GaussianLikelihood(self.structure, self.sums, self.scaled(theta)[None], reml)

    def llf(self, likelihood: GaussianLikelihood, reml: bool) -> float:
        """Add the constants to a likelihood's value, as statsmodels, nlme and lme4 do."""
        n, p = self.exog.shape
        df = n - p if reml else n
        constant = df * np.log(2 * np.pi * self.scale**2) + self._fitting_arrangement.log_jacobian
        rescaling = np.log(abs(np.diag(self._transform)[:p])).sum() if reml else 0.0
        return float(likelihood.value[0] - constant / 2 + rescaling)

    def profile_llf(self, ratios: Array, reml: bool, beta: Array | None = None) -> float:
        """Return the log-likelihood with the error variance profiled out.

        `ratios` are the terms' parameters over the error variance. Without `beta`, the fixed
        effects are profiled out too.
        """
        theta, (n, p) = np.append(ratios, 1.0), self.exog.shape
        likelihood = self.evaluate(theta * self.theta_scale, reml)
        rss, df = likelihood.rss[0], n - p if reml else n
        if beta is not None:
            fit = self.estimates(theta[None], likelihood)
            shift = linalg.solve_triangular(fit.basis, beta - fit.offset) - likelihood.coef[0]
            rss += shift @ likelihood.products[0, :-1, :-1] @ shift
        return self.llf(likelihood, reml) + (likelihood.rss[0] - df * (1 + np.log(rss / df))) / 2

    def estimates(self, theta: Array, likelihood: GaussianLikelihood) -> LinearEstimates:
        """Bring a batch of fits back to the data's units."""
        basis, offset = self._transform[:-1, :-1], -self._transform[:-1, -1]
        coef, cov = likelihood.coef, likelihood.cov_coef
        return LinearEstimates(
            self.unscaled(theta), coef, cov, basis * self.scale, offset * self.scale
        )

    def _maximise(
        self, sums: GaussianSums, start: Array, reml: bool, first: GaussianLikelihood | None = None
    ) -> tuple[Array, Array]:
        """Maximise from each start; `first` is the likelihood there, if it is known."""
        structure, n, region = self.structure, len(self.y), self.region
        error_span, precomputed = structure.error_span, [first] if first else []

        evaluations = count()

        def evaluate(theta: Array, rows: Array) -> Objective:
            if precomputed:
                return precomputed.pop()
            batch = sums if len(rows) == len(start) else sums.take(rows)
            likelihood = GaussianLikelihood(structure, batch, theta, reml)
            return likelihood if next(evaluations) < _QUICK_EVALUATIONS else _Completed(likelihood)

        def rounding_error(theta: Array) -> Array:
            smallest = structure.residual.smallest_variance(theta[:, error_span])
            largest = theta[:, : structure.errors.stop].max(1, initial=0)
            spread = np.maximum(largest, smallest) / smallest
            factor = self._fitting_arrangement.rounding_factor(theta[:, error_span.start :])
            return n * (1e-13 + 1e-15 * spread * factor)

        return maximise(
            evaluate,
            start,
            region.lower,
            region.upper,
            rounding_error,
            region.cones,
            region.max_step,
            n,
        )

    def _recondition(self, products: Array, coef: Array) -> None:
        """Change basis to suit tiny errors, which would otherwise drown the sums in rounding."""
        change = np.eye(len(products))
        change[:-1, :-1] = np.linalg.inv(np.linalg.cholesky(products[:-1, :-1])).T
        change[:-1, -1] = -coef
        self._values = [values @ change for values in self._values]
        self._transform = self._transform @ change
        self.sums = self.unit_sums = self._accumulate(self._values)
        self._fitting_arrangement = self.arrangement

    def _refit(
        self, sums: GaussianSums, start: Array, usable: Array, reml: bool
    ) -> LinearEstimates:
        """Fit the `usable` ones of a batch, from near the main fit."""
        size, p = len(usable), self.exog.shape[1]
        rows = np.flatnonzero(usable)
        theta, coef = np.full((size, len(start)), np.nan), np.full((size, p), np.nan)
        cov_coef = np.full((size, p, p), np.nan)
        sums = sums.take(rows)
        maxima, converged = self._maximise(sums, np.tile(self.scaled(start), (len(rows), 1)), reml)
        fits = self.estimates(maxima, GaussianLikelihood(self.structure, sums, maxima, reml))
        for result, part in ((theta, fits.theta), (coef, fits.coef), (cov_coef, fits.cov_coef)):
            result[rows[converged]] = part[converged]
        return LinearEstimates(theta, coef, cov_coef, fits.basis, fits.offset)

    def reweighted(self, weights: Array, start: Array, reml: bool) -> LinearEstimates:
        """Refit with each unit counted ``weights[resample, unit]`` times."""
        # The original sample goes last, so that the batch always has one fit that works.
        sums = self._accumulate(self._values, np.vstack([weights, np.ones(weights.shape[1])]))
        gram = sums.gram()[:, :-1, :-1]
        root = np.linalg.inv(np.linalg.cholesky(gram[-1]))
        usable = np.linalg.eigvalsh(root @ gram @ root.T)[:, 0] > _SINGULAR
        rows = np.flatnonzero(usable)
        usual = np.repeat(self.structure.starts(False), len(rows), axis=0)
        derivatives = GaussianLikelihood(self.structure, sums.take(rows), usual, True).derivatives()
        usable[rows] = ~unidentified(derivatives.expected).any(1)
        fits = self._refit(sums, start, usable, reml)
        return replace(
            fits, theta=fits.theta[:-1], coef=fits.coef[:-1], cov_coef=fits.cov_coef[:-1]
        )

    def with_responses(self, responses: Array, start: Array, reml: bool) -> LinearEstimates:
        """Refit for each column of `responses`; only y's part of the sums changes."""
        size, transform = responses.shape[1], self._transform
        scaled = responses * transform[-1, -1] + (self.exog @ transform[:-1, -1])[:, None]
        batches = [np.repeat(values, size, axis=0) for values in self._values]
        for batch, drawn in zip(batches, self.arrangement.reduce(scaled), strict=True):
            batch[..., -1] = np.moveaxis(drawn, -1, 0)
        return self._refit(self._accumulate(batches), start, np.ones(size, bool), reml)


class LinearFit:
    """A mixed model at a given theta.

    Attributes
    ----------
    theta, cov_theta : ndarray
        The parameters of ``structure.names``, and the inverse of their expected information.
    estimates : LinearEstimates
        The same fit as a batch of one.
    """

    def __init__(self, problem: LinearMixed, theta: Array, reml: bool, converged: bool) -> None:
        self.problem, self.structure = problem, problem.structure
        self.reml, self.converged = reml, converged
        self._likelihood = problem.evaluate(theta, reml)
        self._derivatives = self._likelihood.derivatives()
        self.estimates = problem.estimates(problem.scaled(theta)[None], self._likelihood)
        self.theta = np.where(self.estimates.theta[0] == 0, 0, theta)
        self.cov_theta = self._invert(self._derivatives)
        self.llf = problem.llf(self._likelihood, reml)

    def _information(self, derivatives: GaussianDerivatives) -> Array:
        info = (derivatives.expected[0] + derivatives.expected[0].T) / 2
        if self.structure.residual.is_logarithmic:
            error_span = self.structure.error_span
            values, vectors = np.linalg.eigh(info[error_span, error_span])
            info[error_span, error_span] += vectors * np.maximum(_RIDGE - values, 0) @ vectors.T
        if self.structure.signal is not None:
            info[-1, -1] = max(info[-1, -1], _RIDGE)
        return info

    def _invert(self, derivatives: GaussianDerivatives) -> Array:
        scaled, scale = unit_diagonal(self._information(derivatives)[None])
        factors = self.problem.theta_scale / scale[0]
        return np.linalg.inv(scaled[0] + 1e-13 * np.eye(len(factors))) * factors * factors[:, None]

    @cached_property
    def beta(self) -> Array:
        """The fixed effects."""
        return self.estimates.values(np.eye(self.problem.exog.shape[1]))[0]

    @property
    def cov_beta(self) -> Array:
        """The covariance of the fixed effects."""
        return self.contrast(np.eye(self.problem.exog.shape[1]))[1]

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting fixed effects and covariance parameters."""
        return -2 * self.llf + 2 * (len(self.beta) + len(self.theta))

    @cached_property
    def notes(self) -> list[Note]:
        """Note the boundaries other than a zero variance, and a small number of clusters."""
        structure, theta, info = self.structure, self.theta, self._derivatives.expected[0]
        components = zip(structure.components, structure.spans, strict=True)
        notes = [
            note for component, s in components for note in component.notes(theta[s], info[s, s])
        ]
        if structure.cluster is not None and structure.n_units < FEW_CLUSTERS:
            finding = (
                f"With {counted(structure.n_units, 'cluster')}, the variance between clusters is "
                "poorly known, and bootstrap and robust intervals, which rest on whole clusters, "
                "are rough."
            )
            remedy = "For agreement within a cluster, put the column in the formula instead."
            notes.append(Note("few_clusters", finding, remedy, caution=True))
        return notes

    def contrast(self, rows: Array) -> tuple[Array, Array]:
        """Return ``rows @ beta`` and its covariance."""
        values, cov = self.estimates.contrast(rows)
        return values[0], cov[0]

    def variance_gradient(self, rows: Array) -> Array:
        """Differentiate the total variance of ``rows @ beta`` with respect to theta."""
        weighted = rows @ self.estimates.basis @ self.estimates.cov_coef[0]
        precision = self._derivatives.precision_derivatives[0]
        return np.einsum("rij,ij->r", precision, weighted.T @ weighted) / self.problem.theta_scale

    def _coordinates(self) -> LocalCoordinates:
        """Return coordinates at the estimates, which tell what is fixed on a boundary."""
        theta = self.problem.scaled(self.theta)[None]
        return self.problem.region.coordinates(theta, self._derivatives.score)

    def satterthwaite(self, row: Array) -> float:
        """Return Satterthwaite's degrees of freedom for ``row @ beta``.

        As in SAS and lmerTest, they rest on the observed information, and an estimate on a
        boundary is held there. A cluster-by-method variance is not, because an estimate of zero
        from a few clusters does not show that they have one bias.
        """
        problem, rows = self.problem, np.atleast_2d(row)
        coordinates = self._coordinates()
        gradient = self.variance_gradient(rows) * problem.theta_scale
        gradient = gradient if coordinates.jacobian is None else gradient @ coordinates.jacobian[0]
        is_free, informations = coordinates.free[0].copy(), [self._derivatives.expected]
        if self.structure.cluster_by is not None and not is_free[1]:
            is_free[1] = True
        else:
            informations.insert(0, self._derivatives.observed)
        free = np.flatnonzero(is_free)
        for info in informations:
            scaled, scale = unit_diagonal(coordinates.information(info)[:, free[:, None], free])
            if not len(free) or np.linalg.eigvalsh(scaled[0])[0] > 1e-10:
                break
        gradient = gradient[free] / scale[0]
        variance = self.contrast(rows)[1][0, 0]
        var_variance = gradient @ np.linalg.pinv(scaled[0], 1e-12) @ gradient if len(free) else 0.0
        df = 2 * variance**2 / var_variance if var_variance > 0 else np.inf
        # Only an error variance held at zero could claim more than the data have.
        return float(min(df, len(problem.y) - len(self.beta)))

    def unconstrained(self) -> tuple[Array, Array]:
        """Take one REML scoring step without bounds; return it and its covariance.

        In a balanced design this gives the ANOVA estimates, negative or not.
        """
        restricted = self._likelihood if self.reml else self.problem.evaluate(self.theta, True)
        derivatives = restricted.derivatives()
        cov = self._invert(derivatives)
        return self.theta + cov @ (derivatives.score[0] / self.problem.theta_scale), cov

    @property
    def _at_limit(self) -> bool:
        return any(note.code == "error_limit" for note in self.notes)

    @cached_property
    def left_out(self) -> LinearEstimates:
        """The estimates without each unit, which all keep this fit's `cov_coef`."""
        expected = self._information(self._derivatives)
        # On a boundary the observed information is not that of any maximum.
        inside = self._coordinates().free
        is_maximum = inside.all() and not self._at_limit
        observed = self._likelihood.complete().observed[0] if is_maximum else expected
        theta, coef = _deletion_steps(self._likelihood, expected, observed)
        theta = self.theta + theta * self.problem.theta_scale
        return replace(self.estimates, theta=theta, coef=self.estimates.coef + coef)

    def reweighted(self, weights: Array) -> LinearEstimates:
        """Refit a batch of resamples of the units."""
        return self.problem.reweighted(weights, self.theta, self.reml)

    def simulate(self, rng: np.random.Generator, size: int) -> Array:
        """Draw `size` responses from the fitted model, as (rows, size)."""
        return (self.problem.exog @ self.beta)[:, None] + self.structure.draw(self.theta, rng, size)

    def simulated(self, rng: np.random.Generator, size: int) -> LinearEstimates:
        """Refit a batch of simulated responses."""
        return self.problem.with_responses(self.simulate(rng, size), self.theta, self.reml)

    def predict_effects(self) -> tuple[list[Array], Array]:
        """Return each term's best linear unbiased predictions, and the fitted values.

        The fitted values include the predictions. A term with several columns has a row for each
        subject. Any clusters' effects come last.
        """
        problem, structure = self.problem, self.structure
        terms = list(zip(structure.effects, structure.spans, strict=False))
        n = len(structure.cluster_terms)
        terms = [*terms[n:], *terms[:n]]
        # Henderson's equations stay solvable at a zero variance if the effects have unit variance.
        roots = [(term, term.root(self.theta[span])) for term, span in terms]
        by_term = [term.loadings(structure.subject, root) for term, root in roots]
        loadings, fixed = sparse.hstack(by_term), problem.exog @ self.beta
        floor = ERROR_FLOOR * problem.scale**2
        whitener = structure.residual.whitener(
            self.theta[structure.error_span], structure.n_rows, floor
        )
        whitened = whitener @ loadings
        precisions = [sparse.identity(term_loadings.shape[1]) for term_loadings in by_term]
        if (signal := structure.signal) is not None:
            process = signal.process.banded(np.array([1.0, self.theta[-1]]), len(signal.subjects))
            precisions[structure.terms.index(signal)] = process.transform
        system = (whitened.T @ whitened + sparse.block_diag(precisions)).tocsc()
        # The system is positive definite, and pivoting would fill in the rows of a long series.
        factors = splu(
            system, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
        solution = factors.solve(whitened.T @ (whitener @ (problem.y - fixed)))
        parts = np.split(
            solution, np.cumsum([term_loadings.shape[1] for term_loadings in by_term])[:-1]
        )
        effects = []
        for (term, root), part in zip(roots, parts, strict=True):
            values = part.reshape(-1, len(root)) @ (term.to_user @ root).T
            effects.append(values[:, 0] if len(root) == 1 else values)
        return effects, fixed + loadings @ solution

    def subject_effects(self) -> Array:
        """Return each subject's predicted effect on an average reading."""
        effects, term = self.predict_effects()[0][0], self.structure.terms[0]
        if term.columns is None:
            return effects
        return effects.reshape(len(effects), -1) @ np.linalg.solve(
            term.to_user.T, term.columns.mean(0)
        )

    def standardised_residuals(self) -> tuple[Array, Array]:
        """Return the fitted values with the random effects, and the residuals in error SDs."""
        structure = self.structure
        variances = structure.residual.variances(self.theta[structure.error_span])
        if not variances.all():
            raise DataError("An error variance is zero, so there are no residuals to plot.")
        fitted, codes = self.predict_effects()[1], structure.residual.codes(structure.n_rows)
        return fitted, (self.problem.y - fitted) / np.sqrt(variances)[codes]


def _solve_without(shares: Array, gradient: Array) -> Array:
    """Solve ``(I - share) x = gradient`` for each unit; NaN where a parameter rests on it alone."""
    rest = np.eye(gradient.shape[1]) - shares
    essential = np.einsum("nii->n", shares) > 0.5
    essential[essential] = np.linalg.eigvalsh(rest[essential])[:, 0] < _ESSENTIAL
    rest[essential] = np.eye(gradient.shape[1])
    return np.where(essential[:, None], np.nan, np.linalg.solve(rest, gradient[..., None])[..., 0])


def _deletion_steps(
    likelihood: GaussianLikelihood, expected: Array, observed: Array
) -> tuple[Array, Array]:
    """Return how theta and the coefficients move when each unit is left out.

    Each move is one scoring step from the fit, without bounds. In a balanced design the step is
    exact: it gives the ANOVA estimates of the other units.
    """
    p, e = likelihood.coef.shape[1], np.append(-likelihood.coef[0], 1)
    forms = likelihood.quadratic_forms
    root = np.linalg.inv(np.linalg.cholesky(likelihood.products[0, :-1, :-1])).T
    gradient = forms.unit_gradients(e)[:, :-1] @ root
    n, most = len(gradient), min(_MOST_EXACT_DELETIONS, _MOST_DELETION_ENTRIES // (p + 1) ** 2)
    chosen, steps = np.ones(n, bool), gradient * n / (n - 1)
    if n > most:
        leverages = forms.unit_leverages(np.vstack([root, np.zeros(p)]))
        chosen = leverages > min(max(_SLIGHT_LEVERAGE, p / max(most, 1)), 0.9)
    if chosen.any():
        shares = root.T @ forms.unit_products(chosen)[:, :-1, :-1] @ root
        steps[chosen] = _solve_without(shares, gradient[chosen])
    coef = -steps @ root.T

    # A unit's residuals about its own fit, times those about the others', are what it adds to a
    # sum of squares.
    unit_e = np.column_stack([e[:-1] - np.nan_to_num(coef), np.ones(n)])
    scaled, scale = unit_diagonal(expected[None])
    values, vectors = np.linalg.eigh(scaled[0])
    root = vectors / np.sqrt(np.maximum(values, 1e-13)) / scale.T
    # The other units' scores move too, with the coefficients.
    cross = likelihood.derivatives().cross[0]
    gradient = (forms.unit_scores(e, unit_e) / 2 + np.nan_to_num(coef) @ cross.T) @ root
    # On a boundary the scores do not sum to zero, so each is taken about its share of the total.
    total = likelihood.derivatives().score[0] @ root
    if n > _MOST_EXACT_DELETIONS:
        steps = (gradient - total / n) * n / (n - 1)
    else:
        shares = root.T @ forms.unit_trace_products() @ root / 2
        steps = _solve_without(shares, gradient - shares @ total)
    # Where the model is wrong, it is the observed information that says how far estimates move.
    values, vectors = np.linalg.eigh(root.T @ observed @ root)
    steps = steps @ (vectors / np.maximum(values, _FLATTEST) @ vectors.T)
    theta = np.where(np.isnan(coef[:, :1]), np.nan, -steps @ root.T)
    return theta, coef - np.nan_to_num(theta) @ (cross @ likelihood.cov_coef[0])
