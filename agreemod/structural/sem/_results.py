"""A fitted structural model: its intervals, tests and plots."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from agreemod.base._legacy_intervals import Interval
from agreemod.base._legacy_results import AgreementResults
from agreemod.data._errors import DataError, check_between, check_choice, warn
from agreemod.data._types import Array, Seed
from agreemod.diagnostics._crossover import scale_doubt
from agreemod.inference import _resampling as resampling
from agreemod.inference._delta import stack
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._pivots import N_PIVOTS
from agreemod.inference._resampling import MonteCarlo
from agreemod.report._format import with_interval
from agreemod.report._lines import line_plot
from agreemod.structural.sem import _equivalence as equivalence
from agreemod.structural.sem import _line as line
from agreemod.structural.sem import _published as published
from agreemod.structural.sem._bias import bias_table
from agreemod.structural.sem._equivalence import StructuralEquivalence
from agreemod.structural.sem._moments import Form, Moments
from agreemod.structural.sem._notes import TOO_CLOSE, design_notes
from agreemod.structural.sem._pivots import Chance, exact_limits, line_limits, pivot_words, pivots
from agreemod.structural.sem._selection import lr_test, select

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class StructuralResults(AgreementResults):
    """A fitted `StructuralModel`.

    Differences are test minus reference, and ratios are test over reference. `params` holds:

    ``intercept``, ``slope``
        The line from the reference's true value to the test method's.
    ``mean_diff``
        The difference of means.
    ``sd_ratio``, ``corr``
        The ratio of the true values' SDs, and their correlation.
    ``within_ratio``
        The ratio of the within-subject variances.
    ``var_between_ref``, ``var_equation``, ``var_within_ref``, ``var_within_test``
        The variances of the reference's true values, about the line, and of each method's error.

    The choices of ``inference`` are:

    ``"gci"``
        The default. Exact t, F and chi-square limits where they exist (the mean difference, the
        replicates' variances and their ratio, a Deming slope), and generalized pivots elsewhere.
    ``"published"``
        Carrasco and Jover's formulas, which are too liberal.
    ``"bootstrap"``, ``"bca"``
        Resampling of subjects.

    The plots are ``"line"`` (the subjects' means, the fitted line and identity) and ``"limits"``
    (which takes the arguments of `test_bioequivalence`).

    Attributes
    ----------
    equation_error : bool
        Whether the estimates are those of the model with an equation error.

    Examples
    --------
    >>> import agreemod as am
    >>> data = am.datasets.simulated_blood_pressure()
    >>> res = am.StructuralModel.from_formula("sbp ~ method", data, groups="subject").fit()
    >>> print(res.summary())
    Structural ...
    """

    _headline = "slope"
    _index_name = "slope of the structural line"
    _citation = "Carrasco 2003"
    _inferences: tuple[str, ...] = ("gci", "published", "bootstrap")
    _labels: Mapping[str, str] = {
        "intercept": "Intercept",
        "slope": "Slope",
        **equivalence.LABELS,
        "var_between_ref": "Between-subject variance, reference",
        "var_equation": "Equation variance",
        "var_within_ref": "Within-subject variance, reference",
        "var_within_test": "Within-subject variance, test",
    }
    _ranges: Mapping[str, tuple[float, float]] = {
        "sd_ratio": (0, np.inf),
        "corr": (-1, 1),
        "within_ratio": (0, np.inf),
    }

    def __init__(self, model: Any) -> None:
        self._moments: Moments = model._moments
        # Intervals keep to the model asked for: data that hide an equation error don't rule it out.
        self._form: Form = model._form
        self._fitted, notes = select(self._moments, self._form, model._equation_error == "auto")
        params = {k: np.float64(v) for k, v in line.indices(self._moments, self._fitted).items()}
        if not params["var_between_ref"] > 1e-12 * self._moments.var_ref:
            raise DataError(
                f"There is no slope to estimate: by {model._names[0]}, the subjects' true values "
                "show no spread beyond measurement error, or none that the other method follows. "
                "The study needs a wider range of subjects, or more replicates."
            )
        if self._form == "ratio" and self._moments.unexplained < 1e-14:
            params["var_within_ref"] = params["var_within_test"] = np.float64(0)
        nobs, n = model._size
        notes += design_notes(self._moments, self._form, params, n, model._names)
        cov = line.covariance(self._moments, self._fitted)
        super().__init__(
            model, params, cov, estimator="partial-likelihood", notes=notes, nobs=nobs, n_groups=n
        )
        self.equation_error = self._fitted == "equation"
        self._title = f"Structural {'error-in-' * self.equation_error}equation model"
        self._estimator_name = "partial likelihood"
        if self._form == "ratio":
            self._title, self._estimator_name = "Deming regression", "maximum likelihood"
            self.estimator = "ml"
        if self._form in ("ref", "test"):
            self._inferences = ("gci", "bootstrap")
        if model._measurements is not None:
            self._refit_cost = model._reduction.cost

    @property
    def slope(self) -> float:
        """The slope of the test method's true values on the reference's."""
        return float(self._params["slope"])

    @property
    def intercept(self) -> float:
        """The line's intercept."""
        return float(self._params["intercept"])

    def _inference(self, inference: str | None) -> str:
        if (
            self._form in ("ref", "test")
            and isinstance(inference, str)
            and inference == "published"
        ):
            raise DataError(
                "The articles give no intervals for a design with only one method replicated. "
                'Use inference="gci" or "bootstrap".'
            )
        return super()._inference(inference)

    def _reweighted(self, weights: Array) -> Array:
        m, own = self.model._with_ratio(self.model._reduction.reweighted(weights)), self._moments
        usable = (m.df >= 2) & (m.df_ref >= min(own.df_ref, 1)) & (m.df_test >= min(own.df_test, 1))
        return np.where(usable[:, None], stack(line.indices(m, self._form)), np.nan)

    def _resamples(self, inference: str, options: MonteCarlo) -> tuple[Array, list[str]]:
        self.model._data  # noqa: B018  (refuses a model built from moments)
        return super()._resamples(inference, options)

    def _pivots(self, form: Form, options: MonteCarlo) -> dict[str, Any]:
        chance = Chance.draw(self._moments, options.generator(), options.size(N_PIVOTS))
        return pivots(self._moments, form, chance)

    def _limits(self, inference: str, tail: float, options: MonteCarlo) -> Interval:
        if inference not in ("gci", "published"):
            return self._resampled_limits(inference, tail, options)
        form = self._form if inference == "gci" else self._fitted
        draws, estimates = self._pivots(form, options), self._params.to_dict()
        found = exact_limits(self._moments, form, tail)
        rest = {key: draws[key] for key in estimates if key not in found}
        found |= zip(rest, resampling.quantile_limits(stack(rest), tail), strict=True)
        name, notes = pivot_words(len(draws["slope"]), tail)
        if inference == "gci" and form == "equation" and found["var_equation"][1] <= 0:
            notes = [*notes, TOO_CLOSE]
        if inference == "published":
            found |= published.limits(self._moments, estimates, self.equation_error, tail)
            name = "Carrasco and Jover's, with generalized pivots where they give none"
            notes = [published.NOTE]
        if form != "equation":
            found |= line_limits(found["slope"])
        # An estimate on a boundary, or from the simpler model, can lie outside the pivots' range.
        limits = {
            key: (min(found[key][0], value), max(found[key][1], value))
            for key, value in estimates.items()
        }
        if np.isinf(limits["slope"]).any():
            notes.append("The data are too weak to bound the slope at this confidence level.")
        return Interval(limits, name, notes)

    def lr_test(self, alpha: float = 0.05, *, inference: str = "f") -> HypothesisTest:
        """Test for an equation error by the likelihood ratio. Both methods need replicates.

        Parameters
        ----------
        alpha : float
            The level.
        inference : {"f", "published"}
            Where the p-value comes from. The statistic is an increasing function of an F ratio,
            which allows for the within-subject variances being estimated. The article takes
            them as known, and uses a chi-square with one degree of freedom.

        Returns
        -------
        HypothesisTest
            Its statistic is 0 if the equation variance came out negative.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.StructuralModel.from_moments(
        ...     mean_ref=7.2870, mean_test=7.3661, cov=[[0.2162, 0.1325], [0.1325, 0.1618]],
        ...     var_within_ref=0.0431, var_within_test=0.0462, n_subjects=34, n_replicates=2,
        ... ).fit()
        >>> res.lr_test().reject
        True
        """
        check_choice("inference", inference, ("f", "published"))
        if self._form not in ("equation", "line"):
            names = self.model._names
            lacking = {"ref": names[1], "test": names[0], "ratio": "either"}[self._form]
            raise DataError(
                "Testing for an equation error needs replicates of both methods, and there are "
                f"none of {lacking}."
            )
        return lr_test(self._moments, check_between("alpha", alpha), inference == "published")

    def test_bioequivalence(
        self,
        alpha: float = 0.05,
        *,
        limits: Mapping[str, Any] | None = None,
        average: bool = False,
        inference: str | None = None,
        n_resamples: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> StructuralEquivalence:
        """Test individual bioequivalence: every parameter must be shown to be within its limits.

        By the intersection-union principle, testing each at level `alpha` keeps the whole at
        that level. A model without equation error assumes the correlation and does not test it.

        Parameters
        ----------
        alpha : float
            The level of each one-sided test.
        limits : mapping, optional
            Limits to use instead of the defaults, by key. ``"mean_diff"`` is a pair, or d for
            (-d, d); the default, ln 1.25, is for natural logarithms. ``"sd_ratio"`` is a pair,
            or r for (1/r, r); 1.5. ``"corr"`` is a lower limit; 0.9. ``"within_ratio"`` is an
            upper one; 2.25.
        average : bool
            Test average individual bioequivalence, which leaves out ``within_ratio``.
        inference, n_resamples, rng, n_jobs, progress
            As for `conf_int`.

        Returns
        -------
        StructuralEquivalence

        Warns
        -----
        AgreementWarning
            If the default limit of the mean difference meets a response that looks unlogged.

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> res = am.StructuralModel.from_formula("sbp ~ method", data, groups="subject").fit()
        >>> res.test_bioequivalence(limits={"mean_diff": 0.5}).equivalent
        False
        """
        alpha, inference = check_between("alpha", alpha, 0, 0.5), self._inference(inference)
        ranges = equivalence.hypotheses(limits, average, self._form)
        options = MonteCarlo(n_resamples, rng, n_jobs, progress)
        found = self._interval(2 * alpha, inference, "two-sided", options)
        bounds = dict(zip(self._params.index, found.array([]), strict=True))
        notes = [*found.notes, *self.notes]
        if self._form != "equation" or (inference == "published" and not self.equation_error):
            ranges.pop("corr", None)
            if bounds["corr"][0] < 1:
                # A falling line has the SD ratio of a rising one, and must not pass.
                ranges["corr"] = equivalence.hypotheses(limits, average, "equation")["corr"]
            else:
                notes.insert(0, "The correlation of the true values is taken to be 1, not tested.")
        if self._form == "ratio" and not average:
            notes.insert(0, "The ratio of within-subject variances is the given error_ratio.")
        if "mean_diff" not in (limits or {}) and (doubt := self._scale_doubt()):
            warn(doubt)
            notes.insert(0, doubt)
        rows = {}
        for key in filter(ranges.__contains__, equivalence.LABELS):
            ends = np.where(np.isinf(ranges[key]), ranges[key], bounds[key])
            passed = bool(equivalence.within(ends, ranges[key]))
            rows[key] = (self._params[key], *ends, *ranges[key], passed)
        columns = ["estimate", "lower", "upper", "lower_limit", "upper_limit", "passed"]
        table = pd.DataFrame(list(rows.values()), list(rows), columns)
        reference, test = self.model._methods
        kind = "Average individual" if average else "Individual"
        name = f"{kind} bioequivalence: {test} against {reference}"
        return StructuralEquivalence(table, alpha, found.name, name, tuple(notes))

    def _scale_doubt(self) -> str | None:
        data, m = self.model._measurements, self._moments
        if data is None:
            doubt = scale_doubt("mean_ref", m.mean_ref, np.sqrt(m.var_ref))
        else:
            doubt = scale_doubt(data.response, data.y.mean(), data.y.std(), data.y)
        return doubt and (
            f"The default limit of the mean difference, ln 1.25, is for natural logarithms, but "
            f'{doubt}. Analyse np.log of the readings, or give limits={{"mean_diff": ...}} in '
            "their own units."
        )

    def bias_at(
        self,
        levels: Any,
        alpha: float = 0.05,
        *,
        inference: str | None = None,
        n_resamples: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Estimate the bias, test minus reference, at decision levels.

        Parameters
        ----------
        levels : float or sequence of float
            True values of the reference, on the response's scale (logged, if that is).
        alpha, inference, n_resamples, rng, n_jobs, progress
            As for `conf_int`. Each interval is two-sided, and holds for its own level.

        Returns
        -------
        DataFrame
            Indexed by level, with columns ``estimate``, ``se``, ``lower`` and ``upper``, and
            ``attrs`` as from `conf_int`.

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> res = am.StructuralModel.from_formula("sbp ~ method", data, groups="subject").fit()
        >>> res.bias_at([120, 140]).shape
        (2, 4)
        """
        options = MonteCarlo(n_resamples, rng, n_jobs, progress)
        tail = check_between("alpha", alpha) / 2
        return bias_table(self, levels, tail, self._inference(inference), options)

    def _facts(self) -> list[tuple[str, str]]:
        reference, test = self.model._methods
        facts = [("Direction", f"{test} minus {reference}; ratios are {test} over {reference}")]
        if self.model._measurements is not None and self.model._data.factors:
            names = [factor.name for factor in self.model._data.factors.values()]
            facts.append(("Adjusted for", ", ".join(names)))
        if self._form != "equation":
            facts.append(("Assumed", "no equation error, so a correlation of 1"))
        if self._form == "ratio":
            facts.append(("Error ratio", f"{self._moments.within_test:g} (given)"))
        return facts

    def _findings(self, frame: pd.DataFrame, digits: int) -> list[str]:
        intercept, difference = (
            with_interval(row.estimate, row.lower, row.upper, digits)
            for row in frame.loc[["intercept", "mean_diff"]].itertuples()
        )
        reference, test = self.model._methods
        return [
            f"The intercept was {intercept}, and the mean difference ({test} minus {reference}) "
            f"was {difference}."
        ]

    def _plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        return {"line": self._line_plot, "limits": self._limits_plot}

    def _line_plot(self, ax: "Axes | None" = None) -> "Axes":
        quantity, (x, y) = self.model._data.quantity, self.model._reduction.points()
        return line_plot(x, y, self.intercept, self.slope, self.model._methods, quantity, ax)

    def _limits_plot(self, ax: "Axes | None" = None, **options: Any) -> "Axes":
        return self.test_bioequivalence(**options).plot(ax)
