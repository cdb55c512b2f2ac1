"""The outcome of one check, and the table of them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from agreemod.data._notes import Note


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
    """

    words: str
    options: Mapping[str, Any] = field(default_factory=dict)
    columns: Mapping[str, Any] = field(default_factory=dict)
    terms: str | None = None


@dataclass(frozen=True)
class Check:
    """What a check measured, and its note if the data fail it in a way that matters."""

    code: str
    statistic: float = np.nan
    pvalue: float = np.nan
    note: Note | None = None
    change: Change | None = field(default=None, compare=False)

    def flagged(self, finding: str, remedy: str, change: Change | None = None) -> "Check":
        """Return the same check, failed."""
        return replace(self, note=Note(self.code, finding, remedy, caution=True), change=change)


def tabulate(checks: Iterable[Check]) -> pd.DataFrame:
    """Return a row for each check."""
    rows = [
        (c.code, c.note is not None, float(c.statistic), float(c.pvalue))
        + (("", "") if c.note is None else (c.note.finding, c.note.remedy))
        for c in checks
    ]
    columns = ["code", "flagged", "statistic", "pvalue", "finding", "remedy"]
    return pd.DataFrame(rows, columns=columns).astype({"flagged": bool}).set_index("code")
