"""What a reader of a CCC should be told about the fit."""

from dataclasses import replace

import pandas as pd

from agreemod.concordance.ccc._indices import LABELS
from agreemod.data._errors import DataError
from agreemod.data._measurements import Measurements
from agreemod.mixed.linear._nested import likelihood_ratio_test
from agreemod.mixed.linear._problem import LinearFit, LinearMixed
from agreemod.report._format import number, p_value

SMALL_SAMPLE = 30


def fit_notes(params: pd.Series, n_subjects: int, fit: LinearFit | None) -> list[str]:
    """Note perfect agreement, estimates on a boundary and a small sample."""
    notes = []
    if fit is not None and not fit.converged:
        notes.append("The mixed model did not converge: do not rely on these numbers.")
    if params["ccc"] == 1:
        return [
            *notes,
            "The methods agree perfectly, so the CCC is 1; its interval has no width and the "
            "log-likelihood no meaning. Check that one column is not a copy of another.",
        ]
    for key in params.index[params == 0]:
        stem, _, method = key.partition("[")
        if key == "var_error":
            notes.append(
                "The error variance is zero (below 1e-10 of the total), so the log-likelihood "
                "has no meaning. Check that readings were not entered twice."
            )
        elif key == "var_method":
            notes.append(
                "The methods' means differ by no more than chance, so the method variance is zero."
            )
        elif key.startswith("var_"):
            name = LABELS[stem].lower() + (f" of {method[:-1]}" if method else "")
            notes.append(f"The {name} is estimated at zero, its boundary. The fit is valid.")
    if fit is not None and "ar1" in params and abs(params["ar1"]) >= fit.problem.max_correlation:
        notes.append("The AR(1) correlation is at its limit: this error structure does not fit.")
    if n_subjects < SMALL_SAMPLE:
        notes.append(
            f'With fewer than {SMALL_SAMPLE} subjects, inference="gci" holds its confidence '
            "level better than the z, Wald and bootstrap intervals."
        )
    return notes


def omitted_structure_notes(data: Measurements, fit: LinearFit) -> list[str]:
    """Note a subject-by-method interaction that the model leaves out."""
    structure = fit.structure
    notes: list[str] = []
    if "var_subject_method" not in structure.components and data.counts.max() > 1:
        components = {**structure.components, "var_subject_method": data.method}
        problem = LinearMixed(data.y, data.design.matrix, replace(structure, components=components))
        try:
            richer = problem.fit(fit.reml)
            test = likelihood_ratio_test(fit, richer, 0.05)
        except DataError:
            # These data cannot tell the interaction from the other components.
            return notes
        if test.reject:
            variance = richer.theta[richer.structure.names.index("var_subject_method")]
            notes.append(
                "The replicates show a subject-by-method interaction that this model leaves out "
                f"(variance {number(variance)}, likelihood-ratio p-value {p_value(test.pvalue)}). "
                "That overstates agreement: refit with interaction=True."
            )
    return notes
