"""Subjects whose readings lie far from everyone else's."""

import numpy as np
from scipy import special

from agreemod.data._errors import listing
from agreemod.data._types import Array
from agreemod.diagnostics._evidence import LEVEL
from agreemod.diagnostics._readings import Readings
from agreemod.report._format import series

_FEWEST, _MOST_METHODS, _MOST_NAMED = 5, 12, 5
# The upper quartile of the distances from the median measures the spread: several outliers cannot
# hide each other from it, and it has about half the efficiency of the SD.
_QUARTILE, _EFFICIENCY = 0.75, 0.5


def _pvalues(values: Array, n_subjects: int, rounding: float) -> Array:
    """Return the chance that a normal value lies as far from the median as each of these."""
    distance = abs(values - np.median(values))
    spread = np.quantile(distance, _QUARTILE) / special.ndtri((1 + _QUARTILE) / 2)
    if spread <= rounding:
        # Most values are equal, as coarse readings make them: only the SD is left.
        spread = values.std()
    if n_subjects < _FEWEST or spread <= rounding:
        return np.ones(len(values))
    p, far = np.ones(len(values)), distance > 2 * spread
    p[far] = 2 * special.stdtr(_EFFICIENCY * n_subjects, -distance[far] / spread)
    return p


def outlying(readings: Readings) -> tuple[Array, float]:
    """Return the codes of the outlying subjects, the furthest first, and the least p-value.

    A subject can lie out by its mean, or by how one reading differs from its others. There are
    none if they would be over a tenth of the sample: that is the distribution's shape.
    """
    n, k = len(readings.data.subject), len(readings.data.method)
    p = _pvalues(readings.levels, n, readings.rounding) * 2 * n
    size = np.bincount(readings.occasion)[readings.occasion]
    scaled = readings.deviations * np.sqrt(size / np.maximum(size - 1, 1))
    tests = max(readings.data.nobs - int(readings.occasion.max()) - 1, 1)
    # Each method has its own bias and error, if there are few enough to tell.
    groups = readings.method if k <= _MOST_METHODS else np.zeros(len(size), np.intp)
    for group in range(groups.max() + 1):
        if len(rows := np.flatnonzero((groups == group) & (size > 1))):
            subjects = readings.subject[rows]
            found = _pvalues(
                scaled[rows], int(np.bincount(subjects).astype(bool).sum()), readings.rounding
            )
            np.minimum.at(p, subjects[found < 1], found[found < 1] * 2 * tests)
    far = np.flatnonzero(p < LEVEL)
    far = far[np.argsort(p[far], kind="stable")] if len(far) <= max(n / 10, 2) else far[:0]
    return far, min(float(p.min()), 1.0)


def in_words(readings: Readings, subjects: Array) -> str:
    """Name outlying subjects, and give the readings of a single one."""
    data = readings.data
    names = listing(data.subject.labels[subjects], _MOST_NAMED)
    if len(subjects) > 1:
        return f"Subjects {names} lie far from the rest."
    rows = np.flatnonzero(readings.subject == subjects[0])
    values = data.y[rows[np.lexsort((data.y[rows], readings.method[rows]))]]
    shown = series(f"{v:.4g}" for v in values) if len(values) <= 4 else ""
    shown = shown or f"from {values.min():.4g} to {values.max():.4g}"
    return f"Subject {names} lies far from the rest (readings {shown})."
