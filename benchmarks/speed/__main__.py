"""Time agreemod beside its baselines, in one run."""

import os
import platform

import numpy
import pandas
import statsmodels

from benchmarks import runner
from benchmarks.speed import Comparison

HEADER = ["Task", "agreemod", "Baseline", "Baseline took", "Baseline ÷ agreemod"]


def _amount(value: float, unit: str) -> str:
    if unit == "s" and value < 1:
        value, unit = 1000 * value, "ms"
    return f"{value:,.0f} {unit}" if value >= 100 else f"{value:.3g} {unit}"


def row(found: Comparison) -> list[str]:
    """Write one comparison."""
    theirs, ratio = "not installed" if found.baseline else "", ""
    if found.theirs is not None:
        theirs, ratio = _amount(found.theirs, found.unit), _amount(found.theirs / found.ours, "×")
    return [found.task, _amount(found.ours, found.unit), found.baseline, theirs, ratio]


def main() -> None:
    """Run the command line."""
    options = runner.parser("speed", __doc__).parse_args()
    versions = ", ".join(f"{m.__name__} {m.__version__}" for m in (numpy, pandas, statsmodels))
    machine = f"{os.cpu_count()} {platform.machine()} cores, Python {platform.python_version()}"
    for name, module in runner.studies("speed", options.names):
        footer = f"From `python -m benchmarks.speed {name}` on {machine}, {versions}."
        runner.publish(
            f"speed-{name}", HEADER, map(row, module.comparisons()), footer, options.save
        )


if __name__ == "__main__":
    main()
