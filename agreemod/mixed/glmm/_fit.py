"""A fitted count mixed model, by maximum likelihood or penalised quasi-likelihood."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from agreemod.data._types import Array
from agreemod.mixed.glmm._families import POISSON, Family, mean_of
from agreemod.mixed.glmm._likelihood import Batch, CountData, evaluate, predicted_effects
from agreemod.mixed.glmm._newton import (
    NODES,
    Estimates,
    floors,
    inverse,
    maximise,
    maximise_accurately,
)
from agreemod.mixed.glmm._pql import penalised_quasi_likelihood, working_covariance


def in_variances(theta: Array, width: int, score: Array, hessian: Array) -> tuple[Array, Array]:
    """Turn derivatives in the roots into derivatives in the variances."""
    rate = np.append(np.ones(width), 0.5 / theta[width:])
    bend = np.append(np.zeros(width), score[width:] / theta[width:])
    return rate * score, (hessian - np.diag(bend)) * np.outer(rate, rate)


@dataclass(frozen=True)
class CountFit:
    """One fit. `theta` has the coefficients of the orthogonal design, then the variances' roots."""

    data: CountData
    family: Family
    estimator: str
    theta: Array
    converged: bool
    llf: float = np.nan
    n_nodes: int = NODES[1]
    # statsmodels' own results, where it did the fitting.
    stock: Any = None

    @property
    def coefficients(self) -> Array:
        """The coefficients of the orthogonal design."""
        return self.theta[: self.data.width]

    @property
    def variances(self) -> Array:
        """The subject variance and, if the family has one, the dispersion."""
        return self.theta[self.data.width :] ** 2

    @property
    def dispersion(self) -> float:
        """The dispersion, which is zero for Poisson counts."""
        return float(self.variances[1:].sum())

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return 2 * (len(self.theta) - self.llf)

    @cached_property
    def effects(self) -> Array:
        """Each subject's most probable effect on the log scale."""
        return predicted_effects(Batch.of(self.data), self.family, self.theta[None])[:, 0]

    def means(self, effects: Array) -> Array:
        """Return the rows' means for subject effects given as (subjects, data sets)."""
        rows = self.data.whole
        return mean_of(rows.linear(self.coefficients[None]) + rows.expand(effects))

    @cached_property
    def fitted(self) -> Array:
        """Each row's mean, given its subject's most probable effect."""
        return self.means(self.effects[:, None])[:, 0]

    def _working_cov(self) -> Array:
        return working_covariance(self.data.whole, self.family, self.fitted, self.variances)

    @cached_property
    def cov(self) -> Array:
        """The covariance of the coefficients and the variances.

        Under maximum likelihood it inverts the observed information. That has no meaning for a
        variance at zero, whose uncertainty comes from the working model instead.
        """
        if self.estimator != "ml":
            return self._working_cov()
        batch, p = Batch.of(self.data), self.data.width
        theta = np.append(self.coefficients, np.maximum(self.theta[p:], floors(batch, self.family)))
        _, score, hessian = evaluate(batch, self.family, theta[None], self.n_nodes)
        zero = np.append(np.zeros(p, bool), self.variances == 0)
        free = np.ix_(~zero, ~zero)
        found, concave = inverse(-in_variances(theta, p, score[0], hessian[0])[1][free][None])
        if not concave[0]:
            return self._working_cov()
        cov = np.zeros((len(theta),) * 2)
        cov[free] = found[0]
        if zero.any():
            links = self._working_cov()[zero]
            cov += links.T @ inverse(links[None][:, :, zero])[0][0] @ links
        return cov

    @cached_property
    def reported(self) -> tuple[Array, Array]:
        """The caller's coefficients followed by the variances, and their covariance."""
        change = np.eye(len(self.theta))
        change[: self.data.width, : self.data.width] = self.data.basis
        return change @ np.append(self.coefficients, self.variances), change @ self.cov @ change.T

    @property
    def refit_cost(self) -> int:
        """The floats that one refit holds in memory."""
        per_row = 1 if self.estimator == "pql" else self.n_nodes
        return self.data.nobs * per_row * (30 + 2 * self.data.width)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """Simulate counts of new subjects, as (rows, data sets)."""
        effects = rng.normal(0, self.theta[self.data.width], (self.data.n_subjects, size))
        return self.family.draw(rng, self.means(effects), self.dispersion)

    def refit(self, batch: Batch) -> Estimates:
        """Fit other data sets in the same way."""
        if self.estimator == "pql":
            return penalised_quasi_likelihood(batch)
        return maximise(batch, self.family, self.n_nodes, self.theta)


def fit_ml(data: CountData, family: Family) -> CountFit:
    """Maximise the likelihood."""
    batch = Batch.of(data)
    found, n_nodes = maximise_accurately(batch, family)
    llf = float(found.llf[0] + batch.constant()[0])
    return CountFit(data, family, "ml", found.theta[0], bool(found.converged[0]), llf, n_nodes)


def fit_pql(data: CountData) -> CountFit:
    """Fit the Poisson model by penalised quasi-likelihood."""
    found = penalised_quasi_likelihood(Batch.of(data))
    return CountFit(data, POISSON, "pql", found.theta[0], bool(found.converged[0]))
