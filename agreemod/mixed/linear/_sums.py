"""The likelihood's forms and traces, from blocks that share their covariance matrices."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from agreemod.data._types import Array
from agreemod.mixed.covariance._codes import one_of, pairs, sum_by
from agreemod.mixed.covariance._structure import Structure
from agreemod.mixed.linear._blocks import Blocks
from agreemod.mixed.linear._moments import Slopes, invert, pick, times, traces
from agreemod.mixed.linear._products import Products, accumulate, cost


@dataclass(frozen=True)
class _ClusterTotals:
    """The first kind of block, the only one that sees a cluster, summed by cluster and layout."""

    values: Array  # (batch, pairs, size, c + 1), the last column being the reduced ones
    layout: Array
    starts: Array
    ones: Array  # (layouts, size, 1)

    def times(self, vectors: Array) -> Array:
        """Map (batch, m, layouts, size) to each cluster's products: (batch, m, clusters, c + 1)."""
        each = np.moveaxis(vectors[:, :, self.layout], 1, 2) @ self.values
        return np.moveaxis(np.add.reduceat(each, self.starts, axis=1), 1, 2)


class BlockArrangement:
    """Kinds of block, of which the first has one for each subject."""

    structure: Structure
    blocks: list[Blocks]
    log_jacobian: float

    def reduce(self, data: Array) -> list[Array]:
        """Turn (rows, columns) into each kind of block's (blocks, size, columns)."""
        raise NotImplementedError

    @property
    def entries(self) -> float:
        return sum(blocks.patterns.size for blocks in self.blocks)

    def rounding(self, theta: Array) -> Array | float:
        # A matrix of cell means is as ill-conditioned as the errors are small.
        return 1.0 if self.blocks[0].slots.shape[1] > 1 else 0.1

    def cost(self, width: int) -> int:
        m = len(self.structure.names)
        total = sum(cost(blocks, width, m) for blocks in self.blocks)
        if self.structure.cluster is not None:
            total += len(self._by_cluster[1]) * m * m * (width + 1)
        return total

    @cached_property
    def _by_cluster(self) -> tuple[Array, Array, Array, Array]:
        top = self.blocks[0]
        pair, cluster, layout = pairs(self.structure.unit_of_subject[top.subject], top.layout)
        ones = self.reduce(np.ones((self.structure.n_rows, 1)))[0]
        return pair, layout, np.flatnonzero(np.diff(cluster, prepend=-1)), ones

    def accumulate(self, values: list[Array], weights: Array | None = None) -> "BlockSums":
        parts = [accumulate(*both, weights) for both in zip(self.blocks, values, strict=True)]
        totals = None
        if self.structure.cluster is not None:
            pair, layout, starts, ones = self._by_cluster
            wide = np.concatenate([values[0], np.repeat(ones[None], len(values[0]), 0)], axis=-1)
            summed = sum_by(pair, wide.swapaxes(0, 1), len(layout)).swapaxes(0, 1)
            totals = _ClusterTotals(summed, layout, starts, ones[one_of(self.blocks[0].layout)])
        return BlockSums(parts, values, totals)


@dataclass(frozen=True)
class BlockSums:
    """The cross-products of each kind of block, with the `values` that they came from."""

    parts: list[Products]
    values: list[Array]
    totals: _ClusterTotals | None

    def take(self, resamples: Array) -> "BlockSums":
        totals = self.totals and replace(self.totals, values=pick(self.totals.values, resamples))
        return BlockSums([part.take(resamples) for part in self.parts], [], totals)

    def gram(self) -> Array:
        shapes = [part.blocks.padding.shape for part in self.parts]
        eyes = [np.broadcast_to(np.eye(shape[-1]), (1, 1, *shape)) for shape in shapes]
        total: Any = sum(part.inner(eye) for part, eye in zip(self.parts, eyes, strict=True))
        return total[:, 0]

    def at(self, theta: Array) -> "BlockMoments":
        return BlockMoments(self, theta)


class BlockMoments:
    """Blocks at a batch of theta; see `Moments`."""

    def __init__(self, sums: BlockSums, theta: Array) -> None:
        self._sums, self._theta = sums, theta
        self._matrices = []
        products: Any = 0.0
        logdet: Any = 0.0
        for part in sums.parts:
            cov, slopes = part.blocks.covariance(theta)
            inverse, logdets = invert(cov)
            self._matrices.append((inverse[:, None], slopes))
            products = products + part.inner(inverse[:, None])[:, 0]
            logdet = logdet + (part.df * logdets).sum(1)
        self.products: Array = products
        self.logdet: Array = logdet

    @cached_property
    def _ratios(self) -> list[tuple[Array, Array]]:
        """W D_r and W D_r W, for each kind of block."""
        ratios = [(times(inverse, slopes), inverse) for inverse, slopes in self._matrices]
        return [(ratio, times(ratio, inverse)) for ratio, inverse in ratios]

    def slopes(self, forms: Array, reml: bool) -> Slopes:
        terms: list[Any] = []
        bend: Any = None
        each = zip(self._sums.parts, self._matrices, self._ratios, strict=True)
        for part, (inverse, _), (ratios, sandwiches) in each:
            df = part.df[:, None, :, None, None]
            weighted, spread = ratios * df, times(inverse, part.outer(forms))
            if part.blocks.curve is not None:
                excess = times(spread[:, 1:] + reml * spread[:, :1], inverse) - inverse * df
                own = self._theta[:, len(part.blocks.patterns) :]
                bend = part.blocks.curve.bend(own, excess[:, 0]) + (0 if bend is None else bend)
            through = [traces(ratios, times(ratios, spread[:, f : f + 1])) for f in (0, 1)]
            trace, squares = np.einsum("brlii->br", weighted), traces(weighted, ratios)
            terms.append((part.inner(sandwiches), trace, squares, np.stack(through, axis=1)))
        inner, trace, squares, both = (sum(term[1:], term[0]) for term in zip(*terms, strict=True))
        return Slopes(inner, trace, squares, both, bend)

    def cluster_products(self) -> Array:
        totals = self._sums.totals
        assert totals is not None
        return totals.times((self._matrices[0][0] @ totals.ones)[..., 0])[:, 0]

    def cluster_slopes(self) -> tuple[Array, Array]:
        totals, (ratios, sandwiches) = self._sums.totals, self._ratios[0]
        assert totals is not None
        once = sandwiches @ totals.ones
        twice = (ratios[:, :, None] @ once[:, None])[..., 0]
        size, m = once.shape[:2]
        second = totals.times(twice.reshape(size, m * m, *twice.shape[3:]))
        return totals.times(once[..., 0]), second.reshape(size, m, m, *second.shape[2:])

    # Each subject's share.

    def _kinds(self) -> list[tuple[Blocks, Array, Array]]:
        each = zip(self._sums.parts, self._sums.values, self._matrices, strict=True)
        return [(part.blocks, values[0], inverse[0, 0]) for part, values, (inverse, _) in each]

    def _by_subject(self, shares: list[Array]) -> Array:
        n = len(self._sums.parts[0].blocks.subject)
        each = zip(self._sums.parts, shares, strict=True)
        total: Any = sum(sum_by(part.blocks.subject, share, n) for part, share in each)
        return total

    def unit_gradients(self, e: Array) -> Array:
        shares = []
        for blocks, values, inverse in self._kinds():
            white = blocks.apply(inverse, np.tensordot(values, e, 1)[..., None])[..., 0]
            shares.append(np.einsum("ns,nsc->nc", white, values))
        return self._by_subject(shares)

    def unit_leverages(self, root: Array) -> Array:
        shares = []
        for blocks, values, inverse in self._kinds():
            turned = np.tensordot(values, root, 1)
            shares.append(np.einsum("nsc,nsc->n", blocks.apply(inverse, turned), turned))
        return self._by_subject(shares)

    def unit_products(self, chosen: Array) -> Array:
        place, width = np.cumsum(chosen) - 1, self.products.shape[-1]
        total = np.zeros((place[-1] + 1, width, width))
        for blocks, values, inverse in self._kinds():
            own = np.flatnonzero(chosen[blocks.subject])
            step = max(4_000_000 // max(width, values.shape[1]) ** 2, 1)
            for some in (own[start : start + step] for start in range(0, len(own), step)):
                white = times(inverse[blocks.layout[some]], values[some])
                products = times(values[some].swapaxes(1, 2), white)
                total += sum_by(place[blocks.subject[some]], products, len(total))
        return total

    def unit_scores(self, e: Array, own: Array) -> Array:
        shares = []
        for (blocks, values, _), matrices in zip(self._kinds(), self._ratios, strict=True):
            left = np.tensordot(values, e, 1)[..., None]
            right = np.einsum("nsc,nc->ns", values, own.take(blocks.subject, axis=0))
            scores = np.zeros((len(values), matrices[0].shape[1]))
            for r, (ratio, sandwich) in enumerate(zip(*(m[0] for m in matrices), strict=True)):
                if ratio.any():
                    scores[:, r] = np.einsum(
                        "ns,ns->n", blocks.apply(sandwich, left)[..., 0], right
                    )
                    scores[:, r] -= blocks.df * np.einsum("lii->l", ratio)[blocks.layout]
            shares.append(scores)
        return self._by_subject(shares)

    def unit_squares(self) -> Array:
        shares = []
        for part, (ratios, _) in zip(self._sums.parts, self._ratios, strict=True):
            by_layout = ratios[0].swapaxes(0, 1)
            squares = traces(by_layout, by_layout)[part.blocks.layout]
            shares.append(squares * part.blocks.df[:, None, None])
        return self._by_subject(shares)
