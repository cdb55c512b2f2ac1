"""Proportions and yes/no ratings, against Cohen's kappa, a sum over a grid and simulation."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, special, stats
from statsmodels.stats.inter_rater import cohens_kappa

import agreemod as am


def study(n=40, trials=(20, 60), sd_interaction=0.0, seed=0):
    rng, (i, j) = np.random.default_rng(seed), np.indices((n, 2)).reshape(2, -1)
    cells = rng.integers(*trials, len(i))
    eta = -1 + 0.3 * j + rng.normal(0, 1.2, n)[i] + rng.normal(0, sd_interaction, len(i))
    labels = {"subject": i, "method": np.array(["a", "b"])[j], "site": np.array(["x", "z"])[i % 2]}
    return pd.DataFrame({**labels, "cells": cells, "y": rng.binomial(cells, special.expit(eta))})


def fit(data, formula="y ~ method", **options):
    options = {"groups": "subject", "family": "binomial", "trials": "cells", **options}
    return am.CountCCCModel.from_formula(formula, data, **options).fit()


def ratings(table):
    return pd.DataFrame(np.repeat([[1, 1], [1, 0], [0, 1], [0, 0]], table, 0), columns=["a", "b"])


def fit_wide(data, **options):
    return am.CountCCCModel.from_wide(data, ["a", "b"], family="binomial", **options).fit()


def test_the_estimates_maximise_a_sum_over_a_grid():
    data, nodes = study(), np.linspace(-7, 7, 281)

    def deviance(theta):
        p = special.expit(
            theta[0] + theta[1] * (data.method == "b").to_numpy() + theta[2] * nodes[:, None]
        )
        subjects = stats.binom.pmf(data.y, data.cells, p).reshape(len(nodes), -1, 2).prod(2)
        return -np.log(special.softmax(-(nodes**2) / 2) @ subjects).sum()

    res, best = fit(data), optimize.minimize(deviance, [-1, 0.3, 1.2])
    assert res.llf == approx(-best.fun, abs=1e-4)
    assert [*res.fe_params, res.params["var_subject"] ** 0.5] == approx(best.x, abs=1e-3)
    subject, method = res.params[["var_subject", "var_method"]]
    assert res.params["icc_latent"] == approx(subject / (subject + method + np.pi**2 / 3))


@pytest.mark.parametrize(
    "table", [(10, 4, 30, 56), (40, 5, 8, 47), (5, 2, 1, 192), (490, 3, 2, 505)]
)
def test_two_raters_have_cohens_kappa_and_its_error_however_well_they_agree(table):
    res, kappa = fit_wide(ratings(table)), cohens_kappa(np.reshape(table, (2, 2)))
    assert res.ccc == approx(kappa.kappa, abs=2e-4)
    assert res.bse["ccc"] == approx(kappa.std_kappa, rel=0.01)
    assert res.cp(0).estimate == approx((table[0] + table[3]) / sum(table), abs=1e-3)


def test_booleans_labels_and_their_reversal_give_the_same_ccc():
    data = ratings((20, 5, 8, 27)).astype(float)
    data.loc[3, "a"] = np.nan
    expected = fit_wide(data)
    for coding in ({1: True, 0: False}, {1: "yes", 0: "no"}, {1: "abnormal", 0: "normal"}):
        res = fit_wide(data.apply(pd.Series.map, args=(coding,)))
        assert res.ccc == approx(expected.ccc, abs=1e-5) and res.n_dropped == 1
    assert res.params["mean"] == approx(1 - expected.params["mean"], abs=1e-5)
    assert "'normal' counts as positive" in "".join(res.notes)


def test_trials_can_be_a_number_an_array_or_a_column_beside_each_reading():
    data = study()
    res, wide = fit(data), data.pivot(index="subject", columns="method")
    beside = wide["y"].join(wide["cells"].add_suffix("_n"))
    assert fit_wide(beside, trials="{}_n").ccc == approx(res.ccc)
    columns = {"groups": data.subject, "method": data.method, "trials": data.cells}
    assert am.CountCCCModel(data.y, family="binomial", **columns).fit().ccc == approx(res.ccc)
    assert fit(data, trials=60).ccc == approx(fit(data.assign(cells=60)).ccc)
    assert fit(data.sample(frac=1, random_state=0)).ccc == approx(res.ccc)


def test_more_trials_raise_the_ccc_and_results_keep_their_units():
    data = study()
    res = pickle.loads(pickle.dumps(fit(data, "y ~ method + site")))
    assert res.at(cells=1).ccc < res.ccc < res.at(cells=500).ccc
    assert res.fittedvalues.sum() == approx(data.y.sum(), rel=0.01)
    assert res.predict().iloc[0] == approx(special.expit(res.fe_params.iloc[0]))
    simulated = res.simulate()
    assert simulated.cells.tolist() == data.cells.tolist() and (simulated.y <= data.cells).all()
    assert res.pairwise().estimate.tolist() == approx([res.ccc])
    assert "binomial with a logit link" in res.describe(part="methods")


def test_extra_binomial_variation_is_named_and_the_remedy_recovers_it():
    data = study(150, sd_interaction=0.5)
    plain, richer = fit(data), fit(data, interaction=True)
    [note] = [note for note in plain.notes if note.code == "interaction"]
    assert note.options == {"interaction": True} and richer.lr_test(plain).reject
    assert richer.params["var_interaction"] == approx(0.25, abs=0.1)
    assert richer.ccc == approx(
        np.corrcoef((data.y / data.cells).to_numpy().reshape(-1, 2).T)[0, 1], abs=0.04
    )
    assert plain.refine().ccc == approx(richer.ccc)
    alone = fit(data, "y ~ 1")
    assert "overdispersion" in [note.code for note in alone.notes]


def test_rare_positives_get_the_robust_interval_and_a_caution_against_z():
    res = fit_wide(ratings((2, 2, 3, 43)))
    assert res.conf_int().equals(res.conf_int(inference="robust"))
    assert [note.code for note in res.conf_int(inference="z").attrs["notes"]] == ["rare_outcome"]
    with pytest.raises(am.DataError, match="yes/no"):
        res.conf_int(inference="gci")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"y": lambda d: d.y + 60 * (d.index == 5)}, {}, "more positives than trials.*'cells'"),
        ({}, {"trials": None}, "as trials="),
        ({"y": lambda d: d.y / d.cells}, {}, "not their share"),
        ({"cells": lambda d: d.cells + 0.5}, {}, "'cells' must be whole"),
        ({}, {"trials": 0}, "at least 1"),
        ({}, {"family": "poisson"}, 'needs family="binomial"'),
        ({}, {"zero_inflated": True}, "zero_inflated"),
        ({"y": lambda d: d.y.where(d.site == "x", d.cells)}, {}, "separation.*site"),
        ({"y": lambda d: d.y.where(d.method == "a", d.cells)}, {}, "only positives"),
        (
            {"y": lambda d: np.array(["no", "yes", "Yes"])[d.y % 3]},
            {"trials": None},
            "two distinct",
        ),
        ({"y": lambda d: d.y % 2}, {"trials": 1, "interaction": True}, "several trials"),
    ],
)
def test_bad_input_is_refused_by_name(change, options, message):
    with pytest.raises(am.DataError, match=message):
        fit(study().assign(**change), "y ~ method + site", **options)


@pytest.mark.parametrize("table", [(20, 0, 0, 20), (40, 0, 5, 55)])
def test_separation_within_subjects_points_to_kappa(table):
    with pytest.raises(am.DataError, match=r"separation.*KappaModel"):
        fit_wide(ratings(table))
    kappa = am.KappaModel.from_wide(ratings(table), ["a", "b"]).fit().kappa
    assert kappa > 0.89


def test_the_concordance_plot_shows_proportions():
    pytest.importorskip("matplotlib")
    from matplotlib.figure import Figure

    data = study()
    points = fit(data).plot(ax=Figure().subplots()).collections[0].get_offsets()
    assert np.ravel(points).tolist() == approx((data.y / data.cells).tolist())
