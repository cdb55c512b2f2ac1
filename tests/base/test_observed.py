"""The counted figures are those of a spreadsheet, whatever the model."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import agreemod as am
from agreemod.base._model import data_of
from agreemod.data._pairs import pair_readings


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    subject, time, method = np.indices((60, 3, 2)).reshape(3, -1)
    y = rng.normal(100, 12, 60)[subject] + 2 * method + 2 * rng.standard_t(3, len(subject))
    frame = {"subject": subject, "time": time, "method": np.array(["A", "B"])[method], "y": y}
    return pd.DataFrame({**frame, "sex": np.array(["f", "m"])[subject % 2], "site": subject % 6})


def fit(data, model=am.CCCModel, formula="y ~ method", **options):
    return model.from_formula(formula, data, groups="subject", **options).fit()


def joined(data, on=("subject", "time")):
    first, second = (data[data.method == label] for label in "AB")
    return first.merge(second, on=list(on)).assign(d=lambda pairs: pairs.y_y - pairs.y_x)


def figures(pairs):
    d = pairs.d
    return [d.mean(), d.std(), abs(d).mean(), (d**2).mean() ** 0.5, 100 * abs(d / pairs.y_x).mean()]


def codes(notes):
    return {note.code for note in notes}


@pytest.mark.parametrize(
    "model",
    [
        am.CCCModel,
        am.BlandAltmanModel,
        am.ICCModel,
        am.CIAModel,
        am.StructuralModel,
        am.DemingModel,
        am.PassingBablokModel,
    ],
)
def test_every_model_counts_the_same_pairs(data, model):
    res = fit(data, model)
    table = res.observed()
    assert table["estimate"].tolist() == approx(figures(joined(data, ["subject"])))
    assert "all_pairs" in codes(table.attrs["notes"])
    assert res.observed(time="time")["estimate"].tolist() == approx(figures(joined(data)))


@pytest.mark.parametrize("unit", ["subject", "site"])
def test_the_standard_errors_are_those_of_refits_without_each_unit(data, unit):
    some = data.sample(frac=0.9, random_state=1)
    table = fit(some, time="time", **({"cluster": unit} if unit == "site" else {})).observed()
    without = np.array([figures(joined(some[some[unit] != each])) for each in some[unit].unique()])
    assert table["estimate"].tolist() == approx(figures(joined(some)))
    assert table["se"].tolist() == approx(without.std(0) * np.sqrt(len(without) - 1), rel=0.04)
    assert "unmatched" in codes(table.attrs["notes"])


def test_the_model_column_is_what_the_fit_reports(data):
    res = fit(data, formula="y ~ method * sex", time="time").at(sex="f")
    table, limits = res.observed(), res.limits().params
    assert table["estimate"].tolist() == approx(figures(joined(data[data.sex == "f"])))
    bias, sd = limits["bias"], limits["sd"]
    folded = stats.foldnorm.mean(abs(bias) / sd, scale=sd)
    assert table["model"].tolist()[:4] == approx([bias, sd, folded, limits["msd"] ** 0.5])
    assert res.limits(("B", "A")).observed().loc["bias", "estimate"] == -table["estimate"]["bias"]


def test_differences_are_other_minus_reference(data):
    table = fit(data, am.BlandAltmanModel, time="time", reference="B").observed()
    assert table.loc["bias", ["estimate", "model"]].tolist() == approx([-joined(data).d.mean()] * 2)


def test_differences_without_readings():
    d = np.random.default_rng(0).normal(1, 2, 30)
    table = am.TDIModel.from_differences(d).fit().observed()
    assert table.loc["mae", "estimate"] == approx(abs(d).mean())
    assert np.isnan(table.loc["mape", "estimate"])


def test_what_cannot_be_counted_has_a_reason(data):
    zero = data.assign(y=data.y.mask(data.index == 0, 0))
    for res in (fit(zero), fit(data, formula="np.log(y) ~ method")):
        table = res.observed()
        assert np.isnan(table.loc["mape", "estimate"]) and table[:4].notna().all(axis=None)
        assert "undefined" in codes(table.attrs["notes"])
        with pytest.raises(am.DataError, match="percent"):
            res.cp(percent=10)
    assert fit(zero).cp(5, percent=10).estimate > 0.9
    with pytest.raises(am.DataError, match="twice"):
        fit(data).observed(("A", "A"))
    with pytest.raises(am.DataError, match="Give a margin"):
        fit(data).cp()
    with pytest.raises(am.DataError, match="is counted"):
        fit(data).cp(percent=5, inference="gci")
    with pytest.raises(am.DataError, match="at this pattern"):
        fit(data, formula="y ~ method * time").at(time=0.5).observed()


def test_thinned_pairs_use_every_reading_alike():
    rng = np.random.default_rng(0)
    subject, _, method = np.indices((4, 100, 2)).reshape(3, -1)
    frame = pd.DataFrame({"subject": subject, "method": method, "y": rng.normal(size=800)})
    readings = data_of(am.CCCModel.from_formula("y ~ C(method)", frame, groups="subject"))
    pairs = pair_readings(readings, (0, 1), None, 4000)
    assert (
        pairs.n_possible == 40_000 and len({*zip(pairs.first, pairs.second, strict=True)}) == 4000
    )
    assert (np.bincount(np.r_[pairs.first, pairs.second]) == 10).all()
    assert (subject[pairs.first] == subject[pairs.second]).all()


@pytest.mark.parametrize("model", [am.CCCModel, am.TDIModel])
def test_bounds_carry_the_counted_figure(data, model):
    res, pairs = fit(data, model, time="time"), joined(data)
    assert res.cp(4).observed == approx(np.mean(abs(pairs.d) <= 4))
    assert res.tdi(0.9).observed == approx(np.quantile(abs(pairs.d), 0.9, method="inverted_cdf"))
    assert f"counted {res.cp(4).observed:.3f}" in str(res.cp(4))
    assert res.cp(4).to_frame().loc["CP(4)", "observed"] == res.cp(4).observed
    assert pickle.loads(pickle.dumps(res.cp(4))) == res.cp(4)
    inside = abs(pairs.d) <= np.maximum(4, 0.04 * pairs.y_x)
    assert res.cp(4, percent=4).estimate == approx(inside.mean())
    reverse = res.cp(percent=4, pair=("B", "A")).estimate
    assert reverse == approx(np.mean(abs(pairs.d) <= 0.04 * pairs.y_y))


def test_a_margin_in_percent_has_the_exact_binomial_bound():
    lab = np.arange(10, 50) / 10
    meter = np.where(np.arange(40) < 34, lab * 1.15, lab * 1.2).round(6)
    bound = (
        am.TDIModel.from_wide({"lab": lab, "meter": meter}, ["lab", "meter"]).fit().cp(percent=15)
    )
    exact = stats.binomtest(34, 40, alternative="greater").proportion_ci().low
    assert (bound.estimate, bound.bound) == approx((34 / 40, exact))


def test_counted_figures_of_a_ccc_fit_are_those_of_the_models_of_differences(data):
    res = fit(data, formula="y ~ method + sex", time="time")
    counted = {"inference": "nonparametric"}
    tdi = fit(data, am.TDIModel, time="time")
    assert res.tdi(0.8, **counted).bound == tdi.tdi(0.8, **counted).bound
    assert res.cp(5, **counted).bound == tdi.cp(5, **counted).bound
    model = am.BlandAltmanModel.from_formula("y ~ method", data, groups="subject", time="time")
    limits = res.limits(**counted)
    assert limits.to_frame().to_numpy() == approx(model.fit("nonparametric").to_frame().to_numpy())
    assert "adjusted" not in limits.describe()
    with pytest.raises(am.DataError, match=r'limits\(inference="nonparametric"\)'):
        res.limits().conf_int(**counted)


def test_a_test_says_when_counting_gives_the_other_verdict():
    rng = np.random.default_rng(0)
    res = am.TDIModel.from_differences(rng.normal(size=400) * np.repeat([1, 12], [380, 20])).fit()
    test = res.test(0.85, 3)
    assert not test.reject and res.test(0.85, 3, inference="nonparametric").reject
    assert {"contradicts_data", "counted_verdict"} <= codes(test.notes)
    assert "robust_wider" not in codes(test.notes)
    assert test.to_frame()["pvalue"].item() == test.pvalue


def test_repeatability_prints_what_it_leaves_out(data):
    assert "own change" in str(fit(data, time="time").repeatability())
    assert "own change" not in str(fit(data).repeatability())


@pytest.mark.parametrize("model", [am.BlandAltmanModel, am.TDIModel])
def test_a_refused_covariate_points_to_the_ccc_model(data, model):
    with pytest.raises(am.DataError, match=r"CCCModel and use its limits\(\)"):
        fit(data, model, "y ~ method + sex")


def test_rows_as_columns_of_a_table(data):
    spec = am.CCCModel.from_formula("y ~ method + sex", groups="subject", time="time")
    columns = {"SD": (spec, lambda res: res.observed().loc["sd"]), "MAE": (spec, "mae")}
    text = str(am.table(columns, data, ["y"], digits=4))
    _, sd, mae, *_ = figures(joined(data))
    assert f"{sd:.4f}" in text and f"{mae:.4f}" in text and "Adjusted" not in text


def test_a_counted_bound_names_its_units_and_its_weighting():
    data = am.datasets.simulated_blood_pressure(n_subjects=30)
    data = data.assign(centre=data.subject % 5).iloc[3:]
    options = {"groups": "subject", "cluster": "centre", "cluster_interaction": True}
    res = am.CCCModel.from_formula("sbp ~ method", data, **options).fit()
    assert "too few clusters" in str(res.tdi(0.9, inference="nonparametric"))
    assert "too few clusters" in str(res.limits(inference="nonparametric").summary())
    assert "; counted" not in str(res.cp(percent=5))


def test_deviations_of_readings_and_of_their_logarithms_have_no_difference():
    data = am.datasets.simulated_blood_pressure(n_subjects=30)
    plain, logged = (
        am.CCCModel.from_formula(f"{response} ~ method", data, groups="subject").fit()
        for response in ("sbp", "np.log(sbp)")
    )
    assert plain.difference(logged, paired=True).estimate == pytest.approx(plain.ccc - logged.ccc)
    with pytest.raises(am.DataError, match="logarithms"):
        plain.difference(logged, key="tdi", p=0.9, paired=True)
