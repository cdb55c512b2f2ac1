"""The likelihood's quadratic forms for long series, at a cost that is linear in their length.

This path is used when a subject's blocks would be too large for dense matrices.

A subject's covariance is C + U G U'. The core C holds the errors and the effects that few rows
share, such as a time's. After the rows are reordered, C and its derivatives are banded; AR(1)
errors are first multiplied by their tridiagonal precision matrix to make them so. The few effects U
that many rows share are added by Woodbury's formula, with A = U' inv(C) U and K = G inv(I + A G).
The traces are derivatives of log det C, so no inverse is formed. The rest of the notation is that
of `_likelihood`.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from agreemod.data._errors import DataError
from agreemod.data._types import Array
from agreemod.mixed.covariance._codes import sum_by
from agreemod.mixed.covariance._structure import Structure
from agreemod.mixed.covariance._terms import join_terms
from agreemod.mixed.linear._likelihood import DerivativeForms, take_batch, traces

# These steps are relative to W D: an imaginary one, and a real one for central differences.
_IMAGINARY, _REAL = 1e-20, 1e-4
# This allows about 500 MB for the largest array.
_MOST_ENTRIES = 60_000_000


class BandOrdering:
    """An order of the rows, subject by subject, that keeps a pattern's entries near the diagonal.

    Attributes
    ----------
    order, starts : ndarray
        The rows in that order, and where each subject's begin.
    width : int
        The farthest that an entry lies from the diagonal.
    """

    def __init__(self, pattern: sparse.csr_matrix, subject: Array) -> None:
        order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
        self.order = order[np.argsort(subject[order], kind="stable")].astype(np.intp)
        self.starts = np.flatnonzero(np.diff(subject[self.order], prepend=-1))
        self.place = np.argsort(self.order)
        entries = pattern.tocoo()
        self.width = int(abs(self.place[entries.row] - self.place[entries.col]).max())

    def stored(self, matrix: sparse.csr_matrix) -> Array:
        """Store a matrix as LAPACK's LU wants it: the diagonal is in row ``2 * width``."""
        entries, band = matrix.tocoo(), np.zeros((len(self.order), 3 * self.width + 1)).T
        i, j = self.place[entries.row], self.place[entries.col]
        band[2 * self.width + i - j, j] = entries.data
        return band

    def by_subject(self, values: Array) -> Array:
        """Sum values that are in this order."""
        return np.add.reduceat(values, self.starts)

    def cholesky(self, band: Array) -> Array:
        """Factorise a stored matrix; NaN if rounding has left it indefinite."""
        try:
            return linalg.cholesky_banded(band[2 * self.width :], lower=True, check_finite=False)
        except np.linalg.LinAlgError:
            return np.full((self.width + 1, len(self.order)), np.nan)

    def _trace(self, band: Array, derivative: Array, size: float) -> Array:
        """Return each subject's tr(inv(band) D), as a complex-step derivative of log det(band)."""
        step, perturbed = _IMAGINARY / size, np.empty(band.shape, complex, order="F")
        perturbed.real, perturbed.imag = band, step * derivative
        pivots = lapack.zgbtrf(perturbed, self.width, self.width, overwrite_ab=True)[0][
            2 * self.width
        ]
        return self.by_subject(pivots.imag / pivots.real) / step

    def traces(self, band: Array, derivatives: list[Array], sizes: Array) -> tuple[Array, Array]:
        """Return each subject's tr(W D_r) and tr(W D_r W D_s), without forming the inverse W.

        `sizes` gives the magnitude of W D_r, or zero where D_r is positive semi-definite.
        """
        first = np.array([self._trace(band, derivative, 1e10) for derivative in derivatives])
        # Where all the eigenvalues have one sign, their mean gives the magnitude.
        typical = first.sum(1) / [max(np.count_nonzero(s[2 * self.width]), 1) for s in derivatives]
        sizes = np.where(sizes > 0, sizes, np.maximum(typical, 1e-30))
        second = np.empty((len(derivatives), *first.shape))
        for s, derivative in enumerate(derivatives):
            step = _REAL / sizes[s]
            down, up = band - step * derivative, band + step * derivative
            for r in range(s + 1):
                ends = [self._trace(shifted, derivatives[r], sizes[r]) for shifted in (down, up)]
                second[r, s] = second[s, r] = (ends[0] - ends[1]) / (2 * step)
        return first.T, np.moveaxis(second, 2, 0)


class SeriesArrangement:
    """An `Arrangement` for a design whose subjects are too large for dense matrices."""

    log_jacobian, entries = 0.0, np.inf

    def __init__(self, structure: Structure) -> None:
        self.structure, n = structure, structure.n_rows
        shared, self.local, term_in_core = [], [], []
        for term in structure.terms:
            sizes = np.bincount(term.owners(structure.subject)[0])
            is_local = term.levels is not None and sizes.max() <= term.width
            self.check_size((sizes**2).sum() if is_local else n * term.width)
            if is_local:
                self.local.append(term.loadings(structure.subject))
            else:
                shared.append(term.expanded(n))
            term_in_core += [is_local] * len(term.basis)
        self.columns, self.basis = join_terms(shared)
        # This marks the parameters of the core, in theta without any cluster's variance.
        self.in_core = np.array(term_in_core + [True] * len(structure.residual.parameters))
        self.error_span = slice(len(term_in_core), None)
        errors = structure.residual.banded(structure.starts(False)[0, structure.error_span], n)
        pattern = abs(errors.matrix)
        for loadings in self.local:
            transformed = (abs(errors.transform) > 0) @ loadings
            pattern = pattern + transformed @ transformed.T
        self.band = BandOrdering(pattern.tocsr(), structure.subject.codes)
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

    def rounding_factor(self, theta: Array) -> Array | float:
        return self.structure.residual.rounding_factor(theta)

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

    series: SeriesArrangement
    values: Array
    weights: Array

    def take(self, resamples: Array) -> "SeriesSums":
        return SeriesSums(
            self.series, take_batch(self.values, resamples), take_batch(self.weights, resamples)
        )

    def gram(self) -> Array:
        codes, values = self.series.structure.subject.codes, self.values[0]
        return np.array([values.T * weights[codes] @ values for weights in self.weights])

    def at(self, theta: Array) -> "SeriesForms":
        return SeriesForms(self, theta)


class _SeriesSubjects:
    """Each subject's quadratic forms at one theta, for the columns [Z 1]."""

    def __init__(self, series: SeriesArrangement, values: Array, theta: Array) -> None:
        self._series, self._theta, band = series, theta, series.band
        errors = series.structure.residual.banded(theta[series.error_span], len(values))
        transformed = [errors.transform @ loadings for loadings in series.local]
        local = [loadings @ loadings.T for loadings in transformed]
        self._derivatives, core = [*local, *errors.derivatives], errors.matrix
        for variance, matrix in zip(theta[series.in_core], local, strict=False):
            core = core + variance * matrix
        self._core = band.stored(core)
        self._root = band.cholesky(self._core)
        self._c = c = values.shape[1] + 1
        columns = np.column_stack([values, np.ones(len(values)), series.columns])
        self._columns = (errors.transform @ columns)[band.order]
        self._solved = self._solve(self._columns)
        self._gram = gram = self._products(self._columns, self._solved)
        cov = np.tensordot(theta[~series.in_core], series.basis, 1)
        self._i_plus_ag = np.eye(len(cov)) + gram[:, c:, c:] @ cov
        # Woodbury's inverse is W - W U K U' W, with this K.
        self._k = cov @ np.linalg.inv(self._i_plus_ag)
        self.products = gram[:, :c, :c] - gram[:, :c, c:] @ self._k @ gram[:, c:, :c]
        logs = band.by_subject(np.log(self._root[0]) - errors.logs[band.order])
        self.logdet = 2 * logs + np.linalg.slogdet(self._i_plus_ag)[1]

    def _solve(self, columns: Array) -> Array:
        return linalg.cho_solve_banded((self._root, True), columns, check_finite=False)

    def _products(self, left: Array, right: Array) -> Array:
        runs = pairwise([*self._series.band.starts, len(left)])
        return np.array([left[a:b].T @ right[a:b] for a, b in runs])

    @cached_property
    def derivative_forms(self) -> tuple[Array, Array, Array]:
        """The products under W of Z, D_1 W Z, D_2 W Z, ...; tr(W D_r); and tr(W D_r W D_s)."""
        series, band, c, k = self._series, self._series.band, self._c, self._k
        (n, w, _), m = self._gram.shape, len(self._theta)
        core, shared = np.flatnonzero(series.in_core), np.flatnonzero(~series.in_core)
        solved = self._solved[band.place]
        differentiated = np.hstack(
            [(derivative @ solved)[band.order] for derivative in self._derivatives]
        )
        gram = self._products(
            np.hstack([self._columns, differentiated]),
            np.hstack([self._solved, self._solve(differentiated)]),
        )
        # Z and each D_r W Z are linear combinations of the same vectors for the core alone,
        # with [Z U] in place of Z.
        left = np.linalg.solve(self._i_plus_ag, self._gram[:, c:])
        combination = np.zeros((n, len(core) + 1, w, m + 1, c))
        combination[:, 0, :c, 0] = np.eye(c)
        for place, r in enumerate(core, 1):
            combination[:, place, :c, r + 1] = np.eye(c)
            combination[:, place, c:, r + 1] = -k @ self._gram[:, c:, :c]
        for basis, r in zip(series.basis, shared, strict=True):
            combination[:, 0, c:, r + 1] = basis @ left[..., :c]
        combination = combination.reshape(n, gram.shape[1], -1)
        edge = gram[:, c:w] @ combination
        products = combination.swapaxes(1, 2) @ gram @ combination - edge.swapaxes(1, 2) @ k @ edge

        sizes = series.structure.residual.derivative_sizes(self._theta[series.error_span])
        sizes = np.append(np.zeros(len(series.local)), sizes)
        first, second = band.traces(self._core, [band.stored(s) for s in self._derivatives], sizes)
        blocks = gram.reshape(n, len(core) + 1, w, -1, w)[:, :, c:, :, c:].swapaxes(2, 3)
        once, twice = blocks[:, 1:, 0], blocks[:, 1:, 1:]
        ratios, shared_ratios = k[:, None] @ once, series.basis @ left[:, None, :, c:]
        shrinkage = np.linalg.inv(self._i_plus_ag)[:, None]
        trace, squares = np.empty((n, m)), np.empty((n, m, m))
        trace[:, core] = first - np.einsum("nrii->nr", ratios)
        trace[:, shared] = np.einsum("nrii->nr", shared_ratios)
        second = second - 2 * np.einsum("nij,nrsji->nrs", k, twice) + traces(ratios, ratios)
        across = traces(shrinkage @ once @ shrinkage.swapaxes(2, 3), series.basis[None])
        squares[:, core[:, None], core] = second
        squares[:, shared[:, None], shared] = traces(shared_ratios, shared_ratios)
        squares[:, core[:, None], shared] = across
        squares[:, shared[:, None], core] = across.swapaxes(1, 2)
        return products.reshape(n, m + 1, c, m + 1, c).swapaxes(2, 3), trace, squares


class SeriesForms:
    """Long series at a batch of theta; see `QuadraticForms`."""

    def __init__(self, sums: SeriesSums, theta: Array) -> None:
        self._structure, size = sums.series.structure, len(theta)
        self._weights = np.broadcast_to(sums.weights, (size, sums.weights.shape[1]))
        values = np.broadcast_to(sums.values, (size, *sums.values.shape[1:]))
        self._batch = [
            _SeriesSubjects(sums.series, *both) for both in zip(values, theta, strict=True)
        ]
        self.products = self._total([subjects.products[:, :-1, :-1] for subjects in self._batch])
        self.logdet = self._total([subjects.logdet for subjects in self._batch])

    def _total(self, shares: list[Array]) -> Array:
        return np.array(
            [np.tensordot(*both, 1) for both in zip(self._weights, shares, strict=True)]
        )

    def differentiate(self, forms: Array, reml: bool) -> DerivativeForms:
        # The errors' second derivatives are left out, so Newton's steps are inexact, by a share
        # that falls with the length of the series.
        parts = zip(*(subjects.derivative_forms for subjects in self._batch), strict=True)
        products, trace, squares = (self._total(list(part)) for part in parts)
        second_forms = np.einsum("bfij,brsij->bfrs", forms, products[:, 1:, 1:, :-1, :-1])
        return DerivativeForms(products[:, 1:, 0, :-1, :-1], trace, squares, second_forms)

    def _by_cluster(self, shares: list[Array]) -> Array:
        codes, n = self._structure.unit_of_subject, self._structure.n_units
        return np.array([np.moveaxis(sum_by(codes, share, n), 0, -2) for share in shares])

    def cluster_products(self) -> Array:
        return self._by_cluster([subjects.products[..., -1] for subjects in self._batch])

    def cluster_derivatives(self) -> tuple[Array, Array]:
        both = self._by_cluster(
            [subjects.derivative_forms[0][:, 1:, :, :, -1] for subjects in self._batch]
        )
        return both[:, :, 0], both[:, :, 1:]

    def unit_gradients(self, e: Array) -> Array:
        return self._batch[0].products[:, :-1, :-1] @ e

    def unit_leverages(self, root: Array) -> Array:
        return (self._batch[0].products[:, :-1, :-1] * (root @ root.T)).sum((1, 2))

    def unit_products(self, chosen: Array) -> Array:
        return self._batch[0].products[chosen, :-1, :-1]

    def unit_scores(self, e: Array, unit_e: Array) -> Array:
        products, trace, _ = self._batch[0].derivative_forms
        return (products[:, 1:, 0, :-1, :-1] @ e * unit_e[:, None]).sum(-1) - trace

    def unit_trace_products(self) -> Array:
        return self._batch[0].derivative_forms[2]
