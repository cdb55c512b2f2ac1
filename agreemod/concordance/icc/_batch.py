"""The ICCs of many outcomes in one complete table."""

from dataclasses import replace
from functools import partial

import numpy as np

from agreemod.base.sets._batch import BatchRows
from agreemod.concordance.icc import _forms as forms
from agreemod.concordance.icc._anova import Anova, variances_of
from agreemod.concordance.icc._intervals import RobustSampled, f_name
from agreemod.concordance.icc._layout import Layout
from agreemod.concordance.icc._notes import WhyWider, raters_differ
from agreemod.concordance.icc._source import SampledRaters, with_fixed_raters
from agreemod.data._types import Array
from agreemod.inference._delta import Components
from agreemod.inference._jackknife import Jackknife
from agreemod.inference._parameters import Parameter
from agreemod.inference._robust import robust_words

# Outcomes are solved in slices of about this many ratings, which stay in the cache.
_SLICE_CELLS = 200_000


def _joined(first: Array, second: Array) -> Array:
    """Return the limits that hold two intervals."""
    return np.column_stack([np.fmin(first, second)[:, 0], np.fmax(first, second)[:, 1]])


class ICCBatch:
    """Outcomes, as (outcomes, rows), on a layout that `is_table`."""

    def __init__(self, layout: Layout, outcomes: Array, k: float) -> None:
        self._layout, self._k = layout, k
        parts = np.array_split(outcomes, min(-(-outcomes.size // _SLICE_CELLS), len(outcomes)) or 1)
        with np.errstate(all="ignore"):
            self._tables = [Anova(layout, part) for part in parts]
        table = (len(layout.counts), int(layout.counts[0]))
        index = forms.icc_index(layout.variance_names(layout.crossed), k, table)
        self._parameters = {p.key: p for p in index.parameters}

    def rows(self, key: str | None, tail: float, inference: str | None) -> BatchRows | None:
        """Estimate a form of the ICC for every outcome; see `Batch`."""
        key = key or ("icc2" if self._layout.crossed else "icc1")
        parameter, robust = self._parameters.get(key), inference == "robust"
        if parameter is None or parameter.units or inference not in (None, "f", "robust"):
            return None
        with np.errstate(all="ignore"):
            figures = np.vstack([self._figures(t, parameter, tail, robust) for t in self._tables])
        if not robust:
            return BatchRows(parameter, figures, f_name(False))
        crossed = self._layout.crossed
        differ = [crossed & raters_differ(table.strata(True)) for table in self._tables]
        usual, fixed, sampled = np.split(figures[:, 2:], 3, axis=1)
        why = WhyWider(
            parameter, self._layout, figures[:, 0], np.hstack(differ), usual, fixed, sampled
        )
        name = robust_words("subject") + RobustSampled.raters * crossed
        return BatchRows(parameter, np.hstack([figures[:, :2], sampled]), name, why)

    def _value(self, key: str, parts: Components) -> Array:
        single = forms.single_value(forms.FORMS[forms.AVERAGES.get(key, key)], parts)
        return forms.stepped_up(single, self._k, False) if key in forms.AVERAGES else single

    def _named(self, variances: Array, crossed: bool) -> dict[str, Array]:
        names = self._layout.variance_names(crossed)
        return dict(zip(names, np.moveaxis(variances, -1, 0), strict=True))

    def _figures(self, table: Anova, parameter: Parameter, tail: float, robust: bool) -> Array:
        """Return the estimates, errors and F limits; if `robust`, both robust pairs too."""
        single = self._parameters[forms.AVERAGES.get(parameter.key, parameter.key)]
        crossed, value = single.key != "icc1", partial(self._value, parameter.key)
        strata = table.strata(crossed)
        parts = self._named(variances_of(strata), crossed)
        estimate, own = value(parts), self._value(single.key, parts)
        steps = 1e-4 * np.eye(len(strata.df))[:, None] * strata.se
        up, down = (
            value(self._named(variances_of(replace(strata, mean_squares=moved)), crossed))
            for moved in (strata.mean_squares + steps, strata.mean_squares - steps)
        )
        se = np.linalg.norm(up - down, axis=0) / 2e-4
        ratio = forms.Ratio.of(forms.FORMS[single.key], strata, list(parts))
        limits = [ratio.limits(tail)]
        if robust:
            se, fixed, sampled = self._robust(table, parameter, single, parts, tail)
            held = ratio._replace(strata=with_fixed_raters(strata)) if crossed else ratio
            limits += [_joined(fixed, held.limits(tail)), _joined(sampled, limits[0])]
        ends = np.hstack([_joined(pair, np.column_stack([own, own])) for pair in limits])
        if parameter is not single:
            ends = forms.stepped_up(ends, self._k)
        figures = np.column_stack([estimate, se, np.clip(ends, parameter.low, parameter.high)])
        # An outcome without error, in extreme units or near a form's pole has notes of its own.
        squares = table.strata(self._layout.crossed).mean_squares[:, [0, -1]]
        usual = ((squares > 1e-100) & (squares < 1e100)).all(1) & (se > 0)
        figures[~(usual & (1 + (self._k - 1) * own > 0.01))] = np.nan
        return figures

    def _robust(
        self, table: Anova, parameter: Parameter, single: Parameter, parts: Components, tail: float
    ) -> tuple[Array, Array, Array]:
        """Return the errors of `parameter`, and limits of `single` for fixed and sampled raters."""
        crossed = single.key != "icc1"
        deleted = self._named(table.without_each(crossed), crossed)
        found = {
            p: Jackknife(
                [p] * len(table.centre), self._value(p.key, parts), self._value(p.key, deleted)
            )
            for p in {parameter, single}
        }
        own = found[parameter]
        se = own.se / [scale.slope(v) for scale, v in zip(own.scales, own.estimate, strict=True)]
        # An outcome that cannot do without some subject has a note of its own.
        se[own.failed > 0] = np.nan
        limits = found[single].limits(tail)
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
