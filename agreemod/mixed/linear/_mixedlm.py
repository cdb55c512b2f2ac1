"""statsmodels' ``MixedLM``, with its loops over subjects replaced by layout sums."""

import warnings
from typing import Any

import numpy as np
from scipy import linalg
from statsmodels.base.model import LikelihoodModel
from statsmodels.regression.mixed_linear_model import MixedLM, MixedLMParams, MixedLMResultsWrapper

from agreemod.data._errors import ConvergenceWarning, DataError, warn
from agreemod.data._measurements import Measurements
from agreemod.mixed.covariance._structure import Structure
from agreemod.mixed.linear._fit import LinearFit
from agreemod.mixed.linear._mixedlm_results import LayoutMixedLMResults
from agreemod.mixed.linear._problem import LinearMixed
from agreemod.mixed.linear._stock import Translation, user_columns

# What MixedLM's constructor builds, row by row and subject by subject. Here it waits until used.
_PER_ROW = (
    "data", "endog", "exog", "exog_re", "groups", "formula", "k_constant", "_data_attr",
    "_init_keys",
)  # fmt: skip
_PER_SUBJECT = (
    "group_labels", "row_indices", "endog_li", "exog_li", "exog_re_li", "exog_re2_li", "exog_vc",
    "_aex_r", "_aex_r2", "_lin", "_quad",
)  # fmt: skip


class LayoutMixedLM(MixedLM):
    """A ``MixedLM`` that is fitted by layouts, and can also have an error model and clusters.

    With either of those, the members that rest on ``MixedLM``'s own parameters refuse.
    """

    def __init__(self, data: Measurements, structure: Structure) -> None:
        self._translation = Translation(data, structure)
        self._problem = LinearMixed(data.y, data.design.matrix, structure)
        self._plain = structure.is_plain
        self.use_sqrt, self.reml, self._cov_sing = True, True, 0
        self.fe_pen = self.re_pen = self.cov_pen = self._freepat = None
        self.n_groups, self.nobs, self.n_totobs = len(structure.subject), data.nobs, data.nobs
        self.k_re2, self.k_re = structure.terms[0].basis.shape[:2]
        self.k_fe = len(data.design.names)
        self.k_vc = sum(len(term.basis) for term in structure.terms[1:])
        self.k_params = self.k_fe + self.k_re2

    def __getattr__(self, name: str) -> Any:
        if name in _PER_SUBJECT:
            twin = self._translation.build()
            self.__dict__.update({key: getattr(twin, key) for key in _PER_SUBJECT})
        elif name in _PER_ROW:
            translation = self._translation
            exog_re = user_columns(translation.structure.terms[0], self.nobs)
            extra = {"groups": translation.groups()[0], "exog_re": exog_re}
            LikelihoodModel.__init__(self, *translation.labelled(), **extra)
            self._init_keys += ["use_sqrt", "exog_vc"]
            translation.add_formula(self)
        else:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return self.__dict__[name]

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *_PER_ROW, *_PER_SUBJECT})

    def require_plain(self, what: str) -> None:
        """Refuse something that assumes one error variance and independent subjects."""
        if not self._plain:
            raise DataError(
                f"Stock MixedLM has no error models or clusters, so {what} is not available for "
                "this fit."
            )

    def stock(self) -> MixedLM:
        """Build the same model as an unmodified ``MixedLM``."""
        self.require_plain("its optimiser")
        return self._translation.build()

    def _expand_vcomp(self, vcomp: Any, group_ix: int) -> Any:
        # Every one of MixedLM's loops over the subjects' covariances comes through here.
        self.require_plain("its likelihood")
        return super()._expand_vcomp(vcomp, group_ix)

    def get_distribution(self, params: Any, scale: float, exog: Any) -> Any:
        """Return a generator of responses, as ``MixedLM.get_distribution`` does."""
        self.require_plain("get_distribution (use the results' simulate)")
        return super().get_distribution(params, scale, exog)

    def fit_regularized(self, *args: Any, **options: Any) -> Any:
        """Fit with a penalty on the fixed effects, through the stock optimiser."""
        return self.stock().fit_regularized(*args, **options)

    def loglike(self, params: Any, profile_fe: bool = True) -> float:
        """Evaluate the log-likelihood with the scale profiled out, as ``MixedLM.loglike`` does."""
        self.require_plain("loglike")
        if not isinstance(params, MixedLMParams):
            params = MixedLMParams.from_packed(params, self.k_fe, self.k_re, self.use_sqrt, False)
        problem, ratios = self._problem, self._translation.theta(params.cov_re, params.vcomp, 1.0)
        found = problem.likelihood(ratios * problem.units, self.reml)
        rss, df = found.rss[0], self.nobs - self.reml * self.k_fe
        if not profile_fe:
            fit = problem.estimates(ratios[None], found)
            shift = linalg.solve_triangular(fit.basis, np.asarray(params.fe_params) - fit.offset)
            rss += (shift - found.coef[0]) @ found.products[0, :-1, :-1] @ (shift - found.coef[0])
        return problem.llf(found, self.reml) + (found.rss[0] - df * (1 + np.log(rss / df))) / 2

    def fit(self, start_params: Any = None, reml: bool = True, *args: Any, **options: Any) -> Any:
        """Fit by layouts. Starting values, penalties and the like go to the stock optimiser."""
        if start_params is not None or args or options:
            return self.stock().fit(start_params, reml, *args, **options)
        self.reml = reml
        fit = self._problem.fit(reml)
        return MixedLMResultsWrapper(LayoutMixedLMResults(self, self._translation, fit))


def fit_layouts(data: Measurements, structure: Structure, reml: bool) -> tuple[LinearFit, Any]:
    """Fit through the subclass; return the estimates, and the results that hold them."""
    results = LayoutMixedLM(data, structure).fit(reml=reml)
    # The wrapper would label the data first, which a fit does not need.
    return results._results.layout_fit, results


def fit_stock(data: Measurements, structure: Structure, reml: bool) -> tuple[LinearFit, Any]:
    """Estimate with unmodified ``MixedLM``, and evaluate the layout likelihood at its answer."""
    model = LayoutMixedLM(data, structure)
    best = model._problem.fit(reml).llf
    with warnings.catch_warnings():
        # Its warnings about boundaries become notes, and failure is reported below.
        warnings.simplefilter("ignore")
        try:
            results = model.stock().fit(reml=reml)
        except np.linalg.LinAlgError as error:
            raise DataError(f"Stock MixedLM failed ({error}). Use the default engine.") from error
    theta = model._translation.theta(results.cov_re, results.vcomp, results.scale)
    fit = LinearFit(model._problem, theta, reml, results.converged)
    if not results.converged or fit.llf < best - 0.01:
        fit.converged = False
        warn(
            f"Stock MixedLM did not converge: it stopped at a log-likelihood of {fit.llf:.3f}, "
            f"and the default engine reaches {best:.3f}.",
            ConvergenceWarning,
        )
    return fit, results
