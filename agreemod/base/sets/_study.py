"""One specification's model for each outcome and subgroup of a table."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from agreemod.base.sets._outcomes import Outcome, find_outcomes, find_subgroups
from agreemod.data._columns import as_frame, column_of
from agreemod.data._errors import DataError, unknown_column
from agreemod.data._formula import Formula, plain_column
from agreemod.data._names import match_column
from agreemod.data._notes import Note
from agreemod.data._sources import LongData, chosen_rows, fresh_name
from agreemod.data._types import Array
from agreemod.data._validate import find_method
from agreemod.report._format import series

Subgroup = tuple[Any, ...]

# The responses, other than a plain column, that can be worked out for all outcomes at once.
_ELEMENTWISE = re.compile(r"(?:np|numpy)\.(log|log2|log10|log1p|sqrt)\(\w+\)")


class ModelClass(Protocol):
    """A model's class, which this module cannot import: it builds models, and stacks wide data."""

    def __call__(self, source: LongData, /, **arguments: Any) -> Any: ...

    def _stacked(
        self, data: Any, columns: Any, groups: Any, covariates: Any, subset: Any, options: Any
    ) -> tuple[LongData, dict[str, Any]]: ...


def _formulas(value: Any) -> list[Formula]:
    if isinstance(value, Mapping):
        return [own for own in value.values() if isinstance(own, Formula)]
    return [value] if isinstance(value, Formula) else []


def _without(value: Any, columns: list[str]) -> Any:
    if isinstance(value, Mapping) and _formulas(value):
        return {name: _without(own, columns) for name, own in value.items()}
    return value.without(columns) if isinstance(value, Formula) else value


def _right_side(formula: Formula, columns: Any) -> list[str]:
    codes = (factor.code for term in formula.terms for factor in term.factors)
    return list(dict.fromkeys(name for code in codes for name in formula.unknowns(code, columns)))


def _placeholder(formula: Formula) -> str:
    """Find the name in the response that each outcome replaces."""
    names = formula.unknowns(formula.response, ["y"])
    names = ["y"] if "y" in names else names or list(formula.names[formula.response])
    if len(names) != 1:
        raise DataError(
            f"Cannot tell which name in {formula.response} stands for the outcome: call it y."
        )
    return names[0]


@dataclass(frozen=True)
class Recipe:
    """All that one member's model needs; a worker gets this, and no other outcome.

    `readings` holds the outcome's columns, `table` the others, and `rows` is None for all rows.
    """

    model: ModelClass
    formula: Formula
    arguments: Mapping[str, Any]
    table: pd.DataFrame
    key: Any
    outcome: Outcome | None
    readings: Mapping[Any, pd.Series]
    rows: Array | None
    in_subgroup: bool

    def build(self) -> Any:
        """Build the model."""
        table, arguments, mask = self.table.copy(deep=False), dict(self.arguments), None
        for name, column in self.readings.items():
            if name not in table.columns:
                table[name] = column.array
        if self.rows is not None:
            mask = np.bincount(self.rows, minlength=len(table)) > 0
        if self.outcome is not None and self.outcome.layout is not None:
            source, arguments = self._stacked(table, self.outcome.layout, mask)
            mask = None
        else:
            source = LongData(self._formula_of(self.outcome and self.outcome.column), table)
        if self.in_subgroup:
            source, arguments = _varying(source, arguments, mask)
        return self.model(source, **arguments, **({} if mask is None else {"subset": mask}))

    def _formula_of(self, column: Any) -> Formula:
        if self.outcome is None:
            return self.formula
        return self.formula.renamed(_placeholder(self.formula), column)

    def _stacked(self, table: pd.DataFrame, layout: Any, mask: Any) -> tuple[LongData, dict]:
        """Stack wide columns, under the names that the formula uses."""
        options = dict(self.arguments)
        groups, missing = options.pop("groups"), options.pop("missing")
        used = _right_side(self.formula, table.columns)
        method = options.pop("method") or find_method(self.formula, used, True)
        known = LongData(self.formula, table).columns
        if isinstance(groups, str) and match_column(groups, known, []) not in map(str, known):
            error = unknown_column(groups, known)
            raise DataError(f"{error} If each row is a subject, leave out groups=.")
        covariates = [name for name in used if name != method]
        source, options = self.model._stacked(table, layout, groups, covariates, mask, options)
        stacked = source.formula.response
        response = fresh_name(str(self.key), [*source.frame.columns.drop(stacked), method])
        names = {stacked: response, options["method"]: method or options["method"]}
        frame, formula = source.frame.rename(columns=names), self._formula_of(response)
        options |= {"method": names[options["method"]], "missing": missing}
        return replace(source, formula=formula, frame=frame), options


def _varying(source: LongData, arguments: dict, mask: Array | None) -> tuple[LongData, dict]:
    """Leave out the covariates that are constant in a subgroup."""
    notes, known = list(source.notes), source.columns
    formula = source.formula.for_columns(known, notes)
    right = _right_side(formula, known)
    method = arguments["method"]
    if method is None:
        method = find_method(formula, right, True)
    elif not pd.api.types.is_hashable(method):
        method = getattr(method, "name", None)
    further = [own for value in arguments.values() for own in _formulas(value)]
    right += [name for own in further for name in _right_side(own, known)]
    used = [n for n in (*formula.names[formula.response], *right) if n in known]
    rows = pd.DataFrame({name: column_of(source.frame, name) for name in used})
    rows = (rows if mask is None or not used else rows[mask]).dropna()
    method = match_column(method, known, [])
    constant = [n for n in rows if n in right and n != method and rows[n].nunique() == 1]
    if not constant:
        return source, arguments
    verb = "it is" if len(constant) == 1 else "they are"
    finding = f"Not adjusted for {series(constant)}, as {verb} constant within the subgroup."
    notes.append(Note("constant_covariate", finding, caution=True))
    source = replace(source, formula=formula.without(constant), notes=tuple(notes))
    return source, {name: _without(value, constant) for name, value in arguments.items()}


class Study:
    """A table, split into outcomes and subgroups for one specification.

    Attributes
    ----------
    outcomes : dict
        Each outcome by its key. Without ``outcomes=`` the one key is None.
    by : list
        The columns that define the subgroups.
    subgroups : dict
        Each subgroup's rows by its values of those. Without ``by=`` the one key is ``()``.
    notes : list of Note
        What concerns the whole table.
    """

    def __init__(
        self,
        model: ModelClass,
        formula: Formula,
        arguments: Mapping[str, Any],
        data: Any,
        outcomes: Any,
        by: Any,
        wide: Any,
    ) -> None:
        # Some members are fitted later, by when the caller's table may have changed.
        self._frame = frame = as_frame(data).copy()
        self._model, self.formula, self._arguments = model, formula, dict(arguments)
        subset = self._arguments.pop("subset", None)
        kept = np.ones(len(frame), bool) if subset is None else chosen_rows(frame, subset)
        self.notes: list[Note] = []
        self.outcomes: dict[Any, Outcome | None] = {None: None}
        self.by: list[Any] = []
        self.subgroups: Mapping[Subgroup, Array | None]
        self.subgroups = {(): None if subset is None else np.flatnonzero(kept)}
        if outcomes is not None or wide is not None:
            _placeholder(formula)
            self.outcomes = {**find_outcomes(frame, outcomes, wide, self.notes)}
        if by is not None:
            refuse = arguments["missing"] == "raise"
            self.by, self.subgroups = find_subgroups(frame, by, kept, refuse, self.notes)
        named = {value for value in arguments.values() if isinstance(value, str)}
        for own in (formula, *(f for value in arguments.values() for f in _formulas(value))):
            named.update(name for names in own.names.values() for name in names)
        read = {name for own in self.outcomes.values() if own for name in own.columns} - named
        others = [name not in read for name in frame.columns.tolist()]
        self._table = frame.loc[:, others]

    def recipe(self, key: Any, subgroup: Subgroup) -> Recipe:
        """Return what one member needs."""
        outcome = self.outcomes[key]
        readings = {name: self._frame[name] for name in (outcome.columns if outcome else ())}
        shared = self._model, self.formula, self._arguments, self._table
        return Recipe(*shared, key, outcome, readings, self.subgroups[subgroup], bool(self.by))

    def stacked_readings(self) -> tuple[list[Any], Array]:
        """Return the outcomes that could share a design, and their (outcomes, columns, rows)."""
        frame, found = self._frame, {k: own for k, own in self.outcomes.items() if own}
        transform = _ELEMENTWISE.fullmatch(self.formula.response)
        if not found or not (transform or plain_column(self.formula.response)):
            return [], np.zeros((0, 0, 0))

        def shape(outcome: Outcome) -> Any:
            return outcome.layout and [(m, len(names)) for m, names in outcome.layout.items()]

        kinds = {dtype: dtype.kind in "fiu" for dtype in set(frame.dtypes)}
        numeric = {
            name
            for name, dtype in zip(frame.columns.tolist(), frame.dtypes, strict=True)
            if kinds[dtype]
        }
        numeric -= set(self._table.columns) - {_placeholder(self.formula)}
        first = shape(next(iter(found.values())))
        keys = [k for k, o in found.items() if shape(o) == first and numeric.issuperset(o.columns)]
        names = [name for key in keys for name in found[key].columns]
        values = frame[names].to_numpy(float, na_value=np.nan).T
        if transform:
            with np.errstate(all="ignore"):
                moved = getattr(np, transform[1])(values)
            # A reading that cannot be transformed is a fault, and not a missing value.
            values = np.where(np.isnan(moved) & ~np.isnan(values), np.inf, moved)
        return keys, values.reshape(len(keys), len(names) // max(len(keys), 1), len(frame))
