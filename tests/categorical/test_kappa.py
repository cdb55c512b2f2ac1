"""The kappa family, against other implementations and closed forms."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from statsmodels.stats import contingency_tables, inter_rater
from statsmodels.stats.proportion import proportion_confint

import agreemod as am

KEYS = ["kappa", "fleiss", "gwet", "brennan_prediger", "krippendorff"]
TABLE = np.array([[22, 7, 2, 0], [5, 18, 6, 1], [1, 4, 15, 3], [0, 2, 5, 9]])
# Made-up ratings of 18 subjects by four raters; a dot is a missing one.
_ROWS = "1112 2222 3.33 1211 44.4 2322 .111 3343 1..2 4444 2.13 ..3. 3333 12.1 4334 2212 1... 3.44"
GAPS = pd.DataFrame(
    [[np.nan if c == "." else float(c) for c in row] for row in _ROWS.split()], columns=list("ABCD")
)


def from_table(table, **options):
    return am.KappaModel.from_table(table, **options).fit()


def from_wide(wide, **options):
    return am.KappaModel.from_wide(wide, list(wide), **options).fit()


def subjects(table):
    cells = np.repeat(np.arange(table.size), table.ravel())
    return pd.DataFrame(dict(zip("AB", np.divmod(cells, len(table)), strict=True)))


def panel(n, raters, categories, skill=0.7, seed=0):
    rng = np.random.default_rng(seed)
    drawn = rng.integers(categories, size=(n, raters + 1))
    return pd.DataFrame(np.where(rng.random((n, raters)) < skill, drawn[:, :1], drawn[:, 1:]))


def test_the_thesis_example():
    res = from_table([[19, 16], [1, 15]])
    assert list(res.params[["kappa", "phi"]]) == approx([0.3829, 0.4565], abs=1e-4)
    assert res.bias_test().pvalue == approx(2 * 18 / 2**17)
    assert res.bias_test(exact=False).statistic == approx(15**2 / 17)


def test_against_psych():
    # psych 2.2.9: cohen.kappa(TABLE). Its variance of the weighted kappa, 0.00161, is too small.
    res, weighted = from_table(TABLE), from_table(TABLE, weights="quadratic")
    found = [res.kappa, res.bse["kappa"] ** 2, weighted.kappa]
    assert found == approx([0.51020408, 0.00425420, 0.74709629], abs=1e-8)


@pytest.mark.parametrize("weights", [None, "linear", "quadratic"])
def test_against_statsmodels(weights):
    theirs, res = inter_rater.cohens_kappa(TABLE, wt=weights), from_table(TABLE, weights=weights)
    assert [res.kappa, *res.conf_int().loc["kappa"]] == approx(
        [theirs.kappa, theirs.kappa_low, theirs.kappa_upp]
    )
    assert res.test().statistic == approx(theirs.z_value)
    assert res.test(0.4).statistic == approx((theirs.kappa - 0.4) / theirs.std_kappa)


def test_fleiss_against_statsmodels():
    wide = panel(30, 5, 3)
    counts, res = inter_rater.aggregate_raters(wide.to_numpy())[0], from_wide(wide)
    expected = [inter_rater.fleiss_kappa(counts, method) for method in ("fleiss", "randolph")]
    assert list(res.params[["fleiss", "brennan_prediger"]]) == approx(expected)


@pytest.mark.parametrize(
    ("weights", "estimates", "errors"),
    [
        (
            None,
            [0.4595174, 0.4531764, 0.4600308, 0.4583333, 0.4920432],
            [0.1255301, 0.1301271, 0.1245977, 0.1258143, 0.1107202],
        ),
        (
            "quadratic",
            [0.799698, 0.8042533, 0.8169874, 0.8125, 0.8160203],
            [0.0963685, 0.0958751, 0.0831727, 0.0868675, 0.059797],
        ),
    ],
)
def test_missing_ratings_against_irrcac(weights, estimates, errors):
    # Python's irrCAC 0.4.4. Its variance of alpha differs by a term of order 1 / n.
    res = from_wide(GAPS, weights=weights)
    assert list(res.params[KEYS]) == approx(estimates, abs=1e-7)
    assert list(res.bse[KEYS[:4]]) == approx(errors[:4], abs=1e-7)
    assert res.bse["krippendorff"] == approx(errors[4], rel=0.005)
    assert any("only one rating of 2 subjects" in note for note in res.notes)


def test_the_covariance_is_the_multinomial_delta_method():
    counts = np.array([19, 16, 4, 15]) * 1e6
    slopes = np.array(
        [
            from_table((counts + step).reshape(2, 2)).params
            - from_table((counts - step).reshape(2, 2)).params
            for step in 1000 * np.eye(4)
        ]
    )
    expected = (slopes.T * counts) @ slopes / 2000**2
    assert from_table(counts.reshape(2, 2)).cov_params().to_numpy() == approx(
        expected, rel=1e-5, abs=0
    )


def test_wilson_matches_the_bootstrap_when_many_subjects_have_one_rating():
    wide = panel(1500, 3, 3).where(np.random.default_rng(1).random((1500, 3)) < 0.55)
    res = from_wide(wide, weights="linear")
    wilson, drawn = (res.conf_int(inference=name).to_numpy() for name in ("wilson", "bca"))
    assert wilson == approx(drawn, abs=0.01)


def test_wilson_is_the_usual_interval_for_observed_agreement():
    for table, same in ((TABLE, 64), (np.diag([60, 40]), 100)):
        limits = from_table(table).conf_int(inference="wilson")
        assert list(limits.loc["agreement"]) == approx(
            proportion_confint(same, 100, method="wilson")
        )
        assert limits.loc["kappa", "lower"] < 0.95


@pytest.mark.parametrize("inference", ["wald", "wilson", "bootstrap", "bca"])
def test_every_way_in_gives_the_same_table(inference):
    wide = subjects(TABLE)
    long = wide.melt(ignore_index=False).reset_index().sample(frac=1, random_state=0)
    fits = [
        from_table(TABLE, weights="linear"),
        from_table(pd.crosstab(wide.A, wide.B).iloc[:, ::-1], weights="linear"),
        from_wide(1e9 + wide, weights="linear"),
        am.KappaModel.from_formula(
            "value ~ variable", long, groups="index", weights="linear"
        ).fit(),
    ]
    expected = fits[0].to_frame(inference=inference)
    for res in fits:
        pd.testing.assert_frame_equal(res.to_frame(inference=inference), expected)
        assert (res.n_groups, res.nobs) == (100, 200)
    bound = fits[0].conf_int(inference=inference, alternative="larger").loc["kappa", "lower"]
    assert fits[0].test(bound, inference=inference).pvalue == approx(0.05, abs=1e-4)


def test_text_takes_its_stated_order():
    order, expected = ["none", "low", "mid", "high"], from_table(TABLE, weights="linear").params
    text = subjects(TABLE).apply(lambda column: np.array(order)[column])
    credit = pd.DataFrame(1 - abs(np.subtract.outer(range(4), range(4))) / 3, order, order)
    for res in (
        from_wide(text, weights="linear", categories=order),
        from_wide(text.astype(pd.CategoricalDtype(order, ordered=True)), weights="linear"),
        from_wide(text, weights=credit),
        from_wide(text, weights=6 * (1 - credit.to_numpy()), categories=order),
        from_table(pd.crosstab(text.A, text.B), weights="linear", categories=order),
    ):
        assert list(res.params) == approx(list(expected))
    for unordered in (text, text.astype(pd.CategoricalDtype(order))):
        with pytest.raises(am.DataError, match="no stated order.*categories="):
            from_wide(unordered, weights="linear")
    with pytest.warns(am.AgreementWarning, match="alphabetical"):
        from_table(pd.crosstab(text.A, text.B), weights="linear")


def test_numbers_are_spaced_by_value_unless_listed():
    wide = subjects(TABLE).replace(3, 4)
    padded = np.insert(np.insert(TABLE, 3, 0, axis=0), 3, 0, axis=1)
    by_value, listed = (
        from_wide(wide, weights="linear", categories=c) for c in (None, [0, 1, 2, 4])
    )
    assert by_value.kappa == approx(from_table(padded, weights="linear").kappa)
    assert "not equally spaced" in by_value.notes[0]
    assert listed.kappa == approx(from_table(TABLE, weights="linear").kappa)


def test_a_category_that_one_rater_never_used():
    table = TABLE * [1, 0, 1, 1]
    wide, expected = subjects(table), inter_rater.cohens_kappa(table).kappa
    assert from_wide(wide).kappa == approx(expected)
    assert from_table(pd.crosstab(wide.A, wide.B), categories=range(4)).kappa == approx(expected)


def test_pairs_use_the_subjects_that_both_rated():
    table = from_wide(GAPS.assign(E=[1, 2] + 16 * [None])).pairwise()
    assert table.estimate.count() == 6 and "Too few" in table.reason["A", "E"]
    for pair, row in table[table.reason == ""].iterrows():
        both = GAPS[list(pair)].dropna()
        assert [row.estimate, row.n_groups] == approx([from_wide(both).kappa, len(both)])
    assert from_table(TABLE).pairwise().estimate.tolist() == [from_table(TABLE).kappa]


def test_bias_tests():
    square = contingency_tables.SquareTable(TABLE, shift_zeros=False).homogeneity()
    binary = panel(40, 4, 2)
    cochran = contingency_tables.cochrans_q(binary.to_numpy())
    for res, theirs in ((from_table(TABLE), square), (from_wide(binary), cochran)):
        test = res.bias_test()
        assert [test.statistic, test.df, test.pvalue] == approx(
            [theirs.statistic, theirs.df, theirs.pvalue]
        )
    # R 4.2: mantelhaen.test(table(rater, rating, subject)).
    assert from_wide(GAPS).bias_test().statistic == approx(12.60482634)
    # A category without disagreements makes the usual covariance singular.
    test = from_table([[13, 0, 0], [0, 20, 7], [0, 4, 56]]).bias_test()
    assert [test.statistic, test.df] == approx([9 / 11, 1])
    assert from_table(np.eye(3) * 5).bias_test().pvalue == 1


def test_the_null_variance_of_congers_kappa():
    # Under independence the general standard error estimates the same thing.
    res = from_wide(panel(20_000, 4, 3, skill=0), weights="quadratic")
    assert res.kappa / res.test().statistic == approx(res.bse["kappa"], rel=0.03)


def test_thousands_of_raters():
    wide, rng = panel(3000, 3, 4), np.random.default_rng(2)
    raters = rng.integers(1000, size=wide.shape) + 1000 * np.arange(3)
    groups = np.repeat(np.arange(3000), 3)
    res = am.KappaModel(wide.to_numpy().ravel(), groups=groups, method=raters.ravel()).fit()
    assert list(res.params[KEYS[1:]]) == approx(list(from_wide(wide).params[KEYS[1:]]))


def test_one_category_leaves_kappa_undefined():
    res = from_wide(pd.DataFrame({"A": ["yes"] * 8, "B": ["yes"] * 8}))
    assert np.isnan(res.kappa) and res.params["agreement"] == 1
    assert "kappa is undefined" in res.notes[0] and "1.000" in res.summary().as_text()
    with pytest.raises(am.DataError, match="undefined"):
        res.test()


def test_a_constant_rater():
    res = from_table([[5, 5], [0, 0]])
    assert res.kappa == approx(0) and np.isnan(res.params["phi"]) and res.test().pvalue == 1
    assert "phi is undefined" in res.notes[0]
    assert res.test(-0.1).pvalue == res.test(-0.1, inference="wilson").pvalue > 0.05


def test_notes_on_the_table():
    assert "Prevalence is skewed" in from_table([[80, 10], [5, 5]]).notes[0]
    assert from_table([[45, 15], [15, 45]]).notes == []
    assert "totals" in from_table([[5, 1, 6], [2, 5, 7], [7, 6, 13]]).notes[0]
    assert (
        "by position" in from_table(pd.DataFrame([[5, 1], [2, 5]], ["a", "b"], ["c", "d"])).notes[0]
    )


def test_the_chart_draws_the_table():
    res = pickle.loads(pickle.dumps(from_table(TABLE, weights="linear")))
    totals, near, same = (
        [[box.get_width(), box.get_height()] for box in layer] for layer in res.plot().containers
    )
    assert totals == np.column_stack([TABLE.sum(1), TABLE.sum(0)]).tolist()
    assert same == [[count, count] for count in np.diag(TABLE)]
    assert near[0] == [29, 27]
    many = from_wide(GAPS)
    agreeing = sum(box.get_width() for box in many.plot().containers[-1])
    assert agreeing / 16 == approx(many.params["agreement"])
    assert many.plot(pair=("D", "A")).get_xlabel() == "D"
    assert len(many.plot("margins").lines) == 4


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ([[1, 2, 3], [4, 5, 6]], {}, "not square"),
        ([1, 2, 3], {}, "square matrix"),
        ([[1, 2], [3]], {}, "square matrix"),
        ([[1, -2], [3, 4]], {}, r"negative count \(-2\) in row 1, column 2"),
        ([[0.4, 0.1], [0.1, 0.4]], {}, "not a whole number"),
        ([[1, np.nan], [3, 4]], {}, "missing"),
        ([[1, 0], [0, 1]], {}, "Too few"),
        (pd.crosstab(GAPS.A, GAPS.D, margins=True), {}, "totals, 'All'"),
        (pd.DataFrame([[5, 1], [2, 5]], ["a", "b"], ["b", "c"]), {}, "diagonal is not agreement"),
        (pd.DataFrame(TABLE, pd.RangeIndex(1, 5), [1, 2, 3, "X"]), {}, "diagonal is not agreement"),
        (TABLE, {"categories": ["a", "b"]}, "lists 2 labels"),
        (TABLE, {"categories": list("aabc")}, "repeated"),
        (TABLE, {"categories": set("abcd")}, "in order"),
        (TABLE, {"weights": "cubic"}, "'ordinal' or 'ratio'"),
        (TABLE, {"weights": np.eye(3)}, "4 by 4"),
        (TABLE, {"weights": np.tril(np.ones((4, 4)))}, "symmetric"),
        (TABLE, {"weights": 2 * np.eye(4)}, "1 on the diagonal"),
        (TABLE, {"weights": -np.eye(4)}, "negative"),
        (TABLE, {"weights": np.ones((4, 4))}, "full agreement"),
    ],
)
def test_bad_tables(table, options, message):
    with pytest.raises(am.DataError, match=message):
        from_table(table, **options)


def test_bad_ratings():
    with pytest.raises(am.DataError, match="has 4.*lists only 1, 2 and 3"):
        from_wide(GAPS, categories=[1, 2, 3])
    with pytest.raises(am.DataError, match="duplicate"):
        am.KappaModel([1, 2, 1] * 4, groups=np.arange(12) // 3, method=["x", "x", "y"] * 4)
    with pytest.raises(am.DataError, match="only 2 .* got two ratings"):
        from_wide({"A": [1, 2, 1, 2], "B": [1, 2, None, None]})
    with pytest.raises(am.DataError, match="continuous"):
        from_wide({"A": np.arange(3000), "B": np.arange(3000)})
    with pytest.raises(am.DataError, match="two raters and two categories"):
        from_table(TABLE).bias_test(exact=True)
    with pytest.raises(am.DataError, match="rater 'Z' does not occur"):
        from_wide(GAPS).plot(pair=("A", "Z"))
