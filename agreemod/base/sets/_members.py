"""The members of a set of results: fitted one by one, or in batches where a model can."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Protocol, runtime_checkable

import numpy as np

from agreemod.base._analysis import Results, analysis_of
from agreemod.base._builder import fit_model
from agreemod.base._rows import Request, Row, attempts
from agreemod.base.sets._study import MemberInputs, Study, Subgroup
from agreemod.base.sets._workers import WithTables, unwrapped
from agreemod.data._errors import DataError
from agreemod.data._notes import Note
from agreemod.data._times import ROW_ORDER
from agreemod.data._types import Array
from agreemod.diagnostics._findings import IN_GENERAL
from agreemod.diagnostics._formula import ambiguous_method
from agreemod.inference._parameters import Parameter
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._robust import RobustComparison, robust_is_wider
from agreemod.mixed.covariance._codes import summing_matrix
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
        its row is fitted alone, which suits a constant or any other odd case.
    inference : str
        The interval method, in words.
    why_wider : callable, optional
        For robust rows of a model that has its own note on a wider interval. It takes the
        outcome's position and its two intervals. It gives the note that a single fit would, or
        None if that fit would not show the robust interval.
    n_essential : (outcomes,), optional
        The subjects that the robust method could not leave out.
    cautions : mapping
        Notes on the estimates, each with a mask of the outcomes of which it is true.
    """

    parameter: Parameter
    figures: Array
    inference: str
    why_wider: Callable[[int, RobustComparison], Note | None] | None = None
    n_essential: Array | None = None
    cautions: Mapping[Note, Array] = field(default_factory=dict)


class OutcomeBatch(Protocol):
    """Outcomes that share a model's rows."""

    def rows(self, key: str | None, tail: float, inference: str | None) -> BatchRows | None:
        """Estimate `key`, or else the headline, with limits that each leave `tail` outside.

        `inference` is ``"robust"`` under that ``cov_type``, and None for the published default.
        Return None for a key or a method that only single fits offer.
        """

    def failed_checks(self, robust: bool) -> dict[str, Array]:
        """Return, by the code of each check, a mask of the outcomes whose own fit would fail it."""


@runtime_checkable
class Batchable(Protocol):
    """A model that can share its design among outcomes."""

    def _batch(self, outcomes: Array, **options: Any) -> OutcomeBatch | None:
        """Take (outcomes, rows) in the order of ``self._data.y``, with NaN for a missing reading.

        `options` are those of ``fit``, without ``cov_type``. Return None if the design, the
        options or the missing readings need single fits.
        """


# Fewer outcomes than this are quick enough one by one, and then their notes give the figures.
LEAST_BATCH = 20
# Among many outcomes, this many with gaps of their own already repay a batch.
_LEAST_WITH_GAPS = 4
# A batch takes its design from the first of these few outcomes that can be fitted alone.
_MOST_EXAMPLES = 3

_FINDINGS = {
    code: Note(code, finding, "fits[outcome].diagnose() gives the figures and a remedy.", True)
    for code, finding in IN_GENERAL.items()
}

# A member's outcome and subgroup.
Label = tuple[Any, Subgroup]


def _fitted(inputs: MemberInputs, options: Mapping[str, Any], in_worker: bool) -> Any:
    fit: Results = fit_model(inputs.build(), options)
    if not in_worker:
        return fit
    # The checks cost more than the fit, so the worker runs them too.
    _ = fit.notes
    return WithTables(fit)


@dataclass(frozen=True)
class FittedBatch:
    """Outcomes that were fitted together; `example` is the fit of the first of them alone.

    `n_groups` has each outcome's number of subjects.
    """

    labels: Sequence[Label]
    batch: OutcomeBatch
    example: Results
    n_groups: Array

    @cached_property
    def _findings(self) -> list[list[Note]]:
        """A note for each check that each outcome fails."""
        analysis = analysis_of(self.example)
        # This check looks at the design alone.
        check = ambiguous_method(analysis.data)
        shared = [check.note] if check and check.note else []
        findings = [list(shared) for _ in self.labels]
        for code, failed in self.batch.failed_checks(
            analysis.estimates.cov_type == "robust"
        ).items():
            for i in np.flatnonzero(failed).tolist():
                findings[i].append(_FINDINGS[code])
        return findings

    @cached_property
    def flagged(self) -> dict[Label, bool]:
        """Whether each outcome that the batch could fit fails a check."""
        headline = analysis_of(self.example).wording.headline
        rows = self.batch.rows(headline, 0.025, None)
        fitted = [] if rows is None else np.flatnonzero(np.isfinite(rows.figures[:, 0])).tolist()
        return {self.labels[i]: bool(self._findings[i]) for i in fitted}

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
        analysis = analysis_of(self.example)
        single = analysis.estimates.to_frame(request.alpha, request.inference, **request.options)
        if (estimated := self._estimate(key, request)) is None:
            request.rows(self.example, [key])
            return {}
        requested, robust = estimated
        parameter, side, level = requested.parameter, request.side, request.level
        figures, robust_limits = requested.figures.copy(), robust.figures[:, 2:].copy()
        if side == "larger":
            figures[:, 3] = robust_limits[:, 1] = parameter.high
        elif side == "smaller":
            figures[:, 2] = robust_limits[:, 0] = parameter.low
        usable = np.isfinite(figures[:, 0]) & ~np.isnan(np.hstack([figures, robust_limits])).any(1)
        if requested.n_essential is not None:
            # A robust interval that cannot allow for some subject has a note of its own.
            usable &= requested.n_essential == 0
        if usable[0] and not np.allclose(figures[0], single.loc[key], rtol=1e-5, atol=1e-9):
            # A batch that disagrees with the single fit of its first outcome is not used.
            return {}

        source = analysis.estimates.estimand.source
        wider = np.zeros(len(figures), bool)
        for n in np.unique(self.n_groups).tolist():
            alike = self.n_groups == n
            limits = figures[alike, 2:], robust_limits[alike]
            wider[alike] = robust_is_wider(figures[alike, 0], *limits, side, n, source.chance)

        def explain(i: int) -> Note | None:
            comparison = RobustComparison(
                f"the {in_sentence(parameter.label)}",
                figures[i, 0],
                figures[i, 2:],
                robust_limits[i],
                request.alpha,
                side,
                source.unit,
                int(self.n_groups[i]),
                source.chance,
            )
            return robust.why_wider(i, comparison) if robust.why_wider else comparison.note()

        data_notes = [note for note in analysis.data.notes if note.caution]
        if analysis.data.origin.columns:
            data_notes += [note for note in self.example.notes if note.code == ROW_ORDER.code]
        rows = {}
        for i in np.flatnonzero(usable).tolist():
            estimate, se, lower, upper = figures[i].tolist()
            note = explain(i) if wider[i] else None
            cautions = [caution for caution, holds in requested.cautions.items() if holds[i]]
            rows[self.labels[i]] = Row(
                parameter,
                estimate,
                se,
                lower,
                upper,
                robust=None if note is None else tuple(robust_limits[i].tolist()),
                level=level,
                inference=requested.inference,
                n_groups=int(self.n_groups[i]),
                notes=[
                    *([] if note is None else [note]),
                    *data_notes,
                    *self._findings[i],
                    *cautions,
                ],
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
            self.fits.update(zip(new, map(unwrapped, attempts(tasks, run, "fit")), strict=True))
        return [self.fits[label] for label in labels]

    def is_flagged(self, label: Label) -> bool:
        """Tell whether a member fails a check. One that could not be fitted fails none."""
        for batch in self.batches:
            if label in batch.flagged:
                return batch.flagged[label]
        (fit,) = self.fit([label])
        return not isinstance(fit, DataError) and any(c.note for c in analysis_of(fit).checks())

    def _add_batch(self, study: Study, labels: list[Label], readings: Array) -> None:
        """Fit a subgroup's (outcomes, columns, rows) together, if their model can."""
        examples = (self.fit([label])[0] for label in labels[:_MOST_EXAMPLES])
        fits = ((i, fit) for i, fit in enumerate(examples) if not isinstance(fit, DataError))
        first, example = next(fits, (0, None))
        if example is None or not isinstance(example.model, Batchable):
            return
        labels, readings, template = labels[first:], readings[first:], example
        options = {k: v for k, v in self.options.items() if k not in ("cov_type", "refine")}
        if (gaps := np.isnan(readings[0]) & ~np.isnan(readings).all(0)).any():
            # The shared design needs every row that any of the outcomes has.
            try:
                template = study.inputs(*labels[0]).with_gaps_filled(gaps).build().fit(**options)
            except DataError:
                return
        data, readings = analysis_of(template).data, readings.reshape(len(labels), -1)
        if data.origin.positions is not None:
            readings = readings[:, data.origin.positions]
        present = ~np.isnan(readings)
        if len(present[0]) != data.nobs or (readings[0] != data.y)[present[0]].any():
            return
        if (batch := template.model._batch(readings, **options)) is not None:
            counts = summing_matrix(data.subject.codes, len(data.subject)) @ (1.0 * present.T)
            self.batches.append(FittedBatch(labels, batch, example, (counts > 0).sum(0)))

    def make_batches(self, study: Study) -> None:
        """In each subgroup, batch the outcomes with the same missing values, and then the rest."""
        keys, values = study.stacked_readings()
        if len(keys) < LEAST_BATCH:
            return
        for subgroup, rows in study.subgroups.items():
            readings = values if rows is None else values[:, :, rows]
            flat = readings.reshape(len(keys), -1)
            with np.errstate(invalid="ignore", over="ignore"):
                spread = np.fmax.reduce(flat, 1) - np.fmin.reduce(flat, 1)
            gaps, patterns = np.packbits(np.isnan(flat), axis=1), dict[bytes, list[int]]()
            # A constant, an infinity or an absurd scale gets its own fit's message.
            for i in np.flatnonzero((spread > 1e-50) & (spread < 1e50)).tolist():
                patterns.setdefault(gaps[i].tobytes(), []).append(i)
            groups = [alike for alike in patterns.values() if len(alike) >= LEAST_BATCH]
            rest = [i for alike in patterns.values() if len(alike) < LEAST_BATCH for i in alike]
            if len(rest) >= _LEAST_WITH_GAPS and not study.refuses_missing:
                groups.append(rest)
            for group in groups:
                self._add_batch(study, [(keys[i], subgroup) for i in group], readings[group])


def fit_members(study: Study, options: Mapping[str, Any], run: MonteCarlo) -> Members:
    """Fit every member that no batch holds. If none can be fitted, the cause is a shared one."""
    members = Members(study, options, run)
    if len(study.outcomes) >= LEAST_BATCH and not options.get("refine"):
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
