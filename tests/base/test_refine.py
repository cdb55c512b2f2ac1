"""refine() finds the structure that made simulated data, and can be repeated."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import ndimage

import agreemod as am


def codes(res):
    return {note.code for note in res.notes}


def study(seed=0, n=60, m=3, together=0.0, biases=0.0):
    """Two methods; `together` is the SD of a subject's change from one replicate to the next."""
    rng = np.random.default_rng(seed)
    i, j, r = np.indices((n, 2, m)).reshape(3, -1)
    y = rng.normal(50, 6, n)[i] + j + rng.normal(0, 1, len(i))
    y += together * rng.normal(size=(n, m))[i, r] + biases * rng.normal(size=(n, 2))[i, j]
    columns = {"subject": i, "method": np.array(["A", "B"])[j], "replicate": r + 1, "y": y}
    return pd.DataFrame(columns).assign(age=rng.normal(50, 9, n)[i])


def fit(data, formula="y ~ method", **options):
    return am.CCCModel.from_formula(formula, data, groups="subject", **options).fit()


def to_wide(data):
    wide = data.pivot(index="subject", columns=["method", "replicate"], values="y")
    wide.columns = [f"{method}{replicate}" for method, replicate in wide]
    return wide.reset_index(), {method: [f"{method}{r}" for r in (1, 2, 3)] for method in "AB"}


@pytest.mark.parametrize(
    ("truth", "options"),
    [
        ({}, {}),
        ({"biases": 1.5}, {"interaction": True}),
        ({"together": 3}, {"time": "replicate", "interaction": False}),
        ({"together": 3, "biases": 1.5}, {"time": "replicate", "interaction": True}),
    ],
)
def test_it_finds_the_structure_that_made_the_data(truth, options):
    data = study(**truth)
    best = fit(data).refine()
    assert best.params.to_dict() == approx(fit(data, **options).params.to_dict(), rel=1e-4)
    assert ("assumed_pairing" in codes(best)) == ("time" in options)
    assert best.steps["ccc"].iloc[-1] == approx(best.ccc) and best.steps["agrees"].iloc[-1]
    assert "chosen from the data" in best.describe(part="methods")


def test_it_keeps_the_covariates_the_scale_and_the_rows():
    data = study(together=3).set_axis(range(100, 460))
    data.loc[[104, 200], "y"] = np.nan
    options = {"groups": "subject", "subset": lambda rows: rows.subject < 50}
    res = am.CCCModel.from_formula("np.log(y) ~ method + age", data, **options)
    res = res.fit(cov_type="robust")
    best = res.refine()
    assert (best.nobs, best.n_dropped, best.cov_type) == (res.nobs, 2, "robust")
    assert "age" in best.fe_params and best.resid.index.equals(res.resid.index)
    assert "np.log(y) ~ method + age" in best.summary().as_text()
    assert "missing_values" in codes(best)
    again = best.specification.fit(data)
    assert again.conf_int().to_numpy() == approx(best.conf_int().to_numpy())


def test_the_specification_prints_as_a_call_that_repeats_the_fit():
    data = study(together=3, biases=1.5)
    best = fit(data).refine()
    assert eval(str(best.specification), {"am": am}).fit(data).ccc == approx(best.ccc)
    robust = fit(data).model.fit("ml", cov_type="robust").refine()
    pasted = eval(str(robust.specification), {"am": am, "data": data})
    assert (pasted.estimator, pasted.cov_type, pasted.ccc) == ("ml", "robust", approx(robust.ccc))


def test_wide_data_give_what_long_data_do():
    data = study(together=3)
    data["y"] += 4 * (data.replicate == 2)
    wide, columns = to_wide(data)
    best = am.CCCModel.from_wide(wide, columns).fit().refine()
    assert best.ccc == approx(fit(data).refine().ccc) and "C(replicate)" in str(best.specification)
    assert best.specification.fit(wide).ccc == approx(best.ccc)
    assert eval(str(best.specification), {"am": am, "data": wide}).ccc == approx(best.ccc)


def test_row_order_labels_units_and_pickling_do_not_matter():
    data = study(together=3, biases=1.5)
    other = data.sample(frac=1, random_state=0).assign(
        y=lambda rows: 1000 * rows.y, method=lambda rows: rows.method.map({"A": "z", "B": "a"})
    )
    expected = fit(data).refine()
    assert fit(other).refine().ccc == approx(expected.ccc)
    assert pickle.loads(pickle.dumps(fit(data))).refine().ccc == approx(expected.ccc)
    assert pickle.loads(pickle.dumps(expected)).steps.equals(expected.steps)


def test_a_sound_option_of_the_users_stays():
    res = fit(study(), interaction=True, error="by_method")
    assert res.refine().params.to_dict() == approx(res.params.to_dict())


def test_a_signal_smoother_than_ar1_does_not_bend_the_sd():
    rng = np.random.default_rng(0)
    truth = 15 * ndimage.gaussian_filter1d(rng.normal(size=(40, 52)), 2.5)[:, 20:32]
    readings = truth + rng.normal(0, 6, (40, 1)) + rng.normal(0, 2, (2, 40, 12))
    method, subject, visit = np.indices(readings.shape).reshape(3, -1)
    data = pd.DataFrame({"subject": subject, "method": method, "t": visit, "y": readings.ravel()})
    sd = fit(data, time="t").refine().limits().params["sd"]
    assert sd == approx(np.diff(readings, axis=0).std(), rel=0.02)


def test_a_moment_estimate_becomes_a_mixed_model():
    best = fit(study(together=3)).model.fit("lin").refine()
    assert best.estimator == "reml" and "lin" in best.steps["reason"][0]


def test_it_says_when_nothing_fits():
    """The methods are negatively correlated, which single readings give no mixed model for."""
    x, noise = np.random.default_rng(0).normal(size=(2, 100))
    best = am.CCCModel.from_wide({"a": x, "b": 0.3 * noise - x}, ["a", "b"]).fit().refine()
    note = next(note for note in best.notes if note.code == "no_structure_fits")
    assert "observed()" in note.remedy and not best.steps["agrees"].iloc[-1]


def test_sets_and_tables_refine_each_member():
    data = study(together=3).assign(z=study(1, biases=2).y)
    spec = am.CCCModel.from_formula("y ~ method", groups="subject")
    expected = [fit(data, f"{name} ~ method").refine().ccc for name in "yz"]
    assert list(spec.fit_each(data, ["y", "z"], refine=True).to_frame().estimate) == approx(
        expected
    )
    for column in ((spec, {"refine": True}), (spec, lambda res: res.refine())):
        assert list(am.table({"CCC": column}, data, ["y", "z"]).to_frame().estimate) == approx(
            expected
        )


def test_overdispersed_counts():
    rng = np.random.default_rng(0)
    i, j, _ = np.indices((80, 2, 2)).reshape(3, -1)
    y = rng.poisson(np.exp(3 + rng.normal(0, 0.8, 80)[i]) * rng.gamma(4, 1 / 4, len(i)))
    data = pd.DataFrame({"subject": i, "method": j, "y": y})
    best = am.CountCCCModel.from_formula("y ~ method", data, groups="subject").fit().refine()
    assert str(best.specification).endswith('family="nb2")')
    assert best.specification.fit(data).ccc == approx(best.ccc)


def test_other_models_say_where_to_turn():
    spec = am.BlandAltmanModel.from_formula("y ~ method", groups="subject")
    with pytest.raises(AttributeError, match="CCCModel"):
        spec.fit(study()).refine()
    with pytest.raises(am.DataError, match="CCCModel"):
        spec.fit(study(), refine=True)
    with pytest.raises(AttributeError, match="refine"):
        _ = fit(study()).steps


def test_where_nothing_fits_it_advises_logarithms_and_they_do_fit():
    data = am.datasets.simulated_glucose()
    noise = np.random.default_rng(0).lognormal(0, 0.1, len(data))
    data["glucose"] *= np.where(data.method == "sensor", noise, 1)
    best = fit(data, "glucose ~ method").refine()
    assert "no_structure_fits" in codes(best)
    assert not any("refine()" in note.remedy for note in best.notes)
    assert "np.log(glucose)" in best.notes[0].remedy
    assert fit(data, "np.log(glucose) ~ method").refine().steps["agrees"].iloc[-1]


def test_an_error_by_level_is_reached_and_says_that_it_pools_unequal_methods():
    best = fit(am.datasets.simulated_glucose(), "glucose ~ method").refine()
    assert best.params["error_power"] == approx(1, abs=0.15)
    (note,) = (note for note in best.notes if note.code == "unequal_interaction")
    assert "sensor" in note.finding and note.remedy.startswith("pairwise()")


def test_it_does_not_return_to_its_start_by_another_name():
    rng = np.random.default_rng(5)
    data = study(n=25, m=1).assign(y=lambda rows: np.exp(rows.y / 10) * rng.lognormal(0, 0.03, 50))
    data.loc[data.y.idxmax(), "y"] *= 3
    steps = fit(data).refine().steps
    assert not steps["bic"].round(6).duplicated().any()


def test_a_saved_fit_says_that_it_lacks_the_times():
    res = fit(study(n=20, together=3))
    assert "times_not_saved" not in codes(res.refine())
    assert "times_not_saved" in codes(pickle.loads(pickle.dumps(res)).refine())


def test_it_leaves_no_interaction_that_its_own_check_asks_for():
    res = fit(study(4, n=200, m=2, biases=0.42))
    best = res.refine()
    assert best.steps["bic"].diff().iloc[-1] > -2, "BIC alone would not take this step"
    assert "interaction" in codes(res) and "interaction" not in codes(best)
