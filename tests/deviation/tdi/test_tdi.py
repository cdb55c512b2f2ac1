"""TDIModel: published figures, agreement of bounds and tests, extremes and errors."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special, stats

import agreemod as am

SINGLE = ["exact", "mnut", "nut", "bootstrap-t"]
REPLICATED = ["gci", "bootstrap-t", "bootstrap-basic"]
FEW = {"n_resamples": 2000}


def mpi():
    return am.TDIModel.from_moments(mean=0.011, sd=0.044, n=15).fit()


def peak_flow():
    return am.TDIModel.from_anova(5.971, 2209.90, 629.68, n_subjects=17, n_replicates=2).fit()


def long(n=40, m=3, lost=0.0):
    data = am.datasets.simulated_blood_pressure(n, m)
    data["sbp"] += (data.method == "device2") * 8 * np.sin(data.subject)
    return data[np.random.default_rng(0).random(len(data)) >= lost]


def fit(data, **options):
    options = {"replicate": "replicate", **options}
    return am.TDIModel.from_formula("sbp ~ method", data, groups="subject", **options).fit()


@pytest.mark.parametrize(
    ("inference", "bounds", "tolerance"),
    [
        ("exact", [0.1305, 0.8694, 0.9642], 1e-4),
        ("mnut", [0.1305, 0.8694, 0.9642], 1e-4),
        ("nut", [0.1309, 0.8672, 0.9637], 1e-4),
        ("lin", [0.1255, 0.7950, 0.9108], 1e-4),
        ("bootstrap-t", [0.1270, 0.8769, 0.9673], 0.01),
    ],
)
def test_choudhary_nagaraja_table_2(inference, bounds, tolerance):
    res = mpi()
    found = [res.tdi(0.95, inference=inference)] + [
        res.cp(d, inference=inference) for d in (0.1, 0.14)
    ]
    assert [b.bound for b in found] == approx(bounds, abs=tolerance)


def test_choudhary_nagaraja_section_5():
    res = mpi()
    assert [res.tdi(0.95).estimate, res.cp(0.1).estimate] == approx([0.0889, 0.9726], abs=1e-4)
    pvalues = [res.test(0.95, d, inference="mnut").pvalue for d in (0.10, 0.14)]
    assert pvalues == approx([0.3459, 0.0261], abs=1e-4)
    assert res.tolerance_interval(0.95) == approx((-0.1305, 0.1305), abs=1e-4)


def test_quiroz_burdick_example():
    res, many = peak_flow(), {"n_resamples": 100_000}
    assert res.params["sd"] ** 2 == approx(1354.793, abs=0.01)
    assert [res.tdi(0.9).estimate, res.cp(10).estimate] == approx([61.34, 0.2114], rel=1e-3)
    assert [res.tdi(0.9, **many).bound, res.cp(10, **many).bound] == approx(
        [85.34, 0.151], rel=0.012
    )
    assert res.tdi(0.9, inference="bootstrap-basic", **many).bound == approx(79.14, rel=0.01)
    assert res.cp(10, inference="bootstrap-basic").bound == approx(0.165, abs=0.003)


@pytest.mark.parametrize("p", [0.3, 0.9])
@pytest.mark.parametrize(
    ("res", "inference"),
    [(am.TDIModel.from_moments(0.5, 1, n).fit(), name) for n in (8, 90) for name in SINGLE]
    + [(peak_flow(), name) for name in REPLICATED],
)
def test_the_two_bounds_and_the_test_agree(res, inference, p):
    options = {"inference": inference, **FEW}
    bound = res.tdi(p, **options).bound
    assert res.cp(bound, **options).bound == approx(p, abs=1e-6)
    assert res.test(p, bound * (1 + 1e-6), **options).reject
    assert not res.test(p, bound * (1 - 1e-6), **options).reject


def test_each_of_lins_tests_agrees_with_its_own_bound():
    res, lin = mpi(), {"inference": "lin"}
    assert res.test(0.95, res.tdi(0.95, **lin).bound, **lin).pvalue == approx(0.05)
    assert res.test(res.cp(0.1, **lin).bound, 0.1, index="cp", **lin).pvalue == approx(0.05)
    assert "comparison only" in repr(res.tdi(0.95, **lin))


def test_distribution_free_bounds_are_the_binomial_ones():
    d = np.random.default_rng(0).standard_t(3, 80)
    res, free = am.TDIModel.from_differences(d).fit(), {"inference": "nonparametric"}
    binomial = stats.binomtest(int((abs(d) <= 2).sum()), 80, 0.8, alternative="greater")
    assert res.cp(2, **free).bound == approx(binomial.proportion_ci().low)
    assert res.test(0.8, 2, **free).pvalue == approx(binomial.pvalue)
    found, ordered = res.tdi(0.8, **free), np.sort(abs(d))
    assert (found.estimate, found.bound) == (
        ordered[63],
        ordered[int(stats.binom.ppf(0.95, 80, 0.8))],
    )
    assert res.cp(1e-9, **free).bound == 0


def test_distribution_free_bound_says_how_many_pairs_it_needs():
    bounds = [
        am.TDIModel.from_differences(np.arange(n)).fit().tdi(0.95, inference="nonparametric")
        for n in (58, 59)
    ]
    assert [b.bound for b in bounds] == [np.inf, 58]
    assert "at least 59" in bounds[0].notes[0]


def test_a_difference_equal_to_the_margin_is_inside_it_despite_rounding():
    x = np.arange(1, 41) + 0.1
    res = am.TDIModel.from_wide({"x": x, "y": x + np.tile([0.2, 0.4], 20)}, ["x", "y"]).fit()
    assert res.cp(0.2, inference="nonparametric").estimate == 0.5


def test_distribution_free_bound_does_not_count_replicates_as_subjects():
    d, free = np.random.default_rng(1).normal(size=(50, 4)), {"inference": "nonparametric"}
    alone, copied = (am.TDIModel.from_differences(d[:, c]).fit() for c in (0, [0, 0, 0]))
    assert copied.cp(1.5, **free).bound == approx(alone.cp(1.5, **free).bound)
    res = am.TDIModel.from_differences(d).fit()
    bound = res.tdi(0.8, **free).bound
    assert res.cp(bound, **free).bound > 0.8 >= res.cp(bound - 1e-9, **free).bound
    assert res.test(0.8, bound, **free).reject and not res.test(0.8, bound - 1e-9, **free).reject


def test_every_way_in_gives_the_same_fit():
    data = long()
    wide = data.pivot(index="subject", columns=["method", "replicate"], values="sbp")
    d = wide["device2"] - wide["device1"]
    wide.columns = [f"{method}_{r}" for method, r in wide.columns]
    squares = 3 * d.mean(axis=1).var(), d.var(axis=1).mean()
    models = [
        am.TDIModel.from_wide(wide, {m: list(wide.filter(like=m)) for m in ("device1", "device2")}),
        am.TDIModel.from_differences(d),
        am.TDIModel.from_differences(d.to_numpy().ravel(), groups=np.repeat(d.index, 3)),
        am.TDIModel.from_anova(d.to_numpy().mean(), *squares, 40, 3),
    ]
    expected = fit(data.sample(frac=1, random_state=0))
    assert expected.anova()["mean_sq"].tolist() == approx(squares)
    assert expected.anova()["PR(>F)"].iloc[0] == approx(stats.f_oneway(*d.to_numpy()).pvalue)
    for model in models:
        assert model.fit().to_frame().to_numpy() == approx(expected.to_frame().to_numpy())
        assert model.fit().tdi(0.9, **FEW).bound == approx(expected.tdi(0.9, **FEW).bound)


def test_moments_with_either_divisor():
    d = np.random.default_rng(0).normal(1, 2, 12)
    expected = am.TDIModel.from_differences(d).fit()
    assert expected.conf_int().loc["bias"].tolist() == approx(
        stats.ttest_1samp(d, 0).confidence_interval()
    )
    for ddof in (0, 1):
        res = am.TDIModel.from_moments(d.mean(), d.std(ddof=ddof), 12, ddof=ddof).fit()
        assert res.tdi(0.9).bound == approx(expected.tdi(0.9).bound)
        assert any("ddof=1" in note for note in res.notes) == (ddof == 0)


def test_negative_between_variance_is_pooled():
    res = am.TDIModel.from_anova(0.5, 1.0, 3.0, 10, 2).fit()
    assert res.params[["var_between", "var_within"]].tolist() == approx([0, (9 + 30) / 20])
    assert "pooled" in res.notes[0]


def test_unequal_replicates_use_unweighted_means_and_count_unmatched_readings():
    data = long(lost=0.2)
    wide = data.pivot(index=["subject", "replicate"], columns="method", values="sbp").dropna()
    by = (wide.device2 - wide.device1).groupby("subject")
    res = fit(data)
    assert res.bias == approx(by.mean().mean())
    assert res.anova().loc["subject", "mean_sq"] == approx(stats.hmean(by.size()) * by.mean().var())
    assert (res.nobs, res.n_dropped) == (2 * len(wide), len(data) - 2 * len(wide))
    assert f"{res.n_dropped} unmatched readings" in res.notes[0]


def test_parametric_bootstrap_with_unequal_replicates_matches_simulated_data():
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(12), 1 + np.arange(12) % 4)
    res = am.TDIModel.from_differences(
        rng.normal(3, 2, 12)[subject] + rng.normal(size=30), subject
    ).fit()
    bias, _, between, within = res.params
    d = rng.normal(bias, between**0.5, (20_000, 12))[:, subject] + rng.normal(
        0, within**0.5, (20_000, 30)
    )
    counts = np.bincount(subject)
    means = d @ (np.eye(12)[subject] / counts)
    error = ((d - means[:, subject]) ** 2).sum(1) / 18
    tdi = means.mean(1) + special.ndtri(0.9) * np.sqrt(
        means.var(1) + error * (1 - 1 / counts).mean()
    )
    expected = res.tdi(0.9).estimate ** 2 / np.quantile(tdi, 0.05)
    assert res.tdi(0.9, inference="bootstrap-basic").bound == approx(expected, rel=0.01)


@pytest.mark.parametrize("inference", [*REPLICATED, "nonparametric"])
def test_units_origin_and_direction_do_not_matter(inference):
    data, options = long(lost=0.1), {"inference": inference, **FEW}
    expected = fit(data).tdi(0.8, **options).bound
    for unit, origin in ((1e-12, 0), (1e12, 0), (1, 1e9)):
        res = fit(data.assign(sbp=data.sbp * unit + origin), reference="device2")
        assert res.tdi(0.8, **options).bound / unit == approx(expected, rel=1e-6)
        assert res.bias / unit == approx(-fit(data).bias, rel=1e-6)


@pytest.mark.parametrize("inference", [*SINGLE, "lin"])
@pytest.mark.parametrize("n", [4, 10**6])
@pytest.mark.parametrize("bias", [0, 1000])
def test_extremes_stay_finite(inference, n, bias):
    res, options = (
        am.TDIModel.from_moments(bias, 1, n).fit(),
        {"inference": inference, "n_resamples": 200},
    )
    tdi = res.tdi(0.9, **options)
    assert 0 < tdi.estimate < tdi.bound < np.inf
    for delta in (1e-9, bias + 7.2, 1e9):
        cp = res.cp(delta, **options)
        assert 0 <= cp.bound <= cp.estimate + 1e-15 <= 1 + 1e-15
        for index in ("tdi", "cp") if inference == "lin" else [None]:
            assert 0 <= res.test(0.9, delta, index=index, **options).pvalue <= 1


def test_extremes_stay_accurate():
    far = am.TDIModel.from_moments(1000, 1, 20, ddof=1).fit()
    assert far.tdi(0.9).bound - 1000 == approx(1.926, abs=1e-3)  # The one-sided tolerance factor.
    big = am.TDIModel.from_moments(0, 1, 10**6).fit()
    cp = big.cp(7.2)
    assert 1 - cp.estimate == approx(2 * special.ndtr(-7.2), rel=1e-3, abs=0)
    wald = 2 * special.ndtr(-7.2 * (1 - 1.645 / np.sqrt(2e6)))
    assert 1 - cp.bound == approx(wald, rel=2e-3, abs=0)


@pytest.mark.parametrize("shift", [0, 0.1])
def test_constant_differences(shift):
    x = np.linspace(1, 300, 12)
    res = am.TDIModel.from_wide({"x": x, "y": x + shift}, ["x", "y"]).fit()
    for inference in [*SINGLE, "lin"]:
        assert res.tdi(0.9, inference=inference).bound == approx(shift)
    assert (res.cp(0.2).bound, res.test(0.9, 0.2).reject, res.params["sd"]) == (1, True, 0)
    assert "Every difference is the same" in str(res.summary())


def test_three_methods_are_each_compared_with_the_reference():
    wide = am.datasets.sixteen_subjects().assign(Z=lambda d: d.X + 100 * (d.index % 3))
    res = am.TDIModel.from_wide(wide, ["X", "Y", "Z"], reference="Y").fit()
    alone = am.TDIModel.from_wide(wide, ["Y", "Z"]).fit()
    assert res.conf_int().loc["bias[Z]"].tolist() == approx(alone.conf_int().loc["bias"].tolist())
    assert res.bias["Z"] == approx(alone.bias)
    row = res.pairwise(delta=2000).loc["Y", "Z"]
    expected = [alone.bias, alone.tdi(0.9).bound, alone.cp(2000).bound]
    assert row[["estimate", "tdi_bound", "cp_bound"]].tolist() == approx(expected)
    assert res.tdi(0.9, pair=("Z", "Y")).bound == approx(expected[1])
    assert "Z minus Y" in str(res.summary()) and "For Z minus Y" in res.describe()
    with pytest.raises(am.DataError, match="say which two"):
        res.tdi(0.9)
    with pytest.raises(am.DataError, match="repeatability"):
        res.tdi(0.9, pair=("X", "X"))


def test_reports_show_the_bound_that_was_asked_for():
    text = str(mpi().summary(inference="nut", p=0.95, delta=[0.1], digits=4))
    assert "0.1309" in text and "0.8672" in text and "nearly unbiased" in text
    sentence = am.TDIModel.from_differences([1, 2, 4, np.nan]).fit().describe()
    assert "assessed with the total deviation index" in sentence and "3 differences" in sentence


def test_plots_draw_the_fitted_numbers():
    res = fit(long())
    found, ax = res.tdi(0.8), res.plot(p=0.8)
    heights = sorted(line.get_ydata()[0] for line in ax.lines)
    assert heights == approx(
        sorted([0, res.bias, *np.outer([-1, 1], [found.estimate, found.bound]).flat])
    )
    assert len(ax.collections[0].get_offsets()) == 120
    margin, bound = mpi().plot(delta=0.1).lines[1].get_data()
    assert bound[margin == 0.1] == approx(0.8694, abs=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mpi().tdi(0), "p must be between 0 and 1"),
        (lambda: mpi().tdi(95), "95% is 0.95"),
        (lambda: mpi().test(1, 1), "p must be between"),
        (lambda: mpi().cp(0), "margin.*positive"),
        (lambda: mpi().cp(np.nan), "margin.*positive"),
        (lambda: mpi().tdi(0.9, alpha=0.95), "alpha"),
        (lambda: mpi().test(0.9, 1, index="ccc"), "index must be"),
        (lambda: mpi().test(0.9, 1, index="cp"), "serve both"),
        (lambda: mpi().tdi(0.9, inference="bootstrap-basic"), "replicated pairs only"),
        (lambda: peak_flow().tdi(0.9, inference="exact"), "single pairs only"),
        (lambda: mpi().tdi(0.9, inference="nonparametric"), "from_differences"),
        (lambda: peak_flow().tdi(0.9, n_resamples=10), "raise n_resamples"),
        (lambda: mpi().anova(), "needs replicates"),
        (lambda: mpi().plot("difference"), "needs the readings"),
        (lambda: mpi().plot("qq"), "needs the differences"),
        (lambda: am.TDIModel.from_moments(0, 1, 3).fit().cp(1, inference="lin"), "needs 4"),
        (lambda: am.TDIModel.from_moments(0, -1, 10), "sd cannot be negative"),
        (lambda: am.TDIModel.from_moments(np.inf, 1, 10), "mean must be finite"),
        (lambda: am.TDIModel.from_moments(0, 1, 2), "at least 3"),
        (lambda: am.TDIModel.from_anova(0, 1, 1, 10, 1), "from_moments"),
        (lambda: am.TDIModel.from_differences([1, 2]), "Too few pairs"),
        (lambda: am.TDIModel.from_differences([]), "Too few pairs"),
        (lambda: am.TDIModel.from_differences([1, np.inf, 2]), "position 2 is infinite"),
        (lambda: am.TDIModel.from_differences([1, "<5", 2]), "<5"),
        (lambda: am.TDIModel.from_differences([1, None, 2, 3], missing="raise"), "position 2"),
        (lambda: am.TDIModel.from_differences([1, 2, 3], groups=[1, 2]), "differ in length"),
        (lambda: am.TDIModel.from_differences([1, 2, 3], groups=["a", "a ", "b"]), "spaces"),
        (
            lambda: am.TDIModel.from_differences(np.ones((4, 2)), groups=range(4)),
            "leave out groups",
        ),
        (lambda: fit(long(), replicate=None), "never paired by row order.*replicate="),
        (lambda: fit(pd.concat([long(), long().tail(1)])), "duplicate.*subject 40.*replicate 3"),
        (
            lambda: fit(long().assign(replicate=lambda d: d.method + d.replicate.astype(str))),
            "Too few pairs",
        ),
        (lambda: fit(long(), reference="device3"), "device3"),
    ],
)
def test_errors(call, message):
    with pytest.raises(am.DataError, match=message):
        call()
