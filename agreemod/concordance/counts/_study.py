"""One study's counts: which models they can support, and each model's components."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize

from agreemod.concordance.counts._indices import CountComponents
from agreemod.data._design import triangle, values_in
from agreemod.data._errors import (
    DataError,
    NotEstimableError,
    check_between,
    check_count,
    listing,
    show,
)
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.data._profile import build_profile
from agreemod.data._types import Array
from agreemod.diagnostics._formula import shared_variances
from agreemod.mixed.glmm._binomial import TRIALS
from agreemod.mixed.glmm._data import GLMMData
from agreemod.mixed.glmm._families import Family
from agreemod.mixed.glmm._fit import GLMMFit, GLMMFitter
from agreemod.mixed.glmm._glmm import CountGLMM
from agreemod.mixed.glmm._likelihood import GLMMStructure
from agreemod.report._format import series, spoken

# The checks fit several richer models, so in larger studies they take a sample of the subjects.
_CHECKED_ROWS, _CHECKED_SUBJECTS = 10_000, 100
_FEW_ROWS = 200


def in_words(pattern: Mapping[str, Any]) -> str:
    """Say where the indices are evaluated."""
    values = ", ".join(f"{name} = {value}" for name, value in pattern.items())
    return values or "the average covariates"


class Setting(NamedTuple):
    """Where indices are evaluated: the covariates and any offset that are set, and the trials."""

    covariates: dict[str, Any]
    offset: float | None
    auxiliary: Array
    notes: list[Note]


def _separated_row(exog: Array, side: Array) -> int | None:
    """Find a row that some coefficients move towards its `side`, while moving none the other way.

    Rows whose side is zero may not move at all. That is a linear program.
    """
    at_bound = side != 0
    if not at_bound.any():
        return None
    free = np.eye(exog.shape[1])
    if not at_bound.all():
        free = linalg.null_space(triangle(exog[~at_bound]), 1e-9)
    if not free.size:
        return None
    moves = side[at_bound, None] * exog[at_bound] @ free
    moves[abs(moves) < 1e-9] = 0
    limits = optimize.LinearConstraint(moves, 0, 1)
    solution = optimize.milp(-moves.sum(0), constraints=limits, bounds=(-np.inf, np.inf))
    if not solution.success or solution.fun > -0.5:
        return None
    return int(np.flatnonzero(at_bound)[(moves @ solution.x).argmax()])


class CountStudy:
    """Valid counts with their design, and their fits.

    `column_names` gives the user's names for the columns of ``data.numbers``. Of the `family`,
    only what all its relatives share matters here: its link, its auxiliary columns and its bounds.
    """

    def __init__(self, data: Measurements, column_names: Mapping[str, Any], family: Family) -> None:
        self.data, self.column_names, self._family = data, column_names, family
        offset = data.numbers.get("offset", np.zeros(data.nobs))
        groups = data.subject.codes, data.method.codes
        columns = [data.numbers[name] for name in family.auxiliary]
        self.counts = GLMMData(data.y, data.design.matrix, offset, *groups, columns)
        self.fitter, self._profile = GLMMFitter(self.counts), build_profile(data)

    def glmm(self, structure: GLMMStructure) -> CountGLMM:
        """Return the statsmodels model."""
        return CountGLMM(self.data, self.fitter, structure, self.column_names["offset"])

    def obstacle(self, structure: GLMMStructure) -> NotEstimableError | None:
        """Return the error that says why the design cannot identify a structure, if it cannot."""
        data = self.data
        fits = f"The formula {data.formula.text!r} fits the differences"
        if self.counts.strata[1][0] < 1:
            return NotEstimableError(
                f"The covariates ({listing(data.covariates)}) can explain every difference between "
                f"the {len(data.subject)} subjects, leaving no subject variance.",
                "Remove some covariates.",
            )
        if structure.interaction and len(data.method) == 1:
            return NotEstimableError(
                "interaction=True needs two methods: with one, the subject-by-method variance is "
                "the subject variance.",
                "Leave it out.",
            )
        if structure.interaction and data.counts.max() == 1 and self.is_yes_no:
            return NotEstimableError(
                "interaction=True needs replicates or several trials: one yes/no rating by each "
                f"method of column {show(data.method.name)} cannot show a subject-by-method "
                "variance.",
                "Leave it out.",
            )
        if structure.interaction and data.counts.max() == 1 and TRIALS not in data.numbers:
            return NotEstimableError(
                "interaction=True needs replicates: no subject has two counts by one method of "
                f"column {show(data.method.name)}, so a subject-by-method variance cannot be told "
                "from overdispersion.",
                'Use family="nb2", which takes in both.',
            )
        df = structure.strata(self.counts)[1]
        if structure.interaction and df[1] < 1:
            return NotEstimableError(
                f"{fits} between each subject's methods exactly, so interaction=True has no "
                "variance to estimate.",
                "It needs more subjects with two methods, or fewer terms.",
            )
        if structure.family.base.extras and df[-1] < 1:
            return NotEstimableError(
                f"{fits} {'between replicates' if structure.interaction else 'within subjects'} "
                "exactly, so no dispersion can be estimated.",
                'Use family="poisson", or more counts.',
            )
        return None

    def check_separation(self) -> None:
        """Refuse a design that can push some readings' means to their bound and change no other."""
        data, rows = self.data, self.counts.whole
        side = self._family.bound_reached(self.counts.y, rows.auxiliary[..., 0])
        # If a few rows already determine every coefficient, the others cannot undo that.
        few = slice(None, None, 1 + 2 * (data.nobs // (2 * _FEW_ROWS)))
        full_rank = np.linalg.matrix_rank(rows.exog[few], 1e-6) == self.counts.width
        if full_rank and _separated_row(rows.exog[few], side[few]) is None:
            return
        if (row := _separated_row(rows.exog, side)) is None:
            return
        where = values_in(data.frame, list(data.frame.columns), self.counts.order[row])
        if not self._family.link.bounded:
            finding = f"The counts are all zero where {where} and in every row like it"
        else:
            finding = (
                f"There is separation in {show(data.response)}: every trial is "
                f"{'positive' if side[row] > 0 else 'negative'} where {where} and in every row "
                "like it"
            )
        raise NotEstimableError(
            f"{finding}, so a coefficient is infinite.",
            "Merge that level with another, or remove its rows or its term.",
        )

    def check_finite_variance(self, structure: GLMMStructure) -> None:
        """Refuse ratings that some ordering of the subjects would explain without any error."""
        if structure.family.link.bounded and self.fitter.is_separated(structure):
            raise NotEstimableError(
                f"There is separation within subjects in {show(self.data.response)}: the methods "
                "never disagree, or only ever in one direction, so the subject variance is "
                "infinite.",
                "KappaModel needs no such variance: use it, without covariates.",
            )

    @property
    def is_yes_no(self) -> bool:
        """Whether each reading is of a single trial."""
        return TRIALS in self.data.numbers and self.data.numbers[TRIALS].max() == 1

    @property
    def noun(self) -> str:
        """What the readings are."""
        if TRIALS not in self.data.numbers:
            return "counts"
        return "yes/no ratings" if self.is_yes_no else "proportions"

    def in_sentences(self, structure: GLMMStructure) -> list[str]:
        """State a model as a paper's methods do."""
        data, family = self.data, structure.family
        terms = [spoken(name) for name in data.frame.columns]
        fixed = f"fixed effects of {series(terms)}" if terms else "an intercept"
        if any(len(term.factors) > 1 for term in data.formula.terms):
            fixed += ", with interactions"
        random = f"a normal random intercept for {spoken(data.subject.name)}"
        if structure.interaction:
            random += " and another for each combination of subject and method"
        sentences = [
            f"The {self.noun} were modelled as {family.base.name} with a {family.link.name} link.",
            f"The mixed model had {fixed}, and {random}.",
        ]
        if family.inflated:
            sentences.append("Each count had the same probability of being an extra zero.")
        if "offset" in data.numbers:
            sentences.append(f"The offset was {spoken(self.column_names['offset'])}.")
        return sentences

    @cached_property
    def subject_offsets(self) -> Array:
        """For each row, its subject's average offset."""
        rows = self.counts.whole
        return (rows.total(rows.offset) / rows.sizes)[self.data.subject.codes]

    @cached_property
    def sample(self) -> "CountStudy":
        """The study that the checks use: this one, or a fixed random part of a large one."""
        data, n = self.data, len(self.data.subject)
        size = max(n * _CHECKED_ROWS // data.nobs, _CHECKED_SUBJECTS)
        if size >= n:
            return self
        chosen = np.random.default_rng(0).permutation(n) < size
        try:
            part = CountStudy(
                data.take(chosen[data.subject.codes]), self.column_names, self._family
            )
            part.check_separation()
        except DataError:
            return self
        return part if part.counts.width == self.counts.width else self

    def setting(self, pattern: Mapping[str, Any]) -> Setting:
        """Read a pattern, which may set the offset and the trials as well as covariates."""
        data, rows, covariates = self.data, self.counts.whole, dict(pattern)
        offset, auxiliary, notes = None, self.counts.average_auxiliary, []
        if "offset" in data.numbers and (name := self.column_names["offset"]) in pattern:
            offset = check_between(name, pattern[name], -100, 100)
            low, high = rows.offset.min(), rows.offset.max()
            if not low <= offset <= high:
                finding = f"This is an extrapolation: offsets run from {low:g} to {high:g}."
                notes.append(Note("extrapolation", finding, caution=True))
        if TRIALS in data.numbers and (name := self.column_names[TRIALS]) in pattern:
            auxiliary = np.array([check_count(name, pattern[name])], float)
        for role in data.numbers:
            if self.column_names[role] not in data.covariates:
                covariates.pop(self.column_names[role], None)
        return Setting(covariates, offset, auxiliary, notes)

    def components(
        self, fit: GLMMFit, pattern: Mapping[str, Any]
    ) -> tuple[CountComponents, list[Note]]:
        """Find a fit's components at a pattern."""
        data, rows = self.data, self.counts.whole
        values, offset, auxiliary, notes = self.setting(pattern)
        if offset is None:
            offset = float((rows.total(rows.offset) / rows.sizes).mean())
        profile = build_profile(data, values) if values else self._profile
        by_likelihood = partial(self.fitter, fit.structure)
        components = CountComponents(fit, profile, offset, auxiliary, by_likelihood)
        largest = fit.family.link.largest + 5 * np.sqrt(components.point["var_subject"])
        if abs(components.point["predictor"]) > largest:
            raise DataError(
                f"The mean count at {in_words(pattern)} is out of all range. "
                "Choose values nearer to the data."
            )
        return components, [*notes, *profile.notes, *shared_variances(data, values)]
