"""The interval methods of a CCC."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.inference._delta import normal_limits
from agreemod.inference._drawn import BCa, Bootstrap, ParametricBootstrap, Pivots
from agreemod.inference._estimand import Estimand
from agreemod.inference._intervals import Delta, Interval, IntervalMethod, Wald
from agreemod.inference._parameters import IDENTITY, LOGIT, Parameter, Scale
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._robust import Robust
from agreemod.inference._sources import Source

_RANDOM_METHODS = Note(
    "random_methods",
    "The F interval treats the methods as a random sample, so it is too wide when they differ. "
    "It applies to the CCC; the other rows have their usual intervals.",
)


class FisherZ(Delta[Source]):
    """The delta method, with the `closed` forms that some parameters have at a given tail."""

    def __init__(self, closed: Callable[[float], Mapping[str, Any]] | None = None) -> None:
        self._closed = closed

    def known(self, estimand: Estimand[Source], tail: float) -> Mapping[str, Any]:
        found = self._closed(tail) if self._closed else {}
        # Mean squares say nothing of a covariance that has turned out negative.
        return {
            key: found[key]
            for key, value in zip(estimand.keys, estimand.estimate, strict=True)
            if key in found and (value > 0 or estimand.parameters[key].low == 0)
        }


class LinZ(FisherZ):
    """Lin's accuracy also reflects unequal variances; he bounds it on the logit scale."""

    def known(self, estimand: Estimand[Source], tail: float) -> Mapping[str, Any]:
        row = estimand.position("accuracy")
        accuracy = normal_limits(min(estimand.estimate[row], 1.0), estimand.se[row], tail, LOGIT)
        return {**super().known(estimand, tail), "accuracy": accuracy}


class _Wald(Wald[Source]):
    """Wald's limits for the indices. The variances keep those of the `z` interval."""

    def __init__(self, z: FisherZ) -> None:
        self._z = z

    def scale(self, parameter: Parameter) -> Scale:
        return parameter.scale if parameter.units == 2 else IDENTITY

    def known(self, estimand: Estimand[Source], tail: float) -> Mapping[str, Any]:
        found = self._z.known(estimand, tail)
        return {key: ends for key, ends in found.items() if estimand.parameters[key].component}


class _F(IntervalMethod[Source]):
    """Fleiss and Shrout's interval for the CCC."""

    key = "f"
    piles_up = False

    def __init__(self, z: FisherZ, ends: Callable[[float], Any]) -> None:
        self._z, self._ends = z, ends

    def limits(self, estimand: Estimand[Source], tail: float, options: MonteCarlo) -> Interval:
        found = self._z.limits(estimand, tail, options).array(estimand.keys)
        found[estimand.position("ccc")] = self._ends(tail)
        return Interval(found, "F distribution", [_RANDOM_METHODS])


class HeldPivots(Pivots[Source]):
    """Pivots whose limits keep their distance from an estimate that a boundary has moved.

    Pivots centre on estimates that ignore the bounds at zero, so a limit could land on the
    reported estimate. In such a fit, each stays at least half as far out as that of `usual`.
    """

    def __init__(self, usual: IntervalMethod[Source], on_boundary: bool) -> None:
        self._usual, self._on_boundary = usual, on_boundary

    def quantiles(self, estimand: Estimand[Source], draws: Array, tail: float) -> Array:
        limits = super().quantiles(estimand, draws, tail)
        if not self._on_boundary:
            return limits
        usual = self._usual.held(estimand, tail, MonteCarlo()).array()
        lower, upper = (usual.T + estimand.estimate) / 2
        return np.column_stack([np.fmin(limits[:, 0], lower), np.fmax(limits[:, 1], upper)])


def ccc_methods(
    z: FisherZ,
    *,
    f: Callable[[float], Any] | None = None,
    pivots: bool = True,
    on_boundary: bool = False,
    simulates: bool = True,
) -> list[IntervalMethod[Source]]:
    """List the methods that a fit allows, the published one first."""
    methods: list[IntervalMethod[Source] | None] = [
        z,
        _Wald(z),
        None if f is None else _F(z, f),
        HeldPivots(z, on_boundary) if pivots else None,
        Robust(z),
        Bootstrap(),
        BCa(),
        ParametricBootstrap() if simulates else None,
    ]
    return [method for method in methods if method is not None]
