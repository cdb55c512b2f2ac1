"""A fitted mixed model, seen at a covariate pattern."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from agreemod.base._mixed import LinearRegression
from agreemod.base._residual_plots import mixed_model_plots
from agreemod.concordance.ccc import _notes as notes
from agreemod.concordance.ccc._adapter import ImpliedCovariance, MixedComponents
from agreemod.concordance.ccc._intervals import FisherZ, ccc_methods
from agreemod.concordance.ccc._mean_squares import MeanSquares, mean_square_correlation
from agreemod.concordance.ccc._mixed_differences import MixedDifferences
from agreemod.concordance.ccc._pattern import is_between_times
from agreemod.concordance.ccc._view import View
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.data._profile import Profile, build_profile
from agreemod.data._types import Array
from agreemod.diagnostics._subgroups import shared_variances
from agreemod.inference._intervals import IntervalMethod
from agreemod.mixed.linear._problem import LinearFit
from agreemod.report._format import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class MixedFit:
    """What all views of one mixed model share. `mixed` is its statsmodels results, or None."""

    def __init__(
        self, data: Measurements, fit: LinearFit, mixed: Any = None, time_step: str = ""
    ) -> None:
        self.data, self.fit, self.mixed, self.time_step = data, fit, mixed, time_step

    @cached_property
    def regression(self) -> LinearRegression:
        """The fixed effects."""
        return LinearRegression(self.fit)


class MixedView(View):
    """The CCC's components at a `profile`, which is that of the `pattern` and the `shares`."""

    source: MixedComponents
    readings: ImpliedCovariance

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
        self.name = f"{'restricted ' * fit.reml}maximum likelihood"
        self.readings = ImpliedCovariance(fit.structure, profile)
        linked = partial(mean_square_correlation, data, fit)
        self.source = MixedComponents(fit, profile.spread(), profile.means.mean(0), linked=linked)
        self.mean_squares = MeanSquares(self.source, self.readings, len(data.method))
        if "time" in data.factors:
            self.refusals = {"f": "is not defined for a model with time="}

    @property
    def regression(self) -> LinearRegression:
        return self._whole.regression

    @property
    def mixed(self) -> Any:
        return self._whole.mixed

    @property
    def on_boundary(self) -> bool:
        return bool((self.fit.theta == 0).any())

    def methods(self) -> Sequence[IntervalMethod[Any]]:
        return ccc_methods(
            FisherZ(self.mean_squares.limits),
            f=None if "f" in self.refusals else self.mean_squares.f_limits,
            on_boundary=self.on_boundary,
        )

    def at(self, pattern: Mapping[str, Any], shares: Array | None) -> "MixedView":
        time = self.data.factors.get("time")
        values = dict(pattern)
        if time is not None and not is_between_times(self.data, pattern):
            values.pop(time.name, None)
        profile = build_profile(self.data, values, time, shares)
        return MixedView(self._whole, profile, shares, pattern)

    def _differences(self, first: int, second: int) -> MixedDifferences:
        return MixedDifferences(self.fit, self.profile, self.readings, first, second)

    def assumptions(self) -> list[str]:
        structure, timed = self.fit.structure, "time" in self.data.factors
        independent, pooled = structure.serial is None, structure.error is None
        assumed = {
            "linked_replicates": not timed,
            "time_effect": timed,
            "interaction": independent and not self.readings.separates_error,
            "unequal_errors": independent and pooled,
            "unequal_interaction": independent,
            "scale_shift": pooled or self.data.counts.max() > 1,
        }
        always = ["influential_subject", "confounded_covariate", "non_normal"]
        always += ["negative_correlation", "spread_grows"]
        return always + [code for code, holds in assumed.items() if holds]

    def pattern_notes(self) -> list[Note]:
        return [*self.profile.notes, *shared_variances(self.data, self.pattern, ())]

    def boundary_notes(self) -> list[Note]:
        found = [] if self.fit.converged else [notes.UNCONVERGED]
        structure = self.fit.structure
        if structure.serial and abs(self.fit.theta[-1]) >= self.fit.problem.max_correlation:
            finding = "The AR(1) correlation is at its limit: this error structure does not fit."
            found.append(Note("error_limit", finding, caution=True))
        return found

    def pair_notes(self, first: int, second: int) -> list[Note]:
        structure = self.fit.structure
        interaction, pooled = "var_subject_method" in structure.names, structure.error is None
        if first == second:
            return notes.repeatability(self.data, pooled, interaction)
        found = []
        if len(self.data.method) > 2 and (pooled or interaction):
            found.append(notes.pooled_pair(len(self.data.method)))
        if self.source.point["var_subject"] == 0:
            found.append(notes.NO_SUBJECT_VARIANCE)
        return found

    def facts(self) -> list[tuple[str, str]]:
        step = self._whole.time_step
        return [*[("AR(1) step", step)] * bool(step), ("Log-likelihood", number(self.fit.llf))]

    def plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        return mixed_model_plots(self.fit)
