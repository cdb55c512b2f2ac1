"""What the indices need from the covariance that a mixed model implies."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from agreemod.concordance.ccc._indices import ERROR, Covariance
from agreemod.data._profile import Profile
from agreemod.inference._delta import Components
from agreemod.inference._parameters import Parameter
from agreemod.mixed.covariance._implied import Implied
from agreemod.mixed.covariance._structure import Structure

_CORRELATION = Parameter.correlation("correlation", "Correlation of readings")
_SCALE = Parameter.positive("scale_ratio", "SD over the first method's")


class ImpliedCovariance(Covariance):
    """Sums over the implied matrix, so that no term of the model can be left out of an index.

    The random effects' part is linear in theta. Its weights are found once, and no matrix is
    built for each draw.

    Attributes
    ----------
    between_methods : bool
        Whether the subjects' effects can give the methods different scales, or opposite signs.
    own_interactions : bool
        Whether they can give the methods different variances.
    """

    def __init__(self, structure: Structure, profile: Profile, labels: Sequence[Any]) -> None:
        self.implied, self._structure = Implied(structure, profile), structure
        unit = dict(zip(structure.names, np.eye(len(structure.names)), strict=True))
        slopes, k = self.implied.effects(unit), len(labels)
        own = np.einsum("rjj->rj", slopes)
        self.shared_weights = (slopes.sum((1, 2)) - own.sum(1)) / (k * (k - 1))
        self._apart = own - self.shared_weights[:, None]
        # Weights that cancel must do so exactly, or perfect agreement would not be 1.
        self._apart[abs(self._apart) < 1e-12 * abs(own).max(1, keepdims=True)] = 0
        self._cluster = self.implied.effects(unit, cluster=True)[:, 0, 0] - own[:, 0]
        unequal = np.ptp(own, axis=1) > 1e-12 * abs(own).max(1)
        self.own_interactions = bool(unequal.any())
        self.between_methods = any(
            unequal[span].any() and self.shared_weights[span].any() for span in structure.spans
        )
        self.low = -1.0 if self.between_methods else 0.0
        self.clustered, self.separates_error = structure.cluster is not None, self._apart.any()
        self.by_method = self.own_interactions or not structure.pooled_error
        first = structure.spans[-1].start
        self.effects = structure.parameters[:first]
        self.errors = [p for p in structure.parameters[first:] if p.key != ERROR.key]
        if self.between_methods:
            self.scales = [_CORRELATION, *(_SCALE.of(label) for label in labels[1:])]

    def shared(self, parts: Components) -> Any:
        return self._structure.theta(parts) @ self.shared_weights

    def interaction(self, parts: Components, method: int | None = None) -> Any:
        weights = self._apart.mean(1) if method is None else self._apart[:, method]
        return self._structure.theta(parts) @ weights

    def error(self, parts: Components, method: int | None = None) -> Any:
        errors = self.implied.error(parts)
        return errors.mean(-1) if method is None else errors[..., method]

    def cluster(self, parts: Components) -> Any:
        return self._structure.theta(parts) @ self._cluster

    def reported(self, parts: Components) -> Components:
        found = self._structure.report(parts)
        if not self.scales:
            return found
        shared, methods = self.shared(parts), range(len(self.scales))
        sds = np.sqrt([shared + self.interaction(parts, j) + self.error(parts, j) for j in methods])
        # The denominator is the mean product of two methods' SDs, as in Lin's precision.
        values = [shared / ((sds**2).mean(0) - sds.var(0, ddof=1)), *(sds[1:] / sds[0])]
        return found | {p.key: value for p, value in zip(self.scales, values, strict=True)}
