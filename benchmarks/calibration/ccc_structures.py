"""Coverage of the CCC's 95% intervals under the richer covariance structures."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import agreemod as am
from benchmarks.calibration import Design

TIMES = np.arange(4.0)
# Method B's bias at each time.
BIAS = 0.5 + 0.3 * TIMES
# Each structure's options, and what it adds to a subject variance of 4 and an error variance of 1.
SETTINGS = {
    "Random slopes": ({"re_formula": "1 + t"}, {"slope": 0.5}),
    "Unstructured": ({"re_formula": "0 + method"}, {"scale": 1.4, "own": (0.5, 0.5)}),
    "Interaction by method": ({"interaction": "by_method"}, {"own": (0.6, 1.2)}),
    "Error model": ({"error_formula": "t"}, {"growth": 0.3}),
    "12 clusters": ({"cluster": "centre"}, {"cluster": 1.5}),
    "Lin over visits": ({"time": "t"}, {"own": (0.5, 0.5)}),
}


def _errors(rng: np.random.Generator, size: int, heavy: bool) -> np.ndarray:
    return rng.standard_t(5, size) * np.sqrt(0.6) if heavy else rng.normal(size=size)


def simulated(n: int, setting: str, heavy: bool, rng: np.random.Generator) -> tuple:
    """Simulate two methods at four times, with a tenth of the readings lost.

    Return the fit, and the truth at each time: the methods' covariance (with any clusters'), and
    the variance of their difference.
    """
    options, extra = SETTINGS[setting]
    slope, scale, cluster = extra.get("slope", 0), extra.get("scale", 1), extra.get("cluster", 0)
    own, error = np.array(extra.get("own", (0, 0))), np.exp(extra.get("growth", 0) * TIMES)
    i, j, t = np.indices((n, 2, len(TIMES))).reshape(3, -1)
    y = 20 + j * BIAS[t] + np.where(j, scale, 1) * rng.normal(0, 2, n)[i]
    y += slope * rng.normal(size=n)[i] * t + own[j] * rng.normal(size=(n, 2))[i, j]
    y += cluster * rng.normal(size=12)[i % 12] + np.sqrt(error[t]) * _errors(rng, len(i), heavy)
    data = pd.DataFrame({"subject": i, "centre": i % 12, "method": j, "t": 1.0 * t, "y": y})
    model = am.CCCModel.from_formula(
        "y ~ method * t", data[rng.random(len(i)) > 0.1], groups="subject", **options
    )
    res = model.fit("lin" if "time" in options else "reml")

    shared = 4 * scale + (slope * TIMES) ** 2 + cluster**2
    return res, shared, 4 * (scale - 1) ** 2 + own @ own + 2 * error


def study(n: int, setting: str, heavy: bool, rng: np.random.Generator) -> dict:
    """Say whether each interval holds the CCC over all the times."""
    res, shared, variance = simulated(n, setting, heavy, rng)
    truth, found = shared.sum() / (shared + (variance + BIAS**2) / 2).sum(), {}
    clustered = "ccc_overall" in res.params
    key = "ccc_overall" if clustered else "ccc"
    for inference in ("z", "robust", *["gci"] * clustered):
        lower, upper = res.conf_int(inference=inference, n_resamples=4000).loc[key]
        found[inference] = lower <= truth <= upper
    return found


def designs() -> Iterator[Design]:
    """Yield each structure, with normal errors and with Student's on 5 degrees of freedom."""
    for setting, heavy in product(SETTINGS, (False, True)):
        name = f"{setting}, {'t5' if heavy else 'normal'} errors, 36 subjects"
        yield Design(name, partial(study, 36, setting, heavy), 300)
