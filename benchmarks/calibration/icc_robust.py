"""Coverage of the ICC's robust interval and of replicated designs, with new raters every study."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np

import agreemod as am
from benchmarks.calibration import Design

SUBJECT, RATER, INTERACTION = 4.0, 0.5, 0.5


@dataclass(frozen=True)
class Plan:
    """A design. Errors have variance 1; with `heavy` tails, they and the subjects are t on 5 df."""

    n: int
    k: int
    replicates: int = 1
    lost: float = 0.0
    heavy: bool = False

    def __str__(self) -> str:
        return ", ".join(
            [f"{self.n} subjects", f"{self.k} raters"]
            + [f"{self.replicates} replicates"] * (self.replicates > 1)
            + [f"{self.lost:.0%} lost"] * (self.lost > 0)
            + ["t5" if self.heavy else "normal"]
        )


def study(plan: Plan, rng: np.random.Generator) -> dict:
    """Simulate one study, and say whether each 95% interval holds its index."""

    def draw(*size: int) -> np.ndarray:
        return rng.standard_t(5, size) * np.sqrt(0.6) if plan.heavy else rng.normal(size=size)

    i, j, _ = np.nonzero(rng.random((plan.n, plan.k, plan.replicates)) >= plan.lost)
    cell, raters = INTERACTION * (plan.replicates > 1), rng.normal(0, np.sqrt(RATER), plan.k)
    y = np.sqrt(SUBJECT) * draw(plan.n)[i] + raters[j] + draw(len(i))
    y += np.sqrt(cell) * draw(plan.n, plan.k)[i, j]
    res, rest = am.ICCModel(y, groups=i, method=j).fit(), SUBJECT + cell + 1
    truths = {"icc2": SUBJECT / (rest + RATER), "icc3": SUBJECT / rest}
    if cell:
        truths |= {"icc_intra": 1 - 1 / (rest + RATER), "sem_consistency": np.sqrt(1 + cell)}
    found = {}
    for inference in ("f", "robust"):
        limits = res.conf_int(inference=inference)
        for key, truth in truths.items():
            lower, upper = limits.loc[key]
            found[f"{key}, {inference}"] = lower <= truth <= upper
    lower, upper = res.conf_int(inference="robust-fixed").loc["icc2"]
    found["icc2 of all raters, robust-fixed"] = lower <= truths["icc2"] <= upper
    own = SUBJECT / (rest + raters.var(ddof=1))
    return found | {"icc2 of the study's own raters, robust-fixed": lower <= own <= upper}


def designs() -> Iterator[Design]:
    """Yield complete, incomplete and replicated tables, with normal and with heavy tails."""
    shapes: list[tuple] = [(15, 2), (30, 3), (200, 3), (30, 10), (60, 30, 1, 0.85)]
    shapes += [(30, 2, 2), (60, 4, 3, 0.3)]
    for shape, heavy in product(shapes, (False, True)):
        plan = Plan(*shape, heavy=heavy)  # type: ignore[misc]
        yield Design(str(plan), partial(study, plan), 600)
