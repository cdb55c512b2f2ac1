"""One quantity of one fit, as a row of any table of fits, and the frame of such rows."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from agreemod.base._fit import AnyFit, Fit
from agreemod.data._errors import DataError, check_choice
from agreemod.data._notes import Note, merged
from agreemod.inference._intervals import sidedness
from agreemod.inference._outcomes import Bound, HypothesisTest
from agreemod.inference._parameters import Parameter
from agreemod.inference._resampling import MonteCarlo, in_order
from agreemod.report._format import confidence, p_value, percent

_T = TypeVar("_T")

FIGURES = ["estimate", "se", "lower", "upper"]
ROBUST = ["robust_lower", "robust_upper"]
P_VALUE = Parameter("pvalue", "p", 0.0, 1.0)
# What a user's function gives may be in any units.
_UNNAMED = Parameter("", "Estimate", units=1)

# A key of `params`, or a function of a fit.
Quantity = str | Callable[[Any], Any]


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
    others : mapping
        Further columns of the row.
    text : str
        What to print instead of figures, such as a p-value or a verdict.
    of : results, optional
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
    of: AnyFit | None = None

    @property
    def label(self) -> str:
        """The name of what is estimated."""
        return "" if self.parameter is None else self.parameter.label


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

    def rows(self, fit: AnyFit, keys: Sequence[str] = ()) -> list[Row]:
        """Report some of a fit's `params`, by default its headline."""
        frame, rows = fit.to_frame(self.alpha, self.inference, **self.options), []
        for key in keys or [fit._headline]:
            check_choice("key", key, fit._estimand.keys)
            robust, wider = fit._wider(frame, [key], self.alpha, self.inference, self.options)
            estimate, se, lower, upper = frame.to_numpy()[fit._estimand.position(key)].tolist()
            parameter = replace(fit._parameter(key), label=fit._label(key))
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
                    None if robust is None else tuple(robust.loc[key]),
                    self.level,
                    frame.attrs["inference"],
                    fit.n_groups,
                    merged(frame.attrs["notes"], wider, fit.notes),
                    f"{parameter.label} is undefined for these data." * bool(np.isnan(estimate)),
                    of=fit,
                )
            )
        return rows

    def report(self, fit: AnyFit, wanted: Sequence[Quantity]) -> list[Row]:
        """Report keys and functions of a fit, in order.

        A function can give another result, such as the fit at a pattern. The keys that follow it
        are then that result's.
        """
        rows, current = list[Row](), fit
        for what, following in zip(wanted, [*wanted[1:], None], strict=False):
            if not callable(what):
                rows += self.rows(current, [what])
            elif isinstance(found := what(fit), Fit):
                current = found
                rows += [] if isinstance(following, str) else self.rows(found, [found._described()])
            else:
                for row in _derived(found):
                    n = getattr(found, "n_groups", None)
                    n = n if isinstance(n, int) else fit.n_groups
                    rows.append(
                        replace(row, n_groups=n, notes=merged(row.notes, fit.notes), of=fit)
                    )
        return rows if wanted else self.rows(fit)


def _derived(found: Any) -> list[Row]:
    """Report what the user's function of a fit gave."""
    if isinstance(found, Bound):
        return [bound_row(found)]
    if isinstance(found, bool | np.bool_ | str):
        return [Row(_UNNAMED, text=found if isinstance(found, str) else "Yes" if found else "No")]
    if isinstance(found, Real):
        value = float(found)
        return [Row(_UNNAMED, value, reason="It is undefined." * bool(np.isnan(value)))]
    if isinstance(found, list | tuple) and found:
        return [row for part in found for row in _derived(part)]
    about = getattr(found, "attrs", None) or {}
    notes = about.get("notes", getattr(found, "notes", ()))
    notes = [n for own in notes.values() for n in own] if isinstance(notes, Mapping) else notes
    inference = about.get("inference", getattr(found, "inference", ""))
    if all(hasattr(found, name) for name in ("estimate", "lower", "upper")):
        level = about.get("level", getattr(found, "_level", ""))
        columns = (np.atleast_1d(getattr(found, name, np.nan)) for name in [*FIGURES, *ROBUST])
        return [
            Row(
                _UNNAMED, a, b, c, d, None if np.isnan(e) else (e, f), level, inference, None, notes
            )
            for a, b, c, d, e, f in np.array(np.broadcast_arrays(*columns), float).T.tolist()
        ]
    if isinstance(found, HypothesisTest):
        text = p_value(found.pvalue)
        return [Row(P_VALUE, found.pvalue, inference=inference, notes=notes, text=text)]
    raise DataError(
        "A function of a fit must give a number, a bound, a test, or an estimate with its lower "
        f"and upper limits, not a {type(found).__name__}."
    )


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
    tasks: Iterable[Callable[[], _T]], run: MonteCarlo, unit: str, *, some: bool = False
) -> list[_T | DataError]:
    """Run every task. One that its data defeat gives its error, and the rest go on.

    With `some`, the failure of them all is taken for a fault of the request, and raised.
    """
    found = in_order([(partial(_attempt, task), 1) for task in tasks], run, unit)
    errors = [own for own in found if isinstance(own, DataError)]
    if some and errors and len(errors) == len(found):
        raise errors[0]
    return found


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
        notes={label: list(row.notes) for label, row in zip(index, rows, strict=True)},
    )
    return table


Extra = Callable[[Any], Mapping[str, Bound]]


def _headline(
    make: Callable[[], AnyFit], request: Request, extra: Extra | None
) -> tuple[Row, dict[str, str], list[str]]:
    """Report a fit's headline, its other figures, their labels, and the keys of mere details."""
    fit = make()
    (row,) = request.rows(fit)
    others, notes = fit._params.to_dict(), list(row.notes)
    labels = {key: fit._label(key) for key in others}
    details = [key for key in others if key not in fit._leading()]
    for key, found in (extra(fit) if extra else {}).items():
        robust = np.nan if found.robust_bound is None else found.robust_bound
        others |= {key: found.estimate, f"{key}_bound": found.bound, f"{key}_robust_bound": robust}
        labels |= {key: found.name, f"{key}_bound": bound_row(found).level}
        notes += found.notes
    return replace(row, others=others, notes=merged(notes), of=None), labels, details


def lazy_table(
    fits: Iterable[Callable[[], AnyFit]],
    index: pd.Index,
    request: Request,
    extra: Extra | None = None,
) -> pd.DataFrame:
    """Make and tabulate fits one at a time; each bound that `extra` finds gets its columns."""
    run = MonteCarlo(progress=request.options.get("progress"))
    own = request.quiet() if len(index) > 1 else request
    found = attempts((partial(_headline, make, own, extra) for make in fits), run, "fit", some=True)
    done = [result for result in found if not isinstance(result, DataError)]
    rows = [Row(reason=str(r)) if isinstance(r, DataError) else r[0] for r in found]
    table = row_frame(rows, index)
    for key in [key for key in table if key.endswith("_robust_bound")]:
        if table[key].isna().all():
            del table[key]
    table.attrs["labels"] |= done[0][1]
    table.attrs["details"] = [key for key in done[0][2] if key in table]
    return table


def headline_table(
    fits: Iterable[AnyFit],
    index: pd.Index,
    alpha: float,
    inference: str | None,
    options: Mapping[str, Any],
) -> pd.DataFrame:
    """Tabulate several fits: the headline with its interval, then what all of them estimate."""
    made = [partial(lambda fit: fit, fit) for fit in fits]
    return lazy_table(made, index, Request(alpha, inference, options))
