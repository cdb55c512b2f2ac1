import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from statsmodels.stats.oneway import anova_oneway

import agreemod as am

LIMITS = am.BlandAltmanModel.from_formula("y ~ method", groups="subject")


def study(differences, shared=False):
    """Make long data from each subgroup's differences."""
    rng, parts = np.random.default_rng(0), []
    for site, own in enumerate(differences):
        ids, level = np.arange(len(own)) + 1000 * site * (not shared), rng.normal(50, 10, len(own))
        for method, y in (("A", level), ("B", level + own)):
            parts.append(pd.DataFrame({"subject": ids, "site": site, "method": method, "y": y}))
    return pd.concat(parts)


def test_the_biases_of_three_sites_get_welchs_anova():
    rng = np.random.default_rng(1)
    differences = [rng.normal(m, s, n) for m, s, n in ((0, 1, 12), (1, 3, 20), (0.5, 2, 9))]
    row = LIMITS.fit_each(study(differences), by="site").test_homogeneity("bias").iloc[0]
    assert (row["df"], row["pvalue"]) == approx((2, anova_oneway(differences).pvalue))


def test_visits_of_the_same_subjects_get_the_paired_test():
    rng = np.random.default_rng(2)
    differences = rng.normal(0, 3, 25) + rng.normal([[0], [0.5]], 1, (2, 25))
    row = LIMITS.fit_each(study(differences, True), by="site").test_homogeneity().iloc[0]
    assert row["pvalue"] == approx(stats.ttest_rel(*differences).pvalue)


def test_heavy_tails_bring_the_robust_p_value():
    differences = np.random.default_rng(3).normal(0, 1, (2, 80))
    differences[0, :2] = 9, -9
    data = study(differences)
    usual = LIMITS.fit_each(data, by="site").test_homogeneity("upper_limit").iloc[0]
    robust = LIMITS.fit_each(data, by="site", cov_type="robust").test_homogeneity("upper_limit")
    assert usual["pvalue"] < 0.05 < usual["robust_pvalue"] == approx(robust["pvalue"].iloc[0])
    assert "robust_wider" in usual["cautions"]


def test_a_subgroup_without_a_fit_is_left_out_with_a_note():
    rng = np.random.default_rng(4)
    fits = LIMITS.fit_each(study([rng.normal(size=n) for n in (10, 1, 10)]), by="site")
    found = fits.test_homogeneity()
    assert found["df"].iloc[0] == 1
    assert "'site 1'" in found.attrs["notes"]["y"][0]
    with pytest.raises(am.DataError, match="key must be"):
        fits.test_homogeneity("ccc")
    with pytest.raises(am.DataError, match="by="):
        LIMITS.fit_each(study([rng.normal(size=9)])).test_homogeneity()
