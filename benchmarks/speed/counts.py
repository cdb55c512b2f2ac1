"""The count CCC from formula to interval, beside R's fitters given the same model."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import agreemod as am
from benchmarks.speed import Comparison, growth, r_seconds, seconds

FORMULA = "y ~ method + x"
MIXED = f"{FORMULA} + (1 | subject), d"
TMB_FAMILIES = {"poisson": "poisson", "nb1": "nbinom1", "nb2": "nbinom2"}


def study(n: int, family: str = "poisson") -> pd.DataFrame:
    """Simulate one count by each of two methods, with a covariate and a median near 25."""
    rng = np.random.default_rng(0)
    i, j = np.indices((n, 2)).reshape(2, -1)
    x = rng.normal(size=n)[i]
    mean = np.exp(3 + 0.3 * j + 0.2 * x + rng.normal(0, 0.7, n)[i])
    if family != "poisson":
        size = mean if family == "nb1" else 20
        mean = rng.gamma(size, mean / size)
    method = np.array(["a", "b"], dtype=object)[j]
    return pd.DataFrame({"subject": i, "method": method, "x": x, "y": rng.poisson(mean)})


def ours(data: pd.DataFrame, family: str = "poisson") -> list[float]:
    """Go from formula to interval; return the fixed effects and the subject variance."""
    res = am.CountCCCModel.from_formula(FORMULA, data, groups="subject", family=family).fit()
    res.conf_int()
    return [*res.fe_params, res.params["var_subject"]]


def _beside_r(n: int, family: str) -> Iterator[Comparison]:
    data, task = study(n, family), f"{n:,} subjects, {family}"
    estimates, taken = ours(data, family), seconds(lambda: ours(data, family), budget=2)
    # glmmTMB has only the Laplace approximation, so its estimates are a little off.
    tmb = f"glmmTMB({MIXED}, {TMB_FAMILIES[family]})"
    fits = [("glmmTMB", "glmmTMB", tmb, "c(fixef(m)$cond, VarCorr(m)$cond$subject)", 2e-2)]
    if family == "poisson":
        glmer = f"glmer({MIXED}, poisson, nAGQ = 15)"
        fits.append(("glmer, 15 nodes", "lme4", glmer, "c(fixef(m), VarCorr(m)$subject)", 1e-3))
    for name, package, fit, report, tolerance in fits:
        repeats = 3 if family == "poisson" and n <= 2000 else 1
        theirs, values = r_seconds(package, data, fit, report, repeats)
        if theirs is not None:
            np.testing.assert_allclose(values, estimates, rtol=tolerance)
        yield Comparison(task, taken, name, theirs)


def _richer(n: int, option: str, call: str) -> Comparison:
    """Time the cell counts with an interaction, or with every eleventh count set to zero."""
    data = am.datasets.simulated_cell_counts(n)
    if option == "zero_inflated":
        data["cells"] *= data.index % 11 != 3
    model = am.CountCCCModel.from_formula(
        "cells ~ method + age", groups="subject", **{option: True}
    )
    taken = seconds(lambda: model.fit(data).conf_int(), budget=2)
    fit = f"glmmTMB(cells ~ method + age + (1 | subject){call}, data = d, family = poisson)"
    theirs, values = r_seconds("glmmTMB", data, fit, "fixef(m)$cond")
    if theirs is not None:
        np.testing.assert_allclose(values, model.fit(data).fe_params, rtol=2e-2)
    return Comparison(f"{n:,} subjects, 2 replicates, {option}", taken, "glmmTMB", theirs)


def _robust(n: int) -> Comparison:
    data = study(n)
    model = am.CountCCCModel.from_formula(FORMULA, groups="subject")
    plain, robust = (
        seconds(lambda kind=kind: model.fit(data, cov_type=kind).conf_int(), budget=1)
        for kind in ("nonrobust", "robust")
    )
    return Comparison(f"{n:,} subjects, poisson", plain, "agreemod, robust", robust)


def _summary(**options: object) -> Comparison:
    """Time a robust fit of replicated counts with its summary, which runs every check."""
    data = am.datasets.simulated_cell_counts(200)
    if options.get("zero_inflated"):
        data["cells"] *= data.index % 11 != 3
    model = am.CountCCCModel.from_formula("cells ~ method + age", groups="subject", **options)
    fit = partial(model.fit, data, cov_type="robust")
    task = ", ".join(
        ["200 subjects", "2 replicates", "robust", *map("{}={}".format, options, options.values())]
    )
    with_summary = seconds(lambda: str(fit().summary()), budget=3)
    return Comparison(f"{task}: fit and summary", with_summary, "agreemod, fit alone", seconds(fit))


def comparisons() -> Iterator[Comparison]:
    """Yield every comparison; each baseline must reach the same estimates."""
    for n, family in ((2000, "poisson"), (2000, "nb2"), (2000, "nb1")):
        yield from _beside_r(n, family)
    yield _richer(2000, "interaction", " + (1 | subject:method)")
    yield _richer(2000, "zero_inflated", ", ziformula = ~1")
    yield from map(_robust, (384, 100_000))
    yield _summary()
    yield _summary(zero_inflated=True)
    yield _summary(family="nb2", zero_inflated=True)
    yield _summary(family="nb2", zero_inflated=True, interaction=True)
    one, ten = growth(partial(ours, study(10_000)), partial(ours, study(100_000)))
    yield Comparison("10,000 subjects, poisson", one, "agreemod, 100,000 subjects", ten)
