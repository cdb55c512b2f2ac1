"""``res.mixed`` against statsmodels' own MixedLM."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx
from statsmodels.regression.mixed_linear_model import MixedLM, MixedLMResults

import agreemod as am
from tests import dense

DATA = dense.study(0, n=30, k=2, replicates=3, sds=(2, 1.5, 0, 1))
FORMULA = "y ~ method + sex + age"


def model(**options):
    return am.CCCModel.from_formula(FORMULA, DATA, groups="subject", **options)


@pytest.fixture(scope="module", params=[(False, True), (False, False), (True, True)])
def both(request):
    interaction, reml = request.param
    components = {"subject_method": "0 + method"} if interaction else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stock = smf.mixedlm(FORMULA, DATA, "1", components, groups="subject").fit(
            reml=reml, gtol=1e-9
        )
    return model(interaction=interaction).fit("reml" if reml else "ml").mixed, stock


def test_it_is_a_mixedlm(both):
    ours, _ = both
    assert isinstance(ours.model, MixedLM)
    assert isinstance(ours._results, MixedLMResults)
    assert "Mixed Linear Model" in str(ours.summary())


def test_estimates(both):
    ours, stock = both
    assert ours.llf == approx(stock.llf, abs=1e-6)
    assert ours.params.to_numpy() == approx(stock.params.to_numpy(), rel=1e-3)
    assert ours.scale == approx(stock.scale, rel=1e-3)
    assert ours.bse_fe.to_numpy() == approx(stock.bse_fe.to_numpy(), rel=0.01)
    assert ours.model.loglike(stock.params_object) == approx(stock.llf, abs=1e-8)


def test_predictions(both):
    ours, stock = both
    assert np.asarray(ours.resid) == approx(np.asarray(stock.resid), abs=1e-3)
    for name in ("random_effects", "random_effects_cov"):
        for subject, expected in getattr(stock, name).items():
            found = getattr(ours, name)[subject]
            assert found.to_numpy() == approx(expected.to_numpy(), abs=2e-3)


def test_contrasts_and_pickling(both):
    ours, stock = both
    row = np.array([[0, 1, -1, 0.0]])
    found = pickle.loads(pickle.dumps(ours)).t_test(row)
    assert found.effect == approx(stock.t_test(row).effect, rel=1e-3)


def test_predict_takes_a_frame_of_new_rows(both):
    ours, stock = both
    new = pd.DataFrame({"method": ["B", "B"], "sex": ["m", "f"], "age": [40, 61.5]})
    assert np.asarray(ours.predict(new)) == approx(np.asarray(stock.predict(new)), rel=1e-4)


@pytest.mark.parametrize("interaction", [False, True])
def test_the_stock_engine_agrees(interaction):
    ours, stock = (model(interaction=interaction).fit(engine=e) for e in ("layout", "stock"))
    assert type(stock.mixed.model) is MixedLM
    assert stock.to_frame().to_numpy() == approx(ours.to_frame().to_numpy(), rel=2e-3, abs=1e-4)


def test_the_stock_engine_refuses_what_it_cannot_express():
    with pytest.raises(am.DataError, match="cannot fit error='by_method'"):
        model(error="by_method").fit(engine="stock")
