"""Random effects: the terms of a covariance structure.

A term adds U G U' to the covariance of a subject's readings. U holds the term's columns, and G, the
covariance of its effects, is linear in the term's parameters: it is ``theta @ basis``. The
derivatives of the covariance are therefore the constant matrices U basis[r] U'.
"""

import re
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from typing_extensions import override

from agreemod.data._columns import Factor
from agreemod.data._design import Design
from agreemod.data._errors import listing
from agreemod.data._notes import Note
from agreemod.data._profile import Profile
from agreemod.data._types import Array
from agreemod.inference._parameters import Parameter
from agreemod.mixed.covariance._codes import distinct_rows, equal_pairs, pairs
from agreemod.mixed.covariance._component import CovarianceComponent, orthonormaliser
from agreemod.mixed.covariance._cone import SemidefiniteCone

SUBJECT = Parameter.variance("var_subject", "Subject variance")
_COVARIANCE = Parameter("cov_subject", "Subject covariance", units=2, component=True)
_LEVEL = re.compile(r"([^\[\]]+)\[(?!T\.)([^\[\]]*)\]")


def interaction_with(name: str) -> Parameter:
    """Describe the variance of a subject's effects of `name`."""
    return Parameter.variance(f"var_subject_{name}", f"Subject-by-{name} variance")


class Term(CovarianceComponent):
    """A vector of random effects for each subject, with covariance ``theta @ basis``.

    Attributes
    ----------
    name, column_labels : str, sequence of str
        What statsmodels' results call it, and its columns.
    columns : (rows, q) or None
        What the effects multiply in each row. None is one column of ones.
    basis : (size, q, q)
        The derivatives of the effects' covariance.
    levels : Factor or None
        Gives a subject a separate effect at each level. The levels are exchangeable, so those
        with the same readings can be reduced to their mean and their deviations from it.
    cone : SemidefiniteCone or None
        Keeps the covariance positive semi-definite, where bounds cannot.
    """

    name = ""
    column_labels: Sequence[str] = ()
    columns: Array | None = None
    basis: Array = np.ones((1, 1, 1))
    levels: Factor | None = None
    cone: SemidefiniteCone | None = None

    def columns_at(self, profile: Profile) -> Array:
        """Return `columns` for each method at a profile's patterns: (methods, patterns, q)."""
        return np.ones((len(profile.rows), 1, 1))

    def shared(self, profile: Profile) -> Array | float:
        """Tell which pairs of methods have the same effects."""
        return 1.0

    @property
    def column_names(self) -> list[str]:
        """The names of a subject's effects."""
        return [f"{self.name}[{label}]" for label in self.column_labels] or [self.name]

    @property
    def to_user(self) -> Array:
        """The M with ``columns = user's columns @ M``."""
        return np.eye(self.basis.shape[1])

    def matrix(self, theta: Array) -> Array:
        """Return the effects' covariance."""
        return np.tensordot(theta, self.basis, 1)

    def root(self, theta: Array) -> Array:
        """Return a square root of `matrix`, which may be singular."""
        return np.sqrt(self.matrix(theta))

    @cached_property
    def kinds(self) -> Array | None:
        """Codes that are equal for rows that the term cannot tell apart."""
        if self.levels is not None:
            return self.levels.codes
        return None if self.columns is None else distinct_rows(self.columns)

    def patterns(self, rows: Array) -> Array:
        """Return the covariance's derivatives in blocks of these rows: (size, blocks, n, n)."""
        if self.levels is not None:
            return equal_pairs(self.levels.codes[rows])[None]
        if self.columns is None:
            return np.ones((1, 1, 1, 1))
        columns = self.columns[rows]
        return columns @ self.basis[:, None] @ columns.swapaxes(1, 2)

    @property
    def width(self) -> int:
        """The number of effects that a subject can have."""
        return self.basis.shape[1] if self.levels is None else len(self.levels)

    def expanded(self, n_rows: int) -> tuple[Array, Array]:
        """Return `columns` and `basis`, with a column for each level."""
        if self.levels is not None:
            eye = np.eye(len(self.levels))
            return eye[self.levels.codes], eye[None]
        return np.ones((n_rows, 1)) if self.columns is None else self.columns, self.basis

    def owners(self, subject: Factor) -> tuple[Array, Array, Array]:
        """Number the vectors of effects; return each row's, and their subjects and levels."""
        return pairs(subject.codes, 0 * subject.codes if self.levels is None else self.levels.codes)

    def loadings(self, subject: Factor, root: Array | None = None) -> sparse.csr_matrix:
        """Return the design of the effects, or with `root` that of effects with unit variance."""
        codes, owners, _ = self.owners(subject)
        values = np.ones((len(codes), 1)) if self.columns is None else self.columns
        n, q = values.shape
        values = values if root is None else values @ root
        entries = values.ravel(), (codes[:, None] * q + np.arange(q)).ravel(), q * np.arange(n + 1)
        return sparse.csr_matrix(entries, shape=(n, len(owners) * q))

    def apply_derivatives(self, subject: Factor, vectors: Array) -> Array:
        """Multiply (rows, k) by each derivative of the rows' covariance, as (rows * k, size)."""
        loadings, k = self.loadings(subject), vectors.shape[1]
        totals = (loadings.T @ vectors).reshape(-1, self.basis.shape[1], k)
        by_parameter = [
            np.einsum("ab,nbk->nak", basis, totals).reshape(-1, k) for basis in self.basis
        ]
        return np.column_stack([(loadings @ effects).ravel() for effects in by_parameter])


class Intercept(Term):
    """One effect for each subject."""

    name, parameters = "Group", (SUBJECT,)


class Cluster(Term):
    """One effect for each cluster of subjects."""

    name, parameters = "cluster", (Parameter.variance("var_cluster", "Cluster variance"),)
    needs = (
        "cluster= needs clusters of two or more subjects, and a formula without the clusters' "
        "own effects."
    )

    def __init__(self, factor: Factor) -> None:
        self._factor = factor

    @override
    def owners(self, subject: Factor) -> tuple[Array, Array, Array]:
        clusters = np.arange(len(self._factor))
        return self._factor.codes, clusters, clusters


class ClusterByMethod(Term):
    """An effect for each cluster by each method, all with one variance: a cluster's own bias."""

    name = "cluster_method"
    parameters = (Parameter.variance("var_cluster_method", "Cluster-by-method variance"),)
    needs = (
        "cluster_interaction=True needs several clusters that used more than one method, and a "
        "formula without each cluster's own bias."
    )

    def __init__(self, cluster: Factor, method: Factor) -> None:
        self._cluster, self._method = cluster, method

    @override
    def shared(self, profile: Profile) -> Array | float:
        return np.eye(len(profile.rows))

    @override
    def owners(self, subject: Factor) -> tuple[Array, Array, Array]:
        return pairs(self._cluster.codes, self._method.codes)


class Levels(Term):
    """An effect for each subject at each level of a factor, all with one variance.

    `sharing` tells which pairs of methods are read at the same levels; by default all are,
    unless the levels are the methods.
    """

    levels: Factor

    def __init__(self, factor: Factor, name: str, sharing: Array | None = None) -> None:
        self.levels, self._sharing = factor, sharing
        self.name, self.parameters = f"subject_{name}", (interaction_with(name),)
        self.needs = (
            f"var_subject_{name} needs subjects with several readings at one {factor.name}, "
            f"and readings at another {factor.name}."
        )

    @override
    def shared(self, profile: Profile) -> Array | float:
        if self._sharing is not None:
            return self._sharing
        return np.eye(len(profile.rows)) if self.levels.name == profile.method else 1.0


class CrossedFactor(Term):
    """An effect for each level of a factor, in a model whose rows all form one group."""

    def __init__(self, factor: Factor, name: str) -> None:
        self.levels, self.name = factor, name
        self.parameters = (Parameter.variance(f"var_{name}", f"{name.capitalize()} variance"),)


class EachLevel(Term):
    """An effect for each subject by each method, with a variance for each method."""

    no_pivots = "a subject-by-method variance for each method"

    def __init__(self, factor: Factor, name: str) -> None:
        eye = np.eye(len(factor))
        self.columns, self.basis = eye[factor.codes], eye[:, None] * eye[:, :, None]
        self.name, self.column_labels = f"subject_{name}", [str(label) for label in factor.labels]
        self.parameters = [interaction_with(name).of(label) for label in factor.labels]
        self.needs = (
            f"A variance for each {factor.name} needs replicates by every {factor.name}, unless "
            "the error variance is pooled."
        )

    @override
    def columns_at(self, profile: Profile) -> Array:
        return np.eye(len(profile.rows))[:, None]


class RandomSlopes(Term):
    """An effect for each subject on each column of a design, all with one variance."""

    no_pivots = "random slopes"

    def __init__(self, design: Design, name: str) -> None:
        self._design, self.name, self.column_labels = design, f"subject_{name}", design.names
        self._size = float(np.sqrt((design.matrix**2).sum(1).mean()))
        self.columns, self.basis = design.matrix / self._size, np.eye(len(design.names))[None]
        self.parameters = (interaction_with(name),)
        self.needs = f"var_subject_{name} needs columns that no other random effect has."

    @property
    @override
    def to_user(self) -> Array:
        return self.basis[0] / self._size

    @override
    def report(self, theta: Array) -> Array:
        return theta / self._size**2

    @override
    def columns_at(self, profile: Profile) -> Array:
        return profile.columns(self._design) / self._size


def _short_labels(names: Sequence[str]) -> list[str]:
    """Call the columns of one factor by their levels."""
    matches = [_LEVEL.fullmatch(name) for name in names]
    if None in matches or len({match[1] for match in matches if match}) > 1:
        return list(names)
    return [match[2] for match in matches if match]


class Unstructured(Term):
    """An effect for each subject on each column of a design, with any covariance.

    Theta is the lower triangle of that covariance, for orthonormal columns.
    """

    name, no_pivots = "Group", "an unstructured covariance (re_formula)"
    cone: SemidefiniteCone
    columns: Array

    def __init__(self, design: Design | Factor) -> None:
        if isinstance(design, Factor):
            self._design, matrix = None, np.eye(len(design))[design.codes]
            self._column_names = [f"{design.name}[{label}]" for label in design.labels]
            self._labels = [str(label) for label in design.labels]
        else:
            self._design, matrix = design, design.matrix
            self._column_names, self._labels = design.names, _short_labels(design.names)
        # The first axis is the subject's level, as near as the columns can give it. The others
        # can then have far smaller variances without being lost in rounding.
        basis = orthonormaliser(matrix)
        axes = np.linalg.qr(np.column_stack([matrix.mean(0) @ basis, np.eye(len(basis))]))[0]
        self._to_user = basis @ axes if abs(axes[0, 0]) < 1 - 1e-9 else basis
        self.columns, self.cone = matrix @ self._to_user, SemidefiniteCone(matrix.shape[1])
        self.basis = self.cone.basis
        labels = self._labels
        self.parameters = [
            SUBJECT.of(labels[i]) if i == j else _COVARIANCE.of(f"{labels[j]}, {labels[i]}")
            for i, j in zip(self.cone.rows, self.cone.columns, strict=True)
        ]
        self.needs = (
            f"The random effects of re_formula ({listing(labels)}) need subjects with more "
            "readings than there are effects, columns that vary within a subject, and no other "
            "term that repeats one of them."
        )
        if (np.count_nonzero(matrix, axis=1) == 1).all():
            self.needs = (
                f"An effect for each of {listing(labels)} needs replicates, subjects read at every "
                "pair of them, and no other term that repeats it (such as interaction=True). "
                'Without replicates, fit("lin") gives each method its own scale.'
            )

    @classmethod
    def between(cls, factor: Factor) -> "Unstructured":
        """Give each subject an effect for each method."""
        return cls(factor)

    @property
    @override
    def names(self) -> list[str]:
        return [f"_subject_{entry}" for entry in range(len(self.basis))]

    @property
    @override
    def column_names(self) -> list[str]:
        return self._column_names

    @property
    @override
    def to_user(self) -> Array:
        return self._to_user

    @override
    def report(self, theta: Array) -> Array:
        return self.cone.pack(self._to_user @ self.matrix(theta) @ self._to_user.T)

    @override
    def bounds(self) -> tuple[Array, Array]:
        return np.full(len(self.basis), -np.inf), np.full(len(self.basis), np.inf)

    @property
    @override
    def n_shares(self) -> int:
        return len(self._labels)

    @override
    def starts(self, shares: Array, several: bool) -> list[Array]:
        q = len(self._labels)
        signs: list[Array] = [np.zeros(q)]
        if several and q > 1:
            signs += [np.ones(q), (-1.0) ** np.arange(q)]
        roots = np.eye(q) * np.sqrt(shares)[:, None]
        correlations = [0.9 * np.outer(s, s) + np.diag(1 - 0.9 * s**2) for s in signs]
        return [self.cone.pack(roots @ c @ roots.swapaxes(1, 2)) for c in correlations]

    @override
    def root(self, theta: Array) -> Array:
        values, vectors = self.cone.spectrum(theta)
        return vectors * np.sqrt(values) @ vectors.T

    @override
    def columns_at(self, profile: Profile) -> Array:
        if self._design is None:
            return self._to_user[:, None]
        return profile.columns(self._design) @ self._to_user

    @override
    def notes(self, theta: Array, information: Array) -> list[Note]:
        rank = np.count_nonzero(self.cone.spectrum(theta)[0])
        if rank in (0, len(self._labels)):
            return []
        effects = f"The subjects' random effects ({listing(self._labels)})"
        if len(self._labels) == 2:
            sign = "+1" if self.report(theta)[1] >= 0 else "-1"
            finding = f"{effects} have a correlation of {sign}, its boundary."
        else:
            finding = f"{effects} have a singular covariance: one follows from the others."
        return [Note("singular_covariance", finding, "A simpler re_formula may fit as well.")]


def join_terms(terms: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Put terms' columns side by side, and their bases on the diagonal blocks of one basis."""
    columns = np.hstack([term_columns for term_columns, _ in terms])
    n_parameters = sum(len(term_basis) for _, term_basis in terms)
    basis = np.zeros((n_parameters, columns.shape[1], columns.shape[1]))
    row = column = 0
    for _, term_basis in terms:
        size, q, _ = term_basis.shape
        basis[row : row + size, column : column + q, column : column + q] = term_basis
        row, column = row + size, column + q
    return columns, basis
