"""Which columns hold each outcome, and which rows each subgroup."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_hashable, is_list_like

from agreemod.data._columns import column_of, encode, look_alikes
from agreemod.data._errors import DataError, counted, listing, show, unknown_column
from agreemod.data._names import match_column
from agreemod.data._notes import Note
from agreemod.data._types import Array

_WIDE = 'wide={"cuff": "{}_cuff", "monitor": "{}_monitor"}'


@dataclass(frozen=True)
class Outcome:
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


def _as_list(given: Any) -> list[Any]:
    return list(given) if is_list_like(given) else [given]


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
    found = []
    for pattern in patterns:
        form = re.compile("(.+)".join(map(re.escape, pattern.split("{}"))))
        matches = (form.fullmatch(str(name)) for name in frame.columns)
        found.append(dict.fromkeys(match[1] for match in matches if match))
    stems = {stem: all(stem in own for own in found) for each in found for stem in each}
    if not any(stems.values()):
        raise DataError(
            f"No outcome has a column for each of {listing(patterns)}. "
            f"The columns are {listing(frame.columns, 12)}."
        )
    if partial := [stem for stem, whole in stems.items() if not whole]:
        finding = f"Left out {listing(partial)}, for want of a column for every method."
        notes.append(Note("incomplete_outcome", finding, "Check the columns' names."))
    return [stem for stem, whole in stems.items() if whole]


def find_outcomes(
    frame: pd.DataFrame, outcomes: Any, wide: Any, notes: list[Note]
) -> dict[Any, Outcome]:
    """Read the arguments ``outcomes`` and ``wide``, of which at least one is given."""
    patterns = None if wide is None else _patterns(wide)
    if outcomes is None and patterns is not None:
        outcomes = _stems(frame, [p for own in patterns.values() for p in own], notes)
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
                hint = f" For a column by each method, pass {_WIDE}." * (wide is None)
                raise DataError(f"{unknown_column(name, frame.columns)}{hint}")
            column_of(frame, name)
        return name

    found = {}
    for key, value in outcomes.items():
        if is_list_like(value):
            label, layout = key, _layout(value)
        elif patterns is not None:
            named = patterns.items()
            label, layout = value, {m: [p.replace("{}", str(key)) for p in ps] for m, ps in named}
        else:
            found[key] = Outcome(str(value), find(key))
            continue
        found[key] = Outcome(str(label), None, {m: [*map(find, ns)] for m, ns in layout.items()})
    return found


def find_subgroups(
    frame: pd.DataFrame, by: Any, kept: Array, refuse_missing: bool, notes: list[Note]
) -> tuple[list[Any], dict[tuple[Any, ...], Array]]:
    """Return the columns of ``by``, and the positions of each subgroup's rows among the `kept`."""
    given = _as_list(by)
    if not 0 < len(given) <= len(frame.columns) or isinstance(by, pd.Series):
        raise DataError('by must be the name of a column, as in by="sex", or a list of names.')
    names = list(dict.fromkeys(match_column(name, frame.columns, notes) for name in given))
    codes, labels = zip(*(encode(column_of(frame, name)) for name in names), strict=True)
    for name, own, levels in zip(names, codes, labels, strict=True):
        used = levels[np.unique(own[kept & (own >= 0)])]
        if alike := look_alikes(used, fold_case=True):
            finding = f"{listing(alike)} count as different subgroups of {show(name)}."
            notes.append(Note("alike_levels", finding, "If they are one, spell them the same."))
    table = np.column_stack(codes)
    usable = kept & (table >= 0).all(1)
    if lost := int(kept.sum() - usable.sum()):
        finding = f"{counted(lost, 'row')} with no value of {listing(names, last='or')}"
        if refuse_missing or not usable.any():
            raise DataError(f"Found {finding}. Fill them in, or remove them.")
        notes.append(Note("missing_subgroup", f"No subgroup holds the {finding}."))
    rows = np.flatnonzero(usable)
    levels, group = np.unique(table[rows], axis=0, return_inverse=True)
    order = np.argsort(group.ravel(), kind="stable")
    parts = np.split(rows[order], np.cumsum(np.bincount(group.ravel()))[:-1])
    keys = zip(
        *(own[level].tolist() for own, level in zip(labels, levels.T, strict=True)), strict=True
    )
    return names, dict(zip(keys, parts, strict=True))
