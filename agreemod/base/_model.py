"""What every model shares: how data get in, and the checks that all of them need."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Concatenate, ParamSpec, TypeVar, overload

import numpy as np
import pandas as pd
from typing_extensions import Self, override

from agreemod.base._analysis import required
from agreemod.base._builder import ModelBuilder, ModelCall, callers_names, lists_options
from agreemod.base._specification import Specification
from agreemod.data import _sources
from agreemod.data._columns import as_frame
from agreemod.data._errors import (
    DataError,
    NotEstimableError,
    check_units,
    counted,
    listing,
    quoted,
    show,
)
from agreemod.data._formula import Formula, plain_column
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note, merged
from agreemod.data._sources import MANY_METHODS, LongData, refuse_wide
from agreemod.data._times import ROW_ORDER
from agreemod.data._types import Array
from agreemod.data._validate import validate
from agreemod.diagnostics._check import Change

Model = TypeVar("Model", bound="AgreementModel")
# The keywords of a model's constructor, which type checkers then expect of from_formula too.
Options = ParamSpec("Options")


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
    # Where to turn for an adjusted analysis, if the model takes no covariates.
    _covariate_advice: ClassVar[str] = ""
    _categorical_response: ClassVar[bool] = False
    _allows_constant_response: ClassVar[bool] = False
    # Methods that get no columns in a design matrix can be any number.
    _random_methods: ClassVar[bool] = False
    _min_methods: ClassVar[int] = 2
    _max_methods: ClassVar[int | None] = None
    _min_subjects: ClassVar[int] = 3

    # Whether the fit compares times between subjects, or uses the distances between them.
    _compares_times = False
    # The options that the model was given, other than columns.
    _arguments: Mapping[str, Any]
    # None for a model that was not built from a table.
    _call: ModelCall | None = None
    # None for a model built from a paper's summary statistics.
    _measurements: Measurements | None = None

    def __new__(cls, *arrays: Any, **options: Any) -> Self:
        """Check the options and remember them, so that the model can be rebuilt with others."""
        model, builder = super().__new__(cls), _builder(cls)
        model._arguments = {
            name: value
            for name, value in builder.read_options(options).items()
            if name in builder.options and name not in builder.column_options
        }
        return model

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
        builder = _builder(type(self))
        columns = {role: value for role, value in (columns or {}).items() if value is not None}
        formulas = builder.formulas(columns)
        named = {role: columns[role] for role in builder.column_options if role in columns}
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

    @classmethod
    def _construct(cls, call: ModelCall, source: LongData, options: Mapping[str, Any]) -> Self:
        model = cls(source, **options)
        model._call = call
        return model

    @classmethod
    def _refuse_options(cls, options: Mapping[str, Any]) -> None:
        """Refuse options that belong to other models, if there is better advice than a list."""

    @overload
    @classmethod
    def from_formula(
        cls: Callable[Concatenate[Any, Any, Options], Model],
        formula: str,
        data: Any,
        subset: Any = None,
        *_: Options.args,
        **options: Options.kwargs,
    ) -> Model: ...

    @overload
    @classmethod
    def from_formula(
        cls: Callable[Concatenate[Any, Any, Options], Model],
        formula: str,
        subset: Any = None,
        *_: Options.args,
        **options: Options.kwargs,
    ) -> Specification[Model]: ...

    @lists_options  # type: ignore[misc]
    @classmethod
    def from_formula(
        cls: Any,
        formula: str,
        data: Any = None,
        subset: Any = None,
        *,
        groups: Any = None,
        method: Any = None,
        missing: str = "drop",
        **options: Any,
    ) -> Any:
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
            The model's own keyword options, which the class's documentation lists.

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
        builder = _builder(cls)
        options = builder.read_options(options)
        frame = None if data is None else as_frame(data)
        parsed = Formula(formula, callers_names(), () if frame is None else frame.columns)
        arguments = {"groups": groups, "method": method, "missing": missing, **options}
        arguments |= {} if subset is None else {"subset": subset}
        if frame is None:
            return Specification(builder, parsed, arguments)
        return builder.build(LongData(parsed, frame), **arguments)

    @overload
    @classmethod
    def from_wide(
        cls: Callable[Concatenate[Any, Any, Options], Model],
        data: Any,
        columns: Sequence[Any],
        covariates: Sequence[Any] = (),
        subset: Any = None,
        *_: Options.args,
        **options: Options.kwargs,
    ) -> Model: ...

    @overload
    @classmethod
    def from_wide(
        cls: Callable[Concatenate[Any, Any, Options], Model],
        data: Any,
        columns: Mapping[Any, Any],
        covariates: Sequence[Any] = (),
        subset: Any = None,
        *_: Options.args,
        **options: Options.kwargs,
    ) -> Model: ...

    @lists_options  # type: ignore[misc]
    @classmethod
    def from_wide(
        cls: Any,
        data: Any,
        columns: Sequence[Any] | Mapping[Any, Any],
        *,
        groups: Any = None,
        covariates: Sequence[Any] = (),
        subset: Any = None,
        missing: str = "drop",
        **options: Any,
    ) -> Any:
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
            The model's own keyword options, which the class's documentation lists.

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
        builder = _builder(cls)
        options["missing"] = missing
        source, options = builder.stack(data, columns, groups, covariates, subset, options)
        return builder.build(source, **options)

    @property
    def _data(self) -> Measurements:
        """The measurements, for whatever cannot be done from summary statistics."""
        return required(self._measurements)

    def _adopt(self, data: Measurements) -> None:
        """Check the data and make them the model's own."""
        self._check_methods(data)
        self._check_terms(data)
        self._check_sample(data)
        self._measurements = data
        self._prepare()

    def _prepare(self) -> None:
        """Run the model's own checks on ``self._data``, and derive what it needs from them."""

    def _with_data(self, data: Measurements) -> Self:
        """Return the same model for other measurements."""
        other = copy.copy(self)
        other._adopt(data)
        return other

    def _for_pair(self, first: Any, second: Any) -> Self:
        """Return the same model for two of the methods."""
        return self._with_data(self._data.only_methods([first, second]))

    def _check_methods(self, data: Measurements) -> None:
        k, name = len(data.method), type(self).__name__
        methods = (
            f"column {show(data.method.name)} has {counted(k, 'method')}: "
            f"{listing(data.method.labels)}"
        )
        if k < self._min_methods:
            dropped = "".join(f" {note}" for note in data.notes)
            raise DataError(
                f"{name} needs at least two methods to compare, but {methods}.{dropped}"
            )
        if self._max_methods is not None and k > self._max_methods:
            raise DataError(
                f"{name} compares {self._max_methods} methods, but {methods}. "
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
                f"and use the formula '{formula.response} ~ {quoted(method)}'. "
                f"{self._covariate_advice}".strip()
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
                raise NotEstimableError(
                    f"No subject in column {show(subject.name)} was measured by two methods of "
                    f"column {show(method.name)}.",
                    "Check that a subject has the same ID under every method, and that method= "
                    "names the right column.",
                )
            linked = np.bincount(method.codes, shared[subject.codes]) > 0
            if not linked.all():
                raise NotEstimableError(
                    f"Method {listing(method.labels[~linked])} shares no subject with another "
                    "method.",
                    f"Check its IDs in column {show(subject.name)}, or remove its rows.",
                )
        if self._categorical_response:
            return
        spread = float(data.y.max()) - float(data.y.min())
        check_units(spread, show(data.response))
        if spread == 0 and not self._allows_constant_response:
            raise NotEstimableError(
                f"The response {show(data.response)} is constant (always {data.y[0]:g}), so "
                "agreement cannot be measured.",
                "Check that it is the right column.",
            )

    @override
    def __repr__(self) -> str:
        data = self._measurements
        if data is None:
            return f"<{type(self).__name__} from summary statistics>"
        size = f"{counted(data.nobs, 'row')}, {counted(len(data.subject), 'subject')}"
        return f"<{type(self).__name__} {data.formula.text!r}: {size}>"


_BUILDERS: dict[type, ModelBuilder[Any]] = {}


def _builder(model: type[Model]) -> ModelBuilder[Model]:
    """Return the builder of a class. It is kept, since reading a signature is slow."""
    if model not in _BUILDERS:
        columns = (*model._factor_options, *model._number_options)
        numeric = not model._categorical_response
        _BUILDERS[model] = ModelBuilder(
            model, columns, model._formula_options, numeric, model._refuse_options, model._construct
        )
    return _BUILDERS[model]


# Models are public, so these functions give the rest of the library what users are not promised.


def measurements_of(model: AgreementModel) -> Measurements | None:
    """Return a model's readings; None if it was built from summary statistics."""
    return model._measurements


def data_of(model: AgreementModel) -> Measurements:
    """Return a model's readings, or say that it has none."""
    return model._data


def occasion_option(model: AgreementModel) -> str | None:
    """Return a model's option for the column of readings taken together, if it has one."""
    return _builder(type(model)).occasion


def row_order_notes(model: AgreementModel, columns: Iterable[str], by_time: bool) -> list[Note]:
    """Warn if an answer depends on the order of a wide table's rows.

    Beyond the model's own, it depends on the values of `columns`, and `by_time` on the times.
    """
    if model._call is None or not model._call.row_order:
        return []
    data = model._data
    used = {*columns, *data.settable}
    if by_time or model._compares_times:
        used |= {factor.name for factor in data.factors.values()}
    return [ROW_ORDER] if used.intersection(model._call.row_order) else []


def with_data(model: Model, data: Measurements) -> Model:
    """Return the same model for other measurements."""
    return model._with_data(data)


def pair_model(model: Model, first: Any, second: Any) -> Model:
    """Return the same model for two of the methods."""
    return model._for_pair(first, second)


def _pairing_labels(data: Measurements, name: str, codes: Array) -> Any:
    """Return the values of one of the columns that could pair the readings."""
    if data.origin.columns:
        return codes
    if name in data.origin.table.columns:
        return data.column(name).array
    # A pickled model has the pairing but not the column, so its labels have no order.
    return codes.astype(str)


def changed_model(model: Model, change: Change) -> Model | None:
    """Return a model of the same rows with other options or terms; None if it lacks the options."""
    builder, data = _builder(type(model)), model._data
    if not set(change.options) <= {"method", *builder.options}:
        return None
    data.check_formulas()
    terms = data.formula.right_text if change.terms is None else change.terms
    formula = Formula(f"{quoted(data.response)} ~ {terms}", data.formula.scope)
    frame = data.to_frame(data.y)
    # The columns that could pair the readings come along, since the checks look for them.
    unused = {name: _pairing_labels(data, name, codes) for name, codes in data.pairings}
    frame = frame.assign(**{n: unused[n] for n in unused if n not in frame})
    frame = frame.assign(**change.columns)
    for role, order in data.stated_orders.items():
        name = data.factors[role].name
        frame[name] = pd.Categorical(frame[name], order, ordered=True)
    options = {"groups": data.subject.name, "method": data.method.name, **options_of(model)}
    changes = builder.read_options(change.options)
    for name, value in changes.items():
        if isinstance(value, Mapping):
            # A further variance component joins those that the model has.
            changes[name] = {**(options.get(name) or {}), **value}
    options |= {**data.numbers, **changes}
    call = _call_of(model)
    call = replace(call, arguments={**call.arguments, **changes})
    return builder.build(LongData(formula, frame), call=call, **options)


def with_origin_of(changed: Model, original: AgreementModel, notes: Iterable[Note]) -> Model:
    """Give a `changed_model` the user's response, row labels and notes back, and further notes."""
    data, source = changed._data, original._data
    terms = data.formula.right_text
    formula = Formula(
        f"{source.formula.response} ~ {terms}", {**source.formula.scope, **data.formula.scope}
    )
    notes = list(notes)
    earlier = (note for note in source.notes if note.code not in {new.code for new in notes})
    return changed._with_data(
        replace(
            data,
            formula=formula,
            origin=source.origin,
            n_dropped=source.n_dropped,
            method_guessed=source.method_guessed,
            notes=merged(earlier, data.notes if changed is not original else (), notes),
        )
    )


def options_of(model: AgreementModel) -> dict[str, Any]:
    """Return the options that a model was given, with its columns of labels by name."""
    factors, offered = model._data.factors, _builder(type(model)).options
    return {**model._arguments, **{role: factors[role].name for role in factors if role in offered}}


def _call_of(model: AgreementModel) -> ModelCall:
    """Return the call that built a model; for arrays, one that reads ``simulate``'s columns."""
    data = model._data
    columns = {"groups": data.subject.name, "method": data.method.name}
    return model._call or ModelCall({**columns, **options_of(model), **data.numbers})


def specification_of(model: Model, fit_options: Mapping[str, Any]) -> Specification[Model]:
    """Return the specification that builds a model from the user's table and fits it."""
    call = _call_of(model)
    arguments = {"groups": None, "method": None, "missing": "drop", **call.arguments}
    builder, formula = _builder(type(model)), model._data.formula
    return Specification(builder, formula, arguments, fit_options, call.wide)
