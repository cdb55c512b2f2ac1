"""The CCC's estimator when the error grows with the level.

`_level_fit` describes the readings given their levels. An overall index also averages over the
levels, which are a sample too and are often skewed. Their part of the uncertainty therefore comes
from the jackknife, and the contrasts' part from their model.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special
from typing_extensions import override

from agreemod.base._plots import qq_plot, residual_plot
from agreemod.base._regression import LinearRegression
from agreemod.concordance.ccc import _notes as notes
from agreemod.concordance.ccc._estimator import CCCEstimator, is_between_times, occasions
from agreemod.concordance.ccc._indices import ReadingCovariance
from agreemod.concordance.ccc._intervals import FisherZ, ccc_methods
from agreemod.concordance.ccc._level_fit import INTERACTION, LEVEL, LevelFit, levels_at
from agreemod.concordance.ccc._mixed import STEP_LABELS, MixedDifferences, Refits
from agreemod.concordance.ccc._pair_source import PairSource, contrast_keys
from agreemod.concordance.ccc._sentences import effects_sentences
from agreemod.data._errors import check_between
from agreemod.data._notes import Note
from agreemod.data._profile import Profile, build_profile, covariate_pattern
from agreemod.data._types import Array
from agreemod.diagnostics._formula import shared_variances
from agreemod.diagnostics._readings import Readings, means
from agreemod.inference._delta import Components, normal_limits, stack
from agreemod.inference._estimand import Estimand
from agreemod.inference._intervals import IntervalMethod
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._parameters import Parameter
from agreemod.inference._resampling import resample_weights
from agreemod.inference._sources import Deletions, Source
from agreemod.mixed.covariance._codes import sum_by
from agreemod.mixed.covariance._structure import MarginalCovariance
from agreemod.mixed.linear._components import MixedComponents
from agreemod.mixed.linear._fit import LinearFit
from agreemod.report._format import number, spoken

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POWER = Parameter("error_power", "Power of the level in the error SD", component=True)
_SLOPE = Parameter("bias_slope", "Slope of the bias on the level", component=True)
_NO_MEAN_SQUARES = 'needs mean squares, which a model with error="by_level" does not have'
_AT_A_LEVEL = Note(
    "at_a_level",
    "The CCC at one level sets the disagreement there against the variance between all subjects.",
    "limits() and tdi() give that disagreement in the readings' units.",
)
_ERROR_LIMIT = Note(
    "error_limit",
    "The fitted error vanishes at some levels, so its power has no meaning.",
    'Check that the readings are not copies of one another, or use error="pooled".',
    caution=True,
)
_SHARED = ("var_subject", "var_subject_time")


class _LevelAverages:
    """How far the averages of some functions of the level move, as the subjects are resampled.

    `shares` are the rows' weights in those averages, and `by_row` the functions' values by key.
    """

    def __init__(self, subject: Array, shares: Array, by_row: Mapping[str, Array]) -> None:
        columns = np.column_stack([shares, *(shares * values for values in by_row.values())])
        self.keys, self._sums = list(by_row), sum_by(subject, columns, subject.max() + 1)
        self._total = self._sums.sum(0)

    def _changes(self, sums: Array) -> dict[str, Array]:
        with np.errstate(divide="ignore", invalid="ignore"):
            changes = sums[:, 1:] / sums[:, :1] - self._total[1:] / self._total[0]
        return dict(zip(self.keys, changes.T, strict=True))

    def reweighted(self, weights: Array) -> dict[str, Array]:
        """Return the change in each average under (draws, subjects) weights."""
        return self._changes(weights @ self._sums)

    def left_out(self) -> dict[str, Array]:
        """Return the change in each average without each subject."""
        return self._changes(self._total - self._sums)


class _BetweenSubjects:
    """The pooled fit's parameters of the subjects, with the error's share put back.

    A subject's variance is that of the levels less a share of the variances within subjects. The
    pooled fit's covariance matrix gives those shares as regression slopes, exactly so if the
    design is balanced. With them put back, what is left depends on the levels alone.

    Attributes
    ----------
    slopes : (between, within)
        The slopes on the interaction variance, if there is one, and on the error variance.
    """

    def __init__(self, pooled: LinearFit) -> None:
        self.fit, names = pooled, np.array(pooled.structure.names)
        self._within = within = np.isin(names, [INTERACTION, "var_error"])
        self.parameters = [
            p for p, w in zip(pooled.structure.parameters, within, strict=True) if not w
        ]
        cov = pooled.cov_theta[within]
        self.slopes = np.linalg.solve(cov[:, within], cov[:, ~within]).T

    def _of(self, theta: Array) -> dict[str, Array]:
        values = theta[:, ~self._within] - theta[:, self._within] @ self.slopes.T
        return dict(zip(self.keys, values.T, strict=True))

    @property
    def keys(self) -> list[str]:
        """The names of the components."""
        return [f"{parameter.key} of levels" for parameter in self.parameters]

    @property
    def point(self) -> dict[str, float]:
        """Their estimates."""
        return {key: float(value[0]) for key, value in self._of(self.fit.theta[None]).items()}

    def reweighted(self, weights: Array) -> dict[str, Array]:
        """Return them under (draws, subjects) weights."""
        return self._of(self.fit.reweighted(weights).theta)

    def left_out(self) -> dict[str, Array]:
        """Return them without each subject."""
        return self._of(self.fit.left_out.theta)


def _summed(*terms: Components) -> dict[str, Any]:
    """Join components, adding up those of one name."""
    keys = dict.fromkeys(key for parts in terms for key in parts)
    return {key: sum(parts[key] for parts in terms if key in parts) for key in keys}


class _LevelSource(Source):
    """The components of the contrasts' fit, plus those that depend on the sample of levels.

    The contrasts are modelled given the levels, so the two parts are uncorrelated.
    """

    def __init__(
        self,
        fit: LevelFit,
        within: Source,
        averages: Sequence[_LevelAverages],
        between: _BetweenSubjects | None = None,
        constants: Mapping[str, float] = {},
    ) -> None:
        self._within, self._constants = within, constants
        self._of_levels: list[_LevelAverages | _BetweenSubjects] = [*averages]
        if between is not None:
            self._of_levels.append(between)
        self._subjects, self.n_units = fit.design.subjects, len(fit.design.data.subject)
        self.cost = within.cost + fit.pooled.structure.n_rows
        self.simulation_cost = within.simulation_cost
        unchanged = {key: 0.0 for average in averages for key in average.keys}
        subjects = {} if between is None else between.point
        self.point = _summed(within.point, constants, unchanged, subjects)

    @cached_property
    def _levels_left_out(self) -> Components:
        return _summed(*(part.left_out() for part in self._of_levels))

    @cached_property
    @override
    def cov(self) -> Array:  # type: ignore[override]
        values = stack({key: self._levels_left_out.get(key, 0.0) for key in self.point})
        values = values[np.isfinite(values).all(1)]
        cov, n = (len(values) - 1) * np.cov(values.T, ddof=0), len(self._within.point)
        cov[:n, :n] += self._within.cov
        return cov

    def _with_levels(self, within: Components, weights: Array) -> Components:
        of_levels = (part.reweighted(weights) for part in self._of_levels)
        return _summed(within, self._constants, *of_levels)

    @override
    def reweighted(self, weights: Array) -> Components:
        return self._with_levels(self._within.reweighted(weights[:, self._subjects]), weights)

    @override
    def simulated(self, rng: np.random.Generator, size: int) -> Components:
        weights = resample_weights(self.n_units, rng, size)
        return self._with_levels(self._within.simulated(rng, size), weights)

    @override
    def leave_out(self) -> Deletions:
        within = {key: np.full(self.n_units, value) for key, value in self._within.point.items()}
        for key, values in within.items():
            values[self._subjects] = self._within.deletions.parts[key]
        parts = _summed(within, self._constants, self._levels_left_out)
        return Deletions(parts, units=np.arange(self.n_units))


class _VariancesWithin:
    """The interaction and error variances, averaged over a profile's levels.

    Two components, whose keys end in `name`, hold the relative changes in the averages of the error
    variance and of the squared level.
    """

    def __init__(self, fit: LevelFit, profile: Profile, name: str) -> None:
        self._structure, self._interaction = fit.within.structure, fit.design.interaction
        self._errors = self._structure.residual.variances_at(profile)
        self._mean_square = profile.weights @ (levels_at(profile) / fit.design.mean_level) ** 2
        self.keys = (f"error {name}", f"square {name}")

    def error(self, parts: Components) -> Any:
        """Return the mean error variance."""
        theta = self._structure.theta(parts)[..., self._structure.error_span]
        return self._errors.mean(theta)[..., 0] * (1 + parts[self.keys[0]])

    def interaction(self, parts: Components) -> Any:
        """Return the mean subject-by-method variance."""
        if not self._interaction:
            return 0.0
        offsets, gains = (parts[name] for name in self._structure.names[:2])
        return offsets + gains * self._mean_square * (1 + parts[self.keys[1]])


class _LevelCovariance(ReadingCovariance):
    """The covariance of single readings: the subjects' variances, and those `here` within them."""

    low = 0.0

    def __init__(
        self,
        fit: LevelFit,
        between: _BetweenSubjects,
        here: _VariancesWithin,
        overall: _VariancesWithin,
        point: Components,
    ) -> None:
        self._structure, self._between = fit.within.structure, between
        self._here, self._overall = here, overall
        self.separates_error = fit.design.interaction
        self._slopes, pooled = _slope_parameters(fit), fit.pooled.structure
        self.effects = pooled.parameters[: pooled.error_span.start]
        self.errors = [_POWER, *self._slopes, *pooled.parameters[pooled.error_span.stop :]]
        self._rounding = 1e-12 * fit.pooled.problem.scale**2
        # A variance that is cut at zero is moved as far in every draw, so that it keeps its spread.
        self._cut: dict[str, float] = {}
        estimates = self._of_subjects(point)
        for key, value in zip(pooled.names, fit.pooled.theta, strict=True):
            if key in _SHARED and (value == 0 or estimates[key] < 0):
                self._cut[key] = float(estimates[key])

    def _of_subjects(self, parts: Components) -> dict[str, Any]:
        """Return the subjects' parameters: the levels' own, less the share from within."""
        within = [self._overall.error(parts)]
        if self.separates_error:
            within.insert(0, self._overall.interaction(parts))
        slopes = np.array(np.broadcast_arrays(0.0, *(parts[p.key] for p in self._slopes)))
        # With slopes s about zero, two methods covary by the mean of (1 + s_i) (1 + s_j) var(L).
        scale, between, values = 1 - slopes.var(0, ddof=1) / len(slopes), self._between, {}
        for p, key, shares in zip(between.parameters, between.keys, between.slopes, strict=True):
            value = sum(map(np.multiply, shares, within)) - self._cut.get(p.key, 0.0)
            if p.key in _SHARED:
                value = value + scale * parts[key]
                values[p.key] = np.where(abs(value) < self._rounding, 0, value)
            else:
                values[p.key] = value + parts[key]
        return values

    @override
    def shared(self, parts: Components) -> Any:
        return sum(value for key, value in self._of_subjects(parts).items() if key in _SHARED)

    @override
    def interaction(self, parts: Components, method: int | None = None) -> Any:
        return self._here.interaction(parts)

    @override
    def error(self, parts: Components, method: int | None = None) -> Any:
        return self._here.error(parts)

    @override
    def reported(self, parts: Components) -> Components:
        structure = self._structure
        log_variance = structure.residual.report(structure.theta(parts)[..., structure.error_span])
        return {
            **self._of_subjects(parts),
            **{p.key: parts[p.key] for p in self._slopes},
            INTERACTION: self.interaction(parts),
            _POWER.key: log_variance[..., 1] / 2,
        }


def _slope_parameters(fit: LevelFit) -> list[Parameter]:
    """Describe the slope of each later method's bias against the first method."""
    return [_SLOPE.of(label) for label in fit.design.data.method.labels[1:]]


class _LevelDifferences(PairSource):
    """A pair's differences over the profile's levels, as the sample of levels moves them."""

    def __init__(self, estimator: "LevelEstimator", pair: tuple[int, int]) -> None:
        fit, profile = estimator.fit, estimator.profile
        implied = MarginalCovariance(fit.within.structure, profile)
        self._within = within = MixedDifferences(
            fit.within, Refits(fit.within), profile, implied, pair
        )
        self.weights, self.loadings, self.chance = within.weights, within.loadings, within.chance
        level, centre = fit.design.occasions.level, profile.weights @ levels_at(profile)
        slope = fit.slopes[pair[1]] - fit.slopes[pair[0]]
        # The patterns' biases shift with the levels' mean, and fan out with their SD.
        deviations = levels_at(profile)[within.patterns] - centre
        shift, fan = slope * (self.weights * [np.ones_like(deviations), deviations]) @ self.loadings
        half_square = estimator.relative((level - centre) ** 2) / 2
        contrasts = np.outer(shift, level) + np.outer(fan, half_square)
        by_row = dict(zip(contrast_keys(len(shift)), contrasts, strict=True))
        interaction = fit.interaction_variances(level) if pair[0] != pair[1] else 0.0
        by_row["variance"] = estimator.relative(fit.error_variances(level) + interaction)
        super().__init__(_LevelSource(fit, within.components, [estimator.averages(by_row)]))

    @override
    def bias_df(self) -> float:
        return self._within.bias_df()

    @override
    def variance(self, parts: Components) -> Any:
        return self._within.variance(parts) * (1 + parts["variance"])

    @override
    def variances(self, parts: Components, patterns: Array) -> Array:
        return self._within.variances(parts, patterns) * np.reshape(1 + parts["variance"], (-1, 1))


class _LevelRegression(LinearRegression):
    """The pooled fit's fixed effects, which are averages over the levels.

    Their covariance is the jackknife's, since the pooled model's assumes one error variance.
    """

    def __init__(self, fit: LevelFit) -> None:
        super().__init__(fit.pooled)
        self._level_fit, self.converged = fit, fit.converged
        self.cov = np.where(np.isfinite(self.jackknife.cov), self.jackknife.cov, self.cov)

    @override
    def fitted(self) -> Array:
        return self._level_fit.fitted()

    @override
    def draw(self, rng: np.random.Generator) -> Array:
        return self._level_fit.simulate(rng)


class _StandardisedReadings(Readings):
    """The readings as the checks expect them: with one spread, and normal subjects' means.

    The model assumes neither. So each deviation from the level loses its fitted bias and is scaled
    to the mean variance, and each subject is moved to the normal score of its mean.
    """

    def __init__(self, fit: LevelFit) -> None:
        design, data, level = fit.design, fit.design.data, fit.design.occasions.level
        super().__init__(data, fit.pooled.beta, occasions(data))
        variances = fit.error_variances(level) + fit.interaction_variances(level)
        residuals = data.y - design.about_level(design.deviations(fit.within))
        levels = design.occasions.level_of(self.values)
        subjects = means(self.subject, levels)
        ranks = pd.Series(subjects).rank().to_numpy()
        scores = special.ndtri((ranks - 0.5) / len(subjects)) * subjects.std()
        levels = levels + (scores - subjects)[self.subject]
        self.values = levels + residuals * np.sqrt(variances.mean() / variances) / self.unit


class _StudentZ(FisherZ):
    """Fisher's z with Student's quantile, on the degrees of freedom of the jackknife.

    Skewed levels leave a standard error itself uncertain. With the normal quantile, the 95%
    interval of the CCC covers about 91% in log-normal subjects.
    """

    name = "Fisher's z with Student's t"

    @override
    def closed_forms(self, estimand: Estimand[Source], tail: float) -> Mapping[str, Any]:
        rows = zip(
            estimand.index.parameters,
            estimand.estimate,
            estimand.se,
            estimand.jackknife.df,
            strict=True,
        )
        limits = {
            p.key: normal_limits(value, se, tail, p.scale, df)
            for p, value, se, df in rows
            if not p.component and df >= 1
        }
        return {**limits, **super().closed_forms(estimand, tail)}


class LevelEstimator(CCCEstimator):
    """The CCC's components over the levels, or at the one that the `pattern` sets."""

    covariance: _LevelCovariance

    def __init__(
        self,
        fit: LevelFit,
        shares: Array | None,
        pattern: Mapping[str, Any] = {},
        overall: "LevelEstimator | None" = None,
    ) -> None:
        self.fit, self.shares, self.pattern = fit, shares, pattern
        self._overall = overall = overall or self
        self.data, self.likelihood = fit.design.data, fit
        self.estimator = "reml" if fit.within.reml else "ml"
        likelihood = "restricted maximum likelihood" if fit.within.reml else "maximum likelihood"
        self.name = f"{likelihood} within subjects, and moments between them"
        self.refusals = dict.fromkeys(("f", "gci"), _NO_MEAN_SQUARES)
        time, values = self.data.factors.get("time"), dict(pattern)
        if time is not None and not is_between_times(self.data, pattern):
            values.pop(time.name, None)
        profile = build_profile(self.data, values, time, shares)
        self.profile = fit.design.profile(profile)
        self._row_shares = self._shares_of_rows(covariate_pattern(self.data, values)[0])
        mean = float(values.get(LEVEL, profile.means.mean(0) @ fit.pooled.beta))
        between = _BetweenSubjects(fit.pooled)
        here = _VariancesWithin(fit, self.profile, "here")
        everywhere = _VariancesWithin(fit, overall.profile, "overall")
        slopes = fit.design.slopes[1:] - fit.design.slopes[0]
        contrasts = {p.key: row for p, row in zip(_slope_parameters(fit), slopes, strict=True)}
        self._within = MixedComponents(fit.within, self.profile.spread(), contrasts=contrasts)
        level = fit.design.occasions.level
        averages = [
            self.averages({"mean": level, "var_method": self._method_variances(level)}),
            self._averages_for(here),
            overall._averages_for(everywhere),
        ]
        self.source = _LevelSource(fit, self._within, averages, between, {"mean": mean})
        self.covariance = _LevelCovariance(fit, between, here, everywhere, self.source.point)

    def _method_variances(self, level: Array) -> Array:
        """Return the variance between the methods' means at some levels."""
        fit, profile = self.fit, self.profile
        biases, centre = profile.means @ fit.within.beta, profile.weights @ levels_at(profile)
        return (biases + np.outer(level - centre, fit.slopes)).var(1, ddof=1)

    def _averages_for(self, variances: _VariancesWithin) -> _LevelAverages:
        level = self.fit.design.occasions.level
        by_row = map(self.relative, (self.fit.error_variances(level), level**2))
        return self.averages(dict(zip(variances.keys, by_row, strict=True)))

    def _shares_of_rows(self, rows: Array) -> Array:
        """Weigh some rows as a profile does: the occasions equally, within the times' shares."""
        occasion, time = self.fit.design.occasions.codes, self.data.factors.get("time")
        shares = rows / np.maximum(np.bincount(occasion, rows), 1)[occasion]
        if time is not None and self.shares is not None:
            totals = np.bincount(time.codes, shares)
            shares = shares * (self.shares / np.where(totals > 0, totals, 1))[time.codes]
        return shares / shares.sum()

    def relative(self, by_row: Array) -> Array:
        """Divide some positive values of the rows by their average at the pattern."""
        return by_row / max(self._row_shares @ by_row, np.finfo(float).tiny)

    def averages(self, by_row: Mapping[str, Array]) -> _LevelAverages:
        """Average functions of the level at the pattern. One that sets the level fixes them."""
        if LEVEL in self.pattern:
            by_row = dict.fromkeys(by_row, np.zeros(self.data.nobs))
        return _LevelAverages(self.data.subject.codes, self._row_shares, by_row)

    @cached_property
    @override
    def regression(self) -> _LevelRegression:  # type: ignore[override]
        return _LevelRegression(self.fit) if self._overall is self else self._overall.regression

    @override
    def methods(self) -> Sequence[IntervalMethod[Any]]:
        return ccc_methods(_StudentZ(self._limits_near_zero), pivots=False)

    def _limits_near_zero(self, tail: float) -> dict[str, Any]:
        """Bound a method variance that may well be zero, where the delta method fails."""
        point, covariance = self.source.point, self.covariance
        method = self._within.method_limits(tail)
        if method[0] > point["var_method"] / 10:
            return {}
        random = covariance.shared(point) + covariance.interaction(point) + covariance.error(point)
        return {"var_method": method, "accuracy": [random / (random + end) for end in method[::-1]]}

    @override
    def at(self, pattern: Mapping[str, Any], shares: Array | None) -> "LevelEstimator":
        if LEVEL in pattern:
            check_between(LEVEL, pattern[LEVEL], 0, np.inf)
        return LevelEstimator(self.fit, shares, pattern, self._overall)

    @override
    def _differences(self, first: int, second: int) -> PairSource:
        return _LevelDifferences(self, (first, second))

    @override
    def assumptions(self) -> list[str]:
        pairing = "time_effect" if "time" in self.data.factors else "linked_replicates"
        interaction = [] if self.fit.design.interaction else ["interaction"]
        always = ["influential_subject", "confounded_covariate", "non_normal"]
        return [*always, pairing, *interaction, "unequal_errors", "unequal_interaction"]

    @override
    def residuals(self) -> Readings:
        return _StandardisedReadings(self.fit)

    @override
    def pattern_notes(self) -> list[Note]:
        shared = shared_variances(self.data, self.pattern, [LEVEL])
        return [*self.profile.notes, *shared, *([_AT_A_LEVEL] if LEVEL in self.pattern else [])]

    @override
    def boundary_notes(self) -> list[Note]:
        findings = [] if self.fit.converged else [notes.UNCONVERGED]
        if any(note.code == "error_limit" for note in self.fit.within.notes):
            findings.append(_ERROR_LIMIT)
        if self.covariance.shared(self.source.point) == 0:
            findings.append(notes.no_subject_variance(replicated=False))
        return [*findings, *self.fit.pooled.notes]

    @override
    def pair_notes(self, first: int, second: int) -> list[Note]:
        if first == second:
            return notes.repeatability(
                True, self.fit.design.interaction, "time" in self.data.factors
            )
        return [notes.pooled_pair(len(self.data.method))] if len(self.data.method) > 2 else []

    @override
    def likelihood_ratio(self, other: CCCEstimator, alpha: float) -> HypothesisTest:
        return self.fit.lr_test(other.likelihood, alpha)

    @override
    def model_sentences(self) -> list[str]:
        fit, time = self.fit, self.data.factors.get("time")
        when = "" if time is None else f" at one {spoken(time.name)}"
        floor = f" above a level of {fit.design.lowest:.3g}" if fit.design.lowest else ""
        sentences = [
            *effects_sentences(self.data, fit.pooled.structure, fit.time_steps),
            f"The level was the mean of a subject's readings{when}. The errors were independent, "
            f"with an SD proportional to a power of the level{floor}, and the bias between "
            "methods was linear in the level.",
        ]
        if fit.design.interaction:
            sentences.append(
                "A subject's own bias had a constant part and a part proportional to the level."
            )
        return sentences

    @override
    def facts(self) -> list[tuple[str, str]]:
        level, time = self.fit.design.occasions.level, self.data.factors.get("time")
        where = "a subject" if time is None else f"a subject at one {time.name}"
        lowest = self.fit.design.lowest
        return [
            *((STEP_LABELS[option], step) for option, step in self.fit.time_steps.items()),
            ("Error SD", "a power of the level" + (f" above {lowest:.4g}" if lowest else "")),
            ("Level", f"mean reading of {where}, {level.min():.4g} to {level.max():.4g}"),
            ("Log-likelihood", number(self.fit.llf)),
        ]

    @override
    def plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        fit, occasion = self.fit, self.fit.design.occasions.codes
        # The level takes one degree of freedom from the readings of its occasion.
        free = 1 - 1 / np.bincount(occasion)[occasion]
        rows = free > 0
        level = fit.design.occasions.level[rows]
        sds = np.sqrt(fit.error_variances(level) * free[rows])
        residuals = (self.data.y - fit.fitted())[rows] / sds
        return {
            "residuals": partial(residual_plot, level, residuals, label="Standardised residual"),
            "qq": partial(qq_plot, residuals, "Standardised residual"),
            "qq_subjects": partial(
                qq_plot, fit.pooled.subject_effects(), "Predicted subject effect"
            ),
        }
