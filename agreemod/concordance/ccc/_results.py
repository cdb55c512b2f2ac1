"""The results of a CCC model."""

import re
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from agreemod.base._legacy_hypotheses import check_null, index_test
from agreemod.base._legacy_intervals import RESAMPLED, Interval
from agreemod.base._legacy_results import AgreementResults, fixed_effects_table, headline_table
from agreemod.base._plots import concordance_plot
from agreemod.base._residual_plots import mixed_model_plots
from agreemod.concordance.ccc import _intervals as intervals
from agreemod.concordance.ccc._comparisons import ComparisonMixin
from agreemod.concordance.ccc._deviation import DeviationMixin
from agreemod.concordance.ccc._indices import LABELS, agreement_levels, ccc_indices
from agreemod.concordance.ccc._notes import fit_notes, omitted_structure_notes
from agreemod.data._errors import DataError
from agreemod.data._profile import Profile
from agreemod.data._types import Array, Seed
from agreemod.inference._delta import Components, delta_method, normal_limits, stack
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._pivots import N_PIVOTS
from agreemod.inference._resampling import MonteCarlo, generator, quantile_limits
from agreemod.mixed.linear._components import MixedComponents
from agreemod.mixed.linear._problem import LinearFit
from agreemod.report._document import Table
from agreemod.report._format import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHARE = (0.0, 1.0)


class CCCResults(ComparisonMixin, DeviationMixin, AgreementResults):
    """A fitted concordance correlation coefficient.

    `params` holds ``ccc``; its factors ``precision`` (the CCC if the methods had equal means)
    and ``accuracy``; the within-subject coefficient of variation ``wcv``; ``var_subject``,
    ``var_method`` and ``var_error``; and, where fitted, ``var_subject_time``,
    ``var_subject_method``, ``var_error[LABEL]`` and ``ar1``.

    The choices of ``inference`` are:

    - ``"z"`` (default): the delta method on Fisher's z scale. Variances get chi-square limits.
    - ``"wald"``: estimate ± z · SE for the CCC, precision and accuracy.
    - ``"f"``: Fleiss and Shrout's, for the CCC of randomly sampled methods.
    - ``"gci"``: generalized pivots; the choice for fewer than 30 subjects.
    - ``"bootstrap"``, ``"bca"``: resample subjects; they do not assume normality.
    - ``"parametric-bootstrap"``: refit data simulated from the model.

    The kinds of `plot` are ``"concordance"``, ``"residuals"``, ``"qq"`` (of the residuals),
    ``"qq_subjects"`` (of the subjects' effects) and ``"forest"`` (of `pairwise`).

    Examples
    --------
    >>> import agreemod as am
    >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
    >>> res.params[["ccc", "precision", "accuracy"]].round(2).tolist()
    [0.58, 0.78, 0.74]
    """

    _title = "Concordance correlation coefficient"
    _headline = "ccc"
    _index_name = "concordance correlation coefficient"
    _inferences: tuple[str, ...] = ("z", "wald", "f", "gci", "bootstrap", "parametric-bootstrap")
    _labels = LABELS
    _ranges: Mapping[str, tuple[float, float]] = {
        "ccc": _SHARE,
        "precision": _SHARE,
        "accuracy": _SHARE,
        "wcv": (0.0, np.inf),
        "ar1": (-1.0, 1.0),
    }
    _citation = "Carrasco and Jover 2003"
    _index = staticmethod(ccc_indices)

    def __init__(
        self,
        model: Any,
        fit: LinearFit,
        profile: Profile,
        *,
        stock: Any = None,
        pattern: Mapping[str, Any] | None = None,
        time_shares: Array | None = None,
    ) -> None:
        self._fit, self._profile, self._stock = fit, profile, stock
        self._pattern = dict(pattern or {})
        self._time_shares = model._time_shares if time_shares is None else time_shares
        self._components = MixedComponents(fit, profile.spread(), profile.means.mean(0))
        self._estimator_name = f"{'restricted ' * fit.reml}maximum likelihood"
        self._refit_cost = fit.problem.resample_cost
        self._estimate(model, self._components, "reml" if fit.reml else "ml")

    def _estimate(self, model: Any, source: Any, estimator: str) -> None:
        """Compute the indices from anything with ``point``, ``cov`` and the two refits."""
        self._source = source
        params, cov = delta_method(self._index, source.point, source.cov)
        notes = []
        if "wcv" in params and source.point["mean"] <= 1e-12 * abs(model._data.y).max():
            params["wcv"] = np.nan
            notes.append("The within-subject CV is undefined, because the mean is not positive.")
        elif "wcv" in params and re.search(r"log\w*\(", model._data.formula.response):
            notes.append(
                "The within-subject CV is that of the logarithms, not of the readings: it "
                "depends on their units."
            )
        if params.get("ccc") == 0 and np.isnan(params["precision"]):
            notes.append("Precision is undefined, because no random variation is left.")
        undefined = np.isnan(list(params.values()))
        cov[undefined], cov[:, undefined] = np.nan, np.nan
        super().__init__(model, params, cov, estimator=estimator, notes=notes)

    @property
    def ccc(self) -> float:
        """The concordance correlation coefficient."""
        return float(self._params["ccc"])

    @cached_property
    def mixed(self) -> Any:
        """The statsmodels ``MixedLMResults``; None where ``MixedLM`` cannot express the fit."""
        if self._stock is not None or not self._fit.structure.is_plain:
            return self._stock
        return self.model._mixed_model(self._fit.problem).results(self._fit)

    @property
    def fe_params(self) -> pd.Series:
        """The fixed effects."""
        return pd.Series(self._fit.beta, self.model._data.design.names, copy=True)

    @property
    def bse_fe(self) -> pd.Series:
        """The standard errors of the fixed effects."""
        names = self.model._data.design.names
        return pd.Series(np.sqrt(np.diag(self._fit.contrast(np.eye(len(names)))[1])), names)

    @property
    def llf(self) -> float:
        """The maximised log-likelihood, restricted under REML."""
        return self._fit.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion. Under REML it compares only models with the same fixed effects."""
        return self._fit.aic

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached a maximum."""
        return self._fit.converged

    # Intervals.

    def _indices(self, parts: Components) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return stack(self._index(parts))

    def _reweighted(self, weights: Array) -> Array:
        return self._indices(self._source.reweighted(weights))

    def _simulated(self, rng: np.random.Generator, size: int) -> Array:
        return self._indices(self._source.simulated(rng, size))

    def _cost(self, inference: str) -> int:
        simulated = inference == "parametric-bootstrap"
        return self._refit_cost + simulated * self.nobs * (len(self._fit.beta) + 1)

    def _pivots(self, options: MonteCarlo) -> Array:
        def draw() -> Array:
            linked = intervals.mean_square_correlation(self.model._data, self._fit)
            size = options.size(N_PIVOTS)
            return self._indices(self._components.pivots(options.generator(), size, linked))

        return self._remember("gci", options, draw)

    def _component_limits(self, tail: float) -> dict[str, tuple[float, float]]:
        return intervals.component_limits(self._components, tail)

    def _limits(self, inference: str, tail: float, options: MonteCarlo) -> Interval:
        if inference in RESAMPLED:
            return self._resampled_limits(inference, tail, options)
        params, bse = self._params, self.bse
        if inference == "gci":
            draws = self._pivots(options)
            lower, upper = quantile_limits(draws, tail).T
            # Pivots ignore the bounds at zero that the estimates obey.
            limits = np.column_stack([np.minimum(lower, params), np.maximum(upper, params)])
            return Interval(limits, f"generalized pivots ({len(draws):,} draws)")
        estimates = list(zip(params.index, params, bse, strict=True))
        found = {key: intervals.delta_limits(key, value, se, tail) for key, value, se in estimates}
        found |= self._component_limits(tail)
        if inference == "wald":
            found |= {
                key: normal_limits(value, se, tail)
                for key, value, se in estimates
                if not key.startswith("var_")
            }
        if inference != "f":
            return Interval(found)
        if "time" in self.model._data.factors:
            raise DataError('There is no F interval for a model with time=: use inference="gci".')
        k = len(self.model._data.method)
        found["ccc"] = intervals.f_limits(self._components, k, tail)
        return Interval(found, notes=[intervals.F_NOTE])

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
        """Test the CCC against a stated value. The test agrees with `conf_int`.

        Parameters
        ----------
        value : float
            The CCC under the null hypothesis.
        alternative : {"larger", "smaller", "two-sided"}
            By default the test asks whether agreement is better than `value`.
        alpha : float
            The level of the test.
        inference, n_resamples, rng, n_jobs, progress
            As for `conf_int`.

        Returns
        -------
        HypothesisTest
            Its statistic is a standard normal deviate.

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> am.CCCModel.from_formula("sbp ~ method", data, groups="subject").fit().test(0.8).reject
        True
        """
        value = check_null(value, self._range("ccc")[0])
        options = MonteCarlo(n_resamples, rng, n_jobs, progress)
        return index_test(self, "ccc", value, alternative, alpha, inference, options)

    # The same fit, seen another way.

    def _view(self, kind: type["CCCResults"], pattern: Mapping[str, Any], shares: Any) -> Any:
        profile = self.model._profile_at(pattern, shares)
        return kind(
            self.model, self._fit, profile, stock=self._stock, pattern=pattern, time_shares=shares
        )

    def at(self, pattern: Mapping[str, Any] | None = None, /, **values: Any) -> "CCCResults":
        """Evaluate the same fit at a covariate pattern.

        A categorical covariate restricts the average over subjects to that level; a numeric one
        is set to the value. Only the method term and the mean change, so the CCC changes only
        with covariates that interact with the method.

        Parameters
        ----------
        pattern : mapping, optional
            Covariates whose names are not Python identifiers.
        **values
            Covariates and their values. The `time` column selects one time.

        Returns
        -------
        CCCResults

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> res = am.CCCModel.from_formula("sbp ~ method * sex", data, groups="subject").fit()
        >>> res.at(sex="male").ccc != res.at(sex="female").ccc
        True
        """
        wanted, shares = {**self._pattern, **(pattern or {}), **values}, self._time_shares
        time = self.model._data.factors.get("time")
        if time is not None and time.name in wanted:
            shares = np.eye(len(time))[time.position(wanted.pop(time.name), "time")]
        return self._view(CCCResults, wanted, shares)

    def by_time(
        self, alpha: float = 0.05, inference: str | None = None, **options: Any
    ) -> pd.DataFrame:
        """Give the CCC at each time: the shared variances, with that time's method term.

        Parameters
        ----------
        alpha, inference, **options
            As for `conf_int`.

        Returns
        -------
        DataFrame
            A row for each time, with the columns of `pairwise`.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_formula(
        ...     "sbp ~ method * C(replicate)", groups="subject", time="replicate"
        ... ).fit(am.datasets.simulated_blood_pressure())
        >>> res.by_time().index.tolist()
        [1, 2]
        """
        time = self.model._data.factors.get("time")
        if time is None:
            raise DataError("by_time() needs a model with time=, the column of visits.")
        fits = [self._view(CCCResults, self._pattern, row) for row in np.eye(len(time))]
        return headline_table(fits, time.labels.rename(time.name), alpha, inference, options)

    def agreement_levels(
        self, alpha: float = 0.05, inference: str | None = None, **options: Any
    ) -> pd.DataFrame:
        """Give intra-method, inter-method and total agreement, from a replicated fit.

        ``intra`` is the agreement of a method with itself (also by method, with
        ``error="by_method"``); ``inter`` that of the methods' error-free values; and ``total``
        that of single readings, which is the CCC.

        Parameters
        ----------
        alpha, inference, **options
            As for `conf_int`, except that there is no ``"f"``.

        Returns
        -------
        DataFrame
            Columns ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_formula(
        ...     "sbp ~ method", groups="subject", interaction=True
        ... ).fit(am.datasets.simulated_blood_pressure())
        >>> res.agreement_levels().index.tolist()
        ['intra', 'inter', 'total']
        """
        if "var_subject_method" not in self._params:
            raise DataError(
                "Telling intra-method from inter-method agreement needs replicates and a model "
                "with interaction=True."
            )
        levels = self._view(_AgreementLevels, self._pattern, self._time_shares)
        return levels.to_frame(alpha, inference, **options)

    def _refit(self, model: Any) -> "CCCResults":
        fit = model.fit(self.estimator, engine="layout" if self._stock is None else "stock")
        shares = self._time_shares
        if shares is not None:
            ours, theirs = self.model._data.factors["time"], model._data.factors["time"]
            shares = shares[ours.labels.get_indexer(theirs.labels)]
        return fit._view(CCCResults, self._pattern, shares)

    def _responses(self, rng: np.random.Generator) -> Array:
        return self._fit.simulate(rng, 1)[:, 0]

    def simulate(self, rng: Seed = 0) -> pd.DataFrame:
        """Draw a new study from the fitted model, with the same design and covariates.

        Parameters
        ----------
        rng : int, Generator or None
            The seed. Pass one Generator to repeated calls to get different studies.

        Returns
        -------
        DataFrame
            Long data with the model's columns. A transformed response such as ``np.log(y)`` is
            drawn on that scale, in a column of that name.

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> res = am.CCCModel.from_formula("sbp ~ method + age", data, groups="subject").fit()
        >>> list(res.simulate(rng=1))
        ['subject', 'method', 'age', 'sbp']
        """
        return self.model._data.to_frame(self._responses(generator(rng)))

    # Reporting.

    def _cautions(self) -> list[str]:
        notes = [*self._profile.notes, *fit_notes(self._params, self.n_groups, self._fit)]
        return notes + omitted_structure_notes(self.model._data, self._fit)

    def _facts(self) -> list[tuple[str, str]]:
        data, facts = self.model._data, []
        counts = data.counts[data.counts > 0]
        span = dict.fromkeys(map(str, (counts.min(), counts.max())))
        facts.append(("Readings", f"{' to '.join(span)} per subject and method"))
        if (time := data.factors.get("time")) is not None:
            facts.append(("Times", f"{len(time)} ({time.name})"))
            if np.ptp(self._time_shares) > 0:
                shares = zip(time.labels, self._time_shares, strict=True)
                facts.append(("Time weights", ", ".join(f"{t}: {w:.3g}" for t, w in shares if w)))
        if self.model._time_step:
            facts.append(("AR(1) step", self.model._time_step))
        if self._pattern:
            facts.append(("At", ", ".join(f"{k} = {v}" for k, v in self._pattern.items())))
        if self.estimator in ("reml", "ml"):
            facts.append(("Log-likelihood", number(self.llf)))
        return facts

    def _tables(self, alpha: float, digits: int) -> list[Table]:
        return [fixed_effects_table(self.fe_params, self.bse_fe, alpha, digits)]

    def _plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        return {"concordance": partial(concordance_plot, self), **mixed_model_plots(self._fit)}


class _AgreementLevels(CCCResults):
    """The same machinery, for the three levels of agreement."""

    _inferences = ("z", "wald", "gci", "bootstrap", "parametric-bootstrap")
    _ranges = dict.fromkeys(("intra", "inter", "total"), _SHARE)
    _index = staticmethod(agreement_levels)
