"""The bias and the limits at stated magnitudes."""

from typing import Any

import numpy as np
import pandas as pd

from agreemod.base._estimates import CovType
from agreemod.data._columns import aligned, to_numbers
from agreemod.data._errors import DataError, listing
from agreemod.data._notes import Note, merged
from agreemod.data._types import Array
from agreemod.deviation.limits._comparison import Limits
from agreemod.inference._resampling import MonteCarlo

# The deletions or resamples times the magnitudes that are held in memory at once.
_CELLS, _MOST_AT_ONCE = 1_000_000, 250


def magnitudes(given: Any, name: str = "magnitude") -> Array:
    """Read the user's magnitudes."""
    given = given if pd.api.types.is_list_like(given) else [given]
    found = to_numbers(aligned({name: given})[name])
    if not (len(found) and np.isfinite(found).all()):
        raise DataError(f"{name} must hold one or more numbers, none missing or infinite.")
    return found


def extrapolation(limits: Limits, at: Array) -> list[Note]:
    """Note the magnitudes that lie outside the data."""
    seen = limits.differences.magnitude
    assert seen is not None
    if not (outside := (at < seen.min()) | (at > seen.max())).any():
        return []
    finding = (
        f"The observed magnitudes run from {seen.min():g} to {seen.max():g}, so the result at "
        f"{listing(at[outside], 5)} is an extrapolation."
    )
    return [Note("extrapolation", finding, caution=True)]


def along(
    limits: Limits,
    at: Array,
    cov_type: CovType,
    alpha: float,
    inference: str | None,
    options: MonteCarlo,
) -> pd.DataFrame:
    """Tabulate each magnitude: the columns are a key, then one of ``to_frame``'s.

    Where the line for the SD is negative, all but the bias is NaN.
    """
    trend, options = limits.pairs.trend, options.seeded()
    size = np.clip(_CELLS // max(limits.estimand.source.n_units, options.size(1)), 1, _MOST_AT_ONCE)
    parts = np.split(at, range(size, len(at), size)) if trend else [at]
    frames = [limits.along(p, cov_type).to_frame(alpha, inference, **vars(options)) for p in parts]
    keys = limits.estimand.keys[:4]
    values = np.vstack(frames).reshape(-1, len(keys), 4)
    if trend:
        values[values[:, 1, 0] < 0, 1:] = np.nan
    table = pd.DataFrame(
        np.broadcast_to(values.reshape(len(values), -1), (len(at), 4 * len(keys))).copy(),
        pd.Index(at, name="magnitude"),
        pd.MultiIndex.from_product([keys, frames[0].columns]),
    )
    notes = merged(*(frame.attrs["notes"] for frame in frames))
    table.attrs.update(inference=frames[0].attrs["inference"], notes=list(notes))
    return table
