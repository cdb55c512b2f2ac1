"""The verdicts of average, reference-scaled, population and individual bioequivalence."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from typing_extensions import override

from agreemod.base._plots import draw
from agreemod.base._verdict import Tabulated, apart, conclusion, shown_notes
from agreemod.bioequivalence._anova import log_normal_cv
from agreemod.data._errors import check_count
from agreemod.data._notes import Note
from agreemod.inference._outcomes import HypothesisTest
from agreemod.report._document import Document, Table
from agreemod.report._format import confidence, number, p_value, percent, with_interval
from agreemod.report._plots import equivalence_plot
from agreemod.report._summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

USUAL = (0.8, 1.25)
_DECIMALS = 4
_CVS = ("cv_within", "cv_within_ref", "cv_within_test")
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


def rounded(ratio: float) -> float:
    """Round a ratio to two decimals in percent, as regulators do before every verdict."""
    return round(ratio, _DECIMALS)


def is_usual(ratio: float) -> bool:
    """Tell whether a ratio, once rounded, lies within 0.80 to 1.25."""
    return bool(USUAL[0] <= rounded(ratio) <= USUAL[1])


def _digits_to_judge(digits: int, ratios: Sequence[float], limits: Sequence[float]) -> int:
    """Add the decimals that show on which side of its limit each rounded ratio lies."""
    return max(digits, min(apart(digits, [*map(rounded, ratios)], limits), _DECIMALS))


class _IntervalAndLimits(NamedTuple):
    """An estimate's interval, and the limits within which it must lie: one row of a plot."""

    name: str
    estimate: float
    lower: float
    upper: float
    lower_limit: float
    upper_limit: float

    @property
    def passed(self) -> bool:
        """Whether the interval lies within the limits."""
        return bool(self.lower_limit <= self.lower and self.upper <= self.upper_limit)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class BioequivalenceVerdict(Tabulated):
    """The outcome of any test of bioequivalence."""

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
        return self._against_limits().passed

    def _against_limits(self) -> _IntervalAndLimits:
        raise NotImplementedError

    def _hypotheses(self) -> list[_IntervalAndLimits]:
        """Return the rows of a plot."""
        return [self._against_limits()]

    def _rows(self, digits: int) -> list[tuple[str, str]]:
        """Return the labelled rows of `summary`."""
        raise NotImplementedError

    def _method_notes(self) -> list[Note]:
        return [Note("method", f"Interval: {self.inference}.")]

    def _cells(self, digits: int) -> tuple[str, str, str]:
        """Return the test, its result and its limits, for a table of verdicts."""
        raise NotImplementedError

    def _sentences(self, direction: str, digits: int) -> list[str]:
        """Return the sentences that `describe` gives this verdict, if any."""
        return []

    @property
    def _shown(self) -> str:
        return "shown" if self.equivalent else "not shown"

    @override
    def summary(self, *, digits: int = 3, notes: bool = True) -> Summary:
        """Tabulate the test and its verdict.

        Parameters
        ----------
        digits : int
            Decimals. More are shown if rounding would make a bound equal to its limit.
        notes : bool
            Whether to list the findings.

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
            Document(
                self.name,
                [Table(None, rows)],
                [verdict, *self._method_notes(), *shown_notes(self.notes, notes)],
            )
        )

    def _figures(self) -> dict[str, Any]:
        """Return the columns of `to_frame` that this kind of test has."""
        raise NotImplementedError

    def to_frame(self) -> pd.DataFrame:
        """Return the test as one row, labelled by its `name`.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower`` and ``upper``, the ``margin_lower`` and ``margin_upper`` that
            they are compared with, ``equivalent``, and then the other figures of `summary`.

        Examples
        --------
        >>> import agreemod as am
        >>> data = {"order": ["RT", "TR"] * 3, "R": [4.1, 5.2, 4.6, 3.9, 4.4, 5.0],
        ...         "T": [4.2, 5.1, 4.6, 4.0, 4.3, 5.1]}
        >>> res = am.BioequivalenceModel.from_wide(data, ["R", "T"], sequence="order").fit()
        >>> res.average().to_frame()["equivalent"].tolist()
        [True]
        """
        compared = self._against_limits()
        row = {
            "estimate": self.estimate,
            "lower": getattr(self, "lower", -np.inf),
            "upper": self.upper,
            "margin_lower": compared.lower_limit,
            "margin_upper": compared.upper_limit,
            "equivalent": self.equivalent,
            **self._figures(),
            "alpha": self.alpha,
            "n_groups": self.n_groups,
            "n_excluded": len(self.excluded),
        }
        frame = pd.DataFrame([row], pd.Index([self.name], name="test"))
        one_sided = bool(np.isinf(row["lower"]))
        level = confidence(self.alpha if one_sided else 2 * self.alpha, one_sided)
        frame.attrs.update(inference=self.inference, level=level, notes=list(self.notes))
        return frame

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


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class AverageBioequivalence(BioequivalenceVerdict):
    """The outcome of `BioequivalenceResults.average`.

    Attributes
    ----------
    estimate, lower, upper : float
        The ratio of geometric means, test over reference, and its ``1 - 2 alpha`` interval.
    limits : (float, float)
        The acceptable ratios. The interval is rounded to two decimals in percent before it is
        compared with them, so 79.997% passes. The p-values are not rounded.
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
    >>> test = am.BioequivalenceModel.from_wide(data, ["R", "T"], sequence="order").fit().average()
    >>> round(test.estimate, 3), test.equivalent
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
        """The name of the interval in a table's heading; see `NamesItsLevel`."""
        return confidence(2 * self.alpha)

    @override
    def _against_limits(self) -> _IntervalAndLimits:
        lower, upper = rounded(self.lower), rounded(self.upper)
        return _IntervalAndLimits("Average\n(ratio)", self.estimate, lower, upper, *self.limits)

    @override
    def _cells(self, digits: int) -> tuple[str, str, str]:
        limits = " to ".join(number(limit, 2) for limit in self.limits)
        return f"Average: ratio ({confidence(2 * self.alpha)})", self._interval(digits), limits

    @override
    def _method_notes(self) -> list[Note]:
        return [Note("method", f"Model: {MODELS[self.model]}. Interval: {self.inference}.")]

    @override
    def _sentences(self, direction: str, digits: int) -> list[str]:
        figures = self._interval(digits).replace("(", f"({confidence(2 * self.alpha)} ")
        return [
            f"For {direction}, the ratio was {figures}, so average bioequivalence within "
            f"{self._cells(digits)[2]} was {self._shown}."
        ]

    @override
    def _figures(self) -> dict[str, Any]:
        figures: dict[str, Any] = {"pvalue": self.pvalue}
        for side, test in zip(("larger", "smaller"), self.tests, strict=True):
            figures |= {f"statistic_{side}": test.statistic, f"pvalue_{side}": test.pvalue}
        figures["df"] = self.tests[0].df
        figures |= {key: getattr(self, key) for key in _CVS}
        return {key: np.nan if value is None else value for key, value in figures.items()}

    def _interval(self, digits: int) -> str:
        digits = _digits_to_judge(digits, (self.lower, self.upper), self.limits)
        return with_interval(self.estimate, self.lower, self.upper, digits)

    @override
    def _rows(self, digits: int) -> list[tuple[str, str]]:
        rows = [(f"{LABELS['ratio']} ({confidence(2 * self.alpha)})", self._interval(digits))]
        for test in self.tests:
            statistic = f"z = {number(test.statistic, 2)}"
            if isinstance(test.df, int | float):
                statistic = f"t = {number(test.statistic, 2)} on {round(test.df, 1):g} df"
            rows.append((f"H0: {test.null}", f"{statistic}, p-value {p_value(test.pvalue)}"))
        for key in _CVS:
            if (cv := getattr(self, key)) is not None:
                rows.append((LABELS[key], f"{number(100 * cv, max(digits - 2, 0))}%"))
        return rows


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ScaledBioequivalence(BioequivalenceVerdict):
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

    @override
    def _against_limits(self) -> _IntervalAndLimits:
        label = f"{self.name.split()[0]}\n(criterion)"
        return _IntervalAndLimits(label, self.estimate, -np.inf, self.upper, -np.inf, 0.0)

    @override
    def _cells(self, digits: int) -> tuple[str, str, str]:
        test = f"{self.name.split()[0]}: {percent(1 - self.alpha)} bound"
        return test, number(self.upper, digits), "<= 0"

    @override
    def _figures(self) -> dict[str, Any]:
        figures = {"criterion": self.criterion, "limit": self.limit, "scaling": self.scaling}
        return figures | {str(key): value for key, value in self.components.items()}

    @override
    def _rows(self, digits: int) -> list[tuple[str, str]]:
        return [
            ("Linearised criterion", number(self.estimate, digits)),
            (f"Its {percent(1 - self.alpha)} upper bound (limit 0)", number(self.upper, digits)),
            (f"Criterion (limit {self.limit:.5g})", number(self.criterion, digits)),
            ("Scaling", self.scaling),
            *((LABELS[str(key)], number(value, digits)) for key, value in self.components.items()),
        ]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ReferenceScaledBioequivalence(BioequivalenceVerdict):
    """The outcome of `BioequivalenceResults.reference_scaled`.

    Attributes
    ----------
    agency : {"ema", "fda"}
        Whose procedure it is.
    scaled : bool
        Whether the reference varied enough for scaling. If not, the limits are 0.80 to 1.25.
    estimate, lower, upper : float
        The ratio and its ``1 - 2 alpha`` interval. Where the FDA scales, they are the linearised
        criterion, minus infinity, and the criterion's upper bound, which must not exceed zero.
    limits : (float, float)
        The acceptable ratios. Where the FDA scales they are only implied: the bound decides.
    ratio : float
        The ratio of geometric means, test over reference, which must lie within 0.80 to 1.25.
    cv_within_ref, sd_within_ref : float
        The reference's within-subject CV, and its SD on the log scale.
    average : AverageBioequivalence or None
        The analysis behind the interval; None where the FDA scales.
    alpha : float
        The nominal level.
    subjects, excluded : Index
        The subjects that gave the ratio, and those that could not.
    name, inference : str
        What was tested, in which direction, and how.
    notes : tuple of str
        Cautions.

    Examples
    --------
    >>> import numpy as np
    >>> import agreemod as am
    >>> res = am.BioequivalenceModel.from_formula(
    ...     "np.log(auc) ~ formulation", am.datasets.simulated_crossover(), groups="subject",
    ...     period="period",
    ... ).fit()
    >>> test = res.reference_scaled("ema")
    >>> test.scaled, test.ratio_passed, test.equivalent
    (True, True, True)
    """

    agency: str
    scaled: bool
    lower: float
    limits: tuple[float, float]
    ratio: float
    sd_within_ref: float
    average: AverageBioequivalence | None

    @property
    def cv_within_ref(self) -> float:
        """The reference's within-subject coefficient of variation."""
        return float(log_normal_cv(self.sd_within_ref**2))

    @property
    def ratio_passed(self) -> bool:
        """Whether the ratio itself, rounded to two decimals in percent, is in 0.80 to 1.25."""
        return is_usual(self.ratio)

    def _ratio_text(self, digits: int) -> str:
        return number(self.ratio, _digits_to_judge(digits, (self.ratio, self.ratio), USUAL))

    @property
    def limits_passed(self) -> bool:
        """Whether the interval, rounded to two decimals in percent, or else the bound, passes."""
        return self._against_limits().passed

    @property
    @override
    def equivalent(self) -> bool:
        """Whether both `limits_passed` and `ratio_passed`."""
        return self.limits_passed and self.ratio_passed

    @override
    def _figures(self) -> dict[str, Any]:
        verdicts = ("scaled", "limits_passed", "ratio_passed")
        names = ("ratio", "cv_within_ref", "sd_within_ref", *verdicts)
        return {name: getattr(self, name) for name in names}

    @property
    def _agency(self) -> str:
        return self.agency.upper()

    @property
    def _test_name(self) -> str:
        return f"{self._agency} {'scaled' if self.scaled else 'unscaled'}"

    @override
    def _against_limits(self) -> _IntervalAndLimits:
        if self.average is None:
            name = "FDA scaled\n(criterion)"
            return _IntervalAndLimits(name, self.estimate, -np.inf, self.upper, -np.inf, 0.0)
        return self.average._against_limits()._replace(name=f"{self._test_name}\n(ratio)")

    @override
    def _hypotheses(self) -> list[_IntervalAndLimits]:
        rows = [self._against_limits()]
        if not self.ratio_passed:
            name = f"{self._agency}: the\nratio itself"
            rows.append(_IntervalAndLimits(name, self.ratio, self.ratio, self.ratio, *USUAL))
        return rows

    @override
    def _cells(self, digits: int) -> tuple[str, str, str]:
        name = self._test_name
        if self.average is None:
            return f"{name}: {percent(1 - self.alpha)} bound", number(self.upper, digits), "<= 0"
        limits = " to ".join(
            number(limit, max(digits, 4) if self.scaled else 2) for limit in self.limits
        )
        return (
            f"{name}: ratio ({confidence(2 * self.alpha)})",
            self.average._interval(digits),
            limits,
        )

    @override
    def _sentences(self, direction: str, digits: int) -> list[str]:
        _, result, limits = self._cells(digits)
        how = f"the limits were {limits}"
        if self.average is None:
            how = f"the scaled criterion's {percent(1 - self.alpha)} upper bound was {result}"
        why = ""
        if not self.ratio_passed:
            why = f" (the ratio, {self._ratio_text(digits)}, was outside 0.80 to 1.25)"
        return [
            f"By the {self._agency}'s method for {direction}, with a within-subject CV of "
            f"{100 * self.cv_within_ref:.1f}% for the reference, {how}, and scaled average "
            f"bioequivalence was {self._shown}{why}."
        ]

    @override
    def _rows(self, digits: int) -> list[tuple[str, str]]:
        _, result, limits = self._cells(digits)
        cv = f"{number(100 * self.cv_within_ref, max(digits - 2, 0))}%"
        rows = [(LABELS["cv_within_ref"], f"{cv} (SD {number(self.sd_within_ref, digits)})")]
        passed, within = (
            "passed" if ok else "failed" for ok in (self.limits_passed, self.ratio_passed)
        )
        if self.average is None:
            rows.append(("Linearised criterion", number(self.estimate, digits)))
            rows.append(
                (f"Its {percent(1 - self.alpha)} upper bound (limit 0)", f"{result}: {passed}")
            )
        else:
            rows.append((f"{LABELS['ratio']} ({confidence(2 * self.alpha)})", result))
            rows.append(
                (f"Limits, {'widened' if self.scaled else 'not widened'}", f"{limits}: {passed}")
            )
        return [*rows, ("Ratio within 0.80 to 1.25", f"{self._ratio_text(digits)}: {within}")]

    @override
    def _method_notes(self) -> list[Note]:
        return super()._method_notes() if self.average is None else self.average._method_notes()


def rounding_notes(verdict: AverageBioequivalence) -> list[Note]:
    """Explain a verdict that rounding has decided, with which the p-value disagrees."""
    low, high = verdict.limits
    if verdict.equivalent == (low <= verdict.lower and verdict.upper <= high):
        return []
    finding = (
        f"The interval, {verdict.lower:.4%} to {verdict.upper:.4%}, lies "
        f"{'within' if verdict.equivalent else 'outside'} the limits only because it is rounded "
        "to two decimals in percent, as regulators ask."
    )
    return [Note("rounded_interval", finding)]


def ratio_constraint_notes(verdict: ReferenceScaledBioequivalence) -> list[Note]:
    """Explain a scaled test that only the constraint on the ratio itself has failed."""
    if verdict.ratio_passed or not verdict.limits_passed:
        return []
    finding = (
        f"The {verdict._agency}'s scaled test fails only because the ratio, "
        f"{verdict._ratio_text(3)}, is outside 0.80 to 1.25."
    )
    return [Note("ratio_constraint", finding)]


def verdicts_table(verdicts: Sequence[tuple[str, BioequivalenceVerdict]], digits: int) -> Table:
    """Tabulate tests at the 5% level. Each comes with the words that follow its name."""
    rows = []
    for suffix, verdict in verdicts:
        name, result, limits = verdict._cells(digits)
        passed = "yes" if verdict.equivalent else "no"
        rows.append([name + suffix, result, limits, f"{verdict.n_groups:,}", passed])
    return Table(["Test at the 5% level", "Result", "Limits", "Subjects", "Passed"], rows)


def verdict_sentences(verdict: BioequivalenceVerdict, direction: str, digits: int) -> list[str]:
    """Write a verdict for a paper's results; `direction` is such as "T against R"."""
    return verdict._sentences(direction, digits)


def verdicts_plot(
    verdicts: Sequence[tuple[str, BioequivalenceVerdict]], ax: "Axes | None" = None
) -> "Axes":
    """Plot intervals against their limits. Each verdict comes with the words before its name."""
    rows = [
        (prefix + name, *figures)
        for prefix, verdict in verdicts
        for name, *figures in verdict._hypotheses()
    ]
    columns = ["name", "estimate", "lower", "upper", "lower_limit", "upper_limit"]
    return equivalence_plot(pd.DataFrame(rows, columns=columns).set_index("name"), ax)
