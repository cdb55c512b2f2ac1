"""The Gaussian likelihood, with its score and information.

With V the covariance, D_r its derivatives and P the usual REML projection (Searle, Casella and
McCulloch 1992, chapter 6), the score is [y'P D_r P y - tr(P D_r)] / 2 and the expected
information tr(P D_r P D_s) / 2. ML has the inverse of V for P in the traces.
"""

from dataclasses import dataclass

import numpy as np

from agreemod.data._types import Array
from agreemod.mixed.covariance._structure import Structure
from agreemod.mixed.linear._moments import Sums, invert, traces


@dataclass(frozen=True)
class Derivatives:
    """The score and the informations for theta, and the slopes of the coefficients' precision.

    `scoring` is the information to take steps with, far from the maximum. Unless `exact`,
    `observed` lacks some of what a non-linear error model adds to it. `cross` is the observed
    information between theta and the coefficients.
    """

    score: Array
    expected: Array
    observed: Array
    scoring: Array
    precision_slopes: Array
    exact: bool
    cross: Array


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

    def __init__(self, structure: Structure, sums: Sums, theta: Array, reml: bool) -> None:
        self._structure, self._reml, self._derivatives = structure, reml, list[Derivatives]()
        self.moments = sums.at(theta)
        self.products = products = self.moments.products
        self.cov_coef, logdet_x = invert(products[:, :-1, :-1])
        self.coef = (self.cov_coef @ products[:, :-1, -1:])[..., 0]
        self.rss = products[:, -1, -1] - (self.coef * products[:, :-1, -1]).sum(1)
        self.value = -(self.moments.logdet + self.rss + reml * logdet_x) / 2

    def derivatives(self) -> Derivatives:
        """Differentiate with respect to theta."""
        if not self._derivatives:
            self._derivatives.append(self._differentiate())
        return self._derivatives[0]

    def _differentiate(self) -> Derivatives:
        n, reml = len(self.coef), self._reml
        residual = np.ones((n, self.products.shape[1], 1))
        residual[:, :-1, 0] = -self.coef
        forms = np.zeros((n, 2, *self.products.shape[1:]))
        forms[:, 0, :-1, :-1] = self.cov_coef
        forms[:, 1] = residual * residual.swapaxes(1, 2)
        found = self.moments.slopes(forms, reml)
        moved = (found.inner @ residual[:, None])[..., 0]
        score, expected = (moved @ residual)[..., 0] - found.trace, found.squares
        if reml:
            relative = self.cov_coef[:, None] @ found.inner[..., :-1, :-1]
            score = score + np.einsum("brii->br", relative)
            expected = expected + traces(relative, relative) - 2 * found.through[:, 0]
        scoring = expected = expected / 2
        shift = moved[..., :-1] @ self.cov_coef @ moved[..., :-1].swapaxes(1, 2)
        observed = found.through[:, 1] - shift - expected
        if found.bend is not None:
            own = self._structure.spans[-1]
            observed[:, own, own] -= found.bend / 2
            if self._structure.residual.is_logarithmic:
                # On its way to zero a log variance loses its information faster than its score.
                values, vectors = np.linalg.eigh(np.nan_to_num(-found.bend / 2))
                scoring = expected.copy()
                damping = vectors * np.maximum(values, 0)[:, None] @ vectors.swapaxes(1, 2)
                scoring[:, own, own] += damping
        whole = found.bend is not None and self._structure.cluster is None
        exact, precision = whole or self._structure.residual.is_linear, found.inner[..., :-1, :-1]
        return Derivatives(
            score / 2, expected, observed, scoring, precision, exact, moved[..., :-1]
        )
