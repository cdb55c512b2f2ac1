"""The CIA and its relatives, as vectorised functions of five components.

The components are ``between``, half the mean squared difference between single readings by two
methods; ``scale``, the variance that it is judged against; ``within``, the paper's σ*²;
``systematic``, the part of ``between`` that comes from differences of means; and ``observed``,
the replicates' own variance, which is ``scale`` unless a constant replaces it.
"""

from dataclasses import dataclass
from functools import partial
from itertools import combinations, product
from operator import itemgetter
from typing import Any

import numpy as np
from typing_extensions import override

from agreemod.data._types import Array
from agreemod.inference._delta import Components
from agreemod.inference._estimand import Index
from agreemod.inference._parameters import LOG, Parameter
from agreemod.inference._sources import Derivations, Source

# The FDA's limit of individual bioequivalence, IEC <= 2.4948, on the CIA's scale.
USUAL_LIMIT = 0.445


@dataclass(frozen=True)
class CIAContrast:
    """Which methods are compared, and what their differences are judged against.

    Attributes
    ----------
    references : tuple of int
        The references' codes; empty if there is none.
    replicated : ndarray of bool
        Whether each method has enough replicates for a within-subject variance.
    constant : float or None
        The variance that replaces the observed one in the constant-scaled form.
    """

    references: tuple[int, ...]
    replicated: Array
    constant: float | None

    @property
    def standards(self) -> list[int]:
        """The methods whose replicates set the standard: the references, or else all."""
        return list(self.references or range(len(self.replicated)))

    @property
    def pairs(self) -> Array:
        """The compared pairs of codes, as (pairs, 2)."""
        codes = range(len(self.replicated))
        new = [code for code in codes if code not in self.references]
        return np.array(
            list(product(self.references, new) if self.references else combinations(codes, 2))
        )

    @property
    def bounded(self) -> bool:
        """Whether the CIA cannot exceed 1."""
        return not self.references and self.constant is None

    @property
    def shares(self) -> Array:
        """Each method's share (row) of σ*² and of the standards' variance (columns)."""
        k, pairs = len(self.replicated), self.pairs
        standards = np.bincount(self.standards, minlength=k) / len(self.standards)
        return np.column_stack([np.bincount(pairs.ravel(), minlength=k) / pairs.size, standards])

    def components(self, between: Any, systematic: Any, variances: Array) -> dict[str, Any]:
        """Name the components, given each method's within-subject variance on the last axis."""
        within, observed = np.moveaxis(np.where(self.replicated, variances, 0) @ self.shares, -1, 0)
        return {
            "between": between,
            "scale": observed if self.constant is None else np.full_like(within, self.constant),
            "within": within,
            "systematic": systematic,
            "observed": observed,
        }

    def indices(self, parts: Components, *, truncate: bool = True) -> dict[str, Any]:
        """Compute ``params`` (Barnhart, Kosinski and Haber, sections 3.1, 3.2 and 5)."""
        cia = parts["scale"] / parts["between"]
        within = parts["within"] + (0 if self.replicated.all() else np.nan)
        tau2 = parts["between"] - within
        interaction = 2 * (tau2 - parts["systematic"])
        if truncate:
            cia = np.minimum(cia, 1) if self.bounded else cia
            tau2, interaction = np.maximum(tau2, 0), np.maximum(interaction, 0)
        return {
            "cia": cia,
            "iec": iec_of(cia),
            "tau2": tau2,
            "var_within": within,
            "var_interaction": interaction,
        }

    @property
    def index(self) -> Index:
        """What ``params`` holds."""
        parameters = [
            Parameter("cia", "CIA", 0.0, 1.0 if self.bounded else np.inf, LOG),
            Parameter("iec", "IEC", 0.0 if self.bounded else -2.0),
            Parameter.variance("tau2", "Inter-method variance"),
            Parameter.variance("var_within", "Within-subject variance"),
            Parameter.variance("var_interaction", "Subject-by-method variance"),
        ]
        return Index(parameters, self.indices, partial(self.indices, truncate=False))


class CIASource(Source):
    """A fit's five components.

    Attributes
    ----------
    contrast : CIAContrast
        What they compare.
    df : float
        The degrees of freedom of their covariance.
    """

    contrast: CIAContrast
    df: float

    @property
    @override
    def derived(self) -> Derivations:
        """The components that other models have too, where the design gives them that meaning."""
        contrast, common = self.contrast, {}
        # A reference among three or more methods weights the methods unequally.
        if not contrast.references or len(contrast.replicated) == 2:
            common["var_method"] = itemgetter("systematic")
            if contrast.replicated.all():
                common["var_error"] = itemgetter("within")
        return common

    def by_method(self) -> tuple[Array, Array, Array]:
        """Return each method's mean, and its within- and between-subject variances."""
        raise NotImplementedError


def iec_of(cia: Any) -> Any:
    """Convert a CIA to an IEC; a CIA of 0 or less gives infinity."""
    with np.errstate(divide="ignore", over="ignore"):
        return 2 / np.maximum(cia, 0.0) - 2
