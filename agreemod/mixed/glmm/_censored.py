"""Normal readings with detection limits: their family, and a quadrature that suits them.

A reading below the limit c contributes Φ((c - mean) / σ) given the subject's effects, and one
above it the complement. As a function of an effect that is a step, which is steep when the
methods agree well. Gauss-Hermite nodes cannot follow it, so these subjects get a rule of their own.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy import special
from typing_extensions import override

from agreemod.data._types import Array
from agreemod.mixed.glmm._data import GLMMData, ResponseBatch, RowGroups, SubjectRows
from agreemod.mixed.glmm._families import (
    ConditionalMoments,
    Family,
    IdentityLink,
    Link,
    LogProbability,
    Values,
)
from agreemod.mixed.glmm._fit import GLMMFit
from agreemod.mixed.glmm._likelihood import AdaptiveQuadrature, GLMMStructure, NestedQuadrature
from agreemod.mixed.glmm._rules import sinh_rule

# A normal density or tail is negligible beyond this many SDs.
_TAIL_SDS = 6.0
# Without censoring the posterior is normal, and three nodes give its fourth moments exactly.
_EXACT_NODES = 3
_SWEEPS = 20


def censoring(y: Array, auxiliary: Values) -> tuple[Array, Array]:
    """Return each row's side (-1 below, 1 above, 0 exact), and its reading or else its limit."""
    recorded = np.clip(y, auxiliary[0], auxiliary[1])
    return np.sign(y - recorded), recorded


@dataclass(frozen=True)
class CensoredNormal(Family):
    """A normal reading that is censored if it lies beyond its row's lower or upper limit.

    The side follows from the reading, and not from the design, so that each simulated study has
    its own censored rows. `moments` are those of the uncensored value.

    Attributes
    ----------
    errors : tuple of str
        The key of the error variance, or one key for each method.
    least_sds : tuple of float
        For each of those, the SD below which it counts as zero.
    """

    errors: tuple[str, ...]
    least_sds: tuple[float, ...]

    @property
    @override
    def name(self) -> str:
        return "censored normal"

    @property
    @override
    def link(self) -> Link:
        return IdentityLink()

    @property
    @override
    def extras(self) -> tuple[str, ...]:
        return self.errors

    @property
    @override
    def auxiliary(self) -> tuple[str, ...]:
        return "lower limit", "upper limit", "method"

    def _rows_of(self, auxiliary: Values) -> list[Array]:
        """Mark the rows to which each error variance applies."""
        method = np.asarray(auxiliary[2])
        if len(self.errors) == 1:
            return [np.ones(method.shape)]
        return [1.0 * (method == code) for code in range(len(self.errors))]

    def error_variance(self, extras: Values, auxiliary: Values) -> Array:
        """Return each row's error variance."""
        parts = zip(self._rows_of(auxiliary), extras, self.least_sds, strict=True)
        return np.sum([rows * np.maximum(value, least**2) for rows, value, least in parts], axis=0)

    @override
    def log_probability(
        self, y: Array, eta: Array, extras: Values, auxiliary: Values
    ) -> LogProbability:
        side, recorded = censoring(y, auxiliary)
        sd, exact = np.sqrt(self.error_variance(extras, auxiliary)), side == 0
        z = (eta - recorded) / sd
        # `first` and `second` are the derivatives of the log-probability in z.
        value, first, second = -(z**2) / 2 - np.log(sd), -z, np.full(z.shape, -1.0)
        if not exact.all():
            beyond = np.broadcast_to(~exact, z.shape)
            sign = np.broadcast_to(side, z.shape)[beyond]
            # Φ is 1 to the last digit above 8.5. The scaled tail keeps its digits far below zero.
            x = np.minimum(sign * z[beyond], 8.5)
            scaled_tail = special.erfcx(-x / np.sqrt(2)) / 2
            hazard = 1 / (np.sqrt(2 * np.pi) * scaled_tail)
            value[beyond], first[beyond] = np.log(scaled_tail) - x**2 / 2, sign * hazard
            second[beyond] = np.clip(-hazard * (x + hazard), -1, 0)
        both = first + z * second
        slopes, crosses, diagonal = (
            [term] if len(self.errors) == 1 else [rows * term for rows in self._rows_of(auxiliary)]
            for term in (-(z * first + exact) / 2, both / (-2 * sd), z * both / 4)
        )
        zero = np.broadcast_to(0.0, z.shape)
        curvatures = [[*[zero] * j, term] for j, term in enumerate(diagonal)]
        return LogProbability(value, first / sd, second / sd**2, slopes, crosses, curvatures)

    @override
    def constant(self, y: Array, auxiliary: Values) -> Array:
        return np.where(censoring(y, auxiliary)[0] == 0, -np.log(2 * np.pi) / 2, 0.0)

    @override
    def draw(
        self, rng: np.random.Generator, mean: Array, extras: Values, auxiliary: Values
    ) -> Array:
        return rng.normal(mean, np.sqrt(self.error_variance(extras, auxiliary)))

    @override
    def moments(self, mean: Array, extras: Values, auxiliary: Values) -> ConditionalMoments:
        return ConditionalMoments(mean, self.error_variance(extras, auxiliary) + 0 * mean)

    @override
    def working_weights(
        self, y: Array, mean: Array, extras: Values, auxiliary: Values
    ) -> tuple[Array, list[Array]]:
        precision = 1 / self.error_variance(extras, auxiliary)
        return precision, [rows * precision for rows in self._rows_of(auxiliary)]

    @override
    def start_predictor(self, y: Array, auxiliary: Values, subjects: RowGroups) -> Array:
        return y

    @override
    def extra_floors(self, precision: Array) -> list[Array]:
        return [np.full(precision.shape, least) for least in self.least_sds]


class CensoredData(GLMMData):
    """Readings whose subjects are renumbered, so that those with a censored reading come first.

    `y` holds a censored row's limit, and `limits` each row's lower and upper one. Subject ``i``
    becomes number ``place[i]``.
    """

    def __init__(
        self, y: Array, sides: Array, limits: Array, exog: Array, subject: Array, method: Array
    ) -> None:
        is_exact = np.bincount(subject, sides != 0) == 0
        self.place = np.argsort(np.argsort(is_exact, kind="stable"))
        beyond = np.where(sides == 0, y, np.nextafter(y, np.copysign(np.inf, sides)))
        columns = [*limits, method.astype(float)]
        super().__init__(beyond, exog, np.zeros(len(y)), self.place[subject], method, columns)
        self._first_exact = int((~is_exact).sum())
        self._split_blocks: dict[int, list[SubjectRows]] = {}

    @override
    def blocks(self, size: int) -> list[SubjectRows]:
        """Split the rows so that no block mixes subjects with and without censored readings."""
        if size not in self._split_blocks:
            subject, blocks = self._first_exact, []
            row = int(np.searchsorted(self.whole.codes, subject))
            for block in super().blocks(size):
                rows, subjects = block.rows, block.subjects
                if subjects.start < subject < subjects.stop:
                    blocks += [
                        self.whole.block(slice(rows.start, row), slice(subjects.start, subject)),
                        self.whole.block(slice(row, rows.stop), slice(subject, subjects.stop)),
                    ]
                else:
                    blocks.append(block)
            self._split_blocks[size] = blocks
        return self._split_blocks[size]


def _group_minimum(groups: RowGroups, values: Array) -> Array:
    """Return the least of each group's values."""
    starts = groups.sizes.cumsum() - groups.sizes
    return np.minimum.reduceat(values[np.argsort(groups.codes, kind="stable")], starts)


class StepQuadrature(AdaptiveQuadrature):
    """The trapezoid rule in t, where the effect is ``step + width * sinh(t)``.

    The nodes are as close as the steepest step needs, and spread out geometrically from it. So
    their number grows only with the logarithm of its steepness.
    """

    def _variance_and_information(self, exact: Array) -> tuple[Array, Array]:
        """Return each row's variance given the effect, and an exact row's information on it."""
        variance = cast(CensoredNormal, self._family).error_variance(self._extras, self._auxiliary)
        return variance, exact / variance

    @override
    def _rule(self, fixed: Array, n_nodes: int) -> tuple[Array, Array]:
        if n_nodes == 1:
            return super()._rule(fixed, n_nodes)
        groups, peak, sd = self._groups, self._peak, np.maximum(self._sds[0], 1e-100)
        side, recorded = censoring(self._y, self._auxiliary)
        variance, information = self._variance_and_information(side == 0)
        # Distances are from the mode, in units of the posterior SD that the exact readings alone
        # would give. The posterior is log-concave, so it falls at least as fast as that normal.
        unit = 1 / np.sqrt(1 + sd**2 * groups.total(information))
        row_unit = groups.expand(sd * unit)
        width = np.minimum(np.sqrt(variance) / row_unit, 10)
        inside = side * (fixed + groups.expand(sd * peak.mode) - recorded) / row_unit
        distance = np.clip(inside, 0, _TAIL_SDS)
        extent = np.minimum(distance + _TAIL_SDS * width, _TAIL_SDS)
        low, high = (
            _group_minimum(groups, np.where(side == s, extent, _TAIL_SDS)) for s in (1, -1)
        )
        # A step far in the tail has too little mass to need close nodes.
        width = np.where(side == 0, 10, np.hypot(width, (distance / 4.5) ** 6))
        smoothness = np.hypot(width, distance / 10)
        steepest = smoothness == groups.expand(_group_minimum(groups, smoothness))
        step, width = (
            _group_minimum(groups, np.where(steepest, values, np.inf))
            for values in (-side * distance, 2 * width)
        )
        nodes, log_weights = sinh_rule(step, width, -low, high, n_nodes)
        scale = (unit / np.sqrt(peak.shrinkage))[..., None]
        return scale * nodes, log_weights + np.log(scale)


class NestedStepQuadrature(NestedQuadrature, StepQuadrature):
    """The same rule for subjects and for their cells, whose variance widens a subject's steps."""

    _inner_quadrature = StepQuadrature

    @override
    def _variance_and_information(self, exact: Array) -> tuple[Array, Array]:
        cells, var_cell = self._groups.cells, self._sds[1] ** 2
        variance = super()._variance_and_information(exact)[0]
        n_exact = cells.expand(cells.total(1.0 * exact))
        return variance + var_cell, exact / (variance + n_exact * var_cell)


@dataclass(frozen=True)
class CensoredStructure(GLMMStructure):
    """A mixed model of the `CensoredNormal` family."""

    @property
    @override
    def rules(self) -> tuple[int, ...]:
        return (17, 25, 37, 55) if self.interaction else (21, 31, 47, 71, 127, 255)

    @override
    def quadratures(
        self, batch: ResponseBatch, n_nodes: int
    ) -> Iterator[tuple[SubjectRows, type[AdaptiveQuadrature], int]]:
        stepped = NestedStepQuadrature if self.interaction else StepQuadrature
        for rows, smooth, _ in super().quadratures(batch, n_nodes):
            if censoring(batch.y[rows.rows], rows.auxiliary)[0].any():
                yield rows, stepped, n_nodes
            else:
                yield rows, smooth, min(n_nodes, _EXACT_NODES)


def _normal_below(rng: np.random.Generator, bounds: Array) -> Array:
    """Draw standard normal values, each below its bound."""
    return special.ndtri_exp(special.log_ndtr(bounds) - rng.standard_exponential(len(bounds)))


def completed_readings(fit: GLMMFit, rng: np.random.Generator) -> Array:
    """Replace each censored reading by a draw given its subject's data, in the caller's order.

    If the model holds, the result is distributed as a study without limits, so the usual checks
    apply to it. The draws come from a short Gibbs sampler.
    """
    rows, auxiliary = fit.data.whole, fit.data.whole.auxiliary[..., 0]
    side, recorded = censoring(fit.data.y, auxiliary)
    variance = fit.family.moments(fit.fitted, fit.extras, auxiliary).variance
    sd, beyond = np.sqrt(variance), side != 0
    within = fit.fitted - rows.fixed_predictor(fit.coefficients[None])[:, 0]
    levels: list[tuple[RowGroups, float, Array]] = [(rows, fit.variances[0], fit.effects.copy())]
    if fit.structure.interaction:
        cell_effects = rows.cells.total(within - rows.expand(fit.effects)) / rows.cells.sizes
        levels.append((rows.cells, fit.variances[1], cell_effects))
    mean, values = fit.fitted.copy(), recorded.copy()
    for _ in range(_SWEEPS):
        errors = _normal_below(rng, (side * (mean - recorded) / sd)[beyond])
        values[beyond] = mean[beyond] - (side * sd)[beyond] * errors
        for groups, var_effect, effects in (level for level in levels if level[1] > 0):
            mean -= groups.expand(effects)
            precision = 1 / var_effect + groups.total(1 / variance)
            centre = groups.total((values - mean) / variance) / precision
            effects[:] = rng.normal(centre, precision**-0.5)
            # The sampler mixes slowly in a group that lies wholly beyond a limit, so that group's
            # effect and readings are also shifted together.
            sign = groups.total(side) / groups.sizes
            whole, shift = abs(sign) == 1, np.zeros(len(effects))
            room = (_group_minimum(groups, side * (values - recorded)) - sign * effects)[whole]
            moved = np.sqrt(var_effect) * _normal_below(rng, room / np.sqrt(var_effect))
            shift[whole] = -sign[whole] * moved - effects[whole]
            effects += shift
            values += groups.expand(shift)
            mean += groups.expand(effects)
    return fit.data.restore(values)
