"""Tables with a row for each pair of methods, with pointwise or simultaneous intervals."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import pandas as pd

from agreemod.base._analysis import Analysis, Results, analysis_of
from agreemod.base._chosen_index import IndexChoice, Quantity, left_out_together
from agreemod.base._rows import Extra, Request, Row, attempts, lazy_table
from agreemod.data._errors import DataError, NotEstimableError, check_between, check_choice, show
from agreemod.inference._outcomes import Bound
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._simultaneous import pointwise_level
from agreemod.report._format import (
    percent,
)

MOST_PAIRS = 5000
_MOST_COMPARED = 15


def _fit_pair(analysis: Analysis, first: Any, second: Any) -> Results:
    try:
        return analysis.pair_fit(first, second).results
    except DataError as error:
        pair = f"For {show(first)} and {show(second)} alone:"
        if isinstance(error, NotEstimableError):
            raise NotEstimableError(f"{pair} {error.finding}", error.remedy) from error
        raise DataError(f"{pair} {error}") from error


def _pairs(analysis: Analysis) -> list[tuple[Any, Any]]:
    pairs = analysis.pairs()
    if not pairs:
        raise DataError("pairwise() needs at least two methods, and this model has one.")
    if len(pairs) > MOST_PAIRS:
        raise DataError(
            f"pairwise() fits at most {MOST_PAIRS:,} pairs (100 methods), and this model has "
            f"{len(pairs):,}. Choose the methods to compare with subset=, or fewer columns."
        )
    return pairs


def pair_rows(fit: Results, key: Quantity | None, request: Request) -> dict[tuple[Any, Any], Row]:
    """Report one quantity of each pair."""
    analysis = analysis_of(fit)
    pairs, each_request = _pairs(analysis), request.quiet()

    def report(first: Any, second: Any) -> Row:
        return each_request.report(
            _fit_pair(analysis, first, second), [] if key is None else [key]
        )[0]

    run = MonteCarlo(progress=request.options.get("progress"))
    results = attempts((partial(report, *pair) for pair in pairs), run, "fit", require_one=True)
    rows = (Row.failed(result) if isinstance(result, DataError) else result for result in results)
    return dict(zip(pairs, rows, strict=True))


def _joint_level(fits: Sequence[Results], key: Quantity | None, alpha: float, sides: int) -> float:
    """Return the alpha for each fit's interval at which all of them hold with `alpha`."""
    try:
        indices = [IndexChoice(key).of(analysis_of(fit)) for fit in fits]
        return pointwise_level(left_out_together(indices), alpha, sides)
    except DataError:
        # Bonferroni's level holds whatever the correlations are.
        return alpha / len(fits)


def _bound_of(extra: Extra, key: str, fit: Results) -> Bound:
    return extra(fit)[key]


def _bounds_at(extra: Extra, alphas: Mapping[str, float], fit: Results) -> dict[str, Bound]:
    return {key: extra(fit, alpha)[key] for key, alpha in alphas.items()}


def _fit_or_raise(fit: Results | DataError) -> Results:
    if isinstance(fit, DataError):
        raise fit
    return fit


def _simultaneous_table(
    makers: Sequence[Callable[[], Results]], index: pd.Index, request: Request, extra: Extra | None
) -> pd.DataFrame:
    """Tabulate fits at the stricter level that holds all their intervals at once."""
    alpha, run = (
        check_between("alpha", request.alpha),
        MonteCarlo(progress=request.options.get("progress")),
    )
    outcomes = attempts(makers, run, "fit", require_one=True)
    fits = [fit for fit in outcomes if not isinstance(fit, DataError)]
    stricter = alpha
    if len(fits) > 1:
        stricter = _joint_level(fits, None, alpha, 2 if request.side == "two-sided" else 1)
        if extra is not None:
            alphas = {
                key: _joint_level(fits, partial(_bound_of, extra, key), alpha, 1)
                for key in extra(fits[0])
            }
            extra = partial(_bounds_at, extra, alphas)
    remakers = [partial(_fit_or_raise, fit) for fit in outcomes]
    table = lazy_table(remakers, index, replace(request, alpha=stricter), extra)
    labels = table.attrs["labels"]
    for key in [key for key in labels if key.endswith("_bound")]:
        # The label is the level and then the side, as in "98.1% upper bound".
        labels[key] = f"simultaneous {percent(1 - alpha)} {labels[key].partition(' ')[2]}"
    table.attrs.update(level=f"simultaneous {request.level}", pointwise_alpha=stricter)
    return table


def pair_table(
    fit: Results,
    alpha: float,
    inference: str | None,
    options: Mapping[str, Any],
    extra: Extra | None = None,
) -> pd.DataFrame:
    """Tabulate the pairs. One that cannot be fitted gets NaN and a reason.

    `options` are those of the intervals, and ``simultaneous``.
    """
    analysis, options = analysis_of(fit), dict(options)
    simultaneous = options.pop("simultaneous", False)
    check_choice("simultaneous", simultaneous, (True, False))
    pairs = _pairs(analysis)
    index = pd.MultiIndex.from_tuples(pairs, names=["first", "second"])
    fits = [partial(_fit_pair, analysis, *pair) for pair in pairs]
    tabulate = _simultaneous_table if simultaneous else lazy_table
    return tabulate(fits, index, Request(alpha, inference, options), extra)


def pair_bounds(
    labels: Iterable[Any], tdi: Callable[..., Bound], inference: str | None
) -> dict[str, Bound]:
    """Call `tdi` with each ``pair``, and name the bounds; `inference` is the choice for the CCC."""
    pairs = list(combinations(labels, 2))
    if len(pairs) > _MOST_COMPARED:
        raise DataError(
            f"A comparison shows the TDI of at most {_MOST_COMPARED} pairs of methods, and "
            f"this fit has {len(pairs):,}. Leave out p=, and use tdi(pair=)."
        )
    # Under any other choice for the CCC, the TDI keeps its default.
    shared = inference if inference in ("gci", "robust", "bootstrap") else None
    if len(pairs) < 2:
        return {"": tdi(pair=None, inference=shared)}
    return {f"{pair[1]} minus {pair[0]}": tdi(pair=pair, inference=shared) for pair in pairs}
