"""The sums of cross-products through which the likelihood sees the data.

For blocks with values Z = [X y] and weights w it needs only two linear maps: `inner`,
the sum of w Z' M Z for one M per layout, and its adjoint `outer`, each layout's sum of w Z C Z'.
Every array has a leading axis over resamples, of length one where they share it.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from agreemod.data._types import Array
from agreemod.mixed.linear._blocks import Blocks
from agreemod.mixed.linear._moments import pick

_SLICE_ENTRIES = 2_000_000
_CACHED_ENTRIES = 65_536


@dataclass(frozen=True)
class Pooled:
    """Cross-products summed once for each layout: the cost no longer depends on the subjects."""

    blocks: Blocks
    df: Array  # (resamples, layouts)
    products: Array  # (resamples, layouts * size * size, columns * columns)
    width: int

    def take(self, resamples: Array) -> "Pooled":
        """Keep some of the resamples."""
        df, products = pick(self.df, resamples), pick(self.products, resamples)
        return Pooled(self.blocks, df, products, self.width)

    def inner(self, matrices: Array) -> Array:
        """Map (resamples, m, layouts, size, size) to (resamples, m, columns, columns)."""
        flat = matrices.reshape(*matrices.shape[:2], -1) @ self.products
        return flat.reshape(*flat.shape[:2], self.width, self.width)

    def outer(self, matrices: Array) -> Array:
        """Map (resamples, m, columns, columns) to (resamples, m, layouts, size, size)."""
        flat = matrices.reshape(*matrices.shape[:2], -1) @ self.products.swapaxes(1, 2)
        return flat.reshape(*flat.shape[:2], *self.blocks.padding.shape)


@dataclass(frozen=True)
class Ragged:
    """The blocks themselves, for when nearly every subject has a layout of its own."""

    blocks: Blocks
    df: Array
    values: Array  # (resamples, blocks, size, columns), times the root of the weights

    def take(self, resamples: Array) -> "Ragged":
        """Keep some of the resamples."""
        return Ragged(self.blocks, pick(self.df, resamples), pick(self.values, resamples))

    def _slices(self, copies: int) -> list[slice]:
        _, n, size, width = self.values.shape
        step = max(_SLICE_ENTRIES // (copies * size * max(size, width)), 1)
        return [slice(start, start + step) for start in range(0, n, step)]

    def inner(self, matrices: Array) -> Array:
        """See `Pooled.inner`."""
        total: Array = np.zeros(1)
        for part in self._slices(matrices.shape[0] * matrices.shape[1]):
            values = self.values[:, None, part]
            mixed = matrices[:, :, self.blocks.layout[part]] @ values
            left = values.reshape(len(values), 1, -1, values.shape[-1]).swapaxes(2, 3)
            total = total + left @ mixed.reshape(*mixed.shape[:2], -1, mixed.shape[-1])
        return total

    def outer(self, matrices: Array) -> Array:
        """See `Pooled.outer`."""
        total = np.zeros((*matrices.shape[:2], *self.blocks.padding.shape))
        for part in self._slices(matrices.shape[0] * matrices.shape[1]):
            values = self.values[:, None, part]
            mixed = values.reshape(len(values), 1, -1, values.shape[-1]) @ matrices
            each = mixed.reshape(*mixed.shape[:2], *values.shape[2:]) @ values.swapaxes(3, 4)
            layouts, starts = np.unique(self.blocks.layout[part], return_index=True)
            total[:, :, layouts] += np.add.reduceat(each, starts, axis=2)
        return total


Products = Pooled | Ragged


def _pools(blocks: Blocks, width: int) -> bool:
    """Tell whether pooling by layout is cheaper than going through the blocks."""
    (n, size), n_layouts = blocks.slots.shape, len(blocks.padding)
    return n_layouts * size * width <= 2 * n


def cost(blocks: Blocks, width: int, n_parameters: int) -> int:
    """Count the floats that one resample of these blocks holds."""
    n, size = blocks.slots.shape
    held = n if _pools(blocks, width) else n * size * width
    n_slopes = len(blocks.patterns) if blocks.curve is None else n_parameters
    return held + n_slopes * (2 * blocks.padding.size + width**2)


def _weighted(rows: Array, weights: Array) -> Array:
    """Sum the rows' outer products under each set of weights, in slices that stay in cache."""
    (n, width), size = rows.shape, len(weights)
    step = max(_CACHED_ENTRIES // (width * min(width, size)), 64)
    total = np.zeros((size, width, width))
    for start in range(0, n, step):
        part, w = rows[start : start + step].T.copy(), weights[:, start : start + step]
        # Multiply first whichever two of the three factors give the smaller array.
        if size > width:
            total += (w @ (part[:, None] * part).reshape(width**2, -1).T).reshape(total.shape)
        else:
            total += ((w[:, None] * part).reshape(size * width, -1) @ part.T).reshape(total.shape)
    return total


def accumulate(blocks: Blocks, values: Array, weights: Array | None = None) -> Products:
    """Sum values (resamples, blocks, size, columns), with subjects' weights if there are any."""
    _, _, size, width = values.shape
    bounds = blocks.bounds
    w = None if weights is None else weights.take(blocks.subject, axis=1)
    df = np.add.reduceat(blocks.df[None] if w is None else w * blocks.df, bounds[:-1], axis=1)
    if not _pools(blocks, width):
        return Ragged(blocks, df, values if w is None else values * np.sqrt(w)[..., None, None])
    flat = values.reshape(*values.shape[:2], -1)
    parts = []
    for start, stop in pairwise(bounds):
        rows = flat[:, start:stop]
        parts.append(
            rows.swapaxes(1, 2) @ rows if w is None else _weighted(rows[0], w[:, start:stop])
        )
    products = np.stack(parts, axis=1).reshape(-1, len(parts), size, width, size, width)
    products = products.swapaxes(3, 4).reshape(len(products), -1, width * width)
    return Pooled(blocks, df, products, width)
