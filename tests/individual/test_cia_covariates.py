"""The CIA with covariates, against nlme, the moment estimator and a known truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import agreemod as am
from tests import dense


def fit(data, formula="y ~ method * age", **options):
    return am.CIAModel.from_formula(formula, data, groups="subject", **options).fit()


def simulated(n, interactions, slope=0.0):
    rng, k = np.random.default_rng(0), len(interactions)
    i, j, _ = np.indices((n, k, 2)).reshape(3, -1)
    age = rng.normal(size=n)[i]
    y = 5 * rng.normal(size=n)[i] + (rng.normal(size=(n, k)) * interactions)[i, j]
    y += slope * j * age + rng.normal(size=len(i)) * (1 + 0.5 * j)
    return pd.DataFrame({"subject": i, "method": j, "age": age, "y": y})


def test_against_nlme():
    # nlme 3.1-162: lme(y ~ method * age, random = ~1 | subject/method, varIdent(~1 | method)).
    interaction, errors = 0.774638, np.array([1.169922, 1.219896])
    beta, cov = [1.574543, -0.01851373], [[1.872696, -0.03622374], [-0.03622374, 0.0007253812]]
    row = np.array([1, 40])
    tau2 = interaction + ((row @ beta) ** 2 - row @ cov @ row) / 2
    res = fit(dense.study(1, n=40, k=2, replicates=3, lost=0.15), reference="A").at(age=40)
    cia = errors[0] / (tau2 + errors.mean())
    expected = [cia, 2 / cia - 2, tau2, errors.mean(), 2 * interaction]
    assert list(res.params) == approx(expected, rel=1e-4)
    assert res.llf == approx(-381.724842, abs=1e-5)
    assert list(res.by_method()["mean"]) == approx([21.842174, 22.676168], abs=1e-4)


@pytest.mark.parametrize("reference", [None, 0, [0, 1]])
def test_an_idle_covariate_changes_little_even_if_one_method_stands_apart(reference):
    data = simulated(150, [0.7, 0.7, 3])
    crude, adjusted = (
        fit(data, f, reference=reference) for f in ("y ~ method", "y ~ method + age")
    )
    assert adjusted.cia == approx(crude.cia, rel=0.03)
    assert adjusted.bse["cia"] == approx(crude.bse["cia"], rel=0.1)


def test_standard_errors_do_not_assume_normality():
    data = simulated(200, [1, 1])
    data["y"] += (data.method == 1) * 12.0 * (data.subject % 40 == 0)
    assert fit(data).bse["cia"] == approx(fit(data, "y ~ method").bse["cia"], rel=0.1)


def test_the_index_at_a_pattern_finds_the_truth():
    res = fit(simulated(12_000, [1, 1], slope=1.5), reference=0)
    for age in (0, 2):
        at = res.at(age=age)
        truth = 1 / (1 + (1.5 * age) ** 2 / 2 + (1 + 2.25) / 2)
        assert at.cia == approx(truth, abs=3 * at.bse["cia"])
        assert at.bse["cia"] < 0.03 * truth


def test_an_estimate_on_the_boundary_keeps_a_standard_error():
    data = dense.study(0, n=30, k=2, lost=0)
    data["y"] = data.groupby(["subject", "replicate"]).y.transform("first") + 0.1 * data.room
    res = fit(data, "y ~ method + age")
    assert res.cia == 1 and res.conf_int().loc["cia", "lower"] < 0.95
    assert any("boundary" in note for note in res.notes)


def test_views_keep_the_pattern():
    data = dense.study(5, n=20, lost=0)
    res = pickle.loads(pickle.dumps(fit(data, "y ~ method * sex", reference="A").at(sex="m")))
    alone = fit(data.query("method != 'B'"), "y ~ method * sex", reference="A").at(sex="m")
    assert res.pairwise().estimate["A", "C"] == approx(alone.cia)
    assert res.related_indices().estimate["ibc"] == approx(res.iec)
    assert "sex = m" in res.summary().as_text() and "at sex = m" in res.describe()
    lower, upper = alone.conf_int(inference="bootstrap", n_resamples=100).loc["cia"]
    assert lower < alone.cia < upper
    with pytest.raises(am.DataError, match="not one of the model's covariates"):
        res.at(age=40)


def test_thirty_methods_with_gaps():
    data = simulated(40, np.full(30, 8.0)).sample(frac=0.9, random_state=0)
    crude, adjusted = fit(data, "y ~ method"), fit(data, "y ~ method + age")
    assert adjusted.cia == approx(crude.cia, abs=crude.bse["cia"])
    assert adjusted.bse["cia"] == approx(crude.bse["cia"], rel=0.25)


def test_methods_that_differ_more_than_the_subjects_do():
    data = simulated(300, np.full(6, 8.0))
    data = data[(data.method < 5) | ~data.duplicated(["subject", "method"])]
    adjusted = fit(data, "y ~ method + age", reference=0)
    errors = (1 + 0.5 * np.arange(6)) ** 2
    truth = errors[0] / (64 + (errors[0] + errors[1:].mean()) / 2)
    assert adjusted.cia == approx(truth, abs=2 * adjusted.bse["cia"])
    assert "boundary" not in {note.code for note in adjusted.notes}
    assert adjusted.by_method().var_between[:5].tolist() == approx([25 + 64] * 5, rel=0.25)


def test_a_model_that_would_take_minutes_is_refused_at_once():
    with pytest.raises(am.DataError, match="at most 40 methods.*moment estimator"):
        fit(simulated(5, np.ones(41)))
    with pytest.raises(am.DataError, match="at most 370 different patterns"):
        fit(simulated(500, np.ones(30)).sample(frac=0.9, random_state=0))


def test_the_habits_of_a_regression():
    data = simulated(60, [1, 1], slope=0.5)
    small, large = (
        am.CIAModel.from_formula(formula, data, groups="subject").fit(reml=False)
        for formula in ("y ~ method", "y ~ method * age")
    )
    test = large.lr_test(small)
    assert (test.statistic, test.df) == approx((2 * (large.llf - small.llf), 2))
    assert (large.resid + large.fittedvalues).tolist() == approx(data.y.tolist())
    assert "method:age" in large.wald_test_terms().table.index
    assert "shared_variances" in {note.code for note in large.at(age=1).test().notes}
    with pytest.raises(am.DataError, match="cannot adjust for 'age'"):
        large.model.fit("moments")


def test_a_model_that_overstates_agreement_warns():
    data = dense.study(0, n=15, k=2, lost=0, sds=(5, 1, 0, 1))
    data["y"] = data.y.where(data.method == "B", 0.1 * data.subject + 0.01 * data.room)
    with pytest.warns(am.AgreementWarning, match="may not suit"):
        assert any("may not suit" in note for note in fit(data).notes)


def test_replicates_explained_by_a_covariate_are_refused():
    data = dense.study(0, n=15, k=2, lost=0)
    data["y"] = data.groupby(["subject", "method"]).y.transform("mean") + data.replicate
    with pytest.raises(am.DataError, match="replicates do not vary"):
        fit(data, "y ~ method + replicate")
