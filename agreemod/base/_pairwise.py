"""Each pair of methods, fitted alone."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd

from agreemod.base._fit import AnyFit
from agreemod.base._rows import Extra, Quantity, Request, Row, attempts, lazy_table
from agreemod.data._errors import DataError, show
from agreemod.inference._resampling import MonteCarlo

MOST_PAIRS = 5000


def _alone(fit: AnyFit, first: Any, second: Any) -> AnyFit:
    try:
        return fit._pair_fit(first, second)
    except DataError as error:
        raise DataError(f"For {show(first)} and {show(second)} alone: {error}") from error


def _pairs(fit: AnyFit) -> list[tuple[Any, Any]]:
    pairs = fit._pairs()
    if not pairs:
        raise DataError("pairwise() needs at least two methods, and this model has one.")
    if len(pairs) > MOST_PAIRS:
        raise DataError(
            f"pairwise() fits at most {MOST_PAIRS:,} pairs (100 methods), and this model has "
            f"{len(pairs):,}. Choose the methods to compare with subset=, or fewer columns."
        )
    return pairs


def pair_rows(fit: AnyFit, key: Quantity | None, request: Request) -> dict[tuple[Any, Any], Row]:
    """Report one quantity of each pair."""
    pairs, each = _pairs(fit), request.quiet()

    def report(first: Any, second: Any) -> Row:
        return each.report(_alone(fit, first, second), [] if key is None else [key])[0]

    run = MonteCarlo(progress=request.options.get("progress"))
    found = attempts((partial(report, *pair) for pair in pairs), run, "fit", some=True)
    rows = (Row(reason=str(own)) if isinstance(own, DataError) else own for own in found)
    return dict(zip(pairs, rows, strict=True))


def pair_table(
    fit: AnyFit,
    alpha: float,
    inference: str | None,
    options: Mapping[str, Any],
    extra: Extra | None = None,
) -> pd.DataFrame:
    """Tabulate the pairs. One that cannot be fitted gets NaN and a reason."""
    pairs = _pairs(fit)
    index = pd.MultiIndex.from_tuples(pairs, names=["first", "second"])
    fits = [partial(_alone, fit, *pair) for pair in pairs]
    return lazy_table(fits, index, Request(alpha, inference, options), extra)
