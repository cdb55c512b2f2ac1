"""The CCC from a fitted mixed model, at a covariate pattern."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import pandas as pd
from typing_extensions import override

from agreemod.base._regression import LinearRegression
from agreemod.base.plots._residual_plots import mixed_model_plots
from agreemod.concordance.ccc import _notes as notes
from agreemod.concordance.ccc._closed_forms import ClosedForms, mean_square_correlation
from agreemod.concordance.ccc._estimator import (
    CCCEstimator,
    is_between_times,
    occasions,
    random_columns,
)
from agreemod.concordance.ccc._indices import ImpliedCovariance
from agreemod.concordance.ccc._intervals import FisherZ, ccc_methods
from agreemod.concordance.ccc._mixed_differences import MixedDifferences
from agreemod.concordance.ccc._refits import Refits, SharedComponents
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.data._profile import Profile, build_profile
from agreemod.data._types import Array
from agreemod.diagnostics._readings import Readings
from agreemod.diagnostics._subgroups import shared_variances
from agreemod.inference._intervals import IntervalMethod
from agreemod.mixed.linear._fit import LinearFit
from agreemod.report._format import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_FORMULAS = {"re_formula": "Random effects", "error_formula": "Log error variance"}


class MixedFit:
    """A fitted mixed model, shared by its estimators at all patterns.

    `mixed` is its statsmodels results, or None.
    """

    def __init__(
        self, data: Measurements, fit: LinearFit, mixed: Any = None, time_step: str = ""
    ) -> None:
        self.data, self.fit, self.mixed, self.time_step = data, fit, mixed, time_step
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
        elif self.covariance.shared_weights[1:].any():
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
            # Both take the readings to have one spread.
            "spread_grows": not errors.is_logarithmic,
            "non_normal": not errors.is_logarithmic,
        }
        return [code for code, holds in assumed.items() if holds]

    @override
    def residuals(self) -> Readings:
        return Readings(self.data, self.fit.beta, occasions(self.data))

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
    def facts(self) -> list[tuple[str, str]]:
        cluster, step = self.fit.structure.cluster, self._whole.time_step
        facts = [] if cluster is None else [("Clusters", f"{len(cluster):,} ({cluster.name})")]
        for key, formula in self.data.formulas.items():
            facts.append((_FORMULAS.get(key) or f"Random effects, {key[1]}", formula.text))
        return [
            *facts,
            *([("AR(1) step", step)] if step else []),
            ("Log-likelihood", number(self.fit.llf)),
        ]

    @override
    def plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        return mixed_model_plots(self.fit)
