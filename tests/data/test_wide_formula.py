import re

import numpy as np
import pandas as pd
import pytest

import agreemod as am

MODELS = [am.CCCModel, am.ICCModel, am.BlandAltmanModel, am.TDIModel, am.KappaModel]
MODELS += [am.CountCCCModel, am.CIAModel, am.StructuralModel, am.DemingModel, am.PassingBablokModel]


def refusal(model, formula, data, **options):
    with pytest.raises(am.DataError, match="both look like readings") as caught:
        model.from_formula(formula, data, **options)
    return str(caught.value)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("groups", [None, "sample"])
@pytest.mark.parametrize("digits", [0, 1])
def test_every_model_names_its_own_call(model, groups, digits):
    data = am.datasets.simulated_assays().round(digits).reset_index()
    message = refusal(model, "meter ~ laboratory", data, groups=groups)
    assert f"{model.__name__}.from_wide(data, ['laboratory', 'meter']" in message


def test_the_call_works():
    data = am.datasets.simulated_assays().reset_index()
    twice = pd.concat([data, data.assign(meter=data.meter + 1)])
    grades = pd.DataFrame(
        {"sample": range(9), "laboratory": [*"aabbccabc"], "meter": [*"abbbccaba"]}
    )
    for model, table in ((am.DemingModel, data), (am.CCCModel, twice), (am.KappaModel, grades)):
        message = refusal(model, "meter ~ laboratory", table, groups="sample")
        res = eval("am." + re.search(r"use (.*\));", message)[1], {"am": am, "data": table}).fit()
        assert res.n_groups == table["sample"].nunique() and res.nobs == 2 * len(table)
    assert "transform them first" in refusal(am.DemingModel, "np.log(meter) ~ laboratory", data)


def test_numbered_raters_are_still_methods():
    rng = np.random.default_rng(0)
    subject, rater = np.indices((12, 30)).reshape(2, -1)
    data = pd.DataFrame({"id": subject, "rater": rater, "y": subject + rng.normal(size=360)})
    assert am.ICCModel.from_formula("y ~ rater", data, groups="id").fit().n_groups == 12
    with pytest.raises(am.DataError, match="needs groups="):
        am.ICCModel.from_formula("y ~ rater", data)
    with pytest.raises(am.DataError, match="30 methods"):
        am.DemingModel.from_formula("y ~ rater", data, groups="id")
