"""The covariate patterns over which methods are compared, and their design rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from agreemod.data._columns import Factor, crossed, table_of
from agreemod.data._design import Design, triangle
from agreemod.data._errors import DataError, check_between, listing, show
from agreemod.data._formula import plain_column
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.data._types import Array


@dataclass(frozen=True)
class Profile:
    """Each method's design rows at the same covariates.

    Attributes
    ----------
    rows : ndarray, (methods, patterns, coefficients)
        ``rows[j, i] @ beta`` is method j's mean at pattern i. Terms that vary with neither the
        method nor the time are at their average.
    weights : ndarray, (patterns,)
        Each pattern's share, summing to one.
    method : str
        The name of the methods' column.
    grid : DataFrame or None
        The covariates for each method and then each pattern, if the model has further formulas.
    """

    rows: Array
    weights: Array
    notes: tuple[Note, ...] = ()
    method: str = ""
    grid: pd.DataFrame | None = None

    def columns(self, design: Design) -> Array:
        """Evaluate a further formula's design, as (methods, patterns, columns)."""
        return design.matrix_for(self.grid).reshape(*self.rows.shape[:2], -1)

    @property
    def means(self) -> Array:
        """The average design row of each method."""
        return self.weights @ self.rows

    def difference(self, first: int, second: int) -> Array:
        """Return D with ``|D @ beta|**2`` the mean squared difference between two methods."""
        return _shorten(np.sqrt(self.weights)[:, None] * (self.rows[second] - self.rows[first]))

    def spread(self) -> Array:
        """Return D with ``D.T @ D = A / (k (k - 1))``: the method term is ``|D @ beta|**2``."""
        k, _, p = self.rows.shape
        # The sum over pairs of squared differences is k times the sum of squared deviations.
        deviations = self.rows - self.rows.mean(0)
        deviations *= np.sqrt(self.weights / max(k - 1, 1))[:, None]
        return _shorten(deviations.reshape(-1, p))


def _shorten(rows: Array) -> Array:
    """Return a matrix with the same cross-products, and no more rows than columns."""
    return triangle(rows) if len(rows) > rows.shape[1] else rows


def _first_rows(codes: Array, size: int) -> Array:
    """Return a row with each code. If the codes are few, the first rows tend to hold them."""
    first = np.full(size, -1)
    for some in (codes[: 64 * size], codes):
        first[some] = np.arange(len(some))
        if first.min() >= 0:
            break
    return first


def _constant_within(column: pd.Series, factor: Factor) -> bool:
    labelled = isinstance(column.dtype, pd.CategoricalDtype)
    values = (column.cat.codes if labelled else column).to_numpy()
    return bool((values[_first_rows(factor.codes, len(factor))][factor.codes] == values).all())


def _column(data: Measurements, name: str) -> pd.Series:
    return data.frame[name] if data.extra is None or name in data.frame else data.extra[name]


def _is_categorical(data: Measurements, name: str) -> bool:
    if name in data.frame and data.design.is_categorical(name):
        return True
    codes = [code for formula in data.formulas.values() for code in formula.names]
    in_c = any(plain_column(c, through_c=True) == name != plain_column(c) for c in codes)
    return in_c or isinstance(_column(data, name).dtype, pd.CategoricalDtype)


def covariate_pattern(
    data: Measurements, at: Mapping[str, Any]
) -> tuple[Array, dict[str, Any], list[Note]]:
    """Split `at` into the rows that it selects and the values that it sets."""
    keep, values, notes = np.ones(data.nobs, bool), {}, []
    for name, value in at.items():
        if name not in data.settable:
            choices = f"They are {listing(data.settable)}." if data.settable else "It has none."
            raise DataError(f"{show(name)} is not one of the model's covariates. {choices}")
        column = _column(data, name)
        if _is_categorical(data, name):
            levels = column.astype("category").cat
            codes = levels.codes.to_numpy()
            code = Factor(name, codes, levels.categories).position(value, "level")
            keep &= codes == code
            values[name] = levels.categories[code]
            continue
        number = int(value) if isinstance(value, bool) else value
        values[name] = check_between(name, number, -np.inf, np.inf)
        if not column.min() <= values[name] <= column.max():
            finding = (
                f"{name} = {values[name]:g} is outside the observed range "
                f"({column.min():g} to {column.max():g}), so the result is an extrapolation."
            )
            notes.append(Note("extrapolation", finding, caution=True))
    if not keep.any():
        finding = "No subject has this combination of levels; it is an extrapolation."
        notes.append(Note("extrapolation", finding, caution=True))
        keep[:] = True
    return keep, values, notes


def _row_weights(subject: Array, keep: Array) -> Array:
    """Give each subject the same weight, shared among its kept rows."""
    if keep.all():
        counts = np.bincount(subject)
        return (1 / (counts * len(counts))).take(subject)
    weights = keep / np.maximum(np.bincount(subject, keep), 1)[subject]
    return weights / weights.sum()


def _distinct(columns: Mapping[str, pd.Series], weights: Array) -> tuple[dict[str, Any], Array]:
    """List the distinct rows of some columns, and their total weights."""
    if not columns:
        return {}, np.ones(1)
    codes = reduce(crossed, (pd.factorize(column.array)[0] for column in columns.values()))
    totals = np.bincount(codes, weights)
    used = totals > 0
    rows = _first_rows(codes, len(totals))[used]
    return {name: column.array.take(rows) for name, column in columns.items()}, totals[used]


def _over_times(
    data: Measurements,
    columns: Mapping[str, pd.Series],
    keep: Array,
    time: Factor,
    time_weights: Array,
) -> tuple[dict[str, Any], Array]:
    """List the patterns of subjects and times, with the times weighted as asked."""
    by_time = {name: column for name, column in columns.items() if _constant_within(column, time)}
    rest = {name: column for name, column in columns.items() if name not in by_time}
    if all(_constant_within(column, data.subject) for column in rest.values()):
        # Every subject counts at every time, whichever visits it missed.
        subjects, subject_shares = _distinct(rest, _row_weights(data.subject.codes, keep))
        at_times = _first_rows(time.codes, len(time))
        by_time = {name: column.take(at_times) for name, column in by_time.items()}
        times, time_shares = _distinct(by_time, time_weights)
        i, j = np.divmod(np.arange(len(subject_shares) * len(time_shares)), len(time_shares))
        patterns = {name: values.take(i) for name, values in subjects.items()}
        patterns |= {name: values.take(j) for name, values in times.items()}
        return patterns, subject_shares[i] * time_shares[j]
    weights = _row_weights(pd.factorize(data.subject.codes * len(time) + time.codes)[0], keep)
    totals = np.bincount(time.codes, weights)
    return _distinct(columns, weights * (time_weights / np.where(totals, totals, 1))[time.codes])


def build_profile(
    data: Measurements,
    at: Mapping[str, Any] | None = None,
    time: Factor | None = None,
    time_weights: Array | None = None,
) -> Profile:
    """Average the design over the observed subjects, and over times.

    In `at`, a categorical covariate restricts the average to the rows at that level, and a
    numeric one is set to the value for everyone.
    """
    design, method = data.design, data.method
    keep, values, notes = covariate_pattern(data, at or {})
    varying = {method.name, *values}
    if time is not None:
        varying |= {name for name in data.covariates if _constant_within(data.frame[name], time)}
    weights = _row_weights(data.subject.codes, keep)
    further = [] if data.extra is None else data.extra.columns.tolist()
    if design.companions(varying) == [method.name] and not further:
        # The usual case: each method's rows can be read off the design.
        where = design.positions(varying)
        rows = np.tile(weights @ design.matrix, (len(method), 1))
        rows[:, where] = design.matrix[np.ix_(_first_rows(method.codes, len(method)), where)]
        return Profile(rows[:, None], np.ones(1), tuple(notes), method.name)
    if any(plain_column(code, through_c=True) is None for code in data.formula.names):
        design.check_rowwise(varying, np.array([0, data.nobs - 1, data.nobs // 3, 0, 0]))
    used = dict.fromkeys([*design.companions(varying), *further])
    observed = {name: _column(data, name) for name in used if name not in (method.name, *values)}
    if time is None:
        patterns, shares = _distinct(observed, weights)
    else:
        time_weights = np.ones(len(time)) if time_weights is None else time_weights
        patterns, shares = _over_times(data, observed, keep, time, time_weights)
    k, m = len(method), len(shares)
    repeated = np.tile(np.arange(m), k)
    columns = {name: column.take(repeated) for name, column in patterns.items()}
    for name, value in values.items():
        columns[name] = pd.Series([value] * (k * m), dtype=_column(data, name).dtype).array
    columns[method.name] = pd.Categorical.from_codes(np.repeat(np.arange(k), m), method.labels)
    grid = table_of(columns, k * m)
    where, varying_columns = design.rows(varying, grid)
    # There can be as many patterns as readings, so each column is stored whole, as in the design.
    rows = np.repeat((weights @ design.matrix)[:, None], k * m, axis=1).T
    rows[:, where] = varying_columns
    extra = grid if further else None
    return Profile(rows.reshape(k, m, -1), shares / shares.sum(), tuple(notes), method.name, extra)
