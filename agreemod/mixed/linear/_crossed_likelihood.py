"""The likelihood of two crossed random effects and their interaction, by Henderson's equations."""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from agreemod.data._types import Array
from agreemod.mixed.linear._crossed_sums import CrossedSums

# Beyond this many kept levels, the climb uses the average information, which needs no
# product of two large matrices.
WIDE = 150


class Slopes(NamedTuple):
    """The score, and two kinds of information."""

    score: Array
    expected: Array
    observed: Array


def _inner(first: Array, second: Array) -> Array:
    return np.einsum("bij,bij->b", first, second)


def _solve(matrices: Array, vectors: Array) -> tuple[Array, Array, Array]:
    """Return the solutions, inverses and log determinants of positive definite systems.

    Multiplying by the inverse instead would lose the residual when the errors are tiny.
    """
    if len(matrices) == 1:
        root, failed = lapack.dpotrf(matrices[0])
        if not failed:
            solution, upper = lapack.dpotrs(root, vectors[0])[0], lapack.dpotri(root)[0]
            log_det = 2 * np.log(np.diag(root)).sum()
            return solution[None], (upper + np.triu(upper, 1).T)[None], log_det[None]
    sign, log_det = np.linalg.slogdet(matrices)
    safe = np.where(sign[:, None, None] > 0, matrices, np.eye(matrices.shape[1]))
    return np.linalg.solve(safe, vectors), np.linalg.inv(safe), np.where(sign > 0, log_det, np.inf)


def _inverted(blocks: Array) -> tuple[Array, Array]:
    """Return the inverses and the log determinants of the strata's covariances."""
    if blocks.shape[-1] == 1:
        return 1 / blocks, np.log(blocks[..., 0, 0])
    return np.linalg.inv(blocks), np.linalg.slogdet(blocks)[1]


def _times(first: Array, second: Array) -> Array:
    return first * second if first.shape[-1] == 1 else first @ second


class CrossedLikelihood:
    """The likelihood, less its constants, at a batch of (absorbed, kept, cell, error) variances.

    A model without a kept factor, or without replicates, lacks that variance. With V the
    covariance without the kept factor Z, U = [Z X] and H the inverse of Henderson's matrix
    (`cov`), the REML projection is P = V⁻¹ - V⁻¹ U H U' V⁻¹. Under ML the traces take the same
    form, with the inverse of the block of Z alone (`traced`) for H.
    """

    def __init__(self, sums: CrossedSums, n_kept: int, theta: Array, reml: bool = True) -> None:
        self._sums, self._k, self._theta = sums, n_kept, theta
        self._own = [i for i in range(theta.shape[1]) if i != 1 or not n_kept]
        self._inverse, log_dets = _inverted(np.tensordot(theta[:, self._own], sums.bases, 1))
        self._gram = gram = sums.gram(self._inverse)
        # Scaling Z by its standard deviation keeps the equations regular at a zero variance.
        scale, levels = np.ones(gram[:, 0, :-1].shape), np.arange(n_kept)
        scale[:, :n_kept] = np.sqrt(theta[:, [1]])
        outer = scale[:, None] * scale[:, :, None]
        equations = gram[:, :-1, :-1] * outer
        equations[:, levels, levels] += 1
        solution, inverse, log_det = _solve(equations, scale[..., None] * gram[:, :-1, -1:])
        self.cov, self.effects = inverse * outer, scale * solution[..., 0]
        self.traced = self.cov
        if not reml:
            fixed = self.cov[:, :, n_kept:]
            self.traced = self.cov - fixed @ np.linalg.solve(
                fixed[:, n_kept:], fixed.swapaxes(1, 2)
            )
            log_det = log_det + np.linalg.slogdet(fixed[:, n_kept:])[1]
        # [Z X y] @ contrast is the residual.
        self._contrast = np.append(-self.effects, np.ones((len(theta), 1)), 1)[..., None]
        # As a penalised sum of squares, this is insensitive to rounding in the effects.
        shrunk = solution[:, :n_kept, 0]
        squares = _inner(self._contrast, gram @ self._contrast) + (shrunk**2).sum(1)
        self.value = -((sums.dimensions * log_dets).sum(1) + log_det + squares) / 2

    def projected(self, cov: Array) -> tuple[Array, Array, Array]:
        """Return K with P Z = V⁻¹ U K, then Z'P Z and Z'P y, where `cov` is H."""
        k, gram, variance = self._k, self._gram, self._theta[:, 1, None, None]
        # Two equal forms: this one cancels when the variance is small, the other when it is large.
        large = variance * np.einsum("bii->b", gram[:, :k, :k])[:, None, None] > 1e-3 * k
        divisor = np.where(large, variance, 1)
        lifted = cov[:, :, :k] / divisor
        inner = (np.eye(k) - lifted[:, :k]) / divisor
        response = self.effects[:, :k, None] / divisor
        if not large.all():
            direct = np.eye(*lifted.shape[1:]) - cov @ gram[:, :-1, :k]
            lifted = np.where(large, lifted, direct)
            inner = np.where(large, inner, gram[:, :k, :-1] @ direct)
            response = np.where(large, response, gram[:, :k] @ self._contrast)
        return lifted, inner, response

    def derivatives(self, exact: bool = False) -> Slopes:
        """Differentiate. A wide problem gives the average information twice, unless `exact`."""
        sums, cov, traced, contrast = self._sums, self.cov, self.traced, self._contrast
        exact = exact or self._k <= WIDE
        size, count = self._theta.shape
        score = np.empty((size, count))
        # tr(P Vi P Vj) and y'P Vi P Vj P y, in the upper triangle.
        traces, forms = np.zeros((2, size, count, count))
        if self._k:
            lifted, inner, response = self.projected(cov)
            forms[:, 1, 1], through = _inner(response, inner @ response), lifted @ response
            if traced is not cov:
                lifted, inner, _ = self.projected(traced)
            score[:, 1] = _inner(response, response) - np.einsum("bii->b", inner)
            traces[:, 1, 1] = _inner(inner, inner)
        rates = {i: _times(self._inverse, b) for i, b in zip(self._own, sums.bases, strict=True)}
        pulls, turns = {}, {}
        for i, rate in rates.items():
            gram, (row, column) = sums.gram(_times(rate, self._inverse)), sorted((i, 1))
            pull, block = gram @ contrast, gram[:, :-1, :-1]
            pulls[i] = pull[:, :-1]
            score[:, i] = _inner(contrast, pull) - sums.trace(rate) + _inner(traced, block)
            if exact:
                turns[i] = traced @ block
            if self._k:
                forms[:, row, column] = _inner(pulls[i], through)
                traces[:, row, column] = _inner(lifted, block @ lifted) if exact else 0
        for i, j in combinations_with_replacement(rates, 2):
            both = _times(rates[i], rates[j])
            gram = sums.gram(_times(both, self._inverse))
            forms[:, i, j] = _inner(contrast, gram @ contrast) - _inner(pulls[i], cov @ pulls[j])
            if exact:
                traces[:, i, j] = sums.trace(both) + _inner(turns[i], turns[j].swapaxes(1, 2))
                traces[:, i, j] -= 2 * _inner(traced, gram[:, :-1, :-1])
        expected, average = ((m + np.triu(m, 1).swapaxes(1, 2)) / 2 for m in (traces, forms))
        if not exact:
            return Slopes(score / 2, average, average)
        return Slopes(score / 2, expected, 2 * average - expected)
