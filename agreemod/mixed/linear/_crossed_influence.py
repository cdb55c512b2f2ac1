"""What each row and each level contributes to a fit of crossed random effects."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from agreemod.data._types import Array
from agreemod.mixed.linear._crossed_likelihood import CrossedLikelihood
from agreemod.mixed.linear._crossed_sums import Cells, sums_by

_SLICE_CELLS = 2_000_000


class _Leverage(NamedTuple):
    """The diagonal of V⁻¹ U H U' V⁻¹ for cells and for absorbed levels, and H's GLS weights."""

    cells: Array
    levels: Array
    weights: Array


class CrossedInfluence:
    """One fit, cell by cell, in the notation and the units of `CrossedLikelihood`."""

    def __init__(self, cells: Cells, likelihood: CrossedLikelihood, theta: Array) -> None:
        self._cells, self._likelihood, self._theta = cells, likelihood, theta
        k, effects, level = cells.n_kept, likelihood.effects[0], cells.absorbed
        self._cell_variance = 0.0 if cells.codes is None else theta[-2]
        self._precision = 1 / (self._cell_variance + theta[-1] / cells.sizes)
        self._total = np.bincount(level, self._precision)
        self._damping = 1 / (1 + theta[0] * self._total)
        self._contrast = np.append(-effects[k:], 1)
        self._kept_effects = 0.0 if cells.kept is None else effects[cells.kept]
        rest = cells.means @ self._contrast - self._kept_effects
        # P y, summed by absorbed level and by cell.
        self._by_level = self._damping * np.bincount(level, self._precision * rest)
        self._absorbed_effects = theta[0] * self._by_level[level]
        self._by_cell = self._precision * (rest - self._absorbed_effects)

    def residuals(self) -> Array:
        """Return what the fixed and the predicted random effects leave of each row."""
        cells = self._cells
        means = self._by_cell * self._theta[-1] / cells.sizes
        if cells.deviations is None:
            return means
        return means[cells.codes] + cells.deviations @ self._contrast

    @cached_property
    def _leverage(self) -> _Leverage:
        cells, k, precision = self._cells, self._cells.n_kept, self._precision
        size, traced = len(precision), self._likelihood.traced[0]
        columns = sparse.csr_matrix(cells.means[:, :-1])
        if cells.kept is not None:
            indicators = sparse.csr_matrix((np.ones(size), (np.arange(size), cells.kept)))
            columns = sparse.hstack([indicators, columns]).tocsr()
        shares = precision * self._damping[cells.absorbed]
        totals = sparse.csr_matrix((shares, (cells.absorbed, np.arange(size)))) @ columns
        fixed = self._likelihood.cov[0][:, k:]
        weights = columns @ fixed - self._theta[0] * (totals @ fixed)[cells.absorbed]
        own, levels = np.empty(size), np.empty(len(self._total))
        order = np.argsort(cells.absorbed, kind="stable")
        for rows in np.array_split(order, -(-size * len(traced) // _SLICE_CELLS)):
            span = slice(cells.absorbed[rows[0]], cells.absorbed[rows[-1]] + 1)
            where, part, whole = cells.absorbed[rows] - span.start, columns[rows], totals[span]
            pushed, dense = whole @ traced, whole.toarray()
            levels[span] = np.einsum("ij,ij->i", pushed, dense)
            own[rows] = np.einsum(
                "ij,ij->i",
                part @ traced - self._theta[0] * pushed[where],
                part.toarray() - self._theta[0] * dense[where],
            )
        return _Leverage(own * precision**2, levels, weights * precision[:, None])

    def _whitened(self, values: Array) -> Array:
        """Multiply a value of each cell by V⁻¹."""
        level = self._cells.absorbed
        shared = self._theta[0] * self._damping * np.bincount(level, self._precision * values)
        return self._precision * (values - shared[level])

    def _projected(self, values: Array) -> Array:
        """Multiply a value of each cell by P, in a model with a kept factor."""
        kept, exog, whitened = self._cells.kept, self._cells.means[:, :-1], self._whitened(values)
        assert kept is not None
        effects = self._likelihood.cov[0] @ np.append(np.bincount(kept, whitened), whitened @ exog)
        return self._whitened(values - effects[kept] - exog @ effects[self._cells.n_kept :])

    def _own(self, by_kept: bool) -> Array:
        """Return what the fixed effects and the other factor's leave of each cell's mean."""
        effects = self._kept_effects if by_kept else self._absorbed_effects
        return self._by_cell / self._precision + effects

    def scores(self, by_kept: bool) -> Array:
        """Split the scores among one factor's levels; that of the other factor to first order.

        Each part has a mean of zero under the model, whatever the level's layout.
        """
        cells, precision, leverage = self._cells, self._precision, self._leverage
        codes = cells.kept if by_kept and cells.kept is not None else cells.absorbed
        shrunk = self._theta[0] * self._damping[cells.absorbed] * precision**2
        excess = self._by_cell**2 - (precision - shrunk - leverage.cells)
        scores = np.zeros((codes.max() + 1, len(self._theta)))
        scores[:, -1] = np.bincount(codes, excess / cells.sizes)
        if cells.deviations is not None:
            error, within = self._theta[-1], cells.deviations @ self._contrast
            scatter = np.bincount(codes[cells.codes], within**2) / error
            scores[:, -1] += (scatter - np.bincount(codes, cells.sizes - 1)) / error
            scores[:, -2] = np.bincount(codes, excess)
        if by_kept:
            _, inner, response = self._likelihood.projected(self._likelihood.traced)
            scores[:, 1] = response[0, :, 0] ** 2 - np.diag(inner[0])
        else:
            scores[:, 0] = self._by_level**2 - self._damping * self._total + leverage.levels
        if cells.kept is not None:
            other = cells.absorbed if by_kept else cells.kept
            slope = self._projected(np.bincount(other, self._by_cell)[other])
            scores[:, int(not by_kept)] = 2 * np.bincount(codes, slope * self._own(by_kept))
        return scores / 2

    def loadings(self, codes: Array) -> Array:
        """Return how the fixed effects move as the cells with each code rise by one."""
        return sums_by(codes, self._leverage.weights)

    def pulls(self, by_kept: bool) -> Array:
        """Return about how far each level of one factor raises the fixed effects."""
        cells, weights = self._cells, self._leverage.weights
        codes = cells.kept if by_kept and cells.kept is not None else cells.absorbed
        pulls = sums_by(codes, weights * self._own(by_kept)[:, None])
        hat = np.bincount(codes, (weights * cells.means[:, :-1]).sum(1))
        if cells.deviations is not None:
            k, rows, exog = cells.n_kept, codes[cells.codes], cells.deviations[:, :-1]
            weights = exog @ self._likelihood.cov[0, k:, k:] / self._theta[-1]
            pulls += sums_by(rows, weights * (cells.deviations @ self._contrast)[:, None])
            hat += np.bincount(rows, (weights * exog).sum(1))
        # A level pulls the fit towards itself, which hides that share of its residuals.
        return pulls / (1 - np.clip(hat, 0, 0.9))[:, None]
