"""The CCCs of many outcomes in one balanced design, where REML has a closed form."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from agreemod.base.sets._members import BatchRows
from agreemod.concordance.ccc._indices import ReadingCovariance, concordance
from agreemod.concordance.ccc._intervals import FisherZ
from agreemod.data._measurements import Measurements
from agreemod.data._types import Array
from agreemod.inference._delta import Components
from agreemod.inference._jackknife import Jackknife
from agreemod.inference._parameters import Parameter
from agreemod.inference._robust import robust_words

# Outcomes are solved in slices of about this many readings, which stay in the cache.
_SLICE_CELLS = 100_000
_STEP = 1e-4
# The options that leave a closed form.
_CLOSED: Mapping[str, tuple[Any, ...]] = {
    "interaction": (True, False),
    "error": ("pooled",),
    "estimator": ("reml",),
    "reml": (True,),
    "engine": ("layout",),
}
_INDEX = concordance(ReadingCovariance())


@dataclass(frozen=True)
class _BalancedDesign:
    """Subjects, methods and replicates, and whether subjects interact with methods."""

    n: int
    k: int
    m: int
    interaction: bool

    def mean_squares(self, sums: Array) -> tuple[Array, Array]:
        """Turn the subjects', interaction's and replicates' sums of squares into mean squares.

        Also returns their degrees of freedom. Without an interaction the last two are pooled.
        """
        df = np.array([self.n - 1, (self.n - 1) * (self.k - 1), self.n * self.k * (self.m - 1)])
        if not self.interaction:
            sums, df = np.array([sums[0], sums[1] + sums[2]]), np.array([df[0], df[1] + df[2]])
        return (sums.T / df).T, df

    def parts(self, squares: Array, spread: Array) -> dict[str, Array]:
        """Return the components, unbounded. `spread` is the variance of the methods' means."""
        return {
            "var_subject": (squares[0] - squares[1]) / (self.k * self.m),
            "var_error": squares[-1] + (squares[1] - squares[-1]) / self.m,
            "var_method": spread - squares[1] / (self.n * self.m),
        }


def _value(key: str, parts: Components) -> Array:
    return _INDEX.function({**parts, "mean": np.ones(1)})[key]


class _OutcomeAnova:
    """The analysis of variance of some outcomes, from their (n, k, m, outcomes) readings."""

    def __init__(self, design: _BalancedDesign, readings: Array) -> None:
        self._design, k, m = design, design.k, design.m
        readings = readings - readings.mean((0, 1, 2))
        cells = readings.mean(2)
        subjects, self._effects = cells.mean(1), cells.mean(0)
        self._rest = cells - subjects[:, None] - self._effects
        # Each subject's share of the three sums of squares.
        within = ((readings - cells[:, :, None]) ** 2).sum((1, 2))
        self._shares = np.array([k * m * subjects**2, m * (self._rest**2).sum(1), within])

    def _deleted(self, cut: Array) -> Components:
        """Return the components without each subject, as (subjects, outcomes).

        They move around a method variance that was raised to zero, by `cut`.
        """
        n, k = self._design.n, self._design.k
        fewer, lost = replace(self._design, n=n - 1), np.array([n / (n - 1), n / (n - 1), 1])
        sums = self._shares.sum(1, keepdims=True) - lost[:, None, None] * self._shares
        spread = ((self._effects - self._rest / (n - 1)) ** 2).sum(1) / (k - 1) + cut
        return fewer.parts(fewer.mean_squares(sums)[0], spread)

    def figures(self, parameter: Parameter, tail: float, robust: bool) -> Array:
        """Return each outcome's estimate, standard error and limits; NaN near a boundary."""
        design, key = self._design, parameter.key
        squares, df = design.mean_squares(self._shares.sum(1))
        spread = (self._effects**2).sum(0) / (design.k - 1)
        parts = design.parts(squares, spread)
        cut = np.maximum(-parts["var_method"], 0)
        parts["var_method"] += cut
        estimate, noise = _value(key, parts), squares[1] / (design.n * design.m)
        # The delta method, over the independent mean squares and the methods' spread.
        errors = (squares.T * np.sqrt(2 / df)).T
        errors = np.vstack([errors, np.sqrt((4 * spread + 2 * noise) * noise / (design.k - 1))])
        steps = _STEP * np.eye(len(errors))[:, :, None] * errors[:, None]
        moves = design.parts(steps[:-1], steps[-1])
        up, down = (_value(key, {c: parts[c] + s * moves[c] for c in parts}) for s in (1, -1))
        se = np.linalg.norm(up - down, axis=0) / (2 * _STEP)
        scale = parameter.scale
        half_width = special.ndtri(tail) * se * scale.slope(estimate)  # type: ignore[arg-type]
        lower, upper = (scale.back(scale.forward(estimate) + s * half_width) for s in (1, -1))
        if robust:
            jackknife = Jackknife(
                [parameter] * len(estimate), estimate, _value(key, self._deleted(cut))
            )
            slopes = [
                each.slope(value) for each, value in zip(jackknife.scales, estimate, strict=True)
            ]
            se, limits = (
                np.where(jackknife.failed, np.nan, jackknife.se / slopes),
                jackknife.limits(tail),
            )
            lower, upper = np.fmin(lower, limits[:, 0]), np.fmax(upper, limits[:, 1])
        ends = np.clip([lower, upper], parameter.low, parameter.high)
        # Where a variance is at zero or close to it, REML is no longer the closed form.
        inside = (squares[:-1] > 1.001 * squares[1:]).all(0) & (squares[-1] > 1e-8 * squares[0])
        return np.where(inside & (se > 0), [estimate, se, *ends], np.nan).T


class CCCBatch:
    """Outcomes, as (outcomes, rows), with as many readings of each subject by each method."""

    def __init__(self, data: Measurements, outcomes: Array, interaction: bool) -> None:
        n, k = data.counts.shape
        design = _BalancedDesign(n, k, int(data.counts[0, 0]), interaction)
        order = np.lexsort([data.method.codes, data.subject.codes])
        parts = np.array_split(outcomes, min(-(-outcomes.size // _SLICE_CELLS), len(outcomes)))
        self._slices = [
            _OutcomeAnova(design, part.T[order].reshape(n, k, design.m, -1)) for part in parts
        ]

    def rows(self, key: str | None, tail: float, inference: str | None) -> BatchRows | None:
        """Estimate the CCC or the precision of every outcome; see `Batch`."""
        key, robust = key or "ccc", inference == "robust"
        if key not in ("ccc", "precision"):
            return None
        parameter = replace(next(p for p in _INDEX.parameters if p.key == key), low=0.0)
        with np.errstate(all="ignore"):
            figures = np.vstack([anova.figures(parameter, tail, robust) for anova in self._slices])
        return BatchRows(parameter, figures, robust_words("subject") if robust else FisherZ.name)


def batch_of(data: Measurements, outcomes: Array, options: Mapping[str, Any]) -> CCCBatch | None:
    """Return the batch, if the design and the `options` of the model and its fit allow one."""
    if data.covariates or data.factors or np.ptp(data.counts) or len(data.subject) < 4:
        return None
    for name, value in options.items():
        if value is not None and value not in _CLOSED.get(name, ()):
            return None
    return CCCBatch(data, outcomes, bool(options.get("interaction")))
