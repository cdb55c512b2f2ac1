"""The difference between two counts of a subject: its coverage probability and its quantiles."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import special
from typing_extensions import override

from agreemod.concordance.counts._indices import variances_at
from agreemod.concordance.counts._study import CountStudy
from agreemod.data._notes import Note
from agreemod.data._profile import covariate_pattern
from agreemod.data._types import Array
from agreemod.inference._delta import Components, stack
from agreemod.inference._differences import CP
from agreemod.inference._estimand import Estimand, Index
from agreemod.inference._jackknife import Jackknife
from agreemod.inference._outcomes import OneSided
from agreemod.inference._parameters import Parameter
from agreemod.inference._pivots import correlated_normals
from agreemod.inference._sources import Deletions, Source
from agreemod.mixed.glmm._data import ResponseBatch
from agreemod.mixed.glmm._differences import (
    BinnedMixtures,
    MixtureGrid,
    PairPredictors,
    choose_grid,
    difference_distribution,
    difference_moments,
)
from agreemod.mixed.glmm._fit import GLMMFit

# Slopes are forward differences over this many standard errors, so no variance falls below zero.
_STEP = 0.01
# At most this many values of a characteristic function are in memory at once.
_BLOCK_SIZE = 200_000
_MOST_GROUPS = 8
_TDI = Parameter("tdi", "TDI", 0.0, units=1)


class FitParameters(Source):
    """All of a fit's parameters: the coefficients of its orthogonal design, then its variances.

    `likelihood_fit` is as in `CountComponents`.
    """

    def __init__(self, fit: GLMMFit, likelihood_fit: Callable[[], GLMMFit]) -> None:
        self.fit, self._likelihood_fit = fit, likelihood_fit
        self.n_units, self.cost, self.cov = fit.data.n_subjects, fit.refit_cost, fit.cov
        self.values = np.append(fit.coefficients, fit.variances)
        self.se = np.sqrt(np.diag(fit.cov))
        names = [*(f"coefficient{j}" for j in range(fit.data.width)), *fit.structure.names]
        self.point = dict(zip(names, self.values.tolist(), strict=True))

    @property
    def nearby(self) -> Array:
        """The estimate, and then a row with a `_STEP` in each parameter."""
        return self.values + _STEP * np.vstack([0 * self.se, np.diag(self.se)])

    def slopes(self, values: Array) -> Array:
        """Turn a function's values at `nearby` into its derivatives, as (parameters, values)."""
        return (values[1:] - values[0]) / (_STEP * np.where(self.se > 0, self.se, 1))[:, None]

    def _fits(self, batch: ResponseBatch) -> Components:
        refits, p = self.fit.refit(batch), self.fit.data.width
        values = np.hstack([refits.theta[:, :p], refits.theta[:, p:] ** 2])
        return self.by_name(np.where(refits.converged[:, None], values, np.nan))

    @override
    def reweighted(self, weights: Array) -> Components:
        return self._fits(ResponseBatch.of(self.fit.data, weights=weights.T))

    @override
    def simulated(self, rng: np.random.Generator, size: int) -> Components:
        return self._fits(ResponseBatch.of(self.fit.data, self.fit.draw(rng, size)))

    @override
    def leave_out(self) -> Deletions:
        values = self.values - self._likelihood_fit().influence
        return Deletions(self.by_name(values), units=np.arange(self.n_units))

    @override
    def pivots(self, rng: np.random.Generator, size: int) -> Components:
        """Draw the variances from chi-square limits, and the coefficients from Student's t."""
        p, se = self.fit.data.width, self.se
        normal = correlated_normals(rng, self.cov / se / se[:, None], size)
        variances, factors = variances_at(self.fit, special.ndtr(normal[:, p:]))
        coefficients = self.values[:p] + se[:p] * normal[:, :p] * np.sqrt(factors[:, :1])
        return self.by_name(np.hstack([coefficients, variances]))


def _bins(values: Array, least_width: float) -> Array:
    """Cut values into a few bins of equal width."""
    width = max(np.ptp(values) / _MOST_GROUPS, least_width)
    return np.minimum((values - values.min()) // width, _MOST_GROUPS - 1)


class PairDraws(NamedTuple):
    """The distribution of a difference in some draws, and a function that gives its moments."""

    mixtures: BinnedMixtures
    moments: Callable[[], tuple[Array, Array]]


PairFunction: TypeAlias = Callable[[PairDraws], Components]


class CountPair:
    """Single readings of a subject by two methods, or two replicates by one, under a fit.

    Larger counts differ by more, so the difference is a mixture over the subjects' covariates and
    offsets, apart from those that the `pattern` sets. Subjects of similar mean form a group, whose
    spread is added to the subject variance.

    Attributes
    ----------
    auxiliary : ndarray
        The family's auxiliary values, which for positives is a whole number of trials.
    """

    def __init__(
        self,
        study: CountStudy,
        source: FitParameters,
        pattern: Mapping[str, Any],
        methods: tuple[int, int],
    ) -> None:
        self.source, self.methods, self.family = source, methods, source.fit.family
        data, setting = study.data, study.setting(pattern)
        self.auxiliary = np.rint(setting.auxiliary)
        keep, values, _ = covariate_pattern(data, setting.covariates)
        frame = data.frame[keep].reset_index(drop=True)
        for name, value in values.items():
            frame[name] = pd.Series([value] * len(frame), dtype=frame[name].dtype)

        def design_of(code: int) -> Array:
            labels = pd.Categorical.from_codes(np.full(len(frame), code), data.method.labels)
            rows = frame.assign(**{data.method.name: labels})
            return data.design.matrix_for(rows) @ study.counts.basis

        rows = np.array([design_of(code) for code in methods])
        offset = study.subject_offsets[keep]
        offset = offset if setting.offset is None else np.full(len(frame), setting.offset)
        subject = data.subject.codes[keep]
        self._group(rows, offset, 1 / np.bincount(subject)[subject])

    def _group(self, rows: Array, offset: Array, weights: Array) -> None:
        """Reduce both methods' design rows to the means of groups, and the spread within them."""
        fit, weights = self.source.fit, weights / weights.sum()
        first, second = rows @ fit.coefficients + offset
        levels = _bins(first / 2 + second / 2, max(1.5 * np.sqrt(fit.variances[0]), 0.2))
        codes = levels * _MOST_GROUPS + _bins(second - first, 0.02)
        # The offset is a last column, whose coefficient is 1.
        rows = np.concatenate([rows, np.broadcast_to(offset[:, None], (2, len(offset), 1))], axis=2)
        shares, means, spreads = [], [], []
        for code in np.unique(codes):
            members, share = rows[:, codes == code], weights[codes == code]
            shares.append(share.sum())
            means.append(share @ members / share.sum())
            deviations = members.mean(0) - means[-1].mean(0)
            spreads.append(deviations.T * share @ deviations / share.sum())
        self._shares, self._spreads = np.array(shares), np.array(spreads)
        self._rows = np.stack(means, axis=1)

    def predictors(self, draws: Array) -> PairPredictors:
        """Turn rows of parameters into the two readings' linear predictors."""
        structure, p = self.source.fit.structure, self.source.fit.data.width
        coefficients = np.column_stack([draws[:, :p], np.ones(len(draws))])
        spread = np.einsum("bi,gij,bj->gb", coefficients, self._spreads, coefficients)
        shared, apart = draws[:, p], draws[:, p + 1 : p + structure.n_effects].sum(1)
        if self.methods[0] == self.methods[1]:
            # Replicates by one method share its interaction with the subject.
            shared, apart = shared + apart, 0 * apart
        extras = draws[:, p + structure.n_effects :].T
        fixed = self._rows @ coefficients.T
        return PairPredictors(fixed, self._shares, shared + spread, apart, extras)

    def moments(self, predictors: PairPredictors) -> tuple[Array, Array]:
        """Return the mean and the variance of the difference in each draw."""
        fixed, shares, var_shared, var_apart, extras = predictors
        auxiliaries = self.auxiliary, self.auxiliary
        by_group = [
            difference_moments(self.family, fixed[:, g], (shared, var_apart), extras, auxiliaries)
            for g, shared in enumerate(var_shared)
        ]
        means, variances = np.swapaxes(by_group, 0, 1)
        return shares @ means, shares @ (variances + (means - shares @ means) ** 2)

    @property
    def coarsest_grid(self) -> MixtureGrid:
        """The grid from which the search for a fine enough one starts."""
        apart = self.source.fit.structure.interaction and self.methods[0] != self.methods[1]
        return MixtureGrid(24, 12 if apart else 0, 32)

    @cached_property
    def _grid(self) -> tuple[MixtureGrid, float]:
        at_estimate = self.predictors(self.source.values[None])
        return choose_grid(self.family, at_estimate, self.auxiliary, self.coarsest_grid)

    @property
    def notes(self) -> list[Note]:
        """A caution, if the finest grid leaves an error that a reader could notice."""
        if (error := self._grid[1]) < 0.003:
            return []
        finding = f"The model's shares of differences are computed only to about {error:.1g}."
        return [Note("approximate_distribution", finding, caution=True)]

    def _differences(self, draws: Array) -> PairDraws:
        predictors = self.predictors(draws)
        mixtures = difference_distribution(self.family, predictors, self.auxiliary, self._grid[0])
        return PairDraws(mixtures, partial(self.moments, predictors))

    def _blocks(self, draws: Array) -> list[Array]:
        cost = self._grid[0].cost(self.family, self.predictors(draws[:1]))
        size = max(_BLOCK_SIZE // cost, 1)
        return [draws[start : start + size] for start in range(0, len(draws), size)]

    @cached_property
    def _nearby(self) -> list[PairDraws]:
        return [self._differences(block) for block in self._blocks(self.source.nearby)]

    def evaluate_nearby(self, function: PairFunction) -> Array:
        """Evaluate a function at the source's `nearby` parameters, as (points, values)."""
        return np.vstack([stack(function(block)) for block in self._nearby])

    def evaluate(self, function: PairFunction, parts: Components) -> Components:
        """Evaluate a function at draws of the parameters; NaN for a draw that failed."""
        draws = np.atleast_2d(stack({key: parts[key] for key in self.source.point}))
        fitted = np.isfinite(draws).all(1)
        draws = np.where(fitted[:, None], draws, self.source.values)
        with np.errstate(over="ignore"):
            blocks = [function(self._differences(block)) for block in self._blocks(draws)]
        values = {key: np.concatenate([block[key] for block in blocks]) for key in blocks[0]}
        return {key: np.where(fitted, column, np.nan) for key, column in values.items()}


def _rounded_up(function: PairFunction, keys: Sequence[str], draws: PairDraws) -> Components:
    values = function(draws)
    return {**values, **{key: np.ceil(values[key]) + 0.0 for key in keys}}


class PairEstimand(Estimand[FitParameters]):
    """Indices of a pair's difference, from a smooth `function`; keys in `whole` are rounded up.

    The function is costly, so its slopes serve the jackknife as well as the delta method. That
    loses little, since the deletions are themselves linear in the subjects' scores.
    """

    def __init__(
        self,
        pair: CountPair,
        parameters: Sequence[Parameter],
        function: PairFunction,
        whole: Sequence[str] = (),
    ) -> None:
        self.pair, self._function = pair, function
        keys, values = [parameter.key for parameter in parameters], pair.evaluate_nearby(function)
        self._slopes = slopes = pair.source.slopes(values)
        estimate = np.where(np.isin(keys, whole), np.ceil(values[0]) + 0.0, values[0])
        index = Index(parameters, partial(pair.evaluate, partial(_rounded_up, function, whole)))
        cov = slopes.T @ pair.source.cov @ slopes
        super().__init__(pair.source, index, dict(zip(keys, estimate, strict=True)), cov)

    @cached_property
    def unrounded(self) -> "PairEstimand":
        """The same indices, interpolated between whole numbers."""
        return PairEstimand(self.pair, self.index.parameters, self._function)

    @cached_property
    @override
    def jackknife(self) -> Jackknife:
        moves = stack(self.source.deletions.parts) - self.source.values
        return Jackknife(self.index.parameters, self.estimate, self.estimate + moves @ self._slopes)


def _coverage(delta: float, draws: PairDraws) -> Components:
    return {"cp": draws.mixtures.cp(delta)}


def _deviation(p: float, draws: PairDraws) -> Components:
    return {"tdi": draws.mixtures.smooth_tdi(p)}


def count_cp(pair: CountPair, delta: float) -> PairEstimand:
    """Return the share of the differences that are at most `delta` in size."""
    return PairEstimand(pair, [CP], partial(_coverage, np.floor(delta)))


class CountTDI(PairEstimand):
    """The smallest whole margin that holds at least the share `p` of the differences."""

    def __init__(self, pair: CountPair, p: float) -> None:
        self.p = p
        super().__init__(pair, [_TDI], partial(_deviation, p), ["tdi"])

    @override
    def bound_from(self, limit: Callable[[Estimand[Any], str], OneSided], side: str) -> OneSided:
        """Find the smallest margin whose CP has a lower bound of at least `p`."""
        if side != "smaller":
            return limit(self, side)

        def cp_bound(delta: float) -> OneSided:
            return limit(count_cp(self.pair, delta), "larger")

        low, step = self.estimate[0] - 1, max(np.ceil(self.se[0]), 1)
        while (last := cp_bound(low + step)).value < self.p:
            if low > 1e15:
                return last._replace(value=np.inf)
            low, step = low + step, 2 * step
        high = low + step
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if cp_bound(middle).value < self.p else (low, middle)
        return last._replace(value=high)

    @override
    def equivalent_test(self, value: float, side: str) -> tuple[Estimand[Any], float, str]:
        if side != "smaller":
            return self, value, side
        return count_cp(self.pair, np.ceil(value)), self.p, "larger"
