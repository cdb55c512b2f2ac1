"""Any Gaussian model goes through the subclass of MixedLM, and agrees with the stock class."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import agreemod as am
from agreemod.mixed.covariance._structure import Structure
from agreemod.mixed.linear._mixedlm import LayoutMixedLM, fit_mixed_model


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(3)
    subject, method = np.divmod(np.arange(15 * 6), 6)
    y = 2 * rng.normal(size=15)[subject] + 2 * rng.normal(size=6)[method] + rng.normal(size=90)
    frame = pd.DataFrame({"y": y, "subject": subject, "method": method.astype(str)}).iloc[2:]
    return am.CCCModel.from_formula("y ~ method", frame, groups="subject")._data


@pytest.mark.parametrize("crossed", [False, True])
def test_a_design_of_its_own_agrees_with_the_stock_engine(data, crossed):
    factors = {"subject": data.subject, "rater": data.method}
    structure = Structure.crossed(factors) if crossed else Structure(data.subject)
    design = {"exog": np.vander(np.cos(np.arange(data.nobs)), 2), "exog_names": ["x", "one"]}
    fit, results = fit_mixed_model(data, structure, **design)
    stock_fit, stock = fit_mixed_model(data, structure, engine="stock", **design)
    assert isinstance(results.model, LayoutMixedLM)
    assert not isinstance(stock.model, LayoutMixedLM)
    np.testing.assert_allclose(fit.theta, stock_fit.theta, rtol=5e-3)
    pd.testing.assert_series_equal(results.params, stock.params, rtol=5e-3)
    np.testing.assert_allclose(results.llf, stock.llf, atol=1e-4)
    np.testing.assert_allclose(results.fittedvalues, stock.fittedvalues, atol=5e-3)
    np.testing.assert_allclose(results.random_effects[0], stock.random_effects[0], atol=5e-3)
    np.testing.assert_allclose(
        results.random_effects_cov[0], stock.random_effects_cov[0], atol=5e-3
    )
    assert "one" in str(results.summary())


def test_sparse_indicators_give_the_same_stock_model(data, monkeypatch):
    structure = Structure.crossed({"subject": data.subject, "rater": data.method})
    design = {"exog": np.ones((data.nobs, 1))}
    dense = fit_mixed_model(data, structure, **design)[1]
    expected = dense.random_effects_cov[0]
    monkeypatch.setattr("agreemod.mixed.linear._mixedlm._MOST_DENSE_ENTRIES", 0)
    results = fit_mixed_model(data, structure, **design)[1]
    assert sparse.issparse(results.model.exog_vc.mats[0][0])
    pd.testing.assert_frame_equal(results.random_effects_cov[0], expected)
    assert str(results.summary()) == str(dense.summary())
    stock = results.model.stock()
    stock.reml, stock.cov_pen = True, None
    assert stock.loglike(results.params_object) == pytest.approx(results.llf)
