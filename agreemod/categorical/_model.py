"""Kappa and its relatives for any number of raters, from ratings or from a table of counts."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from typing_extensions import override

from agreemod.base._builder import one_occasion
from agreemod.base._estimates import CovType
from agreemod.base._model import AgreementModel
from agreemod.categorical._clusters import clustered_ratings
from agreemod.categorical._ratings import (
    MIN_SUBJECTS,
    UNNAMED_RATERS,
    Ratings,
    RatingScale,
    build_scale,
    by_value,
    needs_order,
    positions_in,
    stated_categories,
    with_positive,
)
from agreemod.categorical._results import KappaResults
from agreemod.data._clusters import checked_clusters
from agreemod.data._columns import as_frame, is_number
from agreemod.data._errors import DataError, NotEstimableError, counted, listing, quoted, show, warn
from agreemod.data._labels import as_typed, typed_labels
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.data._sources import LongData
from agreemod.data._types import Array


class KappaModel(AgreementModel):
    r"""Chance-corrected agreement between two or more raters of a categorical scale.

    Every coefficient has the form

    .. math:: \kappa = \frac{p_o - p_e}{1 - p_e},

    where :math:`p_o` is how often two ratings of a subject agree, with partial credit if there are
    weights. They differ in :math:`p_e`, the agreement expected by chance. Most callers use
    `from_formula`, `from_wide`, `from_table` or `from_counts`, which take the same options.

    Ratings may be missing. With two raters, subjects that only one rated are left out with a note.
    With more, every rating is used.

    Parameters
    ----------
    endog : array_like
        The ratings: numbers, text or a pandas categorical.
    exog : None
        Kappa takes no covariates. For two categories, ``CountCCCModel(family="binomial")`` does.
    groups, method : array_like
        Each rating's subject and rater.
    missing : {"drop", "raise"}
        Whether rows with missing values are dropped and counted, or refused.
    weights : {"linear", "quadratic", "ordinal", "ratio"} or matrix, optional
        Partial credit for near misses. ``"ordinal"`` is Krippendorff's metric, the squared gap
        between two categories' mid-ranks among all ratings. ``"ratio"`` is his metric for numbers
        with a true zero, their difference over their sum, squared. A matrix is symmetric and holds
        agreement weights (1 on the diagonal) or disagreement weights (0 there). A labelled
        DataFrame is matched by label. Otherwise text needs an order, from `categories` or an
        ordered pandas categorical.
    categories : list, optional
        The whole scale, in order and equally spaced, unused categories included. By default it is
        a pandas categorical's categories, or else the ratings that occur; numbers are then spaced
        by their values.
    positive : label, optional
        Which of two categories ``positive_agreement`` is for. By default the one whose label says
        so (1, True, "yes", "positive"), or else the later one, with a note.
    cluster : str or array_like, optional
        What the subjects are nested in, such as the patient of each lesion. The estimates stay
        the same, and standard errors, intervals and tests allow for the clusters.
    time, replicate : str or array_like, optional
        Two names for the session, if raters rated subjects more than once. Raters are compared
        at the same session, and ``kappa_intra`` compares each rater's sessions. `from_wide`
        takes a rater's list of columns, or a subject's rows, as the sessions.

    See Also
    --------
    KappaResults : What `fit` returns, and its choices of ``inference``.

    Examples
    --------
    >>> import agreemod as am
    >>> ratings = {"A": ["low", "mid", "high", "mid"], "B": ["low", "mid", "high", "high"]}
    >>> model = am.KappaModel.from_wide(
    ...     ratings, ["A", "B"], weights="linear", categories=["low", "mid", "high"]
    ... )
    >>> round(model.fit().kappa, 3)
    0.714

    Two readers of twelve lesions, in four patients:

    >>> lesions = {"patient": list("aaabbbcccddd"), "A": [1, 0, 1] * 4}
    >>> lesions["B"] = [1, 0, 1, 1, 0, 1, 1, 0, 1, 0, 1, 0]
    >>> res = am.KappaModel.from_wide(lesions, ["A", "B"], cluster="patient").fit()
    >>> round(res.kappa, 2), round(float(res.bse["kappa"]), 2)
    (0.47, 0.52)
    """

    _factor_options = ("time", "cluster")
    _covariate_advice = (
        "For a kappa adjusted for covariates, code the ratings as 0 and 1 and use "
        'CountCCCModel(family="binomial"). For a kappa in each subgroup, use fit_each(by=).'
    )
    _categorical_response = True
    # Chance agreement within a rater rests on each session's own shares of the categories.
    _compares_times = True
    _random_methods = True
    _min_subjects = MIN_SUBJECTS
    _ratings: Ratings
    _notes: list[Note]

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        groups: Any = None,
        method: Any = None,
        missing: str = "drop",
        weights: Any = None,
        categories: Sequence[Any] | None = None,
        positive: Any = None,
        cluster: Any = None,
        time: Any = None,
        replicate: Any = None,
    ) -> None:
        time = one_occasion(time, replicate)
        if time is None and isinstance(endog, LongData) and endog.origins:
            # In wide data this column holds a rating's place in its rater's list of columns.
            places = endog.frame.get("replicate")
            time = "replicate" if places is not None and 2 in places.array else None
        self._weights, self._categories = copy.deepcopy(weights), stated_categories(categories)
        self._positive = positive
        super().__init__(
            endog,
            exog,
            groups=groups,
            method=method,
            missing=missing,
            columns={"time": time, "cluster": cluster},
        )

    @classmethod
    def from_table(
        cls,
        table: Any,
        *,
        weights: Any = None,
        categories: Sequence[Any] | None = None,
        positive: Any = None,
    ) -> "KappaModel":
        """Build the model from two raters' square table of counts.

        Parameters
        ----------
        table : array_like or DataFrame
            The subjects that one rater (rows) and the other (columns) put in each category,
            without totals. A DataFrame's columns are matched to its rows by label.
        weights : str or matrix, optional
            As for the class. The rows give the order, unless `categories` does.
        categories : list, optional
            The names of an array's rows. For a labelled DataFrame, the whole scale in order: the
            table is rearranged to it, with zeros for the categories that it lacks.
        positive : label, optional
            As for the class, except that it is the first row unless the labels say otherwise.

        Returns
        -------
        KappaModel

        Examples
        --------
        >>> import agreemod as am
        >>> table = [[13, 0, 0], [0, 20, 7], [0, 4, 56]]
        >>> round(am.KappaModel.from_table(table, weights="quadratic").fit().kappa, 3)
        0.892
        """
        counts, labels, notes = _read_square_table(table, stated_categories(categories))
        if counts.sum() < cls._min_subjects:
            raise DataError(
                f"Too few subjects: the table holds {counted(int(counts.sum()), 'subject')}, and "
                f"at least {cls._min_subjects} are needed."
            )
        named = _names_categories(table, categories, slice(None))
        scale = _table_scale(table, 0, labels, weights, categories is not None, named)
        # An unlabelled table of two rows is written with the positives first.
        first = labels[0] if positive is None and not named and len(labels) == 2 else positive
        scale = with_positive(scale, first, first=True)
        return cls._from_ratings(Ratings.from_table(counts, _rater_names(table), scale), notes)

    @classmethod
    def from_counts(
        cls,
        counts: Any,
        *,
        weights: Any = None,
        categories: Sequence[Any] | None = None,
        positive: Any = None,
    ) -> "KappaModel":
        """Build the model from Fleiss's table: a row for each subject, a column for each category.

        The table does not say who gave which rating, so the headline is Fleiss's kappa, and
        whatever compares named raters is refused.

        Parameters
        ----------
        counts : array_like or DataFrame
            How many raters put each subject in each category, without totals. Subjects may have
            unequal numbers of raters.
        weights : str or matrix, optional
            As for the class. The columns give the order, unless `categories` does.
        categories : list, optional
            The names of an array's columns. For a labelled DataFrame, the whole scale in order.
        positive : label, optional
            As for the class.

        Returns
        -------
        KappaModel

        Examples
        --------
        >>> import agreemod as am
        >>> votes = {"benign": [4, 0, 3, 1, 4], "malignant": [0, 4, 1, 3, 0]}
        >>> round(am.KappaModel.from_counts(votes).fit().kappa, 3)
        0.583
        """
        if isinstance(counts, Mapping) or hasattr(counts, "columns"):
            counts = as_frame(counts)
        votes, labels, notes = _read_votes(counts, stated_categories(categories))
        if (compared := np.count_nonzero(votes.sum(1) > 1)) < cls._min_subjects:
            raise DataError(
                f"Too few subjects: {compared} in the table got two ratings, and at least "
                f"{cls._min_subjects} are needed."
            )
        named = _names_categories(counts, categories, slice(1, None))
        scale = _table_scale(counts, 1, labels, weights, categories is not None, named)
        return cls._from_ratings(Ratings.from_counts(votes, with_positive(scale, positive)), notes)

    @classmethod
    def _from_ratings(cls, ratings: Ratings, notes: list[Note]) -> "KappaModel":
        model = cls.__new__(cls)
        model._ratings, model._notes = ratings, [*notes, *ratings.scale.notes]
        return model

    @override
    def _check_methods(self, data: Measurements) -> None:
        if len(data.method) == 1 and (time := data.factors.get("time")) is not None:
            raise NotEstimableError(
                f"Column {show(data.method.name)} has one rater, {show(data.method.labels[0])}.",
                "For one rater's agreement with itself, leave out time= and compare the sessions "
                f"as if they were raters: '{data.formula.response} ~ {quoted(time.name)}', or "
                "from_wide with a column for each.",
            )
        super()._check_methods(data)

    @override
    def _check_sample(self, data: Measurements) -> None:
        checked_clusters(data, takes_covariates=False)
        super()._check_sample(data)
        if "time" in data.factors:
            data.check_unique("time", advice="Keep one, or give each a session of its own.")
        else:
            data.check_unique(
                advice="Kappa takes one rating of a subject by a rater at a session. Keep one, or "
                "name the sessions with time=. If they are different lesions or items, make those "
                "the subjects, and name the patients with cluster=."
            )
        compared = np.count_nonzero(np.bincount(data.subject.codes) > 1)
        if compared < self._min_subjects:
            raise DataError(
                f"Too few subjects: only {compared} in column {show(data.subject.name)} got two "
                f"ratings, and at least {self._min_subjects} are needed."
            )

    @override
    def _prepare(self) -> None:
        if len(self._data.method) == 2:
            compared = np.bincount(self._data.subject.codes) > 1
            self._measurements = self._data.only_subjects(compared, "only one rater rated them")
        data = self._data
        labels, codes = self._coded(data)
        scale = build_scale(labels, self._weights, stated=self._categories is not None)
        scale = with_positive(scale, self._positive)
        self._notes = list(scale.notes)
        if data.factors:
            self._ratings, notes = clustered_ratings(data, codes, scale)
            self._notes += notes
        else:
            raters = data.method
            self._ratings = Ratings.from_rows(
                data.subject.codes, raters.codes, codes, raters.labels, scale
            )
        for note in _unshared_categories(self._ratings):
            warn(note)
            self._notes.append(note)

    def _coded(self, data: Measurements) -> tuple[pd.Index, Array]:
        """Return the scale's categories, and each rating's position among them."""
        observed, column = data.categories, f"Column {show(data.response)}"
        assert observed is not None
        used = np.bincount(data.y, minlength=len(observed)) > 0
        labels = self._categories
        if labels is None:
            # A pandas categorical can list the blank that marks a missing rating.
            labels = observed[np.asarray(observed.astype(str).str.strip() != "")]
            if labels.dtype.kind == "f" and all(x.is_integer() and abs(x) < 1e15 for x in labels):
                # Missing values turn a column of whole numbers into floats.
                labels = labels.astype("int64")
            if needs_order(self._weights) and not data.ordered:
                raise DataError(
                    f"Weights need ordered categories, but column {show(data.response)} holds "
                    f"labels ({listing(labels)}) with no stated order. List them from lowest to "
                    "highest in categories=, or make the column an ordered pandas categorical."
                )
        positions = np.zeros(len(observed), np.intp)
        positions[used] = positions_in(labels, observed[used], column)
        return labels, positions[data.y]

    def fit(self, *, cov_type: CovType = "nonrobust") -> KappaResults:
        """Compute the coefficients and their standard errors.

        Parameters
        ----------
        cov_type : {"nonrobust", "robust"}
            ``"robust"`` makes the jackknife's standard errors, and the robust intervals, the
            results' default.

        Returns
        -------
        KappaResults

        Examples
        --------
        >>> import agreemod as am
        >>> round(am.KappaModel.from_table([[19, 16], [1, 15]]).fit().kappa, 3)
        0.383
        """
        return KappaResults(self, self._ratings, self._notes, cov_type)


# A rater with fewer ratings than this can miss the others' categories by chance.
_LEAST_UNSHARED = 5


def _unshared_categories(ratings: Ratings) -> list[Note]:
    """Note a rater whose labels no other rater uses, as when 1 and 0 meet "pass" and "fail"."""
    margins, categories = ratings.observed_margins, ratings.scale.categories
    others = margins.sum(0) - margins
    apart = ~((margins > 0) & (others > 0)).any(1)
    if len(margins) > 2:
        apart &= margins.sum(1) >= _LEAST_UNSHARED
    if not apart.any():
        return []
    rater = int(np.flatnonzero(apart)[-1])
    finding = (
        f"{show(ratings.raters[rater])} shares no category with another rater. It used "
        f"{listing(categories[margins[rater] > 0])}, against "
        f"{listing(categories[others[rater] > 0])}, so its ratings never agree with another's."
    )
    remedy = "If these are two codings of one scale, recode one to match the other."
    return [Note("no_shared_category", finding, remedy, caution=True)]


def _table_scale(
    table: Any, axis: int, labels: pd.Index, weights: Any, stated: bool, named: bool
) -> RatingScale:
    """Weigh the categories along one axis of a table of counts."""
    if by_value(weights) and not named:
        raise DataError(
            "Ratio weights need the categories' values, and the table has no labels. List them "
            "in categories=."
        )
    scale = build_scale(labels, weights, stated=stated)
    if stated or not needs_order(weights) or not isinstance(table, pd.DataFrame):
        return scale
    # The order could be the accident of pandas.crosstab's sorting.
    written = pd.Index(list(table.axes[axis]), tupleize_cols=False)
    in_numeric_order = is_number(pd.Series(labels)) and labels.is_monotonic_increasing
    text = pd.api.types.infer_dtype(written) == "string" and len(labels) > 2
    alphabetical = text and written.is_monotonic_increasing and not in_numeric_order
    if alphabetical and not getattr(table.axes[axis], "ordered", False):
        finding = (
            f"The weights follow the table's {('rows', 'columns')[axis]}, which are in "
            f"alphabetical order ({listing(labels)})."
        )
        note = Note("alphabetical", finding, "State the scale's order with categories=.", True)
        warn(note)
        return replace(scale, notes=(*scale.notes, note))
    return scale


# Reading a table of counts, and lining it up with its categories.

_MARGINS = ("all", "total", "totals", "sum")
# Row totals above this are subjects, for few studies have so many raters.
_MOST_RATERS = 12
_ID_NAMES = ("id", "subject", "patient", "item", "case", "unit")
_TO_COUNTS = (
    "If its rows are subjects, and each cell counts the raters who chose a category, use "
    "KappaModel.from_counts."
)


def _counts(table: Any, shape: str = "square matrix of counts", of: str = "subjects") -> Array:
    """Convert a table to whole, non-negative counts, or name the cell that is not one."""
    try:
        counts = np.array(table, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"The table must be a {shape}, with nothing but numbers in it: move any column of "
            "labels to the index, with set_index. For raw ratings use from_wide or from_formula."
        ) from error
    if counts.ndim != 2 or not counts.size:
        raise DataError(f"The table must be a {shape}, but its shape is {counts.shape}.")
    finite = np.nan_to_num(counts, posinf=0, neginf=0)
    for wrong, fault in (
        (counts != finite, "a missing or infinite count"),
        (counts < 0, "a negative count"),
        (abs(finite - finite.round()) > 1e-9, "a count that is not a whole number"),
        (counts > 2**53 / counts.size, "an impossibly large count"),
    ):
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            raise DataError(
                f"The table has {fault} ({counts[row, column]:g}) in row {row + 1}, column "
                f"{column + 1}. Each cell must be a number of {of}, and 0 where there are none."
            )
    return counts.round()


def _is_default(axis: pd.Index) -> bool:
    """Tell pandas's own numbering from labels that it merely stores as a range."""
    return isinstance(axis, pd.RangeIndex) and (axis.start, axis.step, axis.name) == (0, 1, None)


def _labels(table: Any) -> list[pd.Index]:
    """Return the labels of those of a frame's axes that have any."""
    axes = table.axes if isinstance(table, pd.DataFrame) else []
    labelled_axes = [typed_labels(axis) for axis in axes if not _is_default(axis)]
    for labels in labelled_axes:
        if labels.has_duplicates or labels.hasnans:
            wrong = labels[labels.duplicated() | labels.isna()]
            raise DataError(f"The table has a repeated or missing label: {listing(wrong)}.")
    return labelled_axes


def _overlap(first: pd.Index, second: pd.Index) -> bool:
    return not set(map(as_typed, first)).isdisjoint(map(as_typed, second))


def _has_margins(counts: Array) -> bool:
    return min(counts.shape) > 2 and all((c[:-1].sum(0) == c[-1]).all() for c in (counts, counts.T))


def _check_not_votes(
    counts: Array, labels: list[pd.Index], categories: pd.Index | None
) -> list[Note]:
    """Refuse a table of subjects by categories, or note a square one that may be such a table."""
    (rows, columns), totals = counts.shape, counts.sum(1)
    scale = set(labels[-1] if categories is None else typed_labels(categories)) if labels else set()
    # If the rows are labelled with categories, the table is that of two raters.
    two_raters = len(labels) == 2 and set(labels[0]) <= scale
    equal_totals = rows > 2 and np.ptp(totals) == 0 and totals[0] > 1
    many_rows = rows > 2 * np.count_nonzero(counts.sum(0)) > 2
    if two_raters or not (equal_totals or (many_rows and rows != columns)):
        return []
    if rows > columns + 1 or (many_rows and rows > _MOST_RATERS):
        raise DataError(
            f"This looks like a table of {rows:,} subjects by {columns:,} categories, but "
            "from_table takes one rater's categories by another's. Use KappaModel.from_counts for "
            "the number of raters who chose each category, or from_wide for a column of ratings "
            "by each rater."
        )
    finding = (
        f"Every row of the table adds up to {totals[0]:,.0f}; its rows are read as categories."
    )
    return [Note("equal_rows", finding, _TO_COUNTS)] if totals[0] <= _MOST_RATERS else []


def _check_no_totals(table: Any, counts: Array) -> None:
    """Refuse a row or a column of a table of votes that is not one of its counts."""
    frame, totals = pd.DataFrame(table), counts.sum(1)
    for j, label in enumerate(frame.columns):
        column, rest = counts[:, j], totals - counts[:, j]
        numbered = len(column) > 4 and (np.diff(column) == 1).all()
        if str(label).casefold() in _ID_NAMES or (numbered and np.ptp(totals) > np.ptp(rest)):
            raise DataError(
                f"Column {show(label)} seems to number the subjects, and not to count ratings. "
                f"Move it to the index with set_index({show(label)})."
            )
    for kind, axis, lines in (("column", frame.columns, counts.T), ("row", frame.index, counts)):
        sums = (2 * lines == lines.sum(0)).all(1)
        named = np.array([str(label).strip().casefold() in _MARGINS for label in axis[sums]], bool)
        if (
            len(lines) > 2
            and sums.any()
            and (min(counts.shape) > 2 or len(lines) > 3 or named.any())
        ):
            raise DataError(
                f"The table's {kind} {show(axis[sums][-1])} is the sum of the others. Remove the "
                "totals."
            )


def _read_votes(table: Any, categories: pd.Index | None) -> tuple[Array, pd.Index, list[Note]]:
    """Return the counts of subjects by categories, the categories, and notes."""
    counts, notes = _counts(table, "matrix of counts, subjects by categories", "raters"), []
    _check_no_totals(table, counts)
    labelled = isinstance(table, pd.DataFrame) and not _is_default(table.columns)
    labels = _labels(table.iloc[:0].reset_index(drop=True))[0] if labelled else None
    if categories is not None and labels is not None and _overlap(labels, categories):
        whole = np.zeros((len(counts), len(categories)))
        whole[:, positions_in(categories, labels, "The table")] = counts
        counts = whole
    if categories is None:
        categories = pd.RangeIndex(1, counts.shape[1] + 1) if labels is None else labels
    if len(categories) != counts.shape[1]:
        raise DataError(
            f"categories lists {len(categories)} labels, but the table has {counts.shape[1]} "
            "columns."
        )
    totals = counts.sum(1)
    if empty := int((totals == 0).sum()):
        notes.append(Note("left_out", f"Left out {counted(empty, 'subject')} with no rating."))
    sizes, subjects = np.unique(totals[totals > 0], return_counts=True)
    if 2 * subjects.max(initial=0) < subjects.sum():
        finding = f"The subjects have from {sizes[0]:,.0f} to {sizes[-1]:,.0f} ratings."
        remedy = "If the table's cells are the ratings themselves, and not counts, use from_wide."
        notes.append(Note("unequal_ratings", finding, remedy))
    return counts[totals > 0], categories, notes


def _names_categories(table: Any, categories: Any, axes: slice) -> bool:
    """Tell whether the user named the categories, by `categories` or by some of a frame's axes."""
    labelled = isinstance(table, pd.DataFrame) and not all(map(_is_default, table.axes[axes]))
    return labelled or categories is not None


def _read_square_table(
    table: Any, categories: pd.Index | None
) -> tuple[Array, pd.Index, list[Note]]:
    """Return the square counts, their categories, and notes."""
    counts, labels = _counts(table), _labels(table)
    notes = _check_not_votes(counts, labels, categories)
    if _has_margins(counts):
        if labels and str(labels[0][-1]).strip().casefold() in _MARGINS:
            raise DataError(f"The table includes its totals, {show(labels[0][-1])}. Remove them.")
        finding = "The last row and column are the sums of the others, as totals would be."
        notes.append(Note("totals", finding, "If they are totals, remove them.", caution=True))
    matched = len(labels) == 2 and _overlap(*labels)
    named = bool(labels) and categories is not None and _overlap(labels[0], categories)
    if categories is None and matched and set(labels[0]) == set(labels[1]):
        categories, named = labels[0], True
    elif categories is None and matched and all(is_number(pd.Series(axis)) for axis in labels):
        # Numbers have an order and no misspellings, so the whole scale is the two lists joined.
        categories, named = pd.Index(sorted({*labels[0], *labels[1]})), True
        finding = (
            f"The table's rows ({listing(labels[0])}) and columns ({listing(labels[1])}) differ. "
            "They were matched by label, with zeros for the categories that one rater never used."
        )
        notes.append(Note("matched_by_label", finding, _TO_COUNTS))
    if named and categories is not None and (len(labels) == 2 or len(counts) == len(counts.T)):
        rows, columns = (positions_in(categories, a, "The table") for a in (labels[0], labels[-1]))
        square = np.zeros((len(categories),) * 2)
        square[np.ix_(rows, columns)] = counts
        return square, categories, notes
    if counts.shape[0] != counts.shape[1]:
        raise DataError(
            f"The table is not square: it is {counts.shape[0]} by {counts.shape[1]}. For a "
            "category that one rater never used, add a row or column of zeros, or pass a "
            f"labelled DataFrame with categories=. {_TO_COUNTS}"
        )
    if matched and set(labels[0]) != set(labels[1]):
        raise DataError(
            f"The table's rows are {listing(labels[0])} but its columns are {listing(labels[1])}, "
            "so its diagonal is not agreement. Pass the whole scale as categories=. " + _TO_COUNTS
        )
    if matched:
        counts = counts[:, positions_in(labels[1], labels[0], "The table")]
    elif len(labels) == 2:
        finding = (
            f"The table's rows ({listing(labels[0])}) and columns ({listing(labels[1])}) share no "
            "label, so they were matched by position."
        )
        notes.append(Note("matched_by_position", finding))
    if categories is None:
        categories = labels[0] if labels else pd.RangeIndex(1, len(counts) + 1)
    if len(categories) != len(counts):
        raise DataError(
            f"categories lists {len(categories)} labels, but the table has {len(counts)} rows."
        )
    return counts, categories, notes


def _rater_names(table: Any) -> pd.Index:
    """Name the raters after a frame's axes, as ``pandas.crosstab`` does, if they have names."""
    names = [axis.name for axis in table.axes] if isinstance(table, pd.DataFrame) else [None]
    return pd.Index(names if None not in names and names[0] != names[1] else UNNAMED_RATERS)
