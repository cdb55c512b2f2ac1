"""``res.mixed`` against statsmodels' own MixedLM, on shuffled data with missing rows."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx
from statsmodels.regression.mixed_linear_model import MixedLM, MixedLMParams, MixedLMResults

import agreemod as am
from tests import dense

FORMULA = "y ~ method * sex + age"
NEW = pd.DataFrame({"method": ["B", "C"], "sex": ["m", "f"], "age": [40, 61.5]}, ["p", "q"])
DATA = dense.study(0, n=30, replicates=3, sds=(2, 1.5, 0, 1)).sample(frac=1, random_state=0)
DATA["y"] += np.random.default_rng(1).normal(size=30)[DATA.subject] * DATA.room
DATA = DATA.set_axis([f"row {i}" for i in DATA.index])
DATA.loc[DATA.index[[3, 40]], "y"] = np.nan
COMPLETE = DATA.dropna()
# Our options, and stock's.
CASES = {
    "intercept": ({}, {}),
    "ml": ({}, {}),
    "components": (
        {"vc_formula": {"device": "0 + method"}},
        {"re_formula": "1", "vc_formula": {"device": "0 + method"}},
    ),
    "slopes": ({"re_formula": "1 + room"}, {"re_formula": "1 + room"}),
}
# The arguments for each public method, given the stock results; the rest take none.
CALLS = {
    "t_test": lambda s: [np.eye(s.k_fe)[1:3]],
    "f_test": lambda s: [np.eye(len(s.params))[1:3]],
    "wald_test": lambda s: [np.eye(len(s.params))[1:3], None, None, None, None, True],
    "wald_test_terms": lambda s: [False, None, ["method"], True],
    "predict": lambda s: [NEW],
    "t_test_pairwise": lambda s: ["method"],
    "profile_re": lambda s: [0, "re", 1, 0.5, 1, 0.5],
    "get_nlfun": lambda s: [np.sum],
}
MODEL_CALLS = {
    **dict.fromkeys(
        ["loglike", "score", "hessian", "predict", "information"], lambda s: [off_peak(s)]
    ),
    **dict.fromkeys(["score_full", "score_sqrt"], lambda s: [off_peak(s), True]),
    "get_fe_params": lambda s: [off_peak(s).cov_re, off_peak(s).vcomp],
    "get_scale": lambda s: [np.asarray(s.fe_params), off_peak(s).cov_re, off_peak(s).vcomp],
    "group_list": lambda s: [np.arange(s.nobs)],
}
# These are tested by themselves below, or build another model.
APART = {"model", "save", "load", "remove_data", "initialize", "summary", "data", "exog_vc"}
APART |= {"fit", "fit_regularized", "from_formula", "get_distribution"}


def off_peak(stock):
    found = stock.params_object
    return MixedLMParams.from_components(found.fe_params, 1.3 * found.cov_re, None, found.vcomp)


def model(**options):
    return am.CCCModel.from_formula(FORMULA, DATA, groups="subject", **options)


@pytest.fixture(autouse=True)
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@pytest.fixture(scope="module", params=CASES)
def fits(request):
    (ours, theirs), reml = CASES[request.param], request.param != "ml"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stock = smf.mixedlm(FORMULA, COMPLETE, groups=COMPLETE.subject, **theirs)
        found = model(**ours).fit(reml=reml).mixed
        return found, stock.fit(found.params_object.copy(), reml, gtol=1e-7), ours, reml


def outcome(holder, name, calls, stock):
    try:
        value = getattr(holder, name)
        return value(*calls.get(name, lambda s: [])(stock)) if callable(value) else value
    except Exception as error:
        return error


def plain(labels):
    """Stock writes a component's effect as device[method[A]], and we as device[A]."""
    return [str(label).replace("[method[", "[").replace("]]", "]") for label in labels]


def assert_alike(ours, theirs, where):
    if isinstance(theirs, Exception):
        return
    if isinstance(theirs, pd.Series | pd.DataFrame):
        assert type(ours) is type(theirs), where
        assert list(map(plain, ours.axes)) == list(map(plain, theirs.axes)), where
        assert_alike(ours.to_numpy(float), theirs.to_numpy(float), where)
    elif isinstance(theirs, dict):
        assert list(ours) == list(theirs), where
        assert_alike(list(ours.values()), list(theirs.values()), where)
    elif isinstance(theirs, list | tuple):
        assert len(ours) == len(theirs), where
        for pair in zip(ours, theirs, strict=True):
            assert_alike(*pair, where)
    elif isinstance(theirs, MixedLMParams):
        assert_alike(*(own.get_packed(False, True) for own in (ours, theirs)), where)
    elif hasattr(theirs, "table") or hasattr(theirs, "pvalue"):
        for name in ("table",) if hasattr(theirs, "table") else ("statistic",):
            assert_alike(getattr(ours, name), getattr(theirs, name), where)
    elif theirs is None or isinstance(theirs, str | bool):
        assert ours == theirs, where
    else:
        # Ours rest on the expected information, and stock's on the observed.
        loose = any(word in where for word in ("bse", "cov_params", "values", "conf", "test"))
        loose &= where != "fittedvalues"
        ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
        margin = (0.06 if loose else 1e-4) * abs(theirs).max(initial=1e-3)
        assert ours.shape == theirs.shape and ours == approx(theirs, abs=margin, nan_ok=True), where


def public(holder):
    return [name for name in dir(holder) if not name.startswith("_") and name not in APART]


def test_every_member_of_the_results_is_stocks(fits):
    ours, stock, _, reml = fits
    assert isinstance(ours._results, MixedLMResults) and set(public(stock)) <= set(dir(ours))
    # Stock has no information criteria under REML.
    for name in set(public(stock)) - ({"aic", "bic"} if reml else set()):
        assert_alike(*(outcome(own, name, CALLS, stock) for own in (ours, stock)), name)


def test_every_member_of_the_model_is_stocks(fits):
    ours, stock = (own.model for own in fits[:2])
    assert isinstance(ours, MixedLM) and set(public(stock)) <= set(dir(ours))
    for name in public(stock):
        assert_alike(*(outcome(own, name, MODEL_CALLS, fits[1]) for own in (ours, stock)), name)
    assert_alike(ours.exog_vc.mats, stock.exog_vc.mats, "exog_vc")
    params, scale = fits[1].params.to_numpy(), fits[1].scale
    assert ours.get_distribution(params, scale, None).rvs(0).shape == (len(COMPLETE),)


def test_the_summary_is_stocks(fits):
    ours, stock = (own.summary().tables for own in fits[:2])
    assert ours[0].equals(stock[0]) and ours[1].iloc[:, 0].equals(stock[1].iloc[:, 0])


@pytest.mark.parametrize("engine", ["layout", "stock"])
def test_it_keeps_its_formula_and_labels_through_a_pickle(fits, engine, tmp_path):
    _, stock, options, reml = fits
    model(**options).fit(reml=reml, engine=engine).mixed.save(tmp_path / "fit")
    found = MixedLMResults.load(tmp_path / "fit")
    assert (type(found.model) is MixedLM) == (engine == "stock")
    assert found.resid.index.equals(COMPLETE.index)
    assert dict(found.predict(NEW)) == approx(dict(stock.predict(NEW)), rel=1e-3)
    assert found.wald_test_terms(scalar=True).table.loc["method:sex", "df_constraint"] == 2


def test_it_predicts_without_its_data():
    res = model().fit()
    expected = res.mixed.predict(NEW)
    res.mixed.remove_data()
    found = pickle.loads(pickle.dumps(res.mixed))
    assert found.predict(NEW).equals(expected) and found.llf == res.llf
    assert found.model.exog is None and found._results.fittedvalues is None


@pytest.mark.parametrize(
    "options",
    [{}, {"interaction": True}, {"interaction": "by_method"}, {"re_formula": "0 + method"}],
)
def test_the_stock_engine_agrees(options):
    ours, stock = (model(**options).fit(engine=e) for e in ("layout", "stock"))
    assert stock.llf == approx(ours.llf, abs=1e-3)
    assert dict(stock.params) == approx(dict(ours.params), rel=0.02, abs=0.01)


@pytest.mark.parametrize(
    "options", [{"error": "by_method"}, {"error_formula": "age"}, {"cluster": "centre"}]
)
def test_what_stock_cannot_express_is_fitted_or_refused(options):
    res = model(**options).fit()
    found, values = res.mixed, dict(res.params[res.mixed.further_params.index])
    assert dict(found.further_params.estimate) == approx(values)
    assert all(key in str(found.summary()) for key in values)
    assert (found.llf, found.scale) == approx((res.llf, res.params["var_error"]), rel=0.02)
    # The best linear unbiased predictor: the residuals are R inv(V) (y - X beta).
    errors = {key: value for key, value in res.params.items() if "error" in key}
    cov = dense.covariance(COMPLETE, values | errors | {"var_subject": res.params["var_subject"]})
    white = np.linalg.solve(cov, COMPLETE.y - found.predict(COMPLETE))
    assert found.resid.to_numpy() == approx(dense.covariance(COMPLETE, errors) @ white, abs=1e-7)
    for name in ("loglike", "score", "hessian"):
        with pytest.raises(am.DataError, match="no error models or clusters"):
            getattr(found.model, name)(found.params_object)
    with pytest.raises(am.DataError, match=f"cannot fit {next(iter(options))}="):
        model(**options).fit(engine="stock")


@pytest.mark.parametrize("engine", ["layout", "stock"])
@pytest.mark.parametrize("formula_engine", ["patsy", "formulaic"])
def test_it_predicts_from_booleans_under_either_formula_engine(engine, formula_engine, monkeypatch):
    data = COMPLETE.assign(old=COMPLETE.age > 50)
    expected = smf.mixedlm("y ~ method + old", data, groups="subject").fit().predict(data.head(4))
    if formula_engine == "formulaic":
        pytest.importorskip("formulaic")
        pytest.importorskip("statsmodels", "0.15.0")
        monkeypatch.setattr("statsmodels.formula.options.formula_engine", "formulaic")
    model = am.CCCModel.from_formula("y ~ method + old", data, groups="subject")
    mixed = model.fit(engine=engine).mixed
    assert dict(mixed.predict(data.head(4))) == approx(dict(expected), rel=1e-4)
    assert list(mixed.predict(data.iloc[0])) == approx([expected.iloc[0]], rel=1e-4)
    assert list(mixed.wald_test_terms(scalar=True).table.index) == ["Intercept", "method", "old"]
    pairs = mixed.t_test_pairwise("method", method="bonferroni").result_frame
    b, c = mixed.fe_params[["method[T.B]", "method[T.C]"]]
    assert dict(pairs.coef) == approx({"B-A": b, "C-A": c, "C-B": c - b})
    assert pairs.loc["B-A", "std err"] == approx(mixed.bse["method[T.B]"])
    assert pairs.loc["B-A", "pvalue-bonferroni"] == approx(min(3 * mixed.pvalues["method[T.B]"], 1))


def test_a_row_with_a_missing_covariate_is_predicted_as_missing():
    mixed = model().fit().mixed
    predicted = mixed.predict(NEW.assign(age=[np.nan, 61.5]))
    assert np.isnan(predicted["p"]) and predicted["q"] == approx(mixed.predict(NEW)["q"])


def test_the_formula_and_the_frame_repeat_the_fit():
    data = DATA[DATA.replicate == 0]
    for res in (
        am.CCCModel.from_formula("np.log(y) ~ method + age", data, groups="subject").fit(),
        am.ICCModel.from_formula("y ~ method", data, groups="subject").fit("reml"),
    ):
        mixed = res.mixed.model
        again = smf.ols(mixed.formula, mixed.data.frame)
        assert again.endog == approx(mixed.endog) and again.exog == approx(mixed.exog)
        assert mixed.data.frame.index.equals(data.dropna().index)
        assert "room" not in mixed.data.frame


def test_further_parameters_line_up_with_the_others_in_the_summary():
    lines = str(model(error="by_method").fit().mixed.summary()).splitlines()
    rows = [line for line in lines if line.startswith(("Group Var", "var_error"))]
    assert len(rows) == 4 and len({(row.index("."), len(row.rstrip())) for row in rows}) == 1
