"""The fast path for random slopes against the general one, and against a dense likelihood."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import agreemod as am
from agreemod.base._model import data_of
from agreemod.mixed.linear import _intercept
from agreemod.mixed.linear._fit import LinearMixed
from agreemod.mixed.linear._slopes import SlopeSums

STRUCTURES = {
    "slope": {"re_formula": "1 + time"},
    "slope alone": {"re_formula": "0 + time"},
    "curve": {"re_formula": "1 + time + I(time**2)"},
    "methods": {"re_formula": "0 + method"},
    "independent slope": {"vc_formula": {"slope": "0 + time"}},
    "slope and interaction": {"re_formula": "1 + time", "interaction": True},
}


def study(slope_sd=0.4, error_sd=1.0, n=120):
    """Simulate irregular times in shuffled rows; some subjects have one time, or one reading."""
    rng = np.random.default_rng(0)
    i, j, t = np.indices((n, 2, 5)).reshape(3, -1)
    time = (np.arange(5) + rng.uniform(-0.4, 0.4, (n, 5)))[i, t]
    time[i < 3] = np.array([0.0, 2.0, 1 / 3])[i[i < 3]]
    level, slope = rng.normal(size=(2, n))
    y = 50 + j + (1 + slope_sd * slope[i]) * time + 3 * level[i]
    y += error_sd * rng.normal(size=len(i))
    data = pd.DataFrame({"subject": i, "method": np.array(["a", "b"])[j], "time": time, "y": y})
    return data[(i != 3) | (j + t == 0)].sample(frac=0.9, random_state=0)


def fit(data, options, reml=True):
    model = am.CCCModel.from_formula("y ~ method * time", data, groups="subject", **options)
    readings = data_of(model)
    return LinearMixed(readings.y, readings.design.matrix, model._structure).fit(reml)


@pytest.mark.parametrize(
    ("name", "slope_sd", "reml", "most_exact"),
    [
        *((name, 0.4, True, 2000) for name in STRUCTURES),
        ("slope", 0.0, True, 2000),
        ("slope", 0.4, False, 2000),
        ("slope", 0.4, True, 100),
    ],
)
def test_the_fast_path_gives_the_general_fit(name, slope_sd, reml, most_exact, monkeypatch):
    monkeypatch.setattr("agreemod.mixed.linear._fit._MOST_EXACT_DELETIONS", most_exact)
    data = study(slope_sd)
    fast = fit(data, STRUCTURES[name], reml)
    monkeypatch.setattr(_intercept, "_SPARE_ROWS", np.inf)
    general = fit(data, STRUCTURES[name], reml)
    assert [isinstance(each.problem.sums, SlopeSums) for each in (fast, general)] == [True, False]
    assert fast.llf == approx(general.llf, abs=1e-8)
    for part in (
        lambda f: f.theta,
        lambda f: f.cov_theta,
        lambda f: f.cov_beta,
        lambda f: f.satterthwaite(np.eye(4)[2]),
        lambda f: f.left_out.theta,
        lambda f: f.left_out.values(np.eye(4)),
        lambda f: f.reweighted(1.0 + np.arange(f.structure.n_units)[None] % 3).theta,
    ):
        assert part(fast) == approx(part(general), rel=1e-7, abs=1e-9)


def test_the_likelihood_is_the_dense_one():
    data = study()
    fitted = fit(data, STRUCTURES["slope"], reml=False)
    term = fitted.structure.terms[0]
    cov = term.to_user @ term.matrix(fitted.theta[:3]) @ term.to_user.T
    residuals = data.y.to_numpy() - fitted.problem.exog @ fitted.beta
    deviance = len(data) * np.log(2 * np.pi)
    for rows in data.groupby("subject").indices.values():
        columns = np.column_stack([np.ones(len(rows)), data.time.iloc[rows]])
        v = columns @ cov @ columns.T + fitted.theta[3] * np.eye(len(rows))
        deviance += np.linalg.slogdet(v)[1] + residuals[rows] @ np.linalg.solve(v, residuals[rows])
    assert fitted.llf == approx(-deviance / 2, abs=1e-8)


@pytest.mark.parametrize("error_sd", [1e-2, 1e-3, 1e-4])
def test_a_tiny_error_is_left_to_the_general_path(error_sd, monkeypatch):
    data = study(error_sd=error_sd)
    fitted = fit(data, STRUCTURES["slope"])
    monkeypatch.setattr(_intercept, "_SPARE_ROWS", np.inf)
    assert fitted.converged and not isinstance(fitted.problem.sums, SlopeSums)
    assert fitted.theta == approx(fit(data, STRUCTURES["slope"]).theta, rel=1e-3, abs=0)
    assert fitted.theta[-1] == approx(error_sd**2, rel=0.15, abs=0)
