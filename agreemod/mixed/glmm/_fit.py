"""A fitted count mixed model, by maximum likelihood or penalised quasi-likelihood."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, special

from agreemod.data._types import Array
from agreemod.mixed.glmm._data import Batch, CountData
from agreemod.mixed.glmm._families import Family, Noise, mean_of
from agreemod.mixed.glmm._likelihood import by_subject, predicted
from agreemod.mixed.glmm._newton import Estimates, Maxima, inverse, maximise
from agreemod.mixed.glmm._pql import penalised_quasi_likelihood
from agreemod.mixed.glmm._structure import CountStructure
from agreemod.mixed.glmm._working import ExpectedInformation

_Z = special.ndtri(0.975)


def in_variances(
    data: CountData, structure: CountStructure, theta: Array, n_nodes: int
) -> tuple[Array, Array]:
    """Return each subject's score and the Hessian, in the squares of theta's roots."""
    batch, p = Batch.of(data), data.width
    roots = np.maximum(theta[p:], structure.floors(batch.y)[0])
    _, scores, hessian = by_subject(batch, structure, np.append(theta[:p], roots), n_nodes)
    rate = np.append(np.ones(p), 0.5 / roots)
    bend = np.append(np.zeros(p), scores[:, p:].sum(0) / roots)
    return rate * scores, (hessian - np.diag(bend)) * np.outer(rate, rate)


@dataclass(frozen=True)
class CountFit:
    """One fit. `theta` has the coefficients of the orthogonal design, and then the roots."""

    data: CountData
    structure: CountStructure
    estimator: str
    theta: Array
    converged: bool
    llf: float = np.nan
    n_nodes: int = 15

    @property
    def family(self) -> Family:
        """The distribution of a count, given its effects."""
        return self.structure.family

    @property
    def coefficients(self) -> Array:
        """The coefficients of the orthogonal design."""
        return self.theta[: self.data.width]

    @property
    def variances(self) -> Array:
        """The parameters in the structure's `names`."""
        return self.theta[self.data.width :] ** 2

    @property
    def extras(self) -> list[float]:
        """The family's own parameters."""
        return list(self.variances[self.structure.n_effects :])

    @property
    def noise(self) -> Noise:
        """How a count varies, given its effects."""
        return self.family.noise(self.extras)

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return 2 * (len(self.theta) - self.llf)

    @cached_property
    def _predicted(self) -> tuple[Array, Array]:
        return predicted(Batch.of(self.data), self.structure, self.theta[None])

    @property
    def effects(self) -> Array:
        """Each subject's most probable effect on the log scale."""
        return self._predicted[0][:, 0]

    @cached_property
    def fitted(self) -> Array:
        """Each row's mean, given its most probable effects and that it is no extra zero."""
        return mean_of(self._predicted[1][:, 0])

    @property
    def expected(self) -> Array:
        """Each row's expected count given its effects, in the caller's order."""
        return self.data.restore(self.fitted * (1 - self.noise.lost))

    @cached_property
    def _derivatives(self) -> tuple[Array, Array]:
        return in_variances(self.data, self.structure, self.theta, self.n_nodes)

    def _working(self) -> ExpectedInformation:
        return ExpectedInformation(self.data, self.structure, self.fitted, self.variances)

    def _working_cov(self) -> Array:
        working = self._working()
        return linalg.block_diag(working.coefficient_cov, working.variance_cov())

    @cached_property
    def cov(self) -> Array:
        """The covariance of the coefficients and the variances.

        Under maximum likelihood it inverts the observed information. That has no meaning for a
        variance at zero, whose uncertainty comes from the working model instead.
        """
        if self.estimator != "ml":
            return self._working_cov()
        information, size = -self._derivatives[1], len(self.theta)
        zero = np.append(np.zeros(self.data.width, bool), self.variances == 0)
        # The working model has everything but the odds of an extra zero, which come last.
        known = size - (self.family.base != self.family)
        found, concave = inverse(information[np.ix_(~zero, ~zero)][None])
        cov = np.zeros((size, size))
        if not concave[0]:
            cov[:known, :known] = self._working_cov()
        else:
            cov[np.ix_(~zero, ~zero)] = found[0]
            if (held := zero[:known]).any():
                links = self._working_cov()[held]
                cov[:known, :known] += links.T @ inverse(links[None][:, :, held])[0][0] @ links
        return cov if cov[-1, -1] or known == size else cov + self._odds_cov(cov, zero)

    def _odds_cov(self, cov: Array, zero: Array) -> Array:
        """Give odds that have no other error the one that reaches their 95% profile limit."""
        scores, hessian = self._derivatives
        follow = cov @ np.where(zero, 0, hessian[-1]) * ~zero
        follow[-1] = 1
        slope, bend = -scores[:, -1].sum(), max(-follow @ hessian @ follow, 0)
        reach = _Z**2 / max(slope + np.sqrt(slope**2 + bend * _Z**2), _Z**2)
        return np.outer(follow, follow) * (reach / _Z) ** 2

    @cached_property
    def influence(self) -> Array:
        """How far each subject raises the coefficients and the variances: a step from its score.

        The steps ignore the variances' bounds.
        """
        scores, p = self._derivatives[0], self.data.width
        moves = (scores - scores.mean(0)) @ self.cov
        n = len(moves)
        return np.hstack([self._working().without_each(moves[:, :p]), moves[:, p:] * n / (n - 1)])

    @cached_property
    def reported(self) -> tuple[Array, Array]:
        """The caller's coefficients followed by the variances, and their covariance."""
        change = linalg.block_diag(self.data.basis, np.eye(len(self.variances)))
        return change @ np.append(self.coefficients, self.variances), change @ self.cov @ change.T

    @property
    def refit_cost(self) -> int:
        """The floats that one refit holds in memory."""
        per_row = 1 if self.estimator == "pql" else self.n_nodes**self.structure.n_effects
        return self.data.nobs * per_row * (30 + 2 * self.data.width)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """Simulate counts of new subjects, as (rows, data sets)."""
        rows = self.data.whole
        eta = rows.linear(self.coefficients[None])
        levels = (rows, rows.cells) if self.structure.interaction else (rows,)
        for groups, sd in zip(levels, self.theta[self.data.width :], strict=False):
            eta = eta + groups.expand(rng.normal(0, sd, (len(groups.sizes), size)))
        return self.family.draw(rng, mean_of(eta), self.extras)

    def refit(self, batch: Batch) -> Estimates:
        """Fit other data sets in the same way."""
        if self.estimator == "pql":
            return penalised_quasi_likelihood(batch)
        return maximise(batch, self.structure, self.n_nodes, self.theta)


class Fitter:
    """Fits of one data set by maximum likelihood, each made once: the checks compare several."""

    def __init__(self, data: CountData) -> None:
        self.data, self._maxima = data, Maxima(Batch.of(data))
        self._fits: dict[CountStructure, CountFit] = {}

    @cached_property
    def _constant(self) -> float:
        return float(Batch.of(self.data).constant()[0])

    def __call__(self, structure: CountStructure) -> CountFit:
        """Maximise a structure's likelihood."""
        if structure not in self._fits:
            found, n_nodes = self._maxima[structure]
            converged, llf = bool(found.converged[0]), float(found.llf[0]) + self._constant
            fit = CountFit(self.data, structure, "ml", found.theta[0], converged, llf, n_nodes)
            self._fits[structure] = fit
        return self._fits[structure]


def fit_pql(data: CountData) -> CountFit:
    """Fit the Poisson model by penalised quasi-likelihood."""
    found = penalised_quasi_likelihood(Batch.of(data))
    return CountFit(data, CountStructure(), "pql", found.theta[0], bool(found.converged[0]))
