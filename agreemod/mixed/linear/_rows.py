"""The likelihood's quadratic forms when the error variance differs from row to row.

This path is used for a log-linear error model with so many distinct variances that subjects do not
share their covariance matrices.

A subject's covariance is a diagonal R plus U G U', where U has few columns. By Woodbury's formula
its inverse W is P - P U K U' P, where P = inv(R), A = U' P U and K = G inv(I + A G). So everything
is a sum over rows, or a product of matrices as small as G. Rows run along the last axis. The rest
of the notation is that of `_likelihood`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agreemod.data._types import Array
from agreemod.mixed.covariance._codes import sum_by
from agreemod.mixed.covariance._error_models import ERROR_FLOOR, LogLinear, bounded_exp
from agreemod.mixed.covariance._structure import Structure
from agreemod.mixed.covariance._terms import join_terms
from agreemod.mixed.linear._likelihood import DerivativeForms, multiply, take_batch, traces

_MOST_COLUMNS, _FEW_ROWS = 6, 200


def suits_rows(structure: Structure) -> bool:
    """Tell whether the errors have so many kinds that the rows are cheaper than their blocks."""
    n = structure.n_rows
    if not isinstance(structure.residual, LogLinear) or structure.signal is not None:
        return False
    kinds = structure.residual.codes(n).max() + 1
    few = sum(term.width for term in structure.terms) <= _MOST_COLUMNS
    return bool(few and n >= _FEW_ROWS and 10 * kinds > len(structure.subject))


class RowArrangement:
    """An `Arrangement` that keeps a design's rows, sorted by subject."""

    log_jacobian = 0.0

    def __init__(self, structure: Structure) -> None:
        residual, n = structure.residual, structure.n_rows
        assert isinstance(residual, LogLinear)
        self.structure = structure
        self._order = np.argsort(structure.subject.codes, kind="stable")
        self.counts = np.bincount(structure.subject.codes)
        self._starts = np.cumsum(self.counts) - self.counts
        columns, self.basis = join_terms([term.expanded(n) for term in structure.terms])
        self.columns = np.ascontiguousarray(columns[self._order].T)
        self._columns_and_ones = [(column, bool((column == 1).all())) for column in self.columns]
        self.errors = np.ascontiguousarray(residual.columns[residual.codes(n)[self._order]].T)
        self.entries = n * len(structure.names) * (len(self.columns) + 1)

    @cached_property
    def cluster_columns(self) -> Array:
        """The structure's `cluster_columns`, as (q, rows)."""
        return np.ascontiguousarray(self.structure.cluster_columns[self._order].T)

    def rounding_factor(self, theta: Array) -> float:
        return 1.0

    def cost(self, width: int) -> int:
        m, q = len(self.structure.names), self.structure.cluster_basis.shape[1]
        by_cluster = 0 if self.structure.cluster is None else self.structure.n_rows * m * m * q
        return self.entries * width // 2 + by_cluster

    def reduce(self, data: Array) -> list[Array]:
        return [data[self._order]]

    def accumulate(self, values: list[Array], weights: Array | None = None) -> "RowSums":
        weights = np.ones((1, len(self.counts))) if weights is None else weights
        return RowSums(self, np.ascontiguousarray(values[0].swapaxes(1, 2)), weights)

    def total(self, values: Array) -> Array:
        """Sum each subject's rows."""
        return np.add.reduceat(values, self._starts, axis=-1)

    def repeat(self, values: Array) -> Array:
        """Give each row its subject's value."""
        return np.repeat(values, self.counts, axis=-1)

    def project(self, values: Array) -> Array:
        """Map (..., c, rows) to each subject's products with U: (..., subjects, q, c)."""
        totals = [
            self.total(values if is_ones else values * column)
            for column, is_ones in self._columns_and_ones
        ]
        return np.stack([total.swapaxes(-1, -2) for total in totals], axis=-2)

    def expand(self, effects: Array) -> Array:
        """Multiply each subject's (batch, subjects, q, c) effects by U, giving (batch, c, rows)."""
        return (self.repeat(np.moveaxis(effects, 1, -1)) * self.columns[:, None]).sum(1)


@dataclass(frozen=True)
class RowSums:
    """A batch of (columns, rows), and of the subjects' weights."""

    rows: RowArrangement
    values: Array
    weights: Array

    def take(self, resamples: Array) -> "RowSums":
        return RowSums(
            self.rows, take_batch(self.values, resamples), take_batch(self.weights, resamples)
        )

    def gram(self) -> Array:
        return self.values * self.rows.repeat(self.weights)[:, None] @ self.values.swapaxes(1, 2)

    def at(self, theta: Array) -> "RowForms":
        return RowForms(self, theta)


def _block_matrix(effects: Array, across: Array, errors: Array) -> Array:
    return np.block([[effects, across], [across.swapaxes(-1, -2), errors]])


class RowForms:
    """Rows at a batch of theta; see `QuadraticForms`."""

    def __init__(self, sums: RowSums, theta: Array) -> None:
        self._rows, self._z, self._weights = rows, z, weights = sums.rows, sums.values, sums.weights
        self._row_weights = rows.repeat(weights)
        cov = np.tensordot(theta[:, : len(rows.basis)], rows.basis, 1)[:, None]
        self._variances = bounded_exp(theta[:, len(rows.basis) :] @ rows.errors)
        variances = self._variances + ERROR_FLOOR
        self._precision = p = 1 / variances
        self._upu = rows.project(p[:, None] * rows.columns)
        i_plus_ag = np.eye(cov.shape[-1]) + multiply(self._upu, cov)
        single = i_plus_ag.shape[-1] == 1
        self._shrinkage = 1 / i_plus_ag if single else np.linalg.inv(i_plus_ag)
        logs = np.log(i_plus_ag[..., 0, 0]) if single else np.linalg.slogdet(i_plus_ag)[1]
        self._k = multiply(cov, self._shrinkage)
        # Since U' W = inv(I + A G) U' P, W Z is P (Z - U G U' W Z).
        self._uwz = multiply(self._shrinkage, rows.project(p[:, None] * z))
        self._wz = p[:, None] * (z - rows.expand(multiply(cov, self._uwz)))
        products = self._wz * self._row_weights[:, None] @ z.swapaxes(1, 2)
        self.products = (products + products.swapaxes(1, 2)) / 2
        self.logdet = (weights * (logs + rows.total(np.log(variances)))).sum(1)

    @cached_property
    def _error_derivatives(self) -> Array:
        """The diagonals of the errors' derivatives."""
        return self._variances[:, None] * self._rows.errors

    @cached_property
    def _leverage(self) -> Array:
        """The share of each row's precision that its subject's effects take."""
        return self._precision * (self._rows.expand(self._k) * self._rows.columns).sum(1)

    @cached_property
    def _traces(self) -> tuple[Array, Array]:
        """Each subject's tr(W D_r) and tr(W D_r W D_s)."""
        rows = self._rows
        shrinkage = self._shrinkage[:, :, None]
        ratios = self._error_derivatives * self._precision[:, None]
        once = rows.project(
            (ratios * self._precision[:, None])[:, :, None] * rows.columns
        ).swapaxes(1, 2)
        effects = multiply(rows.basis, multiply(self._shrinkage, self._upu)[:, :, None])
        errors = rows.total(ratios * (1 - self._leverage)[:, None]).swapaxes(1, 2)
        trace = np.concatenate([np.einsum("bnrii->bnr", effects), errors], axis=-1)

        def paired(left: Array, right: Array) -> Array:
            flat = (factor.reshape(-1, *factor.shape[2:]) for factor in (left, right))
            return traces(*flat).reshape(*trace.shape[:2], left.shape[2], -1)

        direct = rows.total(
            (ratios * (1 - 2 * self._leverage)[:, None])[:, None] * ratios[:, :, None]
        )
        absorbed = multiply(self._k[:, :, None], once)
        shrunk = multiply(multiply(shrinkage, once), shrinkage.swapaxes(-1, -2))
        across = np.tensordot(shrunk, rows.basis, ((3, 4), (1, 2))).swapaxes(2, 3)
        squares = np.moveaxis(direct, -1, 1) + paired(absorbed, absorbed)
        return trace, _block_matrix(paired(effects, effects), across, squares)

    def differentiate(self, forms: Array, reml: bool) -> DerivativeForms:
        rows = self._rows
        wz = self._wz
        d = self._error_derivatives
        weights = self._weights
        size = len(forms)
        by_row, by_subject = self._row_weights[:, None], weights[:, None, :, None, None]
        diagonals = d.swapaxes(0, 1)
        # D_r W Z is U times `effects` for an effect's parameter; `errors` is U' P D_r W Z.
        effects = multiply(rows.basis[:, None], self._uwz[:, None])
        errors = np.stack(
            [
                rows.project(wz * (diagonal_r * self._precision)[:, None])
                for diagonal_r in diagonals
            ],
            axis=1,
        )
        width = wz.shape[1]
        totals = (self._uwz * by_subject[:, 0]).reshape(size, 1, -1, width).swapaxes(2, 3)
        first_forms = totals @ effects.reshape(size, len(rows.basis), -1, width)
        error_forms = [
            wz * (diagonal_r[:, None] * by_row) @ wz.swapaxes(1, 2) for diagonal_r in diagonals
        ]
        first_forms = np.concatenate([first_forms, np.stack(error_forms, axis=1)], axis=1)

        def times_forms(factor: Array) -> Array:
            flat = (factor * by_subject).reshape(size, 1, -1, width) @ forms
            return flat.reshape(size, 2, factor.shape[1], -1)

        def paired(left: Array, matrices: Array, right: Array) -> Array:
            flat = multiply(matrices[:, None], right).reshape(size, 1, right.shape[1], -1)
            return left @ flat.swapaxes(2, 3)

        quadratic = np.einsum("bfcn,bcn->bfn", forms @ wz[:, None], wz) * by_row
        direct = (
            d[:, None]
            * (quadratic * self._precision[:, None])[:, :, None]
            @ d.swapaxes(1, 2)[:, None]
        )
        left = times_forms(effects)
        second_forms = _block_matrix(
            paired(left, multiply(self._shrinkage, self._upu), effects),
            paired(left, self._shrinkage, errors),
            direct - paired(times_forms(errors), self._k, errors),
        )
        diagonal = self._precision * (1 - self._leverage) * self._row_weights
        residual = quadratic[:, 1] + quadratic[:, 0] if reml else quadratic[:, 1]
        excess = residual - diagonal
        second_derivatives = d * excess[:, None] @ rows.errors.T
        trace, trace_products = self._traces
        trace_products = (weights[:, None] @ trace_products.reshape(*trace.shape[:2], -1))[:, 0]
        trace = (weights[:, None] @ trace)[:, 0]
        return DerivativeForms(
            first_forms,
            trace,
            trace_products.reshape(*trace.shape, -1),
            second_forms,
            second_derivatives,
        )

    def _weighted(self, values: Array) -> Array:
        """Multiply (batch, columns, rows) by W."""
        rows, precision = self._rows, self._precision[:, None]
        effects = multiply(self._k, rows.project(precision * values))
        return precision * (values - rows.expand(effects))

    def _differentiated(self, values: Array) -> Array:
        """Multiply (batch, columns, rows) by each D_r, giving (batch, m * columns, rows)."""
        rows = self._rows
        totals = rows.project(values)
        effects = [rows.expand(multiply(basis, totals)) for basis in rows.basis]
        errors = [values * diagonal[:, None] for diagonal in self._error_derivatives.swapaxes(0, 1)]
        return np.concatenate([*effects, *errors], axis=1)

    @cached_property
    def _wu(self) -> Array:
        """W times the columns of the clusters' effects."""
        return self._weighted(self._rows.cluster_columns[None])

    def _by_cluster(self, values: Array) -> Array:
        """Sum [Z U]' W times (batch, m * q, rows), giving (batch, m, clusters, c + q, q)."""
        rows, structure = self._rows, self._rows.structure
        left = np.concatenate([self._wz, self._wu], axis=1).swapaxes(0, 1)
        by_subject = np.array([rows.total(values * column[:, None]) for column in left])
        totals = sum_by(structure.unit_of_subject, by_subject.T, structure.n_units)
        totals = totals.reshape(len(totals), -1, self._wu.shape[1], *totals.shape[2:])
        return totals.transpose(3, 1, 0, 4, 2)

    def cluster_products(self) -> Array:
        return self._by_cluster(self._rows.cluster_columns[None])[:, 0]

    def cluster_derivatives(self) -> tuple[Array, Array]:
        differentiated = self._differentiated(self._wu)
        once = self._by_cluster(differentiated)
        twice = self._by_cluster(self._differentiated(self._weighted(differentiated)))
        return once, twice.reshape(*once.shape[:2], *once.shape[1:])

    def cluster_second_derivatives(self, weights: Array) -> Array:
        rows = self._rows
        by_row = rows.repeat(np.moveaxis(weights[:, rows.structure.unit_of_subject], 1, -1))
        left = np.concatenate([self._wz, self._wu], axis=1)
        diagonal = np.einsum("bcn,bcqn,bqn->bn", left, by_row, self._wu)
        return self._error_derivatives * diagonal[:, None] @ rows.errors.T

    def unit_gradients(self, e: Array) -> Array:
        return self._rows.total(self._z[0] * (e @ self._wz[0])).T

    def unit_leverages(self, root: Array) -> Array:
        return self._rows.total((root.T @ self._z[0] * (root.T @ self._wz[0])).sum(0))

    def unit_products(self, chosen: Array) -> Array:
        ends = np.cumsum(self._rows.counts)[chosen]
        runs = map(slice, ends - self._rows.counts[chosen], ends)
        return np.array([self._z[0, :, run] @ self._wz[0, :, run].T for run in runs])

    def unit_scores(self, e: Array, unit_e: Array) -> Array:
        rows, uwz, wz = self._rows, self._uwz[0], self._wz[0]
        effects = np.einsum("ni,rij,nj->nr", uwz @ e, rows.basis, (uwz * unit_e[:, None]).sum(-1))
        errors = rows.total(
            self._error_derivatives[0] * (e @ wz) * (rows.repeat(unit_e.T) * wz).sum(0)
        )
        return np.column_stack([effects, errors.T]) - self._traces[0][0]

    def unit_trace_products(self) -> Array:
        return self._traces[1][0]
