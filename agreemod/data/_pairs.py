"""Two methods' readings of one subject on one occasion, as pairs of rows."""

from dataclasses import dataclass

import numpy as np

from agreemod.data._measurements import Measurements
from agreemod.data._types import Array

# A comparison of a model with its readings thins the pairs to this many, to bound its time.
MOST_COMPARED_PAIRS = 200_000


@dataclass(frozen=True)
class ReadingPairs:
    """Pairs of rows, in the order of the subjects.

    Attributes
    ----------
    methods : pair of int
        The codes of the reference and of the other method.
    first, second : ndarray
        Each pair's row by the reference, and its row by the other method.
    n_possible : int
        The number of pairs that the readings allow, which is more than were kept if they were
        thinned.
    """

    methods: tuple[int, int]
    first: Array
    second: Array
    n_possible: int

    def __len__(self) -> int:
        return len(self.first)

    def differences(self, values: Array) -> Array:
        """Subtract the first row's value from the second's."""
        return values[self.second] - values[self.first]


def occasion_codes(data: Measurements, together: Array | None) -> Array:
    """Give a subject's rows with one code of `together` one number, in the subjects' order."""
    if together is None:
        return data.subject.codes
    combined = data.subject.codes.astype(np.int64) * (int(together.max()) + 1) + together
    return np.unique(combined, return_inverse=True)[1]


def _positions(sizes: Array) -> Array:
    """Count from zero within each of some consecutive runs."""
    return np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)


def pair_readings(
    data: Measurements,
    methods: tuple[int, int],
    together: Array | None,
    most: int,
    rows: Array | None = None,
) -> ReadingPairs:
    """Pair each reading by one method with each reading by the other on the same occasion.

    An occasion is a subject, or a subject at one code of `together`. `rows` is a mask of the
    readings to use. Where there would be more than `most` pairs, every reading keeps the same
    share of its partners, which are chosen at random but with a fixed seed.
    """
    occasion = occasion_codes(data, together)
    in_use = np.ones(data.nobs, bool) if rows is None else rows
    sides = [np.flatnonzero(in_use & (data.method.codes == code)) for code in methods]
    counts = [np.bincount(occasion[side], minlength=occasion.max() + 1) for side in sides]
    n_possible = int(counts[0] @ counts[1])
    thinned = n_possible > max(most, data.nobs)
    if max(counts[0].max(), counts[1].max()) > 1:
        # Sorting replicates by value keeps the order of the rows from mattering.
        # Complex numbers sort as pairs do, and unlike `lexsort` gain from rows that are in order.
        keys = occasion + 1j * data.y
        sides = [side[np.argsort(keys[side], kind="stable")] for side in sides]
    if thinned:
        sides[1] = np.random.default_rng(0).permutation(sides[1])
    first, second = (side[np.argsort(occasion[side], kind="stable")] for side in sides)
    available = counts[1][occasion[first]]
    start = (np.cumsum(counts[1]) - counts[1])[occasion[first]]
    partners = np.ceil(available * most / n_possible).astype(np.intp) if thinned else available
    step = _positions(partners)
    if thinned:
        # Each reading starts where the one before it stopped, so all partners are used alike.
        step += np.repeat(_positions(counts[0]) * partners, partners)
        step %= np.repeat(available, partners)
    second = second[np.repeat(start, partners) + step]
    return ReadingPairs(methods, np.repeat(first, partners), second, n_possible)
