"""The results of a Passing–Bablok regression."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from agreemod.base._legacy_intervals import Interval, Resampling
from agreemod.base._legacy_results import AgreementResults
from agreemod.base._plots import residual_plot
from agreemod.data._errors import DataError, check_between, check_choice, listing
from agreemod.data._types import Array, Seed
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._resampling import MonteCarlo
from agreemod.report._format import number, p_value, with_interval
from agreemod.report._lines import line_plot
from agreemod.structural.regression import _passing_line as line
from agreemod.structural.regression._passing_slopes import Slopes
from agreemod.structural.sem._bias import _bias_of, _levels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Z = special.ndtri(0.975)
# An interval this much narrower than it should be covers 90% instead of 95%.
_TOO_SHORT = special.ndtri(0.95) / _Z


class PassingBablokResults(AgreementResults):
    """A fitted Passing–Bablok line.

    `params` holds ``intercept`` and ``slope``. The method has no standard errors of its own:
    `bse` is read off the widths of the 95% rank limits, and is a guide only.

    The choices of ``inference`` are:

    - ``"rank"`` (default): Passing and Bablok's. The intercept's limits follow from the slope's,
      so they are too short when the readings come near zero; a note says when.
    - ``"bootstrap"``, ``"bca"``: resample subjects.

    The plots are ``"line"``, against the line of identity, and ``"residuals"``.

    Examples
    --------
    >>> import agreemod as am
    >>> res = am.PassingBablokModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
    >>> res.conf_int().loc["slope"].round(1).tolist()
    [1.1, 2.4]
    """

    _title = "Passing–Bablok regression"
    _headline = "slope"
    _index_name = "Passing–Bablok slope"
    _inferences = ("rank", "bootstrap")
    _labels: Mapping[str, str] = {"intercept": "Intercept", "slope": "Slope"}
    _estimator_name = "the shifted median of pairwise slopes"
    _citation = "Passing and Bablok 1983"

    def __init__(self, model: Any, slopes: Slopes, slope: float) -> None:
        self._slopes, self._points = slopes, (model._x, model._y)
        # Listed slopes are resampled one at a time, so only a search needs small batches.
        self._refit_cost = 1 if slopes.listed else 200 * len(model._x)
        params = {"intercept": line.intercept(*self._points, slope), "slope": slope}
        self._level_error = line.level_error(*self._points, slope)
        intercepts, ends = self._turned(0.025)
        cov = np.full((2, 2), np.nan)
        if np.isfinite(ends).all():
            moves = np.diff([intercepts, ends]) / (2 * _Z)
            cov = moves @ moves.T + np.diag([self._level_error**2, 0])
        super().__init__(model, params, cov, estimator="median")

    @property
    def slope(self) -> float:
        """The slope of the other method on the reference: 1 if there is no proportional bias."""
        return float(self._params["slope"])

    @property
    def intercept(self) -> float:
        """The intercept: 0 if there is no constant bias."""
        return float(self._params["intercept"])

    # Intervals and tests.

    def _turned(self, tail: float) -> tuple[Array, Array]:
        """Return the intercepts at the slope's two limits, and those limits."""
        ends = line.slope_limits(self._slopes, len(self._points[0]), tail)
        return np.array([line.intercept(*self._points, end) for end in ends]), ends

    def _reweighted(self, weights: Array) -> Array:
        slopes = self._slopes.reweighted(weights)
        return np.column_stack([line.reweighted_intercepts(*self._points, slopes, weights), slopes])

    def _limits(self, inference: str, tail: float, options: MonteCarlo) -> Interval:
        if inference != "rank":
            return self._resampled_limits(inference, tail, options)
        (intercepts, ends), x, notes = self._turned(tail), self._points[0], []
        moves = np.sort(intercepts) - self.intercept
        limits, level = np.sort(intercepts), -special.ndtri(tail) * self._level_error
        if x.min() < 0 < x.max():
            reach = np.hypot(np.maximum(moves * [-1, 1], 0), level)
            reach = reach if np.isfinite(ends).all() else np.full(2, np.inf)
            limits = self.intercept + reach * [-1, 1]
            notes.append(
                "The reference has readings on both sides of zero, where Passing and Bablok's "
                "limits for the intercept fail. They are widened by the error of the line's level."
            )
        elif np.ptp(limits) < _TOO_SHORT * np.hypot(np.ptp(limits), 2 * level):
            notes.append(
                "The rank interval of the intercept allows only for the slope's error, which "
                'makes it too short for readings this near zero. Prefer inference="bootstrap".'
            )
        if np.isinf(ends).any():
            notes.append(
                "A limit is infinite: there are too few subjects, or the methods are too weakly "
                "related, to bound the slope at this level."
            )
        # Equal slopes can differ in their last digit, which must not part limit and estimate.
        lower, upper = np.transpose([limits, ends])
        both = [np.minimum(lower, self._params), np.maximum(upper, self._params)]
        return Interval(np.column_stack(both), "Passing and Bablok's ranks", notes)

    def linearity_test(
        self, *, alpha: float = 0.05, inference: Literal["adjusted", "kolmogorov"] = "adjusted"
    ) -> HypothesisTest:
        """Test whether points above and below the line are mixed at random along it.

        This is Passing and Bablok's cusum of the residuals' signs.

        Parameters
        ----------
        alpha : float
            The level of the test.
        inference : {"adjusted", "kolmogorov"}
            ``"kolmogorov"`` refers the cusum to Kolmogorov's distribution, as if the line were
            known, and so misses most curves. ``"adjusted"`` allows for the fitted slope.

        Returns
        -------
        HypothesisTest
            Its statistic is the largest absolute cusum, over the root of the number of points
            off the line.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.PassingBablokModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> res.linearity_test().reject
        False
        """
        check_choice("inference", inference, ("adjusted", "kolmogorov"))
        return line.cusum_test(*self._points, self.slope, check_between("alpha", alpha), inference)

    def bias_at(
        self,
        levels: Any,
        alpha: float = 0.05,
        *,
        inference: str | None = None,
        n_resamples: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Estimate the bias, the other method minus the reference, at decision levels.

        Parameters
        ----------
        levels : float or sequence of float
            Values of the reference.
        inference : {"bootstrap", "bca"}, optional
            The percentile bootstrap by default. Ranks give no interval for a bias.
        alpha, n_resamples, rng, n_jobs, progress
            As for `conf_int`.

        Returns
        -------
        DataFrame
            Indexed by level, with columns ``estimate``, ``se``, ``lower`` and ``upper``, and
            ``attrs`` as from `conf_int`.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.PassingBablokModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> res.bias_at([2000, 4000]).shape
        (2, 4)
        """
        inference = "bootstrap" if inference is None else self._inference(inference)
        if inference == "rank":
            raise DataError('Ranks give no interval for a bias: use inference="bootstrap".')
        at, x = _levels(levels), self._points[0]
        view, options = _Bias(self, at), MonteCarlo(n_resamples, rng, n_jobs, progress)
        found = view._resampled_limits(inference, check_between("alpha", alpha) / 2, options)
        frame = pd.DataFrame(found.limits, pd.Index(at, name="level"), ["lower", "upper"])
        frame.insert(0, "estimate", view._params.to_numpy())
        frame.insert(1, "se", view.se)
        notes = list(found.notes)
        if len(outside := at[(at < x.min()) | (at > x.max())]):
            span = f"{number(x.min())} to {number(x.max())}"
            notes.append(f"The bias at {listing(outside)} is extrapolated beyond {span}.")
        frame.attrs.update(inference=found.name, notes=notes)
        return frame

    # Reporting.

    def _cautions(self) -> list[str]:
        notes, exact = [], not line.residuals(*self._points, self.slope).any()
        if self.model._data.counts.max() > 1:
            notes.append("Each point is the mean of a subject's replicates by each method.")
        if self.model._unrelated > 0.05:
            notes.append(
                "The methods are not clearly related (one-sided p for Kendall's tau "
                f"{p_value(self.model._unrelated)}). The slope then tends to 1 whatever the truth."
            )
        if self.bse.isna().any():
            notes.append("There are no standard errors, because a 95% rank limit is infinite.")
        if exact:
            notes.append("Every point is on the line. Check that one column is not a formula.")
        elif self.bse["slope"] <= 1e-12 * self.slope:
            notes.append(
                "So many pairwise slopes are equal that the slope's interval has no width. That "
                "shows the rounding of the readings, not certainty: use more digits."
            )
        if self.linearity_test().reject:
            notes.append(
                "The cusum test suggests that the relation is not linear: look at the "
                "residuals. Transform the readings, or fit a narrower range."
            )
        return notes

    def _facts(self) -> list[tuple[str, str]]:
        reference, other = self.model._methods
        return [
            ("Line", f"{other} = intercept + slope × {reference}"),
            ("Linearity", f"cusum test, p-value {p_value(self.linearity_test().pvalue)}"),
        ]

    def _findings(self, frame: pd.DataFrame, digits: int) -> list[str]:
        estimate, _, lower, upper = frame.loc["intercept"]
        reference, other = self.model._methods
        return [
            f"The line is of {other} on {reference}, and its intercept was "
            f"{with_interval(estimate, lower, upper, digits)}.",
            f"The p-value of the cusum test of linearity was "
            f"{p_value(self.linearity_test().pvalue)}.",
        ]

    def _line_plot(self, ax: "Axes | None" = None) -> "Axes":
        quantity, (x, y) = self.model._data.quantity, self._points
        return line_plot(x, y, self.intercept, self.slope, self.model._methods, quantity, ax)

    def _residual_plot(self, ax: "Axes | None" = None) -> "Axes":
        # Against the fitted value of x alone, errors in x would look like a trend.
        x, y = self._points
        along = (self.intercept + self.slope * x + y) / 2
        ax = residual_plot(along, line.residuals(x, y, self.slope), ax)
        ax.set_xlabel("Mean of the reading and its fitted value")
        return ax

    def _plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        return {"line": self._line_plot, "residuals": self._residual_plot}


class _Bias(Resampling):
    """The bias at some levels, resampled through the line's own draws."""

    def __init__(self, res: PassingBablokResults, levels: Array) -> None:
        self._res, self._at, self._draws = res, levels, {}
        self.n_groups, self._refit_cost = res.n_groups, res._refit_cost
        self._params = pd.Series(_bias_of(res.params.to_numpy()[None], levels)[0])

    def _reweighted(self, weights: Array) -> Array:
        return _bias_of(self._res._reweighted(weights), self._at)

    def _resamples(self, inference: str, options: MonteCarlo) -> tuple[Array, list[str]]:
        lines, notes = self._res._resamples(inference, options)
        draws = _bias_of(lines, self._at)
        self.se = draws.std(0, ddof=1)
        return draws, notes
