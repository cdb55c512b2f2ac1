"""Estimates and intervals of the structural models, against independent calculations."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx
from scipy import optimize, stats

import agreemod as am

# FDA data set 3d, as summarised in Carrasco's (2003) thesis, chapter 3, second article.
FDA_3D = {
    "mean_ref": 7.2870,
    "mean_test": 7.3661,
    "cov": [[0.2162, 0.1325], [0.1325, 0.1618]],
    "var_within_ref": 0.0431,
    "var_within_test": 0.0462,
    "n_subjects": 34,
    "n_replicates": 2,
}


def from_paper(**changes):
    return am.StructuralModel.from_moments(**{**FDA_3D, **changes}).fit()


def readings(n=40, k=2, scatter=0.25, seed=0):
    """Readings as (subjects, methods, replicates): intercept 0.6, slope 0.9."""
    rng = np.random.default_rng(seed)
    ref = rng.normal(5, 0.7, n)
    true = np.column_stack([ref, rng.normal(0.6 + 0.9 * ref, scatter)])
    return true[:, :, None] + rng.normal(0, [[0.2], [0.3]], (n, 2, k))


def long(y, labels="RT"):
    subject, method, _ = np.indices(y.shape).reshape(3, -1)
    frame = pd.DataFrame({"id": subject, "method": np.array([*labels])[method], "y": y.ravel()})
    return frame.dropna()


def fit(data, formula="y ~ method", **options):
    frame = data if isinstance(data, pd.DataFrame) else long(data)
    return am.StructuralModel.from_formula(formula, frame, groups="id", **options).fit()


def without_replicates_of(y, side):
    y = y.copy()
    y[:, side, 1:] = np.nan
    return y


def crossover(sequences=("RTRT", "TRTR", "TRTR"), n=30):
    y, rows = readings(n, 3), []
    for i in range(n):
        order = sequences[i % len(sequences)]
        for period, method in enumerate(order):
            value = y[i, "RT".index(method), order[:period].count(method)]
            rows.append((i, order, period + 1, method, value))
    return pd.DataFrame(rows, columns=["id", "seq", "per", "method", "y"])


ADJUST = {"sequence": "seq", "period": "per"}
FORMS = {
    "equation": (readings(), {}),
    "line": (readings(), {"equation_error": False}),
    "ref": (without_replicates_of(readings(), 1), {}),
    "test": (without_replicates_of(readings(), 0), {}),
    "deming": (readings(k=1), {"error_ratio": 2.25}),
}
every_form = pytest.mark.parametrize(("y", "options"), FORMS.values(), ids=FORMS)


@pytest.mark.parametrize(
    ("equation_error", "expected", "se", "df"),
    [(False, [0.8045, 0.1833, 0], 0.0799, 32), (True, [0.6805, 0.1946, 0.0485], 0.0756, 33)],
)
def test_table_iii(equation_error, expected, se, df):
    res = from_paper(equation_error=equation_error)
    assert list(res.params[["slope", "var_between_ref", "var_equation"]]) == approx(
        expected, abs=5e-4
    )
    upper = res.conf_int(inference="published").loc["slope", "upper"]
    assert (upper - res.slope) / stats.t.ppf(0.975, df) == approx(se, abs=1e-4)


def test_published_example():
    res = from_paper()
    lr = res.lr_test(inference="published")
    assert lr.statistic == approx(17.65, abs=0.05)
    assert lr.pvalue == approx(stats.chi2.sf(lr.statistic, 1))
    test = res.test_bioequivalence(inference="published")
    assert list(test.table.loc["mean_diff", ["lower", "upper"]]) == approx(
        [0.0262, 0.1319], abs=5e-4
    )
    assert test.table.loc["corr", "lower"] == approx(0.6754, abs=1e-3)
    assert test.table.loc["within_ratio", "upper"] == approx(1.8994, abs=1e-3)
    assert list(test.table["passed"]) == [True, False, False, True]
    assert "too liberal" in " ".join(test.notes)
    sem = from_paper(equation_error=False).test_bioequivalence(inference="published")
    assert sem.equivalent
    assert "show an equation error" in " ".join(sem.notes)


def test_published_sd_ratio_inverts_howes_bound():
    res = from_paper()
    limits = res.conf_int(0.1, inference="published")
    gaps = (res.params - limits["lower"])[["slope", "corr"]].to_numpy()

    def howe(c):
        return res.slope - c * res.params["corr"] - np.hypot(gaps[0], c * gaps[1])

    assert howe(2 / 3) == approx(-0.01172, abs=5e-4)
    assert howe(limits.loc["sd_ratio", "lower"]) == approx(0, abs=1e-12)


@pytest.mark.parametrize("form", ["equation", "line", "ref", "test"])
def test_estimates_maximise_the_partial_likelihood(form):
    y, options = FORMS[form]
    k = np.isfinite(y[0]).sum(1)
    observed = np.cov(np.nanmean(y, 2).T)
    errors = [y[:, j].var(1, ddof=1).mean() / 2 if k[j] > 1 else 0 for j in (0, 1)]
    free = {"equation": (0, 1), "line": (0, 0), "ref": (0, 1), "test": (1, 0)}[form]

    def deviance(p):
        cov = p[1] * np.outer([1, p[0]], [1, p[0]]) + np.diag(errors + p[2] * np.array(free))
        return np.linalg.slogdet(cov)[1] + np.trace(np.linalg.solve(cov, observed))

    best = optimize.minimize(
        deviance, [1, 0.4, 0.05], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-14}
    ).x
    res = fit(y, **options)
    assert [res.slope, res.params["var_between_ref"]] == approx(best[:2], rel=1e-5)
    if form != "line":
        key = {"equation": "var_equation", "ref": "var_within_test", "test": "var_within_ref"}[form]
        assert res.params[key] == approx(best[2], rel=1e-4)


def test_deming_is_the_major_axis_with_creasys_limits():
    y = readings(k=1)
    x, t = y[:, :, 0].T
    res = fit(y, error_ratio=2.25)
    _, singular, axes = np.linalg.svd(np.column_stack([x - x.mean(), (t - t.mean()) / 1.5]))
    assert res.slope == approx(1.5 * axes[0, 1] / axes[0, 0])
    assert res.intercept == approx(t.mean() - res.slope * x.mean())
    assert res.params["var_within_ref"] == approx(singular[1] ** 2 / 38)
    for slope in res.conf_int().loc["slope"]:
        assert stats.pearsonr(t - slope * x, 2.25 * x + slope * t)[1] == approx(0.05)


def test_exact_limits():
    y = readings(k=3)
    y[:15, 0, 2] = y[10:20, 1, 1:] = np.nan
    limits, means = fit(y).conf_int(), np.nanmean(y, 2)
    paired = stats.ttest_rel(means[:, 1], means[:, 0]).confidence_interval()
    assert list(limits.loc["mean_diff"]) == approx(list(paired))
    ref, test = (smf.ols("y ~ C(id)", part).fit() for _, part in long(y).groupby("method"))
    f = stats.f.ppf([0.975, 0.025], test.df_resid, ref.df_resid)
    assert list(limits.loc["within_ratio"]) == approx(test.scale / ref.scale / f)
    chi2 = stats.chi2.ppf([0.975, 0.025], ref.df_resid)
    assert list(limits.loc["var_within_ref"]) == approx(ref.ssr / chi2)


def test_an_exact_reference_gives_least_squares():
    y = readings()
    y[:, 0, 1] = y[:, 0, 0]
    res = fit(y)
    ols = smf.ols("t ~ x", pd.DataFrame({"x": y[:, 0, 0], "t": y[:, 1].mean(1)})).fit()
    limits = res.conf_int(n_resamples=200_000).loc[["intercept", "slope"]]
    assert limits.to_numpy() == approx(ols.conf_int().to_numpy(), abs=0.006)
    band = ols.get_prediction(pd.DataFrame({"x": [4.0, 6.0]})).conf_int() - [[4], [6]]
    assert res.bias_at([4, 6])[["lower", "upper"]].to_numpy() == approx(band, abs=0.006)
    assert res.params["within_ratio"] == np.inf
    assert "never differ" in " ".join(res.notes)


def test_unequal_replicates_recover_the_truth():
    y = readings(20_000, 4)
    y[np.arange(4) > np.random.default_rng(1).integers(4, size=(20_000, 2, 1))] = np.nan
    res = fit(y)
    truth = pd.Series(
        {"slope": 0.9, "var_equation": 0.0625, "var_between_ref": 0.49, "within_ratio": 2.25}
    )
    assert ((res.params - truth).abs() / res.bse).max() < 3


@every_form
def test_intervals_agree_in_a_large_sample(y, options):
    big = readings(1500, y.shape[2], scatter=0 if options else 0.25)
    res = fit(big + 0 * y[0], **options)
    for inference, tolerance in (("gci", 0.06), ("bootstrap", 0.2)):
        limits = res.conf_int(inference=inference, n_resamples=400 if tolerance > 0.1 else None)
        assert list((limits.upper - limits.lower) / 3.92) == approx(
            list(res.bse), rel=tolerance, abs=1e-9
        )


@every_form
def test_units_offsets_and_row_order(y, options):
    res, free = fit(y, **options), ["slope", "sd_ratio", "corr", "within_ratio"]
    table = res.to_frame(n_resamples=500).loc[free].to_numpy()
    for other in (y * 1e-20, y * 1e20, y + 1e9, long(y).sample(frac=1, random_state=0)):
        found = fit(other, **options).to_frame(n_resamples=500).loc[free].to_numpy()
        assert found == approx(table, rel=1e-4, abs=1e-9)


def test_swapping_the_reference_inverts_the_ratios():
    forward, back = fit(readings()).to_frame(), fit(readings(), reference="T").to_frame()
    for key in ("sd_ratio", "within_ratio"):
        inverse = 1 / back.loc[key, ["estimate", "upper", "lower"]]
        assert list(forward.loc[key, ["estimate", "lower", "upper"]]) == approx(
            list(inverse), rel=0.01
        )
    assert forward.loc["mean_diff", "lower"] == approx(-back.loc["mean_diff", "upper"])
    assert list(forward.loc["corr"]) == approx(list(back.loc["corr"]), rel=0.01)


def test_moments_give_what_the_readings_give():
    y = readings(k=3)
    means, within = y.mean(2), y.var(2, ddof=1).mean(0)
    res = from_paper(
        mean_ref=means[:, 0].mean(),
        mean_test=means[:, 1].mean(),
        cov=np.cov(means.T),
        var_within_ref=within[0],
        var_within_test=within[1],
        n_subjects=40,
        n_replicates=3,
    )
    pd.testing.assert_frame_equal(res.to_frame(), fit(y).to_frame())
    assert (res.nobs, res.n_groups) == (240, 40)


def test_negative_equation_variance_falls_back():
    tight = {"cov": [[0.2162, 0.172], [0.172, 0.1618]]}
    res, sem = from_paper(**tight), from_paper(**tight, equation_error=False)
    pd.testing.assert_series_equal(res.params, sem.params)
    assert not res.equation_error
    assert "came out negative" in res.notes[0]
    assert res.lr_test().statistic == 0
    assert res.test_bioequivalence().table.loc["corr", "lower"] < 1
    assert "corr" not in res.test_bioequivalence(inference="published").table.index


def test_auto_follows_the_likelihood_ratio_test():
    assert from_paper(equation_error="auto").equation_error
    slight = {"cov": [[0.2162, 0.16], [0.16, 0.1618]]}
    auto = from_paper(**slight, equation_error="auto")
    assert from_paper(**slight).equation_error and not auto.lr_test().reject
    pd.testing.assert_series_equal(auto.params, from_paper(**slight, equation_error=False).params)
    assert "corr" in auto.test_bioequivalence().table.index


def test_lr_test_is_the_lack_of_fit_f_test_when_the_reference_is_exact():
    y = readings(scatter=0.15)
    y[:, 0, 1] = y[:, 0, 0]
    data = pd.DataFrame({"x": y[:, 0].ravel(), "t": y[:, 1].ravel(), "id": np.arange(80) // 2})
    _, pvalue, _ = smf.ols("t ~ C(id)", data).fit().compare_f_test(smf.ols("t ~ x", data).fit())
    assert fit(y).lr_test().pvalue == approx(pvalue)


@pytest.mark.parametrize(
    "sequences", [("RTRT", "TRTR", "TRTR"), ("TRR", "RTR", "RRT"), ("TRR", "RTR"), ("TRT", "RTR")]
)
@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@pytest.mark.parametrize("dropouts", [False, True])
def test_period_and_sequence_effects_are_removed(sequences, dropouts):
    data = crossover(sequences)
    if dropouts:
        data = data[(data.id % 7 > 0) | (data.per < data.per.max())]
    moved = data.assign(y=data.y + data.per**2 + 3.0 * (data.seq == sequences[0]))
    res = fit(moved, **ADJUST)
    plain = fit(data, **ADJUST).to_frame().drop("intercept")
    pd.testing.assert_frame_equal(res.to_frame().drop("intercept"), plain, rtol=1e-5)
    ref = smf.ols(
        "y ~ C(id) + C(per)",
        moved[(moved.method == "R") & moved.id.isin(res.model._data.subject.labels)],
    ).fit()
    assert res.params["var_within_ref"] == approx(ref.scale)
    if not dropouts:
        anova = smf.ols("y ~ C(id) + C(per) + method", moved).fit()
        assert res.params["mean_diff"] == approx(anova.params["method[T.T]"])


def test_a_two_by_two_crossover_has_the_anova_interval():
    data = crossover(("RT", "TR", "TR"))
    anova = smf.ols("y ~ C(id) + C(per) + method", data).fit().conf_int().loc["method[T.T]"]
    for options in (ADJUST, {"sequence": "seq"}, {"period": "per"}):
        assert list(fit(data, error_ratio=1, **options).conf_int().loc["mean_diff"]) == approx(
            list(anova)
        )


def test_a_resample_is_a_refit():
    data = crossover().query("id % 7 > 0 or per < 4")
    res, weights = fit(data, **ADJUST), np.arange(30) % 4
    copies = [
        data[data.id == i].assign(id=f"{i}-{c}") for i in range(30) for c in range(weights[i])
    ]
    found = res._estimand.index(res._estimand.source.reweighted(weights[None].astype(float)))[0]
    # The weight of the period effects' two sources stays that of the whole sample.
    assert list(found) == approx(list(fit(pd.concat(copies), **ADJUST).params), rel=1e-3)


@pytest.mark.parametrize("inference", ["published", "bootstrap", "bca", "gci"])
def test_bias_at_zero_is_the_intercept(inference):
    res = pickle.loads(pickle.dumps(fit(readings())))
    found = res.bias_at([0, 5], inference=inference, n_resamples=300)
    expected = res.to_frame(inference=inference, n_resamples=300).loc["intercept"]
    assert list(found.loc[0]) == approx(list(expected))
    assert found.loc[5, "estimate"] == approx(res.intercept + 5 * res.slope - 5)
    assert "bias at 0.0 is extrapolated" in found.attrs["notes"][-1]


def test_limits_decide_the_verdict():
    res = from_paper()
    table = res.test_bioequivalence().table
    # The paired t interval, from the variance of the differences.
    half = stats.t.ppf(0.95, 33) * np.sqrt((0.2162 + 0.1618 - 2 * 0.1325) / 34)
    assert table.loc["mean_diff", "upper"] == approx(0.0791 + half)
    loose = {"mean_diff": (-0.1, 0.2), "sd_ratio": 2, "corr": 0.5}
    assert res.test_bioequivalence(limits=loose).equivalent
    strict = res.test_bioequivalence(limits={**loose, "within_ratio": 1.89951})
    assert list(strict.table["passed"]) == [True, True, True, False]
    bound = 0.0462 / 0.0431 * stats.f.ppf(0.95, 34, 34)
    assert f"<= {bound:.5f}" in repr(strict) and "not shown" in repr(strict)
    average = res.test_bioequivalence(limits=loose, average=True)
    assert list(average.table.index) == ["mean_diff", "sd_ratio", "corr"]


def test_a_falling_line_is_not_equivalent():
    test = from_paper(cov=[[0.2, -0.18], [-0.18, 0.2]], equation_error=False).test_bioequivalence(
        limits={"mean_diff": 1}
    )
    assert list(test.table.index[~test.table["passed"]]) == ["corr"]


def test_weak_data_are_noted_and_unbounded():
    assert not from_paper().notes
    assert "24 subjects" in from_paper(n_subjects=24).notes[0]
    res = from_paper(cov=[[0.03, 0.01], [0.01, 0.1]])
    assert "signal-to-noise" in res.notes[0] and "Gleser-Hwang" in res.notes[0]
    noise = fit(np.random.default_rng(2).normal(size=(8, 2, 1)), error_ratio=1).conf_int()
    assert list(noise.loc["slope"]) == [-np.inf, np.inf]
    assert list(noise.loc["sd_ratio"]) == [0, np.inf]
    assert "too weak" in noise.attrs["notes"][0]


def test_perfect_agreement():
    y = readings(k=1)
    y[:, 1] = y[:, 0]
    res = fit(y, error_ratio=1)
    assert list(res.conf_int().loc["slope"]) == approx([1, 1])
    assert res.test_bioequivalence().equivalent
    assert "exactly on a line" in res.notes[0]


def test_subjects_with_one_method_are_left_out_with_a_note():
    y = readings()
    y[0, 1] = np.nan
    res = fit(y)
    pd.testing.assert_series_equal(res.params, fit(y[1:]).params)
    assert (res.n_groups, res.n_dropped) == (39, 2)
    assert "Left out 1 subject (0)" in res.notes[0]


@pytest.mark.filterwarnings("error::agreemod.AgreementWarning")
def test_default_limits_warn_of_an_unlogged_response():
    data = long(np.exp(readings()))
    for res in (fit(data), fit(data.assign(y=data.y / 200)), fit(data, "np.log10(y) ~ method")):
        with pytest.warns(am.AgreementWarning, match="natural logarithms"):
            assert "natural logarithms" in res.test_bioequivalence().notes[0]
        assert "logarithms" not in repr(res.test_bioequivalence(limits={"mean_diff": 20}))
    for res in (fit(data, "np.log(y) ~ method"), fit(readings())):
        assert not res.test_bioequivalence().notes


def test_an_interval_on_the_boundary_keeps_its_width_and_says_why():
    visits = np.random.default_rng(1).normal(0, 1, (40, 1, 2))
    found = fit(readings(scatter=0) + visits).conf_int()
    assert found.loc["corr", "lower"] < 0.999 and found.loc["var_equation", "upper"] > 0
    assert found.attrs["notes"][0].code == "too_close"
    assert not fit(readings()).conf_int().attrs["notes"]


def test_plots_show_the_fitted_numbers():
    pytest.importorskip("matplotlib")
    y = readings()
    res = fit(y, reference="T")
    ax = res.plot()
    assert np.asarray(ax.collections[0].get_offsets()) == approx(y.mean(2)[:, ::-1])
    x, fitted = ax.lines[0].get_data()
    assert fitted == approx(res.intercept + res.slope * x)
    assert ax.get_xlabel() == "T"
    texts = [text.get_text() for text in from_paper().plot("limits", limits={"corr": 0.7}).texts]
    assert {"0.7", "2.25", "−0.018 to 0.177", "≤ 1.900"} <= set(texts)


def changed(data, row, **values):
    data = data.copy()
    for column, value in values.items():
        data.loc[row, column] = value
    return data


REFUSED = {
    "Without replicates.*error_ratio": lambda: fit(readings(k=1)),
    "method 'T' has none": lambda: fit(FORMS["ref"][0], equation_error=True),
    "method 'R' has none": lambda: fit(FORMS["test"][0], equation_error=True),
    "has no equation error": lambda: fit(readings(k=1), error_ratio=1, equation_error=True),
    "for data without replicates": lambda: fit(readings(), error_ratio=1),
    "error_ratio must be positive": lambda: fit(readings(k=1), error_ratio=0),
    "equation_error must be": lambda: fit(readings(), equation_error="yes"),
    "no measurement error": lambda: fit(readings(k=1).repeat(3, 2)),
    "no slope to estimate": lambda: from_paper(cov=[[0.01, 0], [0, 0.01]]),
    "same mean by method 'T'": lambda: fit(readings() * [[1], [0]] + 0.1),
    "change their units": lambda: fit(readings() * 1e100),
    "compares 2 methods": lambda: fit(long(readings()[:, [0, 1, 1]], "RTU")),
    "reference 'X' does not occur": lambda: fit(readings(), reference="X"),
    "Only positive values": lambda: fit(readings() - 5, "np.log(y) ~ method"),
    "cannot adjust for covariates": lambda: fit(crossover(), "y ~ method + per"),
    "Too few subjects.*Left out": lambda: fit(long(readings()).query("id < 2 or method == 'R'")),
    "Too few subjects .3. to adjust": lambda: fit(crossover(n=3), **ADJUST),
    "is in the sequences": lambda: fit(changed(crossover(), 0, seq="TRTR"), **ADJUST),
    "Subject 0 has 'T' in period 1.*contradicts": lambda: fit(
        changed(crossover(), 0, method="T"), **ADJUST
    ),
    "contradicts its sequence 'TRTR'": lambda: fit(
        crossover().replace({"RTRT": "TRTR", "TRTR": "RTRT"}), **ADJUST
    ),
    "contradicts its sequence 'a'": lambda: fit(
        changed(crossover(), 0, method="T").replace({"RTRT": "a", "TRTR": "b"}), **ADJUST
    ),
    "more than one row": lambda: fit(changed(crossover(), 0, per=3), **ADJUST),
    "'per' cannot be told from": lambda: fit(crossover(("RTRT",)), **ADJUST),
    "too many for period": lambda: fit(crossover().assign(per=range(120)), period="per"),
    "2×2 covariance": lambda: from_paper(cov=[1, 2]),
    "must be symmetric": lambda: from_paper(cov=[[1, 2], [2, 1]]),
    "var_within_test is missing": lambda: from_paper(var_within_test=None),
    "var_within_ref is given": lambda: from_paper(n_replicates=1),
    "var_within_ref must be positive": lambda: from_paper(var_within_ref=-1),
    "number or a pair .reference": lambda: from_paper(n_replicates=(2, 2, 2)),
    "needs the readings": lambda: from_paper().conf_int(inference="bootstrap"),
    "articles give no intervals": lambda: fit(FORMS["ref"][0]).conf_int(inference="published"),
    "none of method 'T'": lambda: fit(FORMS["ref"][0]).lr_test(),
    "decision level must be finite": lambda: from_paper().bias_at([1, np.nan]),
    "at least one reference value": lambda: from_paper().bias_at([]),
    "unknown key 'slope'": lambda: from_paper().test_bioequivalence(limits={"slope": 2}),
    "must be a dict": lambda: from_paper().test_bioequivalence(limits=(0.8, 1.25)),
    "pair .lower, upper": lambda: from_paper().test_bioequivalence(limits={"sd_ratio": (2, 1)}),
    "corr must be between": lambda: from_paper().test_bioequivalence(limits={"corr": 90}),
    "average=True leaves": lambda: from_paper().test_bioequivalence(
        limits={"within_ratio": 2}, average=True
    ),
    "corr has no effect": lambda: from_paper(equation_error=False).test_bioequivalence(
        limits={"corr": 0.8}
    ),
    "alpha must be between 0 and 0.5": lambda: from_paper().test_bioequivalence(0.95),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises(am.DataError, match=message):
        REFUSED[message]()
