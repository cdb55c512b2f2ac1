"""What a structural fit has to say about itself."""

from collections.abc import Mapping

from agreemod.data._errors import counted
from agreemod.data._notes import Note
from agreemod.report._format import number
from agreemod.structural.sem._moments import Form, Moments, Names

# Gleser's conditions for large-sample intervals of the slope, as the first article reports them.
_LEAST_SIGNAL, _FEWEST_SUBJECTS = 1.0, 25
_FEWEST_DF = 5
TOO_CLOSE = Note(
    "too_close",
    "The subjects' means follow the line more closely than independent errors would allow, so the "
    "intervals of the correlation and the equation variance may be too short. That is chance, or "
    "the replicates share a change, such as a visit's, that the model takes for error.",
    caution=True,
)
EXACT = Note(
    "exact_fit",
    "The points lie exactly on a line, so the slope's interval has no width.",
    "Check that one column is not a formula.",
    caution=True,
)
UNBOUNDED = Note(
    "unbounded", "The data are too weak to bound the slope at this confidence level.", caution=True
)


def design_notes(
    m: Moments, form: Form, params: Mapping[str, float], n: int, names: Names
) -> list[Note]:
    """Note what the design leaves uncertain or assumed."""
    notes, weak = [], []
    if params["var_between_ref"] < _LEAST_SIGNAL * params["var_within_ref"]:
        signal = number(params["var_between_ref"] / params["var_within_ref"], 2)
        weak.append(
            f"the signal-to-noise ratio of {names[0]} (between- over within-subject variance) is "
            f"{signal}, under {_LEAST_SIGNAL:g}"
        )
    if n < _FEWEST_SUBJECTS:
        weak.append(f"there are {n} subjects, fewer than {_FEWEST_SUBJECTS}")
    if weak:
        finding = (
            f"The slope is poorly determined: {', and '.join(weak)}. Its intervals may then cover "
            "less than stated or be unbounded (the Gleser-Hwang effect)."
        )
        notes.append(Note("weak_slope", finding, caution=True))
    if form in ("ref", "test"):
        finding = (
            f"There are no replicates of {names[form == 'ref']}, so the model has no equation "
            "error: any scatter of the true values about the line counts as that method's error."
        )
        notes.append(Note("one_replicated", finding))
    for name, side, df in zip(names, ("ref", "test"), (m.df_ref, m.df_test), strict=True):
        if params[f"var_within_{side}"] == 0 and form != "ratio":
            cause = (
                f"The replicates of {name} never differ"
                if df
                else f"The error variance of {name} came out at or below zero"
            )
            finding = (
                f"{cause}, so it is fitted as free of error. The ratio of within-subject "
                f"variances is {number(params['within_ratio'])}, and has no useful standard error."
            )
            notes.append(Note("no_error", finding, caution=True))
        elif 0 < df < _FEWEST_DF:
            finding = (
                f"The within-subject variance of {name} rests on only "
                f"{counted(int(df), 'degree')} of freedom."
            )
            notes.append(Note("few_replicates", finding, caution=True))
    return notes + [EXACT] * bool(form == "ratio" and params["var_within_ref"] == 0)
