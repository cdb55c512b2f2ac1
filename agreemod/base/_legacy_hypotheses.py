"""A test of one index against a stated value, by inverting its confidence interval."""

import warnings
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import optimize, special

from agreemod.base._legacy_intervals import INTERVAL_NAMES, RESAMPLED, sidedness
from agreemod.data._errors import ResamplingWarning, check_between
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._pivots import N_PIVOTS
from agreemod.inference._resampling import N_REFITS, MonteCarlo

_RELATIONS = {"larger": "<=", "smaller": ">=", "two-sided": "="}
# The largest normal deviate whose tail can still be told from 1 in floating point.
FARTHEST = 8.0


def _inverted(res: Any, key: str, value: float, inference: str, options: MonteCarlo) -> float:
    """Find the normal deviate at whose level a confidence limit equals `value`."""
    row = res._params.index.get_loc(key)
    reach = FARTHEST
    if inference in (*RESAMPLED, "gci"):
        # No p-value can be smaller than one in the number of draws.
        reach = -special.ndtri(1 / (options.size(N_PIVOTS if inference == "gci" else N_REFITS) + 1))

    def excess(deviate: float) -> float:
        found = res._limits(inference, special.ndtr(-abs(deviate)), options)
        return found.array(res._params.index)[row, int(deviate < 0)] - value

    with warnings.catch_warnings():
        # Failed resamples have been reported once already.
        warnings.simplefilter("ignore", ResamplingWarning)
        if excess(reach) > 0:
            return reach
        if excess(-reach) <= 0:
            return -reach
        # A limit can rest on the value (a CCC of 0) over a range of levels; take its start.
        return optimize.brentq(lambda z: excess(z) - 1e-14, -reach, reach, xtol=1e-9)


def index_test(
    res: Any,
    key: str,
    value: float,
    alternative: str,
    alpha: float,
    inference: str | None,
    options: MonteCarlo,
) -> HypothesisTest:
    """Test ``res.params[key]`` against `value`, so that test and interval agree."""
    side, inference = sidedness(alternative), res._inference(inference)
    alpha = check_between("alpha", alpha)
    if not isinstance(options.rng, Integral):
        options = replace(options, rng=int(options.generator().integers(2**63)))
    found = res._limits(inference, 0.025, options)
    estimate, se = res._params[key], res.bse[key]
    if inference in ("z", "wald") and (se == 0 or (abs(estimate) == 1 and inference == "z")):
        statistic = np.copysign(np.inf, estimate - value) if estimate != value else 0.0
    elif inference == "z":
        statistic = (np.arctanh(estimate) - np.arctanh(value)) * (1 - estimate**2) / se
    elif inference == "wald":
        statistic = (estimate - value) / se
    else:
        statistic = _inverted(res, key, value, inference, options)
    return HypothesisTest(
        float(statistic),
        normal_pvalue(statistic, side),
        alpha,
        null_in_words(res._label(key), side, value),
        found.name or INTERVAL_NAMES.get(inference, inference),
        notes=tuple(found.notes),
    )


def check_null(value: Any, low: float = 0.0, name: str = "value") -> float:
    """Return a correlation under the null hypothesis: zero, or between `low` and 1."""
    if isinstance(value, Real) and not isinstance(value, bool) and value == 0:
        return 0.0
    return check_between(name, value, low, 1)


def null_in_words(name: str, side: str, value: float) -> str:
    """Write the null hypothesis whose alternative is `side`."""
    return f"{name} {_RELATIONS[side]} {value:g}"


def sided_pvalue(larger: float, smaller: float, side: str) -> float:
    """Choose between, or combine, the p-values of the two one-sided alternatives."""
    both = min(2 * min(larger, smaller), 1.0)
    return float({"larger": larger, "smaller": smaller}.get(side, both))


def normal_pvalue(statistic: float, side: str) -> float:
    """Return the p-value of a standard normal deviate."""
    return sided_pvalue(special.ndtr(-statistic), special.ndtr(statistic), side)
