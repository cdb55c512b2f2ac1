"""Checks of a count model against studies simulated from it."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from agreemod.data._errors import DataError, check_between
from agreemod.data._notes import Note
from agreemod.data._types import Array, Seed
from agreemod.inference._resampling import MonteCarlo, quantile_limits, simulate
from agreemod.mixed.glmm._data import Batch
from agreemod.mixed.glmm._families import mean_of
from agreemod.mixed.glmm._fit import CountFit
from agreemod.mixed.glmm._likelihood import posteriors, predicted
from agreemod.report._axes import INK, get_axes, scatter
from agreemod.report._format import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

N_CHECKS = 499
N_ENVELOPE = 199
# More residuals than this are drawn at evenly spaced ranks, with the tails in full.
_MOST_POINTS = 2000

Statistic = Callable[[Batch, CountFit, Array], Array]


def pearson_residuals(batch: Batch, fit: CountFit, theta: Array) -> Array:
    """Standardise counts about their means given the predicted effects, as (rows, fits)."""
    mean = mean_of(predicted(batch, fit.structure, theta)[1])
    noise = fit.family.noise(list(fit.structure.split(theta)[2]))
    return (batch.y - (1 - noise.lost) * mean) / np.sqrt(noise.variance(mean))


def zero_chances(batch: Batch, fit: CountFit, theta: Array) -> Array:
    """Return each row's chance of being zero, given its subject's counts, as (rows, fits)."""
    blocks = posteriors(batch, fit.structure, theta, fit.n_nodes)
    return np.concatenate([post.zero_chances() for _, post in blocks])


def _misfit(batch: Batch, fit: CountFit, theta: Array) -> Array:
    pearson = (pearson_residuals(batch, fit, theta) ** 2).sum(0)
    zeros = ((batch.y == 0) - zero_chances(batch, fit, theta)).sum(0)
    return np.column_stack([pearson, zeros])


def _ordered(ranks: Array, batch: Batch, fit: CountFit, theta: Array) -> Array:
    return np.sort(pearson_residuals(batch, fit, theta), axis=0)[ranks].T


def _refitted(fit: CountFit, statistic: Statistic, rng: np.random.Generator, size: int) -> Array:
    batch = Batch.of(fit.data, fit.draw(rng, size))
    found = fit.refit(batch)
    return np.where(found.converged[:, None], statistic(batch, fit, found.theta), np.nan)


def _reference(
    fit: CountFit, statistic: Statistic, options: MonteCarlo, default: int
) -> tuple[Array, Array, list[Note]]:
    """Return a statistic of the data, its values in refitted simulations, and any notes."""
    draw = partial(_refitted, fit, statistic)
    draws = simulate(draw, options, default=default, cost=fit.refit_cost)
    # The observed study could be fitted, so it belongs with the simulated ones that can.
    failed = np.isnan(draws).any(1)
    note = f"{failed.sum():,} of {len(draws):,} simulated studies could not be fitted"
    if failed.mean() > 0.75:
        raise DataError(f"{note}: there are too few counts above zero to check the model.")
    notes = [Note("failed_resamples", f"{note} and were left out.")] * bool(failed.any())
    return statistic(Batch.of(fit.data), fit, fit.theta[None])[0], draws[~failed], notes


def check_fit(fit: CountFit, options: MonteCarlo) -> pd.DataFrame:
    """Test for overdispersion and for excess zeros by the parametric bootstrap."""
    found, draws, notes = _reference(fit, _misfit, options, N_CHECKS)
    pvalues = (1 + (draws >= found).sum(0)) / (1 + len(draws))
    zeros, typical = np.count_nonzero(fit.data.y == 0), draws.mean(0)
    table = pd.DataFrame(
        {
            "observed": [found[0], zeros],
            "expected": [typical[0], max(zeros - found[1] + typical[1], 0)],
            "pvalue": [pvalues[0], pvalues[1] if zeros else 1.0],
        },
        ["overdispersion", "excess_zeros"],
    )
    table.attrs.update(inference=f"simulation ({len(draws):,} refits)", notes=notes)
    return table


def envelope_plot(
    fit: CountFit,
    ax: "Axes | None" = None,
    *,
    alpha: float = 0.05,
    n_resamples: int | None = None,
    rng: Seed = 0,
    n_jobs: int | None = 1,
    progress: bool | None = None,
) -> "Axes":
    """Plot the sorted Pearson residuals inside the range that the model itself produces."""
    alpha, n = check_between("alpha", alpha), fit.data.nobs
    ranks = np.arange(n)
    ranks = ranks[(ranks % (1 + n // _MOST_POINTS) == 0) | (np.minimum(ranks, ranks[::-1]) < 200)]
    options = MonteCarlo(n_resamples, rng, n_jobs, progress)
    found, draws, _ = _reference(fit, partial(_ordered, ranks), options, N_ENVELOPE)
    quantiles, ax = special.ndtri((ranks + 0.625) / (n + 0.25)), get_axes(ax)
    lower, upper = quantile_limits(draws, alpha / 2).T
    label = f"{percent(1 - alpha)} pointwise envelope"
    ax.fill_between(quantiles, lower, upper, color="0.85", linewidth=0, label=label)
    ax.plot(quantiles, np.median(draws, axis=0), color=INK, linewidth=0.8, label="Simulated median")
    scatter(ax, quantiles, found).set_label("Observed")
    ax.set(xlabel="Normal quantile", ylabel="Pearson residual")
    ax.legend(loc="upper left", fontsize=8, frameon=False)
    return ax
