"""A count fit beside its paired readings: what it implies of them, and what can be counted."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special
from typing_extensions import override

from agreemod.concordance.counts._differences import CountPair, PairDraws
from agreemod.concordance.counts._study import CountStudy
from agreemod.data._notes import Note
from agreemod.data._pairs import MOST_COMPARED_PAIRS, ReadingPairs
from agreemod.data._profile import covariate_pattern
from agreemod.data._types import Array
from agreemod.diagnostics._check import FEWEST, Check
from agreemod.diagnostics._implied import Gap, ImpliedDifferences
from agreemod.mixed.glmm._binomial import TRIALS
from agreemod.mixed.glmm._differences import difference_moments
from agreemod.mixed.glmm._fit import GLMMFit
from agreemod.report._format import number

# A counted figure is compared with those of up to this many simulated studies, or readings in all.
_SIMULATED_STUDIES, _SIMULATED_READINGS = 400, 2_000_000
# A gap in a share matters from this size on the probit scale: 0.90 against 0.87, or 0.50 and 0.44.
_MATERIAL_PROBIT = 0.15
# The simulated studies are not refitted, which makes the test conservative.
_ALPHA, _CORRELATION_ALPHA = 0.02, 0.05
_MATERIAL_CORRELATION = 0.1


def _observable_figures(draws: PairDraws) -> dict[str, Array]:
    bias, variance = draws.moments()
    mae, rmse = draws.mixtures.mean_absolute(), np.sqrt(variance + bias**2)
    return {"bias": bias, "sd": np.sqrt(variance), "mae": mae, "rmse": rmse}


def _is_unusual(value: float, simulated: Array) -> bool:
    """Tell whether a value lies beyond nearly all the simulated ones."""
    low, high = np.quantile(simulated, [_ALPHA / 2, 1 - _ALPHA / 2])
    return not low <= value <= high


def correlation_check(gap: Gap) -> Check:
    """Report a `CountDifferences.replicate_gap`."""
    model, observed = number(gap.model, 2), number(gap.observed, 2)
    return Check("contradicts_data", gap.model - gap.observed, gap.pvalue).flagged(
        f"Under the model, two counts of one subject have a correlation of about {model}, but in "
        f"the readings it is {observed}, so the model "
        f"{'overstates' if gap.model > gap.observed else 'understates'} agreement.",
        "refine() searches for a family that suits these counts; ICCModel assumes none.",
        brief=f"The replicates' correlation is {observed}; the model says {model}.",
        gist="The model contradicts the correlation between the replicates.",
    )


class CountDifferences(ImpliedDifferences):
    """The differences of counts, which `pair_of` describes for the codes of two methods.

    Counts out of unequal trials or exposures are not comparable as they stand. So `values` are
    rescaled: positives to the number of trials at which the fit is evaluated, and counts to their
    subject's average exposure.
    """

    long_tailed = True
    fallback = (
        "refine() searches for a model that suits these data; observed() gives the counted figures."
    )

    def __init__(
        self,
        study: CountStudy,
        fit: GLMMFit,
        pattern: Mapping[str, Any],
        pair_of: Callable[[tuple[int, int]], CountPair],
    ) -> None:
        data, setting = study.data, study.setting(pattern)
        self._study, self._fit, self._pair_of = study, fit, pair_of
        self._offset = data.numbers.get("offset", np.zeros(data.nobs))
        self._auxiliary = [data.numbers[name] for name in fit.family.auxiliary]
        self._trials = fit.family.denominator(np.rint(setting.auxiliary))
        self._scale = np.ones(data.nobs) * self._trials / fit.family.denominator(self._auxiliary)
        if not fit.family.link.bounded:
            self._scale *= np.exp(np.round(study.subject_offsets - self._offset, 12))
        super().__init__(replace(data, y=data.y * self._scale))
        if pattern:
            self.rows = self._rows_at(pattern)

    def _rows_at(self, pattern: Mapping[str, Any]) -> Array:
        """Select the rows that have exactly a pattern's values."""
        study, data = self._study, self._study.data
        covariates = study.setting(pattern).covariates
        rows = np.ones(data.nobs, bool)
        for name, value in covariate_pattern(data, covariates)[1].items():
            rows &= (data.frame[name] == value).to_numpy()
        for role, values in data.numbers.items():
            if study.column_names[role] in pattern:
                rows &= np.isclose(values, pattern[study.column_names[role]], rtol=1e-9, atol=1e-9)
        return rows

    @property
    def unit_notes(self) -> list[Note]:
        """What the differences are out of, where the readings leave that open."""
        if (self._scale == 1).all():
            return []
        finding = "The counted differences rescale each count to its subject's average exposure."
        if TRIALS in self.data.numbers:
            finding = (
                f"Differences are in positives out of {self._trials:,.0f} trials. The counted ones "
                "rescale each reading to that number."
            )
        return [Note("rescaled", finding)]

    @override
    def moments(self, pairs: ReadingPairs) -> tuple[Any, Any] | None:
        fit, sides = self._fit, [pairs.first, pairs.second]
        eta = self._study.data.design.matrix @ fit.reported[0][: fit.data.width] + self._offset
        columns = np.array([eta, self._scale, *self._auxiliary])[:, sides]
        # Most pairs repeat the design of another.
        distinct, codes = np.unique(columns.reshape(-1, len(pairs)), axis=1, return_inverse=True)
        fixed, scales, *auxiliary = distinct.reshape(len(columns), 2, -1)
        variances = fit.variances[0], fit.variances[1 : fit.structure.n_effects].sum()
        auxiliaries = [column[0] for column in auxiliary], [column[1] for column in auxiliary]
        mean, variance = difference_moments(
            fit.family, fixed, variances, fit.extras, auxiliaries, (scales[0], scales[1])
        )
        return mean[codes.ravel()], variance[codes.ravel()]

    @override
    def reported(self, methods: tuple[int, int]) -> Mapping[str, float]:
        figures = self._pair_of(methods).evaluate_nearby(_observable_figures)[0]
        return dict(zip(("bias", "sd", "mae", "rmse"), figures, strict=True))

    def distinct_pairs(self, methods: tuple[int, int]) -> ReadingPairs:
        """Pair two methods' readings, or one method's different replicates."""
        pairs = self.pairs(methods, MOST_COMPARED_PAIRS)
        distinct = pairs.first != pairs.second
        return replace(pairs, first=pairs.first[distinct], second=pairs.second[distinct])

    def counted(self, methods: tuple[int, int]) -> Array:
        """Return the paired differences, to the nearest whole number."""
        return np.rint(self.distinct_pairs(methods).differences(self.values))

    def _has_few_subjects(self, pairs: ReadingPairs) -> bool:
        return len(np.unique(self.data.subject.codes[pairs.first])) < FEWEST

    def _simulated_values(self, pairs: ReadingPairs) -> Array:
        """Draw `values` in studies like this one, as (rows, studies)."""
        size = _SIMULATED_READINGS // max(self.data.nobs, len(pairs))
        draws = self._fit.draw(np.random.default_rng(0), int(np.clip(size, 10, _SIMULATED_STUDIES)))
        return self._fit.data.restore(draws) * self._scale[:, None]

    def _simulated_differences(self, pairs: ReadingPairs) -> Array:
        """Draw the pairs' differences in studies like this one, as (pairs, studies)."""
        return pairs.differences(self._simulated_values(pairs))

    def replicate_gap(self) -> Gap | None:
        """Compare the correlation of one method's replicates with that in simulated studies.

        With one method there are no differences between methods to compare, and the families can
        give very different ICCs for the same counts.
        """
        pairs = self.distinct_pairs((0, 0))
        if self._has_few_subjects(pairs):
            return None

        def correlation(values: Array) -> Array:
            with np.errstate(divide="ignore", invalid="ignore"):
                squares = (pairs.differences(values) ** 2).mean(0)
                return 1 - squares / (2 * values[pairs.first].var(0))

        observed, simulated = correlation(self.values), correlation(self._simulated_values(pairs))
        simulated = simulated[np.isfinite(simulated)]
        if not (len(simulated) and np.isfinite(observed)):
            return None
        model, beyond = np.median(simulated), (simulated > observed).mean()
        pvalue = 2 * min(beyond, 1 - beyond)
        if abs(model - observed) < _MATERIAL_CORRELATION or pvalue >= _CORRELATION_ALPHA:
            return None
        size = abs(model - observed)
        return Gap((0, 0), "correlation", "overall", model, float(observed), size, pvalue)

    def contradicts(self, methods: tuple[int, int], low: float, high: float) -> bool:
        """Tell whether the share of differences in a range is unlike that in simulated studies."""
        pairs = self.distinct_pairs(methods)
        if self._has_few_subjects(pairs):
            return False
        counted, simulated = (
            ((low <= differences) & (differences <= high)).mean(0)
            for differences in (self.counted(methods), np.rint(self._simulated_differences(pairs)))
        )
        probits = special.ndtri(np.clip([simulated.mean(), counted], 0.005, 0.995))
        return bool(np.ptp(probits) >= _MATERIAL_PROBIT) and _is_unusual(counted, simulated)

    def confirms(self, gap: Gap) -> bool:
        """Tell whether a gap that the general comparison found is rare in simulated studies.

        That comparison is made for nearly normal differences. Those of counts widen with the
        level under any family, and a few large subjects decide their SD.
        """
        if gap.kind != "overall":
            return False
        simulated = self._simulated_differences(self.distinct_pairs(gap.methods))
        figures = simulated.mean(0) if gap.figure == "bias" else simulated.std(0, ddof=1)
        return _is_unusual(gap.observed, figures)
