"""Two ways to split each subject's readings into the small independent blocks of `_blocks`.

Each is a linear change of variables that leaves the likelihood as it is, but for a Jacobian.
`LayoutArrangement` takes means and deviations from them, and is the default.
`RegressionArrangement` takes each subject's regression on the columns of its random effects, and is
used for random slopes when that gives smaller blocks.
"""

import numpy as np
from scipy import sparse
from typing_extensions import override

from agreemod.data._types import Array
from agreemod.mixed.covariance._codes import (
    distinct_rows,
    equal_pairs,
    pairs,
    representative_rows,
    summing_matrix,
)
from agreemod.mixed.covariance._structure import Structure
from agreemod.mixed.covariance._terms import join_terms
from agreemod.mixed.linear._blocks import BlockArrangement, Blocks, pad

# This allows about 400 MB for each array of covariance matrices.
_MOST_ENTRIES = 50_000_000
# Dense blocks may take this many multiplications, and this many more for each row.
_FEW_PRODUCTS, _PRODUCTS_PER_ROW = 20_000_000, 10_000
# Below this share of the largest, an eigenvalue of the columns' products is rounding error.
_NULL = 1e-11
_MOST_COLUMNS = 16


class BlocksTooLarge(Exception):
    """The blocks would be slower than sparse matrices, or would not fit in memory."""


class LayoutArrangement(BlockArrangement):
    """An arrangement that splits each subject's readings into means and deviations.

    Three kinds of block carry the whole likelihood:

    - replicates about their cell's mean, whose variance is the error's alone;
    - exchangeable levels of one factor (visits with the same readings, say) about their mean,
      which have that factor's variance and the error's;
    - the subject's means, which have every variance.

    So the matrices to invert grow neither with the replicates nor with the visits.
    """

    def __init__(self, structure: Structure) -> None:
        self.structure, n_rows = structure, structure.n_rows
        subject = structure.subject.codes
        exchangeable = [t for t in structure.terms if t.levels and t is not structure.signal]
        # The factor with the most levels gains the most from being averaged over.
        self._averaged = None
        if exchangeable and not structure.residual.is_serial:
            self._averaged = max(exchangeable, key=lambda term: term.width)
        kind = structure.residual.kinds(n_rows)
        for term in structure.terms:
            if term is not self._averaged and term.kinds is not None:
                kind = pairs(kind, term.kinds)[0]
        if structure.cluster_by is not None:
            kind = pairs(kind, structure.cluster_by.codes)[0]

        # A unit is a subject at one level of that factor; a cell is one kind of the unit's rows.
        unit, unit_subject = subject, np.arange(len(structure.subject))
        if self._averaged is not None:
            unit, unit_subject, _ = self._averaged.owners(structure.subject)
        self._cell, cell_unit, cell_kind = pairs(unit, kind)
        count, cell_row = np.bincount(self._cell), representative_rows(self._cell)
        self._check_size(1, np.bincount(cell_unit).max())
        unit_slots, pattern = pad(cell_unit, pairs(cell_kind, count)[0])
        # A group is a subject's units with the same pattern of cells; they average to its means.
        group, group_subject, group_pattern = pairs(unit_subject, pattern)
        size = np.bincount(group)
        self._mean, mean_group, mean_kind = pairs(group[cell_unit], cell_kind)
        mean_cell, mean_size = representative_rows(self._mean), size[mean_group]
        key = pairs(pairs(group_pattern[mean_group], mean_size)[0], mean_kind)[0]
        self._check_size(1, np.bincount(group_subject[mean_group]).max())
        slots, layout = pad(group_subject[mean_group], key)

        self._to_cells = summing_matrix(self._cell, len(count), 1 / count[self._cell])
        self._mean_cell, self._to_means, self._repeats = mean_cell, None, count.max() > 1
        # Means stand for several rows; this is the Jacobian of that change of variables.
        self.log_jacobian = float(np.log(count).sum() + np.log(mean_size).sum())

        n = len(slots)
        shares = (mean_group, 1 / mean_size, 1 / (mean_size * count[mean_cell]))
        self.blocks = [
            self._blocks((slots, np.arange(n), np.ones(n), layout), cell_row[mean_cell], *shares)
        ]
        if size.max() > 1:
            self._to_means = summing_matrix(self._mean, len(mean_size), 1 / mean_size[self._mean])
            units = np.flatnonzero(size[group] > 1)
            layout = np.unique(pattern[units], return_inverse=True)[1]
            parts = unit_slots[units], unit_subject[units], 1 - 1 / size[group[units]], layout
            shares = (cell_unit, np.ones(len(count)), 1 / count)
            self.blocks.append(self._blocks(parts, cell_row, *shares, are_means=False))
        if self._repeats:
            # A row alone in its cell has no deviation and no degrees of freedom.
            rows = representative_rows(structure.residual.codes(n_rows))
            self.blocks.append(Blocks.of_errors(structure, (1 - 1 / count)[self._cell], rows))

    def _check_size(self, n_layouts: int, size: int) -> None:
        entries = int(n_layouts) * int(size) ** 2 * len(self.structure.names)
        # The sparse path's own cost grows quickly with the number of parameters.
        crowding = max(len(self.structure.names) / 6, 1) ** 3
        budget = _FEW_PRODUCTS + _PRODUCTS_PER_ROW * self.structure.n_rows * crowding
        if entries > _MOST_ENTRIES or entries * int(size) > budget:
            raise BlocksTooLarge

    def _blocks(
        self,
        parts: tuple[Array, Array, Array, Array],
        row: Array,
        group: Array,
        level_share: Array,
        error_share: Array,
        are_means: bool = True,
    ) -> Blocks:
        """Describe blocks whose items each have a typical `row`, and shares of two variances."""
        typical = parts[0][representative_rows(parts[3])]
        self._check_size(*typical.shape)
        real, rows = typical >= 0, row[typical]
        real_pairs = 1.0 * (real[:, :, None] & real[:, None, :])
        patterns = []
        for term in self.structure.terms:
            if term is self._averaged:
                patterns.append(
                    (real_pairs * equal_pairs(group[typical]) * level_share[typical][:, None])[None]
                )
            elif are_means and term is not self.structure.signal:
                patterns.append(real_pairs * term.patterns(rows))
            else:
                # The other effects cancel in a deviation from the mean of the levels, and a
                # signal is not linear.
                patterns.append(np.zeros((len(term.basis), *real_pairs.shape)))
        share = error_share[typical] * real
        return Blocks.of(self.structure, parts, np.concatenate(patterns), rows, share, are_means)

    @override
    def reduce(self, data: Array) -> list[Array]:
        cells = self._to_cells @ data
        if self._to_means is None:
            # Every mean is of one cell, though not in the cells' order.
            reduced = [self.blocks[0].gather(cells, self._mean_cell)]
        else:
            means = self._to_means @ cells
            within = cells - means.take(self._mean, axis=0)
            reduced = [self.blocks[0].gather(means), self.blocks[1].gather(within)]
        if self._repeats:
            deviations = cells.take(self._cell, axis=0)
            np.subtract(data, deviations, out=deviations)
            reduced.append(self.blocks[-1].gather_rows(deviations))
        return reduced


def suits_regressions(structure: Structure) -> bool:
    """Tell whether a structure has slopes, and few enough effects for this to pay."""
    width, n_rows = sum(term.width for term in structure.terms), structure.n_rows
    if structure.residual.is_serial or structure.signal is not None or width > _MOST_COLUMNS:
        return False
    sloped = [term for term in structure.terms if term.columns is not None]
    if not any(term.kinds is not None and term.kinds.max() >= term.width for term in sloped):
        return False
    cells = pairs(structure.subject.codes, structure.residual.codes(n_rows))[1]
    return bool(width * np.bincount(cells).max() < np.bincount(structure.subject.codes).max())


class RegressionArrangement(BlockArrangement):
    """An arrangement for random slopes: each subject's own regression, and its residuals.

    Among rows with one error variance, a rotation leaves the errors as they were. Rotated onto the
    columns of the random effects, a subject's rows become one value for each effect, and residuals
    whose variance is the error's alone. So the blocks stay small, however many and irregular the
    times.
    """

    log_jacobian = 0.0

    def __init__(self, structure: Structure) -> None:
        self.structure, n = structure, structure.n_rows
        terms = [term.expanded(n) for term in structure.terms]
        if structure.cluster is not None:
            # The residuals must be free of the cluster's effects too.
            terms.append((structure.cluster_columns, structure.cluster_basis[:0]))
        columns, basis = join_terms(terms)
        q, codes = columns.shape[1], structure.residual.codes(n)
        cell, cell_subject, cell_code = pairs(structure.subject.codes, codes)
        where = (cell[:, None] * q + np.arange(q)).ravel(), q * np.arange(n + 1)
        shape = (len(cell_subject) * q, n)
        products = sparse.csc_matrix((columns.ravel(), *where), shape) @ columns
        kind = distinct_rows(np.column_stack([products.reshape(-1, q * q).round(12), cell_code]))
        values, vectors = np.linalg.eigh(products.reshape(-1, q, q)[representative_rows(kind)])
        real = values > _NULL * values[:, -1:]
        # A subject whose columns are all zero keeps one empty value, so that it has a block.
        stored = real | (np.arange(q) == q - 1)
        lengths = np.sqrt(values * real)
        normalised = vectors / np.where(real, lengths, np.inf)[:, None]
        rotated = np.einsum("na,nab->nb", columns, normalised[kind[cell]])
        items = np.flatnonzero(stored[kind])
        self._rotation = sparse.csc_matrix((rotated.ravel(), *where), shape).tocsr()[items]

        item_cell, axis = np.divmod(items, q)
        slots, layout = pad(cell_subject[item_cell], kind[item_cell] * q + axis)
        typical = slots[representative_rows(layout)]
        typical_axes = kind[item_cell[typical]], axis[typical]
        share = 1.0 * (typical >= 0) * real[typical_axes]
        loadings = (vectors * lengths[:, None]).swapaxes(1, 2)[typical_axes] * share[..., None]
        patterns = loadings @ basis[:, None] @ loadings.swapaxes(1, 2)
        parts = slots, np.arange(len(slots)), np.ones(len(slots)), layout
        rows = representative_rows(cell)[item_cell[typical]]
        df = (1 - real.sum(1)[kind] / np.bincount(cell))[cell]
        self.blocks = [
            Blocks.of(structure, parts, patterns, rows, share),
            Blocks.of_errors(structure, df, representative_rows(codes)),
        ]

    @override
    def reduce(self, data: Array) -> list[Array]:
        items = self._rotation @ data
        return [
            self.blocks[0].gather(items),
            self.blocks[1].gather_rows(data - self._rotation.T @ items),
        ]
