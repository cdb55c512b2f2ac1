"""Outcomes that are fitted together must equal their own single fits, checks included."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import agreemod as am
from agreemod.base.sets import _members
from agreemod.diagnostics.batch._statistics import normality_pvalues

FAULTS = 14


def features(n=60, k=2, m=1, count=2 * FAULTS, gaps=0.0, seed=0):
    """Simulate outcomes with covariates. Most break the model, each in one way and by a bit."""
    rng = np.random.default_rng(seed)
    i, j, r = np.indices((n, k, m)).reshape(3, -1)
    age, site = rng.normal(50, 9, n)[i], rng.integers(0, 3, n)[i]
    pulse = rng.normal(size=len(i)) + j / 2
    columns = {}
    for c in range(count):
        level, error = rng.normal(0, 2, n)[i], rng.normal(0, 0.7, len(i))
        size, last = rng.uniform(0.5, 1.5), j == k - 1
        departures = [
            0,
            -level,
            size * error * np.exp(level / 3),
            size * rng.standard_t(2, len(i)),
            0.3 * size * level * last,
            -2 * level * last,
            6 * size * (np.arange(len(i)) == rng.integers(len(i))),
            size * np.exp(level / 2),
            size * rng.normal(size=(n, k))[i, j] * (last if c % 4 else 1),
            size * error * last,
            size * rng.normal(size=(n, m))[i, r],
            size * last * (age - 50) / 12 + pulse,
            1.5 * size * error * (site == 0),
            -0.99 * error,
        ]
        y = 20 + age / 10 + site + level + error + departures[c % FAULTS] + j * rng.normal(0, 0.2)
        columns[f"f{c}"] = np.where(rng.random(len(i)) < gaps, np.nan, y)
    design = {"subject": i, "method": j, "scan": r, "age": age, "site": site, "pulse": pulse}
    return pd.DataFrame(design | columns).sample(frac=1, random_state=0), list(columns)


def both_ways(monkeypatch, spec, data, names, request=None, **options):
    fits = spec.fit_each(data, names, **options)
    together = fits.to_frame(**request or {})
    with monkeypatch.context() as patch:
        patch.setattr(_members, "LEAST_BATCH", 10**6)
        alone = spec.fit_each(data, names, **options).to_frame(**request or {})
    return len(fits._members.fits), together, alone


def assert_same(together, alone):
    numbers = list(alone.select_dtypes("number"))
    assert list(together) == list(alone)
    np.testing.assert_allclose(together[numbers], alone[numbers], rtol=1e-5, atol=1e-8)
    assert together["flagged"].tolist() == alone["flagged"].tolist()
    codes = [[set(row.split(", ")) for row in frame["cautions"]] for frame in (together, alone)]
    assert codes[0] == codes[1]


CASES = [
    (am.CCCModel, "method + age + C(site)", {}, {}, {}),
    (am.CCCModel, "method * age + I(age**2)", {"gaps": 0.08}, {}, {"cov_type": "robust"}),
    (am.CCCModel, "method + pulse", {"k": 3, "n": 30, "gaps": 0.05}, {}, {"estimator": "ml"}),
    (am.CCCModel, "method * C(site) + np.log(age)", {"m": 2}, {}, {}),
    (am.CCCModel, "method + age", {"k": 3, "m": 2, "gaps": 0.1}, {"interaction": True}, {}),
    (am.CCCModel, "method + pulse", {"m": 3}, {"interaction": True}, {"cov_type": "robust"}),
    (am.ICCModel, "method + age + C(site)", {"k": 3}, {}, {}),
    (am.ICCModel, "method", {"k": 4, "n": 30}, {}, {}),
    (am.ICCModel, "method", {}, {}, {}),
    (am.ICCModel, "1", {"k": 3}, {}, {"cov_type": "robust"}),
]


@pytest.mark.parametrize(("model", "terms", "design", "options", "fitting"), CASES)
def test_a_batch_equals_the_single_fits(monkeypatch, model, terms, design, options, fitting):
    spec = model.from_formula(f"y ~ {terms}", groups="subject", **options)
    n_single, together, alone = both_ways(monkeypatch, spec, *features(**design), **fitting)
    assert n_single <= 2
    assert 0 < alone["flagged"].sum() < len(alone)
    assert_same(together, alone)


def test_subgroups_of_a_wide_sheet_with_gaps(monkeypatch):
    data, names = features(gaps=0.05, count=20)
    sheet = data.pivot(index=["subject", "age"], columns="method", values=names)
    sheet = sheet.set_axis([f"{name}_{scan}" for name, scan in sheet], axis=1).reset_index()
    sheet["half"] = sheet.subject % 2
    spec = am.CCCModel.from_formula("np.log(y) ~ method + age", groups="subject")
    request = {"key": "precision", "alternative": "larger"}
    n_single, *frames = both_ways(
        monkeypatch, spec, sheet, None, request, by="half", wide=["{}_0", "{}_1"]
    )
    assert n_single <= 6
    assert_same(*frames)


@pytest.mark.parametrize(
    ("options", "fitting"),
    [
        ({"reference": 1}, {}),
        ({"censored": "side"}, {}),
        ({"time": "scan", "signal": "ar1"}, {}),
        ({"error": "by_level"}, {}),
        ({"error": "by_method"}, {}),
        ({"error_formula": "age"}, {}),
        ({"cluster": "site"}, {}),
        ({}, {"estimator": "lin"}),
    ],
)
def test_no_batch_takes_an_option_that_it_lacks(options, fitting):
    data, names = features(n=20, m=3, count=3)
    data["side"] = -1 * (data.f0 < data.f0.quantile(0.1))
    model = am.CCCModel.from_formula("f0 ~ method", data, groups="subject", **options)
    assert model._batch(data[names].to_numpy().T, **fitting) is None


def test_refined_members_are_fitted_alone(monkeypatch):
    monkeypatch.setattr(_members, "LEAST_BATCH", 2)
    spec, (data, names) = (
        am.CCCModel.from_formula("y ~ method", groups="subject"),
        features(count=2),
    )
    assert spec.fit_each(data, names, refine=False)._members.batches
    assert not spec.fit_each(data, names, refine=True)._members.batches


def test_missing_values_can_still_be_refused():
    data, names = features()
    data.loc[0, names[10:]] = np.nan
    spec = am.CCCModel.from_formula("y ~ method", groups="subject", missing="raise")
    assert spec.fit_each(data, names).to_frame()["estimate"].notna().sum() == 10


def test_a_table_marks_the_flagged_rows():
    data, names = features()
    frame = (
        am.CCCModel.from_formula("y ~ method + age", groups="subject")
        .fit_each(data, names)
        .to_frame()
    )
    text = str(am.table(frame.loc[["f0", "f5"]]))
    assert frame.loc[["f0", "f5"], "flagged"].tolist() == [False, True]
    assert "negatively correlated" in text
    assert "flagged" not in text


def test_a_pickled_batch_omits_unused_columns():
    data, names = features()
    spec = am.CCCModel.from_formula("y ~ method + Age", groups="subject")
    fits = spec.fit_each(data.assign(name="Jane Doe"), names)
    saved = pickle.dumps(fits)
    assert b"Jane Doe" not in saved
    assert pickle.loads(saved)["f9"].ccc == fits["f9"].ccc


@pytest.mark.parametrize("n", [9, 12, 100, 900])
def test_shapiro_and_wilk_as_in_scipy(n):
    samples = np.sort(np.random.default_rng(n).standard_t(8, (n, 5)), axis=0)
    expected = [stats.shapiro(sample).pvalue for sample in samples.T]
    assert normality_pvalues(samples) == pytest.approx(expected, rel=5e-3)
