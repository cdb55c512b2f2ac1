"""Cells with two readings: ratings or missing values, codes or numbers, dates or text."""

import pickle

import numpy as np
import pandas as pd
import pytest

pytestmark = pytest.mark.filterwarnings("error::agreemod.AgreementWarning")


def column(cells, name="x"):
    return f"{name};y\n" + "".join(f"{cell};{i}.5\n" for i, cell in enumerate(cells))


@pytest.mark.parametrize(
    "grades",
    [
        ["-", "1+", "2+", "3+"],
        ["-", "+1", "+2", "+3"],
        ["–", "±", "+", "++"],
        ["Missing", "Sound", "Decayed", "Filled"],
        ["?", "neg", "pos", "strong"],
    ],
)
def test_a_doubtful_rating_is_kept_and_named(noted, read, advice, grades):
    rng = np.random.default_rng(0)
    # The third rater never gives the doubtful grade.
    picks = {"A": rng.integers(0, 4, 30), "B": rng.integers(0, 4, 30), "C": rng.integers(1, 4, 30)}
    clean = pd.DataFrame({name: np.array(grades)[k] for name, k in picks.items()})
    text = clean.to_csv(index=False)
    table, notes = noted(text)
    assert table.values.tolist() == clean.values.tolist()
    note = notes.pop("kept_as_label")
    assert not notes and repr(grades[0]) in note.finding and "=" not in note.finding
    assert read(text, **advice(note, "na_values")).isna().values.tolist() == (
        clean.eq(grades[0]).values.tolist()
    )
    assert read(text, **advice(note, "text_columns"))["A"].tolist() == clean["A"].tolist()


@pytest.mark.parametrize(
    "cells",
    [
        *(["1", mark, "2", "3"] for mark in ("-", "?", "Missing", "None", "–")),
        *(["yes", mark, "no", "yes"] for mark in ("n/a", ".", "null")),
        ["JS", "NA", "MK", "JS"],
        ["+2", "-", "-1", "+1"],
    ],
)
def test_a_doubtful_cell_is_never_lost_without_a_word(noted, read, advice, cells):
    table, notes = noted(column(cells))
    assert table["x"].isna().tolist() == [False, True, False, False]
    note = notes["read_as_missing"]
    assert read(column(cells), **advice(note, "na_values")).equals(table)
    assert read(column(cells), **advice(note, "text_columns"))["x"].tolist() == cells


def test_the_advice_tells_a_missing_dash_from_a_negative_one(noted, advice):
    text = "stick,count\n-,4\n1+,-\n2+,7\n"
    _, notes = noted(text)
    table, notes = noted(text, **advice(notes["read_as_missing"], "na_values"))
    assert table["stick"].tolist() == ["-", "1+", "2+"] and list(notes) == ["kept_as_label"]
    assert pickle.loads(pickle.dumps(table)).attrs["notes"][0].code == "kept_as_label"


def test_what_programs_write_is_missing_among_labels_too(read):
    assert read(column(["yes", "NA", "#NULL!", "NaN", "no"]))["x"].isna().sum() == 3


VISITS = pd.to_datetime(["2024-01-05 08:00", "2024-03-15 14:30", "2023-12-28 00:15"])


@pytest.mark.parametrize(
    "day",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d/%m/%y", "%m/%d/%y"),
        *("%d.%m.%y", "%d%b%Y", "%d%b%y", "%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%a, %d %B %Y"),
        *("%Y-%b-%d", "%dth %B %Y"),
    ],
)
@pytest.mark.parametrize("time", ["", " %H:%M", "T%H:%M:%S.000", ":%H:%M:%S", " %I:%M %p"])
def test_dates_and_times(read, day, time):
    found = read(column(VISITS.strftime(day + time).str.upper()))["x"]
    assert found.tolist() == list(VISITS if time else VISITS.normalize())


def test_times_of_day_zones_and_months(read):
    hours = read(column(["8:00", "10:30", "24:00"]))["x"] / pd.Timedelta(hours=1)
    assert hours.tolist() == [8, 10.5, 24]
    # The clocks went forward between these two readings.
    zoned = read(column(["2024-03-31T01:30+01:00", "2024-03-31T03:30+02:00"]))["x"]
    assert zoned[1] - zoned[0] == pd.Timedelta(hours=1)
    assert read(column(["Jan 2024", "Sept 2023"]))["x"].dt.month.tolist() == [1, 9]
    assert read(column(["15/03/58", "16/03/24"]))["x"].dt.year.tolist() == [1958, 2024]


@pytest.mark.parametrize(
    ("cells", "order", "first"),
    [
        (["01/02/2024", "03/04/2024"], "dmy", "2024-02-01"),
        (["01/02/2024", "03/04/2024"], "mdy", "2024-01-02"),
        (["24-03-15", "24-04-20"], "ymd", "2024-03-15"),
    ],
)
def test_an_ambiguous_date_needs_its_order(noted, read, cells, order, first):
    table, notes = noted(column(cells))
    assert table["x"].tolist() == cells and repr(order) in notes["ambiguous_dates"].remedy
    assert read(column(cells), date_order=order)["x"][0] == pd.Timestamp(first)


def test_dates_that_cannot_be_read_are_named(noted):
    assert "'soon' in row 4" in noted(column(["2024-01-05", "2024-02-05", "soon"]))[1]["stray_text"]
    assert "invalid_dates" in noted(column(["31/01/2024", "01/31/2024"]))[1]


@pytest.mark.parametrize(
    ("name", "cells", "wanted"),
    [
        ("t", ["00", "06", "12"] * 2, [0, 6, 12] * 2),
        ("t", ["06", "12", "24"] * 2, [6, 12, 24] * 2),
        ("visit", ["01", "02", "05"] * 2, [1, 2, 5] * 2),
        ("site", ["01", "02", "03"] * 2, None),
        ("ward", ["00", "01", "02"] * 2, None),
        ("t", ["00", "01", "04", "12"] * 2, [0, 1, 4, 12] * 2),
        ("id", ["00", "01", "02"] * 2, None),
        ("bmi", ["24.5", "24.50", "31.0"], [24.5, 24.5, 31]),
        ("titre", ["1:10", "1:20", "1:40"], None),
        ("patient", ["01-01-15", "01-01-16"], None),
    ],
)
def test_codes_are_told_from_numbers(read, name, cells, wanted):
    assert read(column(cells, name))[name].tolist() == (wanted or cells)


def test_a_trailing_zero_is_a_code_only_in_a_series(noted):
    table, notes = noted(column(["24.5", "24.50", "31.2"]))
    assert table["x"].tolist() == [24.5, 24.5, 31.2] and "'24.50'" in notes["codes_as_numbers"]
    series = [f"{centre}.{k}" for centre in (1, 2) for k in range(1, 12)]
    table, notes = noted(column(series))
    assert table["x"].tolist() == series and "numbers_as_codes" in notes
