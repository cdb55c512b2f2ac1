"""Adaptive Gauss-Hermite quadrature over one normal effect, or over two nested ones.

Everything runs on a batch of fits at once. Arrays are (rows or groups, fits, nodes), and effects
are in units of their SD.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from agreemod.data._types import Array
from agreemod.mixed.glmm._data import Groups, Rows
from agreemod.mixed.glmm._families import Family, Terms, mean_of


@cache
def _rule(n_nodes: int) -> tuple[Array, Array]:
    """Return nodes, and log weights for integrands that include the normal kernel."""
    nodes, weights = special.roots_hermitenorm(n_nodes)
    return nodes, np.log(weights / np.sqrt(2 * np.pi)) + nodes**2 / 2


def _average(values: Array, mass: Array) -> Array:
    return np.einsum("ibq,ibq->ib", values, mass)


def products(left: Array, weights: Array, right: Array) -> Array:
    """Sum ``weights * outer(left, right)`` over the first axis, for each fit in the second."""
    return (left * weights[..., None]).transpose(1, 2, 0) @ right.transpose(1, 0, 2)


class _Peak(NamedTuple):
    """Each group's most probable effect and its variance, and the rows' terms there."""

    mode: Array
    shrinkage: Array
    value: Array
    slope: Array
    information: Array

    @property
    def width(self) -> Array:
        """The prior's and the spread's part in Laplace's approximation of the log integral."""
        return (np.log(self.shrinkage) - self.mode**2) / 2


def _climb(
    groups: Groups, terms_at: Callable[[Array], Terms], eta: Array, sd: Array, y: Array, used: Array
) -> _Peak:
    """Climb to each group's mode, from a start that fits the total of its `used` rows."""
    seen = groups.total(y) + 0.5
    expected = groups.total(mean_of(eta) * used)
    ratio = np.log(seen / np.where(expected > 0, expected, seen))
    mode = ratio * sd * seen / (1 + sd**2 * seen)
    low, high = np.full(mode.shape, -np.inf), np.full(mode.shape, np.inf)
    reach = 2 / np.maximum(sd, 1e-100)
    for _ in range(100):
        terms = terms_at(eta + groups.expand(sd * mode))
        slope = sd * groups.total(terms.slope) - mode
        precision = 1 + sd**2 * np.maximum(-groups.total(terms.curvature), 0)
        step = np.clip(slope / precision, -reach, reach)
        moving = step**2 * precision > 1e-8
        low, high = np.where(slope > 0, mode, low), np.where(slope < 0, mode, high)
        # Newton's steps can cycle under a negative binomial, so keep them well inside a bracket.
        room = 0.7 * (high - low)
        mode = mode + np.where(moving, np.clip(step, -room, room), step)
        if not moving.any():
            break
    information = np.maximum(-terms.curvature, 0)
    shrinkage = 1 / (1 + sd**2 * groups.total(information))
    slope = terms.slope + terms.curvature * groups.expand(sd * step)
    return _Peak(mode, shrinkage, terms.value, slope, information)


def _peak(
    groups: Groups,
    family: Family,
    terms_at: Callable[[Array], Terms],
    y: Array,
    eta: Array,
    sd: Array,
) -> _Peak:
    climb = partial(_climb, groups, terms_at, eta, sd, y)
    found = climb(np.ones(1))
    if family.base == family or y.all():
        return found
    # Zeros are either low counts or extra ones, and each reading of them can have its own peak.
    other = climb(y > 0)
    higher = groups.total(other.value - found.value) + other.width > found.width
    masks = [higher] * 2 + [groups.expand(higher)] * 3
    return _Peak(*map(np.where, masks, other, found))


class Quadrature:
    """The integral over each group's effect, with its nodes placed around the mode.

    `y` and the `fixed` part of the log means are (rows, fits); `sds` and `extras` are
    (parameters, fits).

    Attributes
    ----------
    llf : (groups, fits)
        The log-likelihoods, less their constants.
    mass : (groups, fits, nodes)
        The posterior weight of each node.
    """

    def __init__(
        self,
        groups: Groups,
        family: Family,
        y: Array,
        fixed: Array,
        sds: Array,
        extras: Array,
        n_nodes: int,
    ) -> None:
        self._groups, self._family, self._y, self._sds, self._extras = (
            groups,
            family,
            y,
            sds,
            extras,
        )
        self._peak = peak = _peak(groups, family, self._terms_at, y, fixed, sds[0])
        standard, log_weights = _rule(n_nodes)
        self._nodes = nodes = peak.mode[..., None] + np.sqrt(peak.shrinkage)[..., None] * standard
        self._eta = fixed[..., None] + groups.expand(sds[0][:, None] * nodes)
        logs = self._at_nodes() - nodes**2 / 2 + log_weights
        top = logs[..., n_nodes // 2, None]
        if family.base != family:
            top = logs.max(2, keepdims=True)
        # Only a skewed or two-peaked posterior puts a node far above the mode's.
        mass = np.exp(np.minimum(logs - top, 600))
        area = mass @ np.ones(n_nodes)
        self.llf: Array = top[..., 0] + np.log(area * np.sqrt(peak.shrinkage))
        self.mass: Array = mass / area[..., None]

    def _terms_at(self, eta: Array) -> Terms:
        """Return the terms whose sums by group place the nodes."""
        return self._family.terms(self._y, eta, list(self._extras))

    def _at_nodes(self) -> Array:
        """Return each group's log-likelihood, given its effect at each node."""
        extras = list(self._extras[..., None])
        self._terms = self._family.terms(self._y[..., None], self._eta, extras)
        return self._groups.total(self._terms.value)

    @property
    def effects(self) -> Array:
        """Each group's most probable effect on the log scale."""
        return self._peak.mode * self._sds[0]

    def zero_chances(self) -> Array:
        """Return each row's chance of being zero, given its group's counts."""
        return _average(self._zeros_at_nodes(), self._groups.expand(self.mass))

    def row_average(self) -> Array:
        """Return each row's log mean, averaged over the nodes. With one node it is the mode."""
        return _average(self._eta_at_nodes(), self._groups.expand(self.mass))

    def _zeros_at_nodes(self) -> Array:
        return self._family.zero_probability(mean_of(self._eta), list(self._extras[..., None]))

    def _eta_at_nodes(self) -> Array:
        return self._eta

    def _given_effect(
        self, x: Array, lever: Array, weights: Array
    ) -> tuple[Array, list[Array], Array]:
        """Differentiate `_at_nodes` along the columns of `x`, along `lever`, and in later roots.

        Return its slope in a shift of the log means, its scores, and the lower triangle of the
        weighted sum of its Hessians.
        """
        groups, terms, p = self._groups, self._terms, x.shape[2]
        slope = groups.total(terms.slope)
        scores = [*(groups.total(terms.slope * x[..., [j]]) for j in range(p)), slope * lever]
        mass, levers, weights = map(groups.expand, (self.mass, lever * self.mass, weights))
        size = p + 1 + len(self._extras)
        hessian = np.zeros((weights.shape[1], size, size))

        def summed(values: Array, by: Array) -> Array:
            return weights * _average(values, by)

        hessian[:, :p, :p] = products(x, summed(terms.curvature, mass), x)
        hessian[:, p, :p] = np.einsum("ib,ibj->bj", summed(terms.curvature, levers), x)
        hessian[:, p, p] = summed(terms.curvature, groups.expand(lever**2 * self.mass)).sum(0)
        # From the log of each extra to its root.
        rates = 2 / np.sqrt(self._extras)
        for i, (own, cross) in enumerate(zip(terms.extra_slopes, terms.crosses, strict=True)):
            scores.append(groups.total(own) * rates[i][:, None])
            row = hessian[:, p + 1 + i]
            row[:, :p] = np.einsum("ib,ibj->bj", summed(cross, mass), x)
            row[:, p] = summed(cross, levers).sum(0)
            for j, second in enumerate(terms.extra_curvatures[i]):
                row[:, p + 1 + j] = rates[j] * summed(
                    second - own / 2 if i == j else second, mass
                ).sum(0)
            row *= rates[i][:, None]
        return slope, scores, hessian

    def derivatives(self, exog: Array, weights: Array) -> tuple[Array, Array]:
        """Return each group's score, and the weighted Hessian, by Louis's (1982) identities.

        `exog` is (rows, fits or 1, columns). The variable of integration is moved with theta so as
        to follow the posterior. The integral is the same, but terms the size of the counts no
        longer have to cancel.
        """
        groups, peak, u, mass = self._groups, self._peak, self._nodes, self.mass
        p, sd = exog.shape[2], self._sds[0]
        # The effect u moves by `drift` with the coefficients, and by `stretch * u` with the SD.
        drift = -(sd * peak.shrinkage)[..., None] * groups.total(peak.information[..., None] * exog)
        stretch = (-sd * peak.shrinkage * groups.total(peak.information))[..., None]
        x = exog + groups.expand(sd[:, None] * drift)
        slope, scores, hessian = self._given_effect(x, u * peak.shrinkage[..., None], weights)
        for j in range(p):
            scores[j] = scores[j] - u * drift[..., [j]]
        scores[p] = scores[p] + stretch * (1 - u**2)
        hessian[:, :p, :p] -= products(drift, weights, drift)
        along = _average(slope - stretch * u, mass)
        hessian[:, p, :p] += np.einsum("ib,ibj->bj", weights * along, drift)
        own = stretch * (2 * u * slope - stretch * (1 + u**2))
        hessian[:, p, p] += (weights * _average(own, mass)).sum(0)
        hessian = np.tril(hessian) + np.tril(hessian, -1).transpose(0, 2, 1)

        means = [_average(score, mass) for score in scores]
        root = np.sqrt(mass * weights[..., None])
        spread = np.empty((*hessian.shape[:2], len(u), u.shape[2]))
        for j, (score, mean) in enumerate(zip(scores, means, strict=True)):
            spread[:, j] = ((score - mean[..., None]) * root).transpose(1, 0, 2)
        spread = spread.reshape(*hessian.shape[:2], -1)
        return np.stack(means, axis=-1), hessian + spread @ spread.transpose(0, 2, 1)


class NestedQuadrature(Quadrature):
    """The integral over each subject's effect of the integrals over its cells' effects.

    The inner quadrature treats each pair of a fit and an outer node as a fit of its own.
    """

    _groups: Rows

    def _terms_at(self, eta: Array) -> Terms:
        """Spread each cell's integral, by Laplace's approximation, over its rows."""
        cells = self._groups.cells
        peak = _peak(cells, self._family, super()._terms_at, self._y, eta, self._sds[1])
        value = peak.value + cells.expand(peak.width / cells.sizes[:, None])
        return Terms(value, peak.slope, -peak.information * cells.expand(peak.shrinkage))

    def _by_node(self, values: Array) -> Array:
        """Split the inner quadrature's fits, on the second axis, into fits and nodes."""
        return values.reshape(len(values), *self._eta.shape[1:], *values.shape[2:])

    def _at_nodes(self) -> Array:
        rows, (n, _, n_nodes) = self._groups, self._eta.shape
        y, sds, extras = (v.repeat(n_nodes, 1) for v in (self._y, self._sds[1:], self._extras))
        fixed = self._eta.reshape(n, -1)
        self._inner = Quadrature(rows.cells, self._family, y, fixed, sds, extras, n_nodes)
        return self._by_node(rows.owners.total(self._inner.llf))

    def _zeros_at_nodes(self) -> Array:
        return self._by_node(self._inner.zero_chances())

    def _eta_at_nodes(self) -> Array:
        return self._by_node(self._inner.row_average())

    def _given_effect(
        self, x: Array, lever: Array, weights: Array
    ) -> tuple[Array, list[Array], Array]:
        rows, (n, n_fits, n_nodes) = self._groups, self._eta.shape
        columns = np.ones((n, n_fits, n_nodes, x.shape[2] + 2))
        columns[..., 1:-1], columns[..., -1] = x[:, :, None], rows.expand(lever)
        shares = rows.owners.expand((weights[..., None] * self.mass).reshape(len(lever), -1))
        scores, hessian = self._inner.derivatives(columns.reshape(n, n_fits * n_nodes, -1), shares)
        slope, *others = np.moveaxis(self._by_node(rows.owners.total(scores)), -1, 0)
        return slope, others, self._by_node(hessian[None])[0].sum(1)[:, 1:, 1:]
