"""Limits of agreement and repeatability from a fitted CCC."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import agreemod as am
from tests import dense

SIXTEEN = am.datasets.sixteen_subjects()
INFERENCES = ["mover", "z", "gci", "robust", "bootstrap", "bca", "parametric-bootstrap"]


def fit(data, formula="y ~ method", **options):
    return am.CCCModel.from_formula(formula, data, groups="subject", **options).fit()


@pytest.mark.parametrize("estimator", ["reml", "moments"])
def test_single_pairs_give_bland_and_altmans_limits(estimator):
    found = am.CCCModel.from_wide(SIXTEEN, ["X", "Y"]).fit(estimator).limits()
    d, ends = SIXTEEN.Y - SIXTEEN.X, found.conf_int()
    bias, sd = d.mean(), d.std()
    expected = [bias, sd, bias - 1.96 * sd, bias + 1.96 * sd, bias**2 + sd**2]
    assert found.params.tolist() == approx(expected)
    assert ends.loc["bias"].tolist() == approx(stats.t.interval(0.95, 15, bias, sd / 4))
    assert ends.loc["sd"].tolist() == approx(sd * np.sqrt(15 / stats.chi2.ppf([0.975, 0.025], 15)))
    exact = bias + sd / 4 * stats.nct.ppf([0.025, 0.975], 15, 1.96 * 4)
    direct = am.BlandAltmanModel.from_wide(SIXTEEN, ["X", "Y"]).fit().conf_int(inference="mover")
    assert ends[:4].to_numpy() == approx(direct.to_numpy())
    pivots = found.conf_int(inference="gci", n_resamples=100_000)
    assert pivots.loc["upper_limit"].tolist() == approx(exact, abs=0.02 * sd)


def test_the_pair_sets_the_direction_and_the_multiplier_the_width():
    res = fit(dense.study(0), interaction=True, error="by_method")
    p, ab, ba = res.params, res.limits(("A", "C")), res.limits(("C", "A"), multiplier=2)
    variance = 2 * p.var_subject_method + p["var_error[A]"] + p["var_error[C]"]
    assert (ab.bias, ab.params.sd) == approx((res.fe_params["method[T.C]"], np.sqrt(variance)))
    assert ba.params.upper_limit == approx(-ab.bias + 2 * ab.params.sd)
    assert "A minus C" in ba.describe()
    for pair, message in [(None, "say which two"), (("A", "A"), r"use repeatability\(\)")]:
        with pytest.raises(am.DataError, match=message):
            res.limits(pair)


def test_a_bias_that_varies_widens_the_overall_limits():
    data = dense.study(1, n=40, k=2, times=3, replicates=1, lost=0)
    data["y"] += 2 * (data.method == "B") * data.visit
    res = fit(data, "y ~ method * C(visit)", time="visit")
    each = np.array([res.limits().at(visit=visit).params[:2] for visit in (1, 2, 3)])
    overall = res.limits()
    assert overall.bias == approx(each[:, 0].mean())
    assert overall.params.sd**2 == approx(each[0, 1] ** 2 + each[:, 0].var())
    assert overall.params.msd == approx((each**2).sum(1).mean())
    assert "mixture" in {note.code for note in overall.notes}
    for inference in INFERENCES:
        frame = overall.to_frame(inference=inference, n_resamples=200)
        assert ((frame.lower < frame.estimate) & (frame.estimate < frame.upper)).all(), inference


def test_the_plot_shows_single_differences_at_the_chosen_visit():
    pytest.importorskip("matplotlib")
    data = dense.study(2, k=2, times=3, replicates=1, lost=0.2)
    res = fit(data, "y ~ method * C(visit)", time="visit")
    wide = data.pivot(index=["visit", "subject"], columns="method", values="y").dropna()
    for ax, rows in ((res.plot("limits"), wide), (res.at(visit=2).limits().plot(), wide.loc[2])):
        drawn = ax.collections[0].get_offsets().data[:, 1]
        assert np.sort(drawn) == approx(np.sort(rows.B - rows.A))


def test_repeatability_has_the_exact_chi_square_interval():
    data = dense.study(3, n=30, k=2, replicates=3, lost=0, sds=(2, 1.5, 0, 1))
    found = fit(data, interaction=True).repeatability()
    sd = np.sqrt(data.groupby(["subject", "method"]).y.var().mean())
    ends = sd * np.sqrt(120 / stats.chi2.ppf([0.975, 0.025], 120))
    assert found.loc["B", ["estimate", "lower", "upper"]].tolist() == approx(
        1.96 * np.sqrt(2) * np.array([sd, *ends])
    )
    assert "pooled_variance" in {note.code for note in found.attrs["notes"]}


def test_repeatability_needs_replicates():
    data = dense.study(4, k=2, lost=0).query("method == 'B' or replicate == 0")
    res = fit(data, error="by_method")
    found = res.repeatability()
    assert found.index.tolist() == ["B"]
    assert found.sd.item() ** 2 == approx(res.params["var_error[B]"])
    assert "unreplicated" in {note.code for note in found.attrs["notes"]}
    with pytest.raises(am.DataError, match="needs replicates"):
        fit(data.query("replicate == 0")).repeatability()
