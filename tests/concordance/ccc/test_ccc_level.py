"""An error that grows with the level."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, stats

import agreemod as am


def study(n=60, k=2, m=1, seed=0, gain=0.0, own=0.0, visits=0.0):
    """Simulate log-normal subjects, read with a CV of 10%."""
    rng = np.random.default_rng(seed)
    i, j, t = np.indices((n, k, m)).reshape(3, -1)
    true = rng.lognormal(1, 0.5, n)[i] * rng.lognormal(0, visits, (n, m))[i, t]
    y = true * (1 + gain * j + own * rng.normal(size=(n, k))[i, j] + rng.normal(0, 0.1, len(i)))
    method, sex = np.array(list("ABC"))[j], np.where(i % 2, "male", "female")
    return pd.DataFrame({"subject": i, "method": method, "visit": t, "sex": sex, "y": y})


def fit(data, formula="y ~ method", estimator="reml", error="by_level", **options):
    model = am.CCCModel.from_formula(formula, data, groups="subject", error=error, **options)
    return model.fit(estimator)


def paired(data):
    wide = data.pivot(index=["subject", "visit"], columns="method", values="y").dropna()
    return (wide.B - wide.A).to_numpy(), wide.mean(axis=1).to_numpy()


def maximise(differences, level, power=None):
    """Maximise the likelihood of differences whose mean is a line in the level."""

    def loss(p):
        sd = np.exp(p[2]) * level ** (p[3] if power is None else power)
        return -stats.norm.logpdf(differences, p[0] + p[1] * level, sd).sum()

    return optimize.minimize(loss, [0, 0, -1, 0.5], method="BFGS", options={"gtol": 1e-7})


def test_single_pairs_match_a_direct_maximisation():
    data = study(gain=0.1)
    differences, level = paired(data)
    best, res = maximise(differences, level), fit(data, estimator="ml")
    intercept, slope, log_sd, power = best.x
    assert list(res.params[["error_power", "bias_slope[B]"]]) == approx([power, slope], rel=1e-4)
    assert res.params["var_error"] == approx(
        np.mean((np.exp(log_sd) * level**power) ** 2) / 2, 1e-4
    )
    at = res.at(level=4).limits().params
    assert [at["bias"], at["sd"]] == approx(
        [intercept + 4 * slope, np.exp(log_sd) * 4**power], 1e-4
    )
    subject = level.var() * (1 - slope**2 / 4) - res.params["var_error"] / 2
    assert res.params["var_subject"] == approx(subject, rel=1e-4)

    pooled = fit(data, estimator="ml", error="pooled")
    constant = stats.norm.logpdf(differences, differences.mean(), differences.std()).sum()
    assert res.llf - pooled.llf == approx(-best.fun - constant, abs=1e-4)
    assert res.aic + 2 * res.llf == approx(pooled.aic + 2 * pooled.llf + 4)
    for test in (res.lr_test(pooled), pooled.lr_test(res)):
        assert test.statistic == approx(2 * (maximise(differences, level, 0).fun - best.fun), 1e-4)
        assert test.df == 1


@pytest.mark.parametrize(
    ("design", "formula", "options"),
    [
        ({"gain": 0.3}, "y ~ method", {}),
        ({"m": 3, "own": 0.08}, "y ~ method", {"interaction": True}),
        ({"m": 3, "own": 0.08, "visits": 0.3}, "y ~ method * sex", {"time": "visit"}),
        ({"m": 4, "visits": 0.3}, "y ~ method", {"time": "visit", "signal": "ar1"}),
    ],
)
def test_overall_figures_agree_with_the_readings(design, formula, options):
    data = study(n=800, **design).sample(frac=0.9, random_state=0)
    differences, _ = paired(data)
    res = fit(data, formula, **options)
    limits = res.limits().params
    assert limits["sd"] == approx(differences.std(), rel=0.05)
    assert limits["bias"] == approx(differences.mean(), abs=0.05 * differences.std())
    assert res.tdi(0.9).estimate == approx(np.quantile(abs(differences), 0.9), rel=0.06)
    assert res.ccc == approx(fit(data, formula, error="pooled", **options).ccc, abs=0.01)
    assert res.params["error_power"] == approx(1, abs=0.15)
    assert not {"contradicts_data", "non_normal"} & {note.code for note in res.notes}


def test_a_subjects_own_gain_grows_with_the_level_too():
    res = fit(study(n=500, k=3, m=2, own=0.15), interaction=True)
    curve = res.curve(level=[1.5, 6], key="sd", pair=("A", "C"))["estimate"]
    assert list(curve) == approx(np.sqrt(2) * np.hypot(0.1, 0.15) * np.array([1.5, 6]), rel=0.1)
    assert res.lr_test(fit(study(n=500, k=3, m=2, own=0.15))).reject


def test_units_and_the_order_of_rows_do_not_matter():
    data = study(n=30, k=3, m=2, own=0.1, visits=0.2).sample(frac=0.9, random_state=1)
    res = fit(data, time="visit")
    other = fit(data.assign(y=1e4 * data.y).sample(frac=1, random_state=2), time="visit")
    keys = ["ccc", "wcv", "error_power", "bias_slope[C]"]
    assert other.to_frame().loc[keys].to_numpy() == approx(
        res.to_frame().loc[keys].to_numpy(), 1e-4
    )
    assert pickle.loads(pickle.dumps(other)).at(level=2e4).ccc == approx(res.at(level=2).ccc, 1e-5)


def test_the_intervals_agree_in_a_large_study():
    res = fit(study(n=400, gain=0.1))
    for fitted, key in ((res, "ccc"), (res.limits(), "sd"), (res.limits(), "bias")):
        usual = fitted.conf_int().loc[key].to_numpy()
        for inference in ("bootstrap", "parametric-bootstrap"):
            drawn = fitted.conf_int(inference=inference, n_resamples=300).loc[key].to_numpy()
            assert drawn == approx(usual, abs=0.2 * np.ptp(usual))


def test_the_robust_error_is_that_of_refits_without_each_subject():
    data = study(n=40, gain=0.1)
    refits = np.arctanh([fit(data[data.subject != i]).ccc for i in range(40)])
    res = am.CCCModel.from_formula("y ~ method", data, groups="subject", error="by_level").fit(
        cov_type="robust"
    )
    assert res.bse["ccc"] == approx(np.sqrt(39 * refits.var()) * (1 - res.ccc**2), rel=0.1)


def test_a_simulated_study_has_the_same_levels_and_new_differences():
    data = study(n=1500, gain=0.1)
    res = fit(data)
    drawn = res.simulate(rng=1).assign(visit=0)
    assert paired(drawn)[1] == approx(paired(data)[1])
    assert not np.allclose(drawn.y, data.y)
    keys = ["ccc", "error_power", "bias_slope[B]", "var_error"]
    assert list(fit(drawn).params[keys]) == approx(list(res.params[keys]), rel=0.15)


def test_a_few_levels_near_zero_do_not_decide_the_fit():
    rng = np.random.default_rng(0)
    level = np.append(rng.normal(80, 6, 200), [3, 10])
    errors = rng.normal(size=202) * (80 / np.maximum(level, 60)) ** 3
    sheet = {"A": level - errors / 2, "B": level + errors / 2}
    res = am.CCCModel.from_wide(sheet, ["A", "B"], error="by_level").fit()
    assert res.limits().params["sd"] == approx(errors.std(), rel=0.1)


@pytest.mark.filterwarnings("ignore:The mixed model did not converge")
def test_readings_that_no_power_describes():
    rng = np.random.default_rng(0)
    first, errors = rng.lognormal(size=30), rng.normal(0, 0.1, 30)

    def against(second):
        sheet = {"A": first, "B": second}
        return am.CCCModel.from_wide(sheet, ["A", "B"], error="by_level").fit()

    with pytest.raises(am.DataError, match="exactly on a line"):
        against(2 * first)
    with pytest.raises(am.DataError, match="No power"):
        against(first + (first > 1) * errors)
    opposed = against(first.max() + 1 - first + errors)
    assert any(note.code == "zero_variance" and note.caution for note in opposed.notes)


def test_bad_input_is_refused_by_name():
    data = study(m=2)
    with pytest.raises(am.DataError, match=r"positive levels.*subject 3 is -1"):
        fit(data.assign(y=data.y.where(data.subject != 3, -1.0)))
    with pytest.raises(am.DataError, match="Rename"):
        fit(data.rename(columns={"sex": "level"}), "y ~ method + level")
    with pytest.raises(am.DataError, match="at least 6 differences"):
        fit(study(n=4))
    for option in ({"cluster": "sex"}, {"re_formula": "0 + method"}, {"interaction": "by_method"}):
        with pytest.raises(am.DataError, match=f"cannot be combined with {next(iter(option))}"):
            fit(data, **option)
    res = fit(data)
    with pytest.raises(am.DataError, match="level"):
        res.at(level=0)
    with pytest.raises(am.DataError, match="mean squares"):
        res.conf_int(inference="gci")
    with pytest.raises(am.DataError, match="same model"):
        res.lr_test(fit(data, error="by_method"))
