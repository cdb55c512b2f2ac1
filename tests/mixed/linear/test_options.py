"""CCCModel's richer options: boundaries, invariance, refusals and long series."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx
from scipy import optimize, signal

import agreemod as am
from agreemod.mixed.linear._series import SeriesArrangement
from tests import dense
from tests.mixed.linear.structures import fit, model, reported, study

DATA = study("slopes", 0, n=14)


def codes(res):
    return {note.code for note in res.notes}


@pytest.mark.parametrize("seed", range(3))
def test_a_correlation_of_one_is_a_maximum_with_a_note(seed):
    data = dense.study(seed, n=8, k=2, times=4, replicates=1)
    # Every subject's own slope is exactly in proportion to its level.
    own = smf.ols("y ~ C(subject) * visit", data).fit().resid
    data["y"] = own + data.subject * (1 + 0.3 * data.visit)
    res, found = (f(data, {"re_formula": "1 + visit"}, terms="method") for f in (model, fit))
    keys, lower = list(reported(found.structure, found.theta)), np.tril_indices(2)

    def loss(x):
        root = np.array([[x[0], 0], x[1:3]])
        values = dict(zip(keys, [*(root @ root.T)[lower], x[3] ** 2], strict=True))
        return -dense.loglike(data, found.problem.exog, values)[0]

    assert found.converged and found.llf == approx(
        -optimize.minimize(loss, [1, 0, 1, 1]).fun, abs=1e-5
    )
    first, cov, second = res.fit().params[keys[:3]]
    assert cov**2 == approx(first * second) and "singular_covariance" in codes(res.fit())


@pytest.mark.parametrize(
    "options",
    [
        {"re_formula": "1 + visit"},
        {"re_formula": "1 + visit + I(visit**2)", "error_formula": "visit"},
        {"re_formula": "1 + visit", "time": "visit", "error": "ar1"},
    ],
)
def test_results_do_not_depend_on_units_the_origin_of_time_or_the_order(options):
    origin = 2000 if "error_formula" in options else 1.7e9
    other = DATA.assign(visit=origin + DATA.visit * (1 if origin < 1e9 else 86400), y=DATA.y * 1e4)
    one, two = (model(d, options, "method * visit").fit() for d in (DATA, other.iloc[::-1]))
    for inference in ("z", "robust"):
        ours, theirs = (res.conf_int(inference=inference).loc["ccc"] for res in (one, two))
        assert dict(ours) == approx(dict(theirs), abs=1e-5)
    assert one.at(visit=DATA.visit.iloc[0]).ccc == approx(
        two.at(visit=other.visit.iloc[0]).ccc, 1e-5
    )


def test_an_error_variance_that_vanishes_is_a_fit_with_a_note():
    data = dense.study(1, n=20, k=2, replicates=1, lost=0, sds=(2, 0, 0, 0))
    data["y"] = data.subject + np.where(data.method == "B", data.room - 0.3 * data.subject, 0)
    data["second"] = 1.0 * (data.method == "A")
    res, same = (model(data, {"error_formula": f}, "method").fit() for f in ("second", "method"))
    assert res.converged and "error_limit" in codes(res) and same.params["var_error[B]"] == 0
    assert (res.ccc, res.llf) == approx((same.ccc, same.llf), abs=1e-5)
    assert res.conf_int().loc["ccc"].between(0.01, 0.9999).all()


def test_effects_that_methods_never_share_count_as_disagreement():
    data = dense.study(1, replicates=3)
    data["observer"] = data.method + "'s"
    res = model(data, {"vc_formula": {"observer": "0 + observer"}}).fit()
    assert res.ccc == approx(model(data, {"interaction": True}).fit().ccc)


def test_effects_for_each_method_take_the_place_of_the_default_interaction():
    res = model(DATA, {"re_formula": "0 + method", "time": "visit"}).fit()
    assert "var_subject_method" not in res.params and "var_subject_time" in res.params


SINGLE = DATA.drop_duplicates(["subject", "method"])


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (SINGLE, {"re_formula": "0 + method"}, r"var_subject\[A\].*needs replicates.*lin"),
        (DATA, {"re_formula": "0 + method", "interaction": True}, "var_subject_method.*repeats"),
        (DATA, {"re_formula": "1 + sex"}, r"var_subject\[sex.*vary within a subject"),
        (DATA, {"re_formula": "0"}, "re_formula '0' has no terms"),
        (DATA, {"re_formula": "1 + visit + I(2 * visit)"}, "In re_formula.*collinear"),
        (DATA, {"re_formula": "I(visit - visit.mean())"}, "In re_formula.*center"),
        (DATA, {"re_formula": "0 + C(room)"}, "limit is 12"),
        (DATA, {"re_formula": "1 + day"}, "day"),
        (DATA, {"re_formula": {"a": "visit"}}, "single formulas"),
        (DATA, {"vc_formula": "0 + C(visit)"}, "must name its formulas"),
        (DATA, {"vc_formula": {"all": "1"}}, "repeats the subject's own effect"),
        (DATA, {"vc_formula": {"sex": "0 + sex"}}, "var_subject_sex needs"),
        (
            DATA,
            {"vc_formula": {"time": "0 + C(visit)"}, "time": "visit"},
            "second var_subject_time",
        ),
        (DATA, {"error_formula": "0 + visit"}, "needs an intercept"),
        (DATA, {"error_formula": "np.log(room)"}, "In error_formula.*room is"),
        (DATA, {"error_formula": "visit", "error": "by_method"}, "add the method to it"),
        (SINGLE, {"interaction": "by_method"}, "needs replicates"),
        (DATA.assign(centre=DATA.visit), {"cluster": "centre"}, "Subject 0 is in more than one"),
        (DATA, {"cluster": "sex"}, "at least 3.*in the formula"),
        (DATA.assign(centre=DATA.subject), {"cluster": "centre"}, "has one subject"),
    ],
)
def test_what_cannot_be_estimated_is_refused(data, options, words):
    with pytest.raises(am.DataError, match=words):
        am.CCCModel.from_formula("y ~ method", data, groups="subject", **options).fit()


def test_clusters_in_the_formula_are_refused_and_few_are_noted():
    with pytest.raises(am.DataError, match="cannot estimate 'var_cluster'.*own effects"):
        model(DATA, {"cluster": "centre"}, "method + C(centre)").fit()
    assert "few_clusters" in codes(model(DATA, {"cluster": "centre"}).fit())


def test_the_advice_on_subjects_numbered_within_clusters_works():
    data = DATA.assign(subject=DATA.subject // 4)
    with pytest.raises(am.DataError, match="groups=") as error:
        model(data, {"cluster": "centre"})
    groups = eval(str(error.value).partition("groups=")[2].partition(". Otherwise")[0])
    res = am.CCCModel.from_formula("y ~ method", data, groups=groups, cluster="centre").fit()
    assert res.llf == approx(model(DATA, {"cluster": "centre"}, "method").fit().llf)


@pytest.mark.parametrize("options", [{"re_formula": "1 + visit"}, {"cluster": "centre"}])
def test_the_moment_estimators_refuse_the_richer_options(options):
    with pytest.raises(am.DataError, match=f"does not take {next(iter(options))}="):
        model(SINGLE, options, "method").fit("lin")


def test_long_series_recover_the_truth_even_if_one_method_is_seldom_read():
    rng, shape = np.random.default_rng(0), (6, 2, 600)
    i, j, t = np.indices(shape).reshape(3, -1)
    errors = signal.lfilter([0.6], [1, -0.8], rng.normal(size=shape)).ravel()
    y = 3 * rng.normal(size=6)[i] + 0.7 * rng.normal(size=(6, 600))[i, t] + errors
    data = pd.DataFrame({"subject": i, "method": j, "visit": t, "y": y})
    data = data[(j == 0) | (i < 3) | (t % 599 == 0)]
    found = fit(data, {"time": "visit", "error": "ar1"}, terms="method")
    assert (
        isinstance(found.problem.arrangement, SeriesArrangement)
        and found.problem.arrangement.band.width < 20
    )
    values = reported(found.structure, found.theta)
    keys = ["var_subject_time", "var_error", "ar1"]
    assert found.converged and [values[key] for key in keys] == approx([0.49, 1, 0.8], rel=0.12)


def test_a_design_too_large_for_any_path_is_refused(monkeypatch):
    for name in ("_layouts", "_series"):
        monkeypatch.setattr(f"agreemod.mixed.linear.{name}._MOST_ENTRIES", 100)
    with pytest.raises(am.DataError, match="too large.*fewer visits"):
        fit(DATA, {"time": "visit", "error": "ar1"})
