"""What a CIA shares with other models: the names of its components, and its mixed model."""

import numpy as np
import pandas as pd
from pytest import approx
from statsmodels.regression.mixed_linear_model import MixedLM

import agreemod as am
from agreemod.base._analysis import analysis_of
from agreemod.inference._estimand import Estimand, Index
from agreemod.inference._parameters import Parameter


def simulated():
    design = pd.MultiIndex.from_product([range(20), list("ABC"), range(2)])
    data = design.to_frame(index=False, name=["id", "method", "replicate"])
    noise = np.random.default_rng(0).normal(size=len(data))
    return data.assign(y=data["id"] + data["method"].map({"A": 0, "B": 1, "C": 3}) + noise)


def source_of(data, **options):
    res = am.CIAModel.from_formula("y ~ method", data, groups="id", **options).fit()
    return analysis_of(res).estimates.estimand.source


def test_common_names_hold_the_sample_variances():
    data, keys = simulated(), ["var_method", "var_error"]
    parameters = [Parameter.variance(key, key) for key in keys]
    index = Index(parameters, lambda parts: {key: parts[key] for key in keys})
    expected = [
        data.groupby("method").y.mean().var(),
        data.groupby(["id", "method"]).y.var().mean(),
    ]
    assert Estimand(source_of(data), index).estimate == approx(expected)


def test_a_name_is_withheld_where_it_would_mean_something_else():
    data = simulated()
    assert not source_of(data, reference="A").derived
    one_replicated = data.query("method == 'A' or (method == 'B' and replicate == 0)")
    assert list(source_of(one_replicated, reference="A").derived) == ["var_method"]


def test_an_adjusted_fit_has_statsmodels_results():
    data = am.datasets.simulated_blood_pressure()
    res = am.CIAModel.from_formula("sbp ~ method * age", data, groups="subject").fit()
    assert isinstance(res.mixed.model, MixedLM)
    assert res.mixed.llf == approx(res.llf)
    assert res.mixed.fe_params.to_dict() == approx(res.fe_params.to_dict())
    assert res.at(age=40).mixed is res.mixed
