"""The covariance of the readings: random effects, errors, and perhaps clusters."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
import pandas as pd

from agreemod.data._columns import Factor
from agreemod.data._types import Array
from agreemod.inference._delta import Components, stack
from agreemod.inference._parameters import Parameter
from agreemod.mixed.covariance._codes import one_of
from agreemod.mixed.covariance._cone import Cone
from agreemod.mixed.covariance._errors import ByLevel, ErrorModel, Pooled
from agreemod.mixed.covariance._piece import Piece
from agreemod.mixed.covariance._terms import Cluster, CrossedFactor, Intercept, Term


class Structure:
    """The pieces of a covariance, whose parameters in order make up theta.

    Attributes
    ----------
    subject : Factor
        Subjects are independent, but for their cluster's effect.
    terms : tuple of Term
        The subject's own effects, and then those within it, from the largest stratum down.
    residual : ErrorModel
    cluster : Factor or None
        Each row's cluster. Its variance comes first in theta.
    effects, pieces : tuple
        The terms after any cluster's; and those with the errors.
    spans : list of slice
        Where each piece is in theta.
    """

    def __init__(
        self,
        subject: Factor,
        terms: Sequence[Term] = (Intercept(),),
        residual: ErrorModel | None = None,
        cluster: Factor | None = None,
    ) -> None:
        self.subject, self.terms, self.cluster = subject, tuple(terms), cluster
        self.residual = residual or Pooled()
        self.effects = self.terms if cluster is None else (Cluster(cluster), *self.terms)
        self.pieces: tuple[Piece, ...] = (*self.effects, self.residual)
        ends = accumulate((len(piece.parameters) for piece in self.pieces), initial=0)
        self.spans = [slice(*span) for span in pairwise(ends)]
        self.names = [name for piece in self.pieces for name in piece.names]
        self.parameters: list[Parameter] = [p for piece in self.pieces for p in piece.parameters]

    @classmethod
    def crossed(cls, factors: Mapping[str, Factor]) -> "Structure":
        """Describe crossed random effects as ``MixedLM`` does: as components of one group."""
        n_rows = len(next(iter(factors.values())).codes)
        group = Factor("group", np.zeros(n_rows, np.intp), pd.RangeIndex(1))
        return cls(group, [CrossedFactor(factor, name) for name, factor in factors.items()])

    @property
    def n_rows(self) -> int:
        """The number of readings."""
        return len(self.subject.codes)

    @property
    def errors(self) -> slice:
        """Where the parameters that are error variances are in theta."""
        start = self.spans[-1].start
        return slice(start, start + self.residual.n_variances)

    @property
    def cones(self) -> list[tuple[slice, Cone]]:
        """The stretches of theta that are covariance matrices."""
        found = zip(self.spans, self.effects, strict=False)
        return [(span, term.cone) for span, term in found if term.cone is not None]

    @property
    def pooled_error(self) -> bool:
        """Whether all readings have one error variance."""
        return self.residual.n_variances == 1 and not isinstance(self.residual, ByLevel)

    @property
    def is_plain(self) -> bool:
        """Whether stock ``MixedLM`` can express it."""
        return isinstance(self.residual, Pooled) and self.cluster is None

    @property
    def no_pivots(self) -> str | None:
        """What has no generalized pivots, if anything."""
        return next((piece.no_pivots for piece in self.pieces if piece.no_pivots), None)

    @property
    def units(self) -> Factor:
        """Each row's independent unit: its cluster, or its subject."""
        return self.subject if self.cluster is None else self.cluster

    @property
    def unit(self) -> str:
        """What an independent unit is called."""
        return "subject" if self.cluster is None else "cluster"

    @property
    def n_units(self) -> int:
        """The number of independent units."""
        return len(self.units)

    @cached_property
    def unit_of_subject(self) -> Array:
        """The code of each subject's unit."""
        return self.units.codes[one_of(self.subject.codes)]

    def theta(self, parts: Components) -> Array:
        """Gather theta from components, as (..., size)."""
        return stack({name: parts[name] for name in self.names})

    def report(self, parts: Components) -> dict[str, Array]:
        """Evaluate `parameters` from components."""
        theta = self.theta(parts)
        own = zip(self.pieces, self.spans, strict=True)
        values = np.concatenate([piece.report(theta[..., span]) for piece, span in own], axis=-1)
        return {p.key: values[..., j] for j, p in enumerate(self.parameters)}

    def starts(self, several: bool) -> Array:
        """Return starting values for a response of unit variance: the usual one, or `several`."""
        if not several:
            share = 1 / (1 + sum(term.n_shares for term in self.effects))
            return np.hstack(
                [p.starts(np.full((1, p.n_shares), share), False)[0] for p in self.pieces]
            )
        ends = np.cumsum([piece.n_shares for piece in self.pieces])
        eye = np.eye(ends[-1])
        shares = np.vstack([np.ones(ends[-1]), eye + 0.01, 1.01 - eye, eye[0] + 1e-4])
        shares = np.unique(shares, axis=0)[::-1]
        shares /= (shares[:, : ends[-2]].sum(1) + shares[:, ends[-2] :].mean(1))[:, None]
        split = zip(self.pieces, np.split(shares, ends[:-1], axis=1), strict=True)
        each = [piece.starts(own, several) for piece, own in split]
        usual = [ways[0] for ways in each]
        others = [[*usual[:j], way, *usual[j + 1 :]] for j, w in enumerate(each) for way in w[1:]]
        return np.vstack([np.hstack(start) for start in (usual, *others)])

    def draw(self, theta: Array, rng: np.random.Generator, size: int) -> Array:
        """Draw the random part of `size` data sets, as (rows, size)."""
        noise = rng.standard_normal((self.n_rows, size))
        noise = self.residual.coloured(theta[self.spans[-1]], noise)
        for term, span in zip(self.effects, self.spans, strict=False):
            loadings = term.loadings(self.subject, term.root(theta[span]))
            noise += loadings @ rng.standard_normal((loadings.shape[1], size))
        return noise
