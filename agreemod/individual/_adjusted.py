"""The results of a CIA from a mixed model."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from agreemod.base._estimates import CovType
from agreemod.base._mixed import LikelihoodResults
from agreemod.base._regression import LinearRegression
from agreemod.base.plots._residual_plots import mixed_model_plots
from agreemod.data._errors import DataError, listing
from agreemod.data._notes import Note
from agreemod.data._profile import build_profile
from agreemod.diagnostics._check import Check
from agreemod.diagnostics._formula import shared_variances
from agreemod.diagnostics._readings import Readings
from agreemod.individual._design import CIADesign
from agreemod.individual._mixed import Adjusted
from agreemod.individual._results import CIAResults
from agreemod.mixed.linear._problem import Estimates, LinearFit
from agreemod.report._format import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MISFIT = 1.5


class AdjustedCIAResults(LikelihoodResults[CIADesign], CIAResults):
    """The CIA from a mixed model, averaged over the observed covariates or at a pattern."""

    _source: Adjusted
    # MixedLM cannot express an error variance for each method.
    mixed = None

    def __init__(
        self,
        model: CIADesign,
        fit: LinearFit,
        left_out: Estimates,
        estimator: str,
        cov_type: CovType,
        pattern: Mapping[str, Any] = {},
        whole: "AdjustedCIAResults | None" = None,
    ) -> None:
        self._likelihood = self._fit = fit
        self._left_out, self._pattern, self._whole = left_out, pattern, whole
        self._regression = LinearRegression(fit) if whole is None else whole._regression
        source = Adjusted(fit, left_out, build_profile(model._data, pattern), model._contrast)
        if not (source.point["scale"] > 0 and source.point["between"] > 0):
            raise DataError(
                f"Once {listing(model._data.covariates)} is allowed for, replicates do not vary, "
                "so there is nothing to scale by. Pass scale_variance=, or remove the covariate."
            )
        CIAResults.__init__(self, model, source, estimator, cov_type)

    def _at(self, pattern: Mapping[str, Any]) -> "AdjustedCIAResults":
        same = (self.model, self._fit, self._left_out, self.estimator, self.cov_type)
        return AdjustedCIAResults(*same, pattern, self._whole or self)

    def _refit(self, model: Any) -> CIAResults:
        return super()._refit(model).at(self._pattern)

    def _readings(self) -> Readings:
        return Readings(self.model._data, self._regression.beta)

    @cached_property
    def _checked(self) -> list[Check]:
        return super()._checked if self._whole is None else self._whole._checked

    def _misfit_notes(self, least: float = 1 / _MISFIT) -> list[Note]:
        ratio = self._source.misfit(self.model._data)
        if least <= ratio <= _MISFIT:
            return []
        finding = (
            f"The mixed model's variances imply {ratio:.2g} times the agreement that its residuals "
            "show, so it may not suit these data. It assumes independent errors, and methods "
            "that rise alike with the subject's true value."
        )
        return [Note("misfit", finding, "Compare the CIA without covariates.", caution=True)]

    def _fit_notes(self) -> list[Note]:
        notes = [*self._source.profile.notes, *self._misfit_notes()]
        notes += shared_variances(self.model._data, self._pattern)
        if not self.converged:
            finding = "The mixed model did not converge, so these numbers are unreliable."
            notes.append(Note("not_converged", finding, caution=True))
        subject, interactions = np.split(self._fit.theta[: self._fit.structure.errors.start], [1])
        for name, variances in (("subject", subject), ("subject-by-method", interactions)):
            if (variances == 0).any():
                finding = (
                    f"A {name} variance is estimated at zero, its boundary, so the CIA can differ "
                    "from the moment estimate without covariates."
                )
                notes.append(Note("boundary", finding))
        if not self._source.is_jackknife:
            finding = (
                "The model cannot be refitted without each subject, so the standard errors are "
                "not the jackknife's: they assume normality."
            )
            notes.append(Note("essential_subject", finding, caution=True))
        elif self._source.n_failed:
            finding = (
                "The model cannot be refitted without some subject, as when a covariate level has "
                "only one. The standard errors leave out that subject's influence."
            )
            notes.append(Note("essential_subject", finding, caution=True))
        return notes + super()._fit_notes()

    def _facts(self) -> list[tuple[str, str]]:
        where = self._pattern_facts() or [("Averaged over", "the observed covariates")]
        errors = ("SE", "jackknife" if self._source.is_jackknife else "normal theory")
        return [*super()._facts(), *where, errors, ("Log-likelihood", number(self.llf))]

    def _plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        return {**super()._plots(), **mixed_model_plots(self._fit)}
