"""Coverage of a CCC fit's default and robust intervals when readings fall below a limit."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import agreemod as am
from benchmarks.calibration import Design

# The bias, the SDs of the interaction and of the two errors, the replicates, and the options.
# The subjects' SD is 1.
SETTINGS = {
    "CCC 0.75": (0.4, 0.0, (0.5, 0.5), 1, {}),
    "CCC 0.99": (0.05, 0.0, (0.09, 0.09), 1, {}),
    "Errors by method": (0.3, 0.0, (0.3, 0.6), 1, {"error": "by_method"}),
    "Interaction": (0.3, 0.3, (0.4, 0.4), 2, {"interaction": True}),
}


def simulate(n: int, share: float, setting: tuple, rng: np.random.Generator) -> pd.DataFrame:
    """Simulate a study with one lower limit, below which about `share` of the values fall."""
    bias, interaction, errors, replicates, _ = setting
    subject, method, _ = np.indices((n, 2, replicates)).reshape(3, -1)
    y = rng.normal(0, 1, n)[subject] + rng.normal(0, interaction, (n, 2))[subject, method]
    y += bias * method + rng.normal(0, np.array(errors)[method])
    spread = np.sqrt(1 + interaction**2 + np.mean(np.square(errors)) + bias**2 / 4)
    limit = stats.norm.ppf(share, bias / 2, spread)
    columns = {"y": np.maximum(y, limit), "side": np.where(y < limit, -1, 0)}
    return pd.DataFrame({"subject": subject, "method": method, **columns})


def study(n: int, share: float, setting: tuple, rng: np.random.Generator) -> dict:
    """Say which intervals cover the CCC, the bias, the upper limit and the TDI."""
    bias, interaction, errors, _, options = setting
    sd = np.sqrt(2 * interaction**2 + np.sum(np.square(errors)))
    ccc, tdi = 2 / (2 + sd**2 + bias**2), stats.foldnorm.ppf(0.9, bias / sd, scale=sd)
    spec = am.CCCModel.from_formula("y ~ method", groups="subject", censored="side", **options)
    res, draws = spec.fit(simulate(n, share, setting, rng)), {"n_resamples": 2000, "rng": 0}
    indices, limits = res.conf_int(**draws), res.limits().conf_int()
    intervals = {
        "CCC": (indices.loc["ccc"], ccc),
        "CCC, robust": (res.conf_int(inference="robust", **draws).loc["ccc"], ccc),
        "bias": (limits.loc["bias"], bias),
        "upper limit": (limits.loc["upper_limit"], bias + 1.96 * sd),
    }
    covered = {name: ends.lower <= truth <= ends.upper for name, (ends, truth) in intervals.items()}
    return covered | {"TDI": res.tdi(0.9, **draws).bound >= tdi}


def designs() -> Iterator[Design]:
    """Yield the plain model at each size and share, and the richer ones at 40% censored."""
    cases = [("CCC 0.75", n, share, 400) for n in (20, 50, 200) for share in (0.1, 0.4)]
    cases += [("CCC 0.99", 20, 0.4, 200), ("Errors by method", 50, 0.4, 150)]
    for name, n, share, size in [*cases, ("Interaction", 20, 0.4, 120)]:
        label = f"{name}, {n} subjects, {share:.0%} censored"
        yield Design(label, partial(study, n, share, SETTINGS[name]), size)
