"""A fit that is far from its readings says so, and its remedy leads to one that is not."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import signal

import agreemod as am
from agreemod.base._analysis import analysis_of


@pytest.fixture
def rng():
    return np.random.default_rng(3)


def long(readings, **of_subjects):
    subject, time, method = np.indices(readings.shape).reshape(3, -1)
    columns = {name: values[subject] for name, values in of_subjects.items()}
    frame = {"subject": subject, "time": time, "method": np.array(list("ABC"))[method]}
    return pd.DataFrame({**frame, **columns, "y": readings.ravel()})


def fit(data, formula="y ~ method", model=am.CCCModel, **options):
    return model.from_formula(formula, data, groups="subject", **options).fit()


def codes(result):
    return [note.code for note in result.notes]


def wander(rng, shape, rho, sd):
    noise = rng.normal(size=(shape[0], shape[1] + 100, shape[2]))
    return sd * signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise, axis=1)[:, 100:]


def smooth_signal(rng):
    truth = rng.normal(70, 10, (20, 1, 1)) + wander(rng, (20, 15, 1), 0.95, 8)
    return long(truth + wander(rng, (20, 15, 2), 0.5, 2)), {"time": "time", "error": "ar1"}


def error_by_own_mean(rng):
    readings = rng.lognormal(0.5, 0.5, (150, 1, 1)) * rng.lognormal(0, 0.15, (150, 1, 2))
    return long(readings, level=readings.mean((1, 2))), {"error_formula": "np.log(level)"}


def centres(rng):
    centre = np.arange(160) % 8
    truth = rng.normal(100, 3, (8, 1, 2))[centre] + rng.normal(0, 10, (160, 1, 1))
    return long(truth + rng.normal(0, 3, (160, 1, 2)), centre=centre), {"cluster": "centre"}


def drift(rng):
    time = np.arange(6)[:, None]
    strays = rng.normal(size=(150, 1, 2)) + rng.normal(0, 0.5, (150, 1, 2)) * time
    data = long(rng.normal(50, 5, (150, 1, 1)) + strays + rng.normal(size=(150, 6, 2)))
    return data, {"time": "time"}


def noisy_third(rng):
    return long(rng.normal(50, 9, (80, 1, 1)) + rng.normal(size=(80, 1, 3)) * [1, 1, 3]), {}


def unpaired(rng):
    truth = rng.normal(50, 5, (30, 1, 1)) + rng.normal(0, 3, (30, 4, 1))
    return long(truth + rng.normal(size=(30, 4, 2))), {}


@pytest.mark.parametrize(
    ("world", "option"),
    [
        (smooth_signal, "signal"),
        (error_by_own_mean, "error"),
        (centres, "cluster_interaction"),
        (drift, "vc_formula"),
        (noisy_third, "error"),
        (unpaired, "time"),
    ],
)
def test_the_remedy_leads_to_a_fit_that_agrees(rng, world, option):
    data, options = world(rng)
    res = fit(data, **options)
    note = res.notes[0]
    assert note.code == "contradicts_data" and option in note.options
    assert f"{option}=" in note.remedy
    pair = ("A", "B")
    assert "contradicts_data" in codes(res.tdi(0.9, pair=pair))
    assert codes(res.limits(pair))[0] == "contradicts_data"
    assert res.observed(pair).attrs["notes"][0].code == "contradicts_data"
    mended = fit(data, **options | note.options)
    assert "contradicts_data" not in codes(mended)
    estimate, model = mended.observed(pair).loc["sd", ["estimate", "model"]]
    assert model == approx(estimate, rel=0.15)
    assert analysis_of(res).contradiction().size > analysis_of(mended).contradiction().size == 0


def test_the_verdict_follows_the_two_numbers(rng):
    data, options = smooth_signal(rng)
    assert "understates agreement" in fit(data, **options).notes[0]
    data, options = drift(rng)
    gap = analysis_of(res := fit(data, **options)).contradiction().gaps[0]
    at_time = data[data.time == int(gap.place.split()[-1])].pivot(
        index="subject", columns="method", values="y"
    )
    assert gap.observed == approx((at_time.B - at_time.A).std())
    assert ("overstates" if gap.model < gap.observed else "understates") in res.notes[0]


def test_a_change_that_is_not_enough_is_not_offered(rng):
    truth = rng.normal(50, 9, (60, 1, 1)) + rng.normal(0, 4, (60, 3, 1))
    strays = rng.normal(size=(60, 1, 3)) * [0, 0, 6]
    res = fit(long(truth + strays + rng.normal(size=(60, 3, 3))))
    structural = [n for n in res.notes if n.code in ("contradicts_data", "linked_replicates")]
    assert len(structural) == 2
    assert all(not note.options and "refine()" in note.remedy for note in structural)


@pytest.mark.parametrize("model", [am.BlandAltmanModel, am.TDIModel])
def test_models_of_the_differences_are_compared_along_time(rng, model):
    data, options = drift(rng)
    assert codes(fit(data, model=model, **options))[0] == "contradicts_data"


def test_the_comparison_does_not_depend_on_order_or_units(rng):
    data, options = drift(rng)
    other = data.sample(frac=1, random_state=0).assign(y=lambda d: 1e8 + 1e5 * d.y)
    other["subject"] = -other["subject"]
    ours, theirs = (analysis_of(fit(d, **options)).contradiction() for d in (data, other))
    assert [gap.place for gap in ours.gaps] == [gap.place for gap in theirs.gaps]
    assert ours.size == approx(theirs.size, rel=1e-4)
    res = fit(data, **options)
    assert res.notes == pickle.loads(pickle.dumps(res)).notes


@pytest.mark.parametrize("shape", [(8, 1, 3), (25, 3, 2)])
def test_right_models_are_seldom_flagged(rng, shape):
    studies = (rng.normal(50, 3, (shape[0], 1, 1)) + rng.normal(size=shape) for _ in range(80))
    assert sum(bool(analysis_of(fit(long(y))).contradiction()) for y in studies) <= 6


ALL = [am.CCCModel, am.TDIModel, am.BlandAltmanModel]


@pytest.mark.parametrize("model", ALL)
def test_the_checks_see_single_differences(rng, model):
    truth = rng.normal(110, 8, (20, 1, 1)) + rng.uniform(-50, 50, (20, 60, 1))

    def raised(differences):
        return codes(fit(long(truth + differences * [-0.5, 0.5]), model=model, time="time"))

    noise = rng.normal(size=truth.shape)
    assert "non_normal" in raised(noise * np.where(rng.random(truth.shape) < 0.05, 8, 1))
    assert "spread_grows" in raised(noise * (truth / 100) ** 2)
    assert not {"non_normal", "spread_grows"} & {*raised(wander(rng, truth.shape, 0.9, 2))}


def test_an_error_model_keeps_the_check_of_normality(rng):
    dose = rng.uniform(1, 5, 300)
    truth, sd = rng.normal(50, 9, (300, 1, 1)), np.exp(dose / 2)[:, None, None] / 3
    for errors, flagged in ((rng.normal(size=(300, 1, 2)), 0), (rng.standard_t(3, (300, 1, 2)), 1)):
        table = fit(long(truth + sd * errors, dose=dose), error_formula="dose").diagnose()
        assert table.loc["non_normal", "flagged"] == flagged


def test_wide_data_get_no_advice_on_a_formula(rng):
    level = rng.lognormal(3, 0.6, (40, 1, 1)) + 20 * np.arange(4)[:, None]
    readings = level * rng.lognormal(0, 0.05, (40, 4, 2))
    readings[..., 1] += 4 * np.arange(4)
    wide = long(readings).pivot(index=["subject", "time"], columns="method", values="y")
    res = am.CCCModel.from_wide(wide.reset_index(), ["A", "B"], groups="subject", time="time").fit()
    assert {"time_effect", "contradicts_data"} <= {*codes(res)}
    assert not any("formula." in note.remedy or "np.log" in note.remedy for note in res.notes)


@pytest.mark.parametrize("model", [am.CCCModel, am.ICCModel])
def test_a_change_in_the_third_decimal_is_not_quoted(rng, model):
    readings = rng.normal(100, 40, (40, 1, 1)) + rng.normal(size=(40, 1, 2))
    readings[5, 0, 1] += 12
    notes = fit(long(readings), model=model).notes
    (note,) = (note for note in notes if note.code == "influential_subject")
    assert "SD of the differences would be" in note and "0.99" not in note


def test_long_tails_alone_seldom_contradict_a_model_of_three_methods(rng):
    def is_flagged(errors):
        return bool(analysis_of(fit(long(rng.normal(50, 4, (50, 1, 1)) + errors))).contradiction())

    assert sum(is_flagged(rng.standard_t(5, (50, 1, 3))) for _ in range(100)) <= 7
    assert all(is_flagged(rng.standard_t(5, (50, 1, 3)) * [1, 1, 4]) for _ in range(10))


def test_a_large_gap_that_chance_can_explain_is_mentioned_for_its_pair():
    errors = np.random.default_rng(1).normal(size=(8, 1, 3))
    errors /= (errors[..., 1] - errors[..., 0]).std(ddof=1)
    res = fit(long(10 * np.arange(8.0)[:, None, None] + errors * [1, 1, 1.8]))
    for pair in (("A", "B"), ("A", "C"), ("B", "C")):
        estimate, model = res.observed(pair=pair).loc["sd", ["estimate", "model"]]
        assert ("sd_differs" in codes(res.limits(pair))) == (not 0.8 < model / estimate < 1.3)
    (note,) = (note for note in res.notes if note.code == "sd_differs")
    assert not note.caution and "contradicts_data" not in codes(res)
    counted = res.observed(pair=("B", "C")).loc["sd", "estimate"]
    assert f"have {counted:.2f}" in note.finding and "observed()" in note.remedy
    assert "sd_differs" not in codes(res.limits(("A", "B"), inference="nonparametric"))
