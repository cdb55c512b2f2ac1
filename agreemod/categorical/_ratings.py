"""Categorical ratings and their scale.

Ratings are stored as sparse counts, so that the cost is linear however many raters there are.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from agreemod.data._columns import is_number
from agreemod.data._errors import DataError, check_choice, listing, show
from agreemod.data._labels import as_typed, typed_labels
from agreemod.data._notes import Note
from agreemod.data._types import Array

# The scale: its categories, and how far apart they are.

MOST_CATEGORIES = 2000
NAMED_WEIGHTS = ("linear", "quadratic", "ordinal", "ratio")
_YES = {"true", "yes", "y", "+", "pos", "positive", "present", "abnormal", "detected"}
_NO = {"0", "-1", "false", "no", "n", "-", "neg", "negative", "absent", "normal", "none"}


@dataclass(frozen=True)
class RatingScale:
    """Categories, with the disagreement (one minus the weight) between each two.

    `weights` is "none", "custom" or one of `NAMED_WEIGHTS`. Ordinal distances depend on the
    ratings, which `Ratings` supplies. `positive` is that category's position, if there are two.
    """

    categories: pd.Index
    distances: Array
    weights: str
    notes: tuple[Note, ...] = ()
    positive: int | None = None

    def __len__(self) -> int:
        return len(self.categories)


def stated_categories(categories: Any) -> pd.Index | None:
    """Check the user's `categories`."""
    if categories is None:
        return None
    if not pd.api.types.is_list_like(categories, allow_sets=False) or np.ndim(categories) != 1:
        raise DataError(f"categories must be a list of labels in order, not {show(categories)}.")
    labels = pd.Index(list(categories))
    if len(wrong := labels[labels.isna() | typed_labels(labels).duplicated()]):
        raise DataError(f"categories has a repeated or missing label: {listing(wrong)}.")
    return labels


def positions_in(categories: pd.Index, labels: pd.Index, where: str) -> Array:
    """Find each label among the categories, or refuse those that are not there."""
    position = {as_typed(label): i for i, label in enumerate(categories)}
    if unknown := [label for label in labels if as_typed(label) not in position]:
        raise DataError(
            f"{where} has {listing(unknown)}, but categories lists only "
            f"{listing(categories, 20)}. Add what is missing to categories, or correct the data."
        )
    return np.array([position[as_typed(label)] for label in labels], dtype=np.intp)


def _spaced(categories: pd.Index, stated: bool) -> tuple[Array, tuple[Note, ...]]:
    """Place numbers at their values, and categories in a stated order one step apart."""
    monotonic = categories.is_monotonic_increasing or categories.is_monotonic_decreasing
    if stated or not (is_number(pd.Series(categories)) and monotonic):
        return np.arange(len(categories), dtype=float), ()
    values = categories.to_numpy(float)
    if not np.isfinite(values).all():
        raise DataError("A rating is infinite, so it has no weight. Correct it or set it to NaN.")
    steps = np.diff(values)
    if np.allclose(steps, steps[:1], atol=0):
        return values, ()
    finding = (
        f"The ratings ({listing(categories)}) are not equally spaced, and the weights use their "
        "values."
    )
    return values, (
        Note("unequal_steps", finding, "To space them equally, list them in categories=."),
    )


def _ratio_distances(categories: pd.Index) -> Array:
    """Return Krippendorff's ratio metric: the difference over the sum, squared."""
    if not is_number(pd.Series(categories)):
        raise DataError(
            f"Ratio weights need ratings that are numbers on a scale with a true zero, but the "
            f"categories are {listing(categories)}. For ordered labels use weights='ordinal', and "
            "list them from lowest to highest in categories=."
        )
    values = categories.to_numpy(float)
    if (wrong := ~np.isfinite(values) | (values < 0)).any():
        raise DataError(
            f"Ratio weights need finite ratings of zero or more, but the categories include "
            f"{listing(categories[wrong])}. If that is a code for a missing rating, set it to NaN; "
            "for a scale without a true zero use weights='quadratic'."
        )
    sums = values + values[:, None]
    distances = ((values - values[:, None]) / np.where(sums > 0, sums, 1)) ** 2
    return distances / (distances.max() or 1)


def mid_ranks(shares: Array) -> Array:
    """Place categories (the last axis) at their mid-ranks, scaled to run from 0 to 1."""
    ranks = np.cumsum(shares, -1) - shares / 2 - shares[..., :1] / 2
    return ranks / np.where(ranks[..., -1:] > 0, ranks[..., -1:], 1)


def squared_gaps(scores: Array) -> Array:
    """Return the squared difference of each two scores (the last axis)."""
    return (scores[..., None] - scores[..., None, :]) ** 2


def _custom(weights: Any, categories: pd.Index) -> Array:
    """Read agreement weights (1 on the diagonal) or disagreement weights (0 there)."""
    q = len(categories)
    try:
        matrix = np.array(weights, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"weights must be {listing(NAMED_WEIGHTS, last='or')}, or a matrix of numbers."
        ) from error
    if matrix.shape != (q, q):
        raise DataError(
            f"weights has shape {matrix.shape}, but the {q} categories ({listing(categories)}) "
            f"need a {q} by {q} matrix. If some category was never used, pass categories=."
        )
    if _is_labelled(weights):
        if any(set(typed_labels(axis)) != set(typed_labels(categories)) for axis in weights.axes):
            raise DataError(
                f"The rows and columns of weights must be the categories, {listing(categories)}."
            )
        rows, columns = (positions_in(axis, categories, "") for axis in weights.axes)
        matrix = matrix[np.ix_(rows, columns)]
    if not (np.isfinite(matrix).all() and (matrix >= 0).all()):
        raise DataError("weights has a negative, infinite or missing entry. Correct it.")
    if not np.allclose(matrix, matrix.T, atol=1e-12 * matrix.max()):
        raise DataError("weights must be symmetric, because no rater is a reference.")
    if (np.diag(matrix) == 1).all() and matrix.max() == 1:
        distances = 1 - matrix
    elif (np.diag(matrix) == 0).all():
        distances = matrix / (matrix.max() or 1)
    else:
        raise DataError(
            "weights must be agreement weights (between 0 and 1, with 1 on the diagonal) or "
            "disagreement weights (0 on the diagonal)."
        )
    if q > 1 and not distances.any():
        raise DataError("weights counts every pair of ratings as full agreement. Correct it.")
    return (distances + distances.T) / 2


def _is_labelled(weights: Any) -> bool:
    return isinstance(weights, pd.DataFrame) and not all(
        isinstance(axis, pd.RangeIndex) for axis in weights.axes
    )


def needs_order(weights: Any) -> bool:
    """Tell whether the weights refer to categories by their position."""
    return weights is not None and not _is_labelled(weights) and not by_value(weights)


def by_value(weights: Any) -> bool:
    """Tell whether the weights need the categories to be numbers."""
    return isinstance(weights, str) and weights == "ratio"


def build_scale(categories: pd.Index, weights: Any, *, stated: bool) -> RatingScale:
    """Weigh categories that are in order; `stated` says that the user listed them."""
    q = len(categories)
    if q > MOST_CATEGORIES:
        raise DataError(
            f"The ratings take {q:,} different values; the limit is {MOST_CATEGORIES:,}. "
            "For measurements on a continuous scale use CCCModel or ICCModel."
        )
    if weights is None:
        return RatingScale(categories, 1 - np.eye(q), "none")
    if not isinstance(weights, str):
        return RatingScale(categories, _custom(weights, categories), "custom")
    check_choice("weights", weights, NAMED_WEIGHTS)
    if weights == "ratio":
        return RatingScale(categories, _ratio_distances(categories), weights)
    if weights == "ordinal":
        return RatingScale(categories, squared_gaps(mid_ranks(np.ones(q))), weights)
    values, notes = _spaced(categories, stated)
    gaps = abs(values - values[:, None]) / (np.ptp(values) or 1)
    return RatingScale(categories, gaps if weights == "linear" else gaps**2, weights, notes)


def with_positive(scale: RatingScale, positive: Any, first: bool = False) -> RatingScale:
    """Say which of two categories is the positive one.

    Unless the user or the labels tell, it is the `first` row of a table, or else the higher rating.
    """
    labels = scale.categories
    if len(labels) != 2:
        if positive is None:
            return scale
        raise DataError(
            f"positive= is for a scale of two categories, but this one has {len(labels)} "
            f"({listing(labels)}). Leave it out: by_category() sets each against the rest."
        )
    if positive is not None:
        typed = list(typed_labels(labels))
        if np.ndim(positive) or as_typed(positive) not in typed:
            raise DataError(f"positive must be {listing(labels, last='or')}, not {show(positive)}.")
        return replace(scale, positive=typed.index(as_typed(positive)))
    words = [str(label).strip().casefold() for label in labels]
    signs = [(word in _YES) - (word in _NO) for word in words]
    if signs[0] != signs[1]:
        return replace(scale, positive=int(signs[1] > signs[0]))
    finding = f"Positive agreement takes {show(labels[int(not first)])} as the positive rating."
    note = Note("positive_assumed", finding, "positive= names the other.")
    return replace(scale, positive=int(not first), notes=(*scale.notes, note))


# The ratings.

MIN_SUBJECTS = 3
UNNAMED_RATERS = ["Row rater", "Column rater"]
_SLICE_CELLS = 2_000_000
# Real raters are unlikely to fall into the same order in this many disagreements.
_LEAST_SORTED = 10


@dataclass(frozen=True)
class RatingClusters:
    """The independent groups of some ratings' units.

    `codes` gives each unit's group among `size` in all. They are the user's clusters or, if
    subjects were rated at several sessions, the subjects; `noun` says which.
    """

    codes: Array
    size: int
    noun: str


@dataclass(frozen=True)
class Ratings:
    """One entry for each rating of each unit.

    A unit is a subject, or with two raters a cell of their table: `frequency` subjects rated alike.
    Where the raters are unknown, there is one rater label, and an entry stands for `votes` ratings.

    Attributes
    ----------
    unit_of_subject : ndarray or None
        Each subject's unit; None if the model was built from counts.
    clusters : RatingClusters or None
        What is independent, if subjects are not. No unit spans two clusters.
    within : mapping
        For each rater with repeated sessions, its own ratings, with the sessions as the raters.
        A subject of the ratings between raters is then a subject at one session.
    """

    unit: Array
    rater: Array
    category: Array
    frequency: Array
    raters: pd.Index
    scale: RatingScale
    votes: Array | None = None
    unit_of_subject: Array | None = None
    clusters: RatingClusters | None = None
    within: Mapping[Any, "Ratings"] = field(default_factory=dict)

    @classmethod
    def from_rows(
        cls,
        subject: Array,
        rater: Array,
        category: Array,
        raters: pd.Index,
        scale: RatingScale,
        clusters: RatingClusters | None = None,
    ) -> "Ratings":
        """Take the codes of each rating; `clusters` has a code for each subject.

        If there are two raters, both must have rated every subject.
        """
        n, q = int(subject.max()) + 1, len(scale)
        if len(raters) > 2:
            return cls(
                subject, rater, category, np.ones(n), raters, scale, None, np.arange(n), clusters
            )
        cells = np.bincount(subject, np.where(rater == 0, q * category, category)).astype(np.int64)
        if clusters is not None:
            cells += q * q * clusters.codes.astype(np.int64)
        unit_of_subject, occupied = pd.factorize(cells, sort=True)
        cluster, first, second = occupied // (q * q), occupied // q % q, occupied % q
        rater, unit = np.indices((2, len(occupied))).reshape(2, -1)
        return cls(
            unit,
            rater,
            np.concatenate([first, second]),
            np.bincount(unit_of_subject).astype(float),
            raters,
            scale,
            unit_of_subject=unit_of_subject,
            clusters=None if clusters is None else replace(clusters, codes=cluster),
        )

    @classmethod
    def from_counts(cls, counts: Array, scale: RatingScale) -> "Ratings":
        """Make a unit of each row of a table of subjects by categories."""
        unit, category = np.nonzero(counts)
        raters, frequency = pd.Index(["All raters"]), np.ones(len(counts))
        return cls(unit, 0 * unit, category, frequency, raters, scale, counts[unit, category])

    @classmethod
    def from_table(cls, table: Array, raters: pd.Index, scale: RatingScale) -> "Ratings":
        """Make a unit of each occupied cell."""
        cells = np.nonzero(table)
        rater, unit = np.indices((2, len(cells[0]))).reshape(2, -1)
        return cls(unit, rater, np.concatenate(cells), table[cells].astype(float), raters, scale)

    @property
    def n(self) -> int:
        """The number of subjects."""
        return round(self.frequency.sum())

    @property
    def anonymous(self) -> bool:
        """Whether it is unknown who gave which rating."""
        return self.votes is not None

    def against_rest(self, category: int) -> "Ratings":
        """Keep only whether each rating is one category."""
        names = pd.Index(
            [f"not {self.scale.categories[category]}", self.scale.categories[category]]
        )
        scale = RatingScale(names, 1 - np.eye(2), "none", positive=1)
        binary = replace(
            self,
            category=(self.category == category).astype(np.intp),
            scale=scale,
            within={rater: each.against_rest(category) for rater, each in self.within.items()},
        )
        if len(self.raters) == 2 and self.clusters is None:
            return Ratings.from_table(binary.table(0, 1), self.raters, scale)
        return binary

    def weighted(self, cluster_weights: Array) -> Array:
        """Turn how often each cluster counts, as (resamples, clusters), into the units' weights."""
        assert self.clusters is not None
        return cluster_weights[:, self.clusters.codes] * self.frequency

    def cluster_sums(self, values: Any) -> Any:
        """Sum a row (or a value) for each unit over each cluster's subjects."""
        assert self.clusters is not None
        units = np.arange(len(self.frequency))
        entries = (self.frequency, (self.clusters.codes, units))
        return sparse.csr_matrix(entries, shape=(self.clusters.size, len(units))) @ values

    def _indicator(self, columns: Array, width: int) -> sparse.csr_matrix:
        entries = (
            np.ones(len(columns)) if self.votes is None else self.votes,
            (self.unit, columns),
        )
        return sparse.csr_matrix(entries, shape=(len(self.frequency), width))

    @cached_property
    def counts(self) -> sparse.csr_matrix:
        """How many raters put each unit (row) in each category (column)."""
        return self._indicator(self.category, len(self.scale))

    @cached_property
    def choices(self) -> sparse.csr_matrix:
        """Whether each unit (row) got each category from each rater (columns, rater by rater)."""
        q = len(self.scale)
        return self._indicator(self.rater * q + self.category, len(self.raters) * q)

    @cached_property
    def sizes(self) -> Array:
        """The number of ratings of each unit."""
        return np.bincount(self.unit, self.votes).astype(float)

    @cached_property
    def distances(self) -> Array:
        """The scale's distances; ordinal ones come from the ratings that can be paired."""
        if self.scale.weights != "ordinal":
            return self.scale.distances
        return squared_gaps(mid_ranks((self.frequency * (self.sizes > 1)) @ self.counts))

    @cached_property
    def disagreement(self) -> Array:
        """Each unit's mean distance between two of its ratings; 0 if it has only one."""
        step, totals = max(_SLICE_CELLS // len(self.scale), 1), []
        for start in range(0, len(self.sizes), step):
            counts = self.counts[start : start + step]
            totals.append(np.asarray(counts.multiply(counts @ self.distances).sum(1))[:, 0])
        return np.concatenate(totals) / np.maximum(self.sizes * (self.sizes - 1), 1)

    def margins(self, weights: Array) -> Array:
        """Count each rater's use of each category, as (resamples, raters, categories)."""
        return (weights @ self.choices).reshape(len(weights), len(self.raters), -1)

    @cached_property
    def observed_margins(self) -> Array:
        """The sample's own counts, as (raters, categories)."""
        return self.margins(self.frequency[None])[0]

    def table(self, first: int, second: int) -> Array:
        """Cross-tabulate two raters, over the subjects that both rated."""
        q = len(self.scale)
        rows, columns = (self.choices[:, g * q : (g + 1) * q] for g in (first, second))
        return (rows.T @ sparse.diags(self.frequency) @ columns).toarray()

    def coincidences(self, times: Array | float = 1.0) -> Array:
        """Cross-tabulate each ordered pair of a unit's ratings; a subject counts `times` in all."""
        pairs = self.sizes * (self.sizes - 1)
        weights = times * self.frequency * (pairs > 0) / np.maximum(pairs, 1)
        crossed = (self.counts.T @ sparse.diags(weights) @ self.counts).toarray()
        return np.maximum(crossed - np.diag(weights @ self.counts), 0)

    def shared_subjects(self) -> Array:
        """Count the subjects that each two raters both rated."""
        rated = self._indicator(self.rater, len(self.raters))
        return (rated.T @ sparse.diags(self.frequency) @ rated).toarray()

    @cached_property
    def are_sorted(self) -> bool:
        """Whether the rater labels are only places in each subject's sorted list of ratings."""
        if (
            len(self.raters) < 3
            or self.frequency @ (self.counts.getnnz(axis=1) > 1) < _LEAST_SORTED
        ):
            return False
        order = np.argsort(self.unit * len(self.raters) + self.rater, kind="stable")
        unit, category, q = self.unit[order], self.category[order], len(self.scale)
        steps = (np.diff(unit) == 0) & (np.diff(category) != 0)
        links = (np.ones(steps.sum()), (category[:-1][steps], category[1:][steps]))
        # Link each rater's category to the next rater's. Sorted ratings give no cycles.
        graph = sparse.csr_matrix(links, shape=(q, q))
        return bool(csgraph.connected_components(graph, connection="strong")[0] == q)

    @property
    def raters_change(self) -> bool:
        """Whether subjects mostly have different raters, who have no common margins."""
        return bool(self.frequency @ self.sizes < self.n * len(self.raters) / 2)
