"""Bounds on the TDI, and limits of agreement."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import stats

import agreemod as am
from agreemod.inference import _deviation, _exact_deviation
from benchmarks.speed import Comparison, seconds

DRAWS = 100_000
# Quiroz and Burdick's example: the mean, the two mean squares, the subjects and the replicates.
EXAMPLE = (5.971, 2209.90, 629.68, 17, 2)


def _uncached(task: partial) -> float:
    def run() -> None:
        for module in (_deviation, _exact_deviation):
            for function in vars(module).values():
                getattr(function, "cache_clear", lambda: None)()
        task()

    return seconds(run)


def _ours(mean: float) -> float:
    return am.TDIModel.from_anova(mean, *EXAMPLE[1:]).fit().tdi(0.9, n_resamples=DRAWS).bound


def _through_ncx2(mean: float) -> float:
    """Compute the same bound from the same pivots, with SciPy's noncentral chi-square."""
    anova = am.TDIModel.from_anova(mean, *EXAMPLE[1:])._anova
    analyses, bias = anova.pivots(np.random.default_rng(0), DRAWS)
    sd = np.sqrt(analyses.variance)
    return np.quantile(sd * np.sqrt(stats.ncx2.ppf(0.9, 1, (bias / sd) ** 2)), 0.95)


def _exact(n: int, index: str, value: float) -> None:
    getattr(am.TDIModel.from_moments(0.011, 0.044, n).fit(), index)(value)


def _bounded(model: type, data: dict, cov_type: str) -> None:
    model.from_wide(data, ["x", "y"]).fit(cov_type=cov_type).conf_int()


def _robust(x: np.ndarray, y: np.ndarray) -> Iterator[Comparison]:
    """Yield the cost of the robust interval, and its growth."""
    for model in (am.TDIModel, am.BlandAltmanModel):
        small, middle, large = ({"x": x[:n], "y": y[:n]} for n in (384, len(x) // 10, len(x)))
        usual, robust = (
            seconds(partial(_bounded, model, small, c)) for c in ("nonrobust", "robust")
        )
        name = f"{model.__name__}, robust interval"
        yield Comparison(f"{name}, 384 pairs", robust, "the default interval", usual)
        one, ten = (seconds(partial(_bounded, model, d, "robust"), 2) for d in (middle, large))
        yield Comparison(f"{name}, 100,000 pairs", one, "agreemod, 1,000,000 pairs", ten)


def comparisons() -> Iterator[Comparison]:
    """Yield the timings; every cache is emptied before each run."""
    for mean, bias in ((EXAMPLE[0], "published example"), (75.0, "bias of 2 SD")):
        np.testing.assert_allclose(_ours(mean), _through_ncx2(mean), rtol=1e-3)
        yield Comparison(
            f"Generalized bound, {DRAWS:,} draws, {bias}",
            _uncached(partial(_ours, mean)),
            "scipy.stats.ncx2.ppf",
            seconds(partial(_through_ncx2, mean)),
        )
    for n in (15, 200, 1_000_000):
        for index, value in (("tdi", 0.95), ("cp", 0.1)):
            taken = _uncached(partial(_exact, n, index, value))
            task = f"Exact {index.upper()} bound, {n:,} pairs"
            yield Comparison(task, taken, "", None)
    x, y = np.random.default_rng(0).normal(size=(2, 1_000_000))
    for model in (am.TDIModel, am.BlandAltmanModel):
        taken = seconds(
            lambda m=model: m.from_wide({"x": x, "y": y}, ["x", "y"]).fit().summary(), 2
        )
        yield Comparison(f"{model.__name__}, data to summary, 1,000,000 pairs", taken, "", None)
    yield from _robust(x, y)
