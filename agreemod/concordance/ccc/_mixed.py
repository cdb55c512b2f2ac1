"""The CCC's estimator by a linear mixed model: its components, differences and refits."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from typing_extensions import override

from agreemod.base._plots import mixed_model_plots
from agreemod.base._regression import LinearRegression
from agreemod.concordance.ccc import _notes as notes
from agreemod.concordance.ccc._estimator import (
    CCCEstimator,
    is_between_times,
    occasions,
    random_columns,
)
from agreemod.concordance.ccc._indices import ImpliedCovariance
from agreemod.concordance.ccc._intervals import (
    ClosedForms,
    FisherZ,
    ccc_methods,
    mean_square_correlation,
)
from agreemod.concordance.ccc._pair_source import PairSource, contrast_keys
from agreemod.concordance.ccc._sentences import effects_sentences, error_sentence
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.data._profile import Profile, build_profile
from agreemod.data._types import Array
from agreemod.diagnostics._formula import shared_variances
from agreemod.diagnostics._readings import Readings
from agreemod.inference._delta import Components
from agreemod.inference._intervals import IntervalMethod
from agreemod.inference._pivots import correlated_normals, squared_length_pivot
from agreemod.inference._resampling import N_REFITS, MonteCarlo, resample_weights, simulate
from agreemod.inference._sources import CHANCE, Source
from agreemod.mixed.covariance._structure import MarginalCovariance
from agreemod.mixed.linear._components import MixedComponents
from agreemod.mixed.linear._fit import LinearEstimates, LinearFit
from agreemod.report._format import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_FORMULAS = {"re_formula": "Random effects", "error_formula": "Log error variance"}
STEP_LABELS = {"error": "AR(1) step", "signal": "Signal's AR(1) step"}
_MOST_STORED = 20_000_000


def _packed(fit: LinearFit, simulated: bool, rng: np.random.Generator, size: int) -> Array:
    if simulated:
        fits = fit.simulated(rng, size)
    else:
        fits = fit.reweighted(resample_weights(fit.structure.n_units, rng, size))
    return np.hstack([fits.theta, fits.coef, fits.cov_coef.reshape(size, -1)])


class Refits(Source):
    """Keeps a fit's resampled estimates, so that a curve of many points costs one bootstrap."""

    def __init__(self, fit: LinearFit) -> None:
        self._fit = fit

    def drawn(self, simulated: bool, cost: int, options: MonteCarlo) -> LinearEstimates | None:
        """Return the refits, or None if the coefficients' covariances are too large to keep."""
        fit = self._fit
        n, p = len(fit.theta), len(fit.beta)
        if options.size(N_REFITS) * p**2 > _MOST_STORED:
            return None
        draw = partial(simulate, partial(_packed, fit, simulated), options, cost=cost)
        theta, coef, cov = np.split(self.remember(simulated, options, draw), [n, n + p], axis=1)
        return replace(fit.estimates, theta=theta, coef=coef, cov_coef=cov.reshape(-1, p, p))


class SharedComponents(MixedComponents):
    """A mixed model's components, whose bootstraps come from its shared `refits`."""

    def __init__(self, fit: LinearFit, refits: Refits, *rows: Array, **options: Any) -> None:
        super().__init__(fit, *rows, **options)
        self._shared = refits

    @override
    def bootstrap_draws(self, options: MonteCarlo) -> Components:
        fits = self._shared.drawn(False, self.resample_cost, options)
        return super().bootstrap_draws(options) if fits is None else self.of(fits)

    @override
    def simulation_draws(self, options: MonteCarlo) -> Components:
        fits = self._shared.drawn(True, self.cost + self.simulation_cost, options)
        return super().simulation_draws(options) if fits is None else self.of(fits)


def _at_patterns(profile: Profile, patterns: Array) -> Profile:
    """Keep some of a profile's patterns, with equal weights."""
    (k, m, _), grid = profile.rows.shape, profile.grid
    if grid is not None:
        grid = grid.iloc[(m * np.arange(k)[:, None] + patterns).ravel()].reset_index(drop=True)
    weights = np.full(len(patterns), 1 / len(patterns))
    return replace(profile, rows=profile.rows[:, patterns], weights=weights, grid=grid)


class MixedDifferences(PairSource):
    """A pair's contrasts at the profile's patterns, with the model's covariance parameters.

    `patterns` are the positions in the profile of those that differ.
    """

    def __init__(
        self,
        fit: LinearFit,
        refits: Refits,
        profile: Profile,
        implied: MarginalCovariance,
        pair: tuple[int, int],
    ) -> None:
        self.fit, self._profile, self._implied, self._pair = fit, profile, implied, pair
        self._implied_at: dict[bytes, MarginalCovariance] = {}
        observed = np.flatnonzero(profile.weights > 0)
        rows = (profile.rows[pair[1]] - profile.rows[pair[0]])[observed]
        theta = dict(zip(fit.structure.names, fit.theta, strict=True))
        spreads = (
            implied.differences(theta, *pair)[observed]
            if implied.varies
            else np.zeros(len(observed))
        )
        self._varies = np.ptp(spreads) > 1e-9 * spreads.max()
        # Sorting the patterns makes the draws independent of the order of the data's rows.
        signatures = np.column_stack([rows, spreads * self._varies])
        _, first, which = np.unique(signatures, axis=0, return_index=True, return_inverse=True)
        rows, self.patterns = rows[first], observed[first]
        self.weights = np.bincount(which.ravel(), profile.weights[observed])
        used, root = np.abs(rows).max(0) > 0, np.sqrt(self.weights)[:, None]
        used[0] |= not used.any()
        loadings, upper = np.linalg.qr(root * rows[:, used])
        self.loadings, self._basis = loadings / root, np.zeros((len(upper), len(used)))
        self._basis[:, used] = upper
        contrasts = dict(zip(contrast_keys(len(upper)), self._basis, strict=True))
        self.components = SharedComponents(fit, refits, contrasts=contrasts)
        super().__init__(self.components)
        if pair[0] != pair[1] and fit.structure.n_rows > len(profile.rows) * self.n_units:
            self.chance = CHANCE
        self.rounding = 1e-10 * fit.problem.scale

    @property
    @override
    def df(self) -> float:
        structure = self.fit.structure
        # A cluster's effect cancels in a difference, unless it has one for each method.
        return len(structure.subject if structure.cluster_by is None else structure.units) - 1.0

    @override
    def bias_df(self) -> float:
        return max(self.fit.satterthwaite(self.weights @ self.loadings @ self._basis), 1.0)

    @override
    def variance(self, parts: Components) -> Any:
        return self._implied.difference(parts, *self._pair)

    @override
    def variances(self, parts: Components, patterns: Array) -> Array:
        if not self._varies:
            return super().variances(parts, patterns)
        if (key := patterns.tobytes()) not in self._implied_at:
            profile = _at_patterns(self._profile, self.patterns[patterns])
            self._implied_at[key] = MarginalCovariance(self.fit.structure, profile)
        return np.atleast_2d(self._implied_at[key].differences(parts, *self._pair))

    @override
    def pivots(
        self, rng: np.random.Generator, size: int, linked: float | None = None
    ) -> dict[str, Array]:
        fit, profile = self.fit, self._profile
        names, n = fit.structure.names, fit.structure.errors.stop
        parts = MixedComponents(fit, profile.spread(), profile.means.mean(0)).pivots(rng, size)
        theta = fit.structure.theta(parts)
        # Pivots centre on estimates that ignore the bounds at zero. Where a variance on that
        # bound has raised the difference's variance, the pivots must rise with it.
        unconstrained = self.variance(dict(zip(names, fit.unconstrained()[0], strict=True)))
        if (fit.theta == 0).any() and 0 < unconstrained < self.variance(self.point):
            theta[:, :n] *= self.variance(self.point) / unconstrained
        estimate, cov = fit.contrast(self._basis)
        errors, noise = correlated_normals(rng, cov, size), np.trace(cov)
        if noise > 0:
            drawn = theta[:, :n] @ fit.variance_gradient(self._basis)[:n]
            errors *= np.sqrt(np.maximum(drawn, 0) / noise)[:, None]
        values = estimate - errors
        length = np.maximum(np.linalg.norm(values, axis=1), np.finfo(float).tiny)
        stretch = np.sqrt(squared_length_pivot(estimate, errors)) / length
        return dict(zip(self.point, [*theta.T, *values.T], strict=True)) | {"stretch": stretch}


class MixedFit:
    """A fitted mixed model, shared by its estimators at all patterns.

    `mixed` is its statsmodels results, or None. `time_steps` names the step of each AR(1) process.
    """

    def __init__(
        self,
        data: Measurements,
        fit: LinearFit,
        mixed: Any = None,
        time_steps: Mapping[str, str] = {},
    ) -> None:
        self.data, self.fit, self.mixed, self.time_steps = data, fit, mixed, time_steps
        self.refits = Refits(fit)

    @cached_property
    def regression(self) -> LinearRegression:
        """The fixed effects."""
        return LinearRegression(self.fit)


class MixedEstimator(CCCEstimator):
    """The CCC's components at a `profile`, which is that of the `pattern` and the `shares`."""

    source: SharedComponents
    covariance: ImpliedCovariance

    def __init__(
        self,
        whole: MixedFit,
        profile: Profile,
        shares: Array | None = None,
        pattern: Mapping[str, Any] = {},
    ) -> None:
        self._whole, self.profile, self.shares, self.pattern = whole, profile, shares, pattern
        self.data, self.fit = data, fit = whole.data, whole.fit
        self.likelihood = fit
        self.estimator = "reml" if fit.reml else "ml"
        self.name = "restricted maximum likelihood" if fit.reml else "maximum likelihood"
        self.covariance = ImpliedCovariance(fit.structure, profile, list(data.method.labels))
        self.source = SharedComponents(
            fit,
            whole.refits,
            profile.spread(),
            profile.means.mean(0),
            linked=partial(mean_square_correlation, data, fit),
        )
        self.closed = ClosedForms(self.source, self.covariance, len(data.method))
        if lacking := fit.structure.no_pivots:
            reason = f"needs mean squares, which a model with {lacking} does not have"
            self.refusals = {"f": reason, "gci": reason}
        elif self.covariance.shared_weights[1:].any() or fit.structure.cluster is not None:
            self.refusals = {"f": "is not defined for a model with time=, cluster= or vc_formula="}

    @property
    @override
    def unit_labels(self) -> pd.Index:
        return self.fit.structure.units.labels

    @property
    @override
    def regression(self) -> LinearRegression:
        return self._whole.regression

    @property
    @override
    def mixed(self) -> Any:
        return self._whole.mixed

    @property
    @override
    def on_boundary(self) -> bool:
        return bool((self.fit.theta == 0).any())

    @override
    def methods(self) -> Sequence[IntervalMethod[Any]]:
        return ccc_methods(
            FisherZ(self.closed.limits),
            f=None if "f" in self.refusals else self.closed.f_limits,
            pivots="gci" not in self.refusals,
            on_boundary=self.on_boundary,
        )

    @override
    def at(self, pattern: Mapping[str, Any], shares: Array | None) -> "MixedEstimator":
        time = self.data.factors.get("time")
        values = dict(pattern)
        if time is not None and not is_between_times(self.data, pattern):
            values.pop(time.name, None)
        profile = build_profile(self.data, values, time, shares)
        return MixedEstimator(self._whole, profile, shares, pattern)

    @override
    def _differences(self, first: int, second: int) -> MixedDifferences:
        refits, implied = self._whole.refits, self.covariance.implied
        return MixedDifferences(self.fit, refits, self.profile, implied, (first, second))

    @override
    def assumptions(self) -> list[str]:
        covariance, errors = self.covariance, self.fit.structure.residual
        timed, pooled = "time" in self.data.factors, self.fit.structure.pooled_error
        one_scale = not covariance.between_methods
        assumed = {
            "influential_subject": True,
            "confounded_covariate": True,
            "linked_replicates": not (timed or random_columns(self.data)),
            "time_effect": timed,
            "interaction": not (errors.is_serial or covariance.separates_error),
            "unequal_errors": pooled and not errors.is_serial,
            "unequal_interaction": not (errors.is_serial or covariance.unequal_interactions),
            "negative_correlation": one_scale,
            "scale_shift": one_scale and (pooled or self.data.counts.max() > 1),
            "spread_grows": not errors.is_logarithmic,
            "non_normal": True,
        }
        return [code for code, holds in assumed.items() if holds]

    @override
    def residuals(self) -> Readings:
        structure, sds = self.fit.structure, None
        if structure.residual.is_logarithmic:
            variances = structure.residual.variances(self.fit.theta[structure.error_span])
            sds = np.sqrt(variances)[structure.residual.codes(structure.n_rows)]
        return Readings(self.data, self.fit.beta, occasions(self.data), sds)

    @override
    def pattern_notes(self) -> list[Note]:
        shared = shared_variances(self.data, self.pattern, random_columns(self.data))
        return [*self.profile.notes, *shared]

    @override
    def boundary_notes(self) -> list[Note]:
        return [*([] if self.fit.converged else [notes.UNCONVERGED]), *self.fit.notes]

    @override
    def pair_notes(self, first: int, second: int) -> list[Note]:
        covariance, pooled = self.covariance, self.fit.structure.pooled_error
        if first == second:
            timed = "time" in self.data.factors or bool(random_columns(self.data))
            return notes.repeatability(pooled, covariance.separates_error, timed)
        assumed = []
        one_interaction = covariance.separates_error and not covariance.unequal_interactions
        if len(self.data.method) > 2 and (one_interaction or not covariance.by_method):
            assumed.append(notes.pooled_pair(len(self.data.method)))
        if covariance.shared(self.source.point) == 0 == covariance.low:
            assumed.append(notes.no_subject_variance(self.data.counts.max() > 1))
        return assumed

    @override
    def model_sentences(self) -> list[str]:
        model = (self.data, self.fit.structure, self._whole.time_steps)
        return [*effects_sentences(*model), error_sentence(*model)]

    @override
    def facts(self) -> list[tuple[str, str]]:
        cluster, steps = self.fit.structure.cluster, self._whole.time_steps
        facts = [] if cluster is None else [("Clusters", f"{len(cluster):,} ({cluster.name})")]
        for key, formula in self.data.formulas.items():
            facts.append((_FORMULAS.get(key) or f"Random effects, {key[1]}", formula.text))
        return [
            *facts,
            *((STEP_LABELS[option], step) for option, step in steps.items()),
            ("Log-likelihood", number(self.fit.llf)),
        ]

    @override
    def plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        return mixed_model_plots(self.fit)
