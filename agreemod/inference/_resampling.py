"""Seeded Monte Carlo in batches: the subject bootstrap, simulation and the jackknife."""

import math
import sys
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
from scipy import special
from typing_extensions import override

from agreemod.data._errors import (
    DataError,
    NotEstimableError,
    ResamplingWarning,
    check_count,
    show,
    warn,
)
from agreemod.data._notes import Note
from agreemod.data._types import Array, Seed

_T = TypeVar("_T")

N_REFITS = 2000
MOST_RESAMPLES = 1_000_000
# The arguments that make a `MonteCarlo`.
DRAW_OPTIONS = ("n_resamples", "rng", "n_jobs", "progress")
MOST_FAILED = 0.05
_BATCH = 250
_BATCH_CELLS = 4_000_000
_MOST_DELETED, _JACKKNIFE_GROUPS = 1000, 250
_QUIET_SECONDS = 3


def generator(rng: Seed) -> np.random.Generator:
    """Turn the user's `rng` into a generator."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"rng must be a non-negative integer, a numpy Generator or None, not {show(rng)}."
        ) from error


@dataclass(frozen=True)
class MonteCarlo:
    """The user's options for a Monte Carlo method."""

    n_resamples: int | None = None
    rng: Seed = 0
    n_jobs: int | None = 1
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.n_resamples is not None and (
            check_count("n_resamples", self.n_resamples, 2) > MOST_RESAMPLES
        ):
            raise DataError(
                f"n_resamples can be at most {MOST_RESAMPLES:,}, not {self.n_resamples:,.0f}. "
                "That many already fix a limit to a few thousandths of its standard error."
            )
        if self.n_jobs is not None and (not isinstance(self.n_jobs, Integral) or not self.n_jobs):
            raise DataError(
                f"n_jobs must be a number of workers, or -1 for all, not {show(self.n_jobs)}."
            )

    def size(self, default: int) -> int:
        """Return the number of draws asked for, or the method's default."""
        return default if self.n_resamples is None else int(self.n_resamples)

    def generator(self) -> np.random.Generator:
        """Return the generator to draw from."""
        return generator(self.rng)

    def seeded(self) -> "MonteCarlo":
        """Fix the seed, so that several calls see the same draws."""
        if isinstance(self.rng, Integral):
            return self
        return replace(self, rng=int(self.generator().integers(2**63)))

    def shared(self) -> "SharedDraws":
        """Return the same options, under which a source draws only once even without a seed."""
        return SharedDraws(self.n_resamples, self.rng, self.n_jobs, self.progress)


@dataclass(frozen=True)
class SharedDraws(MonteCarlo):
    """Options that store the `draws` made under them, so that several bounds agree."""

    draws: dict[Hashable, Any] = field(default_factory=dict, compare=False, repr=False)

    @override
    def seeded(self) -> MonteCarlo:
        return self


def progress_bar(total: int | None, unit: str, options: MonteCarlo) -> Any:
    """Return a tqdm bar. By default it appears on a terminal or in a notebook, in a long run."""
    from tqdm import tqdm

    disable_by_default = False if "ipykernel" in sys.modules else None
    return tqdm(
        total=total,
        unit=unit,
        leave=False,
        disable=disable_by_default if options.progress is None else not options.progress,
        delay=0 if options.progress else _QUIET_SECONDS,
    )


def in_order(
    tasks: Sequence[tuple[Callable[[], _T], int]], options: MonteCarlo, unit: str
) -> list[_T]:
    """Run tasks, each of so many units, through joblib and behind a progress bar."""
    from joblib import Parallel, delayed

    bar = progress_bar(sum(size for _, size in tasks), unit, options)
    jobs = (delayed(task)() for task, _ in tasks)
    try:
        finished = Parallel(n_jobs=options.n_jobs, return_as="generator")(jobs)
    except ValueError as error:
        if "return_as" not in str(error):
            raise
        finished = Parallel(n_jobs=options.n_jobs)(jobs)
    results = []
    with bar:
        for result, (_, size) in zip(finished, tasks, strict=True):
            results.append(result)
            bar.update(size)
    return results


def _run(tasks: list[tuple[Callable[[], Array], int]], options: MonteCarlo) -> Array:
    return np.concatenate(in_order(tasks, options, "resample"))


def _seeded(draw: Callable[[np.random.Generator, int], Array], seed: Any, size: int) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return draw(np.random.default_rng(seed), size)


def simulate(
    draw: Callable[[np.random.Generator, int], Array],
    options: MonteCarlo,
    *,
    default: int = N_REFITS,
    cost: int = 1,
) -> Array:
    """Collect ``draw(rng, size)``, which returns one row for each of `size` resamples.

    `cost` is the number of floats that one resample needs. It alone sets the size of a batch,
    and each batch has its own seed, so the result does not depend on ``n_jobs``.
    """
    total, batch = options.size(default), _batch_size(cost)
    sizes = [min(batch, total - start) for start in range(0, total, batch)]
    seeds = np.random.SeedSequence(options.generator().integers(2**63, size=2)).spawn(len(sizes))
    pairs = zip(seeds, sizes, strict=True)
    return _run([(partial(_seeded, draw, seed, size), size) for seed, size in pairs], options)


def _batch_size(cost: int) -> int:
    return int(np.clip(_BATCH_CELLS // max(cost, 1), 1, _BATCH))


def resample_weights(n: int, rng: np.random.Generator, size: int) -> Array:
    """Draw how often each of `n` units occurs in each of `size` bootstrap resamples."""
    picks = rng.integers(n, size=(size, n)) + n * np.arange(size)[:, None]
    return np.bincount(picks.ravel(), minlength=size * n).reshape(size, n).astype(float)


def _reweighted(
    statistic: Callable[[Array], Array], n: int, rng: np.random.Generator, size: int
) -> Array:
    return statistic(resample_weights(n, rng, size))


def bootstrap(
    statistic: Callable[[Array], Array], n_subjects: int, options: MonteCarlo, *, cost: int = 1
) -> Array:
    """Resample subjects. ``statistic(weights)`` gets how often each subject was drawn.

    `weights` is (resamples, subjects); the result is (resamples, estimates), NaN where one fails.
    """
    draw = partial(_reweighted, statistic, n_subjects)
    return simulate(draw, options, cost=max(cost, n_subjects))


def _leave_out(statistic: Callable[[Array], Array], group: Array, omitted: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return statistic((group != omitted[:, None]).astype(float))


def jackknife(
    statistic: Callable[[Array], Array], n_subjects: int, options: MonteCarlo, *, cost: int = 1
) -> Array:
    """Leave out each subject in turn, or random groups of them if they are many."""
    n_groups, group = n_subjects, np.arange(n_subjects)
    if n_subjects > _MOST_DELETED:
        n_groups = _JACKKNIFE_GROUPS
        group = np.random.default_rng(0).permutation(n_subjects) % n_groups
    return _without_groups(statistic, group, n_groups, options, cost)


def each_left_out(statistic: Callable[[Array], Array], n_subjects: int, *, cost: int = 1) -> Array:
    """Leave out each subject in turn, however many they are."""
    return _without_groups(statistic, np.arange(n_subjects), n_subjects, MonteCarlo(), cost)


def _without_groups(
    statistic: Callable[[Array], Array], group: Array, n_groups: int, options: MonteCarlo, cost: int
) -> Array:
    batch = _batch_size(max(cost, len(group)))
    parts = np.split(np.arange(n_groups), range(batch, n_groups, batch))
    return _run([(partial(_leave_out, statistic, group, p), len(p)) for p in parts], options)


def drop_failed(draws: Array, defined: Array | None = None) -> tuple[Array, list[Note]]:
    """Remove resamples with NaN in a `defined` column; warn of some, and refuse too many."""
    failed = np.isnan(draws if defined is None else draws[:, defined]).any(1)
    if not failed.any():
        return draws, []
    note = f"{failed.sum():,} of {len(draws):,} resamples could not be fitted"
    if failed.mean() > MOST_FAILED:
        raise NotEstimableError(
            f"{note}, more than the {MOST_FAILED:.0%} allowed. The sample is too small, or a "
            "method, category or covariate level is too rare, to resample.",
            "Use another inference.",
        )
    note += " and were left out."
    warn(note, ResamplingWarning)
    return draws[~failed], [Note("failed_resamples", note)]


def quantile_limits(draws: Array, tail: float) -> Array:
    """Return each column's lower and upper `tail` quantiles, as (columns, 2)."""
    return _quantiles(draws, np.tile([tail, 1 - tail], (draws.shape[1], 1)))


def _quantiles(draws: Array, levels: Array) -> Array:
    # Order statistic (B + 1) p, as is usual for resampling; written out to allow infinite draws.
    ordered = np.sort(draws, axis=0).T
    rank = np.clip(levels * (len(draws) + 1) - 1, 0, len(draws) - 1)
    low, high = (np.take_along_axis(ordered, f(rank).astype(int), 1) for f in (np.floor, np.ceil))
    share = rank % 1
    with np.errstate(invalid="ignore"):
        return np.where(low == high, low, (1 - share) * low + share * high)


def bca_limits(draws: Array, estimate: Array, skew: Array, tail: float) -> Array:
    """Return Efron's bias-corrected and accelerated limits, as (columns, 2)."""
    # Ties, as at a boundary, could lie on either side: take the least bias that they allow.
    below = np.clip(0.5, (draws < estimate).mean(0), (draws <= estimate).mean(0))
    edge = 0.5 / len(draws)
    bias = special.ndtri(np.clip(below, edge, 1 - edge))[:, None]
    shifted = bias + special.ndtri([tail, 1 - tail])
    levels = special.ndtr(bias + shifted / np.maximum(1 - skew[:, None] * shifted, 1e-12))
    return _quantiles(draws, levels)


def extreme_rank(size: int, alpha: float) -> int:
    """Return which draw from the end is the bound, so that it agrees with `drawn_pvalue`."""
    rank = math.ceil(alpha * (size + 1))
    while rank / (size + 1) >= alpha:
        rank -= 1
    if rank < 1:
        raise DataError(
            f"{size:,} draws are too few for alpha={alpha:g}: raise n_resamples to at least "
            f"{math.ceil(1 / alpha):,}, and better to 100 times that."
        )
    return rank


def smallest(values: Array, rank: int) -> float:
    """Return the `rank`-th smallest value, counting from one."""
    return float(np.partition(values, rank - 1)[rank - 1])


def drawn_pvalue(extreme: Array) -> float:
    """Return the share of draws that are `extreme`, counting the sample as one of them."""
    return (int(np.count_nonzero(extreme)) + 1) / (len(extreme) + 1)
