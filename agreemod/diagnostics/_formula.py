"""Checks that the formula compares what the user meant it to."""

import re

import numpy as np

from agreemod.data._columns import crossed
from agreemod.data._measurements import Measurements
from agreemod.diagnostics._check import Change, Check
from agreemod.diagnostics._evidence import LEVEL, MATERIAL, p_words, ratio_test
from agreemod.diagnostics._readings import Readings, additive, means, owner
from agreemod.report._format import series

_A_METHOD = re.compile(
    "method|device|rater|observer|reader|judge|instrument|assay|scanner|meter|formulation|lab", re.I
)
_A_TIME = re.compile("visit|time|day|week|month|year|period|occasion|session|replicate", re.I)


def _likeness(data: Measurements, name: str) -> int:
    """Score how much a column looks like a list of methods, by its name and its labels."""
    labels = data.frame[name].astype("category").cat.categories
    named = bool(_A_METHOD.search(name)) - bool(_A_TIME.search(name))
    return 2 * named + (labels.dtype.kind not in "iufM")


def ambiguous_method(data: Measurements) -> Check | None:
    """Doubt a method taken from the formula's first term, if another column could hold it."""
    if not data.method_guessed or not data.covariates:
        return None
    name, taken = data.method.name, {factor.name for factor in data.factors.values()}
    rivals = []
    for other in data.covariates:
        if other not in taken and data.design.is_categorical(other):
            codes = data.frame[other].astype("category").cat.codes.to_numpy()
            varies = np.bincount(owner(crossed(data.subject.codes, codes), data.subject.codes)) > 1
            rivals += [other] * bool(varies.mean() > 0.5)
    check = Check("ambiguous_method")
    rival = max(rivals, key=lambda other: _likeness(data, other), default=None)
    if rival is None or _likeness(data, rival) < _likeness(data, name):
        return check
    return check.flagged(
        f"The analysis compares the levels of {name}, but {rival} also varies within subjects and "
        "may be what was meant.",
        f'Say which holds the methods: method="{rival}" or method="{name}".',
        Change(f"Between the levels of {rival}", {"method": rival}),
    )


def confounded_covariate(readings: Readings) -> Check | None:
    """Find covariates that differ between the methods, and so account for some of their bias.

    The statistic is the variance of the bias that they account for, over the disagreement left.
    """
    data, occasion, beta = readings.data, readings.occasion, readings.beta
    if beta is None or not data.covariates or len(data.method) < 2:
        return None
    design, parts = data.design, {}
    for name in data.covariates:
        where = np.setdiff1d(design.positions({name}), design.positions({data.method.name}))
        part = design.matrix[:, where] @ beta[where] / readings.unit
        part = part - means(occasion, part)[occasion]
        if abs(part).max() > readings.rounding:
            parts[name] = part
    checks = []
    for name, part in parts.items():
        offsets = means(readings.cell, part)
        if found := ratio_test(offsets, np.ones(len(offsets)), readings.cell_method):
            bias = additive(part, occasion, readings.method)[0].var(ddof=1)
            share = bias / max(readings.disagreement, readings.rounding**2)
            checks.append((name, Check("confounded_covariate", share, found.pvalue)))
    if not checks:
        return None
    guilty = {n: c for n, c in checks if c.pvalue < LEVEL and c.statistic >= MATERIAL}
    check = max(guilty.values() or [c for _, c in checks], key=lambda c: c.statistic)
    if not guilty:
        return check
    formula, names = data.formula, series(guilty)
    kept = [
        term.name() for term in formula.terms if not guilty.keys() & set(formula.variables(term))
    ]
    return check.flagged(
        f"The methods were used at different values of {names} ({p_words(check.pvalue)}), so the "
        "adjustment changes the bias between them. The estimates are for methods used at equal "
        "values, not for the readings as they were taken.",
        f"For agreement as measured, remove {names} from the formula, or use each subject's mean.",
        Change("As measured", terms=" + ".join(kept)),
    )
