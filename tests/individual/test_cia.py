"""The moment estimator of the CIA, against the paper's definitions written out plainly."""

import pickle
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import agreemod as am
from tests import dense

INFERENCES = ("delta", "log", "bootstrap", "bca", "bootstrap-t", "robust")


def fit(data, **options):
    return am.CIAModel.from_formula("y ~ method", data, groups="subject", **options).fit()


def complete(seed=0, n=20, k=3, replicates=3, **options):
    return dense.study(seed, n=n, k=k, replicates=replicates, lost=0, **options)


def squared_differences(data, first, second):
    """Each subject's mean squared difference over all pairs of distinct readings."""
    cells = data.groupby(["subject", "method"]).y.apply(list).to_dict()
    found = []
    for subject in data.subject.unique():
        a, b = (cells.get((subject, method), []) for method in (first, second))
        pairs = list(combinations(a, 2) if first == second else product(a, b))
        found.append(np.mean([(x - y) ** 2 for x, y in pairs]) if pairs else np.nan)
    return np.array(found)


def terms(data, references):
    methods = sorted(data.method.unique())
    new = [method for method in methods if method not in references]
    pairs = product(references, new) if references else combinations(methods, 2)
    within = [squared_differences(data, m, m) for m in references or methods]
    return np.array(within), np.array([squared_differences(data, *pair) for pair in pairs])


@pytest.mark.parametrize("references", [[], ["B"], ["A", "D"]])
@pytest.mark.parametrize("lost", [0, 0.35])
def test_the_definition(references, lost):
    data = dense.study(1, k=4, replicates=3, lost=lost)
    within, between = (np.nanmean(part, axis=1).mean() for part in terms(data, references))
    res = fit(data, reference=references or None)
    assert [res.cia, res.iec] == approx([within / between, (between - within) / (within / 2)])
    assert res.params["tau2"] + res.params["var_within"] == approx(between / 2)
    assert any("is missing for" in note for note in res.notes) == bool(lost)


@pytest.mark.parametrize("references", [[], ["A", "C"]])
def test_the_variance_of_a_ratio(references):
    data = complete()
    a, b = (part.mean(0) for part in terms(data, references))
    ratio, cov = a.mean() / b.mean(), np.cov(a / a.mean(), b / b.mean()) / 20
    se = ratio * np.sqrt(cov[0, 0] + cov[1, 1] - 2 * cov[0, 1])
    res, sides = fit(data, reference=references or None), np.array([-1, 1])
    assert res.bse["cia"] == approx(se)
    assert list(res.conf_int(0.1).loc["cia"]) == approx(ratio + sides * stats.norm.ppf(0.95) * se)
    logs = np.log(ratio) + sides * stats.t.ppf(0.95, 19) * se / ratio
    assert list(res.conf_int(0.1, inference="log").loc["cia"]) == approx(np.exp(logs))


def test_the_analysis_of_variance():
    data = complete(k=2)
    y = data.y.to_numpy().reshape(20, 2, 3)
    error, means = y.var(2, ddof=1).mean(0), y.mean(2)
    tau2 = means.var(1, ddof=1).mean() - error.mean() / 3
    interaction = 2 * tau2 - np.diff(means.mean(0))[0] ** 2
    res = fit(data)
    assert list(res.params.iloc[2:]) == approx([tau2, error.mean(), interaction])
    between = means.var(0, ddof=1) - error / 3
    expected = np.column_stack([means.mean(0), error, between, between / (between + error)])
    assert res.by_method().to_numpy() == approx(expected)


def test_standard_errors_with_gaps_match_the_bootstrap():
    res = fit(dense.study(2, n=400, replicates=3, lost=0.3), reference="A")
    limits = res.conf_int(2 * stats.norm.sf(1), inference="bootstrap", n_resamples=4000)
    assert list((limits.upper - limits.lower) / 2) == approx(list(res.bse), rel=0.06)


@pytest.mark.parametrize("reference", [None, "A"])
def test_robust_errors_are_those_of_refits(reference):
    data = dense.study(2, n=15, replicates=3, lost=0.2)
    model = am.CIAModel.from_formula("y ~ method", data, groups="subject", reference=reference)
    res, subjects = model.fit(cov_type="robust"), data.subject.unique()
    logs = [np.log(fit(data[data.subject != s], reference=reference).cia) for s in subjects]
    assert res.bse["cia"] / res.cia == approx(np.std(logs) * np.sqrt(14))
    robust, usual = res.conf_int(), res.conf_int(inference="log")
    assert ((robust.lower <= usual.lower) & (usual.upper <= robust.upper)).all()
    assert "robust" in res.pairwise().attrs["inference"] == res.related_indices().attrs["inference"]
    assert "too narrow" in model.fit().describe() and "too narrow" not in res.describe()
    assert model.fit().conf_int(inference="wald").equals(model.fit().conf_int())


def test_the_bootstrap_t_studentises_each_resample():
    data = dense.study(3, n=12, k=2, replicates=3, lost=0.2)
    res, picks = fit(data, reference="A"), np.random.default_rng(0).integers(12, size=12)
    parts = [data[data.subject == s].assign(subject=i) for i, s in enumerate(picks)]
    again = fit(pd.concat(parts), reference="A")
    weights = np.bincount(picks, minlength=12)[None].astype(float)
    expected = np.log(again.cia / res.cia) / (again.bse["cia"] / again.cia)
    assert res._source.studentized(weights)[0, 0] == approx(expected)


def test_a_new_method_measured_once():
    data = complete(k=2).query("method == 'A' or replicate == 0")
    within, between = terms(data, ["A"])
    res = fit(data, reference="A")
    assert res.cia == approx(within.mean() / between.mean())
    assert res.params.iloc[2:].isna().all()
    assert np.isfinite(res.conf_int(inference="bootstrap").iloc[:2]).all(axis=None)
    assert "too few replicates by 'B'" in res.notes[0]
    assert res.related_indices().index.tolist() == ["ibc"]


@pytest.mark.parametrize("replicates", [1, 3])
def test_constant_scaling(replicates):
    data = complete(k=2, replicates=replicates)
    between = squared_differences(data, "A", "B")
    res = fit(data, reference="A", scale_variance=4)
    assert [res.cia, res.iec] == approx([8 / between.mean(), (between.mean() - 8) / 4])
    assert res.bse["cia"] == approx(res.cia * stats.sem(between) / between.mean())


def test_a_constant_below_the_observed_variance_is_noted():
    assert any(n.code == "constant_too_small" for n in fit(complete(), scale_variance=0.1).notes)


def test_only_a_reference_lets_the_cia_exceed_one():
    data = complete(k=2)
    copied = data.groupby(["subject", "replicate"]).y.transform("first")
    data["y"] = copied + 0.1 * data.y
    plain, referenced = fit(data), fit(data, reference="A")
    assert list(plain.params[["cia", "iec", "tau2"]]) == [1, 0, 0]
    assert plain.conf_int().loc["cia", "lower"] < 1 == plain.conf_int().loc["cia", "upper"]
    assert any("so the CIA is 1" in note for note in plain.notes)
    resampled = plain.conf_int(inference="bootstrap")
    assert (
        resampled.loc["cia", "lower"] < 1 and resampled.attrs["notes"][0].code == "boundary_limit"
    )
    assert "overstates the CIA" in plain.diagnose().loc["linked_replicates", "finding"]
    assert referenced.cia > 1 and referenced.iec < 0
    assert any("exceeds 1" in note for note in referenced.notes)


def test_related_indices():
    data = complete(k=2)
    aa, bb, ab = (squared_differences(data, *pair).mean() for pair in ("AA", "BB", "AB"))
    delta = (ab - (aa + bb) / 2) / ((aa + bb) / 2)
    table = fit(data, reference="A").related_indices()
    assert list(table.estimate) == approx([(ab - aa) / (aa / 2), delta, 1 / (1 + delta)])
    assert table.loc["delta", "upper"] == approx(1 / table.loc["psi", "lower"] - 1)
    assert fit(data).related_indices().index.tolist() == ["delta", "psi"]
    for constant, inference in product((0.1, 5), ("delta", "bootstrap")):
        res = fit(data, reference="A", scale_variance=constant)
        estimate, _, lower, upper = res.related_indices(inference=inference).loc["ibc"]
        assert lower < estimate == approx((ab - aa) / max(aa / 2, constant)) and estimate < upper


def test_pairs_are_fitted_alone():
    data = complete()
    res = fit(data, reference="B")
    table = res.pairwise()
    assert table.reference.tolist() == ["B", None, "B"]
    for pair, row in table.iterrows():
        alone = fit(data[data.method.isin(pair)], reference=row["reference"])
        assert list(row.iloc[:4]) == approx(list(alone.to_frame().loc["cia"]))
    # The paper's equation 3.
    assert res.iec == approx(table.iec[table.reference == "B"].mean())
    single = fit(data.query("method == 'B' or replicate == 0"), reference="B").pairwise()
    assert single.estimate.dropna().index.tolist() == [("A", "B"), ("B", "C")]
    assert "needs replicates" in single.reason["A", "C"]


@pytest.mark.parametrize("inference", INFERENCES)
def test_the_test_agrees_with_the_bound(inference):
    res = fit(complete(n=40), reference="A")
    for side, end in (("larger", "lower"), ("smaller", "upper")):
        limits = res.conf_int(inference=inference, alternative=side)
        test = res.test(limits.loc["cia", end], inference=inference, alternative=side)
        assert test.pvalue == approx(0.05, abs=1e-4)
    limits = res.conf_int(inference=inference)
    assert list(limits.loc["iec"]) == approx(list(2 / limits.loc["cia"][::-1] - 2))
    assert res.test(inference=inference).null == "CIA <= 0.445"


@pytest.mark.parametrize(("shift", "unit"), [(1e9, 1), (0, 1e-20), (0, -1e20)])
def test_order_labels_and_units_do_not_matter(shift, unit):
    data = dense.study(4, replicates=3)
    other = data.sample(frac=1, random_state=0).assign(
        y=lambda d: shift + unit * d.y, method=lambda d: d.method.map({"A": 3, "B": 2, "C": 1})
    )
    units = np.array([1, 1, unit**2, unit**2, unit**2])[:, None]
    for inference in ("delta", "bootstrap-t"):
        expected = fit(data, reference="A").to_frame(inference=inference).to_numpy()
        found = fit(other, reference=3).to_frame(inference=inference).to_numpy()
        assert found / units == approx(expected, rel=1e-5)


def test_summary_and_plot():
    res = pickle.loads(pickle.dumps(fit(complete(k=2), reference="A")))
    text = res.summary().as_text()
    assert all(part in text for part in ("Between variance", "Inter-method", "bootstrap-t"))
    assert "the usual limit" in res.describe()
    subjects, overall = (found.get_offsets() for found in res.plot(limit=0.4).collections)
    assert len(subjects) == 20
    assert np.sqrt((subjects**2).mean(0)).tolist() == approx(overall[0].tolist())
    assert (overall[0, 0] / overall[0, 1]) ** 2 == approx(res.cia)


DATA = complete(k=2)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA.query("replicate == 0"), {}, "replicates by every method.*scale_variance"),
        (DATA.query("replicate == 0 or method == 'B'"), {"reference": "A"}, "replicates.*'B' as"),
        (DATA, {"reference": "Z"}, "'Z' does not occur.*'A' and 'B'"),
        (DATA, {"reference": ["A", "B"]}, "none is left"),
        (DATA, {"reference": ["A", "A"]}, "twice"),
        (DATA, {"reference": []}, "empty"),
        (DATA, {"scale_variance": 0}, "positive"),
        (DATA.assign(y=DATA.subject), {"scale_variance": 1}, "identical"),
        (
            DATA.assign(y=DATA.y.where(DATA.method == "B", 0.1 * DATA.subject)),
            {"reference": "A"},
            "variance of 'A' is zero.*scale_variance",
        ),
        (DATA.assign(subject=DATA.subject + 18 * (DATA.method == "B")), {}, "2 subjects in common"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(am.DataError, match=message):
        fit(data, **options)


def test_refusals_after_the_fit():
    with pytest.raises(am.DataError, match="needs covariates"):
        fit(DATA).at(age=50)
    with pytest.raises(am.DataError, match="between 0 and 1"):
        fit(DATA).test(2.4948)
    with pytest.raises(am.DataError, match="no log scale"):
        fit(DATA, reference="A", scale_variance=9).related_indices(inference="log")
