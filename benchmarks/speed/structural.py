"""What the robust interval costs for the lines and for a crossover, and how that grows."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import agreemod as am
from benchmarks.speed import Comparison, seconds


def _readings(n: int, k: int) -> dict[str, np.ndarray]:
    """Simulate two methods with `k` replicates, taken in alternating periods."""
    rng, (subject, period) = np.random.default_rng(0), np.indices((n, 2 * k)).reshape(2, -1)
    y = rng.uniform(4, 6, n)[subject] + rng.normal(0, 0.1, len(subject))
    return {"y": y, "subject": subject, "method": (subject + period) % 2, "period": period}


MODELS: dict[str, tuple[Any, int, dict]] = {
    "Structural": (am.StructuralModel, 2, {}),
    "Deming": (am.DemingModel, 1, {}),
    "Weighted Deming": (am.DemingModel, 1, {"weighted": True}),
    "Passing–Bablok": (am.PassingBablokModel, 1, {}),
    "Bioequivalence": (am.BioequivalenceModel, 2, {"period": "period"}),
}


def _task(name: str, n: int, inference: str | None) -> Callable[[], object]:
    model, k, options = MODELS[name]
    build = partial(model.from_formula, "y ~ method", _readings(n, k), groups="subject", **options)
    return lambda: build().fit().conf_int(inference=inference)


def comparisons() -> Iterator[Comparison]:
    """Yield each model's cost, from the table to the intervals."""
    for name in MODELS:
        robust, usual = (seconds(_task(name, 384, inference)) for inference in ("robust", None))
        yield Comparison(f"{name}, robust, 384 subjects", robust, "the default interval", usual)
    for name in MODELS:
        # Passing and Bablok's search for the median takes n log n steps, with a large constant.
        n, times = 20_000 if name == "Passing–Bablok" else 100_000, []
        for task in (_task(name, size, "robust") for size in (n, 10 * n)):
            start = time.process_time()
            task()
            times.append(time.process_time() - start)
        yield Comparison(f"{name}, robust, {n:,} subjects", times[0], f"{10 * n:,}", times[1])
