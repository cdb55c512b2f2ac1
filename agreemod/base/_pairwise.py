"""Each pair of methods, fitted alone."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd

from agreemod.base._fit import AnyFit
from agreemod.base._rows import Extra, Request, lazy_table
from agreemod.data._errors import DataError, show

MOST_PAIRS = 5000


def _alone(fit: AnyFit, first: Any, second: Any) -> AnyFit:
    try:
        return fit._pair_fit(first, second)
    except DataError as error:
        raise DataError(f"For {show(first)} and {show(second)} alone: {error}") from error


def pair_table(
    fit: AnyFit,
    alpha: float,
    inference: str | None,
    options: Mapping[str, Any],
    extra: Extra | None = None,
) -> pd.DataFrame:
    """Tabulate the pairs. One that cannot be fitted gets NaN and a reason."""
    pairs = fit._pairs()
    if not pairs:
        raise DataError("pairwise() needs at least two methods, and this model has one.")
    if len(pairs) > MOST_PAIRS:
        raise DataError(
            f"pairwise() fits at most {MOST_PAIRS:,} pairs (100 methods), and this model has "
            f"{len(pairs):,}. Choose the methods to compare with subset=, or fewer columns."
        )
    index = pd.MultiIndex.from_tuples(pairs, names=["first", "second"])
    fits = [partial(_alone, fit, *pair) for pair in pairs]
    return lazy_table(fits, index, Request(alpha, inference, options), extra)
