"""A source of uncertainty: a fit's components, and the ways in which it can redraw them.

A component has the same name in every model that has it, so that one index serves them all:

==================  ====================================================================
``mean``            The mean reading.
``var_subject``     The variance between subjects.
``var_method``      The variance between the methods' (or the raters') means.
``var_error``       The variance of a reading about its expected value.
``bias``            The mean difference between two methods' readings of one subject.
``sd``              The SD of a single such difference.
``distribution``    The distribution of that difference, as a `NormalMixtures`.
==================  ====================================================================

A source that is parametrised in another way lists these names in `Source.derived`.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Integral
from typing import Any, TypeAlias, TypeVar

import numpy as np
from typing_extensions import override

from agreemod.data._errors import DataError
from agreemod.data._types import Array
from agreemod.inference import _resampling as resampling
from agreemod.inference._delta import Components, stack
from agreemod.inference._pivots import N_PIVOTS
from agreemod.inference._resampling import MonteCarlo, SharedDraws

_T = TypeVar("_T")
Derivations: TypeAlias = Mapping[str, Callable[[Components], Any]]

# In one normal study in twenty, chance widens a robust interval by this over n ** 0.75 (simulated,
# for 10 to 200 subjects). It does more where a variance rests on one value from each unit.
CHANCE, CHANCE_OF_SINGLES = 12.0, 20.0


class DerivedComponents(Mapping[str, Any]):
    """Components, and functions of them that are computed when an index first looks them up."""

    def __init__(self, parts: Components, derivations: Derivations) -> None:
        self._parts, self._derivations = parts, derivations
        self._computed: dict[str, Any] = {}

    @override
    def __getitem__(self, name: str) -> Any:
        if name in self._parts or name not in self._derivations:
            return self._parts[name]
        if name not in self._computed:
            self._computed[name] = self._derivations[name](self._parts)
        return self._computed[name]

    @override
    def __iter__(self) -> Iterator[str]:
        return iter(self._parts)

    @override
    def __len__(self) -> int:
        return len(self._parts)


@dataclass(frozen=True)
class Deletions:
    """The components with each unit left out in turn: what a jackknife needs.

    Attributes
    ----------
    parts : mapping of vectors
        An entry for each deletion, NaN where it fails. They may be one step from the fit, or
        linear in the units' scores. They should ignore bounds such as a variance's at zero,
        where they would have no spread.
    counts : ndarray, optional
        How many units each deletion stands for, where many are alike. By default one.
    units : ndarray, optional
        The code of the unit that each deletion leaves out; None if they leave out groups.
    rows : ndarray, optional
        With `counts`, the deletion that stands for each unit, in the order of the units' codes.
    reported : callable, optional
        Gives the components as refits would report them, if clipping `parts` to their ranges does
        not, as when a bound on one component moves the others. NaN asks for a refit.
    """

    parts: Components
    counts: Array | None = None
    units: Array | None = None
    rows: Array | None = None
    reported: Callable[[], Components] | None = None


class Source:
    """A fit, as an interval method sees it.

    Components travel as a mapping from names to vectors with an entry for each draw, so one
    vectorised index serves the estimate and every interval. A subclass sets the attributes and
    writes `reweighted`; `pivots`, `simulated` and a faster `leave_out` where it can. Workers get
    the source by pickle.

    Attributes
    ----------
    point : mapping
        The estimated components.
    cov : ndarray
        Their covariance under the model, in the same order.
    n_units : int
        The number of independent units: the subjects, or their clusters.
    unit : str
        What such a unit is called.
    chance : float
        How far the robust interval can exceed the usual one before that is pointed out.
    smooth : bool
        Whether refits without each unit give a valid jackknife. Those of a quantile do not.
    cost, simulation_cost : int
        The floats that one reweighted refit holds, and those that a simulated one adds.
    """

    point: Mapping[str, float]
    cov: Array
    n_units: int
    unit = "subject"
    chance = CHANCE
    smooth = True
    cost = 1
    simulation_cost = 0

    @property
    def derived(self) -> Derivations:
        """Further components that an index can look up, each as a function of those in `point`."""
        return {}

    def reweighted(self, weights: Array) -> Components:
        """Refit with each unit counted ``weights[resample, unit]`` times; NaN where that fails."""
        raise DataError(
            "This needs the readings themselves, but the model was built from summary "
            "statistics. Build it with from_formula or from_wide."
        )

    def resampled(self, rng: np.random.Generator, size: int) -> Components:
        """Refit `size` bootstrap resamples of the units."""
        return self.reweighted(resampling.resample_weights(self.n_units, rng, size))

    def simulated(self, rng: np.random.Generator, size: int) -> Components:
        """Refit `size` data sets drawn from the fitted model."""
        raise NotImplementedError

    def pivots(self, rng: np.random.Generator, size: int) -> Components:
        """Draw generalized pivots."""
        raise NotImplementedError

    def leave_out(self) -> Deletions:
        """Leave out each unit in turn, as quickly as the model can."""
        return self.refitted_deletions

    @cached_property
    def refitted_deletions(self) -> Deletions:
        """Refits without each unit, or without random groups of them if they are many."""
        n, refit = self.n_units, partial(self._rows, self.reweighted)
        values = resampling.jackknife(refit, n, MonteCarlo(), cost=self.cost)
        return Deletions(self.by_name(values), units=np.arange(n) if len(values) == n else None)

    @property
    def resample_cost(self) -> int:
        """The floats that `resampled` needs for one resample, which set the size of a batch."""
        return max(self.cost, self.n_units)

    # Each set of draws below is made only once.

    @cached_property
    def deletions(self) -> Deletions:
        """The result of `leave_out`."""
        deletions = self.leave_out()
        if derived := self.derived:
            return replace(deletions, parts=DerivedComponents(deletions.parts, derived))
        return deletions

    @cached_property
    def _stored_draws(self) -> dict[Hashable, Any]:
        return {}

    def remember(self, name: Hashable, options: MonteCarlo, draw: Callable[[], _T]) -> _T:
        """Keep seeded draws, so that a summary after an interval does not make them again."""
        key: Hashable
        if isinstance(options.rng, Integral):
            store, key = self._stored_draws, (name, options.n_resamples, options.rng)
        elif isinstance(options, SharedDraws):
            store, key = options.draws, (name, self)
        else:
            return draw()
        if key not in store:
            store[key] = draw()
        return store[key]

    def bootstrap_draws(self, options: MonteCarlo) -> Components:
        """Return the components of bootstrap resamples."""
        return self._refits("bootstrap", self.resampled, self.resample_cost, options)

    def simulation_draws(self, options: MonteCarlo) -> Components:
        """Return the components of data sets drawn from the model."""
        return self._refits("simulation", self.simulated, self.cost + self.simulation_cost, options)

    def pivot_draws(self, options: MonteCarlo) -> Components:
        """Return generalized pivots of the components."""
        size = options.size(N_PIVOTS)
        return self.remember("pivots", options, lambda: self.pivots(options.generator(), size))

    def _refits(
        self, name: str, refit: Callable[..., Components], cost: int, options: MonteCarlo
    ) -> Components:
        draw = partial(resampling.simulate, partial(self._rows, refit), options, cost=cost)
        return self.by_name(self.remember(name, options, draw))

    def _rows(self, refit: Callable[..., Components], *arguments: Any) -> Array:
        parts = refit(*arguments)
        return stack({key: parts[key] for key in self.point})

    def by_name(self, rows: Array) -> dict[str, Array]:
        """Name the columns of a (draws, components) array."""
        return dict(zip(self.point, rows.T, strict=True))
