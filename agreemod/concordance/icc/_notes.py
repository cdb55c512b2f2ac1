"""What a reader of an ICC should be told about the fit and its intervals."""

from dataclasses import dataclass, field

import numpy as np

from agreemod.concordance.icc._forms import AVERAGES, FORMS
from agreemod.concordance.icc._layout import Layout
from agreemod.concordance.icc._source import ICCEstimand, ICCSource
from agreemod.concordance.icc._variances import MixedVariances
from agreemod.data._errors import counted, show
from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.inference._parameters import Parameter
from agreemod.inference._pivots import Strata
from agreemod.inference._robust import materially_wider, swaying, wider_note
from agreemod.report._format import in_sentence, number, series

WHICH_FORM = [
    ("Agreement", "if raters are to be swapped for one another"),
    ("Consistency", "if a rater's constant bias does not matter"),
    ("One-way", "if each subject has raters of its own"),
    ("The k forms", "if the mean of k ratings is what will be used"),
]
WITHIN_RATER = ("Within a rater", "if one rater will make every rating of a subject")
OTHER_DECISION = Note(
    "test_and_interval",
    "The F interval leads to the other decision, because it approximates the degrees of freedom "
    "at the estimate.",
    'With inference="gci" test and interval agree.',
)
# The shared checks that apply, with a remedy where the usual one is another model's.
REMEDIES = {
    **dict.fromkeys(("influential_subject", "confounded_covariate"), ""),
    **dict.fromkeys(("non_normal", "spread_grows"), ""),
    "negative_correlation": "Check whether its scale is reversed, and recode it if so.",
    "scale_shift": "Check its units. DemingModel estimates the conversion between two raters.",
    "linked_replicates": "If so, use CCCModel, with time= naming the column of occasions.",
}
_OWNERS = {
    "var_subject": "subjects' variance",
    "var_method": "raters' variance",
    "var_subject_method": "subject-by-rater variance",
    "between": "subjects' variance",
    "nested": "raters' variance",
}


def short_name(label: str) -> str:
    """Cut a form's label to Shrout and Fleiss's name for it."""
    return label.partition(" =")[0]


def design_notes(source: ICCSource, k_stated: bool) -> list[Note]:
    """Note what the arrangement of the ratings does to the forms."""
    layout, data, notes = source.layout, source.layout.data, []
    if not layout.crossed and len(data.method) > 1:
        finding = (
            f"No rater in column {show(data.method.name)} rated two subjects, so raters' biases "
            "cannot be estimated: only the one-way forms can be."
        )
        notes.append(Note("nested_raters", finding))
    if np.ptp(layout.counts) > 0 and not k_stated:
        finding = (
            f"Subjects have unequal numbers of {'ratings' if layout.cell is None else 'raters'}, "
            f"and all are kept. The k forms use the harmonic mean, {source.k:.4g}."
        )
        notes.append(Note("unequal_ratings", finding, "n_averaged= sets another k."))
    if layout.crossed and layout.counts.min() < len(data.method):
        finding = (
            "Not every rater rated every subject, so raters' biases do not cancel between "
            "subjects: the consistency forms apply only to ratings corrected for those biases."
        )
        notes.append(Note("incomplete_table", finding))
    return notes


def _exactness(source: ICCSource) -> list[Note]:
    """Note ratings that have no error."""
    point = source.fit.point
    if point[-1] != 0:
        return []
    if not point[1:].any():
        finding = "The ratings agree perfectly, so the ICC is 1 and its interval has no width."
        remedy = "Check that one column is not a copy of another."
        return [Note("perfect_agreement", finding, remedy, caution=True)]
    if source.layout.cell is not None:
        finding = (
            "A rater's replicates never differ, so the ICC within a rater is 1 and its interval "
            "has no width."
        )
        remedy = "If the rows are duplicates, remove them with drop_duplicates()."
        return [Note("identical_replicates", finding, remedy, caution=True)]
    finding = (
        "The error variance is zero: the raters differ only by constants, so consistency is 1 and "
        "its interval has no width."
    )
    return [Note("zero_error", finding, caution=True)]


def fit_notes(estimand: ICCEstimand) -> list[Note]:
    """Note what is negative, at a boundary or perfect."""
    source, fit = estimand.source, estimand.source.fit
    params = dict(zip(estimand.keys, estimand.estimate, strict=True))

    def named(keys: list[str]) -> str:
        return series(short_name(estimand.parameters[key].label) for key in keys)

    notes = _exactness(source)
    if not all(each.converged for each in source.fits):
        finding = "The mixed model did not converge: do not rely on these numbers."
        notes.insert(0, Note("not_converged", finding, caution=True))
    if params["sem"] == 0:
        return notes
    if negative := [key for key in FORMS if params.get(key, 0) < 0]:
        finding = (
            f"The estimate of {named(negative)} is negative: subjects differ less than chance "
            "would make them, which means no reliability."
        )
        notes.append(Note("negative_estimate", finding, caution=named(negative) != "ICC(1,1)"))
    errors = dict(zip(estimand.keys, estimand.se, strict=True))
    if infinite := [key for key in AVERAGES if np.isnan(errors.get(key, 0))]:
        finding = (
            f"The formula for {named(infinite)} falls to minus infinity at these data, so it has "
            "no standard error."
        )
        notes.append(Note("infinite_estimate", finding))
    if source.point.get("var_method", 0) < 0:
        finding = (
            "The raters' means differ less than chance would make them, so their variance is "
            "estimated below zero. The standard formulas keep that estimate."
        )
        notes.append(Note("negative_variance", finding))
    if isinstance(fit, MixedVariances):
        at_zero = {_OWNERS[name]: source.point[name] == 0 for name in fit.names[:-1]}
        at_zero["subjects' variance of the one-way model"] = params["icc1"] == 0 < fit.point[0]
        notes += [
            Note("boundary", f"The {name} is estimated at zero, its boundary.")
            for name, found in at_zero.items()
            if found
        ]
        if not fit.reml and fit.crossed:
            finding = (
                "Maximum likelihood underestimates the variance of a few raters, which overstates "
                "absolute agreement."
            )
            notes.append(Note("ml_bias", finding, "Report the default fit.", caution=True))
    return notes


def raters_differ(strata: Strata) -> Array:
    """Tell whether the mean square of a few raters drives the uncertainty of ICC(2,1)."""
    noise = strata.mix[1:].sum(0) * strata.se
    return (strata.df[1] < 30) & (noise[..., 1] > np.linalg.norm(noise[..., 2:], axis=-1) / 2)


def f_notes(source: ICCSource) -> list[Note]:
    """Warn of the F interval where a few raters differ."""
    finding = (
        "The F interval and test of absolute agreement are approximate, and too optimistic when "
        "a few raters differ in level."
    )
    remedy = 'To generalise to other raters, prefer inference="gci" or "robust".'
    return [Note("few_raters", finding, remedy)] * bool(
        source.fit.crossed and raters_differ(source.fit.strata)
    )


@dataclass(frozen=True)
class WhyWider:
    """Decides whether to show a robust interval unasked, and gives the reason.

    With two or three raters it is nearly always the wider, so the data must give a reason: some
    subjects sway the estimate, or the raters differ. Each array has a row for each outcome.

    Attributes
    ----------
    usual, fixed, sampled : (outcomes, 2)
        The usual limits, and the robust ones with the raters held fixed, and sampled.
    """

    parameter: Parameter
    layout: Layout
    estimate: Array
    raters_differ: Array
    usual: Array
    fixed: Array
    sampled: Array
    digits: int = field(default=3, kw_only=True)

    def __call__(self, i: int, side: str, level: str) -> Note | None:
        """Explain one outcome's robust interval, which is materially wider than the usual one."""
        n, parameter = len(self.layout.counts), self.parameter
        limits = np.array([self.usual[i], self.fixed[i], self.sampled[i]])
        kept = [side != "smaller", side != "larger"]
        usual, fixed, sampled = abs(limits[:, kept] - self.estimate[i]).sum(1)
        swayed = materially_wider(fixed, usual, n)
        if not (swayed or self.raters_differ[i]):
            return None
        bound = {"larger": "at least ", "smaller": "at most "}.get(side, "")
        alone, figures = (
            bound + " to ".join(number(end, self.digits) for end in row) for row in limits[1:, kept]
        )
        what = f"{level} of the {in_sentence(short_name(parameter.label))}"
        if swayed and not materially_wider(sampled, fixed, n):
            return wider_note(what, figures, "subject")
        few = f"{counted(len(self.layout.data.method), 'rater')} say little about raters in general"
        remedy = 'To generalise to other raters, report the robust one: fit(cov_type="robust").'
        finding = f"{figures}. It is wider because the raters differ in level, and {few}."
        if swayed:
            finding = (
                f"{figures}, or {alone} for these raters only. The usual interval is too "
                "optimistic here, because some subjects sway the estimate more than its "
                f"assumptions allow, and {few}."
            )
            remedy += ' For these raters only, use inference="robust-fixed".'
        gist = f"{swaying('subject')}, and " * bool(swayed) + "few raters were sampled"
        return Note("robust_wider", f"The robust {what} is {finding}", remedy, True, gist)


def bootstrap_notes(source: ICCSource) -> list[Note]:
    """Say what resampling subjects leaves out, and when it is biased."""
    if not source.fit.crossed:
        return []
    finding = (
        "Resampling subjects holds the raters fixed: the limits for absolute agreement, the SEM "
        "and the MDC apply to these raters, not to others like them."
    )
    notes = [Note("fixed_raters", finding)]
    # A copied subject's errors pass for rater effects, which shrinks the error variance by one
    # part in each rater's subjects. Warn once that is half of its standard error.
    if len(source.layout.data.method) - 1 > np.sqrt(source.fit.strata.df[2] / 2):
        finding = (
            "Raters have so few subjects each that resampling mistakes errors for rater effects, "
            "and overstates consistency."
        )
        notes.append(Note("sparse_raters", finding, 'Prefer inference="robust".', caution=True))
    return notes
