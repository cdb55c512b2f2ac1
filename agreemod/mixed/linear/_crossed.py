"""Fitting subjects crossed with raters, when a rater may rate a subject any number of times."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from agreemod.data._design import triangle
from agreemod.data._errors import ConvergenceWarning, DataError, NotEstimableError, warn
from agreemod.data._types import Array
from agreemod.mixed.covariance._error_models import ERROR_FLOOR
from agreemod.mixed.linear._crossed_likelihood import (
    WIDE,
    AbsorbedCells,
    CrossedCells,
    CrossedLikelihood,
    CrossedSums,
    sums_by,
)
from agreemod.mixed.linear._scoring import maximise, unit_diagonal

# Time grows with the cube of the smaller factor's levels, and memory with their square.
MOST_RETAINED = 4000
_FEW_ROWS = 200
_SINGULAR = 1e-9
_MOST_BATCHED = 40_000_000
# Without residuals the likelihood stays finite at no error, but its derivatives cancel below this.
_SATURATED_FLOOR = 1e-5
_UNIDENTIFIED = (
    "These ratings cannot tell the variances of subjects, raters and errors apart: too few raters "
    "share subjects, or the covariates identify every rater or subject.",
    "Remove a covariate, or leave the raters out of the formula, as in 'y ~ 1', for the one-way "
    "ICC.",
)
_UNIDENTIFIED_ONE_WAY = (
    "These ratings cannot tell the variances of subjects and errors apart: the covariates "
    "identify every subject, or every difference between a subject's ratings.",
    "Remove a covariate.",
)


@dataclass(frozen=True)
class CrossedFit:
    """Estimates of the crossed model, in the units of the data.

    Attributes
    ----------
    theta : ndarray
        The variances of subjects, raters, cells and errors, as far as the model has them.
    floored_theta : ndarray
        The same, but with an error variance of zero raised to the optimiser's lower bound.
    cov_theta : ndarray
        The inverse of the expected information at `floored_theta`.
    likelihood : CrossedLikelihood
        The likelihood at the estimates.
    """

    theta: Array
    floored_theta: Array
    cov_theta: Array
    beta: Array
    cov_beta: Array
    llf: float
    reml: bool
    converged: bool
    likelihood: CrossedLikelihood
    problem: "CrossedMixed"

    @cached_property
    def effects(self) -> "CrossedEffects":
        """The residuals, and the influence of each subject and rater."""
        return CrossedEffects(self.problem, self)

    def predict_effects(self) -> tuple[list[Array], Array]:
        """Return each factor's predicted effects, and the fitted values that include them."""
        problem, residuals = self.problem, self.effects.residuals()
        factors = [c for c in (problem.subject, problem.rater, problem.cell) if c is not None]
        # Henderson's equations give u = (variance / error variance) Z'e, for the residuals e.
        ratios = self.theta[:-1] / self.floored_theta[-1]
        pairs = zip(ratios, factors, strict=True)
        effects = [ratio * np.bincount(codes, residuals) for ratio, codes in pairs]
        return effects, problem.y - residuals


def _cycles(subject: Array, rater: Array) -> int:
    """Count the residual degrees of freedom of fixed subjects and raters."""
    n = subject.max() + 1
    levels = n + rater.max() + 1
    links = sparse.coo_matrix((np.ones(len(subject)), (subject, n + rater)), (levels, levels))
    return len(subject) - levels + csgraph.connected_components(links, directed=False)[0]


class CrossedMixed:
    """The model y = X beta + subject + rater + cell + error, fitted by REML or ML.

    X is of full rank, and its first column is the intercept. Without `rater` the model is nested.
    `cell` numbers the pairs of a subject and a rater, and is None unless some have replicates.

    Attributes
    ----------
    absorbed : AbsorbedCells
        The transformed data, grouped by the absorbed factor.
    absorbs_raters : bool
        Whether that factor is the raters, and not the subjects.
    order : list of int
        The permutation between the caller's order of the variances and the likelihood's.
    transform, scale, basis
        ``[X y] @ transform`` is the transformed data, whose response is in units of `scale`.
        `basis` turns their coefficients back into beta.
    """

    def __init__(
        self,
        y: Array,
        exog: Array,
        subject: Array,
        rater: Array | None,
        cell: Array | None = None,
    ) -> None:
        n, p = exog.shape
        self.subject, self.rater, self.cell = subject, rater, cell
        self.y, self._centre = y, y.mean()
        data = np.column_stack([exog, y - self._centre])
        upper = triangle(data)
        if n <= p or abs(upper[p, p]) <= 1e-14 * np.linalg.norm(y):
            raise NotEstimableError("The covariates explain the ratings exactly.", "Remove a term.")
        # [X y] @ transform has orthonormal X, and for y the residuals with unit variance.
        self.scale = upper[p, p] = abs(upper[p, p]) / np.sqrt(n - p)
        self.transform = linalg.solve_triangular(upper, np.eye(p + 1))
        self._values = data @ self.transform
        self.basis = self.transform[:-1] * self.scale
        self._log_det_exog = np.log(abs(np.diag(upper)[:p])).sum()
        size = 2 + (rater is not None) + (cell is not None)
        # Absorbing subjects makes a resample a reweighting, so prefer that unless it costs time.
        self.absorbs_raters = rater is not None and bool(
            rater.max() > max(subject.max(), WIDE // 3)
        )
        self.order = [1, 0, *range(2, size)] if self.absorbs_raters else list(range(size))
        if rater is not None and min(subject.max(), rater.max()) >= MOST_RETAINED:
            raise DataError(
                f"There are {subject.max() + 1:,} subjects and {rater.max() + 1:,} raters, and an "
                f"incomplete or replicated table can have more than {MOST_RETAINED:,} of only one "
                "of them. Leave the raters out of the formula, as in 'y ~ 1', for the one-way ICC."
            )
        self.absorbed = self._absorb(subject, rater, cell, self._values)
        self._saturated = False
        if rater is not None and cell is None and n < subject.max() + rater.max() + 1 + p:
            self._saturated = _cycles(subject, rater) < p
        # Rounding in the sums grows with the rows, and must stay below the error variance.
        floor = _SATURATED_FLOOR if self._saturated else max(ERROR_FLOOR, 1e-14 * n)
        self._lower = np.append(np.zeros(size - 1), floor)

    def _absorb(
        self, subject: Array, rater: Array | None, cell: Array | None, values: Array
    ) -> AbsorbedCells:
        if rater is not None and self.absorbs_raters:
            return AbsorbedCells(CrossedCells(rater, subject, cell, values))
        return AbsorbedCells(CrossedCells(subject, rater, cell, values))

    @cached_property
    def batches(self) -> bool:
        """Whether many resamples can be refitted at once."""
        cells = self.absorbed.resample_cost * self._values.shape[1]
        return (
            not self.absorbs_raters and self.absorbed.n_retained <= WIDE and cells <= _MOST_BATCHED
        )

    @property
    def resample_cost(self) -> int:
        """The floats that one reweighted fit holds."""
        return self.absorbed.resample_cost

    def _likelihood(self, sums: CrossedSums, theta: Array, reml: bool) -> CrossedLikelihood:
        return CrossedLikelihood(sums, sums.products.shape[-1] - self._values.shape[1], theta, reml)

    def _constant(self, reml: bool) -> float:
        """Return what `CrossedLikelihood` leaves out of the log-likelihood of the original data."""
        n, p = len(self._values), len(self.basis)
        per_row = np.log(2 * np.pi * self.scale**2) / 2
        return -(n - p) * per_row - self._log_det_exog if reml else -n * per_row

    def _starts(self) -> Array:
        """Start from a few sweeps of means; in a small table, also from extreme variance ratios."""
        cells = self.absorbed.cells
        factors = [codes for codes in (cells.absorbed, cells.retained) if codes is not None]
        rest, effects = cells.means[:, -1], [np.zeros(codes.max() + 1) for codes in factors]
        for _ in range(1 if cells.retained is None else 5):
            for codes, effect in zip(factors, effects, strict=True):
                means = np.bincount(codes, rest) / np.bincount(codes)
                effect += means
                rest = rest - means[codes]
        df = len(rest) - sum(map(len, effects)) + len(effects) - 1
        variances = [*(effect.var() for effect in effects), rest @ rest / max(df, 1)]
        if cells.deviations is not None:
            within = cells.deviations[:, -1]
            variances.append(within @ within / (len(within) - len(rest)))
        start, eye = np.maximum([variances], 1e-4), np.eye(len(variances))
        if len(rest) >= _FEW_ROWS:
            return start
        return np.vstack([start, eye + 0.01, 0.51 - eye / 2])

    def _maximise(self, sums: CrossedSums, start: Array, reml: bool) -> tuple[Array, Array]:
        def evaluate(theta: Array, rows: Array) -> CrossedLikelihood:
            return self._likelihood(sums.take(rows), theta, reml)

        def noise(theta: Array) -> Array:
            return len(self._values) * (1e-13 + 1e-15 * np.maximum(theta.max(1), 1) / theta[:, -1])

        return maximise(evaluate, start, self._lower, np.full(len(self._lower), np.inf), noise)

    def _identified(self, sums: CrossedSums) -> Array:
        """Tell, for each data set, whether it can estimate the effects and all the variances."""
        size, q = len(sums.dimensions), self._values.shape[1]
        gram = sums.gram(np.broadcast_to(sums.bases[-1], (size, *sums.bases.shape[1:])))
        usable = np.linalg.eigvalsh(gram[:, -q:-1, -q:-1])[:, 0] > _SINGULAR
        if usable.any():
            likelihood = self._likelihood(sums, np.ones((size, len(self._lower))), True)
            info, scale = unit_diagonal(likelihood.derivatives(exact=True).expected)
            usable &= (scale.min(1) ** 2 > _SINGULAR) & (np.linalg.eigvalsh(info)[:, 0] > _SINGULAR)
        return usable

    def _reported(self, theta: Array) -> Array:
        """Put variances in the caller's order and units; one at its lower bound is zero."""
        theta = np.where(theta <= self._lower, 0, theta)
        return theta[..., self.order] * self.scale**2

    def _beta(self, likelihood: CrossedLikelihood) -> Array:
        p = len(self.basis)
        beta = likelihood.effects[:, -p:] @ self.basis[:, :-1].T - self.basis[:, -1]
        beta[:, 0] += self._centre
        return beta

    def fit(self, reml: bool) -> CrossedFit:
        """Maximise the likelihood."""
        sums = self.absorbed.sums()
        # With residuals to spare and far more levels than covariates, the costly check cannot fail.
        safe = not self._saturated and self.absorbed.n_retained > WIDE + 2 * self._values.shape[1]
        if not ((safe and self.cell is None) or self._identified(sums)[0]):
            raise NotEstimableError(
                *(_UNIDENTIFIED_ONE_WAY if self.rater is None else _UNIDENTIFIED)
            )
        theta, converged = self._maximise(sums, self._starts(), reml)
        best = 0
        if len(theta) > 1:
            values = self._likelihood(sums, theta, reml).value
            best = int((values + 1e-7 * converged).argmax())
        fit = self._estimates(sums, theta[best], reml, bool(converged[best]))
        # An error known to less than one degree of freedom would give intervals of false width.
        if self._saturated and not 0 < fit.cov_theta[-1, -1] < 2 * fit.floored_theta[-1] ** 2:
            raise NotEstimableError(*_UNIDENTIFIED)
        if not fit.converged:
            warn("The mixed model did not converge; do not rely on it.", ConvergenceWarning)
        return fit

    def fit_at(self, theta: Array, reml: bool, converged: bool) -> CrossedFit:
        """Estimate everything else at the variances that another optimiser found."""
        return self._estimates(self.absorbed.sums(), self._scaled(theta), reml, converged)

    def profile_llf(self, ratios: Array, reml: bool, beta: Array | None = None) -> float:
        """Evaluate the log-likelihood at the variances' ratios to the error's, at the best scale.

        The fixed effects are `beta`, or by default their generalised least squares estimates.
        """
        theta = np.append(ratios, 1.0)[self.order]
        likelihood = self._likelihood(self.absorbed.sums(), theta[None], reml)
        rss, k = likelihood.rss[0], self.absorbed.n_retained
        if beta is not None:
            shift = np.linalg.solve(self.basis[:, :-1], beta - self._beta(likelihood)[0])
            rss = rss + shift @ np.linalg.solve(likelihood.cov[0, k:, k:], shift)
        df = len(self._values) - (len(self.basis) if reml else 0)
        gain = (likelihood.rss[0] - df * (1 + np.log(rss / df))) / 2
        return float(likelihood.value[0] + self._constant(reml) + gain)

    def _scaled(self, variances: Array) -> Array:
        """Put variances in the optimiser's order and units, and within its bounds."""
        return np.maximum(variances[self.order] / self.scale**2, self._lower)

    def _estimates(
        self, sums: CrossedSums, theta: Array, reml: bool, converged: bool
    ) -> CrossedFit:
        likelihood, k = self._likelihood(sums, theta[None], reml), self.absorbed.n_retained
        info, scale = unit_diagonal(likelihood.derivatives(exact=True).expected)
        units = self.scale**2 / scale[0]
        cov = np.linalg.inv(info[0] + 1e-13 * np.eye(len(units))) * units * units[:, None]
        return CrossedFit(
            self._reported(theta),
            theta[self.order] * self.scale**2,
            cov[np.ix_(self.order, self.order)],
            self._beta(likelihood)[0],
            self.basis[:, :-1] @ likelihood.cov[0, k:, k:] @ self.basis[:, :-1].T,
            float(likelihood.value[0] + self._constant(reml)),
            reml,
            converged,
            likelihood,
            self,
        )

    # Resamples.

    def _copies(self, counts: Array) -> CrossedSums:
        """Sum the data set in which each subject appears `counts` times."""
        times = counts.astype(int)[self.subject]
        rows = np.repeat(np.arange(len(times)), times)
        copy = np.arange(len(rows)) - np.repeat(np.cumsum(times) - times, times)

        def renumbered(codes: Array, shift: int) -> Array:
            return np.unique(codes[rows] + copy * shift, return_inverse=True)[1]

        subject = renumbered(self.subject, len(counts))
        rater = None if self.rater is None else renumbered(self.rater, 0)
        cell = None if self.cell is None else renumbered(self.cell, len(times))
        return self._absorb(subject, rater, cell, self._values[rows]).sums()

    def _refit(self, sums: CrossedSums, start: Array, reml: bool) -> Array:
        variances = np.full((len(sums.dimensions), len(start)), np.nan)
        rows = np.flatnonzero(self._identified(sums))
        if len(rows):
            theta, converged = self._maximise(sums.take(rows), np.tile(start, (len(rows), 1)), reml)
            variances[rows[converged]] = self._reported(theta[converged])
        return variances

    def variances_from(self, start: Array, reml: bool) -> Array:
        """Estimate the variances alone, starting from `start`; NaN if that fails."""
        return self._refit(self.absorbed.sums(), self._scaled(start), reml)[0]

    def reweighted(self, weights: Array, fit: CrossedFit) -> Array:
        """Refit the variances with each subject counted ``weights[resample, subject]`` times."""
        start = self._scaled(fit.theta)
        if self.batches:
            return self._refit(self.absorbed.reweighted(weights), start, fit.reml)
        return np.vstack([self._refit(self._copies(row), start, fit.reml) for row in weights])


class CrossedEffects:
    """A fit's residuals, and the influence of each subject and rater, in the units of the data."""

    def __init__(self, problem: CrossedMixed, fit: CrossedFit) -> None:
        self._problem, self._fit = problem, fit
        theta = fit.floored_theta[problem.order] / problem.scale**2
        self._influence = CrossedInfluence(problem.absorbed.cells, fit.likelihood, theta)

    def residuals(self) -> Array:
        """Return what the fixed and the predicted random effects leave of each row."""
        return self._influence.residuals() * self._problem.scale

    def variances_without(self) -> Array:
        """Take one scoring step to the variances without each subject, ignoring their bounds."""
        problem = self._problem
        scores = self._influence.scores(problem.absorbs_raters)[:, problem.order] / problem.scale**2
        # This factor makes the step exact for the variance of a plain sample.
        n = len(scores)
        return self._fit.theta - n / (n - 2) * scores @ self._fit.cov_theta

    def beta_without(self) -> Array:
        """Approximate the fixed effects without each subject."""
        problem = self._problem
        return (
            self._fit.beta
            - self._influence.beta_shifts(problem.absorbs_raters) @ problem.basis[:, :-1].T
        )

    def rater_loadings(self) -> Array:
        """Return how the fixed effects move as each rater's ratings rise by one."""
        problem = self._problem
        assert problem.rater is not None
        moves = self._influence.loadings(problem.absorbed.cells.labels_of(problem.rater))
        return moves @ problem.transform[:-1, :-1].T


# What each row and each level contributes to a fit.

_SLICE_CELLS = 2_000_000


class _CrossedLeverage(NamedTuple):
    """The diagonal of V⁻¹ U H U' V⁻¹ for cells and for absorbed levels, and H's GLS weights."""

    cells: Array
    levels: Array
    weights: Array


class CrossedInfluence:
    """Each cell's and level's part in one fit, in `CrossedLikelihood`'s notation and units."""

    def __init__(self, cells: CrossedCells, likelihood: CrossedLikelihood, theta: Array) -> None:
        self._cells, self._likelihood, self._theta = cells, likelihood, theta
        k, effects, level = cells.n_retained, likelihood.effects[0], cells.absorbed
        self._cell_variance = 0.0 if cells.codes is None else theta[-2]
        self._precision = 1 / (self._cell_variance + theta[-1] / cells.sizes)
        self._total = np.bincount(level, self._precision)
        self._shrinkage = 1 / (1 + theta[0] * self._total)
        self._contrast = np.append(-effects[k:], 1)
        self._retained_effects = 0.0 if cells.retained is None else effects[cells.retained]
        rest = cells.means @ self._contrast - self._retained_effects
        # These are the sums of P y by absorbed level and by cell.
        self._by_level = self._shrinkage * np.bincount(level, self._precision * rest)
        self._absorbed_effects = theta[0] * self._by_level[level]
        self._by_cell = self._precision * (rest - self._absorbed_effects)

    def residuals(self) -> Array:
        """Return what the fixed and the predicted random effects leave of each row."""
        cells = self._cells
        means = self._by_cell * self._theta[-1] / cells.sizes
        if cells.deviations is None:
            return means
        return means[cells.codes] + cells.deviations @ self._contrast

    @cached_property
    def _leverage(self) -> _CrossedLeverage:
        cells, k, precision = self._cells, self._cells.n_retained, self._precision
        size, traced = len(precision), self._likelihood.traced[0]
        columns = sparse.csr_matrix(cells.means[:, :-1])
        if cells.retained is not None:
            indicators = sparse.csr_matrix((np.ones(size), (np.arange(size), cells.retained)))
            columns = sparse.hstack([indicators, columns]).tocsr()
        shares = precision * self._shrinkage[cells.absorbed]
        totals = sparse.csr_matrix((shares, (cells.absorbed, np.arange(size)))) @ columns
        fixed = self._likelihood.cov[0][:, k:]
        weights = columns @ fixed - self._theta[0] * (totals @ fixed)[cells.absorbed]
        by_cell, levels = np.empty(size), np.empty(len(self._total))
        order = np.argsort(cells.absorbed, kind="stable")
        for rows in np.array_split(order, -(-size * len(traced) // _SLICE_CELLS)):
            span = slice(cells.absorbed[rows[0]], cells.absorbed[rows[-1]] + 1)
            where, part, level_totals = (
                cells.absorbed[rows] - span.start,
                columns[rows],
                totals[span],
            )
            transformed, dense = level_totals @ traced, level_totals.toarray()
            levels[span] = np.einsum("ij,ij->i", transformed, dense)
            by_cell[rows] = np.einsum(
                "ij,ij->i",
                part @ traced - self._theta[0] * transformed[where],
                part.toarray() - self._theta[0] * dense[where],
            )
        return _CrossedLeverage(by_cell * precision**2, levels, weights * precision[:, None])

    def _whitened(self, values: Array) -> Array:
        """Multiply a value of each cell by V⁻¹."""
        level = self._cells.absorbed
        shared = self._theta[0] * self._shrinkage * np.bincount(level, self._precision * values)
        return self._precision * (values - shared[level])

    def _projected(self, values: Array) -> Array:
        """Multiply a value of each cell by P, in a model with a retained factor."""
        retained, exog, whitened = (
            self._cells.retained,
            self._cells.means[:, :-1],
            self._whitened(values),
        )
        assert retained is not None
        effects = self._likelihood.cov[0] @ np.append(
            np.bincount(retained, whitened), whitened @ exog
        )
        return self._whitened(values - effects[retained] - exog @ effects[self._cells.n_retained :])

    def _partial_residuals(self, by_retained: bool) -> Array:
        """Return each cell's mean less the fixed effects and the other factor's effects."""
        effects = self._retained_effects if by_retained else self._absorbed_effects
        return self._by_cell / self._precision + effects

    def scores(self, by_retained: bool) -> Array:
        """Split the scores among one factor's levels; that of the other factor to first order.

        Each part has a mean of zero under the model, whatever the level's layout.
        """
        cells, precision, leverage = self._cells, self._precision, self._leverage
        codes = cells.retained if by_retained and cells.retained is not None else cells.absorbed
        shrunk = self._theta[0] * self._shrinkage[cells.absorbed] * precision**2
        excess = self._by_cell**2 - (precision - shrunk - leverage.cells)
        scores = np.zeros((codes.max() + 1, len(self._theta)))
        scores[:, -1] = np.bincount(codes, excess / cells.sizes)
        if cells.deviations is not None:
            error, within = self._theta[-1], cells.deviations @ self._contrast
            scatter = np.bincount(codes[cells.codes], within**2) / error
            scores[:, -1] += (scatter - np.bincount(codes, cells.sizes - 1)) / error
            scores[:, -2] = np.bincount(codes, excess)
        if by_retained:
            _, inner, response = self._likelihood.projected(self._likelihood.traced)
            scores[:, 1] = response[0, :, 0] ** 2 - np.diag(inner[0])
        else:
            scores[:, 0] = self._by_level**2 - self._shrinkage * self._total + leverage.levels
        if cells.retained is not None:
            other = cells.absorbed if by_retained else cells.retained
            slope = self._projected(np.bincount(other, self._by_cell)[other])
            scores[:, int(not by_retained)] = 2 * np.bincount(
                codes, slope * self._partial_residuals(by_retained)
            )
        return scores / 2

    def loadings(self, codes: Array) -> Array:
        """Return how the fixed effects move as the cells with each code rise by one."""
        return sums_by(codes, self._leverage.weights)

    def beta_shifts(self, by_retained: bool) -> Array:
        """Return about how far each level of one factor raises the fixed effects."""
        cells, weights = self._cells, self._leverage.weights
        codes = cells.retained if by_retained and cells.retained is not None else cells.absorbed
        beta_shifts = sums_by(codes, weights * self._partial_residuals(by_retained)[:, None])
        hat = np.bincount(codes, (weights * cells.means[:, :-1]).sum(1))
        if cells.deviations is not None:
            k, rows, exog = cells.n_retained, codes[cells.codes], cells.deviations[:, :-1]
            weights = exog @ self._likelihood.cov[0, k:, k:] / self._theta[-1]
            beta_shifts += sums_by(rows, weights * (cells.deviations @ self._contrast)[:, None])
            hat += np.bincount(rows, (weights * exog).sum(1))
        # A level pulls the fit towards itself, which hides that share of its residuals.
        return beta_shifts / (1 - np.clip(hat, 0, 0.9))[:, None]
