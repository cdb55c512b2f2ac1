"""The table of each method's repeatability, for every model that has one."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from typing_extensions import override

from agreemod.base._estimates import Estimates
from agreemod.data._notes import Note, merged
from agreemod.inference._intervals import sidedness
from agreemod.report._format import confidence


class NotedTable(pd.DataFrame):
    """A table that prints its cautions under it, since it would mislead without them."""

    def _cautions(self) -> list[str]:
        return [note.finding for note in self.attrs.get("printed_notes", ())]

    @override
    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self._cautions()])

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()  # type: ignore[misc]
        return table and table + "".join(f"<p>{escape(line)}</p>" for line in self._cautions())


def printing(table: pd.DataFrame, notes: Sequence[Note]) -> pd.DataFrame:
    """Return a table that prints these notes, if there are any."""
    if not notes:
        return table
    noted = NotedTable(table)
    noted.attrs = {**table.attrs, "printed_notes": list(notes)}
    return noted


def repeatability_table(
    sds: Estimates,
    methods: pd.Index,
    alpha: float,
    inference: str | None,
    options: Mapping[str, Any],
    multiplier: float = 1.96,
) -> pd.DataFrame:
    """Tabulate the coefficients; `sds` has one parameter for each method, its replicates' SD.

    The columns ``estimate``, ``se``, ``lower`` and ``upper`` describe the coefficient, which
    bounds the difference of two readings. Its robust limits follow if any are materially wider,
    and then ``sd``, ``sd_lower`` and ``sd_upper``.
    """
    frame, factor = sds.to_frame(alpha, inference, **options), multiplier * np.sqrt(2)
    robust, wider = sds.robust_if_wider(frame, list(frame.index), alpha, inference, options)
    table = pd.DataFrame(frame.to_numpy() * factor, methods, frame.columns)
    if robust is not None:
        table[["robust_lower", "robust_upper"]] = robust.to_numpy() * factor
    table[["sd", "sd_lower", "sd_upper"]] = frame[["estimate", "lower", "upper"]].to_numpy()
    table.attrs.update(
        inference=frame.attrs["inference"],
        level=confidence(alpha, sidedness(options.get("alternative", "two-sided")) != "two-sided"),
        labels={"estimate": "Repeatability coefficient", "sd": "Within-subject SD"},
        notes=list(merged(frame.attrs["notes"], wider)),
    )
    return table
