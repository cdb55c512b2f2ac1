"""Every index from the covariance that a richer model implies."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, stats

import agreemod as am
from tests import dense

FAT = am.datasets.simulated_body_fat(36).rename(columns={"fat": "y"})
TREND = "y ~ method * month"
STRUCTURES = {
    "slopes": {"re_formula": "1 + month"},
    "unstructured": {"re_formula": "0 + method"},
    "slopes by method": {"vc_formula": {"drift": "0 + method:month"}},
    "own interactions": {"interaction": "by_method"},
    "error model": {"error_formula": "method + month"},
    "clusters": {"cluster": "centre"},
}


def fit(data=FAT, formula=TREND, **options):
    return am.CCCModel.from_formula(formula, data, groups="subject", **options).fit()


def codes(found):
    return {note.code for note in found.notes}


@pytest.mark.parametrize("name", STRUCTURES)
def test_each_structure_has_every_result(name):
    res = fit(**STRUCTURES[name])
    at, few = res.at(month=9), {"n_resamples": 100}
    for inference in ("z", "robust", "bootstrap", "parametric-bootstrap"):
        for found in (at, at.limits()):
            frame = found.to_frame(0.1, inference, **few).iloc[:2]
            assert ((frame.lower < frame.estimate) & (frame.estimate < frame.upper)).all()
    for inference in (None, "robust", "bootstrap"):
        tdi = res.tdi(inference=inference, **few)
        assert tdi.estimate < tdi.bound
    if name == "clusters":
        assert res.conf_int(inference="gci").loc["ccc", "lower"] < res.ccc
    else:
        for ask in (res.conf_int, res.tdi, res.limits().conf_int, res.repeatability):
            with pytest.raises(am.DataError, match="needs mean squares.*'robust'"):
                ask(inference="gci")
    assert res.lr_test(fit()).statistic == approx(2 * (res.llf - fit().llf), abs=1e-6)
    assert fit(res.simulate(), **STRUCTURES[name]).nobs == res.nobs
    assert res.pairwise().estimate.item() == approx(res.ccc)
    assert f"{res.ccc:.3f}" in res.summary().as_text()


def test_random_slopes_give_the_longitudinal_ccc():
    data = dense.study(0, n=30, k=2, times=4, replicates=1, lost=0).eval("month = 3 * visit")
    data["y"] += np.random.default_rng(0).normal(0, 0.3, 30)[data.subject] * data.month
    res = fit(data, re_formula="1 + month")
    p, g = res.params, np.asarray(res.mixed.cov_re)
    for found, months in ((res.at(month=7), [7]), (res, [3, 6, 9, 12])):
        shared = np.mean([[1, t] @ g @ [1, t] for t in months])
        assert found.params.precision == approx(shared / (shared + p.var_error))
        assert found.ccc == approx(shared / (shared + p.var_error + found.params.var_method))
    assert "shared_variances" not in codes(res.at(month=7))
    assert res.limits().at(month=7).params.sd == approx(np.sqrt(2 * p.var_error))


def test_the_units_and_origin_of_time_do_not_matter():
    options = {"re_formula": "1 + month", "error_formula": "month"}
    months = np.array([0, 10, 24])
    one = fit(**options).curve(month=months)
    two = fit(FAT.assign(month=7e5 + 30 * FAT.month), **options).curve(month=7e5 + 30 * months)
    assert two.to_numpy(float) == approx(one.to_numpy(float), rel=1e-4, nan_ok=True)


@pytest.mark.parametrize(("slope", "code"), [(2, "scale_shift"), (-1, "negative_correlation")])
def test_the_remedy_for_a_scale_shift_recovers_it(slope, code):
    rng = np.random.default_rng(0)
    i, j, _ = np.indices((300, 2, 2)).reshape(3, -1)
    true = stats.zscore(rng.normal(size=300), ddof=1)
    y = 100 + 10 * np.where(j, slope, 1) * true[i] + rng.normal(size=len(i))
    data = pd.DataFrame({"subject": i, "method": j, "y": y})
    assert code in codes(fit(data, "y ~ method"))
    res = fit(data, "y ~ method", re_formula="0 + method")
    expected = [2 * slope / (1.02 + slope**2), 0.99 * np.sign(slope), abs(slope)]
    assert res.params[["ccc", "correlation", "scale_ratio[1]"]].tolist() == approx(
        expected, abs=0.02
    )
    assert res.limits().params.sd == approx(np.sqrt(100 * (slope - 1) ** 2 + 2), rel=0.02)
    assert res.conf_int().loc["ccc", "lower"] < expected[0] < res.conf_int().loc["ccc", "upper"]
    assert code not in codes(res)


def test_each_pair_has_its_own_interaction():
    data = dense.study(1, n=60, lost=0.1, sds=(2, 0.5, 0, 1))
    data["y"] += (data.method == "C") * np.random.default_rng(0).normal(0, 3, 60)[data.subject]
    res = fit(data, "y ~ method", interaction="by_method", error="by_method")
    p = res.params
    own = {m: p[f"var_subject_method[{m}]"] + p[f"var_error[{m}]"] for m in "ABC"}
    assert res.limits(("A", "B")).params.sd ** 2 == approx(own["A"] + own["B"])
    assert p.ccc == approx(p.var_subject / (p.var_subject + sum(own.values()) / 3 + p.var_method))
    intra = 1 - p["var_error[C]"] / (p.var_subject + own["C"])
    assert res.agreement_levels().estimate["intra[C]"] == approx(intra)
    assert "pooled_variance" not in codes(res.tdi(pair=("A", "B")))


def test_an_error_model_gives_a_tdi_that_depends_on_the_covariate():
    data = dense.study(2, n=200, k=2, lost=0, sds=(2, 0, 0, 0))
    data["y"] += np.random.default_rng(0).normal(0, np.exp(0.05 * (data.age - 50)))
    res = fit(data, "y ~ method * age", error_formula="age")
    logs, (level, slope) = res.params.filter(like="log_var_error"), res.fe_params.filter(like="T.B")

    def tdi(ages):
        sd, bias = np.sqrt(2 * np.exp(logs.iloc[0] + logs.iloc[1] * ages)), level + slope * ages
        return optimize.brentq(
            lambda x: np.mean(stats.foldnorm.cdf(x / sd, abs(bias) / sd)) - 0.9, 0, 99
        )

    overall = res.tdi(0.9)
    assert logs.iloc[1] == approx(0.1, abs=0.015)
    assert res.curve(age=[35, 65], key="tdi").estimate.tolist() == approx([tdi(35), tdi(65)])
    assert overall.estimate == approx(tdi(data.age))
    resampled = res.tdi(0.9, inference="bootstrap", n_resamples=200).bound
    assert overall.bound - overall.estimate == approx(resampled - overall.estimate, rel=0.35)
    assert res.at(age=65).repeatability().sd["A"] ** 2 == approx(np.exp(logs @ [1, 65]))


def test_clusters_are_the_units_and_count_only_in_the_overall_ccc():
    data = am.datasets.simulated_body_fat(72).rename(columns={"fat": "y"}).query("month == 0")
    res = fit(data, "y ~ method", cluster="centre")
    p = res.params
    apart = p.var_error + p.var_method
    assert p.ccc == approx(1 - apart / (apart + p.var_subject))
    assert p.ccc_overall == approx(1 - apart / (apart + p.var_subject + p.var_cluster))
    refits = [fit(data[data.centre != c], "y ~ method", cluster="centre") for c in range(1, 13)]
    z = np.arctanh([r.params.ccc_overall for r in refits])
    robust = res.to_frame(inference="robust")
    assert robust.se["ccc_overall"] == approx(
        (1 - p.ccc_overall**2) * np.sqrt(11 * z.var()), rel=0.15
    )
    assert "of clusters" in robust.attrs["inference"]
    same = res.difference(res, paired=True)
    assert (same.df, same.estimate) == (11, 0)
    with pytest.raises(am.DataError, match="cluster= to both or neither"):
        res.difference(fit(data, "y ~ method"), paired=True)


def test_a_model_without_methods_points_to_the_icc():
    data = dense.study(3, k=1, replicates=3)
    for table in (data, data.drop(columns="method")):
        with pytest.raises(am.DataError, match="ICCModel"):
            fit(table, "y ~ 1")
        assert 0 < am.ICCModel.from_formula("y ~ 1", table, groups="subject").fit().icc < 1
