"""A structural fit as the interval methods see it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from agreemod.data._types import Array
from agreemod.inference._delta import Components
from agreemod.inference._grams import LeftOut, Sums, Weighted
from agreemod.inference._pivots import N_PIVOTS
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._sources import Deletions, Source
from agreemod.structural._points import Points
from agreemod.structural.sem import _line as line
from agreemod.structural.sem._moments import Form, Moments, Names
from agreemod.structural.sem._pivots import Chance, pivots
from agreemod.structural.sem._reduction import Reduction


@dataclass(frozen=True)
class Study:
    """What a fit needs of its model.

    Attributes
    ----------
    moments, form
        The statistics, and the widest model that was asked for.
    auto : bool
        Whether a test chooses between the models with and without equation error.
    methods, names
        The reference and the test method, as tables and as messages name them.
    nobs, n_subjects : int
        The size of the study.
    reduction, points : optional
        The readings, unless the moments came from a paper.
    """

    moments: Moments
    form: Form
    auto: bool
    methods: tuple[str, str]
    names: Names
    nobs: int
    n_subjects: int
    reduction: Reduction | None
    points: Points | None


class StructuralSource(Source):
    """The estimates are those of the `fitted` model, and every draw is of the model asked for.

    Data that hide an equation error do not rule it out.
    """

    def __init__(self, study: Study, fitted: Form) -> None:
        self.moments, self.form, self.fitted = study.moments, study.form, fitted
        self._reduction, self.n_units = study.reduction, study.n_subjects
        self.cost = 1 if study.reduction is None else study.reduction.cost
        point: dict[str, Any] = {
            key: np.float64(value) for key, value in line.indices(self.moments, fitted).items()
        }
        if self.form == "ratio" and self.moments.unexplained < 1e-14:
            point["var_within_ref"] = point["var_within_test"] = np.float64(0)
        self.point, self.cov = point, line.covariance(self.moments, fitted)

    def _refit(self, sums: Sums, bounded: bool) -> Components:
        assert self._reduction is not None
        m, own = self._reduction.summed(sums), self.moments
        if self.form == "ratio":
            m = replace(m, within_ref=own.within_ref, within_test=own.within_test)
        usable = (m.df >= 2) & (m.df_ref >= min(own.df_ref, 1)) & (m.df_test >= min(own.df_test, 1))
        found = line.indices(m, self.form, bounded)
        return {key: np.where(usable, value, np.nan) for key, value in found.items()}

    def reweighted(self, weights: Array) -> Components:
        return self._refit(Weighted(weights), bounded=True)

    def leave_out(self) -> Deletions:
        sums = LeftOut(self.n_units)
        with np.errstate(divide="ignore", invalid="ignore"):
            parts = self._refit(sums, bounded=self.form != "equation")
        return Deletions(parts, units=sums.units)

    def pivots(self, rng: np.random.Generator, size: int) -> Components:
        return pivots(self.moments, self.form, Chance.draw(self.moments, rng, size))

    def pivots_of(self, moments: Moments, form: Form, options: MonteCarlo) -> Components:
        """Draw pivots for other moments or another model, from the same random numbers."""
        chance = Chance.draw(self.moments, options.generator(), options.size(N_PIVOTS))
        return pivots(moments, form, chance)
