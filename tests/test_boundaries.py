"""On and near a boundary, every interval of every model holds its estimate and has a width."""

import warnings

import numpy as np
import pandas as pd
import pytest

import agreemod as am

N = 14
FEW = {"n_resamples": 60}


def readings(world, rng):
    """Simulate two methods with two replicates, so that one variance is estimated at zero."""
    subjects, errors = rng.normal(0, 1, (N, 1, 1)), rng.normal(0, 0.4, (N, 2, 2))
    if world == "no interaction":
        errors -= 0.9 * errors.mean(2, keepdims=True)
    elif world == "no bias":
        errors -= errors.mean((0, 2), keepdims=True)
    elif world == "no subjects":
        subjects = -0.9 * errors.mean((1, 2), keepdims=True)
    elif world == "reversed":
        subjects = subjects * np.array([[1], [-1]])
    return 6 + subjects + errors


def study(world):
    rng = np.random.default_rng(3)
    i, j, r = np.indices((N, 2, 2)).reshape(3, -1)
    y = readings(world, rng).ravel()
    columns = {"subject": i, "method": j, "replicate": r, "y": y, "count": np.rint(3 * y)}
    return pd.DataFrame(columns).assign(
        grade=y > 6, sequence=i % 2, period=2 * r + (i + j) % 2, single=r == 0
    )


MODELS = {
    "ccc": (am.CCCModel, "y", {"interaction": True}),
    "ccc visits": (am.CCCModel, "y", {"time": "replicate"}),
    "icc": (am.ICCModel, "y", {}),
    "counts": (am.CountCCCModel, "count", {}),
    "tdi": (am.TDIModel, "y", {"replicate": "replicate"}),
    "limits": (am.BlandAltmanModel, "y", {}),
    "cia": (am.CIAModel, "y", {}),
    "kappa": (am.KappaModel, "grade", {"subset": lambda data: data.single}),
    "structural": (am.StructuralModel, "y", {}),
    "deming": (am.DemingModel, "y", {}),
    "passing": (am.PassingBablokModel, "y", {}),
    "crossover": (am.BioequivalenceModel, "y", {"sequence": "sequence", "period": "period"}),
}
WORLDS = ["no interaction", "no bias", "no subjects", "reversed"]
# Where the subjects do not vary alike by both methods, there is no line to fit.
LINES = ("structural", "deming", "passing")
CASES = [(m, w) for m in MODELS for w in WORLDS if m not in LINES or w in WORLDS[:2]]


def fit(name, world):
    model, response, options = MODELS[name]
    return model.from_formula(
        f"{response} ~ method", study(world), groups="subject", **options
    ).fit()


@pytest.fixture(autouse=True)
def _failed_resamples_are_expected():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", am.ResamplingWarning)
        yield


@pytest.mark.parametrize(("name", "world"), CASES)
def test_an_interval_holds_its_estimate(name, world):
    res = fit(name, world)
    for inference in res._estimates.inferences:
        frame = res.to_frame(inference=inference, **FEW)
        frame = frame.dropna(subset=["estimate", "lower", "upper"])
        assert ((frame.lower <= frame.estimate) & (frame.estimate <= frame.upper)).all(), inference
        free = frame[frame.se > 1e-9]
        assert (free.lower < free.upper).all(), (inference, free)


@pytest.mark.parametrize("world", WORLDS)
@pytest.mark.parametrize("name", ["ccc", "ccc visits", "tdi"])
@pytest.mark.parametrize("inference", [None, "robust", "bootstrap"])
def test_a_bound_lies_beyond_its_estimate(name, world, inference):
    res = fit(name, world)
    options = {} if inference is None else {"inference": inference}
    if (name, inference) == ("tdi", "bootstrap"):
        options = {"inference": "bootstrap-t"}
    tdi = res.tdi(0.9, n_resamples=400, **options)
    cp = res.cp(tdi.estimate, n_resamples=400, **options)
    assert tdi.bound > 1.02 * tdi.estimate
    assert cp.bound < cp.estimate - 0.005
