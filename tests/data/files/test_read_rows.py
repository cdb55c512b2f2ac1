"""Rows that are not subjects: summaries, second headers, comments and R's row names."""

import numpy as np
import pandas as pd
import pytest

import agreemod as am

pytestmark = pytest.mark.filterwarnings("error::agreemod.AgreementWarning")

NAMES = ["Abe", "Bo", "Cyrus", "Dee", "Eli", "Flo", "Gus", "Hana", "Ivo", "Jo", "Kai", "Lena"]
IDS = {"series": [f"P{i}" for i in range(12)], "numbers": range(1, 13), "names": NAMES}
STATISTICS = {
    "cv": lambda x: 100 * x.std() / x.mean(),
    "unknown": lambda x: x.quantile(0.9),
    **{name: name for name in ("mean", "std", "count", "min", "max", "median", "sem", "sum")},
}


def wide(ids="series", seed=0):
    rng = np.random.default_rng(seed)
    readings = (rng.normal(120, 12, (12, 1)) + rng.normal(0, 5, (12, 2))).round(1)
    return pd.DataFrame({"id": IDS[ids], "A": readings[:, 0], "B": readings[:, 1]})


def footer(table, rows):
    values = {k: table[["A", "B"]].apply(STATISTICS[how]) for k, how in rows.items()}
    return "".join(f"{label},{a:.1f},{b:.1f}\n" for label, (a, b) in values.items())


@pytest.fixture
def refused(read, advice):
    """Check that a file is refused, and that the advice then gives the table."""

    def run(text, table, **options):
        with pytest.raises(am.DataError, match="summary") as error:
            read(text, **options)
        found = read(text, **advice(error.value, "skip_rows"))
        pd.testing.assert_frame_equal(found, table)

    return run


@pytest.mark.parametrize("ids", IDS)
@pytest.mark.parametrize(
    "rows",
    [
        {"Mean (mmHg)": "mean", "SD (mmHg)": "std"},
        {"M": "mean", "SD": "std"},
        {"SD": "std"},
        {"N": "count", "Min": "min", "Max": "max"},
        {"平均": "mean", "標準偏差": "std"},
        {"": "mean"},
        {"n": "count", "x̄": "mean", "ninth decile": "unknown", "s": "std", "CV%": "cv"},
        {"SD": "std", "Mean": "mean", "SEM": "sem", "P50": "median"},
    ],
    ids=" ".join,
)
def test_summaries_are_known_by_their_values(refused, ids, rows):
    table = wide(ids)
    refused(table.to_csv(index=False) + footer(table, rows), table)


def test_summaries_in_other_places_and_forms(refused):
    table = wide()
    header, body = table.to_csv(index=False).split("\n", 1)
    text, rows = f"{header}\n{body}", footer(table, {"M": "mean", "S": "std"})
    refused(f"{header}\n{rows}{body}", table)
    refused(text + "\nResults\n" + rows + "Target,120,120\n", table)
    refused(text + footer(table, {"Upper": "unknown"}) + rows, table)
    refused(f"{header}\n,mmHg,mmHg\n{body}{rows}", table, skip_rows=[2])
    both = (f"{x.mean():.1f} ± {x.std():.1f}" for x in (table.A, table.B))
    refused(text + "All," + ",".join(both) + "\n", table)
    refused((text + rows).replace(",", ";").replace(".", ","), table)
    refused(text + table.describe().to_csv(header=False), table)
    bare = table[["A", "B"]]
    refused(pd.concat([bare, bare.agg(["mean", "std"])]).to_csv(index=False), bare)


def test_summaries_of_groups(refused):
    long = wide().melt("id", var_name="device")
    means = long.groupby("device")["value"].mean()
    rows = "".join(f"MW,{device},{mean:.2f}\n" for device, mean in means.items())
    refused(long.to_csv(index=False) + rows, long)
    table = wide()
    blocks = [table[:4], table[4:8], table[8:]]
    text = "".join(b.to_csv(index=False, header=False) + footer(b, {"Ø": "mean"}) for b in blocks)
    refused("id,A,B\n" + text, table)


def test_a_row_that_is_declared_data_is_kept(read, advice):
    text = wide().to_csv(index=False) + footer(wide(), {"M": "mean"})
    with pytest.raises(am.DataError) as error:
        read(text)
    assert len(read(text, **advice(error.value, "keep_rows"))) == 13
    assert len(read(text, skip_rows=[2], keep_rows=[14])) == 12


@pytest.mark.parametrize("ids", ["series", "numbers"])
def test_a_subject_at_the_mean_is_a_subject(read, ids):
    table = wide(ids)
    table.loc[11, ["A", "B"]] = table[["A", "B"]][:11].mean().round(1)
    pd.testing.assert_frame_equal(read(table.to_csv(index=False)), table)


@pytest.mark.parametrize("seed", range(12))
def test_ratings_and_sorted_readings_are_not_summaries(read, seed):
    rng = np.random.default_rng(seed)
    ratings = np.clip(rng.integers(1, 6, (12, 1)) + rng.integers(-1, 2, (12, 4)), 1, 5)
    table = pd.DataFrame(ratings, columns=[*"ABCD"]).sort_values("A")
    assert len(read(table.to_csv(index=False))) == 12
    assert len(read(wide("names", seed).sort_values("A").to_csv(index=False))) == 12


BODY = "".join(f"P{i},{100 + i},{103 + i}.5,{99 + 2 * i},{98 + i}\n" for i in range(6))
PARTS = ["id", "A_1", "A_2", "B_1", "B_2"]


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("id,A,,B,\n,1,2,1,2", PARTS),
        ("id,A,A,B,B\n,1,2,1,2", PARTS),
        (",A,,B,\nid,1,2,1,2", PARTS),
        ("A study,,,,\n\nid,A,,B,\nid,1,2,1,2", PARTS),
        ("id,A,,,B\n,1,2,3,", ["id", "A_1", "A_2", "A_3", "B"]),
        ("id,A,,B,\n,left,right,left,right", ["id", "A_left", "A_right", "B_left", "B_right"]),
        ("id,A,,B,\n,1,2,1,2\n,g,g,g,g", ["id", *(f"{name} (g)" for name in PARTS[1:])]),
        ("id,a,b,c,d\n,1,2,1,2", ["id", "a (1)", "b (2)", "c (1)", "d (2)"]),
        ("id,a,b,c,d\n,(g),[g],kg,", ["id", "a (g)", "b (g)", "c (kg)", "d"]),
        (
            "Who,A 1,A 2,B 1,B 2\nid,a,b,c,d",
            ["id (Who)", "a (A 1)", "b (A 2)", "c (B 1)", "d (B 2)"],
        ),
    ],
)
def test_rows_of_names_are_joined(noted, read, advice, header, names):
    text = f"{header}\n{BODY}"
    table, notes = noted(text)
    assert list(table) == names and table.iloc[:, 1].tolist() == list(range(100, 106))
    assert read(text, **advice(notes["joined_header"], "header_row")).equals(table)


def test_a_name_covers_only_its_own_replicates(noted):
    table, _ = noted("id,A,,B,,\n,1,2,1,2,age\n" + BODY.replace("\n", ",50\n"))
    assert list(table) == [*PARTS, "age"]


def test_variable_labels_are_no_subject_and_the_short_names_work(noted, read, advice):
    ratings = "yes,yes\nno,no\nyes,no\nno,no\nyes,yes\n"
    text = "A,B\nFirst reader,Second reader\n" + ratings
    table, notes = noted(text)
    assert list(table) == ["A (First reader)", "B (Second reader)"]
    clean = read("A,B\n" + ratings)
    assert read(text, **advice(notes["joined_header"], "skip_rows")).equals(clean)
    found, wanted = (am.KappaModel.from_wide(t, ["A", "B"]).fit() for t in (table, clean))
    assert found.kappa == wanted.kappa


def test_a_first_subject_is_not_a_second_header(noted):
    assert len(noted("id,a,b,c,d\nP9,ND,ND,ND,ND\n" + BODY)[0]) == 7
    assert len(noted("A,B\nsevere,severe\nno,no\nyes,no\nno,yes\nyes,yes\n")[0]) == 5
    assert len(noted("id,a,b,c,d\n,101,102,103,104\n" + BODY)[0]) == 7


def test_a_stated_header_is_obeyed_with_a_word(noted):
    table, notes = noted("id,A,,B,\n,1,2,1,2\n" + BODY, header_row=1)
    assert len(table) == 7 and "header_row=[1, 2]" in notes["second_header"]


@pytest.mark.parametrize("quote", ['"', ""])
@pytest.mark.parametrize(("sep", "mark"), [" .", " ,", "\t.", "\t,", ",.", ";,"])
def test_write_table_from_r(noted, sep, mark, quote):
    table = wide()
    lines = [[f"{quote}{name}{quote}" for name in table]]
    for n, (label, *values) in enumerate(table.values, 1):
        numbers = (str(value).replace(".", mark) for value in values)
        lines.append([f"{quote}{n}{quote}", f"{quote}{label}{quote}", *numbers])
    found, notes = noted("".join(sep.join(line) + "\n" for line in lines))
    pd.testing.assert_frame_equal(found.drop(columns="Unnamed: 0"), table)
    assert list(notes) == ([] if quote else ["row_names"])


def test_a_hash_may_number_the_subjects(read, noted, advice):
    assert read("#,y\n1,2.5\n2,3.5\n")["#"].tolist() == [1, 2]
    assert read("id,y\n#1,2.5\n#2,3.5\n")["id"].tolist() == ["#1", "#2"]
    assert len(read("x,y\n1,2\n#N/A,3\n4,5\n")) == 3
    assert read('id,note\n1,"a\n# b"\n2,c\n')["note"][0] == "a\n# b"
    text = "id,a,b,c,d\n" + BODY.replace("P3", "#P3")
    table, notes = noted(text)
    assert len(table) == 5 and len(read(text, **advice(notes["comment_rows"], "keep_rows"))) == 6


def test_dashes_under_the_header_are_a_subject_only_among_ratings(noted):
    table, notes = noted("id,a,b,c,d\n,-,-,-,-\n" + BODY)
    assert len(table) == 6 and list(notes) == ["rule"]
    assert len(noted("A,B\n-,-\n+1,+2\n+1,+1\n")[0]) == 3


def test_one_column_from_r_with_an_escaped_quote(read):
    table = read('"cuff"\n"1" "a \\"large\\" one"\n"2" "small"\n"3" "small"\n')
    assert table["cuff"].tolist() == ['a "large" one', "small", "small"]


def test_a_named_subject_with_no_readings_is_not_taken_for_units(read, noted, advice):
    text = "name,A,B\nSmith,ND,ND\nJones,1.5,2\nLee,2,3\nKim,4,5\n"
    with pytest.raises(am.DataError, match="units, or a subject") as error:
        read(text)
    assert len(noted(text, **advice(error.value, "keep_rows"))[0]) == 4
    assert len(read(text, **advice(error.value, "skip_rows"))) == 3


def test_a_baseline_is_not_a_summary(read):
    weeks = "".join(f"Week {i},{118 + i % 4},{119 + i % 3}\n" for i in range(1, 9))
    assert len(read("visit,A,B\nBaseline,120,121\n" + weeks)) == 9


def test_a_last_subject_with_no_readings_is_not_a_footnote(read):
    assert len(read("id,A,B\nCase 1,1.5,2\nCase 2,2,3\nCase 3,,\n")) == 3


def test_quoted_ids_before_bare_decimal_commas_are_not_row_names(read):
    with pytest.raises(am.DataError, match="decimal comma"):
        read('"id","y"\n"A",2,5\n"B",3,25\n')
