"""An index written in one file works with every model of differences and every general method."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import agreemod as am
from agreemod.base._analysis import analysis_of
from agreemod.base._estimates import Estimates
from agreemod.inference._estimand import Estimand, Index
from agreemod.inference._intervals import BCa, Bootstrap, ParametricBootstrap, Pivots, Wald
from agreemod.inference._parameters import Parameter
from agreemod.inference._robust import Robust


def mean_absolute_error(parts):
    bias, sd = parts["bias"], parts["sd"]
    return {"mae": 2 * sd * stats.norm.pdf(bias / sd) + bias * (2 * stats.norm.cdf(bias / sd) - 1)}


MAE = Index([Parameter.positive("mae", "Mean absolute error", units=1)], mean_absolute_error)
METHODS = [Wald(), Pivots(), Robust(Wald()), Bootstrap(), BCa(), ParametricBootstrap()]

N = 200
DIFFERENCES = -1.5 + 2 * stats.norm.ppf((np.arange(N) + 0.5) / N)
LEVELS = np.random.default_rng(0).normal(100, 10, N)
DATA = pd.DataFrame({"A": LEVELS - DIFFERENCES / 2, "B": LEVELS + DIFFERENCES / 2})
FITS = {
    "ccc": lambda: am.CCCModel.from_wide(DATA, ["A", "B"]).fit().limits(),
    "lin": lambda: am.CCCModel.from_wide(DATA, ["A", "B"]).fit("lin").limits(),
    "tdi": lambda: am.TDIModel.from_wide(DATA, ["A", "B"]).fit(),
    "bland-altman": lambda: am.BlandAltmanModel.from_wide(DATA, ["A", "B"]).fit(),
}


@pytest.fixture(scope="module", params=FITS)
def estimates(request):
    source = analysis_of(FITS[request.param]()).estimates.estimand.source
    return Estimates(Estimand(source, MAE), METHODS)


@pytest.mark.parametrize(
    "inference", ["z", "wald", "gci", "robust", "bootstrap", "bca", "parametric-bootstrap"]
)
def test_a_new_index_has_every_general_interval(estimates, inference):
    row = estimates.to_frame(inference=inference).loc["mae"]
    # The differences are normal scores, so the sample's own mean absolute error is a close check.
    errors = abs(DIFFERENCES)
    half_width = 1.96 * errors.std() / np.sqrt(N)
    assert row["estimate"] == approx(errors.mean(), rel=5e-3)
    assert row["estimate"] - row["lower"] == approx(half_width, rel=0.2)
    assert row["upper"] - row["estimate"] == approx(half_width, rel=0.2)


def test_a_method_for_one_index_refuses_the_others(estimates):
    class ForTheBias(Wald):
        key = "bias-only"

        def suits(self, estimand):
            return estimand.keys == ["bias"]

    with pytest.raises(am.DataError, match="'bias-only' does not apply to: Mean absolute error"):
        Estimates(estimates.estimand, [ForTheBias()]).conf_int()
