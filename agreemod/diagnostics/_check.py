"""The outcome of a check, the evidence that it needs, and the tests that checks share.

A flag takes both a small p-value and an effect large enough to matter, so that neither chance
nor a huge sample raises one.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.report._format import p_value


@dataclass(frozen=True)
class Change:
    """The model that a check calls for, as it differs from the one that was fitted.

    Attributes
    ----------
    words : str
        How a sentence on that model's estimate begins, as in "Allowing for that".
    options : mapping
        Options of ``from_formula``.
    columns : mapping
        Columns that those name and the fitted model did not use.
    terms : str, optional
        A new right side for the formula.
    structural : bool
        Whether it mends the model of the same question, so that the refit must agree with the
        readings. Other changes ask another question.
    """

    words: str
    options: Mapping[str, Any] = field(default_factory=dict)
    columns: Mapping[str, Any] = field(default_factory=dict)
    terms: str | None = None
    structural: bool = True


def change_of_options(words: str, options: Mapping[str, Any]) -> tuple[str, Change]:
    """Return the remedy of refitting with other options, in words and as data.

    An option whose value is None is one to leave out.
    """
    added = [f"{name}={_as_code(value)}" for name, value in options.items() if value is not None]
    removed = "".join(f", without {name}" for name, value in options.items() if value is None)
    return f"Refit with {' and '.join(added)}{removed}.", Change(words, options)


def _as_code(value: Any) -> str:
    text = repr(value)
    return text if '"' in text else text.replace("'", '"')


@dataclass(frozen=True)
class Check:
    """What a check measured, and its note if the data fail it in a way that matters.

    `change` is the note's remedy as data, and `also` any further advice that holds without it.
    """

    code: str
    statistic: float = np.nan
    pvalue: float = np.nan
    note: Note | None = None
    change: Change | None = field(default=None, compare=False)
    also: str = ""

    def flagged(
        self, finding: str, remedy: str, change: Change | None = None, **details: Any
    ) -> "Check":
        """Return the same check, failed; `details` are those of its `Note`."""
        note = Note(self.code, finding, remedy, caution=True, **details)
        return replace(self, note=note, change=change)


def tabulate(checks: Iterable[Check]) -> pd.DataFrame:
    """Return a row for each check."""
    rows = [
        (c.code, c.note is not None, float(c.statistic), float(c.pvalue))
        + (("", "") if c.note is None else (c.note.finding, c.note.remedy))
        for c in checks
    ]
    columns = ["code", "flagged", "statistic", "pvalue", "finding", "remedy"]
    return pd.DataFrame(rows, columns=columns).astype({"flagged": bool}).set_index("code")


# A fit gets up to ten tests, and together they should flag under 5% of correct models.
LEVEL = 0.004
# A fault matters if it changes a variance behind an index by at least this share.
MATERIAL = 0.1
# With fewer subjects a test of shape or spread has no power.
FEWEST = 8


def p_words(value: float) -> str:
    """Write "p = 0.003" or "p < 0.001"."""
    text = p_value(value)
    return f"p {text}" if text.startswith("<") else f"p = {text}"


def quotient(numerator: Array, denominator: Array, otherwise: float = np.nan) -> Array:
    """Divide where the divisor is positive."""
    return np.divide(
        numerator,
        denominator,
        out=np.full(np.shape(numerator), otherwise, float),
        where=denominator > 0,
    )


@dataclass(frozen=True)
class RatioTest:
    """The group whose ratio differs most clearly from zero, with Bonferroni's p-value."""

    group: int
    value: float
    pvalue: float


def ratio_test(
    numerator: Array, denominator: Array, group: Array | None = None, sign: int = 0
) -> RatioTest | None:
    """Test that ``sum(numerator) / sum(denominator)`` is zero in every group, by the jackknife.

    Entries of one group are of different subjects. A `sign` makes the test one-sided. The
    degrees of freedom fall as the tails of the subjects' influence grow. Returns None if no
    group has enough subjects.
    """
    group = np.zeros(len(numerator), np.intp) if group is None else group
    n, numerator_sums, denominator_sums = (
        np.bincount(group, weights) for weights in (None, numerator, denominator)
    )
    value = quotient(numerator_sums, denominator_sums)
    influence = (
        quotient(numerator_sums[group] - numerator, denominator_sums[group] - denominator)
        - value[group]
    )
    squares = influence**2
    second, fourth = np.bincount(group, squares), np.bincount(group, squares**2)
    usable = np.flatnonzero((n >= FEWEST) & np.isfinite(second))
    if not len(usable):
        return None
    n, value, second, fourth = (part[usable] for part in (n, value, second, fourth))
    kurtosis = quotient(n * fourth, second**2, 1.0)
    # At so small a level the jackknife is liberal, so it gets at most half the usual df.
    df = np.minimum((n - 1) / 2, 2 * n / (kurtosis - (n - 3) / (n - 1)))
    t = value / np.maximum(np.sqrt(second * (n - 1) / n), 1e-12)
    p = special.stdtr(df, -sign * t) if sign else 2 * special.stdtr(df, -abs(t))
    best = int(p.argmin())
    # Two groups that are compared with each other give one test.
    n_tests = len(usable) if len(usable) > 2 else 1
    return RatioTest(int(usable[best]), float(value[best]), min(1.0, float(p[best]) * n_tests))


# Three such tests, each conservative in small studies, flag under 3% of correct models.
_STEPWISE_LEVEL = 0.01


def omitted_terms(
    llf: Callable[[frozenset[str]], float], tails: Mapping[str, float]
) -> tuple[frozenset[str], list[Check]]:
    """Select one-parameter terms stepwise, since one omitted term can pass for another.

    ``llf(terms)`` is the maximised log-likelihood with those terms added, or minus infinity if
    there is none. `tails` gives each term's share of the chi-square's tail: a half for a variance.
    Returns the chosen terms, and the test of each term given the others chosen.
    """

    def check(term: str, chosen: frozenset[str]) -> Check:
        with_it, without = llf(chosen | {term}), llf(chosen - {term})
        if not np.isfinite(with_it) or not np.isfinite(without):
            return Check(term)
        statistic = 2 * (with_it - without)
        if statistic < 1e-7:
            return Check(term, 0.0, 1.0)
        return Check(term, statistic, tails[term] * special.chdtrc(1, statistic))

    chosen: frozenset[str] = frozenset()
    visited = set()
    while True:
        visited.add(chosen)
        checks = [check(term, chosen) for term in tails]
        weak = [c for c in checks if c.code in chosen and c.pvalue >= _STEPWISE_LEVEL]
        strong = [c for c in checks if c.code not in chosen and c.pvalue < _STEPWISE_LEVEL]
        steps = sorted(weak, key=lambda c: c.statistic) + sorted(strong, key=lambda c: -c.statistic)
        if not steps or chosen ^ {steps[0].code} in visited:
            return chosen, checks
        chosen ^= {steps[0].code}
