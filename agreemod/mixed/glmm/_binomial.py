"""The binomial family: positives out of some trials, or with one trial a yes/no rating."""

import numpy as np
from scipy import special
from typing_extensions import override

from agreemod.data._types import Array
from agreemod.mixed.glmm._data import RowGroups
from agreemod.mixed.glmm._families import (
    ConditionalMoments,
    Family,
    InvalidReadings,
    LogitLink,
    LogProbability,
    Value,
    Values,
)

TRIALS = "trials"


def _empirical_logit(positives: Array, trials: Value) -> Array:
    return np.log((positives + 0.5) / (trials - positives + 0.5))


class Binomial(Family):
    """The number of positives among independent trials. Its `mean` is the chance of a positive."""

    name, link, auxiliary = "binomial", LogitLink(), (TRIALS,)

    @override
    def invalid_readings(self, y: Array, auxiliary: Values) -> list[InvalidReadings]:
        advice = (
            "Give the number of positives, not their share, and the number of trials as trials=."
        )
        return [
            *super().invalid_readings(y, auxiliary),
            InvalidReadings(y != np.rint(y), "fractional", advice),
        ]

    @override
    def denominator(self, auxiliary: Values) -> Value:
        return auxiliary[0]

    @override
    def bound_reached(self, y: Array, auxiliary: Values) -> Array:
        return 1.0 * (y == auxiliary[0]) - (y == 0)

    @override
    def log_probability(
        self, y: Array, eta: Array, extras: Values, auxiliary: Values
    ) -> LogProbability:
        # Working with the rarer outcome's chance keeps its digits far out in either tail.
        [trials], size = auxiliary, abs(eta)
        odds = np.exp(-np.minimum(size, 300))
        chance, likely = odds / (1 + odds), eta > 0
        rare = np.where(likely, trials - y, y)
        excess, value = rare - trials * chance, -rare * size - trials * np.log1p(odds)
        return LogProbability(
            value, np.where(likely, -excess, excess), trials * chance * (chance - 1)
        )

    @override
    def constant(self, y: Array, auxiliary: Values) -> Array:
        [trials] = auxiliary
        return -np.log1p(trials) - special.betaln(y + 1, trials - y + 1)

    @override
    def characteristic(self, t: Array, mean: Array, extras: Values, auxiliary: Values) -> Array:
        return np.exp(auxiliary[0] * special.log1p(mean * special.expm1(1j * t)))

    @override
    def moments(self, mean: Array, extras: Values, auxiliary: Values) -> ConditionalMoments:
        expected = auxiliary[0] * mean
        return ConditionalMoments(expected, expected * (1 - mean))

    @override
    def draw(
        self, rng: np.random.Generator, mean: Array, extras: Values, auxiliary: Values
    ) -> Array:
        return rng.binomial(np.asarray(auxiliary[0], np.int64), mean).astype(float)

    @override
    def start_predictor(self, y: Array, auxiliary: Values, subjects: RowGroups) -> Array:
        return _empirical_logit(y, auxiliary[0])

    @override
    def start_effects(
        self, y: Array, eta: Array, auxiliary: Values, groups: RowGroups
    ) -> list[tuple[Array, Array]]:
        trials = np.asarray(auxiliary[0])
        positives, total = groups.total(y), groups.total(trials)
        shift = _empirical_logit(positives, total) - groups.total(trials * eta) / total
        # A group without a positive is no evidence for a shift upwards, nor the reverse.
        shift = np.where(shift * self.bound_reached(positives, [total]) < 0, 0, shift)
        return [(shift, (positives + 0.5) * (total - positives + 0.5) / (total + 1))]

    @override
    def steps(
        self, y: Array, eta: Array, auxiliary: Values, groups: RowGroups
    ) -> tuple[Array, Array]:
        """Put the step where the group would be expected to have one of the outcome it lacks."""
        trials = np.asarray(auxiliary[0])
        side = self.bound_reached(groups.total(y), [groups.total(trials)])
        centre = groups.total(eta) / groups.sizes[:, None]
        relative = np.clip(-groups.expand(side) * (eta - groups.expand(centre)), -300, 300)
        return side, side * np.log(groups.total(trials * np.exp(relative))) - centre

    @override
    def largest_precision(self, y: Array) -> Array:
        return y.max(0) + 1


BINOMIAL = Binomial()
