"""Maximum likelihood for a batch of generalized linear mixed models, by Newton's method."""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from agreemod.data._types import Array
from agreemod.mixed.glmm._count_families import DISPERSION
from agreemod.mixed.glmm._data import ResponseBatch
from agreemod.mixed.glmm._families import Link
from agreemod.mixed.glmm._likelihood import (
    STEEP_SD,
    STEP_NODES,
    GLMMStructure,
    evaluate,
    subject_derivatives,
)

_MAX_STEPS = 100
_MAX_HALVINGS = 12
# These three are squared distances, in standard errors.
_CONVERGED = 1e-9
_SAME_RULE = 1e-4
_AT_ZERO = 1e-7
# A check needs a maximum only to within this squared distance, and its height to within half that.
_NEAR_ENOUGH = 0.05
# In small studies a second maximum can put most of the variation down to dispersion.
_FEW_SUBJECTS = 300
# Under a bounded link, a subject SD beyond this is on its way to infinity. So is one that goes
# with a gap this wide between the linear predictors of each subject's positives and negatives.
_LARGEST_SD, _WIDEST_GAP = 1e5, 6.0


@dataclass
class BatchFit:
    """A batch of fits. `cov` is that of the coefficients; `llf` lacks the batch's constant."""

    theta: Array
    cov: Array
    converged: Array
    llf: Array

    def put(self, fits: Array, other: "BatchFit", chosen: Array | slice = slice(None)) -> None:
        """Replace some fits by those of another batch."""
        for field in fields(self):
            getattr(self, field.name)[fits] = getattr(other, field.name)[chosen]


def positive_inverse(information: Array) -> tuple[Array, Array]:
    """Invert symmetric matrices with their eigenvalues made positive; say which already were."""
    scale = np.sqrt(np.maximum(abs(np.einsum("bii->bi", information)), 1e-30))
    outer = scale[:, :, None] * scale[:, None]
    values, vectors = np.linalg.eigh(np.nan_to_num(information / outer, posinf=0, neginf=0))
    scaled = vectors / np.maximum(abs(values), 1e-15)[:, None]
    return scaled @ vectors.transpose(0, 2, 1) / outer, values[:, 0] > 0


def determined(cov: Array, link: Link) -> Array:
    """Tell which fits have finite coefficients, from their covariance."""
    return np.einsum("bii->b", cov) < link.largest_variance


def _finite(estimates: BatchFit, structure: GLMMStructure) -> Array:
    """Tell which fits have finite coefficients. Under a bounded link their unit is the SD."""
    link, sd = structure.family.link, estimates.theta[:, -len(structure.names), None, None]
    return determined(
        estimates.cov / np.maximum(sd, 1) ** 2 if link.bounded else estimates.cov, link
    )


def separated(batch: ResponseBatch, structure: GLMMStructure, theta: Array) -> Array:
    """Tell which fits under a bounded link have a subject variance that grows without end.

    That happens if no subject's readings disagree, or if the fixed effects put each subject's
    positives far above its negatives.
    """
    rows, p = batch.data.whole, batch.data.width
    steep = (theta[:, p] > STEEP_SD) & structure.family.link.bounded
    if not steep.any():
        return steep
    side = structure.family.bound_reached(batch.y, rows.auxiliary)
    eta, firsts = rows.fixed_predictor(theta[:, :p]), rows.sizes.cumsum() - rows.sizes
    lowest = np.minimum.reduceat(np.where(side >= 0, eta, np.inf), firsts)
    highest = np.maximum.reduceat(np.where(side <= 0, eta, -np.inf), firsts)
    gap = np.where(batch.weights > 0, lowest - highest, np.inf).min(0)
    return (theta[:, p] > _LARGEST_SD) | (steep & (gap > _WIDEST_GAP) & np.isfinite(gap))


def starting_values(batch: ResponseBatch, structure: GLMMStructure) -> Array:
    """Start from least squares on the link's scale."""
    data, rows, family = batch.data, batch.data.whole, structure.family
    predictor = family.start_predictor(batch.y, rows.auxiliary, rows)
    precision, predictor = family.start_precision(predictor), predictor - rows.offset[:, None]
    coefficients = predictor.T @ rows.exog / data.nobs
    residuals, squares = predictor - rows.exog @ coefficients.T, []
    for groups in (rows, rows.cells) if structure.interaction else (rows,):
        means = groups.total(residuals) / groups.sizes[:, None]
        squares.append((means**2).mean(0) + 0.1 / precision)
        residuals = residuals - groups.expand(means)
    within = (residuals**2).sum(0) / max(data.nobs - len(means), 1)
    squares += family.start_extras(batch.y, precision, within)
    return np.column_stack([coefficients, *np.sqrt(squares)])


class _NewtonStep(NamedTuple):
    """The log-likelihoods at the current parameters, and Newton's steps from there.

    `distance` is a step's squared length in standard errors.
    """

    llf: Array
    distance: Array
    step: Array
    cov: Array
    concave: Array


class _NewtonSearch:
    """The state of Newton's method under one quadrature rule."""

    def __init__(
        self,
        batch: ResponseBatch,
        structure: GLMMStructure,
        theta: Array,
        n_nodes: int,
        tolerance: float = _CONVERGED,
    ) -> None:
        self.tolerance = tolerance
        self.batch, self.structure, self.n_nodes = batch, structure, n_nodes
        self.width, self.floor = batch.data.width, structure.floors(batch.y)
        all_fits = np.arange(len(batch))
        self.theta = self._above_floor(theta, all_fits)
        self.state = self._assess(self.theta, all_fits)
        self.first_llf, self.first_distance = self.state.llf.copy(), self.state.distance.copy()

    def _above_floor(self, theta: Array, fits: Array) -> Array:
        # The likelihood is even in each root.
        roots = np.maximum(abs(theta[:, self.width :]), self.floor[fits])
        return np.column_stack([theta[:, : self.width], roots])

    def _assess(self, theta: Array, fits: Array) -> _NewtonStep:
        """Find the steps, which leave alone any root that the score presses against its floor."""
        batch = self.batch if len(fits) == len(self.batch) else self.batch.take(fits)
        llf, score, hessian = evaluate(batch, self.structure, theta, self.n_nodes)
        at_floor = np.zeros(theta.shape, bool)
        roots = slice(self.width, None)
        at_floor[:, roots] = (theta[:, roots] <= self.floor[fits]) & (score[:, roots] <= 0)
        score[at_floor] = 0
        fixed = at_floor[:, :, None] | at_floor[:, None]
        cov, concave = positive_inverse(np.where(fixed, np.eye(theta.shape[1]), -hessian))
        cov[fixed] = 0
        step = np.einsum("bij,bj->bi", cov, score)
        return _NewtonStep(llf, (step * score).sum(1), step, cov, concave)

    def _done(self) -> Array:
        return (self.state.distance < self.tolerance) & self.state.concave

    def _advance(self, fits: Array) -> Array:
        """Take a step, halved until it helps. Return the fits for which none does."""
        llf, distance, step, _, concave = self.state
        # No step exceeds the link's limit, triples a root or turns it into its negative.
        longest_step = np.full(len(fits), self.structure.family.link.longest_step)
        if self.structure.family.link.bounded:
            # The coefficients that give the same proportions grow with the subjects' SD.
            longest_step *= np.maximum(self.theta[fits, self.width] / 3, 1)
        by_means = np.linalg.norm(step[fits, : self.width], axis=1) / longest_step
        growth = step[fits, self.width :] / self.theta[fits, self.width :]
        by_roots = np.maximum(growth / 2, -growth / np.where(concave[fits, None], 1.2, 0.6)).max(1)
        move = step[fits] / np.maximum(np.maximum(by_means, by_roots), 1)[:, None]
        for _ in range(_MAX_HALVINGS):
            theta = self._above_floor(self.theta[fits] + move, fits)
            trial = self._assess(theta, fits)
            # Near the maximum, quadrature and rounding errors outweigh the gain.
            nearer = (distance[fits] < 1) & (trial.distance < distance[fits] / 2) & trial.concave
            slack = np.where(nearer, 0.1, 1e-11) + 1e-13 * abs(llf[fits])
            better = trial.llf >= llf[fits] - slack
            for old, new in zip([self.theta, *self.state], [theta, *trial], strict=True):
                old[fits[better]] = new[better]
            fits, move = fits[~better], move[~better] / 2
            if not len(fits):
                break
        return fits

    def _too_steep(self) -> Array:
        """Tell which fits have a subject SD that this rule cannot follow, or that is diverging."""
        sd = self.theta[:, self.width]
        if self.n_nodes < STEP_NODES:
            return (sd > 2 * STEEP_SD) & self.structure.family.link.bounded
        settled = (self.state.distance < 0.01) | (sd > _LARGEST_SD)
        return settled & separated(self.batch, self.structure, self.theta)

    def run(self) -> BatchFit:
        """Take steps until every fit has converged or is stuck."""
        stuck = np.zeros(len(self.theta), bool)
        for _ in range(_MAX_STEPS):
            stuck |= self._too_steep()
            fits = np.flatnonzero(~self._done() & ~stuck)
            if not len(fits):
                break
            stuck[self._advance(fits)] = True
        (llf, _, step, cov, _), done, p = self.state, self._done(), self.width
        theta = self.theta + step * done[:, None]
        roots, variance = abs(theta[:, p:]), np.einsum("bii->bi", cov)[:, p:]
        theta[:, p:] = np.where((roots <= self.floor) | (roots**2 < _AT_ZERO * variance), 0, roots)
        return BatchFit(theta, cov[:, :p, :p], done, llf)


def _maximise_or_refine(
    batch: ResponseBatch, structure: GLMMStructure, start: Array, n_nodes: int
) -> BatchFit:
    """Fit with one rule, and try finer ones wherever that fails."""
    estimates = _NewtonSearch(batch, structure, start, n_nodes).run()
    for finer in (n for n in structure.rules if n > n_nodes):
        failed = ~estimates.converged & _finite(estimates, structure)
        if structure.family.link.bounded and finer <= STEP_NODES:
            failed |= estimates.theta[:, batch.data.width] > STEEP_SD
        else:
            failed &= ~separated(batch, structure, estimates.theta)
        for fits in _split_for_memory(np.flatnonzero(failed), finer, structure):
            estimates.put(
                fits, _NewtonSearch(batch.take(fits), structure, estimates.theta[fits], finer).run()
            )
    return estimates


def _split_for_memory(fits: Array, n_nodes: int, structure: GLMMStructure) -> list[Array]:
    """Split fits so that a fine rule does not need much more memory than a coarse one."""
    size = max(1, 4000 // n_nodes**structure.n_effects)
    return [fits[start : start + size] for start in range(0, len(fits), size)]


def _prefer_boundary(estimates: BatchFit, reduced: BatchFit, position: int) -> Array:
    """Put in the fits with one parameter at zero, where they are as high; say where that is.

    The boundary can hold a second maximum.
    """
    on_boundary = (reduced.llf > estimates.llf - 1e-8) | (
        estimates.converged & (estimates.theta[:, position] == 0)
    )
    on_boundary &= reduced.converged & (reduced.llf > estimates.llf - 0.1)
    estimates.put(
        on_boundary,
        replace(reduced, theta=np.insert(reduced.theta, position, 0, axis=1)),
        on_boundary,
    )
    return on_boundary


def maximise(
    batch: ResponseBatch, structure: GLMMStructure, n_nodes: int, near: Array | None = None
) -> BatchFit:
    """Fit every data set of a batch; `near` is a theta that they should be close to."""
    start, p = starting_values(batch, structure), batch.data.width
    if near is not None and near[p:].all():
        start[:] = near
    estimates = _maximise_or_refine(batch, structure, start, n_nodes)
    if (undispersed := structure.without(DISPERSION)) is not None:
        reduced = maximise(batch, undispersed, n_nodes)
        _prefer_boundary(estimates, reduced, p + structure.names.index(DISPERSION))
    estimates.converged &= _finite(estimates, structure)
    # The proportions and their agreement have limits as the variance grows, and such resamples
    # are those that agree best: leaving them out would lower a bootstrap's interval.
    estimates.converged |= separated(batch, structure, estimates.theta)
    return estimates


def _maximise_until_stable(
    batch: ResponseBatch, structure: GLMMStructure, start: Array
) -> tuple[BatchFit, int]:
    """Fit one data set with ever more nodes; also return the number that sufficed."""
    enough, *finer = structure.rules
    estimates = _NewtonSearch(batch, structure, start, enough).run()
    for n_nodes in finer:
        search = _NewtonSearch(batch, structure, estimates.theta, n_nodes)
        coarse, estimates = estimates, search.run()
        if n_nodes >= STEP_NODES and separated(batch, structure, estimates.theta)[0]:
            break
        gain = abs(search.first_llf[0] - coarse.llf[0])
        if search.first_distance[0] < _SAME_RULE and gain < 1e-2 + 1e-12 * abs(coarse.llf[0]):
            break
        enough = n_nodes
    return estimates, enough


class MaximaCache:
    """The maxima of one data set under any structure, each computed once."""

    def __init__(self, batch: ResponseBatch) -> None:
        self._batch = batch
        self._maxima: dict[GLMMStructure, tuple[BatchFit, int]] = {}

    def __getitem__(self, structure: GLMMStructure) -> tuple[BatchFit, int]:
        """Return a structure's fit, and the nodes that it needs."""
        if structure not in self._maxima:
            self._maxima[structure] = self._search(structure)
        return self._maxima[structure]

    def approximate(self, structure: GLMMStructure) -> tuple[BatchFit, int]:
        """Climb to a maximum with an interaction from the one without, as far as a test needs.

        The nested quadrature is slow, and a full search takes many times as long.
        """
        batch, position, rules = self._batch, self._batch.data.width + 1, structure.rules
        reduced = self[replace(structure, interaction=False)][0]
        if not reduced.converged[0]:
            return self[structure]
        boundary = replace(reduced, theta=np.insert(reduced.theta, position, 0, axis=1))
        start, roots = boundary.theta.copy(), slice(position - 1, None)
        start[:, roots] = np.maximum(start[:, roots], structure.floors(batch.y))
        scores = subject_derivatives(batch, structure, start[0], rules[0])[1][:, position]
        if scores.sum() <= 0:
            return boundary, rules[1]
        # This is a scoring step in the variance, whose scores are the root's over twice the root.
        start[0, position] = np.sqrt(2 * start[0, position] * scores.sum() / (scores @ scores))
        llf = np.inf
        for n_nodes in rules:
            search = _NewtonSearch(batch, structure, start, n_nodes, _NEAR_ENOUGH)
            estimates = search.run()
            estimates.llf = estimates.llf + search.state.distance / 2
            if abs(estimates.llf[0] - llf) < 0.3:
                break
            start, llf = estimates.theta, estimates.llf[0]
        if not estimates.converged[0]:
            return self[structure]
        return (estimates if estimates.llf[0] > reduced.llf[0] else boundary), n_nodes

    def _better(
        self, structure: GLMMStructure, start: Array, best: tuple[BatchFit, int]
    ) -> tuple[BatchFit, int]:
        """Search from another start, and return the higher of the two maxima."""
        estimates, (other, n_nodes) = best[0], _maximise_until_stable(self._batch, structure, start)
        higher = other.llf[0] > estimates.llf[0] + 1e-4 or not estimates.converged[0]
        return (other, n_nodes) if other.converged[0] and higher else best

    def _search(self, structure: GLMMStructure) -> tuple[BatchFit, int]:
        batch, p = self._batch, self._batch.data.width
        start = starting_values(batch, structure)
        best = _maximise_until_stable(batch, structure, start)
        if structure.family.extras and batch.data.n_subjects <= _FEW_SUBJECTS:
            # This start ascribes most of the variation to the family, not to the effects.
            roots = np.where(np.arange(len(structure.names)) < structure.n_effects, 0.1, 3)
            best = self._better(structure, start * np.append(np.ones(p), roots), best)
        for position, name in enumerate(structure.names[1:], p + 1):
            if (simpler := structure.without(name)) is None:
                continue
            reduced, n_nodes = self[simpler]
            if reduced.llf[0] > best[0].llf[0] + 1e-2:
                nearby = np.insert(reduced.theta, position, 0, axis=1)
                best = self._better(structure, np.where(nearby == 0, start / 10, nearby), best)
            if _prefer_boundary(best[0], reduced, position)[0]:
                best = best[0], max(best[1], min(n_nodes, structure.rules[-1]))
        best[0].converged &= _finite(best[0], structure) & ~separated(
            batch, structure, best[0].theta
        )
        return best
