"""The uncertainty of the ICC when raters are crossed with subjects that come in clusters.

A patient's lesions share more than a level: one rater may read them all high, and some patients
are harder to read. So the dependence is not modelled. The estimates are those of independent
subjects, and each mean square keeps only the degrees of freedom that its spread between clusters
allows, as with a survey's design effect (Rao and Scott 1981).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg, special
from typing_extensions import override

from agreemod.concordance.icc._precision import with_spreads
from agreemod.concordance.icc._source import ICCSource
from agreemod.concordance.icc._variances import ICCVariances
from agreemod.data._clusters import cluster_of_subject, effective_clusters
from agreemod.data._types import Array
from agreemod.diagnostics._readings import Readings
from agreemod.inference._delta import Components
from agreemod.inference._estimand import Index
from agreemod.inference._jackknife import Jackknife
from agreemod.inference._parameters import Parameter
from agreemod.inference._pivots import Strata
from agreemod.inference._sources import Deletions
from agreemod.mixed.linear._crossed import CrossedMixed
from agreemod.mixed.linear._crossed_likelihood import sums_by

# Among more clusters than this, each has so little leverage that its subjects' effects add up.
_MOST_REFITS = 200


def _jackknife_cov(estimate: Array, deleted: Array) -> Array:
    return Jackknife([Parameter("", "")] * len(estimate), estimate, deleted).cov


class ClusteredICCSource(ICCSource):
    """The variances of crossed raters and subjects, whose independent units are clusters."""

    unit = "cluster"
    interval_name = "F distribution with degrees of freedom from a jackknife of clusters"

    def __init__(self, fits: Sequence[ICCVariances], k: float) -> None:
        super().__init__(fits, k)
        cluster = self.layout.data.factors["cluster"]
        self._cluster = cluster_of_subject(self.layout.data.subject, cluster)
        self.n_units = len(cluster)
        self._strata = {fit.crossed: self._effective_strata(fit) for fit in fits}

    def _effective_strata(self, fit: ICCVariances) -> Strata:
        strata, parts = fit.strata, self.deletions.parts
        variances = np.array([parts[name] for name in fit.names])
        deleted = linalg.solve_triangular(strata.mix, variances, check_finite=False).T
        squares = strata.mean_squares
        spread = np.diag(
            _jackknife_cov(np.ones(len(squares)), deleted / np.where(squares, squares, 1))
        )
        df = np.fmin(strata.df, 2 / np.where(spread > 0, spread, np.nan))
        # The spread is itself estimated. As Korn and Graubard (1998) do for a proportion, widen
        # the interval by as much as Student's t would at the usual level.
        clusters = effective_clusters(np.bincount(self._cluster))
        reduced = np.maximum(
            df * (special.ndtri(0.975) / special.stdtrit(clusters - 1, 0.975)) ** 2, 1
        )
        if fit.crossed:
            # The raters' mean square varies with the sample of raters, and not of clusters.
            df[1] = reduced[1] = strata.df[1]
        return Strata(squares, reduced, squares * np.sqrt(2 / df), strata.mix)

    @override
    def _sampled_strata(self, fit: ICCVariances) -> Strata:
        return self._strata[fit.crossed]

    @property
    @override
    def sds(self) -> dict[str, Sequence[str]]:
        return {**super().sds, "sd_total": self.fit.names}

    @override
    def index(self, anova: bool) -> Index:
        total = Parameter.positive("sd_total", "Total SD", 1)
        return with_spreads(super().index(anova), [total], {total.key: self.fit.names})

    @override
    def reweighted(self, weights: Array) -> Components:
        return super().reweighted(weights[:, self._cluster])

    @override
    def leave_out(self) -> Deletions:
        return self.refitted_deletions

    def independent_readings(self) -> Readings:
        """Return the readings of each cluster's first subject, adjusted for any covariates."""
        data, fitted = self.layout.data, self.layout.exog @ self.fit.beta
        first = np.unique(self._cluster, return_index=True)[1]
        adjusted = replace(data, y=data.y - (fitted - fitted.mean()))
        return Readings(adjusted.take(np.isin(data.subject.codes, first)))

    def _beta_without(self, cluster: int) -> Array:
        """Refit the fixed effects without a cluster; NaN if one of them rests on it."""
        layout, data = self.layout, self.layout.data
        rows = data.factors["cluster"].codes != cluster
        exog = layout.exog[rows]
        lengths = np.linalg.norm(layout.exog, axis=0)
        if np.linalg.matrix_rank(exog / lengths) < exog.shape[1]:
            return np.full(exog.shape[1], np.nan)
        subject, rater = (pd.factorize(f.codes[rows])[0] for f in (data.subject, data.method))
        cell = None if layout.cell is None else pd.factorize(layout.cell[rows])[0]
        problem = CrossedMixed(data.y[rows], exog, subject, rater, cell)
        return problem.fit_at(self.fit.point, reml=True, converged=True).beta

    def fixed_effects_cov(self) -> Array:
        """Return the covariance of the fixed effects, by a jackknife of the clusters."""
        beta = self.fit.beta
        if self.n_units > _MOST_REFITS:
            return _jackknife_cov(beta, beta + sums_by(self._cluster, self.fit.left_out() - beta))
        return _jackknife_cov(beta, np.array([self._beta_without(c) for c in range(self.n_units)]))
