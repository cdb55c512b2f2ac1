"""Intervals from draws: generalized pivots and the bootstraps."""

import numpy as np

from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.inference import _resampling as resampling
from agreemod.inference._estimand import Estimand
from agreemod.inference._intervals import Interval, IntervalMethod, S
from agreemod.inference._jackknife import Jackknife
from agreemod.inference._pivots import N_PIVOTS
from agreemod.inference._resampling import N_REFITS, MonteCarlo

FEW_DRAWS = Note(
    "few_resamples", "There are too few resamples for this level.", "Raise n_resamples.", True
)


class Drawn(IntervalMethod[S]):
    """Quantiles of an index over draws of its components."""

    default_size: int

    def draws(self, estimand: Estimand[S], options: MonteCarlo) -> tuple[Array, list[Note]]:
        """Return the draws of the parameters that succeeded, and a note on the others."""
        raise NotImplementedError

    def words(self, estimand: Estimand[S], size: int) -> str:
        """Name the method."""
        raise NotImplementedError

    def quantiles(self, estimand: Estimand[S], draws: Array, tail: float) -> Array:
        """Turn the draws into limits."""
        return resampling.quantile_limits(draws, tail)

    def n_draws(self, options: MonteCarlo) -> int:
        return options.size(self.default_size)

    def limits(self, estimand: Estimand[S], tail: float, options: MonteCarlo) -> Interval:
        draws, notes = self.draws(estimand, options)
        notes = [*notes, *[FEW_DRAWS] * bool((len(draws) + 1) * tail < 1)]
        limits = self.quantiles(estimand, draws, tail)
        return Interval(limits, self.words(estimand, len(draws)), notes)


class Pivots(Drawn[S]):
    """Generalized pivots."""

    key = "gci"
    default_size = N_PIVOTS

    def draws(self, estimand: Estimand[S], options: MonteCarlo) -> tuple[Array, list[Note]]:
        return estimand.index(estimand.source.pivot_draws(options)), []

    def words(self, estimand: Estimand[S], size: int) -> str:
        return f"generalized pivots ({size:,} draws)"


class Bootstrap(Drawn[S]):
    """The percentile bootstrap of the units."""

    key = "bootstrap"
    default_size = N_REFITS

    def draws(self, estimand: Estimand[S], options: MonteCarlo) -> tuple[Array, list[Note]]:
        draws = estimand.index(estimand.source.bootstrap_draws(options))
        return resampling.drop_failed(draws, np.isfinite(estimand.estimate))

    def words(self, estimand: Estimand[S], size: int) -> str:
        return f"percentile bootstrap of {estimand.source.unit}s ({size:,} resamples)"


class BCa(Bootstrap[S]):
    """Efron's bias-corrected and accelerated bootstrap."""

    key = "bca"

    def quantiles(self, estimand: Estimand[S], draws: Array, tail: float) -> Array:
        # Beside the bootstrap's refits, those of an exact jackknife cost little.
        index, refits = estimand.index, estimand.source.refitted_deletions
        skew = Jackknife(index.parameters, estimand.estimate, index(refits.parts)).acceleration
        return resampling.bca_limits(draws, estimand.estimate, skew, tail)

    def words(self, estimand: Estimand[S], size: int) -> str:
        return f"BCa bootstrap of {estimand.source.unit}s ({size:,} resamples)"


class ParametricBootstrap(Drawn[S]):
    """Percentiles over data sets drawn from the fitted model."""

    key = "parametric-bootstrap"
    default_size = N_REFITS

    def draws(self, estimand: Estimand[S], options: MonteCarlo) -> tuple[Array, list[Note]]:
        draws = estimand.index(estimand.source.simulation_draws(options))
        return resampling.drop_failed(draws, np.isfinite(estimand.estimate))

    def words(self, estimand: Estimand[S], size: int) -> str:
        return f"parametric bootstrap ({size:,} resamples)"
