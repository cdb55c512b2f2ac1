"""Coverage of the 95% bounds on the CP and the TDI of counts, and the rate of false alarms."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy import special

import agreemod as am
from benchmarks.calibration import Design

EFFECTS = np.array([-0.05, 0.05])
_POPULATION = 2_000_000


@dataclass(frozen=True)
class Pairs:
    """One reading by each of two methods; a binomial one is out of 40 trials."""

    family: str
    centre: float
    n_subjects: int = 0

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """Simulate the readings, as (methods, subjects)."""
        eta = EFFECTS[:, None] + rng.normal(self.centre, 0.7, n)
        if self.family == "binomial":
            return rng.binomial(40, special.expit(eta))
        dispersion = rng.gamma(20, 1 / 20, eta.shape) if self.family == "nb2" else 1
        return rng.poisson(np.exp(eta) * dispersion)

    @cached_property
    def truth(self) -> tuple[float, float, float]:
        """A margin that holds about 80%, its CP and the TDI(0.9), counted in a huge study."""
        sizes = abs(np.diff(self.draw(np.random.default_rng(0), _POPULATION), axis=0))
        delta, tdi = np.quantile(sizes, [0.8, 0.9], method="inverted_cdf")
        return float(delta), np.mean(sizes <= delta), tdi

    def __call__(self, rng: np.random.Generator) -> dict[str, bool]:
        data = dict(zip("ab", self.draw(rng, self.n_subjects), strict=True))
        trials = 40 if self.family == "binomial" else None
        res = am.CountCCCModel.from_wide(data, ["a", "b"], family=self.family, trials=trials).fit()
        (delta, cp, tdi), default = self.truth, res.cp(self.truth[0])
        return {
            "CP, z": default.bound <= cp,
            "CP, robust": res.cp(delta, inference="robust").bound <= cp,
            "CP, gci": res.cp(delta, inference="gci", n_resamples=99, rng=rng).bound <= cp,
            "TDI, z": res.tdi(0.9).bound >= tdi,
            "CP, no false alarm": all(note.code != "contradicts_data" for note in default.notes),
        }


def designs() -> Iterator[Design]:
    """Yield three families at three sizes. The TDI is a whole number, so its bound covers more."""
    kinds = {
        "Poisson, median 12": Pairs("poisson", 2.5),
        "NB2, median 400": Pairs("nb2", 6),
        "Binomial, 40 trials": Pairs("binomial", -1),
    }
    for (name, pairs), n in product(kinds.items(), (20, 50, 200)):
        yield Design(f"{name}, {n} subjects", replace(pairs, n_subjects=n), 250)
