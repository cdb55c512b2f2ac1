"""A signal that wanders: subject-by-time effects that are correlated in time.

All methods read the same signal, so it counts as agreement. Its values at two times of one subject
have the correlation ``signal_ar1 ** distance``. That is the process which AR(1) errors follow, but
over a subject's distinct times rather than over one method's readings, so the same class gives its
matrices.
"""

import numpy as np
import pandas as pd
from typing_extensions import override

from agreemod.data._columns import Factor
from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.inference._parameters import FISHER_Z, Parameter
from agreemod.mixed.covariance._codes import representative_rows
from agreemod.mixed.covariance._component import CovarianceComponent
from agreemod.mixed.covariance._error_models import AR1
from agreemod.mixed.covariance._terms import Levels

_CORRELATION = Parameter(
    "signal_ar1", "Signal's AR(1) correlation", -1.0, 1.0, FISHER_Z, component=True
)


class SignalCorrelation(CovarianceComponent):
    """The correlation of a signal, which comes last in theta so that all variances precede it."""

    parameters, n_shares = (_CORRELATION,), 0
    needs = 'signal="ar1" needs subjects that were read at three or more times.'

    def __init__(self, process: AR1) -> None:
        self._process = process

    @override
    def bounds(self) -> tuple[Array, Array]:
        lower, upper = self._process.bounds()
        return lower[1:], upper[1:]

    @property
    @override
    def max_step(self) -> Array:
        # A weak signal says little about its correlation, which would leap from bound to bound.
        return np.array([0.5])

    @override
    def rescaling(self, variance: float) -> tuple[Array, Array]:
        return np.ones(1), np.zeros(1)

    @override
    def starts(self, shares: Array, several: bool) -> list[Array]:
        rhos = self._process.per_step(np.array([0.7, 0.97, 0.1] if several else [0.7]))
        return [np.full((len(shares), 1), rho) for rho in rhos]

    @override
    def notes(self, theta: Array, information: Array) -> list[Note]:
        if information[0, 0] == 0:
            finding = (
                "The signal has no variance. The subjects' true values do not change in time "
                "beyond the model's other terms, so the signal's correlation has no meaning."
            )
            return [Note("no_signal", finding, 'Leave out signal="ar1".')]
        if abs(theta[0]) >= self._process.limit:
            finding = (
                "The signal's correlation is at its limit. The subjects drift too steadily for "
                "their signal to be separated from their level, though the sum of the two "
                "variances is still estimated."
            )
            remedy = "A slope in time for each subject (re_formula) may fit better."
            return [Note("signal_limit", finding, remedy)]
        return []


class SerialLevels(Levels):
    """An effect for each subject at each time, with one variance and an AR(1) correlation.

    `positions` places each row in time, with a subject's distinct times at least 1 apart. The
    members that it inherits describe the effects at a correlation of zero.

    Attributes
    ----------
    cells, subjects : ndarray
        The effect that each row has, and the subject of each effect.
    process : AR1
        The covariance of the effects, whose parameters are the variance and the correlation.
    correlation : SignalCorrelation
        The owner of the second of those.
    """

    def __init__(self, factor: Factor, name: str, subject: Factor, positions: Array) -> None:
        super().__init__(factor, name)
        self.cells, self.subjects, _ = self.owners(subject)
        one_series = Factor("signal", np.zeros_like(self.subjects), pd.RangeIndex(1))
        self.process = AR1(
            Factor(subject.name, self.subjects, subject.labels),
            one_series,
            positions[representative_rows(self.cells)],
        )
        self.correlation = SignalCorrelation(self.process)
