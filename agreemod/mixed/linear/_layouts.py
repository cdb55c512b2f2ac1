"""Split each subject's readings into small independent blocks, grouped by layout.

Three kinds of block carry the whole likelihood:

- replicates about their cell's mean, which see only the error;
- exchangeable levels of one factor (visits with the same readings, say) about their mean,
  which see that factor's variance and the error;
- what is left: the subject's means, which see everything.

So the matrices to invert do not grow with the replicates, nor with the visits. Blocks with the
same layout share one covariance matrix.
"""

import numpy as np

from agreemod.data._types import Array
from agreemod.mixed.covariance._codes import one_of, pairs, same, summer
from agreemod.mixed.covariance._structure import Structure
from agreemod.mixed.linear._blocks import Blocks, pad
from agreemod.mixed.linear._sums import BlockArrangement

# About 400 MB for each array of covariance matrices.
_MOST_ENTRIES = 50_000_000
# Dense blocks serve unless they take this many multiplications, and this many for each row.
_FEW_PRODUCTS, _PRODUCTS_PER_ROW = 20_000_000, 10_000


class LargeBlocks(Exception):
    """The blocks would be slower than sparse matrices, or would not fit in memory."""


class Layouts(BlockArrangement):
    """The blocks of a design, and the map from row-level data to their values."""

    def __init__(self, structure: Structure) -> None:
        self.structure, n_rows = structure, structure.n_rows
        subject, foldable = structure.subject.codes, [t for t in structure.terms if t.levels]
        # The factor with the most levels gains the most from being folded.
        self._folded = None
        if foldable and not structure.residual.is_serial:
            self._folded = max(foldable, key=lambda term: term.width)
        kind = structure.residual.kinds(n_rows)
        for term in structure.terms:
            if term is not self._folded and term.kinds is not None:
                kind = pairs(kind, term.kinds)[0]

        # A unit is a subject at one level of the folded factor; a cell is one kind of its rows.
        unit, unit_subject = subject, np.arange(len(structure.subject))
        if self._folded is not None:
            unit, unit_subject, _ = self._folded.owners(structure.subject)
        self._cell, cell_unit, cell_kind = pairs(unit, kind)
        count, cell_row = np.bincount(self._cell), one_of(self._cell)
        self._check_size(1, np.bincount(cell_unit).max())
        unit_slots, pattern = pad(cell_unit, pairs(cell_kind, count)[0])
        # A group is a subject's units with the same pattern of cells; they average to its means.
        group, group_subject, group_pattern = pairs(unit_subject, pattern)
        size = np.bincount(group)
        self._mean, mean_group, mean_kind = pairs(group[cell_unit], cell_kind)
        mean_cell, mean_size = one_of(self._mean), size[mean_group]
        key = pairs(pairs(group_pattern[mean_group], mean_size)[0], mean_kind)[0]
        self._check_size(1, np.bincount(group_subject[mean_group]).max())
        slots, layout = pad(group_subject[mean_group], key)

        self._to_cells = summer(self._cell, len(count), 1 / count[self._cell])
        self._mean_cell, self._to_means, self._repeats = mean_cell, None, count.max() > 1
        # Means stand for several rows; this is the Jacobian of that change of variables.
        self.log_jacobian = float(np.log(count).sum() + np.log(mean_size).sum())

        n = len(slots)
        shares = (mean_group, 1 / mean_size, 1 / (mean_size * count[mean_cell]))
        self.blocks = [
            self._blocks((slots, np.arange(n), np.ones(n), layout), cell_row[mean_cell], *shares)
        ]
        if size.max() > 1:
            self._to_means = summer(self._mean, len(mean_size), 1 / mean_size[self._mean])
            units = np.flatnonzero(size[group] > 1)
            layout = np.unique(pattern[units], return_inverse=True)[1]
            parts = unit_slots[units], unit_subject[units], 1 - 1 / size[group[units]], layout
            shares = (cell_unit, np.ones(len(count)), 1 / count)
            self.blocks.append(self._blocks(parts, cell_row, *shares, top=False))
        if self._repeats:
            # A row alone in its cell has no deviation and no degrees of freedom.
            rows = one_of(structure.residual.codes(n_rows))
            self.blocks.append(Blocks.of_errors(structure, (1 - 1 / count)[self._cell], rows))

    def _check_size(self, n_layouts: int, size: int) -> None:
        entries = int(n_layouts) * int(size) ** 2 * len(self.structure.names)
        # The sparse path's own cost grows quickly with the number of parameters.
        crowding = max(len(self.structure.names) / 6, 1) ** 3
        budget = _FEW_PRODUCTS + _PRODUCTS_PER_ROW * self.structure.n_rows * crowding
        if entries > _MOST_ENTRIES or entries * int(size) > budget:
            raise LargeBlocks

    def _blocks(
        self,
        parts: tuple[Array, Array, Array, Array],
        row: Array,
        group: Array,
        fold_share: Array,
        error_share: Array,
        top: bool = True,
    ) -> Blocks:
        """Describe blocks whose items each have a typical `row`, and shares of two variances."""
        typical = parts[0][one_of(parts[3])]
        self._check_size(*typical.shape)
        real, rows = typical >= 0, row[typical]
        both = 1.0 * (real[:, :, None] & real[:, None, :])
        patterns = [
            (both * same(group[typical]) * fold_share[typical][:, None])[None]
            if term is self._folded
            else both * term.patterns(rows) * top
            for term in self.structure.terms
        ]
        share = error_share[typical] * real
        return Blocks.of(self.structure, parts, np.concatenate(patterns), rows, share)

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
