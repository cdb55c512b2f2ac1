"""The bounds on the TDI and the CP of a TDI model, and the intervals of its parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from agreemod.data._errors import DataError, show
from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.deviation.tdi._source import TDISource, generalized_pivots, parametric_refits
from agreemod.inference import _exact_deviation as exact
from agreemod.inference._deviation import (
    LEAST_PROBIT,
    MOST_PROBIT,
    centred_deviation,
    coverage,
    coverage_probit,
    log_deviation_se,
    total_deviation,
)
from agreemod.inference._deviation_bounds import (
    Bounds,
    DrawnBounds,
    Found,
    Normals,
    RobustBounds,
    check_level,
    check_margin,
    check_share,
    drawn_pvalue,
    extreme_rank,
    smallest,
)
from agreemod.inference._drawn import Bootstrap
from agreemod.inference._estimand import Estimand
from agreemod.inference._exact_deviation import rising_root
from agreemod.inference._intervals import Interval, IntervalMethod
from agreemod.inference._nonparametric import NonparametricBounds
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._pivots import N_PIVOTS
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._robust import Robust

_LOW_SHARE = Note(
    "low_share",
    "This test is built for shares above a half; below that its bound is valid but can be very "
    "conservative.",
    'inference="bootstrap-t" is closer.',
)


class ExactBounds(Bounds):
    """The exact test, its modified nearly unbiased approximation, or Wang and Hwang's test."""

    def __init__(
        self, mean: float, sd: float, n: int, name: str, exact: bool, unbiased: bool
    ) -> None:
        self._mean, self._sd, self._n = mean, sd, n
        self.name, self._exact = name, exact
        # The NUT is the MNUT with the unbiased variance, and a critical point to match.
        self._widen = np.sqrt(n / (n - 1)) if unbiased else 1.0
        if n > 30 and not self._exact:
            self.notes = (
                Note(
                    "liberal_bound",
                    "Above 30 pairs this test can be slightly liberal.",
                    'inference="exact" is not.',
                ),
            )

    def _observed(self, delta: float) -> float:
        probit = self._widen * coverage_probit(delta, self._mean, self._widen * self._sd)
        return float(np.clip(probit, -1e100, 1e100))

    def _tdi(self, p: float, alpha: float) -> Found:
        z = float(special.ndtri(p))
        critical = exact.critical_point(self._n, z, alpha, self._exact) / self._widen
        bound = total_deviation(critical, self._mean, self._widen * self._sd)
        return float(total_deviation(z, self._mean, self._sd)), float(bound), [_LOW_SHARE] * (z < 0)

    def _cp(self, delta: float, alpha: float) -> Found:
        observed, estimate = self._observed(delta), float(coverage(delta, self._mean, self._sd))
        if observed < LEAST_PROBIT:
            return estimate, 0.0, []
        z = exact.lowest_truth(self._n, observed, alpha, self._exact)
        return estimate, special.ndtr(z), [_LOW_SHARE] * (1e-3 < estimate < 0.5)

    def _test(self, p: float, delta: float) -> tuple[float, float]:
        rejection = exact.extreme_rejection if self._exact else exact.one_tailed_rejection
        pvalue = rejection(self._n, self._observed(delta), float(special.ndtri(p)))
        return float(coverage(delta, self._mean, self._sd)), pvalue


class LinBounds(Bounds):
    """Lin's (2000) TDI test and Lin and others' (2002) CP test, which can disagree."""

    name = "Lin's large-sample tests"
    notes = (
        Note(
            "liberal_bound",
            "Lin's tests are for comparison only: his TDI is an approximation whose test can be "
            "liberal, and his CP test is conservative.",
        ),
    )

    def __init__(self, mean: float, sd: float, n: int) -> None:
        self._mean, self._sd, self._n = mean, sd, n

    def _log_tdi(self, p: float) -> tuple[float, float]:
        """Return the log of his approximate TDI, and its standard error (section 2.1)."""
        n = self._n
        root = np.hypot(self._mean, self._sd) * np.sqrt(n / (n - 1))
        se = np.sqrt((1 - (self._mean / root) ** 4) / (2 * (n - 1)))
        return np.log(root * centred_deviation(special.ndtri(p))), se

    def _logit_cp(self, delta: float) -> tuple[float, float]:
        """Return the logit of his CP, and its standard error (section 2.2)."""
        if self._n <= 3:
            raise DataError('Too few pairs: Lin\'s CP test needs 4. Use inference="exact".')
        sd = self._sd * np.sqrt(self._n / (self._n - 3))
        # A thousand SDs from the margin, nothing is left of either tail.
        z = np.clip(coverage_probit(delta, self._mean, sd), -1e3, 1e3)
        inside, outside = special.log_ndtr(z), special.log_ndtr(-z)
        near = z if abs(z) == 1e3 else (delta - abs(self._mean)) / sd
        ends = np.array([near, min((-delta - abs(self._mean)) / sd, -abs(near))])
        density = np.exp(-(ends**2) / 2 - inside - outside) / np.sqrt(2 * np.pi) * [1, -1]
        se = np.hypot(density.sum(), density @ ends / np.sqrt(2)) / np.sqrt(self._n - 3)
        return inside - outside, se

    def _tdi(self, p: float, alpha: float) -> Found:
        centre, se = self._log_tdi(p)
        return np.exp(centre), np.exp(centre - special.ndtri(alpha) * se), []

    def _cp(self, delta: float, alpha: float) -> Found:
        centre, se = self._logit_cp(delta)
        return special.expit(centre), special.expit(centre + special.ndtri(alpha) * se), []

    def test(self, p: float, delta: float, alpha: float, index: str = "tdi") -> HypothesisTest:
        p, delta, alpha = check_share(p), check_margin(delta), check_level(alpha)
        if index == "tdi":
            centre, se = self._log_tdi(p)
            statistic, null = (np.log(delta) - centre) / se, f"TDI({p:.15g}) >= {delta:g}"
        else:
            centre, se = self._logit_cp(delta)
            statistic = (centre - special.logit(p)) / max(se, 1e-300)
            null = f"CP({delta:g}) <= {p:.15g}"
        pvalue, notes = float(special.ndtr(-statistic)), self.tdi(p, alpha).notes
        return HypothesisTest(float(statistic), pvalue, alpha, null, self.name, notes=notes)


class BootstrapBounds(Bounds):
    """The parametric bootstrap of log TDI: studentised, or basic as in their equation 16."""

    def __init__(self, fitted: Array, refits: Array, studentised: bool) -> None:
        self._fitted, self._refits, self._studentised = fitted, refits, studentised
        kind = "bootstrap-t" if studentised else "basic bootstrap"
        self.name = f"parametric {kind}, {refits.shape[1]:,} resamples"

    def _errors(self, z: float) -> tuple[float, Array]:
        """Return the TDI, and draws of the error of its logarithm."""
        tdi, drawn = total_deviation(z, *self._fitted[:2]), total_deviation(z, *self._refits[:2])
        errors = np.log(drawn / tdi)
        if self._studentised:
            errors *= log_deviation_se(tdi, *self._fitted) / log_deviation_se(drawn, *self._refits)
        return float(tdi), errors

    def _log_bound(self, z: float, alpha: float) -> tuple[float, float]:
        tdi, errors = self._errors(z)
        return tdi, np.log(tdi) - smallest(errors, extreme_rank(len(errors), alpha))

    def _tdi(self, p: float, alpha: float) -> Found:
        tdi, log_bound = self._log_bound(float(special.ndtri(p)), alpha)
        with np.errstate(over="ignore"):
            return tdi, np.exp(log_bound), []

    def _cp(self, delta: float, alpha: float) -> Found:
        # The bound is the share whose TDI bound is the margin; keep to where both are accurate.
        least = LEAST_PROBIT / 3

        def excess(z: float) -> float:
            if not least <= z <= MOST_PROBIT:
                return z
            return self._log_bound(z, alpha)[1] - np.log(delta)

        start = float(np.clip(coverage_probit(delta, *self._fitted[:2]), least, MOST_PROBIT))
        z = rising_root(excess, start, 0.25)
        return float(coverage(delta, *self._fitted[:2])), special.ndtr(z) * (z > least + 1e-6), []

    def _test(self, p: float, delta: float) -> tuple[float, float]:
        tdi, errors = self._errors(float(special.ndtri(p)))
        return float(coverage(delta, *self._fitted[:2])), drawn_pvalue(
            errors <= np.log(tdi / delta)
        )


class Choice(IntervalMethod[TDISource]):
    """A way to bound the TDI and the CP."""

    # Whether its bounds assume that the differences are normal, in their tails or at all.
    trusts_tails = trusts_shape = True

    def bounds(self, fit: TDISource, options: MonteCarlo) -> Bounds:
        """Return the bounds."""
        raise NotImplementedError


class ClassicalIntervals(IntervalMethod[TDISource]):
    """The t interval of the bias, and chi-square intervals of the variances."""

    key = "t"

    def limits(self, estimand: Estimand[TDISource], tail: float, options: MonteCarlo) -> Interval:
        anova = estimand.source.anova
        limits: dict[str, Any] = {"bias": anova.mean_limits(tail), "sd": anova.sd_limits(tail)}
        if not anova.is_replicated:
            return Interval(limits, "t for the bias and chi-square for the SD")
        limits["var_between"] = anova.variance_limits(1, anova.share - 1, tail)
        limits["var_within"] = anova.variance_limits(0, np.ones(1), tail)
        return Interval(limits, "t for the bias and MOVER for the variances")


class _Normal(Choice, ClassicalIntervals):
    """A bound for normal differences, which has no interval of its own for `params`."""

    def limits(self, estimand: Estimand[TDISource], tail: float, options: MonteCarlo) -> Interval:
        found = ClassicalIntervals.limits(self, estimand, tail, options)
        note = Note(
            "same_interval",
            "The bias and the SD have the same intervals under every normal-theory bound of the "
            "TDI and the CP.",
            f'inference="{self.key}" changes only tdi(), cp() and test().',
        )
        return Interval(found.limits, found.name, [note])

    def bounds(self, fit: TDISource, options: MonteCarlo) -> Bounds:
        if fit.point["sd"] == 0:
            return DrawnBounds(fit.fitted, fit.fitted, "no variation")
        return self._varying(fit, options)

    def _varying(self, fit: TDISource, options: MonteCarlo) -> Bounds:
        raise NotImplementedError


class _Exact(_Normal):
    def __init__(self, key: str, name: str, *, exact: bool = False, unbiased: bool = False) -> None:
        self.key, self._form = key, (name, exact, unbiased)

    def _varying(self, fit: TDISource, options: MonteCarlo) -> Bounds:
        return ExactBounds(fit.point["bias"], fit.point["sd"], fit.n_units, *self._form)


class _Lin(_Normal):
    key = "lin"

    def _varying(self, fit: TDISource, options: MonteCarlo) -> Bounds:
        return LinBounds(fit.point["bias"], fit.point["sd"], fit.n_units)


class _Pivots(_Normal):
    key = "gci"

    def _varying(self, fit: TDISource, options: MonteCarlo) -> Bounds:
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

    def _varying(self, fit: TDISource, options: MonteCarlo) -> Bounds:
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


class _Nonparametric(Bootstrap[TDISource], Choice):
    key = "nonparametric"
    trusts_tails = trusts_shape = False

    def bounds(self, fit: TDISource, options: MonteCarlo) -> Bounds:
        assert fit.differences is not None
        return NonparametricBounds(fit.differences)


class RobustChoice(Robust[TDISource], Choice):
    """The jackknife, or the `usual` bounds wherever they reach further."""

    trusts_tails = False

    def __init__(self, usual: Choice) -> None:
        super().__init__(ClassicalIntervals())
        self._usual = usual

    def bounds(self, fit: TDISource, options: MonteCarlo) -> RobustBounds:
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


def choices(fit: TDISource) -> tuple[list[Choice], Mapping[str, str]]:
    """Return the choices that suit a design, the default first, and why the others do not."""
    own, other, design = _SINGLE, _REPLICATED, "replicated pairs"
    if fit.anova.is_replicated:
        own, other, design = _REPLICATED, _SINGLE, "single pairs"
    refusals = {choice.key: f"is for {design} only" for choice in other if choice not in own}
    free: list[Choice] = [RobustChoice(own[0]), _Nonparametric()]
    if fit.differences is not None:
        return [*own, *free], refusals
    why = "needs the differences themselves (see from_differences), not summary statistics"
    return [*own], refusals | {choice.key: why for choice in free}
