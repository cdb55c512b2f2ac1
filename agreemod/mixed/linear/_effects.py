"""Predicted random effects, for all subjects at once and for variances that may be zero."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from agreemod.data._errors import DataError
from agreemod.data._types import Array
from agreemod.mixed.covariance._errors import ERROR_FLOOR
from agreemod.mixed.linear._fit import LinearFit


def whitener(fit: LinearFit) -> sparse.csr_matrix:
    """Return the matrix that makes the errors independent with unit variance."""
    structure, floor = fit.structure, ERROR_FLOOR * fit.problem.scale**2
    return structure.residual.whitener(fit.theta[structure.spans[-1]], structure.n_rows, floor)


def predict_effects(fit: LinearFit) -> tuple[list[Array], Array]:
    """Return each term's best linear unbiased predictions, and the fitted values with them.

    A term with several columns has a row for each subject. Any clusters' effects come last.
    """
    problem, structure = fit.problem, fit.structure
    terms = list(zip(structure.effects, structure.spans, strict=False))
    terms = terms if structure.cluster is None else [*terms[1:], terms[0]]
    # Henderson's equations for effects scaled to unit variance, which stay solvable at zero.
    roots = [(term, term.root(fit.theta[span])) for term, span in terms]
    each = [term.loadings(structure.subject, root) for term, root in roots]
    loadings, whiten, fixed = sparse.hstack(each), whitener(fit), problem.exog @ fit.beta
    white = whiten @ loadings
    system = (white.T @ white + sparse.identity(white.shape[1])).tocsc()
    # The system is positive definite, and pivoting would fill in the rows of a long series.
    factors = splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    solution = factors.solve(white.T @ (whiten @ (problem.y - fixed)))
    parts, effects = np.split(solution, np.cumsum([own.shape[1] for own in each])[:-1]), []
    for (term, root), part in zip(roots, parts, strict=True):
        values = part.reshape(-1, len(root)) @ (term.to_user @ root).T
        effects.append(values[:, 0] if len(root) == 1 else values)
    return effects, fixed + loadings @ solution


def subject_effects(fit: LinearFit) -> Array:
    """Return each subject's predicted effect on an average reading."""
    effects, term = predict_effects(fit)[0][0], fit.structure.terms[0]
    if term.columns is None:
        return effects
    return effects.reshape(len(effects), -1) @ np.linalg.solve(term.to_user.T, term.columns.mean(0))


def standardised_residuals(fit: LinearFit) -> tuple[Array, Array]:
    """Return the fitted values with the random effects, and what is left in error SDs."""
    structure = fit.structure
    variances = structure.residual.variances(fit.theta[structure.spans[-1]])
    if not variances.all():
        raise DataError("An error variance is zero, so there are no residuals to plot.")
    fitted, codes = predict_effects(fit)[1], structure.residual.codes(structure.n_rows)
    return fitted, (fit.problem.y - fitted) / np.sqrt(variances)[codes]
