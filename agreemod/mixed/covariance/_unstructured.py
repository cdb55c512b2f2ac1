"""Random effects with any covariance: slopes in time, or an effect for each method."""

import re
from collections.abc import Sequence

import numpy as np

from agreemod.data._columns import Factor
from agreemod.data._design import Design
from agreemod.data._errors import listing
from agreemod.data._notes import Note
from agreemod.data._profile import Profile
from agreemod.data._types import Array
from agreemod.inference._parameters import Parameter
from agreemod.mixed.covariance._cone import Cone
from agreemod.mixed.covariance._piece import orthonormaliser
from agreemod.mixed.covariance._terms import SUBJECT, Term

_COVARIANCE = Parameter("cov_subject", "Subject covariance", units=2, component=True)
_LEVEL = re.compile(r"([^\[\]]+)\[(?!T\.)([^\[\]]*)\]")


def _short(names: Sequence[str]) -> list[str]:
    """Call the columns of one factor by their levels."""
    found = [_LEVEL.fullmatch(name) for name in names]
    if None in found or len({match[1] for match in found if match}) > 1:
        return list(names)
    return [match[2] for match in found if match]


class Unstructured(Term):
    """An effect for each subject on each column of a design, with any covariance.

    Theta is the lower triangle of that covariance, for orthonormal columns.
    """

    name, no_pivots = "Group", "an unstructured covariance (re_formula)"
    cone: Cone
    columns: Array

    def __init__(self, design: Design | Factor) -> None:
        if isinstance(design, Factor):
            self._design, matrix = None, np.eye(len(design))[design.codes]
            self._columns = [f"{design.name}[{label}]" for label in design.labels]
            self._labels = [str(label) for label in design.labels]
        else:
            self._design, matrix = design, design.matrix
            self._columns, self._labels = design.names, _short(design.names)
        # The first axis is the subject's level, as near as the columns can give it. The others
        # can then have far smaller variances without being lost in rounding.
        basis = orthonormaliser(matrix)
        axes = np.linalg.qr(np.column_stack([matrix.mean(0) @ basis, np.eye(len(basis))]))[0]
        self._to_user = basis @ axes if abs(axes[0, 0]) < 1 - 1e-9 else basis
        self.columns, self.cone = matrix @ self._to_user, Cone(matrix.shape[1])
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
    def names(self) -> list[str]:
        return [f"_subject_{entry}" for entry in range(len(self.basis))]

    @property
    def column_names(self) -> list[str]:
        return self._columns

    @property
    def to_user(self) -> Array:
        return self._to_user

    def report(self, theta: Array) -> Array:
        return self.cone.pack(self._to_user @ self.matrix(theta) @ self._to_user.T)

    def bounds(self) -> tuple[Array, Array]:
        return np.full(len(self.basis), -np.inf), np.full(len(self.basis), np.inf)

    @property
    def n_shares(self) -> int:
        return len(self._labels)

    def starts(self, shares: Array, several: bool) -> list[Array]:
        q = len(self._labels)
        signs = [np.zeros(q), *([np.ones(q), (-1.0) ** np.arange(q)] if several and q > 1 else [])]
        roots = np.eye(q) * np.sqrt(shares)[:, None]
        correlations = [0.9 * np.outer(s, s) + np.diag(1 - 0.9 * s**2) for s in signs]
        return [self.cone.pack(roots @ c @ roots.swapaxes(1, 2)) for c in correlations]

    def root(self, theta: Array) -> Array:
        values, vectors = self.cone.spectrum(theta)
        return vectors * np.sqrt(values) @ vectors.T

    def columns_at(self, profile: Profile) -> Array:
        if self._design is None:
            return self._to_user[:, None]
        return profile.columns(self._design) @ self._to_user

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
