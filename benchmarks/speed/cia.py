"""The CIA: its bootstrap beside one mixed-model fit, and its growth with the rows."""

import warnings
from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
from statsmodels.regression.mixed_linear_model import MixedLM

import agreemod as am
from benchmarks.speed import Comparison, growth, seconds


def _ours(data: pd.DataFrame, formula: str = "sbp ~ method", **options: object) -> None:
    am.CIAModel.from_formula(formula, data, groups="subject").fit().conf_int(**options)


def _stock(data: pd.DataFrame) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        MixedLM.from_formula("sbp ~ method", data, groups="subject").fit()


def comparisons() -> Iterator[Comparison]:
    """Yield every comparison, each from formula to interval."""
    data = am.datasets.simulated_blood_pressure(100)
    stock = seconds(partial(_stock, data))
    for inference in ("bootstrap", "bootstrap-t"):
        taken = seconds(partial(_ours, data, inference=inference, n_resamples=10_000))
        task = f"100 subjects, 10,000 resamples, {inference}"
        yield Comparison(task, taken, "one stock MixedLM fit", stock)
    rng = np.random.default_rng(0)
    subject, method, _ = np.indices((50, 30, 2)).reshape(3, -1)
    sbp = rng.normal(0, 5, 50)[subject] + rng.normal(size=(50, 30))[subject, method]
    age = rng.normal(50, 10, 50)[subject]
    many = pd.DataFrame({"subject": subject, "method": method, "age": age, "sbp": rng.normal(sbp)})
    for rows, detail in ((many, "complete"), (many.sample(frac=0.9, random_state=0), "10% lost")):
        taken = seconds(partial(_ours, rows, "sbp ~ method + age"), 2)
        yield Comparison(f"50 subjects, 30 methods, a covariate, {detail}", taken, "", None)
    studies = {n: am.datasets.simulated_blood_pressure(n // 4) for n in (10**4, 10**5, 10**6)}
    for formula, detail in (("sbp ~ method", ""), ("sbp ~ method * age", ", a covariate")):
        for small, large in pairwise(studies):
            one, ten = growth(*(partial(_ours, studies[n], formula) for n in (small, large)))
            baseline = f"agreemod, {large:,} rows"
            yield Comparison(f"{small:,} rows{detail}", one, baseline, ten)
