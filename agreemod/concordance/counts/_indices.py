"""The count CCC and its relatives, as vectorised functions of a count model's components."""

from typing import Any

import numpy as np

from agreemod.inference._delta import Components
from agreemod.inference._parameters import LOG, LOGIT, Parameter
from agreemod.mixed.glmm._families import POISSON, Family, Noise
from agreemod.mixed.glmm._inflated import ZERO_ODDS
from agreemod.mixed.glmm._structure import INTERACTION, CountStructure

_OPTIONAL = {
    INTERACTION: Parameter.variance(INTERACTION, "Subject-by-method variance (log scale)", 0),
    "dispersion": Parameter.variance("dispersion", "Dispersion", 0),
    ZERO_ODDS: Parameter("zero_inflation", "Share of extra zeros", 0, 1, LOGIT, component=True),
}


def count_parameters(structure: CountStructure, n_methods: int) -> list[Parameter]:
    """List the rows of ``params``."""
    index = "CCC" if n_methods > 1 else "ICC"
    # For Poisson counts the aggregation index is exp(-var_subject / 2).
    most = 1.0 if structure.family == POISSON else np.inf
    return [
        Parameter.correlation("ccc", index, 0.0),
        Parameter.correlation("marginal_ccc", f"Marginal {index}", 0.0),
        Parameter.positive("mean", "Mean count", 1),
        Parameter.variance("var_subject", "Subject variance (log scale)", 0),
        Parameter.variance("var_method", "Method variance (log scale)", 0),
        *(_OPTIONAL[name] for name in structure.names[1:]),
        Parameter.positive("awcv", "Within-subject CV, average subject"),
        Parameter("aggregation", "Aggregation index", 0.0, most, LOG),
    ]


def _noise(parts: Components, family: Family) -> Noise:
    return family.noise([parts[key] for key in family.extras])


def _unshared(parts: Components) -> Any:
    """Return the variance of a subject's log means over the methods."""
    return parts["var_method"] + parts.get(INTERACTION, 0.0)


def within_subject(parts: Components, family: Family, effect: Any = 0.0) -> dict[str, Any]:
    """Return a subject's mean count, and its replicates' SD and variance over the overall mean."""
    (linear, quadratic, lost), unshared = _noise(parts, family), _unshared(parts)
    own = parts["log_mean"] + effect + unshared / 2
    # In logs, since a pivot of a variance can be in the thousands.
    ratio = linear + (quadratic + lost) * np.exp(np.minimum(own + unshared, 600))
    variance = own + np.log(np.maximum(ratio, 1e-300))
    overall = parts["log_mean"] + (parts["var_subject"] + unshared) / 2
    return {
        "mean": (1 - lost) * np.exp(own),
        "wcv": np.exp(variance / 2 - overall) / np.sqrt(1 - lost),
        "aggregation": np.exp(variance - overall),
    }


def count_indices(parts: Components, family: Family, moments: tuple[Any, Any, Any]) -> Components:
    """Compute ``params`` (Carrasco 2003, chapter 2, second article).

    `moments` describe the methods' means over their geometric mean: the average, the average
    square, and half the average squared difference of two methods.
    """
    (linear, quadratic, lost), unshared = _noise(parts, family), _unshared(parts)
    subject, cell, kept = parts["var_subject"], parts.get(INTERACTION, 0.0), 1 - lost
    # Moments are in units of kept * exp(2 log_mean + 2 var_subject + var_interaction), to stay
    # finite. Each variance is `shared`, what the rest of the model adds, and `zeros`.
    shared, zeros = -np.expm1(-subject), lost * np.exp(-subject)
    counting = linear * np.exp(-1.5 * subject - cell / 2 - parts["log_mean"])
    lognormal = np.expm1(unshared + np.log1p(quadratic)) + counting * np.exp(
        -parts["var_method"] / 2
    )
    first, second, gap = moments
    total = (shared + np.expm1(cell + np.log1p(quadratic)) + zeros) * second + counting * first
    average = within_subject(parts, family)
    return {
        **parts,
        "ccc": kept * shared / (shared + lognormal + zeros),
        "marginal_ccc": kept * shared * (second - gap) / (total + kept * gap * np.exp(-subject)),
        "mean": kept * np.exp(parts["log_mean"] + (subject + unshared) / 2),
        "zero_inflation": lost,
        "awcv": average["wcv"],
        "aggregation": average["aggregation"],
    }
