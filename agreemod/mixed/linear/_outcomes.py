"""Fit one mixed model to many outcomes at once, each with its own missing readings.

The model has a random intercept, perhaps a subject-by-method effect, and one error variance. Its
rows are reduced to *slots*. If a subject's replicates by a method share their covariates, a slot is
their mean, and what is left is a sum of squares of pure error. Otherwise each reading is a slot.

Subjects with the same number of readings in each slot have one *layout*, and so one covariance
matrix. The products of ``[X y]`` are summed once for each outcome and layout, and the likelihood
and its search are those of a single fit. The notation is that of `_likelihood`.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from agreemod.data._types import Array
from agreemod.diagnostics.batch._readings import replicate_numbers
from agreemod.mixed.covariance._codes import summing_matrix
from agreemod.mixed.covariance._structure import Structure
from agreemod.mixed.linear._fit import unidentified
from agreemod.mixed.linear._likelihood import DerivativeForms, GaussianLikelihood, invert, traces
from agreemod.mixed.linear._scoring import maximise

# An error variance below this share of the total needs the change of basis that a single fit makes.
_SMALLEST_ERROR = 1e-7
# Among fewer subjects, the likelihood of an unbalanced design can have several maxima.
_FEW_SUBJECTS = 50
# These are as in the deletions of a single fit, which these must equal.
_ESSENTIAL, _FLATTEST = 1e-7, 0.2


class SlotDesign:
    """The rows that the outcomes share.

    Attributes
    ----------
    basis, upper : ndarray
        The QR factors of the design. All coefficients here are those of `basis`.
    exog : (subjects, slots, coefficients)
        The rows of `basis` by slot.
    effects : (terms, slots, slots)
        The derivatives of a subject's covariance with respect to the random effects' variances.
    """

    def __init__(self, exog: Array, method: Array, structure: Structure) -> None:
        self.structure, subject, k = structure, structure.subject.codes, method.max() + 1
        self.basis, self.upper = np.linalg.qr(exog)
        n, slot, depth = len(structure.subject), method, 1
        by_cell = np.empty((n, k, exog.shape[1]))
        by_cell[subject, method] = exog
        if (by_cell[subject, method] != exog).any():
            replicate = replicate_numbers(subject, method)
            depth = replicate.max() + 1
            slot = method * depth + replicate
        self.exog = np.zeros((n, k * depth, exog.shape[1]))
        self.exog[subject, slot] = self.basis
        self.places = subject * k * depth + slot
        self._summing = summing_matrix(self.places, n * k * depth)
        same_method = np.kron(np.eye(k), np.ones((depth, depth)))
        self.effects = np.array([np.ones_like(same_method), same_method])[: len(structure.terms)]

    def sums(self, values: Array) -> Array:
        """Sum (outcomes, rows) as (outcomes, subjects, slots)."""
        return (self._summing @ values.T.astype(float)).T.reshape(-1, *self.exog.shape[:2])

    def layouts(self, present: Array) -> tuple[Array, Array]:
        """Return the layout of each outcome's subjects, and each layout's counts by slot."""
        counts = self.sums(present).astype(np.intp)
        codes, base = np.zeros(counts[..., 0].size, np.intp), counts.max() + 1
        for column in counts.reshape(len(codes), -1).T:
            codes = pd.factorize(codes * base + column)[0]
        layouts = np.empty((codes.max() + 1, counts.shape[2]))
        layouts[codes] = counts.reshape(len(codes), -1)
        return codes.reshape(counts.shape[:2]), layouts


@dataclass(frozen=True)
class _OutcomeSums:
    """Each outcome's sums by layout; see `GaussianSums`.

    Attributes
    ----------
    derivatives : (variances, layouts, slots, slots)
        D_r, with zeros for the empty slots.
    sizes : (outcomes, layouts)
        The number of subjects.
    products : (outcomes, layouts * slots**2, columns**2)
        The sums of products of Z between each two slots.
    scatter, df : (outcomes,)
        The sum of squares within slots, and its degrees of freedom.
    """

    derivatives: Array
    sizes: Array
    products: Array
    scatter: Array
    df: Array

    def take(self, resamples: Array) -> "_OutcomeSums":
        if np.array_equal(resamples, np.arange(len(self.df))):
            return self
        parts = (self.sizes, self.products, self.scatter, self.df)
        return _OutcomeSums(self.derivatives, *(part[resamples] for part in parts))

    def at(self, theta: Array) -> "_OutcomeForms":
        return _OutcomeForms(self, theta)


class _OutcomeForms:
    """The sums at a theta for each outcome: the part of `QuadraticForms` that a likelihood uses."""

    def __init__(self, sums: _OutcomeSums, theta: Array) -> None:
        self._sums, self._error = sums, theta[:, -1]
        # An empty slot gets a unit variance, and then no weight.
        empty = np.eye(sums.derivatives.shape[-1]) * (sums.derivatives[-1] == 0)
        self.covariance = np.tensordot(theta, sums.derivatives, 1) + empty
        inverse, logdet = invert(self.covariance)
        self.inverse = inverse - empty
        self.logdet = (logdet * sums.sizes).sum(1) + sums.df * np.log(self._error)
        self.products = self._forms(self.inverse[:, None])[:, 0]
        self.products[:, -1, -1] += sums.scatter / self._error

    def _forms(self, matrices: Array) -> Array:
        """Return Z' M Z for (outcomes, any, layouts, slots, slots) matrices."""
        forms = matrices.reshape(*matrices.shape[:2], -1) @ self._sums.products
        return forms.reshape(*forms.shape[:2], round(forms.shape[2] ** 0.5), -1)

    @property
    def weighted(self) -> Array:
        """W D_r for each outcome, variance and layout."""
        return self.inverse[:, None] @ self._sums.derivatives

    def differentiate(self, forms: Array, reml: bool) -> DerivativeForms:
        sums, error, weighted = self._sums, self._error, self.weighted
        sandwiches = weighted @ self.inverse[:, None]
        first = self._forms(sandwiches)
        first[:, -1, -1, -1] += sums.scatter / error**2
        counted = weighted * sums.sizes[:, None, :, None, None]
        trace, trace_products = np.einsum("brlii->br", counted), traces(counted, weighted)
        trace[:, -1] += sums.df / error
        trace_products[:, -1, -1] += sums.df / error**2
        spread = forms.reshape(len(forms), 2, -1) @ sums.products.swapaxes(1, 2)
        spread = spread.reshape(len(forms), 2, 1, *self.inverse.shape[1:])
        second = np.stack([traces(weighted, sandwiches @ spread[:, j]) for j in (0, 1)], 1)
        second[:, :, -1, -1] += forms[:, :, -1, -1] * (sums.scatter / error**3)[:, None]
        return DerivativeForms(first, trace, trace_products, second)


def _solve_each(matrices: Array, vectors: Array, least_pivots: Array) -> Array:
    """Solve small positive definite systems, whose own axes come first; NaN if one is singular.

    With so many systems of so few equations, plain elimination is much quicker than LAPACK.
    """
    matrices, vectors = matrices.copy(), vectors.copy()
    for j in range(len(vectors)):
        matrices[j, j][matrices[j, j] < least_pivots[j]] = np.nan
        factors = matrices[j + 1 :, j] / matrices[j, j]
        matrices[j + 1 :, j + 1 :] -= factors[:, None] * matrices[j, j + 1 :]
        vectors[j + 1 :] -= factors * vectors[j]
    for j in reversed(range(len(vectors))):
        vectors[j] -= (matrices[j, j + 1 :] * vectors[j + 1 :]).sum(0)
        vectors[j] /= matrices[j, j]
    return vectors


class OutcomeFits:
    """The fits of some (outcomes, rows), with NaN for a missing reading.

    Each outcome is divided by its `scale`, and all figures are in those units. One that cannot be
    fitted here, for whatever reason, is left out: a single fit will give it an answer or an error.

    Attributes
    ----------
    positions : ndarray
        Which of the outcomes were fitted. If none was, there are no further attributes.
    theta, cov_theta, coef, cov_coef : ndarray
        The variances and the coefficients, and their covariances.
    precision_derivatives : ndarray
        X' W D_r W X.
    """

    positions: Array
    scale: Array
    _layout: Array
    _means: Array
    _scatter: Array
    _offset: Array

    def __init__(self, design: SlotDesign, outcomes: Array, reml: bool) -> None:
        self._design, self._reml = design, reml
        residuals = self._least_squares(outcomes)
        if not len(self.positions):
            return
        sums = self._reduce(residuals, ~np.isnan(outcomes[self.positions]))
        start = np.repeat(design.structure.starts(False), len(residuals), 0)
        expected = self._evaluate(sums, start, True).derivatives().expected
        usable = np.asarray(~unidentified(expected).any(1))
        theta = start.copy()
        if len(chosen := np.flatnonzero(usable)):
            theta[chosen], usable[chosen] = self._search(sums.take(chosen), start[chosen])
        chosen = np.flatnonzero(usable & (theta[:, -1] > _SMALLEST_ERROR))
        self.positions, self.scale = self.positions[chosen], self.scale[chosen]
        if not len(chosen):
            return
        self._layout, self._means = self._layout[chosen], self._means[chosen]
        self._scatter, self._sums = self._scatter[chosen], sums.take(chosen)
        self.theta = theta[chosen]
        self._likelihood = likelihood = self._evaluate(self._sums, self.theta, reml)
        self.coef, self.cov_coef = self._offset[chosen] + likelihood.coef, likelihood.cov_coef
        self.cov_theta = np.linalg.inv(likelihood.derivatives().expected)
        self.precision_derivatives = likelihood.derivatives().precision_derivatives

    def _least_squares(self, outcomes: Array) -> Array:
        """Return residuals of unit variance, for the outcomes whose rows estimate every term."""
        basis, present = self._design.basis, ~np.isnan(outcomes)
        p, y = basis.shape[1], np.where(present, outcomes, 0)
        gram = (present @ (basis[:, None] * basis[..., None]).reshape(-1, p * p)).reshape(-1, p, p)
        usable = (np.linalg.eigvalsh(gram)[:, 0] > 1e-7) & (present.sum(1) > p + 1)
        gram[~usable] = np.eye(p)
        coef = np.linalg.solve(gram, (y @ basis)[..., None])[..., 0]
        residuals = (y - coef @ basis.T) * present
        scale = np.sqrt((residuals**2).sum(1) / np.maximum(present.sum(1) - p, 1))
        self.positions = chosen = np.flatnonzero(usable & (scale > 1e-5 * abs(y).max(1)))
        self.scale = scale[chosen]
        self._offset = coef[chosen] / self.scale[:, None]
        return residuals[chosen] / self.scale[:, None]

    def _reduce(self, residuals: Array, present: Array) -> _OutcomeSums:
        design, size = self._design, len(residuals)
        self._layout, self._counts = layout, counts = design.layouts(present)
        self._means = design.sums(residuals) / np.maximum(counts, 1)[layout]
        within = (residuals - self._means.reshape(size, -1)[:, design.places]) * present
        self._scatter = design.sums(within**2).sum(2)
        (_, d, p), filled = design.exog.shape, counts > 0
        sizes, products = (
            np.empty((size, len(counts))),
            np.empty((size, len(counts), d, d, p + 1, p + 1)),
        )
        for code in range(len(counts)):
            subjects = (layout == code).any(0)
            member, x = layout[:, subjects] == code, design.exog[subjects]
            y, block = self._means[:, subjects] * member[..., None], products[:, code]
            sizes[:, code] = member.sum(1)
            pairs = x[:, :, None, :, None] * x[:, None, :, None, :]
            block[..., :p, :p] = np.tensordot(member.astype(float), pairs, 1)
            block[..., p, :p] = crossed = np.tensordot(y, x, (1, 0))
            block[..., :p, p] = crossed.swapaxes(1, 2)
            block[..., p, p] = y.swapaxes(1, 2) @ y
        errors = np.eye(d) / np.maximum(counts, 1)[:, None]
        derivatives = np.array([*np.broadcast_arrays(*design.effects, errors)])
        return _OutcomeSums(
            derivatives * (filled[:, None] & filled[..., None]),
            sizes,
            products.reshape(size, -1, (p + 1) ** 2),
            self._scatter.sum(1),
            sizes @ (counts - filled).sum(1),
        )

    def _evaluate(self, sums: _OutcomeSums, theta: Array, reml: bool) -> GaussianLikelihood:
        return GaussianLikelihood(self._design.structure, sums, theta, reml)  # type: ignore[arg-type]

    def _search(self, sums: _OutcomeSums, start: Array) -> tuple[Array, Array]:
        """Return theta, and whether it is plainly the only maximum."""
        n_rows, m = len(self._design.basis), start.shape[1]
        lower = np.append(np.zeros(m - 1), _SMALLEST_ERROR / 10)

        def search(start: Array) -> tuple[Array, Array]:
            return maximise(
                lambda theta, rows: self._evaluate(sums.take(rows), theta, self._reml),
                start,
                lower,
                np.full(m, np.inf),
                lambda theta: n_rows * (1e-13 + 1e-15 * theta.max(1) / theta[:, -1]),
                n_rows=n_rows,
            )

        theta, converged = search(start)
        if (self._counts.any(1) @ sums.sizes.T).min() < _FEW_SUBJECTS:
            for corner in np.eye(m) + 0.01:
                other, _ = search(np.tile(corner, (len(start), 1)))
                converged &= (abs(other - theta) <= 1e-4 * (theta + theta[:, -1:])).all(1)
        return theta, converged

    def left_out(self) -> tuple[Array, Array]:
        """Return how theta and the coefficients move without each subject.

        Both are (outcomes, subjects, any), and NaN for a subject that is absent or essential. This
        is the scoring step of `LinearFit.left_out`, for every outcome at once.
        """
        x, layout, likelihood = self._design.exog, self._layout, self._likelihood
        forms, derivatives = self._sums.at(self.theta), likelihood.derivatives()
        (n, d, p), (size, m) = x.shape, self.theta.shape
        layouts = layout + len(self._counts) * np.arange(size)[:, None]

        def by_subject(values: Array) -> Array:
            """Spread (outcomes, layouts, ...) over the subjects, as (..., outcomes, subjects)."""
            values = values.reshape(-1, *values.shape[2:])
            return np.moveaxis(values, 0, -1).take(layouts, -1)

        # With residuals r, the coefficients move by -C X' u, where (V - X C X') u = r.
        filled = (self._counts > 0).T.take(layout, -1)
        residuals = np.moveaxis(self._means, 2, 0) - likelihood.coef @ x.transpose(1, 2, 0)
        residuals, covariance = residuals * filled, by_subject(forms.covariance)
        pairs = np.einsum("nia,njb->ijabn", x, x).reshape(d, d, p * p, n)
        explained = self.cov_coef.reshape(size, -1) @ pairs * (filled[:, None] & filled)
        least = _ESSENTIAL * np.minimum(self.theta[:, -1:], 1) * filled
        u = _solve_each(covariance - explained, residuals, least)
        coef = -(u.transpose(2, 1, 0) @ x).swapaxes(0, 1) @ self.cov_coef

        # Each subject's score is [r' W D u - tr(W D)] / 2, with its share of the pure error.
        weighted, error = forms.weighted.swapaxes(1, 2), self.theta[:, -1:]
        df = (self._counts - (self._counts > 0)).sum(1)
        trace = np.einsum("blrii->blr", weighted).copy()
        shares = np.einsum("blrij,blsji->blrs", weighted, weighted) / 2
        trace[..., -1] += df / error
        shares[..., -1, -1] += df / error**2 / 2
        scores = np.array(
            [
                np.einsum("ibn,ijbn,jbn->bn", residuals, by_subject(weighted[:, :, r]), u)
                for r in range(m)
            ]
        )
        scores[-1] += self._scatter / error**2
        # On a boundary the scores do not sum to zero, so each is taken about its share.
        total = np.einsum("blrs,bst,bt->blr", shares, self.cov_theta, derivatives.score)
        gradient = scores / 2 - by_subject(trace / 2 + total)
        gradient += np.moveaxis(coef @ derivatives.cross.swapaxes(1, 2), 2, 0)
        least = _ESSENTIAL / np.einsum("brr->rb", self.cov_theta)[..., None]
        steps = _solve_each(by_subject(derivatives.expected[:, None] - shares), gradient, least)

        # Inside the bounds, it is the observed information that says how far estimates move.
        lower = np.linalg.cholesky(derivatives.expected)
        root = np.linalg.inv(lower).swapaxes(1, 2)
        inside = np.asarray((self.theta > 0).all(1))[:, None, None]
        observed = np.where(inside, derivatives.observed, derivatives.expected)
        values, vectors = np.linalg.eigh(root.swapaxes(1, 2) @ observed @ root)
        correction = vectors / np.maximum(values, _FLATTEST)[:, None] @ vectors.swapaxes(1, 2)
        theta = -np.moveaxis(steps, 0, 2) @ (lower @ correction @ root.swapaxes(1, 2))
        theta[~filled.any(0)] = np.nan
        return theta, coef - theta @ (derivatives.cross @ self.cov_coef)
