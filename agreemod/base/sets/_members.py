"""The members of a set of results: fitted one by one, or together where a model can."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from agreemod.base._fit import AnyFit
from agreemod.base._rows import Request, Row, attempts
from agreemod.base.sets._batch import Batch, Batchable
from agreemod.base.sets._study import Recipe, Study, Subgroup
from agreemod.data._errors import DataError
from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._robust import materially_wider, wider_note
from agreemod.report._format import in_sentence, number

# Fewer outcomes than this are quick enough one by one, and then each has its checks.
LEAST_BATCH = 20

Label = tuple[Any, Subgroup]


def _fitted(recipe: Recipe, options: Mapping[str, Any], checked: bool = False) -> AnyFit:
    fit: AnyFit = recipe.build().fit(**options)
    if checked:
        # A fit that comes back from a worker has only its own columns left to check.
        _ = fit.notes
    return fit


@dataclass(frozen=True)
class Shared:
    """Outcomes that were fitted together; `example` is the fit of one of them alone."""

    labels: Sequence[Label]
    batch: Batch
    example: AnyFit

    def rows(self, key: str, request: Request) -> dict[Label, Row]:
        """Report the outcomes for which the batch has an answer."""
        fit, side = self.example, request.side
        # The example checks the request, so that a batch refuses what single fits would.
        (alone,) = request.rows(fit, [key])
        method = fit._method(request.inference)
        if method is not fit._methods[0] and not method.robust:
            return {}
        if fit.cov_type == "robust" and not method.robust:
            return {}
        tail = request.alpha / (2 if side == "two-sided" else 1)
        found = self.batch.rows(key, tail, "robust" if method.robust else None)
        robust = found if method.robust else self.batch.rows(key, tail, "robust")
        if found is None or robust is None:
            return {}
        parameter, figures, limits = found.parameter, found.figures.copy(), robust.figures[:, 2:]
        ends = {"larger": [0], "smaller": [1]}.get(side, [0, 1])
        own, usual = (abs(t[:, ends] - figures[:, :1]).sum(1) for t in (limits, figures[:, 2:]))
        wider = materially_wider(own, usual, fit._estimand.source.n_units)
        usable, limits = ~np.isnan(own + usual + figures[:, 1]), limits.copy()
        if side != "two-sided":
            end, value = (1, parameter.high) if side == "larger" else (0, parameter.low)
            figures[:, 2 + end] = limits[:, end] = value
        expected = alone.estimate, alone.se, alone.lower, alone.upper
        if usable[0] and not np.allclose(figures[0], expected, rtol=1e-5, atol=0):
            # Each member must equal its own fit, whatever the single fits have come to allow for.
            return {}
        shared = tuple(note for note in fit.model._data.notes if note.caution)
        level, unit, rows = request.level, fit._estimand.source.unit, {}
        what = f"{level} of the {in_sentence(parameter.label)}"
        for i in np.flatnonzero(usable).tolist():
            wide = (float(limits[i, 0]), float(limits[i, 1])) if wider[i] else None
            notes: tuple[Note, ...] = shared
            if wide and robust.why_wider:
                why = robust.why_wider(i, side, level)
                wide, notes = (wide, (why, *shared)) if why else (None, shared)
            elif wide:
                notes = (wider_note(what, " to ".join(map(number, wide)), unit), *shared)
            estimate, se, lower, upper = figures[i].tolist()
            rows[self.labels[i]] = Row(
                parameter, estimate, se, lower, upper, wide, level, found.inference,
                fit.n_groups, notes,
            )  # fmt: skip
        return rows


@dataclass
class Members:
    """Each outcome and subgroup's fit, or its error. Those of a batch are fitted on demand."""

    study: Study | None
    options: Mapping[str, Any]
    run: MonteCarlo
    fits: dict[Label, AnyFit | DataError] = field(default_factory=dict)
    batches: list[Shared] = field(default_factory=list)

    def fit(self, labels: Sequence[Label]) -> list[AnyFit | DataError]:
        """Return some members' own fits, making those that are not yet made."""
        if self.study and (new := [label for label in labels if label not in self.fits]):
            apart = self.run.n_jobs != 1 and len(new) > 1
            recipes = (self.study.recipe(*label) for label in new)
            tasks = (partial(_fitted, recipe, self.options, apart) for recipe in recipes)
            run = self.run if len(new) > 1 else MonteCarlo(progress=False)
            self.fits.update(zip(new, attempts(tasks, run, "fit"), strict=True))
        return [self.fits[label] for label in labels]

    def _share(self, labels: list[Label], readings: Array) -> None:
        """Fit outcomes with the same missing values together, if their model can."""
        (example,) = self.fit(labels[:1])
        if isinstance(example, DataError) or not isinstance(example.model, Batchable):
            return
        data = example.model._data
        if data.origin.kept is not None:
            readings = readings[:, data.origin.kept]
        if np.array_equal(readings[0], data.y):
            options = {name: value for name, value in self.options.items() if name != "cov_type"}
            if (batch := example.model._batch(readings, **options)) is not None:
                self.batches.append(Shared(labels, batch, example))

    def share(self, study: Study) -> None:
        """Make the batches."""
        keys, values = study.stacked_readings()
        for subgroup, rows in study.subgroups.items() if len(keys) >= LEAST_BATCH else ():
            readings = (values if rows is None else values[:, :, rows]).reshape(len(keys), -1)
            with np.errstate(invalid="ignore", over="ignore"):
                spread = np.fmax.reduce(readings, 1) - np.fmin.reduce(readings, 1)
            gaps, patterns = np.packbits(np.isnan(readings), axis=1), dict[bytes, list[int]]()
            # A constant, an infinity or an absurd scale gets its own fit's message.
            for i in np.flatnonzero((spread > 1e-50) & (spread < 1e50)).tolist():
                patterns.setdefault(gaps[i].tobytes(), []).append(i)
            for alike in patterns.values():
                if len(alike) >= LEAST_BATCH:
                    self._share([(keys[i], subgroup) for i in alike], readings[alike])


def fit_members(study: Study, options: Mapping[str, Any], run: MonteCarlo) -> Members:
    """Fit every member that no batch holds. If none can be fitted, the cause is a shared one."""
    members = Members(study, options, run)
    if len(study.outcomes) >= LEAST_BATCH:
        members.share(study)
    together = {label for shared in members.batches for label in shared.labels}
    labels = [(key, subgroup) for key in study.outcomes for subgroup in study.subgroups]
    fits = members.fit([label for label in labels if label not in together])
    if not together:
        if len(errors := [fit for fit in fits if isinstance(fit, DataError)]) == len(fits):
            raise DataError(f"{'None of the fits can be made. ' * (len(fits) > 1)}{errors[0]}")
        # Nothing is left to fit, so a pickle need not hold the table.
        members.study = None
    return members
