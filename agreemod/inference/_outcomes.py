"""What a test or a one-sided bound returns."""

from collections.abc import Sequence
from dataclasses import InitVar, dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from typing_extensions import override

from agreemod.data._notes import Note, with_reminder
from agreemod.report._format import number, p_value, percent

# The name of any interval method that counts the differences begins with this.
DISTRIBUTION_FREE = "distribution-free"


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

    def to_frame(self) -> pd.DataFrame:
        """Return the test as one row, labelled by its null hypothesis.

        Returns
        -------
        DataFrame
            Columns ``statistic``, ``pvalue``, ``alpha``, ``reject`` and ``inference``, with
            ``df`` (and ``df_denominator``) where the test has them. ``attrs`` hold the notes.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> res.test(0.9).to_frame()["reject"].tolist()
        [False]
        """
        degrees = () if self.df is None else np.atleast_1d(self.df)
        row = {
            "statistic": self.statistic,
            **dict(zip(("df", "df_denominator"), degrees, strict=False)),
            "pvalue": self.pvalue,
            "alpha": self.alpha,
            "reject": self.reject,
            "inference": self.inference,
        }
        frame = pd.DataFrame([row], pd.Index([self.null], name="null"))
        frame.attrs.update(inference=self.inference, notes=list(self.notes))
        return frame

    @override
    def __repr__(self) -> str:
        p = p_value(self.pvalue)
        line = (
            f"H0: {self.null}. Statistic {number(self.statistic)}, "
            f"p {p if p.startswith('<') else '= ' + p} ({self.inference}): "
            f"{'rejected' if self.reject else 'not rejected'} at the {percent(self.alpha)} level."
        )
        return with_reminder(line, self.notes)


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
    observed : float or None
        The same index counted in the paired readings, with no model and every pair weighing
        equally. It is printed where it differs from `estimate`, and is None if there are no
        readings to count.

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
    observed: float | None = None
    _estimand: InitVar[Any] = None

    def __post_init__(self, _estimand: Any) -> None:
        object.__setattr__(self, "_estimand", _estimand)

    @override
    def __getstate__(self) -> dict[str, Any]:
        # The estimand holds the whole fit, which a saved bound does not need.
        return {**vars(self), "_estimand": None}

    def to_frame(self) -> pd.DataFrame:
        """Return the bound as one row, labelled by its `name`.

        Returns
        -------
        DataFrame
            Columns ``estimate``, ``bound``, ``side``, ``alpha``, ``observed``, ``robust_bound``
            and ``inference``. ``attrs`` hold the notes.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> res.tdi(0.9).to_frame().index.tolist()
        ['TDI(0.9)']
        """
        row = {
            "estimate": self.estimate,
            "bound": self.bound,
            "side": self.side,
            "alpha": self.alpha,
            "observed": np.nan if self.observed is None else self.observed,
            "robust_bound": np.nan if self.robust_bound is None else self.robust_bound,
            "inference": self.inference,
        }
        frame = pd.DataFrame([row], [self.name])
        frame.attrs.update(inference=self.inference, notes=list(self.notes))
        return frame

    @override
    def __repr__(self) -> str:
        line = (
            f"{self.name} = {number(self.estimate)}, {percent(1 - self.alpha)} {self.side} "
            f"bound {number(self.bound)} ({self.inference})"
        )
        if self.observed is not None and number(self.observed) != number(self.estimate):
            # A distribution-free estimate is counted too, but it weighs the subjects equally.
            is_counted = self.inference.startswith(DISTRIBUTION_FREE)
            line += f"; {'over all pairs' if is_counted else 'counted'} {number(self.observed)}"
        return with_reminder(line, self.notes)


def estimand_of(bound: Bound) -> Any:
    """Return the `Estimand` that a bound is of; None if its estimate was counted."""
    return vars(bound)["_estimand"]
