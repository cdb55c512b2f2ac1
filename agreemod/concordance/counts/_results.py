"""The results of a CCC model for counts."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from agreemod.base._legacy_hypotheses import check_null, index_test
from agreemod.base._legacy_intervals import RESAMPLED, Interval
from agreemod.base._legacy_results import AgreementResults, fixed_effects_table
from agreemod.base._plots import concordance_plot, qq_plot
from agreemod.concordance.counts import _checks as checks
from agreemod.concordance.counts._components import CountComponents
from agreemod.concordance.counts._indices import LABELS, within_subject
from agreemod.concordance.counts._notes import fit_notes, misfit_notes
from agreemod.data._errors import DataError, check_between, show
from agreemod.data._profile import build_profile
from agreemod.data._types import Array, Seed
from agreemod.inference._delta import delta_method, normal_limits
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._pivots import N_PIVOTS
from agreemod.inference._resampling import MonteCarlo, generator, quantile_limits
from agreemod.mixed.glmm._fit import CountFit
from agreemod.mixed.glmm._glmm import CountGLMM
from agreemod.mixed.glmm._likelihood import Batch
from agreemod.report._document import Table
from agreemod.report._format import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CORRELATIONS = ("ccc", "marginal_ccc")
_ESTIMATORS = {
    "ml": "maximum likelihood",
    "pql": "penalised quasi-likelihood",
    "vb": "variational Bayes",
}


class CountCCCResults(AgreementResults):
    """A fitted concordance correlation coefficient of counts.

    `params` holds ``ccc``, which treats the methods' effects as log-normal; ``marginal_ccc``,
    Lin's coefficient of the model's exact moments; the ``mean`` count; ``var_subject`` and
    ``var_method`` on the log scale; a negative binomial's ``dispersion``; and ``awcv`` and
    ``aggregation``, the average subject's SD and variance over the mean count. All are
    evaluated at the average covariates and offset; see `at`.

    The choices of ``inference`` are:

    - ``"z"`` (default): the delta method on Fisher's z scale. Variances get chi-square limits.
    - ``"wald"``: estimate ± z · SE for the two CCCs.
    - ``"gci"``: approximate generalized pivots; the choice for 100 subjects or fewer.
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

    _headline = "ccc"
    _citation = "Carrasco 2003"

    def __init__(self, model: Any, fit: CountFit, pattern: Mapping[str, Any] | None = None) -> None:
        self._fit, self._pattern = fit, dict(pattern or {})
        single = len(model._data.method) == 1
        index = "intraclass" if single else "concordance"
        self._index_name = f"{index} correlation coefficient for counts"
        self._title = self._index_name.capitalize()
        self._labels = LABELS | ({"ccc": "ICC", "marginal_ccc": "Marginal ICC"} if single else {})
        shares = (*_CORRELATIONS, *["aggregation"] * (fit.family.power is None))
        self._ranges = {key: (0.0, 1.0 if key in shares else np.inf) for key in LABELS}
        self._estimator_name = f"{_ESTIMATORS[fit.estimator]} in a {fit.family.name} mixed model"
        self._inferences = ("z", "wald", "gci")
        if fit.estimator != "vb":
            self._inferences += ("bootstrap", "parametric-bootstrap")
        self._refit_cost = fit.refit_cost
        self._components, notes = self._evaluate(model)
        parts = self._components
        params, cov = delta_method(parts.indices, parts.point, parts.cov)
        super().__init__(model, params, cov, estimator=fit.estimator, notes=notes)

    def _evaluate(self, model: Any) -> tuple[CountComponents, list[str]]:
        """Find the components at the pattern, which may set the offset as well as covariates."""
        data, rows, values = model._data, self._fit.data.whole, dict(self._pattern)
        name, notes = model._offset_name, []
        offset = float((rows.total(rows.offset) / rows.sizes).mean())
        if "offset" in data.numbers and name in values:
            offset = check_between(name, values[name], -100, 100)
            if name not in data.covariates:
                del values[name]
            low, high = rows.offset.min(), rows.offset.max()
            if not low <= offset <= high:
                notes.append(f"This is an extrapolation: offsets run from {low:g} to {high:g}.")
        profile = build_profile(data, values) if values else model._profile
        components = CountComponents(self._fit, profile, offset)
        if abs(components.point["log_mean"]) > 100:
            raise DataError(
                f"The mean count at {self._where()} is out of all range. "
                "Choose values nearer to the data."
            )
        return components, [*notes, *profile.notes]

    def _where(self) -> str:
        values = ", ".join(f"{name} = {value}" for name, value in self._pattern.items())
        return values or "the average covariates"

    @property
    def ccc(self) -> float:
        """The concordance correlation coefficient; with one method, the intraclass correlation."""
        return float(self._params["ccc"])

    @cached_property
    def mixed(self) -> Any:
        """The statsmodels results of the mixed model.

        They are ``GenericLikelihoodModelResults`` under ``"ml"``, ``LikelihoodModelResults``
        under ``"pql"`` (both with ``random_effects`` and ``fittedvalues``) and
        ``BayesMixedGLMResults`` under ``"vb"``.
        """
        data, fit = self.model._data, self._fit
        if fit.stock is not None:
            return fit.stock
        endog = pd.Series(data.y, name=data.response)
        exog = pd.DataFrame(data.design.matrix, columns=data.design.names)
        # The finer rule is the one that gave the estimates.
        model = CountGLMM(
            endog, exog, fit.data, fit.family, data.subject.labels, 2 * fit.n_nodes + 1
        )
        return model.results(fit)

    def _by_term(self, values: Array) -> pd.Series:
        names = self.model._data.design.names
        return pd.Series(values[: len(names)], names, copy=True)

    @property
    def fe_params(self) -> pd.Series:
        """The fixed effects, on the log scale."""
        return self._by_term(self._fit.reported[0])

    @property
    def bse_fe(self) -> pd.Series:
        """The standard errors of the fixed effects."""
        return self._by_term(np.sqrt(np.diag(self._fit.reported[1])))

    def _likelihood_fit(self, name: str) -> CountFit:
        if self.estimator != "ml":
            raise AttributeError(
                f"estimator={show(self.estimator)} maximises no likelihood, so it has no {name}: "
                'use estimator="ml".'
            )
        return self._fit

    @property
    def llf(self) -> float:
        """The maximised log-likelihood, with all its constants. Only ``"ml"`` has one."""
        return self._likelihood_fit("llf").llf

    @property
    def aic(self) -> float:
        """Akaike's criterion, to choose a family or covariates. Only ``"ml"`` has one."""
        return self._likelihood_fit("aic").aic

    @property
    def converged(self) -> bool:
        """Whether the estimator converged."""
        return self._fit.converged

    # Intervals.

    def _reweighted(self, weights: Array) -> Array:
        return self._components.refits(Batch.of(self._fit.data, weights=weights.T))

    def _simulated(self, rng: np.random.Generator, size: int) -> Array:
        return self._components.refits(Batch.of(self._fit.data, self._fit.draw(rng, size)))

    def _inference(self, inference: str | None) -> str:
        if self.estimator == "vb" and isinstance(inference, str) and inference in RESAMPLED:
            raise DataError(
                f'estimator="vb" is too slow to refit for inference={show(inference)}: '
                'use estimator="ml", or inference="gci".'
            )
        return super()._inference(inference)

    def _limits(self, inference: str, tail: float, options: MonteCarlo) -> Interval:
        if inference in RESAMPLED:
            return self._resampled_limits(inference, tail, options)
        params = self._params
        if inference == "gci":
            size = options.size(N_PIVOTS)
            draws = self._remember(
                "gci", options, lambda: self._components.pivots(options.generator(), size)
            )
            # The pivots correct the estimates' bias, but an interval should hold its estimate.
            ends = np.column_stack([quantile_limits(draws, tail), params])
            limits = np.column_stack([ends.min(1), ends.max(1)])
            return Interval(limits, f"generalized pivots ({size:,} draws)")
        scales = dict.fromkeys(_CORRELATIONS, "z" if inference == "z" else "identity")
        found = self._components.variance_limits(tail)
        if "dispersion" not in found:
            # For Poisson counts this index is a function of the subject variance alone.
            found["aggregation"] = tuple(np.exp(-np.array(found["var_subject"][::-1]) / 2))
        for key, value, se in zip(params.index, params, self.bse, strict=True):
            if key not in found:
                found[key] = normal_limits(value, se, tail, scales.get(key, "log"))
        return Interval(found)

    def test(
        self,
        value: float,
        *,
        alternative: str = "larger",
        alpha: float = 0.05,
        inference: str | None = None,
        n_resamples: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test ``ccc`` against a stated value, in agreement with `conf_int`.

        Parameters
        ----------
        value, alternative, alpha, inference, n_resamples, rng, n_jobs, progress
            As for `CCCResults.test`. By default the test asks whether ``ccc`` exceeds `value`.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> import agreemod as am
        >>> counts = {"A": [3, 12, 7, 25, 0, 9, 41, 5], "B": [5, 10, 11, 31, 1, 6, 38, 9]}
        >>> am.CountCCCModel.from_wide(counts, ["A", "B"]).fit().test(0.7, inference="gci").reject
        True
        """
        options = MonteCarlo(n_resamples, rng, n_jobs, progress)
        return index_test(self, "ccc", check_null(value), alternative, alpha, inference, options)

    # The same fit, seen another way.

    def at(self, pattern: Mapping[str, Any] | None = None, /, **values: Any) -> "CountCCCResults":
        """Evaluate the same fit at a covariate pattern.

        Larger counts have relatively less counting error, so every covariate that moves the
        mean moves the CCC. A categorical covariate restricts the average over subjects to that
        level; a numeric one, or the offset, is set to the value.

        Parameters
        ----------
        pattern : mapping, optional
            Covariates whose names are not Python identifiers.
        **values
            Covariates, or the offset's column, and their values.

        Returns
        -------
        CountCCCResults

        Examples
        --------
        >>> import agreemod as am
        >>> counts = {"A": [3, 12, 7, 25, 0, 9, 41, 5], "B": [5, 10, 11, 31, 1, 6, 38, 9]}
        >>> counts["site"] = list("xyxyxyyx")
        >>> res = am.CountCCCModel.from_wide(counts, ["A", "B"], covariates=["site"]).fit()
        >>> res.at(site="x").ccc < res.at(site="y").ccc
        True
        """
        if not isinstance(pattern, Mapping | None):
            raise DataError(f'Name the covariate, as in at(sex="male"), not at({show(pattern)}).')
        wanted = {**self._pattern, **(pattern or {}), **values}
        return CountCCCResults(self.model, self._fit, wanted)

    def _refit(self, model: Any) -> "CountCCCResults":
        return model.fit(self.estimator).at(self._pattern)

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
        return checks.check_fit(self.model._ml(self.model._family), options)

    def simulate(self, rng: Seed = 0) -> pd.DataFrame:
        """Draw new subjects' counts from the fitted model, with the same design and offset.

        Parameters
        ----------
        rng : int, Generator or None
            The seed.

        Returns
        -------
        DataFrame
            Long data with the model's columns.

        Examples
        --------
        >>> import agreemod as am
        >>> counts = {"A": [3, 12, 7, 25, 0, 9, 41, 5], "B": [5, 10, 11, 31, 1, 6, 38, 9]}
        >>> am.CountCCCModel.from_wide(counts, ["A", "B"]).fit().simulate(rng=1).shape
        (16, 3)
        """
        data, drawn = self.model._data, self._fit.draw(generator(rng), 1)[:, 0]
        frame = data.to_frame(self._fit.data.restore(drawn).astype(np.int64))
        if "offset" in data.numbers:
            frame[self.model._offset_name] = data.numbers["offset"].copy()
        return frame

    # Reporting.

    def _cautions(self) -> list[str]:
        misfit = misfit_notes(self.model._ml, self.model._family)
        return misfit + fit_notes(self._params, self._fit, len(self.model._data.method))

    def _findings(self, frame: pd.DataFrame, digits: int) -> list[str]:
        if any("overdispersed" in note for note in self.notes):
            return ["The counts were overdispersed, so this Poisson model overstates agreement."]
        return []

    def _facts(self) -> list[tuple[str, str]]:
        data, name = self.model._data, self._fit.family.name
        zeros = np.count_nonzero(data.y == 0)
        facts = [
            ("Counts", f"{data.y.min():,.0f} to {data.y.max():,.0f} ({zeros:,} at zero)"),
            ("Family", name[0].upper() + name[1:]),
        ]
        if "offset" in data.numbers:
            value = number(self._components.offset)
            facts.append(("Offset", f"{self.model._offset_name}, evaluated at {value}"))
        if self._pattern or data.covariates:
            facts.append(("At", self._where()))
        if self.estimator == "ml":
            facts += [("Log-likelihood", number(self.llf)), ("AIC", number(self.aic))]
        return facts

    def _tables(self, alpha: float, digits: int) -> list[Table]:
        return [fixed_effects_table(self.fe_params, self.bse_fe, alpha, digits)]

    def _envelope(self, ax: "Axes | None" = None, **options: Any) -> "Axes":
        return checks.envelope_plot(self.model._ml(self.model._family), ax, **options)

    def _plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        plots: dict[str, Callable[..., Axes]] = {
            "residuals": self._envelope,
            "qq_subjects": partial(qq_plot, self._fit.effects, "Subject effect (log scale)"),
        }
        if len(self.model._data.method) == 1:
            return plots
        return {"concordance": partial(concordance_plot, self), **plots}
