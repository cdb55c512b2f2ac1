"""The general interval methods in the models of a difference, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, stats

import agreemod as am

GENERAL = ["z", "wald", "delta", "gci", "robust", "bootstrap", "bca", "parametric-bootstrap"]
PAIRED = {"replicate": "replicate"}
MANY = {"n_resamples": 20_000}


def fit(model, n=25, replicates=1, methods="AB", sign=1, **options):
    """Fit simulated normal readings, in which each method reads 2 above the one before."""
    rng = np.random.default_rng(1)
    i, j, r = np.indices((n, len(methods), replicates)).reshape(3, -1)
    y = rng.uniform(50, 150, n)[i] + 2 * j + rng.normal(size=(n, 3))[i, j] + rng.normal(size=len(i))
    labels = np.array([*methods])[j]
    data = pd.DataFrame({"subject": i, "method": labels, "replicate": r, "y": sign * y})
    return model.from_formula("y ~ method", data, groups="subject", **options).fit()


def assert_encloses(frame):
    assert ((frame["lower"] < frame["estimate"]) & (frame["estimate"] < frame["upper"])).all()


@pytest.mark.parametrize("replicates", [1, 3])
@pytest.mark.parametrize("inference", GENERAL)
def test_the_tdi_the_cp_and_the_test_agree(inference, replicates):
    res = fit(am.TDIModel, replicates=replicates, **PAIRED)
    tdi = res.tdi(0.9, inference=inference)
    assert tdi.estimate == res.tdi(0.9).estimate
    assert tdi.bound == approx(res.tdi(0.9).bound, rel=0.12)
    assert res.cp(tdi.bound, inference=inference).bound == approx(0.9, abs=1e-3)
    assert res.test(0.9, 1.001 * tdi.bound, inference=inference).reject
    assert not res.test(0.9, 0.999 * tdi.bound, inference=inference).reject
    assert_encloses(res.to_frame(inference=inference).loc[["bias", "sd"]])


@pytest.mark.parametrize("options", [{}, PAIRED, {"scale": "ratio"}, {"methods": "ABC"}])
@pytest.mark.parametrize("inference", GENERAL)
def test_limits_and_repeatability_take_every_general_method(inference, options):
    res = fit(am.BlandAltmanModel, n=150, replicates=2, **options)
    for table in (res.to_frame, res.repeatability):
        usual, frame = table(), table(inference=inference)
        assert_encloses(frame)
        ends = ["lower", "upper"]
        if inference == "robust":
            # It follows the sample's tails, so all that is sure is that it holds the default.
            assert ((frame[ends] - usual[ends]) * [-1, 1] >= 0).all(axis=None)
        else:
            assert (abs(frame[ends] - usual[ends]).max(axis=1) < 0.8 * usual["se"]).all()


@pytest.mark.parametrize("model", [am.TDIModel, am.BlandAltmanModel])
@pytest.mark.parametrize("sign", [1, -1])
def test_pivots_of_single_pairs_give_the_exact_intervals(model, sign):
    res = fit(model, sign=sign)
    pivots = res.conf_int(inference="gci", n_resamples=200_000)
    assert pivots.to_numpy() == approx(res.conf_int().to_numpy(), abs=0.015)


@pytest.mark.parametrize("model", [am.TDIModel, am.BlandAltmanModel])
def test_the_parametric_bootstrap_has_the_normal_sampling_distributions(model):
    res, n, tails = fit(model, sign=-1), 25, [0.025, 0.975]
    limits, sd = res.conf_int(inference="parametric-bootstrap", **MANY), res.params["sd"]
    divisor = n if model is am.TDIModel else n - 1
    assert limits.loc["bias"].tolist() == approx(
        stats.norm.ppf(tails, res.bias, sd / n**0.5), abs=0.03
    )
    assert limits.loc["sd"].tolist() == approx(
        sd * np.sqrt(stats.chi2.ppf(tails, n - 1) / divisor), rel=0.01
    )
    assert [note.code for note in limits.attrs["notes"]] == ["small_sample"]


def test_the_delta_method_for_the_tdi_matches_numerical_derivatives():
    def tdi(mean, sd):
        return optimize.brentq(lambda q: np.diff(stats.norm.cdf([-q, q], mean, sd))[0] - 0.9, 0, 99)

    res, h = am.TDIModel.from_moments(1.0, 2.0, 40).fit(), 1e-4
    slopes = np.array([tdi(1 + h, 2) - tdi(1 - h, 2), tdi(1, 2 + h) - tdi(1, 2 - h)]) / (2 * h)
    half = stats.norm.ppf(0.95) * np.linalg.norm(slopes * [2 / 39**0.5, 2 / 80**0.5])
    assert res.tdi(inference="wald").bound == approx(tdi(1, 2) + half, rel=1e-6)
    assert res.tdi(inference="z").bound == approx(tdi(1, 2) * np.exp(half / tdi(1, 2)), rel=1e-6)


def test_a_trend_is_simulated_about_its_lines():
    res = fit(am.BlandAltmanModel, n=400, trend=True)
    usual, frame = res.to_frame(), res.to_frame(inference="parametric-bootstrap")
    assert_encloses(frame)
    widths = (frame["upper"] - frame["lower"]) / (usual["upper"] - usual["lower"])
    assert widths.tolist() == approx([1] * 8, abs=0.15)


def test_a_method_that_the_design_rules_out_says_why():
    trend = fit(am.BlandAltmanModel, replicates=2, trend=True, **PAIRED)
    with pytest.raises(am.DataError, match="without a trend"):
        trend.conf_int(inference="gci")
    with pytest.raises(am.DataError, match="needs single pairs"):
        trend.conf_int(inference="parametric-bootstrap")
    with pytest.raises(am.DataError, match="from_differences"):
        am.TDIModel.from_moments(1.0, 2.0, 40).fit().tdi(inference="bca")


@pytest.mark.parametrize("inference", GENERAL)
def test_equal_differences_bound_themselves(inference):
    res = am.TDIModel.from_differences([2.0] * 9).fit()
    assert res.tdi(inference=inference).bound == 2
    assert res.conf_int(inference=inference).to_numpy().tolist() == [[2, 2], [0, 0]]


@pytest.mark.parametrize("inference", GENERAL)
def test_a_method_without_replicates_has_no_repeatability(inference):
    readings = dict(zip("abc", np.random.default_rng(0).normal(size=(3, 30)), strict=True))
    res = am.BlandAltmanModel.from_wide(readings, {"A": ["a", "b"], "B": ["c"]}).fit()
    table = res.repeatability(inference=inference)
    assert_encloses(table.loc[["A"]])
    assert table.loc["B", ["estimate", "lower", "upper"]].isna().all()
