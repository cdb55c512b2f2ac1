"""A CCC fit to readings beyond a detection limit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import integrate, optimize, stats

import agreemod as am


def simulated(n=60, error=0.5, replicates=1, interaction=0.0, methods=2, seed=0):
    """Return uncensored values about 5, with a bias of 0.4 and a subject SD of 1."""
    rng = np.random.default_rng(seed)
    subject, method, _ = np.indices((n, methods, replicates)).reshape(3, -1)
    age = rng.uniform(-1, 1, n)[subject]
    y = 5 + 0.4 * method + rng.normal(0, 1, n)[subject]
    y += rng.normal(0, interaction, (n, methods))[subject, method]
    y += rng.normal(0, np.broadcast_to(error, methods)[method])
    labels = np.array(list("ABC"))[method]
    return pd.DataFrame({"subject": subject, "method": labels, "age": age, "y": y})


def coded(data, low=4.6, high=6.8):
    y = data.y.clip(low, high)
    return data.assign(y=y, side=np.sign(data.y - y))


def written(data):
    signs = data.side.map({-1: "<", 0: "", 1: ">"})
    return data.assign(y=signs + data.y.map(repr)).drop(columns="side")


def fit(data, formula="y ~ method", **options):
    options = {"censored": "side" if "side" in data else True, **options}
    return am.CCCModel.from_formula(formula, data, groups="subject", **options).fit()


def codes(res):
    return {note.code for note in res.notes}


def pairs_llf(data, beta, var_subject, errors):
    """The likelihood of pairs as a bivariate normal, with no subject effect to integrate."""
    sd = np.sqrt(var_subject + np.asarray(errors))
    z = (data.y.to_numpy().reshape(-1, 2) - np.cumsum(beta)) / sd
    side, r = data.side.to_numpy().reshape(-1, 2), var_subject / sd.prod()
    rest, total, both = np.sqrt(1 - r**2), 0.0, (side != 0).all(1)
    for (a, b), (_, t), unit in zip(
        *(np.where(side[~both, :1] != 0, v[..., ::-1], v) for v in (z[~both], side[~both], sd)),
        strict=True,
    ):
        given = (b - r * a) / rest
        second = stats.norm.logcdf(-t * given) if t else stats.norm.logpdf(given) - np.log(rest)
        total += stats.norm.logpdf(a) - np.log(unit[0]) + second - (t == 0) * np.log(unit[1])
    rows, counts = np.unique(np.hstack([-side * z, side])[both], axis=0, return_counts=True)
    for (a, b, s, t), count in zip(rows, counts, strict=True):
        # Plackett's identity: the derivative in the correlation is the density.
        def density(angle, a=a, b=b):
            return np.exp((2 * a * b * np.sin(angle) - a**2 - b**2) / (2 * np.cos(angle) ** 2))

        gain = integrate.quad(density, 0, np.arcsin(s * t * r))[0] / (2 * np.pi)
        total += count * np.log(stats.norm.cdf(a) * stats.norm.cdf(b) + gain)
    return total


@pytest.mark.parametrize(
    ("error", "kind"),
    [(0.5, "pooled"), (0.1, "pooled"), (0.01, "pooled"), ((0.7, 0.6), "by_method")],
)
def test_the_fit_maximises_the_bivariate_normal_likelihood(error, kind):
    data = coded(simulated(40, error), 4.9)
    assert (data.side.to_numpy().reshape(-1, 2) != 0).all(1).sum() > 8
    res = fit(data, error=kind)
    keys = ["var_error"] if kind == "pooled" else ["var_error[A]", "var_error[B]"]
    estimate = np.array([*res.fe_params, *res.params[["var_subject", *keys]]])
    se = np.array([*res.bse_fe, *res.bse[["var_subject", *keys]]])

    def llf(step):
        theta = estimate + se * step
        return pairs_llf(data, theta[:2], theta[2], np.broadcast_to(theta[3:], 2))

    assert res.converged and res.llf == approx(llf(0 * se), abs=1e-3)
    assert optimize.approx_fprime(0 * se, llf, 1e-5) == approx(0, abs=5e-3)


def test_an_interaction_equals_a_sum_over_a_grid():
    data = coded(simulated(15, (0.15, 0.3), replicates=2, interaction=0.5))
    res = fit(data, interaction=True, error="by_method")
    nodes = np.linspace(-8, 8, 801)
    sds = np.sqrt(res.params[["var_error[A]", "var_error[B]"]].to_numpy())
    y, side, mean = (
        np.reshape(v, (15, 2, 2, 1)) for v in (*data[["y", "side"]].T.values, res.predict().values)
    )
    z = (mean + nodes - y) / sds[:, None, None]
    cells = np.where(side == 0, stats.norm.pdf(z) / sds[:, None, None], stats.norm.cdf(side * z))
    within = 0.02 * stats.norm.pdf(nodes[:, None], nodes, res.params["var_subject_method"] ** 0.5)
    between = 0.02 * stats.norm.pdf(nodes, 0, res.params["var_subject"] ** 0.5)
    assert res.llf == approx(np.log((cells.prod(2) @ within).prod(1) @ between).sum(), abs=1e-3)


@pytest.mark.parametrize("options", [{}, {"interaction": True, "error": "by_method"}])
def test_without_censored_readings_it_is_the_usual_fit(options):
    data = simulated(20, replicates=2, interaction=0.4)
    model = am.CCCModel.from_formula("y ~ method + age", data, groups="subject", **options)
    res, ml, reml = fit(data, "y ~ method + age", **options), model.fit("ml"), model.fit()
    assert res.llf == approx(ml.llf) and res.aic == approx(ml.aic)
    assert res.params.to_numpy() == approx(ml.params.to_numpy(), rel=1e-4)
    # The intervals give back the degrees of freedom, and so are those of REML.
    assert res.conf_int().loc["ccc"].tolist() == approx(
        reml.conf_int(inference="gci").loc["ccc"].tolist(), abs=0.01
    )
    assert res.limits().conf_int().loc["bias"].tolist() == approx(
        reml.limits().conf_int().loc["bias"].tolist(), abs=2e-3
    )
    assert res.tdi().bound == approx(reml.tdi().bound, rel=0.01)


def test_the_indices_are_those_of_the_uncensored_values():
    data = simulated(3000)
    res, d = fit(coded(data)), np.diff(data.y.to_numpy().reshape(-1, 2)).ravel()
    assert res.ccc == approx(2 / (2.5 + 0.16), abs=0.02)
    assert res.limits().params[["bias", "sd"]].tolist() == approx([d.mean(), d.std()], abs=0.025)
    assert res.tdi(0.9).estimate == approx(np.quantile(abs(d), 0.9), abs=0.05)
    assert res.cp(1).estimate == approx(np.mean(abs(d) < 1), abs=0.02)
    assert not any(note.caution for note in res.notes)


def test_every_way_in_gives_one_fit():
    data = coded(simulated(30))
    text, expected = written(data), fit(data).llf
    wide = text.pivot(index="subject", columns="method", values="y")
    sheet = data.pivot(index="subject", columns="method", values=["y", "side"])
    sheet.columns = ["A", "B", "A_side", "B_side"]
    arrays = {"groups": data.subject, "method": data.method}
    spec = am.CCCModel.from_formula("y ~ method", censored=True)
    by_codes = am.CCCModel.from_formula("y ~ method", groups="subject", censored="{}_side")
    fits = [
        fit(text),
        fit(text.assign(y=text.y.str.replace("<", "≤ ").str.replace(".", ","))),
        fit(data.assign(side=data.side.map({-1: "<", 1: ">="}))),
        fit(data.sample(frac=1, random_state=0)),
        am.CCCModel.from_wide(wide, ["A", "B"], censored=True).fit(),
        am.CCCModel.from_wide(sheet, ["A", "B"], censored="{}_side").fit(),
        am.CCCModel(text.y, censored=True, **arrays).fit(),
        am.CCCModel(data.y, censored=data.side.to_numpy(), **arrays).fit(),
        spec.fit_each(wide.add_prefix("crp_"), wide={"A": "{}_A", "B": "{}_B"})["crp"],
        by_codes.fit_each(data.assign(crp=data.y, crp_side=data.side), ["crp"])["crp"],
    ]
    assert [res.llf for res in fits] == approx([expected] * len(fits))


@pytest.mark.parametrize(
    ("response", "function", "direction"),
    [
        ("np.log(y)", np.log, 1),
        ("I(1 / y)", np.reciprocal, -1),
        ("I(1e-6 * y)", lambda y: 1e-6 * y, 1),
        ("I(1e6 - y)", lambda y: 1e6 - y, -1),
    ],
)
def test_a_transformation_carries_the_sides(response, function, direction):
    data = coded(simulated(30))
    expected = fit(data.assign(y=function(data.y), side=direction * data.side))
    for form in (data, written(data)):
        assert fit(form, f"{response} ~ method").llf == approx(expected.llf)
    if response.startswith("I(1e"):
        new, old = (res.conf_int(inference="z").loc["ccc"] for res in (expected, fit(data)))
        assert new.tolist() == approx(old.tolist(), abs=1e-5)


def test_the_intervals_agree_in_a_large_normal_study():
    res = fit(coded(simulated(100)))
    usual, bound = res.conf_int().loc["ccc"].tolist(), res.tdi().bound
    for inference in ("z", "robust", "bootstrap", "parametric-bootstrap"):
        options = {"inference": inference, "n_resamples": 2000 if inference == "robust" else 99}
        assert res.conf_int(**options).loc["ccc"].tolist() == approx(usual, abs=0.05)
        assert res.tdi(**options).bound == approx(bound, rel=0.08)


def test_a_weight_or_a_deletion_belongs_to_its_own_subject():
    data = coded(simulated(25))
    source = fit(data)._estimand.source
    exact = [fit(data[data.subject != i]).params["var_error"] for i in range(8)]
    assert source.reweighted(1 - np.eye(25)[:8])["var_error"] == approx(exact, rel=1e-4)
    assert np.corrcoef(source.deletions.parts["var_error"][:8], exact)[0, 1] > 0.95


def test_patterns_pairs_tables_and_pickles():
    data = written(coded(simulated(40, methods=3)))
    res = fit(data, "y ~ method * age")
    slope = res.fe_params["method[T.B]:age"]
    low, high = (res.at(age=age).limits(("A", "B")).bias for age in (-0.5, 0.5))
    assert high - low == approx(slope)
    assert res.curve(age=[0.0, 0.5])["estimate"].iloc[1] == approx(res.at(age=0.5).ccc)
    alone = fit(data[data.method != "C"], "y ~ method * age")
    assert res.pairwise().loc[("A", "B"), "estimate"] == approx(alone.ccc)
    assert pickle.loads(pickle.dumps(res)).conf_int().equals(res.conf_int())
    spec = am.CCCModel.from_formula("y ~ method * age", groups="subject", censored=True)
    assert am.table({"CCC": spec}, data).to_frame()["estimate"].iloc[0] == approx(res.ccc)


def test_against_a_reference_it_lies_between_the_pairs():
    res = fit(coded(simulated(30, methods=3)), reference="A")
    pairs = res.pairwise().loc["A", "estimate"]
    lower, upper = res.conf_int().loc["ccc_reference"]
    assert lower < pairs.min() < res.params["ccc_reference"] < pairs.max() < upper


def test_the_report_counts_the_censored_readings():
    data = coded(simulated(30))
    res, below, above = fit(data), (data.side < 0).sum(), (data.side > 0).sum()
    for text in (str(res.summary()), res.describe()):
        assert f"{below} below and {above} above" in text
    assert res.resid.isna().equals(data.side != 0)
    with pytest.raises(am.DataError, match="detection limit"):
        res.observed()


def test_a_simulated_study_is_censored_like_the_data():
    data = coded(simulated(400))
    again = fit(data).simulate(1)
    assert (again.y.min(), again.y.max()) == (4.6, 6.8)
    assert (again.side < 0).mean() == approx((data.side < 0).mean(), abs=0.07)
    assert fit(fit(written(data)).simulate(1)).llf == approx(fit(again).llf)


def test_checks_and_likelihood_ratios_find_an_interaction():
    data = written(coded(simulated(25, 0.3, replicates=2, interaction=0.5)))
    plain, richer = fit(data), fit(data, interaction=True)
    [note] = [note for note in plain.notes if note.code == "interaction"]
    assert f"{richer.ccc:.3f}" in note and "interaction" not in codes(richer)
    test = plain.lr_test(richer)
    assert test.pvalue == approx(stats.chi2.sf(2 * (richer.llf - plain.llf), 1) / 2)
    with pytest.raises(am.DataError, match="special case"):
        richer.lr_test(fit(data, error="by_method"))


def test_skewed_readings_are_sent_to_the_logarithm_which_mends_them():
    data = coded(simulated(150, 0.3), high=np.inf)
    data = written(data.assign(y=np.exp(data.y)))
    assert any("np.log(y)" in note.remedy for note in fit(data).notes)
    assert not any(note.caution for note in fit(data, "np.log(y) ~ method").notes)


def test_heavy_censoring_and_reversed_codes_get_notes():
    assert "mostly_censored" in codes(fit(coded(simulated(), 5.6)))
    data = coded(simulated(), high=np.inf)
    assert "censored_side" in codes(fit(data.assign(side=-data.side)))
    assert not {"mostly_censored", "censored_side"} & codes(fit(data))


@pytest.mark.parametrize("kind", ["concordance", "limits", "residuals", "qq", "qq_subjects"])
def test_plots_mark_the_censored_readings(kind):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    data = coded(simulated(30))
    ax, rows = fit(data).plot(kind), data[data.side != 0]
    [marks] = [points for points in ax.collections if "Censored" in points.get_label()]
    by_row = kind in ("residuals", "qq")
    assert len(marks.get_offsets()) == (len(rows) if by_row else rows.subject.nunique())
    pyplot.close("all")


DATA = coded(simulated(20))
TEXT = written(DATA)


@pytest.mark.parametrize(
    ("data", "formula", "options", "message"),
    [
        (DATA.assign(side=-1.0 * (DATA.method == "B")), "y", {}, "Every reading in 'y' by .*'B'"),
        (TEXT.replace("<4.6", "<0"), "np.log(y)", {}, "column 'y': '<0'"),
        (TEXT, "I((y - 5.5) ** 2)", {}, "rises and falls"),
        (TEXT.replace("<4.6", "<LOD"), "y", {}, "'<LOD'.*with that limit"),
        (TEXT.replace(">6.8", ">6,800"), "y", {}, "decimals or thousands"),
        (DATA.assign(side=DATA.side * 2), "y", {}, "Column 'side' .* has -2"),
        (DATA.assign(side=DATA.side.replace(0, np.nan)), "y", {}, "an empty cell"),
        (DATA.assign(side=DATA.side != 0), "y", {}, "which side"),
        (TEXT.assign(side=0), "y", {}, "contradicts"),
        (DATA, "y", {"time": "age"}, "combined with time="),
        (DATA, "y", {"cluster": "age"}, "combined with cluster="),
        (DATA, "y", {"re_formula": "0 + method"}, "combined with re_formula="),
        (DATA, "y", {"interaction": "by_method"}, "combined with interaction='by_method'"),
    ],
)
def test_bad_input_is_refused_by_name(data, formula, options, message):
    with pytest.raises(am.DataError, match=message):
        fit(data, f"{formula} ~ method", **options)


def test_a_level_with_only_censored_readings_is_refused():
    low = DATA.groupby("subject").side.transform("max") < 0
    with pytest.raises(am.DataError, match=r"all censored where .*site is 'low'"):
        fit(DATA.assign(site=np.where(low, "low", "high")), "y ~ method + site")


@pytest.mark.parametrize("estimator", ["reml", "lin", "moments"])
def test_other_estimators_are_refused(estimator):
    with pytest.raises(am.DataError, match=f"'{estimator}' cannot take censored"):
        fit(DATA).model.fit(estimator)
