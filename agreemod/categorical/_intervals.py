"""The uncertainty of the kappa family, and its interval methods."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from agreemod.categorical._coefficients import SPECIFIC, Coefficients
from agreemod.categorical._names import labels
from agreemod.categorical._ratings import Ratings
from agreemod.categorical._wilson import effective_sizes, wilson_limits
from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.inference._delta import Components
from agreemod.inference._drawn import BCa, Bootstrap
from agreemod.inference._estimand import Estimand, Index
from agreemod.inference._intervals import Interval, IntervalMethod, Wald
from agreemod.inference._parameters import Parameter
from agreemod.inference._resampling import MonteCarlo, bca_limits
from agreemod.inference._robust import Robust
from agreemod.inference._sources import Deletions, Source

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
        self.fit = Coefficients(ratings, frequency[None])
        self.point = {key: float(value[0]) for key, value in self.fit.values.items()}
        self.influence = self.fit.influence(exact=False)
        self.cov = (self.influence.T * frequency) @ self.influence
        if ratings.sizes.min() == 1:
            self.influence = self.fit.influence(exact=True)
        self.exact_se = pd.Series(np.sqrt(frequency @ self.influence**2), list(self.point))
        self.cost = 3 * len(frequency) + 4 * ratings.choices.shape[1]
        if ratings.scale.weights == "ordinal":
            self.cost += 3 * (len(frequency) + len(ratings.scale) ** 2)

    def _least(self, key: str) -> float:
        if key in ("agreement", *SPECIFIC):
            return 0.0
        if key in ("gwet", "brennan_prediger"):
            # With weights these two can fall below -1.
            return float(np.fmin(1 - 1 / self.fit.chance["brennan_prediger"][0], -1))
        return -np.inf if self.point[key] < -1 - 1e-12 else min(-1.0, self.point[key])

    def estimand(self) -> Estimand["RatingsSource"]:
        """Describe every coefficient."""
        names = labels(self.ratings)
        parameters = [Parameter(key, names[key], self._least(key), 1.0) for key in self.point]
        return Estimand(self, Index(parameters, dict), self.point, self.cov)

    @property
    def resample_cost(self) -> int:
        return self.cost

    def _counted(self, weights: Array) -> Components:
        values = Coefficients(self.ratings, weights).values
        if "phi" in values and np.isfinite(self.point["phi"]):
            # A rater who is constant in a resample has no covariance with the other.
            values["phi"] = np.nan_to_num(values["phi"])
        return values

    def resampled(self, rng: np.random.Generator, size: int) -> Components:
        # Resampling subjects is a multinomial draw of the units, so a table's size costs nothing.
        n = self.n_units
        return self._counted(rng.multinomial(n, self.ratings.frequency / n, size).astype(float))

    def leave_out(self) -> Deletions:
        frequency, n = self.ratings.frequency, self.n_units
        # In a huge table one subject's effect would be lost in the rounding of the estimate.
        if len(frequency) * self.cost <= _MOST_DELETED and n < 1e6:
            return Deletions(self._counted(frequency - np.eye(len(frequency))), frequency)
        values = np.array(list(self.point.values())) - self.influence * np.sqrt(n / (n - 1))
        return Deletions(self._named(values), frequency)

    @cached_property
    def effective_sizes(self) -> Array:
        """The sample sizes for Wilson's interval."""
        return effective_sizes(self.ratings)


class Wilson(IntervalMethod[RatingsSource]):
    """Wilson's score interval for each coefficient's share of disagreement."""

    key = "wilson"

    def limits(
        self, estimand: Estimand[RatingsSource], tail: float, options: MonteCarlo
    ) -> Interval:
        source = estimand.source
        return Interval(
            wilson_limits(source.fit, source.effective_sizes, tail), "Wilson's score method"
        )


class _NeverFlat(IntervalMethod[RatingsSource]):
    """Takes Wilson's limits for a coefficient on which every subject has the same effect."""

    def limits(
        self, estimand: Estimand[RatingsSource], tail: float, options: MonteCarlo
    ) -> Interval:
        found, flat = super().limits(estimand, tail, options), estimand.source.exact_se == 0
        if not flat.any():
            return found
        wilson = Wilson().limits(estimand, tail, options)
        limits = np.where(flat.to_numpy()[:, None], wilson.array(), found.array(estimand.keys))
        name = wilson.name if flat.iloc[0] else found.name
        return replace(found, limits=limits, name=name, notes=[*found.notes, _NO_SPREAD])

    def deviate(
        self, estimand: Estimand[RatingsSource], key: str, value: float, options: MonteCarlo
    ) -> float:
        if estimand.source.exact_se[key] == 0:
            return Wilson().deviate(estimand, key, value, options)
        return super().deviate(estimand, key, value, options)


class RatingsWald(_NeverFlat, Wald[RatingsSource]):
    """The estimate plus or minus its standard errors."""


class RatingsBootstrap(_NeverFlat, Bootstrap[RatingsSource]):
    """The percentile bootstrap of subjects."""


class RatingsBCa(_NeverFlat, BCa[RatingsSource]):
    """The BCa bootstrap, whose acceleration the influence values give without a jackknife."""

    def quantiles(self, estimand: Estimand[RatingsSource], draws: Array, tail: float) -> Array:
        source = estimand.source
        se = source.exact_se.to_numpy()
        scaled = np.nan_to_num(source.influence / np.where(se > 0, se, np.inf))
        skew = source.ratings.frequency @ (scaled * scaled * scaled) / 6
        return bca_limits(draws, estimand.estimate, skew, tail)


METHODS = (RatingsWald(), Wilson(), Robust(Wilson()), RatingsBootstrap(), RatingsBCa())
