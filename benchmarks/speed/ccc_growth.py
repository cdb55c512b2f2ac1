"""How a CCC's time and memory grow with the study, up to a million subjects."""

import subprocess
import sys
import tracemalloc
from collections.abc import Iterator
from functools import partial

import pandas as pd

from benchmarks.speed import Comparison, growth, seconds
from benchmarks.speed.ccc import ours, study


def _robust(data: pd.DataFrame) -> None:
    ours(data).conf_int(inference="robust")


def _peak(data: pd.DataFrame) -> float:
    tracemalloc.start()
    ours(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def comparisons() -> Iterator[Comparison]:
    """Yield each size beside one ten times as large: linear growth is a ratio of ten."""
    sizes = [(10_000, 2), (100_000, 2), (10**6, 2), (10_000, 20)]
    data = {size: study(*size) for size in sizes}
    for small, large in ((sizes[0], sizes[1]), (sizes[1], sizes[2]), (sizes[0], sizes[3])):
        one, ten = data[small], data[large]
        task, other = (f"{n:,} subjects, {m} replicates" for n, m in (small, large))
        baseline, times = f"agreemod, {other}", growth(partial(ours, one), partial(ours, ten))
        yield Comparison(task, times[0], baseline, times[1])
        robust = [seconds(partial(_robust, own), 5, 3) for own in (one, ten)]
        yield Comparison(f"{task}, robust interval", robust[0], baseline, robust[1])
        yield Comparison(f"{task}, peak memory", _peak(one), baseline, _peak(ten), unit="MB")
    if sys.platform == "linux":
        script = (
            "from benchmarks.speed.ccc import ours, study;"
            "ours(study(10**6)).conf_int(inference='robust');"
            "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
        )
        kilobytes = float(subprocess.check_output([sys.executable, "-c", script]))
        task = "1,000,000 subjects, robust interval: the whole process with its data"
        yield Comparison(task, kilobytes * 1024 / 1e6, "", None, unit="MB")
