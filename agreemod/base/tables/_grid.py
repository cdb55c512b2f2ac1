"""Rows of figures under headings, laid out as one table with its footnotes."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from agreemod.base._cells import cell, decimals
from agreemod.base._rows import P_VALUE, Row
from agreemod.base.tables._footnotes import brackets, findings, footnotes
from agreemod.data._errors import DataError, check_count, listing
from agreemod.data._notes import Note
from agreemod.report._document import Document, Table
from agreemod.report._format import ABSENT, series


@dataclass(frozen=True)
class Entry:
    """A row of a table: the subheading that it stands under, its label, and its cells.

    A cell can hold several figures, or none. Entries of one `scale` get the same decimals.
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
        return [row.n_groups for own in self.cells for row in own if row.n_groups is not None]


class _Kind(NamedTuple):
    """What figures that get the same decimals have in common."""

    scale: Hashable
    units: int
    share: bool


def _kind(entry: Entry, row: Row) -> _Kind:
    parameter = row.parameter or P_VALUE
    return _Kind(entry.scale, parameter.units, parameter.high == 1)


@dataclass(frozen=True)
class Grid:
    """A table before it is rounded. `keys` are further names by which `digits` knows columns."""

    corner: str
    headings: Sequence[str]
    entries: Sequence[Entry]
    notes: Sequence[str] = ()
    keys: Sequence[Any] = ()

    def _column(self, j: int) -> list[Row]:
        return [row for entry in self.entries for row in entry.cells[j]]

    def _digits(self, digits: int | Mapping[Any, int] | None) -> list[int | None]:
        if not isinstance(digits, Mapping):
            return [None if digits is None else check_count("digits", digits, 0)] * len(
                self.headings
            )
        places = {name: j for names in (self.keys, self.headings) for j, name in enumerate(names)}
        if unknown := [name for name in digits if name not in places]:
            raise DataError(
                f"digits has the unknown column {listing(unknown)}. "
                f"The columns are {listing(self.headings, 30)}."
            )
        given = {places[name]: check_count("digits", own, 0) for name, own in digits.items()}
        return [given.get(j) for j in range(len(self.headings))]

    def _decimals(self) -> dict[tuple[int, _Kind], int]:
        """Choose the decimals of each kind of figure in each column."""
        alike: dict[tuple[int, _Kind], list[Row]] = {}
        for entry in self.entries:
            for j, rows in enumerate(entry.cells):
                for row in (row for row in rows if not row.text and row.parameter):
                    alike.setdefault((j, _kind(entry, row)), []).append(row)
        chosen = {key: decimals(rows) for key, rows in alike.items()}
        linked: dict[_Kind, list[tuple[int, _Kind]]] = {}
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
        chosen = self._decimals()

        def text(entry: Entry, j: int, given: int | None) -> str:
            return "; ".join(
                cell(row, chosen.get((j, _kind(entry, row)), 0) if given is None else given)
                for row in entry.cells[j]
            )

        columns = enumerate(self._digits(digits))
        return [[text(entry, j, given) or ABSENT for entry in self.entries] for j, given in columns]

    def _heading(self, j: int) -> str:
        levels = dict.fromkeys(row.level for row in self._column(j) if row.level)
        heading = self.headings[j]
        return heading + f" ({'; '.join(levels)})" * any(level not in heading for level in levels)

    def _methods(self) -> list[str]:
        """Say how the intervals and tests were found, and what the square brackets are."""
        found: dict[str, dict[str, dict[str, None]]] = {"Intervals": {}, "Tests": {}}
        for j, heading in enumerate(self.headings):
            for row in self._column(j):
                if row.inference:
                    kind = "Tests" if row.parameter == P_VALUE else "Intervals"
                    found[kind].setdefault(row.inference, {})[heading] = None
        sentences = [
            f"{kind}: {'; '.join(f'{how} for {series(own)}' for how, own in methods.items())}."
            if len(methods) > 1
            else f"{kind}: {next(iter(methods))}."
            for kind, methods in found.items()
            if methods
        ]
        wide = [row for j in range(len(self.headings)) for row in self._column(j) if row.robust]
        return sentences + [brackets(note for row in wide for note in row.notes)] * bool(wide)

    def _cell_notes(self) -> dict[tuple[int, int], list[Note]]:
        notes = {}
        for i, entry in enumerate(self.entries):
            most = max(entry.sizes, default=0)
            # Robust figures that are in a cell have one footnote for them all.
            wide = (row for rows in entry.cells for row in rows if row.robust)
            shown = {note for row in wide for note in row.notes if note.code == "robust_wider"}
            for j, rows in enumerate(entry.cells):
                if any(row.parameter != P_VALUE or row.notes or row.reason for row in rows):
                    notes[i, j] = findings(rows, shown)
                if rows and (n := rows[0].n_groups) is not None and n < most:
                    notes.setdefault((i, j), []).append(Note("fewer_subjects", f"n = {n:,}."))
        return notes

    def document(self, title: str, digits: int | Mapping[Any, int] | None) -> Document:
        """Round the figures, and mark the findings."""
        names = [entry.name for entry in self.entries]
        marks, notes = footnotes(self._cell_notes(), names, self.headings)
        columns = self._texts(digits)
        counted = any(entry.sizes for entry in self.entries)
        header = [self.corner, *["n"] * counted]
        header += [self._heading(j) + marks.get((None, j), "") for j in range(len(columns))]
        rows, section = [], ""
        for i, entry in enumerate(self.entries):
            rows += [[entry.section]] * (entry.section not in (section, ""))
            size = f"{max(entry.sizes):,}" if entry.sizes else ""
            cells = [column[i] + marks.get((i, j), "") for j, column in enumerate(columns)]
            rows.append([entry.label + marks.get((i, None), ""), *[size] * counted, *cells])
            section = entry.section
        general = " ".join([*["n, subjects."] * counted, *self._methods(), *self.notes])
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
