"""Clusters with a bias of their own, against the analysis of their mean differences."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import agreemod as am
from agreemod.mixed.linear._rows import RowArrangement
from tests import dense
from tests.mixed.linear.structures import BIASES, fit, model, study


def centres(sd_bias, seed=0):
    rng = np.random.default_rng(seed)
    c, i, j = np.indices((6, 10, 2)).reshape(3, -1)
    y = rng.normal(50, 4, 6)[c] + rng.normal(0, 5, (6, 10))[c, i] + rng.normal(size=len(c))
    y += j + sd_bias * rng.normal(size=(6, 2))[c, j]
    return pd.DataFrame({"centre": c, "subject": 10 * c + i, "method": j, "y": y})


def differences(data):
    return np.diff(data.y.to_numpy().reshape(6, 10, 2))[..., 0]


def test_the_bias_has_the_t_interval_of_the_clusters_means():
    data = centres(2)
    limits, d = model(data, BIASES, "method").fit().limits(), differences(data)
    expected = stats.ttest_1samp(d.mean(1), 0).confidence_interval()
    assert list(limits.conf_int().loc["bias"]) == approx(list(expected))
    within = d.var(1, ddof=1).mean()
    assert limits.params["sd"] ** 2 == approx(d.mean(1).var(ddof=1) + 0.9 * within)


def test_an_estimate_of_zero_keeps_the_clusters_degrees_of_freedom():
    data = centres(0)
    data["y"] += 10 * data.centre - data.method * differences(data).mean(1)[data.centre]
    found = fit(data, BIASES, terms="method")
    assert found.theta[1] == 0 and found.satterthwaite(np.array([0, 1])) == approx(5)


def test_the_variance_is_tested_on_its_boundary():
    small, large = (model(centres(0.8), o, "method").fit() for o in ({"cluster": "centre"}, BIASES))
    statistic = 2 * (large.llf - small.llf)
    assert statistic > 0
    assert large.lr_test(small).pvalue == approx(stats.chi2.sf(statistic, 1) / 2)


def test_fitted_values_are_the_best_linear_predictions():
    data = centres(2)
    res = model(data, BIASES, "method").fit().mixed
    values = dict(res.further_params.estimate) | {"var_subject": res.cov_re.iloc[0, 0]}
    cov = dense.covariance(data.assign(visit=1), values)
    white = np.linalg.solve(cov, data.y - res.predict(data))
    assert res.resid.to_numpy() == approx(values["var_error"] * white, abs=1e-7)


def test_biases_in_the_formula_leave_nothing_to_estimate():
    data = centres(2)
    with pytest.raises(am.DataError, match="var_cluster"):
        model(data, BIASES, "method * C(centre)").fit()


def test_an_error_model_takes_the_path_of_rows_with_clusters_too():
    found = fit(study("errors_cluster", 0, n=60), {"error_formula": "room", "cluster": "centre"})
    assert isinstance(found.problem.arrangement, RowArrangement) and found.converged
