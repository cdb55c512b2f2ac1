"""The linear mixed model that approximates a count model near its fit, and PQL built on it."""

import numpy as np

from agreemod.data._types import Array
from agreemod.mixed.glmm._families import Family, mean_of
from agreemod.mixed.glmm._likelihood import Batch, Rows, products
from agreemod.mixed.glmm._newton import Estimates, determined, inverse

_MAX_STEPS = 1000
_UNDAMPED_STEPS = 25


class WorkingModel:
    """Weighted least squares split into subject means and deviations from them."""

    def __init__(self, rows: Rows, precision: Array) -> None:
        self.total = rows.total(precision)
        self.means = rows.total(precision[..., None] * rows.exog[:, None]) / self.total[..., None]
        self.deviations = rows.exog[:, None] - rows.expand(self.means)
        self._rows, self._precision = rows, precision

    def between(self, var_subject: Array) -> Array:
        """Return the precision of each subject's mean."""
        return self.total / (1 + var_subject * self.total)

    def cov(self, var_subject: Array, weights: Array) -> Array:
        """Return the covariance of the coefficients."""
        row_weights = self._precision * self._rows.expand(weights)
        information = products(self.deviations, row_weights, self.deviations)
        information += products(self.means, weights * self.between(var_subject), self.means)
        return inverse(information)[0]


def working_covariance(rows: Rows, family: Family, mean: Array, variances: Array) -> Array:
    """Invert the working model's expected information, for coefficients and then variances."""
    p, var_subject = rows.exog.shape[1], variances[0]
    variance = family.variance(mean, variances[-1])
    precision = mean**2 / variance
    working = WorkingModel(rows, precision[:, None])
    between, shrinkage = working.between(var_subject), 1 / (1 + var_subject * working.total[:, 0])
    information = np.full((len(variances),) * 2, (between**2).sum() / 2)
    if family.power is not None:
        # Half the traces of V⁻¹ dV V⁻¹ dV, with V = var_subject + diag(1 / precision).
        change = mean**family.power / variance
        pooled, shared = rows.total(precision * change), var_subject * shrinkage
        information[0, 1] = information[1, 0] = shrinkage**2 @ pooled / 2
        own = change @ change - 2 * shared @ rows.total(precision * change**2)
        information[1, 1] = (own + ((shared * pooled) ** 2).sum()) / 2
    cov = np.zeros((p + len(variances),) * 2)
    cov[:p, :p] = working.cov(var_subject, np.ones_like(between))[0]
    cov[p:, p:] = inverse(information[None])[0][0]
    return cov


def _update(batch: Batch, eta: Array, var_subject: Array) -> tuple[Array, Array, Array, Array]:
    """Fit the working model once: return its coefficients, their cov, log means and variance."""
    rows, weights, mean = batch.data.whole, batch.weights, mean_of(eta)
    working = WorkingModel(rows, mean)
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
