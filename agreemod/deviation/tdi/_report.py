"""The reports of a TDI model, which set the TDI and the CP beside `params`."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from agreemod.deviation._two_methods import DifferenceResults
from agreemod.inference._deviation_bounds import Bounds
from agreemod.inference._outcomes import Bound
from agreemod.inference._resampling import MonteCarlo
from agreemod.report._document import Table, one_line
from agreemod.report._format import number, percent
from agreemod.report._summary import Summary


def _several(values: Any) -> list[Any]:
    return [] if values is None else list(values) if pd.api.types.is_list_like(values) else [values]


def _indices(
    fit: Any, p: Any, delta: Any, alpha: float, inference: str | None, options: Mapping[str, Any]
) -> list[Bound]:
    """Bound the TDI at each share and the CP at each margin, all from the same draws."""
    bounds: Bounds = fit._bounds(
        inference, MonteCarlo(options.get("n_resamples"), options.get("rng", 0))
    )
    found = [bounds.tdi(share, alpha) for share in _several(p)]
    return found + [bounds.cp(margin, alpha) for margin in _several(delta)]


class TDIReport(DifferenceResults):
    """The summary, the sentences and the table of pairs of `TDIResults`."""

    _analysis_name = "total deviation index"
    _leads_with_tdi = True

    def _sample_without_readings(self) -> str:
        if self.model._differences is None:
            return super()._sample_without_readings()
        return f"{self.nobs:,} differences of {self.n_groups:,} subjects"

    def _each(self) -> Iterator[tuple[str, Any]]:
        """Yield each comparison with the reference, and its direction if there are several."""
        fits = getattr(self, "_fits", {})
        yield from ((fit._compared, fit) for fit in fits.values()) if fits else [("", self)]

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
        document = (
            super().summary(alpha, inference, digits=digits, labels=labels, **options)._document
        )
        rows, names, notes = [], [], []
        for compared, fit in self._each():
            found = _indices(fit, p, delta, alpha, inference, options)
            rows += [[compared]] * bool(compared and found)
            rows += [[b.name, number(b.estimate, digits), number(b.bound, digits)] for b in found]
            names += [b.inference for b in found]
            notes += [note for b in found for note in b.notes]
        if names:
            how = "; ".join(dict.fromkeys(names))
            notes.insert(0, f"Bounds (upper for a TDI, lower for a CP): {how}.")
        table = Table(["", "Estimate", f"One-sided {percent(1 - alpha)} bound"], rows)
        facts, *others = document.tables
        return Summary(
            replace(document, tables=[facts, table, *others], notes=[*notes, *document.notes])
        )

    def describe(
        self,
        alpha: float = 0.05,
        inference: str | None = None,
        *,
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

        Returns
        -------
        str

        Examples
        --------
        >>> import agreemod as am
        >>> print(am.TDIModel.from_moments(mean=1.1, sd=4.4, n=15).fit().describe(p=0.95, digits=1))
        Agreement ... was 8.9 (one-sided 95% upper confidence bound 13.1; exact test)...
        """
        text = super().describe(alpha, inference, digits=digits, **options)
        if self.model._measurements is not None and not self.model._parts:
            text += f" Differences are {self._compared}."
        sentences, shares, margins = [text], _several(p), _several(delta)
        for compared, fit in self._each():
            found = _indices(fit, shares, margins, alpha, inference, options)
            names = [f"total deviation index for {percent(s)} of the differences" for s in shares]
            names += [f"coverage probability for a margin of {margin:g}" for margin in margins]
            sentences += [
                f"{f'For {compared}, the' if compared else 'The'} {name} was "
                f"{number(b.estimate, digits)} (one-sided {percent(1 - alpha)} {b.side} "
                f"confidence bound {number(b.bound, digits)}; {b.inference})."
                for name, b in zip(names, found, strict=True)
            ]
        return one_line(" ".join(sentences))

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
        table = super().pairwise(alpha, inference, **options)
        fits = [self._pair_fit(*pair) for pair in self._pairs()]
        for key, asked in {"tdi": ([p], None), "cp": (None, [delta])}.items():
            if key == "tdi" or delta is not None:
                found = [_indices(fit, *asked, alpha, inference, options)[0] for fit in fits]
                table[key], table[f"{key}_bound"] = (
                    [b.estimate for b in found],
                    [b.bound for b in found],
                )
                for notes, b in zip(table.attrs["notes"].values(), found, strict=True):
                    notes += [note for note in b.notes if note not in notes]
        return table
