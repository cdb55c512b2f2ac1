"""Coverage of the 95% intervals of ``ccc_reference``, for two new methods and a reference."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np

import agreemod as am
from benchmarks.calibration import Design

SUBJECT_SD, BIASES = 3.0, np.array([0.0, 0.5, -1.0])
# The correlation between the errors of the two new methods. Every error has unit variance.
SETTINGS = {"Independent errors": 0.0, "New methods err together": 0.9}


def study(n: int, setting: str, rng: np.random.Generator) -> dict:
    """Say whether each interval holds the truth, which is the same in both settings."""
    cov = np.eye(3)
    cov[1, 2] = cov[2, 1] = SETTINGS[setting]
    y = 20 + rng.normal(0, SUBJECT_SD, (n, 1)) + rng.multivariate_normal(BIASES, cov, n)
    res = am.CCCModel.from_wide(
        dict(zip("RAB", y.T, strict=True)), list("RAB"), reference="R"
    ).fit()
    truth, covered = SUBJECT_SD**2 / (SUBJECT_SD**2 + 1 + (BIASES[1:] ** 2).mean() / 2), {}
    for inference in ("z", "gci", "robust"):
        lower, upper = res.conf_int(inference=inference, n_resamples=4000).loc["ccc_reference"]
        covered[inference] = lower <= truth <= upper
    return covered


def designs() -> Iterator[Design]:
    """Yield each setting at 20 and at 100 subjects."""
    for setting, n in product(SETTINGS, (20, 100)):
        yield Design(f"{setting}, {n} subjects", partial(study, n, setting), 1000)
