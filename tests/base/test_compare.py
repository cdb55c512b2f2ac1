import pickle

import numpy as np
import pandas as pd
import pytest

import agreemod as am
from agreemod.data._notes import for_paper
from agreemod.report._summary import document_of

DATA = am.datasets.simulated_blood_pressure(40)


def fit(formula="sbp ~ method", data=DATA, estimator="reml", **options):
    return am.CCCModel.from_formula(formula, data, groups="subject", **options).fit(estimator)


@pytest.fixture(scope="module")
def fits():
    return {"Crude": fit(), "Adjusted": fit("sbp ~ method + age", interaction=True)}


def rows(table):
    return {row[0]: list(row[1:]) for row in document_of(table).tables[0].rows}


def test_the_headline_is_on_top_of_the_variances_and_effects(fits):
    table = rows(am.compare(fits))
    ccc = [(res.ccc, *res.conf_int().loc["ccc"]) for res in fits.values()]
    assert next(iter(table)) == "CCC (95% CI)"
    assert table["CCC (95% CI)"] == ["{:.3f} ({:.3f} to {:.3f})".format(*row) for row in ccc]
    assert table["Error variance"] == [f"{res.params['var_error']:.3f}" for res in fits.values()]
    adjusted = fits["Adjusted"]
    assert table["age"] == ["–", f"{adjusted.fe_params['age']:.3f} ({adjusted.bse_fe['age']:.3f})"]
    assert table["AIC"] == [f"{res.aic:.3f}" for res in fits.values()]
    assert table["Subjects"] == ["40", "40"]
    order = list(table)
    assert order.index("Subject-by-method variance") < order.index("Error variance")


def test_options_reach_the_cells_and_the_footnote(fits):
    table = am.compare(
        fits,
        0.1,
        {"Crude": "wald"},
        digits=2,
        labels={"ccc": "ρ", "age": "Age"},
        alternative="larger",
    )
    crude = fits["Crude"]
    lower = crude.conf_int(0.1, inference="wald", alternative="larger").loc["ccc", "lower"]
    assert rows(table)["ρ (one-sided 90% CI)"][0] == f"{crude.ccc:.2f} ({lower:.2f} to 1.00)"
    assert "Age" in rows(table)
    assert "Intervals: Wald for Crude; Fisher's z for Adjusted." in table.extra_txt
    assert table.extra_txt.count("Estimator: restricted maximum likelihood.") == 1


@pytest.mark.parametrize(
    ("other", "note"),
    [
        ({"formula": "sbp ~ method + age"}, "fixed effects differ"),
        ({"estimator": "ml"}, "different estimators"),
        ({"data": DATA[8:]}, "different readings"),
        ({"interaction": True}, None),
    ],
)
def test_likelihoods_that_cannot_be_compared_are_flagged(fits, other, note):
    notes = am.compare([fits["Crude"], fit(**other)]).extra_txt
    assert note in notes if note else "cannot be compared" not in notes


def test_keys_pick_the_rows_and_one_name_does_not_merge_two(fits):
    table = am.compare(fits, keys=["wcv", "accuracy"], labels={"wcv": "x", "accuracy": "x"})
    found = [row[0] for row in document_of(table).tables[0].rows]
    assert found[:5] == ["CCC (95% CI)", "Other estimates (95% CI)", "x", "x", "Fit"]


def test_families_mix(fits):
    kappa = am.KappaModel.from_table([[19, 16], [1, 15]]).fit()
    table = am.compare({"Pressure": fits["Crude"], "Diagnosis": kappa})
    first, second = list(rows(table).values())[:2]
    assert [cell[:5] for cell in first + second] == [f"{fits['Crude'].ccc:.3f}", "–", "–", "0.383"]
    pytest.importorskip("matplotlib")
    assert table.plot().get_yticklabels()[0].get_text() == "Pressure: CCC"


def test_a_tdi_model_leads_with_its_tdi(fits):
    res = am.TDIModel.from_moments(mean=1.1, sd=4.4, n=15).fit()
    table = am.compare({"CCC": fits["Crude"], "TDI": res}, 0.1, {"TDI": "mnut"}, p=0.95)
    tdi = res.tdi(0.95, alpha=0.1, inference="mnut")
    both = (fits["Crude"].tdi(0.95, alpha=0.1), tdi)
    top = ("TDI(0.95) (90% upper bound)", [f"{b.estimate:.3f} ({b.bound:.3f})" for b in both])
    assert next(iter(rows(table).items())) == top
    assert f"TDI bound: {tdi.inference}." in table.extra_txt
    wide = am.datasets.sixteen_subjects().assign(Z=lambda d: d.X + 100 * (d.index % 3))
    several = am.TDIModel.from_wide(wide, list(wide)).fit()
    cell = rows(am.compare([several]))["TDI(0.9), Z minus X (95% upper bound)"][0]
    assert cell.startswith(f"{several.tdi(pair=('X', 'Z')).estimate:.3f} (")


def test_a_model_keeps_its_own_cautions(fits):
    holed = fit(data=DATA.assign(sbp=DATA.sbp.mask(DATA.index == 3)))
    table = am.compare([fits["Crude"], holed])
    (mark,) = (note[0] for note in table.extra_txt.split("\n") if "Dropped 1 row" in note)
    assert [mark in heading for heading in document_of(table).tables[0].header] == [
        False,
        False,
        True,
    ]


def test_a_note_on_every_model_has_no_mark_and_a_paper_gets_no_remedy():
    holed = fit(data=DATA.assign(sbp=DATA.sbp.mask(DATA.index == 3)))
    crude, adjusted = fit(), fit("sbp ~ method + age")
    assert "\nDropped 1 row" in am.compare([holed, holed]).extra_txt
    wild = fit(data=DATA.assign(sbp=DATA.sbp + 70 * DATA.index.isin([0, 3])))
    notes = [note for note in wild.notes if note.remedy and note.code != "robust_wider"]
    table = document_of(am.compare([crude, adjusted, wild]))
    assert notes
    for note in notes:
        assert any(text.endswith(note) for text in table.notes)
        assert any(text.endswith(for_paper(note)) for text in table.without_remedies().notes)


def test_the_frame_and_the_plot_hold_the_fitted_numbers(fits):
    pytest.importorskip("matplotlib")
    table = pickle.loads(pickle.dumps(am.compare(fits)))
    pd.testing.assert_frame_equal(
        table.to_frame().loc["Crude"].iloc[:, :4], fits["Crude"].to_frame(), check_names=False
    )
    for key in (None, "wcv"):
        ax, numbers = table.plot(key=key), table.to_frame().xs(key or "ccc", level="key")
        assert [label.get_text() for label in ax.get_yticklabels()] == list(fits)
        np.testing.assert_allclose(ax.lines[0].get_xdata(), numbers["estimate"])
        ends = np.array(ax.collections[0].get_segments())[:, :, 0]
        np.testing.assert_allclose(ends, numbers[["lower", "upper"]])
    with pytest.raises(am.DataError, match="key must be 'ccc'"):
        table.plot(key="icc")


def test_refusals(fits):
    crude = fits["Crude"]
    for results, options, message in [
        ({}, {}, "needs a dict"),
        (crude, {}, "needs a dict"),
        ({"A": crude.model}, {}, r"'A' is a CCCModel.*call fit\(\)"),
        ({1: crude, "1": crude}, {}, "Two models are called '1'"),
        (fits, {"labels": {"icc": "x"}}, "unknown key 'icc'"),
        (fits, {"keys": "icc"}, "keys has the unknown key 'icc'"),
        (
            [am.ICCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()],
            {"p": 0.8},
            "none of these models",
        ),
        (fits, {"labels": ["x"]}, "labels must be a dict"),
        (fits, {"inference": {"crude": "z"}}, "unknown key 'crude'"),
        (fits, {"inference": "exact"}, "For 'Crude'.*as a dict"),
        (fits, {"digits": -1}, "digits"),
    ]:
        with pytest.raises(am.DataError, match=message):
            am.compare(results, **options)


def test_a_ccc_fit_shows_its_tdi_and_the_fit_statistics_can_go(fits):
    table = am.compare(fits, p=0.9, fit_statistics=False)
    tdi = fits["Crude"].tdi(0.9)
    assert rows(table)["TDI(0.9) (95% upper bound)"][0] == f"{tdi.estimate:.3f} ({tdi.bound:.3f})"
    assert not {"AIC", "Log-likelihood"} & set(rows(table))
    assert "AIC" not in table.extra_txt


def test_no_float_holds_notes_alone(fits):
    table = am.compare(fits)
    for step in range(10):
        table.add_extra_txt([f"Note {step}.{i}." for i in range(8)])
        assert all(r"\toprule" in part for part in table.as_latex().split(r"\begin{table}")[1:])
