"""Limits of agreement and the TDI when differences are not normal.

A robust interval is judged against what it estimates: the bias plus 1.96 SDs, or the TDI of a
normal difference with that bias and SD. A distribution-free one is judged against the quantile.
"""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
from scipy import special, stats

import agreemod as am
from benchmarks.calibration import Design
from benchmarks.calibration.tdi_replicates import true_tdi

Z = np.linspace(-6, 6, 4001)
_X = np.linspace(-30, 30, 20001)
_GROSS = 0.97 * special.ndtr(_X) + 0.03 * special.ndtr(_X / 5)
# The difference at each normal deviate in Z.
SHAPES = {
    "Normal": Z + 0.5,
    "t on 5 df": stats.t.ppf(special.ndtr(Z), 5) + 0.5,
    "Log-normal, skewness 1.8": np.exp(Z / 2),
    "3% with 5 times the SD": np.interp(special.ndtr(Z), _GROSS, _X) + 0.5,
}


def _moments(shape: np.ndarray) -> tuple[float, float]:
    weights = stats.norm.pdf(Z)
    mean = np.average(shape, weights=weights)
    return mean, np.sqrt(np.average((shape - mean) ** 2, weights=weights))


def _fit(shape: np.ndarray, counts: np.ndarray, rng: np.random.Generator) -> tuple:
    """Simulate pairs whose deviates have a correlation of a half within a subject."""
    subject = np.repeat(np.arange(len(counts)), counts)
    z = (rng.normal(size=len(counts))[subject] + rng.normal(size=len(subject))) / np.sqrt(2)
    d, rows = np.interp(z, Z, shape), np.arange(len(subject))
    model = am.BlandAltmanModel(
        np.r_[0 * d, d],
        groups=np.tile(subject, 2),
        method=np.repeat([0, 1], len(d)),
        replicate=np.tile(rows, 2),
    )
    return model, am.TDIModel.from_differences(d, subject).fit()


def robust(shape: np.ndarray, counts: np.ndarray, truth: tuple, rng: np.random.Generator) -> dict:
    """Say whether the upper limit's intervals, and the TDI's bounds, cover."""
    model, tdi = _fit(shape, counts, rng)
    res, found = model.fit(), {}
    for name, inference in (("default", None), ("robust", "robust")):
        lower, upper = res.conf_int(inference=inference).to_numpy()[3]
        found[f"upper limit, {name}"] = lower <= truth[0] <= upper
        bound = tdi.tdi(0.9, inference=inference, n_resamples=1000).bound
        found[f"TDI(0.9), {name}"] = truth[1] <= bound
    return found


def quantiles(shape: np.ndarray, counts: np.ndarray, rng: np.random.Generator) -> dict:
    """Say whether the distribution-free intervals cover."""
    limits = _fit(shape, counts, rng)[0].fit("nonparametric").conf_int().to_numpy()
    truth = np.interp(special.ndtri([0.5, 0.025, 0.975]), Z, shape)
    covered = (limits[:, 0] <= truth) & (truth <= limits[:, 1])
    return {"median, nonparametric": covered[0], "upper limit, nonparametric": covered[2]}


def designs() -> Iterator[Design]:
    """Yield each shape at three sizes; ranks do not depend on the shape, so they get one."""
    pairs = {"1 pair": 1, "1 to 5 pairs": 5}
    for (name, shape), n, (each, most) in product(SHAPES.items(), (15, 30, 100), pairs.items()):
        mean, sd = _moments(shape)
        truth = mean + 1.96 * sd, true_tdi(0.9, mean, sd**2)
        study = partial(robust, shape, 1 + np.arange(n) % most, truth)
        yield Design(f"{name}, {n} subjects, {each}", study, 300)
    for n, (each, most) in product((30, 150, 400), pairs.items()):
        study = partial(quantiles, SHAPES["t on 5 df"], 1 + np.arange(n) % most)
        yield Design(f"Quantiles, {n} subjects, {each}", study, 1000)
