"""The forms of the ICC and of the SEM: their names, values, F limits and F tests."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from agreemod.data._types import Array
from agreemod.inference._delta import Components
from agreemod.inference._estimand import Index
from agreemod.inference._intervals import sided_pvalue
from agreemod.inference._parameters import Parameter
from agreemod.inference._pivots import Strata, fleiss_shrout_limits

# Two ratings of an unchanged subject differ by less than this many SEMs 95% of the time.
MDC_PER_SEM = 1.96 * np.sqrt(2)


@dataclass(frozen=True)
class ICCForm:
    """A single-rating form: the subjects' variance over itself plus the variances in `noise`.

    `names` are Shrout and Fleiss's and McGraw and Wong's, with a place for "1" or "k".
    """

    subject: str
    noise: tuple[str, ...]
    names: str
    meaning: str


# ICC(1,1) comes from a model that ignores the raters. If the two-way model is fitted too, its
# variances have the usual names, and those of the one-way model have this suffix.
ONE_WAY = "_one_way"
_ERRORS = ("var_subject_method", "var_error")
FORMS = {
    "icc1": ICCForm("var_subject", _ERRORS, "ICC(1,{0}) = ICC({0})", "one-way"),
    "icc2": ICCForm(
        "var_subject", ("var_method", *_ERRORS), "ICC(2,{0}) = ICC(A,{0})", "agreement"
    ),
    "icc3": ICCForm("var_subject", _ERRORS, "ICC(3,{0}) = ICC(C,{0})", "consistency"),
}
# Each average form is the Spearman-Brown formula applied to one single-rating form.
AVERAGES = {f"{key}k": key for key in FORMS}
INTRA = "icc_intra"
_SEM_LABELS = {
    "sem": "Standard error of measurement",
    "sem_consistency": "SEM for consistency",
    "sem_intra": "SEM within a rater",
}


def short_name(label: str) -> str:
    """Cut a form's label to Shrout and Fleiss's name for it."""
    return label.partition(" =")[0]


def is_icc(parameter: Parameter) -> bool:
    """Tell an ICC from an SD or a CV, which have no upper bound."""
    return parameter.high == 1


def singles_of(names: Collection[str]) -> list[str]:
    """List the single-rating forms that the variances with these names allow."""
    return list(FORMS) if "var_method" in names else ["icc1"]


def form_of(key: str, names: Collection[str]) -> ICCForm:
    """Return the single-rating form behind `key`, in terms of the variances with these names."""
    single = AVERAGES.get(key, key)
    form = FORMS[single]
    if single == "icc1" and form.subject + ONE_WAY in names:
        noise = tuple(name + ONE_WAY for name in form.noise)
        return replace(form, subject=form.subject + ONE_WAY, noise=noise)
    return form


def is_replicated(names: Collection[str]) -> bool:
    """Tell whether the variances with these names come from replicated ratings."""
    return "var_subject_method" in names


def sem_parts(names: Sequence[str]) -> dict[str, Sequence[str]]:
    """Return the variances under the root of each SEM, given those of the fuller model."""
    names = names[names.index("var_subject") :]
    terms = {"sem": names[1:]}
    if "var_method" in names:
        terms["sem_consistency"] = names[2:]
    if is_replicated(names):
        terms["sem_intra"] = names[-1:]
    return terms


def stepped_up(single: Array | float, k: float, bounded: bool = True) -> Array:
    """Apply the Spearman-Brown formula, which falls to minus infinity at -1 / (k - 1)."""
    total = 1 + (k - 1) * np.asarray(single)
    if not bounded:
        return k * np.asarray(single) / np.maximum(total, 1e-14)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(total <= 1e-14, -np.inf, np.minimum(k * np.asarray(single) / total, 1))


def with_averages(values: Mapping[str, Array], k: float, bounded: bool = True) -> dict[str, Array]:
    """Set the average forms and the MDC from the single-rating forms and the SEM."""
    completed = dict(values)
    for key, single in AVERAGES.items():
        if single in values:
            completed[key] = stepped_up(values[single], k, bounded)
    return completed | {"mdc": MDC_PER_SEM * values["sem"]}


def single_value(key: str, parts: Components) -> Array:
    """Compute the single-rating form behind `key`."""
    form = form_of(key, parts)
    noise = sum(parts[name] for name in form.noise if name in parts)
    # Subjects differ by their clusters' effects too, as they do in a model that ignores those.
    subjects = parts[form.subject] + parts.get("var_cluster", 0)
    return subjects / (subjects + noise)


def _values(names: Sequence[str], k: float, bounded: bool, parts: Components) -> dict[str, Array]:
    values = {key: single_value(key, parts) for key in singles_of(parts)}
    for key, terms in sem_parts(names).items():
        values[key] = np.sqrt(np.maximum(sum(parts[name] for name in terms), 0))
    if is_replicated(names):
        values[INTRA] = 1 - parts[names[-1]] / sum(parts[name] for name in names)
    return with_averages(values, k, bounded)


def icc_index(names: Sequence[str], k: float, table: tuple[int, int] | None) -> Index:
    """Describe every index. `names` are the variances of the fuller model.

    `table` holds the subjects and the raters of an analysis of variance, which sets how far below
    zero its forms can fall.
    """
    singles, averages = [], []
    for key in singles_of(names):
        form, low = FORMS[key], 0.0
        if table is not None:
            n, raters = table
            low = -1 / (raters - 1 - (raters / n if key == "icc2" else 0))
        label = f"{form.names}, {form.meaning}"
        singles.append(Parameter.correlation(key, label.format(1), low))
        averages.append(Parameter(f"{key}k", label.format("k"), float(stepped_up(low, k)), 1.0))
    intra = (
        [Parameter.correlation(INTRA, "ICC within a rater", 0.0)] if is_replicated(names) else []
    )
    sem, *others = (Parameter.positive(key, _SEM_LABELS[key], 1) for key in sem_parts(names))
    mdc = Parameter.positive("mdc", "Minimal detectable change (95%)", 1)
    return Index(
        [*singles, *averages, *intra, sem, mdc, *others],
        partial(_values, names, k, True),
        partial(_values, names, k, False),
    )


@dataclass(frozen=True)
class MeanSquareRatio:
    """A form of the ICC in terms of mean squares, which give its F limits and its F test.

    The subjects' variance is the first of `strata`, and `noise` marks those it is set against.
    """

    strata: Strata
    noise: Array

    @classmethod
    def of(cls, form: ICCForm, strata: Strata, names: Sequence[str]) -> "MeanSquareRatio":
        """Describe a single-rating form."""
        return cls(strata, np.array([name in form.noise for name in names], dtype=float))

    @classmethod
    def pooled(cls, strata: Strata, count: int) -> "MeanSquareRatio":
        """Set the first `count` variances against the rest, pooling them as Satterthwaite does."""
        weights = strata.mix[:count].sum(0)
        terms = np.maximum(weights * strata.mean_squares, 0)[:count]
        shares = terms / terms.sum() if terms.any() else np.eye(count)[0]
        df = np.append(1 / (shares**2 / strata.df[:count]).sum(), strata.df[count:])
        squares = np.append(terms.sum(), strata.mean_squares[count:])
        mix = np.eye(len(df))
        mix[0, 1:], mix[1:, 1:] = weights[count:], strata.mix[count:, count:]
        return cls(Strata(squares, df, squares * np.sqrt(2 / df), mix), 1 - np.eye(len(df))[0])

    def limits(self, tail: float) -> Array:
        """Bound the form; exactly, if it sets one mean square against another."""
        strata = self.strata
        noise = self.noise @ strata.mix
        ends = fleiss_shrout_limits(strata.mean_squares, strata.df, strata.mix[0], noise, tail)
        return np.stack(ends, -1)

    def f_statistic(self, odds: float) -> tuple[float, float, float]:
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
