"""The forms of the ICC and of the SEM: their names, values, F limits and F tests."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from agreemod.data._types import Array
from agreemod.inference._delta import Components
from agreemod.inference._estimand import Index
from agreemod.inference._intervals import sided_pvalue
from agreemod.inference._parameters import Parameter
from agreemod.inference._pivots import Strata, fleiss_shrout_limits

# The change that two ratings of an unchanged subject stay within 95% of the time, in SEMs.
MDC_PER_SEM = 1.96 * np.sqrt(2)


class Form(NamedTuple):
    """A single-rating form: the subjects' variance over itself and the `noise` that a model has.

    `names` are Shrout and Fleiss's and McGraw and Wong's, with a place for "1" or "k".
    """

    subject: str
    noise: tuple[str, ...]
    names: str
    meaning: str


_ERRORS = ("var_subject_method", "var_error")
FORMS = {
    "icc1": Form("between", ("nested", "within"), "ICC(1,{0}) = ICC({0})", "one-way"),
    "icc2": Form("var_subject", ("var_method", *_ERRORS), "ICC(2,{0}) = ICC(A,{0})", "agreement"),
    "icc3": Form("var_subject", _ERRORS, "ICC(3,{0}) = ICC(C,{0})", "consistency"),
}
# The single form that each average form steps up.
AVERAGES = {f"{key}k": key for key in FORMS}
INTRA = "icc_intra"
_SEM_LABELS = {
    "sem": "Standard error of measurement",
    "sem_consistency": "SEM for consistency",
    "sem_intra": "SEM within a rater",
}


def singles_of(names: Collection[str]) -> list[str]:
    """List the single-rating forms that some variances allow."""
    return [key for key, form in FORMS.items() if form.subject in names]


def is_replicated(names: Collection[str]) -> bool:
    """Tell whether some variances set a rater's own replicates apart."""
    return "nested" in names or "var_subject_method" in names


def sem_parts(names: Sequence[str]) -> dict[str, Sequence[str]]:
    """Return the variances under the root of each SEM, given those of the fuller model."""
    found = {"sem": names[1:]}
    if "var_method" in names:
        found["sem_consistency"] = names[2:]
    if is_replicated(names):
        found["sem_intra"] = names[-1:]
    return found


def stepped_up(single: Any, k: float, bounded: bool = True) -> Array:
    """Apply the Spearman-Brown formula, which falls to minus infinity at -1 / (k - 1)."""
    total = 1 + (k - 1) * np.asarray(single)
    if not bounded:
        return k * np.asarray(single) / np.maximum(total, 1e-14)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(total <= 1e-14, -np.inf, np.minimum(k * np.asarray(single) / total, 1))


def with_averages(values: Mapping[str, Any], k: float, bounded: bool = True) -> dict[str, Any]:
    """Set the average forms and the MDC from the single-rating forms and the SEM."""
    found = dict(values)
    for key, single in AVERAGES.items():
        if single in values:
            found[key] = stepped_up(values[single], k, bounded)
    return found | {"mdc": MDC_PER_SEM * values["sem"]}


def single_value(form: Form, parts: Components) -> Any:
    """Compute a single-rating form."""
    noise = sum(parts[name] for name in form.noise if name in parts)
    return parts[form.subject] / (parts[form.subject] + noise)


def _values(names: Sequence[str], k: float, bounded: bool, parts: Components) -> dict[str, Any]:
    found = {key: single_value(FORMS[key], parts) for key in singles_of(parts)}
    for key, under in sem_parts(names).items():
        found[key] = np.sqrt(np.maximum(sum(parts[name] for name in under), 0))
    if is_replicated(names):
        found[INTRA] = 1 - parts[names[-1]] / sum(parts[name] for name in names)
    return with_averages(found, k, bounded)


def icc_index(names: Sequence[str], k: float, table: tuple[int, int] | None) -> Index:
    """Describe every index. `names` are the variances of the fuller model.

    `table` holds the subjects and the raters of an analysis of variance, which sets how far below
    zero its forms can fall.
    """
    singles, averages = [], []
    for key in singles_of(["between", *names]):
        form, low = FORMS[key], 0.0
        if table is not None:
            low = -1 / (table[1] - 1 - (key == "icc2") * table[1] / table[0])
        label = f"{form.names}, {form.meaning}"
        singles.append(Parameter.correlation(key, label.format(1), low))
        averages.append(Parameter(f"{key}k", label.format("k"), float(stepped_up(low, k)), 1.0))
    intra = [Parameter.correlation(INTRA, "ICC within a rater", 0.0)] * is_replicated(names)
    sem, *others = (Parameter.positive(key, _SEM_LABELS[key], 1) for key in sem_parts(names))
    mdc = Parameter.positive("mdc", "Minimal detectable change (95%)", 1)
    return Index(
        [*singles, *averages, *intra, sem, mdc, *others],
        partial(_values, names, k, True),
        partial(_values, names, k, False),
    )


class Ratio(NamedTuple):
    """The first variance of some mean squares, against a weighted sum of the others."""

    strata: Strata
    noise: Array

    @classmethod
    def of(cls, form: Form, strata: Strata, names: Sequence[str]) -> "Ratio":
        """Describe a single-rating form."""
        return cls(strata, np.array([name in form.noise for name in names], dtype=float))

    @classmethod
    def within_rater(cls, strata: Strata) -> "Ratio":
        """Set all else against the error, pooling its mean squares as Satterthwaite does."""
        weights = strata.mix[:-1].sum(0)
        terms = np.maximum(weights * strata.mean_squares, 0)[:-1]
        shares = terms / terms.sum() if terms.any() else np.eye(len(terms))[0]
        df = np.array([1 / (shares**2 / strata.df[:-1]).sum(), strata.df[-1]])
        squares = np.array([terms.sum(), strata.mean_squares[-1]])
        mix = np.array([[1, weights[-1]], [0, strata.mix[-1, -1]]])
        return cls(Strata(squares, df, squares * np.sqrt(2 / df), mix), np.array([0.0, 1.0]))

    def limits(self, tail: float) -> Array:
        """Bound the form; exactly, if it sets one mean square against another."""
        strata = self.strata
        noise = self.noise @ strata.mix
        ends = fleiss_shrout_limits(strata.mean_squares, strata.df, strata.mix[0], noise, tail)
        return np.stack(ends, -1)

    def f(self, odds: float) -> tuple[float, float, float]:
        """Return F and its degrees of freedom, under the null that subject / noise is `odds`.

        The denominator is the null's expectation of the subjects' mean square, with
        Satterthwaite's degrees of freedom (McGraw and Wong 1996).
        """
        strata = self.strata
        terms = (odds * self.noise @ strata.mix - strata.mix[0]) * strata.mean_squares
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
