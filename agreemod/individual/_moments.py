"""The paper's moment estimator, as means of per-subject terms."""

from dataclasses import replace

import numpy as np
import pandas as pd
from typing_extensions import override

from agreemod.data._measurements import Measurements
from agreemod.data._types import Array
from agreemod.individual._indices import CIAContrast, CIASource
from agreemod.inference._sources import Deletions


def _one_value_per_code(values: Array, codes: Array, size: int) -> Array:
    one_each = np.zeros(size)
    one_each[codes] = values
    return one_each


class CIAMoments(CIASource):
    """Each subject's within-method variances (the paper's A) and squared differences (its B).

    A subject counts in every term that its readings allow, and with the same weight as any other.
    So unequal replicates, a missing method and an unreplicated one need no code of their own.
    """

    def __init__(self, data: Measurements, contrast: CIAContrast) -> None:
        self.contrast, self._counts = contrast, data.counts
        n, k = data.counts.shape
        self.n_units = n
        # Measuring from a reading of the same cell makes the scatter of equal readings exactly 0.
        cell = data.subject.codes * k + data.method.codes
        anchors = _one_value_per_code(data.y, cell, n * k)
        centred = replace(data, y=data.y - anchors[cell])
        self._origin = _one_value_per_code(data.y, data.subject.codes, n)
        self._means = anchors.reshape(n, k) - self._origin[:, None] + centred.cell_means()
        scatter = centred.cell_scatter()
        spread = scatter / np.maximum(data.counts, 1)
        first, second = contrast.pairs.T
        differences = self._means[:, second] - self._means[:, first]
        # This is half the mean squared difference over all pairs of single readings.
        between = (differences**2 + spread[:, first] + spread[:, second]) / 2
        within = scatter / np.where(
            (data.counts > 1) & contrast.replicated, data.counts - 1, np.nan
        )
        terms = np.hstack([between, differences, within])
        self._splits = [len(first), 2 * len(first)]
        self._present = (~np.isnan(terms)).astype(float)
        self._terms = np.where(self._present, terms, 0)

        self._averages, sizes = self._average(np.ones((1, n)))
        self.point = {
            key: float(value[0]) for key, value in self._components(self._averages).items()
        }
        jacobian = self._jacobian()
        self.df = float(sizes[0, jacobian[:2].any(0)].min() - 1)
        influence = self._influence(jacobian, self._averages, sizes)
        self.cov = influence @ influence.T

    def _average(self, weights: Array) -> tuple[Array, Array]:
        sizes = weights @ self._present
        return weights @ self._terms / np.where(sizes > 0, sizes, np.nan), sizes

    def _components(self, averages: Array) -> dict[str, Array]:
        between, differences, within = np.split(averages, self._splits, axis=1)
        return self.contrast.components(between.mean(1), (differences**2).mean(1) / 2, within)

    def _jacobian(self) -> Array:
        """Differentiate the components (rows) with respect to the terms' means (columns)."""
        jacobian = np.zeros((5, self._terms.shape[1]))
        between, differences, within = np.split(jacobian, self._splits, axis=1)
        n_pairs = self._splits[0]
        between[0] = 1 / n_pairs
        within[[2, 4]] = self.contrast.shares.T
        if self.contrast.constant is None:
            within[1] = within[4]
        differences[3] = self._averages[0, n_pairs : 2 * n_pairs] / n_pairs
        return jacobian

    def _influence(self, jacobian: Array, averages: Array, sizes: Array) -> Array:
        """Return each subject's (column's) share of the error of each combination of means."""
        scaled = jacobian / np.sqrt(np.maximum(sizes * (sizes - 1), 1))
        return scaled @ self._terms.T - (scaled * np.nan_to_num(averages)) @ self._present.T

    @override
    def reweighted(self, weights: Array) -> dict[str, Array]:
        """Compute the components for a batch of subject resamples."""
        return self._components(self._average(weights)[0])

    @override
    def leave_out(self) -> Deletions:
        sizes, totals = self._present.sum(0) - self._present, self._terms.sum(0)
        remaining = totals - self._terms
        # A remainder as small as rounding error is set to zero.
        remaining[abs(remaining) <= 1e-12 * abs(totals)] = 0
        parts = self._components(remaining / np.where(sizes > 0, sizes, np.nan))
        return Deletions(parts, units=np.arange(self.n_units))

    def studentized(self, weights: Array) -> Array:
        """Return each resample's change in log CIA over its own standard error, as a column."""
        averages, sizes = self._average(weights)
        parts, jacobian = self._components(averages), self._jacobian()
        between, scale = parts["between"][:, None], parts["scale"][:, None]
        influence = self._influence(jacobian[1] / scale - jacobian[0] / between, averages, sizes)
        se = np.sqrt((weights * influence**2).sum(1, keepdims=True))
        change = np.log(scale / between * self.point["between"] / self.point["scale"])
        # Resamples of one subject, or of ties alone, are as extreme as a resample can be.
        extreme = np.where(abs(change) < 1e-12, 0, change * np.inf)
        return np.clip(np.where(se > 1e-12, change / se, extreme), -1e6, 1e6)

    def by_subject(self) -> tuple[Array, Array]:
        """Return each subject's ``between`` and the standards' variance; NaN where it has none."""
        terms = pd.DataFrame(np.where(self._present, self._terms, np.nan))
        standards = [self._splits[1] + code for code in self.contrast.standards]
        between, within = terms.iloc[:, : self._splits[0]], terms[standards]
        return between.mean(axis=1).to_numpy(), within.mean(axis=1).to_numpy()

    @override
    def by_method(self) -> tuple[Array, Array, Array]:
        """Return each method's mean, and its one-way within- and between-subject variances."""
        means = self._means + (self._origin - self._origin[0])[:, None]
        within = self._averages[0, self._splits[1] :]
        noise = within * np.nanmean(1 / np.where(self._counts > 0, self._counts, np.nan), axis=0)
        between = np.maximum(np.nanvar(means, axis=0, ddof=1) - noise, 0)
        return np.nanmean(means, axis=0) + self._origin[0], within, between
