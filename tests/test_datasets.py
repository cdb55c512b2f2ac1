import pytest
from pytest import approx

import agreemod as am


def test_the_simulator_has_the_published_estimates():
    data = am.datasets.simulated_blood_pressure(40_000)
    formula = "sbp ~ method + C(sex, Treatment('male')) + age + heart_rate"
    res = am.CCCModel.from_formula(formula, data, groups="subject").fit()
    # Carrasco and Jover 2003, table 5, model 3.
    assert res.ccc == approx(0.8005, abs=0.004)
    assert res.params[["var_subject", "var_error"]].tolist() == approx([221.391, 52.867], rel=0.02)
    assert (abs(res.fe_params - [84.864, -2.174, -9.496, 0.817, 0.194]) < 4 * res.bse_fe).all()


def test_the_simulator_is_seeded():
    one, same, other = (am.datasets.simulated_blood_pressure(9, rng=seed) for seed in (1, 1, 2))
    assert one.equals(same)
    assert not one.equals(other)
    with pytest.raises(am.DataError, match="n_subjects"):
        am.datasets.simulated_blood_pressure(0)


def test_the_cell_counts_have_the_stated_parameters():
    data = am.datasets.simulated_cell_counts(1500)
    model = am.CountCCCModel.from_formula(
        "cells ~ method + age", data, groups="subject", interaction=True
    )
    mixed = model.fit().mixed
    assert (abs(mixed.params - [4.65, -0.15, -0.03, 0.64, 0.05]) < 3 * mixed.bse).all()
