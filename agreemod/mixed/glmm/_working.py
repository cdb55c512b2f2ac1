"""The linear mixed model that approximates a count model near its fit."""

from functools import cached_property

import numpy as np

from agreemod.data._types import Array
from agreemod.mixed.glmm._data import CountData, Groups
from agreemod.mixed.glmm._newton import inverse
from agreemod.mixed.glmm._quadrature import products
from agreemod.mixed.glmm._structure import CountStructure

# A subject with less leverage than this is treated as an average one.
_LEVERAGE = 0.01


class WorkingModel:
    """Weighted least squares split into subject means and deviations from them."""

    def __init__(self, rows: Groups, exog: Array, precision: Array) -> None:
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
        information = products(self.deviations, row_weights, self.deviations)
        information += products(self.means, weights * self.between(var_subject), self.means)
        return inverse(information)[0]


class ExpectedInformation:
    """The working model's information about the coefficients, the variances and any dispersion.

    A subject's covariance is ``var_subject + var_interaction * same_cell + diag(1 / precision)``.
    """

    def __init__(
        self, data: CountData, structure: CountStructure, mean: Array, variances: Array
    ) -> None:
        rows, family = data.whole, structure.family
        extras = list(variances[structure.n_effects :])
        base, own = family.base, extras[: len(family.base.extras)]
        variance, kept = base.noise(own).variance(mean), family.genuine(data.y, mean, extras)
        self._precision = kept * mean**2 / variance
        # The relative change in each row's variance with the dispersion, in which it is linear.
        self._changes = [kept * (base.noise([1]).variance(mean) - mean) / variance for _ in own]
        self._rows, self._subject = rows, variances[0]
        self._has_cells, self._cell = (
            structure.interaction,
            variances[1:2].sum() * structure.interaction,
        )
        # Without an interaction, a subject's rows may as well be one cell.
        self._cells = rows.cells if structure.interaction else rows
        self._owners = rows.owners if structure.interaction else Groups(np.arange(data.n_subjects))
        self._inner = WorkingModel(self._cells, rows.exog, self._precision[:, None])
        self._between = self._inner.between(self._cell)
        self._outer = WorkingModel(self._owners, self._inner.means[:, 0], self._between)

    @cached_property
    def _roots(self) -> list[tuple[Array, Array]]:
        """Rows whose cross-products sum to the coefficients' information, and their subjects."""
        inner, outer = self._inner, self._outer
        parts = (
            (inner.deviations, self._precision[:, None], self._rows.codes),
            (outer.deviations, self._between, self._owners.codes),
            (outer.means, outer.between(self._subject), np.arange(len(outer.total))),
        )
        return [(x[:, 0] * np.sqrt(weights), codes) for x, weights, codes in parts]

    @cached_property
    def coefficient_cov(self) -> Array:
        """The covariance of the coefficients."""
        return inverse(np.sum([root.T @ root for root, _ in self._roots], 0)[None])[0][0]

    def variance_cov(self) -> Array:
        """Invert half the traces of V⁻¹ dV V⁻¹ dV, which have closed forms in sums by cell."""
        total, j = self._owners.total, self._between[:, 0]
        kept = 1 / (1 + self._cell * self._inner.total[:, 0])
        shrinkage, squares = 1 / (1 + self._subject * total(j)), total(j**2)
        shared = self._subject * shrinkage
        traces = np.zeros((3, 3))
        traces[0, 0] = ((total(j) * shrinkage) ** 2).sum()
        traces[1, 0] = squares @ shrinkage**2
        traces[1, 1] = (squares - 2 * shared * total(j**3) + (shared * squares) ** 2).sum()
        for change in self._changes:
            first, second = (self._cells.total(self._precision * change**n) for n in (1, 2))
            own, pooled = self._cell * kept, total(kept**2 * first)
            traces[2, 0] = shrinkage**2 @ pooled
            traces[2, 1] = (pooled * (1 + shared**2 * squares)).sum()
            traces[2, 1] -= 2 * shared @ total(kept**2 * first * j)
            traces[2, 2] = change @ change - 2 * own @ second + ((own * first) ** 2).sum()
            traces[2, 2] -= 2 * shared @ total(kept**2 * (second - own * first**2))
            traces[2, 2] += ((shared * pooled) ** 2).sum()
        used = np.flatnonzero([True, self._has_cells, bool(self._changes)])
        information = (traces + np.tril(traces, -1).T)[np.ix_(used, used)] / 2
        return inverse(information[None])[0][0]

    def without_each(self, moves: Array) -> Array:
        """Lengthen each subject's pull on the coefficients by the information that leaves with it.

        A subject without which a coefficient has no estimate gets NaN.
        """
        n, factor = len(moves), np.linalg.cholesky(self.coefficient_cov)
        roots = [(root @ factor, codes) for root, codes in self._roots]
        leverage = np.sum([np.bincount(codes, (root**2).sum(1), n) for root, codes in roots], 0)
        heavy, lengthened = np.flatnonzero(leverage > _LEVERAGE), moves * n / (n - 1)
        shares = np.zeros((len(heavy), *factor.shape))
        for root, codes in roots:
            rows = np.flatnonzero(leverage[codes] > _LEVERAGE)
            outer = root[rows, :, None] * root[rows, None]
            np.add.at(shares, np.searchsorted(heavy, codes[rows]), outer)
        values, vectors = np.linalg.eigh(np.eye(len(factor)) - shares)
        along = np.einsum("ijk,ji->ik", vectors, np.linalg.solve(factor, moves[heavy].T))
        along /= np.where(values > 1e-9, values, np.nan)
        lengthened[heavy] = np.einsum("ijk,ik->ij", vectors, along) @ factor.T
        return lengthened
