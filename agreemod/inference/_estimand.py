"""An index, and its estimate from a source."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from agreemod.data._types import Array
from agreemod.inference._delta import Components, delta_method, stack
from agreemod.inference._jackknife import Jackknife
from agreemod.inference._outcomes import OneSided
from agreemod.inference._parameters import Parameter
from agreemod.inference._resampling import smallest
from agreemod.inference._sources import Derivations, DerivedComponents, Source

SourceT = TypeVar("SourceT", bound=Source, covariant=True)


@dataclass(frozen=True)
class Index:
    """Quantities to report, as one vectorised function of a source's components.

    Attributes
    ----------
    parameters : sequence of Parameter
        What is reported, in order.
    function : callable
        Maps components to a vector for each parameter's key. It must pickle.
    unbounded : callable, optional
        The same without truncation, if `function` cuts estimates off. It gives the slopes and
        the jackknife's spread, which would otherwise vanish on a boundary.
    derived : mapping
        The source's derived components, which `Estimand` fills in.
    """

    parameters: Sequence[Parameter]
    function: Callable[[Components], Components]
    unbounded: Callable[[Components], Components] | None = None
    derived: Derivations = field(default_factory=dict, kw_only=True)

    def named(self, parts: Components, *, bounded: bool = True) -> Components:
        """Evaluate the parameters, by key and in order."""
        function = self.function if bounded or self.unbounded is None else self.unbounded
        if self.derived and not isinstance(parts, DerivedComponents):
            parts = DerivedComponents(parts, self.derived)
        with np.errstate(divide="ignore", invalid="ignore"):
            values = function(parts)
        return {parameter.key: values[parameter.key] for parameter in self.parameters}

    def __call__(self, parts: Components, *, bounded: bool = True) -> Array:
        """Evaluate the parameters, as (draws, parameters)."""
        return stack(self.named(parts, bounded=bounded))


class Estimand(Generic[SourceT]):
    """An index at a source's estimate: what every interval method takes.

    `estimate` and `cov` are the index at the source's point and the delta method's covariance,
    unless a model has its own. A parameter whose estimate is NaN is undefined throughout.
    """

    def __init__(
        self,
        source: SourceT,
        index: Index,
        estimate: Mapping[str, float] | None = None,
        cov: Array | None = None,
    ) -> None:
        if (derived := source.derived) != index.derived:
            index = replace(index, derived=derived)
        self.source, self.index = source, index
        self.parameters = {parameter.key: parameter for parameter in index.parameters}
        self.keys = list(self.parameters)
        self.ranges = np.array([(p.low, p.high) for p in index.parameters], dtype=float)
        estimates = dict(estimate or {})
        if len(estimates) < len(self.keys):
            point = {key: np.array([value], dtype=float) for key, value in source.point.items()}
            estimates = dict(zip(self.keys, index(point)[0], strict=True)) | estimates
        self.estimate: Array = np.array([estimates[key] for key in self.keys], dtype=float)
        self._model_cov = cov

    @cached_property
    def cov(self) -> Array:
        """The covariance of the estimates under the model."""
        cov, source = self._model_cov, self.source
        if cov is None:
            cov = delta_method(self._unbounded, source.point, source.cov)[1]
        undefined = np.isnan(self.estimate)
        return np.where(undefined | undefined[:, None], np.nan, cov)

    def _unbounded(self, parts: Components) -> Components:
        return self.index.named(parts, bounded=False)

    @cached_property
    def se(self) -> Array:
        """The standard errors under the model."""
        return np.sqrt(np.maximum(np.diag(self.cov), 0))

    @cached_property
    def jackknife(self) -> Jackknife:
        """How the estimates move as each unit is left out."""
        deletions = self.source.deletions
        values = self.index(deletions.parts, bounded=False)
        return Jackknife(self.index.parameters, self.estimate, values, deletions.counts)

    @cached_property
    def robust_cov(self) -> Array:
        """The jackknife's covariance; the model's for an estimate that no deletion moves."""
        cov = self.jackknife.cov
        unmoved = ~(np.diag(cov) > 0)
        return np.where(unmoved & unmoved[:, None], self.cov, cov)

    @cached_property
    def acceleration(self) -> Array:
        """Efron's acceleration of each estimate, for the BCa bootstrap."""
        # Beside the bootstrap's refits, those of an exact jackknife cost little.
        values = self.index(self.source.refitted_deletions.parts)
        return Jackknife(self.index.parameters, self.estimate, values).acceleration

    def position(self, key: str) -> int:
        """Return where a parameter is in the arrays."""
        return self.keys.index(key)

    # One-sided bounds and p-values are of the first parameter. A `side` is the alternative:
    # "larger" for a lower bound, and "smaller" for an upper one.

    def order_statistic(self, draws: Components, rank: int, side: str) -> float:
        """Return the `rank`-th most extreme value of the index over draws of the components."""
        values = self.index(draws)[:, 0]
        return smallest(values, rank) if side == "larger" else -smallest(-values, rank)

    def bound_from(self, limit: "Callable[[Estimand[Any], str], OneSided]", side: str) -> OneSided:
        """Find a bound, with a method's one-sided `limit` of an estimand on a side.

        An index that is the inverse of another, as the CP is of the TDI, inverts that one's bound.
        """
        return limit(self, side)

    def equivalent_test(self, value: float, side: str) -> "tuple[Estimand[Any], float, str]":
        """Return the estimand, null value and side whose test agrees with `bound_from`."""
        return self, value, side
