"""Solutions, determinants and traces of sparse symmetric matrices, by way of banded ones.

The matrices have a block for each subject. Once a block's rows are ordered along its series, its
entries lie near the diagonal, and LAPACK factorises it at a cost that is linear in its length. The
traces that involve the inverse are derivatives of the log determinant, so no inverse is formed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement, pairwise

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from agreemod.data._types import Array
from agreemod.mixed.covariance._codes import representative_rows

# These steps are relative to W D: an imaginary one, and a real one for central differences.
_IMAGINARY, _REAL = 1e-20, 3e-5
# The traces take many factorisations, so they work on about as many rows as stay in cache.
_CACHED_ROWS = 2048


@dataclass(frozen=True)
class _Segment:
    """Some subjects' rows in their banded order, where each subject's begin, and their width."""

    rows: Array
    starts: Array
    width: int

    def _trace(self, band: Array, derivative: Array, size: float) -> Array:
        """Return each subject's tr(inv(band) D), as a complex-step derivative of log det(band)."""
        step, perturbed = _IMAGINARY / size, np.empty(band.shape, complex, order="F")
        perturbed.real, perturbed.imag = band, step * derivative
        factors = lapack.zgbtrf(perturbed, self.width, self.width, overwrite_ab=True)[0]
        pivots = factors[2 * self.width]
        return np.add.reduceat(pivots.imag / pivots.real, self.starts) / step

    def traces(
        self, band: Array, derivatives: list[Array], sizes: Array, variances: Array
    ) -> tuple[Array, Array]:
        """Return `BandOrdering.traces` for these subjects, from stored matrices."""
        first = np.array([self._trace(band, derivative, 1e10) for derivative in derivatives])
        # Where all the eigenvalues have one sign, their mean gives the magnitude.
        typical = first.sum(1) / [max(np.count_nonzero(d[2 * self.width]), 1) for d in derivatives]
        sizes = np.where(sizes > 0, sizes, np.maximum(typical, 1e-30))
        second, computed = np.zeros((len(derivatives), *first.shape)), list(range(len(derivatives)))
        if variances.any():
            largest = computed.pop(int(np.argmax(variances * first.sum(1))))
        for r, s in combinations_with_replacement(computed, 2):
            step = _REAL / sizes[s]
            down, up = (
                self._trace(band + sign * step * derivatives[s], derivatives[r], sizes[r])
                for sign in (-1, 1)
            )
            second[r, s] = second[s, r] = (down - up) / (2 * step)
        if variances.any():
            # The variances times W D_r sum to the identity, which gives one parameter's traces.
            for s in (*computed, largest):
                rest = first[s] - variances @ second[:, s]
                second[largest, s] = second[s, largest] = rest / variances[largest]
        return first.T, np.moveaxis(second, 2, 0)


class BandOrdering:
    """An order of the rows, subject by subject, that keeps a pattern's entries near the diagonal.

    `subject` has the subject of each row. Subjects with the same `layout` have the same block but
    for its order, so their traces are computed once.

    Attributes
    ----------
    order, place : ndarray
        The rows in that order, and each row's place in it.
    width : int
        The farthest that an entry lies from the diagonal.
    """

    def __init__(self, pattern: sparse.csr_matrix, subject: Array, layout: Array) -> None:
        order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
        self.order = order[np.argsort(subject[order], kind="stable")].astype(np.intp)
        self.place, self._layout = np.argsort(self.order), layout
        lengths, entries = np.bincount(subject), pattern.tocoo()
        self._bounds = np.append(0, np.cumsum(lengths))
        distances = abs(self.place[entries.row] - self.place[entries.col])
        widths = np.zeros(len(lengths), int)
        np.maximum.at(widths, subject[entries.row], distances)
        self.width = int(widths.max())
        self._whole = _Segment(self.order, self._bounds[:-1], self.width)
        typical, self._segments = representative_rows(layout), []
        filled = np.cumsum(lengths[typical]) // _CACHED_ROWS
        for subjects in np.split(typical, np.flatnonzero(np.diff(filled)) + 1):
            rows = [self.order[self._bounds[i] : self._bounds[i + 1]] for i in subjects]
            starts = np.cumsum(lengths[subjects]) - lengths[subjects]
            self._segments.append(
                _Segment(np.concatenate(rows), starts, int(widths[subjects].max()))
            )

    def entries(self, n_derivatives: int) -> float:
        """Measure the memory that a factorisation or the traces need, whichever is more."""
        stored = [len(s.rows) * (3 * s.width + 1) for s in (self._whole, *self._segments)]
        return max(stored[0], max(stored[1:]) * (n_derivatives + 5) / 2)

    def _stored(self, matrix: sparse.csr_matrix, segment: _Segment) -> Array:
        """Store part of a matrix as LAPACK's LU wants it: the diagonal is in row ``2 * width``."""
        entries = matrix[segment.rows].tocoo()
        entries.eliminate_zeros()
        band = np.zeros((len(segment.rows), 3 * segment.width + 1)).T
        below = self.place[segment.rows][entries.row] - self.place[entries.col]
        band[2 * segment.width + below, entries.row - below] = entries.data
        return band

    def by_subject(self, values: Array) -> Array:
        """Sum values that are in this order."""
        return np.add.reduceat(values, self._bounds[:-1])

    def products(self, left: Array, right: Array) -> Array:
        """Return each subject's ``left.T @ right``, for rows that are in this order."""
        return np.array([left[a:b].T @ right[a:b] for a, b in pairwise(self._bounds)])

    def factorise(
        self, matrix: sparse.csr_matrix, *, definite: bool
    ) -> tuple[Callable[[Array], Array], Array]:
        """Return a solver for columns in this order, and the rows' shares of log |det|.

        Both give NaN if rounding has left the matrix singular, or a `definite` one indefinite.
        """
        band, width = self._stored(matrix, self._whole), self.width
        if definite:
            root, failed = lapack.dpbtrf(band[2 * width :], lower=True)
            root = np.full_like(root, np.nan) if failed else root
            return partial(linalg.cho_solve_banded, (root, True), check_finite=False), 2 * np.log(
                root[0]
            )
        factors, swaps, failed = lapack.dgbtrf(band, width, width, overwrite_ab=True)
        factors = np.full_like(factors, np.nan) if failed else factors
        return partial(_solve_lu, factors, swaps, width), np.log(abs(factors[2 * width]))

    def traces(
        self,
        matrix: sparse.csr_matrix,
        derivatives: list[sparse.csr_matrix],
        sizes: Array,
        variances: Array,
    ) -> tuple[Array, Array]:
        """Return each subject's tr(W D_r) and tr(W D_r W D_s), where W is the inverse of `matrix`.

        `sizes` gives the magnitude of W D_r, or zero where D_r is positive semi-definite. The
        matrix is the sum of `variances` times D_r, unless they are all zero.
        """
        by_segment = []
        for segment in self._segments:
            band, *stored = (self._stored(each, segment) for each in (matrix, *derivatives))
            by_segment.append(segment.traces(band, stored, sizes, variances))
        first, second = (np.concatenate(part) for part in zip(*by_segment, strict=True))
        return first[self._layout], second[self._layout]


def _solve_lu(factors: Array, swaps: Array, width: int, columns: Array) -> Array:
    return lapack.dgbtrs(factors, width, width, columns, swaps)[0]
