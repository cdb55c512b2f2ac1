"""The CIA, the ICC and the lines against their readings: figures, flags and remedies."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import agreemod as am


def study(n=120, errors=(1, 1), replicates=2, interaction=1.0, change=0.0, slope=1.0, seed=0):
    """Simulate methods A, B, ...; `change` is the SD of a subject's change between replicates."""
    rng, shape = np.random.default_rng(seed), (n, len(errors), replicates)
    subject, method, replicate = np.indices(shape).reshape(3, -1)
    true = rng.normal(50, 5, n)[subject] + rng.normal(0, change, shape[::2])[subject, replicate]
    y = true * np.where(method == 1, slope, 1) + method + rng.normal(0, np.array(errors)[method])
    y += rng.normal(0, interaction, shape[:2])[subject, method]
    columns = {"subject": subject, "method": np.array(list("ABC"))[method], "replicate": replicate}
    return pd.DataFrame({**columns, "sex": np.array(["f", "m"])[subject % 2], "y": y})


def fit(model, data, formula="y ~ method", **options):
    return model.from_formula(formula, data, groups="subject", **options).fit()


def flag(res):
    return next((note for note in res.notes if note.code == "contradicts_data"), None)


@pytest.mark.parametrize(
    ("model", "formula"),
    [
        (am.CIAModel, "y ~ method"),
        (am.CIAModel, "y ~ method + sex"),
        (am.StructuralModel, "y ~ method"),
    ],
)
@pytest.mark.parametrize(("reference", "sign"), [("A", 1), ("B", -1)])
def test_a_right_model_has_the_true_figures(model, formula, reference, sign):
    res = fit(model, study(400, (1, 2)), formula, reference=reference)
    table = res.observed()
    assert table.model["bias"] == approx(table.estimate["bias"]) == approx(sign, abs=0.3)
    assert table.model["sd"] == approx(table.estimate["sd"], rel=0.02) == approx(7**0.5, rel=0.07)
    assert not res.diagnose().flagged["contradicts_data"]


def test_the_cia_is_the_ratio_of_the_reported_mean_squares():
    data = study(errors=(1, 2, 3), replicates=3).sample(frac=0.9, random_state=1)
    for formula in ("y ~ method", "y ~ method + sex"):
        res = fit(am.CIAModel, data, formula, reference="A")
        squares = [res.observed(pair=("A", other)).model["rmse"] ** 2 for other in "BC"]
        within = res.by_method().var_within["A"]
        # The mixed model's CIA takes the biases' own sampling variance off their squares.
        assert res.cia == approx(2 * within / np.mean(squares), rel=0.01)


def test_a_steep_line_is_not_flagged_for_its_slope():
    res = fit(am.StructuralModel, study(400, slope=2.5))
    assert res.observed().model["sd"] == approx(np.hypot(7.5, 2), rel=0.07) and not flag(res)


def test_the_structural_model_allows_for_periods():
    data = study(60)
    period = 2 * data.replicate + ((data.method == "B") ^ (data.sex == "f"))
    data = data.assign(period=period, y=data.y + 4 * period)
    res = fit(am.StructuralModel, data, period="period")
    table = res.observed()
    assert table.model["sd"] == approx(table.estimate["sd"], rel=0.03) and not flag(res)


def test_an_exact_line_through_scattered_subjects_gets_a_remedy_that_works():
    data = study(interaction=2)
    note = flag(fit(am.StructuralModel, data, equation_error=False))
    assert note.options == {"equation_error": True} and "overstates" in note
    assert not flag(fit(am.StructuralModel, data, **note.options))


@pytest.mark.parametrize(
    ("model", "advised"),
    [
        (am.CIAModel, am.TDIModel),
        (am.ICCModel, am.CCCModel),
        (am.StructuralModel, am.BlandAltmanModel),
    ],
)
def test_readings_taken_together_are_sent_to_a_model_that_pairs_them(model, advised):
    data = study(change=4, interaction=0)
    res = fit(model, data)
    assert res.notes[0] is flag(res) and f'{advised.__name__} with time="replicate"' in flag(res)
    assert not flag(fit(advised, data, time="replicate"))


def test_a_bias_that_the_cias_formula_leaves_out():
    data = study(interaction=0.3)
    data["y"] += 3 * ((data.method == "B") & (data.sex == "m"))
    note = flag(fit(am.CIAModel, data, "y ~ method + sex"))
    assert "Add method * sex" in note.remedy
    res = fit(am.CIAModel, data, "y ~ method + sex + method * sex")
    table = res.at(sex="m").observed()
    assert not flag(res) and table.model["bias"] == approx(table.estimate["bias"])
    assert table.model["bias"] == approx(4, abs=0.4)


def test_one_noisy_rater_among_three():
    res = fit(am.ICCModel, study(errors=(1, 1, 4), replicates=1, interaction=0))
    assert "pairwise()" in flag(res).remedy and "B minus A" in flag(res)
    assert not flag(fit(am.ICCModel, study(errors=(1, 1, 1), replicates=1)))


def test_an_icc_at_a_pattern_counts_its_rows():
    data = study(replicates=1)
    res = fit(am.ICCModel, data, "y ~ method + sex")
    assert res.observed().estimate["bias"] == approx(data.y[1::2].mean() - data.y[::2].mean())
    men = data.y[data.sex == "m"]
    assert res.at(sex="m").observed().estimate["bias"] == approx(men[1::2].mean() - men[::2].mean())


def test_deming_lines():
    data = study(replicates=1, slope=1.3)
    table = fit(am.DemingModel, data, reference="B").observed()
    assert table.model["bias"] == approx(table.estimate["bias"])
    assert table.model["sd"] == approx(table.estimate["sd"] * (119 / 120) ** 0.5)
    assert fit(am.DemingModel, study()).observed().model.dropna().index.tolist() == ["bias"]
    rng = np.random.default_rng(0)
    data["y"] = np.exp(rng.normal(3, 0.8, 120)[data.subject] + rng.normal(0, 0.05, 240))
    note = flag(fit(am.DemingModel, data))
    assert note.options == {"weighted": True}
    assert not flag(fit(am.DemingModel, data, **note.options))
