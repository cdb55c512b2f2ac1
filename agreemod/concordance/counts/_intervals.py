"""The choices of ``inference`` for counts."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from agreemod.concordance.counts._components import CountComponents
from agreemod.data._notes import Note
from agreemod.inference._drawn import BCa, Bootstrap, ParametricBootstrap, Pivots
from agreemod.inference._estimand import Estimand
from agreemod.inference._intervals import Delta, Interval, IntervalMethod
from agreemod.inference._parameters import FISHER_Z, IDENTITY, Parameter, Scale
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._robust import Robust
from agreemod.mixed.glmm._families import POISSON
from agreemod.mixed.glmm._fit import CountFit
from agreemod.mixed.glmm._inflated import ZERO_ODDS

SMALL_SAMPLE = 100
_TOO_SHORT = Note(
    "small_sample",
    f"With {SMALL_SAMPLE} subjects or fewer, the z and Wald intervals can cover less than they "
    "claim.",
    'inference="gci" is recommended.',
)


class Z(Delta[CountComponents]):
    """The delta method, with chi-square limits for the variances."""

    def known(self, estimand: Estimand[CountComponents], tail: float) -> Mapping[str, Any]:
        source = estimand.source
        found = {key: np.array(ends) for key, ends in source.variance_limits(tail).items()}
        if ZERO_ODDS in found:
            found["zero_inflation"] = found[ZERO_ODDS] / (1 + found[ZERO_ODDS])
        if source.fit.family == POISSON:
            found["aggregation"] = np.exp(-found["var_subject"][::-1] / 2)
        return found

    def limits(
        self, estimand: Estimand[CountComponents], tail: float, options: MonteCarlo
    ) -> Interval:
        small = estimand.source.n_units <= SMALL_SAMPLE
        return replace(super().limits(estimand, tail, options), notes=[_TOO_SHORT] * small)


class Wald(Z):
    """The same, with symmetric limits for the correlations."""

    key = "wald"
    aliases = ("delta",)
    name = "Wald"

    def scale(self, parameter: Parameter) -> Scale:
        return IDENTITY if parameter.scale == FISHER_Z else parameter.scale


def interval_methods(fit: CountFit) -> tuple[list[IntervalMethod[CountComponents]], dict[str, str]]:
    """Return the methods that a fit offers, and why it does not offer the others."""
    quick: list[IntervalMethod[CountComponents]] = [Z(), Wald(), Pivots(), Robust(Z())]
    slow: list[IntervalMethod[CountComponents]] = [Bootstrap(), BCa(), ParametricBootstrap()]
    if fit.estimator != "vb":
        return quick + slow, {}
    reason = 'needs refits, for which estimator="vb" is too slow: use estimator="ml"'
    return quick, {method.key: reason for method in slow}
