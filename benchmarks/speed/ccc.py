"""The CCC from formula to interval, beside other mixed-model fitters given the same model."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from statsmodels.regression.mixed_linear_model import MixedLM

import agreemod as am
from benchmarks.speed import Comparison, r_seconds, seconds
from benchmarks.speed._fitters import beside, lme_python, mixedlm, mixedlm_rs

FORMULA = "y ~ method + sex + age"
R_FITS = {
    # With many subjects nlme reports false convergence, though at the right estimates.
    "nlme": f"lme({FORMULA}, d, random = ~1 | subject, control = list(returnObject = TRUE))",
    "lme4": f"lmer({FORMULA} + (1 | subject), d)",
}
R_VARIANCE = "sigma(m)^2"


def study(n: int, replicates: int = 2) -> pd.DataFrame:
    """Simulate two methods with 10% of the rows lost.

    Integer IDs and categorical labels are every Python peer's fastest columns; R's are factors.
    """
    data = am.datasets.simulated_blood_pressure(n, replicates).rename(columns={"sbp": "y"})
    data = data[np.random.default_rng(1).random(len(data)) >= 0.1].reset_index(drop=True)
    types = {"subject": int, "method": "category", "sex": "category"}
    return data[["subject", "method", "sex", "age", "y"]].astype(types)


def ours(data: pd.DataFrame, formula: str = FORMULA, **options: str) -> am.CCCResults:
    """Go from formula to interval."""
    res = am.CCCModel.from_formula(formula, data, groups="subject", **options).fit()
    res.conf_int()
    return res


def _r(package: str, fit: str, data: pd.DataFrame, error: float, repeats: int) -> float | None:
    taken, values = r_seconds(package, data, fit, R_VARIANCE, repeats)
    np.testing.assert_allclose(values, [error] * len(values), rtol=1e-3)
    return taken


def _peers() -> Iterator[Comparison]:
    for n in (384, 10_000, 100_000):
        data, task = study(n), f"{n:,} subjects"
        fitters = mixedlm_rs(data, FORMULA)
        if n <= 10_000:
            # With 100,000 subjects lme-python asks for 80 GB, and ends the process.
            fitters |= lme_python(data, FORMULA)
        if n == 384:
            fitters["stock MixedLM"] = mixedlm(MixedLM, data, FORMULA)
        in_python = list(beside(task, partial(ours, data), fitters))
        yield from in_python
        error = ours(data).params["var_error"]
        for package, fit in R_FITS.items() if n <= 10_000 else ():
            theirs = _r(package, fit, data, error, 7 if n == 384 else 2)
            yield Comparison(task, in_python[0].ours, package, theirs)
    text = data.astype(str).assign(age=data.age, y=data.y)
    task = "100,000 subjects, IDs and labels as text"
    yield from beside(task, partial(ours, text), mixedlm_rs(text, FORMULA))


def _intervals() -> Iterator[Comparison]:
    data = study(384)
    fit = seconds(lambda: ours(data), 30)
    for inference in ("robust", "bootstrap", "parametric-bootstrap"):
        taken = seconds(lambda name=inference: ours(data).conf_int(inference=name), 30, 1)
        name = inference if inference == "robust" else f"{inference}, 2,000 resamples"
        yield Comparison(f"384 subjects, {name}", taken, "agreemod, default interval", fit)


def _longitudinal() -> Iterator[Comparison]:
    rng, shape = np.random.default_rng(0), (2000, 3, 6)
    i, j, t = np.indices(shape).reshape(3, -1)
    y = 0.3 * j + 0.1 * j * t + 3 * rng.normal(size=2000)[i] + rng.normal(size=len(i))
    y += 0.7 * rng.normal(size=(2000, 3))[i, j] + rng.normal(size=(2000, 6))[i, t]
    data = pd.DataFrame({"subject": i, "method": np.array(list("abc"))[j], "visit": t, "y": y})
    data = data[rng.random(len(i)) >= 0.2]

    def fit() -> am.CCCResults:
        return ours(data, "y ~ method * C(visit)", time="visit")

    effects = "(1 | subject) + (1 | subject:method) + (1 | subject:visit)"
    lmer = f"lmer(y ~ method * factor(visit) + {effects}, d)"
    theirs = _r("lme4", lmer, data, fit().params["var_error"], 3)
    yield Comparison("2,000 subjects, 3 methods, 6 visits, 20% lost", seconds(fit), "lme4", theirs)


def comparisons() -> Iterator[Comparison]:
    """Yield every comparison; each baseline must reach the same error variance or likelihood."""
    for part in (_peers, _intervals, _longitudinal):
        yield from part()
