"""Size of the TDI tests for paired replicates: Quiroz and Burdick's (2009) 99 designs."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
from scipy import stats

import agreemod as am
from benchmarks.calibration import Design

P = 0.935
# Table 5: the bias, and the sums of the two methods' interaction and error variances.
SETTINGS = [
    (1.2, 16, 12),
    (2.5, 1.9, 21.5),
    (2.98, 10, 11),
    (4.15, 7.5, 7.5),
    (5, 2.4, 8.5),
    (5, 2.4, 8.5),
    (5.8, 5.6, 2.1),
    (5.8, 5.6, 2.1),
    (7, 1.9, 1.9),
    (8.5, 0.5, 0.5),
    (9, 0.35, 0.1),
]


def true_tdi(p: float, mean: float, variance: float) -> float:
    """Compute the TDI without agreemod."""
    return float(stats.foldnorm.ppf(p, abs(mean) / np.sqrt(variance)) * np.sqrt(variance))


def study(
    setting: tuple, n: int, m: int, margin: float, methods: tuple, rng: np.random.Generator
) -> dict:
    """Test the true TDI as the margin."""
    mean, between, within = setting
    d = rng.normal(mean, np.sqrt(between), (n, 1)) + rng.normal(0, np.sqrt(within), (n, m))
    squares = m * d.mean(1).var(ddof=1), d.var(1, ddof=1).mean()
    res = am.TDIModel.from_anova(d.mean(), *squares, n, m).fit()
    return {
        name: res.test(P, margin, inference=name, n_resamples=1000, rng=rng).reject
        for name in methods
    }


def designs() -> Iterator[Design]:
    """Yield each design twice: the generalized test, the default, gets more studies."""
    for (number, setting), n, m in product(enumerate(SETTINGS, 1), (10, 20, 40), (2, 3, 5)):
        run = partial(study, setting, n, m, true_tdi(P, setting[0], sum(setting[1:])))
        name = f"Setting {number}, {n} subjects, {m} pairs"
        yield Design(name, partial(run, ("gci",)), 2500, "size")
        yield Design(name, partial(run, ("bootstrap-t", "bootstrap-basic")), 400, "size")
