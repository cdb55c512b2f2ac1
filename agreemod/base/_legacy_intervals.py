"""Confidence limits as results pass them around, and the bootstraps that all of them share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from agreemod.data._errors import check_choice
from agreemod.data._types import Array
from agreemod.inference import _resampling as resampling
from agreemod.inference._resampling import MonteCarlo

INTERVAL_NAMES = {
    "z": "Fisher's z",
    "wald": "Wald",
    "f": "F distribution",
    "gci": "generalized pivots",
    "bootstrap": "percentile bootstrap of subjects",
    "bca": "BCa bootstrap of subjects",
    "parametric-bootstrap": "parametric bootstrap",
}
RESAMPLED = ("bootstrap", "bca", "parametric-bootstrap")
_SIDES = {"greater": "larger", "less": "smaller"}


def sidedness(alternative: str) -> str:
    """Return "two-sided", "larger" or "smaller", accepting SciPy's spellings too."""
    check_choice("alternative", alternative, ("two-sided", "larger", "smaller", *_SIDES))
    return _SIDES.get(alternative, alternative)


@dataclass(frozen=True)
class Interval:
    """Limits by key (or as rows in the order of ``params``), the method in words, and notes."""

    limits: Mapping[str, Any] | Array
    name: str = ""
    notes: Sequence[str] = ()

    def array(self, keys: Sequence[str]) -> Array:
        """Return the limits as (keys, 2)."""
        if isinstance(self.limits, Mapping):
            return np.array([self.limits[key] for key in keys], dtype=float)
        return self.limits


class Resampling:
    """Bootstrap intervals for a result that can refit itself in batches.

    The two refitting methods return one row of ``params`` for each resample, with NaN where it
    fails. Workers get them by pickle, with the result.
    """

    n_groups: int
    _params: pd.Series
    _draws: dict[Any, Array]
    # The floats that one refit holds in memory, if that is more than one for each subject.
    _refit_cost: int = 1

    def _reweighted(self, weights: Array) -> Array:
        """Refit with each subject counted ``weights[resample, subject]`` times."""
        raise NotImplementedError

    def _simulated(self, rng: np.random.Generator, size: int) -> Array:
        """Refit `size` data sets drawn from the fitted model."""
        raise NotImplementedError

    def _cost(self, inference: str) -> int:
        return self._refit_cost

    def _remember(self, name: str, options: MonteCarlo, draw: Callable[[], Array]) -> Array:
        """Keep seeded draws, so that a summary after an interval does not make them again."""
        if not isinstance(options.rng, Integral):
            return draw()
        key = (name, options.n_resamples, options.rng)
        if key not in self._draws:
            self._draws[key] = draw()
        return self._draws[key]

    def _resamples(self, inference: str, options: MonteCarlo) -> tuple[Array, list[str]]:
        """Return the resamples of ``params`` that could be fitted, and a note on the others."""
        n, cost = self.n_groups, self._cost(inference)
        if inference == "parametric-bootstrap":
            draws = self._remember(
                inference, options, lambda: resampling.simulate(self._simulated, options, cost=cost)
            )
        else:
            draws = self._remember(
                "bootstrap",
                options,
                lambda: resampling.bootstrap(self._reweighted, n, options, cost=cost),
            )
        return resampling.drop_failed(draws, np.isfinite(self._params.to_numpy()))

    def _resampled_limits(self, inference: str, tail: float, options: MonteCarlo) -> Interval:
        draws, notes = self._resamples(inference, options)
        if inference == "bca":
            n, cost = self.n_groups, self._refit_cost
            if "acceleration" not in self._draws:
                skew = resampling.acceleration(self._reweighted, n, options, cost=cost)
                self._draws["acceleration"] = skew
            skew = self._draws["acceleration"]
            limits = resampling.bca_limits(draws, self._params.to_numpy(), skew, tail)
        else:
            limits = resampling.quantile_limits(draws, tail)
        if (len(draws) + 1) * tail < 1:
            notes.append("There are too few resamples for this level: raise n_resamples.")
        return Interval(limits, f"{INTERVAL_NAMES[inference]} ({len(draws):,} resamples)", notes)
