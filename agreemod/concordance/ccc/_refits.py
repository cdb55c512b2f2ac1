"""Resampled fits of a mixed model, made once for all that is derived from it."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from typing_extensions import override

from agreemod.data._types import Array
from agreemod.inference._delta import Components
from agreemod.inference._resampling import N_REFITS, MonteCarlo, resample_weights, simulate
from agreemod.inference._sources import Source
from agreemod.mixed.linear._components import MixedComponents
from agreemod.mixed.linear._fit import LinearFit
from agreemod.mixed.linear._reduced import Estimates

_MOST_KEPT = 20_000_000


def _packed(fit: LinearFit, simulated: bool, rng: np.random.Generator, size: int) -> Array:
    if simulated:
        fits = fit.simulated(rng, size)
    else:
        fits = fit.reweighted(resample_weights(fit.structure.n_units, rng, size))
    return np.hstack([fits.theta, fits.coef, fits.cov_coef.reshape(size, -1)])


class Refits(Source):
    """Keeps a fit's resampled estimates, so that a curve of many points costs one bootstrap."""

    def __init__(self, fit: LinearFit) -> None:
        self._fit = fit

    def drawn(self, simulated: bool, cost: int, options: MonteCarlo) -> Estimates | None:
        """Return the refits, or None if the coefficients' covariances are too large to keep."""
        fit = self._fit
        n, p = len(fit.theta), len(fit.beta)
        if options.size(N_REFITS) * p**2 > _MOST_KEPT:
            return None
        draw = partial(simulate, partial(_packed, fit, simulated), options, cost=cost)
        theta, coef, cov = np.split(self.remember(simulated, options, draw), [n, n + p], axis=1)
        return replace(fit.estimates, theta=theta, coef=coef, cov_coef=cov.reshape(-1, p, p))


class SharedComponents(MixedComponents):
    """A mixed model's components, whose bootstraps come from its shared `refits`."""

    def __init__(self, fit: LinearFit, refits: Refits, *rows: Array, **options: Any) -> None:
        super().__init__(fit, *rows, **options)
        self._shared = refits

    @override
    def bootstrap_draws(self, options: MonteCarlo) -> Components:
        fits = self._shared.drawn(False, self.resample_cost, options)
        return super().bootstrap_draws(options) if fits is None else self.of(fits)

    @override
    def simulation_draws(self, options: MonteCarlo) -> Components:
        fits = self._shared.drawn(True, self.cost + self.simulation_cost, options)
        return super().simulation_draws(options) if fits is None else self.of(fits)
