"""The generalized linear mixed model as a statsmodels model, and statsmodels' variational Bayes."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg, optimize, sparse
from statsmodels.base.model import (
    GenericLikelihoodModel,
    GenericLikelihoodModelResults,
    LikelihoodModelResults,
)
from typing_extensions import override

from agreemod.data._columns import as_frame, column_of, to_numbers
from agreemod.data._errors import DataError, show
from agreemod.data._measurements import Measurements
from agreemod.data._types import Array
from agreemod.mixed.glmm._data import ResponseBatch
from agreemod.mixed.glmm._fit import GLMMFit, GLMMFitter, derivatives_in_variances
from agreemod.mixed.glmm._likelihood import GLMMStructure, posteriors
from agreemod.mixed.glmm._working import WorkingModel

# Variational Bayes takes the offset as a column whose coefficient is 1, with this posterior SD.
_OFFSET_SD = 1e-12


def _offset_of(rows: pd.DataFrame, name: Hashable) -> Array:
    """Read the offset of new rows."""
    if name not in rows:
        raise DataError(
            f"The model has an offset, so new rows need the column {show(name)}: the logarithm "
            "of their exposure."
        )
    offset = to_numbers(column_of(rows, name))
    if not np.isfinite(offset).all():
        raise DataError(f"The offset {show(name)} of the new rows has missing or infinite values.")
    return offset


class CountGLMM(GenericLikelihoodModel):
    """A regression of counts with normal effects of the subjects.

    Its parameters are the coefficients and then the structure's `names`. The "observations" of
    `loglikeobs` and `score_obs` are subjects, since only they are independent.
    """

    def __init__(
        self,
        data: Measurements,
        fitter: GLMMFitter,
        structure: GLMMStructure,
        offset_name: Hashable = None,
    ) -> None:
        endog = pd.Series(data.y, name=data.response)
        exog = pd.DataFrame(data.design.matrix, columns=data.design.names)
        # statsmodels would seek the intercept in the unscaled design, whose rank it can misjudge.
        super().__init__(endog, exog, extra_params_names=list(structure.names), hasconst=True)
        self.group_labels = data.subject.labels
        self._readings, self._offset_name = data, offset_name
        self._fitter, self._structure, self._glmm_data = fitter, structure, fitter.data
        self.df_model, self.df_resid = self._glmm_data.width - 1, data.nobs - self.nparams

    @override
    def initialize(self) -> None:
        """Do nothing: the degrees of freedom are known, and the derivatives are exact."""

    @cached_property
    def n_nodes(self) -> int:
        """The quadrature's nodes on each level: one rule finer than the maximum needs."""
        rules, enough = self._structure.rules, self._fitter(self._structure).n_nodes
        return next((n for n in rules if n > enough), rules[-1])

    @cached_property
    def _to_orthogonal(self) -> Array:
        unit = np.eye(len(self._structure.names))
        return linalg.block_diag(np.linalg.inv(self._glmm_data.basis), unit)

    def _theta(self, params: ArrayLike) -> Array:
        theta, p = self._to_orthogonal @ np.asarray(params, dtype=float), self._glmm_data.width
        return np.append(theta[:p], np.sqrt(np.maximum(theta[p:], 0)))

    @override
    def loglikeobs(self, params: ArrayLike) -> Array:
        """Return each subject's log-likelihood; a negative variance is impossible."""
        data = self._glmm_data
        if np.asarray(params)[data.width :].min() < 0:
            return np.full(data.n_subjects, -np.inf)
        blocks = posteriors(
            ResponseBatch.of(data), self._structure, self._theta(params)[None], self.n_nodes
        )
        llf = np.concatenate([posterior.llf[:, 0] for _, posterior in blocks])
        constant = self._structure.family.constant(data.y, data.whole.auxiliary[..., 0])
        return llf + data.whole.total(constant)

    def _derivatives(self, params: ArrayLike) -> tuple[Array, Array]:
        return derivatives_in_variances(
            self._glmm_data, self._structure, self._theta(params), self.n_nodes
        )

    @override
    def score_obs(self, params: ArrayLike) -> Array:
        """Return each subject's score."""
        return self._derivatives(params)[0] @ self._to_orthogonal

    @override
    def score(self, params: ArrayLike) -> Array:
        """Return the score."""
        return self.score_obs(params).sum(0)

    @override
    def hessian(self, params: ArrayLike) -> Array:
        """Return the Hessian of the log-likelihood."""
        return self._to_orthogonal.T @ self._derivatives(params)[1] @ self._to_orthogonal

    def linear_predictor(self, beta: Array, exog: Any = None) -> Array:
        """Return the fixed part of the linear predictor, with the offset, of these or new rows."""
        data = self._readings
        if exog is None:
            return data.design.matrix @ beta + data.numbers.get("offset", 0.0)
        linear = data.design.matrix_for(exog) @ beta
        if "offset" not in data.numbers:
            return linear
        return linear + _offset_of(as_frame(exog), self._offset_name)

    @override
    def predict(self, params: ArrayLike, exog: Any = None) -> pd.Series:
        """Return the expected counts of a table's rows, with the random effects at zero."""
        beta, variances = np.split(np.asarray(params, dtype=float), [self._glmm_data.width])
        family, extras = self._structure.family, variances[self._structure.n_effects :]
        linear = self.linear_predictor(beta, exog)
        values = family.expected_share(linear, extras, self._glmm_data.average_auxiliary)
        labels = exog.index if isinstance(exog, pd.DataFrame) else None
        return pd.Series(values, self._readings.index if exog is None else labels)

    @override
    def fit(self, start_params: Any = None, method: str | None = None, **options: Any) -> Any:
        """Maximise the likelihood by Newton's method, or by one of statsmodels' optimisers."""
        if start_params is None and method is None and not options:
            fit = self._fitter(self._structure)
            results = CountGLMMResults(self, LikelihoodModelResults(self, *fit.reported))
            return results.of(fit)
        if start_params is None:
            start_params = self._fitter(self._structure).reported[0]
        return super().fit(start_params, method or "nm", **{"disp": False, **options})


class GLMMResults(LikelihoodModelResults):
    """Statsmodels' results, with what depends on the subjects' predicted effects."""

    model: CountGLMM
    _fit: GLMMFit

    def of(self, fit: GLMMFit) -> "GLMMResults":
        """Attach the fit that these results report."""
        self._fit, self.mle_retvals = fit, {"converged": fit.converged}
        return self

    @property
    def random_effects(self) -> pd.Series:
        """Each subject's most probable effect."""
        return pd.Series(self._fit.effects, self.model.group_labels, copy=True)

    @property
    def fittedvalues(self) -> pd.Series:
        """Each row's expected count, its random effects included."""
        return pd.Series(self._fit.expected, self.model._readings.index)

    @property
    def resid(self) -> pd.Series:
        """The counts less `fittedvalues`."""
        return -self.fittedvalues + self.model._readings.y

    @override
    def predict(self, exog: Any = None, transform: bool = True) -> pd.Series:
        """Return the expected counts of a table's rows, with the random effects at zero."""
        if not transform:
            raise DataError("predict() takes a table with the formula's columns, not a design.")
        return self.model.predict(self.params, exog)

    @override
    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> Any:
        """Test each term of the formula as a whole."""
        unit, spans = np.eye(len(self.params)), self.model._readings.design.info.term_name_slices
        terms = [(name, unit[span]) for name, span in spans.items()]
        if skip_single:
            terms = [(name, rows) for name, rows in terms if len(rows) > 1]
        # Without a formula, statsmodels' own rows are single columns, which this skips.
        tests = [*terms, *(extra_constraints or ())]
        return super().wald_test_terms(True, tests, combine_terms, scalar=True)


class CountGLMMResults(GLMMResults, GenericLikelihoodModelResults):
    """A count mixed model, fitted by maximum likelihood."""


class QuasiLikelihoodResults(GLMMResults):
    """Estimates that maximise no likelihood."""

    llf = df_resid = np.nan

    @override
    def summary(self) -> Any:
        """Tabulate the estimates."""
        tests = self.t_test(np.eye(len(self.params)))
        return tests.summary(xname=self.model.exog_names, title="Penalised quasi-likelihood")


def fit_vb(start: GLMMFit, exog: Array, names: Sequence[str]) -> tuple[GLMMFit, Any]:
    """Maximise the evidence lower bound of ``PoissonBayesMixedGLM``, from a likelihood fit.

    The coefficients' priors are vague, and log SD of subjects keeps the default standard normal.
    ``fit_vb`` itself starts every posterior SD at 0.37 or more and keeps a dense Hessian of all
    the subjects, so it stalls on large counts. Here the same bound is maximised on scaled axes.
    Return the fit, and statsmodels' own results.
    """
    from statsmodels.genmod.bayes_mixed_glm import BayesMixedGLMResults, PoissonBayesMixedGLM

    data, rows = start.data, start.data.whole
    n, p, exog = data.n_subjects, data.width, exog[data.order]
    n_offsets = 1 if rows.offset.any() else 0
    beta = data.basis @ start.coefficients
    model = PoissonBayesMixedGLM(
        data.y,
        np.column_stack([exog, rows.offset])[:, : p + n_offsets],
        sparse.csr_matrix((np.ones(data.nobs), rows.codes, np.arange(data.nobs + 1))),
        np.zeros(n, int),
        fe_p=1e4 * max(abs(beta).max(), abs(data.basis).max(), 1),
        fep_names=[*names, "offset"] if n_offsets else list(names),
        vcp_names=["subject"],
    )
    variance = start.variances[0] + 0.3 / np.median(rows.total(start.fitted))
    working = WorkingModel(rows, rows.exog, start.fitted[:, None])
    effect_sds = np.sqrt(variance / (1 + variance * working.total[:, 0]))
    effect_slopes = working.means[:, 0] * (variance * working.between(variance))
    values, vectors = np.linalg.eigh(working.cov(variance, np.ones((n, 1)))[0])
    root = vectors * np.sqrt(abs(values))
    # Subject effects follow the coefficients along the ridge that large counts create.
    beta_axes = np.vstack([data.basis @ root, np.zeros((n_offsets + 1, p)), -effect_slopes @ root])
    other_axes = np.append((2 * n) ** -0.5, effect_sds)
    first_mean = np.concatenate([beta, [1] * n_offsets, [np.log(variance) / 2], start.effects])
    first_sd = np.concatenate(
        [(start.fitted @ exog**2) ** -0.5, [_OFFSET_SD] * n_offsets, other_axes]
    )
    free = np.delete(np.arange(len(first_sd)), [p] * n_offsets)

    def posterior(x: Array) -> tuple[Array, Array]:
        mean, sd = first_mean + beta_axes @ x[:p], first_sd.copy()
        mean[p + n_offsets :] += other_axes * x[p : len(free)]
        sd[free] *= np.exp(x[len(free) :])
        return mean, sd

    def slope(x: Array) -> Array:
        mean, sd = posterior(x)
        by_mean, by_sd = model.vb_elbo_grad(mean, sd)
        parts = [by_mean @ beta_axes, other_axes * by_mean[p + n_offsets :], (by_sd * sd)[free]]
        return -np.concatenate(parts)

    with np.errstate(all="ignore"):
        solution = optimize.minimize(
            lambda x: -model.vb_elbo(*posterior(x)),
            np.zeros(2 * len(free)),
            jac=slope,
            method="L-BFGS-B",
            options={"ftol": 0, "gtol": 1e-6, "maxfun": 300},
        )
        # With large counts the bound runs out of digits before its gradient does.
        limits = {"fatol": 1e-4, "maxfev": 50}
        polished = optimize.root(slope, solution.x, method="df-sane", options=limits)
        best = min((solution.x, polished.x), key=lambda x: abs(slope(x)).max())
        converged = bool(abs(slope(best)).max() < 1e-2)
    mean, sd = posterior(best)
    theta = np.append(np.linalg.solve(data.basis, mean[:p]), np.exp(mean[p + n_offsets]))
    stock = BayesMixedGLMResults(model, mean, sd**2, solution)
    return GLMMFit(data, start.structure, "vb", theta, converged), stock
