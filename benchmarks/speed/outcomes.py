"""Many outcomes on one design, as in a test and retest of radiomic features."""

import importlib.util
from collections.abc import Iterator
from functools import partial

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
    design = pd.DataFrame({"subject": subject, "scan": scan})
    return pd.concat([design, pd.DataFrame(y, columns=names)], axis=1), names


def together(model: type, data: pd.DataFrame, names: list[str], cov_type: str) -> pd.DataFrame:
    """Go from formula to every outcome's interval in one call."""
    spec = model.from_formula("y ~ scan", groups="subject")
    return spec.fit_each(data, names, cov_type=cov_type).to_frame()


def one_by_one(model: type, tables: list[pd.DataFrame], key: str, cov_type: str) -> list:
    """Do the same in a loop, each outcome in a small table of its own."""
    spec = model.from_formula("y ~ scan", groups="subject")
    return [spec.fit(table, cov_type=cov_type).conf_int().loc[key] for table in tables]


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
    tables = [data[["subject", "scan"]].assign(y=data[name]) for name in names[:LOOPED]]
    for label, model, key in (("CCC", am.CCCModel, "ccc"), ("ICC", am.ICCModel, "icc2")):
        for cov_type in ("nonrobust", "robust"):
            ours = partial(together, model, data, names, cov_type)
            loop = partial(one_by_one, model, tables, key, cov_type)
            found, alone = ours(), one_by_one(model, tables[:20], key, cov_type)
            np.testing.assert_allclose(found[["lower", "upper"]][:20], alone, rtol=1e-5)
            task = f"{label} of 1,000 outcomes{', robust' * (cov_type == 'robust')}"
            taken = seconds(ours, 5)
            yield Comparison(task, taken, "a loop of fits", seconds(loop, 1) * 1000 / LOOPED)
            if (key, cov_type) == ("icc2", "nonrobust"):
                theirs = _pingouin(tables[:50], found["estimate"])
                yield Comparison(task, taken, "a loop over pingouin", theirs)
            more = seconds(partial(together, model, *many, cov_type), 3, 3)
            yield Comparison(task.replace("1,000", "10,000"), more, "1,000 outcomes", taken)
