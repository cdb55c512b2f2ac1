"""A model without data."""

import inspect
import json
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Generic, Protocol, TypeVar

from pandas.api.types import is_list_like, is_scalar
from typing_extensions import override

from agreemod.base._builder import ModelBuilder, fit_model, outcome_name
from agreemod.base._habits import check_keywords
from agreemod.base.sets._members import fit_members
from agreemod.base.sets._result_set import ResultSet
from agreemod.base.sets._study import Study
from agreemod.data._columns import as_frame
from agreemod.data._errors import DataError
from agreemod.data._formula import Formula
from agreemod.data._sources import LongData
from agreemod.inference._resampling import MonteCarlo

Model = TypeVar("Model", covariant=True)
ResultsT = TypeVar("ResultsT", covariant=True)
_LONGEST_LIST = 12


class _Fittable(Protocol[ResultsT]):
    """A model, as far as it decides the type of its results."""

    def fit(self) -> ResultsT: ...


def as_code(value: Any) -> str:
    """Write an argument as it would stand in a script."""
    value = value.text if isinstance(value, Formula) else value
    if isinstance(value, str):
        return repr(value) if '"' in value else json.dumps(value, ensure_ascii=False)
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{as_code(k)}: {as_code(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(as_code, value))}]"
    return repr(value.tolist() if hasattr(value, "tolist") else value)


def _keywords(arguments: Mapping[str, Any]) -> list[str]:
    """Write keyword arguments. One that holds a column's values is written as a variable."""

    def written(name: str, value: Any) -> str:
        is_column = is_list_like(value) and not isinstance(value, Mapping)
        is_column = is_column and name != "wide" and len(value) > _LONGEST_LIST
        return name if is_column or callable(value) else as_code(value)

    return [f"{name}={written(name, value)}" for name, value in arguments.items()]


def not_defaults(function: Callable[..., Any], arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Leave out the arguments that a function would take anyway."""
    if not arguments:
        return {}
    defaults = {name: p.default for name, p in inspect.signature(function).parameters.items()}
    return {
        name: value
        for name, value in arguments.items()
        if value is not None and not (is_scalar(value) and value == defaults.get(name))
    }


class Specification(Generic[Model]):
    """A model without data, from ``from_formula``; fit it to any number of data sets.

    It prints as the call that makes it.

    Examples
    --------
    >>> import agreemod as am
    >>> spec = am.CCCModel.from_formula("sbp ~ method + sex", groups="subject")
    >>> spec.fit(data=am.datasets.simulated_blood_pressure(n_subjects=50)).n_groups
    50
    """

    def __init__(
        self,
        builder: ModelBuilder[Model],
        formula: Formula,
        arguments: Mapping[str, Any],
        fit_options: Mapping[str, Any] = {},
        wide: Any = None,
    ) -> None:
        self._builder, self._formula, self._arguments = builder, formula, arguments
        # A specification that comes from a fit also knows how that was fitted, and to what layout.
        model: Any = builder.model
        self._fit_options, self._wide = not_defaults(model.fit, fit_options), wide

    def fit(
        self: "Specification[_Fittable[ResultsT]]",
        data: Any = None,
        *,
        wide: Any = None,
        **options: Any,
    ) -> ResultsT:
        """Fit the model to `data`.

        Parameters
        ----------
        data : pandas or polars DataFrame, or dict of columns
            Long data, or a wide sheet.
        wide : list or mapping, optional
            For a wide sheet, each method's column or replicate columns, as ``from_wide`` takes
            them. The formula's response and method then name the stacked readings.
        **options
            The options of the model's ``fit``, and ``refine=True`` to refine the fit.

        Returns
        -------
        results

        Examples
        --------
        >>> import agreemod as am
        >>> spec = am.CCCModel.from_formula("sbp ~ method", groups="subject")
        >>> spec.fit(am.datasets.simulated_blood_pressure(), estimator="ml").estimator
        'ml'
        """
        if data is None:
            raise DataError(f"{self!r} has no data yet: call fit(data=...).")
        formula, frame, wide = self._formula, as_frame(data), self._wide if wide is None else wide
        source, arguments = LongData(formula, frame), self._arguments
        if wide is not None:
            source, arguments = self._builder.stack_by_formula(
                formula, frame, wide, arguments, outcome_name(formula)
            )
        model = self._builder.build(source, **arguments)
        results: ResultsT = fit_model(model, self._fit_options | options)
        return results

    def fit_each(
        self,
        data: Any,
        outcomes: Any = None,
        by: Any = None,
        *,
        wide: Any = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        **options: Any,
    ) -> ResultSet:
        """Fit the model to each outcome, in each subgroup.

        Each member equals its own separate fit. One that cannot be fitted does not stop the
        others. A covariate, ``cluster``, ``time`` or term of ``vc_formula`` that is constant within
        a subgroup is left out there, with a note. Twenty or more outcomes of a CCC or an ICC are
        fitted and checked together where the model allows it, which is much quicker.

        Parameters
        ----------
        data : pandas or polars DataFrame, or dict of columns
            Long data with a column for each outcome, or a wide sheet.
        outcomes : list or mapping, optional
            The columns that take the place of the formula's response, as in ``np.log(y)`` too.
            A mapping gives each column its name for tables and plots. For a wide sheet it can
            instead give each outcome its columns, as ``from_wide`` takes them.
        by : str or list of str, optional
            The columns whose values define the subgroups.
        wide : mapping or list, optional
            For a wide sheet, each method's column or replicate columns, with ``{}`` for the
            outcome: ``{"cuff": "{}_cuff", "monitor": "{}_monitor"}``. Without `outcomes`, every
            outcome that has those columns is fitted.
        n_jobs : int
            The joblib workers. The results do not depend on it.
        progress : bool, optional
            Whether to show a progress bar. By default long runs show one.
        **options
            The options of the model's ``fit``, such as ``cov_type="robust"``. With
            ``refine=True``, each member is refined, and so can have a structure of its own.

        Returns
        -------
        ResultSet

        Examples
        --------
        >>> import agreemod as am
        >>> spec = am.CCCModel.from_formula("y ~ method", groups="subject")
        >>> spec.fit_each(am.datasets.simulated_blood_pressure(), ["sbp"], by="sex")
        <ResultSet: 2 fits by outcome and sex>
        """
        run = MonteCarlo(n_jobs=n_jobs, progress=progress)
        model: Any = self._builder.model
        options = self._fit_options | options
        check_keywords("fit_each", partial(model.fit, None), options.keys() - {"refine"})
        study = Study(self._builder, self._formula, self._arguments, data, outcomes, by, wide)
        return ResultSet(study, fit_members(study, options, run))

    @override
    def __repr__(self) -> str:
        model = self._builder.model
        arguments = [as_code(self._formula), *_keywords(not_defaults(model, self._arguments))]
        call = f"am.{model.__name__}.from_formula({', '.join(arguments)})"
        fitting = _keywords(not_defaults(model, {"wide": self._wide}) | self._fit_options)
        return f"{call}.fit(data, {', '.join(fitting)})" if fitting else call
