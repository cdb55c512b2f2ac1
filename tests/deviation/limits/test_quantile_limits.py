"""Distribution-free limits of agreement, against NumPy's quantiles and the binomial."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import agreemod as am

SHARES = [0.5, 0.025, 0.975]


def model(d, **options):
    """Build the model of differences with a row for each subject and a column for each pair."""
    d = np.reshape(d, (len(d), -1))
    subject, replicate = np.indices(d.shape).reshape(2, -1)
    level = 100.0 + subject
    data = pd.DataFrame({"subject": subject, "a": level, "b": level + d.ravel()}).dropna()
    groups = "subject" if replicate.any() else None
    return am.BlandAltmanModel.from_wide(data, ["a", "b"], groups=groups, **options)


def fit(d, **options):
    return model(d, **options).fit("nonparametric")


def codes(notes):
    return {note.code for note in notes}


def test_single_pairs_give_order_statistics():
    d = np.random.default_rng(0).lognormal(size=300)
    res, ordered = fit(d), np.sort(d)
    assert res.params.tolist() == approx(np.quantile(d, SHARES, method="weibull"))
    ranks = stats.binom.ppf([[0.025, 0.975]], 300, np.c_[SHARES]).astype(int) - [1, 0]
    assert res.conf_int().to_numpy() == approx(ordered[ranks])
    assert res.test(ordered[170] - 1e-6, alternative="smaller").pvalue == approx(
        stats.binomtest(170, 300, alternative="greater").pvalue, rel=1e-4
    )
    assert model(d).fit("nonparametric", cov_type="robust").to_frame().equals(res.to_frame())


def test_standard_errors_are_those_of_a_normal_sample():
    res = fit(stats.norm.ppf(np.arange(1, 4001) / 4001))
    p = np.array(SHARES)
    expected = np.sqrt(p * (1 - p) / 4000) / stats.norm.pdf(stats.norm.ppf(p))
    assert res.bse.tolist() == approx(expected, rel=0.02)


def test_a_small_sample_says_what_it_cannot_give():
    short, enough = (fit(np.sin(np.arange(n))) for n in (145, 146))
    assert np.isfinite(enough.conf_int()).all(axis=None) and not enough.conf_int().attrs["notes"]
    assert short.conf_int().loc["upper_limit", "upper"] == np.inf
    assert "at least 146" in short.describe() and "inf" not in short.describe()
    assert not short.test(1e9, key="upper_limit", alternative="smaller", alpha=0.025).reject
    assert [("too_few_differences" in codes(fit(np.sin(range(n))).notes)) for n in (38, 39)] == [
        1,
        0,
    ]
    assert "about 82%" in fit(np.sin(range(10))).describe()
    assert np.isfinite(fit(np.sin(range(40)), multiplier=1.282).conf_int()).all(axis=None)


def test_copied_replicates_add_nothing():
    d = np.random.default_rng(1).normal(size=200)
    once, copied = fit(d), fit(np.c_[d, d, np.where(np.arange(200) % 2, d, np.nan)])
    assert copied.conf_int().to_numpy() == approx(once.conf_int().to_numpy())


def test_unpaired_replicates_describe_single_readings():
    data = am.datasets.simulated_blood_pressure(40, 3)
    res = am.BlandAltmanModel.from_formula("sbp ~ method", data, groups="subject")
    pairs = pd.merge(*(part for _, part in data.groupby("method")), on="subject")
    expected = np.quantile(pairs.sbp_y - pairs.sbp_x, SHARES, method="weibull")
    assert res.fit("nonparametric").params.tolist() == approx(expected)


def test_direction_and_ratios():
    d = np.random.default_rng(2).integers(-9, 20, (160, 3)).astype(float)
    d[::3, 2] = np.nan
    one, other = fit(d).to_frame(), fit(d, reference="b").to_frame().iloc[[0, 2, 1]]
    assert other[["estimate", "upper", "lower"]].to_numpy() == approx(
        -one.drop(columns="se").to_numpy()
    )
    ratios = 1 + d[:39, 0] / (100 + np.arange(39))
    assert fit(d[:39, 0], scale="ratio").params.tolist() == approx(np.quantile(ratios, [0.5, 0, 1]))


def test_ties_reports_and_refusals():
    res = fit(np.r_[np.zeros(50), 1, -1])
    assert "ties" in codes(res.conf_int().attrs["notes"])
    assert "Median" in [text.get_text() for text in res.plot().get_legend().texts]
    assert res.predict(120).bias.item() == res.pairwise().estimate.item() == 0
    with pytest.raises(am.DataError, match="limits from the SD"):
        res.conf_int(inference="exact")
    with pytest.raises(am.DataError, match=r'fit\("nonparametric"\)'):
        model(np.sin(range(9))).fit().conf_int(inference="nonparametric")
    with pytest.raises(am.DataError, match="trend=False"):
        fit(np.sin(range(9)), trend=True)
