"""Timings, side by side with other implementations.

A study is a module here with a function ``comparisons()`` that yields `Comparison` objects.
"""

import os
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd


@dataclass(frozen=True)
class Comparison:
    """Our measurement beside a baseline's; `theirs` is None if the baseline is not installed."""

    task: str
    ours: float
    baseline: str
    theirs: float | None
    unit: str = "s"


def seconds(task: Callable[[], object], repeats: int = 7, budget: float = 5.0) -> float:
    """Return the best of `repeats` timings, or of as many as fit in `budget` seconds."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < budget:
        start = time.perf_counter()
        task()
        times.append(time.perf_counter() - start)
    return min(times)


def user_time() -> float:
    """Read a clock that leaves out the kernel's work, such as supplying fresh memory."""
    return os.times().user


def growth(
    small: Callable[[], object],
    large: Callable[[], object],
    clock: Callable[[], float] = time.perf_counter,
) -> tuple[float, float]:
    """Time a task and one ten times its size: the medians of five rounds, taken in turn.

    The small one runs ten times a round, so that both are timed over like spans.
    """

    def mean(task: Callable[[], object], runs: int) -> float:
        start = clock()
        for _ in range(runs):
            task()
        return (clock() - start) / runs

    rounds = [(mean(small, 10), mean(large, 1)) for _ in range(5)]
    one, ten = map(statistics.median, zip(*rounds, strict=True))
    return one, ten


def r_seconds(
    package: str, data: pd.DataFrame, fit: str, report: str = "0", repeats: int = 1
) -> tuple[float | None, list[float]]:
    """Time the R expression `fit` on the data ``d``; also evaluate `report` on its result ``m``.

    Starting R, loading the package and reading the data are not timed.
    """
    if shutil.which("Rscript") is None:
        return None, []
    script = f"""
        if (!suppressMessages(require({package}, quietly = TRUE))) quit(status = 3)
        d <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
        if (!is.null(d$subject)) d$subject <- factor(d$subject)
        best <- Inf
        for (i in 1:{repeats}) best <- min(best, system.time(m <- {fit})[["elapsed"]])
        cat(format(c(best, {report}), digits = 12))
    """
    with tempfile.TemporaryDirectory() as folder:
        table, program = Path(folder, "data.csv"), Path(folder, "fit.R")
        data.to_csv(table, index=False)
        program.write_text(script)
        done = subprocess.run(["Rscript", program, table], capture_output=True, text=True)
    if done.returncode == 3:
        return None, []
    if done.returncode:
        raise RuntimeError(done.stderr)
    best, *values = map(float, done.stdout.split())
    return best, values
