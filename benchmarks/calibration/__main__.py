"""Simulate each design, and print one row for each method with its Monte Carlo error."""

import math
import warnings
import zlib
from collections.abc import Iterator

import numpy as np
from joblib import Parallel, delayed

import agreemod as am
from benchmarks import runner
from benchmarks.calibration import Design

HEADER = ["Design", "Method", "Measure", "Rate (%)", "MC error", "Studies", "Refused"]


def rows(design: Design, n_studies: int | None) -> list[list[str]]:
    """Simulate one design. Its name seeds it, so it does not depend on the other designs."""
    seeds = np.random.SeedSequence(zlib.crc32(design.name.encode()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", am.AgreementWarning)
        outcomes = [
            design.study(np.random.default_rng(seed))
            for seed in seeds.spawn(n_studies or design.n_studies)
        ]
    table = []
    for method in dict.fromkeys(method for outcome in outcomes for method in outcome):
        events = [outcome[method] for outcome in outcomes if outcome.get(method) is not None]
        rate = float(np.mean(events)) if events else math.nan
        error = float(np.std(events)) / math.sqrt(len(events)) if events else math.nan
        counts = [f"{len(events):,}", f"{len(outcomes) - len(events):,}"]
        # One event in thousands must not print as none.
        digits = 2 if 0 < rate < 0.001 else 1
        figures = [f"{100 * rate:.{digits}f}", f"{100 * error:.{digits}f}"]
        table.append([design.name, method, design.measure, *figures, *counts])
    return table


def main() -> None:
    """Run the command line."""
    parser = runner.parser("calibration", __doc__)
    parser.add_argument("--studies", type=int, help="studies for each design, for a quick look")
    parser.add_argument("--only", default="", help="only designs whose name has this text")
    parser.add_argument("--jobs", type=int, default=1, help="designs to run at once")
    options = parser.parse_args()
    if options.save and (options.studies or options.only):
        parser.error("--save needs a full run")
    for name, module in runner.studies("calibration", options.names):
        designs = [design for design in module.designs() if options.only in design.name]
        tables: Iterator[list[list[str]]] = Parallel(options.jobs, return_as="generator")(
            delayed(rows)(design, options.studies) for design in designs
        )
        footer = f"From `python -m benchmarks.calibration {name}`; simulated data."
        flat = (row for table in tables for row in table)
        runner.publish(f"calibration-{name}", HEADER, flat, footer, options.save)


if __name__ == "__main__":
    main()
