"""Sparse symmetric matrices of many subjects, reordered into one narrow band."""

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from agreemod.data._types import Array

# Relative to inv(N) D: an imaginary step, and a real one for central differences.
_IMAGINARY, _REAL = 1e-20, 1e-4


class Band:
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

    def _trace(self, band: Array, slope: Array, size: float) -> Array:
        """Return each subject's tr(inv(band) slope): the log determinant's complex-step slope."""
        step, wide = _IMAGINARY / size, np.empty(band.shape, complex, order="F")
        wide.real, wide.imag = band, step * slope
        pivots = lapack.zgbtrf(wide, self.width, self.width, overwrite_ab=True)[0][2 * self.width]
        return self.by_subject(pivots.imag / pivots.real) / step

    def traces(self, band: Array, slopes: list[Array], sizes: Array) -> tuple[Array, Array]:
        """Return each subject's tr(W D_r) and tr(W D_r W D_s), without forming the inverse W.

        `sizes` gives the magnitude of W D_r, or zero where D_r is positive semi-definite.
        """
        first = np.array([self._trace(band, slope, 1e10) for slope in slopes])
        # The mean eigenvalue, where all have one sign.
        typical = first.sum(1) / [max(np.count_nonzero(s[2 * self.width]), 1) for s in slopes]
        sizes = np.where(sizes > 0, sizes, np.maximum(typical, 1e-30))
        second = np.empty((len(slopes), *first.shape))
        for s, slope in enumerate(slopes):
            step = _REAL / sizes[s]
            down, up = band - step * slope, band + step * slope
            for r in range(s + 1):
                ends = [self._trace(moved, slopes[r], sizes[r]) for moved in (down, up)]
                second[r, s] = second[s, r] = (ends[0] - ends[1]) / (2 * step)
        return first.T, np.moveaxis(second, 2, 0)
