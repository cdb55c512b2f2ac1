"""Passing–Bablok from wide data to intervals, beside sorting every pairwise slope in NumPy."""

import subprocess
import sys
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import agreemod as am
from benchmarks.speed import Comparison, seconds


def study(n: int, digits: int = 12) -> dict[str, np.ndarray]:
    """Simulate pairs of readings, rounded to some decimals."""
    rng = np.random.default_rng(0)
    x, y = rng.uniform(50, 150, n) + rng.normal(0, 4, (2, n))
    return {"x": x.round(digits), "y": (1.1 * y).round(digits)}


def ours(data: dict[str, np.ndarray]) -> am.PassingBablokResults:
    """Go from the table to the intervals."""
    res = am.PassingBablokModel.from_wide(data, ["x", "y"]).fit()
    res.conf_int()
    return res


def _all_pairs(data: dict[str, np.ndarray], expected: float) -> None:
    x, y = data.values()
    slopes = np.concatenate([(y[i:] - y[:-i]) / (x[i:] - x[:-i]) for i in range(1, len(x))])
    slopes.sort()
    middle = (len(slopes) - 1) // 2 + slopes.searchsorted(-1)
    np.testing.assert_allclose(slopes[middle : middle + 2].mean(), expected, rtol=1e-12)


def _peak(task: Callable[[], object]) -> float:
    tracemalloc.start()
    task()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def comparisons() -> Iterator[Comparison]:
    """Yield every comparison; the baseline must reach the same slope."""
    small, large, name = study(5000), study(50_000), "every slope, sorted"
    task, baseline = partial(ours, small), partial(_all_pairs, small, ours(small).slope)
    yield Comparison("5,000 pairs", seconds(task), name, seconds(baseline, 3))
    yield Comparison("5,000 pairs, peak memory", _peak(task), name, _peak(baseline), unit="MB")
    more = _peak(partial(ours, large))
    yield Comparison("5,000 pairs, peak memory", _peak(task), "agreemod, 50,000", more, unit="MB")
    for label, data in (("50,000 pairs", large), ("50,000 pairs, integers", study(50_000, 0))):
        yield Comparison(label, seconds(partial(ours, data), 3), "", None)
    taken = seconds(lambda: ours(study(100)).conf_int(inference="bootstrap"), 3)
    yield Comparison("100 pairs, 2,000 resamples", taken, "", None)
    if sys.platform == "linux":
        script = (
            "from benchmarks.speed.passing_bablok import ours, study; ours(study(50_000));"
            "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
        )
        megabytes = float(subprocess.check_output([sys.executable, "-c", script])) * 1024 / 1e6
        yield Comparison("50,000 pairs, the whole process", megabytes, "", None, unit="MB")
