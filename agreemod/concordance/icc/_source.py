"""The ICC's source of uncertainty: both models' variances, with subjects and raters sampled."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, special
from typing_extensions import override

from agreemod.concordance.icc._forms import (
    INTRA,
    ONE_WAY,
    MeanSquareRatio,
    form_of,
    icc_index,
    sem_parts,
)
from agreemod.concordance.icc._variances import (
    ICCVariances,
    mean_square_strata,
)
from agreemod.data._types import Array
from agreemod.inference._delta import Components, delta_method
from agreemod.inference._estimand import Estimand, Index
from agreemod.inference._pivots import Strata, mover
from agreemod.inference._sources import Deletions, Source


def with_fixed_raters(strata: Strata) -> Strata:
    """Hold a two-way model's raters fixed.

    Their mean square is then a noncentral chi-square, which is close to a central one with more
    degrees of freedom (Patnaik 1949).
    """
    squares, df = strata.mean_squares, strata.df[1]
    total = strata.mix[1, 1] * squares[..., 1]
    noise = np.clip(-squares[..., 2:] @ strata.mix[1, 2:] / np.where(total, total, 1), 1e-9, 1)
    fixed_df = np.broadcast_to(strata.df, squares.shape).copy()
    fixed_df[..., 1] = df / (noise * (2 - noise))
    return mean_square_strata(squares, fixed_df, strata.mix)


@dataclass(frozen=True)
class SampledRaters:
    """What having sampled the raters adds to the jackknife, which holds them fixed.

    A handful of raters cannot be resampled, so their mean square is treated as a chi-square.
    `parts` are the estimated variances, with an entry for each outcome, and `strata` are the
    two-way model's.
    """

    parts: Components
    strata: Strata

    def _shifted(self, shift: Array | float) -> Components:
        # The one-way model counts the raters' variance among that within subjects.
        """Return the components with `shift` added to the raters' variance."""
        within = "var_subject_method" if "var_subject_method" in self.parts else "var_error"
        shifted = ("var_method", within + ONE_WAY)
        return {
            name: value + shift if name in shifted else value for name, value in self.parts.items()
        }

    def effect(self, index: Callable[[Components], Array]) -> Array:
        """Return how far one standard error of the raters' variance moves an index."""
        step = 1e-4 * np.maximum(self.parts["var_method"], 0) * np.sqrt(2 / self.strata.df[1])
        return (index(self._shifted(step)) - index(self._shifted(-step))).ravel() / 2e-4

    def widened(
        self, index: Callable[[Components], Array], limits: Array, is_icc: Array, tail: float
    ) -> Array:
        """Add in quadrature to each limit how far the raters' own limits move the index.

        That is done on the logit of an ICC and the log of an SEM, where the variances' effects add
        up. A limit at or below zero has no logit, and is left as it is.
        """
        df, share = self.strata.df[1], self.strata.mix[1, 1] * self.strata.mean_squares[..., 1]
        shifts = [0, *(share * (df / special.chdtri(df, level) - 1) for level in (tail, 1 - tail))]
        values = np.column_stack([*(index(self._shifted(s)).ravel() for s in shifts), limits])
        with np.errstate(all="ignore"):
            ends = np.where(is_icc[:, None], special.logit(values), np.log(values))
            distances = ends[:, 1:] - ends[:, :1]
            combined = mover(ends[:, 0], np.sort(distances[:, :2]), distances[:, 2:])
            widened = np.where(is_icc[:, None], special.expit(combined), np.exp(combined))
        return np.where(np.isnan(widened), limits, widened)


class ICCSource(Source):
    """The variances of the one-way model and, if raters are crossed, of the two-way model.

    The fuller model's are ``var_subject``, ``var_method``, ``var_subject_method`` and
    ``var_error``, as far as it has them. Beside the two-way model's, the one-way model's have the
    suffix ``_one_way``.

    Attributes
    ----------
    fit : ICCVariances
        The fuller model.
    k : float
        The ratings in the average forms' mean.
    levels : collection of str
        The keys of the SDs and CVs of single levels, such as days, which can be zero.
    interval_name : str
        The default interval in words, if it is not the usual F interval.
    """

    levels: Collection[str] = ()
    interval_name = ""

    def __init__(self, fits: Sequence[ICCVariances], k: float) -> None:
        self.fits, self.fit, self.k = fits, fits[-1], k
        self.layout = self.fit.layout
        self.point = {key: float(v) for key, v in self._by_name(f.point for f in fits).items()}
        self.n_units, self.cost = len(self.layout.counts), max(fit.cost for fit in fits)
        self.simulation_cost = 4 * self.layout.data.nobs

    @cached_property
    @override
    def cov(self) -> Array:  # type: ignore[override]
        """The covariance of all the variances."""
        root = self._cov_root()
        return root @ root.T

    @property
    def sds(self) -> dict[str, Sequence[str]]:
        """The variances under the root of each SD that is reported."""
        return sem_parts(self.fit.names)

    def index(self, anova: bool) -> Index:
        """Describe everything that is reported."""
        counts = self.layout.counts
        return icc_index(self.fit.names, self.k, (len(counts), int(counts[0])) if anova else None)

    def sd_limits(self, tail: float, fixed: bool) -> dict[str, Array]:
        """Bound each of `sds`, for sampled or `fixed` raters."""
        strata, limits = self.strata(self.fit, fixed), {}
        for key, terms in self.sds.items():
            weights = np.array([name in terms for name in self.fit.names], dtype=float)
            limits[key] = np.sqrt(np.maximum(strata.limits(weights, tail), 0))
        return limits

    def _by_name(self, variances: Iterable[Array]) -> dict[str, Array]:
        pairs = zip(self.fits, variances, strict=True)
        return {
            name: v for fit, values in pairs for name, v in zip(fit.names, values.T, strict=True)
        }

    def _cov_root(self) -> Array:
        """Return a square root of the covariance of all the variances.

        Each model keeps its own covariance; that between them follows from the two-way model.
        """
        one, two = self.strata(self.fits[0]), self.strata(self.fit)
        if not self.fit.crossed:
            return one.mix * one.se
        # The two-way variances imply the one-way ones, exactly so in a complete table.
        implied = np.delete(np.eye(len(two.df)), 1, 0)
        implied[:2, 1] = -1 / len(self.layout.data.method), 1
        loadings = linalg.solve_triangular(one.mix, implied @ two.mix * two.se)
        # The one-way mean squares are independent, so take the nearest orthonormal rows.
        lengths = np.linalg.norm(loadings, axis=1, keepdims=True)
        left, _, right = np.linalg.svd(loadings / np.where(lengths, lengths, 1), False)
        return np.vstack([one.mix * one.se @ left @ right, two.mix * two.se])

    @override
    def reweighted(self, weights: Array) -> Components:
        return self._by_name(fit.reweighted(weights) for fit in self.fits)

    @override
    def simulated(self, rng: np.random.Generator, size: int) -> Components:
        outcomes = np.array([self.fit.draw(rng) for _ in range(size)])
        return self._by_name(fit.refitted(outcomes) for fit in self.fits)

    @override
    def pivots(self, rng: np.random.Generator, size: int) -> Components:
        return self._by_name(self.strata(fit).draw(rng, size) for fit in self.fits)

    @override
    def leave_out(self) -> Deletions:
        parts = self._by_name(fit.without_each() for fit in self.fits)
        return Deletions(parts, units=np.arange(self.n_units))

    @property
    def raters(self) -> SampledRaters | None:
        """The raters, if they are crossed with the subjects."""
        parts = {key: np.array([value]) for key, value in self.point.items()}
        return SampledRaters(parts, self.fit.strata) if self.fit.crossed else None

    def ratio(self, key: str, fixed: bool = False) -> MeanSquareRatio:
        """Return the mean squares behind a form of the ICC, for sampled or `fixed` raters."""
        if key == INTRA:
            return MeanSquareRatio.pooled(self.strata(self.fit, fixed), len(self.fit.names) - 1)
        form = form_of(key, self.point)
        fit = next(fit for fit in self.fits if form.subject in fit.names)
        return MeanSquareRatio.of(form, self.strata(fit, fixed), fit.names)

    def _sampled_strata(self, fit: ICCVariances) -> Strata:
        return fit.strata

    def strata(self, fit: ICCVariances, fixed: bool = False) -> Strata:
        """Return one model's mean squares, for sampled or `fixed` raters."""
        strata = self._sampled_strata(fit)
        return with_fixed_raters(strata) if fixed and fit.crossed else strata


class ICCEstimand(Estimand[ICCSource]):
    """Every form of the ICC and the SEM."""

    def __init__(self, source: ICCSource, anova: bool) -> None:
        index = source.index(anova)
        params, cov = delta_method(index.named, source.point, source.cov)
        # The root of a level's variance has an infinite slope at zero.
        zeros = [params[key] == 0 and key in source.levels for key in params]
        self._infinite = ~np.isfinite(np.diag(cov)) | zeros
        super().__init__(source, index, params, self._finite(cov))

    def _finite(self, cov: Array) -> Array:
        """Give no standard error to an average form that falls to minus infinity, or a zero SD."""
        return np.where(self._infinite | self._infinite[:, None], np.nan, cov)

    @cached_property
    @override
    def robust_cov(self) -> Array:
        with np.errstate(invalid="ignore"):
            cov, raters = super().robust_cov, self.source.raters
            if raters is not None:
                effect = raters.effect(self.index)
                cov = cov + np.outer(effect, effect)
        return self._finite(cov)
