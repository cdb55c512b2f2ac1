"""An index along a column, and its simultaneous band."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import agreemod as am
from agreemod.inference._simultaneous import pointwise_level
from tests import dense

DATA = dense.study(0, n=60, k=2, lost=0.1)
DATA["y"] += 0.1 * (DATA.method == "B") * (DATA.age - 30)
AGES = [40, 50, 60]


@pytest.fixture(scope="module")
def res():
    model = am.CCCModel.from_formula("y ~ method * (age + sex)", DATA, groups="subject")
    return model.fit()


@pytest.mark.parametrize("inference", ["z", "gci", "robust", "bootstrap"])
def test_each_row_is_what_at_gives(res, inference):
    options = {"inference": inference, "n_resamples": 400}
    curve = res.curve(age=AGES, sex="m", **options)
    alone = res.at(age=50, sex="m").to_frame(**options)
    assert curve.loc[50, list(alone)].tolist() == approx(alone.loc["ccc"].tolist())
    assert curve.loc[50, "precision"] == approx(alone.estimate["precision"])
    assert ((curve.band_lower < curve.lower) & (curve.upper < curve.band_upper)).all()


def test_any_index(res):
    at = res.at(age=60)
    limit = res.curve(age=AGES, key="upper_limit", pair=("B", "A")).loc[60]
    assert limit.upper == approx(at.limits(("B", "A")).conf_int().loc["upper_limit", "upper"])
    tdi, cp = res.curve(age=AGES, key="tdi", p=0.8), res.curve(age=AGES, key="cp", delta=4)
    assert (tdi.upper[60], cp.lower[60]) == approx((at.tdi(0.8).bound, at.cp(4).bound))
    assert (tdi.band_upper > tdi.upper).all() and (cp.band_lower < cp.lower).all()


def test_the_level_of_the_band_against_closed_forms():
    rng = np.random.default_rng(0)
    free = np.linalg.qr(np.column_stack([np.ones(200), rng.normal(size=(200, 5))]))[0][:, 1:]
    assert pointwise_level(free, 0.05) == approx(1 - 0.95**0.2, rel=0.06)
    assert pointwise_level(free, 0.05, sides=1) == approx(1 - 0.95**0.2, rel=0.06)
    assert pointwise_level(free[:, :1] * [1, 2, -3], 0.05) == 0.05
    # A straight line over all values: Working and Hotelling's band.
    angles = np.linspace(0, np.pi, 100)
    line = pointwise_level(free[:, :2] @ [np.cos(angles), np.sin(angles)], 0.05)
    assert stats.norm.isf(line / 2) == approx(np.sqrt(stats.chi2.ppf(0.95, 2)), abs=0.03)
    assert pointwise_level(free[:6], 0.05) == 0.01


def test_a_curve_outside_the_data_says_so_once(res):
    def found(ages):
        return [note for note in res.curve(age=ages).notes if note.code == "extrapolation"]

    (note,) = found([50, 200, 300])
    assert "far outside" in note and "200 and 300" in note
    assert note in repr(res.curve(age=[50, 200, 300]))
    assert not found(AGES)


def test_a_name_spans_its_column(res, monkeypatch):
    monkeypatch.setattr("agreemod.concordance.ccc._curve._DEFAULT_POINTS", 4)
    assert res.curve("age").index[[0, -1]].tolist() == approx([DATA.age.min(), DATA.age.max()])
    assert res.curve("sex").index.tolist() == ["f", "m"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "exactly one covariate.*'age' and 'sex'"),
        ({"age": AGES, "sex": ["f", "m"]}, "exactly one"),
        ({"height": AGES}, "'height' is not one of"),
        ({"age": []}, "1 to 500 values"),
        ({"age": range(10**9)}, "1 to 500 values"),
        ({"age": [40, np.nan]}, "age must be"),
        ({"age": AGES, "key": "kappa"}, "key must be"),
        ({"age": AGES, "key": "cp"}, "needs delta="),
        ({"age": AGES, "p": 0.9}, "p= applies to key='tdi'"),
    ],
)
def test_bad_arguments(res, arguments, message):
    with pytest.raises(am.DataError, match=message):
        res.curve(**arguments)


def test_the_plot_draws_the_table(res):
    pytest.importorskip("matplotlib")
    curve = res.curve(age=AGES, key="tdi")
    ax = res.plot("curve", age=AGES[::-1], key="tdi", units="mm")
    assert [line.get_ydata() for line in ax.lines[:2]] == [
        approx(curve.estimate.to_numpy()),
        approx(curve.band_upper.to_numpy()),
    ]
    assert ax.get_ylabel() == "TDI(0.9) (mm)"
    assert type(curve.round(2)[["estimate"]]) is pd.DataFrame


def test_too_many_times_are_refused_for_a_curve():
    data = dense.study(1, n=200, k=2, times=3, replicates=1, lost=0)
    data["day"] = data.visit + data.subject / 1000
    res = am.CCCModel.from_formula("y ~ method * day", data, groups="subject", time="day").fit()
    with pytest.raises(am.DataError, match=r"at most 500 rows.*curve\("):
        res.by_time()
    seen, between = res.curve({"day": [2.0, 2.00001]}).estimate
    assert seen == approx(between, abs=1e-6) and seen != between
