"""The count CCC and its relatives, as vectorised functions of a count model's components."""

from typing import Any

import numpy as np

from agreemod.inference._delta import Components
from agreemod.mixed.glmm._families import Family

LABELS = {
    "ccc": "CCC",
    "marginal_ccc": "Marginal CCC",
    "mean": "Mean count",
    "var_subject": "Subject variance (log scale)",
    "var_method": "Method variance (log scale)",
    "dispersion": "Dispersion",
    "awcv": "Within-subject CV, average subject",
    "aggregation": "Aggregation index",
}


def _noise(parts: Components, family: Family) -> tuple[Any, Any]:
    """Write the variance within a subject as ``linear * mean + quadratic * mean**2``."""
    dispersion = parts.get("dispersion", 0.0)
    return 1 + (dispersion if family.power == 1 else 0), dispersion if family.power == 2 else 0


def within_subject(parts: Components, family: Family, effect: Any = 0.0) -> dict[str, Any]:
    """Return a subject's mean count, and its SD and its variance over the overall mean."""
    linear, quadratic = _noise(parts, family)
    subject, method = parts["var_subject"], parts["var_method"]
    own = parts["log_mean"] + effect + method / 2
    # In logs, since a pivot of a variance can be in the thousands.
    ratio = linear + quadratic * np.exp(np.minimum(own + method, 600))
    variance = own + np.log(np.maximum(ratio, 1e-300))
    overall = parts["log_mean"] + (subject + method) / 2
    return {
        "mean": np.exp(own),
        "wcv": np.exp(variance / 2 - overall),
        "aggregation": np.exp(variance - overall),
    }


def count_indices(parts: Components, family: Family, moments: tuple[Any, Any, Any]) -> Components:
    """Compute ``params`` (Carrasco 2003, chapter 2, second article).

    `moments` describe the methods' means over their geometric mean: the average, the average
    square, and half the average squared difference of two methods.
    """
    linear, quadratic = _noise(parts, family)
    subject, method = parts["var_subject"], parts["var_method"]
    # Variances and covariances are in units of exp(2 log_mean + 2 var_subject), to stay finite.
    shared, counting = -np.expm1(-subject), linear * np.exp(-1.5 * subject - parts["log_mean"])
    lognormal = np.expm1(method + np.log1p(quadratic)) + counting * np.exp(-method / 2)
    first, second, gap = moments
    total = (shared + quadratic) * second + counting * first + gap * np.exp(-subject)
    average = within_subject(parts, family)
    return {
        "ccc": shared / (shared + lognormal),
        "marginal_ccc": shared * (second - gap) / total,
        "mean": np.exp(parts["log_mean"] + (subject + method) / 2),
        **{key: parts[key] for key in ("var_subject", "var_method", "dispersion") if key in parts},
        "awcv": average["wcv"],
        "aggregation": average["aggregation"],
    }
