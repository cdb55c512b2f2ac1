"""Python's other fitters of linear mixed models, timed by turns with ours.

Each fits by REML and gives intervals of the fixed effects. None gives a CCC or its interval.
"""

import importlib
import importlib.util
import warnings
from collections.abc import Callable, Iterator, Mapping

import numpy as np
import pandas as pd

import agreemod as am
from benchmarks.speed import Comparison, seconds

# A fit returns its log-likelihood.
Fit = Callable[[], float]


def mixedlm(model: type, data: pd.DataFrame, formula: str, effects: str = "1") -> Fit:
    """Prepare a fit by a class with the interface of statsmodels' ``MixedLM``."""
    options = {} if effects == "1" else {"re_formula": effects}

    def fit() -> float:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            res = model.from_formula(formula, data=data, groups="subject", **options).fit()
        res.conf_int()
        return res.llf

    return fit


def mixedlm_rs(data: pd.DataFrame, formula: str, effects: str = "1") -> dict[str, Fit | None]:
    """Prepare a fit by mixedlm-rs; None if it is not installed."""
    if importlib.util.find_spec("mixedlm_rs") is None:
        return {"mixedlm-rs": None}
    model = importlib.import_module("mixedlm_rs").MixedLM
    return {"mixedlm-rs": mixedlm(model, data, formula, effects)}


def lme_python(data: pd.DataFrame, formula: str, effects: str = "1") -> dict[str, Fit | None]:
    """Prepare fits by lme-python: of our pandas frame, and of a polars frame, its fastest input."""
    if importlib.util.find_spec("lme_python") is None:
        return {"lme-python": None}
    lmer, polars = importlib.import_module("lme_python").lmer, importlib.import_module("polars")

    def fit(frame: object) -> float:
        res = lmer(f"{formula} + ({effects} | subject)", data=frame, reml=True)
        res.confint()
        return res.log_likelihood

    converted = polars.from_pandas(data)
    return {"lme-python": lambda: fit(data), "lme-python, from polars": lambda: fit(converted)}


def beside(
    task: str, ours: Callable[[], am.CCCResults], fitters: Mapping[str, Fit | None]
) -> Iterator[Comparison]:
    """Time ours and the installed fitters by turns; each must reach our log-likelihood."""
    installed = {name: fit for name, fit in fitters.items() if fit is not None}
    llf = ours().llf
    for name, fit in installed.items():
        np.testing.assert_allclose(fit(), llf, 0, 0.01, err_msg=name)
    rounds = [[seconds(fit, 10, 0.2) for fit in (ours, *installed.values())] for _ in range(5)]
    best = dict(zip(["agreemod", *installed], np.min(rounds, axis=0).tolist(), strict=True))
    for name in fitters:
        yield Comparison(task, best["agreemod"], name, best.get(name))
