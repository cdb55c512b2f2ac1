"""Coverage of each level's SD, the total SD and CV, and the ICC, in a precision study."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from typing_extensions import override

import agreemod as am
from benchmarks.calibration import Design
from benchmarks.calibration.clusters import covered

MEAN = 50.0


@dataclass(frozen=True)
class Plan:
    """Days of two runs of two replicates. `sds` are those of days, runs and replicates."""

    days: int
    sds: tuple[float, float, float] = (1.0, 1.0, 1.0)
    lost: float = 0.0

    @override
    def __str__(self) -> str:
        words = f"{self.days} days, SDs {', '.join(f'{sd:g}' for sd in self.sds)}"
        return words + (f", {self.lost:.0%} lost" if self.lost else "")


def study(plan: Plan, rng: np.random.Generator) -> dict:
    """Simulate one study, and say whether each 95% interval holds its index."""
    row = np.flatnonzero(rng.random(4 * plan.days) >= plan.lost)
    levels = zip(plan.sds, (row // 4, row // 2, row), strict=True)
    y = MEAN + sum(rng.normal(0, sd, 4 * plan.days)[codes] for sd, codes in levels)
    res = am.ICCModel(y, groups=row // 2, cluster=row // 4).fit()
    total = float(np.linalg.norm(plan.sds))
    truths = dict(zip(("sd_cluster", "sd_subject", "sem"), plan.sds, strict=True))
    truths |= {"sd_total": total, "cv_total": total / MEAN, "icc1": 1 - (plan.sds[2] / total) ** 2}
    events = covered(res, truths, ("f",))
    levels = {key: truths[key] for key in ("sd_cluster", "sd_subject")}
    events |= covered(res, levels, ("satterthwaite",))
    return events | covered(res, {"sd_total": total}, ("gci", "robust"))


def designs() -> Iterator[Design]:
    """Yield short and long studies, balanced or not, with small and large effects of days."""
    plans = [Plan(5), Plan(5, (2, 1, 1)), Plan(20), Plan(20, (2, 1, 1)), Plan(20, (0.3, 0.3, 1))]
    for plan in [*plans, Plan(20, lost=0.2), Plan(50), Plan(200, lost=0.2)]:
        yield Design(str(plan), partial(study, plan), 600)
