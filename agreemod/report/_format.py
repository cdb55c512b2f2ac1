"""Numbers as a paper prints them."""

import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import datetime
from typing import Any

import numpy as np

UNDEFINED = "n/a"
# What a model does not estimate.
ABSENT = "–"

# Footnote marks: superscript letters, which plain text can show too.
MARKS = "ᵃᵇᶜᵈᵉᶠᵍʰⁱʲᵏˡᵐⁿᵒᵖʳˢᵗᵘᵛʷˣʸᶻ"
# The marks at the end of a cell, or at the start of a footnote.
_MARKED = re.compile(f"(^[{MARKS}](?= )|[{MARKS}]+$)")

_NUMBER = r"(?:[-−]?(?:\d[\d,]*(?:\.\d+)?(?:e[-+−]\d+)?|inf|∞)%?|n/a)"
_RANGE = rf"{_NUMBER}(?: to {_NUMBER})?"
_ESTIMATE = rf"{_RANGE}(?: \({_RANGE}\))?(?: \[{_RANGE}\])?"
# A cell written here: numbers, each perhaps with its interval and its robust interval.
FIGURES = re.compile(rf"{_ESTIMATE}(?:; {_ESTIMATE})*[{MARKS}]*")
# Where such a cell can be broken into lines.
_BETWEEN_ESTIMATES = re.compile(r"(?<=;) | (?=\[)")
_BEFORE_INTERVALS = re.compile(r"(?<=;) | (?=[(\[])")
MOST_STACKED = 3
_NEGATIVE = re.compile(r"(?<![^\s(\[])-(?=\d)")

_COLUMN_NAMES = ContextVar[Mapping[str, str] | None]("column_names", default=None)


def stacked(cell: str, level: int) -> list[str]:
    """Break a cell of figures: not at all (0), between estimates (1), or at each interval (3).

    Level 2 breaks at each interval too, but keeps each of a cell's several estimates on one line.
    """
    if level == 0 or not ("(" in cell or "[" in cell):
        return [cell]
    if level == 1 or (level == 2 and "; " in cell):
        return _BETWEEN_ESTIMATES.split(cell)
    return _BEFORE_INTERVALS.split(cell)


def with_minus(text: str) -> str:
    """Give negative numbers a real minus sign."""
    if FIGURES.fullmatch(text):
        return text.replace("-", "−").replace("inf", "∞")
    return _NEGATIVE.sub("−", text)


def split_marks(text: str) -> list[tuple[str, bool]]:
    """Split text into parts, each with whether it is a superscript of footnote marks: "a,b"."""
    return [
        (",".join(unicodedata.normalize("NFKC", part)), True) if i % 2 else (part, False)
        for i, part in enumerate(_MARKED.split(text))
        if part
    ]


def suited_digits(width: float) -> int:
    """Return the decimals that show an interval of this width to two significant digits."""
    return min(max(1 - math.floor(math.log10(width)), 0), 8) if 0 < width < math.inf else 3


def number(value: float, digits: int = 3) -> str:
    """Write a number to `digits` decimals, or more where rounding would make it 0 or ±1."""
    if math.isnan(value):
        return UNDEFINED
    if math.isinf(value):
        return "inf" if value > 0 else "-inf"
    size = abs(value)
    if size >= 1e12 or 0 < size < min(1e-5, 10.0**-digits):
        return f"{value:.{max(digits - 1, 1)}e}"
    if 0 < size < 10.0 ** (1 - digits) and digits > 1:
        digits = 1 - math.floor(math.log10(size))
    # Within 1e-12 of 1, the difference is rounding error.
    while 0 < size < 1 - 1e-12 and round(size, digits) in (0, 1):
        digits += 1
    return f"{value + 0.0:.{digits}f}"


def fixed(value: float, digits: int) -> str:
    """Write a number to `digits` decimals, or more only where rounding would make it 0."""
    if not 1e-5 <= abs(value) < 1e12:
        return number(value, digits if value == 0 else min(max(digits, 2), 3))
    while round(value, digits) == 0:
        digits += 1
    return f"{value:.{digits}f}"


def with_interval(estimate: float, lower: float, upper: float, digits: int = 3) -> str:
    """Write "0.873 (0.853 to 0.891)", with more decimals if the limits would look equal."""
    if math.isnan(lower) and math.isnan(upper):
        return number(estimate, digits)
    if lower < upper and not math.isclose(lower, upper, rel_tol=1e-9):
        while number(lower, digits) == number(upper, digits):
            digits += 1
    return f"{number(estimate, digits)} ({number(lower, digits)} to {number(upper, digits)})"


def p_value(value: float) -> str:
    """Write a p-value, as "< 0.001" when it is small."""
    return "< 0.001" if value < 0.001 else f"{value:.3f}" if value <= 0.01 else number(value)


def p_equals(value: float) -> str:
    """Write "p = 0.032" or "p < 0.001"."""
    text = p_value(value)
    return f"p {text}" if text.startswith("<") else f"p = {text}"


def percent(share: float) -> str:
    """Write 0.95 as "95%"."""
    return f"{100 * share:.10g}%"


def confidence(alpha: float, one_sided: bool = False) -> str:
    """Write "95% CI" or "one-sided 95% CI"."""
    return f"{'one-sided ' if one_sided else ''}{percent(1 - alpha)} CI"


def series(items: Iterable[object]) -> str:
    """Write "a, b and c"."""
    *rest, last = map(str, items)
    return f"{', '.join(rest)} and {last}" if rest else last


def as_label(value: object) -> str:
    """Write a value of the user's data that is shown as it is, and not rounded."""
    if isinstance(value, bool | np.bool_):
        return "Yes" if value else "No"
    if isinstance(value, datetime):
        return str(value).removesuffix(" 00:00:00")
    return f"{value:.10g}" if isinstance(value, float) else str(value)


@contextmanager
def called(names: Mapping[Any, str]) -> Iterator[None]:
    """Have `spoken` use the user's own names for columns, while a paragraph is written."""
    token = _COLUMN_NAMES.set({str(column): str(name) for column, name in names.items()})
    try:
        yield
    finally:
        _COLUMN_NAMES.reset(token)


def spoken(column: object) -> str:
    """Write a column's name as words: "heart rate". A function of one keeps its form."""
    names, text = _COLUMN_NAMES.get() or {}, str(column)
    if text in names:
        return names[text]
    text = re.sub(r"(?<=\()\w+(?=\))", lambda inner: names.get(inner[0], inner[0]), text)
    return re.sub(r"(?<=\w)_+(?=\w)", " ", text)


def in_sentence(label: str) -> str:
    """Write a table's label as a sentence has it: "upper limit", but "CCC" and "Cohen's kappa"."""
    first = label.partition(" ")[0]
    is_proper_name = first != "A" and (not first[1:].islower() or "'" in first)
    return label if is_proper_name else label[0].lower() + label[1:]
