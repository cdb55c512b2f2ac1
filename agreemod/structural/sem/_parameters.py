"""What a structural fit reports."""

from dataclasses import replace

from agreemod.inference._parameters import Parameter
from agreemod.structural._bias import INTERCEPT, SLOPE
from agreemod.structural.sem._equivalence import LABELS
from agreemod.structural.sem._moments import Form

_PARAMETERS = (
    INTERCEPT,
    SLOPE,
    Parameter("mean_diff", LABELS["mean_diff"], units=1),
    Parameter.positive("sd_ratio", LABELS["sd_ratio"]),
    Parameter.correlation("corr", LABELS["corr"]),
    Parameter.positive("within_ratio", LABELS["within_ratio"]),
    Parameter.variance("var_between_ref", "Between-subject variance, reference"),
    Parameter.variance("var_equation", "Equation variance"),
    Parameter.variance("var_within_ref", "Within-subject variance, reference"),
    Parameter.variance("var_within_test", "Within-subject variance, test"),
)


def parameters(form: Form) -> list[Parameter]:
    """Mark what an exact line, or a given ratio of errors, fixes in advance."""
    fixed = {"corr": form != "equation", "var_equation": form != "equation"}
    fixed["within_ratio"] = form == "ratio"
    return [replace(p, assumed=fixed.get(p.key, False)) for p in _PARAMETERS]
