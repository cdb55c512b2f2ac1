"""Small, ragged and near-boundary designs: does every fit converge, and to the highest maximum?"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

import agreemod as am
from benchmarks.calibration import Design
from benchmarks.calibration._nlme import nlme_llf
from tests import dense

# The model's options, and how many designs to try with them.
STRUCTURES = {
    "Random intercept": ({}, 7000),
    "Subject-by-method": ({"interaction": True}, 2000),
    "Longitudinal": ({"time": "visit"}, 1000),
    "Errors by method": ({"interaction": True, "error": "by_method"}, 1000),
    "AR(1) errors": ({"time": "visit", "error": "ar1"}, 1000),
}

# The model's options, and nlme's arguments for the same model.
RICHER = {
    "Random slopes": ({"re_formula": "1 + visit"}, "random = ~ visit | subject"),
    "Quadratic slopes": (
        {"re_formula": "1 + visit + I(visit**2)"},
        "random = ~ visit + I(visit^2) | subject",
    ),
    "Unstructured": (
        {"re_formula": "0 + method", "error": "by_method"},
        "random = ~ 0 + method | subject, weights = varIdent(form = ~ 1 | method)",
    ),
    "Interaction by method": (
        {"interaction": "by_method"},
        "random = list(subject = pdBlocked(list(pdIdent(~ 1), pdDiag(~ 0 + method))))",
    ),
    "Error model": (
        {"error_formula": "visit"},
        "random = ~ 1 | subject, weights = varExp(form = ~ visit)",
    ),
    "Slopes and an error model": (
        {"re_formula": "1 + visit", "error_formula": "x"},
        "random = ~ visit | subject, weights = varExp(form = ~ x)",
    ),
    "Clusters": ({"cluster": "centre"}, "random = ~ 1 | centre / subject"),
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


def richer_design(options: dict, rng: np.random.Generator) -> pd.DataFrame:
    """Simulate 4 to 15 subjects at 2 to 6 times, with effects often absent or fully correlated."""
    n, k, m = rng.integers(4, 16), rng.integers(2, 4), rng.integers(2, 7)
    i, j, t = np.indices((n, k, m)).reshape(3, -1)
    visit = t + rng.choice([0, 0.5]) * rng.random((n, m))[i, t]
    x, centre = rng.normal(size=n)[i], rng.integers(rng.integers(3, 6), size=n)[i]
    a, ab, slope, between = rng.choice([0, 0.05, 0.3, 1, 3, 30], 4)
    level, rho = rng.normal(size=n), rng.choice([-1, 0, 0.5, 1])
    effects = rho * level[:, None] + np.sqrt(1 - rho**2) * rng.normal(size=(n, k))
    spread = np.exp(rng.choice([0, 0.5]) * ("error_formula" in options) * (x + visit))
    y = rng.normal(size=k)[j] + x + a * level[i] + spread * rng.normal(size=len(i))
    if "visit" in options.get("re_formula", ""):
        y += slope * effects[i, 0] * visit / 3
    elif "cluster" in options:
        y += between * rng.normal(size=5)[centre]
    elif "error_formula" not in options:
        y += ab * rng.random(k)[j] * effects[i, j]
    data = pd.DataFrame({"subject": i, "method": j, "visit": visit, "x": x, "centre": centre})
    return data.assign(y=y)[rng.random(len(i)) >= rng.uniform(0, 0.4)]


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


def _failures(res: am.CCCResults) -> dict:
    limits = res.conf_int().drop("wcv")
    lower, upper = limits.loc["ccc"]
    proper = limits.notna().all(axis=None) and lower <= res.ccc <= upper and upper - lower > 1e-9
    return {"unconverged": not res.converged, "no interval": not proper}


def study(options: dict, rng: np.random.Generator) -> dict:
    """Fit a model of variance components, and compare it with stock MixedLM where that can."""
    res, _, data = fitted(options, random_design, rng)
    found = _failures(res)
    if "error" not in options:
        stock = _stock_llf(res, data)
        found["likelihood below stock's"] = None if stock is None else res.llf < stock - 1e-6
    return found


def richer_study(options: dict, arguments: str, rng: np.random.Generator) -> dict:
    """Fit a richer model, and compare it with nlme."""
    res, formula, data = fitted(options, richer_design, rng)
    nlme = nlme_llf(data, formula, arguments, res.estimator == "reml")
    below = None if nlme is None else res.llf < nlme - 1e-4
    return _failures(res) | {"likelihood below nlme's": below}


def designs() -> Iterator[Design]:
    """Yield the structures; the first three are those that stock MixedLM can fit."""
    for name, (options, n_studies) in STRUCTURES.items():
        yield Design(name, partial(study, options), n_studies, "failures")
    for name, (options, arguments) in RICHER.items():
        yield Design(name, partial(richer_study, options, arguments), 500, "failures")
