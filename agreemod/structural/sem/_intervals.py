"""The interval methods of a structural model, for its parameters and for a bias."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from agreemod.data._notes import Note
from agreemod.inference._delta import Components, stack
from agreemod.inference._drawn import FEW_DRAWS, BCa, Bootstrap
from agreemod.inference._estimand import Estimand
from agreemod.inference._intervals import Interval, IntervalMethod
from agreemod.inference._pivots import N_PIVOTS
from agreemod.inference._resampling import MonteCarlo, quantile_limits
from agreemod.inference._robust import Robust
from agreemod.structural._bias import BiasIndex
from agreemod.structural.sem import _published as published
from agreemod.structural.sem._line import roots
from agreemod.structural.sem._moments import Form
from agreemod.structural.sem._notes import TOO_CLOSE, UNBOUNDED
from agreemod.structural.sem._pivots import exact_limits, line_limits
from agreemod.structural.sem._selection import scatter_df
from agreemod.structural.sem._source import StructuralSource, Study

Fit = Estimand[StructuralSource]
# What the scatter of the true values about the line decides.
_SCATTER = ("corr", "var_equation")
# Points closer to the line than this share of studies would have them count as that close.
_RAREST = 0.1


def _quantiles(draws: Components, keys: Any, tail: float) -> dict[str, Any]:
    chosen = {key: draws[key] for key in keys}
    return dict(zip(chosen, quantile_limits(stack(chosen), tail), strict=True))


def _pivotal(estimand: Fit, form: Form, draws: Components, tail: float) -> dict[str, Any]:
    found = exact_limits(estimand.source.moments, form, tail)
    return found | _quantiles(draws, [key for key in estimand.keys if key not in found], tail)


def _closeness(source: StructuralSource, share: float) -> float:
    """Return the scatter about the line, over that which `share` of exact lines stay below."""
    m = source.moments
    return float(roots(m)[0] * m.df / (m.df - 1) / special.fdtri(*scatter_df(m), share))


def _finished(found: dict[str, Any], form: Form, name: str, notes: list[Note]) -> Interval:
    if form != "equation":
        found |= line_limits(found["slope"])
    return Interval(found, name, [*notes, *[UNBOUNDED] * bool(np.isinf(found["slope"]).any())])


class StructuralPivots(IntervalMethod[StructuralSource]):
    """Exact limits where they exist, and generalized pivots elsewhere."""

    key = "gci"

    def n_draws(self, options: MonteCarlo) -> int:
        return options.size(N_PIVOTS)

    def limits(self, estimand: Fit, tail: float, options: MonteCarlo) -> Interval:
        source, size = estimand.source, self.n_draws(options)
        draws, notes = source.pivot_draws(options), [FEW_DRAWS] * bool((size + 1) * tail < 1)
        name = f"generalized pivots ({size:,} draws), with exact limits where they exist"
        if isinstance(estimand.index, BiasIndex):
            return Interval(quantile_limits(estimand.index(draws), tail), name, notes)
        found = _pivotal(estimand, source.form, draws, tail)
        if source.form == "equation" and (closeness := _closeness(source, _RAREST)) < 1:
            # The pivots would pile up on the boundary, and leave these intervals no width.
            m, less = source.moments, max(closeness, 1e-6)
            m = replace(m, within_ref=less * m.within_ref, within_test=less * m.within_test)
            found |= _quantiles(source.pivots_of(m, "equation", options), _SCATTER, tail)
            notes += [TOO_CLOSE] * (_closeness(source, 0.025) < 1)
        return _finished(found, source.form, name, notes)


class Published(IntervalMethod[StructuralSource]):
    """Carrasco and Jover's formulas, for the model whose estimates are reported."""

    key = "published"

    def limits(self, estimand: Fit, tail: float, options: MonteCarlo) -> Interval:
        source = estimand.source
        m, form, point = source.moments, source.fitted, source.point
        if isinstance(estimand.index, BiasIndex):
            levels = np.array(estimand.index.levels)
            limits = published.bias_limits(m, point, form == "equation", levels, tail)
            return Interval(limits, "Carrasco and Jover's", [published.NOTE])
        found = _pivotal(estimand, form, source.pivots_of(m, form, options), tail)
        found |= published.limits(m, point, form == "equation", tail)
        name = "Carrasco and Jover's, with generalized pivots where they give none"
        return _finished(found, form, name, [published.NOTE])


class StructuralBootstrap(Bootstrap[StructuralSource]):
    """The bootstrap, with the pivots' limits where every resample is on the boundary."""

    def limits(self, estimand: Fit, tail: float, options: MonteCarlo) -> Interval:
        found, source = super().limits(estimand, tail, options), estimand.source
        if source.form == source.fitted or isinstance(estimand.index, BiasIndex):
            return found
        limits, rows = found.array(), [estimand.position(key) for key in _SCATTER]
        # A correlation of 1 can differ from it by rounding.
        if np.ptp(limits[rows[0]]) > 1e-9:
            return found
        limits[rows] = StructuralPivots().held(estimand, tail, MonteCarlo()).array()[rows]
        finding = (
            "Hardly any resample has an equation error, so the limits of the correlation and the "
            "equation variance come from generalized pivots."
        )
        return Interval(limits, found.name, [*found.notes, Note("boundary_limit", finding)])


class StructuralBCa(StructuralBootstrap, BCa[StructuralSource]):
    """The same, bias-corrected and accelerated."""

    key = "bca"


class StructuralRobust(Robust[StructuralSource]):
    """The robust interval, with an exact line's SD ratio and correlation following its slope."""

    def limits(self, estimand: Fit, tail: float, options: MonteCarlo) -> Interval:
        found = super().limits(estimand, tail, options)
        if isinstance(estimand.index, BiasIndex):
            return found
        limits = dict(zip(estimand.keys, found.array(), strict=True))
        return _finished(limits, estimand.source.form, found.name, list(found.notes))


def offered(study: Study) -> tuple[list[IntervalMethod[Any]], dict[str, str]]:
    """Return the methods that the design allows, and why it refuses the others."""
    pivots, refusals = StructuralPivots(), {}
    if study.form in ("ref", "test"):
        refusals["published"] = (
            "does not apply: the articles give no intervals for a design with only one method "
            "replicated"
        )
    if study.reduction is None:
        reason = "needs the readings themselves, but the model was built from summary statistics"
        refusals |= dict.fromkeys(("robust", "bootstrap", "bca"), reason)
    methods = (
        pivots,
        StructuralRobust(pivots),
        Published(),
        StructuralBootstrap(),
        StructuralBCa(),
    )
    return [method for method in methods if method.key not in refusals], refusals
