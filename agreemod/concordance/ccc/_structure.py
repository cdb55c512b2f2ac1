"""From a CCC model's options to its covariance structure, refusing what the data cannot bear."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from agreemod.data._clusters import random_clusters
from agreemod.data._columns import Factor, is_date, is_number
from agreemod.data._design import Design
from agreemod.data._errors import DataError, NotEstimableError, listing, show
from agreemod.data._formula import Formula, plain_column
from agreemod.data._measurements import Measurements
from agreemod.data._types import Array
from agreemod.mixed.covariance._codes import pairs, serial_gaps, summing_matrix
from agreemod.mixed.covariance._error_models import AR1, ByLevel, ErrorModel, LogLinear, Pooled
from agreemod.mixed.covariance._signal import SerialLevels
from agreemod.mixed.covariance._structure import Structure
from agreemod.mixed.covariance._terms import (
    EachLevel,
    Intercept,
    Levels,
    RandomSlopes,
    Term,
    Unstructured,
)


def time_shares(time: Factor, weights: Any) -> Array:
    """Return each time's share of the method term."""
    if weights is None:
        return np.full(len(time), 1 / len(time))
    times = f"{show(time.name)} ({listing(time.labels)})"
    if isinstance(weights, Mapping | pd.Series):
        by_code = {time.position(label, "time"): weight for label, weight in weights.items()}
        if absent := [label for code, label in enumerate(time.labels) if code not in by_code]:
            raise DataError(f"time_weights has no weight for {listing(absent)}; use 0 for none.")
        weights = [by_code[code] for code in range(len(time))]
    try:
        values = np.asarray(weights, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"time_weights must be numbers, not {show(weights)}.") from error
    if values.shape != (len(time),):
        raise DataError(f"time_weights needs one weight for each time in {times}.")
    if not (np.isfinite(values).all() and values.min() >= 0 and values.sum() > 0):
        raise DataError(
            f"time_weights must be finite, not negative and not all 0, but are {listing(values)}."
        )
    return values / values.sum()


def time_positions(data: Measurements, option: str) -> tuple[Array, str]:
    """Place each row in time, in steps of the smallest gap in a series; also name the step.

    For the `option` "error" a series is a subject's readings by one method, and for "signal" it
    is all of them.
    """
    time = data.factors["time"]
    labels = pd.Series(time.labels)
    if is_number(labels):
        values = labels.to_numpy(float)
        if not np.isfinite(values).all():
            raise DataError(f"Column {show(time.name)} has an infinite time.")
        unit = ""
    elif is_date(labels):
        labels = labels if labels.dtype.kind == "m" else pd.to_datetime(labels)
        elapsed = pd.TimedeltaIndex(labels - labels.min())
        values, unit = (elapsed / pd.Timedelta(days=1)).to_numpy(float), " days"
    elif "time" in data.stated_orders:
        order = data.stated_orders["time"]
        positions = order.get_indexer(time.labels).astype(float)
        return positions[time.codes], f"one category of {time.name} ({listing(order, 4)})"
    else:
        raise DataError(
            f'{option}="ar1" needs times with an order, but column {show(time.name)} is text '
            f"({listing(time.labels, 4)}). Use numbers, dates or an ordered pandas Categorical."
        )
    series = data.method if option == "error" else data.subject
    gaps = serial_gaps(data.subject, series, values[time.codes])
    step = gaps[gaps > 0].min() if gaps.any() else np.ptp(values)
    return np.round((values - values.min()) / step, 9)[time.codes], f"{step:g}{unit} in {time.name}"


# An unstructured covariance of q effects has q (q + 1) / 2 parameters.
_MOST_EFFECTS, _MOST_COLUMNS, _MOST_ERROR_TERMS = 12, 200, 50


def _has_intercept(formula: Formula) -> bool:
    return len(formula.description.rhs_termlist) > len(formula.terms)


def _one_factor(data: Measurements, formula: Formula) -> str | None:
    """Return the column of labels that a formula consists of, if that is all that it has."""
    codes = [factor.code for term in formula.terms for factor in term.factors]
    name = plain_column(codes[0], through_c=True) if len(codes) == 1 else None
    if name is None or data.extra is None or name not in data.extra:
        return None
    return name if plain_column(codes[0]) is None or data.extra[name].dtype == "category" else None


def _design(data: Measurements, key: Any, most: int) -> Design:
    option = key if isinstance(key, str) else f"{key[0]}[{show(key[1])}]"
    try:
        design = data.design_of(key)
        design.check_rowwise(set(data.settable), np.array([0, data.nobs - 1, data.nobs // 3, 0, 0]))
    except DataError as error:
        raise DataError(f"In {option}: {error}") from error
    if len(design.names) > most:
        raise DataError(
            f"{option} has {len(design.names):,} columns ({listing(design.names, 4)}), and the "
            f"limit is {most}. Use numbers rather than categories, or for one variance that all "
            'levels of a column share, vc_formula={"name": "0 + C(column)"}.'
        )
    return design


def _subject_term(data: Measurements) -> Term:
    formula = data.formulas.get("re_formula")
    if formula is None or not formula.terms:
        return Intercept()
    return Unstructured(_design(data, "re_formula", _MOST_EFFECTS))


def _component(data: Measurements, key: tuple[str, Any]) -> Term:
    formula, name = data.formulas[key], str(key[1])
    if not formula.terms:
        raise DataError(
            f"vc_formula[{show(key[1])}] repeats the subject's own effect, which every model has: "
            "leave it out."
        )
    column = None if _has_intercept(formula) else _one_factor(data, formula)
    term: Term
    if column is None:
        term = RandomSlopes(_design(data, key, _MOST_COLUMNS), name)
    elif column == data.method.name:
        term = Levels(data.method, name)
    else:
        assert data.extra is not None
        levels = data.extra[column].astype("category").cat
        factor = Factor(column, levels.codes.to_numpy(np.intp), levels.categories)
        # Methods that never meet at a level, such as those with their own observers, share none.
        cell, owners, _ = pairs(data.subject.codes, factor.codes)
        meetings = (
            summing_matrix(cell, len(owners))
            @ summing_matrix(data.method.codes, len(data.method)).T
        )
        term = Levels(factor, name, 1.0 * ((meetings.T @ meetings).toarray() > 0))
    term.name = name
    return term


def _interaction(data: Measurements, interaction: bool | str | None) -> list[Term]:
    if interaction is None:
        formulas = (formula for key, formula in data.formulas.items() if key != "error_formula")
        # Effects that are written for each method take its place.
        terms = [set(formula.variables(term)) for formula in formulas for term in formula.terms]
        interaction = "time" in data.factors and {data.method.name} not in terms
    if not interaction:
        return []
    if data.counts.max() < 2:
        raise NotEstimableError(
            "A subject-by-method interaction needs replicates, but no subject in column "
            f"{show(data.subject.name)} has two readings by one {show(data.method.name)}.",
            "Use interaction=False: the interaction is then part of the error.",
        )
    return [(EachLevel if interaction == "by_method" else Levels)(data.method, "method")]


def _errors(data: Measurements, error: str) -> tuple[ErrorModel, str]:
    if error == "ar1":
        data.check_unique("time", advice='error="ar1" needs one reading at each time.')
        positions, step = time_positions(data, "error")
        return AR1(data.subject, data.method, positions), step
    formula = data.formulas.get("error_formula")
    if error == "by_method" or (formula and _one_factor(data, formula) == data.method.name):
        return ByLevel(data.method), ""
    if formula is None or not formula.terms:
        return Pooled(), ""
    return LogLinear(_design(data, "error_formula", _MOST_ERROR_TERMS)), ""


def _check_response_unused(data: Measurements, option: str, formula: Formula) -> None:
    """Refuse a further formula that uses the response, which it is meant to explain."""
    assert data.extra is not None
    # A transformed response can also use labels or covariates, as a ratio to the weight does.
    response = [name for name in data.formula.names[data.formula.response] if name in data.extra]
    response = [name for name in response if name not in data.frame]
    used = [name for term in formula.terms for name in formula.variables(term) if name in response]
    if used:
        way = 'For an error that grows with the readings, use error="by_level" instead.'
        raise DataError(
            f"{option} {formula.text!r} uses {show(used[0])}, which is in the response, so the "
            "model would explain the readings by themselves. "
            + (way if option == "error_formula" else f"Remove it from {option}.")
        )


def _time_term(data: Measurements, signal: str | None) -> tuple[Term, str]:
    time = data.factors["time"]
    if signal is None:
        return Levels(time, "time"), ""
    positions, step = time_positions(data, "signal")
    return SerialLevels(time, "time", data.subject, positions), step


def build_structure(
    data: Measurements,
    interaction: bool | str | None,
    error: str,
    signal: str | None = None,
    cluster_interaction: bool = False,
) -> tuple[Structure, dict[str, str]]:
    """Return the structure, and in words the step of each AR(1) process, by its option."""
    for key, formula in data.formulas.items():
        option = key if isinstance(key, str) else key[0]
        if not formula.description.rhs_termlist:
            raise DataError(f"{option} {formula.text!r} has no terms: leave it out.")
        _check_response_unused(data, option, formula)
    terms, steps = [_subject_term(data)], {}
    if "time" in data.factors:
        term, steps["signal"] = _time_term(data, signal)
        terms.append(term)
    terms += _interaction(data, interaction)
    for key in (key for key in data.formulas if isinstance(key, tuple)):
        term = _component(data, key)
        if any(
            p.key.partition("[")[0] in term.names for earlier in terms for p in earlier.parameters
        ):
            raise DataError(
                f"vc_formula[{show(key[1])}] would be a second {term.names[0]}, beside that of "
                "time= or interaction=. Leave out one, or rename it."
            )
        terms.append(term)
    # Generalized pivots peel the strata off in order, so those with more levels come last.
    n_components = sum(isinstance(key, tuple) for key in data.formulas)
    if n_components > 1:
        terms[-n_components:] = sorted(
            terms[-n_components:], key=lambda term: (term.width, term.name)
        )
    residual, steps["error"] = _errors(data, error)
    cluster_by = data.method if cluster_interaction else None
    structure = Structure(data.subject, terms, residual, random_clusters(data), cluster_by)
    return structure, {option: step for option, step in steps.items() if step}
