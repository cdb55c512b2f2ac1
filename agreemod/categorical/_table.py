"""A two-rater table of counts, checked and lined up with its categories."""

from typing import Any

import numpy as np
import pandas as pd

from agreemod.categorical._scale import positions_in
from agreemod.data._errors import DataError, counted, listing, show
from agreemod.data._notes import Note
from agreemod.data._types import Array

UNNAMED = ["Row rater", "Column rater"]
_MARGINS = ("all", "total", "totals", "sum")
# Row totals above this are subjects, for few studies have so many raters.
_MOST_RATERS = 12
_ID_NAMES = ("id", "subject", "patient", "item", "case", "unit")
_TO_COUNTS = (
    "If its rows are subjects, and each cell counts the raters who chose a category, use "
    "KappaModel.from_counts."
)


def _counts(table: Any, shape: str = "square matrix of counts", of: str = "subjects") -> Array:
    try:
        counts = np.array(table, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"The table must be a {shape}, with nothing but numbers in it: move any column of "
            "labels to the index, with set_index. For raw ratings use from_wide or from_formula."
        ) from error
    if counts.ndim != 2 or not counts.size:
        raise DataError(f"The table must be a {shape}, but its shape is {counts.shape}.")
    finite = np.nan_to_num(counts, posinf=0, neginf=0)
    for wrong, fault in (
        (counts != finite, "a missing or infinite count"),
        (counts < 0, "a negative count"),
        (abs(finite - finite.round()) > 1e-9, "a count that is not a whole number"),
        (counts > 2**53 / counts.size, "an impossibly large count"),
    ):
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            raise DataError(
                f"The table has {fault} ({counts[row, column]:g}) in row {row + 1}, column "
                f"{column + 1}. Each cell must be a number of {of}, and 0 where there are none."
            )
    return counts.round()


def _is_default(axis: pd.Index) -> bool:
    """Tell pandas's own numbering from labels that it merely stores as a range."""
    return isinstance(axis, pd.RangeIndex) and (axis.start, axis.step, axis.name) == (0, 1, None)


def _labels(table: Any) -> list[pd.Index]:
    """Return the labels of those of a frame's axes that have any."""
    axes = table.axes if isinstance(table, pd.DataFrame) else []
    found = [pd.Index(list(axis), tupleize_cols=False) for axis in axes if not _is_default(axis)]
    for labels in found:
        if labels.has_duplicates or labels.hasnans:
            wrong = labels[labels.duplicated() | labels.isna()]
            raise DataError(f"The table has a repeated or missing label: {listing(wrong)}.")
    return found


def _has_margins(counts: Array) -> bool:
    return min(counts.shape) > 2 and all((c[:-1].sum(0) == c[-1]).all() for c in (counts, counts.T))


def _check_not_votes(
    counts: Array, labels: list[pd.Index], categories: pd.Index | None
) -> list[Note]:
    """Refuse a table of subjects by categories, or note a square one that may be such a table."""
    (rows, columns), totals = counts.shape, counts.sum(1)
    scale = set(labels[-1] if categories is None else categories) if labels else set()
    # Two raters' table, unless its rows are not categories.
    two_raters = len(labels) == 2 and set(labels[0]) <= scale
    alike = rows > 2 and np.ptp(totals) == 0 and totals[0] > 1
    many = rows > 2 * np.count_nonzero(counts.sum(0)) > 2
    if two_raters or not (alike or (many and rows != columns)):
        return []
    if rows > columns + 1 or (many and rows > _MOST_RATERS):
        raise DataError(
            f"This looks like a table of {rows:,} subjects by {columns:,} categories, but "
            "from_table takes one rater's categories by another's. Use KappaModel.from_counts for "
            "the number of raters who chose each category, or from_wide for a column of ratings "
            "by each rater."
        )
    finding = (
        f"Every row of the table adds up to {totals[0]:,.0f}; its rows are read as categories."
    )
    return [Note("equal_rows", finding, _TO_COUNTS)] * bool(totals[0] <= _MOST_RATERS)


def _check_no_totals(table: Any, counts: Array) -> None:
    """Refuse a row or a column of a table of votes that is not one of its counts."""
    frame, totals = pd.DataFrame(table), counts.sum(1)
    for j, label in enumerate(frame.columns):
        column, rest = counts[:, j], totals - counts[:, j]
        numbered = len(column) > 4 and (np.diff(column) == 1).all()
        if str(label).casefold() in _ID_NAMES or (numbered and np.ptp(totals) > np.ptp(rest)):
            raise DataError(
                f"Column {show(label)} seems to number the subjects, and not to count ratings. "
                f"Move it to the index with set_index({show(label)})."
            )
    for kind, axis, lines in (("column", frame.columns, counts.T), ("row", frame.index, counts)):
        sums = (2 * lines == lines.sum(0)).all(1)
        named = np.array([str(label).strip().casefold() in _MARGINS for label in axis[sums]], bool)
        if (
            len(lines) > 2
            and sums.any()
            and (min(counts.shape) > 2 or len(lines) > 3 or named.any())
        ):
            raise DataError(
                f"The table's {kind} {show(axis[sums][-1])} is the sum of the others. Remove the "
                "totals."
            )


def read_votes(table: Any, categories: pd.Index | None) -> tuple[Array, pd.Index, list[Note]]:
    """Return the counts of subjects by categories, the categories, and notes."""
    counts, notes = _counts(table, "matrix of counts, subjects by categories", "raters"), []
    _check_no_totals(table, counts)
    labelled = isinstance(table, pd.DataFrame) and not _is_default(table.columns)
    labels = _labels(table.iloc[:0].reset_index(drop=True))[0] if labelled else None
    if categories is not None and labels is not None and set(labels) & set(categories):
        whole = np.zeros((len(counts), len(categories)))
        whole[:, positions_in(categories, labels, "The table")] = counts
        counts = whole
    if categories is None:
        categories = pd.RangeIndex(1, counts.shape[1] + 1) if labels is None else labels
    if len(categories) != counts.shape[1]:
        raise DataError(
            f"categories lists {len(categories)} labels, but the table has {counts.shape[1]} "
            "columns."
        )
    totals = counts.sum(1)
    if empty := int((totals == 0).sum()):
        notes.append(Note("left_out", f"Left out {counted(empty, 'subject')} with no rating."))
    sizes, subjects = np.unique(totals[totals > 0], return_counts=True)
    if 2 * subjects.max(initial=0) < subjects.sum():
        finding = f"The subjects have from {sizes[0]:,.0f} to {sizes[-1]:,.0f} ratings."
        remedy = "If the table's cells are the ratings themselves, and not counts, use from_wide."
        notes.append(Note("unequal_ratings", finding, remedy))
    return counts[totals > 0], categories, notes


def has_values(table: Any, categories: Any, axes: slice) -> bool:
    """Tell whether the user named the categories, by `categories` or by some of a frame's axes."""
    labelled = isinstance(table, pd.DataFrame) and not all(map(_is_default, table.axes[axes]))
    return labelled or categories is not None


def read_counts(table: Any, categories: pd.Index | None) -> tuple[Array, pd.Index, list[Note]]:
    """Return the square counts, their categories, and notes."""
    counts, labels = _counts(table), _labels(table)
    notes = _check_not_votes(counts, labels, categories)
    if _has_margins(counts):
        if labels and str(labels[0][-1]).strip().casefold() in _MARGINS:
            raise DataError(f"The table includes its totals, {show(labels[0][-1])}. Remove them.")
        finding = "The last row and column are the sums of the others, as totals would be."
        notes.append(Note("totals", finding, "If they are totals, remove them.", caution=True))
    matched = len(labels) == 2 and bool(set(labels[0]) & set(labels[1]))
    named = bool(labels) and categories is not None and bool(set(labels[0]) & set(categories))
    if categories is None and matched and set(labels[0]) == set(labels[1]):
        categories, named = labels[0], True
    if named and categories is not None and (len(labels) == 2 or len(counts) == len(counts.T)):
        rows, columns = (positions_in(categories, a, "The table") for a in (labels[0], labels[-1]))
        square = np.zeros((len(categories),) * 2)
        square[np.ix_(rows, columns)] = counts
        return square, categories, notes
    if counts.shape[0] != counts.shape[1]:
        raise DataError(
            f"The table is not square: it is {counts.shape[0]} by {counts.shape[1]}. For a "
            "category that one rater never used, add a row or column of zeros, or pass a "
            f"labelled DataFrame with categories=. {_TO_COUNTS}"
        )
    if matched and set(labels[0]) != set(labels[1]):
        raise DataError(
            f"The table's rows are {listing(labels[0])} but its columns are {listing(labels[1])}, "
            "so its diagonal is not agreement. Pass the whole scale as categories=. " + _TO_COUNTS
        )
    if matched:
        counts = counts[:, positions_in(labels[1], labels[0], "The table")]
    elif len(labels) == 2:
        finding = (
            f"The table's rows ({listing(labels[0])}) and columns ({listing(labels[1])}) share no "
            "label, so they were matched by position."
        )
        notes.append(Note("matched_by_position", finding))
    if categories is None:
        categories = labels[0] if labels else pd.RangeIndex(1, len(counts) + 1)
    if len(categories) != len(counts):
        raise DataError(
            f"categories lists {len(categories)} labels, but the table has {len(counts)} rows."
        )
    return counts, categories, notes


def rater_names(table: Any) -> pd.Index:
    """Name the raters after a frame's axes, as ``pandas.crosstab`` does, if they have names."""
    names = [axis.name for axis in table.axes] if isinstance(table, pd.DataFrame) else [None]
    return pd.Index(names if None not in names and names[0] != names[1] else UNNAMED)
