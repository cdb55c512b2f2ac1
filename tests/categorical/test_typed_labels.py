"""Labels that were typed alike are one category, whatever their type."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import agreemod as am
from agreemod.data._labels import as_typed

COUNTS = np.array([[12, 1, 0], [2, 14, 1], [0, 2, 13]])


def test_what_counts_as_typed_alike():
    assert {as_typed(label) for label in (1, 1.0, "1", " 1", "1.0", np.float64(1))} == {1}
    assert [as_typed(label) for label in ("01", "1.10", "1.5", " a")] == ["01", "1.10", 1.5, "a"]


def test_a_tables_rows_and_columns_are_matched_by_label():
    expected = am.KappaModel.from_table(COUNTS, weights="linear").fit().kappa
    table = pd.DataFrame(COUNTS[:, ::-1], [1, 2, 3], ["3", " 2", "1.0"])
    weights = pd.DataFrame(abs(np.arange(3) - np.arange(3)[:, None]), [1, 2, 3], list("123"))
    for options in ({}, {"categories": list("123")}, {"weights": weights}):
        res = am.KappaModel.from_table(table, **{"weights": "linear"} | options).fit()
        assert res.kappa == approx(expected)


def test_grades_that_one_rater_never_gave():
    res = am.KappaModel.from_table(pd.DataFrame(COUNTS, [1, 2, 3], list("234"))).fit()
    whole = np.pad(COUNTS, [(0, 1), (1, 0)])
    assert res.kappa == approx(am.KappaModel.from_table(whole).fit().kappa)
    assert "matched_by_label" in [note.code for note in res.notes]


def test_numbers_sorted_as_text_are_noted():
    labels = ["1", "10", "2"]
    with pytest.warns(am.AgreementWarning, match="alphabetical"):
        am.KappaModel.from_table(pd.DataFrame(COUNTS, labels, labels), weights="linear")


def test_a_column_of_text_beside_one_of_numbers():
    a, b = [1, 2, 10, 1, 2, 10, 1], [1, 2, 10, 2, 10, 10, 1]
    expected = am.KappaModel.from_wide({"a": a, "b": b}, ["a", "b"], weights="linear").fit()
    mixed = {"a": np.array(a, float), "b": [f" {grade}" for grade in b]}
    assert (
        am.KappaModel.from_wide(mixed, ["a", "b"], weights="linear").fit().kappa == expected.kappa
    )
    res = am.KappaModel.from_wide({"a": a, "b": ["X", *map(str, b[1:])]}, ["a", "b"]).fit()
    assert res.params["agreement"] == approx(4 / 7)
    binary = {"a": [0, 1, 1, 0], "b": ["0", "1", "0", "0"]}
    res = am.KappaModel.from_wide(binary, ["a", "b"], positive="0").fit()
    assert res.params["positive_agreement"] == approx(4 / 5)


@pytest.mark.parametrize("others", [["a"], ["a", "b"]])
def test_a_rater_who_shares_no_category(others):
    ratings = {"a": [1, 0] * 5, "b": [1, 1] * 5, "program": ["pass", "fail"] * 5}
    with pytest.warns(am.AgreementWarning, match="'program' shares no category"):
        res = am.KappaModel.from_wide(ratings, [*others, "program"]).fit()
    assert "shares no category" in res.describe()
