"""Any index of a fitted CCC along a column, with pointwise and simultaneous bands."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from agreemod.base._habits import check_options
from agreemod.base._rows import Request, Row, row_frame
from agreemod.base.plots._plots import draw
from agreemod.concordance.ccc._curve_plot import curve_plot
from agreemod.concordance.ccc._curve_points import Wanted
from agreemod.concordance.ccc._deviation import Deviations
from agreemod.concordance.ccc._limits import PARAMETERS as LIMITS
from agreemod.data._columns import is_number
from agreemod.data._errors import DataError, listing, show
from agreemod.data._notes import Note, about, merged
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._simultaneous import pointwise_level

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_POINTS, _DEFAULT_POINTS = 500, 50
_DRAWS = ("n_resamples", "rng", "n_jobs", "progress")
# Notes that hold or fail point by point, and that one note sums up for the curve.
_LOCAL = ("robust_wider", "zero_method_variance", "extrapolation")
_WIDER = Note(
    "robust_wider",
    "The robust interval is materially wider at some points, because some subjects sway the "
    "estimate more than the usual interval's assumptions allow.",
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

    def plot(self, ax: "Axes | None" = None, **options: Any) -> "Axes":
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
        return draw("curve", lambda ax: curve_plot(self, ax), ax, options)

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self.attrs.get("notes", ())])


def _over_range(res: Deviations, name: Any) -> Any:
    """Return a column's own levels, or values that span it."""
    columns = res._view.columns()
    if name not in columns:
        known = f"They are {listing(columns)}." if columns else "It has none."
        raise DataError(f"{show(name)} is not one of the model's covariates or its time. {known}")
    column = columns[name]
    if is_number(column):
        return np.linspace(column.min(), column.max(), _DEFAULT_POINTS)
    return column.cat.categories


def _grid(
    res: Deviations, given: Any, values: Mapping[str, Any]
) -> tuple[pd.Index, dict[str, Any]]:
    """Split the arguments into the values to run along, and those to hold fixed."""
    if isinstance(given, str):
        given = {given: _over_range(res, given)}
    if not isinstance(given, Mapping | None):
        raise DataError(f"Name the column, as in curve(age=[30, 50, 70]), not {show(given)}.")
    fixed = {**(given or {}), **values}
    running = [name for name, value in fixed.items() if pd.api.types.is_list_like(value)]
    if len(running) != 1:
        columns = res._view.columns()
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


def _notes(res: Deviations, rows: list[Row], grid: pd.Index) -> list[Note]:
    """Say once what holds at every point, and where any other note holds."""
    where: dict[Note, list[Any]] = {}
    for value, row in zip(grid, rows, strict=True):
        for note in row.notes:
            where.setdefault(note, []).append(value)
    found = [
        note
        if len(values) == len(grid)
        else about(f"At {grid.name} = {listing(values, 4)}", [note])[0]
        for note, values in where.items()
        if note.code not in _LOCAL
        or (note.code == "extrapolation" and len(values) == len(grid) > 1)
    ]
    found = [_SHARED if note.code == _SHARED.code else note for note in found]
    column = res._view.columns()[grid.name]
    if is_number(column):
        low, high = column.min(), column.max()
        if len(outside := grid[(grid < low) | (grid > high)]):
            far = max(low - outside.min(), outside.max() - high) > (high - low) / 4
            finding = (
                f"The curve runs {'far ' * bool(far)}outside the observed range of {grid.name} "
                f"({low:g} to {high:g}), at {listing(outside, 4)}. There it is an extrapolation, "
                "and its bands do not allow for the model's form being wrong."
            )
            found.insert(0, Note("extrapolation", finding, caution=True))
    return list(merged(found, [_WIDER] * any(row.robust for row in rows)))


def curve(
    res: Deviations, given: Any, values: Mapping[str, Any], wanted: Wanted, request: Request
) -> Curve:
    """Evaluate an index along a column; see `CCCResults.curve`."""
    wanted.check(res)
    if wanted.is_bound:
        check_options(f"The {wanted.key.upper()}", request.options, _DRAWS)
    grid, fixed = _grid(res, given, values)
    draws = {name: request.options[name] for name in _DRAWS if name in request.options}
    # Every point must see the same resamples.
    request = replace(request, options={**request.options, "rng": MonteCarlo(**draws).seeded().rng})
    points = [wanted.at(res.at({**fixed, grid.name: value})) for value in grid]
    rows = [point.row(request) for point in points]
    sides = 1 if wanted.is_bound or request.side != "two-sided" else 2
    moves = np.column_stack([point.left_out() for point in points])
    stricter = replace(request, alpha=pointwise_level(moves, request.alpha, sides))
    band = [point.band(stricter) for point in points]
    table = row_frame(rows, grid).drop(columns="n_groups")
    table.insert(4, "band_lower", [row.lower for row in band])
    table.insert(5, "band_upper", [row.upper for row in band])
    few = [note for row in band for note in row.notes if note.code == "few_resamples"]
    labels = {p.key: p.label for p in (*res._estimand.index.parameters, *LIMITS) if p.key in table}
    labels |= {"band_lower": "Simultaneous, lower", "band_upper": "Simultaneous, upper"}
    table.attrs["labels"] |= labels
    found = Curve(table)
    found.attrs = {**table.attrs, "notes": list(merged(_notes(res, rows, grid), few))}
    return found
