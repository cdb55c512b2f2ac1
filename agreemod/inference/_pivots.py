"""Mean squares behind variance components, and the intervals and pivots they give."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from agreemod.data._types import Array

N_PIVOTS = 20_000
# With fewer degrees of freedom than any real mean square has, a stratum is treated as normal.
_LEAST_DF = 0.9


def mover(estimate: ArrayLike, first: Array, second: Array) -> Array:
    """Bound a sum of two independent terms by the method of variance estimates recovery (MOVER).

    `first` and `second` are (..., 2): how far each term's own limits move the sum down and up.
    """
    return np.asarray(estimate)[..., None] + np.hypot(first, second) * [-1, 1]


def mover_agreement_limits(
    bias: ArrayLike, sd: ArrayLike, bias_limits: Array, sd_limits: Array, multiplier: float
) -> tuple[Array, Array]:
    """Bound ``bias - multiplier * sd`` and ``bias + multiplier * sd`` (Zou 2013).

    The limits are (..., 2), and `bias` and `sd` have their leading axes.
    """
    bias, sd = np.asarray(bias), np.asarray(sd)
    by_bias, by_sd = bias_limits - bias[..., None], multiplier * (sd_limits - sd[..., None])
    return (
        mover(bias - multiplier * sd, by_bias, by_sd[..., ::-1]),
        mover(bias + multiplier * sd, by_bias, by_sd),
    )


@dataclass(frozen=True)
class Strata:
    """Independent mean squares, each a scaled chi-square: ``variances = mix @ mean_squares``.

    In a balanced design they are the rows of the ANOVA table, up to scale. Otherwise they are
    the uncorrelated combinations of the estimates, with Satterthwaite's degrees of freedom.
    """

    mean_squares: Array
    df: Array
    se: Array
    mix: Array

    @classmethod
    def from_covariance(cls, variances: Array, cov: Array) -> "Strata":
        """Decorrelate components that are listed from the subject down to the error."""
        scale = np.sqrt(np.diag(cov))
        correlation = cov / scale / scale[:, None] + 1e-13 * np.eye(len(cov))
        upper = scale[:, None] * np.linalg.cholesky(correlation[::-1, ::-1])[::-1, ::-1]
        se = np.diag(upper)
        mix = upper / se
        mean_squares = np.linalg.solve(mix, variances)
        return cls(mean_squares, 2 * (np.maximum(mean_squares, 0) / se) ** 2, se, mix)

    def moved_to(self, variances: Array) -> "Strata":
        """Keep the degrees of freedom, but take the mean squares of other estimates."""
        moved = np.linalg.solve(self.mix, variances)
        least = np.where(self.df < _LEAST_DF, -np.inf, 1e-3 * self.mean_squares)
        return Strata(np.maximum(moved, least), self.df, self.se, self.mix)

    def _at(self, chi2: Array, normal: Array) -> Array:
        scaled = self.mean_squares * self.df / chi2
        return np.where(self.df < _LEAST_DF, self.mean_squares + self.se * normal, scaled)

    def limits(self, weights: Array, tail: float) -> tuple[float, float]:
        """Bound ``weights @ variances``, by recovering variances from chi-square limits (MOVER)."""
        df, levels = np.maximum(self.df, _LEAST_DF), np.array([[tail], [1 - tail]])
        ends = self._at(special.chdtri(df, levels), special.ndtri(levels))
        coefficients = weights @ self.mix
        moves = coefficients * (ends - self.mean_squares)
        down, up = np.where(coefficients > 0, moves, moves[::-1])
        centre = coefficients @ self.mean_squares
        return float(centre - np.linalg.norm(down)), float(centre + np.linalg.norm(up))

    def draw(self, rng: np.random.Generator, size: int, linked: float = 0.0) -> Array:
        """Draw generalized pivots of the variances, as (size, components); some can be negative.

        `linked` is the correlation between the first two mean squares.
        """
        df = np.maximum(self.df, _LEAST_DF)
        normal = rng.standard_normal((size, len(df)))
        if linked:
            normal[:, 1] = linked * normal[:, 0] + np.sqrt(1 - linked**2) * normal[:, 1]
        # Interpolating the quantile function is accurate to 1e-4, and far faster than calling it.
        grid = np.linspace(-6, 6, 601)
        logs = np.log(special.chdtri(df[:, None], special.ndtr(grid)))
        chi2 = [np.interp(z, grid, row) for z, row in zip(normal.T, logs, strict=True)]
        return self._at(np.exp(chi2).T, normal) @ self.mix.T


def squared_length_pivot(estimate: Array, noise: Array) -> Array:
    """Draw pivots of ``|mu|**2`` from an estimate of mu and draws of its error, (draws, len(mu)).

    Each solves ``|t u + error| = |estimate|`` for t along the estimate's direction u. Squaring
    ``estimate - error`` instead would add the error's variance twice.
    """
    length = np.linalg.norm(estimate)
    direction = estimate / length if length > 0 else np.eye(len(estimate))[0]
    along = noise @ direction
    across = (noise**2).sum(1) - along**2
    remainder = length**2 - across
    return (
        np.where(remainder >= 0, np.maximum(np.sqrt(np.maximum(remainder, 0)) - along, 0), 0) ** 2
    )


def correlated_normals(rng: np.random.Generator, cov: Array, size: int) -> Array:
    """Draw centred normal vectors whose covariance may be singular."""
    values, vectors = np.linalg.eigh(cov)
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    return rng.standard_normal((size, len(cov))) @ root


def fleiss_shrout_limits(
    mean_squares: Array, df: Array, subject: Array, rest: Array, tail: float
) -> tuple[Any, Any]:
    """Bound s / (s + r) by Fleiss and Shrout's (1978) F approximation.

    s is ``mean_squares @ subject`` and r is ``mean_squares @ rest``. The first mean square is
    the subjects', and r does not involve it. Leading axes of `mean_squares` are outcomes.
    """
    top, lesser = subject[0] * mean_squares[..., 0], mean_squares[..., 1:]
    below, others = -subject[1:] * lesser, rest[1:] * lesser
    subtracted, r = below.sum(-1), others.sum(-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        terms = below + ((top - subtracted) / r)[..., None] * others
        v = terms.sum(-1) ** 2 / (terms**2 / np.maximum(df[..., 1:], _LEAST_DF)).sum(-1)
        v = np.maximum(np.where(top > 0, v, 1.0), 1e-2)
        ends = (
            top / special.fdtri(df[..., 0], v, level) - subtracted for level in (1 - tail, tail)
        )
        lower, upper = (np.where(r <= 0, 1.0, s / (s + r))[()] for s in ends)
    return lower, upper
