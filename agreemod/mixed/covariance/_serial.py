"""AR(1) errors: within a subject and method, their correlation is ``ar1 ** lag``."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from agreemod.data._columns import Factor
from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.inference._parameters import FISHER_Z, Parameter
from agreemod.mixed.covariance._codes import pairs, same, serial_links
from agreemod.mixed.covariance._errors import ERROR, ERROR_FLOOR, Banded, Curve, ErrorModel

_CORRELATION = Parameter("ar1", "AR(1) correlation", -1.0, 1.0, FISHER_Z, component=True)
_MAX_CORRELATION = 0.999


def _power(rho: Array, lags: Array, order: int) -> Array:
    """Differentiate ``rho ** lags`` `order` times."""
    if order == 2:
        return lags * (lags - 1) * np.where(rho == 0, 1e-9, rho) ** (lags - 2)
    return lags * rho ** np.maximum(lags - 1, 0) if order else rho**lags


@dataclass(frozen=True)
class _Decay:
    linked: Array
    # Few lags are distinct, and a power is slow.
    lags: Array
    where: Array

    def _at(self, theta: Array, order: int) -> Array:
        return _power(theta[:, 1:], self.lags, order)[:, self.where] * self.linked

    def matrices(self, theta: Array) -> tuple[Array, Array]:
        decay, variance = self._at(theta, 0), theta[:, :1, None, None]
        return variance * decay, np.stack([decay, variance * self._at(theta, 1)], axis=1)

    def bend(self, theta: Array, weights: Array) -> Array:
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
        self._now, self._before = self._order[1:][linked], self._order[:-1][linked]
        self._gaps = positions[self._now] - positions[self._before]
        # Starts and bounds are correlations at a typical gap, which can be many steps.
        self._per_step = 1 / np.median(self._gaps) if len(self._gaps) else 1.0
        self.limit = _MAX_CORRELATION**self._per_step
        # A negative correlation has no fractional powers.
        self._whole = bool((positions % 1 == 0).all())

    def bounds(self) -> tuple[Array, Array]:
        return np.array([ERROR_FLOOR, -self.limit * self._whole]), np.array([np.inf, self.limit])

    def rescaling(self, variance: float) -> tuple[Array, Array]:
        return np.array([variance, 1.0]), np.zeros(2)

    def starts(self, shares: Array, several: bool) -> list[Array]:
        typical = np.array([0.3, 0.9, -0.6 if self._whole else 0.05] if several else [0.3])
        rhos = np.sign(typical) * abs(typical) ** self._per_step
        return [np.column_stack([shares, np.full(len(shares), rho)]) for rho in rhos]

    def notes(self, theta: Array, information: Array) -> list[Note]:
        finding = "The AR(1) correlation is at its limit: this error structure does not fit."
        return [Note("error_limit", finding, caution=True)] * bool(abs(theta[1]) >= self.limit)

    def kinds(self, n_rows: int) -> Array:
        return pairs(self._series, np.unique(self._positions, return_inverse=True)[1])[0]

    def matching(self, other: ErrorModel, theta: Array, n_rows: int) -> Array | None:
        if isinstance(other, AR1):
            return theta if np.array_equal(self._gaps, other._gaps) else None
        variance = super().matching(other, theta, n_rows)
        return None if variance is None else np.append(variance, 0.0)

    def curve(self, rows: Array, codes: Array, share: Array) -> Curve:
        times, real = self._positions[rows], share > 0
        apart = abs(times[:, :, None] - times[:, None, :])
        lags, where = np.unique(apart, return_inverse=True)
        linked = same(self._series[rows]) & real[:, :, None] & real[:, None, :]
        return _Decay(linked, lags, where.reshape(apart.shape))

    def rounding(self, theta: Array) -> Array | float:
        return ((1 - theta[:, 1:] ** 2) ** 2).clip(1e-16)[:, 0] ** -1 * self._per_step

    def slope_sizes(self, theta: Array) -> Array:
        return np.array([0, 1 / (1 - theta[1] ** 2)])

    def _tridiagonal(self, on: Array, off: Array) -> sparse.csr_matrix:
        """Add `on` to the diagonal at both ends of each link, and put `off` between them."""
        now, before, n = self._now, self._before, len(self._order)
        where = np.r_[now, before, now, before], np.r_[now, before, before, now]
        return sparse.csr_matrix((np.r_[on, on, off, off], where), shape=(n, n))

    def banded(self, theta: Array, n_rows: int) -> Banded:
        # With Q the inverse of the correlation matrix, Q R Q = var Q and Q dR Q = -var dQ.
        kept, change = (_power(theta[1], self._gaps, order) for order in (0, 1))
        gain = 1 / (1 - kept**2)
        inverse = sparse.identity(n_rows) + self._tridiagonal(kept**2 * gain, -kept * gain)
        change = change * theta[0] * gain**2
        slope = self._tridiagonal(-2 * kept * change, (1 + kept**2) * change)
        logs = np.bincount(self._now, np.log(gain), n_rows)
        return Banded(inverse, theta[0] * inverse, [inverse, slope], logs)

    def _kept(self, rho: float) -> Array:
        kept = np.zeros(len(self._order))
        kept[self._now] = rho**self._gaps
        return kept

    def whitener(self, theta: Array, n_rows: int, floor: float) -> sparse.csr_matrix:
        kept, now = self._kept(theta[1]), self._now
        lagged = sparse.csr_matrix((kept[now], (now, self._before)), shape=(n_rows, n_rows))
        scale = sparse.diags((max(theta[0], floor) * (1 - kept**2)) ** -0.5)
        return scale @ (sparse.identity(n_rows) - lagged)

    def coloured(self, theta: Array, noise: Array) -> Array:
        kept, errors = self._kept(theta[1])[self._order], np.empty_like(noise)
        fresh = noise[self._order] * np.sqrt(theta[0] * (1 - kept**2))[:, None]
        recursion = np.vstack([np.ones(len(kept)), -np.roll(kept, -1)])
        errors[self._order] = linalg.solve_banded((1, 0), recursion, fresh, check_finite=False)
        return errors
