"""Power and sample size for the structural test of individual bioequivalence."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from agreemod.data._errors import DataError, check_between, check_choice, check_count, show
from agreemod.data._types import Array, Seed
from agreemod.inference._pivots import Strata
from agreemod.inference._resampling import generator
from agreemod.power._search import FEWEST_SUBJECTS, fewest_subjects
from agreemod.report._axes import COLOURS, INK, LINES, MARKERS, get_axes
from agreemod.structural.sem._equivalence import LABELS, hypotheses, within
from agreemod.structural.sem._moments import (
    RANDOM,
    Form,
    StructuralMoments,
    balanced,
    replicate_counts,
)
from agreemod.structural.sem._pivots import PivotVariates, exact_limits, shape_pivots
from agreemod.structural.sem._selection import check_options, identify

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Batches of studies take turns among sets of pivots, so that their Monte Carlo error averages out.
_BATCH, _PIVOTS, _POOLS = 25, 999, 100


def _pivot_variates(
    moments: StructuralMoments, rng: np.random.Generator, size: int
) -> PivotVariates:
    """Draw by inversion, so that one seed gives every sample size the same random numbers."""
    df = np.array([moments.df, moments.df - 1, moments.df_ref, moments.df_test], dtype=float)
    inverse = Strata(np.ones(4), df, np.zeros(4), np.eye(4)).draw(rng, size)
    return PivotVariates(rng.standard_normal((1, size)), *np.ascontiguousarray(1 / inverse.T))


@dataclass(frozen=True)
class _StructuralPlan:
    """A complete design, its true parameters, and the test."""

    truth: Mapping[str, float]
    # The reference's within-subject variance is the unit of variance.
    between: float
    unit: float
    replicates: tuple[int, int]
    form: Form
    ranges: Mapping[str, tuple[float, float]]
    alpha: float
    size: int
    seed: int

    def _simulate(self, n: int, rng: np.random.Generator) -> StructuralMoments:
        """Draw the sufficient statistics, each as (studies, 1), by Bartlett's decomposition."""
        ratio, corr, lam = (self.truth[key] for key in ("sd_ratio", "corr", "within_ratio"))
        ref = self.between + 1 / self.replicates[0]
        test = ratio**2 * self.between + lam / self.replicates[1]
        cross = corr * ratio * self.between
        design = balanced(
            n,
            self.replicates,
            mean_ref=0.0,
            mean_diff=0.0,
            var_ref=ref,
            cross=cross,
            var_test=test,
            within_ref=1.0,
            within_test=lam,
        )
        variates, rest = (
            _pivot_variates(design, rng, self.size),
            test * design.unexplained / (n - 1),
        )
        x = np.sqrt(ref * variates.along)
        y = cross / ref * x + np.sqrt(rest) * variates.normals[0]
        error = np.sqrt((ref + test - 2 * cross) / n) * rng.standard_normal(self.size)
        drawn = {
            "mean_diff": self.truth["mean_diff"] / self.unit + error,
            "var_ref": x * x,
            "cross": x * y,
            "var_test": y * y + rest * (n - 2) * variates.across,
            "within_ref": variates.ref,
            "within_test": lam * variates.test,
        }
        return replace(design, **{name: values[:, None] for name, values in drawn.items()})

    def _pivotal(
        self, moments: StructuralMoments, keys: list[str], rng: np.random.Generator
    ) -> dict[str, Array]:
        """Decide the hypotheses that need pivots. One passes if few pivots lie beyond a limit."""
        draws = max(_PIVOTS, int(20 / self.alpha))
        starts = range(0, self.size, _BATCH)
        passed: dict[str, list[Array]] = {key: [] for key in keys}
        pool = _pivot_variates(moments, rng, draws * min(len(starts), _POOLS))
        varying = [name for name in RANDOM if np.ndim(getattr(moments, name))]
        for i, start in enumerate(starts):
            part = replace(
                moments,
                **{name: getattr(moments, name)[start : start + _BATCH] for name in varying},
            )
            first = i % _POOLS * draws
            variates = PivotVariates(*(v[..., first : first + draws] for v in vars(pool).values()))
            with np.errstate(divide="ignore", invalid="ignore"):
                pivots = shape_pivots(part, self.form, variates)
            for key in keys:
                values, (low, high) = pivots[key if key in pivots else "slope"], self.ranges[key]
                beyond = np.maximum((values < low).sum(1), (values > high).sum(1))
                passed[key].append(beyond + 1 <= self.alpha * (draws + 1) + 1e-9)
        return {key: np.concatenate(batches) for key, batches in passed.items()}

    def power(self, n: int) -> dict[str, float]:
        """Return the share of simulated studies that pass each hypothesis, and all of them."""
        rng = np.random.default_rng(self.seed)
        moments = self._simulate(n, rng)
        exact = exact_limits(moments, self.form, self.alpha)
        exact["mean_diff"] = exact["mean_diff"] * self.unit
        if "slope" in exact:
            exact["sd_ratio"] = exact["slope"]
        passed = {
            key: within(exact[key], ends) for key, ends in self.ranges.items() if key in exact
        }
        if rest := [key for key in self.ranges if key not in exact]:
            passed |= self._pivotal(moments, rest, rng)
        overall = np.logical_and.reduce(list(passed.values()))
        return {key: passed[key].mean() for key in self.ranges} | {"overall": overall.mean()}


def _structural_plan(
    *,
    var_between_ref: float,
    var_within_ref: float,
    mean_diff: float,
    sd_ratio: float,
    corr: float,
    within_ratio: float,
    n_replicates: int | tuple[int, int],
    equation_error: bool | None,
    limits: Mapping[str, Any] | None,
    average: bool,
    alpha: float,
    n_resamples: int,
    rng: Seed,
) -> _StructuralPlan:
    between = check_between("var_between_ref", var_between_ref, 0, np.inf)
    error = check_between("var_within_ref", var_within_ref, 0, np.inf)
    check_between("var_between_ref / var_within_ref", between / error, 1e-10, 1e10)
    truth = {
        "mean_diff": check_between("mean_diff", mean_diff, -np.inf, np.inf),
        "sd_ratio": check_between("sd_ratio", sd_ratio, 0, np.inf),
        "corr": 1.0 if np.ndim(corr) == 0 and corr == 1 else check_between("corr", corr),
        "within_ratio": check_between("within_ratio", within_ratio, 0, np.inf),
    }
    check_choice("equation_error", equation_error, (True, False, None))
    replicates = replicate_counts(n_replicates)
    layout = balanced(3, replicates, **dict.fromkeys(RANDOM, 1.0))
    known = truth["within_ratio"] if replicates == (1, 1) else None
    choice, _ = check_options(equation_error, known)
    form = identify(layout, choice, known, ("the reference", "the test method"))
    return _StructuralPlan(
        truth,
        between / error,
        np.sqrt(error),
        replicates,
        form,
        hypotheses(limits, average, form),
        check_between("alpha", alpha, 0.000999, 0.5),
        check_count("n_resamples", n_resamples, 100),
        int(generator(rng).integers(2**63)),
    )


def structural_power(
    n_subjects: int | Sequence[int],
    *,
    var_between_ref: float,
    var_within_ref: float,
    mean_diff: float = 0.0,
    sd_ratio: float = 1.0,
    corr: float = 1.0,
    within_ratio: float = 1.0,
    n_replicates: int | tuple[int, int] = 2,
    equation_error: bool | None = None,
    limits: Mapping[str, Any] | None = None,
    average: bool = False,
    alpha: float = 0.05,
    n_resamples: int = 5000,
    rng: Seed = 0,
) -> "pd.Series | pd.DataFrame":
    """Simulate the power of ``test_bioequivalence()``, for each hypothesis and overall.

    The design is complete, and the test is the default one. The hypotheses are dependent, so
    the overall power is not their product.

    Parameters
    ----------
    n_subjects : int or sequence of int
        The number of subjects, or several.
    var_between_ref, var_within_ref : float
        The reference's between- and within-subject variances, on the scale of the analysis.
    mean_diff, sd_ratio, corr, within_ratio : float
        The true parameters. The defaults are identical methods, the best case.
    n_replicates : int or (int, int)
        Each subject's readings by a method, or by the reference and by the test method. With
        1, the analysis is Deming regression and takes `within_ratio` as known.
    equation_error : bool, optional
        As for ``StructuralModel``. For ``"auto"``, which tests alike, use ``True``.
    limits, average, alpha
        As for ``StructuralResults.test_bioequivalence``; `alpha` is at least 0.001.
    n_resamples : int
        The studies to simulate. With 5,000 the Monte Carlo error is about 0.007.
    rng : int, Generator or None
        The seed.

    Returns
    -------
    Series or DataFrame
        The power by the keys of the test's table and ``"overall"``. For several sizes, a row
        for each.

    Examples
    --------
    >>> import agreemod as am
    >>> power = am.power.structural_power(30, var_between_ref=0.5, var_within_ref=0.05)
    >>> round(float(power["within_ratio"]), 1)
    0.7
    """
    design = dict(locals())
    del design["n_subjects"]
    plan, single = _structural_plan(**design), np.ndim(n_subjects) == 0
    sizes = [
        check_count("n_subjects", n, FEWEST_SUBJECTS)
        for n in np.ravel(np.array(n_subjects, dtype=object))
    ]
    if not sizes:
        raise DataError(f"n_subjects must hold at least one number, not {show(n_subjects)}.")
    table = pd.DataFrame([plan.power(n) for n in sizes], pd.Index(sizes, name="n_subjects"))
    return table.iloc[0].rename("power") if single else table


def structural_sample_size(
    *, power: float = 0.8, hypothesis: str = "overall", **design: Any
) -> int:
    """Find the fewest subjects for which `structural_power` reaches `power`.

    Parameters
    ----------
    power : float
        The target power.
    hypothesis : {"overall", "mean_diff", "sd_ratio", "corr", "within_ratio"}
        What must pass.
    **design
        The keywords of `structural_power`; ``var_between_ref`` and ``var_within_ref`` are
        required.

    Returns
    -------
    int

    Examples
    --------
    >>> import agreemod as am
    >>> n = am.power.structural_sample_size(
    ...     var_between_ref=0.5, var_within_ref=0.05, hypothesis="within_ratio"
    ... )
    >>> 37 <= n <= 41
    True
    """
    arguments = inspect.signature(structural_power).bind(None, **design)
    arguments.apply_defaults()
    plan = _structural_plan(**arguments.kwargs)
    power = check_between("power", power, plan.alpha, 1)
    check_choice("hypothesis", hypothesis, ("overall", *plan.ranges))
    if hypothesis != "overall":
        plan = replace(plan, ranges={hypothesis: plan.ranges[hypothesis]})
    for key, (lower, upper) in plan.ranges.items():
        if not lower < plan.truth[key] < upper:
            raise DataError(
                f"{key} ({plan.truth[key]:g}) must lie inside its limits ({lower:g} to "
                f"{upper:g}), or no sample size is enough."
            )
    return fewest_subjects(
        lambda n: plan.power(n)["overall"] >= power,
        "A true value is too close to its limit, or its estimate is biased past the limit because "
        "the model has no equation error",
    )


def plot_structural_power(
    n_subjects: Sequence[int], *, ax: "Axes | None" = None, **design: Any
) -> "Axes":
    """Draw the power of each hypothesis, and the overall power, against the sample size.

    Parameters
    ----------
    n_subjects : sequence of int
        The sizes at which to simulate.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure, one journal column wide.
    **design
        The keywords of `structural_power`.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import agreemod as am
    >>> ax = am.power.plot_structural_power(
    ...     [20, 40, 60], var_between_ref=0.5, var_within_ref=0.05, n_resamples=200
    ... )
    >>> ax.get_ylabel()
    'Power'
    """
    if np.size(n_subjects) < 2:
        raise DataError(
            f"A curve needs several n_subjects, such as range(10, 101, 10), not {show(n_subjects)}."
        )
    table = structural_power(n_subjects, **design).sort_index()
    ax = get_axes(ax, 3.6)
    for (key, label), colour, marker, line in zip(
        LABELS.items(), COLOURS, MARKERS, LINES, strict=False
    ):
        if key in table:
            style: dict[str, Any] = {"color": colour, "marker": marker, "linestyle": line}
            ax.plot(table.index, table[key], label=label, markersize=3, linewidth=1, **style)
    ax.plot(table.index, table["overall"], label="Overall", color=INK, linewidth=2)
    ax.set(xlabel="Subjects", ylabel="Power", ylim=(0, 1.02))
    ax.legend(frameon=False, fontsize=7, loc="lower left", bbox_to_anchor=(0, 1))
    return ax
