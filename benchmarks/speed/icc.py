"""The ICC from long data to intervals, beside pingouin and, for incomplete tables, lme4."""

import importlib.util
from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import agreemod as am
from agreemod.base._estimates import CovType
from benchmarks.speed import Comparison, r_seconds, seconds

LMER = "lmer(y ~ (1 | subject) + (1 | rater), d)"


def study(
    n: int, k: int, each: int, rng: np.random.Generator, var_rater: float = 0.5
) -> pd.DataFrame:
    """Simulate `each` of k raters for every subject; subjects have variance 4, and errors 1."""
    subject = np.repeat(np.arange(n), each)
    rater = rng.random((n, k), np.float32).argpartition(each - 1)[:, :each].ravel()
    y = rng.normal(0, 2, n)[subject] + rng.normal(0, np.sqrt(var_rater), k)[rater]
    return pd.DataFrame({"subject": subject, "rater": rater, "y": y + rng.normal(size=len(y))})


def ours(data: pd.DataFrame, cov_type: CovType = "nonrobust") -> am.ICCResults:
    """Go from formula to interval."""
    res = am.ICCModel.from_formula("y ~ rater", data, groups="subject").fit(cov_type=cov_type)
    res.conf_int()
    return res


def _pingouin(data: pd.DataFrame) -> float | None:
    if importlib.util.find_spec("pingouin") is None:
        return None
    pingouin, expected = importlib.import_module("pingouin"), ours(data).params.iloc[:6]

    def fit() -> None:
        table = pingouin.intraclass_corr(data, "subject", "rater", "y")
        np.testing.assert_allclose(table["ICC"], expected, rtol=1e-8)

    return seconds(fit)


def comparisons() -> Iterator[Comparison]:
    """Yield every comparison; each baseline must reach the same estimates."""
    rng = np.random.default_rng(0)
    for n, k in ((30, 3), (60_000, 2)):
        data = study(n, k, k, rng)
        taken = seconds(partial(ours, data), 20)
        yield Comparison(f"{n:,} subjects, {k} raters", taken, "pingouin", _pingouin(data))
    for n, k, each in ((100_000, 5, 3), (3000, 500, 3), (200, 10_000, 150)):
        data = study(n, k, each, rng)
        theirs, error = r_seconds("lme4", data, LMER, "sigma(m)^2")
        np.testing.assert_allclose(error, ours(data).variances["var_error"], rtol=1e-3)
        task = f"{n:,} subjects, each seen by {each} of {k:,} raters"
        yield Comparison(task, seconds(partial(ours, data), 3), "lme4, estimates only", theirs)
    data = study(2000, 4, 4, rng)
    data = data.loc[data.index.repeat(3)].assign(y=lambda d: d.y + rng.normal(size=len(d)))
    data = data.sample(frac=0.8, random_state=0)
    theirs, error = r_seconds(
        "lme4", data, LMER.replace(", d)", " + (1 | subject:rater), d)"), "sigma(m)^2"
    )
    np.testing.assert_allclose(error, ours(data).variances["var_error"], rtol=1e-3)
    task = "2,000 subjects, 4 raters, 3 replicates, 20% lost"
    yield Comparison(task, seconds(partial(ours, data), 3), "lme4, estimates only", theirs)
    for n, k in product((384, 10_000, 1_000_000), (3, 5)):
        data = study(n, k, 3, rng)
        task = f"Robust interval, {n:,} subjects, each seen by 3 of {k} raters"
        robust, usual = (seconds(partial(ours, data, c), 5, 2) for c in ("robust", "nonrobust"))
        yield Comparison(task, robust, "agreemod, F interval", usual)
    data = study(384, 5, 3, rng)
    taken = seconds(lambda: ours(data).conf_int(inference="bootstrap"), 3)
    yield Comparison("384 subjects, each seen by 3 of 5 raters, 2,000 resamples", taken, "", None)
