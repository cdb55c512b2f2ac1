"""Subjects crossed with raters, when a rater may rate a subject any number of times."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from agreemod.data._design import triangle
from agreemod.data._errors import ConvergenceWarning, DataError, warn
from agreemod.data._types import Array
from agreemod.mixed.linear._crossed_influence import CrossedInfluence
from agreemod.mixed.linear._crossed_likelihood import WIDE, CrossedLikelihood
from agreemod.mixed.linear._crossed_sums import Absorbed, Cells, CrossedSums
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
_TANGLED_ONE_WAY = (
    "These ratings cannot tell the variances of subjects and errors apart: the covariates "
    "identify every subject, or every difference between a subject's ratings. Remove a covariate."
)


@dataclass(frozen=True)
class CrossedFit:
    """The variances of subjects, raters, cells and errors that the model has, and its effects.

    `inner` is `theta` with an error of zero held at its floor, which is where `cov_theta`, the
    inverse of the expected information, applies. `likelihood` is that at the maximum.
    """

    theta: Array
    inner: Array
    cov_theta: Array
    beta: Array
    cov_beta: Array
    llf: float
    converged: bool
    likelihood: CrossedLikelihood


def _cycles(subject: Array, rater: Array) -> int:
    """Count the residual degrees of freedom of fixed subjects and raters."""
    n = subject.max() + 1
    levels = n + rater.max() + 1
    links = sparse.coo_matrix((np.ones(len(subject)), (subject, n + rater)), (levels, levels))
    return len(subject) - levels + csgraph.connected_components(links, directed=False)[0]


class CrossedMixed:
    """The model y = X beta + subject + rater + cell + error, fitted by REML or ML.

    X is of full rank, and its first column is the intercept. Without `rater` the model is nested.
    `cell` numbers the pairs of a subject and a rater, and is None unless some have replicates.
    """

    def __init__(
        self,
        y: Array,
        exog: Array,
        subject: Array,
        rater: Array | None,
        cell: Array | None = None,
        reml: bool = True,
    ) -> None:
        n, p = exog.shape
        self._subject, self._rater, self._cell, self._reml = subject, rater, cell, reml
        self._centre = y.mean()
        data = np.column_stack([exog, y - self._centre])
        upper = triangle(data)
        if n <= p or abs(upper[p, p]) <= 1e-14 * np.linalg.norm(y):
            raise DataError("The covariates explain the ratings exactly. Remove a term.")
        # [X y] @ transform has orthonormal X, and for y the residuals with unit variance.
        self._scale = upper[p, p] = abs(upper[p, p]) / np.sqrt(n - p)
        self._transform = linalg.solve_triangular(upper, np.eye(p + 1))
        self._values = data @ self._transform
        self._basis = self._transform[:-1] * self._scale
        self._constant = -(n - p * reml) * np.log(2 * np.pi * self._scale**2) / 2
        self._constant -= reml * np.log(abs(np.diag(upper)[:p])).sum()
        size = 2 + (rater is not None) + (cell is not None)
        # Absorbing subjects makes a resample a reweighting, so prefer that unless it costs time.
        self._swapped = rater is not None and bool(rater.max() > max(subject.max(), WIDE // 3))
        self._order = [1, 0, *range(2, size)] if self._swapped else list(range(size))
        if rater is not None and min(subject.max(), rater.max()) >= MOST_KEPT:
            raise DataError(
                f"There are {subject.max() + 1:,} subjects and {rater.max() + 1:,} raters, and an "
                f"incomplete or replicated table can have more than {MOST_KEPT:,} of only one of "
                "them. Leave the raters out of the formula, as in 'y ~ 1', for the one-way ICC."
            )
        self._data = self._absorbed(subject, rater, cell, self._values)
        self._saturated = False
        if rater is not None and cell is None and n < subject.max() + rater.max() + 1 + p:
            self._saturated = _cycles(subject, rater) < p
        # Rounding in the sums grows with the rows, and must stay below the error variance.
        floor = _SATURATED_FLOOR if self._saturated else max(ERROR_FLOOR, 1e-14 * n)
        self._lower = np.append(np.zeros(size - 1), floor)

    def _absorbed(
        self, subject: Array, rater: Array | None, cell: Array | None, values: Array
    ) -> Absorbed:
        if rater is not None and self._swapped:
            return Absorbed(Cells(rater, subject, cell, values))
        return Absorbed(Cells(subject, rater, cell, values))

    @cached_property
    def batches(self) -> bool:
        """Whether many resamples can be refitted at once."""
        cells = self._data.resample_cost * self._values.shape[1]
        return not self._swapped and self._data.n_kept <= WIDE and cells <= _MOST_BATCHED

    @property
    def resample_cost(self) -> int:
        """The floats that one reweighted fit holds."""
        return self._data.resample_cost

    def _likelihood(self, sums: CrossedSums, theta: Array, reml: bool) -> CrossedLikelihood:
        return CrossedLikelihood(sums, sums.products.shape[-1] - self._values.shape[1], theta, reml)

    def _starts(self) -> Array:
        """Start from a few sweeps of means; in a small table, from the corners as well."""
        cells = self._data.cells
        factors = [codes for codes in (cells.absorbed, cells.kept) if codes is not None]
        rest, effects = cells.means[:, -1], [np.zeros(codes.max() + 1) for codes in factors]
        for _ in range(1 if cells.kept is None else 5):
            for codes, effect in zip(factors, effects, strict=True):
                means = np.bincount(codes, rest) / np.bincount(codes)
                effect += means
                rest = rest - means[codes]
        df = len(rest) - sum(map(len, effects)) + len(effects) - 1
        variances = [*(effect.var() for effect in effects), rest @ rest / max(df, 1)]
        if cells.deviations is not None:
            within = cells.deviations[:, -1]
            variances.append(within @ within / (len(within) - len(rest)))
        start, eye = np.maximum([variances], 1e-4), np.eye(len(variances))
        if len(rest) >= _FEW_ROWS:
            return start
        return np.vstack([start, eye + 0.01, 0.51 - eye / 2])

    def _maximise(self, sums: CrossedSums, start: Array) -> tuple[Array, Array]:
        def evaluate(theta: Array, rows: Array) -> CrossedLikelihood:
            return self._likelihood(sums.take(rows), theta, self._reml)

        def noise(theta: Array) -> Array:
            return len(self._values) * (1e-13 + 1e-15 * np.maximum(theta.max(1), 1) / theta[:, -1])

        return maximise(evaluate, start, self._lower, np.full(len(self._lower), np.inf), noise)

    def _identified(self, sums: CrossedSums) -> Array:
        """Tell, for each data set, whether it can estimate the effects and all the variances."""
        size, q = len(sums.dimensions), self._values.shape[1]
        gram = sums.gram(np.broadcast_to(sums.bases[-1], (size, *sums.bases.shape[1:])))
        usable = np.linalg.eigvalsh(gram[:, -q:-1, -q:-1])[:, 0] > _SINGULAR
        if usable.any():
            likelihood = self._likelihood(sums, np.ones((size, len(self._lower))), True)
            info, scale = unit_diagonal(likelihood.derivatives(exact=True).expected)
            usable &= (scale.min(1) ** 2 > _SINGULAR) & (np.linalg.eigvalsh(info)[:, 0] > _SINGULAR)
        return usable

    def _reported(self, theta: Array) -> Array:
        theta = np.where(theta <= self._lower, 0, theta)
        return theta[..., self._order] * self._scale**2

    def _beta(self, likelihood: CrossedLikelihood) -> Array:
        p = len(self._basis)
        beta = likelihood.effects[:, -p:] @ self._basis[:, :-1].T - self._basis[:, -1]
        beta[:, 0] += self._centre
        return beta

    def fit(self) -> CrossedFit:
        """Maximise the likelihood."""
        sums = self._data.sums()
        # With residuals to spare and far more levels than covariates, the costly check is idle.
        safe = not self._saturated and self._data.n_kept > WIDE + 2 * self._values.shape[1]
        if not ((safe and self._cell is None) or self._identified(sums)[0]):
            raise DataError(_TANGLED_ONE_WAY if self._rater is None else _TANGLED)
        theta, converged = self._maximise(sums, self._starts())
        best = 0
        if len(theta) > 1:
            values = self._likelihood(sums, theta, self._reml).value
            best = int((values + 1e-7 * converged).argmax())
        found, k = self._likelihood(sums, theta[[best]], self._reml), self._data.n_kept
        info, scale = unit_diagonal(found.derivatives(exact=True).expected)
        units = self._scale**2 / scale[0]
        cov = np.linalg.inv(info[0] + 1e-13 * np.eye(len(units))) * units * units[:, None]
        # An error known to less than one degree of freedom would give intervals of false width.
        if self._saturated and not 0 < cov[-1, -1] < 2 * (theta[best, -1] * self._scale**2) ** 2:
            raise DataError(_TANGLED)
        if not converged[best]:
            warn("The mixed model did not converge; do not rely on it.", ConvergenceWarning)
        return CrossedFit(
            self._reported(theta[best]),
            theta[best, self._order] * self._scale**2,
            cov[np.ix_(self._order, self._order)],
            self._beta(found)[0],
            self._basis[:, :-1] @ found.cov[0, k:, k:] @ self._basis[:, :-1].T,
            float(found.value[0] + self._constant),
            bool(converged[best]),
            found,
        )

    # Resamples.

    def _copies(self, counts: Array) -> CrossedSums:
        """Sum the data set in which each subject appears `counts` times."""
        times = counts.astype(int)[self._subject]
        rows = np.repeat(np.arange(len(times)), times)
        copy = np.arange(len(rows)) - np.repeat(np.cumsum(times) - times, times)

        def renumbered(codes: Array, shift: int) -> Array:
            return np.unique(codes[rows] + copy * shift, return_inverse=True)[1]

        subject = renumbered(self._subject, len(counts))
        rater = None if self._rater is None else renumbered(self._rater, 0)
        cell = None if self._cell is None else renumbered(self._cell, len(times))
        return self._absorbed(subject, rater, cell, self._values[rows]).sums()

    def _refit(self, sums: CrossedSums, start: Array) -> Array:
        found = np.full((len(sums.dimensions), len(start)), np.nan)
        rows = np.flatnonzero(self._identified(sums))
        if len(rows):
            theta, converged = self._maximise(sums.take(rows), np.tile(start, (len(rows), 1)))
            found[rows[converged]] = self._reported(theta[converged])
        return found

    def reweighted(self, weights: Array, fit: CrossedFit) -> Array:
        """Refit the variances with each subject counted ``weights[resample, subject]`` times."""
        start = np.maximum(fit.theta[self._order] / self._scale**2, self._lower)
        if self.batches:
            return self._refit(self._data.reweighted(weights), start)
        return np.vstack([self._refit(self._copies(row), start) for row in weights])


class CrossedEffects:
    """What a fit says of each row, subject and rater, in the units of the data."""

    def __init__(self, problem: CrossedMixed, fit: CrossedFit) -> None:
        self._problem, self._fit = problem, fit
        theta = fit.inner[problem._order] / problem._scale**2
        self._influence = CrossedInfluence(problem._data.cells, fit.likelihood, theta)

    def residuals(self) -> Array:
        """Return what the fixed and the predicted random effects leave of each row."""
        return self._influence.residuals() * self._problem._scale

    def variances_without(self) -> Array:
        """Take one scoring step to the variances without each subject, ignoring their bounds."""
        problem = self._problem
        scores = self._influence.scores(problem._swapped)[:, problem._order] / problem._scale**2
        # This factor makes the step exact for the variance of a plain sample.
        n = len(scores)
        return self._fit.theta - n / (n - 2) * scores @ self._fit.cov_theta

    def beta_without(self) -> Array:
        """Approximate the fixed effects without each subject."""
        problem = self._problem
        return self._fit.beta - self._influence.pulls(problem._swapped) @ problem._basis[:, :-1].T

    def rater_loadings(self) -> Array:
        """Return how the fixed effects move as each rater's ratings rise by one."""
        problem = self._problem
        assert problem._rater is not None
        moves = self._influence.loadings(problem._data.cells.of(problem._rater))
        return moves @ problem._transform[:-1, :-1].T
