"""Bad input is refused with a message that names the cause."""

import numpy as np
import pandas as pd
import pytest

import agreemod as am
from tests import dense

DATA = dense.study(0, n=12, k=2, lost=0)


def fit(data=DATA, formula="y ~ method", **options):
    return am.CCCModel.from_formula(formula, data, **{"groups": "subject", **options}).fit()


def changed(column, row, value):
    values = DATA[column].astype(object if isinstance(value, str) else float)
    values[row] = value
    return DATA.assign(**{column: values})


@pytest.mark.parametrize(
    ("data", "formula", "message"),
    [
        (DATA, "y ~ method + agee", "no column 'agee'. Did you mean 'age'"),
        (DATA, "yy ~ method", "no column 'yy'. Did you mean 'y'"),
        (DATA.rename(columns={"age": "age y"}), "y ~ method + age_y", r'Q\("age y"\)'),
        (DATA.rename(columns={"age": "age y"}), "y ~ method + age y", r'Q\("age y"\)'),
        (DATA, "~ method", "needs one response"),
        (DATA, "y ~ method +", "Cannot read the formula"),
        (DATA, "y ~ 1", "which column holds the methods"),
        (DATA, "y ~ method + y", "both sides"),
        (DATA, "y ~ method + C(subject)", "identifies the subjects"),
        (DATA[:0], "y ~ method", "no rows"),
        (DATA[DATA.method == "A"], "y ~ method", "two methods.*'method' has 1 method: 'A'"),
        (DATA[DATA.subject < 2], "y ~ method", "Too few subjects: column 'subject' has 2"),
        (DATA.assign(subject=range(48)), "y ~ method", "No subject.*by two methods"),
        (changed("y", 5, "<5"), "y ~ method", "'y' must hold numbers.*'<5'.*row 6"),
        (changed("y", 5, np.inf), "y ~ method", "'y' is inf for subject 1"),
        (changed("y", 5, 0), "np.log(y) ~ method", "subject 1, where y is 0.*positive"),
        (changed("age", 5, -np.inf), "y ~ method + age", "'age' is -inf"),
        (DATA.assign(age=DATA.age * 1e-200), "y ~ method + age", "'age'.*change their units"),
        (changed("age", 5, 1e300), "y ~ method + age", "'age'.*codes for missing values"),
        (changed("age", 5, "old"), "y ~ method + age", "stored as text, because of 'old'"),
        (DATA.assign(y=np.nan), "y ~ method", "Every row has a missing value"),
        (DATA.assign(y=3.0), "y ~ method", "'y' is constant"),
        (DATA.assign(y=pd.Timestamp(0)), "y ~ method", "'y' must hold real numbers"),
        (DATA.assign(m=12 * DATA.age), "y ~ method + age + m", "collinear: 'm'.*from 'age'"),
        (DATA.assign(m=7), "y ~ method + m", "collinear: 'm' is constant"),
        (DATA.assign(m=DATA.y / 2), "y ~ method + m", "explain the response exactly"),
        (DATA.assign(m=pd.Timestamp(0)), "y ~ method + m", "'m' holds dates"),
        (changed("method", 0, "a"), "y ~ method", "differ only in case.*'A' and 'a'"),
        (changed("method", 0, "A."), "y ~ method", "differ only in.*'A' and 'A.'"),
        (changed("method", 0, "A "), "y ~ method", "differ only in.*'A' and 'A '"),
        (changed("subject", 0, "0"), "y ~ method", "subject labels that differ only"),
        (pd.concat([DATA, DATA.y], axis=1), "y ~ method", "2 columns called 'y'"),
        (DATA, "y ~ method * I(age - age.mean())", "all rows at once"),
        ("study.csv", "y ~ method", "read_table"),
        ({"y": [1, 2], "method": [1]}, "y ~ method", "differ in length"),
    ],
)
def test_data_and_formula(data, formula, message):
    with pytest.raises(am.DataError, match=message):
        fit(data, formula)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": "subjet"}, "Did you mean 'subject'"),
        ({"groups": "method"}, "both as groups and as method"),
        ({"method": "sex"}, "'sex' is not in the formula"),
        ({"missing": "none"}, "missing must be 'drop' or 'raise'"),
        ({"error": "ar2"}, "error must be"),
        ({"error": "ar1"}, "needs time="),
        ({"time_weights": [1, 1]}, "needs time="),
        ({"time": "visit"}, "'visit' has one time"),
        ({"time": "replicate", "time_weights": [1]}, "one weight for each time"),
        ({"time": "replicate", "time_weights": {0: 1}}, "no weight for 1"),
        ({"time": "replicate", "time_weights": [1, -1]}, "not negative"),
    ],
)
def test_options(options, message):
    with pytest.raises(am.DataError, match=message):
        fit(**options)


def test_an_unknown_option_lists_the_known_ones():
    with pytest.raises(TypeError, match="no option 'interactions'.*'interaction'"):
        fit(interactions=True)


def test_an_interaction_needs_replicates():
    with pytest.raises(am.DataError, match="interaction needs replicates"):
        fit(DATA[DATA.replicate == 0], interaction=True)


def test_a_method_must_share_subjects():
    apart = DATA[:4].assign(method="C", subject=99)
    with pytest.raises(am.DataError, match="Method 'C' shares no subject"):
        fit(pd.concat([DATA, apart]))


@pytest.mark.parametrize("term", ["code", "C(number)", "C(number + 1)", "method:code"])
def test_an_id_as_a_covariate_is_refused(term):
    data = dense.study(0, n=2100, k=2, replicates=1, lost=0)
    data = data.assign(code="id" + data.subject.astype(str), number=data.subject)
    with pytest.raises(am.DataError, match="limit is 2,000"):
        fit(data, f"y ~ method + {term}")


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        (["X", "X"], {}, "'X' more than once"),
        (["X"], {}, "at least two methods"),
        ("X", {}, "must be a list"),
        ({"a": ["X"], "b": []}, {}, "no column for 'b'"),
        ([["X"], ["Y"]], {}, "For replicates"),
        (["X", "note"], {}, "'note' must hold numbers"),
    ],
)
def test_wide_data(columns, options, message):
    wide = am.datasets.sixteen_subjects().assign(id=[1, *range(1, 16)], note="ok")
    with pytest.raises(am.DataError, match=message):
        am.CCCModel.from_wide(wide, columns, **options)


def test_series_in_another_order_are_refused():
    with pytest.raises(am.DataError, match="index of 'groups' differs"):
        am.CCCModel(DATA.y, groups=DATA.subject[::-1], method=DATA.method)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 95}, "alpha must be between 0 and 1"),
        ({"alpha": 0.95, "alternative": "larger"}, "below 0.5"),
        ({"inference": "exact"}, "inference must be 'z'"),
        ({"alternative": "both"}, "alternative must be"),
        ({"inference": "gci", "n_resamples": 0}, "n_resamples must be"),
        ({"inference": "gci", "rng": -1}, "rng must be"),
        ({"inference": "bootstrap", "n_jobs": 0}, "n_jobs must be"),
    ],
)
def test_interval_options(options, message):
    with pytest.raises(am.DataError, match=message):
        fit().conf_int(**options)


@pytest.mark.parametrize(
    ("column", "label", "message"),
    [("site", "NORTH", "'NORTH' and 'north' count as different"), ("method", "Aa", "'Aa'.*single")],
)
def test_a_likely_misspelling_is_warned_of(column, label, message):
    data = DATA.assign(site=np.where(DATA.subject % 2, "north", "south"))
    data.loc[4, column] = label
    with pytest.warns(am.AgreementWarning, match=message) as caught:
        res = fit(data, "y ~ method + site")
    assert str(caught[0].message) in res.notes
