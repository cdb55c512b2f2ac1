"""The CCC's richer covariances from formula to interval, beside other fits of the same model."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy import signal

import agreemod as am
from benchmarks.speed import Comparison, growth, r_seconds, seconds
from benchmarks.speed._fitters import beside, lme_python, mixedlm_rs

FORMULA = "y ~ method * time"
# Our options; and R's package and call.
MODELS = {
    "Random slopes": ({"re_formula": "1 + time"}, "lme4", f"lmer({FORMULA} + (time | subject), d)"),
    "Error model": (
        {"error_formula": "time"},
        "nlme",
        f"lme({FORMULA}, d, random = ~1 | subject, weights = varExp(form = ~time))",
    ),
    "Slopes and an error model": (
        {"re_formula": "1 + time", "error_formula": "time"},
        "nlme",
        f"lme({FORMULA}, d, random = ~time | subject, weights = varExp(form = ~time))",
    ),
    "Clusters": ({"cluster": "centre"}, "lme4", f"lmer({FORMULA} + (1 | centre / subject), d)"),
}


def study(n: int) -> pd.DataFrame:
    """Simulate two methods at six times that differ between subjects, in centres of 20."""
    rng = np.random.default_rng(0)
    i, j, t = np.indices((n, 2, 6)).reshape(3, -1)
    time = (np.arange(6) + rng.uniform(-0.4, 0.4, (n, 6)))[i, t]
    level, slope, centre = rng.normal(size=(3, n))
    y = 50 + 0.5 * j + (1 + 0.1 * j + 0.4 * slope[i] + 0.2 * level[i]) * time + 3 * level[i]
    y += centre[i // 20] + np.exp(0.1 * time) * rng.normal(size=len(i))
    labels = pd.Categorical.from_codes(j, ["a", "b"])
    return pd.DataFrame({"subject": i, "centre": i // 20, "method": labels, "time": time, "y": y})


def series(n: int, length: int) -> pd.DataFrame:
    """Simulate two wearables with AR(1) errors, read at the same times."""
    rng, shape = np.random.default_rng(0), (n, 2, length)
    i, j, t = np.indices(shape).reshape(3, -1)
    y = 70 + j + 3 * rng.normal(size=n)[i] + 0.5 * rng.normal(size=(n, 2))[i, j]
    y += (
        rng.normal(size=(n, length))[i, t]
        + signal.lfilter([0.6], [1, -0.8], rng.normal(size=shape)).ravel()
    )
    return pd.DataFrame({"subject": i, "method": j, "time": t, "y": y})


def ours(data: pd.DataFrame, formula: str = FORMULA, **options: str) -> am.CCCResults:
    """Go from formula to interval."""
    res = am.CCCModel.from_formula(formula, data, groups="subject", **options).fit()
    res.conf_int()
    return res


def _wearable(data: pd.DataFrame) -> None:
    res = ours(data, "y ~ method", time="time", error="ar1")
    res.conf_int(inference="robust")
    res.summary()


def comparisons() -> Iterator[Comparison]:
    """Yield every comparison; each baseline must reach the same log-likelihood."""
    for n in (200, 2000, 20_000):
        data, slopes = study(n), "1 + time"
        fitters = mixedlm_rs(data, FORMULA, slopes)
        if n <= 2000:
            fitters |= lme_python(data, FORMULA, slopes)
        task = f"Random slopes, {n:,} subjects"
        yield from beside(task, partial(ours, data, re_formula=slopes), fitters)
    data = study(2000)
    for name, (options, package, call) in MODELS.items():
        theirs, llf = r_seconds(package, data, call, "logLik(m)", 3 if package == "lme4" else 1)
        np.testing.assert_allclose(llf, [ours(data, **options).llf] * len(llf), 0, 0.01)
        taken = seconds(partial(ours, data, **options), budget=1)
        yield Comparison(f"{name}, 2,000 subjects", taken, package, theirs)
    small, large = study(1000), study(10_000)
    for name in ("Random slopes", "Error model"):
        one, ten = growth(*(partial(ours, own, **MODELS[name][0]) for own in (small, large)))
        yield Comparison(f"{name}, 1,000 subjects", one, "agreemod, 10,000 subjects", ten)
    for n, length in ((20, 144), (20, 1440), (50, 500)):
        task = f"AR(1), {n} subjects by {length:,} times, with the robust interval and summary"
        yield Comparison(task, seconds(partial(_wearable, series(n, length)), 1), "", None)
