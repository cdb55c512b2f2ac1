"""The fit of an error that grows with the level, from the contrasts between a subject's readings.

An occasion is a subject, or a subject at one time. Its level L is the mean of the methods' mean
readings there. Given the levels, a reading's deviation from the others of its occasion is

    fixed effects + slope[method] L + offset[subject, method] + gain[subject, method] L + error,

where the error's SD is proportional to a power of L. The offsets and gains are random, and are
there only with a subject-by-method interaction. A likelihood of the readings themselves would
explain the largest subjects as error, so this one is of their contrasts within occasions alone. The
slopes are needed because the fit gives the small levels most of the weight: one bias for all levels
would be the bias at the small ones.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd
from scipy import linalg
from typing_extensions import override

from agreemod.data._columns import Factor
from agreemod.data._design import Design
from agreemod.data._errors import DataError, NotEstimableError, counted, show
from agreemod.data._formula import Formula
from agreemod.data._measurements import Measurements
from agreemod.data._profile import Profile
from agreemod.data._types import Array
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._parameters import Parameter
from agreemod.mixed._likelihood_ratio import likelihood_ratio, recoding, same_grouping
from agreemod.mixed.covariance._codes import pairs, sum_by
from agreemod.mixed.covariance._error_models import LogLinear
from agreemod.mixed.covariance._structure import Structure
from agreemod.mixed.covariance._terms import Term
from agreemod.mixed.linear._fit import LinearFit, LinearMixed
from agreemod.mixed.linear._independent import IndependentRows
from agreemod.mixed.linear._nested import likelihood_ratio_test

LEVEL = "level"
INTERACTION = "var_subject_method"
_OFFSETS = Parameter.variance("var_offset", "Subject-by-method variance that is constant")
_GAINS = Parameter.variance("var_gain", "Subject-by-method variance that grows with the level")
_CONSTANT = Formula("1", {}, response=False)
# Below this share of a column's length, what its contrasts leave of it is rounding error.
_NOTHING_LEFT = 1e-9
# The line of the log variance needs this many degrees of freedom beyond the biases.
_FEWEST_DF = 4
# A mean error variance this many times the observed one comes from a power that has run away.
_ABSURD = 100


class Occasions:
    """The groups of readings that share a level, and the orthonormal contrasts within them.

    Attributes
    ----------
    codes : (rows,)
        Each row's occasion.
    level : (rows,)
        The level of each row's occasion.
    contrast_rows : (contrasts,)
        For each contrast, a row of its occasion.
    """

    def __init__(self, data: Measurements) -> None:
        time = data.factors.get("time")
        self.codes = (
            data.subject.codes if time is None else pairs(data.subject.codes, time.codes)[0]
        )
        self._sizes = np.bincount(self.codes)
        cells, owners, _ = pairs(self.codes, data.method.codes)
        self._shares = 1 / (np.bincount(cells)[cells] * np.bincount(owners)[self.codes])
        self.level = self.level_of(data.y)
        self._order = np.argsort(cells, kind="stable")
        starts = np.cumsum(self._sizes) - self._sizes
        self._places = np.arange(data.nobs) - starts[self.codes[self._order]]
        self.contrast_rows = self._order[self._places > 0]

    def level_of(self, values: Array) -> Array:
        """Give each row the mean of the methods' mean values at its occasion."""
        return np.bincount(self.codes, values * self._shares)[self.codes]

    def contrasts(self, columns: Array) -> Array:
        """Return Helmert's contrasts of (rows, q): each row against those before it."""
        means = sum_by(self.codes, columns, len(self._sizes)) / self._sizes[:, None]
        centred, later = (columns - means[self.codes])[self._order], self._places > 0
        # The running sum returns to zero at the end of each occasion.
        before, n = (np.cumsum(centred, axis=0) - centred)[later], self._places[later, None]
        return (n * centred[later] - before) / np.sqrt(n * (n + 1))


class _OffsetsAndGains(Term):
    """A subject's effects on the contrasts of the methods: constant, and in proportion to L."""

    name = "subject_method"
    no_pivots = "an error that grows with the level"
    needs = 'With error="by_level", interaction=True needs replicates of several subjects.'

    def __init__(self, methods: Array, level: Array, typical_level: float, gains: bool) -> None:
        self._typical_level = typical_level
        self.parameters = (_OFFSETS, _GAINS) if gains else (_OFFSETS,)
        self.columns = self.with_gains(methods, level)
        is_gain = np.repeat([0.0, 1.0], methods.shape[1])
        self.basis = np.array([np.diag(1 - is_gain), np.diag(is_gain)])[: len(self.parameters)]

    def with_gains(self, methods: Array, level: Array) -> Array:
        """Return the offsets' columns, and beside them the gains'."""
        gains = methods * level[..., None] / self._typical_level
        return np.concatenate([np.broadcast_to(methods, gains.shape), gains], axis=-1)

    @override
    def columns_at(self, profile: Profile) -> Array:
        return self.with_gains(_method_contrasts(len(profile.rows))[:, None], levels_at(profile))


def _method_contrasts(n_methods: int) -> Array:
    """Return orthonormal columns that sum to zero over the methods."""
    return linalg.helmert(n_methods).T


def levels_at(profile: Profile) -> Array:
    """Return the level at each of a profile's patterns."""
    assert profile.grid is not None
    return profile.grid[LEVEL].to_numpy()[: len(profile.weights)]


def _check_levels(data: Measurements, level: Array) -> None:
    names = [*data.settable, data.method.name, *(factor.name for factor in data.factors.values())]
    if LEVEL in names:
        raise DataError(
            f'With error="by_level", {show(LEVEL)} means the mean of the readings, but the model '
            "also uses a column of that name. Rename the column."
        )
    if not (positive := level > 0).all():
        row, time = int(positive.argmin()), data.factors.get("time")
        when = "" if time is None else f" at {time.name} {show(time.label(row))}"
        others = len(np.unique(data.subject.codes[~positive])) - 1
        more = f", and that of {counted(others, 'other subject')} is not positive" if others else ""
        raise NotEstimableError(
            f'error="by_level" needs positive levels, but the mean {show(data.response)} of '
            f"subject {show(data.subject.label(row))}{when} is {level[row]:g}{more}.",
            "Measure the readings from their true zero, on their original scale, or use "
            'error="pooled".',
        )


def _lowest_level(level: Array) -> float:
    """Return Tukey's outer fence below the logarithms of the levels, if any level is beyond it.

    A power is zero or infinite at zero, so a few levels near there would otherwise decide the
    power, or the mean of the error variances.
    """
    lower, upper = np.quantile(level, [0.25, 0.75])
    fence = float(lower * (lower / upper) ** 3)
    return fence if level.min() < fence < lower else 0.0


class LevelDesign:
    """The contrasts of some readings, with their design.

    Attributes
    ----------
    data : Measurements
        The readings, with the level as a further column that a pattern can set.
    subjects : ndarray
        The codes of the subjects that have contrasts.
    lowest : float
        The level below which the error stays constant, or zero.
    mean_square : float
        That of the contrasts about their unweighted fit.
    mean_level : float
        The level at which the slopes add nothing, and the gains have their stated variance.
    """

    def __init__(self, data: Measurements, interaction: bool) -> None:
        self.occasions, self.interaction = Occasions(data), interaction
        level, rows = self.occasions.level, self.occasions.contrast_rows
        _check_levels(data, level)
        self.lowest = _lowest_level(level)
        names = {"np": np, "lowest": self.lowest}
        self._log_level = Formula(f"np.log(np.maximum({LEVEL}, lowest))", names, response=False)
        column = pd.DataFrame({LEVEL: level})
        self.data = replace(data, formulas={"error_formula": self._log_level}, extra=column)
        self.mean_level, self._methods = float(level.mean()), _method_contrasts(len(data.method))
        if len(np.unique(np.round(level[rows] / self.mean_level, 9))) < 3:
            raise NotEstimableError(
                'error="by_level" needs readings that were taken together at three or more levels.',
                'Use error="pooled".',
            )
        self.subjects = np.unique(data.subject.codes[rows])
        self._y = self.occasions.contrasts(data.y[:, None])[:, 0]
        self._columns = self._with_slopes(data.design.matrix, data.method.codes, level)
        self._lengths = np.linalg.norm(self._columns, axis=0)
        contrasts = self.occasions.contrasts(self._columns / self._lengths)
        upper, order = linalg.qr(contrasts, mode="r", pivoting=True)
        self._estimable = np.sort(order[: np.count_nonzero(abs(np.diag(upper)) > _NOTHING_LEFT)])
        self._exog = contrasts[:, self._estimable]
        self._aliases = np.linalg.lstsq(self._exog, contrasts, rcond=None)[0]
        self._formula_exog = contrasts[:, : data.design.matrix.shape[1]]
        if len(rows) < len(self._estimable) + _FEWEST_DF:
            raise NotEstimableError(
                f'error="by_level" needs at least {len(self._estimable) + _FEWEST_DF} differences '
                f"between readings that were taken together, and these data have {len(rows)}.",
                'Use error="pooled".',
            )
        residuals = self._y - self._exog @ np.linalg.lstsq(self._exog, self._y, rcond=None)[0]
        self.mean_square = float(np.mean(residuals**2))
        if self.mean_square <= (_NOTHING_LEFT * self.mean_level) ** 2:
            raise NotEstimableError(
                "The differences between the methods lie exactly on a line in the level, so "
                'error="by_level" has no error to describe.',
                'Check that one method is not computed from another, or use error="pooled".',
            )

    def _with_slopes(self, design: Array, method: Array, level: Array) -> Array:
        slopes = self._methods[method] * (level - self.mean_level)[..., None]
        return np.concatenate([design, slopes], axis=-1)

    def _reduced(self, rows: Array) -> Array:
        """Write differences between rows of the design in the coefficients that are estimated."""
        rows = rows / self._lengths
        reduced = rows[..., self._estimable]
        if not np.allclose(reduced @ self._aliases, rows, 0, 1e-6 * abs(rows).max()):
            raise NotEstimableError(
                'error="by_level" estimates each bias from readings that were taken together, and '
                "those do not determine every bias that the formula has, or its slope.",
                f'Leave out terms that cross {show(self.data.method.name)}, or use error="pooled".',
            )
        return reduced

    def profile(self, profile: Profile) -> Profile:
        """Turn a profile of `data` into that of the methods' deviations from the level."""
        methods = np.arange(len(self._methods))[:, None]
        rows = self._with_slopes(profile.rows, methods, levels_at(profile))
        return replace(profile, rows=self._reduced(rows - rows.mean(0)))

    @property
    def slopes(self) -> Array:
        """The rows whose products with the coefficients are the methods' slopes on the level."""
        formula = np.zeros((len(self._methods), self._formula_exog.shape[1]))
        return self._reduced(np.hstack([formula, self._methods]))

    def fit(self, reml: bool, *, power: bool = True, slopes: bool = True) -> LinearFit:
        """Fit the contrasts; without `power` and `slopes`, as the pooled model has them."""
        rows, subject = self.occasions.contrast_rows, self.data.subject
        level = self.occasions.level[rows]
        owner = Factor(
            subject.name,
            np.searchsorted(self.subjects, subject.codes[rows]),
            subject.labels[self.subjects],
        )
        errors = LogLinear(
            Design(self._log_level if power else _CONSTANT, pd.DataFrame({LEVEL: level}))
        )
        exog = self._exog if slopes else linalg.orth(self._formula_exog, _NOTHING_LEFT)
        if not self.interaction:
            return IndependentRows(self._y, exog, owner, errors).fit(reml)
        methods = self.occasions.contrasts(self._methods[self.data.method.codes])
        effects = _OffsetsAndGains(methods, level, self.mean_level, gains=slopes)
        return LinearMixed(self._y, exog, Structure(owner, [effects], errors)).fit(reml)

    def deviations(self, fit: LinearFit) -> Array:
        """Return the fixed part of each row's deviation from its level, up to a constant."""
        return (self._columns / self._lengths)[:, self._estimable] @ fit.beta

    def effects(self, fit: LinearFit) -> Array:
        """Return the predicted offsets' and gains' part of each row's deviation."""
        term, data = fit.structure.terms[0], self.data
        if not isinstance(term, _OffsetsAndGains):
            return np.zeros(data.nobs)
        by_subject = np.zeros((len(data.subject), term.width))
        by_subject[self.subjects] = fit.predict_effects()[0][0]
        columns = term.with_gains(self._methods[data.method.codes], self.occasions.level)
        return (columns * by_subject[data.subject.codes]).sum(1)

    def about_level(self, deviations: Array) -> Array:
        """Add deviations to the levels, centred so that the levels stay as they are."""
        return self.occasions.level + deviations - self.occasions.level_of(deviations)


@dataclass(frozen=True)
class LevelFit:
    """The fit of the contrasts, and that of the readings with a pooled error.

    The pooled fit is unweighted, so its variances between subjects are moment estimates, which
    hold whatever the error does. `time_steps` names the step of a wandering signal.
    """

    design: LevelDesign
    within: LinearFit
    pooled: LinearFit
    time_steps: Mapping[str, str]

    def __post_init__(self) -> None:
        occasions = self.design.occasions
        fitted = self.error_variances(occasions.level[occasions.contrast_rows]).mean()
        if fitted > _ABSURD * self.design.mean_square:
            raise NotEstimableError(
                "No power of the level describes these errors: the best one makes their SD over "
                "ten times that of the readings. That happens when the methods agree exactly over "
                "part of the range.",
                'Use error="pooled", and inference="nonparametric" for tdi(), cp() and limits().',
            )

    @property
    def converged(self) -> bool:
        """Whether both fits converged."""
        return self.within.converged and self.pooled.converged

    @property
    def slopes(self) -> Array:
        """The slope of each method's deviation from the level."""
        return self.design.slopes @ self.within.beta

    def fitted(self) -> Array:
        """Return each row's expected reading, given its level and its subject's effects."""
        design = self.design
        return design.about_level(design.deviations(self.within) + design.effects(self.within))

    def error_variances(self, level: Array) -> Array:
        """Return the error variance at some levels."""
        structure = self.within.structure
        intercept, slope = structure.residual.report(self.within.theta[structure.error_span])
        return np.exp(intercept + slope * np.log(np.maximum(level, self.design.lowest)))

    def interaction_variances(self, level: Array) -> Array:
        """Return the subject-by-method variance at some levels."""
        offsets, gains = self.within.theta[:2] if self.design.interaction else (0.0, 0.0)
        return offsets + gains * (level / self.design.mean_level) ** 2

    def simulate(self, rng: np.random.Generator) -> Array:
        """Draw new readings at the same levels, of whose distribution the model says nothing."""
        design, data, level = self.design, self.design.data, self.design.occasions.level
        noise = rng.standard_normal(data.nobs) * np.sqrt(self.error_variances(level))
        if design.interaction:
            effects = rng.standard_normal((2, *data.counts.shape))
            offsets, gains = effects[:, data.subject.codes, data.method.codes]
            sds = np.sqrt(self.within.theta[:2])
            noise += sds[0] * offsets + sds[1] * gains * level / design.mean_level
        return design.about_level(design.deviations(self.within) + noise)

    @cached_property
    def llf(self) -> float:
        """The pooled model's log-likelihood, plus what the contrasts gain by following the level.

        The gain is that of the full likelihood, since the slopes are fixed effects.
        """
        within = self.design.fit(False) if self.within.reml else self.within
        return self.pooled.llf + within.llf - self.design.fit(False, power=False, slopes=False).llf

    @property
    def aic(self) -> float:
        """Akaike's criterion. The power, the slopes and any gains count as parameters."""
        added = len(self.design.data.method) + int(self.design.interaction)
        return self.pooled.aic - 2 * (self.llf - self.pooled.llf) + 2 * added

    def _has_pooled_model(self, other: LinearFit) -> bool:
        pooled = self.pooled
        return (
            other.structure.names == pooled.structure.names
            and len(other.beta) == len(pooled.beta)
            and np.array_equal(other.problem.y, pooled.problem.y)
            and same_grouping(other.structure.subject.codes, pooled.structure.subject.codes)
            and recoding(other.problem.exog, pooled.problem.exog) is not None
        )

    def _test_nested(self, other: "LevelFit", alpha: float) -> HypothesisTest:
        """Test two such fits, which are nested if their pooled models are."""
        pooled = likelihood_ratio_test(self.pooled, other.pooled, alpha)
        small, large = sorted((self, other), key=lambda fit: fit.aic + 2 * fit.llf)
        gain = (
            pooled.statistic / 2 + (large.llf - large.pooled.llf) - (small.llf - small.pooled.llf)
        )
        df = int(cast(float, pooled.df))
        if large.design.interaction == small.design.interaction:
            return likelihood_ratio(gain, df, [1.0], alpha)
        # The offsets and the gains compete, so the weights of two independent variances are safe.
        return likelihood_ratio(gain, df + 1, [0.25, 0.5, 0.25], alpha)

    def lr_test(self, other: object, alpha: float) -> HypothesisTest:
        """Test the power against zero, or this model against a nested one with a power too."""
        if isinstance(other, LevelFit):
            if same_grouping(self.design.occasions.codes, other.design.occasions.codes):
                return self._test_nested(other, alpha)
        elif isinstance(other, LinearFit) and self._has_pooled_model(other):
            if other.reml != self.within.reml:
                raise DataError("The two models must use the same estimator: both REML or both ML.")
            constant = self.design.fit(other.reml, power=False)
            test = likelihood_ratio(self.within.llf - constant.llf, 1, [1.0], alpha)
            return replace(test, null="the error does not depend on the level")
        raise DataError(
            'A fit with error="by_level" can be tested against the same model of the same rows '
            'with error="pooled", or against another with error="by_level" and the same time=. '
            "Otherwise compare their aic."
        )
