"""Columns of the user's table that could say which readings were taken together."""

from collections.abc import Collection, Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from agreemod.data._columns import crossed
from agreemod.data._types import Array

# So many columns are tried, first on so many subjects.
_MOST_COLUMNS, _FIRST_SUBJECTS = 50, 12


def _pairs_up(subject: Array, method: Array, codes: Array) -> bool:
    """Tell whether codes number a subject's readings by a method, and mostly match another's."""
    if (codes < 0).any():
        return False
    occasion = crossed(subject, codes)
    unique = crossed(occasion, method).max() + 1 == len(codes)
    return bool(unique and (np.bincount(occasion)[occasion] > 1).mean() > 0.6)


def pairing_columns(
    table: pd.DataFrame, rows: Array, subject: Array, method: Array, taken: Collection[str]
) -> Iterator[tuple[str, Array]]:
    """Yield each such column's name and codes. `rows` are the readings' places in the table."""
    few = np.flatnonzero(subject < _FIRST_SUBJECTS)
    for place, (name, column) in enumerate(table.iloc[rows[few], :_MOST_COLUMNS].items()):
        # Cells that hold lists cannot be labels.
        with suppress(TypeError):
            if name not in taken and _pairs_up(subject[few], method[few], pd.factorize(column)[0]):
                codes = pd.factorize(table.iloc[:, place])[0][rows]
                if _pairs_up(subject, method, codes):
                    yield str(name), codes
