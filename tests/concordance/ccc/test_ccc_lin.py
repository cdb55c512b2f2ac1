"""Lin's estimator over visits and replicates, against its definition."""

import numpy as np
import pytest
from pytest import approx

import agreemod as am
from tests import dense

VISITS = dense.study(0, n=20, k=2, times=3, replicates=1, lost=0.1)


def lin(data, formula="y ~ method * C(visit)", **options):
    return am.CCCModel.from_formula(formula, data, groups="subject", **options).fit("lin")


def u_statistic(data, weights=(1, 1, 1)):
    wide = data.pivot(index=["visit", "subject"], columns="method", values="y").dropna()
    seen = chance = 0
    for weight, (_, rows) in zip(weights, wide.groupby("visit"), strict=True):
        x, y = rows.to_numpy().T
        seen += weight * ((x - y) ** 2).mean()
        chance += weight * (np.subtract.outer(x, y) ** 2).mean()
    return 1 - seen / chance


def test_visits_give_the_u_statistic_and_its_jackknife():
    res = lin(VISITS, time="visit")
    left_out = [u_statistic(VISITS[VISITS.subject != i]) for i in range(20)]
    assert res.ccc == approx(u_statistic(VISITS))
    assert res.bse["ccc"] == approx(np.sqrt(19 * np.var(left_out)), rel=0.05)
    assert res.n_dropped == len(VISITS) - res.nobs > 0
    assert lin(VISITS, time="visit", time_weights=[3, 0, 1]).ccc == approx(
        u_statistic(VISITS, (3, 0, 1))
    )
    shuffled = lin(
        VISITS.sample(frac=1, random_state=0).assign(y=lambda d: 1e6 - 3 * d.y), time="visit"
    )
    assert shuffled.to_frame().loc["ccc"].tolist() == approx(res.to_frame().loc["ccc"].tolist())


def test_each_visit_is_lins_own_estimate():
    by_time = lin(VISITS, time="visit").by_time()
    alone = [lin(rows, "y ~ method") for _, rows in VISITS.groupby("visit")]
    assert by_time.estimate.tolist() == approx([res.ccc for res in alone])
    assert by_time.precision.tolist() == approx([res.params.precision for res in alone])


def test_unlinked_replicates_pair_every_reading_with_every_other():
    data = dense.study(1, n=15, k=2, replicates=3, lost=0)
    x, y = data.y.to_numpy().reshape(15, 2, 3).swapaxes(0, 1)
    seen = ((x[:, :, None] - y[:, None]) ** 2).mean()
    assert lin(data, "y ~ method").ccc == approx(1 - seen / (np.subtract.outer(x, y) ** 2).mean())


def test_its_coefficients_are_the_sample_means():
    data = am.datasets.sixteen_subjects()
    res = am.CCCModel.from_wide(data, ["X", "Y"]).fit("lin")
    assert res.fe_params.tolist() == approx([data.X.mean(), (data.Y - data.X).mean()])
    assert res.bse_fe.tolist() == approx([data.X.sem(), (data.Y - data.X).sem()])
    assert res.mixed is None
    with pytest.raises(AttributeError, match="maximises no likelihood"):
        _ = res.llf


def test_what_needs_a_distribution_is_refused():
    res = lin(VISITS, time="visit")
    for attempt in (
        res.simulate,
        lambda: res.conf_int(inference="gci"),
        lambda: res.tdi(inference="gci"),
        lambda: res.limits().conf_int(inference="parametric-bootstrap"),
    ):
        with pytest.raises(am.DataError, match="needs a distribution"):
            attempt()
    for inference in ("z", "robust", "bootstrap"):
        found = res.tdi(inference=inference)
        assert found.estimate < found.bound
    with pytest.raises(am.DataError, match="Group the times into visits"):
        lin(VISITS.assign(day=VISITS.visit + VISITS.subject / 50), "y ~ method", time="day")


def test_it_is_the_remedy_for_a_reversed_scale_in_single_readings():
    data = dense.study(2, k=2, replicates=1, lost=0, sds=(5, 0, 0, 1))
    data["y"] *= np.where(data.method == "B", -1, 1)
    held = am.CCCModel.from_formula("y ~ method", data, groups="subject").fit().limits()
    (note,) = (note for note in held.notes if note.code == "zero_variance")
    sd = np.diff(data.y.to_numpy().reshape(-1, 2)).std()
    assert 'fit("lin")' in note.remedy and held.params.sd < 0.8 * sd
    assert lin(data, "y ~ method").limits().params.sd == approx(sd)
