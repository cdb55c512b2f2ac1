"""The distribution of the difference between two whole-number readings of one subject.

Given the subject's effect, the two readings are independent, so the characteristic function of
their difference is a product. A fast Fourier transform turns it into probabilities, which are then
averaged over the effect. That is the convolution of the two distributions, which for Poisson counts
is Skellam's, but its cost does not grow with the counts: a wide distribution gets wider bins.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from agreemod.data._types import Array
from agreemod.mixed.glmm._families import Family, MethodPredictors, Value, Values
from agreemod.mixed.glmm._rules import step_rule

# Grids are refined until doubling them moves no probability by more than this, or than a
# tenth of it while they are small enough to cost next to nothing.
_TOLERANCE, _FEW_VALUES = 7e-4, 5_000
# This many values of a characteristic function take about half a second.
_MOST_VALUES = 8_000_000
# The effects are integrated to this many SDs. Means are capped where rounding error would swamp the
# phase of the characteristic function.
_TAIL_SDS, _LARGEST_MEAN = 5.0, 1e13
_PROBES = (0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99)


class PairPredictors(NamedTuple):
    """The linear predictors of two readings, in each of several draws of a fit.

    Attributes
    ----------
    fixed : ndarray, (2, groups, draws)
        The fixed parts, in each group of subjects.
    shares : ndarray, (groups,)
        The groups' weights, which sum to one.
    var_shared : ndarray, (groups, draws)
        The variance of the normal effect that the two readings share.
    var_apart : ndarray, (draws,)
        The variance of the normal effect that each reading has to itself.
    extras : ndarray, (parameters, draws)
        The family's own parameters.
    """

    fixed: Array
    shares: Array
    var_shared: Array
    var_apart: Array
    extras: Array


def difference_moments(
    family: Family,
    fixed: Array,
    variances: tuple[Value, Value],
    extras: Values,
    auxiliaries: tuple[Values, Values],
    scales: tuple[Value, Value] = (1.0, 1.0),
) -> tuple[Array, Array]:
    """Return the mean and the variance of a second reading less a first, over the random effects.

    `fixed` is (2, pairs), and `variances` are those of the shared and the separate effects. Each
    reading has its own auxiliary values, and is multiplied by its scale.
    """

    def moments(predictors: Array, auxiliary: Values) -> tuple[Array, Array, Array]:
        centre = predictors.mean(0)
        methods = MethodPredictors(centre, (predictors - centre)[:, None], np.ones(1), *variances)
        marginal = family.marginal_moments(methods, extras, auxiliary)
        unit = np.exp(marginal.log_unit)
        return marginal.mean, marginal.variance * unit, marginal.covariance * unit

    first, second = (moments(fixed[[j]], auxiliaries[j]) for j in (0, 1))
    # A covariance is proportional to both denominators, and these two share the first one.
    ratio = family.denominator(auxiliaries[1]) / family.denominator(auxiliaries[0])
    covariance = moments(fixed, auxiliaries[0])[2] * ratio * scales[0] * scales[1]
    variance = first[1] * scales[0] ** 2 + second[1] * scales[1] ** 2 - 2 * covariance
    return second[0] * scales[1] - first[0] * scales[0], np.maximum(variance, 0)


@dataclass(frozen=True)
class BinnedMixtures:
    """A batch of distributions on the whole numbers, each a mixture of parts with equal bins.

    `origin`, `width` and `weights` are (batch, parts). `cumulative` has a further axis, for each
    part's distribution function at the edges of its bins.
    """

    origin: Array
    width: Array
    cumulative: Array
    weights: Array

    def cdf(self, value: Value) -> Array:
        """Return the chance of at most a whole number, which may differ between distributions."""
        n_bins = self.cumulative.shape[2] - 1
        place = np.clip((np.reshape(value, (-1, 1)) + 0.5 - self.origin) / self.width, 0, n_bins)
        bins = np.minimum(np.nan_to_num(place).astype(np.intp), n_bins - 1)
        first = np.arange(bins.size).reshape(bins.shape) * (n_bins + 1) + bins
        below, above = self.cumulative.take(first), self.cumulative.take(first + 1)
        return np.clip(((below + (place - bins) * (above - below)) * self.weights).sum(1), 0, 1)

    def cp(self, delta: Value) -> Array:
        """Return the chance of lying within a whole number of zero."""
        return np.maximum(self.cdf(delta) - self.cdf(-delta - 1), 0)

    def mean_absolute(self) -> Array:
        """Return the mean absolute value, from the bins' middles."""
        mass = np.diff(self.cumulative)
        middles = self.origin[..., None] + self.width[..., None] * (np.arange(mass.shape[2]) + 0.5)
        # The values in a wide bin at zero are on average a quarter of its width from zero.
        sizes = np.maximum(abs(middles), (self.width[..., None] - 1) / 4)
        return ((mass * sizes).sum(2) * self.weights).sum(1)

    def _crossing(self, chance: Callable[[Array], Array], share: float) -> Array:
        """Find where `chance` rises past `share`, by bisection and then linear interpolation."""
        ends = self.origin, self.origin + self.width * self.cumulative.shape[2]
        high = np.minimum(np.ceil(np.nan_to_num(abs(np.hstack(ends)).max(1))), 2.0**51)
        low = -high - 1
        while (high - low > 1).any():
            middle = np.ceil((low + high) / 2)
            enough = chance(middle) >= share
            low, high = (
                np.where(enough, low, np.minimum(middle, high - 1)),
                np.where(enough, middle, high),
            )
        before, after = chance(low), chance(high)
        return low + np.clip((share - before) / np.maximum(after - before, 1e-300), 1e-3, 1)

    def smooth_quantile(self, share: float) -> Array:
        """Interpolate between whole numbers; the quantile itself is this, rounded up."""
        return self._crossing(self.cdf, share)

    def smooth_tdi(self, share: float) -> Array:
        """Return the `smooth_quantile` of the absolute difference."""
        return self._crossing(self.cp, share)


class MixtureGrid(NamedTuple):
    """The numbers of intervals for the shared effect, for each separate effect, and of bins."""

    shared: int
    apart: int
    bins: int

    def cost(self, family: Family, predictors: PairPredictors) -> int:
        """Return the values of the characteristic function that one draw takes."""
        parts = (self.shared + 1) * len(predictors.shares) * (4 if family.inflated else 1)
        return parts * (self.apart + 1) * self.bins


def _even_nodes(n_intervals: int) -> tuple[Array, Array]:
    """Return the trapezoid rule for a standard normal effect; with no interval, its mean alone."""
    nodes = np.linspace(-_TAIL_SDS, _TAIL_SDS, n_intervals + 1) if n_intervals else np.zeros(1)
    return nodes, special.softmax(-(nodes**2) / 2)


def _shared_effects(
    family: Family, predictors: PairPredictors, grid: MixtureGrid
) -> tuple[Array, Array]:
    """Return the predictors at each shared effect, and weights as (draws, groups, nodes)."""
    fixed, sd = predictors.fixed.transpose(0, 2, 1), np.sqrt(np.maximum(predictors.var_shared.T, 0))
    nodes, weights = _even_nodes(grid.shared)
    if family.link.bounded and grid.shared:
        wide, end = np.maximum(sd, 1), np.array(_TAIL_SDS)
        step = np.clip(-fixed.mean(0) / wide, -end, end)
        nodes, log_weights = step_rule(step, wide, -end, end, grid.shared + 1)
        weights = special.softmax(log_weights - nodes**2 / 2, axis=-1)
    eta = fixed[..., None] + sd[..., None] * nodes
    return eta, np.broadcast_to(weights * predictors.shares[:, None], eta.shape[1:])


def difference_distribution(
    family: Family, predictors: PairPredictors, auxiliary: Values, grid: MixtureGrid
) -> BinnedMixtures:
    """Find the distribution of the second reading less the first, in each draw."""
    eta, weights = _shared_effects(family, predictors, grid)
    nodes, node_weights = _even_nodes(grid.apart)
    apart = np.sqrt(np.maximum(predictors.var_apart, 0))[:, None, None, None] * nodes
    # The axes are the two readings, the draws, the groups, the shared and the separate effects.
    means = np.minimum(family.link.inverse(eta[..., None] + apart), _LARGEST_MEAN)
    extras = np.maximum(predictors.extras, 0)[..., None, None, None]
    if family.inflated:
        # Either reading may be an extra zero. The four cases are too unlike to share their bins.
        odds, extras = extras[-1, ..., 0], extras[:-1]
        cases = np.array([[1, 1], [1, 0], [0, 1], [0, 0]])
        present = (np.maximum(case, 1e-50).reshape(2, 1, 1, 1, 1) for case in cases)
        means = np.concatenate([means * factor for factor in present], axis=2)
        weights = np.hstack(
            [weights * odds ** (2 - case.sum()) / (1 + odds) ** 2 for case in cases]
        )

    expected, variances = family.base.moments(means, extras, auxiliary)
    average = expected @ node_weights
    variance = ((variances + (expected - average[..., None]) ** 2) @ node_weights).sum(0)
    centre = average[1] - average[0]
    # Parts that are narrower than the gaps between them are widened to make a smooth mixture.
    gaps = np.gradient(centre, axis=-1) if grid.shared else 0.0
    added = np.maximum((0.6 * gaps) ** 2 - variance, 0)
    # More bins both reach further into the tails and are narrower.
    width = np.maximum(14 * (grid.bins / 32) ** (1 / 3) * np.sqrt(variance + added) / grid.bins, 1)
    centre = np.where(width > 1, centre, np.rint(centre))

    # An odd number of bins treats the two signs alike.
    n_bins = grid.bins + 1
    turns = fft.rfftfreq(n_bins)
    t = 2 * np.pi * turns / width[..., None]
    first, second = (
        family.base.characteristic(t[..., None], mean[..., None, :], extras[..., None], auxiliary)
        @ node_weights
        for mean in means
    )
    # Dirichlet's kernel sums the whole numbers in a bin. Binning and interpolation add variance,
    # which is taken off beforehand.
    kernel = np.sinc(turns) / np.sinc(t / (2 * np.pi))
    net = (added - (width**2 - 1) / 6)[..., None]
    transform = first * second.conj() * kernel * np.exp(1j * t * centre[..., None] - net * t**2 / 2)
    mass = fft.fftshift(fft.irfft(transform, n_bins), axes=-1)
    cumulative = np.concatenate([np.zeros((*centre.shape, 1)), mass.cumsum(-1)], axis=-1)
    origin, n_draws = centre - width * n_bins / 2, len(centre)
    return BinnedMixtures(
        origin.reshape(n_draws, -1),
        width.reshape(n_draws, -1),
        cumulative.reshape(n_draws, -1, n_bins + 1),
        weights.reshape(n_draws, -1),
    )


def choose_grid(
    family: Family, predictors: PairPredictors, auxiliary: Values, coarsest: MixtureGrid
) -> tuple[MixtureGrid, float]:
    """Double each of a grid's sizes while that matters; also return the error that may be left."""
    grid = coarsest
    current = difference_distribution(family, predictors, auxiliary, grid)
    probes = [np.ceil(current.smooth_quantile(share)) for share in _PROBES] + [-1.0, 0.0]
    while True:
        tolerance = _TOLERANCE / (10 if grid.cost(family, predictors) < _FEW_VALUES else 1)
        # The separate effects come first, since narrower bins would resolve their nodes.
        for name in (name for name in ("apart", "bins", "shared") if getattr(grid, name)):
            finer = grid._replace(**{name: 2 * getattr(grid, name)})
            other = difference_distribution(family, predictors, auxiliary, finer)
            error = max(float(abs(other.cdf(at) - current.cdf(at)).max()) for at in probes)
            if error > tolerance:
                break
        too_costly = 2 * finer.cost(family, predictors) * len(current.width) > _MOST_VALUES
        if not error > tolerance or too_costly:
            return grid, error
        grid, current = finer, other
