"""The optimiser of the Gaussian models: Fisher scoring within bounds, finished by Newton steps.

Each iteration maximises a quadratic model of the log-likelihood within the constraints, and halves
the step until the likelihood rises enough. The model uses the expected information far from the
maximum, where that is safer, and the observed information near it, where that converges faster. A
variance can reach exactly zero. A whole batch of problems, such as starting values or bootstrap
resamples, is solved at once.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from agreemod.data._types import Array
from agreemod.mixed.covariance._cone import SemidefiniteCone

_PATIENCE, _MAX_ITERATIONS = 50, 200
_MAX_HALVINGS = 30
# These are predicted gains in log-likelihood. Newton's method takes over below the first, its
# convergence is taken to be fast below the second, and it stops below the third.
_NEAR, _CLOSE, _DONE = 0.5, 1e-7, 1e-12


class ScoreAndInformation(Protocol):
    """A batch's derivatives. One that also has a `scoring` information takes its steps with it."""

    @property
    def score(self) -> Array:
        """The gradient of the log-likelihood."""

    @property
    def expected(self) -> Array:
        """The expected information."""

    @property
    def observed(self) -> Array:
        """The observed information."""


class Objective(Protocol):
    """A log-likelihood, evaluated at a batch of theta."""

    @property
    def value(self) -> Array:
        """The log-likelihood of each."""

    def derivatives(self) -> ScoreAndInformation:
        """Differentiate with respect to theta."""


def unit_diagonal(matrices: Array) -> tuple[Array, Array]:
    """Scale symmetric matrices to a unit diagonal; return them and the scales."""
    scale = np.sqrt(np.maximum(abs(np.einsum("bii->bi", matrices)), 1e-100))
    return matrices / scale[:, None] / scale[:, :, None], scale


def _restrict(matrices: Array, free: Array) -> Array:
    """Replace the rows and columns of the parameters that are not free by the identity's."""
    return np.where(free[:, None] & free[:, :, None], matrices, np.eye(free.shape[1]))


def _bounded_step(info: Array, score: Array, free: Array, low: Array, high: Array) -> Array:
    """Maximise the quadratic model, fixing each parameter at its bound once it gets there."""
    info, scale = unit_diagonal(info)
    info = info + 1e-12 * np.eye(score.shape[1])
    score, low, high = score / scale, low * scale, high * scale
    step, free, rows = np.zeros_like(score), free.copy(), np.arange(len(score))
    for _ in range(score.shape[1]):
        gradient = (score - (info @ step[..., None])[..., 0]) * free
        move = np.linalg.solve(_restrict(info, free), gradient[..., None])[..., 0]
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
class LocalCoordinates:
    """Coordinates around a batch of theta in which every constraint is a bound on the step.

    `score` is in these coordinates. A `free` one may move by between `low` and `high`. Without a
    `jacobian` they are theta's own; `ConeCoordinates` describes it and the `curvature`.
    """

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
        transformed = self.jacobian.swapaxes(1, 2) @ info @ self.jacobian
        return transformed + self.curvature[..., None] * np.eye(info.shape[1])

    def step(self, info: Array) -> tuple[Array, Array]:
        """Return the best step in theta under an `information`, and the score along it."""
        return self.in_theta(_bounded_step(info, self.score, self.free, self.low, self.high))

    def in_theta(self, step: Array) -> tuple[Array, Array]:
        """Carry a step back from these coordinates; also return the score along it."""
        gain = (self.score * step).sum(1)
        return step if self.jacobian is None else (self.jacobian @ step[..., None])[..., 0], gain


@dataclass(frozen=True)
class FeasibleRegion:
    """Where theta may lie: within bounds, and with some slices positive semi-definite.

    No parameter moves by more than `max_step` in one step.
    """

    lower: Array
    upper: Array
    cones: Sequence[tuple[slice, SemidefiniteCone]] = ()
    max_step: Array | float = np.inf

    def coordinates(self, theta: Array, score: Array) -> LocalCoordinates:
        """Return coordinates in which a parameter is fixed if the score points past its bound."""
        low, high = self.lower - theta, self.upper - theta
        free = ~((low >= 0) & (score <= 0) | (high <= 0) & (score >= 0))
        low, high = np.maximum(low, -self.max_step), np.minimum(high, self.max_step)
        if not self.cones:
            return LocalCoordinates(score, free, low, high)
        jacobian = np.tile(np.eye(theta.shape[1]), (len(theta), 1, 1))
        curvature = np.zeros_like(theta)
        for span, cone in self.cones:
            in_cone = cone.coordinates(theta[:, span], score[:, span])
            jacobian[:, span, span], curvature[:, span] = in_cone.jacobian, in_cone.curvature
            free[:, span], low[:, span] = in_cone.free, in_cone.low
        return LocalCoordinates(
            (score[:, None] @ jacobian)[:, 0], free, low, high, jacobian, curvature
        )

    def move(self, theta: Array, step: Array) -> Array:
        """Take a step, landing exactly on a bound that it reaches but for rounding."""
        moved = np.minimum(theta + step, self.upper)
        moved = np.where(moved - self.lower <= 1e-14 * abs(step), self.lower, moved)
        for span, cone in self.cones:
            vanished = abs(moved[:, span]).max(1) <= 1e-13 * abs(step[:, span]).max(1)
            moved[:, span] = cone.project(moved[:, span] * ~vanished[:, None])
        return moved


def _interior_step(
    coordinates: LocalCoordinates, scoring: Array, observed: Array, newton: float
) -> tuple[Array, Array] | None:
    """Return `_best_step` quickly for one well-conditioned problem, if no bound is in the way."""
    if len(scoring) > 1 or not coordinates.free.all():
        return None
    score = coordinates.score[0]
    for information in (scoring, observed):
        info = coordinates.information(information)[0]
        root, step, failed = lapack.dposv(info, score)
        if failed or not (root.diagonal() ** 2 > 1e-4 * info.diagonal()).all():
            return None
        if score @ step >= newton:
            break
    inside = ((step >= coordinates.low) & (step <= coordinates.high)).all()
    return coordinates.in_theta(step[None]) if inside else None


def _best_step(
    coordinates: LocalCoordinates, scoring: Array, observed: Array, newton: float
) -> tuple[Array, Array]:
    """Take Fisher's step, or near the maximum Newton's."""
    if quick := _interior_step(coordinates, scoring, observed, newton):
        return quick
    scoring = coordinates.information(scoring)
    step, gain = coordinates.step(scoring)
    near = gain < newton
    if not near.any():
        return step, gain
    observed = coordinates.information(observed)
    scaled = unit_diagonal(_restrict(observed, coordinates.free))[0]
    near &= np.linalg.eigvalsh(np.where(near[:, None, None], scaled, 0))[:, 0] > 1e-6
    return coordinates.step(np.where(near[:, None, None], observed, scoring))


def maximise(
    evaluate: Callable[[Array, Array], Objective],
    start: Array,
    lower: Array,
    upper: Array,
    rounding_error: Callable[[Array], Array],
    cones: Sequence[tuple[slice, SemidefiniteCone]] = (),
    max_step: Array | float = np.inf,
    n_rows: int = 0,
) -> tuple[Array, Array]:
    """Maximise the likelihood from each row of `start`; return theta and which converged.

    ``evaluate(theta, rows)`` evaluates the problems numbered `rows`, and ``rounding_error(theta)``
    is the error to expect in their values. `FeasibleRegion` describes the constraints. `n_rows` is
    the number of readings.
    """
    # The likelihood is near quadratic over a gain that grows with the data.
    region, newton = FeasibleRegion(lower, upper, cones, max_step), _NEAR * max(n_rows / 200, 1)
    theta, converged = start.copy(), np.zeros(len(start), bool)
    rows, previous_gain = np.arange(len(start)), np.full(len(start), _DONE)
    current, active = evaluate(theta, rows), np.ones(len(rows), bool)
    for iteration in range(_MAX_ITERATIONS):
        derivatives = current.derivatives()
        rows, value = rows[active], current.value[active]
        position = theta[rows]
        scoring = getattr(derivatives, "scoring", derivatives.expected)[active]
        coordinates = region.coordinates(position, derivatives.score[active])
        step, gain = _best_step(coordinates, scoring, derivatives.observed[active], newton)
        trial, slack = region.move(position, step), rounding_error(position)
        # At the rate that the gains are falling, this much would remain after the step.
        remaining = np.where(gain < _CLOSE, gain * np.minimum(gain / previous_gain[rows], 1), gain)
        # A search that goes on for long within the rounding error is following only noise.
        tolerance = np.maximum(_DONE, slack * (1e-3 if iteration < _PATIENCE else 1))
        done, previous_gain[rows] = remaining <= tolerance, np.maximum(gain, _DONE)
        if done.any():
            theta[rows[done]], converged[rows[done]] = trial[done], True
            if done.all():
                break
            rows, position, step, trial, value, gain, slack = (
                part[~done] for part in (rows, position, step, trial, value, gain, slack)
            )
        current = evaluate(trial, rows)
        # This is Armijo's rule, written so that NaN fails it.
        failing = np.flatnonzero(~(current.value >= value + 1e-4 * gain - slack))
        active = np.ones(len(rows), bool)
        if len(failing):
            for halving in range(1, _MAX_HALVINGS):
                share = 0.5**halving
                trial[failing] = region.move(position[failing], share * step[failing])
                required = value[failing] + 1e-4 * share * gain[failing] - slack[failing]
                last = evaluate(trial[failing], rows[failing])
                all_retried = len(failing) == len(rows)
                failing = failing[~(last.value >= required)]
                if not len(failing):
                    break
            trial[failing], active[failing] = position[failing], False
            current = last if all_retried and not len(failing) else evaluate(trial, rows)
        theta[rows] = trial
        if not active.any():
            break
    return theta, converged
