"""What the likelihood asks of the data, however they are arranged.

With Z = [X y], W the inverse of the covariance and D_r its derivatives, it needs a few
quadratic forms and traces. Every array has a leading axis over a batch of theta.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from agreemod.data._types import Array


@dataclass(frozen=True)
class Slopes:
    """The forms and traces that hold derivatives.

    Attributes
    ----------
    inner : (batch, m, c, c)
        Z' W D_r W Z.
    trace, squares : (batch, m), (batch, m, m)
        tr(W D_r) and tr(W D_r W D_s).
    through : (batch, 2, m, m)
        tr(F Z' W D_r W D_s W Z), for each of two given matrices F.
    bend : (batch, errors, errors) or None
        Twice the score along the second derivatives of the errors' covariance.
    """

    inner: Array
    trace: Array
    squares: Array
    through: Array
    bend: Array | None = None


class Moments(Protocol):
    """The data at a batch of theta: `products` is Z' W Z, and `logdet` the covariance's.

    The methods that give each unit's share need a batch of one, without weights.
    """

    products: Array
    logdet: Array

    def slopes(self, forms: Array, reml: bool) -> Slopes:
        """Differentiate. `forms` holds cov(beta) and e e', where Z e is the residual."""

    def unit_gradients(self, e: Array) -> Array:
        """Return each unit's Z' W Z e."""

    def unit_leverages(self, root: Array) -> Array:
        """Return each unit's tr(root' Z' W Z root)."""

    def unit_products(self, chosen: Array) -> Array:
        """Return Z' W Z for the units of a mask."""

    def unit_scores(self, e: Array, own: Array) -> Array:
        """Return each unit's e' Z' W D_r W Z own - tr(W D_r), with `own` for each unit."""

    def unit_squares(self) -> Array:
        """Return each unit's tr(W D_r W D_s)."""


class SubjectMoments(Moments, Protocol):
    """The moments of independent subjects, on which a cluster's effect can be laid."""

    def cluster_products(self) -> Array:
        """Return each cluster's [Z 1]' W 1, as (batch, clusters, c + 1)."""

    def cluster_slopes(self) -> tuple[Array, Array]:
        """Return the same with W D_r W, and with W D_r W D_s W, for W."""


class Sums(Protocol):
    """A batch of data sets, as much reduced as they can be without knowing theta."""

    def take(self, resamples: Array) -> "Sums":
        """Keep some of the batch."""

    def at(self, theta: Array) -> Moments:
        """Evaluate at a theta for each data set."""


class UnitSums(Sums, Protocol):
    """Sums that keep the units apart, so that they can be reweighted."""

    def gram(self) -> Array:
        """Return a sum of products of Z that is singular only if Z is."""


class SubjectSums(UnitSums, Protocol):
    """The sums of independent subjects."""

    def take(self, resamples: Array) -> "SubjectSums": ...

    def at(self, theta: Array) -> SubjectMoments: ...


class Arrangement(Protocol):
    """A way to reduce a design's rows.

    Attributes
    ----------
    log_jacobian : float
        What the reduction takes from the covariance's log determinant.
    """

    log_jacobian: float

    @property
    def entries(self) -> float:
        """The size of the matrices that one theta needs."""

    def rounding(self, theta: Array) -> Array | float:
        """Return by how much it magnifies rounding errors, given the errors' parameters."""

    def cost(self, width: int) -> int:
        """Count the floats that one resample holds."""

    def reduce(self, data: Array) -> list[Array]:
        """Map (rows, columns) linearly to arrays whose last axis is those columns."""

    def accumulate(self, values: list[Array], weights: Array | None = None) -> UnitSums:
        """Sum a batch of reduced data, with (batch, subjects) weights if there are any."""


def pick(array: Array, resamples: Array) -> Array:
    """Keep some of a batch, unless they all share one entry."""
    return array if len(array) == 1 else array[resamples]


def invert(matrices: Array) -> tuple[Array, Array]:
    """Return the inverses and log determinants of positive definite matrices."""
    if matrices.shape[-1] == 1:
        return 1 / matrices, np.log(matrices[..., 0, 0])
    if matrices.shape[:-2] == (1,):
        # NumPy's wrappers would take most of the time.
        root, inverse, failed = lapack.dposv(matrices[0], np.eye(matrices.shape[-1]))
        if not failed:
            return inverse[None], 2 * np.log(root.diagonal()).sum(keepdims=True)
    sign, logdet = np.linalg.slogdet(matrices)
    if (lost := sign <= 0).any():
        # A wild trial step can round a matrix to singular; NaN makes the optimiser step back.
        matrices = np.where(lost[..., None, None], np.eye(matrices.shape[-1]), matrices)
        logdet = np.where(lost, np.nan, logdet)
    return np.linalg.inv(matrices), logdet


def times(left: Array, right: Array) -> Array:
    """Multiply stacks of matrices, which `matmul` is slow to do if they are numbers."""
    return left * right if left.shape[-1] == 1 else left @ right


def traces(left: Array, right: Array) -> Array:
    """Return tr(left_r right_s), summed over any layouts, for every r and s."""
    flat = right.swapaxes(-1, -2).reshape(*right.shape[:2], -1)
    return left.reshape(*left.shape[:2], -1) @ flat.swapaxes(1, 2)
