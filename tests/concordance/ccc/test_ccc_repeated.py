"""Visits, levels of agreement, likelihood-ratio tests and differences of CCCs."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import agreemod as am
from tests import dense

VISITS = dense.study(0, n=40, k=2, times=4, replicates=1, lost=0.15)
BY_VISIT = "y ~ method * C(visit)"


def fit(data, formula="y ~ method", estimator="reml", **options):
    return am.CCCModel.from_formula(formula, data, groups="subject", **options).fit(estimator)


def test_the_longitudinal_ccc_shares_the_subject_by_time_variance():
    p = fit(VISITS, BY_VISIT, time="visit").params
    shared = p.var_subject + p.var_subject_time
    assert p.ccc == approx(shared / (shared + p.var_subject_method + p.var_method + p.var_error))


def test_each_time_has_its_own_contrast_and_the_weights_average_them():
    data = VISITS.assign(y=VISITS.y + (VISITS.method == "B") * VISITS.visit)
    res = fit(data, BY_VISIT, time="visit")
    terms = res.by_time()["var_method"]
    contrast = res.mixed.t_test(
        1.0 * res.fe_params.index.isin(["method[T.B]", "method[T.B]:C(visit)[T.3]"])[None]
    )
    assert terms[3] == approx((contrast.effect.item() ** 2 - contrast.sd.item() ** 2) / 2)
    assert res.at(visit=3).params["var_method"] == approx(terms[3])
    assert res.params["var_method"] == approx(terms.mean())
    for weights in ([1, 0, 2, 5], {4: 10, 3: 4, 2: 0, 1: 2}):
        weighted = fit(data, BY_VISIT, time="visit", time_weights=weights)
        assert weighted.params["var_method"] == approx(terms @ [1, 0, 2, 5] / 8)


def test_by_time_needs_times():
    with pytest.raises(am.DataError, match="needs a model with time="):
        fit(VISITS).by_time()


@pytest.mark.parametrize(
    "visits",
    [
        lambda visit: 7 * visit + 100,
        lambda visit: pd.Timestamp("2021-03-01") + pd.to_timedelta(7 * visit, "D"),
        lambda visit: pd.Categorical.from_codes(visit - 1, ["start", "early", "mid", "end"], True),
    ],
)
def test_ar1_counts_the_visits_that_everyone_skipped(visits):
    data = dense.study(1, n=40, k=2, times=4, replicates=1, lost=0).query("visit != 3")
    expected = fit(data, time="visit", error="ar1")
    exog = np.column_stack([np.ones(len(data)), data.method == "B"])
    assert expected.llf == approx(dense.loglike(data, exog, dict(expected.params))[0])
    res = fit(data.assign(visit=visits(data.visit)), time="visit", error="ar1")
    assert res.params.tolist() == approx(expected.params.tolist(), rel=1e-6)
    assert res.mixed.llf == approx(res.llf)


def test_ar1_refuses_times_without_an_order_or_with_replicates():
    with pytest.raises(am.DataError, match="needs times with an order"):
        fit(VISITS.assign(visit="week " + VISITS.visit.astype(str)), time="visit", error="ar1")
    with pytest.raises(am.DataError, match="more than one row"):
        fit(dense.study(0, times=3), time="visit", error="ar1")


def test_levels_of_agreement_from_the_anova_table():
    n, k, m = 25, 3, 3
    data = dense.study(2, n=n, k=k, replicates=m, lost=0)
    y = data.y.to_numpy().reshape(n, k, m)
    cells, error = y.mean(2), y.var(2, ddof=1).mean()
    rows, columns = cells.mean(1, keepdims=True), cells.mean(0)
    cross = ((cells - rows - columns + y.mean()) ** 2).sum() / ((n - 1) * (k - 1))
    subject, method = rows.var(ddof=1) - cross / k, columns.var(ddof=1) - cross / n
    true = subject + cross - error / m
    expected = [true / (true + error), subject / (true + method), subject / (true + method + error)]
    res = fit(data, interaction=True)
    for inference in ("z", "gci", "bootstrap"):
        levels = res.agreement_levels(inference=inference)
        assert levels.estimate.tolist() == approx(expected, rel=1e-6)
        assert ((levels.lower < levels.estimate) & (levels.estimate < levels.upper)).all()
        total = res.to_frame(inference=inference).loc["ccc"]
        assert levels.loc["total"].tolist() == approx(total.tolist())
    with pytest.raises(am.DataError, match="interaction=True"):
        fit(data).agreement_levels()


def test_an_added_variance_halves_the_p_value():
    data = dense.study(3, sds=(2, 0.9, 0, 1))
    small, large = fit(data), fit(data, interaction=True)
    test = large.lr_test(small)
    assert test.statistic == approx(2 * (large.llf - small.llf))
    assert test.statistic > 1
    assert test.pvalue == approx(stats.chi2.sf(test.statistic, 1) / 2)
    assert small.lr_test(large) == test
    recoded = fit(data, "y ~ C(method, Helmert)", interaction=True)
    assert recoded.lr_test(small).pvalue == approx(test.pvalue)


def test_unbounded_parameters_get_a_plain_chi_square():
    data = dense.study(4)
    errors = fit(data, error="by_method").lr_test(fit(data))
    assert errors.pvalue == approx(stats.chi2.sf(errors.statistic, 2))
    effects = fit(data, "y ~ method + age", "ml").lr_test(fit(data, estimator="ml"))
    assert effects.pvalue == approx(stats.chi2.sf(effects.statistic, 1))


def test_two_added_variances_keep_the_size():
    rejected = []
    for seed in range(150):
        data = dense.study(seed, n=50, k=2, times=3, replicates=1, lost=0, sds=(2, 0, 0, 1))
        data = data.assign(y=data.y - 0.5 * (data.sex == "m") * (data.method == "B"))
        fits = (fit(data, BY_VISIT, **options) for options in ({}, {"time": "visit"}))
        rejected.append(am.CCCResults.lr_test(*fits, alpha=0.3).reject)
    # A plain chi-square on 2 df would reject 13%.
    assert np.mean(rejected) == approx(0.3, abs=0.1)


def test_models_that_are_not_nested_are_refused():
    data = dense.study(4)
    for other, message in [
        (fit(data[1:], interaction=True), "same rows"),
        (fit(data, estimator="ml"), "same estimator"),
        (fit(data, "y ~ method + age"), "different fixed effects"),
        (fit(data, interaction=True), "Neither model"),
    ]:
        with pytest.raises(am.DataError, match=message):
            fit(data, error="by_method").lr_test(other)


def test_independent_studies_combine_their_intervals():
    one, two = fit(dense.study(5, n=40)), fit(dense.study(6, n=60, sds=(2, 0, 0, 0.5)))
    (a, b), (c, d) = one.conf_int().loc["ccc"], two.conf_int().loc["ccc"]
    found = one.difference(two, paired=False)
    assert found.estimate == one.ccc - two.ccc
    assert found.lower == approx(found.estimate - np.hypot(one.ccc - a, d - two.ccc))
    assert found.upper == approx(found.estimate + np.hypot(b - one.ccc, two.ccc - c))
    assert one.difference(two, paired=False, alpha=found.pvalue).upper == approx(0, abs=1e-8)
    for inference in ("gci", "bootstrap"):
        other = one.difference(two, paired=False, inference=inference)
        assert (other.lower, other.upper) == approx((found.lower, found.upper), abs=0.04)
    with pytest.raises(am.DataError, match="40 subject IDs in common.*paired="):
        one.difference(two)


def test_pairs_on_the_same_subjects_are_jackknifed_together():
    data = dense.study(7, n=15, lost=0.1)

    def both(rows):
        return np.array([fit(rows[rows.method != other]).ccc for other in "CB"])

    def jackknife(scale):
        return scale(both(data)) @ [1, -1], np.sqrt(14 * (scale(left_out) @ [1, -1]).var())

    left_out = np.array([both(data[data.subject != i]) for i in range(15)])
    pairs = ("A", "B"), ("A", "C")
    found = fit(data).pair_difference(*pairs)
    assert (found.estimate, found.se) == approx(jackknife(np.array), rel=1e-5)
    t = np.divide(*jackknife(np.arctanh))
    assert found.pvalue == approx(2 * stats.t.sf(abs(t), 14))
    edge = fit(data).pair_difference(*pairs, alpha=found.pvalue)
    assert min(abs(edge.lower), abs(edge.upper)) == approx(0, abs=1e-6)
    same = fit(data).difference(fit(data), paired=True)
    assert (same.lower, same.upper, same.pvalue) == approx((0, 0, 1), abs=1e-7)
    with pytest.raises(am.DataError, match="'Z' does not occur"):
        fit(data).pair_difference(("A", "B"), ("A", "Z"))


@pytest.mark.parametrize("decimals", [0, 4])
@pytest.mark.parametrize("rho", [0, 0.6])
def test_ar1_finds_the_correlation_at_irregular_times(rho, decimals):
    """Visits are about 30 days apart, but a few are far closer."""
    rng, shape = np.random.default_rng(0), (300, 2, 5)
    gaps = np.round(rng.exponential(30, (300, 1, 5)), decimals) + 10.0**-decimals
    errors = rng.normal(size=shape)
    for t in range(1, 5):
        kept = rho ** (gaps[..., t] / 30)
        errors[..., t] = kept * errors[..., t - 1] + np.sqrt(1 - kept**2) * errors[..., t]
    i, j, t = np.indices(shape).reshape(3, -1)
    y = 2 * rng.normal(size=300)[i] + rng.normal(size=(300, 5))[i, t] + errors.ravel()
    data = pd.DataFrame({"subject": i, "method": j, "day": gaps.cumsum(2)[i, 0, t], "y": y})
    res = fit(data, time="day", error="ar1")
    assert res.converged
    assert res.params["ar1"] ** (30 / gaps[..., 1:].min()) == approx(rho, abs=0.1)
    assert res.llf >= fit(data, time="day").llf - 1e-6
    assert res.ccc == approx(5 / 6, abs=0.03)
    assert 0.005 < res.bse["ccc"] < 0.03
