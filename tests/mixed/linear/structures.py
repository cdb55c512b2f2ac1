"""Every kind of structure, with a design that identifies it, and the engine's fit of it."""

import numpy as np

import agreemod as am
from agreemod.mixed.linear._fit import LinearMixed
from tests import dense

TERMS = "method * sex + age + room"
SERIES = {"times": 6, "k": 2, "replicates": 1}
SIGNAL = {"time": "visit", "signal": "ar1"}
BIASES = {"cluster": "centre", "cluster_interaction": True}
# The model's options, and the study's.
VARIANCES = {
    "intercept": ({}, {}),
    "interaction": ({"interaction": True}, {"replicates": 3}),
    "by_method": ({"error": "by_method", "interaction": True}, {"replicates": 3}),
    "visits": ({"time": "visit"}, {"times": 4, "replicates": 1}),
    "few_visits": ({"time": "visit"}, {"times": 2, "k": 4, "replicates": 1}),
    "replicated_visits": ({"time": "visit", "error": "by_method"}, {"times": 3, "k": 2}),
    "visits_alone": ({"time": "visit", "interaction": False}, {"times": 3, "replicates": 1}),
    "ar1": ({"time": "visit", "error": "ar1"}, {"times": 5, "k": 2, "replicates": 1}),
    "cluster": ({"cluster": "centre", "interaction": True}, {"k": 2, "replicates": 3}),
    "cluster_ar1": ({"cluster": "centre", "time": "visit", "error": "ar1"}, SERIES),
    "signal": (SIGNAL, SERIES),
    "signal_ar1": (SIGNAL | {"error": "ar1"}, SERIES),
    "signal_replicates": (SIGNAL | {"error": "by_method"}, {"times": 4, "k": 2}),
    "cluster_bias": (BIASES, {"replicates": 1}),
    "cluster_bias_replicates": (BIASES | {"interaction": True}, {"k": 2, "replicates": 3}),
    "component": ({"vc_formula": {"replicate": "0 + C(replicate)"}}, {"replicates": 3}),
    "own_interaction": ({"interaction": "by_method", "error": "by_method"}, {"replicates": 3}),
}
RICHER = {
    "slopes": ({"re_formula": "1 + visit"}, SERIES),
    "irregular": ({"re_formula": "1 + room", "error": "by_method"}, SERIES | {"times": 8}),
    "slopes_clusters": ({"re_formula": "1 + room", "cluster": "centre"}, SERIES),
    "slopes_visits": ({"re_formula": "1 + visit", "time": "visit"}, SERIES),
    "slopes_ar1": ({"re_formula": "1 + visit", "time": "visit", "error": "ar1"}, SERIES),
    "lone_slope": ({"vc_formula": {"slope": "0 + room"}, "interaction": True}, SERIES),
    "unstructured": ({"re_formula": "0 + method", "error": "by_method"}, {"replicates": 3}),
    "errors": ({"error_formula": "method + age", "interaction": True}, {"replicates": 3}),
    "errors_slopes": ({"error_formula": "visit", "re_formula": "1 + visit"}, SERIES),
    "errors_cluster": ({"error_formula": "room", "cluster": "centre"}, SERIES),
    "signal_errors": (SIGNAL | {"error_formula": "room", "re_formula": "1 + room"}, SERIES),
    "signal_cluster_bias": (SIGNAL | BIASES | {"error": "ar1"}, SERIES),
    "slopes_cluster_bias": (BIASES | {"re_formula": "1 + room"}, SERIES),
    "errors_cluster_bias": (BIASES | {"error_formula": "room"}, SERIES),
    "steady_errors": ({"error_formula": "age", "re_formula": "1 + room"}, SERIES),
}
STRUCTURES = VARIANCES | RICHER


def model(data, options, terms=TERMS):
    return am.CCCModel.from_formula(f"y ~ {terms}", data, groups="subject", **options)


def fit(data, options, reml=True, terms=TERMS):
    built = model(data, options, terms)
    return LinearMixed(built._data.y, built._data.design.matrix, built._structure).fit(reml)


def study(name, seed, **design):
    data = dense.study(seed, **STRUCTURES[name][1] | design)
    effects = np.random.default_rng(seed).normal(size=(2, data.subject.max() + 4))
    slopes = effects[0, data.subject] * (data.room + 0.3 * data.visit) * (name in RICHER)
    rng = np.random.default_rng(seed + 1)
    if "signal" in name:
        walks = rng.normal(size=(len(effects[0]), data.visit.max() + 1)).cumsum(1)
        slopes = slopes + walks[data.subject, data.visit]
    if "bias" in name:
        slopes = slopes + rng.normal(size=(4, 8))[data.centre, data.method.factorize()[0]]
    return data.assign(y=data.y + slopes + 2 * effects[1, data.centre] * ("cluster" in name))


def reported(structure, theta):
    """Return the parameters as the user sees them, which is how the dense model takes them."""
    values = structure.report(dict(zip(structure.names, theta, strict=True)))
    return {key: float(value) for key, value in values.items()}


def inside(structure, rng):
    """Draw a theta away from every boundary."""
    theta = structure.starts(False)[0]
    return theta * rng.uniform(0.8, 1.2, len(theta)) + rng.uniform(0, 0.03, len(theta))
