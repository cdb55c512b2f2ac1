import numpy as np
import pytest
from scipy import stats

import agreemod as am
from agreemod.base._plots import qq_plot, residual_plot
from agreemod.report._plots import forest

pyplot = pytest.importorskip("matplotlib.pyplot")

WIDE = am.datasets.sixteen_subjects().assign(**{"_$Z$": lambda d: d.X + 100 * (d.index % 3)})
WIDE.loc[1, "Y"] = np.nan


@pytest.fixture(scope="module")
def res():
    return am.CCCModel.from_wide(WIDE, list(WIDE)).fit()


def test_concordance_shows_every_method_against_the_first(res):
    ax = res.plot("concordance")
    for points, name in zip(ax.collections, ["Y", "_$Z$"], strict=True):
        np.testing.assert_allclose(points.get_offsets(), WIDE[["X", name]].dropna())
    assert ax.get_xlim() == ax.get_ylim()
    np.testing.assert_array_equal(*ax.lines[0].get_data())
    assert [text.get_text() for text in ax.get_legend().texts] == ["Y", r"_\$Z\$"]
    shapes = [points.get_paths()[0].vertices.tobytes() for points in ax.collections]
    assert shapes[0] != shapes[1]


def test_concordance_takes_a_reference_and_axes(res):
    _, ax = pyplot.subplots()
    assert res.plot("concordance", ax, reference="Y") is ax
    assert ax.get_xlabel() == "Y"
    with pytest.raises(am.DataError, match="reference 'W'"):
        res.plot("concordance", reference="W")


def test_forest_shows_pairwise(res):
    ax, table = res.plot("forest", alpha=0.1), res.pairwise(0.1)
    np.testing.assert_allclose(ax.lines[0].get_xdata(), table["estimate"])
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    np.testing.assert_allclose(ends, table[["lower", "upper"]])
    assert (ax.get_yticklabels()[0].get_text(), ax.get_xlabel()) == ("Y vs X", "CCC (90% CI)")


def test_forest_names_the_index_of_a_pair():
    ax = am.BlandAltmanModel.from_wide(WIDE, list(WIDE)).fit().plot("forest")
    assert ax.get_xlabel() == "Bias (95% CI)"


def test_forest_marks_open_and_undefined_limits():
    rows = np.array([[1, 0, np.inf], [np.nan] * 3, [2, 2, 2]])
    ax = forest(["a", "b", "c"], rows, "Slope", "Model", 1, None)
    assert [text.get_text() for text in ax.texts] == [
        "1.0\n(0.0 to ∞)",
        "n/a",
        "2.0\n(2.0 to 2.0)",
    ]
    assert (ax.lines[1].get_marker(), ax.lines[1].get_xdata()) == (">", ax.get_xlim()[1])


def test_qq_of_normal_quantiles_is_its_line():
    values = 5 + 2 * stats.norm.ppf((np.arange(400) + 0.625) / 400.25)
    ax = qq_plot([*values[::-1], np.nan], "Residual")
    x, y = ax.collections[0].get_offsets().T
    np.testing.assert_allclose(y, 5 + 2 * x)
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y, 5 + 2 * x, atol=0.05)
    with pytest.raises(am.DataError, match="no values"):
        qq_plot([np.nan], "Residual")


def test_residuals_are_plotted_against_fitted_values():
    ax = residual_plot([1, 2], [0.5, -0.5])
    assert ax.collections[0].get_offsets().tolist() == [[1, 0.5], [2, -0.5]]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Fitted value", "Residual")


def test_many_methods_share_a_marker_and_have_no_forest():
    rng = np.random.default_rng(0)
    wide = dict(enumerate(rng.normal(size=8) + rng.normal(size=(17, 8))))
    res = am.CCCModel.from_wide(wide, list(wide)).fit()
    ax = res.plot("concordance")
    assert [len(points.get_offsets()) for points in ax.collections] == [16 * 8]
    assert ax.get_legend() is None
    with pytest.raises(am.DataError, match="136 pairs"):
        res.plot("forest")


PRESSURES = am.datasets.simulated_blood_pressure(40).assign(pulse=lambda d: d.sbp / 2)


def test_concordance_shows_the_ccc_of_all_and_of_each_subgroup():
    spec = am.CCCModel.from_formula("sbp ~ method + sex", groups="subject")
    res, fits = spec.fit(PRESSURES), spec.fit_each(PRESSURES, by="sex")
    ax = res.plot(by="sex", units="mmHg", title="Figure 1")
    assert ax.texts[0].get_text().startswith(f"Adjusted CCC {res.ccc:.3f} (95% CI ")
    assert ax.get_xlabel() == "device1 (sbp, subject means, mmHg)"
    for (sex, own), text, points in zip(
        fits.items(), ax.get_legend().texts, ax.collections, strict=True
    ):
        assert text.get_text().startswith(f"{sex}: {own.ccc:.3f} (")
        means = PRESSURES[PRESSURES.sex == sex].pivot_table("sbp", "subject", "method")
        np.testing.assert_allclose(points.get_offsets(), means)
    with pytest.raises(am.DataError, match="into bands"):
        res.plot(by="age")
    with pytest.raises(TypeError, match="no option 'figsize'.*pass ax="):
        res.plot(figsize=(3, 3))


def test_fonts_follow_the_callers_axes(res):
    for kind in ("concordance", "forest"):
        ax = pyplot.subplots()[1]
        ax.xaxis.label.set_fontsize(18)
        assert {text.get_fontsize() for text in res.plot(kind, ax).texts} == {14}


def test_a_forest_never_mixes_units():
    limits = am.BlandAltmanModel.from_formula("sbp ~ method", groups="subject")
    ccc = am.CCCModel.from_formula("sbp ~ method", PRESSURES, groups="subject").fit()
    both = am.compare({"A": ccc, "B": limits.fit(PRESSURES), "C": ccc})
    axes = both.plot(ax=pyplot.subplots()[1], units="mmHg").figure.axes
    assert [ax.get_xlabel() for ax in axes] == ["CCC (95% CI)", "Bias (mmHg), 95% CI"]
    assert [(len(ax.get_yticks()), ax.get_ylabel()) for ax in axes] == [(2, ""), (1, "")]
    fits = limits.fit_each(PRESSURES, ["sbp", "pulse"], by="sex")
    assert len(fits.plot().figure.axes) == 2
    assert len(fits.plot(units={"sbp": "mmHg", "pulse": "bpm"}).figure.axes) == 2
    np.testing.assert_allclose(
        fits.plot(units="mmHg").lines[0].get_xdata(), fits.to_frame()["estimate"]
    )
