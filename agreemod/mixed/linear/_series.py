"""Long series, in time and memory that are linear in their length.

A subject's covariance is C + U G U'. The core C holds the errors and the effects that few rows
share, such as a time's; for AR(1) errors, their tridiagonal precision matrix makes it and all its
derivatives banded. The few effects that many rows share are added by Woodbury's formula.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import linalg

from agreemod.data._errors import DataError
from agreemod.data._types import Array
from agreemod.mixed.covariance._codes import sum_by
from agreemod.mixed.covariance._structure import Structure
from agreemod.mixed.linear._banded import Band
from agreemod.mixed.linear._moments import Slopes, pick, traces
from agreemod.mixed.linear._spans import spelt_out

# About 500 MB for the largest array.
_MOST_ENTRIES = 60_000_000


class Series:
    """The rows of a design whose subjects are too large for dense matrices."""

    log_jacobian, entries = 0.0, np.inf

    def __init__(self, structure: Structure) -> None:
        self.structure, n = structure, structure.n_rows
        shared, self.local, where = [], [], []
        for term in structure.terms:
            sizes = np.bincount(term.owners(structure.subject)[0])
            is_local = term.levels is not None and sizes.max() <= term.width
            self.check_size((sizes**2).sum() if is_local else n * term.width)
            if is_local:
                self.local.append(term.loadings(structure.subject))
            else:
                shared.append(term.spelt_out(n))
            where += [is_local] * len(term.basis)
        self.columns, self.basis = spelt_out(shared)
        # Which of theta, without any cluster's variance, are in the core.
        self.in_core = np.array(where + [True] * len(structure.residual.parameters))
        self.own = slice(len(where), None)
        errors = structure.residual.banded(structure.starts(False)[0, structure.spans[-1]], n)
        pattern = abs(errors.matrix)
        for loadings in self.local:
            moved = (abs(errors.transform) > 0) @ loadings
            pattern = pattern + moved @ moved.T
        self.band = Band(pattern.tocsr(), structure.subject.codes)
        self.check_size(n * (3 * self.band.width + 1) * (self.in_core.sum() + 5) / 2)

    def check_size(self, entries: float) -> None:
        """Refuse a design that needs an array of too many entries."""
        if entries > _MOST_ENTRIES:
            codes = self.structure.subject.codes
            raise DataError(
                f"The design is too large for this covariance structure: it has "
                f"{len(codes):,} readings, up to {np.bincount(codes).max():,}"
                " of them correlated in one subject. Group the times into fewer visits, or use "
                "fewer terms (a curve in time, rather than an effect for each time)."
            )

    def rounding(self, theta: Array) -> Array | float:
        return self.structure.residual.rounding(theta)

    def cost(self, width: int) -> int:
        width += self.columns.shape[1] + 1
        squares = len(self.structure.subject) * (width * (len(self.in_core) + 1)) ** 2
        return self.structure.n_rows * (width + 12 * self.band.width) + squares

    def reduce(self, data: Array) -> list[Array]:
        width = (data.shape[1] + self.columns.shape[1]) * (self.in_core.sum() + 1)
        self.check_size(max(len(data), len(self.structure.subject) * width) * width)
        return [data]

    def accumulate(self, values: list[Array], weights: Array | None = None) -> "SeriesSums":
        n = len(self.structure.subject)
        return SeriesSums(self, values[0], np.ones((1, n)) if weights is None else weights)


@dataclass(frozen=True)
class SeriesSums:
    """A batch of (rows, columns), and of the subjects' weights."""

    series: Series
    values: Array
    weights: Array

    def take(self, resamples: Array) -> "SeriesSums":
        return SeriesSums(self.series, pick(self.values, resamples), pick(self.weights, resamples))

    def gram(self) -> Array:
        codes, values = self.series.structure.subject.codes, self.values[0]
        return np.array([values.T * weights[codes] @ values for weights in self.weights])

    def at(self, theta: Array) -> "SeriesMoments":
        return SeriesMoments(self, theta)


class _Subjects:
    """Each subject's moments at one theta, for the columns [Z 1]."""

    def __init__(self, series: Series, values: Array, theta: Array) -> None:
        self._series, self._theta, band = series, theta, series.band
        errors = series.structure.residual.banded(theta[series.own], len(values))
        moved = [errors.transform @ loadings for loadings in series.local]
        local = [loadings @ loadings.T for loadings in moved]
        self._slopes, core = [*local, *errors.slopes], errors.matrix
        for variance, matrix in zip(theta[series.in_core], local, strict=False):
            core = core + variance * matrix
        self._core = band.stored(core)
        self._root = band.cholesky(self._core)
        self._c = c = values.shape[1] + 1
        wide = np.column_stack([values, np.ones(len(values)), series.columns])
        self._wide = (errors.transform @ wide)[band.order]
        self._solved = self._solve(self._wide)
        self._gram = gram = self._products(self._wide, self._solved)
        cov = np.tensordot(theta[~series.in_core], series.basis, 1)
        self._lift = np.eye(len(cov)) + gram[:, c:, c:] @ cov
        # Woodbury's inverse is W - W U K U' W, with this K.
        self._k = cov @ np.linalg.inv(self._lift)
        self.products = gram[:, :c, :c] - gram[:, :c, c:] @ self._k @ gram[:, c:, :c]
        logs = band.by_subject(np.log(self._root[0]) - errors.logs[band.order])
        self.logdet = 2 * logs + np.linalg.slogdet(self._lift)[1]

    def _solve(self, columns: Array) -> Array:
        return linalg.cho_solve_banded((self._root, True), columns, check_finite=False)

    def _products(self, left: Array, right: Array) -> Array:
        runs = pairwise([*self._series.band.starts, len(left)])
        return np.array([left[a:b].T @ right[a:b] for a, b in runs])

    @cached_property
    def derived(self) -> tuple[Array, Array, Array]:
        """The products under W of Z, D_1 W Z, D_2 W Z, ...; tr(W D_r); and tr(W D_r W D_s)."""
        series, band, c, k = self._series, self._series.band, self._c, self._k
        (n, w, _), m = self._gram.shape, len(self._theta)
        core, shared = np.flatnonzero(series.in_core), np.flatnonzero(~series.in_core)
        solved = self._solved[band.place]
        moved = np.hstack([(slope @ solved)[band.order] for slope in self._slopes])
        gram = self._products(
            np.hstack([self._wide, moved]), np.hstack([self._solved, self._solve(moved)])
        )
        # Each of those vectors is a mix of the core's own, with [Z U] for Z.
        left = np.linalg.solve(self._lift, self._gram[:, c:])
        mix = np.zeros((n, len(core) + 1, w, m + 1, c))
        mix[:, 0, :c, 0] = np.eye(c)
        for place, r in enumerate(core, 1):
            mix[:, place, :c, r + 1] = np.eye(c)
            mix[:, place, c:, r + 1] = -k @ self._gram[:, c:, :c]
        for basis, r in zip(series.basis, shared, strict=True):
            mix[:, 0, c:, r + 1] = basis @ left[..., :c]
        mix = mix.reshape(n, gram.shape[1], -1)
        edge = gram[:, c:w] @ mix
        products = mix.swapaxes(1, 2) @ gram @ mix - edge.swapaxes(1, 2) @ k @ edge

        sizes = series.structure.residual.slope_sizes(self._theta[series.own])
        sizes = np.append(np.zeros(len(series.local)), sizes)
        first, second = band.traces(self._core, [band.stored(s) for s in self._slopes], sizes)
        blocks = gram.reshape(n, len(core) + 1, w, -1, w)[:, :, c:, :, c:].swapaxes(2, 3)
        once, twice = blocks[:, 1:, 0], blocks[:, 1:, 1:]
        ratios, own = k[:, None] @ once, series.basis @ left[:, None, :, c:]
        shrink = np.linalg.inv(self._lift)[:, None]
        trace, squares = np.empty((n, m)), np.empty((n, m, m))
        trace[:, core] = first - np.einsum("nrii->nr", ratios)
        trace[:, shared] = np.einsum("nrii->nr", own)
        second = second - 2 * np.einsum("nij,nrsji->nrs", k, twice) + traces(ratios, ratios)
        across = traces(shrink @ once @ shrink.swapaxes(2, 3), series.basis[None])
        squares[:, core[:, None], core] = second
        squares[:, shared[:, None], shared] = traces(own, own)
        squares[:, core[:, None], shared] = across
        squares[:, shared[:, None], core] = across.swapaxes(1, 2)
        return products.reshape(n, m + 1, c, m + 1, c).swapaxes(2, 3), trace, squares


class SeriesMoments:
    """Long series at a batch of theta; see `Moments`."""

    def __init__(self, sums: SeriesSums, theta: Array) -> None:
        self._structure, size = sums.series.structure, len(theta)
        self._weights = np.broadcast_to(sums.weights, (size, sums.weights.shape[1]))
        values = np.broadcast_to(sums.values, (size, *sums.values.shape[1:]))
        self._each = [_Subjects(sums.series, *both) for both in zip(values, theta, strict=True)]
        self.products = self._total([own.products[:, :-1, :-1] for own in self._each])
        self.logdet = self._total([own.logdet for own in self._each])

    def _total(self, shares: list[Array]) -> Array:
        return np.array(
            [np.tensordot(*both, 1) for both in zip(self._weights, shares, strict=True)]
        )

    def slopes(self, forms: Array, reml: bool) -> Slopes:
        # Without the bend Newton's steps are inexact, by a share that falls with the length.
        parts = zip(*(own.derived for own in self._each), strict=True)
        products, trace, squares = (self._total(list(part)) for part in parts)
        through = np.einsum("bfij,brsij->bfrs", forms, products[:, 1:, 1:, :-1, :-1])
        return Slopes(products[:, 1:, 0, :-1, :-1], trace, squares, through)

    def _by_cluster(self, shares: list[Array]) -> Array:
        codes, n = self._structure.unit_of_subject, self._structure.n_units
        return np.array([np.moveaxis(sum_by(codes, share, n), 0, -2) for share in shares])

    def cluster_products(self) -> Array:
        return self._by_cluster([own.products[..., -1] for own in self._each])

    def cluster_slopes(self) -> tuple[Array, Array]:
        both = self._by_cluster([own.derived[0][:, 1:, :, :, -1] for own in self._each])
        return both[:, :, 0], both[:, :, 1:]

    def unit_gradients(self, e: Array) -> Array:
        return self._each[0].products[:, :-1, :-1] @ e

    def unit_leverages(self, root: Array) -> Array:
        return (self._each[0].products[:, :-1, :-1] * (root @ root.T)).sum((1, 2))

    def unit_products(self, chosen: Array) -> Array:
        return self._each[0].products[chosen, :-1, :-1]

    def unit_scores(self, e: Array, own: Array) -> Array:
        products, trace, _ = self._each[0].derived
        return (products[:, 1:, 0, :-1, :-1] @ e * own[:, None]).sum(-1) - trace

    def unit_squares(self) -> Array:
        return self._each[0].derived[2]
