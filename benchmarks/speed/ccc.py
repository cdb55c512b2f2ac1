"""The CCC from formula to interval, beside other mixed-model fitters given the same model."""

import importlib.util
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from statsmodels.regression.mixed_linear_model import MixedLM

import agreemod as am
from benchmarks.speed import Comparison, r_seconds, seconds

FORMULA = "y ~ method + sex + age"
R_FITS = {
    # With many subjects nlme reports false convergence, though at the right estimates.
    "nlme": f"lme({FORMULA}, d, random = ~1 | subject, control = list(returnObject = TRUE))",
    "lme4": f"lmer({FORMULA} + (1 | subject), d)",
}
R_VARIANCE = "sigma(m)^2"


def study(n: int, replicates: int = 2) -> pd.DataFrame:
    """Simulate two methods with 10% of the rows lost.

    Integer IDs and categorical labels are every Python peer's fastest input, and R's are factors.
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


def _fitter(model: type, data: pd.DataFrame, error: float) -> float:
    def fit() -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            res = model.from_formula(FORMULA, data=data, groups="subject").fit()
        res.conf_int()
        np.testing.assert_allclose(res.scale, error, rtol=1e-3)

    return seconds(fit, 10, 0.3)


def _rust(data: pd.DataFrame, error: float) -> float | None:
    if importlib.util.find_spec("mixedlm_rs") is None:
        return None
    return _fitter(importlib.import_module("mixedlm_rs").MixedLM, data, error)


def _r(package: str, fit: str, data: pd.DataFrame, error: float, repeats: int) -> float | None:
    taken, values = r_seconds(package, data, fit, R_VARIANCE, repeats)
    np.testing.assert_allclose(values, [error] * len(values), rtol=1e-3)
    return taken


def _beside_rust(task: str, data: pd.DataFrame) -> Comparison:
    """Time ours and mixedlm-rs in turn, so that both meet the same load."""
    error = ours(data).params["var_error"]
    rounds = [(seconds(lambda: ours(data), 10, 0.3), _rust(data, error)) for _ in range(3)]
    theirs = [taken for _, taken in rounds if taken is not None]
    return Comparison(
        task, min(taken for taken, _ in rounds), "mixedlm-rs", min(theirs, default=None)
    )


def _peers() -> Iterator[Comparison]:
    for n in (384, 10_000, 100_000):
        data = study(n)
        found = _beside_rust(f"{n:,} subjects", data)
        yield found
        error = ours(data).params["var_error"]
        if n == 384:
            yield Comparison(found.task, found.ours, "stock MixedLM", _fitter(MixedLM, data, error))
        for package, fit in R_FITS.items() if n <= 10_000 else ():
            theirs = _r(package, fit, data, error, 7 if n == 384 else 2)
            yield Comparison(found.task, found.ours, package, theirs)
    text = data.astype(str).assign(age=data.age, y=data.y)
    yield _beside_rust("100,000 subjects, IDs and labels as text", text)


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
    """Yield every comparison; each baseline must reach the same error variance."""
    for part in (_peers, _intervals, _longitudinal):
        yield from part()
