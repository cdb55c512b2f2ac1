"""``MixedLMResults`` for a fit by layouts."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.regression.mixed_linear_model import MixedLM, MixedLMParams, MixedLMResults

from agreemod.data._types import Array
from agreemod.inference._delta import delta_method
from agreemod.mixed.covariance._errors import ERROR_FLOOR
from agreemod.mixed.linear._effects import predict_effects
from agreemod.mixed.linear._fit import LinearFit
from agreemod.mixed.linear._stock import Translation


class LayoutMixedLMResults(MixedLMResults):
    """``MixedLMResults`` that also work where a variance is zero.

    Standard errors come from the expected information, as in nlme and lme4. `aic` and `bic`
    are given under REML too; they then compare only models with the same fixed effects.

    Attributes
    ----------
    layout_fit : LinearFit
        The estimates. The members of ``MixedLMResults`` are derived from it on first use.
    further_params : DataFrame
        What ``MixedLM`` has no place for, with standard errors: a cluster's variance and the
        parameters of an error model. `scale` is then the mean error variance.
    """

    def __init__(self, model: MixedLM, translation: Translation, fit: LinearFit) -> None:
        self.model, self.layout_fit, self._translation, self._bare = model, fit, translation, True

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or not self.__dict__.pop("_bare", False):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        self._dress()
        return getattr(self, name)

    def __dir__(self) -> list[str]:
        hasattr(self, "params")
        return list(super().__dir__())

    def _dress(self) -> None:
        model, fit, span = self.model, self.layout_fit, self._translation.span
        structure, own = fit.structure, fit.structure.spans[-1]
        kinds = np.bincount(structure.residual.codes(structure.n_rows)) / structure.n_rows
        point = dict(zip(structure.names, fit.theta, strict=True))

        def mean_error(theta: Array) -> Array:
            return structure.residual.variances(theta) @ kinds

        scale = max(float(mean_error(fit.theta[own])), ERROR_FLOOR * fit.problem.scale**2)
        values = self._translation.to_user @ fit.theta[span]
        slopes, steps = np.zeros((len(values), len(point))), 1e-6 * np.diag(fit.problem.units[own])
        change = mean_error(fit.theta[own] + steps) - mean_error(fit.theta[own] - steps)
        slopes[:, span] = self._translation.to_user / scale
        slopes[:, own] = -np.outer(values / scale**2, change / (2 * np.diag(steps)))
        cov_fe = fit.contrast(np.eye(model.k_fe))[1]
        cov = linalg.block_diag(cov_fe, slopes @ fit.cov_theta @ slopes.T)
        params = np.append(fit.beta, values / scale)
        LikelihoodModelResults.__init__(self, model, params, cov / scale, scale)
        self.nobs, self.df_resid = model.nobs, model.nobs - model.k_fe
        self.k_fe, self.k_re, self.k_re2, self.k_vc = (
            model.k_fe,
            model.k_re,
            model.k_re2,
            model.k_vc,
        )
        self.params_object = MixedLMParams.from_packed(params, self.k_fe, self.k_re, False, True)
        self.fe_params, self.cov_re_unscaled = fit.beta, self.params_object.cov_re
        self.cov_re, self.vcomp = scale * self.cov_re_unscaled, values[self.k_re2 :]
        self.method, self.reml = "REML" if fit.reml else "ML", fit.reml
        self.converged, self.use_sqrt = fit.converged, model.use_sqrt
        self.hist = self.cov_pen = self.freepat = None
        self._llf, self._size = fit.llf, len(fit.beta) + len(fit.theta)
        reported, cov = delta_method(structure.report, point, fit.cov_theta)
        table = pd.Series(reported).to_frame("estimate").assign(se=np.sqrt(abs(np.diag(cov))))
        self.further_params = table.drop(table.index[span]).iloc[
            : None if not structure.is_plain else 0
        ]

    @property
    def llf(self) -> float:
        """The maximised log-likelihood."""
        return self._llf

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return -2 * self.llf + 2 * self._size

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return -2 * self.llf + np.log(self.nobs) * self._size

    @cached_property
    def _predictions(self) -> tuple[list[Array], Array]:
        return predict_effects(self.layout_fit)

    @cached_property
    def fittedvalues(self) -> Array:
        """The fixed effects' part plus the predicted random effects."""
        return self._predictions[1]

    @cached_property
    def random_effects(self) -> dict[Any, pd.Series]:
        """Each subject's predicted random effects."""
        translation, subject = self._translation, self.layout_fit.structure.subject
        terms, names, owners = translation.structure.terms, [], []
        for term in terms:
            _, subjects, levels = term.owners(subject)
            own = translation.re_names if term is terms[0] else term.column_names
            if term.levels is None:
                names.append(np.tile(own, len(subjects)))
            else:
                names.append(np.array([f"{term.name}[{x}]" for x in term.levels.labels])[levels])
            owners.append(np.repeat(subjects, len(own)))
        values = np.concatenate([effects.ravel() for effects in self._predictions[0][: len(terms)]])
        index, owner = np.concatenate(names), np.concatenate(owners)
        each = np.split(np.argsort(owner, kind="stable"), np.cumsum(np.bincount(owner))[:-1])
        order = translation.groups()[1]
        return {subject.labels[i]: pd.Series(values[each[i]], index[each[i]]) for i in order}

    @cached_property
    def random_effects_cov(self) -> dict[Any, pd.DataFrame]:
        """The covariance of each subject's random effects, given its readings."""
        model, covariances = self.model, {}
        model.require_plain("random_effects_cov")
        term, theta = self.layout_fit.structure.terms[0], self.layout_fit.theta
        first = term.to_user @ term.root(theta[: self.k_re2])
        each = zip(model._aex_r, self.random_effects.items(), strict=True)
        for i, (loadings, (label, effects)) in enumerate(each):
            root = linalg.block_diag(first, np.diag(np.sqrt(model._expand_vcomp(self.vcomp, i))))
            scaled = loadings @ root
            inverse = np.linalg.inv(np.eye(len(root)) + scaled.T @ scaled / self.scale)
            covariances[label] = pd.DataFrame(root @ inverse @ root.T, effects.index, effects.index)
        return covariances

    def summary(self, *args: Any, **options: Any) -> Any:
        """Summarise the fit as ``MixedLM`` does, with any `further_params` below."""
        found = super().summary(*args, **options)
        if len(self.further_params):
            further = self.further_params.set_axis(["Coef.", "Std.Err."], axis=1)
            found.add_df(further, float_format="%.3f", align="r")
        return found

    def profile_re(self, *args: Any, **options: Any) -> Array:
        """Profile the likelihood along one variance, through the stock optimiser."""
        twin = self.model.stock().fit(self.params_object.copy(), reml=self.reml)
        return twin.profile_re(*args, **options)

    def remove_data(self) -> None:
        """Drop the arrays that have a row for each reading."""
        hasattr(self, "params") and hasattr(self.model, "endog_li")
        super().remove_data()
        self.__dict__["fittedvalues"] = None
        for holder in (self, self.model):
            for name in ("layout_fit", "_translation", "_predictions", "_problem"):
                holder.__dict__.pop(name, None)
