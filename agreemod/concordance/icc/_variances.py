"""The variances behind an ICC: by analysis of variance, or by restricted or full likelihood."""

from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.regression.mixed_linear_model import MixedLMResultsWrapper
from typing_extensions import override

from agreemod.base._regression import Regression
from agreemod.concordance.icc._forms import ONE_WAY
from agreemod.data._columns import Factor
from agreemod.data._design import Design
from agreemod.data._errors import DataError, NotEstimableError, show
from agreemod.data._formula import Formula, plain_column
from agreemod.data._measurements import Measurements
from agreemod.data._types import Array
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._pivots import Strata
from agreemod.mixed._likelihood_ratio import (
    boundary_weights,
    likelihood_ratio,
    recoding,
    same_grouping,
)
from agreemod.mixed.covariance._structure import Structure
from agreemod.mixed.covariance._terms import Intercept, Levels
from agreemod.mixed.linear._crossed import CrossedFit, CrossedMixed
from agreemod.mixed.linear._fit import LinearFit
from agreemod.mixed.linear._mixedlm import fit_mixed_model


class RandomRaters(Measurements):
    """Measurements whose methods are random, and so take no columns in the design."""

    @property
    def fixed_terms(self) -> list[str]:
        """The formula's terms, other than the raters."""
        return [
            term.name()
            for term in self.formula.terms
            if [plain_column(f.code, through_c=True) for f in term.factors] != [self.method.name]
        ]

    @cached_property
    @override
    def design(self) -> Design:
        """The design of the intercept and the covariates."""
        text = f"{self.formula.response} ~ {' + '.join(['1', *self.fixed_terms])}"
        return Design(Formula(text, self.formula.scope), self.frame[self.covariates])


class RatingLayout:
    """Who rated whom, and how often.

    Attributes
    ----------
    cell : ndarray or None
        Each row's pair of a subject and a rater, if some rater rated some subject twice.
    counts : ndarray
        Each subject's raters, or its ratings if the raters are unknown.
    crossed : bool
        Whether raters can be told from errors, because one of several saw two subjects.
    cluster : Factor or None
        Each row's cluster.
    nested : bool
        Whether the clusters have a variance of their own, as they do unless raters are crossed.
    """

    def __init__(self, data: RandomRaters) -> None:
        self.data, subject, k = data, data.subject.codes, len(data.method)
        self.exog = data.design.matrix if data.fixed_terms else np.ones((data.nobs, 1))
        self.cell: Array | None = None
        if k > 1:
            pairs = subject * k + data.method.codes
            ordered = np.sort(pairs, kind="stable")
            if (ordered[1:] == ordered[:-1]).any():
                self._pairs, self.cell = np.unique(pairs, return_inverse=True)
                subject = self._pairs // k
        self.counts = np.bincount(subject)
        self.crossed = 1 < k < len(subject)
        self.cluster = data.factors.get("cluster")
        self.nested = self.cluster is not None and not self.crossed

    @cached_property
    def is_table(self) -> bool:
        """Whether single ratings fill a table, whose covariates belong to the subjects."""
        data, counts = self.data, self.counts
        if (
            self.cell is not None
            or self.nested
            or np.ptp(counts)
            or (self.crossed and counts[0] < len(data.method))
        ):
            return False
        covariates = np.empty((len(counts), self.exog.shape[1] - 1))
        covariates[data.subject.codes] = self.exog[:, 1:]
        return bool((covariates[data.subject.codes] == self.exog[:, 1:]).all())

    @property
    def usual_count(self) -> float:
        """The harmonic mean of `counts`."""
        counts = self.counts
        return float(counts[0] if np.ptp(counts) == 0 else 1 / np.mean(1 / counts))

    def variance_names(self, crossed: bool) -> tuple[str, ...]:
        """Name the variances of the two-way model, or of the one-way model.

        Where both are fitted, the names of the one-way model's end in `ONE_WAY`.
        """
        raters = ["var_method"] if crossed else []
        cells = [] if self.cell is None else ["var_subject_method"]
        suffix = ONE_WAY if self.crossed and not crossed else ""
        clusters = ["var_cluster"] if self.nested else []
        names = (*clusters, "var_subject", *raters, *cells, "var_error")
        return tuple(name + suffix for name in names)

    def groupings(self, crossed: bool) -> list[Array]:
        """Return, for each of those variances, the codes of the rows that share an effect."""
        data, cells = self.data, [] if self.cell is None else [self.cell]
        raters = [data.method.codes] if crossed else []
        clusters = [data.factors["cluster"].codes] if self.nested else []
        return [*clusters, data.subject.codes, *raters, *cells, np.arange(data.nobs)]

    def structure(self, crossed: bool) -> Structure:
        """Describe the covariance of the two-way model, or of the one-way model."""
        subject, rater = self.data.subject, self.data.method
        if not crossed:
            cells = [] if self.cell is None else [Levels(rater, "method")]
            return Structure(
                subject, [Intercept(), *cells], cluster=self.cluster if self.nested else None
            )
        factors = {"subject": subject, "method": rater}
        if self.cell is not None:
            levels: list[Any] = [subject.labels, rater.labels]
            codes: list[Any] = [*np.divmod(self._pairs, len(rater))]
            # Unlike labels of text, these take no time to build.
            labels = pd.MultiIndex(levels, codes, verify_integrity=False)
            factors["subject_method"] = Factor("subject_method", self.cell, labels)
        return Structure.crossed(factors)

    def problem(self, y: Array, crossed: bool) -> CrossedMixed:
        """Return the likelihood of either model for the ratings `y`."""
        rater = self.data.method.codes if crossed else None
        return CrossedMixed(y, self.exog, self.data.subject.codes, rater, self.cell)


# What the two estimators share, and estimation by likelihood.

Engine: TypeAlias = Literal["layout", "stock"]

# One scoring step is too rough for a subject whose deletion moves a variance by this share of it.
_INFLUENTIAL = 0.15
# At most this many such subjects get a full refit, if refits can be batched and if they cannot.
_MOST_BATCHED_REFITS, _MOST_SINGLE_REFITS = 20, 3


def mean_square_strata(mean_squares: Array, df: Array, mix: Array) -> Strata:
    """Treat mean squares as scaled chi-squares."""
    return Strata(mean_squares, df, mean_squares * np.sqrt(2 / df), mix)


class ICCVariances(Regression):
    """The fit of the two-way model (`crossed`), or of the one-way model that nests the raters.

    Attributes
    ----------
    names, point : sequences
        The variances, from the subjects' down to the error's.
    strata : Strata
        The mean squares behind them.
    cost : int
        The floats that one resample holds.
    mixed : MixedLMResults or None
        statsmodels' results, if the estimates maximise a likelihood.
    """

    point: Array
    strata: Strata
    cost: int
    mixed: MixedLMResultsWrapper | None = None

    def __init__(self, layout: RatingLayout, crossed: bool) -> None:
        self.layout, self.crossed, self.names = layout, crossed, layout.variance_names(crossed)

    def reweighted(self, weights: Array) -> Array:
        """Refit the variances with each subject counted ``weights[resample, subject]`` times."""
        raise NotImplementedError

    def refitted(self, outcomes: Array) -> Array:
        """Fit the same model to other responses, given as (outcomes, rows); NaN where it fails."""
        raise NotImplementedError

    def without_each(self) -> Array:
        """Return the variances without each subject, as (subjects, variances)."""
        raise NotImplementedError

    def rater_loadings(self) -> Array:
        """Return how the fixed effects move as each rater's ratings rise by one."""
        raise NotImplementedError

    @cached_property
    def maximised(self) -> "LikelihoodVariances":
        """The same model at the maximum of its likelihood."""
        if isinstance(self, LikelihoodVariances):
            return self
        return MixedVariances(self.layout, self.crossed)

    @property
    def raters_cov(self) -> Array:
        """What the sampling of raters adds to the covariance of the fixed effects."""
        if not self.crossed:
            return np.zeros_like(self.cov)
        loadings = self.rater_loadings()
        return max(self.point[1], 0) * loadings.T @ loadings

    @override
    def draw(self, rng: np.random.Generator) -> Array:
        y = self.layout.exog @ self.beta
        for codes, variance in zip(self.layout.groupings(self.crossed), self.point, strict=True):
            y = y + rng.normal(0, np.sqrt(max(variance, 0)), codes.max() + 1)[codes]
        return y


class LikelihoodVariances(ICCVariances):
    """A fit by REML or ML, which takes any pattern of missing ratings and replicates.

    `floored` is the fit's variances, with an error variance of zero raised a little.
    """

    def __init__(
        self, layout: RatingLayout, crossed: bool, fit: CrossedFit | LinearFit, floored: Array
    ) -> None:
        super().__init__(layout, crossed)
        self.point, self.beta, self.cov = fit.theta, fit.beta, fit.cov_beta
        self.cov_point, self.llf = fit.cov_theta, fit.llf
        self.reml, self.converged = fit.reml, fit.converged
        # Independent mean squares need a positive error variance; they then move to the estimate.
        strata = Strata.from_covariance(floored, fit.cov_theta)
        mean_squares = np.maximum(linalg.solve_triangular(strata.mix, fit.theta), 0)
        self.strata = mean_square_strata(mean_squares, np.maximum(strata.df, 1), strata.mix)

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return 2 * (len(self.point) + len(self.beta) - self.llf)


class MixedVariances(LikelihoodVariances):
    """The likelihood's fit to independent subjects."""

    def __init__(
        self, layout: RatingLayout, crossed: bool, reml: bool = True, engine: Engine = "layout"
    ) -> None:
        data = layout.data
        self._problem = layout.problem(data.y, crossed)
        fit, self.mixed = fit_mixed_model(
            data,
            layout.structure(crossed),
            reml=reml,
            engine=engine,
            # Without covariates the formula's design is only an intercept, and slow to build.
            exog=None if data.fixed_terms else layout.exog,
            exog_names=["Intercept"],
            problem=self._problem,
        )
        self._fit, self.cost = fit, self._problem.resample_cost
        super().__init__(layout, crossed, fit, fit.floored_theta)

    @override
    def refitted(self, outcomes: Array) -> Array:
        problems = (self.layout.problem(y, self.crossed) for y in outcomes)
        return np.array([problem.variances_from(self.point, self.reml) for problem in problems])

    @override
    def reweighted(self, weights: Array) -> Array:
        return self._problem.reweighted(weights, self._fit)

    @override
    def without_each(self) -> Array:
        n, point = len(self.layout.data.subject), self.point
        values = self._fit.effects.variances_without()
        # A zero variance with only zeros after it would move by rounding error alone.
        constant = np.cumsum(point[::-1])[::-1] == 0
        values[:, constant] = 0
        sizes = point + point[-1]
        moves = (abs(values - point) / np.where(sizes > 0, sizes, np.inf)).max(1)
        most = _MOST_BATCHED_REFITS if self._problem.batches else _MOST_SINGLE_REFITS
        largest = np.argsort(-moves)[:most]
        if len(influential := largest[moves[largest] > _INFLUENTIAL]):
            exact = self.reweighted((np.arange(n) != influential[:, None]).astype(float))
            values[influential] = np.where(np.isnan(exact), values[influential], exact)
        values[:, -1] = np.maximum(values[:, -1], 0)
        return values

    @override
    def left_out(self) -> Array:
        return self._fit.effects.beta_without()

    @override
    def rater_loadings(self) -> Array:
        return self._fit.effects.rater_loadings()

    @override
    def fitted(self) -> Array:
        return self.layout.data.y - self._fit.effects.residuals()


def nested_test(
    first: LikelihoodVariances, second: LikelihoodVariances, alpha: float
) -> HypothesisTest:
    """Test covariates, or the raters' variances, by the likelihood ratio of two nested models."""
    small, large = sorted((first, second), key=lambda fit: len(fit.point) + len(fit.beta))
    if not np.array_equal(small.layout.data.y, large.layout.data.y):
        raise DataError("The two models must be fitted to the same ratings, in the same order.")
    if small.reml != large.reml:
        raise DataError("Only one of the two fits has reml=False. Fit both in the same way.")
    extra, mapping = (
        len(large.beta) - len(small.beta),
        recoding(large.layout.exog, small.layout.exog),
    )
    if large.reml and (extra or mapping is None):
        raise DataError(
            "REML likelihoods cannot be compared between different covariates: use the same ones "
            "in both models, or fit both with reml=False."
        )
    large_factors, small_factors = (fit.layout.groupings(fit.crossed) for fit in (large, small))
    added = [
        i
        for i, a in enumerate(large_factors)
        if not any(same_grouping(a, b) for b in small_factors)
    ]
    if (
        mapping is None
        or len(large_factors) != len(small_factors) + len(added)
        or not extra + len(added)
    ):
        raise DataError(
            "Neither model is a special case of the other: the larger must have the subjects, "
            "raters and covariates of the smaller, and something more. Compare their aic instead."
        )
    # A REML likelihood shifts when the same fixed effects are coded another way.
    shift = np.linalg.slogdet(mapping)[1] if large.reml else 0.0
    weights = boundary_weights(large.cov_point[np.ix_(added, added)])
    return likelihood_ratio(large.llf - small.llf - shift, extra + len(added), weights, alpha)


# Estimation by the analysis of variance of a complete table.


class RatingsAnova:
    """The analysis of variance of a complete table of subjects by raters.

    Any leading axes of `y` are outcomes, and stay in front in everything that is computed.
    """

    def __init__(self, layout: RatingLayout, y: Array) -> None:
        data, exog = layout.data, layout.exog
        self.n = n = len(data.subject)
        self.k = k = data.nobs // n
        if n <= exog.shape[1]:
            raise NotEstimableError(
                f"The {n} subjects in column {show(data.subject.name)} are too few for "
                f"{exog.shape[1]} fixed effects.",
                "Remove a covariate.",
            )
        # Where raters are not crossed, a subject's ratings fill its column in any order.
        order = np.argsort(data.subject.codes * len(data.method) + data.method.codes, kind="stable")
        self.rows = np.ascontiguousarray(order.reshape(n, k).T)
        self.centre = y.mean(-1, keepdims=True)
        table = (y - self.centre).take(self.rows, -1)
        means = table.mean(-2)
        self.basis, self.upper = linalg.qr(exog[self.rows[0]], mode="economic", check_finite=False)
        self.coef = means @ self.basis
        self.subjects = means - self.coef @ self.basis.T
        self.errors = table - means[..., None, :]
        self.raters = self.errors.mean(-1)
        self.errors -= self.raters[..., None]
        self._scatter = (self.errors**2).sum(-2)
        # A sum of squares below this is the rounding error of the ratings.
        self._rounding = data.nobs * (1e-15 * abs(y).max(-1, keepdims=True)) ** 2

    def _strata_from(self, squares: Array, n: float, crossed: bool) -> Strata:
        """Turn the sums of squares of subjects, raters and errors (the last axis) into strata."""
        k = self.k
        df = np.array([n - self.basis.shape[1], k - 1, (n - 1) * (k - 1)], dtype=float)
        mix = np.array([[1 / k, 0, -1 / k], [0, 1 / n, -1 / n], [0, 0, 1]])
        if not crossed:
            squares, df = (np.add.reduceat(part, [0, 1], -1) for part in (squares, df))
            mix = mix[::2, ::2]
        df[df == 0] = np.nan
        return mean_square_strata(squares / df, df, mix)

    def _without_rounding(self, squares: Array, raw: Array) -> Array:
        """Set to zero the sums of squares that are only rounding error of the `raw` ones."""
        return np.where(squares <= self._rounding + 1e-13 * raw, 0, squares)

    @property
    def _squares(self) -> Array:
        subjects, raters = (self.subjects**2).sum(-1), (self.raters**2).sum(-1)
        return np.stack([self.k * subjects, self.n * raters, self._scatter.sum(-1)], -1)

    def strata(self, crossed: bool) -> Strata:
        """Solve the two-way table, or the one-way table that pools raters with errors."""
        return self._strata_from(
            self._without_rounding(self._squares, np.zeros(3)), self.n, crossed
        )

    def deleted_residuals(self) -> Array:
        """Return each subject's mean less its prediction from the others; NaN if it has none."""
        free = 1 - (self.basis**2).sum(1)
        return self.subjects / np.where(free > 1e-9, free, np.nan)

    def without_each(self, crossed: bool) -> Array:
        """Return the variances without each subject, with the subjects' axis first."""
        n, whole = self.n, self._squares
        shifted = self.raters[..., None] - self.errors / (n - 1)
        squares = [
            whole[..., :1] - self.k * self.subjects * self.deleted_residuals(),
            (n - 1) * (shifted**2).sum(-2),
            whole[..., 2:] - n / (n - 1) * self._scatter,
        ]
        cleaned = self._without_rounding(np.moveaxis(np.stack(squares, -1), -2, 0), whole)
        return variances_of(self._strata_from(cleaned, n - 1, crossed))

    def strata_among(self, subjects: Array, crossed: bool) -> Strata:
        """Solve each outcome's table for a mask of (outcomes, subjects), all of the same size."""
        n, weighted = subjects[0].sum(), subjects[:, None] * self.basis.T
        moments = weighted @ self.subjects[..., None]
        coef = np.linalg.pinv(weighted @ self.basis, 1e-9, hermitian=True) @ moments
        between = (subjects * (self.subjects - coef[..., 0] @ self.basis.T) ** 2).sum(1)
        shift = (self.errors * subjects[:, None]).sum(2, keepdims=True) / n
        raters = ((self.raters + shift[..., 0]) ** 2).sum(1)
        within = (subjects[:, None] * (self.errors - shift) ** 2).sum((1, 2))
        return self._strata_from(
            np.column_stack([self.k * between, n * raters, within]), n, crossed
        )

    def reweighted(self, weights: Array, crossed: bool) -> Array:
        """Refit one outcome with each subject counted ``weights[fit, subject]`` times."""
        n, k, q = weights.sum(1), self.k, self.basis.shape[1]
        weighted = weights[:, None] * self.basis.T
        gram, moments = weighted @ self.basis, weighted @ self.subjects
        usable = np.linalg.eigvalsh(gram)[:, 0] > 1e-9
        gram[~usable] = np.eye(q)
        explained = (moments * np.linalg.solve(gram, moments[..., None])[..., 0]).sum(1)
        shift = weights @ self.errors.T / n[:, None]
        raters = n * ((self.raters + shift) ** 2).sum(1)
        raw = np.column_stack([k * (weights @ self.subjects**2), raters, weights @ self._scatter])
        corrections = np.column_stack([k * explained, 0 * n, n * (shift**2).sum(1)])
        squares = self._without_rounding(raw - corrections, raw)
        squares[~usable] = np.nan
        variances = np.empty((len(n), 3 if crossed else 2))
        for size in np.unique(n):
            variances[n == size] = variances_of(
                self._strata_from(squares[n == size], size, crossed)
            )
        return variances


def variances_of(strata: Strata) -> Array:
    """Return the variances that mean squares estimate, on the last axis."""
    # A matrix product could fuse these, and leave rounding where equal mean squares cancel.
    columns = np.moveaxis(strata.mean_squares, -1, 0)
    rows = [sum(c * column for c, column in zip(row, columns, strict=True)) for row in strata.mix]
    return np.stack(rows, -1)


class AnovaVariances(ICCVariances):
    """A fit from the table's mean squares, whose variances can be negative."""

    def __init__(self, layout: RatingLayout, crossed: bool, table: RatingsAnova) -> None:
        super().__init__(layout, crossed)
        self._table, self.strata, self.cost = table, table.strata(crossed), table.basis.size
        self.point = variances_of(self.strata)
        self._inverse = linalg.solve_triangular(table.upper, np.eye(len(table.upper)))
        self.beta = self._inverse @ table.coef
        self.beta[0] += table.centre[0]
        self.cov = self._inverse @ self._inverse.T * self.strata.mean_squares[0] / table.k
        self.cov = self.cov + self.raters_cov

    @override
    def reweighted(self, weights: Array) -> Array:
        return self._table.reweighted(weights, self.crossed)

    @override
    def refitted(self, outcomes: Array) -> Array:
        return variances_of(RatingsAnova(self.layout, outcomes).strata(self.crossed))

    @override
    def without_each(self) -> Array:
        return self._table.without_each(self.crossed)

    @override
    def left_out(self) -> Array:
        table = self._table
        return self.beta - (table.basis * table.deleted_residuals()[:, None]) @ self._inverse.T

    @override
    def rater_loadings(self) -> Array:
        return np.tile(np.eye(1, len(self.beta)) / self._table.k, (self._table.k, 1))

    @override
    def fitted(self) -> Array:
        table, squares = self._table, self.strata.mean_squares
        # A predicted effect is shrunk, which leaves this share of it in the residual.
        unexplained = np.where(
            squares > squares[-1], squares[-1] / np.where(squares, squares, 1), 1
        )
        residuals = np.empty(table.rows.size)
        residuals[table.rows] = table.errors + unexplained[0] * table.subjects
        residuals[table.rows] += unexplained[1] * table.raters[:, None]
        return self.layout.data.y - residuals
