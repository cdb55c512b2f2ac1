"""How much evidence a check needs, and a test that does not assume normal readings.

A flag takes both a small p-value and an effect large enough to matter, so that neither chance
nor a huge sample raises one.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from agreemod.data._types import Array
from agreemod.report._format import p_value

# A fit gets up to ten tests, and together they should doubt under one sound study in twenty.
LEVEL = 0.004
# The share by which a variance behind an index must change, to matter.
MATERIAL = 0.1
# With fewer subjects a test of shape or spread has no power.
FEWEST = 8


def p_words(value: float) -> str:
    """Write "p = 0.003" or "p < 0.001"."""
    text = p_value(value)
    return f"p {text}" if text.startswith("<") else f"p = {text}"


def quotient(top: Array, bottom: Array, otherwise: float = np.nan) -> Array:
    """Divide where the divisor is positive."""
    return np.divide(top, bottom, out=np.full(np.shape(top), otherwise, float), where=bottom > 0)


@dataclass(frozen=True)
class Ratio:
    """The group whose ratio is most clearly not zero, with a p-value that allows for the search."""

    group: int
    value: float
    pvalue: float


def ratio_test(
    top: Array, bottom: Array, group: Array | None = None, sign: int = 0
) -> Ratio | None:
    """Test that ``sum(top) / sum(bottom)`` is zero in every group, by the jackknife.

    Entries of one group are of different subjects. A `sign` makes the test one-sided. The
    degrees of freedom fall as the tails of the subjects' influence grow. Returns None if no
    group has enough subjects.
    """
    group = np.zeros(len(top), np.intp) if group is None else group
    n, tops, bottoms = (np.bincount(group, weights) for weights in (None, top, bottom))
    value = quotient(tops, bottoms)
    moves = quotient(tops[group] - top, bottoms[group] - bottom) - value[group]
    second, fourth = (np.bincount(group, moves**power) for power in (2, 4))
    usable = np.flatnonzero((n >= FEWEST) & np.isfinite(second))
    if not len(usable):
        return None
    n, value, second, fourth = (part[usable] for part in (n, value, second, fourth))
    kurtosis = quotient(n * fourth, second**2, 1.0)
    # So far into the tail, a small sample's jackknife is only as good as half its subjects.
    df = np.minimum((n - 1) / 2, 2 * n / (kurtosis - (n - 3) / (n - 1)))
    t = value / np.maximum(np.sqrt(second * (n - 1) / n), 1e-12)
    p = special.stdtr(df, -sign * t) if sign else 2 * special.stdtr(df, -abs(t))
    best = int(p.argmin())
    # Two groups that are compared with each other give one test.
    searched = len(usable) if len(usable) > 2 else 1
    return Ratio(int(usable[best]), float(value[best]), min(1.0, float(p[best]) * searched))
