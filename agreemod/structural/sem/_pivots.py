"""The default intervals: exact where they can be, and otherwise from generalized pivots."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from agreemod.data._types import Array
from agreemod.structural._line import Values, bias
from agreemod.structural.sem._line import components, indices, line_shape, shape
from agreemod.structural.sem._moments import Form, StructuralMoments


@dataclass(frozen=True)
class PivotVariates:
    """The random numbers behind the pivots: three normals, and chi-squares over their df."""

    normals: Array
    along: Array
    across: Array
    ref: Array
    test: Array

    @classmethod
    def draw(cls, m: StructuralMoments, rng: np.random.Generator, size: int) -> "PivotVariates":
        """Draw for the degrees of freedom of `m`."""
        dfs = (m.df, m.residual_df, m.df_ref, m.df_test)
        squares = [rng.chisquare(df, size) / df if df else np.ones(size) for df in dfs]
        return cls(rng.standard_normal((3, size)), *squares)


def _factor(
    m: StructuralMoments, variates: PivotVariates, first: str
) -> tuple[Values, Values, Values, Values]:
    """Draw a square root of the means' covariance, as its columns (ref, test, ref, test).

    The covariance is factored as a regression on `first`. On one method, the slope's pivot is
    exact if that method has no error. On the "sum" of the standardised methods, both are
    treated alike, and that keeps the two tails of the SD ratio equal.
    """
    r, residual_sd = m.corr, np.sqrt(m.unexplained)
    if first == "sum":
        sign, major = np.where(r < 0, -1, 1), np.sqrt((1 + abs(r)) / 2)
        along, across = (
            (major, sign * major),
            (residual_sd / (2 * major), -sign * residual_sd / (2 * major)),
        )
    else:
        along, across = ((1, r), (0, residual_sd)) if first == "ref" else ((r, 1), (residual_sd, 0))
    across_scale = np.sqrt(m.df / (m.df - 1) / variates.across)
    regression_error, along_scale = (
        variates.normals[0] * across_scale / np.sqrt(m.df),
        1 / np.sqrt(variates.along),
    )
    sd_ref, sd_test = np.sqrt(m.var_ref), np.sqrt(m.var_test)
    return (
        (sd_ref * along[0] + sd_ref * across[0] * regression_error) * along_scale,
        (sd_test * along[1] + sd_test * across[1] * regression_error) * along_scale,
        sd_ref * across[0] * across_scale,
        sd_test * across[1] * across_scale,
    )


def _moments(m: StructuralMoments, variates: PivotVariates, first: str) -> StructuralMoments:
    """Draw pivots of the variances that the moments estimate."""
    x1, y1, x2, y2 = _factor(m, variates, first)
    ref, test = 1 / variates.ref, 1 / variates.test
    if m.df_ref and m.df_test:
        # Two inverse chi-squares add up to more than the pivot of their sum, and would overstate
        # the correlation. Rescale them to that pivot, which leaves their ratio exact.
        a, b = m.noise
        share = a / (a + b)
        excess = 1 + share * (1 - share) * (ref / test + test / ref - 2)
        ref, test = ref / excess, test / excess
    return replace(
        m,
        var_ref=x1 * x1 + x2 * x2,
        cross=x1 * y1 + x2 * y2,
        var_test=y1 * y1 + y2 * y2,
        within_ref=m.within_ref * ref,
        within_test=m.within_test * test,
        df=np.inf,
    )


def line_angle(m: StructuralMoments, ratio: Values = 1.0) -> tuple[Values, Values, Values]:
    """Rescale the methods to equal errors, after multiplying the errors' ratio by `ratio`.

    Returns the line's angle there, the width of the cloud (sine of twice the angle's error,
    per unit of t and of root df), and the slope that 45 degrees stands for.
    """
    a, b = m.noise
    # A method without error is given a negligible one, so that the angle exists.
    a, b = (np.maximum(part / (a + b * ratio), 1e-16) for part in (a, b * ratio))
    rise, run = 2 * m.corr * np.sqrt(a * b), b - a
    width = 2 * np.sqrt(a * b * m.unexplained) / np.maximum(np.hypot(rise, run), 1e-100)
    return np.arctan2(rise, run) / 2, width, np.sqrt(b / a) * np.sqrt(m.var_test / m.var_ref)


def creasy_slope(m: StructuralMoments, t: Values, ratio: Values = 1.0) -> Values:
    """Return the slope whose t statistic is `t`, for a line with a known ratio of errors.

    The statistic (Creasy's) is that of the correlation between the points' positions along
    and across the line. The slope is infinite where the data do not bound it.
    """
    angle, width, unit = line_angle(m, ratio)
    sine = t * width / np.sqrt(m.df - 1)
    angle = angle + np.arcsin(np.clip(sine, -1, 1)) / 2
    bounded = (abs(sine) <= 1) & (abs(angle) < np.pi / 2)
    return np.where(bounded, unit * np.tan(angle), np.copysign(np.inf, t))


def shape_pivots(m: StructuralMoments, form: Form, variates: PivotVariates) -> dict[str, Any]:
    """Draw pivots of what decides bioequivalence, where it has no exact limits."""
    if form == "equation":
        return shape(components(_moments(m, variates, "sum"), form, bounded=False))
    if form in ("ref", "test"):
        draws = indices(_moments(m, variates, form), form, bounded=False)
        return {key: draws[key] for key in ("slope", "within_ratio")}
    t = variates.normals[0] / np.sqrt(variates.across)
    return {"slope": creasy_slope(m, t, variates.ref / variates.test)}


def pivots(m: StructuralMoments, form: Form, variates: PivotVariates) -> dict[str, Any]:
    """Draw pivots of ``params``, and of the components of a bias."""
    first = "test" if form == "test" else "ref" if form in ("equation", "ref") else "sum"
    with np.errstate(divide="ignore", invalid="ignore"):
        drawn = _moments(m, variates, first)
        draws = indices(drawn, form, bounded=False) | shape_pivots(m, form, variates)
        # The line's components are undefined only where the true values have no variance.
        draws["var_between_ref"] = np.nan_to_num(draws["var_between_ref"])
        x1, y1, x2, y2 = _factor(m, variates, first)
        z1, z2 = variates.normals[1:] / np.sqrt(m.n_effective)
        draws["centre"] = m.mean_ref + x1 * z1 + x2 * z2
        draws["mean_diff"] = draws["shift"] = m.mean_diff + (y1 - x1) * z1 + (y2 - x2) * z2
        draws["intercept"] = bias(draws["centre"], draws["mean_diff"], draws["slope"], 0.0)
    return draws


def exact_limits(m: StructuralMoments, form: Form, tail: float) -> dict[str, Any]:
    """Return the limits that need no simulation, with lower and upper on the last axis."""
    levels = np.array([tail, 1 - tail])
    se = np.sqrt(np.maximum(m.var_ref + m.var_test - 2 * m.cross, 0) / m.n_effective)
    limits = {"mean_diff": m.mean_diff + se * special.stdtrit(m.df, levels)}
    with np.errstate(divide="ignore", invalid="ignore"):
        within = {"ref": (m.within_ref, m.df_ref), "test": (m.within_test, m.df_test)}
        if form == "ratio":
            limits["slope"] = creasy_slope(m, special.stdtrit(m.df - 1, levels))
            limits["within_ratio"] = m.within_test * np.ones(2)
            true = components(m, form)
            within = {"ref": (true.within_ref, m.df - 1), "test": (true.within_test, m.df - 1)}
        elif m.df_ref and m.df_test:
            quantiles = special.fdtri(m.df_ref, m.df_test, levels)
            limits["within_ratio"] = m.within_test / m.within_ref * quantiles
    for side, (variance, df) in within.items():
        if df:
            limits[f"var_within_{side}"] = variance * df / special.chdtri(df, levels)
    return limits


def line_limits(slope: Array) -> dict[str, Array]:
    """Turn the limits of an exact line's slope into those of the SD ratio and the correlation."""
    limits = line_shape(slope)
    sizes = np.sort(limits["sd_ratio"])
    if slope[0] < 0 <= slope[1]:
        sizes[0] = 0
    return limits | {"sd_ratio": sizes}
