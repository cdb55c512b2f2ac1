"""The intersection-union test of individual bioequivalence: its limits and its outcome."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from typing_extensions import override

from agreemod.base._plots import draw
from agreemod.base._verdict import Tabulated, apart, conclusion, shown_notes
from agreemod.data._errors import DataError, check_between, check_choice, check_count, listing, show
from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.report._document import Document, Table
from agreemod.report._format import confidence, number, percent
from agreemod.report._plots import equivalence_plot
from agreemod.report._summary import Summary
from agreemod.structural.sem._moments import Form

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LABELS = {
    "mean_diff": "Mean difference",
    "sd_ratio": "Between-subject SD ratio",
    "corr": "Correlation of true values",
    "within_ratio": "Within-subject variance ratio",
}
# Carrasco and Jover's, adapted from the FDA's.
_DEFAULTS = {"mean_diff": np.log(1.25), "sd_ratio": 1.5, "corr": 0.9, "within_ratio": 2.25}


def _range(key: str, value: Any) -> tuple[float, float]:
    name = f"The limit of {key}"
    if key == "corr":
        return check_between(name, value), np.inf
    if key == "within_ratio":
        return -np.inf, check_between(name, value, 0, np.inf)
    if np.ndim(value) == 0:
        size = check_between(name, value, float(key == "sd_ratio"), np.inf)
        return (1 / size if key == "sd_ratio" else -size), size
    least = 0 if key == "sd_ratio" else -np.inf
    ends = [check_between(name, end, least, np.inf) for end in value]
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise DataError(f"{name} must be a number or a pair (lower, upper), not {show(value)}.")
    return ends[0], ends[1]


def hypotheses(limits: Any, average: bool, form: Form) -> dict[str, tuple[float, float]]:
    """Return the acceptable range of each parameter that is tested."""
    check_choice("average", average, (True, False))
    limits = {} if limits is None else limits
    if not isinstance(limits, Mapping):
        raise DataError(f'limits must be a dict such as {{"corr": 0.95}}, not {show(limits)}.')
    if unknown := [key for key in limits if key not in _DEFAULTS]:
        raise DataError(
            f"limits has the unknown key {listing(unknown)}. The keys are {listing(_DEFAULTS)}."
        )
    untested = {}
    if average:
        untested["within_ratio"] = "average=True leaves that hypothesis out"
    if form != "equation":
        untested["corr"] = "a model without equation error takes the correlation to be 1"
    for key, reason in untested.items():
        if key in limits:
            raise DataError(f"The limit of {key} has no effect, because {reason}. Remove it.")
    all_limits = {**_DEFAULTS, **limits}
    return {key: _range(key, value) for key, value in all_limits.items() if key not in untested}


def within(bounds: Array, limits: tuple[float, float]) -> Array:
    """Tell whether intervals (lower and upper on the last axis) lie inside the limits."""
    return (bounds[..., 0] >= limits[0]) & (bounds[..., 1] <= limits[1])


def _span(lower: float, upper: float, sides: Array, digits: int) -> str:
    if sides.all():
        return f"{number(lower, digits)} to {number(upper, digits)}"
    return f">= {number(lower, digits)}" if sides[0] else f"<= {number(upper, digits)}"


@dataclass(frozen=True, repr=False, eq=False)
class StructuralEquivalence(Tabulated):
    """The outcome of `StructuralResults.test_bioequivalence`.

    Attributes
    ----------
    table : DataFrame
        A row for each parameter tested: its ``estimate``, its one-sided confidence bounds
        ``lower`` and ``upper``, the ``lower_limit`` and ``upper_limit`` that they must respect,
        and whether it ``passed``. A side that is not tested is infinite.
    alpha : float
        The level of each one-sided test, and so of the whole.
    inference : str
        How the bounds were found.
    name : str
        What was tested, and in which direction.
    notes : tuple of str
        Cautions.

    Examples
    --------
    >>> import agreemod as am
    >>> res = am.StructuralModel.from_moments(
    ...     mean_ref=5.0, mean_test=5.02, cov=[[0.52, 0.49], [0.49, 0.53]],
    ...     var_within_ref=0.05, var_within_test=0.05, n_subjects=60, n_replicates=2,
    ... ).fit()
    >>> res.test_bioequivalence().table["passed"].tolist()
    [True, True, True, True]
    """

    table: pd.DataFrame
    alpha: float
    inference: str
    name: str
    notes: tuple[Note, ...] = ()

    @property
    def equivalent(self) -> bool:
        """Whether every hypothesis passed."""
        return bool(self.table["passed"].all())

    @override
    def summary(self, *, digits: int = 3, notes: bool = True) -> Summary:
        """Tabulate each hypothesis, and the verdict.

        Parameters
        ----------
        digits : int
            Decimals. A row gets more if rounding would make a bound equal to its limit.
        notes : bool
            Whether to list the findings.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.sixteen_subjects()
        >>> res = am.StructuralModel.from_wide(data, ["X", "Y"], error_ratio=1).fit()
        >>> "not shown" in res.test_bioequivalence(limits={"mean_diff": 100}).summary().as_latex()
        True
        """
        digits, rows = check_count("digits", digits, 0), []
        for key, estimate, lower, upper, low, high, passed in self.table.itertuples():
            sides, decimals = np.isfinite([low, high]), apart(digits, (lower, upper), (low, high))
            spans = [_span(lower, upper, sides, decimals), _span(low, high, sides, decimals)]
            rows.append(
                [LABELS[key], number(estimate, decimals), *spans, "yes" if passed else "no"]
            )
        how = f"Each bound is one-sided at {percent(1 - self.alpha)}. Interval: {self.inference}."
        lines = [
            conclusion(self.equivalent, self.alpha),
            Note("method", how),
            *shown_notes(self.notes, notes),
        ]
        table = Table(["", "Estimate", "Bounds", "Limits", "Passed"], rows)
        return Summary(Document(self.name, [table], lines))

    def to_frame(self) -> pd.DataFrame:
        """Return the hypotheses as a tidy table.

        Returns
        -------
        DataFrame
            The rows and columns of `table`, with the verdict on all of them in ``equivalent``.

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.sixteen_subjects()
        >>> res = am.StructuralModel.from_wide(data, ["X", "Y"], error_ratio=1).fit()
        >>> res.test_bioequivalence(limits={"mean_diff": 100}).to_frame()["equivalent"].tolist()
        [False, False, False]
        """
        frame = self.table.assign(equivalent=self.equivalent)
        frame.attrs = {
            "inference": self.inference,
            "level": confidence(2 * self.alpha),
            "labels": {key: LABELS[key] for key in frame.index},
            "notes": list(self.notes),
        }
        return frame

    def plot(self, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw each hypothesis's interval against its limits.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure, one journal column wide.
        **options
            ``xlabel``, ``ylabel`` and ``title``.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.sixteen_subjects()
        >>> res = am.StructuralModel.from_wide(data, ["X", "Y"], error_ratio=1).fit()
        >>> len(res.test_bioequivalence(limits={"mean_diff": 100}).plot().get_yticks())
        3
        """
        two_lines = {key: label.replace(" ", "\n", 1) for key, label in LABELS.items()}
        table = self.table.rename(index=two_lines)
        return draw("limits", partial(equivalence_plot, table), ax, options)
