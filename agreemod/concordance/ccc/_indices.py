"""The CCC and its relatives, from the covariance of single readings by the methods."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from typing_extensions import override

from agreemod.data._profile import Profile
from agreemod.inference._delta import Components
from agreemod.inference._estimand import Index
from agreemod.inference._parameters import Parameter
from agreemod.mixed.covariance._structure import MarginalCovariance, Structure

SUBJECT = Parameter.variance("var_subject", "Subject variance")
METHOD = Parameter.variance("var_method", "Method variance")
ERROR = Parameter.variance("var_error", "Error variance")


class ReadingCovariance:
    """The covariance of one reading of a subject by each method, as components imply it.

    This base class serves the moment estimators, which have only a covariance and an error
    variance. A mixed model uses `ImpliedCovariance`.

    Attributes
    ----------
    low : float
        The least correlation that two methods can have.
    effects, errors : sequence of Parameter
        The components to report before the method variance, and after the error variance.
    scales : sequence of Parameter
        Further indices, of a model in which the methods have their own scales.
    clustered : bool
        Whether subjects are nested in clusters.
    separates_error : bool
        Whether the model tells a method's error from its interaction with the subjects.
    by_method : bool
        Whether the methods' variances can differ.
    """

    low = -1.0
    effects: Sequence[Parameter] = (replace(SUBJECT, low=-np.inf),)
    errors: Sequence[Parameter] = ()
    scales: Sequence[Parameter] = ()
    clustered = separates_error = by_method = False

    def shared(self, parts: Components) -> Any:
        """Return the mean covariance of two methods."""
        return parts["var_subject"]

    def interaction(self, parts: Components, method: int | None = None) -> Any:
        """Return what an error-free reading's variance adds to `shared`, by default on average."""
        return 0.0

    def error(self, parts: Components, method: int | None = None) -> Any:
        """Return a method's error variance, or the mean of all."""
        return parts["var_error"]

    def cluster(self, parts: Components) -> Any:
        """Return the variance between clusters, which the others leave out."""
        return 0.0

    def reported(self, parts: Components) -> Components:
        """Return `effects`, `errors` and `scales` by key."""
        return parts


def ccc_ratio(covariance: ReadingCovariance, parts: Components) -> tuple[Any, Any]:
    """Return the CCC's numerator and its denominator."""
    shared, within = (
        covariance.shared(parts),
        covariance.interaction(parts) + covariance.error(parts),
    )
    return shared, shared + within + parts["var_method"]


def _concordance(covariance: ReadingCovariance, parts: Components) -> Components:
    shared, error = covariance.shared(parts), covariance.error(parts)
    within, method = covariance.interaction(parts) + error, parts["var_method"]
    total, cluster = shared + within + method, covariance.cluster(parts)
    # Lin's precision is Pearson's correlation, whose denominator is a product of SDs.
    scale = parts.get("sd_product", shared + within)
    return {
        **covariance.reported(parts),
        "ccc": shared / total,
        "ccc_overall": (shared + cluster) / (total + cluster),
        "precision": shared / scale,
        "accuracy": scale / total,
        "wcv": np.sqrt(np.maximum(within + method, 0)) / parts["mean"],
        "var_method": method,
        "var_error": error,
    }


def concordance(covariance: ReadingCovariance) -> Index:
    """Return ``params`` of a CCC (Carrasco and Jover 2003; Carrasco, King and Chinchilli 2009)."""
    overall = Parameter.correlation("ccc_overall", "CCC across clusters", covariance.low)
    parameters = [
        Parameter.correlation("ccc", "CCC", covariance.low),
        *([overall] if covariance.clustered else []),
        Parameter.correlation("precision", "Precision", covariance.low),
        Parameter.correlation("accuracy", "Accuracy", 0.0),
        *covariance.scales,
        Parameter.positive("wcv", "Within-subject CV"),
        *covariance.effects,
        METHOD,
        ERROR,
        *covariance.errors,
    ]
    return Index(parameters, partial(_concordance, covariance))


def _levels(covariance: ReadingCovariance, keys: Sequence[str], parts: Components) -> Components:
    shared, levels = covariance.shared(parts), {}
    for method, key in [(None, "intra"), *enumerate(keys)]:
        true = shared + covariance.interaction(parts, method)
        levels[key] = true / (true + covariance.error(parts, method))
    true = shared + covariance.interaction(parts) + parts["var_method"]
    return levels | {"inter": shared / true, "total": shared / (true + covariance.error(parts))}


def agreement_levels(covariance: ReadingCovariance, labels: Sequence[Any]) -> Index:
    """Return intra-method, inter-method and total agreement (Barnhart, Song and Haber 2005).

    The methods of `labels` get an intra-method row each.
    """
    intra = Parameter.correlation("intra", "Intra-method agreement", 0.0)
    by_method = [intra.of(label) for label in labels]
    between = [
        Parameter.correlation("inter", "Inter-method agreement", covariance.low),
        Parameter.correlation("total", "Total agreement", covariance.low),
    ]
    return Index(
        [intra, *by_method, *between], partial(_levels, covariance, [p.key for p in by_method])
    )


def _error_sds(
    covariance: ReadingCovariance, keys: dict[int, str], parts: Components
) -> Components:
    return {key: np.sqrt(np.maximum(covariance.error(parts, j), 0)) for j, key in keys.items()}


def error_sds(covariance: ReadingCovariance, labels: dict[int, Any]) -> Index:
    """Return the error SDs of some methods, which `labels` has by code."""
    sd = Parameter.positive("sd", "Within-subject SD", 1)
    parameters = {j: sd.of(label) for j, label in labels.items()}
    keys = {j: parameter.key for j, parameter in parameters.items()}
    return Index(list(parameters.values()), partial(_error_sds, covariance, keys))


_CORRELATION = Parameter.correlation("correlation", "Correlation of readings")
_SCALE = Parameter.positive("scale_ratio", "SD over the first method's")


class ImpliedCovariance(ReadingCovariance):
    """Sums over the implied matrix, so that no term of the model can be left out of an index.

    The random effects' part is linear in theta. Its weights are found once, and no matrix is
    built for each draw.

    Attributes
    ----------
    between_methods : bool
        Whether the subjects' effects can give the methods different scales, or opposite signs.
    unequal_interactions : bool
        Whether they can give the methods different variances.
    """

    def __init__(self, structure: Structure, profile: Profile, labels: Sequence[Any]) -> None:
        self.implied, self._structure = MarginalCovariance(structure, profile), structure
        unit = dict(zip(structure.names, np.eye(len(structure.names)), strict=True))
        slopes, k = self.implied.effects(unit), len(labels)
        variances = np.einsum("rjj->rj", slopes)
        self.shared_weights = (slopes.sum((1, 2)) - variances.sum(1)) / (k * (k - 1))
        self._interaction_weights = variances - self.shared_weights[:, None]
        # Weights that cancel must do so exactly, or perfect agreement would not be 1.
        self._interaction_weights[
            abs(self._interaction_weights) < 1e-12 * abs(variances).max(1, keepdims=True)
        ] = 0
        self._cluster = self.implied.effects(unit, cluster=True)[:, 0, 0] - variances[:, 0]
        unequal = np.ptp(variances, axis=1) > 1e-12 * abs(variances).max(1)
        self.unequal_interactions = bool(unequal.any())
        self.between_methods = any(
            unequal[span].any() and self.shared_weights[span].any() for span in structure.spans
        )
        self.low = -1.0 if self.between_methods else 0.0
        self.clustered = structure.cluster is not None
        # The clusters' biases are shared by their subjects, so they tell nothing of the error.
        self.separates_error = self._interaction_weights[len(structure.cluster_terms) :].any()
        self.by_method = self.unequal_interactions or not structure.pooled_error
        first = structure.error_span.start
        self.effects = structure.parameters[:first]
        self.errors = [p for p in structure.parameters[first:] if p.key != ERROR.key]
        if self.between_methods:
            self.scales = [_CORRELATION, *(_SCALE.of(label) for label in labels[1:])]

    @override
    def shared(self, parts: Components) -> Any:
        return self._structure.theta(parts) @ self.shared_weights

    @override
    def interaction(self, parts: Components, method: int | None = None) -> Any:
        weights = (
            self._interaction_weights.mean(1)
            if method is None
            else self._interaction_weights[:, method]
        )
        return self._structure.theta(parts) @ weights

    @override
    def error(self, parts: Components, method: int | None = None) -> Any:
        errors = self.implied.error(parts)
        return errors.mean(-1) if method is None else errors[..., method]

    @override
    def cluster(self, parts: Components) -> Any:
        return self._structure.theta(parts) @ self._cluster

    @override
    def reported(self, parts: Components) -> Components:
        reported = self._structure.report(parts)
        if not self.scales:
            return reported
        shared, methods = self.shared(parts), range(len(self.scales))
        sds = np.sqrt([shared + self.interaction(parts, j) + self.error(parts, j) for j in methods])
        # The denominator is the mean product of two methods' SDs, as in Lin's precision.
        values = [shared / ((sds**2).mean(0) - sds.var(0, ddof=1)), *(sds[1:] / sds[0])]
        return reported | {p.key: value for p, value in zip(self.scales, values, strict=True)}
