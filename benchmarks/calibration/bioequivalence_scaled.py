"""The size of the reference-scaled tests, around the CV at which they start to scale.

The true ratio lies on the limit that each agency would set if it knew the true CV.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.calibration import Design
from benchmarks.calibration.bioequivalence import LOG_LIMIT, simulate


def study(agency: str, design: str, n: int, cv: float, rng: np.random.Generator) -> dict:
    """Say whether the agency's procedure passes one study."""
    variance = np.log1p(cv**2)
    slope = {"ema": 0.76, "fda": LOG_LIMIT / 0.25}[agency]
    shift = slope * np.sqrt(variance) if cv > 0.3 else LOG_LIMIT
    res = simulate(design, n, shift, 0.2, (variance, variance, 0), 0, rng)
    return {agency.upper(): res.reference_scaled(agency).equivalent}


def designs() -> Iterator[Design]:
    """Yield each agency's designs."""
    settings = [("TRTR/RTRT", 24, cv) for cv in (0.25, 0.3, 0.35, 0.5)] + [("TRR/RTR/RRT", 36, 0.3)]
    for agency in ("ema", "fda"):
        for design, n, cv in settings:
            name = f"{agency.upper()}, {design}, {n} subjects, CV {cv:.0%}"
            yield Design(name, partial(study, agency, design, n, cv), 800, "size")
