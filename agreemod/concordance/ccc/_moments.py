"""The CCC's moment estimators: Lin's, also over visits and replicates, and the corrected one."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from agreemod.base._regression import Regression
from agreemod.base.plots._plots import qq_plot, residual_plot
from agreemod.concordance.ccc import _notes as notes
from agreemod.concordance.ccc._difference_source import Differences
from agreemod.concordance.ccc._indices import Covariance
from agreemod.concordance.ccc._intervals import FisherZ, LinZ, ccc_methods
from agreemod.concordance.ccc._mixed import MixedFit, MixedView
from agreemod.concordance.ccc._moment_source import MomentDifferences, MomentSource, Table
from agreemod.concordance.ccc._view import View
from agreemod.data._errors import DataError, counted, listing, show
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.data._profile import build_profile
from agreemod.data._types import Array
from agreemod.inference._delta import Components
from agreemod.inference._intervals import IntervalMethod
from agreemod.mixed.covariance._structure import Structure
from agreemod.mixed.linear._problem import LinearMixed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEWEST = 3
_REML = 'use estimator="reml"'
_NO_DISTRIBUTION = "needs a distribution, and Lin's estimator over visits or replicates has none"


def _cells(data: Measurements) -> tuple[tuple[Array, Array, Array], tuple[int, int, int]]:
    """Return each row's place in the table of subjects, times and methods, and its shape."""
    time = data.factors.get("time")
    codes, size = (0 * data.method.codes, 1) if time is None else (time.codes, len(time))
    places = (data.subject.codes, codes, data.method.codes)
    return places, (len(data.subject), size, len(data.method))


def _sums(data: Measurements, values: Array | None) -> Array:
    places, shape = _cells(data)
    return np.bincount(np.ravel_multi_index(places, shape), values, np.prod(shape)).reshape(shape)


def _check_times(data: Measurements, name: str, sizes: Array) -> None:
    """Refuse times that too few subjects share."""
    time = data.factors["time"]
    if (sizes < _FEWEST).any():
        raise DataError(
            f"{name} needs {_FEWEST} subjects read by every method at each time, but column "
            f"{show(time.name)} has fewer at {listing(time.labels[sizes < _FEWEST], 4)}. Group "
            f"the times into visits, or {_REML}."
        )


def usable(data: Measurements, estimator: str) -> Measurements:
    """Return the rows that a moment estimator can use, or say why there are none."""
    name, time = f"estimator={show(estimator)}", data.factors.get("time")
    if covariates := [c for c in data.covariates if time is None or c != time.name]:
        raise DataError(f"{name} cannot adjust for {listing(covariates)}: {_REML}.")
    if estimator != "lin":
        if time is not None:
            raise DataError(f'{name} does not take time=: {_REML} or "lin".')
        data.check_unique(advice=f'{name} cannot use replicates: {_REML} or "lin".')
    reason = f"{name} needs a reading by every method"
    if time is None:
        data = data.only_subjects(data.counts.min(1) > 0, reason)
    else:
        # The first check keeps a table of irregular times from being built.
        _check_times(data, name, np.bincount(time.codes) // len(data.method))
        complete = _sums(data, None).min(2) > 0
        _check_times(data, name, complete.sum(0))
        if not (keep := complete[data.subject.codes, time.codes]).all():
            lost = counted(int((~keep).sum()), "row")
            data = data.take(keep, f"Left out {lost}: {reason} at the same time.")
    if estimator == "lin" and len(data.subject) >= _FEWEST:
        readings = (data.y[data.method.codes == j] for j in range(len(data.method)))
        if (constant := np.array([np.ptp(own) == 0 for own in readings])).any():
            raise DataError(
                f"Method {listing(data.method.labels[constant])} gives every subject the same "
                f"value, so its correlation is undefined: {_REML}."
            )
    return data


class SampleMoments(Regression):
    """What all views of a moment estimate share: its table, and the methods' sample means.

    The coefficients are those means in the formula's coding, with their sample covariance.
    """

    def __init__(self, data: Measurements, estimator: str, ddof: int | None) -> None:
        self.data, self.estimator = data, estimator
        self.ddof = int(ddof or 0) if estimator == "lin" else 1
        self._places, counts = _cells(data)[0], _sums(data, None)
        counts = np.where(counts > 0, counts, np.nan)
        means = _sums(data, data.y) / counts
        self.table = Table(means, _sums(data, (data.y - means[self._places]) ** 2) / counts)

    @cached_property
    def _coding(self) -> Array:
        """The map from the means by time and method to the coefficients."""
        matrix = self.data.design.matrix
        rows = np.zeros((*self.table.centres.shape, matrix.shape[1]))
        rows[self._places[1:]] = matrix
        return np.linalg.pinv(rows.reshape(-1, matrix.shape[1]))

    @cached_property
    def beta(self) -> Array:  # type: ignore[override]
        return self._coding @ self.table.centres.ravel()

    @cached_property
    def cov(self) -> Array:  # type: ignore[override]
        return self.jackknife.cov

    def left_out(self) -> Array:
        moves = self.table.deviations / (self.table.seen.sum(0) - 1)[:, None]
        return self.beta - moves.reshape(len(moves), -1) @ self._coding.T

    def fitted(self) -> Array:
        subject, time, method = self._places
        return self.table.centres[time, method] + self.table.deviations.mean(2)[subject, time]

    def draw(self, rng: np.random.Generator) -> Array:
        if not self.table.is_plain:
            raise DataError(f"simulate() {_NO_DISTRIBUTION}: {_REML}.")
        return (self.table.centres + self.table.noise(rng, 1)[0])[self._places]

    @cached_property
    def anova(self) -> MixedView:
        """The analysis of variance of a plain table, whose mean squares give some intervals."""
        data = self.data
        fit = LinearMixed(data.y, data.design.matrix, Structure(data.subject)).fit()
        return MixedView(MixedFit(data, fit), build_profile(data))

    def limits(self, tail: float) -> dict[str, tuple[float, float]]:
        """Bound the components from the mean squares."""
        return self.anova.closed.limits(tail)

    def f_limits(self, tail: float) -> tuple[float, float]:
        """Bound the CCC as if the methods were random."""
        return self.anova.closed.f_limits(tail)

    def pivots(self, rng: np.random.Generator, size: int) -> Components:
        """Draw the components from the mean squares."""
        return self.anova.source.pivots(rng, size)

    def differences(self, first: int, second: int) -> Differences:
        """Return a pair's differences under the mean squares."""
        return self.anova.differences(first, second)


class MomentView(View):
    """A moment estimate, over the times by their `shares`."""

    def __init__(
        self, whole: SampleMoments, shares: Array | None, pattern: Mapping[str, Any] = {}
    ) -> None:
        self._whole, self.shares, self.pattern = whole, shares, pattern
        self.data, self.estimator, self.readings = whole.data, whole.estimator, Covariance()
        lin, self._plain = whole.estimator == "lin", whole.table.is_plain
        self.name = "Lin's sample moments" if lin else "bias-corrected moments"
        self.citation = "Lin 1989, 2000" if lin else self.citation
        if not self._plain:
            self.name = "Lin's sample moments, as a U-statistic"
            self.citation = "Lin 1989; King, Chinchilli and Carrasco 2007"
            self.refusals = dict.fromkeys(("f", "gci", "parametric-bootstrap"), _NO_DISTRIBUTION)
        self._sums = (whole.table, np.ones(1) if shares is None else shares, whole.ddof)
        self.source = MomentSource(*self._sums, lin, whole.pivots)

    @property
    def regression(self) -> SampleMoments:
        return self._whole

    def methods(self) -> Sequence[IntervalMethod[Any]]:
        if not self._plain:
            return ccc_methods(LinZ(), pivots=False, simulates=False)
        z = LinZ if self.estimator == "lin" else FisherZ
        return ccc_methods(z(self._whole.limits), f=self._whole.f_limits)

    def at(self, pattern: Mapping[str, Any], shares: Array | None) -> "MomentView":
        time = self.data.factors.get("time")
        if any(time is None or name != time.name for name in pattern):
            raise DataError(f"estimator={show(self.estimator)} has no covariates to evaluate at.")
        if time is not None and pattern:
            time.position(pattern[time.name], "time")
        return MomentView(self._whole, shares, pattern)

    def _differences(self, first: int, second: int) -> MomentDifferences:
        if first == second:
            raise DataError(f"Repeatability needs a model of the errors: {_REML}.")
        drawn = partial(self._whole.differences, first, second)
        return MomentDifferences(*self._sums, (first, second), drawn)

    def assumptions(self) -> list[str]:
        unlinked = ["linked_replicates"] * ("time" not in self.data.factors)
        return ["influential_subject", "spread_grows", *unlinked, *["non_normal"] * self._plain]

    def boundary_notes(self) -> list[Note]:
        finding = (
            "The methods are negatively correlated, so the subject variance (their covariance) "
            "and the CCC are negative."
        )
        negative = self.source.point["var_subject"] < 0
        return [Note("negative_correlation", finding, caution=True)] * negative

    def pair_notes(self, first: int, second: int) -> list[Note]:
        return [notes.pooled_pair(len(self.data.method))] * (len(self.data.method) > 2)

    def plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        fitted, table = self._whole.fitted(), self._whole.table
        residuals, subjects = self.data.y - fitted, table.deviations.mean(2).sum(1)
        return {
            "residuals": partial(residual_plot, fitted, residuals),
            "qq": partial(qq_plot, residuals, "Residual"),
            "qq_subjects": partial(
                qq_plot, subjects / table.seen.sum(1), "Subject's mean deviation"
            ),
        }
