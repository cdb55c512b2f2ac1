"""Penalised quasi-likelihood: refit the working linear model until it settles."""

import numpy as np

from agreemod.data._types import Array
from agreemod.mixed.glmm._data import Batch
from agreemod.mixed.glmm._families import mean_of
from agreemod.mixed.glmm._newton import Estimates, determined
from agreemod.mixed.glmm._working import WorkingModel

_MAX_STEPS = 1000
_UNDAMPED_STEPS = 25


def _update(batch: Batch, eta: Array, var_subject: Array) -> tuple[Array, Array, Array, Array]:
    """Fit the working model once: return its coefficients, their cov, log means and variance."""
    rows, weights, mean = batch.data.whole, batch.weights, mean_of(eta)
    working = WorkingModel(rows, rows.exog, mean)
    weighted = mean * (eta - rows.offset[:, None]) + batch.y - mean
    level = rows.total(weighted) / working.total
    between, cov = working.between(var_subject), working.cov(var_subject, weights)
    within = (weighted - mean * rows.expand(level)) * rows.expand(weights)
    moment = np.einsum("ib,ibj->bj", within, working.deviations)
    moment += np.einsum("ib,ibj->bj", weights * between * level, working.means)
    coefficients = np.einsum("bij,bj->bi", cov, moment)
    residual = level - np.einsum("ibj,bj->ib", working.means, coefficients)
    fitted = rows.linear(coefficients) + rows.expand(var_subject * between * residual)
    # One step of Fisher scoring on the working model's likelihood.
    share = weights * between**2
    scored = (share * (residual**2 - 1 / working.total)).sum(0) / share.sum(0)
    return coefficients, cov, fitted, np.maximum(scored, 0)


def penalised_quasi_likelihood(batch: Batch) -> Estimates:
    """Fit Poisson models by Breslow and Clayton's (1993) iteration, with the dispersion at 1.

    The working model is fitted by maximum likelihood, as in MASS's glmmPQL.
    """
    size, p = len(batch), batch.data.width
    eta = np.log(batch.y + 0.5)
    var_subject = (eta - batch.data.whole.offset[:, None]).var(0)
    found = Estimates(
        np.zeros((size, p + 1)), np.zeros((size, p, p)), np.zeros(size, bool), np.full(size, np.nan)
    )
    fits = np.arange(size)
    for step in range(_MAX_STEPS):
        coefficients, cov, fitted, scored = _update(batch, eta, var_subject)
        found.theta[fits], found.cov[fits] = np.column_stack([coefficients, np.sqrt(scored)]), cov
        move, change = np.clip(fitted - eta, -2, 2), scored - var_subject
        least = 1 / batch.y.max(0).clip(1)
        # Rounding grows with the counts, which set the condition of the working model.
        tolerance = 1e-9 + 1e-14 / least
        done = (abs(move).max(0) < tolerance) & (abs(change) < tolerance * (scored + least))
        finite = determined(cov)
        found.converged[fits] = done & finite
        # Scoring can cycle when subjects' totals differ widely; shorter steps end that.
        damping = 1 / (1 + step // _UNDAMPED_STEPS) ** 0.5
        going = np.flatnonzero(~done & finite)
        if not len(going):
            break
        eta, var_subject = (eta + damping * move)[:, going], (var_subject + damping * change)[going]
        fits, batch = fits[going], batch.take(going)
    return found
