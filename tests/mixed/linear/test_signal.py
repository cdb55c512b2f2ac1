"""A signal that wanders, against the dense model and against a known truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import signal, stats

import agreemod as am
from agreemod.mixed.linear import _layouts
from agreemod.mixed.linear._fit import LinearFit
from agreemod.mixed.linear._series import SeriesArrangement
from tests import dense
from tests.mixed.linear.structures import SIGNAL, fit, model, reported, study

BOTH = SIGNAL | {"error": "ar1"}
DATA = study("signal", 0, n=10)


def wearable(n, length, seed=0):
    """Simulate a signal of variance 16 and correlation 0.9, and errors of 1 and 0.5."""
    rng = np.random.default_rng(seed)

    def wander(rho, *shape):
        noise = rng.normal(size=(*shape, length + 100))
        return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise)[..., 100:]

    y = rng.normal(50, 5, (n, 1, 1)) + 4 * wander(0.9, n, 1) + wander(0.5, n, 2)
    i, j, t = np.indices(y.shape).reshape(3, -1)
    return pd.DataFrame({"subject": i, "method": j, "visit": t, "y": y.ravel()})


@pytest.mark.parametrize("as_series", [False, True])
@pytest.mark.parametrize(("variance", "rho"), [(2, 0.8), (0, 0.8), (2, 0), (2, 0.998)])
def test_irregular_times_have_the_dense_likelihood(variance, rho, as_series, monkeypatch):
    rng = np.random.default_rng(0)
    gaps = np.column_stack([np.ones((10, 3)), rng.uniform(1, 4, (10, 4))]).round(2)
    data = DATA.assign(visit=gaps.cumsum(1)[DATA.subject, DATA.visit])
    problem = fit(data, BOTH, terms="method").problem
    if as_series:
        monkeypatch.setattr(_layouts, "_MOST_ENTRIES", 0)
        problem = type(problem)(problem.y, problem.exog, problem.structure)
    assert isinstance(problem.arrangement, SeriesArrangement) == as_series
    found = LinearFit(problem, np.array([3, variance, 0.5, 1, 0.4, rho]), True, True)
    values = reported(problem.structure, found.theta)
    assert found.llf == approx(dense.loglike(data, problem.exog, values)[0], abs=1e-7)
    if variance and rho:
        expected = dense.information(data, problem.exog, values)
        assert np.linalg.inv(found.cov_theta) == approx(expected, rel=1e-3)


def test_long_series_with_gaps_recover_the_truth():
    data = wearable(4, 1200)
    # One device is off for most of a subject's day, and a tenth of all readings are lost.
    off = (data.subject == 0) & (data.method == 1) & data.visit.between(20, 1150)
    data = data[~off & (np.random.default_rng(1).random(len(data)) > 0.1)]
    found = fit(data, BOTH, terms="method")
    values = reported(found.structure, found.theta)
    keys = ["var_subject_time", "signal_ar1", "var_error", "ar1"]
    assert isinstance(found.problem.arrangement, SeriesArrangement) and found.converged
    assert [values[key] for key in keys] == approx([16, 0.9, 1, 0.5], rel=0.12)


def test_a_signal_that_is_smoother_than_the_model_converges():
    rng, (i, j, t) = np.random.default_rng(0), np.indices((8, 2, 300)).reshape(3, -1)
    y = rng.normal(50, 5, 8)[i] + 5 * np.sin(t / 40 + rng.uniform(0, 6, 8)[i])
    data = pd.DataFrame({"subject": i, "method": j, "visit": t, "y": y + rng.normal(size=len(y))})
    found = fit(data, BOTH, terms="method")
    assert found.converged and reported(found.structure, found.theta)["var_error"] == approx(1, 0.1)


def test_fitted_values_are_the_best_linear_predictions():
    res = model(DATA, BOTH, "method").fit()
    values = dict(res.params[[key for key in res.params.index if "subject" in key or "ar1" in key]])
    errors = {key: res.params[key] for key in ("var_error", "ar1")}
    white = np.linalg.solve(dense.covariance(DATA, values | errors), DATA.y - res.predict(DATA))
    assert res.mixed.resid.to_numpy() == approx(dense.covariance(DATA, errors) @ white, abs=1e-7)
    assert pickle.loads(pickle.dumps(res)).mixed.llf == res.llf


def test_the_correlation_is_tested_on_one_degree_of_freedom():
    small, large = (model(DATA, options).fit() for options in ({"time": "visit"}, SIGNAL))
    assert large.lr_test(small).pvalue == approx(stats.chi2.sf(2 * (large.llf - small.llf), 1))
    assert model(DATA, BOTH).fit().lr_test(large).df == 1
    with pytest.raises(am.DataError, match="Neither model"):
        model(DATA, {"time": "visit", "error": "by_method", "cluster": "centre"}).fit().lr_test(
            large
        )


def test_two_times_cannot_identify_it():
    with pytest.raises(am.DataError, match="three or more times"):
        model(DATA[DATA.visit < 3], SIGNAL, "method").fit()


def test_a_signal_without_variance_changes_nothing_and_is_noted():
    data = dense.study(0, n=12, k=2, times=5, replicates=1, lost=0, sds=(2, 1, 0, 0))
    # The errors of the two methods cancel, so that nothing is shared at a time.
    noise = np.random.default_rng(0).normal(size=(12, 6))[data.subject, data.visit]
    data["y"] = data.subject + np.where(data.method == "A", noise, -noise)
    res, plain = (model(data, options, "method").fit() for options in (SIGNAL, {"time": "visit"}))
    assert "no_signal" in {note.code for note in res.notes}
    for inference in ("z", "robust"):
        ours, theirs = (each.conf_int(inference=inference).loc["ccc"] for each in (res, plain))
        assert dict(ours) == approx(dict(theirs), abs=0.01)


def test_units_and_order_do_not_matter():
    other = DATA.assign(visit=1e6 + 60 * DATA.visit, y=1e4 * DATA.y).iloc[::-1]
    one, two = (model(data, BOTH, "method").fit() for data in (DATA, other))
    for inference in ("z", "robust"):
        ours, theirs = (
            res.conf_int(inference=inference).loc[["ccc", "signal_ar1"]] for res in (one, two)
        )
        assert ours.to_numpy() == approx(theirs.to_numpy(), abs=1e-5)
