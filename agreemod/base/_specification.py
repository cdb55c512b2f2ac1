"""A model without data."""

from functools import partial
from typing import Any, Generic, Protocol, TypeVar

from typing_extensions import override

from agreemod.base._builder import ModelBuilder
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


class _Fittable(Protocol[ResultsT]):
    """A model, as far as it decides the type of its results."""

    def fit(self) -> ResultsT: ...


class Specification(Generic[Model]):
    """A model without data, from ``from_formula``; fit it to any number of data sets.

    Examples
    --------
    >>> import agreemod as am
    >>> spec = am.CCCModel.from_formula("sbp ~ method + sex", groups="subject")
    >>> spec.fit(data=am.datasets.simulated_blood_pressure(n_subjects=50)).n_groups
    50
    """

    def __init__(
        self, builder: ModelBuilder[Model], formula: Formula, arguments: dict[str, Any]
    ) -> None:
        self._builder, self._formula, self._arguments = builder, formula, arguments

    def fit(
        self: "Specification[_Fittable[ResultsT]]", data: Any = None, **options: Any
    ) -> ResultsT:
        """Fit the model to `data`.

        Parameters
        ----------
        data : pandas or polars DataFrame, or dict of columns
            Long data.
        **options
            The options of the model's ``fit``.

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
        model = self._builder.build(LongData(self._formula, as_frame(data)), **self._arguments)
        return model.fit(**options)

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
        others. A covariate that is constant within a subgroup is left out there, with a note.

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
            The options of the model's ``fit``, such as ``cov_type="robust"``.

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
        check_keywords("fit_each", partial(model.fit, None), options)
        study = Study(self._builder, self._formula, self._arguments, data, outcomes, by, wide)
        return ResultSet(study, fit_members(study, options, run))

    @override
    def __repr__(self) -> str:
        return f"<{self._builder.model.__name__} specification {self._formula.text!r}>"
