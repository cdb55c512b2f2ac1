"""The total deviation index and the coverage probability from a CCC's variance components."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from agreemod.concordance.ccc._deviation_draws import ModelDifference
from agreemod.data._errors import DataError, check_choice, show
from agreemod.data._measurements import Measurements
from agreemod.data._types import Seed
from agreemod.inference._deviation_bounds import (
    Bounds,
    DrawnBounds,
    check_level,
    check_margin,
    check_share,
    pair_codes,
)
from agreemod.inference._outcomes import Bound
from agreemod.inference._pivots import N_PIVOTS
from agreemod.inference._resampling import MonteCarlo, bootstrap, drop_failed
from agreemod.mixed.covariance._structure import Structure

_FEW_TO_RESAMPLE = 100


def _repeatability_notes(res: Any, data: Measurements, code: int) -> list[str]:
    if data.counts[:, code].max() < 2:
        raise DataError(
            f"Repeatability needs replicates, but no subject in column {show(data.subject.name)} "
            f"has two readings by {show(data.method.labels[code])}."
        )
    structure, notes = res._fit.structure, []
    if structure.error is None:
        notes.append(
            "The methods share one error variance, so they share this repeatability. "
            'Fit error="by_method" to give each its own.'
        )
    if "var_subject_method" not in structure.names:
        notes.append(
            "Any subject-by-method variance counts as error here, which makes repeatability look "
            "worse. Fit interaction=True to separate it."
        )
    if "time" in data.factors:
        notes.append("The two readings are taken to be at one time, with independent errors.")
    return notes


def _shares_variances(structure: Structure) -> bool:
    return structure.error is None or "var_subject_method" in structure.names


def _bounds(res: Any, pair: Any, inference: str | None, options: MonteCarlo) -> Bounds:
    inference = "gci" if inference is None else inference
    check_choice("inference", inference, ("gci", "bootstrap"))
    data = res.model._data
    first, second = pair_codes(data.method, pair)
    notes = _repeatability_notes(res, data, first) if first == second else []
    # The direction does not matter, so both directions share their draws.
    first, second = sorted((first, second))
    difference, key = ModelDifference(res, first, second), f"{inference} of {second} - {first}"
    if inference == "gci":
        size = options.size(N_PIVOTS)
        draws = res._remember(key, options, lambda: difference.pivots(options.generator(), size))
        name = f"generalized pivots, {size:,} draws"
    else:
        n, cost = res.n_groups, res._refit_cost
        draws, failed = drop_failed(
            res._remember(
                key, options, lambda: bootstrap(difference.reweighted, n, options, cost=cost)
            )
        )
        name, notes = f"percentile bootstrap of subjects, {len(draws):,} resamples", notes + failed
        if n < _FEW_TO_RESAMPLE:
            notes.append(
                f"With fewer than {_FEW_TO_RESAMPLE} subjects this bound is too optimistic: "
                'prefer inference="gci".'
            )
    if len(data.method) > 2 and first != second and _shares_variances(res._fit.structure):
        notes.append(
            f"This rests on a variance pooled over all {len(data.method)} methods. If this pair "
            "scatters more or less than the others, fit it alone."
        )
    replicated = data.counts.max() > 1
    if first != second and replicated and "var_subject_method" not in res._fit.structure.names:
        # An interaction that the model leaves out makes the bound too tight.
        notes += [note for note in res.notes if "interaction=True" in note]
    if difference.is_mixture:
        notes.append(
            "The bias varies with the covariates or the time, so this describes all the "
            "differences together. Use at() for one pattern."
        )
    if res._params["var_subject"] == 0 and res.estimator in ("reml", "ml") and first != second:
        notes.append(
            "The subject variance is estimated at zero. If the methods are negatively correlated, "
            "the estimate understates how far they differ; TDIModel does not."
        )
    fitted = difference.fitted
    if not np.any(fitted.sds):
        notes.append("The differences have no random variation, so the bound is the estimate.")
    found = DrawnBounds(fitted, difference.normals(draws) if np.any(fitted.sds) else fitted, name)
    found.notes = (*notes, *res._profile.notes)
    return found


class DeviationMixin:
    """The methods of `CCCResults` that answer in the measurement's own units."""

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
        methods' contrast, and its variance is their two error variances plus twice any
        subject-by-method variance. Where the contrast depends on covariates or on the time, the
        difference is a mixture over their observed patterns; `at` selects one.

        Parameters
        ----------
        p : float
            The share of differences inside the margin.
        pair : pair of labels, optional
            The two methods; needed if there are more than two. The same label twice gives that
            method's repeatability.
        alpha : float
            One minus the confidence level of the upper bound.
        inference : {"gci", "bootstrap"}, optional
            Generalized pivots (the default), or the percentile bootstrap of subjects.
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
        return _bounds(self, pair, inference, options).tdi(p, alpha)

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
        return _bounds(self, pair, inference, options).cp(delta, alpha)
