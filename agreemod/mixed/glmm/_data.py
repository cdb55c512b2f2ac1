"""Readings grouped by subject, and batches of data sets that share their design."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse

from agreemod.data._design import triangle
from agreemod.data._types import Array


@dataclass(frozen=True)
class RowGroups:
    """The group of each row, numbered from 0 without gaps."""

    codes: Array

    @cached_property
    def _summing_matrix(self) -> sparse.csr_matrix:
        members, ends = np.argsort(self.codes, kind="stable"), np.append(0, self.sizes.cumsum())
        return sparse.csr_matrix((np.ones(len(members)), members, ends))

    @cached_property
    def sizes(self) -> Array:
        """The number of rows of each group."""
        return np.bincount(self.codes)

    def total(self, values: Array) -> Array:
        """Sum the first axis by group."""
        return (self._summing_matrix @ values.reshape(len(values), -1)).reshape(
            -1, *values.shape[1:]
        )

    def expand(self, values: Array) -> Array:
        """Repeat each group's values for its rows."""
        return values.take(self.codes, axis=0)


class SubjectRows(RowGroups):
    """Consecutive rows that hold whole subjects, grouped by subject.

    Attributes
    ----------
    auxiliary : ndarray, (columns, rows, 1)
        What the family needs to know of each row besides its reading, such as its trials.
    rows, subjects : slice
        Where they lie in the whole data.
    """

    rows = subjects = slice(None)

    def __init__(
        self, codes: Array, method: Array, exog: Array, offset: Array, auxiliary: Array
    ) -> None:
        super().__init__(codes)
        self.method, self.exog, self.offset, self.auxiliary = method, exog, offset, auxiliary

    def block(self, rows: slice, subjects: slice) -> "SubjectRows":
        """Take some consecutive subjects."""
        columns = self.method[rows], self.exog[rows], self.offset[rows], self.auxiliary[:, rows]
        block = SubjectRows(self.codes[rows] - subjects.start, *columns)
        block.rows, block.subjects = rows, subjects
        return block

    @cached_property
    def cells(self) -> RowGroups:
        """The rows, grouped by subject and method."""
        pairs = self.codes.astype(np.int64) * (int(self.method.max()) + 1) + self.method
        return RowGroups(np.unique(pairs, return_inverse=True)[1])

    @cached_property
    def cells_by_subject(self) -> RowGroups:
        """The cells, grouped by subject."""
        codes = np.empty(len(self.cells.sizes), np.intp)
        codes[self.cells.codes] = self.codes
        return RowGroups(codes)

    def fixed_predictor(self, coefficients: Array) -> Array:
        """Return the fixed part of the linear predictor, as (rows, fits)."""
        return self.exog @ coefficients.T + self.offset[:, None]


class GLMMData:
    """Readings and their design, in an order that does not depend on the caller's.

    The design is made orthogonal: the caller's coefficients are ``basis @ coefficients``.
    `whole` holds all the rows, and `width` is the number of coefficients.
    """

    def __init__(
        self,
        y: Array,
        exog: Array,
        offset: Array,
        subject: Array,
        method: Array | None = None,
        auxiliary: Sequence[Array] = (),
    ) -> None:
        self.order = np.lexsort((y, *auxiliary, offset, *exog.T, subject))
        self.y, exog = y[self.order], exog[self.order]
        self.n_subjects, (self.nobs, self.width) = int(subject.max()) + 1, exog.shape
        upper = triangle(exog) / np.sqrt(self.nobs)
        self.basis = linalg.solve_triangular(upper, np.eye(self.width))
        method = np.zeros_like(subject) if method is None else method
        columns = np.reshape(auxiliary, (len(auxiliary), self.nobs, 1))[:, self.order]
        self.whole = SubjectRows(
            subject[self.order], method[self.order], exog @ self.basis, offset[self.order], columns
        )
        self._blocks: dict[int, list[SubjectRows]] = {}

    @cached_property
    def average_auxiliary(self) -> Array:
        """The average of each auxiliary column, at which indices and predictions are evaluated."""
        return self.whole.auxiliary.mean((1, 2))

    def blocks(self, size: int) -> list[SubjectRows]:
        """Split the rows into blocks of about `size`."""
        if size not in self._blocks:
            firsts = np.append(np.unique(self.whole.codes[::size]), self.n_subjects)
            ends = zip(
                pairwise(firsts), pairwise(np.searchsorted(self.whole.codes, firsts)), strict=True
            )
            self._blocks[size] = [
                self.whole.block(slice(*rows), slice(*subjects)) for subjects, rows in ends
            ]
        return self._blocks[size]

    def restore(self, values: Array) -> Array:
        """Put row-level values back in the caller's order."""
        restored = np.empty_like(values)
        restored[self.order] = values
        return restored

    def _rank_within(self, groups: RowGroups) -> int:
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
        df = size - self._rank_within(cells)
        sizes, dfs = self.strata
        return np.array([sizes[0], sizes[1] - size, size]), np.array([dfs[0], dfs[1] - df, df])


@dataclass(frozen=True)
class ResponseBatch:
    """Data sets with one design: readings as (rows, fits), subject weights as (subjects, fits)."""

    data: GLMMData
    y: Array
    weights: Array

    @classmethod
    def of(
        cls, data: GLMMData, y: Array | None = None, weights: Array | None = None
    ) -> "ResponseBatch":
        """Vary the observed data's readings or weights; with neither, a batch of one."""
        y = data.y[:, None] if y is None else y
        weights = np.ones((data.n_subjects, 1)) if weights is None else weights
        size = max(y.shape[1], weights.shape[1])
        return cls(data, *(np.broadcast_to(v, (len(v), size)) for v in (y, weights)))

    def __len__(self) -> int:
        return self.y.shape[1]

    def take(self, fits: Array) -> "ResponseBatch":
        """Keep some of the data sets."""
        return ResponseBatch(self.data, self.y[:, fits], self.weights[:, fits])
