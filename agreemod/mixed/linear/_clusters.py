"""A random effect for each cluster, laid on the subjects' moments (Sherman and Morrison).

With W the inverse covariance without it, u = W 1, s = 1'u and g = 1 / (1 + var s), a cluster's
inverse covariance is W - var g u u'. So no matrix grows with the size of the clusters.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agreemod.data._types import Array
from agreemod.mixed.covariance._codes import sum_by
from agreemod.mixed.linear._moments import Slopes, SubjectMoments, SubjectSums, pick


@dataclass(frozen=True)
class ClusterSums:
    """The subjects' sums, with each subject's cluster and (batch, clusters) weights."""

    within: SubjectSums
    cluster: Array
    weights: Array

    def take(self, resamples: Array) -> "ClusterSums":
        return ClusterSums(self.within.take(resamples), self.cluster, pick(self.weights, resamples))

    def gram(self) -> Array:
        return self.within.gram()

    def at(self, theta: Array) -> "ClusterMoments":
        return ClusterMoments(self, self.within.at(theta[:, 1:]), theta[:, :1])


def _outer(weights: Array, left: Array, right: Array) -> Array:
    """Sum the clusters' outer products."""
    return (left * weights[..., None]).swapaxes(-1, -2) @ right


def _bordered(corner: Array, edge: Array, rest: Array) -> Array:
    """Put the cluster's row and column before those of the other parameters."""
    first = np.concatenate([corner[..., None], edge], axis=-1)[..., None, :]
    return np.concatenate([first, np.concatenate([edge[..., None], rest], axis=-1)], axis=-2)


class ClusterMoments:
    """Clusters at a batch of theta; see `Moments`."""

    def __init__(self, sums: ClusterSums, within: SubjectMoments, variance: Array) -> None:
        self._within, self._cluster, self._weights = within, sums.cluster, sums.weights
        totals = within.cluster_products()
        self._a, self._s = totals[..., :-1], totals[..., -1]
        self._g = 1 / (1 + variance * self._s)
        self._w = variance * self._g
        # The clusters' predicted effects, for each column of Z.
        self._b = self._w[..., None] * self._a
        self.products = within.products - _outer(sums.weights, self._b, self._a)
        self.logdet = within.logdet - (sums.weights * np.log(self._g)).sum(1)

    @cached_property
    def _moved(self) -> tuple[Array, Array]:
        return self._within.cluster_slopes()

    def _squares(self) -> Array:
        """Return what each cluster adds to tr(W D_r W D_s): (batch, clusters, m, m)."""
        s_r, s_rs = (np.moveaxis(part[..., -1], -1, 1) for part in self._moved)
        g, w = self._g[..., None], self._w[..., None, None]
        rest = w**2 * s_r[..., None] * s_r[..., None, :] - 2 * w * s_rs
        return _bordered((self._g * self._s) ** 2, g**2 * s_r, rest)

    def _traces(self) -> Array:
        """Return what each cluster adds to tr(W D_r): (batch, m, clusters)."""
        own = (self._g * self._s)[:, None]
        return np.concatenate([own, -self._w[:, None] * self._moved[0][..., -1]], axis=1)

    def slopes(self, forms: Array, reml: bool) -> Slopes:
        # The bend only speeds convergence, and the clusters' share of it is slight.
        own, k = self._within.slopes(forms, reml), self._weights
        (a, b), (g, w), (once, twice) = (self._a, self._b), (self._g, self._w), self._moved
        a_r, s_r, a_rs, s_rs = once[..., :-1], once[..., -1], twice[..., :-1], twice[..., -1]
        centred = a_r - s_r[..., None] * b[:, None]
        inner = own.inner - _outer(k[:, None], b[:, None], centred)
        inner = inner - _outer(k[:, None], a_r, b[:, None])
        inner = np.concatenate([_outer(k * g**2, a, a)[:, None], inner], axis=1)
        trace = (self._traces() * k[:, None]).sum(-1)
        trace[:, 1:] += own.trace
        squares = (self._squares() * k[..., None, None]).sum(1)
        squares[:, 1:, 1:] += own.squares
        through, (size, m) = [], a_r.shape[:2]
        for f in (0, 1):
            fa, form = a @ forms[:, f], forms[:, f, None]
            fb = fa * (k * w)[..., None]
            cross = (a_rs.reshape(size, m * m, -1) @ fb.reshape(size, -1, 1)).reshape(size, m, m)
            rest = own.through[:, f] - cross - cross.swapaxes(1, 2)
            rest = rest + (s_rs * (fb * b).sum(-1)[:, None, None]).sum(-1)
            left = (centred @ form * (k * w)[:, None, :, None]).reshape(size, m, -1)
            rest = rest - left @ centred.reshape(size, m, -1).swapaxes(1, 2)
            edge = (centred * (fa * (k * g**2)[..., None])[:, None]).sum((2, 3))
            corner = (k * g**3 * self._s * (fa * a).sum(-1)).sum(1)
            through.append(_bordered(corner, edge, rest))
        return Slopes(inner, trace, squares, np.stack(through, axis=1), own.bend)

    # Each cluster's share.

    def _summed(self, shares: Array) -> Array:
        return sum_by(self._cluster, shares, self._s.shape[1])

    def unit_gradients(self, e: Array) -> Array:
        own = self._summed(self._within.unit_gradients(e))
        return own - self._b[0] * (self._a[0] @ e)[:, None]

    def unit_leverages(self, root: Array) -> Array:
        own = self._summed(self._within.unit_leverages(root))
        return own - self._w[0] * ((self._a[0] @ root) ** 2).sum(1)

    def unit_products(self, chosen: Array) -> Array:
        subjects, place = chosen[self._cluster], np.cumsum(chosen) - 1
        own = self._within.unit_products(subjects)
        own = sum_by(place[self._cluster[subjects]], own, place[-1] + 1)
        return own - self._b[0, chosen, :, None] * self._a[0, chosen, None]

    def unit_scores(self, e: Array, own: Array) -> Array:
        a, w, once = self._a[0], self._w[0], self._moved[0][0]
        a_r, s_r, first, second = once[..., :-1], once[..., -1], a @ e, (a * own).sum(1)
        rest = w * (s_r * w * first * second - first * (a_r * own).sum(-1) - second * (a_r @ e))
        rest = rest + self._summed(self._within.unit_scores(e, own[self._cluster])).T
        return (np.vstack([self._g[0] ** 2 * first * second, rest]) - self._traces()[0]).T

    def unit_squares(self) -> Array:
        squares = self._squares()[0]
        squares[:, 1:, 1:] += self._summed(self._within.unit_squares())
        return squares
