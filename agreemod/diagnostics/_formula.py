"""Checks that the formula, and a pattern of its covariates, mean what the user intends."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from agreemod.data._columns import crossed
from agreemod.data._errors import counted, show
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.diagnostics._check import LEVEL, MATERIAL, Change, Check, p_words, ratio_test
from agreemod.diagnostics._readings import Readings, additive, means, owner
from agreemod.report._format import series

_METHOD_NAME = re.compile(
    "method|device|rater|observer|reader|judge|instrument|assay|scanner|meter|formulation|lab", re.I
)
_TIME_NAME = re.compile("visit|time|day|week|month|year|period|occasion|session|replicate", re.I)


def _method_score(data: Measurements, name: str) -> int:
    """Score how much a column looks like a list of methods, by its name and its labels."""
    labels = data.frame[name].astype("category").cat.categories
    named = bool(_METHOD_NAME.search(name)) - bool(_TIME_NAME.search(name))
    return 2 * named + (labels.dtype.kind not in "iufM")


def ambiguous_method(data: Measurements) -> Check | None:
    """Flag a method taken from the formula's first term, if another column is as likely."""
    if not data.method_guessed or not data.covariates:
        return None
    name, factor_names = data.method.name, {factor.name for factor in data.factors.values()}
    candidates = []
    for other in data.covariates:
        if other not in factor_names and data.design.is_categorical(other):
            codes = data.frame[other].astype("category").cat.codes.to_numpy()
            varies = np.bincount(owner(crossed(data.subject.codes, codes), data.subject.codes)) > 1
            if varies.mean() > 0.5:
                candidates.append(other)
    check = Check("ambiguous_method")
    candidate = max(candidates, key=lambda other: _method_score(data, other), default=None)
    if candidate is None or _method_score(data, candidate) < _method_score(data, name):
        return check
    return check.flagged(
        f"The analysis compares the levels of {name}, but {candidate} also varies within subjects "
        "and may be what was meant.",
        f'Say which holds the methods: method="{candidate}" or method="{name}".',
        Change(f"Between the levels of {candidate}", {"method": candidate}, structural=False),
        brief=f"The methods may be in {candidate}.",
    )


def confounded_covariate(readings: Readings) -> Check | None:
    """Find covariates that differ between the methods, and so account for some of their bias.

    The statistic is the variance of the bias that they account for, over the disagreement left.
    """
    data, occasion, beta = readings.data, readings.occasion, readings.beta
    if beta is None or not data.covariates or len(data.method) < 2:
        return None
    design, contributions = data.design, {}
    for name in data.covariates:
        columns = np.setdiff1d(design.positions({name}), design.positions({data.method.name}))
        contribution = design.matrix[:, columns] @ beta[columns] / readings.unit
        contribution = contribution - means(occasion, contribution)[occasion]
        if abs(contribution).max() > readings.rounding:
            contributions[name] = contribution
    checks = []
    for name, contribution in contributions.items():
        offsets = means(readings.cell, contribution)
        if test := ratio_test(offsets, np.ones(len(offsets)), readings.cell_method):
            bias = additive(contribution, occasion, readings.method)[0].var(ddof=1)
            share = bias / max(readings.disagreement, readings.rounding**2)
            checks.append((name, Check("confounded_covariate", share, test.pvalue)))
    if not checks:
        return None
    confounded = {n: c for n, c in checks if c.pvalue < LEVEL and c.statistic >= MATERIAL}
    check = max(confounded.values() or [c for _, c in checks], key=lambda c: c.statistic)
    if not confounded:
        return check
    formula, names = data.formula, series(confounded)
    where = "covariates=" if data.origin.columns else "the formula"
    other_terms = [
        term.name()
        for term in formula.terms
        if not confounded.keys() & set(formula.variables(term))
    ]
    return check.flagged(
        f"The methods were used at different values of {names} ({p_words(check.pvalue)}), so the "
        "adjustment changes the bias between them. The estimates are for methods used at equal "
        "values, not for the readings as they were taken.",
        f"For agreement as measured, remove {names} from {where}, or use each subject's mean.",
        Change("As measured", terms=" + ".join(other_terms), structural=False),
        brief=f"Adjusting for {names} changes the bias.",
    )


def shared_variances(
    data: Measurements, pattern: Mapping[str, Any], modelled: Collection[str] = ()
) -> list[Note]:
    """Warn that a fit at a covariate pattern uses the variances of the whole sample.

    Covariates in `modelled` need no warning, because the subjects' effects vary with them.
    """
    if not (names := [name for name in pattern if name not in modelled]):
        return []
    time = data.factors.get("time")
    finding = (
        f"This is the model of the whole sample of {counted(len(data.subject), 'subject')} "
        f"evaluated at one value of {series(names)}, not that subgroup's own fit: the variance "
        "between subjects, like any other that the model holds constant, is shared."
    )
    remedy = f"For separate fits, use fit_each(by={show(names[0])})"
    remedy += " without time=." if time is not None and names[0] == time.name else "."
    brief = "The variances are the whole sample's."
    return [Note("shared_variances", finding, remedy, caution=True, brief=brief)]
