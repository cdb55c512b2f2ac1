"""An index, and its estimate from a source."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from agreemod.data._types import Array
from agreemod.inference._delta import Components, delta_method, stack
from agreemod.inference._jackknife import Jackknife
from agreemod.inference._parameters import Parameter
from agreemod.inference._sources import Source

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
    """

    parameters: Sequence[Parameter]
    function: Callable[[Components], Components]
    unbounded: Callable[[Components], Components] | None = None

    def named(self, parts: Components, *, bounded: bool = True) -> Components:
        """Evaluate the parameters, by key and in order."""
        function = self.function if bounded or self.unbounded is None else self.unbounded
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
        self.source, self.index = source, index
        self.parameters = {parameter.key: parameter for parameter in index.parameters}
        self.keys = list(self.parameters)
        self.ranges = np.array([(p.low, p.high) for p in index.parameters], dtype=float)
        given = dict(estimate or {})
        if len(given) < len(self.keys):
            point = {key: np.array([value], dtype=float) for key, value in source.point.items()}
            given = dict(zip(self.keys, index(point)[0], strict=True)) | given
        self.estimate: Array = np.array([given[key] for key in self.keys], dtype=float)
        self._given_cov = cov

    @cached_property
    def cov(self) -> Array:
        """The covariance of the estimates under the model."""
        cov, source = self._given_cov, self.source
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
        found = self.source.deletions
        values = self.index(found.parts, bounded=False)
        return Jackknife(self.index.parameters, self.estimate, values, found.counts)

    @cached_property
    def robust_cov(self) -> Array:
        """The jackknife's covariance; the model's for an estimate that no deletion moves."""
        cov = self.jackknife.cov
        still = ~(np.diag(cov) > 0)
        return np.where(still & still[:, None], self.cov, cov)

    def position(self, key: str) -> int:
        """Return where a parameter is in the arrays."""
        return self.keys.index(key)
