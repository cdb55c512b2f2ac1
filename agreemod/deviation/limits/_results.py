"""The results of a Bland-Altman analysis, with their tables by magnitude and their plots."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from typing_extensions import Self, override

from agreemod.base._analysis import Wording
from agreemod.base._estimates import CovType
from agreemod.base._plots import qq_plot
from agreemod.base._rows import bias_table_attrs
from agreemod.data._columns import aligned, to_numbers
from agreemod.data._errors import DataError, check_between, listing, show, warn
from agreemod.data._notes import Note, merged
from agreemod.data._types import Array, Seed
from agreemod.deviation._comparison import difference_points
from agreemod.deviation._results import DifferenceResults
from agreemod.deviation.limits._comparison import LimitsComparison, NormalLimits
from agreemod.deviation.limits._repeatability import repeatability
from agreemod.inference._resampling import MonteCarlo
from agreemod.report._axes import axis_label
from agreemod.report._plots import DifferencePoints, bland_altman_plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class BlandAltmanResults(DifferenceResults[LimitsComparison]):
    """Fitted limits of agreement.

    `params` holds ``bias``, ``sd``, ``lower_limit`` and ``upper_limit``. On the ratio scale the
    bias and the limits are ratios, and ``sd`` is that of their logarithms. With ``trend=True``
    the four are at the mean magnitude, and the lines ``bias_intercept``, ``bias_slope``,
    ``sd_intercept`` and ``sd_slope`` follow (in logarithms, for ratios). With three or more
    methods each key names its method, as in ``bias[B]``, and `predict` and `plot` take ``pair=``.
    After ``fit("nonparametric")`` the bias is the median, the limits are quantiles, and there
    is no ``sd``.

    The choices of ``inference`` are:

    - ``"exact"`` (default for single pairs without a trend): the noncentral t for each limit.
    - ``"mover"`` (default otherwise): combines the intervals of the bias and the SD.
    - ``"approximate"`` (or ``"wald"``, ``"z"``): each limit ± t · SE, as Bland and Altman gave it.
    - ``"gci"``: generalized pivots, without a trend.
    - ``"robust"``: the jackknife of subjects, or the default wherever that is wider.
    - ``"bootstrap"``, ``"bca"``: resample subjects.
    - ``"parametric-bootstrap"``: simulates normal differences; with a trend, single pairs only.
    - ``"nonparametric"``: order statistics, the only choice for limits that are quantiles.

    The plots are ``"difference"``, ``"qq"`` and ``"concordance"``. The first shows the limits
    with their values and intervals. It takes the options of `predict`, ``digits``, and
    ``against="reference"`` for the reference's readings in place of the mean. ``by`` is a column
    that marks the points, and ``margin`` the allowable difference (or ratio), or its two ends.

    Examples
    --------
    >>> import agreemod as am
    >>> res = am.BlandAltmanModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
    >>> res.conf_int().loc["upper_limit"].round(-1).tolist()
    [2220.0, 3860.0]
    """

    _report_title = "Bland-Altman limits of agreement"
    _report_subject = "limits of agreement"
    _leading_keys = ("bias", "lower_limit", "upper_limit")

    @override
    def _refit(self, model: Any) -> Self:
        estimator = None if isinstance(self._first, NormalLimits) else self.estimator
        results: Self = model.fit(estimator, cov_type=self.cov_type)
        return results.at(self._pattern) if self._pattern else results

    def _along(
        self,
        at: Array,
        alpha: float,
        inference: str | None,
        options: MonteCarlo,
        only_bias: bool = False,
    ) -> pd.DataFrame:
        """Tabulate one pair's fit at the user's magnitudes, with the notes that bear on it."""
        table = _tabulate_magnitudes(self._first, at, self.cov_type, alpha, inference, options)
        # A trend's intervals are least sure at its ends, so those are set beside the robust ones.
        defined, wider = at[table["upper_limit", "estimate"].notna()], list[Note]()
        if len(defined):
            ends = self._first.along(np.unique([defined.min(), defined.max()]), self.cov_type)
            frame = ends.to_frame(alpha, inference, **vars(options))
            keys = [key for key in frame.index if key.startswith("bias") or not only_bias]
            wider = ends.robust_if_wider(frame, keys, alpha, inference, {})[1]
        notes = merged(
            table.attrs["notes"], _extrapolation_notes(self._first, at), wider, self._cautions
        )
        table.attrs["notes"] = list(notes)
        return table

    def predict(
        self,
        magnitude: Any,
        *,
        pair: Sequence[Any] | None = None,
        alpha: float = 0.05,
        inference: str | None = None,
        n_resamples: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Give the bias and the limits at stated magnitudes; they vary only with ``trend=True``.

        Parameters
        ----------
        magnitude : float or array_like
            Means of the two methods' readings, in the measurement's units.
        pair : pair of labels, optional
            The reference and the other method, if there are more than two.
        alpha, inference, n_resamples, rng, n_jobs, progress
            As for `conf_int`. The intervals are two-sided, and hold at each magnitude alone.

        Returns
        -------
        DataFrame
            Columns ``bias``, ``sd``, ``lower_limit`` and ``upper_limit``, then each one's
            interval, as in ``bias_ci_lower`` and ``bias_ci_upper``. Where the line for the SD is
            negative there are no limits: they are NaN, with a warning. ``attrs["notes"]`` also
            names magnitudes outside the observed range.

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.sixteen_subjects()
        >>> res = am.BlandAltmanModel.from_wide(data, ["X", "Y"], trend=True).fit()
        >>> res.predict([2000, 5000])["bias"].is_monotonic_increasing
        True
        """
        at, options = _read_magnitudes(magnitude), MonteCarlo(n_resamples, rng, n_jobs, progress)
        table = self._results_for(pair)._along(at, alpha, inference, options)
        keys = table.columns.unique(0)
        columns = {key: table[key, "estimate"] for key in keys}
        columns |= {
            f"{key}_ci_{end}": table[key, end] for key in keys for end in ("lower", "upper")
        }
        frame = pd.DataFrame(
            {name: column.to_numpy() for name, column in columns.items()}, table.index
        )
        frame.attrs.update(table.attrs)
        if (negative := frame["upper_limit"].isna().to_numpy()).any():
            note = Note("negative_sd", _no_limits(at[negative]), caution=True)
            frame.attrs["notes"].append(note)
            warn(note)
        return frame

    def bias_at(
        self,
        levels: Any,
        alpha: float = 0.05,
        *,
        pair: Sequence[Any] | None = None,
        inference: str | None = None,
        n_resamples: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Give the bias alone at stated magnitudes, in the shape that the regressions give it.

        Parameters
        ----------
        levels : float or array_like
            Means of the two methods' readings, in the measurement's units.
        alpha, pair, inference, n_resamples, rng, n_jobs, progress
            As for `predict`.

        Returns
        -------
        DataFrame
            Indexed by level, with columns ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.sixteen_subjects()
        >>> res = am.BlandAltmanModel.from_wide(data, ["X", "Y"], trend=True).fit()
        >>> res.bias_at([3000, 5000]).shape
        (2, 4)
        """
        at, options = (
            _read_magnitudes(levels, "levels"),
            MonteCarlo(n_resamples, rng, n_jobs, progress),
        )
        results = self._results_for(pair)
        table, limits = (
            results._along(at, alpha, inference, options, only_bias=True),
            results._first,
        )
        frame = table[["bias"]].droplevel(0, axis="columns").rename_axis("level")
        definition = "{} are {}.".format(*results._direction_fact())
        attrs = bias_table_attrs(limits.centre_name, "Mean of the methods", definition, alpha)
        frame.attrs.update(table.attrs, **attrs)
        return frame

    @override
    def at(self, pattern: Mapping[str, Any] | None = None, /, **values: Any) -> Self:
        """Evaluate a trend at one magnitude, for a summary, a test or a table.

        Parameters
        ----------
        pattern : mapping, optional
            The same as `values`.
        **values
            ``magnitude``: a mean of the two methods' readings.

        Returns
        -------
        BlandAltmanResults

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.sixteen_subjects()
        >>> res = am.BlandAltmanModel.from_wide(data, ["X", "Y"], trend=True).fit()
        >>> res.at(magnitude=3000).bias < res.bias
        True
        """
        if not isinstance(pattern, Mapping | None):
            raise DataError(f"Name the magnitude, as in at(magnitude={show(pattern)}).")
        values = {**(pattern or {}), **values}
        if list(values) != ["magnitude"]:
            raise DataError(
                "This model has no covariates, so at() takes only magnitude=. For a subgroup's "
                "own fit, pass subset= to from_formula, or use fit_each(by=)."
            )
        at = check_between("magnitude", values["magnitude"], -np.inf, np.inf)
        trends = [c for c in self._comparisons if isinstance(c, NormalLimits) and c.lines.trend]
        if not trends:
            raise DataError("These limits are the same at every magnitude: pass trend=True.")
        moved = [each.at(at) for each in trends]
        if any(each.estimand.estimate[1] < 0 for each in moved):
            raise DataError(f"{_no_limits([at])} bias_at() gives the bias alone.")
        return self._with_comparisons(self.model, moved)

    def repeatability(
        self,
        alpha: float = 0.05,
        inference: str | None = None,
        *,
        multiplier: float | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Give each method's repeatability coefficient, from its replicates.

        Two readings of a subject by that method differ by less than this 95% of the time. It is
        ``multiplier`` · √2 · the within-subject SD; on the ratio scale, the ratio that this gives.

        Parameters
        ----------
        inference : str, optional
            By default ``"exact"``, the chi-square interval, or ``"robust"`` if the fit is. The
            others are ``"z"``, ``"wald"``, ``"gci"`` and the three bootstraps.
        multiplier : float, optional
            By default the model's.
        alpha, **options
            As for `conf_int`.

        Returns
        -------
        DataFrame
            A row for each method, NaN if it has no replicates. The columns ``estimate``, ``se``,
            ``lower`` and ``upper`` describe the coefficient; the within-subject ``sd``,
            ``sd_lower`` and ``sd_upper`` follow. Where the robust interval is materially wider,
            ``robust_lower`` and ``robust_upper`` give it. ``attrs`` are as from `conf_int`.

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> res = am.BlandAltmanModel.from_formula("sbp ~ method", data, groups="subject").fit()
        >>> res.repeatability().index.tolist()
        ['device1', 'device2']
        """
        data, pairs = self._data, self._first.pairs
        if multiplier is not None:
            pairs = replace(pairs, multiplier=check_between("multiplier", multiplier, 0, np.inf))
        table = repeatability(data, pairs, self.cov_type, alpha, inference, options)
        table.attrs["notes"] = list(merged(table.attrs["notes"], self._cautions))
        return table

    # Reporting.

    @property
    def _pattern(self) -> Mapping[str, Any]:
        """The magnitude that `at` has fixed, if any."""
        at = self._first.magnitude
        return {} if at is None else {"magnitude": int(at) if at.is_integer() else at}

    @override
    def _wording(self) -> Wording:
        at_mean = self._first.pairs.trend and not self._pattern
        qualifier = "at the mean magnitude" if at_mean else ""
        return replace(super()._wording(), pattern=self._pattern, qualifier=qualifier)

    @override
    def _fit_notes(self) -> list[Note]:
        at = np.array([*self._pattern.values()])
        beyond = [self._about(each, _extrapolation_notes(each, at)) for each in self._comparisons]
        return list(merged(super()._fit_notes(), *beyond))

    def _difference_plot(
        self,
        ax: "Axes | None" = None,
        *,
        pair: Sequence[Any] | None = None,
        against: str = "mean",
        by: Any = None,
        margin: Any = None,
        digits: int | None = None,
        alpha: float = 0.05,
        inference: str | None = None,
        n_resamples: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> "Axes":
        limits, options = (
            self._comparison_for(pair),
            MonteCarlo(n_resamples, rng, n_jobs, progress),
        )
        lines = partial(
            _tabulate_magnitudes,
            limits,
            cov_type=self.cov_type,
            alpha=alpha,
            inference=inference,
            options=options,
        )
        points = difference_points(limits, against, not limits.pairs.paired, by, margin)
        return _draw_limits(limits, points, lines, alpha, against, digits, ax)

    def _normal_plot(self, ax: "Axes | None" = None, *, pair: Any = None) -> "Axes":
        return _draw_quantiles(self._comparison_for(pair), ax)

    @override
    def _plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        return {"difference": self._difference_plot, "qq": self._normal_plot}


def _no_limits(at: Any) -> str:
    return f"The line for the SD is negative at {listing(at, 5)}, so there are no limits there."


# Magnitudes go in batches, so that the magnitudes times the deletions or resamples fit in memory.
_BATCH_CELLS, _LARGEST_BATCH = 1_000_000, 250


def _read_magnitudes(values: Any, name: str = "magnitude") -> Array:
    """Read the user's magnitudes."""
    values = values if pd.api.types.is_list_like(values) else [values]
    numbers = to_numbers(aligned({name: values})[name])
    if not (len(numbers) and np.isfinite(numbers).all()):
        raise DataError(f"{name} must hold one or more numbers, none missing or infinite.")
    return numbers


def _extrapolation_notes(limits: LimitsComparison, at: Array) -> list[Note]:
    """Note the magnitudes that lie outside the data."""
    observed = limits.pairs.differences.magnitude
    assert observed is not None
    if not (outside := (at < observed.min()) | (at > observed.max())).any():
        return []
    finding = (
        f"The observed magnitudes run from {observed.min():g} to {observed.max():g}, so the "
        f"result at {listing(at[outside], 5)} is an extrapolation."
    )
    return [Note("extrapolation", finding, caution=True, rows=at[outside].tolist())]


def _tabulate_magnitudes(
    limits: LimitsComparison,
    at: Array,
    cov_type: CovType,
    alpha: float,
    inference: str | None,
    options: MonteCarlo,
) -> pd.DataFrame:
    """Give a row for each magnitude, with columns such as ``("bias", "lower")``.

    Where the line for the SD is negative, all but the bias is NaN.
    """
    trend, options = limits.pairs.trend, options.seeded()
    batch_size = np.clip(
        _BATCH_CELLS // max(limits.estimand.source.n_units, options.size(1)), 1, _LARGEST_BATCH
    )
    batches = np.split(at, range(batch_size, len(at), batch_size)) if trend else [at]
    frames = [
        limits.along(p, cov_type).to_frame(alpha, inference, **vars(options)) for p in batches
    ]
    keys = limits.estimand.keys[:4]
    values = np.vstack(frames).reshape(-1, len(keys), 4)
    if trend:
        values[values[:, 1, 0] < 0, 1:] = np.nan
    table = pd.DataFrame(
        np.broadcast_to(values.reshape(len(values), -1), (len(at), 4 * len(keys))).copy(),
        pd.Index(at, name="magnitude"),
        pd.MultiIndex.from_product([keys, frames[0].columns]),
    )
    notes = merged(*(frame.attrs["notes"] for frame in frames))
    table.attrs.update(inference=frames[0].attrs["inference"], notes=list(notes))
    return table


_LINES = ("bias", "lower_limit", "upper_limit")


def _reference_reading(mean: Array, difference: Array, scale: str) -> Array:
    """Return the reference's reading in a pair that has this mean and this difference."""
    if scale == "ratio":
        return 2 * mean / (1 + difference)
    return mean - difference / 2 * (mean / 100 if scale == "percent" else 1)


def _equations(limits: LimitsComparison) -> list[str]:
    """Write the three lines of a trend, in the mean of the readings."""
    a, b, c, d = limits.estimand.estimate[4:]
    equations = []
    for sds in limits.pairs.multiplier * np.array([0, -1, 1]):
        intercept, slope = (float(f"{value:.3g}") for value in (a + sds * c, b + sds * d))
        line = f"{intercept:g} {'-' if slope < 0 else '+'} {abs(slope):g} × mean".replace("-", "−")
        equations.append(f"exp({line})" if limits.scale == "ratio" else line)
    return equations


def _draw_limits(
    limits: LimitsComparison,
    points: DifferencePoints,
    along: Callable[[Array], pd.DataFrame],
    alpha: float,
    against: str,
    digits: int | None,
    ax: "Axes | None",
) -> "Axes":
    """Plot the differences and the lines that `along` gives for any magnitudes."""
    trend = limits.pairs.trend
    at = np.zeros(1)
    if trend:
        at = trend.centre + trend.unit * np.linspace(trend.x.min(), trend.x.max(), 101)
    table = along(at)
    lines = np.array([table[key][["estimate", "lower", "upper"]].to_numpy().T for key in _LINES])
    if not trend:
        return bland_altman_plot(
            points, lines[..., 0], alpha, ax, digits=digits, centre=limits.centre_name
        )
    if against == "reference":
        # The lines are fitted against the mean. Each point on them is a pair of readings, so it
        # can be moved to that pair's reference reading.
        places = _reference_reading(at, lines, limits.scale)
        at = np.linspace(points.x.min(), points.x.max(), 101)
        for x, y in zip(places.reshape(9, -1), lines.reshape(9, -1), strict=True):
            order = np.argsort(x)[: np.isfinite(x).sum()]
            y[:] = np.interp(at, x[order], y[order], np.nan, np.nan)
    return bland_altman_plot(
        points, lines, alpha, ax, centre=limits.centre_name, along=at, equations=_equations(limits)
    )


def _draw_quantiles(limits: LimitsComparison, ax: "Axes | None") -> "Axes":
    """Plot the subjects' mean differences, or their residuals, against normal quantiles."""
    (values, name), pairs = limits.residuals(), limits.pairs
    means = "subject means" if pairs.subjects.counts.max() > 1 else ""
    units = int(limits.scale == "difference" and not pairs.trend)
    ax = qq_plot(values, name, ax)
    ax.set_ylabel(axis_label(name, means, units=units))
    return ax
