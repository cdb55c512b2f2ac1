"""The CCC for counts, against R, published figures and simulation."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from statsmodels.base.model import GenericLikelihoodModelResults

import agreemod as am
from agreemod.concordance.counts._indices import lognormal_indices
from agreemod.mixed.glmm import _newton as _count_newton
from agreemod.mixed.glmm._count_families import COUNT_FAMILIES
from agreemod.mixed.glmm._glmm import CountGLMM

FITS = [("poisson", "ml"), ("nb1", "ml"), ("nb2", "ml"), ("poisson", "pql"), ("poisson", "vb")]
every_family = pytest.mark.parametrize("family", COUNT_FAMILIES)


def fit(data, formula="y ~ method", estimator="ml", **options):
    return am.CountCCCModel.from_formula(formula, data, groups="subject", **options).fit(estimator)


def study(n=30, log_mean=3.0, effects=(0, 0.3), sd=0.7, nb2=0.0, replicates=1, seed=0):
    rng = np.random.default_rng(seed)
    i, j, _ = np.indices((n, len(effects), replicates)).reshape(3, -1)
    mean = np.exp(log_mean + np.array(effects)[j] + rng.normal(0, sd, n)[i])
    y = rng.poisson(rng.gamma(1 / nb2, mean * nb2) if nb2 else mean)
    labels = {"method": np.array(list("abc"))[j], "site": np.array(["x", "z"])[i % 2]}
    return pd.DataFrame({"subject": i, **labels, "y": y})


def ragged():
    """Simulated: 14 subjects, 3 methods, 2 replicates; -1 marks a lost reading."""
    age = [26, 26, 59, 44, 49, 50, 55, 21, 44, 27, 40, 66, 47, 23]
    volume = "214442421222414124142244424411124242424124444142411144121144112441211122422424424111"
    y = """3 2 14 21 -1 8 76 9 23 -1 16 30 58 19 161 12 -1 30 9 32 43 26 26 27 56 35 -1 -1 3 6 18 25
        -1 22 21 45 14 7 16 4 -1 6 27 -1 40 10 11 21 -1 16 16 -1 13 54 2 3 2 4 5 -1 11 9 16 31 -1 -1
        16 9 13 10 3 18 58 23 29 -1 -1 23 27 0 17 -1 1 4"""
    i, j, _ = np.indices((14, 3, 2)).reshape(3, -1)
    columns = {"subject": i, "method": np.array(list("abc"))[j], "age": np.array(age)[i]}
    data = pd.DataFrame(columns | {"lv": np.log(list(map(int, volume)))})
    return data.assign(y=list(map(int, y.split()))).query("y >= 0")


def adjusted(data=None, estimator="ml", **options):
    data = ragged() if data is None else data
    return fit(data, "y ~ method + age", estimator, offset="lv", **options)


# R 4.2.2 on ragged(), with the formula y ~ method + age + offset(lv) + (1 | subject).


def test_lme4():
    """lme4 1.1-31: glmer(family = poisson, nAGQ = 15); logLik plus the saturated model's."""
    res = adjusted()
    assert list(res.fe_params) == approx([1.187211, 0.377716, -0.458449, 0.0204696], rel=1e-4)
    assert list(res.bse_fe) == approx([0.526039, 0.0654779, 0.0705182, 0.0120214], rel=1e-4)
    assert res.params["var_subject"] == approx(0.376457, rel=1e-4)
    assert [res.llf, res.aic] == approx([-301.730419, 613.460837], abs=1e-4)
    assert list(res.by_subject()["effect"][:3]) == approx([-0.58495, 0.99877, 0.53851], abs=1e-4)


@pytest.mark.parametrize(
    ("family", "effects", "errors", "variances", "llf"),
    [
        ("nb1", [1.31973, 0.33418, -0.49150], [0.46477, 0.13422], [0.24136, 3.55694], -249.785),
        ("nb2", [1.29567, 0.26259, -0.40190], [0.51816, 0.14749], [0.31873, 1 / 6.02959], -245.266),
    ],
)
def test_glmmtmb(family, effects, errors, variances, llf):
    """glmmTMB 1.1.5, nbinom1 and nbinom2. It has only the Laplace approximation."""
    res = adjusted(family=family)
    assert list(res.fe_params[:3]) == approx(effects, abs=2e-3)
    assert list(res.bse_fe[:2]) == approx(errors, rel=0.01)
    assert list(res.params[["var_subject", "dispersion"]]) == approx(variances, rel=0.02)
    assert res.llf == approx(llf, abs=0.1)


def test_glmmpql():
    """MASS 7.3-58: glmmPQL(control = lmeControl(sigma = 1)), which stops at a change of 1e-3."""
    res = adjusted(estimator="pql")
    assert list(res.fe_params) == approx([1.199542, 0.377639, -0.458430, 0.0203391], rel=1e-4)
    assert list(res.bse_fe) == approx([0.522240, 0.0654021, 0.0704964, 0.0119376], rel=1e-3)
    assert res.params["var_subject"] == approx(0.371306, rel=1e-3)


@pytest.mark.parametrize(
    ("log_mean", "var_method", "var_subject", "mean", "ccc"),
    [
        (2, 0, 0.25, 8.37, 0.7040),
        (2, 0.25, 0.5, 10.75, 0.5361),
        (5, 0.25, 0.25, 190.57, 0.4343),
        (8, 0, 0.5, 3827.63, 0.9996),
    ],
)
def test_table_7_of_the_thesis(log_mean, var_method, var_subject, mean, ccc):
    parts = {"predictor": log_mean, "var_method": var_method, "var_subject": var_subject}
    found = lognormal_indices(parts, COUNT_FAMILIES["poisson"])
    assert (round(found["mean"], 2), round(found["ccc"], 4)) == (mean, ccc)
    assert found["awcv"] == approx(np.exp(-(log_mean + var_subject + var_method / 2) / 2))
    assert found["aggregation"] == approx(np.exp(-var_subject / 2))


@every_family
def test_indices_are_moments_of_the_fitted_model(family):
    res = fit(study(40, 1.0, (0, 0.8, -0.3), 0.5, nb2=0.3), family=family)
    rng, params = np.random.default_rng(1), res.params
    logs = res.fe_params.iloc[0] + np.array([0, *res.fe_params.iloc[1:]])
    subject = rng.normal(0, np.sqrt(params["var_subject"]), (200_000, 1))

    def counts(log_means):
        return COUNT_FAMILIES[family].draw(rng, np.exp(log_means), [params.get("dispersion")], ())

    y = counts(logs + subject)
    squared = np.mean([(y[:, j] - y[:, j - 1]) ** 2 for j in range(3)])
    by_chance = np.mean([(y[:, j] - y[::-1, j - 1]) ** 2 for j in range(3)])
    assert params["marginal_ccc"] == approx(1 - squared / by_chance, abs=0.01)
    methods = logs.mean() + rng.normal(0, np.sqrt(params["var_method"]), (200_000, 2))
    y = counts(methods + subject)
    assert res.ccc == approx(np.corrcoef(y.T)[0, 1], abs=0.01)
    assert params["mean"] == approx(y.mean(), rel=0.01)
    noise = ((counts(methods) - np.exp(methods)) ** 2).mean()
    expected = [np.sqrt(noise) / y.mean(), noise / y.mean()]
    assert list(params[["awcv", "aggregation"]]) == approx(expected, rel=0.03)


def test_standard_error_follows_the_thesis_s_derivatives():
    res = fit(study(effects=(0,), replicates=3), "y ~ 1")
    rho, grown = res.ccc, np.exp(res.params["var_subject"])
    slopes = np.array([rho * (1 - rho), rho * (1 - rho) * (3 * grown - 1) / (2 * (grown - 1))])
    assert res.bse["ccc"] == approx(np.sqrt(slopes @ res.mixed.cov_params() @ slopes), rel=1e-5)


@every_family
def test_order_labels_coding_and_units_do_not_matter(family):
    data = ragged()
    other = data.sample(frac=1, random_state=0).replace({"a": "z"})
    other = other.assign(subject=-other.subject, age=1e9 + other.age * 1e3, lv=other.lv + 7)
    changed = fit(other, "y ~ age + C(method, Sum)", offset="lv", family=family)
    expected = adjusted(family=family).to_frame()
    assert changed.to_frame().to_numpy() == approx(expected.to_numpy(), rel=1e-4)


def test_simulations_do_not_depend_on_row_order():
    first, second = adjusted(), adjusted(ragged().sample(frac=1, random_state=0))
    options = {"inference": "parametric-bootstrap", "n_resamples": 60}
    assert first.conf_int(**options).to_numpy() == approx(second.conf_int(**options).to_numpy())
    assert second.check_fit(n_resamples=20).to_numpy() == approx(
        first.check_fit(n_resamples=20).to_numpy()
    )


@pytest.mark.parametrize(
    "inference", ["wald", "gci", "robust", "bootstrap", "bca", "parametric-bootstrap"]
)
def test_intervals_agree_in_a_large_study(inference):
    res = fit(study(200), estimator="pql")
    found = res.conf_int(inference=inference, n_resamples=600)
    assert (abs(found - res.conf_int()).max(axis=1) < 0.8 * res.bse).all()


@pytest.mark.parametrize("inference", ["z", "gci", "robust"])
def test_test_agrees_with_the_interval(inference):
    res = fit(study())
    lower = res.conf_int(inference=inference, alternative="larger").loc["ccc", "lower"]
    assert res.test(lower, inference=inference).pvalue == approx(0.05, abs=1e-3)


def test_pivots_of_large_counts_give_the_chi_square_interval():
    data = study(10, 15.0)
    logs = np.log(data.groupby("subject").y.sum())
    # The 97.5% and 2.5% points of chi-square on 9 degrees of freedom.
    expected = 9 * logs.var() / np.array([19.0228, 2.7004])
    assert list(fit(data).conf_int().loc["var_subject"]) == approx(expected, rel=1e-3)
    assert list(fit(data).conf_int(inference="gci").loc["var_subject"]) == approx(expected, 0.03)


def test_at_moves_the_mean_by_the_coefficients():
    res = adjusted()
    young, old = res.at(age=30), res.at({"age": 50})
    assert old.params["mean"] / young.params["mean"] == approx(np.exp(20 * res.fe_params["age"]))
    assert young.at(lv=1).params["mean"] / young.at(lv=0).params["mean"] == approx(np.e)
    assert young.ccc < res.ccc < old.ccc
    assert res.at(age=ragged().groupby("subject").age.first().mean()).ccc == approx(res.ccc)
    assert [note.code for note in res.at(age=99).notes[:2]] == ["extrapolation", "shared_variances"]
    assert "shared_variances" not in {note.code for note in [*res.notes, *res.at(lv=0).notes]}
    assert "extrapolation" in res.at(lv=3).notes[0]
    assert "age = 30" in young.describe()


def test_opposite_biases_do_not_cancel():
    data = study(effects=(0, 0.6))
    data["method"] = np.where((data.method == "a") == (data.site == "x"), "a", "b")
    res, plain = fit(data, "y ~ method * site"), fit(study(effects=(0, 0.6)), "y ~ method + site")
    keys = ["ccc", "marginal_ccc", "var_method"]
    assert list(res.params[keys]) == approx(list(plain.params[keys]), abs=0.01)


@pytest.mark.parametrize("estimator", ["ml", "pql"])
def test_pairwise_equals_the_pair_alone(estimator):
    table = adjusted(estimator=estimator).at(age=30, lv=0).pairwise()
    alone = adjusted(ragged().query("method != 'b'"), estimator).at(age=30, lv=0)
    assert table.loc[("a", "c"), "estimate"] == approx(alone.ccc)


def test_one_method_with_covariates_by_every_route():
    data = study(effects=(0,), replicates=2)
    wide = data.assign(r=np.tile(["r1", "r2"], 30)).pivot(index="subject", columns="r", values="y")
    wide["site"] = data.site.to_numpy()[::2]
    res = fit(data, "y ~ site", method=False)
    arrays = am.CountCCCModel(data.y, data.site, groups=data.subject).fit()
    from_wide = am.CountCCCModel.from_wide(wide, {"a": ["r1", "r2"]}, covariates=["site"]).fit()
    assert [arrays.ccc, from_wide.ccc, res.params["marginal_ccc"]] == approx([res.ccc] * 3)
    assert res.params["var_method"] == 0
    assert res.at(site="x").ccc != res.ccc
    assert str(res.summary()).startswith("Intraclass")
    assert res.plot(n_resamples=20).get_ylabel() == "Pearson residual"


def test_mixed_is_a_statsmodels_fit():
    res = adjusted(family="nb2")
    mixed = pickle.loads(pickle.dumps(res.mixed))
    assert isinstance(mixed, GenericLikelihoodModelResults)
    assert [mixed.llf, mixed.aic] == approx([res.llf, res.aic])
    assert mixed.model.score(mixed.params) * mixed.bse == approx(np.zeros(6), abs=1e-4)
    assert np.linalg.inv(-mixed.model.hessian(mixed.params)) == approx(mixed.cov_params(), 1e-2)
    assert mixed.t_test("age = 0").sd.item() == approx(res.bse_fe["age"])
    assert mixed.model.fit(mixed.params * 1.02, "newton").params == approx(mixed.params, 1e-4)
    assert np.corrcoef(mixed.fittedvalues, ragged().y)[0, 1] > 0.8
    assert "dispersion" in str(mixed.summary())
    assert "var_subject" in str(adjusted(estimator="pql").mixed.summary())


def test_the_estimates_come_from_the_statsmodels_model(monkeypatch):
    returned, own = [], CountGLMM.fit
    monkeypatch.setattr(CountGLMM, "fit", lambda self: returned.append(own(self)) or returned[0])
    res = adjusted()
    assert res.mixed is res.at(age=30).mixed is returned[0]


@pytest.mark.parametrize("estimator", ["ml", "pql"])
def test_rows_keep_their_labels(estimator):
    data = ragged().sample(frac=1, random_state=0).rename(index="row {}".format)
    data = data.assign(y=data.y.mask(data.index == "row 7"))
    res, kept = adjusted(data, estimator), data.dropna()
    beta, effects = res.fe_params, res.by_subject()["effect"]
    linear = beta.iloc[0] + kept.method.map({"a": 0, "b": beta.iloc[1], "c": beta.iloc[2]})
    typical = np.exp(linear + beta["age"] * kept.age + kept.lv)
    fitted = typical * np.exp(kept.subject.map(effects))
    for found in (res, res.mixed):
        pd.testing.assert_series_equal(found.fittedvalues, fitted)
        pd.testing.assert_series_equal(found.resid, kept.y - fitted)
        pd.testing.assert_series_equal(found.predict(), typical)
        pd.testing.assert_series_equal(found.predict(kept[::-2]), typical[::-2])
    with pytest.raises(am.DataError, match="need the column 'lv'"):
        res.predict(kept.drop(columns="lv"))


def test_wald_tests_of_terms():
    res = adjusted()
    beta, cov = res.mixed.params[1:3], res.mixed.cov_params()[1:3, 1:3]
    table = res.wald_test_terms().table
    assert table.loc["method", "statistic"] == approx(beta @ np.linalg.solve(cov, beta))
    assert res.mixed.wald_test_terms().table["statistic"].to_dict() == approx(dict(table.statistic))
    assert res.t_test("age = 0").pvalue == approx(res.mixed.pvalues[3])
    assert f"{res.mixed.pvalues[3]:.3f}" in str(res.summary())


@every_family
def test_robust_errors_are_the_sandwich_and_near_the_jackknife(family):
    data = study(60, nb2=0.1)
    model = am.CountCCCModel.from_formula(
        "y ~ method + site", data, groups="subject", family=family
    )
    res = model.fit(cov_type="robust")
    assert list(res.bse_fe) == approx(list(res.mixed.bsejhj[:3]), rel=0.05)
    weights = 1 - np.eye(60)
    exact = res._estimand.index(res._components.reweighted(weights))
    assert list(res.bse) == approx(list(exact.std(0) * np.sqrt(59)), rel=0.15)
    assert res.at(site="x").conf_int().attrs["inference"].startswith("robust")


def test_a_subject_with_its_own_coefficient_is_named_as_essential():
    data = study().assign(site=lambda d: d.subject == 3)
    notes = fit(data, "y ~ method + site").conf_int(inference="robust").attrs["notes"]
    assert [note.code for note in notes] == ["essential_subject"]


def test_variational_bayes_is_statsmodels_own_optimum():
    res = fit(study(8, 1.0), estimator="vb")
    stock = res.mixed.model.fit_vb(sd=np.full(11, 0.4))
    assert res.mixed.params == approx(stock.params, abs=1e-4)
    assert res.params["var_subject"] == approx(np.exp(2 * stock.vcp_mean[0]), rel=1e-3)


def test_variational_bayes_takes_an_offset_and_honest_errors():
    res, ml = adjusted(estimator="vb"), adjusted()
    assert list(res.fe_params) == approx(list(ml.fe_params), abs=3e-3)
    assert list(res.bse_fe) == approx(list(ml.bse_fe), rel=0.1)
    with pytest.raises(am.DataError, match="too slow"):
        res.conf_int(inference="bootstrap")
    with pytest.raises(AttributeError, match="no likelihood"):
        _ = res.aic
    assert "Log-likelihood" in str(am.compare({"VB": res, "ML": ml}))


@pytest.mark.parametrize(("family", "estimator"), FITS)
@pytest.mark.parametrize("case", ["millions", "zero to millions", "sparse"])
def test_extreme_counts(case, family, estimator):
    data = study(12, *{"sparse": (-1.0, (0, 0.3), 2.5)}.get(case, (15.5,)))
    if case == "zero to millions":
        data["y"] //= 10 ** (data.subject % 9)
    res = fit(data, family=family, estimator=estimator)
    table = res.to_frame()
    assert res.converged
    assert np.isfinite(table.to_numpy()).all()
    assert ((table.lower <= table.estimate) & (table.estimate <= table.upper)).all()
    if case == "millions" and estimator != "vb":
        logs = np.log(data.groupby("subject").y.sum())
        assert res.params["var_subject"] == approx(logs.var(ddof=0), rel=1e-3)


@pytest.mark.parametrize(("family", "estimator"), FITS[:4])
def test_zero_subject_variance(family, estimator):
    data = study(10).assign(y=np.tile([18, 22, 22, 18], 5))
    res = fit(data, family=family, estimator=estimator)
    assert res.ccc == res.params["var_subject"] == res.params["var_method"] == 0
    assert res.params["mean"] == approx(20)
    assert "zero_subject_variance" in {note.code for note in res.notes}
    assert res.conf_int().loc["ccc", "upper"] == approx(np.tanh(1.959964 * res.bse["ccc"]))
    for inference in ("z", "gci", "robust"):
        lower, upper = res.conf_int(inference=inference, n_resamples=500).loc["ccc"]
        assert lower == 0 < upper < 0.7


@pytest.mark.parametrize("family", ["nb1", "nb2"])
def test_poisson_limit(family):
    data = study(seed=3).assign(y=lambda d: d.groupby("subject").y.transform("max") + d.index % 2)
    res, plain = fit(data, family=family), fit(data)
    assert res.params["dispersion"] == 0 < res.conf_int().loc["dispersion", "upper"]
    assert [res.ccc, res.llf, res.aic] == approx([plain.ccc, plain.llf, plain.aic + 2])
    assert res.bse["ccc"] > plain.bse["ccc"]
    assert any("is Poisson" in note for note in res.notes)
    assert any("underdispersed" in note for note in plain.notes)


@pytest.mark.parametrize("estimator", ["ml", "pql"])
def test_overdispersion_is_reported_with_its_remedy(estimator):
    res = fit(study(log_mean=5.0, sd=1.2, nb2=0.1), estimator=estimator)
    assert 'family="nb2"' in res.notes[0]
    assert "overdispersed" in str(res.summary()) and "overdispersed" in res.describe()
    assert res.check_fit(n_resamples=49).loc["overdispersion", "pvalue"] == 0.02


def test_the_right_family_passes_its_checks():
    for res in (fit(study(log_mean=1.0)), fit(study(nb2=0.1), family="nb2")):
        assert (res.check_fit(n_resamples=49)["pvalue"] > 0.05).all()
        assert not res.notes and not res.diagnose()["flagged"].any()


def test_only_the_intervals_that_fall_short_recommend_pivots():
    res = fit(study())
    for inference in ("z", "wald", "gci", "robust"):
        assert ('"gci"' in str(res.summary(inference=inference))) == (inference in ("z", "wald"))


def test_excess_zeros():
    data = study(replicates=2, sd=0.3)
    data.loc[::17, "y"] = 0
    res = fit(data)
    observed, expected, pvalue = res.check_fit(n_resamples=49).loc["excess_zeros"]
    assert (observed, pvalue) == (8, 0.02) and expected < 1
    assert any("excess zeros" in note for note in res.notes)


def test_envelope_holds_the_right_model_only():
    def inside(data):
        band, points = fit(data).plot("residuals", n_resamples=79).collections
        return band.get_paths()[0].contains_points(points.get_offsets()[1:-1]).mean()

    assert inside(study()) > 0.8
    assert inside(study(nb2=0.3)) < 0.4


def test_subjects_own_coefficients_of_variation():
    res = fit(study())
    table, params = res.by_subject(), res.params
    assert list(table.wcv) == approx(list(params["awcv"] * np.exp(table.effect / 2)))
    assert list(table.aggregation) == approx(list(table["mean"] / params["mean"]))
    assert list(res.plot("qq_subjects").collections[0].get_offsets()[:, 1]) == sorted(table.effect)


def test_simulated_studies_can_be_refitted():
    res = adjusted()
    drawn = res.simulate(rng=1)
    assert list(drawn.lv) == list(ragged().lv)
    assert (abs(adjusted(drawn).fe_params - res.fe_params) < 3 * res.bse_fe).all()


def test_an_exposure_that_was_not_logged_is_queried():
    res = fit(study().assign(volume=lambda d: 1 + d.subject % 3), offset="volume")
    assert any("log of the exposure" in note for note in res.notes)


def test_checks_of_very_sparse_counts_say_what_was_left_out():
    res = am.CountCCCModel.from_wide({"a": [2, 0, 0, 1], "b": [0, 0, 1, 1]}, ["a", "b"]).fit()
    assert "could not be fitted" in res.check_fit(n_resamples=60).attrs["notes"][0]


def test_failure_to_converge_is_reported(monkeypatch):
    monkeypatch.setattr(_count_newton, "_MAX_STEPS", 0)
    with pytest.warns(am.ConvergenceWarning):
        res = fit(study())
    assert not res.converged and "did not converge" in res.notes[0]


def _zero_where(query):
    return lambda d: d.y.where(~d.eval(query), 0)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"y": lambda d: d.y.where(d.index != 9, -9)}, {}, r"1 negative value.*-9.*subject 4"),
        ({"y": lambda d: d.y + 0.5}, {}, "60 fractional values.*offset="),
        ({"y": lambda d: d.y * 10**10}, {}, "huge values.*CCCModel"),
        ({"y": 0}, {}, "all zero"),
        ({"y": _zero_where("method == 'b'")}, {}, "Method 'b'.*only zero"),
        ({"y": _zero_where("site == 'z'")}, {"formula": "y ~ method + site"}, "site is 'z'"),
        ({"subject": lambda d: d.index}, {"formula": "y ~ 1"}, "needs replicates"),
        ({}, {"formula": "y ~ site"}, "method=False"),
        ({}, {"formula": "y ~ 0"}, "intercept"),
        ({"v": lambda d: 100 + 10 * d.index}, {"offset": "v"}, "logarithm of the exposure"),
        ({"id": lambda d: d.subject}, {"formula": "y ~ method + C(id)"}, "no subject variance"),
        (
            {"cell": lambda d: (d.subject + 1) * (d.method == "a")},
            {"formula": "y ~ C(cell)", "method": False, "family": "nb2"},
            "no dispersion",
        ),
        ({}, {"family": "gamma"}, "family must be"),
        ({}, {"estimator": "reml"}, "estimator must be"),
        ({}, {"estimator": "pql", "family": "nb2"}, "Poisson counts only"),
    ],
)
def test_refusals(change, options, message):
    with pytest.raises(am.DataError, match=message):
        fit(study().assign(**change), **options)


def test_refusals_of_results():
    res = adjusted()
    for call, message in (
        (lambda: res.at(height=2), "not one of the model's covariates"),
        (lambda: res.at("age"), "Name the covariate"),
        (lambda: res.at(age=1e6), "out of all range"),
        (lambda: res.at(lv="big"), "must be a number"),
        (lambda: res.test(1.5), "between 0 and 1"),
    ):
        with pytest.raises(am.DataError, match=message):
            call()
