"""Each check names its fault, and following its remedy recovers the truth of the simulation."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import agreemod as am
from agreemod.diagnostics._check import ratio_test
from agreemod.diagnostics._readings import Readings


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def grid(n, k, m):
    i, j, t = np.indices((n, k, m)).reshape(3, -1)
    return i, j, t, pd.DataFrame({"subject": i, "method": np.array(list("ABC"))[j], "visit": t})


def fit(data, formula="y ~ method", model=am.CCCModel, **options):
    return model.from_formula(formula, data, groups="subject", **options).fit()


def flagged(res):
    table = res.diagnose()
    return set(table.index[table.flagged])


def note(res, code):
    (found,) = [note for note in res.notes if note.code == code]
    return found


def advised(res, code):
    """Read the options that a remedy spells out."""
    options = re.findall(r'(\w+)=("[^"]*"|True)', note(res, code).remedy)
    return {name: value == "True" or value.strip('"') for name, value in options}


def linked(rng, n=300):
    i, _, t, frame = grid(n, 2, 3)
    level = rng.normal(50, 2, n)[i] + rng.normal(0, 2, (n, 3))[i, t]
    return frame.assign(y=level + rng.normal(0, 1, len(i)))


def test_linked_replicates(rng):
    data = linked(rng)
    res = fit(data)
    mended = fit(data, **advised(res, "linked_replicates"))
    assert res.ccc < 0.6 and mended.ccc == approx(8 / 9, abs=0.02)
    assert f"would be {mended.ccc:.3f}" in note(res, "linked_replicates")
    assert not flagged(mended)


def test_linked_replicates_without_a_column_that_pairs_them(rng):
    assert "linked_replicates" in flagged(fit(linked(rng, 40).drop(columns="visit")))


def test_linked_replicates_in_wide_columns(rng):
    wide = linked(rng, 60).pivot(index="subject", columns=["method", "visit"], values="y")
    wide.columns = [f"{method}{visit}" for method, visit in wide.columns]
    columns = {method: [f"{method}{visit}" for visit in range(3)] for method in "AB"}
    res = am.CCCModel.from_wide(wide, columns).fit()
    mended = am.CCCModel.from_wide(wide, columns, **advised(res, "linked_replicates")).fit()
    assert mended.ccc == approx(8 / 9, abs=0.04)


@pytest.mark.parametrize("model", [am.BlandAltmanModel, am.CIAModel, am.ICCModel])
def test_other_models_find_linked_replicates(rng, model):
    assert "linked_replicates" in flagged(fit(linked(rng, 60), model=model))


def test_time_effect(rng):
    i, _, t, frame = grid(300, 2, 4)
    data = frame.assign(y=5 * t + rng.normal(0, 1, 300)[i] + rng.normal(0, 1, len(i)))
    res = fit(data, time="visit")
    assert "Add C(visit)" in note(res, "time_effect")
    mended = fit(data, "y ~ method + C(visit)", time="visit")
    assert res.ccc > 0.95 and mended.ccc == approx(0.5, abs=0.06)
    assert f"would be {mended.ccc:.3f}" in note(res, "time_effect") and not flagged(mended)


def test_unequal_errors_matter_with_unequal_replicates(rng):
    i, j, t, frame = grid(1000, 2, 4)
    data = frame.assign(y=rng.normal(0, 3, 1000)[i] + rng.normal(0, np.where(j, 3, 0.5)))
    assert "unequal_errors" not in flagged(fit(data))
    data = data[(j == 1) | (t < 2)]
    assert flagged(fit(data)) >= {"unequal_errors"}
    mended = fit(data, **advised(fit(data), "unequal_errors"))
    assert mended.ccc == approx(9 / (9 + 9.25 / 2), abs=0.025) and not flagged(mended)


def test_one_noisy_method_without_replicates(rng):
    i, j, _, frame = grid(400, 3, 1)
    data = frame.assign(y=rng.normal(0, 5, 400)[i] + rng.normal(0, np.where(j == 2, 4, 1)))
    mended = fit(data, **advised(fit(data), "unequal_errors"))
    assert mended.limits(pair=("A", "B")).params["sd"] == approx(2**0.5, rel=0.1)


def test_interaction(rng):
    i, j, _, frame = grid(500, 2, 3)
    strays = rng.normal(0, 2, (500, 2))[i, j]
    data = frame.assign(y=rng.normal(0, 3, 500)[i] + strays + rng.normal(0, 1, len(i)))
    mended = fit(data, **advised(fit(data), "interaction"))
    assert mended.ccc == approx(9 / 14, abs=0.05) and not flagged(mended)


def test_unequal_interaction(rng):
    i, j, _, frame = grid(200, 3, 2)
    strays = rng.normal(0, 5, 200)[i] * (j == 2)
    data = frame.assign(y=rng.normal(0, 9, 200)[i] + strays + rng.normal(0, 1, len(i)))
    res = fit(data, interaction=True)
    assert "Method C strays" in note(res, "unequal_interaction")
    mended = fit(data, **advised(res, "unequal_interaction"))
    assert res.tdi(0.9, pair=("A", "B")).estimate > 6
    assert mended.tdi(0.9, pair=("A", "B")).estimate == approx(1.645 * 2**0.5, rel=0.1)


def followed(data, code):
    options = advised(fit(data), code)
    estimator = options.pop("estimator", "reml")
    return am.CCCModel.from_formula("y ~ method", data, groups="subject", **options).fit(estimator)


def stretched(rng, slope, n=300, k=2, m=1):
    i, j, _, frame = grid(n, k, m)
    level = np.where(j == 1, slope, 1) * 10 * stats.zscore(rng.normal(size=n))[i]
    return frame.assign(y=100 + level + rng.normal(0, 1, len(i)))


@pytest.mark.parametrize(("k", "m"), [(2, 1), (3, 1), (2, 2), (3, 2)])
def test_scale_shift(rng, k, m):
    data = stretched(rng, 2, k=k, m=m)
    res = fit(data)
    assert res.diagnose().loc["scale_shift", "statistic"] == approx(2, abs=0.05)
    assert "unequal_errors" not in flagged(res)
    mended = followed(data, "scale_shift").params
    assert mended["precision" if m == 1 else "correlation"] > 0.98 > 0.1 + res.params["precision"]


@pytest.mark.parametrize("m", [1, 2])
def test_negative_correlation(rng, m):
    data = stretched(rng, -1, m=m)
    assert flagged(fit(data)) == {"negative_correlation", "contradicts_data"}
    assert followed(data, "negative_correlation").ccc == approx(-0.99, abs=0.02)


ANY_SCALE = [am.CCCModel, am.ICCModel, am.BlandAltmanModel, am.TDIModel]


@pytest.mark.parametrize("model", ANY_SCALE)
@pytest.mark.parametrize(("slope", "code"), [(2, "scale_shift"), (-1, "negative_correlation")])
def test_every_model_sees_a_slope(rng, model, slope, code):
    assert code in flagged(fit(stretched(rng, slope, 25), model=model))


@pytest.mark.parametrize("model", ANY_SCALE)
def test_proportional_error(rng, model):
    i, _, _, frame = grid(150, 2, 1)
    data = frame.assign(y=np.exp(rng.normal(4, 0.8, 150)[i] + rng.normal(0, 0.15, 300)))
    assert {"spread_grows", "non_normal"} <= flagged(fit(data, model=model))
    assert not flagged(fit(data, "np.log(y) ~ method", model=model))


@pytest.mark.parametrize("model", [*ANY_SCALE, am.DemingModel])
@pytest.mark.parametrize("slips", [[17], [3, 17]])
def test_a_code_for_a_missing_value(rng, model, slips):
    data = stretched(rng, 1, 30)
    data.loc[data.subject.isin(slips) & (data.method == "B"), "y"] = 999
    found = note(fit(data, model=model), "influential_subject")
    assert all(re.search(rf"\b{subject}\b", found.finding) for subject in slips)


def test_the_estimate_without_an_outlier_is_that_fit(rng):
    data = stretched(rng, 1, 30)
    data.loc[data.subject == 4, "y"] = 999
    rest = fit(data[data.subject != 4])
    assert f"would be {rest.ccc:.3f}" in note(fit(data), "influential_subject")


def test_confounded_covariate(rng):
    i, j, _, frame = grid(400, 2, 1)
    heat = 20 + 4 * j + rng.normal(0, 1, 800)
    data = frame.assign(heat=heat, y=rng.normal(0, 3, 400)[i] + heat + rng.normal(0, 1, 800))
    measured = fit(data)
    assert measured.ccc == approx(9 / 19, abs=0.05)
    assert f"be {measured.ccc:.3f}" in note(fit(data, "y ~ method + heat"), "confounded_covariate")
    data["heat"] = rng.normal(size=800)
    assert not flagged(fit(data, "y ~ method + heat"))


def test_ambiguous_method(rng):
    data = linked(rng, 40).rename(columns={"method": "device"})
    res, meant = fit(data, "y ~ C(visit) * device"), fit(data, "y ~ device * C(visit)")
    assert f"would be {meant.ccc:.3f}" in note(res, "ambiguous_method")
    assert "ambiguous_method" not in flagged(meant)
    assert "ambiguous_method" not in flagged(fit(data, "y ~ C(visit) * device", method="visit"))


def test_findings_reach_what_is_derived(rng):
    res = fit(linked(rng, 60))
    found = note(res, "linked_replicates")
    assert found in res.test(0.2).notes and "would be" in found
    for part in (res.tdi(0.9), res.cp(3), res.limits()):
        assert "Readings with the same visit" in note(part, "linked_replicates")
        assert "would be" not in note(part, "linked_replicates")
    assert found.finding in res.describe() and found.remedy not in res.describe()


def test_checks_wait_until_they_are_asked_for(rng, monkeypatch):
    monkeypatch.setattr(Readings, "__init__", None)
    assert fit(linked(rng, 20)).conf_int().shape[1] == 2


def test_checks_do_not_depend_on_order_labels_or_units(rng):
    i, j, _, frame = grid(40, 3, 3)
    data = frame.assign(y=rng.normal(9, 2, 40)[i] + rng.standard_t(4, len(i)) * (1 + j))
    data = data.sample(frac=0.85, random_state=0)
    other = data.sample(frac=1, random_state=1)
    other = other.assign(y=1e9 + 1e6 * other.y, subject=-other.subject)
    other["method"] = other.method.map({"A": "z", "B": "y", "C": "x"})
    ours, theirs = (fit(frame).diagnose()[["statistic", "pvalue"]] for frame in (data, other))
    assert len(ours) >= 8 and theirs.to_numpy() == approx(ours.to_numpy(), rel=1e-4, abs=1e-9)


def test_a_pickle_keeps_the_findings(rng):
    res = fit(linked(rng, 40))
    assert pickle.loads(pickle.dumps(res)).notes == res.notes


@pytest.mark.parametrize(("n", "k", "m"), [(15, 2, 1), (30, 3, 2)])
def test_sound_studies_are_seldom_flagged(rng, n, k, m):
    i, j, _, frame = grid(n, k, m)
    studies = (rng.normal(50, 3, n)[i] + j + rng.normal(0, 1, len(i)) for _ in range(100))
    assert sum(bool(flagged(fit(frame.assign(y=y)))) for y in studies) <= 8


def test_the_interaction_is_that_of_an_analysis_of_variance(rng):
    y = rng.normal(size=(12, 3, 2)) + rng.normal(size=(12, 3, 1))
    cells = y.mean(2)
    left = cells - cells.mean(0) - cells.mean(1, keepdims=True) + cells.mean()
    ratio = 2 * (left**2).sum() / 22 / y.var(2, ddof=1).mean()
    data = am.CCCModel.from_formula(
        "y ~ method", grid(12, 3, 2)[3].assign(y=y.ravel()), groups="subject"
    )._data
    assert Readings(data).interaction.ratio == approx(ratio)


def test_the_ratio_test_of_a_mean_is_a_t_statistic():
    values = np.tile([-1.0, 0.5, 2.0], 7)
    t = stats.ttest_1samp(values, 0).statistic
    assert ratio_test(values, np.ones(21)).pvalue == approx(2 * stats.t.sf(t, 10))
