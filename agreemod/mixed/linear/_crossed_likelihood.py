"""The likelihood of two crossed random effects and their interaction, by Henderson's equations.

One factor, usually the one with more levels, is absorbed; the effects of the other, the retained
factor, stay in the equations. A cell holds the rows that share both factors' levels, and cells
with equally many rows form a class. Without the retained factor, the data fall into independent
strata: the deviations within cells; for each class, the deviations of cells within an absorbed
level; and for each layout of a level, the vector of its classes' means. The columns are the
retained factor's indicators, then [X y].
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import lapack
from typing_extensions import override

from agreemod.data._errors import DataError
from agreemod.data._types import Array

# If the strata's matrices would hold more floats than this, they are summed on demand.
_MOST_STORED = 4_000_000
# Dense products beat sparse ones once this share of the entries is filled.
_DENSE = 0.08
MOST_CLASSES = 50


def _cross(left: Any, weights: Array, right: Any) -> Array:
    """Return left' diag(weights) right, for dense or sparse matrices."""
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
class _OnDemandSums(CrossedSums):
    """One data set too wide to store.

    `products` holds only the strata of scalars, and `gram` sums the others each time.
    """

    means: list[Any]
    stratum: Array

    @override
    def gram(self, matrices: Array) -> Array:
        total = super().gram(matrices)
        for fit, c, d in np.ndindex(len(matrices), *matrices.shape[2:]):
            total[fit] += _cross(self.means[c], matrices[fit, self.stratum, c, d], self.means[d])
        return total


class CrossedCells:
    """The rows of [X y], averaged within cells.

    Attributes
    ----------
    absorbed, retained : ndarray
        Each cell's levels. `retained` is None in a model without that factor.
    sizes, means : ndarray
        Each cell's rows, and their mean.
    codes, deviations : ndarray or None
        Each row's cell, and how it differs from that mean; None if each row is a cell.
    """

    def __init__(
        self, absorbed: Array, retained: Array | None, codes: Array | None, values: Array
    ) -> None:
        self.codes, self.deviations = codes, None
        self.sizes, self.means = np.ones(len(values), np.intp), values
        if codes is not None:
            self.sizes = np.bincount(codes)
            self.means = sums_by(codes, values) / self.sizes[:, None]
            self.deviations = values - self.means[codes]
        self.absorbed = self.labels_of(absorbed)
        self.retained = None if retained is None else self.labels_of(retained)
        self.n_retained = 0 if retained is None else int(retained.max()) + 1

    def labels_of(self, labels: Array) -> Array:
        """Give each cell the label that its rows share."""
        if self.codes is None:
            return labels
        cell_labels = np.empty(len(self.sizes), labels.dtype)
        cell_labels[self.codes] = labels
        return cell_labels


class AbsorbedCells:
    """The cells grouped by the levels of the absorbed factor, ready to be summed by stratum."""

    def __init__(self, cells: CrossedCells) -> None:
        self.cells, self.n_retained = cells, cells.n_retained
        self.width = self.n_retained + cells.means.shape[1]
        self._classes = np.flatnonzero(np.bincount(cells.sizes))
        if len(self._classes) > MOST_CLASSES:
            raise DataError(
                f"The number of times that a rater rates a subject takes {len(self._classes)} "
                f"different values; the limit is {MOST_CLASSES}. Keep at most the first "
                f"{MOST_CLASSES} replicates of each."
            )
        self._n = int(cells.absorbed.max()) + 1
        one_class = len(self._classes) == 1
        self._members: list[Any] = [
            slice(None) if one_class else cells.sizes == m for m in self._classes
        ]
        self._counts = np.column_stack(
            [np.bincount(cells.absorbed[members], minlength=self._n) for members in self._members]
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
        """Store each level's mean of class `c`, and its cells' deviations from that mean.

        Both are multiplied by the square root of the number of rows behind them.
        """
        cells, members, n = self.cells, self._members[c], self._n
        level, values = cells.absorbed[members], cells.means[members]
        counts, rows = np.maximum(self._counts[:, c], 1), self._classes[c]
        means = np.column_stack([np.bincount(level, column, n) / counts for column in values.T])
        self._deviations.append((values - means[level]) * np.sqrt(rows))
        root = np.sqrt(counts * rows)
        scaled: Any = means * root[:, None]
        if cells.retained is not None:
            share, places = (root / counts)[level], (level, cells.retained[members])
            if self.cells.means.size + len(cells.sizes) > _DENSE * n * self.width:
                scaled = np.hstack([np.zeros((n, self.n_retained)), scaled])
                scaled[places] = share
            else:
                indicators = sparse.csr_matrix((share, places), (n, self.n_retained))
                scaled = sparse.hstack([indicators, sparse.csr_matrix(scaled)]).tocsr()
        self._means.append(scaled)

    def _strata(self) -> tuple[Array, Array]:
        """Return the `bases` and the `entries` of `CrossedSums`."""
        classes, replicated = self._classes, self.cells.codes is not None
        eye = np.eye(len(classes))
        layouts = np.empty((self._layout.max() + 1, len(classes)))
        layouts[self._layout] = np.sqrt(self._counts * classes)
        # The deviations within cells are a stratum to which the cells' variance adds nothing.
        scalars = (np.append(0.0, classes) if replicated else classes)[:, None, None] * eye
        absorbed = np.concatenate([0 * scalars, layouts[:, None] * layouts[:, :, None]])
        cell = np.concatenate([scalars, np.tile(classes * eye, (len(layouts), 1, 1))])
        error = np.broadcast_to(eye, cell.shape)
        bases = np.stack([absorbed, cell, error] if replicated else [absorbed, error])
        return bases, np.r_[0 : scalars.size : eye.size, scalars.size : cell.size]

    @property
    def resample_cost(self) -> int:
        """The floats that one fit of `reweighted` holds."""
        return self.width * (self._counts.size + (len(self._entries) + 12) * self.width)

    def _dimensions(self, weights: Array, layouts: Array) -> Array:
        # A class that a level lacks is a zero in its vector, and is made up for by the -1.
        counts = self._counts
        within = [] if self.cells.codes is None else [counts @ (self._classes - 1)]
        scalars = weights @ np.column_stack([*within, counts - 1.0])
        return np.hstack([scalars / len(self._classes), layouts])

    def _bordered(self, corner: Array, mixed: Array, scatter: Array) -> Array:
        return np.block([[corner, mixed], [mixed.swapaxes(1, 2), scatter]])

    def _within_cells(self, scatter: Array) -> Array:
        return np.pad(scatter, [(0, 0), (self.n_retained, 0), (self.n_retained, 0)])

    def _within_class(self, c: int, between: Array) -> Array:
        deviations, k = self._deviations[c], self.n_retained
        scatter = (deviations.T @ deviations)[None]
        if self.cells.retained is None:
            return scatter
        retained, rows = self.cells.retained[self._members[c]], self._classes[c]
        mixed = np.column_stack([np.bincount(retained, column, k) for column in deviations.T])
        corner = np.diag(rows * np.bincount(retained, minlength=k)) - between[:k, :k]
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
            parts = (stacked[members] for members in np.split(order, np.cumsum(levels)[:-1]))
            between = np.stack([_cross(part, np.ones(part.shape[0]), part) for part in parts])
            between = between.reshape(-1, size, self.width, size, self.width).swapaxes(2, 3)
            class_products = [between[:, c, c].sum(0) for c in range(size)]
        else:
            class_products = [_cross(part, np.ones(self._n), part) for part in means]
        scalars = [self._within_class(c, part) for c, part in enumerate(class_products)]
        if (deviations := self.cells.deviations) is not None:
            scalars.insert(0, self._within_cells((deviations.T @ deviations)[None]))
        dimensions = self._dimensions(np.ones((1, self._n)), levels[None])
        if stored:
            products = np.concatenate([*scalars, between.reshape(-1, self.width, self.width)])
            return CrossedSums(self._bases, dimensions, self._entries, products[None])
        entries, products = self._entries[: len(scalars)], np.concatenate(scalars)[None]
        stratum = self._layout + len(scalars)
        return _OnDemandSums(self._bases, dimensions, entries, products, means, stratum)

    def _scatter(self, weights: Array, level: Array, deviations: Array) -> Array:
        """Sum the outer products of some deviations, weighted by their levels."""
        q = deviations.shape[1]
        pairs = (deviations[:, i] * deviations[:, j] for i, j in np.ndindex(q, q))
        by_level = np.column_stack([np.bincount(level, pair, self._n) for pair in pairs])
        return (weights @ by_level).reshape(-1, q, q)

    def reweighted(self, weights: Array) -> CrossedSums:
        """Sum the data with each absorbed level counted ``weights[fit, level]`` times."""
        (size, n), k, width, cells = weights.shape, self.n_retained, self.width, self.cells
        means = np.hstack([m.toarray() if sparse.issparse(m) else m for m in self._means])
        layouts = [self._layout == g for g in range(self._layout.max() + 1)]
        between = np.stack([(weights[:, None, m] * means[m].T) @ means[m] for m in layouts], 1)
        between = between.reshape(size, -1, len(self._classes), width, len(self._classes), width)
        scalars = []
        if cells.deviations is not None:
            scatter = self._scatter(weights, cells.absorbed[cells.codes], cells.deviations)
            scalars.append(self._within_cells(scatter))
        for c, (members, deviations) in enumerate(
            zip(self._members, self._deviations, strict=True)
        ):
            rows, level = self._classes[c], cells.absorbed[members]
            table = np.zeros((n, k, 1 + width - k))
            if cells.retained is not None:
                table[level, cells.retained[members], 0] = rows
                table[level, cells.retained[members], 1:] = np.sqrt(rows) * deviations
            totals = (weights @ table.reshape(n, -1)).reshape(size, k, 1 + width - k)
            corner = totals[:, :, :1] * np.eye(k) - between[:, :, c, :k, c, :k].sum(1)
            scatter = self._scatter(weights, level, deviations)
            scalars.append(self._bordered(corner, totals[:, :, 1:], scatter))
        dimensions = self._dimensions(weights, weights @ np.column_stack(layouts))
        between = between.swapaxes(3, 4).reshape(size, -1, width, width)
        products = np.concatenate([np.stack(scalars, 1), between], 1)
        return CrossedSums(self._bases, dimensions, self._entries, products)


# The likelihood of those sums.

# Beyond this many retained levels, the optimiser uses the average information, which needs no
# product of two large matrices.
WIDE = 150


class CrossedDerivatives(NamedTuple):
    """The score, and the expected and the observed information."""

    score: Array
    expected: Array
    observed: Array


def _inner(first: Array, second: Array) -> Array:
    return np.einsum("bij,bij->b", first, second)


def _solve(matrices: Array, vectors: Array) -> tuple[Array, Array, Array]:
    """Return the solutions, inverses and log determinants of positive definite systems.

    Multiplying by the inverse instead would lose the residual when the errors are tiny.
    """
    if len(matrices) == 1:
        root, failed = lapack.dpotrf(matrices[0])
        if not failed:
            solution, upper = lapack.dpotrs(root, vectors[0])[0], lapack.dpotri(root)[0]
            log_det = 2 * np.log(np.diag(root)).sum()
            return solution[None], (upper + np.triu(upper, 1).T)[None], log_det[None]
    sign, log_det = np.linalg.slogdet(matrices)
    safe = np.where(sign[:, None, None] > 0, matrices, np.eye(matrices.shape[1]))
    return np.linalg.solve(safe, vectors), np.linalg.inv(safe), np.where(sign > 0, log_det, np.inf)


def _inverted(blocks: Array) -> tuple[Array, Array]:
    """Return the inverses and the log determinants of the strata's covariances."""
    if blocks.shape[-1] == 1:
        return 1 / blocks, np.log(blocks[..., 0, 0])
    return np.linalg.inv(blocks), np.linalg.slogdet(blocks)[1]


def _times(first: Array, second: Array) -> Array:
    return first * second if first.shape[-1] == 1 else first @ second


class CrossedLikelihood:
    """The likelihood, less its constants, at a batch of values of the variances.

    They are those of the absorbed factor, the retained factor, the cells and the error; a model
    without a retained factor, or without replicates, lacks that variance. With V the covariance
    without the retained factor Z, U = [Z X] and H the inverse of Henderson's matrix (`cov`), the
    REML projection is P = V⁻¹ - V⁻¹ U H U' V⁻¹. Under ML the traces take the same form, with the
    inverse of the block of Z alone (`traced`) for H.
    """

    def __init__(self, sums: CrossedSums, n_retained: int, theta: Array, reml: bool = True) -> None:
        self._sums, self._k, self._theta = sums, n_retained, theta
        # Every variance but the retained factor's enters through the strata's covariances.
        self._in_strata = [i for i in range(theta.shape[1]) if i != 1 or not n_retained]
        self._inverse, log_dets = _inverted(np.tensordot(theta[:, self._in_strata], sums.bases, 1))
        self._gram = gram = sums.gram(self._inverse)
        # Scaling Z by its standard deviation keeps the equations regular at a zero variance.
        scale, levels = np.ones(gram[:, 0, :-1].shape), np.arange(n_retained)
        scale[:, :n_retained] = np.sqrt(theta[:, [1]])
        outer = scale[:, None] * scale[:, :, None]
        equations = gram[:, :-1, :-1] * outer
        equations[:, levels, levels] += 1
        solution, inverse, log_det = _solve(equations, scale[..., None] * gram[:, :-1, -1:])
        self.cov, self.effects = inverse * outer, scale * solution[..., 0]
        self.traced = self.cov
        if not reml:
            fixed = self.cov[:, :, n_retained:]
            self.traced = self.cov - fixed @ np.linalg.solve(
                fixed[:, n_retained:], fixed.swapaxes(1, 2)
            )
            log_det = log_det + np.linalg.slogdet(fixed[:, n_retained:])[1]
        # [Z X y] @ contrast is the residual.
        self._contrast = np.append(-self.effects, np.ones((len(theta), 1)), 1)[..., None]
        # As a penalised sum of squares, this is insensitive to rounding in the effects.
        shrunk = solution[:, :n_retained, 0]
        self.rss = _inner(self._contrast, gram @ self._contrast) + (shrunk**2).sum(1)
        self.value = -((sums.dimensions * log_dets).sum(1) + log_det + self.rss) / 2

    def projected(self, cov: Array) -> tuple[Array, Array, Array]:
        """Return K with P Z = V⁻¹ U K, then Z'P Z and Z'P y, where `cov` is H."""
        k, gram, variance = self._k, self._gram, self._theta[:, 1, None, None]
        # Of two equal formulas, the first loses digits at a small variance and the second at a
        # large one.
        large = variance * np.einsum("bii->b", gram[:, :k, :k])[:, None, None] > 1e-3 * k
        divisor = np.where(large, variance, 1)
        coefficients = cov[:, :, :k] / divisor
        inner = (np.eye(k) - coefficients[:, :k]) / divisor
        response = self.effects[:, :k, None] / divisor
        if not large.all():
            direct = np.eye(*coefficients.shape[1:]) - cov @ gram[:, :-1, :k]
            coefficients = np.where(large, coefficients, direct)
            inner = np.where(large, inner, gram[:, :k, :-1] @ direct)
            response = np.where(large, response, gram[:, :k] @ self._contrast)
        return coefficients, inner, response

    def derivatives(self, exact: bool = False) -> CrossedDerivatives:
        """Differentiate. A wide problem gives the average information twice, unless `exact`."""
        sums, cov, traced, contrast = self._sums, self.cov, self.traced, self._contrast
        exact = exact or self._k <= WIDE
        size, count = self._theta.shape
        score = np.empty((size, count))
        # tr(P Vi P Vj) and y'P Vi P Vj P y, in the upper triangle.
        traces, forms = np.zeros((2, size, count, count))
        if self._k:
            coefficients, inner, response = self.projected(cov)
            forms[:, 1, 1], projected_response = (
                _inner(response, inner @ response),
                coefficients @ response,
            )
            if traced is not cov:
                coefficients, inner, _ = self.projected(traced)
            score[:, 1] = _inner(response, response) - np.einsum("bii->b", inner)
            traces[:, 1, 1] = _inner(inner, inner)
        inverse_bases = {
            i: _times(self._inverse, b) for i, b in zip(self._in_strata, sums.bases, strict=True)
        }
        residual_products, trace_factors = {}, {}
        for i, inverse_basis in inverse_bases.items():
            gram, (row, column) = sums.gram(_times(inverse_basis, self._inverse)), sorted((i, 1))
            residual_product, block = gram @ contrast, gram[:, :-1, :-1]
            residual_products[i] = residual_product[:, :-1]
            score[:, i] = (
                _inner(contrast, residual_product)
                - sums.trace(inverse_basis)
                + _inner(traced, block)
            )
            if exact:
                trace_factors[i] = traced @ block
            if self._k:
                forms[:, row, column] = _inner(residual_products[i], projected_response)
                traces[:, row, column] = _inner(coefficients, block @ coefficients) if exact else 0
        for i, j in combinations_with_replacement(inverse_bases, 2):
            product = _times(inverse_bases[i], inverse_bases[j])
            gram = sums.gram(_times(product, self._inverse))
            forms[:, i, j] = _inner(contrast, gram @ contrast) - _inner(
                residual_products[i], cov @ residual_products[j]
            )
            if exact:
                traces[:, i, j] = sums.trace(product) + _inner(
                    trace_factors[i], trace_factors[j].swapaxes(1, 2)
                )
                traces[:, i, j] -= 2 * _inner(traced, gram[:, :-1, :-1])
        expected, average = ((m + np.triu(m, 1).swapaxes(1, 2)) / 2 for m in (traces, forms))
        if not exact:
            return CrossedDerivatives(score / 2, average, average)
        return CrossedDerivatives(score / 2, expected, 2 * average - expected)
