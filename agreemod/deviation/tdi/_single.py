"""Bounds on the TDI and the CP from single pairs (Choudhary and Nagaraja 2007)."""

import numpy as np
from scipy import special

from agreemod.data._errors import DataError
from agreemod.data._notes import Note
from agreemod.inference import _exact_deviation as exact
from agreemod.inference._deviation import (
    LEAST_PROBIT,
    centred_deviation,
    coverage,
    coverage_probit,
    total_deviation,
)
from agreemod.inference._deviation_bounds import (
    Bounds,
    Found,
    check_level,
    check_margin,
    check_share,
)
from agreemod.inference._outcomes import HypothesisTest

_LOW_SHARE = Note(
    "low_share",
    "This test is built for shares above a half; below that its bound is valid but can be very "
    "conservative.",
    'inference="bootstrap-t" is closer.',
)


class ExactBounds(Bounds):
    """The exact test, its modified nearly unbiased approximation, or Wang and Hwang's test."""

    def __init__(
        self, mean: float, sd: float, n: int, name: str, exact: bool, unbiased: bool
    ) -> None:
        self._mean, self._sd, self._n = mean, sd, n
        self.name, self._exact = name, exact
        # The NUT is the MNUT with the unbiased variance, and a critical point to match.
        self._widen = np.sqrt(n / (n - 1)) if unbiased else 1.0
        if n > 30 and not self._exact:
            self.notes = (
                Note(
                    "liberal_bound",
                    "Above 30 pairs this test can be slightly liberal.",
                    'inference="exact" is not.',
                ),
            )

    def _observed(self, delta: float) -> float:
        probit = self._widen * coverage_probit(delta, self._mean, self._widen * self._sd)
        return float(np.clip(probit, -1e100, 1e100))

    def _tdi(self, p: float, alpha: float) -> Found:
        z = float(special.ndtri(p))
        critical = exact.critical_point(self._n, z, alpha, self._exact) / self._widen
        bound = total_deviation(critical, self._mean, self._widen * self._sd)
        return float(total_deviation(z, self._mean, self._sd)), float(bound), [_LOW_SHARE] * (z < 0)

    def _cp(self, delta: float, alpha: float) -> Found:
        observed, estimate = self._observed(delta), float(coverage(delta, self._mean, self._sd))
        if observed < LEAST_PROBIT:
            return estimate, 0.0, []
        z = exact.lowest_truth(self._n, observed, alpha, self._exact)
        return estimate, special.ndtr(z), [_LOW_SHARE] * (1e-3 < estimate < 0.5)

    def _test(self, p: float, delta: float) -> tuple[float, float]:
        rejection = exact.extreme_rejection if self._exact else exact.one_tailed_rejection
        pvalue = rejection(self._n, self._observed(delta), float(special.ndtri(p)))
        return float(coverage(delta, self._mean, self._sd)), pvalue


class LinBounds(Bounds):
    """Lin's (2000) TDI test and Lin and others' (2002) CP test, which can disagree."""

    name = "Lin's large-sample tests"
    notes = (
        Note(
            "liberal_bound",
            "Lin's tests are for comparison only: his TDI is an approximation whose test can be "
            "liberal, and his CP test is conservative.",
        ),
    )

    def __init__(self, mean: float, sd: float, n: int) -> None:
        self._mean, self._sd, self._n = mean, sd, n

    def _log_tdi(self, p: float) -> tuple[float, float]:
        """Return the log of his approximate TDI, and its standard error (section 2.1)."""
        n = self._n
        root = np.hypot(self._mean, self._sd) * np.sqrt(n / (n - 1))
        se = np.sqrt((1 - (self._mean / root) ** 4) / (2 * (n - 1)))
        return np.log(root * centred_deviation(special.ndtri(p))), se

    def _logit_cp(self, delta: float) -> tuple[float, float]:
        """Return the logit of his CP, and its standard error (section 2.2)."""
        if self._n <= 3:
            raise DataError('Too few pairs: Lin\'s CP test needs 4. Use inference="exact".')
        sd = self._sd * np.sqrt(self._n / (self._n - 3))
        # A thousand SDs from the margin, nothing is left of either tail.
        z = np.clip(coverage_probit(delta, self._mean, sd), -1e3, 1e3)
        inside, outside = special.log_ndtr(z), special.log_ndtr(-z)
        near = z if abs(z) == 1e3 else (delta - abs(self._mean)) / sd
        ends = np.array([near, min((-delta - abs(self._mean)) / sd, -abs(near))])
        density = np.exp(-(ends**2) / 2 - inside - outside) / np.sqrt(2 * np.pi) * [1, -1]
        se = np.hypot(density.sum(), density @ ends / np.sqrt(2)) / np.sqrt(self._n - 3)
        return inside - outside, se

    def _tdi(self, p: float, alpha: float) -> Found:
        centre, se = self._log_tdi(p)
        return np.exp(centre), np.exp(centre - special.ndtri(alpha) * se), []

    def _cp(self, delta: float, alpha: float) -> Found:
        centre, se = self._logit_cp(delta)
        return special.expit(centre), special.expit(centre + special.ndtri(alpha) * se), []

    def test(self, p: float, delta: float, alpha: float, index: str = "tdi") -> HypothesisTest:
        p, delta, alpha = check_share(p), check_margin(delta), check_level(alpha)
        if index == "tdi":
            centre, se = self._log_tdi(p)
            statistic, null = (np.log(delta) - centre) / se, f"TDI({p:.15g}) >= {delta:g}"
        else:
            centre, se = self._logit_cp(delta)
            statistic = (centre - special.logit(p)) / max(se, 1e-300)
            null = f"CP({delta:g}) <= {p:.15g}"
        pvalue, notes = float(special.ndtr(-statistic)), self.tdi(p, alpha).notes
        return HypothesisTest(float(statistic), pvalue, alpha, null, self.name, notes=notes)
