"""Excel workbooks: sheets, formats, formulas and merged cells."""

import datetime
import re
import zipfile

import pandas as pd
import pytest

import agreemod as am

openpyxl = pytest.importorskip("openpyxl")
pytestmark = pytest.mark.filterwarnings("error::agreemod.AgreementWarning")

ROWS = [["id", "device", "y"], [1, "A", 1.234], [1, "B", 5], [2, "A", 6.5], [2, "B", 7.25]]
TABLE = pd.DataFrame(ROWS[1:], columns=ROWS[0])


@pytest.fixture
def save(tmp_path):
    def run(edit=None, xml=None, rename=False, **sheets):
        book, file = openpyxl.Workbook(), tmp_path / "study.xlsx"
        book.remove(book.active)
        for name, rows in (sheets or {"Data": ROWS}).items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        if edit:
            edit(sheet)
        book.save(file)
        if xml:
            with zipfile.ZipFile(file) as archive:
                parts = {name: archive.read(name) for name in archive.namelist()}
            with zipfile.ZipFile(file, "w") as archive:
                for name, part in parts.items():
                    name = re.sub(*xml, name.encode()).decode() if rename else name
                    archive.writestr(name, re.sub(*xml, part))
        return file

    return run


def test_a_title_blank_columns_and_numbers_as_text(save):
    rows = [[None, row[0], f" {row[1]} ", None, row[2]] for row in ROWS]
    rows[3][4] = "6,5"
    table = am.read_table(save(Data=[[], ["Glucose study"], [], *rows]))
    pd.testing.assert_frame_equal(table, TABLE)


def test_the_only_table_is_chosen_and_two_need_sheet(save):
    notes = [["Notes"], ["Fasting samples"], ["Two devices"]]
    pd.testing.assert_frame_equal(am.read_table(save(Notes=notes, Data=ROWS, Spare=[])), TABLE)
    file = save(Pilot=ROWS[:4], Main=ROWS)
    with pytest.raises(am.DataError, match="'Pilot' and 'Main'.*sheet="):
        am.read_table(file)
    assert [len(am.read_table(file, sheet=sheet)) for sheet in ("Main", 0)] == [4, 3]
    for sheet in ("main", 2, True):
        with pytest.raises(am.DataError, match="no sheet.*'Pilot' or 'Main'"):
            am.read_table(file, sheet=sheet)


def test_only_text_cells_can_be_ambiguous(save):
    assert am.read_table(save(Data=[["id", "y"], [1, 4.125], [2, 987]]))["y"][0] == 4.125
    with pytest.raises(am.DataError, match="'4.200' in row 2, which is ambiguous"):
        am.read_table(save(Data=[["id", "y"], [1, "4.200"], [2, "3.500"]]))


def test_ids_are_read_as_they_are_shown(save):
    def pad(sheet):
        sheet["A4"].number_format = "00"

    table = am.read_table(save(pad, Data=[["id", "y"], ["007", 1], [7, 2], [7, 3], ["7", 4]]))
    assert table["id"].tolist() == ["007", "7", "07", "7"]


def test_dates_and_errors_among_numbers_stay_visible(save):
    day = datetime.datetime(2024, 5, 1)
    rows = [["day", "y"], *([day, y] for y in (1.4, day, "#DIV/0!", "#N/A", 2, 3))]
    with pytest.warns(am.AgreementWarning, match="'2024-05-01' in row 3; '#DIV/0!' in row 4"):
        table = am.read_table(save(Data=rows))
    assert table["day"].eq(day).all()
    assert table["y"].isna().tolist() == [False, False, False, True, False, False]


def test_formulas_need_a_stored_result(save):
    rows = [*ROWS[:4], [2, "B", "=C4+0.75"]]
    empty = rb"</f><v ?/>|</f><v></v>"
    for xml in (None, (empty, b"</f><v>0</v>")):
        with pytest.raises(am.DataError, match="'C5' have no stored result"):
            am.read_table(save(xml=xml, Data=rows))
    table = am.read_table(save(xml=(empty, b"</f><v>7.25</v>"), Data=rows))
    pd.testing.assert_frame_equal(table, TABLE)


def test_an_unlabelled_row_of_means_is_not_a_subject(save):
    rows = [["x", "y"], [1, 2], [3, 4], ["=AVERAGE(A2:A3)", "=AVERAGE(B2:B3)"]]
    file = save(xml=(rb"</f><v ?/>|</f><v></v>", b"</f><v>2</v>"), Data=rows)
    with pytest.raises(am.DataError, match=r"skip_rows=\[4\]"):
        am.read_table(file)


def test_merged_cells_fill_their_rows(save):
    with pytest.warns(am.AgreementWarning, match="Merged cells"):
        table = am.read_table(save(lambda sheet: sheet.merge_cells("A2:A3")))
    pd.testing.assert_frame_equal(table, TABLE)


def test_hidden_rows_are_read_with_a_warning(save):
    file = save(lambda sheet: setattr(sheet.row_dimensions[3], "hidden", True))
    with pytest.warns(am.AgreementWarning, match=r"hides or filters out \(3\)"):
        pd.testing.assert_frame_equal(am.read_table(file), TABLE)


def test_a_wrongly_stated_size_loses_no_rows(save):
    pd.testing.assert_frame_equal(am.read_table(save(xml=(b'"A1:C5"', b'"A1:B2"'))), TABLE)


def test_the_limit_is_on_the_unpacked_size(save):
    file = save()
    with pytest.raises(am.DataError, match="unpacks to .* raise max_bytes="):
        am.read_table(file, max_bytes=file.stat().st_size)


def test_refusals(save):
    with pytest.raises(am.DataError, match="'sep' cannot be used with a workbook"):
        am.read_table(save(), sep=";")
    with pytest.raises(am.DataError, match="empty"):
        am.read_table(save(Data=[]))
    with pytest.raises(am.DataError, match="damaged"):
        am.read_table(save(xml=(b"</sheetData>", b"")))
    file = save()
    file.write_bytes(file.read_bytes()[:2000])
    with pytest.raises(am.DataError, match="damaged"):
        am.read_table(file)
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("content.xml", "")
    with pytest.raises(am.DataError, match="not an Excel workbook"):
        am.read_table(file)


def test_names_merged_over_replicates(save, noted):
    def merge(sheet):
        for span in ("A1:A2", "B1:D1", "E1:G1"):
            sheet.merge_cells(span)

    rows = [["id", "A", None, None, "B"], [None, 1, 2, 3, 1, 2, 3]]
    rows += [[i, *(10 * i + j**2 for j in range(6))] for i in range(1, 6)]
    table, notes = noted(save(merge, Data=rows))
    assert list(table) == ["id", "A_1", "A_2", "A_3", "B_1", "B_2", "B_3"]
    assert table.values.tolist() == rows[2:] and list(notes) == ["joined_header"]


def test_escaped_line_ends_and_times_of_day(save):
    rows = [["Sound", datetime.time(8)], ["Sound_x000D_\n", datetime.timedelta(hours=26)]]
    table = am.read_table(save(Data=[["grade", "at"], *rows]))
    assert table["grade"].tolist() == ["Sound"] * 2
    assert (table["at"] / pd.Timedelta(hours=1)).tolist() == [8, 26]


def test_a_row_far_below_formatted_empty_ones_is_read(save):
    empty = "".join(f'<row r="{n}"><c r="A{n}" s="0"/></row>' for n in range(6, 40_000))
    last = '<row r="40000"><c r="A40000"><v>3</v></c><c r="C40000"><v>8</v></c></row>'
    table = am.read_table(save(xml=(b"</sheetData>", f"{empty}{last}</sheetData>".encode())))
    assert table["y"].tolist() == [*TABLE["y"], 8]


@pytest.mark.parametrize(
    "formulas",
    [
        ["=AVERAGE(Table1[a])"] * 8,
        ["=AVERAGE(Table1[a])"],
        [3, 4, "=SUM(C2:C3)"],
        [f"=MAX(C$1:C{n})+1" for n in range(1, 9)],
    ],
    ids=["a column", "one cell", "a panel", "a counter"],
)
def test_formulas_beside_the_data_make_no_summary_rows(save, formulas):
    rows = [["id", "a", "c"], *([i + 1, 3 * i * i, *formulas[i : i + 1]] for i in range(8))]
    stored = (rb"</f><v ?/>|</f><v></v>", b"</f><v>52.5</v>")
    assert len(am.read_table(save(xml=stored, Data=rows))) == 8
    with pytest.raises(am.DataError, match=r"skip_rows=\[10\]"):
        am.read_table(save(xml=stored, Data=[*rows, [9, "=SUBTOTAL(109,Table1[a])"]]))


@pytest.mark.parametrize("move", [(rb"workbook\.xml", b"workbook2.xml"), (b"xl/", b"book/")])
def test_the_parts_of_a_workbook_may_have_any_name(save, move):
    days = [datetime.datetime(2024, 5, day) for day in (1, 2)]
    file = save(xml=move, rename=True, Data=[["day", "y"], *zip(days, (1, 2), strict=True)])
    assert am.read_table(file)["day"].tolist() == days


def test_percentages_among_plain_numbers(save, noted):
    def show_as(display, cells):
        return lambda sheet: [setattr(sheet[cell], "number_format", display) for cell in cells]

    rows = [["id", "spo2"], [1, 93], [2, 0.95], [3, 97], [4, 1]]
    notes = noted(save(show_as("0.0%", ["B3", "B5"]), Data=rows))[1]
    assert "rows 3 and 5" in notes["mixed_percentages"]
    for edit in (show_as('0"%"', ["B2"]), show_as("0%", ["B2", "B3", "B4", "B5"])):
        assert am.read_table(save(edit, Data=rows))["spo2"].tolist() == [93, 0.95, 97, 1]


@pytest.mark.parametrize("display", ["h:mm", "[h]:mm", "csv"])
def test_hours_of_sleep_reach_a_fit(save, read, display):
    minutes = pd.DataFrame({"psg": [450, 372, 488, 305, 421], "watch": [465, 360, 510, 331, 419]})
    if display == "csv":
        clock = minutes.apply(lambda column: [f"{m // 60}:{m % 60:02}" for m in column])
        table = read(clock.to_csv(index=False))
    else:

        def as_times(sheet):
            for row in sheet["A2:B7"]:
                for cell in row:
                    cell.number_format = display

        rows = [list(minutes), *(minutes / 1440).values.tolist(), [25 / 24, 0]]
        table = am.read_table(save(as_times, Data=rows))
        assert table["psg"][5] == pd.Timedelta(hours=25)
    fits = [am.BlandAltmanModel.from_wide(t[:5], list(t)).fit() for t in (table, minutes)]
    assert list(fits[0].params) == pytest.approx(list(fits[1].params))
