"""The results of a CIA model with covariates."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from agreemod.base._legacy_results import fixed_effects_table
from agreemod.base._residual_plots import mixed_model_plots
from agreemod.data._errors import DataError, listing
from agreemod.data._profile import build_profile
from agreemod.individual._mixed import Adjusted
from agreemod.individual._results import CIAResults
from agreemod.mixed.linear._problem import Estimates, LinearFit
from agreemod.report._document import Table
from agreemod.report._format import number

_MISFIT = 1.5


class AdjustedCIAResults(CIAResults):
    """The CIA from a mixed model, averaged over the observed covariates or at a pattern."""

    _inferences = ("delta", "log", "bootstrap")
    _best = "log"
    _estimator = "reml"
    _estimator_name = "restricted maximum likelihood"
    # MixedLM cannot express an error variance for each method.
    mixed = None

    def __init__(
        self, model: Any, fit: LinearFit, left_out: Estimates, pattern: Mapping[str, Any]
    ) -> None:
        self._fit, self._left_out, self._pattern = fit, left_out, pattern
        self._refit_cost = fit.problem.resample_cost
        source = Adjusted(fit, left_out, build_profile(model._data, pattern), model._contrast)
        if not (source.point["scale"] > 0 and source.point["between"] > 0):
            raise DataError(
                f"Once {listing(model._data.covariates)} is allowed for, replicates do not vary, "
                "so there is nothing to scale by. Pass scale_variance=, or remove the covariate."
            )
        super().__init__(model, source)
        names = model._data.design.names
        beta, cov = fit.contrast(np.eye(len(names)))
        self.fe_params = pd.Series(beta, names)
        self.bse_fe = pd.Series(np.sqrt(np.diag(cov)), names)
        self.llf, self.aic, self.converged = fit.llf, fit.aic, fit.converged

    def at(self, pattern: Mapping[str, Any] | None = None, /, **values: Any) -> CIAResults:
        wanted = {**self._pattern, **(pattern or {}), **values}
        return type(self)(self.model, self._fit, self._left_out, wanted)

    def _refit(self, model: Any) -> CIAResults:
        return model.fit().at(self._pattern)

    def _misfit_notes(self, least: float = 1 / _MISFIT) -> list[str]:
        ratio = self._source.misfit(self.model._data)
        if least <= ratio <= _MISFIT:
            return []
        return [
            f"The mixed model's variances imply {ratio:.2g} times the agreement that its residuals "
            "show, so it may not suit these data. It assumes independent errors, and the same "
            "between-subject variance for all methods. Compare the CIA without covariates."
        ]

    def _cautions(self) -> list[str]:
        notes = [*self._source.profile.notes, *self._misfit_notes()]
        if not self.converged:
            notes.append("The mixed model did not converge, so these numbers are unreliable.")
        names = np.array(self._fit.structure.names)
        for stem in ("subject", "subject_method"):
            if any(name.partition("[")[0] == f"var_{stem}" for name in names[self._fit.theta == 0]):
                notes.append(
                    f"A {stem.replace('_', '-by-')} variance is estimated at zero, its boundary, "
                    "so the CIA can differ from the moment estimate without covariates."
                )
        if not self._source.is_jackknife:
            notes.append(
                "The model cannot be refitted without each subject, so the standard errors are "
                "not the jackknife's: they assume normality."
            )
        elif self._source.n_failed:
            notes.append(
                "The model cannot be refitted without some subject, as when a covariate level has "
                "only one. The standard errors leave out that subject's influence."
            )
        return notes + super()._cautions()

    def _facts(self) -> list[tuple[str, str]]:
        pattern = ", ".join(f"{name} = {value}" for name, value in self._pattern.items())
        where = ("At", pattern) if pattern else ("Averaged over", "the observed covariates")
        errors = ("SE", "jackknife" if self._source.is_jackknife else "normal theory")
        return [*super()._facts(), where, errors, ("Log-likelihood", number(self.llf))]

    def _tables(self, alpha: float, digits: int) -> list[Table]:
        effects = fixed_effects_table(self.fe_params, self.bse_fe, alpha, digits)
        return [*super()._tables(alpha, digits), effects]

    def _plots(self) -> Mapping[str, Callable[..., Any]]:
        return {**super()._plots(), **mixed_model_plots(self._fit)}
