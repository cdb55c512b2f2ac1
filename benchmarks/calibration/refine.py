"""Coverage after `refine()`, starting from the simplest call, and how often it changes the model.

Subjects have an SD of 6, errors one of 2, and the second method reads 1 higher.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import signal

import agreemod as am
from benchmarks.calibration import Design

SUBJECT, ERROR, BIAS = 6.0, 2.0, 1.0


@dataclass(frozen=True)
class World:
    """The readings of each subject by each method, and the SDs of what the simplest call omits."""

    n: int
    m: int
    interaction: float = 0.0
    change: float = 0.0
    persistence: float = 0.0
    centre_bias: float = 0.0
    heavy_tails: bool = False

    def simulate(self, rng: np.random.Generator) -> pd.DataFrame:
        """Simulate one study, in twelve centres that differ in nothing but their bias."""
        i, j, t = np.indices((self.n, 2, self.m)).reshape(3, -1)
        rho, shocks = self.persistence, rng.normal(size=(self.n, self.m + 50))
        change = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], shocks)[:, 50:]
        errors = (
            rng.standard_t(5, len(i)) * 0.6**0.5 if self.heavy_tails else rng.normal(size=len(i))
        )
        y = 100 + BIAS * j + SUBJECT * rng.normal(size=self.n)[i] + ERROR * errors
        y += self.change * change[i, t] + self.interaction * rng.normal(size=(self.n, 2))[i, j]
        y += self.centre_bias * rng.normal(size=(12, 2))[i % 12, j]
        return pd.DataFrame({"subject": i, "method": j, "visit": t, "centre": i % 12, "y": y})

    @property
    def truth(self) -> dict[str, float]:
        """The CCC, the bias and the SD of the differences."""
        shared = SUBJECT**2 + self.change**2
        apart = ERROR**2 + self.interaction**2 + self.centre_bias**2
        return {
            "ccc": shared / (shared + apart + BIAS**2 / 2),
            "bias": BIAS,
            "sd": (2 * apart) ** 0.5,
        }


WORLDS = {
    "right model, single pairs": World(50, 1),
    "right model, 2 replicates": World(50, 2),
    "right model but t5 errors, 2 replicates": World(50, 2, heavy_tails=True),
    "weak interaction, 2 replicates": World(50, 2, interaction=1),
    "paired replicates with an interaction": World(50, 2, interaction=2, change=3),
    "smooth signal, 6 visits": World(30, 6, interaction=1, change=4, persistence=0.8),
    "12 centres with their own bias": World(120, 1, centre_bias=1),
}


def _study(world: World, rng: np.random.Generator) -> dict[str, bool]:
    options = {"cluster": "centre"} if world.centre_bias else {}
    model = am.CCCModel.from_formula("y ~ method", world.simulate(rng), groups="subject", **options)
    best = model.fit(cov_type="robust").refine(progress=False)
    limits = pd.concat([best.conf_int(), best.limits().conf_int()])
    covered = {
        f"robust, {key}": limits.loc[key, "lower"] <= value <= limits.loc[key, "upper"]
        for key, value in world.truth.items()
    }
    return covered | {"(share left as specified)": len(best.steps) == 1}


def designs() -> Iterator[Design]:
    """Yield each world."""
    for name, world in WORLDS.items():
        n_studies = 150 if world.m > 2 else 400
        yield Design(f"{name}, {world.n} subjects", partial(_study, world), n_studies)
