"""The usual model, a random intercept and one error variance, from two passes over the rows.

A subject's mean has variance ``subject + error / count``, and what the means leave of the total
sums of products sees the error alone. That subtraction loses digits where columns nearly depend
on one another or the error is tiny, and the general blocks serve there, as they do for resamples.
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
from agreemod.mixed.linear._moments import Slopes

# The least error variance, as a share of the total, that the subtraction can be trusted with.
LEAST_ERROR = 1e-3
_SPARE_ROWS = 10


def quick_triangle(y: Array, exog: Array, structure: Structure) -> Array | None:
    """Return the R of [X y], if the model is the usual one and its columns are well apart."""
    (n, p), (first, *others) = exog.shape, structure.terms
    usual = structure.is_plain and isinstance(first, Intercept) and not others
    if not usual or n - len(structure.subject) < p + _SPARE_ROWS:
        return None
    gram = np.empty((p + 1, p + 1))
    with np.errstate(all="ignore"):
        gram[:p, :p], gram[p, p] = exog.T @ exog, y @ y
        gram[p, :p] = gram[:p, p] = y @ exog
    return gram_triangle(gram)


class InterceptSums:
    """The sums of products of the subjects' means, by their number of rows, and of the rest.

    ``[X y] @ transform`` must have orthonormal X, and residuals of unit variance for y.
    """

    def __init__(self, y: Array, exog: Array, subject: Array, transform: Array) -> None:
        (n, p), count = exog.shape, np.bincount(subject)
        self._y, self._exog, self._transform = y, exog, transform
        self.subject, self.count = subject, count
        # NumPy sorts small integers by radix, in linear time.
        order = np.argsort(count.astype(np.min_scalar_type(count.max())), kind="stable")
        totals = np.array([np.bincount(subject, column)[order] for column in (*exog.T, y)])
        totals, subjects = transform.T @ totals, np.bincount(count)
        sizes = np.flatnonzero(subjects)
        subjects = subjects[sizes]
        runs = [totals[:, start:stop] for start, stop in pairwise([0, *np.cumsum(subjects)])]
        means = np.array([(run @ run.T).ravel() for run in runs]) / sizes[:, None] ** 2
        rest = np.diag([1.0] * p + [n - p]).ravel() - sizes @ means
        self.products, self.width = np.vstack([means, rest]), p + 1
        self.df = np.append(subjects, n - len(count))
        self.patterns = np.array([[*np.ones(len(sizes)), 0], [*(1 / sizes), 1]])
        self.log_jacobian, self.entries = float(subjects @ np.log(sizes)), self.patterns.size

    def rows(self, chosen: Array | slice, mix: Array) -> Array:
        """Return some rows of Z, times a vector or a matrix."""
        mix = self._transform @ mix
        return self._exog[chosen] @ mix[:-1] + np.multiply.outer(self._y[chosen], mix[-1])

    def totals(self, weights: Array | float = 1.0) -> Array:
        """Return each subject's weighted sum of Z."""
        sums = [np.bincount(self.subject, own * weights) for own in (*self._exog.T, self._y)]
        return np.array(sums).T @ self._transform

    def rounding(self, theta: Array) -> float:
        return 0.1

    def take(self, resamples: Array) -> "InterceptSums":
        return self

    def at(self, theta: Array) -> "_Moments":
        variances = theta @ self.patterns
        inverse = 1 / variances
        products = (inverse @ self.products).reshape(-1, self.width, self.width)
        return _Moments(self, theta, inverse, products, np.log(variances) @ self.df)


@dataclass
class _Moments:
    sums: InterceptSums
    theta: Array
    inverse: Array
    products: Array
    logdet: Array

    def slopes(self, forms: Array, reml: bool) -> Slopes:
        sums, inverse, size = self.sums, self.inverse[:, None], len(forms)
        ratios = sums.patterns * inverse
        turned = ratios.swapaxes(1, 2)
        inner = (ratios * inverse @ sums.products).reshape(size, 2, sums.width, sums.width)
        spread = forms.reshape(size, 2, -1) @ sums.products.T * inverse
        through = ratios[:, None] * spread[:, :, None] @ turned[:, None]
        return Slopes(inner, ratios @ sums.df, ratios * sums.df @ turned, through)

    # Each subject's share. Its inverse covariance is (I - taken J) / error.

    @cached_property
    def _subjects(self) -> tuple[Array, float, Array, Array]:
        """Each subject's sums of Z; the error variance; `taken`; and W 1, alike in all its rows."""
        subject, error = self.theta[0]
        whole = 1 / (error + self.sums.count * subject)
        return self.sums.totals(), error, subject * whole, whole

    def unit_gradients(self, e: Array) -> Array:
        totals, error, taken, _ = self._subjects
        plain = self.sums.totals(self.sums.rows(slice(None), e))
        return (plain - (taken * (totals @ e))[:, None] * totals) / error

    def unit_leverages(self, root: Array) -> Array:
        (totals, error, taken, _), sums = self._subjects, self.sums
        squares = sum(sums.rows(slice(None), column) ** 2 for column in root.T)
        return (np.bincount(sums.subject, squares) - taken * ((totals @ root) ** 2).sum(1)) / error

    def unit_products(self, chosen: Array) -> Array:
        (totals, error, taken, _), sums = self._subjects, self.sums
        own, place = chosen[sums.subject], np.cumsum(chosen) - 1
        rows, codes = sums.rows(own, np.eye(sums.width)), place[sums.subject[own]]
        plain = [sum_by(codes, rows * column[:, None], place[-1] + 1) for column in rows.T]
        shared = taken[chosen, None, None] * totals[chosen, None] * totals[chosen, :, None]
        return (np.stack(plain, axis=1) - shared) / error

    def unit_scores(self, e: Array, own: Array) -> Array:
        (totals, error, taken, whole), count = self._subjects, self.sums.count
        both = totals @ e * np.einsum("nc,nc->n", totals, own)
        within = np.einsum("nc,nc->n", self.unit_gradients(e), own) - taken * whole * both
        by_error = (within - count * (1 - taken)) / error
        return np.column_stack([whole**2 * both - count * whole, by_error])

    def unit_squares(self) -> Array:
        (_, error, _, whole), count = self._subjects, self.sums.count
        squares = np.array([[count**2, count], [count, 1 + (count - 1) / (error * whole) ** 2]])
        return np.moveaxis(squares * whole**2, 2, 0)
