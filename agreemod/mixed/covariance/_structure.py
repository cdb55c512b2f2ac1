"""The covariance of one subject's readings, as a sum of variance components."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from agreemod.data._columns import Factor
from agreemod.data._types import Array


@dataclass(frozen=True)
class Structure:
    """Random effects within subjects, and errors.

    Attributes
    ----------
    subject : Factor
        Subjects are independent, and each has a random intercept, ``var_subject``.
    components : mapping
        Further variances by name, from the largest stratum down. Each gives a subject one
        random effect for each level of its factor.
    error : Factor or None
        Gives each level its own error variance, ``var_error[LABEL]``.
    serial : (Factor, ndarray) or None
        Series, and each row's position in time. The errors of one subject and series then
        have correlation ``ar1 ** lag``. It needs one row for each subject, series and time.
    """

    subject: Factor
    components: Mapping[str, Factor]
    error: Factor | None = None
    serial: tuple[Factor, Array] | None = None

    @property
    def effect_names(self) -> list[str]:
        """The variances of the random effects."""
        return ["var_subject", *self.components]

    @property
    def error_names(self) -> list[str]:
        """The error variances."""
        if self.error is None:
            return ["var_error"]
        return [f"var_error[{label}]" for label in self.error.labels]

    @property
    def names(self) -> list[str]:
        """All the parameters, in the order of theta."""
        return [*self.effect_names, *self.error_names, *(["ar1"] if self.serial else [])]

    @property
    def errors(self) -> slice:
        """Where the error variances are in theta."""
        return slice(len(self.effect_names), len(self.effect_names) + len(self.error_names))

    @property
    def error_codes(self) -> Array:
        """Which error variance each row has."""
        return (
            np.zeros(len(self.subject.codes), np.intp) if self.error is None else self.error.codes
        )

    @property
    def is_plain(self) -> bool:
        """Whether errors are independent with one variance, as ``MixedLM`` needs."""
        return self.error is None and self.serial is None

    def effect_codes(self) -> list[tuple[Array, Array, Array]]:
        """For each variance: each row's random effect, and each effect's subject and level."""
        subject = self.subject.codes
        whole = Factor("", np.zeros_like(subject), self.subject.labels[:1])
        return [pairs(subject, factor.codes) for factor in (whole, *self.components.values())]

    def draw(self, theta: Array, rng: np.random.Generator, size: int) -> Array:
        """Draw the random part of `size` data sets, as (rows, size)."""
        noise = rng.standard_normal((len(self.subject.codes), size))
        if self.serial is not None:
            self._correlate(noise, theta[-1])
        noise *= np.sqrt(theta[self.errors])[self.error_codes, None]
        for variance, (codes, owners, _) in zip(theta, self.effect_codes(), strict=False):
            noise += np.sqrt(variance) * rng.standard_normal((len(owners), size))[codes]
        return noise

    def _correlate(self, noise: Array, rho: float) -> None:
        assert self.serial is not None
        series = pairs(self.subject.codes, self.serial[0].codes)[0]
        order = np.lexsort((self.serial[1], series))
        step = np.arange(len(order)) - np.searchsorted(series[order], series[order])
        for j in range(1, step.max() + 1):
            here = np.flatnonzero(step == j)
            now, before = order[here], order[here - 1]
            kept = rho ** (self.serial[1][now] - self.serial[1][before])[:, None]
            noise[now] = kept * noise[before] + np.sqrt(1 - kept**2) * noise[now]


def serial_gaps(subject: Factor, series: Factor, positions: Array) -> Array:
    """Return the distances between successive readings of each subject and series."""
    owner = pairs(subject.codes, series.codes)[0]
    order = np.lexsort((positions, owner))
    return np.diff(positions[order])[np.diff(owner[order]) == 0]


def pairs(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Number the distinct pairs of two codes in sorted order: each row's pair, and their parts."""
    width = int(second.max()) + 1
    joint = first * width + second
    size = (int(first.max()) + 1) * width
    if size <= 4 * len(joint):
        seen = np.zeros(size, bool)
        seen[joint] = True
        distinct = np.flatnonzero(seen)
        codes = joint if len(distinct) == size else (np.cumsum(seen) - 1)[joint]
    else:
        distinct, codes = np.unique(joint, return_inverse=True)
    return codes, *np.divmod(distinct, width)
