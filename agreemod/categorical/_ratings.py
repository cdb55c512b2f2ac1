"""Ratings as sparse counts, so that the cost is linear however many raters there are."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from agreemod.categorical._scale import Scale, mid_ranks, squared_gaps
from agreemod.data._types import Array

_SLICE_CELLS = 2_000_000
# Real raters would hardly fall into one order on this many subjects on whom they disagree.
_EVIDENT = 10


@dataclass(frozen=True)
class Ratings:
    """One entry for each rating of each unit.

    A unit is a subject, or with two raters a cell of their table: `frequency` subjects rated alike.
    Where the raters are unknown, there is one rater label, and an entry stands for `votes` ratings.
    """

    unit: Array
    rater: Array
    category: Array
    frequency: Array
    raters: pd.Index
    scale: Scale
    votes: Array | None = None

    @classmethod
    def from_counts(cls, counts: Array, scale: Scale) -> "Ratings":
        """Make a unit of each row of a table of subjects by categories."""
        unit, category = np.nonzero(counts)
        raters, frequency = pd.Index(["All raters"]), np.ones(len(counts))
        return cls(unit, 0 * unit, category, frequency, raters, scale, counts[unit, category])

    @classmethod
    def from_table(cls, table: Array, raters: pd.Index, scale: Scale) -> "Ratings":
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
        scale = Scale(names, 1 - np.eye(2), "none", positive=1)
        found = replace(self, category=(self.category == category).astype(np.intp), scale=scale)
        if len(self.raters) == 2:
            return Ratings.from_table(found.table(0, 1), self.raters, scale)
        return found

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
        seen = self._indicator(self.rater, len(self.raters))
        return (seen.T @ sparse.diags(self.frequency) @ seen).toarray()

    @cached_property
    def are_sorted(self) -> bool:
        """Whether the rater labels are only places in each subject's sorted list of ratings."""
        if len(self.raters) < 3 or self.frequency @ (self.counts.getnnz(axis=1) > 1) < _EVIDENT:
            return False
        order = np.argsort(self.unit * len(self.raters) + self.rater, kind="stable")
        unit, category, q = self.unit[order], self.category[order], len(self.scale)
        steps = (np.diff(unit) == 0) & (np.diff(category) != 0)
        links = (np.ones(steps.sum()), (category[:-1][steps], category[1:][steps]))
        # They are if no chain of steps, from one rater's category to the next one's, comes back.
        graph = sparse.csr_matrix(links, shape=(q, q))
        return bool(csgraph.connected_components(graph, connection="strong")[0] == q)

    @property
    def raters_change(self) -> bool:
        """Whether subjects mostly have different raters, who have no common margins."""
        return bool(self.frequency @ self.sizes < self.n * len(self.raters) / 2)
