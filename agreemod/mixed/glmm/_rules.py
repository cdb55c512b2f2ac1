"""Rules for integrating over a standard normal effect."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import special

from agreemod.data._types import Array

# A logistic curve makes most of its rise within this distance of its middle.
_STEP_WIDTH = 3.0


@cache
def hermite_rule(n_nodes: int) -> tuple[Array, Array]:
    """Return nodes, and log weights for integrands that include the normal kernel."""
    nodes, weights = special.roots_hermitenorm(n_nodes)
    return nodes, np.log(weights / np.sqrt(2 * np.pi)) + nodes**2 / 2


def sinh_rule(
    step: Array, width: Array, low: Array, high: Array, n_nodes: int
) -> tuple[Array, Array]:
    """Return nodes and log weights, as `hermite_rule` does, for an integrand with a steep step.

    This is the trapezoid rule in x from `low` to `high`, where the effect is
    ``step + width * sinh(x)``. It crowds the nodes at the step and spreads them in the tails. The
    nodes are on a new last axis.
    """
    first, last = np.arcsinh((low - step) / width), np.arcsinh((high - step) / width)
    spacing = ((last - first) / (n_nodes - 1))[..., None]
    x, width = first[..., None] + spacing * np.arange(n_nodes), np.asarray(width)[..., None]
    weights = spacing * width * np.cosh(x) / np.sqrt(2 * np.pi)
    return np.asarray(step)[..., None] + width * np.sinh(x), np.log(weights)


def step_rule(step: Array, sd: Array, low: Array, high: Array, n_nodes: int) -> tuple[Array, Array]:
    """Return the `sinh_rule` for a logistic curve of an effect with this `sd`.

    When the SD is large, the curve's step is far narrower than the normal density, and no
    Gauss-Hermite rule follows both.
    """
    return sinh_rule(step, _STEP_WIDTH / sd, low, high, n_nodes)


def normal_average(
    function: Callable[[Array], Array], variance: float | Array, step: float | Array | None = None
) -> Array:
    """Average a smooth function over a normal effect with mean zero.

    The trapezoid rule converges geometrically for such integrands. `step` is the effect at which
    the function rises like a logistic curve, if it does.
    """
    if np.any(variance < 0):
        # A derivative at zero steps below it, where the average is continued by reflection.
        average = normal_average(function, np.abs(variance), step)
        return np.where(variance < 0, 2 * function(np.zeros_like(variance)) - average, average)
    sd = np.sqrt(variance)
    largest = np.max(sd, initial=0, where=np.isfinite(sd))
    if largest == 0:
        return function(sd)
    if step is None or largest <= 3:
        nodes = np.linspace(-8, 8, 1 + int(16 * np.clip(largest, 1.5, 20)))
        log_weights = np.zeros(len(nodes))
    else:
        wide, end = np.maximum(sd, 1), np.array(8.0)
        nodes, log_weights = step_rule(np.clip(step / wide, -8, 8), wide, -end, end, 65)
    weights = special.softmax(log_weights - nodes**2 / 2, axis=-1)
    total = weights[..., 0] * function(sd * nodes[..., 0])
    for i in range(1, nodes.shape[-1]):
        total += weights[..., i] * function(sd * nodes[..., i])
    return total
