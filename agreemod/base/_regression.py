"""What the results of a regression of the readings share: its coefficients, and its likelihood."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults
from typing_extensions import Self, override

from agreemod.base._results import AgreementResults, ModelT
from agreemod.data._errors import DataError, check_between, listing, show
from agreemod.data._types import Array, Seed
from agreemod.inference._delta import normal_limits
from agreemod.inference._jackknife import Jackknife
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._parameters import Parameter
from agreemod.inference._resampling import generator
from agreemod.mixed.linear._fit import LinearFit
from agreemod.mixed.linear._nested import likelihood_ratio_test
from agreemod.report._document import Table
from agreemod.report._format import number, p_value, percent, with_interval


class Regression:
    """Fitted fixed effects, however they were estimated.

    Attributes
    ----------
    beta, cov : ndarray
        The coefficients of the formula's design, and their covariance under the model.
    """

    beta: Array
    cov: Array
    converged = True

    def left_out(self) -> Array:
        """Return the coefficients without each independent unit, as (deletions, coefficients)."""
        raise NotImplementedError

    def fitted(self) -> Array:
        """Return each row's expected reading, given its subject's predicted effects."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw each row's reading in a new study."""
        raise NotImplementedError

    def mean(self, linear: Array) -> Array:
        """Turn linear predictors into expected readings."""
        return linear

    @cached_property
    def jackknife(self) -> Jackknife:
        """How the coefficients move as each unit is left out."""
        return Jackknife([Parameter("", "")] * len(self.beta), self.beta, self.left_out())


class LinearRegression(Regression):
    """The fixed effects of a Gaussian mixed model."""

    def __init__(self, fit: LinearFit) -> None:
        self._fit, self.converged = fit, fit.converged
        self.beta, self.cov = fit.contrast(np.eye(len(fit.beta)))

    @override
    def left_out(self) -> Array:
        return self._fit.left_out.values(np.eye(len(self.beta)))

    @override
    def fitted(self) -> Array:
        return self._fit.predict_effects()[1]

    @override
    def draw(self, rng: np.random.Generator) -> Array:
        return self._fit.simulate(rng, 1)[:, 0]


class Likelihood(Protocol):
    """A maximised likelihood."""

    @property
    def llf(self) -> float: ...

    @property
    def aic(self) -> float: ...


class LikelihoodResults(AgreementResults[ModelT]):
    """Results that rest on a regression of the readings on the formula's terms.

    The model has a likelihood, though some of its estimators do not maximise it.
    """

    _likelihood: Likelihood | None
    # An estimator to recommend where there is no likelihood.
    _likelihood_estimator = "reml"
    _regression: Regression
    # The covariates that `at` has set.
    _pattern: Mapping[str, Any] = {}

    def _at(self, pattern: Mapping[str, Any]) -> Self:
        """Return the same fit at a whole pattern."""
        raise NotImplementedError

    def _rows_for(self, exog: Any) -> Array:
        """Return the linear predictor of new rows, or of the model's own."""
        design = self._data.design
        return (design.matrix if exog is None else design.matrix_for(exog)) @ self._regression.beta

    @override
    def at(self, pattern: Mapping[str, Any] | None = None, /, **values: Any) -> Self:
        """Evaluate the same fit at a covariate pattern.

        A categorical covariate restricts the average over subjects to that level; a numeric one
        is set to the value. The variances stay those of the whole sample, unless the model lets
        them depend on that covariate. For a subgroup's own fit, use ``fit_each(by=)``.

        Parameters
        ----------
        pattern : mapping, optional
            Covariates whose names are not Python identifiers.
        **values
            Covariates and their values. A model's `time` column selects one time.

        Returns
        -------
        results

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> res = am.CCCModel.from_formula("sbp ~ method * sex", data, groups="subject").fit()
        >>> res.at(sex="male").ccc != res.at(sex="female").ccc
        True
        """
        if not isinstance(pattern, Mapping | pd.Series | None):
            raise DataError(f'Name the covariate, as in at(sex="male"), not at({show(pattern)}).')
        return self._at({**self._pattern, **({} if pattern is None else pattern), **values})

    @cached_property
    def _fe_uncertainty(self) -> tuple[Array, float]:
        """The fixed effects' covariance under `cov_type`, and its degrees of freedom."""
        if self.cov_type != "robust":
            return self._regression.cov, np.inf
        jackknife = self._regression.jackknife
        unmoved = ~(np.diag(jackknife.cov) > 0)
        cov = np.where(unmoved & unmoved[:, None], self._regression.cov, jackknife.cov)
        return cov, jackknife.n.min() - 1

    @property
    def fe_params(self) -> pd.Series:
        """The fixed effects."""
        return pd.Series(self._regression.beta, self._data.design.names, copy=True)

    @property
    def bse_fe(self) -> pd.Series:
        """The standard errors of the fixed effects: the jackknife's under ``cov_type="robust"``."""
        variances = np.maximum(np.diag(self._fe_uncertainty[0]), 0)
        return pd.Series(np.sqrt(variances), self._data.design.names)

    @property
    def converged(self) -> bool:
        """Whether the estimator converged."""
        return self._regression.converged

    @cached_property
    def _fitted(self) -> Array:
        return self._regression.fitted()

    @property
    def fittedvalues(self) -> pd.Series:
        """Each reading's fitted value, its subject's effects included, by the data's row labels."""
        return pd.Series(self._fitted, self._data.index, copy=True)

    @property
    def resid(self) -> pd.Series:
        """The readings less `fittedvalues`; NaN for a censored one, whose value is unknown."""
        data = self._data
        return pd.Series(np.where(data.sides == 0, data.y - self._fitted, np.nan), data.index)

    def predict(self, exog: Any = None) -> pd.Series:
        """Predict readings from the fixed effects.

        Parameters
        ----------
        exog : DataFrame or mapping, optional
            Rows with the columns of the formula's right side. By default the model's own.

        Returns
        -------
        Series

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> len(res.predict({"method": ["X", "Y"]}))
        2
        """
        values = self._regression.mean(self._rows_for(exog))
        labels = exog.index if isinstance(exog, pd.DataFrame) else None
        return pd.Series(values, self._data.index if exog is None else labels)

    @cached_property
    def _wald(self) -> LikelihoodModelResults:
        """The fixed effects alone as statsmodels' results, which parse and test hypotheses."""
        names, (cov, df) = self._data.design.names, self._fe_uncertainty
        model = LikelihoodModel(np.zeros(1), pd.DataFrame(np.ones((1, len(names))), columns=names))
        results = LikelihoodModelResults(model, self._regression.beta, cov, use_t=df < np.inf)
        results.df_resid = df
        return results

    def t_test(self, r_matrix: Any) -> ContrastResults:
        """Test linear hypotheses about the fixed effects, one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels: hypotheses written with the names of `fe_params`, a matrix with a
            column for each, or a matrix and its right side.

        Returns
        -------
        statsmodels ContrastResults

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> res = am.CCCModel.from_formula("sbp ~ method + age", data, groups="subject").fit()
        >>> bool(res.t_test("age = 0").pvalue < 0.05)
        True
        """
        names = self._data.design.names
        try:
            return self._wald.t_test(r_matrix)
        except Exception as error:
            # Each formula engine has its own exceptions for a hypothesis that it cannot read.
            raise DataError(
                f"Cannot read the hypothesis {show(r_matrix)}. Write it with the names of "
                f"fe_params ({listing(names)}), or as a matrix of {len(names)} columns."
            ) from error

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the formula as a whole.

        Parameters
        ----------
        skip_single : bool
            Whether to leave out terms of one column.
        extra_constraints : list of (name, constraint), optional
            Further joint tests.
        combine_terms : list of str, optional
            For each string, test together all terms whose names hold it.
        scalar : bool
            As in statsmodels; the statistics are always scalars.

        Returns
        -------
        statsmodels WaldTestResults
            Its ``table`` has a row for each term.

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> res = am.CCCModel.from_formula("sbp ~ method * sex", data, groups="subject").fit()
        >>> res.wald_test_terms().table.index.tolist()
        ['Intercept', 'method', 'sex', 'method:sex']
        """
        eye = np.eye(len(self._regression.beta))
        spans = self._data.design.info.term_name_slices
        terms = {name: eye[span] for name, span in spans.items()}
        tests = [(name, rows) for name, rows in terms.items() if len(rows) > skip_single]
        for part in combine_terms or ():
            if not (matches := [rows for name, rows in terms.items() if part in name]):
                raise DataError(f"No term contains {show(part)}. The terms are {listing(terms)}.")
            tests.append((part, np.vstack(matches)))
        # Without a formula, statsmodels' own rows are single columns, which this skips.
        return self._wald.wald_test_terms(True, [*tests, *(extra_constraints or ())], scalar=True)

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
        return self._simulated_frame(self._regression.draw(generator(rng)))

    def _simulated_frame(self, y: Array) -> pd.DataFrame:
        return self._data.to_frame(y)

    def _pattern_facts(self) -> list[tuple[str, str]]:
        where = ", ".join(f"{name} = {value}" for name, value in self._pattern.items())
        return [("At", where)] if where else []

    def _fixed_effects_table(self, alpha: float, digits: int) -> list[Table]:
        df, rows = self._fe_uncertainty[1], []
        for (term, value), se in zip(self.fe_params.items(), self.bse_fe, strict=True):
            limits = normal_limits(value, se, alpha / 2, df=df)
            p = p_value(2 * special.stdtr(df, -abs(value) / se)) if se else number(np.nan)
            rows.append([str(term), with_interval(value, *limits, digits), number(se, digits), p])
        kind = "robust" if self.cov_type == "robust" else "Wald"
        header = ["Fixed effect", f"Estimate ({percent(1 - alpha)} {kind} CI)", "SE", "p"]
        return [Table(header, rows)]

    def _likelihood_ratio(self, other: "LikelihoodResults[Any]", alpha: float) -> HypothesisTest:
        """Test against another fit of the same class; both have a likelihood."""
        ours, theirs = self._likelihood, other._likelihood
        assert isinstance(ours, LinearFit) and isinstance(theirs, LinearFit)
        return likelihood_ratio_test(ours, theirs, alpha)

    def _maximised(self, name: str, error: type[Exception] = AttributeError) -> Likelihood:
        if self._likelihood is None:
            raise error(
                f"estimator={show(self.estimator)} maximises no likelihood, so it has no {name}: "
                f'use estimator="{self._likelihood_estimator}".'
            )
        return self._likelihood

    @property
    def llf(self) -> float:
        """The maximised log-likelihood, with all its constants; restricted under REML."""
        return self._maximised("llf").llf

    @property
    def aic(self) -> float:
        """Akaike's criterion. Under REML it compares only models with the same fixed effects."""
        return self._maximised("aic").aic

    def lr_test(self, other: "LikelihoodResults[Any]", *, alpha: float = 0.05) -> HypothesisTest:
        """Compare two nested models of the same data by their likelihood ratio.

        A variance cannot be negative, so the statistic is referred to a mixture of chi-square
        distributions when the larger model adds one.

        Parameters
        ----------
        other : results
            The smaller or the larger model. Their fixed effects may not differ under REML.
        alpha : float
            The level of the test.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> plain, richer = (
        ...     am.CCCModel.from_formula("sbp ~ method", data, groups="subject", error=error).fit()
        ...     for error in ("pooled", "by_method")
        ... )
        >>> richer.lr_test(plain).df
        1
        """
        kind = type(self.model)
        if not (isinstance(other, LikelihoodResults) and isinstance(other.model, kind)):
            raise DataError(
                f"lr_test compares two fits of a {kind.__name__}, but the other is a "
                f"{type(other).__name__}."
            )
        for res in (self, other):
            res._maximised("lr_test", DataError)
        return self._likelihood_ratio(other, check_between("alpha", alpha))
