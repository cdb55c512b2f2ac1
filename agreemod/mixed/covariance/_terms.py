"""Random effects: the terms of a covariance structure."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from agreemod.data._columns import Factor
from agreemod.data._design import Design
from agreemod.data._profile import Profile
from agreemod.data._types import Array
from agreemod.inference._parameters import Parameter
from agreemod.mixed.covariance._codes import distinct_rows, pairs, same
from agreemod.mixed.covariance._cone import Cone
from agreemod.mixed.covariance._piece import Piece

SUBJECT = Parameter.variance("var_subject", "Subject variance")


def interaction_with(name: str) -> Parameter:
    """Describe the variance of a subject's effects of `name`."""
    return Parameter.variance(f"var_subject_{name}", f"Subject-by-{name} variance")


class Term(Piece):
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
        Gives a subject a separate effect at each level. Levels are exchangeable, so the rows
        of such a term fold.
    cone : Cone or None
        Keeps the covariance positive semi-definite, where bounds cannot.
    """

    name = ""
    column_labels: Sequence[str] = ()
    columns: Array | None = None
    basis: Array = np.ones((1, 1, 1))
    levels: Factor | None = None
    cone: Cone | None = None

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
        """Return what each parameter multiplies in blocks of these rows: (size, blocks, n, n)."""
        if self.levels is not None:
            return same(self.levels.codes[rows])[None]
        if self.columns is None:
            return np.ones((1, 1, 1, 1))
        own = self.columns[rows]
        return own @ self.basis[:, None] @ own.swapaxes(1, 2)

    @property
    def width(self) -> int:
        """The number of effects that a subject can have."""
        return self.basis.shape[1] if self.levels is None else len(self.levels)

    def spelt_out(self, n_rows: int) -> tuple[Array, Array]:
        """Return `columns` and `basis`, with a column for each level."""
        if self.levels is not None:
            eye = np.eye(len(self.levels))
            return eye[self.levels.codes], eye[None]
        return np.ones((n_rows, 1)) if self.columns is None else self.columns, self.basis

    def owners(self, subject: Factor) -> tuple[Array, Array, Array]:
        """Number the vectors of effects: each row's, and each one's subject and level."""
        return pairs(subject.codes, 0 * subject.codes if self.levels is None else self.levels.codes)

    def loadings(self, subject: Factor, root: Array | None = None) -> sparse.csr_matrix:
        """Return the matrix from all effects, or with `root` from standard ones, to the rows."""
        codes, owners, _ = self.owners(subject)
        values = np.ones((len(codes), 1)) if self.columns is None else self.columns
        n, q = values.shape
        values = values if root is None else values @ root
        entries = values.ravel(), (codes[:, None] * q + np.arange(q)).ravel(), q * np.arange(n + 1)
        return sparse.csr_matrix(entries, shape=(n, len(owners) * q))

    def applied(self, subject: Factor, vectors: Array) -> Array:
        """Multiply (rows, k) by each parameter's pattern over all rows, as (rows * k, size)."""
        loadings, k = self.loadings(subject), vectors.shape[1]
        totals = (loadings.T @ vectors).reshape(-1, self.basis.shape[1], k)
        each = [np.einsum("ab,nbk->nak", basis, totals).reshape(-1, k) for basis in self.basis]
        return np.column_stack([(loadings @ own).ravel() for own in each])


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

    def owners(self, subject: Factor) -> tuple[Array, Array, Array]:
        clusters = np.arange(len(self._factor))
        return self._factor.codes, clusters, clusters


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

    def columns_at(self, profile: Profile) -> Array:
        return np.eye(len(profile.rows))[:, None]


class Slopes(Term):
    """An effect for each subject on each column of a design, all with one variance."""

    no_pivots = "random slopes"

    def __init__(self, design: Design, name: str) -> None:
        self._design, self.name, self.column_labels = design, f"subject_{name}", design.names
        self._size = float(np.sqrt((design.matrix**2).sum(1).mean()))
        self.columns, self.basis = design.matrix / self._size, np.eye(len(design.names))[None]
        self.parameters = (interaction_with(name),)
        self.needs = f"var_subject_{name} needs columns that no other random effect has."

    @property
    def to_user(self) -> Array:
        return self.basis[0] / self._size

    def report(self, theta: Array) -> Array:
        return theta / self._size**2

    def columns_at(self, profile: Profile) -> Array:
        return profile.columns(self._design) / self._size
