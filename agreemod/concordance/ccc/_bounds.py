"""Bounds on the TDI and the CP, from the differences that a fit implies."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from scipy import special

from agreemod.base._estimates import InferenceError
from agreemod.concordance.ccc._difference_source import Differences
from agreemod.data._errors import listing, show
from agreemod.data._notes import Note
from agreemod.inference._delta import Components, delta_method, stack
from agreemod.inference._deviation_bounds import (
    Bounds,
    DrawnBounds,
    Found,
    RobustBounds,
    share_bounded_by,
)
from agreemod.inference._resampling import MonteCarlo, drop_failed

_FEW_TO_RESAMPLE = 100
_CONSTANT = Note(
    "no_variation", "The differences have no random variation, so the bound is the estimate."
)


def _degrees(se: float) -> float:
    """Return the degrees of freedom of an SD whose logarithm has this standard error."""
    return max(0.5 / max(se, 1e-6) ** 2, 0.5)


class _DeltaBounds(Bounds):
    """The delta method on the log TDI, with the further of two quantiles.

    Student's suits a TDI that is mostly bias. One that is mostly spread is skewed as an SD is,
    and takes the chi-square's, on Satterthwaite's degrees of freedom.
    """

    name = "delta method on the log scale"

    def __init__(self, source: Differences) -> None:
        self._source, self._df = source, source.df

    def _estimate(self, p: float) -> tuple[float, float]:
        """Return the TDI and the standard error of its logarithm."""
        source = self._source

        def logarithm(parts: Components) -> Components:
            return {"tdi": np.log(source.normals(parts).each_tdi(p))}

        variance = delta_method(logarithm, source.point, source.cov)[1][0, 0]
        return source.fitted.each_tdi(p)[0], np.sqrt(variance)

    def _tdi(self, p: float, alpha: float) -> Found:
        tdi, se = self._estimate(p)
        df = _degrees(se)
        by_t = np.exp(min(-special.stdtrit(self._df, alpha) * se, 500))
        return tdi, tdi * max(by_t, np.sqrt(df / special.chdtri(df, 1 - alpha))), []

    def _cp(self, delta: float, alpha: float) -> Found:
        estimate = self._source.fitted.cp(delta)[0]
        return estimate, share_bounded_by(delta, estimate, lambda p: self._tdi(p, alpha)[1]), []

    def _test(self, p: float, delta: float) -> tuple[float, float]:
        tdi, se = self._estimate(p)
        by_t, df = special.stdtr(self._df, np.log(tdi / delta) / se), _degrees(se)
        return self._source.fitted.cp(delta)[0], max(
            by_t, special.chdtr(df, df * (tdi / delta) ** 2)
        )


def _pivots(source: Differences, options: MonteCarlo) -> Bounds:
    draws = source.normals(source.pivot_draws(options))
    return DrawnBounds(source.fitted, draws, f"generalized pivots, {len(draws.means):,} draws")


def _delta(source: Differences, options: MonteCarlo) -> Bounds:
    return _DeltaBounds(source)


def _robust(source: Differences, options: MonteCarlo) -> RobustBounds:
    model, left = (_pivots if source.has_pivots else _delta)(source, options), source.deletions
    deleted = source.normals(left.parts)
    found = RobustBounds(source.fitted, deleted, model, source.unit, left.counts, source.n_units)
    found.chance = source.chance
    return found


def _bootstrap(source: Differences, options: MonteCarlo) -> Bounds:
    draws, notes = drop_failed(stack(source.bootstrap_draws(options)))
    name = f"percentile bootstrap of {source.unit}s, {len(draws):,} resamples"
    parts = dict(zip(source.point, draws.T, strict=True))
    found = DrawnBounds(source.fitted, source.normals(parts), name)
    if source.n_units < _FEW_TO_RESAMPLE:
        finding = f"With fewer than {_FEW_TO_RESAMPLE} {source.unit}s this bound is too optimistic."
        notes.append(Note("small_sample", finding, 'Prefer inference="robust".', caution=True))
    found.notes = tuple(notes)
    return found


_METHODS: Mapping[str, Callable[[Differences, MonteCarlo], Bounds]] = {
    "gci": _pivots,
    "z": _delta,
    "robust": _robust,
    "bootstrap": _bootstrap,
}


def bounds_of(
    source: Differences, inference: str | None, options: MonteCarlo, refusals: Mapping[str, str]
) -> Bounds:
    """Build the bounds that the user named: by default pivots, where the fit has them."""
    offered = [key for key in _METHODS if source.has_pivots or key != "gci"]
    inference = offered[0] if inference is None else inference
    if inference not in offered:
        choices = listing(offered, last="or")
        if isinstance(inference, str) and inference in _METHODS:
            why = refusals[inference]
            raise InferenceError(f"inference={show(inference)} {why}. Choose from {choices}.")
        raise InferenceError(f"inference must be {choices}, not {show(inference)}.")
    if not source.fitted.sds.any():
        still = DrawnBounds(source.fitted, source.fitted, "no random variation")
        still.notes = (_CONSTANT,)
        return still
    found = _METHODS[inference](source, options)
    if not isinstance(found, RobustBounds):
        found.robust = partial(_robust, source, MonteCarlo())
    return found
