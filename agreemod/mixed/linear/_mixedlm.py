"""statsmodels' ``MixedLM``, with its loops over subjects replaced by layout sums."""

import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.base.model import LikelihoodModel
from statsmodels.regression.mixed_linear_model import (
    MixedLM,
    MixedLMParams,
    MixedLMResults,
    MixedLMResultsWrapper,
    VCSpec,
)

from agreemod.data._design import Design
from agreemod.data._errors import ConvergenceWarning, DataError, warn
from agreemod.data._types import Array
from agreemod.mixed.linear._effects import floored_theta, predict_effects
from agreemod.mixed.linear._problem import LinearFit, LinearMixed

# What MixedLM's constructor builds subject by subject. Here it is built on first use.
_PER_SUBJECT = (
    "row_indices", "endog_li", "exog_li", "exog_re_li", "exog_re2_li", "exog_vc",
    "_aex_r", "_aex_r2", "_lin", "_quad",
)  # fmt: skip


class LayoutMixedLM(MixedLM):
    """A ``MixedLM`` with a random intercept and variance components, fitted by layouts."""

    def __init__(self, problem: LinearMixed, response: str, design: Design) -> None:
        structure, names = problem.structure, design.names
        self._problem, self._design = problem, design
        self.use_sqrt, self.reml, self._cov_sing = True, True, 0
        self.fe_pen = self.re_pen = self.cov_pen = self._freepat = None
        endog, exog = pd.Series(problem.y, name=response), pd.DataFrame(problem.exog, columns=names)
        LikelihoodModel.__init__(self, endog, exog)
        self.group_labels = list(structure.subject.labels)
        self.groups = np.asarray(structure.subject.labels)[structure.subject.codes]
        self.n_groups, self.nobs, self.n_totobs = len(structure.subject), len(endog), len(endog)
        self.k_fe, self.k_re, self.k_re2, self.k_vc = len(names), 1, 1, len(structure.components)
        self.k_params = self.k_fe + 1
        self.exog_re = self.data.exog_re = np.ones((self.nobs, 1))
        self._vc_names = [name.removeprefix("var_") for name in structure.components]
        self.data.exog_re_names = ["Group"]
        self.data.exog_re_names_full = [f"{name} Var" for name in ["Group", *self._vc_names]]
        self.data.param_names = [*names, *self.data.exog_re_names_full]

    def stock(self) -> MixedLM:
        """Build the same model as an unmodified ``MixedLM``."""
        structure = self._problem.structure
        subject = structure.subject.codes
        rows = np.split(np.argsort(subject, kind="stable"), np.cumsum(np.bincount(subject))[:-1])
        try:
            order = sorted(range(self.n_groups), key=self.group_labels.__getitem__)
            groups = pd.Series(structure.subject.labels[subject]).to_numpy(object)
        except TypeError:
            # MixedLM sorts its groups, which IDs of mixed types do not allow.
            order, groups = list(range(self.n_groups)), subject
        colnames, mats = [], []
        for factor in structure.components.values():
            levels = [np.unique(factor.codes[rows[i]]) for i in order]
            labels = np.array([str(label) for label in factor.labels])
            colnames.append([labels[own].tolist() for own in levels])
            parts = zip(order, levels, strict=True)
            mats.append([1.0 * (factor.codes[rows[i], None] == own) for i, own in parts])
        return MixedLM(
            self.data.orig_endog,
            self.data.orig_exog,
            groups,
            exog_re=pd.DataFrame({"Group": np.ones(self.nobs)}),
            exog_vc=VCSpec(self._vc_names, colnames, mats),
        )

    def __getattr__(self, name: str) -> Any:
        if name not in _PER_SUBJECT:
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")
        twin = self.stock()
        self.__dict__.update({key: getattr(twin, key) for key in (*_PER_SUBJECT, "group_labels")})
        return vars(self)[name]

    def loglike(self, params: Any, profile_fe: bool = True) -> float:
        """Evaluate the log-likelihood with the scale profiled out, as ``MixedLM.loglike`` does."""
        if not isinstance(params, MixedLMParams):
            params = MixedLMParams.from_packed(params, self.k_fe, 1, self.use_sqrt, has_fe=False)
        problem = self._problem
        ratios = np.concatenate([np.ravel(params.cov_re), params.vcomp, [1.0]])
        found = problem.likelihood(ratios * problem.units, self.reml)
        rss, df = found.rss[0], self.nobs - self.reml * self.k_fe
        if not profile_fe:
            fit = problem.estimates(ratios[None], found)
            shift = linalg.solve_triangular(fit.basis, np.asarray(params.fe_params) - fit.offset)
            rss += (shift - found.coef[0]) @ found.products[0, :-1, :-1] @ (shift - found.coef[0])
        return problem.llf(found, self.reml) + (found.rss[0] - df * (1 + np.log(rss / df))) / 2

    def fit(self, start_params: Any = None, reml: bool = True, **options: Any) -> Any:
        """Fit by layouts. Starting values, penalties and the like go to the stock optimiser."""
        if start_params is not None or options:
            return self.stock().fit(start_params, reml, **options)
        return self.results(self._problem.fit(reml))

    def results(self, fit: LinearFit) -> MixedLMResultsWrapper:
        """Dress a fit as statsmodels' results."""
        self.reml = fit.reml
        return MixedLMResultsWrapper(LayoutMixedLMResults(self, fit))


class LayoutMixedLMResults(MixedLMResults):
    """``MixedLMResults`` that also work where a variance is zero.

    Standard errors come from the expected information, as in nlme and lme4. `aic` and `bic`
    are given under REML too; they then compare only models with the same fixed effects.
    """

    def __init__(self, model: LayoutMixedLM, fit: LinearFit) -> None:
        theta = floored_theta(fit)
        scale, ratios = theta[-1], theta[:-1] / theta[-1]
        to_ratios = np.column_stack([np.eye(len(ratios)), -ratios]) / scale
        cov_fe = fit.contrast(np.eye(model.k_fe))[1]
        cov = linalg.block_diag(cov_fe, to_ratios @ fit.cov_theta @ to_ratios.T)
        super().__init__(model, np.concatenate([fit.beta, ratios]), cov)
        self._fit = fit
        self.normalized_cov_params, self.scale = cov / scale, scale
        self.fe_params, self.cov_re, self.vcomp = fit.beta, theta[:1, None], theta[1:-1]
        self.cov_re_unscaled = ratios[:1, None]
        self.params_object = MixedLMParams.from_components(
            fit.beta, self.cov_re_unscaled, vcomp=ratios[1:]
        )
        self.method, self.reml = "REML" if fit.reml else "ML", fit.reml
        self.converged, self.use_sqrt = fit.converged, model.use_sqrt
        self.hist = self.cov_pen = self.freepat = None
        self.k_fe, self.k_re, self.k_re2, self.k_vc = model.k_fe, 1, 1, model.k_vc

    @property
    def llf(self) -> float:
        """The maximised log-likelihood."""
        return self._fit.llf

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return self._fit.aic

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return -2 * self.llf + np.log(self.nobs) * (len(self.params) + 1)

    @cached_property
    def _predictions(self) -> tuple[list[Array], Array]:
        return predict_effects(self._fit)

    @property
    def fittedvalues(self) -> Array:
        """The fixed effects' part plus the predicted random effects."""
        return self._predictions[1]

    @cached_property
    def random_effects(self) -> dict[Any, pd.Series]:
        """Each subject's predicted random effects."""
        structure = self._fit.structure
        effects = structure.effect_codes()
        names = [np.full(self.model.n_groups, "Group")]
        factors = zip(self.model._vc_names, structure.components.values(), effects[1:], strict=True)
        for name, factor, (_, _, levels) in factors:
            names.append(np.array([f"{name}[{label}]" for label in factor.labels])[levels])
        owners = np.concatenate([subjects for _, subjects, _ in effects])
        values, index = np.concatenate(self._predictions[0]), np.concatenate(names)
        each = np.split(np.argsort(owners, kind="stable"), np.cumsum(np.bincount(owners))[:-1])
        subjects = zip(structure.subject.labels, each, strict=True)
        return {label: pd.Series(values[own], index[own]) for label, own in subjects}

    @cached_property
    def random_effects_cov(self) -> dict[Any, pd.DataFrame]:
        """The covariance of each subject's random effects, given its readings."""
        model, covariances = self.model, {}
        for i, loadings in enumerate(model._aex_r):
            sd = np.sqrt(np.append(self.cov_re, model._expand_vcomp(self.vcomp, i)))
            scaled, names = loadings * sd, self._expand_re_names(i)
            inverse = np.linalg.inv(np.eye(len(sd)) + scaled.T @ scaled / self.scale)
            covariances[model.group_labels[i]] = pd.DataFrame(
                np.outer(sd, sd) * inverse, names, names
            )
        return covariances

    def predict(self, exog: Any = None, transform: bool = True) -> Any:
        """Predict from the fixed effects, for a table of new rows or for design rows."""
        if not (transform and (isinstance(exog, Mapping) or hasattr(exog, "columns"))):
            return super().predict(exog, transform=False)
        values = self.model._design.matrix_for(exog) @ self._fit.beta
        return pd.Series(values, getattr(exog, "index", None))

    def profile_re(self, *args: Any, **options: Any) -> Array:
        """Profile the likelihood along one variance, through the stock optimiser."""
        twin = self.model.stock().fit(self.params_object.copy(), reml=self.reml)
        return twin.profile_re(*args, **options)


def fit_stock(model: LayoutMixedLM, reml: bool) -> tuple[LinearFit, MixedLMResultsWrapper]:
    """Estimate with unmodified ``MixedLM``, and evaluate the layout likelihood at its answer."""
    model._problem.check_identified()
    with warnings.catch_warnings():
        # Its warnings about boundaries become notes, and failure is reported below.
        warnings.simplefilter("ignore")
        try:
            results = model.stock().fit(reml=reml)
        except np.linalg.LinAlgError as error:
            raise DataError(f"Stock MixedLM failed ({error}). Use the default engine.") from error
    theta = np.concatenate([np.ravel(results.cov_re), results.vcomp, [results.scale]])
    fit = LinearFit(model._problem, theta, reml, results.converged)
    best = model._problem.fit(reml).llf
    if not results.converged or fit.llf < best - 0.01:
        fit.converged = False
        warn(
            f"Stock MixedLM did not converge: it stopped at a log-likelihood of {fit.llf:.3f}, "
            f"and the default engine reaches {best:.3f}.",
            ConvergenceWarning,
        )
    return fit, results
