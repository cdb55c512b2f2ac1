"""Coverage of the kappa family's intervals."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

import agreemod as am
from benchmarks.calibration import Design


@dataclass(frozen=True)
class Truth:
    """Each rater gives the true category with chance `skill`, or else one drawn by `shares`.

    Kappa, Fleiss's kappa and Krippendorff's alpha are then all ``skill**2``, with any weights.
    """

    shares: tuple[float, ...]
    skill: float
    raters: int = 2
    weights: str | None = None
    lost: float = 0.0

    @property
    def params(self) -> dict[str, float]:
        """The true coefficients."""
        p, q = np.array(self.shares), len(self.shares)
        gaps = np.subtract.outer(range(q), range(q)) / (q - 1)
        if self.weights == "ordinal":
            ranks = np.cumsum(p) - p / 2
            gaps = np.subtract.outer(ranks, ranks) / np.ptp(ranks)
        distances = gaps**2 if self.weights else (gaps != 0) * 1.0
        observed = (1 - self.skill**2) * p @ distances @ p
        chance = (1 - distances).sum() / (q * (q - 1)) * (p * (1 - p)).sum()
        same = dict.fromkeys(("kappa", "krippendorff"), self.skill**2)
        same["positive_agreement"] = self.skill**2 + (1 - self.skill**2) * p[-1]
        return same | {"gwet": 1 - observed / (1 - chance)}


TRUTHS = {
    "2 × 2": Truth((0.5, 0.5), 0.6**0.5),
    "2 × 2, high agreement": Truth((0.4, 0.6), 0.9**0.5),
    "2 × 2, prevalence 15%": Truth((0.85, 0.15), 0.6**0.5),
    "4 × 4, quadratic weights": Truth((0.2, 0.3, 0.3, 0.2), 0.7**0.5, weights="quadratic"),
    "4 × 4, ordinal weights": Truth((0.5, 0.25, 0.15, 0.1), 0.7**0.5, weights="ordinal"),
    "4 raters, 3 categories, 30% lost": Truth((0.5, 0.3, 0.2), 0.6**0.5, 4, lost=0.3),
}


def study(truth: Truth, n: int, rng: np.random.Generator) -> dict:
    """Simulate one study, and say whether each 95% interval holds its coefficient."""
    drawn = rng.choice(len(truth.shares), (n, 1 + truth.raters), p=truth.shares)
    ratings = np.where(rng.random((n, truth.raters)) < truth.skill, drawn[:, :1], drawn[:, 1:])
    subject, rater = np.nonzero(rng.random(ratings.shape) >= truth.lost)
    options = {"weights": truth.weights, "categories": range(len(truth.shares))}
    res = am.KappaModel(ratings[subject, rater], groups=subject, method=rater, **options).fit()
    found, keys = {}, ["kappa", "gwet"]
    keys += ["krippendorff"] * (truth.raters > 2) + ["positive_agreement"] * (
        len(truth.shares) == 2
    )
    for inference in ("wald", "wilson", "robust", "bootstrap"):
        try:
            limits = res.conf_int(inference=inference, n_resamples=999, rng=rng)
        except am.DataError:
            continue
        for key in keys:
            lower, upper = limits.loc[key]
            covered = None if np.isnan(lower) else lower <= truth.params[key] <= upper
            found[f"`{key}`, {inference}"] = covered
    return found


def designs() -> Iterator[Design]:
    """Yield each truth at three sizes."""
    for name, truth in TRUTHS.items():
        for n in (20, 50, 200):
            label = f"{name}, kappa {truth.skill**2:.1f}, {n} subjects"
            yield Design(label, partial(study, truth, n), 1000)
