"""Which structural model a design can identify, and the test between the two."""

from typing import Any

import numpy as np
from scipy import special

from agreemod.data._errors import DataError, NotEstimableError, check_between, check_choice
from agreemod.data._notes import Note
from agreemod.inference._outcomes import HypothesisTest
from agreemod.report._format import number, p_equals
from agreemod.structural.sem._line import roots
from agreemod.structural.sem._moments import Form, Names, StructuralMoments
from agreemod.structural.sem._pivots import line_angle

SELECTION_LEVEL = 0.05
_STILL_ALLOWED = 'Intervals and tests still allow for one, unless inference="published".'


def check_options(equation_error: Any, error_ratio: Any) -> tuple[bool | str | None, float | None]:
    """Check the user's choice of model, before any data are seen."""
    check_choice("equation_error", equation_error, (True, False, "auto", None))
    choice = equation_error if equation_error in ("auto", None) else bool(equation_error)
    if error_ratio is None:
        return choice, None
    if choice in (True, "auto"):
        raise DataError(
            "Deming regression (error_ratio=) has no equation error: telling that from measurement "
            "error needs replicates of both methods. Leave out equation_error."
        )
    return choice, check_between("error_ratio", error_ratio, 0, np.inf)


def identify(
    m: StructuralMoments, equation_error: Any, error_ratio: float | None, names: Names
) -> Form:
    """Return the widest model that was asked for, or say what the design lacks."""
    replicated = [name for name, df in zip(names, (m.df_ref, m.df_test), strict=True) if df]
    if error_ratio is not None:
        if replicated:
            raise NotEstimableError(
                f"error_ratio is for data without replicates, but {replicated[0]} has some, from "
                "which the ratio is estimated.",
                "Leave out error_ratio, or keep one reading (or one mean) for each subject and "
                "method.",
            )
        return "ratio"
    if not replicated:
        raise NotEstimableError(
            "Without replicates the model is not identified: the data cannot tell each method's "
            "error from the slope.",
            "Replicate one method (both, for an equation error), or give error_ratio=, the error "
            f"variance of {names[1]} over that of {names[0]}.",
        )
    if len(replicated) == 2:
        if m.within_ref == m.within_test == 0:
            raise NotEstimableError(
                "Every replicate equals the subject's other readings by the same method, so there "
                "is no measurement error to estimate.",
                "If rows were duplicated, remove the copies and give error_ratio=.",
            )
        return "line" if equation_error is False else "equation"
    if equation_error is True:
        raise NotEstimableError(
            "The equation error is not identified without replicates of both methods, and "
            f"{names[int(m.df_ref > 0)]} has none.",
            "Use equation_error=False.",
        )
    return "ref" if m.df_ref else "test"


def scatter_df(m: StructuralMoments) -> tuple[float, float]:
    """Return the degrees of freedom of the scatter about the line, and of the errors across it."""
    share = np.sin(line_angle(m)[0]) ** 2
    return m.residual_df, float(1 / (share**2 / m.df_ref + (1 - share) ** 2 / m.df_test))


def scatter_pvalue(m: StructuralMoments, df: tuple[float, float]) -> Any:
    """Test the scatter about the line against the replicates' variance, as an F ratio."""
    return special.fdtrc(*df, np.maximum(roots(m)[0], 0) * m.df / (m.df - 1))


def equation_error_test(m: StructuralMoments, alpha: float, published: bool) -> HypothesisTest:
    """Test that the true values lie exactly on a line."""
    across = float(roots(m)[0])
    statistic = float((m.df + 1) * (across - np.log(across) - 1)) if across > 1 else 0.0
    null = "no equation error"
    if published:
        finding = "The published p-value treats the within-subject variances as known."
        note = Note("liberal_test", finding, caution=True)
        pvalue = float(special.chdtrc(1, statistic))
        return HypothesisTest(statistic, pvalue, alpha, null, "chi-square", 1.0, (note,))
    # The statistic rises with the scatter about the line over the replicates' variance: an F.
    df = scatter_df(m)
    pvalue = float(scatter_pvalue(m, df))
    return HypothesisTest(statistic, pvalue, alpha, null, "likelihood ratio, F distribution", df)


def select(m: StructuralMoments, form: Form, auto: bool) -> tuple[Form, list[Note]]:
    """Return the model whose estimates are reported, and why."""
    if form not in ("equation", "line"):
        return form, []
    test = equation_error_test(m, SELECTION_LEVEL, published=False)
    evidence = f"(likelihood ratio {number(test.statistic, 2)}, {p_equals(test.pvalue)})"
    if form == "line":
        finding = (
            f"The data show an equation error {evidence}: subjects lie further from the line than "
            "measurement error explains. Leaving it out biases the slope and can make the methods "
            "look equivalent."
        )
        note = Note("equation_error", finding, "Use equation_error=True.", caution=True)
        return "line", [note] if test.reject else []
    if test.statistic == 0:
        finding = (
            "The equation variance came out negative: subjects lie no further from the line than "
            "measurement error explains. The estimates are therefore those of the model without "
            f"equation error. {_STILL_ALLOWED}"
        )
        return "line", [Note("boundary", finding)]
    if auto and not test.reject:
        finding = (
            f"The data show no equation error {evidence}, so the estimates are those of the "
            f"model without it. {_STILL_ALLOWED}"
        )
        return "line", [Note("model_chosen", finding)]
    note = Note("model_chosen", f"The data show an equation error {evidence}, so it was kept.")
    return "equation", [note] if auto else []
