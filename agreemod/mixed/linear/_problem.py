"""Fit a linear mixed model, or say why its design cannot be fitted."""

import numpy as np

from agreemod.data._errors import ConvergenceWarning, DataError, listing, warn
from agreemod.data._types import Array
from agreemod.mixed.covariance._errors import ERROR_FLOOR
from agreemod.mixed.linear._fit import LinearFit
from agreemod.mixed.linear._intercept import LEAST_ERROR, InterceptSums
from agreemod.mixed.linear._likelihood import Likelihood
from agreemod.mixed.linear._reduced import Estimates, Reduced, unidentified

__all__ = ["ERROR_FLOOR", "Estimates", "LinearFit", "LinearMixed"]

# With fewer units than this, the likelihood can have several maxima: start from several points.
_FEW_UNITS = 50
# But long series pin the maximum down, and each start costs as much as a fit.
_MOST_ENTRIES, _MOST_PARAMETERS = 100_000, 25
_TINY_ERROR = 1e-5


class LinearMixed(Reduced):
    """A linear mixed model, ready to be fitted."""

    def check_identified(self) -> Likelihood:
        """Refuse a structure whose parameters the design cannot tell apart.

        Returns the restricted likelihood at the usual start, which shows it.
        """
        structure = self.structure
        first = Likelihood(structure, self.sums, structure.starts(False), True)
        lost = unidentified(first.derivatives().expected)[0]
        if not lost.any():
            return first
        keys, needs = [], []
        for piece, span in zip(structure.pieces, structure.spans, strict=True):
            if lost[span].any():
                # Where theta is not what is reported, any of the piece's parameters may be lost.
                plain = piece.names == [parameter.key for parameter in piece.parameters]
                own = zip(piece.parameters, lost[span], strict=True)
                keys += [parameter.key for parameter, gone in own if gone or not plain]
                needs += [f" {piece.needs}"] * bool(piece.needs)
        if lost.sum() == 1:
            raise DataError(
                f"The design cannot estimate {listing(keys)}: the formula's terms leave no "
                f"variation for it.{''.join(needs)} Use fewer terms, or more subjects and readings."
            )
        raise DataError(
            f"The design cannot tell {listing(keys)} apart.{''.join(needs)} Use a simpler "
            "covariance structure, or data with more readings of each subject."
        )

    def fit(self, reml: bool = True) -> LinearFit:
        """Maximise the likelihood."""
        structure, first = self.structure, self.check_identified()
        several = structure.n_units < _FEW_UNITS and self._form.entries < _MOST_ENTRIES
        several &= len(structure.names) <= _MOST_PARAMETERS
        starts, own = structure.starts(several), structure.spans[-1]
        if not reml:
            # Without error contrasts the full likelihood is unbounded, whatever peaks it also has.
            self._check_errors_seen(structure.starts(False)[0], all_to=True)
        known = first if reml and not several else None
        theta, converged = self._maximise(self.sums, starts, reml, known)
        best = self._highest(theta, converged, reml)
        if several and structure.no_pivots:
            # A first step often leaps over a peak to the boundary: come back at it from inside.
            lifts = np.outer([0, 1e-3, 1e-2, 0.1, 1], structure.starts(False)[0])
            lifts[:, own] = 0
            theta, converged = self._maximise(self.sums, theta[best] + lifts, reml)
            best = self._highest(theta, converged, reml)
        least = structure.residual.least(theta[best, own])
        if least < (LEAST_ERROR if isinstance(self.sums, InterceptSums) else _TINY_ERROR):
            self.sums = self.unit_sums
            self._check_errors_seen(theta[best])
            found = Likelihood(structure, self.sums, theta[[best]], reml)
            self._recondition(found.products[0], found.coef[0])
            theta, converged = self._maximise(self.sums, theta[[best]], reml)
            best = 0
        if not converged[best]:
            warn("The mixed model did not converge; do not rely on it.", ConvergenceWarning)
        return LinearFit(self, self.unscaled(theta[best]), reml, bool(converged[best]))

    def fit_at(self, theta: Array, reml: bool, converged: bool) -> LinearFit:
        """Return the fit at another optimiser's estimates, which are in the data's units."""
        return LinearFit(self, theta, reml, converged)

    def _highest(self, theta: Array, converged: Array, reml: bool) -> int:
        if len(theta) == 1:
            return 0
        found = Likelihood(self.structure, self.sums, theta, reml)
        return int(np.nanargmax(found.value + 1e-7 * converged))

    def _check_errors_seen(self, theta: Array, *, all_to: bool = False) -> None:
        """Refuse errors that vanish only because the fixed effects use up all their contrasts."""
        structure, theta = self.structure, theta.copy()
        own = structure.spans[-1]
        theta[own] = structure.residual.raised(theta[own], _TINY_ERROR, all_to=all_to)
        errors = own if structure.residual.is_logarithmic else structure.errors
        left, whole = (
            np.diag(Likelihood(structure, self.sums, theta[None], r).derivatives().expected[0])
            for r in (True, False)
        )
        if (left[errors] < _TINY_ERROR * whole[errors]).any():
            raise DataError(
                "The design cannot estimate the error variance: the formula's terms account for "
                "every difference within subjects. Use fewer terms, or more subjects and readings."
            )
