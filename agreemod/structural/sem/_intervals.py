"""A structural fit's source of uncertainty, and the interval methods that it offers."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import numpy as np
from scipy import special
from typing_extensions import override

from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.inference._delta import Components, stack
from agreemod.inference._estimand import Estimand
from agreemod.inference._grams import LeftOut, Sums, Weighted
from agreemod.inference._intervals import FEW_DRAWS, BCa, Bootstrap, Interval, IntervalMethod
from agreemod.inference._pivots import N_PIVOTS
from agreemod.inference._resampling import MonteCarlo, quantile_limits
from agreemod.inference._robust import Robust
from agreemod.inference._sources import Deletions, Derivations, Source
from agreemod.structural._line import BiasIndex, LinePoints
from agreemod.structural.sem import _line as line
from agreemod.structural.sem._line import roots
from agreemod.structural.sem._moments import Form, Names, Reduction, StructuralMoments
from agreemod.structural.sem._pivots import PivotVariates, exact_limits, line_limits, pivots
from agreemod.structural.sem._selection import SELECTION_LEVEL, scatter_df, scatter_pvalue


@dataclass(frozen=True)
class StructuralStudy:
    """What a fit needs of its model.

    Attributes
    ----------
    moments, form
        The statistics, and the widest model that was asked for.
    auto : bool
        Whether a test chooses between the models with and without equation error.
    methods, names
        The reference and the test method, as tables and as messages name them.
    nobs, n_subjects : int
        The size of the study.
    reduction, points : optional
        The readings, unless the moments came from a paper.
    """

    moments: StructuralMoments
    form: Form
    auto: bool
    methods: tuple[str, str]
    names: Names
    nobs: int
    n_subjects: int
    reduction: Reduction | None
    points: LinePoints | None


class StructuralSource(Source):
    """A structural fit, as the interval methods see it.

    The estimates are those of the `fitted` model. Draws are from the model that was asked for,
    because data that show no equation error do not rule one out.
    """

    def __init__(self, study: StructuralStudy, fitted: Form) -> None:
        self.moments, self.form, self.fitted = study.moments, study.form, fitted
        self._auto = study.auto
        self._reduction, self.n_units = study.reduction, study.n_subjects
        self.cost = 1 if study.reduction is None else study.reduction.cost
        point: dict[str, Any] = {
            key: np.float64(value) for key, value in line.indices(self.moments, fitted).items()
        }
        if self.form == "ratio" and self.moments.unexplained < 1e-14:
            point["var_within_ref"] = point["var_within_test"] = np.float64(0)
        self.point, self.cov = point, line.covariance(self.moments, fitted)

    @property
    @override
    def derived(self) -> Derivations:
        """The mean difference, by its common name. The variances here are each of one method."""
        return {"bias": itemgetter("mean_diff")}

    def _refit(self, sums: Sums, bounded: bool) -> Components:
        assert self._reduction is not None
        m, observed = self._reduction.summed(sums), self.moments
        if self.form == "ratio":
            m = replace(m, within_ref=observed.within_ref, within_test=observed.within_test)
        usable = (
            (m.df >= 2)
            & (m.df_ref >= min(observed.df_ref, 1))
            & (m.df_test >= min(observed.df_test, 1))
        )
        estimates = line.indices(m, self.form, bounded)
        return {key: np.where(usable, value, np.nan) for key, value in estimates.items()}

    @override
    def reweighted(self, weights: Array) -> Components:
        return self._refit(Weighted(weights), bounded=True)

    @override
    def leave_out(self) -> Deletions:
        sums = LeftOut(self.n_units)
        with np.errstate(divide="ignore", invalid="ignore"):
            parts = self._refit(sums, bounded=self.form != "equation")
        reported = self._reported_without_each if self.form == "equation" else None
        return Deletions(parts, units=sums.units, reported=reported)

    def _reported_without_each(self) -> Components:
        """Leave out each subject, and choose again whether there is an equation error."""
        assert self._reduction is not None
        sums = LeftOut(self.n_units)
        with np.errstate(divide="ignore", invalid="ignore"):
            parts = self._refit(sums, bounded=True)
            if not self._auto:
                return parts
            m = self._reduction.summed(sums)
            exact_line, pvalues = (
                line.indices(m, "line"),
                scatter_pvalue(m, scatter_df(self.moments)),
            )
        # These p-values have the whole study's degrees of freedom, so close calls need a refit.
        choices = [pvalues < SELECTION_LEVEL / 1.5, pvalues > SELECTION_LEVEL * 1.5]
        return {key: np.select(choices, [parts[key], exact_line[key]], np.nan) for key in parts}

    @override
    def pivots(self, rng: np.random.Generator, size: int) -> Components:
        return pivots(self.moments, self.form, PivotVariates.draw(self.moments, rng, size))

    def pivots_of(self, moments: StructuralMoments, form: Form, options: MonteCarlo) -> Components:
        """Draw pivots for other moments or another model, from the same random numbers."""
        variates = PivotVariates.draw(self.moments, options.generator(), options.size(N_PIVOTS))
        return pivots(moments, form, variates)


_LIBERAL = Note(
    "liberal_interval",
    "The published intervals leave out part of the sampling variance, so their tests are too "
    "liberal: a nominal 5% can be 15% or more.",
    "Use them only to reproduce the articles.",
    caution=True,
)


def _published_variances(
    m: StructuralMoments, params: Mapping[str, float], equation_error: bool
) -> tuple[float, float]:
    """Return the articles' variances of the mean difference and of the slope."""
    error_ref = m.share_ref * params["var_within_ref"]
    slope, between = params["slope"], params["var_between_ref"]
    theta = m.share_test * params["var_within_test"] + slope**2 * error_ref
    # The first article subtracts this term, and the second adds it.
    last = (slope * error_ref / between) ** 2 * (1 if equation_error else -1)
    psi = theta / between * (1 + error_ref / between) + last
    return theta / m.n_effective, psi / m.n_effective


def _published_bias_limits(
    m: StructuralMoments,
    params: Mapping[str, float],
    equation_error: bool,
    levels: Array,
    tail: float,
) -> Array:
    """Return the limits of the bias at each level, as (levels, 2)."""
    var_mean, var_slope = _published_variances(m, params, equation_error)
    distance = levels[:, None] - m.mean_ref
    se = np.sqrt(var_mean + distance**2 * var_slope)
    centre = params["mean_diff"] + (params["slope"] - 1) * distance
    return centre + se * special.stdtrit(m.df - 1, [tail, 1 - tail])


def _published_ratio_limits(
    slope: float, half: float, corr: float, corr_steps: Array
) -> list[float]:
    """Find each c at which Howe's bound of slope - c corr is zero.

    The worked example pairs the slope's lower limit with the correlation's lower one, and so
    does this, though the difference is smallest at the correlation's upper limit.
    """
    lead, last = corr**2 - corr_steps**2, slope**2 - half**2
    root = np.sqrt(np.maximum((slope * corr) ** 2 - lead * last, 0))
    return [
        last / (slope * corr + root[0]) if last > 0 else 0.0,
        (slope * corr + root[1]) / lead[1] if lead[1] > 0 else np.inf,
    ]


def _published_limits(
    m: StructuralMoments, params: Mapping[str, float], equation_error: bool, tail: float
) -> dict[str, Any]:
    """Return the limits that the articles give, other than the exact ones."""
    levels = np.array([tail, 1 - tail])
    intercept, mean_diff = _published_bias_limits(
        m, params, equation_error, np.array([0, m.mean_ref]), tail
    )
    se = np.sqrt(_published_variances(m, params, equation_error)[1])
    steps = se * special.stdtrit(m.df if equation_error else m.df - 1, 1 - tail) * np.array([-1, 1])
    limits = {"intercept": intercept, "slope": params["slope"] + steps, "mean_diff": mean_diff}
    if equation_error:
        corr, f = params["corr"], special.fdtri(m.df - 1, m.df - 1, levels[::-1])
        limits["corr"] = ((1 + f) * corr + (1 - f)) / ((1 + f) + (1 - f) * corr)
        corr_steps = (limits["corr"] - corr)[:: 1 if corr > 0 else -1]
        limits["sd_ratio"] = _published_ratio_limits(
            abs(params["slope"]), steps[1], abs(corr), corr_steps
        )
    return limits


# These parameters depend on the scatter of the true values about the line.
_SCATTER = ("corr", "var_equation")
# Scatter below this quantile of its distribution under an exact line is raised to the quantile.
_RAREST = 0.1
_TOO_CLOSE = Note(
    "too_close",
    "The subjects' means follow the line more closely than independent errors would allow, so the "
    "intervals of the correlation and the equation variance may be too short. That is chance, or "
    "the replicates share a change, such as a visit's, that the model takes for error.",
    caution=True,
)
_UNBOUNDED = Note(
    "unbounded", "The data are too weak to bound the slope at this confidence level.", caution=True
)


def _quantiles(draws: Components, keys: Iterable[str], tail: float) -> dict[str, Any]:
    chosen = {key: draws[key] for key in keys}
    return dict(zip(chosen, quantile_limits(stack(chosen), tail), strict=True))


def _exact_or_pivotal(
    estimand: Estimand[StructuralSource], form: Form, draws: Components, tail: float
) -> dict[str, Any]:
    limits = exact_limits(estimand.source.moments, form, tail)
    return limits | _quantiles(draws, [key for key in estimand.keys if key not in limits], tail)


def _closeness(source: StructuralSource, share: float) -> float:
    """Divide the scatter about the line by its `share` quantile under an exact line."""
    m = source.moments
    return float(roots(m)[0] * m.df / (m.df - 1) / special.fdtri(*scatter_df(m), share))


def _with_line_limits(limits: dict[str, Any], form: Form, name: str, notes: list[Note]) -> Interval:
    if form != "equation":
        limits |= line_limits(limits["slope"])
    if np.isinf(limits["slope"]).any():
        notes = [*notes, _UNBOUNDED]
    return Interval(limits, name, notes)


class StructuralPivots(IntervalMethod[StructuralSource]):
    """Exact limits where they exist, and generalized pivots elsewhere."""

    key = "gci"

    @override
    def n_draws(self, options: MonteCarlo) -> int:
        return options.size(N_PIVOTS)

    @override
    def limits(
        self, estimand: Estimand[StructuralSource], tail: float, options: MonteCarlo
    ) -> Interval:
        source, size = estimand.source, self.n_draws(options)
        draws = source.pivot_draws(options)
        notes = [FEW_DRAWS] if (size + 1) * tail < 1 else []
        name = f"generalized pivots ({size:,} draws), with exact limits where they exist"
        if isinstance(estimand.index, BiasIndex):
            return Interval(quantile_limits(estimand.index(draws), tail), name, notes)
        limits = _exact_or_pivotal(estimand, source.form, draws, tail)
        if source.form == "equation" and (closeness := _closeness(source, _RAREST)) < 1:
            # The pivots would pile up on the boundary, and leave these intervals no width.
            m, shrinkage = source.moments, max(closeness, 1e-6)
            m = replace(
                m, within_ref=shrinkage * m.within_ref, within_test=shrinkage * m.within_test
            )
            limits |= _quantiles(source.pivots_of(m, "equation", options), _SCATTER, tail)
            if _closeness(source, 0.025) < 1:
                notes.append(_TOO_CLOSE)
        return _with_line_limits(limits, source.form, name, notes)


class PublishedInterval(IntervalMethod[StructuralSource]):
    """Carrasco and Jover's formulas, for the model whose estimates are reported."""

    key = "published"

    @override
    def limits(
        self, estimand: Estimand[StructuralSource], tail: float, options: MonteCarlo
    ) -> Interval:
        source = estimand.source
        m, form, point = source.moments, source.fitted, source.point
        if isinstance(estimand.index, BiasIndex):
            levels = np.array(estimand.index.levels)
            ends = _published_bias_limits(m, point, form == "equation", levels, tail)
            return Interval(ends, "Carrasco and Jover's", [_LIBERAL])
        limits = _exact_or_pivotal(estimand, form, source.pivots_of(m, form, options), tail)
        limits |= _published_limits(m, point, form == "equation", tail)
        name = "Carrasco and Jover's, with generalized pivots where they give none"
        return _with_line_limits(limits, form, name, [_LIBERAL])


class StructuralBootstrap(IntervalMethod[StructuralSource]):
    """A `bootstrap`, with the pivots' limits where every resample is on the boundary."""

    def __init__(self, bootstrap: Bootstrap[StructuralSource]) -> None:
        self._bootstrap, self.key = bootstrap, bootstrap.key

    @override
    def n_draws(self, options: MonteCarlo) -> int:
        return self._bootstrap.n_draws(options)

    @override
    def limits(
        self, estimand: Estimand[StructuralSource], tail: float, options: MonteCarlo
    ) -> Interval:
        interval, source = self._bootstrap.limits(estimand, tail, options), estimand.source
        if source.form == source.fitted or isinstance(estimand.index, BiasIndex):
            return interval
        limits, rows = interval.array(), [estimand.position(key) for key in _SCATTER]
        # A correlation of 1 can differ from it by rounding.
        if np.ptp(limits[rows[0]]) > 1e-9:
            return interval
        limits[rows] = StructuralPivots().clipped_limits(estimand, tail, MonteCarlo()).array()[rows]
        finding = (
            "Hardly any resample has an equation error, so the limits of the correlation and the "
            "equation variance come from generalized pivots."
        )
        return Interval(limits, interval.name, [*interval.notes, Note("boundary_limit", finding)])


class StructuralRobust(Robust[StructuralSource]):
    """The robust interval, with an exact line's SD ratio and correlation following its slope."""

    @override
    def limits(
        self, estimand: Estimand[StructuralSource], tail: float, options: MonteCarlo
    ) -> Interval:
        interval = super().limits(estimand, tail, options)
        if isinstance(estimand.index, BiasIndex):
            return interval
        limits = dict(zip(estimand.keys, interval.array(), strict=True))
        return _with_line_limits(limits, estimand.source.form, interval.name, list(interval.notes))


def interval_methods(study: StructuralStudy) -> tuple[list[IntervalMethod[Any]], dict[str, str]]:
    """Return the methods that the design allows, and why it refuses the others."""
    pivots, refusals = StructuralPivots(), {}
    if study.form in ("ref", "test"):
        refusals["published"] = (
            "does not apply: the articles give no intervals for a design with only one method "
            "replicated"
        )
    if study.reduction is None:
        reason = "needs the readings themselves, but the model was built from summary statistics"
        refusals |= dict.fromkeys(("robust", "bootstrap", "bca"), reason)
    methods = (
        pivots,
        StructuralRobust(pivots),
        PublishedInterval(),
        StructuralBootstrap(Bootstrap()),
        StructuralBootstrap(BCa()),
    )
    return [method for method in methods if method.key not in refusals], refusals
