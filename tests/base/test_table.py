import io
import re
import zipfile
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import agreemod as am
from agreemod.data._errors import NotEstimableError
from agreemod.report._format import MARKS
from agreemod.report._summary import document_of

DATA = am.datasets.simulated_blood_pressure(80, 1)
DATA["big"], DATA["small"] = 40 * DATA.sbp, DATA.sbp / 1000
DATA["wild"] = DATA.sbp + 70 * DATA.index.isin([0, 3])
CRUDE = am.CCCModel.from_formula("y ~ method", groups="subject")
ADJUSTED = am.CCCModel.from_formula("y ~ method + sex + heart_rate", groups="subject")
LIMITS = am.BlandAltmanModel.from_formula("y ~ method", groups="subject")
COLUMNS = {
    "Bias": (LIMITS, "bias"),
    "Limits": (LIMITS, "lower_limit", "upper_limit"),
    "CCC": CRUDE,
    "Adjusted": ADJUSTED,
    "TDI": (CRUDE, lambda res: res.tdi(0.9, n_resamples=2000)),
}


def grid(table):
    (only,) = document_of(table).tables
    return [list(row) for row in only.grid]


def bare(table):
    return [[cell.rstrip(MARKS) for cell in row] for row in grid(table)]


def fit(outcome="sbp", spec=CRUDE, data=DATA, **options):
    return spec.fit(data.assign(y=data[outcome]), **options)


def written(res, key, digits):
    estimate, _, lower, upper = res.to_frame().loc[key]
    return f"{estimate:.{digits}f} ({lower:.{digits}f} to {upper:.{digits}f})"


@pytest.fixture(scope="module")
def paper():
    return am.table(COLUMNS, DATA, {"sbp": "Systolic", "big": "Big", "wild": "Wild"}, "sex")


def test_every_cell_is_its_own_fits(paper):
    men = DATA[DATA.sex == "male"]
    header, section, _, row, *_ = bare(paper)
    limits, tdi = fit("sbp", LIMITS, men), fit(data=men).tdi(0.9, n_resamples=2000)
    assert header[:3] + header[-1:] == ["", "n", "Bias (95% CI)", "TDI (95% upper bound)"]
    assert section == ["Systolic"]
    assert row[:5] + row[6:] == [
        "male",
        str(men.subject.nunique()),
        written(limits, "bias", 1),
        f"{written(limits, 'lower_limit', 1)}; {written(limits, 'upper_limit', 1)}",
        written(fit(data=men), "ccc", 3),
        f"{tdi.estimate:.1f} ({tdi.bound:.1f})",
    ]
    assert paper.to_frame().query("column == 'TDI'")["upper"].iloc[1] == tdi.bound


def test_digits_suit_each_outcome_and_can_be_set():
    columns, outcomes = {"Bias": COLUMNS["Bias"], "CCC": CRUDE}, ["big", "small"]
    _, big, small = bare(am.table(columns, DATA, outcomes))
    assert big[2] == written(fit("big", LIMITS), "bias", 0)
    assert small[2] == written(fit("small", LIMITS), "bias", 4)
    _, big, _ = bare(am.table(columns, DATA, outcomes, digits={"CCC": 2}))
    assert big[2:] == [written(fit("big", LIMITS), "bias", 0), written(fit("big"), "ccc", 2)]


def test_footnotes_are_merged_marked_and_free_of_code(paper):
    notes, cells = paper.extra_txt.split("\n"), "".join(map("".join, grid(paper)))
    assert [note[0] for note in notes[1:]] == list(MARKS[: len(notes) - 1])
    assert set(cells) & set(MARKS) == {note[0] for note in notes[1:]}
    assert len(notes) <= 9
    assert not re.search(r"\w=|\w\(\)|Model", paper.as_text())
    marks = grid(paper)[0][5].removeprefix("Adjusted (95% CI)")
    said = [note[2:] for note in notes if note[0] in marks]
    assert said[0] == "Adjusted for heart rate."
    assert said[1].startswith("Not adjusted for sex")
    assert "device2 minus device1" in paper.extra_txt


def test_a_wider_robust_interval_is_shown_and_explained():
    ends = "{:.3f} to {:.3f}".format(*fit("wild").conf_int(inference="robust").loc["ccc"])
    usual, robust = (am.table(CRUDE, DATA, ["sbp", "wild"], cov_type=c) for c in (None, "robust"))
    assert "[" not in bare(usual)[1][2]
    assert bare(usual)[2][2] == f"{written(fit('wild'), 'ccc', 3)} [{ends}]"
    assert "too optimistic" in usual.extra_txt
    assert bare(robust)[2][2].endswith(f"({ends})")
    assert "too optimistic" not in robust.extra_txt
    compared = am.compare({"Wild": fit("wild")}, p=0.9).as_text()
    assert f"[{ends}]" in compared
    assert f"[{fit('wild').tdi(0.9).robust_bound:.3f}]" in compared


def test_a_failure_and_a_smaller_sample_are_marked():
    data = DATA.assign(flat=1.0, heart_rate=DATA.heart_rate.mask(DATA.subject < 3))
    table = am.table({"CCC": CRUDE, "Adjusted": ADJUSTED}, data, ["sbp", "flat"])
    _, sbp, flat = grid(table)
    assert (sbp[1], flat[2:]) == ("80", ["n/a", "n/a"])
    assert f"{sbp[3][-1]} n = 78." in table.extra_txt
    assert f"{flat[0][-1]} Not estimable. The response 'flat' is constant" in table.extra_txt
    assert "Check that" not in table.extra_txt


def test_a_footnote_gives_an_errors_finding_and_the_frame_its_advice_too():
    finding, remedy = "No reading of f(x) is over 9: all are low. So is y=1.", "Measure again."

    def only_men(res):
        if res.n_groups != DATA[DATA.sex == "male"].subject.nunique():
            raise NotEstimableError(finding, remedy)
        return res.ccc

    fits = CRUDE.fit_each(DATA, ["sbp"], "sex")
    frame = fits.to_frame(key=only_men)
    assert frame["reason"].tolist() == [f"{finding} {remedy}", ""]
    for table in (am.table({"CCC": (fits, only_men)}), am.table(frame)):
        assert f"Not estimable. {finding}" in table.extra_txt
        assert remedy not in table.extra_txt
        assert f"{finding} {remedy}" in table.to_frame()["reason"].tolist()


def test_overall_rows_and_tests():
    options = {"overall": True, "homogeneity": True, "labels": {"male": "Men"}}
    rows = bare(am.table({"CCC": CRUDE}, DATA, ["sbp"], "sex", **options))
    p = CRUDE.fit_each(DATA, ["sbp"], "sex").test_homogeneity().loc["sbp", "pvalue"]
    assert [row[0] for row in rows[1:]] == ["sbp", "All", "female", "Men", "p for difference"]
    assert (rows[2][2], rows[5][2]) == (written(fit(), "ccc", 3), f"{p:.3f}")


def test_results_and_sets_and_their_frames():
    crude, limits, ccc = fit(), fit("sbp", LIMITS), written(fit(), "ccc", 3)
    assert bare(am.table(crude))[1] == ["CCC", "80", ccc]
    assert bare(am.table({"One": crude, "Two": fit("big")}))[2] == ["Two", "80", ccc]
    mixed = am.table({"CCC": crude, "Bias": (limits, "bias"), "Good": (crude, lambda r: r.ccc > 0)})
    assert bare(mixed)[1] == ["All", "80", ccc, written(limits, "bias", 1), "Yes"]
    fits = CRUDE.fit_each(DATA, ["sbp", "wild"], "sex")
    assert bare(am.table(fits))[1:] == bare(am.table(fits.to_frame()))[1:]
    pairs = bare(am.table(crude.pairwise()))
    assert pairs == [["Methods", "n", "CCC (95% CI)"], ["device2 vs device1", "80", ccc]]


def test_a_function_can_give_another_result():
    by_sex = am.CCCModel.from_formula("y ~ method * sex", groups="subject")
    columns = {
        "Bias": (CRUDE, lambda res: res.limits(), "bias"),
        "Men": (by_sex, lambda res: res.at(sex="male")),
    }
    table, men = am.table(columns, DATA, "sbp", digits=3), fit("sbp", by_sex).at(sex="male")
    assert bare(table)[1][2:] == [written(fit().limits(), "bias", 3), written(men, "ccc", 3)]
    assert "device2 minus device1" in table.extra_txt
    assert "At sex male." in table.extra_txt


def test_an_equivalence_interval_keeps_its_own_level():
    model = am.BioequivalenceModel
    spec = model.from_formula("np.log(y) ~ formulation", groups="subject", period="period")
    data = am.datasets.simulated_crossover()
    found = fit("auc", spec, data).average()
    assert bare(am.table({"Ratio": (spec, lambda res: res.average())}, data, "auc", digits=3)) == [
        ["Outcome", "n", "Ratio (90% CI)"],
        ["auc", "36", f"{found.estimate:.3f} ({found.lower:.3f} to {found.upper:.3f})"],
    ]


def test_any_frame():
    frame = pd.DataFrame(
        {
            "Site": ["North", "South"],
            "Year": [2023, 2024],
            "Mean": [-1234.56789, np.nan],
            "Dose": [0.25, 1.5],
            "p": [0.0001, 0.25],
            "Kept": [True, False],
        }
    )
    assert grid(am.table(frame)) == [
        list(frame),
        ["North", "2023", "-1235", "0.25", "< 0.001", "Yes"],
        ["South", "2024", "–", "1.50", "0.250", "No"],
    ]
    assert "−1234.6" in am.table(frame, digits={"Mean": 1}).as_markdown()


def test_a_wide_table_stays_one_table(paper, tmp_path):
    docx = pytest.importorskip("docx")
    paper.save(tmp_path / "table.docx")
    document = docx.Document(tmp_path / "table.docx")
    assert len(document.tables) == 1
    assert document.sections[0].page_width > document.sections[0].page_height
    assert paper.as_latex().count(r"\toprule") == paper.as_text().count("Bias (95% CI)") == 1


def test_control_characters_leave_every_file_valid(tmp_path):
    odd = "a\x00\x0b\x1b\ufffe<&"
    data = DATA.assign(sex=DATA.sex + odd, method=DATA.method + odd).rename(columns={"sbp": odd})
    fits = CRUDE.fit_each(data, {odd: odd}, "sex")
    table, files = am.table({odd: fits}, title=odd), []
    for extension in ("docx", "xlsx"):
        table.save(tmp_path / f"table.{extension}")
        with zipfile.ZipFile(tmp_path / f"table.{extension}") as archive:
            files += [archive.read(name) for name in archive.namelist() if name.endswith(".xml")]
    whole = CRUDE.fit_each(data, [odd])[odd]
    for ax in (fits.plot(title=odd), whole.plot(by="sex", units=odd), whole.plot("forest")):
        ax.figure.savefig(svg := io.BytesIO(), format="svg")
        files.append(svg.getvalue())
    for content in [*files, table.as_html()]:
        assert ElementTree.fromstring(content).tag


def test_refusals():
    res = fit()
    for columns, options, message in [
        ({"CCC": CRUDE}, {}, "pass data="),
        ({"CCC": (CRUDE, "tilt")}, {"data": DATA, "outcomes": "sbp"}, "column 'CCC': key must be"),
        ({"CCC": res.model}, {}, r"Call fit\(\)"),
        ({"CCC": CRUDE, "Fit": res}, {}, "all specifications"),
        ({"CCC": CRUDE, "Odd": 3}, {}, "'Odd' must be a specification"),
        ({"CCC": (res, lambda res: res.model)}, {}, "not a CCCModel"),
        ({"TDI": (res, lambda res: res.tdi())}, {"cov_type": "robust"}, "not robust"),
        (res, {"by": "sex"}, "by= cannot be used"),
        (res, {"digits": {"Bias": 1}}, "unknown column 'Bias'"),
        (DATA, {"cov_type": "robust"}, "cov_type="),
        (DATA, {"keys": ["pulse"]}, "not 'pulse'"),
        (DATA[:0], {}, "at least one row"),
        (3, {}, "columns must be"),
    ]:
        with pytest.raises(am.DataError, match=message):
            am.table(columns, **options)
