import numpy as np
import pytest
from scipy import stats

import agreemod as am
from agreemod.base._plots import qq_plot, residual_plot
from agreemod.report._forest import forest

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
