"""Forest plots of rows, with an axis for each kind of quantity."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from agreemod.base._cells import cell, decimals
from agreemod.base._rows import Row
from agreemod.data._errors import DataError, check_count
from agreemod.report._axes import axis_label, literal, measured_in, stacked_axes
from agreemod.report._format import with_minus
from agreemod.report._plots import forest, row_height

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Past this, a forest can no longer be read.
MOST_LINES = 120


@dataclass(frozen=True)
class Line:
    """One row of a forest: its name and figures, what was measured, and in which units."""

    name: str
    row: Row
    outcome: str = ""
    units: str = ""

    @property
    def axis(self) -> Hashable:
        """What the lines on one axis have in common; None if there is nothing to draw."""
        if (parameter := self.row.parameter) is None:
            return None
        if parameter.units:
            return parameter.label, self.units or (self.outcome,)
        # Correlations and shares have one scale, whatever they are called.
        return "share" if parameter.high == 1 else parameter.label


def _panels(lines: Sequence[Line]) -> list[list[Line]]:
    """Sort lines into axes; one with no figures goes with its outcome, or with its neighbour."""
    axes = {line.outcome: line.axis for line in lines if line.axis}
    found: dict[Hashable, list[Line]] = {}
    last = next(iter(axes.values()), None)
    for line in lines:
        last = line.axis or axes.get(line.outcome, last)
        found.setdefault(last, []).append(line)
    return list(found.values())


def _draw(lines: Sequence[Line], texts: Sequence[str], ax: "Axes") -> None:
    drawn = [(line, line.row.parameter) for line in lines if line.row.parameter]
    labels, names = {parameter.label for _, parameter in drawn}, [line.name for line in lines]
    if len(labels) > 1:
        own = [line.row.label or line.name for line in lines]
        names = [a if a == b else f"{a}: {b}" for a, b in zip(names, own, strict=True)]
    xlabel = "Estimate"
    if drawn:
        first, parameter = drawn[0]
        name, level = parameter.label if len(labels) == 1 else xlabel, first.row.level
        with measured_in(first.units):
            xlabel = axis_label(name, units=parameter.units)
        gap = "\n" if len(xlabel + level) > 26 else " "
        if level:
            xlabel += f"{gap}({level})" if xlabel == literal(name) else f",{gap}{level}"
    figures = np.array([(r.estimate, r.lower, r.upper) for r in (line.row for line in lines)])
    # A bound's line runs from the estimate.
    figures = np.where(np.isnan(figures), figures[:, :1], figures)
    robust = None
    if any(line.row.robust for line in lines):
        robust = np.array([line.row.robust or (np.nan, np.nan) for line in lines])
        robust = np.where(np.isnan(robust), figures[:, :1], robust)
    forest(names, figures, "", "", 3, ax, texts=texts, robust=robust)
    ax.xaxis.label.set_text(xlabel + "\nThin line: robust" * (robust is not None))


def forest_of(lines: Sequence[Line], digits: int | None, ax: "Axes | None") -> "Axes":
    """Draw the lines, and return the top axes."""
    if len(lines) > MOST_LINES:
        raise DataError(
            f"{len(lines):,} rows are too many for one plot, which takes {MOST_LINES}: "
            "use to_frame(), or fit fewer."
        )
    panels, texts, heights = _panels(lines), [], []
    for panel in panels:
        own = decimals(x.row for x in panel) if digits is None else check_count("digits", digits, 0)
        texts.append([re.sub(r" (?=[(\[])", "\n", with_minus(cell(x.row, own))) for x in panel])
        heights.append(len(panel) * row_height([line.name for line in panel], texts[-1]))
    axes = stacked_axes(ax, heights)
    for parts in zip(panels, texts, axes, strict=True):
        _draw(*parts)
    return axes[0]
