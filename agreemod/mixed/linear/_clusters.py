"""The likelihood's quadratic forms when subjects share random effects of their cluster.

The effects add U G U' to a cluster's covariance, where U is a column of ones, or a column for each
method if the clusters have biases of their own. Woodbury's formula corrects the forms of
independent subjects, so no matrix grows with the size of the clusters.

Let W be a cluster's inverse covariance without the effects. With S = U' W U, H = inv(I + S G) and
K = G H, the inverse with the effects is W - W U K U' W. The code also has A = Z' W U and B = A K.
In A_r and S_r, W D_r W stands in place of W, and in A_rs and S_rs, W D_r W D_s W does. The rest of
the notation is that of `_likelihood`.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from agreemod.data._types import Array
from agreemod.mixed.covariance._codes import sum_by
from agreemod.mixed.linear._likelihood import (
    DerivativeForms,
    SubjectForms,
    SubjectSums,
    multiply,
    take_batch,
)


@dataclass(frozen=True)
class ClusterSums:
    """The subjects' sums, with each subject's cluster and (batch, clusters) weights.

    `basis` holds the derivatives of G.
    """

    within: SubjectSums
    cluster: Array
    weights: Array
    basis: Array

    def take(self, resamples: Array) -> "ClusterSums":
        weights = take_batch(self.weights, resamples)
        return replace(self, within=self.within.take(resamples), weights=weights)

    def gram(self) -> Array:
        return self.within.gram()

    def at(self, theta: Array) -> "ClusterForms":
        n = len(self.basis)
        cov = np.tensordot(theta[:, :n], self.basis, 1)
        return ClusterForms(self, self.within.at(theta[:, n:]), cov[:, None])


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def _sum_outer(left: Array, right: Array) -> Array:
    """Sum ``left @ right.T`` over the clusters, for arrays of (..., clusters, c, q)."""
    left, right = (
        _transposed(side).reshape(*side.shape[:-3], -1, side.shape[-2]) for side in (left, right)
    )
    return _transposed(left) @ right


def _sum_inner(left: Array, right: Array) -> Array:
    """Sum tr(left_r' right_s) over the clusters, for arrays of (batch, m, clusters, ...)."""
    return left.reshape(*left.shape[:2], -1) @ _transposed(right.reshape(*right.shape[:2], -1))


def _bordered(corner: Array, edge: Array, rest: Array) -> Array:
    """Put the rows and columns of the clusters' variances before those of the other parameters."""
    return np.block([[corner, edge], [_transposed(edge), rest]])


class ClusterForms:
    """Clusters at a batch of theta; see `QuadraticForms`."""

    def __init__(self, sums: ClusterSums, within: SubjectForms, cov: Array) -> None:
        self._within, self._cluster, self._basis = within, sums.cluster, sums.basis[:, None]
        self._weights, q = sums.weights[..., None, None], cov.shape[-1]
        totals = within.cluster_products()
        self._a, self._s = totals[..., :-q, :], totals[..., -q:, :]
        i_plus_sg = np.eye(q) + multiply(self._s, cov)
        self._h = 1 / i_plus_sg if q == 1 else np.linalg.inv(i_plus_sg)
        self._k = multiply(cov, self._h)
        # These are the clusters' predicted effects, for each column of Z.
        self._b = multiply(self._a, self._k)
        self.products = within.products - _sum_outer(self._weights * self._b, self._a)
        logs = np.log(i_plus_sg[..., 0, 0]) if q == 1 else np.linalg.slogdet(i_plus_sg)[1]
        self.logdet = within.logdet + (sums.weights * logs).sum(1)

    @cached_property
    def _total_derivatives(self) -> tuple[Array, Array, Array, Array]:
        """Each cluster's A_r, S_r, A_rs and S_rs."""
        (once, twice), q = self._within.cluster_derivatives(), self._s.shape[-1]
        return once[..., :-q, :], once[..., -q:, :], twice[..., :-q, :], twice[..., -q:, :]

    @cached_property
    def _shrunk(self) -> tuple[Array, Array]:
        """A and S with the clusters' effects in the covariance: A H' and H S."""
        return multiply(self._a, _transposed(self._h)), multiply(self._h, self._s)

    @cached_property
    def _centred(self) -> Array:
        """A_r for the columns of Z less their predicted effects."""
        a_r, s_r, _, _ = self._total_derivatives
        return a_r - multiply(self._b[:, None], s_r)

    def _traces(self) -> Array:
        """Return what each cluster adds to tr(W D_r): (batch, m, clusters)."""
        of_clusters = self._basis * self._shrunk[1][:, None]
        of_others = -self._k[:, None] * self._total_derivatives[1]
        return np.concatenate([of_clusters, of_others], axis=1).sum((3, 4))

    def _trace_products(self) -> Array:
        """Return what each cluster adds to tr(W D_r W D_s): (batch, clusters, m, m)."""
        (_, s_r, _, s_rs), h = self._total_derivatives, self._h[:, None]

        def traces(left: Array, right: Array) -> Array:
            return np.einsum("brnij,bsnji->bnrs", left, right)

        ratios, absorbed = (
            multiply(self._basis, self._shrunk[1][:, None]),
            multiply(self._k[:, None], s_r),
        )
        edge = traces(multiply(multiply(_transposed(h), self._basis), h), s_r)
        rest = traces(absorbed, absorbed) - 2 * np.einsum("bnij,brsnji->bnrs", self._k, s_rs)
        return _bordered(traces(ratios, ratios), edge, rest)

    def _second_forms(self, form: Array, within: Array) -> Array:
        """Correct the subjects' tr(F Z' W D_r W D_s W Z) for one matrix F, and border it."""
        (_, _, a_rs, s_rs), (a, s) = self._total_derivatives, self._shrunk
        centred, weights, size = self._centred, self._weights, len(form)
        fb = form[:, None] @ self._b * weights
        cross = (a_rs.reshape(size, within[0].size, -1) @ fb.reshape(size, -1, 1)).reshape(
            within.shape
        )
        rest = within - cross - _transposed(cross)
        rest += np.einsum("brsnij,bnij->brs", s_rs, _transposed(self._b) @ fb)
        absorbed = multiply(form[:, None, None] @ centred, (self._k * weights)[:, None])
        rest -= _sum_inner(absorbed, centred)
        left = multiply((form[:, None] @ a * weights)[:, None], self._basis)
        corner = _sum_inner(multiply(left, s[:, None]), multiply(a[:, None], self._basis))
        return _bordered(corner, _sum_inner(multiply(left, self._h[:, None]), centred), rest)

    def differentiate(self, forms: Array, reml: bool) -> DerivativeForms:
        within, weights, n = (
            self._within.differentiate(forms, reml),
            self._weights,
            len(self._basis),
        )
        a, b = self._shrunk[0][:, None], (weights * self._b)[:, None]
        of_clusters = _sum_outer(multiply(a * weights[:, None], self._basis), a)
        absorbed = _sum_outer(b, self._centred) + _sum_outer(self._total_derivatives[0], b)
        first_forms = np.concatenate([of_clusters, within.first_forms - absorbed], axis=1)
        trace = (self._traces() * weights[:, None, :, 0, 0]).sum(-1)
        trace[:, n:] += within.trace
        trace_products = (self._trace_products() * weights).sum(1)
        trace_products[:, n:, n:] += within.trace_products
        second_forms = [self._second_forms(forms[:, f], within.second_forms[:, f]) for f in (0, 1)]
        second_derivatives = within.second_derivatives
        if second_derivatives is not None:
            # The correction to the score is linear in A_r and S_r, with these coefficients.
            fb = (forms.sum(1) if reml else forms[:, 1])[:, None] @ self._b
            coefficients = np.concatenate([-2 * fb, _transposed(self._b) @ fb + self._k], axis=2)
            second_derivatives += self._within.cluster_second_derivatives(weights * coefficients)
        return DerivativeForms(
            first_forms,
            trace,
            trace_products,
            np.stack(second_forms, axis=1),
            second_derivatives,
        )

    def _summed(self, shares: Array) -> Array:
        """Sum the subjects' shares by cluster."""
        return sum_by(self._cluster, shares, self._s.shape[1])

    def unit_gradients(self, e: Array) -> Array:
        within = self._summed(self._within.unit_gradients(e))
        return within - (self._b[0] * (e @ self._a[0])[:, None]).sum(-1)

    def unit_leverages(self, root: Array) -> Array:
        within = self._summed(self._within.unit_leverages(root))
        return within - (root.T @ self._a[0] * (root.T @ self._b[0])).sum((1, 2))

    def unit_products(self, chosen: Array) -> Array:
        subjects, place = chosen[self._cluster], np.cumsum(chosen) - 1
        within = self._within.unit_products(subjects)
        within = sum_by(place[self._cluster[subjects]], within, place[-1] + 1)
        return within - self._b[0, chosen] @ _transposed(self._a[0, chosen])

    def unit_scores(self, e: Array, unit_e: Array) -> Array:
        a, b, u = self._shrunk[0][0], self._b[0], unit_e[..., None]
        of_clusters = np.einsum("ni,rij,nj->rn", e @ a, self._basis[:, 0], (a * u).sum(1))
        a_r = self._total_derivatives[0][0]
        absorbed = e @ self._centred[0] * (b * u).sum(1) + e @ b * (a_r * u).sum(2)
        within = self._summed(self._within.unit_scores(e, unit_e[self._cluster])).T
        return (np.vstack([of_clusters, within - absorbed.sum(-1)]) - self._traces()[0]).T

    def unit_trace_products(self) -> Array:
        squares, n = self._trace_products()[0], len(self._basis)
        squares[:, n:, n:] += self._summed(self._within.unit_trace_products())
        return squares
