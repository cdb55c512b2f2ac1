"""Coverage of 95% intervals when the true value wanders, and ``signal="ar1"`` models it."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy import linalg, stats

import agreemod as am
from benchmarks.calibration import Design

BIAS, SUBJECT, SIGNAL, INTERACTION, ERROR = 1.0, 25.0, 16.0, 1.0, 4.0


def _wander(rng: np.random.Generator, correlations: np.ndarray, *shape: int) -> np.ndarray:
    return rng.multivariate_normal(0 * correlations, linalg.toeplitz(correlations), shape)


def simulated(
    n: int, length: int, error_ar1: float, smooth: bool, rng: np.random.Generator
) -> pd.DataFrame:
    """Simulate two methods that read one signal.

    The signal is AR(1) with a correlation of 0.8, or if `smooth` has a Gaussian correlation, which
    is not the model's.
    """
    lags = np.arange(length)
    signal = _wander(rng, np.exp(-((lags / 4) ** 2)) if smooth else 0.8**lags, n, 1)
    y = rng.normal(70, SUBJECT**0.5, (n, 1, 1)) + SIGNAL**0.5 * signal
    y = y + rng.normal([[0], [BIAS]], INTERACTION**0.5, (n, 2, 1))
    y += ERROR**0.5 * _wander(rng, error_ar1**lags, n, 2)
    i, j, t = np.indices(y.shape).reshape(3, -1)
    return pd.DataFrame({"subject": i, "method": j, "time": t, "y": y.ravel()})


def coverage(res: am.CCCResults, ccc: float, bias: float, sd: float) -> dict:
    """Say whether each interval holds the CCC, the bias, the upper limit and the TDI."""

    def holds(table: pd.DataFrame, key: str, truth: float) -> bool:
        return table.loc[key, "lower"] <= truth <= table.loc[key, "upper"]

    covered = {
        f"CCC, {inference}": holds(res.conf_int(inference=inference, n_resamples=4000), "ccc", ccc)
        for inference in ("z", "gci", "robust")
    }
    for name, inference in (("", None), (", robust", "robust")):
        table = res.limits().conf_int(inference=inference)
        covered[f"bias{name}"] = holds(table, "bias", bias)
        covered[f"upper limit{name}"] = holds(table, "upper_limit", bias + 1.96 * sd)
    tdi = sd * np.sqrt(stats.ncx2.ppf(0.9, 1, (bias / sd) ** 2))
    return covered | {"TDI bound": res.tdi(0.9, n_resamples=4000).bound >= tdi}


def study(n: int, length: int, error_ar1: float, smooth: bool, rng: np.random.Generator) -> dict:
    """Fit the signal, with AR(1) errors if the errors are correlated."""
    data, error = simulated(n, length, error_ar1, smooth, rng), "ar1" if error_ar1 else "pooled"
    res = am.CCCModel.from_formula(
        "y ~ method", data, groups="subject", time="time", signal="ar1", error=error
    ).fit()
    shared, variance = SUBJECT + SIGNAL, 2 * (INTERACTION + ERROR)
    return coverage(res, shared / (shared + (variance + BIAS**2) / 2), BIAS, variance**0.5)


def designs() -> Iterator[Design]:
    """Yield short and longer series, and a signal that is smoother than the model's."""
    for n, length, error_ar1, smooth in [
        (20, 8, 0.0, False),
        (50, 8, 0.0, False),
        (50, 20, 0.5, False),
        (50, 20, 0.0, True),
    ]:
        signal, errors = "Smoother" if smooth else "AR(1)", "AR(1)" if error_ar1 else "independent"
        name = f"{signal} signal, {errors} errors, {n} subjects at {length} times"
        yield Design(name, partial(study, n, length, error_ar1, smooth), 600)
