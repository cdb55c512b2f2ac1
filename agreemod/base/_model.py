"""What every model shares: how data get in, and the checks that all of them need."""

import copy
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import wraps
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from agreemod.base._entry import SHARED, FromFormula, FromWide, own_options, with_options
from agreemod.base._habits import check_options
from agreemod.base._specification import Specification
from agreemod.data import _sources
from agreemod.data._columns import as_frame
from agreemod.data._errors import DataError, caller, check_units, counted, listing, quoted, show
from agreemod.data._formula import Formula, plain_column
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.data._sources import LongData
from agreemod.data._validate import validate
from agreemod.data._wide import stack_wide
from agreemod.data._wide_formula import MANY_METHODS, refuse_wide
from agreemod.diagnostics._check import Change

Model = TypeVar("Model", bound="AgreementModel")

_TOGETHER = ("time", "replicate")


def _scope() -> Mapping[str, Any]:
    outer = caller()[0]
    return ChainMap(outer.f_locals, outer.f_globals)


def _several_rows(linked: bool) -> Note:
    if linked:
        return Note("several_rows", "The readings in one row count as taken together.")
    return Note(
        "several_rows",
        "A subject's rows count as independent replicates. If the subject changed from row to "
        "row, that change is taken for measurement error.",
        "CCCModel, TDIModel and BlandAltmanModel pair the readings in a row.",
        caution=True,
    )


class AgreementModel:
    """Base class of the models.

    A subclass's ``__init__`` lists its options as typed keywords, stores them and calls this
    one. The class attributes say what data it can use, and ``_prepare`` adds its own checks.
    """

    # The options that name a column of labels, or of numbers (or hold it, with arrays).
    _factor_options: ClassVar[tuple[str, ...]] = ()
    _number_options: ClassVar[tuple[str, ...]] = ()
    # The options that are formulas without a response, or mappings of them.
    _formula_options: ClassVar[tuple[str, ...]] = ()
    _takes_covariates: ClassVar[bool] = False
    _categorical_response: ClassVar[bool] = False
    _allows_constant_response: ClassVar[bool] = False
    # Methods that get no columns in a design matrix can be any number.
    _random_methods: ClassVar[bool] = False
    _min_methods: ClassVar[int] = 2
    _max_methods: ClassVar[int | None] = None
    _min_subjects: ClassVar[int] = 3

    # The model's own keywords, read from its __init__.
    _options: ClassVar[tuple[str, ...]] = ()
    # The values that it was given for those, unless they are columns.
    _arguments: Mapping[str, Any] = {}

    # None for a model built from a paper's summary statistics.
    _measurements: Measurements | None = None

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        groups: Any = None,
        method: Any = None,
        missing: str = "drop",
        columns: Mapping[str, Any] | None = None,
    ) -> None:
        given = {role: value for role, value in (columns or {}).items() if value is not None}
        formulas = self._further_formulas(self._parsed(given))
        named = {role: given[role] for role in self._column_options() if role in given}
        if not isinstance(endog, LongData):
            endog, groups, method, named = _sources.from_arrays(endog, exog, groups, method, named)
        try:
            data = validate(
                endog,
                groups=groups,
                method=method,
                missing=missing,
                factors={role: named[role] for role in self._factor_options if role in named},
                numbers={role: named[role] for role in self._number_options if role in named},
                formulas=formulas,
                categorical=self._categorical_response,
                method_optional=self._min_methods == 1,
                random_methods=self._random_methods,
            )
            self._adopt(data)
        except DataError:
            if method is None:
                refuse_wide(endog, groups, type(self).__name__)
            raise
        if method is None and len(data.method) > MANY_METHODS:
            refuse_wide(endog, groups, type(self).__name__)

    if TYPE_CHECKING:
        from_formula: ClassVar[FromFormula]
        from_wide: ClassVar[FromWide]

    def __init_subclass__(cls) -> None:
        cls._options = tuple(own_options(cls))
        for name in ("from_formula", "from_wide"):
            setattr(cls, name, with_options(getattr(cls, f"_{name}").__func__, cls))
        if (initialise := vars(cls).get("__init__")) is not None:

            @wraps(initialise)
            def checked(self: AgreementModel, endog: Any, exog: Any = None, **options: Any) -> None:
                endog, options = cls._settled(endog, options)
                initialise(self, endog, exog, **options)
                own = set(cls._options) - set(cls._column_options())
                self._arguments = cls._parsed({o: v for o, v in options.items() if o in own})

            cls.__init__ = checked  # type: ignore[method-assign]

    @classmethod
    def _column_options(cls) -> tuple[str, ...]:
        return (*cls._factor_options, *cls._number_options)

    @classmethod
    def _together(cls) -> str | None:
        """Return the option that says which readings were taken together, if there is one."""
        return next((name for name in _TOGETHER if name in cls._options), None)

    @classmethod
    def _checked(cls, options: Mapping[str, Any]) -> dict[str, Any]:
        """Refuse unknown options, and spell ``time=`` or ``replicate=`` as the model does."""
        own, options = cls._together(), dict(options)
        for alias in _TOGETHER:
            if own is not None and alias in options and alias not in cls._options:
                if options.get(own) is not None and options[alias] is not None:
                    raise DataError("time= and replicate= mean the same here: give only one.")
                if (value := options.pop(alias)) is not None:
                    options[own] = value
        check_options(cls.__name__, (o for o in options if o not in SHARED), cls._options)
        return options

    @classmethod
    def _settled(cls, endog: Any, options: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
        """Prepare the arguments of ``__init__``: with a table, options become its columns."""
        options = {"groups": None, "method": None, **options}
        if not isinstance(endog, LongData):
            return endog, cls._checked(options)
        subset = options.pop("subset", None)
        options = cls._checked(options)
        roles = [role for role in ("groups", "method", *cls._column_options()) if role in options]
        endog, names = _sources.settled(endog, {role: options[role] for role in roles}, subset)
        return endog, options | names

    @classmethod
    def _parsed(cls, options: Mapping[str, Any]) -> dict[str, Any]:
        """Parse the options that are formulas, or mappings of them, with the caller's names."""

        def parse(text: Any) -> Any:
            if isinstance(text, Mapping):
                return {name: parse(value) for name, value in text.items()}
            return text if isinstance(text, Formula) else Formula(text, _scope(), response=False)

        given = (role for role in cls._formula_options if options.get(role) is not None)
        return {**options, **{role: parse(options[role]) for role in given}}

    @classmethod
    def _further_formulas(cls, options: Mapping[str, Any]) -> dict[Any, Formula]:
        found: dict[Any, Formula] = {}
        for role in cls._formula_options:
            if isinstance(value := options.get(role), Mapping):
                found |= {(role, name): formula for name, formula in value.items()}
            elif value is not None:
                found[role] = value
        return found

    @classmethod
    def _from_formula(
        cls: type[Model],
        formula: str,
        data: Any = None,
        subset: Any = None,
        *,
        groups: Any = None,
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
        subset : array_like or callable, optional
            The rows to use: True or False for each, their labels, or a function of the data
            that gives either. The others do not count as dropped.
        groups : str or array_like
            The column of subjects, or its values.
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
        options = cls._parsed(cls._checked(options))
        frame = None if data is None else as_frame(data)
        parsed = Formula(formula, _scope(), () if frame is None else frame.columns)
        arguments = {"groups": groups, "method": method, "missing": missing, **options}
        arguments |= {} if subset is None else {"subset": subset}
        if frame is None:
            return Specification(cls, parsed, arguments)
        return cls(LongData(parsed, frame), **arguments)

    @classmethod
    def _from_wide(
        cls: type[Model],
        data: Any,
        columns: Sequence[Any] | Mapping[Any, Any],
        *,
        groups: Any = None,
        covariates: Sequence[Any] = (),
        subset: Any = None,
        missing: str = "drop",
        **options: Any,
    ) -> Model:
        """Build the model from wide data: a column for each method.

        Parameters
        ----------
        data : pandas or polars DataFrame, or dict of columns
            The table.
        columns : list or mapping
            One column for each method, or a mapping from each method to its replicate columns.
            The first method is the first level. A reading's position in its list is available
            to the model's options as the column ``"replicate"``.
        groups : str, optional
            A column of subject IDs. By default each row is a subject. Several rows of a subject
            are replicates, and the readings in one row count as taken together.
        covariates : list of str
            Columns to adjust for, in models that take covariates.
        subset : array_like or callable, optional
            The rows to use, as for `from_formula`.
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
        if "method" in options:
            raise TypeError("from_wide has no option 'method': its columns are the methods.")
        source, options = cls._stacked(data, columns, groups, covariates, subset, options)
        return cls(source, missing=missing, **options)

    @classmethod
    def _stacked(
        cls, data: Any, columns: Any, groups: Any, covariates: Any, subset: Any, options: Any
    ) -> tuple[LongData, dict[str, Any]]:
        """Turn wide data into long data, and the options that go with them."""
        options = cls._parsed(cls._checked(options))
        named = {role: options[role] for role in cls._column_options() if role in options}
        table = LongData(_sources.additive_formula("y", []), as_frame(data))
        table, named = _sources.settled(table, {"groups": groups, **named}, subset, formula=False)
        groups, options = named.pop("groups"), options | named
        carried = [name for name in named.values() if name is not None]
        for further in cls._further_formulas(options).values():
            carried += [name for names in further.names.values() for name in names]
        adjusted = list(covariates) if pd.api.types.is_list_like(covariates) else [covariates]
        long = stack_wide(table, columns, groups, adjusted, carried, not cls._categorical_response)
        source, together = long.source, cls._together()
        if long.occasion is not None and (together is None or options.get(together) is None):
            if together is not None:
                options[together] = long.occasion if together == "time" else long.replicate
            source = replace(source, notes=(*source.notes, _several_rows(together is not None)))
        return source, {"groups": long.groups, "method": long.method, **options}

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

    def _takes(self, change: Change) -> bool:
        """Tell whether the model has the options that a change needs."""
        return set(change.options) <= {"method", *self._options}

    def _varied(self: Model, change: Change) -> Model:
        """Return a model of the same rows, with other options or terms."""
        data = self._data
        terms = data.formula.text.partition("~")[2] if change.terms is None else change.terms
        formula = Formula(f"{quoted(data.response)} ~ {terms}", data.formula.scope)
        frame = data.to_frame(data.y).assign(**change.columns)
        options = {"groups": data.subject.name, "method": data.method.name, **self._arguments}
        options |= {role: factor.name for role, factor in data.factors.items()} | dict(data.numbers)
        return type(self)(LongData(formula, frame), **options | dict(change.options))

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
