"""Order statistics of the slopes between all pairs of points, in Passing and Bablok's order.

Slopes of -1 and pairs of equal points are dropped: they are the ties in x + y. The rest run
from -1 upwards, and vertical ones and those below -1 come last, as infinity. That is the
shifted median, whatever the order of the rows.
"""

from functools import cached_property

import numpy as np
from scipy import stats

from agreemod.data._types import Array

# Numbers within this relative distance are equal decimals that differ only by binary rounding.
ROUNDING = 4 * np.finfo(float).eps
# Up to this many points every slope is listed; beyond it they are only counted.
MOST_LISTED = 1000
# Two orders of the points are compared pair by pair once none moves further than this.
_NEAR = 16


def merge_ties(values: Array, tolerance: Array) -> Array:
    """Replace each run of values that are within `tolerance` of their neighbours by its least."""
    order = np.argsort(values)
    # The cap keeps a run short where the numbers' spread is itself near the rounding error.
    ordered, capped = (
        values[order],
        np.minimum(tolerance[order], 1e-3 * np.ptp(values) / len(values)),
    )
    starts = np.append(True, np.diff(ordered) > np.maximum(capped[1:], capped[:-1]))
    merged = np.empty_like(values)
    merged[order] = ordered[starts][np.cumsum(starts) - 1]
    return merged


def middle_ranks(count: Array | int) -> Array:
    """Return the two ranks, from 1, whose mean value is the median."""
    return np.array([(count + 1) // 2, count // 2 + 1])


def _inversions(first: Array, second: Array) -> Array:
    """Count each point's discordant pairs between two orderings; a tie is not discordant."""
    n, order = len(first), np.lexsort((second, first))
    place, by_rank = np.arange(n), np.argsort(second[order], kind="stable")
    ranks, earlier = np.empty(n, np.intp), np.zeros(n, np.intp)
    ranks[by_rank] = place
    # A radix sort of the ranks, which counts the smaller ones that each has before it.
    for bit in reversed(range(int(n - 1).bit_length())):
        start, high = ranks >> (bit + 1) << (bit + 1), (ranks >> bit) & 1
        lows = place - (high.cumsum() - high) - start // 2
        to = np.where(high, place + (1 << bit) - lows, start + lows)
        ranks[to], earlier[to] = ranks.copy(), earlier + high * lows
    counts = np.empty(n)
    counts[order[by_rank]] = by_rank + place - 2 * earlier
    return counts


class PairwiseSlopes:
    """The pairwise slopes of some points. Memory grows with the points, not with the pairs."""

    def __init__(self, x: Array, y: Array) -> None:
        x, y = (merge_ties(values, ROUNDING * abs(values)) for values in (x, y))
        sums = merge_ties(x + y, ROUNDING * (abs(x) + abs(y)))
        # In this order a pair's slope is below b if, and only if, y - b x falls along it.
        self._order = np.lexsort((-x, sums))
        self._x, self._y, self._sums = x[self._order], y[self._order], sums[self._order]
        n, tied = len(x), np.unique(sums, return_counts=True)[1]
        self.count = int(n * (n - 1) // 2 - (tied * (tied - 1) // 2).sum())
        self.listed = n <= MOST_LISTED
        self._below = {-1.0: 0}

    def _between(self, first: Array, second: Array) -> tuple[Array, Array]:
        """Return the slopes of the pairs that count, and which pairs those are."""
        counted = self._sums[first] != self._sums[second]
        (x0, x1), (y0, y1) = ((v[first[counted]], v[second[counted]]) for v in (self._x, self._y))
        with np.errstate(divide="ignore", over="ignore"):
            slopes = (y1 - y0) / (x1 - x0)
        # A limit of 1.0000000000000002 would exclude the line of identity.
        slopes[abs((y1 - y0) - (x1 - x0)) <= ROUNDING * (abs(x0) + abs(y0) + abs(x1 - x0))] = 1
        return np.where(slopes < -1, np.inf, slopes + 0.0), counted

    @cached_property
    def _sorted(self) -> tuple[Array, Array, Array]:
        """Every slope in order, with its two points; for many points, a sample."""
        n = len(self._x)
        if self.listed:
            first, second = np.triu_indices(n, 1)
        else:
            # The sample only guides the search, so the result does not depend on it.
            first, second = np.random.default_rng(0).integers(n, size=(2, 4 * n))
        slopes, counted = self._between(first, second)
        order = np.argsort(slopes)
        return (
            slopes[order],
            self._order[first[counted][order]],
            self._order[second[counted][order]],
        )

    def at(self, rank: int) -> float:
        """Return the slope of a rank counted from 1; beyond either end it is infinite."""
        if not 1 <= rank <= self.count:
            return -np.inf if rank < 1 else np.inf
        return float(self._sorted[0][rank - 1]) if self.listed else self._search(rank)

    def median(self) -> float:
        """Return the estimate of the slope."""
        return float(np.mean([self.at(rank) for rank in np.unique(middle_ranks(self.count))]))

    def concordance(self, residuals: Array) -> Array:
        """Count each point's slopes above that of these residuals' line, less those below."""
        ordered, scores = residuals[self._order], np.empty(len(residuals))
        scores[self._order] = _inversions(self._sums, -ordered) - _inversions(self._sums, ordered)
        return scores

    def reweighted(self, weights: Array) -> Array:
        """Return the median with each point counted ``weights[resample, point]`` times."""
        counts = weights.astype(np.int32)
        if not self.listed:
            copies = (np.repeat(np.arange(len(row)), row[self._order]) for row in counts)
            return np.array(
                [PairwiseSlopes(self._x[rows], self._y[rows]).median() for rows in copies]
            )
        slopes, first, second = self._sorted
        medians = np.full(len(counts), np.nan)
        for i, row in enumerate(counts):
            cumulative = (row.take(first) * row.take(second)).cumsum(dtype=np.int32)
            if cumulative[-1]:
                medians[i] = slopes[cumulative.searchsorted(middle_ranks(cumulative[-1]))].mean()
        return medians

    # Selection without listing: bisect on the number of slopes below a value.

    @cached_property
    def _centred(self) -> tuple[Array, Array]:
        return self._x - np.median(self._x), self._y - np.median(self._y)

    def _ranking(self, slope: float) -> Array:
        x, y = self._centred
        if slope == -1:
            return np.arange(len(x))
        return np.argsort(-self._x if slope == np.inf else y - slope * x, kind="stable")

    def _count_below(self, slope: float) -> int:
        if slope not in self._below:
            # Kendall's tau counts a permutation's inversions in n log n steps.
            n = len(self._x)
            tau = stats.kendalltau(np.arange(n), self._ranking(slope), method="asymptotic")[0]
            self._below[slope] = round((1 - tau) * n * (n - 1) / 4)
        return self._below[slope]

    def _bracket(self, rank: int) -> tuple[float, float]:
        sample = self._sorted[0]
        for side in (-2, 2) if len(sample) else ():
            place = len(sample) * rank / self.count + side * np.sqrt(len(sample))
            self._count_below(float(sample[int(np.clip(place, 0, len(sample) - 1))]))
        high = min(slope for slope, count in self._below.items() if count >= rank)
        return max(slope for slope in self._below if slope < high), high

    def _search(self, rank: int) -> float:
        if self._count_below(np.inf) < rank:
            return np.inf
        (low, high), n = self._bracket(rank), len(self._x)
        typical = min(np.ptp(self._y) / (np.ptp(self._x) or 1), 1)
        while True:
            # Very many equal slopes cannot be separated; then any pair in the bracket will do.
            closed = high - low <= ROUNDING * max(abs(low), 1e-3 * typical)
            if closed or self._below[high] - self._below[low] <= 2 * n:
                before, place = self._ranking(low), np.empty(n, np.intp)
                place[self._ranking(high)] = np.arange(n)
                after = place[before]
                largest_gap = 2 * int(abs(after - np.arange(n)).max())
                if closed or largest_gap <= 2 * _NEAR:
                    break
            middle = 2 * low + 3 if high == np.inf else (low + high) / 2
            low, high = (middle, high) if self._count_below(middle) < rank else (low, middle)
        candidates = []
        for gap in range(1, min(largest_gap, 2 * _NEAR) + 1):
            swapped = np.flatnonzero(after[:-gap] > after[gap:])
            candidates.append(self._between(before[swapped], before[swapped + gap])[0])
        slopes = np.sort(np.concatenate(candidates))
        if not len(slopes):
            return high
        return float(slopes[min(rank - self._below[low], len(slopes)) - 1])
