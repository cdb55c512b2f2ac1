"""The reports of a TDI model, which set the TDI and the CP beside `params`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from agreemod.base._describe import describe
from agreemod.data._notes import Note, about, merged
from agreemod.data._types import Seed
from agreemod.deviation._results import DifferenceResults
from agreemod.deviation._several import EachAlone
from agreemod.deviation.tdi import _plots as plots
from agreemod.deviation.tdi._choices import Classical
from agreemod.deviation.tdi._comparison import Deviations
from agreemod.inference._deviation_bounds import Bounds, check_margin, check_share
from agreemod.inference._intervals import IntervalMethod
from agreemod.inference._outcomes import Bound
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._robust import said_once
from agreemod.report._document import Table
from agreemod.report._format import number, percent
from agreemod.report._summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _several(values: Any) -> list[Any]:
    return [] if values is None else list(values) if pd.api.types.is_list_like(values) else [values]


def _stated(bound: Bound, digits: int) -> str:
    """Write a bound for a sentence."""
    level = f"one-sided {percent(1 - bound.alpha)} {bound.side} confidence bound"
    limit = f"{level} {number(bound.bound, digits)}" if np.isfinite(bound.bound) else f"no {level}"
    return f"{number(bound.estimate, digits)} ({limit}; {bound.inference})"


class TDIReport(DifferenceResults[Deviations]):
    """The summary, the sentences, the table of pairs and the plots of `TDIResults`."""

    _title = "Total deviation index and coverage probability"
    _analysis_name = "total deviation index"
    _concluding = ("bias", "sd")

    def _method(self, inference: str | None) -> IntervalMethod[Any]:
        if inference is not None or self.cov_type == "robust":
            return super()._method(inference)
        # No choice was made that could be mistaken for one about these intervals.
        each = [Classical()] * len(self._comparisons)
        return EachAlone(self._comparisons, each) if self._several else each[0]

    def _bounds(self, inference: str | None, options: MonteCarlo) -> Bounds:
        """Return the bounds of one pair's fit."""
        inference = "robust" if inference is None and self.cov_type == "robust" else inference
        return self._first.bounds(inference, options, self._cautions)

    def _indices(
        self, p: Any, delta: Any, alpha: float, inference: str | None, options: Mapping[str, Any]
    ) -> dict[str, list[Bound]]:
        """Bound each share's TDI and each margin's CP, by direction if there are several."""
        draws, found = MonteCarlo(options.get("n_resamples"), options.get("rng", 0)), {}
        for each in self._comparisons:
            fit = self._pair_fit(each.reference, each.other)
            bounds = fit._bounds(inference, draws)
            found[each.direction() * self._several] = [
                *(bounds.tdi(share, alpha) for share in _several(p)),
                *(bounds.cp(margin, alpha) for margin in _several(delta)),
            ]
        return found

    def _own_notes(self, compared: str, bounds: list[Bound]) -> list[Note]:
        """Return the notes of some bounds that the fit does not have already."""
        notes = said_once([n for bound in bounds for n in bound.notes if n not in self.notes])
        return [n for n in (about(compared, notes) if compared else notes) if n not in self.notes]

    def _tdi_bounds(
        self, p: float | None, alpha: float, inference: str | None, options: Mapping[str, Any]
    ) -> dict[str, Bound]:
        found = self._indices([0.9 if p is None else p], None, alpha, inference, options)
        return {compared: bound for compared, (bound,) in found.items()}

    def _sample_without_readings(self) -> str:
        if self._first.found is None:
            return super()._sample_without_readings()
        return f"{self.nobs:,} differences of {self.n_groups:,} subjects"

    def summary(
        self,
        alpha: float = 0.05,
        inference: str | None = None,
        *,
        p: Any = (0.8, 0.9, 0.95),
        delta: Any = None,
        digits: int = 3,
        labels: Mapping[str, str] | None = None,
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
        summary = super().summary(alpha, inference, digits=digits, labels=labels, **options)
        indices, document = self._indices(p, delta, alpha, inference, options), summary._document
        if not (every := [bound for bounds in indices.values() for bound in bounds]):
            return summary
        header = ["", "Estimate", f"One-sided {percent(1 - alpha)} bound", "Robust bound"]
        width = 3 + any(bound.robust_bound is not None for bound in every)
        how = "; ".join(dict.fromkeys(bound.inference for bound in every))
        rows, notes = [], [Note("method", f"Bounds (upper for a TDI, lower for a CP): {how}.")]
        for compared, bounds in indices.items():
            rows += [[compared]] * bool(compared)
            for b in bounds:
                figures = (b.estimate, b.bound, b.robust_bound)
                rows.append(
                    [b.name, *("" if x is None else number(x, digits) for x in figures)][:width]
                )
            notes += self._own_notes(compared, bounds)
        facts, *others = document.tables
        tables = [facts, Table(header[:width], rows), *others]
        return Summary(replace(document, tables=tables, notes=[*merged(notes), *document.notes]))

    def describe(
        self,
        alpha: float = 0.05,
        inference: str | None = None,
        *,
        key: str | None = None,
        p: Any = 0.9,
        delta: Any = None,
        digits: int = 3,
        **options: Any,
    ) -> str:
        """Write the sentences for a paper's methods and results, with the TDI and its bound.

        Parameters
        ----------
        alpha, inference, p, delta, digits, **options
            As for `summary`.
        key : str, optional
            One of `params` to report in place of the TDI.

        Returns
        -------
        str

        Examples
        --------
        >>> import agreemod as am
        >>> print(am.TDIModel.from_moments(mean=1.1, sd=4.4, n=15).fit().describe(p=0.95, digits=1))
        Agreement ... was 8.9 (one-sided 95% upper confidence bound 13.1; exact test)...
        """
        if key not in (None, "tdi"):
            return super().describe(alpha, inference, key=key, digits=digits, **options)
        shares, margins, sentences = _several(p), _several(delta), []
        for compared, bounds in self._indices(shares, margins, alpha, inference, options).items():
            names = [f"total deviation index for {percent(s)} of the differences" for s in shares]
            names += [f"coverage probability for a margin of {margin:g}" for margin in margins]
            sentences += [
                f"{f'For {compared}, the' if compared else 'The'} {name} was {_stated(b, digits)}."
                for name, b in zip(names, bounds, strict=True)
            ]
            sentences += [n.finding for n in self._own_notes(compared, bounds) if n.caution]
        return describe(self, None, alpha, inference, digits, options, sentences)

    def pairwise(
        self,
        alpha: float = 0.05,
        inference: str | None = None,
        *,
        p: float = 0.9,
        delta: float | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Fit each pair of methods alone; differences are the second minus the first.

        Parameters
        ----------
        alpha, inference, **options
            As for `conf_int`. Nothing is adjusted for multiplicity.
        p, delta : float
            The share at which to give the TDI and, optionally, the margin for the CP.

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

        def extra(fit: TDIReport) -> dict[str, Bound]:
            (bounds,) = fit._indices([p], delta, alpha, inference, options).values()
            return dict(zip(("tdi", "cp"), bounds, strict=False))

        p, delta = check_share(p), None if delta is None else check_margin(delta)
        return self._pair_table(alpha, inference, options, extra)

    # Plots.

    def _difference_plot(
        self,
        ax: "Axes | None" = None,
        *,
        p: float = 0.9,
        pair: Any = None,
        against: str = "mean",
        digits: int | None = None,
        alpha: float = 0.05,
        inference: str | None = None,
        n_resamples: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> "Axes":
        fit = self._one(pair)
        tdi = fit._bounds(inference, MonteCarlo(n_resamples, rng, n_jobs, progress)).tdi(p, alpha)
        return plots.tdi_plot(fit._first, tdi, against, digits, ax)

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
        fit = self._one(pair)
        bounds = fit._bounds(inference, MonteCarlo(n_resamples, rng))
        return plots.cp_plot(fit._first, bounds, p, delta, alpha, ax)

    def _normal_plot(self, ax: "Axes | None" = None, *, pair: Any = None) -> "Axes":
        return plots.normal_plot(self._one(pair)._first, ax)

    def _plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        kinds: dict[str, Callable[..., Axes]] = {
            "difference": self._difference_plot,
            "cp": self._cp_plot,
            "qq": self._normal_plot,
        }
        return {"cp": self._cp_plot, **kinds} if self._first.data is None else kinds
