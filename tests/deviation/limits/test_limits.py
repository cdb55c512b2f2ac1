"""BlandAltmanModel, against closed forms and statsmodels' regressions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy import stats

import agreemod as am

LIMITS = ["lower_limit", "upper_limit"]
SIXTEEN = am.datasets.sixteen_subjects()


def wide(x, y, **options):
    return am.BlandAltmanModel.from_wide({"x": x, "y": y}, ["x", "y"], **options).fit()


def long(data, **options):
    return am.BlandAltmanModel.from_formula("sbp ~ method", data, groups="subject", **options).fit()


def codes(found):
    return {note.code for note in found.notes}


def ragged():
    data = am.datasets.simulated_blood_pressure(30, 4)
    return data[(np.random.default_rng(0).random(len(data)) > 0.3) | (data.replicate == 1)]


def from_differences(level, d, **options):
    return wide(level - d / 2, level + d / 2, **options)


def fan(n=200, **options):
    rng = np.random.default_rng(1)
    level = rng.uniform(10, 100, n)
    d = rng.normal(0.1 * level, 0.05 * level)
    return level, d, from_differences(level, d, **options)


def test_the_thesis_example():
    res = wide(SIXTEEN.X, SIXTEEN.Y, multiplier=2)
    assert res.params[["bias", *LIMITS]].tolist() == approx([1112.5, -600, 2825], abs=0.5)


def test_single_pair_intervals():
    d, res = SIXTEEN.Y - SIXTEEN.X, wide(SIXTEEN.X, SIXTEEN.Y)
    found, factors = res.conf_int(), stats.nct.ppf([0.025, 0.975], 15, 4 * 1.96) / 4
    assert found.loc["bias"].tolist() == approx(stats.ttest_1samp(d, 0).confidence_interval())
    assert found.loc["sd"].tolist() == approx(
        d.std() * np.sqrt(15 / stats.chi2.isf([0.025, 0.975], 15))
    )
    assert found.loc["upper_limit"].tolist() == approx(d.mean() + factors * d.std())
    assert found.loc["lower_limit"].tolist() == approx(d.mean() - factors[::-1] * d.std())
    se = d.std() * np.sqrt(1 / 16 + 1.96**2 / 30)
    expected = stats.t.interval(0.95, 15, d.mean() + 1.96 * d.std(), se)
    assert res.conf_int(inference="approximate").loc["upper_limit"].tolist() == approx(expected)
    outer = res.conf_int(inference="mover").loc["upper_limit", "upper"]
    assert outer == approx(found.loc["upper_limit", "upper"], abs=0.05 * d.std())


def test_unpaired_unequal_replicates():
    data = ragged()
    cells = data.groupby(["subject", "method"]).sbp
    means, counts = cells.mean().unstack(), cells.size().unstack()
    within = (cells.var().unstack() * (counts - 1)).sum() / (counts - 1).sum()
    d = means.device2 - means.device1
    terms, df = np.r_[d.var(), (1 - (1 / counts).mean()) * within], np.r_[29, (counts - 1).sum()]
    sd, res = np.sqrt(terms.sum()), long(data.sample(frac=1, random_state=0))
    assert res.params.tolist() == approx([d.mean(), sd, d.mean() - 1.96 * sd, d.mean() + 1.96 * sd])
    most = np.sqrt(sd**2 + np.linalg.norm(terms * (df / stats.chi2.ppf(0.025, df) - 1)))
    reach = np.hypot(stats.t.isf(0.025, 29) * d.sem(), 1.96 * (most - sd))
    assert res.conf_int().loc["upper_limit", "upper"] == approx(d.mean() + 1.96 * sd + reach)
    assert f"{1.96 * np.sqrt(2 * within.device2):.3f}" in str(res.summary())


def test_paired_replicates_ignore_what_the_methods_share():
    data = am.datasets.simulated_blood_pressure(30, 3)
    table = data.pivot(index="subject", columns=["method", "replicate"], values="sbp")
    d = table.device2 - table.device1
    moving = data.assign(sbp=data.sbp + 30 * np.sin(data.subject * data.replicate))
    expected = np.sqrt(d.mean(axis=1).var() + d.var(axis=1).mean() * 2 / 3)
    assert long(moving, replicate="replicate").params["sd"] == approx(expected)
    (note,) = (note for note in long(moving).notes if note.code == "linked_replicates")
    assert 'replicate="replicate"' in note.remedy
    assert "linked_replicates" not in codes(long(data))


def test_one_method_replicated_and_a_subject_unmatched():
    data = am.datasets.simulated_blood_pressure(20, 3)
    data = data[(data.method == "device1") | ((data.replicate == 1) & (data.subject > 1))]
    res = long(data)
    assert (res.n_groups, res.n_dropped) == (19, 3) and "3 unmatched readings" in res.notes[0]
    assert np.isfinite(res.to_frame().to_numpy()).all()
    assert "1 to 3 per subject and method" in str(res.summary())


@pytest.mark.parametrize("inference", ["exact", "mover", "approximate"])
def test_ratios_are_logarithms_turned_back(inference):
    logs = wide(np.log(SIXTEEN.X), np.log(SIXTEEN.Y)).to_frame(inference=inference)
    found = wide(SIXTEEN.X, SIXTEEN.Y, scale="ratio").to_frame(inference=inference)
    keys, columns = ["bias", *LIMITS], ["estimate", "lower", "upper"]
    assert found.loc[keys, columns].to_numpy() == approx(np.exp(logs.loc[keys, columns]).to_numpy())
    assert found.loc["sd"].tolist() == approx(logs.loc["sd"].tolist())
    assert found.se[keys].tolist() == approx((logs.se * found.estimate)[keys].tolist())


def test_percent_of_the_mean():
    d = 200 * (SIXTEEN.Y - SIXTEEN.X) / (SIXTEEN.X + SIXTEEN.Y)
    res = wide(SIXTEEN.X, SIXTEEN.Y, scale="percent")
    assert res.params[["bias", "sd"]].tolist() == approx([d.mean(), d.std()])
    means = ragged().groupby(["subject", "method"]).sbp.mean().unstack()
    expected = 100 * (means.device2 - means.device1) / means.mean(axis=1)
    assert long(ragged(), scale="percent").bias == approx(expected.mean())


def test_trend_is_two_regressions():
    level, d, res = fan(trend=True)
    bias = sm.OLS(d, sm.add_constant(level)).fit(cov_type="HC3")
    sd = sm.OLS(np.sqrt(np.pi / 2) * abs(bias.resid), sm.add_constant(level)).fit(cov_type="HC3")
    assert res.params.iloc[4:].tolist() == approx([*bias.params, *sd.params])
    assert res.bse.iloc[4:].tolist() == approx([*bias.bse, *sd.bse], rel=0.01)
    assert res.predict(30).upper_limit.item() == approx((bias.params + 1.96 * sd.params) @ [1, 30])
    assert "extrapolation" in res.predict([30, 500]).attrs["notes"][0]


@pytest.mark.parametrize("inference", ["mover", "approximate", "bootstrap", "bca"])
def test_predicting_at_the_mean_magnitude_gives_params(inference):
    level, _, res = fan(40, trend=True, scale="ratio")
    options = {"inference": inference, "n_resamples": 200}
    expected = [*res.params.iloc[:4], *res.conf_int(**options).to_numpy()[:4].flat]
    assert res.predict(level.mean(), **options).iloc[0].tolist() == approx(expected, rel=1e-4)


@pytest.mark.parametrize("replicate", [None, "replicate"])
def test_trend_with_replicates_weights_subjects_equally(replicate):
    first, second = (part for _, part in ragged().groupby("method"))
    pairs = first.merge(second, on=["subject"] + [replicate] * bool(replicate))
    weights = 1 / pairs.groupby("subject").sbp_x.transform("size")
    line = np.polyfit((pairs.sbp_x + pairs.sbp_y) / 2, pairs.sbp_y - pairs.sbp_x, 1, w=weights**0.5)
    res = long(ragged(), trend=True, replicate=replicate)
    assert res.params[["bias_slope", "bias_intercept"]].tolist() == approx(line)


def test_no_limits_where_the_sd_line_is_negative():
    with pytest.warns(am.AgreementWarning, match="negative at -500"):
        table = fan(trend=True)[2].predict([-500, 50])
    assert table.upper_limit.isna().tolist() == [True, False] and table.bias.notna().all()
    level = np.linspace(1, 10, 60)
    res = from_differences(level, level**4 * np.tile([1e-4, -1e-4], 30), trend=True)
    assert any("SD is negative below a magnitude of 3." in note for note in res.notes)
    res = from_differences(11 - level, level**4 * np.tile([1e-4, -1e-4], 30), trend=True)
    assert any("SD is negative above a magnitude of 7." in note for note in res.notes)
    with pytest.raises(am.DataError, match="no limits there"):
        res.at(magnitude=10)


def test_cautions():
    rng = np.random.default_rng(0)
    level, notes = rng.uniform(10, 100, 200), " ".join(fan()[2].notes)
    assert (
        "differences rise with the magnitude" in notes
        and "spread of the differences grows" in notes
    )
    assert fan(trend=True)[2].notes == from_differences(level, rng.normal(size=200)).notes == []
    assert "non_normal" in codes(from_differences(level, rng.exponential(size=200)))


@pytest.mark.parametrize("trend", [False, True])
def test_units_origin_and_direction(trend):
    data, keys = ragged(), ["bias", *LIMITS]
    expected = long(data, trend=trend).conf_int().loc[keys].to_numpy()
    for unit, origin in ((1e-12, 0), (1e12, 0), (1, 1e9)):
        res = long(data.assign(sbp=data.sbp * unit + origin), trend=trend, reference="device2")
        found = res.conf_int().loc[keys].to_numpy()[[0, 2, 1], ::-1]
        assert -found / unit == approx(expected, rel=1e-5)


@pytest.mark.parametrize("trend", [False, True])
@pytest.mark.parametrize("inference", [None, "approximate", "bca"])
def test_constant_differences(trend, inference):
    x = np.linspace(1, 300, 12)
    res = wide(x, x + 0.1, trend=trend)
    assert res.conf_int(inference=inference, n_resamples=100).loc[LIMITS].to_numpy() == approx(0.1)
    assert "no random variation" in res.notes[0]


def test_thousands_of_unpaired_replicates():
    data = am.datasets.simulated_blood_pressure(5, 2000)
    assert long(data).params["sd"] == approx(np.sqrt(2 * 52.867), rel=0.02)
    with pytest.raises(am.DataError, match="20,000,000 are too many"):
        long(data, trend=True)


def test_three_methods():
    data = SIXTEEN.assign(Z=SIXTEEN.X + 100 * (SIXTEEN.index % 3))
    res, alone = am.BlandAltmanModel.from_wide(data, ["X", "Y", "Z"]).fit(), wide(data.X, data.Z)
    assert res.to_frame().loc["upper_limit[Z]"].tolist() == approx(
        alone.to_frame().iloc[3].tolist()
    )
    pd.testing.assert_frame_equal(res.predict(3000, pair=("X", "Z")), alone.predict(3000))
    assert res.plot(pair=("Z", "Y")).get_ylabel() == "Y minus Z"
    drawn = [label.get_text() for label in res.plot().get_yticklabels()]
    assert sorted(drawn) == ["Y vs X", "Z vs X", "Z vs Y"]


def test_plot_draws_the_limits_and_their_intervals():
    res = wide(SIXTEEN.X, SIXTEEN.Y, scale="ratio")
    ax = res.plot()
    assert [line.get_ydata()[0] for line in ax.lines] == approx([1, *res.params[["bias", *LIMITS]]])
    band = ax.collections[-1].get_paths()[0].vertices[:, 1]
    assert [band.min(), band.max()] == approx(res.conf_int().loc["upper_limit"].tolist())
    assert ax.collections[0].get_offsets()[:, 1].tolist() == approx(
        (SIXTEEN.Y / SIXTEEN.X).tolist()
    )


def test_plot_writes_the_values_with_units_and_in_proportion():
    from matplotlib import pyplot

    res, ax = wide(SIXTEEN.X, SIXTEEN.Y), pyplot.subplots()[1]
    ax.xaxis.label.set_size(18)
    res.plot(ax=ax, against="reference", units="ml", digits=1)
    assert [text.get_text() for text in ax.texts] == ["−565.8", "1112.5", "2790.8"]
    assert {text.get_fontsize() for text in [*ax.texts, *ax.get_legend().texts]} == {14}
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x (ml)", "y minus x (ml)")
    assert ax.collections[0].get_offsets()[:, 0].tolist() == SIXTEEN.X.tolist()
    assert wide(SIXTEEN.X, SIXTEEN.Y, scale="ratio").plot(units="ml").get_ylabel() == "y / x"
    with pytest.raises(am.DataError, match="against must be"):
        res.plot(against="X")


@pytest.mark.parametrize("scale", ["difference", "ratio", "percent"])
def test_a_trend_against_the_reference_is_the_same_trend(scale):
    res = fan(trend=True, scale=scale)[2]
    x, y = (values[50] for values in res.plot(against="reference").lines[-1].get_data())
    other = {"difference": x + y, "ratio": x * y, "percent": x * (200 + y) / (200 - y)}[scale]
    assert res.predict((x + other) / 2).upper_limit.item() == approx(y, rel=1e-4)


def test_at_and_bias_at_agree_with_predict():
    res = fan(40, trend=True, scale="ratio")[2]
    row, at = res.predict(30).iloc[0], res.at(magnitude=30)
    assert at.params.iloc[:4].tolist() == approx(row.iloc[:4].tolist())
    assert res.bias_at([30, 60]).loc[30].tolist() == approx(at.to_frame().loc["bias"].tolist())
    assert at.pairwise().estimate.item() == at.bias and "at magnitude = 30 was" in at.describe()
    assert "extrapolation" in codes(res.at(magnitude=120))
    assert res.predict(np.linspace(20, 90, 600)).iloc[-1].tolist() == approx(
        res.predict(90).iloc[0].tolist()
    )


def test_repeatability():
    data = ragged()
    cells = data.groupby(["subject", "method"]).sbp
    df = (cells.size() - 1).groupby("method").sum()
    sd = np.sqrt((cells.var() * (cells.size() - 1)).groupby("method").sum() / df)
    table = long(data).repeatability()
    assert table.sd.to_dict() == approx(sd.to_dict())
    assert table.estimate.tolist() == approx((1.96 * np.sqrt(2) * sd).tolist())
    assert table.upper.tolist() == approx(
        (table.estimate * np.sqrt(df / stats.chi2.ppf(0.025, df))).tolist()
    )
    refits = [np.log(long(data[data.subject != s]).repeatability().sd) for s in range(1, 31)]
    robust = long(data).repeatability(inference="robust", multiplier=2)
    assert (robust.se / robust.estimate).tolist() == approx(np.std(refits, axis=0) * np.sqrt(29))
    logs = long(data.assign(sbp=np.log(data.sbp))).repeatability()[["estimate", "lower"]]
    assert long(data, scale="ratio").repeatability()[list(logs)].to_numpy() == approx(
        np.exp(logs).to_numpy()
    )
    single = long(data[(data.method == "device1") | (data.replicate == 1)]).repeatability()
    assert (
        single.estimate.isna().tolist() == [False, True] and "device2" in single.attrs["notes"][0]
    )
    paired = long(data, replicate="replicate").repeatability()
    assert "linked_replicates" in {note.code for note in paired.attrs["notes"]}


def test_several_wide_rows_for_a_subject_are_pairs():
    data = am.datasets.simulated_blood_pressure(20, 3)
    rows = data.pivot(index=["subject", "replicate"], columns="method", values="sbp")
    rows, labels = rows.reset_index("subject"), ["device1", "device2"]
    for model in (am.BlandAltmanModel, am.TDIModel):
        expected = model.from_formula("sbp ~ method", data, groups="subject", time="replicate")
        found = model.from_wide(rows, labels, groups="subject")
        assert found.fit().to_frame().to_numpy() == approx(expected.fit().to_frame().to_numpy())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: wide([1, 0, 3], [1, 2, 3], scale="ratio"), "positive.*is 0 for subject 2 by 'x'"),
        (lambda: wide([1, 0, 3], [1, 0, 4], scale="percent"), "positive mean.*subject 2"),
        (lambda: wide([1, 2, 3], [1, 2, 4], scale="log"), "scale must be"),
        (lambda: wide([1, 2, 3], [1, 2, 4], multiplier=0), "multiplier must be positive"),
        (lambda: wide([1, 2, 3], [1, 2, np.nan]), "Too few pairs"),
        (lambda: wide([1, 2, 3], [1, 2, 4], trend=True), "needs 5 subjects"),
        (lambda: wide([1, 2, 3, 4, 9], [4, 3, 2, 1, 9], trend=True), "different magnitudes"),
        (lambda: long(pd.concat([ragged()] * 2), replicate="replicate"), "duplicate"),
        (lambda: long(ragged()).conf_int(inference="exact"), "single pairs without a trend"),
        (lambda: long(ragged()).at(magnitude=120), "pass trend=True"),
        (lambda: long(ragged()).at(sex="male"), "fit_each"),
        (lambda: wide(SIXTEEN.X, SIXTEEN.Y).repeatability(), "needs replicates"),
        (lambda: long(ragged()).predict([1, np.nan]), "none missing"),
    ],
)
def test_errors(call, message):
    with pytest.raises(am.DataError, match=message):
        call()
