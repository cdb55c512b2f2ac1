import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import linalg, optimize, stats

import agreemod as am
from tests.bioequivalence.studies import crossover, fit, pooled, wide

WILLIAMS = "ABR/BRA/RAB/ARB/BAR/RBA"


def figures(found):
    return [found.estimate, found.lower, found.upper]


def paired(differences):
    """The mean of the sequences' mean differences, its standard error and degrees of freedom."""
    groups, (variance, df) = differences.dropna().groupby("sequence"), pooled(differences)
    return groups.mean().mean(), np.sqrt(variance * (1 / groups.size()).sum()) / groups.ngroups, df


# lmerTest 3.1.3, lmer(log(auc) ~ sequence + period + formulation + (1 | subject)).
@pytest.mark.parametrize(
    ("design", "expected", "df"),
    [
        ("TRTR/RTRT", [0.0099631416, -0.12910547, 0.14903175], 50.170165),
        ("TRR/RTR/RRT", [0.1005662, -0.081446728, 0.28257913], 29.480788),
        ("TR/RT", [0.058199783, -0.12561798, 0.24201755], 14.362203),
    ],
)
def test_random_subjects_match_lmertest(design, expected, df):
    found = fit(crossover(design, 21, 0.15)).average(model="random")
    assert np.log(figures(found)) == approx(expected, abs=1e-6)
    assert found.tests[0].df == approx(df, rel=1e-4) and not len(found.excluded)


def test_the_fda_model_of_a_complete_study_is_the_paired_analysis():
    data = crossover(n=24, interaction=0.5)
    w, found = wide(data), fit(data).average(model="fda")
    mean, se, df = paired((w.T1 + w.T2 - w.R1 - w.R2) / 2)
    assert np.log(figures(found)) == approx(
        mean + se * stats.t.ppf([0.5, 0.05, 0.95], df), abs=1e-4
    )
    assert found.tests[0].df == approx(22, rel=0.02)
    assert "interaction" not in [note.code for note in found.notes]


@pytest.mark.parametrize(("design", "seed"), [("TRTR/RTRT", 2), ("TRR/RTR/RRT", 0)])
def test_the_fda_model_matches_dense_reml_with_dropouts(design, seed):
    data = crossover(design, 15, 0.1, interaction=0, seed=seed)
    y, test = np.log(data.auc.to_numpy()), (data.formulation == "T").to_numpy(int)
    nuisance = pd.get_dummies(data[["sequence", "period"]].astype(str)).to_numpy(float)
    x, same = np.c_[test, linalg.orth(nuisance)], np.equal.outer(*[data.subject.to_numpy()] * 2)

    def solve(theta):
        root = np.array([[theta[0], 0], theta[1:3]])[test]
        v = same * (root @ root.T) + np.diag(theta[3:][test] ** 2)
        weighted = np.linalg.solve(v, x)
        cov = np.linalg.inv(x.T @ weighted)
        left = y - x @ (beta := cov @ weighted.T @ y)
        logs = np.linalg.slogdet(v)[1] - np.linalg.slogdet(cov)[1]
        return logs + left @ np.linalg.solve(v, left), beta[0], np.sqrt(cov[0, 0])

    best = optimize.minimize(lambda t: solve(t)[0], [0.5, 0.5, 0.1, 0.3, 0.3], tol=1e-6).x
    found = fit(data).average(model="fda")
    se = np.log(found.upper / found.estimate) / stats.t.ppf(0.95, found.tests[0].df)
    assert [np.log(found.estimate), se] == approx(solve(best)[1:], abs=2e-5)
    if design == "TRTR/RTRT":
        assert abs(best[2]) < 1e-3 and "correlation of +1" in repr(found)
        assert "re_formula" not in repr(found)


@pytest.mark.parametrize(("sd", "scaled"), [(0.2, False), (0.4, True), (0.8, True)])
def test_the_emas_limits(sd, scaled):
    res = fit(crossover(n=40, lost=0.05, sd=sd, interaction=0))
    found, cv = res.reference_scaled("EMA"), res.params["cv_within_ref"]
    upper = np.exp(0.76 * np.sqrt(np.log1p(min(cv, 0.5) ** 2))) if scaled else 1.25
    assert found.limits == approx((1 / upper, upper)) and found.scaled == scaled
    assert figures(found) == figures(res.average()) and found.cv_within_ref == approx(cv)
    assert figures(res.reference_scaled("ema", model="random")) == figures(
        res.average(model="random")
    )
    assert found.notes[-1].code == "switching_size"


def moved(data, factor):
    return fit(data.assign(auc=data.auc * np.where(data.formulation == "T", factor, 1)))


@pytest.mark.parametrize(
    ("end", "value", "passes"),
    [
        ("lower", 0.79997, True),
        ("lower", 0.79994, False),
        ("upper", 1.25004, True),
        ("upper", 1.25006, False),
    ],
)
def test_every_verdict_rounds_the_interval(end, value, passes):
    data = crossover(sd=0.15, interaction=0)
    res = moved(data, value / getattr(fit(data).average(), end))
    fda = moved(data, value / getattr(fit(data).average(model="fda"), end))
    for verdict in (res.average(), res.reference_scaled("ema"), fda.reference_scaled("fda")):
        assert verdict.equivalent == passes and getattr(verdict, end) == approx(value, abs=2e-6)
        assert any(note.code == "rounded_interval" for note in verdict.notes) == passes
        assert f"{value:.{3 if passes else 4}f}" in repr(verdict)


def test_the_ratio_is_rounded_and_constrained():
    data = crossover(n=200, sd=0.6, interaction=0)
    for ratio, shown in ((1.25004, "1.250: passed"), (1.25006, "1.2501: failed")):
        assert shown in repr(moved(data, ratio / fit(data).ratio).reference_scaled("ema"))
    res = moved(data, 1.26 / fit(data).ratio)
    for agency in ("ema", "fda"):
        found = res.reference_scaled(agency)
        assert (found.limits_passed, found.ratio_passed, found.equivalent) == (True, False, False)
    assert "fails only because the ratio" in " ".join(res.notes)
    assert "ratio itself" in res.plot().get_yticklabels()[2].get_text()


@pytest.mark.parametrize("design", ["TRTR/RTRT", "TRR/RTR/RRT"])
def test_the_fdas_bound_with_dropouts(design):
    data = crossover(design, 30, 0.08, sd=0.45)
    w, found = wide(data), fit(data).reference_scaled("fda")
    complete = w.dropna()
    mean, se, df = paired(
        complete.filter(like="T").mean(axis=1) - complete.filter(like="R").mean(axis=1)
    )
    variance, df_ref = pooled((w.R1 - w.R2) / np.sqrt(2))
    x, y = mean**2 - se**2, -((np.log(1.25) / 0.25) ** 2) * variance
    far = (abs(mean) + stats.t.ppf(0.95, df) * se) ** 2, y * df_ref / stats.chi2.ppf(0.95, df_ref)
    assert found.upper == approx(x + y + np.hypot(far[0] - x, far[1] - y))
    assert [found.ratio, found.sd_within_ref] == approx([np.exp(mean), np.sqrt(variance)])
    assert found.n_groups == len(complete) and found.average is None


def test_the_fda_leaves_a_steady_reference_unscaled():
    res = fit(crossover(sd=0.15))
    found = res.reference_scaled("fda")
    assert not found.scaled and figures(found) == figures(res.average(model="fda"))
    assert "scaled" not in res.summary().as_text()


def test_reports_lead_with_the_average_and_point_to_scaling():
    res = pickle.loads(pickle.dumps(fit(am.datasets.simulated_crossover())))
    text = res.summary().as_text()
    order = ["Average:", "EMA scaled", "FDA scaled", "Population:", "Individual:", "95% CI"]
    assert sorted(order, key=text.index) == order
    names = [label.get_text().split()[0] for label in res.plot().get_yticklabels()]
    assert names == ["Average", "EMA", "FDA", "Population", "Individual"]
    assert "Of the logarithms" not in str(am.table(res))
    assert res.describe().index("90% CI") < res.describe().index("95% CI")
    assert not res.average().equivalent and "reference_scaled" in res.average().notes[-1].remedy
    assert pickle.loads(pickle.dumps(res.reference_scaled("ema"))).equivalent


def test_three_formulations_go_two_at_a_time():
    data = crossover(WILLIAMS, 24, 0.1)
    res = fit(data, reference="R")
    # R's lm, on the rows of the two formulations.
    assert figures(res.average(pair=("R", "A"))) == approx([1.1935658, 1.0036690, 1.4193915])
    assert figures(res.average(pair=("B", "R"))) == approx([1.06574526, 0.92094586, 1.23331133])
    for test in "AB":
        alone = fit(data[data.formulation.isin(["R", test])], reference="R")
        assert list(res.to_frame().loc[f"ratio[{test}]"]) == approx(
            list(alone.to_frame().loc["ratio"])
        )
        assert res.pairwise().loc[("R", test), "lower"] == approx(alone.conf_int().iloc[0, 0])
        assert res.population(pair=("R", test)).upper == approx(alone.population().upper)
    assert "B against A" in res.average(pair=("A", "B")).name and "B against R" in res.describe()
    assert res.cov_params().iloc[0, 3] > 0 and np.linalg.eigvalsh(res.cov_params())[0] > -1e-12
    table = wide(data).dropna()
    found = am.BioequivalenceModel.from_wide(
        table, {f: f"{f}1" for f in "RAB"}, sequence="sequence"
    )
    expected = fit(data[data.subject.isin(table.index.get_level_values(0))], reference="R")
    assert list(found.fit().params) == approx(list(expected.params))
    with pytest.raises(am.DataError, match=r"pair=\('R', 'A'\)"):
        res.average()
    with pytest.raises(AttributeError, match=r"ratio\[A\]"):
        _ = res.ratio


def test_the_jackknife_of_two_periods_equals_refits():
    data = crossover("TR/RT", 13)
    rest = np.array([fit(data[data.subject != i]).params for i in range(13)])
    found = fit(data)._estimand.jackknife.values
    assert found == approx(rest)


def test_every_verdict_follows_cov_type():
    data = crossover(n=40, sd=0.35, interaction=0.7)
    res = fit(data)
    robust = res.model.fit(cov_type="robust")
    w = wide(data)
    assert robust.bse["mean_diff"] == approx(paired((w.T1 + w.T2 - w.R1 - w.R2) / 2)[1], rel=0.03)
    assert "interaction" in [n.code for n in res.notes] and "interaction" not in [
        n.code for n in robust.notes
    ]
    for name, options in (
        ("average", {}),
        ("average", {"model": "fda"}),
        ("reference_scaled", {"agency": "ema"}),
        ("reference_scaled", {"agency": "fda"}),
        ("population", {}),
        ("individual", {}),
    ):
        found, asked = (
            getattr(robust, name)(**options),
            getattr(res, name)(inference="robust", **options),
        )
        assert found.upper == asked.upper >= getattr(res, name)(**options).upper
        assert "robust" in found.inference
    found = robust.average()
    assert robust.average(limits=(0.5, found.upper)).pvalue == approx(0.05)
    assert f"{found.upper:.3f}" in res.describe(inference="robust")


def test_what_a_design_cannot_give():
    res = fit(crossover("TR/RT"))
    for agency in ("ema", "fda"):
        with pytest.raises(am.DataError, match="reference 'R', but no subject took it twice"):
            res.reference_scaled(agency)
    with pytest.raises(am.DataError, match="if 'R' is the reference"):
        fit(crossover("TRR/RTR/RRT"), reference="T").reference_scaled("ema")
    with pytest.raises(am.DataError, match='replicate designs.*model="random"'):
        res.average(model="fda")
    with pytest.raises(am.DataError, match="cannot be estimated"):
        fit(crossover("TR/RT/TT/RR", 5)).average(model="fda")
    with pytest.raises(am.DataError, match="no choice of model"):
        res.reference_scaled("fda", model="fixed")
    for call in (lambda: res.reference_scaled("who"), lambda: res.average(model="B")):
        with pytest.raises(am.DataError, match="must be"):
            call()
