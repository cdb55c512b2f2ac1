"""The CCC and its relatives, from the covariance of single readings by the methods."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from agreemod.inference._delta import Components
from agreemod.inference._estimand import Index
from agreemod.inference._parameters import Parameter

SUBJECT = Parameter.variance("var_subject", "Subject variance")
METHOD = Parameter.variance("var_method", "Method variance")
ERROR = Parameter.variance("var_error", "Error variance")


class Covariance:
    """The covariance of one reading of a subject by each method, as components imply it.

    This one has a covariance and a variance that is left over; a mixed model overrides it.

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


def _concordance(readings: Covariance, parts: Components) -> Components:
    shared, error = readings.shared(parts), readings.error(parts)
    apart, method = readings.interaction(parts) + error, parts["var_method"]
    total, cluster = shared + apart + method, readings.cluster(parts)
    # Lin's precision is Pearson's correlation, whose denominator is a product of SDs.
    scale = parts.get("sd_product", shared + apart)
    return {
        **readings.reported(parts),
        "ccc": shared / total,
        "ccc_overall": (shared + cluster) / (total + cluster),
        "precision": shared / scale,
        "accuracy": scale / total,
        "wcv": np.sqrt(np.maximum(apart + method, 0)) / parts["mean"],
        "var_method": method,
        "var_error": error,
    }


def concordance(readings: Covariance) -> Index:
    """Return ``params`` of a CCC (Carrasco and Jover 2003; Carrasco, King and Chinchilli 2009)."""
    overall = Parameter.correlation("ccc_overall", "CCC across clusters", readings.low)
    parameters = [
        Parameter.correlation("ccc", "CCC", readings.low),
        *[overall] * readings.clustered,
        Parameter.correlation("precision", "Precision", readings.low),
        Parameter.correlation("accuracy", "Accuracy", 0.0),
        *readings.scales,
        Parameter.positive("wcv", "Within-subject CV"),
        *readings.effects,
        METHOD,
        ERROR,
        *readings.errors,
    ]
    return Index(parameters, partial(_concordance, readings))


def _levels(readings: Covariance, keys: Sequence[str], parts: Components) -> Components:
    shared, found = readings.shared(parts), {}
    for method, key in [(None, "intra"), *enumerate(keys)]:
        true = shared + readings.interaction(parts, method)
        found[key] = true / (true + readings.error(parts, method))
    true = shared + readings.interaction(parts) + parts["var_method"]
    return found | {"inter": shared / true, "total": shared / (true + readings.error(parts))}


def agreement_levels(readings: Covariance, labels: Sequence[Any]) -> Index:
    """Return intra-method, inter-method and total agreement (Barnhart, Song and Haber 2005).

    The methods of `labels` get an intra-method row each.
    """
    intra = Parameter.correlation("intra", "Intra-method agreement", 0.0)
    own = [intra.of(label) for label in labels]
    between = [
        Parameter.correlation("inter", "Inter-method agreement", readings.low),
        Parameter.correlation("total", "Total agreement", readings.low),
    ]
    return Index([intra, *own, *between], partial(_levels, readings, [p.key for p in own]))


def _error_sds(readings: Covariance, keys: dict[int, str], parts: Components) -> Components:
    return {key: np.sqrt(np.maximum(readings.error(parts, j), 0)) for j, key in keys.items()}


def error_sds(readings: Covariance, labels: dict[int, Any]) -> Index:
    """Return the error SDs of some methods, which `labels` has by code."""
    sd = Parameter.positive("sd", "Within-subject SD", 1)
    parameters = {j: sd.of(label) for j, label in labels.items()}
    keys = {j: parameter.key for j, parameter in parameters.items()}
    return Index(list(parameters.values()), partial(_error_sds, readings, keys))
