"""The variance-components engine as a source."""

from typing import Any

import numpy as np

from agreemod.concordance.ccc._indices import Covariance
from agreemod.data._types import Array
from agreemod.inference._delta import Components
from agreemod.inference._parameters import Parameter
from agreemod.inference._sources import Source
from agreemod.mixed.linear import _components
from agreemod.mixed.linear._problem import LinearFit


class MixedComponents(Source):
    def __init__(self, fit: LinearFit, spread: Array, centre: Array, linked: Any = None) -> None:
        self.fit, self._own = fit, _components.MixedComponents(fit, spread, centre)
        self.n_units, self.cost = len(fit.structure.subject), fit.problem.resample_cost
        self.simulation_cost = len(fit.problem.y) * (len(fit.beta) + 1)
        self._linked, self.point, self.cov = linked, self._own.point, self._own.cov

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._own, name)

    def reweighted(self, weights: Array) -> Components:
        return self._own.reweighted(weights)

    def simulated(self, rng: np.random.Generator, size: int) -> Components:
        return self._own.simulated(rng, size)

    def pivots(self, rng: np.random.Generator, size: int) -> Components:
        return self._own.pivots(rng, size, self._linked() if self._linked else 0.0)


class ImpliedCovariance(Covariance):
    low = 0.0

    def __init__(self, structure: Any, profile: Any) -> None:
        labels = {
            "var_subject": "Subject variance",
            "var_subject_time": "Subject-by-time variance",
            "var_subject_method": "Subject-by-method variance",
        }
        self._errors = structure.error_names
        self.effects = [Parameter.variance(key, labels[key]) for key in structure.effect_names]
        error = Parameter.variance("var_error", "Error variance")
        self.errors = (
            [] if structure.error is None else [error.of(j) for j in structure.error.labels]
        )
        self.separates_error = "var_subject_method" in structure.names
        self.by_method = structure.error is not None
        if structure.serial:
            self.errors = [Parameter.correlation("ar1", "AR(1) correlation")]

    def shared(self, parts: Components) -> Any:
        return parts["var_subject"] + parts.get("var_subject_time", 0.0)

    def interaction(self, parts: Components, method: int | None = None) -> Any:
        return parts.get("var_subject_method", 0.0)

    def error(self, parts: Components, method: int | None = None) -> Any:
        keys = self._errors if method is None or len(self._errors) == 1 else [self._errors[method]]
        return sum(parts[key] for key in keys) / len(keys)

    def difference(self, parts: Components, first: int, second: int) -> Any:
        errors = self.error(parts, first) + self.error(parts, second)
        return errors + 2 * (first != second) * self.interaction(parts)
