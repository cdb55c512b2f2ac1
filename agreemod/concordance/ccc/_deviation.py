"""What a fitted CCC says in the measurement's own units."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import pandas as pd

from agreemod.base._estimates import Estimates
from agreemod.base._repeatability import repeatability_table
from agreemod.base._rows import ROBUST
from agreemod.concordance.ccc._bounds import bounds_of
from agreemod.concordance.ccc._core import Concordance
from agreemod.concordance.ccc._indices import error_sds
from agreemod.concordance.ccc._limits import ModelLimits
from agreemod.concordance.ccc._spread import spread_methods
from agreemod.data._errors import DataError, check_between, listing
from agreemod.data._notes import Note, merged
from agreemod.data._types import Seed
from agreemod.inference._deviation_bounds import (
    Bounds,
    check_level,
    check_margin,
    check_share,
    pair_codes,
)
from agreemod.inference._estimand import Estimand
from agreemod.inference._outcomes import Bound
from agreemod.inference._resampling import MonteCarlo

_MOST_COMPARED = 15


class Deviations(Concordance):
    """The part of `CCCResults` that describes the differences between readings."""

    def _bounds(self, pair: Any, inference: str | None, options: MonteCarlo) -> Bounds:
        # The direction does not matter, so both directions share their draws.
        first, second = sorted(pair_codes(self._view.data.method, pair))
        carried = self._pair_notes(first, second)
        if inference is None and self.cov_type == "robust":
            inference = "robust"
        source = self._view.differences(first, second)
        found = bounds_of(source, inference, options, self._view.refusals)
        found.notes = merged(found.notes, carried)
        return found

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

        The difference between single readings of a subject is taken as normal. Its mean is the
        methods' contrast, and its variance is the one that the model implies. Where either
        depends on covariates or on the time, the difference is a mixture over their observed
        patterns; `at` selects one.

        Parameters
        ----------
        p : float
            The share of differences inside the margin.
        pair : pair of labels, optional
            The two methods; needed if there are more than two. The same label twice gives that
            method's repeatability.
        alpha : float
            One minus the confidence level of the upper bound.
        inference : {"gci", "z", "robust", "bootstrap"}, optional
            Generalized pivots (the default where the model has them); the delta method on the
            log scale; the robust jackknife (the default after ``fit(cov_type="robust")``); or
            the percentile bootstrap of subjects.
        n_resamples, rng, n_jobs, progress
            As for `conf_int`.

        Returns
        -------
        Bound

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> res = am.CCCModel.from_formula("sbp ~ method + sex", data, groups="subject").fit()
        >>> round(res.tdi(0.9).estimate)
        18
        """
        p, alpha = check_share(p), check_level(alpha)
        options = MonteCarlo(n_resamples, rng, n_jobs, progress)
        return self._bounds(pair, inference, options).tdi(p, alpha)

    def cp(
        self,
        delta: float,
        *,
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
        delta : float
            The margin, in the response's units.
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
        >>> data = am.datasets.simulated_blood_pressure()
        >>> res = am.CCCModel.from_formula("sbp ~ method + sex", data, groups="subject").fit()
        >>> round(res.cp(10).estimate, 1)
        0.6
        """
        delta, alpha = check_margin(delta), check_level(alpha)
        options = MonteCarlo(n_resamples, rng, n_jobs, progress)
        return self._bounds(pair, inference, options).cp(delta, alpha)

    def _tdi_bounds(
        self, p: float | None, alpha: float, inference: str | None, options: Mapping[str, Any]
    ) -> dict[str, Bound]:
        if p is None:
            return {}
        pairs = list(combinations(self._view.data.method.labels, 2))
        if len(pairs) > _MOST_COMPARED:
            raise DataError(
                f"A comparison shows the TDI of at most {_MOST_COMPARED} pairs of methods, and "
                f"this fit has {len(pairs):,}. Leave out p=, and use tdi(pair=)."
            )
        # An interval that only the CCC has, such as "f", leaves the TDI its default.
        shared = inference if inference in ("gci", "robust", "bootstrap") else None
        return {
            f"{pair[1]} minus {pair[0]}" * (len(pairs) > 1): self.tdi(
                p, pair=pair, alpha=alpha, inference=shared, **options
            )
            for pair in pairs
        }

    def limits(self, pair: Sequence[Any] | None = None, *, multiplier: float = 1.96) -> ModelLimits:
        """Give the bias, the limits of agreement and the mean squared deviation, from the model.

        So they take covariates, visits and readings without a partner. They are for single
        readings of one subject at one time. Where the differences depend on covariates or on the
        time they describe all of them together; `at` selects one pattern.

        Parameters
        ----------
        pair : pair of labels, optional
            The reference and the other method; needed if there are more than two. Differences
            are the second minus the first.
        multiplier : float
            The limits are the bias ± this many SDs.

        Returns
        -------
        ModelLimits

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> res = am.CCCModel.from_formula("sbp ~ method + sex", data, groups="subject").fit()
        >>> res.limits().params[["bias", "lower_limit", "upper_limit"]].round().tolist()
        [-3.0, -23.0, 18.0]
        """
        codes = pair_codes(self._view.data.method, pair)
        if codes[0] == codes[1]:
            raise DataError(
                "Limits of agreement need two different methods. For one method's agreement with "
                "itself, use repeatability()."
            )
        multiplier = check_between("multiplier", multiplier, 0, float("inf"))
        return ModelLimits(self, codes, multiplier)

    def repeatability(
        self,
        alpha: float = 0.05,
        inference: str | None = None,
        *,
        multiplier: float = 1.96,
        **options: Any,
    ) -> pd.DataFrame:
        """Give each method's repeatability coefficient: `multiplier` · √2 · its error SD.

        Two readings of a subject by that method differ by less than this 95% of the time.

        Parameters
        ----------
        alpha, inference, **options
            As for `conf_int` of `limits`. The default is the chi-square interval.
        multiplier : float
            The normal deviate.

        Returns
        -------
        DataFrame
            A row for each method that has replicates, with the columns ``estimate``, ``se``,
            ``lower`` and ``upper``, then the SD's: ``sd``, ``sd_lower`` and ``sd_upper``.
            ``attrs["notes"]`` says what it assumes.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_formula(
        ...     "sbp ~ method", groups="subject", interaction=True, error="by_method"
        ... ).fit(am.datasets.simulated_blood_pressure())
        >>> res.repeatability().index.tolist()
        ['device1', 'device2']
        """
        view, method = self._view, self._view.data.method
        multiplier = check_between("multiplier", multiplier, 0, float("inf"))
        replicated = view.data.counts.max(0) > 1
        codes = replicated.nonzero()[0].tolist()
        carried = list(self._pair_notes(*[codes[0] if codes else 0] * 2))
        if not replicated.all():
            finding = f"Method {listing(method.labels[~replicated])} has no replicates, so no row."
            carried.append(Note("unreplicated", finding))
        index = error_sds(view.readings, {j: method.labels[j] for j in codes})
        methods = spread_methods("gci" in self._inferences)
        sds = Estimates(Estimand(view.source, index), methods, self.cov_type, view.refusals)
        labels = method.labels[codes].rename(method.name)
        table = repeatability_table(sds, labels, alpha, inference, options, multiplier)
        table.attrs["notes"] += carried
        return table


def derived_frame(
    found: Estimates,
    alpha: float,
    inference: str | None,
    options: Mapping[str, Any],
    carried: Sequence[Note],
) -> pd.DataFrame:
    """Tabulate estimates with a fit's notes, and the robust limits if any are materially wider."""
    frame = found.to_frame(alpha, inference, **options)
    robust, wider = found._wider(frame, list(frame.index), alpha, inference, options)
    if robust is not None:
        frame[ROBUST] = robust.to_numpy()
    frame.attrs["notes"] = list(merged(frame.attrs["notes"], wider, carried))
    return frame
