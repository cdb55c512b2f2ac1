"""The power and the assurance that `agreemod.power` plans, against studies analysed one by one."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import optimize, stats

import agreemod as am
from benchmarks.calibration import Design


def table_of(
    n: int, k: int, icc: float, rater_share: float, rng: np.random.Generator
) -> np.ndarray:
    """Simulate normal ratings, subjects by raters, with new raters each time."""
    sds = np.sqrt([icc, (1 - icc) * rater_share, (1 - icc) * (1 - rater_share)])
    return sum(rng.normal(0, sd, shape) for sd, shape in zip(sds, [(n, 1), k, (n, k)], strict=True))


def fit(model: type, table: np.ndarray, **options):
    """Fit a table of subjects by methods."""
    subject, method = np.indices(table.shape).reshape(2, -1)
    return model(table.ravel(), groups=subject, method=method, **options).fit()


def icc_study(n, rng, icc, n_raters=2, form="icc1", rater_share=0.0):
    """Return a fit, and the key that the plan is about."""
    single = icc / (n_raters - (n_raters - 1) * icc) if form.endswith("k") else icc
    return fit(am.ICCModel, table_of(n, n_raters, single, rater_share, rng)), form, {}


def ccc_study(n, rng, ccc, accuracy=1.0, n_methods=2):
    """Methods whose means are fixed and evenly spaced."""
    means = np.arange(n_methods) * np.sqrt((1 - accuracy) / np.arange(n_methods).var(ddof=1))
    table = means + np.sqrt(accuracy) * table_of(n, n_methods, ccc / accuracy, 0, rng)
    return fit(am.CCCModel, table), "ccc", {}


def limits_study(n, rng, sd, inference="exact"):
    """Single pairs."""
    table = rng.normal(0, 10 * sd, (n, 1)) + rng.normal(0, sd / np.sqrt(2), (n, 2))
    return fit(am.BlandAltmanModel, table), "upper_limit", {"inference": inference}


_CORRELATIONS: dict[tuple, float] = {}


def _correlation(kappa: float, shares: tuple, power: int) -> float:
    """Find the correlation of two normal traits whose cuts have a weighted kappa."""
    cuts = np.clip(stats.norm.ppf(np.r_[0, np.cumsum(shares)[:-1], 1]), -8, 8)
    corners = np.stack(np.meshgrid(cuts, cuts), -1)
    gaps = abs(np.subtract.outer(*[np.arange(len(shares))] * 2)) ** power

    def excess(r: float) -> float:
        below = stats.multivariate_normal([0, 0], [[1, r], [r, 1]]).cdf(corners)
        cells = np.diff(np.diff(below, axis=0), axis=1)
        return 1 - (cells * gaps).sum() / (np.outer(shares, shares) * gaps).sum() - kappa

    if (key := (kappa, shares, power)) not in _CORRELATIONS:
        _CORRELATIONS[key] = optimize.brentq(excess, 0.01, 0.999, xtol=1e-4)
    return _CORRELATIONS[key]


def kappa_study(n, rng, kappa, prevalence=0.5, n_raters=2, weights=None, inference="wald"):
    """Raters who know the truth or guess; with weights, cuts of a normal trait."""
    shares = tuple(prevalence) if np.ndim(prevalence) else (1 - prevalence, prevalence)
    if weights:
        trait = table_of(
            n, n_raters, _correlation(kappa, shares, 1 + (weights != "linear")), 0, rng
        )
        table = np.digitize(trait, stats.norm.ppf(np.cumsum(shares)[:-1]))
    else:
        drawn = rng.choice(len(shares), (n, n_raters + 1), p=shares)
        table = np.where(rng.random((n, n_raters)) < np.sqrt(kappa), drawn[:, :1], drawn[:, 1:])
    res = fit(am.KappaModel, table, weights=weights, categories=range(len(shares)))
    return res, "kappa", {"inference": inference}


STUDIES = {"ccc": ccc_study, "icc": icc_study, "kappa": kappa_study, "limits": limits_study}


def succeeds(index: str, n: int, truth: dict, goal: dict, rng: np.random.Generator) -> bool:
    """Say whether one study rejects its null, or has a narrow enough interval."""
    res, key, options = STUDIES[index](n, rng, **truth)
    if "null" in goal:
        return res.test(goal["null"], key=key, **options).reject
    lower, upper = res.conf_int(**options).loc[key]
    return upper - lower <= goal["width"]


def equivalent(n: int, cv: float, ratio: float, design: str, rng: np.random.Generator) -> bool:
    """Say whether one crossover shows average bioequivalence."""
    formulation = np.array([list(order) for order in np.resize(design.split("/"), n)])
    subject, period = np.indices(formulation.shape)
    y = rng.normal(0, 0.5, (n, 1)) + 0.05 * period + np.log(ratio) * (formulation == "T")
    y += rng.normal(0, np.sqrt(np.log1p(cv**2)), y.shape)
    columns = {"groups": subject, "method": formulation, "period": period}
    model = am.BioequivalenceModel(y.ravel(), **{k: v.ravel() for k, v in columns.items()})
    return model.fit().average().equivalent


def _design(name: str, n: int, planned: float, event: Callable, measure: str) -> Design:
    label = f"{n} subjects, planned {100 * planned:.1f}"
    return Design(name, lambda rng: {label: event(rng)}, 1000, measure)


def designs() -> Iterator[Design]:
    """Yield each plan at the sample size that it gives for a power or an assurance of 80%."""
    grades = (0.4, 0.3, 0.2, 0.1)
    for index, truth, goals in (
        ("ccc", {"ccc": 0.9}, {"width": 0.15}),
        ("ccc", {"ccc": 0.6, "accuracy": 0.9, "n_methods": 3}, {"width": 0.4}),
        ("icc", {"icc": 0.8, "n_raters": 3}, {"null": 0.6, "width": 0.25}),
        ("icc", {"icc": 0.9, "n_raters": 3, "form": "icc3k"}, {"null": 0.75, "width": 0.2}),
        (
            "icc",
            {"icc": 0.8, "n_raters": 4, "form": "icc2", "rater_share": 0.2},
            {"null": 0.6, "width": 0.3},
        ),
        ("kappa", {"kappa": 0.8, "prevalence": 0.3}, {"null": 0.6, "width": 0.3}),
        ("kappa", {"kappa": 0.7, "prevalence": 0.1, "inference": "wilson"}, {"null": 0.4}),
        (
            "kappa",
            {"kappa": 0.6, "prevalence": (0.5, 0.3, 0.2), "n_raters": 4},
            {"null": 0.4, "width": 0.3},
        ),
        (
            "kappa",
            {"kappa": 0.8, "prevalence": grades, "weights": "quadratic"},
            {"null": 0.65, "width": 0.2},
        ),
        ("limits", {"sd": 10}, {"width": 12}),
    ):
        for kind, value in goals.items():
            goal = {kind: value}
            name = ", ".join(f"{k}={v}" for k, v in (truth | goal).items())
            size = f"{index}_{'width_' * (kind == 'width')}sample_size"
            n = getattr(am.power, size)(**truth, **goal)
            planned = (
                getattr(am.power, f"{index}_power")(n, **truth, **goal) if kind == "null" else 0.8
            )
            if kind == "width":
                # A whole number of subjects overshoots, so aim at the width that it does assure.
                goal = {kind: getattr(am.power, f"{index}_width")(n, **truth)}
            event = partial(succeeds, index, n, truth, goal)
            measure = "power" if kind == "null" else "assurance"
            yield _design(f"{index}: {name}", n, planned, event, measure)
    for inference in ("wald", "wilson"):
        # A plan inherits the size of its test: here kappa equals the null.
        truth = {"prevalence": 0.3, "inference": inference}
        n, name = am.power.kappa_sample_size(0.8, 0.6, **truth), f"{inference} test of 0.6"
        planned = am.power.kappa_power(n, 0.6, 0.6, **truth)
        event = partial(succeeds, "kappa", n, {"kappa": 0.6, **truth}, {"null": 0.6})
        yield _design(f"kappa: kappa=0.6, prevalence=0.3, {name}", n, planned, event, "size")
    for design, cv in (("TR/RT", 0.25), ("TRTR/RTRT", 0.35), ("TRR/RTR/RRT", 0.35)):
        n = am.power.bioequivalence_sample_size(cv, design=design)
        planned = am.power.bioequivalence_power(n, cv, design=design)
        event = partial(equivalent, n, cv, 0.95, design)
        yield _design(f"bioequivalence: {design}, cv={cv}, ratio=0.95", n, planned, event, "power")
