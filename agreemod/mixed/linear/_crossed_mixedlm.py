"""Subjects crossed with raters, as a subclass of statsmodels' ``MixedLM``.

``MixedLM`` knows only independent groups. Crossed raters link all the subjects, so the whole study
is one group, whose variance components are the subjects, the raters and their interaction. Without
crossed raters each subject is a group with a random intercept.
"""

import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from statsmodels.regression.mixed_linear_model import (
    MixedLM,
    MixedLMParams,
    MixedLMResults,
    MixedLMResultsWrapper,
    VCSpec,
)
from typing_extensions import override

from agreemod.data._errors import ConvergenceWarning, DataError, warn
from agreemod.data._measurements import Measurements
from agreemod.data._types import Array
from agreemod.mixed.linear._crossed import CrossedEffects, CrossedFit, CrossedMixed
from agreemod.mixed.linear._stock import FormulaData

# Indicator matrices with more entries than this are sparse, which stock MixedLM fits more slowly.
_MOST_DENSE = 5_000_000


class _RandomFactor(NamedTuple):
    """A variance component: its name, each row's level, and the levels' labels."""

    name: str
    codes: Array
    labels: list[str]


class CrossedMixedLM(MixedLM):
    """A ``MixedLM`` of subjects and raters, with its own likelihood and optimiser.

    The large matrices of ``MixedLM``'s constructor are not needed for a fit, and are built only
    when one of them is first used.

    Parameters
    ----------
    data : Measurements
        The ratings, whose methods are the raters.
    exog : ndarray
        The matrix of ``data.design``. Its first column is the intercept.
    crossed : bool
        Whether the raters have a variance of their own.
    cell : ndarray or None
        Each row's pair of a subject and a rater, if the pairs have a variance too.
    """

    def __init__(self, data: Measurements, exog: Array, crossed: bool, cell: Array | None) -> None:
        self._measurements, self._exog, self._crossed, self._cell = data, exog, crossed, cell
        self._problems: dict[bool, CrossedMixed] = {}
        self._is_built = False
        self.reml, self._cov_sing = True, 0
        self.cov_pen = self._freepat = None

    def __getattr__(self, name: str) -> Any:
        # While it is being unpickled the model has no attributes at all, and must not be built.
        if name.startswith("__") or vars(self).get("_is_built", True):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        self._build()
        return getattr(self, name)

    @override
    def __dir__(self) -> list[str]:
        self._build()
        return list(super().__dir__())

    def _build(self) -> None:
        """Take what ``MixedLM``'s constructor computes from an unmodified model."""
        if not self._is_built:
            vars(self).update(vars(self.stock()) | vars(self), _is_built=True)

    def problem(self, reml: bool) -> CrossedMixed:
        """Return the restricted or the full likelihood of the data, ready to be maximised."""
        if reml not in self._problems:
            data = self._measurements
            rater = data.method.codes if self._crossed else None
            self._problems[reml] = CrossedMixed(
                data.y, self._exog, data.subject.codes, rater, self._cell, reml
            )
        return self._problems[reml]

    def estimate(self, reml: bool = True) -> CrossedFit:
        """Maximise the likelihood: `fit`, without the cost of building statsmodels' results."""
        self.reml = reml
        return self.problem(reml).fit()

    def results(self, fit: CrossedFit) -> MixedLMResultsWrapper:
        """Present what `estimate` returned as statsmodels' results."""
        return MixedLMResultsWrapper(CrossedMixedLMResults(self, fit))

    @override
    def fit(self, start_params: Any = None, reml: bool = True, *args: Any, **options: Any) -> Any:
        """Fit the model. Starting values, penalties and the like go to the stock optimiser."""
        if start_params is not None or args or options:
            return self.stock().fit(start_params, reml, *args, **options)
        return self.results(self.estimate(reml))

    @override
    def fit_regularized(self, *args: Any, **options: Any) -> Any:
        """Fit with a penalty on the fixed effects, through the stock optimiser."""
        return self.stock().fit_regularized(*args, **options)

    @override
    def loglike(self, params: Any, profile_fe: bool = True) -> float:
        """Evaluate the log-likelihood with the scale profiled out, as ``MixedLM.loglike`` does."""
        if not isinstance(params, MixedLMParams):
            params = MixedLMParams.from_packed(params, self.k_fe, self.k_re, self.use_sqrt, False)
        beta = None if profile_fe else np.asarray(params.fe_params)
        return self.problem(self.reml).profile_llf(np.append(params.cov_re, params.vcomp), beta)

    def estimate_with_stock(self, reml: bool) -> tuple[CrossedFit, MixedLMResultsWrapper]:
        """Fit unmodified ``MixedLM``; return the estimates at its variances, and its results."""
        best = self.estimate(reml).llf
        with warnings.catch_warnings():
            # Its warnings about boundaries become notes, and failure is reported below.
            warnings.simplefilter("ignore")
            try:
                results = self.stock().fit(reml=reml)
            except np.linalg.LinAlgError as error:
                raise DataError(
                    f"Stock MixedLM failed ({error}). Use the default engine."
                ) from error
        variances = np.append(np.append(results.cov_re, results.vcomp), results.scale)
        if not np.isfinite(variances).all():
            raise DataError("Stock MixedLM found no finite variances. Use the default engine.")
        fit = self.problem(reml).fit_at(variances)
        if results.converged and fit.llf >= best - 0.01:
            return fit, results
        warn(
            f"Stock MixedLM did not converge: it stopped at a log-likelihood of {fit.llf:.3f}, "
            f"and the default engine reaches {best:.3f}.",
            ConvergenceWarning,
        )
        return replace(fit, converged=False), results

    def forget_data(self) -> None:
        """Drop this class's own references to the ratings, for the results' ``remove_data``."""
        for name in ("_measurements", "_exog", "_cell", "_problems"):
            vars(self).pop(name, None)

    def _components(self) -> list[_RandomFactor]:
        """List the factors that are variance components, in the order of their variances."""
        subject, rater = self._measurements.subject, self._measurements.method
        subjects, raters = (
            _RandomFactor(str(factor.name), factor.codes, [str(x) for x in factor.labels])
            for factor in (subject, rater)
        )
        components = [subjects, raters] if self._crossed else []
        if self._cell is not None:
            rows = np.unique(self._cell, return_index=True)[1]
            pairs = zip(subject.codes[rows], rater.codes[rows], strict=True)
            labels = [f"{subjects.labels[i]}:{raters.labels[j]}" for i, j in pairs]
            components.append(_RandomFactor(f"{subject.name}:{rater.name}", self._cell, labels))
        return components

    def _group_of_rows(self) -> Array:
        """Return each row's group: the whole study, or its subject."""
        subject = self._measurements.subject
        if self._crossed:
            return np.zeros(len(subject.codes), int)
        try:
            sorted(subject.labels)
        except TypeError:
            # MixedLM sorts its groups, which IDs of mixed types do not allow.
            return subject.codes
        return pd.Series(subject.labels[subject.codes]).to_numpy(object)

    def stock(self) -> MixedLM:
        """Build the same model as an unmodified ``MixedLM``."""
        data, groups, components = self._measurements, self._group_of_rows(), self._components()
        codes = np.unique(groups, return_inverse=True)[1]
        group_rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        size = data.nobs * sum(len(factor.labels) for factor in components)
        dense = not self._crossed or size <= _MOST_DENSE
        column_names, matrices = [], []
        for factor in components:
            by_group = [np.unique(factor.codes[rows], return_inverse=True) for rows in group_rows]
            column_names.append([[factor.labels[i] for i in levels] for levels, _ in by_group])
            matrices.append([_indicators(columns, dense) for _, columns in by_group])
        intercept = pd.DataFrame({"Group": 1.0}, data.index)
        model = MixedLM(
            pd.Series(data.y, data.index, name=data.response),
            pd.DataFrame(self._exog, data.index, data.design.names),
            groups,
            exog_re=None if self._crossed else intercept,
            exog_vc=VCSpec([factor.name for factor in components], column_names, matrices),
        )
        # With its formula the model predicts for new rows, and tests by terms.
        model.data = FormulaData(model.data, data.design)
        model.formula = model.data.formula = data.design.formula.text
        return model


def _indicators(codes: Array, dense: bool) -> Array | sparse.csr_matrix:
    """Return a column of ones and zeros for each code."""
    rows = np.arange(len(codes))
    if not dense:
        return sparse.csr_matrix((np.ones(len(codes)), (rows, codes)))
    matrix = np.zeros((len(codes), codes.max() + 1))
    matrix[rows, codes] = 1
    return matrix


class CrossedMixedLMResults(MixedLMResults):
    """``MixedLMResults`` of a `CrossedMixedLM`, which also work where a variance is zero.

    Standard errors come from the expected information, as in nlme and lme4. `aic` and `bic`
    are given under REML too; they then compare only models with the same fixed effects.
    """

    def __init__(self, model: CrossedMixedLM, fit: CrossedFit) -> None:
        # MixedLM's parameters are the variances' ratios to the error variance, which is its scale.
        variances, scale = fit.theta[:-1], fit.floored_theta[-1]
        ratios = variances / scale
        jacobian = np.column_stack([np.eye(len(ratios)), -ratios]) / scale
        cov = linalg.block_diag(fit.cov_beta, jacobian @ fit.cov_theta @ jacobian.T)
        params = np.append(fit.beta, ratios)
        super().__init__(model, params, cov / scale)
        self.k_fe, self.k_re, self.k_re2 = model.k_fe, model.k_re, model.k_re2
        self.k_vc, self.scale, self.use_sqrt = model.k_vc, scale, model.use_sqrt
        self.params_object = MixedLMParams.from_packed(params, self.k_fe, self.k_re, False, True)
        self.fe_params, self.cov_re_unscaled = fit.beta.copy(), self.params_object.cov_re
        self.cov_re, self.vcomp = scale * self.cov_re_unscaled, variances[self.k_re2 :].copy()
        self.reml, self.method = fit.reml, "REML" if fit.reml else "ML"
        self.converged = fit.converged
        self.hist = self.cov_pen = self.freepat = None
        self._llf = fit.llf
        self._residuals = CrossedEffects(model.problem(fit.reml), fit).residuals()

    @property
    @override
    def llf(self) -> float:
        """The maximised log-likelihood."""
        return self._llf

    @property
    @override
    def aic(self) -> float:
        """Akaike's information criterion."""
        return -2 * self.llf + 2 * (len(self.params) + 1)

    @property
    @override
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return -2 * self.llf + np.log(self.nobs) * (len(self.params) + 1)

    @property
    @override
    def fittedvalues(self) -> Array:
        """The fixed effects' part plus the predicted random effects."""
        return self.model.endog - self._residuals

    def _random_design(self, group: int) -> tuple[sparse.csr_matrix, pd.Series]:
        """Return a group's matrix Z of random effects, and their variances by name."""
        model = self.model
        blocks = [model.exog_re_li[group]] if self.k_re else []
        blocks += [matrices[group] for matrices in model.exog_vc.mats]
        variances = np.repeat(np.append(self.cov_re, self.vcomp), [b.shape[1] for b in blocks])
        design = sparse.hstack([sparse.csr_matrix(block) for block in blocks]).tocsr()
        return design, pd.Series(variances, self._expand_re_names(group))

    @cached_property
    @override
    def random_effects(self) -> dict[Any, pd.Series]:
        """Each group's predicted random effects."""
        effects = {}
        for group, label in enumerate(self.model.group_labels):
            design, variances = self._random_design(group)
            # Henderson's equations give u = G Z'e / scale, where e holds the residuals.
            residuals = self._residuals[self.model.row_indices[label]]
            effects[label] = variances * (design.T @ residuals) / self.scale
        return effects

    @cached_property
    @override
    def random_effects_cov(self) -> dict[Any, pd.DataFrame]:
        """The covariance of each group's random effects, given its ratings."""
        covariances = {}
        for group, label in enumerate(self.model.group_labels):
            design, variances = self._random_design(group)
            # Scaling by the standard deviations avoids inverting a variance of zero.
            sd = np.sqrt(variances.to_numpy())
            outer = np.outer(sd, sd)
            precision = np.eye(len(sd)) + outer * (design.T @ design).toarray() / self.scale
            cov = outer * np.linalg.inv(precision)
            covariances[label] = pd.DataFrame(cov, variances.index, variances.index)
        return covariances

    @override
    def profile_re(self, *args: Any, **options: Any) -> Array:
        """Profile the likelihood along one variance, through the stock optimiser."""
        twin = self.model.stock().fit(self.params_object.copy(), reml=self.reml)
        return twin.profile_re(*args, **options)

    @override
    def remove_data(self) -> None:
        """Drop the arrays that have a row for each rating."""
        super().remove_data()
        vars(self).pop("_residuals", None)
        self.model.forget_data()
