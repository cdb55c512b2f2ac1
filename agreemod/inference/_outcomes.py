"""What a test or a one-sided bound returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from typing_extensions import override

from agreemod.data._notes import Note
from agreemod.report._format import number, p_value, percent


class OneSided(NamedTuple):
    """A one-sided bound or p-value, with the name of the method that gave it and its notes."""

    value: float
    name: str
    notes: Sequence[Note] = ()


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """The outcome of a test.

    Attributes
    ----------
    statistic, pvalue : float
        The test statistic and its p-value.
    alpha : float
        The level that `reject` uses.
    null : str
        The null hypothesis, in words.
    inference : str
        How the p-value was found.
    df : float, tuple of float or None
        The degrees of freedom, where the test has any.
    notes : tuple of str
        Cautions.

    Examples
    --------
    >>> import agreemod as am
    >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
    >>> res.test(0.9).reject
    False
    """

    statistic: float
    pvalue: float
    alpha: float
    null: str
    inference: str
    df: float | tuple[float, ...] | None = None
    notes: tuple[Note, ...] = ()

    @property
    def reject(self) -> bool:
        """Whether the null hypothesis is rejected at level `alpha`."""
        return bool(self.pvalue < self.alpha)

    @override
    def __repr__(self) -> str:
        p = p_value(self.pvalue)
        line = (
            f"H0: {self.null}. Statistic {number(self.statistic)}, "
            f"p {p if p.startswith('<') else '= ' + p} ({self.inference}): "
            f"{'rejected' if self.reject else 'not rejected'} at the {percent(self.alpha)} level."
        )
        return "\n".join([line, *self.notes])


@dataclass(frozen=True, repr=False)
class Bound:
    """An estimate with a one-sided confidence bound: upper for a TDI, lower for a CP.

    Attributes
    ----------
    estimate, bound : float
        The index and its bound.
    alpha : float
        One minus the confidence level.
    inference : str
        How the bound was found.
    name : str
        What was estimated, such as "TDI(0.9)".
    side : {"upper", "lower"}
        Which bound it is.
    notes : tuple of str
        Cautions.
    robust_bound : float or None
        The robust bound, where that lies materially further from the estimate.

    Examples
    --------
    >>> import agreemod as am
    >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
    >>> tdi = res.tdi(0.9)
    >>> tdi.estimate < tdi.bound
    True
    """

    estimate: float
    bound: float
    alpha: float
    inference: str
    name: str
    side: str
    notes: tuple[Note, ...] = ()
    robust_bound: float | None = None

    @override
    def __repr__(self) -> str:
        line = (
            f"{self.name} = {number(self.estimate)}, {percent(1 - self.alpha)} {self.side} "
            f"bound {number(self.bound)} ({self.inference})"
        )
        return "\n".join([line, *self.notes])
