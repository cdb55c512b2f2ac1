"""Models of the errors: one variance, one for each method, log-linear, or AR(1).

An error model gives the errors' covariance R and its derivatives, in the form that each way of
computing the likelihood needs: as small dense blocks, or as sparse matrices for long series.
`Pooled` and `ByLevel` are linear in their parameters. `LogLinear` and `AR1` are not, so they also
give second derivatives. AR(1) errors of one subject and method have the correlation ``ar1 ** lag``,
and their tridiagonal precision matrix is what keeps long series cheap.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg, sparse
from typing_extensions import override

from agreemod.data._columns import Factor
from agreemod.data._design import Design
from agreemod.data._errors import DataError
from agreemod.data._notes import Note
from agreemod.data._profile import Profile
from agreemod.data._types import Array
from agreemod.inference._parameters import FISHER_Z, Parameter
from agreemod.mixed.covariance._codes import (
    distinct_rows,
    equal_pairs,
    pairs,
    representative_rows,
    serial_links,
)
from agreemod.mixed.covariance._component import CovarianceComponent, orthonormaliser

# As a share of the residual variance. The likelihood has no maximum where errors are exactly
# zero, so they stop here, and are reported as zero.
ERROR_FLOOR = 1e-10
ERROR = Parameter.variance("var_error", "Error variance")
_LOG_ERROR = Parameter("log_var_error", "Log error variance", component=True)
# Information below this leaves a log variance with a standard error of over 100.
_FLAT = 1e-4
_MOST_EVALUATED = 20_000_000
_CORRELATION = Parameter("ar1", "AR(1) correlation", -1.0, 1.0, FISHER_Z, component=True)
_MAX_CORRELATION = 0.999


class NonlinearCovariance(Protocol):
    """A part of the covariance in some blocks of rows that is not linear in its parameters."""

    def matrices(self, theta: Array) -> tuple[Array, Array]:
        """Return the covariance as (batch, blocks, n, n), and its derivatives by parameter."""

    def second_derivatives(self, theta: Array, weights: Array) -> Array:
        """Sum the second derivatives' entries times `weights`, as (batch, size, size)."""


@dataclass(frozen=True)
class BandedErrors:
    """The errors' covariance R, after a transformation T that leaves everything sparse.

    Attributes
    ----------
    transform, matrix : sparse matrices
        T, and T R T'.
    derivatives : list of sparse matrices
        T dR T' for each parameter.
    logs : (rows,)
        The rows' shares of the log determinant of T.
    """

    transform: sparse.csr_matrix
    matrix: sparse.csr_matrix
    derivatives: list[sparse.csr_matrix]
    logs: Array


class ErrorModel(CovarianceComponent):
    """Independent errors with a variance for each kind of row, and the base of the others.

    Attributes
    ----------
    is_linear : bool
        Whether the covariance is ``theta @ patterns``. If not, `in_blocks` gives it.
    is_serial : bool
        Whether errors are correlated, so that no rows can be reduced to their mean.
    is_logarithmic : bool
        Whether a zero variance is infinitely far away in theta.
    """

    is_linear, is_serial, is_logarithmic = True, False, False
    # This (size, kinds) matrix marks the parameter that is the variance of each kind of row.
    _indicators: Array = np.ones((1, 1))

    @property
    def n_variances(self) -> int:
        """How many of the parameters, from the first, are variances."""
        return len(self._indicators)

    def codes(self, n_rows: int) -> Array:
        """Return each row's kind: rows of one kind have one variance."""
        return np.zeros(n_rows, np.intp)

    def kinds(self, n_rows: int) -> Array:
        """Return codes that are equal for rows that the model cannot tell apart."""
        return self.codes(n_rows)

    def variances(self, theta: Array) -> Array:
        """Return the variance of each kind, as (..., kinds)."""
        return theta[..., : len(self._indicators)] @ self._indicators

    def variances_at(self, profile: Profile) -> "MethodVariances":
        """Return each method's variance at a profile's patterns, as a function of theta."""
        indicators = np.broadcast_to(self._indicators, (len(self._indicators), len(profile.rows)))
        return MethodVariances(indicators)

    def smallest_variance(self, theta: Array) -> Array:
        """Return the smallest variance that is estimated."""
        return theta[..., : len(self._indicators)].min(-1)

    def raise_variances(self, theta: Array, level: float, *, set_all: bool = False) -> Array:
        """Raise the variances to `level`, or with `set_all` set them to it."""
        theta, n = theta.copy(), len(self._indicators)
        theta[:n] = level if set_all else np.maximum(theta[:n], level)
        return theta

    def equivalent_theta(self, other: "ErrorModel", theta: Array, n_rows: int) -> Array | None:
        """Return the theta that gives the errors of `other` at its `theta`, if there is one."""
        if other.is_serial:
            return None
        by_row, codes = other.variances(theta)[other.codes(n_rows)], self.codes(n_rows)
        by_kind = by_row[representative_rows(codes)]
        return self._indicators @ by_kind if np.allclose(by_kind[codes], by_row, 1e-9, 0) else None

    @override
    def bounds(self) -> tuple[Array, Array]:
        return np.full(len(self._indicators), ERROR_FLOOR), np.full(len(self._indicators), np.inf)

    def rounding_factor(self, theta: Array) -> Array | float:
        """Return the factor by which the transformation in `banded` magnifies rounding errors."""
        return 1.0

    def derivative_sizes(self, theta: Array) -> Array:
        """Return the size of inv(R) dR for each parameter that is not a variance, else zero."""
        return np.zeros(len(theta))

    def patterns(self, codes: Array, share: Array) -> tuple[Array, Array]:
        """Return the covariance's derivatives in some blocks, and its constant part.

        Each item of a block has a kind. Being a mean, it has only a `share` of that kind's
        variance.
        """
        eye = np.eye(codes.shape[1])
        constant = ERROR_FLOOR * (1 - self._indicators.sum(0))[codes] * share
        return (self._indicators[:, codes] * share)[..., None] * eye, constant[..., None] * eye

    def in_blocks(self, rows: Array, codes: Array, share: Array) -> NonlinearCovariance:
        """Return the covariance in some blocks, for a model that is not linear."""
        raise NotImplementedError

    def _variance_derivatives(self, theta: Array) -> Array:
        return self._indicators

    def banded(self, theta: Array, n_rows: int) -> BandedErrors:
        """Return the covariance of all rows."""
        codes = self.codes(n_rows)
        variances = np.maximum(self.variances(theta), ERROR_FLOOR)[codes]
        derivatives = [
            sparse.diags(row[codes], format="csr") for row in self._variance_derivatives(theta)
        ]
        eye, matrix = sparse.identity(n_rows, format="csr"), sparse.diags(variances, format="csr")
        return BandedErrors(eye, matrix, derivatives, np.zeros(n_rows))

    def whitener(self, theta: Array, n_rows: int, floor: float) -> sparse.csr_matrix:
        """Return the matrix that makes the errors independent with unit variance."""
        return sparse.diags(np.maximum(self.variances(theta), floor)[self.codes(n_rows)] ** -0.5)

    def simulate_errors(self, theta: Array, noise: Array) -> Array:
        """Turn standard normal (rows, draws) into errors."""
        return noise * np.sqrt(self.variances(theta))[self.codes(len(noise)), None]


class MethodVariances:
    """Each method's error variance, where it is one of the parameters."""

    varies = False

    def __init__(self, indicators: Array) -> None:
        self._indicators = indicators

    def mean(self, theta: Array) -> Array:
        """Average over the patterns: (..., methods)."""
        return theta[..., : len(self._indicators)] @ self._indicators

    def at_patterns(self, theta: Array, method: int) -> Array:
        """Return one method's variance at each pattern: (..., patterns), or (..., 1)."""
        return self.mean(theta)[..., method, None]


class Pooled(ErrorModel):
    """Independent errors with one variance."""

    parameters = (ERROR,)


class ByLevel(ErrorModel):
    """Independent errors with a variance for each method.

    The levels in `without` have no error variance, because their random effect absorbs it.
    """

    def __init__(self, factor: Factor, without: Sequence[int] = ()) -> None:
        estimated = [code for code in range(len(factor)) if code not in list(without)]
        self._codes, self._indicators = factor.codes, np.eye(len(factor))[estimated]
        self.parameters = [ERROR.of(factor.labels[code]) for code in estimated]
        self.needs = (
            f"An error variance for each {factor.name}, beside a random effect for each, needs "
            f"replicates by every {factor.name}."
        )

    @override
    def codes(self, n_rows: int) -> Array:
        return self._codes


def _exp(logs: Array) -> Array:
    # The ends are past any variance that a double can hold beside the data's.
    return np.exp(np.clip(logs, -700, 700))


def bounded_exp(logs: Array) -> Array:
    """Return variances on the likelihood's scale, kept where its matrices can be inverted."""
    return np.exp(np.clip(logs, -60, 25))


class _LogLinearVariances(MethodVariances):
    def __init__(self, columns: Array, weights: Array) -> None:
        self._columns, self._weights = columns, weights
        self.varies = bool(np.ptp(columns, axis=1).any())

    @override
    def mean(self, theta: Array) -> Array:
        if theta[..., 0].size * self._columns[..., 0].size <= _MOST_EVALUATED:
            methods = range(len(self._columns))
            return np.stack([self.at_patterns(theta, j) @ self._weights for j in methods], axis=-1)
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

    @override
    def at_patterns(self, theta: Array, method: int) -> Array:
        return _exp(theta @ self._columns[method].T)


@dataclass(frozen=True)
class _LogLinearBlocks:
    columns: Array  # (blocks, n, size)
    share: Array

    def _diagonals(self, theta: Array) -> Array:
        return bounded_exp(np.tensordot(theta, self.columns, (1, 2))) * self.share

    def matrices(self, theta: Array) -> tuple[Array, Array]:
        values, eye = self._diagonals(theta), np.eye(self.share.shape[1])
        derivatives = values[:, None] * np.moveaxis(self.columns, 2, 0)
        return (values + ERROR_FLOOR * self.share)[..., None] * eye, derivatives[..., None] * eye

    def second_derivatives(self, theta: Array, weights: Array) -> Array:
        values = (np.einsum("blii->bli", weights) * self._diagonals(theta)).reshape(len(theta), -1)
        flat = self.columns.reshape(-1, theta.shape[1])
        return flat.T * values[:, None] @ flat


class LogLinear(ErrorModel):
    """Independent errors whose log variance is linear in a design.

    Theta holds the coefficients of orthonormal `columns`, which have a row for each kind.
    """

    is_linear, is_logarithmic, n_variances, n_shares = False, True, 0, 1
    no_pivots = "an error model (error_formula)"
    needs = (
        "Each term of error_formula needs readings whose error can be separated from the effects."
    )

    def __init__(self, design: Design) -> None:
        self._design, self._to_user = design, orthonormaliser(design.matrix)
        self._codes = distinct_rows(design.matrix)
        self.columns = design.matrix[representative_rows(self._codes)] @ self._to_user
        # These are the coefficients that add one to every log variance.
        self._constant = np.bincount(self._codes) @ self.columns / len(self._codes)
        if not np.allclose(self.columns @ self._constant, 1, atol=1e-5):
            raise DataError(
                "error_formula needs an intercept, or the fit would depend on the units of the "
                "readings: remove its 0 or -1."
            )
        self.parameters = [_LOG_ERROR.of(name) for name in design.names]

    @property
    @override
    def names(self) -> list[str]:
        return [f"_error_{entry}" for entry in range(len(self._constant))]

    @override
    def report(self, theta: Array) -> Array:
        return theta @ self._to_user.T

    @override
    def bounds(self) -> tuple[Array, Array]:
        return np.full(len(self._constant), -np.inf), np.full(len(self._constant), np.inf)

    @property
    @override
    def max_step(self) -> Array:
        return np.full(len(self._constant), 3.0)

    @override
    def rescaling(self, variance: float) -> tuple[Array, Array]:
        return np.ones(len(self._constant)), np.log(variance) * self._constant

    @override
    def starts(self, shares: Array, several: bool) -> list[Array]:
        constant_variance, c = np.log(shares) * self._constant, self._constant
        if not several:
            return [constant_variance]
        # The other starts tilt the log variance along two directions orthogonal to the constant.
        tilts = np.linalg.qr(np.column_stack([c, np.eye(len(c))]))[0].T[1:3]
        return [
            constant_variance,
            *(constant_variance + sign * tilt for tilt in tilts for sign in (2, -2)),
        ]

    @override
    def notes(self, theta: Array, information: Array) -> list[Note]:
        if np.linalg.eigvalsh(information)[0] > _FLAT:
            return []
        finding = (
            "The error model puts the error variance of some readings at zero, its limit, so its "
            "coefficients have no meaning and the intervals take that zero as known."
        )
        return [Note("error_limit", finding, "Use a simpler error_formula.", caution=True)]

    @override
    def codes(self, n_rows: int) -> Array:
        return self._codes

    @override
    def variances(self, theta: Array) -> Array:
        return _exp(theta @ self.columns.T)

    @override
    def variances_at(self, profile: Profile) -> MethodVariances:
        return _LogLinearVariances(profile.columns(self._design) @ self._to_user, profile.weights)

    @override
    def smallest_variance(self, theta: Array) -> Array:
        return np.maximum(self.variances(theta).min(-1), ERROR_FLOOR)

    @override
    def raise_variances(self, theta: Array, level: float, *, set_all: bool = False) -> Array:
        small = set_all or self.variances(theta).max() < level
        return np.log(level) * self._constant if small else theta

    @override
    def equivalent_theta(self, other: ErrorModel, theta: Array, n_rows: int) -> Array | None:
        logs = np.log(np.maximum(other.variances(theta), 1e-300))[other.codes(n_rows)]
        columns = self.columns[self._codes]
        coef = logs @ columns / n_rows
        return coef if np.allclose(columns @ coef, logs, 0, 1e-5) and not other.is_serial else None

    @override
    def derivative_sizes(self, theta: Array) -> Array:
        return np.ones(len(theta))

    @override
    def in_blocks(self, rows: Array, codes: Array, share: Array) -> NonlinearCovariance:
        return _LogLinearBlocks(self.columns[codes], share)

    @override
    def _variance_derivatives(self, theta: Array) -> Array:
        return self.columns.T * self.variances(theta)


def _power(rho: Array, lags: Array, order: int) -> Array:
    """Differentiate ``rho ** lags`` `order` times."""
    if order == 2:
        return lags * (lags - 1) * np.where(rho == 0, 1e-9, rho) ** (lags - 2)
    return lags * rho ** np.maximum(lags - 1, 0) if order else rho**lags


@dataclass(frozen=True)
class _AR1Blocks:
    """The AR(1) covariance in some blocks: `linked` marks the pairs of rows in one series."""

    linked: Array
    # Powers are slow, so they are taken of the distinct lags, and `where` indexes those.
    lags: Array
    where: Array

    def _at(self, theta: Array, order: int) -> Array:
        return _power(theta[:, 1:], self.lags, order)[:, self.where] * self.linked

    def matrices(self, theta: Array) -> tuple[Array, Array]:
        decay, variance = self._at(theta, 0), theta[:, :1, None, None]
        return variance * decay, np.stack([decay, variance * self._at(theta, 1)], axis=1)

    def second_derivatives(self, theta: Array, weights: Array) -> Array:
        mixed, twice = ((weights * self._at(theta, order)).sum((1, 2, 3)) for order in (1, 2))
        return np.array([[0 * mixed, mixed], [mixed, theta[:, 0] * twice]]).T


class AR1(ErrorModel):
    """Errors with one variance, correlated within each subject and series.

    It needs one row for each subject, series and position, and positions at least 1 apart.
    """

    is_linear, is_serial, n_shares = False, True, 1
    parameters = (ERROR, _CORRELATION)
    needs = 'error="ar1" needs series of three or more times.'

    def __init__(self, subject: Factor, series: Factor, positions: Array) -> None:
        self._series, self._positions = series.codes, positions
        self._order, linked = serial_links(subject, series, positions)
        self._later, self._earlier = self._order[1:][linked], self._order[:-1][linked]
        self._gaps = positions[self._later] - positions[self._earlier]
        # Starts and bounds are correlations at a typical gap, which can be many steps.
        self._per_step = 1 / np.median(self._gaps) if len(self._gaps) else 1.0
        self.limit = _MAX_CORRELATION**self._per_step
        # A negative correlation has no fractional powers.
        self._integer_times = bool((positions % 1 == 0).all())

    @override
    def bounds(self) -> tuple[Array, Array]:
        lowest = -self.limit if self._integer_times else 0.0
        return np.array([ERROR_FLOOR, lowest]), np.array([np.inf, self.limit])

    @override
    def rescaling(self, variance: float) -> tuple[Array, Array]:
        return np.array([variance, 1.0]), np.zeros(2)

    @override
    def starts(self, shares: Array, several: bool) -> list[Array]:
        typical = np.array([0.3, 0.9, -0.6 if self._integer_times else 0.05] if several else [0.3])
        rhos = self.per_step(typical)
        return [np.column_stack([shares, np.full(len(shares), rho)]) for rho in rhos]

    def per_step(self, typical: Array) -> Array:
        """Turn correlations at a typical gap into correlations at one step."""
        return np.sign(typical) * abs(typical) ** self._per_step

    @override
    def notes(self, theta: Array, information: Array) -> list[Note]:
        finding = "The AR(1) correlation is at its limit: this error structure does not fit."
        return [Note("error_limit", finding, caution=True)] if abs(theta[1]) >= self.limit else []

    @override
    def kinds(self, n_rows: int) -> Array:
        return pairs(self._series, np.unique(self._positions, return_inverse=True)[1])[0]

    @override
    def equivalent_theta(self, other: ErrorModel, theta: Array, n_rows: int) -> Array | None:
        if isinstance(other, AR1):
            return theta if np.array_equal(self._gaps, other._gaps) else None
        variance = super().equivalent_theta(other, theta, n_rows)
        return None if variance is None else np.append(variance, 0.0)

    @override
    def in_blocks(self, rows: Array, codes: Array, share: Array) -> NonlinearCovariance:
        times, real = self._positions[rows], share > 0
        apart = abs(times[:, :, None] - times[:, None, :])
        lags, where = np.unique(apart, return_inverse=True)
        linked = equal_pairs(self._series[rows]) & real[:, :, None] & real[:, None, :]
        return _AR1Blocks(linked, lags, where.reshape(apart.shape))

    @override
    def rounding_factor(self, theta: Array) -> Array | float:
        return ((1 - theta[:, 1:] ** 2) ** 2).clip(1e-16)[:, 0] ** -1 * self._per_step

    @override
    def derivative_sizes(self, theta: Array) -> Array:
        return np.array([0, 1 / (1 - theta[1] ** 2)])

    def _tridiagonal(self, on: Array, off: Array) -> sparse.csr_matrix:
        """Add `on` to the diagonal at both ends of each link, and put `off` between them."""
        later, earlier, n = self._later, self._earlier, len(self._order)
        where = np.r_[later, earlier, later, earlier], np.r_[later, earlier, earlier, later]
        return sparse.csr_matrix((np.r_[on, on, off, off], where), shape=(n, n))

    @override
    def banded(self, theta: Array, n_rows: int) -> BandedErrors:
        # With Q the inverse of the correlation matrix, Q R Q = var Q and Q dR Q = -var dQ.
        correlation, change = (_power(theta[1], self._gaps, order) for order in (0, 1))
        inflation = 1 / (1 - correlation**2)
        inverse = sparse.identity(n_rows) + self._tridiagonal(
            correlation**2 * inflation, -correlation * inflation
        )
        change = change * theta[0] * inflation**2
        derivative = self._tridiagonal(-2 * correlation * change, (1 + correlation**2) * change)
        logs = np.bincount(self._later, np.log(inflation), n_rows)
        return BandedErrors(inverse, theta[0] * inverse, [inverse, derivative], logs)

    def _lag_correlation(self, rho: float) -> Array:
        """Return each row's correlation with the previous one of its series, or zero."""
        correlation = np.zeros(len(self._order))
        correlation[self._later] = rho**self._gaps
        return correlation

    @override
    def whitener(self, theta: Array, n_rows: int, floor: float) -> sparse.csr_matrix:
        correlation, later = self._lag_correlation(theta[1]), self._later
        lagged = sparse.csr_matrix(
            (correlation[later], (later, self._earlier)), shape=(n_rows, n_rows)
        )
        scale = sparse.diags((max(theta[0], floor) * (1 - correlation**2)) ** -0.5)
        return scale @ (sparse.identity(n_rows) - lagged)

    @override
    def simulate_errors(self, theta: Array, noise: Array) -> Array:
        correlation, errors = self._lag_correlation(theta[1])[self._order], np.empty_like(noise)
        innovations = noise[self._order] * np.sqrt(theta[0] * (1 - correlation**2))[:, None]
        recursion = np.vstack([np.ones(len(correlation)), -np.roll(correlation, -1)])
        errors[self._order] = linalg.solve_banded(
            (1, 0), recursion, innovations, check_finite=False
        )
        return errors
