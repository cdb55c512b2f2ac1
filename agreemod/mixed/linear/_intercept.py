"""The likelihood's quadratic forms for a random intercept and one error variance.

This is the usual model, and its fast path needs only two passes over the rows. A subject's mean has
the variance ``subject + error / count``. The sums of products within subjects, whose variance is
the error's alone, are the total sums less those of the means.

That subtraction loses digits where columns nearly depend on one another or the error is tiny. The
general path of `_blocks` is used there, and for resamples. The notation is that of `_likelihood`.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from agreemod.data._design import gram_triangle
from agreemod.data._types import Array
from agreemod.mixed.covariance._codes import sum_by
from agreemod.mixed.covariance._structure import Structure
from agreemod.mixed.covariance._terms import Intercept
from agreemod.mixed.linear._likelihood import DerivativeForms

# The subtraction is accurate only if the error has at least this share of the total variance.
SMALLEST_ERROR = 1e-3
_SPARE_ROWS = 10


def suits_intercept(structure: Structure) -> bool:
    """Tell whether a structure has only a random intercept and one error variance."""
    first, *others = structure.terms
    return structure.is_plain and isinstance(first, Intercept) and not others


def quick_triangle(y: Array, exog: Array, structure: Structure) -> Array | None:
    """Return the R of a QR factorisation of [X y], or None if a subtraction would be inaccurate."""
    (n, p), width = exog.shape, sum(term.width for term in structure.terms)
    if n - width * len(structure.subject) < p + _SPARE_ROWS:
        return None
    gram = np.empty((p + 1, p + 1))
    with np.errstate(all="ignore"):
        gram[:p, :p], gram[p, p] = exog.T @ exog, y @ y
        gram[p, :p] = gram[:p, p] = y @ exog
    return gram_triangle(gram)


@dataclass(frozen=True)
class TransformedRows:
    """Z = [X y] @ transform, which is never built whole, and its sums within subjects.

    Z must have orthonormal X, and residuals of unit variance for y.
    """

    y: Array
    exog: Array
    subject: Array
    transform: Array

    @property
    def gram(self) -> Array:
        """Z' Z."""
        n, p = self.exog.shape
        return np.diag([1.0] * p + [n - p])

    def rows(self, chosen: Array | slice, combination: Array) -> Array:
        """Return some rows of Z, times a vector or a matrix."""
        combination = self.transform @ combination
        return self.exog[chosen] @ combination[:-1] + np.multiply.outer(
            self.y[chosen], combination[-1]
        )

    def totals(self, weights: Array | None = None) -> Array:
        """Return each subject's weighted sum of Z."""
        sums = [
            np.bincount(self.subject, column if weights is None else column * weights)
            for column in (*self.exog.T, self.y)
        ]
        return (self.transform.T @ np.array(sums)).T

    def gradients(self, e: Array) -> Array:
        """Return each subject's Z' Z e."""
        return self.totals(self.rows(slice(None), e))

    def leverages(self, root: Array) -> Array:
        """Return each subject's tr(root' Z' Z root)."""
        squares = sum(self.rows(slice(None), column) ** 2 for column in root.T)
        return np.bincount(self.subject, squares)

    def products(self, chosen: Array) -> Array:
        """Return Z' Z for the subjects of a mask."""
        chosen_rows, place = chosen[self.subject], np.cumsum(chosen) - 1
        rows = self.rows(chosen_rows, np.eye(len(self.transform)))
        codes = place[self.subject[chosen_rows]]
        by_column = [sum_by(codes, rows * column[:, None], place[-1] + 1) for column in rows.T]
        return np.stack(by_column, axis=1)


class InterceptSums:
    """The sums of products of the subjects' means, by their number of rows, and of the rest."""

    def __init__(self, z: TransformedRows) -> None:
        (n, p), count = z.exog.shape, np.bincount(z.subject)
        self.z, self.count = z, count
        # NumPy sorts small integers by radix, in linear time.
        order = np.argsort(count.astype(np.min_scalar_type(count.max())), kind="stable")
        totals, subjects = z.totals().T.take(order, axis=1), np.bincount(count)
        sizes = np.flatnonzero(subjects)
        subjects = subjects[sizes]
        runs = [totals[:, start:stop] for start, stop in pairwise([0, *np.cumsum(subjects)])]
        means = np.array([(run @ run.T).ravel() for run in runs]) / sizes[:, None] ** 2
        rest = z.gram.ravel() - sizes @ means
        self.products, self.width = np.vstack([means, rest]), p + 1
        self.df = np.append(subjects, n - len(count))
        self.patterns = np.array([[*np.ones(len(sizes)), 0], [*(1 / sizes), 1]])
        self.log_jacobian, self.entries = float(subjects @ np.log(sizes)), self.patterns.size

    def rounding_factor(self, theta: Array) -> float:
        return 0.1

    def take(self, resamples: Array) -> "InterceptSums":
        return self

    def at(self, theta: Array) -> "_InterceptForms":
        variances = theta @ self.patterns
        inverse = 1 / variances
        products = (inverse @ self.products).reshape(-1, self.width, self.width)
        return _InterceptForms(self, theta, inverse, products, np.log(variances) @ self.df)


@dataclass
class _InterceptForms:
    """The random-intercept model at a batch of theta; see `QuadraticForms`."""

    sums: InterceptSums
    theta: Array
    inverse: Array
    products: Array
    logdet: Array

    def differentiate(self, forms: Array, reml: bool) -> DerivativeForms:
        sums, inverse, size = self.sums, self.inverse[:, None], len(forms)
        ratios = sums.patterns * inverse
        transposed = ratios.swapaxes(1, 2)
        first_forms = (ratios * inverse @ sums.products).reshape(size, 2, sums.width, sums.width)
        spread = forms.reshape(size, 2, -1) @ sums.products.T * inverse
        second_forms = ratios[:, None] * spread[:, :, None] @ transposed[:, None]
        return DerivativeForms(
            first_forms, ratios @ sums.df, ratios * sums.df @ transposed, second_forms
        )

    @cached_property
    def _subjects(self) -> tuple[Array, float, Array, Array]:
        """Each subject's sums of Z, the error variance, its shrinkage, and its rows' weight.

        A subject's W is (I - shrinkage J) / error, where J is a matrix of ones. Every entry of W 1
        is the row weight.
        """
        subject, error = self.theta[0]
        row_weight = 1 / (error + self.sums.count * subject)
        return self.sums.z.totals(), error, subject * row_weight, row_weight

    def unit_gradients(self, e: Array) -> Array:
        totals, error, shrinkage, _ = self._subjects
        unweighted = self.sums.z.gradients(e)
        return (unweighted - (shrinkage * (totals @ e))[:, None] * totals) / error

    def unit_leverages(self, root: Array) -> Array:
        totals, error, shrinkage, _ = self._subjects
        return (self.sums.z.leverages(root) - shrinkage * ((totals @ root) ** 2).sum(1)) / error

    def unit_products(self, chosen: Array) -> Array:
        totals, error, shrinkage, _ = self._subjects
        shared = shrinkage[chosen, None, None] * totals[chosen, None] * totals[chosen, :, None]
        return (self.sums.z.products(chosen) - shared) / error

    def unit_scores(self, e: Array, unit_e: Array) -> Array:
        (totals, error, shrinkage, row_weight), count = self._subjects, self.sums.count
        cross = totals @ e * np.einsum("nc,nc->n", totals, unit_e)
        within = (
            np.einsum("nc,nc->n", self.unit_gradients(e), unit_e) - shrinkage * row_weight * cross
        )
        by_error = (within - count * (1 - shrinkage)) / error
        return np.column_stack([row_weight**2 * cross - count * row_weight, by_error])

    def unit_trace_products(self) -> Array:
        (_, error, _, row_weight), count = self._subjects, self.sums.count
        squares = np.array(
            [[count**2, count], [count, 1 + (count - 1) / (error * row_weight) ** 2]]
        )
        return np.moveaxis(squares * row_weight**2, 2, 0)
