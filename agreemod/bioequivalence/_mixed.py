"""The ratio from a mixed model: random subjects, or the FDA's unstructured covariance."""

from dataclasses import dataclass

import numpy as np

from agreemod.bioequivalence._anova import Contrast
from agreemod.data._errors import DataError, listing, show
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.mixed.covariance._errors import ByLevel
from agreemod.mixed.covariance._structure import Structure
from agreemod.mixed.covariance._unstructured import Unstructured
from agreemod.mixed.linear._problem import LinearMixed

_UNSETTLED = Note(
    "not_converged",
    "The mixed model did not converge.",
    'Use average(model="fixed").',
    caution=True,
)


@dataclass(frozen=True)
class MixedContrast:
    """The difference of means, and what the fit has to say."""

    contrast: Contrast
    notes: list[Note]


def _design(data: Measurements, is_test: Array) -> Array:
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


def mixed_contrast(data: Measurements, is_test: Array, model: str) -> MixedContrast:
    """Fit by REML, with Satterthwaite's degrees of freedom."""
    structure = Structure(data.subject)
    if model == "fda":
        # A formulation that nobody took twice has only a total variance.
        once = tuple(np.flatnonzero(data.counts.max(0) < 2).tolist())
        if len(once) == 2:
            raise DataError(
                'model="fda" is for replicate designs, but no subject took '
                f'{listing(data.method.labels, last="or")} twice. Use model="random" or "fixed".'
            )
        terms = (Unstructured.between(data.method),)
        structure = Structure(data.subject, terms, ByLevel(data.method, without=once))
    design = _design(data, is_test)
    row = np.eye(design.shape[1])[-1:]
    try:
        fit = LinearMixed(data.y, design, structure).fit(True)
        df, left_out = fit.satterthwaite(row[0]), fit.left_out.contrast(row)[0][:, 0]
    except (DataError, np.linalg.LinAlgError) as error:
        raise DataError(
            f"The variances of the mixed model (model={show(model)}) cannot be estimated: too few "
            "subjects have their sequence's every period, or the readings have next to no error. "
            'Use average(model="fixed").'
        ) from error
    (value,), ((variance,),) = fit.contrast(row)
    contrast = Contrast(float(value), float(np.sqrt(variance)), float(df), left_out)
    return MixedContrast(
        contrast, [*map(_reworded, fit.notes), *[_UNSETTLED] * (not fit.converged)]
    )
