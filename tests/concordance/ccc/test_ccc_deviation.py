"""The TDI and CP of a fitted CCC."""

import numpy as np
import pytest
from pytest import approx
from scipy import optimize, stats

import agreemod as am

DATA = am.datasets.simulated_blood_pressure(200, 3)
DATA["sbp"] += (DATA.method == "device2") * (0.5 * (DATA.age - 40) + 3 * DATA.replicate)
SIXTEEN = am.datasets.sixteen_subjects()
FEW = {"n_resamples": 1000}


def fit(formula="sbp ~ method", data=DATA, **options):
    return am.CCCModel.from_formula(formula, data, groups="subject", **options).fit()


def codes(found):
    return {note.code for note in found.notes}


def tdi(biases, variance):
    sd = np.sqrt(variance)
    return optimize.brentq(
        lambda x: stats.foldnorm.cdf(x / sd, np.abs(biases) / sd).mean() - 0.9, 0, 1e5
    )


def test_errors_by_method_and_repeatability():
    res = fit("sbp ~ method + sex", interaction=True, error="by_method")
    errors = res.params[["var_error[device1]", "var_error[device2]"]]
    variance = errors.sum() + 2 * res.params["var_subject_method"]
    assert res.tdi(0.9).estimate == approx(tdi(res.fe_params["method[T.device2]"], variance))
    own = res.tdi(0.9, pair=("device2", "device2"))
    assert own.estimate == approx(tdi(0, 2 * errors.iloc[1]))
    assert not {"pooled_variance", "no_interaction"} & codes(own)
    assert own.bound == approx(own.estimate * np.sqrt(400 / stats.chi2.ppf(0.05, 400)), rel=3e-3)
    pooled = fit().tdi(0.9, pair=("device1", "device1"), **FEW)
    assert {"pooled_variance", "no_interaction"} <= codes(pooled)


def test_an_omitted_interaction_is_flagged_on_the_bound():
    assert "interaction" in codes(fit().tdi(0.9, **FEW))
    assert "interaction" not in codes(fit(interaction=True).tdi(0.9, **FEW))


def test_a_covariate_that_interacts_gives_a_mixture():
    res = fit("sbp ~ method * age")
    level, slope = res.fe_params.filter(like="device2")
    variance, found = 2 * res.params["var_error"], res.tdi(0.9, **FEW)
    assert found.estimate == approx(tdi(level + slope * DATA.age, variance))
    assert res.cp(found.bound, **FEW).bound == approx(0.9) and "Use at()" in found.notes[0]
    assert res.at(age=70).tdi(0.9).estimate == approx(tdi(level + slope * 70, variance))
    shuffled = fit("sbp ~ method * age", DATA.sample(frac=1, random_state=0))
    assert shuffled.tdi(0.9, **FEW).bound == approx(found.bound)


def test_merging_many_patterns_changes_the_bound_little(monkeypatch):
    res = fit("sbp ~ method * (age + heart_rate)")
    merged = res.tdi(0.9, **FEW).bound
    monkeypatch.setattr("agreemod.concordance.ccc._pair_source._MOST_PATTERNS", 1000)
    assert merged == approx(res.tdi(0.9, **FEW).bound, rel=1e-4)


def test_visits_share_their_subject_by_time_effect():
    res = fit("sbp ~ method * C(replicate)", time="replicate")
    means = DATA.groupby(["replicate", "method"]).sbp.mean().unstack()
    biases = means.device2 - means.device1
    variance = 2 * res.params[["var_error", "var_subject_method"]].sum()
    assert res.tdi(0.9, **FEW).estimate == approx(tdi(biases, variance))
    assert res.at(replicate=3).tdi(0.9, **FEW).estimate == approx(tdi(biases[3], variance))


@pytest.mark.parametrize(
    ("estimator", "ddof"), [("reml", 1), ("ml", 0), ("moments", 1), ("lin", 0)]
)
def test_single_pairs_agree_with_the_exact_bound(estimator, ddof):
    res, d = am.CCCModel.from_wide(SIXTEEN, ["X", "Y"]).fit(estimator), SIXTEEN.Y - SIXTEEN.X
    assert res.tdi(0.9).estimate == approx(tdi(d.mean(), d.var(ddof=ddof)))
    assert res.tdi(0.9).bound == approx(
        am.TDIModel.from_differences(d).fit().tdi(0.9).bound, rel=0.01
    )
    picks = d.to_numpy()[np.random.default_rng(1).integers(16, size=(20_000, 16))]
    draws = picks.mean(1) + stats.norm.ppf(0.9) * picks.std(1, ddof=ddof)
    assert res.tdi(0.9, inference="bootstrap").bound == approx(np.quantile(draws, 0.95), rel=0.015)


def test_any_pair_of_three_methods():
    data = SIXTEEN.assign(Z=SIXTEEN.X + 100 * (SIXTEEN.index % 3))
    res = am.CCCModel.from_wide(data, ["X", "Y", "Z"]).fit()
    found = res.tdi(0.9, pair=("Z", "Y"))
    assert found.estimate == approx(tdi((data.Z - data.Y).mean(), 2 * res.params["var_error"]))
    assert found == res.tdi(0.9, pair=["Y", "Z"]) and "pooled over all" in found.notes[0]
    for pair, message in [
        (None, "say which two"),
        ("XY", "must name two"),
        (("X", "W"), "'W' does not occur"),
        (("X", "X"), "needs replicates"),
    ]:
        with pytest.raises(am.DataError, match=message):
            res.cp(100, pair=pair)


@pytest.mark.parametrize("shift", [0, 5])
def test_no_error(shift):
    found = am.CCCModel.from_wide(SIXTEEN.assign(Y=SIXTEEN.X + shift), ["X", "Y"]).fit().tdi(0.9)
    assert (found.estimate, found.bound) == approx((shift, shift), rel=1e-12, abs=0)


def test_bad_arguments():
    res = am.CCCModel.from_wide(SIXTEEN, ["X", "Y"]).fit()
    with pytest.raises(am.DataError, match="p must be"):
        res.tdi(1)
    with pytest.raises(am.DataError, match="margin"):
        res.cp(-1)
    with pytest.raises(am.DataError, match="'parametric-bootstrap' or 'nonparametric'"):
        res.tdi(0.9, inference="f")
