"""Small, ragged and near-boundary designs: does every fit converge, and to the highest maximum?"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

import agreemod as am
from benchmarks.calibration import Design
from tests import dense

# The model's options, and how many designs to try with them.
STRUCTURES = {
    "Random intercept": ({}, 7000),
    "Subject-by-method": ({"interaction": True}, 2000),
    "Longitudinal": ({"time": "visit"}, 1000),
    "Errors by method": ({"interaction": True, "error": "by_method"}, 1000),
    "AR(1) errors": ({"time": "visit", "error": "ar1"}, 1000),
}


def random_design(options: dict, rng: np.random.Generator) -> pd.DataFrame:
    """Simulate 3 to 12 subjects, with up to half the rows lost and variances often at zero."""
    least = 4 if options.get("error") == "ar1" else 2 if options else 1
    n, k, m = rng.integers(3, 13), rng.integers(2, 5), rng.integers(least, least + 3)
    i, j, t = np.indices((n, k, m)).reshape(3, -1)
    a, ab, ac = rng.choice([0, 0.05, 0.3, 1, 3, 30], 3)
    x = rng.normal(size=n)[i]
    y = rng.normal(size=k)[j] + x + a * rng.normal(size=n)[i] + rng.normal(size=len(i))
    y += bool(options) * ab * rng.normal(size=(n, k))[i, j]
    y += ("time" in options) * ac * rng.normal(size=(n, m))[i, t]
    data = pd.DataFrame({"subject": i, "method": j, "visit": t, "x": x, "y": y})
    return data[rng.random(len(i)) >= rng.uniform(0, 0.5)]


def _stock_llf(res: am.CCCResults, data: pd.DataFrame) -> float | None:
    """Return the likelihood at stock MixedLM's estimates, or None if it crashes.

    Its own ``llf`` loses accuracy near a zero variance, so a plain dense formula is used.
    """
    model, reml = res.mixed.model, res.estimator == "reml"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            stock = model.stock().fit(reml=reml)
        except (np.linalg.LinAlgError, ValueError):
            return None
    names = [key for key in res.params.index if key.startswith("var_") and key != "var_method"]
    values = [*np.ravel(stock.cov_re), *stock.vcomp, stock.scale]
    return dense.loglike(data, model.exog, dict(zip(names, values, strict=True)), reml)[0]


def fitted(options: dict, design: Callable, rng: np.random.Generator) -> tuple:
    """Fit one design that can be fitted. Any exception but a refusal stops the run."""
    while True:
        formula, data = str(rng.choice(["y ~ method", "y ~ method + x"])), design(options, rng)
        try:
            model = am.CCCModel.from_formula(formula, data, groups="subject", **options)
            return model.fit("reml" if rng.random() < 0.75 else "ml"), formula, data
        except am.DataError:
            continue


def failures(res: am.CCCResults) -> dict:
    """Tell whether a fit is unconverged, or lacks a proper interval."""
    limits = res.conf_int().drop("wcv")
    lower, upper = limits.loc["ccc"]
    proper = limits.notna().all(axis=None) and lower <= res.ccc <= upper and upper - lower > 1e-9
    return {"unconverged": not res.converged, "no interval": not proper}


def study(options: dict, rng: np.random.Generator) -> dict:
    """Fit a model of variance components, and compare it with stock MixedLM where that can."""
    res, _, data = fitted(options, random_design, rng)
    found = failures(res)
    if "error" not in options:
        stock = _stock_llf(res, data)
        found["likelihood below stock's"] = None if stock is None else res.llf < stock - 1e-6
    return found


def designs() -> Iterator[Design]:
    """Yield the structures; the first three are those that stock MixedLM can fit."""
    for name, (options, n_studies) in STRUCTURES.items():
        yield Design(name, partial(study, options), n_studies, "failures")
