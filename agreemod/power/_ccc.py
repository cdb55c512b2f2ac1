"""Planning for a CCC: to exceed a stated value, or to have a narrow interval."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from agreemod.data._errors import DataError, check_between, check_count
from agreemod.data._types import Array, Seed
from agreemod.inference._intervals import check_null
from agreemod.inference._resampling import generator
from agreemod.power._search import (
    check_assurance,
    check_exceeds,
    check_studies,
    check_subjects,
    fewest_for_width,
    fewest_subjects,
)


@dataclass(frozen=True)
class _CCCPlan:
    """A balanced design with total variance 1, and the random numbers that every size shares.

    It has `k` methods and `m` replicates. `subject`, `interaction`, `error` and `method` are the
    true variances.
    """

    k: int
    m: int
    subject: float
    interaction: float | None
    error: float
    method: float
    uniforms: Array

    def fits(self, n: int) -> tuple[Array, Array]:
        """Simulate the ANOVA table, which is sufficient; return the REML z and its SE."""
        k, m, u = self.k, self.m, self.uniforms
        between = self.error + m * (self.interaction or 0)
        df = np.array([n - 1, (n - 1) * (k - 1), n * k * (m - 1)])
        expected = [between + k * m * self.subject, between, self.error]
        subjects, cells, errors = (
            mean * special.chdtri(d, row) if d else np.zeros_like(row)
            for mean, d, row in zip(expected, df, u, strict=False)
        )
        other_contrasts = special.chdtri(k - 2, u[4]) if k > 2 else 0
        contrast_variance = between / (n * m * (k - 1))
        squares = (
            np.sqrt(self.method) + np.sqrt(contrast_variance) * special.ndtri(u[3])
        ) ** 2 + contrast_variance * other_contrasts
        ms_subject, pooled = subjects / df[0], (cells + errors) / df[1:].sum()
        ms_cell = ms_error = pooled
        if self.interaction is not None:
            # REML pools the two mean squares where the interaction would be negative.
            ms_cell, ms_error = (
                np.maximum(cells / df[1], pooled),
                np.minimum(errors / df[2], pooled),
            )
        var_of_mean = ms_cell / (n * m)
        parts = {
            "var_subject": np.maximum(ms_subject - ms_cell, 0) / (k * m),
            "var_subject_method": (ms_cell - ms_error) / m,
            "var_method": np.maximum(squares - var_of_mean, 0),
            "var_error": ms_error,
        }
        total = sum(parts.values())
        ccc = parts["var_subject"] / total
        # This is the delta method, in terms of the independent mean squares.
        by_cell = -(1 - ccc) / (k * m) - ccc * (1 - 1 / n) / m
        by_error = -ccc * (1 - 1 / m)
        if self.interaction is None:
            variance = 2 * ((by_cell + by_error) * pooled) ** 2 / df[1:].sum()
        else:
            variance = 2 * (by_cell * ms_cell) ** 2 / df[1] + 2 * (by_error * ms_error) ** 2 / df[2]
        variance += 2 * ((1 - ccc) / (k * m) * ms_subject) ** 2 / df[0]
        variance += ccc**2 * (4 * squares + 2 * var_of_mean) * var_of_mean / (k - 1)
        return np.arctanh(ccc), np.sqrt(variance) / ((1 - ccc**2) * total)

    def power(self, n: int, null: float, alpha: float) -> float:
        """Return the share of the studies whose z test rejects."""
        z, se = self.fits(n)
        return float(((z - np.arctanh(null)) / se > -special.ndtri(alpha)).mean())

    def width(self, n: int, assurance: float, alpha: float) -> float:
        """Return the width that a share `assurance` of the studies' intervals do not exceed."""
        z, se = self.fits(n)
        half = -special.ndtri(alpha / 2) * se
        return float(np.quantile(np.tanh(z + half) - np.tanh(np.maximum(z - half, 0)), assurance))


def _ccc_plan(
    ccc: float,
    accuracy: float,
    n_methods: int,
    n_replicates: int,
    interaction_share: float | None,
    n_resamples: int,
    rng: Seed,
) -> _CCCPlan:
    ccc = check_between("ccc", ccc)
    accuracy = 1.0 if accuracy == 1 else check_between("accuracy (above the CCC)", accuracy, ccc, 1)
    k, m = check_count("n_methods", n_methods, 2), check_count("n_replicates", n_replicates)
    within, interaction = accuracy - ccc, None
    if interaction_share is not None:
        if m == 1:
            raise DataError("interaction_share needs n_replicates of at least 2.")
        share = (
            check_between("interaction_share", interaction_share) if interaction_share != 0 else 0.0
        )
        interaction = within * share
    uniforms = generator(rng).random((5, check_studies(n_resamples)))
    error = within - (interaction or 0)
    return _CCCPlan(k, m, ccc, interaction, error, 1 - accuracy, uniforms)


def ccc_power(
    n_subjects: int,
    ccc: float,
    null: float,
    *,
    accuracy: float = 1.0,
    n_methods: int = 2,
    n_replicates: int = 1,
    interaction_share: float | None = None,
    alpha: float = 0.05,
    n_resamples: int = 10_000,
    rng: Seed = 0,
) -> float:
    """Simulate the power of ``res.test(null)``, the one-sided z test, in a complete design.

    For a design with covariates, visits or gaps, fit a pilot study and analyse the draws of its
    ``simulate()`` instead.

    Parameters
    ----------
    n_subjects : int
        The number of subjects.
    ccc : float
        The true CCC.
    null : float
        The value that the study must show the CCC to exceed.
    accuracy : float
        The true accuracy: 1 if the methods have equal means. The precision is ``ccc / accuracy``.
    n_methods, n_replicates : int
        The methods, and each one's readings of a subject.
    interaction_share : float, optional
        The subject-by-method variance as a share of itself plus the error. If given, the
        analysis has ``interaction=True``.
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
    >>> round(am.power.ccc_power(50, ccc=0.9, null=0.8), 1)
    0.8
    """
    plan = _ccc_plan(ccc, accuracy, n_methods, n_replicates, interaction_share, n_resamples, rng)
    null, alpha = check_null(null, name="null"), check_between("alpha", alpha, 0, 0.5)
    return plan.power(check_subjects(n_subjects), null, alpha)


def ccc_sample_size(
    ccc: float,
    null: float,
    *,
    power: float = 0.8,
    accuracy: float = 1.0,
    n_methods: int = 2,
    n_replicates: int = 1,
    interaction_share: float | None = None,
    alpha: float = 0.05,
    n_resamples: int = 10_000,
    rng: Seed = 0,
) -> int:
    """Find the fewest subjects for which `ccc_power` reaches `power`.

    Parameters
    ----------
    ccc, null : float
        The true CCC, and the lower value that the study must show it to exceed.
    power : float
        The target power.
    accuracy, n_methods, n_replicates, interaction_share, alpha, n_resamples, rng
        As for `ccc_power`.

    Returns
    -------
    int

    Examples
    --------
    >>> import agreemod as am
    >>> 40 < am.power.ccc_sample_size(ccc=0.9, null=0.8, n_resamples=2000) < 55
    True
    """
    plan = _ccc_plan(ccc, accuracy, n_methods, n_replicates, interaction_share, n_resamples, rng)
    null, alpha = check_null(null, name="null"), check_between("alpha", alpha, 0, 0.5)
    power = check_between("power", power, alpha, 1)
    check_exceeds("ccc", ccc, null)
    return fewest_subjects(
        lambda n: plan.power(n, null, alpha) >= power, "ccc is too close to null"
    )


def ccc_width(
    n_subjects: int,
    ccc: float,
    *,
    assurance: float = 0.8,
    accuracy: float = 1.0,
    n_methods: int = 2,
    n_replicates: int = 1,
    interaction_share: float | None = None,
    alpha: float = 0.05,
    n_resamples: int = 10_000,
    rng: Seed = 0,
) -> float:
    """Simulate how wide the CCC's default interval, from Fisher's z, will be at most.

    Parameters
    ----------
    n_subjects : int
        The number of subjects.
    ccc : float
        The true CCC.
    assurance : float
        The chance that the study's interval is no wider than the result.
    alpha : float
        One minus the level of the two-sided interval.
    accuracy, n_methods, n_replicates, interaction_share, n_resamples, rng
        As for `ccc_power`.

    Returns
    -------
    float
        The upper limit minus the lower.

    Examples
    --------
    >>> import agreemod as am
    >>> round(am.power.ccc_width(100, ccc=0.9), 2)
    0.09
    """
    plan = _ccc_plan(ccc, accuracy, n_methods, n_replicates, interaction_share, n_resamples, rng)
    return plan.width(check_subjects(n_subjects), *check_assurance(assurance, alpha))


def ccc_width_sample_size(
    ccc: float,
    width: float,
    *,
    assurance: float = 0.8,
    accuracy: float = 1.0,
    n_methods: int = 2,
    n_replicates: int = 1,
    interaction_share: float | None = None,
    alpha: float = 0.05,
    n_resamples: int = 10_000,
    rng: Seed = 0,
) -> int:
    """Find the fewest subjects for which `ccc_width` is at most `width`.

    Parameters
    ----------
    ccc : float
        The true CCC.
    width : float
        The upper limit minus the lower: twice the margin of error.
    assurance, accuracy, n_methods, n_replicates, interaction_share, alpha, n_resamples, rng
        As for `ccc_width`.

    Returns
    -------
    int

    Examples
    --------
    >>> import agreemod as am
    >>> 70 < am.power.ccc_width_sample_size(ccc=0.9, width=0.1, n_resamples=2000) < 95
    True
    """
    plan = _ccc_plan(ccc, accuracy, n_methods, n_replicates, interaction_share, n_resamples, rng)
    goal = check_assurance(assurance, alpha)
    return fewest_for_width(lambda n: plan.width(n, *goal), check_between("width", width))
