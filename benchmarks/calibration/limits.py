"""Coverage of the 95% interval of the upper limit of agreement."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import agreemod as am
from benchmarks.calibration import Design

METHODS = ("mover", "approximate", "robust")


def _covered(bounds: dict, truth: float) -> dict:
    """Say whether each interval covers, and whether its outer end, which decides, does."""
    found = {name: lower <= truth <= upper for name, (lower, upper) in bounds.items()}
    return found | {f"{name}, outer end": truth <= upper for name, (_, upper) in bounds.items()}


def constant(counts: np.ndarray, paired: bool, methods: tuple, rng: np.random.Generator) -> dict:
    """Simulate differences with bias 1 and variance 4, half of it between subjects."""
    subject, method, replicate = np.indices((len(counts), 2, counts.max())).reshape(3, -1)
    y = rng.normal(0, 1, (len(counts), 2))[subject, method] + rng.normal(method, 1)
    rows = replicate < counts[subject]
    res = am.BlandAltmanModel(
        (y + 5 * subject)[rows],
        groups=subject[rows],
        method=method[rows],
        replicate=replicate[rows] if paired else None,
    ).fit()
    bounds = {m: res.conf_int(inference=m, n_resamples=500, rng=rng).to_numpy()[3] for m in methods}
    return _covered(bounds, 1 + 1.96 * 2)


def trend(n: int, rng: np.random.Generator) -> dict:
    """Simulate a bias and an SD that grow with magnitudes from 0 to 10; predict at 8."""
    level = rng.uniform(0, 10, n)
    d = rng.normal(0.3 * level, 1 + 0.2 * level)
    y, (method, subject) = np.r_[level - d / 2, level + d / 2], np.divmod(np.arange(2 * n), n)
    res = am.BlandAltmanModel(y, groups=subject, method=method, trend=True).fit()
    bounds = {m: res.predict(8, inference=m).to_numpy()[0, -2:] for m in METHODS}
    return _covered(bounds, 2.4 + 1.96 * 2.6)


def designs() -> Iterator[Design]:
    """Yield single pairs, unequal replicates and a trend."""
    for n in (15, 100):
        methods = ("exact", "mover", "approximate", "robust", "bootstrap")
        yield Design(f"{n} single pairs", partial(constant, np.ones(n, int), False, methods), 1000)
    for n, kind in ((10, "paired"), (10, "unpaired"), (40, "paired"), (40, "unpaired")):
        run = partial(constant, 1 + np.arange(n) % 5, kind == "paired", METHODS)
        yield Design(f"{n} subjects, 1 to 5 {kind} replicates", run, 1000)
    for n in (30, 100):
        yield Design(f"Trend, {n} single pairs", partial(trend, n), 1000)
