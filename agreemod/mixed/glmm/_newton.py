"""Maximum likelihood for a batch of count mixed models, by Newton's method."""

from dataclasses import dataclass, fields, replace

import numpy as np

from agreemod.data._types import Array
from agreemod.mixed.glmm._data import Batch
from agreemod.mixed.glmm._likelihood import evaluate
from agreemod.mixed.glmm._structure import CountStructure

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


def _log_counts(batch: Batch, structure: CountStructure) -> Array:
    """Take logs. Where zeros may be extra, those among large counts get their subject's level."""
    logs, family, rows = np.log(batch.y + 0.5), structure.family, batch.data.whole
    if family.base == family:
        return logs
    seen = 1.0 * (batch.y > 0)
    overall = (logs * seen).sum(0) / np.maximum(seen.sum(0), 1)
    level = rows.expand((rows.total(logs * seen) + 0.01 * overall) / (rows.total(seen) + 0.01))
    return logs + (1 - seen) * (level - logs) * -np.expm1(-np.exp(level) / 4)


def starting_values(batch: Batch, structure: CountStructure) -> Array:
    """Start from least squares on the log counts."""
    data, rows, logs = batch.data, batch.data.whole, _log_counts(batch, structure)
    typical, logs = np.exp(logs.mean(0)), logs - rows.offset[:, None]
    coefficients = logs.T @ rows.exog / data.nobs
    residuals, squares = logs - rows.exog @ coefficients.T, []
    for groups in (rows, rows.cells) if structure.interaction else (rows,):
        means = groups.total(residuals) / groups.sizes[:, None]
        squares.append((means**2).mean(0) + 0.1 / typical)
        residuals = residuals - groups.expand(means)
    within = (residuals**2).sum(0) / max(data.nobs - len(means), 1)
    excess = np.maximum(within - 1 / typical, 0.5 / typical)
    squares += structure.family.starts(batch.y, typical, excess)
    return np.column_stack([coefficients, *np.sqrt(squares)])


class _Climb:
    """The state of Newton's method under one quadrature rule."""

    def __init__(self, batch: Batch, structure: CountStructure, theta: Array, n_nodes: int) -> None:
        self.batch, self.structure, self.n_nodes = batch, structure, n_nodes
        self.width, self.floor = batch.data.width, structure.floors(batch.y)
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
        llf, score, hessian = evaluate(batch, self.structure, theta, self.n_nodes)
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


def _refine(batch: Batch, structure: CountStructure, start: Array, n_nodes: int) -> Estimates:
    """Fit with one rule, and try finer ones wherever that fails."""
    found = _Climb(batch, structure, start, n_nodes).run()
    for finer in (n for n in structure.rules if n > n_nodes):
        for fits in _portions(np.flatnonzero(~found.converged & determined(found.cov)), finer):
            found.put(fits, _Climb(batch.take(fits), structure, found.theta[fits], finer).run())
    return found


def _portions(fits: Array, n_nodes: int) -> list[Array]:
    """Split fits so that a fine rule does not need much more memory than a coarse one."""
    size = max(1, 4000 // n_nodes**2)
    return [fits[start : start + size] for start in range(0, len(fits), size)]


def _prefer_limit(found: Estimates, plain: Estimates, position: int) -> Array:
    """Take the fits without one parameter where they are as high: they can be a second maximum."""
    limit = (plain.llf > found.llf - 1e-8) | (found.converged & (found.theta[:, position] == 0))
    limit &= plain.converged & (plain.llf > found.llf - 0.1)
    found.put(limit, replace(plain, theta=np.insert(plain.theta, position, 0, axis=1)), limit)
    return limit


def maximise(
    batch: Batch, structure: CountStructure, n_nodes: int, near: Array | None = None
) -> Estimates:
    """Fit every data set of a batch; `near` is a theta that they should be close to."""
    start, p = starting_values(batch, structure), batch.data.width
    if near is not None and near[p:].all():
        start[:] = near
    found = _refine(batch, structure, start, n_nodes)
    if "dispersion" in structure.names:
        plain = maximise(batch, structure.without("dispersion"), n_nodes)
        _prefer_limit(found, plain, p + structure.names.index("dispersion"))
    found.converged &= determined(found.cov)
    return found


def _sharpen(batch: Batch, structure: CountStructure, start: Array) -> tuple[Estimates, int]:
    """Fit one data set with ever more nodes; also return the number that sufficed."""
    enough, *finer = structure.rules
    found = _Climb(batch, structure, start, enough).run()
    for n_nodes in finer:
        climb = _Climb(batch, structure, found.theta, n_nodes)
        coarse, found = found, climb.run()
        gain = abs(climb.first_llf[0] - coarse.llf[0])
        if climb.first_distance[0] < _SAME_RULE and gain < 1e-2 + 1e-12 * abs(coarse.llf[0]):
            break
        enough = n_nodes
    return found, enough


class Maxima:
    """The maxima of one data set under any structure, each found once."""

    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self._found: dict[CountStructure, tuple[Estimates, int]] = {}

    def __getitem__(self, structure: CountStructure) -> tuple[Estimates, int]:
        """Return a structure's fit, and the nodes that it needs."""
        if structure not in self._found:
            self._found[structure] = self._search(structure)
        return self._found[structure]

    def _better(
        self, structure: CountStructure, start: Array, best: tuple[Estimates, int]
    ) -> tuple[Estimates, int]:
        found, (other, needed) = best[0], _sharpen(self._batch, structure, start)
        higher = other.llf[0] > found.llf[0] + 1e-4 or not found.converged[0]
        return (other, needed) if other.converged[0] and higher else best

    def _search(self, structure: CountStructure) -> tuple[Estimates, int]:
        batch, p = self._batch, self._batch.data.width
        start = starting_values(batch, structure)
        best = _sharpen(batch, structure, start)
        if structure.family.extras and batch.data.n_subjects <= _FEW_SUBJECTS:
            # Put most of the variation down to the family.
            roots = np.where(np.arange(len(structure.names)) < structure.n_effects, 0.1, 3)
            best = self._better(structure, start * np.append(np.ones(p), roots), best)
        for position, name in enumerate(structure.names[1:], p + 1):
            plain, needed = self[structure.without(name)]
            if plain.llf[0] > best[0].llf[0] + 1e-2:
                nearby = np.insert(plain.theta, position, 0, axis=1)
                best = self._better(structure, np.where(nearby == 0, start / 10, nearby), best)
            if _prefer_limit(best[0], plain, position)[0]:
                best = best[0], max(best[1], min(needed, structure.rules[-1]))
        best[0].converged &= determined(best[0].cov)
        return best
