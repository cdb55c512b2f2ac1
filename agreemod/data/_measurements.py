"""Validated long data: what every model is fitted to."""

import copy
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from typing_extensions import override

from agreemod.data._columns import Factor, column_of, crossed
from agreemod.data._design import Design
from agreemod.data._errors import NotEstimableError, counted, listing, show
from agreemod.data._formula import Formula, plain_column
from agreemod.data._notes import Note
from agreemod.data._types import Array

# The search for columns that pair readings tries this many, on the first subjects before all.
_MOST_COLUMNS, _FIRST_SUBJECTS = 50, 12
_MOST_DUPLICATES = 10


@dataclass(frozen=True)
class Origin:
    """Where the rows of a model came from.

    Attributes
    ----------
    table : DataFrame
        The user's table.
    columns : sequence
        For wide data, the columns of readings, in the order in which they were stacked.
    positions : ndarray or None
        The positions, in the long data, of the rows in use. None stands for all of them.
    """

    table: pd.DataFrame
    columns: Sequence[Any] = ()
    positions: Array | None = None

    @override
    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle must not carry off the columns that the model does not use.
        return Origin, (self.table.iloc[:, :0], self.columns, self.positions)

    @property
    def rows(self) -> Array:
        """Each row's position in the table."""
        n = len(self.table)
        return (
            np.arange(n * max(len(self.columns), 1)) if self.positions is None else self.positions
        ) % n

    def take(self, rows: Array) -> "Origin":
        """Keep the rows of a mask."""
        return replace(
            self, positions=np.flatnonzero(rows) if self.positions is None else self.positions[rows]
        )

    @property
    def index(self) -> pd.Index:
        """Each row's label; for wide data, with its column."""
        index = self.table.index
        if self.columns:
            names = pd.Index(self.columns, tupleize_cols=False)
            both = pd.MultiIndex.from_product([names, index.to_flat_index()])
            index = both.set_names(["column", index.name]).swaplevel()
        return index if self.positions is None else index[self.positions]


@dataclass(frozen=True)
class Measurements:
    """Complete rows of one response, each with its subject and method.

    Attributes
    ----------
    y : ndarray
        Finite floats; for a categorical response, positions in `categories`.
    subject, method : Factor
        Subjects are in sorted order, so resampling does not depend on the order of the rows.
    factors, numbers : dict
        The model's other columns (time, replicate, offset), by the option that named them.
    frame : DataFrame
        The columns on the formula's right side, as floats or categoricals.
    formulas : dict
        Further formulas by the option that gave them; for a mapping, as ``(option, name)``.
    extra : DataFrame or None
        The columns that those use, as `frame` has them.
    stated_orders : dict
        For each of `factors` that was a pandas categorical, all its categories, used or not.
    categories : Index or None
        A categorical response's labels, unused ones of a pandas categorical included.
    ordered : bool
        Whether `categories` are numbers or have an order that the user stated.
    method_guessed : bool
        Whether the method's column was taken from the formula's first term.
    """

    y: Array
    subject: Factor
    method: Factor
    formula: Formula
    frame: pd.DataFrame
    origin: Origin
    factors: Mapping[str, Factor] = field(default_factory=dict)
    numbers: Mapping[str, Array] = field(default_factory=dict)
    stated_orders: Mapping[str, pd.Index] = field(default_factory=dict)
    categories: pd.Index | None = None
    ordered: bool = False
    n_dropped: int = 0
    notes: tuple[Note, ...] = ()
    formulas: Mapping[Any, Formula] = field(default_factory=dict)
    extra: pd.DataFrame | None = None
    method_guessed: bool = False

    @property
    def index(self) -> pd.Index:
        """The labels that these rows have in the user's table."""
        return self.origin.index

    def column(self, name: Any) -> pd.Series:
        """Return any column of the user's table for these rows, indexed by position."""
        if name in self.frame:
            return self.frame[name]
        return column_of(self.origin.table, name).take(self.origin.rows).reset_index(drop=True)

    @property
    def response(self) -> str:
        """The response's name, for messages."""
        return plain_column(self.formula.response) or self.formula.response

    @property
    def quantity(self) -> str:
        """What was measured, for readers; empty if the name says nothing, as in wide data."""
        name = self.response.removeprefix("np.")
        return "" if name in ("y", "rating", "value") else name

    @property
    def nobs(self) -> int:
        """The number of rows."""
        return len(self.y)

    @property
    def sides(self) -> Array:
        """For each row, -1 if the value lies below `y`, 1 if it lies above, and 0 if it is `y`."""
        return self.numbers["censored"] if "censored" in self.numbers else np.zeros(self.nobs)

    @property
    def n_censored(self) -> int:
        """The number of rows in which `y` is a detection limit, and not a reading."""
        return int(np.count_nonzero(self.numbers.get("censored", 0)))

    @property
    def covariates(self) -> list[str]:
        """The columns on the formula's right side, other than the method."""
        return [name for name in self.frame.columns.tolist() if name != self.method.name]

    @property
    def settable(self) -> list[str]:
        """The covariates, and the columns of the further `formulas`."""
        further = () if self.extra is None else self.extra
        return [name for name in dict.fromkeys([*self.frame, *further]) if name != self.method.name]

    @cached_property
    def design(self) -> Design:
        """The fixed-effects design, built on first use."""
        return Design(self.formula, self.frame)

    def design_of(self, key: Any) -> Design:
        """Return the design of one of the further `formulas`, built on first use."""
        assert self.extra is not None
        if key not in self._further_designs:
            self._further_designs[key] = Design(self.formulas[key], self.extra)
        return self._further_designs[key]

    @cached_property
    def _further_designs(self) -> dict[Any, Design]:
        return {}

    def check_formulas(self) -> None:
        """Refuse a refit if a function that a formula calls has changed its values."""
        for design in (vars(self).get("design"), *self._further_designs.values()):
            if design is not None:
                design.check_unchanged()

    @cached_property
    def counts(self) -> Array:
        """The number of readings of each subject (row) by each method (column)."""
        return self.cell_sums(None)

    @cached_property
    def pairings(self) -> list[tuple[str, Array]]:
        """The columns that could pair replicates which the model does not, with their codes."""
        origin, subject, method = self.origin, self.subject.codes, self.method.codes
        if self.factors.keys() & {"time", "replicate"} or self.categories is not None:
            return []
        if crossed(subject, method).max() + 1 == self.nobs:
            return []
        if origin.columns:
            # In wide data, a method's first column goes with the other methods' first.
            blocks = np.arange(self.nobs) if origin.positions is None else origin.positions
            place = pd.Series(blocks // len(origin.table)).groupby(method).rank("dense")
            # Each further row of a subject continues the numbering.
            place += place.max() * (pd.Series(origin.rows).groupby(subject).rank("dense") - 1)
            return [("replicate", place.to_numpy(np.intp))] if place.max() > 1 else []
        taken = {self.subject.name, self.method.name, *self.formula.names[self.formula.response]}
        return list(_pairing_columns(origin.table, origin.rows, subject, method, taken))

    @override
    def __getstate__(self) -> dict[str, Any]:
        # A pickle omits the user's table, so the pairings must be found while it is at hand.
        return {**vars(self), "pairings": self.pairings}

    def cell_sums(self, values: Array | None) -> Array:
        """Sum a row-level vector by subject and method."""
        n, k = len(self.subject), len(self.method)
        return np.bincount(self.subject.codes * k + self.method.codes, values, n * k).reshape(n, k)

    def cell_means(self) -> Array:
        """Average the response by subject and method; NaN where there is no reading."""
        return self.cell_sums(self.y) / np.where(self.counts > 0, self.counts, np.nan)

    def cell_scatter(self) -> Array:
        """Sum the squared deviations of replicates from their mean, by subject and method."""
        means = self.cell_means()[self.subject.codes, self.method.codes]
        return self.cell_sums((self.y - means) ** 2)

    def check_unique(self, *roles: str, advice: str) -> None:
        """Refuse two rows with the same subject, method and named factors."""
        factors = [self.subject, self.method, *(self.factors[role] for role in roles)]
        codes = pd.DataFrame({i: f.codes for i, f in enumerate(factors)})
        if len(rows := codes[codes.duplicated()].drop_duplicates().index):
            where = "; ".join(
                ", ".join(f"{f.name} {show(f.label(row))}" for f in factors)
                for row in rows[:_MOST_DUPLICATES]
            )
            if len(rows) > _MOST_DUPLICATES:
                where += f"; and {len(rows) - _MOST_DUPLICATES:,} more"
            raise NotEstimableError(
                f"There is more than one row (a duplicate) for {where}.", advice
            )

    def to_frame(self, y: Array) -> pd.DataFrame:
        """Return long data with these rows' labels and covariates, and `y` as the response."""
        factors = (self.subject, self.method, *self.factors.values())
        labels = {factor.name: factor.labels[factor.codes] for factor in factors}
        covariates = {name: self.frame[name] for name in self.covariates}
        further = () if self.extra is None else self.extra.items()
        extra = {str(name): column for name, column in further if name not in labels}
        return pd.DataFrame({**labels, **covariates, **extra, self.response: y})

    def with_response(self, y: Array) -> "Measurements":
        """Return the same rows with other readings, and the design and pairings already found."""
        other = copy.copy(self)
        vars(other)["y"] = y
        return other

    def take(self, rows: Array, note: str | None = None) -> "Measurements":
        """Keep the rows of a mask. With a `note`, the others count as dropped."""
        self.check_formulas()
        frame = _some_rows(self.frame, rows)
        return replace(
            self,
            y=self.y[rows],
            subject=self.subject.take(rows),
            method=self.method.take(rows),
            frame=frame,
            extra=None if self.extra is None else _some_rows(self.extra, rows),
            origin=self.origin.take(rows),
            factors={role: factor.take(rows) for role, factor in self.factors.items()},
            numbers={role: values[rows] for role, values in self.numbers.items()},
            n_dropped=self.n_dropped + (self.nobs - len(frame) if note else 0),
            notes=(*self.notes, Note("left_out", note)) if note else self.notes,
        )

    def only_methods(self, labels: list[Any]) -> "Measurements":
        """Keep the rows of some methods."""
        codes = [self.method.position(label, "method") for label in labels]
        # A coding such as Treatment("A") may name a method that is not among them.
        formulas = {
            key: each.plainly_coded(self.method.name) for key, each in self.formulas.items()
        }
        data = self.take(np.isin(self.method.codes, codes))
        return replace(
            data, formula=self.formula.plainly_coded(self.method.name), formulas=formulas
        )

    def only_subjects(self, keep: Array, reason: str) -> "Measurements":
        """Keep the subjects of a mask, and note the others with the `reason` they are left out."""
        if keep.all():
            return self
        if not keep.any():
            raise NotEstimableError(
                f"No subject in column {show(self.subject.name)} is usable: {reason}."
            )
        rows, lost = keep[self.subject.codes], self.subject.labels[~keep]
        return self.take(
            rows,
            f"Left out {counted(len(lost), 'subject')} ({listing(lost, 5)}) with "
            f"{counted(int((~rows).sum()), 'row')}: {reason}.",
        )


def _some_rows(frame: pd.DataFrame, rows: Array) -> pd.DataFrame:
    frame = frame[rows].reset_index(drop=True)
    for name in frame.select_dtypes("category"):
        frame[name] = frame[name].cat.remove_unused_categories()
    return frame


def _pairs_up(subject: Array, method: Array, codes: Array) -> bool:
    """Tell whether a column's codes could be the occasions on which readings were taken.

    No method may have two readings of a subject on one occasion, and most readings must share
    their occasion with another method's.
    """
    if (codes < 0).any():
        return False
    occasion = crossed(subject, codes)
    unique = crossed(occasion, method).max() + 1 == len(codes)
    return bool(unique and (np.bincount(occasion)[occasion] > 1).mean() > 0.6)


def _pairing_columns(
    table: pd.DataFrame, rows: Array, subject: Array, method: Array, taken: Collection[str]
) -> Iterator[tuple[str, Array]]:
    """Yield the name and codes of each column that could say which readings were taken together.

    `rows` are the readings' positions in the table, and `taken` the columns that the model uses.
    """
    few = np.flatnonzero(subject < _FIRST_SUBJECTS)
    for place, name in enumerate(table.columns.tolist()[:_MOST_COLUMNS]):
        if name in taken:
            continue
        column = table.iloc[:, place].array
        # Cells that hold lists cannot be labels.
        with suppress(TypeError):
            if _pairs_up(subject[few], method[few], pd.factorize(column.take(rows[few]))[0]):
                codes = pd.factorize(column)[0][rows]
                if _pairs_up(subject, method, codes):
                    yield str(name), codes
