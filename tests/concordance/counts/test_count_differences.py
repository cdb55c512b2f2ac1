"""The CP, the TDI and the limits of counts, against Skellam's distribution and simulation."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special, stats

import agreemod as am


def study(log_mean=2.0, n=40, replicates=1, nb2=0.0, zeros=0.0, slope=0.0, apart=0.0, seed=0):
    rng, (i, j, _) = np.random.default_rng(seed), np.indices((n, 2, replicates)).reshape(3, -1)
    x = rng.exponential(size=n)[i]
    effects = rng.normal(0, 0.6, n)[i] + rng.normal(0, apart, (n, 2))[i, j]
    mean = np.exp(log_mean + 0.2 * j + slope * x + effects)
    y = rng.poisson(rng.gamma(1 / nb2, mean * nb2) if nb2 else mean) * (rng.random(len(i)) >= zeros)
    return pd.DataFrame({"subject": i, "method": np.array(["a", "b"])[j], "x": x, "y": y})


def fit(data, formula="y ~ method", **options):
    return am.CountCCCModel.from_formula(formula, data, groups="subject", **options).fit()


@pytest.fixture(scope="module")
def poisson():
    return fit(study())


def test_poisson_differences_are_a_mixture_of_skellams(poisson):
    nodes, values = np.linspace(-6, 6, 61), np.arange(-30, 41)
    logs = (
        poisson.fe_params.cumsum().to_numpy()[:, None]
        + poisson.params["var_subject"] ** 0.5 * nodes
    )
    mass = stats.skellam.pmf(values[:, None], *np.exp(logs[::-1])) @ special.softmax(
        -(nodes**2) / 2
    )
    within = np.array([mass[abs(values) <= delta].sum() for delta in range(20)])
    for delta in (0, 3, 3.9, 10):
        assert poisson.cp(delta).estimate == approx(within[int(delta)], abs=1e-3)
    assert poisson.tdi(0.9).estimate == (within >= 0.9).argmax()
    limits = poisson.limits().params
    ends = values[np.searchsorted(mass.cumsum(), [0.025, 0.975])]
    assert limits[["lower_limit", "upper_limit"]].tolist() == ends.tolist()
    assert limits[["bias", "msd"]].tolist() == approx([mass @ values, mass @ values**2], rel=5e-3)
    assert poisson.observed().loc["mae", "model"] == approx(mass @ abs(values), rel=5e-3)


@pytest.mark.parametrize(
    ("world", "options"),
    [
        ({"log_mean": 14}, {}),
        ({"nb2": 0.3}, {"family": "nb1"}),
        ({"log_mean": 6, "nb2": 1}, {"family": "nb2"}),
        ({"log_mean": 5, "zeros": 0.2}, {"zero_inflated": True}),
        ({"replicates": 2, "apart": 0.3}, {"interaction": True}),
        ({"slope": 0.7}, {"formula": "y ~ method * x"}),
        ({"log_mean": 1.5}, {"family": "binomial", "trials": 50}),
    ],
)
def test_every_family_agrees_with_its_own_simulated_studies(world, options):
    res = fit(study(**world), **options)
    draws = res._fit.data.restore(res._fit.draw(np.random.default_rng(1), 4000))
    differences = np.diff(draws.reshape(40, 2, -1, 4000)[:, :, 0], axis=1).ravel()
    for delta in np.quantile(abs(differences), [0.3, 0.9], method="lower"):
        assert res.cp(delta).estimate == approx(np.mean(abs(differences) <= delta), abs=0.005)
    assert res.limits().params["sd"] == approx(differences.std(), rel=0.03)


@pytest.mark.parametrize("inference", ["z", "robust", "gci", "bootstrap"])
def test_the_tdis_bound_is_the_least_margin_whose_cp_is_bounded(poisson, inference):
    options = {"inference": inference, "n_resamples": 99}
    bound = poisson.tdi(0.8, **options).bound
    assert poisson.cp(bound - 1, **options).bound < 0.8 <= poisson.cp(bound, **options).bound
    ends = poisson.limits().conf_int(**options).loc[["lower_limit", "upper_limit"]]
    assert (ends % 1 == 0).all(axis=None) and (ends.lower < ends.upper).all()


def test_the_delta_method_agrees_with_refits(poisson):
    refitted = poisson.cp(4, inference="parametric-bootstrap", n_resamples=399)
    assert poisson.cp(4).bound == approx(refitted.bound, abs=0.025)


def test_the_order_of_the_pair_only_changes_signs(poisson):
    forward, backward = (poisson.limits(pair).params for pair in (["a", "b"], ["b", "a"]))
    assert forward["upper_limit"] == -backward["lower_limit"]
    assert poisson.cp(3, pair=["b", "a"]).bound == approx(poisson.cp(3).bound, abs=1e-3)
    assert pickle.loads(pickle.dumps(poisson.limits())).params.equals(forward)
    with pytest.raises(am.DataError, match="no replicates"):
        poisson.cp(3, pair=["a", "a"])


def test_a_pattern_sets_the_level_and_has_nothing_to_count():
    res = fit(study(slope=0.7), "y ~ method + x")
    low, high = res.at(x=0.2).tdi(), res.at(x=2).tdi()
    assert low.estimate < high.estimate and low.observed is None


def test_replicates_share_their_interaction():
    data = study(4, 60, replicates=2, apart=0.3)
    res, counts = fit(data, interaction=True), data.y.to_numpy().reshape(-1, 2, 2)
    within = res.cp(10, pair=["a", "a"])
    assert within.observed == approx(np.mean(abs(np.diff(counts[:, 0])) <= 10))
    assert within.estimate == approx(within.observed, abs=0.1)
    assert within.estimate > res.cp(10).estimate + 0.2


def test_a_wrong_family_is_contradicted_and_refining_mends_it():
    res = fit(study(5, 60, nb2=0.1))
    wrong, mended = res.cp(80), res.refine().cp(80)
    assert wrong.notes[0].code == "contradicts_data"
    assert "contradicts_data" not in [note.code for note in mended.notes]
    assert mended.estimate == approx(mended.observed, abs=0.1)


def test_a_margin_that_looks_like_a_proportion_is_noted():
    res = fit(study(1.5), family="binomial", trials=50)
    assert "delta=5" in res.cp(0.1).notes[0].remedy


def test_the_plotted_limits_widen_with_the_mean(poisson):
    pytest.importorskip("matplotlib")
    from matplotlib.figure import Figure

    ax = poisson.plot("limits", Figure().subplots())
    (means, lower), (_, upper) = (line.get_data() for line in ax.lines[-2:])
    # The difference of two Poisson counts has their sum for its variance.
    assert (upper - lower)[means > 10] == approx(3.92 * np.sqrt(2 * means[means > 10]), rel=0.03)
