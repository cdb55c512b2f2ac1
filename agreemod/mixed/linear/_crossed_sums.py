"""Cross-products of two crossed factors' data, with the larger factor absorbed.

A cell holds the rows that share both factors' levels, and cells with equally many rows form a
class. Without the kept factor, the data fall into independent strata: the deviations within
cells; for each class, the deviations of cells within an absorbed level; and for each layout of a
level, the vector of its classes' means. The columns are the kept factor's indicators, then [X y].
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from agreemod.data._errors import DataError
from agreemod.data._types import Array

# The most floats that the strata's matrices may hold before they are summed on demand instead.
_MOST_STORED = 4_000_000
# Dense products beat sparse ones once this share of the entries is filled.
_DENSE = 0.08
MOST_CLASSES = 50


def _cross(left: Any, weights: Array, right: Any) -> Array:
    if sparse.issparse(left):
        return (left.T @ right.multiply(weights[:, None]).tocsr()).toarray()
    return (left.T * weights) @ right


def sums_by(codes: Array, values: Array) -> Array:
    """Sum each column by the rows' codes."""
    return np.column_stack([np.bincount(codes, column) for column in values.T])


@dataclass(frozen=True)
class CrossedSums:
    """A batch of data sets, as each stratum's covariance, dimension and cross-products.

    Attributes
    ----------
    bases : (variances, strata, classes, classes)
        What the absorbed factor, the cells (if they have replicates) and the error add to each
        stratum's covariance. A stratum of scalars repeats its variance along the diagonal.
    dimensions : (fits, strata)
        How many independent vectors each stratum holds.
    entries : ndarray
        The place, in those matrices laid end to end, of each of `products`.
    products : (fits, entries, columns, columns)
    """

    bases: Array
    dimensions: Array
    entries: Array
    products: Array

    def gram(self, matrices: Array) -> Array:
        """Add up the strata's cross-products, weighted by ``matrices[fit, stratum]``."""
        batch, entries, width, _ = self.products.shape
        factors = matrices.reshape(len(matrices), 1, -1)[:, :, self.entries]
        flat = factors @ self.products.reshape(batch, entries, width * width)
        return flat.reshape(-1, width, width)

    def trace(self, matrices: Array) -> Array:
        """Return the trace of the whole operator whose blocks are ``matrices[fit, stratum]``."""
        return (self.dimensions * np.einsum("bscc->bs", matrices)).sum(1)

    def take(self, rows: Array) -> "CrossedSums":
        """Keep some fits of the batch. A single data set serves any number of them."""
        if len(self.dimensions) == 1:
            return self
        return replace(self, dimensions=self.dimensions[rows], products=self.products[rows])


@dataclass(frozen=True)
class _OnDemand(CrossedSums):
    """One wide data set: `products` holds only the strata of scalars."""

    means: list[Any]
    stratum: Array

    def gram(self, matrices: Array) -> Array:
        total = super().gram(matrices)
        for fit, c, d in np.ndindex(len(matrices), *matrices.shape[2:]):
            total[fit] += _cross(self.means[c], matrices[fit, self.stratum, c, d], self.means[d])
        return total


class Cells:
    """The rows of [X y], averaged within cells.

    Attributes
    ----------
    absorbed, kept : ndarray
        Each cell's levels. `kept` is None in a model without that factor.
    sizes, means : ndarray
        Each cell's rows, and their mean.
    codes, deviations : ndarray or None
        Each row's cell, and how it differs from that mean; None if each row is a cell.
    """

    def __init__(
        self, absorbed: Array, kept: Array | None, codes: Array | None, values: Array
    ) -> None:
        self.codes, self.deviations = codes, None
        self.sizes, self.means = np.ones(len(values), np.intp), values
        if codes is not None:
            self.sizes = np.bincount(codes)
            self.means = sums_by(codes, values) / self.sizes[:, None]
            self.deviations = values - self.means[codes]
        self.absorbed = self.of(absorbed)
        self.kept = None if kept is None else self.of(kept)
        self.n_kept = 0 if kept is None else int(kept.max()) + 1

    def of(self, labels: Array) -> Array:
        """Give each cell the label that its rows share."""
        if self.codes is None:
            return labels
        found = np.empty(len(self.sizes), labels.dtype)
        found[self.codes] = labels
        return found


class Absorbed:
    """Cells, by the levels of the absorbed factor."""

    def __init__(self, cells: Cells) -> None:
        self.cells, self.n_kept = cells, cells.n_kept
        self.width = self.n_kept + cells.means.shape[1]
        self._classes = np.flatnonzero(np.bincount(cells.sizes))
        if len(self._classes) > MOST_CLASSES:
            raise DataError(
                f"The number of times that a rater rates a subject takes {len(self._classes)} "
                f"different values; the limit is {MOST_CLASSES}. Keep at most the first "
                f"{MOST_CLASSES} replicates of each."
            )
        self._n = int(cells.absorbed.max()) + 1
        one = len(self._classes) == 1
        self._members: list[Any] = [slice(None) if one else cells.sizes == m for m in self._classes]
        self._counts = np.column_stack(
            [np.bincount(cells.absorbed[chosen], minlength=self._n) for chosen in self._members]
        )
        self._layout = np.zeros(self._n, np.intp)
        for column in self._counts.T:
            self._layout = pd.factorize(self._layout * (column.max() + 1) + column, sort=True)[0]
        self._means: list[Any] = []
        self._deviations: list[Array] = []
        for c in range(len(self._classes)):
            self._add_class(c)
        self._bases, self._entries = self._strata()

    def _add_class(self, c: int) -> None:
        """Keep each level's mean of a class, and its cells' deviations, times the root of rows."""
        cells, chosen, n = self.cells, self._members[c], self._n
        level, values = cells.absorbed[chosen], cells.means[chosen]
        counts, rows = np.maximum(self._counts[:, c], 1), self._classes[c]
        means = np.column_stack([np.bincount(level, column, n) / counts for column in values.T])
        self._deviations.append((values - means[level]) * np.sqrt(rows))
        root = np.sqrt(counts * rows)
        scaled: Any = means * root[:, None]
        if cells.kept is not None:
            share, places = (root / counts)[level], (level, cells.kept[chosen])
            if self.cells.means.size + len(cells.sizes) > _DENSE * n * self.width:
                scaled = np.hstack([np.zeros((n, self.n_kept)), scaled])
                scaled[places] = share
            else:
                indicators = sparse.csr_matrix((share, places), (n, self.n_kept))
                scaled = sparse.hstack([indicators, sparse.csr_matrix(scaled)]).tocsr()
        self._means.append(scaled)

    def _strata(self) -> tuple[Array, Array]:
        """Return the `bases` and the `entries` of `CrossedSums`."""
        classes, replicated = self._classes, self.cells.codes is not None
        eye = np.eye(len(classes))
        layouts = np.empty((self._layout.max() + 1, len(classes)))
        layouts[self._layout] = np.sqrt(self._counts * classes)
        scalars = np.append([0.0] * replicated, classes)[:, None, None] * eye
        absorbed = np.concatenate([0 * scalars, layouts[:, None] * layouts[:, :, None]])
        cell = np.concatenate([scalars, np.tile(classes * eye, (len(layouts), 1, 1))])
        bases = np.stack([absorbed, *[cell] * replicated, np.broadcast_to(eye, cell.shape)])
        return bases, np.r_[0 : scalars.size : eye.size, scalars.size : cell.size]

    @property
    def resample_cost(self) -> int:
        """The floats that one fit of `reweighted` holds."""
        return self.width * (self._counts.size + (len(self._entries) + 12) * self.width)

    def _dimensions(self, weights: Array, layouts: Array) -> Array:
        # A class that a level lacks is a zero in its vector, and is made up for by the -1.
        counts = self._counts
        within = [counts @ (self._classes - 1)] * (self.cells.codes is not None)
        scalars = weights @ np.column_stack([*within, counts - 1.0])
        return np.hstack([scalars / len(self._classes), layouts])

    def _bordered(self, corner: Array, mixed: Array, scatter: Array) -> Array:
        return np.block([[corner, mixed], [mixed.swapaxes(1, 2), scatter]])

    def _within_cells(self, scatter: Array) -> Array:
        return np.pad(scatter, [(0, 0), (self.n_kept, 0), (self.n_kept, 0)])

    def _within_class(self, c: int, between: Array) -> Array:
        deviations, k = self._deviations[c], self.n_kept
        scatter = (deviations.T @ deviations)[None]
        if self.cells.kept is None:
            return scatter
        kept, rows = self.cells.kept[self._members[c]], self._classes[c]
        mixed = np.column_stack([np.bincount(kept, column, k) for column in deviations.T])
        corner = np.diag(rows * np.bincount(kept, minlength=k)) - between[:k, :k]
        return self._bordered(corner[None], np.sqrt(rows) * mixed[None], scatter)

    def sums(self) -> CrossedSums:
        """Sum the data as they are."""
        means, levels, size = self._means, np.bincount(self._layout), len(self._classes)
        stored = len(self._entries) * self.width**2 <= _MOST_STORED
        if stored:
            stacked = (
                sparse.hstack(means).tocsr() if sparse.issparse(means[0]) else np.hstack(means)
            )
            order = np.argsort(self._layout, kind="stable")
            parts = (stacked[chosen] for chosen in np.split(order, np.cumsum(levels)[:-1]))
            between = np.stack([_cross(part, np.ones(part.shape[0]), part) for part in parts])
            between = between.reshape(-1, size, self.width, size, self.width).swapaxes(2, 3)
            own = [between[:, c, c].sum(0) for c in range(size)]
        else:
            own = [_cross(part, np.ones(self._n), part) for part in means]
        scalars = [self._within_class(c, part) for c, part in enumerate(own)]
        if (deviations := self.cells.deviations) is not None:
            scalars.insert(0, self._within_cells((deviations.T @ deviations)[None]))
        dimensions = self._dimensions(np.ones((1, self._n)), levels[None])
        if stored:
            products = np.concatenate([*scalars, between.reshape(-1, self.width, self.width)])
            return CrossedSums(self._bases, dimensions, self._entries, products[None])
        entries, products = self._entries[: len(scalars)], np.concatenate(scalars)[None]
        stratum = self._layout + len(scalars)
        return _OnDemand(self._bases, dimensions, entries, products, means, stratum)

    def _scatter(self, weights: Array, level: Array, deviations: Array) -> Array:
        """Sum the outer products of some deviations, weighted by their levels."""
        q = deviations.shape[1]
        pairs = (deviations[:, i] * deviations[:, j] for i, j in np.ndindex(q, q))
        by_level = np.column_stack([np.bincount(level, pair, self._n) for pair in pairs])
        return (weights @ by_level).reshape(-1, q, q)

    def reweighted(self, weights: Array) -> CrossedSums:
        """Sum the data with each absorbed level counted ``weights[fit, level]`` times."""
        (size, n), k, width, cells = weights.shape, self.n_kept, self.width, self.cells
        means = np.hstack([m.toarray() if sparse.issparse(m) else m for m in self._means])
        layouts = [self._layout == g for g in range(self._layout.max() + 1)]
        between = np.stack([(weights[:, None, m] * means[m].T) @ means[m] for m in layouts], 1)
        between = between.reshape(size, -1, len(self._classes), width, len(self._classes), width)
        scalars = []
        if cells.deviations is not None:
            scatter = self._scatter(weights, cells.absorbed[cells.codes], cells.deviations)
            scalars.append(self._within_cells(scatter))
        for c, (chosen, deviations) in enumerate(zip(self._members, self._deviations, strict=True)):
            rows, level = self._classes[c], cells.absorbed[chosen]
            table = np.zeros((n, k, 1 + width - k))
            if cells.kept is not None:
                table[level, cells.kept[chosen], 0] = rows
                table[level, cells.kept[chosen], 1:] = np.sqrt(rows) * deviations
            totals = (weights @ table.reshape(n, -1)).reshape(size, k, 1 + width - k)
            corner = totals[:, :, :1] * np.eye(k) - between[:, :, c, :k, c, :k].sum(1)
            scatter = self._scatter(weights, level, deviations)
            scalars.append(self._bordered(corner, totals[:, :, 1:], scatter))
        dimensions = self._dimensions(weights, weights @ np.column_stack(layouts))
        between = between.swapaxes(3, 4).reshape(size, -1, width, width)
        products = np.concatenate([np.stack(scalars, 1), between], 1)
        return CrossedSums(self._bases, dimensions, self._entries, products)
