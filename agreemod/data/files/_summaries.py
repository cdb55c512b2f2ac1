"""Rows of means, totals and the like, which would pass for subjects.

A row is known by its values: each is the same statistic of its column, to the digits shown. That
counts when the row is also labelled unlike the others, or when a subject would hardly do it by
chance.
"""

import re
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from agreemod.data._errors import DataError, listing
from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.data.files._cells import NUMBERS, TO_PLAIN, Cell, as_text, is_number, is_word, stem
from agreemod.data.files._column import FileColumn
from agreemod.data.files._grid import SAMPLE, CellGrid

# At most this many rows of statistics are looked for at either end of a table.
_DEPTH = 15
# These are limits on the chance that subjects would match the statistics as closely.
_REFUSE_BELOW, _WARN_BELOW = 2e-4, 5e-3
# A row with an odd label, or with none, is a summary if its chance is below this.
_SUMMARY_BELOW = {"odd": 0.35, "blank": 0.01}
# These labels count whatever the values, which go stale when a sheet is edited.
_WORDS = (
    r"(grand |sub ?|overall )?(totals?|totale?|sum|means?|average|avg|median|st(an)?d(ard)?\.? ?dev"
    r"\w*|gesamt|summe|mittelwert|moyenne|somme|m[eé]dia|promedio|mitjana|suma|gemiddelde)"
)
_LABEL = re.compile(rf"{_WORDS}\W*(\(.*\))?", re.IGNORECASE)
# These only make a label odd where there is no series of labels to tell by.
_HINT = re.compile(rf"\b({_WORDS}|sd|sem?|cv|n|m(in|ax)(imum)?|range)\b", re.IGNORECASE)
_LEADING = re.compile(r"(?:n ?= ?)?([-+−]?\d[\d.,]*)\s*(?:[%(±\[–]|\+/-|-\s*\d|$)", re.IGNORECASE)
# `_statistics` returns this many common statistics, and this many in all.
_COMMON, _ALL = 7, 22
# A statistic is looked for in no fewer rows than this.
_FEWEST = 3
# A table with more rows than this is searched less thoroughly.
_LONG = 50_000


def _statistics(values: Array) -> Array:
    """Return what people put under a column, the `_COMMON` ones first."""
    n, mean, sd = len(values), values.mean(), values.std(ddof=1)
    low, first, median, third, high = np.quantile(values, [0, 0.25, 0.5, 0.75, 1])
    cv = sd / mean if mean else np.nan
    common = [mean, sd, n, n * mean, low, high, median]
    spreads = [values.std(), sd**2, sd / n**0.5, cv, 100 * cv, third - first, high - low]
    limits = [mean + z * sd for z in (-2, -1.96, 1.96, 2)]
    geometric = np.exp(np.log(values).mean()) if low > 0 else np.nan
    return np.array([*common, *spreads, first, third, *limits, geometric, 100 * mean])


class _DisplayedNumber(NamedTuple):
    """A number as a cell shows it, and the size of its last digit."""

    value: float
    unit: float


class _DataRows:
    """A table's numbers and labels, by the position of a row among the rows of data."""

    def __init__(self, columns: Sequence[FileColumn], mark: str) -> None:
        self.columns, self._mark = columns, mark
        self.values = [column.numbers(mark) for column in columns]
        self.numeric = [j for j, values in enumerate(self.values) if np.isfinite(values).sum() > 1]

    def cell(self, i: int, j: int) -> Cell:
        column = self.columns[j]
        return column.cells[column.codes[i]]

    def displayed(self, i: int) -> dict[int, _DisplayedNumber]:
        """Return a row's numbers. Of "120.3 ± 12.1" that is the first."""
        numbers = {}
        for j in self.numeric:
            text = as_text(self.cell(i, j))
            if not is_number(text) and (match := _LEADING.match(text)):
                text = match[1]
            marks = [
                m
                for m in (*self.columns[j].marks, self._mark, ".", ",")
                if NUMBERS[m].fullmatch(text)
            ]
            if marks and np.isfinite(value := float(plain := text.translate(TO_PLAIN[marks[0]]))):
                digit = min(int(Decimal(plain).as_tuple().exponent), 300)
                numbers[j] = _DisplayedNumber(value, max(10.0**digit, 1e-9 * abs(value)))
        return numbers

    def label(self, i: int, body: Array) -> str:
        """Class a row's label as "series" (P7 after P6), "odd", "blank" or "none" of these."""
        kind, sample = "none", body[:: max(len(body) // SAMPLE, 1)]
        for j, column in enumerate(self.columns[:4]):
            cell = self.cell(i, j)
            if j in self.numeric and is_number(cell):
                runs = (self.values[j][max(i - 3, 0) : i + 1], self.values[j][i : i + 4])
                counts = any(np.diff(run).tolist() == [1, 1, 1] for run in runs)
                return "series" if counts else kind
            others = [other for other in (self.cell(k, j) for k in sample) if other != ""]
            if cell == "" and kind == "none" and len(others) == len(sample):
                kind = "blank"
            if not is_word(cell) or np.count_nonzero(column.codes == column.codes[i]) > 1:
                continue
            stems, row_stem = set(map(stem, others)), stem(cell)
            series = (rf"{re.escape(each)}([-_ .]?\w|\W)?" for each in stems if "0" in each)
            if any(re.fullmatch(pattern, row_stem) for pattern in series):
                return "series"
            if row_stem not in stems and len(others) in (0, len(sample)):
                numbered = all("0" in each for each in stems) and "0" not in row_stem
                if numbered or 4 * len(stems) <= max(len(others), 4) or _HINT.search(row_stem):
                    return "odd"
        return kind

    def _groups(self, i: int, body: Array) -> list[Array]:
        """Return the body, and the part of it that shares a row's labels, such as its method."""
        group = body
        for j, column in enumerate(self.columns):
            if j not in self.numeric and self.cell(i, j) != "":
                same = group[column.codes[group] == column.codes[i]]
                group = same if _FEWEST <= len(same) < len(group) else group
        return [body] if group is body else [body, group]

    def chance(self, i: int, body: Array, odd: bool) -> float:
        """Return the chance that a subject fits a statistic as row `i` does: infinite for none."""
        numbers = self.displayed(i)
        return min(self._chance(numbers, rows, odd) for rows in self._groups(i, body))

    def _chance(self, numbers: dict[int, _DisplayedNumber], body: Array, odd: bool) -> float:
        # Under an odd label, a few of the cells may hold something else.
        fits, needed = {}, len(numbers) // 2 + 1 if odd else len(numbers)
        for j, (value, unit) in numbers.items():
            values = self.values[j][body]
            if len(values := values[np.isfinite(values)]) < 2 + (len(body) >= _FEWEST):
                return np.inf
            slack = np.full(_ALL, 0.500001 * unit)
            # A mean or an SD may come from readings with more digits than the file shows.
            slack[:2] *= 2 if odd and unit < 1 else 1
            fits[j] = (np.abs(_statistics(values) - value) <= slack)[: None if odd else _COMMON]
            if np.sum(list(fits.values()), axis=0).max() + len(numbers) - len(fits) < needed:
                return np.inf
        if not fits:
            return np.inf
        best = np.sum(list(fits.values()), axis=0).argmax()
        chance, first = 1.0, None
        for j in (j for j in fits if fits[j][best]):
            (value, unit), values = numbers[j], self.values[j][body]
            spread = max(np.nanstd(values), abs(value - np.nanmean(values)))
            tied = np.abs(values - value) <= unit / 2
            if first is None:
                first, alike = values, tied
            else:
                # Methods that agree match together, so one match makes the next more likely.
                both = np.isfinite(first + values)
                if both.sum() > 2 and np.nanmin(values) <= value and np.ptp(first[both]) > 0:
                    line = np.polynomial.Polynomial.fit(first[both], values[both], 1)
                    spread = min(spread, np.std(values[both] - line(first[both])))
                tied, alike = tied[alike] if alike.any() else tied, alike & tied
            chance *= max(tied.mean(), unit / max(2.5 * spread, unit))
            # Subjects seldom have a fraction among whole numbers, or lie far from all the others.
            fraction = value % 1 > 0 and not (values % 1 > 0).any()
            if fraction or abs(value - np.nanmean(values)) > 4 * np.nanstd(values) + 2 * unit:
                chance *= 1 / len(values)
        return chance


def _joint_chance(table: _DataRows, body: Array, labels: dict[int, str]) -> float:
    """Return the chance that subjects would fit statistics as a run of rows does."""
    # Ahead of rows that are plainly summaries, a loose fit is more likely the last subject.
    joint, earlier_rows, loosest = 1.0, [], _WARN_BELOW if "odd" in labels.values() else 1
    for i, label in labels.items():
        chance = table.chance(i, body, label == "odd")
        # A table often starts with an odd label, such as Baseline, and seldom with a summary.
        penalty = 10 if i < body[0] and label == "odd" else 1
        if chance * penalty < _SUMMARY_BELOW.get(label, 0):
            joint *= min(chance, _REFUSE_BELOW / 2)
        elif (chance <= 1 and joint < _REFUSE_BELOW) or (chance <= loosest and label != "series"):
            # Sorted ratings end with the same row many times over.
            joint *= 1 if table.displayed(i) in earlier_rows else min(chance * _COMMON, 1)
            earlier_rows.append(table.displayed(i))
        elif label != "odd":
            # Any other row must lie among the statistics, and not ahead of them.
            if joint > _WARN_BELOW:
                return 1.0
            joint *= 20
    return joint


def _at_end(table: _DataRows, order: Array) -> tuple[list[int], float]:
    """Return the rows of statistics that end `order`, and the chance that they are subjects."""
    core = order[: max(len(order) - _DEPTH, len(order) // 2, _FEWEST)]
    labels = {int(i): table.label(i, core) for i in order[len(core) :]}
    best, least = 0, 1.0
    for size in range(1, len(labels) + 1):
        # Each try sorts the columns, so a long table is searched only where labels suggest it.
        if (
            len(order) > _LONG
            and size > 2
            and not best
            and labels[order[-size]] in ("none", "series")
        ):
            continue
        joint = _joint_chance(table, order[:-size], {i: labels[i] for i in order[-size:].tolist()})
        if joint < least / 2:
            best, least = size, joint
    return order[len(order) - best :].tolist(), least


def _subtotals(table: _DataRows, order: Array) -> list[int]:
    """Return rows with a word in a column of numbered labels, if they sum up the rows above."""
    for column in table.columns[:4]:
        texts = list(map(as_text, column.cells))
        numbered = np.array([any(map(str.isdigit, text)) for text in texts])
        words = ~numbered
        for k in np.flatnonzero(numbered) if len(texts) < 100 * SAMPLE else ():
            words[k] = bool(re.search(rf"\b{_WORDS}\b", texts[k], re.IGNORECASE))
        words[words] = [is_word(column.cells[k]) for k in np.flatnonzero(words)]
        marked = words[column.codes[order]]
        if not marked.any() or numbered[column.codes[order]].mean() < 0.5:
            continue
        places, plain = np.flatnonzero(marked), order[~marked]
        # Each block runs from one set of marked rows to the next.
        ends = places - np.arange(len(places))
        edges = np.unique([0, *ends])
        chances = []
        for place, end in zip(places[:30], ends, strict=False):
            block = plain[edges[max(np.searchsorted(edges, end) - 1, 0)] : end]
            chances.append(min(table.chance(order[place], rows, True) for rows in (block, plain)))
        fitting = [chance for chance in chances if chance <= 1]
        sure = np.prod(np.minimum(np.multiply(fitting, _COMMON), 1)) < 10 * _WARN_BELOW
        sure |= len(fitting) == len(chances) > 4
        if 2 * len(fitting) > len(chances) and sure:
            return order[places].tolist()
    return []


def _by_label(grid: CellGrid, numbers: Sequence[int]) -> list[int]:
    """Return the rows from a label such as Total on, and those whose formulas sum a column."""
    totals = [i for i, n in enumerate(numbers) if n in grid.totals] if grid.totals else []
    for i in range(max(len(numbers) - 10, 0), len(numbers)):
        j, cell = next(iter(grid.filled(numbers[i]).items()))
        # A method called "Mean" would not be confined to the last rows.
        if _LABEL.fullmatch(as_text(cell)) and not any(
            cell in grid.rows[m][j : j + 1] for m in numbers if m != numbers[i]
        ):
            return [*totals, *range(i, len(numbers))]
    return totals


def check_summaries(
    grid: CellGrid, numbers: Sequence[int], columns: Sequence[FileColumn], mark: str
) -> None:
    """Refuse rows of statistics, naming them all, and point out those that may be such."""
    table, order = _DataRows(columns, mark), np.arange(len(numbers))
    declared_data = (
        {i for i, n in enumerate(numbers) if n in grid.keep_rows} if grid.keep_rows else set()
    )
    summaries, doubtful = set(_by_label(grid, numbers)) - declared_data, []
    with np.errstate(all="ignore"):
        summaries.update(_subtotals(table, order))
        for step in (1, -1):
            rows, chance = _at_end(table, order[::step])
            if chance > _REFUSE_BELOW and summaries:
                rows, chance = _at_end(table, np.delete(order, list(summaries))[::step])
            if chance < _REFUSE_BELOW:
                summaries.update(rows)
            elif chance < _WARN_BELOW:
                doubtful += rows
    # A neighbouring row with an odd label is taken for a summary too, whatever its values.
    plain = np.delete(order, list(summaries))
    for i in sorted(summaries) if len(plain) and len(summaries) < SAMPLE else ():
        for step in (1, -1):
            k = i + step
            while 0 <= k < len(order) and k not in summaries and _has_odd_label(table, k, plain):
                summaries.add(k)
                k += step
    if rows := sorted(numbers[i] for i in summaries - declared_data):
        labels = [as_text(next(iter(grid.filled(n).values())))[:30] for n in rows]
        others = f", and so do the rows with {listing(labels[1:], 6)}" if len(rows) > 1 else ""
        raise DataError(
            f"Row {grid.quote(rows[0])} looks like a summary of other rows{others}. Pass "
            f"{grid.skipping(*rows)} to leave such rows out, or {grid.keeping(*rows)} if they "
            "are data."
        )
    if rows := sorted(numbers[i] for i in set(doubtful) - declared_data):
        finding = (
            f"Row {grid.quote(rows[0])} was read as data, but its values equal summary statistics "
            "of their columns."
        )
        remedy = f"Pass {grid.skipping(*rows)} if it is a summary, or {grid.keeping(*rows)}."
        grid.notes.append(Note("possible_summary", finding, remedy, caution=True))


def _has_odd_label(table: _DataRows, i: int, plain: Array) -> bool:
    """Tell whether a row is labelled unlike those in the middle of the table."""
    middle = plain[len(plain) // 4 : len(plain) - len(plain) // 3]
    return table.label(i, middle[middle != i]) == "odd"
