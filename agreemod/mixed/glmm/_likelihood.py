"""The likelihood of a batch of count mixed models, a block of subjects at a time."""

from collections.abc import Iterator

import numpy as np

from agreemod.data._types import Array
from agreemod.mixed.glmm._data import Batch, Rows
from agreemod.mixed.glmm._quadrature import NestedQuadrature, Quadrature
from agreemod.mixed.glmm._structure import CountStructure

# Blocks of about this many rows stay in the processor's cache, so time is linear in the rows.
_BLOCK = 4096


def posteriors(
    batch: Batch, structure: CountStructure, theta: Array, n_nodes: int
) -> Iterator[tuple[Rows, Quadrature]]:
    """Integrate over the subjects' effects."""
    coefficients, sds, extras = structure.split(theta)
    kind, size = Quadrature, _BLOCK
    if structure.interaction:
        kind, size = NestedQuadrature, 1 + 8 * _BLOCK // n_nodes**2
    for rows in batch.data.blocks(size):
        y, fixed = batch.y[rows.rows], rows.linear(coefficients)
        yield rows, kind(rows, structure.family, y, fixed, sds, extras, n_nodes)


def by_subject(
    batch: Batch, structure: CountStructure, theta: Array, n_nodes: int
) -> tuple[Array, Array, Array]:
    """Return each subject's log-likelihood and score in one fit, and the Hessian of their sum."""
    parts = [
        (post.llf, *post.derivatives(rows.exog[:, None], batch.weights[rows.subjects]))
        for rows, post in posteriors(batch, structure, theta[None], n_nodes)
    ]
    llf, scores, hessians = map(np.concatenate, zip(*parts, strict=True))
    return llf[:, 0], scores[:, 0], hessians.sum(0)


def evaluate(
    batch: Batch, structure: CountStructure, theta: Array, n_nodes: int
) -> tuple[Array, Array, Array]:
    """Return each fit's log-likelihood less its constant, its score and its Hessian."""
    llf, score = np.zeros(len(theta)), np.zeros(theta.shape)
    hessian = np.zeros((*theta.shape, theta.shape[1]))
    for rows, post in posteriors(batch, structure, theta, n_nodes):
        weights = batch.weights[rows.subjects]
        scores, part = post.derivatives(rows.exog[:, None], weights)
        llf += (weights * post.llf).sum(0)
        score += np.einsum("ib,ibj->bj", weights, scores)
        hessian += part
    return llf, score, hessian


def predicted(batch: Batch, structure: CountStructure, theta: Array) -> tuple[Array, Array]:
    """Return the subjects' most probable effects, and the rows' log means with all effects."""
    parts = [(p.effects, p.row_average()) for _, p in posteriors(batch, structure, theta, 1)]
    effects, eta = map(np.concatenate, zip(*parts, strict=True))
    return effects, eta
