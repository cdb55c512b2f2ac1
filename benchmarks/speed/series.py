"""How the time of long series grows with their length, and that of clusters with their subjects."""

import time
import tracemalloc
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy import signal

import agreemod as am
from benchmarks.speed import Comparison, seconds


def wearable(length: int, lost: float) -> pd.DataFrame:
    """Simulate two devices on 20 subjects, with an AR(1) signal and AR(1) errors."""
    rng = np.random.default_rng(0)

    def wander(rho: float, *shape: int) -> np.ndarray:
        noise = rng.normal(size=(*shape, length + 200))
        return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise)[..., 200:]

    y = rng.normal(70, 10, (20, 1, 1)) + 8 * wander(0.95, 20, 1)
    y = y + rng.normal(size=(20, 2, 1)) + 2 * wander(0.5, 20, 2)
    i, j, t = np.indices(y.shape).reshape(3, -1)
    data = pd.DataFrame({"subject": i, "method": j, "minute": t, "y": y.ravel()})
    return data[rng.random(len(data)) >= lost]


def _summary(data: pd.DataFrame) -> None:
    options = {"time": "minute", "signal": "ar1", "error": "ar1"}
    am.CCCModel.from_formula("y ~ method", data, groups="subject", **options).fit().summary()


def _time_and_peak(data: pd.DataFrame) -> tuple[float, float]:
    """Measure one run. Its arrays are so large that tracing them adds little time."""
    tracemalloc.start()
    start = time.process_time()
    _summary(data)
    measured = time.process_time() - start, tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return measured


def _centres(n: int) -> am.CCCModel:
    rng = np.random.default_rng(0)
    i, j, _ = np.indices((n, 2, 2)).reshape(3, -1)
    age = rng.normal(size=n)[i]
    y = rng.normal(0, 2, 10)[i % 10] + rng.normal(0, 3, n)[i] + rng.normal(0, np.exp(age / 4))
    data = pd.DataFrame({"subject": i, "centre": i % 10, "method": j, "age": age, "y": y})
    options = {"cluster": "centre", "error_formula": "age"}
    return am.CCCModel.from_formula("y ~ method", data, groups="subject", **options)


def _fit_centres(n: int) -> None:
    _centres(n).fit()


def comparisons() -> Iterator[Comparison]:
    """Yield each size beside a larger one: for the series, linear growth is a ratio of ten."""
    for length, lost in ((1440, 0.0), (144, 0.1)):
        one, ten = (_time_and_peak(wearable(size, lost)) for size in (length, 10 * length))
        task = f"Signal and errors AR(1), 20 subjects by {length:,} minutes, {lost:.0%} lost"
        baseline = f"agreemod, {10 * length:,} minutes"
        yield Comparison(f"{task}: fit and summary", one[0], baseline, ten[0])
        yield Comparison(f"{task}: peak memory", one[1], baseline, ten[1], unit="MB")
    for small, large in ((200, 600), (600, 800), (800, 8000)):
        ours, larger = (seconds(partial(_fit_centres, n), 3) for n in (small, large))
        task = f"10 clusters and error_formula, {small:,} subjects"
        yield Comparison(task, ours, f"agreemod, {large:,} subjects", larger)
