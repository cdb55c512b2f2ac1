"""A table split into outcomes and subgroups, and one specification's model for each."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_hashable, is_list_like
from typing_extensions import override

from agreemod.base._builder import ModelBuilder, outcome_name
from agreemod.base.sets._constants import option_formulas, without_constants
from agreemod.data._columns import as_frame, column_of, encode, look_alikes, match_column
from agreemod.data._errors import DataError, counted, listing, show, unknown_column
from agreemod.data._formula import Formula, plain_column
from agreemod.data._notes import Note
from agreemod.data._sources import LongData, chosen_rows
from agreemod.data._types import Array

_WIDE = 'wide={"cuff": "{}_cuff", "monitor": "{}_monitor"}'


@dataclass(frozen=True)
class OutcomeColumns:
    """An outcome's name in a table, and its column, or in wide data its columns by method."""

    label: str
    column: Any = None
    layout: Mapping[Any, list[Any]] | None = None

    @property
    def columns(self) -> list[Any]:
        """Its columns, in the order in which they are stacked."""
        if self.layout is None:
            return [self.column]
        return [name for names in self.layout.values() for name in names]


def _as_list(value: Any) -> list[Any]:
    return list(value) if is_list_like(value) else [value]


def _layout(columns: Any) -> dict[Any, list[Any]]:
    if isinstance(columns, Mapping):
        return {method: _as_list(names) for method, names in columns.items()}
    return {name: [name] for name in columns}


def _patterns(wide: Any) -> dict[Any, list[str]]:
    layout = _layout(wide if is_list_like(wide, allow_sets=False) else [wide])
    flat = [pattern for patterns in layout.values() for pattern in patterns]
    if len(flat) < 2 or not all(isinstance(p, str) and p.count("{}") == 1 for p in flat):
        raise DataError(
            f"wide must name each method's columns, with {{}} for the outcome, as in {_WIDE}."
        )
    if isinstance(wide, Mapping):
        return layout
    names = [pattern.replace("{}", "").strip(" _.-") for pattern in flat]
    distinct = all(names) and len(set(names)) == len(names)
    return dict(zip(names, layout.values(), strict=True)) if distinct else layout


def _stems(frame: pd.DataFrame, patterns: list[str], notes: list[Note]) -> list[str]:
    """Find the outcomes that have a column for every pattern, and note the others."""
    stems_by_pattern = []
    for pattern in patterns:
        form = re.compile("(.+)".join(map(re.escape, pattern.split("{}"))))
        matches = (form.fullmatch(str(name)) for name in frame.columns)
        stems_by_pattern.append(dict.fromkeys(match[1] for match in matches if match))
    stems = {
        stem: all(stem in other for other in stems_by_pattern)
        for each in stems_by_pattern
        for stem in each
    }
    if not any(stems.values()):
        raise DataError(
            f"No outcome has a column for each of {listing(patterns)}. "
            f"The columns are {listing(frame.columns, 12)}."
        )
    if incomplete := [stem for stem, whole in stems.items() if not whole]:
        finding = f"Left out {listing(incomplete)}: each lacks the column of at least one method."
        notes.append(Note("incomplete_outcome", finding, "Check the columns' names."))
    return [stem for stem, whole in stems.items() if whole]


def find_outcomes(
    frame: pd.DataFrame, outcomes: Any, wide: Any, notes: list[Note]
) -> dict[Any, OutcomeColumns]:
    """Read the arguments ``outcomes`` and ``wide``, of which at least one is not None."""
    patterns = None if wide is None else _patterns(wide)
    if outcomes is None and patterns is not None:
        outcomes = _stems(frame, list(chain.from_iterable(patterns.values())), notes)
    if not isinstance(outcomes, Mapping):
        keys = _as_list(outcomes)
        if isinstance(outcomes, pd.DataFrame) or not all(map(is_hashable, keys)):
            raise DataError('outcomes must be the names of columns, such as ["sbp", "dbp"].')
        if len(outcomes := {key: key for key in keys}) < len(keys):
            repeated = next(key for key in keys if keys.count(key) > 1)
            raise DataError(f"outcomes names {show(repeated)} more than once.")
    if not outcomes:
        raise DataError("outcomes is empty: name at least one column.")
    known = set(frame.columns.tolist())
    if not frame.columns.is_unique:
        known -= set(frame.columns[frame.columns.duplicated()])

    def find(name: Any) -> Any:
        if name not in known:
            name = match_column(name, frame.columns, notes)
            if name not in frame.columns:
                hint = f" If each method has its own column, pass {_WIDE}." if wide is None else ""
                raise DataError(f"{unknown_column(name, frame.columns)}{hint}")
            column_of(frame, name)
        return name

    by_key = {}
    for key, value in outcomes.items():
        if is_list_like(value):
            label, layout = key, _layout(value)
        elif patterns is not None:
            label, layout = (
                value,
                {
                    method: [pattern.replace("{}", str(key)) for pattern in method_patterns]
                    for method, method_patterns in patterns.items()
                },
            )
        else:
            by_key[key] = OutcomeColumns(str(value), find(key))
            continue
        by_key[key] = OutcomeColumns(
            str(label), None, {method: [*map(find, names)] for method, names in layout.items()}
        )
    return by_key


def find_subgroups(
    frame: pd.DataFrame, by: Any, included: Array, refuse_missing: bool, notes: list[Note]
) -> tuple[list[Any], dict[tuple[Any, ...], Array]]:
    """Return the columns of ``by``, and each subgroup's positions among the `included` rows."""
    requested = _as_list(by)
    if not 0 < len(requested) <= len(frame.columns) or isinstance(by, pd.Series):
        raise DataError('by must be the name of a column, as in by="sex", or a list of names.')
    names = list(dict.fromkeys(match_column(name, frame.columns, notes) for name in requested))
    codes, labels = zip(*(encode(column_of(frame, name)) for name in names), strict=True)
    for name, column_codes, levels in zip(names, codes, labels, strict=True):
        used = levels[np.unique(column_codes[included & (column_codes >= 0)])]
        if alike := look_alikes(used, fold_case=True):
            finding = f"{listing(alike)} count as different subgroups of {show(name)}."
            notes.append(
                Note("alike_levels", finding, "If they are one subgroup, spell them the same.")
            )
    table = np.column_stack(codes)
    usable = included & (table >= 0).all(1)
    if n_missing := int(included.sum() - usable.sum()):
        finding = f"{counted(n_missing, 'row')} with no value of {listing(names, last='or')}"
        if refuse_missing or not usable.any():
            raise DataError(f"Found {finding}. Fill them in, or remove them.")
        notes.append(Note("missing_subgroup", f"No subgroup holds the {finding}."))
    rows = np.flatnonzero(usable)
    levels, group = np.unique(table[rows], axis=0, return_inverse=True)
    order = np.argsort(group.ravel(), kind="stable")
    parts = np.split(rows[order], np.cumsum(np.bincount(group.ravel()))[:-1])
    values = [column[level].tolist() for column, level in zip(labels, levels.T, strict=True)]
    keys = zip(*values, strict=True)
    return names, dict(zip(keys, parts, strict=True))


Subgroup = tuple[Any, ...]

# The responses, other than a plain column, that can be worked out for all outcomes at once.
_ELEMENTWISE = re.compile(r"(?:np|numpy)\.(log|log2|log10|log1p|sqrt)\(\w+\)")


@dataclass(frozen=True)
class MemberInputs:
    """All that one member's model needs; a worker gets this, and no other outcome.

    `readings` holds the outcome's columns, `table` the others, and `rows` is None for all rows.
    """

    builder: ModelBuilder[Any]
    formula: Formula
    arguments: Mapping[str, Any]
    table: pd.DataFrame
    key: Any
    outcome: OutcomeColumns | None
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
            source, arguments = self.builder.stack_by_formula(
                self.formula,
                table,
                self.outcome.layout,
                arguments | {"subset": mask},
                str(self.key),
            )
            mask = None
        else:
            source = LongData(self._formula_of(self.outcome and self.outcome.column), table)
        if self.in_subgroup:
            source, arguments = without_constants(source, arguments, mask)
        if mask is not None:
            arguments["subset"] = mask
        return self.builder.build(source, **arguments)

    def with_gaps_filled(self, gaps: Array) -> "MemberInputs":
        """Put one of the outcome's readings in its `gaps`, a mask of (columns, `rows`)."""
        values = np.array([c.to_numpy(float, na_value=np.nan) for c in self.readings.values()])
        in_gap = np.zeros(values.shape, bool)
        in_gap[:, slice(None) if self.rows is None else self.rows] = gaps
        values[in_gap] = np.nanmax(values)
        readings = {name: pd.Series(v) for name, v in zip(self.readings, values, strict=True)}
        table = self.table.drop(columns=list(readings), errors="ignore")
        return replace(self, table=table, readings=readings)

    def _formula_of(self, column: Any) -> Formula:
        if self.outcome is None:
            return self.formula
        return self.formula.renamed(outcome_name(self.formula), column)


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
    refuses_missing : bool
        Whether a missing value is an error.
    """

    def __init__(
        self,
        builder: ModelBuilder[Any],
        formula: Formula,
        arguments: Mapping[str, Any],
        data: Any,
        outcomes: Any,
        by: Any,
        wide: Any,
    ) -> None:
        # Some members are fitted later, by when the caller's table may have changed.
        self._frame = frame = as_frame(data).copy()
        self._builder, self.formula, self._arguments = builder, formula, dict(arguments)
        subset = self._arguments.pop("subset", None)
        included = np.ones(len(frame), bool) if subset is None else chosen_rows(frame, subset)
        self.notes: list[Note] = []
        self.outcomes: dict[Any, OutcomeColumns | None] = {None: None}
        self.by: list[Any] = []
        self.subgroups: Mapping[Subgroup, Array | None]
        self.subgroups = {(): None if subset is None else np.flatnonzero(included)}
        if outcomes is not None or wide is not None:
            outcome_name(formula)
            self.outcomes = {**find_outcomes(frame, outcomes, wide, self.notes)}
        self.refuses_missing = refuse = arguments["missing"] == "raise"
        if by is not None:
            self.by, self.subgroups = find_subgroups(frame, by, included, refuse, self.notes)
        model_columns = {value for value in arguments.values() if isinstance(value, str | int)}
        for each_formula in (formula, *option_formulas(arguments)):
            model_columns.update(name for names in each_formula.names.values() for name in names)
        outcome_columns = {
            name for outcome in self.outcomes.values() if outcome for name in outcome.columns
        } - model_columns
        others = [name not in outcome_columns for name in frame.columns.tolist()]
        self._table, self._model_columns = frame.loc[:, others], model_columns

    @override
    def __getstate__(self) -> dict[str, Any]:
        # As a single fit's does, a pickle leaves out the columns that no model uses.
        headers = self._table.columns
        used = {match_column(name, headers, []) for name in self._model_columns}
        used.update(name for each in self.outcomes.values() if each for name in each.columns)
        frame, table = (each.loc[:, each.columns.isin(used)] for each in (self._frame, self._table))
        return {**vars(self), "_frame": frame, "_table": table}

    def inputs(self, key: Any, subgroup: Subgroup) -> MemberInputs:
        """Return what one member needs."""
        outcome = self.outcomes[key]
        readings = {name: self._frame[name] for name in (outcome.columns if outcome else ())}
        shared = self._builder, self.formula, self._arguments, self._table
        return MemberInputs(
            *shared, key, outcome, readings, self.subgroups[subgroup], bool(self.by)
        )

    def stacked_readings(self) -> tuple[list[Any], Array]:
        """Return the outcomes that could share a design, and their (outcomes, columns, rows)."""
        frame, outcomes = (
            self._frame,
            {key: outcome for key, outcome in self.outcomes.items() if outcome},
        )
        transform = _ELEMENTWISE.fullmatch(self.formula.response)
        if not outcomes or not (transform or plain_column(self.formula.response)):
            return [], np.zeros((0, 0, 0))

        def shape(outcome: OutcomeColumns) -> Any:
            return outcome.layout and [(m, len(names)) for m, names in outcome.layout.items()]

        kinds = {dtype: dtype.kind in "fiu" for dtype in set(frame.dtypes)}
        numeric = {
            name
            for name, dtype in zip(frame.columns.tolist(), frame.dtypes, strict=True)
            if kinds[dtype]
        }
        numeric -= set(self._table.columns) - {outcome_name(self.formula)}
        first = shape(next(iter(outcomes.values())))
        keys = [
            key
            for key, outcome in outcomes.items()
            if shape(outcome) == first and numeric.issuperset(outcome.columns)
        ]
        names = [name for key in keys for name in outcomes[key].columns]
        values = frame[names].to_numpy(float, na_value=np.nan).T
        if transform:
            with np.errstate(all="ignore"):
                transformed = getattr(np, transform[1])(values)
            # A reading that cannot be transformed is a fault, and not a missing value.
            values = np.where(np.isnan(transformed) & ~np.isnan(values), np.inf, transformed)
        return keys, values.reshape(len(keys), len(names) // max(len(keys), 1), len(frame))
