"""The verdicts of average, population and individual bioequivalence."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from agreemod.base._verdict import Tabulated, apart, conclusion
from agreemod.base.plots._plots import draw
from agreemod.data._errors import check_count
from agreemod.data._notes import Note
from agreemod.inference._outcomes import HypothesisTest
from agreemod.report._document import Document, Table
from agreemod.report._format import confidence, number, p_value, percent, with_interval
from agreemod.report._lines import limits_plot
from agreemod.report._summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REML = "by REML, with Satterthwaite's degrees of freedom"
MODELS = {
    "fixed": "fixed subjects",
    "random": f"random subjects, {_REML}",
    "fda": f"the formulations' own variances, within and between subjects, {_REML}",
}
LABELS = {
    "ratio": "Ratio of geometric means",
    "mean_diff": "Difference of log means",
    "cv_within": "Within-subject CV",
    "cv_within_ref": "Within-subject CV, reference",
    "cv_within_test": "Within-subject CV, test",
    "var_total_ref": "Total variance, reference",
    "var_total_test": "Total variance, test",
    "var_within_ref": "Within-subject variance, reference",
    "var_within_test": "Within-subject variance, test",
    "var_interaction": "Subject-by-formulation variance",
    "var_interaction_and_test": "Interaction plus test's within variance",
}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Verdict(Tabulated):
    """What every verdict has."""

    name: str
    estimate: float
    upper: float
    alpha: float
    subjects: pd.Index
    excluded: pd.Index
    inference: str
    notes: tuple[Note, ...]

    @property
    def n_groups(self) -> int:
        """The number of subjects used."""
        return len(self.subjects)

    @property
    def equivalent(self) -> bool:
        """Whether equivalence is shown at level `alpha`."""
        _, _, lower, upper, low, high = self._against_limits()
        return bool(low <= lower and upper <= high)

    def _against_limits(self) -> tuple[str, float, float, float, float, float]:
        raise NotImplementedError

    def _hypotheses(self) -> list[tuple[str, float, float, float, float, float]]:
        """Return the rows of a plot."""
        return [self._against_limits()]

    def _rows(self, digits: int) -> list[tuple[str, str]]:
        raise NotImplementedError

    def _method(self) -> list[Note]:
        return [Note("method", f"Interval: {self.inference}.")]

    def _cells(self, digits: int) -> tuple[str, str, str]:
        """Return the test, its result and its limits, for a table of verdicts."""
        raise NotImplementedError

    def _sentences(self, direction: str, digits: int) -> list[str]:
        """Return what a paper's results say of this verdict unasked."""
        return []

    @property
    def _shown(self) -> str:
        return "shown" if self.equivalent else "not shown"

    def summary(self, *, digits: int = 3) -> Summary:
        """Tabulate the test and its verdict.

        Parameters
        ----------
        digits : int
            Decimals. More are shown if rounding would make a bound equal to its limit.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import agreemod as am
        >>> data = {"order": ["RT", "TR"] * 3, "R": [4.1, 5.2, 4.6, 3.9, 4.4, 5.0],
        ...         "T": [4.2, 5.1, 4.6, 4.0, 4.3, 5.1]}
        >>> res = am.BioequivalenceModel.from_wide(data, ["R", "T"], sequence="order").fit()
        >>> "Equivalence is shown" in res.average().summary().as_html()
        True
        """
        rows = self._rows(check_count("digits", digits, 0))
        rows.append(("Subjects", f"{self.n_groups:,} used, {len(self.excluded):,} left out"))
        verdict = conclusion(self.equivalent, self.alpha)
        return Summary(
            Document(self.name, [Table(None, rows)], [verdict, *self._method(), *self.notes])
        )

    def plot(self, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw the interval against its limits.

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
        >>> data = {"order": ["RT", "TR"] * 3, "R": [4.1, 5.2, 4.6, 3.9, 4.4, 5.0],
        ...         "T": [4.2, 5.1, 4.6, 4.0, 4.3, 5.1]}
        >>> res = am.BioequivalenceModel.from_wide(data, ["R", "T"], sequence="order").fit()
        >>> len(res.average().plot().get_yticks())
        1
        """
        return draw("limits", partial(verdicts_plot, [("", self)]), ax, options)


def verdicts_plot(verdicts: Sequence[tuple[str, Verdict]], ax: "Axes | None" = None) -> "Axes":
    """Plot each verdict's interval against its limits, with any words before its name."""
    columns = ["name", "estimate", "lower", "upper", "lower_limit", "upper_limit"]
    rows = [(start + name, *row) for start, own in verdicts for name, *row in own._hypotheses()]
    return limits_plot(pd.DataFrame(rows, columns=columns).set_index("name"), ax)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class AverageBioequivalence(Verdict):
    """The outcome of `BioequivalenceResults.average`.

    Attributes
    ----------
    estimate, lower, upper : float
        The ratio of geometric means, test over reference, and its ``1 - 2 alpha`` interval.
    limits : (float, float)
        The acceptable ratios. The interval is compared with them unrounded.
    alpha : float
        The level of each one-sided test, and so of the whole.
    model : {"fixed", "random", "fda"}
        The model behind the interval.
    tests : (HypothesisTest, HypothesisTest)
        The t tests against the lower and the upper limit.
    cv_within : float
        The within-subject coefficient of variation, pooled over the formulations.
    cv_within_ref, cv_within_test : float or None
        Each formulation's own, where it is replicated.
    subjects, excluded : Index
        The subjects that were used, and those that could not be.
    name, inference : str
        What was tested, in which direction, and how.
    notes : tuple of str
        Cautions.

    Examples
    --------
    >>> import agreemod as am
    >>> data = {"order": ["RT", "TR"] * 3, "R": [4.1, 5.2, 4.6, 3.9, 4.4, 5.0],
    ...         "T": [4.2, 5.1, 4.6, 4.0, 4.3, 5.1]}
    >>> found = am.BioequivalenceModel.from_wide(data, ["R", "T"], sequence="order").fit().average()
    >>> round(found.estimate, 3), found.equivalent
    (1.017, True)
    """

    lower: float
    model: str
    limits: tuple[float, float]
    tests: tuple[HypothesisTest, HypothesisTest]
    cv_within: float
    cv_within_ref: float | None = None
    cv_within_test: float | None = None

    @property
    def pvalue(self) -> float:
        """The larger of the two one-sided p-values."""
        return max(test.pvalue for test in self.tests)

    @property
    def _level(self) -> str:
        return f"{percent(1 - 2 * self.alpha)} CI"

    def _against_limits(self) -> tuple[str, float, float, float, float, float]:
        return "Average\n(ratio)", self.estimate, self.lower, self.upper, *self.limits

    def _cells(self, digits: int) -> tuple[str, str, str]:
        limits = " to ".join(number(limit, 2) for limit in self.limits)
        return f"Average: ratio ({confidence(2 * self.alpha)})", self._interval(digits), limits

    def _method(self) -> list[Note]:
        return [Note("method", f"Model: {MODELS[self.model]}. Interval: {self.inference}.")]

    def _sentences(self, direction: str, digits: int) -> list[str]:
        figures = self._interval(digits).replace("(", f"({confidence(2 * self.alpha)} ")
        return [
            f"For {direction}, the ratio was {figures}, so average bioequivalence within "
            f"{self._cells(digits)[2]} was {self._shown}."
        ]

    def _interval(self, digits: int) -> str:
        digits = apart(digits, (self.lower, self.upper), self.limits)
        return with_interval(self.estimate, self.lower, self.upper, digits)

    def _rows(self, digits: int) -> list[tuple[str, str]]:
        rows = [(f"{LABELS['ratio']} ({confidence(2 * self.alpha)})", self._interval(digits))]
        for test in self.tests:
            found = f"z = {number(test.statistic, 2)}"
            if isinstance(test.df, int | float):
                found = f"t = {number(test.statistic, 2)} on {round(test.df, 1):g} df"
            rows.append((f"H0: {test.null}", f"{found}, p-value {p_value(test.pvalue)}"))
        for key in ("cv_within", "cv_within_ref", "cv_within_test"):
            if (cv := getattr(self, key)) is not None:
                rows.append((LABELS[key], f"{number(100 * cv, max(digits - 2, 0))}%"))
        return rows


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ScaledBioequivalence(Verdict):
    """The outcome of `BioequivalenceResults.population` and `individual`.

    Attributes
    ----------
    estimate, upper : float
        The linearised criterion and its upper confidence bound, which must not exceed zero.
    alpha : float
        The level of the test.
    criterion, limit : float
        The criterion as a ratio, and its largest acceptable value.
    scaling : {"reference", "constant"}
        Whether the reference's variance, or 0.04, was the denominator.
    components : Series
        The difference of means and the variances in the criterion.
    subjects, excluded : Index
        The subjects that were used, and those that could not be.
    name, inference : str
        What was tested, in which direction, and how.
    notes : tuple of str
        Cautions.

    Examples
    --------
    >>> import agreemod as am
    >>> data = {"order": ["RT", "TR"] * 3, "R": [4.1, 5.2, 4.6, 3.9, 4.4, 5.0],
    ...         "T": [4.2, 5.1, 4.6, 4.0, 4.3, 5.1]}
    >>> res = am.BioequivalenceModel.from_wide(data, ["R", "T"], sequence="order").fit()
    >>> res.population().scaling
    'reference'
    """

    criterion: float
    limit: float
    scaling: str
    components: pd.Series

    def _against_limits(self) -> tuple[str, float, float, float, float, float]:
        label = f"{self.name.split()[0]}\n(criterion)"
        return label, self.estimate, -np.inf, self.upper, -np.inf, 0.0

    def _cells(self, digits: int) -> tuple[str, str, str]:
        test = f"{self.name.split()[0]}: {percent(1 - self.alpha)} bound"
        return test, number(self.upper, digits), "<= 0"

    def _rows(self, digits: int) -> list[tuple[str, str]]:
        return [
            ("Linearised criterion", number(self.estimate, digits)),
            (f"Its {percent(1 - self.alpha)} upper bound (limit 0)", number(self.upper, digits)),
            (f"Criterion (limit {self.limit:.5g})", number(self.criterion, digits)),
            ("Scaling", self.scaling),
            *((LABELS[key], number(value, digits)) for key, value in self.components.items()),
        ]
