"""Leave out of a subgroup's model whatever is constant there: covariates, times and clusters."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_hashable

from agreemod.base._builder import right_side
from agreemod.data._columns import column_of, match_column
from agreemod.data._errors import show
from agreemod.data._formula import Formula
from agreemod.data._notes import Note
from agreemod.data._sources import LongData, resolve_columns
from agreemod.data._types import Array
from agreemod.data._validate import find_method
from agreemod.report._format import series

# The options that name a column of labels, each with the options that mean nothing without it.
_NEEDED_BY = {
    "cluster": ("cluster_interaction",),
    "time": ("signal", "time_weights"),
    "replicate": (),
}


def _formulas(value: Any) -> list[Formula]:
    if isinstance(value, Mapping):
        return [item for item in value.values() if isinstance(item, Formula)]
    return [value] if isinstance(value, Formula) else []


def option_formulas(arguments: Mapping[str, Any]) -> list[Formula]:
    """Return the formulas among a model's options."""
    return [formula for value in arguments.values() for formula in _formulas(value)]


def _without(value: Any, columns: list[str]) -> Any:
    if isinstance(value, Mapping) and _formulas(value):
        return {name: _without(item, columns) for name, item in value.items()}
    return value.without(columns) if isinstance(value, Formula) else value


def _left_out(code: str, what: str, column: Any) -> Note:
    finding = f"The model has no {what}, as {column} is constant within the subgroup."
    return Note(code, finding, caution=True)


def _without_factor(arguments: dict[str, Any], role: str, has_replicates: bool) -> None:
    """Remove a column of labels from a model's `arguments`, and the options that need it."""
    for name in (role, *_NEEDED_BY[role]):
        arguments.pop(name, None)
    if role == "time" and arguments.get("error") == "ar1":
        del arguments["error"]
    if role == "time" and not has_replicates:
        # Without times or replicates, a subject-by-method variance is confounded with the error.
        arguments.pop("interaction", None)


def _is_redundant(component: Formula, method: Any, has_method_effects: bool) -> bool:
    """Tell whether a variance component is the subject's own effect, or one that the model has."""
    names = {name for term in component.terms for name in component.variables(term)} - {"C"}
    return not component.terms or (names == {method} and has_method_effects)


def without_constants(
    source: LongData, arguments: dict[str, Any], mask: Array | None
) -> tuple[LongData, dict[str, Any]]:
    """Return a model's data and arguments for the rows of `mask`, with a note on each change."""
    notes, known = list(source.notes), source.columns
    formula = source.formula.for_columns(known, notes)
    right = right_side(formula, known)
    method = arguments["method"]
    if method is None:
        method = find_method(formula, right, True)
    elif not is_hashable(method):
        method = getattr(method, "name", None)
    method = match_column(method, known, [])
    further = [name for each in option_formulas(arguments) for name in right_side(each, known)]
    roles = {r: arguments[r] for r in ("groups", *_NEEDED_BY) if arguments.get(r) is not None}
    labelled, columns = resolve_columns(source, roles, formula=False)
    used = [*formula.names[formula.response], *right, *further, *columns.values()]
    rows = pd.DataFrame({n: column_of(labelled.frame, n) for n in used if n in labelled.columns})
    rows = (rows if mask is None or rows.empty else rows[mask]).dropna()
    constant = [name for name in rows.columns if name != method and rows[name].nunique() == 1]
    covariates = [name for name in constant if name in right or name in further]
    factors = [role for role in _NEEDED_BY if role in columns and columns[role] in constant]
    if not covariates and not factors:
        return source, arguments

    cell = [name for name in (columns.get("groups"), method) if name in rows]
    has_replicates = bool(cell) and bool(np.any(rows.duplicated(cell)))
    changed = {name: _without(value, covariates) for name, value in arguments.items()}
    for role in factors:
        _without_factor(changed, role, has_replicates)
        code, what = (
            ("constant_cluster", "clusters") if role == "cluster" else ("constant_time", "times")
        )
        notes.append(_left_out(code, what, columns[role]))
    has_method_effects = bool(changed.get("interaction")) or not has_replicates
    explained = set()
    for name, component in list((changed.get("vc_formula") or {}).items()):
        original = arguments["vc_formula"][name]
        if component is not original and _is_redundant(component, method, has_method_effects):
            del changed["vc_formula"][name]
            lost = [column for column in right_side(original, known) if column in covariates]
            notes.append(
                _left_out("constant_component", f"variance for {show(name)}", series(lost))
            )
            explained.update(lost)
    if unadjusted := [name for name in covariates if name in right or name not in explained]:
        verb = "it is" if len(unadjusted) == 1 else "they are"
        finding = f"Not adjusted for {series(unadjusted)}, as {verb} constant within the subgroup."
        notes.append(Note("constant_covariate", finding, caution=True))
    if (call := changed.get("call")) is not None:
        # The member's specification must repeat the model that was fitted.
        repeated = {
            name: changed[name] if _formulas(value) else value
            for name, value in call.arguments.items()
            if name in changed or name not in arguments
        }
        changed["call"] = replace(call, arguments=repeated)
    return replace(source, formula=formula.without(covariates), notes=tuple(notes)), changed
