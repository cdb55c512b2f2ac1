"""Kappa with clusters and with repeated sessions, against counts written out here."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import agreemod as am
from agreemod.categorical import _clusters


def lesions(patients=15, raters="AB", sessions=1, grades=2, seed=0):
    rng = np.random.default_rng(seed)
    patient_of = np.repeat(np.arange(patients), rng.integers(2, 9, patients))
    lesion, rater, session = np.indices((len(patient_of), len(raters), sessions)).reshape(3, -1)
    patient = patient_of[lesion]
    latent = rng.normal(0, 1.5, len(patient_of))[lesion] + rng.normal(0, 0.7, len(lesion))
    latent += rng.normal(0, 0.7, (patients, len(raters)))[patient, rater] + 0.4 * rater
    columns = {"patient": patient, "lesion": lesion, "session": session + 1}
    y = np.digitize(latent, np.linspace(-2, 2, grades + 1)[1:-1])
    return pd.DataFrame({**columns, "rater": np.array(list(raters))[rater], "y": y})


def fit(data, **options):
    return am.KappaModel.from_formula("y ~ rater", data, groups="lesion", **options).fit()


def disagreements(first, second):
    return np.mean(first != second), np.mean(first[:, None] != second)


def jackknife_se(statistic, data, column="patient"):
    values = np.array([statistic(data[data[column] != unit]) for unit in data[column].unique()])
    return np.sqrt((len(values) - 1) * values.var(axis=0))


@pytest.mark.parametrize(
    ("raters", "grades", "weights"), [("AB", 2, None), ("AB", 4, "linear"), ("ABC", 3, "ordinal")]
)
def test_estimates_stay_and_errors_are_the_jackknifes(raters, grades, weights):
    data = lesions(raters=raters, grades=grades).drop([3, 10, 11])
    res = fit(data, cluster="patient", weights=weights)
    assert res.params.to_numpy() == approx(fit(data, weights=weights).params.to_numpy())
    expected = jackknife_se(lambda rest: fit(rest, weights=weights).params, data)
    assert res.bse.to_numpy() == approx(expected)
    for inference in (None, "wald", "robust", "bootstrap", "bca"):
        limits = res.conf_int(inference=inference, n_resamples=200)
        assert "cluster" in limits.attrs["inference"]
        assert limits.lower["kappa"] < res.kappa < limits.upper["kappa"]


def test_copies_of_a_lesion_add_no_information():
    data = lesions(30).assign(patient=lambda rows: rows.lesion)
    copies = pd.concat([data.assign(lesion=data.lesion + 1000 * copy) for copy in range(6)])
    plain, res = fit(data), fit(copies, cluster="patient")
    assert res.bse["kappa"] == approx(plain.bse["kappa"], rel=0.02)
    for inference in ("wilson", "bootstrap"):
        ours, theirs = (r.conf_int(inference=inference).loc["kappa"] for r in (res, plain))
        assert list(ours) == approx(list(theirs), abs=0.02)
    assert res.bias_test().statistic == approx(plain.bias_test(exact=False).statistic)
    assert list(res.by_category().se) == approx(list(plain.by_category().se), rel=0.02)
    assert res.test(0.3).pvalue == approx(plain.test(0.3, inference="wilson").pvalue, abs=0.01)


def test_the_test_of_bias_sums_each_patients_differences():
    data = lesions()
    by_patient = data.pivot_table("y", "patient", "rater", "sum")
    excess = by_patient.A - by_patient.B
    res = fit(data, cluster="patient")
    assert res.bias_test().pvalue == approx(stats.chi2.sf(excess.sum() ** 2 / (excess @ excess), 1))
    with pytest.raises(am.DataError, match="independent pairs"):
        res.bias_test(exact=True)


def test_pairs_keep_the_clusters():
    data = lesions(raters="ABC")
    pair = fit(data[data.rater != "B"], cluster="patient").to_frame().loc["kappa"]
    row = fit(data, cluster="patient").pairwise().loc[("A", "C")]
    assert list(row[pair.index]) == approx(list(pair))


def counted_kappas(data):
    y = data.sort_values(["lesion", "rater", "session"]).y.to_numpy().reshape(-1, 2, 2)
    between = disagreements(y[:, 0].ravel(), y[:, 1].ravel())
    a, b = (np.array(disagreements(*y[:, rater].T)) for rater in (0, 1))
    return np.array([1 - observed / chance for observed, chance in (between, a + b, a, b)])


@pytest.mark.parametrize("cluster", [None, "patient"])
def test_agreement_within_raters(cluster):
    data, keys = lesions(sessions=2, grades=3), ["kappa", "kappa_intra"]
    keys += ["kappa_intra[A]", "kappa_intra[B]"]
    res = fit(data, time="session", cluster=cluster)
    assert list(res.params[keys]) == approx(counted_kappas(data))
    assert list(res.bse[keys]) == approx(jackknife_se(counted_kappas, data, cluster or "lesion"))
    assert (res.nobs, res.n_groups) == (len(data), data.lesion.nunique())
    assert "intra-rater kappa" in res.describe() and "Kappa within A" in str(res.summary())
    top = fit(data.assign(y=data.y == 2), time="session", cluster=cluster)
    assert res.by_category(key="kappa_intra").estimate[2] == approx(top.kappa_intra)
    shuffled = fit(data.sample(frac=1, random_state=0), replicate="session", cluster=cluster)
    restored = pickle.loads(pickle.dumps(shuffled))
    assert restored.conf_int().to_numpy() == approx(res.conf_int().to_numpy())


def test_wilsons_interval_is_walds_in_a_large_weighted_study():
    res = fit(lesions(200, sessions=2, grades=5), time="session", weights="quadratic")
    wilson, wald = (res.conf_int(inference=name).diff(axis=1).upper for name in ("wilson", "wald"))
    assert list(wilson) == approx(list(wald), rel=0.2)


def test_many_clusters_take_linear_deletions(monkeypatch):
    data = lesions(120, "ABC", sessions=2, grades=3).sample(frac=0.9, random_state=0)
    exact = fit(data, time="session", cluster="patient", weights="linear").bse
    monkeypatch.setattr(_clusters, "_MOST_DELETED", 0)
    linear = fit(data, time="session", cluster="patient", weights="linear").bse
    assert list(linear) == approx(list(exact), rel=0.02) and not linear.equals(exact)


def test_sessions_from_wide_data_and_from_dates():
    data = lesions(sessions=2)
    expected = list(fit(data, time="session").bse)
    wide = data.assign(column=data.rater + data.session.astype(str)).pivot(
        index="lesion", columns="column", values="y"
    )
    res = am.KappaModel.from_wide(wide, {"A": ["A1", "A2"], "B": ["B1", "B2"]}).fit()
    assert list(res.bse) == approx(expected)
    rows = data.pivot(index=["lesion", "session"], columns="rater", values="y").reset_index()
    res = am.KappaModel.from_wide(rows, ["A", "B"], groups="lesion").fit()
    assert list(res.bse) == approx(expected) and "rows_as_sessions" in [n.code for n in res.notes]
    dated = data.assign(session=data.lesion + 30 * data.session)
    assert list(fit(dated, time="session").bse) == approx(expected)


def test_one_rater_repeats_some_subjects():
    data = lesions(sessions=2).query("session == 1 or (rater == 'A' and lesion < 25)")
    res, again = fit(data, time="session"), data.query("rater == 'A' and lesion < 25")
    assert res.kappa == approx(fit(data[data.session == 1]).kappa)
    alone = am.KappaModel.from_formula("y ~ session", again, groups="lesion").fit()
    assert res.kappa_intra == approx(alone.kappa)
    assert {"no_repeated_ratings", "unpaired_ratings"} <= {note.code for note in res.notes}


def test_perfect_agreement_counts_a_cluster_once():
    data = lesions().assign(y=lambda rows: rows.lesion % 2)
    lower = fit(data, cluster="patient").conf_int().lower["agreement"]
    assert 0.7 < lower < 15 / (15 + 1.96**2)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"patient": lambda d: d.patient % 2}, {}, "at least 3.*'patient' has 2"),
        ({"lesion": lambda d: d.lesion % 8}, {}, "more than one cluster"),
        ({}, {"time": None}, "name the sessions with time="),
        ({"session": lambda d: d.rater + d.session.astype(str)}, {}, "Number each rater's"),
        ({"rater": "A"}, {}, "'y ~ session'"),
    ],
)
def test_bad_designs(change, options, message):
    with pytest.raises(am.DataError, match=message):
        fit(
            lesions(sessions=2).assign(**change),
            **{"cluster": "patient", "time": "session"} | options,
        )


def test_a_covariate_leads_to_the_binomial_model():
    with pytest.raises(am.DataError, match=r'CountCCCModel\(family="binomial"\)'):
        am.KappaModel.from_formula("y ~ rater + patient", lesions(), groups="lesion")


@pytest.mark.parametrize("model", [am.KappaModel, am.ICCModel])
def test_one_cluster_that_outweighs_the_rest_is_noted(model):
    data = lesions(patients=40)
    for merged in (0, 25):
        patient = data.patient.clip(lower=merged)
        res = model.from_formula("y ~ rater", data, groups="lesion", cluster=patient).fit()
        assert any(note.code == "unequal_clusters" for note in res.notes) == bool(merged)
