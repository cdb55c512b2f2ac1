import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import agreemod as am

DATA = am.datasets.simulated_blood_pressure(40)
DATA["dbp"] = 0.6 * DATA.sbp + np.random.default_rng(0).normal(0, 4, len(DATA))
FIGURES = ["estimate", "se", "lower", "upper"]


def spec(formula="y ~ method", model=am.CCCModel, **options):
    return model.from_formula(formula, **{"groups": "subject", **options})


def alone(formula, data, **options):
    return am.CCCModel.from_formula(formula, data, groups="subject", **options).fit()


def same(found, expected):
    assert found.to_frame().to_numpy() == approx(expected.to_frame().to_numpy(), rel=1e-6)
    assert found.n_groups == expected.n_groups


@pytest.fixture(scope="module")
def fits():
    return spec().fit_each(DATA, ["sbp", "dbp"], by="sex")


def test_each_member_is_its_own_fit(fits):
    assert list(fits) == [(o, s) for o in ("sbp", "dbp") for s in ("female", "male")]
    frame = fits.to_frame(0.1, key="precision")
    for (outcome, sex), res in fits.items():
        own = alone(f"{outcome} ~ method", DATA[DATA.sex == sex])
        same(res, own)
        expected = own.to_frame(0.1).loc["precision"].tolist()
        assert frame.loc[(outcome, sex), FIGURES].tolist() == approx(expected)
    assert fits["dbp"]["male"] is fits["dbp", "male"]
    assert fits["dbp"].to_frame().index.tolist() == ["female", "male"]
    assert fits.get("pulse") is None
    with pytest.raises(KeyError, match="no fit for 'pulse'"):
        fits["pulse"]


def test_a_function_of_each_fit(fits):
    row, tdi = fits.to_frame(key=lambda res: res.tdi(0.9)).iloc[0], fits["sbp", "female"].tdi(0.9)
    assert (row["estimate"], row["upper"]) == (tdi.estimate, tdi.bound)


def test_an_outcome_takes_its_place_inside_a_transformation():
    data = DATA.rename(columns={"dbp": "Diastolic (mmHg)"})
    found = spec("np.log(y) ~ method").fit_each(data, ["Diastolic (mmHg)"])["Diastolic (mmHg)"]
    same(found, alone("np.log(dbp) ~ method", DATA))


@pytest.mark.parametrize(
    ("formula", "left"),
    [
        ("method + sex + age", "method + age"),
        ("method * C(sex)", "method"),
        ("method + sex:age", "method + age"),
    ],
)
def test_a_constant_covariate_is_left_out_with_a_note(formula, left):
    found = spec(f"sbp ~ {formula}").fit_each(DATA, by="sex")["male"]
    same(found, alone(f"sbp ~ {left}", DATA[DATA.sex == "male"]))
    assert "sex" in next(n for n in found.notes if n.code == "constant_covariate")


def test_a_subset_and_a_vector_of_subjects_follow_the_subgroups():
    own = spec("sbp ~ method", groups=DATA.subject.to_numpy(), subset=DATA.age > 35)
    same(
        own.fit_each(DATA, by="sex")["male"],
        alone("sbp ~ method", DATA.query("age > 35 and sex == 'male'")),
    )


def test_failures_get_a_reason_and_the_rest_go_on():
    data = DATA.assign(flat=1.0, word="x", sex=DATA.sex.mask(DATA.subject == 1))
    found = spec().fit_each(data, ["flat", "sbp", "word"], by="sex")
    frame = found.to_frame()
    assert frame["estimate"].notna().tolist() == [False, False, True, True, False, False]
    assert (frame["reason"] == "").equals(frame["estimate"].notna())
    assert "4 rows" in found.notes[0]
    assert found.test_homogeneity()["pvalue"].notna().tolist() == [False, True, False]
    with pytest.raises(am.DataError, match="constant"):
        found["flat", "male"]


def wide_sheet(index):
    rest = [name for name in ("method", "replicate") if name not in index]
    sheet = DATA.pivot(index=[*index, "sex", "age"], columns=rest, values=["sbp", "dbp"])
    return sheet.set_axis(["_".join(map(str, name)) for name in sheet], axis=1).reset_index()


def test_a_wide_sheet_in_one_call():
    sheet, own = wide_sheet(["subject"]), spec("y ~ device + sex + np.log(age)")
    wide = {m: [f"{{}}_{m}_1", f"{{}}_{m}_2"] for m in ("device1", "device2")}
    expected = alone("dbp ~ method + np.log(age)", DATA[DATA.sex == "male"])
    found = own.fit_each(sheet.assign(odd_device1_1=0), by="sex", wide=wide)
    assert list(found["sbp"]) == ["female", "male"]
    assert "'odd'" in found.notes[0]
    same(found["dbp", "male"], expected)
    spelt = {"Diastolic": {m: [p.format("dbp") for p in ps] for m, ps in wide.items()}}
    same(own.fit_each(sheet, spelt, "sex")["Diastolic", "male"], expected)


def test_a_specification_gives_the_same_fit_from_wide_and_long_data():
    sheet, wide = wide_sheet(["subject", "replicate"]), ["{}_device1", "{}_device2"]
    same(spec().fit_each(sheet, ["sbp"], wide=wide)["sbp"], spec().fit_each(DATA, ["sbp"])["sbp"])


def test_a_model_that_needs_paired_readings_takes_them_from_the_wide_rows():
    sheet, columns = wide_sheet(["subject", "replicate"]), ["sbp_device1", "sbp_device2"]
    res = am.TDIModel.from_formula("y ~ method", groups="subject").fit(sheet, wide=columns)
    same(res, am.TDIModel.from_wide(sheet, columns, groups="subject").fit())


def test_workers_and_pickles_change_nothing(fits, capsys):
    with joblib.parallel_config("threading"):
        again = spec().fit_each(DATA, ["sbp", "dbp"], by="sex", n_jobs=2, progress=True)
    assert "0/4" in capsys.readouterr().err
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(again)).to_frame(n_jobs=1), fits.to_frame()
    )


def test_refusals():
    for arguments, message in [
        ({"outcomes": ["sbq"]}, "Did you mean 'sbp'"),
        ({"outcomes": ["sbp", "sbp"]}, "more than once"),
        ({"outcomes": []}, "empty"),
        ({"outcomes": "sbp", "by": "site"}, "no column 'site'"),
        ({"outcomes": "sbp", "by": "method"}, "None of the fits"),
        ({"wide": ["a", "b"]}, "for the outcome"),
        ({"wide": ["{}_a", "{}_b"]}, "No outcome"),
        ({}, "no column 'y'"),
    ]:
        with pytest.raises(am.DataError, match=message):
            spec().fit_each(DATA, **arguments)
    with pytest.raises(TypeError, match="no option 'alpha'"):
        spec().fit_each(DATA, "sbp", alpha=0.1)


def features(n=30, k=2, m=1, count=24):
    rng = np.random.default_rng(1)
    i, j, _ = np.indices((n, k, m)).reshape(3, -1)
    y = rng.normal(0, 2, (n, count))[i] + rng.normal(0, 1, (n, k, count))[i, j]
    y += rng.standard_t(3, y.shape) / 2 + np.outer(j, np.arange(count) % 2)
    data = pd.DataFrame(y).add_prefix("f").assign(subject=i, method=j)
    # A reversed scale, a constant, a gap and a gross error.
    data["f1"] *= 1 - 2 * j
    data["f2"], data.loc[3, "f3"], data.loc[0, "f4"] = 5.0, np.nan, 25.0
    return data.sample(frac=1, random_state=0), [f"f{c}" for c in range(count)]


@pytest.mark.parametrize(
    ("model", "k", "m", "options", "cov_type", "side"),
    [
        (am.CCCModel, 2, 1, {}, "nonrobust", "two-sided"),
        (am.CCCModel, 3, 2, {}, "robust", "larger"),
        (am.CCCModel, 3, 2, {"interaction": True}, "robust", "two-sided"),
        (am.ICCModel, 2, 1, {}, "nonrobust", "smaller"),
    ],
)
def test_a_batch_equals_the_single_fits(model, k, m, options, cov_type, side):
    data, names = features(k=k, m=m)
    found = spec(model=model, **options).fit_each(data, names, cov_type=cov_type)
    frame = found.to_frame(alternative=side)
    assert len(found._members.fits) <= 6
    assert frame["estimate"].isna().tolist() == [name == "f2" for name in names]
    # Fewer outcomes than make a batch.
    for own in (names[:12], names[12:]):
        single = spec(model=model, **options).fit_each(data, own, cov_type=cov_type)
        expected = single.to_frame(alternative=side).select_dtypes("number")
        np.testing.assert_allclose(frame.loc[own, list(expected)], expected, rtol=1e-5)


def test_a_batch_of_wide_columns_outlives_changes_to_the_sheet():
    data, names = features()
    sheet = data.pivot(index="subject", columns="method", values=names)
    sheet.columns = [f"{name}_{scan}" for name, scan in sheet]
    sheet.iloc[0] = np.nan
    found = spec(groups=None).fit_each(sheet, wide=["{}_0", "{}_1"])
    expected = am.CCCModel.from_wide(sheet, ["f9_0", "f9_1"]).fit()
    sheet.iloc[:] = 0.0
    assert found.to_frame().loc["f9", FIGURES].tolist() == approx(
        expected.to_frame().iloc[0].tolist()
    )
    assert ("f9", ()) not in found._members.fits
    same(found["f9"], expected)


def test_a_batch_of_logarithms_refuses_a_negative_reading():
    data, names = features()
    data[names] = np.exp(data[names] / 3)
    data.loc[3, "f5"] = -1.0
    found = spec("np.log(y) ~ method").fit_each(data, names)
    frame = found.to_frame()
    assert ("f9", ()) not in found._members.fits
    assert frame.loc["f9", "lower"] == approx(found["f9"].conf_int().loc["ccc", "lower"])
    assert "positive" in frame.loc["f5", "reason"]


def test_a_worker_s_fit_has_every_column_and_a_pickle_has_not():
    found = spec().fit_each(DATA.assign(name="Jane Doe"), ["sbp", "dbp"], n_jobs=2)
    assert found["sbp"].plot("concordance", by="sex").collections
    in_workers = found.to_frame(key=lambda res: len(res.plot("concordance", by="sex").collections))
    assert (in_workers["estimate"] > 1).all()
    assert b"Jane Doe" not in pickle.dumps(found)


VISITS = am.datasets.simulated_body_fat().assign(centre=lambda rows: rows.subject % 4)


@pytest.mark.parametrize(
    ("model", "by", "options", "code"),
    [
        (am.CCCModel, "centre", {"cluster": "centre", "cluster_interaction": True}, "cluster"),
        (am.CCCModel, "centre", {"cluster": VISITS.centre.to_numpy()}, "cluster"),
        (am.CCCModel, "month", {"time": "month", "signal": "ar1", "error": "ar1"}, "time"),
        (am.CCCModel, "month", {"replicate": "month", "interaction": True}, "time"),
        (am.CCCModel, "month", {"time": "month", "time_weights": [1, 2, 3]}, "time"),
        (am.CCCModel, "month", {"vc_formula": {"visit": "0 + C(month)"}}, "component"),
        (am.CCCModel, "month", {"vc_formula": {"drift": "0 + method:month"}}, "component"),
        (am.ICCModel, "centre", {"cluster": "centre"}, "cluster"),
        (am.KappaModel, ["centre", "month"], {"cluster": "centre", "time": "month"}, "cluster"),
        (am.BlandAltmanModel, "month", {"time": "month"}, "time"),
    ],
)
def test_a_constant_option_is_left_out_with_a_note(model, by, options, code):
    data = VISITS.assign(
        y=VISITS.fat > VISITS.fat.median() if model is am.KappaModel else VISITS.fat
    )
    found, plain = (spec(model=model, **each).fit_each(data, by=by) for each in (options, {}))
    key = next(iter(found))
    pd.testing.assert_frame_equal(found[key].to_frame(), plain[key].to_frame())
    assert f"constant_{code}" in [note.code for note in found[key].notes]


def test_one_day_of_a_precision_study_keeps_its_covariate():
    rng, row = np.random.default_rng(0), np.arange(120)
    data = pd.DataFrame({"day": row // 40, "subject": row // 2, "heat": rng.normal(size=120)})
    data["y"] = rng.normal(size=60)[row // 2] + data.heat + rng.normal(size=120)
    found = spec("y ~ heat", am.ICCModel, cluster="day").fit_each(data, by="day")[0]
    expected = spec("y ~ heat", am.ICCModel, method="rater").fit(data[:40].assign(rater=1))
    same(found, expected)
