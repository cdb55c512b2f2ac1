"""The members of a set of results: fitted one by one, or in batches where a model can."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol, runtime_checkable

import numpy as np

from agreemod.base._analysis import Results, analysis_of
from agreemod.base._builder import fit_model
from agreemod.base._rows import Request, Row, attempts
from agreemod.base.sets._study import MemberInputs, Study, Subgroup
from agreemod.data._errors import DataError
from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.inference._parameters import Parameter
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._robust import RobustComparison, robust_is_wider
from agreemod.report._format import in_sentence


@dataclass(frozen=True)
class BatchRows:
    """One parameter of every outcome, as each one's own ``to_frame`` would give it.

    Attributes
    ----------
    parameter : Parameter
        What is estimated.
    figures : (outcomes, 4)
        The estimate, its standard error, and its lower and upper limits. An outcome with NaN in
        its row is fitted alone, which suits a boundary, a constant or any other odd case.
    inference : str
        The interval method, in words.
    why_wider : callable, optional
        For robust rows of a model that has its own note on a wider interval. It takes the
        outcome's position and its two intervals. It gives the note that a single fit would, or
        None if that fit would not show the robust interval.
    """

    parameter: Parameter
    figures: Array
    inference: str
    why_wider: Callable[[int, RobustComparison], Note | None] | None = None


class OutcomeBatch(Protocol):
    """Outcomes that share a model's rows."""

    def rows(self, key: str | None, tail: float, inference: str | None) -> BatchRows | None:
        """Estimate `key`, or else the headline, with limits that each leave `tail` outside.

        `inference` is ``"robust"`` under that ``cov_type``, and None for the published default.
        Return None for a key or a method that only single fits offer.
        """


@runtime_checkable
class Batchable(Protocol):
    """A model that can share its design among outcomes."""

    def _batch(self, outcomes: Array, **options: Any) -> OutcomeBatch | None:
        """Take finite responses, as (outcomes, rows) in the order of ``self._data.y``.

        `options` are those of ``fit``, without ``cov_type``. Return None if the design or the
        options need single fits.
        """


def batch_for(model: object, outcomes: Array, **options: Any) -> OutcomeBatch | None:
    """Fit `outcomes` together on a model's design, if it can; see `Batchable`."""
    return model._batch(outcomes, **options) if isinstance(model, Batchable) else None


# Fewer outcomes than this are quick enough one by one, and then each has its checks.
LEAST_BATCH = 20

# A member's outcome and subgroup.
Label = tuple[Any, Subgroup]


def _fitted(inputs: MemberInputs, options: Mapping[str, Any], checked: bool = False) -> Results:
    fit: Results = fit_model(inputs.build(), options)
    if checked:
        # The checks run in the worker, since a pickled fit loses the table's other columns.
        _ = fit.notes
    return fit


@dataclass(frozen=True)
class FittedBatch:
    """Outcomes that were fitted together; `example` is the fit of one of them alone."""

    labels: Sequence[Label]
    batch: OutcomeBatch
    example: Results

    def _estimate(self, key: str, request: Request) -> tuple[BatchRows, BatchRows] | None:
        """Return the requested figures and the robust ones, if the batch offers both."""
        estimates = analysis_of(self.example).estimates
        method = estimates.method(request.inference)
        is_published = method is estimates.methods[0] and estimates.cov_type != "robust"
        if not (method.robust or is_published):
            return None
        tail = request.alpha / (2 if request.side == "two-sided" else 1)
        requested = self.batch.rows(key, tail, "robust" if method.robust else None)
        robust = requested if method.robust else self.batch.rows(key, tail, "robust")
        return None if requested is None or robust is None else (requested, robust)

    def rows(self, key: str, request: Request) -> dict[Label, Row]:
        """Report the outcomes for which the batch has an answer."""
        # The example checks the request, so that a batch refuses what single fits would.
        (single,) = request.rows(self.example, [key])
        if (estimated := self._estimate(key, request)) is None:
            return {}
        requested, robust = estimated
        parameter, side, level = requested.parameter, request.side, request.level
        figures, robust_limits = requested.figures.copy(), robust.figures[:, 2:].copy()
        if side == "larger":
            figures[:, 3] = robust_limits[:, 1] = parameter.high
        elif side == "smaller":
            figures[:, 2] = robust_limits[:, 0] = parameter.low
        usable = np.isfinite(figures[:, 0]) & ~np.isnan(np.hstack([figures, robust_limits])).any(1)
        expected = single.estimate, single.se, single.lower, single.upper
        if usable[0] and not np.allclose(figures[0], expected, rtol=1e-5, atol=0):
            # A batch that disagrees with the single fit of its first outcome is not used.
            return {}

        analysis = analysis_of(self.example)
        source = analysis.estimates.estimand.source
        wider = robust_is_wider(
            figures[:, 0], figures[:, 2:], robust_limits, side, source.n_units, source.chance
        )

        def explain(i: int) -> Note | None:
            comparison = RobustComparison(
                f"the {in_sentence(parameter.label)}",
                figures[i, 0],
                figures[i, 2:],
                robust_limits[i],
                request.alpha,
                side,
                source.unit,
                source.n_units,
                source.chance,
            )
            return robust.why_wider(i, comparison) if robust.why_wider else comparison.note()

        data_notes = tuple(note for note in analysis.data.notes if note.caution)
        rows = {}
        for i in np.flatnonzero(usable).tolist():
            estimate, se, lower, upper = figures[i].tolist()
            note = explain(i) if wider[i] else None
            rows[self.labels[i]] = Row(
                parameter,
                estimate,
                se,
                lower,
                upper,
                robust=None if note is None else tuple(robust_limits[i].tolist()),
                level=level,
                inference=requested.inference,
                n_groups=self.example.n_groups,
                notes=data_notes if note is None else (note, *data_notes),
            )
        return rows


@dataclass
class Members:
    """Each outcome and subgroup's fit, or its error. Those of a batch are fitted on demand."""

    study: Study | None
    options: Mapping[str, Any]
    run: MonteCarlo
    fits: dict[Label, Results | DataError] = field(default_factory=dict)
    batches: list[FittedBatch] = field(default_factory=list)

    def fit(self, labels: Sequence[Label]) -> list[Results | DataError]:
        """Return some members' own fits, making those that are not yet made."""
        if self.study and (new := [label for label in labels if label not in self.fits]):
            in_workers = self.run.n_jobs != 1 and len(new) > 1
            all_inputs = (self.study.inputs(*label) for label in new)
            tasks = (partial(_fitted, inputs, self.options, in_workers) for inputs in all_inputs)
            run = self.run if len(new) > 1 else MonteCarlo(progress=False)
            self.fits.update(zip(new, attempts(tasks, run, "fit"), strict=True))
        return [self.fits[label] for label in labels]

    def _add_batch(self, labels: list[Label], readings: Array) -> None:
        """Fit outcomes with the same missing values together, if their model can."""
        (example,) = self.fit(labels[:1])
        if isinstance(example, DataError):
            return
        data = analysis_of(example).data
        if data.origin.positions is not None:
            readings = readings[:, data.origin.positions]
        if np.array_equal(readings[0], data.y):
            options = {name: value for name, value in self.options.items() if name != "cov_type"}
            if (batch := batch_for(example.model, readings, **options)) is not None:
                self.batches.append(FittedBatch(labels, batch, example))

    def make_batches(self, study: Study) -> None:
        """Group the outcomes that have the same missing values in a subgroup."""
        keys, values = study.stacked_readings()
        if len(keys) < LEAST_BATCH:
            return
        for subgroup, rows in study.subgroups.items():
            readings = (values if rows is None else values[:, :, rows]).reshape(len(keys), -1)
            with np.errstate(invalid="ignore", over="ignore"):
                spread = np.fmax.reduce(readings, 1) - np.fmin.reduce(readings, 1)
            gaps, patterns = np.packbits(np.isnan(readings), axis=1), dict[bytes, list[int]]()
            # A constant, an infinity or an absurd scale gets its own fit's message.
            for i in np.flatnonzero((spread > 1e-50) & (spread < 1e50)).tolist():
                patterns.setdefault(gaps[i].tobytes(), []).append(i)
            for alike in patterns.values():
                if len(alike) >= LEAST_BATCH:
                    self._add_batch([(keys[i], subgroup) for i in alike], readings[alike])


def fit_members(study: Study, options: Mapping[str, Any], run: MonteCarlo) -> Members:
    """Fit every member that no batch holds. If none can be fitted, the cause is a shared one."""
    members = Members(study, options, run)
    if len(study.outcomes) >= LEAST_BATCH and "refine" not in options:
        members.make_batches(study)
    batched = {label for batch in members.batches for label in batch.labels}
    labels = [(key, subgroup) for key in study.outcomes for subgroup in study.subgroups]
    fits = members.fit([label for label in labels if label not in batched])
    if not batched:
        if len(errors := [fit for fit in fits if isinstance(fit, DataError)]) == len(fits):
            opening = "None of the fits can be made. " if len(fits) > 1 else ""
            raise DataError(f"{opening}{errors[0]}")
        # Nothing is left to fit, so a pickle need not hold the table.
        members.study = None
    return members
