"""Several fitted models side by side."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from agreemod.base._analysis import Analysis, Results, analysis_of, is_results
from agreemod.base._describe import design_facts
from agreemod.base._methods import TableFigure, table_methods
from agreemod.base._plots import ForestLine, draw, forest_of
from agreemod.base._rows import Request, Row, bound_row, row_frame
from agreemod.base.tables._grid import Grid, GridEntry, checked_methods
from agreemod.data._errors import DataError, check_choice, check_count, listing, show
from agreemod.data._notes import Note, next_step, without_effect
from agreemod.inference._intervals import InferenceError
from agreemod.report._document import Document, one_line
from agreemod.report._format import called, number, series
from agreemod.report._summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Facts of a summary that have a row of their own here.
_TABULATED = ("Subjects", "Rows", "Log-likelihood", "AIC")

# One model's figures in a section of the table, each after its label.
_LabelledRows = list[tuple[str, Row]]


@dataclass(frozen=True)
class _ComparedFit:
    """One model's figures by key, the key of its headline, and what it measured."""

    rows: Mapping[str, Row]
    headline: str
    response: str


class Comparison(Summary):
    """Fitted models side by side: a `Summary` that can also be plotted.

    Examples
    --------
    >>> import agreemod as am
    >>> model = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"])
    >>> table = am.compare({"REML": model.fit(), "ML": model.fit("ml")})
    >>> isinstance(table, am.Comparison)
    True
    """

    def __init__(
        self, document: Document, models: Mapping[str, _ComparedFit], digits: int, methods: str
    ) -> None:
        super().__init__(document)
        self._models, self._digits, self._methods = models, digits, methods

    def describe(self, *, part: str = "methods") -> str:
        """Write one methods paragraph for all the models.

        Parameters
        ----------
        part : {"methods"}
            The table itself holds the results.

        Returns
        -------
        str

        Examples
        --------
        >>> import agreemod as am
        >>> model = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"])
        >>> print(am.compare({"REML": model.fit(), "ML": model.fit("ml")}).describe())
        Agreement between methods X and Y was assessed with the concordance correlation ...
        """
        return checked_methods(self._methods, part)

    def to_frame(self) -> pd.DataFrame:
        """Return every model's `params`, unrounded.

        Returns
        -------
        DataFrame
            Indexed by ``model`` and ``key``, with columns ``estimate``, ``se``, ``lower`` and
            ``upper``. Where a robust interval is materially wider, it is in ``robust_lower`` and
            ``robust_upper``.

        Examples
        --------
        >>> import agreemod as am
        >>> model = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"])
        >>> frame = am.compare({"REML": model.fit(), "ML": model.fit("ml")}).to_frame()
        >>> frame.xs("ccc", level="key").index.tolist()
        ['REML', 'ML']
        """
        rows = {
            (name, key): row
            for name, model in self._models.items()
            for key, row in model.rows.items()
        }
        index = pd.MultiIndex.from_tuples(rows, names=["model", "key"])
        frame = row_frame(list(rows.values()), index)
        frame.attrs = {}
        return frame.drop(columns=["n_groups", "reason"], errors="ignore")

    def plot(self, kind: str | None = None, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw each model's headline index with its interval. This needs the ``plot`` extra.

        Parameters
        ----------
        kind : {"forest"}, optional
            The only plot of a comparison.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure, one journal column wide.
        **options
            ``key``, a key of `params` to draw instead, for the models that have it; ``xlabel``,
            ``ylabel`` and ``title``; and ``units``, for all the models or as a mapping by name.

        Returns
        -------
        matplotlib Axes
            The top one, if there are several: quantities of different kinds never share an axis.

        Examples
        --------
        >>> import agreemod as am
        >>> model = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"])
        >>> am.compare({"REML": model.fit(), "ML": model.fit("ml")}).plot().get_xlabel()
        'CCC (95% CI)'
        """
        check_choice("kind", "forest" if kind is None else kind, ["forest"])
        return draw("forest", self._forest, ax, options)

    def _forest(
        self,
        ax: "Axes | None",
        *,
        key: str | None = None,
        units: str | Mapping[Any, str] | None = None,
    ) -> "Axes":
        if key is not None:
            check_choice("key", key, _merged(model.rows for model in self._models.values()))
        if not isinstance(units, Mapping):
            units = dict.fromkeys(self._models, units or "")
        lines = [
            ForestLine(name, model.rows[key or model.headline], model.response, units.get(name, ""))
            for name, model in self._models.items()
            if key is None or key in model.rows
        ]
        return forest_of(lines, self._digits, ax)


def _named(results: Any) -> dict[Any, Analysis]:
    if isinstance(results, list | tuple):
        results = {f"Model {i}": res for i, res in enumerate(results, 1)}
    if not isinstance(results, Mapping) or not results:
        raise DataError('compare needs a dict of fitted results, such as {"Crude": res}.')
    for name, res in results.items():
        if not is_results(res):
            advice = "call fit() on it first" if hasattr(res, "fit") else "pass what fit() returns"
            raise DataError(
                f"{show(name)} is a {type(res).__name__}, not a fitted model: {advice}."
            )
    headings = pd.Index([one_line(name) for name in results])
    if headings.has_duplicates:
        raise DataError(f"Two models are called {show(headings[headings.duplicated()][0])}.")
    return {name: analysis_of(res) for name, res in results.items()}


def _check_keys(option: str, keys: Iterable[Any], known: Sequence[Any]) -> None:
    if unknown := [key for key in keys if key not in known]:
        raise DataError(
            f"{option} has the unknown key {listing(unknown)}. The keys are {listing(known, 40)}."
        )


def _estimates(
    name: Any, fit: Analysis, request: Request, names: Mapping[str, str]
) -> _ComparedFit:
    keys = fit.estimates.estimand.keys
    try:
        rows = dict(zip(keys, request.rows(fit.results, keys), strict=True))
    except DataError as error:
        message = f"For {show(name)}: {error}"
        if isinstance(error, InferenceError):
            message += " To choose for each model, give inference as a dict by name."
        raise DataError(message) from error
    for key, row in rows.items():
        parameter = replace(fit.estimates.parameter(key), label=names.get(key, row.label))
        rows[key] = replace(row, parameter=parameter, fit=None)
    data = fit.measurements
    return _ComparedFit(rows, fit.wording.headline, str(name) if data is None else data.response)


def _merged(orders: Iterable[Iterable[Any]]) -> list[Any]:
    """Join lists of rows; a new row goes before the next one of its list that is already there."""
    merged: list[Any] = []
    for order in orders:
        place = len(merged)
        for row in reversed(list(order)):
            if row in merged:
                place = merged.index(row)
            else:
                merged.insert(place, row)
    return merged


def _effects(fit: Analysis) -> list[tuple[str, float, float]]:
    """List a fit's fixed effects with their standard errors, if it has any."""
    values, errors = (getattr(fit.results, name, None) for name in ("fe_params", "bse_fe"))
    if values is None or errors is None:
        return []
    return list(zip(values.index, values, errors, strict=True))


def _statistic(fit: Analysis, name: str) -> float:
    """Return a likelihood's statistic, or NaN if the model or its estimator has none."""
    value = getattr(fit.results, name, None)
    return np.nan if value is None else float(value)


def _likelihood_notes(all_fits: Sequence[Analysis]) -> list[str]:
    """Warn against comparing log-likelihoods that are not on one scale."""
    fits = [fit for fit in all_fits if not np.isnan(_statistic(fit, "llf"))]
    if any(fit.measurements is None for fit in fits):
        return []
    if len({np.sort(fit.data.y).tobytes() for fit in fits}) > 1:
        return ["Likelihoods and AICs of different readings cannot be compared."]
    if len({type(fit.results.model) for fit in fits}) > 1:
        return ["Likelihoods and AICs of different kinds of model cannot be compared."]
    if len({fit.results.estimator for fit in fits}) > 1:
        return ["Likelihoods and AICs from different estimators cannot be compared."]
    terms = {frozenset(term for term, *_ in _effects(fit)) for fit in fits}
    if len(terms) > 1 and fits[0].results.estimator == "reml":
        return ["REML likelihoods and AICs cannot be compared when fixed effects differ."]
    return []


def _section(title: str, columns: Sequence[_LabelledRows]) -> list[GridEntry]:
    """Line rows up by their labels, since families may use one key for different things."""
    keyed_columns = []
    for column in columns:
        # Two rows that the user gave one name stay two rows, so each label is numbered.
        occurrences, keyed = Counter[str](), {}
        for label, row in column:
            occurrences[label] += 1
            keyed[label, occurrences[label]] = [_in_cell(row)]
        keyed_columns.append(keyed)
    return [
        GridEntry(title, key[0], [column.get(key, []) for column in keyed_columns])
        for key in _merged(keyed_columns)
    ]


def _in_cell(row: Row) -> Row:
    """Clear what a comparison states elsewhere: the sample and the model's notes."""
    notes = [note for note in row.notes if row.robust and note.code == "robust_wider"]
    return replace(row, n_groups=None, notes=notes)


def _index_entries(
    models: Sequence[_ComparedFit], keys: Sequence[str], level: str
) -> list[GridEntry]:
    """Tabulate the headlines, the other indices among `keys`, and the variances."""
    headlines = {(model.headline, model.rows[model.headline].label) for model in models}
    top, others, variances = ([_LabelledRows() for _ in models] for _ in range(3))
    for i, model in enumerate(models):
        for key, row in model.rows.items():
            if (key, row.label) in headlines:
                top[i].append((f"{row.label} ({level})", row))
            elif key not in keys or row.parameter is None or row.parameter.assumed:
                continue
            elif row.parameter.component and row.parameter.low == 0:
                variances[i].append(
                    (row.label, Row(row.parameter, row.estimate, reason=row.reason))
                )
            else:
                others[i].append((row.label, row))
    return [
        *_section("", top),
        *_section(f"Other estimates ({level})", others),
        *_section("Variance components", variances),
    ]


def _tdi_rows(fit: Analysis, p: float | None, request: Request) -> _LabelledRows:
    """Bound the TDI of each method against the reference."""
    draws = {
        name: request.options[name] for name in ("n_resamples", "rng") if name in request.options
    }
    rows = []
    for compared, bound in fit.tdi_bounds(p, request.alpha, request.inference, draws).items():
        name, row = ", ".join(filter(None, [bound.name, compared])), bound_row(bound)
        rows.append((f"{name} ({row.level})", row))
    return rows


def _effect_rows(
    fit: Analysis, keys: Sequence[str], names: Mapping[str, str], digits: int
) -> _LabelledRows:
    return [
        (names.get(term, term), Row(text=f"{number(value, digits)} ({number(se, digits)})"))
        for term, value, se in _effects(fit)
        if term in keys
    ]


def _sample_rows(fit: Analysis, fit_statistics: bool) -> _LabelledRows:
    rows = [
        ("Subjects", Row(text=f"{fit.results.n_groups:,}")),
        ("Rows", Row(text=f"{fit.results.nobs:,}")),
    ]
    if fit_statistics:
        for label, name in (("Log-likelihood", "llf"), ("AIC", "aic")):
            if not np.isnan(value := _statistic(fit, name)):
                rows.append((label, Row(estimate=value)))
    return rows


def _model_notes(
    fit: Analysis, headline: Row, tdis: _LabelledRows, request: Request, digits: int
) -> list[str]:
    """Return the sentences on one model's method, then its verdict and its notes."""
    facts = [("Estimator", fit.wording.estimator_name)]
    facts += [("TDI bound", row.inference) for _, row in tdis]
    facts += [fact for fact in design_facts(fit) if fact[0] not in _TABULATED]
    # A TDI carries the fit's cautions too, less what they say of the fit's own index.
    of_fit = set(map(without_effect, headline.notes))
    notes = [*headline.notes, *(n for _, row in tdis for n in row.notes if n not in of_fit)]
    return [
        *(f"{name}: {str(value).rstrip('.')}." for name, value in facts),
        *(Note("verdict", text) for text in fit.wording.verdict(digits, request.inference)),
        # The robust figures are in the cells, and the grid has one sentence for them all.
        *(note for note in notes if note.code != "robust_wider"),
    ]


def compare(
    results: Mapping[Any, Results] | Sequence[Results],
    alpha: float = 0.05,
    inference: str | Mapping[Any, str] | None = None,
    *,
    digits: int = 3,
    labels: Mapping[str, str] | None = None,
    keys: Iterable[str] | None = None,
    p: float | None = None,
    fit_statistics: bool = True,
    notes: bool = True,
    **options: Any,
) -> Comparison:
    """Set fitted models side by side, each one's headline index and its interval on top.

    The other indices follow, then the variance components, the fixed effects and the sample.
    The models may be of different families; a dash marks what one of them does not estimate.
    A robust interval that is materially wider than the usual one follows it in square brackets.
    A note on some of the models is a footnote, marked on their headings.

    Parameters
    ----------
    results : mapping or list
        Fitted results by column heading. A list is headed "Model 1", "Model 2" and so on.
    alpha, **options
        As for ``conf_int``.
    inference : str or mapping, optional
        How to find the intervals: one choice for all, or choices by column heading. By default
        each model uses its own.
    digits : int
        Decimals. More are shown where rounding would turn a number into 0 or 1.
    labels : mapping, optional
        Your own names for rows, by their keys in ``params`` or ``fe_params``.
    keys : list of str, optional
        The keys of the rows to show under the headlines. By default, all.
    p : float, optional
        The share of differences at which a TDI leads the table. A `TDIModel` has 0.9 by default;
        a `CCCModel` shows its TDI only if this is given.
    fit_statistics : bool
        Whether to show log-likelihoods and AICs.
    notes : bool
        Whether to list the models' findings. What each model is, is always stated.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import agreemod as am
    >>> model = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"])
    >>> print(am.compare({"REML": model.fit(), "ML": model.fit("ml")}))
    Comparison of models
    ...
    """
    digits, named = check_count("digits", digits, 0), _named(results)
    check_choice("notes", notes, (True, False))
    if labels is not None and not isinstance(labels, Mapping):
        raise DataError('labels must be a dict from keys to names, such as {"ccc": "Agreement"}.')
    names = {key: str(label) for key, label in (labels or {}).items()}
    known = _merged(
        [*fit.estimates.params.index, *(term for term, *_ in _effects(fit))]
        for fit in named.values()
    )
    shown = known if keys is None else [keys] if isinstance(keys, str) else list(keys)
    _check_keys("labels", names, known)
    _check_keys("keys", shown, known)
    choices = inference if isinstance(inference, Mapping) else dict.fromkeys(named, inference)
    _check_keys("inference", choices, list(named))

    fits = {one_line(name): fit for name, fit in named.items()}
    requests = {one_line(name): Request(alpha, choices.get(name), options) for name in named}
    models = {name: _estimates(name, fit, requests[name], names) for name, fit in fits.items()}
    tdis = {name: _tdi_rows(fit, p, requests[name]) for name, fit in fits.items()}
    if p is not None and not any(tdis.values()):
        raise DataError("p is the share for a TDI, and none of these models has one.")
    # The grid names each column's interval method, and `_model_notes` that of its bounds.
    deviations = [
        [(label, replace(row, inference="")) for label, row in rows] for rows in tdis.values()
    ]
    effects = [_effect_rows(fit, shown, names, digits) for fit in fits.values()]
    samples = [_sample_rows(fit, fit_statistics) for fit in fits.values()]
    entries = [
        *_section("", deviations),
        *_index_entries(list(models.values()), shown, Request(alpha, None, options).level),
        *_section("Fixed effects (SE)", effects),
        *_section("Fit" if fit_statistics else "Sample", samples),
    ]
    column_notes = [
        _model_notes(fits[name], model.rows[model.headline], tdis[name], requests[name], digits)
        for name, model in models.items()
    ]
    general = _likelihood_notes(list(fits.values())) if fit_statistics else []
    grid = Grid(
        "",
        list(fits),
        entries,
        general,
        column_notes=column_notes,
        strict_digits=False,
        levels_in_headings=False,
    )
    document = grid.document("Comparison of models", digits, notes)
    if step := next_step(document.notes):
        concerned = [
            name
            for name, its_notes in zip(fits, column_notes, strict=True)
            if any(isinstance(note, Note) and note.remedy == step for note in its_notes)
        ]
        if 0 < len(concerned) < len(fits):
            document = replace(document, next_step=f"({series(concerned)}) {step}")
    figures = [
        TableFigure(name, "", "", replace(row, fit=fits[name].results))
        for name, model in models.items()
        for row in (model.rows[model.headline], *(row for _, row in tdis[name]))
    ]
    with called(names):
        return Comparison(document, models, digits, table_methods(figures))
