"""One model's variances, whatever estimated them, and their estimation by likelihood."""

from functools import cached_property

import numpy as np
from scipy import linalg

from agreemod.base._regression import Regression
from agreemod.concordance.icc._layout import Layout
from agreemod.data._types import Array
from agreemod.inference._pivots import Strata
from agreemod.mixed.linear._crossed import CrossedEffects, CrossedMixed

# One scoring step is too rough for a subject who moves a variance by this share of it. So many
# of those are refitted, by whether that can be done in one batch.
_SWAYING, _MOST_REFITS = 0.15, {True: 20, False: 3}


def mean_square_strata(mean_squares: Array, df: Array, mix: Array) -> Strata:
    """Treat mean squares as scaled chi-squares."""
    return Strata(mean_squares, df, mean_squares * np.sqrt(2 / df), mix)


class Variances(Regression):
    """The fit of the two-way model (`crossed`), or of the one-way model that nests the raters.

    Attributes
    ----------
    names, point : sequences
        The variances, from the subjects' down to the error's.
    strata : Strata
        The mean squares behind them.
    cost : int
        The floats that one resample holds.
    """

    point: Array
    strata: Strata
    cost: int

    def __init__(self, layout: Layout, crossed: bool) -> None:
        self.layout, self.crossed, self.names = layout, crossed, layout.variance_names(crossed)

    def reweighted(self, weights: Array) -> Array:
        """Refit the variances with each subject counted ``weights[resample, subject]`` times."""
        raise NotImplementedError

    def without_each(self) -> Array:
        """Return the variances without each subject, as (subjects, variances)."""
        raise NotImplementedError

    def rater_loadings(self) -> Array:
        """Return how the fixed effects move as each rater's ratings rise by one."""
        raise NotImplementedError

    @cached_property
    def maximised(self) -> "MixedVariances":
        """The same model at the maximum of its likelihood."""
        return (
            self if isinstance(self, MixedVariances) else MixedVariances(self.layout, self.crossed)
        )

    @property
    def raters_cov(self) -> Array:
        """What the sampling of raters adds to the covariance of the fixed effects."""
        if not self.crossed:
            return np.zeros_like(self.cov)
        loadings = self.rater_loadings()
        return max(self.point[1], 0) * loadings.T @ loadings

    def draw(self, rng: np.random.Generator) -> Array:
        y = self.layout.exog @ self.beta
        for codes, variance in zip(self.layout.groupings(self.crossed), self.point, strict=True):
            y = y + rng.normal(0, np.sqrt(max(variance, 0)), codes.max() + 1)[codes]
        return y


class MixedVariances(Variances):
    """A fit by REML or ML, which takes any pattern of missing ratings and replicates."""

    def __init__(self, layout: Layout, crossed: bool, reml: bool = True) -> None:
        super().__init__(layout, crossed)
        data, self.reml = layout.data, reml
        rater = data.method.codes if crossed else None
        self._problem = CrossedMixed(
            data.y, layout.exog, data.subject.codes, rater, layout.cell, reml
        )
        self._fit = fit = self._problem.fit()
        self.point, self.beta, self.cov = fit.theta, fit.beta, fit.cov_beta
        self.cov_point = fit.cov_theta
        self.cost, self.converged = self._problem.resample_cost, fit.converged
        # Find independent mean squares where no error is zero, and move them to the estimate.
        found = Strata.from_covariance(fit.inner, fit.cov_theta)
        mean_squares = np.maximum(linalg.solve_triangular(found.mix, fit.theta), 0)
        self.strata = mean_square_strata(mean_squares, np.maximum(found.df, 1), found.mix)

    @property
    def llf(self) -> float:
        """The maximised log-likelihood."""
        return self._fit.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return 2 * (len(self.point) + len(self.beta) - self.llf)

    @cached_property
    def _effects(self) -> CrossedEffects:
        return CrossedEffects(self._problem, self._fit)

    def reweighted(self, weights: Array) -> Array:
        return self._problem.reweighted(weights, self._fit)

    def without_each(self) -> Array:
        n, point = len(self.layout.data.subject), self.point
        values = self._effects.variances_without()
        # What has no variance at all moves by rounding alone.
        settled = np.cumsum(point[::-1])[::-1] == 0
        values[:, settled] = 0
        sizes = point + point[-1]
        moves = (abs(values - point) / np.where(sizes > 0, sizes, np.inf)).max(1)
        swaying = np.argsort(-moves)[: _MOST_REFITS[self._problem.batches]]
        if len(swaying := swaying[moves[swaying] > _SWAYING]):
            exact = self.reweighted((np.arange(n) != swaying[:, None]).astype(float))
            values[swaying] = np.where(np.isnan(exact), values[swaying], exact)
        values[:, -1] = np.maximum(values[:, -1], 0)
        return values

    def left_out(self) -> Array:
        return self._effects.beta_without()

    def rater_loadings(self) -> Array:
        return self._effects.rater_loadings()

    def fitted(self) -> Array:
        return self.layout.data.y - self._effects.residuals()
