"""Fisher scoring with bounds, finished by Newton steps, for a batch of problems at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from agreemod.data._types import Array
from agreemod.mixed.covariance._cone import Cone

_PATIENCE, _MAX_ITERATIONS = 50, 200
_MAX_HALVINGS = 30
# Gains in log-likelihood: Newton takes over below the first, its steps need no check below the
# second, and it stops below the third.
_NEAR, _CLOSE, _DONE = 0.5, 1e-7, 1e-12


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


@dataclass(frozen=True)
class Chart:
    """Coordinates around a batch of theta in which every constraint is a bound on the step."""

    score: Array
    free: Array
    low: Array
    high: Array
    jacobian: Array | None = None
    curvature: Array | None = None

    def information(self, info: Array) -> Array:
        """Carry an information matrix into these coordinates."""
        if self.jacobian is None or self.curvature is None:
            return info
        turned = self.jacobian.swapaxes(1, 2) @ info @ self.jacobian
        return turned + self.curvature[..., None] * np.eye(info.shape[1])

    def step(self, info: Array) -> tuple[Array, Array]:
        """Return the best step in theta under an `information`, and the score along it."""
        step = _bounded_step(info, self.score, self.free, self.low, self.high)
        gain = (self.score * step).sum(1)
        return step if self.jacobian is None else (self.jacobian @ step[..., None])[..., 0], gain


@dataclass(frozen=True)
class Region:
    """Where theta may lie: within bounds, and with some stretches positive semi-definite.

    No step is longer than `reach`.
    """

    lower: Array
    upper: Array
    cones: Sequence[tuple[slice, Cone]] = ()
    reach: Array | float = np.inf

    def chart(self, theta: Array, score: Array) -> Chart:
        """Hold the parameters that the score presses against the boundary."""
        low, high = self.lower - theta, self.upper - theta
        free = ~((low >= 0) & (score <= 0) | (high <= 0) & (score >= 0))
        low, high = np.maximum(low, -self.reach), np.minimum(high, self.reach)
        if not self.cones:
            return Chart(score, free, low, high)
        jacobian = np.tile(np.eye(theta.shape[1]), (len(theta), 1, 1))
        curvature = np.zeros_like(theta)
        for span, cone in self.cones:
            face = cone.face(theta[:, span], score[:, span])
            jacobian[:, span, span], curvature[:, span] = face.jacobian, face.curvature
            free[:, span], low[:, span] = face.free, face.low
        return Chart((score[:, None] @ jacobian)[:, 0], free, low, high, jacobian, curvature)

    def move(self, theta: Array, step: Array) -> Array:
        """Take a step, landing exactly on a bound that it reaches but for rounding."""
        moved = np.minimum(theta + step, self.upper)
        moved = np.where(moved - self.lower <= 1e-14 * abs(step), self.lower, moved)
        for span, cone in self.cones:
            gone = abs(moved[:, span]).max(1) <= 1e-13 * abs(step[:, span]).max(1)
            moved[:, span] = cone.project(moved[:, span] * ~gone[:, None])
        return moved


def _inner_step(
    chart: Chart, scoring: Array, observed: Array, newton: float
) -> tuple[Array, Array] | None:
    """Do quickly as `_best_step` for one well-behaved problem, if no bound is in the way."""
    if len(scoring) > 1 or chart.jacobian is not None or not chart.free.all():
        return None
    score = chart.score[0]
    for info in (scoring[0], observed[0]):
        root, step, failed = lapack.dposv(info, score)
        if failed or not (root.diagonal() ** 2 > 1e-4 * info.diagonal()).all():
            return None
        if (gain := score @ step) >= newton:
            break
    inside = ((step >= chart.low) & (step <= chart.high)).all()
    return (step[None], gain[None]) if inside else None


def _best_step(chart: Chart, scoring: Array, observed: Array, newton: float) -> tuple[Array, Array]:
    """Take Fisher's step, or near the maximum Newton's."""
    if quick := _inner_step(chart, scoring, observed, newton):
        return quick
    scoring = chart.information(scoring)
    step, gain = chart.step(scoring)
    near = gain < newton
    if not near.any():
        return step, gain
    observed = chart.information(observed)
    scaled = unit_diagonal(_restrict(observed, chart.free))[0]
    near &= np.linalg.eigvalsh(np.where(near[:, None, None], scaled, 0))[:, 0] > 1e-6
    return chart.step(np.where(near[:, None, None], observed, scoring))


def maximise(
    evaluate: Callable[[Array, Array], Any],
    start: Array,
    lower: Array,
    upper: Array,
    noise: Callable[[Array], Array],
    cones: Sequence[tuple[slice, Cone]] = (),
    reach: Array | float = np.inf,
    n_rows: int = 0,
) -> tuple[Array, Array]:
    """Maximise each row's likelihood within a `Region`; return theta and whether it converged.

    ``evaluate(theta, rows)`` returns an object with ``value`` and ``derivatives()``, and
    ``noise(theta)`` the rounding error to expect in that value.
    """
    # The likelihood is near quadratic over a gain that grows with the data.
    region, newton = Region(lower, upper, cones, reach), _NEAR * max(n_rows / 200, 1)
    theta, converged = start.copy(), np.zeros(len(start), bool)
    rows, before = np.arange(len(start)), np.full(len(start), _DONE)
    current, alive = evaluate(theta, rows), np.ones(len(rows), bool)
    for iteration in range(_MAX_ITERATIONS):
        slopes = current.derivatives()
        rows, value = rows[alive], current.value[alive]
        here, scoring = theta[rows], getattr(slopes, "scoring", slopes.expected)[alive]
        chart = region.chart(here, slopes.score[alive])
        step, gain = _best_step(chart, scoring, slopes.observed[alive], newton)
        trial, slack = region.move(here, step), noise(here)
        # At the rate that the gains are falling, this is what the step would leave.
        left = np.where(gain < _CLOSE, gain * np.minimum(gain / before[rows], 1), gain)
        # A search that goes on for long within the rounding error is only following that.
        enough = np.maximum(_DONE, slack * (1e-3 if iteration < _PATIENCE else 1))
        done, before[rows] = left <= enough, np.maximum(gain, _DONE)
        if done.any():
            theta[rows[done]], converged[rows[done]] = trial[done], True
            if done.all():
                break
            rows, here, step, trial, value, gain, slack = (
                part[~done] for part in (rows, here, step, trial, value, gain, slack)
            )
        current = evaluate(trial, rows)
        # Armijo's rule; written so that NaN fails it.
        short = np.flatnonzero(~(current.value >= value + 1e-4 * gain - slack))
        alive = np.ones(len(rows), bool)
        if len(short):
            for halving in range(1, _MAX_HALVINGS):
                share = 0.5**halving
                trial[short] = region.move(here[short], share * step[short])
                wanted = value[short] + 1e-4 * share * gain[short] - slack[short]
                last = evaluate(trial[short], rows[short])
                whole = len(short) == len(rows)
                short = short[~(last.value >= wanted)]
                if not len(short):
                    break
            trial[short], alive[short] = here[short], False
            current = last if whole and not len(short) else evaluate(trial, rows)
        theta[rows] = trial
        if not alive.any():
            break
    return theta, converged
