"""What a count mixed model has besides its coefficients: random effects, and a family."""

from dataclasses import dataclass, replace

import numpy as np

from agreemod.data._types import Array
from agreemod.mixed.glmm._data import CountData
from agreemod.mixed.glmm._families import POISSON, Family

INTERACTION = "var_interaction"


@dataclass(frozen=True)
class CountStructure:
    """A family, a normal effect of each subject, and perhaps one of each subject and method.

    A fit's ``theta`` is its coefficients and then the roots of the parameters in `names`: in
    those roots a value of zero is an ordinary stationary point.
    """

    family: Family = POISSON
    interaction: bool = False

    @property
    def n_effects(self) -> int:
        """The number of levels of random effects."""
        return 1 + self.interaction

    @property
    def names(self) -> tuple[str, ...]:
        """The keys of the effects' variances, and then of the family's extras."""
        return ("var_subject", INTERACTION)[: self.n_effects] + self.family.extras

    @property
    def rules(self) -> tuple[int, ...]:
        """The nodes of ever finer quadratures, on each level. Each is checked against the next.

        Only sparse counts with a large variance need the last.
        """
        return (5, 9, 15, 31, 63) if self.interaction else (7, 15, 31, 63, 127, 255)

    def without(self, name: str) -> "CountStructure":
        """Return what is left when a parameter other than the subject variance is zero."""
        if name == INTERACTION:
            return replace(self, interaction=False)
        return replace(self, family=self.family.without(name))

    def split(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return a batch's coefficients, then its SDs and its extras as (parameters, fits)."""
        width = theta.shape[1] - len(self.names)
        sds, roots = np.split(theta[:, width:].T, [self.n_effects])
        return theta[:, :width], sds, roots**2

    def floors(self, y: Array) -> Array:
        """Return roots too small to matter, yet large enough for derivatives to have digits."""
        largest = y.max(0) + 1
        effects = [1e-5 / np.sqrt(largest)] * self.n_effects
        return np.column_stack([*effects, *self.family.floors(largest)])

    def strata(self, data: CountData) -> tuple[Array, Array]:
        """Return the size and the df of each effect's stratum, and last of the counts' own."""
        return data.cell_strata if self.interaction else data.strata
