"""Delimited files, as people save them: the same table, or an error that names the cause."""

import numpy as np
import pandas as pd
import pytest

import agreemod as am

pytestmark = pytest.mark.filterwarnings("error::agreemod.AgreementWarning")

CLEAN = "id,device,y\n1,Müller,5.4\n1,B,1205.25\n2,Müller,\n2,B,-6.1\n3,Müller,7\n3,B,0.5\n"
TABLE = pd.DataFrame(
    {
        "id": [1, 1, 2, 2, 3, 3],
        "device": ["Müller", "B"] * 3,
        "y": [5.4, 1205.25, np.nan, -6.1, 7, 0.5],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def lines(change):
    return "".join(change(line) + "\n" for line in CLEAN.splitlines())


SAME = {
    "clean": CLEAN,
    **{e: CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed": CLEAN.replace("ü", "u\u0308", 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "ctrl-z": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",\n", ",NA\n").replace(",", "   "),
    "decimal commas": EUROPEAN,
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": '"' + EUROPEAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "thousands commas": CLEAN.replace("1205.25", '"1,205.25"'),
    "thousands points": EUROPEAN.replace("1205", "1.205"),
    "thousands spaces": EUROPEAN.replace("1205", "1\u202f205"),
    "full width": CLEAN.replace("5.4", "５．４").replace("2,B", "2,Ｂ"),
    "minus sign": CLEAN.replace("-", "−"),
    "sep line": "sep=;\n" + EUROPEAN,
    "title": "Glucose study\n\n" + CLEAN,
    "padded title": "Glucose study,,\n,,\n" + CLEAN,
    "titles with commas": "Glucose, by meter\nLyon, France\nMay, 2020\n" + EUROPEAN,
    "metadata": "Site,Lyon\nYear,2020\n\n" + CLEAN,
    "long preamble": "# a remark\n" * 40 + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n ,,\n \n"),
    "blank columns": lines(lambda line: "," + line.replace(",", ",,") + ","),
    "padding": lines(lambda line: " " + line.replace(",", "\xa0 , ") + "\u200b"),
    **{
        f"missing as {word}": CLEAN.replace(",\n", f",{word}\n")
        for word in ("NA", "n/a", "NaN", "NULL", ".", "#N/A", "#NULL!")
    },
    "comment as wide as the table": "# made up, seed 1, no dropouts\n" + CLEAN,
    "comment with a quote": '# cuffs of 5,"large\n' + CLEAN,
    "comments among the rows": CLEAN.replace("2,B", "# second day\n2,B") + "#end\n",
    "comments with another separator": "# a, b, c, 1, 2\n" * 9 + EUROPEAN,
    "names in a comment": "# a remark\n# " + CLEAN,
    "names in a comment, with spaces": "# " + CLEAN.replace(",\n", ",NA\n").replace(",", " "),
    "spaces and decimal commas": EUROPEAN.replace(";\n", ";NA\n").replace(";", " "),
    "Excel's line ends": CLEAN.replace("1,B", "1,B_x000D_"),
}


@pytest.mark.parametrize("name", SAME)
def test_every_spelling_gives_the_same_table(read, name):
    pd.testing.assert_frame_equal(read(SAME[name]), TABLE)


def test_a_messy_file_gives_the_clean_fit(read):
    data = am.datasets.simulated_blood_pressure(30)
    text = "Study 7\n\n" + data.to_csv(sep=";", decimal=",", index=False)
    spec = am.CCCModel.from_formula("sbp ~ method + sex + age", groups="subject")
    assert spec.fit(read(text.encode("utf-16"))).ccc == spec.fit(data).ccc


@pytest.mark.parametrize(
    "ids",
    [
        ["007", "7", "07"],
        ["01", "1", "-1"],
        ["1.1", "1.10", "1.2"],
        ["1E1", "10", "2E1"],
        ["12345678901234567890", "12345678901234567891", "3"],
        ["9007199254740992", "9007199254740993", "3"],
        ["None", "Mild", "Na"],
    ],
)
def test_labels_stay_as_written(read, ids):
    assert read("id,y\n" + "".join(f"{label},1.5\n" for label in ids))["id"].tolist() == ids


def test_measurements_with_trailing_zeros_are_numbers(read):
    assert read("id,y\n1,2.5\n2,2.50\n3,2.05\n")["y"].tolist() == [2.5, 2.5, 2.05]


def test_text_columns_and_na_values(read):
    text = 'id,rater,y\n="01",NA,-999.0\n999,JS,ND\n3,,2\n'
    table = read(text, text_columns=["rater"], na_values={"y": [-999, "ND"]})
    assert table["id"].tolist() == ["01", "999", "3"]
    assert table["rater"].tolist()[:2] == ["NA", "JS"]
    assert table.isna().sum().tolist() == [0, 1, 2]
    assert read("id,y\n1,-9\n2,4\n", na_values=-9)["y"].isna().tolist() == [True, False]


@pytest.mark.parametrize("text", [CLEAN, EUROPEAN])
def test_a_stray_cell_is_named_by_the_reader_and_the_model(read, text):
    with pytest.warns(am.AgreementWarning, match="'<5' in row 6"):
        table = read(text.replace("7", "<5"))
    with pytest.raises(am.DataError, match="has the text '<5' "):
        am.CCCModel.from_formula("y ~ device", table, groups="id")


def test_a_stray_cell_in_the_first_row_is_not_a_header(read):
    with pytest.warns(am.AgreementWarning, match="'<5' in row 2"):
        table = read("id,device,y\nS1,A,<5\nS1,B,6\nS2,A,7\nS2,B,8\n")
    assert table.shape == (4, 3)


@pytest.mark.parametrize(
    ("text", "point", "comma"),
    [
        ("id;y\n1;1,234\n2;987\n", 1234, 1.234),
        ("id;y\n1;1.234\n2;2.500\n", 1.234, 1234),
        ('id,y\n1,"1,234"\n2,"2,500"\n', 1234, 1.234),
        ("id\ty\n1\t1.234\n2\t987\n", 1.234, 1234),
    ],
)
def test_an_ambiguous_number_needs_decimal(read, text, point, comma):
    with pytest.raises(am.DataError, match=r"'y' has '1.234' in row 2.*decimal="):
        read(text)
    assert read(text, decimal=".")["y"][0] == point
    assert read(text, decimal=",")["y"][0] == comma


def test_other_cells_settle_the_decimal_mark(read):
    assert read("x;y\n1,5;1,234\n2;2,500\n")["y"].tolist() == [1.234, 2.5]
    assert read("x;y\n1;1,234\n2;0,500\n")["y"].tolist() == [1.234, 0.5]
    assert read("x;y\n1;1,234\n2;1,234,567\n")["y"].tolist() == [1234, 1234567]
    assert read("x,y\n1,1.234\n2,987\n")["y"].tolist() == [1.234, 987]
    with pytest.warns(am.AgreementWarning, match="read with a decimal point"):
        assert read("x\ty\n1\t1.234\n2\t2.500\n")["y"].tolist() == [1.234, 2.5]


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [
        ("cp1251", ["Прибор первый", "Ручное измерение"]),
        ("cp932", ["自動血圧計で測定", "手動の血圧計です"]),
        ("cp1252", ["Niño", "Crème"]),
        ("cp1250", ["Dvořák", "Łódź"]),
    ],
)
def test_a_guessed_code_page_is_announced(read, encoding, labels):
    raw = ("id;device\n" + "".join(f"{i};{labels[i % 2]}\n" for i in range(8))).encode(encoding)
    with pytest.warns(am.AgreementWarning, match="encoding="):
        guessed = read(raw)
    assert pd.factorize(guessed["device"])[0].tolist() == [0, 1] * 4
    assert read(raw, encoding=encoding)["device"].tolist() == labels * 4


@pytest.mark.parametrize(
    ("text", "names", "n"),
    [
        (",x,y\n0,1.5,2\n1,2.5,3\n2,3,4\n", ["Unnamed: 0", "x", "y"], 3),
        (",a,b\nS1,yes,no\nS2,no,no\nS3,yes,yes\n", ["Unnamed: 0", "a", "b"], 3),
        ("id,,y\n1,A,2\n2,B,3\n3,A,4\n", ["id", "Unnamed: 1", "y"], 3),
        ("subject,1,2\n1,4,5\n2,6,7\n3,2,3\n", ["subject", "1", "2"], 3),
        ("Ratings\nfirst,second\nyes,no\nno,no\nyes,yes\n", ["first", "second"], 3),
        ("difference\n1.5\n2.5\n-1\n", ["difference"], 3),
        ("id,Na,K\n1,140,4.1\n2,138,3.9\n", ["id", "Na", "K"], 2),
        ("id,x,y\n1,,\n2,3,\n3,4,5\n4,5,6\n5,6,7\n", ["id", "x", "y"], 5),
        ('id,"SBP\n (mmHg)",note\n1,120,"calm,\nseated"\n2,130\n', ["id", "SBP (mmHg)", "note"], 2),
        ("id;weight, kg\nS1;70,5\nS2;80,5\n", ["id", "weight, kg"], 2),
        ("id,y,tags\n1,2.5,a;b\n2,3.5,c;d\n", ["id", "y", "tags"], 2),
        (",Device,\nid,x,y\n1,2,3\n4,5,6\n", ["id", "x", "y"], 2),
    ],
)
def test_the_header_is_found(read, text, names, n):
    table = read(text)
    assert (list(table), len(table)) == (names, n)


TOTALS = CLEAN + "Mean,,242.4\nSD,,538.2\n"


@pytest.mark.parametrize(
    ("text", "message", "options"),
    [
        (TOTALS, r"'Mean'.*skip_rows=\[8, 9\]", {"skip_rows": [8, 9]}),
        (CLEAN.replace("3,M", "id,device,y\n3,M"), "Row 6 repeats", {"skip_rows": 6}),
        (CLEAN + "4,B,5,6\n", "Row 8 .* 4 fields.*decimal comma", {"skip_rows": [8]}),
        (CLEAN + "4,5.6\n", "Row 8 .* 2 fields", {"skip_rows": [8]}),
    ],
)
def test_the_error_names_the_argument_that_settles_it(read, text, message, options):
    with pytest.raises(am.DataError, match=message):
        read(text)
    pd.testing.assert_frame_equal(read(text, **options), TABLE)


def test_a_subject_called_total_can_be_kept(read):
    assert len(read("id,y\nA,1\nB,2\nTotal,3\n", skip_rows=[])) == 3
    assert len(read("method,y\nmean,1\nB,2\nmean,3\nB,4\n")) == 4


def test_footnotes_are_left_out_with_a_warning(read):
    with pytest.warns(am.AgreementWarning, match="Source: the lab"):
        pd.testing.assert_frame_equal(read(CLEAN + "\nSource: the lab\n"), TABLE)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("id,y\n", {}, "no rows of data"),
        (CLEAN.partition("\n")[2], {}, "no row of column names"),
        ("yes,no\nno,no\nyes,yes\nno,yes\n", {}, "no row of column names"),
        ("Study,ABC\nYear,2024\n\nX,Y\n1,2\n3,4\n5,6\n7,9\n", {}, "another table.*header_row=4"),
        ("a,b\nyes,no\nno,no\n\nc,d\nyes,no\nno,yes\n", {}, "Row 5 .* another table"),
        ("S1,A,<5\nS2,B,4\nS3,C,5\nS4,D,6\n", {}, "no row of column names"),
        ("id a b\n1 2 3\n2 4\n3 5 6\n", {}, "Row 3 .* 2 fields"),
        ("id;y\n1;2,5\n2;3.5\n3;4,5\n4;6,5\n5;7.5\n", {}, "'3.5' in row 3; '7.5' in row 6"),
        ("id,y\n1,2,5\n2,3,5\n", {}, "3 fields"),
        ("id,y,note\n1,2,\n2,3,5,\n3,4,\n", {}, "Row 3 .* 4 fields"),
        ("id;y\n1;2,5\n2;3.5\n", {}, "mixes decimal points and decimal commas"),
        ("id;y\n1;2.5\n2;1,234\n", {}, "'1,234' in row 3, which is ambiguous"),
        ("x;y\n1,5;1.234\n2,5;2.345\n", {}, "'1.234' in row 2, which is ambiguous"),
        (CLEAN, {"decimal": ","}, "'5.4' in row 2, which is not a number with decimal=','"),
        (CLEAN.replace("1,B", '1,"B'), {}, "Row 3 opens a quote"),
        (CLEAN.replace("1,B", '1,"B').replace("2,B", '2,B"'), {}, "Row 3 opens a quote"),
        (CLEAN.encode().replace("ü".encode(), b"\xfc", 1), {}, "mixes encodings.*row 2"),
        (CLEAN.encode("cp1252"), {"encoding": "utf-8"}, "rows 2, 4 and 6 is not valid utf-8"),
        (CLEAN.encode("utf-8-sig"), {"encoding": "cp1252"}, "says that it is Unicode"),
        ("id,a,b\n1,éèà,".encode() + b"\xe9\n", {}, "mixes encodings"),
        (CLEAN, {"encoding": "latin-99"}, "Unknown encoding"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", {}, r"\.xls"),
        (bytes(range(256)), {}, "neither text nor"),
        ("<html><table>", {}, "HTML"),
        (CLEAN, {"sheet": 0}, "'sheet' cannot be used with a text file"),
        (CLEAN, {"sep": ";;"}, "one character"),
        (CLEAN, {"decimal": ";"}, "decimal must be"),
        (CLEAN, {"header_row": 0}, "at least 1"),
        (CLEAN, {"header_row": 50}, "past the end"),
        (CLEAN, {"text_columns": ["ID"]}, "Did you mean 'id'"),
        (CLEAN, {"max_bytes": 10}, "raise max_bytes="),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "",
)
def test_refusals(read, content, options, message):
    with pytest.raises(am.DataError, match=message):
        read(content, **options)


def test_only_local_files_are_read(tmp_path):
    with pytest.raises(am.DataError, match="local files only"):
        am.read_table((tmp_path / "study.csv").as_uri())
    with pytest.raises(am.DataError, match="folder"):
        am.read_table(tmp_path)
    with pytest.raises(am.DataError, match="name of a file"):
        am.read_table(TABLE)
    with pytest.raises(FileNotFoundError):
        am.read_table(tmp_path / "absent.csv")


def test_a_repeated_name_picks_no_column(noted):
    rows = "".join(f"{i},{i * i},{i * i + i % 3},{2 * i},ok,{i % 2}\n" for i in range(12))
    table, notes = noted("id,a,b,b,b_1,a2\n" + rows)
    assert list(table) == ["id", "a", "b_2", "b_3", "b_1", "a2"] and table["b_3"][5] == 10
    assert "'b_2' and 'b_3'" in notes["repeated_names"]
    with pytest.raises(am.DataError, match="no column 'b'"):
        am.CCCModel.from_wide(table, ["a", "b"])


@pytest.mark.parametrize("end", ["", ";"])
def test_aborted_runs_are_read_with_all_their_rows_named(noted, end):
    lines = [f"{i};OK;{110 + i * i},5;{112 + i * i}{end}" for i in range(12)]
    lines[0], lines[4], lines[11] = "0;Aborted", "4;Aborted;126,5", "11"
    table, notes = noted("id;status;a;b\n" + "\n".join(lines))
    assert len(notes) == 1 + len(end) and "rows 2, 6 and 13" in notes["short_lines"]
    assert table.count().tolist() == [12, 11, 10, 9] and table["a"][4] == 126.5


def test_every_line_that_may_have_slipped_is_named_at_once(read, advice):
    lines = [f"{i},{i % 2},{110 + i * i},{112 + i * i}" for i in range(12)]
    lines[3], lines[8] = "3,119,121", "8,174,176"
    text = "id,visit,a,b\n" + "\n".join(lines)
    with pytest.raises(am.DataError, match="Row 5 .* row 10") as error:
        read(text)
    assert read(text, **advice(error.value, "skip_rows"))["visit"].max() == 1
    assert read(text, **advice(error.value, "keep_rows"))["b"].count() == 10


@pytest.mark.parametrize("ends", [["15,"], [","], ["15,", "17,", ""], ["", "", ",", "redone,"]])
def test_a_spare_separator(noted, ends):
    rows = "".join(f"{i},{110 + i * i},{ends[i % len(ends)]}\n" for i in range(12))
    table, notes = noted("id,y,last\n" + rows)
    assert list(notes) == ["spare_separator"] and table.shape == (12, 3)
    assert table["y"].tolist() == [110 + i * i for i in range(12)]


def test_long_identifiers_stay_apart_or_are_said_to_be_rounded(read, noted):
    ids = ["202401010000000001", "202401010000000002", "", "202401010000000003"]
    assert read("id,y\n" + "".join(f"{label},1.5\n" for label in ids))["id"].nunique() == 3
    assert "lost_digits" in noted("id,y\n2.02401E+11,1.5\n2.02401E+11,2\n")[1]


def test_times_that_may_be_minutes_and_seconds(noted):
    assert "mixed_times" in noted("id,t\n1,59:30\n2,1:02:10\n")[1]


def test_an_infinite_reading_in_wide_data_is_named_by_its_columns(read):
    table = read("id,a,b\nP1,1,2\nP2,1e999,3\nP3,4,4\nP4,6,5\n")
    with pytest.raises(am.DataError, match="column 'a' or 'b' is inf for subject 'P2'"):
        am.CCCModel.from_wide(table, ["a", "b"], groups="id")
