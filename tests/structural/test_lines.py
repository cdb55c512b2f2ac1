"""What every line between two methods offers."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import agreemod as am
from agreemod.structural.regression._passing_slopes import PairwiseSlopes

MODELS = [am.DemingModel, am.PassingBablokModel, am.StructuralModel]


def study(n, seed=0, proportional=False, k=1):
    rng = np.random.default_rng(seed)
    true = np.exp(rng.uniform(3, 6, (n, 1)))
    x, y = true + rng.normal(size=(2, n, k)) * (0.05 * true if proportional else 3)
    return x, 5 + 2 * y


def fit(model, x, y, cov_type="nonrobust"):
    data = pd.DataFrame(np.c_[x, y])
    columns = {"x": list(data)[: x.shape[1]], "y": list(data)[x.shape[1] :]}
    ratio = model is am.DemingModel or (model is am.StructuralModel and x.shape[1] == 1)
    return model.from_wide(data, columns, **{"error_ratio": 4} if ratio else {}).fit(
        cov_type=cov_type
    )


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("proportional", "k"), [(False, 1), (True, 1), (False, 3), (True, 2)])
def test_prediction_limits_hold_new_readings_at_both_ends(model, proportional, k):
    res = fit(model, *study(900, 1, proportional, k))
    x, y = (v[:, 0] for v in study(8000, 2, proportional))
    for given, new, to in ((x, y, None), (y, x, "x")):
        found = res.convert(given, to=to)
        held = (found.lower <= new) & (new <= found.upper)
        assert [held[x < 50].mean(), held[x > 150].mean()] == approx([0.95, 0.95], abs=0.025)
        assert ("a constant SD" in found.attrs["inference"]) != proportional


@pytest.mark.parametrize("model", MODELS)
def test_conversion_keeps_the_index_and_goes_both_ways(model):
    res = fit(model, *study(40))
    found = res.convert(pd.Series([50, None, 5000], list("abc"), dtype="Float64"))
    assert found.estimate["a"] == approx(res.intercept + 50 * res.slope)
    assert found.loc["b"].isna().all() and "5000" in found.attrs["notes"][-1]
    assert res.convert(found.estimate, to="x").estimate["a"] == approx(50)
    for bad in ("high", [1, np.inf], [], {"x": [1]}, np.ones((2, 2))):
        with pytest.raises(am.DataError, match="reading"):
            res.convert(bad)
    with pytest.raises(am.DataError, match="'z'"):
        res.convert(1, to="z")


@pytest.mark.parametrize("model", MODELS)
def test_everything_follows_cov_type(model):
    res, robust = (fit(model, *study(40, 3, True), kind) for kind in ("nonrobust", "robust"))
    for method in (lambda r, **o: r.conf_int(**o), lambda r, **o: r.bias_at([50, 200], **o)):
        assert method(robust).equals(method(res, inference="robust"))
    assert robust.test_identity().pvalue == res.test_identity(inference="robust").pvalue
    assert robust.convert(50).equals(res.convert(50, inference="robust"))
    lower = robust.conf_int(0.2).loc["slope", "lower"]
    assert robust.test(lower).pvalue == approx(0.1, abs=0.005)


@pytest.mark.parametrize("model", MODELS)
def test_the_plot_has_the_band_the_equation_and_units(model):
    res = fit(model, *study(40), "robust")
    ax = res.plot(units="mg/dL", digits=2)
    assert ax.texts[0].get_text() == f"y = {res.intercept:.2f} + {res.slope:.2f} x"
    level, height = ax.collections[1].get_paths()[0].vertices[20]
    assert height == approx(level + res.bias_at(level).loc[level, "lower"])
    assert ax.get_xlabel() == "x (mg/dL)" and len(res.plot(band=False).collections) == 1


def test_percent_needs_positive_levels_in_the_readings_units():
    data = am.datasets.simulated_blood_pressure(30)
    with pytest.raises(am.DataError, match="positive levels"):
        am.DemingModel.from_formula("sbp ~ method", data, groups="subject").fit().bias_at(
            0, percent=True
        )
    logged = am.DemingModel.from_formula("np.log(sbp) ~ method", data, groups="subject").fit()
    with pytest.raises(am.DataError, match="no meaning"):
        logged.bias_at(5, percent=True)


@pytest.mark.parametrize("n", [3, 16, 45])
def test_each_points_signs_are_counted_without_listing(n):
    x, y, residuals = np.random.default_rng(n).integers(0, 8, (3, n)) * 1.0
    signs = np.sign(np.subtract.outer(x + y, x + y) * np.subtract.outer(residuals, residuals))
    assert PairwiseSlopes(x, y).concordance(residuals).tolist() == signs.sum(1).tolist()


def test_the_passing_bablok_sandwich_matches_the_spread_over_studies():
    fits = [fit(am.PassingBablokModel, *study(100, seed, True), "robust") for seed in range(150)]
    spread = np.std([res.params for res in fits], 0, ddof=1)
    assert np.mean([res.bse for res in fits], 0) == approx(spread, rel=0.15)


@pytest.mark.parametrize("k", [1, 2])
def test_the_structural_jackknife_equals_refits(k):
    x, y = study(20, 4, k=k)
    res = fit(am.StructuralModel, x, y, "robust")
    rest = [fit(am.StructuralModel, np.delete(x, i, 0), np.delete(y, i, 0)) for i in range(20)]
    expected = np.sqrt(19) * np.std([each.params["mean_diff"] for each in rest])
    assert res.bse["mean_diff"] == approx(expected)
    assert res.bse["slope"] == approx(np.sqrt(19) * np.std([each.slope for each in rest]), rel=0.02)
