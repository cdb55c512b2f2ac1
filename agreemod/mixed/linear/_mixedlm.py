"""Our subclass of statsmodels' ``MixedLM``, through which every Gaussian model is fitted.

`fit_mixed_model` is the way in. `LayoutMixedLM` replaces ``MixedLM``'s likelihood and optimiser,
which loop over the subjects, by those of `LinearMixed`, which work on sums. Its results are
``MixedLMResults``. `Translation` writes a covariance structure in ``MixedLM``'s terms: the
subject's own effects are ``cov_re``, and the other terms are the variance components ``vcomp``.

Most fits never look at statsmodels' results, so the model and the results build the members that
they inherit on first use.
"""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from types import SimpleNamespace
from typing import Any, Protocol, TypeVar, overload

import numpy as np
import pandas as pd
import statsmodels.formula
from scipy import linalg, sparse
from statsmodels.base.data import PandasData
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.regression.mixed_linear_model import (
    MixedLM,
    MixedLMParams,
    MixedLMResults,
    MixedLMResultsWrapper,
    VCSpec,
)
from statsmodels.stats.contrast import t_test_pairwise
from typing_extensions import override

from agreemod.data._columns import as_frame
from agreemod.data._errors import ConvergenceWarning, DataError, check_choice, warn
from agreemod.data._measurements import Measurements
from agreemod.data._types import Array
from agreemod.inference._delta import delta_method
from agreemod.mixed.covariance._codes import summing_matrix
from agreemod.mixed.covariance._error_models import ERROR_FLOOR
from agreemod.mixed.covariance._structure import Structure
from agreemod.mixed.covariance._terms import Term
from agreemod.mixed.linear._fit import LinearFit, LinearMixed

# MixedLM's constructor builds these row by row and subject by subject. Here they wait until used.
_PER_ROW = (
    "data", "endog", "exog", "exog_re", "groups", "formula", "k_constant", "_data_attr",
    "_init_keys",
)  # fmt: skip
_PER_SUBJECT = (
    "group_labels", "row_indices", "endog_li", "exog_li", "exog_re_li", "exog_re2_li", "exog_vc",
    "_aex_r", "_aex_r2", "_lin", "_quad",
)  # fmt: skip
_MOST_DENSE_ENTRIES = 5_000_000


class GaussianFit(Protocol):
    """What statsmodels' results need from a fit. Theta is in the order of the structure's names."""

    @property
    def theta(self) -> Array:
        """The covariance parameters, in the data's units."""

    @property
    def cov_theta(self) -> Array:
        """The covariance of `theta`."""

    @property
    def beta(self) -> Array:
        """The fixed effects."""

    @property
    def cov_beta(self) -> Array:
        """The covariance of `beta`."""

    @property
    def llf(self) -> float:
        """The log-likelihood, with its constants."""

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached a maximum."""

    def predict_effects(self) -> tuple[list[Array], Array]:
        """Return each term's predicted random effects, and the fitted values that include them."""


Fit_co = TypeVar("Fit_co", bound=GaussianFit, covariant=True)


class GaussianProblem(Protocol[Fit_co]):
    """A likelihood with its optimiser, such as `LinearMixed`."""

    @property
    def scale(self) -> float:
        """The standard deviation of the least squares residuals."""

    def fit(self, reml: bool) -> Fit_co:
        """Maximise the likelihood."""

    def fit_at(self, theta: Array, reml: bool, converged: bool) -> Fit_co:
        """Return the fit at another optimiser's estimates, which are in the data's units."""

    def profile_llf(self, ratios: Array, reml: bool, beta: Array | None = None) -> float:
        """Return the log-likelihood with the error variance profiled out.

        `ratios` are the terms' parameters over the error variance. Without `beta`, the fixed
        effects are profiled out too.
        """


@overload
def fit_mixed_model(
    data: Measurements,
    structure: Structure,
    *,
    reml: bool = ...,
    engine: str = ...,
    exog: Array | None = ...,
    exog_names: Sequence[str] | None = ...,
) -> tuple[LinearFit, MixedLMResultsWrapper]: ...


@overload
def fit_mixed_model(
    data: Measurements,
    structure: Structure,
    *,
    reml: bool = ...,
    engine: str = ...,
    exog: Array | None = ...,
    exog_names: Sequence[str] | None = ...,
    problem: GaussianProblem[Fit_co],
) -> tuple[Fit_co, MixedLMResultsWrapper]: ...


def fit_mixed_model(
    data: Measurements,
    structure: Structure,
    *,
    reml: bool = True,
    engine: str = "layout",
    exog: Array | None = None,
    exog_names: Sequence[str] | None = None,
    problem: GaussianProblem[GaussianFit] | None = None,
) -> tuple[GaussianFit, MixedLMResultsWrapper]:
    """Fit a Gaussian mixed model; return the fit, and statsmodels' results of it.

    Parameters
    ----------
    data : Measurements
        The response, and the formula of the fixed effects.
    structure : Structure
        The covariance of the readings.
    reml : bool
        Whether to maximise the restricted likelihood.
    engine : {"layout", "stock"}
        "stock" estimates with unmodified ``MixedLM``, and evaluates our likelihood at its answer.
    exog, exog_names : optional
        A design of full rank to use in place of the formula's, and the names of its columns.
    problem : GaussianProblem, optional
        A likelihood of the same model to use in place of `LinearMixed`, as crossed effects need.
    """
    check_choice("engine", engine, ("layout", "stock"))
    model = LayoutMixedLM(data, structure, exog, exog_names, problem)
    if engine == "stock":
        return model._fit_stock(reml)
    results = model.fit(reml=reml)
    # The wrapper would label the data before handing over any attribute, which a fit does not need.
    return results._results.layout_fit, results


def _model_frame(data: Measurements) -> pd.DataFrame:
    """Return the rows and columns that a model uses, with the labels of the user's rows."""
    factors = (data.subject, data.method, *data.factors.values())
    columns: dict[Any, Any] = {factor.name: factor.labels[factor.codes] for factor in factors}
    columns[data.response] = data.y
    for term in data.formula.description.lhs_termlist:
        # A transformed response also has the columns that it is computed from.
        for name in data.formula.variables(term):
            if name != data.response and name in data.origin.table:
                columns[name] = data.column(name).array
    for frame in (data.frame, data.extra):
        if frame is not None:
            columns |= {name: values.array for name, values in frame.items()}
    return pd.DataFrame(columns, data.index)


class FormulaData(PandasData):
    """A model's data with their formula's terms, which statsmodels' own cannot pickle.

    `variables` are the columns on the formula's right side, and `frame` has all the model's.
    """

    def __init__(self, data: PandasData, measurements: Measurements) -> None:
        self.__dict__.update(vars(data))
        self.design, self.variables = measurements.design, list(measurements.frame)
        self.frame = _model_frame(measurements)

    @property
    def model_spec(self) -> Any:
        """Patsy's description of the design."""
        return self.design.info

    design_info = model_spec

    @override
    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__

    @override
    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)


@contextmanager
def _patsy_engine() -> Iterator[None]:
    """Have statsmodels read a model's terms with patsy, which described them."""
    settings = getattr(statsmodels.formula, "options", SimpleNamespace(formula_engine="patsy"))
    engine, settings.formula_engine = settings.formula_engine, "patsy"
    try:
        yield
    finally:
        settings.formula_engine = engine


class FormulaResults(MixedLMResults):
    """``MixedLMResults`` that code new rows as the model's own were coded.

    Statsmodels would pass them to its formula engine, which need not be patsy, and which does not
    know how booleans or dates were converted.
    """

    @override
    def predict(self, exog: Any = None, transform: bool = True, *args: Any, **options: Any) -> Any:
        """Return the fixed effects' part of new rows or the model's own; NaN if one has gaps."""
        data = self.model.data
        if exog is None or not transform or not isinstance(data, FormulaData):
            return super().predict(exog, False, *args, **options)
        if isinstance(exog, pd.Series):
            is_column = exog.name in data.variables
            exog = exog.to_frame() if is_column else exog.to_frame().T
        elif isinstance(exog, Mapping) and not any(map(np.ndim, exog.values())):
            exog = {name: [value] for name, value in exog.items()}
        table = as_frame(exog)
        complete = table.filter(data.variables).notna().all(axis=1).to_numpy()
        matrix = np.full((len(table), self.k_fe), np.nan)
        if complete.any():
            matrix[complete] = data.design.matrix_for(table[complete])
        return pd.Series(super().predict(matrix, False, *args, **options), table.index)

    @override
    def wald_test_terms(self, *args: Any, **options: Any) -> Any:
        """Test each term of the formula, as statsmodels does."""
        with _patsy_engine():
            return super().wald_test_terms(*args, **options)

    @override
    def t_test_pairwise(self, *args: Any, **options: Any) -> Any:
        """Compare every pair of a categorical term's levels, as statsmodels does."""
        # Statsmodels builds contrasts of all the parameters, but `t_test` takes the fixed effects'.
        fixed = SimpleNamespace(model=self.model, params=self.fe_params, t_test=self.t_test)
        with _patsy_engine():
            return t_test_pairwise(fixed, *args, **options)


def _user_columns(term: Term, n_rows: int) -> Array:
    """Return a term's columns as its formula gives them."""
    if term.columns is None:
        return np.ones((n_rows, 1))
    return np.linalg.solve(term.to_user.T, term.columns.T).T


def _indicators(codes: Array, levels: Array) -> Array | sparse.csr_matrix:
    """Return a column of indicators for each of the sorted `levels`; sparse, if they are large."""
    if len(codes) * len(levels) <= _MOST_DENSE_ENTRIES:
        return 1.0 * (codes[:, None] == levels)
    return summing_matrix(np.searchsorted(levels, codes), len(levels)).T


class Translation:
    """A model in ``MixedLM``'s terms.

    Attributes
    ----------
    exog, exog_names : ndarray, list of str
        The design of the fixed effects.
    re_term : Term or None
        The term whose covariance is ``cov_re``. A crossed model has none.
    vc_terms : tuple of Term
        The terms whose variances are ``vcomp``.
    """

    def __init__(
        self,
        data: Measurements,
        structure: Structure,
        exog: Array | None = None,
        exog_names: Sequence[str] | None = None,
    ) -> None:
        self.data, self.structure = data, structure
        if exog is None:
            exog, exog_names = data.design.matrix, data.design.names
        elif exog_names is None:
            exog_names = [f"x{column + 1}" for column in range(exog.shape[1])]
        self.exog, self.exog_names = exog, list(exog_names)
        terms = structure.terms
        self.re_term = terms[0] if terms[0].levels is None else None
        self.vc_terms = terms if self.re_term is None else terms[1:]

    @property
    def re_names(self) -> list[str]:
        """The names of the subject's own effects."""
        names = [] if self.re_term is None else self.re_term.column_names
        return [name.replace("Intercept", "Group") for name in names]

    @property
    def components(self) -> list[tuple[str, Term, Array]]:
        """Each variance component's name and term, and which of the term's columns it has."""
        components = []
        for term in self.vc_terms:
            names = term.column_names if len(term.basis) > 1 else [term.name]
            for name, basis in zip(names, term.basis, strict=True):
                components.append((name, term, np.diag(basis) > 0))
        return components

    @property
    def span(self) -> slice:
        """Where the terms are in theta."""
        return slice(len(self.structure.cluster_terms), self.structure.error_span.start)

    @property
    def to_user(self) -> Array:
        """The matrix that turns that part of theta into ``cov_re``, packed, and ``vcomp``."""
        terms = self.structure.terms
        return linalg.block_diag(*(term.report(np.eye(len(term.basis))).T for term in terms))

    def theta(self, cov_re: Array | pd.DataFrame, vcomp: Array, scale: float) -> Array:
        """Turn ``MixedLM``'s parameters into the theta of a structure that it can express."""
        packed = np.asarray(cov_re)[np.tril_indices(len(self.re_names))]
        return np.append(np.linalg.solve(self.to_user, np.append(packed, vcomp)), scale)

    def labelled(self) -> tuple[pd.Series, pd.DataFrame]:
        """Return the response and the design, with the labels of the user's rows."""
        data, index = self.data, self.data.index
        exog = pd.DataFrame(self.exog, index, self.exog_names)
        return pd.Series(data.y, index, name=data.response), exog

    def exog_re(self) -> Array | None:
        """Return the columns that the subject's own effects multiply."""
        return None if self.re_term is None else _user_columns(self.re_term, len(self.exog))

    def add_formula(self, model: MixedLM) -> None:
        """Give a model what ``from_formula`` does, so that it predicts and tests by terms."""
        model.formula = None
        # A caller may have built the formula's design itself, or another one.
        if self.exog_names == self.data.design.names and np.array_equal(
            self.exog, self.data.design.matrix
        ):
            model.data = FormulaData(model.data, self.data)
            formula, info = self.data.formula, self.data.design.info
            # The raters of an ICC are in the user's formula, but are no fixed effect.
            is_whole = len(info.terms) == len(formula.description.rhs_termlist)
            text = formula.text if is_whole else f"{formula.response} ~ {info.describe()}"
            model.formula = model.data.formula = text
        data, names, components = model.data, self.re_names, [c[0] for c in self.components]
        data.exog_re_names = names
        data.exog_re_names_full = [
            f"{names[i]} Var" if i == j else f"{names[j]} x {names[i]} Cov"
            for i, j in zip(*np.tril_indices(len(names)), strict=True)
        ] + [f"{name} Var" for name in components]
        data.param_names = [*self.exog_names, *data.exog_re_names_full]
        data.vcomp_names = components

    def groups(self) -> tuple[Array, list[int]]:
        """Return each row's group, and the subjects in the order of their groups."""
        subject = self.structure.subject
        try:
            order = sorted(range(len(subject)), key=list(subject.labels).__getitem__)
        except TypeError:
            # MixedLM sorts its groups, which IDs of mixed types do not allow.
            return subject.codes, list(range(len(subject)))
        return pd.Series(subject.labels[subject.codes]).to_numpy(object), order

    def build(self) -> MixedLM:
        """Build an unmodified ``MixedLM`` of the terms, subject by subject."""
        subject, (groups, order) = self.structure.subject.codes, self.groups()
        rows = np.split(np.argsort(subject, kind="stable"), np.cumsum(np.bincount(subject))[:-1])
        colnames, mats, components = [], [], self.components
        for _, term, in_component in components:
            if term.levels is None:
                columns = _user_columns(term, len(subject))[:, in_component]
                colnames.append([np.array(term.column_labels)[in_component].tolist()] * len(order))
                mats.append([columns[rows[i]] for i in order])
                continue
            codes, labels = term.levels.codes, np.array([str(x) for x in term.levels.labels])
            levels = [np.unique(codes[rows[i]]) for i in order]
            colnames.append([labels[present].tolist() for present in levels])
            mats.append(
                [_indicators(codes[rows[i]], x) for i, x in zip(order, levels, strict=True)]
            )
        spec = VCSpec([name for name, _, _ in components], colnames, mats)
        model = MixedLM(*self.labelled(), groups, exog_re=self.exog_re(), exog_vc=spec)
        self.add_formula(model)
        return model


class LayoutMixedLM(MixedLM):
    """A ``MixedLM`` that is fitted by layouts, and takes a richer covariance.

    With an error model, a signal or clusters, the members that rest on ``MixedLM``'s own parameters
    refuse. The arguments are those of `fit_mixed_model`.
    """

    def __init__(
        self,
        data: Measurements,
        structure: Structure,
        exog: Array | None = None,
        exog_names: Sequence[str] | None = None,
        problem: GaussianProblem[GaussianFit] | None = None,
    ) -> None:
        self._translation = translation = Translation(data, structure, exog, exog_names)
        self._problem = problem or LinearMixed(data.y, translation.exog, structure)
        self._plain = structure.is_plain
        self.use_sqrt, self.reml, self._cov_sing = True, True, 0
        self.fe_pen = self.re_pen = self.cov_pen = self._freepat = None
        self.n_groups, self.nobs, self.n_totobs = len(structure.subject), data.nobs, data.nobs
        re_term = translation.re_term
        self.k_re2, self.k_re = (0, 0) if re_term is None else re_term.basis.shape[:2]
        self.k_fe = len(translation.exog_names)
        self.k_vc = sum(len(term.basis) for term in translation.vc_terms)
        self.k_params = self.k_fe + self.k_re2

    def __getattr__(self, name: str) -> Any:
        if name in _PER_SUBJECT:
            stock = self._translation.build()
            self.__dict__.update({key: getattr(stock, key) for key in _PER_SUBJECT})
        elif name in _PER_ROW:
            translation = self._translation
            extra = {"groups": translation.groups()[0], "exog_re": translation.exog_re()}
            LikelihoodModel.__init__(self, *translation.labelled(), **extra)
            self._init_keys += ["use_sqrt", "exog_vc"]
            translation.add_formula(self)
        else:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return self.__dict__[name]

    @override
    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *_PER_ROW, *_PER_SUBJECT})

    def require_plain(self, what: str) -> None:
        """Refuse something that assumes one error variance and independent subjects."""
        if not self._plain:
            raise DataError(
                f"Stock MixedLM has no error models or clusters, nor a correlated signal, so "
                f"{what} is not available for this fit."
            )

    def stock(self) -> MixedLM:
        """Build the same model as an unmodified ``MixedLM``."""
        self.require_plain("its optimiser")
        return self._translation.build()

    @override
    def _expand_vcomp(self, vcomp: Array, group_ix: int) -> Array:
        # Every one of MixedLM's loops over the subjects' covariances comes through here.
        self.require_plain("its likelihood")
        return super()._expand_vcomp(vcomp, group_ix)

    @override
    def get_distribution(self, params: Array, scale: float, exog: Array | None) -> Any:
        """Return a generator of responses, as ``MixedLM.get_distribution`` does."""
        self.require_plain("get_distribution (use the results' simulate)")
        return super().get_distribution(params, scale, exog)

    @override
    def fit_regularized(self, *args: Any, **options: Any) -> MixedLMResultsWrapper:
        """Fit with a penalty on the fixed effects, through the stock optimiser."""
        return self.stock().fit_regularized(*args, **options)

    @override
    def loglike(self, params: MixedLMParams | Array, profile_fe: bool = True) -> float:
        """Evaluate the log-likelihood with the scale profiled out, as ``MixedLM.loglike`` does."""
        self.require_plain("loglike")
        if not isinstance(params, MixedLMParams):
            params = MixedLMParams.from_packed(params, self.k_fe, self.k_re, self.use_sqrt, False)
        ratios = self._translation.theta(params.cov_re, params.vcomp, 1.0)[:-1]
        beta = None if profile_fe else np.asarray(params.fe_params)
        return self._problem.profile_llf(ratios, self.reml, beta)

    @override
    def fit(
        self,
        start_params: MixedLMParams | Array | None = None,
        reml: bool = True,
        *args: Any,
        **options: Any,
    ) -> MixedLMResultsWrapper:
        """Fit by layouts. Starting values, penalties and the like go to the stock optimiser."""
        if start_params is not None or args or options:
            return self.stock().fit(start_params, reml, *args, **options)
        self.reml = reml
        return MixedLMResultsWrapper(LayoutMixedLMResults(self, self._problem.fit(reml), reml))

    def _fit_stock(self, reml: bool) -> tuple[GaussianFit, MixedLMResultsWrapper]:
        """Estimate with unmodified ``MixedLM``, and evaluate our likelihood at its answer."""
        stock, best_llf = self.stock(), self._problem.fit(reml).llf
        with warnings.catch_warnings():
            # Its warnings about boundaries become notes, and failure is reported below.
            warnings.simplefilter("ignore")
            try:
                results = stock.fit(reml=reml)
            except np.linalg.LinAlgError as error:
                message = f"Stock MixedLM failed ({error}). Use the default engine."
                raise DataError(message) from error
        theta = self._translation.theta(results.cov_re, results.vcomp, results.scale)
        fit = self._problem.fit_at(theta, reml, results.converged)
        if not results.converged or fit.llf < best_llf - 0.01:
            fit = self._problem.fit_at(theta, reml, False)
            warn(
                f"Stock MixedLM did not converge: it stopped at a log-likelihood of {fit.llf:.3f}, "
                f"and the default engine reaches {best_llf:.3f}.",
                ConvergenceWarning,
            )
        results._results.__class__ = FormulaResults
        return fit, results


class LayoutMixedLMResults(FormulaResults):
    """``MixedLMResults`` that also work where a variance is zero.

    Standard errors come from the expected information, as in nlme and lme4. `aic` and `bic`
    are given under REML too; they then compare only models with the same fixed effects.

    Attributes
    ----------
    layout_fit : LinearFit
        The estimates. The members of ``MixedLMResults`` are derived from it on first use.
    further_params : DataFrame
        What ``MixedLM`` has no place for, with standard errors: the clusters' variances, the
        parameters of an error model and a signal's correlation. `scale` is then the mean error
        variance.
    """

    def __init__(self, model: LayoutMixedLM, fit: GaussianFit, reml: bool) -> None:
        self.model, self.layout_fit, self.reml = model, fit, reml
        self._translation, self._members_pending = model._translation, True

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or not self.__dict__.pop("_members_pending", False):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        self._build_members()
        return getattr(self, name)

    @override
    def __dir__(self) -> list[str]:
        # Asking for one inherited member builds them all.
        hasattr(self, "params")
        return list(super().__dir__())

    def _build_members(self) -> None:
        """Set what ``MixedLM.fit`` sets, with the variances relative to the error's, as it has."""
        model, fit, translation = self.model, self.layout_fit, self._translation
        structure, span = translation.structure, translation.span
        residual, error_span = structure.residual, structure.error_span
        shares = np.bincount(residual.codes(structure.n_rows)) / structure.n_rows
        point = dict(zip(structure.names, fit.theta, strict=True))

        def mean_error(theta: Array) -> Array:
            return residual.variances(theta) @ shares

        error_theta, total_variance = fit.theta[error_span], model._problem.scale**2
        scale = max(float(mean_error(error_theta)), ERROR_FLOOR * total_variance)
        values = translation.to_user @ fit.theta[span]
        steps = 1e-6 * np.diag(residual.rescaling(total_variance)[0])
        change = mean_error(error_theta + steps) - mean_error(error_theta - steps)
        jacobian = np.zeros((len(values), len(point)))
        jacobian[:, span] = translation.to_user / scale
        jacobian[:, error_span] = -np.outer(values / scale**2, change / (2 * np.diag(steps)))
        cov = linalg.block_diag(fit.cov_beta, jacobian @ fit.cov_theta @ jacobian.T)
        params = np.append(fit.beta, values / scale)
        LikelihoodModelResults.__init__(self, model, params, cov / scale, scale)
        self.nobs, self.df_resid = model.nobs, model.nobs - model.k_fe
        self.k_fe, self.k_vc = model.k_fe, model.k_vc
        self.k_re, self.k_re2 = model.k_re, model.k_re2
        self.params_object = MixedLMParams.from_packed(params, self.k_fe, self.k_re, False, True)
        self.fe_params, self.cov_re_unscaled = fit.beta, self.params_object.cov_re
        self.cov_re, self.vcomp = scale * self.cov_re_unscaled, values[self.k_re2 :]
        self.method = "REML" if self.reml else "ML"
        self.converged, self.use_sqrt = fit.converged, model.use_sqrt
        self.hist = self.cov_pen = self.freepat = None
        self._llf, self._n_params = fit.llf, len(fit.beta) + len(fit.theta)
        reported, cov = delta_method(structure.report, point, fit.cov_theta)
        table = pd.Series(reported).to_frame("estimate").assign(se=np.sqrt(abs(np.diag(cov))))
        self.further_params = (
            table.iloc[:0] if structure.is_plain else table.drop(table.index[span])
        )

    @property
    @override
    def llf(self) -> float:
        """The maximised log-likelihood."""
        return self._llf

    @property
    @override
    def aic(self) -> float:
        """Akaike's information criterion."""
        return -2 * self.llf + 2 * self._n_params

    @property
    @override
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return -2 * self.llf + np.log(self.nobs) * self._n_params

    @cached_property
    def _predictions(self) -> tuple[list[Array], Array]:
        return self.layout_fit.predict_effects()

    @cached_property
    @override
    def fittedvalues(self) -> Array:
        """The fixed effects' part plus the predicted random effects."""
        return self._predictions[1]

    @cached_property
    @override
    def random_effects(self) -> dict[Any, pd.Series]:
        """Each subject's predicted random effects."""
        translation, subject = self._translation, self._translation.structure.subject
        terms, names, owners = translation.structure.terms, [], []
        for term in terms:
            _, subjects, levels = term.owners(subject)
            columns = translation.re_names if term is translation.re_term else term.column_names
            if term.levels is None:
                names.append(np.tile(columns, len(subjects)))
            else:
                names.append(np.array([f"{term.name}[{x}]" for x in term.levels.labels])[levels])
            owners.append(np.repeat(subjects, len(columns)))
        values = np.concatenate([effects.ravel() for effects in self._predictions[0][: len(terms)]])
        index, owner = np.concatenate(names), np.concatenate(owners)
        rows = np.split(np.argsort(owner, kind="stable"), np.cumsum(np.bincount(owner))[:-1])
        order = translation.groups()[1]
        return {subject.labels[i]: pd.Series(values[rows[i]], index[rows[i]]) for i in order}

    @cached_property
    @override
    def random_effects_cov(self) -> dict[Any, pd.DataFrame]:
        """The covariance of each subject's random effects, given its readings."""
        model, covariances = self.model, {}
        model.require_plain("random_effects_cov")
        term, theta = self._translation.re_term, self.layout_fit.theta
        re_root = np.eye(0) if term is None else term.to_user @ term.root(theta[: self.k_re2])
        subjects = zip(model._aex_r, self.random_effects.items(), strict=True)
        for i, (loadings, (label, effects)) in enumerate(subjects):
            root = linalg.block_diag(re_root, np.diag(np.sqrt(model._expand_vcomp(self.vcomp, i))))
            scaled = loadings @ root
            inverse = np.linalg.inv(np.eye(len(root)) + scaled.T @ scaled / self.scale)
            covariances[label] = pd.DataFrame(root @ inverse @ root.T, effects.index, effects.index)
        return covariances

    @override
    def summary(self, *args: Any, **options: Any) -> Any:
        """Summarise the fit as ``MixedLM`` does, with any `further_params` in the last rows."""
        summary = super().summary(*args, **options)
        if len(self.further_params):
            further = self.further_params.set_axis(["Coef.", "Std.Err."], axis=1)
            written = further.apply(lambda column: column.map("{:.3f}".format))
            summary.tables[1] = pd.concat([summary.tables[1], written]).fillna("")
        return summary

    @override
    def profile_re(self, *args: Any, **options: Any) -> Array:
        """Profile the likelihood along one variance, through the stock optimiser."""
        stock_results = self.model.stock().fit(self.params_object.copy(), reml=self.reml)
        return stock_results.profile_re(*args, **options)

    @override
    def remove_data(self) -> None:
        """Drop the arrays that have a row for each reading."""
        # The members that are built on first use need the data, so they are built first.
        hasattr(self, "params")
        hasattr(self.model, "endog_li")
        super().remove_data()
        self.__dict__["fittedvalues"] = self.model.data.frame = None
        for holder in (self, self.model):
            for name in ("layout_fit", "_translation", "_predictions", "_problem"):
                holder.__dict__.pop(name, None)
