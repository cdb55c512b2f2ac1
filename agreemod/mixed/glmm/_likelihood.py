"""The likelihood of counts with a normal subject effect, by adaptive Gauss-Hermite quadrature.

Everything runs on a batch of fits at once. Arrays are (rows or subjects, fits, nodes). A fit's
``theta`` is its coefficients, the subject SD and, if the family has one, the dispersion's root:
in those roots a variance of zero is an ordinary stationary point.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse, special

from agreemod.data._design import triangle
from agreemod.data._types import Array
from agreemod.mixed.glmm._families import Family, Terms, mean_of, saturated

# Blocks of about this many rows stay in the processor's cache, so time is linear in the rows.
_BLOCK = 4096


@dataclass(frozen=True)
class Rows:
    """A run of rows that holds whole subjects, in order."""

    exog: Array
    offset: Array
    codes: Array
    rows: slice
    subjects: slice

    @cached_property
    def _adder(self) -> sparse.csr_matrix:
        n = len(self.codes)
        return sparse.csr_matrix((np.ones(n), np.arange(n), np.append(0, self.sizes.cumsum())))

    @cached_property
    def sizes(self) -> Array:
        """The number of rows of each subject."""
        return np.bincount(self.codes)

    def total(self, values: Array) -> Array:
        """Sum the first axis by subject."""
        return (self._adder @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    def expand(self, values: Array) -> Array:
        """Repeat each subject's values for its rows."""
        return values.take(self.codes, axis=0)

    def linear(self, coefficients: Array) -> Array:
        """Return the fixed part of the log means, as (rows, fits)."""
        return self.exog @ coefficients.T + self.offset[:, None]


class CountData:
    """Counts and their design, in an order that does not depend on the caller's.

    The design is made orthogonal: the caller's coefficients are ``basis @ coefficients``.
    """

    def __init__(self, y: Array, exog: Array, offset: Array, subject: Array) -> None:
        self.order = np.lexsort((y, offset, *exog.T, subject))
        self.y, exog = y[self.order], exog[self.order]
        self.n_subjects, (self.nobs, self.width) = int(subject.max()) + 1, exog.shape
        upper = triangle(exog) / np.sqrt(self.nobs)
        self.basis = linalg.solve_triangular(upper, np.eye(self.width))
        exog, offset, codes = exog @ self.basis, offset[self.order], subject[self.order]
        self.whole = Rows(exog, offset, codes, slice(None), slice(None))
        firsts = np.append(np.unique(codes[::_BLOCK]), self.n_subjects)
        self.blocks = [
            Rows(exog[a:b], offset[a:b], codes[a:b] - i, slice(a, b), slice(i, j))
            for (i, j), (a, b) in zip(
                pairwise(firsts), pairwise(np.searchsorted(codes, firsts)), strict=True
            )
        ]

    def restore(self, values: Array) -> Array:
        """Put row-level values back in the caller's order."""
        restored = np.empty_like(values)
        restored[self.order] = values
        return restored

    @cached_property
    def strata(self) -> tuple[Array, Array]:
        """The sizes of the between- and within-subject strata, and their residual df."""
        rows = self.whole
        within = rows.exog - rows.expand(rows.total(rows.exog) / rows.sizes[:, None])
        rank = int((np.linalg.eigvalsh(within.T @ within / self.nobs) > 1e-10).sum())
        sizes = np.array([self.n_subjects, self.nobs - self.n_subjects])
        return sizes, sizes - [self.width - rank, rank]


@dataclass(frozen=True)
class Batch:
    """Data sets with one design: counts as (rows, fits), subject weights as (subjects, fits)."""

    data: CountData
    y: Array
    weights: Array

    @classmethod
    def of(cls, data: CountData, y: Array | None = None, weights: Array | None = None) -> "Batch":
        """Vary the observed data's counts or weights; with neither, a batch of one."""
        y = data.y[:, None] if y is None else y
        weights = np.ones((data.n_subjects, 1)) if weights is None else weights
        size = max(y.shape[1], weights.shape[1])
        return cls(data, *(np.broadcast_to(v, (len(v), size)) for v in (y, weights)))

    def __len__(self) -> int:
        return self.y.shape[1]

    def take(self, fits: Array) -> "Batch":
        """Keep some of the data sets."""
        return Batch(self.data, self.y[:, fits], self.weights[:, fits])

    def constant(self) -> Array:
        """Return the part of each log-likelihood that no parameter changes."""
        return (self.data.whole.total(saturated(self.y)) * self.weights).sum(0)


@cache
def _rule(n_nodes: int) -> tuple[Array, Array]:
    """Return nodes, and log weights for integrands that include the normal kernel."""
    nodes, weights = special.roots_hermitenorm(n_nodes)
    return nodes, np.log(weights / np.sqrt(2 * np.pi)) + nodes**2 / 2


def _modes(
    rows: Rows, family: Family, y: Array, eta: Array, sd: Array, dispersion: Array
) -> tuple[Array, Array]:
    """Find each subject's most probable effect, in SDs, and its rows' information there."""
    seen = rows.total(y) + 0.5
    ratio = np.log(seen / rows.total(mean_of(eta)))
    mode = ratio * sd * seen / (1 + sd**2 * seen)
    low, high = np.full(mode.shape, -np.inf), np.full(mode.shape, np.inf)
    reach = 2 / np.maximum(sd, 1e-100)
    for _ in range(100):
        terms = family.terms(y, eta + rows.expand(sd * mode), dispersion)
        slope = sd * rows.total(terms.slope) - mode
        precision = 1 + sd**2 * np.maximum(-rows.total(terms.curvature), 0)
        step = np.clip(slope / precision, -reach, reach)
        moving = step**2 * precision > 1e-8
        low, high = np.where(slope > 0, mode, low), np.where(slope < 0, mode, high)
        if not moving.any():
            mode = mode + step
            break
        # Newton's steps can cycle under a negative binomial, so keep them well inside a bracket.
        room = 0.7 * (high - low)
        mode = mode + np.where(moving, np.clip(step, -room, room), step)
    return mode, np.maximum(-terms.curvature, 0)


class Posterior(NamedTuple):
    """The quadrature of a block of subjects."""

    llf: Array
    nodes: Array
    mass: Array
    terms: Terms
    eta: Array
    mode: Array
    information: Array
    shrinkage: Array


def split(theta: Array, width: int) -> tuple[Array, Array, Array]:
    """Return a batch's coefficients, subject SDs and dispersions."""
    return theta[:, :width], theta[:, width], (theta[:, width + 1 :] ** 2).sum(1)


def posteriors(
    batch: Batch, family: Family, theta: Array, n_nodes: int
) -> Iterator[tuple[Rows, Posterior]]:
    """Place the nodes around each subject's mode, a block at a time."""
    coefficients, sd, dispersion = split(theta, batch.data.width)
    standard, log_weights = _rule(n_nodes)
    for rows in batch.data.blocks:
        y, fixed = batch.y[rows.rows], rows.linear(coefficients)
        mode, information = _modes(rows, family, y, fixed, sd, dispersion)
        shrinkage = 1 / (1 + sd**2 * rows.total(information))
        nodes = mode[..., None] + np.sqrt(shrinkage)[..., None] * standard
        eta = fixed[..., None] + rows.expand(sd[:, None] * nodes)
        terms = family.terms(y[..., None], eta, dispersion[:, None])
        logs = rows.total(terms.value) - nodes**2 / 2 + log_weights
        top = logs[..., n_nodes // 2, None]
        # Only a skewed or two-peaked posterior puts a node far above the mode's.
        mass = np.exp(np.minimum(logs - top, 600))
        area = mass @ np.ones(n_nodes)
        llf = top[..., 0] + np.log(area * np.sqrt(shrinkage))
        mass /= area[..., None]
        yield rows, Posterior(llf, nodes, mass, terms, eta, mode, information, shrinkage)


def _average(values: Array, mass: Array) -> Array:
    return np.einsum("ibq,ibq->ib", values, mass)


def products(left: Array, weights: Array, right: Array) -> Array:
    """Sum ``weights * outer(left, right)`` over the first axis, for each fit in the second."""
    return (left * weights[..., None]).transpose(1, 2, 0) @ right.transpose(1, 0, 2)


def derivatives(rows: Rows, post: Posterior, theta: Array, weights: Array) -> tuple[Array, Array]:
    """Return each subject's score, and the block's Hessian, by Louis's (1982) identities.

    The variable of integration is moved with theta so as to follow the posterior. The integral
    is the same, but terms the size of the counts no longer have to cancel.
    """
    p, terms, u, mass = rows.exog.shape[1], post.terms, post.nodes, post.mass
    sd, shrinkage = theta[:, p], post.shrinkage
    # The effect u moves by `drift` with the coefficients, and by `stretch * u` with the SD.
    pull = rows.total(post.information[..., None] * rows.exog[:, None])
    drift = -(sd * shrinkage)[..., None] * pull
    stretch = -sd * shrinkage * rows.total(post.information)
    x = rows.exog[:, None] + rows.expand(sd[:, None] * drift)
    slope, lever = rows.total(terms.slope), u * shrinkage[..., None]
    scores = [rows.total(terms.slope * x[..., [j]]) - u * drift[..., [j]] for j in range(p)]
    scores.append(slope * lever + stretch[..., None] * (1 - u**2))

    row_mass, row_lever, row_weights = map(rows.expand, (mass, lever * mass, weights))
    hessian = np.zeros((*theta.shape, theta.shape[1]))
    hessian[:, :p, :p] = products(x, row_weights * _average(terms.curvature, row_mass), x)
    hessian[:, :p, :p] -= products(drift, weights, drift)
    along = _average(slope - stretch[..., None] * u, mass)
    hessian[:, p, :p] = np.einsum("ib,ibj->bj", weights * along, drift) + np.einsum(
        "ib,ibj->bj", row_weights * _average(terms.curvature, row_lever), x
    )
    own = rows.total(terms.curvature) * lever**2
    own += stretch[..., None] * (2 * u * slope - stretch[..., None] * (1 + u**2))
    hessian[:, p, p] = (weights * _average(own, mass)).sum(0)
    if terms.cross is not None:
        # From the log of the dispersion to its root.
        rate = 2 / theta[:, -1]
        scores.append(rows.total(terms.dispersion_slope) * rate[:, None])
        cross = row_weights * _average(terms.cross, row_mass)
        hessian[:, -1, :p] = rate[:, None] * np.einsum("ib,ibj->bj", cross, x)
        hessian[:, -1, p] = rate * (row_weights * _average(terms.cross, row_lever)).sum(0)
        own = terms.dispersion_curvature - terms.dispersion_slope / 2
        hessian[:, -1, -1] = rate**2 * (row_weights * _average(own, row_mass)).sum(0)
    hessian = np.tril(hessian) + np.tril(hessian, -1).transpose(0, 2, 1)

    means = [_average(score, mass) for score in scores]
    root = np.sqrt(mass * weights[..., None])
    spread = np.empty((*theta.shape, len(u), u.shape[2]))
    for j, (score, mean) in enumerate(zip(scores, means, strict=True)):
        spread[:, j] = ((score - mean[..., None]) * root).transpose(1, 0, 2)
    spread = spread.reshape(*theta.shape, -1)
    return np.stack(means, axis=-1), hessian + spread @ spread.transpose(0, 2, 1)


def evaluate(
    batch: Batch, family: Family, theta: Array, n_nodes: int
) -> tuple[Array, Array, Array]:
    """Return each fit's log-likelihood less its constant, its score and its Hessian."""
    llf, score = np.zeros(len(theta)), np.zeros(theta.shape)
    hessian = np.zeros((*theta.shape, theta.shape[1]))
    for rows, post in posteriors(batch, family, theta, n_nodes):
        weights = batch.weights[rows.subjects]
        scores, part = derivatives(rows, post, theta, weights)
        llf += (weights * post.llf).sum(0)
        score += np.einsum("ib,ibj->bj", weights, scores)
        hessian += part
    return llf, score, hessian


def predicted_effects(batch: Batch, family: Family, theta: Array) -> Array:
    """Return each subject's most probable effect, as (subjects, fits)."""
    modes = [post.mode for _, post in posteriors(batch, family, theta, 1)]
    return np.concatenate(modes) * theta[:, batch.data.width]
