"""From two methods' readings to their differences."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agreemod.data._errors import DataError, counted, listing, show
from agreemod.data._measurements import Measurements
from agreemod.data._types import Array
from agreemod.deviation._anova import Subjects, by_subject

_EPSILON = float(np.finfo(float).eps)
_MOST_COMBINATIONS = 10**7


@dataclass(frozen=True)
class Differences:
    """Differences of single readings.

    Attributes
    ----------
    subject : ndarray
        Each one's subject, as sorted codes.
    readings : (2, differences) or None
        The reference's reading and the other method's, if they are known.
    rounding : float
        The error that floating point can have added to a difference.
    """

    values: Array
    subject: Array
    readings: Array | None
    rounding: float

    @classmethod
    def of(
        cls, values: Array, subject: Array, size: float, readings: Array | None
    ) -> "Differences":
        """Hold differences of numbers up to `size`; those that only rounding parts are equal."""
        rounding = 2 * _EPSILON * size
        if np.ptp(values) <= 2 * rounding:
            values = np.full_like(values, np.median(values) * (np.abs(values).max() > rounding))
        return cls(values, subject, readings, rounding)

    @cached_property
    def magnitude(self) -> Array | None:
        """The mean of the two readings."""
        return None if self.readings is None else (self.readings / 2).sum(0)

    @cached_property
    def subjects(self) -> Subjects:
        """The differences reduced by subject."""
        means, counts, scatter = by_subject(self.values, self.subject)
        return Subjects(means, counts[:, None], scatter[:, None])

    @property
    def weights(self) -> Array:
        """Each difference's share of its subject."""
        return 1 / self.subjects.counts[self.subject, 0]

    def average(self, values: Array) -> Array:
        """Average a vector with one value for each difference, by subject."""
        return by_subject(values, self.subject)[0]


def _occasions(data: Measurements) -> Array:
    """Give the readings that were taken together one number, in the order of the subjects."""
    replicate = data.factors.get("replicate")
    if replicate is None:
        return data.subject.codes
    return np.unique(data.subject.codes * len(replicate) + replicate.codes, return_inverse=True)[1]


def matched(data: Measurements, least: int) -> Measurements:
    """Leave out, with a note, the readings that have no partner by the other method."""
    occasion, replicate = _occasions(data), data.factors.get("replicate")
    second = data.method.codes == 1
    keep = ((np.bincount(occasion, second) > 0) & (np.bincount(occasion, ~second) > 0))[occasion]
    same = "subject" if replicate is None else f"subject and {show(replicate.name)}"
    n = int(np.count_nonzero(np.bincount(data.subject.codes[keep])))
    if n < least:
        raise DataError(
            f"Too few pairs: {counted(n, 'subject')} in column {show(data.subject.name)} with "
            f"readings by both {listing(data.method.labels)} for the same {same}, and at least "
            f"{least} are needed. Check that the two methods use the same labels."
        )
    if keep.all():
        return data
    lost = np.bincount(data.method.codes[~keep], minlength=2)
    detail = ", ".join(
        f"{k:,} by {show(m)}" for m, k in zip(data.method.labels, lost, strict=True) if k
    )
    whose = data.subject.labels[np.unique(data.subject.codes[~keep])]
    return data.take(
        keep,
        f"Left out {counted(int(lost.sum()), 'unmatched reading')} ({detail}), with none by the "
        f"other method for the same {same}: see subject{'s' * (len(whose) > 1)} "
        f"{listing(whose, 5)}.",
    )


def _pair_rows(data: Measurements, reference: int) -> tuple[Array, Array]:
    """List every pair of rows by the two methods on one occasion."""
    occasion = _occasions(data)
    # Sorting unpaired replicates by value keeps the order of the rows from mattering.
    paired = is_paired(data)
    order = np.argsort(occasion, kind="stable") if paired else np.lexsort((data.y, occasion))
    first, second = (order[(data.method.codes[order] == reference) == is_] for is_ in (True, False))
    counts = np.bincount(occasion[second])
    partners, start = counts[occasion[first]], (np.cumsum(counts) - counts)[occasion[first]]
    if partners.sum() > max(_MOST_COMBINATIONS, data.nobs):
        raise DataError(
            f"A trend or a quantile of unpaired replicates uses every combination of readings, "
            f"and {partners.sum():,} are too many. Pass replicate= to pair them, or use fewer."
        )
    step = np.arange(partners.sum()) - np.repeat(np.cumsum(partners) - partners, partners)
    return np.repeat(first, partners), second[np.repeat(start, partners) + step]


def is_paired(data: Measurements) -> bool:
    """Tell whether each reading has one partner."""
    return "replicate" in data.factors or data.counts.max() == 1


def _refuse(data: Measurements, bad: Array, need: str) -> None:
    if bad.any():
        row = int(bad.argmax())
        raise DataError(
            f"{need}, but {show(data.response)} is {data.y[row]:g} for subject "
            f"{show(data.subject.label(row))} by {show(data.method.label(row))} "
            f"({counted(int(bad.sum()), 'such reading')}). Correct or remove it, or use "
            'scale="difference".'
        )


def on_scale(data: Measurements, scale: str, occasion: Array | None = None) -> Array:
    """Transform the readings so that their plain differences are on the `scale`.

    A percentage is of the level at each `occasion`, by default of the readings taken together.
    """
    if scale == "ratio":
        _refuse(data, data.y <= 0, 'scale="ratio" needs positive readings')
        return np.log(data.y)
    if scale == "difference":
        return data.y
    occasion = _occasions(data) if occasion is None else occasion
    # Each method has the same weight in the level, however many readings it took.
    cell = len(data.method) * occasion + data.method.codes
    weights = 1 / np.bincount(cell)[cell]
    level = (np.bincount(occasion, weights * data.y) / np.bincount(occasion, weights))[occasion]
    need = 'scale="percent" needs readings that are not negative and have a positive mean'
    _refuse(data, (data.y < 0) | (level <= 0), need)
    return 100 * data.y / level


def _size(y: Array, scale: str) -> float:
    # A reading's relative rounding error is an absolute one in its logarithm.
    return float(np.abs(y).max()) + (scale == "ratio")


def differences(data: Measurements, reference: int, scale: str = "difference") -> Differences:
    """Subtract the reference's readings from the other method's.

    Unpaired replicates give every combination of a subject's readings.
    """
    y, (first, second) = on_scale(data, scale), _pair_rows(data, reference)
    readings = data.y[[first, second]]
    return Differences.of(
        y[second] - y[first], data.subject.codes[first], _size(y, scale), readings
    )


def unpaired(data: Measurements, reference: int, scale: str) -> tuple[Differences, Subjects]:
    """Reduce unpaired replicates to differences of subjects' means, and each method's error."""
    y, rows = on_scale(data, scale), data.method.codes == reference
    each = [by_subject(y[own], data.subject.codes[own]) for own in (rows, ~rows)]
    means, counts, scatter = np.transpose(each, (1, 2, 0))
    values, subject = means[:, 1] - means[:, 0], np.arange(len(means))
    readings = data.cell_means().T[[reference, 1 - reference]]
    found = Differences.of(values, subject, _size(y, scale), readings)
    return found, Subjects(found.values, counts, scatter)
