"""One quantity of one fit as a row: its printed cell, and frames of such rows."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from statistics import median
from typing import Any, NamedTuple, Protocol, TypeVar, runtime_checkable

import numpy as np
import pandas as pd

from agreemod.base._analysis import Analysis, Results, analysis_of, is_results
from agreemod.base._chosen_index import LIMITS_KEYS, Quantity
from agreemod.base._observed import COUNTED_KEYS, compared_methods, observed_estimates
from agreemod.base._row_notes import notes_by_row
from agreemod.data._errors import DataError, NotEstimableError, check_choice
from agreemod.data._notes import Note, details_of, merged
from agreemod.inference._intervals import sidedness
from agreemod.inference._outcomes import Bound, HypothesisTest
from agreemod.inference._parameters import Parameter
from agreemod.inference._resampling import MonteCarlo, in_order
from agreemod.report._format import (
    UNDEFINED,
    as_label,
    confidence,
    fixed,
    number,
    p_value,
    percent,
    series,
    suited_digits,
)

_T = TypeVar("_T")

FIGURES = ["estimate", "se", "lower", "upper"]
ROBUST = ["robust_lower", "robust_upper"]
P_VALUE = Parameter("pvalue", "p", 0.0, 1.0)
# What a user's function gives may be in any units.
_UNNAMED = Parameter("", "Estimate", units=1)


@dataclass(frozen=True)
class Row:
    """An estimate with its interval, or the reason why there is none.

    Attributes
    ----------
    lower, upper : float
        The limits. A one-sided bound has NaN at its other end.
    robust : pair of float, optional
        The robust limits, where they are materially wider.
    level, inference : str
        What the limits are ("95% CI"), and how they were found.
    reason, cause : str
        Why there is no estimate; and the same without advice in code, if `reason` has any.
    others : mapping
        Further columns of the row.
    text : str
        What to print instead of figures, such as a p-value or a verdict.
    fit : results, optional
        The fit that it comes from.
    """

    parameter: Parameter | None = None
    estimate: float = np.nan
    se: float = np.nan
    lower: float = np.nan
    upper: float = np.nan
    robust: tuple[float, float] | None = None
    level: str = ""
    inference: str = ""
    n_groups: int | None = None
    notes: Sequence[Note] = ()
    reason: str = ""
    others: Mapping[str, float] = field(default_factory=dict)
    text: str = ""
    fit: Results | None = None
    cause: str = ""

    @classmethod
    def failed(cls, error: DataError, parameter: Parameter | None = None) -> "Row":
        """Return the row of a quantity that could not be estimated."""
        cause = error.finding if isinstance(error, NotEstimableError) else ""
        return cls(parameter, reason=str(error), cause=cause)

    @property
    def label(self) -> str:
        """The name of what is estimated."""
        return "" if self.parameter is None else self.parameter.label

    @property
    def is_bound(self) -> bool:
        """Whether it has a one-sided bound, and not an interval."""
        return self.level.endswith("bound")


@dataclass(frozen=True)
class Request:
    """The interval that the user asked for, in the arguments of ``to_frame``."""

    alpha: float = 0.05
    inference: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def side(self) -> str:
        """The alternative: "two-sided", "larger" or "smaller"."""
        return sidedness(self.options.get("alternative", "two-sided"))

    @property
    def level(self) -> str:
        """The interval's name, such as "95% CI"."""
        return confidence(self.alpha, self.side != "two-sided")

    def quiet(self) -> "Request":
        """Return the same request for one of many fits, which has no progress bar of its own."""
        return replace(self, options={**self.options, "progress": False})

    def rows(self, fit: Results, keys: Sequence[str] = ()) -> list[Row]:
        """Report keys of a fit's `params` or of its ``limits()``, by default its headline."""
        analysis = analysis_of(fit)
        estimates, rows = analysis.estimates, []
        frame = estimates.to_frame(self.alpha, self.inference, **self.options)
        for key in keys or [analysis.wording.headline]:
            if key in COUNTED_KEYS and key not in estimates.estimand.keys:
                rows.append(self._counted_row(analysis, key))
                continue
            if key in LIMITS_KEYS and key not in estimates.estimand.keys and hasattr(fit, "limits"):
                rows += self.rows(fit.limits(), [key])
                continue
            check_choice("key", key, estimates.estimand.keys)
            robust, wider = estimates.robust_if_wider(
                frame, [key], self.alpha, self.inference, self.options
            )
            estimate, se, lower, upper = frame.to_numpy()[estimates.estimand.position(key)].tolist()
            parameter = estimates.parameter(key)
            if parameter.assumed:
                text = f"{estimate:g} (assumed)"
                rows.append(Row(parameter, estimate, se, lower, upper, text=text))
                continue
            rows.append(
                Row(
                    parameter,
                    estimate,
                    se,
                    lower,
                    upper,
                    None if robust is None else (robust["lower"][key], robust["upper"][key]),
                    self.level,
                    frame.attrs["inference"],
                    fit.n_groups,
                    merged(frame.attrs["notes"], wider, fit.notes),
                    f"{parameter.label} is undefined for these data." if np.isnan(estimate) else "",
                    fit=fit,
                )
            )
        return rows

    def _counted_row(self, analysis: Analysis, key: str) -> Row:
        """Report a row of ``observed()``, which owes nothing to the model or its covariates."""
        implied = analysis.implied()
        estimates, notes = observed_estimates(implied, compared_methods(implied, None))
        frame = estimates.to_frame(self.alpha, alternative=self.side)
        estimate, se, lower, upper = frame.to_numpy()[estimates.estimand.position(key)].tolist()
        reasons = [note.finding for note in notes if note.code == "undefined"]
        return Row(
            estimates.parameter(key),
            estimate,
            se,
            lower,
            upper,
            level=self.level,
            inference=frame.attrs["inference"],
            n_groups=analysis.results.n_groups,
            notes=[note for note in notes if note.code != "undefined"],
            reason=" ".join(reasons) if np.isnan(estimate) else "",
        )

    def report(self, fit: Results, quantities: Sequence[Quantity]) -> list[Row]:
        """Report keys and functions of a fit, in order.

        A function can give another result, such as the fit at a pattern. The keys that follow it
        are then that result's.
        """
        rows, current = list[Row](), fit
        for quantity, following in zip(quantities, [*quantities[1:], None], strict=False):
            if not callable(quantity):
                rows += self.rows(current, [quantity])
            elif is_results(output := quantity(fit)):
                current = output
                rows += (
                    []
                    if isinstance(following, str)
                    else self.rows(output, [analysis_of(output).described])
                )
            elif (getattr(output, "attrs", None) or {}).get("counted"):
                for row in _derived(output):
                    notes = [note for note in row.notes if note.code != "contradicts_data"]
                    rows.append(replace(row, n_groups=fit.n_groups, notes=notes))
            else:
                for row in _derived(output):
                    n = getattr(output, "n_groups", None)
                    n = n if isinstance(n, int) else fit.n_groups
                    rows.append(
                        replace(row, n_groups=n, notes=merged(row.notes, fit.notes), fit=fit)
                    )
        return rows if quantities else self.rows(fit)


@runtime_checkable
class NamesItsLevel(Protocol):
    """An estimate with limits, such as a difference or a ratio, that can head a table's column."""

    @property
    def _level(self) -> str:
        """The name of the limits, such as "90% CI"."""


def _derived(output: Any) -> list[Row]:
    """Report what the user's function of a fit gave."""
    if isinstance(output, Bound):
        return [bound_row(output)]
    if isinstance(output, bool | np.bool_ | str):
        return [
            Row(_UNNAMED, text=output if isinstance(output, str) else "Yes" if output else "No")
        ]
    if isinstance(output, Real):
        value = float(output)
        return [Row(_UNNAMED, value, reason="It is undefined." if np.isnan(value) else "")]
    if isinstance(output, list | tuple) and output:
        return [row for part in output for row in _derived(part)]
    attrs = getattr(output, "attrs", None) or {}
    notes = attrs.get("notes", getattr(output, "notes", ()))
    if isinstance(notes, Mapping):
        notes = [note for row_notes in notes.values() for note in row_notes]
    inference = attrs.get("inference", getattr(output, "inference", ""))
    if all(hasattr(output, name) for name in ("estimate", "lower", "upper")):
        level = output._level if isinstance(output, NamesItsLevel) else attrs.get("level", "")
        columns = (np.atleast_1d(getattr(output, name, np.nan)) for name in [*FIGURES, *ROBUST])
        rows = []
        for figures in np.array(np.broadcast_arrays(*columns), float).T.tolist():
            estimate, se, lower, upper, robust_lower, robust_upper = figures
            robust = None if np.isnan(robust_lower) else (robust_lower, robust_upper)
            rows.append(
                Row(_UNNAMED, estimate, se, lower, upper, robust, level, inference, notes=notes)
            )
        if "definition" in attrs:
            return _at_levels(rows, output.index, attrs)
        return rows
    if isinstance(output, HypothesisTest):
        text = p_value(output.pvalue)
        return [Row(P_VALUE, output.pvalue, inference=inference, notes=notes, text=text)]
    raise DataError(
        "A function of a fit must give a number, a bound, a test, or an estimate with its lower "
        f"and upper limits, not a {type(output).__name__}."
    )


def bias_table_attrs(name: str, level_name: str, definition: str, alpha: float) -> dict[str, Any]:
    """Return the ``attrs`` from which `table` heads and explains the frame of a ``bias_at``.

    `name` heads the estimates, `level_name` heads the levels, and `definition` is a sentence.
    """
    return {
        "title": f"{name} at decision levels",
        "definition": definition,
        "level": confidence(alpha),
        "labels": {"estimate": name, "level": level_name},
    }


def _at_levels(rows: Sequence[Row], levels: pd.Index, attrs: Mapping[str, Any]) -> list[Row]:
    """Name the rows of a ``bias_at`` by their levels, and keep each note on its own level."""
    where = f"{attrs['labels']['level']}: {series(map(as_label, levels))}."
    definition = Note("definition", f"{attrs['definition']} {where}", caution=True)
    return [
        replace(
            row,
            parameter=replace(_UNNAMED, label=f"At {as_label(level)}"),
            notes=[definition, *(n for n in row.notes if level in (details_of(n).rows or [level]))],
        )
        for row, level in zip(rows, levels, strict=True)
    ]


def bound_row(bound: Bound) -> Row:
    """Report an upper bound on a deviation, or a lower bound on a probability."""
    upper = bound.side == "upper"

    def ends(value: float) -> tuple[float, float]:
        return (np.nan, value) if upper else (value, np.nan)

    low, high = ends(bound.bound)
    return Row(
        Parameter.positive(bound.name, bound.name, 1)
        if upper
        else Parameter(bound.name, bound.name, 0.0, 1.0),
        bound.estimate,
        lower=low,
        upper=high,
        robust=None if bound.robust_bound is None else ends(bound.robust_bound),
        level=f"{percent(1 - bound.alpha)} {bound.side} bound",
        inference=bound.inference,
        notes=bound.notes,
    )


def _attempt(task: Callable[[], _T]) -> _T | DataError:
    try:
        return task()
    except DataError as error:
        return error.with_traceback(None)
    except np.linalg.LinAlgError as error:
        return DataError(f"The equations of the fit have no solution for these data ({error}).")


def attempts(
    tasks: Iterable[Callable[[], _T]], run: MonteCarlo, unit: str, *, require_one: bool = False
) -> list[_T | DataError]:
    """Run every task. One that fails on its data gives its error, and the rest go on.

    With `require_one`, the first error is raised if all fail, since the request is then at fault.
    """
    results = in_order([(partial(_attempt, task), 1) for task in tasks], run, unit)
    errors = [result for result in results if isinstance(result, DataError)]
    if require_one and errors and len(errors) == len(results):
        raise errors[0]
    return results


def causes_of(rows: Iterable[Row]) -> dict[str, dict[str, str]]:
    """Return the ``attrs`` from which a table of a frame gets each reason without its advice."""
    causes = {row.reason: row.cause for row in rows if row.cause}
    return {"causes": causes} if causes else {}


def row_frame(rows: Sequence[Row], index: pd.Index) -> pd.DataFrame:
    """Tabulate rows. The robust limits and ``reason`` are there only if some row has them."""
    figures = [(row.estimate, row.se, row.lower, row.upper) for row in rows]
    columns: dict[str, Any] = dict(zip(FIGURES, np.array(figures, float).T, strict=True))
    if any(row.robust for row in rows):
        limits = np.array([row.robust or (np.nan, np.nan) for row in rows], float)
        columns |= dict(zip(ROBUST, limits.T, strict=True))
    columns["n_groups"] = [np.nan if row.n_groups is None else row.n_groups for row in rows]
    fitted = [row for row in rows if row.parameter is not None]
    for key in fitted[0].others if fitted else ():
        if all(key in row.others for row in fitted):
            columns[key] = [row.others.get(key, np.nan) for row in rows]
    if any(row.reason for row in rows):
        columns["reason"] = [row.reason for row in rows]
    table = pd.DataFrame(columns, index)
    labels = {row.parameter.label for row in fitted if row.parameter}
    table.attrs.update(
        inference="; ".join(dict.fromkeys(row.inference for row in fitted)),
        level=fitted[0].level if fitted else "",
        units=max((row.parameter.units for row in fitted if row.parameter), default=1),
        labels={"estimate": labels.pop()} if len(labels) == 1 else {},
        notes=notes_by_row(dict(zip(index, (list(row.notes) for row in rows), strict=True))),
        **causes_of(rows),
    )
    return table


# A function of a fit that gives further bounds to tabulate, by the keys of their columns. For
# simultaneous bounds it is also given their alpha.
Extra = Callable[..., Mapping[str, Bound]]


class _FitReport(NamedTuple):
    """A fit's headline with its other figures, their labels, and the keys of the minor ones."""

    row: Row
    labels: dict[str, str]
    details: list[str]


def _report_fit(make: Callable[[], Results], request: Request, extra: Extra | None) -> _FitReport:
    fit = make()
    analysis = analysis_of(fit)
    (row,) = request.rows(fit)
    estimand, notes = analysis.estimates.estimand, list(row.notes)
    others = dict(zip(estimand.keys, estimand.estimate.tolist(), strict=True))
    labels = {key: analysis.label(key) for key in others}
    details = [key for key in others if key not in analysis.leading]
    for key, bound in (extra(fit) if extra else {}).items():
        robust = np.nan if bound.robust_bound is None else bound.robust_bound
        others |= {key: bound.estimate, f"{key}_bound": bound.bound, f"{key}_robust_bound": robust}
        labels |= {key: bound.name, f"{key}_bound": bound_row(bound).level}
        notes += bound.notes
    return _FitReport(replace(row, others=others, notes=merged(notes), fit=None), labels, details)


def lazy_table(
    fits: Iterable[Callable[[], Results]],
    index: pd.Index,
    request: Request,
    extra: Extra | None = None,
) -> pd.DataFrame:
    """Make and tabulate fits one at a time; each bound from `extra` gets its columns."""
    run = MonteCarlo(progress=request.options.get("progress"))
    each_request = request.quiet() if len(index) > 1 else request
    reports = attempts(
        (partial(_report_fit, make, each_request, extra) for make in fits),
        run,
        "fit",
        require_one=True,
    )
    fitted = [result for result in reports if not isinstance(result, DataError)]
    rows = [
        Row.failed(report) if isinstance(report, DataError) else report.row for report in reports
    ]
    table = row_frame(rows, index)
    for key in [key for key in table.columns if key.endswith("_robust_bound")]:
        if table[key].isna().all():
            del table[key]
    table.attrs["labels"] |= fitted[0].labels
    table.attrs["details"] = [key for key in fitted[0].details if key in table]
    return table


def _width(row: Row) -> float:
    """Return the width of an interval; for a bound, twice its distance from the estimate."""
    distances = [abs(end - row.estimate) for end in (row.lower, row.upper) if math.isfinite(end)]
    return 2 * sum(distances) / len(distances) if distances else math.nan


def _is_share(row: Row) -> bool:
    """Tell whether a figure is a correlation or the like, which must not be rounded to 1."""
    if row.parameter is not None and row.parameter.key:
        return row.parameter.high == 1
    return not any(abs(value) > 1 for value in (row.estimate, row.lower, row.upper))


def decimals(rows: Iterable[Row], slack: float = 1.0) -> int:
    """Choose the decimals for figures of one kind: two significant digits of their intervals.

    With a `slack` of 2, an interval may span as few as five of its last digit.
    """
    estimated = [row for row in rows if row.parameter is not None and math.isfinite(row.estimate)]
    if all(row.parameter and row.parameter.key and _is_share(row) for row in estimated):
        return 3
    widths = [width for width in map(_width, estimated) if width > 0]
    # Without intervals, three significant digits.
    widths = widths or [abs(row.estimate) / 10 for row in estimated if row.estimate] or [0.05]
    digits = suited_digits(slack * median(widths))
    if all(map(_is_share, estimated)):
        return max(digits, 3)
    unitless = all(row.parameter and row.parameter.units == 0 for row in estimated)
    return min(digits + 1, 3) if unitless else digits


def cell(row: Row, digits: int, *, strict_digits: bool = True) -> str:
    """Write "0.87 (0.85 to 0.89)" or "21.6 (22.5)", then any robust limits in square brackets.

    Without `strict_digits`, any small figure gets two significant digits, as a correlation does.
    """
    if row.text or math.isnan(row.estimate):
        return row.text or UNDEFINED
    is_index = row.parameter and row.parameter.key and _is_share(row)
    write = fixed if strict_digits and not is_index else number
    if row.lower < row.upper and not math.isclose(row.lower, row.upper, rel_tol=1e-9):
        while write(row.lower, digits) == write(row.upper, digits):
            digits += 1

    def span(ends: Sequence[float], brackets: str) -> str:
        if np.isnan(ends).all():
            return ""
        # An interval that lacks a limit says so, or it would be read as a one-sided bound.
        shown = (end for end in ends if not (row.is_bound and math.isnan(end)))
        return f" {brackets[0]}{' to '.join(write(end, digits) for end in shown)}{brackets[1]}"

    usual, robust = span((row.lower, row.upper), "()"), span(row.robust or (), "[]")
    return write(row.estimate, digits) + usual + robust
