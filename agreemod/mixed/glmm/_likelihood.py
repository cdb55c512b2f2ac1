"""The likelihood of a generalized linear mixed model, by adaptive Gauss-Hermite quadrature.

The model has one normal effect, or two nested ones. Everything runs on a batch of fits at once.
Arrays are (rows or groups, fits, nodes), and effects are in units of their SD.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
from typing_extensions import override

from agreemod.data._types import Array
from agreemod.mixed.glmm._count_families import POISSON
from agreemod.mixed.glmm._data import GLMMData, ResponseBatch, RowGroups, SubjectRows
from agreemod.mixed.glmm._families import Family, Link, LogProbability, Values
from agreemod.mixed.glmm._rules import hermite_rule, step_rule

INTERACTION = "var_interaction"
# Blocks of about this many rows stay in the processor's cache, so time is linear in the rows.
_BLOCK = 4096
# Beyond this SD, a likelihood that is a step in the effect needs `step_rule`, and that many nodes.
STEEP_SD, STEP_NODES = 4.0, 31

# A function of the rows' linear predictors, the family's extras and the auxiliary columns.
RowFunction: TypeAlias = Callable[[Array, Values, Values], Array]


@dataclass(frozen=True)
class GLMMStructure:
    """A family, a normal effect of each subject, and perhaps one of each subject and method.

    A fit's ``theta`` is its coefficients and then the square roots of the parameters in `names`.
    On that scale a variance of zero is an ordinary stationary point.
    """

    family: Family = POISSON
    interaction: bool = False

    @property
    def n_effects(self) -> int:
        """The number of levels of random effects."""
        return 2 if self.interaction else 1

    @property
    def names(self) -> tuple[str, ...]:
        """The keys of the effects' variances, and then of the family's extras."""
        return ("var_subject", INTERACTION)[: self.n_effects] + self.family.extras

    @property
    def rules(self) -> tuple[int, ...]:
        """The nodes of ever finer quadratures, on each level. Each is checked against the next.

        Only sparse counts with a large variance need the last.
        """
        return (5, 9, 15, 31, 63) if self.interaction else (7, 15, 31, 63, 127, 255)

    def without(self, name: str) -> "GLMMStructure | None":
        """Return the model with a parameter at zero; None if the parameter is essential."""
        if name == INTERACTION:
            return replace(self, interaction=False)
        family = self.family.without(name) if name in self.family.extras else None
        return None if family is None else replace(self, family=family)

    def split(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return a batch's coefficients, then its SDs and its extras as (parameters, fits)."""
        width = theta.shape[1] - len(self.names)
        sds, roots = np.split(theta[:, width:].T, [self.n_effects])
        return theta[:, :width], sds, roots**2

    def floors(self, y: Array) -> Array:
        """Return roots too small to matter, yet large enough for derivatives to have digits."""
        precision = self.family.largest_precision(y)
        effects = [1e-5 / np.sqrt(precision)] * self.n_effects
        return np.column_stack([*effects, *self.family.extra_floors(precision)])

    def strata(self, data: GLMMData) -> tuple[Array, Array]:
        """Return the size and the df of each effect's stratum, and last of the errors'."""
        return data.cell_strata if self.interaction else data.strata

    def quadratures(
        self, batch: ResponseBatch, n_nodes: int
    ) -> Iterator[tuple[SubjectRows, type["AdaptiveQuadrature"], int]]:
        """Yield the blocks of subjects in order, each with its quadrature and number of nodes."""
        quadrature, size = AdaptiveQuadrature, _BLOCK
        if self.interaction:
            quadrature, size = NestedQuadrature, 1 + 8 * _BLOCK // n_nodes**2
        for rows in batch.data.blocks(size):
            yield rows, quadrature, n_nodes


def _average(values: Array, mass: Array) -> Array:
    return np.einsum("ibq,ibq->ib", values, mass)


def weighted_products(left: Array, weights: Array, right: Array) -> Array:
    """Sum ``weights * outer(left, right)`` over the first axis, for each fit in the second."""
    return (left * weights[..., None]).transpose(1, 2, 0) @ right.transpose(1, 0, 2)


class _PosteriorMode(NamedTuple):
    """The mode of each group's effect, and the rows' log-probabilities there.

    `shrinkage` is the effect's posterior variance. `value`, `slope` and `information` (minus the
    curvature) have an entry for each row.
    """

    mode: Array
    shrinkage: Array
    value: Array
    slope: Array
    information: Array

    @property
    def laplace_term(self) -> Array:
        """What Laplace's approximation of the log integral adds to the rows' values."""
        return (np.log(self.shrinkage) - self.mode**2) / 2


def _newton_mode(
    groups: RowGroups,
    terms_at: Callable[[Array], LogProbability],
    eta: Array,
    sd: Array,
    mode: Array,
    link: Link,
) -> _PosteriorMode:
    """Find the mode of each group's effect by Newton's method, from a first guess."""
    low, high = np.full(mode.shape, -np.inf), np.full(mode.shape, np.inf)
    longest_step = link.longest_step / np.maximum(sd, 1e-100)
    for _ in range(100):
        terms = terms_at(eta + groups.expand(sd * mode))
        slope = sd * groups.total(terms.slope) - mode
        precision = 1 + sd**2 * np.maximum(-groups.total(terms.curvature), 0)
        step = np.clip(slope / precision, -longest_step, longest_step)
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
    return _PosteriorMode(mode, shrinkage, terms.value, slope, information)


def _highest_mode(
    groups: RowGroups,
    family: Family,
    terms_at: Callable[[Array], LogProbability],
    y: Array,
    eta: Array,
    auxiliary: Array,
    sd: Array,
) -> _PosteriorMode:
    """Search from each of the family's starts, and keep the mode with the most mass."""
    starts = (
        shift * sd * precision / (1 + sd**2 * precision)
        for shift, precision in family.start_effects(y, eta, auxiliary, groups)
    )
    best, *others = (_newton_mode(groups, terms_at, eta, sd, u, family.link) for u in starts)
    for other in others:
        higher = groups.total(other.value - best.value) + other.laplace_term > best.laplace_term
        by_row = groups.expand(higher)
        best = _PosteriorMode(*map(np.where, [higher, higher, by_row, by_row, by_row], other, best))
    return best


class AdaptiveQuadrature:
    """The integral over each group's effect, with its nodes placed around the mode.

    `y` and the `fixed` part of the linear predictor are (rows, fits); `sds` and `extras` are
    (parameters, fits); `auxiliary` is (columns, rows, 1).

    Attributes
    ----------
    llf : (groups, fits)
        The log-likelihoods, less their constants.
    mass : (groups, fits, nodes)
        The posterior weight of each node.
    """

    def __init__(
        self,
        groups: RowGroups,
        family: Family,
        y: Array,
        fixed: Array,
        sds: Array,
        extras: Array,
        auxiliary: Array,
        n_nodes: int,
    ) -> None:
        self._groups, self._family, self._y = groups, family, y
        self._sds, self._extras, self._auxiliary = sds, extras, auxiliary
        self._peak = peak = _highest_mode(
            groups, family, self._terms_at, y, fixed, auxiliary, sds[0]
        )
        standard, log_weights = self._rule(fixed, n_nodes)
        self._nodes = nodes = peak.mode[..., None] + np.sqrt(peak.shrinkage)[..., None] * standard
        self._eta = fixed[..., None] + groups.expand(sds[0][:, None] * nodes)
        logs = self._loglike_at_nodes() - nodes**2 / 2 + log_weights
        top = logs[..., n_nodes // 2, None]
        if family.inflated or standard.ndim > 1:
            top = logs.max(2, keepdims=True)
        # Only a skewed or two-peaked posterior puts a node far above the mode's.
        mass = np.exp(np.minimum(logs - top, 600))
        area = mass @ np.ones(n_nodes)
        self.llf: Array = top[..., 0] + np.log(area * np.sqrt(peak.shrinkage))
        self.mass: Array = mass / area[..., None]

    def _rule(self, fixed: Array, n_nodes: int) -> tuple[Array, Array]:
        """Return the nodes, in posterior SDs from the mode, and their log weights."""
        standard, log_weights = hermite_rule(n_nodes)
        if n_nodes < STEP_NODES or not (self._sds[0] > STEEP_SD).any():
            return standard, log_weights
        if (steps := self._family.steps(self._y, fixed, self._auxiliary, self._groups)) is None:
            return standard, log_weights
        (side, shift), sd = steps, np.maximum(self._sds[0], STEEP_SD)
        step, mode, scale = shift / sd, self._peak.mode, np.sqrt(self._peak.shrinkage)[..., None]
        # The posterior ends with the normal curve on one side, and just past the step on the other.
        beyond = 24 / sd + np.maximum(side * (step - mode), 0)
        low = np.where(side > 0, np.maximum(mode - 6, step - beyond), mode - 6)
        high = np.where(side < 0, np.minimum(mode + 6, step + beyond), mode + 6)
        nodes, log_widths = step_rule(np.clip(step, low, high), sd, low, high, n_nodes)
        is_step = ((side != 0) & (sd > STEEP_SD))[..., None]
        return (
            np.where(is_step, (nodes - mode[..., None]) / scale, standard),
            np.where(is_step, log_widths - np.log(scale), log_weights),
        )

    def _terms_at(self, eta: Array) -> LogProbability:
        """Return the log-probabilities whose sums by group decide where the nodes lie."""
        return self._family.location_terms(self._y, eta, self._extras, self._auxiliary)

    def _loglike_at_nodes(self) -> Array:
        """Return each group's log-likelihood, given its effect at each node."""
        self._terms = self._family.log_probability(
            self._y[..., None], self._eta, self._extras[..., None], self._auxiliary[..., None]
        )
        return self._groups.total(self._terms.value)

    @property
    def effects(self) -> Array:
        """Each group's most probable effect on the link's scale."""
        return self._peak.mode * self._sds[0]

    def posterior_mean(self, function: RowFunction) -> Array:
        """Average a function of each row over its effects, given its group's readings.

        With one node, this is the function's value at the mode.
        """
        return _average(self._function_at_nodes(function), self._groups.expand(self.mass))

    def _function_at_nodes(self, function: RowFunction) -> Array:
        return function(self._eta, self._extras[..., None], self._auxiliary[..., None])

    def _conditional_derivatives(
        self, x: Array, sd_slope: Array, weights: Array
    ) -> tuple[Array, list[Array], Array]:
        """Differentiate `_loglike_at_nodes` in the coefficients, the SD and the other roots.

        The linear predictor moves by `x` with the coefficients, and by `sd_slope` with the SD.
        Return the slope in a common shift of the linear predictor, the scores, and the lower
        triangle of the weighted sum of the Hessians.
        """
        groups, terms, p = self._groups, self._terms, x.shape[2]
        slope = groups.total(terms.slope)
        scores = [*(groups.total(terms.slope * x[..., [j]]) for j in range(p)), slope * sd_slope]
        mass, sd_mass, weights = map(groups.expand, (self.mass, sd_slope * self.mass, weights))
        size = p + 1 + len(self._extras)
        hessian = np.zeros((weights.shape[1], size, size))

        def summed(values: Array, by: Array) -> Array:
            return weights * _average(values, by)

        hessian[:, :p, :p] = weighted_products(x, summed(terms.curvature, mass), x)
        hessian[:, p, :p] = np.einsum("ib,ibj->bj", summed(terms.curvature, sd_mass), x)
        hessian[:, p, p] = summed(terms.curvature, groups.expand(sd_slope**2 * self.mass)).sum(0)
        # The chain rule leads from the logarithm of each extra to its square root.
        rates = 2 / np.sqrt(self._extras)
        for i, (first, cross) in enumerate(zip(terms.extra_slopes, terms.crosses, strict=True)):
            scores.append(groups.total(first) * rates[i][:, None])
            row = hessian[:, p + 1 + i]
            row[:, :p] = np.einsum("ib,ibj->bj", summed(cross, mass), x)
            row[:, p] = summed(cross, sd_mass).sum(0)
            for j, second in enumerate(terms.extra_curvatures[i]):
                row[:, p + 1 + j] = rates[j] * summed(
                    second - first / 2 if i == j else second, mass
                ).sum(0)
            row *= rates[i][:, None]
        return slope, scores, hessian

    def derivatives(self, exog: Array, weights: Array) -> tuple[Array, Array]:
        """Return each group's score, and the weighted Hessian, by Louis's (1982) identities.

        `exog` is (rows, fits or 1, columns). The variable of integration is moved with theta so as
        to follow the posterior. The integral is the same, and this avoids the
        cancellation of terms as large as the counts.
        """
        groups, peak, u, mass = self._groups, self._peak, self._nodes, self.mass
        p, sd = exog.shape[2], self._sds[0]
        # The effect u moves by `drift` with the coefficients, and by `stretch * u` with the SD.
        drift = -(sd * peak.shrinkage)[..., None] * groups.total(peak.information[..., None] * exog)
        stretch = (-sd * peak.shrinkage * groups.total(peak.information))[..., None]
        x = exog + groups.expand(sd[:, None] * drift)
        slope, scores, hessian = self._conditional_derivatives(
            x, u * peak.shrinkage[..., None], weights
        )
        for j in range(p):
            scores[j] = scores[j] - u * drift[..., [j]]
        scores[p] = scores[p] + stretch * (1 - u**2)
        hessian[:, :p, :p] -= weighted_products(drift, weights, drift)
        along = _average(slope - stretch * u, mass)
        hessian[:, p, :p] += np.einsum("ib,ibj->bj", weights * along, drift)
        by_sd = stretch * (2 * u * slope - stretch * (1 + u**2))
        hessian[:, p, p] += (weights * _average(by_sd, mass)).sum(0)
        hessian = np.tril(hessian) + np.tril(hessian, -1).transpose(0, 2, 1)

        means = [_average(score, mass) for score in scores]
        root = np.sqrt(mass * weights[..., None])
        spread = np.empty((*hessian.shape[:2], len(u), u.shape[2]))
        for j, (score, mean) in enumerate(zip(scores, means, strict=True)):
            spread[:, j] = ((score - mean[..., None]) * root).transpose(1, 0, 2)
        spread = spread.reshape(*hessian.shape[:2], -1)
        return np.stack(means, axis=-1), hessian + spread @ spread.transpose(0, 2, 1)


class NestedQuadrature(AdaptiveQuadrature):
    """The integral over each subject's effect of the integrals over its cells' effects.

    The inner quadrature treats each pair of a fit and an outer node as a fit of its own.
    """

    _groups: SubjectRows
    _inner_quadrature = AdaptiveQuadrature

    @override
    def _terms_at(self, eta: Array) -> LogProbability:
        """Spread each cell's integral, by Laplace's approximation, over its rows."""
        cells = self._groups.cells
        peak = _highest_mode(
            cells, self._family, super()._terms_at, self._y, eta, self._auxiliary, self._sds[1]
        )
        value = peak.value + cells.expand(peak.laplace_term / cells.sizes[:, None])
        return LogProbability(value, peak.slope, -peak.information * cells.expand(peak.shrinkage))

    def _by_node(self, values: Array) -> Array:
        """Split the inner quadrature's fits, on the second axis, into fits and nodes."""
        return values.reshape(len(values), *self._eta.shape[1:], *values.shape[2:])

    @override
    def _loglike_at_nodes(self) -> Array:
        rows, (n, _, n_nodes) = self._groups, self._eta.shape
        y, sds, extras = (v.repeat(n_nodes, 1) for v in (self._y, self._sds[1:], self._extras))
        fixed = self._eta.reshape(n, -1)
        self._inner = self._inner_quadrature(
            rows.cells, self._family, y, fixed, sds, extras, self._auxiliary, n_nodes
        )
        return self._by_node(rows.cells_by_subject.total(self._inner.llf))

    @override
    def _function_at_nodes(self, function: RowFunction) -> Array:
        return self._by_node(self._inner.posterior_mean(function))

    @override
    def _conditional_derivatives(
        self, x: Array, sd_slope: Array, weights: Array
    ) -> tuple[Array, list[Array], Array]:
        rows, (n, n_fits, n_nodes) = self._groups, self._eta.shape
        columns = np.ones((n, n_fits, n_nodes, x.shape[2] + 2))
        columns[..., 1:-1], columns[..., -1] = x[:, :, None], rows.expand(sd_slope)
        shares = rows.cells_by_subject.expand(
            (weights[..., None] * self.mass).reshape(len(sd_slope), -1)
        )
        scores, hessian = self._inner.derivatives(columns.reshape(n, n_fits * n_nodes, -1), shares)
        slope, *others = np.moveaxis(self._by_node(rows.cells_by_subject.total(scores)), -1, 0)
        return slope, others, self._by_node(hessian[None])[0].sum(1)[:, 1:, 1:]


def posteriors(
    batch: ResponseBatch, structure: GLMMStructure, theta: Array, n_nodes: int
) -> Iterator[tuple[SubjectRows, AdaptiveQuadrature]]:
    """Integrate over the subjects' effects, a block of subjects at a time."""
    coefficients, sds, extras = structure.split(theta)
    for rows, quadrature, size in structure.quadratures(batch, n_nodes):
        y, fixed = batch.y[rows.rows], rows.fixed_predictor(coefficients)
        yield (
            rows,
            quadrature(rows, structure.family, y, fixed, sds, extras, rows.auxiliary, size),
        )


def subject_derivatives(
    batch: ResponseBatch, structure: GLMMStructure, theta: Array, n_nodes: int
) -> tuple[Array, Array, Array]:
    """Return each subject's log-likelihood and score in one fit, and the Hessian of their sum."""
    parts = [
        (posterior.llf, *posterior.derivatives(rows.exog[:, None], batch.weights[rows.subjects]))
        for rows, posterior in posteriors(batch, structure, theta[None], n_nodes)
    ]
    llf, scores, hessians = map(np.concatenate, zip(*parts, strict=True))
    return llf[:, 0], scores[:, 0], hessians.sum(0)


def evaluate(
    batch: ResponseBatch, structure: GLMMStructure, theta: Array, n_nodes: int
) -> tuple[Array, Array, Array]:
    """Return each fit's log-likelihood less its constant, its score and its Hessian."""
    llf, score = np.zeros(len(theta)), np.zeros(theta.shape)
    hessian = np.zeros((*theta.shape, theta.shape[1]))
    for rows, posterior in posteriors(batch, structure, theta, n_nodes):
        weights = batch.weights[rows.subjects]
        scores, part = posterior.derivatives(rows.exog[:, None], weights)
        llf += (weights * posterior.llf).sum(0)
        score += np.einsum("ib,ibj->bj", weights, scores)
        hessian += part
    return llf, score, hessian


def predict_modes(
    batch: ResponseBatch, structure: GLMMStructure, theta: Array
) -> tuple[Array, Array]:
    """Return the subjects' most probable effects, and the linear predictors with all effects."""
    parts = [
        (posterior.effects, posterior.posterior_mean(lambda eta, extras, auxiliary: eta))
        for _, posterior in posteriors(batch, structure, theta, 1)
    ]
    effects, eta = map(np.concatenate, zip(*parts, strict=True))
    return effects, eta
