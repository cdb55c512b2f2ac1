"""Coverage of the CIA's intervals, and of the lower bound on which its test rests."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np

import agreemod as am
from benchmarks.calibration import Design

SIZES = (12, 30, 100)
INFERENCES = ("delta", "log", "bootstrap", "bca", "bootstrap-t")


@dataclass(frozen=True)
class Truth:
    """Methods' means and error variances, and each one's subject-by-method variance.

    With `unevenness`, each subject's errors are scaled by a log-normal factor of mean square 1.
    """

    means: tuple[float, ...]
    errors: tuple[float, ...]
    interaction: float
    replicates: int
    reference: int | None = None
    lost: float = 0.0
    unevenness: float = 0.0

    @property
    def params(self) -> dict[str, float]:
        """The true values. A reference is the first of two methods."""
        shift = np.mean([(a - b) ** 2 for a, b in combinations(self.means, 2)]) / 2
        tau2, within = shift + self.interaction, np.mean(self.errors)
        scale = within if self.reference is None else self.errors[0]
        return {
            "cia": scale / (tau2 + within),
            "tau2": tau2,
            "var_within": within,
            "var_interaction": 2 * self.interaction,
        }

    def draw(self, n: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Simulate long data."""
        k = len(self.means)
        i, j, _ = np.indices((n, k, self.replicates)).reshape(3, -1)
        noise = np.sqrt(self.interaction) * rng.normal(size=(n, k))[i, j]
        noise += np.sqrt(self.errors)[j] * rng.normal(size=len(i))
        noise *= np.exp(self.unevenness * rng.normal(size=n) - self.unevenness**2)[i]
        y = 5 * rng.normal(size=n)[i] + np.array(self.means)[j] + noise
        kept = rng.random(len(i)) >= self.lost
        return {"subject": i[kept], "method": j[kept], "y": y[kept]}


# The first two are at the usual limit, where a lower bound that misses is a false claim.
TRUTHS = {
    "No reference": Truth((0, 0.7), (1, 1), 1.0022, 2),
    "Reference": Truth((0, 1), (1, 1.5), 0.4972, 3, reference=0),
    "Three methods, 15% lost": Truth((0, 0.2, 0.4), (1, 1.2, 1.4), 0.26, 3, lost=0.15),
    "Reference, heavy tails": Truth((0, 0.5), (1, 1), 0.875, 2, reference=0, unevenness=0.4),
}


def _covers(res: am.CIAResults, truth: float, inference: str, **options: object) -> bool | None:
    try:
        lower, upper = res.conf_int(inference=inference, **options).to_numpy()[0]
    except am.DataError:
        return None
    return lower <= truth <= upper


def moments(name: str, n: int, rng: np.random.Generator) -> dict:
    """Simulate one study without covariates."""
    truth, options = TRUTHS[name], {"n_resamples": 999, "rng": int(rng.integers(2**32))}
    data, true = truth.draw(n, rng), truth.params
    res = am.CIAModel(
        data["y"], groups=data["subject"], method=data["method"], reference=truth.reference
    ).fit()
    found = {key: _covers(res, true["cia"], key, **options) for key in INFERENCES}
    if name in ("No reference", "Reference"):
        for key in ("delta", "log", "bootstrap", "bootstrap-t"):
            bound = _covers(res, true["cia"], key, alternative="larger", **options)
            found[f"{key}, lower bound"] = bound
    if name == "Reference":
        limits = res.conf_int()
        for key in ("tau2", "var_within", "var_interaction"):
            found[f"`{key}`"] = limits.lower[key] <= true[key] <= limits.upper[key]
    return found


def covariate(n: int, rng: np.random.Generator) -> dict:
    """Simulate the second truth with a difference that grows with x, and judge it at x = 0."""
    truth = TRUTHS["Reference"]
    data = truth.draw(n, rng)
    data["x"] = rng.normal(-0.5, 1, n)[data["subject"]]
    data["y"] += data["x"] * (1 + 0.8 * data["method"])
    model = am.CIAModel.from_formula("y ~ method * x", data, groups="subject", reference=0)
    res = model.fit().at(x=0)
    return {key: _covers(res, truth.params["cia"], key, n_resamples=399) for key in INFERENCES[:3]}


def designs() -> Iterator[Design]:
    """Yield each truth at each size."""
    for name, truth in TRUTHS.items():
        for n in SIZES:
            label = f"{name}, CIA {truth.params['cia']:.3f}, {n} subjects"
            yield Design(label, partial(moments, name, n), 1500)
    for n in SIZES:
        study = partial(covariate, n)
        yield Design(f"At a covariate value, CIA 0.445, {n} subjects", study, 400)
