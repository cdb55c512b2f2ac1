"""The ICC of crossed raters, when subjects come in clusters."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import agreemod as am


def lesions(patients=20, size=4, replicates=1, seed=0):
    rng = np.random.default_rng(seed)
    lesion, rater, _ = np.indices((patients * size, 3, replicates)).reshape(3, -1)
    patient = lesion // size
    y = rng.normal(0, 2, patients)[patient] + rng.normal(0, 1, patients * size)[lesion]
    y += rng.normal(0, 0.7, (patients, 3))[patient, rater] + rng.normal(0, 0.5, len(lesion))
    age = rng.normal(50, 10, patients)[patient]
    return pd.DataFrame({"patient": patient, "lesion": lesion, "rater": rater, "age": age, "y": y})


def fit(data, formula="y ~ rater", **options):
    return am.ICCModel.from_formula(formula, data, groups="lesion", **options).fit()


@pytest.mark.parametrize(("replicates", "kept"), [(1, 1), (1, 0.85), (2, 0.85)])
def test_estimates_stay_and_intervals_widen(replicates, kept):
    data = lesions(replicates=replicates).sample(frac=kept, random_state=0)
    res, plain = fit(data, cluster="patient"), fit(data)
    assert list(res.params[plain.params.index]) == approx(list(plain.params))
    assert res.params["sd_total"] ** 2 == approx(res.variances.sum())
    for inference in ("f", "gci", "robust-fixed", "bootstrap"):
        ours, theirs = (r.conf_int(inference=inference, n_resamples=200) for r in (res, plain))
        assert np.ptp(ours.loc["icc3"].to_numpy()) > 1.15 * np.ptp(theirs.loc["icc3"].to_numpy())


def test_copies_of_a_lesion_add_no_information():
    data = lesions(150, 1)
    copies = pd.concat([data.assign(lesion=data.lesion + 1000 * copy) for copy in range(5)])
    res, plain = fit(copies, cluster="patient"), fit(data)
    assert res.bse["icc3"] == approx(plain.bse["icc3"], rel=0.1)
    for inference in ("f", "robust-fixed", "bootstrap"):
        ours, theirs = (r.conf_int(inference=inference).loc["icc3"] for r in (res, plain))
        assert list(ours) == approx(list(theirs), abs=0.006)


def test_a_covariates_error_is_the_jackknifes():
    data = lesions()
    res = fit(data, "y ~ rater + age", cluster="patient")
    slopes = [
        np.polyfit(*data[data.patient != p][["age", "y"]].to_numpy().T, 1)[0] for p in range(20)
    ]
    assert res.bse_fe["age"] == approx(np.sqrt(19 * np.var(slopes)))
    assert res.at(age=50).icc == res.icc


def test_pairs_and_outcomes_keep_the_clusters():
    data = lesions()
    row = fit(data, cluster="patient").pairwise().loc[(0, 2)]
    pair = fit(data[data.rater != 1], cluster="patient").to_frame().loc["icc2"]
    assert list(row[pair.index]) == approx(list(pair))
    specification = am.ICCModel.from_formula("y ~ rater", groups="lesion", cluster="patient")
    table = specification.fit_each(data.assign(z=2 * data.y), outcomes=["y", "z"]).to_frame()
    assert list(table.lower) == approx([fit(data, cluster="patient").conf_int().lower["icc2"]] * 2)


def test_clusters_do_not_pass_for_a_shift_of_scale():
    def flags(data, **options):
        return fit(data, **options).diagnose().flagged["scale_shift"]

    studies = [lesions(12, 30, seed=seed) for seed in range(8)]
    assert any(map(flags, studies))
    assert not any(flags(data, cluster="patient") for data in studies)
    data = lesions(size=30)
    assert flags(data.assign(y=data.y * np.where(data.rater == 0, 3, 1)), cluster="patient")


def test_a_paired_difference_leaves_out_whole_clusters():
    data = lesions(30)
    noisier = data.assign(y=data.y + np.random.default_rng(1).normal(0, 1, len(data)))
    first, second = (fit(each, cluster="patient") for each in (data, noisier))
    rests = (data.patient != patient for patient in range(30))
    gaps = [fit(noisier[rows]).params["icc3"] - fit(data[rows]).params["icc3"] for rows in rests]
    se = second.difference(first, key="icc3", paired=True).se
    assert se == approx(np.sqrt(29 * np.var(gaps)), rel=0.15)


def test_what_needs_a_model_of_the_clusters_is_refused():
    res = fit(lesions(), cluster="patient")
    with pytest.raises(am.DataError, match=r"simulate\(\) needs a model"):
        res.simulate()
    with pytest.raises(am.DataError, match=r"lr_test\(\) needs a model"):
        res.lr_test(res)
    assert "few_clusters" in [note.code for note in fit(lesions(5), cluster="patient").notes]


def test_the_observed_differences_have_the_models_sd_beside_them():
    res = fit(lesions().query("rater < 2"))
    assert res.observed().loc["sd", "model"] == approx(res.observed().loc["sd", "estimate"])


def test_a_difference_names_the_form_once():
    res = am.ICCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
    text = str(res.difference(res, paired=False))
    assert "Difference in ICC(2,1) (" in text and "the first ICC(2,1) is equal" in text
