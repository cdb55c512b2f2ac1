"""A fitted crossover: its comparisons, checks, and what it reports."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from agreemod.base._estimates import CovType
from agreemod.base._model import AgreementModel
from agreemod.base._results import AgreementResults
from agreemod.base.plots._plots import qq_plot, residual_plot
from agreemod.bioequivalence._average import USUAL, average_test
from agreemod.bioequivalence._comparison import SINGLE, Comparison, left_out
from agreemod.bioequivalence._criteria import LIMITS, scaled_criterion
from agreemod.bioequivalence._outcomes import (
    Verdict,
    verdicts_plot,
)
from agreemod.bioequivalence._scaled import (
    LIBERAL,
    SWITCHES,
    ReferenceScaledBioequivalence,
    is_scaled,
    reference_variance,
    scaled_test,
)
from agreemod.bioequivalence._source import METHODS, estimand_of
from agreemod.data._errors import DataError, check_between, listing, show, warn
from agreemod.data._notes import Note, about, merged
from agreemod.diagnostics._check import Check
from agreemod.diagnostics._crossover import net_of_periods, scale_doubt
from agreemod.diagnostics._readings import Readings
from agreemod.inference._deviation_bounds import pair_codes
from agreemod.report._document import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Cautions about one comparison's fixed-effects model; each verdict adds those that bear on it.
_OWN = ("interaction", "non_normal")


class CrossoverReport(AgreementResults[AgreementModel]):
    """Each test formulation's fit against the reference."""

    _title = "Bioequivalence"
    _index_name = "ratio of geometric means"
    _estimator_name = "least squares with fixed sequences, subjects, periods and formulations"
    _citation = "FDA 2001"
    _unlogged = True

    def __init__(self, model: AgreementModel, reference: Any, cov_type: CovType) -> None:
        self.model, self._reference, data = model, reference, model._data
        self._comparisons = [self._compared(*pair) for pair in self._pairs()]
        used, rows, parts = np.zeros(len(data.subject), bool), np.zeros(data.counts.shape, bool), {}
        for pair in self._comparisons:
            subjects = data.subject.labels.get_indexer(pair.data.subject.labels)
            parts[pair.test], used[subjects[pair.used]] = (pair.statistics, subjects), True
            codes = [data.method.position(label) for label in (reference, pair.test)]
            rows[np.ix_(subjects[pair.used], codes)] = True
        super().__init__(
            model,
            estimand_of(parts, used),
            METHODS,
            estimator="ols",
            cov_type=cov_type,
            notes=[*left_out(data, used, SINGLE), *filter(None, [self._scale_check.note])],
            nobs=int(data.counts[rows].sum()),
            n_groups=int(used.sum()),
        )
        self.n_dropped += data.nobs - self.nobs
        self._headline, self._several = self._estimand.keys[0], len(self._comparisons) > 1
        self._found: dict[bool, list[tuple[Comparison, Verdict]]] = {}
        self._analysis_name = self._index_name
        self._index_name += f" for {self._comparisons[0].direction}" * self._several

    def _pairs(self) -> list[tuple[Any, Any]]:
        labels = self.model._data.method.labels
        return [(self._reference, label) for label in labels if label != self._reference]

    def _compared(self, reference: Any, test: Any) -> Comparison:
        data = self.model._data
        try:
            return Comparison(data, reference, test)
        except DataError as error:
            if len(data.method) == 2:
                raise
            raise DataError(
                f"For {show(test)} against {show(reference)} alone: {error} To go on without "
                f"{show(test)}, leave its rows out with subset=."
            ) from error

    def _comparison(self, pair: Sequence[Any] | None) -> Comparison:
        """Return the user's `pair`; the first is the reference, unless the model's is the other."""
        method = self.model._data.method
        if pair is None and self._several:
            raise DataError(
                f"There are {len(method)} formulations ({listing(method.labels)}), which are "
                f"compared two at a time: say which, as in pair={show(self._pairs()[0])}. "
                "summary() shows each against the reference."
            )
        labels = list(method.labels[list(pair_codes(method, pair))])
        if labels[0] == labels[1]:
            raise DataError(f"pair must name two different formulations, not {show(pair)}.")
        fitted = (own for own in self._comparisons if {own.reference, own.test} == set(labels))
        return next(fitted, None) or self._compared(*labels)

    def _leading(self) -> list[str]:
        return [f"ratio[{pair.test}]" if self._several else "ratio" for pair in self._comparisons]

    def _about(self, pair: Comparison, notes: Sequence[Note]) -> list[Note]:
        return about(pair.direction, notes) if self._several else list(notes)

    @cached_property
    def _scale_check(self) -> Check:
        data, check = self.model._data, Check("not_logged")
        if (doubt := scale_doubt(data.response, data.y.mean(), data.y.std(), data.y)) is None:
            return check
        return check.flagged(
            f"The ratio, the CVs and the limits of bioequivalence need natural logarithms, but "
            f"{doubt}.",
            "Analyse np.log of the readings.",
        )

    def _assumptions(self) -> Mapping[str, str]:
        return {"influential_subject": ""}

    def _readings(self) -> Readings:
        return net_of_periods(self.model._data)

    def _checks(self) -> list[Check]:
        checks = [self._scale_check]
        for each in zip(*(pair.checks for pair in self._comparisons), strict=True):
            if found := [(c, pair) for c, pair in zip(each, self._comparisons, strict=True) if c]:
                check, pair = min(found, key=lambda one: (one[0].note is None, one[0].pvalue))
                # The robust interval allows for both.
                doubt = None if self.cov_type == "robust" else check.note
                checks.append(replace(check, note=doubt and self._about(pair, [doubt])[0]))
        return checks

    def _fit_notes(self) -> list[Note]:
        notes = [note for pair in self._comparisons for note in self._about(pair, pair.exact)]
        for pair, found in self._verdicts(None):
            if isinstance(found, ReferenceScaledBioequivalence):
                notes += [LIBERAL, *self._about(pair, found._constraint)]
        return notes

    @property
    def _shared_cautions(self) -> list[Note]:
        # Not from `notes`, which would work out every verdict first.
        found = merged(self._notes, filter(None, (check.note for check in self._checked)))
        return [note for note in found if note.caution and note.code not in _OWN]

    def _level(self, alpha: float) -> float:
        """Check a test's level, and warn of the response's scale."""
        alpha = check_between("alpha", alpha, 0, 0.5)
        if self._scale_check.note is not None:
            warn(self._scale_check.note)
        return alpha

    def _verdicts(self, inference: str | None) -> list[tuple[Comparison, Verdict]]:
        robust = self._method(inference).robust
        if robust not in self._found:
            self._found[robust] = self._find_verdicts(robust)
        return self._found[robust]

    def _find_verdicts(self, robust: bool) -> list[tuple[Comparison, Verdict]]:
        """Return each test that the design allows, at the 5% level and in a regulator's order."""
        found: list[tuple[Comparison, Verdict]] = []
        for kind, pair in product(("average", *SWITCHES, *LIMITS), self._comparisons):
            with suppress(DataError):
                if kind == "average":
                    found.append((pair, average_test(pair, "fixed", 0.05, USUAL, robust, ())))
                elif kind in LIMITS:
                    found.append(
                        (
                            pair,
                            scaled_criterion(pair, kind, 0.05, LIMITS[kind], "mixed", robust, ()),
                        )
                    )
                elif is_scaled(reference_variance(pair, kind)[0], kind):
                    found.append((pair, scaled_test(pair, kind, None, 0.05, robust, ())))
        return found

    def _direction(self) -> str:
        test = "each test formulation" if self._several else self._comparisons[0].test
        return f"Ratios are {test} over {self._reference}."

    def _facts(self) -> list[tuple[str, str]]:
        data = self.model._data
        sequence = data.factors["sequence"]
        sizes = pd.Series(data.subject.codes).groupby(sequence.codes).nunique()
        shown = [f"{label} ({n:,})" for label, n in zip(sequence.labels, sizes, strict=True)]
        direction = f"each against {self._reference}, two at a time"
        return [
            ("Direction", direction if self._several else self._comparisons[0].direction),
            ("Sequences", ", ".join(shown[:6]) + ", ..." * (len(shown) > 6)),
            ("Periods", str(len(data.factors["period"]))),
        ]

    def _verdict_tables(self, inference: str | None, digits: int) -> list[Table]:
        rows = []
        for pair, found in self._verdicts(inference):
            name, *cells = found._cells(digits)
            name += f", {pair.test}" * self._several
            rows.append([name, *cells, f"{found.n_groups:,}", "yes" if found.equivalent else "no"])
        return [Table(["Test at the 5% level", "Result", "Limits", "Subjects", "Passed"], rows)]

    def _verdict(self, digits: int, inference: str | None = None) -> list[str]:
        # Bioequivalence is judged by the 90% interval, whatever the table's level.
        return [
            sentence
            for pair, found in self._verdicts(inference)
            for sentence in found._sentences(pair.direction, digits)
        ]

    def _limits_plot(self, ax: "Axes | None" = None, *, inference: str | None = None) -> "Axes":
        self._level(0.05)
        found = self._verdicts(inference)
        return verdicts_plot([(f"{pair.test}: " * self._several, each) for pair, each in found], ax)

    def _residual_plot(self, ax: "Axes | None" = None, *, pair: Any = None) -> "Axes":
        own = self._comparison(pair)
        return residual_plot(own.data.y[own.rows] - own.residuals, own.residuals, ax)

    def _qq_plot(self, ax: "Axes | None" = None, *, pair: Any = None) -> "Axes":
        return qq_plot(self._comparison(pair).residuals, "Residual", ax)

    def _plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        return {"limits": self._limits_plot, "residuals": self._residual_plot, "qq": self._qq_plot}
