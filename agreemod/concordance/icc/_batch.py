"""The ICCs of many outcomes in one complete table."""

from dataclasses import replace
from functools import partial

import numpy as np

from agreemod.base.sets._batch_checks import Headlines, failed_checks
from agreemod.base.sets._members import BatchRows
from agreemod.concordance.icc import _forms as forms
from agreemod.concordance.icc._intervals import SAMPLED_RATERS, f_name, raters_differ, why_wider
from agreemod.concordance.icc._results import REMEDIES
from agreemod.concordance.icc._source import SampledRaters, with_fixed_raters
from agreemod.concordance.icc._variances import RatingLayout, RatingsAnova, variances_of
from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.diagnostics._check import FEWEST
from agreemod.diagnostics.batch._contradiction import contradicts_data
from agreemod.diagnostics.batch._readings import BatchReadings
from agreemod.inference._delta import Components
from agreemod.inference._jackknife import Jackknife
from agreemod.inference._parameters import Parameter
from agreemod.inference._pivots import Strata
from agreemod.inference._robust import RobustComparison, robust_words

# Outcomes are solved in slices of about this many ratings, which stay in the cache.
_SLICE_CELLS = 200_000
_NEGATIVE = Note(
    "negative_estimate",
    "The ICC is negative: subjects differ less than chance would make them, which means "
    "no reliability.",
    caution=True,
)


def _envelope(first: Array, second: Array) -> Array:
    """Return the shortest interval that contains both."""
    return np.column_stack([np.fmin(first, second)[:, 0], np.fmax(first, second)[:, 1]])


class ICCBatch:
    """The ICCs of many outcomes, given as (outcomes, rows), that share one complete table."""

    def __init__(self, layout: RatingLayout, outcomes: Array, k: float) -> None:
        self._layout, self._k = layout, k
        self._headline = "icc2" if layout.crossed else "icc1"
        self._slices = np.array_split(
            outcomes, min(-(-outcomes.size // _SLICE_CELLS), len(outcomes)) or 1
        )
        with np.errstate(all="ignore"):
            self._tables = [RatingsAnova(layout, part) for part in self._slices]
        table = (len(layout.counts), int(layout.counts[0]))
        index = forms.icc_index(layout.variance_names(layout.crossed), k, table)
        self._parameters = {p.key: p for p in index.parameters}

    def rows(self, key: str | None, tail: float, inference: str | None) -> BatchRows | None:
        """Estimate a form of the ICC for every outcome; see `OutcomeBatch`."""
        key = key or self._headline
        parameter, robust = self._parameters.get(key), inference == "robust"
        if parameter is None or parameter.units or inference not in (None, "f", "robust"):
            return None
        with np.errstate(all="ignore"):
            figures = np.vstack([self._figures(t, parameter, tail, robust) for t in self._tables])
        cautions = {_NEGATIVE: np.hstack([self._is_negative(table) for table in self._tables])}
        if not robust:
            return BatchRows(parameter, figures, f_name(False), cautions=cautions)
        crossed = self._layout.crossed
        differ = np.hstack([crossed & raters_differ(table.strata(True)) for table in self._tables])
        fixed, sampled = figures[:, 4:6], figures[:, 6:]
        n_raters = len(self._layout.data.method)

        def explain(outcome: int, comparison: RobustComparison) -> Note | None:
            return why_wider(comparison, fixed[outcome], n_raters, differ[outcome])

        name = robust_words("subject") + (SAMPLED_RATERS if crossed else "")
        return BatchRows(
            parameter, np.hstack([figures[:, :2], sampled]), name, explain, cautions=cautions
        )

    def _is_negative(self, table: RatingsAnova) -> Array:
        """Tell whether the subjects' variance of the two-way model is negative."""
        crossed = self._layout.crossed
        return crossed & (variances_of(table.strata(crossed))[:, 0] < 0)

    def failed_checks(self, robust: bool) -> dict[str, Array]:
        """Run the checks of a single fit; see `OutcomeBatch`."""
        data, by_slice = self._layout.data, []
        # A table has no replicates, and its covariates cannot differ between the raters.
        assumptions = REMEDIES.keys() - {"linked_replicates", "confounded_covariate"}
        for outcomes, table in zip(self._slices, self._tables, strict=True):
            fitted = (table.coef @ table.basis.T)[:, data.subject.codes] + table.centre
            with np.errstate(all="ignore"):
                readings = BatchReadings(data, outcomes, fitted)
                headlines = self._refit(outcomes)
                failed = failed_checks(readings, assumptions, headlines, self._refit, robust)
                contradicted = self._contradicted(outcomes, headlines.sd[:, 0])
                by_slice.append({"contradicts_data": contradicted, **failed})
        return {code: np.concatenate([each[code] for each in by_slice]) for code in by_slice[0]}

    def _contradicted(self, outcomes: Array, sd: Array) -> Array:
        """Compare the pooled SD with each pair of raters', as `RaterDifferences` does."""
        data, n = self._layout.data, len(self._layout.counts)
        if not self._layout.crossed or n < FEWEST:
            return np.zeros(len(outcomes), bool)
        rater_means = outcomes @ np.eye(len(data.method))[data.method.codes] / n
        readings = BatchReadings(data, outcomes, rater_means[:, data.method.codes])
        # Zeros say that the model's SD without each subject is not known.
        return contradicts_data(readings, sd, np.zeros((n, len(outcomes))), {})

    def _refit(self, outcomes: Array) -> Headlines:
        """Fit other outcomes, in which whole subjects can be missing."""
        crossed, figures = self._layout.crossed, np.empty((3, len(outcomes)))
        subjects = ~np.isnan(outcomes[:, self._tables[0].rows[0]])
        filled = np.where(np.isnan(outcomes), np.nanmean(outcomes, 1, keepdims=True), outcomes)
        for n in np.unique(subjects.sum(1)):
            alike = subjects.sum(1) == n
            strata = RatingsAnova(self._layout, filled[alike]).strata_among(
                subjects[alike], crossed
            )
            estimate = self._value(self._headline, self._named(variances_of(strata), crossed))
            sd = np.sqrt(2 * strata.mean_squares[:, -1])
            figures[:, alike] = estimate, self._se(self._headline, strata, crossed), sd
        # Random raters have no bias of their own.
        return Headlines(figures[0], figures[1], figures[2, :, None], np.zeros((len(outcomes), 1)))

    def _se(self, key: str, strata: Strata, crossed: bool) -> Array:
        """Apply the delta method to the independent mean squares."""
        steps = 1e-4 * np.eye(len(strata.df))[:, None] * strata.se
        up, down = (
            self._value(
                key, self._named(variances_of(replace(strata, mean_squares=moved)), crossed)
            )
            for moved in (strata.mean_squares + steps, strata.mean_squares - steps)
        )
        return np.linalg.norm(up - down, axis=0) / 2e-4

    def _value(self, key: str, parts: Components) -> Array:
        single = forms.single_value(key, parts)
        return forms.stepped_up(single, self._k, False) if key in forms.AVERAGES else single

    def _named(self, variances: Array, crossed: bool) -> dict[str, Array]:
        names = self._layout.variance_names(crossed)
        return dict(zip(names, np.moveaxis(variances, -1, 0), strict=True))

    def _figures(
        self, table: RatingsAnova, parameter: Parameter, tail: float, robust: bool
    ) -> Array:
        """Return the estimates, errors and F limits; if `robust`, both robust pairs too."""
        single = self._parameters[forms.AVERAGES.get(parameter.key, parameter.key)]
        crossed, value = single.key != "icc1", partial(self._value, parameter.key)
        strata = table.strata(crossed)
        parts = self._named(variances_of(strata), crossed)
        estimate, single_estimate = value(parts), self._value(single.key, parts)
        se = self._se(parameter.key, strata, crossed)
        ratio = forms.MeanSquareRatio.of(forms.form_of(single.key, parts), strata, list(parts))
        limits = [ratio.limits(tail)]
        if robust:
            se, fixed, sampled = self._robust(table, parameter, single, parts, tail)
            fixed_ratio = replace(ratio, strata=with_fixed_raters(strata)) if crossed else ratio
            limits += [_envelope(fixed, fixed_ratio.limits(tail)), _envelope(sampled, limits[0])]
        ends = np.hstack(
            [
                _envelope(pair, np.column_stack([single_estimate, single_estimate]))
                for pair in limits
            ]
        )
        if parameter is not single:
            ends = forms.stepped_up(ends, self._k)
        figures = np.column_stack([estimate, se, np.clip(ends, parameter.low, parameter.high)])
        # An outcome without error, in extreme units or near a form's pole has notes of its own.
        squares = table.strata(self._layout.crossed).mean_squares[:, [0, -1]]
        regular = ((squares > 1e-100) & (squares < 1e100)).all(1) & (se > 0)
        figures[~(regular & (1 + (self._k - 1) * single_estimate > 0.01))] = np.nan
        return figures

    def _robust(
        self,
        table: RatingsAnova,
        parameter: Parameter,
        single: Parameter,
        parts: Components,
        tail: float,
    ) -> tuple[Array, Array, Array]:
        """Return the errors of `parameter`, and limits of `single` for fixed and sampled raters."""
        crossed = single.key != "icc1"
        deleted = self._named(table.without_each(crossed), crossed)
        jackknives = {
            p: Jackknife(
                [p] * len(table.centre), self._value(p.key, parts), self._value(p.key, deleted)
            )
            for p in {parameter, single}
        }
        jackknife = jackknives[parameter]
        se = jackknife.se / [
            scale.slope(v) for scale, v in zip(jackknife.scales, jackknife.estimate, strict=True)
        ]
        # An outcome that cannot do without some subject has a note of its own.
        se[jackknife.failed > 0] = np.nan
        limits = jackknives[single].limits(tail)
        if not self._layout.crossed:
            return se, limits, limits
        strata = table.strata(True)
        raters = SampledRaters({**self._named(variances_of(strata), True), **parts}, strata)
        effect = raters.effect(partial(self._value, parameter.key))
        index = partial(self._value, single.key)
        return (
            np.hypot(se, effect),
            limits,
            raters.widened(index, limits, np.array([True]), tail),
        )
