"""From a source to validated measurements: missing values, labels and the response."""

from collections.abc import Iterable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from agreemod.data import _columns as columns
from agreemod.data._columns import Factor
from agreemod.data._design import check_width
from agreemod.data._errors import (
    DataError,
    NotEstimableError,
    check_choice,
    counted,
    listing,
    quoted,
    show,
    warn,
)
from agreemod.data._formula import Formula, plain_column
from agreemod.data._labels import merge_typed_alike
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.data._response import Response, could_be_readings
from agreemod.data._sources import LongData
from agreemod.data._types import Array

# More numeric labels than this in a text covariate mean that it was meant to be a number.
_MOST_NUMERIC_LABELS = 10
_FEW_METHODS = 10


class _UsedColumns:
    """The columns in use, converted once, with a record of where each is missing."""

    def __init__(self, source: LongData, formulas: list[Formula]) -> None:
        frame, headers, vectors = source.frame, source.columns, dict[str, Any]()
        self.frame, self.names = frame, list[str]()
        for formula in formulas:
            in_frame, from_caller = formula.resolve(headers, len(frame))
            self.names += [*in_frame, *from_caller]
            vectors |= from_caller
        self._vectors = None
        if vectors:
            self._vectors = columns.aligned({"data": pd.Series(0, frame.index), **vectors})
        self._columns: dict[Any, pd.Series] = {}
        self.gaps: dict[Any, Array] = {}
        self._coded: dict[Any, tuple[Array, pd.Index]] = {}

    def column(self, name: Any) -> pd.Series:
        """Return a column of the data, or a vector of the caller's that a formula names."""
        columns.check_name(name)
        if name not in self._columns:
            vectors = self._vectors
            holder = vectors if vectors is not None and name in vectors else self.frame
            self._columns[name] = columns.column_of(holder, name)
        return self._columns[name]

    def labels(self, name: Any) -> tuple[Array, pd.Index]:
        """Return a column's codes and labels, and record where it is missing."""
        column = self.column(name)
        if name not in self._coded:
            self._coded[name] = columns.encode(column)
            self.gaps[name] = self._coded[name][0] < 0
        return self._coded[name]

    def ratings(self, name: Any) -> None:
        """Code a column of ratings, in which labels that were typed alike are one category."""
        stated = isinstance(self.column(name).dtype, pd.CategoricalDtype)
        ordered = stated and bool(self.column(name).cat.ordered)
        self._coded[name] = merge_typed_alike(*self.labels(name), keep_order=ordered)

    def numbers(self, name: Any) -> Array:
        """Return a column as floats, and record where it is missing."""
        values = columns.to_numbers(self.column(name))
        self.gaps[name] = np.isnan(values)
        return values

    def factor(self, name: Any, keep: Array | slice) -> Factor:
        """Return some complete rows of a column of labels."""
        codes, labels = self.labels(name)
        return columns.factor(name, codes[keep], labels)

    def variables(self, formulas: Iterable[Formula]) -> list[str]:
        """List the columns on the right of some formulas."""
        used = (name for f in formulas for term in f.terms for name in f.variables(term))
        return [name for name in dict.fromkeys(used) if name in self.names]


def find_method(formula: Formula, used: list[str], optional: bool) -> str | None:
    """Find the methods' column: the one called "method", or else the formula's first term."""
    if named := sorted(name for name in used if name.strip().casefold() == "method"):
        return named[-1]
    if optional and not used:
        return None
    first = [name for name in formula.variables(formula.terms[0]) if name in used] if used else []
    if len(set(first)) != 1:
        raise DataError(
            f"Cannot tell from {formula.text!r} which column holds the methods (devices, raters "
            "or formulations). Make it the first term, as in 'y ~ device', or pass method=."
        )
    return first[0]


def _missing_note(
    table: _UsedColumns, source: LongData, groups: Any, keep: Array, missing: str
) -> Note:
    where = {name: int(gap.sum()) for name, gap in table.gaps.items() if gap.any()}
    if source.origins and (response := plain_column(source.formula.response)) in where:
        del where[response]
        by_column = table.gaps[response].reshape(len(source.origins), -1).sum(1)
        where |= {name: int(n) for name, n in zip(source.origins, by_column, strict=True) if n}
    detail = ", ".join(f"{number:,} in {show(name)}" for name, number in where.items())
    rows = counted(int((~keep).sum()), "reading" if source.origins else "row")
    if not keep.any():
        raise NotEstimableError(
            f"Every row has a missing value ({detail}), so nothing is left to fit."
        )
    if missing == "raise":
        subjects = table.column(groups)[~keep].unique()
        raise NotEstimableError(
            f"Found {rows} with missing values ({detail}), for subject"
            f"{'s' if len(subjects) > 1 else ''} {listing(subjects, 20)}.",
            'Fill them in, or pass missing="drop" to leave them out.',
        )
    codes = table.labels(groups)[0]
    lost = np.count_nonzero(np.bincount(codes + 1)[1:]) - np.count_nonzero(np.bincount(codes[keep]))
    whole = f" That leaves no reading of {counted(int(lost), 'subject')}." if lost else ""
    return Note("missing_values", f"Dropped {rows} with missing values ({detail}).{whole}")


def _check_labels(factor: Factor, kind: str, *, fold_case: bool) -> None:
    if sets := columns.look_alike_sets(factor.labels, fold_case=fold_case):
        alike = "; ".join(map(listing, sets[:10]))
        more = f"; and {counted(len(sets) - 10, 'more set')}" if len(sets) > 10 else ""
        spelling = "case, a full stop, " if fold_case else ""
        raise DataError(
            f"Column {show(factor.name)} has {kind} labels that differ only in "
            f"{spelling}spaces or type: {alike}{more}. "
            f"Spell them the same if they are one {kind}, or give them distinct names."
        )


def _alike_levels(factor: Factor) -> list[Note]:
    """Note levels that may be misspellings. It is no error, since genotypes AA and Aa differ."""
    if not (alike := columns.look_alikes(factor.labels, fold_case=True)):
        return []
    finding = f"{listing(alike)} count as different levels of {show(factor.name)}."
    return [Note("alike_levels", finding, "If they are one level, spell them the same.", True)]


def _stray_methods(method: Factor, n_subjects: int) -> list[Note]:
    """Note a method with a single reading, unless methods are so many that this is expected."""
    if not 2 < len(method) <= min(n_subjects / 3, _FEW_METHODS):
        return []
    stray = method.labels[np.bincount(method.codes) == 1]
    return [
        Note(
            "stray_method",
            f"{show(label)} in column {show(method.name)} has a single reading, and counts as a "
            "method of its own.",
            "If it is a misspelling, correct it.",
            caution=True,
        )
        for label in stray
    ]


def _check_covariate(factor: Factor, column: pd.Series) -> list[Note]:
    """Refuse a column that would become one effect per value by accident, or note one that may."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return []
    as_labels = f"write C({quoted(factor.name)}) for one effect per value"
    if columns.is_date(column):
        raise DataError(
            f"Covariate {show(factor.name)} holds dates. Convert it to numbers, or {as_labels}."
        )
    numeric = pd.notna(pd.to_numeric(factor.labels.astype(str).to_numpy(object), errors="coerce"))
    if numeric.sum() <= max(len(factor) / 2, 1) or len(factor) == 2:
        return []
    text = f", because of {listing(factor.labels[~numeric], 4)}" if not numeric.all() else ""
    finding = f"Covariate {show(factor.name)} looks like numbers but is stored as text{text}."
    if numeric.sum() > _MOST_NUMERIC_LABELS:
        raise DataError(f"{finding} Convert it to numbers, or {as_labels}.")
    return [Note("numbers_as_text", f"{finding} Each value has an effect of its own.")]


def validate(
    source: LongData,
    *,
    groups: Any,
    method: Any,
    missing: str,
    factors: Mapping[str, Any],
    numbers: Mapping[str, Any],
    formulas: Mapping[Any, Formula],
    categorical: bool,
    method_optional: bool,
    random_methods: bool,
) -> Measurements:
    """Check a source and reduce it to complete rows.

    `factors` and `numbers` map a model's options to the columns that they name, and `formulas`
    to formulas without a response. The option "censored" among `numbers` can also be True, for
    limits that are written in the response.
    """
    check_choice("missing", missing, ("drop", "raise"))
    notes, headers, numbers = list(source.notes), source.columns, dict(numbers)
    censored = numbers.pop("censored", None)
    formula = source.formula.for_columns(headers, notes)
    formulas = {key: each.for_columns(headers, notes) for key, each in formulas.items()}
    table = _UsedColumns(source, [formula, *formulas.values()])
    if groups is None:
        raise DataError(
            'from_formula needs groups=, the column of subjects, as in groups="subject". For a '
            "table with a column for each method, use from_wide."
        )
    table.labels(groups)
    if not len(source.frame):
        raise DataError("The data have no rows.")
    left = [name for name in formula.names[formula.response] if name in table.names]
    right, further = table.variables([formula]), table.variables(formulas.values())
    used = list(dict.fromkeys([*right, *further]))
    guessed = method is None
    if guessed:
        method = find_method(formula, right, method_optional)
    labelled = [name for name in (method, *factors.values()) if name is not None]
    for name in labelled:
        table.labels(name)
    _check_roles(formula, left, right, {"groups": groups, "method": method, **factors})

    rating = plain_column(formula.response, through_c=True) if categorical else None
    if categorical and rating is None:
        raise DataError(f"The ratings must be a plain column, not {formula.response}.")
    if rating:
        table.ratings(rating)
    # A transformed response may use labels too, as in I(y - 2 * (method == "b")).
    response, values = Response(formula, source.origins, censored), {}
    for name in () if rating else left:
        if len(left) == 1 or (
            name not in (*labelled, *used) and could_be_readings(table.column(name))
        ):
            values[name] = response.read(name, table.column(name))
            table.gaps[name] = np.isnan(values[name])
        elif columns.is_number(table.column(name)):
            values[name] = table.numbers(name)
    response.read_codes(table.column, values)
    as_numbers = [n for n in used if n != method and columns.is_number(table.column(n))]
    values |= {name: table.numbers(name) for name in [*as_numbers, *numbers.values()]}
    for name in (*left, *used):
        if name not in values:
            table.labels(name)

    complete = ~reduce(np.logical_or, table.gaps.values())
    n_rows, origin = int(np.count_nonzero(complete)), source.origin
    keep: Array | slice = slice(None)
    if n_rows < len(complete):
        notes.append(_missing_note(table, source, groups, complete, missing))
        keep, origin = complete, origin.take(complete)
    subject = table.factor(groups, keep)
    _check_labels(subject, "subject", fold_case=False)
    coded: dict[Any, Factor] = {
        name: table.factor(name, keep) for name in {*labelled, *left, *used} - set(values)
    }
    coded |= {name: table.factor(name, keep) for name in labelled if name not in coded}
    for role, name in {"method": method, **factors}.items():
        if name is not None:
            _check_labels(coded[name], role, fold_case=True)

    # Copies, so that a fit outlives changes to the caller's table.
    values = {name: np.array(column[keep]) for name, column in values.items()}
    converted = {n: values[n] if n in values else coded[n].categorical() for n in (*left, *used)}

    def frame_of(names: list[str]) -> pd.DataFrame:
        return columns.table_of({name: converted[name] for name in names}, n_rows)

    for each in (formula, *formulas.values()):
        check_width(each, converted, method if random_methods else None)
    if groups in used:
        raise DataError(
            f"Column {show(groups)} identifies the subjects, so it cannot also be a covariate. "
            "Remove it from the formula."
        )
    bare = {plain_column(code) for each in (formula, *formulas.values()) for code in each.names}
    cautions = [] if method is None else _stray_methods(coded[method], len(subject))
    for name in used:
        if name not in values and name not in labelled:
            if name in bare:
                notes += _check_covariate(coded[name], table.column(name))
            cautions += _alike_levels(coded[name])
    for caution in cautions:
        warn(caution)
    for name in numbers.values():
        if (infinite := np.isinf(table.numbers(name)) & complete).any():
            where = columns.rows_at_fault(table.column(name), infinite)
            raise NotEstimableError(
                f"Column {show(name)} has infinite values: {where}.", "Correct or remove them."
            )

    categories, ordered = None, False
    by_role = {role: values[name] for role, name in numbers.items()}
    if rating:
        _check_labels(coded[rating], "rating", fold_case=True)
        y, categories, ordered = _ratings(table, rating, keep)
    else:
        y, sides = response.evaluate({name: converted[name] for name in left}, keep, subject)
        if censored is not None:
            by_role["censored"] = sides
    if method is None:
        coded[None] = Factor("method", np.zeros(len(y), np.intp), pd.Index([formula.response]))
    return Measurements(
        y=y,
        subject=subject,
        method=coded[method],
        method_guessed=guessed and str(method).strip().casefold() != "method",
        formula=formula,
        frame=frame_of(right),
        formulas=formulas,
        extra=frame_of(further) if formulas else None,
        origin=origin,
        factors={role: coded[name] for role, name in factors.items()},
        numbers=by_role,
        stated_orders={
            role: table.labels(name)[1]
            for role, name in factors.items()
            if isinstance(table.column(name).dtype, pd.CategoricalDtype)
        },
        categories=categories,
        ordered=ordered,
        n_dropped=len(complete) - n_rows,
        notes=(*notes, *response.notes, *cautions),
    )


def _check_roles(
    formula: Formula, left: list[str], right: list[str], roles: Mapping[str, Any]
) -> None:
    if not left:
        raise DataError(f"The response {formula.response} uses no column of the data.")
    if plain_column(formula.response) in right:
        raise DataError(f"Column {show(left[0])} is on both sides of {formula.text!r}.")
    role_of = {plain_column(formula.response) or formula.response: "the response"}
    for role, name in roles.items():
        if name is not None and role_of.setdefault(name, role) != role:
            raise DataError(f"Column {show(name)} is given both as {role_of[name]} and as {role}.")


def _ratings(table: _UsedColumns, name: str, keep: Array | slice) -> tuple[Array, pd.Index, bool]:
    column = table.column(name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, labels = table.labels(name)
        return codes[keep].astype(np.intp), labels, column.cat.ordered or _numeric(labels)
    rating = table.factor(name, keep)
    return rating.codes, rating.labels, _numeric(rating.labels)


def _numeric(labels: pd.Index) -> bool:
    return columns.is_number(pd.Series(labels))
