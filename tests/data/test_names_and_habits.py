"""Awkward column names, statsmodels' arguments, and wide tables with several rows."""

import inspect
import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from pytest import approx

import agreemod as am

MODELS = [getattr(am, name) for name in am.__all__ if name.endswith("Model")]
NAMES = [
    "\u00b5g",
    "Nº",
    "อายุ",
    "年龄",
    "Intercept",
    "C",
    "Q",
    "I",
    "class",
    "a b",
    'x"y',
    "t°C",
    0,
]
DATA = am.datasets.simulated_blood_pressure(40).sample(frac=1, random_state=0)


def fit(formula, data=DATA, **options):
    return am.CCCModel.from_formula(formula, data, **{"groups": "subject", **options}).fit()


def wide():
    return DATA.pivot(index=["subject", "age", "replicate"], columns="method", values="sbp")


@pytest.mark.parametrize("name", NAMES)
def test_any_name_as_a_covariate_a_reading_or_the_subjects(name):
    table = wide().xs(1, level="replicate").reset_index()
    methods = list(wide())
    expected = am.CCCModel.from_wide(table, methods, covariates=["age"]).fit().ccc
    for old in ("age", "subject", methods[0]):
        new = {old: name}
        found = am.CCCModel.from_wide(
            table.rename(columns=new),
            [new.get(column, column) for column in methods],
            covariates=[new.get("age", "age")],
            groups=new.get("subject", "subject"),
        )
        assert found.fit().ccc == approx(expected)
    exog = DATA[["age"]].rename(columns={"age": name})
    arrays = am.CCCModel(DATA.sbp, exog, groups=DATA.subject, method=DATA.method)
    assert arrays.fit().ccc == approx(fit("sbp ~ method + age").ccc)


@pytest.mark.parametrize("name", ["\u00b5g", "Nº", "อายุ", "Intercept", "C", "Q", "I", "t°C"])
def test_a_formula_finds_its_column(name):
    expected = fit("sbp ~ C(method) * age + I(age**2)")
    found = fit(f"sbp ~ C(method) * {name} + I({name}**2)", DATA.rename(columns={"age": name}))
    assert found.ccc == approx(expected.ccc)
    assert found.at({name: 60}).ccc == approx(expected.at(age=60).ccc)
    assert "column_name" not in [getattr(note, "code", "") for note in found.notes]


def test_case_and_spaces_are_forgiven_with_a_note():
    data = DATA.rename(columns={"sbp": "SBP ", "method": "Method", "subject": "Sub ject"})
    res = fit("sbp ~ sex + method", data)
    assert res.ccc == approx(fit("sbp ~ sex + method").ccc)
    assert sum(getattr(note, "code", "") == "column_name" for note in res.notes) == 3
    with pytest.raises(am.DataError, match="no column 'sbp'"):
        fit("sbp ~ method", data.assign(Sbp=0))


@pytest.mark.parametrize(
    "terms", ["method", "0 + method", "age + method:sex", "method * sex * age", "sex:age + method"]
)
def test_the_design_is_patsys(terms):
    model = am.CCCModel.from_formula(f"sbp ~ {terms}", DATA, groups="subject")
    expected = patsy.dmatrix(terms, DATA)
    assert model._data.design.names == expected.design_info.column_names
    assert model._data.design.matrix == approx(np.asarray(expected))


def test_subset_and_values_for_columns():
    women = DATA.sex == "female"
    expected = fit("sbp ~ method + age", DATA[women], time="replicate")
    years = DATA.age.to_numpy()
    for subset in (women, women.to_numpy(), DATA.index[women], lambda d: d.sex == "female"):
        model = am.CCCModel.from_formula(
            "sbp ~ method + years",
            DATA,
            subset,
            groups=DATA.subject.to_numpy(),
            replicate=DATA.replicate,
        )
        assert model.fit().ccc == approx(expected.ccc)
        assert model._data.n_dropped == 0
        assert model._data.index.equals(DATA.index[women])
    assert len(years) == len(DATA)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subset": "sex == 'male'"}, "True or False"),
        ({"subset": [True, False]}, "differ in length"),
        ({"subset": [-5]}, "rows that the data lack"),
        ({"subset": DATA.age < 0}, "keeps no row"),
        ({"groups": DATA.subject.sort_index()}, "index"),
        ({"groups": None}, "needs groups="),
        ({"time": "replicate", "replicate": "replicate"}, "only one"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(am.DataError, match=message):
        fit("sbp ~ method", **options)


@pytest.mark.parametrize(
    ("term", "way"),
    [
        ("(1 | subject)", 'groups="subject"'),
        ("(1 + age||subject)", r're_formula="1 \+ age"'),
        ("(1|sex/subject)", 'cluster="sex"'),
        ("(1|subject:method)", "interaction=True"),
    ],
)
def test_lme4s_terms_are_answered(term, way):
    with pytest.raises(am.DataError, match=way):
        am.CCCModel.from_formula(f"sbp ~ method + {term}", DATA)


def test_a_logical_or_is_no_random_term():
    assert fit("sbp ~ method + I((age > 60) | (age < 40))").nobs == len(DATA)


@pytest.mark.parametrize("model", MODELS)
def test_options_show_in_help(model):
    options = set(inspect.signature(model).parameters) - {"endog", "exog", "method"}
    for build in (model.from_formula, model.from_wide):
        assert options <= set(inspect.signature(build).parameters)
    documented = inspect.getdoc(model).partition("Parameters")[2]
    assert options and all(name in documented for name in options)
    with pytest.raises(TypeError, match=f"{model.__name__} has no option 'freq_weights'.*weighted"):
        model.from_formula("sbp ~ method", DATA, groups="subject", freq_weights=DATA.age)


def test_several_rows_of_pairs_are_taken_together():
    rows, methods = wide().reset_index().drop(columns="replicate"), list(wide())
    for model in (am.CCCModel, am.BlandAltmanModel, am.TDIModel):
        expected = model.from_formula("sbp ~ method", DATA, groups="subject", time="replicate")
        found = model.from_wide(rows.sample(frac=1, random_state=1), methods, groups="subject")
        assert list(found.fit().params) == approx(list(expected.fit().params), abs=1e-6)
    notes = am.CIAModel.from_wide(rows, methods, groups="subject").fit().notes
    assert any(getattr(note, "code", "") == "several_rows" and note.caution for note in notes)


def test_a_row_entered_twice_is_doubted():
    rows = wide().xs(1, level="replicate").reset_index()
    with pytest.warns(am.AgreementWarning, match=r"Only 1 subject \(4\)"):
        am.BlandAltmanModel.from_wide(pd.concat([rows, rows[3:4]]), list(wide()), groups="subject")


def test_a_fit_neither_follows_nor_carries_the_callers_table():
    data = DATA.assign(secret="private", sbp=DATA.sbp.astype(float))
    model = am.CCCModel.from_formula("sbp ~ method", data, groups="subject")
    data.loc[:, "sbp"] = 0.0
    assert model.fit().ccc == approx(fit("sbp ~ method").ccc)
    assert b"private" not in pickle.dumps(model)


def test_a_variable_that_a_column_hides_stays_out_of_a_pickle():
    age = (value for value in "no generator can be pickled")
    data = am.datasets.simulated_blood_pressure(20)
    res = am.CCCModel.from_formula("sbp ~ method + age", data, groups="subject").fit()
    assert pickle.loads(pickle.dumps(res)).ccc == res.ccc and next(age) == "n"
