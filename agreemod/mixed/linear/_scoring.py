"""Fisher scoring with bounds, finished by Newton steps, for a batch of problems at once."""

from collections.abc import Callable
from typing import Any

import numpy as np

from agreemod.data._types import Array

_MAX_ITERATIONS = 200
_MAX_HALVINGS = 30
# Gains in log-likelihood: Newton takes over below the first, and stops below the second.
_NEAR, _DONE = 0.5, 1e-12


def unit_diagonal(matrices: Array) -> tuple[Array, Array]:
    """Scale symmetric matrices to a unit diagonal; return them and the scales."""
    scale = np.sqrt(np.maximum(abs(np.einsum("bii->bi", matrices)), 1e-100))
    return matrices / scale[:, None] / scale[:, :, None], scale


def _restrict(matrices: Array, free: Array) -> Array:
    return np.where(free[:, None] & free[:, :, None], matrices, np.eye(free.shape[1]))


def _bounded_step(info: Array, score: Array, free: Array, low: Array, high: Array) -> Array:
    """Climb the quadratic model, holding each parameter at its bound once it gets there."""
    info, scale = unit_diagonal(info)
    info = info + 1e-12 * np.eye(score.shape[1])
    score, low, high = score / scale, low * scale, high * scale
    step, free, rows = np.zeros_like(score), free.copy(), np.arange(len(score))
    for _ in range(score.shape[1]):
        slope = (score - (info @ step[..., None])[..., 0]) * free
        move = np.linalg.solve(_restrict(info, free), slope[..., None])[..., 0]
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            room = np.where(move == 0, np.inf, (np.where(move < 0, low, high) - step) / move)
        first = room.argmin(1)
        share = np.clip(room[rows, first], 0, 1)
        step += share[:, None] * move
        if (share == 1).all():
            break
        free[rows, first] &= share == 1
    return step / scale


def maximise(
    evaluate: Callable[[Array, Array], Any],
    start: Array,
    lower: Array,
    upper: Array,
    noise: Callable[[Array], Array],
) -> tuple[Array, Array]:
    """Maximise each row's likelihood within the bounds; return theta and whether it converged.

    ``evaluate(theta, rows)`` returns an object with ``value`` and ``derivatives()``, and
    ``noise(theta)`` the rounding error to expect in that value.
    """
    theta, converged = start.copy(), np.zeros(len(start), bool)
    rows = np.arange(len(start))
    current, alive = evaluate(theta, rows), np.ones(len(rows), bool)
    for _ in range(_MAX_ITERATIONS):
        slopes = current.derivatives()
        rows, value, score = rows[alive], current.value[alive], slopes.score[alive]
        expected, observed, here = slopes.expected[alive], slopes.observed[alive], theta[rows]
        free = ~((here <= lower) & (score <= 0) | (here >= upper) & (score >= 0))
        step = _bounded_step(expected, score, free, lower - here, upper - here)
        near = (score * step).sum(1) < _NEAR
        if near.any():
            curvature = np.linalg.eigvalsh(unit_diagonal(_restrict(observed, free))[0])[:, 0]
            info = np.where((near & (curvature > 1e-6))[:, None, None], observed, expected)
            step = _bounded_step(info, score, free, lower - here, upper - here)
        gain, slack = (score * step).sum(1), noise(here)
        done = gain <= np.maximum(_DONE, 1e-3 * slack)
        theta[rows[done]] = _move(here, step, lower, upper)[done]
        converged[rows[done]] = True
        rows, here, step, value, gain, slack = (
            part[~done] for part in (rows, here, step, value, gain, slack)
        )
        if not len(rows):
            break
        trial = _move(here, step, lower, upper)
        current = evaluate(trial, rows)
        # Armijo's rule; written so that NaN fails it.
        short = np.flatnonzero(~(current.value >= value + 1e-4 * gain - slack))
        alive = np.ones(len(rows), bool)
        if len(short):
            for halving in range(1, _MAX_HALVINGS):
                share = 0.5**halving
                trial[short] = _move(here[short], share * step[short], lower, upper)
                wanted = value[short] + 1e-4 * share * gain[short] - slack[short]
                short = short[~(evaluate(trial[short], rows[short]).value >= wanted)]
                if not len(short):
                    break
            trial[short], alive[short] = here[short], False
            current = evaluate(trial, rows)
        theta[rows] = trial
        if not alive.any():
            break
    return theta, converged


def _move(theta: Array, step: Array, lower: Array, upper: Array) -> Array:
    """Take a step, landing exactly on a bound that it reaches but for rounding."""
    moved = np.minimum(theta + step, upper)
    return np.where(moved - lower <= 1e-14 * abs(step), lower, moved)
