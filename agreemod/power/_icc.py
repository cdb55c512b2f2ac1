"""Planning for an ICC: to exceed a stated value, or to have a narrow interval."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from agreemod.concordance.icc._forms import AVERAGES, FORMS, stepped_up
from agreemod.data._errors import DataError, check_between, check_choice, check_count
from agreemod.data._types import Array, Seed
from agreemod.inference._pivots import fleiss_shrout_limits
from agreemod.inference._resampling import generator
from agreemod.power._search import (
    MOST_SUBJECTS,
    check_assurance,
    check_exceeds,
    check_studies,
    check_subjects,
    check_test,
    fewest_for_width,
    fewest_subjects,
)


@dataclass(frozen=True)
class _ICCPlan:
    """A complete table of `k` raters with total variance 1. `icc` is that of single ratings."""

    form: str
    k: int
    averaged: int
    icc: float
    raters: float
    studies: int
    seed: int

    def _df(self, n: int) -> Array:
        k = self.k
        df = {"icc1": [n * (k - 1)], "icc2": [k - 1, (n - 1) * (k - 1)]}
        return np.array([n - 1, *df.get(self.form, [(n - 1) * (k - 1)])], dtype=float)

    def _mean_squares(self, n: int) -> Array:
        """Simulate the mean squares of subjects, raters (for ICC2) and errors, as columns."""
        error, df = 1 - self.icc - self.raters, self._df(n)
        raters = [error + n * self.raters] if self.form == "icc2" else []
        expected = np.array([error + self.k * self.icc, *raters, error])
        # A random stream for each mean square keeps the studies alike from one size to the next.
        streams = map(np.random.default_rng, np.random.SeedSequence(self.seed).spawn(len(df)))
        draws = [rng.standard_normal(self.studies) for rng in streams]
        return expected * _chi_square(df, np.column_stack(draws)) / df

    def _parts(self, n: int) -> tuple[Array, Array]:
        """Return the weights of the mean squares in the subjects' variance and in the rest."""
        if self.form == "icc2":
            return np.array([1, 0, -1]) / self.k, np.array([0, 1 / n, 1 - 1 / n])
        return np.array([1, -1]) / self.k, np.array([0.0, 1.0])

    def power(self, n: int, null: float, alpha: float) -> float:
        """Return the chance that McGraw and Wong's F test rejects."""
        odds, df = null / (1 - null) / self.averaged, self._df(n)
        if self.form != "icc2":
            ratio = (1 + self.k * odds) / (1 + self.k * self.icc / (1 - self.icc))
            return float(special.fdtrc(*df, special.fdtri(*df, 1 - alpha) * ratio))
        subject, rest = self._parts(n)
        terms = (odds * rest - subject) * self._mean_squares(n)
        top, below = -terms[:, 0], terms[:, 1:]
        pooled = below.sum(1) ** 2 / (below**2 / df[1:]).sum(1)
        return float((special.fdtrc(df[0], pooled, top / below.sum(1)) < alpha).mean())

    def width(self, n: int, assurance: float, alpha: float) -> float:
        """Return the width that a share `assurance` of the studies' intervals do not exceed."""
        squares, df = self._mean_squares(n), self._df(n)
        if self.form == "icc2":
            ends = np.array(fleiss_shrout_limits(squares, df, *self._parts(n), alpha / 2))
        else:
            critical = special.fdtri(*df, [[1 - alpha / 2], [alpha / 2]])
            ends = 1 - self.k / (squares[:, 0] / squares[:, 1] / critical + self.k - 1)
        # An average form's interval can reach minus infinity.
        lower, upper = np.maximum(stepped_up(ends, self.averaged), -1e300)
        width = float(np.quantile(upper - lower, assurance, method="higher"))
        return width if width < 1e299 else np.inf

    def too_few_raters(self, limit: str) -> DataError:
        """Explain a goal that the raters' own variance puts out of reach."""
        return DataError(
            f"With {self.k} raters whose biases differ, no number of subjects will do: the "
            f"{limit}. Raise n_raters, or plan for consistency with form='icc3'."
        )


def _chi_square(df: Array, deviates: Array) -> Array:
    """Turn normal deviates into chi-squares: by Wilson and Hilferty's cube at many df."""
    values = df * (1 - 2 / (9 * df) + deviates * np.sqrt(2 / (9 * df))) ** 3
    few = df < 100
    values[:, few] = special.chdtri(df[few], special.ndtr(-deviates[:, few]))
    return values


def _icc_plan(
    icc: float, n_raters: int, form: str, rater_share: float, n_resamples: int, rng: Seed
) -> _ICCPlan:
    icc, k = check_between("icc", icc), check_count("n_raters", n_raters, 2)
    check_choice("form", form, [*FORMS, *AVERAGES])
    single, averaged = AVERAGES.get(form, form), k if form in AVERAGES else 1
    share = 0.0 if rater_share == 0 else check_between("rater_share", rater_share)
    if share and single != "icc2":
        raise DataError(
            f"rater_share has no part in {form!r}. Leave it out, or pass form='icc2' for the "
            "absolute agreement of raters who each rate every subject."
        )
    icc /= averaged - (averaged - 1) * icc
    seed = int(generator(rng).integers(2**63))
    return _ICCPlan(single, k, averaged, icc, share * (1 - icc), check_studies(n_resamples), seed)


def icc_power(
    n_subjects: int,
    icc: float,
    null: float,
    *,
    n_raters: int = 2,
    form: str = "icc1",
    rater_share: float = 0.0,
    alpha: float = 0.05,
    n_resamples: int = 10_000,
    rng: Seed = 0,
) -> float:
    """Give the power of ``res.test(null, form=form)``, the one-sided F test, in a complete table.

    It is exact for normal ratings, except for absolute agreement, which is simulated with a
    new sample of raters in each study.

    Parameters
    ----------
    n_subjects : int
        The number of subjects.
    icc : float
        The true ICC.
    null : float
        The value that the study must show the ICC to exceed.
    n_raters : int
        The ratings of each subject.
    form : {"icc1", "icc2", "icc3", "icc1k", "icc2k", "icc3k"}
        The form to test, which `icc` and `null` refer to. Where the same raters rate every
        subject, the analysis leads with ``"icc2"``, their absolute agreement.
    rater_share : float
        For ``"icc2"``, the variance of the raters' biases as a share of itself plus the error.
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
    >>> round(am.power.icc_power(26, icc=0.8, null=0.6, n_raters=3), 2)
    0.81
    """
    plan = _icc_plan(icc, n_raters, form, rater_share, n_resamples, rng)
    return plan.power(check_subjects(n_subjects), *check_test(null, alpha))


def icc_sample_size(
    icc: float,
    null: float,
    *,
    power: float = 0.8,
    n_raters: int = 2,
    form: str = "icc1",
    rater_share: float = 0.0,
    alpha: float = 0.05,
    n_resamples: int = 10_000,
    rng: Seed = 0,
) -> int:
    """Find the fewest subjects for which `icc_power` reaches `power`.

    Parameters
    ----------
    icc, null : float
        The true ICC, and the lower value that the study must show it to exceed.
    power : float
        The target power.
    n_raters, form, rater_share, alpha, n_resamples, rng
        As for `icc_power`.

    Returns
    -------
    int

    Examples
    --------
    >>> import agreemod as am
    >>> am.power.icc_sample_size(icc=0.8, null=0.6, n_raters=3)
    26
    """
    plan = _icc_plan(icc, n_raters, form, rater_share, n_resamples, rng)
    test = check_test(null, alpha)
    power = check_between("power", power, alpha, 1)
    check_exceeds("icc", icc, null)
    if plan.raters and (most := plan.power(MOST_SUBJECTS, *test)) < power:
        raise plan.too_few_raters(f"power cannot pass {most:.2f}")
    return fewest_subjects(lambda n: plan.power(n, *test) >= power, "icc is too close to null")


def icc_width(
    n_subjects: int,
    icc: float,
    *,
    assurance: float = 0.8,
    n_raters: int = 2,
    form: str = "icc1",
    rater_share: float = 0.0,
    alpha: float = 0.05,
    n_resamples: int = 10_000,
    rng: Seed = 0,
) -> float:
    """Simulate how wide the ICC's default interval, from the F distribution, will be at most.

    Parameters
    ----------
    n_subjects : int
        The number of subjects.
    icc : float
        The true ICC.
    assurance : float
        The chance that the study's interval is no wider than the result.
    alpha : float
        One minus the level of the two-sided interval.
    n_raters, form, rater_share, n_resamples, rng
        As for `icc_power`.

    Returns
    -------
    float
        The upper limit minus the lower.

    Examples
    --------
    >>> import agreemod as am
    >>> round(am.power.icc_width(50, icc=0.8, n_raters=3), 2)
    0.2
    """
    plan = _icc_plan(icc, n_raters, form, rater_share, n_resamples, rng)
    return plan.width(check_subjects(n_subjects), *check_assurance(assurance, alpha))


def icc_width_sample_size(
    icc: float,
    width: float,
    *,
    assurance: float = 0.8,
    n_raters: int = 2,
    form: str = "icc1",
    rater_share: float = 0.0,
    alpha: float = 0.05,
    n_resamples: int = 10_000,
    rng: Seed = 0,
) -> int:
    """Find the fewest subjects for which `icc_width` is at most `width`.

    Parameters
    ----------
    icc : float
        The true ICC.
    width : float
        The upper limit minus the lower: twice the margin of error.
    assurance, n_raters, form, rater_share, alpha, n_resamples, rng
        As for `icc_width`.

    Returns
    -------
    int

    Examples
    --------
    >>> import agreemod as am
    >>> 40 < am.power.icc_width_sample_size(icc=0.8, width=0.2, n_raters=3) < 55
    True
    """
    plan = _icc_plan(icc, n_raters, form, rater_share, n_resamples, rng)
    goal, width = check_assurance(assurance, alpha), check_between("width", width)
    if plan.raters and (least := plan.width(MOST_SUBJECTS, *goal)) > width:
        raise plan.too_few_raters(f"width cannot fall below {least:.2g}")
    return fewest_for_width(lambda n: plan.width(n, *goal), width)
