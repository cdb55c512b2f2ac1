"""The Gaussian log-likelihood, with its score and information.

Let V be the covariance of the readings, W its inverse, D_r its derivative with respect to the r-th
parameter, and P the usual REML projection (Searle, Casella and McCulloch 1992, chapter 6). The
score is [y'P D_r P y - tr(P D_r)] / 2, and the expected information is tr(P D_r P D_s) / 2. ML has
W in place of P in the traces.

With Z = [X y], all of these follow from a few quadratic forms, such as Z' W Z and Z' W D_r W Z, and
a few traces. `GaussianLikelihood` does that last step for every model. How to get the forms cheaply
depends on the design, so it is left to three protocols. An `Arrangement` reduces the rows once; its
`GaussianSums` hold what does not depend on theta; and they give the `QuadraticForms` at a theta.
`_blocks`, `_intercept`, `_slopes`, `_rows`, `_series` and `_clusters` implement them.

Every array has a leading axis over a batch, so that many starting values or resamples are evaluated
at once.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.linalg import lapack
from typing_extensions import override

from agreemod.data._types import Array
from agreemod.mixed.covariance._structure import Structure


@dataclass(frozen=True)
class DerivativeForms:
    """The quadratic forms and traces that involve the covariance's derivatives.

    Attributes
    ----------
    first_forms : (batch, m, c, c)
        Z' W D_r W Z, for m parameters and c columns of Z.
    trace, trace_products : (batch, m), (batch, m, m)
        tr(W D_r) and tr(W D_r W D_s).
    second_forms : (batch, 2, m, m)
        tr(F Z' W D_r W D_s W Z), for each of the two matrices F that `differentiate` is given.
    second_derivatives : (batch, k, k) or None
        Twice the score, with the covariance's second derivatives in place of D_r, for the last k
        parameters. It is None if the covariance is linear in theta, or the arrangement leaves this
        term out.
    """

    first_forms: Array
    trace: Array
    trace_products: Array
    second_forms: Array
    second_derivatives: Array | None = None


class QuadraticForms(Protocol):
    """The data at a batch of theta: `products` is Z' W Z, and `logdet` is log det V.

    A unit is a subject, or a cluster if there are clusters. The methods that give each unit's share
    need a batch of one, without weights.
    """

    products: Array
    logdet: Array

    def differentiate(self, forms: Array, reml: bool) -> DerivativeForms:
        """Return the derivatives' forms, given cov(beta) and e e', where Z e is the residual."""

    def unit_gradients(self, e: Array) -> Array:
        """Return each unit's Z' W Z e."""

    def unit_leverages(self, root: Array) -> Array:
        """Return each unit's tr(root' Z' W Z root)."""

    def unit_products(self, chosen: Array) -> Array:
        """Return Z' W Z for the units of a mask."""

    def unit_scores(self, e: Array, unit_e: Array) -> Array:
        """Return each unit's e' Z' W D_r W Z u - tr(W D_r), where u is its row of `unit_e`."""

    def unit_trace_products(self) -> Array:
        """Return each unit's tr(W D_r W D_s)."""


class SubjectForms(QuadraticForms, Protocol):
    """The forms of independent subjects, to which a cluster's effects can be added."""

    def cluster_products(self) -> Array:
        """Return each cluster's [Z U]' W U, as (batch, clusters, c + q, q).

        U is the structure's `cluster_columns`.
        """

    def cluster_derivatives(self) -> tuple[Array, Array]:
        """Return `cluster_products` with W D_r W in place of W, and with W D_r W D_s W.

        The axes of r and s come after that of the batch.
        """

    def cluster_second_derivatives(self, weights: Array) -> Array | None:
        """Sum `weights` times `cluster_products`, with W D W in place of W.

        D is each second derivative of the covariance. The result is like `second_derivatives` of
        `DerivativeForms`.
        """


class GaussianSums(Protocol):
    """A batch of data sets, as much reduced as they can be without knowing theta."""

    def take(self, resamples: Array) -> "GaussianSums":
        """Keep some of the batch."""

    def at(self, theta: Array) -> QuadraticForms:
        """Evaluate at a theta for each data set."""


class UnitSums(GaussianSums, Protocol):
    """Sums that keep the units apart, so that they can be reweighted."""

    def gram(self) -> Array:
        """Return a sum of products of Z that is singular only if Z is."""


class SubjectSums(UnitSums, Protocol):
    """The sums of independent subjects."""

    @override
    def take(self, resamples: Array) -> "SubjectSums": ...

    @override
    def at(self, theta: Array) -> SubjectForms: ...


class Arrangement(Protocol):
    """A way to reduce a design's rows to the sums that the likelihood needs."""

    @property
    def log_jacobian(self) -> float:
        """What the reduction takes from the covariance's log determinant."""

    @property
    def entries(self) -> float:
        """The number of entries in the matrices that one theta needs."""

    def rounding_factor(self, theta: Array) -> Array | float:
        """Return by how much it magnifies rounding errors, given theta from the errors' on."""

    def cost(self, width: int) -> int:
        """Count the floats that one resample holds."""

    def reduce(self, data: Array) -> list[Array]:
        """Map (rows, columns) linearly to arrays whose last axis is those columns."""

    def accumulate(self, values: list[Array], weights: Array | None = None) -> UnitSums:
        """Sum a batch of reduced data, with (batch, subjects) weights if there are any."""


def take_batch(array: Array, resamples: Array) -> Array:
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


def multiply(left: Array, right: Array) -> Array:
    """Multiply stacks of matrices; `matmul` alone is slow when the inner dimension is one."""
    return left * right if left.shape[-1] == 1 else left @ right


def traces(left: Array, right: Array) -> Array:
    """Return tr(left_r right_s), summed over any layouts, for every r and s."""
    flat = right.swapaxes(-1, -2).reshape(*right.shape[:2], -1)
    return left.reshape(*left.shape[:2], -1) @ flat.swapaxes(1, 2)


@dataclass(frozen=True)
class GaussianDerivatives:
    """The score and the information for a batch of theta.

    Attributes
    ----------
    score, expected, observed : ndarray
        The score, and the expected and the observed information.
    scoring : ndarray
        The information to take steps with, far from the maximum.
    precision_derivatives : ndarray
        X' W D_r W X, which is minus the derivative of the coefficients' precision.
    exact : bool
        If False, `observed` lacks some of what a non-linear covariance adds to it.
    cross : ndarray
        The observed information between theta and the coefficients.
    """

    score: Array
    expected: Array
    observed: Array
    scoring: Array
    precision_derivatives: Array
    exact: bool
    cross: Array


class GaussianLikelihood:
    """The log-likelihood at a batch of theta, with the fixed effects profiled out.

    Attributes
    ----------
    value : (resamples,)
        The log-likelihood without its constant.
    coef, cov_coef : (resamples, p), (resamples, p, p)
        The generalized least squares estimates and their covariance.
    products : (resamples, p + 1, p + 1)
        [X y]' inv(V) [X y].
    rss : (resamples,)
        The weighted residual sum of squares.
    """

    def __init__(self, structure: Structure, sums: GaussianSums, theta: Array, reml: bool) -> None:
        self._structure, self._sums, self._theta, self._reml = structure, sums, theta, reml
        self._derivatives: GaussianDerivatives | None = None
        self.quadratic_forms = sums.at(theta)
        self.products = products = self.quadratic_forms.products
        self.cov_coef, logdet_x = invert(products[:, :-1, :-1])
        self.coef = (self.cov_coef @ products[:, :-1, -1:])[..., 0]
        self.rss = products[:, -1, -1] - (self.coef * products[:, :-1, -1]).sum(1)
        if not reml:
            # ML has no such term, but NaN must still mark a singular X' W X for the optimiser.
            logdet_x = np.where(np.isfinite(logdet_x), 0.0, np.nan)
        self.value = -(self.quadratic_forms.logdet + self.rss + logdet_x) / 2

    def derivatives(self) -> GaussianDerivatives:
        """Differentiate with respect to theta."""
        if self._derivatives is None:
            self._derivatives = self._differentiate()
        return self._derivatives

    def complete(self, sides: tuple[int, ...] = (-1, 1)) -> GaussianDerivatives:
        """Return the derivatives, with an inexact observed information completed by differences.

        Each of the `sides` costs an evaluation for every parameter that is not a variance. The
        positive side is that of one half, which no correlation has as a bound.
        """
        derivatives, theta = self.derivatives(), self._theta
        if derivatives.exact:
            return derivatives
        observed = derivatives.observed.copy()
        for r in range(self._structure.errors.stop, theta.shape[1]):
            step = np.where(theta[:, r] < 0.5, 1e-4, -1e-4)
            step /= np.sqrt(np.maximum(derivatives.expected[:, r, r], 1))
            move = np.outer(step, np.eye(theta.shape[1])[r])
            slopes = [
                (derivatives.score - self._score_at(theta + side * move)) / (side * step[:, None])
                for side in sides
            ]
            observed[:, r] = observed[:, :, r] = np.mean(slopes, axis=0)
        return replace(derivatives, observed=observed, exact=True)

    def _score_at(self, theta: Array) -> Array:
        return (
            GaussianLikelihood(self._structure, self._sums, theta, self._reml).derivatives().score
        )

    def _differentiate(self) -> GaussianDerivatives:
        n, reml = len(self.coef), self._reml
        residual = np.ones((n, self.products.shape[1], 1))
        residual[:, :-1, 0] = -self.coef
        forms = np.zeros((n, 2, *self.products.shape[1:]))
        forms[:, 0, :-1, :-1] = self.cov_coef
        forms[:, 1] = residual * residual.swapaxes(1, 2)
        parts = self.quadratic_forms.differentiate(forms, reml)
        residual_forms = (parts.first_forms @ residual[:, None])[..., 0]
        score, expected = (residual_forms @ residual)[..., 0] - parts.trace, parts.trace_products
        if reml:
            relative = self.cov_coef[:, None] @ parts.first_forms[..., :-1, :-1]
            score = score + np.einsum("brii->br", relative)
            expected = expected + traces(relative, relative) - 2 * parts.second_forms[:, 0]
        scoring = expected = expected / 2
        profiling = (
            residual_forms[..., :-1] @ self.cov_coef @ residual_forms[..., :-1].swapaxes(1, 2)
        )
        observed = parts.second_forms[:, 1] - profiling - expected
        if parts.second_derivatives is not None:
            error_span, k = self._structure.error_span, parts.second_derivatives.shape[1]
            curvature = np.zeros_like(observed)
            curvature[:, -k:, -k:] = -parts.second_derivatives / 2
            observed += curvature
            if self._structure.residual.is_logarithmic:
                # On its way to zero a log variance loses its information faster than its score.
                values, vectors = np.linalg.eigh(
                    np.nan_to_num(curvature[:, error_span, error_span])
                )
                scoring = expected.copy()
                damping = vectors * np.maximum(values, 0)[:, None] @ vectors.swapaxes(1, 2)
                scoring[:, error_span, error_span] += damping
        exact = parts.second_derivatives is not None or self._structure.is_linear
        precision = parts.first_forms[..., :-1, :-1]
        return GaussianDerivatives(
            score / 2, expected, observed, scoring, precision, exact, residual_forms[..., :-1]
        )
