"""The CCC against closed forms, and its behaviour at the edges."""

import itertools

import numpy as np
import pandas as pd
import patsy
import pytest
from pytest import approx
from scipy import stats

import agreemod as am
from tests import dense

SIXTEEN = am.datasets.sixteen_subjects()


def fit(data, formula="y ~ method", estimator="reml", **options):
    return am.CCCModel.from_formula(formula, data, groups="subject", **options).fit(estimator)


def wide(table, *args, **options):
    table = pd.DataFrame(table)
    return am.CCCModel.from_wide(table, list(table)).fit(*args, **options)


def table(seed, n=20, k=3):
    rng = np.random.default_rng(seed)
    return 50 + 3 * rng.normal(size=(n, 1)) + np.arange(k) + rng.normal(size=(n, k))


def mean_squares(y):
    (n, k), rows, columns = y.shape, y.mean(1, keepdims=True), y.mean(0)
    error = ((y - rows - columns + y.mean()) ** 2).sum() / ((n - 1) * (k - 1))
    return k * rows.var(ddof=1), n * columns.var(ddof=1), error


@pytest.mark.parametrize("estimator", ["reml", "moments"])
@pytest.mark.parametrize("k", [2, 4])
def test_a_complete_table_gives_the_anova_estimates(k, estimator):
    y = table(k, k=k)
    subjects, methods, error = mean_squares(y)
    parts = [(subjects - error) / k, (methods - error) / len(y), error]
    params = wide(y, estimator).params
    assert params[["var_subject", "var_method", "var_error"]].tolist() == approx(parts)
    assert params["ccc"] == approx(parts[0] / sum(parts))
    assert params["precision"] == approx(parts[0] / (parts[0] + error))
    assert params["accuracy"] == approx(params["ccc"] / params["precision"])
    assert params["wcv"] == approx(np.sqrt(parts[1] + error) / y.mean())


def test_lins_estimate_and_his_corrected_variance():
    x, y = SIXTEEN.to_numpy().T
    r, u = np.corrcoef(x, y)[0, 1], (x.mean() - y.mean()) / np.sqrt(x.std() * y.std())
    ccc = 2 * r * x.std() * y.std() / (x.var() + y.var() + (x.mean() - y.mean()) ** 2)
    variance = (1 - r**2) * ccc**2 * (1 - ccc**2) / r**2
    variance += 2 * ccc**3 * (1 - ccc) * u**2 / r - ccc**4 * u**4 / (2 * r**2)
    res = wide(SIXTEEN, "lin")
    assert (res.ccc, res.params["precision"]) == approx((ccc, r))
    assert res.bse["ccc"] == approx(np.sqrt(variance / 14), rel=1e-6)
    # Carrasco (2003), chapter 1, table VII.
    assert wide(SIXTEEN, "lin", ddof=1).ccc == approx(0.5703, abs=5e-5)


def test_z_and_wald_intervals():
    res = wide(table(0))
    se, z = res.bse["ccc"], stats.norm.ppf([0.05, 0.95])
    fisher = np.tanh(np.arctanh(res.ccc) + z * se / (1 - res.ccc**2))
    assert res.conf_int(0.1).loc["ccc"].tolist() == approx(fisher)
    assert res.conf_int(0.1, inference="wald").loc["ccc"].tolist() == approx(res.ccc + z * se)
    assert res.conf_int(alternative="larger").loc["ccc"].tolist() == approx([fisher[0], 1])
    assert res.conf_int(alternative="smaller").loc["ccc"].tolist() == approx([0, fisher[1]])


def test_the_f_interval_is_fleiss_and_shrouts():
    y = table(1)
    (n, k), (b, j, e), res = y.shape, mean_squares(y), wide(y)
    r, ratio = res.ccc, j / e
    c = n * (1 + (k - 1) * r) - k * r
    v = (k - 1) * (n - 1) * (k * r * ratio + c) ** 2 / ((n - 1) * (k * r * ratio) ** 2 + c**2)
    f = stats.f.ppf([0.975, 0.025], n - 1, v)
    expected = n * (b - f * e) / (f * (k * j + (k * n - k - n) * e) + n * b)
    assert res.conf_int(inference="f").loc["ccc"].tolist() == approx(expected, rel=1e-6)
    assert "random sample" in res.summary(inference="f").as_text()


def test_the_error_variance_has_its_exact_interval():
    y = table(2)
    expected = 38 * mean_squares(y)[2] / stats.chi2.ppf([0.975, 0.025], 38)
    assert wide(y).conf_int().loc["var_error"].tolist() == approx(expected, rel=1e-6)


def test_the_generalized_interval_of_the_precision_is_the_exact_f_interval():
    data = dense.study(0, n=10, k=2, lost=0, sds=(2, 0, 0, 1))
    res = fit(data)
    ratio = 1 + 4 * res.params["var_subject"] / res.params["var_error"]
    ends = ratio / stats.f.ppf([0.975, 0.025], 9, 29)
    found = res.conf_int(inference="gci", n_resamples=200_000).loc["precision"]
    assert found.tolist() == approx((ends - 1) / (ends + 3), abs=0.004)


def test_the_method_term_averages_over_subjects_and_pairs():
    data, terms = dense.study(3, n=30), "method * (sex + age) + room"
    res, info = fit(data, f"y ~ {terms}"), patsy.dmatrix(terms, data).design_info
    exog = np.asarray(patsy.dmatrix(terms, data))
    _, beta, cov = dense.loglike(data, exog, dict(res.params))

    def term(subjects):
        rows = [np.asarray(patsy.dmatrix(info, subjects.assign(method=m))) for m in "ABC"]
        a = sum((p - q).T @ (p - q) for p, q in itertools.combinations(rows, 2)) / len(subjects)
        return (beta @ a @ beta - np.trace(a @ cov)) / 6

    subjects = data.drop_duplicates("subject")
    men = subjects[subjects.sex == "m"]
    assert res.params["var_method"] == approx(term(subjects))
    assert res.at(sex="m").params["var_method"] == approx(term(men))
    assert res.at(sex="m").at(age=45).params["var_method"] == approx(term(men.assign(age=45)))
    assert "extrapolation" in {note.code for note in res.at(age=200).notes}
    with pytest.raises(am.DataError, match="'x' does not occur in column 'sex'"):
        res.at(sex="x")
    with pytest.raises(am.DataError, match="'height' is not one of the model's covariates"):
        res.at(height=1)


def test_standard_errors_match_the_spread_of_simulated_studies():
    res = fit(dense.study(4, n=150), "y ~ method * sex + age", interaction=True)
    draws = res._estimand.index(res._estimand.source.simulated(np.random.default_rng(0), 1500))
    assert draws.std(0) == approx(res.bse.to_numpy(), rel=0.1)


@pytest.mark.parametrize("options", [{}, {"interaction": True, "error": "by_method"}])
@pytest.mark.parametrize(("shift", "scale"), [(0, 1e-9), (0, 1e9), (1e9, 1), (0, -1)])
def test_units_and_origin_do_not_matter(shift, scale, options):
    data = dense.study(5)
    one, two = (fit(d, **options) for d in (data, data.assign(y=shift + scale * data.y)))
    assert two.to_frame().loc["ccc"].tolist() == approx(one.to_frame().loc["ccc"], rel=1e-5)
    assert two.params["var_error"] == approx(scale**2 * one.params["var_error"], rel=1e-5)


@pytest.mark.parametrize("estimator", ["reml", "ml", "moments", "lin"])
@pytest.mark.parametrize("inference", ["z", "wald", "f", "gci", "bca", "parametric-bootstrap"])
def test_perfect_agreement(estimator, inference):
    res = wide({"a": SIXTEEN.X, "b": SIXTEEN.X}, estimator)
    found = res.conf_int(inference=inference, n_resamples=50)
    assert res.ccc == 1
    assert found.loc["ccc"].tolist() == approx([1, 1], abs=1e-8)
    assert "agree perfectly" in res.notes[0]


def test_a_constant_shift_is_perfect_precision():
    res = wide({"a": SIXTEEN.X, "b": SIXTEEN.X + 500})
    assert res.params["precision"] == 1
    assert res.ccc == approx(SIXTEEN.X.var() / (SIXTEEN.X.var() + 500**2 / 2), rel=1e-5)


@pytest.mark.parametrize("inference", ["z", "wald", "gci", "parametric-bootstrap"])
def test_a_zero_variance_is_a_valid_fit(inference):
    rng = np.random.default_rng(0)
    x = rng.normal(size=25)
    y = 10 + np.column_stack([x, rng.normal(size=25) - 0.1 * x])
    assert np.cov(y.T)[0, 1] < 0
    res = wide(y)
    lower, upper = res.conf_int(inference=inference).loc["ccc"]
    assert (res.ccc, lower, res.converged) == (0, 0, True)
    assert 0.1 < upper < 0.6
    assert any("subject variance is estimated at zero" in note for note in res.notes)
    assert wide(y, "moments").ccc < 0


def test_an_undefined_cv_is_explained():
    res = wide(table(0) - 100)
    assert np.isnan(res.params["wcv"])
    assert res.to_frame().drop("wcv").notna().all(axis=None)
    assert "mean is not positive" in res.notes[0]


def test_the_summary_points_to_what_the_model_leaves_out():
    def says(text, data, **options):
        return text in fit(data, **options).summary().extra_txt

    with_it, without = (dense.study(1, n=100, sds=(2, sd, 0, 1)) for sd in (1, 0))
    assert says("interaction=True", with_it)
    assert not says("interaction=True", with_it, interaction=True)
    assert not says("interaction=True", without)
    assert says('inference="gci"', dense.study(1, n=29, lost=0))
    assert not says('inference="gci"', dense.study(1, n=30, lost=0))


@pytest.mark.parametrize("inference", ["z", "wald", "f", "gci", "bootstrap"])
def test_the_test_agrees_with_the_interval(inference):
    res = wide(table(6, n=30))
    lower = res.conf_int(inference=inference, alternative="larger").loc["ccc", "lower"]
    upper = res.conf_int(inference=inference).loc["ccc", "upper"]
    assert res.test(lower, inference=inference).pvalue == approx(0.05, abs=1e-5)
    two_sided = res.test(upper, alternative="two-sided", inference=inference)
    assert two_sided.pvalue == approx(0.05, abs=1e-5)
    assert res.test(lower - 0.01, inference=inference).reject
    assert not res.test(lower + 0.01, inference=inference).reject


def test_moment_estimators_say_what_they_cannot_use():
    single = dense.study(0, replicates=1, lost=0.1)
    res = fit(single, estimator="moments")
    assert res.nobs == 3 * res.n_groups == len(single) - res.n_dropped < len(single)
    assert "needs a reading by every method" in res.notes[0]
    with pytest.raises(am.DataError, match="cannot adjust for 'age'"):
        fit(single, "y ~ method + age", "lin")
    with pytest.raises(am.DataError, match="cannot use replicates"):
        fit(dense.study(0), estimator="moments")
    with pytest.raises(am.DataError, match="ddof applies"):
        wide(SIXTEEN, ddof=1)


@pytest.mark.parametrize("estimator", ["reml", "lin"])
def test_a_pair_is_fitted_alone(estimator):
    data = dense.study(7, replicates=1, lost=0.15)
    alone = fit(data[data.method != "B"], estimator=estimator).to_frame().loc["ccc"]
    row = fit(data, estimator=estimator).pairwise().loc[("A", "C"), alone.index]
    assert row.tolist() == approx(alone.tolist())


def test_a_simulated_study_keeps_the_design_and_the_estimates():
    data = dense.study(8, n=4000)
    spec = am.CCCModel.from_formula("y ~ method + age", groups="subject", interaction=True)
    res = spec.fit(data)
    drawn = res.simulate(rng=1)
    assert drawn[["subject", "age"]].to_numpy() == approx(data[["subject", "age"]].to_numpy())
    assert drawn.equals(res.simulate(rng=1))
    assert 0 < (abs(spec.fit(drawn).params - res.params) / res.bse).max() < 4


def test_the_residual_plot_shows_the_mixed_models_residuals():
    res = fit(dense.study(9), interaction=True)
    x, y = res.plot("residuals").collections[0].get_offsets().data.T
    assert x == approx(np.asarray(res.mixed.fittedvalues))
    assert y * np.sqrt(res.params["var_error"]) == approx(np.asarray(res.mixed.resid))
    assert len(res.plot("qq_subjects").collections[0].get_offsets()) == res.n_groups
