"""The shares of the differences up to each value, and Clopper and Pearson's bounds on them."""

import math

import numpy as np
from scipy import special

from agreemod.data._notes import Note
from agreemod.data._types import Array


def subjects_needed(p: float, alpha: float) -> int:
    """Return the fewest subjects whose largest value bounds the quantile at `p`."""
    return math.floor(math.log(alpha) / math.log(p)) + 1


def too_few(what: str, p: float, alpha: float, n: int, remedy: str = "") -> Note:
    """Say why a distribution-free bound is infinite."""
    finding = (
        f"There are too few subjects for {what}: it needs at least "
        f"{subjects_needed(p, alpha):,}, and there are {n:,}."
    )
    return Note("too_few_subjects", finding, remedy, caution=True)


class Shares:
    """An empirical distribution in which every subject has the same weight.

    For one value a subject, the bounds are exact, and a quantile's is an order statistic. With
    replicates the binomial has an effective size, between the number of subjects and that of
    values. A value then bounds a quantile only if every larger one does, which keeps the bounds
    on shares and on quantiles in agreement.

    Attributes
    ----------
    values, shares, trials : ndarray
        The distinct values in order, the share up to each, and that share's effective size.
    """

    def __init__(self, values: Array, subject: Array, rounding: float) -> None:
        counts = np.bincount(subject)
        self.n, self.single, self._rounding = len(counts), bool(counts.max() == 1), rounding
        self.name = "distribution-free" + ", effective sample size" * (not self.single)
        order = np.argsort(values, kind="stable")
        values, subject = values[order], subject[order]
        # The effective size depends on which values tie, so rounding must not part them.
        last = np.append(np.diff(values) > 2 * rounding * (not self.single), True)
        self.values = values[last]
        self.shares = np.cumsum(1 / counts[subject])[last] / self.n
        self.shares[-1] = 1
        self.trials = np.full(len(self.values), float(self.n))
        if not self.single:
            self.trials[:-1] = self._effective_sizes(subject, counts, last)

    def _effective_sizes(self, subject: Array, counts: Array, last: Array) -> Array:
        n, share = self.n, self.shares[:-1]
        entered = np.empty(len(subject))
        entered[np.argsort(subject, kind="stable")] = np.arange(len(subject))
        entered -= (np.cumsum(counts) - counts)[subject]
        # As its (j + 1)th of m values enters, a subject's squared share gains (2j + 1) / m**2.
        squares = np.cumsum((2 * entered + 1) / counts[subject] ** 2)[last][:-1]
        variance = np.maximum(squares - n * share**2, 1e-300) / (n * (n - 1))
        # The variance is itself estimated, so shrink the size as a 95% t interval would.
        shrink = (special.ndtri(0.05) / special.stdtrit(n - 1, 0.05)) ** 2
        most = n / np.mean(1 / counts)
        return np.maximum(
            shrink * share * (1 - share) / np.maximum(variance, share * (1 - share) / most), n
        )

    def _beta(self, rows: slice) -> tuple[Array, Array]:
        """Return the parameters of the beta distribution whose lower quantile is the bound."""
        inside = self.shares[rows] * self.trials[rows]
        return inside, self.trials[rows] - inside + 1

    def position(self, p: float) -> int:
        """Return which of `values` is the first to reach the share `p`."""
        return int(np.searchsorted(self.shares, p - 1e-12))

    def quantile_bound(self, p: float, alpha: float) -> float:
        """Bound the quantile at `p` from above; infinite if the sample is too small."""
        first = self.position(p)
        rows = slice(first, int(np.searchsorted(self.shares, p + 10 / np.sqrt(self.n))) + 1)
        failed = np.flatnonzero(special.betainc(*self._beta(rows), p) >= alpha)
        bound = first + (failed[-1] + 1 if len(failed) else 0)
        return float(self.values[bound]) if bound < len(self.values) else np.inf

    def up_to(self, value: float) -> tuple[float, tuple[Array, Array] | None]:
        """Return the share up to a value, and the betas among which its bound is the lowest."""
        last = int(np.searchsorted(self.values, value + self._rounding, "right")) - 1
        if last < 0:
            return 0.0, None
        share = self.shares[last]
        reach = share + (0 if self.single else 10 / np.sqrt(self.n))
        return share, self._beta(slice(last, int(np.searchsorted(self.shares, reach, "right"))))
