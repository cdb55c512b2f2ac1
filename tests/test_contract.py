"""Every model, through the interface that all of them share."""

import inspect
import pickle
import re
import subprocess
import sys
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pytest import approx
from statsmodels.iolib.summary import Summary

import agreemod as am
from agreemod.base._model import AgreementModel

N = 32
RESAMPLES = 60


def study():
    """Simulate three methods with two replicates; A and B also form a replicate crossover."""
    rng = np.random.default_rng(0)
    i, j, r = np.indices((N, 3, 2)).reshape(3, -1)
    y = 3 + 0.1 * j + rng.normal(0, 0.6, N)[i] + rng.normal(0, 0.15, (N, 3))[i, j]
    return pd.DataFrame(
        {
            "id": [f"P{number:02}" for number in i],
            "device": np.array(list("ABC"))[j],
            "replicate": r + 1,
            "sequence": np.array(["ABAB", "BABA"])[i % 2],
            "period": 1 + 2 * r + (i + j) % 2,
            "age": rng.normal(50, 10, N)[i],
            "y": y + rng.normal(0, 0.15, len(i)),
            "count": rng.poisson(np.exp(y)),
            "grade": np.digitize(y + rng.normal(0, 0.15, len(i)), [2.8, 3.3]),
        }
    )


@dataclass(frozen=True)
class Case:
    model: type
    headline: str
    methods: str = "ABC"
    replicates: int = 1
    response: str = "y"
    covariates: bool = False
    # The options that name a column.
    columns: dict = field(default_factory=dict)

    @property
    def data(self):
        data = study()
        rows = data.device.isin(list(self.methods)) & (data.replicate <= self.replicates)
        return data[rows].reset_index(drop=True)

    def build(self, data, terms="device", **options):
        formula = f"{self.response} ~ {terms}"
        return self.model.from_formula(formula, data, groups="id", **self.columns, **options)


PAIRED = {"replicate": "replicate"}
CROSSOVER = {"sequence": "sequence", "period": "period"}
CASES = {
    "ccc": Case(am.CCCModel, "ccc", replicates=2, covariates=True),
    "icc": Case(am.ICCModel, "icc2", covariates=True),
    "counts": Case(am.CountCCCModel, "ccc", replicates=2, response="count", covariates=True),
    "tdi": Case(am.TDIModel, "bias", "AB"),
    "tdi replicated": Case(am.TDIModel, "bias", "AB", 2, columns=PAIRED),
    "limits": Case(am.BlandAltmanModel, "bias", "AB"),
    "limits replicated": Case(am.BlandAltmanModel, "bias", "AB", 2),
    "cia": Case(am.CIAModel, "cia", replicates=2, covariates=True),
    "kappa": Case(am.KappaModel, "kappa", response="grade"),
    "structural": Case(am.StructuralModel, "slope", "AB", 2),
    "deming": Case(am.DemingModel, "slope", "AB"),
    "passing": Case(am.PassingBablokModel, "slope", "AB"),
    "bioequivalence": Case(am.BioequivalenceModel, "ratio", "AB", 2, columns=CROSSOVER),
}


@cache
def fitted(name):
    return CASES[name].build(CASES[name].data).fit()


@pytest.fixture(params=CASES)
def name(request):
    return request.param


@pytest.fixture
def case(name):
    return CASES[name]


@pytest.fixture
def res(name):
    return fitted(name)


def assert_same(found, expected):
    assert found.to_frame().to_numpy() == approx(expected.to_frame().to_numpy(), rel=1e-5, abs=1e-8)
    assert (found.nobs, found.n_groups) == (expected.nobs, expected.n_groups)


def test_every_model_has_a_case():
    public = [getattr(am, key) for key in am.__all__]
    models = {m for m in public if inspect.isclass(m) and issubclass(m, AgreementModel)}
    assert models == {case.model for case in CASES.values()}


def test_estimates(case, res):
    keys = list(res.params.index)
    assert getattr(res, case.headline) == res.params[case.headline]
    assert list(res.bse.index) == list(res.cov_params().index) == list(res.cov_params()) == keys
    assert np.diag(res.cov_params()) == approx(res.bse**2)
    assert list(res.to_frame()) == ["estimate", "se", "lower", "upper"]
    assert res.to_frame().notna().all(axis=None)
    assert (res.nobs, res.n_groups, res.n_dropped) == (len(case.data), N, 0)
    assert isinstance(res.notes, list)
    assert type(res).__name__ in am.__all__


def test_every_interval(case, res):
    extra = ["bca"] if "bootstrap" in res._estimates.inferences else []
    for inference in [*res._estimates.inferences, *extra]:
        options = {"inference": inference, "n_resamples": RESAMPLES}
        wide, narrow = res.conf_int(0.1, **options), res.conf_int(0.5, **options)
        assert wide.index.equals(res.params.index)
        assert list(wide) == ["lower", "upper"]
        assert ((wide.lower <= narrow.lower) & (narrow.upper <= wide.upper)).all(), inference
        assert (wide.lower.filter(like="var_") >= 0).all(), inference
        lower, upper = wide.loc[case.headline]
        assert lower < res.params[case.headline] < upper, inference
        above, below = (
            res.conf_int(alternative=side, **options).loc[case.headline]
            for side in ("larger", "smaller")
        )
        assert (above.lower, below.upper) == approx((lower, upper)), inference
        assert above.upper >= upper
        assert below.lower <= lower
    with pytest.raises(am.DataError, match="inference"):
        res.conf_int(inference="guess")
    with pytest.raises(am.DataError, match="alpha"):
        res.summary(alpha=95)


def test_every_way_in(case, res):
    data = case.data
    assert_same(case.build(None).fit(data=data), res)
    assert_same(case.build(data.to_dict("list")).fit(), res)
    assert_same(case.build(pl.DataFrame(data.to_dict("list"))).fit(), res)
    assert_same(case.build(data.convert_dtypes(dtype_backend="pyarrow")).fit(), res)
    arrays = {"groups": "id", "method": "device", **case.columns}
    arrays = {option: data[column].to_numpy() for option, column in arrays.items()}
    assert_same(case.model(data[case.response].to_numpy(), **arrays).fit(), res)


@pytest.mark.parametrize("name", [name for name in CASES if CASES[name].columns != CROSSOVER])
def test_wide_data(case, res):
    data = case.data.assign(column=lambda d: d.device + d.replicate.astype(str))
    wide = data.pivot(index="id", columns="column", values=case.response)
    columns = {method: list(wide.filter(like=method)) for method in case.methods}
    assert_same(case.model.from_wide(wide, columns, **case.columns).fit(), res)


def test_the_order_of_rows_does_not_matter(case, res):
    shuffled = case.build(case.data.sample(frac=1, random_state=0)).fit()
    assert_same(shuffled, res)
    if "bootstrap" in res._estimates.inferences:
        one, two = (
            r.conf_int(inference="bootstrap", n_resamples=RESAMPLES) for r in (res, shuffled)
        )
        assert one.to_numpy() == approx(two.to_numpy(), rel=1e-4, abs=1e-7)


@pytest.mark.parametrize("name", [name for name in CASES if CASES[name].response == "y"])
@pytest.mark.parametrize("power", [-50, 50])
def test_extreme_units_are_exact_or_refused(case, res, power):
    with pytest.raises(am.DataError, match="change their units"):
        case.build(case.data.assign(y=case.data.y * 10.0 ** (3 * power)))
    # A crossover's response is a logarithm, which has no units.
    if case.columns != CROSSOVER:
        scaled = case.build(case.data.assign(y=case.data.y * 10.0**power)).fit()
        found, expected = (r.to_frame().loc[case.headline].to_numpy() for r in (scaled, res))
        unit = 10.0**power if case.headline == "bias" else 1
        assert found / unit == approx(expected, rel=1e-6)


def test_nothing_is_changed_or_printed(case, capsys):
    data = case.data
    res = case.build(data).fit()
    res.summary()
    params = res.params
    params[:] = np.nan
    assert res.params.notna().all()
    assert data.equals(case.data)
    assert capsys.readouterr() == ("", "")


def test_results_pickle(case, res):
    again = pickle.loads(pickle.dumps(res))
    assert again.summary().as_text() == res.summary().as_text()
    assert_same(pickle.loads(pickle.dumps(case.build(case.data))).fit(), res)


def test_missing_values_are_counted_or_refused(case):
    data = case.data
    data[case.response] = data[case.response].mask(data.index == 5)
    res = case.build(data).fit()
    assert res.nobs + res.n_dropped == len(data)
    assert "Dropped 1 row" in res.notes[0]
    with pytest.raises(am.DataError, match="missing"):
        case.build(data, missing="raise")


def test_covariates_are_used_or_refused_by_name(case, res):
    if case.covariates:
        adjusted = case.build(case.data, "device + age").fit()
        assert adjusted.params[case.headline] != res.params[case.headline]
        assert "age" in adjusted.describe()
    else:
        with pytest.raises(am.DataError, match="'age'"):
            case.build(case.data, "device + age")


def test_bad_input_names_its_cause(case):
    with pytest.raises(am.DataError, match="Did you mean 'device'"):
        case.build(case.data, "devise")
    with pytest.raises(am.DataError, match="Too few"):
        case.build(case.data[case.data.id == "P00"]).fit()
    with pytest.raises(TypeError, match="no option 'colour'"):
        case.build(case.data, colour="red")


def test_pairs_equal_their_own_fits(case, res):
    pairs = res.pairwise()
    assert len(pairs) == {"AB": 1, "ABC": 3}[case.methods]
    alone = case.build(case.data[case.data.device != "C"]).fit().to_frame().loc[case.headline]
    assert pairs.loc[("A", "B"), alone.index].tolist() == approx(alone.tolist(), rel=1e-6)


def test_reports(case, res, tmp_path):
    summary, estimate = res.summary(), f"{res.params[case.headline]:.3f}"
    assert isinstance(summary, Summary)
    for report in (summary, am.compare({"One": res, "Two": res})):
        for text in (report.as_text(), report.as_latex(), report._repr_html_(), report.as_csv()):
            assert estimate in text
        for extension in ("md", "xlsx", "docx"):
            report.save(tmp_path / f"table.{extension}")
            assert (tmp_path / f"table.{extension}").stat().st_size > 0
    assert res.conf_int().attrs["inference"] in " ".join(summary.as_text().split())
    assert "Ours" in res.summary(labels={case.headline: "Ours"}).as_text()
    assert estimate in res.describe()
    assert res._wording().citation in res.describe()


def test_all_families_share_one_table():
    table = am.compare({name: fitted(name) for name in CASES})
    assert len(table.to_frame()) == sum(len(fitted(name).params) for name in CASES)


def test_plots(res):
    from matplotlib import pyplot

    for kind in [None, *res._plots(), "forest"]:
        ax = pyplot.subplots()[1]
        assert res.plot(kind, ax) is ax
        assert ax.get_xlabel()
        assert ax.has_data()
    with pytest.raises(am.DataError, match="kind must be"):
        res.plot("pie")


def public_callables():
    for module in (am, am.power, am.datasets):
        for found in (getattr(module, key) for key in module.__all__):
            if inspect.isclass(found):
                members = (getattr(found, key) for key in dir(found) if not key.startswith("_"))
                yield from (m for m in members if inspect.isroutine(m) and callable(m) and ours(m))
            if callable(found):
                yield found


def ours(member):
    return (getattr(member, "__module__", None) or "").startswith("agreemod")


def test_every_public_name_has_an_example():
    lacking = {f.__qualname__ for f in public_callables() if ">>>" not in (inspect.getdoc(f) or "")}
    assert not lacking


def test_importing_needs_no_extra():
    extras = "{'matplotlib', 'openpyxl', 'docx'}"
    script = f"import sys, agreemod; print(sorted({extras} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


def test_the_reference_lists_every_public_name():
    page = Path(__file__).parents[1] / "docs" / "api.md"
    listed = set(re.findall(r"^   ([\w.]+)$", page.read_text(encoding="utf-8"), re.M))
    modules = ("power", "datasets")
    public = {f"{module}.{key}" for module in modules for key in getattr(am, module).__all__}
    assert listed == public | set(am.__all__) - set(modules)
