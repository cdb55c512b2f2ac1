"""The uncertainty of the kappa family, and its interval methods."""

import re
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special
from typing_extensions import override

from agreemod.categorical._coefficients import (
    AGREEMENT_INTRA,
    SPECIFIC,
    IntraRaterCoefficients,
    KappaCoefficients,
    coefficient_labels,
)
from agreemod.categorical._ratings import Ratings
from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.inference._delta import Components
from agreemod.inference._estimand import Estimand, Index
from agreemod.inference._intervals import BCa, Bootstrap, Interval, IntervalMethod, Wald
from agreemod.inference._parameters import Parameter
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._robust import Robust, RobustComparison
from agreemod.inference._sources import Deletions, Source

# Wilson's score interval, applied to each coefficient's share of disagreement.

_PSEUDO_SUBJECTS = 2
_MOST_SMOOTHED = 100


def disagreement_shares(fit: KappaCoefficients | IntraRaterCoefficients) -> tuple[Array, Array]:
    """Return the chance disagreements, and the shares for which value = 1 - share / chance."""
    chance = np.array([fit.chance[key] for key in fit.values])
    return chance, np.clip((1 - np.array(list(fit.values.values()))) * chance, 0, 1)


def effective_sizes(ratings: Ratings) -> Array:
    """Return, for each coefficient, the n at which a binomial share would be as variable."""
    compared, q = ratings.frequency @ (ratings.sizes > 1), len(ratings.scale)
    if len(ratings.raters) == 2 and q <= _MOST_SMOOTHED:
        # An empty cell can hide most of the variance, so spread two more subjects over the table.
        table = ratings.table(0, 1) + _PSEUDO_SUBJECTS / q**2
        ratings = Ratings.from_table(table, ratings.raters, ratings.scale)
    fit = KappaCoefficients(ratings, ratings.frequency[None])
    chance, share = disagreement_shares(fit)
    variance = chance**2 * (ratings.frequency @ fit.influence(exact=True) ** 2)[:, None]
    usable = (share * (1 - share) > 1e-15) & (variance > 0)
    ratio = share * (1 - share) / np.where(usable, variance, 1)
    return compared * np.where(usable, ratio / (ratings.frequency @ (ratings.sizes > 1)), 1)


def wilson_limits(
    fit: KappaCoefficients | IntraRaterCoefficients, sizes: Array, quantile: Array | float
) -> Array:
    """Bound each coefficient, as (coefficients, 2), at a lower `quantile` of the normal or of t."""
    (chance, share), z = disagreement_shares(fit), quantile * np.array([1, -1])
    shift = z**2 / (2 * sizes)
    half = z * np.sqrt((share * (1 - share) + shift / 2) / sizes)
    lower, upper = (1 - (share + shift - half) / (1 + 2 * shift) / chance).T
    values = np.concatenate(list(fit.values.values()))
    return np.column_stack([np.minimum(lower, values), np.maximum(upper, values)])


# The source of uncertainty, and the methods that use it.

# Past this many floats, deletions are taken as linear in the units' influence.
_MOST_DELETED = 150_000
_NO_SPREAD = Note(
    "no_spread",
    "Where a standard error is zero, which reflects this sample and not certainty, the limits are "
    "Wilson's.",
)


class RatingsSource(Source):
    """Ratings, whose components are the coefficients themselves."""

    def __init__(self, ratings: Ratings) -> None:
        self.ratings, self.n_units, frequency = ratings, ratings.n, ratings.frequency
        self.fit = KappaCoefficients(ratings, frequency[None])
        self.point = {key: float(value[0]) for key, value in self.fit.values.items()}
        self.influence = self.fit.influence(exact=False)
        self.cov = (self.influence.T * frequency) @ self.influence
        if ratings.sizes.min() == 1:
            self.influence = self.fit.influence(exact=True)
        # Each row of `influence` stands for this many independent units.
        self.counts = frequency
        self.exact_se = pd.Series(np.sqrt(frequency @ self.influence**2), list(self.point))
        self.cost = 3 * len(frequency) + 4 * ratings.choices.shape[1]
        if ratings.scale.weights == "ordinal":
            self.cost += 3 * (len(frequency) + len(ratings.scale) ** 2)

    def lower_bound(self, key: str) -> float:
        """Return the least value that a coefficient can take."""
        if key in ("agreement", AGREEMENT_INTRA, *SPECIFIC):
            return 0.0
        if key in ("gwet", "brennan_prediger"):
            # With weights these two can fall below -1.
            return float(np.fmin(1 - 1 / self.fit.chance["brennan_prediger"][0], -1))
        return -np.inf if self.point[key] < -1 - 1e-12 else min(-1.0, self.point[key])

    @property
    @override
    def resample_cost(self) -> int:
        return self.cost

    def _weighted_coefficients(self, weights: Array) -> Components:
        values = KappaCoefficients(self.ratings, weights).values
        if "phi" in values and np.isfinite(self.point["phi"]):
            # A rater who is constant in a resample has no covariance with the other.
            values["phi"] = np.nan_to_num(values["phi"])
        return values

    @override
    def reweighted(self, weights: Array) -> Components:
        if (unit := self.ratings.unit_of_subject) is None:
            return super().reweighted(weights)
        return self._weighted_coefficients(np.array([np.bincount(unit, row) for row in weights]))

    @override
    def resampled(self, rng: np.random.Generator, size: int) -> Components:
        # Resampling subjects is a multinomial draw of the units, so a table's size costs nothing.
        n = self.n_units
        return self._weighted_coefficients(
            rng.multinomial(n, self.ratings.frequency / n, size).astype(float)
        )

    @override
    def leave_out(self) -> Deletions:
        frequency, n = self.ratings.frequency, self.n_units
        # In a huge table one subject's effect would be lost in the rounding of the estimate.
        if len(frequency) * self.cost <= _MOST_DELETED and n < 1e6:
            parts = self._weighted_coefficients(frequency - np.eye(len(frequency)))
        else:
            point = np.array(list(self.point.values()))
            parts = self.by_name(point - self.influence * np.sqrt(n / (n - 1)))
        return Deletions(parts, frequency, rows=self.ratings.unit_of_subject)

    @cached_property
    def effective_sizes(self) -> Array:
        """The sample sizes for Wilson's interval."""
        return effective_sizes(self.ratings)

    def wilson(self, tail: float) -> Interval:
        """Return Wilson's limits of every coefficient."""
        limits = wilson_limits(self.fit, self.effective_sizes, special.ndtri(tail))
        return Interval(limits, "Wilson's score method")


class KappaEstimand(Estimand[RatingsSource]):
    """Every coefficient of the kappa family."""

    def __init__(self, source: RatingsSource) -> None:
        names = coefficient_labels(source.ratings)
        parameters = [Parameter(k, names[k], source.lower_bound(k), 1.0) for k in source.point]
        super().__init__(source, Index(parameters, dict), source.point, source.cov)

    @cached_property
    @override
    def acceleration(self) -> Array:
        # The influence values give the acceleration without a jackknife.
        source = self.source
        se = source.exact_se.to_numpy()
        scaled = np.nan_to_num(source.influence / np.where(se > 0, se, np.inf))
        return source.counts @ (scaled * scaled * scaled) / 6


class KappaWilson(IntervalMethod[RatingsSource]):
    """Wilson's score interval for each coefficient's share of disagreement."""

    key = "wilson"

    @override
    def limits(
        self, estimand: Estimand[RatingsSource], tail: float, options: MonteCarlo
    ) -> Interval:
        return estimand.source.wilson(tail)


class WilsonFallback(IntervalMethod[RatingsSource]):
    """Another method, with Wilson's limits for any coefficient whose standard error is zero.

    That happens when every subject has the same influence, as under perfect agreement.
    """

    def __init__(self, method: IntervalMethod[RatingsSource]) -> None:
        self.method = method
        self.key, self.piles_up = method.key, method.piles_up

    @override
    def n_draws(self, options: MonteCarlo) -> int | None:
        return self.method.n_draws(options)

    @override
    def limits(
        self, estimand: Estimand[RatingsSource], tail: float, options: MonteCarlo
    ) -> Interval:
        interval = self.method.limits(estimand, tail, options)
        zero_se = estimand.source.exact_se.to_numpy() == 0
        if not zero_se.any():
            return interval
        wilson = KappaWilson().limits(estimand, tail, options)
        limits = np.where(zero_se[:, None], wilson.array(), interval.array(estimand.keys))
        name = wilson.name if zero_se[0] else interval.name
        return replace(interval, limits=limits, name=name, notes=[*interval.notes, _NO_SPREAD])

    @override
    def deviate(
        self, estimand: Estimand[RatingsSource], key: str, value: float, options: MonteCarlo
    ) -> float:
        method = KappaWilson() if estimand.source.exact_se[key] == 0 else self.method
        return method.deviate(estimand, key, value, options)


class KappaRobust(Robust[RatingsSource]):
    """The robust interval, with kappa's own reason for a usual interval that is too narrow."""

    @override
    def explain(
        self, estimand: Estimand[RatingsSource], key: str, comparison: RobustComparison
    ) -> Note:
        if estimand.source.ratings.clusters is not None:
            return comparison.note()
        # A name such as "Cohen's kappa" takes no article.
        what = re.sub(r"the (?=\w+'s)", "", comparison.what)
        # The Wald interval assumes no distribution, only a large sample.
        return Note(
            "robust_wider",
            f"The robust {what} is {comparison.figures}. The usual interval is too optimistic "
            "here, because it rests on few subjects with disagreement or with a rare rating.",
            'Report the robust one: fit(cov_type="robust").',
            caution=True,
            gist="few subjects have a disagreement or a rare rating",
        )


METHODS = (
    WilsonFallback(Wald()),
    KappaWilson(),
    KappaRobust(KappaWilson()),
    WilsonFallback(Bootstrap()),
    WilsonFallback(BCa()),
)
