"""Robust intervals and bounds of the models of a difference, against refits without a subject."""

import re

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import agreemod as am

PAIRED = {"replicate": "replicate"}


def study(n=14, seed=0, df=3, methods="AB"):
    """Simulate one to three pairs for each subject, with heavy tails."""
    rng = np.random.default_rng(seed)
    i, j, r = np.indices((n, len(methods), 3)).reshape(3, -1)
    y = rng.uniform(50, 150, n)[i] + j + rng.standard_t(df, (n, 3))[i, j] + rng.normal(size=len(i))
    data = pd.DataFrame({"subject": i, "method": np.array([*methods])[j], "replicate": r, "y": y})
    return data[r <= i % 3]


def build(model, data, **options):
    return model.from_formula("y ~ method", data, groups="subject", **options)


def outlier(model, **options):
    data = study(60, df=50).query("replicate == 0")
    data = data.assign(y=data.y + 15 * ((data.subject < 2) & (data.method == "B")))
    return build(model, data, **options)


def jackknife_se(data, statistic):
    values = np.array([statistic(data[data.subject != s]) for s in data.subject.unique()])
    return values.std(0) * np.sqrt(len(values) - 1)


def codes(notes):
    return {note.code for note in notes}


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (am.BlandAltmanModel, {}),
        (am.BlandAltmanModel, PAIRED),
        (am.BlandAltmanModel, {"scale": "percent", **PAIRED}),
        (am.TDIModel, PAIRED),
    ],
)
def test_standard_errors_are_those_of_refits(model, options):
    def statistic(data):
        params = build(model, data, **options).fit().params.filter(regex="bias|sd|limit")
        return params.mask(params.index == "sd", np.log(params["sd"]))

    res = build(model, study(), **options).fit(cov_type="robust")
    found = res.bse.filter(regex="bias|sd|limit")
    found["sd"] /= res.params["sd"]
    assert found.tolist() == approx(jackknife_se(study(), statistic).tolist())


@pytest.mark.parametrize(("n", "tolerance"), [(20, 1e-9), (250, 0.02)])
def test_a_trend_with_skewed_differences(n, tolerance):
    rng = np.random.default_rng(0)
    level = rng.uniform(10, 100, n)
    d = level / 20 * rng.exponential(size=n)

    def upper_limit(keep):
        bias = np.polyfit(level[keep], d[keep], 1)
        sizes = abs(d - np.polyval(bias, level)) * np.sqrt(np.pi / 2)
        return np.polyval(bias + 1.96 * np.polyfit(level[keep], sizes[keep], 1), 80)

    model = am.BlandAltmanModel.from_wide(
        {"a": level - d / 2, "b": level + d / 2}, ["a", "b"], trend=True
    )
    res = model.fit(cov_type="robust")
    expected = np.std([upper_limit(np.arange(n) != s) for s in range(n)]) * np.sqrt(n - 1)
    at = res.at(magnitude=80).to_frame().loc["upper_limit"]
    assert at["se"] == approx(expected, rel=tolerance)
    assert res.predict([30, 80]).iloc[1, -2:].tolist() == approx(at[["lower", "upper"]].tolist())


@pytest.mark.parametrize("seed", range(6))
def test_every_interval_holds_its_estimate_and_robust_holds_the_default(seed):
    data = study(5 + 3 * seed, seed, methods="ABC"[: 2 + seed % 2])
    models = [build(am.TDIModel, data, **PAIRED)]
    models += [build(am.BlandAltmanModel, data, **o) for o in ({}, PAIRED, {"scale": "ratio"})]
    for model in [*models, build(am.BlandAltmanModel, data, trend=True)]:
        res = model.fit()
        usual, robust = res.conf_int(), model.fit(cov_type="robust").conf_int()
        assert robust.equals(res.conf_int(inference="robust"))
        assert ((robust.lower <= usual.lower) & (usual.lower <= res.params)).all()
        assert ((res.params < usual.upper) & (usual.upper <= robust.upper)).all()


@pytest.mark.parametrize("inference", [None, "robust", "bootstrap-t", "bootstrap-basic"])
def test_no_bound_rests_on_its_estimate_at_a_zero_variance(inference):
    d = np.random.default_rng(0).normal(size=(12, 1)) * [1, -1] + 0.3
    res, options = am.TDIModel.from_differences(d).fit(), {"inference": inference}
    tdi, cp = res.tdi(0.9, n_resamples=999, **options), res.cp(2, n_resamples=999, **options)
    assert res.params["var_between"] == 0 < res.conf_int(**options).loc["var_between", "upper"]
    assert tdi.bound > 1.02 * tdi.estimate and cp.bound < cp.estimate - 0.01


def test_robust_bounds_and_the_test_agree_and_follow_cov_type():
    res = outlier(am.TDIModel).fit(cov_type="robust")
    bound = res.tdi(0.9).bound
    assert bound == outlier(am.TDIModel).fit().tdi(0.9, inference="robust").bound
    assert res.cp(bound).bound == approx(0.9, abs=1e-6)
    assert res.test(0.9, 1.001 * bound).reject and not res.test(0.9, 0.999 * bound).reject
    assert res.pairwise()["tdi_bound"].item() == res.tolerance_interval(0.9)[1] == bound


def test_a_usual_bound_shows_the_robust_one_and_the_findings():
    res = outlier(am.TDIModel).fit()
    found, robust = res.tdi(0.9), res.tdi(0.9, inference="robust")
    assert found.robust_bound == robust.bound > found.bound
    for outcome in (found, res.cp(5), res.test(0.9, 5), res.test(0.9, 5, inference="lin")):
        assert {"non_normal", "influential_subject"} <= codes(outcome.notes)
        # The robust bound is advised unless counting shows the normal figure itself to be wrong.
        assert len({"robust_wider", "contradicts_data"} & codes(outcome.notes)) == 1
    assert not {"robust_wider", "non_normal"} & codes(res.tdi(inference="nonparametric").notes)
    for text in (str(res.summary()), res.describe()):
        assert f"{robust.bound:.3f}" in text and re.search(
            "not( look)? normal", " ".join(text.split())
        )
    assert res.pairwise()["tdi_robust_bound"].item() == robust.bound


def test_usual_limits_show_the_robust_intervals_and_the_findings():
    res = outlier(am.BlandAltmanModel).fit()
    upper = f"{res.conf_int(inference='robust').loc['upper_limit', 'upper']:.3f}"
    assert upper in str(res.summary()) and upper in res.describe()
    assert res.describe().count("too optimistic") == 1
    assert not any(code in res.describe() for code in ("fit(", "plot(", '="'))
    test = res.test(12, key="upper_limit", alternative="smaller")
    for notes in (test.notes, res.predict(100).attrs["notes"]):
        assert {"robust_wider", "non_normal"} <= codes(notes)


@pytest.mark.parametrize("model", [am.BlandAltmanModel, am.TDIModel])
def test_several_methods_are_robust_pair_by_pair(model):
    data = study(methods="ABC")
    res = build(model, data, time="replicate").fit(cov_type="robust")
    alone = build(model, data[data.method != "B"], **PAIRED).fit(cov_type="robust")
    assert res.to_frame().filter(like="[C]", axis=0).to_numpy() == approx(
        alone.to_frame().to_numpy()
    )
    assert res.test(0, key="bias[C]").pvalue == approx(alone.test(0, key="bias").pvalue)
    other = build(model, data[data.method != "A"], **PAIRED).fit(cov_type="robust").to_frame()
    assert res.pairwise().loc["B", "C"].iloc[:4].tolist() == approx(other.loc["bias"].tolist())


def test_a_tdi_says_when_inference_does_not_bear_on_its_parameters():
    res = outlier(am.TDIModel).fit()
    assert res.conf_int().attrs["notes"] == []
    for inference in ("exact", "mnut", "nut", "lin", "bootstrap-t"):
        found = res.conf_int(inference=inference)
        assert found.equals(res.conf_int()) and codes(found.attrs["notes"]) == {"same_interval"}
    assert "total deviation index for" not in res.describe(key="sd")
    with pytest.raises(am.DataError, match="share and a margin"):
        res.test(0.9)
    with pytest.raises(am.DataError, match="from_differences"):
        am.TDIModel.from_moments(0, 1, 10).fit(cov_type="robust")


@pytest.mark.parametrize("model", [am.BlandAltmanModel, am.TDIModel])
def test_a_code_for_a_missing_value_is_named(model):
    data = study(30, df=50, methods="ABC").query("replicate == 0")
    data = data.assign(y=data.y.mask((data.subject == 17) & (data.method == "C"), 999))
    (note,) = (n for n in build(model, data).fit().notes if n.code == "influential_subject")
    assert note.startswith("C minus A: Subject 17")
