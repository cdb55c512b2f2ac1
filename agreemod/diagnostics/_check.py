"""The outcome of one check, and the table of them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from agreemod.data._notes import Note


@dataclass(frozen=True)
class Check:
    """What a check measured, and its note if the data fail it in a way that matters."""

    code: str
    statistic: float = np.nan
    pvalue: float = np.nan
    note: Note | None = None

    def flagged(self, finding: str, remedy: str) -> "Check":
        """Return the same check, failed."""
        note = Note(self.code, finding, remedy, caution=True)
        return Check(self.code, self.statistic, self.pvalue, note)


def tabulate(checks: Iterable[Check]) -> pd.DataFrame:
    """Return a row for each check."""
    rows = [
        (c.code, c.note is not None, float(c.statistic), float(c.pvalue))
        + (("", "") if c.note is None else (c.note.finding, c.note.remedy))
        for c in checks
    ]
    columns = ["code", "flagged", "statistic", "pvalue", "finding", "remedy"]
    return pd.DataFrame(rows, columns=columns).astype({"flagged": bool}).set_index("code")
