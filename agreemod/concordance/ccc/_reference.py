"""The CCC of several methods against a reference (Barnhart, Kosinski and Haber 2007).

It is ``1 - sum E(Y_j - Y_R)**2 / sum(var_j + var_R + (mean_j - mean_R)**2)`` over the other methods
j, which is the mean of their CCCs with the reference, weighted by those CCCs' denominators.
Agreement between two other methods must not enter it, as it would through any variance that a model
of all the methods pools. So each method is fitted with the reference alone, as in ``pairwise``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from typing_extensions import override

from agreemod.base._analysis import Wording
from agreemod.concordance.ccc import _notes as notes
from agreemod.concordance.ccc._estimator import CCCEstimator, shares_at
from agreemod.concordance.ccc._indices import ccc_ratio
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note, about
from agreemod.data._types import Array
from agreemod.inference._delta import Components, delta_method
from agreemod.inference._estimand import Index
from agreemod.inference._parameters import Parameter
from agreemod.inference._pivots import correlated_normals
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._sources import Deletions, Source

KEY = "ccc_reference"


def reference_first(data: Measurements, reference: Any) -> Measurements:
    """Make the reference the first method, which differences and coefficients start from."""
    method = data.method
    if not (code := method.position(reference)):
        return data
    order = np.append(code, np.delete(np.arange(len(method)), code))
    method = replace(method, codes=np.argsort(order)[method.codes], labels=method.labels[order])

    def recoded(frame: pd.DataFrame) -> pd.DataFrame:
        return (
            frame.assign(**{method.name: method.categorical()}) if method.name in frame else frame
        )

    extra = None if data.extra is None else recoded(data.extra)
    return replace(data, method=method, frame=recoded(data.frame), extra=extra)


def _correlations(values: Array) -> Array:
    """Correlate the columns of some deletions. One that does not vary is uncorrelated."""
    values = values[np.isfinite(values).all(1)]
    centred = values - values[:1]
    centred -= centred.sum(0) / max(len(values), 1)
    lengths = np.linalg.norm(centred, axis=0)
    scaled = centred / np.where(lengths > 0, lengths, 1)
    return scaled.T @ scaled + np.diag(lengths == 0)


class _PairsSource(Source):
    """The index from the pairs' own fits, of which each has some or all of the `units`.

    The pairs share the reference's readings, so their estimates are correlated. Each fit gives its
    own uncertainty, and the jackknife gives the correlations between them.
    """

    def __init__(self, pairs: Sequence[CCCEstimator], units: pd.Index) -> None:
        self._pairs, self.n_units = pairs, len(units)
        self._units = [units.get_indexer(pair.unit_labels) for pair in pairs]
        self.cost = sum(pair.source.cost for pair in pairs)
        self._estimates = [ccc_ratio(pair.covariance, pair.source.point) for pair in pairs]
        self.point = {KEY: float(self._joined(self._estimates)[KEY])}

    @staticmethod
    def _joined(ratios: Sequence[Any]) -> dict[str, Array]:
        shared, total = np.sum(ratios, axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            return {KEY: shared / total}

    def _excess(self, ratio: Any) -> Array:
        """Return what a pair adds to the index, to first order, times the sum of the totals."""
        return ratio[0] - self.point[KEY] * ratio[1]

    @cached_property
    def _ratios_left_out(self) -> list[Array]:
        """Each pair's numerator and denominator without each unit, as (2, units)."""
        ratios = []
        for pair, units, estimate in zip(self._pairs, self._units, self._estimates, strict=True):
            ratio = np.repeat(np.array(estimate, float)[:, None], self.n_units, axis=1)
            ratio[:, units] = ccc_ratio(pair.covariance, pair.source.deletions.parts)
            ratios.append(ratio)
        return ratios

    @cached_property
    def _between_pairs(self) -> Array:
        return _correlations(np.column_stack([*map(self._excess, self._ratios_left_out)]))

    def _variance_of_excess(self, pair: CCCEstimator) -> float:
        def excess(parts: Components) -> Components:
            return {KEY: self._excess(ccc_ratio(pair.covariance, parts))}

        return max(delta_method(excess, pair.source.point, pair.source.cov)[1][0, 0], 0)

    @cached_property
    @override
    def cov(self) -> Array:  # type: ignore[override]
        errors = np.sqrt([self._variance_of_excess(pair) for pair in self._pairs])
        errors /= sum(total for _, total in self._estimates)
        return np.array([[errors @ self._between_pairs @ errors]])

    @override
    def leave_out(self) -> Deletions:
        return Deletions(self._joined(self._ratios_left_out), units=np.arange(self.n_units))

    @override
    def reweighted(self, weights: Array) -> Components:
        ratios = [
            ccc_ratio(pair.covariance, pair.source.reweighted(weights[:, units]))
            for pair, units in zip(self._pairs, self._units, strict=True)
        ]
        return self._joined(ratios)

    def _coupled(self, draws: Sequence[Components]) -> Components:
        """Match the pairs' separate draws by rank, so that they have the pairs' correlations."""
        ratios = [
            np.array(ccc_ratio(pair.covariance, parts))
            for pair, parts in zip(self._pairs, draws, strict=True)
        ]
        rng, size = np.random.default_rng(0), ratios[0].shape[1]
        ranks = correlated_normals(rng, self._between_pairs, size).argsort(0).argsort(0).T
        return self._joined(
            [
                ratio[:, self._excess(ratio).argsort()[rank]]
                for ratio, rank in zip(ratios, ranks, strict=True)
            ]
        )

    @override
    def pivot_draws(self, options: MonteCarlo) -> Components:
        return self._coupled([pair.source.pivot_draws(options) for pair in self._pairs])

    @override
    def simulation_draws(self, options: MonteCarlo) -> Components:
        return self._coupled([pair.source.simulation_draws(options) for pair in self._pairs])


class _WithPairs(Source):
    """The components of the fit of all the methods, and beside them the pairs' index."""

    def __init__(self, fitted: CCCEstimator, pairs: _PairsSource) -> None:
        self._covariance, self._all, self._pairs = fitted.covariance, fitted.source, pairs
        self.point = {**self._all.point, **pairs.point}
        self.n_units, self.unit, self.chance = self._all.n_units, self._all.unit, self._all.chance
        self.cost = self._all.cost + pairs.cost

    def _with_ccc(self, parts: Components) -> Components:
        return {**parts, "ccc": np.divide(*ccc_ratio(self._covariance, parts))}

    @cached_property
    @override
    def cov(self) -> Array:  # type: ignore[override]
        """The index is taken to be correlated with the other components through the CCC alone."""
        cov = linalg.block_diag(self._all.cov, self._pairs.cov)
        with_ccc = delta_method(self._with_ccc, self._all.point, self._all.cov)[1][-1]
        if with_ccc[-1] > 0:
            parts = self._with_ccc(self.deletions.parts)
            correlation = _correlations(np.column_stack([parts["ccc"], parts[KEY]]))[0, 1]
            slope = correlation * np.sqrt(cov[-1, -1] / with_ccc[-1])
            cov[-1, :-1] = cov[:-1, -1] = slope * with_ccc[:-1]
        return cov

    @override
    def leave_out(self) -> Deletions:
        deletions = self._all.deletions
        if deletions.units is None:
            return self.refitted_deletions
        return replace(deletions, parts={**deletions.parts, **self._pairs.deletions.parts})

    @override
    def reweighted(self, weights: Array) -> Components:
        return {**self._all.reweighted(weights), **self._pairs.reweighted(weights)}

    # Each row of a table has an interval of its own, so the two sets of draws need not match.

    @override
    def bootstrap_draws(self, options: MonteCarlo) -> Components:
        return {**self._all.bootstrap_draws(options), **self._pairs.bootstrap_draws(options)}

    @override
    def simulation_draws(self, options: MonteCarlo) -> Components:
        return {**self._all.simulation_draws(options), **self._pairs.simulation_draws(options)}

    @override
    def pivot_draws(self, options: MonteCarlo) -> Components:
        return {**self._all.pivot_draws(options), **self._pairs.pivot_draws(options)}


def _with_reference(index: Index, parts: Components) -> Components:
    values = index.function(parts)
    # With one other method, the index is the CCC itself.
    return {**values, KEY: parts.get(KEY, values["ccc"])}


@dataclass(frozen=True)
class AgainstReference:
    """A reference method, and with several others, the fit of each with the reference alone."""

    label: Any
    pairs: Sequence[CCCEstimator] = ()

    def added_to(self, fitted: CCCEstimator, index: Index) -> tuple[Source, Index]:
        """Return a fit's source and index with ``ccc_reference``, at the fit's pattern."""
        pairs, pattern = self.pairs, fitted.pattern
        if pattern:
            pairs = [pair.at(pattern, shares_at(pair.data, pattern, pair.shares)) for pair in pairs]
        source = fitted.source
        if pairs:
            source = _WithPairs(fitted, _PairsSource(pairs, fitted.unit_labels))
        low = min(each.covariance.low for each in pairs or [fitted])
        ccc, *others = index.parameters
        parameters = [ccc, Parameter.correlation(KEY, "CCC against the reference", low), *others]
        return source, Index(parameters, partial(_with_reference, index))

    def notes(self) -> list[Note]:
        """Name any pair whose fit did not converge."""
        return [
            note
            for pair in self.pairs
            if not pair.regression.converged
            for note in about(f"{pair.data.method.labels[1]} and {self.label}", [notes.UNCONVERGED])
        ]

    def worded(self, wording: Wording) -> Wording:
        """Make the index against the reference the one that paragraphs and tables report."""
        name = f"{wording.index_name} against {self.label}"
        pooled = {KEY: f"{wording.citation}; Barnhart, Kosinski and Haber 2007"}
        return replace(
            wording,
            described=KEY,
            leading=[KEY],
            names={**wording.names, KEY: name},
            citations={**wording.citations, **(pooled if self.pairs else {})},
            model=partial(self._sentences, wording),
            facts=partial(self._facts, wording),
        )

    def _facts(self, wording: Wording) -> list[tuple[str, str]]:
        return [("Reference", str(self.label)), *wording.facts()]

    def _sentences(self, wording: Wording) -> list[str]:
        if not self.pairs:
            return [*wording.model(), f"{self.label} was the reference method."]
        pooling = (
            "The coefficient against the reference pooled a separate fit of each other method "
            f"with {self.label}, so that agreement between the other methods did not enter it."
        )
        return [*wording.model(), pooling]
