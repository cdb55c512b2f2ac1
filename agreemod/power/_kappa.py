"""Planning for kappa: to exceed a stated value, or to have a narrow interval."""

from collections.abc import Sequence
from typing import Any

from agreemod.data._errors import check_between
from agreemod.data._types import Seed
from agreemod.power._ratings import rating_study as _study
from agreemod.power._search import (
    check_assurance,
    check_exceeds,
    check_subjects,
    check_test,
    fewest_for_width,
    fewest_subjects,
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
    study = _study(kappa, prevalence, n_raters, weights, inference, n_resamples, rng)
    return study.power(check_subjects(n_subjects), *check_test(null, alpha))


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
        The power wanted.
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
    study = _study(kappa, prevalence, n_raters, weights, inference, n_resamples, rng)
    test = check_test(null, alpha)
    power = check_between("power", power, alpha, 1)
    check_exceeds("kappa", kappa, null)
    return fewest_subjects(
        lambda n: study.power(n, *test) >= power, "kappa is too close to null", study.fewest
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
    study = _study(kappa, prevalence, n_raters, weights, inference, n_resamples, rng)
    return study.width(check_subjects(n_subjects), *check_assurance(assurance, alpha))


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
    study = _study(kappa, prevalence, n_raters, weights, inference, n_resamples, rng)
    goal, width = check_assurance(assurance, alpha), check_between("width", width)
    return fewest_for_width(lambda n: study.width(n, *goal), width, study.fewest)
