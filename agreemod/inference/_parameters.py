"""A reported quantity: its key, its label, its range, and the scale on which it is near normal."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special
from typing_extensions import override


class Scale:
    """The identity, and the base of the other scales."""

    def forward(self, value: Any) -> Any:
        """Transform values; those at or past the scale's ends become infinite or NaN."""
        return value

    def back(self, value: Any) -> Any:
        """Undo `forward`."""
        return value

    def slope(self, value: float) -> float:
        """Return the derivative of `forward`."""
        return 1.0

    def near(self, estimate: float, se: float) -> "Scale":
        """Return the scale to use for one estimate: this one, unless it ends there."""
        with np.errstate(all="ignore"):
            return self if np.isfinite(self.forward(np.float64(estimate))) else IDENTITY

    @override
    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    @override
    def __eq__(self, other: object) -> bool:
        return type(self) is type(other)

    @override
    def __hash__(self) -> int:
        return hash(type(self))


class _Log(Scale):
    @override
    def forward(self, value: Any) -> Any:
        return np.log(value)

    @override
    def back(self, value: Any) -> Any:
        with np.errstate(over="ignore"):
            return np.exp(value)

    @override
    def slope(self, value: float) -> float:
        return 1 / value


class _Component(_Log):
    @override
    def near(self, estimate: float, se: float) -> Scale:
        # A variance that may well be zero has no useful logarithm.
        return LOG if estimate > 0 and estimate >= 2 * se else IDENTITY


class _FisherZ(Scale):
    @override
    def forward(self, value: Any) -> Any:
        return np.arctanh(value)

    @override
    def back(self, value: Any) -> Any:
        return np.tanh(value)

    @override
    def slope(self, value: float) -> float:
        return 1 / (1 - value**2)


class _Logit(Scale):
    @override
    def forward(self, value: Any) -> Any:
        return special.logit(value)

    @override
    def back(self, value: Any) -> Any:
        return special.expit(value)

    @override
    def slope(self, value: float) -> float:
        return 1 / (value * (1 - value))


IDENTITY, LOG, COMPONENT, FISHER_Z, LOGIT = Scale(), _Log(), _Component(), _FisherZ(), _Logit()


@dataclass(frozen=True)
class Parameter:
    """One row of ``params``.

    Attributes
    ----------
    key, label : str
        Its name in code, and in a table.
    low, high : float
        Its range. No limit lies outside it.
    scale : Scale
        Where the delta method and the jackknife draw a symmetric interval.
    units : int
        The power of the response's units that it has: 0 for a correlation, 1 for a bias, and
        2 for a variance.
    component : bool
        Whether it is a part of the model, such as a variance, and not an index of agreement.
    assumed : bool
        Whether the model fixes its value, so that no table may print it as an estimate.
    """

    key: str
    label: str
    low: float = -np.inf
    high: float = np.inf
    scale: Scale = IDENTITY
    units: int = 0
    component: bool = False
    assumed: bool = False

    @classmethod
    def correlation(cls, key: str, label: str, low: float = -1.0) -> "Parameter":
        """Describe a correlation, which may be known not to fall below `low`."""
        return cls(key, label, low, 1.0, FISHER_Z)

    @classmethod
    def positive(cls, key: str, label: str, units: int = 0) -> "Parameter":
        """Describe an SD, a CV or a ratio."""
        return cls(key, label, 0.0, np.inf, LOG, units)

    @classmethod
    def variance(cls, key: str, label: str, units: int = 2) -> "Parameter":
        """Describe a variance component, which can be zero."""
        return cls(key, label, 0.0, np.inf, COMPONENT, units, component=True)

    def of(self, level: Any) -> "Parameter":
        """Return the same quantity for one method or level, as ``var_error[A]``."""
        return replace(self, key=f"{self.key}[{level}]", label=f"{self.label}, {level}")
