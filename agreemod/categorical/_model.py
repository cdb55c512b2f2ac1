"""Kappa and its relatives, for any number of raters."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from agreemod.base._estimates import CovType
from agreemod.base._model import AgreementModel
from agreemod.categorical._ratings import Ratings
from agreemod.categorical._results import KappaResults
from agreemod.categorical._scale import (
    Scale,
    build_scale,
    by_value,
    needs_order,
    positions_in,
    stated_categories,
    with_positive,
)
from agreemod.categorical._table import has_values, rater_names, read_counts, read_votes
from agreemod.data._columns import as_frame
from agreemod.data._errors import DataError, counted, listing, show, warn
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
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
        Kappa takes no covariates.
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
    """

    _categorical_response = True
    _random_methods = True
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
    ) -> None:
        self._weights, self._categories = copy.deepcopy(weights), stated_categories(categories)
        self._positive = positive
        super().__init__(endog, exog, groups=groups, method=method, missing=missing)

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
        counts, labels, notes = read_counts(table, stated_categories(categories))
        if counts.sum() < cls._min_subjects:
            raise DataError(
                f"Too few subjects: the table holds {counted(int(counts.sum()), 'subject')}, and "
                f"at least {cls._min_subjects} are needed."
            )
        named = has_values(table, categories, slice(None))
        scale = _table_scale(table, 0, labels, weights, categories is not None, named)
        # An unlabelled table of two rows is written with the positives first.
        first = labels[0] if positive is None and not named and len(labels) == 2 else positive
        scale = with_positive(scale, first, first=True)
        return cls._of(Ratings.from_table(counts, rater_names(table), scale), notes)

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
        votes, labels, notes = read_votes(counts, stated_categories(categories))
        if (compared := np.count_nonzero(votes.sum(1) > 1)) < cls._min_subjects:
            raise DataError(
                f"Too few subjects: {compared} in the table got two ratings, and at least "
                f"{cls._min_subjects} are needed."
            )
        named = has_values(counts, categories, slice(1, None))
        scale = _table_scale(counts, 1, labels, weights, categories is not None, named)
        return cls._of(Ratings.from_counts(votes, with_positive(scale, positive)), notes)

    @classmethod
    def _of(cls, ratings: Ratings, notes: list[Note]) -> "KappaModel":
        model = cls.__new__(cls)
        model._ratings, model._notes = ratings, [*notes, *ratings.scale.notes]
        return model

    def _check_sample(self, data: Measurements) -> None:
        super()._check_sample(data)
        data.check_unique(
            advice="Kappa takes one rating of a subject by a rater. Keep one, or give each "
            "round of ratings its own rater label."
        )
        compared = np.count_nonzero(np.bincount(data.subject.codes) > 1)
        if compared < self._min_subjects:
            raise DataError(
                f"Too few subjects: only {compared} in column {show(data.subject.name)} got two "
                f"ratings, and at least {self._min_subjects} are needed."
            )

    def _prepare(self) -> None:
        if len(self._data.method) == 2:
            both = np.bincount(self._data.subject.codes) == 2
            self._measurements = self._data.only_subjects(both, "only one rater rated them")
        data = self._data
        labels, codes = self._coded(data)
        scale = build_scale(labels, self._weights, stated=self._categories is not None)
        scale = with_positive(scale, self._positive)
        self._notes = list(scale.notes)
        subject, rater, n, q = data.subject.codes, data.method.codes, len(data.subject), len(scale)
        if len(data.method) > 2:
            self._ratings = Ratings(subject, rater, codes, np.ones(n), data.method.labels, scale)
            return
        cells = np.bincount(subject, np.where(rater == 0, q * codes, codes)).astype(np.intp)
        table = np.bincount(cells, minlength=q * q).reshape(q, q)
        self._ratings = Ratings.from_table(table, data.method.labels, scale)

    def _coded(self, data: Measurements) -> tuple[pd.Index, Array]:
        """Return the scale's categories, and each rating's position among them."""
        found, column = data.categories, f"Column {show(data.response)}"
        assert found is not None
        used = np.bincount(data.y, minlength=len(found)) > 0
        labels = self._categories
        if labels is None:
            # A pandas categorical can list the blank that marks a missing rating.
            labels = found[np.asarray(found.astype(str).str.strip() != "")]
            if labels.dtype.kind == "f" and all(x.is_integer() and abs(x) < 1e15 for x in labels):
                # Missing values turn a column of whole numbers into floats.
                labels = labels.astype("int64")
            if needs_order(self._weights) and not data.ordered:
                raise DataError(
                    f"Weights need ordered categories, but column {show(data.response)} holds "
                    f"labels ({listing(labels)}) with no stated order. List them from lowest to "
                    "highest in categories=, or make the column an ordered pandas categorical."
                )
        positions = np.zeros(len(found), np.intp)
        positions[used] = positions_in(labels, found[used], column)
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


def _table_scale(
    table: Any, axis: int, labels: pd.Index, weights: Any, stated: bool, named: bool
) -> Scale:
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
    text = pd.api.types.infer_dtype(labels) == "string" and len(labels) > 2
    if text and labels.is_monotonic_increasing and not getattr(table.axes[axis], "ordered", False):
        finding = (
            f"The weights follow the table's {('rows', 'columns')[axis]}, which are in "
            f"alphabetical order ({listing(labels)})."
        )
        note = Note("alphabetical", finding, "State the scale's order with categories=.", True)
        warn(note)
        return replace(scale, notes=(*scale.notes, note))
    return scale
