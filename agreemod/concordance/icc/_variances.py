"""The variances behind the ICCs: from the ANOVA table if it is complete, or else by REML."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from agreemod.data._errors import DataError, show
from agreemod.data._measurements import Measurements
from agreemod.data._types import Array
from agreemod.inference._pivots import Strata
from agreemod.mixed.covariance._structure import Structure
from agreemod.mixed.linear._crossed import CrossedMixed
from agreemod.mixed.linear._problem import ERROR_FLOOR, LinearFit, LinearMixed


@dataclass(frozen=True)
class Variances:
    """One model's fit. The variances are (subject, error), or (subject, rater, error).

    ``reweighted(weights)`` refits them for a batch of resamples, each of which holds `cost` floats.
    """

    point: Array
    strata: Strata
    beta: Array
    bse: Array
    reweighted: Callable[[Array], Array]
    cost: int
    converged: bool = True

    @property
    def cov(self) -> Array:
        """The covariance matrix of the estimates."""
        root = self.strata.mix * self.strata.se
        return root @ root.T


def _strata(mean_squares: Array, df: Array, mix: Array) -> Strata:
    return Strata(mean_squares, df, mean_squares * np.sqrt(2 / df), mix)


class Anova:
    """A complete table of ratings, whose covariates (if any) belong to the subjects."""

    def __init__(self, data: Measurements, exog: Array) -> None:
        self.n = n = len(data.subject)
        self.k = k = data.nobs // n
        # Where raters are not crossed, a subject's ratings fill its row in any order.
        order = np.argsort(data.subject.codes * len(data.method) + data.method.codes, kind="stable")
        self._centre = data.y.mean()
        # Column-major storage makes the sums over a few raters fast.
        table = np.asfortranarray((data.y[order] - self._centre).reshape(n, k))
        means, covariates = table.mean(1), exog[order[::k]]
        if n <= exog.shape[1]:
            raise DataError(
                f"The {n} subjects in column {show(data.subject.name)} are too few for "
                f"{exog.shape[1]} fixed effects. Remove a covariate."
            )
        self._basis, self._upper = linalg.qr(covariates, mode="economic", check_finite=False)
        self._coef = self._basis.T @ means
        self._subjects = means - self._basis @ self._coef
        self._errors = table - means[:, None]
        self._raters = self._errors.mean(0)
        self._errors -= self._raters
        self._scatter = (self._errors**2).sum(1)
        # A sum of squares below this is the rounding error of the ratings.
        self._rounding = data.nobs * (1e-15 * abs(data.y).max()) ** 2

    @staticmethod
    def suits(data: Measurements, exog: Array) -> bool:
        """Tell whether subjects have equally many ratings, and covariates that do not vary."""
        codes = data.subject.codes
        own = np.empty((len(data.subject), exog.shape[1] - 1))
        own[codes] = exog[:, 1:]
        return bool(np.ptp(np.bincount(codes)) == 0 and (own[codes] == exog[:, 1:]).all())

    def _table(self, weights: Array, crossed: bool) -> tuple[Array, Array, Array]:
        """Return the mean squares, their degrees of freedom, and the mix that gives variances."""
        n, k, q = weights.sum(1), self.k, self._basis.shape[1]
        weighted = weights[:, None] * self._basis.T
        gram, moments = weighted @ self._basis, weighted @ self._subjects
        usable = np.linalg.eigvalsh(gram)[:, 0] > 1e-9
        gram[~usable] = np.eye(q)
        explained = (moments * np.linalg.solve(gram, moments[..., None])[..., 0]).sum(1)
        shift = weights @ self._errors / n[:, None]
        raters = n * ((self._raters + shift) ** 2).sum(1)
        raw = [k * (weights @ self._subjects**2), raters, weights @ self._scatter]
        squares = np.array([raw[0] - k * explained, raters, raw[2] - n * (shift**2).sum(1)])
        squares[squares <= self._rounding + 1e-13 * np.array(raw)] = 0
        squares[:, ~usable] = np.nan
        one = np.ones(len(n))
        df = np.array([n - q, (k - 1) * one, (n - 1) * (k - 1)])
        mix = np.array([[one / k, 0 * n, -one / k], [0 * n, 1 / n, -1 / n], [0 * n, 0 * n, one]])
        if not crossed:
            squares, df = (np.add.reduceat(part, [0, 1]) for part in (squares, df))
            mix = mix[::2, ::2]
        return (squares / df).T, df.T, np.moveaxis(mix, -1, 0)

    def _reweighted(self, crossed: bool, weights: Array) -> Array:
        mean_squares, _, mix = self._table(weights, crossed)
        return (mix * mean_squares[:, None]).sum(2)

    def fit(self, crossed: bool) -> Variances:
        """Solve the two-way table, or the one-way table that pools raters with errors."""
        strata = _strata(*(part[0] for part in self._table(np.ones((1, self.n)), crossed)))
        point = (strata.mix * strata.mean_squares).sum(1)
        inverse = linalg.solve_triangular(self._upper, np.eye(len(self._upper)))
        beta, spread = inverse @ self._coef, (inverse**2).sum(1) * strata.mean_squares[0] / self.k
        beta[0] += self._centre
        spread[0] += crossed * max(point[1], 0) / self.k
        refit = partial(self._reweighted, crossed)
        return Variances(point, strata, beta, np.sqrt(spread), refit, self._basis.size)


def _effective_strata(point: Array, inner: Array, cov: Array) -> Strata:
    """Find independent mean squares at `inner`, where no error is zero; move them to `point`."""
    found = Strata.from_covariance(inner, cov)
    mean_squares = np.maximum(linalg.solve_triangular(found.mix, point), 0)
    return _strata(mean_squares, np.maximum(found.df, 1), found.mix)


def _one_way_refit(fit: LinearFit, weights: Array) -> Array:
    return fit.reweighted(weights).theta


def one_way_reml(data: Measurements, exog: Array) -> Variances:
    """Fit subjects and errors, whoever the raters were."""
    centre = data.y.mean()
    problem = LinearMixed(data.y - centre, exog, Structure(data.subject, {}))
    fit = problem.fit()
    inner = np.maximum(fit.theta, [0, ERROR_FLOOR * problem.scale**2])
    beta, cov = fit.contrast(np.eye(exog.shape[1]))
    beta[0] += centre
    return Variances(
        fit.theta,
        _effective_strata(fit.theta, inner, fit.cov_theta),
        beta,
        np.sqrt(np.diag(cov)),
        partial(_one_way_refit, fit),
        problem.resample_cost,
        fit.converged,
    )


def crossed_reml(data: Measurements, exog: Array) -> Variances:
    """Fit subjects, raters and errors."""
    problem = CrossedMixed(data.y, exog, data.subject.codes, data.method.codes)
    fit = problem.fit()
    return Variances(
        fit.theta,
        _effective_strata(fit.theta, fit.inner, fit.cov_theta),
        fit.beta,
        np.sqrt(np.maximum(np.diag(fit.cov_beta), 0)),
        partial(problem.reweighted, fit=fit),
        problem.resample_cost,
        fit.converged,
    )
