"""Several comparisons with one reference, side by side under keys such as ``bias[B]``."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from agreemod.data._notes import about
from agreemod.data._types import Array
from agreemod.deviation._comparison import Comparison
from agreemod.inference._estimand import Estimand, Index
from agreemod.inference._intervals import Interval, IntervalMethod
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._sources import Source


def _blocks(covs: Sequence[Array]) -> Array:
    """Join covariances; those between the fits are unknown."""
    known = linalg.block_diag(*map(np.ones_like, covs)) > 0
    return np.where(known, linalg.block_diag(*covs), np.nan)


class SideBySide(Estimand[Source]):
    """The estimands of separate comparisons, as one."""

    def __init__(self, comparisons: Sequence[Comparison]) -> None:
        self._parts = parts = [each.estimand for each in comparisons]
        parameters = [p.of(c.other) for c in comparisons for p in c.estimand.index.parameters]
        values = np.concatenate([part.estimate for part in parts])
        source = Source()
        source.point = {p.key: value for p, value in zip(parameters, values, strict=True)}
        source.cov = _blocks([part.cov for part in parts])
        source.n_units = min(part.source.n_units for part in parts)
        source.chance = max(part.source.chance for part in parts)
        super().__init__(source, Index(parameters, dict), source.point, source.cov)

    @cached_property
    def robust_cov(self) -> Array:
        return _blocks([part.robust_cov for part in self._parts])


class EachAlone(IntervalMethod[Source]):
    """One choice of ``inference``, as each comparison's own `methods` give it."""

    def __init__(
        self, comparisons: Sequence[Comparison], methods: Sequence[IntervalMethod[Any]]
    ) -> None:
        self._parts = list(zip(comparisons, methods, strict=True))
        self.key, self.aliases, self.robust = methods[0].key, methods[0].aliases, methods[0].robust

    def n_draws(self, options: MonteCarlo) -> int | None:
        return self._parts[0][1].n_draws(options)

    def limits(self, estimand: Estimand[Source], tail: float, options: MonteCarlo) -> Interval:
        found = [(c, method.held(c.estimand, tail, options)) for c, method in self._parts]
        shared = [n for n in found[0][1].notes if all(n in part.notes for _, part in found)]
        own = [about(c.direction(), (n for n in p.notes if n not in shared)) for c, p in found]
        return Interval(
            np.vstack([part.array() for _, part in found]),
            "; ".join(dict.fromkeys(part.name for _, part in found)),
            [*shared, *(note for notes in own for note in notes)],
        )


def shared_methods(comparisons: Sequence[Comparison]) -> list[EachAlone]:
    """Return the interval methods that every comparison offers."""
    offered = [{method.key: method for method in each.methods} for each in comparisons]
    keys = (key for key in offered[0] if all(key in own for own in offered))
    return [EachAlone(comparisons, [own[key] for own in offered]) for key in keys]
