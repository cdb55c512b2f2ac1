"""The components of a CCC from the methods' sample means and covariances."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from agreemod.concordance.ccc._difference_source import Differences, contrast_keys
from agreemod.data._types import Array
from agreemod.inference._delta import Components, stack
from agreemod.inference._pivots import correlated_normals
from agreemod.inference._sources import Deletions, Source
from agreemod.mixed.linear._problem import ERROR_FLOOR


class Table:
    """Each subject's mean and scatter by each method at each time, and sums over subjects.

    Attributes
    ----------
    centres : (times, methods)
        The means over subjects.
    deviations, scatter : (subjects, times, methods)
        A subject's mean less that, and the variance of its replicates; zero where it has none.
    seen : (subjects, times)
        Whether the subject has readings then, by every method.
    """

    def __init__(self, means: Array, scatter: Array) -> None:
        self.seen = np.asarray(np.isfinite(means).all(2))
        self.centres = np.nanmean(means, axis=0)
        self.deviations, self.scatter = np.nan_to_num(means - self.centres), np.nan_to_num(scatter)
        self.is_plain = means.shape[1] == 1 and not self.scatter.any()

    def terms(self, deviations: Array) -> Array:
        """Return what each subject adds to the sums: a count, a disagreement, and two moments."""
        apart = deviations.var(-1, ddof=1) + self.scatter.mean(-1)
        counts = np.broadcast_to(self.seen, apart.shape)
        parts = [counts[..., None], apart[..., None], deviations, deviations**2 + self.scatter]
        return np.concatenate(parts, axis=-1)

    @cached_property
    def own_terms(self) -> Array:
        """The `terms` of the sample."""
        return self.terms(self.deviations)

    def noise(self, rng: np.random.Generator, size: int) -> Array:
        """Draw the deviations of `size` plain tables, normal with the sample's covariance."""
        cov, shape = np.cov(self.deviations[:, 0].T), self.deviations.shape
        return correlated_normals(rng, cov, size * shape[0]).reshape(size, *shape)


class _FromSums(Source):
    """A source whose components are a function of a table's sums, as (draws, times, terms)."""

    def __init__(self, table: Table, shares: Array, ddof: int) -> None:
        self._table, self._ddof, self._times = table, ddof, np.flatnonzero(shares)
        self._shares = shares[self._times]
        self.n_units, self.cost = len(table.seen), 2 * table.deviations.size
        self._total = table.own_terms.sum(0)
        self.point = {key: float(value[0]) for key, value in self._of(self._total[None]).items()}

    def _parts(self, n: Array, means: Array, variances: Array, error: Array) -> Components:
        raise NotImplementedError

    def _of(self, sums: Array) -> Components:
        sums = sums[:, self._times]
        n, (first, second) = sums[..., 0], np.split(sums[..., 2:], 2, axis=-1)
        with np.errstate(divide="ignore", invalid="ignore"):
            shift, scale = first / n[..., None], n / (n - self._ddof)
            variances = np.maximum(second / n[..., None] - shift**2, 0) * scale[..., None]
            # Half the mean variance of a difference; this form keeps its precision near zero.
            error = (sums[..., 1] / n - shift.var(-1, ddof=1)) * scale
            error = np.where(error <= ERROR_FLOOR**2 * variances.mean(-1), 0, error)
            return self._parts(n, self._table.centres[self._times] + shift, variances, error)

    def reweighted(self, weights: Array) -> Components:
        return self._of(np.tensordot(weights, self._table.own_terms, 1))

    def simulated(self, rng: np.random.Generator, size: int) -> Components:
        return self._of(self._table.terms(self._table.noise(rng, size)).sum(1))

    def leave_out(self) -> Deletions:
        parts = self._of(self._total - self._table.own_terms)
        return Deletions(parts, units=np.arange(self.n_units))

    def _jackknifed(self) -> Array:
        values = stack({key: self.deletions.parts[key] for key in self.point})
        values = values[np.isfinite(values).all(1)]
        return (len(values) - 1) * np.cov((values - values[0]).T, ddof=0)


class MomentSource(_FromSums):
    """Lin's components, or the bias-corrected ones, averaged over the times by their `shares`.

    Over times or replicates, Lin's give King, Chinchilli and Carrasco's (2007) U-statistic.
    `pivots` draws those of the table's mean squares.
    """

    def __init__(
        self, table: Table, shares: Array, ddof: int, lin: bool, pivots: Callable[..., Components]
    ) -> None:
        self._lin, self._pivots = lin, pivots
        super().__init__(table, shares, ddof)

    def _parts(self, n: Array, means: Array, variances: Array, error: Array) -> Components:
        method, total = means.var(-1, ddof=1), variances.mean(-1)
        if not self._lin:
            method = np.maximum(method - error / n, 0)
        parts = {
            "var_subject": total - error,
            "var_error": error,
            "var_method": np.where((error == 0) & (method <= ERROR_FLOOR**2 * total), 0, method),
            "mean": means.mean(-1),
        }
        parts = {key: values @ self._shares for key, values in parts.items()}
        if self._lin:
            # The mean product of two methods' SDs.
            sds = np.sqrt(self._shares @ variances)
            parts["sd_product"] = total @ self._shares - sds.var(-1, ddof=1)
        return parts

    @cached_property
    def cov(self) -> Array:  # type: ignore[override]
        """For single readings, normal theory's: with two methods, Lin's (2000) variance."""
        if not self._table.is_plain:
            return self._jackknifed()
        n, _, k = self._table.deviations.shape
        cov = np.cov(self._table.deviations[:, 0].T, ddof=self._ddof)
        eye, sd, means = np.eye(k), np.sqrt(np.diag(cov)), self._table.centres[0]
        # Each component's slopes with respect to the covariance matrix and to the means.
        error = (eye - 1 / k) / (k - 1)
        by_cov = [eye / k - error, error, 0 * eye if self._lin else -error / n, 0 * eye]
        by_mean = np.zeros((len(self.point), k))
        by_mean[2], by_mean[3] = 2 * error @ (means - means.mean()), 1 / k
        if self._lin:
            by_cov.append(np.diag((sd.sum() - sd) / sd) / (k * (k - 1)))
        moved = np.array(by_cov) @ cov
        result = 2 * np.einsum("aij,bji->ab", moved, moved) + by_mean @ cov @ by_mean.T
        if self.point["var_error"] == 0:
            result[1:3], result[:, 1:3] = 0, 0
        return result / (n - 2)

    def pivots(self, rng: np.random.Generator, size: int) -> Components:
        return self._pivots(rng, size)


class MomentDifferences(_FromSums, Differences):
    """A pair's mean difference at each time, with the variance pooled over times and methods.

    `drawn` gives the same differences under the table's mean squares, for their pivots.
    """

    def __init__(
        self,
        table: Table,
        shares: Array,
        ddof: int,
        pair: tuple[int, int],
        drawn: Callable[[], Differences],
    ) -> None:
        self._pair, self._drawn = pair, drawn
        self.weights = shares[shares > 0]
        self.loadings = np.diag(self.weights**-0.5)
        self.rounding, self.has_pivots = 1e-10 * table.deviations.std(), table.is_plain
        super().__init__(table, shares, ddof)

    def _parts(self, n: Array, means: Array, variances: Array, error: Array) -> Components:
        values = (means[..., self._pair[1]] - means[..., self._pair[0]]) * np.sqrt(self.weights)
        contrasts = zip(contrast_keys(len(self.weights)), values.T, strict=True)
        return {"variance": 2 * error @ self.weights, **dict(contrasts)}

    def variance(self, parts: Components) -> Any:
        return parts["variance"]

    @cached_property
    def cov(self) -> Array:  # type: ignore[override]
        """For single readings, normal theory's."""
        if not self._table.is_plain:
            return self._jackknifed()
        (n, _, k), variance = self._table.deviations.shape, self.point["variance"]
        return np.diag([2 * variance**2 / ((n - 1) * (k - 1)), variance / (n - 1 + self._ddof)])

    def pivots(self, rng: np.random.Generator, size: int) -> Components:
        drawn = self._drawn()
        parts, (key,) = drawn.pivots(rng, size), contrast_keys(1)
        bias = parts[key] * drawn.loadings[0, 0]
        return {"variance": drawn.variance(parts), key: bias, "stretch": parts["stretch"]}
