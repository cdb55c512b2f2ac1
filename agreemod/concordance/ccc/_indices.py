"""The CCC and its relatives, as vectorised functions of variance components."""

from typing import Any

import numpy as np

from agreemod.inference._delta import Components

LABELS = {
    "ccc": "CCC",
    "precision": "Precision",
    "accuracy": "Accuracy",
    "wcv": "Within-subject CV",
    "var_subject": "Subject variance",
    "var_subject_time": "Subject-by-time variance",
    "var_subject_method": "Subject-by-method variance",
    "var_method": "Method variance",
    "var_error": "Error variance",
    "ar1": "AR(1) correlation",
}


def error_keys(parts: Components) -> list[str]:
    """List the keys of the error variances."""
    return [key for key in parts if key.startswith("var_error")]


def sources(parts: Components) -> tuple[Any, Any, Any]:
    """Return the variance that methods share, their interaction with subjects, and the error."""
    errors = [parts[key] for key in error_keys(parts)]
    shared = parts["var_subject"] + parts.get("var_subject_time", 0.0)
    return shared, parts.get("var_subject_method", 0.0), sum(errors) / len(errors)


def ccc_indices(parts: Components) -> dict[str, Any]:
    """Compute ``params`` of a CCC (Carrasco and Jover 2003; Carrasco, King and Chinchilli 2009)."""
    shared, interaction, error = sources(parts)
    random = shared + interaction + error
    total = random + parts["var_method"]
    # Lin's precision is Pearson's correlation, whose denominator is a product of SDs.
    scale = parts.get("sd_product", random)
    return {
        "ccc": shared / total,
        "precision": shared / scale,
        "accuracy": scale / total,
        "wcv": np.sqrt(np.maximum(interaction + error + parts["var_method"], 0)) / parts["mean"],
        **{key: parts[key] for key in parts if key.startswith("var_subject")},
        "var_method": parts["var_method"],
        "var_error": error,
        **{key: parts[key] for key in parts if key.startswith(("var_error[", "ar1"))},
    }


def agreement_levels(parts: Components) -> dict[str, Any]:
    """Compute intra-method, inter-method and total agreement (Barnhart, Song and Haber 2005)."""
    shared, interaction, error = sources(parts)
    true = shared + interaction
    by_method = [key for key in error_keys(parts) if key != "var_error"]
    return {
        "intra": true / (true + error),
        **{key.replace("var_error", "intra", 1): true / (true + parts[key]) for key in by_method},
        "inter": shared / (true + parts["var_method"]),
        "total": shared / (true + parts["var_method"] + error),
    }
