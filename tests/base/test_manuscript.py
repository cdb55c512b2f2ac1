"""Notes on screen, paragraphs, and tables that can be submitted as they are."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest

import agreemod as am
from agreemod.data._notes import (
    Note,
    about,
    by_importance,
    carried,
    for_paper,
    in_brief,
    with_effect,
    with_reminder,
    without_identifiers,
)
from agreemod.report._document import Document, Table
from agreemod.report._summary import Summary, document_of

DATA = am.datasets.simulated_blood_pressure(40)
DATA["subject"] = "MRN" + DATA.subject.astype(str)
DATA["wild"] = DATA.sbp + 90 * (DATA.index == 0)
CRUDE = am.CCCModel.from_formula("y ~ method", groups="subject")
ADJUSTED = am.CCCModel.from_formula("y ~ method + sex + heart_rate", groups="subject")
LIMITS = am.BlandAltmanModel.from_formula("y ~ method", groups="subject", time="replicate")


def fit(spec=CRUDE, outcome="sbp", data=DATA):
    return spec.fit(data.assign(y=data[outcome]))


def caution(code, shift=np.nan, **details):
    note = Note(code, f"It is {code} (z = 3, p < 0.001). More.", f"Mend {code}.", True, **details)
    return note if np.isnan(shift) else with_effect(note, "The CCC would be 0.5.", "CCC 0.5", shift)


def test_findings_take_a_line_each_in_order_and_end_with_one_step():
    notes = [Note("aside", "An aside."), caution("small", 0.3), caution("odd"), caution("big", 4)]
    summary = Summary(Document("Title", [Table(None, [("a", "b")])], by_importance(notes)))
    assert summary.as_text().rsplit("=\n", 1)[1].splitlines() == [
        "- It is big (CCC 0.5).",
        "- It is odd.",
        "- It is small (CCC 0.5).",
        "- An aside.",
        "- Next: Mend big. See .notes for details.",
    ]
    assert notes[3].finding in summary.as_markdown() and "Mend" not in summary.as_markdown()
    assert by_importance([*notes, caution("contradicts_data", 0.1)])[0].code == "contradicts_data"


def test_a_derived_result_carries_what_bears_on_it_without_the_fits_index():
    notes = [caution("a", 2, bears_on=["range"]), caution("b", 1, bears_on=["bias"]), caution("c")]
    reminded = carried([*notes, Note("aside", "An aside.")], "bias", "scatter")
    assert [note.code for note in reminded] == ["b", "c"] and "CCC" not in "".join(reminded)
    lines = with_reminder("TDI", [caution(code) for code in "abcde"]).splitlines()
    assert lines == ["TDI", "It is a.", "It is b.", "It is c.", "See .notes for 2 more."]


def test_a_note_keeps_its_forms_through_a_prefix_and_a_pickle():
    note = caution("a", 2, brief="Short.", anonymous="Nameless.", options={"interaction": True})
    (copy,) = pickle.loads(pickle.dumps(about("B", [note])))
    assert (in_brief(copy), copy.options) == ("B: Short (CCC 0.5).", {"interaction": True})
    assert for_paper(copy) == "B: Nameless. The CCC would be 0.5."


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Left out 7 subjects ('a (1)', \"b's\" and 5 more): why.", "Left out 7 subjects: why."),
        ("It is 0 for subject 12, by 'A'.", "It is 0 for one subject, by 'A'."),
        ("None by the other: see subjects 1, 2 and 3.", "None by the other."),
        ("Too few subjects: 'id' has 2 (7 and 9), and", "Too few subjects: 'id' has 2, and"),
        ("Too few subjects have both: 'a' and 'b'. A line", "Too few subjects have both. A line"),
        ("In 3 rows, of subjects 4, 5 and 6.", "In 3 rows, of some subjects."),
        ("Subject 2024-01-05 is odd.", "One subject is odd."),
        ("The within-subject 95% limit of 2 subjects (5%).", None),
    ],
)
def test_identifiers_are_taken_out_of_messages(message, expected):
    assert without_identifiers(message) == (expected or message)


def test_nothing_for_a_paper_names_a_subject(tmp_path):
    data = DATA.iloc[:-1]
    fits = [fit(spec, "wild", data) for spec in (CRUDE, LIMITS)]
    assert all("MRN" in "".join(res.notes) for res in fits)
    twice = pd.concat([DATA, DATA[:1]]).rename(columns={"subject": "id"})
    by_id = am.BlandAltmanModel.from_formula("y ~ method", groups="id", time="replicate")
    logged = am.CCCModel.from_formula("np.log(y) ~ method", groups="subject")
    reports = [
        *(res.summary() for res in fits),
        am.compare(fits),
        am.table(fits[0].pairwise()),
        am.table({"CCC": CRUDE, "Bias": LIMITS}, data, ["wild"]),
        am.table({"CCC": logged}, DATA.assign(zero=DATA.sbp * (DATA.index > 0)), ["sbp", "zero"]),
        am.table({"Bias": by_id}, twice, ["sbp"], "sex"),
    ]
    texts = [res.describe() for res in fits]
    for report in reports:
        for extension in ("txt", "md", "html", "tex", "csv"):
            report.save(file := tmp_path / f"table.{extension}")
            texts.append(file.read_text("utf-8"))
    assert not [text for text in texts if "MRN" in text]


def test_without_notes_only_what_defines_the_figures_is_left():
    res = fit(ADJUSTED, "wild")
    assert res.summary(notes=False).extra_txt.count("\n") == 0
    assert "influential_subject" in {note.code for note in res.notes}
    for report in (am.table({"CCC": res}, notes=False), am.compare([res, fit()], notes=False)):
        assert "sex" in report.extra_txt
        assert not re.search("outlying|far from|normal|optimistic|Next", report.as_text())
    assert "would be" not in res.describe(notes=False)


def test_the_two_paragraphs():
    res = am.CCCModel.from_formula("sbp ~ method + heart_rate", DATA, groups="subject").fit()
    labels = {"sbp": "systolic pressure", "heart_rate": "pulse"}
    methods, results = (res.describe(part=part, labels=labels) for part in ("methods", "results"))
    assert res.describe(labels=labels) == f"{methods}\n\n{results}"
    assert "in systolic pressure" in methods and "for pulse" in methods and "heart" not in methods
    assert "No readings were missing." in methods and f"{res.ccc:.3f}" not in methods
    assert results.startswith("The 40 subjects gave 80 pairs of readings.")
    with pytest.raises(am.DataError, match="part must be"):
        res.describe(part="discussion")


def test_subjects_with_both_methods_and_their_pairs_are_counted():
    kept = DATA.subject.isin(DATA.subject.unique()[:6])
    data = DATA[kept | (DATA.method == "device1")].iloc[1:]
    res = fit(data=data)
    assert "Of the 40 subjects, 6 had readings by both methods, giving 11 pairs." in res.describe()
    table = am.table({"sbp": res})
    header, row = document_of(table).tables[0].grid
    assert (header[1:4], row[1:4]) == (["n", "With both methods", "Pairs"], ["40", "6", "11"])
    assert table.to_frame().loc[0, ["n_both", "n_pairs"]].tolist() == [6, 11]


@pytest.fixture(scope="module")
def paper():
    columns = {
        "Limits": (LIMITS, "lower_limit", "upper_limit"),
        "Adjusted": (ADJUSTED, {"estimator": "ml"}),
        "TDI": (CRUDE, lambda res: res.tdi(0.9, n_resamples=500)),
    }
    return am.table(columns, DATA, {"sbp": "Systolic pressure"}, "sex", overall=True)


def test_a_table_describes_every_column_once(paper):
    text = paper.describe()
    assert text.startswith("Agreement in systolic pressure between device1 and device2")
    for words in ("“Limits”", "“Adjusted”", "“TDI”", "total deviation index", "sex and heart rate"):
        assert words in text
    assert "by maximum likelihood" in text and "by restricted maximum likelihood" in text
    assert text.count("agreemod") == 1 and not re.search(r"\w=|\w\(\)", text)
    with pytest.raises(am.DataError, match="does not know the fits"):
        am.table(DATA.head()).describe()


def test_an_adjustment_is_marked_on_the_rows_that_have_it(paper):
    marks = {line[2:]: line[0] for line in paper.extra_txt.split("\n")}
    header, _, *rows = document_of(paper).tables[0].grid
    j = next(j for j, heading in enumerate(header) if heading.startswith("Adjusted"))
    mark = marks["Adjusted for sex and heart rate."]
    assert [mark in row[j] for row in [header, *rows]] == [False, True, False, False]


def test_each_limit_has_a_column_in_word_and_latex(paper, tmp_path):
    docx = pytest.importorskip("docx")
    paper.save(tmp_path / "table.docx")
    rows = docx.Document(tmp_path / "table.docx").tables[0].rows
    header, _, everyone = ([" ".join(c.text.split()) for c in row.cells] for row in rows[:3])
    limits = fit(LIMITS).params
    for j, (key, name) in enumerate([("lower_limit", "Lower"), ("upper_limit", "Upper")], 3):
        assert header[j].startswith(f"{name} limit (95% CI)") and name in paper.as_latex()
        estimate = float(everyone[j].split()[0].replace("−", "-"))
        assert estimate == pytest.approx(limits[key], abs=0.5)


def test_a_latex_label(paper, tmp_path):
    paper.save(tmp_path / "table.tex", label="tab:one")
    assert (tmp_path / "table.tex").read_text().count(r"}\label{tab:one}") == 1
    with pytest.raises(am.DataError, match="label must be"):
        paper.as_latex(label="a}b")
    with pytest.raises(am.DataError, match=r"for a \.tex file"):
        paper.save(tmp_path / "table.md", label="tab:one")


def test_an_interval_that_lacks_a_limit_is_not_a_bound():
    frame = pd.DataFrame({"estimate": [1.5], "lower": [np.nan], "upper": [2.5]}, ["a"])
    assert "1.5 (n/a to 2.5)" in am.table(frame, digits=1).as_text()


@pytest.mark.parametrize(
    ("model", "options"), [(am.DemingModel, {}), (am.BlandAltmanModel, {"trend": True})]
)
def test_a_table_of_biases_says_what_it_holds(model, options):
    res = model.from_formula("sbp ~ method", DATA[DATA.replicate == 1], groups="subject", **options)
    table = am.table(res.fit().bias_at([130, 400]))
    header, inside, outside = document_of(table).tables[0].grid
    assert table.title == "Bias at decision levels" and header[1] == "Bias (95% CI)"
    assert "device2 minus device1" in table.extra_txt
    assert inside[1].endswith(")") and outside[1].endswith("ᵃ")
    assert re.search("ᵃ .*extrapolat", table.extra_txt)


def test_a_refined_fit_says_so_and_is_not_told_to_refine():
    cell = DATA.groupby(["subject", "method"]).ngroup()
    data = DATA.assign(sbp=DATA.sbp + np.random.default_rng(0).normal(0, 10, 80)[cell])
    crude = fit(data=data)
    best = crude.refine()
    assert "Next: refine()" in crude.summary().as_text()
    assert "Next: refine()" not in best.summary().as_text()
    assert "chosen from the data" in best.describe(part="methods")
    assert "chosen from the data" not in best.describe(part="results") + crude.describe()
    limits = am.BlandAltmanModel.from_formula("y ~ method", groups="subject")
    table = am.table({"CCC": CRUDE, "Bias": limits}, data, "sbp", refine=True)
    assert table.to_frame()["estimate"][0] == pytest.approx(best.ccc)
    assert "chosen from" in table.extra_txt and "chosen from the data" in table.describe()
    with pytest.raises(am.DataError, match="refine= cannot be used"):
        am.table({"Bias": limits}, data, "sbp", refine=True)


def test_a_table_takes_the_keys_of_a_fits_limits():
    keys = ["bias", "lower_limit", "upper_limit"]
    paper = am.table({"Limits": (ADJUSTED, *keys)}, DATA, ["sbp"], cov_type="robust")
    expected = ADJUSTED.fit(DATA.assign(y=DATA.sbp), cov_type="robust").limits().to_frame()
    figures = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(paper.to_frame()[figures], expected.loc[keys, figures])
    assert "Differences are device2 minus device1" in paper.as_text()


def test_a_table_spells_out_the_abbreviations_of_its_own_figures():
    paper = am.table({"CCC": CRUDE}, DATA, {"sbp": "CV risk clinic"}).as_markdown()
    assert "CCC, concordance correlation coefficient; CI, confidence interval." in paper
    assert "coefficient of variation" not in paper


def test_a_table_gives_each_reason_for_an_empty_cell_and_calls_a_count_a_count():
    data = am.datasets.simulated_blood_pressure(n_subjects=20, n_replicates=1)
    data = data.assign(negative=-data.sbp, constant=1.0, few=data.sbp.where(data.subject < 3))
    spec = am.CCCModel.from_formula("y ~ method", groups="subject")
    columns = {"MAPE": (spec, "mape"), "CP": (spec, lambda res: res.cp(percent=5))}
    table = am.table(columns, data, ["sbp", "negative", "constant", "few"])
    text = " ".join(str(table).split())
    assert all(words in text for words in ("zero or negative", "is constant", "Too few subjects"))
    assert "was counted in the paired readings" in table.describe()
    assert "based on a distribution-free method" in table.describe()


def test_no_identifier_is_saved_for_a_tiny_subgroup_or_with_the_checks():
    data = am.datasets.simulated_blood_pressure(n_subjects=25, n_replicates=1)
    data.loc[data.index[10], "sbp"] += 200
    data = data.assign(ward=data.subject < 3, subject=data.subject + 987000)
    spec = am.CCCModel.from_formula("sbp ~ method", groups="subject")
    checks = spec.fit(data).diagnose()
    assert "9870" in checks.loc["influential_subject", "finding"]
    for table in (am.table(spec.fit_each(data, by="ward")), am.table(checks)):
        assert "9870" not in table.as_latex()
