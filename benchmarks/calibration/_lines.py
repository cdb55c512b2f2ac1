"""Simulated comparisons of two methods, for the lines between them."""

from collections.abc import Sequence

import numpy as np

import agreemod as am

INTERCEPT, SLOPE = 0.5, 1.1
_SHIFTS = {"near zero": 40, "around zero": 100}


def pairs(
    n: int,
    kind: str,
    rng: np.random.Generator,
    bend: float = 0.0,
    line: tuple[float, float] = (INTERCEPT, SLOPE),
) -> dict[str, np.ndarray]:
    """Simulate readings whose errors' SDs are in the ratio of the slope."""
    true = rng.uniform(50, 150, n)
    errors = 4 * (rng.standard_t(3, (2, n)) if kind == "heavy tails" else rng.normal(size=(2, n)))
    if kind == "skewed, constant CV":
        true = rng.lognormal(4, 1, n)
        errors *= true / 100
    if kind == "gross errors":
        errors *= np.where(rng.random(n) < 0.03, 6, 1)
    true -= _SHIFTS.get(kind, 0)
    x, y = true + errors
    y = line[0] + line[1] * y + bend * ((true - 100) / 50) ** 2
    if step := {"rounded to one SD": 4, "rounded to 0.4 SD": 1.6}.get(kind):
        x, y = step * np.round([x / step, y / step])
    return {"x": x, "y": y}


def line_covered(
    res: am.DemingResults | am.PassingBablokResults,
    kind: str,
    inferences: Sequence[str],
    rng: np.random.Generator,
) -> dict:
    """Say whether each 95% interval holds the truth, and the prediction limits a new reading."""
    level, found = 120 - _SHIFTS.get(kind, 0), {}
    truth = {"intercept": INTERCEPT, "slope": SLOPE, "bias": INTERCEPT + (SLOPE - 1) * level}
    for inference in inferences:
        ends = res.conf_int(inference=inference, n_resamples=399)
        ends.loc["bias"] = res.bias_at(level, inference=inference, n_resamples=399).iloc[0, 2:]
        for key, lower, upper in ends.itertuples():
            found[f"{key}, {inference}"] = lower <= truth[key] <= upper
    new = pairs(1, kind, rng)
    for inference in ("t", "robust"):
        *_, lower, upper = res.convert(new["x"], inference=inference).iloc[0]
        found[f"new reading, {inference}"] = lower <= new["y"][0] <= upper
    return found
