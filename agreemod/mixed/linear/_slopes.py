"""The likelihood's quadratic forms for a few random slopes and one error variance.

This is the fast path for many subjects, each of whom may have times of its own. Let U hold a
subject's columns of the random effects, with U = Q R and orthonormal Q. Its values T = Q' Z have
the small covariance R G R' + error I. What is left of Z has the error's variance alone, and its
sums of products are the total sums less those of T.

The subjects run along the last axis of every array. Each entry of their small matrices is then one
long vector, which is many times quicker than a call to LAPACK for each subject.

As in `_intercept`, the subtraction loses digits where the error is tiny. The general path of
`_blocks` is used there, and for resamples. The notation is that of `_likelihood`.
"""

from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from agreemod.data._types import Array
from agreemod.mixed.covariance._structure import Structure
from agreemod.mixed.covariance._terms import join_terms
from agreemod.mixed.linear._intercept import TransformedRows
from agreemod.mixed.linear._likelihood import DerivativeForms

# Fewer subjects do not fill the long vectors, and more effects are quicker as matrices.
_FEW_SUBJECTS, _MOST_EFFECTS = 100, 4
# Below this share of its sum of squares, what is left of a subject's column is rounding error.
_NULL = 1e-12


def suits_slopes(structure: Structure) -> bool:
    """Tell whether many subjects have a few effects, with slopes, and one error variance."""
    terms = structure.terms
    return (
        structure.is_plain
        and len(structure.subject) >= _FEW_SUBJECTS
        and sum(term.width for term in terms) <= _MOST_EFFECTS
        and any(term.columns is not None for term in terms)
    )


def _factorise(squares: Array, products: Array) -> tuple[Array, Array]:
    """Turn each subject's U' U and U' Z into R and T, by Cholesky's method.

    Where a column depends on the earlier ones, as with a single time, both have a row of zeros.
    """
    q = len(squares)
    rows = np.concatenate([squares, products], axis=1)
    for i in range(q):
        is_real = rows[i, i] > _NULL * squares[i, i]
        rows[i] /= np.sqrt(np.where(is_real, rows[i, i], np.inf))
        rows[i, :i] = 0
        rows[i + 1 :] -= rows[i, i + 1 : q, None] * rows[i]
    return rows[:, :q], rows[:, q:]


def _invert(matrices: Array) -> tuple[Array, Array]:
    """Invert (batch, q, q, subjects) by Gauss-Jordan elimination; also sum the log determinants."""
    inverse, logdet = matrices.copy(), np.zeros(len(matrices))
    for i in range(matrices.shape[1]):
        # A wild trial step can round a matrix to singular; NaN makes the optimiser step back.
        pivot = np.where(inverse[:, i, i] > 0, inverse[:, i, i], np.nan)
        logdet += np.log(pivot).sum(1)
        column = inverse[:, :, i].copy()
        inverse[:, :, i], inverse[:, i, i] = 0, 1
        row = inverse[:, i] / pivot[:, None]
        inverse -= column[:, :, None] * row[:, None]
        inverse[:, i] = row
    return inverse, logdet


def _inner(left: Array, right: Array) -> Array:
    """Sum ``left' right`` over the subjects, for arrays of (..., columns, q, subjects)."""
    left, right = (side.reshape(*side.shape[:-2], -1) for side in (left, right))
    return left @ right.swapaxes(-1, -2)


def _outer(left: Array, right: Array) -> Array:
    """Sum each entry of (..., i, j, subjects) times each of another, as (..., i, j, k, l)."""
    rows, columns = (side.reshape(*side.shape[:-3], -1, side.shape[-1]) for side in (left, right))
    products = rows @ columns.swapaxes(-1, -2)
    return products.reshape(*products.shape[:-2], *left.shape[-3:-1], *right.shape[-3:-1])


class SlopeSums:
    """Each subject's T and the derivatives of its covariance, and the sums of the rest.

    Attributes
    ----------
    values : (columns, q, subjects)
        The subjects' T, for each column of Z.
    root, basis : (q, q, subjects), (parameters - 1, q, q)
        The subjects' R, and the derivatives of G.
    patterns : (parameters, q, q, subjects)
        What each parameter multiplies in the covariance of T.
    rest, rest_df : (columns, columns), int
        The sums of products of what is left of Z, and their degrees of freedom.
    """

    log_jacobian = 0.0

    def __init__(self, z: TransformedRows, structure: Structure) -> None:
        n, n_subjects = structure.n_rows, len(structure.subject)
        columns, basis = join_terms([term.expanded(n) for term in structure.terms])
        columns, q = np.ascontiguousarray(columns.T), columns.shape[1]
        squares = np.empty((q, q, n_subjects))
        for i, j in combinations_with_replacement(range(q), 2):
            squares[i, j] = squares[j, i] = np.bincount(z.subject, columns[i] * columns[j])
        root, values = _factorise(squares, np.array([z.totals(column).T for column in columns]))
        effects = np.einsum("rian,jan->rijn", np.einsum("rab,ibn->rian", basis, root), root)
        error = np.broadcast_to(np.eye(q)[..., None], (1, q, q, n_subjects))
        self.z, self.values = z, np.ascontiguousarray(values.swapaxes(0, 1))
        self.root, self.basis = root.copy(), basis
        self.patterns = np.concatenate([effects, error])
        # A row of zeros in T counts as one of the errors' degrees of freedom, as it should.
        self.rest, self.rest_df = z.gram - _inner(self.values, self.values), n - q * n_subjects
        self.entries = self.patterns.size

    def rounding_factor(self, theta: Array) -> float:
        return 1.0

    def take(self, resamples: Array) -> "SlopeSums":
        return self

    def at(self, theta: Array) -> "_SlopeForms":
        return _SlopeForms(self, theta)

    def traces(self, matrices: Array) -> Array:
        """Sum tr(D_r M D_s W) over the subjects, for (batch, k, q, q, subjects) symmetric M.

        The first M of each batch is W. The effects have D_r = R basis[r] R', and the error has I.
        """
        basis, m = self.basis, len(self.patterns)
        once = np.einsum("ian,bfijn->bfajn", self.root, matrices)
        twice = np.einsum("bfajn,jcn->bfacn", once, self.root)
        traces = np.empty((*matrices.shape[:2], m, m))
        products = _outer(twice, twice[:, :1])
        traces[..., :-1, :-1] = np.einsum("rij,bfjkli,skl->bfrs", basis, products, basis)
        mixed = np.einsum("rij,bfij->bfr", basis, _inner(once, once[:, :1]))
        traces[..., :-1, -1] = traces[..., -1, :-1] = mixed
        traces[..., -1, -1] = np.einsum("bfijn,bijn->bf", matrices, matrices[:, 0])
        return traces


class _SlopeForms:
    """Random slopes at a batch of theta; see `QuadraticForms`."""

    def __init__(self, sums: SlopeSums, theta: Array) -> None:
        self._sums, self._error = sums, theta[:, -1]
        self._inverse, logdet = _invert(np.tensordot(theta, sums.patterns, 1))
        self._wt = np.einsum("bijn,cjn->bcin", self._inverse, sums.values)
        self._rest = sums.rest / self._error[:, None, None]
        self.products = _inner(self._wt, sums.values) + self._rest
        self.logdet = logdet + sums.rest_df * np.log(self._error)

    def _first_forms(self) -> Array:
        """Sum T' W D_r W T over the subjects."""
        sums, wt = self._sums, self._wt
        effects = np.einsum("ian,bcin->bcan", sums.root, wt, out=np.empty(wt.shape))
        of_effects = np.einsum("rij,bcidj->brcd", sums.basis, _outer(effects, effects))
        return np.concatenate([of_effects, _inner(wt, wt)[:, None]], axis=1)

    def _spread(self, form: Array) -> Array:
        """Return each subject's W T F T' W."""
        wt = self._wt
        mixed = (form @ wt.reshape(*wt.shape[:2], -1)).reshape(wt.shape)
        return np.einsum("bcin,bcjn->bijn", wt, mixed)

    def differentiate(self, forms: Array, reml: bool) -> DerivativeForms:
        sums, inverse, error = self._sums, self._inverse, self._error
        first_forms, m = self._first_forms(), len(sums.patterns)
        trace = inverse.reshape(len(forms), -1) @ sums.patterns.reshape(m, -1).T
        # The second forms are the traces with a spread in place of one W.
        traces = sums.traces(np.stack([inverse, *map(self._spread, forms.swapaxes(0, 1))], axis=1))
        trace_products, second_forms = traces[:, 0], traces[:, 1:]
        # The rest depends on the error variance alone, which is the last parameter.
        first_forms[:, -1] += self._rest / error[:, None, None]
        trace[:, -1] += sums.rest_df / error
        trace_products[:, -1, -1] += sums.rest_df / error**2
        second_forms[..., -1, -1] += (forms * self._rest[:, None]).sum((2, 3)) / error[:, None] ** 2
        return DerivativeForms(first_forms, trace, trace_products, second_forms)

    @cached_property
    def _ratios(self) -> Array:
        """Each subject's W D_r."""
        return np.einsum("ijn,rjkn->rikn", self._inverse[0], self._sums.patterns)

    @cached_property
    def _shrunk(self) -> Array:
        """(I / error - W) T, so that a subject's Z' W Z is Z' Z / error less T' times this."""
        return self._sums.values / self._error[0] - self._wt[0]

    @cached_property
    def _rest_df(self) -> Array:
        """Each subject's share of the rest's degrees of freedom."""
        return np.bincount(self._sums.z.subject) - self._sums.values.shape[1]

    def unit_gradients(self, e: Array) -> Array:
        shared = np.einsum("cin,in->nc", self._shrunk, np.tensordot(e, self._sums.values, 1))
        return self._sums.z.gradients(e) / self._error[0] - shared

    def unit_leverages(self, root: Array) -> Array:
        left, right = (np.tensordot(root.T, side, 1) for side in (self._shrunk, self._sums.values))
        return self._sums.z.leverages(root) / self._error[0] - (left * right).sum((0, 1))

    def unit_products(self, chosen: Array) -> Array:
        left, right = self._shrunk[..., chosen], self._sums.values[..., chosen]
        shared = np.einsum("cin,din->ncd", left, right)
        return self._sums.z.products(chosen) / self._error[0] - shared

    def unit_scores(self, e: Array, unit_e: Array) -> Array:
        sums, wt, error = self._sums, self._wt[0], self._error[0]
        left, right = np.tensordot(e, wt, 1), np.einsum("nc,cin->in", unit_e, wt)
        scores = np.einsum("in,rijn,jn->nr", left, sums.patterns, right)
        scores -= np.einsum("riin->nr", self._ratios)
        rest = sums.z.gradients(e) - np.einsum(
            "cin,in->nc", sums.values, np.tensordot(e, sums.values, 1)
        )
        scores[:, -1] += (rest * unit_e).sum(1) / error**2 - self._rest_df / error
        return scores

    def unit_trace_products(self) -> Array:
        squares = np.einsum("rijn,sjin->nrs", self._ratios, self._ratios)
        squares[:, -1, -1] += self._rest_df / self._error[0] ** 2
        return squares
