"""The fixed-effects and mixed models of one test formulation against the reference."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from agreemod.bioequivalence._anova import (
    Completers,
    Contrast,
    deviations,
    fixed_effects,
    log_normal_cv,
    within_variance,
)
from agreemod.bioequivalence._source import Statistics
from agreemod.data._errors import DataError, counted, listing, show
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note, merged
from agreemod.data._types import Array
from agreemod.diagnostics._check import Check
from agreemod.diagnostics._shape import normality
from agreemod.mixed.covariance._error_models import ByLevel
from agreemod.mixed.covariance._structure import Structure
from agreemod.mixed.covariance._terms import Unstructured
from agreemod.mixed.linear._mixedlm import fit_mixed_model
from agreemod.report._format import p_value

_NOT_CONVERGED = Note(
    "not_converged",
    "The mixed model did not converge.",
    'Use average(model="fixed").',
    caution=True,
)
ONE_PERIOD = "one period gives no comparison within a subject"


@dataclass(frozen=True)
class MixedContrast:
    """The difference of means from a mixed model, and the notes of its fit."""

    contrast: Contrast
    notes: list[Note]


def _mixed_design(data: Measurements, is_test: Array) -> Array:
    """Return a basis of the sequences and periods, and then the test formulation."""
    sequence, period = data.factors["sequence"], data.factors["period"]
    cells, rows = np.unique(sequence.codes * len(period) + period.codes, return_inverse=True)
    columns = np.c_[
        np.eye(len(sequence))[cells // len(period)], np.eye(len(period))[cells % len(period)]
    ]
    basis, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    return np.c_[basis[:, lengths > 1e-8][rows], is_test]


def _reworded(note: Note) -> Note:
    if note.code != "singular_covariance":
        return note
    return Note(note.code, f"{note.finding} The interval of the ratio is for that boundary.")


def _mixed_contrast(data: Measurements, is_test: Array, model: str) -> MixedContrast:
    """Fit random subjects, or the FDA's covariance, by REML with Satterthwaite's df."""
    structure = Structure(data.subject)
    if model == "fda":
        # A formulation that nobody took twice has only a total variance.
        unreplicated = tuple(np.flatnonzero(data.counts.max(0) < 2).tolist())
        if len(unreplicated) == 2:
            raise DataError(
                'model="fda" is for replicate designs, but no subject took '
                f'{listing(data.method.labels, last="or")} twice. Use model="random" or "fixed".'
            )
        terms = (Unstructured.between(data.method),)
        structure = Structure(data.subject, terms, ByLevel(data.method, without=unreplicated))
    design = _mixed_design(data, is_test)
    row = np.eye(design.shape[1])[-1:]
    try:
        fit, _ = fit_mixed_model(data, structure, reml=True, exog=design)
        df, left_out = fit.satterthwaite(row[0]), fit.left_out.contrast(row)[0][:, 0]
    except (DataError, np.linalg.LinAlgError) as error:
        raise DataError(
            f"The variances of the mixed model (model={show(model)}) cannot be estimated: too few "
            "subjects completed every period, or the readings have almost no error. "
            'Use average(model="fixed").'
        ) from error
    (value,), ((variance,),) = fit.contrast(row)
    contrast = Contrast(float(value), float(np.sqrt(variance)), float(df), left_out)
    notes = [_reworded(note) for note in fit.notes]
    return MixedContrast(contrast, notes if fit.converged else [*notes, _NOT_CONVERGED])


def left_out_notes(data: Measurements, used: Array, reason: str) -> list[Note]:
    """Note the subjects that an analysis cannot use."""
    lost = data.subject.labels[~used]
    finding = f"Left out {counted(len(lost), 'subject')} ({listing(lost)}): {reason}."
    return [Note("left_out_notes", finding)] if len(lost) else []


class FormulationPair:
    """The fixed-effects fit of two formulations, with their periods and sequences as they were.

    Attributes
    ----------
    used, rows : ndarray
        Whether each subject, and each row, is in that fit.
    errors : dict
        The pooled error, and each replicated formulation's own, by the key of its CV.
    """

    def __init__(self, data: Measurements, reference: Any, test: Any) -> None:
        self.data = data = data if len(data.method) == 2 else data.only_methods([reference, test])
        self.reference, self.test = reference, test
        self.direction, self.reference_code = (
            f"{test} against {reference}",
            data.method.position(reference),
        )
        self.is_test = data.method.codes != self.reference_code
        self.used = data.counts.sum(1) > 1
        self.rows = self.used[data.subject.codes]
        self.contrast, error, self.residuals = fixed_effects(data, self.is_test, self.rows)
        self.errors = {"cv_within": error}
        for key, rows in (("cv_within_ref", ~self.is_test), ("cv_within_test", self.is_test)):
            if (variance := within_variance(data, rows)) is not None:
                self.errors[key] = variance
        self._mixed: dict[str, MixedContrast] = {}

    def mixed(self, model: str) -> MixedContrast:
        """Fit a mixed model to every row, once."""
        if model not in self._mixed:
            self._mixed[model] = _mixed_contrast(self.data, self.is_test, model)
        return self._mixed[model]

    @property
    def statistics(self) -> Statistics:
        """The statistic that gives each key of ``params``."""
        return {"ratio": self.contrast, "mean_diff": self.contrast, **self.errors}

    @property
    def cvs(self) -> dict[str, Any]:
        """The within-subject CVs."""
        return {key: float(log_normal_cv(variance.value)) for key, variance in self.errors.items()}

    def usage(self, used: Array, reason: str, notes: Iterable[Note]) -> dict[str, Any]:
        """Return the fields of a verdict that say which subjects it used, and its notes."""
        labels = self.data.subject.labels
        notes = merged(self.data.notes, left_out_notes(self.data, used, reason), notes)
        return {"subjects": labels[used], "excluded": labels[~used], "notes": notes}

    @property
    def exact_fit_notes(self) -> list[Note]:
        """Note a fit without error."""
        finding = "The model fits exactly, so the interval has no width."
        remedy = "Check that one formulation's readings are not a copy of the other's."
        return [Note("exact_fit", finding, remedy, caution=True)] if self.contrast.se == 0 else []

    @cached_property
    def checks(self) -> tuple[Check | None, Check | None]:
        """The checks of what the usual intervals assume, where the design allows them."""
        return self._interaction(), self._normality()

    def failed_checks(self, robust: bool, pooled: bool) -> list[Note]:
        """Return the failed checks that bear on an analysis, which may have a `pooled` error."""
        if robust:
            return []
        interaction, normal = self.checks
        checks = (interaction, normal) if pooled else (normal,)
        return [check.note for check in checks if check and check.note]

    def _normality(self) -> Check | None:
        subject = self.data.subject.codes[self.rows]
        x = deviations(self.is_test[self.rows].astype(float), subject)
        scores, sizes = np.bincount(subject, x * self.residuals), np.bincount(subject, x * x)
        return normality(
            scores[sizes > 0] / np.sqrt(sizes[sizes > 0]),
            1e-12 * abs(self.data.y).max(),
            "subjects' differences between the formulations",
            'Compare the verdicts of fit(cov_type="robust").',
            ", so the usual intervals may be too narrow",
        )

    def _interaction(self) -> Check | None:
        """Test the fixed-effects model's one error, if the reference has replicates."""
        with suppress(DataError):
            check = Check(
                "interaction",
                np.nan,
                Completers(self.data, self.reference_code).interaction_pvalue(),
            )
            if check.pvalue >= 0.05:
                return check
            return check.flagged(
                "The difference between the formulations varies more from subject to subject than "
                f"the errors explain (p-value {p_value(check.pvalue)}). The fixed-effects model "
                "leaves that out, so its interval of the ratio is too short.",
                'Use average(model="fda"), or fit(cov_type="robust").',
            )
        return None
