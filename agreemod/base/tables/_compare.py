"""Several fitted models side by side."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from agreemod.base._estimates import InferenceError
from agreemod.base._fit import AnyFit, Fit
from agreemod.base._rows import Request, Row, row_frame
from agreemod.base.plots._forests import Line, forest_of
from agreemod.base.plots._plots import draw
from agreemod.base.tables._compare_notes import (
    by_model,
    by_note,
    effects,
    likelihood_notes,
    statistic,
)
from agreemod.base.tables._footnotes import brackets
from agreemod.data._errors import DataError, check_choice, check_count, listing, show
from agreemod.inference._outcomes import Bound
from agreemod.report._document import Document, Table, one_line
from agreemod.report._format import ABSENT, number, percent, with_interval
from agreemod.report._summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Facts of a summary that have a row of their own here.
_TABULATED = ("Subjects", "Rows", "Log-likelihood", "AIC")

# One model's cells, each after its row's label.
Column = list[tuple[str, str]]


@dataclass(frozen=True)
class _Model:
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

    def __init__(self, document: Document, models: Mapping[str, _Model], digits: int) -> None:
        super().__init__(document)
        self._models, self._digits = models, digits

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
        rows = {(n, key): row for n, own in self._models.items() for key, row in own.rows.items()}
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

    def _forest(self, ax: "Axes | None", *, key: str | None = None, units: Any = None) -> "Axes":
        if key is not None:
            check_choice("key", key, _merged(own.rows for own in self._models.values()))
        if not isinstance(units, Mapping):
            units = dict.fromkeys(self._models, units or "")
        lines = [
            Line(name, own.rows[key or own.headline], own.response, units.get(name, ""))
            for name, own in self._models.items()
            if key is None or key in own.rows
        ]
        return forest_of(lines, self._digits, ax)


def _named(results: Any) -> dict[Any, AnyFit]:
    if isinstance(results, list | tuple):
        results = {f"Model {i}": res for i, res in enumerate(results, 1)}
    if not isinstance(results, Mapping) or not results:
        raise DataError('compare needs a dict of fitted results, such as {"Crude": res}.')
    for name, res in results.items():
        if not isinstance(res, Fit):
            advice = "call fit() on it first" if hasattr(res, "fit") else "pass what fit() returns"
            raise DataError(
                f"{show(name)} is a {type(res).__name__}, not a fitted model: {advice}."
            )
    headings = pd.Index([one_line(name) for name in results])
    if headings.has_duplicates:
        raise DataError(f"Two models are called {show(headings[headings.duplicated()][0])}.")
    return dict(results)


def _check_keys(option: str, given: Iterable[Any], known: Sequence[Any]) -> None:
    if unknown := [key for key in given if key not in known]:
        raise DataError(
            f"{option} has the unknown key {listing(unknown)}. The keys are {listing(known, 40)}."
        )


def _estimates(name: Any, res: AnyFit, request: Request, names: Mapping[str, str]) -> _Model:
    keys = res._estimand.keys
    try:
        rows = dict(zip(keys, request.rows(res, keys), strict=True))
    except DataError as error:
        advice = " To choose for each model, give inference as a dict by name."
        advice *= isinstance(error, InferenceError)
        raise DataError(f"For {show(name)}: {error}{advice}") from error
    for key, row in rows.items():
        parameter = replace(res._parameter(key), label=names.get(key, row.label))
        rows[key] = replace(row, parameter=parameter, of=None)
    data = res.model._measurements
    return _Model(rows, res._headline, str(name) if data is None else data.response)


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


def _section(title: str, columns: Sequence[Column]) -> list[list[str]]:
    """Line cells up by their labels, since families may use one key for different things."""
    found: list[dict[tuple[str, int], str]] = []
    for column in columns:
        found.append({})
        for label, cell in column:
            # Two rows that the user gave one name stay two rows.
            found[-1][label, sum(label == seen for seen, _ in found[-1])] = cell
    rows = [[row[0], *(cells.get(row, ABSENT) for cells in found)] for row in _merged(found)]
    return [[title], *rows] if rows and title else rows


def _index_rows(
    models: Sequence[_Model], shown: Sequence[str], level: str, digits: int
) -> list[list[str]]:
    """Tabulate the headlines, the other indices, and the variances."""
    headlines = {(own.headline, own.rows[own.headline].label) for own in models}
    top, others, variances = ([Column() for _ in models] for _ in range(3))
    for i, own in enumerate(models):
        for key, row in own.rows.items():
            cell = with_interval(row.estimate, row.lower, row.upper, digits)
            if row.robust:
                cell += f" [{' to '.join(number(end, digits) for end in row.robust)}]"
            if (key, row.label) in headlines:
                top[i].append((f"{row.label} ({level})", cell))
            elif key not in shown or row.parameter is None or row.parameter.assumed:
                continue
            elif row.parameter.component and row.parameter.low == 0:
                variances[i].append((row.label, number(row.estimate, digits)))
            else:
                others[i].append((row.label, cell))
    return [
        *_section("", top),
        *_section(f"Other estimates ({level})", others),
        *_section("Variance components", variances),
    ]


def _tdi_bounds(res: AnyFit, p: float | None, request: Request) -> dict[str, Bound]:
    """Bound the TDI of each method against the reference, by the label of its row."""
    draws = {name: own for name, own in request.options.items() if name in ("n_resamples", "rng")}
    found = {}
    for compared, bound in res._tdi_bounds(p, request.alpha, request.inference, draws).items():
        name = ", ".join(filter(None, [bound.name, compared]))
        found[f"{name} ({percent(1 - request.alpha)} upper bound)"] = bound
    return found


def _bound_cell(found: Bound, digits: int) -> str:
    robust = "" if found.robust_bound is None else f" [{number(found.robust_bound, digits)}]"
    return f"{number(found.estimate, digits)} ({number(found.bound, digits)}){robust}"


def _fit_cells(res: AnyFit, digits: int, fit_statistics: bool) -> Column:
    cells = [("Subjects", f"{res.n_groups:,}"), ("Rows", f"{res.nobs:,}")]
    for label, name in (("Log-likelihood", "llf"), ("AIC", "aic")) if fit_statistics else ():
        if not np.isnan(value := statistic(res, name)):
            cells.append((label, number(value, digits)))
    return cells


def _said(
    res: AnyFit, row: Row, bounds: Iterable[Bound], request: Request, digits: int
) -> tuple[list[str], list[str]]:
    """Return the sentences on one model's method, and its notes; `row` is its headline."""
    facts = [("Estimator", res._estimator_name), ("Interval", row.inference)]
    facts += dict.fromkeys(("TDI bound", bound.inference) for bound in bounds)
    facts += [fact for fact in res._design_facts() if fact[0] not in _TABULATED]
    # The robust figures are in the cells, and one note explains them all.
    notes = [*row.notes, *(note for bound in bounds for note in bound.notes)]
    return (
        [f"{what}: {str(value).rstrip('.')}." for what, value in facts],
        [*res._verdict(digits, request.inference), *(n for n in notes if n.code != "robust_wider")],
    )


def compare(
    results: Mapping[Any, AnyFit] | Sequence[AnyFit],
    alpha: float = 0.05,
    inference: str | Mapping[Any, str] | None = None,
    *,
    digits: int = 3,
    labels: Mapping[str, str] | None = None,
    keys: Iterable[str] | None = None,
    p: float | None = None,
    fit_statistics: bool = True,
    **options: Any,
) -> Comparison:
    """Set fitted models side by side, each one's headline index and its interval on top.

    The other indices follow, then the variance components, the fixed effects and the sample.
    The models may be of different families; a dash marks what one of them does not estimate.
    A robust interval that is materially wider than the usual one follows it in square brackets.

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
    if labels is not None and not isinstance(labels, Mapping):
        raise DataError('labels must be a dict from keys to names, such as {"ccc": "Agreement"}.')
    names = {key: str(label) for key, label in (labels or {}).items()}
    known = _merged([*r.params.index, *(term for term, *_ in effects(r))] for r in named.values())
    shown = known if keys is None else [keys] if isinstance(keys, str) else list(keys)
    _check_keys("labels", names, known)
    _check_keys("keys", shown, known)
    choices = inference if isinstance(inference, Mapping) else dict.fromkeys(named, inference)
    _check_keys("inference", choices, list(named))

    fits = {one_line(name): res for name, res in named.items()}
    requests = {one_line(name): Request(alpha, choices.get(name), options) for name in named}
    models = {name: _estimates(name, res, requests[name], names) for name, res in fits.items()}
    bounds = {name: _tdi_bounds(res, p, requests[name]) for name, res in fits.items()}
    if p is not None and not any(bounds.values()):
        raise DataError("p is the share for a TDI, and none of these models has one.")
    deviations = [
        [(row, _bound_cell(b, digits)) for row, b in own.items()] for own in bounds.values()
    ]
    terms = [
        [
            (names.get(term, term), f"{number(value, digits)} ({number(se, digits)})")
            for term, value, se in effects(res)
            if term in shown
        ]
        for res in fits.values()
    ]
    samples = [_fit_cells(res, digits, fit_statistics) for res in fits.values()]
    rows = [
        *_section("", deviations),
        *_index_rows(list(models.values()), shown, Request(alpha, None, options).level, digits),
        *_section("Fixed effects (SE)", terms),
        *_section("Fit" if fit_statistics else "Sample", samples),
    ]
    said = {
        name: _said(
            fits[name], own.rows[own.headline], bounds[name].values(), requests[name], digits
        )
        for name, own in models.items()
    }
    notes = [
        *by_model({name: own[0] for name, own in said.items()}),
        *[brackets(n for own in models.values() for r in own.rows.values() for n in r.notes)]
        * any(cell.endswith("]") for row in rows for cell in row[1:]),
        *likelihood_notes(list(fits.values()) if fit_statistics else []),
        *by_note({name: own[1] for name, own in said.items()}),
    ]
    document = Document("Comparison of models", [Table(["", *fits], rows)], notes)
    return Comparison(document, models, digits)
