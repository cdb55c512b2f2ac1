"""Blocks for random slopes: each subject's own regression, and its residuals.

Among rows with one error variance, a rotation leaves the errors as they were. Turned onto the
columns of the random effects, a subject's rows become one value for each effect, and residuals
that see only the error. So the blocks stay small, however many and irregular the times.
"""

import numpy as np
from scipy import sparse

from agreemod.data._types import Array
from agreemod.mixed.covariance._codes import distinct_rows, one_of, pairs
from agreemod.mixed.covariance._structure import Structure
from agreemod.mixed.linear._blocks import Blocks, pad
from agreemod.mixed.linear._sums import BlockArrangement

# Below this share of the largest, an eigenvalue of the columns' products is rounding error.
_NULL = 1e-11
_MOST_COLUMNS = 16


def suits(structure: Structure) -> bool:
    """Tell whether a structure has slopes, and few enough effects for this to pay."""
    width, n_rows = sum(term.width for term in structure.terms), structure.n_rows
    if structure.residual.is_serial or width > _MOST_COLUMNS:
        return False
    sloped = [term for term in structure.terms if term.columns is not None]
    if not any(term.kinds is not None and term.kinds.max() >= term.width for term in sloped):
        return False
    cells = pairs(structure.subject.codes, structure.residual.codes(n_rows))[1]
    return bool(width * np.bincount(cells).max() < np.bincount(structure.subject.codes).max())


def spelt_out(terms: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Join terms' columns, and their bases as blocks of one."""
    columns = np.hstack([own for own, _ in terms])
    basis = np.zeros((sum(len(own) for _, own in terms), columns.shape[1], columns.shape[1]))
    row = place = 0
    for _, own in terms:
        size, q, _ = own.shape
        basis[row : row + size, place : place + q, place : place + q] = own
        row, place = row + size, place + q
    return columns, basis


class Spans(BlockArrangement):
    """The blocks of a design with slopes, and the map from row-level data to their values."""

    log_jacobian = 0.0

    def __init__(self, structure: Structure) -> None:
        self.structure, n = structure, structure.n_rows
        terms = [term.spelt_out(n) for term in structure.terms]
        if structure.cluster is not None:
            # The residuals must not see the cluster's effect either.
            terms.append((np.ones((n, 1)), np.zeros((0, 1, 1))))
        columns, basis = spelt_out(terms)
        q, codes = columns.shape[1], structure.residual.codes(n)
        cell, cell_subject, cell_code = pairs(structure.subject.codes, codes)
        where = (cell[:, None] * q + np.arange(q)).ravel(), q * np.arange(n + 1)
        shape = (len(cell_subject) * q, n)
        products = sparse.csc_matrix((columns.ravel(), *where), shape) @ columns
        kind = distinct_rows(np.column_stack([products.reshape(-1, q * q).round(12), cell_code]))
        values, vectors = np.linalg.eigh(products.reshape(-1, q, q)[one_of(kind)])
        real = values > _NULL * values[:, -1:]
        # A subject whose columns are all zero keeps one empty value, so that it has a block.
        kept = real | (np.arange(q) == q - 1)
        lengths = np.sqrt(values * real)
        unit = vectors / np.where(real, lengths, np.inf)[:, None]
        turned = np.einsum("na,nab->nb", columns, unit[kind[cell]])
        items = np.flatnonzero(kept[kind])
        self._turn = sparse.csc_matrix((turned.ravel(), *where), shape).tocsr()[items]

        item_cell, axis = np.divmod(items, q)
        slots, layout = pad(cell_subject[item_cell], kind[item_cell] * q + axis)
        typical = slots[one_of(layout)]
        own = kind[item_cell[typical]], axis[typical]
        share = 1.0 * (typical >= 0) * real[own]
        loadings = (vectors * lengths[:, None]).swapaxes(1, 2)[own] * share[..., None]
        patterns = loadings @ basis[:, None] @ loadings.swapaxes(1, 2)
        parts = slots, np.arange(len(slots)), np.ones(len(slots)), layout
        rows = one_of(cell)[item_cell[typical]]
        df = (1 - real.sum(1)[kind] / np.bincount(cell))[cell]
        self.blocks = [
            Blocks.of(structure, parts, patterns, rows, share),
            Blocks.of_errors(structure, df, one_of(codes)),
        ]

    def reduce(self, data: Array) -> list[Array]:
        items = self._turn @ data
        return [
            self.blocks[0].gather(items),
            self.blocks[1].gather_rows(data - self._turn.T @ items),
        ]
