"""Checks of how a subject's repeated readings relate in time."""

import numpy as np
from scipy import special

from agreemod.data._columns import crossed
from agreemod.data._errors import quoted
from agreemod.data._measurements import Measurements
from agreemod.data._types import Array
from agreemod.diagnostics._check import LEVEL, MATERIAL, Change, Check, p_words, ratio_test
from agreemod.diagnostics._implied import Cause
from agreemod.diagnostics._readings import Readings, additive, means, owner

_MOST_LEVELS = 20
_OWN_CHANGE = "The model takes the subject's own change for error."


def pairing_cause(data: Measurements, name: str, option: str) -> Cause:
    """Blame the unused column `name`, which the model's `option` would pair the readings by."""
    in_use = name in data.to_frame(data.y)
    columns = {} if in_use else {name: dict(data.pairings)[name]}
    return Cause(
        "It does not pair them, and so takes the subject's own change for error.",
        f'If they were taken together, pair them: {option}="{name}".',
        Change("With the readings paired", {option: name}, columns),
    )


def _linked_by(readings: Readings, name: str, codes: Array, option: str) -> Check | None:
    """Correlate the replicates that share a value of one column."""
    occasion, within = crossed(readings.subject, codes), readings.within
    squares, subject = np.bincount(occasion, within**2), owner(occasion, readings.subject)
    products = np.bincount(subject, np.bincount(occasion, within) ** 2 - squares)
    sizes = np.bincount(subject, (np.bincount(occasion) - 1) * squares)
    if (correlation := ratio_test(products[sizes > 0], sizes[sizes > 0], sign=1)) is None:
        return None
    check = Check("linked_replicates", correlation.value, correlation.pvalue)
    if (
        correlation.pvalue >= LEVEL
        or correlation.value * readings.error < MATERIAL * readings.disagreement
    ):
        return check
    cause = pairing_cause(readings.data, name, option)
    return check.flagged(
        f"Readings with the same {name} vary together between methods (correlation "
        f"{correlation.value:.2f}, {p_words(correlation.pvalue)}), as if taken at one time. "
        f"{_OWN_CHANGE}",
        f'If so, pair them: {option}="{name}".',
        cause.change,
        brief=f"Readings seem paired by {name}.",
    )


def linked_replicates(readings: Readings, option: str = "time") -> Check | None:
    """Find replicates that the methods took together, but that the model treats as independent.

    The statistic is their correlation. If no column pairs them, it is the variance of the
    differences between a subject's means, over what independent replicates would give.
    """
    if readings.linked or (anova := readings.interaction) is None:
        return None
    paired = (_linked_by(readings, *candidate, option) for candidate in readings.data.pairings)
    best = min(filter(None, paired), key=lambda c: (c.note is None, c.pvalue), default=None)
    if best is not None and best.note is not None:
        return best
    check = Check("linked_replicates", anova.ratio, special.fdtr(*anova.df, anova.ratio))
    if check.pvalue >= LEVEL or anova.ratio > 1 - 2 * MATERIAL:
        return best or check
    return check.flagged(
        "The methods' means for a subject are closer than independent replicates would make them "
        f"({p_words(check.pvalue)}), as if the methods took them together. {_OWN_CHANGE}",
        f"If so, pair them: pass the column that numbers the occasions as {option}=.",
        brief="The replicates seem to be paired.",
    )


def time_effect(readings: Readings) -> Check | None:
    """Find a change over time that all subjects share and the formula leaves out.

    The statistic is its share of the variance that the model counts as agreement.
    """
    data = readings.data
    if (time := data.factors.get("time")) is None:
        return None
    few_times = len(time) <= _MOST_LEVELS
    period = time.codes if few_times else time.codes * _MOST_LEVELS // len(time)
    visit = crossed(readings.subject, period)
    values, subject = means(visit, readings.values), owner(visit, readings.subject)
    residuals = additive(values, subject, owner(visit, period))[1]
    df = int(period.max()), len(values) - len(data.subject) - int(period.max())
    explained = ((values - means(subject, values)[subject]) ** 2).sum() - residuals @ residuals
    if df[1] < 1 or values.std() <= readings.rounding:
        return None
    noise = max(residuals @ residuals / df[1], readings.rounding**2)
    share = max(explained - df[0] * noise, 0) / len(values) / values.var()
    check = Check("time_effect", share, special.fdtrc(*df, max(explained, 0) / df[0] / noise))
    if check.pvalue >= LEVEL or share < MATERIAL:
        return check
    name = quoted(time.name)
    smooth = f"bs({name}, df=4)" if time.labels.dtype.kind in "iuf" else ""
    term = f"C({name})" if few_times else smooth
    other_terms = [t.name() for t in data.formula.terms if data.formula.variables(t) != [time.name]]
    instead = ", in place of its present term" if len(other_terms) < len(data.formula.terms) else ""
    remedy = f"Add {term or 'a smooth function of the time'} to the formula{instead}."
    if data.origin.columns:
        remedy = f'Add "{time.name}" to covariates=, as a categorical column if it is not one.'
    return check.flagged(
        f"All subjects change alike with {time.name} ({p_words(check.pvalue)}). The model counts "
        "that common change as agreement.",
        remedy,
        Change("Allowing for it", terms=" + ".join([*other_terms, term])) if term else None,
        brief=f"All subjects change alike with {time.name}.",
        bears_on=("range",),
    )
