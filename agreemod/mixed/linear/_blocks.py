"""The likelihood's quadratic forms and traces, from small independent blocks of values.

This is the general path, which serves most designs. `_layouts` splits each subject's readings into
blocks, so that the covariance is block diagonal. Blocks have the same *layout* if they have the
same covariance matrix at every theta, and each such matrix is inverted only once.

The data then enter through two linear maps. For blocks with values Z = [X y], `inner` sums Z' M Z
with one matrix M for each layout, and `outer` sums Z C Z' within each layout. Both are linear in
the blocks' cross-products, which are summed once for each layout. After that the cost of the
likelihood does not depend on the number of subjects, and a bootstrap resample only reweights the
sums. If nearly every subject has a layout of its own, the blocks are kept instead.

Every array has a leading axis over resamples, of length one where they share it. The notation is
that of `_likelihood`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from agreemod.data._types import Array
from agreemod.mixed.covariance._codes import pairs, representative_rows, sum_by
from agreemod.mixed.covariance._error_models import NonlinearCovariance
from agreemod.mixed.covariance._structure import Structure
from agreemod.mixed.linear._likelihood import DerivativeForms, invert, multiply, take_batch, traces

_SLICE_ENTRIES = 2_000_000
_CACHED_ENTRIES = 65_536
# Copying this many entries takes about as long as a few calls to NumPy.
_ENTRIES_PER_CALL = 10_000


@dataclass(frozen=True)
class Blocks:
    """Blocks of one kind, sorted by layout and padded to a common size.

    Attributes
    ----------
    slots : (blocks, size)
        Where each block's values are in the reduced data; -1 is padding.
    subject, df, layout : (blocks,)
        Each block's subject, its share of a degree of freedom, and its layout.
    patterns : (parameters, layouts, size, size)
        What each parameter multiplies in the covariance matrix; zero if it is not linear.
    padding : (layouts, size, size)
        The matrix's constant part: ones on the diagonal of the unused slots.
    nonlinear : list of (ndarray, NonlinearCovariance)
        The parts that are not linear, each with the places of its parameters in theta.
    """

    slots: Array
    subject: Array
    df: Array
    layout: Array
    patterns: Array
    padding: Array
    nonlinear: list[tuple[Array, NonlinearCovariance]]

    @classmethod
    def of(
        cls,
        structure: Structure,
        parts: tuple[Array, Array, Array, Array],
        effects: Array,
        rows: Array,
        share: Array,
        has_signal: bool = False,
    ) -> "Blocks":
        """Build blocks from their first four fields, `parts`, and the patterns of the `effects`.

        This adds the errors and sorts the blocks by layout. For each item of a layout, `rows` holds
        a typical row, and `share` its share of that row's error variance, which is zero for
        padding. It also adds the structure's signal, if the blocks have one.
        """
        residual, signal, nonlinear = structure.residual, structure.signal, []
        codes = residual.codes(structure.n_rows)[rows]
        padding = np.eye(share.shape[1]) * (share == 0)[:, None]
        if residual.is_linear:
            errors, constant = residual.patterns(codes, share)
            effects, padding = np.concatenate([effects, errors]), padding + constant
        else:
            in_blocks = residual.in_blocks(rows, codes, share)
            nonlinear.append((structure.within_clusters(residual), in_blocks))
        if signal is not None and has_signal:
            in_blocks = signal.process.in_blocks(signal.cells[rows], codes, share)
            nonlinear.append((structure.within_clusters(signal), in_blocks))
        if n_others := len(structure.names) - len(structure.cluster_terms) - len(effects):
            effects = np.concatenate([effects, np.zeros((n_others, *padding.shape))])
        order = _by_layout(parts[3])
        slots, subject, df, layout = (part[order] for part in parts)
        return cls(slots, subject, df, layout, effects, padding, nonlinear)

    @classmethod
    def of_errors(cls, structure: Structure, df: Array, rows: Array) -> "Blocks":
        """Make a block of each row's deviation from a mean, whose variance is the error's alone.

        `rows` holds one row of each kind of error.
        """
        layout = structure.residual.codes(structure.n_rows)
        parts = np.arange(len(layout))[:, None], structure.subject.codes, df, layout
        n_effects = sum(len(term.basis) for term in structure.terms)
        no_effects = np.zeros((n_effects, len(rows), 1, 1))
        return cls.of(structure, parts, no_effects, rows[:, None], np.ones((len(rows), 1)))

    @cached_property
    def bounds(self) -> Array:
        """Where each layout's blocks start, and where the last ones end."""
        return np.searchsorted(self.layout, np.arange(len(self.padding) + 1))

    def _runs(self) -> Iterator[tuple[int, slice]]:
        return enumerate(slice(*run) for run in pairwise(self.bounds))

    def apply(self, matrices: Array, values: Array) -> Array:
        """Multiply each block of (blocks, size, columns) by its layout's symmetric matrix."""
        if values.shape[1] == 1:
            return values * (matrices if len(matrices) == 1 else matrices[self.layout])
        if 8 * len(matrices) > len(values):
            return matrices[self.layout] @ values
        products = np.empty_like(values)
        for layout, run in self._runs():
            products[run] = np.tensordot(values[run], matrices[layout], (1, 0)).swapaxes(1, 2)
        return products

    def covariance(self, theta: Array) -> tuple[Array, Array]:
        """Return each layout's covariance matrix, and its derivatives."""
        flat = theta @ self.patterns.reshape(len(self.patterns), -1)
        cov = flat.reshape(-1, *self.padding.shape) + self.padding
        if not self.nonlinear:
            return cov, self.patterns[None]
        derivatives = np.repeat(self.patterns[None], len(theta), axis=0)
        for places, part in self.nonlinear:
            matrices, derivatives[:, places] = part.matrices(theta[:, places])
            cov += matrices
        return cov, derivatives

    def second_derivatives(self, theta: Array, weights: Array) -> Array:
        """Sum the entries of the covariance's second derivatives, times `weights` of its shape."""
        total = np.zeros((*theta.shape, theta.shape[1]))
        for places, part in self.nonlinear:
            total[:, places[:, None], places] = part.second_derivatives(theta[:, places], weights)
        return total

    def gather(self, items: Array, rows: Array | None = None) -> Array:
        """Fill the slots with `items` (or with ``items[rows]``), and padding with zeros."""
        values = items.take(self.slots if rows is None else rows[self.slots], axis=0)
        values.reshape(-1, items.shape[1])[np.flatnonzero(self.slots < 0)] = 0
        return values

    def gather_rows(self, deviations: Array) -> Array:
        """Fill the slots of blocks that `of_errors` made."""
        # With one error variance the rows are in order already, and a copy would be large.
        return deviations[:, None] if len(self.padding) == 1 else self.gather(deviations)


def pad(owner: Array, key: Array) -> tuple[Array, Array]:
    """Line up each owner's items (sorted by owner), and number the distinct rows of keys."""
    sizes = np.bincount(owner)
    place = np.arange(len(owner)) - (np.cumsum(sizes) - sizes)[owner]
    slots = np.full((len(sizes), sizes.max()), -1)
    slots[owner, place] = np.arange(len(owner))
    layout = np.zeros(len(sizes), np.intp)
    for column in np.append(key + 1, 0)[slots.T]:
        layout = pairs(layout, column)[0]
    return slots, layout


def _by_layout(layout: Array) -> Array | slice:
    """Return the order that sorts the blocks by layout."""
    most = layout.max()
    if most == 0:
        return slice(None)
    # NumPy sorts small integers by radix, in linear time.
    return np.argsort(layout.astype(np.min_scalar_type(most)), kind="stable")


@dataclass(frozen=True)
class LayoutProducts:
    """Cross-products summed once for each layout: the cost no longer depends on the subjects."""

    blocks: Blocks
    df: Array  # (resamples, layouts)
    products: Array  # (resamples, layouts * size * size, columns * columns)
    width: int

    def take(self, resamples: Array) -> "LayoutProducts":
        """Keep some of the resamples."""
        df, products = take_batch(self.df, resamples), take_batch(self.products, resamples)
        return LayoutProducts(self.blocks, df, products, self.width)

    def inner(self, matrices: Array) -> Array:
        """Sum Z' M Z over the blocks, for (resamples, m, layouts, size, size) matrices M."""
        flat = matrices.reshape(*matrices.shape[:2], -1) @ self.products
        return flat.reshape(*flat.shape[:2], self.width, self.width)

    def outer(self, matrices: Array) -> Array:
        """Sum Z C Z' within each layout, for (resamples, m, columns, columns) matrices C."""
        flat = matrices.reshape(*matrices.shape[:2], -1) @ self.products.swapaxes(1, 2)
        return flat.reshape(*flat.shape[:2], *self.blocks.padding.shape)


@dataclass(frozen=True)
class RaggedProducts:
    """The blocks themselves, for when nearly every subject has a layout of its own."""

    blocks: Blocks
    df: Array
    values: Array  # (resamples, blocks, size, columns), times the root of the weights

    def take(self, resamples: Array) -> "RaggedProducts":
        """Keep some of the resamples."""
        return RaggedProducts(
            self.blocks, take_batch(self.df, resamples), take_batch(self.values, resamples)
        )

    def _groups(self, copies: int) -> Iterator[tuple[Array | slice, Array]]:
        """Yield some blocks' layouts, and their values as (resamples, 1, groups, size, n, columns).

        The n blocks of a group have one layout, and stand side by side for one matrix product.
        """
        _, n, size, width = self.values.shape
        layout, bounds = self.blocks.layout, self.blocks.bounds
        step = max(_SLICE_ENTRIES // (copies * size * max(size, width)), 1)
        if copies * size * size * n < _ENTRIES_PER_CALL * len(bounds):
            # A step of Python for each layout would cost more than it saves.
            for start in range(0, n, step):
                part = slice(start, start + step)
                yield layout[part], self.values[:, None, part, :, None]
            return
        for shared, (first, stop) in enumerate(pairwise(bounds)):
            for start in range(first, stop, step):
                values = self.values[:, None, None, start : min(start + step, stop)]
                yield slice(shared, shared + 1), np.ascontiguousarray(values.swapaxes(3, 4))

    def inner(self, matrices: Array) -> Array:
        """See `LayoutProducts.inner`."""
        total: Array = np.zeros(1)
        width = self.values.shape[-1]
        for layouts, values in self._groups(matrices.shape[0] * matrices.shape[1]):
            mixed = matrices[:, :, layouts] @ values.reshape(*values.shape[:4], -1)
            left = values.reshape(len(values), 1, -1, width).swapaxes(2, 3)
            total = total + left @ mixed.reshape(*mixed.shape[:2], -1, width)
        return total

    def outer(self, matrices: Array) -> Array:
        """See `LayoutProducts.outer`."""
        total = np.zeros((*matrices.shape[:2], *self.blocks.padding.shape))
        for layouts, values in self._groups(matrices.shape[0] * matrices.shape[1]):
            mixed = values.reshape(len(values), 1, -1, values.shape[-1]) @ matrices
            wide = values.reshape(*values.shape[:4], -1)
            by_group = mixed.reshape(*mixed.shape[:2], *wide.shape[2:]) @ wide.swapaxes(3, 4)
            if not isinstance(layouts, slice):
                layouts, starts = np.unique(layouts, return_index=True)
                by_group = np.add.reduceat(by_group, starts, axis=2)
            total[:, :, layouts] += by_group
        return total


BlockProducts = LayoutProducts | RaggedProducts


def _pooling_pays(blocks: Blocks, width: int) -> bool:
    """Tell whether pooling by layout is cheaper than going through the blocks."""
    (n, size), n_layouts = blocks.slots.shape, len(blocks.padding)
    return n_layouts * size * width <= 2 * n


def _block_cost(blocks: Blocks, width: int, n_parameters: int) -> int:
    """Count the floats that one resample of these blocks holds."""
    n, size = blocks.slots.shape
    n_values = n if _pooling_pays(blocks, width) else n * size * width
    n_derivatives = n_parameters if blocks.nonlinear else len(blocks.patterns)
    return n_values + n_derivatives * (2 * blocks.padding.size + width**2)


def _weighted_products(rows: Array, weights: Array) -> Array:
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


def _sum_blocks(blocks: Blocks, values: Array, weights: Array | None = None) -> BlockProducts:
    """Sum values (resamples, blocks, size, columns), with subjects' weights if there are any."""
    _, _, size, width = values.shape
    bounds = blocks.bounds
    w = None if weights is None else weights.take(blocks.subject, axis=1)
    df = np.add.reduceat(blocks.df[None] if w is None else w * blocks.df, bounds[:-1], axis=1)
    if not _pooling_pays(blocks, width):
        return RaggedProducts(
            blocks, df, values if w is None else values * np.sqrt(w)[..., None, None]
        )
    flat = values.reshape(*values.shape[:2], -1)
    parts = []
    for start, stop in pairwise(bounds):
        rows = flat[:, start:stop]
        parts.append(
            rows.swapaxes(1, 2) @ rows
            if w is None
            else _weighted_products(rows[0], w[:, start:stop])
        )
    products = np.stack(parts, axis=1).reshape(-1, len(parts), size, width, size, width)
    products = products.swapaxes(3, 4).reshape(len(products), -1, width * width)
    return LayoutProducts(blocks, df, products, width)


def _total(arrays: Sequence[Array]) -> Array:
    return sum(arrays[1:], arrays[0])


@dataclass(frozen=True)
class _ClusterTotals:
    """The subjects' blocks, which alone carry a cluster's effects, summed by cluster and layout."""

    values: Array  # (batch, pairs, size, c + q), ending in the reduced `cluster_columns`
    layout: Array
    starts: Array
    columns: Array  # (layouts, size, q)

    def times(self, vectors: Array) -> Array:
        """Map (batch, m, layouts, size, q) to the products (batch, m, clusters, c + q, q)."""
        batch, m, n_layouts, size, q = vectors.shape
        by_layout = vectors.transpose(0, 2, 1, 4, 3).reshape(batch, n_layouts, m * q, size)
        totals = np.add.reduceat(by_layout[:, self.layout] @ self.values, self.starts, axis=1)
        return totals.reshape(*totals.shape[:2], m, q, -1).transpose(0, 2, 1, 4, 3)

    def outer(self, weights: Array) -> Array:
        """Sum [Z U] C U' within each layout, for C in (batch, clusters, c + q, q)."""
        by_pair = self.values @ np.repeat(
            weights, np.diff([*self.starts, len(self.layout)]), axis=1
        )
        by_layout = sum_by(self.layout, by_pair.swapaxes(0, 1), len(self.columns)).swapaxes(0, 1)
        return by_layout @ self.columns.swapaxes(1, 2)


class BlockArrangement:
    """An `Arrangement` into several kinds of block; the first kind has one for each subject."""

    structure: Structure
    blocks: list[Blocks]
    log_jacobian: float

    def reduce(self, data: Array) -> list[Array]:
        """Turn (rows, columns) into each kind of block's (blocks, size, columns)."""
        raise NotImplementedError

    @property
    def entries(self) -> float:
        return sum(blocks.patterns.size for blocks in self.blocks)

    def rounding_factor(self, theta: Array) -> Array | float:
        # A matrix of cell means is as ill-conditioned as the errors are small.
        return 1.0 if self.blocks[0].slots.shape[1] > 1 else 0.1

    def cost(self, width: int) -> int:
        m = len(self.structure.names)
        total = sum(_block_cost(blocks, width, m) for blocks in self.blocks)
        if self.structure.cluster is not None:
            q = self.structure.cluster_basis.shape[1]
            total += len(self._by_cluster[1]) * m * m * (width + q) * q
        return total

    @cached_property
    def _by_cluster(self) -> tuple[Array, Array, Array, Array]:
        top = self.blocks[0]
        pair, cluster, layout = pairs(self.structure.unit_of_subject[top.subject], top.layout)
        columns = self.reduce(self.structure.cluster_columns)[0]
        return pair, layout, np.flatnonzero(np.diff(cluster, prepend=-1)), columns

    def accumulate(self, values: list[Array], weights: Array | None = None) -> "BlockSums":
        parts = [
            _sum_blocks(blocks, part, weights)
            for blocks, part in zip(self.blocks, values, strict=True)
        ]
        totals = None
        if self.structure.cluster is not None:
            pair, layout, starts, columns = self._by_cluster
            wide = np.concatenate([values[0], np.repeat(columns[None], len(values[0]), 0)], axis=-1)
            summed = sum_by(pair, wide.swapaxes(0, 1), len(layout)).swapaxes(0, 1)
            totals = _ClusterTotals(
                summed, layout, starts, columns[representative_rows(self.blocks[0].layout)]
            )
        return BlockSums(parts, values, totals)


@dataclass(frozen=True)
class BlockSums:
    """The cross-products of each kind of block, with the `values` that they came from."""

    parts: list[BlockProducts]
    values: list[Array]
    totals: _ClusterTotals | None

    def take(self, resamples: Array) -> "BlockSums":
        totals = self.totals and replace(
            self.totals, values=take_batch(self.totals.values, resamples)
        )
        return BlockSums([part.take(resamples) for part in self.parts], [], totals)

    def gram(self) -> Array:
        shapes = [part.blocks.padding.shape for part in self.parts]
        eyes = [np.broadcast_to(np.eye(shape[-1]), (1, 1, *shape)) for shape in shapes]
        return _total([part.inner(eye) for part, eye in zip(self.parts, eyes, strict=True)])[:, 0]

    def at(self, theta: Array) -> "BlockForms":
        return BlockForms(self, theta)


class BlockForms:
    """Blocks at a batch of theta; see `QuadraticForms`."""

    def __init__(self, sums: BlockSums, theta: Array) -> None:
        self._sums, self._theta = sums, theta
        self._matrices = []
        products, logdet = [], []
        for part in sums.parts:
            cov, derivatives = part.blocks.covariance(theta)
            inverse, logdets = invert(cov)
            self._matrices.append((inverse[:, None], derivatives))
            products.append(part.inner(inverse[:, None])[:, 0])
            logdet.append((part.df * logdets).sum(1))
        self.products, self.logdet = _total(products), _total(logdet)

    @cached_property
    def _ratios(self) -> list[tuple[Array, Array]]:
        """W D_r and W D_r W, for each kind of block."""
        ratios = [
            (multiply(inverse, derivatives), inverse) for inverse, derivatives in self._matrices
        ]
        return [(ratio, multiply(ratio, inverse)) for ratio, inverse in ratios]

    def differentiate(self, forms: Array, reml: bool) -> DerivativeForms:
        terms: list[tuple[Array, Array, Array, Array]] = []
        second_derivatives: Array | None = None
        kinds = zip(self._sums.parts, self._matrices, self._ratios, strict=True)
        for part, (inverse, _), (ratios, sandwiches) in kinds:
            df = part.df[:, None, :, None, None]
            weighted, spread = ratios * df, multiply(inverse, part.outer(forms))
            if part.blocks.nonlinear:
                residual = spread[:, 1:] + spread[:, :1] if reml else spread[:, 1:]
                excess = multiply(residual, inverse) - inverse * df
                share = part.blocks.second_derivatives(self._theta, excess[:, 0])
                second_derivatives = (
                    share if second_derivatives is None else share + second_derivatives
                )
            second_forms = [traces(ratios, multiply(ratios, spread[:, f : f + 1])) for f in (0, 1)]
            trace, trace_products = np.einsum("brlii->br", weighted), traces(weighted, ratios)
            terms.append(
                (part.inner(sandwiches), trace, trace_products, np.stack(second_forms, axis=1))
            )
        totals = [_total(term) for term in zip(*terms, strict=True)]
        return DerivativeForms(totals[0], totals[1], totals[2], totals[3], second_derivatives)

    def cluster_products(self) -> Array:
        totals = self._sums.totals
        assert totals is not None
        return totals.times(self._matrices[0][0] @ totals.columns)[:, 0]

    def cluster_derivatives(self) -> tuple[Array, Array]:
        totals, (ratios, sandwiches) = self._sums.totals, self._ratios[0]
        assert totals is not None
        once = sandwiches @ totals.columns
        twice = ratios[:, :, None] @ once[:, None]
        size, m = once.shape[:2]
        second = totals.times(twice.reshape(size, m * m, *twice.shape[3:]))
        return totals.times(once), second.reshape(size, m, m, *second.shape[2:])

    def cluster_second_derivatives(self, weights: Array) -> Array:
        totals, inverse = self._sums.totals, self._matrices[0][0][:, 0]
        assert totals is not None
        weighted = inverse @ totals.outer(weights) @ inverse
        return self._sums.parts[0].blocks.second_derivatives(self._theta, weighted)

    def _kinds(self) -> list[tuple[Blocks, Array, Array]]:
        """Return the blocks, the values and W of each kind, for a batch of one."""
        kinds = zip(self._sums.parts, self._sums.values, self._matrices, strict=True)
        return [(part.blocks, values[0], inverse[0, 0]) for part, values, (inverse, _) in kinds]

    def _by_subject(self, shares: list[Array]) -> Array:
        n = len(self._sums.parts[0].blocks.subject)
        kinds = zip(self._sums.parts, shares, strict=True)
        return _total([sum_by(part.blocks.subject, share, n) for part, share in kinds])

    def unit_gradients(self, e: Array) -> Array:
        shares = []
        for blocks, values, inverse in self._kinds():
            weighted = blocks.apply(inverse, np.tensordot(values, e, 1)[..., None])[..., 0]
            shares.append(np.einsum("ns,nsc->nc", weighted, values))
        return self._by_subject(shares)

    def unit_leverages(self, root: Array) -> Array:
        shares = []
        for blocks, values, inverse in self._kinds():
            rotated = np.tensordot(values, root, 1)
            shares.append(np.einsum("nsc,nsc->n", blocks.apply(inverse, rotated), rotated))
        return self._by_subject(shares)

    def unit_products(self, chosen: Array) -> Array:
        place, width = np.cumsum(chosen) - 1, self.products.shape[-1]
        total = np.zeros((place[-1] + 1, width, width))
        for blocks, values, inverse in self._kinds():
            chosen_blocks = np.flatnonzero(chosen[blocks.subject])
            step = max(4_000_000 // max(width, values.shape[1]) ** 2, 1)
            for batch in (
                chosen_blocks[start : start + step] for start in range(0, len(chosen_blocks), step)
            ):
                weighted = multiply(inverse[blocks.layout[batch]], values[batch])
                products = multiply(values[batch].swapaxes(1, 2), weighted)
                total += sum_by(place[blocks.subject[batch]], products, len(total))
        return total

    def unit_scores(self, e: Array, unit_e: Array) -> Array:
        shares = []
        for (blocks, values, _), matrices in zip(self._kinds(), self._ratios, strict=True):
            left = np.tensordot(values, e, 1)[..., None]
            right = np.einsum("nsc,nc->ns", values, unit_e.take(blocks.subject, axis=0))
            scores = np.zeros((len(values), matrices[0].shape[1]))
            for r, (ratio, sandwich) in enumerate(zip(*(m[0] for m in matrices), strict=True)):
                if ratio.any():
                    scores[:, r] = np.einsum(
                        "ns,ns->n", blocks.apply(sandwich, left)[..., 0], right
                    )
                    scores[:, r] -= blocks.df * np.einsum("lii->l", ratio)[blocks.layout]
            shares.append(scores)
        return self._by_subject(shares)

    def unit_trace_products(self) -> Array:
        shares = []
        for part, (ratios, _) in zip(self._sums.parts, self._ratios, strict=True):
            by_layout = ratios[0].swapaxes(0, 1)
            squares = traces(by_layout, by_layout)[part.blocks.layout]
            shares.append(squares * part.blocks.df[:, None, None])
        return self._by_subject(shares)
