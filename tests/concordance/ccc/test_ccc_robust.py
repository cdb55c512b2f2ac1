"""Robust inference, boundaries and cautions in all that is derived from a CCC."""

import pickle

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import agreemod as am
from tests import dense

VISITS = dense.study(0, n=60, k=3, times=2, replicates=1, lost=0.1)
# A few subjects whose readings by one method are far off.
WILD = VISITS.assign(y=VISITS.y + 9 * (VISITS.subject < 2) * (VISITS.method == "B"))


def fit(data, formula="y ~ method", cov_type="nonrobust", **options):
    model = am.CCCModel.from_formula(formula, data, groups="subject", **options)
    return model.fit(cov_type=cov_type)


def codes(notes):
    return {note.code for note in notes}


def test_the_standard_errors_are_those_of_refitting_without_each_subject():
    data = dense.study(1, n=40, k=2, lost=0.1)
    res = fit(data, "y ~ method + age", "robust")
    refits = [fit(data[data.subject != i], "y ~ method + age") for i in range(40)]
    z, beta = np.arctanh([r.ccc for r in refits]), np.array([r.fe_params for r in refits])
    assert res.bse["ccc"] == approx((1 - res.ccc**2) * np.sqrt(39 * z.var()), rel=0.05)
    assert res.bse_fe.tolist() == approx(np.sqrt(39 * beta.var(0)), rel=0.05)


@pytest.mark.parametrize(
    "derive",
    [
        lambda res, **o: res.tdi(pair=("A", "B"), **o).bound,
        lambda res, **o: -res.cp(4, pair=("A", "B"), **o).bound,
        lambda res, **o: res.test(0.3, **o).pvalue,
        lambda res, **o: -res.at(visit=2).conf_int(**o).loc["ccc", "lower"],
        lambda res, **o: -res.by_time(**o).lower.sum(),
        lambda res, **o: -res.pairwise(**o).lower.sum(),
        lambda res, **o: -res.agreement_levels(**o).lower["inter"],
        lambda res, **o: res.limits(("A", "B")).conf_int(**o).loc["upper_limit", "upper"],
        lambda res, **o: -res.curve("visit", **o).band_lower.sum(),
        lambda res, **o: res.difference(res, paired=False, **o).upper,
        lambda res, **o: res.pair_difference(("A", "C"), ("A", "B"), **o).upper,
    ],
)
def test_what_is_derived_follows_cov_type(derive):
    usual, robust = (
        fit(WILD, "y ~ method * C(visit)", kind, time="visit") for kind in ("nonrobust", "robust")
    )
    assert derive(robust) == approx(derive(usual, inference="robust"))
    assert derive(robust) > derive(usual)


def test_what_is_derived_carries_the_cautions():
    res, pair = fit(dense.study(2, n=100, k=2, sds=(2, 1.5, 0, 1)), "y ~ method + sex"), ("A", "B")
    derived = (res.tdi(), res.cp(2), res.test(0.2), res.at(sex="m"), res.limits(pair))
    for found in (*derived, res.curve("sex"), res.difference(res, paired=False)):
        assert "interaction" in codes(found.notes)
    assert "interaction" in codes(res.repeatability().attrs["notes"])


def test_a_pattern_is_not_called_a_subgroup():
    res = fit(VISITS, "y ~ method * (sex + C(visit))", time="visit")
    assert "shared_variances" not in codes(res.notes)
    assert "shared_variances" in codes(res.at(sex="m").tdi(pair=("A", "B")).notes)
    assert "shared_variances" in codes(res.by_time().attrs["notes"][1])
    text = res.at(sex="m", visit=2).describe()
    assert "from the whole sample of" in text and "at sex = m, visit = 2" in text


def test_no_bound_collapses_where_a_zero_variance_moves_the_estimate():
    # The subject changes between replicates, so the free estimate of the interaction is negative.
    data = dense.study(3, n=80, k=2, times=3, replicates=1, lost=0, sds=(5, 0, 3, 0.5))
    res = fit(data, interaction=True)
    assert res.params["var_subject_method"] == 0
    for inference in ("gci", "z", "robust", "bootstrap"):
        tdi, cp = res.tdi(inference=inference), res.cp(5, inference=inference)
        assert tdi.bound > 1.04 * tdi.estimate and cp.bound < cp.estimate - 0.01
        for frame in (
            res.to_frame(inference=inference),
            res.limits().to_frame(inference=inference),
        ):
            row = frame.iloc[0 if "ccc" in frame.index else 1]
            assert min(row.estimate - row.lower, row.upper - row.estimate) > 0.7 * row.se


@pytest.mark.parametrize("inference", ["z", "gci", "robust", "bca"])
def test_a_negative_correlation_leaves_an_interval_and_a_caution(inference):
    rng = np.random.default_rng(0)
    x = rng.normal(size=40)
    res = am.CCCModel.from_wide({"a": x, "b": rng.normal(-x, 0.3)}, ["a", "b"]).fit()
    lower, upper = res.conf_int(inference=inference, n_resamples=500).loc["ccc"]
    assert res.ccc == lower == 0 < 0.05 < upper
    assert "negative_correlation" in codes(res.notes) & codes(res.tdi().notes)


def test_the_delta_bounds_and_their_test_agree():
    res = fit(dense.study(4, k=2), "y ~ method * age")
    bound = res.tdi(0.9, inference="z").bound
    assert res.cp(bound, inference="z").bound == approx(0.9, abs=1e-6)
    assert bound == approx(res.tdi(0.9).bound, rel=0.05)


def test_derived_results_can_be_pickled():
    res = fit(VISITS, "y ~ method * age")
    for found in (res.at(age=50), res.limits(("A", "B"))):
        assert pickle.loads(pickle.dumps(found)).to_frame().equals(found.to_frame())


def test_the_delta_bound_on_a_repeatability_is_the_exact_one():
    data = dense.study(5, n=12, k=2, lost=0, sds=(2, 2, 0, 1))
    found = fit(data, interaction=True).tdi(pair=("A", "A"), inference="z")
    assert found.bound == approx(found.estimate * np.sqrt(24 / stats.chi2.ppf(0.05, 24)), rel=1e-5)
