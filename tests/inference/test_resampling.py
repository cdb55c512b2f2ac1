"""The shared bootstrap."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import agreemod as am
from agreemod.inference import _resampling as resampling
from agreemod.inference._jackknife import Jackknife
from agreemod.inference._parameters import Parameter
from agreemod.inference._resampling import MonteCarlo
from tests import dense


def fit(data, formula="y ~ method"):
    return am.CCCModel.from_formula(formula, data, groups="subject").fit()


@pytest.mark.parametrize("method", ["percentile", "BCa"])
def test_limits_of_a_skewed_mean_match_scipys(method):
    x, options = np.random.default_rng(0).exponential(size=25), MonteCarlo(40_000)

    def mean(weights):
        return (weights @ x / weights.sum(1))[:, None]

    draws = resampling.bootstrap(mean, 25, options)
    found = resampling.quantile_limits(draws, 0.025)
    if method == "BCa":
        left_out = resampling.jackknife(mean, 25, options)
        skew = Jackknife([Parameter("mean", "Mean")], x.mean(keepdims=True), left_out).acceleration
        found = resampling.bca_limits(draws, x.mean(keepdims=True), skew, 0.025)
    expected = stats.bootstrap((x,), np.mean, n_resamples=40_000, method=method, random_state=0)
    assert found[0] == approx(tuple(expected.confidence_interval), rel=0.02)


@pytest.mark.parametrize("inference", ["bca", "parametric-bootstrap"])
def test_the_result_does_not_depend_on_the_workers(inference):
    one, two = (
        fit(dense.study(0)).conf_int(inference=inference, n_resamples=600, n_jobs=n_jobs)
        for n_jobs in (1, 2)
    )
    assert one.to_numpy() == approx(two.to_numpy(), rel=1e-10)


@pytest.mark.parametrize("inference", ["gci", "bootstrap", "parametric-bootstrap"])
def test_seeds(inference):
    def limits(**options):
        return fit(dense.study(1)).conf_int(inference=inference, n_resamples=99, **options)

    assert limits().equals(limits(rng=0))
    assert limits(rng=5).equals(limits(rng=np.random.default_rng(5)))
    assert not limits().equals(limits(rng=1))


def test_failed_resamples_are_counted_and_too_many_are_refused():
    data = dense.study(2, n=30)
    # A resample misses all of four subjects 1.4% of the time, and a single one 36%.
    with pytest.warns(am.ResamplingWarning, match=r"\d+ of 2,000 resamples could not be fitted"):
        summary = fit(data.assign(rare=data.subject < 4), "y ~ method + rare").summary(
            inference="bootstrap"
        )
    assert "could not be fitted" in summary.as_text()
    with pytest.raises(am.DataError, match="more than the 5% allowed"):
        fit(data.assign(rare=data.subject < 1), "y ~ method + rare").conf_int(inference="bootstrap")


def test_a_progress_bar_only_on_request(capsys):
    fit(dense.study(3)).conf_int(inference="bootstrap", n_resamples=99)
    assert capsys.readouterr() == ("", "")
    fit(dense.study(3)).conf_int(inference="bootstrap", n_resamples=99, progress=True)
    assert "/99" in capsys.readouterr().err


def test_too_few_resamples_for_the_level_are_noted():
    found = fit(dense.study(3)).conf_int(0.01, inference="bootstrap", n_resamples=50)
    assert "too few resamples" in found.attrs["notes"][0]
