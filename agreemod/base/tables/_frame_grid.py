"""Any DataFrame as a table, each estimate joined with its limits."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from agreemod.base._rows import P_VALUE, Row
from agreemod.base.tables._grid import Grid, GridEntry
from agreemod.data._columns import is_number
from agreemod.data._errors import DataError, listing
from agreemod.data._notes import Note, details_of, without_effect, without_identifiers
from agreemod.inference._parameters import Parameter
from agreemod.report._format import as_label, p_value

_P_VALUE = re.compile(r"(?i)(.*[ _])?p[ _-]?val(ue)?s?|p")
_HEADINGS = {
    "estimate": "Estimate",
    "se": "SE",
    "statistic": "Statistic",
    "pvalue": "p",
    "robust_pvalue": "Robust p",
}
_PLAIN = Parameter("", "", units=1)


def _joined(parts: Any, names: Mapping[Any, str]) -> str:
    parts = parts if isinstance(parts, tuple) else (parts,)
    return ", ".join(filter(None, (names.get(part, as_label(part)) for part in parts)))


def _limit_columns(name: str) -> list[tuple[str, ...]]:
    """List the sets of columns that can hold a column's limits, then its robust limits."""
    prefix = "" if name == "estimate" else f"{name}_"
    return [
        tuple(prefix + end for end in ("lower", "upper", "robust_lower", "robust_upper")),
        (f"{prefix}bound", "", f"{prefix}robust_bound", ""),
    ]


def _plain_cells(name: str, column: pd.Series, exact: bool) -> list[list[Row]]:
    """Make the cells of a column that has no limits; `exact` leaves short decimals unrounded."""
    present = column.notna().tolist()
    if not is_number(column) or pd.api.types.is_bool_dtype(column):
        # The findings of diagnose() name subjects, which a saved table must not.
        write = without_identifiers if name == "finding" else str
        rows = [Row(text=write(as_label(value)) or " ") for value in column]
    else:
        values = column.to_numpy(float, na_value=np.nan)
        observed, rows = values[~np.isnan(values)], [Row(_PLAIN, v) for v in values.tolist()]
        n_decimals = next((d for d in range(5) if (observed.round(d) == observed).all()), None)
        if _P_VALUE.fullmatch(name) and ((observed >= 0) & (observed <= 1)).all():
            rows = [Row(P_VALUE, value, text=p_value(value)) for value in values.tolist()]
        elif pd.api.types.is_integer_dtype(column):
            rows = [replace(row, text=str(v)) for row, v in zip(rows, column, strict=True)]
        elif exact and n_decimals is not None and (abs(observed) < 1e12).all():
            rows = [replace(row, text=f"{row.estimate + 0.0:.{n_decimals}f}") for row in rows]
    return [[row] if is_present else [] for row, is_present in zip(rows, present, strict=True)]


def _interval_cells(
    frame: pd.DataFrame, name: str, ends: Sequence[str], attrs: Mapping[Any, Any]
) -> list[list[Row]]:
    figures = frame.reindex(columns=[name, *ends]).to_numpy(float, na_value=np.nan).tolist()
    level = attrs.get("level", "") if ends[1] else attrs.get("labels", {}).get(ends[0], "bound")
    inference = attrs.get("inference", "") if name == "estimate" else ""
    kind = _PLAIN
    if name == "estimate" and "units" in attrs:
        kind = Parameter(name if attrs["units"] else "", "", units=attrs["units"])
    elif not ends[1]:
        # Bounds are on a deviation, or on a probability.
        kind = Parameter(name, "", units=1) if frame[name].max() > 1 else replace(_PLAIN, units=0)
    cells = []
    for estimate, lower, upper, *robust_limits in figures:
        robust = None if np.isnan(robust_limits).all() else tuple(robust_limits)
        cells.append([Row(kind, estimate, np.nan, lower, upper, robust, level, inference)])
    return cells


def _labels(index: pd.Index, names: Mapping[Any, str]) -> tuple[str, list[tuple[str, str]]]:
    """Return the heading of the labels, and each row's subheading and label."""
    if list(index.names) == ["first", "second"]:
        return "Methods", [("", f"{_joined(b, names)} vs {_joined(a, names)}") for a, b in index]
    last = index.names[-1]
    corner = "" if last is None else names.get(last, "Outcome" if last == "outcome" else str(last))
    if index.nlevels == 1:
        return corner, [("", _joined(label, names)) for label in index]
    return corner, [(_joined(label[:-1], names), _joined(label[-1], names)) for label in index]


def _of_row(notes: Sequence[str], label: Any) -> list[Note]:
    """Return the notes on a frame that are true of some rows only, this one among them."""
    return [note for note in notes if isinstance(note, Note) and label in details_of(note).rows]


def frame_grid(
    frame: pd.DataFrame,
    keys: Sequence[Any] | None,
    names: Mapping[Any, str],
    digits: int | Mapping[Any, int] | None,
) -> Grid:
    """Lay out a frame.

    The ``attrs`` of one of ours name its columns and its index (``labels``), its intervals
    (``level``), say what it holds (``title`` and ``definition``), and give its ``notes``.
    """
    attrs = frame.attrs if "inference" in frame.attrs else {}
    frame = frame.copy(deep=False)
    frame.attrs, frame.columns = {}, [_joined(name, {}) for name in frame.columns]
    if frame.empty or frame.columns.has_duplicates:
        raise DataError("A table needs at least one row, and columns with distinct names.")
    numbered = frame.index.names == [None] and pd.api.types.is_integer_dtype(frame.index)
    if numbered and frame.shape[1] > 1 and not attrs and frame.dtypes.iloc[0].kind != "f":
        frame = frame.set_index(frame.columns[0])
    numeric = {name for name in frame.columns if is_number(frame[name])}
    limits = {
        name: ends
        for name in numeric
        for ends in _limit_columns(name)
        if numeric.issuperset(filter(None, ends[:2]))
    }
    hidden = {end for ends in limits.values() for end in ends}
    if attrs:
        # These have their place in the footnotes, the column of n, or the estimate's own cell.
        hidden |= {"n_groups", "reason", "cautions", "flagged"}
        # Minor figures are left out, unless the user has already selected among the columns.
        details = set(attrs.get("details", ()))
        hidden |= details if details <= numeric else set()
        if "estimate" in limits:
            hidden.add("se")
            hidden |= {n for n in numeric - {"estimate"} if frame[n].equals(frame["estimate"])}
    shown = (
        [name for name in frame.columns if name not in hidden]
        if keys is None
        else list(map(str, keys))
    )
    if not shown or (unknown := [name for name in shown if name not in frame]):
        raise DataError(
            f"keys must name some of the columns, {listing(frame.columns, 30)}"
            f"{f', not {listing(unknown)}' if shown else ''}."
        )
    known = {**_HEADINGS, **attrs.get("labels", {})} if attrs or "estimate" in limits else {}
    headings = [names.get(name, known.get(name, name)) for name in shown]
    columns = []
    for name, heading in zip(shown, headings, strict=True):
        chosen = (
            {name, heading} & set(digits) if isinstance(digits, Mapping) else digits is not None
        )
        columns.append(
            _interval_cells(frame, name, limits[name], attrs)
            if name in limits
            else _plain_cells(name, frame[name], not chosen)
        )
    corner, labels = _labels(frame.index, {**attrs.get("labels", {}), **names})
    notes, entries = attrs.get("notes", ()), []
    # Rows are of one kind only where the frame names its estimate, and holds one outcome.
    alike = "estimate" not in limits or "estimate" in attrs.get("labels", {})
    for i, (key, (section, label)) in enumerate(zip(frame.index, labels, strict=True)):
        cells = [column[i] for column in columns]
        if attrs:
            row_notes = notes.get(key, ()) if isinstance(notes, Mapping) else _of_row(notes, key)
            n = frame["n_groups"].iloc[i] if "n_groups" in frame else np.nan
            reason = frame["reason"].iloc[i] if "reason" in frame else ""
            size = None if pd.isna(n) else int(n)
            cells = [
                [replace(row, notes=row_notes, n_groups=size) for row in rows] for rows in cells
            ]
            if reason:
                cause = attrs.get("causes", {}).get(reason, "")
                cells[0] = [replace(cells[0][0] if cells[0] else Row(), reason=reason, cause=cause)]
        scale = (section or label) if frame.index.names[0] == "outcome" else None if alike else i
        entries.append(GridEntry(section, label, cells, scale))
    general = list(attrs.get("general_notes", ()))
    if not isinstance(notes, Mapping):
        # A frame holds something other than the fit's index, so its notes do not quote that.
        general += [
            without_effect(note) if isinstance(note, Note) else note
            for note in notes
            if not (isinstance(note, Note) and details_of(note).rows)
        ]
    if definition := attrs.get("definition"):
        general.insert(0, definition)
    return Grid(corner, headings, entries, general, shown)
