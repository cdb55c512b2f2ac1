"""The points of a line between two methods, the bias along it, and the scatter about it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from scipy import special

from agreemod.data._errors import DataError, check_between, listing, show
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.inference._delta import Components
from agreemod.inference._estimand import Estimand, Index
from agreemod.inference._parameters import Parameter
from agreemod.inference._sources import Source
from agreemod.report._format import number


@dataclass(frozen=True)
class LinePoints:
    """Each subject's mean by the reference, `x`, and by the other method, `y`.

    Attributes
    ----------
    averaged_out : (subjects, 2)
        The variance of single readings that taking those means has removed.
    """

    x: Array
    y: Array
    methods: tuple[Any, Any]
    averaged_out: Array

    @classmethod
    def of(cls, data: Measurements, reference: int) -> "LinePoints":
        """Average the readings of subjects who all have both methods."""
        order = [reference, 1 - reference]
        x, y = data.cell_means().T[order]
        first, second = data.method.labels[order]
        replicated = data.nobs > 2 * len(x)
        averaged_out = (
            (data.cell_scatter() / data.counts)[:, order] if replicated else np.zeros((1, 2))
        )
        return cls(x, y, (first, second), averaged_out)


# Formulas are vectorised: they take one estimate, or an array with an entry for each draw.
Values: TypeAlias = float | Array
S = TypeVar("S", bound=Source)
INTERCEPT, SLOPE = Parameter("intercept", "Intercept", units=1), Parameter("slope", "Slope")
# The source of any line has these components: a central level of the reference, the bias there,
# and the slope. Unlike the intercept, they lose no digits when the readings are far from zero.
LINE = ("centre", "shift", "slope")


def bias(centre: Values, shift: Values, slope: Values, level: Values) -> Values:
    """Return the expected difference at a true reference value; at 0 it is the intercept."""
    return shift + (slope - 1) * (level - centre)


def line_components(centre: Values, shift: Values, slope: Values) -> dict[str, Values]:
    """Return the components of a line that has no other parameters."""
    intercept = bias(centre, shift, slope, 0.0)
    return {"intercept": intercept, "slope": slope, "centre": centre, "shift": shift}


def line_estimand(source: S) -> Estimand[S]:
    """Return the intercept and the slope, which are the first two components."""
    return Estimand(source, Index((INTERCEPT, SLOPE), dict), cov=source.cov[:2, :2])


@dataclass(frozen=True)
class BiasIndex(Index):
    """The bias at some `levels` of the reference."""

    levels: tuple[float, ...] = ()


def _biases(levels: tuple[float, ...], parts: Components) -> Components:
    centre, shift, slope = (parts[key] for key in LINE)
    return {str(i): bias(centre, shift, slope, level) for i, level in enumerate(levels)}


def bias_cov(source: Source, levels: Array, full: bool = True) -> Array:
    """Return the covariance of the bias at some levels under the model, or else its diagonal."""
    point, positions = source.point, [list(source.point).index(key) for key in LINE]
    rows = np.column_stack(np.broadcast_arrays(1 - point["slope"], 1.0, levels - point["centre"]))
    half = rows @ source.cov[np.ix_(positions, positions)]
    return half @ rows.T if full else (half * rows).sum(1)


def bias_estimand(source: Source, levels: Array) -> Estimand[Source]:
    """Return the bias at each level."""
    at = tuple(levels.tolist())
    parameters = [Parameter(str(i), f"Bias at {level:g}", units=1) for i, level in enumerate(at)]
    index = BiasIndex(parameters, partial(_biases, at), levels=at)
    return Estimand(source, index, cov=bias_cov(source, levels))


def check_levels(levels: Any, name: str = "levels", allow_missing: bool = False) -> Array:
    """Read one finite number, or several; with `allow_missing`, some may be NaN."""
    if np.ndim(levels) > 1 or isinstance(levels, Mapping):
        raise DataError(f"{name} must be numbers, such as [80, 120] or one column, not a table.")
    values = pd.Series([levels] if np.ndim(levels) == 0 else levels)
    if values.empty:
        raise DataError(f"{name} must hold at least one reference value, not {show(levels)}.")
    present = values.dropna() if allow_missing else values
    if present.dtype.kind not in "fiu" or present.hasnans or not np.isfinite(present).all():
        for value in present:
            check_between(
                "A reading" if allow_missing else "A decision level", value, -np.inf, np.inf
            )
    return values.to_numpy(float, na_value=np.nan)


def extrapolated(what: str, levels: Array, readings: Array, as_rows: bool = False) -> list[Note]:
    """Note the levels that lie beyond the readings; `as_rows` if they label a table's rows."""
    if not len(outside := levels[(levels < readings.min()) | (levels > readings.max())]):
        return []
    span = f"{number(readings.min())} to {number(readings.max())}"
    finding = f"The {what} {listing(outside)} is extrapolated: the subjects run from {span}."
    return [Note("extrapolated", finding, caution=True, rows=outside.tolist() if as_rows else ())]


# The level of the test that can reject the shape of scatter that a model assumes.
_REJECTION_LEVEL = 0.01
# Ratios of the constant to the proportional part of the SD, at the median level.
_FLOOR_GRID = np.r_[0, np.geomspace(0.03, 10, 16), np.inf]


def _relative_sd(levels: Array, floor: float) -> Array:
    """Return the SD at each level, up to a factor: constant below `floor`, proportional above."""
    return np.ones_like(levels) if np.isinf(floor) else np.hypot(floor, np.maximum(levels, 0))


def _deviance(sizes: Array, shape: Array) -> float:
    """Return the Laplace deviance, which outliers affect less than the normal deviance."""
    return float(2 * (len(sizes) * np.log((sizes / shape).mean()) + np.log(shape).sum()))


@dataclass(frozen=True)
class LineScatter:
    """The residuals about a line, each divided by the shape of the SD at its level.

    Attributes
    ----------
    floor : float
        The level at which the constant and the proportional part of the SD are equal: infinite
        for a constant SD, and 0 for a constant CV.
    sizes : ndarray
        The absolute residuals, sorted, as large as those of single readings would be.
    statistic, pvalue : float
        The evidence against the shape that the model assumes.
    shape_rejected : bool
        Whether that shape was rejected, so that `floor` was fitted.
    """

    floor: float
    sizes: Array
    statistic: float
    pvalue: float
    shape_rejected: bool

    @classmethod
    def about(
        cls, points: LinePoints, residuals: Array, slope: float, assumed: float
    ) -> "LineScatter":
        """Describe vertical `residuals`, keeping to the `assumed` floor if the data allow it."""
        # Against x alone, the errors of x would look like a trend.
        levels, sizes = points.x + residuals / (2 * slope) if slope else points.x, abs(residuals)
        floor, statistic, pvalue = assumed, np.nan, np.nan
        if (levels <= 0).any():
            levels = points.x
        if sizes.any() and np.median(levels) > 0 and (points.x >= 0).all():
            floors = _FLOOR_GRID[int(levels.min() == 0) :] * np.median(levels)
            deviances = [_deviance(sizes, _relative_sd(levels, each)) for each in floors]
            gain = max(_deviance(sizes, _relative_sd(levels, assumed)) - min(deviances), 0)
            # Laplace's absolute residuals have a CV of 1; rescale for the CV that these have.
            scaled = sizes / _relative_sd(levels, floors[np.argmin(deviances)])
            statistic = gain / max(scaled.var(ddof=1) / scaled.mean() ** 2, np.pi / 2 - 1)
            pvalue = special.ndtr(-np.sqrt(statistic))
            floor = floors[np.argmin(deviances)] if pvalue < _REJECTION_LEVEL else assumed
        shape = _relative_sd(levels, floor)
        sizes, averaged_out = sizes / shape, points.averaged_out @ [slope**2, 1] / shape**2
        mean_square = np.mean(sizes**2)
        sizes = (
            sizes * np.sqrt(1 + averaged_out.mean() / mean_square)
            if mean_square
            else np.sqrt(averaged_out)
        )
        return cls(floor, np.sort(sizes), statistic, pvalue, floor != assumed)

    @property
    def description(self) -> str:
        """Name the shape."""
        named = {0: "a constant CV", np.inf: "a constant SD"}
        return named.get(self.floor, "an SD with a constant and a proportional part")

    def half_width(self, levels: Array, alpha: float, normal: bool) -> tuple[Array, str]:
        """Return the distance from the line that a new reading exceeds with chance `alpha`."""
        n = len(self.sizes)
        # The fitted line has drawn the residuals in by two degrees of freedom.
        sizes, rank = self.sizes * np.sqrt(n / (n - 2)), int(np.ceil((n + 1) * (1 - alpha) - 1e-9))
        size, name = -special.stdtrit(n - 2, alpha / 2) * np.sqrt(np.mean(sizes**2)), "Student's t"
        if not normal and rank <= n:
            size, name = sizes[rank - 1], "the residuals' own quantile"
        elif not normal:
            size, name = max(size, sizes[-1]), "Student's t or the largest residual"
        return size * _relative_sd(levels, self.floor), f"{name}, with {self.description}"
