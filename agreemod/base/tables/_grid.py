"""Rows of figures under headings, laid out as one table with its footnotes."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from agreemod.base._analysis import analysis_of
from agreemod.base._methods import TableFigure, table_methods
from agreemod.base._overlap import Overlap
from agreemod.base._rows import P_VALUE, Row, cell, decimals
from agreemod.base.tables._footnotes import (
    ESSENTIAL,
    Cell,
    brackets,
    cell_footnotes,
    column_footnotes,
    findings,
    lettered,
)
from agreemod.data._errors import DataError, check_count, listing, show
from agreemod.data._notes import Note, for_paper
from agreemod.report._document import Document, Table
from agreemod.report._format import ABSENT, in_sentence, series

_ABBREVIATIONS = {
    "CCC": "concordance correlation coefficient",
    "CI": "confidence interval",
    "CIA": "coefficient of individual agreement",
    "CP": "coverage probability",
    "CV": "coefficient of variation",
    "ICC": "intraclass correlation coefficient",
    "MAE": "mean absolute error",
    "MAPE": "mean absolute percentage error",
    "MSD": "mean squared deviation",
    "RMSE": "root mean squared error",
    "SD": "standard deviation",
    "SEM": "standard error of measurement",
    "TDI": "total deviation index",
}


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

    @property
    def overlap(self) -> Overlap | None:
        """How many subjects have both methods, in the largest sample behind its figures."""
        fitted = [row for rows in self.cells for row in rows if row.n_groups is not None]
        largest = max(fitted, key=lambda row: row.n_groups or 0, default=None)
        return None if largest is None else _overlap(largest)


def _overlap(row: Row) -> Overlap | None:
    return None if row.fit is None else Overlap.of(analysis_of(row.fit).measurements)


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
    levels_in_headings : bool
        Whether a heading names its column's intervals; if not, the rows' labels have to.
    outcomes, by : list of str
        For the methods paragraph: what was measured, and what the subgroups are of.
    """

    corner: str
    headings: Sequence[str]
    entries: Sequence[GridEntry]
    notes: Sequence[str] = ()
    keys: Sequence[Any] = ()
    column_notes: Sequence[Sequence[str]] = ()
    strict_digits: bool = True
    levels_in_headings: bool = True
    outcomes: Sequence[str] = ()
    by: Sequence[str] = ()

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
        if not self.levels_in_headings or all(level in heading for level in levels):
            return heading
        return f"{heading} ({'; '.join(levels)})"

    def _part_headings(self, j: int) -> list[str]:
        """Name the figures that share each cell of a column, if they have distinct names."""
        cells = [entry.cells[j] for entry in self.entries]
        rows = max(cells, key=len, default=())
        labels = [row.label for row in rows]
        if len(labels) < 2 or len(set(labels)) < len(labels):
            return []
        if any(len(other) not in (0, 1, len(rows)) for other in cells):
            return []
        n_alike = sum(
            any(row.label == labels[0] for row in self._column(k))
            for k in range(len(self.headings))
        )
        # "Lower limit" needs its column's heading only to tell it from another column's.
        if n_alike > 1 or not all(row.parameter and "limit" in row.parameter.key for row in rows):
            labels = [f"{self.headings[j]}: {in_sentence(label)}" for label in labels]
        return [
            f"{label} ({row.level})" if row.level and row.level not in label else label
            for label, row in zip(labels, rows, strict=True)
        ]

    def _sample_columns(self) -> dict[str, list[str]]:
        """Count each row's subjects; and those with both methods, and the pairs, if they differ."""
        if not any(entry.sizes for entry in self.entries):
            return {}
        columns = {"n": [f"{max(entry.sizes):,}" if entry.sizes else "" for entry in self.entries]}
        overlaps = [entry.overlap for entry in self.entries]
        if partial := [each for each in overlaps if each and each.n_both < each.n_subjects]:
            heading = f"With {partial[0].methods}"
            columns[heading] = [f"{each.n_both:,}" if each else "" for each in overlaps]
        if any(each and each.is_repeated for each in overlaps):
            columns["Pairs"] = [
                f"{each.n_pairs:,}" if each and each.n_methods == 2 else "" for each in overlaps
            ]
        return columns

    def _legend(self, printed: Sequence[str]) -> str:
        """Explain n, and spell out the abbreviations among the `printed` names, as journals ask."""
        rows = [row for j in range(len(self.headings)) for row in self._column(j)]
        # The user's "CV" can mean something else, so a figure's own name must have it too.
        names = [f"{row.label} {row.level}" for row in rows]
        names += [row.parameter.key.upper() for row in rows if row.parameter]
        in_print, in_names = (
            set(re.findall("[A-Z]+", " ".join(each))) for each in (printed, names)
        )
        meanings = [
            f"{short}, {words}"
            for short, words in _ABBREVIATIONS.items()
            if short in in_print & in_names
        ]
        return f"{'; '.join(['n, subjects', *meanings])}."

    def _methods(self, with_findings: bool) -> list[str]:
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
        if robust_rows and with_findings:
            sentences.append(brackets(note for row in robust_rows for note in row.notes))
        elif robust_rows:
            sentences.append("Square brackets hold the robust interval or bound.")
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

    def document(
        self, title: str, digits: int | Mapping[Any, int] | None, with_findings: bool = True
    ) -> Document:
        """Round the figures, and mark the findings or else only what defines the figures."""

        def is_printed(note: str) -> bool:
            return with_findings or not isinstance(note, Note) or note.code in ESSENTIAL

        names = [entry.name for entry in self.entries]
        in_cells = {
            place: list(filter(is_printed, notes)) for place, notes in self._cell_notes().items()
        }
        marks, footnotes = lettered(
            column_footnotes([list(filter(is_printed, notes)) for notes in self.column_notes])
            + cell_footnotes(in_cells, names, self.headings)
        )
        columns, samples = self._texts(digits), self._sample_columns()
        header, parts = [self.corner, *samples], {}
        for j in range(len(columns)):
            mark = marks.get((None, j), "")
            header.append(self._heading(j) + mark)
            if headings := self._part_headings(j):
                parts[header[-1]] = [heading + mark for heading in headings]
        rows, section = [], ""
        for i, entry in enumerate(self.entries):
            if entry.section not in (section, ""):
                rows.append([entry.section])
            cells = [column[i] + marks.get((i, j), "") for j, column in enumerate(columns)]
            sizes = [column[i] for column in samples.values()]
            rows.append([entry.label + marks.get((i, None), ""), *sizes, *cells])
            section = entry.section
        general = [
            *([self._legend([*header, *names])] if samples else []),
            *self._methods(with_findings),
            *dict.fromkeys(map(for_paper, filter(is_printed, self.notes))),
        ]
        notes = [" ".join(general), *footnotes]
        return Document(title, [Table(header, rows)], notes, column_parts=parts)

    def methods_paragraph(self) -> str:
        """Describe every column, or return "" if no fit stands behind the figures."""
        figures = [
            TableFigure(heading, entry.section, entry.label, row)
            for j, heading in enumerate(self.headings)
            for entry in self.entries
            for row in entry.cells[j]
        ]
        return table_methods(figures, self.outcomes, self.by)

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
                *(
                    (np.nan, np.nan)
                    if (both := _overlap(row)) is None
                    else (both.n_both, both.n_pairs)
                ),
                row.others.get("robust_pvalue", np.nan),
            )
            for entry in self.entries
            for heading, rows in zip(self.headings, entry.cells, strict=True)
            for row in rows
        ]
        figures = ["estimate", "lower", "upper", "robust_lower", "robust_upper"]
        columns = ["section", "row", "column", "key", *figures, "n_groups", "reason"]
        frame = pd.DataFrame(records, columns=[*columns, "n_both", "n_pairs", "robust_pvalue"])
        samples = self._sample_columns().keys()
        is_printed = {
            "n_both": bool(samples - {"n", "Pairs"}),
            "n_pairs": "Pairs" in samples,
            "robust_pvalue": frame["robust_pvalue"].notna().any(),
        }
        return frame[[name for name in frame.columns if is_printed.get(name, True)]]


def checked_methods(paragraph: str, part: str) -> str:
    """Return a table's methods paragraph for its ``describe``, or say why it cannot be had."""
    if part != "methods":
        raise DataError(
            f"A table describes only its methods, so part cannot be {show(part)}. For results in "
            'words, call describe(part="results") on a fit.'
        )
    if not paragraph:
        raise DataError(
            "This table does not know the fits behind its figures. Pass the fits themselves to "
            "table, or call describe() on them."
        )
    return paragraph
