"""Counts grouped by subject, and batches of data sets that share their design."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse

from agreemod.data._design import triangle
from agreemod.data._types import Array
from agreemod.mixed.glmm._families import saturated


@dataclass(frozen=True)
class Groups:
    """The group of each row, numbered from 0 without gaps."""

    codes: Array

    @cached_property
    def _adder(self) -> sparse.csr_matrix:
        members, ends = np.argsort(self.codes, kind="stable"), np.append(0, self.sizes.cumsum())
        return sparse.csr_matrix((np.ones(len(members)), members, ends))

    @cached_property
    def sizes(self) -> Array:
        """The number of rows of each group."""
        return np.bincount(self.codes)

    def total(self, values: Array) -> Array:
        """Sum the first axis by group."""
        return (self._adder @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    def expand(self, values: Array) -> Array:
        """Repeat each group's values for its rows."""
        return values.take(self.codes, axis=0)


class Rows(Groups):
    """A run of rows that holds whole subjects, in order; it groups them by subject.

    `rows` and `subjects` say where it lies in the whole data.
    """

    rows = subjects = slice(None)

    def __init__(self, codes: Array, method: Array, exog: Array, offset: Array) -> None:
        super().__init__(codes)
        self.method, self.exog, self.offset = method, exog, offset

    def run(self, rows: slice, subjects: slice) -> "Rows":
        """Take a shorter run."""
        columns = (self.method, self.exog, self.offset)
        part = Rows(self.codes[rows] - subjects.start, *(column[rows] for column in columns))
        part.rows, part.subjects = rows, subjects
        return part

    @cached_property
    def cells(self) -> Groups:
        """The rows, grouped by subject and method."""
        pairs = self.codes.astype(np.int64) * (int(self.method.max()) + 1) + self.method
        return Groups(np.unique(pairs, return_inverse=True)[1])

    @cached_property
    def owners(self) -> Groups:
        """The cells, grouped by subject."""
        codes = np.empty(len(self.cells.sizes), np.intp)
        codes[self.cells.codes] = self.codes
        return Groups(codes)

    def linear(self, coefficients: Array) -> Array:
        """Return the fixed part of the log means, as (rows, fits)."""
        return self.exog @ coefficients.T + self.offset[:, None]


class CountData:
    """Counts and their design, in an order that does not depend on the caller's.

    The design is made orthogonal: the caller's coefficients are ``basis @ coefficients``.
    """

    def __init__(
        self, y: Array, exog: Array, offset: Array, subject: Array, method: Array | None = None
    ) -> None:
        self.order = np.lexsort((y, offset, *exog.T, subject))
        self.y, exog = y[self.order], exog[self.order]
        self.n_subjects, (self.nobs, self.width) = int(subject.max()) + 1, exog.shape
        upper = triangle(exog) / np.sqrt(self.nobs)
        self.basis = linalg.solve_triangular(upper, np.eye(self.width))
        method = np.zeros_like(subject) if method is None else method
        self.whole = Rows(
            subject[self.order], method[self.order], exog @ self.basis, offset[self.order]
        )
        self._blocks: dict[int, list[Rows]] = {}

    def blocks(self, size: int) -> list[Rows]:
        """Split the rows into runs of about `size`."""
        if size not in self._blocks:
            firsts = np.append(np.unique(self.whole.codes[::size]), self.n_subjects)
            ends = zip(
                pairwise(firsts), pairwise(np.searchsorted(self.whole.codes, firsts)), strict=True
            )
            self._blocks[size] = [self.whole.run(slice(*rows), slice(*own)) for own, rows in ends]
        return self._blocks[size]

    def restore(self, values: Array) -> Array:
        """Put row-level values back in the caller's order."""
        restored = np.empty_like(values)
        restored[self.order] = values
        return restored

    def _rank_within(self, groups: Groups) -> int:
        exog = self.whole.exog
        within = exog - groups.expand(groups.total(exog) / groups.sizes[:, None])
        return int((np.linalg.eigvalsh(within.T @ within / self.nobs) > 1e-10).sum())

    @cached_property
    def strata(self) -> tuple[Array, Array]:
        """The sizes of the between- and within-subject strata, and their residual df."""
        rank = self._rank_within(self.whole)
        sizes = np.array([self.n_subjects, self.nobs - self.n_subjects])
        return sizes, sizes - [self.width - rank, rank]

    @cached_property
    def cell_strata(self) -> tuple[Array, Array]:
        """The same, with the within-subject stratum split between and within the methods."""
        cells = self.whole.cells
        size = self.nobs - len(cells.sizes)
        last = (size, size - self._rank_within(cells))
        sizes, df = ([*both - [0, own], own] for both, own in zip(self.strata, last, strict=True))
        return np.array(sizes), np.array(df)


@dataclass(frozen=True)
class Batch:
    """Data sets with one design: counts as (rows, fits), subject weights as (subjects, fits)."""

    data: CountData
    y: Array
    weights: Array

    @classmethod
    def of(cls, data: CountData, y: Array | None = None, weights: Array | None = None) -> "Batch":
        """Vary the observed data's counts or weights; with neither, a batch of one."""
        y = data.y[:, None] if y is None else y
        weights = np.ones((data.n_subjects, 1)) if weights is None else weights
        size = max(y.shape[1], weights.shape[1])
        return cls(data, *(np.broadcast_to(v, (len(v), size)) for v in (y, weights)))

    def __len__(self) -> int:
        return self.y.shape[1]

    def take(self, fits: Array) -> "Batch":
        """Keep some of the data sets."""
        return Batch(self.data, self.y[:, fits], self.weights[:, fits])

    def constant(self) -> Array:
        """Return the part of each log-likelihood that no parameter changes."""
        return (self.data.whole.total(saturated(self.y)) * self.weights).sum(0)
