import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import agreemod as am
from tests.bioequivalence.studies import crossover, fit, pooled, wide

THETA_P, THETA_I = (np.log(1.25) ** 2 + np.array([0.02, 0.05])) / 0.04


def bound(differences, terms):
    """The guidance's table of E, H and U, for sequences that replicate alike."""
    groups, (variance, df) = differences.groupby("sequence"), pooled(differences)
    delta = groups.mean().mean()
    se = np.sqrt(variance * (1 / groups.size()).sum()) / groups.ngroups
    rows = [(delta**2, (abs(delta) + stats.t.ppf(0.95, df) * se) ** 2)]
    for weight, (value, df) in terms:
        quantile = stats.chi2.ppf(0.05 if weight > 0 else 0.95, df)
        rows.append((weight * value, weight * value * df / quantile))
    e, h = np.array(rows).T
    return np.array([e.sum(), e.sum() + np.sqrt(((h - e) ** 2).sum())])


def verdicts(res):
    found = (res.average(), res.population(), res.individual())
    return [value for one in found for value in (one.estimate, one.upper)]


# R 4.2.2, lm(log(auc) ~ sequence + subject + period + formulation): the ratio, its 90% limits and
# the CV; then the CVs from each formulation's rows alone.
@pytest.mark.parametrize(
    ("design", "expected"),
    [
        ("TR/RT", [1.061598, 0.8666367, 1.300418, 0.2706717, None, None]),
        ("TRR/RTR/RRT", [1.092175, 0.9059552, 1.316673, 0.366448, 0.3466176, None]),
        ("TRTR/RTRT", [1.009452, 0.8767798, 1.1622, 0.3515053, 0.3755097, 0.2662778]),
    ],
)
def test_average_with_dropouts_matches_lm(design, expected):
    res = fit(crossover(design, 21, 0.15))
    found = res.average()
    cvs = [found.cv_within, found.cv_within_ref, found.cv_within_test]
    assert [found.estimate, found.lower, found.upper, *cvs] == approx(expected)
    assert list(res.conf_int(0.1).loc["ratio"]) == approx(expected[1:3])
    assert found.equivalent == (expected[2] <= 1.25) == (found.pvalue < 0.05)


def test_components_match_nlme():
    # nlme 3.1.162: REML with a mean for each sequence and period, random = ~ 0 + formulation |
    # subject, and weights = varIdent(form = ~ 1 | formulation).
    res = fit(crossover(n=21, interaction=0.4))
    found = [*res.individual().components.iloc[1:], *res.population().components.iloc[1:]]
    assert found == approx([0.1119563, 0.05507367, 0.1990288, 0.1789466, 0.4250033], rel=1e-4)


def test_one_sided_tests_agree_with_the_interval():
    res = fit(crossover())
    found = res.average(alpha=0.025)
    edge = res.average(limits=(found.lower, found.upper))
    assert [test.pvalue for test in edge.tests] == approx([0.025, 0.025])
    near = res.average(alpha=0.025, limits=(0.5, round(found.upper, 4) - 1e-4))
    assert not near.equivalent and f"{found.upper:.4f}" in repr(near)


def test_cv_limits_and_errors():
    data = crossover("TR/RT")
    res, table = fit(data), wide(data)
    variance, df = pooled((table.T1 - table.R1) / np.sqrt(2))
    limits = np.sqrt(np.expm1(variance * df / stats.chi2.ppf([0.975, 0.025], df)))
    assert list(res.conf_int().loc["cv_within"]) == approx(limits)
    assert res.bse["mean_diff"] == approx(np.sqrt(2 * variance / 20))
    assert np.linalg.eigvalsh(fit(crossover()).cov_params())[0] > -1e-12


@pytest.mark.parametrize(("sd", "scaling"), [(0.3, "reference"), (0.1, "constant")])
def test_full_replicate_criteria(sd, scaling):
    data = crossover("TRRT/RTTR/TTRR/RRTT", 22, sd=sd)
    res, w = fit(data), wide(data)
    t, r = (w.T1 + w.T2) / 2, (w.R1 + w.R2) / 2
    m_t, m_r = pooled((w.T1 - w.T2) / np.sqrt(2)), pooled((w.R1 - w.R2) / np.sqrt(2))
    scaled = scaling == "reference"
    expected = bound(t - r, [(1, pooled(t - r)), (0.5, m_t), (-1.5 - THETA_I * scaled, m_r)])
    found = res.individual()
    assert [found.estimate, found.upper] == approx(expected - 0.04 * THETA_I * (not scaled))
    assert found.scaling == scaling and found.equivalent == (found.upper <= 0)
    assert found.estimate == approx((found.criterion - THETA_I) * max(m_r[0], 0.04))
    weight = -1 - THETA_P * scaled
    expected = bound(t - r, [(1, pooled(t)), (0.5, m_t), (weight, pooled(r)), (weight / 2, m_r)])
    found = res.population(scaling=scaling)
    assert [found.estimate, found.upper] == approx(expected - 0.04 * THETA_P * (not scaled))


def test_partial_replicate_and_two_by_two():
    data = crossover("TRR/RTR/RRT")
    w, found = wide(data), fit(data).individual(limit=2)
    d = w.T1 - (w.R1 + w.R2) / 2
    expected = bound(d, [(1, pooled(d)), (-3.5, pooled((w.R1 - w.R2) / np.sqrt(2)))])
    assert [found.estimate, found.upper] == approx(expected)
    data = crossover("TR/RT")
    w, found = wide(data), fit(data).population()
    expected = bound(w.T1 - w.R1, [(1, pooled(w.T1)), (-1 - THETA_P, pooled(w.R1))])
    assert [found.estimate, found.upper] == approx(expected)


@pytest.mark.parametrize("design", ["TRT/RTR", "TRR/RTR", "TR/RT/TT/RR", "TRR/RTT"])
def test_other_designs_recover_the_truth(design):
    res = fit(crossover(design, 8000))
    individual, population = res.individual(), res.population()
    assert individual.components["mean_diff"] == approx(0.05, abs=0.02)
    assert individual.criterion == approx((0.05**2 + 0.04) / 0.09, abs=0.25)
    assert population.criterion == approx((0.05**2 + 0.04) / 0.34, abs=0.08)
    assert any("do not balance" in note for note in individual.notes) == (design == "TRR/RTR")


def test_each_analysis_reports_its_subjects():
    data = crossover().query("not (subject == 3 and period > 1 or subject == 8 and period == 4)")
    res = fit(data)
    assert list(res.average().excluded) == [3] and (res.n_groups, res.n_dropped) == (19, 1)
    found = res.individual()
    assert list(found.excluded) == [3, 8] and found.n_groups == 18 and "(3 and 8)" in repr(found)
    assert found.upper == approx(fit(data[data.subject.isin(found.subjects)]).individual().upper)


def test_order_labels_units_and_period_effects_do_not_matter():
    data = crossover(lost=0.1)
    other = data.assign(
        auc=1e12 * data.auc * data.period,
        formulation=data.formulation.map({"R": "z $1", "T": "a_b"}),
        period=pd.Timestamp("2020-01-01") + pd.to_timedelta(data.period, "W"),
        sequence=data.sequence == "TRTR",
    ).sample(frac=1, random_state=0)
    assert verdicts(fit(other, reference="z $1")) == approx(verdicts(fit(data)))
    assert fit(data, reference="T").average().lower == approx(1 / fit(data).average().upper)


def test_sequence_and_period_stand_in_for_each_other():
    data = crossover("TRR/RTR/RRT", 30, 0.1)
    assert verdicts(fit(data, sequence=None)) == approx(verdicts(fit(data)))
    data = crossover("TR/RT", lost=0.1)
    for sequence in (data.sequence, data.sequence == "TR"):
        found = fit(data.assign(sequence=sequence), period=None).to_frame().to_numpy()
        assert found == approx(fit(data).to_frame().to_numpy())
    data, columns = crossover("TRT/RTR"), {"R": ["R1", "R2"], "T": ["T1", "T2"]}
    res = am.BioequivalenceModel.from_wide(wide(data), columns, sequence="sequence").fit()
    assert verdicts(res) == approx(verdicts(fit(data)))


@pytest.mark.parametrize("base", [2, 10])
def test_logarithms_to_another_base_are_refused(base):
    with pytest.raises(am.DataError, match=r"natural logarithms.*np.log\(auc\)"):
        fit(crossover(), f"np.log{base}(auc) ~ formulation")


@pytest.mark.parametrize("response", ["auc", "I(1 + np.log10(auc))", "I(1e6 * auc)"])
@pytest.mark.parametrize("test", ["average", "population", "individual"])
def test_an_unlogged_response_is_warned_of(response, test):
    res = fit(crossover(), f"{response} ~ formulation")
    with pytest.warns(am.AgreementWarning, match="natural logarithms"):
        found = getattr(res, test)()
    assert "natural logarithms" in found.notes[0] and "natural logarithms" in res.notes[0]
    assert "need natural logarithms" in res.describe() and "np.log" in res.notes[0].remedy


def test_notes_on_an_interaction_and_an_exact_fit():
    assert not fit(crossover(interaction=0)).notes
    for design in ("TRTR/RTRT", "TRR/RTR/RRT"):
        assert "too short" in fit(crossover(design, 40, interaction=0.6)).average().notes[0]
    res = fit(crossover(sd=0, interaction=0))
    found = res.average()
    assert [found.lower, found.upper, found.pvalue] == approx([np.exp(0.05), np.exp(0.05), 0])
    assert "fits exactly" in res.notes[0] and res.individual().equivalent
    with pytest.raises(am.DataError, match="no variance to scale by"):
        res.individual(scaling="reference")


def changed(column, row, value):
    return lambda d: d.assign(**{column: d[column].mask(d.index == row, value)})


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            lambda d: d.assign(formulation=d.formulation.mask(d.period == 1, "U")),
            {},
            "Subject 0 has 'U' .* contradicts its sequence",
        ),
        (changed("formulation", 0, "R"), {}, "Subject 0 .* contradicts its sequence"),
        (changed("sequence", 0, "RTRT"), {}, "Subject 0 is in the sequences"),
        (changed("period", 0, 3), {}, "duplicate"),
        (changed("period", 0, 3), {"sequence": None}, "duplicate"),
        (changed("auc", 0, 0), {}, "Only positive values can be logged"),
        (lambda d: d, {"reference": "X"}, "reference 'X' does not occur"),
        (lambda d: d, {"sequence": None, "period": None}, "must allow for its periods"),
        (lambda d: d, {"period": None}, "with period="),
        (
            lambda d: d[d.period < 3].assign(sequence=d.subject % 3),
            {"period": None},
            "do not spell",
        ),
        (lambda d: d[d.sequence == "TRTR"], {}, "at least two sequences"),
        (lambda d: d.loc[[0, 1, 4, 5, 8]], {}, "Too few subjects"),
        (lambda d: d, {"formula": "np.log(auc) ~ formulation + period"}, "covariates"),
    ],
)
def test_bad_data(change, options, message):
    with pytest.raises(am.DataError, match=message):
        fit(change(crossover()), **options)


def test_tests_that_cannot_be_done():
    res, data = fit(crossover("TR/RT")), crossover()
    with pytest.raises(am.DataError, match="within-subject variance of 'R'.*replicate design"):
        res.individual()
    with pytest.raises(am.DataError, match="completed every period"):
        fit(data[data.period != data.subject // 2 % 4 + 1]).population()
    for limits in (1.25, (80, 125), (1.25, 0.8), (-0.2, 0.2)):
        with pytest.raises(am.DataError, match="limit"):
            res.average(limits=limits)
    for options in ({"alpha": 0.9}, {"limit": 0}, {"scaling": "both"}):
        with pytest.raises(am.DataError, match=next(iter(options))):
            res.population(**options)


def test_reports_and_pickles():
    res = pickle.loads(pickle.dumps(fit(crossover())))
    assert pickle.loads(pickle.dumps(res.individual())).upper == res.individual().upper
    text = res.summary().as_text()
    assert "T against R" in text and f"{res.average().lower:.3f}" in text and "Individual" in text
    assert len(res.plot().get_yticks()) == 3
    assert len(fit(crossover("TR/RT")).plot().get_yticks()) == 2
    assert res.plot("concordance").get_xlabel().startswith("R")
    for kind in ("residuals", "qq"):
        assert len(res.plot(kind).collections[0].get_offsets()) == 80
