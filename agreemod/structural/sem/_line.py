"""The structural line and its indices, as vectorised functions of the moments."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from agreemod.data._types import Array
from agreemod.inference._delta import Components, delta_method
from agreemod.structural._line import Values, bias
from agreemod.structural.sem._moments import RANDOM, Form, StructuralMoments


class VarianceComponents(NamedTuple):
    """The covariance of the subjects' true values, and the within-subject variances."""

    ref: Values
    cross: Values
    test: Values
    within_ref: Values
    within_test: Values


def roots(m: StructuralMoments) -> tuple[Values, Values]:
    """Solve det(S - l E) = 0, with E the errors' covariance: the smaller root, and 1 / the larger.

    The smaller is the scatter across the line as a multiple of the measurement error, so the
    equation variance is positive just when it exceeds 1. The larger is the same along the line.
    """
    a, b = m.noise
    major = (a + b + np.hypot(a - b, 2 * m.corr * np.sqrt(a) * np.sqrt(b))) / 2
    return (1 - m.corr**2) / major, a * (b / major)


def _less_errors(
    m: StructuralMoments, multiple: Values = 1.0, shrink: Values = 1.0
) -> VarianceComponents:
    return VarianceComponents(
        shrink * (m.var_ref - multiple * m.share_ref * m.within_ref),
        shrink * m.cross,
        shrink * (m.var_test - multiple * m.share_test * m.within_test),
        m.within_ref,
        m.within_test,
    )


def _one_replicated(
    var: Values, error: Values, cross: Values, other: Values, bounded: bool
) -> tuple[Values, ...]:
    """Return the replicated method's true variance, the other's, and the other's error."""
    true = np.maximum(var - error, 0)
    explained = cross * (cross / true)
    if bounded:
        # Where the other method's error would be negative, it is taken to have none.
        true = np.where(explained > other, cross * (cross / other), true)
        explained = np.minimum(explained, other)
    return true, explained, np.maximum(other - explained, 0)


def components(m: StructuralMoments, form: Form, bounded: bool = True) -> VarianceComponents:
    """Maximise the partial likelihood. Unless `bounded`, ignore that variances are positive."""
    if form == "ref":
        error = m.share_ref * m.within_ref
        ref, test, unexplained = _one_replicated(m.var_ref, error, m.cross, m.var_test, bounded)
        return VarianceComponents(ref, m.cross, test, m.within_ref, unexplained / m.share_test)
    if form == "test":
        error = m.share_test * m.within_test
        test, ref, unexplained = _one_replicated(m.var_test, error, m.cross, m.var_ref, bounded)
        return VarianceComponents(ref, m.cross, test, unexplained / m.share_ref, m.within_test)
    if form == "equation" and not bounded:
        return _less_errors(m)
    across, inverse = roots(m)
    if form == "ratio":
        # The residuals about a fitted line have one degree of freedom fewer.
        error = across / (1 - 1 / m.df)
        ref, cross, test, within_ref, within_test = _less_errors(m, across)
        return VarianceComponents(ref, cross, test, error * within_ref, error * within_test)
    shrink = np.where(inverse < 1, (1 - inverse) / (1 - inverse * across), np.nan)
    if form == "equation":
        return _less_errors(m, np.minimum(across, 1), np.where(across >= 1, 1, shrink))
    return _less_errors(m, across, shrink)


def shape(true: VarianceComponents) -> dict[str, Any]:
    """Return the ratio of the true SDs and the correlation, in the limit if a variance is zero."""
    sd_ref, sd_test = np.sqrt(np.maximum(true.ref, 0)), np.sqrt(np.maximum(true.test, 0))
    neither = np.where(true.test > true.ref, np.inf, 0)
    return {
        "sd_ratio": np.where(sd_ref + sd_test > 0, sd_test / sd_ref, neither),
        "corr": np.clip(true.cross / sd_ref / sd_test, -1, 1),
    }


def line_shape(slope: Values) -> dict[str, Any]:
    """Return what the slope implies when the true values lie on the line."""
    return {"sd_ratio": abs(slope), "corr": np.where(slope < 0, -1.0, 1.0)}


def indices(
    m: StructuralMoments, form: Form, bounded: bool = True, origin: Values = 0.0
) -> dict[str, Any]:
    """Return ``params``, and then the components of a bias. The intercept is at `origin`."""
    with np.errstate(divide="ignore", invalid="ignore"):
        true = components(m, form, bounded)
        between = np.maximum(true.ref, 0)
        slope = true.cross / between
        equation_error = form == "equation"
        return {
            "intercept": bias(m.mean_ref, m.mean_diff, slope, origin),
            "slope": slope,
            "mean_diff": m.mean_diff,
            **(shape(true) if equation_error else line_shape(slope)),
            "within_ratio": m.within_test
            if form == "ratio"
            else true.within_test / true.within_ref,
            "var_between_ref": between,
            "var_equation": np.maximum(true.test - slope * true.cross, 0)
            if equation_error
            else 0.0,
            "var_within_ref": true.within_ref,
            "var_within_test": true.within_test,
            "centre": m.mean_ref,
            "shift": m.mean_diff,
        }


def covariance(m: StructuralMoments, form: Form) -> Array:
    """Return the covariance of `indices` by the delta method."""
    # The means enter linearly; moved to zero, a large offset costs the derivatives no digits.
    point = {name: getattr(m, name) for name in RANDOM} | {"mean_ref": 0.0, "mean_diff": 0.0}

    def smooth(moved: Components) -> dict[str, Any]:
        estimates = indices(replace(m, **moved), form, form != "equation", -m.mean_ref)
        # An exact line's correlation is -1 or 1, so it has no derivative and no variance.
        return estimates if form == "equation" else estimates | {"corr": 1.0}

    return delta_method(smooth, point, m.covariance())[1]
