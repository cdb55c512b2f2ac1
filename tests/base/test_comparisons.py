"""Influence, differences, equivalence, simultaneous pairs and tidy frames, in every model."""

import copy
import io
import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from statsmodels.stats.weightstats import ttost_paired

import agreemod as am
from tests.test_contract import CASES, N, fitted, study


@pytest.fixture(params=CASES)
def name(request):
    return request.param


def spoiled(case):
    """Give one subject wild readings by method B."""
    data = case.data
    rows = (data.id == "P05") & (data.device == "B")
    data.loc[rows, ["y", "count", "grade"]] += [2.5, 400, 0]
    return data


def second_study(case):
    """Measure the same subjects again, with more error."""
    data, rng = case.data, np.random.default_rng(1)
    data["y"] += rng.normal(0, 0.15, len(data))
    return data.assign(count=rng.poisson(np.exp(data.y)), grade=np.digitize(data.y, [2.8, 3.3]))


def without(data, subject):
    return data[data.id != subject]


def wide(model, *columns, **options):
    names = list("ABCD")[: len(columns)]
    return model.from_wide(dict(zip(names, columns, strict=True)), names, **options).fit()


def readings(n=40, sds=(1, 1, 2), seed=0):
    rng = np.random.default_rng(seed)
    level = rng.normal(50, 8, n)
    return [level + 0.4 * j + rng.normal(0, sd, n) for j, sd in enumerate(sds)]


# Influence.


def test_influence_follows_refits(name):
    case = CASES[name]
    data = spoiled(case)
    res = case.build(data).fit()
    table = res.influence()
    assert table.index.tolist() == sorted(set(data.id)) and table.index.name == "id"
    assert table.refitted[table.flagged].all()
    assert table.change.tolist() == approx((table.estimate - res.params[case.headline]).tolist())
    for subject in {"P05", "P11", *table.index[table.flagged]}:
        refit = case.build(without(data, subject)).fit().params[case.headline]
        slack = 1e-5 if table.refitted[subject] else 0.35 * res.bse[case.headline]
        assert table.estimate[subject] == approx(refit, abs=slack)
    if name not in ("kappa", "passing"):
        assert table.refitted["P05"]
    if name in ("ccc", "icc", "cia", "tdi", "limits", "bioequivalence"):
        assert table.flagged["P05"] and table.flagged.sum() <= 2


@pytest.mark.parametrize(
    ("arguments", "value"),
    [
        ({"key": "msd"}, lambda res: res.limits(("B", "A")).params["msd"]),
        ({"key": "bias"}, lambda res: res.limits(("B", "A")).bias),
        ({"key": "tdi", "p": 0.8}, lambda res: res.tdi(0.8, pair=("A", "B")).estimate),
        ({"key": "cp", "delta": 0.5}, lambda res: res.cp(0.5, pair=("A", "B")).estimate),
    ],
)
def test_influence_on_what_a_ccc_fit_derives(arguments, value):
    case = CASES["ccc"]
    data = spoiled(case)
    row = case.build(data).fit().influence(pair=("B", "A"), **arguments).loc["P05"]
    assert row.flagged
    assert row.estimate == approx(value(case.build(without(data, "P05")).fit()))


def test_influence_of_limits_functions_levels_and_one_of_several_methods():
    a, b, c = readings(15)
    c[4] += 30
    means = [np.delete(c - a, i).mean() for i in range(15)]
    several = wide(am.BlandAltmanModel, a, b, c)
    for table in (
        several.influence("bias[C]"),
        several.influence("bias", pair=("A", "C")),
        several.influence(lambda res: res.bias["C"]),
        wide(am.CCCModel, a, c).limits().influence(),
    ):
        assert table.estimate.tolist() == approx(means)
        assert np.flatnonzero(table.flagged).tolist() == [4]
    refit = wide(am.DemingModel, np.delete(a, 4), np.delete(c, 4)).bias_at(50).estimate.iloc[0]
    assert wide(am.DemingModel, a, c).influence(level=50).estimate.iloc[4] == approx(refit)


def test_influence_of_clusters():
    data = study().assign(site=lambda rows: "S" + (rows.id.str[1:].astype(int) % 8).astype(str))
    data.loc[(data.site == "S2") & (data.device == "B"), "y"] += 1.5
    spec = am.CCCModel.from_formula("y ~ device", groups="id", cluster="site")
    table = spec.fit(data).influence()
    assert table.index.name == "site" and table.flagged["S2"]
    assert table.estimate["S2"] == approx(spec.fit(data[data.site != "S2"]).ccc)


def test_different_subjects_of_the_same_clusters():
    data = study().assign(site=lambda rows: rows.id.str[1:].astype(int) % 8)
    spec = am.CCCModel.from_formula("y ~ device", groups="id", cluster="site")
    halves = data[data.id < "P16"], data[data.id >= "P16"]
    one, two = map(spec.fit, halves)
    assert "shared_clusters" in [note.code for note in one.difference(two).notes]
    gaps = [np.subtract(*(spec.fit(h[h.site != i]).ccc for h in halves)) for i in range(8)]
    assert one.difference(two, paired=True).se == approx(np.sqrt(7 * np.var(gaps)), rel=0.02)


def test_a_subject_that_the_fit_needs_is_flagged_with_a_reason():
    table = wide(am.KappaModel, [0] * 9 + [1], [0] * 9 + [1]).influence()
    assert table.flagged.tolist() == [False] * 9 + [True]
    assert np.isnan(table.estimate.iloc[9]) and table.reason.iloc[9].startswith("Without it")


def test_the_influence_plot_names_the_flagged():
    res = CASES["limits"].build(spoiled(CASES["limits"])).fit()
    assert [text.get_text() for text in res.plot("influence", key="sd").texts][:-1] == ["P05"]
    assert not res.plot("influence", key="sd", notes=False).texts
    plt.close("all")


# Differences.


def test_paired_differences_follow_the_jackknife(name):
    case = CASES[name]
    sets = case.data, second_study(case)
    one, two = fitted(name), case.build(sets[1]).fit()
    change, key = one.difference(two, paired=True), case.headline
    assert change.estimate == approx(one.params[key] - two.params[key])
    assert change.reject == (not change.lower <= 0 <= change.upper)
    back = two.difference(one, paired=True)
    assert (back.lower, back.pvalue) == approx((-change.upper, change.pvalue), rel=1e-5)
    if name == "passing":
        # A jackknife of medians is no standard to go by.
        bootstrap = one.difference(two, paired=True, inference="bootstrap", n_resamples=300)
        assert change.se == approx(bootstrap.se, rel=0.4)
    elif name != "counts":
        gaps = [
            np.subtract(*(case.build(without(data, i)).fit().params[key] for data in sets))
            for i in sorted(set(sets[0].id))
        ]
        assert change.se == approx(np.sqrt((N - 1) * np.var(gaps)), rel=0.03)


def test_independent_differences_combine_the_two_intervals(name):
    case = CASES[name]
    one, two = fitted(name), case.build(second_study(case)).fit()
    change = one.difference(two, paired=False)
    a, b = (res.to_frame().loc[case.headline] for res in (one, two))
    lower = change.estimate - np.hypot(a.estimate - a.lower, b.upper - b.estimate)
    assert change.lower == approx(lower, abs=0.05 * change.se)
    robust = one.difference(two, paired=False, inference="robust")
    assert robust.lower < robust.estimate < robust.upper
    with pytest.raises(am.DataError, match="paired=True"):
        one.difference(two)


@pytest.mark.parametrize("model", [am.BlandAltmanModel, am.TDIModel, am.CCCModel])
@pytest.mark.parametrize("unit", [1e-14, 1e6])
def test_two_biases_against_one_reference_get_the_paired_t_test(model, unit):
    a, b, c = (unit * values for values in readings())
    res = wide(model, a, b, c)
    change, test = res.pair_difference(("A", "C"), ("A", "B"), key="bias"), stats.ttest_rel(c, b)
    assert change.pvalue == approx(test.pvalue, rel=1e-4)
    assert np.divide([change.lower, change.upper], test.confidence_interval()) == approx(1, 1e-4)
    turned = res.pair_difference(("C", "A"), ("A", "B"), key="bias")
    assert turned.estimate / unit == approx(np.mean(2 * a - b - c) / unit)


@pytest.mark.parametrize("model", [am.TDIModel, am.CCCModel])
def test_differences_of_tdis_and_cps(model):
    a, b, c = readings(20)
    res, fits = wide(model, a, b, c), [wide(model, a, other) for other in (c, b)]
    change = res.pair_difference(("A", "C"), ("A", "B"), key="tdi", p=0.8)
    assert change.estimate == approx(fits[0].tdi(0.8).estimate - fits[1].tdi(0.8).estimate)
    gaps = [
        np.subtract(*(wide(model, *np.delete([a, y], i, 1)).tdi(0.8).estimate for y in (c, b)))
        for i in range(20)
    ]
    assert change.se == approx(np.sqrt(19 * np.var(gaps)), rel=0.02)
    share = fits[0].difference(fits[1], key="cp", delta=2, paired=False)
    assert share.estimate == approx(fits[0].cp(2).estimate - fits[1].cp(2).estimate)
    assert "CP(2)" in str(share) and share.lower < share.estimate < share.upper


def test_medians_of_the_same_subjects_are_not_jackknifed():
    a, b, c = readings(60)
    res = am.BlandAltmanModel.from_wide({"A": a, "B": b, "C": c}, list("ABC")).fit("nonparametric")
    picks = np.random.default_rng(0).integers(60, size=(2000, 60))
    draws = np.median((c - a)[picks], axis=1) - np.median((b - a)[picks], axis=1)
    assert res.pair_difference(("A", "C"), ("A", "B")).se == approx(draws.std(), rel=0.3)
    with pytest.raises(am.DataError, match="quantiles"):
        res.difference(res, key=lambda fit: fit.bias["B"], paired=False)


def test_a_tdi_of_whole_counts_has_no_interval_for_a_difference():
    res, pair = fitted("counts"), ("A", "B")
    for paired in (True, False):
        with pytest.raises(am.DataError, match="compare the CP"):
            res.difference(res, key="tdi", pair=pair, paired=paired)
    assert res.difference(res, key="cp", delta=5, pair=pair, paired=False).upper > 0


def test_differences_that_would_mislead_are_refused_or_noted():
    a, b, _ = readings()
    limits = wide(am.BlandAltmanModel, a, b)
    with pytest.raises(am.DataError, match="different scales"):
        limits.difference(wide(am.BlandAltmanModel, a, b, scale="ratio"), paired=True)
    with pytest.raises(am.DataError, match="For the other fit"):
        limits.difference(wide(am.ICCModel, a, b), paired=True)
    with pytest.raises(am.DataError, match="Name the pair"):
        wide(am.DemingModel, a, b).influence(pair=("B", "A"))
    turned = limits.difference(wide(am.BlandAltmanModel, a, b, reference="B"), paired=True)
    assert "opposite_directions" in [note.code for note in turned.notes]
    tables = [am.KappaModel.from_table(t).fit() for t in ([[20, 5], [5, 20]], [[9, 6], [6, 9]])]
    with pytest.raises(am.DataError, match="paired=False"):
        tables[0].difference(tables[1])
    assert tables[0].difference(tables[1], paired=False).estimate == approx(0.6 - 0.2)


# Equivalence.


@pytest.mark.parametrize("model", [am.BlandAltmanModel, am.TDIModel, am.CCCModel])
@pytest.mark.parametrize("margin", [0.3, 1.0, (-0.2, 1.1)])
def test_equivalence_of_a_bias_is_the_paired_tost(model, margin):
    a, b, _ = readings()
    test = wide(model, a, b).test_equivalence(margin)
    pvalue, above, below = ttost_paired(b, a, *test.margin)
    assert test.margin == (margin if isinstance(margin, tuple) else (-margin, margin))
    assert (test.pvalue, test.pvalue_larger, test.pvalue_smaller) == approx(
        (pvalue, above[1], below[1]), rel=1e-4, abs=1e-12
    )


def test_equivalence_agrees_with_the_interval(name):
    res, key = fitted(name), CASES[name].headline
    lower, upper = res.conf_int(0.1).loc[key]
    step = 0.02 * (upper - lower)
    for margin, shown in (
        ((lower - step, upper + step), True),
        ((lower + step, np.inf), False),
        ((lower - step, upper - step), False),
    ):
        test = res.test_equivalence(margin, key=key)
        assert test.equivalent == shown and (test.lower, test.upper) == approx((lower, upper))


@pytest.mark.parametrize("name", ["deming", "passing", "structural", "trend"])
def test_equivalence_at_a_decision_level(name):
    res = (
        fitted(name)
        if name in CASES
        else CASES["limits"].build(CASES["limits"].data, trend=True).fit()
    )
    row = res.bias_at(3.5, 0.1).iloc[0]
    edge = max(-row.lower, row.upper)
    test = res.test_equivalence(1.05 * edge, level=3.5)
    assert (test.estimate, test.lower, test.upper) == approx((row.estimate, row.lower, row.upper))
    assert test.equivalent and not res.test_equivalence(0.95 * edge, level=3.5).equivalent
    assert "at 3.5" in str(test)


def test_equivalence_of_a_ratio_is_average_bioequivalence():
    res = fitted("bioequivalence")
    assert res.test_equivalence((0.8, 1.25)).pvalue == approx(res.average().pvalue, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "margin", "arguments", "message"),
    [
        ("bioequivalence", 0.2, {}, "lowest and highest"),
        ("deming", 0.1, {"key": "slope"}, "lowest and highest"),
        ("deming", 1, {}, "level="),
        ("deming", 1, {"key": "bias"}, "needs level="),
        ("kappa", (0.6, 1), {}, "key="),
        ("kappa", (60, 100), {"key": "kappa"}, "outside the range"),
        ("icc", 1, {"level": 3}, "level= needs"),
        ("limits", -1, {}, "margin"),
        ("limits", (1, -1), {}, "in that order"),
        ("tdi", 1, {"key": "tdi"}, "bound of tdi"),
        ("ccc", 1, {}, "pair="),
    ],
)
def test_an_unclear_equivalence_test_is_refused(name, margin, arguments, message):
    with pytest.raises(am.DataError, match=message):
        fitted(name).test_equivalence(margin, **arguments)


# Simultaneous intervals.


def test_simultaneous_pairs_lie_between_pointwise_and_bonferroni(name):
    res = fitted(name)
    each, together = res.pairwise(), res.pairwise(simultaneous=True)
    alpha = together.attrs["pointwise_alpha"]
    assert alpha == 0.05 if len(each) == 1 else 0.05 / 3 <= alpha < 0.03
    assert together.lower.tolist() == approx(res.pairwise(alpha).lower.tolist())
    assert list(together.estimate) == list(each.estimate)
    assert together.attrs["level"] == "simultaneous 95% CI"


def test_simultaneous_biases_get_tukeys_level():
    res = wide(am.TDIModel, *readings(2000, (1, 1, 1, 1)))
    together = res.pairwise(simultaneous=True, delta=2)
    tukey = 2 * stats.norm.sf(stats.studentized_range.ppf(0.95, 4, np.inf) / np.sqrt(2))
    assert together.attrs["pointwise_alpha"] == approx(tukey, rel=0.05)
    each, bonferroni = res.pairwise(delta=2), res.pairwise(0.05 / 6, delta=2)
    assert (each.tdi_bound < together.tdi_bound).all() and (each.cp_bound > together.cp_bound).all()
    assert (together.tdi_bound <= bonferroni.tdi_bound + 1e-12).all()


# Homogeneity.


def specification(case, response=None):
    formula = f"{response or case.response} ~ device"
    return case.model.from_formula(formula, groups="id", **case.columns)


def test_homogeneity_of_two_visits_is_near_their_paired_difference(name):
    case = CASES[name]
    data = pd.concat([case.data.assign(visit=1), second_study(case).assign(visit=2)])
    fits = specification(case).fit_each(data, by="visit")
    row = fits.test_homogeneity(case.headline).iloc[0]
    paired = fits[1].difference(fits[2], paired=True)
    assert row.reason == ""
    assert np.sqrt(row.statistic) == approx(abs(paired.statistic), rel=0.25, abs=0.05)


def test_homogeneity_across_outcomes_and_of_a_function():
    case = CASES["tdi"]
    data = case.data.assign(again=second_study(case).y)
    fits = specification(case).fit_each(data, ["y", "again"])
    gaps = data.pivot(index="id", columns="device", values=["y", "again"]).stack(0)
    first, second = (gaps.B - gaps.A).unstack().to_numpy().T
    expected = stats.ttest_rel(first, second).pvalue
    for key in ("bias", lambda res: 2 * res.bias):
        table = fits.test_homogeneity(key)
        assert table.index.tolist() == ["All"] and table.pvalue.iloc[0] == approx(expected, 0.05)
    tdi = fits.test_homogeneity(lambda res: res.tdi(0.9)).pvalue.iloc[0]
    assert tdi == approx(fits["y"].difference(fits["again"], key="tdi", paired=True).pvalue, 1e-4)


def test_homogeneity_says_when_subgroups_have_different_methods():
    data = study().assign(site=lambda rows: rows.id < "P16")
    data = data[data.site | (data.device != "C")]
    spec = specification(CASES["ccc"])
    assert "different_methods" in spec.fit_each(data, by="site").test_homogeneity().cautions["y"]
    alike = spec.fit_each(data[data.device != "C"], by="site").test_homogeneity()
    assert "different_methods" not in alike.cautions["y"]


# Frames.


def frames(name):
    """Yield whatever a fit, and a set of such fits, can tabulate."""
    case, res = CASES[name], fitted(name)
    key, value = case.headline, res.params[case.headline]
    data = case.data.assign(day=lambda rows: pd.to_datetime(1 * (rows.id < "P16"), unit="D"))
    fits = specification(case).fit_each(data, [case.response], by="day")
    yield from (res.to_frame(), res.conf_int(), res.cov_params(), res.diagnose(), res.influence())
    yield from (res.pairwise(), res.pairwise(simultaneous=True), am.table(res).to_frame())
    yield from (fits.to_frame(), fits.test_homogeneity(), am.table(fits).to_frame())
    yield am.compare({"one": res, "two": res}).to_frame()
    yield res.difference(res, paired=False).to_frame()
    yield res.test_equivalence((value - 0.1, value + 0.1), key=key).to_frame()
    calls = {
        "observed": (),
        "repeatability": (),
        "by_category": (),
        "by_method": (),
        "anova": (),
        "bias_at": (3,),
        "predict": (3,),
        "convert": (3,),
        "test_identity": (),
        "test_bioequivalence": (),
        "tdi": (0.9,),
        "average": (),
        "population": (),
        "individual": (),
        "reference_scaled": ("fda",),
    }
    for method, arguments in calls.items():
        try:
            output = getattr(res, method)(*arguments)
        except (AttributeError, am.DataError):
            continue
        yield output if isinstance(output, pd.DataFrame) else output.to_frame()
    if name == "ccc":
        res = case.build(case.data, "device * age", time="replicate").fit()
        yield from (res.curve(age=[40, 60]), res.by_time())


def test_every_frame_saves_to_parquet(name):
    pytest.importorskip("pyarrow")
    for frame in frames(name):
        saved = io.BytesIO()
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            frame.to_parquet(saved)
        assert pd.read_parquet(saved).shape == frame.shape


def test_a_verdicts_frame_has_its_figures():
    res = fitted("bioequivalence")
    for verdict in (res.average(), res.individual(), res.reference_scaled("ema")):
        row = verdict.to_frame().iloc[0]
        assert (row.estimate, row.upper) == (verdict.estimate, verdict.upper)
        assert row.equivalent == verdict.equivalent
    row = res.average().to_frame().iloc[0]
    assert (row.margin_lower, row.margin_upper) == (0.8, 1.25)
    assert row.pvalue_smaller == approx(stats.t.cdf(row.statistic_smaller, row.df))


def test_notes_keep_the_labels_of_their_rows():
    case = CASES["ccc"]
    table = case.build(spoiled(case)).fit().pairwise()
    for frame in (table, table.round(2), copy.deepcopy(table), pickle.loads(pickle.dumps(table))):
        notes = frame.attrs["notes"]
        assert list(notes) == list(table.index) and ("A", "B") in notes and "A" not in notes
        assert notes == dict(table.attrs["notes"]) and notes["A", "B"][0].code


def test_a_curves_robust_band_has_no_gaps():
    data = study()
    data.loc[(data.age == data.age.max()) & (data.device == "B"), "y"] += 1
    res = CASES["ccc"].build(data[data.device != "C"], "device * age").fit()
    ages = np.linspace(data.age.min(), data.age.max(), 7)
    curve, robust = (res.curve(age=ages, key="bias", inference=how) for how in (None, "robust"))
    assert curve.robust_upper.tolist() == approx(robust.upper.tolist())
    assert not all("robust_lower" in res.curve(age=[age], key="bias") for age in ages)
