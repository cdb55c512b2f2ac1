"""The likelihood's quadratic forms when subjects share a random effect of their cluster.

The effect adds a matrix of rank one to a cluster's covariance, so Sherman and Morrison's formula
corrects the forms of independent subjects, and no matrix grows with the size of the clusters.

Let W be a cluster's inverse covariance without the effect, and v the effect's variance. With s = 1'
W 1, g = 1 / (1 + v s) and w = v g, the inverse with the effect is W - w W 1 1' W. The code also has
a = Z' W 1 and b = w a. In a_r and s_r, W D_r W stands in place of W, and in a_rs and s_rs, W D_r W
D_s W does. The rest of the notation is that of `_likelihood`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agreemod.data._types import Array
from agreemod.mixed.covariance._codes import sum_by
from agreemod.mixed.linear._likelihood import DerivativeForms, SubjectForms, SubjectSums, take_batch


@dataclass(frozen=True)
class ClusterSums:
    """The subjects' sums, with each subject's cluster and (batch, clusters) weights."""

    within: SubjectSums
    cluster: Array
    weights: Array

    def take(self, resamples: Array) -> "ClusterSums":
        return ClusterSums(
            self.within.take(resamples), self.cluster, take_batch(self.weights, resamples)
        )

    def gram(self) -> Array:
        return self.within.gram()

    def at(self, theta: Array) -> "ClusterForms":
        return ClusterForms(self, self.within.at(theta[:, 1:]), theta[:, :1])


def _sum_outer(weights: Array, left: Array, right: Array) -> Array:
    """Sum the clusters' outer products."""
    return (left * weights[..., None]).swapaxes(-1, -2) @ right


def _bordered(corner: Array, edge: Array, rest: Array) -> Array:
    """Put the cluster's row and column before those of the other parameters."""
    first = np.concatenate([corner[..., None], edge], axis=-1)[..., None, :]
    return np.concatenate([first, np.concatenate([edge[..., None], rest], axis=-1)], axis=-2)


class ClusterForms:
    """Clusters at a batch of theta; see `QuadraticForms`."""

    def __init__(self, sums: ClusterSums, within: SubjectForms, variance: Array) -> None:
        self._within, self._cluster, self._weights = within, sums.cluster, sums.weights
        totals = within.cluster_products()
        self._a, self._s = totals[..., :-1], totals[..., -1]
        self._g = 1 / (1 + variance * self._s)
        self._w = variance * self._g
        # These are the clusters' predicted effects, for each column of Z.
        self._b = self._w[..., None] * self._a
        self.products = within.products - _sum_outer(sums.weights, self._b, self._a)
        self.logdet = within.logdet - (sums.weights * np.log(self._g)).sum(1)

    @cached_property
    def _total_derivatives(self) -> tuple[Array, Array]:
        """Each cluster's [a_r s_r] and [a_rs s_rs]."""
        return self._within.cluster_derivatives()

    def _trace_products(self) -> Array:
        """Return what each cluster adds to tr(W D_r W D_s): (batch, clusters, m, m)."""
        s_r, s_rs = (np.moveaxis(part[..., -1], -1, 1) for part in self._total_derivatives)
        g, w = self._g[..., None], self._w[..., None, None]
        rest = w**2 * s_r[..., None] * s_r[..., None, :] - 2 * w * s_rs
        return _bordered((self._g * self._s) ** 2, g**2 * s_r, rest)

    def _traces(self) -> Array:
        """Return what each cluster adds to tr(W D_r): (batch, m, clusters)."""
        cluster_trace = (self._g * self._s)[:, None]
        return np.concatenate(
            [cluster_trace, -self._w[:, None] * self._total_derivatives[0][..., -1]], axis=1
        )

    def differentiate(self, forms: Array, reml: bool) -> DerivativeForms:
        # The errors' second derivatives only speed convergence, so the clusters' slight share of
        # them is left out.
        within, k = self._within.differentiate(forms, reml), self._weights
        a, b = (self._a, self._b)
        g, w = (self._g, self._w)
        once, twice = self._total_derivatives
        a_r, s_r, a_rs, s_rs = once[..., :-1], once[..., -1], twice[..., :-1], twice[..., -1]
        centred = a_r - s_r[..., None] * b[:, None]
        first_forms = within.first_forms - _sum_outer(k[:, None], b[:, None], centred)
        first_forms = first_forms - _sum_outer(k[:, None], a_r, b[:, None])
        first_forms = np.concatenate([_sum_outer(k * g**2, a, a)[:, None], first_forms], axis=1)
        trace = (self._traces() * k[:, None]).sum(-1)
        trace[:, 1:] += within.trace
        trace_products = (self._trace_products() * k[..., None, None]).sum(1)
        trace_products[:, 1:, 1:] += within.trace_products
        second_forms, (size, m) = [], a_r.shape[:2]
        for f in (0, 1):
            fa, form = a @ forms[:, f], forms[:, f, None]
            fb = fa * (k * w)[..., None]
            cross = (a_rs.reshape(size, m * m, -1) @ fb.reshape(size, -1, 1)).reshape(size, m, m)
            rest = within.second_forms[:, f] - cross - cross.swapaxes(1, 2)
            rest = rest + (s_rs * (fb * b).sum(-1)[:, None, None]).sum(-1)
            left = (centred @ form * (k * w)[:, None, :, None]).reshape(size, m, -1)
            rest = rest - left @ centred.reshape(size, m, -1).swapaxes(1, 2)
            edge = (centred * (fa * (k * g**2)[..., None])[:, None]).sum((2, 3))
            corner = (k * g**3 * self._s * (fa * a).sum(-1)).sum(1)
            second_forms.append(_bordered(corner, edge, rest))
        return DerivativeForms(
            first_forms,
            trace,
            trace_products,
            np.stack(second_forms, axis=1),
            within.second_derivatives,
        )

    def _summed(self, shares: Array) -> Array:
        """Sum the subjects' shares by cluster."""
        return sum_by(self._cluster, shares, self._s.shape[1])

    def unit_gradients(self, e: Array) -> Array:
        within = self._summed(self._within.unit_gradients(e))
        return within - self._b[0] * (self._a[0] @ e)[:, None]

    def unit_leverages(self, root: Array) -> Array:
        within = self._summed(self._within.unit_leverages(root))
        return within - self._w[0] * ((self._a[0] @ root) ** 2).sum(1)

    def unit_products(self, chosen: Array) -> Array:
        subjects, place = chosen[self._cluster], np.cumsum(chosen) - 1
        within = self._within.unit_products(subjects)
        within = sum_by(place[self._cluster[subjects]], within, place[-1] + 1)
        return within - self._b[0, chosen, :, None] * self._a[0, chosen, None]

    def unit_scores(self, e: Array, unit_e: Array) -> Array:
        a, w, once = self._a[0], self._w[0], self._total_derivatives[0][0]
        a_r, s_r, first, second = once[..., :-1], once[..., -1], a @ e, (a * unit_e).sum(1)
        rest = w * (s_r * w * first * second - first * (a_r * unit_e).sum(-1) - second * (a_r @ e))
        rest = rest + self._summed(self._within.unit_scores(e, unit_e[self._cluster])).T
        return (np.vstack([self._g[0] ** 2 * first * second, rest]) - self._traces()[0]).T

    def unit_trace_products(self) -> Array:
        squares = self._trace_products()[0]
        squares[:, 1:, 1:] += self._summed(self._within.unit_trace_products())
        return squares
