"""Small independent blocks of values, grouped by the covariance matrix that they share."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from agreemod.data._types import Array
from agreemod.mixed.covariance._codes import pairs
from agreemod.mixed.covariance._errors import Curve
from agreemod.mixed.covariance._structure import Structure


@dataclass(frozen=True)
class Blocks:
    """Blocks of one kind, sorted by layout and padded to a common size.

    Attributes
    ----------
    slots : (blocks, size)
        Where each block's values are in the reduced data; -1 is padding.
    subject, df, layout : (blocks,)
        Each block's subject, its share of a degree of freedom, and its layout.
    patterns : (parameters, layouts, size, size)
        What each linear parameter multiplies in the covariance matrix.
    padding : (layouts, size, size)
        The matrix's constant part: ones on the diagonal of the unused slots.
    curve : Curve or None
        The errors' part, if it is not linear in their parameters.
    """

    slots: Array
    subject: Array
    df: Array
    layout: Array
    patterns: Array
    padding: Array
    curve: Curve | None = None

    @classmethod
    def of(
        cls,
        structure: Structure,
        parts: tuple[Array, Array, Array, Array],
        effects: Array,
        rows: Array,
        share: Array,
    ) -> "Blocks":
        """Add the errors to the `effects`' patterns, and sort the first four fields, `parts`.

        Each layout's items have a typical one of `rows`, and a `share` of its error variance that
        is zero for padding.
        """
        residual, curve = structure.residual, None
        codes = residual.codes(structure.n_rows)[rows]
        padding = np.eye(share.shape[1]) * (share == 0)[:, None]
        if residual.is_linear:
            errors, constant = residual.patterns(codes, share)
            effects, padding = np.concatenate([effects, errors]), padding + constant
        else:
            curve = residual.curve(rows, codes, share)
        order = _by_layout(parts[3])
        slots, subject, df, layout = (part[order] for part in parts)
        return cls(slots, subject, df, layout, effects, padding, curve)

    @classmethod
    def of_errors(cls, structure: Structure, df: Array, rows: Array) -> "Blocks":
        """Make a block of each row's deviation, which sees only the error.

        `rows` holds a row of each kind of error.
        """
        layout = structure.residual.codes(structure.n_rows)
        parts = np.arange(len(layout))[:, None], structure.subject.codes, df, layout
        n_effects = sum(len(term.basis) for term in structure.terms)
        none = np.zeros((n_effects, len(rows), 1, 1))
        return cls.of(structure, parts, none, rows[:, None], np.ones((len(rows), 1)))

    @cached_property
    def bounds(self) -> Array:
        """Where each layout's blocks start, and where the last ones end."""
        return np.searchsorted(self.layout, np.arange(len(self.padding) + 1))

    def _runs(self) -> Iterator[tuple[int, slice]]:
        return enumerate(slice(*run) for run in pairwise(self.bounds))

    def apply(self, matrices: Array, values: Array) -> Array:
        """Multiply (blocks, size, columns) by each block's one of symmetric (layouts, ...)."""
        if values.shape[1] == 1:
            return values * (matrices if len(matrices) == 1 else matrices[self.layout])
        if 8 * len(matrices) > len(values):
            return matrices[self.layout] @ values
        found = np.empty_like(values)
        for layout, run in self._runs():
            found[run] = np.tensordot(values[run], matrices[layout], (1, 0)).swapaxes(1, 2)
        return found

    def covariance(self, theta: Array) -> tuple[Array, Array]:
        """Return each layout's covariance matrix, and its derivatives."""
        n = len(self.patterns)
        flat = theta[:, :n] @ self.patterns.reshape(n, -1)
        cov = flat.reshape(-1, *self.padding.shape) + self.padding
        if self.curve is None:
            return cov, self.patterns[None]
        errors, slopes = self.curve.matrices(theta[:, n:])
        linear = np.broadcast_to(self.patterns, (len(theta), *self.patterns.shape))
        return cov + errors, np.concatenate([linear, slopes], axis=1)

    def gather(self, items: Array, rows: Array | None = None) -> Array:
        """Fill the slots with `items` (or with ``items[rows]``), and padding with zeros."""
        found = items.take(self.slots if rows is None else rows[self.slots], axis=0)
        found.reshape(-1, items.shape[1])[np.flatnonzero(self.slots < 0)] = 0
        return found

    def gather_rows(self, deviations: Array) -> Array:
        """Do as `gather` for blocks made by `of_errors`."""
        # With one error variance the rows are in order already, and a copy would be large.
        return deviations[:, None] if len(self.padding) == 1 else self.gather(deviations)


def pad(owner: Array, key: Array) -> tuple[Array, Array]:
    """Line up each owner's items (sorted by owner), and number the distinct rows of keys."""
    sizes = np.bincount(owner)
    place = np.arange(len(owner)) - (np.cumsum(sizes) - sizes)[owner]
    slots = np.full((len(sizes), sizes.max()), -1)
    slots[owner, place] = np.arange(len(owner))
    layout = np.zeros(len(sizes), np.intp)
    for column in np.append(key + 1, 0)[slots.T]:
        layout = pairs(layout, column)[0]
    return slots, layout


def _by_layout(layout: Array) -> Array | slice:
    most = layout.max()
    # NumPy sorts small integers by radix, in linear time.
    return (
        np.argsort(layout.astype(np.min_scalar_type(most)), kind="stable") if most else slice(None)
    )
