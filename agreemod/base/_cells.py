"""A row's figures as a paper prints them, to the decimals that suit them."""

import math
from collections.abc import Iterable
from statistics import median

from agreemod.base._rows import Row
from agreemod.report._format import UNDEFINED, fixed, number, suited_digits


def _width(row: Row) -> float:
    """Return the width of an interval; of a one-sided one, twice its reach."""
    reaches = [abs(end - row.estimate) for end in (row.lower, row.upper) if math.isfinite(end)]
    return 2 * sum(reaches) / len(reaches) if reaches else math.nan


def _is_share(row: Row) -> bool:
    """Tell whether a figure is a correlation or the like, which must not be rounded to 1."""
    if row.parameter is not None and row.parameter.key:
        return row.parameter.high == 1
    return not any(abs(value) > 1 for value in (row.estimate, row.lower, row.upper))


def decimals(rows: Iterable[Row], slack: float = 1.0) -> int:
    """Choose the decimals for figures of one kind: two significant digits of their intervals.

    With a `slack` of 2, an interval may span as few as five of its last digit.
    """
    found = [row for row in rows if row.parameter is not None and math.isfinite(row.estimate)]
    if all(row.parameter and row.parameter.key and _is_share(row) for row in found):
        return 3
    widths = [width for width in map(_width, found) if width > 0]
    # Without intervals, three significant digits.
    widths = widths or [abs(row.estimate) / 10 for row in found if row.estimate] or [0.05]
    digits = suited_digits(slack * median(widths))
    if all(map(_is_share, found)):
        return max(digits, 3)
    unitless = all(row.parameter and row.parameter.units == 0 for row in found)
    return min(digits + 1, 3) if unitless else digits


def cell(row: Row, digits: int) -> str:
    """Write "0.87 (0.85 to 0.89)" or "21.6 (22.5)", then any robust limits in square brackets."""
    if row.text or math.isnan(row.estimate):
        return row.text or UNDEFINED
    write = number if row.parameter and row.parameter.key and _is_share(row) else fixed
    if row.lower < row.upper and not math.isclose(row.lower, row.upper, rel_tol=1e-9):
        while write(row.lower, digits) == write(row.upper, digits):
            digits += 1

    def span(ends: Iterable[float], brackets: str) -> str:
        shown = " to ".join(write(end, digits) for end in ends if not math.isnan(end))
        return f" {brackets[0]}{shown}{brackets[1]}" if shown else ""

    usual, robust = span((row.lower, row.upper), "()"), span(row.robust or (), "[]")
    return write(row.estimate, digits) + usual + robust
