"""What a reader of an ICC should be told about the fit and its intervals."""

from typing import Any

import numpy as np

from agreemod.data._errors import listing, show

WHICH_FORM = [
    ("Agreement", "if raters are to be swapped for one another"),
    ("Consistency", "if a rater's constant bias does not matter"),
    ("One-way", "if each subject has raters of its own"),
    ("The k forms", "if the mean of k ratings is what will be used"),
]


def fit_notes(res: Any) -> list[str]:
    """Note what is missing, negative, at a boundary or perfect."""
    data, params, variances, notes = res.model._data, res.params, res.variances, []
    if not res.converged:
        notes.append("The mixed model did not converge: do not rely on these numbers.")
    if "icc2" not in params and len(data.method) > 1:
        notes.append(
            f"No rater in column {show(data.method.name)} rated two subjects, so raters cannot "
            "be told from errors: only the one-way forms can be estimated."
        )
    if np.ptp(res._counts) > 0 and res.model._n_averaged is None:
        notes.append(
            f"Subjects have unequal numbers of ratings, and all are kept. The k forms use the "
            f"harmonic mean, {res.n_averaged:.4g}; n_averaged= sets another k."
        )
    if "icc3" in params and data.nobs < res.n_groups * len(data.method):
        notes.append(
            "Not every rater rated every subject, so raters' biases do not cancel between "
            "subjects: the consistency forms apply only to ratings corrected for those biases."
        )
    if params["sem"] == 0:
        return [
            *notes,
            "The ratings agree perfectly, so the ICC is 1 and its interval has no width. Check "
            "that one column is not a copy of another.",
        ]
    if variances["var_error"] == 0:
        notes.append(
            "The error variance is zero: the raters differ only by constants, so consistency is 1 "
            "and its interval has no width."
        )
    if negative := [key for key in res._singles if params[key] < 0]:
        notes.append(
            f"The estimate of {listing(negative)} is negative: subjects differ less than chance "
            "would make them. Read it as no reliability."
        )
    if infinite := [key for key in res._forms if np.isnan(res.bse[key])]:
        notes.append(
            f"The formula for {listing(infinite)} falls to minus infinity at these data, so it "
            "has no standard error."
        )
    if variances.get("var_method", 0) < 0:
        notes.append(
            "The raters' means differ less than chance would make them, so their variance is "
            "estimated below zero. The standard formulas keep that estimate."
        )
    if res.estimator == "reml":
        at_zero = {
            "subjects' variance": variances["var_subject"] == 0,
            "subjects' variance of the one-way model": params["icc1"] == 0 < res.icc,
            "raters' variance": variances.get("var_method") == 0,
        }
        notes += [
            f"The {name} is estimated at zero, its boundary. The fit is valid."
            for name, found in at_zero.items()
            if found
        ]
    return notes


def f_notes(res: Any) -> list[str]:
    """Warn of the F interval where the raters' mean square drives the uncertainty of ICC(2,1)."""
    if "icc2" not in res._params:
        return []
    strata = res._strata("icc2")
    noise = strata.mix[1:].sum(0) * strata.se
    if strata.df[1] >= 30 or noise[1] <= noise[2] / 2:
        return []
    return [
        "The F interval and test of absolute agreement are approximate, and too optimistic when "
        'a few raters differ in level. To generalise to other raters, prefer inference="gci".'
    ]


def bootstrap_notes(res: Any) -> list[str]:
    """Say what resampling subjects leaves out, and when it is biased."""
    notes = [
        "Resampling subjects holds the raters fixed: the limits for absolute agreement, the SEM "
        "and the MDC apply to these raters, not to others like them."
    ]
    # A copied subject's errors pass for rater effects, which shrinks the error variance by one
    # part in each rater's subjects. Warn once that is half of its standard error.
    df = res._strata("icc3").df[-1]
    if len(res.model._data.method) - 1 > np.sqrt(df / 2):
        notes.append(
            "Raters have so few subjects each that resampling mistakes errors for rater effects, "
            'and overstates consistency. Prefer inference="f" or "gci".'
        )
    return notes
