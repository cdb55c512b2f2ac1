"""Two methods' readings paired into differences, and the analysis of variance of those."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from agreemod.data._errors import NotEstimableError, counted, listing, show
from agreemod.data._measurements import Measurements
from agreemod.data._pairs import occasion_codes, pair_readings
from agreemod.data._types import Array
from agreemod.inference._delta import normal_limits
from agreemod.inference._pivots import Strata


@dataclass(frozen=True)
class DifferenceAnova:
    """The one-way analysis of variance of differences, by unweighted means.

    It holds one study, or a batch of them along a leading axis.
    A single difference has variance ``var_means + (share * within).sum(-1)``.

    Attributes
    ----------
    n : int
        The subjects.
    mean, var_means : float or ndarray
        The mean and the variance of the subjects' mean differences.
    within, df, share : ndarray, (..., sources)
        For each source of replicate error (paired differences, or each method's readings): its
        mean square, its degrees of freedom, and 1 - 1 / (harmonic mean number of replicates).
    """

    n: Any
    mean: Any
    var_means: Any
    within: Array
    df: Array
    share: Array

    @property
    def variance(self) -> Any:
        """The unbiased variance of a single difference."""
        return self.var_means + (self.share * self.within).sum(-1)

    @property
    def is_replicated(self) -> bool:
        """Whether any subject has replicates."""
        return bool(self.df.any())

    @property
    def se_mean(self) -> float:
        """The standard error of `mean`."""
        return float(np.sqrt(self.var_means / self.n))

    def se_sd(self, var_means: Any, df_means: Any, within: Array) -> Any:
        """Return the large-sample standard error of the SD, at these variances."""
        terms = self.share * within
        total = var_means + terms.sum(-1)
        scale = np.where(total > 0, total, 1)
        within_terms = ((terms / scale[..., None]) ** 2 / np.maximum(self.df, 1)).sum(-1)
        return np.sqrt(total * ((var_means / scale) ** 2 / df_means + within_terms) / 2)

    def mean_limits(self, tail: float) -> tuple[float, float]:
        """Return the t interval of the bias."""
        return normal_limits(self.mean, self.se_mean, tail, df=self.n - 1)

    def variance_limits(
        self, weight_of_means: float, weights_of_within: Array, tail: float
    ) -> Array:
        """Return MOVER limits of a weighted sum of `var_means` and `within`.

        With one term they are the exact chi-square limits.
        """
        scale = self.variance or 1.0
        squares = np.append(self.var_means, self.within) / scale
        strata = Strata(squares, np.append(self.n - 1, self.df), 0 * squares, np.eye(len(squares)))
        return scale * np.maximum(
            strata.limits(np.append(weight_of_means, weights_of_within), tail), 0
        )

    def sd_limits(self, tail: float) -> Array:
        """Return confidence limits of the SD of a single difference."""
        return np.sqrt(self.variance_limits(1.0, self.share, tail))

    def pivots(self, rng: np.random.Generator, size: int) -> tuple["DifferenceAnova", Array]:
        """Draw generalized pivots: a batch of analyses, and the pivots of the mean's size.

        The latter are table 4 of Quiroz and Burdick (2009), with its misprints corrected.
        """
        var_means = (self.n - 1) * self.var_means / rng.chisquare(self.n - 1, size)
        within = np.zeros((size, len(self.df)))
        for j in np.flatnonzero(self.df):
            within[:, j] = self.df[j] * self.within[j] / rng.chisquare(self.df[j], size)
        se, normal = np.sqrt(var_means / self.n), rng.standard_normal(size)
        analyses = replace(self, mean=self.mean - normal * se, var_means=var_means, within=within)
        # The table needs a second chi-square and a second normal. A neighbouring draw's are
        # independent of this one's, and cost nothing.
        se, abs_mean = np.roll(se, 1), abs(self.mean)
        squared = abs_mean**2 - 2 * np.roll(normal, 1) * se * np.abs(abs_mean - normal * se)
        return analyses, np.sqrt(np.maximum(squared, 0))

    def likelihood_estimates(self) -> tuple[Any, Any]:
        """Return the ML variances of paired differences between and within subjects.

        They are table 3 of Quiroz and Burdick (2009), pooled where the first would be negative.
        """
        within, df, inverse = self.within[..., 0], self.df[..., 0], 1 - self.share[..., 0]
        between = self.var_means * (self.n - 1) / self.n - inverse * within
        pooled = ((self.n - 1) * self.var_means / inverse + df * within) / (self.n + df)
        return np.maximum(between, 0), np.where(between < 0, pooled, within)


@dataclass(frozen=True)
class SubjectSummaries:
    """Each subject's sufficient statistics.

    Attributes
    ----------
    means : (subjects,)
        The mean difference.
    counts, scatter : (subjects, sources)
        The number of replicates and their sum of squared deviations. Paired replicates have one
        source of error, their differences; unpaired ones have a source for each method.
    """

    means: Array
    counts: Array
    scatter: Array

    def anova(self, weights: Array | None = None) -> DifferenceAnova:
        """Analyse the study, or a batch that counts subjects ``weights[resample]`` times."""
        weights = np.ones(len(self.means)) if weights is None else weights
        n, origin = weights.sum(-1), np.median(self.means)
        centred = self.means - origin
        mean = weights @ centred / n
        squares = (weights * (centred - mean[..., None]) ** 2).sum(-1)
        df, share = weights @ (self.counts - 1), weights @ (1 - 1 / self.counts) / n[..., None]
        within = weights @ self.scatter / np.maximum(df, 1)
        return DifferenceAnova(n, origin + mean, squares / (n - 1), within, df, share)

    def simulate(self, rng: np.random.Generator, size: int) -> DifferenceAnova:
        """Analyse a batch of normal studies with these counts, drawn at the moment estimates."""
        anova = self.anova()
        of_errors = (anova.within / self.counts).sum(-1)
        between = max(anova.var_means - of_errors.mean(), 0)
        errors = np.sqrt(between + of_errors) * rng.standard_normal((size, len(self.means)))
        df = np.maximum(anova.df, 1)
        within = anova.within * rng.chisquare(df, (size, len(df))) / df
        mean, var_means = anova.mean + errors.mean(-1), errors.var(-1, ddof=1)
        return replace(anova, mean=mean, var_means=var_means, within=within)

    def without_each(self) -> DifferenceAnova:
        """Analyse the study without each subject in turn, by downdating its totals."""
        full, n = self.anova(), len(self.means)
        centred = self.means - full.mean
        squares = downdate((n - 1) * full.var_means, centred**2 * n / (n - 1))
        df, share = full.df - (self.counts - 1), n * full.share - (1 - 1 / self.counts)
        within = downdate(self.scatter.sum(0), self.scatter) / np.maximum(df, 1)
        mean = full.mean - centred / (n - 1)
        return DifferenceAnova(n - 1, mean, squares / (n - 2), within, df, share / (n - 1))


def downdate(total: Any, part: Array) -> Array:
    """Subtract a part from a sum of squares; a remainder that is only rounding error is zero."""
    remainder = total - part
    return np.where(remainder > 1e-12 * total, remainder, 0.0)


def by_subject(values: Array, subject: Array) -> tuple[Array, Array, Array]:
    """Return each subject's mean, count and sum of squared deviations."""
    counts, origin = np.bincount(subject), np.zeros(subject.max() + 1)
    # Measuring from a subject's own value keeps equal replicates exactly equal to their mean.
    origin[subject] = values
    offsets = values - origin[subject]
    means = np.bincount(subject, offsets) / counts
    return origin + means, counts, np.bincount(subject, (offsets - means[subject]) ** 2)


_EPSILON = float(np.finfo(float).eps)
_MOST_COMBINATIONS = 10**7


@dataclass(frozen=True)
class Differences:
    """Differences of single readings.

    Attributes
    ----------
    subject : ndarray
        Each one's subject, as sorted codes.
    readings : (2, differences) or None
        The reference's reading and the other method's, if they are known.
    rounding : float
        The error that floating point can have added to a difference.
    unit : str
        What the codes in `subject` stand for: subjects, or clusters whose subjects share a bias.
    """

    values: Array
    subject: Array
    readings: Array | None
    rounding: float
    unit: str = "subject"

    @classmethod
    def of(
        cls, values: Array, subject: Array, largest_reading: float, readings: Array | None
    ) -> "Differences":
        """Store the differences; if they vary by rounding error alone, make them equal."""
        rounding = 2 * _EPSILON * largest_reading
        if np.ptp(values) <= 2 * rounding:
            common = np.median(values) if np.abs(values).max() > rounding else 0.0
            values = np.full_like(values, common)
        return cls(values, subject, readings, rounding)

    @cached_property
    def magnitude(self) -> Array | None:
        """The mean of the two readings."""
        return None if self.readings is None else (self.readings / 2).sum(0)

    @cached_property
    def subjects(self) -> SubjectSummaries:
        """Each subject's mean difference, and the count and the scatter of its replicates."""
        means, counts, scatter = by_subject(self.values, self.subject)
        return SubjectSummaries(means, counts[:, None], scatter[:, None])

    @property
    def weights(self) -> Array:
        """Each difference's weight: one over the number that its subject has."""
        return 1 / self.subjects.counts[self.subject, 0]

    def average(self, values: Array) -> Array:
        """Average a vector with one value for each difference, by subject."""
        return by_subject(values, self.subject)[0]


def _replicates(data: Measurements) -> Array | None:
    return data.factors["replicate"].codes if "replicate" in data.factors else None


def replicate_occasions(data: Measurements) -> Array:
    """Give the readings that were taken together one number, in the order of the subjects."""
    return occasion_codes(data, _replicates(data))


def matched(data: Measurements, min_subjects: int) -> Measurements:
    """Leave out, with a note, the readings that have no partner by the other method."""
    occasion, replicate = replicate_occasions(data), data.factors.get("replicate")
    is_second = data.method.codes == 1
    keep = ((np.bincount(occasion, is_second) > 0) & (np.bincount(occasion, ~is_second) > 0))[
        occasion
    ]
    occasion_name = "subject" if replicate is None else f"subject and {show(replicate.name)}"
    n = int(np.count_nonzero(np.bincount(data.subject.codes[keep])))
    if n < min_subjects:
        raise NotEstimableError(
            f"Too few pairs: {counted(n, 'subject')} in column {show(data.subject.name)} with "
            f"readings by both {listing(data.method.labels)} for the same {occasion_name}, "
            f"and at least {min_subjects} are needed.",
            "Check that the two methods use the same labels.",
        )
    if keep.all():
        return data
    n_unmatched = np.bincount(data.method.codes[~keep], minlength=2)
    detail = ", ".join(
        f"{k:,} by {show(m)}" for m, k in zip(data.method.labels, n_unmatched, strict=True) if k
    )
    subjects = data.subject.labels[np.unique(data.subject.codes[~keep])]
    noun = "subjects" if len(subjects) > 1 else "subject"
    return data.take(
        keep,
        f"Left out {counted(int(n_unmatched.sum()), 'unmatched reading')} ({detail}), "
        f"with none by the other method for the same {occasion_name}: see {noun} "
        f"{listing(subjects, 5)}.",
    )


def _pair_rows(data: Measurements, reference: int) -> tuple[Array, Array]:
    """List every pair of rows by the two methods on one occasion."""
    n_pairs = 0 if is_paired(data) else int(data.counts.prod(1).sum())
    if n_pairs > max(_MOST_COMBINATIONS, data.nobs):
        raise NotEstimableError(
            f"A trend or a quantile of unpaired replicates uses every combination of readings, "
            f"and {n_pairs:,} are too many.",
            "Pass replicate= to pair them, or use fewer.",
        )
    methods = reference, 1 - reference
    pairs = pair_readings(data, methods, _replicates(data), _MOST_COMBINATIONS)
    return pairs.first, pairs.second


def is_paired(data: Measurements) -> bool:
    """Tell whether each reading has one partner."""
    return "replicate" in data.factors or data.counts.max() == 1


def _refuse_readings(data: Measurements, invalid: Array, requirement: str) -> None:
    if invalid.any():
        row = int(invalid.argmax())
        raise NotEstimableError(
            f"{requirement}, but {show(data.response)} is {data.y[row]:g} for subject "
            f"{show(data.subject.label(row))} by {show(data.method.label(row))} "
            f"({counted(int(invalid.sum()), 'such reading')}).",
            'Correct or remove it, or use scale="difference".',
        )


def on_scale(data: Measurements, scale: str, occasion: Array | None = None) -> Array:
    """Transform the readings so that their plain differences are on the `scale`.

    A percentage is of the level at each `occasion`, by default of the readings taken together.
    """
    if scale == "ratio":
        _refuse_readings(data, data.y <= 0, 'scale="ratio" needs positive readings')
        return np.log(data.y)
    if scale == "difference":
        return data.y
    occasion = replicate_occasions(data) if occasion is None else occasion
    # Each method has the same weight in the level, however many readings it took.
    cell = len(data.method) * occasion + data.method.codes
    weights = 1 / np.bincount(cell)[cell]
    level = (np.bincount(occasion, weights * data.y) / np.bincount(occasion, weights))[occasion]
    requirement = 'scale="percent" needs readings that are not negative and have a positive mean'
    _refuse_readings(data, (data.y < 0) | (level <= 0), requirement)
    return 100 * data.y / level


def _largest_reading(y: Array, scale: str) -> float:
    # A reading's relative rounding error is an absolute one in its logarithm.
    return float(np.abs(y).max()) + (1 if scale == "ratio" else 0)


def pair_differences(data: Measurements, reference: int, scale: str = "difference") -> Differences:
    """Subtract the reference's readings from the other method's.

    Unpaired replicates give every combination of a subject's readings.
    """
    y, (first, second) = on_scale(data, scale), _pair_rows(data, reference)
    readings = data.y[[first, second]]
    return Differences.of(
        y[second] - y[first], data.subject.codes[first], _largest_reading(y, scale), readings
    )


def unpaired_differences(
    data: Measurements, reference: int, scale: str
) -> tuple[Differences, SubjectSummaries]:
    """Reduce unpaired replicates to differences of subjects' means, and each method's error."""
    y, is_reference = on_scale(data, scale), data.method.codes == reference
    by_method = [
        by_subject(y[rows], data.subject.codes[rows]) for rows in (is_reference, ~is_reference)
    ]
    means, counts, scatter = np.transpose(by_method, (1, 2, 0))
    values, subject = means[:, 1] - means[:, 0], np.arange(len(means))
    readings = data.cell_means().T[[reference, 1 - reference]]
    of_means = Differences.of(values, subject, _largest_reading(y, scale), readings)
    return of_means, SubjectSummaries(of_means.values, counts, scatter)
