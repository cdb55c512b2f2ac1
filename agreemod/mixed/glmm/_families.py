"""Links, and what a family of distributions must tell a generalized linear mixed model.

A new family is one subclass of `Family`. It sets `name` and `link`, and writes four methods:
`log_probability`, `moments`, `draw` and `start_predictor`. The others have defaults that suit
any family, and can be replaced by closed forms.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special
from typing_extensions import override

from agreemod.data._errors import DataError
from agreemod.data._types import Array
from agreemod.mixed.glmm._data import RowGroups
from agreemod.mixed.glmm._rules import normal_average

Value: TypeAlias = float | Array
# A value for each name in a family's `extras` or `auxiliary`. Each broadcasts with the readings.
Values: TypeAlias = Sequence[Value] | Array


class Link(ABC):
    """The map between a linear predictor, ``eta``, and a mean.

    Attributes
    ----------
    largest : float
        Linear predictors are cut off at this size. That keeps the terms of far quadrature nodes
        finite, and those nodes have no weight.
    longest_step : float
        The furthest that one Newton step may move a linear predictor.
    largest_variance : float
        A linear predictor estimated with more variance than this is diverging to infinity.
    bounded : bool
        Whether the mean has two bounds, between which it rises in a step around zero.
    """

    name: str
    largest: float
    longest_step = 2.0
    largest_variance = 1e5
    bounded = False

    @abstractmethod
    def __call__(self, mean: Array) -> Array:
        """Return the linear predictor of a mean."""

    @abstractmethod
    def inverse(self, eta: Array) -> Array:
        """Return the mean of a linear predictor."""

    @abstractmethod
    def slope(self, mean: Array) -> Array:
        """Return the derivative of the mean in the linear predictor, at this mean."""


class LogLink(Link):
    """The link of counts."""

    name = "log"
    largest = 100.0

    @override
    def __call__(self, mean: Array) -> Array:
        return np.log(mean)

    @override
    def inverse(self, eta: Array) -> Array:
        return np.exp(np.clip(eta, -self.largest, self.largest))

    @override
    def slope(self, mean: Array) -> Array:
        return mean


class LogitLink(Link):
    """The link of proportions."""

    name = "logit"
    largest = 35.0
    bounded = True

    @override
    def __call__(self, mean: Array) -> Array:
        return special.logit(mean)

    @override
    def inverse(self, eta: Array) -> Array:
        return special.expit(np.clip(eta, -self.largest, self.largest))

    @override
    def slope(self, mean: Array) -> Array:
        return mean * (1 - mean)


class IdentityLink(Link):
    """The link of measurements. Its linear predictor has units, so no limit on it makes sense."""

    name = "identity"
    largest = longest_step = largest_variance = np.inf

    @override
    def __call__(self, mean: Array) -> Array:
        return mean

    @override
    def inverse(self, eta: Array) -> Array:
        return eta

    @override
    def slope(self, mean: Array) -> Array:
        return np.ones_like(mean)


class LogProbability(NamedTuple):
    """The log-probabilities of readings, less the family's `constant`, with their derivatives.

    Attributes
    ----------
    slope, curvature : ndarray
        The first and second derivatives in the linear predictor.
    extra_slopes : list of ndarray
        The derivative in the *logarithm* of each extra parameter.
    crosses : list of ndarray
        The derivative of `slope` in the logarithm of each extra parameter.
    extra_curvatures : list of lists of ndarray
        The second derivatives in those logarithms, as the rows of a lower triangle.
    """

    value: Array
    slope: Array
    curvature: Array
    extra_slopes: Sequence[Array] = ()
    crosses: Sequence[Array] = ()
    extra_curvatures: Sequence[Sequence[Array]] = ()


class InvalidReadings(NamedTuple):
    """Rows that a family cannot take, an adjective for their readings, and what to do."""

    rows: Array
    kind: str
    advice: str


class ConditionalMoments(NamedTuple):
    """The mean and the variance of a reading, given its random effects."""

    mean: Array
    variance: Array


class MethodPredictors(NamedTuple):
    """The distribution of the methods' linear predictors, in each of several draws of a fit.

    Attributes
    ----------
    centre : ndarray, (draws,)
        The average linear predictor.
    deviations : ndarray, (methods, patterns, draws)
        Each method's distance from the centre, at each covariate pattern.
    shares : ndarray, (patterns,)
        The patterns' weights, which sum to one.
    var_subject, var_interaction : ndarray, (draws,)
        The variances of the normal effect that the methods share, and of each method's own.
    """

    centre: Value
    deviations: Array
    shares: Array
    var_subject: Value
    var_interaction: Value = 0.0


class MarginalMoments(NamedTuple):
    """The moments of readings over the random effects, averaged over methods and patterns.

    Attributes
    ----------
    mean, variance : ndarray
        Those of one reading.
    covariance : ndarray
        That of a subject's readings by two methods; with one method, that of two replicates.
    var_methods : ndarray
        Half the squared difference between two methods' means.
    log_unit : ndarray
        The second moments are multiples of ``exp(log_unit)``, which keeps their ratios finite
        where they would overflow.
    """

    mean: Array
    variance: Array
    covariance: Array
    var_methods: Array
    log_unit: Value = 0.0


def between_methods(values: Array) -> Array:
    """Return the variance over the methods, on the first axis; zero if there is one method."""
    return values.var(0, ddof=1) if len(values) > 1 else np.zeros(values.shape[1:])


def _precision(values: Array) -> Array:
    """Return one over each column's variance, or 1 for a constant column."""
    variance = values.var(0)
    return 1 / np.where(variance > 0, variance, 1)


@dataclass(frozen=True)
class Family(ABC):
    """The distribution of a reading, given its linear predictor.

    Readings `y` come as (rows, fits), with a further axis at the nodes of a quadrature. An
    argument called `mean` is the inverse link of the linear predictor.
    """

    @property
    @abstractmethod
    def name(self) -> str:
        """The family as a sentence names it."""

    @property
    @abstractmethod
    def link(self) -> Link:
        """The link."""

    @property
    def extras(self) -> tuple[str, ...]:
        """The keys of the family's own parameters, such as a dispersion. None can be negative."""
        return ()

    @property
    def auxiliary(self) -> tuple[str, ...]:
        """The names of what is known of each row besides its reading, such as its trials."""
        return ()

    @property
    def base(self) -> "Family":
        """The family of the readings that are not extra zeros."""
        return self

    @property
    def inflated(self) -> bool:
        """Whether the family has extra zeros. Their odds are then the last of `extras`."""
        return self.base is not self

    def without(self, extra: str) -> "Family | None":
        """Return the family that is left when one of `extras` is zero; None if it cannot be."""
        return None

    # Its readings.

    def invalid_readings(self, y: Array, auxiliary: Values) -> list[InvalidReadings]:
        """Find the readings that the family cannot give. By default they are the negative ones."""
        advice = "Correct them, or set codes for missing values to NaN."
        return [InvalidReadings(y < 0, "negative", advice)]

    def denominator(self, auxiliary: Values) -> Value:
        """Return what a reading is out of, if readings are compared as shares; otherwise 1."""
        return 1.0

    def bound_reached(self, y: Array, auxiliary: Values) -> Array:
        """Mark with -1 or 1 the readings that are likeliest as the predictor falls or rises.

        If a term of the formula can move only such readings, its coefficient is infinite.
        """
        return -1.0 * (y == 0)

    # The distribution.

    @abstractmethod
    def log_probability(
        self, y: Array, eta: Array, extras: Values, auxiliary: Values
    ) -> LogProbability:
        """Evaluate readings at their linear predictors."""

    def location_terms(
        self, y: Array, eta: Array, extras: Values, auxiliary: Values
    ) -> LogProbability:
        """Evaluate only what the search for the effects' modes needs, if that is quicker.

        It needs no derivatives in the extras. The value of a reading other than zero may lack
        terms that do not depend on the linear predictor.
        """
        return self.log_probability(y, eta, extras, auxiliary)

    def characteristic(self, t: Array, mean: Array, extras: Values, auxiliary: Values) -> Array:
        """Return E exp(itY) of a whole-number reading, from which its differences follow."""
        raise DataError(f"The {self.name} family does not give the distribution of a difference.")

    def constant(self, y: Array, auxiliary: Values) -> Array:
        """Return the part of each log-probability that no parameter changes."""
        return np.zeros(y.shape)

    @abstractmethod
    def draw(
        self, rng: np.random.Generator, mean: Array, extras: Values, auxiliary: Values
    ) -> Array:
        """Draw readings, as floats."""

    def zero_probability(self, mean: Array, extras: Values, auxiliary: Values) -> Array:
        """Return the chance that a discrete reading is zero."""
        zeros = np.zeros(mean.shape)
        value = self.log_probability(zeros, self.link(mean), extras, auxiliary).value
        return np.exp(value + self.constant(zeros, auxiliary))

    def base_probability(self, y: Array, mean: Array, extras: Values) -> Value:
        """Return the chance that each reading comes from `base`, and so is not an extra zero."""
        return 1.0

    # Its moments.

    @abstractmethod
    def moments(self, mean: Array, extras: Values, auxiliary: Values) -> ConditionalMoments:
        """Return a reading's moments, given its random effects."""

    def expected_share(self, eta: Array, extras: Values, auxiliary: Values) -> Array:
        """Return the expected reading at a linear predictor, over its `denominator`."""
        expected = self.moments(self.link.inverse(eta), extras, auxiliary).mean
        return expected / self.denominator(auxiliary)

    def marginal_moments(
        self, predictors: MethodPredictors, extras: Values, auxiliary: Values
    ) -> MarginalMoments:
        """Integrate `moments` over the random effects."""
        fixed = predictors.centre + predictors.deviations
        # Moments about a central value keep their digits when the mean is far from zero.
        origin = self.link.inverse(np.asarray(predictors.centre))

        def given_both_effects(effects: Value) -> Array:
            mean, variance = self.moments(self.link.inverse(fixed + effects), extras, auxiliary)
            return np.stack([mean - origin, variance + (mean - origin) ** 2])

        def given_subject(effect: Value) -> Array:
            first, second = normal_average(
                lambda interaction: given_both_effects(effect + interaction),
                predictors.var_interaction,
            )
            # The methods are independent given the subject, and this is the mean product of the
            # conditional means of two different methods.
            product = (first**2).mean(0) - between_methods(first)
            return np.concatenate([first, [second.mean(0), product]])

        step = -predictors.centre if self.link.bounded else None
        averages = normal_average(given_subject, predictors.var_subject, step)
        means, second, product = averages[:-2], averages[-2], averages[-1]
        squares, var_methods, shares = (means**2).mean(0), between_methods(means), predictors.shares
        return MarginalMoments(
            origin + shares @ means.mean(0),
            shares @ (second - squares),
            shares @ (product - squares + var_methods),
            shares @ var_methods,
        )

    def working_weights(
        self, y: Array, mean: Array, extras: Values, auxiliary: Values
    ) -> tuple[Array, list[Array]]:
        """Describe the errors of the linear mixed model that approximates this one at `mean`.

        Return each row's precision on the link's scale, and the derivative of its log variance
        in each extra parameter. The variance is taken to be linear in each of them.
        """
        variance = self.moments(mean, extras, auxiliary).variance
        changes = []
        for unit in np.eye(len(extras)):
            at_one, at_zero = (self.moments(mean, at, auxiliary) for at in (unit, 0 * unit))
            changes.append((at_one.variance - at_zero.variance) / variance)
        return self.link.slope(mean) ** 2 / variance, changes

    # Where the searches for its estimates start, and how close to zero they go.

    @abstractmethod
    def start_predictor(self, y: Array, auxiliary: Values, subjects: RowGroups) -> Array:
        """Put the readings on the link's scale, as finite values that least squares can fit."""

    def start_precision(self, predictor: Array) -> Array:
        """Guess a reading's precision on the link's scale in each fit, from `start_predictor`."""
        return _precision(predictor)

    def start_extras(self, y: Array, precision: Array, within: Array) -> list[Array]:
        """Guess the extras, from `start_precision` and the variance left `within` the subjects."""
        return [within + 0.1 / precision for _ in self.extras]

    def start_effects(
        self, y: Array, eta: Array, auxiliary: Values, groups: RowGroups
    ) -> list[tuple[Array, Array]]:
        """Guess each group's shift from `eta`, with the precision of the guess.

        A family whose posterior can have several peaks gives a guess near each.
        """
        zeros = np.zeros((len(groups.sizes), eta.shape[1]))
        return [(zeros, zeros)]

    def steps(
        self, y: Array, eta: Array, auxiliary: Values, groups: RowGroups
    ) -> tuple[Array, Array] | None:
        """Find the groups whose likelihood is a logistic step in their effect, not a peak.

        Return each group's side as in `bound_reached`, and the shift from `eta` at its step.
        """
        return None

    def largest_precision(self, y: Array) -> Array:
        """Return the order of the largest precision of a reading on the link's scale, by fit."""
        return _precision(y)

    def extra_floors(self, precision: Array) -> list[Array]:
        """Return square roots of the extras that are too small to matter at that precision."""
        return [1e-5 / np.sqrt(precision) for _ in self.extras]
