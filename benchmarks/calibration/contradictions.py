"""How often `contradicts_data` flags a right CIA, ICC, structural model or Deming line."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import agreemod as am
from benchmarks.calibration import Design


def readings(
    rng: np.random.Generator,
    n: int,
    errors: tuple[float, ...] = (1, 1),
    replicates: int = 2,
    slope: float = 1.0,
    interaction: float = 0.7,
    lost: float = 0.0,
    proportional: bool = False,
) -> pd.DataFrame:
    """Simulate subjects, in clusters of five, whom methods with these error SDs measure."""
    shape = (n, len(errors), replicates)
    subject, method, replicate = np.indices(shape).reshape(3, -1)
    true = np.exp(rng.normal(3.5, 0.6, n)) if proportional else rng.normal(50, 5, n)
    level = true[subject] * np.where(method == 1, slope, 1)
    noise = rng.normal(0, np.array(errors)[method])
    noise += rng.normal(0, interaction, shape[:2])[subject, method]
    frame = pd.DataFrame({"subject": subject, "method": method, "replicate": replicate})
    frame = frame.assign(age=rng.uniform(20, 80, n)[subject], centre=subject // 5)
    frame["y"] = level + noise * (level / 20 if proportional else 1)
    return frame[rng.random(len(frame)) >= lost]


_SINGLE = {"replicates": 1, "interaction": 0}
# Each case has the model, the terms after the method, its options, and those of `readings`.
_CASES: dict[str, tuple[Any, str, dict[str, Any], dict[str, Any]]] = {
    "CIA, three methods": (am.CIAModel, "", {}, {"errors": (1, 1, 3), "lost": 0.15}),
    "CIA, proportional errors": (am.CIAModel, "", {}, {"proportional": True}),
    "CIA with a covariate": (am.CIAModel, " + age", {}, {"errors": (1, 1, 2)}),
    "ICC, four raters": (am.ICCModel, "", {}, {"errors": (1,) * 4, **_SINGLE}),
    "ICC, ten raters, gaps": (am.ICCModel, "", {}, {"errors": (1,) * 10, "lost": 0.4, **_SINGLE}),
    "ICC, replicates": (am.ICCModel, "", {}, {"errors": (1,) * 3, "lost": 0.1}),
    "ICC, clusters": (am.ICCModel, "", {"cluster": "centre"}, {"errors": (1,) * 3, **_SINGLE}),
    "structural, slope 1.6": (am.StructuralModel, "", {}, {"slope": 1.6, "lost": 0.15}),
    "structural, exact line": (
        am.StructuralModel,
        "",
        {"equation_error": False},
        {"errors": (1, 2), "interaction": 0},
    ),
    "Deming": (am.DemingModel, "", {"error_ratio": 4}, {"errors": (1, 2), "slope": 1.4, **_SINGLE}),
    "weighted Deming": (am.DemingModel, "", {"weighted": True}, {"proportional": True, **_SINGLE}),
}


def study(case: str, n: int, rng: np.random.Generator) -> dict:
    """Simulate one study from the model's own world, and say whether its fit is flagged."""
    model, terms, options, world = _CASES[case]
    data = readings(rng, n, **world)
    res = model.from_formula(f"y ~ method{terms}", data, groups="subject", **options).fit()
    return {"flagged": any(note.code == "contradicts_data" for note in res.notes)}


def designs() -> Iterator[Design]:
    """Yield each model at a small and at a moderate size."""
    for case in _CASES:
        for n in (20, 80):
            yield Design(f"{case}, {n} subjects", partial(study, case, n), 300, "flags")
