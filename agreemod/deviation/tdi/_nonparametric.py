"""Bounds on the TDI and the CP that assume no distribution."""

import math

import numpy as np
from scipy import special

from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.deviation._differences import Differences
from agreemod.inference._deviation_bounds import Bounds, Found


class NonparametricBounds(Bounds):
    """Clopper and Pearson's bound on the share within each margin, and its inverse.

    For single pairs this is exact, and the TDI's bound is an order statistic. With replicates
    every subject has the same weight, and the binomial has an effective size between the number
    of subjects and that of differences. A margin then passes only if every wider one does, which
    keeps the two bounds and the test in agreement.
    """

    def __init__(self, found: Differences) -> None:
        counts = found.subjects.counts[:, 0]
        self._n, self._rounding, self._single = len(counts), found.rounding, counts.max() == 1
        self.name = "distribution-free" + ", effective sample size" * (not self._single)
        order = np.argsort(np.abs(found.values), kind="stable")
        sizes, subject = np.abs(found.values)[order], found.subject[order]
        # The effective size depends on which differences tie, so rounding must not part them.
        last = np.append(np.diff(sizes) > 2 * found.rounding * (not self._single), True)
        self._margins = sizes[last]
        self._shares = np.cumsum(1 / counts[subject])[last] / self._n
        self._shares[-1] = 1
        self._trials = np.full(len(self._margins), float(self._n))
        if not self._single:
            self._trials[:-1] = self._effective_sizes(subject, counts, last)

    def _effective_sizes(self, subject: Array, counts: Array, last: Array) -> Array:
        n, share = self._n, self._shares[:-1]
        entered = np.empty(len(subject))
        entered[np.argsort(subject, kind="stable")] = np.arange(len(subject))
        entered -= (np.cumsum(counts) - counts)[subject]
        # As its (j + 1)th of m differences enters, a subject's squared share gains (2j + 1) / m**2.
        squares = np.cumsum((2 * entered + 1) / counts[subject] ** 2)[last][:-1]
        variance = np.maximum(squares - n * share**2, 1e-300) / (n * (n - 1))
        # The variance is itself estimated, so shrink the size as a 95% t interval would.
        shrink = (special.ndtri(0.05) / special.stdtrit(n - 1, 0.05)) ** 2
        most = n / np.mean(1 / counts)
        return np.maximum(
            shrink * share * (1 - share) / np.maximum(variance, share * (1 - share) / most), n
        )

    def _counts(self, rows: slice) -> tuple[Array, Array]:
        """Return the parameters of the beta distribution whose lower quantile is the bound."""
        inside = self._shares[rows] * self._trials[rows]
        return inside, self._trials[rows] - inside + 1

    def _from(self, delta: float) -> tuple[float, slice | None]:
        """Return the share within the margin, and the margins whose bounds can be the lowest."""
        last = int(np.searchsorted(self._margins, delta + self._rounding, "right")) - 1
        if last < 0:
            return 0.0, None
        share = self._shares[last]
        reach = share + (0 if self._single else 10 / np.sqrt(self._n))
        return share, slice(last, int(np.searchsorted(self._shares, reach, "right")))

    def _tdi(self, p: float, alpha: float) -> Found:
        first = int(np.searchsorted(self._shares, p - 1e-12))
        estimate = self._margins[first]
        rows = slice(first, int(np.searchsorted(self._shares, p + 10 / np.sqrt(self._n))) + 1)
        failed = np.flatnonzero(special.betainc(*self._counts(rows), p) >= alpha)
        bound = first + (failed[-1] + 1 if len(failed) else 0)
        if bound < len(self._margins):
            return estimate, self._margins[bound], []
        needed = math.floor(math.log(alpha) / math.log(p)) + 1
        note = Note(
            "too_few_subjects",
            f"Too few subjects for a finite distribution-free bound at p = {p:.15g}: it needs at "
            f"least {needed:,}, and there are {self._n:,}.",
        )
        return estimate, np.inf, [note]

    def _cp(self, delta: float, alpha: float) -> Found:
        share, rows = self._from(delta)
        return (
            share,
            0.0 if rows is None else special.betaincinv(*self._counts(rows), alpha).min(),
            [],
        )

    def _test(self, p: float, delta: float) -> tuple[float, float]:
        share, rows = self._from(delta)
        return share, 1.0 if rows is None else special.betainc(*self._counts(rows), p).max()
