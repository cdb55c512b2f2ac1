"""Small and ragged designs for the richer covariances: does every fit reach nlme's likelihood?"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.calibration import Design
from benchmarks.calibration._nlme import nlme_llf
from benchmarks.calibration.fits import failures, fitted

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


def richer_study(options: dict, arguments: str, rng: np.random.Generator) -> dict:
    """Fit a richer model, and compare it with nlme."""
    res, formula, data = fitted(options, richer_design, rng)
    nlme = nlme_llf(data, formula, arguments, res.estimator == "reml")
    below = None if nlme is None else res.llf < nlme - 1e-4
    return failures(res) | {"likelihood below nlme's": below}


def designs() -> Iterator[Design]:
    """Yield the structures."""
    for name, (options, arguments) in RICHER.items():
        yield Design(name, partial(richer_study, options, arguments), 300, "failures")
