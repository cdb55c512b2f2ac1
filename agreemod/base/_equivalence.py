"""Whether a bias, or any index, lies within a margin: two one-sided tests (Schuirmann 1987)."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from typing_extensions import override

from agreemod.base._analysis import Analysis
from agreemod.base._chosen_index import ChosenIndex, IndexChoice
from agreemod.base._verdict import apart, conclusion
from agreemod.data._errors import DataError, check_between, listing, show
from agreemod.data._notes import merged, with_reminder
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._resampling import MonteCarlo
from agreemod.report._format import confidence, in_sentence, p_value, with_interval

# The headline indices that are a systematic difference between two methods.
_BIAS_KEYS = ("bias", "ratio")


@dataclass(frozen=True, repr=False, kw_only=True)
class EquivalenceTest(HypothesisTest):
    """Two one-sided tests that an index lies within a margin.

    Attributes
    ----------
    name : str
        What was tested.
    estimate, lower, upper : float
        The index and its ``1 - 2 alpha`` interval, which lies within the margin exactly when
        equivalence is shown.
    margin : (float, float)
        The lowest and the highest acceptable value.
    pvalue_larger, pvalue_smaller : float
        The p-values of the tests that the index is larger than the lowest, and smaller than the
        highest.
    statistic, pvalue, reject
        Those of the test with the larger p-value.

    Examples
    --------
    >>> import agreemod as am
    >>> res = am.BlandAltmanModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
    >>> res.test_equivalence(2000).equivalent, res.test_equivalence(1000).equivalent
    (True, False)
    """

    name: str
    estimate: float
    lower: float
    upper: float
    margin: tuple[float, float]
    pvalue_larger: float
    pvalue_smaller: float

    @property
    def equivalent(self) -> bool:
        """Whether equivalence is shown at level `alpha`."""
        return self.reject

    @property
    def _level(self) -> str:
        return confidence(2 * self.alpha)

    @override
    def to_frame(self) -> pd.DataFrame:
        """Return the test as a table of one row.

        Returns
        -------
        DataFrame
            The estimate and its limits, the margin, each one-sided p-value and the verdict, before
            the columns of any test.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.BlandAltmanModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> res.test_equivalence(2000).to_frame()["equivalent"].tolist()
        [True]
        """
        frame = super().to_frame()
        columns = {
            "estimate": self.estimate,
            "lower": self.lower,
            "upper": self.upper,
            "margin_lower": self.margin[0],
            "margin_upper": self.margin[1],
            "pvalue_larger": self.pvalue_larger,
            "pvalue_smaller": self.pvalue_smaller,
            "equivalent": self.equivalent,
        }
        for place, (name, value) in enumerate(columns.items()):
            frame.insert(place, name, value)
        frame.attrs.update(level=self._level, labels={"estimate": self.name})
        return frame

    @override
    def __repr__(self) -> str:
        digits = apart(3, (self.lower, self.upper), self.margin)
        interval = with_interval(self.estimate, self.lower, self.upper, digits)
        lines = (
            f"{self.name} ({self._level}): {interval}; margin {self.margin[0]:g} to "
            f"{self.margin[1]:g}\n{conclusion(self.equivalent, self.alpha)} Two one-sided tests: "
            f"p-value {p_value(self.pvalue)} ({self.inference})."
        )
        return with_reminder(lines, self.notes)


def _with_default_key(fit: Analysis, choice: IndexChoice) -> IndexChoice:
    """Choose the model's bias, unless the user has named another index."""
    if choice.key is not None or choice.level is not None:
        return choice
    keys, headline = fit.estimates.estimand.keys, fit.wording.headline
    stem = headline.partition("[")[0]
    if stem in _BIAS_KEYS:
        if stem != headline and choice.pair is None:
            raise DataError(
                "Each method has its own comparison with the reference. Say which with pair=, or "
                f"as key={show(headline)}."
            )
        return replace(choice, key=stem)
    if hasattr(fit.results, "limits"):
        return replace(choice, key="bias")
    if "mean_diff" in keys:
        return replace(choice, key="mean_diff")
    at_level = (
        "level=, the decision level of a bias, or " if hasattr(fit.results, "bias_at") else ""
    )
    raise DataError(f"Say what to test: give {at_level}key=, one of {listing(keys, last='or')}.")


def _read_margin(margin: Any, index: ChosenIndex) -> tuple[float, float]:
    """Return the lowest and the highest acceptable value."""
    parameter = index.parameter
    if not pd.api.types.is_list_like(margin, allow_sets=False):
        size = check_between("margin", margin, 0, np.inf)
        if not (parameter.units > 0 or (index.key == "bias" and parameter.low == -np.inf)):
            raise DataError(
                f"One margin means ±{size:g}, but the {index.name} is not zero when the methods "
                "agree. Give its lowest and highest acceptable values, as in margin=(0.8, 1.25)."
            )
        return -size, size
    ends = list(margin)
    are_numbers = all(isinstance(end, Real) and not isinstance(end, bool) for end in ends)
    if not (len(ends) == 2 and are_numbers and ends[0] < ends[1]):
        raise DataError(
            f"margin must be a positive number, or a pair (lower, upper) in that order, not {ends}."
        )
    low, high = map(float, ends)
    span = f"{parameter.low:g} to {parameter.high:g}"
    if high <= parameter.low or low >= parameter.high:
        raise DataError(f"The margin lies outside the range of the {index.name}, which is {span}.")
    if low <= parameter.low and high >= parameter.high:
        raise DataError(f"The margin covers the whole range of the {index.name}, which is {span}.")
    return low, high


def equivalence_test(
    fit: Analysis,
    margin: Any,
    choice: IndexChoice,
    alpha: float,
    inference: str | None,
    options: MonteCarlo,
) -> EquivalenceTest:
    """Test that an index lies within a margin; see `AgreementResults.test_equivalence`."""
    alpha, options = check_between("alpha", alpha, 0, 0.5), options.seeded()
    if choice.key in ("tdi", "cp"):
        raise DataError(
            f"A {str(choice.key).upper()} has one side to test: compare the bound of "
            f"{choice.key}() with the margin."
        )
    index = _with_default_key(fit, choice).of(fit).require_estimate()
    estimates, parameter = index.estimates, index.parameter
    (low, high), method = _read_margin(margin, index), estimates.method(inference)
    frame = estimates.conf_int(2 * alpha, inference=inference, **vars(options))
    # The index cannot pass an end of the margin that lies at or beyond the end of its range.
    ends = {"larger": (low, low > parameter.low), "smaller": (high, high < parameter.high)}
    tests = {
        side: method.test(index.estimand, index.key, value, side, alpha, options)
        for side, (value, can_fail) in ends.items()
        if can_fail
    }
    deciding = max(tests.values(), key=lambda test: test.pvalue)
    wider = estimates.robust_if_wider(frame, [index.key], 2 * alpha, inference, {})[1]
    name = parameter.label
    if choice.level is not None and index.estimates is index.fit.estimates:
        name = f"{name} at {choice.level:g}"
    lower, upper = frame.to_numpy()[index.position]
    return EquivalenceTest(
        deciding.statistic,
        deciding.pvalue,
        alpha,
        f"the {in_sentence(name)} is not between {low:g} and {high:g}",
        deciding.inference,
        deciding.df,
        merged(frame.attrs["notes"], wider, index.cautions),
        name=name,
        estimate=index.estimate,
        lower=float(lower),
        upper=float(upper),
        margin=(low, high),
        pvalue_larger=tests["larger"].pvalue if "larger" in tests else 0.0,
        pvalue_smaller=tests["smaller"].pvalue if "smaller" in tests else 0.0,
    )
