"""The base class of random-effects terms and error models.

The covariance of the readings is a sum of components. Each owns some of the parameters theta, with
their bounds, starting values and names, so that the optimiser need know nothing about it.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from agreemod.data._design import triangle
from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.inference._parameters import Parameter


class CovarianceComponent:
    """A random-effects term or an error model, which owns a slice of the parameters theta.

    By default each parameter is a variance, and is reported as it is. The optimiser works on a
    response of unit variance, so bounds and starting values are on that scale.

    Attributes
    ----------
    parameters : sequence of Parameter
        The parameters as they are reported.
    no_pivots : str or None
        The component's name in messages, if it has no mean squares and so no generalized pivots.
    needs : str
        A sentence that says what a design must have to estimate the component.
    """

    parameters: Sequence[Parameter]
    no_pivots: str | None = None
    needs = ""

    @property
    def names(self) -> list[str]:
        """The keys of its slice of theta."""
        return [parameter.key for parameter in self.parameters]

    def report(self, theta: Array) -> Array:
        """Turn (..., size) of theta into the reported parameters."""
        return theta

    def bounds(self) -> tuple[Array, Array]:
        """Return the least and the greatest theta."""
        return np.zeros(len(self.parameters)), np.full(len(self.parameters), np.inf)

    @property
    def max_step(self) -> Array:
        """How far each parameter may move in one step."""
        return np.full(len(self.parameters), np.inf)

    def rescaling(self, variance: float) -> tuple[Array, Array]:
        """Return the factor and the shift that suit theta to a response of this variance."""
        return np.full(len(self.parameters), variance), np.zeros(len(self.parameters))

    @property
    def n_shares(self) -> int:
        """How many shares of the total variance it takes in a starting value."""
        return len(self.parameters)

    def starts(self, shares: Array, several: bool) -> list[Array]:
        """Turn (starts, n_shares) variances into starting values, in more ways if `several`."""
        return [shares]

    def notes(self, theta: Array, information: Array) -> list[Note]:
        """Note an estimate on a boundary other than a zero variance."""
        return []


def orthonormaliser(matrix: Array) -> Array:
    """Return the triangular M that gives ``matrix @ M`` orthogonal columns of mean square one.

    In that basis nothing depends on a covariate's units or origin.
    """
    upper = triangle(matrix) / np.sqrt(len(matrix))
    return linalg.solve_triangular(upper * np.sign(np.diag(upper))[:, None], np.eye(len(upper)))
