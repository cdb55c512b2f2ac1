"""A reference, a wandering signal, clusters' own biases, and options that go wrong together."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import agreemod as am


def fit(data, formula="y ~ method", estimator="reml", **options):
    return am.CCCModel.from_formula(formula, data, groups="subject", **options).fit(estimator)


def codes(result):
    return {note.code for note in result.notes}


def three_methods(n=60, visits=1, seed=0):
    """A and B err together, so they agree far better with each other than with R."""
    rng = np.random.default_rng(seed)
    true = rng.normal(50, 5, (n, 1)) + rng.normal(0, 1, (n, visits))
    shared, a, b, r = rng.normal(size=(4, n, visits))
    readings = {"A": true + 3 * shared + a / 2 + 1, "B": true + 3 * shared + b / 2, "R": true + r}
    subject, visit = np.indices(true.shape).reshape(2, -1)
    columns = {name: values.ravel() for name, values in readings.items()}
    return pd.DataFrame({"subject": subject, "visit": visit, **columns})


def long(sheet):
    return sheet.melt(["subject", "visit"], var_name="method", value_name="y")


def against_r(sheet):
    squares = sum(((sheet[m] - sheet.R) ** 2).mean() for m in "AB")
    shifts = sum((sheet[m].mean() - sheet.R.mean()) ** 2 for m in "AB")
    return 1 - squares / (sum(sheet[m].var(ddof=0) for m in "ABRR") + shifts)


@pytest.mark.parametrize("estimator", ["reml", "ml", "moments", "lin"])
def test_agreement_between_the_other_methods_does_not_enter(estimator):
    sheet = three_methods()
    res = fit(long(sheet), estimator=estimator, reference="R")
    assert res.params["ccc_reference"] == approx(
        against_r(sheet), 1e-9 if estimator == "lin" else 5e-3
    )
    assert res.ccc == approx(fit(long(sheet), estimator=estimator).ccc)
    usual = res.conf_int().loc["ccc_reference"].to_numpy()
    for inference in ("wald", "gci", "robust", "bootstrap", "bca", "parametric-bootstrap"):
        limits = res.conf_int(inference=inference, n_resamples=400).loc["ccc_reference"]
        assert limits.to_numpy() == approx(usual, abs=0.3 * np.ptp(usual))


def test_the_robust_error_against_a_reference_is_the_jackknife():
    sheet = three_methods(n=25)
    model = am.CCCModel.from_wide(sheet, ["A", "B", "R"], reference="R")
    res = model.fit("lin", cov_type="robust")
    refits = np.arctanh([against_r(sheet.drop(i)) for i in sheet.index])
    slope = 1 - against_r(sheet) ** 2
    assert res.bse["ccc_reference"] == approx(np.sqrt(24 * refits.var()) * slope, rel=1e-6)


def test_a_reference_at_one_visit_in_pairs_and_in_words():
    data = long(three_methods(visits=3)).sample(frac=0.9, random_state=0)
    res = fit(data, "y ~ method * C(visit)", time="visit", reference="R")
    pairs = res.at(visit=1).pairwise()
    assert pairs.index.tolist() == [("R", "A"), ("R", "B"), ("A", "B")]
    low, high = sorted(pairs["estimate"].iloc[:2])
    assert low < res.at(visit=1).params["ccc_reference"] < high
    assert f"against R was {res.params['ccc_reference']:.3f}" in res.describe()
    limits = pickle.loads(pickle.dumps(res.limits(("R", "A"))))
    assert limits.bias == approx(-res.limits(("A", "R")).bias)


def test_differences_are_other_minus_reference():
    sheet = three_methods()
    res = am.CCCModel.from_wide(sheet, ["A", "R"], reference="R").fit()
    assert res.limits().bias == approx((sheet.A - sheet.R).mean())
    assert list(res.to_frame().loc["ccc_reference"]) == approx(list(res.to_frame().loc["ccc"]))
    with pytest.raises(am.DataError, match="reference 'Z'"):
        am.CCCModel.from_wide(sheet, ["A", "R"], reference="Z")


def test_clusters_with_their_own_biases():
    rng = np.random.default_rng(0)
    centre = np.repeat(np.arange(6), 10)
    true, shift = (
        rng.normal(100, 10, 60) + rng.normal(0, 15, 6)[centre],
        rng.normal(1, 4, 6)[centre],
    )
    a, b = (true + sign * shift / 2 + rng.normal(0, 2, 60) for sign in (-1, 1))
    sheet = {"A": a, "B": b, "centre": centre}
    res = am.CCCModel.from_wide(sheet, ["A", "B"], cluster="centre", cluster_interaction=True).fit()
    means = (b - a).reshape(6, 10).mean(1)
    expected = stats.t.interval(0.95, 5, means.mean(), stats.sem(means))
    assert list(res.limits().conf_int().loc["bias"]) == approx(expected, rel=1e-3)
    within = res.params[["var_cluster_method", "var_error"]].sum()
    assert res.limits().params["sd"] == approx(np.sqrt(2 * within))
    assert "centre by method" in res.describe(part="methods")
    with pytest.raises(am.DataError, match="replicates"):
        res.agreement_levels()


def test_a_signal_takes_replicates_and_its_own_step():
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(150, 8))
    for t in range(1, 8):
        signal[:, t] = 0.7 * signal[:, t - 1] + np.sqrt(0.51) * signal[:, t]
    i, j, t, _ = np.indices((150, 2, 8, 2)).reshape(4, -1)
    y = rng.normal(0, 2, 150)[i] + 3 * signal[i, t] + rng.normal(size=len(i))
    data = pd.DataFrame({"subject": i, "method": j, "day": 7 * t, "y": y + 50})
    res = fit(data, time="day", signal="ar1")
    assert res.params["signal_ar1"] == approx(0.7, abs=0.07)
    assert res.ccc == approx(13 / 14, abs=0.01)
    assert "steps of 7 in day" in res.describe(part="methods")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"signal": "ar1"}, "needs time="),
        ({"signal": "ar2", "time": "visit"}, "signal"),
        ({"cluster_interaction": True}, "needs cluster="),
        ({"signal": "ar1", "time": "visit", "estimator": "lin"}, "does not take signal"),
        ({"error_formula": "np.log(y)"}, "response.*by_level"),
        ({"re_formula": "1 + y"}, "response"),
        ({"vc_formula": {"size": "0 + y"}}, "response"),
    ],
)
def test_options_that_cannot_work_are_refused(options, message):
    with pytest.raises(am.DataError, match=message):
        fit(long(three_methods(visits=3)), **options)


def test_the_methods_paragraph_names_every_part_of_the_model():
    res = fit(
        long(three_methods(visits=4)),
        "y ~ method * C(visit)",
        re_formula="1 + visit",
        vc_formula={"drift": "0 + method:visit"},
        error_formula="method + np.log(visit + 1)",
    )
    text = res.describe(part="methods")
    assert "method by visit (as categories)" in text
    assert "subject (intercept and visit, with an unstructured covariance)" in text
    assert "subject by method by visit (with one variance)" in text
    assert "linear in method and the logarithm of visit" in text


@pytest.mark.parametrize(
    "convert",
    [
        lambda visit: pd.to_timedelta(visit, "D"),
        lambda visit: pd.Timestamp("2020-01-01") + pd.to_timedelta(visit, "D"),
        lambda visit: visit.astype(str),
    ],
)
def test_times_that_become_categories_are_noted(convert):
    numbers = long(three_methods(n=15, visits=3))
    data = numbers.assign(visit=convert(numbers.visit))
    res = fit(data, "y ~ method * visit", time="visit")
    (note,) = (note for note in res.notes if note.code == "time_as_factor")
    advice = note.remedy.partition(" by ")[2].partition(";")[0]
    mended = fit(data.assign(visit=eval(advice)), "y ~ method * visit", time="visit")
    assert mended.ccc == approx(fit(numbers, "y ~ method * visit", time="visit").ccc)
    for quiet in (
        mended,
        fit(data, "y ~ method * C(visit)", time="visit"),
        fit(data, time="visit"),
    ):
        assert "time_as_factor" not in codes(quiet)


@pytest.mark.parametrize("where", ["formula", "error_formula"])
def test_a_function_that_has_changed_is_not_run_again(where):
    settings = {"cut": 1}

    def late(visit):
        return 1.0 * (visit > settings["cut"])

    options = {"formula": "y ~ method", where: "y ~ method * late(visit)"}
    options |= {"error_formula": "late(visit)"} if where == "error_formula" else {}
    data = long(three_methods(n=15, visits=4))
    res = am.CCCModel.from_formula(data=data, groups="subject", **options).fit()
    assert res.at(visit=2).ccc != res.at(visit=1).ccc
    settings["cut"] = 2
    for refit in (lambda: res.at(visit=2), res.pairwise, res.refine):
        with pytest.raises(am.DataError, match="has changed"):
            refit()


@pytest.mark.parametrize("model", [am.CCCModel, am.ICCModel, am.BlandAltmanModel])
@pytest.mark.parametrize("coding", ['Treatment("A")', 'levels=["R", "B", "A"]'])
def test_a_coding_of_the_methods_leaves_no_pair_empty(model, coding):
    data = long(three_methods(n=15))
    plain, coded = (
        model.from_formula(formula, data, groups="subject").fit().pairwise()["estimate"]
        for formula in ("y ~ method", f"y ~ C(method, {coding})")
    )
    assert list(coded) == approx(list(plain))


def test_the_order_of_rows_is_noted_only_where_it_matters():
    sheet = three_methods(n=20, visits=4)

    def wide(estimator="reml", **options):
        return am.CCCModel.from_wide(sheet, ["A", "R"], groups="subject", **options).fit(estimator)

    for res in (
        wide(error="ar1"),
        wide(error="ar1").limits(),
        wide(signal="ar1"),
        wide(error_formula="replicate"),
        wide("lin"),
        wide().at(replicate=2),
    ):
        assert "row_order" in codes(res)
    assert "row_order" not in codes(wide()) | codes(wide(time="visit", error="ar1"))
