"""The likelihood's quadratic forms for long series, at a cost that is linear in their length.

This path is used when a subject's blocks would be too large for dense matrices.

A subject's covariance is C + U G U'. The core C holds the errors and the effects that few rows
share, such as a time's. After the rows are reordered, C and its derivatives are banded; AR(1)
errors are first multiplied by their tridiagonal precision matrix to make them so. The few effects U
that many rows share are added by Woodbury's formula, with A = U' inv(C) U and K = G inv(I + A G).

A signal adds L S F S L' to the core, where L picks each row's time, S is the signal's correlation
matrix, Q its tridiagonal inverse, and F is the signal's variance times Q. That term is dense, so
the core is bordered by two further rows for each time:

    [ C    L   0 ]
    [ L'   0   Q ]
    [ 0    Q   F ]

This matrix is banded too. The first block of its inverse is the inverse that is needed, and its
determinant is the one needed times that of Q squared. The signal's derivatives are those of F
alone, as they are tridiagonal once multiplied by Q on each side. So the same formulas serve, and
they hold at a variance of zero.

The rest of the notation is that of `_likelihood`.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from agreemod.data._errors import DataError
from agreemod.data._types import Array
from agreemod.mixed.covariance._codes import pairs, sum_by
from agreemod.mixed.covariance._error_models import BandedErrors
from agreemod.mixed.covariance._structure import Structure
from agreemod.mixed.covariance._terms import Term, join_terms
from agreemod.mixed.linear._banded import BandOrdering
from agreemod.mixed.linear._likelihood import DerivativeForms, take_batch, traces

# This allows about 500 MB for the largest array.
_MOST_ENTRIES = 60_000_000


def _placed(matrix: sparse.csr_matrix, start: int, size: int) -> sparse.csr_matrix:
    """Put a square matrix on the diagonal of a larger one of zeros."""
    matrix = matrix.tocsr()
    pointers = np.pad(matrix.indptr, (start, size - start - matrix.shape[0]), "edge")
    return sparse.csr_matrix((matrix.data, matrix.indices + start, pointers), (size, size))


def _subject_layouts(structure: Structure, terms: list[Term]) -> Array:
    """Number the subjects so that those with the same core, but for its order, are equal."""
    kind, subject = structure.residual.kinds(structure.n_rows), structure.subject.codes
    for term in terms:
        assert term.kinds is not None
        kind = pairs(kind, term.kinds)[0]
    by_subject = np.split(kind[np.lexsort((kind, subject))], np.cumsum(np.bincount(subject))[:-1])
    layouts: dict[bytes, int] = {}
    return np.array([layouts.setdefault(kinds.tobytes(), len(layouts)) for kinds in by_subject])


class SeriesArrangement:
    """An `Arrangement` for a design whose subjects are too large for dense matrices."""

    log_jacobian, entries = 0.0, np.inf

    def __init__(self, structure: Structure) -> None:
        self.structure, n, signal = structure, structure.n_rows, structure.signal
        shared, local, self._local = [], [], []
        # This marks the parameters of the core, in theta without the clusters' variances.
        self.in_core = np.ones(len(structure.names) - len(structure.cluster_terms), bool)
        for term in structure.terms:
            sizes = np.bincount(term.owners(structure.subject)[0])
            is_local = term is signal or (term.levels is not None and sizes.max() <= term.width)
            self.check_size((sizes**2).sum() if is_local else n * term.width)
            if is_local:
                local.append(term)
                self._local.append((term, term.loadings(structure.subject)))
            else:
                shared.append(term.expanded(n))
                self.in_core[structure.within_clusters(term)] = False
        self.columns, self.basis = join_terms(shared)
        subject = structure.subject.codes
        if signal is not None:
            subject = np.concatenate([subject, signal.subjects, signal.subjects])
        self.band = BandOrdering(self._pattern(), subject, _subject_layouts(structure, local))
        self.check_size(self.band.entries(self.in_core.sum()))

    def _pattern(self) -> sparse.csr_matrix:
        """Return a matrix that has an entry wherever the core can have one."""
        structure = self.structure
        # Correlations are taken at their limit, where they reach across the longest gaps.
        upper = np.concatenate([component.bounds()[1] for component in structure.components])
        theta = np.minimum(upper, 1)
        errors = structure.residual.banded(theta[structure.error_span], structure.n_rows)
        errors = replace(errors, transform=abs(errors.transform), matrix=abs(errors.matrix))
        return abs(self._core(errors, theta[len(structure.cluster_terms) :]).matrix)

    def core(self, theta: Array) -> BandedErrors:
        """Return the core, with any border, at one theta without the clusters' variances."""
        structure, residual = self.structure, self.structure.residual
        errors = residual.banded(theta[structure.within_clusters(residual)], structure.n_rows)
        return self._core(errors, theta)

    def _core(self, errors: BandedErrors, theta: Array) -> BandedErrors:
        structure, matrix, transform = self.structure, errors.matrix, errors.transform
        derivatives = dict(
            zip(structure.within_clusters(structure.residual), errors.derivatives, strict=True)
        )
        for term, loadings in self._local:
            transformed, place = transform @ loadings, structure.within_clusters(term)[0]
            if term is structure.signal:
                border = transformed
            else:
                derivatives[place] = transformed @ transformed.T
                matrix = matrix + theta[place] * derivatives[place]
        logs = errors.logs
        if structure.signal is not None:
            places, (n, k) = structure.within_clusters(structure.signal), border.shape
            signal = structure.signal.process.banded(theta[places], k)
            size, q = n + 2 * k, signal.transform
            blocks = [[matrix, border, None], [border.T, None, q], [None, q, signal.matrix]]
            matrix = sparse.bmat(blocks, "csr")
            derivatives = {r: _placed(d, 0, size) for r, d in derivatives.items()}
            for r, derivative in zip(places, signal.derivatives, strict=True):
                derivatives[r] = _placed(derivative, n + k, size)
            transform = _placed(transform, 0, size)[:, :n]
            logs = np.concatenate([logs, signal.logs, np.zeros(k)])
        ordered = [derivatives[r].tocsr() for r in sorted(derivatives)]
        return BandedErrors(transform, matrix.tocsr(), ordered, logs)

    def derivative_sizes(self, theta: Array) -> Array:
        """Return the `sizes` that `BandOrdering.traces` needs."""
        structure, sizes = self.structure, np.zeros(len(theta))
        places = structure.within_clusters(structure.residual)
        sizes[places] = structure.residual.derivative_sizes(theta[places])
        if structure.signal is not None:
            places = structure.within_clusters(structure.signal)
            sizes[places] = structure.signal.process.derivative_sizes(theta[places])
        return sizes[self.in_core]

    def variances(self, theta: Array) -> Array:
        """Return the `variances` that `BandOrdering.traces` needs."""
        structure, variances = self.structure, theta.copy()
        n_variances = structure.errors.stop - len(structure.cluster_terms)
        variances[0 if structure.residual.is_logarithmic else n_variances :] = 0
        return variances[self.in_core]

    def check_size(self, entries: float) -> None:
        """Refuse a design that needs an array of too many entries."""
        if entries > _MOST_ENTRIES:
            codes = self.structure.subject.codes
            raise DataError(
                f"The design is too large for this covariance structure: it has "
                f"{len(codes):,} readings, up to {np.bincount(codes).max():,}"
                " of them correlated in one subject. Group the times into fewer visits, or use "
                "fewer terms (a curve in time, rather than an effect for each time)."
            )

    def rounding_factor(self, theta: Array) -> Array | float:
        factor, signal = self.structure.residual.rounding_factor(theta), self.structure.signal
        if signal is None:
            return factor
        return factor + signal.process.rounding_factor(theta[:, -2:])

    def cost(self, width: int) -> int:
        width += self.columns.shape[1] + self.structure.cluster_basis.shape[1]
        squares = len(self.structure.subject) * (width * (len(self.in_core) + 1)) ** 2
        return len(self.band.order) * (width + 12 * self.band.width) + squares

    def reduce(self, data: Array) -> list[Array]:
        width = (data.shape[1] + self.columns.shape[1]) * (self.in_core.sum() + 1)
        self.check_size(max(len(data), len(self.structure.subject) * width) * width)
        return [data]

    def accumulate(self, values: list[Array], weights: Array | None = None) -> "SeriesSums":
        n = len(self.structure.subject)
        return SeriesSums(self, values[0], np.ones((1, n)) if weights is None else weights)


@dataclass(frozen=True)
class SeriesSums:
    """A batch of (rows, columns), and of the subjects' weights."""

    series: SeriesArrangement
    values: Array
    weights: Array

    def take(self, resamples: Array) -> "SeriesSums":
        return SeriesSums(
            self.series, take_batch(self.values, resamples), take_batch(self.weights, resamples)
        )

    def gram(self) -> Array:
        codes, values = self.series.structure.subject.codes, self.values[0]
        return np.array([values.T * weights[codes] @ values for weights in self.weights])

    def at(self, theta: Array) -> "SeriesForms":
        return SeriesForms(self, theta)


class _SeriesSubjects:
    """Each subject's quadratic forms at one theta, for Z and then the `cluster_columns`."""

    def __init__(self, series: SeriesArrangement, values: Array, theta: Array) -> None:
        self._series, self._theta, band = series, theta, series.band
        self._core = core = series.core(theta)
        self._solve, logs = band.factorise(core.matrix, definite=series.structure.signal is None)
        columns = np.hstack([values, series.structure.cluster_columns, series.columns])
        self._c = c = columns.shape[1] - series.columns.shape[1]
        self._columns = (core.transform @ columns)[band.order]
        self._solved = self._solve(self._columns)
        self._gram = gram = band.products(self._columns, self._solved)
        cov = np.tensordot(theta[~series.in_core], series.basis, 1)
        self._i_plus_ag = np.eye(len(cov)) + gram[:, c:, c:] @ cov
        # Woodbury's inverse is W - W U K U' W, with this K.
        self._k = cov @ np.linalg.inv(self._i_plus_ag)
        self.products = gram[:, :c, :c] - gram[:, :c, c:] @ self._k @ gram[:, c:, :c]
        logs = band.by_subject(logs - 2 * core.logs[band.order])
        self.logdet = logs + np.linalg.slogdet(self._i_plus_ag)[1]

    @cached_property
    def derivative_forms(self) -> tuple[Array, Array, Array]:
        """The products under W of Z, D_1 W Z, D_2 W Z, ...; tr(W D_r); and tr(W D_r W D_s)."""
        series, band, c, k = self._series, self._series.band, self._c, self._k
        (n, w, _), m = self._gram.shape, len(self._theta)
        core, shared = np.flatnonzero(series.in_core), np.flatnonzero(~series.in_core)
        solved = self._solved[band.place]
        left, right = np.empty((2, (len(core) + 1) * w, len(solved))).swapaxes(1, 2)
        left[:, :w], right[:, :w] = self._columns, self._solved
        for place, derivative in enumerate(self._core.derivatives, 1):
            span = slice(place * w, (place + 1) * w)
            left[:, span] = (derivative @ solved)[band.order]
            right[:, span] = self._solve(left[:, span])
        gram = band.products(left, right)
        # Z and each D_r W Z are linear combinations of the same vectors for the core alone,
        # with [Z U] in place of Z.
        left = np.linalg.solve(self._i_plus_ag, self._gram[:, c:])
        combination = np.zeros((n, len(core) + 1, w, m + 1, c))
        combination[:, 0, :c, 0] = np.eye(c)
        for place, r in enumerate(core, 1):
            combination[:, place, :c, r + 1] = np.eye(c)
            combination[:, place, c:, r + 1] = -k @ self._gram[:, c:, :c]
        for basis, r in zip(series.basis, shared, strict=True):
            combination[:, 0, c:, r + 1] = basis @ left[..., :c]
        combination = combination.reshape(n, gram.shape[1], -1)
        edge = gram[:, c:w] @ combination
        products = combination.swapaxes(1, 2) @ gram @ combination - edge.swapaxes(1, 2) @ k @ edge

        sizes = series.derivative_sizes(self._theta)
        variances = series.variances(self._theta)
        first, second = band.traces(self._core.matrix, self._core.derivatives, sizes, variances)
        blocks = gram.reshape(n, len(core) + 1, w, -1, w)[:, :, c:, :, c:].swapaxes(2, 3)
        once, twice = blocks[:, 1:, 0], blocks[:, 1:, 1:]
        ratios, shared_ratios = k[:, None] @ once, series.basis @ left[:, None, :, c:]
        shrinkage = np.linalg.inv(self._i_plus_ag)[:, None]
        trace, squares = np.empty((n, m)), np.empty((n, m, m))
        trace[:, core] = first - np.einsum("nrii->nr", ratios)
        trace[:, shared] = np.einsum("nrii->nr", shared_ratios)
        second = second - 2 * np.einsum("nij,nrsji->nrs", k, twice) + traces(ratios, ratios)
        across = traces(shrinkage @ once @ shrinkage.swapaxes(2, 3), series.basis[None])
        squares[:, core[:, None], core] = second
        squares[:, shared[:, None], shared] = traces(shared_ratios, shared_ratios)
        squares[:, core[:, None], shared] = across
        squares[:, shared[:, None], core] = across.swapaxes(1, 2)
        return products.reshape(n, m + 1, c, m + 1, c).swapaxes(2, 3), trace, squares


class SeriesForms:
    """Long series at a batch of theta; see `QuadraticForms`."""

    def __init__(self, sums: SeriesSums, theta: Array) -> None:
        self._structure, size = sums.series.structure, len(theta)
        self._weights = np.broadcast_to(sums.weights, (size, sums.weights.shape[1]))
        values = np.broadcast_to(sums.values, (size, *sums.values.shape[1:]))
        self._batch = [
            _SeriesSubjects(sums.series, *both) for both in zip(values, theta, strict=True)
        ]
        self._c = c = values.shape[2]
        self.products = self._total([subjects.products[:, :c, :c] for subjects in self._batch])
        self.logdet = self._total([subjects.logdet for subjects in self._batch])

    def _total(self, shares: list[Array]) -> Array:
        return np.array(
            [np.tensordot(*both, 1) for both in zip(self._weights, shares, strict=True)]
        )

    def differentiate(self, forms: Array, reml: bool) -> DerivativeForms:
        # The covariance's second derivatives are left out, so Newton's steps are inexact, by a
        # share that falls with the length of the series.
        parts = zip(*(subjects.derivative_forms for subjects in self._batch), strict=True)
        products, trace, squares = (self._total(list(part)) for part in parts)
        products = products[..., : self._c, : self._c]
        second_forms = np.einsum("bfij,brsij->bfrs", forms, products[:, 1:, 1:])
        return DerivativeForms(products[:, 1:, 0], trace, squares, second_forms)

    def _by_cluster(self, shares: list[Array]) -> Array:
        codes, n = self._structure.unit_of_subject, self._structure.n_units
        return np.array([np.moveaxis(sum_by(codes, share, n), 0, -3) for share in shares])

    def cluster_products(self) -> Array:
        return self._by_cluster([subjects.products[..., self._c :] for subjects in self._batch])

    def cluster_derivatives(self) -> tuple[Array, Array]:
        both = self._by_cluster(
            [subjects.derivative_forms[0][:, 1:, :, :, self._c :] for subjects in self._batch]
        )
        return both[:, :, 0], both[:, :, 1:]

    def cluster_second_derivatives(self, weights: Array) -> None:
        return None

    @property
    def _unit_products(self) -> Array:
        return self._batch[0].products[:, : self._c, : self._c]

    def unit_gradients(self, e: Array) -> Array:
        return self._unit_products @ e

    def unit_leverages(self, root: Array) -> Array:
        return (self._unit_products * (root @ root.T)).sum((1, 2))

    def unit_products(self, chosen: Array) -> Array:
        return self._unit_products[chosen]

    def unit_scores(self, e: Array, unit_e: Array) -> Array:
        (products, trace, _), c = self._batch[0].derivative_forms, self._c
        return (products[:, 1:, 0, :c, :c] @ e * unit_e[:, None]).sum(-1) - trace

    def unit_trace_products(self) -> Array:
        return self._batch[0].derivative_forms[2]
