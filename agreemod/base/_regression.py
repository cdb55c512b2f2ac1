"""Fitted fixed effects, as the results of a regression see them."""

from functools import cached_property

import numpy as np

from agreemod.data._types import Array
from agreemod.inference._jackknife import Jackknife
from agreemod.inference._parameters import Parameter
from agreemod.mixed.linear._effects import predict_effects
from agreemod.mixed.linear._problem import LinearFit


class Regression:
    """Fitted fixed effects, however they were estimated.

    Attributes
    ----------
    beta, cov : ndarray
        The coefficients of the formula's design, and their covariance under the model.
    """

    beta: Array
    cov: Array
    converged = True

    def left_out(self) -> Array:
        """Return the coefficients without each independent unit, as (deletions, coefficients)."""
        raise NotImplementedError

    def fitted(self) -> Array:
        """Return each row's expected reading, given its subject's predicted effects."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw each row's reading in a new study."""
        raise NotImplementedError

    def mean(self, linear: Array) -> Array:
        """Turn linear predictors into expected readings."""
        return linear

    @cached_property
    def jackknife(self) -> Jackknife:
        """How the coefficients move as each unit is left out."""
        return Jackknife([Parameter("", "")] * len(self.beta), self.beta, self.left_out())


class LinearRegression(Regression):
    """The fixed effects of a Gaussian mixed model."""

    def __init__(self, fit: LinearFit) -> None:
        self._fit, self.converged = fit, fit.converged
        self.beta, self.cov = fit.contrast(np.eye(len(fit.beta)))

    def left_out(self) -> Array:
        return self._fit.left_out.values(np.eye(len(self.beta)))

    def fitted(self) -> Array:
        return predict_effects(self._fit)[1]

    def draw(self, rng: np.random.Generator) -> Array:
        return self._fit.simulate(rng, 1)[:, 0]
