"""How a table and the user's options become the arguments of a model's constructor."""

import inspect
import warnings
from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property, wraps
from types import MethodType
from typing import Any, Generic, TypeVar, cast

import pandas as pd
from typing_extensions import override

from agreemod.base._habits import check_options
from agreemod.data import _sources
from agreemod.data._columns import as_frame, match_column
from agreemod.data._errors import AgreementWarning, DataError, caller, unknown_column
from agreemod.data._formula import Formula
from agreemod.data._notes import Note
from agreemod.data._sources import LongData, stack_wide
from agreemod.data._validate import find_method

Model = TypeVar("Model", covariant=True)
_Method = TypeVar("_Method")

# The arguments that every model's constructor has.
_SHARED = ("endog", "exog", "groups", "method", "missing")
# Two names for the column that says which readings were taken together.
_OCCASIONS = ("time", "replicate")
# The columns that stacking wide data adds, which a formula can use.
_STACKED = ("replicate", "occasion")


def callers_names() -> Mapping[str, Any]:
    """Return the names that a formula sees: those of the user's code that called us."""
    frame = caller()[0]
    return ChainMap(frame.f_locals, frame.f_globals)


def one_occasion(time: Any, replicate: Any) -> Any:
    """Return whichever of ``time=`` and ``replicate=`` was given, since they mean the same."""
    if time is not None and replicate is not None:
        raise DataError("time= and replicate= mean the same here: give only one.")
    return replicate if time is None else time


def _options_of(model: type[Any]) -> list[inspect.Parameter]:
    """Return the keywords that a model's constructor adds to the shared ones."""
    parameters = list(inspect.signature(model.__init__).parameters.values())[1:]
    return [parameter for parameter in parameters if parameter.name not in _SHARED]


class _ListsOptions(classmethod):
    """A classmethod whose signature, as ``help()`` shows it, spells out its ``**options``."""

    @override
    def __get__(self, instance: object, owner: Any = None) -> Any:
        return MethodType(_with_options(self.__func__, owner), owner)


@cache
def _with_options(function: Callable[..., Any], model: type) -> Callable[..., Any]:
    copy: Any = wraps(function)(lambda *arguments, **options: function(*arguments, **options))
    signature = inspect.signature(function)
    *shared, _ = signature.parameters.values()
    copy.__signature__ = signature.replace(parameters=[*shared, *_options_of(model)])
    return copy


def lists_options(method: _Method) -> _Method:
    """Show each model's own options in the signature of a classmethod that takes ``**options``."""
    return cast(_Method, _ListsOptions(method.__func__))  # type: ignore[attr-defined]


def _several_rows(linked: bool, pairing: str | None) -> Note:
    """Say how a subject's rows count. `pairing` is the column that could link their readings."""
    if linked:
        return Note("several_rows", "The readings in one row count as taken together.")
    remedy = "CCCModel, TDIModel and BlandAltmanModel pair the readings in a row."
    if pairing is not None:
        remedy = f'To pair the readings in a row, give time=: a column of visits, or "{pairing}".'
    return Note(
        "several_rows",
        "A subject's rows count as independent replicates. If the subject changed from row to "
        "row, that change is taken for measurement error.",
        remedy,
        caution=True,
    )


@dataclass(frozen=True)
class ModelCall:
    """The arguments that built a model from a table, so that a specification can repeat them.

    `wide` has each method's columns if the table was wide. `row_order` names the stacked columns
    that come from the order of a subject's several rows there.
    """

    arguments: Mapping[str, Any]
    wide: Any = None
    row_order: tuple[str, ...] = ()


@dataclass(frozen=True)
class ModelBuilder(Generic[Model]):
    """Builds the models of one class from tables.

    Attributes
    ----------
    model : type
        The class. The keywords of its constructor are its options.
    column_options : tuple of str
        The options that name a column.
    formula_options : tuple of str
        The options that are formulas without a response, or mappings of them.
    numeric : bool
        Whether the response is a number, and not a category.
    refuse : callable
        Refuses, with the model's own advice, options that belong to other models.
    construct : callable
        Makes a model from its `ModelCall`, its long data and its constructor's keywords.
    """

    model: type[Model]
    column_options: tuple[str, ...]
    formula_options: tuple[str, ...]
    numeric: bool
    refuse: Callable[[Mapping[str, Any]], None]
    construct: Callable[[ModelCall, LongData, Mapping[str, Any]], Model]

    @cached_property
    def options(self) -> tuple[str, ...]:
        """The names of the model's own options."""
        return tuple(parameter.name for parameter in _options_of(self.model))

    @property
    def occasion(self) -> str | None:
        """The model's name for the column of readings taken together, if it has one."""
        offered = set(self.column_options) & set(self.options)
        return next((name for name in _OCCASIONS if name in offered), None)

    def read_options(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """Refuse unknown options, parse formulas, and spell the occasion as the model does."""
        self.refuse(options)
        options = dict(options)
        if self.occasion is not None and any(name in options for name in _OCCASIONS):
            time, replicate = (options.pop(name, None) for name in _OCCASIONS)
            options[self.occasion] = one_occasion(time, replicate)
        check_options(self.model.__name__, (o for o in options if o not in _SHARED), self.options)
        for name in self.formula_options:
            if options.get(name) is not None:
                options[name] = _parse(options[name])
        return options

    def formulas(self, options: Mapping[str, Any]) -> dict[Any, Formula]:
        """Return the formulas among some options, by option, or by option and name."""
        formulas: dict[Any, Formula] = {}
        for option in self.formula_options:
            if isinstance(value := options.get(option), Mapping):
                formulas |= {(option, name): _parse(text) for name, text in value.items()}
            elif value is not None:
                formulas[option] = _parse(value)
        return formulas

    def build(
        self, source: LongData, /, subset: Any = None, call: ModelCall | None = None, **options: Any
    ) -> Model:
        """Build a model of long data. Options that hold a column's values join the table.

        `call` is what the user gave, if that was not these arguments.
        """
        options = self.read_options({"groups": None, "method": None, **options})
        subset = subset(source.frame) if callable(subset) else subset
        call = call or ModelCall({**options, "subset": subset})
        roles = [role for role in ("groups", "method", *self.column_options) if role in options]
        source, names = _sources.resolve_columns(
            source, {role: options[role] for role in roles}, subset
        )
        return self.construct(call, source, options | names)

    def stack(
        self,
        data: Any,
        columns: Any,
        groups: Any,
        covariates: Any,
        subset: Any,
        options: Any,
        *,
        link_rows: bool = True,
    ) -> tuple[LongData, dict[str, Any]]:
        """Turn wide data into long data, and the options that go with them.

        With `link_rows`, a subject's several rows are its times, unless an option names those.
        """
        options = self.read_options(options)
        named = {role: options[role] for role in self.column_options if role in options}
        table = LongData(_sources.additive_formula("y", []), as_frame(data))
        subset = subset(table.frame) if callable(subset) else subset
        call = ModelCall({"groups": groups, **options, "subset": subset}, columns)
        table, named = _sources.resolve_columns(
            table, {"groups": groups, **named}, subset, formula=False
        )
        groups, options = named.pop("groups"), options | named
        carried = [name for name in named.values() if name is not None]
        for formula in self.formulas(options).values():
            carried += [name for names in formula.names.values() for name in names]
        adjusted = list(covariates) if pd.api.types.is_list_like(covariates) else [covariates]
        long = stack_wide(table, columns, groups, adjusted, carried, self.numeric)
        source, occasion = long.source, self.occasion
        if long.occasion is not None:
            call = replace(call, row_order=(long.occasion, long.replicate))
        if long.occasion is not None and (occasion is None or options.get(occasion) is None):
            pairing = {"time": long.occasion, "replicate": long.replicate, None: None}[occasion]
            if linked := link_rows and occasion is not None:
                options[str(occasion)] = pairing
                call = replace(call, arguments={**call.arguments, str(occasion): pairing})
            source = replace(source, notes=(*source.notes, _several_rows(linked, pairing)))
        return source, {"groups": long.groups, "method": long.method, "call": call, **options}

    def stack_by_formula(
        self,
        formula: Formula,
        table: pd.DataFrame,
        columns: Any,
        arguments: Mapping[str, Any],
        response: str,
    ) -> tuple[LongData, dict[str, Any]]:
        """Stack wide columns under the names that a formula uses, with `response` for theirs."""
        options = dict(arguments)
        groups, subset = options.pop("groups", None), options.pop("subset", None)
        used = right_side(formula, table.columns)
        method = options.pop("method", None) or find_method(formula, used, True)
        known = LongData(formula, table).columns
        if isinstance(groups, str) and match_column(groups, known, []) not in map(str, known):
            error = unknown_column(groups, known)
            raise DataError(f"{error} If each row is a subject, leave out groups=.")
        absent = [name for name in _STACKED if name not in known]
        covariates = [name for name in used if name != method and name not in absent]

        def stacked(link_rows: bool) -> tuple[LongData, dict[str, Any]]:
            source, settings = self.stack(
                table, columns, groups, covariates, subset, options, link_rows=link_rows
            )
            readings = source.formula.response
            name = _sources.fresh_name(response, [*source.frame.columns.drop(readings), method])
            names = {readings: name, settings["method"]: method or settings["method"]}
            renamed = formula.renamed(outcome_name(formula), name)
            source = replace(source, formula=renamed, frame=source.frame.rename(columns=names))
            return source, settings | {"method": names[settings["method"]]}

        # A specification means the same for wide data as for long, where only time= links a
        # subject's readings. A model that cannot do without that link takes it from the rows.
        unlinked = stacked(False)
        if unlinked[1]["call"].row_order and not self._can_build(*unlinked):
            linked = stacked(True)
            return linked if self._can_build(*linked) else unlinked
        return unlinked

    def _can_build(self, source: LongData, options: Mapping[str, Any]) -> bool:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", AgreementWarning)
                self.build(source, **options)
        except DataError:
            return False
        return True


def fit_model(model: Any, options: Mapping[str, Any]) -> Any:
    """Fit a model with the options of its ``fit``, and refine the fit if ``refine`` is set."""
    options = dict(options)
    refine = options.pop("refine", False)
    results = model.fit(**options)
    if refine and not hasattr(results, "refine"):
        raise DataError(
            f"{type(model).__name__} has no choice of structures: refine=True is for CCCModel and "
            "CountCCCModel."
        )
    return results.refine(progress=False) if refine else results


def right_side(formula: Formula, columns: Any) -> list[str]:
    """List the names on a formula's right side that are, or must be, columns."""
    codes = (factor.code for term in formula.terms for factor in term.factors)
    return list(dict.fromkeys(name for code in codes for name in formula.unknowns(code, columns)))


def outcome_name(formula: Formula) -> str:
    """Find the name in the response that stands for the outcome."""
    names = formula.unknowns(formula.response, ["y"])
    names = ["y"] if "y" in names else names or list(formula.names[formula.response])
    if len(names) != 1:
        raise DataError(
            f"Cannot tell which name in {formula.response} stands for the outcome: call it y."
        )
    return names[0]


def _parse(text: Any) -> Any:
    """Parse a formula without a response, or a mapping of them."""
    if isinstance(text, Mapping):
        return {name: _parse(value) for name, value in text.items()}
    return text if isinstance(text, Formula) else Formula(text, callers_names(), response=False)
