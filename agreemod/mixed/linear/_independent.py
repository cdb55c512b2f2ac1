"""A regression without random effects, whose log error variance is linear in some columns.

Every row is independent, so W is diagonal and each quadratic form is a sum over rows. The subjects
are still the units that the jackknife and the bootstrap take. The notation is that of
`_likelihood`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from typing_extensions import override

from agreemod.data._columns import Factor
from agreemod.data._types import Array
from agreemod.mixed.covariance._codes import sum_by
from agreemod.mixed.covariance._error_models import ERROR_FLOOR, LogLinear, bounded_exp
from agreemod.mixed.covariance._structure import Structure
from agreemod.mixed.covariance._terms import Term
from agreemod.mixed.linear._fit import LinearMixed
from agreemod.mixed.linear._likelihood import Arrangement, DerivativeForms, take_batch


class _NoEffects(Term):
    """Takes the place of the subject's own effect, which every structure lists first."""

    parameters, basis = (), np.zeros((0, 1, 1))


class IndependentRows(LinearMixed):
    """Independent rows of some subjects, with the variances of a log-linear model."""

    def __init__(self, y: Array, exog: Array, subject: Factor, errors: LogLinear) -> None:
        self._rows = _DiagonalArrangement(subject, errors.columns[errors.codes(len(y))])
        super().__init__(y, exog, Structure(subject, [_NoEffects()], errors))

    @cached_property
    @override
    def arrangement(self) -> Arrangement:
        return self._rows


@dataclass(frozen=True)
class _DiagonalArrangement:
    """An `Arrangement` that keeps the rows as they are. `columns` are the log variance's."""

    subject: Factor
    columns: Array
    log_jacobian: float = 0.0

    @property
    def entries(self) -> float:
        return self.columns.size

    def rounding_factor(self, theta: Array) -> float:
        return 1.0

    def cost(self, width: int) -> int:
        return self.columns.size * width

    def reduce(self, data: Array) -> list[Array]:
        return [data]

    def accumulate(self, values: list[Array], weights: Array | None = None) -> "_DiagonalSums":
        by_subject = np.ones((1, len(self.subject))) if weights is None else weights
        z = np.ascontiguousarray(values[0].swapaxes(1, 2))
        return _DiagonalSums(self, z, by_subject[:, self.subject.codes])

    def by_subject(self, values: Array) -> Array:
        """Sum each subject's rows, which run along the first axis."""
        return sum_by(self.subject.codes, values, len(self.subject))


@dataclass(frozen=True)
class _DiagonalSums:
    """A batch of Z as (columns, rows), and of the rows' weights."""

    rows: _DiagonalArrangement
    z: Array
    weights: Array

    def take(self, resamples: Array) -> "_DiagonalSums":
        z, weights = take_batch(self.z, resamples), take_batch(self.weights, resamples)
        return _DiagonalSums(self.rows, z, weights)

    def gram(self) -> Array:
        return self.z * self.weights[:, None] @ self.z.swapaxes(1, 2)

    def at(self, theta: Array) -> "_DiagonalForms":
        return _DiagonalForms(self, theta)


class _DiagonalForms:
    """Independent rows at a batch of theta; see `QuadraticForms`."""

    def __init__(self, sums: _DiagonalSums, theta: Array) -> None:
        self._rows, self._z, self._weights = sums.rows, sums.z, sums.weights
        variances = bounded_exp(theta @ sums.rows.columns.T)
        floored = variances + ERROR_FLOOR
        self._wz = sums.z / floored[:, None]
        # These are the diagonals of W D_r, as (batch, parameters, rows).
        self._ratios = (variances / floored)[:, None] * sums.rows.columns.T
        self.products = self._wz * sums.weights[:, None] @ sums.z.swapaxes(1, 2)
        self.logdet = (sums.weights * np.log(floored)).sum(1)

    def differentiate(self, forms: Array, reml: bool) -> DerivativeForms:
        z, wz, ratios = self._z, self._wz, self._ratios
        weighted, transposed = ratios * self._weights[:, None], ratios.swapaxes(1, 2)
        first_forms = wz[:, None] * weighted[:, :, None] @ z.swapaxes(1, 2)[:, None]
        # These are each row's leverage and its squared standardised residual.
        quadratic = (forms @ z[:, None] * wz[:, None]).sum(2)
        excess = (quadratic.sum(1) if reml else quadratic[:, 1]) - 1
        return DerivativeForms(
            first_forms,
            weighted.sum(2),
            weighted @ transposed,
            weighted[:, None] * quadratic[:, :, None] @ transposed[:, None],
            weighted * excess[:, None] @ self._rows.columns,
        )

    def unit_gradients(self, e: Array) -> Array:
        return self._rows.by_subject((self._z[0] * (e @ self._wz[0])).T)

    def unit_leverages(self, root: Array) -> Array:
        return self._rows.by_subject((root.T @ self._z[0] * (root.T @ self._wz[0])).sum(0))

    def unit_products(self, chosen: Array) -> Array:
        by_column = [self._rows.by_subject((self._z[0] * wz).T)[chosen] for wz in self._wz[0]]
        return np.stack(by_column, axis=1)

    def unit_scores(self, e: Array, unit_e: Array) -> Array:
        others = (unit_e[self._rows.subject.codes].T * self._z[0]).sum(0)
        return self._rows.by_subject((self._ratios[0] * (e @ self._wz[0] * others - 1)).T)

    def unit_trace_products(self) -> Array:
        ratios = self._ratios[0].T
        return self._rows.by_subject(ratios[:, None] * ratios[:, :, None])
