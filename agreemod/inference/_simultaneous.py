"""The level at which pointwise intervals hold all their values at once."""

import numpy as np
from scipy import special

from agreemod.data._types import Array

_DRAWS, _MOST_UNITS, _FEWEST_UNITS = 40_000, 5000, 10


def pointwise_level(left_out: Array, alpha: float, sides: int = 2) -> float:
    """Return the alpha for each of several intervals that gives `alpha` for all of them.

    `left_out` has the estimates without each unit, as (units, estimates), which gives their
    correlation. The level is that of the largest of normal deviates so correlated (the sup-t band
    of Montiel Olea and Plagborg-Møller 2019). With too few units to tell, it is Bonferroni's.
    """
    bonferroni, rng = alpha / left_out.shape[1], np.random.default_rng(0)
    if len(left_out) > _MOST_UNITS:
        left_out = left_out[rng.choice(len(left_out), _MOST_UNITS, replace=False)]
    left_out = left_out[:, np.isfinite(left_out).any(0)]
    left_out = left_out[np.isfinite(left_out).all(1)]
    if len(left_out) < _FEWEST_UNITS or alpha * _DRAWS < 100:
        return bonferroni
    moves = left_out - left_out.mean(0)
    sizes = np.linalg.norm(moves, axis=0)
    moving = sizes > 1e-12 * abs(left_out).max(0)
    if not moving.any():
        return alpha
    _, lengths, axes = np.linalg.svd(moves[:, moving] / sizes[moving], full_matrices=False)
    root = (lengths[:, None] * axes)[lengths > 1e-5 * lengths[0]]
    if len(root) == 1 and (sides == 2 or np.ptp(np.sign(root)) == 0):
        return alpha
    # The signs of singular vectors are arbitrary, and must not change the draws.
    root *= np.sign(root[np.arange(len(root)), abs(root).argmax(1)])[:, None]
    largest = []
    for seed in range(8):
        deviates = np.random.default_rng(seed).standard_normal((len(root), _DRAWS // 8)).T @ root
        largest.append((abs(deviates) if sides == 2 else deviates).max(1))
    level = sides * special.ndtr(-np.quantile(largest, 1 - alpha))
    return float(np.clip(level, bonferroni, alpha))
