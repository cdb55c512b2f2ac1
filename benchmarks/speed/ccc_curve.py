"""A bootstrap band for the CCC along time, beside the nlme fits that R's lcc repeats for one."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import agreemod as am
from benchmarks.speed import Comparison, r_seconds, seconds

DAYS = np.arange(15)


def ripening() -> pd.DataFrame:
    """Simulate the design of lcc's papaya study: 20 fruits, 2 methods, up to 15 days."""
    rng = np.random.default_rng(0)
    i, j, day = np.indices((20, 2, len(DAYS))).reshape(3, -1)
    y = 113 - 2.8 * day + 0.07 * day**2 + j * (2 - 0.15 * day) + rng.normal(0, 1.1, len(i))
    y += (rng.normal(0, [1.5, 0.9, 0.05], (20, 3))[i] * day[:, None] ** np.arange(3)).sum(1)
    data = pd.DataFrame({"subject": i, "method": np.array(["A", "B"])[j], "day": day, "y": y})
    # Some fruits spoil before the end.
    return data[day <= rng.choice([10, 12, 14, 14, 14], 20)[i]]


def comparisons() -> Iterator[Comparison]:
    """Time the fit and the band together, for straight and for quadratic curves."""
    data = ripening()
    for shape, terms in (("linear", "day"), ("quadratic", "day + I(day**2)")):

        def fit(terms: str = terms) -> am.CCCResults:
            formula, random = f"y ~ method * ({terms})", f"1 + {terms}"
            return am.CCCModel.from_formula(
                formula, data, groups="subject", re_formula=random
            ).fit()

        ours = seconds(lambda: fit().curve(day=DAYS, inference="bootstrap", n_resamples=2000), 3)
        call = f"lme(y ~ method * ({terms}), d, random = ~ {terms} | subject)".replace("**", "^")
        theirs, llf = r_seconds("nlme", data, call, "logLik(m)", repeats=5)
        if llf and abs(llf[0] - fit().llf) > 1e-3:
            raise RuntimeError(f"nlme's log-likelihood is {llf[0]}, and ours {fit().llf}.")
        task = f"Fit and 2,000-resample band, {shape} random curves, 20 subjects"
        yield Comparison(
            task, ours, "100 nlme fits (its best time for one)", theirs and 100 * theirs
        )
