"""Coverage of 95% intervals when centres have a bias of their own (``cluster_interaction``)."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import agreemod as am
from benchmarks.calibration import Design
from benchmarks.calibration.ccc_signal import coverage

BIAS, SD_CENTRE, SD_SUBJECT, SD_ERROR = 1.0, 5.0, 10.0, 3.0


def study(n_centres: int, sd_bias: float, rng: np.random.Generator) -> dict:
    """Simulate single pairs in centres of 5 to 35 subjects, whose biases have the SD `sd_bias`."""
    centre = np.repeat(np.arange(n_centres), rng.integers(5, 36, n_centres))
    i, j = np.indices((len(centre), 2)).reshape(2, -1)
    truth = rng.normal(100, SD_CENTRE, n_centres)[centre] + rng.normal(0, SD_SUBJECT, len(centre))
    shifts = rng.normal([0, BIAS], sd_bias / np.sqrt(2), (n_centres, 2))
    y = truth[i] + shifts[centre[i], j] + rng.normal(0, SD_ERROR, len(i))
    data = pd.DataFrame({"subject": i, "centre": centre[i], "method": j, "y": y})
    res = am.CCCModel.from_formula(
        "y ~ method", data, groups="subject", cluster="centre", cluster_interaction=True
    ).fit()
    variance = sd_bias**2 + 2 * SD_ERROR**2
    ccc = SD_SUBJECT**2 / (SD_SUBJECT**2 + (variance + BIAS**2) / 2)
    return coverage(res, ccc, BIAS, variance**0.5)


def designs() -> Iterator[Design]:
    """Yield 8 and 20 centres, with large, slight and no differences in bias."""
    for n_centres, sd_bias in product((8, 20), (4.0, 1.0, 0.0)):
        name = f"{n_centres} centres, SD of their biases {sd_bias:g}"
        yield Design(name, partial(study, n_centres, sd_bias), 600)
