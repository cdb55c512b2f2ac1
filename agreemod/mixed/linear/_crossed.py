"""REML for subjects crossed with raters, when any of the ratings may be missing."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from agreemod.data._design import triangle
from agreemod.data._errors import ConvergenceWarning, DataError, warn
from agreemod.data._types import Array
from agreemod.mixed.linear._crossed_likelihood import WIDE, CrossedLikelihood
from agreemod.mixed.linear._crossed_sums import Absorbed, CrossedSums
from agreemod.mixed.linear._problem import ERROR_FLOOR
from agreemod.mixed.linear._scoring import maximise, unit_diagonal

# Time grows with the cube of the smaller factor's levels, and memory with their square.
MOST_KEPT = 4000
_FEW_ROWS = 200
_SINGULAR = 1e-9
_MOST_BATCHED = 40_000_000
# Without residuals the likelihood stays finite at no error, but its derivatives cancel below this.
_SATURATED_FLOOR = 1e-5
_TANGLED = (
    "These ratings cannot tell the variances of subjects, raters and errors apart: too few raters "
    "share subjects, or the covariates identify every rater or subject. Remove a covariate, or "
    "leave the raters out of the formula, as in 'y ~ 1', for the one-way ICC."
)


@dataclass(frozen=True)
class CrossedFit:
    """The variances of subjects, raters and errors, and the fixed effects.

    `inner` is `theta` with an error of zero held at its floor, which is where `cov_theta`, the
    inverse of the expected information, applies.
    """

    theta: Array
    inner: Array
    cov_theta: Array
    beta: Array
    cov_beta: Array
    converged: bool


def _cycles(subject: Array, rater: Array) -> int:
    """Count the residual degrees of freedom of fixed subjects and raters."""
    n = subject.max() + 1
    levels = n + rater.max() + 1
    links = sparse.coo_matrix((np.ones(len(subject)), (subject, n + rater)), (levels, levels))
    return len(subject) - levels + csgraph.connected_components(links, directed=False)[0]


class CrossedMixed:
    """The model y = X beta + subject + rater + error, with at most one row in each cell.

    X is of full rank, and its first column is the intercept.
    """

    def __init__(self, y: Array, exog: Array, subject: Array, rater: Array) -> None:
        n, p = exog.shape
        self._subject, self._rater = subject, rater
        self._centre = y.mean()
        data = np.column_stack([exog, y - self._centre])
        upper = triangle(data)
        if n <= p or abs(upper[p, p]) <= 1e-14 * np.linalg.norm(y):
            raise DataError("The covariates explain the ratings exactly. Remove a term.")
        # [X y] @ transform has orthonormal X, and for y the residuals with unit variance.
        self._scale = upper[p, p] = abs(upper[p, p]) / np.sqrt(n - p)
        self._transform = linalg.solve_triangular(upper, np.eye(p + 1))
        self._values = data @ self._transform
        # Absorbing subjects makes a resample a reweighting, so prefer that unless it costs time.
        self._swapped = rater.max() > max(subject.max(), WIDE // 3)
        self._order = [1, 0, 2] if self._swapped else [0, 1, 2]
        self._factors = (rater, subject) if self._swapped else (subject, rater)
        if self._factors[1].max() >= MOST_KEPT:
            raise DataError(
                f"There are {subject.max() + 1:,} subjects and {rater.max() + 1:,} raters, and "
                f"an incomplete table can have more than {MOST_KEPT:,} of only one of them. "
                "Leave the raters out of the formula, as in 'y ~ 1', for the one-way ICC."
            )
        self._data = Absorbed(*self._factors, self._values)
        self._saturated = n < subject.max() + rater.max() + 1 + p and _cycles(subject, rater) < p
        # Rounding in the sums grows with the rows, and must stay below the error variance.
        floor = _SATURATED_FLOOR if self._saturated else max(ERROR_FLOOR, 1e-14 * n)
        self._lower = np.array([0, 0, floor])

    @property
    def _batches(self) -> bool:
        cells = self._data.resample_cost * self._values.shape[1]
        return not self._swapped and self._data.n_kept <= WIDE and cells <= _MOST_BATCHED

    @property
    def resample_cost(self) -> int:
        """The floats that one reweighted fit holds."""
        return self._data.resample_cost

    def _likelihood(self, sums: CrossedSums, theta: Array) -> CrossedLikelihood:
        return CrossedLikelihood(sums, sums.products.shape[-1] - self._values.shape[1], theta)

    def _starts(self) -> Array:
        """Start from a few sweeps of means; in a small table, from the corners as well."""
        rest, effects = self._values[:, -1], [np.zeros(f.max() + 1) for f in self._factors]
        for _ in range(5):
            for codes, effect in zip(self._factors, effects, strict=True):
                means = np.bincount(codes, rest) / np.bincount(codes)
                effect += means
                rest = rest - means[codes]
        error = rest @ rest / max(len(rest) - sum(map(len, effects)) + 1, 1)
        start = np.maximum([[effects[0].var(), effects[1].var(), error]], 1e-4)
        if len(rest) >= _FEW_ROWS:
            return start
        return np.vstack([start, np.eye(3) + 0.01, 0.51 - np.eye(3) / 2])

    def _maximise(self, sums: CrossedSums, start: Array) -> tuple[Array, Array]:
        def evaluate(theta: Array, rows: Array) -> CrossedLikelihood:
            return self._likelihood(sums.take(rows), theta)

        def noise(theta: Array) -> Array:
            return len(self._values) * (1e-13 + 1e-15 * np.maximum(theta.max(1), 1) / theta[:, 2])

        return maximise(evaluate, start, self._lower, np.full(3, np.inf), noise)

    def _identified(self, sums: CrossedSums) -> Array:
        """Tell, for each data set, whether it can estimate the effects and all three variances."""
        size, q = len(sums.dimensions), self._values.shape[1]
        gram = sums.gram(np.ones(sums.dimensions.shape))[:, -q:-1, -q:-1]
        usable = np.linalg.eigvalsh(gram)[:, 0] > _SINGULAR
        if usable.any():
            likelihood = self._likelihood(sums, np.ones((size, 3)))
            info, scale = unit_diagonal(likelihood.derivatives(exact=True).expected)
            usable &= (scale.min(1) ** 2 > _SINGULAR) & (np.linalg.eigvalsh(info)[:, 0] > _SINGULAR)
        return usable

    def _reported(self, theta: Array) -> Array:
        theta = np.where(theta <= self._lower, 0, theta)
        return theta[..., self._order] * self._scale**2

    def fit(self) -> CrossedFit:
        """Maximise the restricted likelihood."""
        sums = self._data.sums()
        # With residuals to spare and far more levels than covariates, the costly check is idle.
        safe = not self._saturated and self._data.n_kept > WIDE + 2 * self._values.shape[1]
        if not (safe or self._identified(sums)[0]):
            raise DataError(_TANGLED)
        theta, converged = self._maximise(sums, self._starts())
        best = 0
        if len(theta) > 1:
            best = int((self._likelihood(sums, theta).value + 1e-7 * converged).argmax())
        found, k = self._likelihood(sums, theta[[best]]), self._data.n_kept
        info, scale = unit_diagonal(found.derivatives(exact=True).expected)
        units = self._scale**2 / scale[0]
        cov = np.linalg.inv(info[0] + 1e-13 * np.eye(3)) * units * units[:, None]
        # An error known to less than one degree of freedom would give intervals of false width.
        if self._saturated and not 0 < cov[2, 2] < 2 * (theta[best, 2] * self._scale**2) ** 2:
            raise DataError(_TANGLED)
        if not converged[best]:
            warn("The mixed model did not converge; do not rely on it.", ConvergenceWarning)
        basis = self._transform[:-1] * self._scale
        beta = basis @ np.append(found.effects[0, k:], -1)
        beta[0] += self._centre
        return CrossedFit(
            self._reported(theta[best]),
            theta[best, self._order] * self._scale**2,
            cov[np.ix_(self._order, self._order)],
            beta,
            basis[:, :-1] @ found.cov[0, k:, k:] @ basis[:, :-1].T,
            bool(converged[best]),
        )

    def _copies(self, counts: Array) -> CrossedSums:
        """Sum the data set in which each subject appears `counts` times."""
        times = counts.astype(int)[self._subject]
        rows = np.repeat(np.arange(len(times)), times)
        copy = np.arange(len(rows)) - np.repeat(np.cumsum(times) - times, times)
        labels = (self._subject[rows] + copy * len(counts), self._rater[rows])
        codes = [np.unique(labels[i], return_inverse=True)[1] for i in self._order[:2]]
        return Absorbed(codes[0], codes[1], self._values[rows]).sums()

    def _refit(self, sums: CrossedSums, start: Array) -> Array:
        found = np.full((len(sums.dimensions), 3), np.nan)
        rows = np.flatnonzero(self._identified(sums))
        if len(rows):
            theta, converged = self._maximise(sums.take(rows), np.tile(start, (len(rows), 1)))
            found[rows[converged]] = self._reported(theta[converged])
        return found

    def reweighted(self, weights: Array, fit: CrossedFit) -> Array:
        """Refit the variances with each subject counted ``weights[resample, subject]`` times."""
        start = np.maximum(fit.theta[self._order] / self._scale**2, self._lower)
        if self._batches:
            return self._refit(self._data.reweighted(weights), start)
        return np.vstack([self._refit(self._copies(row), start) for row in weights])
