"""What a reader of a count CCC should be told about the fit."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from agreemod.concordance.counts._checks import zero_chances
from agreemod.mixed.glmm._fit import CountFit
from agreemod.mixed.glmm._likelihood import Batch
from agreemod.report._format import number, p_value

SMALL_SAMPLE = 100
NOT_CONVERGED = "The count mixed model did not converge: do not rely on these numbers."
_LEVEL = 0.05


def fit_notes(params: pd.Series, fit: CountFit, n_methods: int) -> list[str]:
    """Note estimates on a boundary, a doubtful estimator and a small sample."""
    notes = [] if fit.converged else [NOT_CONVERGED]
    if params["var_subject"] == 0:
        notes.append(
            "The subject variance is estimated at zero, its boundary: subjects differ by no more "
            "than counting error, so the index is 0. The fit is valid."
        )
    if params["var_method"] == 0 and n_methods > 1:
        notes.append("The method variance is zero: the methods' means are within chance of equal.")
    if params.get("dispersion") == 0:
        notes.append(
            "The dispersion is estimated at zero, where the negative binomial is Poisson: "
            'family="poisson" gives the same estimates.'
        )
    offset = fit.data.whole.offset
    if 1 <= offset.min() < offset.max() and (offset % 1 == 0).all():
        notes.append("The offset holds whole numbers: check that it is the log of the exposure.")
    if fit.estimator == "pql" and fit.data.y.mean() < 7:
        notes.append('PQL is biased when the mean count is below about 7: use estimator="ml".')
    if fit.estimator == "vb":
        notes.append(
            "Variational Bayes understates uncertainty, so the standard errors come from the "
            "model's information at its estimates, not from its posterior."
        )
    if fit.data.n_subjects <= SMALL_SAMPLE:
        notes.append(
            f"With {SMALL_SAMPLE} subjects or fewer, the z and Wald intervals can cover less than "
            'they claim: inference="gci" is recommended.'
        )
    return notes


def _overdispersion(fit_of: Callable[[str], CountFit]) -> list[str]:
    """Compare the Poisson model with the better negative binomial."""
    plain = fit_of("poisson")
    name = max(("nb2", "nb1"), key=lambda family: fit_of(family).llf)
    statistic = 2 * (fit_of(name).llf - plain.llf)
    # Half a chi-square's tail at the boundary, doubled for choosing between two families.
    pvalue = special.chdtrc(1, max(statistic, 0))
    if pvalue >= _LEVEL:
        return []
    return [
        f"Warning: the counts are overdispersed (likelihood ratio {number(statistic, 1)} against "
        f"a negative binomial, p-value {p_value(pvalue)}). The Poisson model overstates agreement "
        f'and its intervals are too narrow. Refit with family="{name}" (AIC '
        f"{number(fit_of(name).aic, 1)} against {number(plain.aic, 1)})."
    ]


def _underdispersion(fit: CountFit) -> list[str]:
    """Given a subject's total, Poisson counts are multinomial: compare Pearson's statistic."""
    rows, y = fit.data.whole, fit.data.y
    totals, (sizes, df) = rows.total(y), fit.data.strata
    expected = fit.fitted * rows.expand(totals / rows.total(fit.fitted))
    seen = expected > 0
    left = (rows.sizes[totals > 0] - 1).sum() - (sizes[1] - df[1])
    pearson = ((y - expected)[seen] ** 2 / expected[seen]).sum()
    if left < 1 or pearson > 0.8 * left or special.chdtr(left, pearson) > 0.001:
        return []
    return [
        "The counts are underdispersed: a subject's readings vary less than Poisson counts can "
        f"(Pearson's statistic {number(round(pearson, 6), 1)} on {left:,} degrees of freedom), so "
        "this model understates agreement. If they are not copies, use CCCModel or ICCModel."
    ]


def _excess_zeros(fit: CountFit) -> list[str]:
    zeros = np.count_nonzero(fit.data.y == 0)
    if not zeros:
        return []
    chances = zero_chances(Batch.of(fit.data), fit, fit.theta[None])[:, 0]
    expected, variance = chances.sum(), chances @ (1 - chances)
    # This variance ignores that the chances were fitted to the zeros, so it errs on the safe side.
    if zeros - expected - 0.5 <= -special.ndtri(_LEVEL) * np.sqrt(variance):
        return []
    return [
        f"Warning: there are excess zeros ({zeros:,} where the model expects {expected:,.1f}). "
        "Check whether a zero can stand for a failed reading, and if so set it to NaN; "
        "check_fit() tests this by simulation."
    ]


def misfit_notes(fit_of: Callable[[str], CountFit], family: str) -> list[str]:
    """Note the signs of a wrong family that need no simulation."""
    fit = fit_of(family)
    if not fit.converged:
        return []
    notes = _overdispersion(fit_of) if family == "poisson" and fit.data.strata[1][1] > 0 else []
    return notes + (_underdispersion(fit) if fit.dispersion == 0 else []) + _excess_zeros(fit)
