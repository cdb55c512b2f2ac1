"""Every format holds the same cells, keeps labels as text, and fits its page."""

import csv
import io
import os
import pickle
import re
import shutil
import subprocess
from xml.etree import ElementTree

import pytest

import agreemod as am
from agreemod.report._document import Document, Table
from agreemod.report._latex import escape

CELL = "0.873 (0.853 to 0.891)"
FORMULAS = ["=1+1", "+A1", "-A1", "@SUM(A1)"]
LABELS = [*FORMULAS, "#N/A", "007", "<b>x</b> & y", r"$a_b$ 5% \relax|{", "[1] *", "τ² ≥ é ę 血"]


def summary(labels=LABELS, columns=1, notes=("Estimator: REML.",)):
    rows = [[label, *[CELL] * columns, "-2.170"] for label in labels]
    header = ["", *(f"Model {i}" for i in range(columns)), "SE"]
    tables = [Table(None, [("Subjects", "384")]), Table(header, [["Indices"], *rows], "Estimates")]
    return am.Summary(Document("Title", tables, notes))


def test_text_is_aligned():
    lines = summary(["CCC", "血压"]).as_text().splitlines()
    assert lines[:3] == ["Title", "=" * 72, "Subjects  384"]
    assert f"CCC{CELL:>61}  -2.170" in lines
    assert f"血压{CELL:>60}  -2.170" in lines
    assert lines[-1] == "- Estimator: REML."


def test_wide_text_is_cut_into_panels():
    text = summary(["word " * 40], columns=12, notes=["x" * 300]).as_text()
    assert max(map(len, text.splitlines())) <= 120
    assert text.count(CELL) == 12
    assert re.findall(r"Model (\d+)", text) == [str(i) for i in range(12)]


def test_html_gives_the_labels_back():
    page = ElementTree.fromstring(summary()._repr_html_())
    assert [cell.text for cell in page.iterfind(".//th[@scope='row']")] == ["Subjects", *LABELS]
    assert page.find(".//b") is None


def test_markdown_gives_the_labels_back():
    parser = pytest.importorskip("markdown_it").MarkdownIt().enable(["table", "strikethrough"])
    labels = [*LABELS, "_a_ *b* ~~c~~ `d` &amp; [e](f)"]
    notes = ["1. one", "- two", "# three", "1.5 is", "<i>"]
    page = ElementTree.fromstring(
        f"<a>{parser.render(summary(labels, 1, notes).as_markdown())}</a>"
    )
    assert [row[0].text for row in page.findall("table")[1].iter("tr")][2:] == labels
    assert [p.text for p in page.findall("p")][2:] == notes


def test_csv_disarms_formulas_but_not_numbers():
    rows = list(csv.reader(io.StringIO(summary().as_csv())))
    assert {len(row) for row in rows} == {3}
    expected = [["'" * (label in FORMULAS) + label, CELL, "-2.170"] for label in LABELS]
    assert [row for row in rows if row[1] == CELL] == expected


def test_excel_holds_labels_as_text_and_numbers_as_numbers(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    summary([*LABELS, "bell\x07"]).save(tmp_path / "t.xlsx")
    rows = [r for r in openpyxl.load_workbook(tmp_path / "t.xlsx").active if r[1].value == CELL]
    assert [(r[0].value, r[0].data_type) for r in rows] == [(t, "s") for t in [*LABELS, "bell "]]
    assert (rows[0][2].value, rows[0][2].number_format) == (-2.17, "0.000")


@pytest.mark.parametrize("columns", [1, 9])
def test_word_holds_every_cell_within_the_margins(tmp_path, columns):
    docx = pytest.importorskip("docx")
    summary(columns=columns).save(tmp_path / "t.docx")
    file = docx.Document(str(tmp_path / "t.docx"))
    cells = [c.text.replace("\n", " ") for t in file.tables for r in t.rows for c in r.cells]
    assert cells.count(CELL) == columns * len(LABELS)
    assert set(LABELS) <= set(cells)
    page = file.sections[0]
    room = page.page_width.pt - page.left_margin.pt - page.right_margin.pt
    assert [sum(c.width.pt for c in table.columns) <= room for table in file.tables] == [True] * 2
    assert (page.page_width > page.page_height) == (columns == 9)
    assert file.paragraphs[-1].text == "Estimator: REML."


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("a_b & 5%", r"a\_b \& 5\%"),
        (r"\input{x}", r"\textbackslash{}input\{x\}"),
        ("τ²", r"\ensuremath{\tau}\textsuperscript{2}"),
        ("≥ ±", r"\ensuremath{\geq} \ensuremath{\pm}"),
        ("Łódź", r"\L{}\'{o}d\'{z}"),
        ("-2.1 (-3 to -1), a-1", "$-2.1$ ($-3$ to $-1$), a-1"),
        ("[x]", "{}[x]"),
        ("a--b 'c'", "a-{}-b `c'"),
        ("1½", r"1\agreemodchar{½}{00BD}"),
    ],
)
def test_latex_escapes(text, latex):
    assert escape(text) == latex


def test_latex_has_booktabs_rules():
    latex = summary(["CCC"]).as_latex()
    assert rf"CCC & {CELL} & $-2.170$ \\" in latex
    assert [latex.count(rule) for rule in ("toprule", "midrule", "bottomrule")] == [2, 1, 2]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("points", [10, 12])
def test_latex_compiles_and_fits_the_page(tmp_path, points):
    blocks = [(0xA1, 0x180), (0x391, 0x3CA), (0x2010, 0x2028), (0x2070, 0x208F), (0x2260, 0x2266)]
    signs = " ".join(chr(code) for block in blocks for code in range(*block))
    wide = summary([*LABELS, "W" * 90, "long label " * 20], 9, [signs, "word " * 900, "y" * 200])
    long = summary([f"Row {i}" for i in range(130)])
    long.title = "血 τ² & 5%"
    body = wide.as_latex() + long.as_latex() + summary(columns=7).as_latex()
    (tmp_path / "t.tex").write_text(
        rf"\documentclass[{points}pt]{{article}}\usepackage{{booktabs}}"
        rf"\begin{{document}}{body}\end{{document}}",
        encoding="utf-8",
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "t.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
    assert re.findall(rb"(?m)^!.*|Overfull.*|Float too large.*", run.stdout) == []
    assert run.returncode == 0


@pytest.mark.parametrize(
    ("name", "method"),
    [("txt", "text"), ("MD", "markdown"), ("html", "html"), ("tex", "latex"), ("csv", "csv")],
)
def test_save_picks_the_format(tmp_path, name, method):
    table = summary()
    table.save(str(tmp_path / f"t.{name}"))
    assert getattr(table, f"as_{method}")() in (tmp_path / f"t.{name}").read_text("utf-8")


def test_save_refuses_other_extensions(tmp_path):
    with pytest.raises(am.DataError, match="'t.pdf' must end in '.txt'"):
        summary().save(tmp_path / "t.pdf")
    with pytest.raises(am.DataError, match="name of a file"):
        summary().save(io.StringIO())
    assert not list(tmp_path.iterdir())


def test_edits_reach_the_output_and_survive_pickling():
    table = summary()
    table.title = "Table of results"
    del table.tables[0]
    table.add_extra_txt("A note of mine.")
    text = str(pickle.loads(pickle.dumps(table)))
    assert text.startswith("Table of results")
    assert "Subjects" not in text
    assert text.endswith("- Estimator: REML.\n- A note of mine.")


def test_only_the_screen_shows_a_remedy():
    table = summary(notes=[am.Note("bias", "The bias is -2.", "Pass reference=.")])
    table = pickle.loads(pickle.dumps(table))
    assert "Pass reference=." in str(table)
    assert "Pass reference=." in table._repr_html_()
    for text in (table.as_markdown(), table.as_html(), table.as_latex(), table.as_csv()):
        assert "The bias is" in text
        assert "reference=" not in text


def test_minus_signs_are_real_except_where_a_spreadsheet_reads_them():
    table = summary(["-1 or less"], notes=["It is -2 in a 2-way design."])
    for text in (table.as_markdown(), table.as_html()):
        assert all(part in text for part in ("−2.170", "-1 or less", "is −2 in a 2-way"))
    assert "−" not in table.as_csv() + table.as_text()


def test_marks_are_raised(tmp_path):
    docx = pytest.importorskip("docx")
    rows = [["Bias", "-1.0 (-2.0 to 0.5) [-3.0 to 1.0]ᵃᵇ"]]
    table = am.Summary(Document("Title", [Table(["", "A"], rows)], ["ᵃ One.", "ᵇ Two."]))
    assert r"[$-3.0$ to 1.0]\textsuperscript{a,b}" in table.as_latex()
    assert "<sup>a</sup> One." in table.as_html()
    table.save(tmp_path / "t.docx")
    cell = docx.Document(str(tmp_path / "t.docx")).tables[0].cell(1, 1)
    assert [run.text for run in cell.paragraphs[0].runs if run.font.superscript] == ["a,b"]


@pytest.mark.parametrize("n_rows", [1, 36, 40, 44])
@pytest.mark.parametrize("n_notes", [6, 80])
def test_no_float_holds_only_notes(n_rows, n_notes):
    notes = [f"Note {i}." for i in range(n_notes)]
    latex = summary([f"Row {i}" for i in range(n_rows)], notes=notes).as_latex()
    floats = re.findall(r"(?s)\\begin{table}.*?\\end{table}", latex)
    assert all("tabular" in text for text in floats)
    assert (latex.count(CELL), latex.count("Note ")) == (n_rows, n_notes)


def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "t.md").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*t\.md"):
        summary().save(tmp_path / "t.md")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("t.md", "old")]
