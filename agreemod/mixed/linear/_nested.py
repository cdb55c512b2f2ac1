"""The likelihood-ratio test between nested linear mixed models.

Nesting is checked numerically: the larger model must be able to reproduce the smaller one's fixed
effects, random effects and errors. Where the smaller model puts variances on their boundary, the
statistic is referred to a mixture of chi-squares. The mixture's weights have a closed form for up
to three variances, and are simulated otherwise.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from agreemod.data._errors import DataError, listing
from agreemod.data._types import Array
from agreemod.inference._outcomes import HypothesisTest
from agreemod.mixed._likelihood_ratio import (
    boundary_weights,
    likelihood_ratio,
    recoding,
    same_grouping,
)
from agreemod.mixed.covariance._cone import SemidefiniteCone
from agreemod.mixed.covariance._structure import Structure
from agreemod.mixed.linear._fit import LinearFit
from agreemod.mixed.linear._scoring import maximise, unit_diagonal

_ZERO = 1e-7
_DRAWS = 4000


def _n_parameters(fit: LinearFit) -> int:
    return len(fit.theta) + len(fit.beta)


def _effect_map(small: Structure, large: Structure) -> Array | None:
    """Return M such that the large model's effects at ``M @ theta`` are the small one's."""
    rng = np.random.default_rng(0)
    # Two sums of matrices are equal if they do the same to a few random vectors.
    probes = rng.standard_normal((small.n_rows, 1 + 200 // small.n_rows))
    large_images, small_images = (
        np.hstack([term.apply_derivatives(s.subject, probes) for term in s.effects])
        for s in (large, small)
    )
    if (mapping := recoding(large_images, small_images)) is None:
        return None
    # The small model's extremes, single variances and matrices of rank one, must be allowed.
    extremes = np.tile(np.eye(mapping.shape[1]), (20, 1))
    for span, cone in small.cones:
        vectors = rng.standard_normal((len(extremes), cone.basis.shape[1]))
        in_cone = extremes[:, span].any(1, keepdims=True)
        extremes[:, span] = in_cone * cone.pack(vectors[:, None] * vectors[..., None])
    mapped = extremes @ mapping.T
    for term, span in zip(large.effects, large.spans, strict=False):
        if np.linalg.eigvalsh(term.matrix(mapped[:, span])).min() < -_ZERO * abs(mapped).max():
            return None
    return mapping


@dataclass(frozen=True)
class _Quadratic:
    """A normal log-likelihood for its mean, which is its own set of derivatives."""

    value: Array
    score: Array
    expected: Array
    observed: Array

    def derivatives(self) -> "_Quadratic":
        return self


@dataclass(frozen=True)
class _BoundaryConstraints:
    """The contrasts of the large model's effects that the small one holds on their boundary."""

    rows: Array
    cones: list[tuple[slice, SemidefiniteCone]]

    @classmethod
    def between(cls, small: Structure, large: Structure, mapping: Array) -> "_BoundaryConstraints":
        inside = mapping @ small.starts(False)[0, : mapping.shape[1]]
        eye, rows, cones = np.eye(len(large.names)), list[Array](), []
        for term, span in zip(large.effects, large.spans, strict=False):
            if term.cone is None:
                rows += list(eye[span][inside[span] < _ZERO])
                continue
            values, vectors = np.linalg.eigh(term.matrix(inside[span]))
            if (null := vectors[:, values < _ZERO]).size:
                cone = SemidefiniteCone(null.shape[1])
                cone_rows = list(cone.pack(null.T @ term.basis @ null).T @ eye[span])
                if len(cone_rows) > 1:
                    cones.append((slice(len(rows), len(rows) + len(cone_rows)), cone))
                rows += cone_rows
        return cls(np.array(rows), cones)

    def simulated_weights(self, cov: Array) -> list[float]:
        """Estimate the chi-bar-square weights by projecting normal draws onto the constraints."""
        r, scale = len(cov), np.sqrt(np.diag(cov))
        for span, _ in self.cones:
            scale[span] = scale[span].max()
        cov = cov / scale / scale[:, None]
        info = np.linalg.inv(cov)
        draws = np.random.default_rng(0).standard_normal((_DRAWS, r)) @ np.linalg.cholesky(cov).T

        def evaluate(theta: Array, rows: Array) -> _Quadratic:
            score = (draws[rows] - theta) @ info
            informations = np.broadcast_to(info, (len(rows), r, r))
            value = -(score * (draws[rows] - theta)).sum(1) / 2
            return _Quadratic(value, score, informations, informations)

        lower = np.zeros(r)
        for span, _ in self.cones:
            lower[span] = -np.inf
        projections = maximise(
            evaluate, 0 * draws, lower, np.full(r, np.inf), lambda t: 1e-6 + 0 * t[:, 0], self.cones
        )[0]
        # The share of a draw's squared length that its projection keeps is a mixture of betas
        # with the same weights, of which the even ones sum to a half, as do the odd.
        length_share = (projections @ info * projections).sum(1) / (draws @ info * draws).sum(1)
        grid, df = np.linspace(1e-6, 1 - 1e-6, 41)[:, None], np.arange(1, r)
        betas = special.betainc(df / 2, (r - df) / 2, grid)
        parity = 100.0 * (np.arange(r + 1) % 2 == np.arange(2)[:, None])
        system = np.vstack([np.hstack([1 + 0 * grid, betas, 0 * grid]), parity])
        weights = optimize.nnls(system, np.append((length_share <= grid).mean(1), [50, 50]))[0]
        return list(weights / weights.sum())


def _mixture_weights(small: LinearFit, large: LinearFit, mapping: Array) -> list[float]:
    """Return the chances that 0, 1, ... of the constraints are slack, under the small model."""
    large_structure, small_structure = large.structure, small.structure
    constraints = _BoundaryConstraints.between(small_structure, large_structure, mapping)
    if len(constraints.rows) < 2:
        return boundary_weights(np.eye(len(constraints.rows)))
    errors = large_structure.residual.equivalent_theta(
        small_structure.residual, small.theta[small_structure.error_span], large_structure.n_rows
    )
    assert errors is not None
    null = np.append(mapping @ small.theta[: mapping.shape[1]], errors)
    if large_structure.signal is not None:
        null = np.append(null, 0.0 if small_structure.signal is None else small.theta[-1])
    cov = (
        constraints.rows
        @ LinearFit(large.problem, null, large.reml, True).cov_theta
        @ constraints.rows.T
    )
    if constraints.cones or len(cov) > 3:
        return constraints.simulated_weights(cov)
    return boundary_weights(unit_diagonal(cov[None])[0][0])


def _errors_nested(large: Structure, small: Structure) -> bool:
    theta = np.random.default_rng(0).uniform(0.3, 0.9, len(small.residual.parameters))
    return large.residual.equivalent_theta(small.residual, theta, small.n_rows) is not None


def _signal_nested(large: Structure, small: Structure) -> bool:
    if small.signal is None:
        return True
    if large.signal is None or not same_grouping(large.signal.cells, small.signal.cells):
        return False
    process, n = small.signal.process, len(small.signal.subjects)
    return large.signal.process.equivalent_theta(process, np.ones(2), n) is not None


def likelihood_ratio_test(first: LinearFit, second: LinearFit, alpha: float) -> HypothesisTest:
    """Test the smaller of two nested fits against the larger."""
    small, large = sorted((first, second), key=_n_parameters)
    subjects = small.structure.subject.codes, large.structure.subject.codes
    if not (np.array_equal(small.problem.y, large.problem.y) and same_grouping(*subjects)):
        raise DataError(
            "The two models must be fitted to the same rows, in the same order, with the same "
            f"response and subjects (they have {len(subjects[0]):,} and {len(subjects[1]):,} rows)."
        )
    if small.reml != large.reml:
        raise DataError("The two models must use the same estimator, but one is REML and one ML.")
    coding = recoding(large.problem.exog, small.problem.exog)
    if large.reml and (len(large.beta) != len(small.beta) or coding is None):
        raise DataError(
            "REML likelihoods cannot be compared between different fixed effects: use one "
            'formula for both models, or fit both with estimator="ml".'
        )
    df = _n_parameters(large) - _n_parameters(small)
    mapping = _effect_map(small.structure, large.structure)
    nested = df > 0 and _errors_nested(large.structure, small.structure)
    nested = nested and _signal_nested(large.structure, small.structure)
    if coding is None or mapping is None or not nested:
        one, other = (listing(p.key for p in fit.structure.parameters) for fit in (small, large))
        raise DataError(
            f"Neither model is a special case of the other: one has {one}, the other {other}, "
            "and the fixed effects must be nested too. Compare their aic instead."
        )
    # A REML likelihood shifts when the same fixed effects are coded another way.
    shift = np.linalg.slogdet(coding)[1] if large.reml else 0.0
    weights = _mixture_weights(small, large, mapping)
    return likelihood_ratio(large.llf - small.llf - shift, df, weights, alpha)
