"""The count mixed model as a statsmodels model, and its results."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.base.model import (
    GenericLikelihoodModel,
    GenericLikelihoodModelResults,
    LikelihoodModelResults,
)

from agreemod.data._columns import as_frame, column_of, to_numbers
from agreemod.data._errors import DataError, show
from agreemod.data._measurements import Measurements
from agreemod.data._types import Array
from agreemod.mixed.glmm._data import Batch
from agreemod.mixed.glmm._families import mean_of, saturated
from agreemod.mixed.glmm._fit import CountFit, Fitter, in_variances
from agreemod.mixed.glmm._likelihood import posteriors
from agreemod.mixed.glmm._structure import CountStructure


def _offset_of(rows: pd.DataFrame, name: Any) -> Array:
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
        self, data: Measurements, fitter: Fitter, structure: CountStructure, offset_name: Any = None
    ) -> None:
        endog = pd.Series(data.y, name=data.response)
        exog = pd.DataFrame(data.design.matrix, columns=data.design.names)
        # statsmodels would seek the intercept in the unscaled design, whose rank it can misjudge.
        super().__init__(endog, exog, extra_params_names=list(structure.names), hasconst=True)
        self.group_labels: Sequence[Any] = data.subject.labels
        self._readings, self._offset_name = data, offset_name
        self._fitter, self._structure, self._counts = fitter, structure, fitter.data
        self.df_model, self.df_resid = self._counts.width - 1, data.nobs - self.nparams

    def initialize(self) -> None:
        """Do nothing: the degrees of freedom are known, and the derivatives are exact."""

    @cached_property
    def n_nodes(self) -> int:
        """The quadrature's nodes on each level: one rule finer than the maximum needs."""
        rules, enough = self._structure.rules, self._fitter(self._structure).n_nodes
        return next((n for n in rules if n > enough), rules[-1])

    @cached_property
    def _change(self) -> Array:
        unit = np.eye(len(self._structure.names))
        return linalg.block_diag(np.linalg.inv(self._counts.basis), unit)

    def _theta(self, params: Any) -> Array:
        theta, p = self._change @ np.asarray(params, dtype=float), self._counts.width
        return np.append(theta[:p], np.sqrt(np.maximum(theta[p:], 0)))

    def loglikeobs(self, params: Any) -> Array:
        """Return each subject's log-likelihood; a negative variance is impossible."""
        counts = self._counts
        if np.asarray(params)[counts.width :].min() < 0:
            return np.full(counts.n_subjects, -np.inf)
        blocks = posteriors(
            Batch.of(counts), self._structure, self._theta(params)[None], self.n_nodes
        )
        llf = np.concatenate([post.llf[:, 0] for _, post in blocks])
        return llf + counts.whole.total(saturated(counts.y))

    def _derivatives(self, params: Any) -> tuple[Array, Array]:
        return in_variances(self._counts, self._structure, self._theta(params), self.n_nodes)

    def score_obs(self, params: Any) -> Array:
        """Return each subject's score."""
        return self._derivatives(params)[0] @ self._change

    def score(self, params: Any) -> Array:
        """Return the score."""
        return self.score_obs(params).sum(0)

    def hessian(self, params: Any) -> Array:
        """Return the Hessian of the log-likelihood."""
        return self._change.T @ self._derivatives(params)[1] @ self._change

    def linear_predictor(self, beta: Array, exog: Any = None) -> Array:
        """Return the fixed part of the log means, offset included, of the model's or new rows."""
        data = self._readings
        if exog is None:
            return data.design.matrix @ beta + data.numbers.get("offset", 0.0)
        linear = data.design.matrix_for(exog) @ beta
        if "offset" not in data.numbers:
            return linear
        return linear + _offset_of(as_frame(exog), self._offset_name)

    def predict(self, params: Any, exog: Any = None) -> pd.Series:
        """Return the expected counts of a table's rows, with the random effects at zero."""
        beta, own = np.split(np.asarray(params, dtype=float), [self._counts.width])
        lost = self._structure.family.noise(list(own[self._structure.n_effects :])).lost
        labels = exog.index if isinstance(exog, pd.DataFrame) else None
        values = (1 - lost) * mean_of(self.linear_predictor(beta, exog))
        return pd.Series(values, self._readings.index if exog is None else labels)

    def fit(self, start_params: Any = None, method: str | None = None, **options: Any) -> Any:
        """Maximise the likelihood by Newton's method, or by one of statsmodels' optimisers."""
        if start_params is None and method is None and not options:
            fit = self._fitter(self._structure)
            results = CountGLMMResults(self, LikelihoodModelResults(self, *fit.reported))
            return results.of(fit)
        if start_params is None:
            start_params = self._fitter(self._structure).reported[0]
        return super().fit(start_params, method or "nm", **{"disp": False, **options})


class _WithEffects(LikelihoodModelResults):
    """Adds to statsmodels' results what depends on the subjects' predicted effects."""

    model: CountGLMM
    _fit: CountFit

    def of(self, fit: CountFit) -> Any:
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
        return self.model._readings.y - self.fittedvalues

    def predict(self, exog: Any = None, transform: bool = True) -> pd.Series:
        """Return the expected counts of a table's rows, with the random effects at zero."""
        if not transform:
            raise DataError("predict() takes a table with the formula's columns, not a design.")
        return self.model.predict(self.params, exog)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> Any:
        """Test each term of the formula as a whole."""
        unit, spans = np.eye(len(self.params)), self.model._readings.design._info.term_name_slices
        terms = [
            (name, unit[span]) for name, span in spans.items() if len(unit[span]) > skip_single
        ]
        # Without a formula, statsmodels' own rows are single columns, which this skips.
        tests = [*terms, *(extra_constraints or ())]
        return super().wald_test_terms(True, tests, combine_terms, scalar=True)


class CountGLMMResults(_WithEffects, GenericLikelihoodModelResults):
    """A count mixed model, fitted by maximum likelihood."""


class QuasiLikelihoodResults(_WithEffects):
    """Estimates that maximise no likelihood."""

    llf = df_resid = np.nan

    def summary(self) -> Any:
        """Tabulate the estimates."""
        tests = self.t_test(np.eye(len(self.params)))
        return tests.summary(xname=self.model.exog_names, title="Penalised quasi-likelihood")
