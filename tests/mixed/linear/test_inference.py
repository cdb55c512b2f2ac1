"""Deletions, degrees of freedom, implied covariances and likelihood ratios."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import agreemod as am
from agreemod.data._profile import build_profile
from agreemod.mixed.covariance import _error_models
from agreemod.mixed.covariance._structure import MarginalCovariance, Structure
from agreemod.mixed.covariance._terms import Unstructured
from agreemod.mixed.linear import _nested
from agreemod.mixed.linear._components import MixedComponents
from agreemod.mixed.linear._fit import LinearMixed
from tests import dense
from tests.mixed.linear.structures import STRUCTURES, fit, inside, model, reported, study


def refits(found):
    return found.reweighted(1 - np.eye(found.structure.n_units))


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("options", [{}, {"interaction": True}, {"cluster": "centre"}])
def test_one_step_deletions_are_exact_in_a_balanced_design(options, reml):
    data = dense.study(1, n=12, lost=0, sds=(4, 2, 0, 1))
    found = fit(data.assign(y=data.y + 30 * data.centre), options, reml, "method")
    expected = refits(found)
    assert found.left_out.theta == approx(expected.theta, rel=1e-6)
    assert found.left_out.coef == approx(expected.coef, abs=1e-8)


@pytest.mark.parametrize("name", ["visits_alone", "slopes_clusters", "unstructured", "errors"])
def test_one_step_deletions_follow_the_refits(name):
    data = study(name, 2, n=80).assign(centre=lambda d: d.subject // 2)
    data["y"] += 3 * np.random.default_rng(0).normal(size=40)[data.centre]
    found = fit(data, STRUCTURES[name][0], terms="method + age")
    for part in ("theta", "coef"):
        ours, exact = (getattr(own, part) for own in (found.left_out, refits(found)))
        assert ((ours - exact).std(0) < 0.2 * exact.std(0)).all()


@pytest.mark.parametrize("options", [{"interaction": True}, {"cluster": "centre"}])
def test_many_units_are_deleted_to_first_order_but_an_essential_one_is_found(options, monkeypatch):
    data = dense.study(3, n=300).assign(centre=lambda d: d.subject // 2)
    data["lone"] = data.subject == 0
    exact = fit(data, options, terms="method + lone").left_out
    monkeypatch.setattr("agreemod.mixed.linear._fit._MOST_EXACT_DELETIONS", 100)
    found = fit(data, options, terms="method + lone").left_out
    for ours, theirs in ((found.theta, exact.theta), (found.coef, exact.coef)):
        assert np.isnan(ours[0]).all() and np.isnan(theirs[0]).all()
        assert ((ours - theirs)[1:].std(0) < 0.03 * theirs[1:].std(0)).all()


def test_satterthwaites_df_are_the_anovas_in_a_balanced_design():
    found = fit(dense.study(1, n=12, lost=0), {"interaction": True}, terms="method + sex")
    assert [found.satterthwaite(row) for row in np.eye(4)[1:]] == approx([22, 22, 10])


@pytest.mark.parametrize("sd_error", [1, 1e-4])
@pytest.mark.parametrize("sd_interaction", [0, 2])
def test_an_unreplicated_method_leaves_its_error_to_its_own_effect(sd_interaction, sd_error):
    """With complete rows, the contrast of two methods is then a paired t test."""
    data = dense.study(2, n=15, k=2, lost=0, sds=(2, sd_interaction * sd_error, 0, sd_error))
    data = data[(data.method == "A") | (data.replicate == 0)]
    rows = model(data.assign(y=data.y - 0.3 * data.room), {}, "method * sex")._data
    terms, errors = (
        [Unstructured.between(rows.method)],
        _error_models.ByLevel(rows.method, without=[1]),
    )
    found = LinearMixed(rows.y, rows.design.matrix, Structure(rows.subject, terms, errors)).fit()
    assert found.converged and found.structure.names[3:] == ["var_error[A]"]
    differences, male = np.diff(rows.cell_means())[:, 0], data.groupby("subject").sex.first() == "m"
    row, test = np.eye(4)[3], stats.ttest_ind(differences[male], differences[~male])
    (value,), ((variance,),) = found.contrast(row[None])
    if found.notes:
        # At a correlation of 1 the replicates lend their degrees of freedom.
        assert found.notes[0].code == "singular_covariance" and not sd_interaction
        assert 13 < found.satterthwaite(row) <= 28.01
    else:
        assert [value / variance**0.5, found.satterthwaite(row)] == approx([test[0], 13], rel=1e-3)


@pytest.mark.parametrize("name", STRUCTURES)
def test_the_implied_covariance_is_that_of_new_readings(name):
    built = model(
        study(name, 1, n=10, times=4), STRUCTURES[name][0], "method * (visit + room + age)"
    )
    structure, labels = built._structure, list(built._data.method.labels)
    pattern, theta = (
        {"visit": 2, "room": 0.4, "age": 55},
        inside(structure, np.random.default_rng(0)),
    )
    profile = build_profile(
        built._data, pattern, built._data.factors.get("time"), built._time_shares
    )
    implied = MarginalCovariance(structure, profile)
    rows = pd.DataFrame({"subject": 0, "centre": 0, "replicate": 0, "method": labels, **pattern})
    expected = dense.covariance(rows, reported(structure, theta))
    parts = dict(zip(structure.names, np.outer(theta, [1, 1]), strict=True))
    assert implied.total(parts, cluster=True)[1] == approx(expected)
    apart = expected[0, 0] + expected[1, 1] - 2 * expected[0, 1]
    assert implied.difference(parts, 0, 1) == approx(apart)
    assert implied.differences(parts, 0, 1) == approx(apart)


def test_the_implied_covariance_is_averaged_over_subjects(monkeypatch):
    data = study("errors_slopes", 1, n=10, lost=0)
    built = model(data, STRUCTURES["errors_slopes"][0])
    structure, implied = built._structure, MarginalCovariance(built._structure, built._profile)
    theta = inside(structure, np.random.default_rng(0))
    draws = theta[:, None] + 0.02 * np.random.default_rng(1).normal(size=(len(theta), 5))
    variances = np.diag(dense.covariance(data, reported(structure, draws[:, 0])))
    parts = dict(zip(structure.names, draws, strict=True))
    exact = implied.total(parts)
    assert implied.varies and np.diag(exact[0]) == approx(variances.mean())
    monkeypatch.setattr(_error_models, "_MOST_EVALUATED", 0)
    assert implied.total(parts) == approx(exact, rel=1e-5)


def test_one_source_serves_several_contrasts():
    found, rows = fit(dense.study(1), {}), np.eye(8)
    source = MixedComponents(
        found, squares={"a": rows[1:3]}, contrasts={"b": rows[1], "c": rows[2]}
    )
    assert source.cov[-2:, -2:] == approx(found.contrast(rows[1:3])[1])
    pivots = source.pivots(np.random.default_rng(0), 4000)
    assert np.cov(pivots["b"], pivots["c"]) == approx(source.cov[-2:, -2:], rel=0.15)
    richer = MixedComponents(fit(study("slopes", 1), STRUCTURES["slopes"][0]))
    with pytest.raises(am.DataError, match='re_formula.*inference="robust"'):
        richer.pivots(np.random.default_rng(0), 10)


@pytest.mark.parametrize(
    ("small", "large", "dfs"),
    [
        ({}, {"re_formula": "1 + visit"}, [1, 2]),
        ({"re_formula": "1 + visit"}, {"re_formula": "1 + visit + room"}, [2, 3]),
        ({}, {"cluster": "centre"}, [0, 1]),
        ({}, {"error_formula": "visit + age"}, [2]),
        ({"error": "by_method"}, {"error_formula": "method + visit"}, [1]),
        ({"interaction": True}, {"re_formula": "0 + method"}, [4]),
        ({"interaction": True}, {"interaction": "by_method"}, [2]),
    ],
)
def test_the_likelihood_ratio_has_the_right_reference(small, large, dfs):
    data = dense.study(4, n=50, times=3, replicates=1)
    first, second = fit(data, small), fit(data, large)
    test = _nested.likelihood_ratio_test(second, first, 0.05)
    assert test.statistic == approx(2 * (second.llf - first.llf), abs=1e-6) and test.df == dfs[-1]
    tails = [stats.chi2.sf(test.statistic, df) if df else test.statistic == 0 for df in dfs]
    assert test.pvalue == approx(np.mean(tails))


@pytest.mark.parametrize(
    ("small", "large"),
    [
        ({"interaction": True}, {"re_formula": "1 + visit"}),
        ({"error_formula": "visit"}, {"error_formula": "age + room"}),
        ({"error_formula": "visit"}, {"error": "by_method"}),
        # The variances span the unstructured matrix, but cannot make its correlation negative.
        ({"re_formula": "0 + method"}, {"interaction": "by_method", "time": "visit"}),
    ],
)
def test_models_that_are_not_nested_are_refused(small, large):
    data = dense.study(4, n=50, k=2 + ("error" in large), times=3, replicates=1)
    with pytest.raises(am.DataError, match="Neither model is a special case"):
        _nested.likelihood_ratio_test(fit(data, small), fit(data, large), 0.05)


def test_simulated_mixture_weights_are_the_known_ones():
    weights = _nested._BoundaryConstraints(np.eye(4), []).simulated_weights(np.eye(4))
    assert weights == approx(stats.binom.pmf(range(5), 4, 0.5), abs=0.025)
    # A 2 by 2 matrix with isotropic noise is positive definite with chance 1/2 - sqrt(2)/4.
    matrix = _nested._BoundaryConstraints(np.eye(3), [(slice(0, 3), _nested.SemidefiniteCone(2))])
    edge = 0.5 - 2**0.5 / 4
    expected = [edge, 0.5 - edge, 0.5 - edge, edge]
    assert matrix.simulated_weights(np.diag([1, 0.5, 1])) == approx(expected, abs=0.025)
