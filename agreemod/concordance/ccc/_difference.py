"""The difference between two CCCs, from independent studies or from the same subjects."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import optimize, special

from agreemod.base._legacy_hypotheses import FARTHEST, sided_pvalue
from agreemod.base._legacy_intervals import INTERVAL_NAMES, sidedness
from agreemod.data._errors import DataError, check_between, check_choice, counted, listing
from agreemod.data._types import Array
from agreemod.inference import _resampling as resampling
from agreemod.inference._delta import normal_limits
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._resampling import MonteCarlo
from agreemod.report._format import percent, with_interval

if TYPE_CHECKING:
    from agreemod.concordance.ccc._results import CCCResults

_NEARLY_ONE = 1 - 1e-12


@dataclass(frozen=True, repr=False, kw_only=True)
class Difference(HypothesisTest):
    """One CCC minus another, with its interval and the test that they are equal.

    Attributes
    ----------
    estimate, se, lower, upper : float
        The difference, its standard error and its confidence limits.
    statistic, pvalue, reject
        As for `HypothesisTest`; the test agrees with the interval.

    Examples
    --------
    >>> import agreemod as am
    >>> spec = am.CCCModel.from_formula("sbp ~ method", groups="subject")
    >>> one, two = (spec.fit(am.datasets.simulated_blood_pressure(rng=seed)) for seed in (1, 2))
    >>> found = one.difference(two, paired=False)
    >>> found.lower < found.estimate < found.upper
    True
    """

    estimate: float
    se: float
    lower: float
    upper: float

    def __repr__(self) -> str:
        shown = with_interval(self.estimate, self.lower, self.upper)
        return f"Difference of CCCs ({percent(1 - self.alpha)} CI): {shown}\n{super().__repr__()}"


def _joint(fits: tuple["CCCResults", ...], places: tuple[Array, ...], weights: Array) -> Array:
    one, two = (fit._reweighted(weights[:, own]) for fit, own in zip(fits, places, strict=True))
    return np.column_stack([one[:, 0], two[:, 0]])


def _jackknifed(cccs: Array, left_out: Array, tail: float) -> tuple[float, Array]:
    """Return the t statistic of the difference in Fisher's z, and limits for that of the CCCs.

    The limits are its extremes on the two z's confidence ellipse, so they exclude zero exactly
    when the test rejects. On the CCC's own scale, a jackknife is far too wide for equal CCCs.
    """
    z, refits = (np.arctanh(np.clip(c, -_NEARLY_ONE, _NEARLY_ONE)) for c in (cccs, left_out))
    df = len(refits) - 1
    values, vectors = np.linalg.eigh(df * np.cov(refits.T, ddof=0))
    angles = np.linspace(0, 2 * np.pi, 10_000)
    ring = (vectors * np.sqrt(values.clip(0))) @ [np.cos(angles), np.sin(angles)]
    one, two = np.tanh(z[:, None] + special.stdtrit(df, tail) * ring)
    gap, se = z[0] - z[1], np.sqrt(df * (refits[:, 0] - refits[:, 1]).var())
    statistic = gap / se if se > 1e-12 else 0.0 if abs(gap) < 1e-12 else gap * np.inf
    return statistic, np.array([(one - two).min(), (one - two).max()])


def _recovered(first: "CCCResults", second: "CCCResults", tail: float) -> Array:
    """Combine two independent z intervals (Zou 2007)."""
    one, two = (normal_limits(r.ccc, r.bse["ccc"], tail, "z") for r in (first, second))
    distances = np.hypot(np.subtract(one, first.ccc), np.subtract(two, second.ccc)[::-1])
    return first.ccc - second.ccc + distances * [-1, 1]


def _independent_draws(
    fits: tuple["CCCResults", ...], inference: str, options: MonteCarlo
) -> tuple[Array, list[str]]:
    seeds = options.generator().integers(2**63, size=2).tolist()
    own = [replace(options, rng=seed) for seed in seeds]
    found = [
        (fit._pivots(its), []) if inference == "gci" else fit._resamples(inference, its)
        for fit, its in zip(fits, own, strict=True)
    ]
    (one, notes), (two, more) = found
    size = min(len(one), len(two))
    floor = min(fit._range("ccc")[0] for fit in fits)
    return np.clip(one[:size, :1], floor, 1) - np.clip(two[:size, :1], floor, 1), notes + more


def difference(
    first: "CCCResults",
    second: "CCCResults",
    paired: bool | None,
    alpha: float,
    alternative: str,
    inference: str | None,
    options: MonteCarlo,
) -> Difference:
    """Estimate ``first.ccc - second.ccc``; see `CCCResults.difference`."""
    alpha, side = check_between("alpha", alpha), sidedness(alternative)
    check_choice("paired", paired, (True, False, None))
    fits, estimate = (first, second), first.ccc - second.ccc
    one, two = (fit.model._data.subject.labels for fit in fits)
    shared = one[one.isin(two)]
    if paired is None and len(shared):
        raise DataError(
            f"The two fits have {counted(len(shared), 'subject ID')} in common "
            f"({listing(shared, 3)}). Pass paired=True if these are the same subjects, or "
            "paired=False if the studies are independent."
        )
    if paired and not len(shared):
        raise DataError("paired=True needs subjects in common, but the fits share no ID.")
    choices = ("jackknife", "bootstrap") if paired else ("z", "gci", "bootstrap")
    inference = choices[0] if inference is None else inference
    check_choice("inference", inference, choices)
    tail = alpha / 2 if side == "two-sided" else alpha
    everyone = one.append(two[~two.isin(one)])
    joint = partial(_joint, fits, (np.arange(len(one)), everyone.get_indexer(two)))
    n, cost = len(everyone), first._refit_cost + second._refit_cost
    notes: list[str] = []
    se, df = float(np.hypot(first.bse["ccc"], second.bse["ccc"])), None

    if inference == "z":
        name, limits = "Fisher's z intervals, combined", _recovered(first, second, tail)
        statistic = np.sign(estimate) * _deviate(first, second)
        below = special.ndtr(-statistic)
    elif inference == "jackknife":
        values, notes = resampling.drop_failed(resampling.jackknife(joint, n, options, cost=cost))
        df = len(values) - 1
        name, se = "jackknife on Fisher's z scale", float(np.sqrt(df * np.diff(values).var()))
        statistic, limits = _jackknifed(np.array([first.ccc, second.ccc]), values, tail)
        below = special.stdtr(df, -statistic)
    else:
        if paired:
            draws, notes = resampling.drop_failed(
                resampling.bootstrap(joint, n, options, cost=cost)
            )
            draws = draws[:, :1] - draws[:, 1:]
        else:
            draws, notes = _independent_draws(fits, inference, options)
        name, se = INTERVAL_NAMES[inference], float(draws.std(ddof=1))
        limits = resampling.quantile_limits(draws, tail)[0]
        edge = 1 / (len(draws) + 1)
        below = np.clip((draws < 0).mean() + (draws == 0).mean() / 2, edge, 1 - edge)
        statistic = -special.ndtri(below)

    relation = {"larger": "at most", "smaller": "at least"}.get(side, "equal to")
    return Difference(
        float(statistic),
        sided_pvalue(below, 1 - below, side),
        alpha,
        f"the first CCC is {relation} the second",
        f"{name}; {'same subjects' if paired else 'independent studies'}",
        df,
        tuple(notes),
        estimate=estimate,
        se=se,
        lower=-np.inf if side == "smaller" else float(limits[0]),
        upper=np.inf if side == "larger" else float(limits[1]),
    )


def _deviate(first: "CCCResults", second: "CCCResults") -> float:
    """Find the normal deviate at whose level the combined interval reaches zero."""
    high, low = sorted((first, second), key=lambda fit: -fit.ccc)

    def limit(deviate: float) -> float:
        return _recovered(high, low, special.ndtr(-deviate))[0]

    if high.ccc == low.ccc:
        return 0.0
    return FARTHEST if limit(FARTHEST) > 0 else optimize.brentq(limit, 0, FARTHEST)
