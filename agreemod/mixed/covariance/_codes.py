"""Integer codes for groups of rows, and sums over those groups.

A code numbers the groups from zero, so that grouping and summing take linear time.
"""

import numpy as np
import pandas as pd
from scipy import sparse

from agreemod.data._columns import Factor
from agreemod.data._types import Array


def pairs(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Number the distinct pairs of two codes in sorted order: each row's pair, and their parts."""
    width = int(second.max()) + 1
    joint = first * width + second
    size = (int(first.max()) + 1) * width
    if size <= 4 * len(joint):
        occurs = np.zeros(size, bool)
        occurs[joint] = True
        distinct = np.flatnonzero(occurs)
        codes = joint if len(distinct) == size else (np.cumsum(occurs) - 1)[joint]
    else:
        distinct, codes = np.unique(joint, return_inverse=True)
    return codes, *np.divmod(distinct, width)


def distinct_rows(matrix: Array) -> Array:
    """Number the distinct rows of a matrix."""
    codes = np.zeros(len(matrix), np.intp)
    for column in matrix.T:
        column_codes, levels = pd.factorize(column + 0.0)
        codes = pd.factorize(codes * len(levels) + column_codes)[0]
    return codes


def representative_rows(codes: Array) -> Array:
    """Return the position of one row with each code."""
    rows = np.zeros(int(codes.max()) + 1, np.intp)
    rows[codes] = np.arange(len(codes))
    return rows


def equal_pairs(codes: Array) -> Array:
    """Compare each block's items with one another: (blocks, size) to (blocks, size, size)."""
    return codes[:, :, None] == codes[:, None, :]


def summing_matrix(codes: Array, size: int, weights: Array | None = None) -> sparse.csc_matrix:
    """Return the matrix that sums rows by their code."""
    values = np.ones(len(codes)) if weights is None else weights
    return sparse.csc_matrix((values, codes, np.arange(len(codes) + 1)), shape=(size, len(codes)))


def sum_by(codes: Array, values: Array, size: int) -> Array:
    """Sum an array's first axis by code."""
    flat = values.reshape(len(values), -1)
    return (summing_matrix(codes, size) @ flat).reshape(size, *values.shape[1:])


def serial_links(subject: Factor, series: Factor, positions: Array) -> tuple[Array, Array]:
    """Sort the rows by subject, series and time; tell which continue the previous series."""
    owner = pairs(subject.codes, series.codes)[0]
    order = np.lexsort((positions, owner))
    return order, np.diff(owner[order]) == 0


def serial_gaps(subject: Factor, series: Factor, positions: Array) -> Array:
    """Return the distances between successive readings of each subject and series."""
    order, linked = serial_links(subject, series, positions)
    return np.diff(positions[order])[linked]
