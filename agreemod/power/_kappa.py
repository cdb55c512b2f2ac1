"""Planning for kappa: to exceed a stated value, or to have a narrow interval.

Studies of raters who are alike are simulated, and each is analysed as `KappaModel` would.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from agreemod.categorical._ratings import build_scale
from agreemod.data._errors import DataError, check_between, check_choice, check_count, show
from agreemod.data._types import Array, Seed
from agreemod.inference._resampling import generator
from agreemod.power._search import (
    FEWEST_SUBJECTS,
    MOST_SUBJECTS,
    check_assurance,
    check_exceeds,
    check_studies,
    check_subjects,
    check_test,
    fewest_for_width,
    fewest_subjects,
)

_MOST_PATTERNS = 20_000
_SLICE_CELLS = 2_000_000
# The subjects that the analysis spreads over a table of two raters for Wilson's interval.
_PSEUDO_SUBJECTS = 2


@dataclass(frozen=True)
class KappaPlan:
    """The patterns of ratings that a subject can have, and the chance of each.

    `margins` holds each pattern's shares of the categories, as (sides, patterns, categories). Two
    raters are a side each. More are pooled on both sides, since for raters who are alike Conger's
    kappa and Fleiss's differ only by a term in 1 / n, which `fits` adds.
    """

    k: int
    margins: Array
    disagreement: Array
    chances: Array
    distances: Array
    wilson: bool
    studies: int
    seed: int

    @property
    def fewest(self) -> int:
        """The fewest subjects who should give five ratings outside the commonest category."""
        rest = 1 - (self.chances @ self.margins[0]).max()
        return min(max(math.ceil(5 / (self.k * rest) - 1e-9), FEWEST_SUBJECTS), MOST_SUBJECTS)

    def _samples(self, n: int) -> Iterator[Array]:
        rng, size = np.random.default_rng(self.seed), max(_SLICE_CELLS // len(self.chances), 1)
        for start in range(0, self.studies, size):
            yield rng.multinomial(n, self.chances, min(size, self.studies - start)).astype(float)

    def fits(self, counts: Array) -> tuple[Array, Array, Array, Array]:
        """Return each sample's kappa, its SE, its null SE, and its chance disagreement."""
        n, d = counts[0].sum(), self.distances
        shares = counts / n
        first, second = shares @ self.margins
        to_first, to_second = first @ d, second @ d
        chance, observed = (first * to_second).sum(1), shares @ self.disagreement
        effect = to_second @ self.margins[0].T + to_first @ self.margins[1].T - 2 * chance[:, None]
        null = ((first @ d**2) * second - first * to_second**2 - second * to_first**2).sum(1)
        null = np.maximum(null + chance**2, 0) / (n * self.k * (self.k - 1) / 2)
        if self.k > 2:
            # The pooled shares also pair a rating with itself, which Conger's never do.
            chance = chance + observed / (self.k * n)
        chance = np.where(chance > 1e-15, chance, np.nan)
        ratio = (observed / chance)[:, None]
        influence = ratio * effect - (self.disagreement - observed[:, None])
        df = n - 1 if self.k > 2 else n
        se = np.sqrt((shares * influence**2).sum(1) / df) / chance
        return 1 - ratio[:, 0], np.where(se * n > 1e-9, se, 0), np.sqrt(null) / chance, chance

    def _wilson(self, counts: Array, kappa: Array, chance: Array, z: float) -> Array:
        n = counts[0].sum()
        smoothed = counts + _PSEUDO_SUBJECTS / counts.shape[1] if self.k == 2 else counts
        value, se, _, expected = self.fits(smoothed)
        share = np.clip((1 - value) * expected, 0, 1)
        spread, variance = share * (1 - share), (expected * se) ** 2 * smoothed[0].sum()
        usable = (spread > 1e-15) & (variance > 0)
        size = n * np.where(usable, spread / np.where(usable, variance, 1), 1)
        share, shift = np.clip((1 - kappa) * chance, 0, 1), z**2 / (2 * size)
        half = z * np.sqrt((share * (1 - share) + shift / 2) / size)
        return 1 - (share + shift + half * np.array([[1], [-1]])) / (1 + 2 * shift) / chance

    def limits(self, counts: Array, tail: float) -> Array:
        """Return the lower and the upper limits; NaN where every rating is the same."""
        (kappa, se, _, chance), z = self.fits(counts), -special.ndtri(tail)
        ends = kappa + z * se * np.array([[-1], [1]])
        if (by_wilson := (se == 0) | self.wilson).any():
            ends[:, by_wilson] = self._wilson(
                counts[by_wilson], kappa[by_wilson], chance[by_wilson], z
            )
        return np.clip(ends, -1, 1)

    def rejects(self, counts: Array, null: float, alpha: float) -> Array:
        """Tell for each sample whether kappa is shown to exceed `null`."""
        if null or self.wilson:
            return self.limits(counts, alpha)[0] > null
        kappa, _, se, _ = self.fits(counts)
        return (kappa > -special.ndtri(alpha) * se) & (se > 1e-7)

    def power(self, n: int, null: float, alpha: float) -> float:
        """Return the share of the studies that reject."""
        rejections = [self.rejects(counts, null, alpha) for counts in self._samples(n)]
        return float(np.concatenate(rejections).mean())

    def width(self, n: int, assurance: float, alpha: float) -> float:
        """Return the width that a share `assurance` of the studies' intervals do not exceed."""
        lower, upper = np.hstack([self.limits(counts, alpha / 2) for counts in self._samples(n)])
        # A study with no kappa has learnt nothing: its interval is the whole range.
        return float(np.quantile(np.nan_to_num(upper - lower, nan=2), assurance, method="higher"))


def _shares(prevalence: float | Sequence[float]) -> Array:
    if not np.ndim(prevalence):
        positive = check_between("prevalence", prevalence)
        return np.array([1 - positive, positive])
    shares = np.array([check_between("Each prevalence", p) for p in np.ravel(prevalence)])
    if len(shares) < 2 or abs(shares.sum() - 1) > 0.0101:
        raise DataError(
            f"prevalence must be one share, or a share for each category that add up to 1, not "
            f"{show(prevalence)}."
        )
    return shares / shares.sum()


def _latent_classes(
    kappa: float, shares: Array, distances: Array, ordered: bool
) -> tuple[Array, Array]:
    """Return the chances of the subjects' latent classes, and of each rating given the class."""
    if not ordered:
        # A rater gives the true category with chance sqrt(kappa), and otherwise guesses.
        return shares, np.sqrt(kappa) * np.eye(len(shares)) + (1 - np.sqrt(kappa)) * shares
    traits = special.ndtri((np.arange(4000) + 0.5) / 4000)
    mass, cuts = np.full(len(traits), 1 / len(traits)), special.ndtri(np.cumsum(shares)[:-1])

    def rating_chances(correlation: float) -> Array:
        below = (cuts - np.sqrt(correlation) * traits[:, None]) / np.sqrt(1 - correlation)
        return np.diff(special.ndtr(below), prepend=0, append=1)

    def excess(correlation: float) -> float:
        ratings = rating_chances(correlation)
        margin = mass @ ratings
        return (
            1
            - mass @ (ratings @ distances * ratings).sum(1) / (margin @ distances @ margin)
            - kappa
        )

    if not excess(0) < 0 < excess(1 - 1e-12):
        raise DataError(
            f"No ordered ratings have kappa={kappa:g} with this prevalence: change one."
        )
    return mass, rating_chances(optimize.brentq(excess, 0, 1 - 1e-12))


def kappa_plan(
    kappa: float,
    prevalence: float | Sequence[float],
    n_raters: int,
    weights: Any,
    inference: str,
    n_resamples: int,
    rng: Seed,
) -> KappaPlan:
    """Check a plan, and list its patterns of ratings."""
    kappa, shares = check_between("kappa", kappa), _shares(prevalence)
    k, q = check_count("n_raters", n_raters, 2), len(shares)
    check_choice("inference", inference, ("wald", "wilson"))
    if isinstance(weights, str):
        check_choice("weights", weights, ("linear", "quadratic"))
    if weights is not None and not np.ndim(prevalence):
        raise DataError("weights need a scale: pass prevalence as a list of each category's share.")
    if (q * q if k == 2 else math.comb(k + q - 1, k)) > _MOST_PATTERNS:
        raise DataError(
            f"{k} raters and {q} categories make over {_MOST_PATTERNS:,} patterns of ratings. Plan "
            "for fewer raters, which errs on the safe side, or merge categories."
        )
    distances = build_scale(pd.RangeIndex(q), weights, stated=True).distances
    mass, conditional = _latent_classes(kappa, shares, distances, weights is not None and q > 2)
    if k == 2:
        margins = np.eye(q)[np.indices((q, q)).reshape(2, -1)]
        disagreement, chances = distances.ravel(), (conditional.T * mass @ conditional).ravel()
    else:
        picks = combinations_with_replacement(range(q), k)
        votes = np.array([np.bincount(pick, minlength=q) for pick in picks])
        margins = np.stack([votes / k] * 2)
        disagreement = (votes @ distances * votes).sum(1) / (k * (k - 1))
        ways = special.gammaln(k + 1) - special.gammaln(votes + 1).sum(1)
        logs = np.log(np.maximum(conditional, 1e-300))
        parts = np.array_split(np.arange(len(votes)), len(votes) // 500 + 1)
        chances = np.hstack([mass @ np.exp(logs @ votes[part].T + ways[part]) for part in parts])
    return KappaPlan(
        k,
        margins,
        disagreement,
        chances / chances.sum(),
        distances,
        inference == "wilson",
        check_studies(n_resamples),
        int(generator(rng).integers(2**63)),
    )


def kappa_power(
    n_subjects: int,
    kappa: float,
    null: float,
    *,
    prevalence: float | Sequence[float] = 0.5,
    n_raters: int = 2,
    weights: Any = None,
    inference: str = "wald",
    alpha: float = 0.05,
    n_resamples: int = 10_000,
    rng: Seed = 0,
) -> float:
    """Simulate the power of ``res.test(null)``, the one-sided test of kappa.

    Parameters
    ----------
    n_subjects : int
        The number of subjects.
    kappa : float
        The true kappa.
    null : float
        The value that the study must show the kappa to exceed.
    prevalence : float or list of float
        The share of positive ratings, or the share of each category in order. All raters use the
        categories equally often. A rare category needs many more subjects.
    n_raters : int
        The raters, who each rate every subject.
    weights : {"linear", "quadratic"} or matrix, optional
        As for `KappaModel`. With weights, the ratings are taken to be cuts of a normal trait, so
        that near misses are the most common. Without, all confusions are alike.
    inference : {"wald", "wilson"}
        The method that the analysis will use.
    alpha : float
        The one-sided level.
    n_resamples : int
        The studies to simulate. With 10,000 the Monte Carlo error is at most 0.005.
    rng : int, Generator or None
        The seed.

    Returns
    -------
    float

    Examples
    --------
    >>> import agreemod as am
    >>> round(am.power.kappa_power(100, kappa=0.8, null=0.6, prevalence=0.3), 1)
    0.9
    """
    plan = kappa_plan(kappa, prevalence, n_raters, weights, inference, n_resamples, rng)
    return plan.power(check_subjects(n_subjects), *check_test(null, alpha))


def kappa_sample_size(
    kappa: float,
    null: float,
    *,
    power: float = 0.8,
    prevalence: float | Sequence[float] = 0.5,
    n_raters: int = 2,
    weights: Any = None,
    inference: str = "wald",
    alpha: float = 0.05,
    n_resamples: int = 10_000,
    rng: Seed = 0,
) -> int:
    """Find the fewest subjects for which `kappa_power` reaches `power`.

    Parameters
    ----------
    kappa, null : float
        The true kappa, and the lower value that the study must show it to exceed.
    power : float
        The target power.
    prevalence, n_raters, weights, inference, alpha, n_resamples, rng
        As for `kappa_power`.

    Returns
    -------
    int

    Examples
    --------
    >>> import agreemod as am
    >>> 55 < am.power.kappa_sample_size(kappa=0.8, null=0.6, n_resamples=2000) < 90
    True
    """
    plan = kappa_plan(kappa, prevalence, n_raters, weights, inference, n_resamples, rng)
    test = check_test(null, alpha)
    power = check_between("power", power, alpha, 1)
    check_exceeds("kappa", kappa, null)
    return fewest_subjects(
        lambda n: plan.power(n, *test) >= power, "kappa is too close to null", plan.fewest
    )


def kappa_width(
    n_subjects: int,
    kappa: float,
    *,
    assurance: float = 0.8,
    prevalence: float | Sequence[float] = 0.5,
    n_raters: int = 2,
    weights: Any = None,
    inference: str = "wald",
    alpha: float = 0.05,
    n_resamples: int = 10_000,
    rng: Seed = 0,
) -> float:
    """Simulate how wide kappa's confidence interval will be at most.

    Parameters
    ----------
    n_subjects : int
        The number of subjects.
    kappa : float
        The true kappa.
    assurance : float
        The chance that the study's interval is no wider than the result.
    alpha : float
        One minus the level of the two-sided interval.
    prevalence, n_raters, weights, inference, n_resamples, rng
        As for `kappa_power`.

    Returns
    -------
    float
        The upper limit minus the lower.

    Examples
    --------
    >>> import agreemod as am
    >>> round(am.power.kappa_width(100, kappa=0.7, prevalence=0.3), 1)
    0.3
    """
    plan = kappa_plan(kappa, prevalence, n_raters, weights, inference, n_resamples, rng)
    return plan.width(check_subjects(n_subjects), *check_assurance(assurance, alpha))


def kappa_width_sample_size(
    kappa: float,
    width: float,
    *,
    assurance: float = 0.8,
    prevalence: float | Sequence[float] = 0.5,
    n_raters: int = 2,
    weights: Any = None,
    inference: str = "wald",
    alpha: float = 0.05,
    n_resamples: int = 10_000,
    rng: Seed = 0,
) -> int:
    """Find the fewest subjects for which `kappa_width` is at most `width`.

    Parameters
    ----------
    kappa : float
        The true kappa.
    width : float
        The upper limit minus the lower: twice the margin of error.
    assurance, prevalence, n_raters, weights, inference, alpha, n_resamples, rng
        As for `kappa_width`.

    Returns
    -------
    int

    Examples
    --------
    >>> import agreemod as am
    >>> 190 < am.power.kappa_width_sample_size(kappa=0.7, width=0.2, n_resamples=2000) < 240
    True
    """
    plan = kappa_plan(kappa, prevalence, n_raters, weights, inference, n_resamples, rng)
    goal, width = check_assurance(assurance, alpha), check_between("width", width)
    return fewest_for_width(lambda n: plan.width(n, *goal), width, plan.fewest)
