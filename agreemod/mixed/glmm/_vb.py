"""The Poisson mixed model by statsmodels' variational Bayes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import optimize, sparse

from agreemod.data._types import Array
from agreemod.mixed.glmm._fit import CountFit
from agreemod.mixed.glmm._working import WorkingModel

# The offset enters as a column whose coefficient is 1, with this posterior SD.
_KNOWN = 1e-12


def fit_vb(start: CountFit, exog: Array, names: Sequence[str]) -> tuple[CountFit, Any]:
    """Maximise the evidence lower bound of ``PoissonBayesMixedGLM``, from a likelihood fit.

    The coefficients' priors are vague, and log SD of subjects keeps the default standard normal.
    ``fit_vb`` itself starts every posterior SD at 0.37 or more and keeps a dense Hessian of all
    the subjects, so it stalls on large counts. Here the same bound is climbed on scaled axes.
    Return the fit, and statsmodels' own results.
    """
    from statsmodels.genmod.bayes_mixed_glm import BayesMixedGLMResults, PoissonBayesMixedGLM

    data, rows = start.data, start.data.whole
    n, p, exog = data.n_subjects, data.width, exog[data.order]
    known = int(rows.offset.any())
    beta = data.basis @ start.coefficients
    model = PoissonBayesMixedGLM(
        data.y,
        np.column_stack([exog, rows.offset])[:, : p + known],
        sparse.csr_matrix((np.ones(data.nobs), rows.codes, np.arange(data.nobs + 1))),
        np.zeros(n, int),
        fe_p=1e4 * max(abs(beta).max(), abs(data.basis).max(), 1),
        fep_names=[*names, *["offset"] * known],
        vcp_names=["subject"],
    )
    variance = start.variances[0] + 0.3 / np.median(rows.total(start.fitted))
    working = WorkingModel(rows, rows.exog, start.fitted[:, None])
    spread = np.sqrt(variance / (1 + variance * working.total[:, 0]))
    follow = working.means[:, 0] * (variance * working.between(variance))
    values, vectors = np.linalg.eigh(working.cov(variance, np.ones((n, 1)))[0])
    root = vectors * np.sqrt(abs(values))
    # Subject effects follow the coefficients along the ridge that large counts create.
    by_beta = np.vstack([data.basis @ root, np.zeros((known + 1, p)), -follow @ root])
    by_rest = np.append((2 * n) ** -0.5, spread)
    first_mean = np.concatenate([beta, [1] * known, [np.log(variance) / 2], start.effects])
    first_sd = np.concatenate([(start.fitted @ exog**2) ** -0.5, [_KNOWN] * known, by_rest])
    free = np.delete(np.arange(len(first_sd)), [p] * known)

    def posterior(x: Array) -> tuple[Array, Array]:
        mean, sd = first_mean + by_beta @ x[:p], first_sd.copy()
        mean[p + known :] += by_rest * x[p : len(free)]
        sd[free] *= np.exp(x[len(free) :])
        return mean, sd

    def slope(x: Array) -> Array:
        mean, sd = posterior(x)
        by_mean, by_sd = model.vb_elbo_grad(mean, sd)
        parts = [by_mean @ by_beta, by_rest * by_mean[p + known :], (by_sd * sd)[free]]
        return -np.concatenate(parts)

    with np.errstate(all="ignore"):
        found = optimize.minimize(
            lambda x: -model.vb_elbo(*posterior(x)),
            np.zeros(2 * len(free)),
            jac=slope,
            method="L-BFGS-B",
            options={"ftol": 0, "gtol": 1e-6, "maxfun": 300},
        )
        # With large counts the bound runs out of digits before its gradient does.
        limits = {"fatol": 1e-4, "maxfev": 50}
        polished = optimize.root(slope, found.x, method="df-sane", options=limits)
        best = min((found.x, polished.x), key=lambda x: abs(slope(x)).max())
        converged = bool(abs(slope(best)).max() < 1e-2)
    mean, sd = posterior(best)
    theta = np.append(np.linalg.solve(data.basis, mean[:p]), np.exp(mean[p + known]))
    stock = BayesMixedGLMResults(model, mean, sd**2, found)
    return CountFit(data, start.structure, "vb", theta, converged), stock
