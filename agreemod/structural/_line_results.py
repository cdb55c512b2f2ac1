"""What the results of every line between two methods share: bias, conversion and plots."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special
from typing_extensions import override

from agreemod.base._estimates import Estimates
from agreemod.base._model import AgreementModel
from agreemod.base._plots import residual_plot
from agreemod.base._results import AgreementResults
from agreemod.base._rows import bias_table_attrs
from agreemod.base._subgroups import subgroup_points
from agreemod.data._errors import DataError, check_between, check_choice, check_count, listing, show
from agreemod.data._notes import Note, merged
from agreemod.data._types import Array, Seed
from agreemod.diagnostics._check import Check
from agreemod.inference._intervals import IntervalMethod
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._resampling import MonteCarlo
from agreemod.report._axes import axis_label
from agreemod.report._format import confidence, with_interval
from agreemod.report._plots import DifferencePoints, bias_plot, line_plot, shared_span
from agreemod.structural._line import (
    LinePoints,
    LineScatter,
    bias,
    bias_cov,
    bias_estimand,
    check_levels,
    extrapolated,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BAND_LEVELS = 41
EXACT = Note(
    "exact_fit",
    "The points lie exactly on a line, so the slope's interval has no width.",
    "Check that one column is not a formula.",
    caution=True,
)
OUTLIER = (
    "Look for a data-entry error or a code for a missing value. Outliers barely move the line of "
    "PassingBablokModel."
)


def estimate_in_words(frame: pd.DataFrame, key: str, digits: int) -> str:
    """Write one row of a table of estimates, with its interval."""
    return with_interval(frame["estimate"][key], frame["lower"][key], frame["upper"][key], digits)


class LineResults(AgreementResults[AgreementModel]):
    """A fitted line from the reference to another method. Its source has the components `LINE`."""

    # None for a model built from summary statistics.
    _points: LinePoints | None
    # The interval of the plotted band, if not that of `bias_at`.
    _band_inference: str | None = None
    # The `LineScatter.floor` that the model assumes, and whether it assumes normal errors.
    _assumed_floor = np.inf
    _assumes_normality = True

    @property
    def slope(self) -> float:
        """The slope of the other method on the reference: 1 if there is no proportional bias."""
        return float(self._params["slope"])

    @property
    def intercept(self) -> float:
        """The intercept: with a slope of 1, the constant bias."""
        return float(self._params["intercept"])

    def _bias_methods(self) -> tuple[Sequence[IntervalMethod[Any]], dict[str, str]]:
        """Return the interval methods of a bias, and why the others are refused."""
        return self._estimates.methods, dict(self._estimates.refusals)

    def _bias(self, levels: Array) -> Estimates:
        methods, refusals = self._bias_methods()
        estimand = bias_estimand(self._estimand.source, levels)
        return Estimates(estimand, methods, self.cov_type, refusals)

    @override
    def _bias_at_level(self, level: float) -> tuple[Estimates, Sequence[Note]]:
        at = check_levels(level)
        return self._bias(at), [] if self._points is None else extrapolated(
            "bias at", at, self._points.x
        )

    def _bias_frame(
        self, biases: Estimates, alpha: float, inference: str | None, options: MonteCarlo
    ) -> pd.DataFrame:
        return biases.to_frame(alpha, inference, **vars(options))

    def _check_percent(self, levels: Array) -> None:
        data = self._measurements
        if data is not None and re.search(r"\blog\d*\(", data.formula.response):
            raise DataError(
                f"A percentage of {show(data.response)} has no meaning. Leave out percent=: a bias "
                "b in natural logarithms is one of 100 * (exp(b) - 1) percent."
            )
        if (levels <= 0).any():
            raise DataError(
                f"A bias in percent needs positive levels, not {listing(levels[levels <= 0])}. "
                "Leave out percent= for the bias in the readings' units."
            )

    def bias_at(
        self,
        levels: Any,
        alpha: float = 0.05,
        *,
        percent: bool = False,
        inference: str | None = None,
        n_resamples: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Estimate the bias, the other method minus the reference, at decision levels.

        ``predict`` is another name for this.

        Parameters
        ----------
        levels : float or sequence of float
            True values of the reference, on the response's scale (logged, if that is).
        percent : bool
            Give each bias as a percentage of its level.
        alpha, inference, n_resamples, rng, n_jobs, progress
            As for `conf_int`. Each interval is two-sided, and holds for its own level. Ranks give
            no interval for a bias, so a Passing–Bablok line uses the bootstrap by default.

        Returns
        -------
        DataFrame
            Indexed by level, with columns ``estimate``, ``se``, ``lower`` and ``upper``, and
            ``attrs`` as from `conf_int`.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.DemingModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> res.bias_at([2000, 4000], percent=True)["estimate"].round().tolist()
        [37.0, 47.0]
        """
        at = check_levels(levels)
        check_choice("percent", percent, (True, False))
        if percent:
            self._check_percent(at)
        biases, options = self._bias(at), MonteCarlo(n_resamples, rng, n_jobs, progress)
        frame = self._bias_frame(biases, alpha, inference, options)
        wider = biases.robust_if_wider(frame, list(frame.index), alpha, inference, {})[1]
        beyond = [] if self._points is None else extrapolated("bias at", at, self._points.x, True)
        notes = list(merged(frame.attrs["notes"], wider, self._cautions, beyond))
        values = frame.to_numpy() * (100 / at[:, None] if percent else 1)
        table = pd.DataFrame(values, pd.Index(at, name="level"), frame.columns)
        reference, other = (
            ("the reference", "the other method") if self._points is None else self._points.methods
        )
        share = ", as a percentage of the level" if percent else ""
        attrs = bias_table_attrs(
            "Percentage bias" if percent else "Bias",
            f"Level of {reference}",
            f"The bias is {other} minus {reference} on the fitted line{share}.",
            alpha,
        )
        table.attrs.update(inference=frame.attrs["inference"], notes=notes, **attrs)
        return table

    predict = bias_at

    def _identity(self, inference: str | None, alpha: float) -> HypothesisTest:
        point = self._estimand.source.point
        # Testing the biases at any two levels is the same as testing the intercept and slope.
        spread = abs(point["shift"]) + 1 if self._points is None else self._points.x.std()
        biases, df = self._bias(point["centre"] + spread * np.array([-1, 1])), self._line_df
        robust = inference == "robust" or (inference is None and self._robust_line)
        scaled_biases, cov = biases.estimand.estimate / spread, biases.cov(robust) / spread**2
        name = "Wald's F"
        if robust:
            name, df = f"robust {name}", min(df, float(biases.estimand.jackknife.df.min()))
        statistic, notes = np.nan, list[Note]()
        if np.isfinite(cov).all() and np.linalg.eigvalsh(cov)[0] > 1e-12 * max(cov.trace(), 1e-12):
            statistic = float(scaled_biases @ np.linalg.solve(cov, scaled_biases) / 2)
        else:
            finding = "There is no joint test: the line's standard errors are zero or undefined."
            notes.append(Note("no_test", finding, caution=True))
        pvalue = float(special.fdtrc(2, df, statistic))
        null = "slope = 1 and intercept = 0"
        return HypothesisTest(statistic, pvalue, alpha, null, name, (2, df), tuple(notes))

    @property
    def _line_df(self) -> float:
        return self.n_groups - 2

    @property
    def _robust_line(self) -> bool:
        return self.cov_type == "robust" or not self._assumes_normality

    def test_identity(self, *, alpha: float = 0.05, inference: str | None = None) -> HypothesisTest:
        """Test that the slope is 1 and the intercept 0, both at once.

        The two estimates are strongly correlated, so this can find a bias that neither interval
        shows. Failing to reject does not show agreement: judge that by `bias_at`.

        Parameters
        ----------
        alpha : float
            The level of the test.
        inference : {"wald", "robust"}, optional
            Which covariance to use. By default it follows ``cov_type``; that of a Passing–Bablok
            line is the robust one.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.DemingModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> res.test_identity().reject
        True
        """
        test = self._identity(
            self._checked_choice(inference, "wald"), check_between("alpha", alpha)
        )
        return replace(test, notes=merged(test.notes, self._cautions))

    def _checked_choice(self, inference: str | None, usual: str) -> str | None:
        check_choice("inference", inference, (usual, "robust", None))
        if inference == "robust":
            self._estimates.method("robust")
        return inference

    @property
    def _line_points(self) -> LinePoints:
        if self._points is None:
            raise DataError(
                "This needs the readings themselves, but the model was built from summary "
                "statistics. Build it with from_formula or from_wide."
            )
        return self._points

    def _bias_along(self, levels: Array) -> Array:
        point = self._estimand.source.point
        return np.asarray(bias(point["centre"], point["shift"], self.slope, levels))

    @cached_property
    def _residuals(self) -> Array:
        """The points' vertical distances from the line; zero if all are rounding error."""
        x, y = self._line_points.x, self._line_points.y
        residuals = y - x - self._bias_along(x)
        rounding = 1e-13 * abs(y).max() + 1e-9 * y.std()
        return np.zeros_like(residuals) if abs(residuals).max() <= rounding else residuals

    @cached_property
    def _scatter(self) -> LineScatter:
        return LineScatter.about(
            self._line_points, self._residuals, self.slope, self._assumed_floor
        )

    def convert(
        self, readings: Any, alpha: float = 0.05, *, to: Any = None, inference: str | None = None
    ) -> pd.DataFrame:
        """Convert readings of one method to the other, with prediction limits.

        The limits are for a single reading by the other method of the same sample. They allow
        for both methods' errors and for that of the line. The scatter has the shape that the
        model assumes, unless the data contradict it at the 1% level; ``attrs`` say which.

        Parameters
        ----------
        readings : float, sequence or Series
            Single readings, on the response's scale. A missing one gives a row of NaN.
        alpha : float
            The share of new readings that fall outside the limits.
        to : label, optional
            The method to convert to. By default readings of the reference go to the other.
        inference : {"t", "robust"}, optional
            ``"t"`` assumes normal errors. ``"robust"`` uses the residuals' own quantile, and is
            the default for a Passing–Bablok line and under ``cov_type="robust"``.

        Returns
        -------
        DataFrame
            Columns ``reading``, ``estimate``, ``lower`` and ``upper``, with a Series' own index,
            and ``attrs`` as from `conf_int`.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.DemingModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> res.convert([3000, 5000], to="X")["estimate"].round(-1).tolist()
        [2160.0, 3430.0]
        """
        points, values = self._line_points, check_levels(readings, "readings", allow_missing=True)
        alpha, inference = check_between("alpha", alpha), self._checked_choice(inference, "t")
        method = self._data.method
        to_reference = (
            to is not None and method.labels[method.position(to, "method")] == points.methods[0]
        )
        if to_reference and self.slope == 0:
            raise DataError(f"The line is flat, so it cannot convert to {show(to)}.")
        levels = (values - self.intercept) / self.slope if to_reference else values
        normal = not self._robust_line if inference is None else inference == "t"
        half_width, name = self._scatter.half_width(levels, alpha, normal)
        line_se = np.sqrt(np.maximum(bias_cov(self._estimand.source, levels, full=False), 0))
        line_se = np.where(np.isnan(line_se), np.inf, line_se)
        half_width = np.hypot(half_width, special.stdtrit(self._line_df, alpha / 2) * line_se)
        estimate = levels if to_reference else levels + self._bias_along(levels)
        half_width /= abs(self.slope) if to_reference else 1
        table = pd.DataFrame(
            {
                "reading": values,
                "estimate": estimate,
                "lower": estimate - half_width,
                "upper": estimate + half_width,
            },
            readings.index if isinstance(readings, pd.Series) else None,
        )
        beyond = extrapolated("conversion of", values, points.y if to_reference else points.x)
        table.attrs.update(inference=name, notes=list(merged(self._cautions, beyond)))
        return table

    def _slope_sign_check(self) -> Check:
        check = Check("negative_correlation", self.slope)
        finding = "The slope is negative: one method falls as the other rises."
        return check.flagged(finding, "Check the scales.") if self.slope < 0 else check

    def _direction(self) -> str:
        reference, other = self._line_points.methods
        return f"The line is of {other} on {reference}."

    def _line_sentences(self, errors: str) -> list[str]:
        """State a line through the subjects' readings, with what it assumes of their `errors`."""
        reference, other = self._line_points.methods
        sentences = [
            f"A straight line of {other} on {reference} was fitted, allowing for measurement "
            f"error in both methods. {errors}"
        ]
        if self.nobs > 2 * self.n_groups:
            sentences.append("Each subject's replicates were averaged for each method.")
        return sentences

    def _equation(self) -> tuple[str, str]:
        reference, other = self._line_points.methods
        return "Line", f"{other} = intercept + slope × {reference}"

    def _intercept_findings(self, frame: pd.DataFrame, digits: int) -> list[str]:
        reference, other = self._line_points.methods
        figures = estimate_in_words(frame, "intercept", digits)
        return [f"The line of {other} on {reference} had an intercept of {figures}."]

    @override
    def _plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        return {"line": self._line_plot, "bias": self._bias_plot, "residuals": self._residual_plot}

    def _bias_plot(
        self,
        ax: "Axes | None" = None,
        *,
        percent: bool = False,
        by: Any = None,
        margin: Any = None,
        alpha: float = 0.05,
        inference: str | None = None,
        **options: Any,
    ) -> "Axes":
        """Plot `bias_at` over the range of the reference, with each subject's difference."""
        line, data = self._line_points, self._data
        check_choice("percent", percent, (True, False))
        points = DifferencePoints.of(line.x, line.y, line.methods, [data.quantity], "reference")
        if percent:
            self._check_percent(line.x)
            ylabel = axis_label(f"{line.methods[1]} minus {line.methods[0]}", "%", units=0)
            points = replace(points, y=100 * points.y / line.x, ylabel=ylabel)
        subjects = np.arange(len(data.subject))
        points = points.marked(subgroup_points(data, by, data.subject.codes, subjects), margin)
        levels = np.linspace(line.x.min(), line.x.max(), _BAND_LEVELS)
        inference = self._band_inference if inference is None else inference
        frame = self._bias(levels).to_frame(alpha, inference, **options)
        biases = frame[["estimate", "lower", "upper"]].to_numpy().T
        biases = 100 * biases / levels if percent else biases
        return bias_plot(levels, biases, confidence(alpha), points, ax)

    def _residual_plot(self, ax: "Axes | None" = None) -> "Axes":
        # Against the fitted value of x alone, errors in x would look like a trend.
        ax = residual_plot(self._line_points.y - self._residuals / 2, self._residuals, ax)
        ax.set_xlabel(axis_label("Mean of the reading and its fitted value"))
        ax.set_ylabel(axis_label("Residual"))
        return ax

    def _line_plot(
        self,
        ax: "Axes | None" = None,
        *,
        band: bool = True,
        alpha: float = 0.05,
        inference: str | None = None,
        digits: int = 3,
        **options: Any,
    ) -> "Axes":
        points, quantity = self._line_points, self._data.quantity
        digits = check_count("digits", digits, 0)
        check_choice("band", band, (True, False))
        shaded = None
        if band:
            levels = np.linspace(*shared_span(points.x, points.y), _BAND_LEVELS)
            inference = self._band_inference if inference is None else inference
            limits = self._bias(levels).to_frame(alpha, inference, **options)
            lower, upper = limits[["lower", "upper"]].to_numpy().T + levels
            shaded = (levels, lower, upper, confidence(alpha))
        line = (self.intercept, self.slope)
        return line_plot(points.x, points.y, line, points.methods, quantity, shaded, digits, ax)
