"""Closed-form limits for a CCC and its components, most from a fit's mean squares."""

from functools import cached_property
from typing import Any

import numpy as np

from agreemod.concordance.ccc._indices import Covariance
from agreemod.data._measurements import Measurements
from agreemod.data._types import Array
from agreemod.inference._delta import Components, delta_method, normal_limits
from agreemod.inference._parameters import LOG
from agreemod.inference._pivots import fleiss_shrout_limits
from agreemod.mixed.linear._components import MixedComponents
from agreemod.mixed.linear._fit import LinearFit


class ClosedForms:
    """The limits that a mixed model has beyond the delta method's."""

    def __init__(self, source: MixedComponents, readings: Covariance, n_methods: int) -> None:
        self.source, self.readings, self._n_methods = source, readings, n_methods

    @cached_property
    def _unit(self) -> dict[str, Array]:
        """Each variance at one and the others at zero, so that a sum of them gives its weights."""
        names, n = self.source.fit.structure.names, len(self.source.strata.df)
        return dict(zip(names, np.eye(len(names), n), strict=True))

    def _apart(self, parts: Components) -> Any:
        return self.readings.interaction(parts) + self.readings.error(parts)

    def _random(self, parts: Components) -> Components:
        return {"random": self.readings.shared(parts) + self._apart(parts)}

    def _variances(self, tail: float) -> dict[str, tuple[float, float]]:
        """Bound the random variance of a reading, and its parts if they have mean squares."""
        source, readings = self.source, self.readings
        if source.fit.structure.no_pivots:
            found, cov = delta_method(self._random, source.point, source.cov)
            return {"random": normal_limits(found["random"], np.sqrt(cov[0, 0]), tail, LOG)}
        weights = {**readings.reported(self._unit), **self._random(self._unit)}
        weights["var_error"] = readings.error(self._unit)
        return {key: source.strata.limits(row, tail) for key, row in weights.items() if row.any()}

    def limits(self, tail: float) -> dict[str, tuple[float, float]]:
        """Bound the variances and the accuracy, on scales that respect their boundaries."""
        source, limits = self.source, self._variances(tail)
        limits["var_method"] = source.method_limits(tail)
        # Accuracy is 1 / (1 + method / random). Bound that ratio's root from its two parts (MOVER).
        random = self._random(source.point)["random"]
        with np.errstate(divide="ignore", invalid="ignore"):
            root = np.sqrt(np.divide(source.point["var_method"], random))
            by_method = np.sqrt(np.array(limits["var_method"]) / random) - root
            ends = np.maximum(limits.pop("random")[::-1], 0)
            by_random = root * (np.sqrt(random / ends) - 1) if root else np.zeros(2)
            ratio = np.maximum(root + np.array([-1, 1]) * np.hypot(by_method, by_random), 0) ** 2
        limits["accuracy"] = (1 / (1 + ratio[1]), 1 / (1 + ratio[0])) if random else (0.0, 0.0)
        return limits

    def f_limits(self, tail: float) -> tuple[float, float]:
        """Bound the CCC as if the methods were random, with their mean square on k - 1 df."""
        source, strata = self.source, self.source.strata
        rest = (self._apart(self._unit) - source.noise_slopes) @ strata.mix
        # In an unbalanced design the subjects' mean square leaks a little into the methods' one.
        leak, rest[0] = rest[0] * strata.mean_squares[0], 0
        between = max(source.point["var_method"] + source.noise + leak, 0)
        return fleiss_shrout_limits(
            np.append(strata.mean_squares, between),
            np.append(strata.df, self._n_methods - 1),
            np.append(self.readings.shared(self._unit) @ strata.mix, 0),
            np.append(rest, 1),
            tail,
        )


def mean_square_correlation(data: Measurements, fit: LinearFit) -> float:
    """Estimate how the subjects' and the error's mean squares move together, for single readings.

    They are independent only if the methods have equal variances. Otherwise a subject's mean
    predicts its differences, and pivots drawn independently give too wide an interval.
    """
    complete = (data.counts == 1).all(1)
    df = int(complete.sum()) - 1
    if fit.structure.names != ["var_subject", "var_error"] or data.counts.max() > 1 or df < 3:
        return 0.0
    table: Any = data.cell_sums(data.y - data.design.matrix @ fit.beta)[complete]
    table = table - table.mean(0)
    means = table.mean(1)
    contrasts = table - means[:, None]
    scale = (means @ means) * np.linalg.norm(contrasts.T @ contrasts)
    if not (fit.theta[-1] > 0 and scale > 0):
        return 0.0
    # Subtract what independent columns would show by chance.
    chance = (means @ means) * (contrasts**2).sum() / df
    return float(np.clip((((means @ contrasts) ** 2).sum() - chance) / scale, -0.9, 0.9))
