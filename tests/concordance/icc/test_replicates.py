"""Replicated ratings: inter-rater and intra-rater reliability from one fit."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from statsmodels.formula.api import ols
from statsmodels.stats.anova import anova_lm

import agreemod as am


def replicated(n=20, k=3, m=3, lost=0.0, seed=0):
    rng = np.random.default_rng(seed)
    i, j, _ = np.indices((n, k, m)).reshape(3, -1)
    age, x = rng.normal(size=n)[i], rng.normal(size=len(i))
    y = 50 + 2 * rng.normal(size=n)[i] + rng.normal(size=k)[j] + 0.7 * rng.normal(size=(n, k))[i, j]
    y = y + rng.normal(size=len(i)) + age
    data = pd.DataFrame({"subject": i, "rater": j, "age": age, "x": x, "y": y.round(2)})
    return data[rng.random(len(i)) >= lost].reset_index(drop=True)


def fit(data, formula="y ~ rater", **options):
    return am.ICCModel.from_formula(formula, data, groups="subject").fit(**options)


def test_a_balanced_design_is_its_analysis_of_variance():
    data, (n, k, m) = replicated(), (20, 3, 3)
    rows, columns, cells, error = anova_lm(ols("y ~ C(subject) * C(rater)", data).fit())["mean_sq"]
    variances = [(rows - cells) / (k * m), (columns - cells) / (n * m), (cells - error) / m, error]
    res, total = fit(data), sum(variances)
    assert list(res.variances) == approx(variances, rel=1e-6)
    assert [res.icc2, res.icc_intra] == approx([variances[0] / total, 1 - error / total], rel=1e-6)
    sems = np.sqrt([sum(variances[i:]) for i in (1, 2, 3)])
    assert list(res.params[["sem", "sem_consistency", "sem_intra"]]) == approx(sems, rel=1e-6)
    exact = np.sqrt(120 * error / stats.chi2.ppf([0.975, 0.025], 120))
    assert list(res.conf_int().loc["sem_intra"]) == approx(exact, rel=1e-6)
    zero = res.test(key="icc3")
    assert (zero.statistic, *zero.df) == approx((rows / cells, 19, 38), rel=1e-6)
    assert res.n_averaged == 3 and "intra-rater" in res.describe()


# R lme4 1.1, lmer(y ~ age + x + (1 | subject) + (1 | rater) + (1 | subject:rater)): the variances,
# the errors of the effects, the log-likelihood and the first fitted value; then the ICC without
# (1 | rater).
@pytest.mark.parametrize(
    ("design", "reml", "expected"),
    [
        ((20, 3, 3, 0.3), True, [5.0221081, 1.0405892, 0.54292928, 1.2392298, 0.79419405,
                                 0.61226131, 0.12035057, -242.35539, 48.62858, 0.61982278]),
        ((20, 3, 3, 0.3), False, [4.6145198, 0.80245575, 0.54187639, 1.226146, 0.72794646,
                                  0.5886719, 0.11973749, -242.1949, 48.629178, 0.59217074]),
        ((12, 70, 2, 0.6), True, [3.0321774, 0.98973427, 0.52702294, 0.86009549, 0.51916455,
                                  0.71716749, 0.04626438, -1153.7617, 48.33762, 0.5693937]),
        ((200, 160, 2, 0.95), False, [4.330987, 0.91640055, 0.34743311, 1.2127753, 0.16714419,
                                      0.15500583, 0.022714948, -5782.968, 51.011658, 0.63734651]),
    ],
)  # fmt: skip
def test_an_unbalanced_design_matches_lme4(design, reml, expected):
    res = fit(replicated(*design), "y ~ rater + age + x", reml=reml)
    found = [*res.variances, *res.bse_fe, res.llf, res.fittedvalues[0], res.icc1]
    assert found == approx(expected, rel=1e-5)


def test_summing_on_demand_changes_nothing(monkeypatch):
    data = replicated(40, 60, 3, 0.97)
    stored = fit(data).to_frame().to_numpy()
    monkeypatch.setattr("agreemod.mixed.linear._crossed_likelihood._MOST_STORED", 0)
    assert fit(data).to_frame().to_numpy() == approx(stored, rel=1e-6)


@pytest.mark.parametrize("design", [(15, 3, 3, 0.3), (8, 60, 2, 0.6)])
def test_a_resample_equals_refitting_its_copies(design):
    data = replicated(*design)
    res = am.ICCModel.from_formula("y ~ rater + x", data, groups="subject").fit()
    picks = np.random.default_rng(1).integers(res.n_groups, size=res.n_groups)
    copies = pd.concat([data[data.subject == s].assign(subject=i) for i, s in enumerate(picks)])
    found = res._source.reweighted(np.bincount(picks, minlength=res.n_groups)[None] * 1.0)
    expected = fit(copies, "y ~ rater + x")._source.point
    assert {key: value[0] for key, value in found.items()} == approx(expected, rel=1e-5)


def test_order_labels_and_units_do_not_matter():
    data = replicated(lost=0.3)
    other = data.assign(y=1e6 + 10 * data.y, rater=data.rater.map(lambda j: f"R{9 - j}"))
    found = fit(other.sample(frac=1, random_state=0), cov_type="robust").to_frame()
    found.loc["sem":] /= 10
    assert found.to_numpy() == approx(fit(data, cov_type="robust").to_frame().to_numpy(), rel=1e-5)


def test_wide_data_hold_replicates_in_columns_or_rows():
    data = replicated(k=2, m=2).assign(trial=[1, 2] * 40)
    rows = data.pivot(index=["subject", "trial"], columns="rater", values="y").reset_index()
    columns = data.pivot(index="subject", columns=["rater", "trial"], values="y")
    for model in (
        am.ICCModel.from_wide(rows, [0, 1], groups="subject"),
        am.ICCModel.from_wide(columns.set_axis(list("abcd"), axis=1), {0: [*"ab"], 1: [*"cd"]}),
    ):
        assert list(model.fit().params) == approx(list(fit(data).params))


def test_raters_of_their_own_still_give_both_reliabilities():
    data = replicated()
    res = fit(data.assign(rater=3 * data.subject + data.rater))
    assert list(res.params.index) == ["icc1", "icc1k", "icc_intra", "sem", "mdc", "sem_intra"]
    assert res.icc == approx(fit(data).icc1)
    assert res.params["sem_intra"] ** 2 == approx(data.groupby(["subject", "rater"]).y.var().mean())


def test_the_intra_rater_test_agrees_with_its_interval():
    res = fit(replicated(lost=0.2))
    for key in ("icc_intra", "sem_intra"):
        lower = res.conf_int().loc[key, "lower"]
        assert res.test(lower, key=key).pvalue == approx(0.025, abs=1e-6)


def test_no_interaction_is_a_boundary_with_intervals():
    data = replicated()
    cells = data.groupby(["subject", "rater"]).y.transform("mean")
    res = fit(data.assign(y=data.y - cells + 3 * data.age + data.rater))
    assert res.variances["var_subject_method"] == 0
    assert any("subject-by-rater variance is estimated at zero" in note for note in res.notes)
    for inference in ("f", "gci", "robust"):
        frame = res.to_frame(inference=inference)
        assert ((frame.lower < frame.estimate) & (frame.estimate < frame.upper)).all()


def test_duplicated_rows_are_noted_and_the_advice_undoes_them():
    data = replicated(m=1)
    twice = pd.concat([data, data[:30]])
    note = next(note for note in fit(twice).notes if note.code == "identical_replicates")
    assert note.caution and "drop_duplicates()" in note.remedy
    assert fit(twice).icc == approx(fit(twice.drop_duplicates()).icc, rel=1e-4)


@pytest.mark.parametrize("option", ["time", "replicate"])
def test_occasions_are_refused_by_name(option):
    with pytest.raises(TypeError, match=f"no option '{option}'.*CCCModel with {option}="):
        am.ICCModel.from_formula("y ~ rater", replicated(), groups="subject", **{option: "x"})


def test_replicates_taken_together_are_flagged():
    data = replicated(40).assign(visit=np.tile(range(3), 120))
    change = np.random.default_rng(1).normal(0, 2, (40, 3))[data.subject, data.visit]
    assert not fit(data).diagnose().flagged.any()
    assert fit(data.assign(y=data.y + change)).diagnose().flagged["linked_replicates"]
