"""Many outcomes on one design, as in a test and retest of radiomic features."""

import importlib.util
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import agreemod as am
from benchmarks.speed import Comparison, seconds

SUBJECTS = 100
# A loop's time is in proportion to the outcomes, so it is timed on some and scaled up.
LOOPED = 200


def study(n_outcomes: int) -> tuple[pd.DataFrame, list[str]]:
    """Simulate two scans of each subject; the features' reliabilities run from 0.4 to 0.98."""
    rng = np.random.default_rng(0)
    subject, scan = np.indices((SUBJECTS, 2)).reshape(2, -1)
    share = rng.uniform(0.4, 0.98, n_outcomes)
    y = rng.normal(0, np.sqrt(share), (SUBJECTS, n_outcomes))[subject]
    y += rng.normal(0, np.sqrt(1 - share), y.shape) + np.outer(scan, rng.normal(0, 0.1, n_outcomes))
    names = [f"f{j}" for j in range(n_outcomes)]
    age, sex = rng.normal(50, 9, SUBJECTS)[subject], rng.choice(["f", "m"], SUBJECTS)[subject]
    design = pd.DataFrame({"subject": subject, "scan": scan, "age": age, "sex": sex})
    return pd.concat([design, pd.DataFrame(y, columns=names)], axis=1), names


def together(
    spec: am.Specification, data: pd.DataFrame, names: list[str], cov_type: str
) -> pd.DataFrame:
    """Get every outcome's interval and checks in one call."""
    return spec.fit_each(data, names, cov_type=cov_type).to_frame()


def one_by_one(spec: am.Specification, tables: list[pd.DataFrame], cov_type: str) -> list:
    """Get the intervals alone in a loop, each outcome in a small table of its own."""
    frames = (spec.fit(table, cov_type=cov_type).conf_int() for table in tables)
    return [frame.loc["ccc" if "ccc" in frame.index else "icc2"] for frame in frames]


def _tables(data: pd.DataFrame, names: list[str]) -> list[pd.DataFrame]:
    return [data[["subject", "scan", "age", "sex"]].assign(y=data[name]) for name in names[:LOOPED]]


def _against_loop(
    task: str, spec: am.Specification, data: pd.DataFrame, names: list[str], cov_type: str
) -> Comparison:
    ours, tables = partial(together, spec, data, names, cov_type), _tables(data, names)
    alone = one_by_one(spec, tables[:20], cov_type)
    np.testing.assert_allclose(ours()[["lower", "upper"]][:20], alone, rtol=1e-5, atol=1e-9)
    loop = seconds(partial(one_by_one, spec, tables, cov_type), 1) * len(names) / LOOPED
    return Comparison(task, seconds(ours, 5), "a loop of fits", loop)


def _pingouin(tables: list[pd.DataFrame], expected: pd.Series) -> float | None:
    if importlib.util.find_spec("pingouin") is None:
        return None
    icc = importlib.import_module("pingouin").intraclass_corr

    def loop() -> None:
        found = [icc(table, "subject", "scan", "y")["ICC"].iloc[1] for table in tables]
        np.testing.assert_allclose(found, expected[: len(tables)], rtol=1e-8)

    return seconds(loop, 1) * len(expected) / len(tables)


def comparisons() -> Iterator[Comparison]:
    """Yield every comparison; each loop must reach the same figures."""
    (data, names), many = study(1000), study(10_000)
    for label, model in (("CCC", am.CCCModel), ("ICC", am.ICCModel)):
        crude = model.from_formula("y ~ scan", groups="subject")
        adjusted = model.from_formula("y ~ scan + age + sex", groups="subject")
        for cov_type, suffix in (("nonrobust", ""), ("robust", ", robust")):
            task = f"{label} of 1,000 outcomes{suffix}"
            yield (thousand := _against_loop(task, crude, data, names, cov_type))
            if (label, cov_type) == ("ICC", "nonrobust"):
                estimates = together(crude, data, names, cov_type)["estimate"]
                theirs = _pingouin(_tables(data, names[:50]), estimates)
                yield Comparison(task, thousand.ours, "a loop over pingouin", theirs)
            more = seconds(partial(together, crude, *many, cov_type), 3, 3)
            yield Comparison(task.replace("1,000", "10,000"), more, "1,000 outcomes", thousand.ours)
            task = f"{label} of 1,000 adjusted outcomes{suffix}"
            yield _against_loop(task, adjusted, data, names, cov_type)
    rng, y = np.random.default_rng(1), data[names]
    variants: dict[str, Any] = {
        "each with 3% of its readings missing": y.mask(rng.random(y.shape) < 0.03),
        "without variance between subjects": pd.DataFrame(rng.normal(size=y.shape), columns=names),
        "all skewed": np.exp(y),
    }
    spec = am.CCCModel.from_formula("y ~ scan + age + sex", groups="subject")
    for words, readings in variants.items():
        task, table = (
            f"CCC of 1,000 adjusted outcomes, {words}",
            data.drop(columns=names).join(readings),
        )
        yield _against_loop(task, spec, table, names, "nonrobust")
