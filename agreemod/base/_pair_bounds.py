"""The TDI of every pair of a fit's methods, for a table that compares fits."""

from collections.abc import Callable, Iterable
from itertools import combinations
from typing import Any

from agreemod.data._errors import DataError
from agreemod.inference._outcomes import Bound

_MOST_COMPARED = 15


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
