"""Power of the structural test, against closed forms and studies analysed one by one."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import agreemod as am
from benchmarks.calibration._structural import Truth, complete

DESIGN = {"var_between_ref": 0.5, "var_within_ref": 0.05}


def test_within_ratio_matches_the_first_articles_table_ii():
    table = am.power.structural_power([23, 50, 100], within_ratio=1.4146, **DESIGN)
    assert list(table["within_ratio"]) == approx([0.2878, 0.4921, 0.7472], abs=0.02)


def test_mean_difference_has_the_noncentral_t_power():
    true = {"mean_diff": 0.1, "sd_ratio": 1.2, "corr": 0.95}
    power = am.power.structural_power(30, limits={"mean_diff": (-9, 0.2)}, **true, **DESIGN)
    se = np.sqrt((0.5 * (1 + 1.2**2 - 2 * 0.95 * 1.2) + 0.05) / 30)
    assert power["mean_diff"] == approx(stats.nct.sf(stats.t.ppf(0.95, 29), 29, 0.1 / se), abs=0.02)


@pytest.mark.parametrize(
    "boundary", [{"corr": 0.9}, {"sd_ratio": 1.5, "corr": 0.9}, {"sd_ratio": 2 / 3, "corr": 0.9}]
)
def test_the_pivots_hold_their_level(boundary):
    power = am.power.structural_power(30, n_resamples=10_000, **boundary, **DESIGN)
    assert 0.04 < power[next(iter(boundary))] < 0.06


@pytest.mark.parametrize(
    ("replicates", "options"),
    [((2, 2), {}), ((2, 2), {"equation_error": False}), ((2, 1), {}), ((1, 1), {"error_ratio": 1})],
)
def test_power_is_that_of_the_fitted_test(replicates, options):
    truth, rng = Truth(0.8, 1 if options else 0.97, 0.12), np.random.default_rng(0)
    true = {key: truth.params[key] for key in ("mean_diff", "sd_ratio", "corr")}
    model = {"equation_error": options.get("equation_error"), "n_replicates": replicates}
    power = am.power.structural_power(30, n_resamples=2000, **model, **true, **DESIGN)
    passed = [
        complete(truth, 30, rng, replicates, **options)
        .test_bioequivalence(n_resamples=399, rng=rng)
        .table["passed"]
        for _ in range(150)
    ]
    assert list(power.index) == [*passed[0].index, "overall"]
    # Three standard errors of a share of 150.
    assert list(power) == approx([*np.mean(passed, 0), np.all(passed, 1).mean()], abs=0.12)


@pytest.mark.parametrize("hypothesis", ["overall", "mean_diff", "corr"])
def test_sample_size_is_the_first_to_reach_the_power(hypothesis):
    design = {"corr": 0.98, "n_resamples": 300, **DESIGN}
    n = am.power.structural_sample_size(power=0.7, hypothesis=hypothesis, **design)
    short, enough = am.power.structural_power([n - 1, n], **design)[hypothesis]
    assert short < 0.7 <= enough


def test_curves_are_the_powers():
    pytest.importorskip("matplotlib")
    design = {"average": True, "n_resamples": 100, **DESIGN}
    ax = am.power.plot_structural_power([40, 10, 20], **design)
    table = am.power.structural_power([10, 20, 40], **design)
    assert "within_ratio" not in table
    assert approx(table.to_numpy()) == np.array([line.get_ydata() for line in ax.lines]).T


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"corr": 0.9}, "inside its limits"),
        ({"mean_diff": 0.22314, "hypothesis": "mean_diff", "n_resamples": 100}, "not enough"),
        ({"hypothesis": "within_ratio", "average": True}, "hypothesis must be"),
        ({"power": 80}, "power must be between"),
        ({"corr": 1.1}, "corr must be between"),
        ({"n_replicates": (2, 1), "equation_error": True}, "the test method has none"),
        ({"n_replicates": 1, "equation_error": True}, "needs replicates of both"),
    ],
)
def test_refused_designs(options, message):
    with pytest.raises(am.DataError, match=message):
        am.power.structural_sample_size(**DESIGN, **options)


def test_refused_sizes():
    for sizes in (2, 10.5, []):
        with pytest.raises(am.DataError, match="n_subjects"):
            am.power.structural_power(sizes, **DESIGN)
    with pytest.raises(am.DataError, match="several n_subjects"):
        am.power.plot_structural_power(30, **DESIGN)
