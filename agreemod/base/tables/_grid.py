"""Rows of figures under headings, laid out as one table with its footnotes."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from agreemod.base._rows import P_VALUE, Row, cell, decimals
from agreemod.base.tables._footnotes import (
    Cell,
    brackets,
    cell_footnotes,
    column_footnotes,
    findings,
    lettered,
)
from agreemod.data._errors import DataError, check_count, listing
from agreemod.data._notes import Note
from agreemod.report._document import Document, Table
from agreemod.report._format import ABSENT, series


@dataclass(frozen=True)
class GridEntry:
    """A row of a table: the subheading that it stands under, its label, and its cells.

    A cell can hold several figures, or none. Rows of one `scale` get the same decimals.
    """

    section: str
    label: str
    cells: Sequence[Sequence[Row]]
    scale: Hashable = None

    @property
    def name(self) -> str:
        """The row's name in a footnote."""
        return ", ".join(filter(None, [self.section, self.label]))

    @property
    def sizes(self) -> list[int]:
        """The numbers of subjects behind its figures."""
        return [row.n_groups for rows in self.cells for row in rows if row.n_groups is not None]


class _FigureKind(NamedTuple):
    """What figures that get the same decimals have in common."""

    scale: Hashable
    units: int
    share: bool


def _kind(entry: GridEntry, row: Row) -> _FigureKind:
    parameter = row.parameter or P_VALUE
    return _FigureKind(entry.scale, parameter.units, parameter.high == 1)


@dataclass(frozen=True)
class Grid:
    """A table before it is rounded.

    Attributes
    ----------
    corner : str
        The heading of the rows' labels.
    notes : list of str
        Sentences about the whole table.
    keys : list
        Further names by which ``digits`` can refer to the columns.
    column_notes : list of lists of str
        For each column, the notes that concern all of it.
    strict_digits : bool
        As for `cell`.
    """

    corner: str
    headings: Sequence[str]
    entries: Sequence[GridEntry]
    notes: Sequence[str] = ()
    keys: Sequence[Any] = ()
    column_notes: Sequence[Sequence[str]] = ()
    strict_digits: bool = True

    def _column(self, j: int) -> list[Row]:
        return [row for entry in self.entries for row in entry.cells[j]]

    def _digits(self, digits: int | Mapping[Any, int] | None) -> list[int | None]:
        if not isinstance(digits, Mapping):
            common = None if digits is None else check_count("digits", digits, 0)
            return [common] * len(self.headings)
        places = {name: j for names in (self.keys, self.headings) for j, name in enumerate(names)}
        if unknown := [name for name in digits if name not in places]:
            raise DataError(
                f"digits has the unknown column {listing(unknown)}. "
                f"The columns are {listing(self.headings, 30)}."
            )
        by_column = {
            places[name]: check_count("digits", value, 0) for name, value in digits.items()
        }
        return [by_column.get(j) for j in range(len(self.headings))]

    def _decimals(self) -> dict[tuple[int, _FigureKind], int]:
        """Choose the decimals of each kind of figure in each column."""
        alike: dict[tuple[int, _FigureKind], list[Row]] = {}
        for entry in self.entries:
            for j, rows in enumerate(entry.cells):
                for row in (row for row in rows if not row.text and row.parameter):
                    alike.setdefault((j, _kind(entry, row)), []).append(row)
        chosen = {key: decimals(rows) for key, rows in alike.items()}
        linked: dict[_FigureKind, list[tuple[int, _FigureKind]]] = {}
        for key, rows in alike.items():
            if rows[0].level and key[1].units == 1:
                linked.setdefault(key[1], []).append(key)
        # An outcome's bias, limits and TDI read best to the same decimals.
        for keys in linked.values():
            needed = (max(decimals(alike[key], 2), min(chosen[key], 1)) for key in keys)
            common = max(min(chosen[key] for key in keys), *needed)
            chosen |= {key: common for key in keys if common - chosen[key] <= 1}
        return chosen

    def _texts(self, digits: int | Mapping[Any, int] | None) -> list[list[str]]:
        """Write the cells, column by column."""
        requested = self._digits(digits)
        chosen = self._decimals() if None in requested else {}

        def text(entry: GridEntry, j: int, row: Row) -> str:
            if (places := requested[j]) is None:
                places = chosen.get((j, _kind(entry, row)), 0)
            return cell(row, places, strict_digits=self.strict_digits)

        return [
            [
                "; ".join(text(entry, j, row) for row in entry.cells[j]) or ABSENT
                for entry in self.entries
            ]
            for j in range(len(self.headings))
        ]

    def _heading(self, j: int) -> str:
        levels = dict.fromkeys(row.level for row in self._column(j) if row.level)
        heading = self.headings[j]
        if all(level in heading for level in levels):
            return heading
        return f"{heading} ({'; '.join(levels)})"

    def _methods(self) -> list[str]:
        """Say how the intervals and tests were found, and what the square brackets are."""
        columns_by_method: dict[str, dict[str, dict[str, None]]] = {"Intervals": {}, "Tests": {}}
        for j, heading in enumerate(self.headings):
            for row in self._column(j):
                if row.inference:
                    kind = "Tests" if row.parameter == P_VALUE else "Intervals"
                    columns_by_method[kind].setdefault(row.inference, {})[heading] = None
        sentences = []
        for kind, methods in columns_by_method.items():
            if len(methods) > 1:
                uses = (f"{method} for {series(columns)}" for method, columns in methods.items())
                sentences.append(f"{kind}: {'; '.join(uses)}.")
            elif methods:
                sentences.append(f"{kind}: {next(iter(methods))}.")
        robust_rows = [
            row for j in range(len(self.headings)) for row in self._column(j) if row.robust
        ]
        if robust_rows:
            sentences.append(brackets(note for row in robust_rows for note in row.notes))
        return sentences

    def _cell_notes(self) -> dict[Cell, list[Note]]:
        notes = {}
        for i, entry in enumerate(self.entries):
            most = max(entry.sizes, default=0)
            # Robust figures that are in a cell have one footnote for them all.
            robust_rows = (row for rows in entry.cells for row in rows if row.robust)
            explained = {
                note for row in robust_rows for note in row.notes if note.code == "robust_wider"
            }
            for j, rows in enumerate(entry.cells):
                if any(row.parameter != P_VALUE or row.notes or row.reason for row in rows):
                    notes[i, j] = findings(rows, explained)
                if rows and (n := rows[0].n_groups) is not None and n < most:
                    notes.setdefault((i, j), []).append(Note("fewer_subjects", f"n = {n:,}."))
        return notes

    def document(self, title: str, digits: int | Mapping[Any, int] | None) -> Document:
        """Round the figures, and mark the findings."""
        names = [entry.name for entry in self.entries]
        marks, notes = lettered(
            column_footnotes(self.column_notes)
            + cell_footnotes(self._cell_notes(), names, self.headings)
        )
        columns = self._texts(digits)
        has_sizes = any(entry.sizes for entry in self.entries)
        header = [self.corner, "n"] if has_sizes else [self.corner]
        header += [self._heading(j) + marks.get((None, j), "") for j in range(len(columns))]
        rows, section = [], ""
        for i, entry in enumerate(self.entries):
            if entry.section not in (section, ""):
                rows.append([entry.section])
            cells = [column[i] + marks.get((i, j), "") for j, column in enumerate(columns)]
            if has_sizes:
                cells.insert(0, f"{max(entry.sizes):,}" if entry.sizes else "")
            rows.append([entry.label + marks.get((i, None), ""), *cells])
            section = entry.section
        abbreviations = ["n, subjects."] if has_sizes else []
        general = " ".join([*abbreviations, *self._methods(), *self.notes])
        return Document(title, [Table(header, rows)], [general, *notes])

    def frame(self) -> pd.DataFrame:
        """Return every figure, unrounded."""
        records = [
            (
                entry.section,
                entry.label,
                heading,
                row.parameter.key if row.parameter else "",
                *(row.estimate, row.lower, row.upper, *(row.robust or (np.nan, np.nan))),
                np.nan if row.n_groups is None else row.n_groups,
                row.reason,
            )
            for entry in self.entries
            for heading, rows in zip(self.headings, entry.cells, strict=True)
            for row in rows
        ]
        figures = ["estimate", "lower", "upper", "robust_lower", "robust_upper"]
        columns = ["section", "row", "column", "key", *figures, "n_groups", "reason"]
        return pd.DataFrame(records, columns=columns)
