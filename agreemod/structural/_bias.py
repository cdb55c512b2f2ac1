"""The bias along a line between two methods."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from agreemod.data._errors import DataError, check_between, listing, show
from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.inference._delta import Components
from agreemod.inference._estimand import Estimand, Index
from agreemod.inference._parameters import Parameter
from agreemod.inference._sources import Source
from agreemod.report._format import number

S = TypeVar("S", bound=Source)
INTERCEPT, SLOPE = Parameter("intercept", "Intercept", units=1), Parameter("slope", "Slope")
# The source of any line has these components: a central level of the reference, the bias there,
# and the slope. Unlike the intercept, they lose no digits when the readings are far from zero.
LINE = ("centre", "shift", "slope")


def bias(centre: Any, shift: Any, slope: Any, level: Any) -> Any:
    """Return the expected difference at a true reference value; at 0 it is the intercept."""
    return shift + (slope - 1) * (level - centre)


def line_components(centre: Any, shift: Any, slope: Any) -> dict[str, Any]:
    """Return the components of a line that has no other parameters."""
    intercept = bias(centre, shift, slope, 0.0)
    return {"intercept": intercept, "slope": slope, "centre": centre, "shift": shift}


def line_estimand(source: S) -> Estimand[S]:
    """Return the intercept and the slope, which lead the components."""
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
    point, picked = source.point, [list(source.point).index(key) for key in LINE]
    rows = np.column_stack(np.broadcast_arrays(1 - point["slope"], 1.0, levels - point["centre"]))
    half = rows @ source.cov[np.ix_(picked, picked)]
    return half @ rows.T if full else (half * rows).sum(1)


def bias_estimand(source: Source, levels: Array) -> Estimand[Source]:
    """Return the bias at each level."""
    at = tuple(levels.tolist())
    parameters = [Parameter(str(i), f"Bias at {level:g}", units=1) for i, level in enumerate(at)]
    index = BiasIndex(parameters, partial(_biases, at), levels=at)
    return Estimand(source, index, cov=bias_cov(source, levels))


def check_levels(levels: Any, name: str = "levels", gaps: bool = False) -> Array:
    """Read one finite number, or several; with `gaps`, some may be missing."""
    if np.ndim(levels) > 1 or isinstance(levels, Mapping):
        raise DataError(f"{name} must be numbers, such as [80, 120] or one column, not a table.")
    values = pd.Series([levels] if np.ndim(levels) == 0 else levels)
    if values.empty:
        raise DataError(f"{name} must hold at least one reference value, not {show(levels)}.")
    given = values.dropna() if gaps else values
    if given.dtype.kind not in "fiu" or given.hasnans or not np.isfinite(given).all():
        for value in given:
            check_between("A reading" if gaps else "A decision level", value, -np.inf, np.inf)
    return values.to_numpy(float, na_value=np.nan)


def extrapolated(what: str, levels: Array, seen: Array) -> list[Note]:
    """Note the levels that lie beyond the readings."""
    if not len(outside := levels[(levels < seen.min()) | (levels > seen.max())]):
        return []
    span = f"{number(seen.min())} to {number(seen.max())}"
    finding = f"The {what} {listing(outside)} is extrapolated: the subjects run from {span}."
    return [Note("extrapolated", finding, caution=True)]
