"""Subgroups, margins and labels on plots, the bias against the level, and subjects' profiles."""

import numpy as np
import pytest
from pytest import approx

import agreemod as am

pyplot = pytest.importorskip("matplotlib.pyplot")

DATA = am.datasets.simulated_blood_pressure(30).sample(frac=1, random_state=1).iloc[3:]
WIDE = DATA.pivot(index=["subject", "replicate", "sex"], columns="method", values="sbp")
PAIRS = (WIDE.device2 - WIDE.device1).dropna().rename("difference").reset_index()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def fit(model, data=DATA, **options):
    return model.from_formula("sbp ~ method", data, groups="subject", **options).fit()


def heights(ax, name):
    (points,) = (each for each in ax.collections if each.get_label() == name)
    return sorted(points.get_offsets()[:, 1])


def level_lines(ax):
    return [line.get_ydata()[0] for line in ax.lines if np.ptp(line.get_ydata()) == 0]


@pytest.mark.parametrize("model", [am.BlandAltmanModel, am.TDIModel, am.CCCModel])
def test_each_difference_is_marked_by_its_own_subgroup(model):
    res = fit(model, time="replicate")
    res = res.limits() if model is am.CCCModel else res
    ax = res.plot(by="sex", margin=(-70, 90))
    assert heights(ax, "male") == approx(sorted(PAIRS.difference[PAIRS.sex == "male"]))
    assert {-70, 90} <= set(level_lines(ax))
    assert ax.get_ylim()[0] < -70 and ax.get_ylim()[1] > 90
    second = sorted(PAIRS.difference[PAIRS.replicate == 2])
    assert heights(res.plot(by="replicate"), "replicate 2") == approx(second)
    assert res.plot().texts and not res.plot(notes=False).texts


def test_unpaired_replicates_are_marked_by_subject():
    means = DATA[DATA.sex == "male"].pivot_table("sbp", "subject", "method")
    res = fit(am.BlandAltmanModel)
    assert heights(res.plot(by="sex"), "male") == approx(sorted(means.device2 - means.device1))
    with pytest.raises(am.DataError, match="differs between the readings"):
        res.plot(by="replicate")


def test_a_margin_of_ratios_holds_both_ways():
    res = fit(am.BlandAltmanModel, scale="ratio")
    assert {0.8, 1.25} <= set(level_lines(res.plot(margin=1.25)))
    for margin in (0.2, (2, 1), (1, 2, 3), "wide"):
        with pytest.raises(am.DataError, match="margin"):
            res.plot(margin=margin)


@pytest.mark.parametrize("model", [am.DemingModel, am.PassingBablokModel])
@pytest.mark.parametrize("percent", [False, True])
def test_the_bias_plot_draws_bias_at(model, percent):
    res = fit(model, DATA[DATA.replicate == 1])
    ax = res.plot("bias", percent=percent, by="sex", margin=5)
    (line,) = (line for line in ax.lines if line.get_label() == "Bias")
    expected = res.bias_at(line.get_xdata()[[0, -1]], percent=percent, inference="robust")
    assert line.get_ydata()[[0, -1]] == approx(expected["estimate"].tolist())
    men = WIDE.xs((1, "male"), level=[1, 2]).dropna()
    differences = (men.device2 - men.device1) * (100 / men.device1 if percent else 1)
    assert heights(ax, "male") == approx(sorted(differences))


def test_profiles_follow_each_subject_in_time():
    data = am.datasets.simulated_body_fat().sample(frac=1, random_state=0)
    res = am.CCCModel.from_formula("fat ~ method * month", data, groups="subject").fit()
    subject = data.subject.iloc[0]
    ax, dxa = res.plot("profiles", subjects=[subject]), data[data.method == "dxa"]
    (path,) = ax.collections[1].get_segments()
    expected = dxa[dxa.subject == subject].sort_values("month")[["month", "fat"]]
    assert path == approx(expected.to_numpy())
    assert ax.lines[-1].get_ydata() == approx(dxa.groupby("month").fat.mean().tolist())
    with pytest.raises(am.DataError, match="no subject 'nobody'"):
        res.plot("profiles", subjects="nobody")
    with pytest.raises(am.DataError, match="along='replicate'"):
        fit(am.CCCModel).plot("profiles")
    assert fit(am.CCCModel).plot("profiles", along="replicate").get_xlabel() == "replicate"


@pytest.mark.parametrize("options", [{}, {"by": "sex", "title": "Devices"}])
def test_the_label_of_the_ccc_touches_nothing(options):
    ax = fit(am.CCCModel).plot(**options)
    ax.figure.canvas.draw()
    (label,) = (text.get_window_extent() for text in ax.texts)
    others = [ax, *filter(None, [ax.get_legend()]), *([ax.title] if options else [])]
    assert not any(label.overlaps(other.get_window_extent()) for other in others)
    assert ax.figure.bbox.contains(label.x1, label.y1)
