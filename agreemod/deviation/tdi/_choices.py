"""Each choice of ``inference``: how it bounds the TDI and the CP, and what it gives `params`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from agreemod.data._errors import show
from agreemod.data._notes import Note
from agreemod.deviation.tdi._nonparametric import NonparametricBounds
from agreemod.deviation.tdi._simulated import BootstrapBounds, generalized_pivots, parametric_refits
from agreemod.deviation.tdi._single import ExactBounds, LinBounds
from agreemod.deviation.tdi._source import NormalFit
from agreemod.inference._deviation_bounds import Bounds, DrawnBounds, Normals, RobustBounds
from agreemod.inference._drawn import Bootstrap
from agreemod.inference._estimand import Estimand
from agreemod.inference._intervals import Interval, IntervalMethod
from agreemod.inference._pivots import N_PIVOTS
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._robust import Robust


class Choice(IntervalMethod[NormalFit]):
    """A way to bound the TDI and the CP."""

    # Whether its bounds assume that the differences are normal, in their tails or at all.
    trusts_tails = trusts_shape = True

    def bounds(self, fit: NormalFit, options: MonteCarlo) -> Bounds:
        """Return the bounds."""
        raise NotImplementedError


class Classical(IntervalMethod[NormalFit]):
    """The t interval of the bias, and chi-square intervals of the variances."""

    key = "t"

    def limits(self, estimand: Estimand[NormalFit], tail: float, options: MonteCarlo) -> Interval:
        anova = estimand.source.anova
        limits: dict[str, Any] = {"bias": anova.mean_limits(tail), "sd": anova.sd_limits(tail)}
        if not anova.is_replicated:
            return Interval(limits, "t for the bias and chi-square for the SD")
        limits["var_between"] = anova.variance_limits(1, anova.share - 1, tail)
        limits["var_within"] = anova.variance_limits(0, np.ones(1), tail)
        return Interval(limits, "t for the bias and MOVER for the variances")


class _Normal(Choice, Classical):
    """A bound for normal differences, which has no interval of its own for `params`."""

    def limits(self, estimand: Estimand[NormalFit], tail: float, options: MonteCarlo) -> Interval:
        found = Classical.limits(self, estimand, tail, options)
        note = Note(
            "same_interval",
            "The bias and the SD have the same intervals under every normal-theory bound of the "
            "TDI and the CP.",
            f'inference="{self.key}" changes only tdi(), cp() and test().',
        )
        return Interval(found.limits, found.name, [note])

    def bounds(self, fit: NormalFit, options: MonteCarlo) -> Bounds:
        if fit.point["sd"] == 0:
            return DrawnBounds(fit.fitted, fit.fitted, "no variation")
        return self._varying(fit, options)

    def _varying(self, fit: NormalFit, options: MonteCarlo) -> Bounds:
        raise NotImplementedError


class _Exact(_Normal):
    def __init__(self, key: str, name: str, *, exact: bool = False, unbiased: bool = False) -> None:
        self.key, self._form = key, (name, exact, unbiased)

    def _varying(self, fit: NormalFit, options: MonteCarlo) -> Bounds:
        return ExactBounds(fit.point["bias"], fit.point["sd"], fit.n_units, *self._form)


class _Lin(_Normal):
    key = "lin"

    def _varying(self, fit: NormalFit, options: MonteCarlo) -> Bounds:
        return LinBounds(fit.point["bias"], fit.point["sd"], fit.n_units)


class _Pivots(_Normal):
    key = "gci"

    def _varying(self, fit: NormalFit, options: MonteCarlo) -> Bounds:
        size = options.size(N_PIVOTS)
        draws = fit.remember(
            self.key, options, lambda: generalized_pivots(fit.anova, options.generator(), size)
        )
        return DrawnBounds(
            fit.fitted, Normals.single(*draws), f"generalized pivots, {size:,} draws"
        )


class _Parametric(_Normal):
    def __init__(self, key: str, studentised: bool, fewest: int) -> None:
        self.key, self._studentised, self._fewest = key, studentised, fewest

    def _varying(self, fit: NormalFit, options: MonteCarlo) -> Bounds:
        size = options.size(N_PIVOTS)
        draws = fit.remember(
            "parametric",
            options,
            lambda: parametric_refits(fit.anova, fit.sizes, options.generator(), size),
        )
        found = BootstrapBounds(fit.normal, draws, self._studentised)
        if fit.n_units < self._fewest:
            finding = f"With fewer than {self._fewest} subjects this bootstrap is liberal."
            remedy = f"Prefer inference={show(choices(fit)[0][0].key)}."
            found.notes = (Note("liberal_bound", finding, remedy, caution=True),)
        return found


class _Nonparametric(Bootstrap[NormalFit], Choice):
    key = "nonparametric"
    trusts_tails = trusts_shape = False

    def bounds(self, fit: NormalFit, options: MonteCarlo) -> Bounds:
        assert fit.found is not None
        return NonparametricBounds(fit.found)


class RobustChoice(Robust[NormalFit], Choice):
    """The jackknife, or the `usual` bounds wherever they reach further."""

    trusts_tails = False

    def __init__(self, usual: Choice) -> None:
        super().__init__(Classical())
        self._usual = usual

    def bounds(self, fit: NormalFit, options: MonteCarlo) -> RobustBounds:
        found = RobustBounds(fit.fitted, fit.deleted, self._usual.bounds(fit, options))
        found.chance = fit.chance
        return found


_STUDENTISED = _Parametric("bootstrap-t", True, 30)
_SINGLE: tuple[Choice, ...] = (
    _Exact("exact", "exact test", exact=True),
    _Exact("mnut", "modified nearly unbiased test"),
    _Exact("nut", "nearly unbiased test", unbiased=True),
    _Lin(),
    _STUDENTISED,
)
_REPLICATED: tuple[Choice, ...] = (
    _Pivots(),
    _STUDENTISED,
    _Parametric("bootstrap-basic", False, 100),
)


def choices(fit: NormalFit) -> tuple[list[Choice], Mapping[str, str]]:
    """Return the choices that suit a design, the default first, and why the others do not."""
    own, other, design = _SINGLE, _REPLICATED, "replicated pairs"
    if fit.anova.is_replicated:
        own, other, design = _REPLICATED, _SINGLE, "single pairs"
    refusals = {choice.key: f"is for {design} only" for choice in other if choice not in own}
    free: list[Choice] = [RobustChoice(own[0]), _Nonparametric()]
    if fit.found is not None:
        return [*own, *free], refusals
    why = "needs the differences themselves (see from_differences), not summary statistics"
    return [*own], refusals | {choice.key: why for choice in free}
