"""A normal distribution of differences, fitted by maximum likelihood."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from agreemod.data._types import Array
from agreemod.deviation._anova import Anova
from agreemod.deviation._differences import Differences
from agreemod.deviation.tdi._simulated import fitted_normal
from agreemod.inference._delta import Components
from agreemod.inference._deviation_bounds import Normals
from agreemod.inference._parameters import Parameter
from agreemod.inference._sources import CHANCE_OF_SINGLES, Deletions, Source

_PARAMETERS = (
    Parameter("bias", "Bias", units=1),
    Parameter.positive("sd", "SD of differences", 1),
    Parameter.variance("var_between", "Between-subject variance"),
    Parameter.variance("var_within", "Within-subject variance"),
)


class NormalFit(Source):
    """The bias and the SD of a difference and, with replicates, the parts of its variance.

    `sizes` counts the subjects by their number of pairs. `found` is None for summary statistics.
    """

    def __init__(self, anova: Anova, sizes: Mapping[int, int], found: Differences | None) -> None:
        self.anova, self.sizes, self.found, self.n_units = anova, sizes, found, int(anova.n)
        self.parameters = _PARAMETERS[: 4 if anova.is_replicated else 2]
        self.point = {key: float(value) for key, value in self._estimates(anova).items()}
        self.cov, self.normal = self._covariance(), fitted_normal(anova)
        self.chance = self.chance if anova.is_replicated else CHANCE_OF_SINGLES
        self.fitted = Normals.single(*self.normal[:2])

    def _estimates(self, anova: Anova) -> dict[str, Any]:
        between, within = anova.likelihood_estimates()
        values = (anova.mean, np.sqrt(between + within), between, within)
        return {p.key: value for p, value in zip(self.parameters, values, strict=False)}

    def _covariance(self) -> Array:
        anova, point = self.anova, self.point
        if not anova.is_replicated:
            return np.diag([anova.se_mean**2, point["sd"] ** 2 / (2 * anova.n)])
        share, within, twice = anova.share[0], point["var_within"], 2 * point["sd"] or 1.0
        var_means = point["var_between"] + (1 - share) * within
        # The slopes of params on three independent statistics: the mean and the two mean squares.
        slopes = np.array([[1, 0, 0], [0, 1 / twice, share / twice], [0, 1, share - 1], [0, 0, 1]])
        slopes *= [anova.se_mean, *np.sqrt(2 / np.r_[anova.n, anova.df]) * [var_means, within]]
        return slopes @ slopes.T

    def reweighted(self, weights: Array) -> Components:
        assert self.found is not None
        return self._estimates(self.found.subjects.anova(weights))

    def leave_out(self) -> Deletions:
        assert self.found is not None
        anova = self.found.subjects.without_each()
        parts = self._estimates(anova)
        if self.anova.is_replicated:
            # Not cut off at zero, where it would have no spread.
            inverse, within = 1 - anova.share[:, 0], anova.within[:, 0]
            parts["var_between"] = anova.var_means * (anova.n - 1) / anova.n - inverse * within
        return Deletions(parts, units=np.arange(self.n_units))

    @cached_property
    def deleted(self) -> Normals:
        """The distribution without each subject."""
        return Normals.single(self.deletions.parts["bias"], self.deletions.parts["sd"])
