"""The caution that a fit at a covariate pattern is not that subgroup's own."""

from collections.abc import Collection, Mapping
from typing import Any

from agreemod.data._errors import counted, show
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.report._format import series


def shared_variances(
    data: Measurements, pattern: Mapping[str, Any], modelled: Collection[str] = ()
) -> list[Note]:
    """Warn that a pattern is no subgroup's own fit. The subjects' effects vary with `modelled`."""
    if not (names := [name for name in pattern if name not in modelled]):
        return []
    time = data.factors.get("time")
    finding = (
        f"This is the model of the whole sample of {counted(len(data.subject), 'subject')} "
        f"evaluated at one value of {series(names)}, not that subgroup's own fit: the variance "
        "between subjects, like any other that the model holds constant, is shared."
    )
    remedy = f"For separate fits, use fit_each(by={show(names[0])})"
    remedy += " without time=." if time is not None and names[0] == time.name else "."
    return [Note("shared_variances", finding, remedy, caution=True)]
