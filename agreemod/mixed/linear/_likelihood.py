"""The Gaussian likelihood summed over layouts, with its score and information.

With V the covariance, D_r its derivatives and P the usual REML projection (Searle, Casella and
McCulloch 1992, chapter 6), the score is [y'P D_r P y - tr(P D_r)] / 2 and the expected
information tr(P D_r P D_s) / 2. ML has the inverse of V for P in the traces.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from agreemod.data._types import Array
from agreemod.mixed.covariance._structure import Structure
from agreemod.mixed.linear._layouts import Blocks
from agreemod.mixed.linear._sums import Sums


def _covariance(blocks: Blocks, theta: Array, errors: slice) -> tuple[Array, Array]:
    """Return each layout's covariance matrix and its derivatives."""
    slopes = blocks.patterns[None]
    if blocks.lags is None:
        flat = theta @ blocks.patterns.reshape(theta.shape[1], -1)
        return flat.reshape(-1, *blocks.padding.shape) + blocks.padding, slopes
    rho, lags = theta[:, -1, None, None, None], blocks.lags
    # Few lags are distinct, and a power is slow.
    distinct, where = np.unique(lags, return_inverse=True)
    where = where.reshape(lags.shape)
    decay = (rho[..., 0, 0] ** distinct)[:, where]
    change = (distinct * rho[..., 0, 0] ** np.maximum(distinct - 1, 0))[:, where]
    slopes = np.repeat(slopes, len(theta), axis=0)
    by_rho = np.einsum("br,brlij->blij", theta[:, errors], slopes[:, errors]) * change
    slopes[:, errors] *= decay[:, None]
    cov = np.einsum("br,brlij->blij", theta[:, :-1], slopes) + blocks.padding
    return cov, np.concatenate([slopes, by_rho[:, None]], axis=1)


def _bend(blocks: Blocks, theta: Array, errors: slice) -> Array:
    """Return the covariance's second derivative with respect to the serial correlation."""
    assert blocks.lags is not None
    distinct, where = np.unique(blocks.lags, return_inverse=True)
    rho = np.where(theta[:, -1:] == 0, 1e-9, theta[:, -1:])
    bend = (distinct * (distinct - 1) * rho ** (distinct - 2))[:, where.reshape(blocks.lags.shape)]
    return np.einsum("br,rlij->blij", theta[:, errors], blocks.patterns[errors]) * bend


def _invert(matrices: Array) -> tuple[Array, Array]:
    """Return the inverses and log determinants of positive definite matrices."""
    if matrices.shape[-1] == 1:
        return 1 / matrices, np.log(matrices[..., 0, 0])
    return np.linalg.inv(matrices), np.linalg.slogdet(matrices)[1]


def _traces(left: Array, right: Array) -> Array:
    """Return tr(left_r right_s), summed over any layouts, for every r and s."""
    flat = right.swapaxes(-1, -2).reshape(*right.shape[:2], -1)
    return left.reshape(*left.shape[:2], -1) @ flat.swapaxes(1, 2)


@dataclass(frozen=True)
class Derivatives:
    """The score and the informations for theta, and the slopes of the coefficients' precision."""

    score: Array
    expected: Array
    observed: Array
    precision_slopes: Array


class Likelihood:
    """The log-likelihood at a batch of theta, with the fixed effects profiled out.

    Attributes
    ----------
    value : (resamples,)
        The log-likelihood without its constant.
    coef, cov_coef : (resamples, p), (resamples, p, p)
        The generalized least squares estimates and their covariance.
    products : (resamples, p + 1, p + 1)
        [X y]' inv(V) [X y].
    rss : (resamples,)
        The weighted residual sum of squares.
    """

    def __init__(self, structure: Structure, sums: list[Sums], theta: Array, reml: bool) -> None:
        self._sums, self._reml, self._theta, self._errors = sums, reml, theta, structure.errors
        self._parts = []
        products: Array = np.zeros(1)
        logdet: Array = np.zeros(1)
        for part in sums:
            cov, slopes = _covariance(part.blocks, theta, structure.errors)
            inverse, logdets = _invert(cov)
            self._parts.append((inverse[:, None], slopes))
            products = products + part.inner(inverse[:, None])[:, 0]
            logdet = logdet + (part.df * logdets).sum(1)
        self.products = products
        self.cov_coef, logdet_x = _invert(products[:, :-1, :-1])
        self.coef = (self.cov_coef @ products[:, :-1, -1:])[..., 0]
        self.rss = products[:, -1, -1] - (self.coef * products[:, :-1, -1]).sum(1)
        self.value = -(logdet + self.rss + reml * logdet_x) / 2

    def derivatives(self) -> Derivatives:
        """Differentiate with respect to theta."""
        n, reml = len(self.coef), self._reml
        residual = np.column_stack([-self.coef, np.ones(n)])[..., None]
        forms = np.zeros((n, 2, *self.products.shape[1:]))
        forms[:, 0, :-1, :-1] = self.cov_coef
        forms[:, 1] = residual @ residual.swapaxes(1, 2)
        terms: list[Any] = []
        bent = None
        for part, (inverse, slopes) in zip(self._sums, self._parts, strict=True):
            times = np.multiply if inverse.shape[-1] == 1 else np.matmul
            ratios = times(inverse, slopes)
            weighted = ratios * part.df[:, None, :, None, None]
            spread = times(inverse, part.outer(forms))
            if part.blocks.lags is not None:
                excess = times(spread[:, 1:] + reml * spread[:, :1], inverse)
                excess = excess - inverse * part.df[:, None, :, None, None]
                bend = _bend(part.blocks, self._theta, self._errors)
                bent = (excess[:, 0] * bend).sum((1, 2, 3)) / 2
            terms.append(
                (
                    part.inner(times(ratios, inverse)),
                    np.einsum("brlii->br", weighted),
                    _traces(weighted, ratios),
                    _traces(ratios, times(ratios, spread[:, :1])),
                    _traces(ratios, times(ratios, spread[:, 1:])),
                )
            )
        totals: list[Any] = [sum(term) for term in zip(*terms, strict=True)]
        inner, trace, squares, through_x, through_y = totals
        moved = (inner @ residual[:, None])[..., 0]
        relative = self.cov_coef[:, None] @ inner[..., :-1, :-1]
        score = ((moved @ residual)[..., 0] - trace + reml * np.einsum("brii->br", relative)) / 2
        expected = (squares + reml * (_traces(relative, relative) - 2 * through_x)) / 2
        curvature = through_y - moved[..., :-1] @ self.cov_coef @ moved[..., :-1].swapaxes(1, 2)
        observed = curvature - expected
        if bent is not None:
            # AR(1) is not linear in theta: subtract the score along V's second derivatives.
            mixed = score[:, -1] / self._theta[:, -2]
            observed[:, -2:, -2:] -= np.array([[0 * mixed, mixed], [mixed, bent]]).T
        return Derivatives(score, expected, observed, inner[..., :-1, :-1])
