"""The covariance of the readings: random effects, errors, and perhaps clusters.

A `Structure` sums its components' covariances, and joins their parameters into one vector, theta.
`MarginalCovariance` evaluates that sum for single readings of one subject by the different methods,
which is what the agreement indices are computed from.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
import pandas as pd

from agreemod.data._columns import Factor
from agreemod.data._profile import Profile
from agreemod.data._types import Array
from agreemod.inference._delta import Components, stack
from agreemod.inference._parameters import Parameter
from agreemod.mixed.covariance._codes import representative_rows
from agreemod.mixed.covariance._component import CovarianceComponent
from agreemod.mixed.covariance._cone import SemidefiniteCone
from agreemod.mixed.covariance._error_models import ByLevel, ErrorModel, Pooled
from agreemod.mixed.covariance._signal import SerialLevels
from agreemod.mixed.covariance._terms import (
    Cluster,
    ClusterByMethod,
    CrossedFactor,
    Intercept,
    Term,
)


class Structure:
    """The components of a covariance, whose parameters in order make up theta.

    Attributes
    ----------
    subject : Factor
        Subjects are independent, but for their cluster's effects.
    terms : tuple of Term
        The subject's own effects, and then those within it, from the largest stratum down.
    residual : ErrorModel
        The model of the errors. Its parameters follow the effects' in theta, at `error_span`.
    signal : SerialLevels or None
        The one of `terms` whose effects are correlated in time. That correlation ends theta.
    cluster, cluster_by : Factor or None
        Each row's cluster, and its method if the clusters have an effect for each.
    cluster_terms : tuple of Term
        The clusters' effects, whose variances come first in theta.
    effects : tuple of Term
        `cluster_terms`, and then `terms`.
    components : tuple of CovarianceComponent
        `effects`, then `residual`, and then any signal's correlation.
    spans : list of slice
        Where each component is in theta.
    """

    def __init__(
        self,
        subject: Factor,
        terms: Sequence[Term] = (Intercept(),),
        residual: ErrorModel | None = None,
        cluster: Factor | None = None,
        cluster_by: Factor | None = None,
    ) -> None:
        self.subject, self.terms, self.cluster = subject, tuple(terms), cluster
        self.residual = residual or Pooled()
        self.signal = next((term for term in terms if isinstance(term, SerialLevels)), None)
        self.cluster_by = cluster_by
        self.cluster_terms: tuple[Term, ...] = ()
        if cluster is not None:
            by_method = [] if cluster_by is None else [ClusterByMethod(cluster, cluster_by)]
            self.cluster_terms = (Cluster(cluster), *by_method)
        self.effects = (*self.cluster_terms, *self.terms)
        self.components: tuple[CovarianceComponent, ...] = (*self.effects, self.residual)
        if self.signal is not None:
            self.components += (self.signal.correlation,)
        ends = accumulate((len(component.parameters) for component in self.components), initial=0)
        self.spans = [slice(*span) for span in pairwise(ends)]
        self.error_span = self.spans[len(self.effects)]
        self.names = [name for component in self.components for name in component.names]
        self.parameters: list[Parameter] = [
            p for component in self.components for p in component.parameters
        ]

    @classmethod
    def crossed(cls, factors: Mapping[str, Factor]) -> "Structure":
        """Describe crossed random effects as ``MixedLM`` does: as components of one group."""
        n_rows = len(next(iter(factors.values())).codes)
        group = Factor("group", np.zeros(n_rows, np.intp), pd.RangeIndex(1))
        return cls(group, [CrossedFactor(factor, name) for name, factor in factors.items()])

    @property
    def n_rows(self) -> int:
        """The number of readings."""
        return len(self.subject.codes)

    @property
    def errors(self) -> slice:
        """Where the parameters that are error variances are in theta."""
        start = self.error_span.start
        return slice(start, start + self.residual.n_variances)

    def within_clusters(self, component: CovarianceComponent) -> Array:
        """Return the places of a component's parameters in theta without the clusters' variances.

        A signal has two places: those of its variance and of its correlation.
        """
        places = np.arange(len(self.names)) - len(self.cluster_terms)
        span = self.spans[self.components.index(component)]
        return np.append(places[span], places[-1]) if component is self.signal else places[span]

    @property
    def cluster_columns(self) -> Array:
        """What a cluster's effects multiply in each row: one, or the methods' indicators."""
        if self.cluster_by is None:
            return np.ones((self.n_rows, 1))
        return np.eye(len(self.cluster_by))[self.cluster_by.codes]

    @property
    def cluster_basis(self) -> Array:
        """The derivatives of those effects' covariance, as (cluster terms, q, q)."""
        q = 1 if self.cluster_by is None else len(self.cluster_by)
        return np.array([np.ones((q, q)), np.eye(q)])[: len(self.cluster_terms)]

    @property
    def is_linear(self) -> bool:
        """Whether the covariance is linear in theta."""
        return self.residual.is_linear and self.signal is None

    @property
    def cones(self) -> list[tuple[slice, SemidefiniteCone]]:
        """The slices of theta that are covariance matrices."""
        terms = zip(self.spans, self.effects, strict=False)
        return [(span, term.cone) for span, term in terms if term.cone is not None]

    @property
    def pooled_error(self) -> bool:
        """Whether all readings have one error variance."""
        return self.residual.n_variances == 1 and not isinstance(self.residual, ByLevel)

    @property
    def is_plain(self) -> bool:
        """Whether stock ``MixedLM`` can express it."""
        return isinstance(self.residual, Pooled) and self.cluster is None and self.signal is None

    @property
    def no_pivots(self) -> str | None:
        """The name of the first component that has no generalized pivots, if there is one."""
        return next(
            (component.no_pivots for component in self.components if component.no_pivots), None
        )

    @property
    def units(self) -> Factor:
        """Each row's independent unit: its cluster, or its subject."""
        return self.subject if self.cluster is None else self.cluster

    @property
    def unit(self) -> str:
        """What an independent unit is called."""
        return "subject" if self.cluster is None else "cluster"

    @property
    def n_units(self) -> int:
        """The number of independent units."""
        return len(self.units)

    @cached_property
    def unit_of_subject(self) -> Array:
        """The code of each subject's unit."""
        return self.units.codes[representative_rows(self.subject.codes)]

    def theta(self, parts: Components) -> Array:
        """Gather theta from components, as (..., size)."""
        return stack({name: parts[name] for name in self.names})

    def report(self, parts: Components) -> dict[str, Array]:
        """Evaluate `parameters` from components."""
        theta = self.theta(parts)
        components = zip(self.components, self.spans, strict=True)
        values = np.concatenate(
            [component.report(theta[..., span]) for component, span in components], axis=-1
        )
        return {p.key: values[..., j] for j, p in enumerate(self.parameters)}

    def starts(self, several: bool) -> Array:
        """Return starting values for a response of unit variance: the usual one, or `several`."""
        if not several:
            share = 1 / (1 + sum(term.n_shares for term in self.effects))
            return np.hstack(
                [
                    component.starts(np.full((1, component.n_shares), share), False)[0]
                    for component in self.components
                ]
            )
        ends = np.cumsum([component.n_shares for component in self.components])
        eye = np.eye(ends[-1])
        # The variance is shared equally, or one share takes nearly all of it, or nearly none.
        shares = np.vstack([np.ones(ends[-1]), eye + 0.01, 1.01 - eye, eye[0] + 1e-4])
        shares = np.unique(shares, axis=0)[::-1]
        n_effects = ends[len(self.effects) - 1]
        shares /= (shares[:, :n_effects].sum(1) + shares[:, n_effects:].mean(1))[:, None]
        split = zip(self.components, np.split(shares, ends[:-1], axis=1), strict=True)
        by_component = [
            component.starts(component_shares, several) for component, component_shares in split
        ]
        usual = [options[0] for options in by_component]
        others = [
            [*usual[:j], option, *usual[j + 1 :]]
            for j, options in enumerate(by_component)
            for option in options[1:]
        ]
        return np.vstack([np.hstack(start) for start in (usual, *others)])

    def draw(self, theta: Array, rng: np.random.Generator, size: int) -> Array:
        """Draw the random part of `size` data sets, as (rows, size)."""
        noise = rng.standard_normal((self.n_rows, size))
        noise = self.residual.simulate_errors(theta[self.error_span], noise)
        for term, span in zip(self.effects, self.spans, strict=False):
            loadings = term.loadings(self.subject, term.root(theta[span]))
            effects = rng.standard_normal((loadings.shape[1], size))
            if isinstance(term, SerialLevels):
                effects = term.process.simulate_errors(np.array([1.0, theta[-1]]), effects)
            noise += loadings @ effects
        return noise


class MarginalCovariance:
    """The covariance of one subject's readings by each method, taken at one time.

    It is averaged over a profile's patterns, and every method is vectorised over draws of the
    components. Every term takes part, so an index computed from it cannot leave one out.

    Attributes
    ----------
    varies : bool
        Whether it differs between the patterns.
    """

    def __init__(self, structure: Structure, profile: Profile) -> None:
        self._names, self._error_span = structure.names, structure.error_span
        self._first_term, k = int(structure.cluster is not None), len(profile.rows)
        self._errors = structure.residual.variances_at(profile)
        self._n_patterns = len(profile.weights)
        self._terms, derivatives = [], []
        # A cluster's own effect is left out, but its effects by method are disagreement.
        for term in structure.effects[self._first_term :]:
            columns, shared = term.columns_at(profile), term.shared(profile) * np.ones((k, k))
            self._terms.append((columns, term.basis, shared))
            weights = profile.weights if columns.shape[1] > 1 else np.ones(1)
            # These are the mean products of two methods' columns, as (methods, methods, q, q).
            moments = (columns.swapaxes(1, 2) * weights)[:, None] @ columns
            derivatives.append(np.einsum("rab,jlab->rjl", term.basis, moments) * shared)
        self._derivatives = np.concatenate(derivatives)
        effects_vary = any(
            (columns[:, 1:] != columns[:, :-1]).any() for columns, _, _ in self._terms
        )
        self.varies = bool(effects_vary or self._errors.varies)

    def _theta(self, parts: Components, span: slice) -> Array:
        return stack({name: parts[name] for name in self._names[span]})

    def _effects(self, parts: Components) -> Array:
        return self._theta(parts, slice(self._first_term, self._error_span.start))

    def effects(self, parts: Components, *, cluster: bool = False) -> Array:
        """Return the covariance without the errors: (..., methods, methods)."""
        theta = self._effects(parts)
        flat = theta @ self._derivatives.reshape(len(self._derivatives), -1)
        if cluster and self._first_term:
            flat = flat + self._theta(parts, slice(1))
        return flat.reshape(*flat.shape[:-1], *self._derivatives.shape[1:])

    def error(self, parts: Components) -> Array:
        """Return each method's error variance: (..., methods)."""
        return self._errors.mean(self._theta(parts, self._error_span))

    def total(self, parts: Components, *, cluster: bool = False) -> Array:
        """Return the whole covariance, within a cluster or with the clusters' variance."""
        error = self.error(parts)
        return self.effects(parts, cluster=cluster) + error[..., None] * np.eye(error.shape[-1])

    def difference(self, parts: Components, first: int, second: int) -> Array:
        """Return the variance of the difference between two readings, by two methods or one."""
        i, j, derivatives, error = first, second, self._derivatives, self.error(parts)
        coefficients = derivatives[:, i, i] + derivatives[:, j, j] - 2 * derivatives[:, i, j]
        return self._effects(parts) @ coefficients + error[..., i] + error[..., j]

    def differences(self, parts: Components, first: int, second: int) -> Array:
        """Return `difference` at each pattern: (..., patterns)."""
        derivatives = []
        for columns, basis, shared in self._terms:
            a, b = columns[first], columns[second]
            coefficients = ((a - b) @ basis * (a - b)).sum(-1)
            coefficients = coefficients + 2 * (1 - shared[first, second]) * (a @ basis * b).sum(-1)
            derivatives.append(np.broadcast_to(coefficients, (len(basis), self._n_patterns)))
        theta = self._theta(parts, self._error_span)
        errors = self._errors.at_patterns(theta, first) + self._errors.at_patterns(theta, second)
        return self._effects(parts) @ np.concatenate(derivatives) + errors
