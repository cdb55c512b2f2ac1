"""New rows of a formula of plain columns, against patsy's own."""

import numpy as np
import pandas as pd
import patsy
import pytest

import agreemod as am
from agreemod.base._model import data_of

TERMS = "method * age + sex + method:sex"


@pytest.fixture(scope="module")
def readings():
    frame = am.datasets.simulated_blood_pressure(30)
    return data_of(am.CCCModel.from_formula(f"sbp ~ {TERMS}", frame, groups="subject"))


@pytest.mark.parametrize("coding", ["as observed", "levels reversed", "text"])
def test_new_rows_are_patsys_however_their_labels_are_coded(readings, coding):
    rows = readings.frame.iloc[::-7].assign(age=lambda frame: frame.age / 2)
    expected = np.asarray(patsy.dmatrix(TERMS, rows))
    where, values = readings.design.rows({"sex"}, rows)
    np.testing.assert_array_equal(values, expected[:, where])
    if coding == "levels reversed":
        rows["sex"] = rows.sex.cat.reorder_categories(rows.sex.cat.categories[::-1])
    elif coding == "text":
        rows["sex"] = rows.sex.astype(str)
    np.testing.assert_array_equal(readings.design.matrix_for(rows), expected)


def test_a_missing_label_or_an_infinite_number_is_refused(readings):
    rows = readings.frame.iloc[:3]
    no_label = pd.Categorical.from_codes([0, -1, 1], dtype=rows.sex.dtype)
    for wrong in (rows.assign(sex=no_label), rows.assign(age=[1.0, np.inf, 2.0])):
        with pytest.raises(am.DataError):
            readings.design.matrix_for(wrong)
