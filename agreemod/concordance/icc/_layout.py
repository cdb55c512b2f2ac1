"""Who rated whom, and how often."""

from functools import cached_property

import numpy as np

from agreemod.data._design import Design
from agreemod.data._formula import Formula, plain_column
from agreemod.data._measurements import Measurements
from agreemod.data._types import Array


class RandomRaters(Measurements):
    """Measurements whose methods are random, and so take no columns in the design."""

    @property
    def fixed_terms(self) -> list[str]:
        """The formula's terms, other than the raters."""
        return [
            term.name()
            for term in self.formula.terms
            if [plain_column(f.code, through_c=True) for f in term.factors] != [self.method.name]
        ]

    @cached_property
    def design(self) -> Design:
        """The design of the intercept and the covariates."""
        text = f"{self.formula.response} ~ {' + '.join(['1', *self.fixed_terms])}"
        return Design(Formula(text, self.formula.scope), self.frame[self.covariates])


class Layout:
    """The ratings' arrangement.

    Attributes
    ----------
    cell : ndarray or None
        Each row's pair of a subject and a rater, if some rater rated some subject twice.
    counts : ndarray
        Each subject's raters, or its ratings if the raters are unknown.
    crossed : bool
        Whether raters can be told from errors, because one of several saw two subjects.
    """

    def __init__(self, data: RandomRaters) -> None:
        self.data, subject, k = data, data.subject.codes, len(data.method)
        self.exog = data.design.matrix if data.fixed_terms else np.ones((data.nobs, 1))
        self.cell: Array | None = None
        if k > 1:
            pairs = subject * k + data.method.codes
            ordered = np.sort(pairs, kind="stable")
            if (ordered[1:] == ordered[:-1]).any():
                distinct, self.cell = np.unique(pairs, return_inverse=True)
                subject = distinct // k
        self.counts = np.bincount(subject)
        self.crossed = 1 < k < len(subject)

    @cached_property
    def is_table(self) -> bool:
        """Whether single ratings fill a table, whose covariates belong to the subjects."""
        data, counts = self.data, self.counts
        if (
            self.cell is not None
            or np.ptp(counts)
            or (self.crossed and counts[0] < len(data.method))
        ):
            return False
        own = np.empty((len(counts), self.exog.shape[1] - 1))
        own[data.subject.codes] = self.exog[:, 1:]
        return bool((own[data.subject.codes] == self.exog[:, 1:]).all())

    @property
    def usual_count(self) -> float:
        """The harmonic mean of `counts`."""
        counts = self.counts
        return float(counts[0] if np.ptp(counts) == 0 else 1 / np.mean(1 / counts))

    def variance_names(self, crossed: bool) -> tuple[str, ...]:
        """Name the variances of the two-way model, or of the one-way model."""
        replicated = self.cell is not None
        if crossed:
            return ("var_subject", "var_method", *["var_subject_method"] * replicated, "var_error")
        return ("between", *["nested"] * replicated, "within")

    def groupings(self, crossed: bool) -> list[Array]:
        """Return, for each of those variances, the codes of the rows that share an effect."""
        data, cells = self.data, [] if self.cell is None else [self.cell]
        return [data.subject.codes, *[data.method.codes] * crossed, *cells, np.arange(data.nobs)]
