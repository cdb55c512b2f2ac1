"""One study's counts: which models they can support, and each model's components."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg, optimize

from agreemod.concordance.counts._indices import CountComponents
from agreemod.data._design import triangle, values_in
from agreemod.data._errors import DataError, NotEstimableError, check_between, listing, show
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.data._profile import build_profile
from agreemod.diagnostics._formula import shared_variances
from agreemod.mixed.glmm._data import GLMMData
from agreemod.mixed.glmm._fit import GLMMFit, GLMMFitter
from agreemod.mixed.glmm._glmm import CountGLMM
from agreemod.mixed.glmm._likelihood import GLMMStructure

# The checks fit several richer models, so in larger studies they take a sample of the subjects.
_CHECKED_ROWS, _CHECKED_SUBJECTS = 10_000, 100


def in_words(pattern: Mapping[str, Any]) -> str:
    """Say where the indices are evaluated."""
    values = ", ".join(f"{name} = {value}" for name, value in pattern.items())
    return values or "the average covariates"


class CountStudy:
    """Valid counts with their design, and their fits.

    `auxiliary` names the columns of ``data.numbers`` that the family needs.
    """

    def __init__(self, data: Measurements, offset_name: Any, auxiliary: Sequence[str] = ()) -> None:
        self.data, self.offset_name, self._auxiliary = data, offset_name, auxiliary
        offset = data.numbers.get("offset", np.zeros(data.nobs))
        groups = data.subject.codes, data.method.codes
        columns = [data.numbers[name] for name in auxiliary]
        self.counts = GLMMData(data.y, data.design.matrix, offset, *groups, columns)
        self.fitter, self._profile = GLMMFitter(self.counts), build_profile(data)

    def glmm(self, structure: GLMMStructure) -> CountGLMM:
        """Return the statsmodels model."""
        return CountGLMM(self.data, self.fitter, structure, self.offset_name)

    def obstacle(self, structure: GLMMStructure) -> NotEstimableError | None:
        """Return the error that says why the design cannot identify a structure, if it cannot."""
        data = self.data
        fits = f"The formula {data.formula.text!r} fits the differences"
        if self.counts.strata[1][0] < 1:
            return NotEstimableError(
                f"The covariates ({listing(data.covariates)}) can explain every difference between "
                f"the {len(data.subject)} subjects, leaving no subject variance.",
                "Remove some.",
            )
        if structure.interaction and len(data.method) == 1:
            return NotEstimableError(
                "interaction=True needs two methods: with one, the subject-by-method variance is "
                "the subject variance.",
                "Leave it out.",
            )
        if structure.interaction and data.counts.max() == 1:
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
        """Refuse a design that can send the means of some zeros to zero and change no other."""
        data, exog, zero = self.data, self.counts.whole.exog, self.counts.y == 0
        free = linalg.null_space(triangle(exog[~zero]), 1e-9) if zero.any() else np.zeros(0)
        if not free.size:
            return
        moves = exog[zero] @ free
        moves[abs(moves) < 1e-9] = 0
        limits = optimize.LinearConstraint(moves, -1, 0)
        solution = optimize.milp(moves.sum(0), constraints=limits, bounds=(-np.inf, np.inf))
        if solution.success and solution.fun < -0.5:
            row = self.counts.order[zero][(moves @ solution.x).argmin()]
            where = values_in(data.frame, list(data.frame.columns), row)
            raise NotEstimableError(
                f"The counts are all zero where {where} "
                "and in every row like it, so a coefficient is infinite.",
                "Merge that level with another, or remove its rows or its term.",
            )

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
                data.take(chosen[data.subject.codes]), self.offset_name, self._auxiliary
            )
            part.check_separation()
        except DataError:
            return self
        return part if part.counts.width == self.counts.width else self

    def components(
        self, fit: GLMMFit, pattern: Mapping[str, Any]
    ) -> tuple[CountComponents, list[Note]]:
        """Find a fit's components at a pattern, which may set the offset as well as covariates."""
        data, rows, values = self.data, self.counts.whole, dict(pattern)
        name, notes = self.offset_name, []
        offset = float((rows.total(rows.offset) / rows.sizes).mean())
        if "offset" in data.numbers and name in values:
            offset = check_between(name, values[name], -100, 100)
            if name not in data.covariates:
                del values[name]
            low, high = rows.offset.min(), rows.offset.max()
            if not low <= offset <= high:
                finding = f"This is an extrapolation: offsets run from {low:g} to {high:g}."
                notes.append(Note("extrapolation", finding, caution=True))
        profile = build_profile(data, values) if values else self._profile
        components = CountComponents(fit, profile, offset, partial(self.fitter, fit.structure))
        if abs(components.point["predictor"]) > fit.family.link.largest:
            raise DataError(
                f"The mean count at {in_words(pattern)} is out of all range. "
                "Choose values nearer to the data."
            )
        return components, [*notes, *profile.notes, *shared_variances(data, values)]
