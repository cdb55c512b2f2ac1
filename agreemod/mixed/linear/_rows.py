"""Errors whose variance differs from row to row, so that no two subjects share a layout.

A subject's covariance is a diagonal R plus U G U' with few columns. By Woodbury's formula its
inverse is P - P U K U' P, where P = inv(R), A = U' P U and K = G inv(I + A G). So everything is
a sum over rows, or a product of matrices as small as G. Rows run along the last axis.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agreemod.data._types import Array
from agreemod.mixed.covariance._errors import ERROR_FLOOR, LogLinear, log_linear
from agreemod.mixed.covariance._structure import Structure
from agreemod.mixed.linear._moments import Slopes, pick, times, traces
from agreemod.mixed.linear._spans import spelt_out

_MOST_COLUMNS, _FEW_ROWS = 6, 200


def suits(structure: Structure) -> bool:
    """Tell whether the errors have so many kinds that the rows are cheaper than their blocks."""
    n = structure.n_rows
    if not isinstance(structure.residual, LogLinear) or structure.cluster is not None:
        return False
    kinds = structure.residual.codes(n).max() + 1
    few = sum(term.width for term in structure.terms) <= _MOST_COLUMNS
    return bool(few and n >= _FEW_ROWS and 10 * kinds > len(structure.subject))


class Rows:
    """A design's rows, sorted by subject."""

    log_jacobian = 0.0

    def __init__(self, structure: Structure) -> None:
        residual, n = structure.residual, structure.n_rows
        assert isinstance(residual, LogLinear)
        self._order = np.argsort(structure.subject.codes, kind="stable")
        self.counts = np.bincount(structure.subject.codes)
        self._starts = np.cumsum(self.counts) - self.counts
        columns, self.basis = spelt_out([term.spelt_out(n) for term in structure.terms])
        self.columns = np.ascontiguousarray(columns[self._order].T)
        self._each = [(own, bool((own == 1).all())) for own in self.columns]
        self.errors = np.ascontiguousarray(residual.columns[residual.codes(n)[self._order]].T)
        self.entries = n * len(structure.names) * (len(self.columns) + 1)

    def rounding(self, theta: Array) -> float:
        return 1.0

    def cost(self, width: int) -> int:
        return self.entries * width // 2

    def reduce(self, data: Array) -> list[Array]:
        return [data[self._order]]

    def accumulate(self, values: list[Array], weights: Array | None = None) -> "RowSums":
        weights = np.ones((1, len(self.counts))) if weights is None else weights
        return RowSums(self, np.ascontiguousarray(values[0].swapaxes(1, 2)), weights)

    def total(self, values: Array) -> Array:
        """Sum each subject's rows."""
        return np.add.reduceat(values, self._starts, axis=-1)

    def spread(self, values: Array) -> Array:
        """Give each row its subject's value."""
        return np.repeat(values, self.counts, axis=-1)

    def against(self, values: Array) -> Array:
        """Map (..., c, rows) to each subject's products with U: (..., subjects, q, c)."""
        each = [self.total(values if ones else values * own) for own, ones in self._each]
        return np.stack([found.swapaxes(-1, -2) for found in each], axis=-2)

    def along(self, effects: Array) -> Array:
        """Map (batch, subjects, q, c) to U times them: (batch, c, rows)."""
        return (self.spread(np.moveaxis(effects, 1, -1)) * self.columns[:, None]).sum(1)


@dataclass(frozen=True)
class RowSums:
    """A batch of (columns, rows), and of the subjects' weights."""

    rows: Rows
    values: Array
    weights: Array

    def take(self, resamples: Array) -> "RowSums":
        return RowSums(self.rows, pick(self.values, resamples), pick(self.weights, resamples))

    def gram(self) -> Array:
        return self.values * self.rows.spread(self.weights)[:, None] @ self.values.swapaxes(1, 2)

    def at(self, theta: Array) -> "RowMoments":
        return RowMoments(self, theta)


def _joined(effects: Array, across: Array, errors: Array) -> Array:
    return np.block([[effects, across], [across.swapaxes(-1, -2), errors]])


class RowMoments:
    """Rows at a batch of theta; see `Moments`."""

    def __init__(self, sums: RowSums, theta: Array) -> None:
        self._rows, self._z, self._weights = rows, z, weights = sums.rows, sums.values, sums.weights
        self._row_weights = rows.spread(weights)
        cov = np.tensordot(theta[:, : len(rows.basis)], rows.basis, 1)[:, None]
        self._own = log_linear(theta[:, len(rows.basis) :] @ rows.errors)
        variances = self._own + ERROR_FLOOR
        self._p = p = 1 / variances
        self._a = rows.against(p[:, None] * rows.columns)
        lift = np.eye(cov.shape[-1]) + times(self._a, cov)
        single = lift.shape[-1] == 1
        self._shrink = 1 / lift if single else np.linalg.inv(lift)
        logs = np.log(lift[..., 0, 0]) if single else np.linalg.slogdet(lift)[1]
        self._k = times(cov, self._shrink)
        # U' W Z, and W Z.
        self._t = times(self._shrink, rows.against(p[:, None] * z))
        self._y = p[:, None] * (z - rows.along(times(cov, self._t)))
        products = self._y * self._row_weights[:, None] @ z.swapaxes(1, 2)
        self.products = (products + products.swapaxes(1, 2)) / 2
        self.logdet = (weights * (logs + rows.total(np.log(variances)))).sum(1)

    @cached_property
    def _d(self) -> Array:
        """The diagonals of the errors' derivatives."""
        return self._own[:, None] * self._rows.errors

    @cached_property
    def _leverage(self) -> Array:
        """The share of each row's precision that its subject's effects take."""
        return self._p * (self._rows.along(self._k) * self._rows.columns).sum(1)

    @cached_property
    def _traces(self) -> tuple[Array, Array]:
        """Each subject's tr(W D_r) and tr(W D_r W D_s)."""
        rows, shrink, ratios = self._rows, self._shrink[:, :, None], self._d * self._p[:, None]
        once = rows.against((ratios * self._p[:, None])[:, :, None] * rows.columns).swapaxes(1, 2)
        effects = times(rows.basis, times(self._shrink, self._a)[:, :, None])
        errors = rows.total(ratios * (1 - self._leverage)[:, None]).swapaxes(1, 2)
        trace = np.concatenate([np.einsum("bnrii->bnr", effects), errors], axis=-1)

        def paired(left: Array, right: Array) -> Array:
            flat = (own.reshape(-1, *own.shape[2:]) for own in (left, right))
            return traces(*flat).reshape(*trace.shape[:2], left.shape[2], -1)

        direct = rows.total(
            (ratios * (1 - 2 * self._leverage)[:, None])[:, None] * ratios[:, :, None]
        )
        taken = times(self._k[:, :, None], once)
        shrunk = times(times(shrink, once), shrink.swapaxes(-1, -2))
        across = np.tensordot(shrunk, rows.basis, ((3, 4), (1, 2))).swapaxes(2, 3)
        squares = np.moveaxis(direct, -1, 1) + paired(taken, taken)
        return trace, _joined(paired(effects, effects), across, squares)

    def slopes(self, forms: Array, reml: bool) -> Slopes:
        rows, y, d, weights, size = self._rows, self._y, self._d, self._weights, len(forms)
        by_row, by_subject = self._row_weights[:, None], weights[:, None, :, None, None]
        each = d.swapaxes(0, 1)
        # D_r W Z is U times `effects` for an effect's parameter; `errors` is U' P D_r W Z.
        effects = times(rows.basis[:, None], self._t[:, None])
        errors = np.stack([rows.against(y * (own * self._p)[:, None]) for own in each], axis=1)
        width = y.shape[1]
        totals = (self._t * by_subject[:, 0]).reshape(size, 1, -1, width).swapaxes(2, 3)
        inner = totals @ effects.reshape(size, len(rows.basis), -1, width)
        moved = [y * (own[:, None] * by_row) @ y.swapaxes(1, 2) for own in each]
        inner = np.concatenate([inner, np.stack(moved, axis=1)], axis=1)

        def formed(own: Array) -> Array:
            flat = (own * by_subject).reshape(size, 1, -1, width) @ forms
            return flat.reshape(size, 2, own.shape[1], -1)

        def paired(left: Array, matrices: Array, right: Array) -> Array:
            flat = times(matrices[:, None], right).reshape(size, 1, right.shape[1], -1)
            return left @ flat.swapaxes(2, 3)

        quadratic = np.einsum("bfcn,bcn->bfn", forms @ y[:, None], y) * by_row
        direct = d[:, None] * (quadratic * self._p[:, None])[:, :, None] @ d.swapaxes(1, 2)[:, None]
        left = formed(effects)
        through = _joined(
            paired(left, times(self._shrink, self._a), effects),
            paired(left, self._shrink, errors),
            direct - paired(formed(errors), self._k, errors),
        )
        diagonal = self._p * (1 - self._leverage) * self._row_weights
        excess = quadratic[:, 1] + reml * quadratic[:, 0] - diagonal
        bend = d * excess[:, None] @ rows.errors.T
        trace, squares = self._traces
        squares = (weights[:, None] @ squares.reshape(*trace.shape[:2], -1))[:, 0]
        trace = (weights[:, None] @ trace)[:, 0]
        return Slopes(inner, trace, squares.reshape(*trace.shape, -1), through, bend)

    def unit_gradients(self, e: Array) -> Array:
        return self._rows.total(self._z[0] * (e @ self._y[0])).T

    def unit_leverages(self, root: Array) -> Array:
        return self._rows.total((root.T @ self._z[0] * (root.T @ self._y[0])).sum(0))

    def unit_products(self, chosen: Array) -> Array:
        ends = np.cumsum(self._rows.counts)[chosen]
        runs = map(slice, ends - self._rows.counts[chosen], ends)
        return np.array([self._z[0, :, run] @ self._y[0, :, run].T for run in runs])

    def unit_scores(self, e: Array, own: Array) -> Array:
        rows, t, y = self._rows, self._t[0], self._y[0]
        effects = np.einsum("ni,rij,nj->nr", t @ e, rows.basis, (t * own[:, None]).sum(-1))
        errors = rows.total(self._d[0] * (e @ y) * (rows.spread(own.T) * y).sum(0))
        return np.column_stack([effects, errors.T]) - self._traces[0][0]

    def unit_squares(self) -> Array:
        return self._traces[1][0]
