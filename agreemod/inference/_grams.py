"""Least squares on sums of products, for many reweightings or deletions of the subjects at once."""

import numpy as np

from agreemod.data._types import Array

# Beyond this many subjects, random groups of them are left out.
_MOST_DELETIONS = 5000


class Weighted:
    """Sums in which each subject counts ``weights[resample, subject]`` times.

    A row is a subject, unless `owner` gives each row's subject.
    """

    def __init__(self, weights: Array) -> None:
        self._weights = weights

    def total(self, values: Array) -> Array:
        """Sum a vector with an entry for each subject."""
        return self._weights @ values

    def gram(self, columns: Array, owner: Array | None = None) -> Array:
        """Sum the products of the columns, as (resamples, columns, columns)."""
        weights = self._weights if owner is None else self._weights[:, owner]
        return (weights[:, None, :] * columns.T) @ columns


class LeftOut:
    """The same sums without each subject in turn, found by subtraction.

    Attributes
    ----------
    units : ndarray or None
        The subject that each deletion leaves out; None if they leave out groups.
    """

    def __init__(self, n_subjects: int) -> None:
        self._size, self._group = min(n_subjects, _MOST_DELETIONS), np.arange(n_subjects)
        self.units: Array | None = self._group
        if n_subjects > _MOST_DELETIONS:
            self._group = np.random.default_rng(0).permutation(n_subjects) % self._size
            self.units = None

    def _without(self, group: Array, values: Array) -> Array:
        totals = np.bincount(group, values, self._size)
        return totals.sum() - totals

    def total(self, values: Array) -> Array:
        """Sum a vector with an entry for each subject."""
        return self._without(self._group, values)

    def gram(self, columns: Array, owner: Array | None = None) -> Array:
        """Sum the products of the columns, as (deletions, columns, columns)."""
        group, width = self._group if owner is None else self._group[owner], columns.shape[1]
        grams = np.empty((self._size, width, width))
        for i, j in zip(*np.triu_indices(width), strict=True):
            grams[:, i, j] = grams[:, j, i] = self._without(group, columns[:, i] * columns[:, j])
        return grams


Sums = Weighted | LeftOut


def inverse(gram: Array) -> Array:
    """Invert a batch of sums of products, some of which may be singular."""
    if gram.shape[-1] <= 1:
        return 1 / np.where(gram > 1e-11, gram, np.inf)
    return np.linalg.pinv(gram, 1e-11, hermitian=True)


def trace(left: Array, right: Array) -> Array:
    """Return the trace of each product."""
    return np.einsum("bij,bji->b", left, right)


def regress(gram: Array, responses: int) -> tuple[Array, Array, Array]:
    """Regress the last columns on the rest: the residual products, the inverse and its rank."""
    x, y = slice(-responses), slice(-responses, None)
    inverted = inverse(gram[:, x, x])
    residual = gram[:, y, y] - gram[:, y, x] @ inverted @ gram[:, x, y]
    return residual, inverted, trace(inverted, gram[:, x, x]).round()
