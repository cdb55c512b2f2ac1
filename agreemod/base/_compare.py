"""Several fitted models side by side."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from agreemod.base._estimates import Estimates
from agreemod.base._legacy_results import AgreementResults
from agreemod.data._errors import DataError, check_choice, check_count, listing, show
from agreemod.inference._intervals import sidedness
from agreemod.inference._outcomes import Bound
from agreemod.report._document import Document, Table, one_line
from agreemod.report._forest import forest
from agreemod.report._format import ABSENT, confidence, number, percent, series, with_interval
from agreemod.report._summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Facts of a summary that have a row of their own here.
_TABULATED = ("Subjects", "Rows", "Log-likelihood", "AIC")

# One model's cells, each after its row's label.
Column = list[tuple[str, str]]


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

    def __init__(self, document: Document, frame: pd.DataFrame, level: str, digits: int) -> None:
        super().__init__(document)
        self._frame, self._level, self._digits = frame, level, digits

    def to_frame(self) -> pd.DataFrame:
        """Return every model's `params`, unrounded.

        Returns
        -------
        DataFrame
            Indexed by ``model`` and ``key``, with columns ``estimate``, ``se``, ``lower`` and
            ``upper``.

        Examples
        --------
        >>> import agreemod as am
        >>> model = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"])
        >>> frame = am.compare({"REML": model.fit(), "ML": model.fit("ml")}).to_frame()
        >>> frame.xs("ccc", level="key").index.tolist()
        ['REML', 'ML']
        """
        return self._frame[["estimate", "se", "lower", "upper"]].copy()

    def plot(
        self, kind: str | None = None, ax: "Axes | None" = None, *, key: str | None = None
    ) -> "Axes":
        """Draw each model's headline index with its interval. This needs the ``plot`` extra.

        Parameters
        ----------
        kind : {"forest"}, optional
            The only plot of a comparison.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure, one journal column wide.
        key : str, optional
            A key of `params` to draw instead, for the models that have it.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> import agreemod as am
        >>> model = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"])
        >>> am.compare({"REML": model.fit(), "ML": model.fit("ml")}).plot().get_xlabel()
        'CCC (95% CI)'
        """
        check_choice("kind", "forest" if kind is None else kind, ["forest"])
        keys = self._frame.index.get_level_values("key")
        if key is not None:
            check_choice("key", key, list(keys.unique()))
        rows = self._frame[self._frame["headline"] if key is None else keys == key]
        names, index = list(rows.index.get_level_values("model")), rows["label"].iloc[0]
        if rows["label"].nunique() > 1:
            names = [
                name if name == label else f"{name}: {label}"
                for name, label in zip(names, rows["label"], strict=True)
            ]
            index = "Estimate"
        numbers = rows[["estimate", "lower", "upper"]].to_numpy(float)
        return forest(names, numbers, f"{index} ({self._level})", "Model", self._digits, ax)


def _named(results: Any) -> dict[Any, Any]:
    if isinstance(results, list | tuple):
        results = {f"Model {i}": res for i, res in enumerate(results, 1)}
    if not isinstance(results, Mapping) or not results:
        raise DataError('compare needs a dict of fitted results, such as {"Crude": res}.')
    for name, res in results.items():
        if not isinstance(res, AgreementResults | Estimates):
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


def _estimates(name: Any, res: Any, alpha: float, inference: Any, options: Any) -> pd.DataFrame:
    try:
        frame = res.to_frame(alpha, inference, **options)
    except DataError as error:
        mixed = str(error).startswith("inference")
        advice = " To choose for each model, give inference as a dict by name." * mixed
        raise DataError(f"For {show(name)}: {error}{advice}") from error
    frame["label"] = [res._label(key) for key in frame.index]
    frame["headline"] = frame.index == res._headline
    return frame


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
    frames: Sequence[pd.DataFrame], shown: Sequence[str], level: str, digits: int
) -> list[list[str]]:
    """Tabulate the headlines, the other indices, and the variances."""
    headlines = {(r.Index, r.label) for frame in frames for r in frame.itertuples() if r.headline}
    top: list[Column] = [[] for _ in frames]
    others: list[Column] = [[] for _ in frames]
    variances: list[Column] = [[] for _ in frames]
    for i, frame in enumerate(frames):
        for row in frame.itertuples():
            key, cell = row.Index, with_interval(row.estimate, row.lower, row.upper, digits)
            if (key, row.label) in headlines:
                top[i].append((f"{row.label} ({level})", cell))
            elif key in shown and key.startswith("var_"):
                variances[i].append((row.label, number(row.estimate, digits)))
            elif key in shown:
                others[i].append((row.label, cell))
    return [
        *_section("", top),
        *_section(f"Other estimates ({level})", others),
        *_section("Variance components", variances),
    ]


def _tdi_bounds(
    res: Any, p: float | None, alpha: float, inference: Any, options: Any
) -> dict[str, Bound]:
    """Bound the TDI of each method against the reference, by the label of its row."""
    draws = {name: options[name] for name in ("n_resamples", "rng") if name in options}
    found = {}
    for compared, bound in res._tdi_bounds(p, alpha, inference, draws).items():
        name = ", ".join(filter(None, [bound.name, compared]))
        found[f"{name} ({percent(1 - alpha)} upper bound)"] = bound
    return found


def _effects(res: Any) -> list[tuple[str, float, float]]:
    if getattr(res, "fe_params", None) is None:
        return []
    return list(zip(res.fe_params.index, res.fe_params, res.bse_fe, strict=True))


def _statistic(res: Any, name: str) -> float:
    """Return a likelihood's statistic, or NaN if the model or its estimator has none."""
    value = getattr(res, name, None)
    return np.nan if value is None else float(value)


def _fit_cells(res: Any, digits: int) -> dict[str, str]:
    cells = {"Subjects": f"{res.n_groups:,}", "Rows": f"{res.nobs:,}"}
    for label, name in (("Log-likelihood", "llf"), ("AIC", "aic")):
        if not np.isnan(value := _statistic(res, name)):
            cells[label] = number(value, digits)
    return cells


def _likelihood_notes(fits: Iterable[Any]) -> list[str]:
    """Warn against comparing log-likelihoods that are not on one scale."""
    fits = [res for res in fits if not np.isnan(_statistic(res, "llf"))]
    data = [res.model._measurements for res in fits]
    if any(d is None for d in data):
        return []
    if len({np.sort(d.y).tobytes() for d in data}) > 1:
        return ["Likelihoods and AICs of different readings cannot be compared."]
    if len({type(res.model) for res in fits}) > 1:
        return ["Likelihoods and AICs of different kinds of model cannot be compared."]
    if len({res.estimator for res in fits}) > 1:
        return ["Likelihoods and AICs from different estimators cannot be compared."]
    terms = {frozenset(term for term, *_ in _effects(res)) for res in fits}
    if len(terms) > 1 and fits[0].estimator == "reml":
        return ["REML likelihoods and AICs cannot be compared when fixed effects differ."]
    return []


def _by_model(sentences: Mapping[str, Sequence[str]]) -> list[str]:
    """Write a note of what holds for all the models, then one for what is left of each."""
    first, *rest = sentences.values()
    shared = [sentence for sentence in first if all(sentence in own for own in rest)]
    left = {name: [s for s in own if s not in shared] for name, own in sentences.items()}
    return [" ".join(shared), *(f"{name}. {' '.join(own)}" for name, own in left.items() if own)]


def _by_sentence(sentences: Mapping[str, Sequence[str]]) -> list[str]:
    """Say each sentence once, after the models that it is about unless it is about all."""
    notes = []
    for sentence in dict.fromkeys(s for own in sentences.values() for s in own):
        owners = [name for name, own in sentences.items() if sentence in own]
        notes.append(sentence if len(owners) == len(sentences) else f"{series(owners)}. {sentence}")
    return notes


def _notes(
    fits: Mapping[str, Any],
    frames: Mapping[str, pd.DataFrame],
    bounds: Mapping[str, Mapping[str, Bound]],
    digits: int,
) -> list[str]:
    methods, cautions = {}, {}
    for name, res in fits.items():
        about = frames[name].attrs
        facts = [("Estimator", res._estimator_name), ("Interval", about["inference"])]
        facts += dict.fromkeys(("TDI bound", b.inference) for b in bounds[name].values())
        facts += [fact for fact in res._design_facts() if fact[0] not in _TABULATED]
        methods[name] = [f"{what}: {str(value).rstrip('.')}." for what, value in facts]
        cautions[name] = [*res._verdict(digits), *about["notes"], *res.notes]
        cautions[name] += [note for bound in bounds[name].values() for note in bound.notes]
    return [
        *_by_model(methods),
        *_likelihood_notes(fits.values()),
        *_by_sentence(cautions),
    ]


def compare(
    results: Mapping[Any, AgreementResults] | Sequence[AgreementResults],
    alpha: float = 0.05,
    inference: str | Mapping[Any, str] | None = None,
    *,
    digits: int = 3,
    labels: Mapping[str, str] | None = None,
    keys: Iterable[str] | None = None,
    p: float | None = None,
    **options: Any,
) -> Comparison:
    """Set fitted models side by side, each one's headline index and its interval on top.

    The other indices follow, then the variance components, the fixed effects and the sample.
    The models may be of different families; a dash marks what one of them does not estimate.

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
        For a `TDIModel`, the share of differences at which its TDI leads the table: 0.9 by default.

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
    known = _merged([*r.params.index, *(term for term, *_ in _effects(r))] for r in named.values())
    shown = known if keys is None else [keys] if isinstance(keys, str) else list(keys)
    _check_keys("labels", names, known)
    _check_keys("keys", shown, known)
    choices = inference if isinstance(inference, Mapping) else dict.fromkeys(named, inference)
    _check_keys("inference", choices, list(named))

    fits = {one_line(name): res for name, res in named.items()}
    frames = {
        one_line(name): _estimates(name, res, alpha, choices.get(name), options)
        for name, res in named.items()
    }
    for frame in frames.values():
        frame["label"] = [names.get(key, label) for key, label in frame["label"].items()]
    level = confidence(alpha, sidedness(options.get("alternative", "two-sided")) != "two-sided")
    effects = [
        [
            (names.get(term, term), f"{number(value, digits)} ({number(se, digits)})")
            for term, value, se in _effects(res)
            if term in shown
        ]
        for res in fits.values()
    ]
    bounds = {
        one_line(name): _tdi_bounds(res, p, alpha, choices.get(name), options)
        for name, res in named.items()
    }
    if p is not None and not any(bounds.values()):
        raise DataError("p is the share for a TDI, and none of these models has one.")
    deviations = [
        [
            (row, f"{number(b.estimate, digits)} ({number(b.bound, digits)})")
            for row, b in own.items()
        ]
        for own in bounds.values()
    ]
    samples = [list(_fit_cells(res, digits).items()) for res in fits.values()]
    rows = [
        *_section("", deviations),
        *_index_rows(list(frames.values()), shown, level, digits),
        *_section("Fixed effects (SE)", effects),
        *_section("Fit", samples),
    ]
    notes = _notes(fits, frames, bounds, digits)
    document = Document("Comparison of models", [Table(["", *fits], rows)], notes)
    return Comparison(document, pd.concat(frames, names=["model", "key"]), level, digits)
