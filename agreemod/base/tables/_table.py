"""The table that a paper prints."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from agreemod.base._analysis import Results, analysis_of
from agreemod.base._chosen_index import Quantity
from agreemod.base._model import AgreementModel
from agreemod.base._results import AgreementResults
from agreemod.base._rows import Request
from agreemod.base._specification import Specification
from agreemod.base.sets._result_set import ResultSet, SetContents, contents_of
from agreemod.base.tables._fit_grid import SetColumn, fit_cell, fits_grid, params_grid, set_grid
from agreemod.base.tables._frame_grid import frame_grid
from agreemod.base.tables._grid import Grid, GridEntry, checked_methods
from agreemod.data._columns import as_frame
from agreemod.data._errors import DataError, check_between, check_choice, listing, show
from agreemod.inference._resampling import MonteCarlo
from agreemod.report._document import Document, one_line
from agreemod.report._format import called
from agreemod.report._summary import Summary

_SOURCES = (Specification, ResultSet, AgreementResults, AgreementModel)


class ResultTable(Summary):
    """What `table` returns: a `Summary` of one table, which also gives its figures unrounded.

    Examples
    --------
    >>> import agreemod as am
    >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
    >>> isinstance(am.table(res), am.ResultTable)
    True
    """

    def __init__(self, document: Document, frame: pd.DataFrame, methods: str = "") -> None:
        super().__init__(replace(document, in_one_piece=True))
        self._frame, self._methods = frame, methods

    def describe(self, *, part: str = "methods") -> str:
        """Write one methods paragraph for all the columns.

        It states each analysis with its model, estimator and interval, how missing readings were
        treated, and the software.

        Parameters
        ----------
        part : {"methods"}
            The table itself holds the results. A fit's ``describe`` puts its own in words.

        Returns
        -------
        str

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> print(am.table(res).describe())
        Agreement between methods X and Y was assessed with the concordance correlation ...
        """
        return checked_methods(self._methods, part)

    def to_frame(self) -> pd.DataFrame:
        """Return the table's figures, unrounded.

        Returns
        -------
        DataFrame
            A row for each figure: its place (``section``, ``row``, ``column`` and ``key``), its
            ``estimate``, ``lower`` and ``upper``, any ``robust_lower`` and ``robust_upper``,
            ``n_groups``, and the whole ``reason`` for a NaN. Where the table prints them, there are
            also ``n_both`` (subjects with both methods), ``n_pairs`` and ``robust_pvalue``.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> am.table(res).to_frame()["key"].tolist()[:3]
        ['ccc', 'precision', 'accuracy']
        """
        return self._frame.copy()


@dataclass(frozen=True)
class _ColumnRequest:
    """One column as the user gave it: where its figures come from, which, and how to fit."""

    source: Any
    quantities: Sequence[Quantity] = ()
    options: Mapping[str, Any] = field(default_factory=dict)


def _read_column(heading: str, column: Any) -> _ColumnRequest:
    source, *rest = column if isinstance(column, tuple | list) and column else [column]
    options = {
        name: value for part in rest if isinstance(part, Mapping) for name, value in part.items()
    }
    quantities = [part for part in rest if not isinstance(part, Mapping)]
    if isinstance(source, AgreementModel):
        raise DataError(
            f"{show(heading)} is a model that has its data. Call fit() on it; or leave the data "
            "out of from_formula, and pass them to table."
        )
    if not isinstance(source, _SOURCES) or not all(
        isinstance(part, str) or callable(part) for part in quantities
    ):
        raise DataError(
            f"The column {show(heading)} must be a specification or a result, or a tuple of one "
            'with keys or functions, as in (limits, "bias").'
        )
    if options and not isinstance(source, Specification):
        raise DataError(f"{show(heading)} is fitted already, so it takes no {listing(options)}.")
    return _ColumnRequest(source, quantities, options)


def _holds_fits(columns: Any) -> bool:
    parts = columns.values() if isinstance(columns, Mapping) else columns
    firsts = (part[0] if isinstance(part, tuple | list) and part else part for part in parts)
    return any(isinstance(first, _SOURCES) for first in firsts)


def _refuse(why: str, **options: object) -> None:
    """Refuse any of the options that is set."""
    if names := [
        name for name, value in options.items() if value is not None and value is not False
    ]:
        raise DataError(f"{' and '.join(f'{name}=' for name in names)} cannot be used {why}.")


def _first_fit(fits: SetContents) -> Results:
    members = (fits.members.fit([label])[0] for label in fits.labels)
    first = next((fit for fit in members if not isinstance(fit, DataError)), None)
    if first is None:
        raise DataError("None of this set's members could be fitted: see its to_frame().")
    return first


def _fit_columns(
    requests: Mapping[str, _ColumnRequest],
    overall: bool,
    refine: bool,
    fit_options: Mapping[str, Any],
    **study: Any,
) -> list[SetColumn]:
    """Fit each specification once, however many columns it fills."""
    fitted: dict[tuple[int, str], tuple[SetContents, SetContents | None]] = {}
    columns, any_refinable = [], False
    for heading, column in requests.items():
        if (key := (id(column.source), repr(column.options))) not in fitted:
            arguments = {**study, **fit_options, **column.options}
            try:
                members = contents_of(column.source.fit_each(**arguments))
                # Only a result shows whether its model has structures to choose among.
                if refine and hasattr(type(_first_fit(members)), "refine"):
                    any_refinable = True
                    if "refine" not in arguments:
                        arguments["refine"] = True
                        members = contents_of(column.source.fit_each(**arguments))
                whole = None
                if overall:
                    whole = contents_of(column.source.fit_each(**arguments | {"by": None}))
                fitted[key] = members, whole
            except DataError as error:
                raise DataError(f"For the column {show(heading)}: {error}") from error
        columns.append(SetColumn(heading, fitted[key][0], column.quantities, fitted[key][1]))
    if not any_refinable:
        _refuse("without a column of a CCCModel or a CountCCCModel", refine=refine)
    return columns


def _set_columns(
    fits: SetContents, keys: Sequence[str] | None, names: Mapping[Any, str]
) -> list[SetColumn]:
    """Give a column to each of `keys`, or else of a set's leading ones."""
    analysis = analysis_of(_first_fit(fits))
    for key in (keys := keys or analysis.leading):
        check_choice("key", key, analysis.estimates.estimand.keys)
    return [SetColumn(names.get(key, analysis.label(key)), fits, [key]) for key in keys]


def table(
    columns: Any,
    data: Any = None,
    outcomes: Any = None,
    by: Any = None,
    *,
    wide: Any = None,
    overall: bool = False,
    homogeneity: bool = False,
    refine: bool = False,
    cov_type: str | None = None,
    alpha: float = 0.05,
    inference: str | None = None,
    keys: Sequence[Any] | None = None,
    digits: int | Mapping[Any, int] | None = None,
    labels: Mapping[Any, str] | None = None,
    title: str | None = None,
    notes: bool = True,
    n_jobs: int | None = 1,
    progress: bool | None = None,
    **options: Any,
) -> ResultTable:
    """Build a manuscript's table: a row for each outcome or subgroup, with its n.

    Findings become footnotes, marked on their cells. A robust interval that is materially wider
    than the usual one follows it in square brackets. Further columns count the subjects with both
    methods if some lack one, and the pairs if readings are repeated. In Word and LaTeX, figures
    that share a cell, such as two limits of agreement, get a column each.

    Parameters
    ----------
    columns : mapping, results, ResultSet or DataFrame
        With `data`, a mapping from each heading to a `Specification` (for its headline index),
        or to a tuple of one and what to show: keys of ``params`` or of ``limits()``, or
        functions of the fit such as ``lambda res: res.tdi(0.9)``. After a function that gives a
        result, such as ``lambda res: res.at(age=60)``, keys are that result's.
        A dict in the tuple holds options of ``fit``.
        Without `data`: the same with sets of results or fitted results in place of the
        specifications; one result or set; results of one kind by the names of their rows; or
        any DataFrame, such as ``pairwise()``.
    data, outcomes, by, wide, n_jobs, progress
        As for `Specification.fit_each`.
    overall : bool
        Whether a row for all the subjects leads each outcome's subgroups.
    homogeneity : bool
        Whether `ResultSet.test_homogeneity`'s p-values follow them.
    refine : bool
        Whether each fit of a `CCCModel` or `CountCCCModel` specification is refined. Every row then
        has the structure that its data need, and ``describe()`` states each.
    cov_type : {"nonrobust", "robust"}, optional
        Passed to every fit.
    alpha, inference, **options
        As for ``conf_int``. A function of the fit chooses its own interval.
    keys : list, optional
        What to show of one result, one set, results by row, or a DataFrame.
    digits : int or mapping, optional
        Decimals, for all the columns or by heading. By default a correlation has three, and a
        quantity with units as many as its interval's width warrants.
    labels : mapping, optional
        Your own names for subgroups, covariates, keys, and a DataFrame's rows and columns.
    title : str, optional
        The caption.
    notes : bool
        Whether findings become footnotes. What defines a figure, such as "Adjusted for age", and
        the reason for an empty cell, are always stated.

    Returns
    -------
    ResultTable

    Examples
    --------
    >>> import agreemod as am
    >>> crude = am.CCCModel.from_formula("y ~ method", groups="subject")
    >>> columns = {"CCC": crude, "TDI(0.9)": (crude, lambda res: res.tdi(0.9))}
    >>> data = am.datasets.simulated_blood_pressure()
    >>> print(am.table(columns, data, outcomes={"sbp": "Systolic"}, by="sex"))
    Agreement between methods
    ...
    """
    check_choice("cov_type", cov_type, (None, "nonrobust", "robust"))
    check_choice("refine", refine, (True, False))
    check_choice("notes", notes, (True, False))
    if unknown := [name for name in options if name not in ("alternative", "n_resamples", "rng")]:
        raise TypeError(
            f"table has no option {listing(unknown)}. An option of fit goes in its column, as in "
            '(specification, {"estimator": "ml"}).'
        )
    if not isinstance(labels, Mapping | None):
        raise DataError('labels must be a dict of names, such as {"male": "Men"}.')
    names = {key: str(name) for key, name in (labels or {}).items()}
    keys = [keys] if isinstance(keys, str) else None if keys is None else list(keys)
    study = {"data": data, "outcomes": outcomes, "by": by, "wide": wide}
    inference = "robust" if inference is None and cov_type == "robust" else inference
    run = MonteCarlo(rng=options.get("rng", 0), n_jobs=n_jobs, progress=progress)
    request = Request(check_between("alpha", alpha), inference, options)
    if isinstance(columns, pd.Series):
        columns = columns.to_frame("Value" if columns.name is None else columns.name)
    listed = isinstance(columns, Mapping | list | tuple)
    if not isinstance(columns, _SOURCES) and not (listed and _holds_fits(columns)):
        if not (hasattr(columns, "columns") or (isinstance(columns, Mapping) and columns)):
            raise DataError(
                'columns must be a dict such as {"CCC": specification}, a fitted result, a set '
                f"of results or a DataFrame, not {type(columns).__name__}."
            )
        fitting = {"cov_type": cov_type, "inference": inference, "alpha": alpha != 0.05, **options}
        why = "with a DataFrame, whose figures are final"
        _refuse(why, **study, overall=overall, homogeneity=homogeneity, refine=refine, **fitting)
        grid = frame_grid(as_frame(columns), keys, names, digits)
        attrs = as_frame(columns).attrs
        default = attrs.get("title", "Agreement between methods") if "inference" in attrs else ""
    else:
        grid = _grid(columns, study, overall, homogeneity, refine, keys, request, names, run)
        default = "Agreement between methods"
    with called(names):
        methods = grid.methods_paragraph()
    document = grid.document(default if title is None else title, digits, notes)
    return ResultTable(document, grid.frame(), methods)


def _grid(
    columns: Any,
    study: Mapping[str, Any],
    overall: bool,
    homogeneity: bool,
    refine: bool,
    keys: list[Any] | None,
    request: Request,
    names: Mapping[Any, str],
    run: MonteCarlo,
) -> Grid:
    """Lay out whatever holds specifications or fits."""
    alone, robust = isinstance(columns, _SOURCES), request.inference == "robust"
    if not isinstance(columns, Mapping) or alone:
        if isinstance(columns, list):
            columns = {f"Model {i}": column for i, column in enumerate(columns, 1)}
        else:
            columns = {"Estimate": columns}
    by_heading = {
        one_line(heading): _read_column(heading, column) for heading, column in columns.items()
    }
    if len(by_heading) < len(columns):
        raise DataError("Two columns have the same heading.")
    sources = [column.source for column in by_heading.values()]
    kind = next(kind for kind in _SOURCES if isinstance(sources[0], kind))
    if not all(isinstance(source, kind) for source in sources):
        raise DataError("The columns must be all specifications, all sets, or all fitted results.")
    no_quantities = not any(column.quantities for column in by_heading.values())
    by_row = (
        kind is AgreementResults
        and no_quantities
        and len({analysis_of(fit).wording.headline for fit in sources}) == 1
    )
    if not (alone or by_row):
        _refuse("with named columns: put each one's keys in its tuple", keys=keys)
    if kind is Specification:
        if study["data"] is None:
            raise DataError("A specification has no data yet: pass data= to table.")
        if study["by"] is None:
            _refuse("without by=", overall=overall, homogeneity=homogeneity)
        fitting = {"cov_type": "robust"} if robust else {}
        set_columns = _fit_columns(
            by_heading, overall, refine, fitting, **study, n_jobs=run.n_jobs, progress=run.progress
        )
    else:
        _refuse("with results that are fitted already", **study, overall=overall, refine=refine)
        for heading, column in by_heading.items():
            if kind is ResultSet:
                cov_type = contents_of(column.source).members.options.get("cov_type")
            else:
                cov_type = column.source.cov_type
            if robust and any(map(callable, column.quantities)) and cov_type != "robust":
                raise DataError(
                    f"The function of {show(heading)} takes its intervals from a fit that is not "
                    'robust: fit it with cov_type="robust".'
                )
        if kind is AgreementResults:
            _refuse("without subgroups: use fit_each(by=)", homogeneity=homogeneity)
            if alone:
                return params_grid(sources[0], keys, request, names)
            if by_row:
                return fits_grid(dict(zip(by_heading, sources, strict=True)), keys, request, names)
            cells = [
                fit_cell(column.source, column.quantities, request, names)
                for column in by_heading.values()
            ]
            return Grid("", list(by_heading), [GridEntry("", "All", cells)])
        set_columns = [
            SetColumn(heading, contents_of(column.source), column.quantities)
            for heading, column in by_heading.items()
        ]
    if alone:
        whole = set_columns[0].overall
        set_columns = [
            replace(column, overall=whole)
            for column in _set_columns(set_columns[0].fits, keys, names)
        ]
    return set_grid(set_columns, request, names, homogeneity)
