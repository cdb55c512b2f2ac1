"""A fitted generalized linear mixed model, and the likelihood-ratio test between two of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, special

from agreemod.data._errors import DataError
from agreemod.data._types import Array
from agreemod.inference._outcomes import HypothesisTest
from agreemod.mixed._likelihood_ratio import (
    boundary_weights,
    likelihood_ratio,
    recoding,
    same_grouping,
)
from agreemod.mixed.glmm._data import GLMMData, ResponseBatch
from agreemod.mixed.glmm._families import Family
from agreemod.mixed.glmm._likelihood import GLMMStructure, predict_modes, subject_derivatives
from agreemod.mixed.glmm._newton import BatchFit, MaximaCache, maximise, positive_inverse, separated
from agreemod.mixed.glmm._working import ExpectedInformation, penalised_quasi_likelihood

_Z = special.ndtri(0.975)
# Small studies can have several maxima, so even their checks get the full search.
_FEW_ROWS = 250


def derivatives_in_variances(
    data: GLMMData, structure: GLMMStructure, theta: Array, n_nodes: int
) -> tuple[Array, Array]:
    """Return each subject's score and the Hessian, in the squares of theta's roots."""
    batch, p = ResponseBatch.of(data), data.width
    roots = np.maximum(theta[p:], structure.floors(batch.y)[0])
    _, scores, hessian = subject_derivatives(batch, structure, np.append(theta[:p], roots), n_nodes)
    rate = np.append(np.ones(p), 0.5 / roots)
    chain_term = np.append(np.zeros(p), scores[:, p:].sum(0) / roots)
    return rate * scores, (hessian - np.diag(chain_term)) * np.outer(rate, rate)


@dataclass(frozen=True)
class GLMMFit:
    """One fit. `theta` has the coefficients of the orthogonal design, then the square roots of
    the parameters that the structure names.
    """

    data: GLMMData
    structure: GLMMStructure
    estimator: str
    theta: Array
    converged: bool
    llf: float = np.nan
    n_nodes: int = 15

    @property
    def family(self) -> Family:
        """The distribution of a reading, given its effects."""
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
    def aic(self) -> float:
        """Akaike's criterion."""
        return 2 * (len(self.theta) - self.llf)

    @cached_property
    def _predicted(self) -> tuple[Array, Array]:
        return predict_modes(ResponseBatch.of(self.data), self.structure, self.theta[None])

    @property
    def effects(self) -> Array:
        """Each subject's most probable effect on the link's scale."""
        return self._predicted[0][:, 0]

    @cached_property
    def fitted(self) -> Array:
        """Each row's mean, given its most probable effects and that it is no extra zero."""
        return self.family.link.inverse(self._predicted[1][:, 0])

    @property
    def expected(self) -> Array:
        """Each row's expected reading given its effects, in the caller's order."""
        auxiliary = self.data.whole.auxiliary[..., 0]
        return self.data.restore(self.family.moments(self.fitted, self.extras, auxiliary).mean)

    def predicted(self, linear: Array) -> Array:
        """Turn linear predictors into expected readings, or shares if readings are out of some."""
        return self.family.expected_share(linear, self.extras, self.data.average_auxiliary)

    @cached_property
    def _derivatives(self) -> tuple[Array, Array]:
        return derivatives_in_variances(self.data, self.structure, self.theta, self.n_nodes)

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
        n_working = size - 1 if self.family.inflated else size
        interior, concave = positive_inverse(information[np.ix_(~zero, ~zero)][None])
        cov = np.zeros((size, size))
        if not concave[0]:
            cov[:n_working, :n_working] = self._working_cov()
        else:
            cov[np.ix_(~zero, ~zero)] = interior[0]
            if (at_zero := zero[:n_working]).any():
                rows = self._working_cov()[at_zero]
                cov[:n_working, :n_working] += (
                    rows.T @ positive_inverse(rows[None][:, :, at_zero])[0][0] @ rows
                )
        return cov if cov[-1, -1] or n_working == size else cov + self._odds_cov(cov, zero)

    def _odds_cov(self, cov: Array, zero: Array) -> Array:
        """Return a covariance for odds of an extra zero that have no standard error otherwise.

        It puts their 95% Wald limit at the limit of a quadratic profile likelihood.
        """
        scores, hessian = self._derivatives
        direction = cov @ np.where(zero, 0, hessian[-1]) * ~zero
        direction[-1] = 1
        slope, curvature = -scores[:, -1].sum(), max(-direction @ hessian @ direction, 0)
        upper_limit = _Z**2 / max(slope + np.sqrt(slope**2 + curvature * _Z**2), _Z**2)
        return np.outer(direction, direction) * (upper_limit / _Z) ** 2

    @cached_property
    def influence(self) -> Array:
        """Each subject's influence on the coefficients and the variances, from its score.

        These one-step estimates ignore the variances' bounds.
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
        """Simulate readings of new subjects, as (rows, data sets)."""
        rows = self.data.whole
        eta = rows.fixed_predictor(self.coefficients[None])
        levels = (rows, rows.cells) if self.structure.interaction else (rows,)
        for groups, sd in zip(levels, self.theta[self.data.width :], strict=False):
            eta = eta + groups.expand(rng.normal(0, sd, (len(groups.sizes), size)))
        return self.family.draw(rng, self.family.link.inverse(eta), self.extras, rows.auxiliary)

    def refit(self, batch: ResponseBatch) -> BatchFit:
        """Fit other data sets in the same way."""
        if self.estimator == "pql":
            return penalised_quasi_likelihood(batch)
        return maximise(batch, self.structure, self.n_nodes, self.theta)


class GLMMFitter:
    """Fits of one data set by maximum likelihood, each cached, since the checks compare several."""

    def __init__(self, data: GLMMData) -> None:
        self.data, self._maxima = data, MaximaCache(ResponseBatch.of(data))
        self._fits: dict[GLMMStructure, GLMMFit] = {}
        self._approximate: dict[GLMMStructure, GLMMFit] = {}

    def _fit(self, structure: GLMMStructure, estimates: BatchFit, n_nodes: int) -> GLMMFit:
        constant = structure.family.constant(self.data.y, self.data.whole.auxiliary[..., 0])
        converged, llf = bool(estimates.converged[0]), float(estimates.llf[0] + constant.sum())
        return GLMMFit(self.data, structure, "ml", estimates.theta[0], converged, llf, n_nodes)

    def __call__(self, structure: GLMMStructure) -> GLMMFit:
        """Maximise a structure's likelihood."""
        if structure not in self._fits:
            self._fits[structure] = self._fit(structure, *self._maxima[structure])
        return self._fits[structure]

    def for_check(self, structure: GLMMStructure) -> GLMMFit:
        """Fit a structure as closely as a check needs, where a full search would be slow."""
        if structure in self._fits or not structure.interaction or self.data.nobs <= _FEW_ROWS:
            return self(structure)
        if structure not in self._approximate:
            estimates, n_nodes = self._maxima.approximate(structure)
            self._approximate[structure] = self._fit(structure, estimates, n_nodes)
        return self._approximate[structure]

    def is_separated(self, structure: GLMMStructure) -> bool:
        """Tell whether a structure's likelihood is highest at an infinite subject variance."""
        return bool(
            separated(ResponseBatch.of(self.data), structure, self(structure).theta[None])[0]
        )


def fit_pql(data: GLMMData) -> GLMMFit:
    """Fit the Poisson model by penalised quasi-likelihood."""
    estimates = penalised_quasi_likelihood(ResponseBatch.of(data))
    return GLMMFit(data, GLMMStructure(), "pql", estimates.theta[0], bool(estimates.converged[0]))


def _check_same_counts(small: GLMMFit, large: GLMMFit) -> None:
    first, second = small.data, large.data
    same = np.array_equal(first.restore(first.y), second.restore(second.y))
    ours, theirs = (d.restore(d.whole.auxiliary[..., 0].T) for d in (first, second))
    same &= np.array_equal(ours, theirs)
    if not (same and same_grouping(*(d.restore(d.whole.codes) for d in (first, second)))):
        raise DataError(
            "The two models must be fitted to the same rows, in the same order, with the same "
            f"counts and subjects (they have {first.nobs:,} and {second.nobs:,} rows)."
        )


def _contains(large: GLMMFit, small: GLMMFit) -> bool:
    structure = large.structure
    for name in structure.names:
        if name not in small.structure.names:
            if (simpler := structure.without(name)) is None:
                return False
            structure = simpler
    outer, inner = large.data, small.data
    if structure != small.structure or (
        structure.interaction
        and not same_grouping(*(d.restore(d.whole.cells.codes) for d in (outer, inner)))
    ):
        return False
    # An offset is a term whose coefficient is fixed at 1.
    shift = inner.restore(inner.whole.offset) - outer.restore(outer.whole.offset)
    terms = inner.restore(inner.whole.exog)
    if shift.any():
        terms = np.column_stack([terms, shift])
    return recoding(outer.restore(outer.whole.exog), terms) is not None


def likelihood_ratio_test(first: GLMMFit, second: GLMMFit, alpha: float) -> HypothesisTest:
    """Test the smaller of two nested fits against the larger."""
    small, large = sorted((first, second), key=lambda fit: len(fit.theta))
    _check_same_counts(small, large)
    df = len(large.theta) - len(small.theta)
    if not df or not _contains(large, small):
        raise DataError(
            "Neither model is a special case of the other. The larger must have all the "
            "smaller's fixed effects, its offset and its options, and the same family unless the "
            "smaller is Poisson. Compare their aic instead."
        )
    names = enumerate(large.structure.names, large.data.width)
    added = [position for position, name in names if name not in small.structure.names]
    weights = boundary_weights(large.cov[np.ix_(added, added)])
    return likelihood_ratio(large.llf - small.llf, df, weights, alpha)
