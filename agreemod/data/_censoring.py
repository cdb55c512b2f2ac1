"""Readings beyond a detection limit: text such as "<0.5", columns of codes, and transformations."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from agreemod.data._columns import LIMIT_TEXT, Factor, encode, is_number, rows_at_fault, to_numbers
from agreemod.data._errors import DataError, NotEstimableError, counted, listing, show
from agreemod.data._types import Array

_SIDES = {"<": -1, "≤": -1, "⩽": -1, "＜": -1, "≦": -1, ">": 1, "≥": 1, "⩾": 1, "＞": 1, "≧": 1}
_WITH_COMMA = re.compile(r"[+-]?\d*,\d+(?:[eE][+-]?\d+)?")
_LIKE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_CODES = "-1 for a value below the number in the row, 0 for an exact reading and 1 for one above"


def _side(sign: str) -> int:
    """Read a sign such as "<" or ">="; anything else is 0."""
    return _SIDES.get(sign.strip().strip("="), 0)


def read_limits(column: pd.Series) -> tuple[Array, Array]:
    """Return a column's readings or limits, and their sides: -1 for "<", 1 for ">" and else 0."""
    if is_number(column):
        return to_numbers(column), np.zeros(len(column))
    codes, labels = encode(column)
    cells, sides = labels.to_numpy(object, copy=True), np.zeros(len(labels) + 1)
    for place, cell in enumerate(cells):
        if isinstance(cell, str):
            limit = LIMIT_TEXT.fullmatch(cell)
            cells[place] = (limit["number"] if limit else cell).strip().replace("−", "-")
            sides[place] = _side(limit["sign"]) if limit else 0
    texts = [cell for cell in cells if isinstance(cell, str)]
    commas = {text for text in texts if _WITH_COMMA.fullmatch(text)}
    unsure = set(filter(_LIKE_THOUSANDS.fullmatch, commas))
    # "1,500" has a decimal comma only if other entries prove one, and none has a point.
    if unsure and (unsure == commas or any("." in text for text in texts)):
        ambiguous = np.append([cell in unsure for cell in cells], False)[codes]
        raise NotEstimableError(
            f"Column {show(column.name)} has a comma that may mark decimals or thousands: "
            f"{rows_at_fault(column, ambiguous)}.",
            "Write these numbers with a decimal point and no commas.",
        )
    cells[:] = [cell.replace(",", ".") if cell in commas else cell for cell in cells]
    values = np.append(np.asarray(pd.to_numeric(cells, errors="coerce"), float), np.nan)[codes]
    if (unread := np.isnan(values) & (codes >= 0)).any():
        raise NotEstimableError(
            f"Column {show(column.name)} must hold numbers or limits, but has the text "
            f"{rows_at_fault(column, unread)}.",
            'Write a reading beyond a detection limit with that limit, as in "<0.5". Set only '
            "those that were not measured to NaN.",
        )
    return values, sides[codes]


def read_codes(column: pd.Series, measured: Array) -> Array:
    """Read the column of ``censored=``, in the rows that have a reading.

    It holds -1, 0 and 1, or else signs, among which an empty cell is an exact reading.
    """
    name = show(column.name)
    if pd.api.types.infer_dtype(column) == "boolean":
        raise DataError(
            f"Column {name} holds True and False, which do not say on which side of its limit a "
            f"reading lies. Code it {_CODES}."
        )
    codes, labels = encode(column)
    numbers = np.asarray(pd.to_numeric(labels.to_numpy(object), errors="coerce"), float)
    signs = np.array([_side(str(label)) for label in labels], float)
    is_sign = (signs != 0) | np.array([str(label).strip() == "=" for label in labels], bool)
    empty = 0.0 if np.isnan(numbers).all() else np.nan
    sides = np.append(np.where(is_sign, signs, numbers), empty)[codes]
    if (wrong := measured & ~np.isin(sides, (-1, 0, 1))).any():
        raise NotEstimableError(
            f"Column {name} must say whether each reading is censored, but has "
            f"{rows_at_fault(column, wrong)}.",
            f"Code it {_CODES}.",
        )
    return np.where(measured, sides, 0.0)


def transformed_sides(
    transform: Callable[[pd.DataFrame], Array],
    response: str,
    columns: Mapping[str, Any],
    name: str,
    sides: Array,
    subject: Factor,
) -> Array:
    """Return the sides of a `response` that is a function of the censored column `name`.

    A decreasing function, such as 1 / y, turns "below" into "above".
    """
    rows, frame, y = np.flatnonzero(sides), pd.DataFrame(dict(columns)), columns[name]
    size = np.where(y[rows] == 0, np.median(abs(y)) or 1.0, abs(y[rows]))
    beyond = frame.iloc[rows].assign(**{name: y[rows] + 1e-4 * size * sides[rows]})
    # One evaluation of both gives them the same centre, if the function estimates one.
    values, moved = np.split(transform(pd.concat([frame, beyond], ignore_index=True)), [len(y)])
    with np.errstate(invalid="ignore"):
        turned = np.where(np.isfinite(values[rows]), np.sign(moved - values[rows]), np.nan)
        changes = np.diff(values[np.argsort(y)])
    if len(undefined := rows[~(abs(turned) == 1)]):
        limits = dict.fromkeys(f"{'<' if sides[i] < 0 else '>'}{y[i]:g}" for i in undefined)
        subjects = subject.labels[np.unique(subject.codes[undefined])]
        raise NotEstimableError(
            f"The response {response} is undefined or constant beyond the limit of "
            f"{counted(len(undefined), 'censored reading')} in column {show(name)}: "
            f"{listing(limits)}, for subject{'s' if len(subjects) > 1 else ''} "
            f"{listing(subjects)}.",
            "Correct the limit, or choose a transformation that is defined beyond it.",
        )
    changes = changes[np.isfinite(changes)]
    if len(columns) == 1 and (changes > 0).any() and (changes < 0).any():
        raise DataError(
            f"The response {response} both rises and falls with column {show(name)}, so it is "
            "unknown whether a censored reading lies above or below its transformed limit. Use a "
            "transformation that keeps or reverses the order of the readings."
        )
    result = np.zeros(len(sides))
    result[rows] = turned
    return result


def row_limits(y: Array, sides: Array, method: Array) -> Array:
    """Return the lower and the upper limit of each row, as (2, rows); infinite if it has none.

    A censored row has its own. An exact reading does not state its limits, so it gets its
    method's median one, or failing that the furthest, provided that the reading lies within it.
    """
    limits = np.empty((2, len(y)))
    for limit, side in zip(limits, (-1, 1), strict=True):
        outward, bound = side * y, np.full(len(y), np.inf)
        for code in np.unique(method[sides == side]):
            stated = np.sort(outward[(method == code) & (sides == side)])
            for candidate in (stated[-1], stated[len(stated) // 2]):
                within = (outward < candidate) | ((outward == candidate) & (sides == 0))
                bound[(method == code) & within] = candidate
        limit[:] = side * np.where(sides == side, outward, bound)
    return limits


def as_recorded(values: Array, limits: Array) -> Array:
    """Write values as a laboratory would: as numbers, or beyond their limits as "<0.5"."""
    cells = values.astype(object)
    for sign, beyond, limit in zip(
        "<>", (values < limits[0], values > limits[1]), limits, strict=True
    ):
        cells[beyond] = [f"{sign}{value!r}" for value in limit[beyond].tolist()]
    return cells
