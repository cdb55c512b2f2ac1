"""The ICC's subclass of MixedLM against the unmodified class, and its components' names."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from statsmodels.regression.mixed_linear_model import MixedLM

import agreemod as am
from agreemod.inference._estimand import Estimand, Index
from agreemod.inference._intervals import BCa, Bootstrap, Delta, ParametricBootstrap, Pivots, Wald
from agreemod.inference._parameters import Parameter
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._robust import Robust


def ratings(n=15, k=4, replicates=1, lost=0.15, nested=False):
    rng = np.random.default_rng(3)
    i, j, _ = np.indices((n, k, replicates)).reshape(3, -1)
    x = rng.normal(size=len(i))
    y = 50 + 2 * rng.normal(size=n)[i] + 1.5 * rng.normal(size=k)[j] + rng.normal(size=(n, k))[i, j]
    y += x + rng.normal(size=len(i))
    data = pd.DataFrame({"subject": 100 - i, "rater": i * k + j if nested else j, "x": x, "y": y})
    return data[rng.random(len(i)) >= lost].sample(frac=1, random_state=0)


def model(data, formula="y ~ rater + x"):
    return am.ICCModel.from_formula(formula, data, groups="subject")


def statsmodels_fit(data, reml):
    """Fit the model as a user of statsmodels would write it, with none of our code."""
    data = data.assign(study=0, cell=data.subject * 1000 + data.rater)
    terms = {"3": "0 + C(cell)"} if data.cell.duplicated().any() else {}
    if data.groupby("rater").subject.nunique().max() > 1:
        terms |= {"1": "0 + C(subject)", "2": "0 + C(rater)"}
        options = {"groups": "study", "re_formula": "0"}
    else:
        options = {"groups": "subject", "re_formula": "1"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stock = MixedLM.from_formula("y ~ x", data, vc_formula=terms or None, **options)
        return stock.fit(reml=reml, method="bfgs", gtol=1e-7)


DESIGNS = {
    "crossed": {},
    "replicated": {"n": 10, "k": 3, "replicates": 2},
    "more raters than subjects": {"n": 5, "k": 60, "lost": 0.4},
    "one-way": {"nested": True},
    "nested replicates": {"nested": True, "replicates": 2},
}


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("design", DESIGNS)
def test_the_results_are_those_of_statsmodels(design, reml):
    data = ratings(**DESIGNS[design])
    res, stock = model(data).fit(reml=reml), statsmodels_fit(data, reml)
    mixed = res.mixed
    assert isinstance(mixed.model, MixedLM) and mixed is res.mixed
    assert mixed.llf == res.llf == approx(stock.llf, abs=1e-6)
    assert mixed.aic == approx(res.aic)
    assert [*np.ravel(mixed.cov_re), *mixed.vcomp, mixed.scale] == approx(list(res.variances))
    assert list(mixed.params) == approx(list(stock.params), rel=2e-3)
    assert list(mixed.bse_fe) == approx(list(res.bse_fe))
    # Statsmodels uses the observed information, and we the expected.
    assert list(mixed.bse) == approx(list(stock.bse), rel=0.25)
    pd.testing.assert_series_equal(mixed.fittedvalues, stock.fittedvalues, atol=1e-3)
    assert list(mixed.random_effects) == list(stock.random_effects)
    for group, effects in stock.random_effects.items():
        assert sorted(mixed.random_effects[group]) == approx(sorted(effects), abs=2e-3)
        ours, theirs = (np.sort(fit.random_effects_cov[group], None) for fit in (mixed, stock))
        assert ours == approx(theirs, rel=5e-3, abs=1e-4)
    assert list(mixed.predict(pd.DataFrame({"x": [0, 1]}))) == approx(
        list(np.cumsum(res.fe_params))
    )
    assert "Var" in str(mixed.summary())

    elsewhere = stock.params_object.copy()
    elsewhere.fe_params, elsewhere.vcomp = elsewhere.fe_params + 0.3, elsewhere.vcomp * 2
    for profile in (True, False):
        expected = stock.model.loglike(elsewhere, profile)
        assert mixed.model.loglike(elsewhere, profile) == approx(expected, abs=1e-8)
    assert mixed.model.fit(reml=reml).llf == approx(res.llf)


@pytest.mark.parametrize("design", DESIGNS)
def test_the_stock_engine_agrees(design):
    icc = model(ratings(**DESIGNS[design]))
    res, stock = icc.fit(), icc.fit(engine="stock")
    assert type(stock.mixed.model) is MixedLM and stock.converged
    assert stock.variances.iloc[-1] == approx(stock.mixed.scale)
    assert stock.llf == approx(stock.mixed.llf)
    assert stock.to_frame().to_numpy() == approx(res.to_frame().to_numpy(), rel=5e-3, abs=2e-3)


def test_a_complete_table_has_a_mixed_model_only_if_one_is_asked_for():
    icc = model(ratings(lost=0), "y ~ rater")
    assert icc.fit().mixed is None
    stock = icc.fit(engine="stock")
    assert stock.estimator == "reml" and stock.icc == approx(icc.fit().icc, abs=1e-3)
    with pytest.raises(am.DataError, match="uses no mixed model"):
        icc.fit("anova", engine="stock")
    with pytest.raises(am.DataError, match="engine"):
        icc.fit(engine="lme4")


def test_the_results_work_at_a_zero_variance_and_survive_a_pickle():
    data = ratings(lost=0)
    data["y"] -= data.groupby("rater").y.transform("mean")
    res = pickle.loads(pickle.dumps(model(data, "y ~ rater").fit("reml")))
    mixed = pickle.loads(pickle.dumps(res.mixed))
    assert mixed.vcomp[1] == 0 == mixed.random_effects[0]["method[0]"]
    assert mixed.model.loglike(mixed.params_object) == approx(res.llf)
    assert np.isfinite(mixed.random_effects_cov[0].to_numpy()).all()
    mixed.remove_data()
    assert mixed.llf == res.llf and mixed.model.endog is None


def reliability(parts):
    return {"reliability": parts["var_subject"] / (parts["var_subject"] + parts["var_error"])}


@pytest.mark.parametrize(
    "method",
    [Delta(), Wald(), Pivots(), Robust(Delta()), Bootstrap(), BCa(), ParametricBootstrap()],
    ids=lambda method: method.key,
)
@pytest.mark.parametrize("lost", [0, 0.1])
@pytest.mark.parametrize(("formula", "key"), [("y ~ rater", "icc3"), ("y ~ 1", "icc1")])
def test_a_new_index_works_under_every_general_method(formula, key, lost, method):
    res = model(ratings(n=60, lost=lost), formula).fit()
    index = Index([Parameter.correlation("reliability", "Reliability")], reliability)
    estimand = Estimand(res._estimand.source, index)
    assert estimand.estimate[0] == approx(res.params[key])
    options = MonteCarlo(80 if "boot" in method.key or method.key == "bca" else None)
    limits = method.interval(estimand, 0.1, "two-sided", options).array()[0]
    assert limits == approx(res.conf_int(0.1).loc[key].to_numpy(), abs=0.07)
