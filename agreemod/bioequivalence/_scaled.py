"""The EMA's and the FDA's bioequivalence limits, which widen as the reference varies."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from agreemod.bioequivalence._anova import MeanSquare, log_normal_cv, ratio_of
from agreemod.bioequivalence._average import USUAL, average_test
from agreemod.bioequivalence._comparison import Comparison
from agreemod.bioequivalence._completers import REFERENCE, Completers
from agreemod.bioequivalence._criteria import linearised_bound
from agreemod.bioequivalence._outcomes import LABELS, AverageBioequivalence, Verdict
from agreemod.data._errors import DataError, show
from agreemod.data._notes import Note, merged
from agreemod.data._types import Array
from agreemod.report._format import confidence, number, percent

# The reference's within-subject SD, of logarithms, at which each agency starts to scale.
SWITCHES = {"ema": np.sqrt(np.log1p(0.3**2)), "fda": 0.294}
_EMA_SLOPE, _EMA_CAP = 0.76, np.sqrt(np.log1p(0.5**2))
_FDA_SLOPE = np.log(1.25) / 0.25
LIBERAL = Note(
    "switching_size",
    "Scaled limits depend on the reference's estimated CV, so the test can exceed its nominal size "
    "when the true CV is near the switching value of 30%.",
)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ReferenceScaledBioequivalence(Verdict):
    """The outcome of `BioequivalenceResults.reference_scaled`.

    Attributes
    ----------
    agency : {"ema", "fda"}
        Whose procedure it is.
    scaled : bool
        Whether the reference varied enough for scaling. If not, the limits are 0.80 to 1.25.
    estimate, lower, upper : float
        The ratio and its ``1 - 2 alpha`` interval. Where the FDA scales, they are the linearised
        criterion, minus infinity, and the criterion's upper bound, which must not exceed zero.
    limits : (float, float)
        The acceptable ratios. Where the FDA scales they are only implied: the bound decides.
    ratio : float
        The ratio of geometric means, test over reference, which must lie within 0.80 to 1.25.
    cv_within_ref, sd_within_ref : float
        The reference's within-subject CV, and its SD on the log scale.
    average : AverageBioequivalence or None
        The analysis behind the interval; None where the FDA scales.
    alpha : float
        The nominal level.
    subjects, excluded : Index
        The subjects that gave the ratio, and those that could not.
    name, inference : str
        What was tested, in which direction, and how.
    notes : tuple of str
        Cautions.

    Examples
    --------
    >>> import numpy as np
    >>> import agreemod as am
    >>> res = am.BioequivalenceModel.from_formula(
    ...     "np.log(auc) ~ formulation", am.datasets.simulated_crossover(), groups="subject",
    ...     period="period",
    ... ).fit()
    >>> found = res.reference_scaled("ema")
    >>> found.scaled, found.ratio_passed, found.equivalent
    (True, True, True)
    """

    agency: str
    scaled: bool
    lower: float
    limits: tuple[float, float]
    ratio: float
    sd_within_ref: float
    average: AverageBioequivalence | None

    @property
    def cv_within_ref(self) -> float:
        """The reference's within-subject coefficient of variation."""
        return float(log_normal_cv(self.sd_within_ref**2))

    @property
    def ratio_passed(self) -> bool:
        """Whether the ratio itself lies within 0.80 to 1.25."""
        return USUAL[0] <= self.ratio <= USUAL[1]

    @property
    def limits_passed(self) -> bool:
        """Whether the interval, rounded to two decimals in percent, or else the bound, passes."""
        _, _, lower, upper, low, high = self._against_limits()
        return bool(low <= lower and upper <= high)

    @property
    def equivalent(self) -> bool:
        """Whether both `limits_passed` and `ratio_passed`."""
        return self.limits_passed and self.ratio_passed

    @property
    def _agency(self) -> str:
        return self.agency.upper()

    @property
    def _constraint(self) -> list[Note]:
        """Explain a verdict that only the ratio itself has failed."""
        finding = (
            f"The {self._agency}'s scaled test fails only because the ratio, "
            f"{number(self.ratio)}, is outside 0.80 to 1.25."
        )
        return [Note("ratio_constraint", finding)] * (self.limits_passed and not self.ratio_passed)

    def _against_limits(self) -> tuple[str, float, float, float, float, float]:
        if self.average is None:
            return "FDA scaled\n(criterion)", self.estimate, -np.inf, self.upper, -np.inf, 0.0
        lower, upper = round(self.lower, 4), round(self.upper, 4)
        return (
            f"{self._agency} {'un' * (not self.scaled)}scaled\n(ratio)",
            self.ratio,
            lower,
            upper,
            *self.limits,
        )

    def _hypotheses(self) -> list[tuple[str, float, float, float, float, float]]:
        constraint = (
            f"{self._agency}: the\nratio itself",
            self.ratio,
            self.ratio,
            self.ratio,
            *USUAL,
        )
        return [self._against_limits(), *[constraint] * (not self.ratio_passed)]

    def _cells(self, digits: int) -> tuple[str, str, str]:
        name = f"{self._agency} {'un' * (not self.scaled)}scaled"
        if self.average is None:
            return f"{name}: {percent(1 - self.alpha)} bound", number(self.upper, digits), "<= 0"
        limits = " to ".join(
            number(limit, max(digits, 4) if self.scaled else 2) for limit in self.limits
        )
        return (
            f"{name}: ratio ({confidence(2 * self.alpha)})",
            self.average._interval(digits),
            limits,
        )

    def _sentences(self, direction: str, digits: int) -> list[str]:
        _, result, limits = self._cells(digits)
        how = f"the limits were {limits}"
        if self.average is None:
            how = f"the scaled criterion's {percent(1 - self.alpha)} upper bound was {result}"
        why = f" (the ratio, {number(self.ratio, digits)}, was outside 0.80 to 1.25)"
        return [
            f"By the {self._agency}'s method for {direction}, with a within-subject CV of "
            f"{100 * self.cv_within_ref:.1f}% for the reference, {how}, and scaled average "
            f"bioequivalence was {self._shown}{why * (not self.ratio_passed)}."
        ]

    def _rows(self, digits: int) -> list[tuple[str, str]]:
        _, result, limits = self._cells(digits)
        cv = f"{number(100 * self.cv_within_ref, max(digits - 2, 0))}%"
        rows = [(LABELS["cv_within_ref"], f"{cv} (SD {number(self.sd_within_ref, digits)})")]
        passed, within = (
            "passed" if ok else "failed" for ok in (self.limits_passed, self.ratio_passed)
        )
        if self.average is None:
            rows.append(("Linearised criterion", number(self.estimate, digits)))
            rows.append(
                (f"Its {percent(1 - self.alpha)} upper bound (limit 0)", f"{result}: {passed}")
            )
        else:
            rows.append((f"{LABELS['ratio']} ({confidence(2 * self.alpha)})", result))
            rows.append(
                (f"Limits, {'widened' if self.scaled else 'not widened'}", f"{limits}: {passed}")
            )
        return [*rows, ("Ratio within 0.80 to 1.25", f"{number(self.ratio, digits)}: {within}")]

    def _method(self) -> list[Note]:
        return super()._method() if self.average is None else self.average._method()


def is_scaled(variance: MeanSquare, agency: str) -> bool:
    """Tell whether the reference varies enough for an agency to scale."""
    sd = np.sqrt(variance.value)
    return bool(sd > SWITCHES[agency] if agency == "ema" else sd >= SWITCHES[agency])


def reference_variance(pair: Comparison, agency: str) -> tuple[MeanSquare, Array]:
    """Return the reference's within-subject variance as an agency has it, and its subjects."""
    found, members = pair.errors.get("cv_within_ref"), pair.data.counts[:, pair.code] > 1
    if found is not None and agency == "fda":
        sample = Completers(pair.data, pair.code)
        members = sample.replicated(REFERENCE)
        found = sample.replicates(REFERENCE, members)
    if found is None:
        raise DataError(
            f"Scaling needs the within-subject variance of the reference {show(pair.reference)}, "
            f"but {'too few subjects' if members.any() else 'no subject'} took it twice. Use "
            "average(), or a design that replicates the reference, such as TRTR/RTRT or "
            "TRR/RTR/RRT"
            + f"; if {show(pair.test)} is the reference, say so with reference="
            * ("cv_within_test" in pair.errors)
            + "."
        )
    return found, members


def _by_criterion(
    pair: Comparison, variance: MeanSquare, members: Array, alpha: float, robust: bool
) -> tuple[dict[str, Any], Array, list[Note]]:
    """Bound the FDA's criterion: the squared difference, less a multiple of the variance."""
    sample = Completers(pair.data, pair.code)
    found, used = sample.difference(apart=False), sample.used & (pair.data.counts > 0).all(1)
    square, weight = found.value**2 - found.se**2, -(_FDA_SLOPE**2)
    estimate = square + weight * variance.value
    bound, wider = linearised_bound(
        found, [(weight, variance)], estimate, square, used | members, alpha, robust
    )
    fields = {**bound, "lower": -np.inf, "ratio": float(ratio_of(found.value)), "average": None}
    return fields, used, [*pair.doubts(robust, pooled=False), *sample.notes, *wider]


def scaled_test(
    pair: Comparison,
    agency: str,
    model: str | None,
    alpha: float,
    robust: bool,
    cautions: Sequence[Note],
) -> ReferenceScaledBioequivalence:
    """Follow an agency's procedure; `model` is that of an interval, if not the agency's own."""
    variance, members = reference_variance(pair, agency)
    sd, ema = float(np.sqrt(variance.value)), agency == "ema"
    scaled = is_scaled(variance, agency)
    reach = _EMA_SLOPE * min(sd, _EMA_CAP) if ema else _FDA_SLOPE * sd
    limits = (float(ratio_of(-reach)), float(ratio_of(reach))) if scaled else USUAL
    if scaled and not ema:
        fields, used, notes = _by_criterion(pair, variance, members, alpha, robust)
        reason = "the ratio needs every period, though two of the reference count for its CV"
        fields |= pair.usage(used, reason, [*cautions, *notes])
    else:
        found = average_test(
            pair, model or ("fixed" if ema else "fda"), alpha, limits, robust, cautions
        )
        shared = (
            "estimate",
            "lower",
            "upper",
            "alpha",
            "inference",
            "subjects",
            "excluded",
            "notes",
        )
        fields = {name: getattr(found, name) for name in shared}
        fields |= {"ratio": found.estimate, "average": found}
    few = Note(
        "few_replicates",
        f"The reference's CV rests on only {members.sum()} subjects who took it twice.",
        caution=True,
    )
    fields["notes"] = merged(fields["notes"], [few] * bool(members.sum() < 12), [LIBERAL])
    return ReferenceScaledBioequivalence(
        name=f"Reference-scaled bioequivalence ({agency.upper()}): {pair.direction}",
        agency=agency,
        scaled=scaled,
        limits=limits,
        sd_within_ref=sd,
        **fields,
    )
