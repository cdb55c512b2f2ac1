"""What a reader of a CIA should be told about the data and the fit."""

from collections.abc import Mapping

import numpy as np

from agreemod.data._errors import counted, listing
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.diagnostics._check import Check, p_words
from agreemod.diagnostics._occasions import linked_replicates
from agreemod.diagnostics._readings import Readings
from agreemod.diagnostics._shape import non_normal
from agreemod.individual._indices import Contrast
from agreemod.report._format import number


def design_notes(data: Measurements, contrast: Contrast) -> list[Note]:
    """Note unreplicated methods, and subjects that count in only some of the terms."""
    notes = []
    if not contrast.replicated.all():
        finding = (
            f"There are too few replicates by {listing(data.method.labels[~contrast.replicated])} "
            "for a within-subject variance. The CIA does not need it, but the inter-method, "
            "within-subject and subject-by-method variances are undefined."
        )
        notes.append(Note("no_replicates", finding))
    partial = (data.counts < 1 + contrast.replicated).any(1)
    if partial.any():
        finding = (
            f"A method or its replicate is missing for {counted(int(partial.sum()), 'subject')} "
            f"({listing(data.subject.labels[partial], 5)}). Their other readings are used, which "
            "assumes that the gaps are unrelated to the size of the errors."
        )
        notes.append(Note("incomplete_subjects", finding))
    return notes


def estimate_notes(point: Mapping[str, float], contrast: Contrast) -> list[Note]:
    """Note negative variances, a CIA above 1, and a constant below the observed variance."""
    raw, notes = contrast.indices(point, truncate=False), []
    rounding = 1e-9 * point["between"]
    if raw["tau2"] < -rounding:
        effect = (
            "so the CIA is 1"
            if contrast.bounded
            else "though the CIA uses the differences as they were observed"
        )
        finding = (
            f"The inter-method variance came out negative ({number(raw['tau2'])}) and is set to "
            f"zero, {effect}. That can be chance, or errors that the methods share, as when they "
            "take their readings together."
        )
        notes.append(Note("boundary", finding, caution=True))
    if raw["var_interaction"] < -rounding:
        finding = (
            "The subject-by-method variance came out negative "
            f"({number(raw['var_interaction'])}) and is set to zero."
        )
        notes.append(Note("boundary", finding))
    if raw["cia"] > 1 and not contrast.bounded:
        standard = (
            "the constant variance allows" if contrast.constant else "the reference's replicates"
        )
        finding = f"The CIA exceeds 1: the methods' readings differ less than {standard}."
        notes.append(Note("above_one", finding))
    known = np.all(contrast.replicated[contrast.standards])
    if known and contrast.constant and point["observed"] > contrast.constant:
        finding = (
            f"The replicates' variance ({number(point['observed'])}) exceeds the constant "
            f"({contrast.constant:g}). Constant scaling is meant for a smaller one."
        )
        remedy = "Without scale_variance the CIA would be higher."
        notes.append(Note("constant_too_small", finding, remedy, caution=True))
    return notes


def own_checks(readings: Readings, robust: bool) -> list[Check]:
    """Run two shared checks whose failure means something else for a CIA."""
    linked = linked_replicates(readings)
    if linked is not None and linked.note is not None:
        linked = Check(linked.code, linked.statistic, linked.pvalue).flagged(
            f"The methods' replicates vary together ({p_words(linked.pvalue)}), as if taken at one "
            "time. The subject's own change then counts as their repeatability, which overstates "
            "the CIA.",
            "If so, use CCCModel or TDIModel, with time= naming the occasions.",
        )
    # Only the differences are tested, since the subjects' means do not enter a CIA.
    shape = None if robust else non_normal(readings, robust=True)
    if shape is not None and shape.note is not None:
        shape = shape.flagged(
            f"The differences do not look normal (excess kurtosis {shape.statistic:.2f}, "
            f"{p_words(shape.pvalue)}), so the usual intervals may be too narrow.",
            'Use fit(cov_type="robust").',
        )
    return [check for check in (linked, shape) if check is not None]
