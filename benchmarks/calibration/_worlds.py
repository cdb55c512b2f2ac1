"""One simulated study of every model, with readings that are normal or far from it.

True values have mean 100. Errors have SD 6, the second method reads 2 higher, and where a model
has a subject-by-method term its SD is 4.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import agreemod as am

NORMAL = "normal"
WORLDS = (NORMAL, "t5 errors", "skewed, proportional error", "3% gross errors")
RATER_SD = 2.0


def readings(
    world: str, n: int, k: int, m: int, interaction: float, rng: np.random.Generator
) -> pd.DataFrame:
    """Simulate m readings of n subjects by each of k methods."""
    i, j, r = np.indices((n, k, m)).reshape(3, -1)
    level, size = rng.normal(100, 15, n), np.ones(n)
    errors = rng.standard_t(5, len(i)) * 0.6**0.5 if "t5" in world else rng.normal(size=len(i))
    if "skewed" in world:
        level = 100 * np.exp(rng.normal(-0.08, 0.4, n))
        size = level / 100
    elif "gross" in world:
        size = np.where(rng.random(n) < 0.03, 5, 1)
    noise = size[i] * (6 * errors + rng.normal(0, interaction, (n, k))[i, j])
    return pd.DataFrame(
        {
            "subject": i,
            "method": j,
            "replicate": r,
            "level": level[i],
            "y": level[i] + 2 * j + noise,
        }
    )


def _raters(data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    shifts = rng.normal(0, RATER_SD, data.method.max() + 1)
    if len(data) > 10_000:
        # A population's raters have exactly their variance.
        shifts *= RATER_SD / shifts.std(ddof=1)
    return data.assign(y=data.y - 2 * data.method + shifts[data.method])


def _counts(data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    # The errors disturb the rate, so that only the normal world is nearly Poisson.
    noise = (data.y - data.level) / 60
    return data.assign(y=rng.poisson(np.exp(np.log(data.level / 100) * 2 + 1.5 + noise)))


def _grades(data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    return data.assign(y=np.digitize(data.y, [92, 108]))


def _crossover(data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    sequence = data.subject % 2
    period = (data.method + sequence) % 2
    return data.assign(y=data.y / 30 + 0.1 * period, sequence=sequence, period=period)


@dataclass(frozen=True)
class Analysis:
    """A model, the design that it is given, and the key of the index to judge."""

    model: str
    key: str
    k: int = 2
    m: int = 1
    interaction: float = 0.0
    options: dict[str, Any] = field(default_factory=dict)
    prepare: Callable[[pd.DataFrame, np.random.Generator], pd.DataFrame] | None = None

    def fit(self, world: str, n: int, rng: np.random.Generator) -> Any:
        """Simulate one study and fit it."""
        data = readings(world, n, self.k, self.m, self.interaction, rng)
        data = data if self.prepare is None else self.prepare(data, rng)
        model = getattr(am, self.model)
        return model.from_formula("y ~ method", data, groups="subject", **self.options).fit()

    def estimate(self, res: Any) -> float:
        """Return the index."""
        return res.tdi(0.9).estimate if self.key == "tdi" else res.params[self.key]

    def limits(self, res: Any, inference: str | None) -> tuple[float, float]:
        """Return the 95% interval; for the TDI, the 95% upper bound."""
        options = {} if inference is None else {"inference": inference}
        if self.key == "tdi":
            return 0, res.tdi(0.9, n_resamples=2000, **options).bound
        return tuple(res.conf_int(n_resamples=2000, **options).loc[self.key])


CROSSOVER = {"sequence": "sequence", "period": "period"}
ANALYSES = {
    "CCC": Analysis("CCCModel", "ccc"),
    "CCC, replicates": Analysis("CCCModel", "ccc", m=2),
    "TDI from the CCC's model": Analysis("CCCModel", "tdi", m=2),
    "ICC(2,1)": Analysis("ICCModel", "icc2", k=3, prepare=_raters),
    "Count CCC": Analysis("CountCCCModel", "ccc", prepare=_counts),
    "TDI": Analysis("TDIModel", "tdi"),
    "Upper limit of agreement": Analysis("BlandAltmanModel", "upper_limit"),
    "CIA": Analysis("CIAModel", "cia", m=2, interaction=4),
    "Kappa": Analysis("KappaModel", "kappa", prepare=_grades),
    "Structural slope": Analysis("StructuralModel", "slope", m=2, interaction=4),
    "Deming slope": Analysis("DemingModel", "slope"),
    "Passing–Bablok slope": Analysis("PassingBablokModel", "slope"),
    "Bioequivalence ratio": Analysis(
        "BioequivalenceModel", "ratio", options=CROSSOVER, prepare=_crossover
    ),
}


@cache
def truth(name: str, world: str) -> float:
    """Return the index of the population: its mean over four samples of 50,000 subjects."""
    analysis, rng = ANALYSES[name], np.random.default_rng(0)
    return float(np.mean([analysis.estimate(analysis.fit(world, 50_000, rng)) for _ in range(4)]))
