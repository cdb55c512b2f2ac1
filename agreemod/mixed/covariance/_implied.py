"""The covariance of single readings by the methods that a structure implies."""

import numpy as np

from agreemod.data._profile import Profile
from agreemod.data._types import Array
from agreemod.inference._delta import Components, stack
from agreemod.mixed.covariance._structure import Structure


class Implied:
    """The covariance of one subject's readings by each method, taken at one time.

    It is averaged over a profile's patterns, and every method is vectorised over draws of the
    components. Every term takes part, so an index computed from it cannot leave one out.

    Attributes
    ----------
    varies : bool
        Whether it differs between the patterns.
    """

    def __init__(self, structure: Structure, profile: Profile) -> None:
        self._names, self._own = structure.names, structure.spans[-1]
        self._first, k = int(structure.cluster is not None), len(profile.rows)
        self._errors = structure.residual.variances_at(profile)
        self._n_patterns = len(profile.weights)
        self._terms, slopes = [], []
        for term in structure.terms:
            columns, shared = term.columns_at(profile), term.shared(profile) * np.ones((k, k))
            self._terms.append((columns, term.basis, shared))
            weights = profile.weights if columns.shape[1] > 1 else np.ones(1)
            left = (columns @ term.basis[:, None]).reshape(len(term.basis), k, -1)
            slopes.append(left @ (columns * weights[:, None]).reshape(k, -1).T * shared)
        self._slopes = np.concatenate(slopes)
        moves = any(np.ptp(columns, axis=1).any() for columns, _, _ in self._terms)
        self.varies = bool(moves or self._errors.varies)

    def _theta(self, parts: Components, span: slice) -> Array:
        return stack({name: parts[name] for name in self._names[span]})

    def _effects(self, parts: Components) -> Array:
        return self._theta(parts, slice(self._first, self._own.start))

    def effects(self, parts: Components, *, cluster: bool = False) -> Array:
        """Return the covariance without the errors: (..., methods, methods)."""
        theta = self._effects(parts)
        flat = theta @ self._slopes.reshape(len(self._slopes), -1)
        if cluster and self._first:
            flat = flat + self._theta(parts, slice(1))
        return flat.reshape(*flat.shape[:-1], *self._slopes.shape[1:])

    def error(self, parts: Components) -> Array:
        """Return each method's error variance: (..., methods)."""
        return self._errors.mean(self._theta(parts, self._own))

    def total(self, parts: Components, *, cluster: bool = False) -> Array:
        """Return the whole covariance, within a cluster or with the clusters' variance."""
        error = self.error(parts)
        return self.effects(parts, cluster=cluster) + error[..., None] * np.eye(error.shape[-1])

    def difference(self, parts: Components, first: int, second: int) -> Array:
        """Return the variance of the difference between two readings, by two methods or one."""
        i, j, slopes, error = first, second, self._slopes, self.error(parts)
        apart = slopes[:, i, i] + slopes[:, j, j] - 2 * slopes[:, i, j]
        return self._effects(parts) @ apart + error[..., i] + error[..., j]

    def differences(self, parts: Components, first: int, second: int) -> Array:
        """Return `difference` at each pattern: (..., patterns)."""
        slopes = []
        for columns, basis, shared in self._terms:
            a, b = columns[first], columns[second]
            apart = ((a - b) @ basis * (a - b)).sum(-1)
            apart = apart + 2 * (1 - shared[first, second]) * (a @ basis * b).sum(-1)
            slopes.append(np.broadcast_to(apart, (len(basis), self._n_patterns)))
        theta = self._theta(parts, self._own)
        errors = self._errors.each(theta, first) + self._errors.each(theta, second)
        return self._effects(parts) @ np.concatenate(slopes) + errors
