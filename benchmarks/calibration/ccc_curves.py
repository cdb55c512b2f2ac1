"""Coverage of a CCC's simultaneous band, and of the limits and the TDI at one time."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import stats

from benchmarks.calibration import Design
from benchmarks.calibration.ccc_structures import BIAS, TIMES, simulated


def study(setting: str, heavy: bool, rng: np.random.Generator) -> dict:
    """Use the default intervals on normal errors, and the robust ones on heavy-tailed errors."""
    res, shared, variance = simulated(36, setting, heavy, rng)
    truth, inference = shared / (shared + (variance + BIAS**2) / 2), "robust" if heavy else None
    band, last = res.curve(t=TIMES, inference=inference), res.at(t=TIMES[-1])
    bias, sd = BIAS[-1], np.sqrt(variance[-1])
    lower, upper = last.limits().conf_int(inference=inference).loc["upper_limit"]
    found = {
        "simultaneous band": ((band.band_lower <= truth) & (truth <= band.band_upper)).all(),
        "upper limit": lower <= bias + 1.96 * sd <= upper,
    }
    if not heavy:
        found["TDI bound"] = last.tdi(0.9).bound >= sd * stats.foldnorm.ppf(0.9, bias / sd)
    return found


def designs() -> Iterator[Design]:
    """Yield the structures in which the covariance changes with time."""
    for setting in ("Random slopes", "Error model"):
        for heavy, words in ((False, "normal errors, default"), (True, "t5 errors, robust")):
            yield Design(f"{setting}, {words}", partial(study, setting, heavy), 250)
