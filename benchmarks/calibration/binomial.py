"""Coverage of the binomial CCC's intervals, for proportions and for yes/no ratings."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy import special

import agreemod as am
from benchmarks.calibration import Design

EFFECTS = np.array([-0.15, 0.15])
NODES = np.linspace(-8, 8, 801)
WEIGHTS = special.softmax(-(NODES**2) / 2)


@dataclass(frozen=True)
class Ratings:
    """Two raters' positives out of some trials, whose subjects' logits are normal."""

    n_subjects: int
    trials: int
    logit: float
    sd: float

    @cached_property
    def truth(self) -> float:
        """Lin's coefficient of the two proportions, by a sum over a grid."""
        p = special.expit(self.logit + EFFECTS[:, None] + self.sd * NODES)
        means = p @ WEIGHTS
        variances = (p**2 + p * (1 - p) / self.trials) @ WEIGHTS - means**2
        covariance = p.prod(0) @ WEIGHTS - means.prod()
        return 2 * covariance / (variances.sum() + np.ptp(means) ** 2)

    def __call__(self, rng: np.random.Generator) -> dict[str, bool | None]:
        effects = rng.normal(self.logit, self.sd, self.n_subjects)
        positives = rng.binomial(self.trials, special.expit(EFFECTS[:, None] + effects))
        data, options = dict(zip("ab", positives, strict=True)), {"trials": self.trials}
        methods = ["default", "z", "robust"]
        try:
            res = am.CountCCCModel.from_wide(data, ["a", "b"], family="binomial", **options).fit()
        except am.DataError:
            return dict.fromkeys(methods)
        limits = {
            method: res.conf_int(inference=inference, n_resamples=1000, rng=rng).loc["ccc"]
            for method, inference in zip(methods, [None, "z", "robust"], strict=True)
        }
        return {name: low <= self.truth <= high for name, (low, high) in limits.items()}


def designs() -> Iterator[Design]:
    """Yield common and rare positives at three sizes. Studies with separation are refused."""
    kinds = {
        "40 trials, 32% positive": (40, -1, 1.4),
        "40 trials, 2% positive": (40, -4.5, 1.2),
        "5 trials, 35% positive": (5, -0.85, 1.4),
        "Yes/no, 42% positive": (1, -0.6, 2.5),
        "Yes/no, 9% positive": (1, -4, 2.5),
    }
    for (name, truth), n in product(kinds.items(), (20, 50, 200)):
        yield Design(f"{name}, {n} subjects", Ratings(n, *truth), 500)
