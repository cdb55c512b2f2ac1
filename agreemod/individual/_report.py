"""What a reader of a CIA is shown: its notes, its checks and its plot."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from agreemod.data._errors import check_between, counted, listing
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.diagnostics._check import Check, p_words
from agreemod.diagnostics._occasions import linked_replicates
from agreemod.diagnostics._readings import Readings
from agreemod.diagnostics._shape import non_normal
from agreemod.individual._indices import USUAL_LIMIT, CIAContrast, CIASource
from agreemod.individual._moments import CIAMoments
from agreemod.report._axes import COLOURS, INK, axis_label, get_axes, legend_above, scatter
from agreemod.report._format import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def design_notes(data: Measurements, contrast: CIAContrast) -> list[Note]:
    """Note unreplicated methods, and subjects that count in only some of the terms."""
    notes = []
    if not contrast.replicated.all():
        finding = (
            f"There are too few replicates by {listing(data.method.labels[~contrast.replicated])} "
            "for a within-subject variance. The CIA does not need it, but the inter-method, "
            "within-subject and subject-by-method variances are undefined."
        )
        notes.append(Note("no_replicates", finding))
    incomplete = (data.counts < 1 + contrast.replicated).any(1)
    if incomplete.any():
        finding = (
            f"A method or its replicate is missing for {counted(int(incomplete.sum()), 'subject')} "
            f"({listing(data.subject.labels[np.flatnonzero(incomplete)], 5)}). Their other "
            "readings are used, which assumes that the gaps are unrelated to the size of the "
            "errors."
        )
        notes.append(Note("incomplete_subjects", finding))
    return notes


def estimate_notes(point: Mapping[str, float], contrast: CIAContrast) -> list[Note]:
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
    replicated = np.all(contrast.replicated[contrast.standards])
    if replicated and contrast.constant and point["observed"] > contrast.constant:
        finding = (
            f"The replicates' variance ({number(point['observed'])}) exceeds the constant "
            f"({contrast.constant:g}). Constant scaling is meant for replicates that vary less "
            "than the constant."
        )
        remedy = "Without scale_variance the CIA would be higher."
        notes.append(Note("constant_too_small", finding, remedy, caution=True))
    return notes


def cia_checks(readings: Readings, robust: bool) -> list[Check]:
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


def disagreement_plot(
    subjects: CIAMoments, fit: CIASource, ax: "Axes | None" = None, *, limit: float = USUAL_LIMIT
) -> "Axes":
    """Plot root mean squared differences, for each subject and overall, with lines of equal CIA."""
    limit = check_between("limit", limit, 0, np.inf)
    contrast, point = fit.contrast, fit.point
    between, within = subjects.by_subject()
    label = "Within the reference" if contrast.references else "Within a method"
    if np.isnan(within).all():
        within, label = np.full_like(between, point["scale"]), "Implied by the constant"
    x, y = np.sqrt(2 * np.array([within, between])[:, np.isfinite(within + between)])
    ax = get_axes(ax, height=3.5)
    scatter(ax, x, y).set_label("Subject")
    overall = np.sqrt(2 * np.array([point["scale"], point["between"]]))
    name = "Overall" if contrast.constant is None else "Constant-scaled"
    ax.scatter(
        overall[0],
        overall[1],
        s=45,
        marker="D",
        color=COLOURS[1],
        edgecolors=INK,
        zorder=3,
        label=f"{name}: CIA {number(contrast.indices(point)['cia'], 2)}",
    )
    right, top = 1.08 * x.max(initial=overall[0]), 1.08 * y.max(initial=overall[1])
    for cia, style in ((limit, "--"), (1, "-")):
        heights = [0, right / np.sqrt(cia)]
        ax.plot([0, right], heights, style, color=INK, linewidth=0.9, label=f"CIA = {cia:g}")
    ax.set(
        xlim=(-0.03 * right, right),
        ylim=(-0.03 * top, top),
        xlabel=axis_label(label, "RMS difference"),
        ylabel=axis_label("Between methods", "RMS difference"),
    )
    legend_above(ax)
    return ax
