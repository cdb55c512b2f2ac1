"""The delta method, and normal intervals on a chosen scale."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from agreemod.data._types import Array
from agreemod.inference._parameters import IDENTITY, Scale

Components: TypeAlias = Mapping[str, Any]


def stack(values: Components) -> Array:
    """Put named vectors side by side, as the columns of a matrix."""
    try:
        rows = np.array(list(values.values()), dtype=float)
    except ValueError:
        rows = np.array(np.broadcast_arrays(*values.values()), dtype=float)
    # Each column stays contiguous, which suits sums over many draws.
    return rows.T if rows.ndim < 3 else np.moveaxis(rows, 0, -1)


def delta_method(
    index: Callable[[Components], Components], point: Components, cov: Array
) -> tuple[dict[str, float], Array]:
    """Evaluate a vectorised index at its components, and carry their covariance through it."""
    centre = stack(point)
    se = np.sqrt(np.maximum(np.diag(cov), 0))
    # Steps in standard errors make the derivatives independent of the units.
    step = 1e-4
    grid = centre + step * np.vstack([0 * se, np.diag(se), -np.diag(se)])
    with np.errstate(divide="ignore", invalid="ignore"):
        named = index(dict(zip(point, grid.T, strict=True)))
        values = stack(named)
        up, down = np.split(values[1:], 2)
        slopes = (up - down) / (2 * step)
        scale = np.where(se > 0, se, 1.0)
        result = slopes.T @ (cov / scale / scale[:, None]) @ slopes
    return dict(zip(named, values[0].tolist(), strict=True)), result


def normal_limits(
    estimate: float, se: float, tail: float, scale: Scale = IDENTITY, df: float = np.inf
) -> tuple[float, float]:
    """Return limits that each leave `tail` outside, symmetric on the given scale."""
    half = -se * (special.ndtri(tail) if np.isinf(df) else special.stdtrit(df, tail))
    if se == 0:
        return float(estimate), float(estimate)
    scale = scale.near(estimate, se)
    ends = scale.back(scale.forward(estimate) + np.array([-half, half]) * scale.slope(estimate))
    return float(ends[0]), float(ends[1])
