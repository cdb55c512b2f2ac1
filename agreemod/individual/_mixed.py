"""The CIA's components from a mixed model with covariates and an error variance for each method."""

from dataclasses import replace

import numpy as np
import pandas as pd
from statsmodels.regression.mixed_linear_model import MixedLMResultsWrapper
from typing_extensions import override

from agreemod.data._columns import Factor
from agreemod.data._errors import NotEstimableError
from agreemod.data._measurements import Measurements
from agreemod.data._profile import Profile
from agreemod.data._types import Array
from agreemod.individual._indices import CIAContrast, CIASource
from agreemod.individual._moments import CIAMoments
from agreemod.inference._delta import stack
from agreemod.inference._resampling import MonteCarlo, jackknife
from agreemod.inference._sources import Deletions
from agreemod.mixed.covariance._error_models import ByLevel
from agreemod.mixed.covariance._structure import Structure
from agreemod.mixed.covariance._terms import EachLevel, Intercept, Levels, Term
from agreemod.mixed.linear._components import MixedComponents
from agreemod.mixed.linear._fit import LinearEstimates, LinearFit
from agreemod.mixed.linear._mixedlm import fit_mixed_model

_MOST_DELETIONS, _JACKKNIFE_GROUPS = 10_000, 100
_FEW_METHODS, MOST_METHODS, _MOST_ENTRIES = 12, 40, 10_000_000
# Refits with many methods may process this many floats in all, which takes a few seconds.
_MOST_WORK = 50_000_000


def _interactions(contrast: CIAContrast) -> list[Array]:
    """For each subject-by-method variance, say which random effect each method gets.

    With three methods or more, each has a variance that sets it apart from the rest: one variance
    for all would bias the index when some pairs agree better than others. An unreplicated method
    needs none, because its error variance takes that up.
    """
    codes = np.arange(len(contrast.replicated))
    effects = [(codes == code).astype(np.intp) for code in codes[contrast.replicated]]
    return effects[:1] if len(codes) == 2 else effects


def _check_size(data: Measurements) -> None:
    """Refuse at once a model that would run for minutes."""
    k = len(data.method)
    if k <= _FEW_METHODS:
        return
    # Each pattern of readings has its own covariance matrix, with a slope for each variance.
    patterns, most = len(np.unique(data.counts, axis=0)), _MOST_ENTRIES // k**3
    if k > MOST_METHODS or patterns > most:
        limit = f"takes at most {MOST_METHODS} methods, and there are {k}"
        if k <= MOST_METHODS:
            limit = (
                f"takes at most {most:,} different patterns of missing readings among {k} "
                f"methods, and the subjects have {patterns:,}"
            )
        raise NotEstimableError(
            f"The CIA's mixed model {limit}.",
            "Choose fewer methods with subset=, or leave out the covariates: the moment estimator "
            "has no such limit.",
        )


class _IndependentEffects(EachLevel):
    """An independent effect for each subject by each replicated method."""

    def __init__(self, method: Factor, replicated: Array) -> None:
        codes = np.maximum(np.cumsum(replicated) - 1, 0)[method.codes]
        super().__init__(Factor(method.name, codes, method.labels[replicated]), "method")
        self.columns = self.columns * replicated[method.codes, None]


def fit_mixed(
    data: Measurements, contrast: CIAContrast, reml: bool
) -> tuple[LinearFit, MixedLMResultsWrapper]:
    """Fit subject, subject-by-method and method-specific error variances.

    The first choice gives each method an effect against all the others, which keeps one
    between-subject variance for all. With many methods or large effects, what the others then
    share can exceed the methods' true covariance, and the subject variance falls to zero. Each
    method then gets an independent effect instead.
    """
    _check_size(data)
    method, replicated = data.method, contrast.replicated

    def fitted(*terms: Term) -> tuple[LinearFit, MixedLMResultsWrapper]:
        structure = Structure(data.subject, (Intercept(), *terms), ByLevel(method))
        return fit_mixed_model(data, structure, reml=reml)

    if len(method) <= _FEW_METHODS or not replicated.any():
        interactions = [
            Levels(Factor(method.name, effects[method.codes], pd.RangeIndex(2)), f"method[{i}]")
            for i, effects in enumerate(_interactions(contrast))
        ]
        fit, mixed = fitted(*interactions)
        if fit.theta[0] > 0 or len(method) == 2 or not interactions:
            return fit, mixed
    return fitted(_IndependentEffects(method, replicated))


def leave_out_fits(fit: LinearFit, progress: bool | None) -> LinearEstimates:
    """Refit without each subject, or each group of them if they are many; NaN marks a failure.

    With many methods the refits are slow, so one scoring step from the fit is taken instead.
    """
    n, p, size = len(fit.structure.subject), len(fit.beta), len(fit.theta)
    k = size - fit.structure.errors.start
    if k > _FEW_METHODS or (k > 3 and min(n, 1000) * fit.problem.resample_cost > _MOST_WORK):
        return fit.left_out
    # Every refit reads all subjects, so the largest studies get fewer and larger groups.
    group = (
        np.arange(n)
        if n <= _MOST_DELETIONS
        else np.random.default_rng(0).permutation(n) % _JACKKNIFE_GROUPS
    )

    def flat(weights: Array) -> Array:
        fits = fit.reweighted(weights.take(group, axis=1))
        return np.hstack([fits.theta, fits.coef, fits.cov_coef.reshape(len(weights), -1)])

    cost = max(fit.problem.resample_cost, n)
    rows = jackknife(flat, group.max() + 1, MonteCarlo(progress=progress), cost=cost)
    theta, coef, cov = np.split(rows, [size, size + p], axis=1)
    return replace(fit.estimates, theta=theta, coef=coef, cov_coef=cov.reshape(-1, p, p))


class CIAMixedSource(CIASource):
    """The components at a covariate profile.

    Their covariance is the jackknife's. Real errors have heavy tails and grow with the level, so
    normal theory can give standard errors of half the true size.
    """

    def __init__(
        self, fit: LinearFit, left_out: LinearEstimates, profile: Profile, contrast: CIAContrast
    ) -> None:
        self.fit, self.profile, self.contrast = fit, profile, contrast
        self.n_units, self.cost = len(fit.structure.subject), fit.problem.resample_cost
        spread = np.vstack([profile.difference(*pair) for pair in contrast.pairs])
        self._spread = spread / np.sqrt(2 * len(contrast.pairs))
        self._independent = isinstance(fit.structure.terms[-1], _IndependentEffects)
        # Each variance's coefficient in half the variance of a difference between readings.
        self._shares = np.mean([self.difference_weights(*pair) for pair in contrast.pairs], 0) / 2
        values = self._values(fit.estimates)
        self.point = {key: float(value[0]) for key, value in self._components(values).items()}
        cov = MixedComponents(fit, self._spread, profile.means.mean(0)).cov[:-1, :-1]
        self._refitted = refits = self._values(left_out)
        self.df = len(refits) - 1.0
        refits = refits[np.isfinite(refits).all(1)]
        self.n_failed, self.is_jackknife = len(left_out.theta) - len(refits), len(refits) >= 3
        if self.is_jackknife:
            # Unlike one step, a refit rarely moves an estimate off zero. Normal theory supplies
            # the variance that the jackknife misses at that boundary.
            zero = (values[0] == 0) & (np.diag(cov) > 0) & (refits >= 0).all(0)
            with_zero = cov[:, zero] / np.sqrt(np.diag(cov)[zero])
            corr_of_zero = with_zero[zero] / np.sqrt(np.diag(cov)[zero])[:, None]
            boundary_cov = (
                with_zero @ np.linalg.pinv(corr_of_zero) @ with_zero.T if zero.any() else 0
            )
            cov = (len(refits) - 1) * np.cov(refits.T, ddof=0) + boundary_cov
        jacobian = stack(self._components(np.eye(len(cov)))) - stack(self._components(0 * values))
        self.cov = jacobian.T @ cov @ jacobian

    def _values(self, fits: LinearEstimates) -> Array:
        """Return each fit's variances, then half the methods' mean squared difference."""
        return np.column_stack([fits.theta, fits.squared_length(self._spread)])

    def _components(self, values: Array) -> dict[str, Array]:
        between = values[:, :-1] @ self._shares + values[:, -1]
        errors = values[:, self.fit.structure.errors]
        return self.contrast.components(between, values[:, -1], errors)

    @override
    def reweighted(self, weights: Array) -> dict[str, Array]:
        """Refit a batch of subject resamples."""
        return self._components(self._values(self.fit.reweighted(weights)))

    @override
    def leave_out(self) -> Deletions:
        each = len(self._refitted) == self.n_units
        units = np.arange(self.n_units) if each else None
        return Deletions(self._components(self._refitted), units=units)

    def difference_weights(self, first: int, second: int) -> Array:
        """Return each variance's coefficient in that of a difference between two methods."""
        replicated = self.contrast.replicated
        in_pair = np.isin(np.arange(len(replicated)), (first, second))
        if self._independent:
            return np.r_[0.0, in_pair[replicated], in_pair]
        differ = [effects[first] != effects[second] for effects in _interactions(self.contrast)]
        return np.r_[0.0, 2 * np.array(differ), in_pair]

    def misfit(self, data: Measurements) -> float:
        """Divide the model's ratio of within- to between-method variance by its residuals' own.

        The two estimate the same thing, unless the model's covariance does not suit the data.
        """
        residuals = replace(data, y=data.y - data.design.matrix @ self.fit.beta)
        moments, point = CIAMoments(residuals, self.contrast).point, self.point
        random = point["between"] - point["systematic"]
        replicated = self.contrast.replicated[self.contrast.standards].all()
        key = "observed" if replicated and point["observed"] > 0 else "scale"
        if min(random, moments[key], moments["between"]) <= 0:
            return 1.0
        empirical = moments[key] / moments["between"]
        return point[key] / random / (empirical if self.contrast.references else min(empirical, 1))

    @override
    def by_method(self) -> tuple[Array, Array, Array]:
        """Return each method's mean at the profile, and its within and between variances."""
        theta, errors = self.fit.theta, self.fit.structure.errors
        replicated_or_nan = np.where(self.contrast.replicated, 1, np.nan)
        means = self.fit.contrast(self.profile.means)[0]
        between = replicated_or_nan * theta[: errors.start].sum()
        if self._independent:
            between[self.contrast.replicated] = theta[0] + theta[1 : errors.start]
        return means, replicated_or_nan * theta[errors], between
