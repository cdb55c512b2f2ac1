"""Coverage of 95% intervals, bounds and bands under the richer covariance structures."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats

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


def study(n: int, setting: str, heavy: bool, rng: np.random.Generator) -> dict:
    """Simulate two methods at four times, with a tenth of the readings lost."""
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

    shared = 4 * scale + (slope * TIMES) ** 2
    variance = 4 * (scale - 1) ** 2 + own @ own + 2 * error
    total = shared + (variance + BIAS**2) / 2
    key = "ccc_overall" if cluster else "ccc"
    along = (shared + cluster**2) / (total + cluster**2)
    overall = (shared.mean() + cluster**2) / (total.mean() + cluster**2)
    sd, found, last = np.sqrt(variance[-1]), {}, res.at(t=3)
    for inference in ("z", "robust", *["gci"] * bool(cluster)):
        lower, upper = res.conf_int(inference=inference, n_resamples=4000).loc[key]
        found[f"{key}, {inference}"] = lower <= overall <= upper
    inference = "robust" if heavy else None
    band = res.curve(t=TIMES, key=key, inference=inference)
    held = (band.band_lower <= along) & (along <= band.band_upper)
    name = inference or "default"
    found[f"simultaneous band, {name}"] = held.all()
    lower, upper = last.limits().conf_int(inference=inference).loc["upper_limit"]
    found[f"upper limit, {name}"] = lower <= BIAS[-1] + 1.96 * sd <= upper
    if not heavy:
        bound = last.tdi(0.9, n_resamples=2000).bound
        found["TDI bound, default"] = bound >= sd * stats.foldnorm.ppf(0.9, BIAS[-1] / sd)
    return found


def designs() -> Iterator[Design]:
    """Yield each structure, with normal errors and with Student's on 5 degrees of freedom."""
    for setting, heavy in product(SETTINGS, (False, True)):
        name = f"{setting}, {'t5' if heavy else 'normal'} errors, 36 subjects"
        yield Design(name, partial(study, 36, setting, heavy), 300)
