"""Cross-products of two crossed factors' data, with the larger factor absorbed.

Under the absorbed factor and the error alone, the data fall into independent strata: the
deviations within a level, and the means of the levels that have m rows, for each m. A stratum's
variance is ``error + m * absorbed``. The columns are the kept factor's indicators, then [X y].
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from agreemod.data._types import Array

# The most floats that the strata's matrices may hold before they are summed on demand instead.
_MOST_STORED = 4_000_000
# Dense products beat sparse ones once this share of the entries is filled.
_DENSE = 0.08


def _cross(rows: Any, weights: Array) -> Array:
    if sparse.issparse(rows):
        return (rows.T @ rows.multiply(weights[:, None]).tocsr()).toarray()
    return (rows.T * weights) @ rows


@dataclass(frozen=True)
class CrossedSums:
    """A batch of data sets, as each stratum's m, dimension and cross-products."""

    sizes: Array
    dimensions: Array
    products: Array

    def gram(self, factors: Array) -> Array:
        """Add up the strata's cross-products, each times ``factors[fit, stratum]``."""
        batch, strata, width, _ = self.products.shape
        flat = factors[:, None] @ self.products.reshape(batch, strata, width * width)
        return flat.reshape(-1, width, width)

    def take(self, rows: Array) -> "CrossedSums":
        """Keep some fits of the batch. A single data set serves any number of them."""
        if len(self.dimensions) == 1:
            return self
        return replace(self, dimensions=self.dimensions[rows], products=self.products[rows])


@dataclass(frozen=True)
class _OnDemand(CrossedSums):
    """One wide data set: `products` holds only the first stratum."""

    means: Any
    stratum: Array

    def gram(self, factors: Array) -> Array:
        within = self.products[0, 0]
        return np.stack([_cross(self.means, f[self.stratum]) + f[0] * within for f in factors])


class Absorbed:
    """The rows of [X y], by the levels of an absorbed and a kept factor that share one at most."""

    def __init__(self, absorbed: Array, kept: Array, values: Array) -> None:
        self._absorbed, self._kept = absorbed, kept
        self._counts = counts = np.bincount(absorbed)
        self.n_kept = int(kept.max()) + 1
        self.width = self.n_kept + values.shape[1]
        sizes, stratum = np.unique(counts, return_inverse=True)
        self._sizes, self._stratum = np.append(0.0, sizes), stratum + 1
        means = np.column_stack([np.bincount(absorbed, column) / counts for column in values.T])
        self._deviations = values - means[absorbed]
        root = np.sqrt(counts)
        indicators = sparse.csr_matrix((1 / root[absorbed], (absorbed, kept)))
        # Each level's mean, times the root of its rows.
        self._means: Any = sparse.hstack([indicators, sparse.csr_matrix(means * root[:, None])])
        self._means = self._means.tocsr()
        if self._means.nnz > _DENSE * len(counts) * self.width:
            self._means = self._means.toarray()

    @property
    def resample_cost(self) -> int:
        """The floats that one fit of `reweighted` holds."""
        return self.width * (len(self._counts) + (len(self._sizes) + 12) * self.width)

    def _within(self, rows: Array, between: Array, mixed: Array, scatter: Array) -> Array:
        k = self.n_kept
        indicators = rows[:, :, None] * np.eye(k) - between[:, :k, :k]
        return np.block([[indicators, mixed], [mixed.swapaxes(1, 2), scatter]])

    def sums(self) -> CrossedSums:
        """Sum the data as they are."""
        kept, deviations, levels = self._kept, self._deviations, np.bincount(self._stratum)
        stored = len(levels) * self.width**2 <= _MOST_STORED
        members = [self._stratum == g for g in range(1, len(levels))] if stored else [slice(None)]
        parts = (self._means[chosen] for chosen in members)
        between = np.stack([_cross(part, np.ones(part.shape[0])) for part in parts])
        mixed = np.column_stack([np.bincount(kept, column) for column in deviations.T])
        pieces = (np.bincount(kept), between.sum(0), mixed, deviations.T @ deviations)
        within = self._within(*(piece[None] for piece in pieces))
        dimensions = np.append(len(kept) - levels.sum(), levels[1:])[None].astype(float)
        if stored:
            return CrossedSums(self._sizes, dimensions, np.concatenate([within, between])[None])
        return _OnDemand(self._sizes, dimensions, within[None], self._means, self._stratum)

    def reweighted(self, weights: Array) -> CrossedSums:
        """Sum the data with each absorbed level counted ``weights[fit, level]`` times."""
        (size, n), k, q = weights.shape, self.n_kept, self._deviations.shape[1]
        means = self._means.toarray() if sparse.issparse(self._means) else self._means
        members = [self._stratum == g for g in range(1, len(self._sizes))]
        between = np.stack([(weights[:, None, m] * means[m].T) @ means[m] for m in members], 1)
        table = np.zeros((n, k, q))
        table[self._absorbed, self._kept] = self._deviations
        within = self._within(
            weights @ (means[:, :k] > 0).astype(float),
            between.sum(1),
            (weights @ table.reshape(n, -1)).reshape(size, k, q),
            (weights @ (table.swapaxes(1, 2) @ table).reshape(n, -1)).reshape(size, q, q),
        )
        dimensions = weights @ np.column_stack([self._counts - 1.0, *members])
        return CrossedSums(self._sizes, dimensions, np.concatenate([within[:, None], between], 1))
