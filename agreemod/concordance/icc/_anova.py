"""The analysis of variance of a complete table, for one outcome or for many at once."""

import numpy as np
from scipy import linalg

from agreemod.concordance.icc._layout import Layout
from agreemod.concordance.icc._variances import Variances, mean_square_strata
from agreemod.data._errors import DataError, show
from agreemod.data._types import Array
from agreemod.inference._pivots import Strata


class Anova:
    """A table of subjects by raters. Any leading axes of `y` are outcomes, and stay in front."""

    def __init__(self, layout: Layout, y: Array) -> None:
        data, exog = layout.data, layout.exog
        self.n = n = len(data.subject)
        self.k = k = data.nobs // n
        if n <= exog.shape[1]:
            raise DataError(
                f"The {n} subjects in column {show(data.subject.name)} are too few for "
                f"{exog.shape[1]} fixed effects. Remove a covariate."
            )
        # Where raters are not crossed, a subject's ratings fill its column in any order.
        order = np.argsort(data.subject.codes * len(data.method) + data.method.codes, kind="stable")
        self.rows = np.ascontiguousarray(order.reshape(n, k).T)
        self.centre = y.mean(-1, keepdims=True)
        table = (y - self.centre).take(self.rows, -1)
        means = table.mean(-2)
        self.basis, self.upper = linalg.qr(exog[self.rows[0]], mode="economic", check_finite=False)
        self.coef = means @ self.basis
        self.subjects = means - self.coef @ self.basis.T
        self.errors = table - means[..., None, :]
        self.raters = self.errors.mean(-1)
        self.errors -= self.raters[..., None]
        self._scatter = (self.errors**2).sum(-2)
        # A sum of squares below this is the rounding error of the ratings.
        self._rounding = data.nobs * (1e-15 * abs(y).max(-1, keepdims=True)) ** 2

    def _solved(self, squares: Array, n: float, crossed: bool) -> Strata:
        """Take the sums of squares of subjects, raters and errors, on the last axis."""
        k = self.k
        df = np.array([n - self.basis.shape[1], k - 1, (n - 1) * (k - 1)], dtype=float)
        mix = np.array([[1 / k, 0, -1 / k], [0, 1 / n, -1 / n], [0, 0, 1]])
        if not crossed:
            squares, df = (np.add.reduceat(part, [0, 1], -1) for part in (squares, df))
            mix = mix[::2, ::2]
        df[df == 0] = np.nan
        return mean_square_strata(squares / df, df, mix)

    def _cleaned(self, squares: Array, raw: Array) -> Array:
        return np.where(squares <= self._rounding + 1e-13 * raw, 0, squares)

    @property
    def _squares(self) -> Array:
        subjects, raters = (self.subjects**2).sum(-1), (self.raters**2).sum(-1)
        return np.stack([self.k * subjects, self.n * raters, self._scatter.sum(-1)], -1)

    def strata(self, crossed: bool) -> Strata:
        """Solve the two-way table, or the one-way table that pools raters with errors."""
        return self._solved(self._cleaned(self._squares, np.zeros(3)), self.n, crossed)

    def deleted_residuals(self) -> Array:
        """Return each subject's mean less its prediction from the others; NaN if it has none."""
        free = 1 - (self.basis**2).sum(1)
        return self.subjects / np.where(free > 1e-9, free, np.nan)

    def without_each(self, crossed: bool) -> Array:
        """Return the variances without each subject, with the subjects' axis first."""
        n, whole = self.n, self._squares
        shifted = self.raters[..., None] - self.errors / (n - 1)
        squares = [
            whole[..., :1] - self.k * self.subjects * self.deleted_residuals(),
            (n - 1) * (shifted**2).sum(-2),
            whole[..., 2:] - n / (n - 1) * self._scatter,
        ]
        cleaned = self._cleaned(np.moveaxis(np.stack(squares, -1), -2, 0), whole)
        return variances_of(self._solved(cleaned, n - 1, crossed))

    def reweighted(self, weights: Array, crossed: bool) -> Array:
        """Refit one outcome with each subject counted ``weights[fit, subject]`` times."""
        n, k, q = weights.sum(1), self.k, self.basis.shape[1]
        weighted = weights[:, None] * self.basis.T
        gram, moments = weighted @ self.basis, weighted @ self.subjects
        usable = np.linalg.eigvalsh(gram)[:, 0] > 1e-9
        gram[~usable] = np.eye(q)
        explained = (moments * np.linalg.solve(gram, moments[..., None])[..., 0]).sum(1)
        shift = weights @ self.errors.T / n[:, None]
        raters = n * ((self.raters + shift) ** 2).sum(1)
        raw = np.column_stack([k * (weights @ self.subjects**2), raters, weights @ self._scatter])
        taken = np.column_stack([k * explained, 0 * n, n * (shift**2).sum(1)])
        squares = self._cleaned(raw - taken, raw)
        squares[~usable] = np.nan
        found = np.empty((len(n), 2 + crossed))
        for size in np.unique(n):
            found[n == size] = variances_of(self._solved(squares[n == size], size, crossed))
        return found


def variances_of(strata: Strata) -> Array:
    """Return the variances that mean squares estimate, on the last axis."""
    # A matrix product could fuse these, and leave rounding where equal mean squares cancel.
    columns = np.moveaxis(strata.mean_squares, -1, 0)
    rows = [sum(c * column for c, column in zip(row, columns, strict=True)) for row in strata.mix]
    return np.stack(rows, -1)


class AnovaVariances(Variances):
    """A fit from the table's mean squares, whose variances can be negative."""

    def __init__(self, layout: Layout, crossed: bool, table: Anova) -> None:
        super().__init__(layout, crossed)
        self._table, self.strata, self.cost = table, table.strata(crossed), table.basis.size
        self.point = variances_of(self.strata)
        self._inverse = linalg.solve_triangular(table.upper, np.eye(len(table.upper)))
        self.beta = self._inverse @ table.coef
        self.beta[0] += table.centre[0]
        self.cov = self._inverse @ self._inverse.T * self.strata.mean_squares[0] / table.k
        self.cov = self.cov + self.raters_cov

    def reweighted(self, weights: Array) -> Array:
        return self._table.reweighted(weights, self.crossed)

    def without_each(self) -> Array:
        return self._table.without_each(self.crossed)

    def left_out(self) -> Array:
        table = self._table
        return self.beta - (table.basis * table.deleted_residuals()[:, None]) @ self._inverse.T

    def rater_loadings(self) -> Array:
        return np.tile(np.eye(1, len(self.beta)) / self._table.k, (self._table.k, 1))

    def fitted(self) -> Array:
        table, squares = self._table, self.strata.mean_squares
        # The share of each effect that its predictor leaves in the residual.
        left = np.where(squares > squares[-1], squares[-1] / np.where(squares, squares, 1), 1)
        residuals = np.empty(table.rows.size)
        residuals[table.rows] = table.errors + left[0] * table.subjects
        residuals[table.rows] += left[1] * table.raters[:, None]
        return self.layout.data.y - residuals
