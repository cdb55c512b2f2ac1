"""What a reader of a CCC should be told about the fit."""

import math

from agreemod.base._observed import is_logarithm
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.inference._estimand import Estimand
from agreemod.inference._sources import Source
from agreemod.report._format import in_sentence

SMALL_SAMPLE = 30

UNCONVERGED = Note(
    "not_converged", "The mixed model did not converge: do not rely on these numbers.", caution=True
)
MIXTURE = Note(
    "mixture",
    "The differences vary with the covariates or the time, so this describes all of them together.",
    "Use at() for one pattern.",
)
_PERFECT = Note(
    "perfect_agreement",
    "The methods agree perfectly, so the CCC is 1; its interval has no width and the "
    "log-likelihood no meaning.",
    "Check that one column is not a copy of another.",
    caution=True,
)
_ZERO = {
    "var_error": Note(
        "zero_variance",
        "The error variance is zero (below 1e-10 of the total), so the log-likelihood has no "
        "meaning.",
        "Check that readings were not entered twice.",
        caution=True,
    ),
    "var_method": Note(
        "zero_method_variance",
        "The methods' means differ by no more than chance, so the method variance is zero.",
    ),
}


def cv_notes(data: Measurements, defined: bool) -> list[Note]:
    """Say why the within-subject CV is undefined, or is not that of the readings."""
    if not defined:
        finding = "The within-subject CV is undefined, because the mean is not positive."
        return [Note("undefined", finding)]
    if not is_logarithm(data):
        return []
    finding = (
        "The within-subject CV is that of the logarithms, not of the readings: it depends on "
        "their units."
    )
    return [Note("cv_of_logarithms", finding)]


def estimate_notes(estimand: Estimand[Source]) -> list[Note]:
    """Note perfect agreement, and variances at zero."""
    values = dict(zip(estimand.keys, estimand.estimate, strict=True))
    if values["ccc"] == 1:
        return [_PERFECT]
    notes = []
    if values["ccc"] == 0 and math.isnan(values["precision"]):
        notes.append(Note("undefined", "Precision is undefined: no random variation is left."))
    for key, parameter in estimand.parameters.items():
        if parameter.component and values[key] == 0 == parameter.low:
            finding = f"The {in_sentence(parameter.label)} is estimated at zero, its boundary."
            notes.append(_ZERO.get(key, Note("zero_variance", finding)))
    return notes


def small_sample(source: Source, pivots: bool, cov_type: str) -> list[Note]:
    """Say which interval to use in a small study, unless the fit has left the z interval."""
    if source.n_units >= SMALL_SAMPLE or cov_type == "robust":
        return []
    which = "" if source.unit == "subject" else " of the CCC across clusters"
    finding = (
        f"With fewer than {SMALL_SAMPLE} {source.unit}s, the z, Wald and bootstrap "
        f"intervals{which} can be too short."
    )
    remedy = f'inference="{"gci" if pivots else "robust"}" holds its confidence level better.'
    return [Note("small_sample", finding, remedy)]


def no_subject_variance(replicated: bool) -> Note:
    """Warn that the model may be holding a negative covariance at zero."""
    way = 're_formula="0 + method"' if replicated else 'fit("lin")'
    finding = (
        "The subject variance is estimated at zero. If the methods are negatively correlated, the "
        "estimate understates how far they differ."
    )
    return Note("zero_variance", finding, f"Use {way}, or TDIModel.", caution=True)


def pooled_pair(n_methods: int) -> Note:
    """Warn that a pair's spread is not its own."""
    return Note(
        "pooled_variance",
        f"This rests on a variance pooled over all {n_methods} methods.",
        "If this pair scatters more or less than the others, fit it alone.",
    )


def repeatability(pooled: bool, interaction: bool, timed: bool) -> list[Note]:
    """Say what the model assumes about two readings by one method."""
    shared = Note(
        "pooled_variance",
        "The methods share one error variance, so they share this repeatability.",
        'Fit error="by_method" to give each its own.',
    )
    inflated = Note(
        "no_interaction",
        "Any subject-by-method variance counts as error here, so repeatability looks worse.",
        "Fit interaction=True to separate it.",
    )
    together = Note(
        "one_time",
        "The two readings are taken to be at one time, with independent errors, so this leaves "
        "out the subject's own change: readings at different times differ by more.",
        "For those, use the repeatability() of a BlandAltmanModel.",
        caution=True,
    )
    applies = ((shared, pooled), (inflated, not interaction), (together, timed))
    return [note for note, condition in applies if condition]
