"""Predicted random effects, for all subjects at once and for variances that may be zero."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from agreemod.data._types import Array
from agreemod.mixed.covariance._structure import pairs
from agreemod.mixed.linear._problem import ERROR_FLOOR, LinearFit


def floored_theta(fit: LinearFit) -> Array:
    """Return theta with zero error variances at the tiny value where the likelihood had them."""
    theta, errors = fit.theta.copy(), fit.structure.errors
    theta[errors] = np.maximum(theta[errors], ERROR_FLOOR * fit.problem.scale**2)
    return theta


def _whitener(fit: LinearFit, theta: Array) -> sparse.csr_matrix:
    """Return the matrix that makes the errors independent with unit variance."""
    structure = fit.structure
    scale = sparse.diags(theta[structure.errors][structure.error_codes] ** -0.5)
    if structure.serial is None:
        return scale
    series, position = (
        pairs(structure.subject.codes, structure.serial[0].codes)[0],
        structure.serial[1],
    )
    order = np.lexsort((position, series))
    linked = np.diff(series[order]) == 0
    now, before = order[1:][linked], order[:-1][linked]
    kept = np.zeros(len(order))
    kept[now] = theta[-1] ** (position[now] - position[before])
    lagged = sparse.csr_matrix((kept[now], (now, before)), shape=scale.shape)
    return sparse.diags((1 - kept**2) ** -0.5) @ (sparse.identity(len(order)) - lagged) @ scale


def predict_effects(fit: LinearFit) -> tuple[list[Array], Array]:
    """Return each variance's best linear unbiased predictions, and the fitted values with them."""
    problem, theta, n = fit.problem, floored_theta(fit), len(fit.problem.y)
    effects = fit.structure.effect_codes()
    sds = np.sqrt(theta[: len(effects)])
    # Henderson's equations for effects scaled to unit variance, which stay solvable at zero.
    loadings = sparse.hstack(
        [
            sparse.csr_matrix((np.full(n, sd), codes, np.arange(n + 1)))
            for sd, (codes, _, _) in zip(sds, effects, strict=True)
        ]
    )
    whitener, fixed = _whitener(fit, theta), problem.exog @ fit.beta
    white = whitener @ loadings
    system = (white.T @ white + sparse.identity(white.shape[1])).tocsc()
    solution = splu(system).solve(white.T @ (whitener @ (problem.y - fixed)))
    parts = np.split(solution, np.cumsum([len(owners) for _, owners, _ in effects])[:-1])
    return [sd * part for sd, part in zip(sds, parts, strict=True)], fixed + loadings @ solution
