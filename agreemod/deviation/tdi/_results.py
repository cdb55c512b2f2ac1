"""The results of a TDI model: its bounds and test, its reports and its plots."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from scipy import special
from typing_extensions import override

from agreemod.base._analysis import Wording
from agreemod.base._describe import describe
from agreemod.base._observed import check_percentages, table_of_differences
from agreemod.base._plots import qq_plot
from agreemod.base._results import AgreementResults
from agreemod.data._errors import DataError, check_choice
from agreemod.data._notes import Note, about, by_importance, carried, merged
from agreemod.data._types import Seed
from agreemod.deviation._comparison import difference_points
from agreemod.deviation._results import DifferenceResults
from agreemod.deviation.tdi._comparison import TDIComparison
from agreemod.deviation.tdi._intervals import LinBounds
from agreemod.deviation.tdi._source import TDISource
from agreemod.diagnostics._implied import normal_figures
from agreemod.inference._counted import (
    CheckedDeviationInference,
    cautions_of_percent,
    check_counted_inference,
    percent_cp,
    require_margin,
)
from agreemod.inference._differences import (
    DeviationInference,
    check_level,
    check_margin,
    check_share,
)
from agreemod.inference._intervals import sidedness
from agreemod.inference._nonparametric import NonparametricBounds
from agreemod.inference._outcomes import Bound, HypothesisTest
from agreemod.inference._resampling import DRAW_OPTIONS, MonteCarlo
from agreemod.inference._robust import join_wider_notes
from agreemod.report._axes import COLOURS, INK, LINES, axis_label, get_axes, legend_above
from agreemod.report._document import Table
from agreemod.report._format import number, percent
from agreemod.report._plots import DifferencePoints, write_values
from agreemod.report._summary import Summary, document_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class TDIResults(DifferenceResults[TDIComparison]):
    """A fitted distribution of differences, with its `tdi`, `cp` and `test`.

    `params` holds ``bias`` and the maximum-likelihood ``sd`` of a single difference, and with
    replicates its parts ``var_between`` and ``var_within``. With three or more methods each key
    names its method, as in ``bias[B]``, and the methods below take ``pair=``.

    ``inference`` chooses how the TDI and the CP are bounded. For single pairs:

    - ``"exact"`` (default): the exact test of Choudhary and Nagaraja.
    - ``"mnut"``, ``"nut"``: its closed-form approximation, and Wang and Hwang's test.
    - ``"lin"``: Lin's TDI and CP tests, with his own estimates; for comparison only.
    - ``"bootstrap-t"``: the parametric bootstrap-t, for 30 pairs or more.
    - ``"robust"``: the jackknife of subjects, or the default wherever that is more cautious.
    - ``"nonparametric"``: an order statistic and the binomial; it does not assume normality.

    For replicates:

    - ``"gci"`` (default): generalized pivots.
    - ``"bootstrap-t"``, ``"bootstrap-basic"``: parametric bootstraps of log TDI.
    - ``"robust"``: as above.
    - ``"nonparametric"``: the binomial, with an effective sample size.

    The general methods serve both designs: ``"gci"``, ``"z"`` (the delta method for log TDI),
    ``"wald"``, ``"bootstrap"``, ``"bca"`` and ``"parametric-bootstrap"``. All but the first are
    too optimistic in a small study, and say so.

    For `params`, `conf_int` gives t and chi-square intervals by default. It takes the general
    methods and ``"robust"``, and ``"nonparametric"`` is a bootstrap of subjects. Every other
    choice, and ``"gci"`` with replicates, gives the default intervals with a note that says so.

    The plots are ``"difference"`` (against the mean, with ±TDI at ``p=``), ``"cp"`` (against the
    margin, with its lower bound; ``p=`` and ``delta=`` mark a requirement), ``"qq"`` and
    ``"concordance"``. The first two take the options of `tdi`; the first also ``digits``,
    ``against="reference"``, ``by`` (a column that marks the points) and ``margin`` (the allowable
    difference, or its two ends).

    Examples
    --------
    >>> import agreemod as am
    >>> res = am.TDIModel.from_moments(mean=0.011, sd=0.044, n=15).fit()
    >>> res.cp(0.10)
    CP(0.1) = 0.973, 95% lower bound 0.869 (exact test)
    """

    _report_title = "Total deviation index and coverage probability"
    _report_subject = "total deviation index"
    _leading_keys = ("bias", "sd")

    def tdi(
        self,
        p: float = 0.9,
        *,
        pair: Sequence[Any] | None = None,
        alpha: float = 0.05,
        inference: str | None = None,
        n_resamples: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> Bound:
        """Give the total deviation index: the margin that holds a share of the differences.

        Parameters
        ----------
        p : float
            The share of differences inside the margin.
        pair : pair of labels, optional
            The two methods, if there are more than two.
        alpha : float
            One minus the confidence level of the upper bound.
        inference : str, optional
            How to find the bound; see the class.
        n_resamples : int, optional
            The draws of a Monte Carlo method: 20,000 by default, or 2,000 for ``"bootstrap"``,
            ``"bca"`` and ``"parametric-bootstrap"``.
        rng : int, Generator or None
            The seed. It is fixed by default, so that a table does not change between runs.
        n_jobs, progress
            As for `conf_int`.

        Returns
        -------
        Bound

        Examples
        --------
        >>> import agreemod as am
        >>> am.TDIModel.from_moments(mean=1.1, sd=4.4, n=15).fit().tdi(0.95)
        TDI(0.95) = 8.8..., 95% upper bound 13.05... (exact test)
        """
        options = MonteCarlo(n_resamples, rng, n_jobs, progress)
        return self._results_for(pair)._bounds(inference, options).tdi(p, alpha)

    def cp(
        self,
        delta: float | None = None,
        *,
        percent: float | None = None,
        pair: Sequence[Any] | None = None,
        alpha: float = 0.05,
        inference: str | None = None,
        n_resamples: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> Bound:
        """Give the coverage probability: the share of differences within a margin.

        Parameters
        ----------
        delta : float, optional
            The margin, in the measurement's units.
        percent : float, optional
            A margin in percent of the reference's reading: 15 for 15%. With `delta`, the wider
            of the two holds for each pair. The share is then counted, and its bound is
            distribution-free.
        alpha : float
            One minus the confidence level of the lower bound.
        pair, inference, n_resamples, rng, n_jobs, progress
            As for `tdi`.

        Returns
        -------
        Bound

        Examples
        --------
        >>> import agreemod as am
        >>> round(am.TDIModel.from_moments(mean=0.011, sd=0.044, n=15).fit().cp(0.14).bound, 4)
        0.9642
        """
        fit, options = self._results_for(pair), MonteCarlo(n_resamples, rng, n_jobs, progress)
        if percent is None:
            return fit._bounds(inference, options).cp(require_margin(delta), alpha)
        check_counted_inference(inference)
        if fit._measurements is not None:
            check_percentages(fit._data)
        differences = fit._first.require_differences()
        return percent_cp(differences, delta, percent, alpha, cautions_of_percent(fit.notes))

    def tolerance_interval(self, p: float = 0.9, **options: Any) -> tuple[float, float]:
        """Give the interval about zero that holds at least a share of the differences.

        It does so with confidence ``1 - alpha``, and its ends are ± the TDI's upper bound.

        Parameters
        ----------
        p, **options
            As for `tdi`.

        Returns
        -------
        lower, upper : float

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.TDIModel.from_moments(mean=0.011, sd=0.044, n=15).fit()
        >>> [round(end, 4) for end in res.tolerance_interval(0.95)]
        [-0.1305, 0.1305]
        """
        bound = self.tdi(p, **options).bound
        return -bound, bound

    @override
    def test(  # type: ignore[override]
        self,
        p: float | None = None,
        delta: float | None = None,
        *,
        value: float | None = None,
        key: str | None = None,
        alternative: str = "larger",
        pair: Sequence[Any] | None = None,
        alpha: float = 0.05,
        inference: str | None = None,
        index: str | None = None,
        n_resamples: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test whether more than a share of the differences lie within a margin.

        Rejecting shows agreement. The test rejects when the bound of ``tdi(p)`` is below `delta`,
        which is when that of ``cp(delta)`` is above `p`; only Lin's two tests can disagree.

        Parameters
        ----------
        p, delta : float
            The share and the margin that agreement requires.
        value, key, alternative
            To test one of `params` instead, as in every model: ``test(0, key="bias")``.
        alpha : float
            The level of the test.
        index : {"tdi", "cp"}, optional
            With ``inference="lin"``, which of his tests to run; by default that of the TDI.
        pair, inference, n_resamples, rng, n_jobs, progress
            As for `tdi`.

        Returns
        -------
        HypothesisTest
            Its statistic is the estimated CP; for Lin's tests, a standard normal deviate.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.TDIModel.from_moments(mean=0.011, sd=0.044, n=15).fit()
        >>> round(res.test(p=0.95, delta=0.14).pvalue, 3)
        0.026
        """
        options = MonteCarlo(n_resamples, rng, n_jobs, progress)
        check_choice("index", index, ("tdi", "cp", None))
        null_values = [number for number in (p, value) if number is not None]
        if key is not None and len(null_values) == 1 and delta is None and index is None:
            fit = self if pair is None else self._results_for(pair)
            return AgreementResults.test(
                fit,
                null_values[0],
                key=key,
                alternative=alternative,
                alpha=alpha,
                inference=inference,
                **vars(options),
            )
        if p is None or delta is None or (value, key) != (None, None):
            raise DataError(
                "Give a share and a margin, as in test(p=0.9, delta=10), or a value and one of "
                'params, as in test(0, key="bias").'
            )
        if sidedness(alternative) != "larger":
            raise DataError("The test of agreement is one-sided: leave out alternative.")
        bounds = self._results_for(pair)._bounds(inference, options)
        if isinstance(bounds.method, LinBounds):
            p, delta, alpha = check_share(p), check_margin(delta), check_level(alpha)
            assert isinstance(bounds.source, TDISource)
            statistic, null = bounds.method.statistic(bounds.source, p, delta, index or "tdi")
            pvalue, notes = float(special.ndtr(-statistic)), bounds.test_notes(p, alpha)
            test = HypothesisTest(statistic, pvalue, alpha, null, LinBounds.name, notes=notes)
            return bounds.beside_count(test, p, delta)
        if index is not None and inference != "lin":
            raise DataError('index is for inference="lin": the other tests serve both indices.')
        return bounds.test(p, delta, alpha)

    @override
    def observed(
        self, pair: Sequence[Any] | None = None, *, alpha: float = 0.05, time: Any = None
    ) -> pd.DataFrame:
        if self._measurements is not None or pair is not None or time is not None:
            return super().observed(pair, alpha=alpha, time=time)
        point = self._first.source.point
        reported = normal_figures(point["bias"], point["sd"])
        return table_of_differences(self._first.require_differences(), reported, alpha)

    observed.__doc__ = AgreementResults.observed.__doc__

    def anova(self, *, pair: Sequence[Any] | None = None) -> pd.DataFrame:
        """Give the one-way analysis of variance of replicated differences.

        With unequal replicates the subjects' row is that of unweighted means, at the harmonic
        mean number of replicates. Its F test is of a subject-by-method interaction.

        Parameters
        ----------
        pair : pair of labels, optional
            As for `tdi`.

        Returns
        -------
        DataFrame
            Rows ``subject`` and ``error``, with the columns of statsmodels' ``anova_lm``.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.TDIModel.from_anova(5.971, 2209.9, 629.68, n_subjects=17, n_replicates=2).fit()
        >>> res.anova()["df"].tolist()
        [16, 17]
        """
        return self._comparison_for(pair).anova()

    @override
    def summary(
        self,
        alpha: float = 0.05,
        inference: str | None = None,
        *,
        p: Any = (0.8, 0.9, 0.95),
        delta: Any = None,
        digits: int = 3,
        labels: Mapping[str, str] | None = None,
        notes: bool = True,
        **options: Any,
    ) -> Summary:
        """Summarise the design, the TDI and the CP with their bounds, `params` and the notes.

        Parameters
        ----------
        alpha, inference, **options
            As for `conf_int`. The bounds on the TDI and the CP are always one-sided.
        p, delta : float, list of float or None
            The shares at which to give the TDI, and the margins at which to give the CP.
        digits : int
            Decimals.
        labels : mapping, optional
            Your own names for rows, by their keys in `params`.
        notes : bool
            Whether to list the findings.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.TDIModel.from_moments(mean=0.011, sd=0.044, n=15).fit()
        >>> print(res.summary(p=0.95, delta=0.10))
        Total deviation index and coverage probability
        ...
        """
        summary = super().summary(
            alpha, inference, digits=digits, labels=labels, notes=notes, **options
        )
        indices, document = self._indices(p, delta, alpha, inference, options), document_of(summary)
        if not (all_bounds := [bound for bounds in indices.values() for bound in bounds]):
            return summary
        columns = {"estimate": "Estimate", "bound": f"One-sided {percent(1 - alpha)} bound"}
        if any(bound.robust_bound is not None for bound in all_bounds):
            columns["robust_bound"] = "Robust bound"
        if any(bound.observed not in (None, bound.estimate) for bound in all_bounds):
            columns["observed"] = "Counted"
        methods = "; ".join(dict.fromkeys(bound.inference for bound in all_bounds))
        how = Note("method", f"Bounds (upper for a TDI, lower for a CP): {methods}.")
        rows, findings = [], list[Note]()
        for compared, bounds in indices.items():
            if compared:
                rows.append([compared])
            for b in bounds:
                figures = (getattr(b, name) for name in columns)
                rows.append([b.name, *("" if x is None else number(x, digits) for x in figures)])
            findings += self._new_notes(compared, bounds) if notes else []
        facts, *others = document.tables
        tables = [facts, Table(["", *columns.values()], rows), *others]
        estimator, *of_fit = cast(list[Note], document.notes)
        all_notes = [estimator, how, *by_importance(merged(findings, of_fit))]
        return Summary(replace(document, tables=tables, notes=all_notes))

    @override
    def describe(
        self,
        alpha: float = 0.05,
        inference: str | None = None,
        *,
        part: str | None = None,
        key: str | None = None,
        p: Any = 0.9,
        delta: Any = None,
        digits: int = 3,
        labels: Mapping[str, str] | None = None,
        notes: bool = True,
        **options: Any,
    ) -> str:
        """Write the sentences for a paper's methods and results, with the TDI and its bound.

        Parameters
        ----------
        alpha, inference, p, delta, digits, **options
            As for `summary`.
        key : str, optional
            One of `params` to report in place of the TDI.
        part, labels, notes
            As for any result: ``"methods"`` or ``"results"`` alone, your own names for columns,
            and whether the results end with the cautions.

        Returns
        -------
        str

        Examples
        --------
        >>> import agreemod as am
        >>> print(am.TDIModel.from_moments(mean=1.1, sd=4.4, n=15).fit().describe(p=0.95, digits=1))
        Agreement ... was 8.9 (one-sided 95% upper confidence bound 13.1; exact test)...
        """
        text: dict[str, Any] = {"part": part, "labels": labels, "notes": notes}
        if key not in (None, "tdi"):
            return super().describe(alpha, inference, key=key, digits=digits, **text, **options)
        shares, margins, sentences = _as_list(p), _as_list(delta), []
        for compared, bounds in self._indices(shares, margins, alpha, inference, options).items():
            names = [f"total deviation index for {percent(s)} of the differences" for s in shares]
            names += [f"coverage probability for a margin of {margin:g}" for margin in margins]
            opening = f"For {compared}, the" if compared else "The"
            sentences += [
                f"{opening} {name} was {_bound_in_words(b, digits)}."
                for name, b in zip(names, bounds, strict=True)
            ]
            sentences += self._new_notes(compared, bounds)
        return describe(self._analysis, None, alpha, inference, digits, options, sentences, **text)

    @override
    def pairwise(
        self,
        alpha: float = 0.05,
        inference: str | None = None,
        *,
        p: float = 0.9,
        delta: float | None = None,
        simultaneous: bool = False,
        **options: Any,
    ) -> pd.DataFrame:
        """Fit each pair of methods alone; differences are the second minus the first.

        Parameters
        ----------
        alpha, inference, **options
            As for `conf_int`.
        p, delta : float
            The share at which to give the TDI and, optionally, the margin for the CP.
        simultaneous : bool
            Whether the intervals of all the pairs hold at once, and likewise each column of bounds.

        Returns
        -------
        DataFrame
            A row for each pair. ``estimate``, ``se``, ``lower`` and ``upper`` describe the bias;
            ``n_groups``, the pair's `params`, ``tdi`` and ``tdi_bound`` follow, and with a
            `delta` so do ``cp`` and ``cp_bound``.

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.sixteen_subjects().assign(Z=lambda d: d.X + 100 * (d.index % 3))
        >>> am.TDIModel.from_wide(data, ["X", "Y", "Z"]).fit().pairwise()["tdi"].idxmin()
        ('X', 'Z')
        """

        def extra(fit: TDIResults, alpha: float = alpha) -> dict[str, Bound]:
            (bounds,) = fit._indices([p], delta, alpha, inference, options).values()
            return dict(zip(("tdi", "cp"), bounds, strict=False))

        p, delta = check_share(p), None if delta is None else check_margin(delta)
        request = {**options, "simultaneous": True} if simultaneous else options
        return self._pair_table(alpha, inference, request, extra)

    # What the methods above share.

    def _bounds(self, inference: str | None, options: MonteCarlo) -> CheckedDeviationInference:
        """Return the bounds of one pair's fit."""
        inference = "robust" if inference is None and self.cov_type == "robust" else inference
        return self._first.bounds(inference, options, carried(self.notes))

    def _indices(
        self, p: Any, delta: Any, alpha: float, inference: str | None, options: Mapping[str, Any]
    ) -> dict[str, list[Bound]]:
        """Bound each share's TDI and each margin's CP, by direction if there are several."""
        draws = MonteCarlo(**{name: options[name] for name in DRAW_OPTIONS if name in options})
        by_direction = {}
        for each in self._comparisons:
            fit = self._pair_fit(each.reference, each.other)
            bounds = fit._bounds(inference, draws)
            by_direction[each.direction() if self._several else ""] = [
                *(bounds.tdi(share, alpha) for share in _as_list(p)),
                *(bounds.cp(margin, alpha) for margin in _as_list(delta)),
            ]
        return by_direction

    def _new_notes(self, compared: str, bounds: list[Bound]) -> list[Note]:
        """Return the notes of some bounds that the fit does not have already."""
        known = [*self.notes, *carried(self.notes)]
        notes = join_wider_notes([n for bound in bounds for n in bound.notes if n not in known])
        # One contradiction speaks for all the shares and margins.
        repeats = [note for note in notes if note.code == "contradicts_data"][1:]
        notes = [note for note in notes if note not in repeats]
        return [n for n in (about(compared, notes) if compared else notes) if n not in known]

    @override
    def _tdi_bounds(
        self, p: float | None, alpha: float, inference: str | None, options: Mapping[str, Any]
    ) -> dict[str, Bound]:
        by_direction = self._indices([0.9 if p is None else p], None, alpha, inference, options)
        return {compared: bound for compared, (bound,) in by_direction.items()}

    @override
    def _wording(self) -> Wording:
        if self._first.differences is None:
            return super()._wording()
        sample = f"{self.nobs:,} differences of {self.n_groups:,} subjects"
        return replace(super()._wording(), sample=sample)

    # Plots.

    def _plotted(
        self, inference: str | None, options: MonteCarlo
    ) -> tuple[TDIComparison, DeviationInference]:
        """Return one pair's comparison and its bounds."""
        bounds = self._bounds(inference, options)
        # A plot has no place for the notes that a comparison with the robust bound would add.
        bounds.robust = bounds.counted = None
        return self._first, bounds

    def _difference_plot(
        self,
        ax: "Axes | None" = None,
        *,
        p: float = 0.9,
        pair: Any = None,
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
        options = MonteCarlo(n_resamples, rng, n_jobs, progress)
        comparison, bounds = self._results_for(pair)._plotted(inference, options)
        points = difference_points(comparison, against, by=by, margin=margin)
        return _draw_tdi(comparison, points, bounds.tdi(p, alpha), digits, ax)

    def _cp_plot(
        self,
        ax: "Axes | None" = None,
        *,
        p: float | None = None,
        delta: float | None = None,
        pair: Any = None,
        alpha: float = 0.05,
        inference: str | None = None,
        n_resamples: int | None = None,
        rng: Seed = 0,
    ) -> "Axes":
        options = MonteCarlo(n_resamples, rng)
        comparison, bounds = self._results_for(pair)._plotted(inference, options)
        return _draw_cp(comparison, bounds, p, delta, alpha, ax)

    def _normal_plot(self, ax: "Axes | None" = None, *, pair: Any = None) -> "Axes":
        return _draw_quantiles(self._comparison_for(pair), ax)

    @override
    def _plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        kinds: dict[str, Callable[..., Axes]] = {
            "difference": self._difference_plot,
            "cp": self._cp_plot,
            "qq": self._normal_plot,
        }
        return {"cp": self._cp_plot, **kinds} if self._first.data is None else kinds


def _as_list(values: Any) -> list[Any]:
    return [] if values is None else list(values) if pd.api.types.is_list_like(values) else [values]


def _bound_in_words(bound: Bound, digits: int) -> str:
    """Write a bound for a sentence."""
    level = f"one-sided {percent(1 - bound.alpha)} {bound.side} confidence bound"
    limit = f"{level} {number(bound.bound, digits)}" if np.isfinite(bound.bound) else f"no {level}"
    return f"{number(bound.estimate, digits)} ({limit}; {bound.inference})"


def _draw_tdi(
    comparison: TDIComparison,
    points: DifferencePoints,
    tdi: Bound,
    digits: int | None,
    ax: "Axes | None",
) -> "Axes":
    """Plot the differences with the bias, ±TDI and the tolerance interval."""
    ax, names = points.draw(ax), ("Bias", f"±{tdi.name}", f"{percent(1 - tdi.alpha)} bound")
    lines = [(comparison.source.point["bias"], 0), (tdi.estimate, 1), (-tdi.estimate, 1)]
    if np.isfinite(tdi.bound):
        lines += [(tdi.bound, 2), (-tdi.bound, 2)]
    colours = [COLOURS[1] if kind else INK for _, kind in lines]
    for row, ((height, kind), colour) in enumerate(zip(lines, colours, strict=True)):
        label = names[kind] if row in (0, 1, 3) else None
        ax.plot(points.span, [height] * 2, LINES[kind], color=colour, linewidth=1.1, label=label)
    write_values(ax, [height for height, _ in lines], colours, digits)
    legend_above(ax)
    return ax


def _draw_cp(
    comparison: TDIComparison,
    bounds: DeviationInference,
    p: float | None,
    delta: float | None,
    alpha: float,
    ax: "Axes | None",
) -> "Axes":
    """Plot the CP and its lower bound against the margin; `p` and `delta` mark a requirement."""
    p, delta = p if p is None else check_share(p), delta if delta is None else check_margin(delta)
    bias, sd = abs(comparison.source.point["bias"]), comparison.source.point["sd"]
    low, high = max(bias - 4 * sd, 0), bias + 4 * sd
    if sd == 0:
        low, high = 0, 2 * bias or 1.0
    steps = isinstance(bounds.method, NonparametricBounds) or sd == 0
    margins = np.linspace(low, high, 401 if steps else 41)
    if delta is not None:
        margins = np.unique([*margins, delta, 1.05 * delta])
    margins = np.maximum(margins, 1e-9 * high)
    curve = [bounds.cp(margin, alpha) for margin in margins]
    ax, style = get_axes(ax), "steps-post" if steps else "default"
    ax.plot(
        margins, [b.estimate for b in curve], color=COLOURS[0], drawstyle=style, label="Estimate"
    )
    label = f"{percent(1 - alpha)} lower bound"
    ax.plot(
        margins, [b.bound for b in curve], LINES[1], color=COLOURS[1], drawstyle=style, label=label
    )
    for value, draw in ((p, ax.axhline), (delta, ax.axvline)):
        if value is not None:
            draw(value, color=INK, linestyle=LINES[2], linewidth=0.8)
    data = comparison.data
    unit = "" if data is None else data.quantity
    ax.set(xlabel=axis_label("Margin", unit), ylabel="Coverage probability", ylim=(0, 1.02))
    ax.locator_params(nbins=6)
    legend_above(ax)
    return ax


def _draw_quantiles(comparison: TDIComparison, ax: "Axes | None") -> "Axes":
    """Plot the subjects' mean differences against normal quantiles."""
    subjects = comparison.require_differences().subjects
    name = "Difference" if comparison.data is None else comparison.direction()
    ax = qq_plot(subjects.means, name, ax)
    ax.set_ylabel(axis_label(name, "subject means" if subjects.counts.max() > 1 else ""))
    return ax
