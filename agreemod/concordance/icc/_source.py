"""The ICC's source of uncertainty: both models' variances, with subjects and raters sampled."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, special

from agreemod.concordance.icc._forms import AVERAGES, FORMS, INTRA, Ratio, icc_index
from agreemod.concordance.icc._variances import Variances, mean_square_strata
from agreemod.data._types import Array
from agreemod.inference._delta import Components, delta_method
from agreemod.inference._estimand import Estimand
from agreemod.inference._pivots import Strata
from agreemod.inference._sources import Deletions, Source


def with_fixed_raters(strata: Strata) -> Strata:
    """Hold a two-way model's raters fixed.

    Their mean square is then a noncentral chi-square, which is close to a central one with more
    degrees of freedom (Patnaik 1949).
    """
    squares, df = strata.mean_squares, strata.df[1]
    total = strata.mix[1, 1] * squares[..., 1]
    noise = np.clip(-squares[..., 2:] @ strata.mix[1, 2:] / np.where(total, total, 1), 1e-9, 1)
    found = np.broadcast_to(strata.df, squares.shape).copy()
    found[..., 1] = df / (noise * (2 - noise))
    return mean_square_strata(squares, found, strata.mix)


@dataclass(frozen=True)
class SampledRaters:
    """What having sampled the raters adds to the jackknife, which holds them fixed.

    A handful of raters cannot be resampled, so their mean square is taken for a chi-square.
    `parts` are the estimated variances, with an entry for each outcome, and `strata` are the
    two-way model's.
    """

    parts: Components
    strata: Strata

    def _moved(self, shift: Any) -> Components:
        # The one-way model counts the raters' variance among that within subjects.
        moving = ("var_method", "nested" if "nested" in self.parts else "within")
        return {name: value + shift * (name in moving) for name, value in self.parts.items()}

    def effect(self, index: Callable[[Components], Array]) -> Array:
        """Return how far one standard error of the raters' variance moves an index."""
        step = 1e-4 * np.maximum(self.parts["var_method"], 0) * np.sqrt(2 / self.strata.df[1])
        return (index(self._moved(step)) - index(self._moved(-step))).ravel() / 2e-4

    def widened(
        self, index: Callable[[Components], Array], limits: Array, is_icc: Array, tail: float
    ) -> Array:
        """Add in quadrature to each limit how far the raters' own limits move the index.

        That is done on the logit of an ICC and the log of an SEM, where the variances' effects add
        up. A limit that has none is at or below zero, where no raters' variance could take it.
        """
        df, share = self.strata.df[1], self.strata.mix[1, 1] * self.strata.mean_squares[..., 1]
        shifts = [0, *(share * (df / special.chdtri(df, level) - 1) for level in (tail, 1 - tail))]
        values = np.column_stack([*(index(self._moved(s)).ravel() for s in shifts), limits])
        with np.errstate(all="ignore"):
            ends = np.where(is_icc[:, None], special.logit(values), np.log(values))
            reach = ends[:, 1:] - ends[:, :1]
            both = ends[:, :1] + np.hypot(np.sort(reach[:, :2]), reach[:, 2:]) * [-1, 1]
            found = np.where(is_icc[:, None], special.expit(both), np.exp(both))
        return np.where(np.isnan(found), limits, found)


class ICCSource(Source):
    """The one-way model's variances, and then the two-way model's if raters are crossed.

    Attributes
    ----------
    fit : Variances
        The fuller model.
    k : float
        The ratings in the average forms' mean.
    """

    def __init__(self, fits: Sequence[Variances], k: float) -> None:
        self.fits, self.fit, self.k = fits, fits[-1], k
        self.layout = self.fit.layout
        self.point = {key: float(v) for key, v in self._joined(f.point for f in fits).items()}
        self.n_units, self.cost = len(self.layout.counts), max(fit.cost for fit in fits)
        root = self._root()
        self.cov = root @ root.T

    def _joined(self, variances: Iterable[Array]) -> dict[str, Array]:
        pairs = zip(self.fits, variances, strict=True)
        return {name: v for fit, own in pairs for name, v in zip(fit.names, own.T, strict=True)}

    def _root(self) -> Array:
        """Give each model's variances their own covariance, and link them by the two-way model."""
        one, two = self.fits[0].strata, self.fit.strata
        if not self.fit.crossed:
            return one.mix * one.se
        # The one-way variances as the two-way ones imply them; exact in a complete table.
        implied = np.delete(np.eye(len(two.df)), 1, 0)
        implied[:2, 1] = -1 / len(self.layout.data.method), 1
        loadings = linalg.solve_triangular(one.mix, implied @ two.mix * two.se)
        # The nearest orthonormal rows, since the one-way mean squares are independent.
        lengths = np.linalg.norm(loadings, axis=1, keepdims=True)
        left, _, right = np.linalg.svd(loadings / np.where(lengths, lengths, 1), False)
        return np.vstack([one.mix * one.se @ left @ right, two.mix * two.se])

    def reweighted(self, weights: Array) -> Components:
        return self._joined(fit.reweighted(weights) for fit in self.fits)

    def pivots(self, rng: np.random.Generator, size: int) -> Components:
        return self._joined(fit.strata.draw(rng, size) for fit in self.fits)

    def leave_out(self) -> Deletions:
        parts = self._joined(fit.without_each() for fit in self.fits)
        return Deletions(parts, units=np.arange(self.n_units))

    @property
    def raters(self) -> SampledRaters | None:
        """The raters, if they are crossed with the subjects."""
        parts = {key: np.array([value]) for key, value in self.point.items()}
        return SampledRaters(parts, self.fit.strata) if self.fit.crossed else None

    def ratio(self, key: str, fixed: bool = False) -> Ratio:
        """Return the mean squares behind a form of the ICC, for sampled or `fixed` raters."""
        if key == INTRA:
            return Ratio.within_rater(self.strata(self.fit, fixed))
        form = FORMS[AVERAGES.get(key, key)]
        fit = next(fit for fit in self.fits if form.subject in fit.names)
        return Ratio.of(form, self.strata(fit, fixed), fit.names)

    @staticmethod
    def strata(fit: Variances, fixed: bool) -> Strata:
        """Return one model's mean squares, for sampled or `fixed` raters."""
        return with_fixed_raters(fit.strata) if fixed and fit.crossed else fit.strata


class ICCEstimand(Estimand[ICCSource]):
    """Every form of the ICC and the SEM."""

    def __init__(self, source: ICCSource, anova: bool) -> None:
        counts = source.layout.counts
        table = (len(counts), int(counts[0])) if anova else None
        index = icc_index(source.fit.names, source.k, table)
        params, cov = delta_method(index.named, source.point, source.cov)
        self._infinite = ~np.isfinite(np.diag(cov))
        super().__init__(source, index, params, self._finite(cov))

    def _finite(self, cov: Array) -> Array:
        """Give no standard error to an average form that falls to minus infinity."""
        return np.where(self._infinite | self._infinite[:, None], np.nan, cov)

    @cached_property
    def robust_cov(self) -> Array:
        with np.errstate(invalid="ignore"):
            cov, raters = super().robust_cov, self.source.raters
            if raters is not None:
                effect = raters.effect(self.index)
                cov = cov + np.outer(effect, effect)
        return self._finite(cov)
