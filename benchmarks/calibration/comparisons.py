"""Coverage of differences and of simultaneous pairs, and size of tests on shared subjects."""

from collections.abc import Iterator
from functools import partial
from itertools import combinations, product

import numpy as np
from scipy import stats

import agreemod as am
from agreemod.base.sets._homogeneity import homogeneity
from benchmarks.calibration import Design

# Methods A, B and C: their shifts and error SDs. The subjects' SD is 3.
SHIFTS, SDS = np.array([0, 0.5, 1]), np.array([1, 1, 1.5])
# How often a rater of each of two pairs gives the true one of three grades, and does not guess.
SKILLS = np.array([0.7, 0.7, 0.85, 0.85])


def readings(n: int, df: float, rng: np.random.Generator) -> np.ndarray:
    """Simulate the three methods, with t errors that have the stated SDs."""
    errors = rng.standard_t(df, (n, 3)) * np.sqrt((df - 2) / df)
    return rng.normal(20, 3, (n, 1)) + SHIFTS + SDS * errors


def fit(model: type, table: np.ndarray):
    """Fit a model to the columns of a table."""
    names = list("ABCD")[: table.shape[1]]
    return model.from_wide(dict(zip(names, table.T, strict=True)), names).fit()


def ratings(n: int, skills: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Simulate raters whose kappa is the product of their skills."""
    knows = rng.random((n, len(skills))) < skills
    return np.where(knows, rng.integers(3, size=(n, 1)), rng.integers(3, size=knows.shape))


def true_differences() -> dict[str, tuple[type, dict, float]]:
    """Return each index of A with C less that of A with B, with its model and arguments."""
    bias, variance = SHIFTS[1:], 1 + SDS[1:] ** 2
    sd = np.sqrt(variance)
    indices = {
        "ICC(3,1)": (am.ICCModel, {"key": "icc3"}, 18 / (18 + variance)),
        "MSD": (am.CCCModel, {"key": "msd"}, bias**2 + variance),
        "upper limit": (am.BlandAltmanModel, {"key": "upper_limit"}, bias + 1.96 * sd),
        "TDI": (am.TDIModel, {"key": "tdi"}, sd * stats.foldnorm.ppf(0.9, bias / sd)),
    }
    return {name: (model, key, np.diff(true)[0]) for name, (model, key, true) in indices.items()}


def differences(n: int, rng: np.random.Generator) -> dict:
    """Compare two pairs on the same subjects, and on different ones."""
    one, other = readings(n, 1e9, rng), readings(n, 1e9, rng)
    grades, other_grades = ratings(2 * n, SKILLS, rng), ratings(2 * n, SKILLS, rng)
    studies = {
        name: (model, key, truth, (one[:, ::2], one[:, :2], other[:, :2]))
        for name, (model, key, truth) in true_differences().items()
    }
    tables = grades[:, 2:], grades[:, :2], other_grades[:, :2]
    studies["kappa of twice the subjects"] = (am.KappaModel, {}, 0.85**2 - 0.7**2, tables)
    covered = {}
    for name, (model, key, truth, tables) in studies.items():
        first, same, apart = (fit(model, table) for table in tables)
        for kind, second in (("same subjects", same), ("independent", apart)):
            gap = first.difference(second, paired=second is same, **key)
            covered[f"{name}, {kind}"] = gap.lower <= truth <= gap.upper
    return covered


def simultaneous(n: int, rng: np.random.Generator) -> dict:
    """Ask whether the intervals of all three pairs hold their true values."""
    table, (first, second) = readings(n, 1e9, rng), np.array(list(combinations(range(3), 2))).T
    bias = SHIFTS[second] - SHIFTS[first]
    ccc = 18 / (18 + SDS[first] ** 2 + SDS[second] ** 2 + bias**2)
    covered = {}
    for name, model, truth in (("CCC", am.CCCModel, ccc), ("bias", am.BlandAltmanModel, bias)):
        pairs = fit(model, table).pairwise(simultaneous=True)
        covered[name] = bool(((pairs.lower <= truth) & (truth <= pairs.upper)).all())
    return covered


def visits(n: int, df: float, rng: np.random.Generator) -> dict:
    """Test three visits that agree alike, at which each subject keeps a part of its error."""
    lasting = readings(n, df, rng)[:, :2]
    tables = [lasting + rng.standard_t(df, (n, 2)) for _ in range(3)]
    tested: dict[str, tuple[type, str, list[np.ndarray]]] = {
        "ICC": (am.ICCModel, "icc2", tables),
        "TDI": (am.TDIModel, "tdi", tables),
        "Deming slope": (am.DemingModel, "slope", tables),
        "kappa": (am.KappaModel, "kappa", [np.digitize(table, [19, 21.5]) for table in tables]),
    }
    return {
        name: homogeneity(dict(enumerate(fit(model, t) for t in data)), key, False).pvalue < 0.05
        for name, (model, key, data) in tested.items()
    }


def designs() -> Iterator[Design]:
    """Yield each question at two sizes."""
    for n in (25, 80):
        yield Design(f"Differences, {n} subjects", partial(differences, n), 250)
        yield Design(f"All three pairs, {n} subjects", partial(simultaneous, n), 250)
    for n, (errors, df) in product((30, 80), (("normal", 1e9), ("t5", 5))):
        name = f"Homogeneity of 3 visits, {n} subjects, {errors} errors"
        yield Design(name, partial(visits, n, df), 250, "size")
