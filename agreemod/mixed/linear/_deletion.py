"""The estimates without each unit, one scoring step from the fit and without bounds.

In a balanced design the step is exact: it gives the ANOVA estimates of the other units.
"""

import numpy as np

from agreemod.data._types import Array
from agreemod.mixed.linear._likelihood import Likelihood
from agreemod.mixed.linear._scoring import unit_diagonal

# Among more units than this, one with little leverage takes only its average share.
_FEW_UNITS, _SLIGHT = 2000, 0.02
_MOST_ENTRIES = 20_000_000
_ESSENTIAL = 1e-7
# Against the expected information. A flatter likelihood is far from quadratic.
_FLATTEST = 0.2


def _without(shares: Array, pull: Array) -> Array:
    """Solve ``(I - share) x = pull`` for each unit; NaN where it holds all of some information."""
    rest = np.eye(pull.shape[1]) - shares
    essential = np.einsum("nii->n", shares) > 0.5
    essential[essential] = np.linalg.eigvalsh(rest[essential])[:, 0] < _ESSENTIAL
    rest[essential] = np.eye(pull.shape[1])
    return np.where(essential[:, None], np.nan, np.linalg.solve(rest, pull[..., None])[..., 0])


def delete_each(likelihood: Likelihood, expected: Array, observed: Array) -> tuple[Array, Array]:
    """Return how theta and the coefficients move when each unit is left out."""
    p, e = likelihood.coef.shape[1], np.append(-likelihood.coef[0], 1)
    moments = likelihood.moments
    root = np.linalg.inv(np.linalg.cholesky(likelihood.products[0, :-1, :-1])).T
    pull = moments.unit_gradients(e)[:, :-1] @ root
    n, most = len(pull), min(_FEW_UNITS, _MOST_ENTRIES // (p + 1) ** 2)
    chosen, steps = np.ones(n, bool), pull * n / (n - 1)
    if n > most:
        leverages = moments.unit_leverages(np.vstack([root, np.zeros(p)]))
        chosen = leverages > min(max(_SLIGHT, p / max(most, 1)), 0.9)
    if chosen.any():
        shares = root.T @ moments.unit_products(chosen)[:, :-1, :-1] @ root
        steps[chosen] = _without(shares, pull[chosen])
    coef = -steps @ root.T

    # A unit's residuals about its own fit, times those about the others', are what it adds to a
    # sum of squares.
    own = np.column_stack([e[:-1] - np.nan_to_num(coef), np.ones(n)])
    scaled, scale = unit_diagonal(expected[None])
    values, vectors = np.linalg.eigh(scaled[0])
    root = vectors / np.sqrt(np.maximum(values, 1e-13)) / scale.T
    # The other units' scores move too, with the coefficients.
    cross = likelihood.derivatives().cross[0]
    pull = (moments.unit_scores(e, own) / 2 + np.nan_to_num(coef) @ cross.T) @ root
    # On a boundary the scores do not sum to zero, so each is taken about its share of the total.
    total = likelihood.derivatives().score[0] @ root
    if n > _FEW_UNITS:
        steps = (pull - total / n) * n / (n - 1)
    else:
        shares = root.T @ moments.unit_squares() @ root / 2
        steps = _without(shares, pull - shares @ total)
    # Where the model is wrong, it is the observed information that says how far estimates move.
    values, vectors = np.linalg.eigh(root.T @ observed @ root)
    steps = steps @ (vectors / np.maximum(values, _FLATTEST) @ vectors.T)
    theta = np.where(np.isnan(coef[:, :1]), np.nan, -steps @ root.T)
    return theta, coef - np.nan_to_num(theta) @ (cross @ likelihood.cov_coef[0])
