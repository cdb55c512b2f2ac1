"""Wilson's score interval, applied to each coefficient's share of disagreement."""

import numpy as np
from scipy import special

from agreemod.categorical._coefficients import Coefficients
from agreemod.categorical._ratings import Ratings
from agreemod.data._types import Array

_PSEUDO_SUBJECTS = 2
_MOST_SMOOTHED = 100


def _shares(fit: Coefficients) -> tuple[Array, Array]:
    """Return the chance disagreements, and the shares for which value = 1 - share / chance."""
    chance = np.array([fit.chance[key] for key in fit.values])
    return chance, np.clip((1 - np.array(list(fit.values.values()))) * chance, 0, 1)


def effective_sizes(ratings: Ratings) -> Array:
    """Return, for each coefficient, the n at which a binomial share would be as variable."""
    compared, q = ratings.frequency @ (ratings.sizes > 1), len(ratings.scale)
    if len(ratings.raters) == 2 and q <= _MOST_SMOOTHED:
        # An empty cell can hide most of the variance, so spread two more subjects over the table.
        table = ratings.table(0, 1) + _PSEUDO_SUBJECTS / q**2
        ratings = Ratings.from_table(table, ratings.raters, ratings.scale)
    fit = Coefficients(ratings, ratings.frequency[None])
    chance, share = _shares(fit)
    variance = chance**2 * (ratings.frequency @ fit.influence(exact=True) ** 2)[:, None]
    usable = (share * (1 - share) > 1e-15) & (variance > 0)
    ratio = share * (1 - share) / np.where(usable, variance, 1)
    return compared * np.where(usable, ratio / (ratings.frequency @ (ratings.sizes > 1)), 1)


def wilson_limits(fit: Coefficients, sizes: Array, tail: float) -> Array:
    """Bound each coefficient, as (coefficients, 2)."""
    (chance, share), z = _shares(fit), special.ndtri(tail) * np.array([1, -1])
    shift = z**2 / (2 * sizes)
    half = z * np.sqrt((share * (1 - share) + shift / 2) / sizes)
    lower, upper = (1 - (share + shift - half) / (1 + 2 * shift) / chance).T
    values = np.concatenate(list(fit.values.values()))
    return np.column_stack([np.minimum(lower, values), np.maximum(upper, values)])
