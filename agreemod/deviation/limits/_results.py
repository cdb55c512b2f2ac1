"""The results of a Bland-Altman analysis."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from agreemod.base._legacy_intervals import RESAMPLED, Interval
from agreemod.data._columns import aligned, to_numbers
from agreemod.data._errors import DataError, check_between, listing, warn
from agreemod.data._types import Array, Seed
from agreemod.deviation import _plots as plots
from agreemod.deviation._diagnostics import linked_notes, normality_notes, trend_notes
from agreemod.deviation._two_methods import DifferenceResults, SeveralMethods, in_words
from agreemod.deviation.limits._lines import KEYS, Lines, resampled_interval
from agreemod.inference._resampling import MonteCarlo
from agreemod.report._document import Table
from agreemod.report._format import confidence, number, with_interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINE_KEYS = ("bias_intercept", "bias_slope", "sd_intercept", "sd_slope")
_RATIOS = ("bias", "lower_limit", "upper_limit")
_POSITIVE = (0.0, np.inf)
_FEW_TO_RESAMPLE, _FEW_FOR_TREND = 100, 30


def _labels(scale: str) -> dict[str, str]:
    unit = {"percent": " (%)"}.get(scale, "")
    bias, sd = ("Log ratio", "SD of log ratios") if scale == "ratio" else ("Bias", "SD")
    return {
        "bias": "Geometric mean ratio" if scale == "ratio" else f"Bias{unit}",
        "sd": sd if scale == "ratio" else f"SD of differences{unit}",
        "lower_limit": f"Lower limit{unit}",
        "upper_limit": f"Upper limit{unit}",
        "bias_intercept": f"{bias}: intercept",
        "bias_slope": f"{bias}: slope",
        "sd_intercept": f"{sd}: intercept",
        "sd_slope": f"{sd}: slope",
    }


class BlandAltmanResults(DifferenceResults):
    """Fitted limits of agreement.

    `params` holds ``bias``, ``sd``, ``lower_limit`` and ``upper_limit``. On the ratio scale the
    bias and the limits are ratios, and ``sd`` is that of their logarithms. With ``trend=True``
    the four are at the mean magnitude, and the lines ``bias_intercept``, ``bias_slope``,
    ``sd_intercept`` and ``sd_slope`` follow (in logarithms, for ratios). With three or more
    methods each key names its method, as in ``bias[B]``, and `predict` and `plot` take ``pair=``.

    The choices of ``inference`` are:

    - ``"exact"`` (default for single pairs without a trend): the noncentral t for each limit.
    - ``"mover"`` (default otherwise): combines the intervals of the bias and the SD.
    - ``"approximate"``: each limit ± t · SE, as Bland and Altman gave it.
    - ``"bootstrap"``, ``"bca"``: resample subjects.

    The plots are ``"difference"`` (against the mean, with the limits and their intervals; it
    takes the options of `predict`) and ``"qq"``.

    Examples
    --------
    >>> import agreemod as am
    >>> res = am.BlandAltmanModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
    >>> res.conf_int().loc["upper_limit"].round(-1).tolist()
    [2220.0, 3860.0]
    """

    _title = "Bland-Altman limits of agreement"
    _analysis_name = "limits of agreement"
    _citation = "Bland and Altman 1986, 1999"

    def __init__(self, model: Any) -> None:
        self._lines = lines = Lines(model._subjects, model._trend, model._multiplier)
        keys, self._rows = [*KEYS], lines.rows(np.array([lines.centre]))[0]
        self._inferences = ("exact", "mover", "approximate", "bootstrap")
        if model._trend or lines.anova.is_replicated:
            self._inferences = self._inferences[1:]
        estimator, self._estimator_name = "moments", "sample moments"
        if lines.anova.is_replicated:
            self._estimator_name = "analysis of variance with equal weight for each subject"
        if model._trend:
            keys += _LINE_KEYS
            intercepts = np.kron(np.eye(2), [[1, -lines.centre], [0, 1]])
            self._rows = np.vstack([self._rows, intercepts])
            self._refit_cost = 8 * len(model._differences.values)
            estimator = "least-squares"
            self._estimator_name = "regression of the differences and their absolute residuals"
        self._labels, ratio = _labels(model._scale), model._scale == "ratio"
        self._ranges = dict.fromkeys(KEYS if ratio else ["sd"], _POSITIVE)
        self._logged = np.isin(keys, _RATIOS) & ratio
        self._index_name = {
            "ratio": "geometric mean ratio",
            "percent": "mean percentage difference",
        }.get(model._scale, "mean difference")
        values = self._reported(self._rows @ lines.coef)
        slopes = np.where(self._logged, values, 1)[:, None] * self._rows
        params = dict(zip(keys, values, strict=True))
        super().__init__(model, params, slopes @ lines.cov @ slopes.T, estimator=estimator)

    def _reported(self, values: Array) -> Array:
        """Turn logarithms back into ratios; the last axis is the leading keys of `params`."""
        logged = self._logged[: values.shape[-1]]
        with np.errstate(over="ignore"):
            return np.where(logged, np.exp(values * logged), values)

    def _direction(self, other: Any, reference: Any) -> str:
        if self.model._scale == "ratio":
            return f"{other} / {reference}"
        return super()._direction(other, reference) + ", % of mean" * (
            self.model._scale == "percent"
        )

    def _inference(self, inference: str | None) -> str:
        if (
            isinstance(inference, str)
            and inference == "exact"
            and inference not in self._inferences
        ):
            raise DataError(
                'inference="exact" is for single pairs without a trend. For these data choose '
                f"{listing([*self._inferences, 'bca'], last='or')}."
            )
        return super()._inference(inference)

    def _reweighted(self, weights: Array) -> Array:
        return self._reported(self._lines.refit(weights) @ self._rows.T)

    def _resampling_notes(self) -> list[str]:
        note = f"With fewer than {_FEW_TO_RESAMPLE} subjects, bootstrap intervals are too short."
        return [note] * (self.n_groups < _FEW_TO_RESAMPLE)

    def _limits(self, inference: str, tail: float, options: MonteCarlo) -> Interval:
        if inference in RESAMPLED:
            found = self._resampled_limits(inference, tail, options)
            return Interval(found.limits, found.name, [*found.notes, *self._resampling_notes()])
        lines = self._lines
        found, limits = (
            lines.interval(np.array([lines.centre]), inference, tail),
            lines.t_limits(self._rows, tail),
        )
        limits[: len(KEYS)] = found.array(KEYS)[0]
        return Interval(self._reported(limits.T).T, found.name)

    def _predict(
        self, magnitude: Array, alpha: float, inference: str | None, options: MonteCarlo
    ) -> pd.DataFrame:
        lines, tail = self._lines, check_between("alpha", alpha) / 2
        inference = self._inference(inference)
        if inference in RESAMPLED:
            found = resampled_interval(lines, magnitude, inference, tail, options, self._refit_cost)
            notes = [*found.notes, *self._resampling_notes()]
        else:
            found, notes = lines.interval(magnitude, inference, tail), []
        values, limits = lines.rows(magnitude) @ lines.coef, found.array(KEYS)
        negative = values[:, 1] < 0
        values[negative, 1:], limits[negative, 1:] = np.nan, np.nan
        limits[:, 1] = np.maximum(limits[:, 1], 0)
        columns = dict(zip(KEYS, self._reported(values).T, strict=True))
        lower, upper = self._reported(limits[..., 0]).T, self._reported(limits[..., 1]).T
        for key, low, high in zip(KEYS, lower, upper, strict=True):
            columns |= {f"{key}_ci_lower": low, f"{key}_ci_upper": high}
        frame = pd.DataFrame(columns, pd.Index(magnitude, name="magnitude"))
        frame.attrs.update(inference=found.name, notes=notes)
        return frame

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
        fit = self._one(pair)
        given = magnitude if pd.api.types.is_list_like(magnitude) else [magnitude]
        at = to_numbers(aligned({"magnitude": given})["magnitude"])
        if not (len(at) and np.isfinite(at).all()):
            raise DataError("magnitude must hold one or more numbers, none missing or infinite.")
        frame = fit._predict(at, alpha, inference, MonteCarlo(n_resamples, rng, n_jobs, progress))
        seen, notes = fit.model._differences.magnitude, frame.attrs["notes"]
        if (outside := (at < seen.min()) | (at > seen.max())).any():
            notes.append(
                f"The observed magnitudes run from {seen.min():g} to {seen.max():g}, so the result "
                f"at {listing(at[outside], 5)} is an extrapolation."
            )
        if (negative := frame["sd"].isna().to_numpy()).any():
            notes.append(
                f"The line for the SD is negative at {listing(at[negative], 5)}, so there are no "
                "limits there."
            )
            warn(notes[-1])
        return frame

    # Reporting.

    def _standardised(self) -> Array:
        """Return each subject's mean residual from the trend, in fitted SDs."""
        found, (bias, slope, sd, sd_slope) = self.model._differences, self._lines.coef
        x = found.magnitude - self._lines.centre
        # A line that nears zero would make outliers of ordinary differences.
        sds = np.maximum(sd + sd_slope * x, sd / 2) if sd > 0 else np.inf
        return found.average((found.values - bias - slope * x) / sds)

    def _cautions(self) -> list[str]:
        model, lines, notes = self.model, self._lines, []
        found, plain = model._differences, model._scale == "difference"
        if lines.coef[2] == 0:
            notes.append("The differences have no random variation, so the limits equal the bias.")
        if model._trend and self.n_groups < _FEW_FOR_TREND:
            notes.append(
                f"With fewer than {_FEW_FOR_TREND} subjects the line for the SD is unstable, and "
                "the intervals of the limits can be too short."
            )
        if not model._paired:
            notes += linked_notes(lines.anova)
        if not model._trend:
            notes += trend_notes(found, "Try trend=True" + (' or scale="ratio".' if plain else "."))
        elif lines.coef[2] + (lines.coef[3] * (found.magnitude - lines.centre)).min() < 0:
            notes.append(
                "The line for the SD is negative for some subjects, beyond a magnitude of "
                f"{lines.centre - lines.coef[2] / lines.coef[3]:.4g}, and gives no limits there. "
                + ('Try scale="ratio".' if plain else "Try trend=False.")
            )
        advice = (
            "The limits may hold a different share than intended: look at plot('qq') for outliers, "
            "and at TDIModel's nonparametric bound."
        )
        if model._trend:
            return notes + normality_notes(self._standardised(), 0, advice)
        return notes + normality_notes(found.subjects.means, found.rounding, advice)

    def _facts(self) -> list[tuple[str, str]]:
        model = self.model
        facts = [("Ratios" if model._scale == "ratio" else "Differences", self._compared)]
        if model._paired:
            facts += self._pairing_facts(model._subjects.counts)
        else:
            text = self._replicate_fact(model._subjects.counts, "per subject and method")
            facts.append(("Readings", f"{text}, unpaired"))
        facts.append(("Limits", f"{model._multiplier:g} SD each side"))
        if model._trend:
            facts.append(("At", f"the mean magnitude ({self._lines.centre:.6g})"))
        return facts

    def _tables(self, alpha: float, digits: int) -> list[Table]:
        model, anova = self.model, self._lines.anova
        if model._trend or not anova.is_replicated:
            return []
        names = ["Paired differences"] if model._paired else [model.reference, model._other]
        rows = []
        for name, within, df, own in zip(
            names, anova.within, anova.df, np.eye(len(names)), strict=True
        ):
            if df:
                lower, upper = np.sqrt(anova.variance_limits(0, own, alpha / 2))
                row = [str(name), with_interval(np.sqrt(within), lower, upper, digits)]
                coefficient = model._multiplier * np.sqrt(2 * within)
                coefficient = np.exp(coefficient) if model._scale == "ratio" else coefficient
                rows.append(row + [number(coefficient, digits)] * (not model._paired))
        sd = "SD of logs" if model._scale == "ratio" else "SD"
        header = ["", f"{sd} ({confidence(alpha)})", "Repeatability coefficient"]
        return [Table(header[: len(rows[0])], rows, "Within subjects")]

    def _findings(self, frame: pd.DataFrame, digits: int) -> list[str]:
        lower, upper = (in_words(frame.loc[key], digits) for key in KEYS[2:])
        sentences = [
            f"The limits of agreement for {self._compared}, at {self.model._multiplier:g} standard "
            f"deviations, were {lower} and {upper}."
        ]
        if self.model._trend:
            bias, sd = (number(frame.loc[key, "estimate"], digits) for key in _LINE_KEYS[1::2])
            sentences.append(
                f"These hold at the mean magnitude; for each unit of magnitude the "
                f"{'log ratio' if self.model._scale == 'ratio' else 'bias'} changed by {bias} and "
                f"its standard deviation by {sd}."
            )
        return sentences

    def _plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        kinds: dict[str, Any] = {"difference": plots.limits_plot, "qq": plots.differences_qq}
        return {kind: partial(plots.of_pair, self, draw) for kind, draw in kinds.items()}


class SeveralLimitsResults(SeveralMethods, BlandAltmanResults):
    """`BlandAltmanResults` for each of several methods against the reference."""
