"""The results of a CCC model for counts."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from agreemod.base._checks import shared_checks
from agreemod.base._estimates import CovType
from agreemod.base._mixed import LikelihoodResults
from agreemod.base._model import AgreementModel
from agreemod.base._regression import Regression
from agreemod.base.plots._plots import concordance_plot, qq_plot
from agreemod.concordance.counts import _simulated as simulated
from agreemod.concordance.counts._checks import count_checks, log_readings
from agreemod.concordance.counts._components import CountComponents
from agreemod.concordance.counts._indices import count_parameters, within_subject
from agreemod.concordance.counts._intervals import interval_methods
from agreemod.concordance.counts._notes import NOT_CONVERGED, fit_notes
from agreemod.concordance.counts._study import CountStudy, in_words
from agreemod.data._notes import Note
from agreemod.data._types import Array, Seed
from agreemod.diagnostics._check import Check
from agreemod.diagnostics._readings import Readings
from agreemod.inference._estimand import Estimand, Index
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._resampling import MonteCarlo
from agreemod.mixed.glmm._families import mean_of
from agreemod.mixed.glmm._fit import CountFit
from agreemod.mixed.glmm._nested import likelihood_ratio_test
from agreemod.report._format import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ESTIMATORS = {
    "ml": "maximum likelihood",
    "pql": "penalised quasi-likelihood",
    "vb": "variational Bayes",
}
# These pass for overdispersion, whose remedy would only hide them.
_MIMICS = {
    "linked_replicates": "This model has no visits: if so, fit each occasion alone, with "
    "subset= or fit_each(by=).",
    "negative_correlation": "Check that every method counts the same thing, not its complement.",
}


class CountModel(AgreementModel):
    """A model of counts, as far as its results need it."""

    _study: CountStudy


class _CountRegression(Regression):
    def __init__(self, source: CountComponents) -> None:
        self._source, self._fit = source, source.fit
        p, (params, cov) = self._fit.data.width, self._fit.reported
        self.beta, self.cov, self.converged = params[:p], cov[:p, :p], self._fit.converged

    def left_out(self) -> Array:
        return self._source.coefficients_left_out()

    def fitted(self) -> Array:
        return self._fit.expected

    def draw(self, rng: np.random.Generator) -> Array:
        return self._fit.data.restore(self._fit.draw(rng, 1)[:, 0]).astype(np.int64)

    def mean(self, linear: Array) -> Array:
        return (1 - self._fit.noise.lost) * mean_of(linear)


class CountCCCResults(LikelihoodResults[CountModel]):
    """A fitted concordance correlation coefficient of counts.

    `params` holds ``ccc``, which treats the methods' effects as log-normal; ``marginal_ccc``,
    Lin's coefficient of the model's exact moments; the ``mean`` count; ``var_subject`` and
    ``var_method`` on the log scale; ``var_interaction``, a negative binomial's ``dispersion``
    and ``zero_inflation``, if the model has them; and ``awcv`` and ``aggregation``, the average
    subject's SD and variance over the mean count. All are evaluated at the average covariates
    and offset. Larger counts have relatively less counting error, so every covariate that moves
    the mean moves the CCC: `at` sets covariates, and the offset by its column's name.

    `fe_params` are on the log scale. `fittedvalues` and `predict` are expected counts: the first
    with the subjects' predicted effects, the second with those at zero.

    The choices of ``inference`` are:

    - ``"z"`` (default): the delta method on Fisher's z scale. Variances get chi-square limits.
    - ``"wald"``: estimate ± z · SE for the two CCCs.
    - ``"gci"``: approximate generalized pivots; the choice for 100 subjects or fewer.
    - ``"robust"``: the jackknife from each subject's score, which needs no refits.
    - ``"bootstrap"``, ``"bca"``: resample subjects.
    - ``"parametric-bootstrap"``: refit counts simulated from the model.

    The kinds of `plot` are ``"concordance"``; ``"residuals"``, with a simulated envelope
    (options ``alpha``, ``n_resamples``, ``rng``, ``n_jobs``, ``progress``), which is the default
    for one method; ``"qq_subjects"``, a normal plot of the subjects' effects; and ``"forest"``.

    Examples
    --------
    >>> import agreemod as am
    >>> counts = {"A": [3, 12, 7, 25, 0, 9, 41, 5], "B": [5, 10, 11, 31, 1, 6, 38, 9]}
    >>> res = am.CountCCCModel.from_wide(counts, ["A", "B"]).fit()
    >>> res.conf_int(inference="gci").loc["ccc"].round(2).tolist()
    [0.81, 1.0]
    """

    _headline = _concordance_key = "ccc"
    _likelihood_estimator = "ml"
    _citation = "Carrasco 2003"

    def __init__(
        self,
        model: CountModel,
        fit: CountFit,
        mixed: Any,
        cov_type: CovType = "nonrobust",
        pattern: Mapping[str, Any] | None = None,
    ) -> None:
        self._fit, self._mixed, self._pattern = fit, mixed, dict(pattern or {})
        n_methods = len(model._data.method)
        index = "intraclass" if n_methods == 1 else "concordance"
        self._index_name = f"{index} correlation coefficient for counts"
        self._title = self._index_name.capitalize()
        self._estimator_name = f"{_ESTIMATORS[fit.estimator]} in a {fit.family.name} mixed model"
        self._estimator_name += " with a subject-by-method interaction" * fit.structure.interaction
        self._components, notes = model._study.components(fit, self._pattern)
        self._regression = _CountRegression(self._components)
        self._likelihood = fit if fit.estimator == "ml" else None
        parameters = count_parameters(fit.structure, n_methods)
        estimand = Estimand(self._components, Index(parameters, self._components.indices))
        methods, refusals = interval_methods(fit)
        super().__init__(
            model,
            estimand,
            methods,
            estimator=fit.estimator,
            cov_type=cov_type,
            refusals=refusals,
            notes=notes,
        )

    @property
    def ccc(self) -> float:
        """The concordance correlation coefficient; with one method, the intraclass correlation."""
        return float(self._params["ccc"])

    @property
    def mixed(self) -> Any:
        """The statsmodels results that gave the estimates.

        They are ``GenericLikelihoodModelResults`` under ``"ml"``, ``LikelihoodModelResults``
        under ``"pql"`` (both with ``random_effects``, ``fittedvalues`` and ``resid``) and
        ``BayesMixedGLMResults`` under ``"vb"``.
        """
        return self._mixed

    def _at(self, pattern: Mapping[str, Any]) -> "CountCCCResults":
        return CountCCCResults(self.model, self._fit, self._mixed, self.cov_type, pattern)

    def _refit(self, model: Any) -> "CountCCCResults":
        res: CountCCCResults = model.fit(self.estimator, cov_type=self.cov_type)
        return res._at(self._pattern) if self._pattern else res

    def _rows_for(self, exog: Any) -> Array:
        glmm = self.model._study.glmm(self._fit.structure)
        return glmm.linear_predictor(self._regression.beta, exog)

    def _likelihood_ratio(self, other: LikelihoodResults[Any], alpha: float) -> HypothesisTest:
        assert isinstance(other, CountCCCResults)
        found = likelihood_ratio_test(self._fit, other._fit, alpha)
        return (
            found if self.converged and other.converged else replace(found, notes=(NOT_CONVERGED,))
        )

    def _simulated_frame(self, y: Array) -> pd.DataFrame:
        frame, data = super()._simulated_frame(y), self.model._data
        if "offset" in data.numbers:
            frame[self.model._study.offset_name] = data.numbers["offset"].copy()
        return frame

    @property
    def _by_likelihood(self) -> CountFit:
        """The same model's fit by maximum likelihood, which the checks of fit use."""
        return self.model._study.fitter(self._fit.structure)

    def by_subject(self) -> pd.DataFrame:
        """Give each subject's within-subject CV and aggregation index.

        Returns
        -------
        DataFrame
            A row for each subject: its predicted ``effect`` on the log scale; its ``mean`` count
            at this result's covariates and offset; and the SD (``wcv``) and the variance
            (``aggregation``) of its counts, each over the overall mean count.

        Examples
        --------
        >>> import agreemod as am
        >>> counts = {"A": [3, 12, 7, 25, 0, 9, 41, 5], "B": [5, 10, 11, 31, 1, 6, 38, 9]}
        >>> list(am.CountCCCModel.from_wide(counts, ["A", "B"]).fit().by_subject())
        ['effect', 'mean', 'wcv', 'aggregation']
        """
        subject, effects = self.model._data.subject, self._fit.effects
        with np.errstate(divide="ignore"):
            found = within_subject(self._components.point, self._fit.family, effects)
        return pd.DataFrame({"effect": effects, **found}, subject.labels.rename(subject.name))

    def check_fit(
        self,
        *,
        n_resamples: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Test for overdispersion and excess zeros, by refitting simulated studies.

        The check is of the family, so it uses maximum likelihood whatever the estimator.

        Parameters
        ----------
        n_resamples : int, optional
            The number of simulated studies, by default 499.
        rng, n_jobs, progress
            As for `conf_int`.

        Returns
        -------
        DataFrame
            The rows are ``overdispersion`` (the sum of squared Pearson residuals) and
            ``excess_zeros`` (the number of zeros). The columns are ``observed``, ``expected``
            under the model, and the one-sided ``pvalue``.

        Examples
        --------
        >>> import agreemod as am
        >>> counts = {"A": [3, 42, 7, 25, 0, 9, 41, 5], "B": [25, 10, 11, 61, 9, 6, 18, 9]}
        >>> check = am.CountCCCModel.from_wide(counts, ["A", "B"]).fit().check_fit()
        >>> float(check.loc["overdispersion", "pvalue"])
        0.002
        """
        options = MonteCarlo(n_resamples, rng, n_jobs, progress)
        return simulated.check_fit(self._by_likelihood, options)

    def _checks(self) -> list[Check]:
        return count_checks(
            self.model._study, self._fit, self._pattern, self._parameter("ccc").label
        )

    def _assumptions(self) -> Mapping[str, str]:
        return {"influential_subject": "", "confounded_covariate": "", **_MIMICS}

    @cached_property
    def _checked(self) -> list[Check]:
        found = shared_checks(self)
        explained = any(check.note is not None and check.code in _MIMICS for check in found)
        return found if explained else [*found, *self._checks()]

    def _readings(self) -> Readings:
        return log_readings(self.model._data, self._fit)

    def _fit_notes(self) -> list[Note]:
        return fit_notes(self._params, self._fit, len(self.model._data.method))

    def _facts(self) -> list[tuple[str, str]]:
        data, name = self.model._data, self._fit.family.name
        zeros = np.count_nonzero(data.y == 0)
        facts = [
            ("Counts", f"{data.y.min():,.0f} to {data.y.max():,.0f} ({zeros:,} at zero)"),
            ("Family", name[0].upper() + name[1:]),
        ]
        if "offset" in data.numbers:
            value = number(self._components.offset)
            facts.append(("Offset", f"{self.model._study.offset_name}, evaluated at {value}"))
        if self._pattern or data.covariates:
            facts.append(("At", in_words(self._pattern)))
        if self.estimator == "ml":
            facts += [("Log-likelihood", number(self.llf)), ("AIC", number(self.aic))]
        return facts

    def _envelope(self, ax: "Axes | None" = None, **options: Any) -> "Axes":
        return simulated.envelope_plot(self._by_likelihood, ax, **options)

    def _plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        plots: dict[str, Callable[..., Axes]] = {
            "residuals": self._envelope,
            "qq_subjects": partial(qq_plot, self._fit.effects, "Subject effect (log scale)"),
        }
        if len(self.model._data.method) == 1:
            return plots
        return {"concordance": partial(concordance_plot, self), **plots}
