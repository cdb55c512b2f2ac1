import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from statsmodels.formula.api import ols
from statsmodels.stats.anova import anova_lm

import agreemod as am

FORMS = ["icc1", "icc2", "icc3", "icc1k", "icc2k", "icc3k"]


def ratings(n=12, k=4, lost=0.0, seed=0):
    rng = np.random.default_rng(seed)
    i, j = np.indices((n, k)).reshape(2, -1)
    age, x = rng.normal(size=n)[i], rng.normal(size=n * k)
    y = 50 + 2 * rng.normal(size=n)[i] + rng.normal(size=k)[j] + rng.normal(size=n * k) + age
    data = pd.DataFrame({"subject": i, "rater": j, "age": age, "x": x, "y": y.round(2)})
    return data[rng.random(n * k) >= lost].reset_index(drop=True)


def fit(data, formula="y ~ rater", **options):
    return am.ICCModel.from_formula(formula, data, groups="subject", **options).fit()


def mean_squares(data, covariates=""):
    table = anova_lm(ols(f"y ~ {covariates} C(rater) + C(subject)", data).fit())["mean_sq"]
    return table["C(subject)"], table["C(rater)"], table["Residual"]


def test_complete_table_matches_psych():
    # R psych 2.2.9, ICC(x, lmer = FALSE).
    expected = [
        [0.7632821, 0.5481229, 0.9126801],
        [0.7718458, 0.3917079, 0.9284577],
        [0.9024346, 0.7866901, 0.9668578],
        [0.9280459, 0.8291172, 0.9766402],
        [0.9311864, 0.7203414, 0.9811003],
        [0.9736829, 0.9365162, 0.9915033],
    ]
    res = fit(ratings())
    found = res.to_frame().loc[FORMS, ["estimate", "lower", "upper"]].to_numpy()
    assert found == approx(np.array(expected), abs=1e-7)
    assert res.icc == res.icc2 == res.params["icc2"]
    one, two = res.test(form="icc1"), res.test()
    assert (one.statistic, *one.df, one.pvalue * 1e10) == approx((13.89775, 11, 36, 7.205065))
    assert (two.statistic, *two.df, two.pvalue * 1e15) == approx((37.99814, 11, 33, 1.510357))


# R lme4 1.1.31, lmer(y ~ age + x + (1 | subject) + (1 | rater)): the variances, the effects and
# their errors; then the ICC of lmer(y ~ age + x + (1 | subject)).
@pytest.mark.parametrize(
    ("design", "variances", "effects", "errors", "icc1"),
    [
        ((30, 4, 0.25), [4.444323, 0.1665404, 1.035073], [49.42144, 1.46196, -0.06134862],
         [0.4543594, 0.498499, 0.1302061], 0.7892728),
        ((20, 80, 0.8), [3.759523, 1.087712, 0.8618619], [49.62413, 0.1791648, 0.08499871],
         [0.4624943, 0.5135094, 0.05592635], 0.6302467),
        ((300, 200, 0.97), [3.722463, 0.9077649, 1.004308], [50.08554, 0.886019, -0.04470735],
         [0.1331211, 0.1127304, 0.02662283], 0.6553377),
    ],
)  # fmt: skip
def test_incomplete_table_matches_lme4(design, variances, effects, errors, icc1):
    data = ratings(*design)
    res = fit(data, "y ~ rater + age + x")
    assert (res.nobs, res.n_groups) == (len(data), data.subject.nunique())
    found = [*res.variances, *res.fe_params, *res.bse_fe, res.icc1]
    assert found == approx([*variances, *effects, *errors, icc1], rel=2e-5)
    assert res.icc == approx(variances[0] / sum(variances), rel=1e-5)


@pytest.mark.parametrize("null", [0.3, 0.7])
def test_any_null_follows_mcgraw_and_wong(null):
    n, k, res = 12, 4, fit(ratings())
    rows, columns, error = mean_squares(ratings())
    for form, m in (("icc2", k), ("icc2k", 1)):
        a = m * null / (n * (1 - null))
        terms = np.array([a * columns, (1 + a * (n - 1)) * error])
        df = terms.sum() ** 2 / (terms**2 / [k - 1, (n - 1) * (k - 1)]).sum()
        found = res.test(null, form=form)
        assert (found.statistic, found.df[1]) == approx((rows / terms.sum(), df))
        assert found.pvalue == approx(stats.f.sf(rows / terms.sum(), n - 1, df))
    assert res.test(null, form="icc3k").statistic == approx(rows / error * (1 - null))


@pytest.mark.parametrize(("form", "inference"), [("icc1", "f"), ("icc3k", "f"), ("icc2", "gci")])
def test_test_agrees_with_interval(form, inference):
    res = fit(ratings())
    lower, upper = res.conf_int(inference=inference).loc[form]
    for value, side, pvalue in [(lower, "larger", 0.025), (upper, "two-sided", 0.05)]:
        found = res.test(value, form=form, alternative=side, inference=inference)
        assert found.pvalue == approx(pvalue, abs=1e-5)


def test_a_test_that_contradicts_the_interval_says_so():
    res = fit(ratings())
    lower = res.conf_int(alternative="larger").loc["icc2", "lower"]
    found = res.test(lower + 0.002)
    assert found.reject and "other decision" in found.notes[-1]


def test_sem_and_mdc():
    data, res = ratings(), fit(ratings())
    within = data.groupby("subject").y.var().mean()
    assert list(res.params[["sem", "mdc"]]) == approx(np.sqrt([within, 2 * 1.96**2 * within]))
    exact = np.sqrt(36 * within / stats.chi2.ppf([0.975, 0.025], 36))
    assert list(fit(data, "y ~ 1").conf_int().loc["sem"]) == approx(exact)


def test_standard_errors_match_the_closed_form():
    res, k = fit(ratings()), 4
    for key, df in (("icc1", 36), ("icc3", 33)):
        rho = res.params[key]
        expected = (1 - rho) * (1 + (k - 1) * rho) / k * np.sqrt(2 / 11 + 2 / df)
        assert res.bse[key] == approx(expected)
    assert np.linalg.eigvalsh(res.cov_params())[0] > -1e-12


def test_subject_covariate_keeps_the_closed_form():
    data = ratings()
    res = fit(data, "y ~ rater + age")
    means = ols("y ~ age", data.groupby("subject").mean()).fit()
    ratio = 4 * means.scale / mean_squares(data)[2]
    found = res.test(form="icc3")
    assert res.estimator == "anova"
    assert (found.statistic, *found.df) == approx((ratio, 10, 33))
    assert [res.fe_params["age"], res.bse_fe["age"]] == approx([means.params.age, means.bse.age])


def test_reml_of_a_complete_table_is_the_anova():
    closed = fit(ratings(), "y ~ rater + age")
    reml = closed.model.fit("reml")
    assert reml.estimator == "reml"
    assert reml.to_frame().to_numpy() == approx(closed.to_frame().to_numpy(), rel=1e-6)
    assert list(reml.bse_fe) == approx(list(closed.bse_fe))


def test_summing_on_demand_changes_nothing(monkeypatch):
    data = ratings(60, 40, 0.93)
    stored = fit(data).to_frame().to_numpy()
    monkeypatch.setattr("agreemod.mixed.linear._crossed_likelihood._MOST_STORED", 0)
    assert fit(data).to_frame().to_numpy() == approx(stored, rel=1e-7)


def test_more_raters_than_a_design_matrix_could_hold():
    res = fit(ratings(8, 2500, 0.6))
    assert list(res.variances[1:]) == approx([1, 1], abs=0.12)


@pytest.mark.parametrize(
    ("design", "formula"),
    [
        ((15, 3), "y ~ rater + age"),
        ((15, 3), "y ~ 1"),
        ((15, 4, 0.2), "y ~ rater + x"),
        ((10, 70, 0.5), "y ~ rater"),
    ],
)
def test_a_resample_equals_refitting_its_copies(design, formula):
    data = ratings(*design)
    res = fit(data, formula, n_averaged=3)
    picks = np.random.default_rng(1).integers(res.n_groups, size=res.n_groups)
    copies = pd.concat([data[data.subject == s].assign(subject=i) for i, s in enumerate(picks)])
    weights = np.bincount(picks, minlength=res.n_groups)[None].astype(float)
    expected = fit(copies, formula, n_averaged=3).params
    found = res._estimand.index(res._source.reweighted(weights))[0]
    assert found == approx(expected.to_numpy(), rel=1e-6)


@pytest.mark.parametrize("lost", [0, 0.2])
def test_intervals_meet_in_a_large_sample(lost):
    res = fit(ratings(400, 3, lost))
    expected = list(res.conf_int().loc["icc3"])
    for inference in ("gci", "bootstrap", "bca"):
        found = res.conf_int(inference=inference, n_resamples=1000)
        assert list(found.loc["icc3"]) == approx(expected, abs=0.01)
    assert "these raters" in found.attrs["notes"][0]


def test_bootstrap_warns_of_raters_with_few_subjects():
    found = fit(ratings(40, 30, 0.85)).conf_int(inference="bootstrap", n_resamples=50)
    assert "overstates consistency" in found.attrs["notes"][-1]


@pytest.mark.parametrize("lost", [0, 0.25])
@pytest.mark.parametrize(("shift", "scale"), [(1e9, 1), (0, 1e-12), (0, 1e12)])
def test_order_labels_and_units_do_not_matter(lost, shift, scale):
    data = ratings(lost=lost)
    other = data.assign(y=shift + scale * data.y, rater=data.rater.map(lambda j: f"${9 - j}_"))
    found = fit(other.sample(frac=1, random_state=0)).to_frame()
    found.loc[["sem", "mdc", "sem_consistency"]] /= scale
    assert found.to_numpy() == approx(fit(data).to_frame().to_numpy(), rel=1e-5)


def test_k_is_the_harmonic_mean_unless_stated():
    data = ratings(lost=0.25)
    res, k = fit(data), stats.hmean(data.groupby("subject").size())
    assert res.params["icc2k"] == approx(k * res.icc / (1 + (k - 1) * res.icc))
    assert fit(data, n_averaged=2).params["icc2k"] == approx(2 * res.icc / (1 + res.icc))


def test_raters_of_their_own_give_the_one_way_forms():
    data = ratings()
    expected = fit(data).to_frame().loc[["icc1", "icc1k"]].to_numpy()
    nested = fit(data.assign(rater=range(len(data))))
    for res in (nested, fit(data, "y ~ 1"), am.ICCModel(data.y, groups=data.subject).fit()):
        assert list(res.params.index) == ["icc1", "icc1k", "sem", "mdc"]
        assert res.to_frame().to_numpy()[:2] == approx(expected)
        assert res.icc == res.params["icc1"]
    assert "only the one-way" in nested.notes[0]
    assert not hasattr(nested, "icc2")


def test_a_covariate_is_not_taken_for_the_raters():
    data = ratings()
    res = am.ICCModel(data.y, data[["x"]], groups=data.subject).fit()
    assert res.icc == approx(fit(data, "y ~ rater + x").params["icc1"])


def test_a_rater_who_shares_no_subject_is_kept():
    lone = pd.DataFrame({"subject": [90, 91], "rater": 9, "y": [48.0, 53.0]})
    assert fit(pd.concat([ratings(), lone])).n_groups == 14


@pytest.mark.parametrize("lost", [0, 0.25])
def test_perfect_agreement_and_perfect_consistency(lost):
    data = ratings(lost=lost)
    res = fit(data.assign(y=data.age))
    for inference in ("f", "gci"):
        assert res.conf_int(inference=inference).to_numpy().T.tolist() == [[1] * 6 + [0] * 3] * 2
    assert "agree perfectly" in res.notes[-1] and res.test(0.99).pvalue == 0
    res = fit(data.assign(y=data.age + 0.1 * data.rater))
    assert list(res.variances) == approx(
        [data.groupby("subject").age.first().var(), 0.1 / 6, 0], rel=1e-3
    )
    assert res.params["icc3"] == 1 and "only by constants" in " ".join(res.notes)


def test_negative_estimates_are_kept_and_explained():
    res = am.ICCModel.from_wide({"a": [1, 2, 3, 4], "b": [4, 3, 2, 1]}, ["a", "b"]).fit()
    assert list(res.params[FORMS]) == approx([-1, -2, -1, -np.inf, -np.inf, -np.inf])
    text = " ".join(res.notes)
    assert "negative" in text and "minus infinity" in text
    assert not res.conf_int().isna().any().any()


def test_a_variance_at_zero_has_a_note_and_an_interval():
    data = ratings(lost=0.2)
    res = fit(data.assign(y=data.y - data.groupby("subject").y.transform("mean")))
    assert res.icc == 0 < res.conf_int().loc["icc2", "upper"]
    assert "subjects' variance is estimated at zero" in " ".join(res.notes)


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        (lambda d: pd.concat([d, d[:1]]), "y ~ rater", "subject 0, rater 0.*keep one"),
        (lambda d: d, "y ~ age + x", "is a covariate"),
        (lambda d: d, "y ~ rater * age", "random, so the formula cannot have 'rater:age'"),
        (lambda d: d.assign(subject=range(48)), "y ~ rater", "has two ratings"),
        (lambda d: d.assign(y=d.rater), "y ~ rater", "does not vary between subjects"),
        (lambda d: d.assign(y=d.rater)[1:], "y ~ rater", "does not vary between subjects"),
        (lambda d: d.assign(y=d.x), "y ~ rater + x", "explain the ratings exactly"),
        (lambda d: d.assign(site=d.rater), "y ~ rater + C(site)", "cannot tell the variances"),
        (lambda d: d[:12], "y ~ rater + age + I(age**2)", "too few for 3 fixed effects"),
        (lambda d: d[:8], "y ~ rater", "Too few subjects"),
    ],
)
def test_bad_data(change, formula, message):
    with pytest.raises(am.DataError, match=message):
        fit(change(ratings()), formula)


def test_too_many_of_both(monkeypatch):
    monkeypatch.setattr("agreemod.mixed.linear._crossed.MOST_RETAINED", 3)
    with pytest.raises(am.DataError, match="only one of them"):
        fit(ratings(lost=0.1))


def test_bad_options():
    with pytest.raises(am.DataError, match="every subject by every rater"):
        fit(ratings(lost=0.1)).model.fit("anova")
    with pytest.raises(am.DataError, match="contradicts"):
        fit(ratings()).model.fit("reml", reml=False)
    with pytest.raises(am.DataError, match="at least 1"):
        fit(ratings(), n_averaged=0.5)
    with pytest.raises(am.DataError, match="form must be"):
        fit(ratings()).test(form="sem")
    with pytest.raises(am.DataError, match="between 0 and 1"):
        fit(ratings()).test(1)


def test_reports_and_pickles():
    data = ratings(lost=0.1)
    res = pickle.loads(pickle.dumps(fit(data)))
    text = res.summary().as_text()
    assert "ICC(2,1) = ICC(A,1)" in text and "Which to use" in text
    assert res.pairwise().loc[(0, 1), "estimate"] == approx(fit(data[data.rater < 2]).icc)
    assert sum(len(points.get_offsets()) for points in res.plot().collections) == len(data)
    assert list(res.plot("forms").lines[2].get_xdata()) == list(res.conf_int().loc["icc2"])
