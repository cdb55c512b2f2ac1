"""Split each subject's readings into small independent blocks, grouped by layout.

Three kinds of block carry the whole likelihood:

- replicates about their cell's mean, which see only the error;
- exchangeable levels of one factor (visits with the same readings, say) about their mean,
  which see that factor's variance and the error;
- what is left: the subject's means, which see everything.

So the matrices to invert do not grow with the replicates, nor with the visits. Blocks with the
same layout share one covariance matrix.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from agreemod.data._errors import DataError
from agreemod.data._types import Array
from agreemod.mixed.covariance._structure import Structure, pairs

# About 400 MB for each array of covariance matrices.
_MOST_ENTRIES = 50_000_000


@dataclass(frozen=True)
class Blocks:
    """Blocks of one kind, sorted by layout and padded to a common size.

    Attributes
    ----------
    slots : (blocks, size)
        Where each block's values are in the reduced data; -1 is padding.
    subject, df, layout : (blocks,)
        Each block's subject, its share of a degree of freedom, and its layout.
    patterns : (variances, layouts, size, size)
        What each variance multiplies in the covariance matrix.
    padding : (layouts, size, size)
        Ones on the diagonal of the unused slots.
    lags : (layouts, size, size) or None
        Distances in time, for serially correlated errors.
    """

    slots: Array
    subject: Array
    df: Array
    layout: Array
    patterns: Array
    padding: Array
    lags: Array | None = None

    @property
    def bounds(self) -> Array:
        """Where each layout's blocks start, and where the last ones end."""
        return np.searchsorted(self.layout, np.arange(len(self.padding) + 1))


def _pad(owner: Array, key: Array) -> tuple[Array, Array]:
    """Line up each owner's items (sorted by owner), and number the distinct rows of keys."""
    sizes = np.bincount(owner)
    place = np.arange(len(owner)) - (np.cumsum(sizes) - sizes)[owner]
    slots = np.full((len(sizes), sizes.max()), -1)
    slots[owner, place] = np.arange(len(owner))
    layout = np.zeros(len(sizes), np.intp)
    for column in np.append(key + 1, 0)[slots.T]:
        layout = pairs(layout, column)[0]
    return slots, layout


def _one_of(codes: Array) -> Array:
    """Return the position of one row with each code."""
    rows = np.zeros(int(codes.max()) + 1, np.intp)
    rows[codes] = np.arange(len(codes))
    return rows


def _averager(codes: Array, counts: Array) -> sparse.csc_matrix:
    entries = (1 / counts[codes], codes, np.arange(len(codes) + 1))
    return sparse.csc_matrix(entries, shape=(len(counts), len(codes)))


def _same(codes: Array) -> Array:
    return codes[:, :, None] == codes[:, None, :]


class Layouts:
    """The blocks of a design, and the map from row-level data to their values."""

    def __init__(self, structure: Structure) -> None:
        self._structure = structure
        subject, components = structure.subject.codes, structure.components
        # The factor with the most levels gains the most from being folded.
        self._folded = None
        if components and structure.serial is None:
            self._folded = max(components, key=lambda name: len(components[name]))
        others = [factor.codes for name, factor in components.items() if name != self._folded]
        if structure.serial is not None:
            times = np.unique(structure.serial[1], return_inverse=True)[1]
            others += [structure.serial[0].codes, times]
        kind = structure.error_codes
        for codes in others:
            kind = pairs(kind, codes)[0]

        # A unit is a subject at one level of the folded factor; a cell is one kind of its rows.
        unit, unit_subject = subject, np.arange(len(structure.subject))
        if self._folded is not None:
            unit, unit_subject, _ = pairs(subject, components[self._folded].codes)
        self._cell, cell_unit, cell_kind = pairs(unit, kind)
        count, cell_row = np.bincount(self._cell), _one_of(self._cell)
        unit_slots, pattern = _pad(cell_unit, pairs(cell_kind, count)[0])
        # A group is a subject's units with the same pattern of cells; they average to its means.
        group, group_subject, group_pattern = pairs(unit_subject, pattern)
        size = np.bincount(group)
        self._mean, mean_group, mean_kind = pairs(group[cell_unit], cell_kind)
        mean_cell, mean_size = _one_of(self._mean), size[mean_group]
        key = pairs(pairs(group_pattern[mean_group], mean_size)[0], mean_kind)[0]
        slots, layout = _pad(group_subject[mean_group], key)

        self._to_cells, self._mean_cell = _averager(self._cell, count), mean_cell
        self._to_means = _averager(self._mean, mean_size) if size.max() > 1 else None
        self._repeats = count.max() > 1
        # Means stand for several rows; this is the Jacobian of that change of variables.
        self.log_jacobian = float(np.log(count).sum() + np.log(mean_size).sum())

        n = len(slots)
        shares = (mean_group, 1 / mean_size, 1 / (mean_size * count[mean_cell]))
        self.blocks = [
            self._blocks(slots, np.arange(n), np.ones(n), layout, cell_row[mean_cell], *shares)
        ]
        if self._to_means is not None:
            units = np.flatnonzero(size[group] > 1)
            owners, df = unit_subject[units], 1 - 1 / size[group[units]]
            layout = np.unique(pattern[units], return_inverse=True)[1]
            shares = (cell_unit, np.ones(len(count)), 1 / count)
            self.blocks.append(
                self._blocks(unit_slots[units], owners, df, layout, cell_row, *shares, top=False)
            )
        if self._repeats:
            self.blocks.append(self._replicates(count))

    def _blocks(
        self,
        slots: Array,
        subject: Array,
        df: Array,
        layout: Array,
        row: Array,
        group: Array,
        fold_share: Array,
        error_share: Array,
        top: bool = True,
    ) -> Blocks:
        """Describe blocks whose items each have a typical `row`, and shares of two variances."""
        structure = self._structure
        typical = slots[_one_of(layout)]
        n_layouts, size = typical.shape
        if n_layouts * size**2 * len(structure.names) > _MOST_ENTRIES:
            raise DataError(
                f"The design is too large for this covariance structure: subjects have up to "
                f"{size:,} correlated readings, in {n_layouts:,} different patterns. Group the "
                "times into fewer visits, or use independent errors."
            )
        real, rows = typical >= 0, row[typical]
        both, eye = real[:, :, None] & real[:, None, :], np.eye(size)
        patterns = [both * top]
        for name, factor in structure.components.items():
            if name == self._folded:
                patterns.append(both * _same(group[typical]) * fold_share[typical][:, None])
            else:
                patterns.append(both * _same(factor.codes[rows]) * top)
        lags, linked = None, eye
        if structure.serial is not None:
            series, position = structure.serial
            linked = _same(series.codes[rows])
            lags = abs(position[rows][:, :, None] - position[rows][:, None, :])
        for code in range(len(structure.error_names)):
            share = (structure.error_codes[rows] == code) * error_share[typical]
            patterns.append(both * linked * share[:, None])
        order = _by_layout(layout)
        parts = (slots[order], subject[order], df[order], layout[order])
        return Blocks(*parts, np.array(patterns, dtype=float), eye * ~real[:, None], lags)

    def _replicates(self, count: Array) -> Blocks:
        structure = self._structure
        # A row alone in its cell has no deviation and no degrees of freedom, so it adds nothing.
        layout, n_errors = structure.error_codes, len(structure.error_names)
        patterns = np.zeros((structure.errors.stop, n_errors, 1, 1))
        patterns[structure.errors, :, 0, 0] = np.eye(n_errors)
        order = _by_layout(layout)
        slots, df = np.arange(len(layout))[order, None], (1 - 1 / count)[self._cell[order]]
        subject = structure.subject.codes[order]
        return Blocks(slots, subject, df, layout[order], patterns, np.zeros((n_errors, 1, 1)))

    def reduce(self, data: Array) -> list[Array]:
        """Turn (rows, columns) into each kind of block's (blocks, size, columns)."""
        cells = self._to_cells @ data
        if self._to_means is None:
            # Every mean is of one cell, though not in the cells' order.
            reduced = [_gather(cells, self.blocks[0].slots, self._mean_cell)]
        else:
            means = self._to_means @ cells
            within = cells - means.take(self._mean, axis=0)
            reduced = [_gather(means, self.blocks[0].slots), _gather(within, self.blocks[1].slots)]
        if self._repeats:
            deviations = cells.take(self._cell, axis=0)
            np.subtract(data, deviations, out=deviations)
            blocks = self.blocks[-1]
            # With one error variance the rows are in order already, and a copy would be large.
            in_order = len(blocks.padding) == 1
            reduced.append(deviations[:, None] if in_order else _gather(deviations, blocks.slots))
        return reduced


def _gather(items: Array, slots: Array, rows: Array | None = None) -> Array:
    """Fill slots with `items` (or with ``items[rows]``), and padding with zeros."""
    found = items.take(slots if rows is None else rows[slots], axis=0)
    if slots.shape[1] > 1:
        found[slots < 0] = 0
    return found


def _by_layout(layout: Array) -> Array | slice:
    most = layout.max()
    # NumPy sorts small integers by radix, in linear time.
    return (
        np.argsort(layout.astype(np.min_scalar_type(most)), kind="stable") if most else slice(None)
    )
