"""Readings that are not plain numbers: detection limits, durations and clock times."""

import datetime

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import agreemod as am
from agreemod.data._censoring import read_limits, row_limits

MINUTES = pd.DataFrame(
    {"A": [400, 455, 380, 510, 425, 470, 445], "B": [410, 450, 401, 530, 420, 488, 459]}
)
FORMS = {
    "timedelta": lambda m: datetime.timedelta(minutes=m),
    "time": lambda m: datetime.time(*divmod(m % 1440, 60)),
    "h:mm": lambda m: "{}:{:02d}".format(*divmod(m % 1440, 60)),
    "h:mm:ss": lambda m: "{:02d}:{:02d}:00".format(*divmod(m % 1440, 60)),
}


def written(minutes, form):
    return pd.DataFrame({name: [FORMS[form](m) for m in minutes[name]] for name in minutes})


def limits(data):
    return am.BlandAltmanModel.from_wide(data, ["A", "B"]).fit()


def test_the_ways_of_writing_a_limit():
    cells = ["<0.5", "< 0,5", "≤0.5", "<=.5", ">500", " ≥ 5e2 ", "<-2", "3,25", 7, None]
    values, sides = read_limits(pd.Series(cells, name="y"))
    assert values == approx([0.5, 0.5, 0.5, 0.5, 500, 500, -2, 3.25, 7, np.nan], nan_ok=True)
    assert sides.tolist() == [-1, -1, -1, -1, 1, 1, -1, 0, 0, 0]


def test_an_exact_reading_gets_a_limit_that_it_lies_within():
    y, sides = np.array([1, 2, 2, 2, 1.5, 0.5, 9]), np.array([-1, -1, -1, 0, 0, 0, 0])
    lower, upper = row_limits(y, sides, np.array([0, 0, 0, 0, 0, 0, 1]))
    assert lower.tolist() == [1, 2, 2, 2, 1, -np.inf, -np.inf] and np.isposinf(upper).all()


@pytest.mark.parametrize("text", ["<0.5", "≥ 500", "<LOD", "ND"])
@pytest.mark.parametrize("model", [am.CCCModel, am.TDIModel, am.ICCModel, am.DemingModel])
def test_the_advice_on_a_limit_is_never_to_drop_it(model, text):
    data = MINUTES.astype(object)
    data.loc[2, "B"] = text
    with pytest.raises(am.DataError, match=r"Column 'B'.*\(row 3\).*censored=True") as error:
        model.from_wide(data, ["A", "B"])
    assert "NaN" not in str(error.value)


def test_a_file_with_limits_points_to_them_and_has_one_decimal_mark(tmp_path):
    path = tmp_path / "laboratory.csv"
    path.write_text("id;crp\n1;< 0,5\n2;< 0,5\n3;1,25\n4;>1.000\n5;<0,5\n")
    with pytest.warns(am.AgreementWarning, match="4 readings beyond a limit.*censored=True"):
        table = am.read_table(path)
    assert read_limits(table.crp)[0].tolist() == [0.5, 0.5, 1.25, 1000, 0.5]


def test_one_message_lists_the_faults_of_all_rows_and_columns():
    data = MINUTES.astype(object)
    data.loc[[0, 4], "A"], data.loc[5, "A"], data.loc[6, "B"] = "lost", "?", "4o1"
    message = r"'lost' \(rows 1 and 5\) and '\?' \(row 6\).*'B'.*'4o1' \(row 7\)"
    with pytest.raises(am.DataError, match=message):
        limits(data)


def test_one_message_lists_the_subjects_that_cannot_be_logged():
    data = MINUTES.reset_index().melt("index", var_name="method", value_name="y")
    data.loc[[1, 3, 12], "y"] = 0
    with pytest.raises(am.DataError, match="3 rows, of subjects 1, 3 and 5"):
        am.CCCModel.from_formula("np.log(y) ~ method", data, groups="index")


@pytest.mark.parametrize("form", FORMS)
def test_durations_are_analysed_in_minutes(form):
    data = written(MINUTES, form)
    long = data.reset_index().melt("index", var_name="method", value_name="y")
    in_hours = am.BlandAltmanModel.from_formula("I(y / 60) ~ method", long, groups="index").fit()
    res = limits(data)
    assert res.params.equals(limits(MINUTES).params)
    assert 60 * in_hours.params["bias"] == approx(res.params["bias"])
    codes = {note.code for note in res.notes}
    assert "times_as_minutes" in codes and "midnight" not in codes


@pytest.mark.parametrize("form", ["time", "h:mm"])
def test_bedtimes_run_through_midnight(form):
    bedtimes = MINUTES + 987
    with pytest.warns(am.AgreementWarning, match="through midnight"):
        res = limits(written(bedtimes, form))
    assert res.params.equals(limits(bedtimes).params)


def test_times_round_the_clock_get_a_note_whose_advice_mends_them():
    times = pd.DataFrame({"A": [200, 420, 650, 900, 1100, 1300, 1430]})
    times["B"] = times.A + np.array([5, -8, 3, 10, -2, 6, 20])
    data = written(times, "h:mm")
    with pytest.warns(am.AgreementWarning, match="1 subject are over 12 hours apart"):
        limits(data)
    assert limits(data.replace("0:10", "24:10")).params.equals(limits(times).params)


def test_times_are_not_mixed_with_numbers_or_with_another_form():
    data = written(MINUTES, "h:mm")
    with pytest.raises(am.DataError, match=r"Column 'B' has 410 .*one unit"):
        limits(data.assign(B=MINUTES.B))
    with pytest.raises(am.DataError, match="h:mm:ss"):
        limits(data.assign(B=written(MINUTES, "h:mm:ss").B))
