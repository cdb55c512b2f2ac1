"""Each subject's effect on an index: the estimate without it, as a table and as a plot."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from agreemod.base._analysis import Analysis
from agreemod.base._chosen_index import ChosenIndex, IndexChoice, Quantity
from agreemod.data._errors import DataError
from agreemod.report._axes import (
    COLOURS,
    INK,
    LINES,
    axis_label,
    get_axes,
    is_annotated,
    literal,
    scatter,
    small_font,
    write_above,
)
from agreemod.report._format import as_label, number, spoken

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A one-step estimate can understate a large change, so the model is refitted without any unit whose
# change exceeds this share of the threshold.
_REFITTED_FROM = 0.6
_MOST_LABELLED = 6


def flag_threshold(n_units: int) -> float:
    """Return the change, in standard errors, beyond which a unit is flagged.

    A typical unit moves an estimate by 1 / √n standard errors, and a flagged one by five times
    that. Less than a quarter of a standard error matters to no conclusion. The ceiling is for
    small studies, where a wild reading inflates the standard error as much as it moves the
    estimate.
    """
    return float(np.clip(5 / np.sqrt(n_units), 0.25, 0.7))


def _standard_error(index: ChosenIndex, left_out: pd.Series) -> float:
    """Return the model's standard error, or else the spread of the estimates without each unit."""
    try:
        if 0 < index.se < np.inf:
            return index.se
    except DataError:
        pass
    return float(np.sqrt((left_out.count() - 1) * left_out.var(ddof=0)))


def _tabulate(index: ChosenIndex) -> pd.DataFrame:
    without = index.left_out(bounded=True).copy()
    se, threshold = _standard_error(index, without), flag_threshold(len(without))
    # A change that is only rounding error is no change, even beside a standard error of zero.
    se = max(np.nan_to_num(se), 1e-9 * abs(index.estimate), np.finfo(float).tiny ** 0.5)
    is_small = abs(without - index.estimate) < _REFITTED_FROM * threshold * se
    # A unit that moves the variances far can move their ratio in a way that one step misses.
    is_small &= index.largest_changes() < threshold
    refit = (without.isna() if index.is_refitted else ~is_small).to_numpy()
    refits = index.refitted(without.index[refit])
    without[refit] = [np.nan if isinstance(value, DataError) else value for value in refits]
    change = without - index.estimate
    table = pd.DataFrame(
        {
            "estimate": without,
            "change": change,
            "change_in_se": change / se,
            "flagged": ~(abs(change) <= threshold * se),
            "refitted": refit | index.is_refitted,
        }
    )
    if without.isna().any():
        undefined = f"Without it, the {index.name} is undefined."
        table["reason"] = np.where(without.isna(), undefined, "")
        for label, value in zip(without.index[refit], refits, strict=True):
            if isinstance(value, DataError):
                table.loc[label, "reason"] = f"Without it: {value}"
    table.attrs.update(
        index=index.parameter.label, estimate=index.estimate, se=float(se), threshold=threshold
    )
    return table


def influence(fit: Analysis, choice: IndexChoice) -> pd.DataFrame:
    """Tabulate an index without each unit; see `AgreementResults.influence`."""
    return _tabulate(choice.of(fit).require_estimate())


def _name_flagged(ax: "Axes", table: pd.DataFrame) -> None:
    """Label the units with the largest changes, turning the labels of near neighbours apart."""
    y, change = table["estimate"].to_numpy(), table["change"].to_numpy()
    rows = np.argsort(-abs(change))[:_MOST_LABELLED]
    rows = rows[table["flagged"].to_numpy()[rows] & np.isfinite(y[rows])]
    height = table["estimate"].max() - table["estimate"].min()
    for row in rows:
        is_near = (abs(rows - row) < 0.12 * len(y)) & (abs(y[rows] - y[row]) < 0.06 * height)
        side = int(np.sign(row - rows[is_near].mean())) if height else 0
        is_above = change[row] > 0
        ax.annotate(
            literal(as_label(table.index[row])),
            (row + 1, y[row]),
            (0, 4 if is_above else -4),
            textcoords="offset points",
            ha={-1: "right", 0: "center", 1: "left"}[side],
            va="bottom" if is_above else "top",
            fontsize=small_font(ax),
        )


def influence_plot(
    fit: Analysis,
    ax: "Axes | None" = None,
    *,
    key: Quantity | None = None,
    pair: Sequence[Any] | None = None,
    p: float | None = None,
    delta: float | None = None,
    level: float | None = None,
) -> "Axes":
    """Plot an index without each unit, and name the flagged ones."""
    index = IndexChoice(key, pair, p, delta, level).of(fit).require_estimate()
    table, ax, unit = _tabulate(index), get_axes(ax), index.source.unit
    x, y = np.arange(1, len(table) + 1), table["estimate"].to_numpy()
    flagged = table["flagged"].to_numpy()
    ax.axhline(index.estimate, color=INK, linewidth=0.8)
    for sign in (-1, 1):
        limit = index.estimate + sign * table.attrs["threshold"] * table.attrs["se"]
        ax.axhline(limit, color=INK, linewidth=0.6, linestyle=LINES[2])
    ax.vlines(x[flagged], index.estimate, y[flagged], color=COLOURS[1], linewidth=0.6)
    scatter(ax, x[~flagged], y[~flagged], 0, len(x))
    scatter(ax, x[flagged], y[flagged], 1)
    if is_annotated():
        _name_flagged(ax, table)
    write_above(ax, f"With every {unit}: {number(index.estimate)}")
    ax.margins(y=0.12)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    failed = int(np.isnan(y).sum())
    order = f"in order of {spoken(table.index.name)}"
    aside = f"no estimate without {failed:,}" if failed else ""
    ylabel = f"{index.parameter.label} without it"
    ax.set(
        xlabel=axis_label(f"{unit.capitalize()} left out", order, aside, units=0),
        ylabel=axis_label(ylabel, units=index.parameter.units),
    )
    return ax
