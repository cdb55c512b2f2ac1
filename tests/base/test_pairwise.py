import numpy as np
import pandas as pd
import pytest

import agreemod as am


def raters(n=40, k=3):
    rng = np.random.default_rng(0)
    return pd.DataFrame(rng.normal(0, 3, (n, 1)) + rng.normal(size=(n, k))).add_prefix("R")


@pytest.mark.parametrize("model", [am.CCCModel, am.ICCModel, am.BlandAltmanModel, am.TDIModel])
def test_a_pair_without_shared_subjects_gets_a_reason(model):
    wide = raters()
    wide.loc[:19, "R1"], wide.loc[20:, "R2"] = np.nan, np.nan
    res = model.from_wide(wide, list(wide)).fit()
    pairs = res.pairwise()
    assert pairs["estimate"].isna().tolist() == [False, False, True]
    assert "'R1' and 'R2'" in pairs["reason"].iloc[2]
    assert res.plot("forest").texts[2].get_text() == "n/a"
    assert "Not estimable" in am.table(pairs).as_text()
    with pytest.raises(am.DataError, match="inference"):
        res.pairwise(inference="guess")


def test_a_wider_robust_interval_is_shown_for_its_pairs():
    wide = raters(80)
    wide.loc[:1, "R2"] += [12, -12]
    model = am.CCCModel.from_wide(wide, list(wide))
    usual, robust = model.fit().pairwise(), model.fit(cov_type="robust").pairwise()
    assert usual["robust_lower"].notna().tolist() == [False, True, True]
    np.testing.assert_allclose(usual["robust_lower"][1:], robust["lower"][1:])
    assert "robust_wider" in [note.code for note in usual.attrs["notes"]["R0", "R2"]]
    assert "robust_lower" not in robust


def test_too_many_pairs_are_refused_at_once():
    wide = raters(5, 101)
    with pytest.raises(am.DataError, match="at most 5,000 pairs"):
        am.ICCModel.from_wide(wide, list(wide)).fit().pairwise()
