"""Tables of votes, ordinal and ratio weights, and agreement on single categories."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from statsmodels.stats import inter_rater

import agreemod as am

TABLE = np.array([[22, 7, 2, 0], [5, 18, 6, 1], [1, 4, 15, 3], [0, 2, 5, 9]])
SPECIFIC = ["positive_agreement", "negative_agreement"]


def from_table(table, **options):
    return am.KappaModel.from_table(table, **options).fit()


def from_wide(wide, **options):
    return am.KappaModel.from_wide(wide, list(wide), **options).fit()


def panel(n=40, raters=4, categories=4, lost=0.0):
    rng = np.random.default_rng(0)
    drawn = rng.binomial(categories - 1, 0.4, size=(n, raters + 1))
    wide = pd.DataFrame(np.where(rng.random((n, raters)) < 0.7, drawn[:, :1], drawn[:, 1:]))
    return wide.where(rng.random((n, raters)) >= lost).dropna(how="all")


def votes(wide):
    long = wide.melt(ignore_index=False).dropna()
    return pd.crosstab(long.index, long.value.astype(int).to_numpy())


def alpha(wide, distance):
    """Krippendorff's definition, pair by pair."""
    units = [row for row in (r.dropna().tolist() for _, r in wide.iterrows()) if len(row) > 1]
    values = [value for unit in units for value in unit]
    within = sum(distance(*pair) / (len(u) - 1) for u in units for pair in permutations(u, 2))
    return 1 - within * (len(values) - 1) / sum(distance(*p) for p in permutations(values, 2))


@pytest.mark.parametrize("weights", [None, "linear", "ordinal", "ratio"])
@pytest.mark.parametrize(("raters", "lost"), [(2, 0), (4, 0.3)])
def test_votes_give_what_the_ratings_give(weights, raters, lost):
    wide = panel(raters=raters, lost=lost)
    res = am.KappaModel.from_counts(votes(wide), weights=weights).fit()
    expected = from_wide(wide, weights=weights)
    assert res.to_frame().to_numpy() == approx(expected.to_frame().drop("kappa").to_numpy())
    assert (res.kappa, res.nobs) == approx((expected.params["fleiss"], expected.nobs))


def test_votes_against_statsmodels():
    counts = votes(panel())
    res = am.KappaModel.from_counts(counts.to_numpy()).fit()
    assert res.kappa == approx(inter_rater.fleiss_kappa(counts))
    assert "Fleiss kappa" in res.describe() and "Conger" not in res.summary().as_text()
    assert res.plot().has_data() and res.test(0.1).reject
    for compare_raters in (res.pairwise, res.bias_test, lambda: res.plot(pair=(0, 1))):
        with pytest.raises(am.DataError, match="who gave which"):
            compare_raters()
    wider = am.KappaModel.from_counts(counts.iloc[:, ::-1], categories=range(6)).fit()
    assert wider.kappa == approx(res.kappa) and "No rater used 4 and 5" in wider.notes[0]


@pytest.mark.parametrize("lost", [0, 0.3])
def test_from_table_recognises_votes(lost):
    counts = votes(panel(lost=lost))
    padded = np.pad(votes(panel()).to_numpy(), [(0, 0), (0, 36)])
    for table, options in [(counts, {}), (counts.to_numpy(), {}), (padded, {})]:
        with pytest.raises(am.DataError, match="subjects by .* categories.*from_counts"):
            from_table(table, **options)
    with pytest.raises(am.DataError, match="from_counts"):
        from_table(counts, categories=range(4))
    assert "from_counts" in from_table([[3, 1, 0], [0, 4, 0], [1, 0, 3]]).notes[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(Total=4), "column 'Total' is the sum"),
        (lambda t: pd.concat([t, t.sum().to_frame("All").T]), "row 'All' is the sum"),
        (lambda t: t.rename_axis("number").reset_index(), r"set_index\('number'\)"),
        (lambda t: t.assign(name="P"), "set_index"),
        (lambda t: t.replace(0, np.nan), "0 where there are none"),
        (lambda t: t / 4, "not a whole number"),
        (lambda t: t[:2], "Too few"),
    ],
)
def test_bad_votes(change, message):
    with pytest.raises(am.DataError, match=message):
        am.KappaModel.from_counts(change(votes(panel())))


def test_ordinal_and_ratio_alpha_follow_their_definitions():
    wide = panel(25, lost=0.3) ** 2
    paired = wide[wide.count(axis=1) > 1].melt().value.dropna()
    rank = dict(zip(paired, stats.rankdata(paired), strict=True))
    for weights, distance in {
        "ordinal": lambda a, b: (rank[a] - rank[b]) ** 2,
        "ratio": lambda a, b: ((a - b) / (a + b or 1)) ** 2,
    }.items():
        assert from_wide(wide, weights=weights).params["krippendorff"] == approx(
            alpha(wide, distance)
        )


def test_ordinal_errors_allow_for_estimated_ranks():
    counts = (TABLE.ravel() + 1) * 1e6

    def at(cells):
        return from_table(cells.reshape(4, 4), weights="ordinal")

    slopes = np.array([at(counts + s).params - at(counts - s).params for s in 1000 * np.eye(16)])
    expected = (slopes.T * counts) @ slopes / 2000**2
    assert at(counts).cov_params().to_numpy() == approx(expected, rel=1e-5, abs=0)


@pytest.mark.parametrize(("weights", "categories"), [("ordinal", 4), (None, 2)])
def test_the_jackknife_is_that_of_refitting(weights, categories):
    wide = panel(30, 3, categories, lost=0.1)
    options = {"weights": weights, "categories": range(categories)}
    res = am.KappaModel.from_wide(wide, list(wide), **options).fit(cov_type="robust")
    values = pd.DataFrame([from_wide(wide.drop(i), **options).params for i in wide.index])
    assert list(res.bse) == approx(list(np.sqrt(len(wide) - 1) * values.std(ddof=0)))
    assert list(res._source.exact_se) == approx(list(res.bse), rel=0.1)
    robust, wilson = res.conf_int(), res.conf_int(inference="wilson")
    assert (robust.lower <= wilson.lower).all() and (robust.upper >= wilson.upper).all()


def test_the_jackknife_of_a_large_study_is_linear():
    wide = panel(5000, 3)
    model = am.KappaModel.from_wide(wide, list(wide), weights="ordinal")
    assert list(model.fit(cov_type="robust").bse) == approx(list(model.fit().bse))
    found, drawn = (model.fit().conf_int(inference=i, n_resamples=500) for i in ("robust", "bca"))
    assert found.to_numpy() == approx(drawn.to_numpy(), abs=0.004)


def test_weights_refuse_categories_that_they_cannot_place():
    text = panel().replace(dict(enumerate("abcd")))
    with pytest.raises(am.DataError, match="numbers.*'a'.*ordinal"):
        from_wide(text, weights="ratio")
    with pytest.raises(am.DataError, match="zero or more.*-1"):
        from_wide(panel() - 1, weights="ratio")
    with pytest.raises(am.DataError, match="no labels.*categories="):
        from_table(TABLE, weights="ratio")
    with pytest.raises(am.DataError, match="no stated order"):
        from_wide(text, weights="ordinal")
    listed = from_wide(text, weights="ordinal", categories=list("abcd"))
    assert list(listed.params) == approx(list(from_wide(panel() ** 3, weights="ordinal").params))


@pytest.mark.parametrize("raters", [2, 4])
def test_each_category_is_its_own_two_category_fit(raters):
    wide = panel(raters=raters)
    table = from_wide(wide, weights="linear", categories=range(5)).by_category(inference="wilson")
    for category in range(4):
        own = from_wide(wide == category).to_frame(inference="wilson")
        assert list(table.loc[category, own.columns]) == approx(list(own.loc["kappa"]))
        assert table.positive_agreement[category] == approx(own.estimate["positive_agreement"])
    assert np.isnan(table.estimate[4]) and "No rater used 4" in table.reason[4]


def test_fleiss_kappa_is_a_weighted_mean_over_categories():
    res = am.KappaModel.from_counts(votes(panel())).fit()
    table = res.by_category()
    assert np.average(table.estimate, weights=table.share * (1 - table.share)) == approx(res.kappa)
    assert not any(note.caution for note in table.attrs["notes"][1])
    with pytest.raises(am.DataError, match="key must be"):
        res.by_category(key="kappa")


def test_positive_and_negative_agreement():
    (a, b), (c, d) = table = [[19, 16], [1, 15]]
    res = from_table(table)
    assert list(res.params[SPECIFIC]) == approx([2 * a / (2 * a + b + c), 2 * d / (2 * d + b + c)])
    # The multinomial delta method, in closed form.
    expected = np.sqrt(4 * a * (b + c) * (a + b + c)) / (2 * a + b + c) ** 2
    assert res.bse["positive_agreement"] == approx(expected)
    assert "positive agreement was 0.691 (95% CI" in res.describe()


@pytest.mark.parametrize(
    ("no", "yes", "options"),
    [(0, 1, {}), (False, True, {}), ("Normal", "Abnormal", {}), ("b", "a", {"positive": "a"})],
)
def test_the_positive_category_follows_its_label(no, yes, options):
    wide = panel(categories=2, raters=2)
    labelled = wide.apply(lambda column: np.where(column, yes, no))
    both, either = (wide.sum(axis=1) == 2).sum(), wide.sum(axis=None).sum()
    crossed = pd.crosstab(labelled[0], labelled[1])
    for res in (from_wide(labelled, **options), from_table(crossed, **options)):
        assert res.params["positive_agreement"] == approx(2 * both / either)
        assert "positive_assumed" not in [note.code for note in res.notes]


def test_a_doubtful_positive_category_is_noted_or_refused():
    wide = panel(categories=2) + 1
    assert "takes 2 as the positive" in from_wide(wide).notes[0]
    with pytest.raises(am.DataError, match="positive must be 1 or 2"):
        from_wide(wide, positive=0)
    with pytest.raises(am.DataError, match="by_category"):
        from_table(TABLE, positive=1)


def test_describe_reports_fleiss_where_the_raters_are_not_a_panel():
    wide = panel()
    assert "Conger" in from_wide(wide).describe()
    assert "Gwet 2008" in from_wide(wide).describe(key="gwet")
    raters = np.arange(160) % 31
    crowd = am.KappaModel(wide.to_numpy().ravel(), groups=np.arange(160) // 4, method=raters).fit()
    for res in (from_wide(pd.DataFrame(np.sort(wide))), crowd):
        assert f"Fleiss kappa coefficient was {res.params['fleiss']:.3f}" in res.describe()
        assert "Conger 1980" not in res.describe()


@pytest.mark.parametrize("inference", ["wald", "robust", "bootstrap", "bca"])
def test_perfect_agreement_is_not_certain(inference):
    res = from_table(np.diag([12, 8]))
    assert res.conf_int(inference=inference).equals(res.conf_int(inference="wilson"))
