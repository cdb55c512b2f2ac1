"""Any family of counts, with extra zeros."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from agreemod.data._types import Array
from agreemod.mixed.glmm._families import Extras, Family, Noise, Terms

ZERO_ODDS = "zero_odds"


@dataclass(frozen=True)
class ZeroInflated(Family):
    """A count that is replaced by zero with constant odds, independently of all others."""

    counts: Family

    @property
    def name(self) -> str:
        return f"zero-inflated {self.counts.name}"

    @property
    def extras(self) -> tuple[str, ...]:
        return (*self.counts.extras, ZERO_ODDS)

    @property
    def base(self) -> Family:
        return self.counts

    def without(self, extra: str) -> Family:
        return self.counts if extra == ZERO_ODDS else ZeroInflated(self.counts.without(extra))

    def terms(self, y: Array, eta: Array, extras: Extras) -> Terms:
        own, odds = self.counts.terms(y, eta, extras[:-1]), extras[-1]
        with np.errstate(divide="ignore"):
            log_odds = np.where(y == 0, np.log(odds), -np.inf)
        # The derivatives of a mixture: `kept` is the chance that the count is a genuine one.
        value = np.logaddexp(own.value, log_odds)
        kept, extra = np.exp(own.value - value), np.exp(log_odds - value)
        doubt, lost = kept * extra, odds / (1 + odds)
        slopes = own.extra_slopes
        curvatures = [
            [kept * part + doubt * slope * other for part, other in zip(row, slopes, strict=False)]
            for row, slope in zip(own.extra_curvatures, slopes, strict=True)
        ]
        pull = doubt * own.slope
        crosses = [kept * c + pull * slope for c, slope in zip(own.crosses, slopes, strict=True)]
        return Terms(
            value - np.log1p(odds),
            kept * own.slope,
            kept * own.curvature + pull * own.slope,
            [*(kept * slope for slope in slopes), extra - lost],
            [*crosses, -pull],
            [*curvatures, [*(-doubt * slope for slope in slopes), doubt - lost * (1 - lost)]],
        )

    def noise(self, extras: Extras) -> Noise:
        return self.counts.noise(extras[:-1])._replace(lost=extras[-1] / (1 + extras[-1]))

    def zero_probability(self, mean: Array, extras: Extras) -> Array:
        return (extras[-1] + self.counts.zero_probability(mean, extras[:-1])) / (1 + extras[-1])

    def draw(self, rng: np.random.Generator, mean: Array, extras: Extras) -> Array:
        counts = self.counts.draw(rng, mean, extras[:-1])
        return counts * (rng.random(counts.shape) >= self.noise(extras).lost)

    def floors(self, largest: Array) -> list[Array]:
        return [*self.counts.floors(largest), np.full(largest.shape, 1e-6)]

    def starts(self, y: Array, typical: Array, excess: Array) -> list[Array]:
        zeros = (y == 0).mean(0)
        lost = np.clip(zeros - np.exp(-typical), 0.2 * zeros + 0.1 / len(y), 0.9)
        return [*self.counts.starts(y, typical, excess), lost / (1 - lost)]

    def genuine(self, y: Array, mean: Array, extras: Extras) -> Any:
        chance = self.counts.zero_probability(mean, extras[:-1]) + 1e-100
        return np.where(y > 0, 1.0, chance / (chance + extras[-1]))
