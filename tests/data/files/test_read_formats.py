"""SPSS, Stata, SAS, Parquet, .xls and .ods files."""

import datetime
import struct
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

import agreemod as am

readstat = pytest.importorskip("pyreadstat")
pytestmark = pytest.mark.filterwarnings("error::agreemod.AgreementWarning")

TABLE = pd.DataFrame(
    {"ID": [1, 1, 2, 2], "DEVICE": ["A", "B", "A", np.nan], "Y": [120.3, np.nan, 0, -6.25]}
)
GRADES = {0: "none", 1: "mild", 2: "severe"}
WRITERS = {
    "sav": readstat.write_sav,
    "zsav": lambda table, file: readstat.write_sav(table, file, compress=True),
    "por": readstat.write_por,
    "xpt5": lambda table, file: readstat.write_xport(table, file, file_format_version=5),
    "xpt8": readstat.write_xport,
    "feather": lambda table, file: table.to_feather(file),
    "parquet": lambda table, file: table.set_index("ID").to_parquet(file),
    **{f"dta{v}": lambda t, file, v=v: readstat.write_dta(t, file, version=v) for v in (8, 12, 15)},
    "dta of floats": lambda t, file: t.astype({"Y": "float32"}).to_stata(file, write_index=False),
}


@pytest.fixture
def file(tmp_path):
    # The name says nothing of the format.
    return tmp_path / "study.dat"


@pytest.mark.parametrize("kind", WRITERS)
def test_each_format_gives_the_table_or_says_that_it_is_damaged(file, kind):
    WRITERS[kind](TABLE, str(file))
    pd.testing.assert_frame_equal(am.read_table(file), TABLE, rtol=1e-12)
    assert am.read_table(file, na_values={"Y": [0]})["Y"].isna().sum() == 2
    assert am.read_table(file, text_columns=["ID"])["ID"].tolist() == ["1", "1", "2", "2"]
    with pytest.raises(am.DataError, match="'skip_rows' cannot be used with a"):
        am.read_table(file, skip_rows=[2])
    file.write_bytes(file.read_bytes()[:150])
    with pytest.raises(am.DataError, match="damaged"):
        am.read_table(file)


def test_spss_labels_and_declared_missing_values(file):
    codes = pd.DataFrame({"A": [2, 0, 9, 0], "B": [2, 1, 0, 0], "Y": [1.5, -99, -98, 2]})
    readstat.write_sav(
        codes,
        str(file),
        variable_value_labels={name: {**GRADES, 9: "refused"} for name in "AB"},
        missing_ranges={"A": [9], "B": [9], "Y": [{"lo": -99, "hi": -90}]},
    )
    table = am.read_table(file)
    assert table.isna().sum().tolist() == [1, 0, 2]
    assert table["A"].dtype == pd.CategoricalDtype(list(GRADES.values()), ordered=True)
    numbers = am.read_table(file, value_labels=False)
    assert numbers["B"].tolist() == [2, 1, 0, 0] and np.isnan(numbers["A"][2])
    fits = [
        am.KappaModel.from_wide(t, ["A", "B"], weights="linear").fit() for t in (table, numbers)
    ]
    assert fits[0].kappa == pytest.approx(fits[1].kappa)


def test_stata_labels_missing_values_and_dates(file):
    days = [datetime.date(2024, 1, day) for day in (5, 6, 7)]
    codes = pd.DataFrame({"A": [2, "a", 0], "day": days})
    labels = {"A": {**GRADES, "a": "refused"}}
    readstat.write_dta(
        codes, str(file), variable_value_labels=labels, missing_user_values={"A": ["a"]}
    )
    table = am.read_table(file)
    assert table["A"].cat.codes.tolist() == [2, -1, 0] and len(table["A"].cat.categories) == 3
    assert table["day"].tolist() == list(pd.to_datetime(days))


def test_dates_and_times_from_spss(file):
    table = pd.DataFrame({"day": [datetime.date(2024, 1, 5)], "at": [datetime.time(8, 30)]})
    readstat.write_sav(table, str(file))
    found = am.read_table(file)
    assert found["day"][0] + found["at"][0] == pd.Timestamp("2024-01-05 08:30")


def test_labels_that_would_mislead_are_named(file, noted):
    codes = pd.DataFrame({"A": [0, 4, 10], "B": [0, 10, 10], "month": [0, 1, 6], "Z": [1, 2, 3]})
    ends, months = {0: "none", 10: "worst"}, {0: "start", 1: "early", 6: "late"}
    labels = {"A": ends, "B": ends, "month": months, "Z": {1: "x", 2: "x", 3: "Missing"}}
    readstat.write_sav(codes, str(file), variable_value_labels=labels)
    table, notes = noted(file)
    assert table[["A", "B"]].equals(codes[["A", "B"]]) and "'A' and 'B'" in notes["partly_labelled"]
    assert "'month'" in notes["uneven_codes"] and "'Missing'" in notes["kept_as_label"]
    assert table["Z"].tolist() == ["x (1)", "x (2)", "Missing"]
    assert list(noted(file, na_values=["Missing"])[0]["Z"].cat.categories) == ["x (1)", "x (2)"]


def write_catalogue(file, name, labels):
    """Write the least that makes a 32-bit SAS catalogue: a header, an index and one format."""
    codes = b"".join(
        struct.pack("<2xH6xI8x", 24, place) + struct.pack(">d", -float(code))
        for place, code in enumerate(labels)
    )
    texts = b"".join(struct.pack("<8xH", len(t)) + t.encode() + b"\0" for t in labels.values())
    block = struct.pack("<8x8s22xII60x", name.ljust(8).encode(), len(labels), len(labels))
    block += codes + texts
    header, page = 1024, 4096
    content = bytearray(header + 3 * page)
    for offset, part in {
        12: bytes.fromhex("c2ea8163 b31411cf bd920800 09c7318c 181f1011"),
        37: b"\x01",
        196: struct.pack("<III", header, page, 3),
        216: b"9.0401M1",
        header + page + 856: struct.pack("<4sII38xc", b"XLSR", 3, 16, b"O"),
        header + 2 * page + 16: struct.pack("<6xH8x", len(block)) + block,
    }.items():
        content[offset : offset + len(part)] = part
    file.write_bytes(content)


def test_sas_labels_come_from_a_catalogue_beside_the_file(file):
    readstat.write_xport(pd.DataFrame({"A": [2, 0]}), str(file), variable_format={"A": "GRADE8."})
    assert am.read_table(file)["A"].tolist() == [2, 0]
    write_catalogue(file.with_name("formats.sas7bcat"), "GRADE", GRADES)
    assert am.read_table(file)["A"].tolist() == ["severe", "none"]


@pytest.mark.parametrize(
    ("write", "display"),
    [(readstat.write_sav, name) for name in ("TIME8", "TIME11.2", "DTIME11")]
    + [(readstat.write_xport, name) for name in ("TIME8.", "HHMM5.")],
)
def test_times_do_not_wrap_at_midnight(file, write, display):
    hours = pd.Series([-0.5, 1, 24, np.nan, 72.25], name="T")
    write(pd.DataFrame({"T": 3600 * hours, "Y": 1.0}), str(file), variable_format={"T": display})
    pd.testing.assert_series_equal(am.read_table(file)["T"] / pd.Timedelta(hours=1), hours)


@pytest.mark.parametrize("write", [readstat.write_sav, readstat.write_xport, readstat.write_por])
def test_dates_are_those_that_were_written(file, write):
    moments = [datetime.datetime(1931, 2, 3, 4, 5, 6), datetime.datetime(2024, 2, 29, 23, 59)]
    days = [moment.date() for moment in moments]
    write(pd.DataFrame({"DAY": days, "MOMENT": moments}), str(file))
    table = am.read_table(file)
    assert table["DAY"].dt.date.tolist() == days and table["MOMENT"].tolist() == moments
    assert am.read_table(file, na_values=days[:1])["DAY"].isna().tolist() == [True, False]


def test_impossible_dates_are_named(file, noted):
    seconds = pd.DataFrame({"day": [86400.0, 1e15, np.nan, -1e300]})
    readstat.write_sav(seconds, str(file), variable_format={"day": "DATE11"})
    table, notes = noted(file)
    assert table["day"].count() == 1 and "rows 2 and 4" in notes["invalid_dates"]


@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_long_identifiers_stay_apart(file, noted, kind):
    arrow, module = pytest.importorskip("pyarrow"), pytest.importorskip(f"pyarrow.{kind}")
    ids = [202401010000000001, 202401010000000002, 202401010000000003]
    columns = [[*ids, None], [*ids, -9], [1, 2, 3, None], [float(i) for i in [*ids, ids[0]]]]
    write = module.write_table if kind == "parquet" else module.write_feather
    write(arrow.table(columns, names=["gap", "coded", "x", "x"]), file)
    table, notes = noted(file, na_values=[-9])
    assert table["gap"].dropna().tolist() == table["coded"].dropna().tolist() == [*map(str, ids)]
    assert table["x_1"].dtype == float and "'x_2'" in notes["lost_digits"]


def test_long_identifiers_as_an_index_or_as_stata_floats(file, noted):
    ids = pd.array([2**60 + 1, 2**60 + 2, None], "Int64")
    pd.DataFrame({"id": ids, "y": 1.5}).set_index("id").to_parquet(file)
    assert am.read_table(file)["id"].nunique() == 2
    pd.DataFrame({"id": np.float32([202401001, 202401002])}).to_stata(file, write_index=False)
    assert "'id'" in noted(file)[1]["lost_digits"]


@pytest.mark.parametrize("version", [114, 117])
@pytest.mark.parametrize("encoding", ["cp1251", "utf-8"])
def test_the_text_of_an_old_stata_file(file, noted, version, encoding):
    words = ["Норма для возраста", "Тяжёлая степень"]
    stored = [word.encode(encoding).decode("latin-1") for word in words]
    table = pd.DataFrame({"text": stored, "label": pd.Categorical(stored, stored)})
    table.to_stata(file, version=version, write_index=False)
    table = am.read_table(file, encoding=encoding)
    assert table["text"].tolist() == table["label"].tolist() == words
    table, notes = noted(file)
    assert table["text"].tolist() == words and ("encoding_guessed" in notes) == (
        encoding != "utf-8"
    )
    with pytest.raises(am.DataError, match="not in ascii"):
        am.read_table(file, encoding="ascii")


def test_an_absent_reader_is_named(file, monkeypatch):
    readstat.write_sav(TABLE, str(file))
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ImportError, match=r"agreemod\[files\]"):
        am.read_table(file)


def write_ods(file, rows):
    spaces = {
        name: f"urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"
        for name in ("office", "table", "text", "manifest")
    }
    spaces["calcext"] = "urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0"
    declared = " ".join(f'xmlns:{name}="{space}"' for name, space in spaces.items())
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", f"<manifest:manifest {declared}/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {declared}><office:body><office:spreadsheet>"
            f'<table:table table:name="Data">{"".join(rows)}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )


def ods_cell(value, extra=""):
    if value is None:
        return "<table:covered-table-cell/>"
    kind = '"string"' if isinstance(value, str) else f'"float" office:value="{value}"'
    if value == 0.95:
        kind = kind.replace("float", "percentage")
    if value == "#DIV/0!":
        kind += ' office:string-value="" calcext:value-type="error"'
    start = f"<table:table-cell office:value-type={kind} {extra}>"
    return f"{start}<text:p>{value}</text:p></table:table-cell>"


def ods_row(*cells, extra=""):
    cells = (ods_cell(*cell) if isinstance(cell, tuple) else ods_cell(cell) for cell in cells)
    return f"<table:table-row {extra}>{''.join(cells)}</table:table-row>"


def test_ods_with_merged_cells_hidden_rows_and_errors(file, noted):
    pytest.importorskip("python_calamine")
    rows = [
        ods_row(None, extra='table:number-rows-repeated="2"'),
        ods_row(None, "id", "y"),
        ods_row(None, (1, 'table:number-rows-spanned="2"'), 5.5),
        ods_row(None, None, 6, extra='table:visibility="collapse"'),
        ods_row(None, 2, "#DIV/0!"),
        ods_row(None, 3, 0.95),
        ods_row(None, extra='table:number-rows-repeated="1048569"'),
    ]
    write_ods(file, rows)
    table, notes = noted(file)
    assert table["id"].tolist() == [1, 1, 2, 3] and "(5)" in notes["hidden_rows"]
    assert "row 7" in notes["mixed_percentages"]
    assert "'#DIV/0!' in row 6" in notes["stray_text"]


def write_xls(file, rows):
    """Write the least that makes an Excel 97 workbook: BIFF8 records in a compound file."""

    def record(kind, body=b""):
        return struct.pack("<HH", kind, len(body)) + body

    def cell(i, j, value):
        place = struct.pack("<HHH", i, j, 0)
        if value == "#DIV/0!":
            return record(0x205, place + b"\x07\x01")
        if isinstance(value, str):
            return record(0x204, place + struct.pack("<HB", len(value), 0) + value.encode())
        return record(0x203, place + struct.pack("<d", value))

    book, sheet = (record(0x809, struct.pack("<HH12x", 0x600, kind)) for kind in (5, 16))
    book += record(0x85, struct.pack("<IHBB", len(book) + 20, 0, 4, 0) + b"Data") + record(0xA)
    sheet += b"".join(cell(i, j, v) for i, row in enumerate(rows) for j, v in enumerate(row))
    stream, end = (book + sheet + record(0xA)).ljust(4096, b"\0"), -2

    def entry(name, kind, child, start, size):
        title = (name + "\0").encode("utf-16-le")
        return struct.pack("<64sHBB3i36xiQ", title, len(title), kind, 1, -1, -1, child, start, size)

    head = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + struct.pack(
        "<16x5H6x10i", 0x3E, 3, 0xFFFE, 9, 6, 0, 1, 1, 0, 4096, end, 0, end, 0, 0
    )
    chain = struct.pack("<10i", -3, end, *range(3, 10), end)
    folder = entry("Root Entry", 5, 1, end, 0) + entry("Workbook", 2, -1, 2, 4096)
    sectors = head.ljust(512, b"\xff") + chain.ljust(512, b"\xff") + folder.ljust(512, b"\0")
    file.write_bytes(sectors + stream)


def test_xls_names_the_errors_that_it_reads_as_missing(file, noted):
    pytest.importorskip("python_calamine")
    write_xls(file, [["A study"], ["id", "y"], [1, 5.5], [2, "#DIV/0!"], [3, 7]])
    table, notes = noted(file, sheet="Data")
    pd.testing.assert_frame_equal(table, pd.DataFrame({"id": [1, 2, 3], "y": [5.5, np.nan, 7]}))
    assert "row 4" in notes["error_cells"]
