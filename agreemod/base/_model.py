"""What every model shares: how data get in, and the checks that all of them need."""

import copy
import inspect
from collections import ChainMap
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, TypeVar, overload

import numpy as np

from agreemod.base._specification import Specification
from agreemod.data import _sources
from agreemod.data._columns import as_frame
from agreemod.data._errors import DataError, caller, check_units, counted, listing, quoted, show
from agreemod.data._formula import Formula, plain_column
from agreemod.data._measurements import Measurements
from agreemod.data._sources import Source
from agreemod.data._validate import validate

Model = TypeVar("Model", bound="AgreementModel")


class AgreementModel:
    """Base class of the models.

    A subclass's ``__init__`` lists its options as typed keywords, stores them and calls this
    one. The class attributes say what data it can use, and ``_prepare`` adds its own checks.
    """

    # The options that name a column of labels, or of numbers (or hold it, with arrays).
    _factor_options: ClassVar[tuple[str, ...]] = ()
    _number_options: ClassVar[tuple[str, ...]] = ()
    _takes_covariates: ClassVar[bool] = False
    _categorical_response: ClassVar[bool] = False
    _allows_constant_response: ClassVar[bool] = False
    # Methods that get no columns in a design matrix can be any number.
    _random_methods: ClassVar[bool] = False
    _min_methods: ClassVar[int] = 2
    _max_methods: ClassVar[int | None] = None
    _min_subjects: ClassVar[int] = 3

    # None for a model built from a paper's summary statistics.
    _measurements: Measurements | None = None

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        groups: Any,
        method: Any,
        missing: str = "drop",
        columns: Mapping[str, Any] | None = None,
    ) -> None:
        named = {role: value for role, value in (columns or {}).items() if value is not None}
        if not isinstance(endog, Source):
            endog, groups, method, named = _sources.from_arrays(endog, exog, groups, method, named)
        data = validate(
            endog,
            groups=groups,
            method=method,
            missing=missing,
            factors={role: named[role] for role in self._factor_options if role in named},
            numbers={role: named[role] for role in self._number_options if role in named},
            categorical=self._categorical_response,
            method_optional=self._min_methods == 1,
            random_methods=self._random_methods,
        )
        self._adopt(data)

    @overload
    @classmethod
    def from_formula(  # type: ignore[overload-overlap]
        cls: type[Model], formula: str, data: None = None, *, groups: Any, **options: Any
    ) -> "Specification[Model]": ...

    @overload
    @classmethod
    def from_formula(
        cls: type[Model], formula: str, data: Any, *, groups: Any, **options: Any
    ) -> Model: ...

    @classmethod
    def from_formula(
        cls: type[Model],
        formula: str,
        data: Any = None,
        *,
        groups: Any,
        method: Any = None,
        missing: str = "drop",
        **options: Any,
    ) -> "Model | Specification[Model]":
        """Build the model from long data: one row for each reading.

        Parameters
        ----------
        formula : str
            A patsy formula, such as ``"sbp ~ method + sex"``. It sees the caller's names and
            is run as Python code, so never take one from an untrusted source.
        data : pandas or polars DataFrame, or dict of columns, optional
            Without data, the result is a `Specification` to fit later.
        groups : str
            The column of subjects.
        method : str, optional
            The column of devices, raters or formulations. By default the formula's column
            called ``method``, or else its first term. It is categorical even if coded 1, 2.
        missing : {"drop", "raise"}
            Whether rows with missing values are dropped and counted, or refused.
        **options
            The model's own keyword options, as listed for the class.

        Returns
        -------
        model or Specification

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> model = am.CCCModel.from_formula("sbp ~ method + sex", data, groups="subject")
        >>> model.fit().n_groups
        384
        """
        cls._check_options(options)
        frame = None if data is None else as_frame(data)
        outer = caller()[0]
        scope = ChainMap(outer.f_locals, outer.f_globals)
        parsed = Formula(formula, scope, () if frame is None else frame.columns)
        arguments = {"groups": groups, "method": method, "missing": missing, **options}
        if frame is None:
            return Specification(cls, parsed, arguments)
        return cls(Source(parsed, frame), **arguments)

    @classmethod
    def from_wide(
        cls: type[Model],
        data: Any,
        columns: Sequence[Any] | Mapping[Any, Any],
        *,
        groups: Any = None,
        covariates: Sequence[str] = (),
        missing: str = "drop",
        **options: Any,
    ) -> Model:
        """Build the model from wide data: one row for each subject.

        Parameters
        ----------
        data : pandas or polars DataFrame, or dict of columns
            The table.
        columns : list or mapping
            One column for each method, or a mapping from each method to its replicate columns.
            The first method is the first level. A reading's position in its list is available
            to the model's options as the column ``"replicate"``.
        groups : str, optional
            A column of subject IDs, for messages. By default rows are numbered from 1.
        covariates : list of str
            Columns to adjust for, in models that take covariates.
        missing : {"drop", "raise"}
            Whether empty cells are dropped and counted, or refused.
        **options
            The model's own keyword options, as listed for the class.

        Returns
        -------
        model

        Examples
        --------
        >>> import agreemod as am
        >>> am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit().nobs
        32
        """
        cls._check_options(options)
        roles = (*cls._factor_options, *cls._number_options)
        carried = [options[role] for role in roles if options.get(role) is not None]
        adjusted = [covariates] if isinstance(covariates, str) else list(covariates)
        numeric = not cls._categorical_response
        source, groups, method = _sources.from_wide(
            data, columns, groups, adjusted, carried, numeric
        )
        return cls(source, groups=groups, method=method, missing=missing, **options)

    @classmethod
    def _check_options(cls, options: Mapping[str, Any]) -> None:
        shared = ("endog", "exog", "groups", "method", "missing")
        own = [name for name in inspect.signature(cls).parameters if name not in shared]
        unknown = [name for name in options if name not in own]
        if unknown:
            offer = f"Its options are {listing(own)}." if own else "It has no options of its own."
            raise TypeError(f"{cls.__name__} has no option {listing(unknown)}. {offer}")

    @property
    def _data(self) -> Measurements:
        """The measurements, for whatever cannot be done from summary statistics."""
        if self._measurements is None:
            raise DataError(
                "This needs the readings themselves, but the model was built from summary "
                "statistics. Build it with from_formula or from_wide."
            )
        return self._measurements

    def _adopt(self, data: Measurements) -> None:
        """Check the data and make them the model's own."""
        self._check_methods(data)
        self._check_terms(data)
        self._check_sample(data)
        self._measurements = data
        self._prepare()

    def _prepare(self) -> None:
        """Run the model's own checks on ``self._data``, and derive what it needs from them."""

    def _with_data(self: Model, data: Measurements) -> Model:
        """Return the same model for other measurements."""
        other = copy.copy(self)
        other._adopt(data)
        return other

    def _for_pair(self: Model, first: Any, second: Any) -> Model:
        """Return the same model for two of the methods."""
        return self._with_data(self._data.only_methods([first, second]))

    def _check_methods(self, data: Measurements) -> None:
        k, name = len(data.method), type(self).__name__
        found = (
            f"column {show(data.method.name)} has {counted(k, 'method')}: "
            f"{listing(data.method.labels)}"
        )
        if k < self._min_methods:
            dropped = "".join(f" {note}" for note in data.notes)
            raise DataError(f"{name} needs at least two methods to compare, but {found}.{dropped}")
        if self._max_methods is not None and k > self._max_methods:
            raise DataError(
                f"{name} compares {self._max_methods} methods, but {found}. "
                "Keep only the rows of the two to compare."
            )

    def _check_terms(self, data: Measurements) -> None:
        method, formula = data.method.name, data.formula
        if len(data.method) > 1 and method not in data.frame:
            raise DataError(
                f"The method column {show(method)} is not in the formula {formula.text!r}, so "
                f"differences between methods would be missed. Add {quoted(method)} to it."
            )
        extra = [
            term.name()
            for term in formula.terms
            if any(plain_column(f.code, through_c=True) != method for f in term.factors)
        ]
        if extra and not self._takes_covariates:
            raise DataError(
                f"{type(self).__name__} cannot adjust for covariates: remove {listing(extra)}, "
                f"and use the formula '{formula.response} ~ {quoted(method)}'."
            )

    def _check_sample(self, data: Measurements) -> None:
        subject, method = data.subject, data.method
        if len(subject) < self._min_subjects:
            raise DataError(
                f"Too few subjects: column {show(subject.name)} has {len(subject)} "
                f"({listing(subject.labels)}), and at least {self._min_subjects} are needed."
            )
        if len(method) > 1:
            one = np.zeros(len(subject), np.intp)
            one[subject.codes] = method.codes
            shared = np.bincount(subject.codes, method.codes != one[subject.codes]) > 0
            if not shared.any():
                raise DataError(
                    f"No subject in column {show(subject.name)} was measured by two methods of "
                    f"column {show(method.name)}. Check that a subject has the same ID under "
                    "every method, and that method= names the right column."
                )
            linked = np.bincount(method.codes, shared[subject.codes]) > 0
            if not linked.all():
                raise DataError(
                    f"Method {listing(method.labels[~linked])} shares no subject with another "
                    f"method. Check its IDs in column {show(subject.name)}, or remove its rows."
                )
        if self._categorical_response:
            return
        spread = float(data.y.max()) - float(data.y.min())
        check_units(spread, show(data.response))
        if spread == 0 and not self._allows_constant_response:
            raise DataError(
                f"The response {show(data.response)} is constant (always {data.y[0]:g}), so "
                "agreement cannot be measured. Check that it is the right column."
            )

    def __repr__(self) -> str:
        data = self._measurements
        if data is None:
            return f"<{type(self).__name__} from summary statistics>"
        size = f"{counted(data.nobs, 'row')}, {counted(len(data.subject), 'subject')}"
        return f"<{type(self).__name__} {data.formula.text!r}: {size}>"
