"""Intervals for a CCC and its components that need no refitting."""

from typing import Any

import numpy as np

from agreemod.concordance.ccc._indices import error_keys, sources
from agreemod.data._measurements import Measurements
from agreemod.data._types import Array
from agreemod.inference._delta import normal_limits
from agreemod.inference._pivots import fleiss_shrout_limits
from agreemod.mixed.linear._components import MixedComponents
from agreemod.mixed.linear._problem import LinearFit

F_NOTE = (
    "The F interval treats the methods as a random sample, so it is too wide when they differ. "
    "It applies to the CCC; the other rows have their usual intervals."
)


def _unit_weights(components: MixedComponents) -> dict[str, Array]:
    """Write each variance as a combination of theta's variances."""
    structure = components.fit.structure
    n = structure.errors.stop
    weights = dict(zip(structure.names[:n], np.eye(n), strict=True))
    return weights | {"var_error": np.mean([weights[key] for key in error_keys(weights)], axis=0)}


def component_limits(components: MixedComponents, tail: float) -> dict[str, tuple[float, float]]:
    """Bound the variances and the accuracy, on scales that respect their boundaries."""
    weights, strata = _unit_weights(components), components.strata
    limits = {key: strata.limits(row, tail) for key, row in weights.items()}
    limits["var_method"] = components.method_limits(tail)
    # Accuracy is 1 / (1 + method / random). Bound that ratio's root from its two parts (MOVER).
    random = sum(sources(components.point))
    row: Any = sum(sources({k: v for k, v in weights.items() if k in components.point}))
    with np.errstate(divide="ignore", invalid="ignore"):
        root = np.sqrt(components.point["var_method"] / random)
        by_method = np.sqrt(np.array(limits["var_method"]) / random) - root
        ends = np.maximum(strata.limits(row, tail)[::-1], 0)
        by_random = root * (np.sqrt(random / ends) - 1) if root else np.zeros(2)
        ratio = np.maximum(root + np.array([-1, 1]) * np.hypot(by_method, by_random), 0) ** 2
    limits["accuracy"] = (1 / (1 + ratio[1]), 1 / (1 + ratio[0])) if random else (0.0, 0.0)
    return limits


def delta_limits(key: str, estimate: float, se: float, tail: float) -> tuple[float, float]:
    """Bound a correlation on Fisher's z scale, and a CV or a variance on the log scale."""
    if key.startswith("var_") and estimate < 2 * se:
        return normal_limits(estimate, se, tail)
    return normal_limits(estimate, se, tail, "log" if key.startswith(("wcv", "var_")) else "z")


def f_limits(components: MixedComponents, n_methods: int, tail: float) -> tuple[float, float]:
    """Bound the CCC as if the methods were random, with their mean square on k - 1 df."""
    strata = components.strata
    weights = {k: v for k, v in _unit_weights(components).items() if k in components.point}
    shared, interaction, error = sources(weights)
    rest = (interaction + error - components.noise_slopes) @ strata.mix
    # In an unbalanced design the subjects' mean square leaks a little into the methods' one.
    leak, rest[0] = rest[0] * strata.mean_squares[0], 0
    between = max(components.point["var_method"] + components.noise + leak, 0)
    return fleiss_shrout_limits(
        np.append(strata.mean_squares, between),
        np.append(strata.df, n_methods - 1),
        np.append(shared @ strata.mix, 0),
        np.append(rest, 1),
        tail,
    )


def mean_square_correlation(data: Measurements, fit: LinearFit) -> float:
    """Estimate how the subjects' and the error's mean squares move together, for single readings.

    They are independent only if the methods have equal variances. Otherwise a subject's mean
    predicts its differences, and pivots drawn independently give too wide an interval.
    """
    complete = (data.counts == 1).all(1)
    df = int(complete.sum()) - 1
    if fit.structure.names != ["var_subject", "var_error"] or data.counts.max() > 1 or df < 3:
        return 0.0
    table: Any = data.cell_sums(data.y - data.design.matrix @ fit.beta)[complete]
    table = table - table.mean(0)
    means = table.mean(1)
    contrasts = table - means[:, None]
    scale = (means @ means) * np.linalg.norm(contrasts.T @ contrasts)
    if not (fit.theta[-1] > 0 and scale > 0):
        return 0.0
    # Subtract what independent columns would show by chance.
    chance = (means @ means) * (contrasts**2).sum() / df
    return float(np.clip((((means @ contrasts) ** 2).sum() - chance) / scale, -0.9, 0.9))
