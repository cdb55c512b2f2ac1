"""The interaction and zero inflation of counts, their likelihood-ratio tests, and the checks."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, stats

import agreemod as am
from agreemod.concordance.counts import _study
from agreemod.mixed._likelihood_ratio import boundary_weights

BOTH = {"interaction": True, "zero_inflated": True}


def fit(data, formula="y ~ method", **options):
    return am.CountCCCModel.from_formula(formula, data, groups="subject", **options).fit()


def study(n=30, log_mean=3.0, cell=0.0, nb2=0.0, lost=0.0, replicates=2, seed=0, sd=0.5):
    """Simulate two unbiased methods."""
    rng = np.random.default_rng(seed)
    i, j, _ = np.indices((n, 2, replicates)).reshape(3, -1)
    subject = rng.permutation(stats.norm.ppf((np.arange(n) + 0.5) / n, log_mean, sd))
    mean = np.exp(subject[i] + rng.normal(0, np.sqrt(cell), (n, 2))[i, j])
    y = rng.poisson(rng.gamma(1 / nb2, mean * nb2) if nb2 else mean) * (rng.random(len(i)) >= lost)
    return pd.DataFrame({"subject": i, "method": np.array(["a", "b"])[j], "site": i % 2, "y": y})


def correlation(**truth):
    """Return the true CCC, as the correlation of very many pairs."""
    return np.corrcoef(study(100_000, replicates=1, **truth).y.to_numpy().reshape(-1, 2).T)[0, 1]


def flagged(res):
    return set(res.diagnose().query("flagged").index)


@pytest.mark.parametrize(
    ("options", "effects", "error", "components", "llf"),
    [
        ({"interaction": True}, [4.21766, -0.17040], 0.063033, [0.48507, 0.060648], -620.038),
        (BOTH, [4.18742, -0.16655], 0.063347, [0.48906, 0.058198, 0.093743], -621.110),
        (
            {"zero_inflated": True, "family": "nb2"},
            [4.20968, -0.14906],
            0.046268,
            [0.50848, 1 / 24.0476, 0.093719],
            -639.334,
        ),
        (
            {"zero_inflated": True, "family": "nb1"},
            [4.18954, -0.09147],
            0.041939,
            [0.49301, 1.73271, 0.093442],
            -640.991,
        ),
    ],
)
def test_glmmtmb(options, effects, error, components, llf):
    """glmmTMB 1.1.5, with (1 | subject:method) and ziformula = ~1, by Laplace's approximation."""
    data = am.datasets.simulated_cell_counts()
    if "zero_inflated" in options:
        data["cells"] *= data.index % 11 != 3
    res = fit(data, "cells ~ method + age", **options)
    assert list(res.fe_params[:2]) == approx(effects, abs=1e-3)
    assert res.bse_fe.iloc[1] == approx(error, rel=0.01)
    assert list(res.params.drop("var_method")[3:-2]) == approx(components, rel=0.01)
    assert res.llf == approx(llf, abs=0.3)


@pytest.mark.parametrize("family", ["poisson", "nb2"])
def test_indices_are_moments_of_simulated_studies(family):
    data = study(20, 2.0, cell=0.15, nb2=0.15, lost=0.2, replicates=3, seed=1)
    res = fit(data.assign(y=data.y * (1 + (data.method == "b"))), family=family, **BOTH)
    params, own = res.params, res._fit
    assert (params.drop("var_method") > 0).all()
    y = own.data.restore(own.draw(np.random.default_rng(0), 10_000)).reshape(20, 2, 3, -1)
    first, second = y[:, 0, 0].ravel(), y[:, 1, 0].ravel()
    lin = 1 - np.mean((first - second) ** 2) / np.mean((first - np.roll(second, 1)) ** 2)
    assert params["marginal_ccc"] == approx(lin, abs=0.01)

    rng, log_mean = np.random.default_rng(1), res.fe_params @ [1, 0.5]
    cells = rng.normal(log_mean, np.sqrt(params.var_method + params.var_interaction), (300_000, 2))
    subjects = rng.normal(0, np.sqrt(params.var_subject), (300_000, 1))
    y = own.family.draw(rng, np.exp(cells + subjects), own.extras, ())
    assert res.ccc == approx(np.corrcoef(y.T)[0, 1], abs=0.01)
    assert params["mean"] == approx(y.mean(), rel=0.01)
    twice = own.family.draw(rng, np.exp(cells[:, [0, 0]]), own.extras, ())
    noise = np.diff(twice).var() / 2
    expected = [np.sqrt(noise) / y.mean(), noise / y.mean()]
    assert list(params[["awcv", "aggregation"]]) == approx(expected, rel=0.03)


def test_huge_counts_give_the_linear_mixed_model_of_their_logs():
    data = study(12, 20.0, cell=0.1)
    res = fit(data, interaction=True)
    means = np.log(data.groupby(["subject", "method"]).y.mean()).reset_index()
    linear = am.CCCModel.from_formula("y ~ method", means, groups="subject").fit("ml")
    ours, theirs = ["var_subject", "var_interaction"], ["var_subject", "var_error"]
    assert list(res.params[ours]) == approx(list(linear.params[theirs]), rel=1e-4)
    assert list(res.bse_fe) == approx(list(linear.bse_fe), rel=1e-3)


def test_zeros_among_large_counts_are_missing_readings_and_a_binomial_share():
    data = study(20, 8.0, lost=0.2)
    data.loc[data.subject == 0, "y"] = 0
    res, rest = fit(data, zero_inflated=True), fit(data[data.y > 0])
    assert res.params["var_subject"] == approx(rest.params["var_subject"], rel=1e-4)
    wilson = stats.binomtest(int((data.y == 0).sum()), 80).proportion_ci(method="wilson")
    assert list(res.conf_int().loc["zero_inflation"]) == approx(list(wilson), rel=1e-3)
    assert res.predict().mean() == approx(rest.predict(data).mean() * (data.y > 0).mean(), rel=1e-3)


def test_extra_zeros_that_the_likelihood_doubts_have_a_lower_limit_of_zero():
    data = study(100, -1.0, lost=0.3, seed=3)
    res = fit(data, zero_inflated=True)
    assert res.params["zero_inflation"] > 0.1 and res.lr_test(fit(data)).pvalue > 0.1
    assert res.conf_int().loc["zero_inflation", "lower"] == 0


def test_every_interval_and_view():
    data = study(12, cell=0.1, lost=0.15)
    res = pickle.loads(pickle.dumps(fit(data, "y ~ method + site", **BOTH).at(site=1)))
    for inference in set(res._estimates.inferences) - {"wald"}:
        table = res.to_frame(0.2, inference, n_resamples=20).drop("var_method")
        assert ((table.lower < table.estimate) & (table.estimate < table.upper)).all(), inference
    other = (
        data.sample(frac=1, random_state=0).replace({"a": "z"}).assign(subject=lambda d: -d.subject)
    )
    again = fit(other, "y ~ method + site", **BOTH).at(site=1).to_frame(inference="robust")
    assert again.to_numpy() == approx(res.to_frame(inference="robust").to_numpy(), rel=1e-3)
    assert res.pairwise()["estimate"].item() == approx(res.ccc)
    assert 0.05 < (res.simulate().y == 0).mean() < 0.35
    assert (res.check_fit(n_resamples=19)["pvalue"] > 0.05).all()
    assert res.mixed.model.score_obs(res.mixed.params).sum(0) * res.mixed.bse == approx(0, abs=1e-2)


def test_terms_at_zero_give_the_plain_fit_and_an_upper_limit():
    data = study().assign(y=lambda d: d.groupby("subject").y.transform("max") + d.index % 2 * 5)
    res, plain = fit(data, **BOTH), fit(data)
    assert [res.ccc, res.llf] == approx([plain.ccc, plain.llf])
    assert {"zero_variance", "no_extra_zeros"} <= {note.code for note in res.notes}
    for inference in ("z", "gci", "robust"):
        limits = res.conf_int(inference=inference).loc[["var_interaction", "zero_inflation"]]
        assert (limits.lower == 0).all() and (limits.upper > 0).all()
    wilson = stats.binomtest(0, 120).proportion_ci(method="wilson").high
    assert res.conf_int().loc["zero_inflation", "upper"] == approx(wilson)
    assert res.lr_test(plain).pvalue == approx(1)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (study(replicates=1), {"interaction": True}, "interaction=True needs replicates"),
        (study(), {"interaction": True, "formula": "y ~ 1"}, "needs two methods"),
        (study().query("method == 'a' or subject == 0"), {"interaction": True}, "more subjects"),
        (
            study().iloc[[1, *range(0, 120, 2)]].assign(x=lambda d: d.index == 1),
            {"interaction": True, "family": "nb2", "formula": "y ~ method + x"},
            "between replicates exactly",
        ),
        (study(), {"interaction": "by_method"}, "True or False"),
        (study(), {"zero_inflated": "~ site"}, "True or False"),
    ],
)
def test_what_cannot_be_identified_is_refused(data, options, message):
    with pytest.raises(am.DataError, match=message):
        fit(data, **options)


def test_only_maximum_likelihood_fits_the_richer_models():
    model = am.CountCCCModel.from_formula("y ~ method", study(), groups="subject", interaction=True)
    with pytest.raises(am.DataError, match='no interaction.*estimator="ml"'):
        model.fit("pql")
    with pytest.raises(am.DataError, match="no restricted likelihood"):
        model.fit(reml=True)


def test_likelihood_ratios():
    data = study(cell=0.02).assign(lv=lambda d: d.site / 2)
    plain, cell, site = fit(data), fit(data, interaction=True), fit(data, "y ~ method + site")
    test = plain.lr_test(cell)
    assert test.statistic == approx(2 * (cell.llf - plain.llf)) and test.statistic > 0
    assert test.pvalue == approx(stats.chi2.sf(test.statistic, 1) / 2)
    for smaller in (plain, fit(data, offset="lv")):
        assert site.lr_test(smaller).pvalue == approx(
            stats.chi2.sf(2 * (site.llf - smaller.llf), 1)
        )
    assert "0, 1, 2 and 3 df" in fit(data, family="nb2", **BOTH).lr_test(plain).inference
    for first, second, message in (
        (cell, site, "special case"),
        (fit(data, family="nb1"), fit(data, family="nb2", interaction=True), "special case"),
        (fit(data, offset="lv"), cell, "special case"),
        (plain, fit(data[1:], interaction=True), "same rows"),
        (plain.model.fit("pql"), cell, "no likelihood"),
    ):
        with pytest.raises(am.DataError, match=message):
            first.lr_test(second)


@pytest.mark.parametrize("size", [2, 3])
def test_boundary_weights_are_the_chances_of_positive_estimates(size):
    cov = np.array([[1, -0.6, 0.3], [-0.6, 2, -0.7], [0.3, -0.7, 1]])[:size, :size]
    root = np.linalg.cholesky(np.linalg.inv(cov)).T
    draws = np.random.default_rng(0).normal(size=(6000, size))
    positive = [np.count_nonzero(optimize.nnls(root, draw)[0]) for draw in draws]
    assert boundary_weights(cov) == approx(np.bincount(positive) / 6000, abs=0.02)


@pytest.mark.parametrize(
    ("truth", "replicates", "options", "codes"),
    [
        ({"cell": 0.16}, 3, {}, {"interaction"}),
        ({"cell": 0.16}, 3, {"family": "nb2"}, {"interaction"}),
        ({"cell": 0.16}, 1, {}, {"overdispersion"}),
        ({"nb2": 0.2}, 2, {}, {"overdispersion"}),
        ({"nb2": 0.2, "sd": 0.9}, 3, {"family": "nb1"}, {"dispersion_form"}),
        ({"lost": 0.1}, 2, {}, {"excess_zeros"}),
        ({"lost": 0.1}, 2, {"family": "nb2"}, {"excess_zeros"}),
        ({"cell": 0.1, "lost": 0.1}, 2, {}, {"interaction", "excess_zeros"}),
    ],
)
def test_the_cause_is_named_and_its_remedy_recovers_the_truth(truth, replicates, options, codes):
    data = study(300 // (2 * replicates), replicates=replicates, **truth)
    res = fit(data, **options)
    assert flagged(res) - {"influential_subject", "contradicts_data"} == codes
    note = next(note for note in res.notes if note.code in codes)
    remedy = re.match(r"Refit with ([^.]*)\.", note.remedy)[1]
    mended = fit(data, **options | eval(f"dict({remedy})"))
    assert mended.ccc == approx(correlation(**truth), abs=2 * mended.bse["ccc"])
    assert "contradicts_data" not in flagged(mended)
    assert f"from {res.ccc:.3f} to {mended.ccc:.3f}" in note.finding
    assert note.finding in res.describe() and note in res.test(0.1).notes


def test_checks_wait_until_asked_and_sample_a_large_study(monkeypatch):
    monkeypatch.setattr(_study, "_CHECKED_ROWS", 200)
    res = fit(study(400, nb2=0.2, replicates=1))
    assert len(res.model._study.fitter._maxima._maxima) == 1
    assert res.diagnose().loc["overdispersion", "finding"].startswith("In a sample of 100 subjects")


def test_a_departure_that_changes_nothing_is_not_flagged():
    table = fit(study(150, 5.0, nb2=0.2, replicates=3), family="nb1").diagnose()
    assert table.loc["dispersion_form", "pvalue"] < 0.01 and not table["flagged"].any()


def test_a_code_for_missing_is_named():
    data = study(replicates=1)
    data.loc[data.subject == 7, "y"] = 999
    finding = fit(data).diagnose().loc["influential_subject", "finding"]
    assert "Subject 7 lies far from the rest (readings 999 and 999)" in finding
    assert f"{fit(data[data.subject != 7]).ccc:.3f}" in finding


def test_a_covariate_that_absorbs_the_bias_is_flagged():
    data = study(60, replicates=1)
    data["x"] = (data.method == "b") + np.random.default_rng(1).normal(0, 0.2, 120)
    data["y"] = np.random.default_rng(2).poisson((data.y + 1) * np.exp(data.x))
    res = fit(data, "y ~ method + x", family="nb1")
    crude = fit(data, family="nb1").ccc
    assert f"would be {crude:.3f}" in res.diagnose().loc["confounded_covariate", "finding"]


def test_linked_replicates_and_a_reversed_scale_are_not_put_down_to_overdispersion():
    # Each pair of these subjects becomes one subject on two occasions.
    data = study(120, replicates=1).assign(visit=lambda d: d.site, subject=lambda d: d.subject // 2)
    assert flagged(fit(data)) == {"linked_replicates"}
    spec = am.CountCCCModel.from_formula("y ~ method", groups="subject")
    each = spec.fit_each(data, by="visit").to_frame()["estimate"]
    assert list(each) == approx([correlation()] * 2, abs=0.06)
    data = study(60, replicates=1)
    data["y"] = data.y.where(data.method == "a", 100 - data.y)
    assert flagged(fit(data)) == {"negative_correlation"}


def test_an_icc_that_contradicts_the_replicates_is_flagged():
    """Some subjects never have a count, which a constant share of extra zeros cannot describe."""
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(150), 3)
    absent = (rng.random(150) < 0.3)[subject] | (rng.random(450) < 0.3)
    data = pd.DataFrame({"subject": subject, "y": np.where(absent, 0, rng.poisson(5, 450))})
    readings = am.ICCModel.from_formula("y ~ 1", data, groups="subject").fit().icc1
    spec = am.CountCCCModel.from_formula("y ~ 1", groups="subject")
    poisson, inflated = (
        spec.fit(data),
        am.CountCCCModel.from_formula("y ~ 1", data, groups="subject", zero_inflated=True).fit(),
    )
    assert inflated.ccc + 0.2 < readings < poisson.ccc - 0.2
    for res, word in ((poisson, "overstates"), (inflated, "understates")):
        assert res.notes[0].code == "contradicts_data" and word in res.notes[0]
    assert not any(note.options.get("zero_inflated") for note in poisson.notes)
    assert "zero_inflated" not in str(poisson.refine().specification)


def test_an_sd_far_from_the_readings_is_mentioned_even_if_chance_can_explain_it():
    """Uniform levels lack the upper tail of the model's log-normal ones."""
    rng = np.random.default_rng(0)
    level = rng.uniform(5, 1000, (20, 1))
    counts = pd.DataFrame(rng.poisson(level * rng.gamma(10, 0.1, (20, 2))), columns=["A", "B"])
    res = am.CountCCCModel.from_wide(counts, ["A", "B"], family="nb2").fit()
    assert res.limits().params["sd"] > 1.25 * (counts.B - counts.A).std()
    assert {"sd_differs", "contradicts_data"} & {note.code for note in res.notes}
