"""The size of the FDA's three tests: each truth lies exactly on its test's limit."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import agreemod as am
from benchmarks.calibration import Design

LOG_LIMIT = np.log(1.25)
# What the FDA's limits allow for variances, beside the squared log of 1.25.
ALLOWANCES = {"population": 0.02, "individual": 0.05}
VAR_BETWEEN = {"average": 0.2, "population": 0.1, "individual": 0.2}


def shift_to_limit(test: str, var_ref: float, var_test: float, interaction: float) -> float:
    """Return the difference of means that puts a test's criterion on its limit."""
    if test == "average":
        return LOG_LIMIT
    scale = max(var_ref + VAR_BETWEEN[test] * (test == "population"), 0.04)
    limit = (LOG_LIMIT**2 + ALLOWANCES[test]) / 0.04
    return np.sqrt(limit * scale - interaction - var_test + var_ref)


def simulate(
    design: str,
    n: int,
    shift: float,
    between: float,
    variances: tuple,
    lost: float,
    rng: np.random.Generator,
    tails: bool = False,
) -> am.BioequivalenceResults:
    """Fit one crossover; `variances` are within R, within T and of the interaction."""
    orders = np.resize(design.split("/"), n)
    formulation = np.array([list(order) for order in orders])
    subject, period = np.indices(formulation.shape)
    is_test = formulation == "T"
    effect = shift + rng.normal(0, np.sqrt(variances[2]), (n, 1))
    y = rng.normal(0, np.sqrt(between), (n, 1)) + 0.05 * period + is_test * effect
    errors = rng.standard_t(5, y.shape) * 0.6**0.5 if tails else rng.normal(size=y.shape)
    y += errors * np.sqrt(np.where(is_test, variances[1], variances[0]))
    # A dropout stays for one period or more.
    kept = period < np.where(rng.random((n, 1)) < lost, rng.integers(1, y.shape[1], (n, 1)), 9)
    return am.BioequivalenceModel(
        y[kept],
        groups=subject[kept],
        method=formulation[kept],
        sequence=orders[subject[kept]],
        period=period[kept],
    ).fit()


def study(
    test: str, design: str, n: int, variances: tuple, lost: float, rng: np.random.Generator
) -> dict:
    """Say whether a test passes a study whose truth is on its limit."""
    res = simulate(
        design, n, shift_to_limit(test, *variances), VAR_BETWEEN[test], variances, lost, rng
    )
    return {test: getattr(res, test)().equivalent}


def designs() -> Iterator[Design]:
    """Yield each test's designs."""
    full, partial_replicate = "TRTR/RTRT", "TRR/RTR/RRT"
    for test, design, n, variances, lost in (
        ("average", "TR/RT", 24, (0.04, 0.04, 0), 0.15),
        ("average", full, 24, (0.09, 0.09, 0), 0.15),
        ("average", full, 24, (0.04, 0.04, 0.04), 0),
        ("average", partial_replicate, 36, (0.04, 0.09, 0), 0),
        ("population", "TR/RT", 24, (0.04, 0.04, 0), 0),
        ("population", full, 24, (0.04, 0.06, 0.01), 0.15),
        ("individual", full, 24, (0.02, 0.03, 0.02), 0),
        ("individual", full, 24, (0.04, 0.04, 0.02), 0),
        ("individual", full, 24, (0.09, 0.09, 0.03), 0.15),
        ("individual", partial_replicate, 36, (0.09, 0.12, 0.03), 0),
        ("individual", "TRT/RTR", 36, (0.09, 0.12, 0.03), 0),
    ):
        name = f"{design}, {n} subjects, variances {variances}"
        name += f", {lost:.0%} drop out" * bool(lost)
        yield Design(name, partial(study, test, design, n, variances, lost), 1500, "size")
