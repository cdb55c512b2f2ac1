"""The count mixed model behind statsmodels' interface."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import (
    GenericLikelihoodModel,
    GenericLikelihoodModelResults,
    LikelihoodModelResults,
)

from agreemod.data._types import Array
from agreemod.mixed.glmm._families import Family, saturated
from agreemod.mixed.glmm._fit import CountFit, fit_ml, in_variances
from agreemod.mixed.glmm._likelihood import Batch, CountData, derivatives, evaluate, posteriors
from agreemod.mixed.glmm._newton import floors


class CountGLMM(GenericLikelihoodModel):
    """A Poisson or negative binomial regression with a normal effect for each subject.

    Its parameters are the coefficients, ``var_subject`` and any ``dispersion``. The
    "observations" of `loglikeobs` and `score_obs` are subjects, since only they are independent.
    """

    def __init__(
        self,
        endog: pd.Series,
        exog: pd.DataFrame,
        counts: CountData,
        family: Family,
        group_labels: Sequence[Any],
        n_nodes: int,
    ) -> None:
        extra = ["var_subject", "dispersion"][: family.n_variances]
        super().__init__(endog, exog, extra_params_names=extra)
        self.group_labels, self.n_nodes = group_labels, n_nodes
        self._counts, self._family = counts, family
        # statsmodels finds these from the unscaled design, whose rank it can misjudge.
        self.k_constant = self.data.k_constant = 1
        self.df_model, self.df_resid = counts.width - 1, counts.nobs - self.nparams
        self._change = np.eye(self.nparams)
        self._change[: counts.width, : counts.width] = np.linalg.inv(counts.basis)

    def _at(self, params: Any) -> tuple[Batch, Family, Array, int]:
        batch, p = Batch.of(self._counts), self._counts.width
        theta = self._change @ np.asarray(params, dtype=float)
        theta[p:] = np.sqrt(np.maximum(theta[p:], floors(batch, self._family)[0] ** 2))
        return batch, self._family, theta[None], self.n_nodes

    def loglikeobs(self, params: Any) -> Array:
        """Return each subject's log-likelihood; a negative variance is impossible."""
        counts = self._counts
        if np.asarray(params)[counts.width :].min() < 0:
            return np.full(counts.n_subjects, -np.inf)
        parts = [post.llf[:, 0] for _, post in posteriors(*self._at(params))]
        return np.concatenate(parts) + counts.whole.total(saturated(counts.y))

    def score_obs(self, params: Any) -> Array:
        """Return each subject's score."""
        batch, _, theta, _ = point = self._at(params)
        parts = [
            derivatives(rows, post, theta, batch.weights[rows.subjects])[0][:, 0]
            for rows, post in posteriors(*point)
        ]
        scores = np.concatenate(parts)
        scores[:, self._counts.width :] /= 2 * theta[:, self._counts.width :]
        return scores @ self._change

    def score(self, params: Any) -> Array:
        """Return the score."""
        return self.score_obs(params).sum(0)

    def hessian(self, params: Any) -> Array:
        """Return the Hessian of the log-likelihood."""
        point = self._at(params)
        _, score, hessian = evaluate(*point)
        _, found = in_variances(point[2][0], self._counts.width, score[0], hessian[0])
        return self._change.T @ found @ self._change

    def fit(self, start_params: Any = None, method: str | None = None, **options: Any) -> Any:
        """Maximise the likelihood by Newton's method, or by one of statsmodels' optimisers."""
        if start_params is None and method is None and not options:
            return self.results(fit_ml(self._counts, self._family))
        return super().fit(start_params, method or "nm", **{"disp": False, **options})

    def results(self, fit: CountFit) -> LikelihoodModelResults:
        """Wrap a fit, adding ``random_effects`` and the ``fittedvalues`` that include them."""
        params, cov = fit.reported
        if fit.estimator == "ml":
            plain = LikelihoodModelResults(self, params, cov)
            results = GenericLikelihoodModelResults(self, plain)
        else:
            results = _QuasiLikelihoodResults(self, params, cov)
        results.mle_retvals = {"converged": fit.converged}
        results.random_effects = pd.Series(fit.effects, self.group_labels)
        results.fittedvalues = fit.data.restore(fit.fitted)
        return results


class _QuasiLikelihoodResults(LikelihoodModelResults):
    """Estimates that maximise no likelihood."""

    llf = df_resid = np.nan

    def summary(self) -> Any:
        """Tabulate the estimates."""
        tests = self.t_test(np.eye(len(self.params)))
        return tests.summary(xname=self.model.exog_names, title="Penalised quasi-likelihood")
