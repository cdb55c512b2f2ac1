"""The six forms of the ICC: their names, values, F limits and F tests."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from agreemod.base._legacy_hypotheses import sided_pvalue
from agreemod.data._types import Array
from agreemod.inference._delta import Components
from agreemod.inference._pivots import Strata, fleiss_shrout_limits

# The change that two ratings of an unchanged subject stay within 95% of the time, in SEMs.
MDC_PER_SEM = 1.96 * np.sqrt(2)


class Form(NamedTuple):
    """A single-rating form.

    `noise` says which of its model's variances count against it, and `names` are Shrout and
    Fleiss's and McGraw and Wong's, with a place for "1" or "k".
    """

    noise: tuple[int, ...]
    names: str
    meaning: str


FORMS = {
    "icc1": Form((0, 1), "ICC(1,{0}) = ICC({0})", "one-way"),
    "icc2": Form((0, 1, 1), "ICC(2,{0}) = ICC(A,{0})", "agreement"),
    "icc3": Form((0, 0, 1), "ICC(3,{0}) = ICC(C,{0})", "consistency"),
}
LABELS = {
    **{
        key + suffix: f"{form.names.format(suffix or 1)}, {form.meaning}"
        for suffix in ("", "k")
        for key, form in FORMS.items()
    },
    "sem": "Standard error of measurement",
    "mdc": "Minimal detectable change (95%)",
}
# The one-way model's variances, then the two-way model's.
COMPONENTS = ("between", "within", "var_subject", "var_method", "var_error")


def stepped_up(single: Any, k: float) -> Array:
    """Apply the Spearman-Brown formula, which falls to minus infinity at -1 / (k - 1)."""
    total = 1 + (k - 1) * np.asarray(single)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(total <= 1e-14, -np.inf, np.minimum(k * np.asarray(single) / total, 1))


def with_averages(singles: dict[str, Any], sem: Any, k: float) -> dict[str, Any]:
    """Complete the keys of ``params`` from the single-rating forms and the SEM."""
    averages = {f"{key}k": stepped_up(value, k) for key, value in singles.items()}
    return {**singles, **averages, "sem": sem, "mdc": MDC_PER_SEM * sem}


def icc_indices(parts: Components, k: float) -> dict[str, Any]:
    """Compute every index from the `COMPONENTS`, of which the last three may be absent."""
    noise = parts["within"]
    singles = {"icc1": parts["between"] / (parts["between"] + noise)}
    if "var_subject" in parts:
        subject, noise = parts["var_subject"], parts["var_method"] + parts["var_error"]
        singles["icc2"] = subject / (subject + noise)
        singles["icc3"] = subject / (subject + parts["var_error"])
    return with_averages(singles, np.sqrt(np.maximum(noise, 0)), k)


def f_limits(strata: Strata, form: Form, tail: float) -> Array:
    """Bound a single-rating form; exactly, if it sets one mean square against another."""
    noise = np.array(form.noise) @ strata.mix
    return np.array(
        fleiss_shrout_limits(strata.mean_squares, strata.df, strata.mix[0], noise, tail)
    )


def sem_limits(strata: Strata, tail: float) -> Array:
    """Bound the root of all the variance that is not the subjects'."""
    weights = np.arange(len(strata.df)) > 0
    return np.sqrt(np.maximum(strata.limits(weights.astype(float), tail), 0))


def f_ratio(strata: Strata, form: Form, odds: float) -> tuple[float, float, float]:
    """Return F and its degrees of freedom, under the null that subject / noise is `odds`.

    The denominator is the null's expectation of the subjects' mean square, with Satterthwaite's
    degrees of freedom (McGraw and Wong 1996).
    """
    terms = (odds * np.array(form.noise) @ strata.mix - strata.mix[0]) * strata.mean_squares
    top, rest = abs(terms[0]), terms[1:]
    if rest.sum() <= 0:
        return np.inf, float(strata.df[0]), float(strata.df[-1])
    df = 1 / ((rest / rest.sum()) ** 2 / strata.df[1:]).sum()
    return float(top / rest.sum()), float(strata.df[0]), float(round(df, 9))


def f_pvalue(ratio: float, df1: float, df2: float, side: str) -> float:
    """Return the p-value of an F ratio."""
    above = float(special.fdtrc(df1, df2, ratio)) if ratio < np.inf else 0.0
    below = float(special.fdtr(df1, df2, ratio)) if ratio < np.inf else 1.0
    return sided_pvalue(above, below, side)
