"""Maximum likelihood for a batch of count mixed models, by Newton's method."""

from dataclasses import dataclass, fields

import numpy as np

from agreemod.data._types import Array
from agreemod.mixed.glmm._families import POISSON, Family
from agreemod.mixed.glmm._likelihood import Batch, evaluate

# Each rule is checked against the next. Only sparse counts with a large variance need the last.
NODES = (7, 15, 31, 63, 127, 255)
_MAX_STEPS = 100
_MAX_HALVINGS = 12
# Squared distances from the maximum, in standard errors.
_CONVERGED = 1e-9
_SAME_RULE = 1e-4
_AT_ZERO = 1e-7
# A log mean with a larger variance than this is on its way to minus infinity.
_UNDETERMINED = 1e5
# In small studies a second maximum can put most of the variation down to dispersion.
_FEW_SUBJECTS = 300


@dataclass
class Estimates:
    """A batch of fits. `cov` is that of the coefficients; `llf` lacks the batch's constant."""

    theta: Array
    cov: Array
    converged: Array
    llf: Array

    def put(self, fits: Array, other: "Estimates", chosen: Array | slice = slice(None)) -> None:
        """Replace some fits by those of another batch."""
        for field in fields(self):
            getattr(self, field.name)[fits] = getattr(other, field.name)[chosen]


def floors(batch: Batch, family: Family) -> Array:
    """Return roots too small to matter, yet large enough for their derivatives to have digits."""
    largest = np.sqrt(batch.y.max(0) + 1)
    least = np.column_stack([1e-5 / largest, 1e-4 / largest ** (family.power == 2)])
    return least[:, : family.n_variances]


def inverse(information: Array) -> tuple[Array, Array]:
    """Invert symmetric matrices with their eigenvalues made positive; say which already were."""
    scale = np.sqrt(np.maximum(abs(np.einsum("bii->bi", information)), 1e-30))
    outer = scale[:, :, None] * scale[:, None]
    values, vectors = np.linalg.eigh(np.nan_to_num(information / outer, posinf=0, neginf=0))
    scaled = vectors / np.maximum(abs(values), 1e-15)[:, None]
    return scaled @ vectors.transpose(0, 2, 1) / outer, values[:, 0] > 0


def determined(cov: Array) -> Array:
    """Tell which fits have finite coefficients, from their covariance."""
    return np.einsum("bii->b", cov) < _UNDETERMINED


def starting_values(batch: Batch, family: Family) -> Array:
    """Start from least squares on the log counts."""
    data, rows = batch.data, batch.data.whole
    logs = np.log(batch.y + 0.5) - rows.offset[:, None]
    coefficients = logs.T @ rows.exog / data.nobs
    residuals = logs - rows.exog @ coefficients.T
    means = rows.total(residuals) / rows.sizes[:, None]
    typical = np.exp(np.log(batch.y + 0.5).mean(0))
    roots = [np.sqrt((means**2).mean(0) + 0.1 / typical)]
    if family.power is not None:
        within = ((residuals - rows.expand(means)) ** 2).sum(0) / (data.nobs - data.n_subjects)
        excess = np.maximum(within - 1 / typical, 0.5 / typical)
        roots.append(np.sqrt(excess * typical ** (2 - family.power)))
    return np.column_stack([coefficients, *roots])


class _Climb:
    """The state of Newton's method under one quadrature rule."""

    def __init__(self, batch: Batch, family: Family, theta: Array, n_nodes: int) -> None:
        self.batch, self.family, self.n_nodes = batch, family, n_nodes
        self.width, self.floor = batch.data.width, floors(batch, family)
        everyone = np.arange(len(batch))
        self.theta = self._allowed(theta, everyone)
        self.state = self._assess(self.theta, everyone)
        self.first_llf, self.first_distance = self.state[0].copy(), self.state[1].copy()

    def _allowed(self, theta: Array, fits: Array) -> Array:
        # The likelihood is even in each root.
        roots = np.maximum(abs(theta[:, self.width :]), self.floor[fits])
        return np.column_stack([theta[:, : self.width], roots])

    def _assess(self, theta: Array, fits: Array) -> list[Array]:
        """Return the llf, the squared distance to go, the step, the covariance and concavity."""
        batch = self.batch if len(fits) == len(self.batch) else self.batch.take(fits)
        llf, score, hessian = evaluate(batch, self.family, theta, self.n_nodes)
        held = np.zeros(theta.shape, bool)
        roots = slice(self.width, None)
        held[:, roots] = (theta[:, roots] <= self.floor[fits]) & (score[:, roots] <= 0)
        score[held] = 0
        fixed = held[:, :, None] | held[:, None]
        cov, concave = inverse(np.where(fixed, np.eye(theta.shape[1]), -hessian))
        cov[fixed] = 0
        step = np.einsum("bij,bj->bi", cov, score)
        return [llf, (step * score).sum(1), step, cov, concave]

    def _done(self) -> Array:
        _, distance, _, _, concave = self.state
        return (distance < _CONVERGED) & concave

    def _advance(self, fits: Array) -> Array:
        """Take a step, halved until it helps. Return the fits for which none does."""
        llf, distance, step, _, concave = self.state
        # No step moves the log means by more than 2, triples a root or turns it into its negative.
        by_means = np.linalg.norm(step[fits, : self.width], axis=1) / 2
        growth = step[fits, self.width :] / self.theta[fits, self.width :]
        by_roots = np.maximum(growth / 2, -growth / np.where(concave[fits, None], 1.2, 0.6)).max(1)
        move = step[fits] / np.maximum(np.maximum(by_means, by_roots), 1)[:, None]
        for _ in range(_MAX_HALVINGS):
            theta = self._allowed(self.theta[fits] + move, fits)
            trial = self._assess(theta, fits)
            # Near the maximum, quadrature and rounding errors outweigh the gain.
            nearer = (distance[fits] < 1) & (trial[1] < distance[fits] / 2) & trial[4]
            slack = np.where(nearer, 0.1, 1e-11) + 1e-13 * abs(llf[fits])
            better = trial[0] >= llf[fits] - slack
            for old, new in zip([self.theta, *self.state], [theta, *trial], strict=True):
                old[fits[better]] = new[better]
            fits, move = fits[~better], move[~better] / 2
            if not len(fits):
                break
        return fits

    def run(self) -> Estimates:
        """Climb until every fit has converged or is stuck."""
        stuck = np.zeros(len(self.theta), bool)
        for _ in range(_MAX_STEPS):
            fits = np.flatnonzero(~self._done() & ~stuck)
            if not len(fits):
                break
            stuck[self._advance(fits)] = True
        (llf, _, step, cov, _), done, p = self.state, self._done(), self.width
        theta = self.theta + step * done[:, None]
        roots, variance = abs(theta[:, p:]), np.einsum("bii->bi", cov)[:, p:]
        theta[:, p:] = np.where((roots <= self.floor) | (roots**2 < _AT_ZERO * variance), 0, roots)
        return Estimates(theta, cov[:, :p, :p], done, llf)


def _refine(batch: Batch, family: Family, start: Array, n_nodes: int) -> Estimates:
    """Fit with one rule, and try finer ones wherever that fails."""
    found = _Climb(batch, family, start, n_nodes).run()
    for finer in (n for n in NODES if n > n_nodes):
        again = np.flatnonzero(~found.converged & determined(found.cov))
        if len(again):
            found.put(again, _Climb(batch.take(again), family, found.theta[again], finer).run())
    return found


def _prefer_poisson(found: Estimates, plain: Estimates) -> None:
    """Take the Poisson limit where it is as high: it can be a second maximum."""
    limit = (plain.llf > found.llf - 1e-8) | (found.converged & (found.theta[:, -1] == 0))
    limit &= plain.converged
    plain.theta = np.column_stack([plain.theta, np.zeros(len(limit))])
    found.put(limit, plain, limit)


def maximise(batch: Batch, family: Family, n_nodes: int, near: Array | None = None) -> Estimates:
    """Fit every data set of a batch; `near` is a theta that they should be close to."""
    start = starting_values(batch, family)
    if near is not None and near[batch.data.width :].all():
        start[:] = near
    found = _refine(batch, family, start, n_nodes)
    if family.power is not None:
        _prefer_poisson(found, maximise(batch, POISSON, n_nodes))
    found.converged &= determined(found.cov)
    return found


def _sharpen(batch: Batch, family: Family, start: Array) -> tuple[Estimates, int]:
    """Fit one data set with ever more nodes; also return the number that sufficed."""
    found, enough = _Climb(batch, family, start, NODES[0]).run(), NODES[0]
    for n_nodes in NODES[1:]:
        climb = _Climb(batch, family, found.theta, n_nodes)
        coarse, found = found, climb.run()
        gain = abs(climb.first_llf[0] - coarse.llf[0])
        if climb.first_distance[0] < _SAME_RULE and gain < 1e-2 + 1e-12 * abs(coarse.llf[0]):
            break
        enough = n_nodes
    return found, enough


def maximise_accurately(batch: Batch, family: Family) -> tuple[Estimates, int]:
    """Fit one data set, and find how many nodes it needs."""
    start = starting_values(batch, family)
    found, enough = _sharpen(batch, family, start)
    if family.power is not None:
        if batch.data.n_subjects <= _FEW_SUBJECTS:
            start[:, -2:] *= [0.1, 3]
            other, needed = _sharpen(batch, family, start)
            if other.converged[0] and (
                other.llf[0] > found.llf[0] + 1e-4 or not found.converged[0]
            ):
                found, enough = other, needed
        plain, needed = maximise_accurately(batch, POISSON)
        _prefer_poisson(found, plain)
        enough = enough if found.theta[0, -1] else max(enough, needed)
    found.converged &= determined(found.cov)
    return found, enough
