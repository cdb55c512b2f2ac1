"""Any index of a fitted CCC along a column, with pointwise and simultaneous bands."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from typing_extensions import override

from agreemod.base._analysis import Analysis, analysis_of
from agreemod.base._habits import check_options
from agreemod.base._plots import draw
from agreemod.base._rows import Request, Row, bound_row, row_frame
from agreemod.concordance.ccc._estimator import CCCEstimator
from agreemod.data._columns import is_number
from agreemod.data._errors import DataError, check_choice, listing, show
from agreemod.data._notes import Note, about, merged
from agreemod.data._types import Array
from agreemod.inference._differences import LIMITS_PARAMETERS, CPEstimand, TDIEstimand, pair_codes
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._simultaneous import pointwise_level
from agreemod.report._axes import COLOURS, LINES, axis_label, get_axes, legend_above, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_LIMITS = [parameter.key for parameter in LIMITS_PARAMETERS]
MOST_POINTS, _DEFAULT_POINTS = 500, 50
_DRAWS = ("n_resamples", "rng", "n_jobs", "progress")
# Notes that hold or fail point by point, and that one note sums up for the curve.
_LOCAL = ("robust_wider", "zero_method_variance", "extrapolation")
_WIDER = Note(
    "robust_wider",
    "The robust interval is materially wider at some points, because some subjects influence "
    "the estimate more than the usual interval's assumptions allow.",
    'It is in robust_lower and robust_upper. Report the robust curve: inference="robust".',
    caution=True,
)
_SHARED = Note(
    "shared_variances",
    "Each point is the whole sample's model evaluated there, not a separate fit: the variance "
    "between subjects, like any other that the model holds constant, is shared.",
    "re_formula= and error_formula= let variances change along the curve.",
    caution=True,
)


@dataclass(frozen=True)
class CurveIndex:
    """The index that a curve shows, with the arguments that only some indices take."""

    key: str
    pair: Any
    p: float | None
    delta: float | None

    def check(self, ccc: Analysis) -> None:
        """Refuse an unknown index, and arguments that it would ignore."""
        check_choice("key", self.key, [*ccc.estimates.estimand.keys, *_LIMITS, "tdi", "cp"])
        takers = {"pair": [*_LIMITS, "tdi", "cp"], "p": ["tdi"], "delta": ["cp"]}
        for name, keys in takers.items():
            if getattr(self, name) is not None and self.key not in keys:
                raise DataError(
                    f"{name}= applies to key={listing(keys, last='or')}, not to {show(self.key)}."
                )
        if self.key == "cp" and self.delta is None:
            raise DataError('key="cp" needs delta=, the margin.')

    @property
    def is_bound(self) -> bool:
        """Whether the index has a one-sided bound, and not an interval."""
        return self.key in ("tdi", "cp")

    def at(self, fit: Any, fitted: CCCEstimator) -> "_Point":
        """Return the index of a fit at one pattern."""
        if self.is_bound:
            return _BoundPoint(self, fit, fitted)
        return _Point(self, fit.limits(self.pair) if self.key in _LIMITS else fit)


class _Point:
    """One of the `params` of a fit, or of its limits."""

    def __init__(self, index: CurveIndex, fit: Any) -> None:
        self._index, self._key, self._fit = index, index.key, fit

    def row(self, request: Request) -> Row:
        """Report the index, and those related to it."""
        (row,), estimand = (
            request.rows(self._fit, [self._key]),
            analysis_of(self._fit).estimates.estimand,
        )
        related = zip(estimand.index.parameters, estimand.estimate, strict=True)
        others = {p.key: value for p, value in related if not (p.component or p.key == self._key)}
        return replace(row, others=others)

    def band(self, request: Request) -> Row:
        """Report the limits alone."""
        frame = self._fit.conf_int(request.alpha, inference=request.inference, **request.options)
        lower, upper = frame.loc[self._key]
        return Row(lower=lower, upper=upper, notes=frame.attrs["notes"])

    def left_out(self) -> Array:
        """Return the index without each unit in turn."""
        estimand = analysis_of(self._fit).estimates.estimand
        return estimand.jackknife.values[:, estimand.position(self._key)]


class _BoundPoint(_Point):
    """The TDI or the CP of a fit."""

    def __init__(self, index: CurveIndex, fit: Any, fitted: CCCEstimator) -> None:
        super().__init__(index, fit)
        self._fitted = fitted

    @property
    def _argument(self) -> float:
        return next((x for x in (self._index.p, self._index.delta) if x is not None), 0.9)

    @override
    def row(self, request: Request) -> Row:
        options = {"alpha": request.alpha, "inference": request.inference, **request.options}
        bound = self._fit.tdi if self._key == "tdi" else self._fit.cp
        return bound_row(bound(self._argument, pair=self._index.pair, **options))

    @override
    def band(self, request: Request) -> Row:
        return self.row(request)

    @override
    def left_out(self) -> Array:
        pair = sorted(pair_codes(self._fitted.data.method, self._index.pair))
        source = self._fitted.differences(*pair)
        estimand = (TDIEstimand if self._key == "tdi" else CPEstimand)(source, self._argument)
        return estimand.index(source.deletions.parts)[:, 0]


def _curve_plot(table: pd.DataFrame, ax: "Axes | None" = None) -> "Axes":
    """Draw the estimates with their pointwise limits and their simultaneous band."""
    ax, colour, level = get_axes(ax, height=3.1), COLOURS[0], table.attrs["level"]
    ordered = table.index.dtype.kind in "iufM"
    table = table.sort_index() if ordered else table
    x = table.index.to_numpy() if ordered else np.arange(len(table))
    estimate = table["estimate"].to_numpy()

    def ends(*columns: str) -> tuple[Array, Array]:
        # A one-sided bound is shaded from the estimate.
        lower, upper = (np.where(np.isfinite(table[c]), table[c], estimate) for c in columns)
        return lower, upper

    pointwise, band = ends("lower", "upper"), ends("band_lower", "band_upper")
    names = (f"Pointwise {level}", "Simultaneous")
    if ordered and len(table) > 1:
        ax.plot(x, estimate, color=colour, linewidth=1.4, label="Estimate")
        ax.fill_between(x, *pointwise, color=colour, alpha=0.2, linewidth=0, label=names[0])
        for i, end in enumerate(end for end in band if (end != estimate).any()):
            ax.plot(x, end, LINES[1], color=colour, linewidth=0.8, label=None if i else names[1])
        ax.margins(x=0)
    else:
        ax.plot(x, estimate, "o", color=colour, markersize=4, label="Estimate")
        ax.vlines(x, *pointwise, color=colour, alpha=0.3, linewidth=5, label=names[0])
        ax.vlines(x, *band, color=colour, linewidth=0.8, label=names[1])
        ax.set_xticks(x, [literal(label) for label in table.index])
        ax.margins(x=0.5 / len(table))
    if "robust_lower" in table:
        robust = table[["robust_lower", "robust_upper"]].to_numpy().T
        style = LINES[2] if ordered and len(table) > 1 else "_"
        for i, end in enumerate(end for end in robust if np.isfinite(end).any()):
            ax.plot(x, end, style, color=COLOURS[1], linewidth=1, label=None if i else "Robust")
    label = axis_label(table.attrs["labels"]["estimate"], units=table.attrs["units"])
    ax.set(xlabel=literal(table.index.name), ylabel=label)
    legend_above(ax)
    return ax


class Curve(pd.DataFrame):
    """An index along a column: a DataFrame with a row for each value, and its own `plot`.

    ``estimate``, ``se``, ``lower`` and ``upper`` describe the index at each value.
    ``band_lower`` and ``band_upper`` hold it at all the values at once, with the same
    confidence. A TDI has only upper bounds, and a CP only lower ones. The related indices at each
    value follow. Whatever is cut from a curve is a plain DataFrame.

    Examples
    --------
    >>> import agreemod as am
    >>> data = am.datasets.simulated_blood_pressure()
    >>> res = am.CCCModel.from_formula("sbp ~ method * age", data, groups="subject").fit()
    >>> list(res.curve(age=[30, 50, 70]))[:6]
    ['estimate', 'se', 'lower', 'upper', 'band_lower', 'band_upper']
    """

    @property
    def notes(self) -> list[Note]:
        """What to know about the curve and the fit behind it."""
        return list(self.attrs["notes"])

    @override
    def plot(self, ax: "Axes | None" = None, **options: Any) -> "Axes":  # type: ignore[override]
        """Draw the curve with both bands. This needs matplotlib (the ``plot`` extra).

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure, one journal column wide.
        **options
            ``units``, ``xlabel``, ``ylabel`` and ``title``.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> res = am.CCCModel.from_formula("sbp ~ method * age", data, groups="subject").fit()
        >>> res.curve(age=[30, 50, 70]).plot().get_xlabel()
        'age'
        """
        return draw("curve", lambda ax: _curve_plot(self, ax), ax, options)

    @override
    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self.attrs.get("notes", ())])


def _over_range(fitted: CCCEstimator, name: Any) -> Any:
    """Return a column's own levels, or values that span it."""
    columns = fitted.columns()
    if name not in columns:
        known = f"They are {listing(columns)}." if columns else "It has none."
        raise DataError(f"{show(name)} is not one of the model's covariates or its time. {known}")
    column = columns[name]
    if is_number(column):
        return np.linspace(column.min(), column.max(), _DEFAULT_POINTS)
    return column.cat.categories


def _grid(
    fitted: CCCEstimator, along: Any, values: Mapping[str, Any]
) -> tuple[pd.Index, dict[str, Any]]:
    """Split the arguments into the values to run along, and those to hold fixed."""
    if isinstance(along, str):
        along = {along: _over_range(fitted, along)}
    if not isinstance(along, Mapping | None):
        raise DataError(f"Name the column, as in curve(age=[30, 50, 70]), not {show(along)}.")
    fixed = {**(along or {}), **values}
    running = [name for name, value in fixed.items() if pd.api.types.is_list_like(value)]
    if len(running) != 1:
        columns = fitted.columns()
        known = f"This model has {listing(columns)}." if columns else "This model has none."
        raise DataError(
            "curve() needs a list of values for exactly one covariate or the time, as in "
            f'curve(age=[30, 50, 70]), or its name, as in curve("age"). {known}'
        )
    name = running[0]
    grid = fixed.pop(name)
    if not 0 < len(grid := grid if isinstance(grid, range) else list(grid)) <= MOST_POINTS:
        raise DataError(
            f"A curve takes 1 to {MOST_POINTS} values of {show(name)}, not {len(grid):,}. "
            f"curve({show(name)}) spans the observed range with {_DEFAULT_POINTS}."
        )
    return pd.Index(list(grid), name=name, tupleize_cols=False), fixed


def _notes(fitted: CCCEstimator, rows: list[Row], grid: pd.Index) -> list[Note]:
    """Say once what holds at every point, and where any other note holds."""
    where: dict[Note, list[Any]] = {}
    for value, row in zip(grid, rows, strict=True):
        for note in row.notes:
            where.setdefault(note, []).append(value)
    notes = [
        note
        if len(values) == len(grid)
        else about(f"At {grid.name} = {listing(values, 4)}", [note])[0]
        for note, values in where.items()
        if note.code not in _LOCAL
        or (note.code == "extrapolation" and len(values) == len(grid) > 1)
    ]
    notes = [_SHARED if note.code == _SHARED.code else note for note in notes]
    column = fitted.columns()[grid.name]
    if is_number(column):
        low, high = column.min(), column.max()
        if len(outside := grid[(grid < low) | (grid > high)]):
            far = max(low - outside.min(), outside.max() - high) > (high - low) / 4
            finding = (
                f"The curve runs {'far ' if far else ''}outside the observed range of {grid.name} "
                f"({low:g} to {high:g}), at {listing(outside, 4)}. There it is an extrapolation, "
                "and its bands do not allow for the model's form being wrong."
            )
            notes.insert(0, Note("extrapolation", finding, caution=True))
    return list(merged(notes, [_WIDER] if any(row.robust for row in rows) else []))


def _with_robust(row: Row, point: _Point, request: Request) -> Row:
    """Add the robust limits where they are no wider, so that the robust band has no gaps."""
    if row.robust:
        return row
    sided = {name: value for name, value in request.options.items() if name == "alternative"}
    robust = point.band(Request(request.alpha, "robust", sided))
    return replace(row, robust=(robust.lower, robust.upper))


def curve(
    ccc: Analysis,
    fitted: CCCEstimator,
    fit_at: Callable[[Mapping[Any, Any]], tuple[Any, CCCEstimator]],
    along: Any,
    values: Mapping[str, Any],
    index: CurveIndex,
    request: Request,
) -> Curve:
    """Evaluate an index along a column; see `CCCResults.curve`.

    `fit_at` gives the results at a pattern, and their estimator.
    """
    index.check(ccc)
    if index.is_bound:
        check_options(f"The {index.key.upper()}", request.options, _DRAWS)
    grid, fixed = _grid(fitted, along, values)
    draws = {name: request.options[name] for name in _DRAWS if name in request.options}
    # Every point must see the same resamples.
    request = replace(request, options={**request.options, "rng": MonteCarlo(**draws).seeded().rng})
    points = [index.at(*fit_at({**fixed, grid.name: value})) for value in grid]
    rows = [point.row(request) for point in points]
    if any(row.robust for row in rows):
        rows = [_with_robust(row, point, request) for row, point in zip(rows, points, strict=True)]
    sides = 1 if index.is_bound or request.side != "two-sided" else 2
    moves = np.column_stack([point.left_out() for point in points])
    stricter = replace(request, alpha=pointwise_level(moves, request.alpha, sides))
    band = [point.band(stricter) for point in points]
    table = row_frame(rows, grid).drop(columns="n_groups")
    table.insert(4, "band_lower", [row.lower for row in band])
    table.insert(5, "band_upper", [row.upper for row in band])
    few = [note for row in band for note in row.notes if note.code == "few_resamples"]
    labels = {
        p.key: p.label
        for p in (*ccc.estimates.estimand.index.parameters, *LIMITS_PARAMETERS)
        if p.key in table
    }
    labels |= {"band_lower": "Simultaneous, lower", "band_upper": "Simultaneous, upper"}
    table.attrs["labels"] |= labels
    result = Curve(table)
    result.attrs = {**table.attrs, "notes": list(merged(_notes(fitted, rows, grid), few))}
    return result
