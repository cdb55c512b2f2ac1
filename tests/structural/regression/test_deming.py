import pickle

import numpy as np
import pytest
from pytest import approx
from scipy import optimize, stats

import agreemod as am

X, Y = am.datasets.simulated_assays(30).to_numpy().T


def fit(x=X, y=Y, cov_type="nonrobust", **options):
    return am.DemingModel.from_wide({"x": x, "y": y}, ["x", "y"], **options).fit(cov_type=cov_type)


def textbook(x, y, ratio, weighted):
    """Minimise the distances numerically, and reweight by the estimated true values."""
    weights = 1 / (x + y) ** 2 if weighted else np.ones(len(x))
    for _ in range(12 if weighted else 1):
        dx, dy = (v - np.average(v, weights=weights) for v in (x, y))
        b = optimize.brentq(
            lambda b, dx=dx, dy=dy, w=weights: w @ ((dy - b * dx) * (ratio * dx + b * dy)), 0.5, 2
        )
        a = np.average(y - b * x, weights=weights)
        true = (ratio * x + b * (y - a)) / (ratio + b**2)
        weights = 1 / (ratio * true + a + b * true) ** 2
    return np.array([a, b])


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("ratio", [1, 3])
def test_line_intervals_and_joint_test_follow_the_definitions(weighted, ratio):
    res, line = fit(weighted=weighted, error_ratio=ratio), textbook(X, Y, ratio, weighted)
    rest = np.array(
        [textbook(np.delete(X, i), np.delete(Y, i), ratio, weighted) for i in range(30)]
    )
    cov = np.cov((30 * line - 29 * rest).T) / 30
    assert list(res.params) == approx(line) and res.cov_params().to_numpy() == approx(cov)
    half = stats.t.ppf(0.975, 28) * np.sqrt(np.diag(cov))
    assert res.conf_int().to_numpy() == approx(np.c_[line - half, line + half])
    gap, found = line - [0, 1], res.test_identity()
    assert found.pvalue == approx(stats.f.sf(gap @ np.linalg.solve(cov, gap) / 2, 2, 28), rel=1e-5)
    bias, row = res.bias_at(126).loc[126], np.array([1, 126])
    assert [bias["estimate"], bias["se"]] == approx([row @ gap, np.sqrt(row @ cov @ row)])
    assert list(res.predict(126, percent=True).loc[126]) == approx(list(bias / 1.26))


def test_newton_steps_stand_in_for_refits(monkeypatch):
    x, y = am.datasets.simulated_assays(250).to_numpy().T
    stepped = fit(x, y, weighted=True).bse
    monkeypatch.setattr("agreemod.structural.regression._deming.MOST_REFITTED", 250)
    assert list(stepped) == approx(list(fit(x, y, weighted=True).bse), rel=1e-3)


def test_it_is_the_structural_line_which_states_its_assumptions():
    other = am.StructuralModel.from_wide({"x": X, "y": Y}, ["x", "y"], error_ratio=2).fit()
    assert list(fit(error_ratio=2).params) == approx(list(other.params[:2]))
    text = other.summary().as_text()
    assert "Error ratio" in text and "Deming" in other.describe()
    for label in ("Correlation of true", "Equation variance", "variance ratio"):
        assert label not in text
    assert "was assumed to be 2." in other.describe(key="within_ratio")
    with pytest.raises(am.DataError, match="an assumption"):
        other.test(0.9, key="corr")


@pytest.mark.parametrize("weighted", [False, True])
def test_order_units_and_direction_do_not_matter(weighted):
    res = fit(weighted=weighted, error_ratio=2)
    scaled = fit(1e-9 * X[::-1], 1e-9 * Y[::-1], weighted=weighted, error_ratio=2)
    assert scaled.to_frame().to_numpy() == approx(res.to_frame().to_numpy() * [[1e-9], [1]])
    assert scaled.test_identity().statistic == approx(res.test_identity().statistic)
    back = fit(weighted=weighted, error_ratio=0.5, reference="y")
    assert list(back.params) == approx([-res.intercept / res.slope, 1 / res.slope])


def test_a_far_origin_costs_no_digits():
    res, far = fit(), fit(X + 1e9, Y + 1e9)
    assert list(far.bias_at(1e9 + 100).iloc[0]) == approx(list(res.bias_at(100).iloc[0]), rel=1e-5)
    assert far.test_identity().statistic == approx(res.test_identity().statistic, rel=1e-5)


def test_a_resample_is_a_refit():
    picks = np.random.default_rng(0).integers(30, size=30)
    found = fit(weighted=True)._source.reweighted(np.bincount(picks, minlength=30)[None] * 1.0)
    assert [*found["intercept"], *found["slope"]] == approx(textbook(X[picks], Y[picks], 1, True))


def codes(res):
    return {note.code: note for note in res.notes}


def test_the_advice_on_weights_leads_to_a_fit_without_it():
    x, y = am.datasets.simulated_assays().to_numpy().T
    assert codes(fit(x, y))["spread_grows"].remedy == "Use weighted=True."
    assert not fit(x, y, weighted=True).notes
    level = x + np.random.default_rng(0).normal(0, 4, 80)
    assert codes(fit(x, level, weighted=True))["spread_grows"].remedy == "Use weighted=False."
    assert not fit(x, level).notes


def test_notes_on_curves_outliers_and_exact_lines():
    assert "nonlinear" in codes(fit(X, Y + X**2 / 300))
    slip = codes(fit(X, np.where(np.arange(30) == 4, 999, Y)))["influential_subject"]
    assert "999" in slip and "PassingBablokModel" in slip.remedy
    assert "negative_correlation" in codes(fit(X, 500 - Y))
    assert "weak_slope" in codes(fit(X, np.random.default_rng(1).permutation(Y)))
    exact = fit(X, 2 * X + 1)
    assert list(codes(exact)) == ["exact_fit"] and np.isnan(exact.test_identity().pvalue)
    assert "nan" not in exact.describe() and "n/a" not in exact.describe()


@pytest.mark.parametrize(
    ("x", "y", "options", "message"),
    [
        (
            [1, 2, 3, 4],
            [1, 0, 3, 5],
            {"weighted": True},
            "positive readings.*subject 2 has 0 by 'y'",
        ),
        ([1, 2, 3, 4], [4, 3, 2.5, 1], {"weighted": True}, "rise together"),
        ([1, 2, 3, 4], [1, 2, 2, 1], {}, "uncorrelated"),
        ([1, 2, 3, 4], [2, 2, 2, 2], {}, "'y' gives every subject the same"),
        (X, Y, {"error_ratio": 0}, "error_ratio"),
        (X, Y, {"weighted": "yes"}, "weighted"),
    ],
)
def test_bad_input(x, y, options, message):
    with pytest.raises(am.DataError, match=message):
        fit(x, y, **options)


def test_reports_and_pickles():
    res = pickle.loads(pickle.dumps(fit(weighted=True, cov_type="robust")))
    assert "weighted Deming" in res.describe() and "constant CV" in res.summary().as_text()
    usual = res.conf_int(inference="jackknife")
    assert (res.conf_int().lower <= usual.lower).all() and "robust" in res.test_identity().inference
