"""Plans for the ICC, kappa, bioequivalence and an interval's width, against real analyses."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import agreemod as am
from agreemod.power._kappa import kappa_plan
from benchmarks.calibration import planning

pytestmark = pytest.mark.filterwarnings("ignore::agreemod.AgreementWarning")
STUDIES = 150
GRADES = (0.4, 0.3, 0.2, 0.1)


def assert_rate(event, planned):
    rng = np.random.default_rng(0)
    assert 0.25 < planned < 0.85
    error = np.sqrt(planned * (1 - planned) / STUDIES)
    assert np.mean([event(rng) for _ in range(STUDIES)]) == approx(planned, abs=3 * error)


@pytest.mark.parametrize(
    ("index", "n", "truth", "null"),
    [
        ("icc", 15, {"icc": 0.8, "n_raters": 3, "form": "icc2", "rater_share": 0.3}, 0.6),
        ("icc", 20, {"icc": 0.9, "form": "icc1k"}, 0.8),
        ("kappa", 30, {"kappa": 0.6, "prevalence": 0.3, "n_raters": 3}, 0.4),
    ],
)
def test_power_is_that_of_the_analysis(index, n, truth, null):
    planned = getattr(am.power, f"{index}_power")(n, null=null, **truth)
    assert_rate(lambda rng: planning.succeeds(index, n, truth, {"null": null}, rng), planned)


@pytest.mark.parametrize(
    ("index", "truth"),
    [
        ("ccc", {"ccc": 0.8, "accuracy": 0.95}),
        ("icc", {"icc": 0.7, "n_raters": 3, "form": "icc2", "rater_share": 0.2}),
        ("kappa", {"kappa": 0.7, "prevalence": GRADES, "weights": "quadratic"}),
        ("limits", {"sd": 4}),
    ],
)
def test_the_width_is_assured(index, truth):
    goal = {"width": getattr(am.power, f"{index}_width")(25, assurance=0.7, **truth)}
    assert_rate(lambda rng: planning.succeeds(index, 25, truth, goal, rng), 0.7)


def test_power_of_a_partial_replicate_is_that_of_the_analysis():
    design = "TRR/RTR/RRT"
    planned = am.power.bioequivalence_power(16, 0.3, 0.95, design=design)
    assert_rate(lambda rng: planning.equivalent(16, 0.3, 0.95, design, rng), planned)


@pytest.mark.parametrize("inference", ["wald", "wilson"])
@pytest.mark.parametrize(("shares", "weights"), [((0.7, 0.3), None), (GRADES, "linear")])
def test_two_raters_are_analysed_exactly_as_the_model_does(shares, weights, inference):
    study, q = kappa_plan(0.85, shares, 2, weights, inference, 100, 0), len(shares)
    counts = np.random.default_rng(1).multinomial(20, study.chances, 15).astype(float)
    found = zip(counts, study.limits(counts, 0.025).T, study.rejects(counts, 0, 1e-4), strict=True)
    for table, limits, rejected in found:
        res = am.KappaModel.from_table(table.reshape(q, q), weights=weights).fit()
        assert limits == approx(res.conf_int(inference=inference).loc["kappa"].to_numpy())
        assert rejected == res.test(alpha=1e-4, inference=inference).reject


@pytest.mark.parametrize(("k", "weights"), [(2, None), (4, None), (2, "linear"), (3, "quadratic")])
def test_the_simulated_raters_have_the_stated_kappa_and_prevalence(k, weights):
    study = kappa_plan(0.65, GRADES, k, weights, "wald", 100, 0)
    assert study.fits(1e9 * study.chances[None])[0] == approx(0.65, abs=1e-6)
    assert study.chances @ study.margins[0] == approx(GRADES, abs=1e-3)


def test_closed_forms():
    assert am.power.icc_power(30, 0.7, 0.7, n_raters=4) == approx(0.05)
    critical = stats.f.isf(0.05, 29, 87) * (1 + 4 * 0.5 / 0.5) / (1 + 4 * 0.7 / 0.3)
    assert am.power.icc_power(30, 0.7, 0.5, n_raters=4, form="icc3") == approx(
        stats.f.sf(critical, 29, 87)
    )
    ends = stats.nct.ppf([0.025, 0.975], 49, 1.96 * np.sqrt(50)) / np.sqrt(50)
    sd = 3 * np.sqrt(stats.chi2.ppf(0.9, 49) / 49)
    assert am.power.limits_width(50, 3, assurance=0.9) == approx(np.ptp(ends) * sd)
    # With one limit far away, the power is a noncentral t probability.
    shift = np.log(0.9 / 0.8) / np.sqrt(np.log1p(0.25**2) / 2 * (1 / 9 + 1 / 15))
    assert am.power.bioequivalence_power([9, 15], 0.25, 0.9, limits=(0.8, 99)) == approx(
        stats.nct.sf(stats.t.isf(0.05, 22), 22, shift)
    )
    assert am.power.bioequivalence_power(400, 0.2, 1.25) == approx(0.05)


def test_known_sample_sizes():
    assert am.power.icc_sample_size(0.8, 0.6, n_raters=3) == 26
    assert am.power.bioequivalence_power(40, cv=0.3) == approx(0.81585, abs=1e-5)
    sizes = [am.power.bioequivalence_sample_size(0.3, design=d) for d in ("2×2", "trtr|rtrt")]
    assert sizes == [40, 20]
    assert am.power.bioequivalence_sample_size(0.3, 1 / 0.95) == 40


@pytest.mark.parametrize(
    ("index", "truth"),
    [("ccc", 0.9), ("icc", 0.8), ("kappa", 0.7), ("limits", 0.5)],
)
def test_a_size_is_enough_and_one_fewer_is_not(index, truth):
    options = {} if index == "limits" else {"n_resamples": 1000}
    n = getattr(am.power, f"{index}_width_sample_size")(truth, 0.2, **options)
    fewer, enough = (getattr(am.power, f"{index}_width")(m, truth, **options) for m in (n - 1, n))
    assert enough <= 0.2 < fewer


@pytest.mark.parametrize(
    ("name", "arguments", "options", "message"),
    [
        ("icc_sample_size", (0.6, 0.6), {}, "must exceed null"),
        ("icc_sample_size", (0.8, 0.7), {"form": "icc2", "rater_share": 0.3}, "Raise n_raters"),
        ("icc_width_sample_size", (0.8, 0.1), {"form": "icc2", "rater_share": 0.3}, "below 0.5"),
        ("icc_power", (20, 0.8, 0.6), {"rater_share": 0.3}, "form='icc2'"),
        ("icc_power", (20, 0.8, 0.6), {"n_raters": 1}, "n_raters"),
        ("icc_width", (20, 0.8), {"assurance": 80}, "assurance must be between"),
        ("icc_width", (20, 0.8), {"n_resamples": 10**8}, "at most 1,000,000"),
        ("kappa_sample_size", (0.5, 0.6), {}, "must exceed null"),
        ("kappa_width_sample_size", (0.7, 1e-5), {}, "too narrow"),
        ("kappa_power", (50, 0.7, 0.5), {"prevalence": [0.5, 0.3]}, "add up to 1"),
        ("kappa_power", (50, 0.7, 0.5), {"weights": "linear"}, "list of each category"),
        ("kappa_power", (50, 0.7, 0.5), {"prevalence": [0.1] * 10, "n_raters": 20}, "patterns"),
        ("ccc_width_sample_size", (0.9, 0), {}, "width must be between"),
        ("limits_width_sample_size", (1, 1e-4), {}, "too narrow"),
        ("bioequivalence_sample_size", (0.3, 1.25), {}, "between the limits"),
        ("bioequivalence_sample_size", (30,), {}, "pass cv=0.3"),
        ("bioequivalence_power", (24, 0.3), {"design": "TR/TR"}, "different orders"),
        ("bioequivalence_power", ([8, 8, 8], 0.3), {}, "each of 2 sequences"),
    ],
)
def test_refusals(name, arguments, options, message):
    with pytest.raises(am.DataError, match=message):
        getattr(am.power, name)(*arguments, **options)


def test_more_raters_bring_an_unreachable_goal_within_reach():
    design = {"form": "icc2", "rater_share": 0.3, "n_raters": 8}
    n = am.power.icc_sample_size(0.8, 0.7, **design)
    assert am.power.icc_power(n, 0.8, 0.7, **design) >= 0.8
