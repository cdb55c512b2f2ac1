"""The constraint that an unstructured covariance matrix is positive semi-definite.

Such matrices form a cone, which bounds on single entries cannot describe. In the basis of a
matrix's own eigenvectors the constraint is, locally, a lower bound on each diagonal entry. The
optimiser steps in those coordinates, and then projects back onto the cone. So an estimate can lie
exactly on the boundary, with a correlation of 1 or -1.
"""

from dataclasses import dataclass

import numpy as np

from agreemod.data._types import Array

# Below this share of the largest, an eigenvalue is what rounding leaves of zero.
NULL = 1e-13


@dataclass(frozen=True)
class ConeCoordinates:
    """Coordinates around a batch of matrices, in which the boundary is a set of bounds.

    Attributes
    ----------
    jacobian : (batch, size, size)
        Turns a step in these coordinates into one in theta.
    free, low : (batch, size)
        Whether each coordinate may move, and how far down.
    curvature : (batch, size)
        What the boundary's curvature adds to each coordinate's information.
    """

    jacobian: Array
    free: Array
    low: Array
    curvature: Array


def _finite(values: Array) -> Array:
    """Put zeros in place of a failed fit's values, which would stop a whole batch's `eigh`."""
    return np.where(np.isfinite(values), values, 0)


class SemidefiniteCone:
    """Symmetric q by q matrices without negative eigenvalues, packed by their lower triangle."""

    def __init__(self, q: int) -> None:
        self.rows, self.columns = np.tril_indices(q)
        self._diagonal = self.rows == self.columns
        entries = np.arange(len(self.rows))
        self.basis = np.zeros((len(entries), q, q))
        self.basis[entries, self.rows, self.columns] = 1
        self.basis[entries, self.columns, self.rows] = 1
        self._places = self.basis.argmax(0)

    def pack(self, matrices: Array) -> Array:
        """Return the lower triangles."""
        return matrices[..., self.rows, self.columns]

    def unpack(self, theta: Array) -> Array:
        """Return the symmetric matrices with these lower triangles."""
        return theta[..., self._places]

    def spectrum(self, theta: Array) -> tuple[Array, Array]:
        """Return the eigenvalues, rising and with exact zeros, and the eigenvectors."""
        values, vectors = np.linalg.eigh(self.unpack(_finite(theta)))
        return values * (values > NULL * abs(values).max(-1, keepdims=True)), vectors

    def project(self, theta: Array) -> Array:
        """Return the nearest matrices in the cone."""
        values, vectors = self.spectrum(theta)
        return self.pack(vectors * values[..., None, :] @ vectors.swapaxes(-1, -2))

    def coordinates(self, theta: Array, score: Array) -> ConeCoordinates:
        """Take as coordinates each matrix's entries in the basis of its own eigenvectors."""
        values, vectors = self.spectrum(theta)
        gradient = self.unpack(_finite(score) / (2 - self._diagonal))
        null = values == 0
        if (null.sum(1) > 1).any():
            # The eigenvectors of a null space are arbitrary, so they are rotated to those of the
            # gradient, which show where the likelihood rises.
            null_gradient = (
                vectors.swapaxes(1, 2) @ gradient @ vectors * (null[:, None] & null[:, :, None])
            )
            null_gradient /= np.maximum(
                np.linalg.norm(null_gradient, axis=(1, 2), keepdims=True), 1e-300
            )
            separation = np.diag(2.0 + np.arange(null.shape[1])) * ~null[:, None]
            vectors = vectors @ np.linalg.eigh(null_gradient + separation)[1]
        ascent = (gradient @ vectors * vectors).sum(1)[:, self.columns]
        larger = values[:, self.rows]
        moves = vectors[:, None] @ self.basis @ vectors[:, None].swapaxes(2, 3)
        # An off-diagonal step u forces the smaller eigenvalue's entry up by u**2 / larger.
        curvature = 2 * np.maximum(-ascent, 0) / np.where(larger > 0, larger, np.inf)
        return ConeCoordinates(
            self.pack(moves).swapaxes(1, 2),
            (larger > 0) | self._diagonal & (ascent > 0),
            np.where(self._diagonal, -larger, -np.inf),
            curvature * ~self._diagonal,
        )
