"""A structural fit without each subject, against refits that choose their model again."""

import pytest
from pytest import approx

import agreemod as am


@pytest.mark.parametrize("equation_error", [None, "auto"])
@pytest.mark.parametrize("scatter", [0, 7, 11])
def test_influence_gives_the_refits_on_either_side_of_the_boundary(equation_error, scatter):
    data = am.datasets.simulated_blood_pressure()
    data = data[data.subject.isin(data.subject.unique()[:30])]
    data = data.assign(sbp=data.sbp + scatter * (data.method == "device2") * (data.subject % 2))
    spec = am.StructuralModel.from_formula(
        "sbp ~ method", groups="subject", equation_error=equation_error
    )
    res = spec.fit(data)
    refits = [spec.fit(data[data.subject != subject]) for subject in data.subject.unique()]
    assert res.influence().estimate.tolist() == approx([each.slope for each in refits])
    biases = [each.intercept + 140 * (each.slope - 1) for each in refits]
    assert res.influence(level=140).estimate.tolist() == approx(biases)
