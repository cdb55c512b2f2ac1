"""The time of a censored fit with its default interval, and how it grows with the subjects."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import agreemod as am
from benchmarks.calibration.censored import SETTINGS, simulate
from benchmarks.speed import Comparison, growth, seconds


def ours(data: pd.DataFrame, options: dict) -> None:
    """Fit the model, and find its intervals."""
    spec = am.CCCModel.from_formula("y ~ method", groups="subject", censored="side", **options)
    spec.fit(data).conf_int()


def comparisons() -> Iterator[Comparison]:
    """Yield 1,000 subjects under each structure, and then beside ten times as many."""
    rng = np.random.default_rng(0)
    for name, setting in SETTINGS.items():
        for share in (0.1, 0.4):
            task = partial(ours, simulate(1000, share, setting, rng), setting[-1])
            yield Comparison(
                f"{name}, 1,000 subjects, {share:.0%} censored", seconds(task), "", None
            )
    for n in (1000, 10_000):
        one, ten = (simulate(size, 0.4, SETTINGS["CCC 0.75"], rng) for size in (n, 10 * n))
        times = growth(partial(ours, one, {}), partial(ours, ten, {}))
        baseline = f"agreemod, {10 * n:,} subjects"
        yield Comparison(f"{n:,} subjects, 40% censored", times[0], baseline, times[1])
