"""Size of the test that subgroups share one CCC or one limit of agreement."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np

import agreemod as am
from agreemod.base.sets._homogeneity import homogeneity
from benchmarks.calibration import Design

# Each subgroup's size, and whether they are visits of the same subjects.
LAYOUTS = {
    "subgroups of 15, 20 and 30": ((15, 20, 30), False),
    "2 subgroups of 100": ((100, 100), False),
    "3 visits of 30 subjects": ((30, 30, 30), True),
}
TESTED = {"CCC": (am.CCCModel, "ccc"), "upper limit": (am.BlandAltmanModel, "upper_limit")}


def study(sizes: tuple[int, ...], shared: bool, df: float, rng: np.random.Generator) -> dict:
    """Simulate subgroups that agree alike: subjects of SD 3, a bias of 0.5 and t errors."""
    level, sheets = rng.normal(0, 3, (len(sizes), max(sizes), 1)), []
    for j, n in enumerate(sizes):
        y = level[0 if shared else j, :n] + [0, 0.5] + rng.standard_t(df, (n, 2))
        sheets.append({"id": np.arange(n) + 1000 * j * (not shared), "a": y[:, 0], "b": y[:, 1]})
    found = {}
    for name, (model, key) in TESTED.items():
        fits = dict(
            enumerate(model.from_wide(own, ["a", "b"], groups="id").fit() for own in sheets)
        )
        # This is test_homogeneity without the checks of each fit, which take most of its time.
        for robust in (False, True):
            found[f"{name}{', robust' * robust}"] = homogeneity(fits, key, robust).pvalue < 0.05
    return found


def designs() -> Iterator[Design]:
    """Yield each layout with normal and with heavy-tailed errors."""
    for (name, layout), (errors, df) in product(LAYOUTS.items(), (("Normal", 1e9), ("t5", 5))):
        yield Design(f"{errors} errors, {name}", partial(study, *layout, df), 600, "size")
