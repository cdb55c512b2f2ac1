"""The linear mixed model that approximates a generalized one near its fit, and PQL on it."""

from functools import cached_property

import numpy as np

from agreemod.data._types import Array
from agreemod.mixed.glmm._count_families import POISSON
from agreemod.mixed.glmm._data import GLMMData, ResponseBatch, RowGroups
from agreemod.mixed.glmm._likelihood import GLMMStructure, weighted_products
from agreemod.mixed.glmm._newton import BatchFit, determined, positive_inverse

# A subject with less leverage than this is treated as an average one.
_LEVERAGE = 0.01
_MAX_PQL_STEPS = 1000
_UNDAMPED_STEPS = 25


class WorkingModel:
    """Weighted least squares split into subject means and deviations from them."""

    def __init__(self, rows: RowGroups, exog: Array, precision: Array) -> None:
        self.total = rows.total(precision)
        self.means = rows.total(precision[..., None] * exog[:, None]) / self.total[..., None]
        self.deviations = exog[:, None] - rows.expand(self.means)
        self._rows, self._precision = rows, precision

    def between(self, var_subject: Array) -> Array:
        """Return the precision of each subject's mean."""
        return self.total / (1 + var_subject * self.total)

    def cov(self, var_subject: Array, weights: Array) -> Array:
        """Return the covariance of the coefficients."""
        row_weights = self._precision * self._rows.expand(weights)
        information = weighted_products(self.deviations, row_weights, self.deviations)
        information += weighted_products(
            self.means, weights * self.between(var_subject), self.means
        )
        return positive_inverse(information)[0]


class ExpectedInformation:
    """The working model's information about the coefficients, the variances and any dispersion.

    A subject's covariance is
    ``var_subject + var_interaction * same_cell + diag(1 / precision)``.
    """

    def __init__(
        self, data: GLMMData, structure: GLMMStructure, mean: Array, variances: Array
    ) -> None:
        rows, extras = data.whole, variances[structure.n_effects :]
        self._precision, self._changes = structure.family.working_weights(
            data.y, mean, extras, rows.auxiliary[..., 0]
        )
        self._rows, self._interaction = rows, structure.interaction
        self._var_subject = variances[0]
        self._var_cell = variances[1] if structure.interaction else np.zeros(())
        # Without an interaction, a subject's rows may as well be one cell.
        self._cells = rows.cells if structure.interaction else rows
        self._cells_by_subject = (
            rows.cells_by_subject
            if structure.interaction
            else RowGroups(np.arange(data.n_subjects))
        )
        self._inner = WorkingModel(self._cells, rows.exog, self._precision[:, None])
        self._between = self._inner.between(self._var_cell)
        self._outer = WorkingModel(self._cells_by_subject, self._inner.means[:, 0], self._between)

    @cached_property
    def _information_rows(self) -> list[tuple[Array, Array]]:
        """Rows whose cross-products sum to the coefficients' information, and their subjects."""
        inner, outer = self._inner, self._outer
        parts = (
            (inner.deviations, self._precision[:, None], self._rows.codes),
            (outer.deviations, self._between, self._cells_by_subject.codes),
            (outer.means, outer.between(self._var_subject), np.arange(len(outer.total))),
        )
        return [(x[:, 0] * np.sqrt(weights), codes) for x, weights, codes in parts]

    @cached_property
    def coefficient_cov(self) -> Array:
        """The covariance of the coefficients."""
        return positive_inverse(
            np.sum([root.T @ root for root, _ in self._information_rows], 0)[None]
        )[0][0]

    def variance_cov(self) -> Array:
        """Invert half the traces of V⁻¹ dV V⁻¹ dV, which have closed forms in sums by cell."""
        total, between = self._cells_by_subject.total, self._between[:, 0]
        cell_shrinkage = 1 / (1 + self._var_cell * self._inner.total[:, 0])
        shrinkage, squares = 1 / (1 + self._var_subject * total(between)), total(between**2)
        # These are the posterior variances of a subject's effect, and of a cell's given that.
        subject, cell = self._var_subject * shrinkage, self._var_cell * cell_shrinkage
        size = 2 + len(self._changes)
        traces = np.zeros((size, size))
        traces[0, 0] = ((total(between) * shrinkage) ** 2).sum()
        traces[1, 0] = squares @ shrinkage**2
        traces[1, 1] = (squares - 2 * subject * total(between**3) + (subject * squares) ** 2).sum()
        firsts = [self._cells.total(self._precision * change) for change in self._changes]
        pooled = [total(cell_shrinkage**2 * first) for first in firsts]
        for i, change in enumerate(self._changes):
            row = traces[2 + i]
            row[0] = shrinkage**2 @ pooled[i]
            row[1] = (pooled[i] * (1 + subject**2 * squares)).sum()
            row[1] -= 2 * subject @ total(cell_shrinkage**2 * firsts[i] * between)
            for j, other in enumerate(self._changes[: i + 1]):
                second = self._cells.total(self._precision * change * other)
                product = firsts[i] * firsts[j]
                row[2 + j] = change @ other - 2 * cell @ second + cell**2 @ product
                row[2 + j] -= 2 * subject @ total(cell_shrinkage**2 * (second - cell * product))
                row[2 + j] += subject**2 @ (pooled[i] * pooled[j])
        used = np.arange(size) if self._interaction else np.delete(np.arange(size), 1)
        information = (traces + np.tril(traces, -1).T)[np.ix_(used, used)] / 2
        return positive_inverse(information[None])[0][0]

    def without_each(self, moves: Array) -> Array:
        """Scale up each subject's influence on the coefficients by its leverage.

        A subject without which a coefficient has no estimate gets NaN.
        """
        n, factor = len(moves), np.linalg.cholesky(self.coefficient_cov)
        roots = [(root @ factor, codes) for root, codes in self._information_rows]
        leverage = np.sum([np.bincount(codes, (root**2).sum(1), n) for root, codes in roots], 0)
        heavy, scaled = np.flatnonzero(leverage > _LEVERAGE), moves * n / (n - 1)
        shares = np.zeros((len(heavy), *factor.shape))
        for root, codes in roots:
            rows = np.flatnonzero(leverage[codes] > _LEVERAGE)
            outer = root[rows, :, None] * root[rows, None]
            np.add.at(shares, np.searchsorted(heavy, codes[rows]), outer)
        values, vectors = np.linalg.eigh(np.eye(len(factor)) - shares)
        along = np.einsum("ijk,ji->ik", vectors, np.linalg.solve(factor, moves[heavy].T))
        along /= np.where(values > 1e-9, values, np.nan)
        scaled[heavy] = np.einsum("ijk,ik->ij", vectors, along) @ factor.T
        return scaled


def _pql_step(
    batch: ResponseBatch, eta: Array, var_subject: Array
) -> tuple[Array, Array, Array, Array]:
    """Fit the working model once: return its coefficients, their cov, log means and variance."""
    rows, weights, mean = batch.data.whole, batch.weights, POISSON.link.inverse(eta)
    working = WorkingModel(rows, rows.exog, mean)
    weighted = mean * (eta - rows.offset[:, None]) + batch.y - mean
    level = rows.total(weighted) / working.total
    between, cov = working.between(var_subject), working.cov(var_subject, weights)
    within = (weighted - mean * rows.expand(level)) * rows.expand(weights)
    moment = np.einsum("ib,ibj->bj", within, working.deviations)
    moment += np.einsum("ib,ibj->bj", weights * between * level, working.means)
    coefficients = np.einsum("bij,bj->bi", cov, moment)
    residual = level - np.einsum("ibj,bj->ib", working.means, coefficients)
    fitted = rows.fixed_predictor(coefficients) + rows.expand(var_subject * between * residual)
    # The subject variance takes one step of Fisher scoring on the working model's likelihood.
    share = weights * between**2
    scored = (share * (residual**2 - 1 / working.total)).sum(0) / share.sum(0)
    return coefficients, cov, fitted, np.maximum(scored, 0)


def penalised_quasi_likelihood(batch: ResponseBatch) -> BatchFit:
    """Fit Poisson models by Breslow and Clayton's (1993) iteration, with the dispersion at 1.

    The working model is fitted by maximum likelihood, as in MASS's glmmPQL.
    """
    size, p = len(batch), batch.data.width
    eta = POISSON.start_predictor(batch.y, (), batch.data.whole)
    var_subject = (eta - batch.data.whole.offset[:, None]).var(0)
    estimates = BatchFit(
        np.zeros((size, p + 1)), np.zeros((size, p, p)), np.zeros(size, bool), np.full(size, np.nan)
    )
    fits = np.arange(size)
    for step in range(_MAX_PQL_STEPS):
        coefficients, cov, fitted, scored = _pql_step(batch, eta, var_subject)
        estimates.theta[fits], estimates.cov[fits] = (
            np.column_stack([coefficients, np.sqrt(scored)]),
            cov,
        )
        move, change = np.clip(fitted - eta, -2, 2), scored - var_subject
        least_variance = 1 / batch.y.max(0).clip(1)
        # Rounding grows with the counts, which set the condition of the working model.
        tolerance = 1e-9 + 1e-14 / least_variance
        done = (abs(move).max(0) < tolerance) & (
            abs(change) < tolerance * (scored + least_variance)
        )
        finite = determined(cov, POISSON.link)
        estimates.converged[fits] = done & finite
        # Scoring can cycle when subjects' totals differ widely; shorter steps end that.
        damping = 1 / (1 + step // _UNDAMPED_STEPS) ** 0.5
        unfinished = np.flatnonzero(~done & finite)
        if not len(unfinished):
            break
        eta, var_subject = (
            (eta + damping * move)[:, unfinished],
            (var_subject + damping * change)[unfinished],
        )
        fits, batch = fits[unfinished], batch.take(unfinished)
    return estimates
