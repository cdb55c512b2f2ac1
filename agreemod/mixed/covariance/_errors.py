"""Models of the errors: one variance, one for each method, log-linear, or serially correlated."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from agreemod.data._columns import Factor
from agreemod.data._design import Design
from agreemod.data._errors import DataError
from agreemod.data._notes import Note
from agreemod.data._profile import Profile
from agreemod.data._types import Array
from agreemod.inference._parameters import Parameter
from agreemod.mixed.covariance._codes import distinct_rows, one_of
from agreemod.mixed.covariance._piece import Piece, orthonormaliser

# As a share of the residual variance. The likelihood has no maximum where errors are exactly
# zero, so they stop here, and are reported as zero.
ERROR_FLOOR = 1e-10
ERROR = Parameter.variance("var_error", "Error variance")
_LOG_ERROR = Parameter("log_var_error", "Log error variance", component=True)
# Information below this leaves a log variance with a standard error of over 100.
_FLAT = 1e-4
_MOST_EVALUATED = 20_000_000


class Curve(Protocol):
    """The errors' covariance in some blocks, where it is not linear in theta."""

    def matrices(self, theta: Array) -> tuple[Array, Array]:
        """Return it as (batch, blocks, n, n), and its derivatives as (batch, size, ...)."""

    def bend(self, theta: Array, weights: Array) -> Array:
        """Sum its second derivatives times `weights`, as (batch, size, size)."""


@dataclass(frozen=True)
class Banded:
    """The errors' covariance R, after a transformation T that leaves everything sparse.

    Attributes
    ----------
    transform, matrix : sparse matrices
        T, and T R T'.
    slopes : list of sparse matrices
        T dR T' for each parameter.
    logs : (rows,)
        The rows' shares of the log determinant of T.
    """

    transform: sparse.csr_matrix
    matrix: sparse.csr_matrix
    slopes: list[sparse.csr_matrix]
    logs: Array


class ErrorModel(Piece):
    """Independent errors with a variance for each kind of row, and the base of the others.

    Attributes
    ----------
    is_linear : bool
        Whether the covariance is ``theta @ patterns``. If not, `curve` gives it.
    is_serial : bool
        Whether errors are correlated, so that no rows fold.
    is_logarithmic : bool
        Whether a zero variance is infinitely far away in theta.
    n_variances : int
        How many of the parameters, from the first, are variances.
    """

    is_linear, is_serial, is_logarithmic = True, False, False
    # Which parameters each kind of row has as its variance: (size, kinds).
    _mix: Array = np.ones((1, 1))

    @property
    def n_variances(self) -> int:
        return len(self._mix)

    def codes(self, n_rows: int) -> Array:
        """Return each row's kind: rows of one kind have one variance."""
        return np.zeros(n_rows, np.intp)

    def kinds(self, n_rows: int) -> Array:
        """Return codes that are equal for rows that the model cannot tell apart."""
        return self.codes(n_rows)

    def variances(self, theta: Array) -> Array:
        """Return the variance of each kind, as (..., kinds)."""
        return theta[..., : len(self._mix)] @ self._mix

    def variances_at(self, profile: Profile) -> "Variances":
        """Return each method's variance at a profile's patterns, as a function of theta."""
        mix = np.broadcast_to(self._mix, (len(self._mix), len(profile.rows)))
        return Variances(mix)

    def least(self, theta: Array) -> Array:
        """Return the smallest variance that is estimated."""
        return theta[..., : len(self._mix)].min(-1)

    def raised(self, theta: Array, level: float, *, all_to: bool = False) -> Array:
        """Raise the variances to `level`, or with `all_to` set them to it."""
        theta, own = theta.copy(), slice(len(self._mix))
        theta[own] = level if all_to else np.maximum(theta[own], level)
        return theta

    def matching(self, other: "ErrorModel", theta: Array, n_rows: int) -> Array | None:
        """Return the theta that gives the errors of `other` at its `theta`, if there is one."""
        if other.is_serial:
            return None
        wanted, codes = other.variances(theta)[other.codes(n_rows)], self.codes(n_rows)
        own = wanted[one_of(codes)]
        return self._mix @ own if np.allclose(own[codes], wanted, 1e-9, 0) else None

    def bounds(self) -> tuple[Array, Array]:
        return np.full(len(self._mix), ERROR_FLOOR), np.full(len(self._mix), np.inf)

    def rounding(self, theta: Array) -> Array | float:
        """Return by how much `banded` magnifies rounding errors."""
        return 1.0

    def slope_sizes(self, theta: Array) -> Array:
        """Return the size of inv(R) dR for each parameter that is not a variance, else zero."""
        return np.zeros(len(theta))

    def patterns(self, codes: Array, share: Array) -> tuple[Array, Array]:
        """Return what each parameter multiplies in some blocks, and the constant beside them.

        Each item of a block has a kind and, being a mean, a `share` of that kind's variance.
        """
        eye = np.eye(codes.shape[1])
        constant = ERROR_FLOOR * (1 - self._mix.sum(0))[codes] * share
        return (self._mix[:, codes] * share)[..., None] * eye, constant[..., None] * eye

    def curve(self, rows: Array, codes: Array, share: Array) -> Curve:
        """Return the covariance in some blocks, for a model that is not linear."""
        raise NotImplementedError

    def _variance_slopes(self, theta: Array) -> Array:
        return self._mix

    def banded(self, theta: Array, n_rows: int) -> Banded:
        """Return the covariance of all rows."""
        codes = self.codes(n_rows)
        variances = np.maximum(self.variances(theta), ERROR_FLOOR)[codes]
        slopes = [sparse.diags(row[codes], format="csr") for row in self._variance_slopes(theta)]
        eye, matrix = sparse.identity(n_rows, format="csr"), sparse.diags(variances, format="csr")
        return Banded(eye, matrix, slopes, np.zeros(n_rows))

    def whitener(self, theta: Array, n_rows: int, floor: float) -> sparse.csr_matrix:
        """Return the matrix that makes the errors independent with unit variance."""
        return sparse.diags(np.maximum(self.variances(theta), floor)[self.codes(n_rows)] ** -0.5)

    def coloured(self, theta: Array, noise: Array) -> Array:
        """Turn standard normal (rows, draws) into errors."""
        return noise * np.sqrt(self.variances(theta))[self.codes(len(noise)), None]


class Variances:
    """Each method's error variance, where it is one of the parameters."""

    varies = False

    def __init__(self, mix: Array) -> None:
        self._mix = mix

    def mean(self, theta: Array) -> Array:
        """Average over the patterns: (..., methods)."""
        return theta[..., : len(self._mix)] @ self._mix

    def each(self, theta: Array, method: int) -> Array:
        """Return one method's variance at each pattern: (..., patterns), or (..., 1)."""
        return self.mean(theta)[..., method, None]


class Pooled(ErrorModel):
    """Independent errors with one variance."""

    parameters = (ERROR,)


class ByLevel(ErrorModel):
    """Independent errors with a variance for each method.

    The levels `without` have none: a random effect of their own takes it up.
    """

    def __init__(self, factor: Factor, without: Sequence[int] = ()) -> None:
        kept = [code for code in range(len(factor)) if code not in list(without)]
        self._codes, self._mix = factor.codes, np.eye(len(factor))[kept]
        self.parameters = [ERROR.of(factor.labels[code]) for code in kept]
        self.needs = (
            f"An error variance for each {factor.name}, beside a random effect for each, needs "
            f"replicates by every {factor.name}."
        )

    def codes(self, n_rows: int) -> Array:
        return self._codes


def _exp(logs: Array) -> Array:
    # The ends are past any variance that a double can hold beside the data's.
    return np.exp(np.clip(logs, -700, 700))


def log_linear(logs: Array) -> Array:
    """Return variances on the likelihood's scale, kept where its matrices can be inverted."""
    return np.exp(np.clip(logs, -60, 25))


class _LogVariances(Variances):
    def __init__(self, columns: Array, weights: Array) -> None:
        self._columns, self._weights = columns, weights
        self.varies = bool(np.ptp(columns, axis=1).any())

    def mean(self, theta: Array) -> Array:
        if theta[..., 0].size * self._columns[..., 0].size <= _MOST_EVALUATED:
            methods = range(len(self._columns))
            return np.stack([self.each(theta, j) @ self._weights for j in methods], axis=-1)
        # So many draws and patterns come from a study so large that the draws are close
        # together, and two cumulants of the log variance are enough.
        centre, means = np.nanmedian(theta, axis=0), []
        for columns in self._columns:
            tilted = self._weights * _exp(columns @ centre)
            shares, move = tilted / tilted.sum(), theta - centre
            first = shares @ columns
            second = (columns - first).T * shares @ (columns - first)
            means.append(tilted.sum() * _exp(move @ first + (move @ second * move).sum(1) / 2))
        return np.stack(means, axis=-1)

    def each(self, theta: Array, method: int) -> Array:
        return _exp(theta @ self._columns[method].T)


@dataclass(frozen=True)
class _LogCurve:
    columns: Array  # (blocks, n, size)
    share: Array

    def _diagonals(self, theta: Array) -> Array:
        return log_linear(np.tensordot(theta, self.columns, (1, 2))) * self.share

    def matrices(self, theta: Array) -> tuple[Array, Array]:
        values, eye = self._diagonals(theta), np.eye(self.share.shape[1])
        slopes = values[:, None] * np.moveaxis(self.columns, 2, 0)
        return (values + ERROR_FLOOR * self.share)[..., None] * eye, slopes[..., None] * eye

    def bend(self, theta: Array, weights: Array) -> Array:
        values = (np.einsum("blii->bli", weights) * self._diagonals(theta)).reshape(len(theta), -1)
        flat = self.columns.reshape(-1, theta.shape[1])
        return flat.T * values[:, None] @ flat


class LogLinear(ErrorModel):
    """Independent errors whose log variance is linear in a design.

    Theta holds the coefficients of orthonormal `columns`, which have a row for each kind.
    """

    is_linear, is_logarithmic, n_variances, n_shares = False, True, 0, 1
    no_pivots = "an error model (error_formula)"
    needs = "Each term of error_formula needs readings whose error can be told from the effects."

    def __init__(self, design: Design) -> None:
        self._design, self._to_user = design, orthonormaliser(design.matrix)
        self._codes = distinct_rows(design.matrix)
        self.columns = design.matrix[one_of(self._codes)] @ self._to_user
        # The coefficients that add one to every log variance.
        self._constant = np.bincount(self._codes) @ self.columns / len(self._codes)
        if not np.allclose(self.columns @ self._constant, 1, atol=1e-5):
            raise DataError(
                "error_formula needs an intercept, or the fit would depend on the units of the "
                "readings: remove its 0 or -1."
            )
        self.parameters = [_LOG_ERROR.of(name) for name in design.names]

    @property
    def names(self) -> list[str]:
        return [f"_error_{entry}" for entry in range(len(self._constant))]

    def report(self, theta: Array) -> Array:
        return theta @ self._to_user.T

    def bounds(self) -> tuple[Array, Array]:
        return np.full(len(self._constant), -np.inf), np.full(len(self._constant), np.inf)

    @property
    def reach(self) -> Array:
        return np.full(len(self._constant), 3.0)

    def rescaling(self, variance: float) -> tuple[Array, Array]:
        return np.ones(len(self._constant)), np.log(variance) * self._constant

    def starts(self, shares: Array, several: bool) -> list[Array]:
        flat, c = np.log(shares) * self._constant, self._constant
        tilts = np.linalg.qr(np.column_stack([c, np.eye(len(c))]))[0].T[1 : 1 + 2 * several]
        return [flat, *(flat + sign * tilt for tilt in tilts for sign in (2, -2))]

    def notes(self, theta: Array, information: Array) -> list[Note]:
        if np.linalg.eigvalsh(information)[0] > _FLAT:
            return []
        finding = (
            "The error model puts the error variance of some readings at zero, its limit, so its "
            "coefficients have no meaning and the intervals take that zero as known."
        )
        return [Note("error_limit", finding, "Use a simpler error_formula.", caution=True)]

    def codes(self, n_rows: int) -> Array:
        return self._codes

    def variances(self, theta: Array) -> Array:
        return _exp(theta @ self.columns.T)

    def variances_at(self, profile: Profile) -> Variances:
        return _LogVariances(profile.columns(self._design) @ self._to_user, profile.weights)

    def least(self, theta: Array) -> Array:
        return np.maximum(self.variances(theta).min(-1), ERROR_FLOOR)

    def raised(self, theta: Array, level: float, *, all_to: bool = False) -> Array:
        small = all_to or self.variances(theta).max() < level
        return np.log(level) * self._constant if small else theta

    def matching(self, other: ErrorModel, theta: Array, n_rows: int) -> Array | None:
        wanted = np.log(np.maximum(other.variances(theta), 1e-300))[other.codes(n_rows)]
        columns = self.columns[self._codes]
        own = wanted @ columns / n_rows
        return own if np.allclose(columns @ own, wanted, 0, 1e-5) and not other.is_serial else None

    def slope_sizes(self, theta: Array) -> Array:
        return np.ones(len(theta))

    def curve(self, rows: Array, codes: Array, share: Array) -> Curve:
        return _LogCurve(self.columns[codes], share)

    def _variance_slopes(self, theta: Array) -> Array:
        return self.columns.T * self.variances(theta)
