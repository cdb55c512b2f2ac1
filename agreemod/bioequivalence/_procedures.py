"""The regulators' tests of bioequivalence.

Average bioequivalence is two one-sided tests of the ratio of geometric means. The EMA and the FDA
widen its limits as the reference varies. The FDA's (2001) population and individual criteria are
bounded by Hyslop's linearisation.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from agreemod.bioequivalence._anova import (
    REFERENCE,
    TEST,
    Combination,
    Completers,
    Contrast,
    MeanSquare,
    combined,
    ratio_of,
)
from agreemod.bioequivalence._comparison import ONE_PERIOD, FormulationPair
from agreemod.bioequivalence._outcomes import (
    USUAL,
    AverageBioequivalence,
    ReferenceScaledBioequivalence,
    ScaledBioequivalence,
    is_usual,
    rounding_notes,
)
from agreemod.bioequivalence._source import METHODS, ratio_estimand
from agreemod.data._errors import DataError, check_between, show
from agreemod.data._notes import Note, merged
from agreemod.data._types import Array
from agreemod.inference._jackknife import Jackknife
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._parameters import Parameter
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._robust import limits_in_words, robust_is_wider, robust_words, wider_note
from agreemod.report._format import confidence, number, percent

# The reference's within-subject SD, of logarithms, at which each agency starts to scale.
SWITCHING_SD = {"ema": np.sqrt(np.log1p(0.3**2)), "fda": 0.294}
_EMA_SLOPE, _EMA_CAP = 0.76, np.sqrt(np.log1p(0.5**2))
_FDA_SLOPE = np.log(1.25) / 0.25
_FIELDS_OF_AVERAGE = (
    "estimate",
    "lower",
    "upper",
    "alpha",
    "inference",
    "subjects",
    "excluded",
    "notes",
)
SWITCHING_SIZE = Note(
    "switching_size",
    "Scaled limits depend on the reference's estimated CV, so the test can exceed its nominal "
    "type I error rate when the true CV is near the switching value of 30%.",
)
# If the reference's variance is below this constant, a criterion is scaled by the constant.
CHANGEOVER = 0.04
CRITERION_LIMITS = {
    "population": (np.log(1.25) ** 2 + 0.02) / CHANGEOVER,
    "individual": (np.log(1.25) ** 2 + 0.05) / CHANGEOVER,
}


def ratio_limits(limits: Any) -> tuple[float, float]:
    """Check the user's acceptable ratios."""
    ends = list(limits) if np.ndim(limits) == 1 else []
    if len(ends) == 2:
        low, high = (check_between("Each limit", end, 0, np.inf) for end in ends)
        if low < 1 < high:
            return low, high
    raise DataError(
        f"limits must be two ratios, one each side of 1, such as (0.8, 1.25), not {show(limits)}."
    )


def _t_test(contrast: Contrast, limit: float, side: int, alpha: float) -> HypothesisTest:
    gap, se, df = contrast.value - np.log(limit), contrast.se, contrast.df
    statistic = float(gap / se if se else np.copysign(np.inf, gap))
    null = f"ratio {'<=' if side < 0 else '>='} {limit:g}"
    pvalue = float(special.stdtr(df, side * statistic))
    return HypothesisTest(statistic, pvalue, alpha, null, "Student's t", df)


def average_test(
    pair: FormulationPair,
    model: str,
    alpha: float,
    limits: tuple[float, float],
    robust: bool,
    cautions: Sequence[Note],
) -> AverageBioequivalence:
    """Set the ``1 - 2 alpha`` interval of the ratio against its limits."""
    contrast, used, notes = pair.contrast, pair.used, [*cautions, *pair.exact_fit_notes]
    # If the fixed-effects model fits exactly, a mixed model has no variance to estimate.
    if model != "fixed" and not pair.exact_fit_notes:
        mixed = pair.mixed(model)
        contrast, used, notes = mixed.contrast, np.ones_like(used), notes + mixed.notes
    notes += pair.failed_checks(robust, pooled=model != "fda")
    estimand, options = ratio_estimand(contrast, used), MonteCarlo()
    # The ratio of unlogged readings can be infinite.
    with np.errstate(over="ignore", invalid="ignore"):
        intervals = [method.clipped_limits(estimand, alpha, options) for method in METHODS]
        interval = intervals[1] if robust else intervals[0]
        usual, wider = (each.array()[0] for each in intervals)
        ratio = estimand.estimate[0]
        show_robust = not robust and robust_is_wider(ratio, usual, wider, "two-sided", used.sum())
    notes += interval.notes
    if show_robust:
        what = f"{confidence(2 * alpha)} of the ratio of geometric means"
        notes.append(wider_note(what, limits_in_words(wider, "two-sided"), "subject"))
    tests = [_t_test(contrast, limits[0], -1, alpha), _t_test(contrast, limits[1], 1, alpha)]
    if robust:
        for i, side in enumerate(["larger", "smaller"]):
            robust_test = METHODS[1].test(estimand, "ratio", limits[i], side, alpha, options)
            tests[i] = replace(robust_test, null=tests[i].null)
    lower, upper = interval.array()[0].tolist()
    verdict = AverageBioequivalence(
        name=f"Average bioequivalence: {pair.direction}",
        estimate=float(estimand.estimate[0]),
        lower=lower,
        upper=upper,
        alpha=alpha,
        inference=interval.name,
        model=model,
        limits=limits,
        tests=(tests[0], tests[1]),
        **pair.cvs,
        **pair.usage(used, ONE_PERIOD, notes),
    )
    return replace(verdict, notes=(*verdict.notes, *rounding_notes(verdict)))


def is_scaled(variance: MeanSquare, agency: str) -> bool:
    """Tell whether the reference varies enough for an agency to scale."""
    sd = np.sqrt(variance.value)
    return bool(sd > SWITCHING_SD[agency] if agency == "ema" else sd >= SWITCHING_SD[agency])


def reference_variance(pair: FormulationPair, agency: str) -> tuple[MeanSquare, Array]:
    """Return the reference's within-subject variance as an agency has it, and its subjects."""
    variance, members = (
        pair.errors.get("cv_within_ref"),
        pair.data.counts[:, pair.reference_code] > 1,
    )
    if variance is not None and agency == "fda":
        sample = Completers(pair.data, pair.reference_code)
        members = sample.replicated(REFERENCE)
        variance = sample.replicates(REFERENCE, members)
    if variance is None:
        hint = ""
        if "cv_within_test" in pair.errors:
            hint = f"; if {show(pair.test)} is the reference, say so with reference="
        raise DataError(
            f"Scaling needs the within-subject variance of the reference {show(pair.reference)}, "
            f"but {'too few subjects' if members.any() else 'no subject'} took it twice. Use "
            "average(), or a design that replicates the reference, such as TRTR/RTRT or "
            f"TRR/RTR/RRT{hint}."
        )
    return variance, members


def _by_criterion(
    pair: FormulationPair, variance: MeanSquare, members: Array, alpha: float, robust: bool
) -> tuple[dict[str, Any], Array, list[Note]]:
    """Bound the FDA's criterion: the squared difference, less a multiple of the variance."""
    sample = Completers(pair.data, pair.reference_code)
    difference, used = (
        sample.difference(separate_variances=False),
        sample.used & (pair.data.counts > 0).all(1),
    )
    square, weight = difference.value**2 - difference.se**2, -(_FDA_SLOPE**2)
    estimate = square + weight * variance.value
    bound, wider = _linearised_bound(
        difference, [(weight, variance)], estimate, square, used | members, alpha, robust
    )
    fields = {
        **bound,
        "lower": -np.inf,
        "ratio": float(ratio_of(difference.value)),
        "average": None,
    }
    return fields, used, [*pair.failed_checks(robust, pooled=False), *sample.notes, *wider]


def scaled_test(
    pair: FormulationPair,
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
    log_limit = _EMA_SLOPE * min(sd, _EMA_CAP) if ema else _FDA_SLOPE * sd
    limits = (float(ratio_of(-log_limit)), float(ratio_of(log_limit))) if scaled else USUAL
    if scaled and not ema:
        fields, used, notes = _by_criterion(pair, variance, members, alpha, robust)
        reason = (
            "the ratio needs every period, though subjects who took the reference twice still "
            "count towards its CV"
        )
        fields |= pair.usage(used, reason, [*cautions, *notes])
    else:
        average = average_test(
            pair, model or ("fixed" if ema else "fda"), alpha, limits, robust, cautions
        )
        fields = {name: getattr(average, name) for name in _FIELDS_OF_AVERAGE}
        fields |= {"ratio": average.estimate, "average": average}
    few = Note(
        "few_replicates",
        f"The reference's CV rests on only {members.sum()} subjects who took it twice.",
        caution=True,
    )
    fields["notes"] = merged(fields["notes"], [few] if members.sum() < 12 else [], [SWITCHING_SIZE])
    return ReferenceScaledBioequivalence(
        name=f"Reference-scaled bioequivalence ({agency.upper()}): {pair.direction}",
        agency=agency,
        scaled=scaled,
        limits=limits,
        sd_within_ref=sd,
        **fields,
    )


def _linearised_bound(
    difference: Contrast,
    squares: Sequence[tuple[float, MeanSquare]],
    estimate: float,
    square: float,
    used: Array,
    alpha: float,
    robust: bool,
) -> tuple[dict[str, Any], list[Note]]:
    """Bound a squared difference plus a weighted sum of variances, by Howe's method.

    `estimate` is that sum, and `square` is the estimate of the squared difference within it. Each
    term's distance to its own bound is added in quadrature. The robust bound is the higher of that
    and the jackknife's. Returns a verdict's fields, and a note if the robust bound was not asked
    for but is materially higher.
    """
    distances = [(w * (s.limits(alpha) - s.value)).max() for w, s in squares]
    usual_margin = math.hypot((difference.limits(alpha) ** 2).max() - square, *distances)
    left_out = difference.left_out**2 + sum(w * s.left_out for w, s in squares)
    jackknife = Jackknife([Parameter("", "")], np.zeros(1), left_out[used, None])
    robust_margin = float(np.fmax(jackknife.limits(alpha)[0, 1], usual_margin))
    name, margin, notes = "Howe's linearisation", usual_margin, []
    if robust:
        name, margin = f"{name}, with a {robust_words('subject')}", robust_margin
    elif robust_is_wider(0.0, [0, usual_margin], [0, robust_margin], "smaller", used.sum()):
        what = f"{percent(1 - alpha)} upper bound of the linearised criterion"
        notes.append(wider_note(what, number(estimate + robust_margin), "subject", "bound"))
    fields = {"estimate": float(estimate), "upper": float(estimate + margin)}
    return {**fields, "alpha": alpha, "inference": name}, notes


def _criterion_parts(
    sample: Completers, kind: str
) -> tuple[Combination, Combination, dict[str, Combination]]:
    """Return a criterion's variance terms, the variance that scales it, and its components."""
    if kind == "population":
        reference, test = sample.total(REFERENCE), sample.total(TEST)
        named = {"var_total_ref": reference, "var_total_test": test}
        return combined((1, test), (-1, reference)), reference, named
    reference = sample.within(REFERENCE)
    variances = sample.interaction((-1, 1))
    named = {"var_within_ref": reference}
    if TEST in variances:
        named |= {"var_within_test": sample.within(TEST), "var_interaction": sample.interaction()}
    else:
        # An unreplicated test formulation gives only the sum, which is all the criterion needs.
        named["var_interaction_and_test"] = sample.interaction((0, 1))
    return variances, reference, named


def scaled_criterion(
    pair: FormulationPair,
    kind: str,
    alpha: float,
    limit: float,
    scaling: str,
    robust: bool,
    cautions: Sequence[Note],
) -> ScaledBioequivalence:
    """Bound ``difference**2 + variances - limit * scale``, which is negative under equivalence."""
    sample = Completers(pair.data, pair.reference_code)
    variances, reference, named_parts = _criterion_parts(sample, kind)
    difference, reference_value = sample.difference(), sample.value(reference)
    scaled = reference_value > CHANGEOVER if scaling == "mixed" else scaling == "reference"
    if scaled and reference_value == 0:
        raise DataError('The reference has no variance to scale by: use scaling="constant".')
    scale = reference_value if scaled else CHANGEOVER
    terms = combined((1, variances), (-limit if scaled else 0, reference))
    numerator = difference.value**2 + sample.value(variances)
    estimate, squares = numerator - limit * scale, sample.weighted(terms)
    bound, wider = _linearised_bound(
        difference, squares, estimate, difference.value**2, sample.used, alpha, robust
    )
    components = {
        "mean_diff": difference.value,
        **{k: sample.value(t) for k, t in named_parts.items()},
    }
    ratio = float(ratio_of(difference.value))
    notes = [*cautions, *pair.failed_checks(robust, pooled=False), *sample.notes, *wider]
    if not is_usual(ratio):
        finding = (
            f"The ratio of geometric means, {ratio:.4g}, is outside 0.80 to 1.25. This "
            "criterion can pass all the same, but a regulator may ask for both."
        )
        notes.append(Note("ratio_outside", finding, caution=True))
    if min(components.get(key, 0) for key in ("var_interaction", "var_interaction_and_test")) < 0:
        finding = (
            "The estimated subject-by-formulation variance is negative. The FDA's bound uses it "
            "as it is, and does not set it to zero."
        )
        notes.append(Note("negative_variance", finding))
    return ScaledBioequivalence(
        name=f"{kind.capitalize()} bioequivalence: {pair.direction}",
        **bound,
        criterion=float(numerator / scale),
        limit=float(limit),
        scaling="reference" if scaled else "constant",
        components=pd.Series(components),
        **pair.usage(sample.used, "this criterion needs every period", notes),
    )
