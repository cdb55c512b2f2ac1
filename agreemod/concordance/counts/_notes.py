"""What a reader of a count CCC should be told about the fit."""

import pandas as pd

from agreemod.data._notes import Note
from agreemod.mixed.glmm._fit import CountFit

NOT_CONVERGED = Note(
    "not_converged",
    "The count mixed model did not converge: do not rely on these numbers.",
    caution=True,
)
_AT_ZERO = {
    "var_subject": Note(
        "zero_subject_variance",
        "The subject variance is estimated at zero, its boundary, so the index is 0: either the "
        "subjects differ by no more than the counts' own noise, or their counts are negatively "
        "correlated, which this model cannot show.",
        caution=True,
    ),
    "var_interaction": Note(
        "zero_variance",
        "The subject-by-method variance is estimated at zero, its boundary.",
        "interaction=False gives the same estimates.",
    ),
    "dispersion": Note(
        "zero_dispersion",
        "The dispersion is estimated at zero, where the negative binomial is Poisson.",
        'family="poisson" gives the same estimates.',
    ),
    "zero_inflation": Note(
        "no_extra_zeros",
        "The share of extra zeros is estimated at zero, its boundary.",
        "zero_inflated=False gives the same estimates.",
    ),
}


def fit_notes(params: pd.Series, fit: CountFit, n_methods: int) -> list[Note]:
    """Note estimates on a boundary, a doubtful offset and a doubtful estimator."""
    notes = [] if fit.converged else [NOT_CONVERGED]
    notes += [note for key, note in _AT_ZERO.items() if params.get(key) == 0]
    if params["var_method"] == 0 and n_methods > 1:
        finding = "The method variance is zero: the methods' means are within chance of equal."
        notes.append(Note("zero_method_variance", finding))
    offset = fit.data.whole.offset
    if 1 <= offset.min() < offset.max() and (offset % 1 == 0).all():
        remedy = "Check that it is the log of the exposure."
        notes.append(Note("unlogged_offset", "The offset holds whole numbers.", remedy, True))
    if fit.estimator == "pql" and fit.data.y.mean() < 7:
        finding = "Penalised quasi-likelihood is biased when the mean count is below about 7."
        notes.append(Note("biased_estimator", finding, 'Use estimator="ml".', caution=True))
    if fit.estimator == "vb":
        finding = (
            "Variational Bayes understates uncertainty, so the standard errors come from the "
            "model's information at its estimates, not from its posterior."
        )
        notes.append(Note("variational_errors", finding))
    return notes
